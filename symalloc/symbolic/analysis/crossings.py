"""Every point at which a condition can change its sign, in closed form where that is sure to miss none.

A formula may also name a point where nothing changes, or be NaN. Neither does harm as a kink.
"""

from __future__ import annotations

import sympy as sp

from symalloc.errors import InputError
from symalloc.runtime.program import Title
from symalloc.symbolic.analysis.algebra import affine_parts
from symalloc.symbolic.analysis.inverses import UNDO, quadratic_root
from symalloc.symbolic.analysis.nodes import Level, every
from symalloc.symbolic.analysis.pieces import MIDDLE, Lowering, switch_functions
from symalloc.symbolic.analysis.stable import stable
from symalloc.symbolic.model import vocabulary
from symalloc.symbolic.model.budget import Budget

CROSSING_CALLS = 100_000
_PERIODIC = (sp.sin, sp.cos, sp.tan)


def find_kinks(expression: sp.Expr, variable: sp.Symbol, title: Title) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """Formulas for every point that may be a kink, and the curved conditions whose roots need a search.

    A kink within one step of `floor` or `ceiling` is a formula in MIDDLE, which stands for any point on that step.
    """
    levels = sorted(expression.atoms(Level), key=sp.default_sort_key)
    kinks: dict[sp.Expr, None] = {kink: None for level in levels for kink in level.args[1:]}
    curved: dict[sp.Expr, None] = {}
    apart = Lowering(variable, set(), title, merge=False)
    for node in sorted(expression.atoms(*vocabulary.STAIRS), key=sp.default_sort_key):
        if node.has(variable):
            kinks[_stairs(node, variable, title)] = None
    for node in sorted(expression.atoms(*vocabulary.SWITCHES), key=sp.default_sort_key):
        if not node.has(variable):
            continue
        if len(kinks) + len(node.args) ** 2 // 2 * isinstance(node, sp.Min | sp.Max) > vocabulary.MOST_KINKS:
            raise vocabulary.too_many_kinks(title.name)
        for switch in switch_functions(node):
            for option in apart.options(switch):
                if (line := affine_parts(option.expression, variable)) is not None:
                    kinks.update({} if line[0] == 0 else {-line[1] / line[0]: None})
                elif (points := crossings(option.expression, variable)) is not None and not any(
                    # Kinks that repeat need finite bounds, and must be the same on every step.
                    point.has(every) and (point.has(MIDDLE) or not title.nonconvex)
                    for point in points
                ):
                    kinks.update(dict.fromkeys(map(stable, points)))
                else:
                    curved[switch] = None
    return list(kinks), list(curved)


def _stairs(node: sp.Expr, variable: sp.Symbol, title: Title) -> sp.Expr:
    line, name = affine_parts(node.args[0], variable), node.func.__name__
    if not title.nonconvex or line is None:
        raise InputError(
            f"{title.name} has {variable} inside {name}, which jumps. "
            f"A user's function may, under method='BB', where the argument of {name} is affine in y."
        )
    return every(-line[1] / line[0], 1 / line[0])


def crossings(switch: sp.Expr, y: sp.Symbol) -> list[sp.Expr] | None:
    """Its roots and poles, or None if they need a search."""
    return Budget(CROSSING_CALLS).run(lambda: _where(switch, sp.S.Zero, y))


def _all(equations: list[tuple[sp.Expr, sp.Expr]], y: sp.Symbol) -> list[sp.Expr] | None:
    found = [_where(left, right, y) for left, right in equations]
    return None if None in found else [point for points in found for point in points or ()]


def _where(left: sp.Expr, right: sp.Expr, y: sp.Symbol) -> list[sp.Expr] | None:
    if not left.has(y) or (right.is_number and not (right.is_extended_real and right.is_finite)):
        return []
    if (line := affine_parts(left, y)) is not None:
        return [] if line[0] == 0 else [(right - line[1]) / line[0]]
    if left.is_Add or left.is_Mul:
        fixed, moving = left.as_independent(y, as_Add=left.is_Add)
        if fixed != left.func.identity:
            return _where(moving, right - fixed if left.is_Add else right / fixed, y)
        if left.is_Mul and right == 0:
            return _all([(factor, right) for factor in left.args], y)
        return (_of_two_powers(left, y) if right == 0 else None) or _of_fraction(left - right, y)
    if left.is_Pow and not left.base.has(y):
        return _where(left.exp, sp.log(right) / sp.log(left.base), y)
    if left.is_Pow and not left.exp.has(y):
        return _of_power(left.base, left.exp, right, y)
    if left.func in _PERIODIC:
        return _of_wave(left, right, y)
    if left.func in UNDO:
        return _all([(left.args[0], value) for value in UNDO[left.func](right)], y)
    return None


def _of_wave(wave: sp.Expr, right: sp.Expr, y: sp.Symbol) -> list[sp.Expr] | None:
    if (line := affine_parts(wave.args[0], y)) is None or (right.is_number and abs(right) > 1):
        return None
    angles, period = UNDO[wave.func](right)[:2], 2 * sp.pi
    if wave.func is sp.tan or right == 0:
        angles, period = [angles[0], *[sp.pi / 2] * (wave.func is sp.tan)], sp.pi
    return [every((angle - line[1]) / line[0], period / line[0]) for angle in angles]


def _of_power(base: sp.Expr, exponent: sp.Expr, right: sp.Expr, y: sp.Symbol) -> list[sp.Expr] | None:
    if right == 0:
        return _where(base, right, y)
    size = sp.Abs(right, evaluate=right.is_number) ** (1 / exponent)
    may_be_whole = exponent.is_Integer or not exponent.is_Number
    values = [size, *[-size] * bool(may_be_whole), *[sp.S.Zero] * (not exponent.is_positive and bool(may_be_whole))]
    return _all([(base, value) for value in values], y)


def _of_two_powers(total: sp.Expr, y: sp.Symbol) -> list[sp.Expr] | None:
    """a*u**p + b*u**q, where p may be q."""
    terms = [term.as_independent(y, as_Add=False) for term in total.args]
    powers = [moving.args if moving.is_Pow else (moving, sp.S.One) for _, moving in terms]
    if len(terms) != 2 or powers[0][0] != powers[1][0] or any(exponent.has(y) for _, exponent in powers):
        return None
    (base, first), (_, second) = powers
    others = [] if first == second else _of_power(base, first - second, -terms[1][0] / terms[0][0], y)
    at_zero = _where(base, sp.S.Zero, y)
    return None if others is None or at_zero is None else at_zero + others


def _of_fraction(total: sp.Expr, y: sp.Symbol) -> list[sp.Expr] | None:
    """A quadratic over anything whose roots are known."""
    if not total.is_rational_function(y):
        return None
    top, bottom = sp.fraction(sp.together(total))
    coefficients, poles = sp.Poly(top, y).all_coeffs(), _where(bottom, sp.S.Zero, y) if bottom.has(y) else []
    if len(coefficients) > 3 or poles is None:
        return None
    if len(coefficients) == 3 and coefficients[2] == 0:
        coefficients, poles = coefficients[:2], [sp.S.Zero, *poles]
    if len(coefficients) == 3:
        return poles + [quadratic_root(*coefficients, side) for side in (1, -1)]
    return poles + [-coefficients[-1] / coefficients[0]] * (len(coefficients) == 2)
