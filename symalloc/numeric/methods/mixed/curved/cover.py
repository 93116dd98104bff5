"""Subintervals that cover the allowed amounts of the curved rows, each under an overestimator of every function.

A table of them has a line for each subinterval, in order of row and position. Its columns ROW, LOW and HIGH are those
of `certificate/subintervals.py`, so the tree's rules split it. A *cell* is a run of subintervals over which every
function is concave. A mixture of a cell's vertices approaches the functions as the cell is refined, so a
mixed-integer programme needs binaries only to choose among cells.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.overestimators import Overestimator
from symalloc.numeric.certificate.piecewise_function import NO_PIECE
from symalloc.numeric.certificate.smooth_intervals import find_smooth_intervals
from symalloc.numeric.certificate.subintervals import HIGH, LOW, ROW
from symalloc.numeric.methods.branching.refinement import MOST_PARTS, even_splits, split_at
from symalloc.numeric.methods.mixed.curved.standard_form import StandardForm
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import CONTINUITY, FAR, HUGE, ROUNDING, SETTLED, TIE

SMOOTH_INTERVAL = HIGH + 1  # the column that says which smooth interval holds the subinterval
MOST_LISTED_AMOUNTS = 24  # a whole subinterval with no more amounts is split into points, at which it is exact
GRADING_RATIO = 4.0  # of the widths of neighbouring subintervals about a point of interest
MOST_GRADES = 9
PRUNING_SWEEPS = 8


class FunctionColumns(NamedTuple):
    """Views of a table's remaining columns. Each has a line for each function, and an entry for each subinterval."""

    piece: Array
    min_curvature: Array
    max_curvature: Array
    start: Array  # this and the next four are the `Overestimator`, which starts at the end nearer zero
    share: Array
    apex: Array
    end: Array
    overestimate: Array
    excess: Array  # about how far it lies above the function itself


class Vertices(NamedTuple):
    """The corners of the overestimators, in the order of their subintervals."""

    subinterval: Array
    amounts: Array
    heights: Array  # a line for each function, without its affine part


def function_columns(table: Array) -> FunctionColumns:
    """Return the columns that describe the functions. Writing to them changes the table."""
    count = len(FunctionColumns._fields)
    return FunctionColumns(*(table[:, SMOOTH_INTERVAL + 1 + field :: count].T for field in range(count)))


def rows_of_subintervals(table: Array) -> Array:
    return table[:, ROW].astype(np.int64)


def starts_of_runs(keys: Array) -> Array:
    """Return where each run of equal keys starts. The keys are not negative."""
    return np.flatnonzero(np.diff(keys, prepend=-1))


def _near_and_far_ends(table: Array) -> Array:
    low, high = table[:, LOW], table[:, HIGH]
    return np.where(np.abs(low) <= np.abs(high), [low, high], [high, low])


def vertices_of(table: Array) -> Vertices:
    """Return both ends of each subinterval, and the apex of each of its overestimators."""
    columns = function_columns(table)
    near, far = _near_and_far_ends(table)
    lines = Overestimator(columns.start, columns.share, columns.apex, columns.end, columns.overestimate)
    has_apex = (lines.share > 0.0) & (lines.share < 1.0) & (lines.overestimate > 0.0)
    subinterval, kind = np.nonzero(np.vstack([np.ones(len(table), bool), has_apex, near != far]).T)
    shares = np.vstack([np.zeros(len(table)), lines.share, np.ones(len(table))])[kind, subinterval]
    lines = Overestimator(*(field[:, subinterval] for field in lines))
    near = near[subinterval]
    far = far[subinterval]
    amounts = np.clip(near + shares * (far - near), np.minimum(near, far), np.maximum(near, far))
    heights = np.where(shares == 0.0, lines.start, np.where(shares == 1.0, lines.end, lines.at(shares)))
    return Vertices(subinterval, np.where(shares == 1.0, far, amounts), heights)


def outer_vertices(table: Array, cells: Array) -> Vertices:
    """Return the vertices, without most of those that lie under the chord of their neighbours in the same cell."""
    subinterval, amounts, heights = vertices_of(table)
    kept = np.lexsort((amounts, subinterval))
    for sweep in range(PRUNING_SWEEPS):
        # Every other vertex is tried, so that its neighbours stay.
        places = np.arange(1 + sweep % 2, len(kept) - 1, 2)
        before, own, after = kept[places - 1], kept[places], kept[places + 1]
        width = amounts[after] - amounts[before]
        from_before = heights[:, before] * ((amounts[after] - amounts[own]) / width)
        from_after = heights[:, after] * ((amounts[own] - amounts[before]) / width)
        chord = from_before + from_after - ROUNDING * (np.abs(from_before) + np.abs(from_after))
        is_under = (heights[:, own] - TIE * np.abs(heights[:, own]) <= chord).all(axis=0)
        kept = np.delete(kept, places[is_under & (cells[subinterval[before]] == cells[subinterval[after]])])
    return Vertices(subinterval[kept], amounts[kept], heights[:, kept])


def cell_ends(table: Array, cells: Array) -> Array:
    """Return a line of the cells' low ends, and one of their high ends."""
    starts = starts_of_runs(cells)
    return np.array([table[starts, LOW], np.maximum.reduceat(table[:, HIGH], starts)])


def least_curved_uses(table: Array) -> Array:
    """Return a line for each curved use, with a lower bound on it over each subinterval."""
    columns = function_columns(table)
    return -np.max([columns.start, columns.apex, columns.end], axis=0)[1:]


def lacks_finite_heights(table: Array) -> Array:
    """Return whether each subinterval has some function without a finite overestimator."""
    columns = function_columns(table)
    return ~(np.max([columns.start, columns.apex, columns.end], axis=(0, 1), initial=0.0) < HUGE * FAR)


class Cover:
    """Makes and splits the tables of one problem."""

    def __init__(self, form: StandardForm) -> None:
        self.functions = form.functions
        self.curved_rows = form.curved_rows
        self.whole = form.whole
        self.intervals = find_smooth_intervals(form.functions, form.problem.bounds, form.problem.whole)

    def first_table(self) -> Array:
        """Return the smooth intervals of the curved rows."""
        intervals = self.intervals
        chosen = np.flatnonzero(np.isin(intervals.rows, self.curved_rows))
        table = np.zeros((len(chosen), SMOOTH_INTERVAL + 1 + len(FunctionColumns._fields) * len(self.functions)))
        table[:, ROW] = intervals.rows[chosen]
        table[:, LOW] = intervals.low[chosen]
        table[:, HIGH] = intervals.high[chosen]
        table[:, SMOOTH_INTERVAL] = chosen
        columns = function_columns(table)
        columns.piece[:] = intervals.pieces[:, chosen]
        for heights in (columns.start, columns.apex, columns.end):
            heights[:] = np.where(columns.piece == NO_PIECE, intervals.heights[:, chosen], np.inf)
        for k, function in enumerate(self.functions):
            columns.min_curvature[k], columns.max_curvature[k] = function.known_curvatures(intervals.pieces[k, chosen])
        return self.with_vertices(table)

    def with_vertices(self, table: Array) -> Array:
        """Work out the overestimators in place, and return the table. Each line is a copy of one that contains it."""
        columns = function_columns(table)
        near, far = _near_and_far_ends(table)
        for k, function in enumerate(self.functions):
            own = np.flatnonzero(columns.piece[k] != NO_PIECE)
            if not len(own):
                continue
            pieces = columns.piece[k, own].astype(np.int64)
            curvatures = np.array([columns.min_curvature[k, own], columns.max_curvature[k, own]])
            top = np.max([columns.start[k, own], columns.apex[k, own], columns.end[k, own]], axis=0)
            lines = function.overestimator(pieces, near[own], far[own], curvatures, top)
            columns.min_curvature[k, own], columns.max_curvature[k, own] = curvatures
            for name, values in lines._asdict().items():
                getattr(columns, name)[k, own] = values
            middle = function.on_pieces(pieces, 0.5 * (near[own] + far[own]))
            above = lines.at(np.full(len(own), 0.5)) - middle.value - 4.0 * middle.value_error
            is_exact = (near[own] == far[own]) | (curvatures == 0.0).all(axis=0)
            columns.excess[k, own] = np.where(is_exact, 0.0, np.fmin(np.fmax(above, lines.overestimate), HUGE * FAR))
        return table

    def split_evenly(self, table: Array, parts: Array) -> Array:
        """Split each subinterval into its number of parts, or into its whole amounts if those are few."""
        widths = table[:, HIGH] - table[:, LOW]
        is_listed = (parts > 1) & self.whole[rows_of_subintervals(table)] & (widths < MOST_LISTED_AMOUNTS)
        parents, points = even_splits(table, np.where(is_listed, 1, np.minimum(parts, MOST_PARTS)))
        listed = np.flatnonzero(is_listed).repeat(widths[is_listed].astype(np.int64))
        amounts = table[listed, LOW] + (np.arange(len(listed)) - listed.searchsorted(listed))
        return self._split(table, np.append(parents, listed), np.append(points, amounts))

    def split_about(
        self, table: Array, z: Array, weights: Array, accuracy: float, most_grades: int = MOST_GRADES
    ) -> Array:
        """Split the subintervals that hold these amounts there, into parts that narrow as they come closer.

        The narrowest part has a weighted excess of about `accuracy`.
        """
        rows = rows_of_subintervals(table)
        excess = weights @ function_columns(table).excess
        own = np.flatnonzero((table[:, LOW] <= z[rows]) & (z[rows] <= table[:, HIGH]) & (excess > accuracy))
        at = z[rows[own], None]
        low = table[own, LOW, None]
        high = table[own, HIGH, None]
        grades = np.arange(1, most_grades + 1)
        is_needed = GRADING_RATIO ** (2.0 * grades - 2.0) * accuracy < excess[own, None]
        # Each part of a chord costs a binary, so a chord is graded only if one grade is asked for.
        is_needed &= (weights @ function_columns(table).overestimate > accuracy)[own, None] | (most_grades == 1)
        shares = np.where(is_needed, GRADING_RATIO**-grades, np.nan)
        beside = np.where(self.whole[rows[own], None], at + np.array([-2.0, -1.0, 1.0]), np.nan)
        points = np.hstack([at, beside, at + shares * (low - at), at + shares * (high - at)])
        return self._split(table, own.repeat(points.shape[1]), points.ravel())

    def _split(self, table: Array, parents: Array, points: Array) -> Array:
        """Split at those of the points that lie inside their parents by more than rounding."""
        whole = self.whole[rows_of_subintervals(table)[parents]]
        points = np.where(whole, np.floor(points), points)
        low = table[parents, LOW]
        high = table[parents, HIGH]
        is_apart = np.minimum(points - low, high - points) > SETTLED * np.abs(points)
        inside = np.flatnonzero(np.where(whole, (points >= low) & (points < high) & (points + 1.0 > points), is_apart))
        order = inside[np.lexsort((points[inside], parents[inside]))]
        order = order[(np.diff(parents[order], prepend=-1) != 0) | (np.diff(points[order], prepend=np.nan) != 0.0)]
        return split_at(self, table, parents[order], points[order])

    def cells(self, table: Array) -> Array:
        """Return the cell of each subinterval. The cells of all rows are numbered in one sequence."""
        columns = function_columns(table)
        rows = rows_of_subintervals(table)
        is_concave = (columns.max_curvature <= 0.0).all(axis=0) | (table[:, LOW] == table[:, HIGH])
        distances = table[1:, LOW] - table[:-1, HIGH]
        touches = distances <= np.where(self.whole[rows[1:]], 1.0, 0.0)
        is_one_interval = np.diff(table[:, SMOOTH_INTERVAL]) == 0.0
        joined = (np.diff(rows) == 0) & is_concave[1:] & is_concave[:-1] & (touches | is_one_interval)
        # Elsewhere the function is concave across a joint only if each side lies below the other's tangent.
        doubtful = np.flatnonzero(joined & ~(is_one_interval & (distances == 0.0)))
        distances = distances[doubtful]
        for function, pieces in zip(self.functions, columns.piece.astype(np.int64), strict=True):
            left = function.on_pieces(pieces[doubtful], table[doubtful, HIGH])
            right = function.on_pieces(pieces[doubtful + 1], table[doubtful + 1, LOW])
            rise = right.value - left.value
            slack = CONTINUITY * (np.abs(left.value) + np.abs(right.value)) + left.value_error + right.value_error
            slope_slack = TIE * np.abs(left.slope) + left.slope_error + right.slope_error
            has_pieces = (pieces[doubtful] != NO_PIECE) & (pieces[doubtful + 1] != NO_PIECE)
            joined[doubtful] &= (
                (has_pieces | (function.shape_of[rows[doubtful]] < 0))
                & (rise <= left.slope * distances + slack)
                & (rise >= right.slope * distances - slack)
                & (right.slope <= left.slope + slope_slack)
            )
        return np.append(0, np.cumsum(~joined))
