"""Blocks: rows that share one smooth formula. A piecewise row becomes one row for each of its pieces."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from symalloc.data.columns import measured
from symalloc.data.rows import Rows, amount
from symalloc.errors import DomainError
from symalloc.passes.mending import Mender
from symalloc.passes.pieces import Pieces, cut_into_pieces
from symalloc.passes.points import POINT, Ends, evaluate_rows
from symalloc.passes.usage import use_at
from symalloc.runtime.lanes import Array, Cells, Columns, Formula, take
from symalloc.runtime.program import MIDDLE, Branch, Curve
from symalloc.runtime.tolerances import EPS

MOST_CORNERS = 4096


class Placing(NamedTuple):
    """Where a block's rows lie in a piecewise function: for each its row, its piece and what it must not count."""

    parents: Array
    members: Array
    offset: Array
    origin: Array


class Block:
    def __init__(
        self, curve: Curve, branch: Branch, functions: Mapping[str, Formula], rows: Rows, part: Placing | None = None
    ) -> None:
        self.curve, self.branch, self.functions, self.rows, self.part = curve, branch, functions, rows, part
        self.count, self.mended = rows.count, False
        lower, upper = rows.lower.values, rows.upper.values
        self.ends = Ends(lower, upper, 0.0 if part is None else part.offset, lower, upper)
        if branch.derived:
            middle = rows.values[MIDDLE].values if MIDDLE in rows.values else 0.0
            given = take((middle, *(rows.values[name].values for name in curve.columns)), slice(None))
            for name, values in zip(branch.derived, self.function("coefficients")(*given), strict=True):
                rows.values[name] = measured(values)
        self.columns: Columns = (1.0, 1.0) * branch.priced + tuple(
            [rows.values[name].values for name in branch.columns]
        )
        self.spent: Cells = 0.0  # the use that a piece must not count twice
        if branch.priced and part is not None:
            self.spent = np.where(np.isnan(part.origin), 0.0, self.usage(part.origin)[0])
        if branch.fragile and self._overflows():
            self.mend()

    def _overflows(self) -> bool:
        """Whether some part of the slope overflows at a corner of the data's ranges."""
        rows = self.rows
        ranges = [(rows.lower.low, rows.upper.high), *[(1.0,), (1.0,)] * self.branch.priced]
        ranges += [rows.values[name][1:3] for name in self.branch.columns]
        corners = np.array(list(itertools.islice(itertools.product(*map(set, ranges[::-1])), MOST_CORNERS)))
        try:
            with np.errstate(all="ignore", over="raise"):
                self.function("slopes")(*corners.T[::-1])
        except FloatingPointError:
            return True
        return False

    def function(self, kind: str) -> Formula:
        return self.functions[f"{self.branch.name}_{kind}"]

    def columns_at(self, price: float, weight: float = 1.0) -> Columns:
        """The arguments of the formulas, at a capacity price and with this `weight` on the fee."""
        return (weight, price, *self.columns[2:]) if self.branch.priced else self.columns

    def bounds(self) -> tuple[Array, Array]:
        return self.rows.lower.full(self.count), self.rows.upper.full(self.count)

    def subset(self, chosen: Array) -> Block:
        twin, rows = copy.copy(self), self.rows
        positions = chosen if rows.positions is None else rows.positions[chosen]
        twin.rows = Rows(len(chosen), rows.lower.at(chosen), rows.upper.at(chosen), {}, positions, rows.names)
        lower, upper, (offset,) = twin.rows.lower.values, twin.rows.upper.values, take(self.ends[2:3], chosen)
        twin.ends = Ends(lower, upper, offset, *(take(self.ends[3:], chosen) if self.mended else (lower, upper)))
        twin.count, twin.columns, (twin.spent,) = len(chosen), take(self.columns, chosen), take((self.spent,), chosen)
        return twin

    def _probe(self, points: Array, chosen: Array) -> tuple[Array, Array, Array]:
        row = take(self.columns, chosen)
        value, slope = self.function("value")(points, *row), self.function("slopes")(points, *row)[0]
        _, value, slope, error = np.broadcast_arrays(points, value, slope, self.function("errors")(points, *row)[1])
        return value, slope, EPS * error

    def mend(self) -> None:
        """Find the range on which the formulas can be trusted. It is the bounds until something shows otherwise."""
        if not self.mended:
            with np.errstate(all="ignore"):
                mender = Mender(self._probe, 1.0 if self.curve.title.role == "eta" else -1.0, *self.bounds())
                left, right = mender.trusted_range()
            self.ends, self.mended = self.ends._replace(left=left, right=right), True

    def measure(self, at: Cells, price: float = 0.0, weight: float = 1.0) -> Array:
        """A measured POINT for each row, in NumPy whatever the back end."""
        points, at = np.empty(self.count, POINT), np.broadcast_to(at, (self.count,))
        value, slopes, errors = map(self.function, ("value", "slopes", "errors"))
        columns = self.columns_at(price, weight)
        flaws = evaluate_rows(value, slopes, errors, 0, self.count, points, at, self.ends, columns, True)
        if flaws and not self.mended:
            self.mend()
            return self.measure(at, price, weight)
        return points

    def usage(self, at: Array) -> tuple[Array, Array]:
        """The use and its slope, for rows that use capacity themselves."""
        found = use_at(self.function("usage"), at, self.ends.left, self.ends.right, take(self.columns, slice(None)))
        _, use, steepness = np.broadcast_arrays(at, *found)
        return use, steepness

    def refuse_unreal(self, at: Array) -> None:
        broken = np.isnan(self.measure(at, 1.0)["value"])
        if broken.any():
            k = self.rows.first(broken)
            row, point = self.rows.named(k), float(at[k])
            message = (
                f"{self.curve.stated} is not real at {amount(point)} in row {row!r}. "
                "Check that row's values and bounds."
                + " A Piecewise needs a last piece with the condition True."
                * ("Piecewise" in self.curve.text)
            )
            raise DomainError(message, self.curve.title.name.split()[0], row, point)


class Cut(NamedTuple):
    """The blocks of one shape, and the positions of its rows in the caller's table."""

    positions: Array | None
    blocks: list[Block]
    pieces: Pieces | None


def cut(curve: Curve, functions: Mapping[str, Formula], rows: Rows) -> Cut:
    if not curve.piecewise:
        return Cut(rows.positions, [Block(curve, curve.branches[0], functions, rows)], None)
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
            parents, bounds = pieces.parents[members], map(measured, (pieces.lower[members], pieces.upper[members]))
            own = {name: measured(column.at(members).values) for name, column in values.items()}
            positions = parents if rows.positions is None else rows.positions[parents]
            part = Rows(len(members), next(bounds), next(bounds), own, positions, rows.names)
            placing = Placing(parents, members, pieces.offset[members], pieces.origin[members])
            blocks.append(Block(curve, branch, functions, part, placing))
    if unclaimed.any():
        k = int(unclaimed.argmax())
        row, point = rows.named(pieces.parents[k]), float(pieces.middle[k])
        message = (
            f"{curve.stated} has no piece for {amount(point)}, within the bounds of row {row!r}. "
            "Add a last piece with the condition True, or narrow the bounds."
        )
        raise DomainError(message, curve.title.name, row, point)
    return Cut(rows.positions, blocks, pieces)
