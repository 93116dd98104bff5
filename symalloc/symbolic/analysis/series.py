"""Taylor polynomials where a formula cancels, as the slope of log((exp(x) - 1)/x) does near zero."""

from __future__ import annotations

import functools

import numpy as np
import sympy as sp

from symalloc.symbolic.analysis.algebra import affine_parts
from symalloc.symbolic.analysis.calculus import derivative
from symalloc.symbolic.analysis.numeric import evaluate, generic_points
from symalloc.symbolic.analysis.pieces import selection
from symalloc.symbolic.model.budget import Budget

ORDER = 11
SERIES_CALLS = 1_200_000


def _centres(term: sp.Expr, y: sp.Symbol) -> list[sp.Expr]:
    """Points at which a denominator vanishes."""
    found = []
    for node in sorted(term.atoms(sp.Pow), key=sp.default_sort_key):
        if node.exp.is_negative and node.base.has(y):
            line = affine_parts(node.base.args[0] - 1 if isinstance(node.base, sp.log) else node.base, y)
            found.append(-line[1] / line[0] if line and line[0] != 0 else sp.S.Zero)
    return list(dict.fromkeys(found))


def _cancels(slope: sp.Expr, y: sp.Symbol, centre: sp.Expr) -> bool:
    """Whether the slope settles on the way to `centre`, and then drowns in rounding."""
    points = generic_points(slope + centre + y)
    at = evaluate(centre, points)
    near, nearer, *nearest = (evaluate(slope, {**points, y: at + step}) for step in (2e-4, 1e-4, 3e-12, 7e-13, 1.1e-13))
    with np.errstate(all="ignore"):
        size = np.abs(nearer) + 1e-2
        settles = np.abs(near - nearer) <= 2e-2 * size
        drowns = ~(np.ptp(nearest, axis=0) <= 1e-8 * size) | ~(np.abs(nearest[0] - nearer) <= 0.1 * size)
    return bool(np.any(settles & drowns))


def _taylor(expression: sp.Expr, h: sp.Dummy) -> sp.Expr:
    return expression.series(h, 0, ORDER).removeO()


def near_removable_point(
    term: sp.Expr, slope: sp.Expr, y: sp.Symbol, budget: Budget
) -> tuple[list[sp.Expr], sp.Expr] | None:
    """The term's polynomial with two derivatives, and the condition under which they are exact to rounding."""
    for centre in _centres(term, y):
        if not _cancels(slope, y, centre):
            continue
        h = sp.Dummy("h", positive=True)
        weight, moving = term.as_independent(y, as_Add=False)
        series = budget.run(functools.partial(_taylor, moving.xreplace({y: centre + h}), h), SERIES_CALLS)
        if series is None or not series.is_polynomial(h):
            continue
        terms = [series.coeff(h, k) * h**k for k in range(ORDER)]
        head, tail = (
            sp.Add(*(sp.Abs(part, evaluate=False) for part in parts if part != 0)) for parts in (terms[1:5], terms[-2:])
        )
        if tail != 0:
            value = weight * sp.Add(*terms)
            forms = [value, derivative(value, h), derivative(derivative(value, h), h)]
            # As a difference, so that it fails where both sides overflow.
            condition = sp.Le((tail - 1e-15 * head).xreplace({h: y - centre}), 0, evaluate=False)
            return [form.xreplace({h: y - centre}) for form in forms], condition
    return None


def patched(forms: list[sp.Expr], near: tuple[list[sp.Expr], sp.Expr] | None) -> list[sp.Expr]:
    if near is None:
        return forms
    return [
        selection([(polynomial, near[1]), (form, sp.true)]) for polynomial, form in zip(near[0], forms, strict=True)
    ]
