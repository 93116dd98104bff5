"""Newton's method on the prices of several capacities, each within a range.

The dual is convex, and its gradient is what each capacity has to spare. A step minimises its quadratic model within
the ranges. Where that overshoots, a bracketed search along the step follows.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from symalloc.runtime.bracket import FIRST_STRIDE, MOST_STEPS, UNHURRIED, is_closed, next_point
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import EPS, TINY

FIRST_DAMPING = 0.03  # of a capacity's natural curvature, for each unit of the relative miss
LEAST_DAMPING = 1e-13  # of its actual curvature: it keeps a capacity that is given twice solvable
FLAT_ENOUGH = 0.2  # of the first slope along a step


class Response(NamedTuple):
    """All replies to one set of prices."""

    levies: Array
    spare: Array
    size: Array  # the magnitude summed in that
    x: Array
    prices: Array  # of the classes


class Dual(Protocol):
    def respond(self, levies: Array) -> Response: ...

    def curvature(self, response: Response) -> tuple[Array, Array]:
        """Of the last response: the dual's Hessian, and by how much one rounding of the prices moves each use."""


def bounded_step(matrix: Array, gradient: Array, low: Array, high: Array) -> Array:
    """The least of a convex quadratic in a box around zero, by block pivots, or single ones if those cycle (Murty)."""
    side = ((high <= 0.0) & (gradient < 0.0)) * 1 - ((low >= 0.0) & (gradient >= 0.0))
    fewest, patience, identity = len(side) + 1, 0, np.eye(len(side))
    for _ in range(20 + 10 * len(side)):
        free = side == 0
        if free.all():
            step = np.linalg.solve(matrix, -gradient)
        else:
            held = np.where(side > 0, high, low)
            step = np.linalg.solve(np.where(free[:, None], matrix, identity), np.where(free, -gradient, held))
            step = np.where(free, step, held)
        released = (side * (gradient + matrix @ step) > 0.0) & (low < high)
        wanted = np.where(free, (step > high) * 1 - (step < low), np.where(released, 0, side))
        if not len(wrong := np.flatnonzero(wanted != side)):
            break
        fewest, patience = (len(wrong), 3) if len(wrong) < fewest else (fewest, patience - 1)
        wrong = wrong if patience > 0 else wrong[-1:]
        side[wrong] = wanted[wrong]
    return step.clip(low, high)


def _misses(response: Response, lowest: Array, highest: Array) -> Array:
    """Relatively. A price at the end of its range excuses a miss that would push it further."""
    levies, spare = response.levies, response.spare
    excused = np.where(spare > 0.0, levies <= lowest, levies >= highest)
    return np.where(excused, 0.0, np.fmin(np.abs(spare) / (response.size + TINY), 1.0))


def _along(dual: Dual, start: Response, end: Response, step: Array) -> tuple[Response, float]:
    """A point of a step that has overshot, at which the dual still falls, but only a little; and its share."""
    first, pace, shares = float(start.spare @ step), (FIRST_STRIDE, UNHURRIED, UNHURRIED), [0.0, 1.0]
    slopes, found, share, aim = [first, float(end.spare @ step)], end, 1.0, 0.25 * FLAT_ENOUGH * first
    for count in range(MOST_STEPS):
        chord = shares[0] + (shares[1] - shares[0]) * np.clip((aim - slopes[0]) / (slopes[1] - slopes[0]), 0.05, 0.95)
        trial, pace = next_point(shares[0], shares[1], np.float64(share), chord, pace, count)
        found = dual.respond(start.levies + (share := float(trial)) * step)
        slope = float(found.spare @ step)
        shares[not slope <= 0.0], slopes[not slope <= 0.0] = share, slope
        blurred = ((shares[1] - shares[0]) * np.abs(step) <= EPS * np.abs(found.levies) + TINY).all()
        if FLAT_ENOUGH * first <= slope <= 0.0 or blurred or is_closed(*shares):
            break
    return found, share


def descend(
    dual: Dual, found: Response, ranges: tuple[Array, Array], natural: Array, goal: tuple[float, int]
) -> tuple[Response, int]:
    """The last response, and the count of steps. `natural` is a curvature of the right size for each capacity.

    `goal` is a relative miss, and the most steps.
    """
    damping, least, misses = FIRST_DAMPING, np.inf, _misses(found, *ranges)
    (accuracy, most), count = goal, 0
    while (worst := float(misses.max())) > accuracy and count < most:
        hessian, noise = dual.curvature(found)
        if (misses <= accuracy + noise / found.size).all():
            break
        diagonal, least = hessian.diagonal(), min(least, worst)
        extra = damping * worst * natural + LEAST_DAMPING * diagonal + TINY
        unit = 1.0 / np.sqrt(np.abs(diagonal) + extra)
        matrix, room = (
            (hessian + np.diag(extra)) * unit * unit[:, None],
            [(end - found.levies) / unit for end in ranges],
        )
        step = bounded_step(matrix, found.spare * unit, *room)
        levies = np.where(step <= room[0], ranges[0], np.where(step >= room[1], ranges[1], found.levies + unit * step))
        step = levies.clip(*ranges) - found.levies
        if not (first := float(found.spare @ step)) < 0.0:
            break
        count += 1
        start, found = found, dual.respond(found.levies + step)
        slope, misses = float(found.spare @ step), _misses(found, *ranges)
        if slope <= 0.0 or (slope <= -0.5 * first and misses.max() < 0.7 * least) or misses.max() <= accuracy:
            damping *= 0.1 if slope < 0.5 * first else 0.5
        else:
            found, share = _along(dual, start, found, step)
            damping, misses = damping / max(share, 0.1), _misses(found, *ranges)
    return found, count
