"""A block holds the rows of one shape, with the columns and the generated functions that its passes need."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from symalloc.data.columns import Column, constant, measured
from symalloc.data.rows import Rows, format_amount
from symalloc.errors import DomainError
from symalloc.numeric.passes.pieces import Pieces, cut_into_pieces, unit_weights
from symalloc.numeric.passes.points import POINT, Ends, evaluate_rows
from symalloc.numeric.passes.trusted_range import TrustedRangeSearch
from symalloc.numeric.passes.usage import WEIGHT_COUNT, piece_at
from symalloc.runtime.lanes import Array, Cells, Columns, Formula, take
from symalloc.runtime.program import Curve
from symalloc.runtime.tolerances import EPS, NEGLIGIBLE_AMOUNT

MOST_CORNERS = 4096  # of the box around the data, at which the slope is tested for overflow
SAMPLED_RANGES = 256  # rows whose trusted ranges are found first, in case one range serves all


def derived_columns(curve: Curve, functions: Mapping[str, Formula], values: Mapping[str, Column]) -> dict[str, Column]:
    """Return the coefficients that a curve works out from its columns before the passes.

    Each is kept in the memory of its first input, and is worked out again only if the model or an input is new.
    """
    derived = {}
    for number, (name, input_names) in enumerate(curve.derived, 1):
        inputs = [values[input_name] for input_name in input_names]
        cells = tuple([column.values for column in inputs])
        memory = inputs[0].memory if inputs and inputs[0].memory is not None else {}
        key = (curve.name, number)
        sources = (functions, *cells)
        earlier_sources, column = memory.get(key, ((), None))
        if column is None or any(old is not new for old, new in zip(earlier_sources, sources, strict=True)):
            coefficient = functions[f"{curve.name}_coefficient{number}"]
            column = measured(coefficient(*take(cells, slice(None))))
            memory[key] = sources, column
        derived[name] = column
    return derived


def _common_end(bound: Cells, sample_bounds: Array, sample_ends: Array) -> Cells | None:
    """Return an end of the trusted range that may serve all rows, judging by a sample, or None if there is none.

    That is the `bound` itself, or one number next to a bound that all the rows share.
    """
    if (sample_ends == sample_bounds).all():
        return bound
    end = sample_ends[0]
    if np.ndim(bound) != 0 or not (sample_ends == end).all():
        return None
    return float(end) if np.abs(end - bound) <= EPS * np.abs(bound) + NEGLIGIBLE_AMOUNT else None


class Block:
    """The rows of one shape, ready for passes.

    `columns` are the arguments of the shape's formulas, and `ends` are the bounds and the trusted range. `around`
    finds a row's piece, and is None if the rows are smooth. A `listed` block has a row for each piece of another
    block, with that piece's coefficients among its values, so its rows are smooth too.
    """

    origin: Block | None = None  # the block of the fee that this one was made from, whose claims are the ones checked

    def __init__(self, curve: Curve, functions: Mapping[str, Formula], rows: Rows, listed: bool = False) -> None:
        self.curve = curve
        self.functions = functions
        self.rows = rows
        self.count = rows.count
        self.has_trusted_range = False
        self.ends = Ends(rows.lower.values, rows.upper.values, rows.lower.values, rows.upper.values)
        names = curve.arguments
        pieces = curve.pieces
        for name, value in curve.constants:
            rows.values[name] = constant(value)
        if listed and pieces is not None:
            names += pieces.local
        elif curve.derived:
            rows.values.update(derived_columns(curve, functions, rows.values))
        self.around = None if listed or pieces is None else self.function("around")
        self.columns: Columns = unit_weights(curve) + tuple([rows.values[name].values for name in names])
        if not listed and pieces is not None and pieces.tabled:
            self.columns += self.pieces.table()
        # Most failures of a formula show as NaN in a pass. An overflow that another factor hides does not.
        if curve.fragile and not curve.title.nonconvex:
            ranges = [(rows.values[name].low, rows.values[name].high) for name in names]
            if self.overflows((rows.lower.low, rows.upper.high), ranges):
                self.find_trusted_range()

    @cached_property
    def pieces(self) -> Pieces:
        """The list of every row's pieces."""
        return cut_into_pieces(self.curve, self.functions, self.rows)

    def listing(self) -> Block:
        """Return the same function as a block with a row for each piece."""
        pieces = self.pieces
        parents = pieces.parents
        values = {name: column.at(parents) for name, column in self.rows.values.items()}
        values |= {name: measured(coefficients) for name, coefficients in pieces.local.items()}
        positions = parents if self.rows.positions is None else self.rows.positions[parents]
        rows = Rows(len(parents), measured(pieces.lower), measured(pieces.upper), values, positions, self.rows.names)
        return Block(self.curve, self.functions, rows, listed=True)

    def overflows(self, amounts: tuple[float, float], ranges: Sequence[tuple[float, float]]) -> bool:
        """Return whether part of the slope may overflow at a corner of these ranges of the amount and the columns."""
        if self.around is not None and self.curve.pieces is not None and self.curve.pieces.tabled:
            return True
        sides = [amounts, *[(weight,) for weight in unit_weights(self.curve)], *ranges]
        # The sides are reversed so that the amount varies fastest, in case not every corner is tried.
        corners = itertools.islice(itertools.product(*map(set, sides[::-1])), MOST_CORNERS)
        y, *columns = np.array(list(corners)).T[::-1]
        row = piece_at(self.around, y, amounts, tuple(columns)).arguments
        try:
            with np.errstate(all="ignore", over="raise"):
                self.function("slopes")(y, *row)
        except FloatingPointError:
            return True
        return False

    def function(self, kind: str) -> Formula:
        """Return one of the shape's generated formulas or passes, such as "slopes" or "respond"."""
        return self.functions[f"{self.curve.name}_{kind}"]

    def columns_at(self, price: float, weight: float = 1.0) -> Columns:
        """Return the arguments of the formulas, at the capacity price `price` and with this `weight` on the fee."""
        return (weight, price, *self.columns[WEIGHT_COUNT:]) if self.curve.has_own_use else self.columns

    def bounds(self) -> tuple[Array, Array]:
        """Return the lower and upper bounds as full arrays."""
        return self.rows.lower.full(self.count), self.rows.upper.full(self.count)

    def subset(self, chosen: Array, with_values: bool = False) -> Block:
        """Return a block of the `chosen` rows. Its `rows` keep their named columns only if `with_values`."""
        part = copy.copy(self)
        part.__dict__.pop("pieces", None)
        part.rows = self.rows.subset(chosen, with_values)
        part.count = len(chosen)
        part.columns = take(self.columns, chosen)
        lower, upper = part.rows.lower.values, part.rows.upper.values
        # An end that is the bound itself stays the same object, which marks it as not yet moved.
        (left,) = (lower,) if self.ends.left is self.ends.lower else take((self.ends.left,), chosen)
        (right,) = (upper,) if self.ends.right is self.ends.upper else take((self.ends.right,), chosen)
        part.ends = Ends(lower, upper, left, right)
        return part

    def _probe(self, points: Array, chosen: Array) -> tuple[Array, Array, Array]:
        """Return the value, the slope and the slope's error bound, by the bare formulas at a point in chosen rows."""
        row = piece_at(self.around, points, take(self.ends, chosen), take(self.columns, chosen)).arguments
        value = self.function("value")(points, *row)
        slope, _ = self.function("slopes")(points, *row)
        _, slope_error, _ = self.function("errors")(points, *row)
        _, value, slope, slope_error = np.broadcast_arrays(points, value, slope, slope_error)
        return value, slope, EPS * slope_error

    def _search_trusted_range(self) -> tuple[Array, Array]:
        """Return the two ends of each row's trusted range."""
        sign = 0.0
        if not self.curve.title.nonconvex:
            sign = 1.0 if self.curve.title.role == "eta" else -1.0
        with np.errstate(all="ignore"):
            return TrustedRangeSearch(self._probe, sign, *self.bounds()).trusted_range()

    def find_trusted_range(self) -> None:
        """Find the range on which the formulas can be trusted. Until this is called, the bounds stand in for it."""
        if not self.has_trusted_range:
            left, right = self._search_trusted_range()
            self.ends = self.ends._replace(left=left, right=right)
            self.has_trusted_range = True

    def share_trusted_range(self) -> bool:
        """Give all rows the trusted range that a sample of them shares, and return whether that changed anything.

        This is much quicker than `find_trusted_range`. The next pass shows whether the range serves every row.
        """
        ends = self.ends
        if self.has_trusted_range or ends.left is not ends.lower or ends.right is not ends.upper:
            return False
        sample = self.subset(np.arange(0, self.count, 1 + self.count // SAMPLED_RANGES))
        sample_lower, sample_upper = sample.bounds()
        sample_left, sample_right = sample._search_trusted_range()
        left = _common_end(ends.lower, sample_lower, sample_left)
        right = _common_end(ends.upper, sample_upper, sample_right)
        if left is None or right is None or (left is ends.lower and right is ends.upper):
            return False
        self.ends = ends._replace(left=left, right=right)
        return True

    def measure(self, at: Cells, price: float = 0.0, weight: float = 1.0) -> Array:
        """Return a measured POINT for each row, in NumPy whatever the back end. See `columns_at` for the prices."""
        points = np.empty(self.count, POINT)
        at = np.broadcast_to(at, (self.count,))
        value, slopes, errors = map(self.function, ("value", "slopes", "errors"))
        columns = self.columns_at(price, weight)
        failed = evaluate_rows(self.around, value, slopes, errors, 0, self.count, points, at, self.ends, columns, True)
        if failed and not self.has_trusted_range:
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
        """Raise a DomainError for the first row whose function is not real at its amount in `at`, if there is one."""
        unreal = np.isnan(self.measure(at, 1.0)["value"])
        if not unreal.any():
            return
        place = self.rows.first(unreal)
        row = self.rows.named(place)
        point = float(at[place])
        message = (
            f"{self.curve.stated} is not real at {format_amount(point)} in row {row!r}. "
            "Check that row's values and bounds."
        )
        if "Piecewise" in self.curve.text:
            message += " A Piecewise needs a last piece with the condition True."
        raise DomainError(message, self.curve.title.name.split()[0], row, point)
