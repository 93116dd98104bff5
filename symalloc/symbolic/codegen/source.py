"""Assembles the generated module as text, for either back end.

The loops over rows are not generated. They are library functions that take a shape's formulas as their first
arguments, and the module binds them to those formulas, with None for one that the shape does not have.
"""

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

_AUDIT_COMMENT = "The users' part of the objective and of the duality gap."
_COMMENT_WIDTH = 98


class Definition(NamedTuple):
    """One function of the generated module, and the comment that goes above it."""

    kind: str  # "formula" runs inside a pass, "kernel" is a pass, "" runs on whole columns in NumPy
    comment: str
    text: str


def definitions_of(
    kind: str, name: str, comment: str, arguments: Sequence[str], results: Results, names: Iterable[str]
) -> list[Definition]:
    """Return the definition of a function that computes `results`, after those of its helpers.

    `names` are all that the shape's functions use, so that each name has the same identifier in all of them.
    """
    *helpers, text = function_sources(name, arguments, results, safe_names(names))
    return [*(Definition(kind, f"For each entry, in {name}.", h) for h in helpers), Definition(kind, comment, text)]


def binding(name: str, comment: str, kernel: str, *formulas: str) -> Definition:
    """Return the definition of a pass that calls the library's `kernel` with these formulas first."""
    return Definition(
        "kernel", comment, f"def {name}(*arguments):\n    return {kernel}({', '.join(formulas)}, *arguments)\n"
    )


def _identifiers(names: Sequence[str], *taken: str) -> list[str]:
    """Return a safe identifier for each name, in order, which is none of those `taken`."""
    chosen = safe_names(names, taken)
    return [chosen[name] for name in names]


def _one_line_formula(comment: str, head: str, result: str) -> Definition:
    return Definition("formula", comment, f"def {head}:\n    return {result}\n")


def piece_lookups(name: str, pieces: PieceSpec, arguments: Sequence[str], may_jump: bool) -> list[Definition]:
    """Return the functions by which a pass finds a row's piece, either in a table or from the row's kinks.

    The shape's formulas take the `arguments` first, and then the values that are local to the piece.
    """
    kinks, piece, around, value, slopes = (f"{name}_{part}" for part in ("kinks", "piece", "around", "value", "slopes"))
    definitions = []
    if pieces.tabled:
        names = _identifiers([*arguments, *pieces.local], "place", "breakpoints")
        columns = names[: len(arguments)]
        tables = names[len(arguments) :]
        entries = ", ".join([*columns, *(f"{table}.entries[place]" for table in tables)])
        head = f"{name}_listed({', '.join(['place', *names])}, breakpoints)"
        definitions.append(_one_line_formula("A piece's arguments, from the table.", head, f"({entries},)"))
        find_around = f"around_in_table({name}_listed, y, rising, ends, row)"
        find_entry = f"enter_in_table({around}, {slopes}, price, jump_price, ends, row)"
    else:
        find_around = f"around_kinks({kinks}, {piece}, y, rising, ends, row)"
        find_entry = f"enter_by_kinks({kinks}, {around}, {slopes}, price, jump_price, ends, row)"
    definitions.append(_one_line_formula("The piece around an amount.", f"{around}(y, rising, ends, row)", find_around))
    comment = "The piece that holds a row's best response to a price."
    definitions.append(_one_line_formula(comment, f"{name}_enter(price, jump_price, ends, row)", find_entry))
    if not pieces.tabled:
        comment = "Picks out the rows whose breakpoints need a closer look."
        formulas = kinks, piece, around, value, slopes, str(may_jump)
        definitions.append(binding(f"{name}_breakpoints", comment, "screen_breakpoints", *formulas))
    return definitions


def user_passes(curve: Curve, interior: str, has_inverse: bool, whole: bool) -> list[Definition]:
    """Return the passes over the users of one shape, under a single capacity.

    `interior` names the rule that finds a best response between a user's bounds. `whole` asks for whole units.
    """
    name = curve.name
    value, slopes, errors = (f"{name}_{part}" for part in ("value", "slopes", "errors"))
    around = f"{name}_around" if curve.pieces else "None"
    enter = f"{name}_enter" if curve.pieces else "None"
    inverse = f"{name}_inverse" if interior == "by_guess" else "None"
    usage = f"{name}_usage" if curve.has_own_use else "None"
    passes = []

    def bind(suffix: str, comment: str, kernel: str, *formulas: str) -> None:
        passes.append(binding(f"{name}_{suffix}", comment, kernel, *formulas))

    bind("summary", "The slopes at the bounds.", "summary_rows", around, slopes, usage)
    comment = "The users' best responses to their class prices, summed by class."
    bind("respond", comment, "best_response_rows", interior, around, enter, value, slopes, inverse, usage)
    if interior in ("by_guess", "by_newton", "by_powers"):
        comment = "The same by a bracketed search, for the rows that did not converge."
        bind("search", comment, "best_response_rows", "by_bracket", around, enter, value, slopes, "None", usage)
    if has_inverse and not curve.pieces:
        bind("estimate", "The same from the inverse alone, as a proposal.", "estimate_rows", f"{name}_inverse")
    if curve.has_own_use:
        bind("use", "What an allocation uses.", "usage_rows", around, value, slopes, usage)
        bind("combine", "What a convex combination of two allocations uses.", "use_rows", around, usage)
    if whole:
        bind("units", "The best responses in whole units.", "round_rows", around, value, slopes, errors)
        bind("audit", _AUDIT_COMMENT, "audit_units", around, value, slopes, errors)
    else:
        bind("audit", _AUDIT_COMMENT, "audit_rows", around, value, slopes, errors, usage)
    return passes


def _net_formulas(curve: Curve) -> list[Definition]:
    """Return the formulas that the audit uses under several capacities, where the slope is net of a charge."""
    name = curve.name
    parts = ("value", "slopes", "errors")
    taken = "y", "charge", "charge_error", "value", "slope", "curvature", "curved", *(f"{name}_{p}" for p in parts)
    row = ", ".join(["y", *_identifiers(curve.arguments, *taken)])

    def net(part: str, comment: str, *statements: str) -> Definition:
        body = "".join(f"    {statement}\n" for statement in statements)
        return Definition("formula", comment, f"def {name}_net_{part}({row}, charge, charge_error):\n{body}")

    comment = "The formulas for the audit, in which each unit of y pays a charge at the capacity prices."
    return [
        net("value", comment, f"return {name}_value({row})"),
        net("slopes", "", f"slope, curvature = {name}_slopes({row})", "return slope - charge, curvature"),
        net("errors", "", f"value, slope, curved = {name}_errors({row})", "return value, slope + charge_error, curved"),
    ]


def passes_under_several(curve: Curve, interior: str) -> list[Definition]:
    """Return the passes over the users of one shape, under several capacities.

    A piecewise shape gets only its summary. What is left out is done with each function's pass ``<name>_points``.
    """
    name = curve.name
    around = f"{name}_around" if curve.pieces else "None"
    slopes = f"{name}_slopes"
    passes = [binding(f"{name}_summary", "The slopes at the bounds.", "summary_rows", around, slopes, "None")]
    if curve.pieces:
        return passes
    if interior != "None":
        inverse = f"{name}_inverse" if interior == "by_guess" else "None"
        comment = "Each user's best response to a price of its own."
        passes.append(binding(f"{name}_at_own_price", comment, "own_price_rows", interior, slopes, inverse))
    net_formulas = (f"{name}_net_{part}" for part in ("value", "slopes", "errors"))
    audit = binding(f"{name}_audit", _AUDIT_COMMENT, "audit_rows", "None", *net_formulas, "None")
    return [*passes, *_net_formulas(curve), audit]


def body_of(definitions: Iterable[Definition], decorated: bool) -> str:
    """Return the text of the definitions under their comments. If `decorated`, each is marked for Numba by its kind."""
    parts = []
    for kind, comment, text in definitions:
        heading = ""
        for paragraph in comment.split("\n"):
            for line in textwrap.wrap(paragraph, _COMMENT_WIDTH, subsequent_indent="    "):
                heading += f"# {line}\n"
        if kind and decorated:
            heading += f"@{kind}\n"
        parts.append(heading + text)
    return "\n\n".join(parts)


def module_source(title: str, definitions: Sequence[Definition], backend: str) -> str:
    """Return a whole module: its docstring, imports of the library's names that it uses, and the definitions."""
    compiled = backend == "numba"
    code = "\n".join(definition.text for definition in definitions)
    imports: dict[str, list[str]] = {"symalloc.backends.machine": ["formula", "kernel"]} if compiled else {}
    for name in sorted(set(re.findall(r"(?<![\w.])[a-z_]\w*", code)) & set(LIBRARY)):
        imports.setdefault(LIBRARY[name], []).append(name)
    lines = [f"from {module} import {', '.join(names)}" for module, names in sorted(imports.items())]
    if compiled:
        how = "Numba compiles each kernel to machine code, with the formulas inlined."
    else:
        how = "Each function runs on whole NumPy columns."
    header = f'"""{title}\n\n{how}\n"""\n\n'
    if "np." in code:
        header += "import numpy as np\n\n"
    return header + "\n".join(lines) + "\n\n\n" + body_of(definitions, compiled)


class Code(NamedTuple):
    """The generated functions of a model, and the program that describes them."""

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
        """Return the derivations of the shapes of one role."""
        return [derivation for derivation in self.derivations if derivation.shape.role == role]
