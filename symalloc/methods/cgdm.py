"""CGDM0 and CGDMB: conditional gradient with Armijo steps on each class's problem, all classes in step."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from symalloc.errors import InputError
from symalloc.methods.driver import Attempt, Plan
from symalloc.methods.market import Guess, Instance, Reply, marginal_cost, plain_reply
from symalloc.runtime.costs import Cut, Function
from symalloc.runtime.lanes import EPS, HUGE, Array

ARMIJO = 0.3  # the share of the linear gain that a step must achieve
MOST_STEPS = 20_000  # in one solve, for up to a thousand users; fewer in proportion for more
MOST_STEPS_AT_A_PRICE = 1_500


class ConditionalGradient:
    def __init__(self, instance: Instance, from_boundary: bool) -> None:
        users, self.instance = instance.users, instance
        self.codes, self.lower, self.upper = (
            np.zeros(users.count, np.int64),
            np.zeros(users.count),
            np.zeros(users.count),
        )
        shapes = []
        for family in users.families:
            rows = np.arange(users.count) if family.group.rows is None else family.group.rows
            self.codes[rows] = np.asarray(family.group.codes)
            for block in (part.block for part in family.blocks):
                own = rows if block.parents is None else rows[block.parents]
                self.lower[own], self.upper[own] = block.lower, block.upper
            shapes.append(Cut(family.group.rows, [part.block for part in family.blocks], family.pieces))
        self.room = self.upper - self.lower
        if (self.room >= HUGE).any():
            raise InputError(
                f"CGDM0 and CGDMB move toward corners of the bounds, and those of user row {int(self.room.argmax())} "
                "are infinite. Give finite bounds, or use method='BS'."
            )
        self.eta = Function(shapes, users.count, instance.backend)
        self.least, sizes = self._sums(self.lower), np.bincount(self.codes, minlength=users.classes)
        self.sorted_codes, self.starts = np.sort(self.codes), sizes.cumsum() - sizes
        self.start = self._within_classes(self.upper if from_boundary else np.clip(0.0, self.lower, self.upper))
        self.steps_left = max(MOST_STEPS * 1000 // max(users.count, 1000), 50)
        self.accuracy = 1.0
        self.resuming = False  # whether each price starts where the last one ended

    def _sums(self, values: Array) -> Array:
        return np.bincount(self.codes, values, self.instance.users.classes)

    def _within_classes(self, y: Array) -> Array:
        x = self._sums(y)
        change = np.clip(x, self.instance.floor, self.instance.ceiling) - x
        direction = np.where(change[self.codes] > 0, self.upper, self.lower) - y
        return y + np.nan_to_num(change / self._sums(direction), posinf=0.0, neginf=0.0)[self.codes] * direction

    def _best_corner(self, gradient: Array) -> Array:
        """The linear problem: fill the users in order of gradient, while it pays or the class's floor demands it."""
        wanted = self.least + self._sums(self.room * (gradient > 0))
        budget = np.clip(wanted, self.instance.floor, self.instance.ceiling) - self.least
        order = np.lexsort((-gradient, self.codes))
        room = self.room[order]
        filled = np.append(0.0, room.cumsum())
        corner = self.lower.copy()
        corner[order] += np.clip((budget + filled[self.starts])[self.sorted_codes] - filled[:-1], 0.0, room)
        return np.minimum(corner, self.upper)

    def _evaluate(self, y: Array, price: float) -> tuple[Array, Array, Array, Array]:
        """Each class's Lagrangian and its magnitude, its marginal cost, and the users' slopes."""
        self.instance.users.passes += 1
        x = self._sums(y)
        eta, mu, phi = self.eta.at(y), self.instance.mu.at(x), self.instance.phi.at(x)
        cost = mu["value"] + (price * phi["value"] if price else 0.0)
        size = self._sums(np.abs(eta["value"])) + np.abs(mu["value"])
        return self._sums(eta["value"]) - cost, size, marginal_cost(mu, phi, price)[1], eta["right"]

    def reply(self, price: float, target: float | None, span: float) -> Reply:
        y, length = self.start, np.ones(len(self.least))
        value, size, cost, slopes = self._evaluate(y, price)
        for _ in range(max(min(MOST_STEPS_AT_A_PRICE, self.steps_left), 3)):
            gradient = np.clip(slopes - cost[self.codes], -HUGE, HUGE)
            direction = self._best_corner(gradient) - y
            gain = self._sums(gradient * direction)
            live = (gain > self.accuracy * np.where(size < np.inf, size, 0.0)) & (length > EPS)
            if not live.any():
                break
            self.steps_left -= 1
            length = np.where(live, np.minimum(2 * length, 1.0), length)
            while True:
                trial = y + (length * live)[self.codes] * direction
                found = self._evaluate(trial, price)
                # From a pole, or an infinite slope, any improvement will do.
                short = live & ~(found[0] > value + np.where(gain < 1e-10 * HUGE, ARMIJO * length * gain, 0.0))
                if not short.any():
                    break
                length = np.where(short, 0.5 * length, length)
                live &= length > EPS
            y, (value, size, cost, slopes) = trial, found
        if self.resuming:
            self.start = y
        x = np.clip(self._sums(y), self.instance.floor, self.instance.ceiling)
        return plain_reply(self.instance, price, x, cost, 16 * EPS * np.abs(cost))


def conditional_gradient(from_boundary: bool) -> Plan:
    def plan(instance: Instance, tol: float, latest: Callable[[], Guess]) -> Iterator[Attempt]:
        market = ConditionalGradient(instance, from_boundary)
        market.accuracy = min(max(tol, 1e-3) * 30, 0.1)  # the gain overstates the error many times over
        while market.steps_left > 0 and market.accuracy > 1e-16:
            yield Attempt(market, 1e-13, latest().capacity_price, max(0.1 * market.accuracy, 4 * EPS))
            market.accuracy, market.resuming = 0.2 * market.accuracy, True

    return plan
