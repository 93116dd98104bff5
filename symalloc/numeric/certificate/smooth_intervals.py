"""Divide each row's range at its breakpoints, into closed intervals on which all of its functions are smooth.

Where a function jumps, the side that does not hold the breakpoint is open. Its interval starts a little way in, and
a breakpoint that neither side holds becomes an interval of its own. Forbidden amounts get no interval:
they are those of a piece whose value is infinite. The functions are the fee and the uses, and these intervals are
the subintervals with which BB starts (`subintervals.py` lists the columns of their table).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.piecewise_function import NO_PIECE, PiecewiseFunction
from symalloc.numeric.certificate.subintervals import HIGH, LOW, OWNER, PIECES, ROW, SUBINTERVAL_COLUMNS, VERTEX_HEIGHTS
from symalloc.numeric.passes.kinks import interior
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import CONTINUITY, HUGE, ROUNDING, STEEP, TIE

# An interval starts this far inside an open end: relatively, and at zero.
OPEN_END_RELATIVE = 1e-12
OPEN_END_ABSOLUTE = 1e-100
JUMP_MARGIN = 16.0  # a difference in value is a jump if it is this many times its error bound


class FeeAndUse(NamedTuple):
    """The two functions of BB. The use is negated, so that an overestimator of either one is a relaxation."""

    fee: PiecewiseFunction
    negated_use: PiecewiseFunction


class _BetweenBreakpoints(NamedTuple):
    """What one function does between neighbouring breakpoints. An array for the ends has a line for each end."""

    pieces: Array
    forbidden: Array
    is_open: Array  # for the ends
    steps: Array  # for the ends: how far inside them the interval starts
    neglected: float  # what the amounts skipped by those steps could add to the function
    at_breakpoints: Array  # the value as written, at every breakpoint


class SmoothIntervals(NamedTuple):
    """The intervals in order of row and position. `pieces` and `heights` have a line for each function."""

    rows: Array
    low: Array
    high: Array
    pieces: Array
    heights: Array  # at least the curved part's value at an isolated point, and zero elsewhere
    neglected: float  # what the amounts skipped at open ends could add to the first function


def smooth_intervals_of(functions: FeeAndUse, bounds: Array, whole: Array, owners: Array) -> tuple[Array, float]:
    """Return the intervals as a table of subintervals, and what the amounts skipped at open ends could add to the fee.

    Only isolated points have the heights of their vertices filled in.
    """
    intervals = find_smooth_intervals(functions, bounds, whole)
    table = np.zeros((len(intervals.rows), SUBINTERVAL_COLUMNS))
    table[:, ROW] = intervals.rows
    table[:, OWNER] = owners[intervals.rows]
    table[:, LOW] = intervals.low
    table[:, HIGH] = intervals.high
    table[:, PIECES] = intervals.pieces.T
    for columns, heights in zip(VERTEX_HEIGHTS, intervals.heights, strict=True):
        table[:, columns] = heights[:, None]
    return table, intervals.neglected


def find_smooth_intervals(functions: Sequence[PiecewiseFunction], bounds: Array, whole: Array) -> SmoothIntervals:
    """Return the intervals on which all the functions are smooth and finite. The fee comes first among those."""
    rows, at = _sorted_breakpoints(functions, bounds, whole)
    before = np.flatnonzero(rows[1:] == rows[:-1])
    end_places = np.array([before, before + 1])
    interval_rows = rows[before]
    parts = [_between_breakpoints(function, rows, at, end_places, whole) for function in functions]

    allowed = ~np.any([part.forbidden for part in parts], axis=0)
    is_open = np.any([part.is_open for part in parts], axis=0)
    low, high = at[end_places] + np.max([part.steps for part in parts], axis=0) * [[1.0], [-1.0]]
    low, high = np.where(whole[interval_rows], [np.ceil(low) + 0.0, np.floor(high)], [low, high])
    values = np.array([part.at_breakpoints for part in parts])
    # A breakpoint needs an interval of its own if a row may take it, and no neighbouring interval is closed there.
    isolated = (values > -np.inf).all(axis=0) & (~whole[rows] | (at == np.rint(at)))
    isolated[end_places[~is_open & allowed]] = False

    # The intervals come first, and then the breakpoints.
    kept = np.flatnonzero(np.append(allowed & (low <= high), isolated))
    rows = np.append(interval_rows, rows)
    low = np.append(low, at)
    high = np.append(high, at)
    pieces = np.hstack([[part.pieces for part in parts], np.full(values.shape, NO_PIECE)])
    heights = np.hstack([np.zeros((len(parts), len(before))), values + TIE * np.nan_to_num(np.abs(values))])
    order = kept[np.lexsort((high[kept], low[kept], rows[kept]))]
    return SmoothIntervals(
        rows[order], low[order], high[order], pieces[:, order], heights[:, order], parts[0].neglected
    )


def _sorted_breakpoints(functions: Sequence[PiecewiseFunction], bounds: Array, whole: Array) -> tuple[Array, Array]:
    """Return the rows and the amounts of all bounds and breakpoints, in order and without repeats."""
    lower, upper = bounds
    every_row = np.arange(len(lower))
    rows = np.concatenate([every_row, every_row, *(function.piece_row for function in functions)])
    at = np.concatenate([lower, upper, *(function.piece_low for function in functions)])
    nearly_whole = whole[rows] & (np.abs(at - np.rint(at)) <= OPEN_END_RELATIVE * np.abs(at))
    at = np.where(nearly_whole, np.rint(at), at)
    order = np.lexsort((at, rows))
    rows = rows[order]
    at = at[order]
    is_new = np.append(True, (rows[1:] != rows[:-1]) | (at[1:] != at[:-1]))
    return rows[is_new], at[is_new]


def _between_breakpoints(
    function: PiecewiseFunction, rows: Array, at: Array, end_places: Array, whole: Array
) -> _BetweenBreakpoints:
    """Find the jumps of a function, by comparing each piece's values at its ends with the values as written.

    `end_places` gives the two ends of each interval, as indices into `rows` and `at`.
    """
    ends = at[end_places]
    low_places, _ = end_places
    interval_rows = rows[low_places]
    continuous = ~whole[interval_rows]
    middle = interior(*ends)
    pieces = function.piece_at(interval_rows, middle)
    # The three lines are at the low ends, the high ends and the middles.
    sampled = function.on_pieces(np.tile(pieces, 3), np.append(ends, middle)).in_lines(3)
    value, error, slope, _, _ = (field[:-1] for field in sampled)
    middle_value = sampled.value[-1]
    forbidden = (middle_value == -np.inf) & function.has_infinite_coefficient(pieces)

    at_breakpoints = function.curved_values(rows, at)
    written = at_breakpoints[end_places]
    tolerance = CONTINUITY * np.abs(value) + JUMP_MARGIN * (error + TIE * np.nan_to_num(np.abs(slope * ends)))
    jumps = (np.abs(value - written) > tolerance) | (np.isinf(value) != np.isinf(written))
    is_open = (jumps | (value == -np.inf)) & (np.abs(ends) < HUGE)
    beside_jump = np.isin(end_places, end_places[jumps]) & continuous
    distances = np.where(beside_jump, function.jump_distances(rows, at)[end_places], np.inf)
    steps = np.maximum(0.0, _steps_inward(ends, is_open, distances))
    neglected = np.where(jumps & continuous & (np.abs(slope) < STEEP), np.abs(slope) * steps, 0.0)
    return _BetweenBreakpoints(pieces, forbidden, is_open, steps, float(neglected.sum()), at_breakpoints)


def _steps_inward(ends: Array, is_open: Array, distances: Array) -> Array:
    """Return how far inside its ends each interval starts. `distances` are of a jump's argument from its threshold.

    Where that argument rounds, the jump lies within a few floats of the end, on either side. The interval then starts
    past those floats, so that its amounts are on the same side of the jump in exact arithmetic too.
    """
    low, high = ends
    # An argument exactly on its threshold is believed at an open end, or at a short binary number such as 2.5.
    has_few_digits = np.float32(ends) == ends
    rounds = (distances <= TIE) & ((distances > 0.0) | ~(is_open | has_few_digits))
    steps = np.where(is_open, OPEN_END_RELATIVE * np.abs(ends) + OPEN_END_ABSOLUTE, 0.0)
    steps = np.where(rounds, ROUNDING * np.abs(ends), steps)
    return np.minimum(steps, np.maximum(0.25 * (high - low), np.abs(np.spacing(ends))))
