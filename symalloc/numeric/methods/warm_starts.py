"""Starting prices for BS. They change only how many passes it takes, and never its answer.

There are three sources, from the cheapest to the best: a guess from the classes' marginal costs, a rough solve on a
sample of the users, and Newton steps on all of them. The last two take best responses from the closed-form inverses
of the slopes, unchecked. That is safe because BS then searches within brackets, wherever it starts.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.capacity_search import MOST_ESTIMATES, search_capacity
from symalloc.numeric.methods.capacity_steps import newton_price
from symalloc.numeric.methods.subproblem import Bounds, DualFunction, DualPoint, Start, costs_at
from symalloc.runtime.bracket import relative_move
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, clip, lanes, put, where
from symalloc.runtime.tolerances import BALANCE, HUGE, ROUGH

CLOSE_ENOUGH = 1e-7  # after a Newton step this small, the next probe meets BALANCE


class ProbingSearch(DualFunction, Protocol):
    """The part of BS's `BracketedSearch` that a warm start needs."""

    bounds: Bounds  # of the classes' totals
    trial_prices: Array  # the class prices of the probe

    def probe(self, bounds: Bounds) -> None:
        """Evaluate the demand at the trial prices, in one pass over the users."""

    def estimate(self, capacity_price: float) -> DualPoint:
        """Solve the classes with each demand replaced by its tangent at the last probe. This takes no pass."""


SearchMaker = Callable[[Instance, Array, float], ProbingSearch]  # it takes the first class prices and an accuracy


def starting_class_prices(instance: Instance, start: Start) -> Array:
    """Return the start's class prices, or a guess if it has none."""
    if start.class_prices is None:
        return cold_class_prices(instance, start.capacity_price)
    return np.ascontiguousarray(start.class_prices)


def cold_class_prices(instance: Instance, capacity_price: float) -> Array:
    """Guess each class's price as its marginal cost a quarter of the way across its range."""
    totals = np.empty(len(instance.classes.x_min))
    instance.backend.kernel(_quarter_totals)(instance.classes.x_min, instance.classes.x_max, totals)
    mu, phi = costs_at(instance, totals)
    return mu["right"] + capacity_price * phi["right"]


def _quarter_totals(x_min: Array, x_max: Array, totals: Array) -> None:
    """Store the total a quarter of the way across each range. For an infinite range, store the one nearest zero."""
    for i in lanes(0, len(totals)):
        quarter = where(x_max[i] - x_min[i] < HUGE, 0.75 * x_min[i] + 0.25 * x_max[i], 0.0)
        put(totals, i, clip(quarter, x_min[i], x_max[i]))


def sample_start(sample: Instance, start: Start, make_search: SearchMaker) -> Start:
    """Return the prices of a rough solve on a sample of the users."""
    subproblem = make_search(_by_closed_forms(sample) or sample, starting_class_prices(sample, start), ROUGH)
    bracket = search_capacity(sample, subproblem, start.capacity_price, ROUGH)
    return Start(bracket.capacity_price, bracket.high_end.outcome["price"])


def newton_start(instance: Instance, start: Start, make_search: SearchMaker) -> Start:
    """Improve a start by Newton steps on the capacity price and all class prices at once, while they converge.

    Each step takes one pass over the users' closed forms. No bracket guards it, so the result is only a start.
    """
    unchecked = _by_closed_forms(instance)
    if unchecked is None:
        return start
    subproblem = make_search(unchecked, starting_class_prices(instance, start), BALANCE)
    previous_move = inf
    for _ in range(MOST_ESTIMATES):
        capacity_price = newton_price(subproblem.estimate(start.capacity_price), instance.capacity)
        if math.isnan(capacity_price):
            capacity_price = start.capacity_price
        elif not instance.is_equality:
            capacity_price = max(capacity_price, 0.0)
        class_prices = subproblem.estimate(capacity_price).outcome["price"].copy()
        start = Start(capacity_price, class_prices)

        move = float(relative_move(subproblem.trial_prices, class_prices).max())
        # Stop once the prices have converged, or when their move no longer halves.
        if not CLOSE_ENOUGH < move < 0.5 * previous_move:
            break
        previous_move = move
        subproblem.trial_prices[:] = class_prices
        subproblem.probe(subproblem.bounds)
    return start


def _by_closed_forms(instance: Instance) -> Instance | None:
    """Return the problem with best responses by unchecked closed forms, or None if the demand has steps.

    A step is a jump in demand, at the slope of a fee that is affine on some stretch. No inverse of the slope gives it.
    """
    users = instance.users
    return None if users.has_steps else instance._replace(users=users.estimating())
