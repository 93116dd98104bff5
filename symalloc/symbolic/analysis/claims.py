"""The symbolic half of each proof: what must be true of a branch, in forms whose sign is easy to see.

``checks/`` evaluates these forms on the data. Beside plain arithmetic a node may be:

- ``("same", a, b, ...)``: expressions with one sign, of which the first has the true value;
- ``("alike", a, b, ...)``: a sum of which only the terms' signs are known;
- ``("monotone", g, dg, low, high, *guards)``: an expression with its derivative, whether it tends to
  zero at either infinity, and what must keep its sign;
- ``("at", claim, u, factor)``: a claim whose variable stands for u, valid where the factor is not zero;
- ``("mean", term, [columns])``: the term's mean over the entries of those that are array columns;
- ``("unless", claim, waiver)``, and ``("nonnegative",)``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Set
from typing import Any

import numpy as np
import sympy as sp

from symalloc.runtime.program import Claim, Node
from symalloc.symbolic.analysis.algebra import factored, written_degree
from symalloc.symbolic.analysis.calculus import derivative
from symalloc.symbolic.analysis.nodes import Mean
from symalloc.symbolic.analysis.numeric import evaluate, generic_points
from symalloc.symbolic.analysis.tails import erfc
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.gammas import gamma_above, gamma_below

MOST_DERIVATIVES = 5  # of one factor
MOST_DERIVATIVES_IN_ALL = 150
MOST_OPERATIONS = 120  # in a factor whose derivatives are worth following
_KEEP_SIGN = (sp.tanh, sp.sinh, sp.atan, sp.asinh, sp.erf, sp.asin, sp.atanh)


def _number(value: sp.Expr) -> Node:
    nearest = float(value)
    if nearest == 0 and value != 0:  # it underflows, but has a sign
        return ("multiply", _number(sp.sign(value)), ("exp", ("number", -math.inf, -700.0)))
    if math.isfinite(nearest) and value.is_Number and sp.Rational(nearest) == sp.Rational(value):
        return ("number", nearest, nearest)
    return ("number", math.nextafter(nearest, -math.inf), math.nextafter(nearest, math.inf))


class Claims:
    """Builds the claims of one branch. `shown` writes an expression for a message.

    The `nonnegative` expressions are so by construction.
    """

    def __init__(
        self,
        variable: sp.Symbol,
        budget: Budget,
        shown: Callable[[sp.Expr], str],
        nonnegative: Set[sp.Expr] = frozenset(),
    ) -> None:
        self.variable, self.budget, self.shown, self.nonnegative = variable, budget, shown, nonnegative
        self.found: dict[tuple[str, sp.Expr], Claim] = {}
        self._plain: dict[sp.Expr, Node] = {}
        self._following: list[sp.Expr] = []  # a factor that recurs in its own derivative would recur for ever
        self._derivatives_left = MOST_DERIVATIVES_IN_ALL

    def plain(self, node: sp.Expr) -> Node:
        if node not in self._plain:
            self._plain[node] = self._structure(node, self.plain)
        return self._plain[node]

    def _structure(self, node: sp.Expr, visit: Any) -> Node:
        if node.is_Symbol:
            return ("variable",) if node == self.variable else ("column", node.name)
        if node.is_Atom:
            return _number(node) if node.is_extended_real else ("number", -math.inf, math.inf)
        if node.is_Add or node.is_Mul:
            return ("add" if node.is_Add else "multiply", *map(visit, node.args))
        if node.is_Pow:
            return ("power", visit(node.base), self.plain(node.exp))
        if isinstance(node, Mean):
            return mean_node(visit(node.args[0]))
        if isinstance(node, gamma_below | gamma_above):
            return (node.func.__name__, *map(self.plain, node.args[::-1]))
        if isinstance(node, sp.LambertW):
            return (
                ("lambert_lower", self.plain(node.args[0]))
                if len(node.args) > 1
                else ("lambert_upper", visit(node.args[0]))
            )
        if isinstance(node, sp.polygamma):
            return ("polygamma", self.plain(node.args[1]), int(node.args[0]))
        return (node.func.__name__, (visit if isinstance(node, _KEEP_SIGN) else self.plain)(node.args[0]))

    def signed(self, node: sp.Expr, depth: int = MOST_DERIVATIVES, factor: bool = True) -> Node:
        """`node` with every aid to finding its sign."""
        if isinstance(node, sp.log):
            return ("same", self.plain(node), self.signed(node.args[0] - 1, depth - 1))
        if not node.is_Add:
            return self._structure(node, lambda part: self.signed(part, depth, factor))
        forms = [self._structure(node, lambda term: self.signed(term, min(depth, 1), False))]
        product = factored(node, self.variable, self.budget) if factor and depth > 0 else node
        if product != node and not (product.is_Add and len(product.args) > 2 * len(node.args)):
            forms.append(self.signed(product, depth, False))
        if (
            depth > 0
            and node.has(self.variable)
            and node not in self._following
            and not node.has(Mean)
            and self._derivatives_left > 0
            and sp.count_ops(node) <= MOST_OPERATIONS
            and (product == node or written_degree(node, self.variable) == 1)
        ):
            self._derivatives_left -= written_degree(node, self.variable) > 1
            self._following.append(node)
            forms.append(self._monotone(node, depth))
            self._following.pop()
        forms += [("nonnegative",)] * (node in self.nonnegative)
        return forms[0] if len(forms) == 1 else ("same", *forms)

    def _monotone(self, node: sp.Expr, depth: int) -> Node:
        variable, ends = self.variable, [False, False]
        tails = [term for term in node.args if term.has(erfc)]
        if tails:  # free the tail of its exponential, so that differentiating removes it
            growth = sp.Mul(*(factor for factor in sp.Mul.make_args(tails[0]) if isinstance(factor, sp.exp)))
            node = sp.Add(*(term / growth for term in node.args))
        if node.has(erfc, sp.erf, sp.atan) and _is_entire(node, variable):
            ends = [self._vanishes_at(node, side) for side in (-1, 1)]
        slope = derivative(node, variable)
        slope = factored(slope, variable, self.budget) if depth > 1 else slope
        return ("monotone", self.plain(node), self.signed(slope, depth - 1, False), *ends, *self._guards(node))

    def _guards(self, node: sp.Expr) -> list[Node]:
        """What must keep its sign for the node to be real and continuous. A box may reach past a row's bounds."""
        bases = {power.base for power in node.atoms(sp.Pow) if not (power.exp.is_Integer and power.exp > 0)}
        bases |= {edge for function in node.atoms(sp.Function) for edge in _edges(function)}
        bases |= {sp.cos(*tangent.args) for tangent in node.atoms(sp.tan)}
        return [self.signed(base, 0) for base in sorted(bases, key=sp.default_sort_key) if base.has(self.variable)]

    def _vanishes_at(self, node: sp.Expr, side: int) -> bool:
        """Whether the limit at that infinity is zero, for all values of the columns."""
        far = np.abs(evaluate(node, {**generic_points(node), self.variable: np.array(side * 1e4)}))
        if node.free_symbols != {self.variable} or not np.all(far < 1e-3):
            return False
        t = sp.Dummy("t", positive=True)
        return (
            self.budget.run(
                lambda: sp.limit(node.xreplace({self.variable: side * t}).replace(erfc, sp.erfc), t, sp.oo), 500_000
            )
            == 0
        )

    def add(
        self, kind: str, expression: sp.Expr, text: str, node: Node | None = None, waiver: Node | None = None
    ) -> None:
        if (kind, expression) in self.found or (expression.is_number and expression.is_positive):
            return
        node = self.signed(expression) if node is None else node
        node = node if waiver is None else ("unless", node, waiver)
        self.found[kind, expression] = Claim(
            kind, node, text, tuple(sorted(_columns(node, set(), set()))), expression.has(Mean)
        )

    def of_reality(self, expression: sp.Expr) -> dict[tuple[str, sp.Expr], Claim]:
        """The claims that it is real. It may have poles and cusps."""
        own = Claims(self.variable, self.budget, self.shown, self.nonnegative)
        own.domain(expression)
        return {key: claim for key, claim in own.found.items() if claim.kind == "domain"}

    def switch(self, guard: sp.Expr, text: str, weight: sp.Expr | None) -> None:
        """The `guard` is never negative. It need only be real if the `weight` of its envelope is not negative."""
        waiver = None
        if weight is not None:
            waiver = ("alike", self.signed(weight), *(claim.node for claim in self.of_reality(guard).values()))
        self.add("switch", guard, text, waiver=waiver)

    def enclosure(self, kind: str, expression: sp.Expr) -> Claim:
        """It claims nothing: its node is only to be evaluated."""
        node = self.plain(expression)
        return Claim(kind, node, "", tuple(sorted(_columns(node, set(), set()))), expression.has(Mean))

    def never_zero(self, kind: str, expression: sp.Expr, text: str, waiver: Node | None = None) -> None:
        product = factored(expression, self.variable, self.budget)
        bases = [part.base if part.is_Pow else part for part in sp.Mul.make_args(product) if not _cannot_vanish(part)]
        if len(bases) == 1 and expression.is_Add and not product.is_Mul:
            bases = [expression]  # as written, it may be plainly positive
        for base in bases:
            node = self.signed(base)
            self.add(
                kind, base, text, node if base == expression else ("implied", node, self.signed(expression, 0)), waiver
            )

    def domain(self, expression: sp.Expr) -> None:
        """Claims that the expression is real, finite and smooth inside the bounds."""
        for node in dict.fromkeys(sp.postorder_traversal(expression)):
            if not node.free_symbols:
                continue
            if node.is_Pow:
                self._power(node)
            elif isinstance(node, sp.tan):
                self.never_zero("pole", sp.cos(node.args[0]), self.shown(node))
            pole = isinstance(node, sp.log | sp.loggamma | sp.atanh)
            for edge in _edges(node):
                self.add("domain", edge, self.shown(node))
                if pole or edge.has(self.variable):
                    self.never_zero("pole" if pole else "cusp", edge, self.shown(node))

    def _power(self, node: sp.Expr) -> None:
        (base, exponent), moving = node.args, node.base.has(self.variable)
        if exponent.is_Integer and exponent > 0:
            return
        text = self.shown(node)
        if exponent.has(self.variable) or exponent.is_number:
            if not exponent.is_Integer:
                self.add("domain", base, text)
            if not exponent.is_number or exponent < 0:
                self.never_zero("pole", base, text)
            elif moving and exponent < 1:
                self.never_zero("cusp", base, text, ("zero", self.signed(base, 0)))
            return
        self.add("domain", base, text, waiver=("integer", self.plain(exponent)))
        self.never_zero("pole", base, text, self.plain(exponent))
        if moving:
            self.never_zero("cusp", base, text, ("either", self.plain(exponent - 1), ("zero", self.signed(base, 0))))


def _edges(node: sp.Expr) -> list[sp.Expr]:
    """What must not be negative for a function to be real."""
    if isinstance(node, sp.log | sp.loggamma | sp.polygamma):
        return [node.args[-1]]
    if isinstance(node, gamma_below | gamma_above):
        return list(node.args)
    if isinstance(node, sp.LambertW):
        return [node.args[0] + sp.exp(-1), *[-node.args[0]] * (len(node.args) > 1)]
    if isinstance(node, sp.acosh):
        return [node.args[0] - 1]
    return [1 - node.args[0], 1 + node.args[0]] if isinstance(node, sp.asin | sp.acos | sp.atanh) else []


def _is_entire(node: sp.Expr, variable: sp.Symbol) -> bool:
    """Whether it is smooth on the whole line, and not only within the bounds."""
    powers = all(power.exp.is_Integer and power.exp > 0 for power in node.atoms(sp.Pow) if power.has(variable))
    return powers and all(isinstance(f, erfc | sp.erf | sp.exp | sp.atan | sp.tanh) for f in node.atoms(sp.Function))


def _cannot_vanish(factor: sp.Expr) -> bool:
    return (
        factor.is_Number
        and factor != 0
        or isinstance(factor, sp.exp)
        or (factor.is_Pow and factor.exp.is_negative is True)
    )


def mean_node(term: Node) -> Node:
    return ("mean", term, sorted(_columns(term, set(), set())))


def _columns(node: sp.Basic, names: set[str], seen: set[int]) -> set[str]:
    if type(node) is tuple and id(node) not in seen:
        seen.add(id(node))
        if node[0] == "column":
            names.add(node[1])
        for part in node[1:]:
            _columns(part, names, seen)
    return names
