"""SQ, for quadratics. A class's demand is piecewise linear, with a breakpoint where each user leaves or meets a bound.

Order the breakpoints once. Then at each capacity price, find the segment that the marginal cost crosses, and solve
one linear equation there. Sums over breakpoints lose digits when curvatures differ vastly, so the users themselves
confirm the prices, usually in one pass. Of many users, only a sample is ordered.
"""

from __future__ import annotations

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.bs import by_brackets, guessed_prices, marginal_guess, newton_start
from symalloc.numeric.methods.capacity_search import search_capacity
from symalloc.numeric.methods.ordering import DemandCurve, crossing_entry, order_breakpoints, wants_more
from symalloc.numeric.methods.recovery import Recovery
from symalloc.numeric.methods.sampling import sampled
from symalloc.numeric.methods.subproblem import (
    OUTCOME,
    Bounds,
    Costs,
    DualPoint,
    InexactTest,
    Start,
    cost_line,
    costs_at,
    dual_point_of,
    meet,
    nearest_zero,
    record,
    supply,
)
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, clip, lanes, where
from symalloc.runtime.state import State
from symalloc.runtime.tolerances import HUGE, ROUGH


def solve_sq(instance: Instance, start: Start) -> Recovery:
    sample = sampled(instance)
    if sample is None:
        return by_segments(instance, start.price)
    if start.prices is None:
        start = Start(*_crossing(sample, start.price, ROUGH)[:2])
    start = newton_start(instance, start)
    return by_brackets(instance, start.price, guessed_prices(instance, start), 0)


def by_segments(instance: Instance, price: float) -> Recovery:
    price, prices, iterations = _crossing(instance, price, 0.0)
    return by_brackets(instance, price, prices, iterations)


def _crossing(instance: Instance, price: float, accuracy: float) -> tuple[float, Array, int]:
    """The capacity price, the classes' prices, and the iterations. Sums from an endless lower bound say nothing."""
    if (instance.users.summary["lower_sum"] <= -HUGE).any():
        return price, marginal_guess(instance, price), 0
    (table, sensitivities), at = order_breakpoints(instance), nearest_zero(instance)
    ends = search_capacity(
        instance, LinearDemand(instance, table, sensitivities, at, costs_at(instance, at)), price, accuracy
    )
    return ends.price, ends.under.outcome["price"].copy(), ends.iterations


def cross_segments(
    first: int,
    last: int,
    table: DemandCurve,
    sensitivities: Array,
    at: Array,
    costs: Costs,
    bounds: Bounds,
    capacity_price: float,
    outcome: Array,
) -> None:
    """The costs are quadratics, so their tangents at `at` are the marginal costs everywhere."""
    for i in lanes(first, last):
        line = cost_line(at[i], costs[0][i], costs[1][i], capacity_price, bounds[0][i], bounds[1][i])
        k = crossing_entry(table, i, line)
        earlier = where(k > table.offsets[i], k - 1, k)
        low, high, sensitivity = table.prices[k], table.prices[earlier], sensitivities[earlier]
        start, end = table.reached[earlier], table.totals[k]
        on_jump = wants_more(low, end, line) | (k == earlier)
        # Work from the nearer end of the segment: the other may be endlessly far.
        price, x, _ = meet(
            where(abs(end) < abs(start), low, high), where(abs(end) < abs(start), end, start), sensitivity, line
        )
        x = where(on_jump, clip(supply(low, line), end, table.reached[k]), clip(x, start, end))
        x, price = clip(x, line.low, line.high), where(on_jump, low, clip(price, low, high))
        sensitivity = where(on_jump, where((x > end) & (x < table.reached[k]), inf, 0.0), sensitivity)
        before = where(on_jump & (x > end), low, where(table.totals[earlier] < start, high, inf))
        out = outcome[i]
        record(
            out,
            x,
            price,
            sensitivity,
            (before, where(x < table.reached[k], where(end < table.reached[k], low, -inf), -inf)),
            line,
            costs[1][i],
        )
        out["size"], out["error_bound"] = abs(x), 0.0


class LinearDemand(State):
    instance: Instance
    table: DemandCurve
    sensitivities: Array
    at: Array
    costs: Costs

    def solve_at(self, price: float, inexact_test: InexactTest | None) -> DualPoint:
        backend, classes, outcome = self.instance.backend, self.instance.classes, np.empty(len(self.at), OUTCOME)
        bounds, kernel = (classes.x_min, classes.x_max), backend.kernel(cross_segments)
        backend.over_rows(
            kernel, len(outcome), self.table, self.sensitivities, self.at, self.costs, bounds, price, outcome
        )
        return dual_point_of(outcome, price, backend)
