"""Ties in BS: what to do when a class's bracket closes on a step of its demand.

At a step, some users are indifferent over a range of amounts. The two ends of the bracket then have the same price, to
rounding, but different demands. The class price is known, and the marginal cost picks a total between the two.
"""

from __future__ import annotations

from symalloc.numeric.methods.marginal_costs import cost_line
from symalloc.numeric.methods.price_brackets import PriceBrackets, magnitude_in_total
from symalloc.numeric.methods.subproblem import Bounds, Costs, record_outcome
from symalloc.runtime.bracket import is_closed
from symalloc.runtime.elementary import inf, nan
from symalloc.runtime.lanes import Array, clip, lane_sum, lanes, put, smaller, where
from symalloc.runtime.tolerances import HUGE, TIE, TINY


def span_steps(brackets: PriceBrackets, outcome: Array, bounds: Bounds, steps: Bounds) -> None:
    """Store in `steps` the least and the greatest total of each closed bracket. An open one keeps its one total."""
    x_min, x_max = bounds
    step_starts, step_ends = steps
    for i in lanes(0, len(outcome)):
        low_end = brackets.low_ends[i]
        high_end = brackets.high_ends[i]
        x = outcome[i]["x"]
        is_solved = is_closed(low_end["price"], high_end["price"])
        least = where(is_solved, clip(high_end["x"], x_min[i], x_max[i]), x)
        most = where(is_solved, clip(low_end["x"], x_min[i], x_max[i]), x)
        put(step_starts, i, smaller(least, most))
        put(step_ends, i, most)


def record_steps(
    brackets: PriceBrackets,
    demands: Array,
    totals: Array,
    costs: Costs,
    bounds: Bounds,
    capacity_price: float,
    outcome: Array,
) -> None:
    """Rewrite `outcome` for the final `totals`, some of which lie on steps. The class prices stay as they are."""
    mu, phi = costs
    x_min, x_max = bounds
    for i in lanes(0, len(totals)):
        low_end = brackets.low_ends[i]
        high_end = brackets.high_ends[i]
        demand = demands[i]
        x = totals[i]
        line = cost_line(x, mu[i], phi[i], capacity_price, x_min[i], x_max[i])
        is_on_step = is_closed(low_end["price"], high_end["price"]) & (low_end["x"] != high_end["x"])
        is_past_start = x > high_end["x"]
        is_short_of_end = x < low_end["x"]

        # At an end of its step, a class does not know the price of the next step on that side.
        step_before = where(is_on_step, where(is_past_start, high_end["price"], nan), demand["above"])
        step_after = where(is_on_step, where(is_short_of_end, high_end["price"], nan), demand["below"])
        # If the users report no step in the bracket, the two demands differ only because the curve is steep.
        is_only_steep = (low_end["step"] > high_end["price"]) & (low_end["x"] < HUGE)
        is_within_step = is_on_step & is_past_start & is_short_of_end & ~is_only_steep
        sensitivity = where(is_within_step, inf, demand["sensitivity"])

        result = outcome[i]
        class_price = result["price"] + 0.0  # a copy, since under NumPy the field is a view
        record_outcome(result, x, class_price, sensitivity, (step_before, step_after), line, phi[i])
        result["size"] = magnitude_in_total(x, demand)
        result["error_bound"] = 0.0


def count_ties(brackets: PriceBrackets, demands: Array) -> float:
    """Count the classes whose last probe has not met their total, or has a step within rounding of its price."""
    count = 0.0
    for i in lanes(0, len(demands)):
        price = brackets.low_ends[i]["price"]
        demand = demands[i]
        tie_width = TIE * (abs(price) + TINY)
        is_met = price == brackets.high_ends[i]["price"]
        is_clear_of_steps = (demand["above"] > price + tie_width) & (demand["below"] < price - tie_width)
        count = lane_sum(count, where(is_met & is_clear_of_steps, 0.0, 1.0))
    return count
