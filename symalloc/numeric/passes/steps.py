"""Locating the prices at which the best responses of rows without pieces jump.

A row is a step if its slope is the same at both bounds. The searches on the prices use the nearest steps to land on
a jump exactly, where bisection would only approach it.
"""

from __future__ import annotations

from symalloc.numeric.passes.kinks import NearestSteps
from symalloc.numeric.passes.usage import RowArrays
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, Formula, Lane, larger, rows_of, segment_max, segment_min, smaller, take, where
from symalloc.runtime.tolerances import LARGEST


def infinite_if_none(least: Lane) -> Lane:
    """Return a minimum over rows, or infinity if no row counted. A vectorised loop needs LARGEST in its place."""
    return where(least < LARGEST, least, inf)


def nearest_steps(offsets: Array, segment: Lane, class_price: Lane, rows: RowArrays) -> NearestSteps:
    """Return the slopes of a segment's steps that are nearest to its class price."""
    above = LARGEST
    below = -LARGEST
    for j in rows_of(offsets, segment):
        lower, upper, _, _ = take(rows.ends, j)
        slope, slope_at_upper = take((rows.slopes_at_lower, rows.slopes_at_upper), j)
        is_step = (slope == slope_at_upper) & (lower < upper)
        above = segment_min(above, where(is_step & (slope > class_price), slope, LARGEST), offsets)
        below = segment_max(below, where(is_step & (slope <= class_price), slope, -LARGEST), offsets)
    return NearestSteps(above, below)


def locate_jumps(usage: Formula, offsets: Array, segment: Lane, out: Lane, class_price: Lane, rows: RowArrays) -> None:
    """Store in a segment's USAGE `out` how far the capacity price can move each way before a row jumps.

    Only a row with an affine use stays a step as that price moves. Its net slope then falls at the use's slope, and
    it jumps when that meets the class price.
    """
    rise = fall = inf
    cancelled = 0.0
    for j in rows_of(offsets, segment):
        lower, upper, left, right = take(rows.ends, j)
        row = take(rows.columns, j)
        slope, slope_at_upper = take((rows.slopes_at_lower, rows.slopes_at_upper), j)
        _, use_slope = usage(left, *row)
        _, use_slope_at_upper = usage(right, *row)
        is_step = (slope == slope_at_upper) & (lower < upper) & (use_slope == use_slope_at_upper)
        distance = where(is_step, smaller(abs((slope - class_price) / use_slope), LARGEST), LARGEST)
        upward = (slope > class_price) == (use_slope > 0.0)
        rise = segment_min(rise, where(upward, distance, LARGEST), offsets)
        fall = segment_min(fall, where(upward, LARGEST, distance), offsets)
        magnitude = larger(abs(class_price / use_slope), 0.0)
        cancelled = segment_max(cancelled, where(distance < LARGEST, magnitude, 0.0), offsets)
    out["rise"] = infinite_if_none(rise)
    out["fall"] = infinite_if_none(fall)
    out["blur"] = cancelled
