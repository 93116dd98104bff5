"""Expressions grouped by shape. Those that differ only in their numbers share one, with the numbers as columns."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symalloc.data.cells import holds_vectors
from symalloc.data.labels import matched_series
from symalloc.data.schema import SIDES, Needs, Usage, bind
from symalloc.data.tables import Table
from symalloc.errors import InputError
from symalloc.runtime.program import Title
from symalloc.symbolic.model import vocabulary
from symalloc.symbolic.model.aggregates import AGGREGATES, NOT_ON_DASK, demands
from symalloc.symbolic.model.expressions import (
    Written,
    assumptions_of,
    is_extreme,
    normal_form,
    read_function,
    real,
    rebuilt,
    root_form,
    variable_assumptions,
    with_variable,
)
from symalloc.symbolic.model.jumps import JUMPING, over_whole_denominator
from symalloc.symbolic.model.polynomials import is_polynomial, polynomial_formula
from symalloc.symbolic.model.text import as_text


class Shape(NamedTuple):
    title: Title
    expression: sp.Expr  # in normal form
    variable: sp.Symbol
    written: Written  # in the user's own symbols
    lifted: tuple[str, ...] = ()  # the columns that stand for numbers, which rounds them
    originals: Mapping[int, Written] | None = None  # then for each entry, the function as it was given
    vectors: tuple[str, ...] = ()  # the array columns

    @property
    def role(self) -> str:
        return self.title.role

    def stated(self, most: int = 400) -> str:
        return f"{self.title.name} = {as_text(self.written.expression, most)}"

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(
            sorted(
                symbol.name
                for symbol in self.expression.free_symbols | self.written_symbols()
                if symbol != self.variable
            )
        )

    def written_symbols(self) -> set[sp.Symbol]:
        return {real(symbol.name) for symbol in self.written.expression.free_symbols}


Function = tuple[sp.Expr, sp.Symbol | None]  # with the variable that a Lambda names
MOST_ORIGINALS = 5_000  # of one shape: larger problems are not evaluated in mpmath
_SLOT = "#"


def outline_of(node: sp.Basic, scaled: bool = True, inner: bool = False) -> tuple[Any, list[sp.Expr]]:
    """A key that is the same for expressions that differ only in numbers, and those numbers in order."""
    if isinstance(node, sp.Expr) and node.is_number:
        # As a float, an extreme one might round to zero.
        return (node, []) if is_extreme(node) or node.is_infinite else (_SLOT, [node])
    if inner and (found := root_form(node)) is not None:
        parts = [outline_of(found[1]), outline_of(found[0])]
        return (sp.Mul, parts[0][0], parts[1][0]), parts[0][1] + parts[1][1]
    if node.is_Add or (isinstance(node, sp.Expr) and (scaled or node.is_Mul)):
        if node.is_Add:
            constants = [term for term in node.args if term.is_number]
            parts = [outline_of(term) for term in node.args if not term.is_number]
        else:
            constants = [factor for factor in sp.Mul.make_args(node) if factor.is_number] or [sp.S.One]
            parts = [outline_of(factor, False, True) for factor in sp.Mul.make_args(node) if not factor.is_number]
        kind = sp.Add if node.is_Add else sp.Mul
        parts = sorted(parts, key=lambda part: _sort_key(part[0])) + [outline_of(kind(*constants))] * bool(constants)
    elif node.is_Atom:
        return node, []
    elif isinstance(node, JUMPING):
        kind, parts = node.func, [_outline_of_fraction(part) for part in node.args]
    elif node.is_Pow and node.exp.is_Number and 2 * float(node.exp) in range(-16, 17):
        kind, parts = sp.Pow, [outline_of(node.base, False, True), (sp.Rational(int(2 * float(node.exp)), 2), [])]
    else:
        kind, parts = (
            node.func,
            [outline_of(part, not node.is_Pow or k == 1, not _is_log1p(node)) for k, part in enumerate(node.args)],
        )
        if isinstance(node, sp.Min | sp.Max):
            parts.sort(key=lambda part: _sort_key(part[0]))
    return (kind, *(key for key, _ in parts)), [number for _, numbers in parts for number in numbers]


def _outline_of_fraction(node: sp.Expr) -> tuple[Any, list[sp.Expr]]:
    """Return the outline of a jump's argument. Its denominator is lifted apart, as a reciprocal would round."""
    if node.is_number:
        return outline_of(node)
    numerator, denominator = over_whole_denominator(node)
    key, numbers = outline_of(numerator)
    return (sp.Mul, key, (sp.Pow, _SLOT, sp.S.NegativeOne)), [*numbers, sp.Integer(denominator)]


def _is_log1p(node: sp.Basic) -> bool:
    return isinstance(node, sp.log) and node.args[0].as_coeff_Add()[0] == 1


def _sort_key(key: Any) -> str:
    if type(key) is tuple:
        return f"{key[0].__name__}({','.join(map(_sort_key, key[1:]))})"
    return key if isinstance(key, str) else key.name if key.is_Symbol else str(key)


def _filled(key: Any, numbers: Iterator[sp.Expr]) -> Any:
    if type(key) is not tuple:
        return next(numbers) if isinstance(key, str) else key
    arguments = [_filled(part, numbers) for part in key[1:]]
    return rebuilt(key[0](*arguments, evaluate=False), arguments) if key[0] in (sp.Min, sp.Max) else key[0](*arguments)


def with_numbers_lifted(
    key: Any, members: list[list[sp.Expr]], variable: sp.Symbol, where: str
) -> tuple[Written, dict[str, Any]]:
    """The shared shape. A number that is the same in all stays; numbers that agree in each share a column."""
    try:
        values = np.array([[float(number) for number in numbers] for numbers in members]).T
    except (TypeError, OverflowError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(f"{where} contains a constant that is not a real number within 1e308.")
    taken = {symbol.name for symbol in _filled(key, (sp.Dummy() for _ in values)).free_symbols} | {variable.name}
    names = (name for k in itertools.count(1) if (name := f"c{k}") not in taken)
    columns: dict[str, Any] = {}
    fillers = []
    for first, column in zip(members[0], values, strict=True):
        twins = [
            sign * sp.Symbol(name)
            for name, other in columns.items()
            for sign in (1, -1)
            if (column == sign * other).all()
        ]
        if (column == column[0]).all() or twins:
            fillers.append(first if (column == column[0]).all() else twins[0])
        else:
            columns[name := next(names)] = column
            fillers.append(sp.Symbol(name))
    return Written(_filled(key, iter(fillers)), variable), columns


class Reader:
    """Reads the functions of a problem with these tables."""

    def __init__(self, tables: dict[str, Table], by: Hashable, on_dask: bool, whole: bool) -> None:
        self.tables, self.by, self.on_dask, self.whole = tables, by, on_dask, whole
        self.endless = not any(table.loose_matches("oo") for table in tables.values())

    def _shape(self, title: Title, written: Written, lifted: tuple[str, ...], where: str) -> tuple[Shape, Needs]:
        variable = None if title.role in SIDES else written.variable.name
        symbols = sorted(written.expression.free_symbols, key=str)
        expression = normal_form(written.expression, variable, where)
        if expression.has(sp.I, sp.nan, sp.zoo, sp.re, sp.im):
            raise InputError(f"{where} = {written.expression} is not a real function.")
        names = tuple(dict.fromkeys(s.name for s in symbols if s.name != variable and s.name not in lifted))
        sources = {name: bind(title, name, self.tables) for name in names}
        vectors = tuple(name for name, (table, header) in sources.items() if holds_vectors(self.tables[table][header]))
        if self.on_dask and expression.has(*AGGREGATES):  # its columns show no rows yet, only their types
            if any(
                table == "users" and self.tables[table][header].dtype == object for table, header in sources.values()
            ):
                raise InputError(NOT_ON_DASK)
        needs = Needs(
            names,
            lifted,
            tuple((s.name, name) for s in symbols if s.name != variable for name in assumptions_of(s)),
            tuple(name for s in symbols if s.name == variable for name in variable_assumptions(s, where, self.whole)),
            vectors,
            *demands(expression, vectors, where),
        )
        own = sp.Dummy() if variable is None else real(variable)
        return Shape(title, expression, own, written, lifted, vectors=vectors), needs

    def _function(self, given: Any, title: Title, where: str) -> Function:
        if is_polynomial(given):
            given = polynomial_formula(given, sp.Symbol(title.variable), where)
        return read_function(given, where, self.endless)

    def _titled(self, title: Title, functions: list[Function]) -> Title:
        """A `phi` in `y` is each user's own, unless the data has that name."""
        names = {s.name for expression, own in functions if own is None for s in expression.free_symbols}
        if (
            title.role != "phi"
            or "y" not in names
            or any("y" in self.tables[t].headers for t in ("classes", "parameters"))
        ):
            return title
        if "x" in names:
            raise InputError(
                "phi contains both x and y. Write it in x for each class's use, or in y for each user's own."
            )
        return title._replace(variable="y")

    def read(self, given: Any, title: Title, where: str = "") -> tuple[tuple[Shape, ...], Usage]:
        """The shapes of one role, and which rows use each. Messages call it `where`, if not by its title."""
        role = where or title.name
        if isinstance(given, set | frozenset) or hasattr(given, "columns"):
            raise InputError(
                f"{role} is a {type(given).__name__}. Give a list or one column, in the order of the rows."
            )
        if isinstance(given, str | bytes | sp.Basic) or callable(given) or not hasattr(given, "__iter__"):
            function = self._function(given, title, role)
            title = self._titled(title, [function])
            shape, needs = self._shape(title, as_written(function, title), (), role)
            return (shape,), Usage(title, "all", (needs,))
        labels = tuple(given) if isinstance(given, Mapping) else None
        items = (
            list(given.values()) if isinstance(given, Mapping) else getattr(given, "to_pylist", lambda: list(given))()
        )
        if not items:
            raise InputError(f"{role} has no expressions.")

        def place(entry: int) -> str:
            return f"{role}[{entry if labels is None else labels[entry]!r}]"

        keys, functions = [item if isinstance(item, str | sp.Basic) else (id(item),) for item in items], {}
        for entry, known in enumerate(keys):
            if known not in functions:
                functions[known] = self._function(items[entry], title, place(entry))
        title, shapes, needed = self._titled(title, list(functions.values())), list[Shape](), []
        if hasattr(given, "iloc"):
            labels, order = matched_series(given.index, self.tables, title.table, self.by)
            keys = [keys[k] for k in order]
        lifted: list[Any] = []
        owners = np.empty(len(items), np.int64)
        for (key, variable), members in _by_outline(keys, functions, title).items():
            entries, written, columns = [member[0] for member in members], members[0][2], dict[str, Any]()
            if any(member[1] != members[0][1] for member in members):
                written, columns = with_numbers_lifted(
                    key, [member[1] for member in members], variable, place(entries[0])
                )
            for slot, column in enumerate(columns.values()):
                lifted += [np.zeros(len(items))] * (slot == len(lifted))
                lifted[slot][entries] = column
            owners[entries] = len(shapes)
            shape, needs = self._shape(title, written, tuple(columns), place(entries[0]))
            originals = {entry: as_written(functions[keys[entry]], title) for entry in entries[:MOST_ORIGINALS]}
            shapes.append(shape._replace(originals=originals) if columns else shape)
            needed.append(needs)
        by = "row" if labels is None else "label"
        return tuple(shapes), Usage(title, by, tuple(needed), owners, tuple(lifted), labels or ())


def as_written(function: Function, title: Title) -> Written:
    expression, variable = function
    return with_variable(expression, title.variable) if variable is None else Written(expression, variable)


def _by_outline(
    keys: list[Any], functions: dict[Any, Function], title: Title
) -> dict[Any, list[tuple[int, list[sp.Expr], Written]]]:
    outlines: dict[Any, tuple[Any, list[sp.Expr], Written]] = {}
    groups: dict[Any, list[tuple[int, list[sp.Expr], Written]]] = {}
    for entry, known in enumerate(keys):
        if known not in outlines:
            outlines[known] = (*outline_of(functions[known][0]), as_written(functions[known], title))
        key, numbers, written = outlines[known]
        groups.setdefault((key, written.variable), []).append((entry, numbers, written))
        if len(groups) > vocabulary.MOST_SHAPES:
            raise InputError(
                f"{title.name} is past the limit of {vocabulary.MOST_SHAPES} shapes. "
                "Expressions that differ only in numbers count as one."
            )
    return groups
