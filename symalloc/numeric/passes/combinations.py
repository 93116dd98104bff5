"""Convex combinations of two allocations, by which primal recovery shares ties among classes and among users.

Each row has a `start` and an `end`, which are its best responses at the two ends of a bracket on its price. Its
room is end - start, and its amount in the combination is

    start + (share + extra) * room.

`share` is found first, and `extra` is a small correction that keeps the digits which a single number would lose.
A negative share counts back from `end`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.runtime.lanes import (
    Array,
    Lane,
    clip,
    lane_sum,
    lanes,
    larger,
    put,
    records,
    rows_of,
    segment_sum,
    smaller,
    spread,
    take,
    where,
)
from symalloc.runtime.tolerances import FAR, HUGE, STEEP, TIE

# The total of a convex combination, or its use of the capacity.
COMBINATION = records(
    "x",  # that total or use
    "size",  # the magnitude summed in a use
    "onward",  # its derivative in `extra`, toward the ends
    "backward",  # the same toward the starts
)


class CombinedUse(NamedTuple):
    """The fields of one COMBINATION of the use, as a kernel sums them."""

    use: float
    size: float
    onward: float
    backward: float


def room_between(start: Lane, end: Lane) -> Lane:
    """Return end - start. All unbounded rooms have the one size FAR, so that they share a tie equally."""
    return where(abs(end - start) >= HUGE, where(end > start, FAR, -FAR), end - start)


def share_of(need: Lane, slack: Lane) -> Lane:
    """Return the share of a room at which `need` of it is taken and `slack` is left.

    It is measured from the nearer end, where it has more digits: a negative share counts back from the far end.
    """
    share = where(need <= slack, need, -slack) / (need + slack)
    stays_at_start = (need <= 0.0) | (smaller(need, slack) >= HUGE) | np.isnan(need)
    return where(stays_at_start, 0.0, where(slack <= 0.0, 1.0, share))


def between(start: Lane, end: Lane, share: Lane, extra: Lane) -> Lane:
    """Return the point at `share` of the way from `start` to `end`, and then `extra` rooms further.

    A share cannot resolve an amount far smaller than the end that it counts from. Such an amount starts from the
    point nearest zero instead, and gets its digits from `extra`.
    """
    room = room_between(start, end)
    low = smaller(start, end)
    high = larger(start, end)
    nearest_zero = clip(0.0, low, high)
    counts_from_end = (share < 0.0) | (share == 1.0)
    origin = where(counts_from_end, end, start)
    opposite = where(counts_from_end, start, end)
    point = origin + where(share == 1.0, 0.0, share) * room
    unresolved = abs(point - nearest_zero) <= TIE * abs(origin - nearest_zero)
    point = where(unresolved, nearest_zero, point)
    # Nothing can be counted from an infinite end.
    point = where(abs(origin) < HUGE, point, where(abs(opposite) < HUGE, opposite, nearest_zero))
    return clip(point + extra * room, low, high)


def combine_ends(ends: tuple[Array, Array], share: float, extra: float, points: Array) -> None:
    """Store in `points` the convex combination of two arrays, with one `share` and `extra` for all entries."""
    start, end = ends
    for j in lanes(0, len(points)):
        put(points, j, between(start[j], end[j], share, extra))


def add_to_combination(sums: CombinedUse, y: Lane, start: Lane, end: Lane, use: Lane, slope: Lane) -> CombinedUse:
    """Return `sums` with some more rows added, whose `use` and its `slope` are taken at the amounts `y`."""
    slope = where(abs(slope) < STEEP, slope, 0.0)
    change = slope * room_between(start, end)
    return CombinedUse(
        lane_sum(sums.use, use),
        lane_sum(sums.size, abs(use) + abs(slope * y)),
        lane_sum(sums.onward, where(y == end, 0.0, change)),
        lane_sum(sums.backward, where(y == start, 0.0, change)),
    )


def use_of_combination(points: Array, ends: tuple[Array, Array], phi: Array) -> tuple[float, float, float, float]:
    """Return the fields of one COMBINATION of the classes' use. `phi` is its POINT at each total in `points`."""
    start, end = ends
    sums = CombinedUse(0.0, 0.0, 0.0, 0.0)
    for j in lanes(0, len(points)):
        sums = add_to_combination(sums, points[j], start[j], end[j], phi[j]["value"], phi[j]["right"])
    return sums.use, sums.size, sums.onward, sums.backward


def measure_combination(
    first: int, last: int, offsets: Array, sums: Array, shares: Array, ends: tuple[Array, Array]
) -> None:
    """Store in `sums` each segment's COMBINATION of the amounts, at its share and with no `extra`."""
    for segment in lanes(first, last):
        share = spread(shares, offsets, segment)
        total = onward = backward = 0.0
        for j in rows_of(offsets, segment):
            start, end = take(ends, j)
            y = between(start, end, share, 0.0)
            room = room_between(start, end)
            total = segment_sum(total, y, offsets)
            onward = segment_sum(onward, where(y == end, 0.0, room), offsets)
            backward = segment_sum(backward, where(y == start, 0.0, room), offsets)
        out = sums[segment]
        out["x"] = total
        out["size"] = 0.0
        out["onward"] = onward
        out["backward"] = backward


def combine_rows(
    first: int, last: int, offsets: Array, shares: Array, extras: Array, starts: Array, ends: Array
) -> None:
    """Overwrite `ends` with the convex combination, at each segment's share and extra."""
    for segment in lanes(first, last):
        share = spread(shares, offsets, segment)
        extra = spread(extras, offsets, segment)
        for j in rows_of(offsets, segment):
            start, end = take((starts, ends), j)
            put(ends, j, between(start, end, share, extra))
