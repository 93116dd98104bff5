"""An acceleration of SDM for very many users: selection in place of sorting, after Floyd and Rivest.

Only the order of the users near the cutting price matters. A sample gives each class a window of prices that is
likely to hold it. The users inside the window are ordered, and those above it and below it are lumped into one step
each. If no class stops on a lumped step, the answer is that of the whole staircase. Otherwise the windows widen.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.capacity_search import search_capacity
from symalloc.numeric.methods.ordering import LUMPED, DemandCurve, PriceWindow, build_stairs, narrow_window, order_users
from symalloc.numeric.methods.recovery import Recovery, recover_primal
from symalloc.numeric.methods.sampling import restricted_to_sample, sampled
from symalloc.numeric.methods.subproblem import DualPoint, Start, Subproblem
from symalloc.numeric.passes.user_groups import by_class
from symalloc.numeric.passes.users import LocalUsers
from symalloc.runtime.lanes import Array, Columns, lanes, put, rows_of, segment_sum, spread, take
from symalloc.runtime.tolerances import FIT, HUGE, ROUGH

WINDOW_GROWTH = 16  # the factor by which the windows widen after a miss
# A corrected sample of s users misses the rank of the crossing by about s**0.25. The first window covers so many
# times that on either side, and so many steps more.
RANK_ERRORS = 2.2
EXTRA_STEPS = 4.0

StaircaseMaker = Callable[[Instance, DemandCurve], Subproblem]


def solve_by_selection(instance: Instance, start: Start, make_subproblem: StaircaseMaker) -> Recovery | None:
    """Return SDM's solution, or None if the problem has no sample or no window holds the crossings."""
    sample = _solve_sample(instance, start, make_subproblem)
    if sample is None:
        return None
    widening = 1
    while (window := sample.window(widening)) is not None:
        stairs = _order_window(cast(LocalUsers, instance.users), window)
        subproblem = make_subproblem(instance, stairs)
        bracket = search_capacity(instance, subproblem, sample.capacity_price, 0.0)
        if _avoids_lumps(stairs, bracket.low_end) and _avoids_lumps(stairs, bracket.high_end):
            return recover_primal(instance, subproblem, bracket, FIT)
        widening *= WINDOW_GROWTH
    return None


class _SampleSolution(NamedTuple):
    """SDM's solution on a sample of the users."""

    stairs: DemandCurve
    crossings: Array  # the step of `stairs` at which each class stops
    capacity_price: float

    def window(self, widening: int) -> PriceWindow | None:
        """Return a window around each crossing, or None once the windows would cover all the users."""
        prices = self.stairs.prices
        first = self.stairs.offsets[:-1]
        last = self.stairs.offsets[1:] - 1
        margin = widening * (RANK_ERRORS * (last - first) ** 0.25 + EXTRA_STEPS).astype(np.int64)
        if (margin > last - first).all():
            return None
        top = self.crossings - margin
        bottom = self.crossings + margin
        return PriceWindow(
            highest=np.where(top > first, prices[top.clip(first)], HUGE),
            lowest=np.where(bottom < last, prices[bottom.clip(None, last)], -HUGE),
        )


def _solve_sample(instance: Instance, start: Start, make_subproblem: StaircaseMaker) -> _SampleSolution | None:
    """Solve a sample, correct its demand by one pass over all the users, and solve it again."""
    sample = sampled(instance)
    if sample is None or not isinstance(sample.users, LocalUsers):
        return None
    stairs = order_users(sample)
    step_counts = np.diff(stairs.offsets)
    capacity_price, class_prices = start
    if class_prices is None:
        bracket = search_capacity(sample, make_subproblem(sample, stairs), capacity_price, ROUGH)
        capacity_price = bracket.capacity_price
        class_prices = bracket.high_end.outcome["price"].copy()

    # Shift the sample's stairs so that they give the true demand at these prices.
    true_demand = instance.users.demand(class_prices, locate=False)["x"]
    error = true_demand - sample.users.demand(class_prices, locate=False)["x"]
    error = np.where(np.abs(error) < HUGE, error, 0.0)
    sample = restricted_to_sample(instance, sample.users, error)
    if sample is None:
        return None
    shift = error.repeat(step_counts)
    stairs = stairs._replace(demand_before=stairs.demand_before + shift, demand_after=stairs.demand_after + shift)

    bracket = search_capacity(sample, make_subproblem(sample, stairs), capacity_price, ROUGH)
    is_served = stairs.prices > bracket.high_end.outcome["price"].repeat(step_counts)
    first = stairs.offsets[:-1]
    crossings = first + np.add.reduceat(is_served, first, dtype=np.int64)
    return _SampleSolution(stairs, crossings, bracket.capacity_price)


def _avoids_lumps(stairs: DemandCurve, point: DualPoint) -> bool:
    """Return whether every class stops clear of its two lumped steps, unless those are empty."""
    class_prices = point.outcome["price"]
    x = point.outcome["x"]
    first = stairs.offsets[:-1]
    last = stairs.offsets[1:] - 1
    is_first_empty = stairs.demand_before[first] == stairs.demand_after[first]
    is_last_empty = stairs.demand_before[last] == stairs.demand_after[last]
    is_past_first = (class_prices < stairs.prices[first]) & (x >= stairs.demand_after[first])
    is_short_of_last = (class_prices > stairs.prices[last]) & (x <= stairs.demand_before[last])
    return bool(((is_first_empty | is_past_first) & (is_last_empty | is_short_of_last)).all())


def _order_window(users: LocalUsers, window: PriceWindow) -> DemandCurve:
    """Return stairs with a step for each user inside the window, and a lumped step at each of its ends."""
    users.backend.kernel(narrow_window)(users.summary, window)
    lumps_by_group = []
    chosen_rows = []
    for part in users.parts:
        user_group = part.user_group
        ends = part.block.ends
        is_inside = np.empty(part.block.count, bool)
        lumps = np.empty(len(user_group.segments.owners), LUMPED)
        segment_window = PriceWindow(user_group.own(window.highest), user_group.own(window.lowest))
        rows = part.slopes_at_lower, ends.lower, ends.upper
        user_group.run(users.backend.kernel(_lump_outside), lumps, segment_window, rows, is_inside)
        lumps_by_group.append(lumps)
        chosen_rows.append(np.flatnonzero(is_inside))
    chosen = users.lines(chosen_rows)
    lumps = by_class(users.user_groups, lumps_by_group, LUMPED, users.classes)
    return build_stairs(chosen, window, lumps, users.backend)


def _lump_outside(
    first: int, last: int, offsets: Array, lumps: Array, window: PriceWindow, rows: Columns, is_inside: Array
) -> None:
    """Mark the users whose prices are inside the window, and sum the bounds of those above it and below it."""
    for segment in lanes(first, last):
        highest = spread(window.highest, offsets, segment)
        lowest = spread(window.lowest, offsets, segment)
        above_lower = above_upper = below_lower = below_upper = 0.0
        for j in rows_of(offsets, segment):
            price, lower, upper = take(rows, j)
            is_above = price > highest
            is_below = price < lowest
            put(is_inside, j, ~(is_above | is_below))
            # Under NumPy, a product with an irregular mask is much faster than `where`.
            above_lower = segment_sum(above_lower, is_above * lower, offsets)
            above_upper = segment_sum(above_upper, is_above * upper, offsets)
            below_lower = segment_sum(below_lower, is_below * lower, offsets)
            below_upper = segment_sum(below_upper, is_below * upper, offsets)
        lump = lumps[segment]
        lump["above_lower"] = above_lower
        lump["above_upper"] = above_upper
        lump["below_lower"] = below_lower
        lump["below_upper"] = below_upper
