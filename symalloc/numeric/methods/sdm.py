"""SDM, for affine fees. Each user has a fixed price, so a class's demand is a staircase.

Order the users by price once. Then at each capacity price, go down the stairs until the marginal cost is met.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.capacity_search import search_capacity
from symalloc.numeric.methods.ordering import DemandCurve, crossing_entry, order_users, order_window
from symalloc.numeric.methods.recovery import Recovery, recover_primal
from symalloc.numeric.methods.sampling import sampled, within_reach
from symalloc.numeric.methods.subproblem import (
    OUTCOME,
    Bounds,
    Costs,
    Cutoffs,
    DualPoint,
    InexactTest,
    Start,
    cost_line,
    costs_at,
    dual_point_of,
    nearest_zero,
    record,
    search_totals,
    supply,
    toward,
)
from symalloc.numeric.passes.users import LocalUsers
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, clip, lanes, larger, put, where
from symalloc.runtime.state import State
from symalloc.runtime.tolerances import FIT, HUGE, ROUGH

WIDENING = 16  # the growth of a window that missed the crossing


def solve_sdm(instance: Instance, start: Start) -> Recovery:
    """Of many users, only those in a window around a sample's prices are ordered (Floyd and Rivest)."""
    sketch, reach = _sketch(instance, start), 1
    while sketch is not None and (window := sketch.window(reach)) is not None:
        subproblem = staircase(instance, order_window(cast(LocalUsers, instance.users), window))
        ends = search_capacity(instance, subproblem, sketch.price, 0.0)
        if subproblem.is_inside(ends.over) and subproblem.is_inside(ends.under):
            return recover_primal(instance, subproblem, ends, FIT)
        reach *= WIDENING
    return by_stairs(instance, start.price)


def by_stairs(instance: Instance, price: float) -> Recovery:
    subproblem = staircase(instance, order_users(instance))
    return recover_primal(instance, subproblem, search_capacity(instance, subproblem, price, 0.0), FIT)


def cross(
    stairs: DemandCurve,
    summary: Array,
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
        before = where(x > start, step, where(k > stairs.offsets[i], stairs.prices[k - 1], inf))
        after = where(
            x < end,
            step,
            where(k + 1 < stairs.offsets[1:][i], stairs.prices[where(k + 1 < len(stairs.prices), k + 1, k)], -inf),
        )
        price = clip(where(x < line.at, line.left, line.right) + line.curvature * (x - line.at), after, before)
        out = outcome[i]
        record(out, x, price, where(before == after, inf, 0.0), (before, after), line, costs[1][i])
        out["size"], out["error_bound"] = larger(abs(x), summary[i]["span"]), 0.0
        put(aims, i, toward(x, price, line))


def staircase(instance: Instance, stairs: DemandCurve) -> Staircase:
    at = nearest_zero(instance)
    return Staircase(instance, stairs, at, costs_at(instance, at))


def _toward_crossing(question: tuple[Staircase, Bounds, float, Array], at: Array) -> Array:
    subproblem, bounds, price, outcome = question
    subproblem.at, subproblem.costs = at, costs_at(subproblem.instance, at)
    return subproblem.crossed(bounds, price, outcome)


def _stop_at(x: Array, phi: Array, outcome: Array) -> None:
    for i in lanes(0, len(x)):
        out = outcome[i]
        out["x"], out["used"] = x[i], phi[i]["value"]


class Staircase(State):
    instance: Instance
    stairs: DemandCurve
    at: Array  # where the `costs` were last taken
    costs: Costs

    def crossed(self, bounds: Bounds, price: float, outcome: Array) -> Array:
        aims, summary = np.empty(len(outcome)), self.instance.users.summary
        self.instance.backend.kernel(cross)(self.stairs, summary, self.at, self.costs, bounds, price, outcome, aims)
        return aims

    def solve_at(self, price: float, inexact_test: InexactTest | None) -> DualPoint:
        instance, (mu, phi, x_min, x_max) = self.instance, self.instance.classes
        outcome, bounds = np.empty(len(x_min), OUTCOME), (x_min, x_max)
        aims = self.crossed(bounds, price, outcome)
        if not (mu.quadratic and phi.quadratic):  # the tangent is the whole marginal cost only where that is linear
            start = np.where(np.isfinite(aims), aims, self.at)
            x = search_totals(instance, _toward_crossing, (self, bounds, price, outcome), bounds, start)
            instance.backend.kernel(_stop_at)(x, self.costs[1], outcome)
        return dual_point_of(outcome, price, instance.backend)

    def cutoffs(self, x: Array, price: float) -> Cutoffs:
        outcome = np.empty(len(x), OUTCOME)
        _toward_crossing((self, (x, x), price, outcome), x)
        return Cutoffs(outcome["price"].copy(), outcome["price"].copy(), outcome["price"].copy(), False)

    def is_inside(self, reply: DualPoint) -> bool:
        """Whether every class stops clear of the lumped steps, as it then would among all its users."""
        stairs, prices, x = self.stairs, reply.outcome["price"], reply.outcome["x"]
        first, last = stairs.offsets[:-1], stairs.offsets[1:] - 1
        above = (stairs.totals[first] == stairs.reached[first]) | (
            (prices < stairs.prices[first]) & (x >= stairs.reached[first])
        )
        below = (stairs.totals[last] == stairs.reached[last]) | (
            (prices > stairs.prices[last]) & (x <= stairs.totals[last])
        )
        return bool((above & below).all())


class _Sketch(NamedTuple):
    """A sample's stairs, the step on which each class stops there, and its capacity price."""

    stairs: DemandCurve
    places: Array
    price: float

    def window(self, reach: int) -> tuple[Array, Array] | None:
        """After its correction, the sample's error in rank is about the fourth root of its size."""
        first, last, prices = self.stairs.offsets[:-1], self.stairs.offsets[1:] - 1, self.stairs.prices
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
        ends = search_capacity(sample, staircase(sample, stairs), price, ROUGH)
        price, prices = ends.price, ends.under.outcome["price"].copy()
    error = instance.users.demand(prices, locate=False)["x"] - sample.users.demand(prices, locate=False)["x"]
    error = np.where(np.abs(error) < HUGE, error, 0.0)
    shift, sample = error.repeat(np.diff(stairs.offsets)), within_reach(instance, sample.users, error)
    if sample is None:
        return None
    stairs = stairs._replace(totals=stairs.totals + shift, reached=stairs.reached + shift)
    ends = search_capacity(sample, staircase(sample, stairs), price, ROUGH)
    above = stairs.prices > ends.under.outcome["price"].repeat(np.diff(stairs.offsets))
    return _Sketch(
        stairs, stairs.offsets[:-1] + np.add.reduceat(above, stairs.offsets[:-1], dtype=np.int64), ends.price
    )
