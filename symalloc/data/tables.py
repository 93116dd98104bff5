"""Mappings of columns, lists of records, and pandas, Polars and Arrow tables, behind one small interface."""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from symalloc.errors import InputError
from symalloc.runtime.lanes import Array


def loosely(header: object) -> str:
    """A header without its letter case, surrounding spaces or byte-order mark."""
    return str(header).replace("\ufeff", "").strip().casefold()


def suggestion(name: object, known: Iterable[object], likeness: float = 0.5) -> str:
    texts = {loosely(k): k for k in known}
    close = difflib.get_close_matches(loosely(name), list(texts), n=1, cutoff=likeness)
    return f" Did you mean {texts[close[0]]!r}?" if close else ""


def shown(value: Any) -> str:
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(value, str):
        return not value.strip()
    return isinstance(value, float | np.floating) and bool(value != value)


def is_vector(cell: object) -> bool:
    return not isinstance(cell, str | bytes | Mapping | set | frozenset) and np.iterable(cell)


class Shared:
    """One vector for all rows."""

    def __init__(self, cells: Any) -> None:
        self.cells = cells


def holds_vectors(cells: Any) -> bool:
    if type(cells) is not np.ndarray:
        return isinstance(cells, Shared)
    return cells.ndim == 2 or (cells.dtype == object and is_vector(next((c for c in cells if not is_missing(c)), 0)))


def missing_cells(cells: Array) -> Array:
    if cells.ndim == 2:
        return np.logical_and.reduce(missing_cells(cells.ravel()).reshape(cells.shape), axis=1)
    if cells.dtype.kind in "fOUT":
        return np.isnan(cells) if cells.dtype.kind == "f" else np.frompyfunc(is_missing, 1, 1)(cells).astype(bool)
    return np.zeros(len(cells), bool)


def _cells(column: Any, header: object, title: str) -> Any:
    """A scalar as it is, and anything else as an array with one cell or one vector in each row."""
    if type(column) is not np.ndarray:
        if isinstance(column, Mapping | set | frozenset):
            raise InputError(f"Column {header!r} of {title} is a {type(column).__name__}; give a list, in row order.")
        if isinstance(column, str | bytes) or not hasattr(column, "__iter__"):
            return column
        if isinstance(column, np.ma.MaskedArray):
            column = np.where(np.ma.getmaskarray(column), np.array(None), column.data.astype(object))
        elif hasattr(column, "__array__"):
            column = np.asarray(column)
        else:
            items = list(column)
            plain = set(map(type, items)) in ({float}, {int})
            column = np.array(items) if plain else np.fromiter(items, object, len(items))
    if column.ndim > 2:
        raise InputError(f"Column {header!r} of {title} has shape {column.shape}; a row holds a value or a vector.")
    return column if column.ndim else column.item()


def _by_column(records: Sequence[Any], title: str) -> dict[Any, list[Any]]:
    rows = [record._asdict() if hasattr(record, "_asdict") else record for record in records]
    for k, row in enumerate(rows):
        if not isinstance(row, Mapping):
            raise InputError(
                f"Row {k} of {title} is a {type(row).__name__}. In a list, each row is a mapping of names to values."
            )
    return {header: [row.get(header) for row in rows] for header in {header: None for row in rows for header in row}}


class Table:
    """The caller's table. `length` is None when every column is a scalar."""

    def __init__(self, source: Any, title: str) -> None:
        self.title = title
        self.index: Any = None
        self.is_frame = not isinstance(source, Mapping)
        self.length: int | None = None
        self._source = source
        self._read: dict[Any, Any] = {}
        if isinstance(source, list | tuple):
            self._source = _by_column(source, title)
            self.headers, self.length = list(self._source), len(source)
            return
        if self.is_frame:
            self._open_frame(source)
            return
        self.headers = list(source)
        first = None
        for header, column in source.items():
            self._read[header] = cells = _cells(column, header, title)
            if type(cells) is not np.ndarray:
                continue
            if hasattr(column, "iloc"):
                self._note_index(column.index, header)
            if self.length is None:
                first, self.length = header, len(cells)
            elif len(cells) != self.length:
                raise InputError(
                    f"Column {header!r} of {title} has {len(cells)} rows, but {first!r} has {self.length}."
                )

    def _note_index(self, index: Any, header: Hashable) -> None:
        """A mapping of pandas Series has their index, as a data frame of them would."""
        if self.index is None:
            self.index = index
        elif not index.equals(self.index) and len(index) == len(self.index) and index.isin(self.index).all():
            raise InputError(
                f"Column {header!r} of {self.title} has the same index as an earlier one, in another order. "
                "Put them in one DataFrame to match rows by label, or use .to_numpy() to match them by position."
            )

    def _open_frame(self, frame: Any) -> None:
        names = getattr(frame, "column_names", None) if not hasattr(frame, "iloc") else None
        if names is None:
            names = frame.dtype.names if isinstance(frame, np.ndarray) else getattr(frame, "columns", None)
        if names is None or not hasattr(frame, "__len__"):
            raise InputError(
                f"{self.title} must be a mapping of columns, a list of records, or a pandas, Polars or Arrow table, "
                f"not a {type(frame).__name__}."
            )
        self.headers, self.length = list(names), len(frame)
        if hasattr(frame, "iloc"):
            self.index = frame.index

    def __getitem__(self, header: Hashable) -> Any:
        if header not in self._read:
            if self.headers.count(header) > 1:
                raise InputError(f"{self.title} has more than one column {header!r}.")
            self._read[header] = _cells(self._source[header], header, self.title)
        return self._read[header]

    def loose_matches(self, name: Hashable) -> list[Any]:
        return [header for header in self.headers if loosely(header) == loosely(name)]

    def find(self, name: Hashable) -> Any:
        """The header that means `name`, or None."""
        if name in self.headers:
            return name
        matches = self.loose_matches(name)
        if len(matches) > 1:
            raise InputError(f"Columns {matches} of {self.title} all match {name!r}. Rename all but one.")
        return matches[0] if matches else None

    def index_labels(self) -> Array | None:
        """The pandas index, unless it only counts the rows."""
        index = self.index
        if index is None or (type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)):
            return None
        return np.asarray(index.to_flat_index())

    def blank_rows(self) -> Array | None:
        """A mask of the rows with no value at all, or None if there are none."""
        blank = None
        for header in dict.fromkeys(self.headers):
            cells = self[header] if self.headers.count(header) == 1 else None
            if type(cells) is np.ndarray and cells.dtype.kind not in "mM":
                if blank is None:
                    blank = missing_cells(cells)
                else:
                    blank[blank] = missing_cells(cells[blank])
                if not blank.any():
                    return None
        return blank
