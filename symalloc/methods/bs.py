"""BS: a bracketed search on each class's price, for the point at which its users' demand meets its supply.

The bracket's ends are points on the demand curve: at the price `cheap` the users take too much, and at `dear` too
little. Each pass over the users moves one end of every class. Newton's method proposes the prices.
If a bracket closes on a step in the demand, the class's marginal cost decides where on the step it stops.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from symalloc.methods.capacity import MOST_ESTIMATES, CapacitySearch, newton_price
from symalloc.methods.market import (
    OUTCOME,
    Cutoffs,
    Hurry,
    Instance,
    Line,
    Reply,
    Start,
    cost_line,
    meet,
    record,
    reply_of,
    supplied,
    supply,
)
from symalloc.methods.recovery import Answer, conclude
from symalloc.methods.sampling import sampled
from symalloc.passes.points import POINT
from symalloc.passes.users import Demand, LocalUsers
from symalloc.runtime.bracket import (
    FIRST_STRIDE,
    MOST_STEPS,
    PACE,
    UNHURRIED,
    is_closed,
    next_point,
    past_steps,
    relative_move,
    split,
    ulp,
)
from symalloc.runtime.elementary import inf, nan
from symalloc.runtime.lanes import Array, Lane, clip, lanes, larger, put, records, smaller, tally, where
from symalloc.runtime.tolerances import BALANCE, HUGE, LAST_STEP, ROUGH, ROUNDING, SETTLED, TINY

# An end: its price and total, the nearest step inward, and the slopes of mu and phi, to judge it at any capacity price.
END = records("price", "x", "step", "mu", "phi")
PROBE = records("price", "x", "wish", *PACE)  # the last point on the demand curve, and the total that was aimed at


def solve_bs(instance: Instance, start: Start, tol: float) -> Answer:
    sample = sampled(instance)
    if sample is not None:
        start = newton_start(instance, _on_sample(sample, start) if start.prices is None else start)
    market = BracketedSearch(instance, start)
    return conclude(instance, market, CapacitySearch(instance, market).run(start.price), tol)


def _on_sample(sample: Instance, start: Start) -> Start:
    ends = CapacitySearch(sample, BracketedSearch(sample, start, ROUGH, _quickest(sample)), ROUGH).run(start.price)
    return Start(ends.price, ends.under.outcome["price"])


def _quickest(instance: Instance) -> Callable[[Array, float], Demand] | None:
    users = instance.users
    return users.estimate if isinstance(users, LocalUsers) and not users.has_steps else None


def newton_start(instance: Instance, start: Start) -> Start:
    """Newton's method on all the prices at once, on the users' closed forms, for as long as it converges."""
    if _quickest(instance) is None:
        return start
    market, before = BracketedSearch(instance, start, BALANCE, _quickest(instance)), inf
    for _ in range(MOST_ESTIMATES):
        probed, price = market.prices.copy(), newton_price(market.estimate(start.price), instance.capacity)
        price = start.price if price != price else price if instance.equal else max(price, 0.0)
        start = Start(price, market.estimate(price).outcome["price"].copy())
        move = float(relative_move(probed, start.prices).max())
        if not LAST_STEP**0.75 < move < 0.5 * before:
            break
        before, market.prices[:] = move, start.prices
        market.probe(market.bounds, price)
    return start


class BracketedSearch:
    """The brackets outlive a capacity price, as the demand does not depend on it."""

    def __init__(
        self,
        instance: Instance,
        start: Start,
        accuracy: float = BALANCE,
        demand: Callable[[Array, float], Demand] | None = None,
    ) -> None:
        self.ask = demand or instance.users.demand
        self.instance, self.accuracy, self.kernel = instance, accuracy, instance.backend.kernel
        (mu, phi, floor, ceiling), count = instance.classes, len(instance.classes.floor)
        self.bounds, self.prices, self.points = (floor, ceiling), np.empty(count), np.empty(count)
        self.state = np.zeros(count, PROBE), np.full(count, nan, END), np.full(count, nan, END)
        self.outer = np.full(count, nan, END), np.full(count, nan, END)
        self.kernel(_first_totals)(floor, ceiling, self.points)
        guess = start.prices
        if guess is None:
            guess = mu.at(self.points)["right"] + start.price * phi.at(self.points)["right"]
        self.kernel(_first_prices)(instance.users.survey, np.ascontiguousarray(guess), self.prices)
        self.probe(self.bounds, start.price)

    def probe(self, bounds: tuple[Array, Array], price: float) -> None:
        self.demand = self.ask(self.prices, price).sums
        self.kernel(_place)(self.state[0], self.prices, self.demand, bounds, self.accuracy, self.points)
        self.costs = self.instance.classes.mu.at(self.points), self.instance.classes.phi.at(self.points)

    def _narrow(
        self, bounds: tuple[Array, Array], price: float, step: int, outcome: Array
    ) -> tuple[float, float, float]:
        if step == 0:
            self.kernel(_reopen)(self.state, self.outer, self.instance.users.survey, bounds, price)
        goal = price, self.accuracy, step
        return self.kernel(_narrow)(self.state, self.demand, self.costs, bounds, goal, outcome, self.prices)

    def estimate(self, price: float) -> Reply:
        """By the tangents at the last probe."""
        outcome = np.empty(len(self.prices), OUTCOME)
        self.kernel(_extrapolate)(self.prices, self.demand, self.costs, self.bounds, price, outcome)
        return reply_of(outcome, price, self.instance.backend)

    def reply(self, price: float, hurry: Hurry | None) -> Reply:
        outcome = np.empty(len(self.prices), OUTCOME)
        for step in range(MOST_STEPS + 1):
            _, undecided, stepped = self._narrow(self.bounds, price, step, outcome)
            if not undecided:
                break
            if hurry and step and hurry(estimate := reply_of(outcome, price, self.instance.backend)):
                return estimate
            self.probe(self.bounds, price)
        if stepped:
            self._stop_on_steps(price, outcome)
        return reply_of(outcome, price, self.instance.backend)

    def _stop_on_steps(self, price: float, outcome: Array) -> None:
        (_, cheap, dear), (mu, phi, floor, ceiling) = self.state, self.instance.classes
        closed, x = is_closed(cheap["price"], dear["price"]), outcome["x"].copy()
        low, high = (np.where(closed, clip(end["x"], floor, ceiling), x) for end in (dear, cheap))
        x = supplied(self.instance, outcome["price"].copy(), price, (np.minimum(low, high), high), x)
        self.kernel(_record_steps)(self.state, self.demand, x, (mu.at(x), phi.at(x)), self.bounds, price, outcome)

    def cutoffs(self, x: Array, price: float) -> Cutoffs:
        outcome = np.empty(len(x), OUTCOME)
        self.kernel(_place)(
            self.state[0], self.state[0]["price"].copy(), self.demand, (x, x), self.accuracy, self.points
        )
        self.costs = (np.zeros(len(x), POINT),) * 2  # they have no say in a total that is fixed
        for step in range(MOST_STEPS + 1):
            if not self._narrow((x, x), price, step, outcome)[0]:
                break
            self.probe((x, x), price)
        return Cutoffs(self.state[1]["price"].copy(), self.state[2]["price"].copy(), outcome["price"].copy())


def _first_totals(floor: Array, ceiling: Array, totals: Array) -> None:
    """With nothing known, each class starts at its marginal cost a quarter of the way across its range."""
    for i in lanes(0, len(totals)):
        quarter = where(ceiling[i] - floor[i] < HUGE, 0.75 * floor[i] + 0.25 * ceiling[i], 0.0)
        put(totals, i, clip(quarter, floor[i], ceiling[i]))


def _price_range(users: Lane) -> tuple[Lane, Lane]:
    """The prices at which every user is at its upper bound, and at its lower one."""
    idle = users["highest"] < users["lowest"]
    lowest = where(idle, 0.0, users["lowest"])
    return lowest - ulp(lowest), where(idle, 0.0, users["highest"] + ulp(users["highest"]))


def _first_prices(survey: Array, guess: Array, prices: Array) -> None:
    for i in lanes(0, len(prices)):
        lowest, highest = _price_range(survey[i])
        put(
            prices, i, where(abs(guess[i]) < inf, clip(guess[i], lowest, highest), split(lowest, highest, FIRST_STRIDE))
        )


def _slack(price: Lane, demand: Lane, accuracy: float) -> Lane:
    """How far a total may be from the demand, and count as met."""
    size = where(demand["size"] < HUGE, demand["size"], 0.0)
    return ROUNDING * size + smaller(larger(accuracy, SETTLED) * abs(price) * demand["rate"], accuracy * size)


def _place(
    probes: Array, prices: Array, demand: Array, bounds: tuple[Array, Array], accuracy: float, points: Array
) -> None:
    """Note each class's new point on its demand curve. One that all but reaches a kink or a bound is put there."""
    for i in lanes(0, len(probes)):
        own, x, slack = probes[i], demand[i]["x"], _slack(prices[i], demand[i], accuracy)
        for mark in (own["wish"], bounds[0][i], bounds[1][i]):
            x = where(abs(demand[i]["x"] - mark) <= slack, mark, x)
        own["price"], own["x"] = prices[i], x
        put(points, i, clip(x, bounds[0][i], bounds[1][i]))


def _summed(total: Lane, demand: Lane) -> Lane:
    """The magnitude summed in a total, by how much of it cancels at the last probe, unless that lay far out."""
    cancelled = demand["size"] - abs(demand["x"])
    return abs(total) + where((abs(demand["x"] - total) <= abs(total)) & (cancelled < HUGE), abs(cancelled), 0.0)


def _too_much(price: Lane, x: Lane, cost: Lane, floor: Lane, ceiling: Lane) -> Lane:
    return (x > ceiling) | ((x > floor) & (price < cost))


def _too_little(price: Lane, x: Lane, cost: Lane, floor: Lane, ceiling: Lane) -> Lane:
    return (x < floor) | ((x < ceiling) & (price > cost))


def _move(end: Lane, moved: Lane, price: Lane, x: Lane, step: Lane, mu: Lane, phi: Lane) -> None:
    end["price"], end["x"] = where(moved, price, end["price"]), where(moved, x, end["x"])
    end["step"] = where(moved, step, end["step"])
    end["mu"], end["phi"] = where(moved, mu, end["mu"]), where(moved, phi, end["phi"])


def _reopen(
    state: tuple[Array, Array, Array],
    outer: tuple[Array, Array],
    survey: Array,
    bounds: tuple[Array, Array],
    price: float,
) -> None:
    """Keep the ends that still hold at a new capacity price.

    The others go back to the `outer` ends, with which an earlier search began, or else to just outside the price range.
    """
    for i in lanes(0, len(survey)):
        own, users, floor, ceiling = state[0][i], survey[i], bounds[0][i], bounds[1][i]
        lowest, highest = _price_range(users)
        cheap, older = state[1][i], outer[0][i]
        holds = _too_much(older["price"], older["x"], older["mu"] + price * older["phi"], floor, ceiling)
        _move(older, ~holds, lowest - 2.0 * ulp(lowest), users["ceiling"], lowest, nan, nan)
        _trade(cheap, older, _too_much(cheap["price"], cheap["x"], cheap["mu"] + price * cheap["phi"], floor, ceiling))
        dear, older = state[2][i], outer[1][i]
        holds = _too_little(older["price"], older["x"], older["mu"] + price * older["phi"], floor, ceiling)
        _move(older, ~holds, highest + 2.0 * ulp(highest), users["floor"], highest, nan, nan)
        _trade(dear, older, _too_little(dear["price"], dear["x"], dear["mu"] + price * dear["phi"], floor, ceiling))
        own["stride"], own["move"], own["before"] = FIRST_STRIDE, UNHURRIED, UNHURRIED


def _trade(end: Lane, older: Lane, holds: Lane) -> None:
    """Both become `end` where it holds, and `older` elsewhere."""
    holds = holds & (end["mu"] == end["mu"])
    _move(older, holds, end["price"], end["x"], end["step"], end["mu"], end["phi"])
    _move(end, ~holds, older["price"], older["x"], older["step"], older["mu"], older["phi"])


def _propose(price: Lane, x: Lane, rate: Lane, cheap: Lane, dear: Lane, line: Line) -> tuple[Lane, Lane, Lane, Lane]:
    """The next price; and by the tangents, the price and total of the answer and whether it is held there."""
    tangent, wish, held = meet(price, x, rate, line)
    span = where(cheap["x"] - dear["x"] < HUGE, cheap["x"] - dear["x"], nan)
    chord = meet(price, x, span / (dear["price"] - cheap["price"]), line)[0] + 0.0 * span
    first, last = cheap["step"], dear["step"]
    edges = (first - ulp(first), first), (last - ulp(last), last)
    inside = (tangent >= cheap["price"]) & (tangent <= dear["price"])
    trial = past_steps(price <= cheap["price"], where(inside, tangent, nan), chord, edges[0], edges[1], dear["price"])
    # A constant marginal cost is the price itself, whatever steps lie on the way. And an end not yet tried may be.
    trial = where(inside & (line.bend == 0.0) & ~held & (tangent != price), tangent, trial)
    trial = where((tangent >= dear["price"]) & (dear["mu"] != dear["mu"]) & ~held, last, trial)
    return where((tangent <= cheap["price"]) & (cheap["mu"] != cheap["mu"]) & ~held, first, trial), tangent, wish, held


def _narrow(
    state: tuple[Array, Array, Array],
    demand: Array,
    costs: tuple[Array, Array],
    bounds: tuple[Array, Array],
    goal: tuple[float, float, int],
    outcome: Array,
    prices: Array,
) -> tuple[float, float, float]:
    """Move an end of each bracket to the last probe, estimate the outcome, and choose the next `prices`.

    Returns how many classes have an open price, how many an open total, and how many have closed on a step.
    """
    capacity_price, accuracy, step = goal
    unsolved, undecided, stepped = 0.0, 0.0, 0.0
    for i in lanes(0, len(demand)):
        own, cheap, dear, wanted, mu, phi = state[0][i], state[1][i], state[2][i], demand[i], costs[0][i], costs[1][i]
        price, x, floor, ceiling = own["price"], own["x"], bounds[0][i], bounds[1][i]
        line = cost_line(clip(x, floor, ceiling), mu, phi, capacity_price, floor, ceiling)
        much, little = _too_much(price, x, line.left, floor, ceiling), _too_little(price, x, line.right, floor, ceiling)
        live = ~is_closed(cheap["price"], dear["price"])
        _move(cheap, live & much & (price > cheap["price"]), price, x, wanted["above"], mu["left"], phi["left"])
        _move(dear, live & little & (price < dear["price"]), price, x, wanted["below"], mu["right"], phi["right"])
        trial, tangent, wish, held = _propose(price, x, wanted["rate"], cheap, dear, line)

        miss, shift = larger(line.left - price, price - line.right), abs(wish - x)
        near = (miss <= larger(accuracy, SETTLED) * (abs(price) + line.cancelled)) & (line.bend > 0.0) & ~held
        near = (
            near
            & (shift <= _slack(price, wanted, accuracy))
            & (tangent < wanted["above"])
            & (tangent >= wanted["below"])
        )
        met = live & ((~much & ~little) | near)
        _move(cheap, met, price, x, wanted["above"], mu["left"], phi["left"])
        _move(dear, met, price, x, wanted["below"], mu["right"], phi["right"])
        solved = is_closed(cheap["price"], dear["price"])
        on_step = solved & (cheap["x"] != dear["x"])
        # A class that wants to pass its bound, at a price that would pay for it, stays at that bound.
        pinned = ((x >= ceiling) & (price >= line.left)) | ((x <= floor) & (price <= line.right))

        trial, pace = next_point(
            cheap["price"], dear["price"], price, trial, (own["stride"], own["move"], own["before"]), step
        )
        own["before"], own["move"], own["stride"], own["wish"] = pace[2], pace[1], pace[0], where(held, wish, nan)
        put(prices, i, where(solved, price, trial))

        strain = shift / (wanted["size"] + TINY) + abs(tangent - price) / (
            abs(tangent) + abs(price) + line.cancelled + TINY
        )
        doubt = where((strain < 0.3) & (trial == tangent), shift * (4.0 * strain + 0.02), cheap["x"] - dear["x"])
        total = where(on_step, supply(dear["price"], line), wish)
        total = where(met | pinned, line.at, clip(clip(total, dear["x"], cheap["x"]), floor, ceiling))
        out, final = outcome[i], where(solved, dear["price"], where(abs(tangent) < inf, tangent, trial))
        record(out, total, final, wanted["rate"], (wanted["above"], wanted["below"]), line, phi)
        out["size"] = _summed(total, wanted)
        out["doubt"] = where(on_step, abs(total - line.at) * smaller(strain, 1.0), smaller(abs(doubt), inf) + TINY)
        out["doubt"] = where((solved & ~on_step) | pinned, 0.0, out["doubt"])
        unsolved = tally(unsolved, where(solved, 0.0, 1.0))
        undecided = tally(undecided, where(solved | pinned, 0.0, 1.0))
        stepped = tally(stepped, where(on_step & ~pinned, 1.0, 0.0))
    return unsolved, undecided, stepped


def _extrapolate(
    prices: Array, demand: Array, costs: tuple[Array, Array], bounds: tuple[Array, Array], price: float, outcome: Array
) -> None:
    for i in lanes(0, len(prices)):
        wanted, floor, ceiling, out = demand[i], bounds[0][i], bounds[1][i], outcome[i]
        line = cost_line(clip(wanted["x"], floor, ceiling), costs[0][i], costs[1][i], price, floor, ceiling)
        tangent, x, _ = meet(prices[i], wanted["x"], wanted["rate"], line)
        record(out, x, where(abs(tangent) < inf, tangent, prices[i]), wanted["rate"], (inf, -inf), line, costs[1][i])
        out["size"], out["doubt"] = wanted["size"], 0.0


def _record_steps(
    state: tuple[Array, Array, Array],
    demand: Array,
    totals: Array,
    costs: tuple[Array, Array],
    bounds: tuple[Array, Array],
    price: float,
    outcome: Array,
) -> None:
    for i in lanes(0, len(totals)):
        out, cheap, dear, wanted, x = outcome[i], state[1][i], state[2][i], demand[i], totals[i]
        line = cost_line(x, costs[0][i], costs[1][i], price, bounds[0][i], bounds[1][i])
        on_step = is_closed(cheap["price"], dear["price"]) & (cheap["x"] != dear["x"])
        before = where(on_step, where(x > dear["x"], dear["price"], nan), wanted["above"])
        after = where(on_step, where(x < cheap["x"], dear["price"], nan), wanted["below"])
        rate = where(on_step & (x > dear["x"]) & (x < cheap["x"]), inf, wanted["rate"])
        rate = where(on_step & (cheap["step"] > dear["price"]) & (cheap["x"] < HUGE), wanted["rate"], rate)
        record(out, x, out["price"] + 0.0, rate, (before, after), line, costs[1][i])
        out["size"], out["doubt"] = _summed(x, wanted), 0.0
