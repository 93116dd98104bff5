"""CGDM0 and CGDMB: conditional gradient with Armijo steps on each class's problem, all classes in step."""

from __future__ import annotations

import numpy as np

from symalloc.errors import InputError
from symalloc.numeric.canonical.problem import CanonicalProblem, Instance
from symalloc.numeric.methods.bs import bracketed_search, cross_over
from symalloc.numeric.methods.capacity_search import search_capacity
from symalloc.numeric.methods.interface import Proposal, Request
from symalloc.numeric.methods.recovery import PLAY, recover_primal, with_gap
from symalloc.numeric.methods.subproblem import Cutoffs, DualPoint, InexactTest, plain_dual_point, start_from
from symalloc.numeric.passes.functions import Function, marginal_cost
from symalloc.numeric.passes.users import LocalUsers, count_pass
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, EPS, HUGE, STEEP

ARMIJO = 0.3  # the share of the linear gain that a step must achieve
MOST_DESCENTS = 20_000  # in one solve, for up to a thousand users; fewer in proportion for more
MOST_DESCENTS_AT_A_PRICE = 1_500
OVERSTATEMENT = 30.0  # about how many times the linear gain overstates the error
TIGHTENING = 5.0  # a gap above tol makes the search this much finer


def solve_cgdm(problem: CanonicalProblem, request: Request, from_boundary: bool) -> Proposal:
    instance, tol = problem.instance(), request.tol
    price = start_from(request.start, len(instance.classes.x_min)).price
    subproblem = ConditionalGradient(instance, from_boundary)
    subproblem.accuracy = min(max(OVERSTATEMENT * tol, 1 / OVERSTATEMENT), 0.1)
    tried = []
    while subproblem.steps_left > 0 and subproblem.accuracy >= EPS:
        ends = search_capacity(instance, subproblem, price, 0.1 * subproblem.accuracy)
        found = recover_primal(instance, subproblem, ends, PLAY)
        proposal, certificate = with_gap(problem, found, tol)
        if certificate.converged:
            return proposal
        tried.append((certificate.gap, ends))
        price = found.price
        subproblem.accuracy /= TIGHTENING
        subproblem.resuming = True
    _, best = min(tried, key=lambda trial: trial[0])
    found = recover_primal(instance, subproblem, best, PLAY)
    proposal, certificate = with_gap(problem, found, tol)
    return cross_over(problem, found, tol) if certificate.may_be_zero else proposal


class ConditionalGradient:
    def __init__(self, instance: Instance, from_boundary: bool) -> None:
        users, self.instance, (self.mu, self.phi, self.x_min, self.x_max) = instance.users, instance, instance.classes
        assert isinstance(users, LocalUsers)
        self.codes, (self.lower, self.upper) = np.zeros(users.count, np.int64), np.zeros((2, users.count))
        for user_group in users.user_groups:
            rows = user_group.block.rows.positions
            own = slice(None) if rows is None else rows
            self.codes[own], (self.lower[own], self.upper[own]) = user_group.codes, user_group.block.bounds()
        self.room = self.upper - self.lower
        if (self.room >= HUGE).any():
            raise InputError(
                f"CGDM0 and CGDMB move toward corners of the bounds, and those of user row {int(self.room.argmax())} "
                "are infinite. Give finite bounds, or use method='BS'."
            )
        self.eta = Function([user_group.block for user_group in users.user_groups], users.count, instance.backend)
        self.least, sizes = self._sums(self.lower), np.bincount(self.codes, minlength=users.classes)
        self.sorted_codes, self.starts = np.sort(self.codes), sizes.cumsum() - sizes
        self.start = self._within_classes(self.upper if from_boundary else np.clip(0.0, self.lower, self.upper))
        self.steps_left = max(MOST_DESCENTS * 1000 // max(users.count, 1000), 50)
        self.accuracy, self.costs = 1.0, np.zeros(len(self.x_min))
        self.resuming = False  # whether each price starts where the last one ended

    def _sums(self, values: Array) -> Array:
        return np.bincount(self.codes, values, len(self.x_min))

    def _within_classes(self, y: Array) -> Array:
        x = self._sums(y)
        change = np.clip(x, self.x_min, self.x_max) - x
        direction = np.where(change[self.codes] > 0, self.upper, self.lower) - y
        return y + np.nan_to_num(change / self._sums(direction), posinf=0.0, neginf=0.0)[self.codes] * direction

    def _best_corner(self, gradient: Array) -> Array:
        """The linear problem: fill the users in order of gradient, while it pays or the class's floor demands it."""
        wanted = self.least + self._sums(self.room * (gradient > 0))
        budget = np.clip(wanted, self.x_min, self.x_max) - self.least
        order = np.lexsort((-gradient, self.codes))
        room = self.room[order]
        filled = np.append(0.0, room.cumsum())
        corner = self.lower.copy()
        corner[order] += np.clip((budget + filled[self.starts])[self.sorted_codes] - filled[:-1], 0.0, room)
        return np.minimum(corner, self.upper)

    def _evaluate(self, y: Array, price: float) -> tuple[Array, Array, Array, Array]:
        """Each class's Lagrangian and its magnitude, its marginal cost, and the users' slopes."""
        count_pass(self.instance.users)
        x = self._sums(y)
        eta, mu, phi = self.eta.at(y), self.mu.at(x), self.phi.at(x)
        cost = mu["value"] + (price * phi["value"] if price else 0.0)
        size = self._sums(np.abs(eta["value"])) + np.abs(mu["value"])
        return self._sums(eta["value"]) - cost, size, marginal_cost(mu, phi, price)[1], eta["right"]

    def solve_at(self, price: float, inexact_test: InexactTest | None) -> DualPoint:
        y, length = self.start, np.ones(len(self.least))
        value, size, cost, slopes = self._evaluate(y, price)
        for _ in range(max(min(MOST_DESCENTS_AT_A_PRICE, self.steps_left), 3)):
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
                short = live & ~(found[0] > value + np.where(gain < HUGE**0.5, ARMIJO * length * gain, 0.0))
                if not short.any():
                    break
                length = np.where(short, 0.5 * length, length)
                live &= length > EPS
            y, (value, size, cost, slopes) = trial, found
        if self.resuming:
            self.start = y
        x = np.clip(self._sums(y), self.x_min, self.x_max)
        self.costs = cost.clip(-STEEP, STEEP)
        return plain_dual_point(self.instance, price, x, self.costs)

    def cutoffs(self, x: Array, price: float) -> Cutoffs:
        return bracketed_search(self.instance, self.costs, BALANCE).cutoffs(x, price)
