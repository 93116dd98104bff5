"""Finding a row's piece inside a pass: the piece around an amount, or the one that holds the best response.

A row's kinks cut its range into pieces, on each of which one smooth formula holds. Where the kinks are few, a pass
works them out as it goes, by the generated `kinks(*row)`, and `piece(y, *row)` gives the coefficients of the piece
around `y`. Where they are many, they are listed in a table (see `pieces.py`) that the pass searches by bisection.
The table's breakpoints come last among the row's columns.

The generated `around` calls `around_kinks` or `around_in_table`, and `enter` calls `enter_by_kinks` or
`enter_in_table`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.runtime.lanes import (
    Array,
    Columns,
    Formula,
    Lane,
    anyone,
    clip,
    lane_sum,
    lanes,
    larger,
    put,
    smaller,
    take,
    where,
)
from symalloc.runtime.tolerances import CONTINUITY, HUGE, LARGEST, STEEP, TIE, TINY

KINK_CLEARANCE = 4 * TIE  # a formula may fail within this of its kink, relatively, as the kink is rounded
_CLEARANCE_AT_ZERO = TINY**0.5  # the same as a distance, for a kink at zero


class RowPiece(NamedTuple):
    """A piece of one row, with the arguments that the formulas take on it."""

    start: Lane
    end: Lane
    arguments: Lane


class NearestSteps(NamedTuple):
    """The slopes of the steps nearest to a price. LARGEST and -LARGEST stand for no step."""

    above: Lane  # the least that is greater than the price
    below: Lane  # the greatest that is at most the price


def interior(lower: Lane, upper: Lane) -> Lane:
    """Return a point well inside each range. It stays near zero, where a small term of a formula still counts."""
    nearest_zero = clip(0.0, lower, upper)
    reach = where(nearest_zero == 0.0, 1.0, abs(nearest_zero))
    return clip(0.5 * lower + 0.5 * upper, nearest_zero - reach, nearest_zero + reach)


def trusted_part(piece: RowPiece, ends: Lane) -> tuple[Lane, Lane]:
    """Return the part of a piece that is clear of its kinks, and within the row's trusted range."""
    lower, upper, left, right = ends
    start, end = piece.start, piece.end
    widest_margin = 0.25 * (end - start)
    first = where(
        start > lower, start + smaller(KINK_CLEARANCE * abs(start) + _CLEARANCE_AT_ZERO, widest_margin), start
    )
    last = where(end < upper, end - smaller(KINK_CLEARANCE * abs(end) + _CLEARANCE_AT_ZERO, widest_margin), end)
    return smaller(larger(first, left), last), larger(smaller(last, right), first)


def around_kinks(kinks: Formula, piece: Formula, y: Lane, rising: Lane, ends: Lane, row: Lane) -> RowPiece:
    """Return the piece around `y`. On a kink, that is the piece to the right if `rising`, and else to the left."""
    start, end = ends[:2]
    rising = (y < end) & ((y <= start) | rising)  # at a bound there is a piece on one side only
    for kink in kinks(*row):
        is_before = (kink < y) | ((kink == y) & rising)
        start = where(is_before, larger(kink, start), start)
        end = where(is_before, end, smaller(kink, end))
    return RowPiece(start, end, row + piece(interior(start, end), *row))


def around_in_table(listed: Formula, y: Lane, rising: Lane, ends: Lane, row: Lane) -> RowPiece:
    """Return what `around_kinks` does, from a table. `listed` reads the arguments of the piece at a place in it."""
    breakpoints, low, stop = row[-1]
    high = stop - 2  # the place of the row's last piece
    while anyone(low < high):
        middle = (low + high + 1) >> 1
        is_before = (low < high) & ((breakpoints[middle] < y) | ((breakpoints[middle] == y) & rising))
        high = where(is_before, high, _later_place(middle - 1, low))
        low = where(is_before, middle, low)
    return RowPiece(breakpoints[low], breakpoints[low + 1], listed(low, *row))


def _later_place(first: Lane, second: Lane) -> Lane:
    """Return the greater of two integers, which `larger` would make a float."""
    return where(first > second, first, second)


def _probe_breakpoint(
    around: Formula,
    slopes: Formula,
    breakpoint: Lane,
    price: Lane,
    tie_price: Lane,
    ends: Lane,
    row: Lane,
    steps: NearestSteps,
) -> tuple[Lane, NearestSteps]:
    """Return whether the best response reaches a breakpoint, and `steps` updated with the piece that ends there."""
    piece = around(breakpoint, False, ends, row)
    _, right = trusted_part(piece, ends)
    slope, curvature = slopes(right, *piece.arguments)
    is_step = (curvature == 0.0) & (piece.start < piece.end)
    # A slope that is NaN overflowed far from zero, so the best response lies nearer to zero.
    reached = (slope > where(is_step, tie_price, price)) | (np.isnan(slope) & (breakpoint < 0.0))
    above = smaller(where(is_step & (slope > price), slope, LARGEST), steps.above)
    below = larger(where(is_step & (slope <= price), slope, -LARGEST), steps.below)
    return reached, NearestSteps(above, below)


def enter_by_kinks(
    kinks: Formula, around: Formula, slopes: Formula, price: Lane, tie_price: Lane, ends: Lane, row: Lane
) -> tuple[Lane, NearestSteps]:
    """Return the start of the piece that holds the best response to `price`, and the row's nearest steps.

    The slope only falls, so that start is the last kink that the response reaches. Steps respond to `tie_price`.
    """
    lower, upper = ends[:2]
    start = lower
    steps = NearestSteps(LARGEST, -LARGEST)
    _, steps = _probe_breakpoint(around, slopes, upper, price, tie_price, ends, row, steps)
    for kink in kinks(*row):
        reached, steps = _probe_breakpoint(around, slopes, clip(kink, lower, upper), price, tie_price, ends, row, steps)
        start = where(reached & (kink < upper), larger(kink, start), start)
    return start, steps


def enter_in_table(
    around: Formula, slopes: Formula, price: Lane, tie_price: Lane, ends: Lane, row: Lane
) -> tuple[Lane, NearestSteps]:
    """Return what `enter_by_kinks` does, by bisection on the row's breakpoints in a table."""
    breakpoints, low, stop = row[-1]
    high = stop - 2  # the place of the row's last piece
    steps = NearestSteps(LARGEST, -LARGEST)
    while anyone(low < high):
        middle = (low + high + 1) >> 1
        reached, steps = _probe_breakpoint(around, slopes, breakpoints[middle], price, tie_price, ends, row, steps)
        next_low = where(reached & (low < high), middle, low)
        high = where(reached, high, _later_place(middle - 1, low))
        low = next_low
    # The bisection may not have probed this piece or the next, and either may be the nearest step.
    for ahead in range(1, 3):
        breakpoint = breakpoints[where(low + ahead < stop, low + ahead, stop - 1)]
        _, steps = _probe_breakpoint(around, slopes, breakpoint, price, tie_price, ends, row, steps)
    return breakpoints[low], steps


def _join_plainly(value: Formula, slopes: Formula, at: Lane, left: Lane, right: Lane, sign: float) -> Lane:
    """Return whether the formulas with the arguments `left` and `right` plainly meet at a point.

    The slope must also not rise there if `sign` is 1, and not fall if it is -1.
    """
    left_value = value(at, *left)
    right_value = value(at, *right)
    left_slope, _ = slopes(at, *left)
    right_slope, _ = slopes(at, *right)
    slope_size = smaller(abs(left_slope) + abs(right_slope), STEEP)
    continuous = abs(left_value - right_value) <= CONTINUITY * abs(left_value) + TIE * slope_size * abs(at)
    turns_rightly = sign * (right_slope - left_slope) <= CONTINUITY * slope_size
    return continuous & turns_rightly & (slope_size < STEEP)


def screen_breakpoints(
    kinks: Formula,
    piece: Formula,
    around: Formula,
    value: Formula,
    slopes: Formula,
    jumps: bool,
    first: int,
    last: int,
    bounds: Columns,
    columns: Columns,
    sign: float,
    suspect: Array,
) -> bool:
    """Mark as `suspect` the rows that need the full check of their breakpoints, and return whether there are any.

    `sign` is 1 for a concave function, and -1 for a convex one. `jumps` says that the function is written with
    conditions, so that a breakpoint itself may have another formula than both its sides.
    """
    suspect_count = 0.0
    for j in lanes(first, last):
        ends = take(bounds, j)
        lower, upper = ends[:2]
        row = take(columns, j)
        plain = lower <= upper
        for kink in kinks(*row):
            at = clip(kink, lower, upper)
            left = around(at, False, ends, row).arguments
            right = around(at, True, ends, row).arguments
            joined = _join_plainly(value, slopes, at, left, right, sign)
            if jumps:
                joined = joined & _join_plainly(value, slopes, at, left, row + piece(at, *row), 0.0)
            within_bounds = (kink >= lower) & (kink <= upper) & (abs(kink) < HUGE)
            plain = plain & (joined | ~within_bounds)
        put(suspect, j, ~plain)
        suspect_count = lane_sum(suspect_count, where(plain, 0.0, 1.0))
    return suspect_count > 0.0
