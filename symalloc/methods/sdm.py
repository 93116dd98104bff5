"""SDM, for affine fees. Each user has a fixed price, so a class's demand is a staircase.

Order the users by price once. Then at each capacity price, go down the stairs until the marginal cost is met.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.methods.capacity import CapacitySearch
from symalloc.methods.market import (
    OUTCOME,
    Bounds,
    Costs,
    Cutoffs,
    Hurry,
    Instance,
    Reply,
    Start,
    cost_line,
    record,
    reply_of,
    search_totals,
    supply,
    toward,
)
from symalloc.methods.ordering import Schedule, crossing_entry, order_users
from symalloc.methods.recovery import Settlement, settle
from symalloc.methods.sampling import sampled, within_reach
from symalloc.passes.users import LocalUsers
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, clip, lanes, larger, put, where
from symalloc.runtime.tolerances import HUGE, ROUGH

WIDENING = 16  # the growth of a window that missed the crossing


def solve_sdm(instance: Instance, start: Start) -> Settlement:
    """Of many users, only those in a window around a sample's prices are ordered (Floyd and Rivest)."""
    sketch, reach = _sketch(instance, start), 1
    while True:
        window = None if sketch is None else sketch.window(reach)
        market = Staircase(instance, order_users(instance, window))
        ends = CapacitySearch(instance, market).run(start.price if sketch is None else sketch.price)
        if window is None or all(market.is_inside(reply) for reply in (ends.over, ends.under)):
            return settle(instance, market, ends)
        reach *= WIDENING


def cross(
    stairs: Schedule,
    at: Array,
    costs: Costs,
    bounds: Bounds,
    capacity_price: float,
    outcome: Array,
    aims: Array,
) -> None:
    """Cross each class's stairs with the tangent of its marginal cost at `at`."""
    for i in lanes(0, len(at)):
        line = cost_line(at[i], costs[0][i], costs[1][i], capacity_price, bounds[0][i], bounds[1][i])
        k = crossing_entry(stairs, i, line)
        step, start, end = stairs.prices[k], stairs.totals[k], stairs.reached[k]
        x = clip(clip(supply(step, line), start, end), line.low, line.high)
        # In a corner of the stairs, the price lies anywhere between two steps'.
        before = where(x > start, step, where(k > stairs.cuts[i], stairs.prices[k - 1], inf))
        after = where(
            x < end,
            step,
            where(k + 1 < stairs.cuts[1:][i], stairs.prices[where(k + 1 < len(stairs.prices), k + 1, k)], -inf),
        )
        price = clip(where(x < line.at, line.left, line.right) + line.bend * (x - line.at), after, before)
        out = outcome[i]
        record(out, x, price, where(before == after, inf, 0.0), (before, after), line, costs[1][i])
        out["size"], out["doubt"] = abs(x), 0.0
        put(aims, i, toward(x, price, line))


class Staircase:
    def __init__(self, instance: Instance, stairs: Schedule) -> None:
        self.instance, self.stairs, (mu, phi, floor, ceiling) = instance, stairs, instance.classes
        self.bounds, self.at = (floor, ceiling), clip(0.0, floor, ceiling)
        self.costs, self.exact = (mu.at(self.at), phi.at(self.at)), mu.quadratic and phi.quadratic

    def _cross(self, at: Array, bounds: Bounds, price: float, outcome: Array) -> Array:
        aims = np.empty(len(at))
        self.instance.backend.kernel(cross)(self.stairs, at, self.costs, bounds, price, outcome, aims)
        return aims

    def reply(self, price: float, hurry: Hurry | None) -> Reply:
        outcome, classes = np.empty(len(self.at), OUTCOME), self.instance.classes

        def aim(at: Array) -> Array:
            self.at, self.costs = at, (classes.mu.at(at), classes.phi.at(at))
            return self._cross(at, self.bounds, price, outcome)

        aims = self._cross(self.at, self.bounds, price, outcome)
        if not self.exact:  # the tangent is the whole marginal cost only where that is linear
            x = search_totals(self.instance, aim, *self.bounds, np.where(np.isfinite(aims), aims, self.at))
            outcome["x"], outcome["used"] = x, self.costs[1]["value"]
        outcome["size"] = larger(outcome["size"], self.instance.users.survey["span"])
        return reply_of(outcome, price, self.instance.backend)

    def cutoffs(self, x: Array, price: float) -> Cutoffs:
        outcome, classes = np.empty(len(x), OUTCOME), self.instance.classes
        self.at, self.costs = x, (classes.mu.at(x), classes.phi.at(x))
        self._cross(x, (x, x), price, outcome)
        return Cutoffs(*(outcome["price"].copy() for _ in range(3)))

    def is_inside(self, reply: Reply) -> bool:
        """Whether every class stops clear of the lumped steps, as it then would among all its users."""
        stairs, prices, x = self.stairs, reply.outcome["price"], reply.outcome["x"]
        first, last = stairs.cuts[:-1], stairs.cuts[1:] - 1
        above = (stairs.totals[first] == stairs.reached[first]) | (
            (prices < stairs.prices[first]) & (x >= stairs.reached[first])
        )
        below = (stairs.totals[last] == stairs.reached[last]) | (
            (prices > stairs.prices[last]) & (x <= stairs.totals[last])
        )
        return bool((above & below).all())


class _Sketch(NamedTuple):
    """A sample's stairs, the step on which each class stops there, and its capacity price."""

    stairs: Schedule
    places: Array
    price: float

    def window(self, reach: int) -> tuple[Array, Array] | None:
        """After its correction, the sample's error in rank is about the fourth root of its size."""
        first, last, prices = self.stairs.cuts[:-1], self.stairs.cuts[1:] - 1, self.stairs.prices
        margin = reach * (2.2 * (last - first) ** 0.25 + 4.0).astype(np.int64)
        if (margin > last - first).all():
            return None
        high, low = self.places - margin, self.places + margin
        return np.where(high > first, prices[high.clip(first)], HUGE), np.where(
            low < last, prices[low.clip(None, last)], -HUGE
        )


def _sketch(instance: Instance, start: Start) -> _Sketch | None:
    """Solve a sample, correct its demand by one pass over all users, and solve it again."""
    sample = sampled(instance)
    if sample is None or not isinstance(sample.users, LocalUsers):
        return None
    stairs, (price, prices) = order_users(sample), start
    if prices is None:
        ends = CapacitySearch(sample, Staircase(sample, stairs), ROUGH).run(price)
        price, prices = ends.price, ends.under.outcome["price"].copy()
    error = instance.users.demand(prices, locate=False)["x"] - sample.users.demand(prices, locate=False)["x"]
    error = np.where(np.abs(error) < HUGE, error, 0.0)
    shift, sample = error.repeat(np.diff(stairs.cuts)), within_reach(instance, sample.users, error)
    if sample is None:
        return None
    stairs = stairs._replace(totals=stairs.totals + shift, reached=stairs.reached + shift)
    ends = CapacitySearch(sample, Staircase(sample, stairs), ROUGH).run(price)
    above = stairs.prices > ends.under.outcome["price"].repeat(np.diff(stairs.cuts))
    return _Sketch(stairs, stairs.cuts[:-1] + np.add.reduceat(above, stairs.cuts[:-1], dtype=np.int64), ends.price)
