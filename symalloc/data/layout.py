"""Rows grouped by function shape and, for users, by class. It depends on labels, never on numbers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from symalloc.data.schema import ROLES
from symalloc.runtime.lanes import Array, grouped

RUN_LENGTH = 8192  # sums are taken run by run, so they do not depend on how threads share the runs


class Runs(NamedTuple):
    cuts: Array
    owners: Array  # the class of each run
    direct: bool  # whether the runs are exactly the classes


def runs_from(starts: Array) -> Runs:
    """Runs for rows sorted by class, where class i starts at row `starts[i]`."""
    pieces = -((starts[:-1] - starts[1:]) // RUN_LENGTH)
    if (pieces == 1).all():
        return Runs(starts, np.arange(len(pieces)), True)
    owners = np.arange(len(pieces)).repeat(pieces)
    within = np.arange(len(owners)) - (pieces.cumsum() - pieces)[owners]
    return Runs(np.append(starts[owners] + within * RUN_LENGTH, starts[-1]), owners, False)


def runs_of(codes: Array, classes: int) -> Runs:
    return runs_from(np.searchsorted(codes, np.arange(classes + 1)))


class Group(NamedTuple):
    """The rows of one shape."""

    shape: int
    count: int  # type: ignore[assignment]  # hides tuple.count
    rows: Array | None  # positions in the caller's table; None for all of them, in order
    entries: Array | None  # each row's entry in the lifted numbers
    codes: Array | None = None  # for users: the class of each row, ascending
    runs: Runs | None = None


class Layout:
    def __init__(self, data: Any) -> None:
        self.groups = {role: _groups(data, role) for role in ROLES}


def _groups(data: Any, role: str) -> list[Group]:
    usage, classes = data.usages[role], len(data.labels)
    count, blank = (data.count, data.blank_users) if role == "eta" else (classes, data.blank_classes)
    entries = _entries(data, role)
    if len(usage.needs) == 1 and blank is None:
        members: list[Array | None] = [None]
    else:
        shapes = np.zeros(count, np.int64) if entries is None else np.asarray(usage.shapes)[entries]
        order, starts = grouped(
            shapes if blank is None else np.where(blank, len(usage.needs), shapes), len(usage.needs) + 1
        )
        members = [order[starts[k] : starts[k + 1]] for k in range(len(usage.needs))]
    groups = []
    for shape, rows in enumerate(members):
        size = count if rows is None else len(rows)
        if size == 0:
            continue
        codes = runs = None
        if role == "eta":
            rows, codes, runs = _by_class(data.codes if rows is None else data.codes[rows], rows, classes)
        own = entries if entries is None or rows is None else entries[rows]
        groups.append(Group(shape, size, rows, own, codes, runs))
    return groups


def _entries(data: Any, role: str) -> Array | None:
    usage, classes = data.usages[role], len(data.labels)
    if usage.by == "all":
        return None
    if role != "eta":
        wanted = np.ones(classes, bool) if data.blank_classes is None else ~data.blank_classes
        return usage.entries(role, data.labels, wanted, data.has_class_rows)
    if usage.by == "row":
        return np.arange(data.count)
    wanted = np.bincount(data.codes[data.codes >= 0], minlength=classes) > 0
    return usage.entries(role, data.labels, wanted, False)[data.codes]


def _by_class(codes: Array, rows: Array | None, classes: int) -> tuple[Array | None, Array, Runs]:
    if codes.strides == (0,):
        return rows, codes, runs_from(np.where(np.arange(classes + 1) > codes[0], len(codes), 0))
    if (codes[1:] >= codes[:-1]).all():
        return rows, codes, runs_of(codes, classes)
    order, starts = grouped(codes, classes)
    return order if rows is None else rows[order], np.arange(classes).repeat(np.diff(starts)), runs_from(starts)
