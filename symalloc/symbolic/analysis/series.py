"""Taylor polynomials where a formula cancels, as the slope of log((exp(x) - 1)/x) does near zero."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import sympy as sp

from symalloc.symbolic.analysis.algebra import affine_parts
from symalloc.symbolic.analysis.calculus import derivative
from symalloc.symbolic.analysis.evaluation import evaluate, generic_points
from symalloc.symbolic.model.budget import Budget

ORDER = 11  # the series has the powers below this one
SERIES_CALLS = 1_200_000
_TRUNCATION = 1e-15  # the series is used where its last terms are this small beside its first

# The test for cancellation reads the slope at these distances from a singularity.
_NEAR_STEPS = (2e-4, 1e-4)
_TINY_STEPS = (3e-12, 7e-13, 1.1e-13)
_LEAST_SCALE = 1e-2  # so that a slope that tends to zero still has a scale
_SETTLED_CHANGE = 2e-2  # the most that it may change between the near steps, relative to that scale
_NOISY_SPREAD = 1e-8  # a larger spread among the tiny steps is rounding error
_NOISY_DRIFT = 0.1  # and so is a larger change from the near steps to the tiny ones


class Series(NamedTuple):
    """A Taylor polynomial with its first two derivatives, and the condition under which they are exact to rounding."""

    polynomials: list[sp.Expr]
    condition: sp.Basic


def _centres(term: sp.Expr, y: sp.Symbol) -> list[sp.Expr]:
    """Return points at which a denominator may vanish: the root of u or of log(u) for an affine u, or else zero."""
    found = []
    for node in sorted(term.atoms(sp.Pow), key=sp.default_sort_key):
        if node.exp.is_negative and node.base.has(y):
            vanishing = node.base.args[0] - 1 if isinstance(node.base, sp.log) else node.base
            line = affine_parts(vanishing, y)
            found.append(-line.intercept / line.slope if line and line.slope != 0 else sp.S.Zero)
    return list(dict.fromkeys(found))


def _cancels(slope: sp.Expr, y: sp.Symbol, centre: sp.Expr) -> bool:
    """Return whether the slope tends to a limit on the way to `centre`, and is then lost in rounding error."""
    points = generic_points(slope + centre + y)
    at = evaluate(centre, points)
    near, nearer = (evaluate(slope, {**points, y: at + step}) for step in _NEAR_STEPS)
    nearest = [evaluate(slope, {**points, y: at + step}) for step in _TINY_STEPS]
    with np.errstate(all="ignore"):
        scale = np.abs(nearer) + _LEAST_SCALE
        has_limit = np.abs(near - nearer) <= _SETTLED_CHANGE * scale
        is_steady = np.ptp(nearest, axis=0) <= _NOISY_SPREAD * scale
        stays_at_limit = np.abs(nearest[0] - nearer) <= _NOISY_DRIFT * scale
    return bool(np.any(has_limit & ~(is_steady & stays_at_limit)))


def _taylor(expression: sp.Expr, h: sp.Dummy) -> sp.Expr:
    return expression.series(h, 0, ORDER).removeO()


def _total_magnitude(terms: list[sp.Expr]) -> sp.Expr:
    return sp.Add(*(sp.Abs(term, evaluate=False) for term in terms if term != 0))


def near_removable_point(term: sp.Expr, slope: sp.Expr, y: sp.Symbol, budget: Budget) -> Series | None:
    """Return the term's series about a removable singularity at which its slope cancels, or None if it has none."""
    for centre in _centres(term, y):
        if not _cancels(slope, y, centre):
            continue
        h = sp.Dummy("h", positive=True)
        weight, varying = term.as_independent(y, as_Add=False)
        series = budget.run(functools.partial(_taylor, varying.xreplace({y: centre + h}), h), SERIES_CALLS)
        if series is None or not series.is_polynomial(h):
            continue
        terms = [series.coeff(h, k) * h**k for k in range(ORDER)]
        leading = _total_magnitude(terms[1:5])
        trailing = _total_magnitude(terms[-2:])
        if trailing != 0:
            value = weight * sp.Add(*terms)
            polynomials = [value, derivative(value, h), derivative(derivative(value, h), h)]
            # The condition is a difference, so that it fails where both sides overflow.
            condition = sp.Le((trailing - _TRUNCATION * leading).xreplace({h: y - centre}), 0, evaluate=False)
            return Series([polynomial.xreplace({h: y - centre}) for polynomial in polynomials], condition)
    return None
