"""The slope and the intercept of a function that is affine in its variable, however it is spelled."""

from __future__ import annotations

import sympy as sp

from symalloc.symbolic.analysis.algebra import Line
from symalloc.symbolic.analysis.calculus import SIMPLIFY_CALLS, as_polynomial, derivative
from symalloc.symbolic.analysis.nodes import length_of, outermost, without_levels
from symalloc.symbolic.analysis.pieces import decided_at_middle
from symalloc.symbolic.analysis.vectors import VectorLowering
from symalloc.symbolic.model import aggregates, vocabulary
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.expressions import real
from symalloc.symbolic.model.shapes import Shape

_NOT_SMOOTH = (*vocabulary.SWITCHES, *vocabulary.STAIRS, *aggregates.AGGREGATES)


def line_of(shape: Shape) -> Line | None:
    """Return a shape's slope and intercept as lowered formulas in its columns, or None unless it is shown affine."""
    line = _line(shape.expression, shape, Budget(3 * SIMPLIFY_CALLS))
    if line is None:
        return None
    lowering = VectorLowering(shape)
    return Line(*(decided_at_middle(without_levels(lowering.lowered(part)), shape.variable) for part in line))


def _line(node: sp.Expr, shape: Shape, budget: Budget) -> Line | None:
    """Return the line of a formula: from its parts if they are affine, and otherwise by algebra."""
    y = shape.variable
    if not node.has(y):
        return Line(sp.S.Zero, node)
    if node == y:
        return Line(sp.S.One, sp.S.Zero)
    parts = _linear_parts(node, y)
    lines = [line for part in parts if (line := _line(part, shape, budget)) is not None]
    if not parts or len(lines) < len(parts):
        return _by_algebra(node, y, budget)
    slope = _with_parts(node, [line.slope for line in lines], shape)
    return Line(slope, _with_parts(node, [line.intercept for line in lines], shape))


def _linear_parts(node: sp.Expr, y: sp.Symbol) -> list[sp.Expr]:
    """Return the arguments in which a node is linear, provided that none of the others holds y."""
    if isinstance(node, sp.Piecewise):
        return [] if any(pair.cond.has(y) for pair in node.args) else [pair.expr for pair in node.args]
    if node.is_Mul:
        varying = [factor for factor in node.args if factor.has(y)]
        return varying if len(varying) == 1 else []
    return list(node.args) if isinstance(node, sp.Add | aggregates.sum | aggregates.mean) else []


def _with_parts(node: sp.Expr, parts: list[sp.Expr], shape: Shape) -> sp.Expr:
    """Return the node with these in place of its linear parts."""
    if isinstance(node, sp.Piecewise):
        return sp.Piecewise(*zip(parts, (pair.cond for pair in node.args), strict=True), evaluate=False)
    if node.is_Add:
        return sp.Add(*parts)
    (part,) = parts
    if node.is_Mul:
        return sp.Mul(part, *(factor for factor in node.args if not factor.has(shape.variable)))
    if aggregates.free_vectors(part, shape.vectors):
        return node.func(part)
    vector, *_ = aggregates.free_vectors(node.args[0], shape.vectors)  # the part is the same for each of its entries
    return part if isinstance(node, aggregates.mean) else part * length_of(real(vector))


def _by_algebra(node: sp.Expr, y: sp.Symbol, budget: Budget) -> Line | None:
    """Return the line of a smooth formula in which all that is curved cancels, as in (y + 1)**2 - y**2."""
    stand_ins = {part: sp.Dummy(real=True) for part in outermost(node, _NOT_SMOOTH)}
    if any(part.has(y) for part in stand_ins):
        return None
    polynomial, degree = as_polynomial(node.xreplace(stand_ins), y, budget)
    if degree not in (0, 1):
        return None
    originals = {symbol: part for part, symbol in stand_ins.items()}
    slope = derivative(polynomial, y)
    return Line(slope.xreplace(originals), polynomial.xreplace({y: sp.S.Zero}).xreplace(originals))
