"""The kinks of a piecewise function: every point at which one of its conditions can change.

A condition changes only at a root or a pole of its switch function, such as a - b for Min(a, b). These are found in
closed form only by rules that are sure to miss none, and are otherwise left to a numeric search. A formula may also
name a point where nothing changes, or be NaN. Neither does harm as a kink.
"""

from __future__ import annotations

import sympy as sp

from symalloc.errors import InputError
from symalloc.runtime.program import Title
from symalloc.symbolic.analysis.algebra import affine_parts, base_and_exponent
from symalloc.symbolic.analysis.inverses import UNDO, quadratic_root
from symalloc.symbolic.analysis.nodes import Level, every
from symalloc.symbolic.analysis.pieces import MIDDLE, Lowering, switch_functions
from symalloc.symbolic.analysis.stable import stable
from symalloc.symbolic.model import vocabulary
from symalloc.symbolic.model.budget import Budget

CROSSING_CALLS = 100_000
_PERIODIC = (sp.sin, sp.cos, sp.tan)


def find_kinks(expression: sp.Expr, variable: sp.Symbol, title: Title) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """Return formulas for every point that may be a kink, and the switch functions whose roots need a search.

    A kink within one step of `floor` or `ceiling` is a formula in MIDDLE, which stands for any point on that step.
    """
    levels = sorted(expression.atoms(Level), key=sp.default_sort_key)
    # Both dicts serve as ordered sets.
    kinks: dict[sp.Expr, None] = {kink: None for level in levels for kink in level.kinks}
    searched: dict[sp.Expr, None] = {}
    lowering = Lowering(variable, set(), title, merge=False)
    for node in sorted(expression.atoms(*vocabulary.STAIRS), key=sp.default_sort_key):
        if node.has(variable):
            kinks[_jumps_of_steps(node, variable, title)] = None
    for node in sorted(expression.atoms(*vocabulary.SWITCHES), key=sp.default_sort_key):
        if not node.has(variable):
            continue
        pairs = len(node.args) ** 2 // 2 if isinstance(node, sp.Min | sp.Max) else 0  # any two terms may cross
        if len(kinks) + pairs > vocabulary.MOST_KINKS:
            raise vocabulary.too_many_kinks(title.name)
        for switch in switch_functions(node):
            for branch in lowering.branches(switch):
                points = _kinks_in_closed_form(branch.expression, variable, title)
                if points is None:
                    searched[switch] = None
                else:
                    kinks.update(dict.fromkeys(points))
    return list(kinks), list(searched)


def _kinks_in_closed_form(switch: sp.Expr, y: sp.Symbol, title: Title) -> list[sp.Expr] | None:
    """Return the points at which a smooth switch function may change sign, or None if they need a search."""
    line = affine_parts(switch, y)
    if line is not None:
        return [] if line.slope == 0 else [-line.intercept / line.slope]
    points = crossings(switch, y)
    if points is None:
        return None
    # Kinks that repeat need the finite bounds that a nonconvex function has, and must be the same on every step.
    if any(point.has(every) and (point.has(MIDDLE) or not title.nonconvex) for point in points):
        return None
    return [stable(point) for point in points]


def _jumps_of_steps(node: sp.Expr, variable: sp.Symbol, title: Title) -> sp.Expr:
    """Return the evenly spaced points at which a `floor` or a `ceiling` jumps."""
    line = affine_parts(node.args[0], variable)
    name = node.func.__name__
    if not title.nonconvex or line is None:
        raise InputError(
            f"{title.name} has {variable} inside {name}, which jumps. "
            f"Only method='BB' allows that, in a user's function, and with an argument that is affine in y."
        )
    return every(-line.intercept / line.slope, 1 / line.slope)


def crossings(switch: sp.Expr, y: sp.Symbol) -> list[sp.Expr] | None:
    """Return the roots and the poles of a smooth switch function, or None if they need a search."""
    return Budget(CROSSING_CALLS).run(lambda: _solve(switch, sp.S.Zero, y))


def _solve_each(equations: list[tuple[sp.Expr, sp.Expr]], y: sp.Symbol) -> list[sp.Expr] | None:
    """Return the points of all the equations together, or None if any of them needs a search."""
    found = [_solve(left, right, y) for left, right in equations]
    if None in found:
        return None
    return [point for points in found for point in points or ()]


def _solve(left: sp.Expr, right: sp.Expr, y: sp.Symbol) -> list[sp.Expr] | None:
    """Return every y at which `left` may cross `right`, which is free of y. Return None if no rule finds them all."""
    if not left.has(y) or (right.is_number and not (right.is_extended_real and right.is_finite)):
        return []
    line = affine_parts(left, y)
    if line is not None:
        return [] if line.slope == 0 else [(right - line.intercept) / line.slope]
    if left.is_Add or left.is_Mul:
        constant, varying = left.as_independent(y, as_Add=left.is_Add)
        if constant != left.func.identity:
            return _solve(varying, right - constant if left.is_Add else right / constant, y)
        if left.is_Mul and right == 0:
            return _solve_each([(factor, right) for factor in left.args], y)
        points = _solve_two_powers(left, y) if right == 0 else None
        return points or _solve_fraction(left - right, y)
    if left.is_Pow and not left.base.has(y):
        return _solve(left.exp, sp.log(right) / sp.log(left.base), y)
    if left.is_Pow and not left.exp.has(y):
        return _solve_power(left.base, left.exp, right, y)
    if left.func in _PERIODIC:
        return _solve_periodic(left, right, y)
    if left.func in UNDO:
        return _solve_each([(left.args[0], value) for value in UNDO[left.func](right)], y)
    return None


def _solve_periodic(left: sp.Expr, right: sp.Expr, y: sp.Symbol) -> list[sp.Expr] | None:
    """Solve left = right, where `left` is the sine, cosine or tangent of something affine in y."""
    line = affine_parts(left.args[0], y)
    if line is None or (right.is_number and abs(right) > 1):
        return None
    principal, other, *_ = UNDO[left.func](right)
    if left.func is sp.tan:
        angles = [principal, sp.pi / 2]  # it also changes sign at its poles
        period = sp.pi
    elif right == 0:
        angles = [principal]
        period = sp.pi
    else:
        angles = [principal, other]
        period = 2 * sp.pi
    return [every((angle - line.intercept) / line.slope, period / line.slope) for angle in angles]


def _solve_power(base: sp.Expr, exponent: sp.Expr, right: sp.Expr, y: sp.Symbol) -> list[sp.Expr] | None:
    """Solve base**exponent = right, where the exponent is free of y."""
    if right == 0:
        return _solve(base, right, y)
    root = sp.Abs(right, evaluate=right.is_number) ** (1 / exponent)
    values = [root]
    if exponent.is_Integer or not exponent.is_Number:  # an integer exponent allows a negative base
        values.append(-root)
        if not exponent.is_positive:  # and it may then have a pole inside its domain
            values.append(sp.S.Zero)
    return _solve_each([(base, value) for value in values], y)


def _solve_two_powers(total: sp.Expr, y: sp.Symbol) -> list[sp.Expr] | None:
    """Solve total = 0, if the total is a*u**p + b*u**q. Then u is zero, or u**(p - q) = -b/a."""
    if len(total.args) != 2:
        return None
    (a, first), (b, second) = (term.as_independent(y, as_Add=False) for term in total.args)
    u, p = base_and_exponent(first)
    other_base, q = base_and_exponent(second)
    if u != other_base or p.has(y) or q.has(y):
        return None
    others = [] if p == q else _solve_power(u, p - q, -b / a, y)
    at_zero = _solve(u, sp.S.Zero, y)
    return None if others is None or at_zero is None else at_zero + others


def _solve_fraction(total: sp.Expr, y: sp.Symbol) -> list[sp.Expr] | None:
    """Return the poles and roots of a rational function, if its numerator is at most quadratic and its poles are
    known.
    """
    if not total.is_rational_function(y):
        return None
    numerator, denominator = sp.fraction(sp.together(total))
    coefficients = sp.Poly(numerator, y).all_coeffs()
    poles = _solve(denominator, sp.S.Zero, y) if denominator.has(y) else []
    degree = len(coefficients) - 1
    if degree > 2 or poles is None:
        return None
    if degree == 2:
        a, b, c = coefficients
        if c == 0:
            return [sp.S.Zero, *poles, -b / a]
        return poles + [quadratic_root(a, b, c, side) for side in (1, -1)]
    if degree == 1:
        slope, intercept = coefficients
        return [*poles, -intercept / slope]
    return poles
