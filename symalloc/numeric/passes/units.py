"""The pass that turns continuous best responses into whole ones.

The unit from k to k + 1 is worth eta(k + 1) - eta(k), and a user takes every unit that is worth more than its price.
The fee is concave, so the continuous best response decides every unit but the one that it lies in.
"""

from __future__ import annotations

from symalloc.numeric.passes.best_responses import PriceQuery, store_demand
from symalloc.numeric.passes.points import Ends, point_at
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
    """Return a concave function's rise over one unit, and an estimate of the error in that.

    The `values` are at the unit's start and end, and the `slopes` at its start, middle and end. Where the difference
    of the values has lost its digits, Simpson's rule on the slopes still has them.
    """
    start_value, end_value = values
    start_slope, middle_slope, end_slope = slopes
    difference = end_value - start_value
    difference_error = 2.0 * EPS * (abs(start_value) + abs(end_value))
    simpson = middle_slope + ((start_slope - middle_slope) + (end_slope - middle_slope)) / 6.0
    correction = simpson - middle_slope  # to the midpoint rule; Simpson's error is about its square, relatively
    agrees = (abs(simpson - difference) <= difference_error) & (difference_error < inf)
    error = where(agrees, smaller(correction * correction / abs(simpson), difference_error), difference_error)
    # By concavity, the rise lies between the slopes at the two ends.
    worth = clip(where(agrees, simpson, difference), end_slope, start_slope)
    return worth, where(difference_error < inf, smaller(error, start_slope - end_slope), 0.0)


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
    """Make the continuous best responses in `amounts` whole, and store each segment's DEMAND, with no sensitivity.

    Each row's undecided unit counts as a step, whose slope is its worth.
    """
    for segment in lanes(first, last):
        price = spread(query.prices, offsets, segment)
        total = size = 0.0
        above = LARGEST
        below = -LARGEST
        for j in rows_of(offsets, segment):
            ends = Ends(*take(rows.ends, j))
            row = take(rows.columns, j)
            (y,) = take((amounts,), j)
            low = larger(smaller(floor(y), ends.upper - 1.0), ends.lower)
            high = smaller(low + 1.0, ends.upper)
            start = point_at(around, value, slopes, errors, low, ends, row, False)
            middle = point_at(around, value, slopes, errors, 0.5 * low + 0.5 * high, ends, row, False)
            end = point_at(around, value, slopes, errors, high, ends, row, False)
            worth, error = unit_worth((start.value, end.value), (start.right, middle.right, end.left))
            tie_margin = query.tie_shift * (abs(price) + TINY + 2.0 * error / ROUNDING)
            taken = worth > price + tie_margin
            y = where(taken, high, low)
            put(amounts, j, y)
            total = segment_sum(total, y, offsets)
            size = segment_sum(size, abs(y), offsets)
            has_unit = low < high
            above = segment_min(above, where(has_unit & taken, worth, LARGEST), offsets)
            below = segment_max(below, where(has_unit & ~taken, worth + tie_margin, -LARGEST), offsets)
        store_demand(sums[segment], total, 0.0, size, above, below)
