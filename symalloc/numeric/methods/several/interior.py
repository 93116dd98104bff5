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
from collections.abc import Callable, Iterator

import numpy as np

from symalloc.numeric.methods.several import barrier
from symalloc.numeric.methods.several.barrier import Direction, StepSums, SystemSums
from symalloc.numeric.methods.several.finish import Candidate, finished
from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.projection import Guess
from symalloc.numeric.methods.several.refinement import refined_solution
from symalloc.numeric.methods.several.scaling import Scaling
from symalloc.numeric.methods.several.states import JoinedStates, LocalState
from symalloc.numeric.methods.several.variables import Variables
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FEASIBLE, HUGE, NEAR, TINY

MOST_BARRIER_STEPS = 200
MOST_HALVINGS = 40
MOST_SHORT_STEPS = 12  # in a row, after which the problem is likely to have no optimum
SHORT_STEP = 1e-3
DIVERGED = 1e40  # mu grows by such a factor only if the problem has no optimum.
TO_BOUNDARY = 0.995  # the share of the way to the nearest bound that a step may go
FIRST_GAP = 1e-8  # the relative gap at which the active set is first tried
GAP_FACTOR = 0.03  # by which the gap must fall before the next try
MOST_FINISHES = 8
REGULARISATION = 1e-14  # the share of its diagonal that is added to M D M'


def _guess_from(variables: Variables, predictor: Direction) -> Guess:
    point = predictor.system.point
    return Guess(point.amounts, barrier.active_sides(predictor), point.typical)


def _count_curved(variables: Variables, state: object) -> int:
    return len(variables.groups)


def is_linear(scaling: Scaling) -> bool:
    """Say whether the scaled variables, which must be in pieces, form a linear programme."""
    return not scaling.amounts.total(_count_curved)


class InteriorPoint:
    """This runs the method on one programme, whose variables are those of the `scaling`."""

    def __init__(self, programme: Programme, scaling: Scaling) -> None:
        self.programme = programme
        self.scaling = scaling
        self.equations, _ = programme.normal_equations(scaling.amounts)
        self.is_linear = is_linear(scaling)
        self.steps = 0

    def _start(self) -> tuple[JoinedStates, Array, float, float]:
        """Return a centred first point, its prices, its mu, and the count of bounds."""
        programme = self.programme
        points = self.scaling.amounts.map(barrier.starting_point)
        sums = points.total(barrier.starting_sums)
        slacks = LocalState(programme.slacks(), self.scaling.line_sizes)
        slacks = slacks.map(barrier.starting_point, programme.running(sums.used))
        mu = sums.worth / max(sums.variable_count, 1.0) or 1.0
        points = points.joined_by(slacks).map(barrier.centred, mu)

        # A curved use needs a positive price, for its curvature. These prices make the capacities' slacks stationary.
        at_lower, at_upper = points.others[-1].state.multipliers
        prices = np.zeros(programme.count)
        prices[: programme.dense_count] = (at_upper - at_lower)[: programme.dense_count]
        return points, prices, mu, sums.bound_count + np.count_nonzero(slacks.state.inward)

    def _step_lengths(self, sums: StepSums, share: float) -> tuple[float, float]:
        """Return the primal and the dual step length. They may differ only in a linear programme."""
        primal = share / max(*sums.room_falls, share)
        dual = share / max(*sums.multiplier_falls, share)
        return (primal, dual) if self.is_linear else (min(primal, dual),) * 2

    def _factorised(self, systems: JoinedStates, sums: SystemSums, is_late: bool) -> Callable[[Array], Array]:
        """Return the solver of the normal equations. A constraint in which nothing can move keeps its price."""
        normal = sums.normal
        diagonal = normal.diagonal
        is_empty = diagonal == 0.0
        links = normal.links if self.programme.has_running_totals else None
        held = is_empty if is_empty.any() else None
        solve = self.equations.factor(normal.gram, REGULARISATION * diagonal + TINY, links, held)
        if not is_late:
            return solve
        allowed = 0.01 * np.abs(sums.residuals) + 0.01 * FEASIBLE * (sums.use_size + NEAR * self.scaling.line_sizes)
        times = functools.partial(systems.total, barrier.system_times)
        return functools.partial(refined_solution, solve, times, allowed=np.where(is_empty, np.inf, allowed))

    def _advance(
        self, directions: JoinedStates, prices: Array, price_step: Array, gap: float
    ) -> tuple[JoinedStates, Array, tuple[float, float], float]:
        """Return the next points and prices, the step lengths, and the error of the slopes' prediction."""
        primal, dual = self._step_lengths(directions.total(barrier.step_sums), TO_BOUNDARY)
        for _ in range(MOST_HALVINGS):
            next_prices = prices + dual * price_step
            points = directions.map(barrier.advanced, primal, dual, next_prices)
            if self.is_linear:
                return points, next_prices, (primal, dual), 0.0
            trial = points.total(barrier.trial_sums)
            if trial.overshoot <= 0.75 * (trial.step_size + gap):
                break
            primal = dual = 0.5 * primal
        return points, next_prices, (primal, dual), trial.model_error

    def _finished(self, predictors: JoinedStates, prices: Array) -> Iterator[Candidate]:
        *others, slacks = predictors.others
        guesses = JoinedStates(predictors.users, tuple(others)).map(_guess_from)
        return finished(self.programme, self.scaling, guesses, barrier.active_sides(slacks.state), prices)

    def run(self) -> Iterator[Candidate]:
        """Yield ever better candidates, until the iterations make no more progress."""
        points, prices, mu, bound_count = self._start()
        first_mu = mu
        infeasibility = 1.0  # the share of the first residuals that is left
        model_error = 0.0
        short_steps = finishes = 0
        wanted = FIRST_GAP
        for self.steps in range(MOST_BARRIER_STEPS):  # noqa: B020
            systems = points.map(barrier.linearised, prices, mu)
            sums = systems.total(barrier.system_sums)
            solve = self._factorised(systems, sums, infeasibility < 1e-4)
            price_step = solve(sums.right_side)
            if not (np.abs(price_step).max(initial=0.0) < np.inf and sums.use_size.max(initial=0.0) < HUGE):
                return
            predictors = systems.map(barrier.predicted, price_step)
            gap = sums.complementarity
            if bound_count:
                mu = gap / bound_count
            if mu > DIVERGED * first_mu:
                return

            scale = max(sums.turnover, 1e-4 * first_mu * FIRST_GAP)
            progress = max((gap + model_error) / scale, 1e-2 * infeasibility)
            is_stuck = short_steps == MOST_SHORT_STEPS or self.steps == MOST_BARRIER_STEPS - 1
            if TRACE:
                print(
                    self.steps,
                    f"mu {mu:.1e} prog {progress:.1e} inf {infeasibility:.1e} err {model_error:.1e} turn {sums.turnover:.1e} res {np.max(np.abs(sums.residuals) / (sums.use_size + TINY), initial=0):.1e}",
                    locals().get("lengths"),
                )
            if progress <= wanted or is_stuck:
                yield from self._finished(predictors, prices)
                finishes += 1
                wanted = GAP_FACTOR * progress
                if is_stuck or finishes == MOST_FINISHES:
                    return

            reach = predictors.total(barrier.step_sums)
            primal, dual = self._step_lengths(reach, 1.0)
            gap_left = gap + primal * reach.by_rooms + dual * reach.by_multipliers + primal * dual * reach.by_both
            centring = min(max(gap_left / gap, 0.0), 1.0) ** 3 if gap else 0.0
            # mu must not outrun the slopes, or the iterates would jam at bounds that are not active.
            target = max(centring * mu, min(mu, 0.1 * model_error / max(bound_count, 1.0)))
            corrections = predictors.map(barrier.aimed, target, min(1.0, 10.0 * min(primal, dual)))
            price_step = solve(sums.right_side + corrections.total(barrier.correction_sums))
            if not np.abs(price_step).max(initial=0.0) < np.inf:
                return
            directions = corrections.map(barrier.corrected, price_step)

            points, prices, lengths, model_error = self._advance(directions, prices, price_step, gap)
            infeasibility *= 1.0 - min(lengths)
            short_steps = short_steps + 1 if min(lengths) < SHORT_STEP else 0
            if not bound_count:
                mu *= 0.01


TRACE = False
