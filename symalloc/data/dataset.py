"""A problem's data: checked private copies of the columns in use. It is never changed once built."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from symalloc.data.capacities import CapacityFormula, by_place, replaced_capacities
from symalloc.data.cells import Shared, is_vector
from symalloc.data.columns import Column, constant, measured, to_column, to_truths
from symalloc.data.labels import MOST_LABELS_SEARCHED, as_labels, check_class_labels, classify, positions
from symalloc.data.layout import Layout
from symalloc.data.row_names import names_from
from symalloc.data.schema import SIDES, Form, Source, Usage, bind
from symalloc.data.stated_limits import GroupedLimit, StatedLimit
from symalloc.data.tables import Table, by_names, kind_of, shown, suggestion
from symalloc.data.totals import LimitTotals
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array, Vectors
from symalloc.runtime.tolerances import FAR


def open_parameters(parameters: Any) -> Table:
    """Return the parameters as a table of single values. A key may be a name or a SymPy symbol."""
    if parameters is not None and not hasattr(parameters, "items"):
        raise InputError(f"parameters must be a mapping of names to numbers, not {kind_of(parameters)}.")
    items = () if parameters is None else by_names(dict(parameters.items()), "parameters").items()
    return Table(
        {getattr(k, "name", k): Shared(value) if is_vector(value) else value for k, value in items}, "parameters"
    )


def open_tables(users: object, classes: object, parameters: object) -> dict[str, Table]:
    """Return the three tables of a problem, by their titles."""
    return {
        "users": Table(users, "users"),
        "classes": Table({} if classes is None else classes, "classes"),
        "parameters": open_parameters(parameters),
    }


def place_of(source: Source) -> str:
    """Return what messages call a column or a parameter."""
    if source.table == "parameters":
        return f"Parameter {source.header!r}"
    return f"Column {source.header!r} of {source.table}"


class Dataset:
    """The columns that a problem reads, with its classes, its capacities and the layout of its rows.

    `columns` holds each column in use under its Source. `sources` says which one each symbol of each role stands for,
    and `reserved` which ones hold each table's labels and bounds. `labels` lists the classes, and `codes` gives each
    user's place in that list. A blank row, which has no value at all, takes no part in a solve.

    With `deferred`, `users` has the columns but no rows: they come later, one partition at a time.
    """

    bounds: set[Source]
    totals: LimitTotals | None = None  # of the limits, if there are any
    limit_parts: tuple[Any, ...] = ()  # each limit's `LimitPart`

    def __init__(
        self,
        form: Form,
        tables: dict[str, Table],
        capacity: object,
        deferred: bool = False,
        limits: tuple[StatedLimit, ...] = (),
    ) -> None:
        self.form = form
        self.usages = form.usages
        self.matched: dict[Any, dict[Source, Any]] = {}  # shared by all re-solves, which tend to repeat their headers
        self.partition_index: Any = None  # of a Dask partition, whose rows have labels but no known positions
        self.capacities = np.full(len(form.senses), np.nan)
        self.capacity_formulas: dict[int, CapacityFormula] = {}  # by place, for those that follow the parameters
        self.set_capacity(capacity)
        for place, name in enumerate(form.names):
            if math.isnan(self.capacities[place]) and place not in self.capacity_formulas:
                raise InputError(f"capacity has no value for {shown(name)}.")
        # The parameters that a capacity or a count of rows follows.
        self.followed = [source for formula in self.capacity_formulas.values() for source in formula.sources.values()]
        self.followed += [Source("parameters", count.parameter) for count in form.row_counts if count.parameter]
        self.headers = {title: list(table.headers) for title, table in tables.items()}
        self.sources = {
            role: {name: bind(usage.title, name, tables) for needs in usage.needs for name in needs.symbols}
            for role, usage in form.usages.items()
        }
        self._set_limits(limits)
        self.reserved = {
            title: {
                name: Source(title, header if type(header) is tuple else tables[title].find(header) or header)
                for name, header in zip(("class", *SIDES), (form.by, *sides), strict=True)
            }
            for title, sides in (("users", form.bounds), ("classes", SIDES))
        }
        self.narrowed: dict[tuple[str, str], Column] = {}  # bounds that take the place of the reserved columns
        self.whole = Source("users", tables["users"].find(form.integer)) if isinstance(form.integer, str) else None
        self._read_columns(tables)
        self._count_users(tables["users"])
        # A limit in a re-solve may read any column, so a problem with limits keeps them all.
        self._first_cells = {title: table.copied_cells() for title, table in tables.items()} if limits else {}
        self.index = tables["users"].index
        self.limit_labels: dict[Hashable, Any] = {}  # the cells of the users' columns that `by` and `along` name
        self._read_limit_labels()
        self.class_index = None if tables["classes"].index_labels() is None else tables["classes"].index
        self.blank_users = tables["users"].blank_rows()
        self._read_classes(tables["classes"])
        self.label_users(tables["users"].labels(form.by))
        self.layout = Layout(self)
        if not deferred or self.has_class_rows:
            self._refuse_stray_labels()
            self.check_row_counts()
        self.follow_parameters()

    @property
    def capacity(self) -> float:
        """The one capacity. Where there are several, it is infinite."""
        return self.capacities.item(0) if len(self.capacities) == 1 else math.inf

    @property
    def has_capacity(self) -> bool:
        """Whether there is a capacity to speak of. One that is left out beside limits is unnamed and infinite."""
        return not self.form.limits or bool(self.form.names) or math.isfinite(self.capacity)

    def row_names(self, title: str, table: Table | None = None) -> Any:
        """Return what messages call the rows of "users" or "classes", or None if that is just their positions.

        While a `table` is being read, they are its rows.
        """
        if title == "users" and self.partition_index is not None:
            return self.partition_index
        if table is not None:
            return names_from(table.index)
        if title == "users":
            return names_from(self.index)
        return names_from(self.labels if self.class_index is None else self.class_index)

    def set_capacity(self, given: object) -> None:
        """Replace some or all of the capacities, in a dataset that nothing else holds yet."""
        places = by_place(self.form, given)
        formulas = {place: own for place, own in places.items() if type(own) is CapacityFormula}
        numbers = {place: own for place, own in places.items() if place not in formulas}
        kept = {place: own for place, own in self.capacity_formulas.items() if place not in places}
        self.capacities = replaced_capacities(self.form, self.capacities, numbers)
        self.capacity_formulas = kept | formulas

    def _set_limits(self, limits: tuple[StatedLimit, ...]) -> None:
        """Take these limits, in a dataset that nothing else holds yet. `every_usage` has their formulas' roles too."""
        formulas = [own for limit in limits if isinstance(limit, GroupedLimit) for own in limit.formulas]
        self.limits = limits
        self.every_usage = {**self.usages, **{own.role: own.usage for own in formulas}}
        self.sources = {role: self.sources[role] for role in self.usages} | {own.role: own.sources for own in formulas}

    def _limit_headers(self) -> list[Hashable]:
        """Return the headers of the users' columns that tell the limits' totals apart."""
        return [header for limit in self.limits if isinstance(limit, GroupedLimit) for header in limit.headers]

    def first_table(self, title: str) -> Table:
        """Return a table as a problem with limits was given it. Only the problem's own dataset has its index."""
        table = Table(self._first_cells[title], title)
        table.index = self.index if title == "users" else None
        return table

    def _read_limit_labels(self) -> None:
        """Set `limit_labels` from the users that the problem was given."""
        if self.limits:
            users = self.first_table("users")
            found = {header: users.labels(header) for header in self._limit_headers()}
            self.limit_labels = {header: cells for header, cells in found.items() if cells is not None}

    def replace_limits(self, limits: tuple[StatedLimit, ...]) -> None:
        """Take other limits, with the columns that they read, in a new copy of the problem's own dataset."""
        earlier = self._symbols_sources()
        self._set_limits(limits)
        self._read_limit_labels()
        current = self._symbols_sources()
        reserved = [source for own in self.reserved.values() for source in own.values()]
        for source in earlier.difference(current, reserved, self.followed, [self.whole]):
            del self.columns[source]
        added = current.difference(self.columns)
        self.bounds = self.bounds | added  # a use stays as it is, so only bounds read these
        for source in added:
            cells = self._first_cells[source.table][source.header]
            self.columns[source] = self.read(source, cells, self.row_names(source.table))
        self.matched = {}  # other columns may now be in use

    def _symbols_sources(self) -> set[Source]:
        """Return the columns that the symbols of all the formulas stand for."""
        return {source for sources in self.sources.values() for source in sources.values()}

    def follow_parameters(self) -> None:
        """Work out the capacities that are formulas, in a dataset that nothing else holds yet."""
        for place, formula in self.capacity_formulas.items():
            value = formula.value(self.columns, self.form.senses[place] == "==")
            self.capacities = replaced_capacities(self.form, self.capacities, {place: value})

    def check_row_counts(self) -> None:
        """Raise if a Sum over a table's rows has more or fewer terms than there are rows."""
        for count in self.form.row_counts:
            rows = self.count if count.table == "users" else len(self.labels)
            end = self.columns[Source("parameters", count.parameter)].values if count.parameter else 0
            if type(end) is Vectors:
                raise InputError(f"{count.stated} needs one number for {count.parameter}.")
            if count.terms + end != rows:
                raise InputError(
                    f"{count.stated} has {count.terms + end:g} terms, but {count.table} has {rows} rows. "
                    "For any count of rows, end it at a symbol that is not in the data."
                )

    def _read_columns(self, tables: dict[str, Table]) -> None:
        """Copy and check every column in use. A bound that has no column is a constant."""
        self.columns: dict[Source, Column] = {}
        for title, reserved in self.reserved.items():
            defaults = (0.0 if title == "users" else -FAR, FAR)
            for side, value in zip(SIDES, defaults, strict=True):
                header = reserved[side].header
                if type(header) is tuple:  # the bound was stated as a number
                    _, value = header
                self.columns[reserved[side]] = constant(value)
        read_by_bounds = set(self.followed)
        read_by_functions: set[Source] = set()
        for role, sources in self.sources.items():
            (read_by_bounds if self.every_usage[role].title.role in SIDES else read_by_functions).update(
                sources.values()
            )
        self.bounds = {*self.columns, *(read_by_bounds - read_by_functions)}  # these may hold infinities
        used = [*self.columns, *(source for sources in self.sources.values() for source in sources.values())]
        used += self.followed
        if self.whole is not None:
            used.append(self.whole)
        labelling = [Source("users", header) for header in self._limit_headers()]
        labelling += [reserved["class"] for reserved in self.reserved.values()]
        for title in self.reserved:
            tables[title].use({source.header for source in (*used, *labelling) if source.table == title})
        for source in used:
            if source.header in tables[source.table].headers:
                table = tables[source.table]
                column = self.read(source, table[source.header], self.row_names(source.table, table))
                self.columns[source] = column._replace(memory={})

    def read(self, source: Source, cells: Any, names: Any = None) -> Column:
        """Return a checked copy of these cells, by the rules for the column `source`. `names` are those of its rows."""
        if source == self.whole:
            return to_truths(cells, place_of(source), names)
        column = to_column(cells, place_of(source), source in self.bounds, names)
        if type(column.values) is Vectors and source in self.reserved.get(source.table, {}).values():
            raise InputError(f"{place_of(source)} is a bound, so it needs one number in each row.")
        return column

    def _count_users(self, users: Table) -> None:
        """Set `count` from the table, or else from a function that was given row by row, or else to one."""
        listed = self.listed_by_row()
        if users.length is not None:
            self.count = users.length
        else:
            self.count = len(listed[0].shapes) if listed else 1
        for usage in listed:
            if len(usage.shapes) != self.count:
                raise InputError(
                    f"{usage.title.name} has {len(usage.shapes)} expressions, but users has {self.count} rows."
                )

    def listed_by_row(self) -> list[Usage]:
        """Return the users' functions that were given row by row."""
        return [usage for usage in self.every_usage.values() if usage.by == "row" and usage.title.table == "users"]

    def _read_classes(self, classes: Table) -> None:
        """Read the labels that the classes table gives. Rows with no labels are numbered from zero."""
        self.blank_classes = classes.blank_rows()
        labels = classes.class_labels(self.form.by)
        if labels is None and classes.length is not None:
            labels = np.arange(classes.length)
        elif labels is not None:
            labels = labels.copy() if type(labels) is np.ndarray else as_labels([labels] * (classes.length or 1))
            check_class_labels(labels, self.blank_classes, self.form.by, self.row_names("classes", classes))
        self.given_labels: Array | None = labels
        self.has_class_rows = labels is not None

    def label_users(self, cells: Any) -> None:
        """Set `labels` and `codes` from the users' labels: an array, one label for all, or None."""
        self.class_cells = cells.copy() if type(cells) is np.ndarray else cells
        if type(cells) is np.ndarray:
            names = self.row_names("users")
            self.labels, self.codes = classify(cells, self.given_labels, self.blank_users, self.form.by, names)
            return
        if cells is not None:
            self.labels, (code,) = classify(as_labels([cells]), self.given_labels, None, self.form.by)
        else:
            self.labels = np.arange(1) if self.given_labels is None else self.given_labels
            code = 0
            if len(self.labels) != 1:
                hint = suggestion(self.form.by, self.headers["users"]) or " by= names another."
                raise InputError(
                    f"classes has {len(self.labels)} rows, so users needs a {self.form.by!r} column.{hint}"
                )
        self.codes = np.broadcast_to(np.int64(code), (self.count,))

    def _refuse_stray_labels(self) -> None:
        """Raise if a function has an expression for a label that is not a class."""
        for usage in self.every_usage.values():
            taken = set(positions(self.labels, as_labels(list(usage.labels))).tolist()) if usage.labels else set()
            for place, label in enumerate(usage.labels):
                if place not in taken:
                    hint = suggestion(label, self.labels[:MOST_LABELS_SEARCHED].tolist())
                    raise InputError(
                        f"{usage.title.name} has an expression for {shown(label)}, which is not a class.{hint}"
                    )

    @property
    def size(self) -> int:
        """The count of users, or of the entries in the largest array column if that is more."""
        return max([self.count, *(len(c.values.entries) for c in self.columns.values() if type(c.values) is Vectors)])

    @property
    def is_whole(self) -> Array:
        """A mask of the users whose amounts must be whole."""
        return np.broadcast_to(
            self.columns[self.whole].values == 1 if self.whole else bool(self.form.integer), self.count
        )

    def bound(self, title: str, name: str) -> Column:
        """Return the "lower" or the "upper" bound of a table, after any narrowing."""
        return self.narrowed.get((title, name)) or self.columns[self.reserved[title][name]]

    def with_bounds(self, title: str, lower: Array, upper: Array) -> Dataset:
        """Return the data with other bounds. A function that reads `lower` or `upper` still sees the old."""
        new = copy.copy(self)
        new.narrowed = self.narrowed | {(title, "lower"): measured(lower), (title, "upper"): measured(upper)}
        return new

    def with_sole_capacity(self, place: int, form: Form) -> Dataset:
        """Return the same columns under a form that has only the capacity at this place."""
        use = self.form.uses[place] if self.form.uses else "phi"
        new = copy.copy(self)
        new.form = form
        new.usages = form.usages
        new.every_usage = dict(form.usages)
        new.capacities = self.capacities[place : place + 1]
        new.capacity_formulas = {0: self.capacity_formulas[place]} if place in self.capacity_formulas else {}
        new.sources = {role: self.sources[use if role == "phi" else role] for role in form.usages}
        if use not in self.layout.restated:
            self.layout.restated[use] = Layout(new)
        new.layout = self.layout.restated[use]
        return new

    def shared_by_classes(self, role: str) -> list[str]:
        """Return those of a function's symbols that have a value for each class, the same for all its users."""
        sources = self.sources[role].items()
        return [name for name, source in sources if source.table != "users" and not self.columns[source].gaps]

    def without_users(self, labels: Array | None = None) -> Dataset:
        """Return the same columns with no users in them, and with these classes if the users decide those."""
        new = copy.copy(self)
        new.count = 0
        new.blank_users = None
        new.index = None
        rows = np.arange(0)
        new.columns = {
            source: column.at(rows) if source.table == "users" else column for source, column in self.columns.items()
        }
        new.given_labels = self.given_labels if labels is None else labels
        new.label_users(self.class_cells[:0] if type(self.class_cells) is np.ndarray else self.class_cells)
        new.layout = Layout(new)
        return new
