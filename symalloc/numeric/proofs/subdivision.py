"""Proving or refuting one claim on each row's own range, by interval bisection.

Each round drops the subintervals on which `signs.py` proves the claim, and splits the others. It also evaluates the
claim at their ends, where one sure failure refutes it. What is left when the budget runs out is undecided.

A claim's `kind` says what its expression must do. That of "curvature" or "domain" is never negative, so that the
function is convex as needed, or real. That of "switch" is never negative, so that no crossing of pieces was missed.
That of a "pole" or a "cusp" is never zero. A failed "switch" or "cusp" is only undecided; the others are refuted.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from symalloc.numeric.passes.crossings import sample_points
from symalloc.numeric.proofs.signs import Sign, Signs
from symalloc.runtime.bracket import is_closed, split
from symalloc.runtime.intervals import Interval
from symalloc.runtime.lanes import Array, Lane, Vectors, take
from symalloc.runtime.program import Claim
from symalloc.runtime.tolerances import CROSSING, EPS
from symalloc.runtime.vectors import length_of

MOST_ROUNDS = 40
SHARED_OPERATIONS = 8e6  # The rows share so many interval operations, which take about two seconds.
SUBINTERVALS_PER_ROW = 40  # Each row adds so many subintervals to that budget.
ROUND_OVERHEAD = 500  # A round costs as much as so many subintervals.
FEW_SUBINTERVALS = 64  # A round on fewer than these costs as much as one on hundreds.
FIRST_SAMPLED_ROWS = 64  # So many unproved rows are sampled before any splitting, for an early refutation.
SPLIT_STRIDE = 16.0  # A range of many orders of magnitude is cut at this ratio, and not in the middle.
NEVER_ZERO = ("pole", "cusp")  # These kinds of claim are never zero. The others are never negative.
# A bound that was computed, such as 1/k, may miss a crossing or an inflection by so much, relatively.
_END_TOLERANCES = {"switch": CROSSING, "curvature": 1e-12}


class Verdict(NamedTuple):
    """This is the outcome for a batch of rows. With its defaults, it says that all are proved."""

    undecided: int | None = None  # the first row that is neither proved nor refuted
    refuted: int | None = None  # the first row that is shown to fail, at `point`
    point: float = 0.0


class PointSigns(NamedTuple):
    """These masks say where an expression surely has each sign. Rounding may leave a point in none of them."""

    positive: Array
    negative: Array
    zero: Array


def holds(claim: Claim, sign: Sign) -> Lane:
    """Return where this sign of the claim's expression proves the claim."""
    return sign.nonzero if claim.kind in NEVER_ZERO else sign.nonnegative


def _columns_at_rows(columns: dict[str, Interval], rows: Array) -> dict[str, Interval]:
    """Return the columns at these rows. Ends that were one object stay so, which marks the values as exact."""
    chosen = {}
    for name, (low, high) in columns.items():
        if low is high:
            (values,) = take((low,), rows)
            chosen[name] = values, values
        else:
            chosen[name] = take((low, high), rows)
    return chosen


def entries_in_a_row(columns: Iterable[Lane]) -> int:
    """Return the mean length of the longest array column, or 1 if there is none."""
    return int(max([np.mean(length_of(column)) for column in columns if type(column) is Vectors], default=1))


def signs_at(claim: Claim, columns: dict[str, Interval], rows: Array, points: Array) -> PointSigns:
    """Return the sign of the claim's expression at one point for each of the `rows`."""
    signs = Signs((points, points), _columns_at_rows(columns, rows), (np.False_, np.False_), at_point=True)
    nonnegative, nonpositive, nonzero, _ = np.broadcast_arrays(*signs.of(claim.node), points)
    return PointSigns(
        positive=nonnegative & nonzero & ~nonpositive,
        negative=nonpositive & nonzero & ~nonnegative,
        zero=nonnegative & nonpositive & ~nonzero,
    )


class _ClaimOnRows:
    """This tests one claim on parts of the rows' ranges, and keeps the first row that refutes it."""

    def __init__(self, claim: Claim, columns: dict[str, Interval], lower: Array, upper: Array) -> None:
        self.claim = claim
        self.columns = columns
        self.lower = lower
        self.upper = upper
        self.entries = entries_in_a_row(low for low, _ in columns.values())
        # The claim need only hold between the inner bounds.
        self.inner_lower = lower + self._margin(np.abs(lower))
        self.inner_upper = upper - self._margin(np.abs(upper))
        self.refuted: int | None = None
        self.point = 0.0

    def _margin(self, size: Array) -> Array:
        """Return the distance from a bound of this size within which the claim may fail."""
        tolerance = _END_TOLERANCES.get(self.claim.kind, 0.0)
        return np.maximum(8 * EPS * size, np.minimum(tolerance * size, 1e-4 * (self.upper - self.lower)))

    def _holds_between(self, rows: Array, low: Array, high: Array, open_ends: tuple[Array, Array]) -> Lane:
        signs = Signs((low, high), _columns_at_rows(self.columns, rows), open_ends)
        return holds(self.claim, signs.of(self.claim.node))

    def proved(self, rows: Array, low: Array, high: Array) -> Array:
        """Return a mask of the subintervals on which the claim is proved, at least between the inner bounds."""
        at_lower = low == self.lower[rows]
        at_upper = high == self.upper[rows]
        inner_low = np.maximum(low, self.inner_lower[rows])
        inner_high = np.minimum(high, self.inner_upper[rows])
        is_proved = self._holds_between(rows, low, high, (at_lower, at_upper)) | (inner_low > inner_high)
        again = np.flatnonzero(~is_proved & ((inner_low != low) | (inner_high != high)))
        if len(again):
            open_ends = at_lower[again], at_upper[again]
            is_proved[again] = self._holds_between(rows[again], inner_low[again], inner_high[again], open_ends)
        return is_proved

    def refute(self, rows: Array, points: Array) -> None:
        """Look for a failure at these points, which come in order of row and then of position."""
        kind = self.claim.kind
        is_fixed = self.lower[rows] == self.upper[rows]
        is_inside = (points > self.inner_lower[rows]) & (points < self.inner_upper[rows])
        can_refute = is_inside | (is_fixed & (kind == "domain"))
        rows = rows[can_refute]
        points = points[can_refute]
        if kind in ("switch", "cusp") or len(rows) == 0:  # Failing these is no fault of the model.
            return
        positive, negative, zero = signs_at(self.claim, self.columns, rows, points)
        if kind != "pole":
            self._record(rows[negative], points[negative])
            return

        # A pole lies where the expression is zero, or between neighbouring points with opposite signs.
        self._record(rows[zero], points[zero])
        has_sign = positive | negative
        rows = rows[has_sign]
        points = points[has_sign]
        positive = positive[has_sign]
        changes = np.flatnonzero((rows[1:] == rows[:-1]) & (positive[1:] != positive[:-1]))
        if len(changes):
            k = changes[0]
            pole = sign_change(self.claim, self.columns, rows[k], points[k], points[k + 1])
            self._record(rows[k : k + 1], np.array([pole]))

    def _record(self, rows: Array, points: Array) -> None:
        """Keep the first row that fails, with a point that reads well: the median, or else one of moderate size."""
        if not len(rows) or (self.refuted is not None and rows.min() >= self.refuted):
            return
        self.refuted = int(rows.min())
        failures = points[rows == self.refuted]
        if np.abs(failures).max() < 1e9:
            self.point = float(failures[len(failures) // 2])
        else:
            self.point = float(failures[np.abs(np.log(np.abs(failures) + 1e-3)).argmin()])

    def sample(self, rows: Array) -> None:
        """Look for a failure on a grid over each row's range. Long array columns get a coarser grid."""
        stride = min(1 + self.entries // 200, 6)
        grid = sample_points(self.lower[rows], self.upper[rows])[:, ::stride]
        self.refute(rows.repeat(grid.shape[1]), grid.ravel())


def sign_change(claim: Claim, columns: dict[str, Interval], row: int, start: float, end: float) -> float:
    """Return the point between `start` and `end` where the expression stops being, or starts to be, surely negative."""
    cells = 256
    for _ in range(5):
        points = np.linspace(start, end, cells + 1)
        negative = signs_at(claim, columns, np.full(cells + 1, row), points).negative
        k = int(np.argmax(negative != negative[0])) or cells
        start, end = points[k - 1], points[k]
    return float(end)


def _operation_count(node: Lane, seen: set[int]) -> int:
    """Return the size of an expression, in which a shared part counts once."""
    if type(node) is not tuple or id(node) in seen:
        return 0
    seen.add(id(node))
    return len(node) + sum(_operation_count(operand, seen) for operand in node[1:])


def _interleaved(first: Array, second: Array) -> Array:
    return np.stack([first, second], axis=1).ravel()


def examine(claim: Claim, columns: dict[str, Interval], lower: Array, upper: Array, effort: float = 1.0) -> Verdict:
    """Decide the claim on each row's range. A column has a value or a range for each. `effort` scales the budget."""
    tester = _ClaimOnRows(claim, columns, lower, upper)
    operations = _operation_count(claim.node, set()) * tester.entries
    budget = effort * (SHARED_OPERATIONS / operations + SUBINTERVALS_PER_ROW * len(lower))  # in subintervals
    rows = np.arange(len(lower))  # the row of each subinterval that is still open
    low, high = lower, upper
    is_fixed = lower == upper
    if is_fixed.any():
        tester.refute(rows[is_fixed], lower[is_fixed])

    for round_number in range(MOST_ROUNDS):
        is_open = ~tester.proved(rows, low, high) & (low < high)
        budget -= len(rows) + ROUND_OVERHEAD / tester.entries
        if round_number == 0 and is_open.any():
            tester.sample(rows[is_open][:FIRST_SAMPLED_ROWS])
        if tester.refuted is not None:  # Only an earlier row could change the error.
            is_open &= rows < tester.refuted
        rows = rows[is_open]
        low, high = low[is_open], high[is_open]
        if len(rows) == 0 or budget < 0 or is_closed(low, high).all():
            break
        splits = 3 if len(rows) * tester.entries < FEW_SUBINTERVALS else 1
        for _ in range(splits):
            middle = split(low, high, SPLIT_STRIDE)
            rows = rows.repeat(2)
            low, high = _interleaved(low, middle), _interleaved(middle, high)
        tester.refute(rows.repeat(2), _interleaved(low, high))

    if not len(rows):
        return Verdict(None, tester.refuted, tester.point)
    tester.sample(np.unique(rows))
    return Verdict(int(rows[0]), tester.refuted, tester.point)
