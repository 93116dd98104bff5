"""SQ's table: the piecewise-linear demand of users with quadratic fees, at each of its breakpoints.

As the price falls, a user leaves its lower bound at its marginal fee there, and reaches its upper bound at its
marginal fee there. In between, its amount grows at a constant sensitivity. If the two prices are equal, the fee is
affine and the amount jumps. The class's demand comes from running sums of those jumps and sensitivities.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.ordering import DemandCurve
from symalloc.numeric.passes.users import AffineSlopes
from symalloc.runtime.lanes import Array, Lane, lanes, larger, put, rows_of, segment_scan, spread, take, where
from symalloc.runtime.scratch import scratch


class _UnsortedBreakpoints(NamedTuple):
    """The breakpoints of all classes' demands, before they are ordered."""

    keys: Array  # the negated prices, since sorting is ascending
    jumps: Array  # in the demand
    changes: Array  # in the demand's sensitivity


def order_breakpoints(instance: Instance) -> tuple[DemandCurve, Array]:
    """Return the demand at each breakpoint, and its sensitivity from there down to the next one."""
    users = instance.users.lines(None)
    summary = instance.users.summary
    backend = instance.backend
    owners = np.concatenate((users.owners, users.owners, np.arange(len(summary))))
    count = len(owners)
    breakpoints = _UnsortedBreakpoints(scratch(count), scratch(count), scratch(count))
    backend.kernel(_list_breakpoints)(users, summary, breakpoints)
    order, offsets = backend.order_in_classes(breakpoints.keys, owners, len(summary))

    curve = DemandCurve(offsets, scratch(count), scratch(count), scratch(count))
    sensitivities = scratch(count)
    previous = np.concatenate((order[:1], order))
    kernel = backend.kernel(_accumulate_demand)
    backend.each_segment(kernel, offsets, summary["lower_sum"].copy(), previous, breakpoints, curve, sensitivities)
    return curve, sensitivities


def _list_breakpoints(users: AffineSlopes, summary: Array, breakpoints: _UnsortedBreakpoints) -> None:
    """List where each user leaves its lower bound, and then where each reaches its upper bound."""
    count = len(users.owners)
    for j in lanes(0, count):
        width = users.upper[j] - users.lower[j]
        leaving_price = users.slopes_at_lower[j]
        reaching_price = users.slopes_at_upper[j]
        is_affine = leaving_price == reaching_price
        sensitivity = where(is_affine, 0.0, width / (leaving_price - reaching_price))
        _put_breakpoint(breakpoints, 0, j, -leaving_price, where(is_affine, width, 0.0), sensitivity)
        _put_breakpoint(breakpoints, count, j, -reaching_price, 0.0, -sensitivity)
    for i in lanes(0, len(summary)):  # one more, which changes nothing, so that no class has an empty table
        _put_breakpoint(breakpoints, 2 * count, i, -summary[i]["highest"], 0.0, 0.0)


def _put_breakpoint(
    breakpoints: _UnsortedBreakpoints, offset: int, j: Lane, key: Lane, jump: Lane, change: Lane
) -> None:
    """Store breakpoint number `offset + j`."""
    put(breakpoints.keys[offset:], j, key)
    put(breakpoints.jumps[offset:], j, jump)
    put(breakpoints.changes[offset:], j, change)


def _accumulate_demand(
    first: int,
    last: int,
    offsets: Array,
    lower_sums: Array,
    previous: Array,
    breakpoints: _UnsortedBreakpoints,
    curve: DemandCurve,
    sensitivities: Array,
) -> None:
    """Sum the demand along each class's ordered breakpoints. `previous[j]` is the one before the j-th in order."""
    order = previous[1:]
    for segment in lanes(first, last):
        lower_sum = spread(lower_sums, offsets, segment)
        sensitivity = 0.0
        moving = 0.0  # the count of users between their bounds; when it is zero, any sensitivity left is rounding
        added = 0.0  # the demand above `lower_sum`
        for j in rows_of(offsets, segment):
            key, jump, change = take(breakpoints, order[j])
            sensitivity = segment_scan(sensitivity, change, offsets)
            started = where(change > 0.0, 1.0, where(change < 0.0, -1.0, 0.0))
            moving = segment_scan(moving, started, offsets)

            sensitivity_before = where(moving - started > 0.0, larger(sensitivity - change, 0.0), 0.0)
            price_drop = key - breakpoints.keys[previous[j]]
            growth = where(sensitivity_before > 0.0, sensitivity_before * price_drop, 0.0)
            added = segment_scan(added, jump + growth, offsets)

            put(curve.prices, j, -key)
            put(curve.demand_before, j, lower_sum + added - jump)
            put(curve.demand_after, j, lower_sum + added)
            put(sensitivities, j, where(moving > 0.0, larger(sensitivity, 0.0), 0.0))
