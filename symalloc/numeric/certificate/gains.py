"""Upper bounds on one row's gain, which is its term of the duality gap in `gap.py`.

For a concave function f, a price p and the row's amount y, the gain is the maximum over z within the bounds of

    (f(z) - p z) - (f(y) - p y).

Call f'(y) - p the excess when z > y, and p - f'(y) when z < y. The slope only falls, so on each side

    gain <= (excess + noise) * (the distance to the bound),

where the noise is an error bound on the excess. That is the tangent's bound. Where it is too wide, probing cuts the
distance into subintervals, and sums the same bound over them until the excess is surely negative.

One thing is assumed. A slope that equals the price to within rounding is a tie, and its noise is counted over a
distance as large as the amounts, not up to a bound that may be infinite. Every test is written so that NaN takes the
refusing branch.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symalloc.numeric.passes.kinks import KINK_CLEARANCE
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, Cells, Lane, smaller, where
from symalloc.runtime.tolerances import FAR, ROUNDING, SETTLED, STEEP, TIE, TINY

Measure = Callable[[Array], Array]  # It returns a concave function's measured POINT at one amount in each row.
# The probes lie at these multiples of the first one's distance. From 64 on, each ratio is the square of the last.
_PROBE_DISTANCES = (1.0, 4.0, 16.0, *(64.0 * 4.0 ** (2.0 ** np.arange(9) - 1.0)), inf)
CUSP_BISECTIONS = 10  # These narrow the whole range of floats to a factor of about three.


class Gains(NamedTuple):
    """This is a bound on each row's gain, split into three parts by their cause."""

    loss: Array  # what a better search could have had
    noise_gap: Array  # what comes from the error bounds on slopes that tie with the price
    rounding: Array  # what lies between neighbouring floats


class Tangent(NamedTuple):
    """This describes a row at its amount, on the side where it has more to gain."""

    excess: Lane  # how far the slope is past the price
    noise: Lane  # the error bound on the excess
    room: Lane  # the distance to the bound on that side
    curvature: Lane
    size: Lane  # the magnitude of the amount


def tangent_gain(row: Tangent, price: Lane) -> tuple[Lane, Lane]:
    """Return the tangent's bound on the gain, and whether the slope ties with the price.

    Noise that is more than rounding, as where a slope cancels, makes no tie. Neither side can then be ruled out, so
    the bound is infinite.
    """
    excess, noise, room, curvature, size = row
    is_tied = (abs(excess) <= noise) & (noise <= SETTLED * (abs(price) + curvature * size) + TINY)
    distance_if_tied = smaller(4.0 * noise / curvature, size)
    distance = where(is_tied, distance_if_tied, where(abs(excess) > noise, room, inf))
    return where((distance == 0.0) | (excess < -noise), 0.0, (excess + noise) * distance), is_tied


def excess_after_step(row: Tangent, error: Lane, step: Lane) -> Lane:
    """Return how large the excess may still be after a `step`, given the slope's `error` bound.

    If that is positive, the price does not determine the amount to within the step. A row with no room for the step
    on its gaining side takes it the other way.
    """
    excess = where(row.room > step, row.excess, -abs(row.excess))
    return smaller(excess + error - step * smaller(row.curvature, FAR), inf)


def _excess_and_noise(points: Array, side: float, price: Cells) -> tuple[Array, Array]:
    """Return the excess for a move toward `side`, which is 1 or -1, and its error bound."""
    slope = points["right" if side > 0 else "left"]
    return side * (slope - price), points["slope_error"] + TIE * np.abs(price)


def _distance_to_price(measure: Measure, y: Array, side: float, price: Cells, near: Array, far: Array) -> Array:
    """Return roughly how far from `y` the slope falls to the price, by bisecting the distance's logarithm."""
    for _ in range(CUSP_BISECTIONS):
        middle = np.sqrt(near) * np.sqrt(far)
        excess, _ = _excess_and_noise(measure(np.where(far > near, y + side * middle, y)), side, price)
        near, far = np.where(excess > 0.0, [middle, far], [near, middle])
    return far


def _probe_one_side(
    measure: Measure, here: Array, y: Array, side: float, bound: Cells, price: Cells, size: Cells
) -> Gains:
    """Return the sum of the tangents' bounds over ever longer subintervals, from `y` toward `bound`."""
    slope, kink = ("right", "above") if side > 0 else ("left", "below")
    room = side * (bound - y)
    excess, noise = _excess_and_noise(here, side, price)

    # The first probe lies at twice the Newton step, or at a kink. The bound's validity does not rest on this choice.
    shortest = np.maximum(ROUNDING * np.abs(y), TINY)
    first = np.fmin(2.0 * (excess + 2.0 * noise) / here["curvature"], side * (here[kink] - y))
    first = np.fmin(first, np.fmax(size, shortest))
    first = np.where(excess < STEEP, np.fmax(first, shortest), shortest)
    is_gaining = (excess > noise) & (room > shortest)
    if is_gaining.any():  # As at a cusp, the slope may fall past the price within a few floats.
        beside = measure(np.where(is_gaining, y + side * shortest, y))
        has_fallen = side * (beside[slope] - price) + beside["slope_error"] < 0.0
        first = np.where(is_gaining & has_fallen, shortest, first)
        if (at_cusp := is_gaining & ~has_fallen & (excess >= STEEP)).any():
            crossing = _distance_to_price(measure, y, side, price, shortest, np.where(at_cusp, room, shortest))
            first = np.where(at_cusp, crossing, first)

    loss, noise_gap, rounding, covered = np.zeros((4, len(y)))
    is_open = ~(room <= 0.0)
    for multiple in _PROBE_DISTANCES:
        is_tied = (excess <= noise) & (noise < inf)
        is_open &= ~(excess + noise <= 0.0) & (covered < room) & ~(is_tied & (covered >= size))
        if not is_open.any():
            break
        distance = np.fmin(first * multiple, np.where(is_tied, np.fmin(size, room), room))
        probe = np.where(is_open, np.where(distance >= room, bound, y + side * distance), y)
        there = measure(probe)
        length = np.where(is_open, np.maximum(side * (probe - y), distance) - covered, 0.0)
        near_bound = (excess + noise) * length

        # The tangent at the far end also gives a bound, which serves where the near slope is infinite.
        excess, noise = _excess_and_noise(there, side, price)
        rise = there["value"] - here["value"] + there["value_error"] + here["value_error"] + there["shortfall"]
        far_bound = rise + (there["slope_error"] - side * there[slope] + np.maximum(excess + noise, 0.0)) * length
        gain = np.where((far_bound < near_bound) & (far_bound >= 0.0), far_bound, near_bound)
        gain = np.where(is_open, gain, 0.0)

        is_short = length <= TIE * np.abs(y) + TINY
        causes = [~is_tied & ~is_short, is_tied & ~is_short, is_short]
        loss, noise_gap, rounding = (loss, noise_gap, rounding) + np.where(causes, gain, 0.0)
        here = there
        covered = covered + length
    return Gains(loss, noise_gap, rounding)


def probed_gains(
    measure: Measure, here: Array, y: Array, bounds: tuple[Cells, Cells], price: Cells, size: Cells
) -> Gains:
    """Return a tighter bound than the tangent's, from the slopes at further points. `here` is `measure(y)`."""
    lower, upper = bounds
    downward = _probe_one_side(measure, here, y, -1.0, lower, price, size)
    upward = _probe_one_side(measure, here, y, 1.0, upper, price, size)
    loss, noise_gap, rounding = np.add(downward, upward)
    # A trusted range that starts a few floats from the amount costs no more than rounding does.
    is_slight = here["shortfall"] <= 2.0 * KINK_CLEARANCE * np.abs(smaller(np.abs(here["left"]), FAR) * y)
    loss, rounding = (loss, rounding) + np.where([~is_slight, is_slight], here["shortfall"], 0.0)
    is_known = (loss >= 0.0) & (noise_gap >= 0.0) & (rounding >= 0.0) & (rounding < inf)
    return Gains(np.where(is_known, loss, inf), np.where(is_known, noise_gap, 0.0), np.where(is_known, rounding, 0.0))
