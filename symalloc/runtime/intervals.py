"""Interval arithmetic on arrays, rounded outward. Results that are exact stay exact, so zero stays zero."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from symalloc.runtime.elementary import erf, erfc, gamma_above, gamma_below, loggamma
from symalloc.runtime.lanes import Array, Lane, Vectors
from symalloc.runtime.program import Node
from symalloc.runtime.special import lambert_lower, lambert_upper
from symalloc.runtime.tolerances import EPS, LARGEST, SMALLEST
from symalloc.runtime.vectors import by_entry

Interval = tuple[Lane, Lane]
_FUNCTION_ERROR = 16 * EPS  # libraries promise about 4 units in the last place
_GAMMA_MINIMUM = 1.4616321449683623


def _down(value: Lane, is_exact: Lane, error: float = EPS) -> Lane:
    lowered = np.where(
        value > 0, np.maximum(np.minimum(value, LARGEST) * (1 - error) - SMALLEST, 0.0), value * (1 + error) - SMALLEST
    )
    return np.where(np.isnan(value), -np.inf, np.where(is_exact, value, lowered))


def _up(value: Lane, is_exact: Lane, error: float = EPS) -> Lane:
    return -_down(-value, is_exact, error)


def _sum_is_exact(a: Lane, b: Lane) -> Lane:
    total = a + b
    return (total - a == b) & (total - b == a)


def interval_sum(a: Interval, b: Interval) -> Interval:
    return _down(a[0] + b[0], _sum_is_exact(a[0], b[0])), _up(a[1] + b[1], _sum_is_exact(a[1], b[1]))


def _is_short(value: Lane) -> Lane:
    return np.float32(value) == value


def _distinct(a: Interval) -> tuple[Lane, ...]:
    return a[:1] if a[0] is a[1] else a


def interval_product(a: Interval, b: Interval, at_point: bool = False) -> Interval:
    """At a point, 0*inf is a limit that is not known. Over a range, inf is only approached, so it is 0."""
    pairs = np.array(np.broadcast_arrays(*(end for u in _distinct(a) for v in _distinct(b) for end in (u, v))))
    u, v = pairs[::2], pairs[1::2]
    value, sizes, short = u * v, np.abs(pairs), _is_short(pairs)
    zero = (u == 0) | (v == 0)
    if at_point:
        zero &= value == 0
    value = np.where(zero, 0.0, value)
    is_exact = zero | (sizes[::2] == 1) | (sizes[1::2] == 1) | (short[::2] & short[1::2])
    underflow, negative = value == 0, np.signbit(value)  # an underflow keeps its side of zero
    return _down(value, is_exact | (underflow & ~negative)).min(axis=0), _up(
        value, is_exact | (underflow & negative)
    ).max(axis=0)


def _magnitude(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def is_integer(a: Interval) -> Lane:
    return (a[0] == a[1]) & (a[0] == np.round(a[0]))


def interval_power(base: Interval, exponent: Interval) -> Interval:
    integer = is_integer(exponent)
    odd = integer & (exponent[0] % 2 == 1)
    unknown = (base[0] < 0) & (exponent[0] != exponent[1]) & (np.floor(exponent[1]) >= exponent[0])
    sizes = _magnitude(base)
    sizes = np.where(integer, sizes[0], np.maximum(base[0], 0.0)), np.where(integer, sizes[1], np.maximum(base[1], 0.0))
    low, high = np.inf, 0.0
    for u in sizes:
        for v in _distinct(exponent):
            value = np.power(np.abs(u), v)
            is_exact = (
                (u == 0)
                | (u == 1)
                | (v == 0)
                | (v == 1)
                | (_is_short(u) & ((v == 2) | ((v == 0.5) & _is_short(value) & (value * value == u))))
            )
            is_exact = is_exact | ((np.frexp(u)[0] == 0.5) & integer & (value > 0) & (value < np.inf))
            low, high = (
                np.minimum(low, _down(value, is_exact, _FUNCTION_ERROR)),
                np.maximum(high, _up(value, is_exact, _FUNCTION_ERROR)),
            )
    low = np.clip(low, 0.0, LARGEST)
    negative, mixed = (
        odd & (base[1] <= 0) & (base[0] < 0),
        unknown | (odd & (((base[0] < 0) & (base[1] > 0)) | (high == np.inf) & (base[0] == base[1]))),
    )
    return np.where(mixed | negative, -high, low), np.where(negative, -low, high)


_FUNCTIONS: dict[str, Callable[[Lane], Lane]] = {
    **{name: getattr(np, name) for name in "exp log sin cos sinh cosh tanh asin acos atan asinh acosh atanh".split()},
    "erf": erf,
    "erfc": erfc,
}
# Each function's domain and range, and a point at which its value is exact.
_MONOTONE = {
    "exp": (-math.inf, math.inf, 0.0, math.inf, 0.0),
    "log": (0.0, math.inf, -math.inf, math.inf, 1.0),
    "sinh": (-math.inf, math.inf, -math.inf, math.inf, 0.0),
    "cosh": (0.0, math.inf, 1.0, math.inf, 0.0),
    "tanh": (-math.inf, math.inf, -1.0, 1.0, 0.0),
    "asinh": (-math.inf, math.inf, -math.inf, math.inf, 0.0),
    "acosh": (1.0, math.inf, 0.0, math.inf, 1.0),
    "atanh": (-1.0, 1.0, -math.inf, math.inf, 0.0),
    "asin": (-1.0, 1.0, -2.0, 2.0, 0.0),
    "acos": (-1.0, 1.0, 0.0, 4.0, 1.0),
    "atan": (-math.inf, math.inf, -2.0, 2.0, 0.0),
    "erf": (-math.inf, math.inf, -1.0, 1.0, 0.0),
    "erfc": (-math.inf, math.inf, 0.0, 2.0, 0.0),
}


def _between_ends(
    function: Callable[[Lane], Lane], a: Interval, exact_at: float, error: float = _FUNCTION_ERROR
) -> Interval:
    ends = [(function(u), u == exact_at) for u in a]
    return np.minimum(*(_down(*end, error) for end in ends)), np.maximum(*(_up(*end, error) for end in ends))


def _passes(a: Interval, phase: float, period: float) -> Lane:
    """Whether the interval may hold phase + k*period."""
    low, high = ((u - phase) / period for u in a)
    return ~(np.floor(high + 8 * EPS * (np.abs(high) + 1)) < low - 8 * EPS * (np.abs(low) + 1))


def _interval_lambert(a: Interval, upper: bool) -> Interval:
    """Near the branch point it has only half its digits, so the argument is widened as well."""
    wide = _down(a[0], a[0] == 0, _FUNCTION_ERROR), _up(a[1], a[1] == 0, _FUNCTION_ERROR)
    first, last = (np.clip(u, -1 / math.e, math.inf if upper else -SMALLEST) for u in wide)
    if upper:
        low, high = _between_ends(lambda u: np.where(u == np.inf, u, lambert_upper(u)), (first, last), 0.0, 1e-12)
        return np.where(first > -1 / math.e, np.maximum(low, -1.0), -1.0), high
    low, high = _between_ends(lambert_lower, (first, last), math.nan, 1e-12)
    return np.where(a[1] >= 0, -np.inf, low), np.where(first > -1 / math.e, np.minimum(high, -1.0), -1.0)


def interval_gamma(name: str, u: Interval, shape: Interval) -> Interval:
    """Both are monotone in each argument."""
    function = gamma_below if name == "gamma_below" else gamma_above
    ends = [function(np.maximum(k, SMALLEST), np.maximum(at, 0.0)) for k, at in zip(shape[::-1], u, strict=True)]
    low, high = _down(np.minimum(*ends), False, 1e-11), _up(np.maximum(*ends), False, 1e-11)
    return np.maximum(low, 0.0), np.minimum(high, 1.0)


def interval_function(name: str, a: Interval, order: int = 0) -> Interval:
    if name in _MONOTONE:
        first, last, least, most, exact_at = _MONOTONE[name]
        a = _magnitude(a) if name == "cosh" else a
        error = 1e-12 if name == "erfc" else _FUNCTION_ERROR
        low, high = _between_ends(
            _FUNCTIONS[name], (np.clip(a[0], first, last), np.clip(a[1], first, last)), exact_at, error
        )
        # Rounding must not carry a value across the exact one: exp(u) is at least 1 for any u >= 0.
        above, below = (a[0] >= exact_at, a[1] <= exact_at)[:: -1 if name in ("acos", "erfc") else 1]
        exact = _FUNCTIONS[name](exact_at)
        return np.maximum(low, np.where(above, exact, least)), np.minimum(high, np.where(below, exact, most))
    if name in ("sin", "cos"):
        low, high = _between_ends(_FUNCTIONS[name], a, 0.0)
        peak = math.pi / 2 if name == "sin" else 0.0
        return (
            np.where(_passes(a, peak + math.pi, math.tau), -1.0, np.maximum(low, -1.0)),
            np.where(_passes(a, peak, math.tau), 1.0, np.minimum(high, 1.0)),
        )
    if name == "tan":
        (low, high), pole = _between_ends(np.tan, a, 0.0), _passes(a, math.pi / 2, math.pi)
        return np.where(pole, -np.inf, low), np.where(pole, np.inf, high)
    if name in ("lambert_upper", "lambert_lower"):
        return _interval_lambert(a, name == "lambert_upper")
    a = np.maximum(a[0], SMALLEST), np.maximum(a[1], SMALLEST)
    if name == "loggamma":
        low, high = _between_ends(loggamma, a, math.nan, 1e-12)
        return np.where((a[0] <= _GAMMA_MINIMUM) & (a[1] >= _GAMMA_MINIMUM), -0.1215, low - 1e-14), high + 1e-14
    if name == "polygamma":
        from scipy.special import polygamma

        low, high = _between_ends(lambda u: polygamma(order, u), a, math.nan, 1e-12)
        if order == 0:
            return low - 1e-14, high + 1e-14
        return (np.maximum(low, 0.0), high) if order % 2 else (low, np.minimum(high, 0.0))
    return np.full_like(a[0], -np.inf), np.full_like(a[0], np.inf)


class Enclosures:
    """Encloses expressions over boxes: a range of the variable, and one of each column."""

    def __init__(self, variable: Interval, columns: dict[str, Interval], at_point: bool = False) -> None:
        self.variable, self.columns, self.at_point = variable, columns, at_point
        self._known: dict[int, Interval] = {}

    def by_entry(self, names: list[str], *more: Lane) -> tuple[Enclosures, Array, list[Lane]] | None:
        """A box for each entry of the array columns among these, the count in each box, and `more` to match.

        None if the boxes already hold every entry.
        """
        if not any(type(self.columns[name][0]) is Vectors for name in names):
            return None
        row, lengths = by_entry([*self.variable, *(end for name in names for end in self.columns[name]), *more])
        pairs = [
            (row[k], row[k if ends[0] is ends[1] else k + 1])
            for k, ends in zip(
                range(0, len(row), 2), [self.variable, *map(self.columns.__getitem__, names)], strict=False
            )
        ]
        inner = Enclosures(pairs[0], dict(zip(names, pairs[1:], strict=True)), self.at_point)
        return inner, lengths, row[2 * len(pairs) :]

    def _mean(self, term: Node, names: list[str]) -> Interval:
        if (found := self.by_entry(names)) is None:
            return self.of(term)
        inner, lengths, _ = found
        starts, means = lengths.cumsum() - lengths, []
        for side, end in zip((-1.0, 1.0), inner.of(term), strict=True):
            end = np.broadcast_to(end, lengths.sum())
            mean = np.add.reduceat(end, starts) / lengths + side * (
                2 * EPS * np.add.reduceat(np.abs(end), starts) + SMALLEST
            )
            means.append(np.where(np.isnan(mean), side * np.inf, mean))
        return means[0], means[1]

    def of(self, node: Node) -> Interval:
        if id(node) not in self._known:
            self._known[id(node)] = self._enclose(node)
        return self._known[id(node)]

    def _enclose(self, node: Node) -> Interval:
        operation = node[0]
        if operation == "number":
            return (np.float64(node[1]),) * 2 if node[1] == node[2] else (np.float64(node[1]), np.float64(node[2]))
        if operation in ("variable", "column"):
            return self.variable if operation == "variable" else self.columns[node[1]]
        if operation in ("same", "unless", "implied"):
            return self.of(node[1])
        if operation == "mean":
            return self._mean(*node[1:])
        if operation in ("gamma_below", "gamma_above"):
            return interval_gamma(operation, self.of(node[1]), self.of(node[2]))
        if operation == "power":
            return interval_power(self.of(node[1]), self.of(node[2]))
        if operation not in ("add", "multiply"):
            return interval_function(operation, self.of(node[1]), *node[2:])
        result = self.of(node[1])
        for part in node[2:]:
            result = (
                interval_sum(result, self.of(part))
                if operation == "add"
                else interval_product(result, self.of(part), self.at_point)
            )
        return result
