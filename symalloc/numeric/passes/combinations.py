"""Points between two allocations, which is how ties are shared: among classes, and among the users of each."""

from __future__ import annotations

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

# A blend's total or its use, the magnitude summed in that, and how fast `extra` raises it and lowers it.
COMBINATION = records("x", "size", "onward", "backward")


def room_between(start: Lane, end: Lane) -> Lane:
    """All endless rooms are equal."""
    return where(abs(end - start) >= HUGE, where(end > start, FAR, -FAR), end - start)


def share_of(need: Lane, spare: Lane) -> Lane:
    """The share of a room at which `need` of it is taken and `spare` is left.

    It is measured from the nearer end, where it has more digits: a negative share counts back from the far end.
    """
    share = where(need <= spare, need, -spare) / (need + spare)
    return where((need <= 0.0) | (smaller(need, spare) >= HUGE) | (need != need), 0.0, where(spare <= 0.0, 1.0, share))


def between(start: Lane, end: Lane, share: Lane, extra: Lane) -> Lane:
    """The point at `share` of the way, and then `extra` rooms further.

    A share cannot resolve an amount far smaller than the end that it counts from. Such an amount starts from the
    point nearest zero instead, and gets its digits from `extra`.
    """
    room, low, high = room_between(start, end), smaller(start, end), larger(start, end)
    anchor, from_end = clip(0.0, low, high), (share < 0.0) | (share == 1.0)
    near, far = where(from_end, end, start), where(from_end, start, end)
    base = near + where(share == 1.0, 0.0, share) * room
    base = where(abs(base - anchor) <= TIE * abs(near - anchor), anchor, base)
    return clip(where(abs(near) < HUGE, base, where(abs(far) < HUGE, far, anchor)) + extra * room, low, high)


def combine_ends(ends: tuple[Array, Array], share: float, extra: float, points: Array) -> None:
    for j in lanes(0, len(points)):
        put(points, j, between(ends[0][j], ends[1][j], share, extra))


def add_to_combination(
    sums: tuple[float, float, float, float], y: Lane, start: Lane, end: Lane, use: Lane, slope: Lane
) -> tuple[float, float, float, float]:
    """The fields of one COMBINATION, with some more rows' use and its slope at `y`."""
    slope = where(abs(slope) < STEEP, slope, 0.0)
    change = slope * room_between(start, end)
    onward, backward = (
        lane_sum(sums[2], where(y == end, 0.0, change)),
        lane_sum(sums[3], where(y == start, 0.0, change)),
    )
    return lane_sum(sums[0], use), lane_sum(sums[1], abs(use) + abs(slope * y)), onward, backward


def use_of_combination(points: Array, ends: tuple[Array, Array], phi: Array) -> tuple[float, float, float, float]:
    sums = 0.0, 0.0, 0.0, 0.0
    for j in lanes(0, len(points)):
        sums = add_to_combination(sums, points[j], ends[0][j], ends[1][j], phi[j]["value"], phi[j]["right"])
    return sums


def measure_combination(
    first: int, last: int, offsets: Array, sums: Array, shares: Array, ends: tuple[Array, Array]
) -> None:
    for segment in lanes(first, last):
        share, total, onward, backward = spread(shares, offsets, segment), 0.0, 0.0, 0.0
        for j in rows_of(offsets, segment):
            start, end = take(ends, j)
            y, room = between(start, end, share, 0.0), room_between(start, end)
            total = segment_sum(total, y, offsets)
            onward = segment_sum(onward, where(y == end, 0.0, room), offsets)
            backward = segment_sum(backward, where(y == start, 0.0, room), offsets)
        out = sums[segment]
        out["x"], out["size"], out["onward"], out["backward"] = total, 0.0, onward, backward


def combine_rows(
    first: int, last: int, offsets: Array, shares: Array, extras: Array, starts: Array, ends: Array
) -> None:
    """The blend replaces `ends`."""
    for segment in lanes(first, last):
        share, extra = spread(shares, offsets, segment), spread(extras, offsets, segment)
        for j in rows_of(offsets, segment):
            start, end = take((starts, ends), j)
            put(ends, j, between(start, end, share, extra))
