"""A damped Newton method that minimises the dual function g over the capacity prices, each within a range.

g is convex. Its gradient is the vector s of the capacities' slacks, and its Hessian is H. The step d solves

    minimise    s.d + d'(H + D) d / 2
    subject to  low <= lambda + d <= high.

The damping D is diagonal. As in the Levenberg-Marquardt method it is proportional to the worst relative residual, so
it vanishes at the solution. If the slope of g along the step, s(lambda + d).d, has turned positive, the step has
overshot, and a bracketed line search follows. Only the slopes of g are ever needed, and never its values.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.passes.backend import Backend
from symalloc.runtime.bracket import FIRST_STRIDE, MOST_STEPS, NO_MOVE_YET, is_closed, next_point
from symalloc.runtime.elementary import sqrt
from symalloc.runtime.lanes import Array, clip, lane_sum, lanes, where
from symalloc.runtime.tolerances import EPS, FEASIBLE, NEAR, TINY

FIRST_DAMPING = 0.03  # D starts as this share of the typical curvature, times the worst relative residual.
LEAST_DAMPING = 1e-13  # This share of H's diagonal is always added, so that a capacity may be given twice.
FLAT_ENOUGH = 0.2  # A line search ends where the slope is at most this share of the first.
BLOCK_PIVOT_TRIES = 3  # After so many block pivots without progress, the pivots are single.

# The work array of a step has a column for each price, and these lines:
_PRICE_UNIT = 0  # the unit in which the damped curvature is one
_SCALED_SLACK = 1  # the gradient, in that unit
_LEAST_STEP = 2  # the bounds on the step, in that unit
_GREATEST_STEP = 3
_ACTIVE_SIDE = 4  # -1 if the price is held at the low end of its range, 1 at the high end, and 0 if it is free
_NEXT_SIDE = 5  # the same after a pivot
_PRICE_STEP = 6  # the step, in the price's own unit

PriceRanges = tuple[Array, Array]  # the low and the high end of each capacity price


class DualGradient(NamedTuple):
    """This is the gradient of the dual function at one point, with what the best responses there sum to."""

    capacity_prices: Array
    slack: Array  # the gradient of the dual function
    size: Array  # the magnitude summed in each slack
    x: Array  # the class totals, where the Hessian depends on them
    class_prices: Array


class DifferentiableDual(Protocol):
    """This is what Newton's method needs of a dual function."""

    instance: Instance

    def evaluate(self, capacity_prices: Array) -> DualGradient:
        """Return the gradient at these prices."""

    def hessian(self, point: DualGradient) -> tuple[Array, Array]:
        """Return the Hessian at the latest point, and how far rounding the prices may move each use."""


def scale_prices(
    work: Array, diagonal: Array, damping: Array, capacity_prices: Array, slack: Array, ranges: PriceRanges
) -> None:
    """Scale the step's problem to a unit diagonal, and hold each price that the gradient pushes out of its range."""
    lowest, highest = ranges
    for k in lanes(0, len(capacity_prices)):
        unit = 1.0 / sqrt(abs(diagonal[k]) + damping[k] + LEAST_DAMPING * diagonal[k] + TINY)
        least = (lowest[k] - capacity_prices[k]) / unit
        greatest = (highest[k] - capacity_prices[k]) / unit
        gradient = slack[k] * unit
        work[_PRICE_UNIT, k] = unit
        work[_SCALED_SLACK, k] = gradient
        work[_LEAST_STEP, k] = least
        work[_GREATEST_STEP, k] = greatest
        work[_ACTIVE_SIDE, k] = where(gradient >= 0.0, where(least >= 0.0, -1.0, 0.0), where(greatest <= 0.0, 1.0, 0.0))


def pivot_prices(work: Array, step: Array, slack_change: Array, capacity_prices: Array, ranges: PriceRanges) -> float:
    """Store each price's next side and its unscaled step, and return how many prices must change side.

    A free price that leaves its range is held. A held price whose multiplier has the wrong sign is freed.
    """
    lowest, highest = ranges
    pivots = 0.0
    for k in lanes(0, len(capacity_prices)):
        least = work[_LEAST_STEP, k]
        greatest = work[_GREATEST_STEP, k]
        side = work[_ACTIVE_SIDE, k]
        is_freed = (side * (work[_SCALED_SLACK, k] + slack_change[k]) > 0.0) & (least < greatest)
        crossed_side = where(step[k] > greatest, 1.0, where(step[k] < least, -1.0, 0.0))
        next_side = where(side == 0.0, crossed_side, where(is_freed, 0.0, side))
        free_price = clip(capacity_prices[k] + work[_PRICE_UNIT, k] * step[k], lowest[k], highest[k])
        price = where(side < 0.0, lowest[k], where(side > 0.0, highest[k], free_price))
        work[_PRICE_STEP, k] = price - capacity_prices[k]
        work[_NEXT_SIDE, k] = next_side
        pivots = lane_sum(pivots, where(next_side == side, 0.0, 1.0))
    return pivots


def newton_step(backend: Backend, hessian: Array, damping: Array, point: DualGradient, ranges: PriceRanges) -> Array:
    """Return the step that minimises the quadratic model within the ranges.

    The active set is found by block principal pivoting. If that stalls, Murty's single pivots prevent a cycle.
    """
    count = len(damping)
    work = np.empty((_PRICE_STEP + 1, count))
    backend.kernel(scale_prices)(work, hessian.diagonal().copy(), damping, point.capacity_prices, point.slack, ranges)
    unit = work[_PRICE_UNIT]
    side = work[_ACTIVE_SIDE]
    matrix = hessian * unit * unit[:, None]
    np.fill_diagonal(matrix, 1.0)  # This adds the damping.

    fewest_pivots = count + 1
    tries_left = 0
    for _ in range(20 + 10 * count):
        if np.count_nonzero(side):
            is_free = side == 0.0
            held_steps = np.where(side > 0.0, work[_GREATEST_STEP], work[_LEAST_STEP])
            system = np.where(is_free[:, None], matrix, np.eye(count))
            step = np.linalg.solve(system, np.where(is_free, -work[_SCALED_SLACK], held_steps))
        else:
            step = np.linalg.solve(matrix, -work[_SCALED_SLACK])
        pivot_count = backend.kernel(pivot_prices)(work, step, matrix @ step, point.capacity_prices, ranges)
        if not pivot_count:
            break
        if pivot_count < fewest_pivots:
            fewest_pivots = pivot_count
            tries_left = BLOCK_PIVOT_TRIES
        else:
            tries_left -= 1
        pivots = np.flatnonzero(work[_NEXT_SIDE] != side)
        if tries_left <= 0:
            pivots = pivots[-1:]
        side[pivots] = work[_NEXT_SIDE, pivots]
    return work[_PRICE_STEP]


def store_residuals(residuals: Array, capacity_prices: Array, slack: Array, size: Array, ranges: PriceRanges) -> None:
    """Store each capacity's relative |slack|, at most 1. It is zero if it would push the price out of its range."""
    lowest, highest = ranges
    for k in lanes(0, len(capacity_prices)):
        held_low = (slack[k] > 0.0) & (capacity_prices[k] <= lowest[k])
        held_high = (slack[k] <= 0.0) & (capacity_prices[k] >= highest[k])
        residual = abs(slack[k]) / (size[k] + TINY)
        residuals[k] = where(held_low | held_high, 0.0, where(residual < 1.0, residual, 1.0))


def _search_along_step(
    dual: DifferentiableDual, start: DualGradient, end: DualGradient, step: Array
) -> tuple[DualGradient, float]:
    """Return a point of an overshooting step at which the dual still falls, but only a little, and its step length."""
    first_slope = float(start.slack @ step)
    target_slope = 0.25 * FLAT_ENOUGH * first_slope
    low, high = 0.0, 1.0
    low_slope = first_slope
    high_slope = float(end.slack @ step)
    pace = (FIRST_STRIDE, NO_MOVE_YET, NO_MOVE_YET)
    point = end
    length = 1.0
    for count in range(MOST_STEPS):
        secant = low + (high - low) * np.clip((target_slope - low_slope) / (high_slope - low_slope), 0.05, 0.95)
        trial, pace = next_point(low, high, np.float64(length), secant, pace, count)
        length = float(trial)
        point = dual.evaluate(start.capacity_prices + length * step)
        slope = float(point.slack @ step)
        if slope <= 0.0:
            low = length
            low_slope = slope
        else:
            high = length
            high_slope = slope
        prices_coincide = ((high - low) * np.abs(step) <= EPS * np.abs(point.capacity_prices) + TINY).all()
        if FLAT_ENOUGH * first_slope <= slope <= 0.0 or prices_coincide or is_closed(low, high):
            break
    return point, length


def minimise_dual(
    dual: DifferentiableDual,
    point: DualGradient,
    ranges: PriceRanges,
    typical_curvature: Array,
    accuracy: float,
    most_steps: int,
) -> tuple[DualGradient, int]:
    """Step from `point` until the relative residuals are within `accuracy`. Return the last point and the steps."""
    backend = dual.instance.backend
    residuals = np.empty(len(typical_curvature))

    def worst_residual(at: DualGradient) -> float:
        backend.kernel(store_residuals)(residuals, at.capacity_prices, at.slack, at.size, ranges)
        return max(residuals.tolist())

    steps = 0
    damping = FIRST_DAMPING
    residual = worst_residual(point)
    least_residual = np.inf
    while residual > accuracy and steps < most_steps:
        if least_residual <= residual <= 0.1 * FEASIBLE:  # Progress has stalled, but the allocation is feasible.
            break
        hessian, noise = dual.hessian(point)
        if not np.count_nonzero(residuals > accuracy + noise / point.size):
            break
        step = newton_step(backend, hessian, damping * residual * typical_curvature, point, ranges)
        least_residual = min(least_residual, residual)
        first_slope = float(point.slack @ step)
        if not first_slope < 0.0:
            break
        steps += 1
        start = point
        capacity_prices = start.capacity_prices + step
        # Damped steps alone would never bring a price to exactly zero.
        capacity_prices[np.abs(capacity_prices) <= NEAR * np.abs(start.capacity_prices)] = 0.0
        point = dual.evaluate(capacity_prices)
        slope = float(point.slack @ step)
        residual = worst_residual(point)

        overshoot_is_harmless = slope <= -0.5 * first_slope and residual < 0.7 * least_residual
        if slope <= 0.0 or overshoot_is_harmless or residual <= accuracy:
            was_too_short = slope < 0.5 * first_slope
            damping *= 0.1 if was_too_short else 0.5
        else:
            point, length = _search_along_step(dual, start, point, step)
            damping /= max(length, 0.1)
            residual = worst_residual(point)
    return point, steps
