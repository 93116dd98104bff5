"""The passes that find the users' best responses to their class prices.

At the price p, a user maximises eta(y) - p*y within its bounds. The fee is concave, so its slope only falls, and

    y = lower                    if p >= the slope at the lower bound,
    y = upper                    if p <= the slope at the upper bound,
    y solves eta'(y) = p         otherwise (see `interior.py`).

`summary_rows` finds the two slopes once, and `best_response_rows` applies the rule at each price.

`around` and `enter` are None unless the rows have pieces. The rule then applies on the piece that holds the response.
`usage` is None unless the rows use capacity themselves. Their slopes are then net of the capacity price.
"""

from __future__ import annotations

from typing import NamedTuple

from symalloc.numeric.passes.interior import SlopeSpan
from symalloc.numeric.passes.kinks import NearestSteps, RowPiece, trusted_part
from symalloc.numeric.passes.points import Ends
from symalloc.numeric.passes.steps import infinite_if_none, locate_jumps, nearest_steps
from symalloc.numeric.passes.usage import RowArrays, piece_at, sum_fees, sum_usage, use_at
from symalloc.runtime.elementary import inf, nan
from symalloc.runtime.lanes import (
    Array,
    Formula,
    Lane,
    anyone,
    clip,
    if_formula,
    lanes,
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
from symalloc.runtime.tolerances import EPS, HUGE, LARGEST, MOST_SENSITIVITY, ROUNDING, STEEP, TINY

# What holds for the users of a segment, or of a class, at every class price.
SUMMARY = records(
    "lower_sum",  # the sum of the lower bounds
    "upper_sum",  # the sum of the upper bounds
    "span",  # the least that the amounts' magnitudes can add up to
    "highest",  # the price above which every row is at its lower bound
    "lowest",  # the price below which every row is at its upper bound
    "steps",  # the count of rows that are steps, or have pieces that may be
    "flaws",  # the count of rows whose slope fails at a bound
    "lower_use",  # the rows' own use at their lower bounds
    "upper_use",  # the same at their upper bounds
    "lower_size",  # the magnitude summed in `lower_use`
    "upper_size",  # the magnitude summed in `upper_use`
)
# The best responses of those users to one class price.
DEMAND = records(
    "x",  # their total, in which a step at exactly that price takes its least
    "sensitivity",  # how fast the total falls with the price
    "size",  # the magnitude summed in the total
    "above",  # the least slope of a step that is greater than the price
    "below",  # the greatest that is at most the price
)


class PriceQuery(NamedTuple):
    """What a pass of best responses is asked."""

    prices: Array  # the class price of each segment
    tie_shift: float  # steps respond as if the price were higher by this share, so that near ties all go one way
    locate: bool  # whether to find the nearest steps
    charged: bool  # whether the capacity price is new, so that the slopes at the bounds are too, and USAGE is wanted


def _slope_span(slopes: Formula, left: Lane, right: Lane, left_row: Lane, right_row: Lane) -> tuple[SlopeSpan, Lane]:
    """Return a range with the slopes at its ends, and whether the formula gave a usable slope at both.

    The slopes come back finite and in falling order. Two that differ only by rounding are made equal, as a step's.
    """
    left_slope, _ = slopes(left, *left_row)
    right_slope, _ = slopes(right, *right_row)
    sound = (left_slope > -inf) & (right_slope < inf)
    left_slope = where(left_slope > -inf, clip(left_slope, -STEEP, STEEP), STEEP)
    right_slope = where(right_slope < inf, clip(right_slope, -STEEP, left_slope), -STEEP)
    right_slope = where(left_slope - right_slope <= ROUNDING * abs(left_slope), left_slope, right_slope)
    return SlopeSpan(left, right, left_slope, right_slope), sound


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
    """Store each segment's SUMMARY, and each row's slopes at its bounds. Return whether any such slope failed."""
    flawed = False
    for segment in lanes(first, last):
        lower_sum = upper_sum = least_size = 0.0
        steps = flaws = 0.0
        highest = -STEEP
        lowest = STEEP
        lower_use = upper_use = lower_size = upper_size = 0.0
        for j in rows_of(offsets, segment):
            ends = Ends(*take(rows.ends, j))
            row = take(rows.columns, j)
            first_piece = piece_at(around, ends.left, ends, row)
            last_piece = piece_at(around, ends.right, ends, row)
            span, sound = _slope_span(slopes, ends.left, ends.right, first_piece.arguments, last_piece.arguments)
            if len(rows.slopes_at_lower):
                put(rows.slopes_at_lower, j, span.left_slope)
                put(rows.slopes_at_upper, j, span.right_slope)
            free = ends.lower < ends.upper
            may_jump = (span.left_slope == span.right_slope) | (around is not None)
            steps = segment_sum(steps, where(free & may_jump, 1.0, 0.0), offsets)
            flaws = segment_sum(flaws, where(sound, 0.0, 1.0), offsets)
            lower_sum = segment_sum(lower_sum, ends.lower, offsets)
            upper_sum = segment_sum(upper_sum, ends.upper, offsets)
            least_size = segment_sum(least_size, abs(clip(0.0, ends.lower, ends.upper)), offsets)
            highest = segment_max(highest, where(free, span.left_slope, -STEEP), offsets)
            lowest = segment_min(lowest, where(free, span.right_slope, STEEP), offsets)
            if usage is not None:
                use_at_lower, _ = use_at(usage, ends.lower, ends, first_piece.arguments)
                use_at_upper, _ = use_at(usage, ends.upper, ends, last_piece.arguments)
                lower_use = segment_sum(lower_use, use_at_lower, offsets)
                upper_use = segment_sum(upper_use, use_at_upper, offsets)
                lower_size = segment_sum(lower_size, abs(use_at_lower), offsets)
                upper_size = segment_sum(upper_size, abs(use_at_upper), offsets)
        out = sums[segment]
        out["lower_sum"] = lower_sum
        out["upper_sum"] = upper_sum
        out["span"] = least_size
        out["highest"] = highest
        out["lowest"] = lowest
        out["steps"] = steps
        out["flaws"] = flaws
        out["lower_use"] = lower_use
        out["upper_use"] = upper_use
        out["lower_size"] = lower_size
        out["upper_size"] = upper_size
        flawed = flawed | anyone(flaws > 0.0)
    return flawed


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
    """Overwrite the guesses in `amounts` with the best responses, and store each segment's DEMAND and USAGE in `sums`.

    `interior` is one of the rules in `interior.py`, or None where every row is a step. A row that it does not settle
    is marked NaN, and left out of the sums. Return whether there is such a row.
    """
    demands, usages = sums
    prepare = if_formula(around, _prepare_smooth_rows, _do_nothing)
    find_piece = if_formula(around, _only_piece, _piece_of_response)
    any_unsettled = False
    for segment in lanes(first, last):
        price = spread(query.prices, offsets, segment)
        total = size = total_sensitivity = unsettled = 0.0
        above = LARGEST
        below = -LARGEST
        prepare(slopes, inverse, usage, offsets, segment, price, query.charged, rows, amounts)
        for j in rows_of(offsets, segment):
            piece, span, steps = find_piece(around, enter, slopes, price, query.tie_shift, rows, j)
            (guess,) = take((amounts,), j)
            y = _response_at_an_end(price, query.tie_shift, piece, span)
            if around is not None:
                above = segment_min(above, steps.above, offsets)
                below = segment_max(below, steps.below, offsets)
                if inverse is not None:
                    closed_form, _ = inverse(price, *piece.arguments)
                    guess = clip(closed_form, span.left, span.right)
            counted = stored = y
            if interior is not None:
                inside = (price < span.left_slope) & (price > span.right_slope)
                root, sensitivity, confirmed = interior(slopes, price, span, guess, inside, piece.arguments)
                y = where(inside, root, y)
                settled = confirmed | ~inside
                counted = where(settled, y, 0.0)
                stored = where(settled, y, nan)
                # A row that one rounding of the price would move by its whole amount is as good as a step.
                responds = (
                    confirmed & inside & (sensitivity * (EPS * abs(price)) <= abs(y)) & (sensitivity < MOST_SENSITIVITY)
                )
                total_sensitivity = segment_sum(total_sensitivity, where(responds, sensitivity, 0.0), offsets)
                unsettled = segment_sum(unsettled, where(settled, 0.0, 1.0), offsets)
            put(amounts, j, stored)
            total = segment_sum(total, counted, offsets)
            size = segment_sum(size, abs(counted), offsets)
        if around is None:
            if query.locate:
                above, below = nearest_steps(offsets, segment, price, rows)
        store_demand(demands[segment], total, total_sensitivity, size, above, below)
        if usage is not None:
            if query.charged:
                out = usages[segment]
                sum_usage(around, slopes, usage, offsets, segment, out, price, rows, amounts)
                if around is not None:
                    sum_fees(around, value, offsets, segment, out, rows, amounts)
                if query.locate:
                    if_formula(around, locate_jumps, _do_nothing)(usage, offsets, segment, out, price, rows)
        any_unsettled = any_unsettled | anyone(unsettled > 0.0)
    return any_unsettled


def store_demand(out: Lane, total: Lane, sensitivity: Lane, size: Lane, above: Lane, below: Lane) -> None:
    """Fill the DEMAND `out`. `above` and `below` are as in `NearestSteps`."""
    out["x"] = total
    out["sensitivity"] = sensitivity
    out["size"] = size
    out["above"] = infinite_if_none(above)
    out["below"] = -infinite_if_none(-below)


def _do_nothing(*arguments: Lane) -> None:
    """Stand in for a loop that rows with pieces do not need."""


def _prepare_smooth_rows(
    slopes: Formula,
    inverse: Formula | None,
    usage: Formula | None,
    offsets: Array,
    segment: Lane,
    price: Lane,
    capacity_price_is_new: bool,
    rows: RowArrays,
    amounts: Array,
) -> None:
    """Renew a segment's slopes at the bounds if they have changed, and store the closed form's guesses in `amounts`.

    These are loops of their own, as one long chain of operations would stall the processor.
    """
    if usage is not None:
        if capacity_price_is_new:
            for j in rows_of(offsets, segment):
                _, _, left, right = take(rows.ends, j)
                row = take(rows.columns, j)
                span, _ = _slope_span(slopes, left, right, row, row)
                put(rows.slopes_at_lower, j, span.left_slope)
                put(rows.slopes_at_upper, j, span.right_slope)
    if inverse is not None:
        for j in rows_of(offsets, segment):
            _, _, left, right = take(rows.ends, j)
            closed_form, _ = inverse(price, *take(rows.columns, j))
            put(amounts, j, clip(closed_form, left, right))


def _only_piece(
    around: None, enter: None, slopes: Formula, price: Lane, tie_shift: float, rows: RowArrays, j: Lane
) -> tuple[RowPiece, SlopeSpan, NearestSteps]:
    """Return the smooth row `j` as one piece, with its stored slopes. Its steps are left to `nearest_steps`."""
    lower, upper, left, right = take(rows.ends, j)
    left_slope, right_slope = take((rows.slopes_at_lower, rows.slopes_at_upper), j)
    piece = RowPiece(lower, upper, take(rows.columns, j))
    return piece, SlopeSpan(left, right, left_slope, right_slope), NearestSteps(LARGEST, -LARGEST)


def _piece_of_response(
    around: Formula, enter: Formula, slopes: Formula, price: Lane, tie_shift: float, rows: RowArrays, j: Lane
) -> tuple[RowPiece, SlopeSpan, NearestSteps]:
    """Return the piece of row `j` that holds its best response, that piece's slopes, and the row's nearest steps."""
    ends = Ends(*take(rows.ends, j))
    row = take(rows.columns, j)
    tie_price = price + tie_shift * (abs(price) + TINY)
    start, steps = enter(price, tie_price, ends, row)
    piece = around(start, True, ends, row)
    left, right = trusted_part(piece, ends)
    span, _ = _slope_span(slopes, left, right, piece.arguments, piece.arguments)
    return piece, span, steps


def _response_at_an_end(price: Lane, tie_shift: float, piece: RowPiece, span: SlopeSpan) -> Lane:
    """Return the end of a piece that is its best response, where the price is not between its two slopes.

    A step at exactly its own price takes its start. If that is -infinity, it takes zero, or its end if that is less.
    """
    if tie_shift != 0.0:
        is_step = span.left_slope == span.right_slope
        own_price = where(is_step, price + tie_shift * (abs(price) + TINY), price)
        return where(own_price >= span.left_slope, piece.start, piece.end)
    least = piece.start
    unbounded = piece.start <= -HUGE
    if anyone(unbounded):
        tied = (price == span.left_slope) & (span.left_slope == span.right_slope)
        least = where(unbounded & tied, smaller(piece.end, 0.0), piece.start)
    return where(price < span.left_slope, piece.end, least)


def estimate_rows(
    inverse: Formula, first: int, last: int, offsets: Array, sums: Array, prices: Array, rows: RowArrays
) -> None:
    """Store each segment's DEMAND by the closed form alone. Nothing confirms it, so it may only propose a price."""
    for segment in lanes(first, last):
        price = spread(prices, offsets, segment)
        total = sensitivity = 0.0
        for j in rows_of(offsets, segment):
            lower, upper, _, _ = take(rows.ends, j)
            slope_at_lower, slope_at_upper = take((rows.slopes_at_lower, rows.slopes_at_upper), j)
            root, derivative = inverse(price, *take(rows.columns, j))
            inside = (price < slope_at_lower) & (price > slope_at_upper)
            y = where(inside, clip(root, lower, upper), where(price < slope_at_lower, upper, lower))
            total = segment_sum(total, y, offsets)
            # The product masks a finite number faster than NumPy's `where` does.
            sensitivity = segment_sum(sensitivity, inside * smaller(abs(derivative), MOST_SENSITIVITY), offsets)
        out = sums[segment]
        out["x"] = total
        out["sensitivity"] = sensitivity
        out["size"] = abs(total)
        out["above"] = inf
        out["below"] = -inf
