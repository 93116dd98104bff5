"""Tables in order of falling price within each class, on which SDM and SQ work."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.methods.market import Line
from symalloc.passes.backend import Backend
from symalloc.runtime.lanes import Array, Lane, anyone, lanes, put, rows_of, run_scan, take, where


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
