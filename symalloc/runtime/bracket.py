"""The safeguards that every Newton search here shares, and the numeric inverse of a derivative."""

from __future__ import annotations

from collections.abc import Callable

from symalloc.runtime.elementary import inf, sqrt
from symalloc.runtime.lanes import EPS, HUGE, TINY, Lane, anyone, clip, larger, smaller, where

FIRST_STRIDE = 2.0
UNHURRIED = 8.0  # above any relative move, so the first two Newton steps are always allowed


def split(low: Lane, high: Lane, stride: Lane) -> Lane:
    """A point inside a bracket of any width.

    A narrow bracket is halved. A wide one is crossed by factors of `stride`, which the caller
    squares at each use, so a root of any magnitude is reached in about ten steps.
    """
    near, far = smaller(abs(low), abs(high)), larger(abs(low), abs(high))
    geometric = sqrt(larger(near, TINY)) * sqrt(far)
    outward = smaller(where(near > 1 / HUGE, near * stride, 1.0), larger(geometric, 1.0))
    wide = where(far >= HUGE, outward, larger(far / stride, geometric))
    middle = 0.5 * low + 0.5 * high
    across = where((stride > 4.0) | (far >= HUGE), 0.0, middle)
    beside = where((far > 4.0 * near) & (far > 4.0 * TINY), where(high > 0.0, wide, -wide), middle)
    return where((low < 0.0) & (high > 0.0), across, beside)


def lengthened(stride: Lane) -> Lane:
    return smaller(stride * stride, 1e60)


def is_closed(low: Lane, high: Lane) -> Lane:
    """Whether only rounding separates the ends."""
    return high - low <= 2.0 * EPS * (abs(low) + abs(high)) + TINY


def relative_move(old: Lane, new: Lane) -> Lane:
    return abs(new - old) / (abs(new) + abs(old) + TINY)


def _newton_step(
    slopes: Callable[..., Lane], price: Lane, lower: Lane, upper: Lane, y: Lane, row: Lane
) -> tuple[Lane, Lane, Lane]:
    slope, bend = slopes(y, *row)
    step = (slope - price) / abs(bend)
    return clip(y + step, lower + 0.05 * (y - lower), upper - 0.05 * (upper - y)), step, bend


def polish(
    slopes: Callable[..., Lane], price: Lane, lower: Lane, upper: Lane, y: Lane, row: Lane
) -> tuple[Lane, Lane, Lane]:
    """Five plain Newton steps, written out so that a loop over rows vectorises. Also returns whether they converged."""
    y = _newton_step(slopes, price, lower, upper, y, row)[0]
    y = _newton_step(slopes, price, lower, upper, y, row)[0]
    y = _newton_step(slopes, price, lower, upper, y, row)[0]
    y, _, old_bend = _newton_step(slopes, price, lower, upper, y, row)
    y, step, bend = _newton_step(slopes, price, lower, upper, y, row)
    inside = smaller(y - lower, upper - y) > 1e3 * abs(step)
    return (
        y,
        1.0 / bend,
        (abs(step) <= 1e-9 * abs(y)) & (abs(bend - old_bend) <= 1e-3 * abs(bend)) & inside & (abs(bend) < HUGE),
    )


def start_inside(guess: Lane, share: Lane, lower: Lane, upper: Lane) -> Lane:
    """The guess if it is inside the bounds, and else that share of the way across, or of a modest distance."""
    anchor = clip(0.0, lower, upper)
    reach = where(upper - lower < HUGE, inf, larger(abs(anchor), 1.0))
    low, high = larger(anchor - reach, lower), smaller(anchor + reach, upper)
    return where((guess > lower) & (guess < upper), guess, low + clip(share, 0.02, 0.98) * (high - low))


def invert(
    slopes: Callable[..., Lane], price: Lane, lower: Lane, upper: Lane, guess: Lane, live: Lane, row: Lane
) -> tuple[Lane, Lane]:
    """Where a falling derivative equals `price`, on the `live` lanes, and how that moves with the price."""
    low, high = lower + 0.0, upper + 0.0
    stride, last, before = FIRST_STRIDE, UNHURRIED, UNHURRIED
    y = where((guess > low) & (guess < high), guess, split(low, high, stride))
    bend, old_bend = -1.0, 0.0
    for _ in range(300):
        if not anyone(live):
            break
        slope, bend = slopes(y, *row)
        excess = slope - price
        # A slope that is NaN overflowed on the way out, so the root lies nearer to zero.
        above = (excess > 0.0) | ((excess != excess) & (y < 0.0))
        low, high = where(above, y, low), where(above, high, y)
        step = abs(excess / bend)
        steady = (abs(excess) <= 1e-7 * abs(price)) | (abs(bend - old_bend) <= 1e-3 * abs(bend))
        found, old_bend = (excess == 0.0) | ((step <= 1e-9 * abs(y)) & steady & (abs(bend) < HUGE)), bend
        step = where(found, larger(step, 0.0), larger(step, 2.0 * EPS * abs(y)))
        newton = where(above, y + step, y - step)
        move = relative_move(y, newton)
        trusted = (newton > low) & (newton < high) & (move <= 0.5 * before)
        trial = where(found | trusted, clip(newton, low, high), split(low, high, stride))
        stride = where(trusted, stride, lengthened(stride))
        before, last = last, where(trusted, move, relative_move(y, trial))
        y = where(live, trial, y)
        live = live & ~found & ~is_closed(low, high)
    return y, 1.0 / bend
