"""A function, its slopes and their rounding errors, at one point in each row."""

from __future__ import annotations

from typing import NamedTuple

from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, Cells, Columns, Formula, Lane, clip, lanes, records, take, tally, where
from symalloc.runtime.tolerances import EPS, STEEP

POINT = records(
    "value",
    "left",  # the slopes on either side
    "right",
    "bend",  # the size of the second derivative
    "below",  # the nearest kinks
    "above",
    # Only `measured` points have these:
    "value_error",
    "slope_error",
    "shortfall",  # how far the value lies from the tangent that the slopes belong to
    "curved",  # zero where the data makes the function affine
)


class Ends(NamedTuple):
    """Each row's bounds, what a piece must not count twice, and the range on which the formulas can be trusted."""

    lower: Cells
    upper: Cells
    offset: Cells
    left: Cells
    right: Cells


def _climb(slope: Lane, distance: Lane) -> Lane:
    return where((distance != 0.0) & (abs(slope) < STEEP), slope * distance, 0.0)


def evaluate_rows(
    value: Formula,
    slopes: Formula,
    errors: Formula,
    first: int,
    last: int,
    points: Array,
    at: Array,
    ends: Ends,
    columns: Columns,
    measured: bool,
) -> float:
    """Beyond the trusted range, the tangent at its end stands in for the formula. Returns the count of NaN."""
    flaws = 0.0
    for j in lanes(first, last):
        (y,), (_, _, _, left, right), row = take((at,), j), take(ends, j), take(columns, j)
        point = clip(y, left, right)
        slope, bend = slopes(point, *row)
        climb = _climb(slope, y - point)
        worth = value(point, *row) + climb
        flaws = tally(flaws, where((worth != worth) | (slope != slope) | (y != y), 1.0, 0.0))
        out = points[j]
        if measured:
            value_error, slope_error, curved = errors(point, *row)
            slope_error = where(abs(slope) == inf, 0.0, EPS * slope_error)  # its sign is sure
            own, own_error = value(y, *row), errors(y, *row)[0]
            known = (y == point) | ((abs(own) < inf) & (EPS * own_error <= abs(climb)))
            out["shortfall"] = where(y == point, 0.0, where(known, abs(worth - own), abs(climb)))
            out["value_error"], out["slope_error"] = EPS * where(known, own_error, value_error), slope_error
            out["curved"] = curved
            worth = where(known | (y != y), own, worth)
        slope = where(slope != slope, slope, clip(slope, -STEEP, STEEP))
        out["value"], out["left"], out["right"] = worth, slope, slope
        out["bend"], out["below"], out["above"] = clip(abs(bend), 0.0, STEEP), -inf, inf
    return flaws
