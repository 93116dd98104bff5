"""The claim that a branch is concave, or convex, in every form from which the sign of its curvature may be read.

Interval arithmetic on a second derivative as written often cannot settle its sign. So the claim also offers it
factored, term by term, by the chain rule, and in a standardised variable. A proof of any one form is enough.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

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

MOST_COMPOSITIONS = 8  # uses of the chain rule in one branch
MOST_DECOMPOSITIONS = 3  # ways to write one expression as f(g)
OUTER_SLOPE_DEPTH = 3  # derivatives that are followed to find the sign of f'
STANDARDISE_CALLS = 100_000


class _SignedCurvature(NamedTuple):
    """A second derivative, negated where the function must be concave, so that it must be nonnegative."""

    product: sp.Expr  # its factored form
    node: Node  # all the forms that have its sign


class Curvature:
    """A builder of one branch's claim of convexity. `sign` is -1 if the branch must be concave, and 1 if convex."""

    def __init__(self, claims: Claims, sign: int) -> None:
        self.claims = claims
        self.sign = sign
        self.variable = claims.variable
        self.budget = claims.budget
        self.compositions_left = MOST_COMPOSITIONS
        self._known: dict[sp.Expr, _SignedCurvature] = {}

    def claim(self, expression: sp.Expr) -> sp.Expr:
        """Add the claim for an expression, and return its second derivative, factored."""
        product, node = self._curvature(expression)
        if product != 0:
            self.claims.add("curvature", product, "concave" if self.sign < 0 else "convex", node)
        return self.sign * product

    def _curvature(self, expression: sp.Expr, by_chain_rule: bool = True) -> _SignedCurvature:
        """Return the signed curvature of an expression, which is derived only once."""
        if expression not in self._known:
            self._known[expression] = self._derive(expression, by_chain_rule)
        return self._known[expression]

    def _derive(self, expression: sp.Expr, by_chain_rule: bool) -> _SignedCurvature:
        """Differentiate twice, and gather the forms of the result."""
        variable = self.variable
        signed = self.claims.signed
        weight, all_terms = weighted_terms(expression, variable)
        terms = [term for term in all_terms if written_degree(term, variable) > 1]
        whole = sp.Add(*(self.sign * weight * derivative(derivative(term, variable), variable) for term in terms))
        product = self._factored(with_gammas_related(whole, variable))
        if product == 0:
            return _SignedCurvature(product, self.claims.plain(product))
        forms = [signed(whole, depth=0)]
        if len(terms) > 1:  # a sum is convex if each of its terms is
            forms.append(
                ("multiply", signed(weight, depth=1), ("add", *(self._curvature(term).node for term in terms)))
            )
        if len(terms) == 1 and isinstance(terms[0], Mean):  # and so is a mean
            forms.append(("multiply", signed(weight, depth=1), mean_node(self._curvature(terms[0].term).node)))
            return _SignedCurvature(product, ("same", *forms))
        if by_chain_rule and (_has_hard_sign(product, variable) or product.has(Mean)):
            for form in self._chain_rule_forms(sp.Add(*terms)):
                forms.append(("multiply", signed(weight, depth=1), form))
        standard = self._standardised_form(expression, product)
        if standard is not None:
            return _SignedCurvature(product, ("same", *forms, signed(product, depth=1, factor=False), standard))
        if product.has(sp.sinh, sp.cosh, sp.tanh) and any(map(_is_compound, sp.Mul.make_args(product))):
            forms.append(signed(product, depth=1, factor=False))
            product = factored(_in_exponentials(product), variable, self.budget)  # their identities then need no rules
        has_few_columns = len(product.free_symbols) < 3  # its derivatives then stay short
        depth = 2 * MOST_DERIVATIVES if has_few_columns else MOST_DERIVATIVES
        return _SignedCurvature(product, ("same", *forms, signed(product, depth, factor=False)))

    def _factored(self, whole: sp.Expr) -> sp.Expr:
        """Factor a curvature. If a factor mixes exponentials, try splitting their exponents, and keep the simpler."""
        product = factored(whole, self.variable, self.budget)
        if not any(len(factor.atoms(sp.exp)) > 1 for factor in hard_factors(product, self.variable)):
            return product
        split = factored(whole, self.variable, self.budget, split=True)
        return min(product, split, key=lambda form: sum(map(sp.count_ops, hard_factors(form, self.variable))))

    def _chain_rule_forms(self, expression: sp.Expr) -> Iterator[Node]:
        """Yield the curvature as f''(g)*g'**2 + f'(g)*g'', for a few ways to write the expression as f(g)."""
        claims = self.claims
        variable = self.variable
        one = claims.plain(sp.S.One)
        for outer, inner in itertools.islice(_decompositions(expression, variable), MOST_DECOMPOSITIONS):
            if self.compositions_left <= 0:
                return
            self.compositions_left -= 1
            argument = claims.signed(inner, depth=1, factor=False)
            inner_slope_squared = claims.plain(sp.Pow(derivative(inner, variable), 2, evaluate=False))
            factored_slope = factored(derivative(outer, variable), variable, self.budget)
            outer_slope = claims.signed(factored_slope, OUTER_SLOPE_DEPTH, factor=False)
            outer_curvature = self._curvature(outer, by_chain_rule=False).node
            inner_curvature = self._curvature(inner).node
            yield (
                "alike",
                ("multiply", ("at", outer_curvature, argument, one), inner_slope_squared),
                ("multiply", ("at", outer_slope, argument, one), inner_curvature),
            )

    def _standardised_form(self, expression: sp.Expr, product: sp.Expr) -> Node | None:
        """Return the claim in a standardised variable, if that frees its hard factors of columns.

        For example, log(erfc((y - m)/s)) is concave in y because log(erfc(u)) is concave in u.
        """
        variable = self.variable
        plain = self.claims.plain
        hard = [f for f in hard_factors(product, variable) if len(f.free_symbols) > 1 and not _is_simple(f)]
        if not hard or expression.has(Mean):
            return None
        found = self.budget.run(lambda: standardised(expression, variable), STANDARDISE_CALLS)
        if found is None:
            return None
        inner, standard = found
        terms = sp.Add.make_args(sp.expand_mul(standard, deep=False))
        curved = sp.factor_terms(sp.Add(*(term for term in terms if written_degree(term, variable) > 1)))
        weight, rest = curved.as_independent(variable, as_Add=False)
        if rest.free_symbols != {variable}:
            return None
        claim = ("at", self._curvature(rest).node, plain(inner), plain(inner.diff(variable)))
        return ("multiply", self.claims.signed(weight, depth=1), claim)


def _outside_means(node: sp.Expr) -> Iterator[sp.Expr]:
    """Yield the node and all its parts, outermost first, without entering any mean."""
    yield node
    if not isinstance(node, Mean):
        for part in node.args:
            yield from _outside_means(part)


def _decompositions(expression: sp.Expr, variable: sp.Symbol) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Yield each pair (f, g), both in the variable and neither affine, for which the expression is f(g)."""
    if expression.is_Pow and expression.base.has(variable) and expression.exp.has(variable):
        yield sp.exp(variable), expression.exp * sp.log(expression.base)
    hole = sp.Dummy()  # it stands for g
    seen = set()
    for product in _outside_means(expression):  # SymPy multiplies 1/(u*v) out
        varying = [factor for factor in product.args if factor.has(variable)] if product.is_Mul else []
        if len(varying) > 1 and all(factor.is_Pow and factor.exp.is_negative for factor in varying):
            power = max(factor.exp for factor in varying)
            outer = expression.xreplace({product: product / sp.Mul(*varying) * hole**power})
            if not outer.has(variable):
                yield outer.xreplace({hole: variable}), sp.Mul(*(f.base ** (f.exp / power) for f in varying))
    for inner in _outside_means(expression):
        if written_degree(inner, variable) <= 1 or _without_constants(inner, variable) in seen:
            continue
        outer = expression.xreplace({inner: hole})
        if not outer.has(variable) and written_degree(outer, hole) > 1:
            seen.add(_without_constants(inner, variable))
            yield outer.xreplace({hole: variable}), inner


def _without_constants(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """Return g, where the expression is a*g + b, and a and b are free of the variable."""
    _, scaled = expression.as_independent(variable, as_Add=True)
    _, core = scaled.as_independent(variable, as_Add=False)
    return core


def _has_hard_sign(product: sp.Expr, variable: sp.Symbol) -> bool:
    """Return whether some factor is a sum that is neither a polynomial nor simple."""
    return any(written_degree(base, variable) == math.inf and not _is_simple(base) for base in sums_in(product))


def _in_exponentials(expression: sp.Expr) -> sp.Expr:
    """Return the expression with its hyperbolic functions written as exponentials."""
    expression = expression.replace(sp.tanh, lambda u: (sp.exp(2 * u) - 1) / (sp.exp(2 * u) + 1))
    return expression.rewrite([sp.sinh, sp.cosh], sp.exp)


def _is_simple(factor: sp.Expr) -> bool:
    """Return whether a factor's base is a number plus one term, such as 1 - tanh(y), whose range settles its sign."""
    base, _ = factor.as_base_exp()
    number, rest = base.as_coeff_Add()
    return not rest.is_Add and number != 0


def _is_compound(factor: sp.Expr) -> bool:
    """Return whether a factor's base has several operands, and is not simple."""
    base, _ = factor.as_base_exp()
    return len(base.args) > 1 and not _is_simple(factor)
