"""Interval arithmetic on arrays: enclosures of an expression's values over boxes of its inputs.

An interval is a pair (low, high), whose ends are numbers or arrays with one element for each box. Results are rounded
outward, so they hold the true range. Results that are known to be exact are not widened, so zero stays zero, and a
claim such as y**2 >= 0 can be proved. An interval whose ends are the same object is a point, which saves work.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symalloc.runtime.elementary import erf, erfc, gamma_above, gamma_below, loggamma
from symalloc.runtime.lanes import Array, Lane, Vectors
from symalloc.runtime.program import Node
from symalloc.runtime.special import lambert_lower, lambert_upper
from symalloc.runtime.tolerances import EPS, LARGEST, SMALLEST
from symalloc.runtime.vectors import by_entry

Interval = tuple[Lane, Lane]
_FUNCTION_ERROR = 16 * EPS  # libraries promise about 4 units in the last place
_SPECIAL_ERROR = 1e-12  # the relative error allowed for erfc, Lambert's W, loggamma and polygamma
_INCOMPLETE_GAMMA_ERROR = 1e-11
_ERROR_AT_ROOTS = 1e-14  # absolute: near their roots, loggamma and digamma have no relative accuracy
_GAMMA_MINIMUM = 1.4616321449683623  # the argument at which loggamma is least
_BELOW_LOGGAMMA = -0.1215  # just below that least value


def _down(value: Lane, is_exact: Lane, error: float = EPS) -> Lane:
    """Return a lower bound on a computed value with this relative error. A positive value never becomes negative."""
    lowered = np.where(
        value > 0, np.maximum(np.minimum(value, LARGEST) * (1 - error) - SMALLEST, 0.0), value * (1 + error) - SMALLEST
    )
    return np.where(np.isnan(value), -np.inf, np.where(is_exact, value, lowered))


def _up(value: Lane, is_exact: Lane, error: float = EPS) -> Lane:
    """Return an upper bound on a computed value with this relative error."""
    return -_down(-value, is_exact, error)


def _sum_is_exact(a: Lane, b: Lane) -> Lane:
    """Return whether a + b is computed without rounding."""
    total = a + b
    return (total - a == b) & (total - b == a)


def interval_sum(a: Interval, b: Interval) -> Interval:
    """Return an enclosure of a + b."""
    a_low, a_high = a
    b_low, b_high = b
    return _down(a_low + b_low, _sum_is_exact(a_low, b_low)), _up(a_high + b_high, _sum_is_exact(a_high, b_high))


def _fits_float32(value: Lane) -> Lane:
    """Return whether the value fits in a float32. The product of two such values is exact in float64."""
    return np.float32(value) == value


def _distinct_ends(a: Interval) -> tuple[Lane, ...]:
    """Return the ends of an interval, or only one if it is a point."""
    low, high = a
    return (low,) if low is high else a


def interval_product(a: Interval, b: Interval, at_point: bool = False) -> Interval:
    """Return an enclosure of a*b, from the products of their ends.

    Over a range an infinite end is only approached, so 0*inf is 0. With `at_point` it is a limit that is not known.
    """
    corners = (end for u in _distinct_ends(a) for v in _distinct_ends(b) for end in (u, v))
    factors = np.array(np.broadcast_arrays(*corners))  # an end of `a` and one of `b`, in turn
    u = factors[::2]
    v = factors[1::2]
    value = u * v
    zero = (u == 0) | (v == 0)
    if at_point:
        zero &= value == 0
    value = np.where(zero, 0.0, value)
    is_unit = np.abs(factors) == 1
    is_short = _fits_float32(factors)
    is_exact = zero | is_unit[::2] | is_unit[1::2] | (is_short[::2] & is_short[1::2])
    underflow = value == 0  # it keeps its side of zero
    negative = np.signbit(value)
    low = _down(value, is_exact | (underflow & ~negative)).min(axis=0)
    high = _up(value, is_exact | (underflow & negative)).max(axis=0)
    return low, high


def _magnitude(a: Interval) -> Interval:
    """Return the range of |a|."""
    low, high = a
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def is_integer(a: Interval) -> Lane:
    """Return whether the interval is a single integer."""
    low, high = a
    return (low == high) & (low == np.round(low))


def _power_is_exact(base: Lane, exponent: Lane, value: Lane, integer_exponent: Lane) -> Lane:
    """Return whether `value`, the computed power of a nonnegative base, is known to have no rounding error."""
    trivial = (base == 0) | (base == 1) | (exponent == 0) | (exponent == 1)
    exact_root = (exponent == 0.5) & _fits_float32(value) & (value * value == base)
    square_or_root = _fits_float32(base) & ((exponent == 2) | exact_root)
    mantissa, _ = np.frexp(base)
    power_of_two = (mantissa == 0.5) & integer_exponent & (value > 0) & (value < np.inf)
    return trivial | square_or_root | power_of_two


def interval_power(base: Interval, exponent: Interval) -> Interval:
    """Return an enclosure of base**exponent where that is real. A negative base counts only under integer exponents.

    The magnitude is monotone in |base| and in the exponent, so its extremes are at the corners. The sign comes last.
    """
    base_low, base_high = base
    exponent_low, exponent_high = exponent
    integer = is_integer(exponent)
    odd = integer & (exponent_low % 2 == 1)
    least_size, most_size = _magnitude(base)
    least_size = np.where(integer, least_size, np.maximum(base_low, 0.0))
    most_size = np.where(integer, most_size, np.maximum(base_high, 0.0))
    low, high = np.inf, 0.0
    for u in (least_size, most_size):
        for v in _distinct_ends(exponent):
            value = np.power(np.abs(u), v)
            is_exact = _power_is_exact(u, v, value, integer)
            low = np.minimum(low, _down(value, is_exact, _FUNCTION_ERROR))
            high = np.maximum(high, _up(value, is_exact, _FUNCTION_ERROR))
    low = np.clip(low, 0.0, LARGEST)
    negative = odd & (base_high <= 0) & (base_low < 0)
    unknown_parity = (base_low < 0) & (exponent_low != exponent_high) & (np.floor(exponent_high) >= exponent_low)
    crosses_zero = (base_low < 0) & (base_high > 0)
    at_pole = (high == np.inf) & (base_low == base_high)
    either_sign = unknown_parity | (odd & (crosses_zero | at_pole))
    return np.where(either_sign | negative, -high, low), np.where(negative, -low, high)


class _Monotone(NamedTuple):
    """What is known of a monotone function."""

    domain: tuple[float, float]
    values: tuple[float, float]  # bounds on its range
    exact_at: float  # an argument at which its computed value is exact
    decreasing: bool = False


_FUNCTIONS: dict[str, Callable[[Lane], Lane]] = {
    **{name: getattr(np, name) for name in "exp log sin cos sinh cosh tanh asin acos atan asinh acosh atanh".split()},
    "erf": erf,
    "erfc": erfc,
}
_REAL_LINE = (-math.inf, math.inf)
_MONOTONE = {
    "exp": _Monotone(_REAL_LINE, (0.0, math.inf), exact_at=0.0),
    "log": _Monotone((0.0, math.inf), _REAL_LINE, exact_at=1.0),
    "sinh": _Monotone(_REAL_LINE, _REAL_LINE, exact_at=0.0),
    "cosh": _Monotone((0.0, math.inf), (1.0, math.inf), exact_at=0.0),  # as a function of |u|
    "tanh": _Monotone(_REAL_LINE, (-1.0, 1.0), exact_at=0.0),
    "asinh": _Monotone(_REAL_LINE, _REAL_LINE, exact_at=0.0),
    "acosh": _Monotone((1.0, math.inf), (0.0, math.inf), exact_at=1.0),
    "atanh": _Monotone((-1.0, 1.0), _REAL_LINE, exact_at=0.0),
    "asin": _Monotone((-1.0, 1.0), (-2.0, 2.0), exact_at=0.0),
    "acos": _Monotone((-1.0, 1.0), (0.0, 4.0), exact_at=1.0, decreasing=True),
    "atan": _Monotone(_REAL_LINE, (-2.0, 2.0), exact_at=0.0),
    "erf": _Monotone(_REAL_LINE, (-1.0, 1.0), exact_at=0.0),
    "erfc": _Monotone(_REAL_LINE, (0.0, 2.0), exact_at=0.0, decreasing=True),
}


def _between_ends(
    function: Callable[[Lane], Lane], a: Interval, exact_at: float, error: float = _FUNCTION_ERROR
) -> Interval:
    """Return an enclosure of a function's values at the two ends of `a`, and so of its range if it is monotone."""
    ends = [(function(u), u == exact_at) for u in a]
    return np.minimum(*(_down(*end, error) for end in ends)), np.maximum(*(_up(*end, error) for end in ends))


def _may_hold_phase(a: Interval, phase: float, period: float) -> Lane:
    """Return whether the interval may hold phase + k*period for some integer k."""
    low, high = ((u - phase) / period for u in a)
    return ~(np.floor(high + 8 * EPS * (np.abs(high) + 1)) < low - 8 * EPS * (np.abs(low) + 1))


def _interval_lambert(a: Interval, upper: bool) -> Interval:
    """Return an enclosure of the upper or the lower branch of Lambert's W.

    Near the branch point -1/e it has only half its digits, so the argument is widened as well as the result.
    """
    a_low, a_high = a
    widened = _down(a_low, a_low == 0, _FUNCTION_ERROR), _up(a_high, a_high == 0, _FUNCTION_ERROR)
    first, last = (np.clip(u, -1 / math.e, math.inf if upper else -SMALLEST) for u in widened)
    past_branch_point = first > -1 / math.e
    if upper:
        low, high = _between_ends(
            lambda u: np.where(u == np.inf, u, lambert_upper(u)), (first, last), 0.0, _SPECIAL_ERROR
        )
        return np.where(past_branch_point, np.maximum(low, -1.0), -1.0), high
    low, high = _between_ends(lambert_lower, (first, last), math.nan, _SPECIAL_ERROR)
    return np.where(a_high >= 0, -np.inf, low), np.where(past_branch_point, np.minimum(high, -1.0), -1.0)


def interval_gamma(name: str, u: Interval, order: Interval) -> Interval:
    """Return an enclosure of `gamma_below` or `gamma_above`.

    Each is monotone in both its arguments, in opposite directions, so its extremes are at two opposite corners.
    """
    function = gamma_below if name == "gamma_below" else gamma_above
    ends = [function(np.maximum(k, SMALLEST), np.maximum(at, 0.0)) for k, at in zip(order[::-1], u, strict=True)]
    low = _down(np.minimum(*ends), False, _INCOMPLETE_GAMMA_ERROR)
    high = _up(np.maximum(*ends), False, _INCOMPLETE_GAMMA_ERROR)
    return np.maximum(low, 0.0), np.minimum(high, 1.0)


def _interval_monotone(name: str, a: Interval) -> Interval:
    """Return an enclosure of a function in _MONOTONE, over the part of `a` that is in its domain."""
    function = _FUNCTIONS[name]
    known = _MONOTONE[name]
    a_low, a_high = _magnitude(a) if name == "cosh" else a
    error = _SPECIAL_ERROR if name == "erfc" else _FUNCTION_ERROR
    in_domain = np.clip(a_low, *known.domain), np.clip(a_high, *known.domain)
    low, high = _between_ends(function, in_domain, known.exact_at, error)
    # Rounding must not carry a value across the exact one: exp(u) is at least 1 for any u >= 0.
    exact = function(known.exact_at)
    above = a_low >= known.exact_at
    below = a_high <= known.exact_at
    if known.decreasing:
        above, below = below, above
    least, most = known.values
    return np.maximum(low, np.where(above, exact, least)), np.minimum(high, np.where(below, exact, most))


def _interval_trigonometric(name: str, a: Interval) -> Interval:
    """Return an enclosure of sin, cos or tan: its values at the ends, and any peak, trough or pole between them."""
    if name == "tan":
        low, high = _between_ends(np.tan, a, 0.0)
        has_pole = _may_hold_phase(a, math.pi / 2, math.pi)
        return np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high)
    low, high = _between_ends(_FUNCTIONS[name], a, 0.0)
    peak = math.pi / 2 if name == "sin" else 0.0
    return (
        np.where(_may_hold_phase(a, peak + math.pi, math.tau), -1.0, np.maximum(low, -1.0)),
        np.where(_may_hold_phase(a, peak, math.tau), 1.0, np.minimum(high, 1.0)),
    )


def interval_function(name: str, a: Interval, order: int = 0) -> Interval:
    """Return an enclosure of the named function, or the whole line if it is unknown. `order` is that of polygamma."""
    if name in _MONOTONE:
        return _interval_monotone(name, a)
    if name in ("sin", "cos", "tan"):
        return _interval_trigonometric(name, a)
    if name in ("lambert_upper", "lambert_lower"):
        return _interval_lambert(a, name == "lambert_upper")
    first, last = (np.maximum(end, SMALLEST) for end in a)  # the gamma functions take positive arguments only
    if name == "loggamma":
        low, high = _between_ends(loggamma, (first, last), math.nan, _SPECIAL_ERROR)
        has_minimum = (first <= _GAMMA_MINIMUM) & (last >= _GAMMA_MINIMUM)
        return np.where(has_minimum, _BELOW_LOGGAMMA, low - _ERROR_AT_ROOTS), high + _ERROR_AT_ROOTS
    if name == "polygamma":
        from scipy.special import polygamma

        low, high = _between_ends(lambda u: polygamma(order, u), (first, last), math.nan, _SPECIAL_ERROR)
        if order == 0:
            return low - _ERROR_AT_ROOTS, high + _ERROR_AT_ROOTS
        return (np.maximum(low, 0.0), high) if order % 2 else (low, np.minimum(high, 0.0))
    return np.full_like(first, -np.inf), np.full_like(first, np.inf)


class Enclosures:
    """An evaluator of expressions over a batch of boxes. A box is a range of the variable, and one of each column.

    The expressions are the nodes that ``symbolic/analysis/claims.py`` builds. `at_point` is as in `interval_product`.
    """

    def __init__(self, variable: Interval, columns: dict[str, Interval], at_point: bool = False) -> None:
        self.variable = variable
        self.columns = columns
        self.at_point = at_point
        self._known: dict[int, Interval] = {}  # by the identity of the node, as expressions share their parts

    def by_entry(self, names: list[str], *more: Lane) -> tuple[Enclosures, Array, list[Lane]] | None:
        """Expand each box into one for each entry of the array columns among `names`, or return None if there is none.

        Return the new boxes, how many came from each old one, and the arrays in `more` repeated to match.
        """
        intervals = [self.columns[name] for name in names]
        if not any(type(low) is Vectors for low, _ in intervals):
            return None
        intervals.insert(0, self.variable)
        ends, lengths = by_entry([*(end for interval in intervals for end in interval), *more])
        expanded = []
        for k, (low, high) in enumerate(intervals):
            new_low, new_high = ends[2 * k : 2 * k + 2]
            expanded.append((new_low, new_low if low is high else new_high))  # a point stays a point
        variable, *columns = expanded
        inner = Enclosures(variable, dict(zip(names, columns, strict=True)), self.at_point)
        return inner, lengths, ends[2 * len(intervals) :]

    def _mean(self, term: Node, names: list[str]) -> Interval:
        """Return an enclosure of the term's mean over the entries of the array columns among `names`."""
        expansion = self.by_entry(names)
        if expansion is None:
            return self.of(term)
        inner, lengths, _ = expansion
        starts = lengths.cumsum() - lengths

        def mean_rounded_outward(ends: Lane, side: float) -> Array:
            ends = np.broadcast_to(ends, lengths.sum())
            error = 2 * EPS * np.add.reduceat(np.abs(ends), starts) + SMALLEST
            mean = np.add.reduceat(ends, starts) / lengths + side * error
            return np.where(np.isnan(mean), side * np.inf, mean)

        low, high = inner.of(term)
        return mean_rounded_outward(low, -1.0), mean_rounded_outward(high, 1.0)

    def of(self, node: Node) -> Interval:
        """Return an enclosure of the expression over each box."""
        if id(node) not in self._known:
            self._known[id(node)] = self._enclose(node)
        return self._known[id(node)]

    def _enclose(self, node: Node) -> Interval:
        """Apply the node's operation to the enclosures of its operands."""
        operation, *operands = node
        if operation == "number":
            low, high = map(np.float64, operands)
            return (low, low) if low == high else (low, high)
        if operation == "variable":
            return self.variable
        first, *rest = operands
        if operation == "column":
            return self.columns[first]
        if operation in ("same", "unless", "implied"):  # the other operands only help to prove a sign
            return self.of(first)
        if operation == "mean":
            return self._mean(first, *rest)
        if operation in ("gamma_below", "gamma_above"):
            u, order = operands
            return interval_gamma(operation, self.of(u), self.of(order))
        if operation == "power":
            base, exponent = operands
            return interval_power(self.of(base), self.of(exponent))
        if operation not in ("add", "multiply"):
            return interval_function(operation, self.of(first), *rest)
        result = self.of(first)
        for operand in rest:
            if operation == "add":
                result = interval_sum(result, self.of(operand))
            else:
                result = interval_product(result, self.of(operand), self.at_point)
        return result
