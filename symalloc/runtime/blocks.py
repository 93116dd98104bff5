"""Blocks: rows that share one smooth formula. A piecewise row becomes one row for each of its pieces."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from symalloc.data.columns import Column, measured
from symalloc.data.rows import Rows, amount
from symalloc.errors import DomainError
from symalloc.runtime.lanes import Array, take
from symalloc.runtime.mending import Mender
from symalloc.runtime.pieces import Pieces, cut_into_pieces
from symalloc.runtime.program import Branch, Curve

MIDDLE = "_middle"  # the column that holds a point inside each piece


class Block:
    def __init__(
        self, curve: Curve, branch: Branch, functions: Mapping[str, Any], rows: Rows,
        parents: Array | None = None, members: Array | None = None, offset: Any = 0.0,
    ) -> None:  # fmt: skip
        self.curve, self.branch, self.functions, self.rows = curve, branch, functions, rows
        self.parents = parents  # for each row here, its row in the group
        self.members = members  # and its piece
        self.count, self.offset = rows.count, offset
        self.lower, self.upper = rows.lower.values, rows.upper.values
        self.left, self.right = self.lower, self.upper  # the nearest points at which the formula evaluates
        self.mended = False
        if branch.derived:
            middle = rows.values[MIDDLE].values if MIDDLE in rows.values else 0.0
            given = take((middle, *(rows.values[name].values for name in curve.columns)), slice(None))
            for name, values in zip(branch.derived, self.function("coefficients")(*given), strict=True):
                rows.values[name] = measured(values)
        self.columns = tuple([rows.values[name].values for name in branch.columns])
        if branch.fragile and self._overflows():
            self.mend()

    def _overflows(self) -> bool:
        """Whether some part of the slope overflows at a corner of the data's ranges."""
        rows = self.rows
        ranges = [(rows.lower.low, rows.upper.high), *(rows.values[name][1:3] for name in self.branch.columns)]
        corners = np.array(list(itertools.islice(itertools.product(*map(set, ranges[::-1])), 4096)))
        try:
            with np.errstate(all="ignore", over="raise"):
                self.function("slopes")(*corners.T[::-1])
        except FloatingPointError:
            return True
        return False

    def function(self, kind: str) -> Any:
        return self.functions[f"{self.branch.name}_{kind}"]

    def evaluate(self, points: Any, chosen: Any = slice(None)) -> tuple[Array, Array, Array]:
        """The value and two derivatives, in NumPy whatever the back end."""
        row = take(self.columns, chosen)
        value, (slope, bend) = self.function("value")(points, *row), self.function("slopes")(points, *row)
        return np.broadcast_arrays(points, value, slope, bend)[1:]  # type: ignore[return-value]

    def inside(self, points: Any) -> Array:
        """`points`, moved to where the formula evaluates."""
        self.mend()
        return np.clip(np.broadcast_to(points, (self.count,)), self.left, self.right)

    def mend(self) -> None:
        """Where the formula is 0/0 or overflows at a bound, take its limit from just inside."""
        if not self.mended:
            self.mended = True
            lower, upper = self.rows.lower.full(self.count), self.rows.upper.full(self.count)
            sign = 1.0 if self.curve.role == "eta" else -1.0
            with np.errstate(all="ignore"):
                self.left = Mender(self.evaluate, sign, 1.0, self.branch.fragile).sound_ends(lower, upper)
                self.right = Mender(self.evaluate, sign, -1.0, self.branch.fragile).sound_ends(upper, lower)

    def not_real(self, points: Array) -> DomainError | None:
        """The error for the first row whose value at its point is NaN."""
        broken = np.isnan(self.evaluate(self.inside(points))[0])
        if not broken.any():
            return None
        k = self.rows.first(broken)
        row, point = self.rows.named(k), float(np.broadcast_to(points, (self.count,))[k])
        return DomainError(
            f"{self.curve.role} = {self.curve.text} is not real at {amount(point)} in row {row!r}. "
            "Check that row's values and bounds."
            + " A Piecewise needs a last piece with the condition True." * ("Piecewise" in self.curve.text),
            self.curve.role, row, point,
        )  # fmt: skip


def make_blocks(curve: Curve, functions: Mapping[str, Any], rows: Rows) -> tuple[list[Block], Pieces | None]:
    if not curve.piecewise:
        return [Block(curve, curve.branches[0], functions, rows)], None
    pieces = cut_into_pieces(curve, functions, rows)
    values = {name: column.at(pieces.parents) for name, column in rows.values.items()}
    values[MIDDLE] = measured(pieces.middle)
    given = take((pieces.middle, *(values[name].values for name in curve.columns)), slice(None))
    blocks, unclaimed = [], np.ones(len(pieces.parents), bool)
    for branch in curve.branches:
        applies = functions[f"{branch.name}_applies"](*given) if branch.conditional else True
        members = np.flatnonzero(unclaimed & applies)
        unclaimed[members] = False
        if len(members):
            parents = pieces.parents[members]
            part = Rows(
                len(members), measured(pieces.lower[members]), measured(pieces.upper[members]),
                {name: _narrowed(column, members) for name, column in values.items()},
                parents if rows.positions is None else rows.positions[parents], rows.names,
            )  # fmt: skip
            blocks.append(Block(curve, branch, functions, part, parents, members, pieces.offset[members]))
    if unclaimed.any():
        k = int(unclaimed.argmax())
        row, point = rows.named(pieces.parents[k]), float(pieces.middle[k])
        raise DomainError(
            f"{curve.role} = {curve.text} has no piece for {amount(point)}, within the bounds of row {row!r}. "
            "Add a last piece with the condition True, or narrow the bounds.",
            curve.role, row, point,
        )  # fmt: skip
    return blocks, pieces


def _narrowed(column: Column, members: Array) -> Column:
    return measured(column.at(members).values)
