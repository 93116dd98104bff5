"""Newton's method on the prices of several capacities, each within a range.

The dual is convex, and its gradient is what each capacity has to spare. A step minimises its quadratic model within
the ranges. Where that overshoots, a bracketed search along the step follows.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.passes.backend import Backend
from symalloc.runtime.bracket import FIRST_STRIDE, MOST_STEPS, UNHURRIED, is_closed, next_point
from symalloc.runtime.elementary import sqrt
from symalloc.runtime.lanes import Array, clip, lane_sum, lanes, where
from symalloc.runtime.tolerances import EPS, FEASIBLE, NEAR, TINY

FIRST_DAMPING = 0.03  # of a capacity's natural curvature, for each unit of the relative miss
LEAST_DAMPING = 1e-13  # of its actual curvature: it keeps a capacity that is given twice solvable
FLAT_ENOUGH = 0.2  # of the first slope along a step
UNIT, SLOPE, LEAST, GREATEST, SIDE, WANTED, MOVE = range(7)  # the lines of a step, with a column for each price

Ranges = tuple[Array, Array]


class Response(NamedTuple):
    """All replies to one set of prices."""

    capacity_prices: Array
    spare: Array
    size: Array  # the magnitude summed in that
    x: Array
    prices: Array  # of the classes


class Dual(Protocol):
    instance: Instance

    def respond(self, capacity_prices: Array) -> Response: ...

    def curvature(self, response: Response) -> tuple[Array, Array]:
        """Of the last response: the dual's Hessian, and by how much one rounding of the prices moves each use."""


def scale_prices(
    lines: Array, diagonal: Array, damping: Array, capacity_prices: Array, spare: Array, ranges: Ranges
) -> None:
    """To units in which the damped curvature is one, since the capacities may have any."""
    for k in lanes(0, len(capacity_prices)):
        unit = 1.0 / sqrt(abs(diagonal[k]) + damping[k] + LEAST_DAMPING * diagonal[k] + TINY)
        low, high, slope = (
            (ranges[0][k] - capacity_prices[k]) / unit,
            (ranges[1][k] - capacity_prices[k]) / unit,
            spare[k] * unit,
        )
        lines[UNIT, k], lines[SLOPE, k], lines[LEAST, k], lines[GREATEST, k] = unit, slope, low, high
        lines[SIDE, k] = where(slope >= 0.0, where(low >= 0.0, -1.0, 0.0), where(high <= 0.0, 1.0, 0.0))


def pivot_prices(lines: Array, step: Array, change: Array, capacity_prices: Array, ranges: Ranges) -> float:
    """The side that each price should be held at after this step, and where it goes. Returns how many must pivot."""
    wrong = 0.0
    for k in lanes(0, len(capacity_prices)):
        low, high, side, lowest, highest = (
            lines[LEAST, k],
            lines[GREATEST, k],
            lines[SIDE, k],
            ranges[0][k],
            ranges[1][k],
        )
        released = (side * (lines[SLOPE, k] + change[k]) > 0.0) & (low < high)
        wanted = where(
            side == 0.0, where(step[k] > high, 1.0, where(step[k] < low, -1.0, 0.0)), where(released, 0.0, side)
        )
        inside = clip(capacity_prices[k] + lines[UNIT, k] * step[k], lowest, highest)
        lines[MOVE, k] = where(side < 0.0, lowest, where(side > 0.0, highest, inside)) - capacity_prices[k]
        lines[WANTED, k], wrong = wanted, lane_sum(wrong, where(wanted == side, 0.0, 1.0))
    return wrong


def newton_step(backend: Backend, hessian: Array, damping: Array, found: Response, ranges: Ranges) -> Array:
    """The least of the quadratic model within the ranges, by block pivots, or single ones if those cycle (Murty)."""
    count = len(damping)
    lines, fewest, patience = np.empty((MOVE + 1, count)), count + 1, 0
    backend.kernel(scale_prices)(lines, hessian.diagonal().copy(), damping, found.capacity_prices, found.spare, ranges)
    unit, side = lines[UNIT], lines[SIDE]
    matrix = hessian * unit * unit[:, None]
    matrix.flat[:: count + 1] = 1.0
    for _ in range(20 + 10 * count):
        if np.count_nonzero(side):
            free, held = side == 0.0, np.where(side > 0.0, lines[GREATEST], lines[LEAST])
            step = np.linalg.solve(np.where(free[:, None], matrix, np.eye(count)), np.where(free, -lines[SLOPE], held))
        else:
            step = np.linalg.solve(matrix, -lines[SLOPE])
        if not (wrong := backend.kernel(pivot_prices)(lines, step, matrix @ step, found.capacity_prices, ranges)):
            break
        fewest, patience = (wrong, 3) if wrong < fewest else (fewest, patience - 1)
        pivots = np.flatnonzero(lines[WANTED] != side)[0 if patience > 0 else -1 :]
        side[pivots] = lines[WANTED, pivots]
    return lines[MOVE]


def mark_misses(misses: Array, capacity_prices: Array, spare: Array, size: Array, ranges: Ranges) -> None:
    """Relatively. A price at the end of its range excuses a miss that would push it further."""
    for k in lanes(0, len(capacity_prices)):
        excused = ((spare[k] > 0.0) & (capacity_prices[k] <= ranges[0][k])) | (
            (spare[k] <= 0.0) & (capacity_prices[k] >= ranges[1][k])
        )
        miss = abs(spare[k]) / (size[k] + TINY)
        misses[k] = where(excused, 0.0, where(miss < 1.0, miss, 1.0))


def _along(dual: Dual, start: Response, end: Response, step: Array) -> tuple[Response, float]:
    """A point of a step that has overshot, at which the dual still falls, but only a little; and its share."""
    first, pace, shares = float(start.spare @ step), (FIRST_STRIDE, UNHURRIED, UNHURRIED), [0.0, 1.0]
    slopes, found, share, aim = [first, float(end.spare @ step)], end, 1.0, 0.25 * FLAT_ENOUGH * first
    for count in range(MOST_STEPS):
        chord = shares[0] + (shares[1] - shares[0]) * np.clip((aim - slopes[0]) / (slopes[1] - slopes[0]), 0.05, 0.95)
        trial, pace = next_point(shares[0], shares[1], np.float64(share), chord, pace, count)
        found = dual.respond(start.capacity_prices + (share := float(trial)) * step)
        slope = float(found.spare @ step)
        shares[not slope <= 0.0], slopes[not slope <= 0.0] = share, slope
        blurred = ((shares[1] - shares[0]) * np.abs(step) <= EPS * np.abs(found.capacity_prices) + TINY).all()
        if FLAT_ENOUGH * first <= slope <= 0.0 or blurred or is_closed(*shares):
            break
    return found, share


def descend(
    dual: Dual, found: Response, ranges: Ranges, natural: Array, goal: tuple[float, int]
) -> tuple[Response, int]:
    """The last response, and the count of steps. `natural` is a curvature of the right size for each capacity.

    `goal` is a relative miss, and the most steps.
    """
    (accuracy, most), count, damping, least = goal, 0, FIRST_DAMPING, np.inf
    backend, misses = dual.instance.backend, np.empty(len(natural))

    def worst_miss(response: Response) -> float:
        backend.kernel(mark_misses)(misses, *response[:3], ranges)
        return max(misses.tolist())

    worst = worst_miss(found)
    while worst > accuracy and count < most and not least <= worst <= 0.1 * FEASIBLE:  # stalled, but it fits
        hessian, noise = dual.curvature(found)
        if not np.count_nonzero(misses > accuracy + noise / found.size):
            break
        step, least = newton_step(backend, hessian, damping * worst * natural, found, ranges), min(least, worst)
        if not (first := float(found.spare @ step)) < 0.0:
            break
        count += 1
        capacity_prices = found.capacity_prices + step
        capacity_prices[np.abs(capacity_prices) <= NEAR * np.abs(found.capacity_prices)] = (
            0.0  # steps alone would never reach zero
        )
        start, found = found, dual.respond(capacity_prices)
        slope, worst = float(found.spare @ step), worst_miss(found)
        if slope <= 0.0 or (slope <= -0.5 * first and worst < 0.7 * least) or worst <= accuracy:
            damping *= 0.1 if slope < 0.5 * first else 0.5
        else:
            found, share = _along(dual, start, found, step)
            damping, worst = damping / max(share, 0.1), worst_miss(found)
    return found, count
