"""The claim that a branch bends the right way, in every form from which its sign may be read."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import sympy as sp

from symalloc.runtime.program import Node
from symalloc.symbolic.analysis.algebra import (
    factored,
    hard_factors,
    standardised,
    sums_in,
    weighted_terms,
    written_degree,
)
from symalloc.symbolic.analysis.calculus import derivative
from symalloc.symbolic.analysis.claims import MOST_DERIVATIVES, Claims, mean_node
from symalloc.symbolic.analysis.nodes import Mean
from symalloc.symbolic.model.gammas import with_gammas_related

MOST_COMPOSITIONS = 8  # in one branch


class Curvature:
    """`sign` is -1 where the function must be concave, and 1 where convex."""

    def __init__(self, claims: Claims, sign: int) -> None:
        self.claims, self.sign, self.variable, self.budget = claims, sign, claims.variable, claims.budget
        self.compositions_left = MOST_COMPOSITIONS
        self._known: dict[sp.Expr, tuple[sp.Expr, Node]] = {}

    def claim(self, expression: sp.Expr) -> sp.Expr:
        """Add the claim. Returns the second derivative, factored."""
        product, node = self._bend(expression)
        if product != 0:
            self.claims.add("curvature", product, "concave" if self.sign < 0 else "convex", node)
        return self.sign * product

    def _bend(self, expression: sp.Expr, by_parts: bool = True) -> tuple[sp.Expr, Node]:
        """`sign` times the second derivative, and a node with its sign."""
        if expression not in self._known:
            self._known[expression] = self._derive(expression, by_parts)
        return self._known[expression]

    def _derive(self, expression: sp.Expr, by_parts: bool) -> tuple[sp.Expr, Node]:
        variable, signed = self.variable, self.claims.signed
        weight, parts = weighted_terms(expression, variable)
        terms = [term for term in parts if written_degree(term, variable) > 1]
        whole = sp.Add(*(self.sign * weight * derivative(derivative(term, variable), variable) for term in terms))
        product = self._factored(with_gammas_related(whole, variable))
        if product == 0:
            return product, self.claims.plain(product)
        forms = [signed(whole, 0)]
        if len(terms) > 1:  # a sum bends the right way if each of its terms does
            forms.append(("multiply", signed(weight, 1), ("add", *(self._bend(term)[1] for term in terms))))
        if len(terms) == 1 and isinstance(terms[0], Mean):  # and so does a mean
            forms.append(("multiply", signed(weight, 1), mean_node(self._bend(terms[0].args[0])[1])))
            return product, ("same", *forms)
        if by_parts and (_is_hard(product, variable) or product.has(Mean)):
            forms += (("multiply", signed(weight, 1), form) for form in self._composed(sp.Add(*terms)))
        rescaled = self._rescaled(expression, product)
        if rescaled is not None:
            return product, ("same", *forms, signed(product, 1, False), rescaled)
        if product.has(sp.sinh, sp.cosh, sp.tanh) and any(
            len(part.as_base_exp()[0].args) > 1 and not _is_simple(part) for part in sp.Mul.make_args(product)
        ):
            forms.append(signed(product, 1, False))
            product = factored(_in_exponentials(product), variable, self.budget)  # their identities then need no rules
        depth = MOST_DERIVATIVES * (2 if len(product.free_symbols) < 3 else 1)
        return product, ("same", *forms, signed(product, depth, False))

    def _factored(self, whole: sp.Expr) -> sp.Expr:
        product = factored(whole, self.variable, self.budget)
        if not any(len(factor.atoms(sp.exp)) > 1 for factor in hard_factors(product, self.variable)):
            return product
        apart = factored(whole, self.variable, self.budget, split=True)
        return min(product, apart, key=lambda form: sum(map(sp.count_ops, hard_factors(form, self.variable))))

    def _composed(self, expression: sp.Expr) -> Iterator[Node]:
        """By the chain rule, f(g) bends as f''(g)*g'**2 + f'(g)*g'' does."""
        claims, variable, one = self.claims, self.variable, self.claims.plain(sp.S.One)
        for outer, inner in itertools.islice(_splits(expression, variable), 3):
            if self.compositions_left <= 0:
                return
            self.compositions_left -= 1
            argument, square = (
                claims.signed(inner, 1, False),
                claims.plain(sp.Pow(derivative(inner, variable), 2, evaluate=False)),
            )
            slope = claims.signed(factored(derivative(outer, variable), variable, self.budget), 3, False)
            yield (
                "alike",
                ("multiply", ("at", self._bend(outer, by_parts=False)[1], argument, one), square),
                ("multiply", ("at", slope, argument, one), self._bend(inner)[1]),
            )

    def _rescaled(self, expression: sp.Expr, product: sp.Expr) -> Node | None:
        """The claim in a standard variable, where that frees its hard part of columns, as in log(erfc((y - m)/s))."""
        variable, plain = self.variable, self.claims.plain
        hard = [f for f in hard_factors(product, variable) if len(f.free_symbols) > 1 and not _is_simple(f)]
        if not hard or expression.has(Mean):
            return None
        found = self.budget.run(lambda: standardised(expression, variable), 100_000)
        if found is None:
            return None
        inner, standard = found
        terms = sp.Add.make_args(sp.expand_mul(standard, deep=False))
        curved = sp.factor_terms(sp.Add(*(term for term in terms if written_degree(term, variable) > 1)))
        weight, rest = curved.as_independent(variable, as_Add=False)
        if rest.free_symbols != {variable}:
            return None
        claim = ("at", self._bend(rest)[1], plain(inner), plain(inner.diff(variable)))
        return ("multiply", self.claims.signed(weight, 1), claim)


def _outside_means(node: sp.Expr) -> Iterator[sp.Expr]:
    yield node
    for part in () if isinstance(node, Mean) else node.args:
        yield from _outside_means(part)


def _splits(expression: sp.Expr, variable: sp.Symbol) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Each way to write it as f(g), with neither of them affine."""
    if expression.is_Pow and expression.base.has(variable) and expression.exp.has(variable):
        yield sp.exp(variable), expression.exp * sp.log(expression.base)
    hole, seen = sp.Dummy(), set()
    for product in _outside_means(expression):  # SymPy multiplies 1/(u*v) out
        moving = [factor for factor in product.args if factor.has(variable)] if product.is_Mul else []
        if len(moving) > 1 and all(factor.is_Pow and factor.exp.is_negative for factor in moving):
            power = max(factor.exp for factor in moving)
            outer = expression.xreplace({product: product / sp.Mul(*moving) * hole**power})
            if not outer.has(variable):
                yield outer.xreplace({hole: variable}), sp.Mul(*(f.base ** (f.exp / power) for f in moving))
    for inner in _outside_means(expression):
        if written_degree(inner, variable) <= 1 or _core(inner, variable) in seen:
            continue
        outer = expression.xreplace({inner: hole})
        if not outer.has(variable) and written_degree(outer, hole) > 1:
            seen.add(_core(inner, variable))
            yield outer.xreplace({hole: variable}), inner


def _core(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """Without its constant term and its constant factor."""
    return expression.as_independent(variable, as_Add=True)[1].as_independent(variable, as_Add=False)[1]


def _is_hard(product: sp.Expr, variable: sp.Symbol) -> bool:
    """Whether some factor is a sum that is neither a polynomial nor simple."""
    return any(written_degree(base, variable) == math.inf and not _is_simple(base) for base in sums_in(product))


def _in_exponentials(expression: sp.Expr) -> sp.Expr:
    expression = expression.replace(sp.tanh, lambda u: (sp.exp(2 * u) - 1) / (sp.exp(2 * u) + 1))
    return expression.rewrite([sp.sinh, sp.cosh], sp.exp)


def _is_simple(factor: sp.Expr) -> bool:
    """Whether a factor is a number plus one function, such as 1 - tanh(y), whose range settles its sign."""
    number, rest = factor.as_base_exp()[0].as_coeff_Add()
    return not rest.is_Add and number != 0
