"""The classes' part of the objective and of the gap, and the sums over all of them."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.gains import Tangent, probed_gains, slack_of, tangent_gain
from symalloc.numeric.certificate.users import AuditPrices
from symalloc.numeric.passes.functions import Classes, marginal_cost
from symalloc.numeric.passes.points import POINT
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, Lane, lane_max, lane_sum, lanes, larger, put, smaller, where
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import EPS, HUGE, STEEP, TIE, TINY

Parts = tuple[float, float, float]  # of the gap, as in Gains


class Totals(NamedTuple):
    """Sums over the classes and their users, with the meanings of AUDIT."""

    members: float
    objective: float
    scale: float  # the magnitude summed in the objective
    value_error: float
    turnover: float  # prices times amounts
    used: float
    use_size: float
    use_error: float
    breach: float  # of a class's bounds, relative to its size
    largest: float


def _swing(slope: Lane, size: Lane) -> Lane:
    return where(abs(slope) < STEEP, abs(slope) * size, 0.0)


def add_up(audit: Array, prices: Array, mu: Array, phi: Array, x_min: Array, x_max: Array) -> Totals:
    count, objective, scale, error, turnover = 0.0, 0.0, 0.0, 0.0, 0.0
    used, use_size, use_error, breach, largest = 0.0, 0.0, 0.0, 0.0, 0.0
    for i in lanes(0, len(prices)):
        own, cost, use = audit[i], mu[i], phi[i]
        x, size, spent = own["x"], own["size"], _swing(cost["left"], own["size"])
        count, objective = lane_sum(count, own["count"]), lane_sum(objective, own["value"] - cost["value"])
        scale = lane_sum(scale, own["magnitude"] + abs(cost["value"]))
        error = lane_sum(error, own["value_error"] + cost["value_error"] + EPS * spent)
        turnover = lane_sum(turnover, _swing(prices[i], size) + spent)
        used = lane_sum(used, own["used"] + use["value"])
        use_size = lane_sum(use_size, own["use_size"] + abs(use["value"]) + _swing(use["right"], size))
        use_error = lane_sum(use_error, own["use_error"] + use["value_error"] + use["shortfall"])
        outside = larger(larger(x_min[i] - x, x - x_max[i]), 0.0) / (size + TINY)
        breach = lane_max(breach, where(x == x, smaller(outside, inf), inf))
        largest = lane_max(
            largest, larger(where(size < HUGE, larger(own["largest"], size / larger(own["count"], 1.0)), size), 0.0)
        )
    return Totals(count, objective, scale, error, turnover, used, use_size, use_error, breach, largest)


def audit_classes(
    audit: Array,
    terms: AuditPrices,
    costs: tuple[Array, Array],
    bounds: tuple[Array, Array],
    step: float,
    slacks: Array,
) -> tuple[Parts, float]:
    """The users' parts of the gap, and the classes' by their tangents. Each class's `slack_of` goes into `slacks`."""
    loss, blur, rounding, total = 0.0, 0.0, 0.0, 0.0
    for i in lanes(0, len(audit)):
        own, price, mu, phi = audit[i], terms.prices[i], costs[0][i], costs[1][i]
        left, right, curvature, cancelled = marginal_cost(mu, phi, terms.price)
        error = mu["slope_error"] + charged(abs(terms.price), phi["slope_error"]) + EPS * (abs(left) + cancelled)
        up, down = bounds[1][i] - own["x"], own["x"] - bounds[0][i]
        rising, noise = price - right > left - price, error + TIE * (abs(price) + cancelled)
        tangent = Tangent(
            where(rising, price - right, left - price),
            noise,
            larger(where(rising, up, down), 0.0),
            curvature,
            own["size"],
        )
        gain = tangent_gain(tangent, abs(price) + cancelled)[0]
        shortfall = mu["shortfall"] + charged(abs(terms.price), phi["shortfall"])
        loss, blur, rounding = (
            lane_sum(loss, own["loss"]),
            lane_sum(blur, own["blur"]),
            lane_sum(rounding, own["rounding"]),
        )
        total = lane_sum(total, gain + shortfall)
        put(slacks, i, where(up + down > step, slack_of(tangent, error, step), -inf))
    return (loss, blur, rounding), total


def net_of_costs(classes: Classes, price: float, x: Array) -> Array:
    """The measured POINT of -(mu + price*phi), which is concave."""
    mu, phi, net = classes.mu.measured_at(x), classes.phi.measured_at(x), np.empty(len(x), POINT)
    for field in ("value", "left", "right"):
        net[field] = -(mu[field] + charged(price, phi[field]))
    for field in ("curvature", "value_error", "slope_error", "shortfall", "curved"):
        net[field] = mu[field] + charged(abs(price), phi[field])
    net["value_error"] += EPS * np.abs(mu["value"])
    net["slope_error"] += TIE * marginal_cost(mu, phi, price)[3]
    net["below"], net["above"] = np.maximum(mu["below"], phi["below"]), np.minimum(mu["above"], phi["above"])
    return net


def probe_classes(classes: Classes, audit: Array, terms: AuditPrices) -> Parts:
    """The classes' parts of the gap, more tightly than by tangents."""
    measure, x = functools.partial(net_of_costs, classes, terms.price), audit["x"].copy()
    gains = probed_gains(measure, measure(x), x, (classes.x_min, classes.x_max), -terms.prices, audit["size"])
    return float(gains.loss.sum()), float(gains.blur.sum()), float(gains.rounding.sum())
