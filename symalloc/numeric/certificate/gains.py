"""What a concave row could still gain at a price, by moving from its amount to any other within its bounds.

Its slope only falls, so on each side it gains at most the excess of its slope over the price, times the distance.
Rounding is added to the excess, and every test is written so that NaN takes the refusing branch.

One thing is assumed. A slope that equals the price to within rounding is a tie, and its rounding is counted over a
distance as large as the amounts, not over a bound that may be endless.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symalloc.numeric.passes.kinks import CLEAR
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, Cells, Lane, smaller, where
from symalloc.runtime.tolerances import FAR, ROUNDING, SETTLED, STEEP, TIE, TINY

Measure = Callable[[Array], Array]  # a concave function's measured POINT at one amount in each row
_STRETCHES = (1.0, 4.0, 16.0, *(64.0 * 4.0 ** (2.0 ** np.arange(9) - 1.0)), inf)


class Gains(NamedTuple):
    loss: Array  # what a better search could have had
    blur: Array  # what noise in the slopes hides
    rounding: Array  # what lies between neighbouring floats


class Tangent(NamedTuple):
    """A row at its amount. `excess` is how far its slope is from the price, on the side where it has `room` to gain."""

    excess: Lane
    noise: Lane
    room: Lane
    curvature: Lane
    size: Lane  # of the amount


def tangent_gain(row: Tangent, price: Lane) -> tuple[Lane, Lane]:
    """The bound from the tangent alone, and whether it is that of a tie.

    Noise that is more than rounding, as where a slope cancels, makes no tie. Then neither side can be ruled out.
    """
    excess, noise, room, curvature, size = row
    tied = (abs(excess) <= noise) & (noise <= SETTLED * (abs(price) + curvature * size) + TINY)
    reach = where(tied, smaller(4.0 * noise / curvature, size), where(abs(excess) > noise, room, inf))
    return where((reach == 0.0) | (excess < -noise), 0.0, (excess + noise) * reach), tied


def slack_of(row: Tangent, error: Lane, step: Lane) -> Lane:
    """How far the slope may still be on the gaining side after a `step`. If that is positive, the amount is loose."""
    return smaller(
        where(row.room > step, row.excess, -abs(row.excess)) + error - step * smaller(row.curvature, FAR), inf
    )


def _walk(measure: Measure, here: Array, y: Array, side: float, bound: Cells, price: Cells, size: Cells) -> Gains:
    """Sum the tangents' bounds along ever longer steps. The curvature only suggests the first step's length."""
    slope, kink = ("right", "above") if side > 0 else ("left", "below")
    room, least = side * (bound - y), np.maximum(ROUNDING * np.abs(y), TINY)
    loss, blur, rounding, reached = np.zeros((4, len(y)))
    excess, noise = side * (here[slope] - price), here["slope_error"] + TIE * np.abs(price)
    first = np.fmin(
        np.fmin(2.0 * (excess + 2.0 * noise) / here["curvature"], side * (here[kink] - y)), np.fmax(size, least)
    )
    first, live = np.where(excess < STEEP, np.fmax(first, least), least), ~(room <= 0.0)
    if (gaining := (excess > noise) & (room > least)).any():  # as at a cusp, the slope may fall within a few floats
        beside = measure(np.where(gaining, y + side * least, y))
        first = np.where(gaining & (side * (beside[slope] - price) + beside["slope_error"] < 0.0), least, first)
    for stretch in _STRETCHES:
        tied = (excess <= noise) & (noise < inf)
        live &= ~(excess + noise <= 0.0) & (reached < room) & ~(tied & (reached >= size))
        if not live.any():
            break
        goal = np.fmin(first * stretch, np.where(tied, np.fmin(size, room), room))
        at = np.where(live, np.where(goal >= room, bound, y + side * goal), y)
        there, length = measure(at), np.where(live, np.maximum(side * (at - y), goal) - reached, 0.0)
        gain = (excess + noise) * length
        excess, noise = side * (there[slope] - price), there["slope_error"] + TIE * np.abs(price)
        # The tangent at the far end also bounds it, which serves where the near slope is infinite.
        rise = there["value"] - here["value"] + there["value_error"] + here["value_error"] + there["shortfall"]
        far = rise + (there["slope_error"] - side * there[slope] + np.maximum(excess + noise, 0.0)) * length
        gain = np.where(live, np.where((far < gain) & (far >= 0.0), far, gain), 0.0)
        short = length <= TIE * np.abs(y) + TINY
        loss, blur, rounding = (loss, blur, rounding) + np.where([~tied & ~short, tied & ~short, short], gain, 0.0)
        here, reached = there, reached + length
    return Gains(loss, blur, rounding)


def probed_gains(
    measure: Measure, here: Array, y: Array, bounds: tuple[Cells, Cells], price: Cells, size: Cells
) -> Gains:
    """A tighter bound than the tangent's, from the slope at further points. `here` is the measure at `y`."""
    down, up = (
        _walk(measure, here, y, side, bound, price, size) for side, bound in zip((-1.0, 1.0), bounds, strict=True)
    )
    loss, blur, rounding = np.add(down, up)
    # A trusted range that starts a few floats from the amount costs no more than rounding does.
    slight = here["shortfall"] <= 2.0 * CLEAR * np.abs(smaller(np.abs(here["left"]), FAR) * y)
    loss, rounding = (loss, rounding) + np.where([~slight, slight], here["shortfall"], 0.0)
    known = (loss >= 0.0) & (blur >= 0.0) & (rounding >= 0.0) & (rounding < inf)
    return Gains(np.where(known, loss, inf), np.where(known, blur, 0.0), np.where(known, rounding, 0.0))
