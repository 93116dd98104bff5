"""Minimises sum(curvature * v**2) subject to A v = b, where A is sparse and some of the unknowns may not be negative.

A tie has no curvature, so the proximal point method lends each unknown a slight one. Each of its rounds is solved by
Newton's method on the dual function, which is piecewise quadratic, with an exact line search. Equations may be
redundant. An answer is returned only once it meets the equations and the rounds have settled.
"""

from __future__ import annotations

import bisect
from typing import Any

import numpy as np

from symalloc.numeric.methods.several.normal_equations import NormalEquations
from symalloc.numeric.methods.several.sparse_blocks import LinearSolve
from symalloc.numeric.methods.several.sparse_rows import SparseRows
from symalloc.runtime.lanes import Array

MOST_ROUNDS = 100
MOST_NEWTON_STEPS = 200  # in one round
MET = 1e-11  # an equation's residual, of the terms that are summed in it
SETTLED_CHANGE = 1e-8  # the change in a round, of the largest unknown
REGULARISATION = 1e-13  # of the diagonal of the normal equations, which are singular if an equation is redundant
PROXIMAL_SHARE = 1e-3  # of the least curvature,
PROXIMAL_RANGE = (1e-9, 1e-6)  # but within these shares of the median one, so that the equations keep some digits


def line_scales(matrix: Any) -> Array:
    """Return the largest magnitude in each line of a sparse matrix. An empty line takes that of the whole matrix."""
    entries = matrix.tocoo()
    scales = np.zeros(matrix.shape[0])
    np.maximum.at(scales, entries.row, np.abs(entries.data))
    return np.where(scales > 0.0, scales, scales.max(initial=0.0) or 1.0)


def _proximal_curvature(curvature: Array) -> float:
    curved = curvature[curvature > 0.0]
    if not len(curved):
        return 1.0
    least, most = np.median(curved) * np.array(PROXIMAL_RANGE)
    return float(np.clip(PROXIMAL_SHARE * curved.min(), least, most))


class LeastLoss:
    """The programme for one matrix. `either_way` marks the unknowns that may be negative."""

    def __init__(self, matrix: Any, curvature: Array, either_way: Array) -> None:
        self.scales = line_scales(matrix)
        self.rows = SparseRows(matrix.multiply(1.0 / self.scales[:, None]))
        self.equations = NormalEquations(0, len(self.scales), self.rows.pattern, np.zeros(len(self.scales), bool))
        self.is_convex = bool((curvature >= 0.0).all())
        self.floors = np.where(either_way, -np.inf, 0.0)
        self.proximal = _proximal_curvature(curvature)
        self.sensitivities = 1.0 / (curvature + self.proximal)
        self._no_dense_lines = np.zeros((0, len(curvature)))
        diagonal = self.rows.gram(self._no_dense_lines, self.sensitivities).whole_diagonal
        self._regularisation = np.where(diagonal > 0.0, REGULARISATION * diagonal, 1.0)
        self._factorised: tuple[Array, LinearSolve] | None = None

    def solve(self, sides: Array) -> Array | None:
        """Return the unknowns for these right-hand sides, or None if there are none or they were not found."""
        sides = sides / self.scales
        centre = np.zeros(len(self.floors))
        # The best responses to the multipliers, were there no floors. They stand in for the multipliers.
        responses: Array | None = centre
        for _ in range(MOST_ROUNDS if self.is_convex else 0):
            responses = self._met(responses, sides)
            if responses is None:
                return None
            found = np.maximum(responses, self.floors)
            change = found - centre
            if np.abs(change).max(initial=0.0) <= SETTLED_CHANGE * np.abs(found).max(initial=0.0):
                return found
            responses = responses + self.proximal * self.sensitivities * change
            centre = found
        return None

    def _met(self, responses: Any, sides: Array) -> Array | None:
        """Return the responses to the multipliers at which the equations are met, or None."""
        last_moving = None
        last_miss = np.inf
        for _ in range(MOST_NEWTON_STEPS):
            found = np.maximum(responses, self.floors)
            residuals = sides - self.rows.times(found)
            sizes = self.rows.abs_times(np.abs(found)) + np.abs(found).max(initial=0.0)
            if (np.abs(residuals) <= MET * sizes).all():
                return responses
            moving = responses >= self.floors
            miss = np.abs(residuals).max()
            if np.array_equal(moving, last_moving) and not miss < 0.9 * last_miss:  # type: ignore[arg-type]
                return None  # what is left of the residuals is out of every unknown's reach
            last_moving = moving
            last_miss = miss

            direction = self._newton_solve(moving)(residuals)
            pulls = self.rows.transposed_times(direction)
            length = self._step_length(responses, pulls, float(direction @ residuals))
            responses = responses + length * self.sensitivities * pulls
        return None

    def _newton_solve(self, moving: Array) -> LinearSolve:
        """Return the solve with the Hessian of the dual function, which changes only as unknowns start or stop."""
        if self._factorised is None or not np.array_equal(moving, self._factorised[0]):
            gram = self.rows.gram(self._no_dense_lines, np.where(moving, self.sensitivities, 0.0))
            self._factorised = moving, self.equations.factor(gram, self._regularisation)
        _, solve = self._factorised
        return solve

    def _step_length(self, responses: Array, pulls: Array, first_slope: float) -> float:
        """Return the share of a Newton step, at most 1, at which the dual function is best."""
        moves = self.sensitivities * pulls
        start = np.maximum(responses, self.floors)

        def slope(length: float) -> float:
            return first_slope - float(pulls @ (np.maximum(responses + length * moves, self.floors) - start))

        crossings = (self.floors - responses) / moves
        crossings = np.sort(crossings[(crossings > 0.0) & (crossings < 1.0)])
        if not first_slope > 0.0 or slope(1.0) >= 0.0:
            return 1.0
        breakpoints = np.concatenate([[0.0], crossings, [1.0]])
        after = bisect.bisect_left(breakpoints, True, key=lambda length: slope(length) < 0.0)
        low, high = breakpoints[after - 1 : after + 1]
        return float(low + (high - low) * slope(low) / (slope(low) - slope(high)))
