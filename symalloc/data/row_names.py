"""What messages call the rows of a table: a position, followed by a label where the row has one."""

from __future__ import annotations

from typing import Any

import numpy as np

from symalloc.data.tables import shown
from symalloc.errors import LabelledRow


def shown_label(label: Any) -> str:
    """Return a label as a message quotes it, and a time as a calendar shows it."""
    if type(label) is tuple:
        label = tuple(part.item() if isinstance(part, np.generic) else part for part in label)
    is_time = hasattr(label, "isoformat") or isinstance(label, np.datetime64 | np.timedelta64)
    return str(label) if is_time else shown(label)


class RowNames:
    """The names of rows that have these `labels`, which are a pandas index or an array. A name is made on demand."""

    def __init__(self, labels: Any) -> None:
        self._labels = labels

    def __getitem__(self, position: int) -> int:
        label = self._labels[position]
        if isinstance(label, int | np.integer) and label == position:  # the labels only count the rows
            return int(position)
        return LabelledRow(position, shown_label(label))


class EntryNames:
    """The names of the entries of an array column, laid end to end. Each has that of its row."""

    def __init__(self, lengths: Any, row_names: Any) -> None:
        self._stops = np.cumsum(lengths)
        self._row_names = row_names

    def __getitem__(self, position: int) -> Any:
        return name_of_row(np.searchsorted(self._stops, position, side="right"), self._row_names)


def names_from(labels: Any) -> RowNames | None:
    """Return the names of rows with these labels, or None if there are no labels."""
    return None if labels is None else RowNames(labels)


def name_of_row(position: Any, names: Any) -> Any:
    """Return what messages call the row at this position. Its ``repr`` is the text that follows the word "row"."""
    name = int(position) if names is None else names[int(position)]
    return name.item() if isinstance(name, np.generic) else name
