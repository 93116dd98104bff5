"""Whole amounts. A unit is worth f(k + 1) - f(k), and a user takes every unit that is worth more than its price.

The continuous reply leaves only one unit in doubt: the one that it stops in.
"""

from __future__ import annotations

from symalloc.numeric.passes.best_responses import PriceQuery, endless_if_none
from symalloc.numeric.passes.points import point_at
from symalloc.numeric.passes.usage import RowArrays
from symalloc.runtime.elementary import floor, inf
from symalloc.runtime.lanes import (
    Array,
    Formula,
    Lane,
    clip,
    lanes,
    larger,
    put,
    rows_of,
    segment_max,
    segment_min,
    segment_sum,
    smaller,
    spread,
    take,
    where,
)
from symalloc.runtime.tolerances import EPS, LARGEST, ROUNDING, TINY


def unit_worth(values: tuple[Lane, Lane], slopes: tuple[Lane, Lane, Lane]) -> tuple[Lane, Lane]:
    """A concave function's rise over one unit, and its error. The slopes are at the start, the middle and the end.

    Where the difference of the values has lost its digits, Simpson's rule on the slopes still has them.
    """
    rise, noise = values[1] - values[0], 2.0 * EPS * (abs(values[0]) + abs(values[1]))
    simpson = slopes[1] + ((slopes[0] - slopes[1]) + (slopes[2] - slopes[1])) / 6.0
    correction, agrees = simpson - slopes[1], (abs(simpson - rise) <= noise) & (noise < inf)
    error = where(agrees, smaller(correction * correction / abs(simpson), noise), noise)
    worth = clip(where(agrees, simpson, rise), slopes[2], slopes[0])
    return worth, where(noise < inf, smaller(error, slopes[0] - slopes[2]), 0.0)


def round_rows(
    around: Formula | None,
    value: Formula,
    slopes: Formula,
    errors: Formula,
    first: int,
    last: int,
    offsets: Array,
    sums: Array,
    query: PriceQuery,
    rows: RowArrays,
    amounts: Array,
) -> None:
    """Make the continuous replies in `amounts` whole, and sum them as a DEMAND without its rate."""
    for segment in lanes(first, last):
        price, total, size, above, below = spread(query.prices, offsets, segment), 0.0, 0.0, LARGEST, -LARGEST
        for j in rows_of(offsets, segment):
            ends, row, (y,) = take(rows.ends, j), take(rows.columns, j), take((amounts,), j)
            low = larger(smaller(floor(y), ends[1] - 1.0), ends[0])
            high = smaller(low + 1.0, ends[1])
            start = point_at(around, value, slopes, errors, low, ends, row, False)
            middle = point_at(around, value, slopes, errors, 0.5 * low + 0.5 * high, ends, row, False)
            end = point_at(around, value, slopes, errors, high, ends, row, False)
            worth, error = unit_worth((start[0], end[0]), (start[2], middle[2], end[1]))
            margin = query.tie_shift * (abs(price) + TINY + 2.0 * error / ROUNDING)
            taken = worth > price + margin
            y = where(taken, high, low)
            put(amounts, j, y)
            total, size = segment_sum(total, y, offsets), segment_sum(size, abs(y), offsets)
            above = segment_min(above, where((low < high) & taken, worth, LARGEST), offsets)
            below = segment_max(below, where((low < high) & ~taken, worth + margin, -LARGEST), offsets)
        out = sums[segment]
        out["x"], out["sensitivity"], out["size"] = total, 0.0, size
        out["above"], out["below"] = endless_if_none(above), -endless_if_none(-below)
