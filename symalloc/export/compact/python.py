"""Compact code in Python."""

from __future__ import annotations

import keyword
import re
from collections.abc import Hashable, Mapping

from symalloc.data.schema import SIDES, Source
from symalloc.data.tables import loosely
from symalloc.export.compact.dialects import AMOUNT_NAMES, ROW_NAMES, PythonDialect, identifiers, listed, wrapped
from symalloc.export.compact.routines import FIELDS, Routine
from symalloc.export.compact.specification import Bound, Specification
from symalloc.export.compact.template import filled, read_template, with_names
from symalloc.export.labels import plain_labels
from symalloc.symbolic.analysis.pieces import MIDDLE

# What the template keeps in a row, beside its columns.
_ROW_FIELDS = "low high class_index capacity_price slope_at_low slope_at_high price pieces row middle totals".split()
_COUNTS = {"users": "n", "classes": "m"}
_DIALECT = PythonDialect()


def _literal(header: Hashable) -> str:
    return repr(plain_labels((header,))[0])


def _statement(start: str, code: str) -> list[str]:
    """Return the lines of an assignment or a return, in parentheses if there are several."""
    lines = wrapped(start + code)
    return lines if len(lines) == 1 else wrapped(f"{start}({code})")


def _returned(routine: Routine, results: list[str]) -> list[str]:
    """Return the lines of a routine's last statement."""
    if routine.kind == "kinks":
        return wrapped(f"return [{', '.join(results)}]")
    if routine.kind == "inverse":
        return _statement("return ", ", ".join(results))
    if routine.kind == "conditions":
        return _statement("return ", " & ".join(f"({own})" for own in results) if len(results) > 1 else results[0])
    if not routine.results[0].free_symbols:  # values are summed, so each row needs its own
        results[0] = f"np.full_like({AMOUNT_NAMES[routine.table]}, {results[0]})"
    arguments = [f"{field}={own}" for field, own in zip(FIELDS, results, strict=True)]
    return listed("return Point(", arguments, ")")


def _definition(routine: Routine, fields: Mapping[Hashable, str]) -> str:
    row = ROW_NAMES[routine.table]
    amount = AMOUNT_NAMES[routine.table]
    arguments = {"kinks": row, "inverse": f"price, {row}"}.get(routine.kind, f"{amount}, {row}")
    temporaries, results = _DIALECT.body(routine, fields)
    lines = []
    if any(own.has(MIDDLE) for own in routine.results):
        middle = f'getattr({row}, "middle", {amount})' if routine.kind == "point" else f"{row}.middle"
        lines.append(f"middle = {middle}  # it picks the piece")
    lines += [line for name, code in temporaries for line in _statement(f"{name} = ", code)]
    lines += _returned(routine, results)
    # A comment ends only with its line, and wrapping leaves no line break inside one.
    printable = "".join(character if character.isprintable() else "?" for character in routine.comment)
    comment = [f"# {line}" for line in wrapped(printable)]
    return "\n".join([*comment, f"def {routine.name}({arguments}):", *(f"    {line}" for line in lines)])


def _column(source: Source, table: str, is_bound: bool, default: str = "") -> str:
    """Return the code that reads a column, with an entry for each row of `table`."""
    default += ", is_bound=True" if is_bound else ""
    if source.table == "classes" and table == "users":
        return f"column(classes, {_literal(source.header)}, m{default})[class_index]"
    return f"column({source.table}, {_literal(source.header)}, {_COUNTS[table]}{default})"


def _bound(bound: Bound, table: str, fields: Mapping[Hashable, str]) -> str:
    code = _DIALECT.doprint(_DIALECT.in_code(bound.formula, table, fields))
    if bound.column is not None:
        return _column(bound.column, table, True, f", {code}")
    return code if bound.formula.free_symbols else f"np.full({_COUNTS[table]}, {code})"


def _rows(spec: Specification, fields: Mapping[Hashable, str]) -> str:
    """Return the statements that fill the rows of both tables. None is split at a space, as a header may hold one."""
    lines = []
    for title, table in spec.tables.items():
        row = ROW_NAMES[title]
        columns = [
            f"{fields[name]}={_column(source, title, source in spec.bounds)}" for name, source in table.columns.items()
        ]
        columns += ["class_index=class_index"] if title == "users" else []
        lines += listed(f"{row} = SimpleNamespace(", columns, ")", split=False)
        lines.append(f"{row}.low = {_bound(table.low, title, fields)}")
        lines.append(f"{row}.high = {_bound(table.high, title, fields)}")
    users = spec.tables["users"]
    read = {loosely(source.header) for source in users.columns.values()}
    for side, bound in zip(SIDES, (users.low, users.high), strict=True):
        if bound.column is None and side not in read:
            lines.append(f'if cells(users, "{side}") is not None:')
            lines.append(
                f"""    raise ValueError("The {side} bound is part of this model, so no column can give it.")"""
            )
    return "\n".join(lines)


def python_source(spec: Specification) -> str:
    """Return the text of the module."""
    names = [name for table in spec.tables.values() for name in table.columns]
    fields = identifiers(names, lambda name: keyword.iskeyword(name) or name in _ROW_FIELDS)
    routines = [own for own in spec.routines if own.results or own.kind != "conditions"]
    formulas = "\n\n".join(_definition(own, fields) for own in routines)
    constants = [f"BY = {_literal(spec.by)}  # the column of the classes' labels"]
    if spec.parameters:
        values = spec.parameters | dict.fromkeys(spec.unused_parameters)
        entries = [f"{str(name)!r}: {value!r}" for name, value in values.items()]
        constants += listed("PARAMETERS = {", entries, "}", split=False)
    if spec.features["named"]:
        constants.append(f"CAPACITY = {_literal(spec.capacity_name)}")
    special = sorted(set(re.findall(r"(?<![\w.])(erfc?)\(", re.sub(r"(?m)^#.*", "", formulas))))
    tested = {own.name for own in routines}
    features = spec.features | {name: name in tested for name in ("user_conditions", "class_conditions")}
    insertions = {
        "title": '"""' + "\n".join(spec.statement) + '\n"""',
        "imports": f"from scipy.special import {', '.join(special)}" if special else "",
        "constants": "\n".join(constants),
        "formulas": formulas,
        "rows": _rows(spec, fields),
    }
    return filled(with_names(read_template("allocate.py"), spec.names), features, insertions)
