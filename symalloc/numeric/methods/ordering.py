"""Demand curves as tables in order of falling price, and the staircase that users with affine fees make.

SDM and SQ both find the entry of such a table at which a class's demand meets its marginal cost.
SQ's table is built in sq_breakpoints.py.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.marginal_costs import MarginalCost, marginal_cost_at
from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.users import AffineSlopes
from symalloc.runtime.bracket import ulp
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import (
    Array,
    Lane,
    anyone,
    clip,
    lanes,
    larger,
    put,
    records,
    rows_of,
    segment_scan,
    smaller,
    where,
)
from symalloc.runtime.tolerances import HUGE

# The sums of the lower and of the upper bounds of the users whose prices lie above a window, and of those below it.
LUMPED = records("above_lower", "above_upper", "below_lower", "below_upper")


class DemandCurve(NamedTuple):
    """Every class's demand. As the price falls through `prices[k]`, the demand jumps between entry k's two values."""

    offsets: Array  # class i has the entries from offsets[i] up to offsets[i + 1]
    prices: Array
    demand_before: Array
    demand_after: Array


class PriceWindow(NamedTuple):
    """For each class, the range of prices within which each user gets a step of its own."""

    highest: Array
    lowest: Array


class _UnsortedSteps(NamedTuple):
    """The steps of all classes, before they are ordered."""

    keys: Array  # the negated prices, since sorting is ascending
    lower: Array
    upper: Array


def wants_more(class_price: Lane, x: Lane, line: MarginalCost) -> Lane:
    """Return whether a class would supply more than the total `x` at this price."""
    cost = marginal_cost_at(x, line)
    # A total of minus infinity has absorbed every step so far, even a tied one.
    is_unbounded = (x <= -HUGE) & (class_price >= cost)
    return (x < line.low) | ((x < line.high) & (class_price > cost)) | is_unbounded


def crossing_entry(curve: DemandCurve, i: Lane, line: MarginalCost) -> Lane:
    """Return the first entry after which class `i` wants no more, or else its last entry. It is a binary search."""
    low = curve.offsets[i]
    high = curve.offsets[1:][i] - 1
    while anyone(low < high):
        middle = (low + high) >> 1
        is_later = (low < high) & wants_more(curve.prices[middle], curve.demand_after[middle], line)
        low = where(is_later, middle + 1, low)
        high = where(is_later, high, middle)
    return low


def order_users(instance: Instance) -> DemandCurve:
    """Return the staircase of demand, with one step for each user. The two lumped steps of each class are empty."""
    classes = len(instance.classes.x_min)
    window = PriceWindow(np.full(classes, inf), np.full(classes, -inf))
    instance.backend.kernel(narrow_window)(instance.users.summary, window)
    return build_stairs(instance.users.lines(None), window, np.zeros(classes, LUMPED), instance.backend)


def narrow_window(summary: Array, window: PriceWindow) -> None:
    """Shrink each class's window to the range of prices in which some user of it moves."""
    for i in lanes(0, len(summary)):
        lowest = summary[i]["lowest"]
        highest = summary[i]["highest"]
        nobody_moves = highest < lowest
        put(window.highest, i, smaller(window.highest[i], where(nobody_moves, 0.0, highest)))
        put(window.lowest, i, smaller(larger(window.lowest[i], lowest), window.highest[i]))


def build_stairs(users: AffineSlopes, window: PriceWindow, lumps: Array, backend: Backend) -> DemandCurve:
    """Return the staircase of these users, with each class's LUMPED users just outside the ends of its window.

    The demand at a step is the upper bounds of the earlier steps plus the lower bounds of the later ones. These two
    are summed from opposite ends, so that no wide bound is added and then subtracted again.
    """
    classes = np.arange(len(lumps))
    owners = np.concatenate((users.owners, classes, classes))
    count = len(owners)
    steps = _UnsortedSteps(np.empty(count), np.empty(count), np.empty(count))
    backend.kernel(_list_steps)(users, window, lumps, steps)
    order, offsets = backend.order_in_classes(steps.keys, owners, len(lumps))

    unserved = np.zeros(count + 1)  # the sum of the lower bounds of each step and of the later ones in its class
    reversed_offsets = count - offsets[::-1]
    backend.kernel(_running_sums)(reversed_offsets, order[::-1], steps.lower, unserved[::-1][1:])

    stairs = DemandCurve(offsets, np.empty(count), np.empty(count), np.empty(count))
    backend.kernel(_fill_stairs)(order, steps, unserved, stairs)
    return stairs


def _list_steps(users: AffineSlopes, window: PriceWindow, lumps: Array, steps: _UnsortedSteps) -> None:
    """List the users' steps, then each class's lump above its window, and then each class's lump below it."""
    count = len(users.owners)
    classes = len(lumps)
    for j in lanes(0, count):
        owner = users.owners[j]
        price = clip(users.slopes_at_lower[j], window.lowest[owner], window.highest[owner])
        _put_step(steps, 0, j, -price, users.lower[j], users.upper[j])
    for i in lanes(0, classes):
        highest = window.highest[i]
        lowest = window.lowest[i]
        lump = lumps[i]
        _put_step(steps, count, i, -highest - ulp(highest), lump["above_lower"], lump["above_upper"])
        _put_step(steps, count + classes, i, ulp(lowest) - lowest, lump["below_lower"], lump["below_upper"])


def _put_step(steps: _UnsortedSteps, offset: int, j: Lane, key: Lane, lower: Lane, upper: Lane) -> None:
    """Store step number `offset + j`."""
    put(steps.keys[offset:], j, key)
    put(steps.lower[offset:], j, lower)
    put(steps.upper[offset:], j, upper)


def _running_sums(offsets: Array, order: Array, values: Array, sums: Array) -> None:
    """Store the running sums of `values[order]`, which restart with each class."""
    for segment in lanes(0, len(offsets) - 1):
        total = 0.0
        for j in rows_of(offsets, segment):
            total = segment_scan(total, values[order[j]], offsets)
            put(sums, j, total)


def _fill_stairs(order: Array, steps: _UnsortedSteps, unserved: Array, stairs: DemandCurve) -> None:
    """Fill in the price of each ordered step, and the demand before it and after it."""
    offsets = stairs.offsets
    classes = len(offsets) - 1
    served = stairs.demand_before  # until the last two loops, this holds the running sums of the upper bounds
    for segment in lanes(0, classes):
        total = 0.0
        for j in rows_of(offsets, segment):
            total = segment_scan(total, steps.upper[order[j]], offsets)
            put(stairs.prices, j, -steps.keys[order[j]])
            put(served, j, total)

    # After a step, the later ones are still at their lower bounds. A class's last step has no later ones.
    for j in lanes(0, len(order)):
        put(stairs.demand_after, j, served[j] + unserved[1:][j])
    for segment in lanes(0, classes):
        last = offsets[1:][segment] - 1
        put(stairs.demand_after, last, served[last])

    # Each step starts where the one before it ends. A class's first step starts at the sum of all lower bounds.
    for j in lanes(0, len(order) - 1):
        put(stairs.demand_before[1:], j, stairs.demand_after[j])
    for segment in lanes(0, classes):
        put(stairs.demand_before, offsets[segment], unserved[offsets[segment]])
