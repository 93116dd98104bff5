"""The breakpoints of piecewise-linear demand, in order: the table on which SDM and SQ work.

Each class has a run of breakpoints by falling price. At breakpoint k its demand jumps from
`least` to `most`, and then grows at `rate` for each unit that the price falls.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from symalloc.runtime.backend import Backend
from symalloc.runtime.elementary import inf
from symalloc.runtime.kernels import DEMAND
from symalloc.runtime.lanes import (
    Array,
    Lane,
    anyone,
    emit,
    grouped,
    lanes,
    larger,
    put,
    rows_of,
    run_scan,
    spread,
    take,
    where,
)
from symalloc.runtime.users import Users

PRICE, LEAST, MOST, RATE = range(4)


def select_breakpoints(
    cuts: Array, owners: Array, window: Array, ends: tuple[Any, ...], found: Array, count: int
) -> int:
    """Append (class, -price, jump, change of rate) for each breakpoint within its class's window."""
    for run in lanes(0, len(owners)):
        owner, high, low = spread(owners, cuts, run), spread(window[0], cuts, run), spread(window[1], cuts, run)
        for j in rows_of(cuts, run):
            lower, upper, _, top, bottom = take(ends, j)
            room, step = upper - lower, top == bottom
            rate = where(step, 0.0, room / (top - bottom))
            enters, fills = (top <= high) & (top >= low), (bottom < high) & (bottom >= low) & ~step
            count = emit(found, count, enters & (room > 0.0), (owner + 0.0, -top, where(step, room, 0.0), rate))
            count = emit(found, count, fills & (room > 0.0), (owner + 0.0, -bottom, 0.0, -rate))
    return count


def accumulate(cuts: Array, found: Array, base: Array, table: Array) -> None:
    """Sum the ordered breakpoints of each class, from its demand, rate and weight at the top of its window.

    `found` ends with a spare entry, and `table` is one longer than its runs, as each line writes the next.
    """
    for run in lanes(0, len(cuts) - 1):
        start, first_rate, weight = spread(base[0], cuts, run), spread(base[1], cuts, run), spread(base[2], cuts, run)
        rate, moving, total = 0.0, 0.0, 0.0
        for j in rows_of(cuts, run):
            jump, change = weight * found[2][j], weight * found[3][j]
            rate = run_scan(rate, change, cuts)
            moving = run_scan(moving, where(change > 0.0, 1.0, where(change < 0.0, -1.0, 0.0)), cuts)
            now = where((moving > 0.0) | (first_rate > 0.0), larger(first_rate + rate, 0.0), 0.0)
            total = run_scan(total, jump + now * (found[1][1:][j] - found[1][j]), cuts)
            put(table[PRICE], j, -found[1][j])
            put(table[RATE], j, now)
            put(table[MOST], j, jump)
            put(table[LEAST][1:], j, start + total)
    for run in lanes(0, len(cuts) - 1):
        put(table[LEAST], cuts[run], base[0][run])
    for j in lanes(0, cuts[-1]):
        put(table[MOST], j, table[LEAST][j] + table[MOST][j])


def _count_above(prices: Array, first: Lane, end: Lane, price: Lane, equal_too: bool) -> Lane:
    low, high = first, end
    while anyone(low < high):
        middle = (low + high) >> 1
        above = (low < high) & ((prices[middle] > price) | ((prices[middle] == price) & equal_too))
        low, high = where(above, middle + 1, low), where(above, high, middle)
    return low


def look_up(cuts: Array, table: Array, prices: Array, spans: Array, demand: Array) -> None:
    """What a pass over affine users would return."""
    for i in lanes(0, len(prices)):
        first, end = cuts[i], cuts[1:][i]
        before = _count_above(table[PRICE], first, end, prices[i], False)
        after = _count_above(table[PRICE], before, end, prices[i], True)
        least = where(before > first, table[MOST][before - 1], table[LEAST][first])
        out = demand[i]
        out["least"], out["most"] = least, where(after > before, table[MOST][after - 1], least)
        out["rate"], out["size"] = 0.0, larger(abs(least), spans[i])
        out["above"] = where(before > first, table[PRICE][before - 1], inf)
        out["below"] = where(after < end, table[PRICE][after], -inf)


class Schedule:
    """Orders the breakpoints of all users, or only those within a `window` of prices for each class."""

    def __init__(self, users: Users, backend: Backend, window: Array | None = None) -> None:
        survey, classes = users.survey, users.classes
        self.backend, self.spans, self.partial = backend, survey["span"].copy(), window is not None
        base = np.zeros((3, classes))
        base[2] = users.weights
        if window is None:
            window, base[0] = np.array([survey["highest"], survey["lowest"]]), survey["floor"]
            window[:, window[0] < window[1]] = 0.0
        else:
            demand = users.demand(window[0], steps=False)
            base[0], base[1] = demand["least"], demand["rate"]
        self.window = window
        users.passes += 1
        found = np.empty((4, 2 * classes + 2 * sum(len(part.top) for part in users.blocks) + 1))
        count = 2 * classes  # both ends of each window are breakpoints, so no class is without one
        found[0, :count].reshape(2, classes)[:] = np.arange(classes)
        found[1, :count], found[2:, :count] = -window.ravel(), 0.0
        for part in users.blocks:
            own = window if part.runs.direct else window.take(part.runs.owners, axis=1)
            count = backend.kernel(select_breakpoints)(part.runs.cuts, part.runs.owners, own, part.ends, found, count)
        by_price = found[1, :count].argsort()
        by_class, self.cuts = backend.kernel(grouped)(found[0].take(by_price).astype(np.int64), classes)
        order = np.zeros(count + 1, np.int64)
        by_price.take(by_class, out=order[:count])
        self.table = np.zeros((4, count + 1))
        backend.kernel(accumulate)(self.cuts, found.take(order, axis=1), base, self.table)

    def demand(self, prices: Array) -> Array:
        demand = np.empty(len(prices), DEMAND)
        self.backend.kernel(look_up)(self.cuts, self.table, prices, self.spans, demand)
        return demand

    def price_at(self, x: Array) -> Array:
        """The price of the step that holds each class's next unit beyond `x`."""
        first, end = self.cuts[:-1], self.cuts[1:]
        return self.table[PRICE][np.minimum(_count_above(self._shortfalls, first, end, -x, True), end - 1)]

    @functools.cached_property
    def _shortfalls(self) -> Array:
        return -self.table[MOST]

    def window_around(self, prices: Array, survey: Array) -> Array:
        """From a sample's schedule, prices that very likely enclose those of the whole (Floyd and Rivest)."""
        first, end, table = self.cuts[:-1], self.cuts[1:], self.table[PRICE]
        margin = (2.0 * np.sqrt(end - first)).astype(np.int64) + 8
        start = _count_above(table, first, end, prices, False) - margin
        stop = _count_above(table, first, end, prices, True) + margin
        high = np.where(start > first, table[np.maximum(start, first)], survey["highest"])
        low = np.where(stop < end - 1, table[np.minimum(stop, end)], survey["lowest"])
        return np.where(high < low, 0.0, [high, low])

    def covers(self, prices: Array, survey: Array) -> bool:
        """Whether the schedule is the users' true demand at these prices."""
        if not self.partial:
            return True
        high, low = self.window
        inside = ((prices < high) | (high >= survey["highest"])) & ((prices > low) | (low <= survey["lowest"]))
        return bool(inside.all())
