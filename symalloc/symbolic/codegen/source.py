"""The generated module as text, for either back end."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from symalloc.runtime.program import Curve, PieceSpec, Program
from symalloc.symbolic.analysis.derive import Derivation
from symalloc.symbolic.analysis.selection import Selection
from symalloc.symbolic.codegen.loops import Results, function_sources
from symalloc.symbolic.codegen.printer import LIBRARY, safe_names
from symalloc.symbolic.model.shapes import Shape


class Definition(NamedTuple):
    kind: str  # "formula" runs inside a pass, "kernel" is a pass, "" runs on whole columns in NumPy
    comment: str
    text: str


def definitions_of(
    kind: str, name: str, comment: str, arguments: Sequence[str], results: Results, names: Iterable[str]
) -> list[Definition]:
    """`names` are all that the shape's functions use, so that each has the same identifier in all."""
    *helpers, text = function_sources(name, arguments, results, safe_names(names))
    return [*(Definition(kind, f"For each entry, in {name}.", h) for h in helpers), Definition(kind, comment, text)]


def binding(name: str, comment: str, kernel: str, *formulas: str) -> Definition:
    return Definition(
        "kernel", comment, f"def {name}(*arguments):\n    return {kernel}({', '.join(formulas)}, *arguments)\n"
    )


def _identifiers(names: Sequence[str], *taken: str) -> list[str]:
    chosen = safe_names(names, taken)
    return [chosen[name] for name in names]


def lookups(name: str, pieces: PieceSpec, arguments: Sequence[str], jumps: bool) -> list[Definition]:
    """How a pass finds a row's piece. The formulas take the `arguments` before the piece's own."""
    kinks, piece, around, slopes = (f"{name}_{kind}" for kind in ("kinks", "piece", "around", "slopes"))
    names = _identifiers([*arguments, *pieces.local], "place", "breakpoints")
    given, own = names[: len(arguments)], names[len(arguments) :]
    finders = (f"around_kinks({kinks}, {piece}", f"enter_by_kinks({kinks}, {around}, {slopes}")
    if pieces.tabled:
        finders = (f"around_in_table({name}_listed", f"enter_in_table({around}, {slopes}")
    found = [
        ("The piece around an amount.", f"{around}(y, rising, ends, row)", f"{finders[0]}, y, rising, ends, row)"),
        (
            "Where a row stops at a price.",
            f"{name}_enter(price, leaning, ends, row)",
            f"{finders[1]}, price, leaning, ends, row)",
        ),
    ]
    if pieces.tabled:
        entries = ", ".join([*given, *(f"{table}.entries[place]" for table in own)])
        found.insert(
            0,
            (
                "A piece's arguments, from the table.",
                f"{name}_listed({', '.join(['place', *given, *own])}, breakpoints)",
                f"({entries},)",
            ),
        )
    texts = [Definition("formula", comment, f"def {head}:\n    return {body}\n") for comment, head, body in found]
    screen = binding(
        f"{name}_breakpoints",
        "Picks out the rows whose kinks need a closer look.",
        "screen_breakpoints",
        kinks,
        piece,
        around,
        f"{name}_value",
        slopes,
        str(jumps),
    )
    return texts + [screen] * (not pieces.tabled)


def user_passes(curve: Curve, interior: str, closed: bool, whole: bool) -> list[Definition]:
    """`interior` is the rule that finds an amount between a user's bounds."""
    name = curve.name
    value, slopes, errors = (f"{name}_{kind}" for kind in ("value", "slopes", "errors"))
    around, enter = (f"{name}_{kind}" if curve.pieces else "None" for kind in ("around", "enter"))
    inverse, usage = (
        f"{name}_inverse" if interior == "by_guess" else "None",
        f"{name}_usage" if curve.has_own_use else "None",
    )
    replying = around, enter, value, slopes
    passes = [
        ("summary", "The slopes at the bounds.", "summary_rows", around, slopes, usage),
        ("respond", "Each class's demand at its price.", "best_response_rows", interior, *replying, inverse, usage),
    ]
    if interior in ("by_guess", "by_newton", "by_powers"):
        comment = "The same for the rows that this leaves unsettled, by a bracketed search."
        passes.append(("search", comment, "best_response_rows", "by_bracket", *replying, "None", usage))
    if closed and not curve.pieces:
        passes.append(
            ("estimate", "The same from the inverse alone, as a proposal.", "estimate_rows", f"{name}_inverse")
        )
    if curve.has_own_use:
        passes.append(("use", "What an allocation uses.", "usage_rows", around, value, slopes, usage))
        passes.append(("combine", "What a blend of two uses.", "use_rows", around, usage))
    if whole:
        passes.append(("units", "The replies in whole units.", "round_rows", around, value, slopes, errors))
    audit = (
        ("audit_units", around, value, slopes, errors)
        if whole
        else ("audit_rows", around, value, slopes, errors, usage)
    )
    passes.append(("audit", "The users' part of the objective and of the gap.", *audit))
    return [binding(f"{name}_{kind}", *rest) for kind, *rest in passes]


def passes_under_several(curve: Curve, interior: str) -> list[Definition]:
    """Under several capacities. What these leave out is done with the pass `points` of each function."""
    name, parts = curve.name, ("value", "slopes", "errors")
    taken = "y", "levy", "blur", "value", "slope", "curvature", "curved", *(f"{name}_{part}" for part in parts)
    row = "".join(f", {own}" for own in _identifiers(curve.arguments, *taken))
    around, slopes = f"{name}_around" if curve.pieces else "None", f"{name}_slopes"
    found = [binding(f"{name}_summary", "The slopes at the bounds.", "summary_rows", around, slopes, "None")]
    if curve.pieces:
        return found
    if interior != "None":
        inverse = f"{name}_inverse" if interior == "by_guess" else "None"
        found.append(
            binding(
                f"{name}_bid", "Each user's reply to a price of its own.", "own_price_rows", interior, slopes, inverse
            )
        )
    bodies = {
        "value": f"return {name}_value(y{row})",
        "slopes": f"slope, bend = {slopes}(y{row})\n    return slope - levy, bend",
        "errors": f"value, slope, curved = {name}_errors(y{row})\n    return value, slope + blur, curved",
    }
    for kind, body in bodies.items():
        comment = "The same for the audit, where each unit of y pays a levy for the capacities." * (kind == "value")
        found.append(Definition("formula", comment, f"def {name}_net_{kind}(y{row}, levy, blur):\n    {body}\n"))
    formulas = "None", *(f"{name}_net_{kind}" for kind in bodies), "None"
    return [
        *found,
        binding(f"{name}_audit", "The users' part of the objective and of the gap.", "audit_rows", *formulas),
    ]


def body_of(definitions: Iterable[Definition], decorated: bool) -> str:
    parts = []
    for kind, comment, text in definitions:
        lines = [
            line for paragraph in comment.split("\n") for line in textwrap.wrap(paragraph, 98, subsequent_indent="    ")
        ]
        parts.append("".join(f"# {line}\n" for line in lines) + (f"@{kind}\n" if kind and decorated else "") + text)
    return "\n\n".join(parts)


def module_source(title: str, definitions: Sequence[Definition], backend: str) -> str:
    compiled, code = backend == "numba", "\n".join(definition.text for definition in definitions)
    imports: dict[str, list[str]] = {"symalloc.backends.machine": ["formula", "kernel"]} if compiled else {}
    for name in sorted(set(re.findall(r"(?<![\w.])[a-z_]\w*", code)) & set(LIBRARY)):
        imports.setdefault(LIBRARY[name], []).append(name)
    lines = [f"from {module} import {', '.join(names)}" for module, names in sorted(imports.items())]
    how = (
        "Numba compiles each kernel to machine code, with the formulas inlined."
        if compiled
        else "Each function runs on whole NumPy columns."
    )
    header = f'"""{title}\n\n{how}\n"""\n\n' + "import numpy as np\n\n" * ("np." in code)
    return header + "\n".join(lines) + "\n\n\n" + body_of(definitions, compiled)


class Code(NamedTuple):
    program: Program
    definitions: tuple[Definition, ...]

    def source(self, backend: str) -> str:
        return module_source(f"Generated by symalloc for the method {self.program.method}.", self.definitions, backend)


class Model(NamedTuple):
    """All that the compiler made of a problem's expressions."""

    derivations: tuple[Derivation, ...]
    selection: Selection
    code: Code
    nets: tuple[Derivation, ...]
    shapes: dict[str, tuple[Shape, ...]]  # with those of the bounds

    def of(self, role: str) -> list[Derivation]:
        return [derivation for derivation in self.derivations if derivation.shape.role == role]
