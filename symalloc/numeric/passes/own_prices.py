"""The reply of smooth users who each have a price of their own, as they do under several affine uses."""

from __future__ import annotations

from symalloc.numeric.passes.usage import RowArrays
from symalloc.runtime.elementary import nan
from symalloc.runtime.lanes import Array, Formula, clip, lane_sum, lanes, put, take, where
from symalloc.runtime.tolerances import SOFTEST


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
    """`amounts` brings guesses, and takes the replies; `rates` takes how fast each falls with its price.

    A row that `interior` does not settle is marked NaN. Returns how many are.
    """
    missing = 0.0
    for j in lanes(first, last):
        (lower, upper, left, right), row = take(rows.ends, j), take(rows.columns, j)
        price, guess, top, bottom = take((prices, amounts, rows.slopes_at_lower, rows.slopes_at_upper), j)
        if inverse is not None:
            guess = clip(inverse(price, *row)[0], left, right)
        inside = (price < top) & (price > bottom)
        root, sensitivity, holds = interior(slopes, price, (left, right, top, bottom), guess, inside, row)
        put(amounts, j, where(inside, where(holds, clip(root, lower, upper), nan), where(price < top, upper, lower)))
        put(sensitivities, j, where(inside & (sensitivity < SOFTEST), sensitivity, 0.0))
        missing = lane_sum(missing, where(inside, where(holds, 0.0, 1.0), 0.0))
    return missing
