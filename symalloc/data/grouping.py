"""Sorts the users into the totals of one limit, by their labels and their steps, and finds a total by its label."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.cells import missing_cells
from symalloc.data.columns import bad_cell, first_row
from symalloc.data.dataset import Dataset
from symalloc.data.labels import NO_CLASS, distinct, label_list, positions, refuse_vectors, warn_of_look_alikes
from symalloc.data.row_names import name_of_row
from symalloc.data.stated_limits import GroupedLimit
from symalloc.data.steps import has_zone, step_values
from symalloc.data.tables import loosely, shown
from symalloc.runtime.lanes import Array

MOST_LABELS_PRINTED = 20


class Level(NamedTuple):
    """One of the columns that tell totals apart: its distinct labels in sorted order, and a code for each row."""

    labels: Array
    codes: Array
    steps: Array | None = None  # each label's value, if they are steps or times with zones


class TotalLabels(Sequence[Any]):
    """The label of each total, made on demand. It is a tuple if there are several levels, and None if there is none."""

    def __init__(self, levels: tuple[Level, ...]) -> None:
        self.levels = levels  # with a code for each total

    def __len__(self) -> int:
        return len(self.levels[0].codes) if self.levels else 1

    def __getitem__(self, place: Any) -> Any:
        if not isinstance(place, slice):
            total = range(len(self))[place]  # This resolves a negative place, and refuses one out of range.
            (label,) = self[total : total + 1]
            return label
        parts = [label_list(level.labels[level.codes[place]]) for level in self.levels]
        if not parts:
            return [None][place]
        return parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))

    def __iter__(self) -> Iterator[Any]:
        return iter(self[:])

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, list | TotalLabels) and self[:] == other[:])

    def __repr__(self) -> str:
        if len(self) <= MOST_LABELS_PRINTED:
            return repr(self[:])
        return f"{repr(self[:MOST_LABELS_PRINTED])[:-1]}, ...]"


class Grouping(NamedTuple):
    """Which total each user is in. In a running total, that is the one of the user's own step."""

    totals: Array  # for each row that is not blank
    rows: Array | None  # the positions of those rows, or None if no row is blank
    labels: TotalLabels
    continues: Array


class _NamesOfRows(NamedTuple):
    """What messages call the rows that are not blank."""

    rows: Array | None
    names: Any

    def __getitem__(self, place: Any) -> Any:  # type: ignore[override]
        return name_of_row(place if self.rows is None else self.rows[place], self.names)


def _level(data: Dataset, limit: GroupedLimit, header: Hashable, rows: Array | None) -> Level:
    """Return one column's labels, with the code of each row that is not blank."""
    place = f"Limit {limit.name!r}: column {header!r} of users"
    names = _NamesOfRows(rows, data.row_names("users"))
    is_step = header == limit.along
    if loosely(header) == loosely(data.form.by) and not is_step:  # the classes have settled any other spellings
        present, codes = distinct(data.codes if rows is None else data.codes[rows], place)
        labels, ranks = distinct(data.labels[present.astype(np.int64)], place)
        return Level(labels, ranks[codes])
    cells = data.limit_labels[header]
    if type(cells) is not np.ndarray:
        cells = np.broadcast_to(np.fromiter([cells], object, 1), data.count)
    refuse_vectors(cells, place)
    cells = cells if rows is None else cells[rows]
    if is_step or _are_times_with_zones(cells):
        _refuse_missing(cells, missing_cells(cells), "step" if is_step else "label", place, names)
        steps, codes = distinct(step_values(cells, place, names), place)
        return Level(cells[_members(codes, len(steps))], codes, steps)
    labels, codes = distinct(cells, place, names)
    _refuse_missing(cells, missing_cells(labels)[codes], "label", place, names)
    warn_of_look_alikes(labels, place, "groups. Spell them the same")
    return Level(labels, codes)


def _are_times_with_zones(cells: Array) -> bool:
    """Return whether these are such times. As objects they are slow to sort, and a repeated hour may compare equal."""
    return cells.dtype == object and all(isinstance(cell, datetime.datetime) and has_zone(cell) for cell in cells)


def _refuse_missing(cells: Array, missing: Array, what: str, place: str, names: Any) -> None:
    if missing.any():
        raise bad_cell(place, first_row(missing, names), f"the {what} is missing ({shown(cells[missing.argmax()])}).")


def _members(codes: Array, count: int) -> Array:
    """Return, for each of `count` codes, the position of one row that has it."""
    members = np.zeros(count, np.int64)
    members[codes] = np.arange(len(codes))
    return members


def combined(levels: Sequence[Level], count: int) -> tuple[Array, int]:
    """Return the rank of each of `count` rows among the combinations of codes that occur, and the count of those."""
    ranks = np.zeros(count, np.int64)
    combinations = 1
    for level in levels:
        present, ranks = distinct(ranks * len(level.labels) + level.codes, "")
        combinations = len(present)
    return ranks, combinations


def grouping_of(data: Dataset, limit: GroupedLimit) -> Grouping:
    """Return the totals of a limit on these users, in the order of their labels."""
    rows = None if data.blank_users is None else np.flatnonzero(~data.blank_users)
    levels = [_level(data, limit, header, rows) for header in limit.headers]
    totals, count = combined(levels, data.count if rows is None else len(rows))
    members = _members(totals, count)
    levels = [level._replace(codes=level.codes[members]) for level in levels]
    continues = np.zeros(count, bool)
    if limit.along is not None:
        continues[1:] = True
        for level in levels[:-1]:
            continues[1:] &= level.codes[1:] == level.codes[:-1]
    return Grouping(totals, rows, TotalLabels(tuple(levels)), continues)


def codes_in(level: Level, wanted: Array, place: str) -> Array:
    """Return the code of each wanted label in a level, or NO_CLASS if it is not there."""
    if level.steps is None:
        labels, codes = distinct(wanted, place)
        return positions(labels, level.labels)[codes]
    values = step_values(wanted, place)
    kinds = {own.dtype.kind if own.dtype.kind in "mM" else "f" for own in (values, level.steps)}
    if len(kinds) > 1 or not len(level.steps) or (has_zone(level.labels[0]) and not has_zone(wanted[0])):
        return np.full(len(wanted), NO_CLASS)
    found = np.searchsorted(level.steps, values).clip(0, len(level.steps) - 1)
    return np.where(level.steps[found] == values, found, NO_CLASS)
