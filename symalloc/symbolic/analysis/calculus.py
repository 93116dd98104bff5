"""Derivatives of real functions, and the degree of those that are polynomials in disguise."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import sympy as sp

from symalloc.symbolic.analysis.algebra import factored, joined_powers, written_degree
from symalloc.symbolic.analysis.evaluation import evaluate, generic_points
from symalloc.symbolic.analysis.nodes import WHOLE_ROW, Each, Level, Mean
from symalloc.symbolic.model import aggregates
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.gammas import gamma_above, gamma_below

SIMPLIFY_CALLS = 300_000
_RELATIVE_NOISE = 1e-10  # a finite difference within these two tolerances counts as zero
_ABSOLUTE_NOISE = 1e-13


def derivative(expression: sp.Expr, variable: sp.Symbol, stable: bool = False) -> sp.Expr:
    """Return the derivative of a smooth expression. `stable` writes that of tanh as 1/cosh**2, which keeps its tail.

    SymPy's own ``diff`` is several times slower, and writes y**(n-1) as y**n/y, which is 0/0 at zero.
    """
    known: dict[Hashable, sp.Expr] = {variable: sp.S.One}

    def visit(node: sp.Expr) -> sp.Expr:
        if node not in known:
            known[node] = rule(node) if node.has(variable) else sp.S.Zero
        return known[node]

    def rule(node: sp.Expr) -> sp.Expr:
        """Differentiate the node's outermost operation."""
        parts = node.args
        if node.is_Add:
            return sp.Add(*map(visit, parts))
        if node.is_Mul:
            terms = (
                sp.Mul(*parts[:k], visit(part), *parts[k + 1 :]) for k, part in enumerate(parts) if part.has(variable)
            )
            return sp.Add(*map(joined_powers, terms))
        if node.is_Pow:
            base, exponent = parts
            through_base = exponent * base ** (exponent - 1) * visit(base) if base.has(variable) else 0
            through_exponent = node * sp.log(base) * visit(exponent) if exponent.has(variable) else 0
            return through_base + through_exponent
        if node.func.__name__ == "select":  # values and conditions alternate, and the conditions stay
            return node.func(*(part if k % 2 else visit(part) for k, part in enumerate(parts)))
        if isinstance(node, Mean):
            return Mean(visit(node.term), node.length)
        if isinstance(node, Level):
            return visit(node.formula)
        if isinstance(node, (sp.floor, sp.ceiling, Each, *WHOLE_ROW)):
            return sp.S.Zero
        u = parts[0]
        if isinstance(node, aggregates.sum | aggregates.mean):
            return node.func(visit(u))
        if isinstance(node, aggregates.interp | aggregates.spline):
            return sp.Derivative(node, variable)
        if isinstance(node, sp.LambertW):  # SymPy's form is 0/0 at zero
            return visit(u) * sp.exp(-node, evaluate=False) / (1 + node)
        if isinstance(node, gamma_below | gamma_above):
            return sp.Add(*(node.fdiff(k) * visit(part) for k, part in enumerate(parts, 1)))
        if stable and isinstance(node, sp.tanh):
            return visit(u) / sp.cosh(u) ** 2
        if isinstance(node, sp.acosh):
            return visit(u) / sp.sqrt(u**2 - 1)
        return node.fdiff(len(parts)) * visit(parts[-1])  # any other function varies only in its last argument

    return visit(expression)


def _looks_polynomial(expression: sp.Expr, variable: sp.Symbol, degree: int) -> bool:
    """Return whether the finite difference of order `degree` + 1 vanishes at generic points."""
    points = generic_points(expression)
    evenly_spaced = [points[variable] * (0.2 + 0.11 * k) for k in range(degree + 2)]
    values = np.array([evaluate(expression, {**points, variable: amounts}) for amounts in evenly_spaced])
    with np.errstate(all="ignore"):
        finite = np.isfinite(values).all(axis=0)
        (difference,) = np.diff(values, degree + 1, axis=0)
        vanishes = np.abs(difference) <= _RELATIVE_NOISE * np.abs(values).sum(axis=0) + _ABSOLUTE_NOISE
    return bool(finite.any() and vanishes[finite].all())


def _reduced(expression: sp.Expr, variable: sp.Symbol, budget: Budget) -> sp.Expr:
    """Return the expression simplified, in the hope that the variable cancels out of it."""
    result = factored(expression, variable, budget)
    if result.has(variable) and result.atoms(sp.Function):
        simple = budget.run(lambda: sp.simplify(sp.expand_log(result, force=True)), SIMPLIFY_CALLS)
        return result if simple is None else simple
    return result


def _in_powers(expression: sp.Expr, variable: sp.Symbol, degree: int, budget: Budget) -> sp.Expr | None:
    """Return the expression as a sum of powers up to `degree`, or None if algebra cannot show that it is one.

    From the highest power down, each coefficient is a derivative of what is left, and must be free of the variable.
    """
    rest = expression
    terms = []
    for power in range(degree, -1, -1):
        leading = rest
        for _ in range(power):
            leading = derivative(leading, variable)
        coefficient = _reduced(leading, variable, budget) / sp.factorial(power)
        if coefficient.has(variable):
            return None
        term = coefficient * variable**power
        terms.append(term)
        rest -= term
    return sp.Add(*terms)


def as_polynomial(expression: sp.Expr, variable: sp.Symbol, budget: Budget) -> tuple[sp.Expr, int | None]:
    """Return the expression and its degree, which is None unless it is a polynomial of degree 2 at most.

    The expression is rewritten where its spelling hides the degree, as in (y + 1)**2 - y**2.
    """
    written = written_degree(expression, variable)
    if written <= 1:
        return expression, int(written)
    for degree in (1, 2):
        if degree == written:
            return expression, degree
        if not expression.has(Mean) and _looks_polynomial(expression, variable, degree):
            polynomial = _in_powers(expression, variable, degree, budget)
            if polynomial is not None:
                return polynomial, degree
    return expression, None
