"""SQ, for quadratics. A class's demand is piecewise linear, with a breakpoint where each user leaves or meets a bound.

Order the breakpoints once. Then at each capacity price, find the segment that the marginal cost crosses, and solve
one linear equation there. Sums over breakpoints lose digits when curvatures differ vastly, so the users themselves
confirm the prices, usually in one pass. Of many users, only a sample is ordered.
"""

from __future__ import annotations

import numpy as np

from symalloc.canonical.problem import Instance
from symalloc.methods.bs import by_brackets, guessed_prices, marginal_guess, newton_start
from symalloc.methods.capacity import search_capacity
from symalloc.methods.market import (
    OUTCOME,
    Bounds,
    Costs,
    Hurry,
    Reply,
    Start,
    cost_line,
    costs_at,
    meet,
    nearest_zero,
    record,
    reply_of,
    supply,
)
from symalloc.methods.ordering import Schedule, crossing_entry, order_breakpoints, wants_more
from symalloc.methods.recovery import Settlement
from symalloc.methods.sampling import sampled
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, clip, lanes, where
from symalloc.runtime.state import State
from symalloc.runtime.tolerances import HUGE, ROUGH


def solve_sq(instance: Instance, start: Start) -> Settlement:
    sample = sampled(instance)
    if sample is None:
        return by_segments(instance, start.price)
    if start.prices is None:
        start = Start(*_crossing(sample, start.price, ROUGH)[:2])
    start = newton_start(instance, start)
    return by_brackets(instance, start.price, guessed_prices(instance, start), 0)


def by_segments(instance: Instance, price: float) -> Settlement:
    price, prices, iterations = _crossing(instance, price, 0.0)
    return by_brackets(instance, price, prices, iterations)


def _crossing(instance: Instance, price: float, accuracy: float) -> tuple[float, Array, int]:
    """The capacity price, the classes' prices, and the iterations. Sums from an endless lower bound say nothing."""
    if (instance.users.survey["floor"] <= -HUGE).any():
        return price, marginal_guess(instance, price), 0
    (table, rates), at = order_breakpoints(instance), nearest_zero(instance)
    ends = search_capacity(instance, Segments(instance, table, rates, at, costs_at(instance, at)), price, accuracy)
    return ends.price, ends.under.outcome["price"].copy(), ends.iterations


def cross_segments(
    first: int,
    last: int,
    table: Schedule,
    rates: Array,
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
        earlier = where(k > table.cuts[i], k - 1, k)
        low, high, rate = table.prices[k], table.prices[earlier], rates[earlier]
        start, end = table.reached[earlier], table.totals[k]
        on_jump = wants_more(low, end, line) | (k == earlier)
        # Work from the nearer end of the segment: the other may be endlessly far.
        price, x, _ = meet(
            where(abs(end) < abs(start), low, high), where(abs(end) < abs(start), end, start), rate, line
        )
        x = where(on_jump, clip(supply(low, line), end, table.reached[k]), clip(x, start, end))
        x, price = clip(x, line.low, line.high), where(on_jump, low, clip(price, low, high))
        rate = where(on_jump, where((x > end) & (x < table.reached[k]), inf, 0.0), rate)
        before = where(on_jump & (x > end), low, where(table.totals[earlier] < start, high, inf))
        out = outcome[i]
        record(
            out,
            x,
            price,
            rate,
            (before, where(x < table.reached[k], where(end < table.reached[k], low, -inf), -inf)),
            line,
            costs[1][i],
        )
        out["size"], out["doubt"] = abs(x), 0.0


class Segments(State):
    instance: Instance
    table: Schedule
    rates: Array
    at: Array
    costs: Costs

    def reply(self, price: float, hurry: Hurry | None) -> Reply:
        backend, classes, outcome = self.instance.backend, self.instance.classes, np.empty(len(self.at), OUTCOME)
        bounds, kernel = (classes.floor, classes.ceiling), backend.kernel(cross_segments)
        backend.over_rows(kernel, len(outcome), self.table, self.rates, self.at, self.costs, bounds, price, outcome)
        return reply_of(outcome, price, backend)
