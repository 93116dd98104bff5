"""One function over all the rows of BB, as a gain: its values as written, its pieces, and roofs over parts of those.

The rows are the users, and then the classes. An affine shape is held as a slope and an intercept, and has no piece.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.overestimators import DEEPEST, Roof, roof_over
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


class _Shape(NamedTuple):
    block: Block
    listing: Block  # with a row for each piece
    sign: float
    first_piece: int


def _groups(keys: Array, count: int) -> Iterator[tuple[int, Array]]:
    for key in range(count):
        if len(chosen := np.flatnonzero(keys == key)):
            yield key, chosen


class PiecewiseFunction:
    """`terms` are blocks, each with the place of its table's first row, and the sign that makes it a gain."""

    def __init__(self, terms: Sequence[tuple[Block, int, float]], count: int, backend: Backend) -> None:
        self.backend, (self.slope, self.intercept) = backend, np.zeros((2, count))
        self.shapes: list[_Shape] = []
        self.shape_of, self.place = np.full(count, -1), np.zeros(count, np.int64)
        found, pieces = [(np.arange(0), *np.empty((2, 0)))], 0
        for block, offset, sign in terms:
            rows = offset + (np.arange(block.count) if block.rows.positions is None else block.rows.positions)
            if block.curve.degree in (0, 1) and block.around is None:
                columns = take(block.columns, slice(None))
                self.slope[rows] = sign * block.function("slopes")(0.0, *columns)[0]
                self.intercept[rows] = sign * block.function("value")(0.0, *columns)
                continue
            listing = block if block.around is None else block.listing()
            self.shape_of[rows], self.place[rows] = len(self.shapes), np.arange(block.count)
            self.shapes.append(_Shape(block, listing, sign, pieces))
            found.append((rows if listing is block else rows[block.pieces.parents], *listing.bounds()))
            pieces += listing.count
        self.piece_row, self.piece_low, self.piece_high = map(np.concatenate, zip(*found, strict=True))
        self.order, self.starts = grouped(self.piece_row, count)
        self.piece_shape = np.append(self.shape_of[self.piece_row], -1)  # the last is for NO_PIECE

    def piece_at(self, rows: Array, y: Array) -> Array:
        first, end = self.starts[rows], self.starts[rows + 1]
        if not self.shapes:
            return np.full(len(rows), NO_PIECE)
        place = np.maximum(rank_in(y, Vectors(self.piece_low[self.order], first, end), True) - 1, first)
        return np.where(first < end, self.order.take(place, mode="clip"), NO_PIECE)

    def has_infinite_coefficient(self, pieces: Array) -> Array:
        """Return whether each piece's formula holds `oo`. An infinite value alone may be an overflow at one point."""
        found = np.zeros(len(pieces), bool)
        for k, chosen in _groups(self.piece_shape[pieces], len(self.shapes)):
            shape = self.shapes[k]
            for column in take(shape.listing.columns, pieces[chosen] - shape.first_piece):
                if type(column) is not Vectors:
                    found[chosen] |= np.isinf(column)
        return found

    def curved_values(self, rows: Array, y: Array) -> Array:
        """Without the affine shapes. Where pieces meet, the conditions as written decide."""
        found = np.zeros(len(rows))
        for k, chosen in _groups(self.shape_of[rows], len(self.shapes)):
            (block, listing, sign, _), own, at = self.shapes[k], self.place[rows[chosen]], y[chosen]
            if listing is block:
                values = block.function("value")(at, *take(block.columns, own))
            else:
                values = block.function("as_written")(
                    at, *take(tuple(block.rows.values[n].values for n in block.curve.columns), own)
                )
            found[chosen] = sign * values
        if len(lost := np.flatnonzero(np.isnan(found))):  # a limit, as at 0/0
            found[lost] = self.on_pieces(self.piece_at(rows[lost], y[lost]), y[lost])[0]
        return found

    def jump_distances(self, rows: Array, y: Array) -> Array:
        """Return how near, relatively, the argument of some jump is to its threshold, if that argument rounds."""
        found = np.full(len(rows), np.inf)
        for k, chosen in _groups(self.shape_of[rows], len(self.shapes)):
            block = self.shapes[k].block
            if block.curve.title.nonconvex and block.curve.pieces is not None:
                columns = tuple(block.rows.values[name].values for name in block.curve.columns)
                found[chosen] = block.function("jump_distance")(y[chosen], *take(columns, self.place[rows[chosen]]))
        return found

    def values(self, rows: Array, y: Array) -> Array:
        """`y` has one amount for each of `rows`, or several such lines."""
        straight = self.slope[rows] * y + self.intercept[rows]
        if not self.shapes:
            return straight
        return straight + self.curved_values(np.broadcast_to(rows, y.shape).ravel(), y.ravel()).reshape(y.shape)

    def on_pieces(self, pieces: Array, y: Array) -> Array:
        """Five lines: the value, its error, the slope, its error, and what is zero on an affine piece."""
        found = np.zeros((5, len(y)))
        for k, chosen in _groups(self.piece_shape[pieces], len(self.shapes)):
            _, listing, sign, first = self.shapes[k]
            own, at, points = pieces[chosen] - first, y[chosen], np.empty(len(chosen), POINT)
            arguments = points, at, _EVERYWHERE, take(listing.columns, own), True
            if self.backend.over_rows(listing.function("on_pieces"), len(own), *arguments):
                self._take_limits(listing, own, at, points)
            found[:, chosen] = (
                sign * points["value"],
                points["value_error"],
                sign * points["left"],
                points["slope_error"],
                points["curved"],
            )
        return found

    def _take_limits(self, listing: Block, own: Array, at: Array, points: Array) -> None:
        """A value that is 0/0 at the end of its piece is that just inside. Its slope stays unknown."""
        lower, upper = (bound[own] for bound in listing.bounds())
        lost = np.flatnonzero(np.isnan(points["value"]) & ((at == lower) | (at == upper)) & (np.abs(at) < HUGE))
        if len(lost):
            listing.find_trusted_range()
            limits = listing.subset(own[lost]).measure(at[lost])
            points["value"][lost], points["left"][lost] = limits["value"], np.nan
            points["value_error"][lost] = limits["value_error"] + limits["shortfall"]

    def derivatives(self, rows: Array, pieces: Array, y: Array) -> Array:
        """The first and the second."""
        found = np.array([self.slope[rows], np.zeros(len(y))])
        for k, chosen in _groups(self.piece_shape[pieces], len(self.shapes)):
            _, listing, sign, first = self.shapes[k]
            slopes = listing.function("slopes")(y[chosen], *take(listing.columns, pieces[chosen] - first))
            found[:, chosen] += sign * np.array(np.broadcast_arrays(*slopes, chosen)[:2])
        return found

    def first_bends(self, pieces: Array) -> Array:
        """The bounds on the second derivative that need no intervals: a shape that is not free is proved concave."""
        free = np.array([*(shape.block.curve.title.nonconvex for shape in self.shapes), False])
        return np.array(
            [np.where(pieces == NO_PIECE, 0.0, -np.inf), np.where(free[self.piece_shape[pieces]], np.inf, 0.0)]
        )

    def _enclosed(self, kind: str, pieces: Array, low: Array, high: Array) -> Array:
        """The range of a field of `IntervalForms`. That of the curvature has only the sign of the second derivative."""
        found = np.array([[-np.inf], [np.inf]]).repeat(len(pieces), axis=1)
        for k, chosen in _groups(self.piece_shape[pieces], len(self.shapes)):
            block, listing, sign, first = self.shapes[k]
            values, curve = listing.rows.values, block.curve
            branches = take((values[BRANCH].values if listing is not block else 0.0,), pieces[chosen] - first)[0]
            for branch, part in _groups(np.broadcast_to(branches, len(chosen)), len(curve.interval_forms)):
                if (claim := getattr(curve.interval_forms[branch], kind)) is None:
                    continue
                own = chosen[part]
                row = take(tuple(values[name].values for name in claim.columns), pieces[own] - first)
                box = (low[own], high[own]), {name: (v, v) for name, v in zip(claim.columns, row, strict=True)}
                if kind == "convexity":
                    concave, convex, _ = Signs(*box, (np.True_, np.True_)).of(claim.node)
                    found[0, own], found[1, own] = np.where(convex, 0.0, -np.inf), np.where(concave, 0.0, np.inf)
                else:
                    least, most = Enclosures(*box).of(claim.node)
                    found[0, own], found[1, own] = (least, most) if sign * curve.title.sign > 0 else (-most, -least)
        return found

    def roof(self, pieces: Array, near: Array, far: Array, bends: Array, top: Array) -> Roof:
        """From `near` to `far`. `bends` and `top` are what is known already; `bends` is narrowed in place."""
        count, low, high, outward = len(near), np.minimum(near, far), np.maximum(near, far), np.sign(far - near)
        value, error, slope, slip, curved = self.on_pieces(np.tile(pieces, 2), np.append(near, far)).reshape(
            5, 2, count
        )
        bends[:, (curved[0] == 0.0) & (curved[1] == 0.0)] = 0.0
        for kind in ("curvature", "convexity"):
            unsure = (bends[0] < 0.0) & (bends[1] > 0.0) & (low < high)
            if len(
                own := np.flatnonzero(
                    unsure
                    if kind == "curvature"
                    else unsure & np.isinf(bends).all(axis=0) | unsure & (high - low >= HUGE)
                )
            ):
                least, most = self._enclosed(kind, pieces[own], low[own], high[own])
                bends[:, own] = np.fmax(least, bends[0, own]), np.fmin(most, bends[1, own])
        values = np.where(np.isinf(value), value, value + error)
        roof = roof_over(high - low, values, outward * slope + [[1.0], [-1.0]] * slip, bends)
        if len(own := np.flatnonzero((bends[1] > 0.0) & ~(roof.bulge <= np.abs(value[1] - value[0]) + error[0]))):
            top[own] = np.fmin(top[own], self._enclosed("value", pieces[own], low[own], high[own])[1])
        # A concave function that has overflowed, and still falls, does not come back.
        falls = (value == -np.inf) & (outward * slope * [[1.0], [-1.0]] <= 0.0)
        top = np.where(falls.any(axis=0) & (bends[1] <= 0.0), DEEPEST, np.maximum(top, DEEPEST))
        return roof.under(top) if (roof.apex > top).any() else roof
