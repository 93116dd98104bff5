"""From the end of a price search to a certified allocation: first the classes' totals, then their users' amounts.

At a jump, each end of a bracket either breaks a constraint or wastes it. A point between the two is optimal.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symalloc.certificate.verdict import Certificate, Statement, certify
from symalloc.methods.capacity import Bracket
from symalloc.methods.market import Cutoffs, Instance, Market, search_totals
from symalloc.passes.blending import between, share_of, use_of_blend
from symalloc.passes.costs import marginal_cost
from symalloc.runtime.bracket import ulp
from symalloc.runtime.lanes import Array, clip, lanes, larger, put, smaller, tally, where
from symalloc.runtime.tolerances import BALANCE, FIT, HUGE, ROUNDING, STEEP, TIE

WIDENINGS = (0.0, 4.0, 16.0, 2.0**8, 2.0**16, 2.0**32)  # in units of the last place


class Answer(NamedTuple):
    """The amounts themselves stay with the users."""

    prices: Array
    price: float
    certificate: Certificate
    iterations: int


def conclude(instance: Instance, market: Market, ends: Bracket, tol: float, amounts_matter: bool = True) -> Answer:
    x = ends.under.outcome["x"].copy() if ends.over is ends.under else _fit_totals(instance, ends)
    cutoffs = market.cutoffs(x, ends.price)
    _share_totals(instance, x, cutoffs, ends.price)
    prices, (mu, phi, floor, ceiling) = cutoffs.prices, instance.classes
    instance.backend.kernel(_level_with_costs)(prices, x, (mu.at(x), phi.at(x)), ends.price, (floor, ceiling))
    return judged(instance, prices, ends, tol, amounts_matter)


def judged(instance: Instance, prices: Array, ends: Bracket, tol: float, amounts_matter: bool = True) -> Answer:
    statement = Statement(instance.classes, instance.users.members, instance.capacity, instance.equal)
    certificate = certify(statement, instance.users.inspect, prices, ends.price, tol, amounts_matter)
    return Answer(prices, ends.price, certificate, ends.iterations)


def first_share(ends: Bracket, capacity: float) -> float:
    """By the chord between the ends."""
    return float(share_of(np.float64(capacity - ends.under.used), np.float64(ends.over.used - capacity)))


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


def _fit_totals(instance: Instance, ends: Bracket) -> Array:
    start, end = ends.under.outcome["x"].copy(), ends.over.outcome["x"].copy()
    share = first_share(ends, instance.capacity)

    def measure(extra: float) -> Array:
        phi = instance.classes.phi.at(x := between(start, end, share, extra))
        return use_of_blend(x, (start, end), phi["value"], phi["right"])

    return between(start, end, share, fit_capacity(instance, measure))


def _plan_shares(x: Array, least: Array, most: Array, shares: Array, misses: Array) -> tuple[float, float]:
    """Each class's share of its users' room, and the side on which its total misses that room, if it does.

    Returns how many miss, and how many rooms are too wide for a share to resolve.
    """
    missed, wide = 0.0, 0.0
    for i in lanes(0, len(x)):
        low, high = least[i], most[i]
        size = smaller(low["size"], high["size"])
        size = where(size < HUGE, larger(size, abs(x[i])), abs(x[i]))
        need, spare = x[i] - low["x"], high["x"] - x[i]
        put(shares, i, share_of(where(need <= ROUNDING * size, 0.0, need), where(spare <= ROUNDING * size, 0.0, spare)))
        put(misses, i, where(need < -FIT * size, -1.0, where(spare < -FIT * size, 1.0, 0.0)))
        coarse = (TIE * where(need <= spare, low["size"], high["size"]) > BALANCE * abs(x[i])) & (low["x"] != high["x"])
        missed = tally(missed, abs(misses[i]))
        wide = tally(wide, where(coarse | (low["size"] + high["size"] >= HUGE), 1.0, 0.0))
    return missed, wide


def _share_totals(instance: Instance, x: Array, cutoffs: Cutoffs, price: float) -> None:
    """Leave with the users an allocation that adds up to `x`. Ties share in proportion to their room."""
    users, (cheap, dear, _) = instance.users, cutoffs
    if not users.has_steps and (cheap == dear).all():
        return  # their last replies do
    shares, misses, extras = np.zeros((3, len(x)))
    for widening in WIDENINGS:
        # Where a slope is flat to rounding, a reply does not repeat exactly, and may move across the total.
        cheap = np.where(misses > 0.0, cheap - widening * ulp(cheap), cheap)
        dear = np.where(misses < 0.0, dear + widening * ulp(dear), dear)
        least = users.demand(dear, price, False, 1.0).sums
        users.keep()
        most = users.demand(cheap, price, False, -1.0).sums
        missed, wide = instance.backend.kernel(_plan_shares)(x, least, most, shares, misses)
        if not missed:
            break
    if wide:
        blend = users.measure_blend(shares)
        need = x - blend["x"]
        extras = np.nan_to_num(need / np.where(need > 0.0, blend["onward"], blend["backward"]), posinf=0.0, neginf=0.0)
    users.blend(shares, extras)


def _level_with_costs(
    prices: Array, x: Array, costs: tuple[Array, Array], price: float, bounds: tuple[Array, Array]
) -> None:
    """Where a free class's marginal cost is all but constant, that is the only price at which it has nothing to gain."""
    for i in lanes(0, len(x)):
        left, right, bend, cancelled = marginal_cost(costs[0][i], costs[1][i], price)
        low, high = where(x[i] > bounds[0][i], left, -STEEP), where(x[i] < bounds[1][i], right, STEEP)
        level = clip(prices[i], low, high)
        miss, room = abs(level - prices[i]), where(level < prices[i], bounds[1][i] - x[i], x[i] - bounds[0][i])
        apart = (miss > TIE * (abs(prices[i]) + cancelled)) & (bend * abs(x[i]) < miss)
        # With little room the class has less to gain at the users' price than they have at its own.
        put(prices, i, where(apart & (room * abs(level) >= 4.0 * miss * abs(x[i])) | (apart & (room >= HUGE)), level, prices[i]))
