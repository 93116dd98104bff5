"""BS for several capacities: rounds of Newton's method, each from the allocation of the last (proximal point method).

A round holds the users by springs and boxes, and the prices under caps. From round to round the springs get softer,
and a box or a cap that was reached grows. Once nothing is held, the allocation solves the problem itself. Curved
users on finite bounds need only the first round.

With no objective and fixed caps, the same rounds find the least overrun. Its prices show which capacities conflict.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symalloc.numeric.canonical.problem import CanonicalProblem, Multipliers
from symalloc.numeric.certificate.certify import certify
from symalloc.numeric.certificate.gap import Certificate
from symalloc.numeric.methods.interface import Proposal, Request
from symalloc.numeric.methods.refusals import in_conflict, unbounded
from symalloc.numeric.methods.several.dual import Gauge, VectorDual, gauged
from symalloc.numeric.methods.several.newton import Response, descend
from symalloc.numeric.methods.several.recession import endless_users
from symalloc.numeric.methods.several.users import Tether
from symalloc.runtime.lanes import Array
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import BALANCE, FAR, FEASIBLE, HUGE, LAST_STEP, TINY

MOST_PROXIMAL_ROUNDS = 50
MOST_NEWTON_STEPS = 20  # in a round. Springs, which act almost as bounds do, get as many again and four for each price.
FIRST_SOFTNESS, LEAST_SOFTNESS = 0.1, 1e-11
CLEAN_SOFTNESS = 1e-4  # with softer springs, the rounding of a price moves the uses by more than they may miss
SLACK_SPRING = 1e-11  # of its user's prices: a pull that changes nothing
FIRST_REACH, FIRST_CAP, CAP_GROWTH = 30.0, 300.0, 300.0
MOST_TRIALS = 16  # without one capacity, to see whether the conflict needs it


class Judged(NamedTuple):
    """The multipliers of a round, and the certificate of its allocation at them."""

    multipliers: Multipliers
    certificate: Certificate


class Rounds:
    """Only the `counted` capacities need hold."""

    def __init__(self, subproblem: VectorDual, gauge: Gauge, counted: Array, tol: float) -> None:
        self.subproblem, self.gauge, self.counted, self.tol, self.steps = subproblem, gauge, counted, tol, 0
        self.problem = subproblem.problem.replace(
            capacities=np.where(counted, subproblem.problem.capacities, np.inf),
            equalities=subproblem.problem.equalities & counted,
        )
        self.caps = gauge.capacity_prices * counted * (FIRST_CAP if subproblem.weight else 1.0)
        self.capped = self.clean = self.is_proximal = False  # the last: whether springs or boxes held anyone

    def each(self, capacity_prices: Array, first: bool) -> Iterator[Response]:
        """After each round, `clean` says whether its allocation is worth judging."""
        subproblem, gauge, (_, _, x_min, x_max) = self.subproblem, self.gauge, self.subproblem.instance.classes
        softness, reach, closing = FIRST_SOFTNESS, FIRST_REACH, False
        for count in range(MOST_PROXIMAL_ROUNDS):
            ranges = np.where(self.problem.equalities, -self.caps, 0.0), self.caps
            own, capacity_prices = max(softness, CLEAN_SOFTNESS) if closing else softness, capacity_prices.clip(*ranges)
            sizes = own * gauge.capacity_prices, np.maximum(np.abs(subproblem.prices), own * gauge.prices)
            springs = subproblem.tether(
                Tether(gauge.amount, reach, own, capacity_prices, sizes, subproblem.weight, first and not count)
            )
            accuracy = max(0.1 * own**2, BALANCE) if springs and not closing else BALANCE
            most = MOST_NEWTON_STEPS * (1 + springs) + 4 * len(capacity_prices) * springs
            natural = gauge.swings / np.maximum(gauge.capacity_prices, np.abs(capacity_prices))
            found, steps = descend(subproblem, subproblem.respond(capacity_prices), ranges, natural, (accuracy, most))
            capacity_prices, self.steps, strains = (
                found.capacity_prices,
                self.steps + steps + 1,
                subproblem.users.strain(),
            )
            boxed = (
                any(held for _, held in strains)
                or ((subproblem.bounds[1] < x_min) | (subproblem.bounds[0] > x_max)).any()
            )
            self.capped = bool(((np.abs(capacity_prices) >= self.caps) & self.counted).any())
            self.clean = ((closing or not springs) and not boxed) or reach >= HUGE or count == MOST_PROXIMAL_ROUNDS - 1
            self.is_proximal = bool(springs or boxed)
            yield found
            rising, pull = self.capped and subproblem.weight, max([own for own, _ in strains], default=0.0)
            closing = not (closing or boxed or rising) and (pull <= SLACK_SPRING or softness <= LEAST_SOFTNESS)
            if not closing:
                softness = max(0.1 * softness, CLEAN_SOFTNESS if rising or boxed else LEAST_SOFTNESS)
            reach = min(reach**1.5, FAR) if boxed else reach
            self.caps = np.minimum(self.caps * CAP_GROWTH, FAR**2) if rising else self.caps

    def certified(self, prices: Array, capacity_prices: Array) -> Judged:
        multipliers = Multipliers(capacity_prices, prices)
        return Judged(
            multipliers, certify(self.problem, multipliers, self.tol, objective_weight=self.subproblem.weight)
        )

    def judged(self, found: Response) -> Judged:
        """A price that only balances the last pull of the springs is zero, unless the gap is then wider."""
        gauge, subproblem = self.gauge, self.subproblem
        capacity_prices = np.where(
            np.abs(found.capacity_prices) <= LAST_STEP * gauge.capacity_prices, 0.0, found.capacity_prices
        )
        prices = np.where(np.abs(found.prices) <= LAST_STEP * gauge.prices, 0.0, found.prices)
        prices = subproblem.costs + subproblem.problem.class_uses.levy(capacity_prices) if subproblem.free else prices
        options = [self.certified(prices, capacity_prices)]
        if not options[0].certificate.converged and (
            (capacity_prices != found.capacity_prices).any() or (prices != found.prices).any()
        ):
            options.append(self.certified(found.prices, found.capacity_prices))
        return min(options, key=lambda option: option.certificate.gap)


def _conflicting_prices(problem: CanonicalProblem, gauge: Gauge, counted: Array) -> Array | None:
    """None if the capacities can hold together, or if that stays undecided."""
    rounds = Rounds(VectorDual(problem, 0.0), gauge, counted, FEASIBLE)
    for found in rounds.each(np.zeros(len(counted)), False):
        overruns = np.where(problem.equalities, np.abs(found.spare), -found.spare) / (found.size + TINY)
        if overruns[counted].max() <= FEASIBLE:
            return None
        if rounds.capped:
            (capacity_prices, _), certificate = rounds.judged(found)
            overrun = float(charged(capacity_prices, certificate.used - problem.capacities).sum()) - certificate.gap
            if overrun > FEASIBLE * float(np.abs(capacity_prices) @ found.size):
                return capacity_prices
            if rounds.clean and certificate.gap <= FEASIBLE * float(np.abs(capacity_prices) @ found.size):
                return None
    return None


def _least_conflict(problem: CanonicalProblem, gauge: Gauge, capacity_prices: Array) -> Array:
    """Leave out each capacity without which the others still conflict."""
    conflict = capacity_prices != 0.0
    for k in np.argsort(np.where(conflict, np.abs(capacity_prices) * gauge.swings, np.inf))[:MOST_TRIALS]:
        if conflict[k] and conflict.sum() > 1:
            fewer = _conflicting_prices(problem, gauge, conflict & (np.arange(len(conflict)) != k))
            conflict = conflict if fewer is None else fewer != 0.0
    return conflict


def solve_several(problem: CanonicalProblem, request: Request) -> Proposal:
    """Solve under several capacities, or raise the error that says why no allocation is best."""
    if (unreachable := problem.capacities == -np.inf).any():
        raise in_conflict(problem.data, unreachable)
    subproblem = VectorDual(problem, 1.0)
    gauge = gauged(subproblem)
    counted = problem.capacities < np.inf
    rounds = Rounds(subproblem, gauge, counted, request.tol)
    is_feasible = False  # until the caps on the prices give a reason to find out
    for found in rounds.each(gauge.start if request.start is None else request.start.capacity_prices, True):
        if rounds.clean:
            multipliers, certificate = rounds.judged(found)
            if certificate.converged or certificate.largest >= HUGE:
                break
        if rounds.capped and not is_feasible:
            if (capacity_prices := _conflicting_prices(problem, gauge, counted)) is not None:
                raise in_conflict(problem.data, _least_conflict(problem, gauge, capacity_prices))
            is_feasible = True
    if rounds.is_proximal and certificate.largest < HUGE and math.isfinite(certificate.objective):
        if rows := endless_users(problem, multipliers):
            raise unbounded(rows)
    return Proposal(multipliers, rounds.steps, certificate)
