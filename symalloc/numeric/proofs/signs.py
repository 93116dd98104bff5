"""Proving the sign of an expression over boxes: by its structure, by interval arithmetic, or by its derivative.

Interval arithmetic alone cannot show that an expression which touches zero is never negative. The rules of signs for
sums, products and powers often can, and so can monotonicity together with the value at one end.
`analysis/claims.py` writes the expressions, as nodes (operation, *operands), with the forms that these rules need.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from symalloc.runtime.intervals import Enclosures, Interval, is_integer
from symalloc.runtime.lanes import Lane
from symalloc.runtime.program import Node

SIGN_OF_ARGUMENT = ("tanh", "sinh", "atan", "asinh", "erf", "asin", "atanh", "lambert_upper", "gamma_below")
ALWAYS_POSITIVE = ("exp", "cosh", "erfc", "gamma_above")
_YES = np.True_
_NO = np.False_


class Sign(NamedTuple):
    """These masks say what is proved in each box. False means only that it is not proved."""

    nonnegative: Lane
    nonpositive: Lane
    nonzero: Lane  # This leaves out the ends of the variable's range that are open.

    def __or__(self, other: Sign) -> Sign:
        """Return all that either of two proofs about one expression shows."""
        return Sign(
            self.nonnegative | other.nonnegative, self.nonpositive | other.nonpositive, self.nonzero | other.nonzero
        )

    def is_settled(self) -> bool:
        """Say whether every box is known to be zero, positive or negative, so that nothing is left to prove."""
        nonnegative, nonpositive, nonzero = self
        return bool(np.all((nonnegative & nonpositive) | ((nonnegative | nonpositive) & nonzero)))

    def only_where(self, condition: Lane) -> Sign:
        """Return the sign with nothing proved outside the condition."""
        return Sign(self.nonnegative & condition, self.nonpositive & condition, self.nonzero & condition)


_UNKNOWN_SIGN = Sign(_NO, _NO, _NO)


def _sign_of(interval: Interval) -> Sign:
    low, high = interval
    return Sign(low >= 0, high <= 0, (low > 0) | (high < 0))


def _definite(sign: Sign) -> Sign:
    """Return the sign of a sum or an integral of such terms: it is nonzero only if they cannot cancel."""
    return Sign(sign.nonnegative, sign.nonpositive, sign.nonzero & (sign.nonnegative | sign.nonpositive))


class Signs:
    """This finds the signs of expressions on a batch of boxes, each with a range of the variable and of each column.

    `open_ends` says, for the low and for the high end of the variable's range, whether it is left out.
    """

    def __init__(
        self, variable: Interval, columns: dict[str, Interval], open_ends: tuple[Lane, Lane], at_point: bool = False
    ) -> None:
        self.enclosures = Enclosures(variable, columns, at_point)
        self.open_ends = open_ends
        self._known: dict[int, Sign] = {}

    @cached_property
    def _ends(self) -> list[Enclosures]:
        """Return the enclosures at the low and at the high end of the variable's range."""
        return [Enclosures((end, end), self.enclosures.columns, at_point=True) for end in self.enclosures.variable]

    def of(self, node: Node) -> Sign:
        """Return what can be proved of an expression's sign. A shared part is worked out once."""
        if id(node) not in self._known:
            self._known[id(node)] = self._find(node)
        return self._known[id(node)]

    def _find(self, node: Node) -> Sign:
        """Apply the rule for the node's operation. Of a condition, `nonnegative` says that it holds."""
        operation, *operands = node
        if operation in ("same", "either"):  # These are forms with one sign, or alternatives of which one suffices.
            first, *others = operands
            sign = self.of(first)
            for other in others:
                if operation == "either" or not sign.is_settled():
                    sign = sign | self.of(other)
            return sign
        if operation == "alike":  # This is a sum of which only the terms' signs are known.
            return self._add(*operands)
        if operation in ("add", "mean"):
            sign = self._add(*operands) if operation == "add" else self._mean(*operands)
            return sign if sign.is_settled() else sign | _sign_of(self.enclosures.of(node))
        if operation in ("multiply", "power", "monotone", "variable", "at", "implied", "unless"):
            return getattr(self, "_" + operation)(*operands)
        if operation == "nonnegative":  # The symbolic analysis has proved this.
            return Sign(_YES, _NO, _NO)
        if operation == "integer":
            return Sign(is_integer(self.enclosures.of(*operands)), _NO, _NO)
        if operation == "zero":
            sign = self.of(*operands)
            return Sign(sign.nonnegative & sign.nonpositive, _NO, _NO)
        if operation in ALWAYS_POSITIVE:
            return Sign(_YES, _NO, _YES)
        if operation in SIGN_OF_ARGUMENT:
            argument, *_ = operands
            return self.of(argument)
        return _sign_of(self.enclosures.of(node))

    def _implied(self, factor: Node, whole: Node) -> Sign:
        """Return the sign of a factor, which cannot vanish where the whole product does not."""
        return self.of(factor) | Sign(_NO, _NO, self.of(whole).nonzero)

    def _unless(self, claim: Node, waiver: Node) -> Sign:
        """Return the claim's sign, which counts as positive wherever the waiver holds."""
        waived = self.of(waiver).nonnegative
        sign = _UNKNOWN_SIGN if np.all(waived) else self.of(claim)
        return Sign(sign.nonnegative | waived, sign.nonpositive & ~waived, sign.nonzero | waived)

    def _variable(self) -> Sign:
        """Return the variable's sign. It is not zero if zero is an open end of its range."""
        low, high = self.enclosures.variable
        low_is_open, high_is_open = self.open_ends
        return _sign_of((low, high)) | Sign(_NO, _NO, ((low == 0) & low_is_open) | ((high == 0) & high_is_open))

    def _at(self, claim: Node, inner: Node, factor: Node) -> Sign:
        """Return the sign of a claim whose variable stands for `inner`. It is valid where `factor` is not zero."""
        low, high = self.enclosures.of(inner)
        sign = self.of(inner)
        # What is known of the inner function's sign narrows its range, and may keep that from zero.
        low = np.where(sign.nonnegative, np.maximum(low, 0.0), low)
        high = np.where(sign.nonpositive, np.minimum(high, 0.0), high)
        open_ends = sign.nonzero & (low == 0.0), sign.nonzero & (high == 0.0)
        substituted = Signs((low, high), self.enclosures.columns, open_ends, self.enclosures.at_point)
        return substituted.of(claim).only_where(self.of(factor).nonzero)

    def _multiply(self, *factors: Node) -> Sign:
        """Return the sign of a product. One factor that is zero decides it, whatever the others are."""
        nonnegative = nonzero = _YES
        nonpositive = zero = _NO
        for factor in map(self.of, factors):
            nonnegative, nonpositive = (
                (nonnegative & factor.nonnegative) | (nonpositive & factor.nonpositive),
                (nonnegative & factor.nonpositive) | (nonpositive & factor.nonnegative),
            )
            nonzero = nonzero & factor.nonzero
            zero = zero | (factor.nonnegative & factor.nonpositive)
        return Sign(nonnegative | zero, nonpositive | zero, nonzero)

    def _add(self, *terms: Node) -> Sign:
        """Return the sign that all the terms of a sum share."""
        nonnegative = nonpositive = _YES
        any_nonzero = _NO
        for term in map(self.of, terms):
            nonnegative = nonnegative & term.nonnegative
            nonpositive = nonpositive & term.nonpositive
            any_nonzero = any_nonzero | term.nonzero
        return _definite(Sign(nonnegative, nonpositive, any_nonzero))

    def _mean(self, term: Node, names: list[str]) -> Sign:
        """Return the sign that a term has at every entry of the named array columns."""
        expanded = self.enclosures.by_entry(names, *self.open_ends)
        if expanded is None:
            return _definite(self.of(term))
        entries, lengths, (low_is_open, high_is_open) = expanded
        sign = Signs(entries.variable, entries.columns, (low_is_open, high_is_open), entries.at_point).of(term)
        nonnegative, nonpositive, nonzero = (np.broadcast_to(known, lengths.sum()) for known in sign)
        starts = lengths.cumsum() - lengths
        all_nonnegative = np.logical_and.reduceat(nonnegative, starts)
        all_nonpositive = np.logical_and.reduceat(nonpositive, starts)
        return _definite(Sign(all_nonnegative, all_nonpositive, np.logical_or.reduceat(nonzero, starts)))

    def _power(self, base: Node, exponent: Node) -> Sign:
        """Return the sign of a power, from the base's sign and the exponent's parity."""
        sign = self.of(base)
        least, greatest = self.enclosures.of(exponent)
        is_whole = is_integer((least, greatest))
        is_odd = is_whole & (least % 2 == 1)
        # A fractional power is real only where its base is not negative, which is a claim of its own.
        is_fractional = np.floor(greatest) < least
        vanishes = sign.nonnegative & sign.nonpositive & (least > 0)
        nonnegative = sign.nonnegative | (is_whole & ~is_odd) | is_fractional
        nonpositive = (is_odd & sign.nonpositive & ~sign.nonnegative) | vanishes
        return Sign(nonnegative, nonpositive, sign.nonzero)

    def _monotone(self, function: Node, slope: Node, zero_below: bool, zero_above: bool, *guards: Node) -> Sign:
        """Return the sign of a function from that of its slope, wherever each guard keeps one sign.

        `zero_below` and `zero_above` say that it tends to zero at that infinity, so that it is its slope's integral
        from there.
        """
        sign = self._from_ends(function, slope)
        low, high = self.enclosures.variable
        columns = self.enclosures.columns
        if zero_below:
            sign |= _definite(Signs((low - np.inf, high), columns, (_YES, _NO)).of(slope))
        if zero_above:
            rises, falls, strictly = _definite(Signs((low, high + np.inf), columns, (_NO, _YES)).of(slope))
            sign |= Sign(nonnegative=falls, nonpositive=rises, nonzero=strictly)
        for guard in map(self.of, guards):
            sign = sign.only_where(guard.nonnegative | guard.nonpositive)
        return sign

    def _from_ends(self, function: Node, slope: Node) -> Sign:
        """Return the sign of a monotone function that moves away from zero, starting at either end of the range."""
        rises, falls, strictly = self.of(slope)
        if not np.any(rises | falls):
            return _UNKNOWN_SIGN
        at_low, at_high = (_sign_of(end.of(function)) for end in self._ends)
        low_is_open, high_is_open = self.open_ends
        grows_from_low = (rises & at_low.nonnegative) | (falls & at_low.nonpositive)
        grows_from_high = (falls & at_high.nonnegative) | (rises & at_high.nonpositive)
        nonzero_at_low = at_low.nonzero | (strictly & low_is_open)
        nonzero_at_high = at_high.nonzero | (strictly & high_is_open)
        return Sign(
            nonnegative=(rises & at_low.nonnegative) | (falls & at_high.nonnegative),
            nonpositive=(falls & at_low.nonpositive) | (rises & at_high.nonpositive),
            nonzero=(grows_from_low & nonzero_at_low) | (grows_from_high & nonzero_at_high),
        )
