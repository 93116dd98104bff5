"""Tables in order of falling price within each class, on which SDM and SQ work."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.subproblem import MarginalCost
from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.user_groups import by_class
from symalloc.numeric.passes.users import AffineSlopes, LocalUsers
from symalloc.runtime.bracket import ulp
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import (
    Array,
    Columns,
    Lane,
    anyone,
    clip,
    lanes,
    larger,
    put,
    records,
    rows_of,
    segment_scan,
    segment_sum,
    smaller,
    spread,
    take,
    where,
)
from symalloc.runtime.scratch import scratch
from symalloc.runtime.tolerances import HUGE

# The bounds of the users whose prices lie above a window, and of those below it.
OUTSIDE = records("above_lower", "above_upper", "below_lower", "below_upper")
Listing = tuple[Array, Array, Array]


class DemandCurve(NamedTuple):
    """Entry k takes a class's demand from `totals[k]` to `reached[k]`. Class i has the entries from `cuts[i]`."""

    offsets: Array
    prices: Array
    totals: Array
    reached: Array


def wants_more(price: Lane, x: Lane, line: MarginalCost) -> Lane:
    """Whether a class that has `x` would pay its marginal cost for more at `price`."""
    cost = where(x < line.at, line.left, line.right) + line.curvature * (x - line.at)
    is_endless = (x <= -HUGE) & (price >= cost)  # an endless total has absorbed every step so far, even a tied one
    return (x < line.low) | ((x < line.high) & (price > cost)) | is_endless


def crossing_entry(schedule: DemandCurve, i: Lane, line: MarginalCost) -> Lane:
    """By halving, the first entry of class `i` at whose end it wants no more; else its last."""
    low, high = schedule.offsets[i], schedule.offsets[1:][i] - 1
    while anyone(low < high):
        middle = (low + high) >> 1
        more = (low < high) & wants_more(schedule.prices[middle], schedule.reached[middle], line)
        low, high = where(more, middle + 1, low), where(more, high, middle)
    return low


def order_users(instance: Instance) -> DemandCurve:
    """One step for each user."""
    count = len(instance.classes.x_min)
    window = np.full(count, inf), np.full(count, -inf)
    instance.backend.kernel(_narrow_window)(instance.users.summary, window)
    return _stairs(instance.users.lines(None), window, np.zeros(count, OUTSIDE), instance.backend)


def order_window(users: LocalUsers, window: tuple[Array, Array]) -> DemandCurve:
    """The same, but those outside a `window` of prices are lumped into one step at each of its ends."""
    users.backend.kernel(_narrow_window)(users.summary, window)
    outside, chosen = [], []
    for part in users.parts:
        user_group, ends, inside = part.user_group, part.block.ends, np.empty(part.block.count, bool)
        outside.append(np.empty(len(user_group.segments.owners), OUTSIDE))
        own = user_group.own(window[0]), user_group.own(window[1])
        user_group.run(
            users.backend.kernel(_sift), outside[-1], own, (part.slopes_at_lower, ends.lower, ends.upper), inside
        )
        chosen.append(np.flatnonzero(inside))
    return _stairs(
        users.lines(chosen), window, by_class(users.user_groups, outside, OUTSIDE, users.classes), users.backend
    )


def _narrow_window(summary: Array, window: tuple[Array, Array]) -> None:
    for i in lanes(0, len(summary)):
        lowest, highest = summary[i]["lowest"], summary[i]["highest"]
        put(window[0], i, smaller(window[0][i], where(highest < lowest, 0.0, highest)))
        put(window[1], i, smaller(larger(window[1][i], lowest), window[0][i]))


def _list_steps(lines: AffineSlopes, window: tuple[Array, Array], rest: Array, table: Listing) -> None:
    """Each step's -price and bounds: first the users', then the two lumps of each class."""
    count, classes = len(lines.owners), len(rest)
    for j in lanes(0, count):
        owner = lines.owners[j]
        _put_line(
            table,
            0,
            j,
            -clip(lines.slopes_at_lower[j], window[1][owner], window[0][owner]),
            lines.lower[j],
            lines.upper[j],
        )
    for i in lanes(0, classes):
        high, low, own = window[0][i], window[1][i], rest[i]
        _put_line(table, count, i, -high - ulp(high), own["above_lower"], own["above_upper"])
        _put_line(table, count + classes, i, ulp(low) - low, own["below_lower"], own["below_upper"])


def _put_line(table: Listing, offset: int, j: Lane, first: Lane, second: Lane, third: Lane) -> None:
    put(table[0][offset:], j, first)
    put(table[1][offset:], j, second)
    put(table[2][offset:], j, third)


def _stairs(lines: AffineSlopes, window: tuple[Array, Array], rest: Array, backend: Backend) -> DemandCurve:
    everyone = np.arange(len(rest))
    owners = np.concatenate((lines.owners, everyone, everyone))
    table = np.empty(len(owners)), np.empty(len(owners)), np.empty(len(owners))
    backend.kernel(_list_steps)(lines, window, rest, table)
    order, offsets = backend.order_in_classes(table[0], owners, len(rest))
    stairs = DemandCurve(offsets, np.empty(len(order)), np.empty(len(order)), np.empty(len(order)))
    waiting = np.zeros(len(order) + 1)
    backend.kernel(_count_up)(offsets[-1] - offsets[::-1], order[::-1], table[1], waiting[::-1][1:])
    backend.kernel(_step_down)(order, table, waiting, stairs)
    return stairs


def _count_up(offsets: Array, order: Array, lower: Array, waiting: Array) -> None:
    """Users who wait count from below, so that no wide bound is added and taken away again."""
    for segment in lanes(0, len(offsets) - 1):
        total = 0.0
        for j in rows_of(offsets, segment):
            total = segment_scan(total, lower[order[j]], offsets)
            put(waiting, j, total)


def _step_down(order: Array, table: Listing, waiting: Array, stairs: DemandCurve) -> None:
    """`waiting` has the lower bounds of each step and of all the later ones in its class."""
    offsets, classes = stairs.offsets, len(stairs.offsets) - 1
    for segment in lanes(0, classes):
        served = 0.0
        for j in rows_of(offsets, segment):
            served = segment_scan(served, table[2][order[j]], offsets)
            put(stairs.prices, j, -table[0][order[j]])
            put(stairs.totals, j, served)
    for j in lanes(0, len(order)):
        put(stairs.reached, j, stairs.totals[j] + waiting[1:][j])
    for segment in lanes(0, classes):
        put(stairs.reached, offsets[1:][segment] - 1, stairs.totals[offsets[1:][segment] - 1])
    for j in lanes(0, len(order) - 1):
        put(stairs.totals[1:], j, stairs.reached[j])
    for segment in lanes(0, classes):
        put(stairs.totals, offsets[segment], waiting[offsets[segment]])


def _sift(
    first: int, last: int, offsets: Array, sums: Array, window: tuple[Array, Array], rows: Columns, inside: Array
) -> None:
    for segment in lanes(first, last):
        high, low = spread(window[0], offsets, segment), spread(window[1], offsets, segment)
        above_lower, above_upper, below_lower, below_upper = 0.0, 0.0, 0.0, 0.0
        for j in rows_of(offsets, segment):
            price, lower, upper = take(rows, j)
            above, below = price > high, price < low
            put(inside, j, ~(above | below))
            above_lower, above_upper = (
                segment_sum(above_lower, above * lower, offsets),
                segment_sum(above_upper, above * upper, offsets),
            )
            below_lower, below_upper = (
                segment_sum(below_lower, below * lower, offsets),
                segment_sum(below_upper, below * upper, offsets),
            )
        out = sums[segment]
        out["above_lower"], out["above_upper"] = above_lower, above_upper
        out["below_lower"], out["below_upper"] = below_lower, below_upper


def order_breakpoints(instance: Instance) -> tuple[DemandCurve, Array]:
    """At each breakpoint the demand may jump. Also returns the rate at which it then grows as the price falls."""
    lines, summary, backend = instance.users.lines(None), instance.users.summary, instance.backend
    owners = np.concatenate((lines.owners, lines.owners, np.arange(len(summary))))
    found = scratch(len(owners)), scratch(len(owners)), scratch(len(owners))
    backend.kernel(_list_breakpoints)(lines, summary, found)
    order, offsets = backend.order_in_classes(found[0], owners, len(summary))
    table, sensitivities = (
        DemandCurve(offsets, scratch(len(order)), scratch(len(order)), scratch(len(order))),
        scratch(len(order)),
    )
    earlier = np.concatenate((order[:1], order))
    backend.each_segment(
        backend.kernel(_accumulate), offsets, summary["lower_sum"].copy(), earlier, found, table, sensitivities
    )
    return table, sensitivities


def _list_breakpoints(lines: AffineSlopes, summary: Array, found: Listing) -> None:
    """For each user, where it leaves its lower bound and meets its upper: -price, the jump, and the change of rate."""
    count = len(lines.owners)
    for j in lanes(0, count):
        room, top, bottom = lines.upper[j] - lines.lower[j], lines.slopes_at_lower[j], lines.slopes_at_upper[j]
        sensitivity = where(top == bottom, 0.0, room / (top - bottom))
        _put_line(found, 0, j, -top, where(top == bottom, room, 0.0), sensitivity)
        _put_line(found, count, j, -bottom, 0.0, -sensitivity)
    for i in lanes(0, len(summary)):  # no class is without one
        _put_line(found, 2 * count, i, -summary[i]["highest"], 0.0, 0.0)


def _accumulate(
    first: int,
    last: int,
    offsets: Array,
    floors: Array,
    earlier: Array,
    found: Listing,
    table: DemandCurve,
    sensitivities: Array,
) -> None:
    """Sum along each class's breakpoints. `earlier` is their order, shifted by one."""
    for segment in lanes(first, last):
        x_min, sensitivity, moving, total = spread(floors, offsets, segment), 0.0, 0.0, 0.0
        for j in rows_of(offsets, segment):
            depth, jump, change = take(found, earlier[1:][j])
            sensitivity = segment_scan(sensitivity, change, offsets)
            started = where(change > 0.0, 1.0, where(change < 0.0, -1.0, 0.0))
            moving = segment_scan(moving, started, offsets)  # once no user moves, what is left of the rate is rounding
            before = where(moving - started > 0.0, larger(sensitivity - change, 0.0), 0.0)
            total = segment_scan(
                total, jump + where(before > 0.0, before * (depth - found[0][earlier[j]]), 0.0), offsets
            )
            put(table.prices, j, -depth)
            put(table.totals, j, x_min + total - jump)
            put(table.reached, j, x_min + total)
            put(sensitivities, j, where(moving > 0.0, larger(sensitivity, 0.0), 0.0))
