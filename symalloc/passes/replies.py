"""The passes in which users reply to prices. Each takes a model's generated formulas as its first arguments.

`top` and `bottom` are a row's slopes at its lower and upper bound: it takes its lower bound at prices from `top` up,
and its upper bound at prices from `bottom` down. Where they are equal the row is a step.

`around` and `enter` are None unless the rows have pieces. A row then replies on the piece that it stops in.
`usage` is None unless the rows use capacity themselves. Their slopes are then net of the capacity price.
"""

from __future__ import annotations

from typing import NamedTuple

from symalloc.passes.kinks import trusted_part
from symalloc.passes.usage import Operands, piece_at, sum_fees, sum_usage, use_at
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
    run_least,
    run_most,
    run_sum,
    smaller,
    spread,
    take,
    where,
)
from symalloc.runtime.tolerances import EPS, HUGE, LARGEST, ROUNDING, SOFTEST, STEEP, TINY

SURVEY = records(
    "floor",  # the sums of the bounds
    "ceiling",
    "span",  # the least that the amounts' magnitudes add up to
    "highest",  # the range of prices in which some row moves
    "lowest",
    "steps",  # counts of rows
    "flaws",
    "floor_use",  # the rows' own use at their bounds, and the magnitudes summed in each
    "ceiling_use",
    "floor_size",
    "ceiling_size",
)
DEMAND = records(
    "x",  # with steps at their least
    "rate",  # how fast that falls with the price
    "size",  # the magnitude summed in it
    "above",  # the nearest step past the price, and the nearest one up to it
    "below",
)


class Question(NamedTuple):
    """A price for each run. Steps reply as if it were higher by the share `lean`, which gathers those tied with it."""

    prices: Array
    lean: float
    locate: bool  # whether to find the nearest steps
    charged: bool  # whether the capacity price is new, so that `top` and `bottom` are too, and the use is wanted


def _thresholds(top: Lane, bottom: Lane) -> tuple[Lane, Lane, Lane]:
    """`top` and `bottom` from the slopes at a row's ends, and whether both are sound."""
    sound = (top > -inf) & (bottom < inf)
    top = where(top > -inf, clip(top, -STEEP, STEEP), STEEP)
    bottom = where(bottom < inf, clip(bottom, -STEEP, top), -STEEP)
    return top, where(top - bottom <= ROUNDING * abs(top), top, bottom), sound


def survey_rows(
    around: Formula | None,
    slopes: Formula,
    usage: Formula | None,
    first: int,
    last: int,
    cuts: Array,
    sums: Array,
    rows: Operands,
) -> bool:
    """Returns whether the slope failed at some bound."""
    flawed = False
    for run in lanes(first, last):
        floor, ceiling, span, steps, flaws, highest, lowest = 0.0, 0.0, 0.0, 0.0, 0.0, -STEEP, STEEP
        floor_use, ceiling_use, floor_size, ceiling_size = 0.0, 0.0, 0.0, 0.0
        for j in rows_of(cuts, run):
            lower, upper, left, right = ends = take(rows.ends, j)
            row, free = take(rows.columns, j), lower < upper
            start, end = piece_at(around, left, ends, row)[2], piece_at(around, right, ends, row)[2]
            top, bottom, sound = _thresholds(slopes(left, *start)[0], slopes(right, *end)[0])
            steps = run_sum(steps, where(free & ((top == bottom) | (around is not None)), 1.0, 0.0), cuts)
            if len(rows.tops):
                put(rows.tops, j, top)
                put(rows.bottoms, j, bottom)
            flaws = run_sum(flaws, where(sound, 0.0, 1.0), cuts)
            floor, ceiling = run_sum(floor, lower, cuts), run_sum(ceiling, upper, cuts)
            span = run_sum(span, abs(clip(0.0, lower, upper)), cuts)
            highest = run_most(highest, where(free, top, -STEEP), cuts)
            lowest = run_least(lowest, where(free, bottom, STEEP), cuts)
            if usage is not None:
                least, most = use_at(usage, lower, ends, start)[0], use_at(usage, upper, ends, end)[0]
                floor_use, ceiling_use = run_sum(floor_use, least, cuts), run_sum(ceiling_use, most, cuts)
                floor_size, ceiling_size = run_sum(floor_size, abs(least), cuts), run_sum(ceiling_size, abs(most), cuts)
        out = sums[run]
        out["floor"], out["ceiling"], out["span"] = floor, ceiling, span
        out["highest"], out["lowest"], out["steps"], out["flaws"] = highest, lowest, steps, flaws
        out["floor_use"], out["ceiling_use"] = floor_use, ceiling_use
        out["floor_size"], out["ceiling_size"] = floor_size, ceiling_size
        flawed = flawed | anyone(flaws > 0.0)
    return flawed


def _only_piece(around: None, enter: None, slopes: Formula, price: Lane, lean: float, rows: Operands, j: Lane) -> Lane:
    (lower, upper, left, right), (top, bottom) = take(rows.ends, j), take((rows.tops, rows.bottoms), j)
    return lower, upper, (left, right, top, bottom), take(rows.columns, j), (LARGEST, -LARGEST)


def _stopping_piece(
    around: Formula, enter: Formula, slopes: Formula, price: Lane, lean: float, rows: Operands, j: Lane
) -> Lane:
    """Its bounds, its trusted range with its `top` and `bottom`, its arguments, and the row's nearest steps."""
    ends, row = take(rows.ends, j), take(rows.columns, j)
    start, steps = enter(price, price + lean * (abs(price) + TINY), ends, row)
    below, above, own = around(start, True, ends, row)
    left, right = trusted_part(below, above, ends)
    top, bottom, _ = _thresholds(slopes(left, *own)[0], slopes(right, *own)[0])
    return below, above, (left, right, top, bottom), own, steps


def _nothing(*arguments: Lane) -> None:
    pass


def reply_rows(
    interior: Formula | None,
    around: Formula | None,
    enter: Formula | None,
    value: Formula,
    slopes: Formula,
    inverse: Formula | None,
    usage: Formula | None,
    first: int,
    last: int,
    cuts: Array,
    sums: tuple[Array, Array],
    question: Question,
    rows: Operands,
    amounts: Array,
) -> bool:
    """Each row's best amount, and the DEMAND and USAGE of each run. `amounts` brings guesses, and takes the replies.

    A row that `interior` does not settle is marked NaN, and left out of the sums. Returns whether there is one.
    Without an `interior` the slopes are constant, so every row is a step.
    """
    unsettled = False
    for run in lanes(first, last):
        price, total, rate, size, missing = spread(question.prices, cuts, run), 0.0, 0.0, 0.0, 0.0
        above, below = LARGEST, -LARGEST
        by_kind(around, _prepare, _nothing)(slopes, inverse, usage, cuts, run, price, question.charged, rows, amounts)
        for j in rows_of(cuts, run):
            lower, upper, span, row, steps = by_kind(around, _only_piece, _stopping_piece)(
                around, enter, slopes, price, question.lean, rows, j
            )
            (guess,), y = take((amounts,), j), _at_a_bound(price, question.lean, lower, upper, span[2], span[3])
            if around is not None:
                above, below = run_least(above, steps[0], cuts), run_most(below, steps[1], cuts)
                if inverse is not None:
                    guess = clip(inverse(price, *row)[0], span[0], span[1])
            own, known = y, True
            if interior is not None:
                inside = (price < span[2]) & (price > span[3])
                root, softness, holds = interior(slopes, price, span, guess, inside, row)
                y, known = where(inside, root, y), holds | ~inside
                # A row that one rounding of the price would move by its whole amount is as good as a step.
                responds = holds & inside & (softness * (EPS * abs(price)) <= abs(y)) & (softness < SOFTEST)
                own, rate = where(known, y, 0.0), run_sum(rate, where(responds, softness, 0.0), cuts)
                missing = run_sum(missing, where(known, 0.0, 1.0), cuts)
            put(amounts, j, y if interior is None else where(known, y, nan))
            total, size = run_sum(total, own, cuts), run_sum(size, abs(own), cuts)
        if around is None:
            if question.locate:
                above, below = _nearest_steps(cuts, run, price, rows)
        out = sums[0][run]
        out["x"], out["rate"], out["size"] = total, rate, size
        out["above"], out["below"] = endless_if_none(above), -endless_if_none(-below)
        if usage is not None:
            if question.charged:
                sum_usage(around, slopes, usage, cuts, run, sums[1][run], price, rows, amounts)
                if around is not None:
                    sum_fees(around, value, cuts, run, sums[1][run], rows, amounts)
                if question.locate:
                    by_kind(around, _locate_jumps, _nothing)(usage, cuts, run, sums[1][run], price, rows)
        unsettled = unsettled | anyone(missing > 0.0)
    return unsettled


def _prepare(
    slopes: Formula,
    inverse: Formula | None,
    usage: Formula | None,
    cuts: Array,
    run: Lane,
    price: Lane,
    charged: bool,
    rows: Operands,
    amounts: Array,
) -> None:
    """Smooth rows get these in loops of their own, as one long chain of operations would stall the processor."""
    if usage is not None:
        if charged:
            for j in rows_of(cuts, run):
                (_, _, left, right), row = take(rows.ends, j), take(rows.columns, j)
                top, bottom, _ = _thresholds(slopes(left, *row)[0], slopes(right, *row)[0])
                put(rows.tops, j, top)
                put(rows.bottoms, j, bottom)
    if inverse is not None:
        for j in rows_of(cuts, run):
            _, _, left, right = take(rows.ends, j)
            put(amounts, j, clip(inverse(price, *take(rows.columns, j))[0], left, right))


def estimate_rows(
    inverse: Formula, first: int, last: int, cuts: Array, sums: Array, prices: Array, rows: Operands
) -> None:
    """The DEMAND of each run, if the closed form is right. Nothing checks that here, so it may only propose."""
    for run in lanes(first, last):
        price, total, rate = spread(prices, cuts, run), 0.0, 0.0
        for j in rows_of(cuts, run):
            (lower, upper, _, _), (top, bottom) = take(rows.ends, j), take((rows.tops, rows.bottoms), j)
            y, change = inverse(price, *take(rows.columns, j))
            inside = (price < top) & (price > bottom)
            total = run_sum(total, where(inside, clip(y, lower, upper), where(price < top, upper, lower)), cuts)
            rate = run_sum(rate, inside * smaller(abs(change), SOFTEST), cuts)
        out = sums[run]
        out["x"], out["rate"], out["size"], out["above"], out["below"] = total, rate, abs(total), inf, -inf


def _at_a_bound(price: Lane, lean: float, lower: Lane, upper: Lane, top: Lane, bottom: Lane) -> Lane:
    """A step at its own price takes the least, unless that is endless."""
    if lean != 0.0:
        return where(where(top == bottom, price + lean * (abs(price) + TINY), price) >= top, lower, upper)
    endless = lower <= -HUGE
    least = where(endless & (price == top) & (top == bottom), smaller(upper, 0.0), lower) if anyone(endless) else lower
    return where(price < top, upper, least)


def endless_if_none(least: Lane) -> Lane:
    return where(least < LARGEST, least, inf)


def _nearest_steps(cuts: Array, run: Lane, price: Lane, rows: Operands) -> tuple[Lane, Lane]:
    above, below = LARGEST, -LARGEST
    for j in rows_of(cuts, run):
        (lower, upper, _, _), (top, bottom) = take(rows.ends, j), take((rows.tops, rows.bottoms), j)
        step = (top == bottom) & (lower < upper)
        above = run_least(above, where(step & (top > price), top, LARGEST), cuts)
        below = run_most(below, where(step & (top <= price), top, -LARGEST), cuts)
    return above, below


def _locate_jumps(usage: Formula, cuts: Array, run: Lane, out: Lane, price: Lane, rows: Operands) -> None:
    """The same in the capacity price. Only a row with an affine use stays a step as that moves."""
    rise, fall, blur = inf, inf, 0.0
    for j in rows_of(cuts, run):
        (lower, upper, left, right), (top, bottom) = take(rows.ends, j), take((rows.tops, rows.bottoms), j)
        steepness = usage(left, *take(rows.columns, j))[1]
        step = (top == bottom) & (lower < upper) & (steepness == usage(right, *take(rows.columns, j))[1])
        distance = where(step, smaller(abs((top - price) / steepness), LARGEST), LARGEST)
        upward = (top > price) == (steepness > 0.0)
        rise = run_least(rise, where(upward, distance, LARGEST), cuts)
        fall = run_least(fall, where(upward, LARGEST, distance), cuts)
        blur = run_most(blur, where(distance < LARGEST, larger(abs(price / steepness), 0.0), 0.0), cuts)
    out["rise"], out["fall"], out["blur"] = endless_if_none(rise), endless_if_none(fall), blur
