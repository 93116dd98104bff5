"""The reply of smooth users who each have a price of their own, as they do under several affine uses."""

from __future__ import annotations

from symalloc.passes.usage import Operands
from symalloc.runtime.elementary import nan
from symalloc.runtime.lanes import Array, Formula, clip, lanes, put, take, tally, where
from symalloc.runtime.tolerances import SOFTEST


def bid_rows(
    interior: Formula,
    slopes: Formula,
    inverse: Formula | None,
    first: int,
    last: int,
    prices: Array,
    rows: Operands,
    amounts: Array,
    rates: Array,
) -> float:
    """`amounts` brings guesses, and takes the replies; `rates` takes how fast each falls with its price.

    A row that `interior` does not settle is marked NaN. Returns how many are.
    """
    missing = 0.0
    for j in lanes(first, last):
        (lower, upper, left, right), row = take(rows.ends, j), take(rows.columns, j)
        price, guess, top, bottom = take((prices, amounts, rows.tops, rows.bottoms), j)
        if inverse is not None:
            guess = clip(inverse(price, *row)[0], left, right)
        inside = (price < top) & (price > bottom)
        root, rate, holds = interior(slopes, price, (left, right, top, bottom), guess, inside, row)
        put(amounts, j, where(inside, where(holds, clip(root, lower, upper), nan), where(price < top, upper, lower)))
        put(rates, j, where(inside & (rate < SOFTEST), rate, 0.0))
        missing = tally(missing, where(inside, where(holds, 0.0, 1.0), 0.0))
    return missing
