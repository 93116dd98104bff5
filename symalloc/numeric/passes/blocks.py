"""Blocks: the rows of one shape, with what its formulas need."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from symalloc.data.columns import Column, constant, measured
from symalloc.data.rows import Rows, format_amount
from symalloc.errors import DomainError
from symalloc.numeric.passes.pieces import Pieces, cut_into_pieces
from symalloc.numeric.passes.points import POINT, Ends, evaluate_rows
from symalloc.numeric.passes.trusted_range import TrustedRangeSearch
from symalloc.numeric.passes.usage import piece_at
from symalloc.runtime.lanes import Array, Cells, Columns, Formula, Lane, take
from symalloc.runtime.program import Curve
from symalloc.runtime.tolerances import EPS, NEGLIGIBLE_AMOUNT

MOST_CORNERS = 4096
MENDED_FIRST = 256  # rows, in case one trusted range serves all


def derived_columns(curve: Curve, functions: Mapping[str, Formula], values: Mapping[str, Column]) -> dict[str, Column]:
    """Each is worked out again only if a column that it depends on is new."""
    found = {}
    for k, (name, needs) in enumerate(curve.derived, 1):
        given, key = [values[column] for column in needs], (curve.name, k)
        memory = given[0].memory if given and given[0].memory is not None else {}
        earlier, column = memory.get(key, ((), None))
        if (
            column is None
            or earlier[0] is not functions
            or any(a is not b.values for a, b in zip(earlier[1:], given, strict=True))
        ):
            column = measured(
                functions[f"{curve.name}_coefficient{k}"](*take(tuple([c.values for c in given]), slice(None)))
            )
            memory[key] = (functions, *(c.values for c in given)), column
        found[name] = column
    return found


class Block:
    """A `listed` one has a row for each piece, with that piece's coefficients among its values."""

    origin: Block | None = None  # the fee that it was made from, whose claims are the ones checked

    def __init__(self, curve: Curve, functions: Mapping[str, Formula], rows: Rows, listed: bool = False) -> None:
        self.curve, self.functions, self.rows, self.count, self.has_trusted_range = (
            curve,
            functions,
            rows,
            rows.count,
            False,
        )
        self.ends = Ends(rows.lower.values, rows.upper.values, rows.lower.values, rows.upper.values)
        names, pieces = curve.arguments, curve.pieces
        for name, value in curve.constants:
            rows.values[name] = constant(value)
        if listed and pieces is not None:
            names += pieces.local
        elif curve.derived:
            rows.values.update(derived_columns(curve, functions, rows.values))
        self.around = None if listed or pieces is None else self.function("around")
        self.columns: Columns = (1.0, 1.0) * curve.has_own_use + tuple([rows.values[name].values for name in names])
        if not listed and pieces is not None and pieces.tabled:
            self.columns += self.pieces.table()
        if (
            curve.fragile
            and not curve.title.nonconvex
            and self.overflows((rows.lower.low, rows.upper.high), [rows.values[n][1:3] for n in names])
        ):
            self.find_trusted_range()

    @cached_property
    def pieces(self) -> Pieces:
        return cut_into_pieces(self.curve, self.functions, self.rows)

    def listing(self) -> Block:
        """The same function with a row for each piece."""
        rows, (parents, lower, upper, _, _, local) = self.rows, self.pieces
        values = {name: column.at(parents) for name, column in rows.values.items()}
        values |= {name: measured(own) for name, own in local.items()}
        positions = parents if rows.positions is None else rows.positions[parents]
        own = Rows(len(parents), measured(lower), measured(upper), values, positions, rows.names)
        return Block(self.curve, self.functions, own, listed=True)

    def overflows(self, amounts: tuple[float, float], ranges: Sequence[tuple[float, float]]) -> bool:
        """Whether some part of the slope may overflow at a corner of these ranges of its arguments."""
        if self.around is not None and self.curve.pieces is not None and self.curve.pieces.tabled:
            return True
        sides = [amounts, *[(1.0,), (1.0,)] * self.curve.has_own_use, *ranges]
        corners = np.array(list(itertools.islice(itertools.product(*map(set, sides[::-1])), MOST_CORNERS))).T[::-1]
        row = piece_at(self.around, corners[0], amounts, tuple(corners[1:]))[2]
        try:
            with np.errstate(all="ignore", over="raise"):
                self.function("slopes")(corners[0], *row)
        except FloatingPointError:
            return True
        return False

    def function(self, kind: str) -> Formula:
        return self.functions[f"{self.curve.name}_{kind}"]

    def columns_at(self, price: float, weight: float = 1.0) -> Columns:
        """The arguments of the formulas, at a capacity price and with this `weight` on the fee."""
        return (weight, price, *self.columns[2:]) if self.curve.has_own_use else self.columns

    def bounds(self) -> tuple[Array, Array]:
        return self.rows.lower.full(self.count), self.rows.upper.full(self.count)

    def subset(self, chosen: Array, with_values: bool = False) -> Block:
        twin = copy.copy(self)
        twin.__dict__.pop("pieces", None)
        twin.rows = self.rows.subset(chosen, with_values)
        lower, upper = twin.rows.lower.values, twin.rows.upper.values
        twin.ends = Ends(
            lower,
            upper,
            *(
                own if end is bound else take((end,), chosen)[0]
                for end, bound, own in zip(self.ends[2:], self.ends, (lower, upper), strict=False)
            ),
        )
        twin.count, twin.columns = len(chosen), take(self.columns, chosen)
        return twin

    def _probe(self, points: Array, chosen: Array) -> tuple[Array, Array, Array]:
        row = piece_at(self.around, points, take(self.ends, chosen), take(self.columns, chosen))[2]
        value, slope = self.function("value")(points, *row), self.function("slopes")(points, *row)[0]
        _, value, slope, error = np.broadcast_arrays(points, value, slope, self.function("errors")(points, *row)[1])
        return value, slope, EPS * error

    def _trusted_range(self) -> tuple[Lane, Lane]:
        title = self.curve.title
        with np.errstate(all="ignore"):
            sign = 0.0 if title.nonconvex else 1.0 if title.role == "eta" else -1.0
            return TrustedRangeSearch(self._probe, sign, *self.bounds()).trusted_range()

    def find_trusted_range(self) -> None:
        """Find the range on which the formulas can be trusted. It is the bounds until something shows otherwise."""
        if not self.has_trusted_range:
            left, right = self._trusted_range()
            self.ends, self.has_trusted_range = self.ends._replace(left=left, right=right), True

    def share_trusted_range(self) -> bool:
        """Try whether a few rows share one limit at a bound that all have. The next pass shows if it serves."""
        if self.has_trusted_range or self.ends.left is not self.ends.lower or self.ends.right is not self.ends.upper:
            return False
        some, found = self.subset(np.arange(0, self.count, 1 + self.count // MENDED_FIRST)), []
        for bound, own, end in zip(self.ends[:2], some.bounds(), some._trusted_range(), strict=True):
            near = np.abs(end[0] - bound) <= EPS * np.abs(bound) + NEGLIGIBLE_AMOUNT
            shared = np.ndim(bound) == 0 and (end == end[0]).all() and near
            found.append(bound if (end == own).all() else float(end[0]) if shared else None)
        if found[0] is None or found[1] is None or (found[0] is self.ends.lower and found[1] is self.ends.upper):
            return False
        self.ends = self.ends._replace(left=found[0], right=found[1])
        return True

    def measure(self, at: Cells, price: float = 0.0, weight: float = 1.0) -> Array:
        """A measured POINT for each row, in NumPy whatever the back end."""
        points, at = np.empty(self.count, POINT), np.broadcast_to(at, (self.count,))
        (value, slopes, errors), columns = (
            map(self.function, ("value", "slopes", "errors")),
            self.columns_at(price, weight),
        )
        flaws = evaluate_rows(self.around, value, slopes, errors, 0, self.count, points, at, self.ends, columns, True)
        if flaws and not self.has_trusted_range:
            self.find_trusted_range()
            return self.measure(at, price, weight)
        return points

    def written_values(self, at: Array) -> Array:
        """Return the function at an amount in each row. Where pieces meet, the conditions as written decide."""
        if self.curve.pieces is None:
            return np.broadcast_to(self.function("value")(at, *take(self.columns, slice(None))), at.shape)
        columns = tuple(self.rows.values[name].values for name in self.curve.columns)
        return np.broadcast_to(self.function("as_written")(at, *take(columns, slice(None))), at.shape)

    def refuse_unreal(self, at: Array) -> None:
        broken = np.isnan(self.measure(at, 1.0)["value"])
        if broken.any():
            k = self.rows.first(broken)
            row, point = self.rows.named(k), float(at[k])
            message = (
                f"{self.curve.stated} is not real at {format_amount(point)} in row {row!r}. "
                "Check that row's values and bounds."
                + " A Piecewise needs a last piece with the condition True."
                * ("Piecewise" in self.curve.text)
            )
            raise DomainError(message, self.curve.title.name.split()[0], row, point)
