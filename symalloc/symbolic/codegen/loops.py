"""Writes functions whose formulas loop over the entries of array columns.

The terms of each loop become a helper function, which ``runtime/vectors.py`` applies to the entries. The loop's
result gets a name, and the rest of the formula is printed as usual:

    def eta_value(y, d, w):
        s1, = means_of(eta_value_terms1, (d, y))
        return s1*w
"""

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


class _LoopWriter:
    """The writer of the loops in the function `name`. `identifiers` maps each symbol's name to its name in code."""

    def __init__(self, name: str, identifiers: dict[str, str]) -> None:
        self.name = name
        self.identifiers = dict(identifiers)
        self.identifiers[AT.name] = self._unused("at")
        self.helpers: list[str] = []  # the source of each helper function
        self.lines: list[str] = []  # the statements that run the loops
        self.variables: list[str] = []  # the names that those statements assign

    def _unused(self, stem: str) -> str:
        """Return the stem with the first number that makes it a new name."""
        taken = {*self.identifiers, *self.identifiers.values()}
        return next(name for k in itertools.count(1) if (name := f"{stem}{k}") not in taken)

    def _helper(self, results: Sequence[sp.Basic], inputs: list[str]) -> str:
        """Write a function that returns these results for one entry, and return its name."""
        name = f"{self.name}_terms{len(self.helpers) + 1}"
        self.helpers.append(function_source(name, inputs, tuple(results), self.identifiers))
        return name

    def _call(self, nodes: list[sp.Basic]) -> str:
        """Return the code that evaluates the nodes, which are either one node or several means that share a loop."""
        node = nodes[0]
        if not isinstance(node, Mean | Each | Stepped):
            names = {symbol: real(self.identifiers[symbol.name]) for symbol in node.free_symbols}
            return CodePrinter().doprint(renamed(node, names))
        terms = node.args[1:] if isinstance(node, Stepped) else [other.args[0] for other in nodes]
        inputs = sorted({symbol.name for term in terms for symbol in term.free_symbols} - {AT.name})
        listed = ", ".join(self.identifiers[name] for name in inputs)
        row = f"({listed},)" if len(inputs) == 1 else f"({listed})"
        if isinstance(node, Stepped):
            at, term, *kinks = node.args
            term_helper = self._helper([term], [AT.name, *inputs])
            kinks_helper = self._helper(kinks or [sp.nan], inputs)
            return f"stepped_mean({term_helper}, {kinks_helper}, {self.identifiers[at.name]}, {row})"
        loop = "means_of" if isinstance(node, Mean) else "each_of"
        return f"{loop}({self._helper(terms, inputs)}, {row})"

    def _assign(self, nodes: list[sp.Basic]) -> dict[sp.Basic, sp.Basic]:
        """Write the statement that evaluates the nodes, and return the symbol that then holds each."""
        call = self._call(nodes)
        names = []
        for _ in nodes:
            name = self._unused("s")
            self.identifiers[name] = name
            names.append(name)
        self.variables += names
        targets = ", ".join(names)
        if len(nodes) == 1 and isinstance(nodes[0], Mean):
            targets += ","  # means_of always returns a tuple
        self.lines.append(f"    {targets} = {call}\n")
        return dict(zip(nodes, map(real, names), strict=True))

    def without_loops(self, outputs: sp.Tuple) -> sp.Tuple:
        """Write a statement for each loop, from the innermost outward, and return the outputs in their results."""
        while innermost := [n for n in outputs.atoms(*_LOOPS) if not any(part.has(*_LOOPS) for part in n.args)]:
            groups: dict[sp.Basic, list[sp.Basic]] = {}
            for node in sorted(innermost, key=sp.default_sort_key):
                if isinstance(node, Mean):  # means of one length share a loop
                    _, length = node.args
                    groups.setdefault(length, []).append(node)
                else:
                    groups.setdefault(node, []).append(node)
            symbols: dict[sp.Basic, sp.Basic] = {}
            for nodes in groups.values():
                symbols |= self._assign(nodes)
            outputs = renamed(outputs, symbols)
        return outputs


def function_sources(name: str, arguments: Sequence[str], results: Results, identifiers: dict[str, str]) -> list[str]:
    """Return the source of each helper that a function needs, and last that of the function itself."""
    outputs = without_levels(sp.Tuple(*(results if isinstance(results, tuple) else [results])))
    if not outputs.has(*_LOOPS):
        return [function_source(name, arguments, results, identifiers)]
    writer = _LoopWriter(name, identifiers)
    outputs = writer.without_loops(outputs)
    results = outputs.args if isinstance(results, tuple) else outputs[0]
    _, body = function_source(name, [*arguments, *writer.variables], results, writer.identifiers).split("\n", 1)
    head = f"def {name}({', '.join(identifiers[argument] for argument in arguments)}):\n"
    return [*writer.helpers, head + "".join(writer.lines) + body]
