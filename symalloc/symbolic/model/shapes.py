"""Reads the expressions that the user gave for a function, and groups them by shape.

A function is given as one expression, or as one for each row or label. Expressions that differ only in their numbers
share a shape, in which those numbers are columns (``lifting.py``). Each shape is analysed and compiled once.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symalloc.data.cells import holds_vectors
from symalloc.data.labels import matched_series
from symalloc.data.schema import SIDES, Needs, RowCount, Usage, bind
from symalloc.data.tables import Table, kind_of
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array, Vectors
from symalloc.runtime.program import Title
from symalloc.runtime.vectors import packed
from symalloc.symbolic.model import vocabulary
from symalloc.symbolic.model.aggregates import AGGREGATES, NOT_ON_DASK, array_requirements
from symalloc.symbolic.model.callables import followed, is_python_function
from symalloc.symbolic.model.closed_forms import evaluated
from symalloc.symbolic.model.expressions import (
    Written,
    assumptions_of,
    normal_form,
    read_function,
    real,
    variable_assumptions,
    with_variable,
)
from symalloc.symbolic.model.indexed import row_function
from symalloc.symbolic.model.lifting import Lifted, lift, with_numbers_lifted
from symalloc.symbolic.model.polynomials import is_polynomial, polynomial_formula
from symalloc.symbolic.model.relations import refuse_relation
from symalloc.symbolic.model.text import as_text


class Shape(NamedTuple):
    """A formula that is compiled once, and evaluated on the columns of all the rows that use it."""

    title: Title
    expression: sp.Expr  # in normal form
    variable: sp.Symbol
    written: Written  # in the user's own symbols
    lifted: tuple[str, ...] = ()  # the columns that stand for numbers and arrays of the expressions, held rounded
    originals: Mapping[int, Written] | None = None  # if there are such columns, each entry as it was given
    vectors: tuple[str, ...] = ()  # the array columns

    @property
    def role(self) -> str:
        return self.title.role

    def stated(self, most: int = 400) -> str:
        """Return the function as an equation for messages, with at most `most` characters of its formula."""
        return f"{self.title.name} = {as_text(self.written.expression, most)}"

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that it reads, with any that cancelled out of the normal form."""
        symbols = self.expression.free_symbols | self.written_symbols()
        return tuple(sorted(symbol.name for symbol in symbols if symbol != self.variable))

    def written_symbols(self) -> set[sp.Symbol]:
        """Return the symbols of the expression as written, as real symbols."""
        return {real(symbol.name) for symbol in self.written.expression.free_symbols}


class Function(NamedTuple):
    """One expression as it was read."""

    expression: sp.Expr
    variable: sp.Symbol | None  # the one that a Lambda or a Python function names
    is_python: bool = False
    arrays: Mapping[str, Array] = {}  # the vectors of numbers that a Python function brings, such as a spline's knots
    overridden: Mapping[str, Any] = {}  # its defaults that gave way to the data


MOST_ORIGINALS = 5_000  # of one shape: larger problems are not evaluated in mpmath


class _Entry(NamedTuple):
    """One of the expressions that were given for a function."""

    place: int  # in the list of those
    numbers: list[sp.Expr]  # those that fill its template
    written: Written


class Reader:
    """A reader of the functions of a problem with these tables. `whole` says that the amounts are integers."""

    def __init__(self, tables: dict[str, Table], by: Hashable, on_dask: bool, whole: bool) -> None:
        self.tables = tables
        self.by = by
        self.on_dask = on_dask
        self.whole = whole
        self.row_counts: list[RowCount] = []  # those that the functions read so far have stated
        self.oo_is_infinity = not any(table.loose_matches("oo") for table in tables.values())

    def read(self, given: Any, title: Title, where: str = "") -> tuple[tuple[Shape, ...], Usage]:
        """Return the shapes of one function, and which rows use each. Messages call it `where`, or by its title."""
        where = where or title.name
        if isinstance(given, set | frozenset) or hasattr(given, "columns"):
            raise InputError(f"{where} is {kind_of(given)}. Give a list or one column, in the order of the rows.")
        if isinstance(given, str | bytes | sp.Basic) or callable(given) or not hasattr(given, "__iter__"):
            function = self._of_one_row(given, title, where)
            title = self._with_variable_chosen(title, [function])
            shape, needs = self._shape(title, as_written(function, title), (), where, tuple(function.arrays))
            return (shape,), Usage(title, "all", (needs,), arrays=_packed_arrays([function]))
        return self._read_many(given, title, where)

    def _read_many(self, given: Any, title: Title, where: str) -> tuple[tuple[Shape, ...], Usage]:
        """Read a function that is given as a sequence, a mapping or a pandas Series of expressions."""
        labels = None
        if isinstance(given, Mapping):
            labels = tuple(given)
            items = list(given.values())
        else:
            items = given.to_pylist() if hasattr(given, "to_pylist") else list(given)
        if not items:
            raise InputError(f"{where} has no expressions.")

        def where_at(place: int) -> str:
            return f"{where}[{place if labels is None else labels[place]!r}]"

        # An item that is repeated is read once. Other objects than text and SymPy's may not be hashable.
        keys = [item if isinstance(item, str | sp.Basic) else (id(item),) for item in items]
        functions = {}
        for place, key in enumerate(keys):
            if key not in functions:
                functions[key] = self._of_one_row(items[place], title, where_at(place), for_all=False)
        _refuse_lost_defaults(list(functions.values()), where)
        title = self._with_variable_chosen(title, list(functions.values()))
        if hasattr(given, "iloc"):
            labels, order = matched_series(given.index, self.tables, title.table, self.by)
            keys = [keys[k] for k in order]

        shapes: list[Shape] = []
        all_needs = []
        lifted_columns: list[Any] = []  # the k-th holds, for each entry, the k-th lifted column of its own shape
        shape_of_entry = np.empty(len(items), np.int64)
        for (template, variable), entries in _by_template(keys, functions, title).items():
            first = entries[0]
            places = [entry.place for entry in entries]
            written = first.written
            columns: dict[str, Any] = {}
            if any(entry.numbers != first.numbers for entry in entries):
                numbers = [entry.numbers for entry in entries]
                written, columns = with_numbers_lifted(template, numbers, variable, where_at(first.place))
            for k, column in enumerate(columns.values()):
                if k == len(lifted_columns):
                    lifted_columns.append(np.zeros(len(items)))
                lifted_columns[k][places] = column
            shape_of_entry[places] = len(shapes)
            arrays = tuple(functions[keys[first.place]].arrays)
            shape, needs = self._shape(title, written, tuple(columns), where_at(first.place), arrays)
            if columns:
                shape = shape._replace(originals={entry.place: entry.written for entry in entries[:MOST_ORIGINALS]})
            shapes.append(shape)
            all_needs.append(needs)
        by = "row" if labels is None else "label"
        usage = Usage(title, by, tuple(all_needs), shape_of_entry, tuple(lifted_columns), labels or ())
        return tuple(shapes), usage._replace(arrays=_packed_arrays([functions[key] for key in keys]))

    def _of_one_row(self, given: Any, title: Title, where: str, for_all: bool = True) -> Function:
        """Read one expression as a formula for one row. Only one that is given `for_all` rows may count them."""
        if title.role == "phi":
            refuse_relation(given, where)
        stated = self._function(given, title, where)
        function = row_function(stated.expression, stated.variable, title, where, self.tables, self.by)
        for count in () if for_all else function.counts:
            raise InputError(f"{count.stated} counts rows, but is given for only some. Give its term alone.")
        self.row_counts += function.counts
        return stated._replace(expression=evaluated(function.expression, where), variable=function.variable)

    def _function(self, given: Any, title: Title, where: str) -> Function:
        """Read one expression, which may be a NumPy polynomial, a spline or a Python function."""
        if is_polynomial(given):
            given = polynomial_formula(given, sp.Symbol(title.variable), where)
        elif is_python_function(given):
            found = followed(given, title, self.tables, where)
            expression, _ = read_function(found.expression, where, self.oo_is_infinity)
            return Function(expression, found.variable, True, found.arrays, found.overridden)
        return Function(*read_function(given, where, self.oo_is_infinity))

    def _with_variable_chosen(self, title: Title, functions: list[Function]) -> Title:
        """Return the title, with the variable y if it is a `phi` in y.

        That is one which mentions y where the data has no such name, or a Python function whose first argument is y.
        """
        names = {s.name for own in functions if own.variable is None for s in own.expression.free_symbols}
        if any("y" in self.tables[table].headers for table in ("classes", "parameters")):
            names.discard("y")
        names |= {str(own.variable) for own in functions if own.is_python}
        if title.role != "phi" or "y" not in names:
            return title
        if "x" in names:
            raise InputError(
                "phi contains both x and y. Write it in x for each class's use, or in y for each user's own."
            )
        return title._replace(variable="y")

    def _shape(
        self, title: Title, written: Written, lifted: tuple[str, ...], where: str, arrays: tuple[str, ...]
    ) -> tuple[Shape, Needs]:
        """Return the shape of an expression, and what it needs of the data. A bound has no variable."""
        lifted += arrays
        variable = None if title.role in SIDES else written.variable.name
        symbols = sorted(written.expression.free_symbols, key=str)
        expression = normal_form(written.expression, variable, where)
        if expression.has(sp.I, sp.nan, sp.zoo, sp.re, sp.im):
            raise InputError(f"{where} = {written.expression} is not a real function.")
        names = tuple(dict.fromkeys(s.name for s in symbols if s.name != variable and s.name not in lifted))
        sources = {name: bind(title, name, self.tables) for name in names}
        vectors = tuple(name for name, (table, header) in sources.items() if holds_vectors(self.tables[table][header]))
        vectors += arrays
        if self.on_dask and expression.has(*AGGREGATES):  # its columns show no rows yet, only their types
            if any(
                table == "users" and self.tables[table][header].dtype == object for table, header in sources.values()
            ):
                raise InputError(NOT_ON_DASK)
        of_columns = tuple((s.name, name) for s in symbols if s.name != variable for name in assumptions_of(s))
        of_variable = tuple(
            name for s in symbols if s.name == variable for name in variable_assumptions(s, where, self.whole)
        )
        same_length, ascending = array_requirements(expression, vectors, where)
        needs = Needs(names, lifted, of_columns, of_variable, vectors, same_length, ascending)
        symbol = sp.Dummy() if variable is None else real(variable)
        return Shape(title, expression, symbol, written, lifted, vectors=vectors), needs


def as_written(function: Function, title: Title) -> Written:
    """Return the function with its variable: the one that its Lambda names, or else the title's."""
    if function.variable is None:
        return with_variable(function.expression, title.variable)
    return Written(function.expression, function.variable)


def _packed_arrays(functions: list[Function]) -> dict[str, Vectors]:
    """Return an array column for each name among the functions' arrays, with a row for each function."""
    columns = {}
    for name in dict.fromkeys(name for function in functions for name in function.arrays):
        vectors = [function.arrays.get(name, np.empty(0)) for function in functions]
        columns[name] = packed(np.concatenate(vectors), np.array(list(map(len, vectors))))
    return columns


def _refuse_lost_defaults(functions: list[Function], where: str) -> None:
    """Raise if the data would replace defaults that tell functions apart, as in [lambda y, k=k: ... for k in ks]."""
    first_defaults: dict[Hashable, Any] = {}
    for function in functions:
        for name, default in function.overridden.items():
            if not np.array_equal(first_defaults.setdefault((function.expression, name), default), default):
                raise InputError(
                    f"The functions in {where} have their own defaults for {name!r}, and the data has that name too. "
                    "Rename the argument to keep the defaults, or drop them to read the data."
                )


def _by_template(keys: list[Any], functions: dict[Any, Function], title: Title) -> dict[Any, list[_Entry]]:
    """Return the entries for each pair of a template and a variable. Entry k is `functions[keys[k]]`."""
    known: dict[Any, tuple[Lifted, Written]] = {}
    groups: dict[Any, list[_Entry]] = {}
    for place, key in enumerate(keys):
        if key not in known:
            written = as_written(functions[key], title)
            known[key] = lift(written.expression), written
        (template, numbers), written = known[key]
        groups.setdefault((template, written.variable), []).append(_Entry(place, numbers, written))
        if len(groups) > vocabulary.MOST_SHAPES:
            raise InputError(
                f"{title.name} is past the limit of {vocabulary.MOST_SHAPES} shapes. "
                "Expressions that differ only in numbers count as one."
            )
    return groups
