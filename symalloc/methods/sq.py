"""SQ, for quadratics. A class's demand is piecewise linear, with a breakpoint where each user leaves or meets a bound.

Order the breakpoints once. Then at each capacity price, find the segment that the marginal cost crosses, and solve
one linear equation there. Sums over breakpoints lose digits when curvatures differ vastly, so the users themselves
confirm the prices, usually in one pass. Of many users, only a sample is ordered.
"""

from __future__ import annotations

import numpy as np

from symalloc.methods.bs import BracketedSearch, newton_start
from symalloc.methods.capacity import CapacitySearch
from symalloc.methods.market import (
    OUTCOME,
    Bounds,
    Costs,
    Hurry,
    Instance,
    Reply,
    Start,
    cost_line,
    meet,
    record,
    reply_of,
    supply,
)
from symalloc.methods.ordering import Schedule, crossing_entry, order_breakpoints, wants_more
from symalloc.methods.recovery import Settlement, settle
from symalloc.methods.sampling import sampled
from symalloc.passes.users import LocalUsers
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, clip, lanes, where
from symalloc.runtime.tolerances import HUGE, ROUGH


def solve_sq(instance: Instance, start: Start) -> Settlement:
    sample, iterations = sampled(instance), 0
    if (sample is None or start.prices is None) and (instance.users.survey["floor"] > -HUGE).all():
        ordered = sample or instance
        ends = CapacitySearch(ordered, Segments(ordered), ROUGH if sample else 0.0).run(start.price)
        start, iterations = Start(ends.price, ends.under.outcome["price"]), 0 if sample else ends.iterations
    start = start if sample is None else newton_start(instance, start)
    market = BracketedSearch(instance, start)
    ends = CapacitySearch(instance, market).run(start.price)
    return settle(instance, market, ends._replace(iterations=ends.iterations + iterations))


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


class Segments:
    def __init__(self, instance: Instance) -> None:
        assert isinstance(instance.users, LocalUsers)
        (mu, phi, floor, ceiling), self.backend = instance.classes, instance.backend
        at = clip(0.0, floor, ceiling)
        self.arguments = (*order_breakpoints(instance.users), at, (mu.at(at), phi.at(at)), (floor, ceiling))
        self.count = len(floor)

    def reply(self, price: float, hurry: Hurry | None) -> Reply:
        outcome = np.empty(self.count, OUTCOME)
        self.backend.over_rows(self.backend.kernel(cross_segments), self.count, *self.arguments, price, outcome)
        return reply_of(outcome, price, self.backend)
