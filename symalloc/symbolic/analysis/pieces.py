"""Piecewise functions, lowered to smooth branches.

A switch is a node that chooses among formulas: Abs, Min, Max, Piecewise, sign or Heaviside. A kink is a point at which
a switch changes its choice, and a piece is the stretch between two kinks. A branch is one smooth formula, which many
pieces may share.

Each row's range is cut at its kinks when the data is known. A piece then picks its branch by the conditions at a point
inside it, `MIDDLE`, so no formula ever has to decide at a kink. A switch among affine formulas needs no branches: it
is one line, whose slope and intercept are columns that differ from piece to piece.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import sympy as sp

from symalloc.errors import InputError
from symalloc.runtime import program
from symalloc.runtime.program import Title
from symalloc.symbolic.analysis.algebra import Line, affine_parts
from symalloc.symbolic.analysis.nodes import Level
from symalloc.symbolic.model import vocabulary
from symalloc.symbolic.model.expressions import real, rebuilt, substitute

MIDDLE = real(program.MIDDLE)


class Branch(NamedTuple):
    """One smooth branch of an expression, with the conditions under which a piece takes it."""

    conditions: tuple[sp.Basic, ...]  # on MIDDLE and the columns; all must hold
    expression: sp.Expr
    rivals: tuple[sp.Expr, ...] = ()  # the terms that it beats in a Min or a Max, which must be real too


def _choices(node: sp.Expr) -> list[tuple[sp.Expr, sp.Basic]]:
    """Return a switch as pairs (value, condition), of which the first whose condition holds is taken."""
    parts = node.args
    if isinstance(node, sp.Piecewise):
        return [tuple(pair) for pair in parts]
    if isinstance(node, sp.Min | sp.Max):
        beats = sp.Le if isinstance(node, sp.Min) else sp.Ge
        # Each term is compared with the best of the others. With many terms, it is shorter to use the best of all.
        rivals = [node if len(parts) > 3 else rebuilt(node, [*parts[:k], *parts[k + 1 :]]) for k in range(len(parts))]
        return [(part, beats(part, rival, evaluate=False)) for part, rival in zip(parts, rivals, strict=True)]
    u = parts[0]
    positive = sp.Gt(u, 0, evaluate=False)
    negative = sp.Lt(u, 0, evaluate=False)
    if isinstance(node, sp.Abs):
        return [(-u, negative), (u, sp.true)]
    if isinstance(node, sp.sign):
        return [(sp.S.One, positive), (sp.S.NegativeOne, negative), (sp.S.Zero, sp.true)]
    _, value_at_zero = parts  # of a Heaviside step
    return [(sp.S.One, positive), (sp.S.Zero, negative), (value_at_zero, sp.true)]


class select(sp.Function):
    """select(value, condition, value, condition, ...) is a Piecewise that SymPy leaves alone."""

    is_commutative = True

    def __new__(cls, *arguments: sp.Basic) -> sp.Basic:
        return sp.Basic.__new__(cls, *map(sp.sympify, arguments))


class all_of(select):
    """all_of(*conditions) is a conjunction that SymPy leaves alone."""


def selection(pairs: list[tuple[sp.Basic, sp.Basic]]) -> sp.Expr:
    """Return the `select` of some pairs (value, condition)."""
    return select(*itertools.chain.from_iterable(pairs))


def frozen(node: sp.Basic, replacements: dict[sp.Basic, sp.Basic]) -> sp.Basic:
    """Return the node with the replacements made and each Piecewise as a `select`, without deciding any condition."""
    if node in replacements or node.is_Atom:
        return replacements.get(node, node)
    if isinstance(node, sp.Piecewise):
        return selection(
            [(frozen(value, replacements), frozen(condition, replacements)) for value, condition in node.args]
        )
    arguments = [frozen(argument, replacements) for argument in node.args]
    return node.func(*arguments, evaluate=False) if isinstance(node, sp.Rel | sp.Abs) else rebuilt(node, arguments)


def decided_at_middle(node: sp.Basic, variable: sp.Symbol) -> sp.Basic:
    """Return the function with each switch as a `select` whose conditions read MIDDLE in place of the variable."""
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
    """Return the expressions at whose changes of sign a switch may change its choice."""
    if isinstance(node, sp.Min | sp.Max):
        return [a - b for a, b in itertools.combinations(node.args, 2)]
    if isinstance(node, sp.Piecewise):
        return [
            relation.lhs - relation.rhs
            for _, condition in node.args
            for relation in sorted(condition.atoms(sp.Rel), key=sp.default_sort_key)
        ]
    return [node.args[0]]


class Lowering:
    """A splitter of expressions into smooth branches.

    With `merge`, whatever is constant on each piece becomes a new column, so that affine branches merge into one.
    `coefficients` holds those columns with their formulas. Their names avoid those that are `taken`.
    """

    def __init__(self, variable: sp.Symbol, taken: set[str], title: Title, merge: bool = True) -> None:
        self.variable = variable
        self.taken = set(taken)
        self.title = title
        self.merge = merge
        self.coefficients: dict[sp.Symbol, sp.Expr] = {}
        self.nonnegative: set[sp.Expr] = set()  # the merged lines that stand for Abs(u) or Max(u, 0)
        self._known: dict[sp.Expr, list[Branch]] = {}

    def column(self, stem: str, formula: sp.Expr) -> sp.Expr:
        """Return the symbol of the column that holds a formula. A new one is named by the stem and a number."""
        for symbol, other in self.coefficients.items():
            if other == formula:
                return symbol
        names = (f"{stem}{number}" for number in itertools.count(1))
        name = next(name for name in names if name not in self.taken)
        self.taken.add(name)
        self.coefficients[real(name)] = formula
        return real(name)

    def branches(self, node: sp.Expr) -> list[Branch]:
        """Return the smooth branches of an expression."""
        if node not in self._known:
            self._known[node] = self._find_branches(node)
            self._check_count(len(self._known[node]))
        return self._known[node]

    def _check_count(self, count: int) -> None:
        """Refuse a function with too many branches."""
        if count > vocabulary.MOST_BRANCHES:
            limit = f"{vocabulary.MOST_BRANCHES} combinations of curved pieces"
            raise InputError(f"{self.title.name} is past the limit of {limit}.")

    def _find_branches(self, node: sp.Expr) -> list[Branch]:
        """Find the branches of an expression, by the kind of its outermost operation."""
        at_middle = {self.variable: MIDDLE}
        if node in (sp.oo, -sp.oo):  # as a column, it takes no part in the algebra
            return [Branch((), self.column("k", node) if self.merge else sp.Dummy(real=True))]
        if not node.has(*vocabulary.SWITCHES, *vocabulary.STAIRS, Level):
            return [Branch((), node)]
        if isinstance(node, Level):
            return [Branch((), self.column("k", frozen(node.formula, at_middle)) if self.merge else node)]
        if not isinstance(node, (*vocabulary.SWITCHES, *vocabulary.STAIRS)):
            return self._branches_of_operation(node)
        if not node.has(self.variable):
            return [Branch((), self.column("k", frozen(node, {})) if self.merge else node)]
        if isinstance(node, vocabulary.STAIRS):
            level = frozen(node, at_middle)
            return [Branch((), self.column("k", level) if self.merge else level)]
        if isinstance(node, sp.Abs) and self.merge and self.title.nonconvex:  # one branch serves for both signs
            (argument,) = node.args
            side = self.column("side", sp.sign(frozen(argument, at_middle), evaluate=False))
            return [branch._replace(expression=side * branch.expression) for branch in self.branches(argument)]
        return self._branches_of_switch(node)

    def _branches_of_operation(self, node: sp.Expr) -> list[Branch]:
        """Return a branch of a smooth operation for each consistent combination of its operands' branches."""
        combinations: list[tuple[Branch, ...]] = [()]
        for operand in node.args:
            combinations = [
                (*chosen, branch)
                for chosen in combinations
                for branch in self.branches(operand)
                if all(_are_consistent(earlier, branch) for earlier in chosen)
            ]
            self._check_count(len(combinations))
        found = []
        for chosen in combinations:
            conditions = dict.fromkeys(condition for branch in chosen for condition in branch.conditions)
            expression = node.func(*(branch.expression for branch in chosen))
            rivals = tuple(rival for branch in chosen for rival in branch.rivals)
            found.append(Branch(tuple(conditions), expression, rivals))
        return found

    def _branches_of_switch(self, node: sp.Expr) -> list[Branch]:
        """Return one merged line if all of a switch's choices are affine, and otherwise the branches of each choice."""
        choices = []
        conditions = []
        for value, condition in _choices(node):
            choices.append(self.branches(value))
            conditions.append(frozen(condition, {self.variable: MIDDLE}))
        smooth = [branches[0].expression for branches in choices if len(branches) == 1 and not branches[0].conditions]
        lines = [line for line in (affine_parts(formula, self.variable) for formula in smooth) if line is not None]
        if self.merge and len(lines) == len(choices):
            merged = self._merged_line(lines, conditions)
            if isinstance(node, sp.Abs) or (isinstance(node, sp.Max) and sp.S.Zero in node.args):
                self.nonnegative.add(merged)
            return [Branch((), merged)]
        index = selection(list(enumerate(conditions)))  # which choice a piece takes
        rivals = tuple(smooth) if isinstance(node, sp.Min | sp.Max) else ()
        return [
            Branch((sp.Eq(index, k, evaluate=False), *branch.conditions), branch.expression, branch.rivals + rivals)
            for k, branches in enumerate(choices)
            for branch in branches
        ]

    def _merged_line(self, lines: list[Line], conditions: list[sp.Basic]) -> sp.Expr:
        """Return one line that equals, on each piece, the first of the lines whose condition holds."""
        slope = self._merged("slope", [line.slope for line in lines], conditions)
        intercept = self._merged("intercept", [line.intercept for line in lines], conditions)
        return slope * self.variable + intercept

    def _merged(self, stem: str, values: list[sp.Expr], conditions: list[sp.Basic]) -> sp.Expr:
        """Return a column that selects among the values, or the value itself if there is always the same one."""
        if len(set(values)) == 1 and conditions[-1] == sp.true:
            return values[0]
        values = [substitute(value, self.coefficients) for value in values]
        return self.column(stem, selection(list(zip(values, conditions, strict=True))))


def _are_consistent(first: Branch, second: Branch) -> bool:
    """Return whether two branches make the same choice at every switch that they share."""
    return not any(a.lhs == b.lhs and a.rhs != b.rhs for a in first.conditions for b in second.conditions)
