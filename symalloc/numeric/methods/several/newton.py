"""A damped Newton method that minimises the dual function g over the prices, where all variables are strictly curved.

g is convex, and its Hessian is H = M W M', where W holds the sensitivities of the best responses. A price is positive
at its constraint's upper bound and negative at the lower, so g is smooth only while no price changes sign. A step
therefore keeps each price on one side of zero. With the overruns r of the bounds on those sides, the step d solves

    minimise    -r.d + d'(H + D) d / 2
    subject to  no price + d changes sign.

The damping D is diagonal. As in the Levenberg-Marquardt method it is proportional to the relative residual, so it
vanishes at the solution. If g rises at the end of the step, a bracketed line search follows. Only the slopes of g are
ever needed, and never its values.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from symalloc.numeric.methods.several.finish import Candidate
from symalloc.numeric.methods.several.matrices import NormalMatrix
from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.responses import (
    count_flat,
    dual_hessian,
    first_guesses,
    respond,
    start_sums,
    use_sums,
)
from symalloc.numeric.methods.several.scaling import scaling_by_bounds
from symalloc.numeric.methods.several.states import JoinedStates
from symalloc.numeric.passes.products import inner_product
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FEASIBLE, HUGE, NEAR, TIE, TINY

MOST_NEWTON_STEPS = 40
MOST_PIVOTS = 8  # in one step. Each changes the side of any number of prices.
FEW_PIVOTS = 0.009  # Once only this share of the prices would change side, another factorisation does not pay.
MOST_SEARCHES = 6
MOST_TRIALS = 12  # in one line search
FIRST_DAMPING = 0.03  # D starts as this share of the typical curvature, times the worst relative residual.
LEAST_DAMPING = 1e-13  # This share of H's diagonal is always added, so that a constraint may be given twice.
FLAT_ENOUGH = 0.2  # A line search ends where the slope is at most this share of the first.


class DualIterate(NamedTuple):
    """These are some prices, with the best responses to them."""

    prices: Array
    responses: JoinedStates
    used: Array
    size: Array  # the magnitude summed in each constraint
    residuals: Array  # how far each constraint is from complementary slackness, relatively and at most 1


def suits_dual_newton(programme: Programme) -> bool:
    """Say whether the dual function is smooth, and its Hessian is as sparse as the constraints."""
    return not programme.has_running_totals and not programme.states(in_pieces=False).total(count_flat)


def _hessian_times(hessian: NormalMatrix, pattern: Any, vector: Array) -> Array:
    dense, cross, diagonal, pairs, long = hessian.gram
    head = vector[: len(dense)]
    tail = vector[len(dense) :]
    if not len(tail):
        return dense @ head
    lines, columns = pattern
    below = cross @ head + diagonal * tail
    below += np.bincount(lines, pairs * tail[columns], len(tail)) + np.bincount(columns, pairs * tail[lines], len(tail))
    product = np.concatenate([dense @ head + tail @ cross, below])
    return product + (long @ vector) @ long if len(long) else product


class DualNewton:
    """This runs the method on one programme."""

    def __init__(self, programme: Programme) -> None:
        self.programme = programme
        states = programme.states(in_pieces=False)
        self.equations, self.pattern = programme.normal_equations(states)
        self.is_equality = programme.lower == programme.upper
        self.scaling = scaling_by_bounds(programme, states)
        sizes = self.scaling.line_sizes
        sums = self.scaling.amounts.total(start_sums, self.scaling.line_counts / sizes)
        usual_worth = sums.worth.sum() / self.scaling.line_counts.sum() or 1.0
        self.typical_prices = np.where(sums.worth > 0.0, sums.worth, usual_worth * self.scaling.line_counts) / sizes
        self.first_prices = sums.signed_worth / sizes
        self.steps = 0

    def _at(self, prices: Array, guesses: JoinedStates) -> DualIterate:
        """Return the best responses to these prices."""
        lower = self.programme.lower
        upper = self.programme.upper
        responses = guesses.map(respond, prices)
        used, size = responses.total(use_sums)
        targets = np.where(prices > 0.0, upper, np.where(prices < 0.0, lower, used.clip(lower, upper)))
        size = np.maximum(size, np.abs(targets)) + TINY
        return DualIterate(prices, responses, used, size, np.fmin(np.abs(used - targets) / size, 1.0))

    def _sides(self, point: DualIterate) -> Array:
        """Return the sign that each price keeps during a step. A zero price takes that of the nearer bound."""
        is_nearer_upper = self.programme.upper - point.used <= point.used - self.programme.lower
        return np.where(np.where(point.prices == 0.0, is_nearer_upper, point.prices > 0.0), 1.0, -1.0)

    def _step(self, point: DualIterate, sides: Array, overruns: Array, hessian: NormalMatrix, added: Array) -> Array:
        """Return the step that minimises the quadratic model. Block principal pivoting finds the prices that vanish."""
        prices = point.prices
        can_vanish = ~self.is_equality
        is_held = can_vanish & (prices == 0.0) & (sides * overruns <= 0.0)
        for _ in range(MOST_PIVOTS):
            to_zero = np.where(is_held, -prices, 0.0)
            right_side = overruns - _hessian_times(hessian, self.pattern, to_zero) if to_zero.any() else overruns
            solve = self.equations.factor(hessian.gram, added, None, is_held)
            step = to_zero + solve(np.where(is_held, 0.0, right_side))
            has_crossed = can_vanish & ~is_held & (sides * (prices + step) < 0.0)
            is_freed = is_held
            if is_held.any():
                is_freed = is_held & (
                    sides * (overruns - _hessian_times(hessian, self.pattern, step) - added * step) > 0
                )
            if np.count_nonzero(has_crossed | is_freed) <= FEW_PIVOTS * len(prices):
                break
            is_held = (is_held & ~is_freed) | has_crossed
        return np.where(has_crossed, -prices, step)

    def _search(self, start: DualIterate, end: DualIterate, step: Array, targets: Array) -> tuple[DualIterate, float]:
        """Return a point of an overshooting step at which g still falls, but only a little, and its step length."""
        first_slope = inner_product(targets - start.used, step)
        low, high = 0.0, 1.0
        low_slope = first_slope
        high_slope = inner_product(targets - end.used, step)
        best = start
        for trial in range(MOST_TRIALS):
            secant = np.float64(0.25 * FLAT_ENOUGH * first_slope - low_slope) / (high_slope - low_slope)
            share = min(max(secant, 0.1), 0.9) if trial % 2 == 0 and high_slope < HUGE else 0.5
            length = low + share * (high - low)
            point = self._at(start.prices + length * step, best.responses)
            slope = inner_product(targets - point.used, step)
            if slope <= 0.0:
                low, low_slope, best = length, slope, point
                if slope >= FLAT_ENOUGH * first_slope:
                    break
            else:
                high, high_slope = length, slope
        return best, low

    def run(self, start: Array | None) -> Iterator[Candidate]:
        """Yield the best responses at the optimal prices, or nothing if the steps do not reach those."""
        programme = self.programme
        prices = self.first_prices if start is None else start
        has_bound = np.where(prices > 0.0, programme.upper < HUGE, programme.lower > -HUGE)
        point = self._at(np.where(has_bound, prices, 0.0), self.scaling.amounts.map(first_guesses))
        damping = FIRST_DAMPING
        least_residual = np.inf
        searches = 0
        while (residual := point.residuals.max(initial=0.0)) > BALANCE:
            if self.steps == MOST_NEWTON_STEPS or not point.size.max() < HUGE:
                return
            if least_residual <= residual <= 0.1 * FEASIBLE:  # Progress has stalled, but the allocation is feasible.
                break
            least_residual = min(least_residual, residual)
            hessian = point.responses.total(dual_hessian)
            diagonal = hessian.diagonal
            noise = TIE * diagonal * np.abs(point.prices)  # how far rounding a price moves its constraint
            if (point.residuals <= BALANCE + noise / point.size).all():
                break

            sides = self._sides(point)
            targets = np.where(sides > 0.0, programme.upper, programme.lower)
            typical_curvature = self.scaling.line_sizes / np.maximum(self.typical_prices, np.abs(point.prices))
            added = damping * residual * typical_curvature + LEAST_DAMPING * diagonal + TINY
            step = self._step(point, sides, point.used - targets, hessian, added)
            first_slope = inner_product(targets - point.used, step)
            if not first_slope < 0.0:
                break
            self.steps += 1
            prices = point.prices + step
            prices[np.abs(prices) <= NEAR * np.abs(point.prices)] = 0.0  # Damped steps alone would never reach zero.
            end = self._at(prices, point.responses)

            slope = inner_product(targets - end.used, step)
            overshoot_is_harmless = slope <= -0.5 * first_slope and end.residuals.max() < 0.7 * least_residual
            if slope <= 0.0 or overshoot_is_harmless or end.residuals.max() <= BALANCE:
                point = end
                damping *= 0.1 if slope < 0.5 * first_slope else 0.5
            else:
                point, length = self._search(point, end, step, targets)
                searches += 1
                if not length or searches > MOST_SEARCHES:  # The quadratic model is of little use here.
                    return
                damping /= max(length, 0.1)
        if point.size.max(initial=0.0) < HUGE:
            yield Candidate(point.responses, point.prices)
