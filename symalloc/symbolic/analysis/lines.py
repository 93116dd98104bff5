"""The slope and the intercept of a function that is affine in its variable, however it is spelled."""

from __future__ import annotations

import sympy as sp

from symalloc.symbolic.analysis.algebra import Line
from symalloc.symbolic.analysis.calculus import SIMPLIFY_CALLS, as_polynomial, derivative
from symalloc.symbolic.analysis.nodes import Mean, without_levels
from symalloc.symbolic.analysis.pieces import MIDDLE, decided_at_middle, frozen, select, selection
from symalloc.symbolic.analysis.vectors import VectorLowering
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.shapes import Shape


def line_of(shape: Shape) -> Line | None:
    """Return a shape's slope and intercept as formulas in its columns, or None if it is not shown to be affine."""
    lowering = VectorLowering(shape)
    formula = decided_at_middle(without_levels(lowering.lowered(shape.expression)), shape.variable)
    if lowering.spans or formula.has(MIDDLE):  # which formula holds would depend on the amount
        return None
    return _line(formula, shape.variable, Budget(3 * SIMPLIFY_CALLS))


def _line(node: sp.Expr, y: sp.Symbol, budget: Budget) -> Line | None:
    """Return the line of a lowered formula: from its parts if they are affine, and otherwise by algebra."""
    if not node.has(y):
        return Line(sp.S.Zero, node)
    if node == y:
        return Line(sp.S.One, sp.S.Zero)
    line = _from_parts(node, y, budget)
    if line is not None or isinstance(node, select | Mean):
        return line
    polynomial, degree = as_polynomial(node, y, budget)
    if degree not in (0, 1):
        return None
    return Line(derivative(polynomial, y), frozen(polynomial, {y: sp.S.Zero}))


def _from_parts(node: sp.Expr, y: sp.Symbol, budget: Budget) -> Line | None:
    """Return the line of a node that is linear in those of its arguments that hold y, if each of them is affine."""
    varying = [part for part in node.args if part.has(y)]
    if isinstance(node, select):
        varying = list(node.args[::2])
    elif not (node.is_Add or (len(varying) == 1 and (node.is_Mul or isinstance(node, Mean)))):
        return None
    lines = [line for part in varying if (line := _line(part, y, budget)) is not None]
    if len(lines) < len(varying):
        return None
    slopes = [line.slope for line in lines]
    intercepts = [line.intercept for line in lines]
    if isinstance(node, select):
        conditions = node.args[1::2]
        return Line(*(selection(list(zip(values, conditions, strict=True))) for values in (slopes, intercepts)))
    if isinstance(node, Mean):
        return Line(Mean(*slopes, node.length), Mean(*intercepts, node.length))
    fixed = [part for part in node.args if not part.has(y)]
    if node.is_Add:
        return Line(sp.Add(*slopes), sp.Add(*intercepts, *fixed))
    return Line(sp.Mul(*fixed, *slopes), sp.Mul(*fixed, *intercepts))
