"""SQ, for quadratics. A class's demand is piecewise linear, with a breakpoint where each user leaves or meets a bound.

Order the breakpoints once. Then at each capacity price, find the segment that the marginal cost crosses, and solve
one linear equation there. Sums over breakpoints lose digits when curvatures differ vastly, so the users themselves
confirm the prices, usually in one pass. Of many users, only a sample is ordered.
"""

from __future__ import annotations

import numpy as np

from symalloc.methods.bs import BracketedSearch, newton_start
from symalloc.methods.capacity import CapacitySearch
from symalloc.methods.market import OUTCOME, Hurry, Instance, Reply, Start, cost_line, meet, record, reply_of, supply
from symalloc.methods.ordering import Schedule, crossing_entry, wants_more
from symalloc.methods.recovery import Answer, conclude
from symalloc.methods.sampling import sampled
from symalloc.passes.users import LocalUsers
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, Columns, clip, lanes, larger, put, rows_of, run_scan, spread, take, where
from symalloc.runtime.scratch import scratch
from symalloc.runtime.tolerances import HUGE, ROUGH

Lines = tuple[Array, Array, Array]


def solve_sq(instance: Instance, start: Start, tol: float) -> Answer:
    sample, iterations = sampled(instance), 0
    if (sample is None or start.prices is None) and (instance.users.survey["floor"] > -HUGE).all():
        ordered = sample or instance
        ends = CapacitySearch(ordered, Segments(ordered), ROUGH if sample else 0.0).run(start.price)
        start, iterations = Start(ends.price, ends.under.outcome["price"]), 0 if sample else ends.iterations
    start = start if sample is None else newton_start(instance, start)
    market = BracketedSearch(instance, start)
    ends = CapacitySearch(instance, market).run(start.price)
    return conclude(instance, market, ends._replace(iterations=ends.iterations + iterations), tol)


def order_breakpoints(users: LocalUsers) -> tuple[Schedule, Array]:
    """At each breakpoint the demand may jump. Also returns the rate at which it then grows as the price falls."""
    users.passes += 1
    backend, classes, filled = users.backend, users.classes, users.classes
    owners = np.concatenate([np.arange(classes), *(part.cohort.codes for part in users.parts for _ in range(2))])
    depths, jumps, changes = (scratch(len(owners)) for _ in range(3))
    depths[:classes], jumps[:classes], changes[:classes] = -users.survey["highest"], 0.0, 0.0  # no class is without one
    for part in users.parts:
        count, (lower, upper) = part.block.count, part.block.ends[:2]
        weights = 1.0 if users.weights is None else np.asarray(users.weights)[part.cohort.codes]
        found = [
            tuple(line[start : start + count] for line in (depths, jumps, changes))
            for start in (filled, filled + count)
        ]
        backend.over_rows(backend.kernel(_breakpoints), count, (lower, upper, part.tops, part.bottoms, weights), *found)
        filled += 2 * count
    order, cuts = backend.order_in_classes(depths, owners, classes)
    table, rates = Schedule(cuts, *(scratch(len(order)) for _ in range(3))), scratch(len(order))
    earlier = np.append(0, order)
    backend.over_runs(cuts)(
        backend.kernel(_accumulate), users.survey["floor"].copy(), earlier, (depths, jumps, changes), table, rates
    )
    return table, rates


def _breakpoints(first: int, last: int, rows: Columns, leaving: Lines, arriving: Lines) -> None:
    """For each user, where it leaves its lower bound and meets its upper: -price, the jump, and the change of rate."""
    for j in lanes(first, last):
        lower, upper, top, bottom, weight = take(rows, j)
        room, step = weight * (upper - lower), top == bottom
        rate = where(step, 0.0, room / (top - bottom))
        for lines, price, jump, change in (
            (leaving, top, where(step, room, 0.0), rate),
            (arriving, bottom, 0.0, -rate),
        ):
            put(lines[0], j, -price)
            put(lines[1], j, jump)
            put(lines[2], j, change)


def _accumulate(
    first: int, last: int, cuts: Array, floors: Array, earlier: Array, found: Lines, table: Schedule, rates: Array
) -> None:
    """Sum along each class's breakpoints. `earlier` is their order, shifted by one."""
    for run in lanes(first, last):
        floor, rate, moving, total = spread(floors, cuts, run), 0.0, 0.0, 0.0
        for j in rows_of(cuts, run):
            depth, jump, change = take(found, earlier[1:][j])
            rate = run_scan(rate, change, cuts)
            started = where(change > 0.0, 1.0, where(change < 0.0, -1.0, 0.0))
            moving = run_scan(moving, started, cuts)  # once no user moves, what is left of the rate is rounding
            before = where(moving - started > 0.0, larger(rate - change, 0.0), 0.0)
            total = run_scan(total, jump + where(before > 0.0, before * (depth - found[0][earlier[j]]), 0.0), cuts)
            put(table.prices, j, -depth)
            put(table.totals, j, floor + total - jump)
            put(table.reached, j, floor + total)
            put(rates, j, where(moving > 0.0, larger(rate, 0.0), 0.0))


def cross_segments(
    first: int,
    last: int,
    table: Schedule,
    rates: Array,
    at: Array,
    costs: tuple[Array, Array],
    bounds: tuple[Array, Array],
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
