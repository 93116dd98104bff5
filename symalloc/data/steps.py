"""Reads the steps of a running total, which are numbers or times, as values that NumPy can sort exactly."""

from __future__ import annotations

import contextlib
import datetime
import numbers
from typing import Any

import numpy as np

from symalloc.data.columns import bad_cell, to_number
from symalloc.data.row_names import name_of_row
from symalloc.data.tables import shown
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array

_EPOCH = datetime.datetime(1970, 1, 1)
_EPOCH_IN_UTC = _EPOCH.replace(tzinfo=datetime.UTC)
_MICROSECOND = datetime.timedelta(microseconds=1)


def _step_value(cell: Any) -> Any:
    """Return a number, or a time or duration of NumPy's. A time with a zone counts in UTC."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell
    if hasattr(cell, "asm8"):  # pandas keeps nanoseconds
        return cell.asm8
    if hasattr(cell, "start_time"):  # a period of pandas
        return cell.start_time.asm8
    if isinstance(cell, datetime.datetime):
        return np.datetime64((cell - (_EPOCH if cell.tzinfo is None else _EPOCH_IN_UTC)) // _MICROSECOND, "us")
    if isinstance(cell, datetime.date):
        return np.datetime64(cell)
    if isinstance(cell, datetime.timedelta):
        return np.timedelta64(cell)
    if isinstance(cell, datetime.time) and cell.tzinfo is None:
        return np.timedelta64(datetime.datetime.combine(_EPOCH, cell) - _EPOCH)
    return int(cell) if isinstance(cell, numbers.Integral) else to_number(cell, "A step")


def has_zone(cell: Any) -> bool:
    return getattr(cell, "tzinfo", None) is not None


def step_values(cells: Array, place: str, names: Any = None) -> Array:
    """Return cells, of which none is missing, as an array of numbers, of times or of durations."""
    if cells.dtype.kind in "iufbmM":
        return cells
    items = cells.tolist()
    kinds = {(type(cell).__name__, has_zone(cell)) for cell in items}
    if kinds == {("Timestamp", True)}:  # as a pandas column with a zone arrives
        with contextlib.suppress(OverflowError):  # nanoseconds span only six centuries
            return np.array([cell.value for cell in items], "datetime64[ns]")
    values = []
    first_kind = None
    for row, cell in enumerate(items):
        try:
            value = _step_value(cell)
        except InputError:
            fault = f"{shown(cell)} is neither a number nor a date. Convert the column, as with pandas.to_datetime."
            raise bad_cell(place, name_of_row(row, names), fault) from None
        kind = type(value) if isinstance(value, np.generic) else float, has_zone(cell)
        first_kind = first_kind or kind
        if kind != first_kind:
            fault = f"{shown(cell)} cannot be put in order with {shown(items[0])}."
            raise bad_cell(place, name_of_row(row, names), fault)
        values.append(value)
    return np.array(values)
