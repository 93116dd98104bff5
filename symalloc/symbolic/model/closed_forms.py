"""Evaluates integrals, derivatives and expectations, within a budget, or refuses them by name.

SymPy's integrals are generic: they may divide by a column that is zero, or hold for only some signs. So a zero divisor
gets a branch of its own, and each result is compared with quadrature at some sample values.
"""

from __future__ import annotations

import functools
import math
import random
from collections.abc import Iterator

import mpmath
import sympy as sp

from symalloc.errors import InputError
from symalloc.symbolic.model import vocabulary
from symalloc.symbolic.model.aggregates import AGGREGATES, entry_of
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.expressions import exact, normal_form, substitute, with_arguments
from symalloc.symbolic.model.precise import value_at

EVALUATION_CALLS = 4_000_000  # for all of one expression
_SAMPLES = 12
_AGREEMENT = 1e-4  # relative: quadrature is rough at a kink, and a wrong branch is far off
_OPERATORS = ("Integral", "Derivative", "Subs", "Expectation")  # by name, as sympy.stats is slow to import
_UNDEFINED = (sp.nan, sp.zoo, sp.oo, -sp.oo)
_UNITS = "sympy.physics.units"
_STATISTICS = "sympy.stats"
_REMEDY = (
    "Declare the signs of its symbols, as in Symbol('k', positive=True), or write its formula. "
    "Samples go in an array column, under mean(...), and a table under interp(...)."
)


def _is_from(package: str, kind: type) -> bool:
    return (kind.__module__ or "").startswith(package)  # an undefined function has no module


def _nodes_from(package: str, expression: sp.Basic) -> Iterator[sp.Basic]:
    """Yield the nodes whose classes belong to one of SymPy's packages, the outermost first."""
    return (node for node in sp.preorder_traversal(expression) if _is_from(package, type(node)))


def _operator_name(kind: type) -> str | None:
    return next((base.__name__ for base in kind.__mro__ if base.__name__ in _OPERATORS), None)


def _needs_a_look(kind: type) -> bool:
    """Return whether nodes of this class are evaluated or refused here."""
    return bool(_operator_name(kind)) or _is_from(_UNITS, kind) or _is_from(_STATISTICS, kind)


def _has_operator(expression: sp.Basic) -> bool:
    return any(_operator_name(type(node)) for node in sp.preorder_traversal(expression))


@functools.lru_cache(maxsize=256)
def evaluated(expression: sp.Expr, where: str) -> sp.Expr:
    """Return the expression with formulas for its integrals, derivatives and expectations.

    Refuse units, and random variables outside an expectation.
    """
    if not any(map(_needs_a_look, {type(node) for node in sp.preorder_traversal(expression)})):
        return expression
    for unit in _nodes_from(_UNITS, expression):
        raise InputError(f"{where} contains the unit {unit}. Leave units out, and give all numbers in consistent ones.")
    if _has_operator(expression):
        expression = _inside_out(expression, where, Budget(EVALUATION_CALLS))
        vocabulary.check_size(expression, where)
    for node in _nodes_from(_STATISTICS, expression):
        what = f"the random variable {node}" if node.is_symbol else f"{node}, of a random variable"
        raise InputError(
            f"{where} contains {what}. Put the term in sympy.stats.Expectation, "
            "or put samples in an array column and use mean(...)."
        )
    return expression


def _inside_out(node: sp.Basic, where: str, budget: Budget) -> sp.Basic:
    """Return the node with each operator evaluated, the innermost first."""
    stated = node
    node = with_arguments(node, [_inside_out(part, where, budget) for part in node.args])
    name = _operator_name(type(stated))
    if name is None:
        return node
    if isinstance(node, sp.Integral) and any(len(limit) != 3 for limit in node.limits):
        raise InputError(f"{stated} in {where} needs both limits, as in Integral(f, (t, 0, y)).")
    formula = budget.run(lambda: _in_real_symbols(node))
    if formula is None or _has_operator(formula) or formula.has(sp.Sum, sp.nan, sp.zoo):
        raise InputError(f"No closed form was found for the {name} in {where}: {stated}. {_REMEDY}")
    try:
        if not any(_nodes_from(_STATISTICS, formula)):  # an outer expectation may still remove those
            normal_form(formula, "", "its closed form")
    except InputError as error:
        reason, *_ = str(error).removesuffix(".").split(". ")
        raise InputError(f"{stated} in {where} cannot be used: {reason}. {_REMEDY}") from None
    return formula


def _in_real_symbols(node: sp.Expr) -> sp.Expr:
    """Evaluate one operator, with exact numbers, and with SymPy told that every symbol is real."""
    entries = node.atoms(entry_of)
    if any(entry.has(*getattr(node, "variables", ())) for entry in entries):
        raise ValueError("The place of an entry is whole, and cannot vary.")
    stand_ins: dict[sp.Basic, sp.Basic] = {entry: sp.Dummy(real=True) for entry in entries}
    originals = {stand_in: entry for entry, stand_in in stand_ins.items()}
    scales = set(_positive_parameters(node))
    for symbol in sorted(node.atoms(sp.Symbol), key=str):
        # The data is checked against the assumptions of the symbols that are left in the formula.
        assumed = sp.Symbol(symbol.name, positive=True) if symbol in scales else symbol
        stand_ins[symbol] = sp.Dummy(f"{symbol.name}_{len(stand_ins)}", **{**assumed.assumptions0, "real": True})
        originals[stand_ins[symbol]] = assumed
    node = substitute(node, stand_ins | {number: exact(number) for number in node.atoms(sp.Float)})
    if isinstance(node, sp.Integral):
        formula = node.function
        for limit in node.limits:
            formula = _integral(formula, *limit)
    elif isinstance(node, sp.Derivative | sp.Subs):
        formula = node.doit()
    else:
        formula = _expectation(node)
    return substitute(formula, originals)


def _positive_parameters(node: sp.Expr) -> Iterator[sp.Symbol]:
    """Yield the symbols of unknown sign that a distribution needs to be positive, such as a standard deviation."""
    for distribution in _nodes_from("sympy.stats.crv_types", node):
        for symbol in (part for part in distribution.args if part.is_Symbol and part.is_positive is None):
            negative = sp.Dummy(negative=True)
            try:
                distribution.check(*(negative if part == symbol else part for part in distribution.args))
            except ValueError:
                yield symbol


def _expectation(node: sp.Expr) -> sp.Expr:
    """Evaluate an expectation. Over one continuous variable it is an integral, and is checked as one."""
    from sympy.stats.crv import SingleContinuousPSpace
    from sympy.stats.crv_types import NormalDistribution
    from sympy.stats.rv import random_symbols

    term, *condition = node.args
    variables = random_symbols(term)
    if condition or len(variables) != 1 or not isinstance(variables[0].pspace, SingleContinuousPSpace):
        return node.doit()
    distribution = variables[0].pspace.distribution
    if random_symbols(sp.Tuple(*distribution.args)):
        return node.doit()
    t = sp.Dummy("t", real=True)
    if isinstance(distribution, NormalDistribution):  # SymPy is quick only on the standard one
        term = substitute(term, {variables[0]: distribution.mean + distribution.std * t})
        return _integral(term * NormalDistribution(0, 1).pdf(t), t, -sp.oo, sp.oo)
    low, high, *_ = distribution.set.args or (-sp.oo, sp.oo)
    density = distribution.pdf(t)
    if isinstance(density, sp.Piecewise):
        inside, condition = density.args[0]
        if {(own.lts, own.gts) for own in sp.And.make_args(condition)} <= {(low, t), (t, high)}:
            density = inside
    return _integral(substitute(term, {variables[0]: t}) * density, t, low, high)


def _integral(term: sp.Expr, t: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """Return a definite integral that quadrature confirms. Raise ValueError if there is none."""
    if any(aggregate.has(t) for aggregate in term.atoms(*AGGREGATES)):
        raise ValueError("SymPy does not know the functions of array columns.")
    inner = sp.Dummy("t", real=True)  # a limit may hold the variable itself
    term = substitute(term, {t: inner})
    sizes = [size for size in term.atoms(sp.Abs) if size.has(inner)]
    term = substitute(term, {size: sp.Max(size.args[0], -size.args[0], evaluate=False) for size in sizes})
    formula = _with_special_cases(term, inner, low, high)
    if not formula.has(sp.Integral) and _is_refuted(formula, term, inner, low, high):
        raise ValueError("The closed form disagrees with quadrature.")
    return formula


def _generic_integral(term: sp.Expr, t: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """Return SymPy's integral. A Min or a Max of two lines is first split at its kink, where SymPy is slow or fails."""
    kinks = sorted((node for node in term.atoms(sp.Min, sp.Max) if node.has(t)), key=sp.default_sort_key)
    if len(kinks) > 1 and (terms := sp.expand_mul(term, deep=False)).is_Add:
        return sp.Add(*(_generic_integral(part, t, low, high) for part in terms.args))
    for kinked in kinks:
        first, second, *others = kinked.args
        rise = (first - second).diff(t)
        if others or rise.has(t) or not (rise.is_positive or rise.is_negative) or not (high - low).is_extended_positive:
            continue
        kink = sp.Min(sp.Max(sp.expand(t - (first - second) / rise), low), high)
        left, right = (first, second) if rise.is_positive == isinstance(kinked, sp.Min) else (second, first)
        split = sp.Dummy("split", real=True)
        below = _generic_integral(substitute(term, {kinked: left}), t, low, split)
        above = _generic_integral(substitute(term, {kinked: right}), t, split, high)
        return substitute(sp.expand_mul(below + above), {split: kink})
    if term.has(sp.exp(-(t**2) / 2)):
        return sp.Add(*(_normal_integral(part, t, low, high) for part in sp.Add.make_args(sp.expand(term))))
    return sp.integrate(sp.powsimp(term, combine="exp"), (t, low, high))


def _normal_integral(term: sp.Expr, t: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """Integrate a multiple of t**n*exp(c*t - t**2/2) by parts, which takes SymPy seconds. Leave it any other term."""
    weight, part = term.as_independent(t, as_Add=False)
    exponentials = [factor for factor in sp.Mul.make_args(part) if isinstance(factor, sp.exp)]
    exponent = sp.Add(*(factor.args[0] for factor in exponentials))
    c = sp.expand(exponent / t + t / 2)
    coefficient, n = (part / sp.Mul(*exponentials)).as_coeff_exponent(t)
    if c.has(t) or coefficient != 1 or not (n.is_Integer and n >= 0):
        return weight * sp.integrate(part, (t, low, high))

    def boundary_term(power: int, end: sp.Expr) -> sp.Expr:
        return sp.S.Zero if end.is_infinite else (t**power * sp.exp(exponent)).xreplace({t: end})

    below, above = (sp.erf(end if end.is_infinite else (end - c) / sp.sqrt(2)) for end in (low, high))
    moments = [sp.sqrt(sp.pi / 2) * sp.exp(c**2 / 2) * (above - below)]
    for k in range(n):
        earlier = k * moments[k - 1] if k else 0
        moments.append(c * moments[k] + earlier + boundary_term(k, low) - boundary_term(k, high))
    return weight * moments[n]


def _divisors(formula: sp.Expr) -> list[sp.Expr]:
    """Return the factors by which a formula divides, and which may be zero."""
    denominators = [power.base for power in formula.atoms(sp.Pow) if power.exp.is_negative]
    bases = {factor.as_base_exp()[0] for own in denominators for factor in sp.Mul.make_args(sp.factor(own))}
    return sorted((base for base in bases if base.is_zero is None), key=sp.default_sort_key)


def _with_special_cases(term: sp.Expr, t: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """Return the integral, with a branch for each value of a column at which only the generic formula is undefined.

    Such a branch is right to the first order in that column, so that the gradient in it is right too.
    """
    formula = _generic_integral(term, t, low, high)
    branches = []
    for divisor in _divisors(formula):
        linear = [symbol for symbol in sorted(divisor.free_symbols, key=str) if divisor.diff(symbol).is_number]
        if not linear or divisor.free_symbols & (low.free_symbols | high.free_symbols):
            continue
        column = linear[0]
        root = sp.expand(column - divisor / divisor.diff(column))
        at_root = [substitute(own, {column: root}) for own in (term, term.diff(column))]
        if any(own.has(*_UNDEFINED) for own in at_root):
            continue
        value, slope = (_with_special_cases(own, t, low, high) for own in at_root)
        if value.has(*_UNDEFINED) or slope.has(*_UNDEFINED):
            continue
        branches.append((value + (column - root) * slope, sp.Eq(column, root)))
        tests = [test for test in formula.atoms(sp.Eq, sp.Ne) if sp.cancel((test.lhs - test.rhs) / divisor).is_number]
        formula = substitute(formula, {test: sp.true if isinstance(test, sp.Ne) else sp.false for test in tests})
    return sp.Piecewise(*branches, (formula, True), evaluate=False) if branches else formula


def _sample(symbol: sp.Symbol, generator: random.Random, negative_share: float) -> float:
    """Return a value that keeps the symbol's assumptions on sign and wholeness."""
    size = generator.randint(1, 4) if symbol.is_integer else math.exp(generator.uniform(-1.5, 2.0))
    is_negative = symbol.is_nonpositive or (not symbol.is_nonnegative and generator.random() < negative_share)
    return -size if is_negative else size


def _is_refuted(formula: sp.Expr, term: sp.Expr, t: sp.Symbol, low: sp.Expr, high: sp.Expr) -> bool:
    """Return whether the formula has a real value, at some sample, that is not the integral's by quadrature."""
    from scipy.integrate import quad

    mp = mpmath.mp.clone()
    mp.dps = 30
    generator = random.Random(0)
    symbols = sorted(sp.Tuple(term, low, high).free_symbols - {t}, key=str)
    function = sp.lambdify([t, *symbols], term, ["math", "mpmath"], dummify=True)

    def integrand(*point: float) -> float:
        try:
            return float(function(*point))
        except (ArithmeticError, ValueError, TypeError):
            return math.nan

    for k in range(_SAMPLES):
        values = {symbol.name: _sample(symbol, generator, k % 2 / 2) for symbol in symbols}
        claimed = value_at(mp, formula, values)
        start, stop = (end if end.is_infinite else value_at(mp, end, values) for end in (low, high))
        if claimed is None or start is None or stop is None:
            continue  # each solve refuses data at which a formula is not real
        limits = float(start), float(stop)
        found, error, _, *complaint = quad(integrand, *limits, tuple(values.values()), full_output=True)
        if not complaint and abs(found - claimed) > _AGREEMENT * (1 + abs(found)) + error:
            return True
    return False
