"""Picks and checks the values of one row group, under the names that its function uses."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.columns import Column, bad_cell, measured
from symalloc.data.dataset import Dataset, place_of
from symalloc.data.layout import Group
from symalloc.data.row_names import name_of_row
from symalloc.data.schema import SIDES, Needs, Source, breaks_assumption
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array, Vectors
from symalloc.runtime.tolerances import FAR, HUGE
from symalloc.runtime.vectors import by_entry, length_of

_MISSING = "the value is missing (NaN). Fill it in; a bound that does not apply is inf or -inf."


class Rows(NamedTuple):
    """Some rows of a table: their bounds, and the columns that their function reads."""

    count: int  # type: ignore[assignment]  # hides tuple.count
    lower: Column
    upper: Column
    values: dict[str, Column]
    positions: Array | None  # in the caller's table
    names: Any = None  # what messages call those positions

    def named(self, local: Any) -> Any:
        """Return what the caller calls the row that has this position among these."""
        return name_of_row(local if self.positions is None else self.positions[local], self.names)

    def subset(self, chosen: Array, with_values: bool = True) -> Rows:
        """Return the rows at the chosen positions, with or without their function's columns."""
        values = {name: column.at(chosen) for name, column in self.values.items()} if with_values else {}
        positions = chosen if self.positions is None else self.positions[chosen]
        return Rows(len(chosen), self.lower.at(chosen), self.upper.at(chosen), values, positions, self.names)

    def first(self, mask: Array | np.bool_) -> int:
        """Return the position here of the row in a mask that comes first in the caller's table."""
        hits = np.flatnonzero(np.broadcast_to(mask, (self.count,)))
        return int(hits[0] if self.positions is None else hits[self.positions[hits].argmin()])


def format_amount(value: float) -> str:
    """Return an amount as text, in which the finite stand-ins for infinity read as inf."""
    if abs(value) < HUGE:
        return f"{value:.10g}"
    return "inf" if value > 0 else "-inf"


def rows_read(source: Source, group: Group) -> Array | None:
    """Return the rows of a column that a group reads. Users read a column of classes through their codes."""
    return group.codes if group.codes is not None and source.table == "classes" else group.rows


def _in_any_entry(values: Any, test: Callable[[Any], Any]) -> Any:
    """Return, for each row, whether its value passes a test, or some entry of its vector does."""
    if type(values) is not Vectors:
        return test(values)
    passed = np.append(0, np.cumsum(test(values.entries)))
    return passed[values.stops] > passed[values.starts]


def _refuse(data: Dataset, source: Source, group: Group, mask: Array | np.bool_, fault: str) -> None:
    """Raise if the mask has any of the group's rows, and name the first of them in the column `source`."""
    if np.any(mask):
        index = rows_read(source, group)
        row = None
        if np.ndim(mask) and source.table != "parameters":
            row = name_of_row(np.argmax(mask) if index is None else index[mask].min(), data.row_names(source.table))
        raise bad_cell(place_of(source), row, fault)


def _picked(data: Dataset, source: Source, whole: Column, group: Group, exact: bool) -> Column:
    """Return a group's rows of a column, none of which may be missing. With `exact`, the range is theirs alone."""
    index = rows_read(source, group)
    column = whole.kept_at(index)
    if column.gaps:
        _refuse(data, source, group, _in_any_entry(column.values, np.isnan), _MISSING)
    if column.gaps or (exact and index is not None):
        own = column.values
        if type(own) is Vectors:
            (own,), *_ = by_entry([own])
        return measured(own)._replace(values=column.values, memory=column.memory)
    return column


def _check_vectors(data: Dataset, role: str, needs: Needs, group: Group, values: dict[str, Column]) -> None:
    """Raise if a vector is empty, differs in length from one that it is used with, or fails to ascend."""
    sources = {name: Source("parameters", name) for name in needs.numbers} | data.sources[role]
    for name in needs.vectors:
        _refuse(data, sources[name], group, length_of(values[name].values) == 0, "the vector is empty.")
    for names in needs.alike:
        # The column to blame is one that has rows, and the users' before the classes'.
        *others, last = sorted(names, key=lambda name: (values[name].varies, sources[name].table == "users"))
        for name in others:
            unequal = length_of(values[name].values) != length_of(values[last].values)
            fault = f"its vector is not as long as that of {sources[name].header!r}, which it is used with."
            _refuse(data, sources[last], group, unequal, fault)
    for name in needs.ascending:
        entries, starts, stops = values[name].values
        falls = np.append(0, np.cumsum(entries[1:] <= entries[:-1]))
        fault = "the points are out of order. Each must be above the one before it."
        _refuse(data, sources[name], group, falls[stops - 1] > falls[starts], fault)


def function_values(data: Dataset, role: str, group: Group) -> dict[str, Column]:
    """Return the checked columns that a group's function reads: its symbols, and its lifted numbers."""
    usage = data.every_usage[role]
    needs = usage.needs[group.shape]
    sources = data.sources[role]
    exact = len(usage.needs) > 1
    values = {}
    for name in needs.symbols:
        source = sources[name]
        whole = data.columns[sources[name]]
        if (type(whole.values) is Vectors) != (name in needs.vectors):
            kind = "a vector" if name in needs.vectors else "one number"
            raise InputError(f"{place_of(source)} must hold {kind} in each row, as it did in the problem.")
        values[name] = _picked(data, source, whole, group, exact)
    for place, name in enumerate(needs.numbers):
        if name in usage.arrays:
            entries, starts, stops = usage.arrays[name]
            own = 0 if group.entries is None else group.entries
            values[name] = measured(Vectors(entries, starts[own], stops[own]))
        else:
            values[name] = measured(np.asarray(usage.numbers[place])[group.entries])
    for name, assumption in needs.assumed:
        own = values[name].values
        broken = _in_any_entry(own, functools.partial(breaks_assumption, assumption=assumption))
        if np.any(broken):
            value = "an entry" if type(own) is Vectors else f"{np.asarray(own)[broken].flat[0]:g}"
            _refuse(data, sources[name], group, broken, f"{value} breaks the symbol's assumption {assumption}=True.")
    if needs.vectors:
        _check_vectors(data, role, needs, group, values)
    return values


def bounds_of(data: Dataset, title: str, group: Group) -> tuple[Column, Column]:
    """Return the lower and the upper bounds of a group of the table `title`. Raise if a row has no amount between."""
    exact = len(data.usages["eta" if title == "users" else "mu"].needs) > 1
    sources = data.reserved[title]
    lower, upper = (_picked(data, sources[side], data.bound(title, side), group, exact) for side in SIDES)
    if lower.high > upper.low or lower.high >= FAR or upper.low <= -FAR:
        crossed = (lower.values > upper.values) | (lower.values >= FAR) | (upper.values <= -FAR)
        if np.any(crossed):
            rows = Rows(group.count, lower, upper, {}, group.rows, data.row_names(title))
            raise _crossed_bounds_error(data, title, rows, rows.first(crossed))
    return lower, upper


def _crossed_bounds_error(data: Dataset, title: str, rows: Rows, k: int) -> InputError:
    """Return the error for the bounds of row k, which names their columns if they come straight from columns."""
    lower_header, upper_header = headers = [data.reserved[title][side].header for side in SIDES]
    are_columns = all((title, side) not in data.narrowed for side in SIDES) and tuple not in map(type, headers)
    place = f"Columns {lower_header!r} and {upper_header!r}" if are_columns else "The bounds"
    low, high = (format_amount(bound.full(rows.count)[k]) for bound in (rows.lower, rows.upper))
    has_interp = any(needs.ascending for usage in data.usages.values() for needs in usage.needs)
    hint = " The first and last point of interp are bounds too." if has_interp else ""
    if not has_interp and any(usage.arrays for usage in data.usages.values()):
        hint = " The ends of a spline are bounds too."
    return InputError(f"{place} of {title}, row {rows.named(k)!r}: no number lies from {low} to {high}.{hint}")


def check_variable(data: Dataset, role: str, shape: int, rows: Rows) -> None:
    """Raise if the bounds break an assumption on the variable's sign, by which SymPy may have simplified."""
    for assumption in data.every_usage[role].needs[shape].variable:
        bound = rows.lower if assumption == "nonnegative" else rows.upper
        broken = breaks_assumption(bound.values, assumption)
        if np.any(broken):
            k = rows.first(broken)
            title = data.every_usage[role].title
            sign, side = ("positive", "lower") if assumption == "nonnegative" else ("negative", "upper")
            raise InputError(
                f"The variable {title.variable} of {title.name} is assumed {sign}, "
                f"but in row {rows.named(k)!r} its {side} bound is "
                f"{format_amount(bound.full(rows.count)[k])}. Drop the assumption, or change the bound."
            )


def user_rows(data: Dataset, group: Group, role: str = "eta", bounds: tuple[Column, Column] | None = None) -> Rows:
    """Return the checked rows of a group of users, with the columns of one role's function."""
    lower, upper = bounds or bounds_of(data, "users", group)
    rows = Rows(group.count, lower, upper, function_values(data, role, group), group.rows, data.row_names("users"))
    check_variable(data, role, group.shape, rows)
    return rows


def check_cells(data: Dataset) -> None:
    """Raise now what the first solve would raise about the tables."""
    for role, groups in data.layout.groups.items():
        for group in groups:
            if data.usages[role].title.table == "users":
                user_rows(data, group, role)
            else:
                function_values(data, role, group)
                bounds_of(data, "classes", group)
