"""Where a row's falling slope meets its price. Each rule returns the amount, the curvature there, and whether it holds.

A closed form or a few Newton steps only propose. What the slope does not confirm is left to `by_bracket`.
"""

from __future__ import annotations

from symalloc.runtime.bracket import FIRST_STRIDE, MOST_STEPS, UNHURRIED, is_closed, next_point
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Formula, Lane, anyone, clip, larger, smaller, where
from symalloc.runtime.tolerances import HUGE, LAST_STEP, NEAR, ROUNDING, TIE

CLEARANCE = 0.02  # the share of its way to a bound, where a pole may lie, that a Newton step leaves


def _confirmed(slopes: Formula, price: Lane, span: Lane, y: Lane, row: Lane) -> tuple[Lane, Lane, Lane, Lane]:
    """`y` after one more Newton step, the curvature, whether that step was the last, and the excess slope."""
    slope, bend = slopes(y, *row)
    excess, size = slope - price, abs(y)
    step = excess / abs(bend)
    miss, length = abs(excess), abs(step)
    small = (length <= TIE * size) | ((length <= LAST_STEP * size) & (miss <= NEAR * abs(price)))
    # Steps also shrink beside a pole, in step with the distance to it.
    last = small & (abs(bend) < inf) & (length < NEAR**0.5 * smaller(y - span[0], span[1] - y))
    return where(last, y + step, y), bend, last | (miss <= ROUNDING * abs(price)), excess


def at_bounds(slopes: Formula, inverse: None, price: Lane, span: Lane, guess: Lane, inside: Lane, row: Lane) -> Lane:
    """With a constant slope, no row is ever inside its bounds."""
    return 0.0, 1.0, inside


def by_inverse(
    slopes: Formula, inverse: Formula, price: Lane, span: Lane, guess: Lane, inside: Lane, row: Lane
) -> Lane:
    y, bend, holds, _ = _confirmed(slopes, price, span, clip(inverse(price, *row), span[0], span[1]), row)
    return y, bend, holds


def _start(price: Lane, span: Lane, guess: Lane) -> Lane:
    """The guess if it is inside the bounds; else by the slopes at the bounds, over a modest distance."""
    left, right, top, bottom = span
    anchor = clip(0.0, left, right)
    reach = where(right - left < HUGE, inf, larger(abs(anchor), 1.0))
    low, high = larger(anchor - reach, left), smaller(anchor + reach, right)
    share = clip((top - price) / (top - bottom), CLEARANCE, 1.0 - CLEARANCE)
    return where((guess > left) & (guess < right), guess, low + share * (high - low))


def _newton_step(slopes: Formula, price: Lane, span: Lane, y: Lane, row: Lane) -> Lane:
    slope, bend = slopes(y, *row)
    return clip(
        y + (slope - price) / abs(bend), span[0] + CLEARANCE * (y - span[0]), span[1] - CLEARANCE * (span[1] - y)
    )


def by_newton(slopes: Formula, inverse: None, price: Lane, span: Lane, guess: Lane, inside: Lane, row: Lane) -> Lane:
    """The steps are written out, so that a loop over rows vectorises."""
    y = _newton_step(slopes, price, span, _start(price, span, guess), row)
    y = _newton_step(slopes, price, span, y, row)
    y = _newton_step(slopes, price, span, y, row)
    y, bend, holds, _ = _confirmed(slopes, price, span, _newton_step(slopes, price, span, y, row), row)
    return y, bend, holds


def by_bracket(slopes: Formula, inverse: None, price: Lane, span: Lane, guess: Lane, inside: Lane, row: Lane) -> Lane:
    low, high, point = span[0] + 0.0, span[1] + 0.0, _start(price, span, guess)
    pace, live, y, curvature = (FIRST_STRIDE, UNHURRIED, UNHURRIED), inside, point, -1.0
    for step in range(MOST_STEPS):
        if not anyone(live):
            break
        found, bend, holds, excess = _confirmed(slopes, price, span, point, row)
        # A slope that is NaN overflowed on the way out, so the root lies nearer to zero.
        above = (excess > 0.0) | ((excess != excess) & (point < 0.0))
        low, high = where(above, point, low), where(above, high, point)
        y, curvature = where(live, found, y), where(live, bend, curvature)
        live = live & ~holds & ~is_closed(low, high)
        point, pace = next_point(low, high, point, point + excess / abs(bend), pace, step)
    return y, curvature, inside
