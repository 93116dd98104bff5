"""CGDM0 and CGDMB (Konnov, Kashuba and Laitinen 2018, section 3, equations (14)-(15); variants in section 4).

The method in the paper
-----------------------
At each capacity price, the class problem (5)-(6) is solved by the conditional gradient method (CGM). From a feasible
point y, replace the objective by its tangent. That gives the linear problem (14), which ordering the users solves at a
vertex u. The gain of the tangent from y to u bounds the error, so stop if it is at most delta. (The printed test has
the norm of u - y in its place.) Otherwise step toward u, by the longest of the lengths 1, theta, theta^2, ... that
achieves a share alpha of the tangent's gain: Armijo's rule. CGDM0 starts at zero, and CGDMB on the boundary.

Here alpha is ARMIJO, theta is one half, and delta is `accuracy` times the magnitude of the class's objective.

Where this code departs from the paper
--------------------------------------
- All classes step together. Each line search starts at twice the class's last length, and not at 1.
- The accuracy tightens until the duality gap is within `tol`. After the first round, each capacity price starts where
  the last one ended. The count of steps is limited, and an optimal value of zero is finished by BS.
- Only the totals are kept. The amounts are recovered from them as in BS (recovery.py).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.data.rows import Rows
from symalloc.errors import InputError
from symalloc.numeric.canonical.problem import CanonicalProblem, Instance
from symalloc.numeric.methods.bs import bracketed_search, finish_by_bs
from symalloc.numeric.methods.capacity_search import search_capacity
from symalloc.numeric.methods.interface import Proposal, Request
from symalloc.numeric.methods.recovery import ROUGH_TOTAL_ERROR, recover_primal, with_gap
from symalloc.numeric.methods.subproblem import CuttingPrices, DualPoint, InexactTest, plain_dual_point, start_from
from symalloc.numeric.passes.functions import Function, marginal_cost
from symalloc.numeric.passes.users import LocalUsers, count_pass
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, EPS, HUGE, STEEP

ARMIJO = 0.3  # the share of the tangent's gain that a step must achieve
MOST_DESCENTS = 20_000  # steps in one solve, for up to USERS_AT_FULL_BUDGET users; fewer in proportion for more
USERS_AT_FULL_BUDGET = 1000
FEWEST_DESCENTS = 50  # the least that this limit can be
MOST_DESCENTS_AT_A_PRICE = 1_500
FEWEST_DESCENTS_AT_A_PRICE = 3  # these are allowed even after the limit is reached
OVERSTATEMENT = 30.0  # the tangent's gain overstates the error by about this factor
TIGHTENING = 5.0  # a gap above tol makes the search this much finer
PRICE_ACCURACY = 0.1  # the accuracy of the capacity price, as a share of that of the class problems


def solve_cgdm(problem: CanonicalProblem, request: Request, from_boundary: bool) -> Proposal:
    """Solve by CGDM at finer and finer accuracies. If the gap never gets within `tol`, return the best attempt."""
    instance = problem.instance()
    tol = request.tol
    capacity_price = start_from(request.start, len(instance.classes.x_min)).capacity_price
    accuracy = min(max(OVERSTATEMENT * tol, 1 / OVERSTATEMENT), ROUGH_TOTAL_ERROR)
    subproblem = ConditionalGradient(instance, from_boundary, accuracy)
    brackets = []
    gaps = []
    while subproblem.steps_left > 0 and subproblem.accuracy >= EPS:
        bracket = search_capacity(instance, subproblem, capacity_price, PRICE_ACCURACY * subproblem.accuracy)
        found = recover_primal(instance, subproblem, bracket, ROUGH_TOTAL_ERROR)
        proposal, certificate = with_gap(problem, found, tol)
        if certificate.converged:
            return proposal
        brackets.append(bracket)
        gaps.append(certificate.gap)
        capacity_price = found.capacity_price
        subproblem.accuracy /= TIGHTENING
        subproblem.is_resuming = True
    best = brackets[gaps.index(min(gaps))]
    found = recover_primal(instance, subproblem, best, ROUGH_TOTAL_ERROR)
    proposal, certificate = with_gap(problem, found, tol)
    return finish_by_bs(problem, found, tol) if certificate.may_be_zero else proposal


class _CgmIterate(NamedTuple):
    """The users' amounts, with the objective (5) and its slopes there."""

    y: Array
    value: Array  # each class's objective
    magnitude: Array  # the magnitude of the fees and the cost in it
    marginal_costs: Array  # for each class
    marginal_fees: Array  # for each user


def _refuse_infinite_bounds(rows: Rows) -> None:
    is_infinite = np.asarray(rows.upper.values - rows.lower.values >= HUGE)
    if rows.count and is_infinite.any():
        raise InputError(
            "CGDM0 and CGDMB move toward corners of the bounds, and those of the user in row "
            f"{rows.named(rows.first(is_infinite))!r} are infinite. Give finite bounds, or use method='BS'."
        )


class ConditionalGradient:
    """The class problems (5)-(6), by conditional gradient steps on the users' amounts."""

    def __init__(self, instance: Instance, from_boundary: bool, accuracy: float) -> None:
        users = instance.users
        assert isinstance(users, LocalUsers)
        self.instance = instance
        self.accuracy = accuracy
        self.mu, self.phi, self.x_min, self.x_max = instance.classes

        self.codes = np.zeros(users.count, np.int64)  # each user's class
        self.lower = np.zeros(users.count)
        self.upper = np.zeros(users.count)
        for user_group in users.user_groups:
            positions = user_group.block.rows.positions
            rows = slice(None) if positions is None else positions
            self.codes[rows] = user_group.codes
            self.lower[rows], self.upper[rows] = user_group.block.bounds()
            _refuse_infinite_bounds(user_group.block.rows)
        self.widths = self.upper - self.lower
        self.eta = Function([user_group.block for user_group in users.user_groups], users.count, instance.backend)

        self.lower_sums = self._class_sums(self.lower)
        class_sizes = np.bincount(self.codes, minlength=users.classes)
        self.sorted_codes = np.sort(self.codes)
        self.class_starts = class_sizes.cumsum() - class_sizes  # in `sorted_codes`

        self.start = self._made_feasible(self.upper if from_boundary else np.clip(0.0, self.lower, self.upper))
        self.is_resuming = False  # whether each capacity price starts where the last one ended
        budget = MOST_DESCENTS * USERS_AT_FULL_BUDGET // max(users.count, USERS_AT_FULL_BUDGET)
        self.steps_left = max(budget, FEWEST_DESCENTS)
        self.class_prices = np.zeros(len(self.x_min))

    def solve_at(self, capacity_price: float, inexact_test: InexactTest | None) -> DualPoint:
        """Run (CGM) in every class."""
        iterate = self._evaluate(self.start, capacity_price)
        length = np.ones(len(self.x_min))
        for _ in range(max(min(MOST_DESCENTS_AT_A_PRICE, self.steps_left), FEWEST_DESCENTS_AT_A_PRICE)):
            gradient = np.clip(iterate.marginal_fees - iterate.marginal_costs[self.codes], -HUGE, HUGE)
            direction = self._best_vertex(gradient) - iterate.y
            gain = self._class_sums(gradient * direction)
            delta = self.accuracy * np.where(iterate.magnitude < np.inf, iterate.magnitude, 0.0)
            is_moving = (gain > delta) & (length > EPS)
            if not is_moving.any():
                break
            self.steps_left -= 1
            length = np.where(is_moving, np.minimum(2 * length, 1.0), length)

            while True:  # Armijo's rule
                step = np.where(is_moving, length, 0.0)
                trial = self._evaluate(iterate.y + step[self.codes] * direction, capacity_price)
                # From a pole, or an infinite slope, any improvement will do.
                required = np.where(gain < HUGE**0.5, ARMIJO * length * gain, 0.0)
                is_too_long = is_moving & ~(trial.value > iterate.value + required)
                if not is_too_long.any():
                    break
                length = np.where(is_too_long, 0.5 * length, length)
                is_moving &= length > EPS
            iterate = trial

        if self.is_resuming:
            self.start = iterate.y
        x = np.clip(self._class_sums(iterate.y), self.x_min, self.x_max)
        self.class_prices = iterate.marginal_costs.clip(-STEEP, STEEP)
        return plain_dual_point(self.instance, capacity_price, x, self.class_prices)

    def cutting_prices(self, x: Array, capacity_price: float) -> CuttingPrices:
        """Return the exact prices at which the users take the totals `x`, by BS's search."""
        return bracketed_search(self.instance, self.class_prices, BALANCE).cutting_prices(x, capacity_price)

    def _best_vertex(self, gradient: Array) -> Array:
        """Solve (14): fill the users in order of falling gradient while that pays, within the class's bounds."""
        profitable_total = self.lower_sums + self._class_sums(np.where(gradient > 0, self.widths, 0.0))
        budget = np.clip(profitable_total, self.x_min, self.x_max) - self.lower_sums
        order = np.lexsort((-gradient, self.codes))
        widths = self.widths[order]
        running_sums = np.append(0.0, widths.cumsum())
        left_for_user = (budget + running_sums[self.class_starts])[self.sorted_codes] - running_sums[:-1]
        vertex = self.lower.copy()
        vertex[order] += np.clip(left_for_user, 0.0, widths)
        return np.minimum(vertex, self.upper)

    def _evaluate(self, y: Array, capacity_price: float) -> _CgmIterate:
        """Return the iterate at the amounts `y`. This counts as a pass over the users."""
        count_pass(self.instance.users)
        x = self._class_sums(y)
        eta = self.eta.at(y)
        mu = self.mu.at(x)
        phi = self.phi.at(x)
        cost = mu["value"] + (capacity_price * phi["value"] if capacity_price else 0.0)
        magnitude = self._class_sums(np.abs(eta["value"])) + np.abs(mu["value"])
        _, marginal_costs, _, _ = marginal_cost(mu, phi, capacity_price)
        return _CgmIterate(y, self._class_sums(eta["value"]) - cost, magnitude, marginal_costs, eta["right"])

    def _made_feasible(self, y: Array) -> Array:
        """Move each class's users the same share of the way to their bounds, until its total is within its own."""
        x = self._class_sums(y)
        change = np.clip(x, self.x_min, self.x_max) - x
        direction = np.where(change[self.codes] > 0, self.upper, self.lower) - y
        share = np.nan_to_num(change / self._class_sums(direction), posinf=0.0, neginf=0.0)
        return y + share[self.codes] * direction

    def _class_sums(self, values: Array) -> Array:
        return np.bincount(self.codes, values, len(self.x_min))
