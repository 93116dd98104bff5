"""BS for several capacities, by the proximal point method.

Affine users and kinks make the dual function nonsmooth. So each round solves the strictly concave problem

    maximise    objective(y) - sum_j rho_j / 2 (y_j - c_j)**2
    subject to  the problem's constraints, and a trust region around each c_j,

whose centre c is the last round's allocation. `responses.py` chooses the weights rho_j, and `newton.py` minimises the
round's dual. The capacity prices are kept under caps, which makes each capacity a penalty and every round feasible.

From round to round the weights shrink, and a trust region or a cap that was reached grows. Once y stays at c and
neither binds, y solves the problem itself. Curved users on finite bounds need only the first round.

With no objective and fixed caps, the same rounds minimise a weighted overrun of the capacities. If that is positive,
the problem is infeasible, and the capacities with nonzero prices are in conflict.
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
from symalloc.numeric.methods.several.dual import VectorDual
from symalloc.numeric.methods.several.newton import DualGradient, minimise_dual
from symalloc.numeric.methods.several.recession import endless_users
from symalloc.numeric.methods.several.responses import RoundSettings
from symalloc.numeric.methods.several.scaling import DualScaling, guess_scaling
from symalloc.runtime.lanes import Array
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import BALANCE, FAR, FEASIBLE, HUGE, LAST_STEP, TINY

MOST_PROXIMAL_ROUNDS = 50
MOST_NEWTON_STEPS = 20  # in a round without proximal terms
FIRST_STRENGTH = 0.1  # `RoundSettings` defines the strength of the proximal terms, and the radius.
LEAST_STRENGTH = 1e-11
ACCURATE_STRENGTH = 1e-4  # With weaker terms, the rounding of a price moves the uses by more than they may miss.
NEGLIGIBLE_RESIDUAL = 1e-11  # A proximal term whose slope is this share of its user's prices changes nothing.
FIRST_RADIUS = 30.0
FIRST_CAP = 300.0  # in multiples of a typical capacity price
CAP_GROWTH = 300.0
MOST_TRIALS = 16  # So many capacities are left out in turn, to see whether a conflict needs them.


class CertifiedRound(NamedTuple):
    """These are the multipliers of a round, and the certificate of its allocation at them."""

    multipliers: Multipliers
    certificate: Certificate


class ProximalRounds:
    """This runs the rounds, in which only the `enforced` capacities need hold."""

    def __init__(self, dual: VectorDual, scaling: DualScaling, enforced: Array, tol: float) -> None:
        self.dual = dual
        self.scaling = scaling
        self.enforced = enforced
        self.tol = tol
        self.problem = dual.problem.replace(
            capacities=np.where(enforced, dual.problem.capacities, np.inf),
            equalities=dual.problem.equalities & enforced,
        )
        self.caps = scaling.capacity_prices * enforced * (FIRST_CAP if dual.objective_weight else 1.0)
        self.steps = 0
        # These describe the latest round.
        self.reached_cap = False
        self.is_candidate = False  # whether its allocation is worth certifying
        self.was_restrained = False  # whether it had proximal terms, or a trust region that bound

    def run(self, capacity_prices: Array, is_cold: bool) -> Iterator[DualGradient]:
        """Yield the last point of each round. If `is_cold`, the users hold no allocation to serve as the first centre.

        Once the allocation has stopped moving, a closing round solves to full accuracy, with proximal terms strong
        enough to allow that.
        """
        strength = FIRST_STRENGTH
        radius = FIRST_RADIUS
        is_closing = False
        for count in range(MOST_PROXIMAL_ROUNDS):
            round_strength = max(strength, ACCURATE_STRENGTH) if is_closing else strength
            is_first = is_cold and count == 0
            point, is_proximal = self._solve_round(capacity_prices, round_strength, radius, is_first, is_closing)
            capacity_prices = point.capacity_prices

            residuals = self.dual.users.proximal_residuals()
            residual = max([size for size, _ in residuals], default=0.0)
            region_binds = any(binds for _, binds in residuals) or self.dual.misses_class_bounds()
            is_last_chance = radius >= HUGE or count == MOST_PROXIMAL_ROUNDS - 1
            self.reached_cap = bool(((np.abs(capacity_prices) >= self.caps) & self.enforced).any())
            self.is_candidate = ((is_closing or not is_proximal) and not region_binds) or is_last_chance
            self.was_restrained = is_proximal or region_binds
            yield point

            caps_grow = self.reached_cap and self.dual.objective_weight != 0.0
            has_settled = residual <= NEGLIGIBLE_RESIDUAL or strength <= LEAST_STRENGTH
            is_closing = has_settled and not (is_closing or region_binds or caps_grow)
            if not is_closing:
                strength = max(0.1 * strength, ACCURATE_STRENGTH if caps_grow or region_binds else LEAST_STRENGTH)
            if region_binds:
                radius = min(radius**1.5, FAR)
            if caps_grow:
                self.caps = np.minimum(self.caps * CAP_GROWTH, FAR**2)

    def _solve_round(
        self, capacity_prices: Array, strength: float, radius: float, is_first: bool, is_closing: bool
    ) -> tuple[DualGradient, bool]:
        """Minimise one round's dual from these prices. Return the last point, and whether it had proximal terms."""
        dual = self.dual
        scaling = self.scaling
        ranges = np.where(self.problem.equalities, -self.caps, 0.0), self.caps
        capacity_prices = capacity_prices.clip(*ranges)
        settings = RoundSettings(
            typical_amount=scaling.amount,
            radius=radius,
            strength=strength,
            capacity_prices=capacity_prices,
            least_capacity_prices=strength * scaling.capacity_prices,
            least_class_prices=np.maximum(np.abs(dual.class_prices), strength * scaling.class_prices),
            objective_weight=dual.objective_weight,
            is_first=is_first,
        )
        is_proximal = dual.start_round(settings)
        accuracy = max(0.1 * strength**2, BALANCE) if is_proximal and not is_closing else BALANCE
        # Weak proximal terms leave the dual almost piecewise linear, so its active set takes more steps to find.
        most_steps = 2 * MOST_NEWTON_STEPS + 4 * len(capacity_prices) if is_proximal else MOST_NEWTON_STEPS
        typical_curvature = scaling.use_ranges / np.maximum(scaling.capacity_prices, np.abs(capacity_prices))
        start = dual.evaluate(capacity_prices)
        point, steps = minimise_dual(dual, start, ranges, typical_curvature, accuracy, most_steps)
        self.steps += steps + 1
        return point, is_proximal

    def _certify_at(self, capacity_prices: Array, class_prices: Array) -> CertifiedRound:
        multipliers = Multipliers(capacity_prices, class_prices)
        certificate = certify(self.problem, multipliers, self.tol, objective_weight=self.dual.objective_weight)
        return CertifiedRound(multipliers, certificate)

    def certified(self, point: DualGradient) -> CertifiedRound:
        """Certify the latest round's allocation.

        A tiny price may only balance what is left of the proximal terms. It is set to zero, unless that widens the gap.
        """
        is_tiny = np.abs(point.capacity_prices) <= LAST_STEP * self.scaling.capacity_prices
        capacity_prices = np.where(is_tiny, 0.0, point.capacity_prices)
        if self.dual.prices_are_explicit:
            class_prices = self.dual.marginal_costs + self.dual.problem.class_uses.unit_costs(capacity_prices)
        else:
            is_tiny = np.abs(point.class_prices) <= LAST_STEP * self.scaling.class_prices
            class_prices = np.where(is_tiny, 0.0, point.class_prices)
        rounded = self._certify_at(capacity_prices, class_prices)
        has_changed = (capacity_prices != point.capacity_prices).any() or (class_prices != point.class_prices).any()
        if rounded.certificate.converged or not has_changed:
            return rounded
        unrounded = self._certify_at(point.capacity_prices, point.class_prices)
        return unrounded if unrounded.certificate.gap < rounded.certificate.gap else rounded


def _conflicting_prices(problem: CanonicalProblem, scaling: DualScaling, enforced: Array) -> Array | None:
    """Return prices at which every allocation overruns the weighted sum of the `enforced` capacities.

    Return None if those capacities can hold together, or if that stays undecided.
    """
    rounds = ProximalRounds(VectorDual(problem, 0.0), scaling, enforced, FEASIBLE)
    for point in rounds.run(np.zeros(len(enforced)), is_cold=False):
        overruns = np.where(problem.equalities, np.abs(point.slack), -point.slack) / (point.size + TINY)
        if overruns[enforced].max() <= FEASIBLE:
            return None
        if rounds.reached_cap:
            (capacity_prices, _), certificate = rounds.certified(point)
            overrun = float(charged(capacity_prices, certificate.used - problem.capacities).sum())
            tolerance = FEASIBLE * float(np.abs(capacity_prices) @ point.size)
            if overrun - certificate.gap > tolerance:  # The gap bounds how much less any allocation could use.
                return capacity_prices
            if rounds.is_candidate and certificate.gap <= tolerance:
                return None
    return None


def _least_conflict(problem: CanonicalProblem, scaling: DualScaling, capacity_prices: Array) -> Array:
    """Return a mask of capacities in conflict, after leaving out each one without which the others still conflict."""
    conflict = capacity_prices != 0.0
    importance = np.where(conflict, np.abs(capacity_prices) * scaling.use_ranges, np.inf)
    for k in np.argsort(importance)[:MOST_TRIALS]:
        if conflict[k] and conflict.sum() > 1:
            others = conflict & (np.arange(len(conflict)) != k)
            prices = _conflicting_prices(problem, scaling, others)
            if prices is not None:
                conflict = prices != 0.0
    return conflict


def solve_several(problem: CanonicalProblem, request: Request) -> Proposal:
    """Solve under several capacities, or raise the error that says why no allocation is best."""
    is_unreachable = problem.capacities == -np.inf
    if is_unreachable.any():
        raise in_conflict(problem.data, is_unreachable)
    dual = VectorDual(problem, 1.0)
    scaling = guess_scaling(dual)
    enforced = problem.capacities < np.inf
    rounds = ProximalRounds(dual, scaling, enforced, request.tol)
    start = scaling.start if request.start is None else request.start.capacity_prices

    has_sought_conflict = False
    for point in rounds.run(start, is_cold=True):
        if rounds.is_candidate:  # The last round always is.
            multipliers, certificate = rounds.certified(point)
            if certificate.converged or certificate.largest >= HUGE:
                break
        if rounds.reached_cap and not has_sought_conflict:  # A price at its cap suggests an infeasible problem.
            prices = _conflicting_prices(problem, scaling, enforced)
            if prices is not None:
                raise in_conflict(problem.data, _least_conflict(problem, scaling, prices))
            has_sought_conflict = True

    if rounds.was_restrained and certificate.largest < HUGE and math.isfinite(certificate.objective):
        rows = endless_users(problem, multipliers)
        if rows:
            raise unbounded(rows)
    return Proposal(multipliers, rounds.steps, certificate)
