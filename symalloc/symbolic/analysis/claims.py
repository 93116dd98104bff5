"""The symbolic half of each proof: what must be true of a branch, in forms whose sign is easy to see.

A claim says that an expression is never negative, or never zero, inside a row's bounds. It holds that expression as a
tree of tuples ``(operation, *operands)``, which ``numeric/proofs`` evaluates on the data. Beside arithmetic and
functions, a node may be:

- ``("same", a, b, ...)``: expressions with one sign, of which the first has the true value;
- ``("alike", a, b, ...)``: a sum of which only the terms' signs are known;
- ``("either", a, b)``: two tests, of which one is enough;
- ``("monotone", g, dg, low, high, *guards)``: an expression, its derivative, whether it tends to zero at minus and at
  plus infinity, and what must keep its sign for it to be continuous;
- ``("at", claim, u, factor)``: a claim whose variable stands for u, valid where the factor is not zero;
- ``("mean", term, [columns])``: the term's mean over the entries of those that are array columns;
- ``("implied", factor, product)``: a factor, which cannot be zero where its product is not;
- ``("unless", claim, waiver)``: a claim that need not hold where the waiver is nonnegative;
- ``("integer", a)`` and ``("zero", a)``: tests for waivers, which count as nonnegative where they hold;
- ``("nonnegative",)``: something that is nonnegative by construction.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Set

import numpy as np
import sympy as sp

from symalloc.runtime.program import Claim, Node
from symalloc.symbolic.analysis.algebra import base_and_exponent, factored, written_degree
from symalloc.symbolic.analysis.calculus import derivative
from symalloc.symbolic.analysis.evaluation import evaluate, generic_points
from symalloc.symbolic.analysis.nodes import Mean
from symalloc.symbolic.analysis.tails import erfc
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.gammas import gamma_above, gamma_below

MOST_DERIVATIVES = 5  # of one factor
MOST_DERIVATIVES_IN_ALL = 150
MOST_OPERATIONS = 120  # in a factor whose derivatives are worth following
LIMIT_CALLS = 500_000
_FAR = 1e4  # a limit at infinity is sought only if the value this far out is below _NEARLY_ZERO
_NEARLY_ZERO = 1e-3
_UNDERFLOW_LOG = -700.0  # exp of this exceeds every number that rounds to zero
_KEEP_SIGN = (sp.tanh, sp.sinh, sp.atan, sp.asinh, sp.erf, sp.asin, sp.atanh)  # each has the sign of its argument


def _number(value: sp.Expr) -> Node:
    """Return a node for an interval of floats that encloses the number."""
    nearest = float(value)
    if nearest == 0 and value != 0:  # it underflows, but has a sign
        return ("multiply", _number(sp.sign(value)), ("exp", ("number", -math.inf, _UNDERFLOW_LOG)))
    if math.isfinite(nearest) and value.is_Number and sp.Rational(nearest) == sp.Rational(value):
        return ("number", nearest, nearest)
    return ("number", math.nextafter(nearest, -math.inf), math.nextafter(nearest, math.inf))


class Claims:
    """A collector of the claims of one branch, which it keeps in `found` by their kind and expression.

    `shown` writes an expression for a message. The `nonnegative` expressions are so by construction.
    """

    def __init__(
        self,
        variable: sp.Symbol,
        budget: Budget,
        shown: Callable[[sp.Expr], str],
        nonnegative: Set[sp.Expr] = frozenset(),
    ) -> None:
        self.variable = variable
        self.budget = budget
        self.shown = shown
        self.nonnegative = nonnegative
        self.found: dict[tuple[str, sp.Expr], Claim] = {}
        self._plain: dict[sp.Expr, Node] = {}
        self._following: list[sp.Expr] = []  # a factor that recurs in its own derivative would recur for ever
        self._derivatives_left = MOST_DERIVATIVES_IN_ALL

    def plain(self, node: sp.Expr) -> Node:
        """Return the expression as a tree for interval arithmetic, just as it is written."""
        if node not in self._plain:
            self._plain[node] = self._structure(node, self.plain)
        return self._plain[node]

    def _structure(self, node: sp.Expr, visit: Callable[[sp.Expr], Node]) -> Node:
        """Translate the outermost operation. `visit` translates the operands whose signs decide the result's."""
        if node.is_Symbol:
            return ("variable",) if node == self.variable else ("column", node.name)
        if node.is_Atom:
            return _number(node) if node.is_extended_real else ("number", -math.inf, math.inf)
        if node.is_Add or node.is_Mul:
            return ("add" if node.is_Add else "multiply", *map(visit, node.args))
        if node.is_Pow:
            return ("power", visit(node.base), self.plain(node.exp))
        if isinstance(node, Mean):
            return mean_node(visit(node.term))
        if isinstance(node, gamma_below | gamma_above):
            return (node.func.__name__, *map(self.plain, reversed(node.args)))
        if isinstance(node, sp.polygamma):
            order, argument = node.args
            return ("polygamma", self.plain(argument), int(order))
        argument = node.args[0]
        if isinstance(node, sp.LambertW):
            if len(node.args) > 1:
                return ("lambert_lower", self.plain(argument))
            return ("lambert_upper", visit(argument))
        return (node.func.__name__, visit(argument) if isinstance(node, _KEEP_SIGN) else self.plain(argument))

    def signed(self, node: sp.Expr, depth: int = MOST_DERIVATIVES, factor: bool = True) -> Node:
        """Return the expression as a tree in which each sum comes with other forms that may show its sign.

        A sum is given term by term; factored, if `factor` allows; and with its derivative, since a monotone function
        has its extremes at the bounds. `depth` limits how many derivatives are taken in a row.
        """
        if isinstance(node, sp.log):  # log(u) has the sign of u - 1
            return ("same", self.plain(node), self.signed(node.args[0] - 1, depth - 1))
        if not node.is_Add:
            return self._structure(node, lambda part: self.signed(part, depth, factor))
        forms = [self._structure(node, lambda term: self.signed(term, min(depth, 1), factor=False))]
        product = factored(node, self.variable, self.budget) if factor and depth > 0 else node
        is_much_longer = product.is_Add and len(product.args) > 2 * len(node.args)
        if product != node and not is_much_longer:
            forms.append(self.signed(product, depth, factor=False))
        if depth > 0 and self._may_differentiate(node):
            degree = written_degree(node, self.variable)
            if product == node or degree == 1:
                if degree > 1:
                    self._derivatives_left -= 1
                self._following.append(node)
                forms.append(self._monotone(node, depth))
                self._following.pop()
        if node in self.nonnegative:
            forms.append(("nonnegative",))
        return forms[0] if len(forms) == 1 else ("same", *forms)

    def _may_differentiate(self, node: sp.Expr) -> bool:
        """Return whether a sum's derivative could help to find its sign, within the limits on work."""
        return (
            node.has(self.variable)
            and node not in self._following
            and not node.has(Mean)
            and self._derivatives_left > 0
            and sp.count_ops(node) <= MOST_OPERATIONS
        )

    def _monotone(self, node: sp.Expr, depth: int) -> Node:
        """Return the "monotone" node of a sum, which reads the sum's sign from its derivative and its ends."""
        variable = self.variable
        tail = next((term for term in node.args if term.has(erfc)), None)
        if tail is not None:  # free the tail of its exponential, so that differentiating removes it
            growth = sp.Mul(*(factor for factor in sp.Mul.make_args(tail) if isinstance(factor, sp.exp)))
            node = sp.Add(*(term / growth for term in node.args))
        vanishes = [False, False]
        if node.has(erfc, sp.erf, sp.atan) and _is_smooth_everywhere(node, variable):
            vanishes = [self._vanishes_at(node, side) for side in (-1, 1)]
        slope = derivative(node, variable)
        if depth > 1:
            slope = factored(slope, variable, self.budget)
        return (
            "monotone",
            self.plain(node),
            self.signed(slope, depth - 1, factor=False),
            *vanishes,
            *self._guards(node),
        )

    def _guards(self, node: sp.Expr) -> list[Node]:
        """Return what must keep its sign for the node to be real and continuous.

        The claims on the domain do not cover this, since the prover's box may reach past a row's bounds.
        """
        guards = {power.base for power in node.atoms(sp.Pow) if not (power.exp.is_Integer and power.exp > 0)}
        guards |= {condition for function in node.atoms(sp.Function) for condition in _domain_conditions(function)}
        guards |= {sp.cos(*tangent.args) for tangent in node.atoms(sp.tan)}
        ordered = sorted(guards, key=sp.default_sort_key)
        return [self.signed(guard, depth=0) for guard in ordered if guard.has(self.variable)]

    def _vanishes_at(self, node: sp.Expr, side: int) -> bool:
        """Return whether the node holds no column, and tends to zero at the infinity with the sign of `side`."""
        far = np.abs(evaluate(node, {**generic_points(node), self.variable: np.array(side * _FAR)}))
        if node.free_symbols != {self.variable} or not np.all(far < _NEARLY_ZERO):
            return False
        t = sp.Dummy("t", positive=True)

        def limit() -> sp.Expr:
            return sp.limit(node.xreplace({self.variable: side * t}).replace(erfc, sp.erfc), t, sp.oo)

        return self.budget.run(limit, LIMIT_CALLS) == 0

    def add(
        self, kind: str, expression: sp.Expr, text: str, node: Node | None = None, waiver: Node | None = None
    ) -> None:
        """Record a claim on an expression, unless it is known or trivial. `node` is its tree, if that is built."""
        if (kind, expression) in self.found or (expression.is_number and expression.is_positive):
            return
        if node is None:
            node = self.signed(expression)
        if waiver is not None:
            node = ("unless", node, waiver)
        self.found[kind, expression] = Claim(kind, node, text, tuple(_columns_in(node)), expression.has(Mean))

    def of_reality(self, expression: sp.Expr) -> dict[tuple[str, sp.Expr], Claim]:
        """Return, without recording them, the claims that an expression is real. It may have poles and cusps."""
        separate = Claims(self.variable, self.budget, self.shown, self.nonnegative)
        separate.add_domain(expression)
        return {key: claim for key, claim in separate.found.items() if claim.kind == "domain"}

    def add_switch(self, guard: sp.Expr, text: str, weight: sp.Expr | None) -> None:
        """Claim that the `guard` is never negative on a piece, which means that no crossing was missed.

        Where the `weight` of its envelope is nonnegative, the guard need only be real (see ``envelopes.py``).
        """
        waiver = None
        if weight is not None:
            waiver = ("alike", self.signed(weight), *(claim.node for claim in self.of_reality(guard).values()))
        self.add("switch", guard, text, waiver=waiver)

    def enclosure(self, kind: str, expression: sp.Expr) -> Claim:
        """Return a `Claim` that asserts nothing, and only carries the expression to interval arithmetic."""
        node = self.plain(expression)
        return Claim(kind, node, "", tuple(_columns_in(node)), expression.has(Mean))

    def _add_never_zero(self, kind: str, expression: sp.Expr, text: str, waiver: Node | None = None) -> None:
        """Claim that no factor of the expression is ever zero."""
        product = factored(expression, self.variable, self.budget)
        powers = [base_and_exponent(factor) for factor in sp.Mul.make_args(product) if not _cannot_vanish(factor)]
        bases = [base for base, _ in powers]
        if len(bases) == 1 and expression.is_Add and not product.is_Mul:
            bases = [expression]  # as written, it may be plainly positive
        for base in bases:
            node = self.signed(base)
            if base != expression:
                node = ("implied", node, self.signed(expression, depth=0))
            self.add(kind, base, text, node, waiver)

    def add_domain(self, expression: sp.Expr) -> None:
        """Claim that the expression is real, finite and smooth inside the bounds."""
        for node in dict.fromkeys(sp.postorder_traversal(expression)):
            if not node.free_symbols:
                continue
            if node.is_Pow:
                self._add_power_domain(node)
            elif isinstance(node, sp.tan):
                self._add_never_zero("pole", sp.cos(*node.args), self.shown(node))
            # At the end of its domain, a function is infinite (a pole), or else its slope is (a cusp).
            has_pole = isinstance(node, sp.log | sp.loggamma | sp.atanh)
            for condition in _domain_conditions(node):
                self.add("domain", condition, self.shown(node))
                if has_pole or condition.has(self.variable):
                    self._add_never_zero("pole" if has_pole else "cusp", condition, self.shown(node))

    def _add_power_domain(self, node: sp.Expr) -> None:
        """Claim that a power is real, finite and smooth.

        A fractional exponent needs a nonnegative base. Where the base is zero, a negative exponent makes a pole, and
        one below 1 makes a cusp, unless the base is zero throughout.
        """
        base, exponent = node.args
        if exponent.is_Integer and exponent > 0:
            return
        base_varies = base.has(self.variable)
        text = self.shown(node)
        if exponent.has(self.variable) or exponent.is_number:
            if not exponent.is_Integer:
                self.add("domain", base, text)
            if not exponent.is_number or exponent < 0:
                self._add_never_zero("pole", base, text)
            elif base_varies and exponent < 1:
                self._add_never_zero("cusp", base, text, waiver=("zero", self.signed(base, depth=0)))
            return
        # The exponent comes from the data, so each claim is waived for the rows whose exponent does not need it.
        self.add("domain", base, text, waiver=("integer", self.plain(exponent)))
        self._add_never_zero("pole", base, text, waiver=self.plain(exponent))
        if base_varies:
            waiver = ("either", self.plain(exponent - 1), ("zero", self.signed(base, depth=0)))
            self._add_never_zero("cusp", base, text, waiver)


def _domain_conditions(node: sp.Expr) -> list[sp.Expr]:
    """Return the expressions that must be nonnegative for a function to be real."""
    if isinstance(node, sp.log | sp.loggamma | sp.polygamma):
        return [node.args[-1]]
    if isinstance(node, gamma_below | gamma_above):
        return list(node.args)
    if isinstance(node, sp.LambertW):
        u, *lower_branch = node.args
        return [u + sp.exp(-1), -u] if lower_branch else [u + sp.exp(-1)]
    if isinstance(node, sp.acosh):
        (u,) = node.args
        return [u - 1]
    if isinstance(node, sp.asin | sp.acos | sp.atanh):
        (u,) = node.args
        return [1 - u, 1 + u]
    return []


def _is_smooth_everywhere(node: sp.Expr, variable: sp.Symbol) -> bool:
    """Return whether the node is smooth on the whole real line, and not only within the bounds."""
    powers = all(power.exp.is_Integer and power.exp > 0 for power in node.atoms(sp.Pow) if power.has(variable))
    return powers and all(isinstance(f, erfc | sp.erf | sp.exp | sp.atan | sp.tanh) for f in node.atoms(sp.Function))


def _cannot_vanish(factor: sp.Expr) -> bool:
    """Return whether a factor is a nonzero number, an exponential or a negative power."""
    if factor.is_Number:
        return factor != 0
    return isinstance(factor, sp.exp) or (factor.is_Pow and factor.exp.is_negative is True)


def mean_node(term: Node) -> Node:
    """Return the node for a term's mean over the entries of its array columns."""
    return ("mean", term, _columns_in(term))


def _columns_in(tree: Node) -> list[str]:
    """Return the sorted names of the columns that a tree reads."""
    names = set()
    seen = set()  # subtrees are shared, so each is visited once

    def visit(node: object) -> None:
        if type(node) is tuple and id(node) not in seen:
            seen.add(id(node))
            operation, *operands = node
            if operation == "column":
                names.add(operands[0])
            for operand in operands:
                visit(operand)

    visit(tree)
    return sorted(names)
