"""A problem's data: checked private copies of the columns in use. It is never changed once built."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from symalloc.data.columns import Column, constant, measured, to_column, to_number
from symalloc.data.labels import NO_CLASS, as_labels, check_class_labels, classify, positions
from symalloc.data.layout import Layout
from symalloc.data.schema import ROLES, Source, Usage, bind
from symalloc.data.tables import RESERVED, Table, loosely, shown, suggestion
from symalloc.errors import InputError
from symalloc.runtime.backend import PLAIN, Backend
from symalloc.runtime.lanes import FAR, Array


def read_capacity(capacity: Any, equal: bool) -> float:
    value = to_number(capacity, "capacity")
    if value != value or (equal and math.isinf(value)):
        raise InputError(f"capacity must be a {'finite ' * equal}number, not {shown(capacity)}.")
    return value


def _open_parameters(parameters: Any) -> Table:
    if parameters is not None and not hasattr(parameters, "items"):
        raise InputError(f"parameters must be a mapping of names to numbers, not a {type(parameters).__name__}.")
    items = () if parameters is None else parameters.items()
    table = Table({getattr(key, "name", key): value for key, value in items}, "parameters")
    if table.length is not None:
        name = next(header for header in table.headers if type(table[header]) is np.ndarray)
        raise InputError(f"Parameter {name!r} must be one number. Put a column in users or classes.")
    return table


def place_of(source: Source) -> str:
    if source.table == "parameters":
        return f"Parameter {source.header!r}"
    return f"Column {source.header!r} of {source.table}"


class Dataset:
    """With `deferred`, `users` has the columns but no rows: they come later, one partition at a time."""

    def __init__(
        self, usages: Mapping[str, Usage], users: Any, classes: Any, parameters: Any,
        capacity: Any, sense: str, deferred: bool = False,
    ) -> None:  # fmt: skip
        if sense not in ("<=", "=="):
            hint = " For a least total, negate both phi and capacity." if sense == ">=" else ""
            raise InputError(f"sense must be '<=' or '==', not {shown(sense)}.{hint}")
        self.usages, self.equal = usages, sense == "=="
        self._matched: dict[Any, dict[Source, Any]] = {}  # shared by all re-solves, which tend to repeat their headers
        self.row_names: Any = None  # what messages call the users, if not by position
        self.capacity = read_capacity(capacity, self.equal)
        tables = {
            "users": Table(users, "users"),
            "classes": Table({} if classes is None else classes, "classes"),
            "parameters": _open_parameters(parameters),
        }
        self.headers = {title: list(table.headers) for title, table in tables.items()}
        self.sources = {
            role: {name: bind(role, name, tables) for needs in usages[role].needs for name in needs.symbols}
            for role in ROLES
        }
        self.reserved = {
            title: {name: Source(title, tables[title].find(name) or name) for name in RESERVED}
            for title in ("users", "classes")
        }
        self.columns: dict[Source, Column] = {}
        self.bounds = {self.reserved[title][name] for title in self.reserved for name in ("lower", "upper")}
        for title, reserved in self.reserved.items():
            self.columns[reserved["lower"]] = constant(0.0 if title == "users" else -FAR)
            self.columns[reserved["upper"]] = constant(FAR)
        for source in [*self.columns, *(source for role in ROLES for source in self.sources[role].values())]:
            if source.header in tables[source.table].headers:
                self.columns[source] = self._read(source, tables[source.table][source.header], PLAIN)
        self._count_users(tables["users"])
        self.index = tables["users"].index
        self.blank_users = tables["users"].blank_rows()
        self._read_classes(tables["classes"])
        self._label_users(self._class_cells(tables["users"]))
        self.layout = Layout(self, PLAIN)
        if not deferred or self.has_class_rows:
            self._refuse_stray_labels()

    def _read(self, source: Source, cells: Any, backend: Backend) -> Column:
        names = self.row_names if source.table == "users" else None
        return to_column(cells, place_of(source), source in self.bounds, backend, names)

    def _count_users(self, users: Table) -> None:
        eta = self.usages["eta"]
        self.count = users.length if users.length is not None else len(eta.shapes) if eta.by == "row" else 1
        if eta.by == "row" and len(eta.shapes) != self.count:
            raise InputError(f"eta has {len(eta.shapes)} expressions, but users has {self.count} rows.")

    def _class_cells(self, users: Table) -> Any:
        header = self.reserved["users"]["class"].header
        if header in users.headers:
            return users[header]
        return users.index_labels() if users.index is not None and loosely(users.index.name) == "class" else None

    def _read_classes(self, classes: Table) -> None:
        header = self.reserved["classes"]["class"].header
        self.blank_classes = classes.blank_rows()
        labels = classes[header] if header in classes.headers else classes.index_labels()
        if labels is None and classes.length is not None:
            labels = np.arange(classes.length)
        elif labels is not None:
            labels = labels.copy() if type(labels) is np.ndarray else as_labels([labels] * (classes.length or 1))
            check_class_labels(labels, self.blank_classes)
        self.given_labels: Array | None = labels
        self.has_class_rows = labels is not None

    def _label_users(self, cells: Any) -> None:
        self.class_cells = cells.copy() if type(cells) is np.ndarray else cells
        if type(cells) is np.ndarray:
            self.labels, self.codes = classify(cells, self.given_labels, self.blank_users, self.row_names)
            return
        if cells is not None:
            self.labels, (code,) = classify(as_labels([cells]), self.given_labels, None)
        else:
            self.labels, code = (np.arange(1) if self.given_labels is None else self.given_labels), 0
            if len(self.labels) != 1:
                hint = suggestion("class", self.headers["users"])
                raise InputError(f"classes has {len(self.labels)} rows, so users needs a 'class' column.{hint}")
        self.codes = np.broadcast_to(np.int64(code), (self.count,))

    def _refuse_stray_labels(self) -> None:
        for role, usage in self.usages.items():
            for label, found in zip(usage.labels, positions(as_labels(list(usage.labels)), self.labels), strict=True):
                if found == NO_CLASS:
                    hint = suggestion(label, self.labels[:1000].tolist())
                    raise InputError(f"{role} has an expression for {shown(label)}, which is not a class.{hint}")

    def bound(self, title: str, name: str) -> Column:
        return self.columns[self.reserved[title][name]]

    def replaced(self, users: Any, classes: Any, parameters: Any, capacity: Any, backend: Backend) -> Dataset:
        """A dataset with these columns or values in place of their namesakes."""
        new = object.__new__(Dataset)  # copy.copy takes a twentieth of a small solve
        new.__dict__.update(self.__dict__, columns=dict(self.columns))
        if capacity is not None:
            new.capacity = read_capacity(capacity, self.equal)
        if parameters is not None:
            table = _open_parameters(parameters)
            for source, header in new._namesakes(table).items():
                new.columns[source] = new._read(source, table[header], backend)
        if users is not None:
            new._replace_users(Table(users, "users"), backend)
        if classes is not None:
            new._replace_classes(Table(classes, "classes"), backend)
        return new

    def without_users(self, labels: Array | None = None) -> Dataset:
        """The same columns with no users in them, and with these classes if the users decide those."""
        new = copy.copy(self)
        new.count, new.blank_users, new.index = 0, None, None
        rows = np.arange(0)
        new.columns = {
            source: column.at(rows) if source.table == "users" else column for source, column in self.columns.items()
        }
        new.given_labels = self.given_labels if labels is None else labels
        new._label_users(self.class_cells[:0] if type(self.class_cells) is np.ndarray else self.class_cells)
        new.layout = Layout(new, PLAIN)
        return new

    def headers_in_use(self, users: Any) -> list[Any]:
        """The columns of a users table that a solve would read."""
        return list(self._namesakes(Table(users, "users")).values())

    def _namesakes(self, table: Table) -> dict[Source, Any]:
        """For each column in use that `table` replaces, its header there."""
        key = (table.title, table.is_frame, *table.headers)
        if key not in self._matched:
            if len(self._matched) >= 64:
                return self._match(table)
            self._matched[key] = self._match(table)
        return dict(self._matched[key])

    def _match(self, table: Table) -> dict[Source, Any]:
        title = table.title
        known = self.headers[title] + [source.header for source in self.reserved.get(title, {}).values()]
        found = {header: header for header in table.headers if header in known}
        for header in table.headers:
            if header in found:
                continue
            matches = list({k: None for k in known if loosely(k) == loosely(header) and k not in table.headers})
            if len(matches) > 1 or (matches and matches[0] in found):
                raise InputError(f"Column {header!r} of {title} is ambiguous: name it exactly, as one of {matches}.")
            if matches:
                found[matches[0]] = header
            elif not table.is_frame:
                raise InputError(f"The problem's {title} have no {header!r} to replace.{suggestion(header, known)}")
        labelling = self.reserved[title]["class"] if title in self.reserved else None
        sources = ((Source(title, old), header) for old, header in found.items())
        return {source: header for source, header in sources if source in self.columns or source == labelling}

    def _replace_users(self, table: Table, backend: Backend) -> None:
        namesakes, labelling = self._namesakes(table), self.reserved["users"]["class"]
        cells = table[namesakes[labelling]] if labelling in namesakes else self._class_cells(table)
        resized = table.length not in (None, self.count)
        if resized:
            self._resize(table, {*namesakes, *([] if cells is None else [labelling])})
        gaps = False
        for source, header in namesakes.items():
            if source in self.columns:
                self.columns[source] = column = self._read(source, table[header], backend)
                gaps = gaps or column.gaps
        reblanked = gaps or self.blank_users is not None
        if reblanked:
            self.blank_users = self._still_blank(table, cells, resized)
        if cells is None:
            cells = self.class_cells
        if resized or reblanked or not _same_labels(cells, self.class_cells):
            self._label_users(cells)
            self.layout = Layout(self, backend)

    def _still_blank(self, table: Table, cells: Any, resized: bool) -> Array | None:
        """Rows that are empty in the new table, and also in any column kept from the old one."""
        blank = table.blank_rows() if table.length is not None else self.blank_users
        if blank is None or resized:
            return blank
        for source, column in self.columns.items():
            if source.table == "users" and type(column.values) is np.ndarray:
                blank = blank & np.isnan(column.values)
        if cells is None and type(self.class_cells) is np.ndarray:
            blank = blank & (self.codes == NO_CLASS)
        return blank if blank.any() else None

    def _resize(self, table: Table, given: set[Source]) -> None:
        if self.usages["eta"].by == "row":
            raise InputError(f"eta was given row by row, so users needs {self.count} rows, not {table.length}.")
        needed = [s for s, c in self.columns.items() if s.table == "users" and type(c.values) is np.ndarray]
        needed += [self.reserved["users"]["class"]] * (type(self.class_cells) is np.ndarray)
        absent = [source.header for source in needed if source not in given]
        if absent:
            raise InputError(
                f"The new users table has {table.length} rows, not {self.count}, so it also needs the columns {absent}."
            )
        self.count, self.index = table.length or 0, table.index

    def _replace_classes(self, table: Table, backend: Backend) -> None:
        namesakes, count = self._namesakes(table), len(self.labels)
        header = namesakes.pop(self.reserved["classes"]["class"], None)
        labels, rows = table.index_labels() if header is None else table[header], None
        if labels is not None:
            labels = labels if type(labels) is np.ndarray else as_labels([labels] * (table.length or 1))
            blank = table.blank_rows()
            check_class_labels(labels, blank)
            rows = positions(labels, self.labels)
            unknown = (rows == NO_CLASS) & (True if blank is None else ~blank)
            if unknown.any():
                row = int(unknown.argmax())
                raise InputError(f"Column 'class' of classes, row {row}: {shown(labels[row])} is not a class.")
        elif table.length not in (None, count):
            raise InputError(f"The new classes table has {table.length} rows, not {count}, and no 'class' column.")
        for source, header in namesakes.items():
            column = self._read(source, table[header], backend)
            if rows is not None:
                values = self.columns[source].full(count).copy()
                values[rows[rows != NO_CLASS]] = column.full(len(rows))[rows != NO_CLASS]
                column = measured(values)
            self.columns[source] = column


def _same_labels(new: Any, old: Any) -> bool:
    if type(new) is not np.ndarray or type(old) is not np.ndarray:
        return new is old
    try:
        return new is old or (new.dtype == old.dtype and bool((new == old).all()))
    except TypeError:  # pandas.NA has no truth value
        return False
