"""What users who pay for their own use take of the capacity, and how that responds to the prices.

Their formulas take two weights first: that of the fee, which is usually 1, and the capacity price.
"""

from __future__ import annotations

from typing import NamedTuple

from symalloc.numeric.passes.combinations import add_to_combination, between
from symalloc.numeric.passes.points import Ends
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import (
    Array,
    Columns,
    Formula,
    Lane,
    by_kind,
    clip,
    lanes,
    larger,
    records,
    rows_of,
    segment_sum,
    spread,
    take,
    where,
)
from symalloc.runtime.tolerances import EPS, HUGE, SOFTEST

USAGE = records(
    "used",
    "magnitude",
    "turnover",  # the class's price times the amounts
    "sensitivity",  # how fast the demand falls with the class's price
    "cross",  # how fast the use falls with the class's price, and the demand with the capacity price
    "use_sensitivity",  # how fast the use falls with the capacity price
    "tied",  # the count of rows that stopped part of the way along a step, and the sum of their uses' slopes
    "tied_slope",
    "fee",  # these two are summed only where jumps cannot be foreseen
    "x",
    "rise",  # how far the capacity price can move before a row jumps
    "fall",
    "blur",  # the rounding in those distances
)


class RowArrays(NamedTuple):
    ends: Ends
    columns: Columns
    slopes_at_lower: Array
    slopes_at_upper: Array


def _whole_row(around: None, y: Lane, ends: Lane, row: Lane) -> Lane:
    return ends[0], ends[1], row


def _piece_up_to(around: Formula, y: Lane, ends: Lane, row: Lane) -> Lane:
    return around(clip(y, ends[0], ends[1]), False, ends, row)


def piece_at(around: Formula | None, y: Lane, ends: Lane, row: Lane) -> Lane:
    """The piece that ends at `y`. A smooth row is one piece."""
    return by_kind(around, _whole_row, _piece_up_to)(around, y, ends, row)


def use_at(usage: Formula, y: Lane, ends: Lane, row: Lane) -> tuple[Lane, Lane]:
    """The use and its slope. Beyond the trusted range, the tangent stands in for the formula."""
    at = clip(y, ends[2], ends[3])
    use, steepness = usage(at, *row)
    steepness = where(abs(steepness) < HUGE, steepness, 0.0)
    return use + steepness * (y - at), steepness


def sum_usage(
    around: Formula | None,
    slopes: Formula,
    usage: Formula,
    offsets: Array,
    segment: Lane,
    out: Lane,
    price: Lane,
    rows: RowArrays,
    amounts: Array,
) -> None:
    """Rows whose amount is NaN are left out."""
    used, magnitude, turnover, sensitivity, cross, use_sensitivity, tied, tied_slope = (
        0.0,
        0.0,
        0.0,
        0.0,
        0.0,
        0.0,
        0.0,
        0.0,
    )
    for j in rows_of(offsets, segment):
        ends, (y,) = take(rows.ends, j), take((amounts,), j)
        below, above, row = piece_at(around, y, ends, take(rows.columns, j))
        use, steepness = use_at(usage, y, ends, row)
        softness, inside = 1.0 / larger(abs(slopes(y, *row)[1]), 0.0), (y > below) & (y < above)
        # A row that one rounding of its price would move by its whole amount is as good as a step.
        responds = inside & (softness * (EPS * (abs(price) + abs(row[1] * steepness))) <= abs(y)) & (softness < SOFTEST)
        softness, on_step = where(responds, softness, 0.0), where(inside & ~responds, 1.0, 0.0)
        used = segment_sum(used, where(y == y, use, 0.0), offsets)
        magnitude = segment_sum(magnitude, where(y == y, abs(use) + abs(steepness * y), 0.0), offsets)
        turnover = segment_sum(turnover, where(y == y, abs(price * y), 0.0), offsets)
        sensitivity, cross = (
            segment_sum(sensitivity, softness, offsets),
            segment_sum(cross, softness * steepness, offsets),
        )
        use_sensitivity = segment_sum(use_sensitivity, softness * steepness * steepness, offsets)
        tied, tied_slope = segment_sum(tied, on_step, offsets), segment_sum(tied_slope, on_step * steepness, offsets)
    out["used"], out["magnitude"], out["sensitivity"], out["cross"], out["use_sensitivity"] = (
        used,
        magnitude,
        sensitivity,
        cross,
        use_sensitivity,
    )
    out["turnover"], out["tied"], out["tied_slope"], out["fee"], out["x"] = turnover, tied, tied_slope, 0.0, 0.0
    out["rise"], out["fall"], out["blur"] = inf, inf, 0.0


def sum_fees(
    around: Formula | None, value: Formula, offsets: Array, segment: Lane, out: Lane, rows: RowArrays, amounts: Array
) -> None:
    fee, x = 0.0, 0.0
    for j in rows_of(offsets, segment):
        ends, (y,) = take(rows.ends, j), take((amounts,), j)
        row = piece_at(around, y, ends, take(rows.columns, j))[2]
        fee = segment_sum(fee, where(y == y, value(clip(y, ends[2], ends[3]), 1.0, 0.0, *row[2:]), 0.0), offsets)
        x = segment_sum(x, where(y == y, y, 0.0), offsets)
    out["fee"], out["x"] = fee, x


def use_rows(
    around: Formula | None,
    usage: Formula,
    first: int,
    last: int,
    rows: RowArrays,
    ends: tuple[Array, Array],
    blend: tuple[float, float],
    sums: Array,
) -> None:
    """Add to `sums` the fields of one COMBINATION of the use."""
    total, size, onward, backward = 0.0, 0.0, 0.0, 0.0
    for j in lanes(first, last):
        (start, end), bounds = take(ends, j), take(rows.ends, j)
        y = between(start, end, blend[0], blend[1])
        use, slope = use_at(usage, y, bounds, piece_at(around, y, bounds, take(rows.columns, j))[2])
        total, size, onward, backward = add_to_combination((total, size, onward, backward), y, start, end, use, slope)
    sums[0], sums[1], sums[2], sums[3] = sums[0] + total, sums[1] + size, sums[2] + onward, sums[3] + backward


def usage_rows(
    around: Formula | None,
    value: Formula,
    slopes: Formula,
    usage: Formula,
    first: int,
    last: int,
    offsets: Array,
    sums: Array,
    prices: Array,
    rows: RowArrays,
    amounts: Array,
    with_fees: bool,
) -> None:
    """The USAGE of an allocation."""
    for segment in lanes(first, last):
        sum_usage(
            around, slopes, usage, offsets, segment, sums[segment], spread(prices, offsets, segment), rows, amounts
        )
        if with_fees:
            sum_fees(around, value, offsets, segment, sums[segment], rows, amounts)
