"""Evaluates an expression as the user wrote it, in mpmath, to check the generated code against.

It shares nothing with the rewriting that leads to that code.
"""

from __future__ import annotations

import bisect
import functools
import operator
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import mpmath
import sympy as sp

from symalloc.symbolic.model import aggregates

Number = Any  # mpmath's, which has no type stubs
VAST_EXPONENT = 1e30  # past this, an exponential would take for ever, and is as good as zero or infinity

_OPERATORS: dict[str, Callable[..., Number]] = {
    "Min": min,
    "Max": max,
    "Abs": abs,
    "And": lambda *parts: all(parts),
    "Or": lambda *parts: any(parts),
    "Not": operator.not_,
    "ITE": lambda condition, yes, no: yes if condition else no,
    "Equality": operator.eq,
    "Unequality": operator.ne,
    "StrictLessThan": operator.lt,
    "LessThan": operator.le,
    "StrictGreaterThan": operator.gt,
    "GreaterThan": operator.ge,
    "Heaviside": lambda u, middle: middle if u == 0 else int(u > 0),
    "UnevaluatedExpr": lambda u: u,
}


class _Vector(NamedTuple):
    """The value of an array column in one row."""

    entries: list[Number]
    place: Any = None  # the index of the entry that a surrounding sum has reached, if there is such a sum


@functools.cache
def _context() -> tuple[Number, threading.Lock]:
    """Return a private mpmath context, as the global one's precision is the caller's, and the lock on it."""
    return mpmath.MPContext(), threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_context.cache_clear)  # another thread may hold the lock


@contextmanager
def arithmetic(digits: int) -> Iterator[Number]:
    """Provide an mpmath context with this many digits, to one thread at a time."""
    context, lock = _context()
    with lock, context.workdps(digits):
        yield context


def _function(mp: Number, name: str, arguments: list[Number]) -> Number:
    """Return the function with this SymPy class name, applied to numbers."""
    if name in _OPERATORS:
        return _OPERATORS[name](*arguments)
    if name in ("Add", "Mul"):
        return (mp.fsum if name == "Add" else mp.fprod)(arguments)
    if name in ("exp", "expm1", "sinh", "cosh", "tanh", "erfc") and abs(arguments[0]) > VAST_EXPONENT:
        arguments = [mp.sign(arguments[0]) * mp.inf]
    if name == "logaddexp":
        return mp.log(mp.fsum(_function(mp, "exp", [u]) for u in arguments))
    if name in ("lowergamma", "uppergamma"):
        order, u = arguments
        return mp.gammainc(order, 0, u) if name == "lowergamma" else mp.gammainc(order, u)
    if name == "LambertW":
        return mp.lambertw(arguments[0], *map(int, arguments[1:]))
    if name in ("log2", "exp2"):
        return mp.log(arguments[0], 2) if name == "log2" else mp.power(2, arguments[0])
    return getattr(mp, {"Pow": "power", "ceiling": "ceil"}.get(name, name))(*arguments)


def _aggregate(mp: Number, node: sp.Basic, values: Mapping[str, Number]) -> Number:
    """Return the value of a sum, a mean, an interpolation, a spline or an indexed entry."""

    def at_entry(part: sp.Basic, place: int) -> Number:
        moved = {name: _Vector(v.entries, place) if type(v) is _Vector else v for name, v in values.items()}
        return _value(mp, part, moved)

    if isinstance(node, aggregates.entry_of):
        vector, index = node.args
        return at_entry(vector, int(_value(mp, index, values)))
    if isinstance(node, aggregates.interp | aggregates.spline):
        argument, points_column, *columns = node.args
        u = _value(mp, argument, values)
        points = values[points_column.name].entries
        k = max(min(bisect.bisect(points, u, key=mp.mpf), len(points) - 1) - 1, 0)
        if isinstance(node, aggregates.spline):
            return mp.fsum(at_entry(column, k) * (u - points[k]) ** power for power, column in enumerate(columns))
        (heights,) = columns
        if len(points) == 1:
            return at_entry(heights, 0)
        share = (u - points[k]) / (mp.mpf(points[k + 1]) - points[k])
        return (1 - share) * at_entry(heights, k) + share * at_entry(heights, k + 1)
    (term,) = node.args
    vectors = [name for name, value in values.items() if type(value) is _Vector]
    summed_over = aggregates.free_vectors(term, vectors)
    count = len(values[summed_over[0]].entries)
    total = mp.fsum(at_entry(term, place) for place in range(count))
    return total / count if isinstance(node, aggregates.mean) else total


def _value(mp: Number, node: sp.Basic, values: Mapping[str, Number]) -> Number:
    """Return the value of a node, given that of each symbol by its name."""
    if node.is_Symbol:
        value = values[node.name]
        return mp.mpf(value.entries[value.place]) if type(value) is _Vector else value
    if isinstance(node, aggregates.AGGREGATES):
        return _aggregate(mp, node, values)
    if node is sp.true or node is sp.false:
        return bool(node)
    if isinstance(node, sp.Piecewise):
        return next(
            (_value(mp, piece, values) for piece, condition in node.args if _value(mp, condition, values)), mp.nan
        )
    if node.is_Rational:
        return mp.mpf(node.p) / node.q
    if isinstance(node, sp.Expr) and node.is_number:
        return mp.mpf((node if node.is_Float else node.evalf(mp.dps))._mpf_)
    return _function(mp, type(node).__name__, [_value(mp, part, values) for part in node.args])


def value_at(mp: Number, expression: sp.Expr, values: Mapping[str, Number]) -> Number | None:
    """Return the expression's value, or None if that is not finite and real, as at 0/0. A vector is given as a list."""
    try:
        exact = {name: _Vector(value) if type(value) is list else mp.mpf(value) for name, value in values.items()}
        value = mp.mpmathify(_value(mp, expression, exact))
    except (ArithmeticError, ValueError, TypeError, AttributeError, IndexError, mp.NoConvergence):
        return None
    return mp.re(value) if mp.isfinite(value) and mp.im(value) == 0 else None


def limit_at(mp: Number, expression: sp.Expr, values: Mapping[str, Number], name: str, at: Number) -> Number | None:
    """Return the value where the symbol `name` is `at`, or failing that just beside it, or else None."""
    step = (abs(at) or 1) * mp.eps ** mp.mpf(0.4)
    found = (value_at(mp, expression, {**values, name: at + side * step}) for side in (0, 1, -1))
    return next((value for value in found if value is not None), None)
