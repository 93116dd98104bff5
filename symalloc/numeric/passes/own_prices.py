"""The best responses of smooth users who each face a price of their own, as they do under several affine uses."""

from __future__ import annotations

from symalloc.numeric.passes.usage import RowArrays
from symalloc.runtime.elementary import nan
from symalloc.runtime.lanes import Array, Formula, clip, lane_sum, lanes, put, take, where
from symalloc.runtime.tolerances import MOST_SENSITIVITY


def own_price_rows(
    interior: Formula,
    slopes: Formula,
    inverse: Formula | None,
    first: int,
    last: int,
    prices: Array,
    rows: RowArrays,
    amounts: Array,
    sensitivities: Array,
) -> float:
    """Solve eta'(y) = price within each row's bounds, and return how many rows `interior` could not settle.

    `amounts` brings the guesses and takes the best responses, with NaN in the unsettled rows. `sensitivities` takes
    -dy/dprice.
    """
    unsettled = 0.0
    for j in lanes(first, last):
        lower, upper, left, right = take(rows.ends, j)
        row = take(rows.columns, j)
        price, guess = take((prices, amounts), j)
        slope_at_lower, slope_at_upper = take((rows.slopes_at_lower, rows.slopes_at_upper), j)
        if inverse is not None:
            guess = clip(inverse(price, *row)[0], left, right)
        is_inside = (price < slope_at_lower) & (price > slope_at_upper)
        bracket = left, right, slope_at_lower, slope_at_upper
        root, sensitivity, is_settled = interior(slopes, price, bracket, guess, is_inside, row)
        amount_inside = where(is_settled, clip(root, lower, upper), nan)
        put(amounts, j, where(is_inside, amount_inside, where(price < slope_at_lower, upper, lower)))
        put(sensitivities, j, where(is_inside & (sensitivity < MOST_SENSITIVITY), sensitivity, 0.0))
        unsettled = lane_sum(unsettled, where(is_inside, where(is_settled, 0.0, 1.0), 0.0))
    return unsettled
