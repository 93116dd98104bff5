"""Bounds that follow other columns: the formulas given as `lower` and `upper`, and the outer points of `interp`.

Those of whole amounts are then rounded inward.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from symalloc.data.columns import bad_cell, first_row, measured
from symalloc.data.dataset import Dataset, place_of
from symalloc.data.layout import Group
from symalloc.data.rows import Rows, amount, function_values
from symalloc.data.schema import SIDES
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array, take
from symalloc.runtime.tolerances import FAR, HUGE


def groups_of(data: Dataset, role: str) -> list[Group]:
    """A bound's formula needs no order among the rows."""
    if role not in SIDES:
        return data.layout.groups[role]
    rows = None if data.blank_users is None else np.flatnonzero(~data.blank_users)
    codes = data.codes if rows is None else data.codes[rows]
    return [Group(0, len(codes), rows, None, codes)] if len(codes) else []


def spans(data: Dataset) -> Iterator[tuple[str, Group, Array]]:
    """The least and the most amounts that each shape allows its rows, for the shapes that set any."""
    for role, usage in data.usages.items():
        for group in groups_of(data, role) if any([needs.span for needs in usage.needs]) else ():
            needs = usage.needs[group.shape]
            if needs.span is None:
                continue
            values = function_values(data, role, group)
            row = take(tuple([values[name].values for name in (*needs.symbols, *needs.numbers)]), slice(None))
            with np.errstate(all="ignore"):
                ends = np.array([np.broadcast_to(end, group.count) for end in needs.span(*row)])
            if np.isnan(ends).any():
                names = data.row_names if usage.title.table == "users" else None
                rows = Rows(group.count, measured(0.0), measured(0.0), {}, group.rows, names)
                row = rows.named(rows.first(np.isnan(ends).any(axis=0)))
                raise InputError(f"{usage.title.name} gives no real bound in row {row!r}. Check that row's values.")
            yield role, group, np.where(np.abs(ends) < HUGE, ends, np.copysign(FAR, ends))


def follow_columns(data: Dataset) -> Dataset:
    """Work out those bounds, for a dataset that nothing else holds yet."""
    data.narrowed, found = {}, {}
    for role, group, (least, most) in spans(data):
        title, rows = data.usages[role].title.table, slice(None) if group.rows is None else group.rows
        if title not in found:
            count = data.count if title == "users" else len(data.labels)
            found[title] = [data.bound(title, side).full(count).copy() for side in SIDES]
        lower, upper = found[title]
        lower[rows], upper[rows] = np.maximum(lower[rows], least), np.minimum(upper[rows], most)
    data.narrowed = {(title, side): measured(ends[k]) for title, ends in found.items() for k, side in enumerate(SIDES)}
    if data.form.integer:
        _round_inward(data)
    return data


def _round_inward(data: Dataset) -> None:
    lower, upper = (data.bound("users", side).values for side in SIDES)
    least, most = np.ceil(lower) + 0.0, np.floor(upper)
    if data.whole is not None:
        missing = np.isnan(data.columns[data.whole].values) & (True if data.blank_users is None else ~data.blank_users)
        if np.any(missing):
            raise bad_cell(place_of(data.whole), first_row(missing, data.row_names), "the value is missing.")
        least, most = np.where(data.is_whole, least, lower), np.where(data.is_whole, most, upper)
    data.narrowed |= {("users", "lower"): measured(least), ("users", "upper"): measured(most)}
    if data.bound("users", "lower").high > data.bound("users", "upper").low:
        if (empty := np.broadcast_to((least > most) & (lower <= upper), data.count)).any():
            low, high = (amount(np.broadcast_to(end, data.count)[empty][0]) for end in (lower, upper))
            raise bad_cell(
                "The bounds of users", first_row(empty, data.row_names), f"no whole number lies from {low} to {high}."
            )
