"""Polynomial algebra on expressions that are not polynomials: factoring, affine parts and degrees.

A kernel, as in computer algebra, is a part that is not rational, such as exp(y), sqrt(y) or log(1 + y). With a symbol
in place of each kernel an expression is a ratio of polynomials, which SymPy can factor. Factoring cancels terms, and
the sign of a product is easier to prove than that of a sum.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable
from typing import Any, NamedTuple

import sympy as sp

from symalloc.symbolic.analysis.nodes import Mean
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.expressions import exact
from symalloc.symbolic.model.vocabulary import digits_of

MOST_TERMS = 600  # in the expanded numerator
MOST_DEGREE = 40
MOST_EXPANDED_DIGITS = 1_000  # one step of a common divisor of longer coefficients can take minutes
MOST_FUNCTIONS = 6  # with different arguments, in an expression that is worth factoring
FACTOR_CALLS = 350_000
MOST_KERNEL_POWER = 8  # exp(8*y) may be written as a power of exp(y), but exp(9*y) is a kernel of its own
_EXPONENT_DIGITS = 13  # fractional exponents that agree to these decimals share a kernel
_TERM_COUNT_CAP = 1e6  # estimates of size stop growing at these caps, which are far past the limits above
_FACTOR_COUNT_CAP = 1000


class Line(NamedTuple):
    """The coefficients of the affine function slope*variable + intercept."""

    slope: sp.Expr
    intercept: sp.Expr


class Kernels:
    """An expression as a ratio of polynomials, `rational`, in its own symbols and one new symbol for each kernel.

    `meaning` maps each new symbol to its kernel. With `split`, each term of an expanded exponent gets its own kernel.
    That finds more factors, but loses accuracy.
    """

    def __init__(self, expression: sp.Expr, split: bool = False) -> None:
        self.split = split
        self.meaning: dict[sp.Dummy, sp.Expr] = {}
        self._symbols: dict[Hashable, sp.Dummy] = {}
        # exp(2*y) and exp(3*y) should be powers of one kernel, so first find what multiples of y occur.
        multiples = defaultdict(set)
        for node in expression.atoms(sp.exp, sp.Pow):
            base, exponent = node.as_base_exp()
            _, symbolic_parts = self._exponent_parts(base, exponent)
            for multiple, unit in symbolic_parts:
                multiples[base, unit].add(multiple)
        self._steps = {key: _common_step(found) for key, found in multiples.items()}
        self.rational = self.convert(expression)

    def _exponent_parts(self, base: sp.Expr, exponent: sp.Expr) -> tuple[sp.Expr, list[tuple[sp.Expr, sp.Expr]]]:
        """Split an exponent into a number and pairs (multiple, unit), each a rational times a symbolic expression."""
        if base is sp.E and not exponent.is_Number:
            number = sp.S.Zero
            rest = exponent
        else:
            number, rest = exponent.as_coeff_Add()
        if rest == 0:
            return number, []
        terms = sp.Add.make_args(sp.expand(rest, power_exp=False, log=False)) if self.split else (rest,)
        parts = []
        for term in terms:
            multiple, unit = term.as_content_primitive()
            parts.append((-multiple, -unit) if unit.could_extract_minus_sign() else (multiple, unit))
        return number, parts

    def _symbol_for(self, key: Any, kernel: sp.Expr) -> sp.Dummy:
        """Return the symbol that stands for a kernel. Kernels with the same key share one."""
        if key not in self._symbols:
            self._symbols[key] = sp.Dummy(f"k{len(self._symbols):03}")
            self.meaning[self._symbols[key]] = kernel
        return self._symbols[key]

    def convert(self, node: sp.Expr) -> sp.Expr:
        """Return a part of the expression with symbols in place of its kernels."""
        if node.is_Symbol or node.is_Number:
            return exact(node)
        if node.is_Add or node.is_Mul:
            return node.func(*map(self.convert, node.args))
        if not (node.is_Pow or isinstance(node, sp.exp)):
            return self._symbol_for(node, node)
        base, exponent = node.as_base_exp()
        number, symbolic_parts = self._exponent_parts(base, exponent)
        whole = int(math.floor(number))
        result = self.convert(base) ** whole if whole else sp.S.One
        if float(number) != whole:
            fraction = round(float(number) - whole, _EXPONENT_DIGITS)
            result *= self._symbol_for((base, fraction), sp.Pow(base, number - whole))
        for multiple, unit in symbolic_parts:
            if base is sp.E and isinstance(unit, sp.log):  # exp(m*log(u)) is u**m
                result *= self.convert(sp.Pow(unit.args[0], multiple, evaluate=False))
                continue
            step = self._steps[base, unit] or abs(multiple)
            result *= self._symbol_for((base, unit, step), sp.Pow(base, step * unit)) ** (multiple / step)
        return result

    def restored(self, expression: sp.Expr) -> sp.Expr:
        """Return the expression with the kernels back in place of their symbols."""
        return expression.xreplace(self.meaning)

    def unknowns(self, variable: sp.Symbol) -> list[sp.Symbol]:
        """Return the variable, and then the symbols of the kernels that depend on it."""
        return [variable, *(symbol for symbol, kernel in self.meaning.items() if kernel.has(variable))]


def _common_step(multiples: set[sp.Expr]) -> sp.Expr | None:
    """Return the greatest common divisor of some rationals, or None if one of them is too high a multiple of it."""
    step = sp.Rational(math.gcd(*(m.p for m in multiples)), math.lcm(*(m.q for m in multiples)))
    return step if max(map(abs, multiples)) <= MOST_KERNEL_POWER * step else None


class _ExpandedSize(NamedTuple):
    """An estimate of how large a ratio of polynomials is once it is multiplied out."""

    numerator_terms: float
    denominator_terms: float
    degree: float


def _expanded_size(node: sp.Expr) -> _ExpandedSize:
    """Estimate the size of a ratio of polynomials without expanding it."""
    if node.is_Pow:
        base = _expanded_size(node.base)
        count = min(abs(int(node.exp)), _FACTOR_COUNT_CAP)
        # A sum of t terms to the power n has comb(t + n - 1, n) terms.
        above = min(math.comb(int(base.numerator_terms) + count - 1, count), _TERM_COUNT_CAP)
        below = min(math.comb(int(base.denominator_terms) + count - 1, count), _TERM_COUNT_CAP)
        if node.exp > 0:
            return _ExpandedSize(above, below, base.degree * count)
        return _ExpandedSize(below, above, base.degree * count)
    if not node.args:
        return _ExpandedSize(1, 1, 1.0 if node.is_Symbol else 0.0)
    numerators, denominators, degrees = zip(*map(_expanded_size, node.args), strict=True)
    if node.is_Mul:
        above = min(math.prod(numerators), _TERM_COUNT_CAP)
        below = min(math.prod(denominators), _TERM_COUNT_CAP)
        return _ExpandedSize(above, below, sum(degrees))
    # The terms of a sum are brought over a common denominator.
    fractions = len([terms for terms in denominators if terms > 1])
    common = max(denominators) * min(fractions or 1, _FACTOR_COUNT_CAP)
    above = sum(top * common / bottom for top, bottom in zip(numerators, denominators, strict=True))
    return _ExpandedSize(min(above, _TERM_COUNT_CAP), min(common, _TERM_COUNT_CAP), max(degrees))


def is_small(rational: sp.Expr) -> bool:
    """Return whether a ratio of polynomials is small enough to expand and factor."""
    size = _expanded_size(rational)
    digits = max(map(digits_of, rational.atoms(sp.Rational)), default=0.0)
    return (
        max(size.numerator_terms, size.denominator_terms) <= MOST_TERMS
        and size.degree <= MOST_DEGREE
        and digits * size.degree <= MOST_EXPANDED_DIGITS
    )


def joined_powers(expression: sp.Expr) -> sp.Expr:
    """Return a product with the powers of each base combined, so that y**n/y becomes y**(n - 1)."""
    exponents: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    factors = sp.Mul.make_args(expression)
    for factor in factors:
        base, exponent = (factor, sp.S.One) if factor.is_Number else factor.as_base_exp()
        exponents[base] += exponent
    if len(exponents) == len(factors):
        return expression
    return sp.Mul(*(sp.Pow(base, exponent) for base, exponent in exponents.items()))


def factored(expression: sp.Expr, variable: sp.Symbol, budget: Budget, split: bool = False) -> sp.Expr:
    """Return the expression as a product of irreducible factors, each collected in the variable.

    The expression comes back as it is if factoring would pass the budget. `split` is as for `Kernels`.
    """
    if all(is_plain_sum(base) for base in sums_in(expression)):
        return joined_powers(expression)
    if has_too_many_functions(expression, variable):
        return expression
    result = budget.run(lambda: _factored(expression, variable, split), FACTOR_CALLS)
    return expression if result is None else result


def has_too_many_functions(expression: sp.Expr, variable: sp.Symbol) -> bool:
    """Return whether the expression has so many unrelated functions of the variable that algebra will not help."""
    return len({function.args for function in expression.atoms(sp.Function) if function.has(variable)}) > MOST_FUNCTIONS


def base_and_exponent(node: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Return a power's base and exponent. Anything else, even an exponential, is its own base with exponent one."""
    return node.args if node.is_Pow else (node, sp.S.One)


def is_plain_sum(node: sp.Expr) -> bool:
    """Return whether each term is a product of symbols and numbers, so that the sum is affine and has no divisor."""
    products = [sp.Mul.make_args(term) for term in sp.Add.make_args(node)]
    return all(factor.is_Atom for product in products for factor in product)


def _factored(expression: sp.Expr, variable: sp.Symbol, split: bool) -> sp.Expr:
    """Do the work of `factored`, with no limit on it."""
    if shift := common_shift(expression, variable):
        return _factored(shift.expression, shift.symbol, split).xreplace({shift.symbol: shift.meaning})
    kernels = Kernels(expression, split)
    unknowns = kernels.unknowns(variable)
    factors = []
    for factor in sp.Mul.make_args(kernels.rational):
        base, exponent = base_and_exponent(factor)
        if base.is_Add and is_small(base):
            factors += [part**exponent for part in sp.Mul.make_args(sp.factor(base))]
        else:
            factors.append(factor)
    written = _written_bases(expression, kernels)
    tidy = []
    for base, exponent in map(base_and_exponent, sp.Mul.make_args(sp.Mul(*factors))):
        if base in written and written[base].is_Mul:  # it is the negative of a base that was written
            _, original = written[base].args
            tidy += [sp.S.NegativeOne**exponent, original**exponent]
        elif base.is_Add:
            tidy.append((written.get(base) or _collected(base, unknowns)) ** exponent)
        else:
            tidy.append(base**exponent)
    return joined_powers(kernels.restored(sp.Mul(*tidy)))


def _written_bases(expression: sp.Expr, kernels: Kernels) -> dict[sp.Expr, sp.Expr]:
    """Map the expansion of each sum that is raised to a power, and of its negative, to the way it was written.

    A base such as 1 + (y - d)**2 is plainly positive only as it was written.
    """
    written = {}
    bases = [power.base for power in expression.atoms(sp.Pow) if power.base.is_Add]
    for base in sorted(bases, key=sp.default_sort_key):
        rational = kernels.convert(base)
        if is_small(rational):
            written[sp.expand(rational)] = base
            written[sp.expand(-rational)] = sp.Mul(-1, base, evaluate=False)
    return written


def _collected(polynomial: sp.Expr, unknowns: list[sp.Symbol]) -> sp.Expr:
    """Return the polynomial with one term for each monomial in the unknowns, and each coefficient factored."""
    groups = defaultdict(list)
    for term in polynomial.args:
        coefficient, monomial = term.as_independent(*unknowns, as_Add=False)
        groups[monomial].append(coefficient)
    if len(groups) in (1, len(polynomial.args)):
        return polynomial
    terms = []
    for monomial, coefficients in groups.items():
        coefficient = sp.factor(sp.Add(*coefficients)) if len(coefficients) > 1 else coefficients[0]
        terms.append(monomial * coefficient)
    return sp.Add(*terms)


class Shift(NamedTuple):
    """An expression in a new symbol, which stands for a sum such as y - d."""

    expression: sp.Expr
    symbol: sp.Dummy
    meaning: sp.Expr


def common_shift(expression: sp.Expr, variable: sp.Symbol) -> Shift | None:
    """Rewrite the expression in u = y - d, or a like sum, if the variable appears only in multiples of that sum.

    Algebra in the variable itself would expand the sum, and so lose accuracy.
    """
    sums = [
        node for node in expression.atoms(sp.Add) if node != expression and node.has(variable) and is_plain_sum(node)
    ]
    if not sums:
        return None
    symbol = sp.Dummy("u", real=True)
    _, meaning = min(sums, key=sp.default_sort_key).as_content_primitive()
    if meaning.coeff(variable).could_extract_minus_sign():
        meaning = -meaning
    replacements = {}
    for node in sums:
        content, primitive = node.as_content_primitive()
        for sign in (1, -1):
            if primitive == sign * meaning:
                replacements[node] = sign * content * symbol
    shifted = expression.xreplace(replacements)
    return None if shifted.has(variable) else Shift(shifted, symbol, meaning)


def sums_in(product: sp.Expr) -> list[sp.Expr]:
    """Return the factors of a product that are sums, without their exponents."""
    return [base for base, _ in map(base_and_exponent, sp.Mul.make_args(product)) if base.is_Add]


def hard_factors(product: sp.Expr, variable: sp.Symbol) -> list[sp.Expr]:
    """Return the sums in a product that hold functions of the variable, such as y - log(1 + y)."""
    return [base for base in sums_in(product) if any(f.has(variable) for f in base.atoms(sp.Function))]


def weighted_terms(expression: sp.Expr, variable: sp.Symbol) -> tuple[sp.Expr, tuple[sp.Expr, ...]]:
    """Return a weight that is free of the variable, and terms whose sum times that weight is the expression."""
    if expression.is_Add:
        return sp.S.One, expression.args
    weight, rest = expression.as_independent(variable, as_Add=False)
    return weight, sp.Add.make_args(rest)


def standardised(expression: sp.Expr, variable: sp.Symbol) -> tuple[sp.Expr, sp.Expr] | None:
    """Return an affine argument such as (y - m)/s, and the expression with the variable standing for that argument.

    Return None if no function has an argument that is affine in the variable and holds a column.
    """
    arguments = set()
    for function in expression.atoms(sp.Function):
        _, primitive = function.args[0].as_content_primitive()
        arguments.add(primitive)
    affine = [u for u in arguments if written_degree(u, variable) == 1 and len(u.free_symbols) > 1]
    if not affine:
        return None
    inner = min(affine, key=sp.default_sort_key)
    inner = sp.Mul(*(factor for factor in sp.Mul.make_args(inner) if factor.free_symbols))
    line = affine_parts(inner, variable)
    assert line is not None
    moved = expression.xreplace({variable: (variable - line.intercept) / line.slope})
    return inner, moved.replace(lambda node: node.args and written_degree(node, variable) == 1, sp.expand)


def affine_parts(expression: sp.Expr, variable: sp.Symbol) -> Line | None:
    """Return the slope and the intercept if the expression is affine in the variable as written, and otherwise None."""
    if written_degree(expression, variable) > 1:
        return None
    return Line(expression.diff(variable), expression.xreplace({variable: sp.S.Zero}))


def written_degree(node: sp.Expr, variable: sp.Symbol) -> float:
    """Return the degree in the variable before any terms cancel, or infinity if the node is no polynomial."""
    if not node.has(variable):
        return 0
    if node.is_Add or node.is_Mul:
        degrees = [written_degree(argument, variable) for argument in node.args]
        return max(degrees) if node.is_Add else sum(degrees)
    if node.is_Pow and node.exp.is_Integer and node.exp > 0:
        return written_degree(node.base, variable) * int(node.exp)
    if isinstance(node, Mean) and written_degree(node.term, variable) == 2:
        return 2  # an affine one would have been taken apart
    return 1 if node == variable else math.inf
