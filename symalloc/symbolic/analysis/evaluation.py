"""Numeric evaluation of SymPy expressions at sample points, with the runtime's own functions.

The analysis uses it to test what the algebra proposes, although a sample never proves anything. Gradients use it too.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from symalloc.runtime import elementary, special, vectors
from symalloc.runtime.lanes import Array, Formula, Lane
from symalloc.symbolic.analysis.nodes import AT, WHOLE_ROW, Each, Level, Mean, Stepped, outermost, without_levels
from symalloc.symbolic.model.jumps import quotient, with_exact_jumps

Points = dict[sp.Symbol, Lane]  # each symbol's values at the points: an array, or Vectors
GENERIC_ROWS = 24  # how many generic points stand in for a problem's own rows
_DIFFERENCE_STEP = 1e-3
_DIFFERENCE_WEIGHTS = ((-2, 1), (-1, -8), (1, 8), (2, -1))  # each offset in steps, and its weight in twelfths
_FOLDS: dict[Any, Any] = {
    sp.Add: operator.add,
    sp.Mul: operator.mul,
    sp.Min: np.minimum,
    sp.Max: np.maximum,
    sp.And: np.logical_and,
    sp.Or: np.logical_or,
}
_OPERATIONS: dict[Any, Any] = {
    sp.Pow: np.power, sp.Abs: np.abs, sp.Not: np.logical_not, sp.ITE: np.where, sp.Heaviside: np.heaviside,
    sp.Lt: operator.lt, sp.Le: operator.le, sp.Gt: operator.gt, sp.Ge: operator.ge,
    sp.Eq: operator.eq, sp.Ne: operator.ne, quotient: np.divide,
}  # fmt: skip


def evaluate(expression: sp.Basic, points: Points) -> Any:
    """Return the expression's values at the points. Where it is undefined they are NaN, with no warning."""
    known: dict[Any, Any] = dict(points)

    def visit(node: sp.Basic) -> Any:
        if node not in known:
            known[node] = _apply(node, visit)
        return known[node]

    with np.errstate(all="ignore"):
        return visit(with_exact_jumps(expression))


def _first_that_holds(values_and_conditions: list[Any]) -> Any:
    """Return the first value whose condition holds, or NaN, from the list [value, condition, value, condition, ...]."""
    pairs = list(zip(values_and_conditions[::2], values_and_conditions[1::2], strict=True))
    result: Any = np.nan
    for value, condition in reversed(pairs):
        result = np.where(condition, value, result)
    return result


def inputs_of(term: sp.Basic) -> list[sp.Basic]:
    """Return the symbols and the inner aggregates that a loop over a term's entries takes from outside."""
    return [part for part in outermost(term, (sp.Symbol, Each, *WHOLE_ROW)) if part != AT]


def _over_entries(node: sp.Basic, visit: Any) -> Any:
    """Evaluate a `Mean`, an `Each` or a `Stepped`, by the runtime's loop over each row's entries."""
    first, *others = node.args
    inside = without_levels(sp.Tuple(*others) if isinstance(node, Stepped) else sp.Tuple(first))
    inputs = inputs_of(inside)

    def as_function(parts: Sequence[sp.Basic], *leading: sp.Symbol) -> Formula:
        symbols = (*leading, *inputs)
        return lambda *row: tuple(evaluate(part, dict(zip(symbols, row, strict=True))) for part in parts)

    row = [visit(part) for part in inputs]
    if isinstance(node, Stepped):
        term, *kinks = inside
        return vectors.stepped_mean(as_function([term], AT), as_function(kinks), visit(first), row)
    if isinstance(node, Each):
        return vectors.each_of(as_function(inside), row)
    return vectors.means_of(as_function(inside), row)[0]


def _gamma_shape_slope(shape: Array, u: Array) -> Array:
    """Return the derivative of `gamma_below` in its shape parameter, by central differences of the fourth order.

    It differences the smaller of the two tails, which has the more digits.
    """
    step = _DIFFERENCE_STEP * np.minimum(shape, np.sqrt(shape))

    def slope_of(tail: Any) -> Array:
        return sum(weight * tail(shape + offset * step, u) for offset, weight in _DIFFERENCE_WEIGHTS) / (12 * step)

    return np.where(u < shape, slope_of(elementary.gamma_below), -slope_of(elementary.gamma_above))


def _apply(node: sp.Basic, visit: Any) -> Any:
    """Evaluate the node's outermost operation, on operands that `visit` evaluates."""
    if node.is_Atom:
        if node in (sp.true, sp.false):
            return bool(node)
        return np.float64(node if node.is_extended_real else np.nan)
    if isinstance(node, sp.Piecewise):
        return _first_that_holds([visit(part) for pair in node.args for part in pair])
    if isinstance(node, Level):
        return visit(node.formula)
    if isinstance(node, Mean | Each | Stepped):
        return _over_entries(node, visit)
    arguments = [visit(argument) for argument in node.args]
    if node.func.__name__ == "all_of":
        return functools.reduce(np.logical_and, arguments, True)
    if node.func.__name__ == "select":
        return _first_that_holds(arguments)
    if node.func in _FOLDS:
        return functools.reduce(_FOLDS[node.func], arguments)
    if node.func in _OPERATIONS:
        return _OPERATIONS[node.func](*arguments)
    if isinstance(node, sp.polygamma):
        order, u = arguments
        return special.digamma(u) if order == 0 else special.trigamma(u)
    if isinstance(node, sp.LambertW):
        u, *lower_branch = arguments
        return special.lambert_lower(u) if lower_branch else special.lambert_upper(u)
    name = node.func.__name__
    if name == "gamma_shape_slope":
        return _gamma_shape_slope(*arguments)
    return (getattr(special, name, None) or getattr(vectors, name, None) or getattr(elementary, name))(*arguments)


def generic_points(expression: sp.Basic, count: int = 6) -> Points:
    """Return `count` unrelated values between 0.3 and 1.9 for each symbol. They are the same in every run."""
    symbols = sorted(expression.free_symbols, key=lambda symbol: symbol.name)
    values = np.sin(np.arange(1.0, 1 + count * len(symbols)) ** 2).reshape(len(symbols), count)
    return dict(zip(symbols, 1.1 + 0.8 * values, strict=True))
