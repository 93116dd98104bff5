"""The supply side of a class: a tangent of its marginal cost, and where that meets a price or a linear demand.

The marginal cost is g(x) = mu'(x) + lambda*phi'(x), as in the paper's (12) and (17). Its inverse is the supply x(p).
"""

from __future__ import annotations

from typing import NamedTuple

from symalloc.numeric.passes.functions import marginal_cost
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Lane, clip, larger, smaller, where
from symalloc.runtime.tolerances import BALANCE, HUGE, SETTLED, STEEP


class MarginalCost(NamedTuple):
    """The tangent of a class's marginal cost at one total. The code calls it a `line`."""

    at: Lane  # the total
    left: Lane  # the marginal cost on either side of it; the two differ at a kink
    right: Lane
    curvature: Lane  # the slope of the tangent
    low: Lane  # the nearest kinks or bounds, between which the tangent applies
    high: Lane
    cancelled: Lane  # the magnitude that may cancel between the terms in mu and in phi


def cost_line(at: Lane, mu: Lane, phi: Lane, capacity_price: float, x_min: Lane, x_max: Lane) -> MarginalCost:
    """Return the tangent of the marginal cost at the total `at`, from the POINT of mu and of phi there."""
    left, right, curvature, cancelled = marginal_cost(mu, phi, capacity_price)
    low = larger(larger(mu["below"], phi["below"]), x_min)
    high = smaller(smaller(mu["above"], phi["above"]), x_max)
    return MarginalCost(at, left, right, smaller(curvature, STEEP), low, high, cancelled)


def marginal_cost_at(x: Lane, line: MarginalCost) -> Lane:
    """Return the height of the line at the total `x`."""
    return where(x < line.at, line.left, line.right) + line.curvature * (x - line.at)


def supply(class_price: Lane, line: MarginalCost) -> Lane:
    """Return x(p): the least total at which the line reaches the price, or `line.at` if there is no least."""
    is_tied = (class_price == line.left) & (line.curvature == 0.0) & (line.low > -HUGE)
    x = where(is_tied, line.low, line.at)
    x = where(class_price < line.left, line.at + (class_price - line.left) / line.curvature, x)
    x = where(class_price > line.right, line.at + (class_price - line.right) / line.curvature, x)
    return clip(x, line.low, line.high)


def cross_linear_demand(price: Lane, demand: Lane, sensitivity: Lane, line: MarginalCost) -> tuple[Lane, Lane, Lane]:
    """Solve (19) for the line, and a demand that is `demand - sensitivity*(p - price)` at the class price p.

    Return the class price, the total, and whether a kink or a bound of the supply holds that total.
    """
    # The price at which the users take just `line.at` tells on which side of it the crossing lies.
    price_for_at = price + where(demand == line.at, 0.0, (demand - line.at) / sensitivity)
    cost = where(price_for_at > line.right, line.right, price_for_at)
    cost = where(price_for_at < line.left, line.left, cost)
    is_on_kink = (price_for_at > line.left) & (price_for_at < line.right)

    # Without kinks and bounds, the price is a weighted mean of `price` and the marginal cost of `demand`.
    ratio = line.curvature * sensitivity
    free_price = (cost + line.curvature * (demand - line.at)) / (1.0 + ratio) + price * (ratio / (1.0 + ratio))
    # The total is read from the curve that responds less to the price, which loses fewer digits.
    by_supply = line.at + (free_price - cost) / line.curvature
    by_demand = demand - where(sensitivity > 0.0, sensitivity * (free_price - price), 0.0)
    free_x = where(ratio > 1.0, by_supply, by_demand)

    x = where(is_on_kink, line.at, clip(free_x, line.low, line.high))
    is_held = is_on_kink | (free_x < line.low) | (free_x > line.high)
    return where(is_held, price + (demand - x) / sensitivity, free_price), x, is_held


def next_total(x: Lane, class_price: Lane, line: MarginalCost) -> Lane:
    """Turn a Newton step from `line.at` to `x` into a proposal for `search_totals`.

    A step too small to matter gives `line.at`, which ends the search. A step that vanishes only because the curvature
    is vast gives an infinity, which says on what side the answer lies. Any other step gives `x`.
    """
    is_curved = line.curvature > 0.0
    can_rise = x < line.high
    can_fall = x > line.low

    price_miss = larger(line.left - class_price, class_price - line.right)
    is_price_near = price_miss <= SETTLED * (abs(class_price) + line.cancelled)
    is_total_near = abs(x - line.at) <= BALANCE * abs(line.at)
    has_converged = is_price_near & is_total_near & can_rise & can_fall & is_curved

    side = where((class_price < line.left) & can_fall, -inf, x)
    side = where((class_price > line.right) & can_rise, inf, side)
    has_stalled = (x == line.at) & is_curved
    return where(has_converged, line.at, where(has_stalled, side, x))
