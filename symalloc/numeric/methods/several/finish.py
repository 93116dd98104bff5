"""Newton's method on an active set, which turns a nearly optimal point into one that is exact to rounding.

The held variables are put on their bounds, and the constraints that bind become equalities. With the residuals r of
those, and the slopes g and the curvatures h of the Lagrangian in the free variables, a step solves

    M D M' dp = r + M D g,    dv = D (g - M' dp),    D = 1 / h.

A small proximal term stands in for the curvature of a flat variable, so the steps are also iterative refinement for a
linear programme. Between steps the active set is corrected, as in the primal-dual active-set method.

The certificate measures each residual against its own terms. So where all of those should be zero, they must be
exactly zero, which no step achieves. Once nothing but such dust is left, it is swept away.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symalloc.numeric.methods.several.binding import Binding
from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.projection import (
    DUST,
    MOST_OVERESTIMATE,
    active_sums,
    dusted,
    largest_share,
    on_active_set,
    projected,
    rescaled,
    worth_sums,
)
from symalloc.numeric.methods.several.scaling import Scaling
from symalloc.numeric.methods.several.states import JoinedStates
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FEASIBLE, HUGE, TINY

MOST_PROJECTIONS = 14
MOST_WHILE_CONVERGING = 150  # At a multiple root of a slope, Newton's method converges only linearly.
MOST_DUSTINGS = 2
NEARLY_EXACT = 1e4  # An error of this many roundings leaves the amounts accurate to about 1e-9.


class Candidate(NamedTuple):
    """This is an allocation with its prices, for the certificate to judge. Each state has the field `amounts`."""

    states: JoinedStates
    prices: Array
    is_exact: bool = True  # whether it meets the KKT conditions to rounding, and not only has a small gap


class _Residuals(NamedTuple):
    """These say how far a point is from the KKT conditions on its active set."""

    misses: Array  # of the totals that bind
    size: Array  # the magnitude summed in each total
    error: float  # the worst residual, in multiples of its rounding
    error_beyond_dust: float


class Finish:
    """This runs the method from one guess. `sides` say at which bound each constraint is guessed to bind."""

    def __init__(self, programme: Programme, scaling: Scaling, guesses: JoinedStates, sides: Array) -> None:
        self.programme = programme
        self.binding = Binding(programme, sides)

        # Bounds that stand for infinity may have made the typical magnitudes far larger than any in the solution.
        shares = (np.abs(self.binding.targets) / scaling.line_sizes)[self.binding.binds]
        largest = max(*guesses.total(largest_share), shares.max(initial=0.0))
        factor = min(MOST_OVERESTIMATE * largest, 1.0) or 1.0
        self.guesses = guesses if factor == 1.0 else guesses.map(rescaled, factor)
        line_sizes = factor * scaling.line_sizes
        sums = self.guesses.total(worth_sums)
        self.usual_worth = sums.worth / max(sums.variable_count, 1) or 1.0
        self.use_dust = DUST * programme.running(line_sizes)
        self.price_dust = DUST * self.usual_worth * scaling.line_counts / line_sizes

    def _residuals(self, points: JoinedStates) -> _Residuals:
        """Measure the points, and add any constraint that they overrun to those that bind."""
        sums = points.total(active_sums)
        used = self.programme.running(sums.used)
        size = self.programme.running(sums.use_size)
        self.binding = self.binding.with_overruns(used, size)
        misses = np.where(self.binding.binds, used - self.binding.targets, 0.0)
        error = (np.abs(misses) / (BALANCE * size + TINY)).max(initial=0.0)
        beyond_dust = (np.abs(misses) / (BALANCE * size + self.use_dust)).max(initial=0.0)
        return _Residuals(misses, size, max(error, *sums.errors), max(beyond_dust, *sums.errors_beyond_dust))

    def run(self, prices: Array, is_vertex: bool = False) -> Iterator[Candidate]:
        """Yield the solution on the active set, as far as the steps find one."""
        last_error = last_miss = np.inf
        dustings = 0
        has_dusted = False
        for count in range(MOST_WHILE_CONVERGING):
            # The prices of an interior point are too rough to overrule its active set.
            corrects = count > 0 or is_vertex
            if corrects:
                self.binding = self.binding.without(self.binding.has_wrong_sign(prices))
            prices = self.binding.complementary(prices)
            points = self.guesses.map(on_active_set, prices, self.usual_worth, corrects, count)
            misses, size, error, error_beyond_dust = self._residuals(points)
            if not size.max(initial=0.0) < HUGE:
                return

            has_stalled = 0.5 * last_error < error_beyond_dust < NEARLY_EXACT
            is_converging = error_beyond_dust < 0.5 * last_error or has_dusted
            last_error = error_beyond_dust
            is_out_of_steps = count >= MOST_PROJECTIONS or dustings == MOST_DUSTINGS
            is_last = (error <= 1.0 and corrects) or (is_out_of_steps and not is_converging)
            has_right_signs = not self.binding.has_wrong_sign(prices).any()
            if (is_last or has_dusted or has_stalled) and has_right_signs:
                yield Candidate(points, prices, error_beyond_dust < NEARLY_EXACT)
            if is_last and (has_right_signs or is_out_of_steps):
                return
            only_dust_is_left = ((error_beyond_dust <= 1.0 and error > NEARLY_EXACT) or has_stalled) and corrects
            has_dusted = only_dust_is_left and not has_dusted and dustings < MOST_DUSTINGS
            if has_dusted:
                dustings += 1
                self.guesses = points.map(dusted)
                prices = np.where(np.abs(prices) <= self.price_dust, 0.0, prices)
                continue

            # Where constraints are nearly parallel, chasing the last misses would keep the slopes off their prices.
            allowed = 0.01 * FEASIBLE * size + 100.0 * self.use_dust
            miss = (np.abs(misses) / allowed).max(initial=0.0)
            if miss <= 10.0 and (miss > 0.1 * last_miss or count > 2):
                misses = np.zeros(len(misses))
            last_miss = miss
            price_step = self.binding.price_step(points, misses, allowed)
            if not np.isfinite(price_step).all():
                return
            prices = prices + price_step
            self.guesses = points.map(projected, price_step)
