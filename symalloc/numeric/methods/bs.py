"""BS: a bracketed search on each class's price, for the point at which its users' demand meets its supply.

The bracket's ends are points on the demand curve: at the price `cheap` the users take too much, and at `dear` too
little. Each pass over the users moves one end of every class. Newton's method proposes the prices.
If a bracket closes on a step in the demand, the class's marginal cost decides where on the step it stops.
"""

from __future__ import annotations

import numpy as np

from symalloc.numeric.canonical.problem import CanonicalProblem, Instance
from symalloc.numeric.methods.capacity_search import MOST_ESTIMATES, MOST_PRICES, Bracket, newton_price, search_capacity
from symalloc.numeric.methods.interface import Proposal
from symalloc.numeric.methods.price_brackets import (
    END,
    PROBE,
    Brackets,
    count_ties,
    extrapolate,
    first_prices,
    first_totals,
    narrow_brackets,
    place_probes,
    record_steps,
    reopen_brackets,
    span_steps,
)
from symalloc.numeric.methods.recovery import WIDENINGS, Recovery, recover_primal, with_gap
from symalloc.numeric.methods.sampling import sampled
from symalloc.numeric.methods.subproblem import (
    OUTCOME,
    Bounds,
    Costs,
    Cutoffs,
    DualPoint,
    InexactTest,
    Start,
    costs_at,
    dual_point_of,
    supplied,
)
from symalloc.numeric.passes.best_responses import DEMAND
from symalloc.numeric.passes.points import POINT
from symalloc.runtime.bracket import MOST_STEPS, relative_move
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array
from symalloc.runtime.state import State
from symalloc.runtime.tolerances import BALANCE, FIT, ROUGH

CLOSE_ENOUGH = 1e-7  # after a Newton step this small, the next probe meets BALANCE
WORTH_ESTIMATING = 200  # users in a class
# Two searches on each class at each capacity price and for its cutoffs; the start, the recovery and single passes.
MOST_PASSES = 2 * (MOST_PRICES + 1) * (MOST_STEPS + 1) + MOST_ESTIMATES + 2 * len(WIDENINGS) + 10


def solve_bs(instance: Instance, start: Start) -> Recovery:
    sample = sampled(instance)
    if sample is None:
        return by_estimates(instance, start.price, guessed_prices(instance, start))
    start = newton_start(instance, _on_sample(sample, start) if start.prices is None else start)
    return by_brackets(instance, start.price, guessed_prices(instance, start), 0)


def cross_over(problem: CanonicalProblem, rough: Recovery, tol: float) -> Proposal:
    """Finish the answer of a method that only approaches the optimum, from its prices.

    No relative gap closes on an optimum of zero until the allocation is exact.
    """
    found = by_brackets(problem.instance(), rough.price, rough.prices, rough.iterations)
    return with_gap(problem, found, tol)[0]


def by_estimates(instance: Instance, price: float, guess: Array) -> Recovery:
    """Where passes are most of the work, a search on the closed forms alone proposes the prices."""
    users, classes, capacity, is_equality, backend = instance
    if not (users.has_estimates and users.members >= WORTH_ESTIMATING * len(guess)):
        return by_brackets(instance, price, guess, 0)
    quick = Instance(users.estimating(), classes, capacity, is_equality, backend)
    ends = search_capacity(quick, bracketed_search(quick, guess, BALANCE), price, 0.0)
    return by_brackets(instance, ends.price, ends.under.outcome["price"].copy(), ends.iterations)


def by_brackets(instance: Instance, price: float, guess: Array, iterations: int) -> Recovery:
    """`iterations` are those that led to this start."""
    subproblem = bracketed_search(instance, guess, BALANCE)
    over, under, price, more = search_capacity(instance, subproblem, price, 0.0)
    return recover_primal(instance, subproblem, Bracket(over, under, price, iterations + more), FIT)


def guessed_prices(instance: Instance, start: Start) -> Array:
    return marginal_guess(instance, start.price) if start.prices is None else np.ascontiguousarray(start.prices)


def marginal_guess(instance: Instance, price: float) -> Array:
    totals = np.empty(len(instance.classes.x_min))
    instance.backend.kernel(first_totals)(instance.classes.x_min, instance.classes.x_max, totals)
    mu, phi = costs_at(instance, totals)
    return mu["right"] + price * phi["right"]


def _on_sample(sample: Instance, start: Start) -> Start:
    subproblem = bracketed_search(_by_closed_forms(sample) or sample, guessed_prices(sample, start), ROUGH)
    ends = search_capacity(sample, subproblem, start.price, ROUGH)
    return Start(ends.price, ends.under.outcome["price"])


def _by_closed_forms(instance: Instance) -> Instance | None:
    users = instance.users
    return None if users.has_steps else instance._replace(users=users.estimating())


def newton_start(instance: Instance, start: Start) -> Start:
    """Newton's method on all the prices at once, on the users' closed forms, for as long as it converges."""
    if (quick := _by_closed_forms(instance)) is None:
        return start
    subproblem, before = bracketed_search(quick, guessed_prices(instance, start), BALANCE), inf
    for _ in range(MOST_ESTIMATES):
        probed, price = subproblem.prices.copy(), newton_price(subproblem.estimate(start.price), instance.capacity)
        price = start.price if price != price else price if instance.is_equality else max(price, 0.0)
        start = Start(price, subproblem.estimate(price).outcome["price"].copy())
        move = float(relative_move(probed, start.prices).max())
        if not CLOSE_ENOUGH < move < 0.5 * before:
            break
        before, subproblem.prices[:] = move, start.prices
        subproblem.probe(subproblem.bounds)
    return start


def bracketed_search(instance: Instance, guess: Array, accuracy: float) -> BracketedSearch:
    count, bounds = len(guess), (instance.classes.x_min, instance.classes.x_max)
    state, prices = (np.empty(count, PROBE), np.empty(count, END), np.empty(count, END)), np.empty(count)
    instance.backend.kernel(first_prices)(instance.users.summary, guess, state, prices)
    unknown = np.empty(0, POINT)
    subproblem = BracketedSearch(instance, accuracy, bounds, state, prices, np.empty(0, DEMAND), (unknown, unknown))
    subproblem.probe(bounds)
    return subproblem


class BracketedSearch(State):
    """The brackets outlive a capacity price, as the demand does not depend on it."""

    instance: Instance
    accuracy: float
    bounds: Bounds
    state: Brackets
    prices: Array  # of the next probe
    demand: Array  # at the last one
    costs: Costs

    def probe(self, bounds: Bounds) -> None:
        self.demand = self.instance.users.demand(self.prices, True, 0.0)
        self.costs = costs_at(self.instance, self._place(self.prices, bounds))

    def _place(self, prices: Array, bounds: Bounds) -> Array:
        points, backend = np.empty(len(prices)), self.instance.backend
        arguments = self.state[0], prices, self.demand, bounds, self.accuracy, points
        backend.over_rows(backend.kernel(place_probes), len(prices), *arguments)
        return points

    def _narrow(self, bounds: Bounds, price: float, step: int, outcome: Array) -> tuple[float, float, float]:
        backend, count, summary = self.instance.backend, len(outcome), self.instance.users.summary
        if step == 0:
            backend.over_rows(backend.kernel(reopen_brackets), count, self.state, summary, bounds, price)
        arguments = self.state, self.demand, self.costs, bounds, (price, self.accuracy, step), outcome, self.prices
        return backend.over_rows(backend.kernel(narrow_brackets), count, *arguments)

    def estimate(self, price: float) -> DualPoint:
        """By the tangents at the last probe."""
        outcome = np.empty(len(self.prices), OUTCOME)
        self.instance.backend.kernel(extrapolate)(self.prices, self.demand, self.costs, self.bounds, price, outcome)
        return dual_point_of(outcome, price, self.instance.backend)

    def solve_at(self, price: float, inexact_test: InexactTest | None) -> DualPoint:
        outcome, stepped = np.empty(len(self.prices), OUTCOME), 0.0
        for step in range(MOST_STEPS + 1):
            _, undecided, stepped = self._narrow(self.bounds, price, step, outcome)
            if not undecided:
                break
            if inexact_test is not None and step > 0:
                estimate = dual_point_of(outcome, price, self.instance.backend)
                if inexact_test.is_enough(estimate):
                    return estimate
            self.probe(self.bounds)
        if stepped:
            self._stop_on_steps(price, outcome)
        return dual_point_of(outcome, price, self.instance.backend)

    def _stop_on_steps(self, price: float, outcome: Array) -> None:
        instance, steps = self.instance, (np.empty(len(outcome)), np.empty(len(outcome)))
        instance.backend.kernel(span_steps)(self.state, outcome, self.bounds, steps)
        x = supplied(instance, outcome["price"].copy(), price, steps, outcome["x"].copy())
        costs = costs_at(instance, x)
        instance.backend.kernel(record_steps)(self.state, self.demand, x, costs, self.bounds, price, outcome)

    def cutoffs(self, x: Array, price: float) -> Cutoffs:
        outcome, free = np.empty(len(x), OUTCOME), np.zeros(len(x), POINT)
        self._place(self.state[0]["price"].copy(), (x, x))
        self.costs = free, free  # they have no say in a total that is fixed
        for step in range(MOST_STEPS + 1):
            if not self._narrow((x, x), price, step, outcome)[0]:
                break
            self.probe((x, x))
        taken = self.instance.backend.kernel(count_ties)(self.state, self.demand) == 0.0
        return Cutoffs(self.state[1]["price"].copy(), self.state[2]["price"].copy(), outcome["price"].copy(), taken)
