"""Functions that run over array columns. Each loop's terms become a function of their own."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TypeAlias

import sympy as sp

from symalloc.symbolic.analysis.nodes import AT, WHOLE_ROW, Each, Mean, Stepped, without_levels
from symalloc.symbolic.codegen.printer import CodePrinter, function_source
from symalloc.symbolic.model.expressions import real, renamed

_LOOPS = (Each, *WHOLE_ROW)
Results: TypeAlias = sp.Basic | tuple[sp.Basic, ...]


class _Writer:
    def __init__(self, name: str, identifiers: dict[str, str]) -> None:
        self.name, self.identifiers = name, dict(identifiers)
        self.helpers: list[str] = []
        self.lines: list[str] = []
        self.identifiers[AT.name] = self._unused("at")
        self.found: list[str] = []

    def _unused(self, stem: str) -> str:
        taken = {*self.identifiers, *self.identifiers.values()}
        return next(name for k in itertools.count(1) if (name := f"{stem}{k}") not in taken)

    def _helper(self, results: Sequence[sp.Basic], inputs: list[str]) -> str:
        name = f"{self.name}_terms{len(self.helpers) + 1}"
        self.helpers.append(function_source(name, inputs, tuple(results), self.identifiers))
        return name

    def _call(self, nodes: list[sp.Basic]) -> str:
        node = nodes[0]
        if not isinstance(node, Mean | Each | Stepped):
            names = {symbol: real(self.identifiers[symbol.name]) for symbol in node.free_symbols}
            return CodePrinter().doprint(renamed(node, names))
        terms = node.args[1:] if isinstance(node, Stepped) else [other.args[0] for other in nodes]
        inputs = sorted({symbol.name for term in terms for symbol in term.free_symbols} - {AT.name})
        row = f"({', '.join(self.identifiers[name] for name in inputs)}{',' * (len(inputs) == 1)})"
        if isinstance(node, Stepped):
            helpers = self._helper(terms[:1], [AT.name, *inputs]), self._helper(terms[1:] or [sp.nan], inputs)
            return f"stepped_mean({', '.join(helpers)}, {self.identifiers[node.args[0].name]}, {row})"
        return f"{'means_of' if isinstance(node, Mean) else 'each_of'}({self._helper(terms, inputs)}, {row})"

    def without_loops(self, outputs: sp.Tuple) -> sp.Tuple:
        """Write a line for each, from the innermost outward."""
        while innermost := [n for n in outputs.atoms(*_LOOPS) if not any(part.has(*_LOOPS) for part in n.args)]:
            groups: dict[sp.Basic, list[sp.Basic]] = {}
            for node in sorted(innermost, key=sp.default_sort_key):
                groups.setdefault(node.args[1] if isinstance(node, Mean) else node, []).append(node)
            names: dict[sp.Basic, sp.Basic] = {}
            for nodes in groups.values():
                call, first = self._call(nodes), len(self.found)
                for node in nodes:
                    self.found.append(name := self._unused("s"))
                    self.identifiers[name], names[node] = name, real(name)
                single = "," * (isinstance(nodes[0], Mean) and len(nodes) == 1)
                self.lines.append(f"    {', '.join(self.found[first:])}{single} = {call}\n")
            outputs = renamed(outputs, names)
        return outputs


def function_sources(name: str, arguments: Sequence[str], results: Results, identifiers: dict[str, str]) -> list[str]:
    """A function, after the helpers that it needs."""
    outputs = without_levels(sp.Tuple(*(results if isinstance(results, tuple) else [results])))
    if not outputs.has(*_LOOPS):
        return [function_source(name, arguments, results, identifiers)]
    writer = _Writer(name, identifiers)
    outputs = writer.without_loops(outputs)
    results = outputs.args if isinstance(results, tuple) else outputs[0]
    _, body = function_source(name, [*arguments, *writer.found], results, writer.identifiers).split("\n", 1)
    head = f"def {name}({', '.join(identifiers[argument] for argument in arguments)}):\n"
    return [*writer.helpers, head + "".join(writer.lines) + body]
