"""Reads an allocation that the caller gives, with one amount for each user."""

from __future__ import annotations

from typing import Any

import numpy as np

from symalloc.data.cells import cells_of, holds_vectors, is_missing
from symalloc.data.columns import bad_cell, first_row, to_column
from symalloc.data.dataset import Dataset
from symalloc.data.tables import shown
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array


def _order_by_label(labels: Any, data: Dataset) -> Array | slice:
    """Return the place of each user in a pandas Series that has this index."""
    rows = np.arange(data.count)
    index = rows if data.index is None else data.index
    only_counts = labels.tolist() == rows.tolist()
    if labels.equals(index) or (data.index is None and only_counts):
        return slice(None)
    has_every_user = bool(labels.isin(index).all()) and labels.is_unique and len(set(index)) == data.count
    if has_every_user and not only_counts:
        return labels.get_indexer(index)
    if not has_every_user and (only_counts or data.index is None):  # one side has no labels to go by
        return slice(None)
    raise InputError(
        "The index of y is not that of users, so it is unclear whose amount is whose. "
        "Give y the index of users to go by label, or pass y.to_numpy() to go by position."
    )


def read_amounts(y: Any, data: Dataset) -> Array:
    """Return a checked copy of the amounts, in the order of the users' rows. A blank row may have none."""
    if hasattr(y, "__dask_graph__"):
        raise InputError("y is a Dask collection, and the users are in memory. Pass y.compute().")
    cells = cells_of(y, "y")
    if type(cells) is not np.ndarray or holds_vectors(cells):
        raise InputError("y must be a list, an array or one column, with one number for each user.")
    if len(cells) != data.count:
        raise InputError(f"y needs one amount for each user: its length is {len(cells):,}, and not {data.count:,}.")
    if hasattr(y, "iloc"):
        cells = cells[_order_by_label(y.index, data)]
    if cells.dtype.kind in "OUT":
        for row, cell in enumerate(cells.tolist()):
            if isinstance(cell, str) and not is_missing(cell):
                raise bad_cell("y", row, f"{shown(cell)} is text, and not a number.")
    amounts = np.array(to_column(cells, "y", is_bound=False).values)
    if data.blank_users is not None:
        amounts[data.blank_users & np.isnan(amounts)] = 0.0
    if np.isnan(amounts).any():
        raise bad_cell("y", first_row(np.isnan(amounts)), "the amount is missing (NaN).")
    return amounts
