"""Class labels, and the class of each user."""

from __future__ import annotations

import datetime
import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np

from symalloc.data.cells import cells_of, is_missing, missing_cells
from symalloc.data.columns import bad_cell, first_row
from symalloc.data.tables import Table, shown, suggestion
from symalloc.errors import DataWarning, InputError, warn
from symalloc.runtime.lanes import Array

NO_CLASS = -1
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def as_labels(items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items))


def _listed(cells: Array) -> list[Any]:
    return list(cells) if cells.dtype.kind in "mM" else cells.tolist()


def _identity(label: Any) -> Any:
    """The same for equal dates, and for equal durations, whatever their type. A time with a zone counts in UTC."""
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
    """Without its letter case, extra spaces or Unicode form."""
    plain = text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(plain.casefold().split())


def warn_of_look_alikes(labels: Array, place: str) -> None:
    """For labels that the users alone decide."""
    if labels.dtype.kind == "f" and (np.abs(labels) >= np.float64(2**53)).any():
        warn(f"{place} holds long labels as floats, which may have merged some. Read it as Int64 or text.", DataWarning)
    seen: dict[str, Any] = {}
    for label in labels.tolist() if labels.dtype == object else ():
        if (
            isinstance(label, str | int)
            and (other := seen.setdefault(_folded(str(label)).rstrip("."), label)) is not label
        ):
            warn(
                f"{place} has the labels {shown(other)} and {shown(label)}, which look alike but make two classes. "
                "Spell them the same, or list the classes in a classes table.",
                DataWarning,
            )
            return


def distinct(cells: Array, place: str) -> tuple[Array, Array]:
    """The distinct labels, sorted if they can be, and each row's place among them."""
    if cells.dtype.kind in "iu" and len(cells):
        least, most = int(cells.min()), int(cells.max())
        if most - least < 4 * len(cells) + 1000 and most < 2**62:
            shifted = cells.astype(np.int64) - least
            present = np.bincount(shifted) > 0
            return np.flatnonzero(present) + least, shifted if present.all() else (present.cumsum() - 1)[shifted]
    if cells.dtype.kind in "iufbmM":
        return np.unique(cells, return_inverse=True)
    items = _listed(cells)
    try:
        identities = {item: _identity(item) for item in dict.fromkeys(items)}
    except TypeError:
        row = next(k for k, item in enumerate(items) if not _hashable(item))
        raise bad_cell(place, row, f"{shown(items[row])} cannot be a label, as it is not hashable.") from None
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
    """Where each wanted label stands in `labels`, or else the only one that looks like it; NO_CLASS if nowhere."""
    if wanted.dtype.kind == labels.dtype.kind == "i" and len(labels):
        if np.array_equal(labels, np.arange(len(labels))):
            return np.where((wanted >= 0) & (wanted < len(labels)), wanted, NO_CLASS).astype(np.int64)
        order = np.argsort(labels)
        found = order[np.searchsorted(labels, wanted, sorter=order).clip(0, len(labels) - 1)]
        return np.where(labels[found] == wanted, found, NO_CLASS)
    position = {_identity(label): k for k, label in enumerate(_listed(labels)) if not is_missing(label)}
    found = np.array([position.get(_identity(label), NO_CLASS) for label in _listed(wanted)], np.int64)
    texts = [k for k in np.flatnonzero(found == NO_CLASS) if isinstance(wanted[k], str)]
    alike: dict[str, int] = {}
    for label, k in position.items() if texts else ():
        if isinstance(label, str):
            alike[_folded(label)] = NO_CLASS if _folded(label) in alike else k
    found[texts] = [alike.get(_folded(wanted[k]), NO_CLASS) for k in texts]
    return found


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
        warn_of_look_alikes(labels, place)
        if len(labels) == len(unique):
            return labels, codes.astype(np.int64, copy=False)
    codes = positions(unique, labels)[codes]
    lost = codes == NO_CLASS if blank is None else (codes == NO_CLASS) & ~blank
    if lost.any():
        label = cells[first_row(lost)]
        known = _listed(labels[:8])
        fault = (
            f"the label is missing ({shown(label)})."
            if is_missing(label)
            else f"{shown(label)} is not one of the classes {known}{' ...' * (len(labels) > 8)}."
            + (suggestion(label, labels[:1000].tolist()) or f" The labels of classes go in its column {by!r}.")
        )
        raise bad_cell(place, first_row(lost, names), fault)
    return labels, codes


def matched_series(
    index: Any, tables: dict[str, Table], own: str, by: Hashable
) -> tuple[tuple[Any, ...] | None, Array]:
    """For a Series of expressions: its labels if they name classes, and the order that suits its `own` table."""
    table, keys, order = tables[own], cells_of(index.to_flat_index(), "An index"), np.arange(len(index))
    counts = np.array_equal(keys, order) and table.length == len(keys)
    if (counts if table.index is None else index.equals(table.index)) or not index.is_unique:
        return None, order
    cells = tables["classes"].class_labels(by)
    if cells is None:
        count = tables["classes"].length
        cells = tables["users"].labels(by) if count is None else np.arange(count)
    if cells is not None:
        known = distinct(cells if type(cells) is np.ndarray else as_labels([cells]), f"Column {by!r}")[0]
        found = positions(keys, known) != NO_CLASS
        if found.all() or (found.any() and keys.dtype == object) or not len(known):  # Dask has shown no rows yet
            return tuple(_listed(keys)), order
    places = order if table.index is None or len(table.index) != len(keys) else index.get_indexer(table.index)
    return None, places if (places >= 0).all() else order
