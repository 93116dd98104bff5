"""A function, its slopes and their rounding errors, at one point in each row."""

from __future__ import annotations

from typing import NamedTuple

from symalloc.numeric.passes.kinks import trusted_part
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import (
    Array,
    Cells,
    Columns,
    Formula,
    Lane,
    by_kind,
    clip,
    lane_sum,
    lanes,
    records,
    smaller,
    take,
    where,
)
from symalloc.runtime.tolerances import EPS, STEEP

POINT = records(
    "value",
    "left",  # the slopes on either side
    "right",
    "curvature",  # the size of the second derivative
    "below",  # the nearest kinks
    "above",
    # Only `measured` points have these:
    "value_error",
    "slope_error",
    "shortfall",  # how far the value lies from the tangent that the slopes belong to
    "curved",  # zero where the data makes the function affine
)


class Ends(NamedTuple):
    """Each row's bounds, and the range on which the formulas can be trusted."""

    lower: Cells
    upper: Cells
    left: Cells
    right: Cells


def _climb(slope: Lane, distance: Lane) -> Lane:
    return where((distance != 0.0) & (abs(slope) < STEEP), slope * distance, 0.0)


def _on_one_side(
    value: Formula, slopes: Formula, errors: Formula, y: Lane, point: Lane, row: Lane, measured: bool
) -> tuple[Lane, Lane, Lane, tuple[Lane, Lane, Lane, Lane]]:
    """The value, slope and bend by the tangent at `point`; and the last four fields of a measured POINT."""
    slope, curvature = slopes(point, *row)
    climb = _climb(slope, y - point)
    worth, measures = value(point, *row) + climb, (0.0, 0.0, 0.0, 0.0)
    if measured:
        value_error, slope_error, curved = errors(point, *row)
        slope_error = where(abs(slope) == inf, 0.0, EPS * slope_error)  # its sign is sure
        own, own_error = value(y, *row), errors(y, *row)[0]
        known = (y == point) | ((abs(own) < inf) & (EPS * own_error <= abs(climb)))
        shortfall = where(y == point, 0.0, where(known, abs(worth - own), abs(climb)))
        measures = EPS * where(known, own_error, value_error), slope_error, shortfall, curved
        worth = where(known | (y != y), own, worth)
    return worth, where(slope != slope, slope, clip(slope, -STEEP, STEEP)), clip(abs(curvature), 0.0, STEEP), measures


def _on_piece(
    value: Formula, slopes: Formula, errors: Formula, y: Lane, piece: Lane, ends: Lane, measured: bool
) -> Lane:
    below, above, own = piece
    point, (left, right) = clip(y, ends[2], ends[3]), trusted_part(below, above, ends)
    sound = (point >= below) & (point <= above) & (abs(value(point, *own)) + abs(slopes(point, *own)[0]) >= 0.0)
    return _on_one_side(value, slopes, errors, y, where(sound, point, clip(y, left, right)), own, measured)


def _smooth_point(
    around: None, value: Formula, slopes: Formula, errors: Formula, y: Lane, ends: Lane, row: Lane, measured: bool
) -> Lane:
    worth, slope, curvature, measures = _on_one_side(value, slopes, errors, y, clip(y, ends[2], ends[3]), row, measured)
    return worth, slope, slope, curvature, -inf, inf, measures


def _kinked_point(
    around: Formula, value: Formula, slopes: Formula, errors: Formula, y: Lane, ends: Lane, row: Lane, measured: bool
) -> Lane:
    within = clip(y, ends[0], ends[1])
    before, after = around(within, False, ends, row), around(within, True, ends, row)
    worth, left, curvature, measures = _on_piece(value, slopes, errors, y, before, ends, measured)
    _, right, other, more = _on_piece(value, slopes, errors, y, after, ends, measured)
    measures = measures[0], _either(measures[1], more[1]), measures[2], _either(measures[3], more[3])
    return worth, left, right, smaller(curvature, other), before[0], after[1], measures  # a step must not fall short


def point_at(
    around: Formula | None,
    value: Formula,
    slopes: Formula,
    errors: Formula,
    y: Lane,
    ends: Lane,
    row: Lane,
    measured: bool,
) -> Lane:
    """The fields of a POINT, with the last four in a tuple."""
    return by_kind(around, _smooth_point, _kinked_point)(around, value, slopes, errors, y, ends, row, measured)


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
    """Beyond the trusted range, the tangent at its end stands in for the formula. Returns the count of NaN."""
    flaws = 0.0
    for j in lanes(first, last):
        (y,), ends, row = take((at,), j), take(bounds, j), take(columns, j)
        found = point_at(around, value, slopes, errors, y, ends, row, measured)
        worth, left, right, curvature, below, above, measures = found
        flaws = lane_sum(flaws, where((worth != worth) | (left != left) | (right != right) | (y != y), 1.0, 0.0))
        out = points[j]
        out["value"], out["left"], out["right"], out["curvature"], out["below"], out["above"] = (
            worth,
            left,
            right,
            curvature,
            below,
            above,
        )
        if measured:
            out["value_error"], out["slope_error"], out["shortfall"], out["curved"] = measures
    return flaws


def _either(first: Lane, second: Lane) -> Lane:
    """The larger, or NaN."""
    return where((first > second) | (first != first), first, second)
