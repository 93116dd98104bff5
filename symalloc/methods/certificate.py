"""The duality gap and the feasibility of an allocation, from the allocation itself.

For any capacity price and any class prices, the gap is a sum of terms that are each at least zero:
what every user, and every class, could still gain at those prices, plus the value of unused capacity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.methods.market import Instance, marginal_cost
from symalloc.methods.recovery import Allocation
from symalloc.runtime.costs import Function
from symalloc.runtime.kernels import ROUNDING
from symalloc.runtime.lanes import EPS, HUGE, TINY, Array, lanes, larger, put, smaller, tally, tally_most, where

FEASIBLE = 1e-9  # of the magnitudes summed in a constraint


class Certificate(NamedTuple):
    x: Array
    costs: tuple[Array, Array] | None  # mu and phi at x, where they were evaluated by class
    objective: float
    used: float
    gap: float
    scale: float  # the sum of the terms' magnitudes
    rounding: float
    violation: float
    drift: float  # how far the users are from their own optimality conditions, relative to their amounts

    def meets(self, tol: float) -> bool:
        return self.violation <= FEASIBLE and abs(self.gap) <= tol * self.scale + self.rounding


def total_up(
    audit: Array, prices: Array, mu: Array, phi: Array, floor: Array, ceiling: Array,
    low: Array, high: Array, capacity_price: float, gaps: Array,
) -> tuple[float, float, float, float, float, float, float, float, float]:  # fmt: skip
    """Sum over the classes. Each one's best total at its price lies between `low` and `high`."""
    objective, scale, used, usage, gap, turnover, breach, drift, size = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in lanes(0, len(prices)):
        own, price = audit[i], prices[i]
        x = own["x"]
        left, right, _, cancelled = marginal_cost(mu[i], phi[i], capacity_price)
        excess = larger(larger(price - right, left - price), 0.0)
        reach = larger(where(price > right, high[i] - x, x - low[i]), 0.0)
        reach = where(excess > ROUNDING * (abs(price) + cancelled), reach, smaller(reach, own["size"]))
        own_gap = own["gap"] + where(reach > 0.0, excess * reach, 0.0)
        put(gaps, i, own_gap)
        swing = abs(phi[i]["right"]) * own["size"]
        objective = tally(objective, own["value"] - mu[i]["value"])
        scale = tally(scale, own["magnitude"] + abs(mu[i]["value"]))
        used, usage = tally(used, phi[i]["value"]), tally(usage, abs(phi[i]["value"]) + where(swing < HUGE, swing, 0.0))
        spent = (abs(price) + abs(left)) * own["size"]
        gap, turnover = tally(gap, own_gap), tally(turnover, where(spent < HUGE, spent, 0.0))
        breach = tally_most(breach, larger(larger(floor[i] - x, x - ceiling[i]), 0.0) / (own["size"] + TINY))
        drift, size = tally(drift, own["drift"]), tally(size, own["size"])
    return objective, scale, used, usage, gap, turnover, breach, drift, size


def certify(instance: Instance, allocation: Allocation, capacity_price: float, tol: float) -> Certificate:
    audit, prices, capacity = allocation.audit, allocation.prices, instance.capacity
    x, gaps = audit["x"].copy(), np.empty(len(prices))
    mu, phi, floor, ceiling = instance.mu.at(x), instance.phi.at(x), instance.floor, instance.ceiling
    for function, points in ((instance.mu, mu), (instance.phi, phi)):
        if not function.smooth:
            _with_kink_slopes(function, points, x, audit["size"])
    kernel = instance.backend.kernel(total_up)
    objective, scale, used, usage, gap, turnover, breach, drift, size = kernel(
        audit, prices, mu, phi, floor, ceiling, floor, ceiling, capacity_price, gaps
    )
    unused = capacity_price * (capacity - used) if capacity_price else 0.0
    rounding = 256 * EPS * (turnover + abs(capacity_price) * usage)
    if not gap <= 1e-3 * tol * scale:
        low, high = _best_totals_within(instance, x, prices, capacity_price, mu, phi)
        gap = kernel(audit, prices, mu, phi, floor, ceiling, low, high, capacity_price, gaps)[4]
    if not gap + unused <= tol * scale + rounding:
        # Any prices give a bound. At the marginal costs the classes' own terms vanish.
        left, right, _, cancelled = marginal_cost(mu, phi, capacity_price)
        costs, others = np.clip(prices, left, np.maximum(left, right)), np.empty(len(prices))
        if gap >= 1e-30 * HUGE and instance.users.has_steps:  # an endless step may be missed by rounding alone
            steps = instance.users.demand(costs)
            for step in (steps["above"], steps["below"]):
                costs = np.where(np.abs(step - costs) <= ROUNDING * cancelled, step, costs)
        kernel(instance.users.audit(costs), costs, mu, phi, floor, ceiling, floor, ceiling, capacity_price, others)
        gap = float(np.fmin(gaps, others).sum())
    over = abs(used - capacity) if instance.equal else used - capacity
    violation = max(breach, over / max(abs(capacity), usage, TINY) if not over <= 0 else 0.0)
    return Certificate(x, (mu, phi), objective, used, gap + unused, scale, rounding, violation, drift / (size + TINY))


def _with_kink_slopes(function: Function, points: Array, x: Array, size: Array) -> None:
    """A total that misses a kink only by the rounding of its sum has both of the kink's slopes."""
    nearest = np.where(x - points["below"] < points["above"] - x, points["below"], points["above"])
    values = points["value"].copy()
    points[:] = function.at(np.where(np.abs(x - nearest) <= 3 * ROUNDING * size, nearest, x))
    points["value"] = values


def _best_totals_within(
    instance: Instance, x: Array, prices: Array, capacity_price: float, mu: Array, phi: Array
) -> tuple[Array, Array]:
    """Bounds on each class's best total: two Newton steps away, wherever the slope there confirms it."""
    left, right, bend, _ = marginal_cost(mu, phi, capacity_price)
    rising = prices > right
    step = np.fmax(2 * np.abs(prices - np.where(rising, right, left)) / bend, 4 * EPS * np.abs(x))
    ahead = np.minimum(np.minimum(mu["above"], phi["above"]), instance.ceiling)
    behind = np.maximum(np.maximum(mu["below"], phi["below"]), instance.floor)
    probe = np.where(rising, np.minimum(x + step, ahead), np.maximum(x - step, behind))
    far_left, far_right, _, cancelled = marginal_cost(instance.mu.at(probe), instance.phi.at(probe), capacity_price)
    noise = ROUNDING * (np.abs(prices) + cancelled)
    low = np.where(~rising & (far_left <= prices + noise), probe, instance.floor)
    return low, np.where(rising & (far_right >= prices - noise), probe, instance.ceiling)
