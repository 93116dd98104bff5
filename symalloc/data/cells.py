"""Turns a column of any library into a NumPy array, in which a missing value stays missing and a label stays itself."""

from __future__ import annotations

import contextlib
import datetime
import decimal
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from symalloc.errors import InputError
from symalloc.runtime.lanes import Array

_PLAIN_CELLS = (str, numbers.Number, np.generic, datetime.date, datetime.time, datetime.timedelta, tuple, type(None))


def is_missing(value: Any) -> bool:
    """Return whether a cell is empty: None, a mask, blank text, or any library's NA, NaN or NaT."""
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(value, str):
        return not value.strip()
    if isinstance(value, float | np.floating | np.datetime64 | np.timedelta64 | decimal.Decimal):
        return bool(value != value)  # no one `isnan` takes all these types
    return False


def is_vector(cell: object) -> bool:
    return not isinstance(cell, str | bytes | Mapping | set | frozenset) and np.iterable(cell)


class Shared:
    """A vector that is the same for all rows, as a parameter's is."""

    def __init__(self, cells: Any) -> None:
        self.cells = cells


def holds_vectors(cells: Any) -> bool:
    """Return whether a column has a vector in each row. In an array of objects, its first value decides."""
    if type(cells) is not np.ndarray:
        return isinstance(cells, Shared)
    return cells.ndim == 2 or (cells.dtype == object and is_vector(next((c for c in cells if not is_missing(c)), 0)))


def is_plain(cells: Any) -> bool:
    """Return whether a column holds only numbers, text, times and tuples, which stay as they are and can be pickled."""
    if isinstance(cells, Shared) or (type(cells) is np.ndarray and cells.dtype != object):
        return True
    kinds = set(map(type, cells.flat)) if type(cells) is np.ndarray else {type(cells)}
    return all(issubclass(kind, _PLAIN_CELLS) or kind.__module__.startswith("pandas") for kind in kinds)


def copied(cells: Any) -> Any:
    """Return a copy of a column's cells, or the scalar itself."""
    if isinstance(cells, Shared):
        return Shared(list(cells.cells))
    return cells.copy() if type(cells) is np.ndarray else cells


def missing_cells(cells: Array) -> Array:
    """Return a mask of the empty rows. A row of a matrix is empty if all its entries are."""
    if cells.ndim == 2:
        return np.logical_and.reduce(missing_cells(cells.ravel()).reshape(cells.shape), axis=1)
    if cells.dtype.kind in "OUT":
        return np.frompyfunc(is_missing, 1, 1)(cells).astype(bool)
    return np.isnan(cells) if cells.dtype.kind in "fmM" else np.zeros(len(cells), bool)


def _from_items(items: list[Any]) -> Array:
    """Return a list as an array: of numbers if all are floats or all fit int64, and else of the objects."""
    kinds = set(map(type, items))
    if kinds == {float} or (kinds == {int} and -(2**63) <= min(items) and max(items) < 2**63):
        return np.array(items)
    return np.fromiter(items, object, len(items))


def _decoded(column: Any) -> Array:
    """Return the values of a dictionary-encoded Arrow column with no nulls. Arrow's own cast lacks some types."""
    chunks = getattr(column, "chunks", [column])
    parts = [_from_library(chunk.dictionary)[np.asarray(chunk.indices)] for chunk in chunks if len(chunk)]
    if len({part.dtype for part in parts}) == 1:
        return np.concatenate(parts)
    return _from_items(column.to_pylist())


def _from_arrow(column: Any) -> Array:
    """Return an Arrow column as an array, by way of Python's own values wherever NumPy would lose something."""
    if column.null_count and not str(column.type).startswith(("float", "double")):
        return _from_items(column.to_pylist())
    if hasattr(column.type, "index_type"):
        return _decoded(column)
    if not str(column.type).startswith(("extension", "run_end")):  # NumPy would get their storage, or lose nulls
        with contextlib.suppress(NotImplementedError, ValueError):  # Arrow converts only some types to NumPy
            return np.asarray(column)
    return _from_items(column.to_pylist())


def _from_library(column: Any) -> Array:
    """Return a column of pandas, Polars or Arrow, or any other array-like, as an array.

    NumPy has no null for integers or categories, so a column that has one is taken as Python's own values.
    """
    if hasattr(getattr(column, "dtype", None), "pyarrow_dtype"):
        column = getattr(column, "array", column).__arrow_array__()
    if hasattr(column, "to_pylist"):
        return _from_arrow(column)
    if hasattr(column, "null_count"):  # Polars
        if (column.null_count() or "128" in str(column.dtype)) and not _holds_floats(column):  # NumPy has no int128
            return _from_items(column.to_list())
    elif hasattr(column, "hasnans") and not isinstance(column.dtype, np.dtype):  # an extension type of pandas
        if column.hasnans and not _holds_floats(column):
            return _from_items(list(column.astype(object)))
    return np.asarray(column)


def _holds_floats(column: Any) -> bool:
    return str(column.dtype).lower().startswith("float")


def cells_of(column: Any, place: str) -> Any:
    """Return a scalar as it is, and anything else as an array with one cell or one vector in each row.

    `place` is what messages call the column.
    """
    if type(column) is not np.ndarray:
        if isinstance(column, Mapping | set | frozenset):
            raise InputError(f"{place} is a {type(column).__name__}; give a list, in row order.")
        if isinstance(column, str | bytes) or not hasattr(column, "__iter__"):
            return column
        if isinstance(column, np.ma.MaskedArray):
            column = np.where(np.ma.getmaskarray(column), np.array(None), column.data.astype(object))
        elif not hasattr(column, "__array__"):
            column = _from_items(list(column))
        else:
            try:
                column = _from_library(column)
            except (ArithmeticError, NotImplementedError, TypeError, ValueError) as error:
                raise InputError(f"{place} cannot be read ({error}). Convert it to numbers or to text.") from error
    if column.ndim > 2:
        raise InputError(f"{place} has shape {column.shape}; a row holds a value or a vector.")
    if column.ndim:
        return column
    return column[()] if column.dtype.kind in "mM" else column.item()  # `item` turns some times into integers
