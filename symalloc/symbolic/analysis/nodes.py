"""What sums over array columns and curves through points are lowered to."""

from __future__ import annotations

import sympy as sp

from symalloc.symbolic.model.aggregates import entry_of
from symalloc.symbolic.model.expressions import unevaluated

AT = sp.Symbol("_at", real=True)


class _Node(sp.Function):
    is_number = False


class Mean(_Node):
    """Mean(term, length). Means with the same length share one loop."""

    @classmethod
    def eval(cls, term: sp.Expr, length: sp.Expr) -> sp.Expr | None:
        return term if term.is_number else None


class Each(_Node):
    """Each(formula): its value at every entry, which is an array column again."""


class Stepped(_Node):
    """Stepped(at, term, *kinks): the mean of a term in AT, which for each entry is constant between its kinks."""

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return set().union(*(part.free_symbols for part in self.args)) - {AT}


class Level(_Node):
    """Level(formula, *kinks): a formula that is constant between its kinks, so that each piece holds it as a column."""


class every(_Node):
    """every(start, period): kinks that repeat."""


class length_of(_Node):
    pass


class interp_piece_of(_Node):
    """interp_piece_of(at, points): the place of the point that starts the segment around `at`."""


WHOLE_ROW = (Mean, Stepped, entry_of, length_of, interp_piece_of)  # each takes in vectors, and gives one number


def without_levels(node: sp.Basic) -> sp.Basic:
    if isinstance(node, Level):
        return without_levels(node.args[0])
    return unevaluated(node, [without_levels(part) for part in node.args]) if node.has(Level) else node


def outermost(node: sp.Basic, kinds: tuple[type, ...]) -> list[sp.Basic]:
    """The nodes of these kinds that lie in no other."""
    if isinstance(node, kinds):
        return [node]
    return list(dict.fromkeys(found for part in node.args for found in outermost(part, kinds)))
