"""Compact code in C99: a source file and its header."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping

import sympy as sp

from symalloc.data.schema import SIDES, Source
from symalloc.errors import InputError
from symalloc.export.compact.dialects import AMOUNT_NAMES, ROW_NAMES, CDialect, identifiers, listed, wrapped
from symalloc.export.compact.routines import FIELDS, Routine
from symalloc.export.compact.specification import Specification
from symalloc.export.compact.template import filled, read_template, with_names
from symalloc.symbolic.analysis.pieces import MIDDLE

# The keywords of C and of C++, which may include the header, and the macros of the usual headers.
_RESERVED = re.compile(
    r"""auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if|inline|int|long|register
    |restrict|return|short|signed|sizeof|static|struct|switch|typedef|union|unsigned|void|volatile|while|asm|typeof
    |alignas|alignof|and|and_eq|bitand|bitor|bool|catch|class|compl|concept|constexpr|decltype|delete|explicit|export
    |false|friend|mutable|namespace|new|noexcept|not|not_eq|nullptr|operator|or|or_eq|private|protected|public|requires
    |static_assert|template|this|thread_local|throw|true|try|typeid|typename|using|virtual|wchar_t|xor|xor_eq
    |NULL|NAN|INFINITY|MAXFLOAT|EOF|BUFSIZ|errno|stdin|stdout|stderr|linux|unix|i386|complex|math_errhandling
    |(M|FP|HUGE|MATH|DBL|FLT|INT|UINT|LONG|SIZE|RAND|EXIT|SEEK)_\w*[^_]|\w+_header""",
    re.VERBOSE,
)
# What the template keeps in a row, beside its columns.
_ROW_FIELDS = ("low", "high", "middle", "capacity_price", "slope_at_low", "slope_at_high")
_INDICES = {"users": "j", "classes": "i"}
_DIALECT = CDialect()


def _comment(lines: list[str]) -> str:
    """Return a comment that its text cannot end, whether by its own mark, a trigraph or a backslash."""
    safe = [re.sub(r"[^ -~]|[\\?]|(?<=\*)/|(?<=/)\*", "_", line) for line in lines]
    return "/* " + "\n".join(f" * {line}".rstrip() for line in safe)[3:] + " */"


def _definition(routine: Routine, fields: Mapping[Hashable, str]) -> str:
    row = ROW_NAMES[routine.table]
    amount = AMOUNT_NAMES[routine.table]
    temporaries, results = _DIALECT.body(routine, fields)
    statements = [f"double {name} = {code};" for name, code in temporaries]
    if any(own.has(MIDDLE) for own in routine.results):
        middle = f"isnan({row}->middle) ? {amount} : " if routine.kind == "point" else ""
        statements.insert(0, f"double middle = {middle}{row}->middle;")

    kind, arguments = "point", [f"double {amount}", f"const row *{row}"]
    if routine.kind == "kinks":
        kind, arguments = "void", [f"const row *{row}", "double *kinks"]
        statements += [f"kinks[{place}] = {code};" for place, code in enumerate(results)]
    elif routine.kind == "inverse":
        kind, arguments = "double", ["double price", f"const row *{row}", "double *sensitivity"]
        statements += [f"*sensitivity += {results[1]};", f"return {results[0]};"]
    elif routine.kind == "conditions":
        kind = "bool"
        statements.append(f"return {' && '.join(results) or 'true'};")
    else:
        initialisers = [f".{field}={code}" for field, code in zip(FIELDS, results, strict=True) if code != "0.0"]
        statements += listed("return (point){", initialisers or ["0"], "};")
    words = set(re.findall(r"(?<![>\w])\w+", " ".join(statements)))
    unused = [f"(void){name};" for argument in arguments if (name := re.split(r"[ *]", argument)[-1]) not in words]
    lines = [f"    {line}" for own in filter(None, [" ".join(unused), *statements]) for line in wrapped(own)]
    head = f"static inline {kind} {routine.name}({', '.join(arguments)}) {{"
    return "\n".join([_comment(wrapped(routine.comment, 6)), head, *lines, "}"])


class _Members:
    """The members of the header's structs: one for each column and parameter, named after its symbol."""

    def __init__(self, spec: Specification) -> None:
        self.optional = {
            bound.column: side
            for table in spec.tables.values()
            for side, bound in zip(SIDES, (table.low, table.high), strict=True)
            if bound.column is not None
        }
        self.required = {source: name for table in spec.tables.values() for name, source in table.columns.items()}
        self.names: dict[Source, str] = dict(self.optional)
        for title in ("users", "classes", "parameters"):
            taken = {name for source, name in self.optional.items() if source.table == title}
            taken |= set() if title == "parameters" else {"count", "class_index"}
            own = {name: source for source, name in self.required.items() if source.table == title}
            own = {name: source for name, source in own.items() if source not in self.optional}
            chosen = identifiers(own, lambda name, taken=taken: name in taken or bool(_RESERVED.fullmatch(name)))  # type: ignore[misc]
            self.names |= {source: chosen[name] for name, source in own.items()}

    def declarations(self, table: str) -> str:
        lines = []
        for source, name in self.names.items():
            notes = [] if name == source.header else [f"the column {source.header!r}"]
            if source not in self.required:
                default = "0" if (table, self.optional[source]) == ("users", "lower") else "no bound"
                notes.append(f"NULL for {default}")
            kind = "double " if table == "parameters" else "const double *"
            if source.table == table:
                lines.append(f"{kind}{name}; {_comment(['; '.join(notes)]) if notes else ''}".rstrip())
        return "\n".join(lines)

    def column(self, source: Source) -> str:
        return f"{source.table}->{self.names[source]}"

    def cell(self, source: Source) -> str:
        return self.column(source) + (f"[{_INDICES[source.table]}]" if source.table in _INDICES else "")


def _row(spec: Specification, title: str, members: _Members, fields: Mapping[Hashable, str]) -> Iterator[str]:
    """Yield the statements that fill one row of a table."""
    table = spec.tables[title]
    row = ROW_NAMES[title]
    for name, source in table.columns.items():
        yield f"{row}->{fields[name]} = {members.cell(source)};"
    faults = [
        f"{'isnan' if source in spec.bounds else '!isfinite'}({row}->{fields[name]})"
        for name, source in table.columns.items()
    ]
    if faults:
        yield f"if ({' || '.join(faults)}) return allocate_invalid;"
    for field, bound in (("low", table.low), ("high", table.high)):
        code = _DIALECT.doprint(_DIALECT.in_code(bound.formula, title, fields))
        if bound.column is not None:
            code = f"{members.column(bound.column)} ? {members.cell(bound.column)} : {code}"
        yield f"{row}->{field} = {code};"


def c_sources(spec: Specification, stem: str) -> tuple[str, str]:
    """Return the text of `stem`.c and of `stem`.h."""
    if not re.fullmatch(r"[\w .+-]+", stem):
        raise InputError(f"C cannot include a header called {stem + '.h'!r}. Name the file in letters and digits.")
    prefix = identifiers([stem], lambda _: False)[stem]
    members = _Members(spec)
    columns = [name for table in spec.tables.values() for name in table.columns]
    fields = identifiers(columns, lambda name: name in _ROW_FIELDS or bool(_RESERVED.fullmatch(name)))
    missing = [f"!{members.column(source)}" for source in members.required if source.table != "parameters"]
    checks = [f"if ({' || '.join(missing)}) return {prefix}_invalid;"] if missing else []
    if not spec.parameters:
        checks.append("(void)parameters;")
    defaults = [
        f".{members.names[Source('parameters', header)]} = {_DIALECT.doprint(sp.Float(value))}"
        for header, value in spec.parameters.items()
    ]

    def block(statements: Iterator[str] | list[str], indentation: int) -> str:
        own = (statement.replace("return allocate_", f"return {prefix}_") for statement in statements)
        return "\n".join(line for statement in own for line in wrapped(statement, indentation))

    insertions = {
        "title": _comment(spec.statement),
        "summary": _comment([f"The interface of {stem}.c, written by symalloc. Link with the maths library."]),
        "include": f'#include "{stem}.h"',
        "user_columns": members.declarations("users"),
        "class_columns": members.declarations("classes"),
        "parameter_fields": members.declarations("parameters"),
        "row_fields": block([f"double {', '.join(fields.values())};"] if fields else [], 4),
        "pieces": f"enum {{ USER_PIECES = {spec.pieces('users')}, CLASS_PIECES = {spec.pieces('classes')} }};",
        "formulas": "\n\n".join(_definition(own, fields) for own in spec.routines),
        "missing": block(checks, 4),
        "user_row": block(_row(spec, "users", members, fields), 8),
        "class_row": block(_row(spec, "classes", members, fields), 8),
        "defaults": block([f"static const {prefix}_parameters defaults = {{{', '.join(defaults)}}};"], 4),
    }
    templates = read_template("allocate.c"), read_template("allocate.h")
    public = {word: prefix + word.removeprefix("allocate") for word in re.findall(r"allocate_\w+", templates[1])}
    source, header = (filled(with_names(own, public | spec.names), spec.features, insertions) for own in templates)
    return source, header
