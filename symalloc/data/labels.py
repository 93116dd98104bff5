"""Reads class labels, and finds the class of each user. A user's code is the position of its class among the labels."""

from __future__ import annotations

import datetime
import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np

from symalloc.data.cells import cells_of, is_missing, missing_cells
from symalloc.data.columns import bad_cell, first_row
from symalloc.data.row_names import name_of_row
from symalloc.data.tables import Table, shown, suggestion
from symalloc.errors import DataWarning, InputError, warn
from symalloc.runtime.lanes import Array

NO_CLASS = -1
MOST_LABELS_SEARCHED = 1000  # for one that a message can suggest
_MOST_LABELS_SHOWN = 8
_TWO_CLASSES = "classes. Spell them the same, or list the classes in a classes table"
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def as_labels(items: list[Any]) -> Array:
    """Return a list as an array of objects, in which a tuple stays one label."""
    return np.fromiter(items, object, len(items))


def label_list(cells: Array) -> list[Any]:
    """Return an array as a list. Times keep their NumPy types, since `tolist` turns some into integers."""
    return list(cells) if cells.dtype.kind in "mM" else cells.tolist()


def _identity(label: Any) -> Any:
    """Return a key that is the same for equal dates, and for equal durations, whatever their types.

    A time with a zone counts in UTC. Any other label is its own key.
    """
    if type(label) is tuple:
        return tuple(map(_identity, label))
    if not isinstance(label, _TIMES) or is_missing(label):
        return label
    if isinstance(label, datetime.datetime) and label.tzinfo is not None:
        label = label.astimezone(datetime.UTC).replace(tzinfo=None)
    kind: Any = np.timedelta64 if isinstance(label, datetime.timedelta | np.timedelta64) else np.datetime64
    value = label.to_numpy() if hasattr(label, "to_numpy") else kind(label)
    seconds = value.astype(f"{kind.__name__}[s]")
    return kind, int(seconds.astype(np.int64)), float((value - seconds) / np.timedelta64(1, "s"))


def _folded(text: str) -> str:
    """Return a text without the differences of letter case, extra spaces and Unicode form."""
    plain = text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(plain.casefold().split())


def warn_of_look_alikes(labels: Array, place: str, ending: str = _TWO_CLASSES) -> None:
    """Warn if labels that only the users give may have merged two groups, or split one. `ending` names those."""
    if labels.dtype.kind == "f" and (np.abs(labels) >= np.float64(2**53)).any():
        warn(f"{place} holds long labels as floats, which may have merged some. Read it as Int64 or text.", DataWarning)
    if labels.dtype != object:
        return
    seen: dict[str, Any] = {}
    for label in labels.tolist():
        if not isinstance(label, str | int):
            continue
        other = seen.setdefault(_folded(str(label)).rstrip("."), label)
        if other is not label:
            warn(
                f"{place} has the labels {shown(other)} and {shown(label)}, which look alike but make two {ending}.",
                DataWarning,
            )
            return


def distinct(cells: Array, place: str, names: Any = None) -> tuple[Array, Array]:
    """Return the distinct labels, sorted if they can be, and each row's place among them."""
    if cells.dtype.kind in "iu" and len(cells):
        least = int(cells.min())
        most = int(cells.max())
        if (
            most - least < 4 * len(cells) + 1000 and most < 2**62
        ):  # integers this dense are quicker to count than to sort
            shifted = cells.astype(np.int64) - least
            present = np.bincount(shifted) > 0
            return np.flatnonzero(present) + least, shifted if present.all() else (present.cumsum() - 1)[shifted]
    if cells.dtype.kind in "iufbmM":
        return np.unique(cells, return_inverse=True)
    items = label_list(cells)
    try:
        identities = {item: _identity(item) for item in dict.fromkeys(items)}
    except TypeError:
        row = next(k for k, item in enumerate(items) if not _hashable(item))
        fault = f"{shown(items[row])} cannot be a label, as it is not hashable."
        raise bad_cell(place, name_of_row(row, names), fault) from None
    firsts: dict[Any, Any] = {}
    labels = [item for item, identity in identities.items() if firsts.setdefault(identity, item) is item]
    try:
        labels = sorted(label for label in labels if not is_missing(label)) + list(filter(is_missing, labels))
    except TypeError:
        pass  # order of first appearance
    places = {identities[label]: k for k, label in enumerate(labels)}
    position = {item: places[identity] for item, identity in identities.items()}
    return as_labels(labels), np.fromiter(map(position.__getitem__, items), np.int64, len(items))


def _hashable(item: object) -> bool:
    try:
        hash(item)
    except TypeError:
        return False
    return True


def positions(wanted: Array, labels: Array) -> Array:
    """Return where each wanted label stands in `labels`, or NO_CLASS if it is not there.

    A text with no exact match takes the label that differs from it only in case or spacing, if there is just one.
    """
    if wanted.dtype.kind == labels.dtype.kind == "i" and len(labels):
        if np.array_equal(labels, np.arange(len(labels))):
            return np.where((wanted >= 0) & (wanted < len(labels)), wanted, NO_CLASS).astype(np.int64)
        order = np.argsort(labels)
        found = order[np.searchsorted(labels, wanted, sorter=order).clip(0, len(labels) - 1)]
        return np.where(labels[found] == wanted, found, NO_CLASS)
    position = {_identity(label): k for k, label in enumerate(label_list(labels)) if not is_missing(label)}
    found = np.array([position.get(_identity(label), NO_CLASS) for label in label_list(wanted)], np.int64)
    texts = [k for k in np.flatnonzero(found == NO_CLASS) if isinstance(wanted[k], str)]
    alike: dict[str, int] = {}
    for label, k in position.items() if texts else ():
        if isinstance(label, str):
            alike[_folded(label)] = NO_CLASS if _folded(label) in alike else k
    found[texts] = [alike.get(_folded(wanted[k]), NO_CLASS) for k in texts]
    return found


def refuse_vectors(cells: Array, place: str) -> None:
    if cells.ndim > 1:
        raise InputError(f"{place} has shape {cells.shape}; it needs one label in each row.")


def check_class_labels(labels: Array, blank: Array | None, by: Hashable, names: Any) -> None:
    """Raise unless each row of the classes table that is not blank has a label of its own."""
    place = f"Column {by!r} of classes"
    refuse_vectors(labels, place)
    absent = missing_cells(labels) if blank is None else missing_cells(labels) & ~blank
    if absent.any():
        raise bad_cell(place, first_row(absent, names), f"the label is missing ({shown(labels[first_row(absent)])}).")
    rows = np.arange(len(labels)) if blank is None else np.flatnonzero(~blank)
    unique, codes = distinct(labels[rows], place)
    if len(unique) < len(rows):
        repeated = np.ones(len(rows), bool)
        _, first_uses = np.unique(codes, return_index=True)
        repeated[first_uses] = False
        row = int(rows[first_row(repeated)])
        raise bad_cell(place, name_of_row(row, names), f"the label {shown(labels[row])} is a duplicate.")


def classify(
    cells: Array, labels: Array | None, blank: Array | None, by: Hashable, names: Any = None
) -> tuple[Array, Array]:
    """Return the classes' labels, which are taken from the users if not given, and each user's code."""
    place = f"Column {by!r} of users"
    refuse_vectors(cells, place)
    unique, codes = distinct(cells, place, names)
    if labels is None:
        labels = unique[~missing_cells(unique)]
        warn_of_look_alikes(labels, place)
        if len(labels) == len(unique):
            return labels, codes.astype(np.int64, copy=False)
    codes = positions(unique, labels)[codes]
    lost = codes == NO_CLASS if blank is None else (codes == NO_CLASS) & ~blank
    if lost.any():
        label = cells[first_row(lost)]
        if is_missing(label):
            fault = f"the label is missing ({shown(label)})."
        else:
            known = label_list(labels[:_MOST_LABELS_SHOWN])
            more = " ..." if len(labels) > _MOST_LABELS_SHOWN else ""
            hint = suggestion(label, labels[:MOST_LABELS_SEARCHED].tolist())
            hint = hint or f" The labels of classes go in its column {by!r}."
            fault = f"{shown(label)} is not one of the classes {known}{more}.{hint}"
        raise bad_cell(place, first_row(lost, names), fault)
    return labels, codes


def matched_series(
    index: Any, tables: dict[str, Table], own: str, by: Hashable
) -> tuple[tuple[Any, ...] | None, Array]:
    """Decide what the index of a pandas Series of expressions means, for a function of the table `own`.

    Return the index's labels if they name classes, and else None; and the order in which to take the expressions.
    """
    table = tables[own]
    keys = cells_of(index.to_flat_index(), "An index")
    order = np.arange(len(index))
    only_counts_rows = np.array_equal(keys, order) and table.length == len(keys)
    matches_rows = only_counts_rows if table.index is None else index.equals(table.index)
    if matches_rows or not index.is_unique:
        return None, order
    cells = tables["classes"].class_labels(by)
    if cells is None:
        count = tables["classes"].length
        cells = tables["users"].labels(by) if count is None else np.arange(count)
    if cells is not None:
        known, _ = distinct(cells if type(cells) is np.ndarray else as_labels([cells]), f"Column {by!r}")
        found = positions(keys, known) != NO_CLASS
        if found.all() or (found.any() and keys.dtype == object) or not len(known):  # Dask has shown no rows yet
            return tuple(label_list(keys)), order
    places = order if table.index is None or len(table.index) != len(keys) else index.get_indexer(table.index)
    return None, places if (places >= 0).all() else order
