"""Tables in order of falling price within each class, on which SDM and SQ work."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.methods.market import Instance, Line
from symalloc.passes.backend import Backend
from symalloc.passes.cohorts import by_class
from symalloc.passes.users import LocalUsers
from symalloc.runtime.bracket import ulp
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import (
    Array,
    Columns,
    Lane,
    anyone,
    lanes,
    larger,
    put,
    records,
    rows_of,
    run_scan,
    run_sum,
    spread,
    take,
    where,
)
from symalloc.runtime.scratch import scratch

# The bounds of the users whose prices lie above a window, and of those below it.
OUTSIDE = records("above_lower", "above_upper", "below_lower", "below_upper")
Lines = tuple[Array, Array, Array]


class Schedule(NamedTuple):
    """Entry k takes a class's demand from `totals[k]` to `reached[k]`. Class i has the entries from `cuts[i]`."""

    cuts: Array
    prices: Array
    totals: Array
    reached: Array


def _scan(cuts: Array, values: Array, sums: Array) -> None:
    for run in lanes(0, len(cuts) - 1):
        total = 0.0
        for j in rows_of(cuts, run):
            total = run_scan(total, take((values,), j)[0], cuts)
            put(sums, j, total)


def running_sums(values: Array, cuts: Array, backend: Backend) -> Array:
    """They restart with each class, which must have an entry."""
    sums = np.empty(len(values))
    backend.kernel(_scan)(cuts, values, sums)
    return sums


def wants_more(price: Lane, x: Lane, line: Line) -> Lane:
    """Whether a class that has `x` would pay its marginal cost for more at `price`."""
    cost = where(x < line.at, line.left, line.right) + line.bend * (x - line.at)
    return (x < line.low) | ((x < line.high) & (price > cost))


def crossing_entry(schedule: Schedule, i: Lane, line: Line) -> Lane:
    """By halving, the first entry of class `i` at whose end it wants no more; else its last."""
    low, high = schedule.cuts[i], schedule.cuts[1:][i] - 1
    while anyone(low < high):
        middle = (low + high) >> 1
        more = (low < high) & wants_more(schedule.prices[middle], schedule.reached[middle], line)
        low, high = where(more, middle + 1, low), where(more, high, middle)
    return low


def order_users(instance: Instance, window: tuple[Array, Array] | None = None) -> Schedule:
    """One step for each user. Those outside a `window` of prices are lumped into one step at each of its ends."""
    users, backend = instance.users, instance.backend
    assert isinstance(users, LocalUsers)
    users.passes += 1
    highs, lows = window or (inf, -inf)
    lowest, highest = users.survey["lowest"], users.survey["highest"]
    highs = np.minimum(highs, np.where(highest < lowest, 0.0, highest))
    lows = np.minimum(np.maximum(lows, lowest), highs)
    outside, steps = [], []
    for part in users.parts:
        cohort, ends, inside = part.cohort, part.block.ends, np.empty(part.block.count, bool)
        outside.append(np.empty(len(cohort.runs.owners), OUTSIDE))
        own = cohort.own(highs), cohort.own(lows)
        cohort.run(backend.kernel(_sift), outside[-1], own, (part.tops, ends.lower, ends.upper), inside)
        chosen = np.flatnonzero(inside)
        steps.append(
            tuple(
                column.take(chosen) if column.strides[0] else column[: len(chosen)]
                for column in (cohort.codes, part.tops, *part.block.bounds())
            )
        )
    rest, everyone = by_class(users.cohorts, outside, OUTSIDE, users.classes), np.arange(users.classes)
    steps.append((everyone, highs + ulp(highs), rest["above_lower"], rest["above_upper"]))
    steps.append((everyone, lows - ulp(lows), rest["below_lower"], rest["below_upper"]))
    owners, prices, lower, upper = map(np.concatenate, zip(*steps, strict=True))
    order, cuts = backend.order_in_classes(-prices, owners, users.classes)
    stairs = Schedule(cuts, prices.take(order), np.empty(len(order)), running_sums(upper.take(order), cuts, backend))
    totals, reached = stairs.totals, stairs.reached
    starts = np.zeros(users.classes)
    if lower.any():  # waiting users count from below, so that no wide bound is added and taken away again
        waiting = np.append(running_sums(lower.take(order[::-1]), cuts[-1] - cuts[::-1], backend)[::-1], 0.0)
        starts, waiting[cuts] = waiting[cuts[:-1]], 0.0
        reached += waiting[1:]
    totals[1:], totals[cuts[:-1]] = reached[:-1], starts
    if users.weights is not None:
        weights = np.repeat(users.weights, np.diff(cuts))
        totals *= weights
        reached *= weights
    return stairs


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


def order_breakpoints(users: LocalUsers) -> tuple[Schedule, Array]:
    """At each breakpoint the demand may jump. Also returns the rate at which it then grows as the price falls."""
    users.passes += 1
    backend, classes, filled = users.backend, users.classes, users.classes
    owners = np.concatenate([np.arange(classes), *(part.cohort.codes for part in users.parts for _ in range(2))])
    depths, jumps, changes = (scratch(len(owners)) for _ in range(3))
    depths[:classes], jumps[:classes], changes[:classes] = -users.survey["highest"], 0.0, 0.0  # no class is without one
    for part in users.parts:
        count, (lower, upper) = part.block.count, part.block.ends[:2]
        weights = 1.0 if users.weights is None else np.asarray(users.weights)[part.cohort.codes]
        found = [
            tuple(line[start : start + count] for line in (depths, jumps, changes))
            for start in (filled, filled + count)
        ]
        backend.over_rows(backend.kernel(_breakpoints), count, (lower, upper, part.tops, part.bottoms, weights), *found)
        filled += 2 * count
    order, cuts = backend.order_in_classes(depths, owners, classes)
    table, rates = Schedule(cuts, *(scratch(len(order)) for _ in range(3))), scratch(len(order))
    earlier = np.append(0, order)
    backend.over_runs(cuts)(
        backend.kernel(_accumulate), users.survey["floor"].copy(), earlier, (depths, jumps, changes), table, rates
    )
    return table, rates


def _breakpoints(first: int, last: int, rows: Columns, leaving: Lines, arriving: Lines) -> None:
    """For each user, where it leaves its lower bound and meets its upper: -price, the jump, and the change of rate."""
    for j in lanes(first, last):
        lower, upper, top, bottom, weight = take(rows, j)
        room, step = weight * (upper - lower), top == bottom
        rate = where(step, 0.0, room / (top - bottom))
        for lines, price, jump, change in (
            (leaving, top, where(step, room, 0.0), rate),
            (arriving, bottom, 0.0, -rate),
        ):
            put(lines[0], j, -price)
            put(lines[1], j, jump)
            put(lines[2], j, change)


def _accumulate(
    first: int, last: int, cuts: Array, floors: Array, earlier: Array, found: Lines, table: Schedule, rates: Array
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
