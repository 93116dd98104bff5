"""Where a row's falling slope meets its price. Each rule returns the amount, how fast it falls, and whether it holds.

A closed form or a few Newton steps only propose. What the slope does not confirm is left to `by_bracket`.
"""

from __future__ import annotations

from symalloc.runtime.bracket import FIRST_STRIDE, MOST_STEPS, UNHURRIED, is_closed, next_point
from symalloc.runtime.elementary import exp, inf, log
from symalloc.runtime.lanes import Formula, Lane, anyone, clip, larger, smaller, where
from symalloc.runtime.tolerances import HUGE, LAST_STEP, NEAR, ROUGH, ROUNDING, TIE

CLEARANCE = 0.02  # the share of its way to a bound, where a pole may lie, that a Newton step leaves
STEEP_START = 3.0  # times the price: a slope at the lower bound that marks a power law


def _confirmed(slopes: Formula, price: Lane, span: Lane, y: Lane, row: Lane) -> tuple[Lane, Lane, Lane, Lane]:
    """`y` after one more Newton step, its rate, whether that step was the last, and the excess slope."""
    slope, curvature = slopes(y, *row)
    excess, sensitivity = slope - price, 1.0 / abs(curvature)
    miss, step = abs(excess), excess * sensitivity
    # Steps also shrink beside a cusp, where the slope is far from the price; and beside a pole at a bound.
    reach = smaller(
        where(miss <= NEAR * abs(price), LAST_STEP, TIE) * abs(y), ROUGH * smaller(y - span[0], span[1] - y)
    )
    last = (abs(step) <= reach) & (sensitivity > 0.0)
    return where(last, y + step, y), sensitivity, last | (miss <= ROUNDING * abs(price)), excess


def on_line(slopes: Formula, price: Lane, span: Lane, guess: Lane, inside: Lane, row: Lane) -> Lane:
    """A linear slope is its own tangent."""
    slope, curvature = slopes(0.0, *row)
    sensitivity = 1.0 / abs(curvature)
    return clip((slope - price) * sensitivity, span[0], span[1]), sensitivity, True


def by_guess(slopes: Formula, price: Lane, span: Lane, guess: Lane, inside: Lane, row: Lane) -> Lane:
    y, sensitivity, holds, _ = _confirmed(slopes, price, span, guess, row)
    return y, sensitivity, holds


def _start(price: Lane, span: Lane, guess: Lane) -> Lane:
    """The guess if it is inside the bounds; else by the slopes at the bounds, over a modest distance."""
    left, right, top, bottom = span
    anchor = clip(0.0, left, right)
    reach = where(right - left < HUGE, inf, larger(abs(anchor), 1.0))
    low, high = larger(anchor - reach, left), smaller(anchor + reach, right)
    share = where((top >= HUGE) & (bottom > 0.0), bottom / price, (top - price) / (top - bottom))  # as 1/y, or a line
    share = clip(share, CLEARANCE, 1.0 - CLEARANCE)
    return where((guess > left) & (guess < right), guess, low + share * (high - low))


def _newton_step(slopes: Formula, price: Lane, span: Lane, y: Lane, row: Lane) -> Lane:
    slope, curvature = slopes(y, *row)
    return clip(
        y + (slope - price) / abs(curvature), span[0] + CLEARANCE * (y - span[0]), span[1] - CLEARANCE * (span[1] - y)
    )


def _power_step(slopes: Formula, price: Lane, span: Lane, y: Lane, row: Lane) -> Lane:
    """Newton's step on the logarithms, where the slope rises as a power of the distance from the lower bound."""
    (slope, curvature), distance = slopes(y, *row), y - span[0]
    plain = larger(y + (slope - price) / abs(curvature), span[0] + CLEARANCE * distance)
    scaled = span[0] + distance * exp(log(slope / price) * slope / (abs(curvature) * distance))
    steep = (span[2] > STEEP_START * price) & (price > 0.0) & (slope > 0.0) & (distance < HUGE)
    return clip(where(steep, scaled, plain), span[0], span[1] - CLEARANCE * (span[1] - y))


def _four_steps(step: Formula, slopes: Formula, price: Lane, span: Lane, guess: Lane, row: Lane) -> Lane:
    """They are written out, so that a loop over rows vectorises."""
    y = step(slopes, price, span, _start(price, span, guess), row)
    y = step(slopes, price, span, y, row)
    y = step(slopes, price, span, y, row)
    return by_guess(slopes, price, span, step(slopes, price, span, y, row), True, row)


def by_newton(slopes: Formula, price: Lane, span: Lane, guess: Lane, inside: Lane, row: Lane) -> Lane:
    return _four_steps(_newton_step, slopes, price, span, guess, row)


def by_powers(slopes: Formula, price: Lane, span: Lane, guess: Lane, inside: Lane, row: Lane) -> Lane:
    return _four_steps(_power_step, slopes, price, span, guess, row)


def by_bracket(slopes: Formula, price: Lane, span: Lane, guess: Lane, inside: Lane, row: Lane) -> Lane:
    low, high, point = span[0] + 0.0, span[1] + 0.0, _start(price, span, guess)
    pace, live, y, softness = (FIRST_STRIDE, UNHURRIED, UNHURRIED), inside, point, 0.0
    for step in range(MOST_STEPS):
        if not anyone(live):
            break
        found, sensitivity, holds, excess = _confirmed(slopes, price, span, point, row)
        # A slope that is NaN overflowed on the way out, so the root lies nearer to zero.
        above = (excess > 0.0) | ((excess != excess) & (point < 0.0))
        low, high = where(above, point, low), where(above, high, point)
        y, softness = where(live, found, y), where(live, sensitivity, softness)
        live = live & ~holds & ~is_closed(low, high)
        point, pace = next_point(low, high, point, point + excess * sensitivity, pace, step)
    return y, softness, True
