"""SDM and SQ: cross each class's ordered demand with its marginal cost, exactly."""

from __future__ import annotations

import numpy as np

from symalloc.methods.bs import BracketedSearch
from symalloc.methods.market import (
    OUTCOME,
    Guess,
    Instance,
    Market,
    Reply,
    marginal_cost,
    meet,
    sensitivities,
    summarise,
    supply,
)
from symalloc.methods.ordering import LEAST, MOST, PRICE, RATE, Schedule
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import EPS, TINY, Array, Lane, anyone, clip, lanes, larger, smaller, where


def _wants_more(price: Lane, x: Lane, at: Lane, cost: Lane, bend: Lane, floor: Lane, ceiling: Lane) -> Lane:
    return (x < floor) | ((x < ceiling) & (price > cost + bend * (x - at)))


def cross(
    cuts: Array, table: Array, spans: Array, anchors: Array, mu: Array, phi: Array,
    floors: Array, ceilings: Array, capacity_price: float, outcome: Array,
) -> None:  # fmt: skip
    """`mu` and `phi` are quadratics at most, given by their value and derivatives at `anchors`."""
    prices, leasts, mosts, rates = table[PRICE], table[LEAST], table[MOST], table[RATE]
    ends = cuts[1:]
    for i in lanes(0, len(anchors)):
        at, use, floor, ceiling, first, last = anchors[i], phi[i], floors[i], ceilings[i], cuts[i], ends[i] - 1
        cost, _, bend, cancelled = marginal_cost(mu[i], use, capacity_price)
        k, high = first, last  # find the first breakpoint at whose end the class has enough
        while anyone(k < high):
            middle = (k + high) >> 1
            more = (k < high) & _wants_more(prices[middle], mosts[middle], at, cost, bend, floor, ceiling)
            k, high = where(more, middle + 1, k), where(more, high, middle)
        before = where(k > first, k - 1, k)
        least, most, rate = leasts[k], mosts[k], rates[before]
        on_step = _wants_more(prices[k], least, at, cost, bend, floor, ceiling) | (k == first)
        offered = supply(prices[k], at, cost, cost, bend, floor, ceiling)

        # Work from the nearer end of the segment: the other may be endlessly far.
        near = where(abs(least) < abs(mosts[before]), k, before)
        price, x, held = meet(
            prices[near], where(near == k, least, mosts[before]), rate, at, cost, bend, floor, ceiling
        )
        price = where(on_step, prices[k], clip(price, prices[k], prices[before]))
        x = clip(where(on_step, clip(offered, least, most), clip(x, mosts[before], least)), floor, ceiling)
        marginal = cost + bend * (x - at)
        stuck = where(on_step, (x <= floor) | (x >= ceiling) | (x != offered), held)
        use_slope = use["right"] + use["bend"] * (x - at)
        x_rate, price_rate = sensitivities(on_step, stuck, rate, bend, use_slope)
        size, scale = larger(abs(x), spans[i]), abs(price) + cancelled
        upper = where(on_step, k, before)
        stairs = (rate == 0.0) & (rates[k] == 0.0)  # here a breakpoint with no jump shares its price with one
        rises = (bend == 0.0) & (x > floor) & (stairs | (mosts[upper] > leasts[upper]))
        falls = (bend == 0.0) & (x < ceiling) & (stairs | (most > least))

        out = outcome[i]
        out["x"], out["price"], out["x_rate"], out["price_rate"] = x, price, x_rate, price_rate
        slack = where(on_step | (rate == 0.0), 0.0, smaller(1e-13 * size / rate, 1e-11 * scale))
        out["blur"], out["doubt"] = 16.0 * EPS * scale + slack + 4.0 * TINY, 0.0
        out["used"] = use["value"] + (x - at) * (use["right"] + 0.5 * use["bend"] * (x - at))
        out["use_slope"], out["size"], out["scale"] = use_slope, size, scale
        out["rise"] = where(rises, prices[upper] - marginal, inf)
        out["fall"] = where(falls, marginal - prices[k], inf)


class Crossing:
    """The market for quadratic costs: one binary search and one division in each class."""

    def __init__(self, instance: Instance, schedule: Schedule) -> None:
        floor, ceiling = instance.floor, instance.ceiling
        anchors = np.minimum(np.maximum(floor, 0.0), ceiling)
        costs = instance.mu.at(anchors), instance.phi.at(anchors)
        self.arguments = (schedule.cuts, schedule.table, schedule.spans, anchors, *costs, floor, ceiling)
        self.cross, self.summarise = instance.backend.kernel(cross), instance.backend.kernel(summarise)
        self.count = len(floor)

    def reply(self, price: float, target: float | None, span: float) -> Reply:
        outcome = np.empty(self.count, OUTCOME)
        self.cross(*self.arguments, price, outcome)
        return Reply(price, True, outcome, *self.summarise(outcome, price))


def ordered_market(instance: Instance, schedule: Schedule, guess: Guess, precision: float) -> Market:
    """Any other convex cost meets the staircase by the bracketed search, which lands exactly on its steps."""
    if instance.mu.quadratic and instance.phi.quadratic:
        return Crossing(instance, schedule)
    return BracketedSearch(instance, guess, precision, schedule.demand)
