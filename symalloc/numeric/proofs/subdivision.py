"""Proving or refuting one claim on each row's own range, by splitting the ranges that stay undecided."""

from __future__ import annotations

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
WORK = 8e6  # operations on boxes, beyond each row's own allowance: about two seconds
BOXES_FOR_A_ROW = 40
ROUND_OVERHEAD = 500  # a round costs as much as this many boxes
NEVER_ZERO = ("pole", "cusp")


class Verdict(NamedTuple):
    undecided: int | None = None  # the first row that is neither proved nor refuted
    refuted: int | None = None  # the first row that is shown to fail, at `point`
    point: float = 0.0


def holds(claim: Claim, sign: Sign) -> Lane:
    return sign.nonzero if claim.kind in NEVER_ZERO else sign.nonnegative


def _rows_of(columns: dict[str, Interval], rows: Array) -> dict[str, Interval]:
    return {
        name: take(ends[:1], rows) * 2 if ends[0] is ends[1] else take(ends, rows) for name, ends in columns.items()
    }


def entries_in_a_row(columns: dict[str, Interval]) -> int:
    return int(max([np.mean(length_of(low)) for low, _ in columns.values() if type(low) is Vectors], default=1))


def signs_at(claim: Claim, columns: dict[str, Interval], rows: Array, points: Array) -> tuple[Array, Array, Array]:
    """Where the claim's expression is surely positive, surely negative and surely zero."""
    sign = Signs((points, points), _rows_of(columns, rows), (np.False_, np.False_), at_point=True).of(claim.node)
    up, down, nonzero, _ = np.broadcast_arrays(*sign, points)
    return up & nonzero & ~down, down & nonzero & ~up, up & down & ~nonzero


class _Search:
    def __init__(self, claim: Claim, columns: dict[str, Interval], lower: Array, upper: Array) -> None:
        self.claim, self.columns, self.lower, self.upper = claim, columns, lower, upper
        # A bound that was computed, such as 1/k, may miss an edge or an inflection by rounding.
        slack = {"switch": CROSSING, "curvature": 1e-12}.get(claim.kind, 0.0)
        low, high = (
            np.maximum(8 * EPS * size, np.minimum(slack * size, 1e-4 * (upper - lower)))
            for size in (np.abs(lower), np.abs(upper))
        )
        self.first, self.last = lower + low, upper - high
        self.refuted: int | None = None
        self.point = 0.0

    def proved(self, rows: Array, low: Array, high: Array) -> Array:
        ends = (low == self.lower[rows], high == self.upper[rows])
        proved = holds(
            self.claim, Signs((low, high), _rows_of(self.columns, rows), ends).of(self.claim.node)
        ) | np.zeros(len(rows), bool)
        inner = np.maximum(low, self.first[rows]), np.minimum(high, self.last[rows])
        proved |= inner[0] > inner[1]
        again = np.flatnonzero(~proved & ((inner[0] != low) | (inner[1] != high)))
        if len(again):
            signs = Signs(
                (inner[0][again], inner[1][again]),
                _rows_of(self.columns, rows[again]),
                (ends[0][again], ends[1][again]),
            )
            proved[again] = holds(self.claim, signs.of(self.claim.node))
        return proved

    def refute(self, rows: Array, points: Array) -> None:
        """Look at sample points, which come in order of row and then of position."""
        pinned = self.lower[rows] == self.upper[rows]
        inside = (points > self.first[rows]) & (points < self.last[rows]) | (pinned & (self.claim.kind == "domain"))
        rows, points = rows[inside], points[inside]
        if self.claim.kind in ("switch", "cusp") or len(rows) == 0:
            return
        positive, negative, zero = signs_at(self.claim, self.columns, rows, points)
        if self.claim.kind != "pole":
            self._record(rows[negative], points[negative])
            return
        self._record(rows[zero], points[zero])
        signed = positive | negative
        rows, points, positive = rows[signed], points[signed], positive[signed]
        changes = np.flatnonzero((rows[1:] == rows[:-1]) & (positive[1:] != positive[:-1]))
        if len(changes):
            k = changes[0]
            self._record(
                rows[k : k + 1], np.array([sign_change(self.claim, self.columns, rows[k], points[k], points[k + 1])])
            )

    def _record(self, rows: Array, points: Array) -> None:
        if len(rows) and (self.refuted is None or rows.min() < self.refuted):
            self.refuted = int(rows.min())
            own = points[rows == self.refuted]
            self.point = float(
                own[len(own) // 2] if np.abs(own).max() < 1e9 else own[np.abs(np.log(np.abs(own) + 1e-3)).argmin()]
            )

    def sample(self, rows: Array) -> None:
        grid = sample_points(self.lower[rows], self.upper[rows])[
            :, :: min(1 + entries_in_a_row(self.columns) // 200, 6)
        ]
        self.refute(rows.repeat(grid.shape[1]), grid.ravel())


def sign_change(claim: Claim, columns: dict[str, Interval], row: int, start: float, end: float) -> float:
    """Between two points, where the expression stops being, or starts to be, surely negative."""
    for _ in range(5):
        points = np.linspace(start, end, 257)
        negative = signs_at(claim, columns, np.full(257, row), points)[1]
        k = int(np.argmax(negative != negative[0])) or 256
        start, end = points[k - 1], points[k]
    return float(end)


def _size(node: Lane, seen: set[int]) -> int:
    if type(node) is not tuple or id(node) in seen:
        return 0
    seen.add(id(node))
    return len(node) + sum(_size(part, seen) for part in node[1:])


def examine(claim: Claim, columns: dict[str, Interval], lower: Array, upper: Array, effort: float = 1.0) -> Verdict:
    """Columns are one value, or one range, for each row. `effort` scales the budget of boxes."""
    search = _Search(claim, columns, lower, upper)
    rows, low, high = np.arange(len(lower)), lower, upper
    length = entries_in_a_row(columns)
    boxes = effort * (WORK / (_size(claim.node, set()) * length) + BOXES_FOR_A_ROW * len(lower))
    if (lower == upper).any():
        search.refute(rows[lower == upper], lower[lower == upper])
    for round_ in range(MOST_ROUNDS):
        live = ~search.proved(rows, low, high) & (low < high)
        boxes -= len(rows) + ROUND_OVERHEAD / length
        if round_ == 0 and live.any():
            search.sample(rows[live][:64])
        if search.refuted is not None:
            live &= rows < search.refuted
        rows, low, high = rows[live], low[live], high[live]
        if len(rows) == 0 or boxes < 0 or is_closed(low, high).all():
            break
        for _ in range(3 if len(rows) * length < 64 else 1):  # a round on a few boxes costs as much as one on hundreds
            middle = split(low, high, 16.0)
            rows, low, high = (
                rows.repeat(2),
                np.stack([low, middle], axis=1).ravel(),
                np.stack([middle, high], axis=1).ravel(),
            )
        search.refute(rows.repeat(2), np.stack([low, high], axis=1).ravel())
    if len(rows):
        search.sample(np.unique(rows))
    return Verdict(int(rows[0]) if len(rows) else None, search.refuted, search.point)
