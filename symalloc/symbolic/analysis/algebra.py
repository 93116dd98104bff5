"""Factoring with exponentials, roots and other functions taken as unknowns of their own."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import sympy as sp

from symalloc.symbolic.analysis.nodes import Mean
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.expressions import exact
from symalloc.symbolic.model.vocabulary import digits_of

MOST_TERMS = 600  # in the expanded numerator
MOST_DEGREE = 40
MOST_EXPANDED_DIGITS = 1_000  # one step of a common divisor of longer coefficients can take minutes
MOST_FUNCTIONS = 6
FACTOR_CALLS = 350_000


class Kernels:
    """Turns an expression into a ratio of polynomials in symbols and kernels, and back.

    With `split`, each term of an expanded exponent gets its own kernel. That finds more factors, but loses accuracy.
    """

    def __init__(self, expression: sp.Expr, split: bool = False) -> None:
        self.split = split
        self.meaning: dict[sp.Dummy, sp.Expr] = {}
        self._names: dict[Hashable, sp.Dummy] = {}
        multiples = defaultdict(set)
        for node in expression.atoms(sp.exp, sp.Pow):
            base, exponent = node.as_base_exp()
            for multiple, unit in self._exponent_parts(base, exponent)[1]:
                multiples[base, unit].add(multiple)
        self._steps = {key: _common_step(found) for key, found in multiples.items()}
        self.rational = self.convert(expression)

    def _exponent_parts(self, base: sp.Expr, exponent: sp.Expr) -> tuple[sp.Expr, list[tuple[sp.Expr, sp.Expr]]]:
        """The exponent as a number plus rational multiples of symbolic units."""
        number, rest = (sp.S.Zero, exponent) if base is sp.E and not exponent.is_Number else exponent.as_coeff_Add()
        if rest == 0:
            return number, []
        terms = sp.Add.make_args(sp.expand(rest, power_exp=False, log=False)) if self.split else (rest,)
        parts = (term.as_content_primitive() for term in terms)
        return number, [(-size, -unit) if unit.could_extract_minus_sign() else (size, unit) for size, unit in parts]

    def _name(self, key: Any, meaning: sp.Expr) -> sp.Dummy:
        if key not in self._names:
            self._names[key] = sp.Dummy(f"k{len(self._names):03}")
            self.meaning[self._names[key]] = meaning
        return self._names[key]

    def convert(self, node: sp.Expr) -> sp.Expr:
        if node.is_Symbol or node.is_Number:
            return exact(node)
        if node.is_Add or node.is_Mul:
            return node.func(*map(self.convert, node.args))
        if not (node.is_Pow or isinstance(node, sp.exp)):
            return self._name(node, node)
        base, exponent = node.as_base_exp()
        number, parts = self._exponent_parts(base, exponent)
        whole = int(math.floor(number))
        result = self.convert(base) ** whole if whole else sp.S.One
        if float(number) != whole:
            result *= self._name((base, round(float(number) - whole, 13)), sp.Pow(base, number - whole))
        for multiple, unit in parts:
            if base is sp.E and isinstance(unit, sp.log):
                result *= self.convert(sp.Pow(unit.args[0], multiple, evaluate=False))
                continue
            step = self._steps[base, unit] or abs(multiple)
            result *= self._name((base, unit, step), sp.Pow(base, step * unit)) ** (multiple / step)
        return result

    def restored(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace(self.meaning)

    def moving(self, variable: sp.Symbol) -> list[sp.Symbol]:
        """The unknowns that depend on the variable."""
        return [variable, *(name for name, meaning in self.meaning.items() if meaning.has(variable))]


def _common_step(multiples: set[sp.Expr]) -> sp.Expr | None:
    step = sp.Rational(math.gcd(*(m.p for m in multiples)), math.lcm(*(m.q for m in multiples)))
    return step if max(map(abs, multiples)) <= 8 * step else None


def _bulk(node: sp.Expr) -> tuple[float, float, float]:
    """Bounds on the terms of the expanded numerator and denominator, and on their degree."""
    if node.is_Pow:
        (top, bottom, degree), count = _bulk(node.base), min(abs(int(node.exp)), 1000)
        top, bottom = (min(math.comb(int(terms) + count - 1, count), 1e6) for terms in (top, bottom))
        return (top, bottom, degree * count) if node.exp > 0 else (bottom, top, degree * count)
    if not node.args:
        return 1, 1, float(node.is_Symbol)
    slopes_at_lower, slopes_at_upper, degrees = zip(*map(_bulk, node.args), strict=True)
    if node.is_Mul:
        return min(math.prod(slopes_at_lower), 1e6), min(math.prod(slopes_at_upper), 1e6), sum(degrees)
    shared = max(slopes_at_upper) * min(sum(bottom > 1 for bottom in slopes_at_upper) or 1, 1e3)
    return (
        min(sum(top * shared / bottom for top, bottom in zip(slopes_at_lower, slopes_at_upper, strict=True)), 1e6),
        min(shared, 1e6),
        max(degrees),
    )


def is_small(rational: sp.Expr) -> bool:
    top, bottom, degree = _bulk(rational)
    digits = max(map(digits_of, rational.atoms(sp.Rational)), default=0.0)
    return max(top, bottom) <= MOST_TERMS and degree <= MOST_DEGREE and digits * degree <= MOST_EXPANDED_DIGITS


def joined_powers(expression: sp.Expr) -> sp.Expr:
    """A product with the powers of each base combined, as in y**n/y."""
    exponents: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    factors = sp.Mul.make_args(expression)
    for factor in factors:
        base, exponent = (factor, sp.S.One) if factor.is_Number else factor.as_base_exp()
        exponents[base] += exponent
    if len(exponents) == len(factors):
        return expression
    return sp.Mul(*(sp.Pow(base, exponent) for base, exponent in exponents.items()))


def factored(expression: sp.Expr, variable: sp.Symbol, budget: Budget, split: bool = False) -> sp.Expr:
    """A product of irreducible factors, each collected in the variable; the expression itself if that is too dear."""
    if all(is_plain_sum(base, variable) for base in sums_in(expression)):
        return joined_powers(expression)
    if is_tangled(expression, variable):
        return expression
    result = budget.run(lambda: _factored(expression, variable, split), FACTOR_CALLS)
    return expression if result is None else result


def is_tangled(expression: sp.Expr, variable: sp.Symbol) -> bool:
    """Whether it has so many unrelated functions of the variable that algebra will not help."""
    return len({function.args for function in expression.atoms(sp.Function) if function.has(variable)}) > MOST_FUNCTIONS


def _base_exp(node: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return node.args if node.is_Pow else (node, sp.S.One)


def is_plain_sum(node: sp.Expr, variable: sp.Symbol) -> bool:
    """Whether a sum is affine in the variable as written, with no fraction to clear."""
    products = [sp.Mul.make_args(term) for term in sp.Add.make_args(node)]
    return all(factor.is_Atom for product in products for factor in product)


def _factored(expression: sp.Expr, variable: sp.Symbol, split: bool) -> sp.Expr:
    if found := common_shift(expression, variable):
        shifted, inner, shift = found
        return _factored(shifted, inner, split).xreplace({inner: shift})
    kernels = Kernels(expression, split)
    moving, factors = kernels.moving(variable), []
    for factor in sp.Mul.make_args(kernels.rational):
        base, count = _base_exp(factor)
        if not base.is_Add or not is_small(base):
            factors.append(factor)
            continue
        for part in sp.Mul.make_args(sp.factor(base)):
            factors.append(part**count)
    written = {}  # a base such as 1 + (y - d)**2 is plainly positive only as it was written
    for base in sorted(
        (power.base for power in expression.atoms(sp.Pow) if power.base.is_Add), key=sp.default_sort_key
    ):
        if is_small(rational := kernels.convert(base)):
            written[sp.expand(rational)], written[sp.expand(-rational)] = base, sp.Mul(-1, base, evaluate=False)
    tidy = []
    for base, count in map(_base_exp, sp.Mul.make_args(sp.Mul(*factors))):
        if base in written and written[base].is_Mul:
            tidy += [sp.S.NegativeOne**count, written[base].args[1] ** count]
        else:
            tidy.append((written.get(base) or _collected(base, moving) if base.is_Add else base) ** count)
    return joined_powers(kernels.restored(sp.Mul(*tidy)))


def _collected(polynomial: sp.Expr, moving: list[sp.Symbol]) -> sp.Expr:
    groups = defaultdict(list)
    for term in polynomial.args:
        coefficient, monomial = term.as_independent(*moving, as_Add=False)
        groups[monomial].append(coefficient)
    if len(groups) in (1, len(polynomial.args)):
        return polynomial
    return sp.Add(
        *(monomial * (sp.factor(sp.Add(*terms)) if len(terms) > 1 else terms[0]) for monomial, terms in groups.items())
    )


def common_shift(expression: sp.Expr, variable: sp.Symbol) -> tuple[sp.Expr, sp.Dummy, sp.Expr] | None:
    """The expression in u, with u and the sum such as y - d that it stands for, if the variable appears only so.

    Expanding that sum would lose accuracy.
    """
    sums = [
        node
        for node in expression.atoms(sp.Add)
        if node != expression and node.has(variable) and is_plain_sum(node, variable)
    ]
    if not sums:
        return None
    inner, shift = sp.Dummy("u", real=True), min(sums, key=sp.default_sort_key).as_content_primitive()[1]
    shift = -shift if shift.coeff(variable).could_extract_minus_sign() else shift
    parts = {node: node.as_content_primitive() for node in sums}
    shifted = expression.xreplace(
        {node: sign * size * inner for node, (size, rest) in parts.items() for sign in (1, -1) if rest == sign * shift}
    )
    return None if shifted.has(variable) else (shifted, inner, shift)


def sums_in(product: sp.Expr) -> list[sp.Expr]:
    """The factors that are sums, without their exponents."""
    return [base for base, _ in map(_base_exp, sp.Mul.make_args(product)) if base.is_Add]


def hard_factors(product: sp.Expr, variable: sp.Symbol) -> list[sp.Expr]:
    """The sums in a product that hold functions of the variable."""
    return [base for base in sums_in(product) if any(f.has(variable) for f in base.atoms(sp.Function))]


def weighted_terms(expression: sp.Expr, variable: sp.Symbol) -> tuple[sp.Expr, tuple[sp.Expr, ...]]:
    """The expression as a constant times a sum of terms."""
    weight, rest = (sp.S.One, expression) if expression.is_Add else expression.as_independent(variable, as_Add=False)
    return weight, sp.Add.make_args(rest)


def standardised(expression: sp.Expr, variable: sp.Symbol) -> tuple[sp.Expr, sp.Expr] | None:
    """An affine argument such as (y - m)/s, and the expression with the variable standing for that."""
    arguments = {f.args[0].as_content_primitive()[1] for f in expression.atoms(sp.Function)}
    affine = [u for u in arguments if written_degree(u, variable) == 1 and len(u.free_symbols) > 1]
    if not affine:
        return None
    inner = min(affine, key=sp.default_sort_key)
    inner = sp.Mul(*(factor for factor in sp.Mul.make_args(inner) if factor.free_symbols))
    line = affine_parts(inner, variable)
    assert line is not None
    slope, intercept = line
    moved = expression.xreplace({variable: (variable - intercept) / slope})
    return inner, moved.replace(lambda node: node.args and written_degree(node, variable) == 1, sp.expand)


def affine_parts(expression: sp.Expr, variable: sp.Symbol) -> tuple[sp.Expr, sp.Expr] | None:
    """(a, b) if the expression is a*variable + b as written."""
    if written_degree(expression, variable) > 1:
        return None
    return expression.diff(variable), expression.xreplace({variable: sp.S.Zero})


def written_degree(node: sp.Expr, variable: sp.Symbol) -> float:
    """The degree as a polynomial before any cancelling; infinite if it is not one."""
    if not node.has(variable):
        return 0
    if node.is_Add or node.is_Mul:
        degrees = [written_degree(argument, variable) for argument in node.args]
        return max(degrees) if node.is_Add else sum(degrees)
    if node.is_Pow and node.exp.is_Integer and node.exp > 0:
        return written_degree(node.base, variable) * int(node.exp)
    if isinstance(node, Mean) and written_degree(node.args[0], variable) == 2:
        return 2  # an affine one would have been taken apart
    return 1 if node == variable else math.inf
