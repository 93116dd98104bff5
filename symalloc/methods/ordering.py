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
    lanes,
    larger,
    position,
    put,
    rows_of,
    run_scan,
    spread,
    take,
    where,
)
from symalloc.runtime.users import UserBlock, Users

PRICE, LEAST, MOST, RATE = range(4)


def open_windows(survey: Array, window: Array, base: Array, whole: bool, found: Array) -> int:
    """Both ends of each window are breakpoints, so no class is without one. A `whole` window is filled in here."""
    count = 0
    for i in lanes(0, len(survey)):
        users = survey[i]
        if whole:
            idle = users["highest"] < users["lowest"]
            put(window[0], i, where(idle, 0.0, users["highest"]))
            put(window[1], i, where(idle, 0.0, users["lowest"]))
            put(base[0], i, users["floor"])
        owner = position(i) + 0.0
        count = emit(found, count, owner >= 0.0, (owner, -window[0][i], 0.0, 0.0))
        count = emit(found, count, owner >= 0.0, (owner, -window[1][i], 0.0, 0.0))
    return count


def sift(first: int, last: int, cuts: Array, highs: Array, lows: Array, ends: tuple[Any, ...], marks: Array) -> None:
    """Mark the rows with a breakpoint within the window of their run."""
    for run in lanes(first, last):
        high, low = spread(highs, cuts, run), spread(lows, cuts, run)
        for j in rows_of(cuts, run):
            _, _, _, top, bottom = take(ends, j)
            put(marks, j, ((top <= high) & (top >= low)) | ((bottom < high) & (bottom >= low)))


def select_breakpoints(
    rows: Array, codes: Array, window: Array, ends: tuple[Any, ...], found: Array, count: int
) -> int:
    """Append (class, -price, jump, change of rate) for each breakpoint of these rows within its class's window."""
    highs, lows = window[0], window[1]
    for k in lanes(0, len(rows)):
        owner = codes[rows[k]]
        lower, upper, _, top, bottom = take(ends, rows[k])
        room, step, high, low = upper - lower, top == bottom, highs[owner], lows[owner]
        rate, free = where(step, 0.0, room / (top - bottom)), room > 0.0
        count = emit(
            found, count, free & (top <= high) & (top >= low), (owner + 0.0, -top, where(step, room, 0.0), rate)
        )
        count = emit(found, count, free & (bottom < high) & (bottom >= low) & ~step, (owner + 0.0, -bottom, 0.0, -rate))
    return count


def accumulate(cuts: Array, order: Array, found: Array, base: Array, table: Array) -> None:
    """Sum the ordered breakpoints of each class, from its demand, rate and weight at the top of its window.

    `order` and `table` are one longer than the runs, as each breakpoint looks ahead to the next.
    """
    prices, leasts, mosts, rates = table[PRICE], table[LEAST], table[MOST], table[RATE]
    depths, jumps, changes, following, onward = found[1], found[2], found[3], order[1:], leasts[1:]
    for run in lanes(0, len(cuts) - 1):
        start, first_rate, weight = spread(base[0], cuts, run), spread(base[1], cuts, run), spread(base[2], cuts, run)
        rate, moving, total = 0.0, 0.0, 0.0
        for j in rows_of(cuts, run):
            depth, jump, change = take((depths, jumps, changes), order[j])
            rate = run_scan(rate, weight * change, cuts)
            moving = run_scan(moving, where(change > 0.0, 1.0, where(change < 0.0, -1.0, 0.0)), cuts)
            now = where((moving > 0.0) | (first_rate > 0.0), larger(first_rate + rate, 0.0), 0.0)
            total = run_scan(total, weight * jump + now * (depths[following[j]] - depth), cuts)
            put(prices, j, -depth)
            put(rates, j, now)
            put(mosts, j, weight * jump)
            put(onward, j, start + total)
    for run in lanes(0, len(cuts) - 1):
        put(leasts, cuts[run], base[0][run])
    for j in lanes(0, cuts[-1]):
        put(mosts, j, leasts[j] + mosts[j])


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


def widen(cuts: Array, table: Array, prices: Array, survey: Array, window: Array) -> None:
    """Go from each price to some breakpoints above it and below it."""
    for i in lanes(0, len(prices)):
        first, end = cuts[i], cuts[1:][i]
        margin = np.int64(2.2 * (end - first) ** 0.25 + 4.0)
        before = _count_above(table, first, end, prices[i], False)
        start, stop = before - margin, _count_above(table, before, end, prices[i], True) + margin
        high = where(start > first, table[where(start > first, start, first)], survey[i]["highest"])
        low = where(stop < end - 1, table[where(stop < end, stop, end)], survey[i]["lowest"])
        put(window[0], i, where(high < low, 0.0, high))
        put(window[1], i, where(high < low, 0.0, low))


def _rows_in_window(part: UserBlock, window: Array, backend: Backend) -> Array:
    marks = np.empty(len(part.top), bool)
    part.run(backend.kernel(sift), part.own(window[0]), part.own(window[1]), part.ends, marks)
    return np.flatnonzero(marks)


class Schedule:
    """Orders the breakpoints of all users, or only those within a `window` of prices for each class."""

    def __init__(self, users: Users, backend: Backend, window: Array | None = None) -> None:
        survey, classes = users.survey, users.classes
        self.backend, self.partial = backend, window is not None
        self.spans = np.maximum(survey["span"], np.minimum(-survey["floor"], survey["ceiling"]))  # these round the sums
        base = np.zeros((3, classes))
        base[2] = users.weights
        if window is not None:
            demand = users.demand(window[0], steps=False)
            base[0], base[1] = demand["least"], demand["rate"]
        self.window = np.empty((2, classes)) if window is None else window
        users.passes += 1
        chosen = [
            np.arange(len(part.top)) if window is None else _rows_in_window(part, window, backend)
            for part in users.blocks
        ]
        found = np.empty((4, 2 * classes + 2 * sum(map(len, chosen))))
        count = backend.kernel(open_windows)(survey, self.window, base, window is None, found)
        for part, rows in zip(users.blocks, chosen, strict=True):
            count = backend.kernel(select_breakpoints)(rows, part.codes, self.window, part.ends, found, count)
        order, self.cuts = backend.order_in_classes(found[1, :count], found[0], classes)
        self.table = np.empty((4, count + 1))
        self.table[:, count] = 0.0
        backend.kernel(accumulate)(self.cuts, order, found, base, self.table)

    def shift(self, amounts: Array) -> None:
        """Add an amount to each class's demand at every price."""
        self.table[LEAST : MOST + 1, :-1] += amounts.repeat(np.diff(self.cuts))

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

    def window_around(self, prices: Any, survey: Array) -> Array:
        """From a sample's schedule, prices that very likely enclose those of the whole (Floyd and Rivest).

        The sample has been corrected by one pass, so its error is about the root of its first error.
        """
        window = np.empty((2, len(prices)))
        self.backend.kernel(widen)(self.cuts, self.table[PRICE], prices, survey, window)
        return window

    def covers(self, prices: Array, survey: Array) -> bool:
        """Whether the schedule is the users' true demand at these prices."""
        if not self.partial:
            return True
        high, low = self.window
        inside = ((prices < high) | (high >= survey["highest"])) & ((prices > low) | (low <= survey["lowest"]))
        return bool(inside.all())
