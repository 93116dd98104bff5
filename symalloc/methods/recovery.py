"""From the end of a price search to a certified allocation: first the classes' totals, then their users' amounts.

At a jump, each end of a bracket either breaks a constraint or wastes it. A point between the two is optimal.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symalloc.certificate.verdict import Certificate, Statement, certify
from symalloc.methods.capacity import Bracket
from symalloc.methods.market import Bounds, Costs, Cutoffs, Instance, Market, search_totals
from symalloc.passes.blending import blend_ends, share_of, use_of_blend
from symalloc.passes.costs import marginal_cost
from symalloc.runtime.bracket import ulp
from symalloc.runtime.lanes import Array, clip, lanes, larger, put, smaller, tally, where
from symalloc.runtime.tolerances import BALANCE, FIT, HUGE, ROUNDING, SETTLED, STEEP, TIE

PLAY = 0.1  # how far off a class's total may be under the methods that promise only the gap
WIDENINGS = (0.0, 4.0, 16.0, 2.0**8, 2.0**16, 2.0**32)  # in units of the last place


class Answer(NamedTuple):
    """A settlement, with its certificate."""

    prices: Array
    price: float
    certificate: Certificate
    iterations: int


class Settlement(NamedTuple):
    """What a method proposes. The amounts themselves stay with the users."""

    x: Array  # not known where users have their own use
    prices: Array
    price: float
    iterations: int


def settle(instance: Instance, market: Market, ends: Bracket, exact: bool = True) -> Settlement:
    """An `exact` method promises the amounts, as well as the gap."""
    x = ends.under.outcome["x"].copy() if ends.over is ends.under else _fit_totals(instance, ends)
    cutoffs = market.cutoffs(x, ends.price)
    _share_totals(instance, x, cutoffs)
    prices, (mu, phi, floor, ceiling) = cutoffs.prices, instance.classes
    instance.backend.kernel(_level_with_costs)(
        prices, x, (mu.at(x), phi.at(x)), ends.price, (floor, ceiling), FIT if exact else PLAY
    )
    return Settlement(x, prices, ends.price, ends.iterations)


def judged(instance: Instance, found: Settlement, tol: float, exact: bool = True) -> Answer:
    statement = Statement(instance.classes, instance.users.members, instance.capacity, instance.equal)
    certificate = certify(statement, instance.users.inspect, found.prices, found.price, tol, exact)
    return Answer(found.prices, found.price, certificate, found.iterations)


def conclude_roughly(instance: Instance, market: Market, ends: Bracket, tol: float) -> Answer:
    """For a method that promises only the gap."""
    return judged(instance, settle(instance, market, ends, exact=False), tol, exact=False)


def first_share(ends: Bracket, capacity: float) -> float:
    """By the chord between the ends."""
    return float(share_of(np.float64(capacity - ends.under.used), np.float64(ends.over.used - capacity)))


def fit_capacity(instance: Instance, measure: Callable[[float], tuple[float, ...]]) -> float:
    """The `extra` of a blend at which it just uses up the capacity. `measure` gives a BLEND of the use."""

    @functools.cache
    def aim(extra: float) -> float:
        used, size, onward, backward = measure(extra)
        excess = used - instance.capacity
        if abs(excess) <= ROUNDING * size < math.inf:
            return extra
        steepness = onward if excess < 0.0 else backward
        return extra - excess / steepness if 0.0 < steepness < math.inf else math.inf if excess < 0.0 else -math.inf

    if aim(0.0) == 0.0:
        return 0.0
    return search_totals(
        instance, lambda at: np.full(1, aim(at.item())), np.full(1, -1.0), np.ones(1), np.zeros(1)
    ).item()


def _fit_totals(instance: Instance, ends: Bracket) -> Array:
    totals, share = (
        (ends.under.outcome["x"].copy(), ends.over.outcome["x"].copy()),
        first_share(ends, instance.capacity),
    )
    x, kernel = np.empty(len(totals[0])), instance.backend.kernel

    def measure(extra: float) -> tuple[float, ...]:
        kernel(blend_ends)(totals, share, extra, x)
        return kernel(use_of_blend)(x, totals, instance.classes.phi.at(x))

    kernel(blend_ends)(totals, share, fit_capacity(instance, measure), x)
    return x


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


def _share_totals(instance: Instance, x: Array, cutoffs: Cutoffs) -> None:
    """Leave with the users an allocation that adds up to `x`. Ties share in proportion to their room."""
    users, (cheap, dear, _) = instance.users, cutoffs
    if not users.has_steps and (cheap == dear).all():
        return  # their last replies do
    shares, misses, extras = np.zeros((3, len(x)))
    for widening in WIDENINGS:
        # Where a slope is flat to rounding, a reply does not repeat exactly, and may move across the total.
        cheap = np.where(misses > 0.0, cheap - widening * ulp(cheap), cheap)
        dear = np.where(misses < 0.0, dear + widening * ulp(dear), dear)
        least = users.demand(dear, False, 1.0)
        users.keep()
        most = users.demand(cheap, False, -1.0)
        missed, wide = instance.backend.kernel(_plan_shares)(x, least, most, shares, misses)
        if not missed:
            break
    if wide:
        blend = users.measure_blend(shares)
        need = x - blend["x"]
        extras = np.nan_to_num(need / np.where(need > 0.0, blend["onward"], blend["backward"]), posinf=0.0, neginf=0.0)
    users.blend(shares, extras)


def _level_with_costs(prices: Array, x: Array, costs: Costs, price: float, bounds: Bounds, play: float) -> None:
    """Users who are all at bounds accept a range of prices, of which a free class needs its marginal cost.

    Their own price stays wherever rounding, or a relative error of `play` in the total, explains the difference.
    """
    for i in lanes(0, len(x)):
        left, right, bend, cancelled = marginal_cost(costs[0][i], costs[1][i], price)
        size, scale = abs(x[i]), abs(prices[i]) + cancelled
        low = where(x[i] - bounds[0][i] > play * size, left, -STEEP)
        level = clip(prices[i], low, where(bounds[1][i] - x[i] > play * size, right, STEEP))
        miss = abs(level - prices[i])
        apart = (miss > TIE * scale) & (miss > bend * size * where(miss > SETTLED * scale, play, 1.0))
        put(prices, i, where(apart & (abs(level) < STEEP), level, prices[i]))
