"""The passes in which users reply to prices. Each takes a model's generated formulas as its first arguments.

`top` and `bottom` are a row's slopes at its lower and upper bound: it takes its lower bound at prices from `top` up,
and its upper bound at prices from `bottom` down. Where they are equal the row is a step.

`usage` is None unless the rows use capacity themselves. Their slopes are then net of the capacity price.
"""

from __future__ import annotations

from typing import NamedTuple

from symalloc.passes.usage import Operands, sum_usage, use_at
from symalloc.runtime.elementary import inf, nan
from symalloc.runtime.lanes import (
    Array,
    Formula,
    Lane,
    anyone,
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


def _thresholds(slopes: Formula, rows: Operands, j: Lane) -> tuple[Lane, Lane, Lane]:
    """Store `top` and `bottom`. Also returns whether both are sound."""
    (_, _, _, left, right), row = take(rows.ends, j), take(rows.columns, j)
    top, bottom = slopes(left, *row)[0], slopes(right, *row)[0]
    sound = (top > -inf) & (bottom < inf)
    top = where(top > -inf, clip(top, -STEEP, STEEP), STEEP)
    bottom = where(bottom < inf, clip(bottom, -STEEP, top), -STEEP)
    bottom = where(top - bottom <= ROUNDING * abs(top), top, bottom)
    put(rows.tops, j, top)
    put(rows.bottoms, j, bottom)
    return top, bottom, sound


def survey_rows(
    slopes: Formula, usage: Formula | None, first: int, last: int, cuts: Array, sums: Array, rows: Operands
) -> bool:
    """Returns whether the slope failed at some bound."""
    flawed = False
    for run in lanes(first, last):
        floor, ceiling, span, steps, flaws, highest, lowest = 0.0, 0.0, 0.0, 0.0, 0.0, -STEEP, STEEP
        floor_use, ceiling_use, floor_size, ceiling_size = 0.0, 0.0, 0.0, 0.0
        for j in rows_of(cuts, run):
            lower, upper, offset, left, right = take(rows.ends, j)
            top, bottom, sound = _thresholds(slopes, rows, j)
            free = lower < upper
            flaws = run_sum(flaws, where(sound, 0.0, 1.0), cuts)
            floor, ceiling = run_sum(floor, lower - offset, cuts), run_sum(ceiling, upper - offset, cuts)
            span = run_sum(span, abs(clip(0.0, lower - offset, upper - offset)), cuts)
            steps = run_sum(steps, where(free & (top == bottom), 1.0, 0.0), cuts)
            highest = run_most(highest, where(free, top, -STEEP), cuts)
            lowest = run_least(lowest, where(free, bottom, STEEP), cuts)
            if usage is not None:
                row, (spent,) = take(rows.columns, j), take((rows.spent,), j)
                least, most = use_at(usage, lower, left, right, row)[0], use_at(usage, upper, left, right, row)[0]
                floor_use, ceiling_use = (
                    run_sum(floor_use, least - spent, cuts),
                    run_sum(ceiling_use, most - spent, cuts),
                )
                floor_size, ceiling_size = run_sum(floor_size, abs(least), cuts), run_sum(ceiling_size, abs(most), cuts)
        out = sums[run]
        out["floor"], out["ceiling"], out["span"] = floor, ceiling, span
        out["highest"], out["lowest"], out["steps"], out["flaws"] = highest, lowest, steps, flaws
        out["floor_use"], out["ceiling_use"] = floor_use, ceiling_use
        out["floor_size"], out["ceiling_size"] = floor_size, ceiling_size
        flawed = flawed | anyone(flaws > 0.0)
    return flawed


def reply_rows(
    interior: Formula | None,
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
        price = spread(question.prices, cuts, run)
        total, rate, size, missing = 0.0, 0.0, 0.0, 0.0
        if usage is not None:
            if question.charged:
                for j in rows_of(cuts, run):
                    _thresholds(slopes, rows, j)
        if inverse is not None:  # in a loop of its own, as one long chain of operations would stall the processor
            for j in rows_of(cuts, run):
                _, _, _, left, right = take(rows.ends, j)
                put(amounts, j, clip(inverse(price, *take(rows.columns, j))[0], left, right))
        for j in rows_of(cuts, run):
            (lower, upper, offset, left, right), row = take(rows.ends, j), take(rows.columns, j)
            top, bottom, guess = take((rows.tops, rows.bottoms, amounts), j)
            y = _at_a_bound(price, question.lean, lower, upper, top, bottom)
            own, known, softness = y - offset, True, 0.0
            if interior is not None:
                inside = (price < top) & (price > bottom)
                root, softness, holds = interior(slopes, price, (left, right, top, bottom), guess, inside, row)
                y, known = where(inside, root, y), holds | ~inside
                # A row that one rounding of the price would move by its whole amount is as good as a step.
                responds = holds & inside & (softness * (EPS * abs(price)) <= abs(y)) & (softness < SOFTEST)
                own, softness = where(known, y - offset, 0.0), where(responds, softness, 0.0)
                rate, missing = run_sum(rate, softness, cuts), run_sum(missing, where(known, 0.0, 1.0), cuts)
            put(amounts, j, y if interior is None else where(known, y, nan))
            total, size = run_sum(total, own, cuts), run_sum(size, abs(own), cuts)
        out = sums[0][run]
        out["x"], out["rate"], out["size"], out["above"], out["below"] = total, rate, size, inf, -inf
        if question.locate:
            _locate_steps(cuts, run, out, price, rows)
        if usage is not None:
            if question.charged:
                sum_usage(slopes, usage, cuts, run, sums[1][run], price, rows, amounts)
                if question.locate:
                    _locate_jumps(usage, cuts, run, sums[1][run], price, rows)
        unsettled = unsettled | anyone(missing > 0.0)
    return unsettled


def estimate_rows(
    inverse: Formula, first: int, last: int, cuts: Array, sums: Array, prices: Array, rows: Operands
) -> None:
    """The DEMAND of each run, if the closed form is right. Nothing checks that here, so it may only propose."""
    for run in lanes(first, last):
        price, total, rate = spread(prices, cuts, run), 0.0, 0.0
        for j in rows_of(cuts, run):
            (lower, upper, offset, _, _), (top, bottom) = take(rows.ends, j), take((rows.tops, rows.bottoms), j)
            y, change = inverse(price, *take(rows.columns, j))
            inside = (price < top) & (price > bottom)
            total = run_sum(
                total, where(inside, clip(y, lower, upper), where(price < top, upper, lower)) - offset, cuts
            )
            rate = run_sum(rate, inside * smaller(abs(change), SOFTEST), cuts)
        out = sums[run]
        out["x"], out["rate"], out["size"], out["above"], out["below"] = total, rate, abs(total), inf, -inf


def _at_a_bound(price: Lane, lean: float, lower: Lane, upper: Lane, top: Lane, bottom: Lane) -> Lane:
    """A step at its own price takes the least, unless that is endless."""
    if lean != 0.0:
        return where(where(top == bottom, price + lean * (abs(price) + TINY), price) >= top, lower, upper)
    endless = lower <= -HUGE
    least = where(endless & (price == top), smaller(upper, 0.0), lower) if anyone(endless) else lower
    return where(price < top, upper, least)


def _endless_if_none(least: Lane) -> Lane:
    return where(least < LARGEST, least, inf)


def _locate_steps(cuts: Array, run: Lane, out: Lane, price: Lane, rows: Operands) -> None:
    above, below = inf, -inf
    for j in rows_of(cuts, run):
        (lower, upper, _, _, _), (top, bottom) = take(rows.ends, j), take((rows.tops, rows.bottoms), j)
        step = (top == bottom) & (lower < upper)
        above = run_least(above, where(step & (top > price), top, LARGEST), cuts)
        below = run_most(below, where(step & (top <= price), top, -LARGEST), cuts)
    out["above"], out["below"] = _endless_if_none(above), -_endless_if_none(-below)


def _locate_jumps(usage: Formula, cuts: Array, run: Lane, out: Lane, price: Lane, rows: Operands) -> None:
    """The same in the capacity price. Only a row with an affine use stays a step as that moves."""
    rise, fall, blur = inf, inf, 0.0
    for j in rows_of(cuts, run):
        (lower, upper, _, left, right), (top, bottom) = take(rows.ends, j), take((rows.tops, rows.bottoms), j)
        steepness = usage(left, *take(rows.columns, j))[1]
        step = (top == bottom) & (lower < upper) & (steepness == usage(right, *take(rows.columns, j))[1])
        distance = where(step, smaller(abs((top - price) / steepness), LARGEST), LARGEST)
        upward = (top > price) == (steepness > 0.0)
        rise = run_least(rise, where(upward, distance, LARGEST), cuts)
        fall = run_least(fall, where(upward, LARGEST, distance), cuts)
        blur = run_most(blur, where(distance < LARGEST, larger(abs(price / steepness), 0.0), 0.0), cuts)
    out["rise"], out["fall"], out["blur"] = _endless_if_none(rise), _endless_if_none(fall), blur
