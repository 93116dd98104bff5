"""The pass that evaluates a function, its slopes and their error bounds, at one amount in each row.

A formula may fail in floating point near a bound, as y*log(y) does at zero. So each row has a trusted range (see
`trusted_range.py`), and outside it the tangent at its nearer end stands in for the formula.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.passes.kinks import RowPiece, trusted_part
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import (
    Array,
    Cells,
    Columns,
    Formula,
    Lane,
    clip,
    if_formula,
    lane_sum,
    lanes,
    records,
    smaller,
    take,
    where,
)
from symalloc.runtime.tolerances import EPS, STEEP

# A function at one amount.
POINT = records(
    "value",
    "left",  # the slope to the left
    "right",  # the slope to the right
    "curvature",  # the size of the second derivative
    "below",  # the nearest breakpoint below, or -inf for a smooth function
    "above",  # the nearest breakpoint above, or inf
    # Only a point that is `measured` has the rest.
    "value_error",  # a bound on the rounding error in the value
    "slope_error",  # a bound on the rounding error in either slope
    "shortfall",  # how far the value lies from the tangent that the slopes belong to
    "curved",  # zero where the data makes the function affine
)


class RowPoint(NamedTuple):
    """The fields of a POINT, as a kernel holds them for one row."""

    value: Lane
    left: Lane
    right: Lane
    curvature: Lane
    below: Lane
    above: Lane
    value_error: Lane
    slope_error: Lane
    shortfall: Lane
    curved: Lane


class Ends(NamedTuple):
    """Each row's bounds, and its trusted range from `left` to `right`. A kernel also holds one row's in this form."""

    lower: Cells
    upper: Cells
    left: Cells
    right: Cells


def _by_tangent(
    value: Formula, slopes: Formula, errors: Formula, y: Lane, trusted: Lane, row: Lane, measured: bool
) -> RowPoint:
    """Return a smooth formula at `y`, by its tangent at the point `trusted`. That is usually `y` itself."""
    slope, curvature = slopes(trusted, *row)
    distance = y - trusted
    rise = where((distance != 0.0) & (abs(slope) < STEEP), slope * distance, 0.0)
    height = value(trusted, *row) + rise
    value_error = slope_error = shortfall = curved = 0.0
    if measured:
        trusted_error, slope_roundings, curved = errors(trusted, *row)
        slope_error = where(abs(slope) == inf, 0.0, EPS * slope_roundings)  # an infinite slope has a sure sign
        # The formula's own value at y is better than the tangent's, if it is finite and accurate enough.
        direct = value(y, *row)
        direct_error, _, _ = errors(y, *row)
        use_direct = (y == trusted) | ((abs(direct) < inf) & (EPS * direct_error <= abs(rise)))
        shortfall = where(y == trusted, 0.0, where(use_direct, abs(height - direct), abs(rise)))
        value_error = EPS * where(use_direct, direct_error, trusted_error)
        height = where(use_direct | np.isnan(y), direct, height)
    slope = where(np.isnan(slope), slope, clip(slope, -STEEP, STEEP))
    curvature = clip(abs(curvature), 0.0, STEEP)
    return RowPoint(height, slope, slope, curvature, -inf, inf, value_error, slope_error, shortfall, curved)


def _on_piece(
    value: Formula, slopes: Formula, errors: Formula, y: Lane, piece: RowPiece, ends: Ends, measured: bool
) -> RowPoint:
    """Return one piece's formula at `y`. If it fails there, the tangent is taken clear of the piece's kinks."""
    trusted = clip(y, ends.left, ends.right)
    left, right = trusted_part(piece, ends)
    slope, _ = slopes(trusted, *piece.arguments)
    is_real = abs(value(trusted, *piece.arguments)) + abs(slope) >= 0.0
    sound = (trusted >= piece.start) & (trusted <= piece.end) & is_real
    trusted = where(sound, trusted, clip(y, left, right))
    return _by_tangent(value, slopes, errors, y, trusted, piece.arguments, measured)


def _smooth_point(
    around: None, value: Formula, slopes: Formula, errors: Formula, y: Lane, ends: Ends, row: Lane, measured: bool
) -> RowPoint:
    """Return `point_at` for a row with no pieces."""
    return _by_tangent(value, slopes, errors, y, clip(y, ends.left, ends.right), row, measured)


def _kinked_point(
    around: Formula, value: Formula, slopes: Formula, errors: Formula, y: Lane, ends: Ends, row: Lane, measured: bool
) -> RowPoint:
    """Return `point_at` for a row with pieces, from those on both sides of `y`. They differ only on a kink."""
    within = clip(y, ends.lower, ends.upper)
    left_piece = around(within, False, ends, row)
    right_piece = around(within, True, ends, row)
    before = _on_piece(value, slopes, errors, y, left_piece, ends, measured)
    after = _on_piece(value, slopes, errors, y, right_piece, ends, measured)
    return RowPoint(
        before.value,
        before.left,
        after.right,
        smaller(before.curvature, after.curvature),  # so that a Newton step does not fall short
        left_piece.start,
        right_piece.end,
        before.value_error,
        _larger_or_nan(before.slope_error, after.slope_error),
        before.shortfall,
        _larger_or_nan(before.curved, after.curved),
    )


def _larger_or_nan(first: Lane, second: Lane) -> Lane:
    """Return the maximum, which is NaN if either number is."""
    return where((first > second) | np.isnan(first), first, second)


def point_at(
    around: Formula | None,
    value: Formula,
    slopes: Formula,
    errors: Formula,
    y: Lane,
    ends: Ends,
    row: Lane,
    measured: bool,
) -> RowPoint:
    """Return one row's function at `y`. The last four fields are zero unless the point is `measured`."""
    return if_formula(around, _smooth_point, _kinked_point)(around, value, slopes, errors, y, ends, row, measured)


def evaluate_rows(
    around: Formula | None,
    value: Formula,
    slopes: Formula,
    errors: Formula,
    first: int,
    last: int,
    points: Array,
    at: Array,
    bounds: Ends,
    columns: Columns,
    measured: bool,
) -> float:
    """Store in `points` each row's POINT at its amount in `at`. Return the count of rows that give NaN."""
    failures = 0.0
    for j in lanes(first, last):
        (y,) = take((at,), j)
        ends = Ends(*take(bounds, j))
        point = point_at(around, value, slopes, errors, y, ends, take(columns, j), measured)
        failed = np.isnan(point.value) | np.isnan(point.left) | np.isnan(point.right) | np.isnan(y)
        failures = lane_sum(failures, where(failed, 1.0, 0.0))
        out = points[j]
        out["value"] = point.value
        out["left"] = point.left
        out["right"] = point.right
        out["curvature"] = point.curvature
        out["below"] = point.below
        out["above"] = point.above
        if measured:
            out["value_error"] = point.value_error
            out["slope_error"] = point.slope_error
            out["shortfall"] = point.shortfall
            out["curved"] = point.curved
    return failures
