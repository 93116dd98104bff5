"""The sign of an expression over boxes: by its structure, by intervals, or by its derivative."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from symalloc.runtime.intervals import Enclosures, Interval, is_integer
from symalloc.runtime.lanes import Lane
from symalloc.runtime.program import Node

_SIGN_OF_ARGUMENT = ("tanh", "sinh", "atan", "asinh", "erf", "asin", "atanh", "lambert_upper", "gamma_below")
_YES, _NO = np.True_, np.False_


class Sign(NamedTuple):
    """What is proved in each box. `nonzero` leaves out the ends of the variable's range that are open."""

    nonnegative: Lane
    nonpositive: Lane
    nonzero: Lane

    def __or__(self, other: Sign) -> Sign:
        return Sign(self[0] | other[0], self[1] | other[1], self[2] | other[2])

    def is_settled(self) -> bool:
        return bool(np.all((self[0] & self[1]) | ((self[0] | self[1]) & self[2])))


def _sign_of(interval: Interval) -> Sign:
    return Sign(interval[0] >= 0, interval[1] <= 0, (interval[0] > 0) | (interval[1] < 0))


def _definite(sign: Sign) -> Sign:
    return Sign(sign[0], sign[1], sign[2] & (sign[0] | sign[1]))


class Signs:
    def __init__(
        self, variable: Interval, columns: dict[str, Interval], open_ends: tuple[Lane, Lane], at_point: bool = False
    ) -> None:
        self.enclosures, self.open_ends = Enclosures(variable, columns, at_point), open_ends
        self._known: dict[int, Sign] = {}

    @cached_property
    def _ends(self) -> list[Enclosures]:
        return [Enclosures((end, end), self.enclosures.columns, at_point=True) for end in self.enclosures.variable]

    def of(self, node: Node) -> Sign:
        if id(node) not in self._known:
            self._known[id(node)] = self._find(node)
        return self._known[id(node)]

    def _find(self, node: Node) -> Sign:
        operation = node[0]
        if operation in ("same", "either"):
            sign = self.of(node[1])
            for other in node[2:]:
                if operation == "either" or not sign.is_settled():
                    sign = sign | self.of(other)
            return sign
        if operation == "alike":
            return self._add(*node[1:])
        if operation in ("add", "mean"):
            sign = self._add(*node[1:]) if operation == "add" else self._mean(*node[1:])
            return sign if sign.is_settled() else sign | _sign_of(self.enclosures.of(node))
        if operation in ("multiply", "power", "monotone", "variable", "at"):
            return getattr(self, "_" + operation)(*node[1:])
        if operation == "implied":  # a factor cannot vanish where the whole does not
            return self.of(node[1]) | Sign(_NO, _NO, self.of(node[2]).nonzero)
        if operation == "unless":
            waived = self.of(node[2]).nonnegative
            sign = Sign(_NO, _NO, _NO) if np.all(waived) else self.of(node[1])
            return Sign(sign[0] | waived, sign[1] & ~waived, sign[2] | waived)
        if operation == "nonnegative":
            return Sign(_YES, _NO, _NO)
        if operation == "integer":
            return Sign(is_integer(self.enclosures.of(node[1])), _NO, _NO)
        if operation == "zero":
            return Sign(self.of(node[1]).nonnegative & self.of(node[1]).nonpositive, _NO, _NO)
        if operation in ("exp", "cosh", "erfc", "gamma_above"):
            return Sign(_YES, _NO, _YES)
        return self.of(node[1]) if operation in _SIGN_OF_ARGUMENT else _sign_of(self.enclosures.of(node))

    def _variable(self) -> Sign:
        (low, high), (left, right) = self.enclosures.variable, self.open_ends
        return _sign_of((low, high)) | Sign(_NO, _NO, ((low == 0) & left) | ((high == 0) & right))

    def _at(self, claim: Node, inner: Node, slope: Node) -> Sign:
        """What is known of the inner function's sign narrows its range, and may keep that from zero."""
        (low, high), (up, down, nonzero) = self.enclosures.of(inner), self.of(inner)
        low, high = np.where(up, np.maximum(low, 0.0), low), np.where(down, np.minimum(high, 0.0), high)
        ends = nonzero & (low == 0.0), nonzero & (high == 0.0)
        inside = Signs((low, high), self.enclosures.columns, ends, self.enclosures.at_point)
        return Sign(*(known & self.of(slope).nonzero for known in inside.of(claim)))

    def _multiply(self, *factors: Node) -> Sign:
        positive, negative, nonzero, zero = _YES, _NO, _YES, _NO
        for up, down, strict in map(self.of, factors):
            positive, negative = (positive & up) | (negative & down), (positive & down) | (negative & up)
            nonzero, zero = nonzero & strict, zero | (up & down)
        return Sign(positive | zero, negative | zero, nonzero)

    def _add(self, *terms: Node) -> Sign:
        positive, negative, strict = _YES, _YES, _NO
        for up, down, nonzero in map(self.of, terms):
            positive, negative, strict = positive & up, negative & down, strict | nonzero
        return Sign(positive, negative, strict & (positive | negative))

    def _mean(self, term: Node, names: list[str]) -> Sign:
        if (found := self.enclosures.by_entry(names, *self.open_ends)) is None:
            return _definite(self.of(term))
        boxes, lengths, (left, right) = found
        starts, sign = (
            lengths.cumsum() - lengths,
            Signs(boxes.variable, boxes.columns, (left, right), boxes.at_point).of(term),
        )
        up, down, strict = (np.broadcast_to(known, lengths.sum()) for known in sign)
        every = np.logical_and.reduceat
        return _definite(Sign(every(up, starts), every(down, starts), np.logical_or.reduceat(strict, starts)))

    def _power(self, base: Node, exponent: Node) -> Sign:
        (up, down, nonzero), power = self.of(base), self.enclosures.of(exponent)
        integer = is_integer(power)
        odd, fractional = integer & (power[0] % 2 == 1), np.floor(power[1]) < power[0]
        vanishes = up & down & (power[0] > 0)
        # A fractional power is real only where its base is not negative, which is a claim of its own.
        return Sign(up | (integer & ~odd) | fractional, (odd & down & ~up) | vanishes, nonzero)

    def _monotone(self, function: Node, slope: Node, zero_below: bool, zero_above: bool, *guards: Node) -> Sign:
        sign, (low, high), columns = self._from_ends(function, slope), self.enclosures.variable, self.enclosures.columns
        if zero_below:
            sign |= _definite(Signs((low - np.inf, high), columns, (_YES, _NO)).of(slope))
        if zero_above:
            rises, falls, strictly = _definite(Signs((low, high + np.inf), columns, (_NO, _YES)).of(slope))
            sign |= Sign(falls, rises, strictly)
        for up, down, _ in map(self.of, guards):
            sign = Sign(*(known & (up | down) for known in sign))
        return sign

    def _from_ends(self, function: Node, slope: Node) -> Sign:
        rises, falls, strictly = self.of(slope)
        if not np.any(rises | falls):
            return Sign(_NO, _NO, _NO)
        first, last = (_sign_of(end.of(function)) for end in self._ends)
        leaves_first, leaves_last = first[2] | (strictly & self.open_ends[0]), last[2] | (strictly & self.open_ends[1])
        from_first, from_last = (rises & first[0]) | (falls & first[1]), (falls & last[0]) | (rises & last[1])
        return Sign(
            (rises & first[0]) | (falls & last[0]),
            (falls & first[1]) | (rises & last[1]),
            (from_first & leaves_first) | (from_last & leaves_last),
        )
