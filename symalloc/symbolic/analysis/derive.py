"""Everything that is derived from one shape, gathered in one record."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp

from symalloc.errors import InputError
from symalloc.runtime.lanes import Vectors, take
from symalloc.runtime.program import Claim, IntervalForms, Part, Title
from symalloc.symbolic.analysis.algebra import factored, is_tangled, weighted_terms
from symalloc.symbolic.analysis.calculus import as_polynomial, derivative
from symalloc.symbolic.analysis.claims import Claims
from symalloc.symbolic.analysis.crossings import find_kinks
from symalloc.symbolic.analysis.curvature import Curvature
from symalloc.symbolic.analysis.envelopes import envelope_weights
from symalloc.symbolic.analysis.inverses import closed_inverse, quadratic_root, wright_omega
from symalloc.symbolic.analysis.nodes import Level, Mean, outermost
from symalloc.symbolic.analysis.numeric import Points, evaluate, generic_points
from symalloc.symbolic.analysis.pieces import MIDDLE, Lowering, Option, frozen
from symalloc.symbolic.analysis.series import near_removable_point, patched
from symalloc.symbolic.analysis.stable import stable, with_vanishing_terms
from symalloc.symbolic.analysis.tails import with_whole_tails
from symalloc.symbolic.analysis.vectors import VectorLowering
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.expressions import real
from symalloc.symbolic.model.gammas import with_gammas_related
from symalloc.symbolic.model.shapes import Shape
from symalloc.symbolic.model.text import as_text
from symalloc.symbolic.model.vocabulary import STAIRS, SWITCHES

SHAPE_CALLS = 2_500_000  # for the optional work on one shape: factoring, inverses, series
DERIVATIVE_CALLS = 5_000_000


class Formulas(NamedTuple):
    """One smooth branch. `value`, `slope` and `bend` are the stable forms that run."""

    conditions: tuple[sp.Basic, ...]
    expression: sp.Expr
    degree: int | None
    first: sp.Expr
    second: sp.Expr  # factored, as the proof sees it
    value: sp.Expr
    slope: sp.Expr
    curvature: sp.Expr
    inverse: sp.Expr | None
    sensitivity: sp.Expr | None  # the inverse's derivative in the price
    claims: tuple[Claim, ...]
    usage: tuple[sp.Expr, ...] = ()  # where the user pays for its own use: that use, and its slope
    interval_forms: IntervalForms | None = None


class Derivation(NamedTuple):
    """Its formulas have the user's own sign."""

    shape: Shape
    whole: sp.Expr  # with its sums lowered
    price: sp.Symbol
    branches: tuple[Formulas, ...]
    coefficients: dict[sp.Symbol, sp.Expr]
    kinks: tuple[sp.Expr, ...]
    switches: tuple[sp.Expr, ...]
    points: Points
    weights: tuple[sp.Symbol, ...] = ()  # of a net function: on the fee, and on the use
    parts: tuple[Part, ...] = ()
    outlines: tuple[Claim | None, ...] = ()

    @property
    def piecewise(self) -> bool:
        return bool(self.kinks or self.switches or self.branches[0].conditions) or any(
            formula.has(MIDDLE) for formula in self.coefficients.values()
        )

    @property
    def degree(self) -> int | None:
        degrees = [branch.degree for branch in self.branches if branch.degree is not None]
        return None if self.kinks or self.switches or len(degrees) < len(self.branches) else max(degrees)


def derive(shape: Shape, points: Points, calls: int = SHAPE_CALLS, inverted: bool = True) -> Derivation:
    """`points` are sample rows of the problem, with a value of the variable inside each one's bounds."""
    y, budget = shape.variable, Budget(calls)
    taken = {*shape.columns, y.name, MIDDLE.name}
    price = real(next(name for k in range(len(taken) + 1) if (name := "price" + "_" * k) not in taken))
    lowering, whole = (
        Lowering(y, taken | {price.name}, shape.title),
        VectorLowering(shape).whole(),
    )
    options = lowering.options(whole)
    kinks, switches = find_kinks(whole, y, shape.title)
    weights = envelope_weights(whole, shape)
    guards = [guard for switch in switches for guard in _guards(switch, lowering, weights.get(switch))]
    branches = []
    for option in options:
        own = points_of(option.conditions, y, lowering.coefficients, points) if inverted else []
        claims = Claims(y, budget, _shown(shape), lowering.nonnegative)
        branches.append(_branch(option, shape.title, price, own, guards, claims))
    found = Derivation(
        shape, whole, price, tuple(branches), lowering.coefficients, tuple(kinks), tuple(switches), points
    )
    outlines = (
        None if switch.has(*SWITCHES, *STAIRS, Level) else Claims(y, budget, str).enclosure("switch", switch)
        for switch in switches * shape.title.nonconvex
    )
    return found._replace(outlines=tuple(outlines))


def _shown(shape: Shape) -> Callable[[sp.Expr], str]:
    """Writes part of a branch for a message, without the names of the coefficients made up for it."""
    theirs = {*shape.columns, shape.variable.name}

    def is_made_up(node: sp.Expr) -> bool:
        return bool(node.is_Add) and any(symbol.name not in theirs for symbol in node.free_symbols)

    return lambda part: as_text(part.replace(is_made_up, lambda *node: sp.Symbol("...")))


class _Guard(NamedTuple):
    """A searched condition times its sign inside the piece: never negative, unless the search missed a root."""

    text: str
    conditions: tuple[sp.Basic, ...]
    expression: sp.Expr
    weight: sp.Expr | None  # of its envelope


def _guards(switch: sp.Expr, lowering: Lowering, weight: sp.Expr | None) -> list[_Guard]:
    side = lowering.column("side", sp.sign(frozen(switch, {lowering.variable: MIDDLE}), evaluate=False))
    return [_Guard(as_text(switch), own.conditions, side * own.expression, weight) for own in lowering.options(switch)]


def points_of(
    conditions: tuple[sp.Basic, ...], y: sp.Symbol, coefficients: dict[sp.Symbol, sp.Expr], points: Points
) -> list[Points]:
    """The problem's sample points that fall in a branch, and then generic ones in case those say nothing."""
    found, generic = [], generic_points(sp.Tuple(*points), 24)
    for sample in (points, {**generic, y: generic[y] ** 3 / 3}):
        sample, inside = {**sample, MIDDLE: sample[y]}, np.ones(len(sample[y]), bool)
        for name, formula in coefficients.items():
            value = evaluate(formula, sample)
            sample[name] = value if type(value) is Vectors else value + 0 * sample[y]
        for condition in conditions:
            inside &= evaluate(condition, sample)
        found.append(dict(zip(sample, take(tuple(sample.values()), inside), strict=True)))
    return found


def _shorter(expression: sp.Expr, y: sp.Symbol, budget: Budget) -> sp.Expr:
    """The factored form where it is no longer: it has then lost the terms that cancel."""
    if means := outermost(expression, (Mean,)):
        expression = expression.xreplace(
            {mean: Mean(_shorter(mean.args[0], y, budget), mean.args[1]) for mean in means}
        )
    if not expression.has(sp.Add) or not expression.has(y) or is_tangled(expression, y):
        return expression
    product = factored(expression, y, budget)
    if sp.count_ops(product) >= sp.count_ops(expression):
        return expression
    if not product.has(sp.exp):
        return product
    return expression if any(risk(product, y) > risk(expression, y) for risk in (_opposites, _failures)) else product


def _opposites(expression: sp.Expr, y: sp.Symbol) -> int:
    """How often it has both exp(u) and exp(-u), of which one overflows where the other vanishes."""
    exponents = {power.args[0] for power in expression.atoms(sp.exp) if power.has(y)}
    return sum(-exponent in exponents for exponent in exponents)


def _failures(expression: sp.Expr, y: sp.Symbol) -> int:
    """How often it is NaN at large and small amounts."""
    points = generic_points(expression + y)
    return int(np.isnan(evaluate(stable(expression), {**points, y: np.array([[1e-5], [1e5]])})).sum())


def _terms(expression: sp.Expr, y: sp.Symbol) -> list[sp.Expr]:
    weight, terms = weighted_terms(expression, y)
    return [weight * term for term in terms]


def _branch(
    option: Option, title: Title, price: sp.Symbol, samples: list[Points], guards: list[_Guard], claims: Claims
) -> Formulas:
    y, budget, original = claims.variable, claims.budget, with_whole_tails(option.expression)
    expression, degree = as_polynomial(original, y, budget)
    slope = Budget(DERIVATIVE_CALLS).run(lambda: derivative(expression, y, stable=True))
    if slope is None or Budget(DERIVATIVE_CALLS).run(lambda: derivative(slope, y, stable=True)) is None:
        raise InputError(f"{title.name} is past the limit on symbolic work: its derivatives are too large.")
    claims.domain(original)
    for rival in option.rivals:
        claims.found |= claims.of_reality(rival)
    second = Curvature(claims, -1 if title.convexity == "concave" else 1).claim(expression)
    interval_forms = None
    if title.nonconvex:
        proofs = [claims.found.pop(key) for key in list(claims.found) if key[0] == "curvature"]
        enclosures = claims.enclosure("value", expression), claims.enclosure("curvature", second)
        interval_forms = IntervalForms(*enclosures, next(iter(proofs), None))
    for guard in guards:
        if set(guard.conditions) <= set(option.conditions):
            claims.switch(guard.expression, guard.text, guard.weight)
    if degree is None:
        slope = _tidy_slope(expression, with_gammas_related(slope, y), y, budget)
    curvature = derivative(slope, y, stable=True)
    curvature = curvature if degree is not None else _shorter(curvature, y, budget)
    inverse = sensitivity = None
    if title.role == "eta" and degree != 1 and slope.has(y) and samples:
        inverse = invert(expression, slope, curvature, y, price, samples, budget)
    if inverse is not None:
        sensitivity = sensitivity_of(inverse, price, stable(curvature))
    forms = [stable(form) for form in (expression, with_vanishing_terms(slope, y), with_vanishing_terms(curvature, y))]
    if degree is None:
        forms = _with_series(forms, expression, y, budget)
    return Formulas(
        option.conditions,
        expression,
        degree,
        slope,
        second,
        forms[0],
        forms[1],
        forms[2],
        inverse,
        sensitivity,
        tuple(claims.found.values()),
        interval_forms=interval_forms,
    )


def sensitivity_of(inverse: sp.Expr, price: sp.Symbol, curvature: sp.Expr) -> sp.Expr:
    direct = not inverse.has(sp.Piecewise, sp.Abs, sp.LambertW, wright_omega, quadratic_root)
    return stable(derivative(inverse, price)) if direct else 1 / curvature


def _tidy_slope(expression: sp.Expr, slope: sp.Expr, y: sp.Symbol, budget: Budget) -> sp.Expr:
    whole, terms = _shorter(slope, y, budget), _terms(expression, y)
    if whole != slope or not 1 < len(terms) <= 6:
        return whole
    return min(
        slope, sp.Add(*(_shorter(derivative(term, y, stable=True), y, budget) for term in terms)), key=sp.count_ops
    )


def invert(
    expression: sp.Expr,
    slope: sp.Expr,
    curvature: sp.Expr,
    y: sp.Symbol,
    price: sp.Symbol,
    samples: list[Points],
    budget: Budget,
) -> sp.Expr | None:
    if any(mean.has(y) for mean in slope.atoms(Mean)):
        return None
    forms = [
        slope,
        factored(slope, y, budget),
        derivative(expression, y),
        slope.replace(sp.sin, lambda u: sp.tan(u) * sp.cos(u)),
    ]
    for points in samples:
        if np.any(np.abs(evaluate(curvature, points) + 0 * points[y]) > 0):
            return closed_inverse(forms, curvature, y, price, points, budget)
    return None


def _with_series(forms: list[sp.Expr], expression: sp.Expr, y: sp.Symbol, budget: Budget) -> list[sp.Expr]:
    """Only the terms with a denominator get a series: the others may have none."""
    terms = _terms(expression, y)
    risky = [
        term
        for term in terms
        if not term.has(Mean) and any(p.exp.is_negative and p.base.has(y) for p in term.atoms(sp.Pow))
    ]
    part = sp.Add(*risky)
    near = near_removable_point(part, stable(derivative(part, y, stable=True)), y, budget) if risky else None
    if near is None:
        return forms
    rest = sp.Add(*(term for term in terms if term not in risky))
    others = [rest, derivative(rest, y, stable=True), derivative(derivative(rest, y, stable=True), y, stable=True)]
    return patched(
        forms, ([polynomial + stable(other) for polynomial, other in zip(near[0], others, strict=True)], near[1])
    )
