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
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR


def read_capacity(capacity: object, equal: bool) -> float:
    value = to_number(capacity, "capacity")
    if value != value or (equal and math.isinf(value)):
        raise InputError(f"capacity must be a {'finite ' * equal}number, not {shown(capacity)}.")
    return value


def open_parameters(parameters: Any) -> Table:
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
        self,
        usages: Mapping[str, Usage],
        users: object,
        classes: object,
        parameters: Any,
        capacity: object,
        sense: str,
        deferred: bool = False,
    ) -> None:
        if sense not in ("<=", "=="):
            hint = " For a least total, negate both phi and capacity." if sense == ">=" else ""
            raise InputError(f"sense must be '<=' or '==', not {shown(sense)}.{hint}")
        self.usages, self.equal = usages, sense == "=="
        self.matched: dict[Any, dict[Source, Any]] = {}  # shared by all re-solves, which tend to repeat their headers
        self.row_names: Any = None  # what messages call the users, if not by position
        self.capacity = read_capacity(capacity, self.equal)
        tables = {
            "users": Table(users, "users"),
            "classes": Table({} if classes is None else classes, "classes"),
            "parameters": open_parameters(parameters),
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
                self.columns[source] = self.read(source, tables[source.table][source.header])
        self._count_users(tables["users"])
        self.index = tables["users"].index
        self.blank_users = tables["users"].blank_rows()
        self._read_classes(tables["classes"])
        self.label_users(self.labels_in(tables["users"]))
        self.layout = Layout(self)
        if not deferred or self.has_class_rows:
            self._refuse_stray_labels()

    def read(self, source: Source, cells: Any) -> Column:
        names = self.row_names if source.table == "users" else None
        return to_column(cells, place_of(source), source in self.bounds, names)

    def _count_users(self, users: Table) -> None:
        eta = self.usages["eta"]
        self.count = users.length if users.length is not None else len(eta.shapes) if eta.by == "row" else 1
        if eta.by == "row" and len(eta.shapes) != self.count:
            raise InputError(f"eta has {len(eta.shapes)} expressions, but users has {self.count} rows.")

    def labels_in(self, users: Table) -> Any:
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

    def label_users(self, cells: Any) -> None:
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

    def with_bounds(self, title: str, lower: Array, upper: Array) -> Dataset:
        """Other bounds. A function that reads the columns `lower` and `upper` still sees those."""
        new, sources = copy.copy(self), {name: Source(title, (name, "implied")) for name in ("lower", "upper")}
        new.reserved = self.reserved | {title: self.reserved[title] | sources}
        new.columns = self.columns | {sources["lower"]: measured(lower), sources["upper"]: measured(upper)}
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
        new.label_users(self.class_cells[:0] if type(self.class_cells) is np.ndarray else self.class_cells)
        new.layout = Layout(new)
        return new
