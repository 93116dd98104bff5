"""Class labels, and the class of each user."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from symalloc.data.columns import bad_cell, first_row
from symalloc.data.tables import is_missing, missing_cells, shown, suggestion
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array

NO_CLASS = -1


def as_labels(items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items))


def _listed(cells: Array) -> list[Any]:
    return list(cells) if cells.dtype.kind in "mM" else cells.tolist()


def distinct(cells: Array, place: str) -> tuple[Array, Array]:
    """The distinct labels, sorted if they can be, and each row's place among them."""
    if cells.dtype.kind in "iu" and len(cells):
        least, most = int(cells.min()), int(cells.max())
        if most - least < 4 * len(cells) + 1000 and most < 2**62:
            shifted = cells.astype(np.int64) - least
            present = np.bincount(shifted) > 0
            return np.flatnonzero(present) + least, shifted if present.all() else (present.cumsum() - 1)[shifted]
    if cells.dtype.kind in "iufb":
        return np.unique(cells, return_inverse=True)
    items = _listed(cells)
    try:
        labels = list(dict.fromkeys(items))
    except TypeError:
        row = next(k for k, item in enumerate(items) if not _hashable(item))
        raise bad_cell(place, row, f"{shown(items[row])} cannot be a label, as it is not hashable.") from None
    try:
        labels = sorted(label for label in labels if not is_missing(label)) + list(filter(is_missing, labels))
    except TypeError:
        pass  # order of first appearance
    position = {label: k for k, label in enumerate(labels)}
    return as_labels(labels), np.fromiter(map(position.__getitem__, items), np.int64, len(items))


def _hashable(item: object) -> bool:
    try:
        hash(item)
    except TypeError:
        return False
    return True


def positions(wanted: Array, labels: Array) -> Array:
    """Where each wanted label stands in `labels`; NO_CLASS if nowhere."""
    if wanted.dtype.kind == labels.dtype.kind == "i" and len(labels):
        if np.array_equal(labels, np.arange(len(labels))):
            return np.where((wanted >= 0) & (wanted < len(labels)), wanted, NO_CLASS).astype(np.int64)
        order = np.argsort(labels)
        found = order[np.searchsorted(labels, wanted, sorter=order).clip(0, len(labels) - 1)]
        return np.where(labels[found] == wanted, found, NO_CLASS)
    position = {label: k for k, label in enumerate(_listed(labels)) if not is_missing(label)}
    return np.array([position.get(label, NO_CLASS) for label in _listed(wanted)], np.int64)


def _refuse_vectors(cells: Array, place: str) -> None:
    if cells.ndim > 1:
        raise InputError(f"{place} has shape {cells.shape}; it needs one label in each row.")


def check_class_labels(labels: Array, blank: Array | None, by: Hashable) -> None:
    place = f"Column {by!r} of classes"
    _refuse_vectors(labels, place)
    absent = missing_cells(labels) if blank is None else missing_cells(labels) & ~blank
    if absent.any():
        raise bad_cell(place, first_row(absent), f"the label is missing ({shown(labels[first_row(absent)])}).")
    rows = np.arange(len(labels)) if blank is None else np.flatnonzero(~blank)
    unique, codes = distinct(labels[rows], place)
    if len(unique) < len(rows):
        repeated = np.ones(len(rows), bool)
        repeated[np.unique(codes, return_index=True)[1]] = False
        row = int(rows[first_row(repeated)])
        raise bad_cell(place, row, f"the label {shown(labels[row])} is a duplicate.")


def classify(
    cells: Array, labels: Array | None, blank: Array | None, by: Hashable, names: Any = None
) -> tuple[Array, Array]:
    """The classes' labels, taken from the users if not given, and each user's class."""
    place = f"Column {by!r} of users"
    _refuse_vectors(cells, place)
    unique, codes = distinct(cells, place)
    if labels is None:
        labels = unique[~missing_cells(unique)]
        if len(labels) == len(unique):
            return labels, codes.astype(np.int64, copy=False)
    codes = positions(unique, labels)[codes]
    lost = codes == NO_CLASS if blank is None else (codes == NO_CLASS) & ~blank
    if lost.any():
        label = cells[first_row(lost)]
        known = labels[:8].tolist()
        fault = (
            f"the label is missing ({shown(label)})."
            if is_missing(label)
            else f"{shown(label)} is not one of the classes {known}{' ...' * (len(labels) > 8)}."
            + (suggestion(label, labels[:1000].tolist()) or f" The labels of classes go in its column {by!r}.")
        )
        raise bad_cell(place, first_row(lost, names), fault)
    return labels, codes
