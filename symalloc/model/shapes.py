"""Expressions grouped by shape. Those that differ only in their numbers share one, with the numbers as columns."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symalloc.data.schema import Needs, Usage
from symalloc.errors import InputError
from symalloc.model import vocabulary
from symalloc.model.expressions import (
    Written,
    assumptions_of,
    is_extreme,
    normal_form,
    read_function,
    real,
    rebuilt,
    root_form,
    variable_assumptions,
)


class Shape(NamedTuple):
    role: str
    expression: sp.Expr  # in normal form
    variable: sp.Symbol
    written: Written  # in the user's own symbols
    lifted: tuple[str, ...] = ()  # the columns that stand for numbers, which rounds them
    originals: Mapping[int, object] | None = None  # then for each entry, the function as it was given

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


_SLOT = "#"


def _outline(node: sp.Basic, scaled: bool = True, inner: bool = False) -> tuple[Any, list[sp.Expr]]:
    """A key that is the same for expressions that differ only in numbers, and those numbers in order."""
    if isinstance(node, sp.Expr) and node.is_number:
        return (node, []) if is_extreme(node) else (_SLOT, [node])  # as a float, it might round to zero
    if inner and (found := root_form(node)) is not None:
        parts = [_outline(found[1]), _outline(found[0])]
        return (sp.Mul, parts[0][0], parts[1][0]), parts[0][1] + parts[1][1]
    if node.is_Add or (isinstance(node, sp.Expr) and (scaled or node.is_Mul)):
        if node.is_Add:
            constants = [term for term in node.args if term.is_number]
            parts = [_outline(term) for term in node.args if not term.is_number]
        else:
            constants = [factor for factor in sp.Mul.make_args(node) if factor.is_number] or [sp.S.One]
            parts = [_outline(factor, False, True) for factor in sp.Mul.make_args(node) if not factor.is_number]
        kind = sp.Add if node.is_Add else sp.Mul
        parts = sorted(parts, key=lambda part: _sort_key(part[0])) + [_outline(kind(*constants))] * bool(constants)
    elif node.is_Atom:
        return node, []
    elif node.is_Pow and node.exp.is_Number and 2 * float(node.exp) in range(-16, 17):
        kind, parts = sp.Pow, [_outline(node.base, False, True), (sp.Rational(int(2 * float(node.exp)), 2), [])]
    else:
        kind, parts = (
            node.func,
            [_outline(part, not node.is_Pow or k == 1, not _is_log1p(node)) for k, part in enumerate(node.args)],
        )
        if isinstance(node, sp.Min | sp.Max):
            parts.sort(key=lambda part: _sort_key(part[0]))
    return (kind, *(key for key, _ in parts)), [number for _, numbers in parts for number in numbers]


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


def _lifted(key: Any, members: list[list[sp.Expr]], variable: sp.Symbol, where: str) -> tuple[Written, dict[str, Any]]:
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


def _shape(role: str, written: Written, lifted: tuple[str, ...], where: str) -> tuple[Shape, Needs]:
    variable = written.variable.name
    symbols = sorted(written.expression.free_symbols, key=str)
    expression = normal_form(written.expression, variable, where)
    if expression.has(sp.I, sp.nan, sp.zoo, sp.re, sp.im):
        raise InputError(f"{where} = {written.expression} is not a real function.")
    needs = Needs(
        tuple(dict.fromkeys(s.name for s in symbols if s.name != variable and s.name not in lifted)),
        lifted,
        tuple((s.name, name) for s in symbols if s.name != variable for name in assumptions_of(s)),
        tuple(name for s in symbols if s.name == variable for name in variable_assumptions(s, where)),
    )
    return Shape(role, expression, real(variable), written, lifted), needs


def read_role(given: Any, role: str) -> tuple[tuple[Shape, ...], Usage]:
    """The shapes of `eta`, `mu` or `phi`, and which rows use each."""
    if isinstance(given, str | bytes | sp.Basic) or not hasattr(given, "__iter__"):
        shape, needs = _shape(role, read_function(given, role, role), (), role)
        return (shape,), Usage("all", (needs,))
    labels = tuple(given) if isinstance(given, Mapping) else None
    items = list(given.values()) if isinstance(given, Mapping) else getattr(given, "to_pylist", lambda: list(given))()
    if not items:
        raise InputError(f"{role} has no expressions.")
    outlines: dict[Any, tuple[Any, list[sp.Expr], Written]] = {}
    groups: dict[Any, list[tuple[int, list[sp.Expr], Written]]] = {}
    for entry, item in enumerate(items):
        known = item if isinstance(item, str | sp.Basic) else (id(item),)
        if known not in outlines:
            written = read_function(item, role, f"{role}[{entry if labels is None else labels[entry]!r}]")
            outlines[known] = (*_outline(written.expression), written)
        key, numbers, written = outlines[known]
        groups.setdefault((key, written.variable), []).append((entry, numbers, written))
        if len(groups) > vocabulary.MOST_SHAPES:
            raise InputError(
                f"{role} is past the limit of {vocabulary.MOST_SHAPES} shapes. "
                "Expressions that differ only in numbers count as one."
            )
    shapes: list[Shape] = []
    lifted: list[Any] = []
    needed, owners = [], np.empty(len(items), np.int64)
    for (key, variable), members in groups.items():
        entries, written = [member[0] for member in members], members[0][2]
        where, columns = f"{role}[{entries[0] if labels is None else labels[entries[0]]!r}]", dict[str, Any]()
        if any(member[1] != members[0][1] for member in members):
            written, columns = _lifted(key, [member[1] for member in members], variable, where)
        for slot, column in enumerate(columns.values()):
            lifted += [np.zeros(len(items))] * (slot == len(lifted))
            lifted[slot][entries] = column
        owners[entries] = len(shapes)
        shape, needs = _shape(role, written, tuple(columns), where)
        shapes.append(shape._replace(originals={entry: items[entry] for entry in entries}) if columns else shape)
        needed.append(needs)
    return tuple(shapes), Usage(
        "row" if labels is None else "label", tuple(needed), owners, tuple(lifted), labels or ()
    )
