"""A derivation as users see it: in their own symbols, and in SymPy's own functions."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import sympy as sp

from symalloc.errors import InputError
from symalloc.symbolic.analysis.calculus import derivative
from symalloc.symbolic.analysis.derive import Derivation, invert, points_of
from symalloc.symbolic.analysis.evaluation import evaluate, generic_points
from symalloc.symbolic.analysis.inverses import textbook
from symalloc.symbolic.analysis.nodes import AT, Each, Mean, Stepped, interp_piece_of, length_of, without_levels
from symalloc.symbolic.analysis.pieces import MIDDLE, Branch, Lowering, all_of, decided_at_middle, select
from symalloc.symbolic.analysis.vectors import VectorLowering
from symalloc.symbolic.model import aggregates
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.expressions import real, rebuilt, renamed, substitute
from symalloc.symbolic.model.text import with_decimals

MOST_SHOWN_PIECES = 16
PIECEWISE_INVERSE_CALLS = 3_000_000
BRANCH_INVERSE_CALLS = 2_000_000  # the part of those that may go to inverting the branches
ON_PIECE = sp.Symbol("y_on_piece", real=True)  # any amount inside the piece that a formula is for
segment = sp.Function("segment")  # segment(u, points) is the index of the last of the points that is not above u


class Term(NamedTuple):
    """One of a problem's formulas, with its curvature, its derivative and the inverse of that.

    `inverse` solves ``derivative = price`` for the variable. It is None where no closed form is used.
    """

    role: str
    expression: sp.Expr
    curvature: str
    derivative: sp.Expr
    inverse: sp.Expr | None
    price: sp.Symbol


def _ordinary(node: sp.Basic) -> sp.Basic:
    """Return the node with each `select` as a Piecewise, and each `all_of` as an And."""
    if not node.has(select):
        return node
    parts = [_ordinary(part) for part in node.args]
    if isinstance(node, all_of):
        return sp.And(*parts)
    if isinstance(node, select):
        return sp.Piecewise(*zip(parts[::2], parts[1::2], strict=True), evaluate=False)
    if isinstance(node, sp.Rel) and node.lhs.has(select):
        if isinstance(node.lhs, select) and node.rhs.is_Integer:
            # This is a branch's condition. It says that the choice with this index is the first that holds.
            index = node.rhs
            conditions = [_ordinary(condition) for condition in node.lhs.args[1::2]]
            return sp.And(*map(sp.Not, conditions[:index]), conditions[index])
        return node.func(*parts, evaluate=False)
    return rebuilt(node, parts)


def in_public_functions(node: sp.Expr, derivation: Derivation) -> sp.Expr:
    """Return one of a derivation's formulas without the nodes to which array columns and switches were lowered."""
    shape = derivation.shape
    node = without_levels(node)
    for lookup in sorted(shape.expression.atoms(aggregates.interp, aggregates.spline), key=sp.count_ops, reverse=True):
        if not lookup.has(shape.variable):
            node = renamed(node, {without_levels(VectorLowering(shape).lowered(lookup)): lookup})
    node = node.replace(Each, lambda formula: formula)
    node = node.replace(Stepped, lambda at, term, *kinks: aggregates.mean(renamed(term, {AT: at})))
    node = node.replace(Mean, lambda term, _: aggregates.mean(term))
    node = node.replace(interp_piece_of, segment)
    node = node.replace(length_of, lambda vector: aggregates.sum(vector) / aggregates.mean(vector))
    return _ordinary(renamed(node, {MIDDLE: ON_PIECE}))


def _piecewise_inverse(derivation: Derivation, budget: Budget) -> sp.Expr | None:
    """Return the best response of a piecewise function as one Piecewise, or None if it has no short closed form.

    It is the inverse of the first branch whose own inverse falls on it, and otherwise the kink with the most gain.
    """
    shape = derivation.shape
    price = derivation.price
    kinks = derivation.kinks
    y = shape.variable
    try:
        branches = Lowering(y, set(), shape.title, merge=False).branches(shape.expression)
    except InputError:
        return None
    if len(branches) > MOST_SHOWN_PIECES or len(kinks) > MOST_SHOWN_PIECES or derivation.switches:
        return None
    pieces = []
    for branch in branches:
        slope = derivative(branch.expression, y, stable=True)
        if not slope.has(y):
            continue
        curvature = derivative(slope, y, stable=True)
        samples = points_of(branch.conditions, y, {}, derivation.points)
        inverse = invert(branch.expression, slope, curvature, y, price, samples, budget)
        if inverse is None:
            return None
        inverse = textbook(inverse)
        conditions = [substitute(_ordinary(condition), {MIDDLE: inverse}) for condition in branch.conditions]
        if _undoes_root(slope, y):  # that squares away a sign, which the slope must then confirm
            conditions.insert(0, sp.Ge(substitute(slope, {y: inverse}) * price, 0, evaluate=False))
        pieces.append((inverse, sp.And(*conditions)))
    gains = [
        shape.title.sign * (substitute(_formula_at(kink, branches, derivation), {y: kink}) - price * kink)
        for kink in kinks
    ]
    for k, kink in enumerate(kinks):
        pieces.append((kink, sp.And(*(sp.Ge(gains[k], later, evaluate=False) for later in gains[k + 1 :]))))
    if not pieces:
        return None
    if len(pieces) == 1:
        ((only, _),) = pieces
        return only
    return sp.Piecewise(*pieces, evaluate=False)


def _formula_at(kink: sp.Expr, branches: list[Branch], derivation: Derivation) -> sp.Expr:
    """Return a formula for the function at a kink.

    SymPy cannot nest a Piecewise in a condition, so for one of those this is the branch that the sample rows pick.
    """
    shape = derivation.shape
    if not shape.expression.has(sp.Piecewise):
        return shape.expression
    points = derivation.points
    if not len(points[shape.variable]):
        points = generic_points(sp.Tuple(*points))
    points = {**points, MIDDLE: evaluate(kink, points)}

    def share_that_holds(branch: Branch) -> float:
        shares = [np.mean(evaluate(condition, points)) for condition in branch.conditions]
        return float(np.mean(shares)) if shares else 1.0

    return max(branches, key=share_that_holds).expression


def _undoes_root(slope: sp.Expr, y: sp.Symbol) -> bool:
    """Return whether inverting the slope must undo a fractional power."""
    return any(power.base.has(y) and not power.exp.is_Integer for power in slope.atoms(sp.Pow))


def _inverse(derivation: Derivation) -> sp.Expr | None:
    """Return the inverse of a fee's slope for users to read, or None if the solve uses no closed form."""
    shape = derivation.shape
    branches = derivation.branches
    if shape.role != "eta" or derivation.degree in (0, 1) or shape.title.nonconvex:
        return None
    if any(branch.inverse is None and branch.slope.has(shape.variable) for branch in branches):
        return None
    if derivation.piecewise and not shape.vectors:
        work = functools.partial(_piecewise_inverse, derivation, Budget(BRANCH_INVERSE_CALLS))
        found = Budget(PIECEWISE_INVERSE_CALLS).run(work)
        if found is not None:
            return found
    branch, *others = branches
    if others or branch.inverse is None:
        return None
    # If the one branch has many pieces, its inverse is that of the piece around ON_PIECE.
    coefficients = {symbol: in_public_functions(own, derivation) for symbol, own in derivation.coefficients.items()}
    return substitute(in_public_functions(textbook(branch.inverse), derivation), coefficients)


def term_of(derivation: Derivation) -> Term:
    """Return a derivation as the `Term` that users see."""
    shape = derivation.shape
    y = shape.variable
    written = shape.written
    price = sp.Symbol(derivation.price.name)
    user_symbols = {real(symbol.name): symbol for symbol in (written.variable, *written.expression.free_symbols)}
    user_symbols[derivation.price] = price

    def shown(form: sp.Expr | None) -> sp.Expr | None:
        return None if form is None else substitute(with_decimals(form), user_symbols)

    if derivation.piecewise or derivation.coefficients or shape.vectors:
        slope = textbook(_ordinary(substitute(derivative(decided_at_middle(shape.expression, y), y), {MIDDLE: y})))
    else:
        slope = textbook(derivation.branches[0].first)
    inverse = _inverse(derivation)
    if derivation.degree in (0, 1):
        curvature = "affine"
    elif shape.title.nonconvex:
        curvature = "any"
    else:
        curvature = shape.title.convexity
    return Term(shape.title.name, written.expression, curvature, shown(slope), shown(inverse), price)
