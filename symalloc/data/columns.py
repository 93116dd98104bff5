"""Converts cells to checked columns of float64, each of which knows its range."""

from __future__ import annotations

import itertools
import math
import re
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.cells import Shared, holds_vectors, is_missing, is_vector
from symalloc.data.row_names import EntryNames, name_of_row
from symalloc.data.tables import shown
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array, Vectors, take
from symalloc.runtime.scratch import scratch
from symalloc.runtime.threads import even_edges, in_threads
from symalloc.runtime.tolerances import FAR
from symalloc.runtime.vectors import packed

CHUNK = 65_536  # rows copied at a time, so that their range is found while they are in cache
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)


_TRUTH_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


class Column(NamedTuple):
    """A private copy of a column. Its values are an array, one float for all rows, or Vectors.

    `low` and `high` enclose the values, and `gaps` says whether any is missing, which NaN marks.
    """

    values: Any
    low: float
    high: float
    gaps: bool = False
    memory: dict[Hashable, Any] | None = None  # what was worked out from it, for the re-solves that keep it

    @property
    def varies(self) -> bool:
        """Whether each row has its own value."""
        return type(self.values.starts if type(self.values) is Vectors else self.values) is np.ndarray

    def at(self, rows: Array | None) -> Column:
        """Return the given rows. The range is the whole column's, so it still encloses them."""
        if rows is None or not self.varies:
            return self
        if type(self.values) is Vectors:
            (vectors,) = take((self.values,), rows)
            return self._replace(values=vectors, memory=None)
        return Column(self.values.take(rows, out=scratch(len(rows)), mode="wrap"), self.low, self.high, self.gaps)

    def kept_at(self, rows: Array | None) -> Column:
        """Return the given rows as `at` does, and remember them for as long as that array of rows lives."""
        if rows is None or self.memory is None:
            return self.at(rows)
        column = self.memory.get(id(rows))
        if column is None:
            self.memory[id(rows)] = column = self.at(rows)._replace(memory={})
            weakref.finalize(rows, self.memory.pop, id(rows), None).atexit = False
        return column

    def __reduce__(self) -> tuple[Any, ...]:
        return Column, (self.values, self.low, self.high, self.gaps, None if self.memory is None else {})

    def full(self, count: int) -> Array:
        """Return the values as an array with one for each of `count` rows."""
        return self.values if type(self.values) is np.ndarray else np.broadcast_to(self.values, (count,))


def constant(value: float) -> Column:
    return Column(value, value, value, math.isnan(value))


def measured(values: Any) -> Column:
    """Return a column of these values with their range. They are neither copied nor checked."""
    if type(values) is Vectors:
        return measured(values.entries)._replace(values=values)
    if np.ndim(values) == 0:
        return constant(float(values))
    values = np.ascontiguousarray(values, dtype=float)
    low = np.minimum.reduce(values, initial=np.inf)
    high = np.maximum.reduce(values, initial=-np.inf)
    if not math.isnan(low):
        return Column(values, float(low), float(high))
    return Column(values, float(np.fmin.reduce(values)), float(np.fmax.reduce(values)), True)


def bad_cell(place: str, row: Hashable, fault: str) -> InputError:
    """Return the error for a fault in one row of a column, or in a scalar if `row` is None."""
    where = place if row is None else f"{place}, row {row!r}"
    return InputError(f"{where}: {fault}")


def to_number(cell: Any, place: str, row: Hashable = None) -> float:
    """Return one cell as a float, which is NaN if the cell is missing."""
    if is_missing(cell):
        return math.nan
    if isinstance(cell, str):
        text = cell.strip().replace("\u2212", "-")
        if _NUMBER.fullmatch(text):
            return float(text)
        hint = ""
        if _NUMBER.fullmatch(text.replace(".", "").replace(",", "")):
            hint = " It has a decimal comma or a thousands separator: read the file with decimal= or thousands=."
        raise bad_cell(place, row, f"{shown(cell)} is not a number.{hint}")
    try:
        if isinstance(cell, bytes | complex | np.complexfloating | np.datetime64 | np.timedelta64):
            raise TypeError
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        raise bad_cell(place, row, f"{shown(cell)} is not a real number.") from None


def _copy(first: int, last: int, cells: Array, values: Array) -> tuple[float, float]:
    """Copy a range of rows into `values`, and return their least and greatest. The least is NaN if one is missing."""
    low = math.inf
    high = -math.inf
    for start in range(first, last, CHUNK):
        part = values[start : min(start + CHUNK, last)]
        part[:] = cells[start : start + len(part)]
        least = float(np.minimum.reduce(part))
        most = float(np.maximum.reduce(part))
        low = least if math.isnan(least) else min(low, least)
        high = max(high, most)
    return low, high


def _copied(cells: Array) -> Column:
    """Return a copy of an array of numbers as a column. Threads share the work on a long one."""
    if len(cells) <= CHUNK:
        return measured(np.array(cells, float))
    values = scratch(len(cells))
    lows, highs = zip(*in_threads(_copy, even_edges(len(cells), 4 * CHUNK), (cells, values)), strict=True)
    return measured(values) if any(map(math.isnan, lows)) else Column(values, min(lows), max(highs))


def _vector_cells(cells: Array, place: str, names: Any) -> tuple[Array, Array]:
    """Return all the entries of an array column end to end, and each row's length. A missing row is one NaN."""
    if cells.ndim == 2:
        return cells.reshape(-1), np.full(len(cells), cells.shape[1])
    rows: list[Any] = []
    for k, cell in enumerate(cells):
        if not (is_vector(cell) or is_missing(cell)):
            row = name_of_row(k, names)
            raise bad_cell(place, row, f"{shown(cell)} is not a list, as the column's other rows are.")
        if hasattr(cell, "to_pylist"):
            cell = cell.to_pylist()
        if type(cell) is np.ndarray and cell.ndim == 1:
            rows.append(cell)
        else:
            rows.append([math.nan] if is_missing(cell) else list(cell))
    lengths = np.fromiter(map(len, rows), np.int64, len(rows))
    if all([type(row) is np.ndarray for row in rows]):
        return np.concatenate(rows), lengths
    items = list(itertools.chain.from_iterable(rows))
    if set(map(type, items)) <= {float}:
        return np.array(items, float), lengths
    return np.fromiter(items, object, len(items)), lengths


def _to_vectors(cells: Array | Shared, place: str, names: Any) -> Column:
    """Return a checked copy of a column that has a vector in each row, or one vector for all."""
    if isinstance(cells, Shared):
        column = _to_vectors(np.fromiter([cells.cells], object, 1), place, [None])
        (length,) = column.values.stops
        return column._replace(values=Vectors(column.values.entries, np.int64(0), length))
    entries, lengths = _vector_cells(cells, place, names)
    column = _to_numbers(entries, place, False, EntryNames(lengths, names))
    return column._replace(values=packed(column.values, lengths))


def to_column(cells: Any, place: str, is_bound: bool, names: Any = None) -> Column:
    """Return a checked copy of a column. Bounds may be infinite. `names` stand for row positions in messages."""
    return _to_vectors(cells, place, names) if holds_vectors(cells) else _to_numbers(cells, place, is_bound, names)


def to_truths(cells: Any, place: str, names: Any) -> Column:
    """Return a true-or-false column as ones and zeros."""
    if np.asarray(cells).dtype.kind in "OUT":
        cells = np.frompyfunc(lambda cell: _TRUTH_WORDS.get(str(cell).strip().casefold(), cell), 1, 1)(cells)
    column = _to_numbers(cells, place, False, names)
    other = (column.values != 0.0) & (np.abs(column.values - 1.0) > 0.0)  # a missing value passes here
    if np.any(other):
        raise bad_cell(place, first_row(other, names), "the value must be true or false.")
    return column


def _parsed(cells: Array, place: str, names: Any) -> Array:
    """Return cells of any type as floats."""
    try:
        return np.fromiter((to_number(cell, place) for cell in cells), float, len(cells))
    except InputError:  # naming every row is slow, so it is done only to find the bad one
        pass
    return np.array([to_number(cell, place, name_of_row(k, names)) for k, cell in enumerate(cells)])


def _to_numbers(cells: Any, place: str, is_bound: bool, names: Any) -> Column:
    """Return a checked copy of a scalar or of one number for each row. A bound is clipped to -FAR and FAR."""
    limit = FAR if is_bound else math.inf
    if type(cells) is not np.ndarray:
        value = to_number(cells, place)
        column = constant(value if math.isnan(value) else max(-limit, min(limit, value)))
    else:
        if cells.dtype.kind not in "fiub":
            cells = _parsed(cells, place, names)
        column = _copied(cells)
        if column.low < -limit or column.high > limit:
            low, high = (max(-limit, min(limit, end)) for end in (column.low, column.high))
            column = Column(column.values.clip(-limit, limit, column.values), low, high, column.gaps)
    if column.high == math.inf or column.low == -math.inf:
        row = first_row(np.isinf(column.values), names)
        raise bad_cell(place, row, "the value is inf, and only a bound can be infinite.")
    return column


def first_row(mask: Array | np.bool_, names: Any = None) -> Any:
    """Return the position or the name of the first row in a mask, or None if the mask is a scalar."""
    if np.ndim(mask) == 0:
        return None
    return name_of_row(np.argmax(mask), names)
