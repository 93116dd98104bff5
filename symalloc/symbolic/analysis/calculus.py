"""Derivatives of real functions, and the degree of those that are polynomials in disguise."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import sympy as sp

from symalloc.symbolic.analysis.algebra import factored, joined_powers, written_degree
from symalloc.symbolic.analysis.nodes import WHOLE_ROW, Each, Level, Mean
from symalloc.symbolic.analysis.numeric import evaluate, generic_points
from symalloc.symbolic.model import aggregates
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.gammas import gamma_above, gamma_below


def derivative(expression: sp.Expr, variable: sp.Symbol, stable: bool = False) -> sp.Expr:
    """The derivative of a smooth expression. `stable` writes that of tanh as 1/cosh**2, which keeps its tail.

    SymPy's own ``diff`` is several times slower, and writes y**(n-1) as y**n/y, which is 0/0 at zero.
    """
    known: dict[Hashable, sp.Expr] = {variable: sp.S.One}

    def visit(node: sp.Expr) -> sp.Expr:
        if node not in known:
            known[node] = rule(node) if node.has(variable) else sp.S.Zero
        return known[node]

    def rule(node: sp.Expr) -> sp.Expr:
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
            return through_base + (node * sp.log(base) * visit(exponent) if exponent.has(variable) else 0)
        if node.func.__name__ == "select":
            return node.func(*(part if k % 2 else visit(part) for k, part in enumerate(parts)))
        if isinstance(node, Mean):
            return Mean(visit(parts[0]), parts[1])
        if isinstance(node, Level):
            return visit(parts[0])
        if isinstance(node, (sp.floor, sp.ceiling, Each, *WHOLE_ROW)):
            return sp.S.Zero
        if isinstance(node, aggregates.sum | aggregates.mean):
            return node.func(visit(parts[0]))
        if isinstance(node, aggregates.interp):
            return sp.Derivative(node, variable)
        if isinstance(node, sp.LambertW):  # SymPy's form is 0/0 at zero
            return visit(parts[0]) * sp.exp(-node, evaluate=False) / (1 + node)
        if isinstance(node, gamma_below | gamma_above):
            return sp.Add(*(node.fdiff(k) * visit(part) for k, part in enumerate(parts, 1)))
        if stable and isinstance(node, sp.tanh):
            return visit(parts[0]) / sp.cosh(parts[0]) ** 2
        if isinstance(node, sp.acosh):
            return visit(parts[0]) / sp.sqrt(parts[0] ** 2 - 1)
        return node.fdiff(len(parts)) * visit(parts[-1])

    return visit(expression)


def _looks_polynomial(expression: sp.Expr, variable: sp.Symbol, degree: int) -> bool:
    points = generic_points(expression)
    values = np.array(
        [evaluate(expression, {**points, variable: points[variable] * (0.2 + 0.11 * k)}) for k in range(degree + 2)]
    )
    with np.errstate(all="ignore"):
        known = np.isfinite(values).all(axis=0)
        flat = np.abs(np.diff(values, degree + 1, axis=0)[0]) <= 1e-10 * np.abs(values).sum(axis=0) + 1e-13
    return bool(known.any() and flat[known].all())


def _reduced(expression: sp.Expr, variable: sp.Symbol, budget: Budget) -> sp.Expr:
    result = factored(expression, variable, budget)
    if result.has(variable) and result.atoms(sp.Function):
        simple = budget.run(lambda: sp.simplify(sp.expand_log(result, force=True)), 300_000)
        return result if simple is None else simple
    return result


def as_polynomial(expression: sp.Expr, variable: sp.Symbol, budget: Budget) -> tuple[sp.Expr, int | None]:
    """The expression and its degree, if that is 2 at most. It is rewritten where its spelling hides that."""
    written = written_degree(expression, variable)
    if written <= 1:
        return expression, int(written)
    for degree in (1, 2):
        if degree == written:
            return expression, degree
        if not expression.has(Mean) and _looks_polynomial(expression, variable, degree):
            rest, terms = expression, []
            for power in range(degree, -1, -1):
                leading = rest
                for _ in range(power):
                    leading = derivative(leading, variable)
                terms.append(_reduced(leading, variable, budget) / sp.factorial(power))
                if terms[-1].has(variable):
                    break
                terms[-1] *= variable**power
                rest -= terms[-1]
            else:
                return sp.Add(*terms), degree
    return expression, None
