"""The nodes to which `sum`, `mean`, `interp` and repeating kinks are lowered, and helpers to walk them.

An array column holds a vector of entries in each row. SymPy treats these nodes as unknown functions, and so leaves
them alone. ``vectors.py`` makes them, and ``codegen/loops.py`` prints them as loops over the entries.
"""

from __future__ import annotations

import sympy as sp

from symalloc.symbolic.model.aggregates import entry_of
from symalloc.symbolic.model.expressions import unevaluated

AT = sp.Symbol("_at", real=True)  # the amount at which a `Stepped` is read


class _Node(sp.Function):
    """A function that SymPy never takes for a number, whatever its arguments."""

    is_number = False


class Mean(_Node):
    """Mean(term, length) is a term's mean over a row's entries. Means with the same length share one loop."""

    @classmethod
    def eval(cls, term: sp.Expr, length: sp.Expr) -> sp.Expr | None:
        return term if term.is_number else None

    @property
    def term(self) -> sp.Expr:
        return self.args[0]

    @property
    def length(self) -> sp.Expr:
        return self.args[1]


class Each(_Node):
    """Each(formula) is the formula's value at every entry, which is an array column again."""


class Stepped(_Node):
    """Stepped(at, term, *kinks) is the mean of a term in AT, read where AT is `at`.

    For each entry, the term is constant between that entry's kinks. So the mean is a step function.
    """

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return set().union(*(part.free_symbols for part in self.args)) - {AT}


class Level(_Node):
    """Level(formula, *kinks) marks a formula as constant between its kinks, so that each piece holds it as a column."""

    @property
    def formula(self) -> sp.Expr:
        return self.args[0]

    @property
    def kinks(self) -> tuple[sp.Expr, ...]:
        return self.args[1:]


class every(_Node):
    """every(start, period) stands for the kinks at start + k*period, for all integers k."""


class length_of(_Node):
    """length_of(column) is the number of entries that an array column has in a row."""


class interp_piece_of(_Node):
    """interp_piece_of(at, points) is the index of the point that starts the segment around `at`."""


WHOLE_ROW = (Mean, Stepped, entry_of, length_of, interp_piece_of)  # each takes in vectors, and gives one number


def without_levels(node: sp.Basic) -> sp.Basic:
    """Return the node with each `Level` replaced by its formula."""
    if isinstance(node, Level):
        return without_levels(node.formula)
    return unevaluated(node, [without_levels(part) for part in node.args]) if node.has(Level) else node


def outermost(node: sp.Basic, kinds: tuple[type, ...]) -> list[sp.Basic]:
    """Return the distinct parts of these kinds that lie inside no other such part."""
    if isinstance(node, kinds):
        return [node]
    return list(dict.fromkeys(found for part in node.args for found in outermost(part, kinds)))
