"""Groups the rows by the shapes of their functions, and sorts each group of users by class.

A pass runs one shape's formulas over one group. The layout depends on labels and never on numbers, so re-solves share
it.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.schema import SIDES, Usage
from symalloc.runtime.lanes import Array, grouped

SEGMENT_LENGTH = 8192  # sums are taken segment by segment, so they do not depend on how threads share the work


class Segments(NamedTuple):
    """A division of sorted rows into segments, each of at most SEGMENT_LENGTH rows of one class."""

    offsets: Array  # where each segment starts, and the last one ends
    owners: Array  # the class of each segment
    direct: bool  # whether each class is exactly one segment


def segments_from(starts: Array) -> Segments:
    """Return the segments of rows sorted by class, where class i starts at row `starts[i]`."""
    counts = -((starts[:-1] - starts[1:]) // SEGMENT_LENGTH)  # each class's size over that length, rounded up
    if (counts == 1).all():
        return Segments(starts, np.arange(len(counts)), True)
    owners = np.arange(len(counts)).repeat(counts)
    place_in_class = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
    return Segments(np.append(starts[owners] + place_in_class * SEGMENT_LENGTH, starts[-1]), owners, False)


def segments_of(codes: Array, classes: int) -> Segments:
    """Return the segments of rows whose classes, in ascending order, are `codes`."""
    return segments_from(np.searchsorted(codes, np.arange(classes + 1)))


class Group(NamedTuple):
    """A row group: the rows of a table whose function has one shape."""

    shape: int
    count: int  # type: ignore[assignment]  # hides tuple.count
    rows: Array | None  # positions in the caller's table; None for all of them, in order
    entries: Array | None  # each row's entry in the lifted numbers
    codes: Array | None = None  # for users: the class of each row, ascending
    segments: Segments | None = None


class Memory(dict[Any, Any]):
    """What can be worked out again, and so is left out of a pickle."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()


class Layout:
    """The row groups of each role. Those of all the users' functions hold the same rows, in the same order."""

    def __init__(self, data: Any) -> None:
        roles = [role for role in data.usages if role not in SIDES]
        of_users = tuple(role for role in roles if data.usages[role].title.table == "users")
        together = [of_users, *((role,) for role in roles if role not in of_users)]
        self.groups: dict[str, list[Group]] = {}
        self.restated: dict[str, Layout] = {}  # for the same rows, with only this one of the uses
        self.memory = Memory()  # for what solves derive from the order of the rows
        for own in together:
            self.groups.update(zip(own, row_groups(data, [data.usages[role] for role in own]), strict=True))


def row_groups(data: Any, usages: list[Usage]) -> list[list[Group]]:
    """Return the groups of each of these usages of one table. A group's rows agree in the shapes of all of them."""
    classes = len(data.labels)
    of_users = usages[0].title.table == "users"
    count = data.count if of_users else classes
    blank = data.blank_users if of_users else data.blank_classes
    entries = [_entries(data, usage) for usage in usages]
    shapes = [
        None if own is None else np.asarray(usage.shapes)[own] for usage, own in zip(usages, entries, strict=True)
    ]
    groups: list[list[Group]] = [[] for _ in usages]
    for rows in _rows_by_shape(usages, shapes, count, blank):
        size = count if rows is None else len(rows)
        first = 0 if rows is None else rows[0]
        codes = segments = None
        if of_users:
            rows, codes, segments = _by_class(data.codes if rows is None else data.codes[rows], rows, classes)
        for found, shape, own in zip(groups, shapes, entries, strict=True):
            own = own if own is None or rows is None else own[rows]
            found.append(Group(0 if shape is None else int(shape[first]), size, rows, own, codes, segments))
    return groups


def _rows_by_shape(
    usages: list[Usage], shapes: list[Array | None], count: int, blank: Array | None
) -> list[Array | None]:
    """Return the rows of each combination of shapes, leaving out the blank ones. None stands for all the rows."""
    if not count:
        return []
    if blank is None and not any(len(usage.needs) > 1 for usage in usages):
        return [None]
    keys = np.zeros(count, np.int64)  # each row's combination
    combinations = 1
    for usage, own in zip(usages, shapes, strict=True):
        if own is not None and len(usage.needs) > 1:
            keys = keys * len(usage.needs) + own
            ranks = (np.bincount(keys) > 0).cumsum()  # so that the keys of many usages stay small
            keys = ranks[keys] - 1
            combinations = int(ranks[-1])
    # Blank rows get a last key of their own, which is then dropped.
    order, starts = grouped(keys if blank is None else np.where(blank, combinations, keys), combinations + 1)
    return [order[start:stop] for start, stop in itertools.pairwise(starts[:-1]) if start < stop]


def _entries(data: Any, usage: Usage) -> Array | None:
    """Return the place of each row's expression among those that were given, or None if one serves all rows."""
    classes = len(data.labels)
    if usage.by == "all":
        return None
    if usage.title.table == "classes":
        wanted = np.ones(classes, bool) if data.blank_classes is None else ~data.blank_classes
        return usage.entries(data.labels, wanted, data.has_class_rows)
    if usage.by == "row":
        return np.arange(data.count)
    wanted = np.bincount(data.codes[data.codes >= 0], minlength=classes) > 0
    return usage.entries(data.labels, wanted, False)[data.codes]


def _by_class(codes: Array, rows: Array | None, classes: int) -> tuple[Array | None, Array, Segments]:
    """Return these rows in the order of their classes, the class of each in that order, and their segments."""
    if codes.strides == (0,):  # one label was given for all users
        return rows, codes, segments_from(np.where(np.arange(classes + 1) > codes[0], len(codes), 0))
    if (codes[1:] >= codes[:-1]).all():
        return rows, codes, segments_of(codes, classes)
    order, starts = grouped(codes, classes)
    return order if rows is None else rows[order], np.arange(classes).repeat(np.diff(starts)), segments_from(starts)
