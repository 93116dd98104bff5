"""Tables in order of falling price within each class, on which SDM and SQ work."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.canonical.problem import Instance
from symalloc.methods.market import Line
from symalloc.passes.backend import Backend
from symalloc.passes.cohorts import by_class
from symalloc.passes.users import Lines, LocalUsers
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
    run_scan,
    run_sum,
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


class Schedule(NamedTuple):
    """Entry k takes a class's demand from `totals[k]` to `reached[k]`. Class i has the entries from `cuts[i]`."""

    cuts: Array
    prices: Array
    totals: Array
    reached: Array


def wants_more(price: Lane, x: Lane, line: Line) -> Lane:
    """Whether a class that has `x` would pay its marginal cost for more at `price`."""
    cost = where(x < line.at, line.left, line.right) + line.bend * (x - line.at)
    is_endless = (x <= -HUGE) & (price >= cost)  # an endless total has absorbed every step so far, even a tied one
    return (x < line.low) | ((x < line.high) & (price > cost)) | is_endless


def crossing_entry(schedule: Schedule, i: Lane, line: Line) -> Lane:
    """By halving, the first entry of class `i` at whose end it wants no more; else its last."""
    low, high = schedule.cuts[i], schedule.cuts[1:][i] - 1
    while anyone(low < high):
        middle = (low + high) >> 1
        more = (low < high) & wants_more(schedule.prices[middle], schedule.reached[middle], line)
        low, high = where(more, middle + 1, low), where(more, high, middle)
    return low


def order_users(instance: Instance) -> Schedule:
    """One step for each user."""
    count = len(instance.classes.floor)
    window = np.full(count, inf), np.full(count, -inf)
    instance.backend.kernel(_narrow_window)(instance.users.survey, window)
    return _stairs(instance.users.lines(None), window, np.zeros(count, OUTSIDE), instance.backend)


def order_window(users: LocalUsers, window: tuple[Array, Array]) -> Schedule:
    """The same, but those outside a `window` of prices are lumped into one step at each of its ends."""
    users.backend.kernel(_narrow_window)(users.survey, window)
    outside, chosen = [], []
    for part in users.parts:
        cohort, ends, inside = part.cohort, part.block.ends, np.empty(part.block.count, bool)
        outside.append(np.empty(len(cohort.runs.owners), OUTSIDE))
        own = cohort.own(window[0]), cohort.own(window[1])
        cohort.run(users.backend.kernel(_sift), outside[-1], own, (part.tops, ends.lower, ends.upper), inside)
        chosen.append(np.flatnonzero(inside))
    return _stairs(users.lines(chosen), window, by_class(users.cohorts, outside, OUTSIDE, users.classes), users.backend)


def _narrow_window(survey: Array, window: tuple[Array, Array]) -> None:
    for i in lanes(0, len(survey)):
        lowest, highest = survey[i]["lowest"], survey[i]["highest"]
        put(window[0], i, smaller(window[0][i], where(highest < lowest, 0.0, highest)))
        put(window[1], i, smaller(larger(window[1][i], lowest), window[0][i]))


def _list_steps(lines: Lines, window: tuple[Array, Array], rest: Array, table: Listing) -> None:
    """Each step's -price and bounds: first the users', then the two lumps of each class."""
    count, classes = len(lines.owners), len(rest)
    for j in lanes(0, count):
        owner = lines.owners[j]
        _put_line(table, 0, j, -clip(lines.tops[j], window[1][owner], window[0][owner]), lines.lower[j], lines.upper[j])
    for i in lanes(0, classes):
        high, low, own = window[0][i], window[1][i], rest[i]
        _put_line(table, count, i, -high - ulp(high), own["above_lower"], own["above_upper"])
        _put_line(table, count + classes, i, ulp(low) - low, own["below_lower"], own["below_upper"])


def _put_line(table: Listing, offset: int, j: Lane, first: Lane, second: Lane, third: Lane) -> None:
    put(table[0][offset:], j, first)
    put(table[1][offset:], j, second)
    put(table[2][offset:], j, third)


def _stairs(lines: Lines, window: tuple[Array, Array], rest: Array, backend: Backend) -> Schedule:
    everyone = np.arange(len(rest))
    owners = np.concatenate((lines.owners, everyone, everyone))
    table = np.empty(len(owners)), np.empty(len(owners)), np.empty(len(owners))
    backend.kernel(_list_steps)(lines, window, rest, table)
    order, cuts = backend.order_in_classes(table[0], owners, len(rest))
    stairs = Schedule(cuts, np.empty(len(order)), np.empty(len(order)), np.empty(len(order)))
    waiting = np.zeros(len(order) + 1)
    backend.kernel(_count_up)(cuts[-1] - cuts[::-1], order[::-1], table[1], waiting[::-1][1:])
    backend.kernel(_step_down)(order, table, waiting, stairs)
    return stairs


def _count_up(cuts: Array, order: Array, lower: Array, waiting: Array) -> None:
    """Users who wait count from below, so that no wide bound is added and taken away again."""
    for run in lanes(0, len(cuts) - 1):
        total = 0.0
        for j in rows_of(cuts, run):
            total = run_scan(total, lower[order[j]], cuts)
            put(waiting, j, total)


def _step_down(order: Array, table: Listing, waiting: Array, stairs: Schedule) -> None:
    """`waiting` has the lower bounds of each step and of all the later ones in its class."""
    cuts, classes = stairs.cuts, len(stairs.cuts) - 1
    for run in lanes(0, classes):
        served = 0.0
        for j in rows_of(cuts, run):
            served = run_scan(served, table[2][order[j]], cuts)
            put(stairs.prices, j, -table[0][order[j]])
            put(stairs.totals, j, served)
    for j in lanes(0, len(order)):
        put(stairs.reached, j, stairs.totals[j] + waiting[1:][j])
    for run in lanes(0, classes):
        put(stairs.reached, cuts[1:][run] - 1, stairs.totals[cuts[1:][run] - 1])
    for j in lanes(0, len(order) - 1):
        put(stairs.totals[1:], j, stairs.reached[j])
    for run in lanes(0, classes):
        put(stairs.totals, cuts[run], waiting[cuts[run]])


def _sift(
    first: int, last: int, cuts: Array, sums: Array, window: tuple[Array, Array], rows: Columns, inside: Array
) -> None:
    for run in lanes(first, last):
        high, low = spread(window[0], cuts, run), spread(window[1], cuts, run)
        above_lower, above_upper, below_lower, below_upper = 0.0, 0.0, 0.0, 0.0
        for j in rows_of(cuts, run):
            price, lower, upper = take(rows, j)
            above, below = price > high, price < low
            put(inside, j, ~(above | below))
            above_lower, above_upper = (
                run_sum(above_lower, above * lower, cuts),
                run_sum(above_upper, above * upper, cuts),
            )
            below_lower, below_upper = (
                run_sum(below_lower, below * lower, cuts),
                run_sum(below_upper, below * upper, cuts),
            )
        out = sums[run]
        out["above_lower"], out["above_upper"] = above_lower, above_upper
        out["below_lower"], out["below_upper"] = below_lower, below_upper


def order_breakpoints(instance: Instance) -> tuple[Schedule, Array]:
    """At each breakpoint the demand may jump. Also returns the rate at which it then grows as the price falls."""
    lines, survey, backend = instance.users.lines(None), instance.users.survey, instance.backend
    owners = np.concatenate((lines.owners, lines.owners, np.arange(len(survey))))
    found = scratch(len(owners)), scratch(len(owners)), scratch(len(owners))
    backend.kernel(_list_breakpoints)(lines, survey, found)
    order, cuts = backend.order_in_classes(found[0], owners, len(survey))
    table, rates = Schedule(cuts, scratch(len(order)), scratch(len(order)), scratch(len(order))), scratch(len(order))
    earlier = np.concatenate((order[:1], order))
    backend.each_run(backend.kernel(_accumulate), cuts, survey["floor"].copy(), earlier, found, table, rates)
    return table, rates


def _list_breakpoints(lines: Lines, survey: Array, found: Listing) -> None:
    """For each user, where it leaves its lower bound and meets its upper: -price, the jump, and the change of rate."""
    count = len(lines.owners)
    for j in lanes(0, count):
        room, top, bottom = lines.upper[j] - lines.lower[j], lines.tops[j], lines.bottoms[j]
        rate = where(top == bottom, 0.0, room / (top - bottom))
        _put_line(found, 0, j, -top, where(top == bottom, room, 0.0), rate)
        _put_line(found, count, j, -bottom, 0.0, -rate)
    for i in lanes(0, len(survey)):  # no class is without one
        _put_line(found, 2 * count, i, -survey[i]["highest"], 0.0, 0.0)


def _accumulate(
    first: int, last: int, cuts: Array, floors: Array, earlier: Array, found: Listing, table: Schedule, rates: Array
) -> None:
    """Sum along each class's breakpoints. `earlier` is their order, shifted by one."""
    for run in lanes(first, last):
        floor, rate, moving, total = spread(floors, cuts, run), 0.0, 0.0, 0.0
        for j in rows_of(cuts, run):
            depth, jump, change = take(found, earlier[1:][j])
            rate = run_scan(rate, change, cuts)
            started = where(change > 0.0, 1.0, where(change < 0.0, -1.0, 0.0))
            moving = run_scan(moving, started, cuts)  # once no user moves, what is left of the rate is rounding
            before = where(moving - started > 0.0, larger(rate - change, 0.0), 0.0)
            total = run_scan(total, jump + where(before > 0.0, before * (depth - found[0][earlier[j]]), 0.0), cuts)
            put(table.prices, j, -depth)
            put(table.totals, j, floor + total - jump)
            put(table.reached, j, floor + total)
            put(rates, j, where(moving > 0.0, larger(rate, 0.0), 0.0))
