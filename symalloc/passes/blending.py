"""Points between two allocations, which is how ties are shared: among classes, and among the users of each."""

from __future__ import annotations

from symalloc.runtime.lanes import (
    Array,
    Lane,
    clip,
    lanes,
    larger,
    put,
    records,
    rows_of,
    run_sum,
    smaller,
    spread,
    take,
    tally,
    where,
)
from symalloc.runtime.tolerances import FAR, HUGE, STEEP, TIE

# A blend's total or its use, the magnitude summed in that, and how fast `extra` raises it and lowers it.
BLEND = records("x", "size", "onward", "backward")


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


def blend_ends(ends: tuple[Array, Array], share: float, extra: float, points: Array) -> None:
    for j in lanes(0, len(points)):
        put(points, j, between(ends[0][j], ends[1][j], share, extra))


def add_to_blend(
    sums: tuple[float, float, float, float], y: Lane, start: Lane, end: Lane, use: Lane, slope: Lane
) -> tuple[float, float, float, float]:
    """The fields of one BLEND, with some more rows' use and its slope at `y`."""
    slope = where(abs(slope) < STEEP, slope, 0.0)
    change = slope * room_between(start, end)
    onward, backward = tally(sums[2], where(y == end, 0.0, change)), tally(sums[3], where(y == start, 0.0, change))
    return tally(sums[0], use), tally(sums[1], abs(use) + abs(slope * y)), onward, backward


def use_of_blend(points: Array, ends: tuple[Array, Array], phi: Array) -> tuple[float, float, float, float]:
    sums = 0.0, 0.0, 0.0, 0.0
    for j in lanes(0, len(points)):
        sums = add_to_blend(sums, points[j], ends[0][j], ends[1][j], phi[j]["value"], phi[j]["right"])
    return sums


def measure_blend(first: int, last: int, cuts: Array, sums: Array, shares: Array, ends: tuple[Array, Array]) -> None:
    for run in lanes(first, last):
        share, total, onward, backward = spread(shares, cuts, run), 0.0, 0.0, 0.0
        for j in rows_of(cuts, run):
            start, end = take(ends, j)
            y, room = between(start, end, share, 0.0), room_between(start, end)
            total = run_sum(total, y, cuts)
            onward = run_sum(onward, where(y == end, 0.0, room), cuts)
            backward = run_sum(backward, where(y == start, 0.0, room), cuts)
        out = sums[run]
        out["x"], out["size"], out["onward"], out["backward"] = total, 0.0, onward, backward


def blend_rows(first: int, last: int, cuts: Array, shares: Array, extras: Array, starts: Array, ends: Array) -> None:
    """The blend replaces `ends`."""
    for run in lanes(first, last):
        share, extra = spread(shares, cuts, run), spread(extras, cuts, run)
        for j in rows_of(cuts, run):
            start, end = take((starts, ends), j)
            put(ends, j, between(start, end, share, extra))
