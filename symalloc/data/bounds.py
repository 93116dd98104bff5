"""Bounds that follow other columns: the formulas given as `lower` and `upper`, and the outer points of `interp`.

They are worked out into `Dataset.narrowed`. The bounds of whole amounts are then rounded inward.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np

from symalloc.data.columns import bad_cell, first_row, measured
from symalloc.data.dataset import Dataset, place_of
from symalloc.data.layout import Group
from symalloc.data.rows import Rows, format_amount, function_values
from symalloc.data.schema import SIDES, Source
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array, Cells, Columns, take
from symalloc.runtime.tolerances import FAR, HUGE


def groups_of(data: Dataset, role: str) -> list[Group]:
    """Return the row groups of a role. A formula for a bound has one group, of all the users who are not blank."""
    return all_users(data) if role in SIDES else data.layout.groups[role]


def all_users(data: Dataset) -> list[Group]:
    """Return one row group of all the users who are not blank, in the caller's order, or none if there are none."""
    rows = None if data.blank_users is None else np.flatnonzero(~data.blank_users)
    codes = data.codes if rows is None else data.codes[rows]
    return [Group(0, len(codes), rows, None, codes)] if len(codes) else []


def _arguments(data: Dataset, role: str, group: Group) -> Columns:
    """Return the columns that a shape's formulas for its bounds take."""
    needs = data.usages[role].needs[group.shape]
    values = function_values(data, role, group)
    return take(tuple([values[name].values for name in (*needs.symbols, *needs.numbers)]), slice(None))


def _first_named(data: Dataset, role: str, group: Group, mask: Array) -> Hashable:
    """Return what the caller calls the first of a group's rows that is in the mask."""
    names = data.row_names(data.usages[role].title.table)
    rows = Rows(group.count, measured(0.0), measured(0.0), {}, group.rows, names)
    return rows.named(rows.first(mask))


def moves_bounds(data: Dataset, changed: list[Source]) -> bool:
    """Return whether new values in these columns can change the bounds that follow columns."""
    if not data.narrowed:
        return False
    deciding = {*data.bounds, data.whole}
    for role, usage in data.usages.items():
        if any([needs.span or needs.edges for needs in usage.needs]):
            deciding.update(data.sources[role].values())
    return not deciding.isdisjoint(changed)


def spans(data: Dataset) -> Iterator[tuple[str, Group, str, Cells]]:
    """Yield each lower and each upper bound that a shape sets for a group of rows, with its side."""
    for role, usage in data.usages.items():
        if not any([needs.span for needs in usage.needs]):
            continue
        for group in groups_of(data, role):
            span = usage.needs[group.shape].span
            if span is None:
                continue
            with np.errstate(all="ignore"):
                ends = span(*_arguments(data, role, group))
            for side, end in zip(SIDES, ends, strict=True):
                if role in SIDES and side != role:
                    continue
                column = measured(end)
                if column.gaps:
                    row = _first_named(data, role, group, np.isnan(end))
                    raise InputError(f"{usage.title.name} gives no real bound in row {row!r}. Check that row's values.")
                is_finite = -HUGE < column.low and column.high < HUGE
                yield role, group, side, end if is_finite else np.where(np.abs(end) < HUGE, end, np.copysign(FAR, end))


def branch_edges(data: Dataset) -> Iterator[tuple[str, Group, Array]]:
    """Yield, for the shapes with `interp` in a branch, the amounts at which that may start or cease to forbid any."""
    for role, usage in data.usages.items():
        if not any([needs.edges for needs in usage.needs]):
            continue
        for group in groups_of(data, role):
            if (edges := usage.needs[group.shape].edges) is not None:
                with np.errstate(all="ignore"):
                    found = edges(*_arguments(data, role, group))
                yield role, group, np.array([np.broadcast_to(edge, group.count) for edge in found])


def _allowed_range(data: Dataset, role: str, group: Group, edges: Array, bounds: Array) -> tuple[Array, Array]:
    """Return the bounds without the amounts at either end that a branch with `interp` forbids.

    Whether an amount is allowed can change only at the `edges`, so it is enough to test those and the points between
    them.
    """
    usage = data.usages[role]
    columns = _arguments(data, role, group)
    lower, upper = bounds
    allows = usage.needs[group.shape].allows
    assert allows is not None
    with np.errstate(all="ignore"):
        points = np.sort([lower, *np.fmin(np.fmax(edges, lower), upper), upper], axis=0)
        kept = np.broadcast_to(allows(points, *columns), points.shape) != 0.0
        between = np.broadcast_to(allows(0.5 * points[:-1] + 0.5 * points[1:], *columns), points[1:].shape) != 0.0
    kept[:-1] |= between
    kept[1:] |= between
    is_sound = lower <= upper  # bounds that are missing or crossed get their own error
    if (empty := is_sound & ~kept.any(axis=0)).any():
        raise InputError(
            f"{usage.title.name} allows no amount within the bounds of row {_first_named(data, role, group, empty)!r}: "
            "each lies beyond the first or the last point of interp. Widen the bounds, or add points."
        )
    least = np.where(kept, points, np.inf).min(axis=0)
    most = np.where(kept, points, -np.inf).max(axis=0)
    return np.where(is_sound, least, lower), np.where(is_sound, most, upper)


def _narrow(data: Dataset, table: str, side: str, rows: Array | None, bound: Cells) -> None:
    """Tighten one bound of these rows, or of all."""
    tighter = np.maximum if side == "lower" else np.minimum
    old = data.bound(table, side)
    if rows is None:
        values = tighter(old.values, bound)
    else:
        values = old.full(data.count if table == "users" else len(data.labels)).copy()
        values[rows] = tighter(values[rows], bound)
    data.narrowed[table, side] = measured(values)._replace(memory={})


def follow_columns(data: Dataset) -> Dataset:
    """Work out all the bounds that follow columns, in a dataset that nothing else holds yet, and return it."""
    data.narrowed = {}
    for role, group, side, bound in spans(data):
        _narrow(data, data.usages[role].title.table, side, group.rows, bound)
    for role, group, edges in branch_edges(data):
        table = data.usages[role].title.table
        bounds = np.array([data.bound(table, side).at(group.rows).full(group.count) for side in SIDES])
        for side, bound in zip(SIDES, _allowed_range(data, role, group, edges, bounds), strict=True):
            _narrow(data, table, side, group.rows, bound)
    if data.form.integer:
        _round_inward(data)
    return data


def _round_inward(data: Dataset) -> None:
    """Round the bounds of whole amounts inward, and raise if that leaves a user no amount."""
    lower, upper = (data.bound("users", side).values for side in SIDES)
    least = np.ceil(lower) + 0.0  # adding zero turns -0.0 into 0.0
    most = np.floor(upper)
    if data.whole is not None:
        missing = np.isnan(data.columns[data.whole].values) & (True if data.blank_users is None else ~data.blank_users)
        if np.any(missing):
            raise bad_cell(place_of(data.whole), first_row(missing, data.row_names("users")), "the value is missing.")
        least = np.where(data.is_whole, least, lower)
        most = np.where(data.is_whole, most, upper)
    data.narrowed |= {("users", "lower"): measured(least), ("users", "upper"): measured(most)}
    if data.bound("users", "lower").high > data.bound("users", "upper").low:
        empty = np.broadcast_to((least > most) & (lower <= upper), data.count)
        if empty.any():
            row = empty.argmax()
            low, high = (format_amount(np.broadcast_to(end, data.count)[row]) for end in (lower, upper))
            fault = f"no whole number lies from {low} to {high}."
            raise bad_cell("The bounds of users", first_row(empty, data.row_names("users")), fault)
