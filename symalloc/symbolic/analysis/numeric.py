"""Expressions at sample points, to test what the algebra proposes. A sample never proves anything."""

from __future__ import annotations

import functools
import operator
from typing import Any

import numpy as np
import sympy as sp

from symalloc.runtime import elementary, special, vectors
from symalloc.runtime.lanes import Array, Formula, Lane
from symalloc.symbolic.analysis.nodes import AT, WHOLE_ROW, Each, Level, Mean, Stepped, outermost, without_levels
from symalloc.symbolic.model.jumps import quotient, with_exact_jumps

Points = dict[sp.Symbol, Lane]  # an array, or Vectors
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
    known: dict[Any, Any] = dict(points)

    def visit(node: sp.Basic) -> Any:
        if node not in known:
            known[node] = _apply(node, visit)
        return known[node]

    with np.errstate(all="ignore"):
        return visit(with_exact_jumps(expression))


def _first_that_holds(values_and_conditions: list[Any]) -> Any:
    result: Any = np.nan
    for value, condition in zip(values_and_conditions[-2::-2], values_and_conditions[::-2], strict=True):
        result = np.where(condition, value, result)
    return result


def inputs_of(term: sp.Basic) -> list[sp.Basic]:
    """What a loop over entries takes from outside it."""
    return [part for part in outermost(term, (sp.Symbol, Each, *WHOLE_ROW)) if part != AT]


def _over_entries(node: sp.Basic, visit: Any) -> Any:
    inside = without_levels(sp.Tuple(*(node.args[1:] if isinstance(node, Stepped) else node.args[:1])))
    inputs = inputs_of(inside)

    def formulas(parts: tuple[sp.Basic, ...], *first: sp.Symbol) -> Formula:
        return lambda *row: tuple(evaluate(part, dict(zip((*first, *inputs), row, strict=True))) for part in parts)

    row = [visit(part) for part in inputs]
    if isinstance(node, Stepped):
        return vectors.stepped_mean(formulas(inside[:1], AT), formulas(inside[1:]), visit(node.args[0]), row)
    return (
        vectors.each_of(formulas(inside), row) if isinstance(node, Each) else vectors.means_of(formulas(inside), row)[0]
    )


def _gamma_shape_slope(shape: Array, u: Array) -> Array:
    """By differences of the fourth order, on the tail that has the digits."""
    step = 1e-3 * np.minimum(shape, np.sqrt(shape))
    below, above = (
        sum(weight * tail(shape + k * step, u) for k, weight in ((-2, 1), (-1, -8), (1, 8), (2, -1))) / (12 * step)
        for tail in (elementary.gamma_below, elementary.gamma_above)
    )
    return np.where(u < shape, below, -above)


def _apply(node: sp.Basic, visit: Any) -> Any:
    if node.is_Atom:
        if node in (sp.true, sp.false):
            return bool(node)
        return np.float64(node if node.is_extended_real else np.nan)
    if isinstance(node, sp.Piecewise):
        return _first_that_holds([visit(part) for pair in node.args for part in pair])
    if isinstance(node, Level):
        return visit(node.args[0])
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
        return (special.digamma, special.trigamma)[min(int(node.args[0]), 1)](arguments[1])
    if isinstance(node, sp.LambertW):
        return (special.lambert_upper, special.lambert_lower)[len(arguments) - 1](arguments[0])
    name = node.func.__name__
    if name == "gamma_shape_slope":
        return _gamma_shape_slope(*arguments)
    return (getattr(special, name, None) or getattr(vectors, name, None) or getattr(elementary, name))(*arguments)


def generic_points(expression: sp.Basic, count: int = 6) -> Points:
    """Unrelated values between 0.3 and 1.9 for every symbol."""
    symbols = sorted(expression.free_symbols, key=lambda symbol: symbol.name)
    values = np.sin(np.arange(1.0, 1 + count * len(symbols)) ** 2).reshape(len(symbols), count)
    return dict(zip(symbols, 1.1 + 0.8 * values, strict=True))
