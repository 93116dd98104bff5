"""Mehrotra's primal-dual interior-point method, on variables that are smooth and slacks for all the constraints.

Let s be the distances of the variables v to their bounds, z those bounds' multipliers, r the constraints' residuals,
and g and h the slope and the curvature of the Lagrangian. Newton's method on the KKT conditions with s z = mu gives

    dv = D (g + mu/s_lower - mu/s_upper - M' dp),    D = 1 / (h + z_lower/s_lower + z_upper/s_upper),
    M D M' dp = r + M D (g + mu/s_lower - mu/s_upper)

for the step dp in the prices. Each iteration factorises once and solves twice: the predictor takes mu = 0, and how far
it gets sets mu for the corrector. Where functions are curved, a step is halved until the slopes follow its prediction.

The iterates only approach the bounds. So once the gap is small, `finish.py` takes over from the active set that they
suggest. If that does not end in a certificate, the iterations go on.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from symalloc.numeric.methods.several.barrier import (
    Direction,
    StepSums,
    SystemSums,
    active_sides,
    advanced,
    aimed,
    centred,
    corrected,
    correction_sums,
    linearised,
    most_saving,
    predicted,
    starting_point,
    starting_sums,
    step_sums,
    system_sums,
    system_times,
    trial_sums,
)
from symalloc.numeric.methods.several.finish import Candidate, Finish
from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.projection import Guess
from symalloc.numeric.methods.several.refinement import REGULARISATION, LinearMap, refined_solution
from symalloc.numeric.methods.several.scaling import Scaling
from symalloc.numeric.methods.several.states import JoinedStates, LocalState
from symalloc.numeric.methods.several.variables import Variables
from symalloc.numeric.passes.products import inner_product
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FEASIBLE, HUGE, NEAR, TINY

MOST_BARRIER_STEPS = 200
MOST_HALVINGS = 40
MOST_SHORT_STEPS = 12  # in a row, after which the problem is likely to have no optimum
SHORT_STEP = 1e-3
DIVERGED = 1e40  # mu grows by such a factor only if the problem has no optimum.
CLEAR_CONFLICT = 1e-6  # An overrun of this share of the magnitudes summed is far beyond the tolerance.
TO_BOUNDARY = 0.995  # the share of the way to the nearest bound that a step may go
MOST_OVERSHOOT = 0.75  # of a step's own size. At 1, Newton's method could swing to and fro for ever.
MOST_USE_ERROR = 0.3  # of the magnitude summed in a curved use
NEARLY_FEASIBLE = 1e-4  # With this share of the first residuals left, the solves are refined.
FIRST_GAP = 1e-8  # the relative gap at which the active set is first tried
SLOW_STEP = 0.25  # A step this short suggests that the gap will not get much smaller,
SLOW_GAP = 1e3  # so the active set is then tried at a gap that is this much wider.
GAP_FACTOR = 0.03  # by which the gap must fall before the next try
ZERO_TURNOVER = 1e-12  # of the first mu. Below it the optimum may be zero, or the start may have been far too high,
MOST_FINISHES = 8  # so a try then counts for only a quarter of one of these.


def _guess_from(variables: Variables, predictor: Direction) -> Guess:
    point = predictor.system.point
    return Guess(point.amounts, active_sides(predictor), point.typical)


def _count_curved(variables: Variables, state: object) -> int:
    return len(variables.groups)


def is_linear(scaling: Scaling) -> bool:
    """Say whether the scaled variables, which must be in pieces, form a linear programme."""
    return not scaling.amounts.total(_count_curved)


class InteriorPoint:
    """This runs the method on one programme, whose variables are those of the `scaling`."""

    def __init__(self, programme: Programme, scaling: Scaling) -> None:
        """Start from a point with s z = mu at every bound, where mu is the most that any variable is worth."""
        self.programme = programme
        self.scaling = scaling
        self.equations, _ = programme.normal_equations(scaling.amounts)
        self.is_linear = is_linear(scaling)
        self.steps = 0
        self.infeasibility = 1.0  # the share of the first residuals that is left
        self.model_error = 0.0  # of the last step's prediction of the slopes
        self.length = 1.0  # of the last step

        points = scaling.amounts.map(starting_point)
        sums = points.total(starting_sums)
        slacks = LocalState(programme.slacks(), scaling.line_sizes)
        slacks = slacks.map(starting_point, programme.running(sums.used))
        self.bound_count = sums.bound_count + np.count_nonzero(slacks.state.inward)
        self.mu = self.first_mu = max(sums.worths) or 1.0
        self.points = points.joined_by(slacks).map(centred, self.mu)

        # A curved use needs a positive price, for its curvature. These prices make the capacities' slacks stationary.
        at_lower, at_upper = self.points.others[-1].state.multipliers
        self.prices = np.zeros(programme.count)
        self.prices[: programme.dense_count] = (at_upper - at_lower)[: programme.dense_count]

    def _step_lengths(self, sums: StepSums, share: float) -> tuple[float, float]:
        """Return the primal and the dual step length. They may differ only in a linear programme."""
        primal = share / max(*sums.room_falls, share)
        dual = share / max(*sums.multiplier_falls, share)
        return (primal, dual) if self.is_linear else (min(primal, dual), min(primal, dual))

    def _factorised(self, systems: JoinedStates, sums: SystemSums) -> LinearMap:
        """Return the solver of the normal equations. A constraint in which nothing can move keeps its price."""
        diagonal = sums.normal.diagonal
        is_empty = diagonal == 0.0
        links = sums.normal.links if self.programme.has_running_totals else None
        held = is_empty if is_empty.any() else None
        solve = self.equations.factor(sums.normal.gram, REGULARISATION * diagonal + TINY, links, held)
        if self.infeasibility > NEARLY_FEASIBLE:
            return solve
        allowed = 0.01 * (np.abs(sums.residuals) + FEASIBLE * (sums.use_size + NEAR * self.scaling.line_sizes))
        times = functools.partial(systems.total, system_times)
        return functools.partial(refined_solution, solve, times, allowed=np.where(is_empty, np.inf, allowed))

    def _relative_gap(self, sums: SystemSums) -> float:
        """Return the gap as a share of the objective's turnover, or of a floor that serves if the optimum is zero."""
        scale = max(sums.turnover, ZERO_TURNOVER * self.first_mu)
        return max((sums.complementarity + self.model_error) / scale, 0.01 * self.infeasibility)

    def _is_in_conflict(self, sums: SystemSums) -> bool:
        """Say whether the prices weight the constraints into one that no allocation meets, as in Farkas's lemma."""
        overrun = inner_product(self.prices, sums.residuals) - self.points.total(most_saving, self.prices)
        return overrun > CLEAR_CONFLICT * inner_product(np.abs(self.prices), sums.use_size)

    def _corrections(self, predictors: JoinedStates, gap: float) -> JoinedStates:
        """Return the aims of the corrector, by Mehrotra's rule."""
        reach = predictors.total(step_sums)
        primal, dual = self._step_lengths(reach, 1.0)
        gap_left = gap + primal * reach.by_rooms + dual * reach.by_multipliers + primal * dual * reach.by_both
        centring = min(max(gap_left / gap, 0.0), 1.0) ** 3 if gap else 0.0
        # mu must not outrun the slopes, or the iterates would jam at bounds that are not active.
        least = min(self.mu, 0.1 * self.model_error / max(self.bound_count, 1.0))
        trust_in_predictor = min(1.0, 10.0 * min(primal, dual))
        return predictors.map(aimed, max(centring * self.mu, least), trust_in_predictor)

    def _advance(self, directions: JoinedStates, price_step: Array, sums: SystemSums) -> None:
        """Take the longest step that stays inside the bounds, and along which slopes and uses follow their models."""
        primal, dual = self._step_lengths(directions.total(step_sums), TO_BOUNDARY)
        for _ in range(MOST_HALVINGS):
            self.length = min(primal, dual)
            prices = self.prices + dual * price_step
            self.points = directions.map(advanced, primal, dual, prices)
            if self.is_linear:
                break
            trial = self.points.total(trial_sums)
            self.model_error = trial.model_error
            # The slopes alone would not show the error in a use whose price is near zero.
            uses_follow = (trial.use_errors <= MOST_USE_ERROR * sums.use_size).all()
            if uses_follow and trial.overshoot <= MOST_OVERSHOOT * (trial.step_size + sums.complementarity):
                break
            primal = dual = 0.5 * primal
        self.prices = prices
        self.infeasibility *= 1.0 - self.length
        self.steps += 1

    def _finish(self, predictors: JoinedStates) -> Finish:
        *others, slacks = predictors.others
        guesses = JoinedStates(predictors.users, tuple(others)).map(_guess_from)
        return Finish(self.programme, self.scaling, guesses, active_sides(slacks.state))

    def run(self) -> Iterator[Candidate]:
        """Yield ever better candidates, until the iterations make no more progress."""
        short_steps = 0
        finishes = 0.0
        wanted = FIRST_GAP
        last_tried = np.inf
        while True:
            systems = self.points.map(linearised, self.prices, self.mu)
            sums = systems.total(system_sums)
            if self.length < SLOW_STEP and self._is_in_conflict(sums):
                return
            solve = self._factorised(systems, sums)
            price_step = solve(sums.right_side)
            # Without bounds, mu only sets the proximal term.
            self.mu = sums.complementarity / self.bound_count if self.bound_count else 0.01 * self.mu
            is_finite = np.isfinite(price_step).all() and sums.use_size.max(initial=0.0) < HUGE
            if not is_finite or self.mu > DIVERGED * self.first_mu:
                return
            predictors = systems.map(predicted, price_step)

            gap = self._relative_gap(sums)
            is_slowing = self.length < SLOW_STEP and gap <= min(SLOW_GAP * FIRST_GAP, 0.3 * last_tried)
            is_stuck = short_steps == MOST_SHORT_STEPS or self.steps == MOST_BARRIER_STEPS
            if gap <= wanted or is_slowing or is_stuck:
                yield from self._finish(predictors).run(self.prices)
                finishes += 1.0 if sums.turnover > ZERO_TURNOVER * self.first_mu else 0.25
                last_tried = gap
                wanted = min(wanted, GAP_FACTOR * gap)
                if is_stuck or finishes >= MOST_FINISHES:
                    return

            corrections = self._corrections(predictors, sums.complementarity)
            price_step = solve(sums.right_side + corrections.total(correction_sums))
            if not np.isfinite(price_step).all():
                return
            self._advance(corrections.map(corrected, price_step), price_step, sums)
            short_steps = short_steps + 1 if self.length < SHORT_STEP else 0
