"""The fee or the negated use of every row of BB: its values, its smooth pieces, and overestimators on parts of those.

The rows are the users, and then the classes. An affine shape is held as a slope and an intercept, and has no piece.
Every other shape is called curved. The pieces of all curved shapes are numbered in one sequence.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.overestimators import LOWEST_HEIGHT, Overestimator, two_line_overestimator
from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.points import POINT, Ends
from symalloc.numeric.proofs.signs import Signs
from symalloc.runtime.intervals import Enclosures
from symalloc.runtime.lanes import Array, Vectors, grouped, take
from symalloc.runtime.program import BRANCH
from symalloc.runtime.tolerances import HUGE
from symalloc.runtime.vectors import rank_in

NO_PIECE = -1
_EVERYWHERE = Ends(-math.inf, math.inf, -math.inf, math.inf)


class SignedBlock(NamedTuple):
    """A block of rows that share a shape, and how it enters a piecewise function."""

    block: Block
    offset: int  # the row of BB at which the block's table starts
    sign: float  # which makes more of the function better


class PieceValues(NamedTuple):
    """Values and slopes on given pieces, with their error bounds."""

    value: Array
    value_error: Array
    slope: Array
    slope_error: Array
    curved: Array  # zero on an affine piece

    def in_lines(self, count: int) -> PieceValues:
        """Return the same figures, with each field divided into `count` lines of equal length."""
        return PieceValues(*(field.reshape(count, -1) for field in self))


class _CurvedShape(NamedTuple):
    """The rows of one curved shape, and their pieces."""

    block: Block
    listing: Block  # with a row for each piece; `block` itself if the shape is smooth
    sign: float
    first_piece: int


def _places_by_key(keys: Array, count: int) -> Iterator[tuple[int, Array]]:
    """Yield each key below `count` that occurs, with the places where it does."""
    for key in range(count):
        places = np.flatnonzero(keys == key)
        if len(places):
            yield key, places


class PiecewiseFunction:
    """A function of one amount for each of `count` rows. It is zero on the rows that no term covers."""

    def __init__(self, terms: Sequence[SignedBlock], count: int, backend: Backend) -> None:
        self.backend = backend
        self.slope = np.zeros(count)
        self.intercept = np.zeros(count)
        self.shapes: list[_CurvedShape] = []
        self.shape_of = np.full(count, -1)  # each row's index in `shapes`, or -1 if it is affine
        self.place = np.zeros(count, np.int64)  # each row's index within its block

        pieces = [(np.arange(0), np.empty(0), np.empty(0))]  # the rows, low ends and high ends, for each shape
        piece_count = 0
        for block, offset, sign in terms:
            rows = offset + (np.arange(block.count) if block.rows.positions is None else block.rows.positions)
            if block.curve.degree in (0, 1) and block.around is None:
                columns = take(block.columns, slice(None))
                slope, _ = block.function("slopes")(0.0, *columns)
                self.slope[rows] = sign * slope
                self.intercept[rows] = sign * block.function("value")(0.0, *columns)
                continue
            listing = block if block.around is None else block.listing()
            self.shape_of[rows] = len(self.shapes)
            self.place[rows] = np.arange(block.count)
            self.shapes.append(_CurvedShape(block, listing, sign, piece_count))
            pieces.append((rows if listing is block else rows[block.pieces.parents], *listing.bounds()))
            piece_count += listing.count
        self.piece_row, self.piece_low, self.piece_high = map(np.concatenate, zip(*pieces, strict=True))
        self.pieces_by_row, self.row_starts = grouped(self.piece_row, count)
        self.piece_shape = np.append(self.shape_of[self.piece_row], -1)  # the last entry is for NO_PIECE

        # An array of one repeated value takes no memory, so a linear function costs only its slopes.
        if not self.intercept.any():
            self.intercept = np.broadcast_to(0.0, count)
        if not self.shapes:
            self.shape_of = np.broadcast_to(-1, count)
            self.place = np.broadcast_to(0, count)
            self.row_starts = np.broadcast_to(0, count + 1)

    def _by_shape(self, indices: Array) -> Iterator[tuple[_CurvedShape, Array]]:
        """Yield each curved shape whose index is among `indices`, with the places where it is."""
        for index, places in _places_by_key(indices, len(self.shapes)):
            yield self.shapes[index], places

    def piece_at(self, rows: Array, y: Array) -> Array:
        """Return the piece of each row that holds its amount, or NO_PIECE for an affine row."""
        if not self.shapes:
            return np.full(len(rows), NO_PIECE)
        first = self.row_starts[rows]
        end = self.row_starts[rows + 1]
        low_ends = Vectors(self.piece_low[self.pieces_by_row], first, end)
        place = np.maximum(rank_in(y, low_ends, True) - 1, first)
        return np.where(first < end, self.pieces_by_row.take(place, mode="clip"), NO_PIECE)

    def has_infinite_coefficient(self, pieces: Array) -> Array:
        """Return whether each piece's formula holds `oo`. An infinite value alone may be an overflow at one point."""
        infinite = np.zeros(len(pieces), bool)
        for shape, chosen in self._by_shape(self.piece_shape[pieces]):
            for column in take(shape.listing.columns, pieces[chosen] - shape.first_piece):
                if type(column) is not Vectors:
                    infinite[chosen] |= np.isinf(column)
        return infinite

    def curved_values(self, rows: Array, y: Array) -> Array:
        """Return the values, with zero for affine rows. At a breakpoint, the conditions as written decide."""
        values = np.zeros(len(rows))
        for (block, listing, sign, _), chosen in self._by_shape(self.shape_of[rows]):
            places = self.place[rows[chosen]]
            if listing is block:
                values[chosen] = sign * block.function("value")(y[chosen], *take(block.columns, places))
            else:
                values[chosen] = sign * block.function("as_written")(y[chosen], *_written_columns(block, places))
        undefined = np.flatnonzero(np.isnan(values))
        if len(undefined):  # take the limit, as at 0/0
            pieces = self.piece_at(rows[undefined], y[undefined])
            values[undefined] = self.on_pieces(pieces, y[undefined]).value
        return values

    def jump_distances(self, rows: Array, y: Array) -> Array:
        """Return how near, relatively, the argument of some jump is to its threshold, if that argument rounds."""
        distances = np.full(len(rows), np.inf)
        for shape, chosen in self._by_shape(self.shape_of[rows]):
            block = shape.block
            if block.curve.title.nonconvex and block.curve.pieces is not None:
                columns = _written_columns(block, self.place[rows[chosen]])
                distances[chosen] = block.function("jump_distance")(y[chosen], *columns)
        return distances

    def values(self, rows: Array, y: Array) -> Array:
        """Return the function's values. `y` has one amount for each of `rows`, or several such lines."""
        affine = self.slope[rows] * y + self.intercept[rows]
        if not self.shapes:
            return affine
        return affine + self.curved_values(np.broadcast_to(rows, y.shape).ravel(), y.ravel()).reshape(y.shape)

    def at_every_row(self, y: Array) -> Array:
        """Return the function's values, given one amount for each row."""
        values = self.slope * y + self.intercept
        curved = np.flatnonzero(self.shape_of >= 0)
        values[curved] += self.curved_values(curved, y[curved])
        return values

    def on_pieces(self, pieces: Array, y: Array) -> PieceValues:
        """Evaluate the formula of each piece at its amount. NO_PIECE gives zeros."""
        result = PieceValues(*np.zeros((len(PieceValues._fields), len(y))))
        for (_, listing, sign, first_piece), chosen in self._by_shape(self.piece_shape[pieces]):
            places = pieces[chosen] - first_piece
            at = y[chosen]
            points = np.empty(len(chosen), POINT)
            arguments = points, at, _EVERYWHERE, take(listing.columns, places), True
            if self.backend.over_rows(listing.function("on_pieces"), len(places), *arguments):
                _take_limits_at_ends(listing, places, at, points)
            result.value[chosen] = sign * points["value"]
            result.value_error[chosen] = points["value_error"]
            result.slope[chosen] = sign * points["left"]
            result.slope_error[chosen] = points["slope_error"]
            result.curved[chosen] = points["curved"]
        return result

    def derivatives(self, rows: Array, pieces: Array, y: Array) -> tuple[Array, Array]:
        """Return the slope and the curvature of each row on the given piece."""
        slopes = self.slope[rows]
        curvatures = np.zeros(len(y))
        for (_, listing, sign, first_piece), chosen in self._by_shape(self.piece_shape[pieces]):
            columns = take(listing.columns, pieces[chosen] - first_piece)
            slope, curvature = listing.function("slopes")(y[chosen], *columns)
            slopes[chosen] += sign * slope
            curvatures[chosen] += sign * curvature
        return slopes, curvatures

    def known_curvatures(self, pieces: Array) -> tuple[Array, Array]:
        """Return the bounds on the curvature that need no interval arithmetic.

        A shape that is not marked nonconvex has been proved concave.
        """
        nonconvex = np.array([*(shape.block.curve.title.nonconvex for shape in self.shapes), False])
        least = np.where(pieces == NO_PIECE, 0.0, -np.inf)
        most = np.where(nonconvex[self.piece_shape[pieces]], np.inf, 0.0)
        return least, most

    def _enclosure(self, field: str, pieces: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Return bounds on a `field` of `IntervalForms` from `low` to `high`, by interval arithmetic.

        The field "convexity" gives only the sign of the curvature, so each of its bounds is zero or infinite.
        """
        least = np.full(len(pieces), -np.inf)
        most = np.full(len(pieces), np.inf)
        for (block, listing, sign, first_piece), chosen in self._by_shape(self.piece_shape[pieces]):
            columns = listing.rows.values
            forms = block.curve.interval_forms
            branch_column = 0.0 if listing is block else columns[BRANCH].values
            (branches,) = take((branch_column,), pieces[chosen] - first_piece)
            for branch, part in _places_by_key(np.broadcast_to(branches, len(chosen)), len(forms)):
                claim = getattr(forms[branch], field)
                if claim is None:
                    continue
                own = chosen[part]
                cells = take(tuple(columns[name].values for name in claim.columns), pieces[own] - first_piece)
                amounts = low[own], high[own]
                parameters = {name: (cell, cell) for name, cell in zip(claim.columns, cells, strict=True)}
                if field == "convexity":
                    concave, convex, _ = Signs(amounts, parameters, (np.True_, np.True_)).of(claim.node)
                    least[own] = np.where(convex, 0.0, -np.inf)
                    most[own] = np.where(concave, 0.0, np.inf)
                else:
                    below, above = Enclosures(amounts, parameters).of(claim.node)
                    least[own], most[own] = (below, above) if sign * block.curve.title.sign > 0 else (-above, -below)
        return least, most

    def _narrow_curvatures(self, pieces: Array, low: Array, high: Array, curvatures: Array) -> None:
        """Tighten the two lines of `curvatures` in place, wherever they leave the sign open."""
        least, most = curvatures
        for field in ("curvature", "convexity"):
            wanted = (least < 0.0) & (most > 0.0) & (low < high)
            if field == "convexity":  # the rules of signs are the last resort, where no finite bound is of use
                wanted &= (np.isinf(least) & np.isinf(most)) | (high - low >= HUGE)
            own = np.flatnonzero(wanted)
            if len(own):
                below, above = self._enclosure(field, pieces[own], low[own], high[own])
                least[own] = np.fmax(below, least[own])
                most[own] = np.fmin(above, most[own])

    def overestimator(self, pieces: Array, start: Array, end: Array, curvatures: Array, top: Array) -> Overestimator:
        """Return an overestimator of each piece from `start` to `end`, which may run in either direction.

        `curvatures` has the bounds on the curvature that are known already, and `top` a known bound on the value.
        Both may be tightened in place.
        """
        low = np.minimum(start, end)
        high = np.maximum(start, end)
        at_ends = self.on_pieces(np.tile(pieces, 2), np.append(start, end)).in_lines(2)
        curvatures[:, (at_ends.curved == 0.0).all(axis=0)] = 0.0
        self._narrow_curvatures(pieces, low, high, curvatures)
        _, max_curvature = curvatures

        inward = np.array([[1.0], [-1.0]])
        slopes = np.sign(end - start) * at_ends.slope  # along the way from `start` to `end`
        values = np.where(np.isinf(at_ends.value), at_ends.value, at_ends.value + at_ends.value_error)
        lines = two_line_overestimator(high - low, values, slopes + inward * at_ends.slope_error, curvatures)

        # Where the two lines are loose, an enclosure of the value itself may do better.
        first, last = at_ends.value
        first_error, _ = at_ends.value_error
        loose = np.flatnonzero((max_curvature > 0.0) & ~(lines.overestimate <= np.abs(last - first) + first_error))
        if len(loose):
            _, highest = self._enclosure("value", pieces[loose], low[loose], high[loose])
            top[loose] = np.fmin(top[loose], highest)

        # A concave function that has overflowed, and still falls, does not come back.
        falls = (at_ends.value == -np.inf) & (slopes * inward <= 0.0)
        top = np.where(falls.any(axis=0) & (max_curvature <= 0.0), LOWEST_HEIGHT, np.maximum(top, LOWEST_HEIGHT))
        return lines.or_constant(top, values) if (lines.apex > top).any() else lines


def _written_columns(block: Block, places: Array) -> Sequence[Array]:
    """Return the cells that the block's formula, as written, reads in these rows."""
    return take(tuple(block.rows.values[name].values for name in block.curve.columns), places)


def _take_limits_at_ends(listing: Block, places: Array, at: Array, points: Array) -> None:
    """Replace each value that is 0/0 at an end of its piece by the limit from inside. Its slope stays unknown."""
    lower, upper = (bound[places] for bound in listing.bounds())
    undefined = np.flatnonzero(np.isnan(points["value"]) & ((at == lower) | (at == upper)) & (np.abs(at) < HUGE))
    if len(undefined):
        listing.find_trusted_range()
        limits = listing.subset(places[undefined]).measure(at[undefined])
        points["value"][undefined] = limits["value"]
        points["value_error"][undefined] = limits["value_error"] + limits["shortfall"]
        points["left"][undefined] = np.nan
