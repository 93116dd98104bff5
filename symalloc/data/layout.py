"""Rows grouped by function shape and, for users, by class. It depends on labels, never on numbers."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.schema import SIDES, Usage
from symalloc.runtime.lanes import Array, grouped

SEGMENT_LENGTH = 8192  # sums are taken run by run, so they do not depend on how threads share the runs


class Segments(NamedTuple):
    offsets: Array
    owners: Array  # the class of each run
    direct: bool  # whether the runs are exactly the classes


def segments_from(starts: Array) -> Segments:
    """Runs for rows sorted by class, where class i starts at row `starts[i]`."""
    pieces = -((starts[:-1] - starts[1:]) // SEGMENT_LENGTH)
    if (pieces == 1).all():
        return Segments(starts, np.arange(len(pieces)), True)
    owners = np.arange(len(pieces)).repeat(pieces)
    within = np.arange(len(owners)) - (pieces.cumsum() - pieces)[owners]
    return Segments(np.append(starts[owners] + within * SEGMENT_LENGTH, starts[-1]), owners, False)


def segments_of(codes: Array, classes: int) -> Segments:
    return segments_from(np.searchsorted(codes, np.arange(classes + 1)))


class Group(NamedTuple):
    """The rows of one shape."""

    shape: int
    count: int  # type: ignore[assignment]  # hides tuple.count
    rows: Array | None  # positions in the caller's table; None for all of them, in order
    entries: Array | None  # each row's entry in the lifted numbers
    codes: Array | None = None  # for users: the class of each row, ascending
    segments: Segments | None = None


class Layout:
    """The groups of all the users' functions hold the same rows, in the same order."""

    def __init__(self, data: Any) -> None:
        roles = [role for role in data.usages if role not in SIDES]
        of_users = tuple(role for role in roles if data.usages[role].title.table == "users")
        together = [of_users, *((role,) for role in roles if role not in of_users)]
        self.groups: dict[str, list[Group]] = {}
        self.restated: dict[str, Layout] = {}  # for the same rows, with only this one of the uses
        for own in together:
            self.groups.update(zip(own, _groups(data, [data.usages[role] for role in own]), strict=True))


def _groups(data: Any, usages: list[Usage]) -> list[list[Group]]:
    """For each usage, the groups of rows that agree in the shapes of all."""
    classes, of_users = len(data.labels), usages[0].title.table == "users"
    count, blank = (data.count, data.blank_users) if of_users else (classes, data.blank_classes)
    entries = [_entries(data, usage) for usage in usages]
    shapes = [
        None if own is None else np.asarray(usage.shapes)[own] for usage, own in zip(usages, entries, strict=True)
    ]
    members: list[Array | None] = [None] * bool(count)
    if count and (blank is not None or any(len(usage.needs) > 1 for usage in usages)):
        keys, kinds = np.zeros(count, np.int64), 1
        for usage, own in zip(usages, shapes, strict=True):
            if own is not None and len(usage.needs) > 1:
                keys = keys * len(usage.needs) + own
                ranks = (np.bincount(keys) > 0).cumsum()  # so that the keys of many usages stay small
                keys, kinds = ranks[keys] - 1, int(ranks[-1])
        order, starts = grouped(keys if blank is None else np.where(blank, kinds, keys), kinds + 1)
        members = [order[start:stop] for start, stop in itertools.pairwise(starts[:-1]) if start < stop]
    groups: list[list[Group]] = [[] for _ in usages]
    for rows in members:
        size, codes, segments, first = count if rows is None else len(rows), None, None, 0 if rows is None else rows[0]
        if of_users:
            rows, codes, segments = _by_class(data.codes if rows is None else data.codes[rows], rows, classes)
        for found, shape, own in zip(groups, shapes, entries, strict=True):
            own = own if own is None or rows is None else own[rows]
            found.append(Group(0 if shape is None else int(shape[first]), size, rows, own, codes, segments))
    return groups


def _entries(data: Any, usage: Usage) -> Array | None:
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
    if codes.strides == (0,):
        return rows, codes, segments_from(np.where(np.arange(classes + 1) > codes[0], len(codes), 0))
    if (codes[1:] >= codes[:-1]).all():
        return rows, codes, segments_of(codes, classes)
    order, starts = grouped(codes, classes)
    return order if rows is None else rows[order], np.arange(classes).repeat(np.diff(starts)), segments_from(starts)
