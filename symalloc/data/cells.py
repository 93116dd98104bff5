"""A column of any library as one NumPy array, in which a missing value stays missing and a label stays itself."""

from __future__ import annotations

import contextlib
import decimal
from collections.abc import Mapping
from typing import Any

import numpy as np

from symalloc.errors import InputError
from symalloc.runtime.lanes import Array


def is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(value, str):
        return not value.strip()
    return isinstance(value, float | np.floating | np.datetime64 | np.timedelta64 | decimal.Decimal) and bool(
        value != value
    )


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
    if cells.dtype.kind in "OUT":
        return np.frompyfunc(is_missing, 1, 1)(cells).astype(bool)
    return np.isnan(cells) if cells.dtype.kind in "fmM" else np.zeros(len(cells), bool)


def _from_items(items: list[Any]) -> Array:
    kinds = set(map(type, items))
    if kinds == {float} or (kinds == {int} and -(2**63) <= min(items) and max(items) < 2**63):
        return np.array(items)
    return np.fromiter(items, object, len(items))


def _decoded(column: Any) -> Array:
    """A dictionary-encoded Arrow column with no nulls. Arrow's own cast does not know every type of value."""
    chunks = getattr(column, "chunks", [column])
    parts = [_from_library(chunk.dictionary)[np.asarray(chunk.indices)] for chunk in chunks if len(chunk)]
    if len({part.dtype for part in parts}) == 1:
        return np.concatenate(parts)
    return _from_items(column.to_pylist())


def _from_arrow(column: Any) -> Array:
    if column.null_count and not str(column.type).startswith(("float", "double")):
        return _from_items(column.to_pylist())
    if hasattr(column.type, "index_type"):
        return _decoded(column)
    if not str(column.type).startswith(("extension", "run_end")):  # NumPy would get their storage, or lose nulls
        with contextlib.suppress(NotImplementedError, ValueError):  # Arrow converts only some types to NumPy
            return np.asarray(column)
    return _from_items(column.to_pylist())


def _from_library(column: Any) -> Array:
    """NumPy has no null for integers or categories, so a column that has one is taken as Python's own values."""
    if hasattr(getattr(column, "dtype", None), "pyarrow_dtype"):
        column = getattr(column, "array", column).__arrow_array__()
    if hasattr(column, "to_pylist"):
        return _from_arrow(column)
    if hasattr(column, "null_count"):  # Polars
        kind, nulls, listed = column.dtype, column.null_count() or "128" in str(column.dtype), column.to_list
    elif hasattr(column, "hasnans") and not isinstance(column.dtype, np.dtype):  # an extension type of pandas
        kind, nulls, listed = column.dtype, column.hasnans, lambda: list(column.astype(object))
    else:
        return np.asarray(column)
    return _from_items(listed()) if nulls and not str(kind).lower().startswith("float") else np.asarray(column)


def cells_of(column: Any, place: str) -> Any:
    """A scalar as it is, and anything else as an array with one cell or one vector in each row."""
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
    return column if column.ndim else column[()] if column.dtype.kind in "mM" else column.item()
