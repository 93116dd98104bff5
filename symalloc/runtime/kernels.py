"""The passes over rows. Each takes a model's generated formulas as its first arguments.

`top` and `bottom` are a row's slopes at its lower and upper bound: it takes its lower bound at
prices from `top` up, and its upper bound at prices from `bottom` down. Where they are equal the
row is a step. `offset` is what a piece of a piecewise function must not count twice.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from symalloc.runtime.bracket import invert, polish, start_inside
from symalloc.runtime.elementary import inf, nan
from symalloc.runtime.lanes import (
    EPS,
    HUGE,
    STEEP,
    Array,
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
    tally,
    tally_least,
    tally_most,
    where,
)

Formula = Callable[..., Lane]
Columns = tuple[Any, ...]

SURVEY = records("floor", "ceiling", "span", "highest", "lowest", "steps", "flaws")
DEMAND = records("least", "most", "rate", "size", "above", "below")
ROOMS = records("base", "room", "rising", "falling")
AUDIT = records("x", "size", "value", "magnitude", "gap", "drift")
POINT = records("value", "left", "right", "bend", "below", "above")
ROUNDING = 1e-13  # slopes that differ by less than this, relatively, are equal


def survey_rows(
    slopes: Formula, first: int, last: int, cuts: Array, sums: Array,
    ends: Columns, columns: Columns, tops: Array, bottoms: Array,
) -> None:  # fmt: skip
    """Fill `tops` and `bottoms`, and sum the bounds of each run. `span` is the least that its magnitudes add up to."""
    for run in lanes(first, last):
        floor, ceiling, span, steps, flaws, highest, lowest = 0.0, 0.0, 0.0, 0.0, 0.0, -STEEP, STEEP
        for j in rows_of(cuts, run):
            lower, upper, offset, left, right = take(ends, j)
            row = take(columns, j)
            top, bottom = slopes(left, *row)[0], slopes(right, *row)[0]
            flaws = run_sum(flaws, where((top > -inf) & (bottom < inf), 0.0, 1.0), cuts)
            top = clip(top, -STEEP, STEEP)
            bottom = clip(bottom, -STEEP, top)
            bottom = where(top - bottom <= 16.0 * EPS * abs(top), top, bottom)
            put(tops, j, top)
            put(bottoms, j, bottom)
            free = lower < upper
            floor, ceiling = run_sum(floor, lower - offset, cuts), run_sum(ceiling, upper - offset, cuts)
            span = run_sum(span, abs(clip(0.0, lower - offset, upper - offset)), cuts)
            steps = run_sum(steps, where(free & (top == bottom), 1.0, 0.0), cuts)
            highest = run_most(highest, where(free, top, -STEEP), cuts)
            lowest = run_least(lowest, where(free, bottom, STEEP), cuts)
        out = sums[run]
        out["floor"], out["ceiling"], out["span"] = floor, ceiling, span
        out["highest"], out["lowest"], out["steps"], out["flaws"] = highest, lowest, steps, flaws


def _store_demand(out: Lane, total: Lane, rate: Lane, size: Lane) -> None:
    out["least"], out["most"], out["rate"], out["size"] = total, total, rate, size
    out["above"], out["below"] = inf, -inf


def demand_rows(
    inverse: Formula | None, first: int, last: int, cuts: Array, sums: Array,
    prices: Array, ends: Columns, columns: Columns, amounts: Any,
) -> bool:  # fmt: skip
    """What each run takes at its price, with steps at their least, and how fast that falls.

    Without an `inverse` every row is a step. Each row's amount is kept in `amounts`, unless that
    is None. Returns whether the closed form is plainly wrong on some row.
    """
    wrong = False
    for run in lanes(first, last):
        price = spread(prices, cuts, run)
        total, rate, size, strays = 0.0, 0.0, 0.0, 0.0
        for j in rows_of(cuts, run):
            lower, upper, offset, top, bottom = take(ends, j)
            y = where(price >= top, lower, upper)
            if inverse is not None:
                inside = (price < top) & (price > bottom)
                root, change = inverse(price, *take(columns, j))
                within, change = clip(root, lower, upper), clip(abs(change), 0.0, 1e200)
                stray = inside & ~(abs(root - within) <= 1e-9 * (abs(within) + change * abs(price)))
                y = where(inside, within, y)
                rate, strays = run_sum(rate, inside * change, cuts), run_sum(strays, stray * 1.0, cuts)
            if amounts is not None:
                put(amounts, j, y)
            y = y - offset
            total, size = run_sum(total, y, cuts), run_sum(size, abs(y), cuts)
        _store_demand(sums[run], total, rate, size)
        if inverse is not None:
            wrong = wrong | anyone(strays > 0.0)
    return wrong


def search_rows(
    inverse: Formula | None, slopes: Formula, first: int, last: int, cuts: Array, sums: Array,
    prices: Array, ends: Columns, columns: Columns, amounts: Array,
) -> None:  # fmt: skip
    """`demand_rows` by Newton's method, from the closed form if there is one, or else from the last `amounts`.

    Rows that plain steps do not settle are marked NaN, and get a bracketed search in a second loop.
    `ends` also holds `left` and `right`, between which the formulas can be trusted.
    """
    for run in lanes(first, last):
        price = spread(prices, cuts, run)
        total, rate, size, unsettled = 0.0, 0.0, 0.0, 0.0
        for j in rows_of(cuts, run):
            lower, upper, offset, top, bottom, left, right = take(ends, j)
            row, (guess,) = take(columns, j), take((amounts,), j)
            if inverse is not None:
                guess = inverse(price, *row)[0]
            y, change, settled = polish(
                slopes, price, left, right, start_inside(guess, (top - price) / (top - bottom), left, right), row
            )
            inside = (price < top) & (price > bottom)
            y, open_ = where(inside, y, where(price >= top, lower, upper)), inside & ~settled
            put(amounts, j, where(open_, nan, y))
            y = where(open_, 0.0, y - offset)
            total, size = run_sum(total, y, cuts), run_sum(size, abs(y), cuts)
            rate, unsettled = (
                run_sum(rate, where(inside & settled, smaller(abs(change), 1e200), 0.0), cuts),
                run_sum(unsettled, open_ * 1.0, cuts),
            )
        if anyone(unsettled > 0.0):
            for j in rows_of(cuts, run):
                _, _, offset, top, bottom, left, right = take(ends, j)
                open_ = amounts[j] != amounts[j]
                if anyone(open_):
                    guess = start_inside(nan, (top - price) / (top - bottom), left, right)
                    y, change = invert(slopes, price, left, right, guess, open_, take(columns, j))
                    put(amounts, j, where(open_, y, amounts[j]))
                    y = where(open_, y - offset, 0.0)
                    total, size = run_sum(total, y, cuts), run_sum(size, abs(y), cuts)
                    rate = run_sum(rate, where(open_, clip(abs(change), 0.0, 1e200), 0.0), cuts)
        _store_demand(sums[run], total, rate, size)


def locate_steps(first: int, last: int, cuts: Array, sums: Array, prices: Array, ends: Columns) -> None:
    """Add the steps at each run's price to its demand, and find the nearest ones on either side."""
    for run in lanes(first, last):
        price = spread(prices, cuts, run)
        room, above, below = 0.0, inf, -inf
        for j in rows_of(cuts, run):
            lower, upper, _, top, bottom = take(ends, j)
            step = (top == bottom) & (lower < upper)
            room = run_sum(room, where(step & (top == price), upper - lower, 0.0), cuts)
            above = run_least(above, where(step & (top > price), top, inf), cuts)
            below = run_most(below, where(step & (top < price), top, -inf), cuts)
        out = sums[run]
        out["most"], out["above"], out["below"] = out["least"] + room, above, below


def _anchored(low: Lane, high: Lane) -> tuple[Lane, Lane, Lane, Lane]:
    """A finite point of an interval, its finite room, and whether it is endless up and down."""
    rising, falling = (high >= HUGE) & (low < HUGE), (low <= -HUGE) & (high > -HUGE)
    base = where(falling, where(rising, 0.0, high), low)
    return base, where(rising | falling, 0.0, high - low), where(rising, 1.0, 0.0), where(falling, 1.0, 0.0)


def measure_rooms(first: int, last: int, cuts: Array, sums: Array, ends: Columns) -> None:
    for run in lanes(first, last):
        bases, rooms, up, down = 0.0, 0.0, 0.0, 0.0
        for j in rows_of(cuts, run):
            low, high, offset = take(ends, j)
            base, room, rising, falling = _anchored(low, high)
            bases, rooms = run_sum(bases, base - offset, cuts), run_sum(rooms, room, cuts)
            up, down = run_sum(up, rising, cuts), run_sum(down, falling, cuts)
        out = sums[run]
        out["base"], out["room"], out["rising"], out["falling"] = bases, rooms, up, down


def share_rooms(first: int, last: int, cuts: Array, shares: Array, extras: Array, lows: Array, highs: Array) -> None:
    """Give each row its share of its room, or its extra where the room is endless.

    The amounts replace `highs`, and the rooms replace `lows`.
    """
    for run in lanes(first, last):
        share, extra = spread(shares, cuts, run), spread(extras, cuts, run)
        for j in rows_of(cuts, run):
            low, high = take((lows, highs), j)
            base, room, rising, falling = _anchored(low, high)
            y = where((share == 1.0) & (room != 0.0), high, base + share * room)
            y = clip(y + extra * where(extra > 0.0, rising, falling), smaller(low, high), larger(low, high))
            put(lows, j, abs(high - low))
            put(highs, j, y)


def _along_tangent(value: Lane, slope: Lane, distance: Lane) -> Lane:
    """Beyond the last point at which a formula evaluates, its tangent stands in for it."""
    return value + where(abs(slope) < HUGE, slope, 0.0) * distance


def audit_rows(
    value: Formula, slopes: Formula, first: int, last: int, cuts: Array, sums: Array,
    prices: Array, ends: Columns, state: Columns, columns: Columns,
) -> None:  # fmt: skip
    """Evaluate an allocation, and bound what each run could still gain at its price.

    A row's best amount lies within `reach` of `y`, so by concavity it gains at most its excess
    slope times that. `drift` is how far Newton's method would still move the rows: it comes from
    the derivative alone, so it exposes an inverse that is wrong or ill-conditioned.
    """
    for run in lanes(first, last):
        price = spread(prices, cuts, run)
        x, size, total, magnitude, gap, drift = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for j in rows_of(cuts, run):
            lower, upper, offset, left, right = take(ends, j)
            y, reach, top, bottom, counted = take(state, j)
            row = take(columns, j)
            point = clip(y, left, right)
            slope, bend = slopes(point, *row)
            worth = where(counted > 0.0, _along_tangent(value(point, *row), slope, y - point), 0.0)
            excess = clip(slope, bottom, top) - price
            room = where(excess > 0.0, upper - y, y - lower)
            real = abs(excess) > ROUNDING * abs(price)
            reach = smaller(where(real, reach, smaller(reach, abs(y))), room)
            x, size = run_sum(x, y - offset, cuts), run_sum(size, abs(y - offset), cuts)
            total, magnitude = run_sum(total, worth, cuts), run_sum(magnitude, abs(worth), cuts)
            gap = run_sum(gap, abs(excess) * reach, cuts)
            stray = larger(smaller(abs(excess / bend), room) - 2.0 * reach, 0.0)
            drift = run_sum(drift, where(real, stray, 0.0), cuts)
        out = sums[run]
        out["x"], out["size"], out["value"] = x, size, total
        out["magnitude"], out["gap"], out["drift"] = magnitude, gap, drift


def evaluate_rows(
    value: Formula, slopes: Formula, first: int, last: int, points: Array, ends: Columns, columns: Columns
) -> float:
    """A function with two derivatives at one point in each row. Returns how many came out NaN."""
    flaws = 0.0
    for j in lanes(first, last):
        at, left, right = take(ends, j)
        row = take(columns, j)
        point = clip(at, left, right)
        slope, bend = slopes(point, *row)
        worth = _along_tangent(value(point, *row), slope, at - point)
        flaws = tally(flaws, where((worth != worth) | (slope != slope), 1.0, 0.0))
        slope = where(slope != slope, 0.0, clip(slope, -STEEP, STEEP))
        out = points[j]
        out["value"], out["left"], out["right"] = worth, slope, slope
        out["bend"], out["below"], out["above"] = clip(abs(bend), 0.0, STEEP), -inf, inf
    return flaws


def copy_column(first: int, last: int, source: Array, target: Array, limit: float) -> tuple[float, float, float]:
    """Copy a column, clipped to +-`limit`. Returns its least and greatest value, and its count of NaN."""
    least, most, missing = inf, -inf, 0.0
    for j in lanes(first, last):
        (value,) = take((source,), j)
        clipped = clip(value, -limit, limit)
        put(target, j, where(value != value, value, clipped))
        missing = tally(missing, where(value != value, 1.0, 0.0))
        least, most = tally_least(least, clipped), tally_most(most, clipped)
    return least, most, missing
