"""The classes' part of the objective and of the gap, and the sums over all classes.

In the Lagrangian of `gap.py`, a class's term is p x - mu(x) - lambda phi(x). So `gains.py` bounds its gain as that of
the concave function -(mu + lambda phi) at the price -p. An `audit` holds the sums over each class's users.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.gains import Tangent, excess_after_step, probed_gains, tangent_gain
from symalloc.numeric.certificate.users import AuditPrices
from symalloc.numeric.passes.functions import Classes, marginal_cost
from symalloc.numeric.passes.points import POINT
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, Lane, lane_max, lane_sum, lanes, larger, put, smaller, where
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import EPS, HUGE, STEEP, TIE, TINY


class GapParts(NamedTuple):
    """This is a sum of gains, split as in `Gains`."""

    loss: float
    noise_gap: float
    rounding: float


class Totals(NamedTuple):
    """These are sums, and maxima, over all the classes and their users."""

    members: float  # how many users are within their bounds
    objective: float
    scale: float  # the magnitude summed in the objective
    value_error: float  # the error bound on the objective
    turnover: float  # the magnitude of class prices, and of marginal costs, times amounts
    used: float
    use_size: float  # the magnitude summed in the use
    use_error: float  # the error bound on the use
    bound_violation: float  # the worst of any class, relative to the magnitude summed in its total
    largest: float  # the largest amount


def _slope_times_size(slope: Lane, size: Lane) -> Lane:
    """Return the change in a function for each unit of relative change in its argument, or zero at a cusp."""
    return where(abs(slope) < STEEP, abs(slope) * size, 0.0)


def add_up(audit: Array, class_prices: Array, mu: Array, phi: Array, x_min: Array, x_max: Array) -> Totals:
    """Return the totals, given the measured POINTs of `mu` and `phi` at the class totals."""
    count = objective = scale = value_error = turnover = 0.0
    used = use_size = use_error = violation = largest = 0.0
    for i in lanes(0, len(class_prices)):
        users = audit[i]
        cost = mu[i]
        use = phi[i]
        x = users["x"]
        size = users["size"]
        count = lane_sum(count, users["count"])

        cost_size = _slope_times_size(cost["left"], size)
        objective = lane_sum(objective, users["value"] - cost["value"])
        scale = lane_sum(scale, users["magnitude"] + abs(cost["value"]))
        value_error = lane_sum(value_error, users["value_error"] + cost["value_error"] + EPS * cost_size)
        turnover = lane_sum(turnover, _slope_times_size(class_prices[i], size) + cost_size)

        used = lane_sum(used, users["used"] + use["value"])
        use_size = lane_sum(use_size, users["use_size"] + abs(use["value"]) + _slope_times_size(use["right"], size))
        use_error = lane_sum(use_error, users["use_error"] + use["value_error"] + use["shortfall"])

        outside = larger(larger(x_min[i] - x, x - x_max[i]), 0.0) / (size + TINY)
        violation = lane_max(violation, where(np.isnan(x), inf, smaller(outside, inf)))
        # The audit's largest amount is that of a sample, so the mean may exceed it.
        mean_amount = size / larger(users["count"], 1.0)
        amount = where(size < HUGE, larger(users["largest"], mean_amount), size)
        largest = lane_max(largest, larger(amount, 0.0))
    return Totals(count, objective, scale, value_error, turnover, used, use_size, use_error, violation, largest)


def audit_classes(
    audit: Array,
    terms: AuditPrices,
    costs: tuple[Array, Array],
    bounds: tuple[Array, Array],
    step: float,
    excesses: Array,
) -> tuple[GapParts, float]:
    """Return the sum of the users' gains, and the tangents' bound on the sum of the classes' gains.

    Each class's excess after a `step` is stored in `excesses`, for `accuracy.py`.
    """
    mu_points, phi_points = costs
    x_min, x_max = bounds
    loss = noise_gap = rounding = class_gains = 0.0
    for i in lanes(0, len(audit)):
        users = audit[i]
        loss = lane_sum(loss, users["loss"])
        noise_gap = lane_sum(noise_gap, users["noise_gap"])
        rounding = lane_sum(rounding, users["rounding"])

        class_price = terms.prices[i]
        mu = mu_points[i]
        phi = phi_points[i]
        left, right, curvature, cancelled = marginal_cost(mu, phi, terms.price)
        slope_error = mu["slope_error"] + charged(abs(terms.price), phi["slope_error"]) + EPS * (abs(left) + cancelled)
        price_size = abs(class_price) + cancelled
        room_up = x_max[i] - users["x"]
        room_down = users["x"] - x_min[i]
        gains_upward = class_price - right > left - class_price
        excess = where(gains_upward, class_price - right, left - class_price)
        room = larger(where(gains_upward, room_up, room_down), 0.0)
        tangent = Tangent(excess, slope_error + TIE * price_size, room, curvature, users["size"])
        gain, _ = tangent_gain(tangent, price_size)
        shortfall = mu["shortfall"] + charged(abs(terms.price), phi["shortfall"])
        class_gains = lane_sum(class_gains, gain + shortfall)
        put(excesses, i, where(room_up + room_down > step, excess_after_step(tangent, slope_error, step), -inf))
    return GapParts(loss, noise_gap, rounding), class_gains


def net_of_costs(classes: Classes, capacity_price: float, x: Array) -> Array:
    """Return the measured POINTs of the concave function -(mu + capacity_price * phi) at `x`."""
    mu = classes.mu.measured_at(x)
    phi = classes.phi.measured_at(x)
    net = np.empty(len(x), POINT)
    for field in ("value", "left", "right"):
        net[field] = -(mu[field] + charged(capacity_price, phi[field]))
    for field in ("curvature", "value_error", "slope_error", "shortfall", "curved"):
        net[field] = mu[field] + charged(abs(capacity_price), phi[field])
    *_, cancelled = marginal_cost(mu, phi, capacity_price)
    net["value_error"] += EPS * np.abs(mu["value"])
    net["slope_error"] += TIE * cancelled
    net["below"] = np.maximum(mu["below"], phi["below"])
    net["above"] = np.minimum(mu["above"], phi["above"])
    return net


def probe_classes(classes: Classes, audit: Array, terms: AuditPrices) -> GapParts:
    """Return a tighter bound on the sum of the classes' gains than their tangents give."""
    measure = functools.partial(net_of_costs, classes, terms.price)
    x = audit["x"].copy()
    gains = probed_gains(measure, measure(x), x, (classes.x_min, classes.x_max), -terms.prices, audit["size"])
    return GapParts(float(gains.loss.sum()), float(gains.noise_gap.sum()), float(gains.rounding.sum()))
