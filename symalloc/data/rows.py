"""The checked values of one group of rows, under the names that its function uses."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from symalloc.data.columns import Column, bad_cell, measured
from symalloc.data.dataset import Dataset, place_of
from symalloc.data.layout import Group
from symalloc.data.schema import VARIABLE, Source, breaks_assumption
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, HUGE


class Rows(NamedTuple):
    count: int  # type: ignore[assignment]  # hides tuple.count
    lower: Column
    upper: Column
    values: dict[str, Column]
    positions: Array | None  # in the caller's table
    names: Any = None  # what messages call those positions

    def named(self, local: Any) -> Any:
        """What the caller calls one of these rows."""
        position = int(local if self.positions is None else self.positions[local])
        name = position if self.names is None else self.names[position]
        return name.item() if isinstance(name, np.generic) else name

    def first(self, mask: Array | np.bool_) -> int:
        """Of the rows in a mask, the one that comes first in the caller's table."""
        hits = np.flatnonzero(np.broadcast_to(mask, (self.count,)))
        return int(hits[0] if self.positions is None else hits[self.positions[hits].argmin()])


def amount(value: float) -> str:
    return f"{value:.10g}" if abs(value) < HUGE else ("inf" if value > 0 else "-inf")


def _picked(data: Dataset, source: Source, role: str, group: Group, exact: bool) -> Column:
    index = group.codes if role == "eta" and source.table == "classes" else group.rows
    column = data.columns[source].at(index)
    if column.gaps or (exact and index is not None):
        column = measured(column.values)
        if column.gaps:
            raise bad_cell(place_of(source), _blamed(data, source, index, np.isnan(column.values)), _MISSING)
    return column


_MISSING = "the value is missing (NaN). Fill it in; a bound that does not apply is inf or -inf."


def _blamed(data: Dataset, source: Source, index: Array | None, mask: Array | np.bool_) -> Any:
    if np.ndim(mask) == 0:
        return None
    position = int(np.argmax(mask) if index is None else index[mask].min())
    return data.row_names[position] if source.table == "users" and data.row_names is not None else position


def function_values(data: Dataset, role: str, group: Group) -> dict[str, Column]:
    usage = data.usages[role]
    needs, sources, exact = usage.needs[group.shape], data.sources[role], len(usage.needs) > 1
    values = {name: _picked(data, sources[name], role, group, exact) for name in needs.symbols}
    for name, numbers in zip(needs.numbers, usage.numbers, strict=False):
        values[name] = measured(np.asarray(numbers)[group.entries])
    for name, assumption in needs.assumed:
        broken = breaks_assumption(values[name].values, assumption)
        if np.any(broken):
            source = sources[name]
            row = _blamed(
                data, source, group.codes if (role, source.table) == ("eta", "classes") else group.rows, broken
            )
            value = data.columns[source].values if row is None else np.asarray(values[name].values)[broken][0]
            raise bad_cell(place_of(source), row, f"{value:g} breaks the symbol's assumption {assumption}=True.")
    return values


def bounds_of(data: Dataset, title: str, group: Group) -> tuple[Column, Column]:
    role, sources = "eta" if title == "users" else "mu", data.reserved[title]
    exact = len(data.usages[role].needs) > 1
    lower, upper = (_picked(data, sources[name], role, group, exact) for name in ("lower", "upper"))
    if lower.high > upper.low or lower.high >= FAR or upper.low <= -FAR:
        rows = Rows(group.count, lower, upper, {}, group.rows, data.row_names if title == "users" else None)
        crossed = (lower.values > upper.values) | (lower.values >= FAR) | (upper.values <= -FAR)
        if np.any(crossed):
            k = rows.first(crossed)
            raise InputError(
                f"Columns 'lower' and 'upper' of {title}, row {rows.named(k)!r}: no number lies from "
                f"{amount(lower.full(rows.count)[k])} to {amount(upper.full(rows.count)[k])}."
            )
    return lower, upper


def check_variable(data: Dataset, role: str, shape: int, rows: Rows) -> None:
    """SymPy simplified by what it assumed of the variable, so the bounds must agree."""
    for assumption in data.usages[role].needs[shape].variable:
        bound = rows.lower if assumption == "nonnegative" else rows.upper
        broken = breaks_assumption(bound.values, assumption)
        if np.any(broken):
            k = rows.first(broken)
            sign, side = ("positive", "lower") if assumption == "nonnegative" else ("negative", "upper")
            raise InputError(
                f"The variable {VARIABLE[role]} of {role} is assumed {sign}, "
                f"but in row {rows.named(k)!r} its {side} bound is "
                f"{amount(bound.full(rows.count)[k])}. Drop the assumption, or change the bound."
            )


def user_rows(data: Dataset, group: Group) -> Rows:
    rows = Rows(
        group.count, *bounds_of(data, "users", group), function_values(data, "eta", group), group.rows, data.row_names
    )
    check_variable(data, "eta", group.shape, rows)
    return rows


def check_cells(data: Dataset) -> None:
    """Raise now what the first solve would raise about the tables."""
    for group in data.layout.groups["eta"]:
        user_rows(data, group)
    for role in ("mu", "phi"):
        for group in data.layout.groups[role]:
            function_values(data, role, group)
            bounds_of(data, "classes", group)
