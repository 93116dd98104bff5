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

from symalloc.canonical.problem import CanonicalProblem, Multipliers
from symalloc.certificate.certify import certify
from symalloc.certificate.verdict import Certificate
from symalloc.methods.interface import Proposal, Request
from symalloc.methods.refusals import in_conflict, unbounded
from symalloc.methods.several.bidders import Tether
from symalloc.methods.several.marketplace import Gauge, Marketplace, gauged
from symalloc.methods.several.newton import Response, descend
from symalloc.methods.several.recession import endless_users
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

    def __init__(self, market: Marketplace, gauge: Gauge, counted: Array, tol: float) -> None:
        self.market, self.gauge, self.counted, self.tol, self.steps = market, gauge, counted, tol, 0
        self.problem = market.problem.replace(
            capacities=np.where(counted, market.problem.capacities, np.inf),
            is_equality=market.problem.is_equality & counted,
        )
        self.caps = gauge.levies * counted * (FIRST_CAP if market.weight else 1.0)
        self.capped = self.clean = self.is_proximal = False  # the last: whether springs or boxes held anyone

    def each(self, levies: Array, first: bool) -> Iterator[Response]:
        """After each round, `clean` says whether its allocation is worth judging."""
        market, gauge, (_, _, floor, ceiling) = self.market, self.gauge, self.market.instance.classes
        softness, reach, closing = FIRST_SOFTNESS, FIRST_REACH, False
        for count in range(MOST_PROXIMAL_ROUNDS):
            ranges = np.where(self.problem.is_equality, -self.caps, 0.0), self.caps
            own, levies = max(softness, CLEAN_SOFTNESS) if closing else softness, levies.clip(*ranges)
            sizes = own * gauge.levies, np.maximum(np.abs(market.prices), own * gauge.prices)
            springs = market.tether(Tether(gauge.amount, reach, own, levies, sizes, market.weight, first and not count))
            accuracy = max(0.1 * own**2, BALANCE) if springs and not closing else BALANCE
            most = MOST_NEWTON_STEPS * (1 + springs) + 4 * len(levies) * springs
            natural = gauge.swings / np.maximum(gauge.levies, np.abs(levies))
            found, steps = descend(market, market.respond(levies), ranges, natural, (accuracy, most))
            levies, self.steps, strains = found.levies, self.steps + steps + 1, market.users.strain()
            boxed = (
                any(held for _, held in strains) or ((market.bounds[1] < floor) | (market.bounds[0] > ceiling)).any()
            )
            self.capped = bool(((np.abs(levies) >= self.caps) & self.counted).any())
            self.clean = ((closing or not springs) and not boxed) or reach >= HUGE or count == MOST_PROXIMAL_ROUNDS - 1
            self.is_proximal = bool(springs or boxed)
            yield found
            rising, pull = self.capped and market.weight, max([own for own, _ in strains], default=0.0)
            closing = not (closing or boxed or rising) and (pull <= SLACK_SPRING or softness <= LEAST_SOFTNESS)
            if not closing:
                softness = max(0.1 * softness, CLEAN_SOFTNESS if rising or boxed else LEAST_SOFTNESS)
            reach = min(reach**1.5, FAR) if boxed else reach
            self.caps = np.minimum(self.caps * CAP_GROWTH, FAR**2) if rising else self.caps

    def certified(self, prices: Array, levies: Array) -> Judged:
        multipliers = Multipliers(levies, prices)
        return Judged(multipliers, certify(self.problem, multipliers, self.tol, objective_weight=self.market.weight))

    def judged(self, found: Response) -> Judged:
        """A price that only balances the last pull of the springs is zero, unless the gap is then wider."""
        gauge, market = self.gauge, self.market
        levies = np.where(np.abs(found.levies) <= LAST_STEP * gauge.levies, 0.0, found.levies)
        prices = np.where(np.abs(found.prices) <= LAST_STEP * gauge.prices, 0.0, found.prices)
        prices = market.costs + market.problem.class_uses.levy(levies) if market.free else prices
        options = [self.certified(prices, levies)]
        if not options[0].certificate.converged and ((levies != found.levies).any() or (prices != found.prices).any()):
            options.append(self.certified(found.prices, found.levies))
        return min(options, key=lambda option: option.certificate.gap)


def _conflicting_prices(problem: CanonicalProblem, gauge: Gauge, counted: Array) -> Array | None:
    """None if the capacities can hold together, or if that stays undecided."""
    rounds = Rounds(Marketplace(problem, 0.0), gauge, counted, FEASIBLE)
    for found in rounds.each(np.zeros(len(counted)), False):
        overruns = np.where(problem.is_equality, np.abs(found.spare), -found.spare) / (found.size + TINY)
        if overruns[counted].max() <= FEASIBLE:
            return None
        if rounds.capped:
            (levies, _), certificate = rounds.judged(found)
            overrun = float(charged(levies, certificate.used - problem.capacities).sum()) - certificate.gap
            if overrun > FEASIBLE * float(np.abs(levies) @ found.size):
                return levies
            if rounds.clean and certificate.gap <= FEASIBLE * float(np.abs(levies) @ found.size):
                return None
    return None


def _least_conflict(problem: CanonicalProblem, gauge: Gauge, levies: Array) -> Array:
    """Leave out each capacity without which the others still conflict."""
    conflict = levies != 0.0
    for k in np.argsort(np.where(conflict, np.abs(levies) * gauge.swings, np.inf))[:MOST_TRIALS]:
        if conflict[k] and conflict.sum() > 1:
            fewer = _conflicting_prices(problem, gauge, conflict & (np.arange(len(conflict)) != k))
            conflict = conflict if fewer is None else fewer != 0.0
    return conflict


def solve_several(problem: CanonicalProblem, request: Request) -> Proposal:
    """Solve under several capacities, or raise the error that says why no allocation is best."""
    if (unreachable := problem.capacities == -np.inf).any():
        raise in_conflict(problem.data, unreachable)
    market = Marketplace(problem, 1.0)
    gauge = gauged(market)
    counted = problem.capacities < np.inf
    rounds = Rounds(market, gauge, counted, request.tol)
    is_feasible = False  # until the caps on the prices give a reason to find out
    for found in rounds.each(gauge.start if request.start is None else request.start.capacity_prices, True):
        if rounds.clean:
            multipliers, certificate = rounds.judged(found)
            if certificate.converged or certificate.largest >= HUGE:
                break
        if rounds.capped and not is_feasible:
            if (levies := _conflicting_prices(problem, gauge, counted)) is not None:
                raise in_conflict(problem.data, _least_conflict(problem, gauge, levies))
            is_feasible = True
    if rounds.is_proximal and certificate.largest < HUGE and math.isfinite(certificate.objective):
        if rows := endless_users(problem, multipliers):
            raise unbounded(rows)
    return Proposal(multipliers, rounds.steps, certificate)
