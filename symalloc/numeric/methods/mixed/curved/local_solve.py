"""Newton's method on the KKT conditions of the standard form, which makes a relaxed point an allocation with prices.

Whole amounts are held, and every other row stays within one smooth interval. The point starts near a solution, so
its active set needs few changes.
"""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import numpy as np

from symalloc.numeric.certificate.piecewise_function import NO_PIECE
from symalloc.numeric.certificate.smooth_intervals import SmoothIntervals
from symalloc.numeric.methods.mixed.curved.standard_form import StandardForm
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FAR, FEASIBLE, HUGE, LAST_STEP, NEAR, ROUNDING, SETTLED

MOST_LOCAL_STEPS = 25
LEAST_SCALED_CURVATURE = 1e-8  # stands in for that of an affine variable
PRICE_DAMPING = 1e-11  # keeps a price where it is if the free variables do not determine it
UNDETERMINED_SHARE = 1e-4  # of a push on the prices: what is left of it in one that the free variables do not hold


class LocalPoint(NamedTuple):
    """The variables, and the lines' prices if the point meets the KKT conditions. An undetermined price is NaN."""

    z: Array
    prices: Array | None


class _Linearisation(NamedTuple):
    """The problem to second order about one point. The Jacobian is given by its entries."""

    residuals: Array
    line_sizes: Array
    objective_size: float
    gradient: Array  # of the Lagrangian
    gradient_sizes: Array
    curvatures: Array  # of the Lagrangian
    lines: Array
    variables: Array
    slopes: Array


class LocalProblem:
    """The smooth problem about a point `z`, in which each curved row keeps to one of the smooth `intervals`."""

    def __init__(self, form: StandardForm, intervals: SmoothIntervals, chosen: Array, z: Array) -> None:
        self.form = form
        self.pieces = intervals.pieces[:, chosen]
        self.isolated_heights = intervals.heights[:, chosen]
        bounds = form.bounds.copy()
        bounds[:, form.curved_rows] = intervals.low[chosen], intervals.high[chosen]
        z = np.where(form.whole, np.rint(z), z).clip(*bounds)
        self.lower, self.upper = np.where(form.whole, z, bounds)
        classes = slice(form.problem.users, form.rows)
        self.lower[classes], self.upper[classes] = bounds[:, classes]  # they follow their users
        self.start = z

    def _linearised(self, z: Array, prices: Array, fee_weight: float) -> _Linearisation:
        form = self.form
        rows = form.curved_rows
        heights = self.isolated_heights.copy()
        slopes = np.zeros(heights.shape)
        row_curvatures = np.zeros(heights.shape)
        for k, (function, pieces) in enumerate(zip(form.functions, self.pieces, strict=True)):
            heights[k] += function.on_pieces(pieces, z[rows]).value
            slopes[k], row_curvatures[k] = function.derivatives(rows, pieces, z[rows])
            slopes[k] = np.where(pieces == NO_PIECE, 0.0, slopes[k] - function.slope[rows])
        residuals, line_sizes = form.residuals(z, heights)
        weights = form.weights(prices, fee_weight)
        gradient = fee_weight * form.gains - prices @ form.matrix
        gradient_sizes = fee_weight * np.abs(form.gains) + np.abs(prices) @ form.magnitudes
        gradient[rows] += weights @ slopes
        gradient_sizes[rows] += np.abs(weights) @ np.abs(slopes)
        curvatures = np.zeros(len(z))
        curvatures[rows] = weights @ row_curvatures
        objective_size = fee_weight * form.objective_size(z, heights) + np.abs(prices) @ line_sizes
        return _Linearisation(
            residuals=residuals,
            line_sizes=line_sizes,
            objective_size=float(objective_size) if objective_size > 1.0 / HUGE else 1.0,
            gradient=gradient,
            gradient_sizes=gradient_sizes,
            curvatures=curvatures,
            lines=np.append(form.entries.row, form.curved_lines.repeat(len(rows))),
            variables=np.append(form.entries.col, np.tile(rows, len(form.curved_lines))),
            slopes=np.append(form.entries.data, -slopes[1:]),
        )

    def _units(self, z: Array, line_sizes: Array) -> tuple[Array, Array]:
        """Return the units of the variables and of the lines. A line that sums nothing takes its variables'."""
        form = self.form
        is_empty = line_sizes < 1.0 / HUGE
        units = np.minimum(form.filling_amounts(np.where(is_empty, np.inf, line_sizes)), self.upper - self.lower)
        units = np.where(units < HUGE, units, np.abs(z[: form.rows]).max() or 1.0)
        line_units = np.where(is_empty, form.magnitudes @ units, line_sizes)
        return units, np.where(line_units > 0.0, line_units, 1.0)

    def _snapped(self, z: Array, units: Array, share: float) -> Array:
        """Return `z` within its bounds, and on them wherever it misses them by less than this share of its unit."""
        nearest = np.where(z - self.lower <= self.upper - z, self.lower, self.upper)
        return np.where(np.abs(z - nearest) <= share * units, nearest, z).clip(self.lower, self.upper)

    def solve(self, prices: Array, deadline: float, is_projection: bool = False) -> LocalPoint:
        """Return a KKT point near the start, or only a feasible one. The caller must check that it is feasible."""
        z = self.start
        fee_weight = 0.0 if is_projection else 1.0
        prices = fee_weight * prices
        model = self._linearised(z, prices, fee_weight)
        units, line_units = self._units(z, model.line_sizes)
        if not is_projection:
            z = self._snapped(z, units, SETTLED)
        free = (z > self.lower) & (z < self.upper)
        for _ in range(MOST_LOCAL_STEPS):
            model = self._linearised(z, prices, fee_weight)
            units, line_units = self._units(z, model.line_sizes)
            if not np.isfinite(model.residuals).all() or time.monotonic() > deadline:
                break
            is_smooth = np.isfinite(model.gradient + model.curvatures)
            free &= is_smooth
            curvatures = np.where(is_projection, -1.0, model.curvatures * units**2 / model.objective_size)
            is_concave = curvatures < -LEAST_SCALED_CURVATURE
            curvatures = np.where(np.abs(curvatures) > LEAST_SCALED_CURVATURE, curvatures, -LEAST_SCALED_CURVATURE)
            factors = _kkt_factors(model, free, curvatures, units, line_units)
            if factors is None:
                break
            residuals = np.where(np.abs(model.residuals) > ROUNDING * model.line_sizes, model.residuals, 0.0)
            gradient = np.where(np.abs(model.gradient) > ROUNDING * model.gradient_sizes, model.gradient, 0.0)
            scaled_gradient = (gradient * units / model.objective_size)[free]
            solution = factors.solve(np.append(scaled_gradient, -residuals / line_units))
            moves = np.zeros(len(z))
            count = free.sum()
            moves[free] = solution[:count] * units[free]
            price_steps = solution[count:] * model.objective_size / line_units
            if not np.isfinite(solution).all():
                break

            # A concave variable is clipped at its bound. Any other stops the whole step there, as in a ratio test.
            room = np.where(moves > 0.0, self.upper - z, self.lower - z)
            length = float((room / moves).min(where=(moves != 0.0) & ~is_concave, initial=1.0))
            moved = z + length * moves
            moved = np.where(np.abs(moved) <= BALANCE * np.abs(z), 0.0, moved)
            z = self._snapped(moved, np.minimum(np.abs(moves), FAR), BALANCE)
            is_blocked = free & (moves != 0.0) & ((z == self.lower) | (z == self.upper))
            free &= ~is_blocked
            if length < 1.0:
                continue
            prices = prices + price_steps
            if is_blocked.any():
                continue

            gradient = model.gradient - np.bincount(model.variables, model.slopes * price_steps[model.lines], len(z))
            inward = np.where(z == self.lower, gradient, -gradient)
            wants_in = ~free & is_smooth & (self.lower < self.upper) & (inward > FEASIBLE * model.gradient_sizes)
            is_still = (np.abs(moves) <= LAST_STEP * np.minimum(units, np.abs(z) + NEAR * units)).all()
            # The damping leaves each line this far from being met.
            is_settled = is_still and PRICE_DAMPING * np.abs(solution[count:]).max() <= ROUNDING
            if (wants_in & is_concave).any():
                free |= wants_in & is_concave
            elif is_still and wants_in.any():
                free[np.where(wants_in, inward * units, 0.0).argmax()] = True
            elif is_settled:
                return LocalPoint(z, None if is_projection else self._determined(prices, factors, free))
            elif is_still and (np.abs(residuals) > NEAR * model.line_sizes).any():
                break
        return LocalPoint(z, None)

    def _determined(self, prices: Array, factors: Any, free: Array) -> Array:
        """Return the prices, with NaN for those that the free variables leave open, and zero for slack lines."""
        form = self.form
        count = int(free.sum())
        push = 1.0 + np.random.default_rng(0).random(form.lines)
        left = factors.solve(np.append(np.zeros(count), PRICE_DAMPING * push))[count:]
        is_in_one_line = np.bincount(form.entries.col, minlength=len(free))[form.rows :] == 1
        prices = np.where(free[form.rows :] & is_in_one_line, 0.0, prices)
        return np.where(np.abs(left) > UNDETERMINED_SHARE, np.nan, prices)


def _kkt_factors(model: _Linearisation, free: Array, curvatures: Array, units: Array, line_units: Array) -> Any:
    """Return the LU factors of the scaled KKT matrix of the free variables and the lines, or None if it is singular."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    count = int(free.sum())
    own = free[model.variables]
    variables = model.variables[own]
    slopes = model.slopes[own] * units[variables] / line_units[model.lines[own]]
    columns = (np.cumsum(free) - 1)[variables]
    lines = count + model.lines[own]
    diagonal = np.append(-curvatures[free], np.full(len(line_units), -PRICE_DAMPING))
    every = np.arange(len(diagonal))
    places = np.concatenate([every, lines, columns]), np.concatenate([every, columns, lines])
    try:
        return splu(sparse.csc_array((np.concatenate([diagonal, slopes, slopes]), places)))
    except RuntimeError:
        return None
