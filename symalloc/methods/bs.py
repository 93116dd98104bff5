"""BS: a bracketed search on each class's price, for the point at which its users' demand meets its supply.

The bracket's ends are points on the demand curve: at the price `cheap` the users take too much, and at `dear` too
little. Each pass over the users moves one end of every class. Newton's method proposes the prices.
If a bracket closes on a step in the demand, the class's marginal cost decides where on the step it stops.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from symalloc.methods.capacity import MOST_ESTIMATES, MOST_PRICES, CapacitySearch, newton_price
from symalloc.methods.market import OUTCOME, Bounds, Cutoffs, Hurry, Instance, Reply, Start, reply_of, supplied
from symalloc.methods.price_brackets import (
    END,
    PROBE,
    extrapolate,
    first_prices,
    first_totals,
    narrow_brackets,
    place_probes,
    record_steps,
    reopen_brackets,
)
from symalloc.methods.recovery import WIDENINGS, Settlement, settle
from symalloc.methods.sampling import sampled
from symalloc.passes.points import POINT
from symalloc.passes.users import LocalUsers
from symalloc.runtime.bracket import MOST_STEPS, is_closed, relative_move
from symalloc.runtime.elementary import inf, nan
from symalloc.runtime.lanes import Array, clip
from symalloc.runtime.tolerances import BALANCE, ROUGH

CLOSE_ENOUGH = 1e-7  # after a Newton step this small, the next probe meets BALANCE
# A search on each class at each capacity price and for its cutoffs, the start, the recovery, and a few single passes.
MOST_PASSES = (MOST_PRICES + 1) * (MOST_STEPS + 1) + MOST_ESTIMATES + 2 * len(WIDENINGS) + 10


def solve_bs(instance: Instance, start: Start) -> Settlement:
    sample = sampled(instance)
    if sample is not None:
        start = newton_start(instance, _on_sample(sample, start) if start.prices is None else start)
    market = BracketedSearch(instance, start)
    return settle(instance, market, CapacitySearch(instance, market).run(start.price))


def _on_sample(sample: Instance, start: Start) -> Start:
    ends = CapacitySearch(sample, BracketedSearch(sample, start, ROUGH, _quickest(sample)), ROUGH).run(start.price)
    return Start(ends.price, ends.under.outcome["price"])


def _quickest(instance: Instance) -> Callable[[Array], Array] | None:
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
        if not CLOSE_ENOUGH < move < 0.5 * before:
            break
        before, market.prices[:] = move, start.prices
        market.probe(market.bounds)
    return start


class BracketedSearch:
    """The brackets outlive a capacity price, as the demand does not depend on it."""

    def __init__(
        self,
        instance: Instance,
        start: Start,
        accuracy: float = BALANCE,
        demand: Callable[[Array], Array] | None = None,
    ) -> None:
        self.ask = demand or instance.users.demand
        self.instance, self.accuracy, self.kernel = instance, accuracy, instance.backend.kernel
        (mu, phi, floor, ceiling), count = instance.classes, len(instance.classes.floor)
        self.bounds, self.prices, self.points = (floor, ceiling), np.empty(count), np.empty(count)
        self.state = np.zeros(count, PROBE), np.full(count, nan, END), np.full(count, nan, END)
        self.kernel(first_totals)(floor, ceiling, self.points)
        guess = start.prices
        if guess is None:
            guess = mu.at(self.points)["right"] + start.price * phi.at(self.points)["right"]
        self.kernel(first_prices)(instance.users.survey, np.ascontiguousarray(guess), self.prices)
        self.probe(self.bounds)

    def probe(self, bounds: Bounds) -> None:
        self.demand = self.ask(self.prices)
        self.kernel(place_probes)(self.state[0], self.prices, self.demand, bounds, self.accuracy, self.points)
        self.costs = self.instance.classes.mu.at(self.points), self.instance.classes.phi.at(self.points)

    def _narrow(self, bounds: Bounds, price: float, step: int, outcome: Array) -> tuple[float, float, float]:
        if step == 0:
            self.kernel(reopen_brackets)(self.state, self.instance.users.survey, bounds, price)
        goal = price, self.accuracy, step
        return self.kernel(narrow_brackets)(self.state, self.demand, self.costs, bounds, goal, outcome, self.prices)

    def estimate(self, price: float) -> Reply:
        """By the tangents at the last probe."""
        outcome = np.empty(len(self.prices), OUTCOME)
        self.kernel(extrapolate)(self.prices, self.demand, self.costs, self.bounds, price, outcome)
        return reply_of(outcome, price, self.instance.backend)

    def reply(self, price: float, hurry: Hurry | None) -> Reply:
        outcome = np.empty(len(self.prices), OUTCOME)
        for step in range(MOST_STEPS + 1):
            _, undecided, stepped = self._narrow(self.bounds, price, step, outcome)
            if not undecided:
                break
            if hurry and step and hurry(estimate := reply_of(outcome, price, self.instance.backend)):
                return estimate
            self.probe(self.bounds)
        if stepped:
            self._stop_on_steps(price, outcome)
        return reply_of(outcome, price, self.instance.backend)

    def _stop_on_steps(self, price: float, outcome: Array) -> None:
        (_, cheap, dear), (mu, phi, floor, ceiling) = self.state, self.instance.classes
        closed, x = is_closed(cheap["price"], dear["price"]), outcome["x"].copy()
        low, high = (np.where(closed, clip(end["x"], floor, ceiling), x) for end in (dear, cheap))
        x = supplied(self.instance, outcome["price"].copy(), price, (np.minimum(low, high), high), x)
        self.kernel(record_steps)(self.state, self.demand, x, (mu.at(x), phi.at(x)), self.bounds, price, outcome)

    def cutoffs(self, x: Array, price: float) -> Cutoffs:
        outcome = np.empty(len(x), OUTCOME)
        self.kernel(place_probes)(
            self.state[0], self.state[0]["price"].copy(), self.demand, (x, x), self.accuracy, self.points
        )
        self.costs = (np.zeros(len(x), POINT),) * 2  # they have no say in a total that is fixed
        for step in range(MOST_STEPS + 1):
            if not self._narrow((x, x), price, step, outcome)[0]:
                break
            self.probe((x, x))
        return Cutoffs(self.state[1]["price"].copy(), self.state[2]["price"].copy(), outcome["price"].copy())
