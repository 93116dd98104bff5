"""The passes in which users reply to prices. Each takes a model's generated formulas as its first arguments.

`top` and `bottom` are a row's slopes at its lower and upper bound: it takes its lower bound at prices from `top` up,
and its upper bound at prices from `bottom` down. Where they are equal the row is a step.

`around` and `enter` are None unless the rows have pieces. A row then replies on the piece that it stops in.
`usage` is None unless the rows use capacity themselves. Their slopes are then net of the capacity price.
"""

from __future__ import annotations

from typing import NamedTuple

from symalloc.numeric.passes.kinks import trusted_part
from symalloc.numeric.passes.usage import RowArrays, piece_at, sum_fees, sum_usage, use_at
from symalloc.runtime.elementary import inf, nan
from symalloc.runtime.lanes import (
    Array,
    Formula,
    Lane,
    anyone,
    by_kind,
    clip,
    lanes,
    larger,
    put,
    records,
    rows_of,
    segment_max,
    segment_min,
    segment_sum,
    smaller,
    spread,
    take,
    where,
)
from symalloc.runtime.tolerances import EPS, HUGE, LARGEST, ROUNDING, SOFTEST, STEEP, TINY

SUMMARY = records(
    "lower_sum",  # the sums of the bounds
    "upper_sum",
    "span",  # the least that the amounts' magnitudes add up to
    "highest",  # the range of prices in which some row moves
    "lowest",
    "steps",  # counts of rows
    "flaws",
    "lower_use",  # the rows' own use at their bounds, and the magnitudes summed in each
    "upper_use",
    "lower_size",
    "upper_size",
)
DEMAND = records(
    "x",  # with steps at their least
    "sensitivity",  # how fast that falls with the price
    "size",  # the magnitude summed in it
    "above",  # the nearest step past the price, and the nearest one up to it
    "below",
)


class PriceQuery(NamedTuple):
    """A price for each run. Steps reply as if it were higher by the share `lean`, which gathers those tied with it."""

    prices: Array
    tie_shift: float
    locate: bool  # whether to find the nearest steps
    charged: bool  # whether the capacity price is new, so that `top` and `bottom` are too, and the use is wanted


def _thresholds(top: Lane, bottom: Lane) -> tuple[Lane, Lane, Lane]:
    """`top` and `bottom` from the slopes at a row's ends, and whether both are sound."""
    sound = (top > -inf) & (bottom < inf)
    top = where(top > -inf, clip(top, -STEEP, STEEP), STEEP)
    bottom = where(bottom < inf, clip(bottom, -STEEP, top), -STEEP)
    return top, where(top - bottom <= ROUNDING * abs(top), top, bottom), sound


def summary_rows(
    around: Formula | None,
    slopes: Formula,
    usage: Formula | None,
    first: int,
    last: int,
    offsets: Array,
    sums: Array,
    rows: RowArrays,
) -> bool:
    """Returns whether the slope failed at some bound."""
    flawed = False
    for segment in lanes(first, last):
        x_min, x_max, span, steps, flaws, highest, lowest = 0.0, 0.0, 0.0, 0.0, 0.0, -STEEP, STEEP
        lower_use, upper_use, lower_size, upper_size = 0.0, 0.0, 0.0, 0.0
        for j in rows_of(offsets, segment):
            lower, upper, left, right = ends = take(rows.ends, j)
            row, free = take(rows.columns, j), lower < upper
            start, end = piece_at(around, left, ends, row)[2], piece_at(around, right, ends, row)[2]
            top, bottom, sound = _thresholds(slopes(left, *start)[0], slopes(right, *end)[0])
            steps = segment_sum(steps, where(free & ((top == bottom) | (around is not None)), 1.0, 0.0), offsets)
            if len(rows.slopes_at_lower):
                put(rows.slopes_at_lower, j, top)
                put(rows.slopes_at_upper, j, bottom)
            flaws = segment_sum(flaws, where(sound, 0.0, 1.0), offsets)
            x_min, x_max = segment_sum(x_min, lower, offsets), segment_sum(x_max, upper, offsets)
            span = segment_sum(span, abs(clip(0.0, lower, upper)), offsets)
            highest = segment_max(highest, where(free, top, -STEEP), offsets)
            lowest = segment_min(lowest, where(free, bottom, STEEP), offsets)
            if usage is not None:
                least, most = use_at(usage, lower, ends, start)[0], use_at(usage, upper, ends, end)[0]
                lower_use, upper_use = segment_sum(lower_use, least, offsets), segment_sum(upper_use, most, offsets)
                lower_size, upper_size = (
                    segment_sum(lower_size, abs(least), offsets),
                    segment_sum(upper_size, abs(most), offsets),
                )
        out = sums[segment]
        out["lower_sum"], out["upper_sum"], out["span"] = x_min, x_max, span
        out["highest"], out["lowest"], out["steps"], out["flaws"] = highest, lowest, steps, flaws
        out["lower_use"], out["upper_use"] = lower_use, upper_use
        out["lower_size"], out["upper_size"] = lower_size, upper_size
        flawed = flawed | anyone(flaws > 0.0)
    return flawed


def _only_piece(
    around: None, enter: None, slopes: Formula, price: Lane, tie_shift: float, rows: RowArrays, j: Lane
) -> Lane:
    (lower, upper, left, right), (top, bottom) = (
        take(rows.ends, j),
        take((rows.slopes_at_lower, rows.slopes_at_upper), j),
    )
    return lower, upper, (left, right, top, bottom), take(rows.columns, j), (LARGEST, -LARGEST)


def _stopping_piece(
    around: Formula, enter: Formula, slopes: Formula, price: Lane, tie_shift: float, rows: RowArrays, j: Lane
) -> Lane:
    """Its bounds, its trusted range with its `top` and `bottom`, its arguments, and the row's nearest steps."""
    ends, row = take(rows.ends, j), take(rows.columns, j)
    start, steps = enter(price, price + tie_shift * (abs(price) + TINY), ends, row)
    below, above, own = around(start, True, ends, row)
    left, right = trusted_part(below, above, ends)
    top, bottom, _ = _thresholds(slopes(left, *own)[0], slopes(right, *own)[0])
    return below, above, (left, right, top, bottom), own, steps


def _nothing(*arguments: Lane) -> None:
    pass


def best_response_rows(
    interior: Formula | None,
    around: Formula | None,
    enter: Formula | None,
    value: Formula,
    slopes: Formula,
    inverse: Formula | None,
    usage: Formula | None,
    first: int,
    last: int,
    offsets: Array,
    sums: tuple[Array, Array],
    query: PriceQuery,
    rows: RowArrays,
    amounts: Array,
) -> bool:
    """Each row's best amount, and the DEMAND and USAGE of each run. `amounts` brings guesses, and takes the replies.

    A row that `interior` does not settle is marked NaN, and left out of the sums. Returns whether there is one.
    Without an `interior` the slopes are constant, so every row is a step.
    """
    unsettled = False
    for segment in lanes(first, last):
        price, total, sensitivity, size, missing = spread(query.prices, offsets, segment), 0.0, 0.0, 0.0, 0.0
        above, below = LARGEST, -LARGEST
        by_kind(around, _prepare, _nothing)(
            slopes, inverse, usage, offsets, segment, price, query.charged, rows, amounts
        )
        for j in rows_of(offsets, segment):
            lower, upper, span, row, steps = by_kind(around, _only_piece, _stopping_piece)(
                around, enter, slopes, price, query.tie_shift, rows, j
            )
            (guess,), y = take((amounts,), j), _at_a_bound(price, query.tie_shift, lower, upper, span[2], span[3])
            if around is not None:
                above, below = segment_min(above, steps[0], offsets), segment_max(below, steps[1], offsets)
                if inverse is not None:
                    guess = clip(inverse(price, *row)[0], span[0], span[1])
            own, known = y, True
            if interior is not None:
                inside = (price < span[2]) & (price > span[3])
                root, softness, holds = interior(slopes, price, span, guess, inside, row)
                y, known = where(inside, root, y), holds | ~inside
                # A row that one rounding of the price would move by its whole amount is as good as a step.
                responds = holds & inside & (softness * (EPS * abs(price)) <= abs(y)) & (softness < SOFTEST)
                own, sensitivity = (
                    where(known, y, 0.0),
                    segment_sum(sensitivity, where(responds, softness, 0.0), offsets),
                )
                missing = segment_sum(missing, where(known, 0.0, 1.0), offsets)
            put(amounts, j, y if interior is None else where(known, y, nan))
            total, size = segment_sum(total, own, offsets), segment_sum(size, abs(own), offsets)
        if around is None:
            if query.locate:
                above, below = _nearest_steps(offsets, segment, price, rows)
        out = sums[0][segment]
        out["x"], out["sensitivity"], out["size"] = total, sensitivity, size
        out["above"], out["below"] = endless_if_none(above), -endless_if_none(-below)
        if usage is not None:
            if query.charged:
                sum_usage(around, slopes, usage, offsets, segment, sums[1][segment], price, rows, amounts)
                if around is not None:
                    sum_fees(around, value, offsets, segment, sums[1][segment], rows, amounts)
                if query.locate:
                    by_kind(around, _locate_jumps, _nothing)(usage, offsets, segment, sums[1][segment], price, rows)
        unsettled = unsettled | anyone(missing > 0.0)
    return unsettled


def _prepare(
    slopes: Formula,
    inverse: Formula | None,
    usage: Formula | None,
    offsets: Array,
    segment: Lane,
    price: Lane,
    charged: bool,
    rows: RowArrays,
    amounts: Array,
) -> None:
    """Smooth rows get these in loops of their own, as one long chain of operations would stall the processor."""
    if usage is not None:
        if charged:
            for j in rows_of(offsets, segment):
                (_, _, left, right), row = take(rows.ends, j), take(rows.columns, j)
                top, bottom, _ = _thresholds(slopes(left, *row)[0], slopes(right, *row)[0])
                put(rows.slopes_at_lower, j, top)
                put(rows.slopes_at_upper, j, bottom)
    if inverse is not None:
        for j in rows_of(offsets, segment):
            _, _, left, right = take(rows.ends, j)
            put(amounts, j, clip(inverse(price, *take(rows.columns, j))[0], left, right))


def estimate_rows(
    inverse: Formula, first: int, last: int, offsets: Array, sums: Array, prices: Array, rows: RowArrays
) -> None:
    """The DEMAND of each run, if the closed form is right. Nothing checks that here, so it may only propose."""
    for segment in lanes(first, last):
        price, total, sensitivity = spread(prices, offsets, segment), 0.0, 0.0
        for j in rows_of(offsets, segment):
            (lower, upper, _, _), (top, bottom) = (
                take(rows.ends, j),
                take((rows.slopes_at_lower, rows.slopes_at_upper), j),
            )
            y, change = inverse(price, *take(rows.columns, j))
            inside = (price < top) & (price > bottom)
            total = segment_sum(total, where(inside, clip(y, lower, upper), where(price < top, upper, lower)), offsets)
            sensitivity = segment_sum(sensitivity, inside * smaller(abs(change), SOFTEST), offsets)
        out = sums[segment]
        out["x"], out["sensitivity"], out["size"], out["above"], out["below"] = (
            total,
            sensitivity,
            abs(total),
            inf,
            -inf,
        )


def _at_a_bound(price: Lane, tie_shift: float, lower: Lane, upper: Lane, top: Lane, bottom: Lane) -> Lane:
    """A step at its own price takes the least, unless that is endless."""
    if tie_shift != 0.0:
        return where(where(top == bottom, price + tie_shift * (abs(price) + TINY), price) >= top, lower, upper)
    endless = lower <= -HUGE
    least = where(endless & (price == top) & (top == bottom), smaller(upper, 0.0), lower) if anyone(endless) else lower
    return where(price < top, upper, least)


def endless_if_none(least: Lane) -> Lane:
    return where(least < LARGEST, least, inf)


def _nearest_steps(offsets: Array, segment: Lane, price: Lane, rows: RowArrays) -> tuple[Lane, Lane]:
    above, below = LARGEST, -LARGEST
    for j in rows_of(offsets, segment):
        (lower, upper, _, _), (top, bottom) = take(rows.ends, j), take((rows.slopes_at_lower, rows.slopes_at_upper), j)
        step = (top == bottom) & (lower < upper)
        above = segment_min(above, where(step & (top > price), top, LARGEST), offsets)
        below = segment_max(below, where(step & (top <= price), top, -LARGEST), offsets)
    return above, below


def _locate_jumps(usage: Formula, offsets: Array, segment: Lane, out: Lane, price: Lane, rows: RowArrays) -> None:
    """The same in the capacity price. Only a row with an affine use stays a step as that moves."""
    rise, fall, blur = inf, inf, 0.0
    for j in rows_of(offsets, segment):
        (lower, upper, left, right), (top, bottom) = (
            take(rows.ends, j),
            take((rows.slopes_at_lower, rows.slopes_at_upper), j),
        )
        steepness = usage(left, *take(rows.columns, j))[1]
        step = (top == bottom) & (lower < upper) & (steepness == usage(right, *take(rows.columns, j))[1])
        distance = where(step, smaller(abs((top - price) / steepness), LARGEST), LARGEST)
        upward = (top > price) == (steepness > 0.0)
        rise = segment_min(rise, where(upward, distance, LARGEST), offsets)
        fall = segment_min(fall, where(upward, LARGEST, distance), offsets)
        blur = segment_max(blur, where(distance < LARGEST, larger(abs(price / steepness), 0.0), 0.0), offsets)
    out["rise"], out["fall"], out["blur"] = endless_if_none(rise), endless_if_none(fall), blur
