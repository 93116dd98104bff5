"""Abs, Min, Max and Piecewise, lowered to smooth branches.

Each row's range is cut at its kinks when the data is known. A piece then picks its branch by the
conditions at a point inside it, `MIDDLE`, so no formula ever has to decide at a kink.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import sympy as sp

from symalloc.errors import InputError
from symalloc.runtime import program
from symalloc.runtime.program import Title
from symalloc.symbolic.analysis.algebra import affine_parts
from symalloc.symbolic.analysis.nodes import Level
from symalloc.symbolic.model import vocabulary
from symalloc.symbolic.model.expressions import real, rebuilt, substitute

MIDDLE = real(program.MIDDLE)


class Option(NamedTuple):
    conditions: tuple[sp.Basic, ...]  # on MIDDLE and the columns; all must hold
    expression: sp.Expr
    rivals: tuple[sp.Expr, ...] = ()  # the terms that it beats in a Min or a Max, which must be real too


def _choices(node: sp.Expr) -> list[tuple[sp.Expr, sp.Basic]]:
    """A switch as values and conditions, of which the first that holds wins."""
    parts = node.args
    if isinstance(node, sp.Piecewise):
        return [tuple(pair) for pair in parts]
    if isinstance(node, sp.Min | sp.Max):
        beats = sp.Le if isinstance(node, sp.Min) else sp.Ge
        rivals = [node if len(parts) > 3 else rebuilt(node, [*parts[:k], *parts[k + 1 :]]) for k in range(len(parts))]
        return [(part, beats(part, rival, evaluate=False)) for part, rival in zip(parts, rivals, strict=True)]
    above, below = sp.Gt(parts[0], 0, evaluate=False), sp.Lt(parts[0], 0, evaluate=False)
    if isinstance(node, sp.Abs):
        return [(-parts[0], below), (parts[0], sp.true)]
    low, middle = (sp.S.NegativeOne, sp.S.Zero) if isinstance(node, sp.sign) else (sp.S.Zero, parts[1])
    return [(sp.S.One, above), (low, below), (middle, sp.true)]


class select(sp.Function):
    """select(value, condition, value, condition, ...): a Piecewise that SymPy leaves alone."""

    is_commutative = True

    def __new__(cls, *arguments: sp.Basic) -> sp.Basic:
        return sp.Basic.__new__(cls, *map(sp.sympify, arguments))


class all_of(select):
    """A conjunction that SymPy leaves alone."""


def selection(pairs: list[tuple[sp.Basic, sp.Basic]]) -> sp.Expr:
    return select(*itertools.chain.from_iterable(pairs))


def frozen(node: sp.Basic, replacements: dict[sp.Basic, sp.Basic]) -> sp.Basic:
    """Substitute in a condition or a switch without deciding anything."""
    if node in replacements or node.is_Atom:
        return replacements.get(node, node)
    if isinstance(node, sp.Piecewise):
        return selection(
            [(frozen(value, replacements), frozen(condition, replacements)) for value, condition in node.args]
        )
    arguments = [frozen(argument, replacements) for argument in node.args]
    return node.func(*arguments, evaluate=False) if isinstance(node, sp.Rel | sp.Abs) else rebuilt(node, arguments)


def decided_at_middle(node: sp.Basic, variable: sp.Symbol) -> sp.Basic:
    """The whole function with each switch as a selection that does not move with the variable."""
    if not node.has(*vocabulary.SWITCHES):
        return node
    if isinstance(node, vocabulary.SWITCHES):
        return selection(
            [
                (decided_at_middle(value, variable), frozen(condition, {variable: MIDDLE}))
                for value, condition in _choices(node)
            ]
        )
    return node.func(*(decided_at_middle(part, variable) for part in node.args))


def switch_functions(node: sp.Expr) -> list[sp.Expr]:
    """The expressions at whose roots a switch may change branch."""
    if isinstance(node, sp.Min | sp.Max):
        return [a - b for a, b in itertools.combinations(node.args, 2)]
    if isinstance(node, sp.Piecewise):
        return [
            c.lhs - c.rhs
            for _, condition in node.args
            for c in sorted(condition.atoms(sp.Rel), key=sp.default_sort_key)
        ]
    return [node.args[0]]


class Lowering:
    """`coefficients` are the new columns, with their formulas. Without `merge`, affine branches stay apart."""

    def __init__(self, variable: sp.Symbol, taken: set[str], title: Title, merge: bool = True) -> None:
        self.variable, self.taken, self.title, self.merge = variable, set(taken), title, merge
        self.coefficients: dict[sp.Symbol, sp.Expr] = {}
        self.nonnegative: set[sp.Expr] = set()  # the lines that stand for such as Abs(u) and Max(u, 0)
        self._known: dict[sp.Expr, list[Option]] = {}

    def column(self, stem: str, formula: sp.Expr) -> sp.Expr:
        for symbol, other in self.coefficients.items():
            if other == formula:
                return symbol
        name = next(name for k in itertools.count(1) if (name := f"{stem}{k}") not in self.taken)
        self.taken.add(name)
        self.coefficients[real(name)] = formula
        return real(name)

    def options(self, node: sp.Expr) -> list[Option]:
        if node not in self._known:
            self._known[node] = found = self._options(node)
            if len(found) > vocabulary.MOST_BRANCHES:
                raise self._too_many()
        return self._known[node]

    def _too_many(self) -> InputError:
        limit = f"{vocabulary.MOST_BRANCHES} combinations of curved pieces"
        return InputError(f"{self.title.name} is past the limit of {limit}.")

    def _options(self, node: sp.Expr) -> list[Option]:
        if node in (sp.oo, -sp.oo):  # as a column, it takes no part in the algebra
            return [Option((), self.column("k", node) if self.merge else sp.Dummy(real=True))]
        if not node.has(*vocabulary.SWITCHES, *vocabulary.STAIRS, Level):
            return [Option((), node)]
        if isinstance(node, Level):
            return [Option((), self.column("k", frozen(node.args[0], {self.variable: MIDDLE})) if self.merge else node)]
        if not isinstance(node, (*vocabulary.SWITCHES, *vocabulary.STAIRS)):
            found = [((), (), ())]
            for part in node.args:
                found = [
                    (c + o.conditions, (*e, o.expression), r + o.rivals)
                    for c, e, r in found
                    for o in self.options(part)
                    if _agree(c, o.conditions)
                ]
                if len(found) > vocabulary.MOST_BRANCHES:
                    raise self._too_many()
            return [Option(tuple(dict.fromkeys(c)), node.func(*parts), rivals) for c, parts, rivals in found]
        if not node.has(self.variable):
            return [Option((), self.column("k", frozen(node, {})) if self.merge else node)]
        at_middle = {self.variable: MIDDLE}
        if isinstance(node, vocabulary.STAIRS):
            level = frozen(node, at_middle)
            return [Option((), self.column("k", level) if self.merge else level)]
        if isinstance(node, sp.Abs) and self.merge and self.title.nonconvex:  # one branch serves for both signs
            side = self.column("side", sp.sign(frozen(node.args[0], at_middle), evaluate=False))
            return [own._replace(expression=side * own.expression) for own in self.options(node.args[0])]
        choices = [(self.options(value), frozen(condition, at_middle)) for value, condition in _choices(node)]
        lines = [
            affine_parts(found[0].expression, self.variable) if len(found) == 1 and not found[0].conditions else None
            for found, _ in choices
        ]
        if self.merge and None not in lines:
            slope, intercept = (
                self._merged(stem, [line[k] for line in lines if line], choices)
                for k, stem in enumerate(("slope", "intercept"))
            )
            if isinstance(node, sp.Abs) or (isinstance(node, sp.Max) and sp.S.Zero in node.args):
                self.nonnegative.add(slope * self.variable + intercept)
            return [Option((), slope * self.variable + intercept)]
        index = selection([(k, condition) for k, (_, condition) in enumerate(choices)])
        rivals = tuple(found[0].expression for found, _ in choices if len(found) == 1 and not found[0].conditions)
        rivals = rivals if isinstance(node, sp.Min | sp.Max) else ()
        return [
            Option((sp.Eq(index, k, evaluate=False), *option.conditions), option.expression, option.rivals + rivals)
            for k, (found, _) in enumerate(choices)
            for option in found
        ]

    def _merged(self, stem: str, values: list[sp.Expr], choices: list[sp.Basic]) -> sp.Expr:
        if len(set(values)) == 1 and choices[-1][1] == sp.true:
            return values[0]
        values = [substitute(value, self.coefficients) for value in values]
        return self.column(
            stem, selection([(value, condition) for value, (_, condition) in zip(values, choices, strict=True)])
        )


def _agree(first: tuple[sp.Basic, ...], second: tuple[sp.Basic, ...]) -> bool:
    return not any(a.lhs == b.lhs and a.rhs != b.rhs for a in first for b in second)
