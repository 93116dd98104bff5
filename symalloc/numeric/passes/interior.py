"""The rules that solve slope(y) = price, for a concave row whose best response lies between its bounds.

The generated code picks one rule for each shape: `on_line`, `by_guess`, `by_newton`, `by_powers` or `by_bracket`.
All take the same arguments:

    span      the four fields of a `SlopeSpan`
    guess     a proposal for the amount, or NaN
    inside    whether the price lies between the span's slopes. The results of other rows are not used.
    row       the arguments of the formulas

Each returns the amount, its sensitivity to the price, and whether the slope confirms that amount. A closed form or a
few Newton steps only propose. The rows that the slope does not confirm go to `by_bracket` in a second pass.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.runtime.bracket import FIRST_STRIDE, MOST_STEPS, NO_MOVE_YET, is_closed, next_point
from symalloc.runtime.elementary import exp, inf, log
from symalloc.runtime.lanes import Formula, Lane, anyone, clip, larger, smaller, where
from symalloc.runtime.tolerances import HUGE, LAST_STEP, NEAR, ROUGH, ROUNDING, TIE

CLEARANCE = 0.02  # the share of its way to a bound, where a pole may lie, that a Newton step leaves
STEEP_START = 3.0  # a slope at the lower bound that is this many times the price marks a power law


class SlopeSpan(NamedTuple):
    """The trusted range of a row or a piece, and the slopes at its two ends."""

    left: Lane
    right: Lane
    left_slope: Lane
    right_slope: Lane


def _confirm(slopes: Formula, price: Lane, span: Lane, y: Lane, row: Lane) -> tuple[Lane, Lane, Lane, Lane]:
    """Test a proposed amount against the slope there.

    Return the amount, its sensitivity, whether it is confirmed, and the excess of the slope over the price. If the
    Newton step from `y` is small enough to be the last, the amount includes it.
    """
    left, right, _, _ = span
    slope, curvature = slopes(y, *row)
    excess = slope - price
    sensitivity = 1.0 / abs(curvature)
    residual = abs(excess)
    step = excess * sensitivity
    # Steps also shrink beside a cusp, where the slope is far from the price, and beside a pole at a bound.
    relative_limit = where(residual <= NEAR * abs(price), LAST_STEP, TIE)
    longest_step = smaller(relative_limit * abs(y), ROUGH * smaller(y - left, right - y))
    is_last = (abs(step) <= longest_step) & (sensitivity > 0.0)
    confirmed = is_last | (residual <= ROUNDING * abs(price))
    return where(is_last, y + step, y), sensitivity, confirmed, excess


def on_line(slopes: Formula, price: Lane, span: Lane, guess: Lane, inside: Lane, row: Lane) -> Lane:
    """Solve a quadratic row. Its slope is a line, so one Newton step from zero is exact."""
    left, right, _, _ = span
    slope, curvature = slopes(0.0, *row)
    sensitivity = 1.0 / abs(curvature)
    return clip((slope - price) * sensitivity, left, right), sensitivity, True


def by_guess(slopes: Formula, price: Lane, span: Lane, guess: Lane, inside: Lane, row: Lane) -> Lane:
    """Solve a row whose `guess` comes from a closed form, and only needs to be confirmed."""
    y, sensitivity, confirmed, _ = _confirm(slopes, price, span, guess, row)
    return y, sensitivity, confirmed


def _first_iterate(price: Lane, span: Lane, guess: Lane) -> Lane:
    """Return the guess if it lies inside the span, and else a point interpolated from the slopes at its ends."""
    left, right, left_slope, right_slope = span
    nearest_zero = clip(0.0, left, right)
    reach = where(right - left < HUGE, inf, larger(abs(nearest_zero), 1.0))  # an unbounded span is cut short
    low = larger(nearest_zero - reach, left)
    high = smaller(nearest_zero + reach, right)
    # A slope that starts from infinity is taken to fall as 1/y, and any other as a line.
    has_pole = (left_slope >= HUGE) & (right_slope > 0.0)
    share = where(has_pole, right_slope / price, (left_slope - price) / (left_slope - right_slope))
    share = clip(share, CLEARANCE, 1.0 - CLEARANCE)
    return where((guess > left) & (guess < right), guess, low + share * (high - low))


def _plain_newton_step(slopes: Formula, price: Lane, span: Lane, y: Lane, row: Lane) -> Lane:
    """Return the next iterate of Newton's method, kept clear of the span's ends."""
    left, right, _, _ = span
    slope, curvature = slopes(y, *row)
    return clip(y + (slope - price) / abs(curvature), left + CLEARANCE * (y - left), right - CLEARANCE * (right - y))


def _power_step(slopes: Formula, price: Lane, span: Lane, y: Lane, row: Lane) -> Lane:
    """Return the next iterate of Newton's method on log(slope) against log(y - left).

    That is exact where the slope is a power of the distance from the left end. Other rows take the plain step.
    """
    left, right, left_slope, _ = span
    slope, curvature = slopes(y, *row)
    distance = y - left
    plain = larger(y + (slope - price) / abs(curvature), left + CLEARANCE * distance)
    logarithmic = left + distance * exp(log(slope / price) * slope / (abs(curvature) * distance))
    is_power_law = (left_slope > STEEP_START * price) & (price > 0.0) & (slope > 0.0) & (distance < HUGE)
    return clip(where(is_power_law, logarithmic, plain), left, right - CLEARANCE * (right - y))


def _four_steps(step: Formula, slopes: Formula, price: Lane, span: Lane, guess: Lane, row: Lane) -> Lane:
    """Take four steps, and confirm the result. They are written out so that the loop over rows vectorises."""
    y = _first_iterate(price, span, guess)
    y = step(slopes, price, span, y, row)
    y = step(slopes, price, span, y, row)
    y = step(slopes, price, span, y, row)
    y = step(slopes, price, span, y, row)
    return by_guess(slopes, price, span, y, True, row)


def by_newton(slopes: Formula, price: Lane, span: Lane, guess: Lane, inside: Lane, row: Lane) -> Lane:
    """Solve a row that has no closed form, by four Newton steps."""
    return _four_steps(_plain_newton_step, slopes, price, span, guess, row)


def by_powers(slopes: Formula, price: Lane, span: Lane, guess: Lane, inside: Lane, row: Lane) -> Lane:
    """Solve a row whose slope has a fractional power of y, by four Newton steps on the logarithms."""
    return _four_steps(_power_step, slopes, price, span, guess, row)


def by_bracket(slopes: Formula, price: Lane, span: Lane, guess: Lane, inside: Lane, row: Lane) -> Lane:
    """Solve any row, by Newton's method within a bracket (see `runtime/bracket.py`). It always succeeds."""
    left, right, _, _ = span
    low, high = left + 0.0, right + 0.0  # the sum turns a negative zero into zero
    point = _first_iterate(price, span, guess)
    pace = (FIRST_STRIDE, NO_MOVE_YET, NO_MOVE_YET)
    searching = inside
    y = point
    sensitivity = 0.0
    for step in range(MOST_STEPS):
        if not anyone(searching):
            break
        trial, trial_sensitivity, confirmed, excess = _confirm(slopes, price, span, point, row)
        # A slope that is NaN overflowed far from zero, so the root lies nearer to zero.
        root_is_above = (excess > 0.0) | (np.isnan(excess) & (point < 0.0))
        low = where(root_is_above, point, low)
        high = where(root_is_above, high, point)
        y = where(searching, trial, y)
        sensitivity = where(searching, trial_sensitivity, sensitivity)
        searching = searching & ~confirmed & ~is_closed(low, high)
        point, pace = next_point(low, high, point, point + excess * trial_sensitivity, pace, step)
    return y, sensitivity, True
