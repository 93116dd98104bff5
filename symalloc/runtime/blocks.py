"""Blocks: rows that share one smooth formula. A piecewise row becomes one row for each of its pieces."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from symalloc.data.columns import Column, measured
from symalloc.data.rows import Rows, amount
from symalloc.errors import DomainError
from symalloc.runtime.lanes import FAR, HUGE, Array, take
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
            self.left, self.right = self._nudged(lower, upper, 1.0), self._nudged(upper, lower, -1.0)

    def _nudged(self, bound: Array, other: Array, inward: float) -> Array:
        points = bound.copy()
        stuck = np.flatnonzero(self._flawed(points, slice(None), inward))
        for size in (1e-300, 1e-150, 1e-75, 1e-37, 1e-18, *np.logspace(-15, 0, 16)):
            if len(stuck) == 0:
                break
            at, to = bound[stuck], other[stuck]
            near = at + inward * np.where(at == 0.0, size, np.abs(at) * max(size, 2e-16))
            trial = np.where(np.abs(at) >= HUGE, at, near)
            healed = ~self._flawed(trial, stuck, inward) & (
                ((trial - to) * inward <= 0) | ((at == to) & (size < 1e-14))
            )
            healed &= (size < 1e-11) | ((at == 0.0) & (size < 1e-2))
            points[stuck[healed]] = trial[healed]
            stuck = stuck[~healed]
        if len(stuck):
            points[stuck] = self._last_sound(points[stuck], other[stuck], stuck, inward)
        return points

    def _last_sound(self, bad: Array, other: Array, chosen: Array, inward: float) -> Array:
        """Bisect for the point at which an overflow sets in."""
        start = np.clip(0.0, np.minimum(bad, other), np.maximum(bad, other))
        start = np.where(start == bad, np.clip(other, -1.0, 1.0), start)
        good, far = np.arcsinh(start), np.arcsinh(bad)
        for _ in range(40):
            middle = (good + far) / 2
            flawed = self._flawed(np.sinh(middle), chosen, inward)
            good, far = np.where(flawed, good, middle), np.where(flawed, middle, far)
        found = np.sinh(good)
        return np.where(self._flawed(found, chosen, inward) | (np.abs(found) < np.abs(start)), bad, found)

    def _flawed(self, points: Array, chosen: Any, inward: float) -> Array:
        value, slope, _ = self.evaluate(points, chosen)
        sign = 1.0 if self.curve.role == "eta" else -1.0
        wrong_side = (sign * inward * slope == -np.inf) | (sign * value == np.inf)
        return np.isnan(value) | np.isnan(slope) | (wrong_side & (np.abs(points) < FAR))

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
