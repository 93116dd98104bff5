"""Checking a function where its pieces meet.

Concave pieces make a concave function only if, at each breakpoint, the value is continuous and the slope does not rise.
For a convex function the slope must not fall. Every tolerance here is relative to the values and the slopes that meet
at the breakpoint, and none to the width of the bounds.
"""

from __future__ import annotations

import numpy as np

from symalloc.data.rows import Rows, format_amount
from symalloc.errors import ConvexityError
from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.pieces import Pieces
from symalloc.runtime.lanes import Array, take
from symalloc.runtime.program import Curve
from symalloc.runtime.tolerances import CONTINUITY, HUGE, SETTLED, STEEP, TIE

ERROR_MARGIN = 16.0  # The bounds on rounding errors are multiplied by this.
_PIECE_START, _PIECE_END = 0, 1  # These index the two lines of an array that has a column for each piece.


def _concavity_sign(curve: Curve) -> float:
    """Return 1 for a function that must be concave, and -1 for one that must be convex."""
    return 1.0 if curve.title.role == "eta" else -1.0


def check_breakpoints(block: Block, backend: Backend) -> None:
    """Raise ConvexityError if the value jumps at a breakpoint, or the slope turns the wrong way there."""
    if block.curve.pieces is not None and not block.curve.pieces.tabled:
        # Where the pieces are few, a pass first picks out the rows that are not plainly right.
        is_suspect = np.empty(block.count, bool)
        arguments = block.ends, block.columns, _concavity_sign(block.curve), is_suspect
        if not backend.over_rows(block.function("breakpoints"), block.count, *arguments):
            return
        block = block.subset(np.flatnonzero(is_suspect), with_values=True)
    _check_listed(block.rows, block.listing(), block.pieces)


def _check_listed(rows: Rows, listing: Block, pieces: Pieces) -> None:
    """Check the `pieces` of some `rows`. The `listing` is a block with one row for each piece."""
    ends = _MeasuredPieces(rows, listing, pieces)
    ends.check_continuity()
    ends.check_against_written()
    ends.check_slopes()


class _MeasuredPieces:
    """This holds each piece's formula at the piece's two ends, with a tolerance for the value at each."""

    def __init__(self, rows: Rows, listing: Block, pieces: Pieces) -> None:
        self.rows = rows
        self.listing = listing
        self.pieces = pieces
        self.curve = listing.curve
        self.ends = np.stack([pieces.lower, pieces.upper])
        self.has_next = ~pieces.first[1:]  # whether a piece, other than the very last, is followed by one of its row
        listing.find_trusted_range()
        self.points = points = np.stack([listing.measure(end) for end in self.ends])
        self.values = points["value"]
        self.slope_sizes = np.where(np.abs(points["left"]) < STEEP, np.abs(points["left"]), 0.0)

        # Rounding in a breakpoint's position moves the values by the slopes on both of its sides.
        before, after = self._at_breakpoints(self.slope_sizes)
        both_slopes = np.append(np.where(self.has_next, before + after, 0.0), 0.0)
        slope_errors = ERROR_MARGIN * np.nan_to_num(points["slope_error"], posinf=0.0)
        self.steepness = self.slope_sizes + np.stack([np.roll(both_slopes, 1), both_slopes]) + slope_errors
        errors = points["value_error"] + points["shortfall"] + TIE * self.steepness * np.abs(self.ends)
        self.tolerances = CONTINUITY * np.abs(self.values) + ERROR_MARGIN * errors

    @staticmethod
    def _at_breakpoints(at_ends: Array) -> tuple[Array, Array]:
        """Return a quantity at the end of each piece but the last, and at the start of the piece after it."""
        return at_ends[_PIECE_END, :-1], at_ends[_PIECE_START, 1:]

    def check_continuity(self) -> None:
        """Refuse a jump between neighbouring pieces."""
        before, after = self._at_breakpoints(self.values)
        tolerance_before, tolerance_after = self._at_breakpoints(self.tolerances)
        differs = np.abs(before - after) > tolerance_before + tolerance_after
        jumps = self.has_next & (differs | (np.isinf(before) != np.isinf(after)))
        self._refuse(jumps, self.pieces.lower[1:], "its value jumps", (before, after), self.pieces.parents[1:])

    def check_against_written(self) -> None:
        """Refuse a piece whose end has another value as written, as where a condition singles out one point."""
        parents = self.pieces.parents
        columns = take(tuple(self.rows.values[name].values for name in self.curve.columns), parents)
        written = np.broadcast_to(self.listing.function("as_written")(self.ends, *columns), self.ends.shape)
        before, after = self._at_breakpoints(self.tolerances)
        of_neighbours = np.stack([np.append(0.0, self.has_next * before), np.append(self.has_next * after, 0.0)])
        tolerances = self.tolerances + of_neighbours
        is_infinite = np.isinf(self.values).all(axis=0)
        for side in (_PIECE_START, _PIECE_END):
            differs = np.abs(written[side] - self.values[side]) > 2 * tolerances[side]
            jumps = (differs & (np.abs(self.ends[side]) < HUGE)) | (is_infinite & np.isfinite(written[side]))
            self._refuse(jumps, self.ends[side], "its value jumps", (written[side], self.values[side]), parents)

    def check_slopes(self) -> None:
        """Refuse a slope that turns the wrong way between neighbouring pieces. Slivers are passed over."""
        parents = self.pieces.parents
        wide = np.flatnonzero(~self._slivers())
        left, right = wide[:-1], wide[1:]
        before = self.points[_PIECE_END, left]
        after = self.points[_PIECE_START, right]
        sizes = self.slope_sizes[_PIECE_END, left] + self.slope_sizes[_PIECE_START, right]
        errors = np.nan_to_num(before["slope_error"] + after["slope_error"], posinf=0.0)
        wrong_turn = (after["left"] - before["left"]) * _concavity_sign(self.curve)
        is_wrong = (parents[left] == parents[right]) & (wrong_turn > CONTINUITY * sizes + ERROR_MARGIN * errors)
        slopes = before["left"], after["left"]
        self._refuse(is_wrong, self.pieces.lower[right], "its slope turns the wrong way,", slopes, parents[right])

    def _slivers(self) -> Array:
        """Return a mask of the pieces that rounding may have left where three meet, with the slope of any of them."""
        pieces = self.pieces
        width = pieces.upper - pieces.lower
        is_within_rounding = width <= SETTLED * np.abs(self.ends).max(axis=0)
        # A breakpoint that is computed may also miss by as much as moves the values by their rounding errors.
        tolerance = np.nan_to_num(self.tolerances[_PIECE_END] + self.tolerances[_PIECE_START], posinf=0.0)
        value_errors = tolerance - CONTINUITY * np.nan_to_num(np.abs(self.values), posinf=0.0).sum(axis=0)
        changes_nothing = width * self.steepness.max(axis=0) <= value_errors
        widest_of_row = np.maximum.reduceat(width, np.flatnonzero(pieces.first))[pieces.parents]
        return is_within_rounding | (changes_nothing & (width <= SETTLED * widest_of_row))

    def _refuse(self, is_faulty: Array, at: Array, fault: str, sides: tuple[Array, Array], parents: Array) -> None:
        """Raise ConvexityError for the first faulty point in the caller's order of rows, if there is one."""
        if not is_faulty.any():
            return
        faulty = np.flatnonzero(is_faulty)
        first = 0 if self.rows.positions is None else self.rows.positions[parents[faulty]].argmin()
        k = faulty[first]
        row = self.rows.named(parents[k])
        title = self.curve.title
        before, after = (format_amount(title.sign * side[k] + 0.0) for side in sides)  # Adding zero turns -0 into 0.
        message = (
            f"{self.curve.stated} is not {title.convexity} in row {row!r}: "
            f"at {title.variable} = {format_amount(at[k])} {fault} from {before} to {after}. "
            "Keep the bounds to one side of that point, or mend the pieces."
        )
        raise ConvexityError(message, title.name, row, float(at[k]), title.table)
