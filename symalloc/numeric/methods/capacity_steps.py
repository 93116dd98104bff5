"""Proposals for the next capacity price. They only speed up capacity_search.py, whose bracket guards them all."""

from __future__ import annotations

import math

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.subproblem import DualPoint
from symalloc.runtime.bracket import proposal_among_jumps
from symalloc.runtime.elementary import inf, nan, sqrt
from symalloc.runtime.lanes import Array, Lane, lane_sum, lanes, larger, smaller, where
from symalloc.runtime.tolerances import HUGE, ROUNDING

LEAST_SHARE = 1 / 64  # a chord cuts off at least this much of the bracket; beside a vast jump it would cut off nothing
START_ERROR = 0.03  # the usual relative error of a price from a sample or from an earlier solve
LARGEST_FACTOR = 1e3  # one Newton step may change the price by this factor at most
FAR_FROM_CAPACITY = 2.5  # a use that misses the capacity by this factor is modelled by a power law


def newton_price(point: DualPoint, capacity: float) -> float:
    """Return the price at which the tangent of the use meets the capacity, or NaN if there is no such tangent.

    Far from the capacity, the tangent is taken in the logarithms of the use and of the price.
    """
    price = point.capacity_price
    used = point.used
    if not (-inf < point.slope < 0.0 and abs(used) < HUGE):
        return nan
    step = (capacity - used) / point.slope
    is_long_step = not -price < step < 0.5 * price
    if price > 0.0 and used > 0.0 and capacity > 0.0 and is_long_step:
        log_step = (math.log(capacity) - math.log(used)) * used / point.slope / price
        if not 1 / FAR_FROM_CAPACITY < used / capacity < FAR_FROM_CAPACITY:
            longest = math.log(LARGEST_FACTOR)
            return price * math.exp(min(max(log_step, -longest), longest))
    if price != 0.0:
        longest = LARGEST_FACTOR * abs(price)
        step = min(max(step, -longest), longest)
    return price + step


def hyperbola_price(
    point: DualPoint, previous_price: float, previous_use: float, capacity: float, newton: float
) -> float:
    """Refine the price `newton` by the hyperbola that has the point's tangent and passes through the previous point.

    It is returned as it is unless the point is exact, the previous one is near, and the correction is moderate.
    """
    price = point.capacity_price
    price_change = previous_price - price
    use_change = previous_use - point.used
    is_usable = price_change * use_change < 0.0 and abs(price_change) < 2.0 * abs(price) and point.error_bound == 0.0
    if math.isnan(newton) or not is_usable:
        return newton
    step = (capacity - point.used) / point.slope
    correction = (point.slope / use_change - 1.0 / price_change) * step
    if abs(correction) < 0.5 and abs(step) < abs(price_change):
        return price + step / (1.0 - correction)
    return newton


def price_between(
    instance: Instance, low_end: DualPoint, high_end: DualPoint, tangent: float, must_rise: bool
) -> float:
    """Return a price between two tried ends: the tangent's, the chord's, or an edge of a jump in the use."""
    low = low_end.capacity_price
    high = high_end.capacity_price
    if not low <= tangent <= high:
        tangent = nan

    # Each end may foresee the nearest jump inside the bracket. A jump that only one foresees counts for both.
    first_jump = low_end.jump_above
    last_jump = high_end.jump_below
    first_jump_start, _ = first_jump
    _, last_jump_end = last_jump
    is_first_inside = first_jump_start < high
    is_last_inside = last_jump_end > low
    if is_last_inside and not is_first_inside:
        first_jump = last_jump
    elif is_first_inside and not is_last_inside:
        last_jump = first_jump

    chord = _chord_price(low_end, high_end, instance.capacity)
    return float(instance.backend.kernel(proposal_among_jumps)(must_rise, tangent, chord, first_jump, last_jump, high))


def _chord_price(low_end: DualPoint, high_end: DualPoint, capacity: float) -> float:
    """Return the price at which the chord of the use meets the capacity.

    Where the ends have objectives, return instead the price at which the dual function's tangents there cross. If
    one jump lies between the ends, that is its price.
    """
    low = low_end.capacity_price
    high = high_end.capacity_price
    use_drop = low_end.used - high_end.used
    objective_drop = low_end.objective - high_end.objective
    if use_drop > 0.0 and abs(objective_drop) < inf:
        rounding = ROUNDING * (abs(low_end.objective) + abs(high_end.objective)) / use_drop
        margin = rounding + 0.125 * max(low_end.resolution, high_end.resolution)
        if high - low > 3.0 * margin:
            return min(max(objective_drop / use_drop, low + margin), high - margin)
        return 0.5 * low + 0.5 * high
    share = (low_end.used - capacity) / use_drop if 0.0 < use_drop < HUGE else nan
    return low + min(max(share, LEAST_SHARE), 1.0 - LEAST_SHARE) * (high - low)


def price_beyond(instance: Instance, point: DualPoint, must_rise: bool, is_first: bool) -> float:
    """Return a price at which to seek the bracket's other end, when the use has no slope to go by."""
    price = point.capacity_price
    direction = 1.0 if must_rise else -1.0
    if is_first and price != 0.0:  # it is a warm start, so the answer should be near
        return price + direction * START_ERROR * abs(price)
    if price * direction < 0.0:
        return 0.0
    typical = instance.backend.kernel(typical_price)(instance.users.summary, point.outcome)
    trial = direction * typical if abs(price) < typical / LARGEST_FACTOR else 2.0 * price

    # Nothing changes before the next jump, so go at least to its far edge.
    _, edge_above = point.jump_above
    edge_below, _ = point.jump_below
    edge = edge_above if must_rise else edge_below
    return direction * max(direction * trial, direction * edge) if abs(edge) < inf else trial


def typical_price(summary: Array, outcome: Array) -> float:
    """Return a capacity price of the right magnitude: the classes' middling marginal fees over their marginal uses."""
    fees = uses = 0.0
    for i in lanes(0, len(outcome)):
        highest = _moderate_size(summary[i]["highest"])
        lowest = _moderate_size(summary[i]["lowest"])
        class_price = _moderate_size(outcome[i]["price"])
        most = larger(highest, larger(lowest, larger(class_price, 0.0)))
        least = smaller(highest, smaller(lowest, smaller(class_price, HUGE)))
        fees = lane_sum(fees, sqrt(most * least))
        uses = lane_sum(uses, larger(_moderate_size(outcome[i]["use_slope"]), 0.0))
    return fees / uses if uses > 0.0 and 1 / HUGE < fees / uses < HUGE else 1.0


def _moderate_size(value: Lane) -> Lane:
    """Return the absolute value, or NaN if it is vast or next to zero. `larger` and `smaller` pass over NaN."""
    return where((abs(value) < HUGE) & (abs(value) > 1 / HUGE), abs(value), nan)
