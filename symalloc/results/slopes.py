"""The functions of the users or of the classes near given amounts: their slopes and curvatures on either side."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.functions import Function
from symalloc.numeric.passes.usage import piece_at
from symalloc.runtime.lanes import Array, take
from symalloc.runtime.tolerances import BALANCE, NEAR, STEEP

SLIVER = BALANCE  # a piece this narrow, relatively, lies between two points that differ only by rounding


class Slopes(NamedTuple):
    """A POINT for each row: of its part of the objective, and of its use of each capacity that it uses.

    `sign` is 1 for users, who earn their function and pay their class's price. It is -1 for classes, which pay their
    function and earn that price. On the far side of a jump a slope is NaN.
    """

    sign: int
    objective: Array
    uses: dict[int, Array]

    @property
    def points(self) -> list[Array]:
        return [self.objective, *self.uses.values()]

    @property
    def below(self) -> Array:
        """The nearest breakpoint below, of any of the functions."""
        return np.max([points["below"] for points in self.points], axis=0)

    @property
    def above(self) -> Array:
        return np.min([points["above"] for points in self.points], axis=0)

    def jumps(self, side: str) -> Array:
        return np.any([np.isnan(points[side]) for points in self.points], axis=0)

    def charges(self, field: str, capacity_prices: Array) -> list[Array]:
        """Return a field of each use, times its price. No use costs nothing, even at an unknown price."""
        priced = [(capacity_prices[k], points[field]) for k, points in self.uses.items() if capacity_prices[k] != 0.0]
        return [np.where(values == 0.0, 0.0, price * values) for price, values in priced]

    def break_even(self, side: str, capacity_prices: Array) -> Array:
        """Return the class price at which a row is indifferent to a move on this side."""
        slopes = self.objective[side] - self.sign * sum(self.charges(side, capacity_prices))
        return np.where(self.jumps(side), np.nan, slopes)

    def curvature(self, capacity_prices: Array) -> Array:
        """Return the curvature of the Lagrangian, which is positive in a convex problem."""
        return self.objective["curvature"] + sum(self.charges("curvature", capacity_prices))

    def magnitude(self, capacity_prices: Array) -> Array:
        """Return the size of the terms that are summed in a slope of the Lagrangian, on its gentler side."""
        sizes = [
            np.abs(self.objective[side]) + sum(map(np.abs, self.charges(side, capacity_prices)))
            for side in ("left", "right")
        ]
        return np.fmin(*sizes)


class TableFunctions(NamedTuple):
    """The functions whose values `Slopes` holds."""

    sign: int
    objective: Function
    uses: dict[int, Function]

    @property
    def has_pieces(self) -> bool:
        functions = [self.objective, *self.uses.values()]
        return any(block.around is not None for function in functions for block in function.blocks)

    def at(self, amounts: Array, found: Array) -> Slopes:
        """`found` are the solution's own amounts, within rounding of `amounts`. They decide the side of a jump."""
        uses = {k: self._points(function, amounts, found) for k, function in self.uses.items()}
        return Slopes(self.sign, self._points(self.objective, amounts, found), uses)

    def _points(self, function: Function, amounts: Array, found: Array) -> Array:
        """Breakpoints and bounds that differ only by rounding count as one point, with no piece between them."""
        points = self._exact_points(function, amounts, found)
        largest = np.abs(amounts).max(initial=0.0)
        for side, end, other_side, other_end in (
            ("left", "below", "right", "above"),
            ("right", "above", "left", "below"),
        ):
            width = np.abs(points[end] - amounts)
            narrow = (width > 0.0) & (width <= SLIVER * largest) & ~np.isnan(points[side])
            if narrow.any():
                beyond = self._exact_points(function, np.where(narrow, points[end], amounts), found)
                sliver = narrow & (width <= SLIVER * np.maximum(np.abs(amounts), np.abs(beyond[end])))
                at_bound = sliver & (points[other_end] == amounts)  # where both slopes are the inner one
                points[side][sliver] = beyond[side][sliver]
                points[end][sliver] = beyond[end][sliver]
                points[other_side][at_bound] = beyond[side][at_bound]
        return points

    def _exact_points(self, function: Function, amounts: Array, found: Array) -> Array:
        points = function.measured_at(amounts) if self.sign > 0 else function.at(amounts)
        for block in function.blocks:
            if block.curve.title.nonconvex:
                _sign_curvature(block, amounts, points)
                if block.curve.pieces is not None:
                    _mark_jumps(block, amounts, found, points)
        return points


def _rows_of(block: Block) -> Array | slice:
    return slice(None) if block.rows.positions is None else block.rows.positions


def _sign_curvature(block: Block, amounts: Array, points: Array) -> None:
    """Make the curvature negative where a function curves the other way than in a convex problem."""
    rows = _rows_of(block)
    arguments = piece_at(block.around, amounts[rows], take(block.ends, slice(None)), take(block.columns, slice(None)))[
        2
    ]
    second = block.function("slopes")(amounts[rows], *arguments)[1]
    reversed_ = second > 0.0 if block.curve.title.role == "eta" else second < 0.0
    points["curvature"][rows] *= np.where(reversed_, -1.0, 1.0)


def _mark_jumps(block: Block, amounts: Array, found: Array, points: Array) -> None:
    """Take the value as written at the amount found, and leave no slope on a side that does not reach that value."""
    rows = _rows_of(block)
    at = amounts[rows]
    columns = take(tuple(block.rows.values[name].values for name in block.curve.columns), slice(None))
    value = block.function("as_written")(found[rows], *columns)
    value = np.where(np.isnan(value), points["value"][rows], value)
    points["value"][rows] = value

    steepness = np.fmax(np.abs(points["left"][rows]), np.abs(points["right"][rows]))
    rounding = NEAR * (np.abs(value) + np.where(steepness < STEEP, steepness * np.abs(at), 0.0))
    tolerance = rounding + 2.0 * steepness * np.abs(at - found[rows])
    for side, rising in (("left", False), ("right", True)):
        piece = block.function("around")(at, rising, take(block.ends, slice(None)), take(block.columns, slice(None)))
        limit = block.function("value")(at, *piece[2])
        points[side][rows] = np.where(np.abs(limit - value) > tolerance, np.nan, points[side][rows])
