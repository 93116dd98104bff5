"""The proofs' claims, reduced to inequalities that compact code can test without interval arithmetic.

A claim is an expression that keeps a sign between a row's bounds. A `Condition` is an inequality that is tested at both
bounds only. That suffices where its expression is constant, affine or monotone in the amount, and the rules of signs
then give the claim. Where there are several ways, the problem's own data chooses one that it satisfies. Other data may
need another, and is then not certified.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from symalloc.data.rows import Rows
from symalloc.numeric.proofs.prover import AMOUNT, hull_of, proving_box
from symalloc.numeric.proofs.signs import ALWAYS_POSITIVE, SIGN_OF_ARGUMENT
from symalloc.numeric.proofs.subdivision import NEVER_ZERO
from symalloc.runtime.program import Claim, Node
from symalloc.runtime.tolerances import FAR, SMALLEST
from symalloc.symbolic.analysis.algebra import affine_parts
from symalloc.symbolic.analysis.evaluation import evaluate
from symalloc.symbolic.model.expressions import real

_FUNCTIONS = (*ALWAYS_POSITIVE, *SIGN_OF_ARGUMENT, "log", "sin", "cos", "tan", "acos", "acosh")
_WITH_VALUES = tuple(name for name in _FUNCTIONS if hasattr(sp, name))  # a condition may call these
_RELATIONS = {">=": np.greater_equal, ">": np.greater, "<=": np.less_equal, "<": np.less, "!=": np.not_equal}


class Condition(NamedTuple):
    """The inequality `expression relation 0`."""

    expression: sp.Expr
    relation: str

    def as_relation(self) -> sp.Basic:
        return sp.Rel(self.expression, 0, self.relation, evaluate=False)


Proof = frozenset[Condition] | None  # the conditions that suffice, or None if none were found
_ALWAYS: Proof = frozenset()


def _all_of(proofs: Iterable[Proof]) -> Proof:
    conditions: frozenset[Condition] = frozenset()
    for proof in proofs:
        if proof is None:
            return None
        conditions |= proof
    return conditions


def _cost(proof: frozenset[Condition]) -> float:
    """Return how much code a proof takes. Of two that are as long, the one with more positive signs is cheaper."""
    return sum(1 + sp.count_ops(own.expression) + 0.1 * ("<" in own.relation) for own in proof)


def _simplest(proofs: Iterable[Proof]) -> Proof:
    return min((proof for proof in proofs if proof is not None), key=_cost, default=None)


class SignRules:
    """The rules of `numeric/proofs/signs.py`, run once to find conditions, where that runs them on each solve's data.

    `rows` are those of the problem that take this branch. In a node ("at", ...) the variable stands for `inner`.
    """

    def __init__(self, variable: sp.Symbol, rows: Rows, outer: SignRules | None = None, inner: Node = ()) -> None:
        self.variable = variable
        self.rows = rows
        self.outer = outer
        self.inner = inner
        self._known: dict[tuple[int, int, bool], Proof] = {}

    def proof(self, node: Node, sign: int, strict: bool = False) -> Proof:
        """Return conditions under which sign*node is never negative, or if `strict`, positive inside the bounds."""
        key = id(node), sign, strict
        if key not in self._known:
            by_rules = _simplest(self._by_rules(node, sign, strict))
            # A direct test of a sum is exact, so it certifies more data than the signs of its terms would.
            is_direct = by_rules is None or (by_rules and isinstance(self._value(node), sp.Add))
            direct = self._direct(node, sign, strict) if is_direct else None
            self._known[key] = by_rules if direct is None else direct
        return self._known[key]

    def either_sign(self, node: Node, strict: bool = False) -> Proof:
        return _simplest(self.proof(node, sign, strict) for sign in (1, -1))

    def nonzero(self, node: Node) -> Proof:
        """Return conditions under which the node is never zero inside the bounds."""
        value = self._value(node)
        proof = self.either_sign(node, strict=True)
        if proof is None and value is not None and not value.has(self.variable):
            return self._tested(value, "!=")
        return proof

    def _by_rules(self, node: Node, sign: int, strict: bool) -> Iterator[Proof]:
        """Yield each way in which the node's structure gives its sign."""
        operation, *parts = node
        if operation in ("same", "either"):
            yield from (self.proof(part, sign, strict) for part in parts)
        elif operation in ("add", "alike"):
            weak = _all_of(self.proof(part, sign) for part in parts)
            yield _all_of([weak, _simplest(self.proof(part, sign, True) for part in parts)]) if strict else weak
        elif operation == "multiply":
            yield self._product(parts, sign, strict)
        elif operation == "power":
            yield self._power(node, sign, strict)
        elif operation == "monotone":
            yield self._monotone(node, sign, strict)
        elif operation == "at":
            claim, inner, factor = parts
            inside = SignRules(self.variable, self.rows, self, inner)
            yield _all_of([inside.proof(claim, sign, strict), self.nonzero(factor)])
        elif operation == "variable":
            yield self.outer.proof(self.inner, sign, strict) if self.outer else self._at_ends(self.variable, sign)
        elif operation == "number":
            least = min(sign * end for end in parts)
            yield _ALWAYS if least > 0 or (least == 0 and not strict) else None
        elif operation in ALWAYS_POSITIVE or (operation == "nonnegative" and not strict):
            yield _ALWAYS if sign > 0 else None
        elif operation in (*SIGN_OF_ARGUMENT, "implied"):
            yield self.proof(parts[0], sign, strict)
        elif operation == "zero" and sign > 0 and not strict:
            yield _all_of(self.proof(parts[0], way) for way in (1, -1))

    def _product(self, factors: list[Node], sign: int, strict: bool) -> Proof:
        """Return the simplest choice of the factors' signs that multiply to `sign`."""
        by_sign: dict[int, Proof] = {1: _ALWAYS, -1: None}
        for factor in factors:
            by_sign = {
                wanted: _simplest(_all_of([by_sign[wanted * own], self.proof(factor, own, strict)]) for own in (1, -1))
                for wanted in (1, -1)
            }
        return by_sign[sign]

    def _power(self, node: Node, sign: int, strict: bool) -> Proof:
        """Return a proof for a power. Only an odd one can be negative."""
        _, base, exponent = node
        power = self._value(exponent)
        if power is not None and power.is_odd and power.is_number:
            return self.proof(base, sign, strict)
        if sign < 0:
            return None
        if power is not None and power.is_number:  # a fractional power is real by a claim of its own
            return self.nonzero(base) if strict else _ALWAYS
        return self.proof(base, 1, strict)

    def _monotone(self, node: Node, sign: int, strict: bool) -> Proof:
        """Return a proof that a function is monotone and continuous, with the test of its sign at both ends."""
        _, function, slope, _, _, *guards = node
        value = self._value(function)
        if value is None:
            return None
        at_ends = _all_of([self._at_ends(value, sign, strict), self.either_sign(slope)])
        if at_ends is None and strict:  # it may vanish at an end, if it leaves that value at once
            at_ends = _all_of([self._at_ends(value, sign), self.either_sign(slope, strict=True)])
        return _all_of([at_ends, *map(self.either_sign, guards)])

    def _direct(self, node: Node, sign: int, strict: bool) -> Proof:
        """Return the test at both ends of a node that is constant or affine."""
        value = self._value(node)
        line = None if value is None else affine_parts(value, self.variable)
        if value is None or line is None:
            return None
        proofs = [self._at_ends(value, sign, strict)]
        if strict and value.has(self.variable):  # it may vanish at one end, unless it is constant
            slope, _ = line
            proofs.insert(0, _all_of([self._at_ends(value, sign), self._tested(slope, "!=")]))
        return _simplest(proofs)

    def _at_ends(self, value: sp.Expr, sign: int, strict: bool = False) -> Proof:
        return self._tested(value, (">" if sign > 0 else "<") + ("" if strict else "="))

    def _tested(self, value: sp.Expr, relation: str) -> Proof:
        """Return the one condition, if the problem's own rows meet it."""
        rows = self.rows
        ends = np.array([rows.lower.full(rows.count), rows.upper.full(rows.count)])
        points = {real(name): column.values for name, column in rows.values.items()} | {self.variable: ends}
        holds = _RELATIONS[relation](evaluate(value, points), 0.0)
        if value.is_number:
            return _ALWAYS if holds else None
        return frozenset([Condition(value, relation)]) if np.all(holds | (ends[0] == ends[1])) else None

    def _value(self, node: Node) -> sp.Expr | None:
        """Return the node as an expression, or None if only its sign is known."""
        operation, *parts = node
        if operation == "number":
            middle = sum(parts) / 2
            return (
                None if not math.isfinite(middle) else sp.Integer(int(middle)) if middle % 1 == 0 else sp.Float(middle)
            )
        if operation == "column":
            return real(parts[0])
        if operation == "variable":
            if self.outer is None:
                return self.variable
            inner = self.outer._value(self.inner)  # its range lies between its values at the ends, if it is affine
            return inner if inner is not None and affine_parts(inner, self.variable) is not None else None
        if operation in ("same", "implied"):
            return self._value(parts[0])
        builders = {"add": sp.Add, "multiply": sp.Mul, "power": sp.Pow}
        if operation not in (*builders, *_WITH_VALUES):
            return None
        values = [self._value(part) for part in parts]
        return None if None in values else (builders.get(operation) or getattr(sp, operation))(*values)


def _within_box(claim: Claim, variable: sp.Symbol, rows: Rows) -> Proof:
    """Return the ranges of the columns and the amount, around the problem's own, on which the prover shows a claim."""
    box = proving_box(claim, hull_of(rows, claim.columns)) if rows.count and claim.kind != "switch" else None
    if box is None:
        return None
    conditions = set()
    for name, (low, high) in box.items():
        symbol = variable if name == AMOUNT else real(name)
        for end, relation in ((low, ">"), (high, "<")):
            if abs(end) == SMALLEST:
                conditions.add(Condition(symbol, relation))
            elif abs(end) < FAR:
                conditions.add(Condition(symbol - sp.Float(end, 17) if end else symbol, relation + "="))
    return frozenset(conditions)


def _proof_of(kind: str, node: Node, rules: SignRules) -> Proof:
    """Return the proof of a claim, or of the waiver that makes it needless."""
    if node[0] == "unless":
        _, claim, waiver = node
        if kind == "switch":  # compact code never searches for a crossing, so only the waiver of an envelope serves
            return rules.proof(waiver, 1)
        return _simplest([_proof_of(kind, claim, rules), rules.proof(waiver, 1)])
    return rules.nonzero(node) if kind in NEVER_ZERO else rules.proof(node, 1)


def conditions_of(claims: Iterable[Claim], variable: sp.Symbol, rows: Rows) -> list[sp.Basic] | None:
    """Return inequalities that imply the claims if they hold at both bounds of a row, or None if none were found."""
    rules = SignRules(variable, rows)
    proofs = [_proof_of(claim.kind, claim.node, rules) for claim in claims]
    conditions = _all_of(
        _within_box(claim, variable, rows) if proof is None else proof
        for claim, proof in zip(claims, proofs, strict=True)
    )
    if conditions is None:
        return None
    implied = {Condition(own.expression, own.relation + "=") for own in conditions}
    return sorted((own.as_relation() for own in conditions - implied), key=lambda own: (sp.count_ops(own), str(own)))
