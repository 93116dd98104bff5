"""The passes that sum the users' own use of the capacity, where `phi` is a function of each user's amount.

Such a user maximises a net function less the class price times y. The net function is

    fee_weight * eta(y) - capacity_price * phi(y),

and its formulas take `fee_weight` and `capacity_price` as their first two arguments after y. The weights (1, 0) give
the fee alone. With s = 1/|curvature| for a user between its breakpoints, the sums of s, s*phi' and s*phi'^2 are the
derivatives that Newton's method on the two prices needs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.passes.combinations import CombinedUse, add_to_combination, between
from symalloc.numeric.passes.kinks import RowPiece
from symalloc.numeric.passes.points import Ends
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import (
    Array,
    Columns,
    Formula,
    Lane,
    clip,
    if_formula,
    lanes,
    larger,
    records,
    rows_of,
    segment_sum,
    spread,
    take,
    where,
)
from symalloc.runtime.tolerances import EPS, HUGE, MOST_SENSITIVITY

# What the users of a segment, or of a class, take of the capacity.
USAGE = records(
    "used",  # the sum of their uses
    "magnitude",  # the magnitude summed in that
    "turnover",  # the sum of |class price * amount|
    "sensitivity",  # how fast the demand falls with the class price
    "cross",  # how fast the use falls with the class price, and the demand with the capacity price
    "use_sensitivity",  # how fast the use falls with the capacity price
    "tied",  # the count of rows that stopped part of the way along a step
    "tied_slope",  # the sum of the slopes of their uses
    "fee",  # the sum of the fees. It and `x` are summed only where jumps cannot be foreseen.
    "x",  # the sum of the amounts
    "rise",  # how far the capacity price can rise before a row jumps
    "fall",  # how far it can fall
    "blur",  # the magnitude that cancels in those distances, which sets their rounding error
)

CAPACITY_PRICE_PLACE = 1  # among the arguments of a net function
WEIGHT_COUNT = 2  # the arguments that come before the columns


class RowArrays(NamedTuple):
    """What a pass reads of a block of users."""

    ends: Ends
    columns: Columns  # the arguments of the formulas
    slopes_at_lower: Array  # `summary_rows` fills these two. They are empty where no pass needs them.
    slopes_at_upper: Array


def _whole_row(around: None, y: Lane, ends: Lane, row: Lane) -> RowPiece:
    """Return `piece_at` for a row with no pieces."""
    lower, upper = ends[:2]
    return RowPiece(lower, upper, row)


def _piece_up_to(around: Formula, y: Lane, ends: Lane, row: Lane) -> RowPiece:
    """Return `piece_at` for a row with pieces."""
    lower, upper = ends[:2]
    return around(clip(y, lower, upper), False, ends, row)


def piece_at(around: Formula | None, y: Lane, ends: Lane, row: Lane) -> RowPiece:
    """Return the piece around `y`, which on a kink is the one to the left. A smooth row is one piece."""
    return if_formula(around, _whole_row, _piece_up_to)(around, y, ends, row)


def use_at(usage: Formula, y: Lane, ends: Ends, row: Lane) -> tuple[Lane, Lane]:
    """Return a row's use and its slope. Beyond the trusted range, the tangent stands in for the formula."""
    trusted = clip(y, ends.left, ends.right)
    use, use_slope = usage(trusted, *row)
    use_slope = where(abs(use_slope) < HUGE, use_slope, 0.0)
    return use + use_slope * (y - trusted), use_slope


def sum_usage(
    around: Formula | None,
    slopes: Formula,
    usage: Formula,
    offsets: Array,
    segment: Lane,
    out: Lane,
    class_price: Lane,
    rows: RowArrays,
    amounts: Array,
) -> None:
    """Store a segment's USAGE in `out`, with no fees and no jumps. Rows whose amount is NaN are left out."""
    used = magnitude = turnover = 0.0
    total_sensitivity = cross = use_sensitivity = 0.0
    tied = tied_slope = 0.0
    for j in rows_of(offsets, segment):
        ends = Ends(*take(rows.ends, j))
        (y,) = take((amounts,), j)
        piece = piece_at(around, y, ends, take(rows.columns, j))
        use, use_slope = use_at(usage, y, ends, piece.arguments)
        _, curvature = slopes(y, *piece.arguments)
        sensitivity = 1.0 / larger(abs(curvature), 0.0)
        inside = (y > piece.start) & (y < piece.end)
        # A row that one rounding of its price would move by its whole amount is as good as a step.
        price_error = EPS * (abs(class_price) + abs(piece.arguments[CAPACITY_PRICE_PLACE] * use_slope))
        responds = inside & (sensitivity * price_error <= abs(y)) & (sensitivity < MOST_SENSITIVITY)
        sensitivity = where(responds, sensitivity, 0.0)
        on_step = where(inside & ~responds, 1.0, 0.0)
        unsettled = np.isnan(y)
        used = segment_sum(used, where(unsettled, 0.0, use), offsets)
        magnitude = segment_sum(magnitude, where(unsettled, 0.0, abs(use) + abs(use_slope * y)), offsets)
        turnover = segment_sum(turnover, where(unsettled, 0.0, abs(class_price * y)), offsets)
        total_sensitivity = segment_sum(total_sensitivity, sensitivity, offsets)
        cross = segment_sum(cross, sensitivity * use_slope, offsets)
        use_sensitivity = segment_sum(use_sensitivity, sensitivity * use_slope * use_slope, offsets)
        tied = segment_sum(tied, on_step, offsets)
        tied_slope = segment_sum(tied_slope, on_step * use_slope, offsets)
    out["used"] = used
    out["magnitude"] = magnitude
    out["turnover"] = turnover
    out["sensitivity"] = total_sensitivity
    out["cross"] = cross
    out["use_sensitivity"] = use_sensitivity
    out["tied"] = tied
    out["tied_slope"] = tied_slope
    out["fee"] = out["x"] = out["blur"] = 0.0
    out["rise"] = out["fall"] = inf


def sum_fees(
    around: Formula | None, value: Formula, offsets: Array, segment: Lane, out: Lane, rows: RowArrays, amounts: Array
) -> None:
    """Store the sums of a segment's fees and amounts in its USAGE `out`. Rows whose amount is NaN are left out."""
    total_fee = x = 0.0
    for j in rows_of(offsets, segment):
        ends = Ends(*take(rows.ends, j))
        (y,) = take((amounts,), j)
        piece = piece_at(around, y, ends, take(rows.columns, j))
        fee = value(clip(y, ends.left, ends.right), 1.0, 0.0, *piece.arguments[WEIGHT_COUNT:])
        unsettled = np.isnan(y)
        total_fee = segment_sum(total_fee, where(unsettled, 0.0, fee), offsets)
        x = segment_sum(x, where(unsettled, 0.0, y), offsets)
    out["fee"] = total_fee
    out["x"] = x


def use_rows(
    around: Formula | None,
    usage: Formula,
    first: int,
    last: int,
    rows: RowArrays,
    allocations: tuple[Array, Array],
    combination: tuple[float, float],
    sums: Array,
) -> None:
    """Add to `sums` the four fields of a COMBINATION of the use. `combination` is its share and its extra."""
    share, extra = combination
    combined = CombinedUse(0.0, 0.0, 0.0, 0.0)
    for j in lanes(first, last):
        start, end = take(allocations, j)
        ends = Ends(*take(rows.ends, j))
        y = between(start, end, share, extra)
        piece = piece_at(around, y, ends, take(rows.columns, j))
        use, use_slope = use_at(usage, y, ends, piece.arguments)
        combined = add_to_combination(combined, y, start, end, use, use_slope)
    for field in range(len(combined)):
        sums[field] += combined[field]


def usage_rows(
    around: Formula | None,
    value: Formula,
    slopes: Formula,
    usage: Formula,
    first: int,
    last: int,
    offsets: Array,
    sums: Array,
    class_prices: Array,
    rows: RowArrays,
    amounts: Array,
    with_fees: bool,
) -> None:
    """Store in `sums` each segment's USAGE at the allocation `amounts`."""
    for segment in lanes(first, last):
        class_price = spread(class_prices, offsets, segment)
        sum_usage(around, slopes, usage, offsets, segment, sums[segment], class_price, rows, amounts)
        if with_fees:
            sum_fees(around, value, offsets, segment, sums[segment], rows, amounts)
