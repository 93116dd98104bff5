"""From the end of a price search to a certified allocation: first the classes' totals, then their users' amounts.

At a jump, each end of a bracket either breaks a constraint or wastes it. A point between the two is optimal.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symalloc.certificate.verdict import Certificate, Statement, certify
from symalloc.methods.capacity import Ends
from symalloc.methods.market import Cutoffs, Instance, Market, search_totals
from symalloc.passes.blending import between, use_of_blend
from symalloc.passes.costs import marginal_cost
from symalloc.runtime.lanes import Array, clip, lanes, larger, put, smaller, tally, where
from symalloc.runtime.tolerances import BALANCE, HUGE, ROUNDING, STEEP, TIE


class Answer(NamedTuple):
    """The amounts themselves stay with the users."""

    prices: Array
    price: float
    certificate: Certificate
    iterations: int


def conclude(instance: Instance, market: Market, ends: Ends, tol: float, amounts_matter: bool = True) -> Answer:
    x = ends.under.outcome["x"].copy() if ends.over is ends.under else _fit_totals(instance, ends)
    cutoffs = market.cutoffs(x, ends.price)
    _share_totals(instance, x, cutoffs, ends.price)
    prices, (mu, phi, floor, ceiling) = cutoffs.prices, instance.classes
    instance.backend.kernel(_level_with_costs)(prices, x, (mu.at(x), phi.at(x)), ends.price, (floor, ceiling))
    return judged(instance, prices, ends, tol, amounts_matter)


def judged(instance: Instance, prices: Array, ends: Ends, tol: float, amounts_matter: bool = True) -> Answer:
    statement = Statement(instance.classes, instance.users.members, instance.capacity, instance.equal)
    certificate = certify(statement, instance.users.inspect, prices, ends.price, tol, amounts_matter)
    return Answer(prices, ends.price, certificate, ends.iterations)


def first_share(start: float, end: float, goal: float) -> float:
    """How far from `start` to `end` the goal lies. Where a room is endless, the finite ones take no share."""
    if abs(end) >= HUGE or not start != end:
        return 0.0
    return 1.0 if abs(start) >= HUGE else min(max((goal - start) / (end - start), 0.0), 1.0)


def fit_capacity(instance: Instance, measure: Callable[[float], Array]) -> float:
    """The `extra` of a blend at which it just uses up the capacity. `measure` returns a BLEND of the use."""

    def aim(extra: Array) -> Array:
        (blend,) = measure(float(extra[0]))
        excess = blend["x"] - instance.capacity
        if abs(excess) <= ROUNDING * blend["size"] < np.inf:
            return extra
        steepness = blend["onward" if excess < 0.0 else "backward"]
        return extra - (excess / steepness if 0.0 < steepness < np.inf else -np.inf if excess < 0.0 else np.inf)

    return float(search_totals(instance, aim, np.full(1, -1.0), np.ones(1), np.zeros(1))[0])


def _fit_totals(instance: Instance, ends: Ends) -> Array:
    start, end = ends.under.outcome["x"].copy(), ends.over.outcome["x"].copy()
    share = first_share(ends.under.used, ends.over.used, instance.capacity)

    def measure(extra: float) -> Array:
        phi = instance.classes.phi.at(x := between(start, end, share, extra))
        return use_of_blend(x, (start, end), phi["value"], phi["right"])

    return between(start, end, share, fit_capacity(instance, measure))


def _plan_shares(x: Array, least: Array, most: Array, shares: Array) -> float:
    """Each class's share of its users' room. Returns how many rooms are too wide for a share to resolve."""
    wide = 0.0
    for i in lanes(0, len(x)):
        low, high = least[i], most[i]
        size = smaller(low["size"], high["size"])
        size = where(size < HUGE, larger(size, abs(x[i])), abs(x[i]))
        need, spare = x[i] - low["x"], high["x"] - x[i]
        share = where(high["x"] >= HUGE, 0.0, clip(need / (need + spare), 0.0, 1.0))
        share = where(smaller(need, spare) <= ROUNDING * size, where(need <= spare, 0.0, 1.0), share)
        put(shares, i, share)
        coarse = TIE * larger(low["size"], high["size"]) > BALANCE * abs(x[i])
        wide = tally(wide, where(coarse & (low["x"] != high["x"]) | (low["size"] + high["size"] >= HUGE), 1.0, 0.0))
    return wide


def _share_totals(instance: Instance, x: Array, cutoffs: Cutoffs, price: float) -> None:
    """Leave with the users an allocation that adds up to `x`. Those who are tied share in proportion to their room."""
    users = instance.users
    if not users.has_steps and (cutoffs.cheap == cutoffs.dear).all():
        return  # their last replies do
    least = users.demand(cutoffs.dear, price, False, 1.0).sums
    users.keep()
    most = users.demand(cutoffs.cheap, price, False, -1.0).sums
    shares, extras = np.empty(len(x)), np.zeros(len(x))
    if instance.backend.kernel(_plan_shares)(x, least, most, shares):
        blend = users.measure_blend(shares)
        need = x - blend["x"]
        extras = np.nan_to_num(need / np.where(need > 0.0, blend["onward"], blend["backward"]), posinf=0.0, neginf=0.0)
    users.blend(shares, extras)


def _level_with_costs(
    prices: Array, x: Array, costs: tuple[Array, Array], price: float, bounds: tuple[Array, Array]
) -> None:
    """Where a free class's marginal cost is constant, that is the only price at which it has nothing to gain."""
    for i in lanes(0, len(x)):
        left, right, bend, cancelled = marginal_cost(costs[0][i], costs[1][i], price)
        low, high = where(x[i] > bounds[0][i], left, -STEEP), where(x[i] < bounds[1][i], right, STEEP)
        level = clip(prices[i], low, high)
        apart = abs(level - prices[i]) > TIE * (abs(prices[i]) + cancelled)
        put(prices, i, where(apart & (bend == 0.0), level, prices[i]))
