"""Everything that is derived from one shape, gathered in one record.

`derive` lowers the shape's sums, splits it into smooth branches, and finds its kinks. For each branch it then takes
two derivatives, states the claims that the data must meet, seeks the inverse of the slope (a user's best response
to a price), and rewrites the formulas so that they keep their digits in floating point.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp

from symalloc.errors import InputError
from symalloc.runtime.lanes import Vectors, take
from symalloc.runtime.program import Claim, IntervalForms, Part, Title
from symalloc.symbolic.analysis.algebra import factored, has_too_many_functions, weighted_terms
from symalloc.symbolic.analysis.calculus import as_polynomial, derivative
from symalloc.symbolic.analysis.claims import Claims
from symalloc.symbolic.analysis.crossings import find_kinks
from symalloc.symbolic.analysis.curvature import Curvature
from symalloc.symbolic.analysis.envelopes import envelope_weights
from symalloc.symbolic.analysis.evaluation import GENERIC_ROWS, Points, evaluate, generic_points
from symalloc.symbolic.analysis.inverses import closed_inverse, quadratic_root, wright_omega
from symalloc.symbolic.analysis.nodes import Level, Mean, outermost
from symalloc.symbolic.analysis.pieces import MIDDLE, Branch, Lowering, frozen, selection
from symalloc.symbolic.analysis.series import near_removable_point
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
MOST_TERMS_TIDIED = 6  # in a sum whose terms' slopes are shortened one by one
_EXTREME_AMOUNTS = np.array([[1e-5], [1e5]])


class Formulas(NamedTuple):
    """The formulas of one smooth branch.

    `expression`, `first` and `second` are for algebra and for display. `value`, `slope` and `curvature` are the same
    three functions in the numerically stable forms that run.
    """

    conditions: tuple[sp.Basic, ...]  # a piece takes this branch where all of them hold
    expression: sp.Expr
    degree: int | None  # as a polynomial, when that is 2 at most
    first: sp.Expr  # the first derivative
    second: sp.Expr  # the second derivative, factored as the proof sees it
    value: sp.Expr
    slope: sp.Expr
    curvature: sp.Expr
    inverse: sp.Expr | None  # the amount at which the slope equals the price
    sensitivity: sp.Expr | None  # the inverse's derivative in the price
    claims: tuple[Claim, ...]
    usage: tuple[sp.Expr, ...] = ()  # where the user pays for its own use: that use, and its slope
    interval_forms: IntervalForms | None = None  # only where the function may be nonconvex


class Derivation(NamedTuple):
    """All that is derived from one shape. Its formulas have the sign that the user wrote."""

    shape: Shape
    whole: sp.Expr  # the whole function, with its sums lowered
    price: sp.Symbol  # the argument of the inverses
    branches: tuple[Formulas, ...]
    coefficients: dict[sp.Symbol, sp.Expr]  # the new columns that the branches read, with their formulas
    kinks: tuple[sp.Expr, ...]  # those that have a closed form
    switches: tuple[sp.Expr, ...]  # expressions whose roots are kinks too, and need a search
    points: Points
    weights: tuple[sp.Symbol, ...] = ()  # of a net function: on the fee, and on the use
    parts: tuple[Part, ...] = ()  # of a net function: the functions that it is made of
    outlines: tuple[Claim | None, ...] = ()  # of a nonconvex function: its switches, for interval arithmetic

    @property
    def piecewise(self) -> bool:
        """Return whether the formula or its coefficients depend on the piece."""
        if self.kinks or self.switches or self.branches[0].conditions:
            return True
        return any(formula.has(MIDDLE) for formula in self.coefficients.values())

    @property
    def degree(self) -> int | None:
        """Return the degree if the function is a polynomial of degree 2 at most, with no kink, and otherwise None."""
        degrees = [branch.degree for branch in self.branches if branch.degree is not None]
        if self.kinks or self.switches or len(degrees) < len(self.branches):
            return None
        return max(degrees)


def derive(shape: Shape, points: Points, calls: int = SHAPE_CALLS, inverted: bool = True) -> Derivation:
    """Return the derivation of a shape.

    `points` are sample rows of the problem, with a value of the variable inside each one's bounds. `calls` is the
    budget for optional work. Inverses are sought only if `inverted` is true.
    """
    y = shape.variable
    budget = Budget(calls)
    taken = {*shape.columns, y.name, MIDDLE.name}
    price = fresh_symbol("price", taken)
    lowering = Lowering(y, taken, shape.title)
    whole = VectorLowering(shape).whole()
    branches = lowering.branches(whole)
    kinks, switches = find_kinks(whole, y, shape.title)
    weights = envelope_weights(whole, shape)
    guards = [guard for switch in switches for guard in _guards(switch, lowering, weights.get(switch))]
    formulas = []
    for branch in branches:
        samples = points_of(branch.conditions, y, lowering.coefficients, points) if inverted else []
        claims = Claims(y, budget, _message_writer(shape), lowering.nonnegative)
        formulas.append(_formulas_of(branch, shape.title, price, samples, guards, claims))
    outlines = [_switch_enclosure(switch, y, budget) for switch in switches] if shape.title.nonconvex else []
    return Derivation(
        shape=shape,
        whole=whole,
        price=price,
        branches=tuple(formulas),
        coefficients=lowering.coefficients,
        kinks=tuple(kinks),
        switches=tuple(switches),
        points=points,
        outlines=tuple(outlines),
    )


def fresh_symbol(name: str, taken: set[str]) -> sp.Symbol:
    """Return a symbol whose name has as many underscores added as make it new, and add that name to `taken`."""
    while name in taken:
        name += "_"
    taken.add(name)
    return real(name)


def _switch_enclosure(switch: sp.Expr, y: sp.Symbol, budget: Budget) -> Claim | None:
    """Return a switch for interval arithmetic, or None if it is itself piecewise."""
    if switch.has(*SWITCHES, *STAIRS, Level):
        return None
    return Claims(y, budget, str).enclosure("switch", switch)


def _message_writer(shape: Shape) -> Callable[[sp.Expr], str]:
    """Return a function that writes part of a branch for a message, with "..." for sums that hold our own columns."""
    written_names = {*shape.columns, shape.variable.name}

    def is_made_up(node: sp.Expr) -> bool:
        return bool(node.is_Add) and any(symbol.name not in written_names for symbol in node.free_symbols)

    return lambda part: as_text(part.replace(is_made_up, lambda *node: sp.Symbol("...")))


class _Guard(NamedTuple):
    """A switch times its sign inside the piece. It is never negative there, unless the search missed a root."""

    text: str
    conditions: tuple[sp.Basic, ...]
    expression: sp.Expr
    weight: sp.Expr | None  # of its envelope


def _guards(switch: sp.Expr, lowering: Lowering, weight: sp.Expr | None) -> list[_Guard]:
    """Return a guard for each smooth branch of a switch whose roots are searched for."""
    side = lowering.column("side", sp.sign(frozen(switch, {lowering.variable: MIDDLE}), evaluate=False))
    text = as_text(switch)
    return [_Guard(text, branch.conditions, side * branch.expression, weight) for branch in lowering.branches(switch)]


def points_of(
    conditions: tuple[sp.Basic, ...], y: sp.Symbol, coefficients: dict[sp.Symbol, sp.Expr], points: Points
) -> list[Points]:
    """Return two sets of points in a branch: the problem's own, and generic ones in case those say nothing."""
    generic = generic_points(sp.Tuple(*points), GENERIC_ROWS)
    generic[y] = generic[y] ** 3 / 3  # a wider spread of amounts reaches more branches
    found = []
    for rows in (points, generic):
        sample = {**rows, MIDDLE: rows[y]}
        for name, formula in coefficients.items():
            value = evaluate(formula, sample)
            sample[name] = value if type(value) is Vectors else value + 0 * sample[y]  # one value for each point
        inside = np.ones(len(sample[y]), bool)
        for condition in conditions:
            inside &= evaluate(condition, sample)
        found.append(dict(zip(sample, take(tuple(sample.values()), inside), strict=True)))
    return found


def _shorter(expression: sp.Expr, y: sp.Symbol, budget: Budget) -> sp.Expr:
    """Return the factored form if it is shorter, and no more apt to overflow. It has then lost terms that cancel."""
    if means := outermost(expression, (Mean,)):
        expression = expression.xreplace({mean: Mean(_shorter(mean.term, y, budget), mean.length) for mean in means})
    if not expression.has(sp.Add) or not expression.has(y) or has_too_many_functions(expression, y):
        return expression
    product = factored(expression, y, budget)
    if sp.count_ops(product) >= sp.count_ops(expression):
        return expression
    if not product.has(sp.exp):
        return product
    is_riskier = any(risk(product, y) > risk(expression, y) for risk in (_count_opposite_exponents, _count_nans))
    return expression if is_riskier else product


def _count_opposite_exponents(expression: sp.Expr, y: sp.Symbol) -> int:
    """Count the exp(u) that occur together with exp(-u). One of them overflows where the other vanishes."""
    exponents = {power.exp for power in expression.atoms(sp.exp) if power.has(y)}
    return sum(-exponent in exponents for exponent in exponents)


def _count_nans(expression: sp.Expr, y: sp.Symbol) -> int:
    """Count the generic points, with a very large or very small amount, at which the expression is NaN."""
    points = generic_points(expression + y)
    return int(np.isnan(evaluate(stable(expression), {**points, y: _EXTREME_AMOUNTS})).sum())


def _terms(expression: sp.Expr, y: sp.Symbol) -> list[sp.Expr]:
    """Return the terms of the expression, with any constant factor multiplied into each."""
    weight, terms = weighted_terms(expression, y)
    return [weight * term for term in terms]


def _formulas_of(
    branch: Branch, title: Title, price: sp.Symbol, samples: list[Points], guards: list[_Guard], claims: Claims
) -> Formulas:
    """Derive the formulas and the claims of one smooth branch."""
    y = claims.variable
    budget = claims.budget
    original = with_whole_tails(branch.expression)
    expression, degree = as_polynomial(original, y, budget)
    slope = Budget(DERIVATIVE_CALLS).run(lambda: derivative(expression, y, stable=True))
    if slope is None or Budget(DERIVATIVE_CALLS).run(lambda: derivative(slope, y, stable=True)) is None:
        raise InputError(f"{title.name} is past the limit on symbolic work: its derivatives are too large.")

    claims.add_domain(original)
    for rival in branch.rivals:
        claims.found |= claims.of_reality(rival)
    second = Curvature(claims, -1 if title.convexity == "concave" else 1).claim(expression)
    interval_forms = None
    if title.nonconvex:  # convexity is not required, so its claim moves to the forms that BB may use
        proofs = [claims.found.pop(key) for key, claim in list(claims.found.items()) if claim.kind == "curvature"]
        interval_forms = IntervalForms(
            claims.enclosure("value", expression), claims.enclosure("curvature", second), next(iter(proofs), None)
        )
    for guard in guards:
        if set(guard.conditions) <= set(branch.conditions):
            claims.add_switch(guard.expression, guard.text, guard.weight)

    if degree is None:
        slope = _tidy_slope(expression, with_gammas_related(slope, y), y, budget)
    curvature = derivative(slope, y, stable=True)
    if degree is None:
        curvature = _shorter(curvature, y, budget)

    inverse = sensitivity = None
    if title.role == "eta" and degree != 1 and slope.has(y) and samples:
        inverse = invert(expression, slope, curvature, y, price, samples, budget)
    if inverse is not None:
        sensitivity = sensitivity_of(inverse, price, stable(curvature))

    forms = [stable(form) for form in (expression, with_vanishing_terms(slope, y), with_vanishing_terms(curvature, y))]
    if degree is None:
        forms = _with_series(forms, expression, y, budget)
    stable_value, stable_slope, stable_curvature = forms
    return Formulas(
        conditions=branch.conditions,
        expression=expression,
        degree=degree,
        first=slope,
        second=second,
        value=stable_value,
        slope=stable_slope,
        curvature=stable_curvature,
        inverse=inverse,
        sensitivity=sensitivity,
        claims=tuple(claims.found.values()),
        interval_forms=interval_forms,
    )


def sensitivity_of(inverse: sp.Expr, price: sp.Symbol, curvature: sp.Expr) -> sp.Expr:
    """Return the inverse's derivative in the price. Where it is awkward to take, this is one over the curvature."""
    direct = not inverse.has(sp.Piecewise, sp.Abs, sp.LambertW, wright_omega, quadratic_root)
    return stable(derivative(inverse, price)) if direct else 1 / curvature


def _tidy_slope(expression: sp.Expr, slope: sp.Expr, y: sp.Symbol, budget: Budget) -> sp.Expr:
    """Return the slope shortened as a whole or, failing that, term by term."""
    whole = _shorter(slope, y, budget)
    terms = _terms(expression, y)
    if whole != slope or not 1 < len(terms) <= MOST_TERMS_TIDIED:
        return whole
    by_terms = sp.Add(*(_shorter(derivative(term, y, stable=True), y, budget) for term in terms))
    return min(slope, by_terms, key=sp.count_ops)


def invert(
    expression: sp.Expr,
    slope: sp.Expr,
    curvature: sp.Expr,
    y: sp.Symbol,
    price: sp.Symbol,
    samples: list[Points],
    budget: Budget,
) -> sp.Expr | None:
    """Return a formula for the amount at which the slope equals the price, or None if none is found.

    The rules are tried on several spellings of the slope. They are tested on the first set of `samples` in which
    the curvature is not zero throughout.
    """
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
    """Return the value, slope and curvature in `forms`, each switching to a series near a removable singularity.

    Only the terms with a denominator get a series, since the others may have none.
    """
    terms = _terms(expression, y)
    fractions = [term for term in terms if not term.has(Mean) and _has_denominator(term, y)]
    if not fractions:
        return forms
    singular = sp.Add(*fractions)
    series = near_removable_point(singular, stable(derivative(singular, y, stable=True)), y, budget)
    if series is None:
        return forms
    rest = sp.Add(*(term for term in terms if term not in fractions))
    rest_slope = derivative(rest, y, stable=True)
    rest_forms = [rest, rest_slope, derivative(rest_slope, y, stable=True)]
    return [
        selection([(polynomial + stable(other), series.condition), (form, sp.true)])
        for polynomial, other, form in zip(series.polynomials, rest_forms, forms, strict=True)
    ]


def _has_denominator(term: sp.Expr, y: sp.Symbol) -> bool:
    """Return whether the term divides by something that depends on y."""
    return any(power.exp.is_negative and power.base.has(y) for power in term.atoms(sp.Pow))
