"""A derivation as users see it: in their own symbols, and in SymPy's own functions."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import sympy as sp

from symalloc.errors import InputError
from symalloc.symbolic.analysis.calculus import derivative
from symalloc.symbolic.analysis.derive import Derivation, invert, points_of
from symalloc.symbolic.analysis.inverses import textbook
from symalloc.symbolic.analysis.nodes import Mean, length_of, without_levels
from symalloc.symbolic.analysis.numeric import evaluate, generic_points
from symalloc.symbolic.analysis.pieces import MIDDLE, Lowering, Option, decided_at_middle, select
from symalloc.symbolic.model import aggregates
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.expressions import real, rebuilt, substitute
from symalloc.symbolic.model.text import with_decimals

MOST_SHOWN_PIECES = 16


class Term(NamedTuple):
    """One shape. `inverse` solves ``derivative = price`` for the variable; it is None where no closed form is used."""

    role: str
    expression: sp.Expr
    curvature: str
    derivative: sp.Expr
    inverse: sp.Expr | None
    price: sp.Symbol


def _ordinary(node: sp.Basic) -> sp.Basic:
    """Selections as Piecewise."""
    if not node.has(select):
        return node
    parts = [_ordinary(part) for part in node.args]
    if isinstance(node, select):
        return sp.Piecewise(*zip(parts[::2], parts[1::2], strict=True), evaluate=False)
    if isinstance(node, sp.Rel) and node.args[0].has(select):
        if (
            isinstance(node.args[0], select) and node.args[1].is_Integer
        ):  # a branch's condition: its choice is the first that holds
            conditions = [_ordinary(condition) for condition in node.args[0].args[1::2]]
            return sp.And(*map(sp.Not, conditions[: node.args[1]]), conditions[node.args[1]])
        return node.func(*parts, evaluate=False)
    return rebuilt(node, parts)


def _as_means(node: sp.Expr) -> sp.Expr:
    """In the public functions of array columns."""
    node = without_levels(node).replace(Mean, lambda term, _: aggregates.mean(term))
    return node.replace(length_of, lambda vector: aggregates.sum(vector) / aggregates.mean(vector))


def _piecewise_inverse(derivation: Derivation, budget: Budget) -> sp.Expr | None:
    """The branch whose own inverse falls on it, and otherwise the best kink."""
    shape, price = derivation.shape, derivation.price
    y, apart = shape.variable, Lowering(shape.variable, set(), shape.title, merge=False)
    try:
        options = apart.options(shape.expression)
    except InputError:
        return None
    if len(options) > MOST_SHOWN_PIECES or len(derivation.kinks) > MOST_SHOWN_PIECES or derivation.switches:
        return None
    pieces = []
    for option in options:
        slope = derivative(option.expression, y, stable=True)
        if slope.has(y):
            found = invert(
                option.expression,
                slope,
                derivative(slope, y, stable=True),
                y,
                price,
                points_of(option.conditions, y, {}, derivation.points),
                budget,
            )
            if found is None:
                return None
            found = textbook(found)
            # Undoing a root squares away a sign, which the slope must then confirm.
            reached = [sp.Ge(substitute(slope, {y: found}) * price, 0, evaluate=False)] * _undoes_root(slope, y)
            pieces.append(
                (found, sp.And(*reached, *(substitute(_ordinary(c), {MIDDLE: found}) for c in option.conditions)))
            )
    gains = [
        shape.title.sign * (substitute(_formula_at(kink, options, derivation), {y: kink}) - price * kink)
        for kink in derivation.kinks
    ]
    for k, kink in enumerate(derivation.kinks):
        pieces.append((kink, sp.And(*(sp.Ge(gains[k], other, evaluate=False) for other in gains[k + 1 :]))))
    return sp.Piecewise(*pieces, evaluate=False) if len(pieces) > 1 else pieces[0][0] if pieces else None


def _formula_at(kink: sp.Expr, options: list[Option], derivation: Derivation) -> sp.Expr:
    """The function at a kink. SymPy cannot nest a Piecewise in a condition, so take the piece that the data picks."""
    if not derivation.shape.expression.has(sp.Piecewise):
        return derivation.shape.expression
    points = (
        derivation.points
        if len(derivation.points[derivation.shape.variable])
        else generic_points(sp.Tuple(*derivation.points))
    )
    points = {**points, MIDDLE: evaluate(kink, points)}
    return max(
        options, key=lambda option: np.mean([np.mean(evaluate(c, points)) for c in option.conditions] or [1.0])
    ).expression


def _undoes_root(slope: sp.Expr, y: sp.Symbol) -> bool:
    return any(power.base.has(y) and not power.exp.is_Integer for power in slope.atoms(sp.Pow))


def _inverse(derivation: Derivation) -> sp.Expr | None:
    branches, y = derivation.branches, derivation.shape.variable
    if derivation.shape.role != "eta" or derivation.degree in (0, 1) or derivation.shape.title.nonconvex:
        return None
    if any(branch.inverse is None and branch.slope.has(y) for branch in branches):
        return None
    budget = Budget(3_000_000)
    found = (
        budget.run(functools.partial(_piecewise_inverse, derivation, Budget(2_000_000)))
        if derivation.piecewise and not derivation.shape.vectors
        else None
    )
    if found is None and len(branches) == 1 and branches[0].inverse is not None:
        # On a piece of a function with many, in terms of that piece's coefficients.
        constant = {symbol: formula for symbol, formula in derivation.coefficients.items() if not formula.has(MIDDLE)}
        return _ordinary(_as_means(substitute(textbook(branches[0].inverse), constant)))
    return found


def term_of(derivation: Derivation) -> Term:
    shape, y = derivation.shape, derivation.shape.variable
    written = shape.written
    theirs = {real(symbol.name): symbol for symbol in (written.variable, *written.expression.free_symbols)}
    theirs[derivation.price] = price = sp.Symbol(derivation.price.name)
    if derivation.piecewise or derivation.coefficients or shape.vectors:
        slope = textbook(_ordinary(substitute(derivative(decided_at_middle(shape.expression, y), y), {MIDDLE: y})))
    else:
        slope = textbook(derivation.branches[0].first)
    inverse = _inverse(derivation)
    curvature = "affine" if derivation.degree in (0, 1) else "any" if shape.title.nonconvex else shape.title.convexity
    shown = [None if form is None else substitute(with_decimals(form), theirs) for form in (slope, inverse)]
    return Term(shape.title.name, written.expression, curvature, shown[0], shown[1], price)
