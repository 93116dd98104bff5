"""The functions of array columns (`sum`, `mean`, `interp` and indexing), lowered to the nodes of ``nodes.py``.

What is free of the amount y becomes a column, which is computed once: mean(v*y) is mean(v)*y. A smooth term that mixes
y with the entries stays a loop over them. An `interp`, or a sum of terms with kinks, becomes a piecewise function whose
coefficients each piece holds as columns. The first and last points of an `interp` also bound the amount. A spline is
lowered as `interp` is, with a polynomial in place of each line.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

from symalloc.data.schema import SIDES
from symalloc.errors import InputError
from symalloc.symbolic.analysis.algebra import affine_parts
from symalloc.symbolic.analysis.crossings import find_kinks
from symalloc.symbolic.analysis.magnitudes import HIGH_POWER
from symalloc.symbolic.analysis.nodes import (
    AT,
    WHOLE_ROW,
    Each,
    Level,
    Mean,
    Stepped,
    every,
    interp_piece_of,
    length_of,
    outermost,
)
from symalloc.symbolic.analysis.pieces import MIDDLE, Lowering, all_of, decided_at_middle, frozen, selection
from symalloc.symbolic.model import aggregates, vocabulary
from symalloc.symbolic.model.aggregates import entry_of
from symalloc.symbolic.model.expressions import real, rebuilt, renamed, substitute
from symalloc.symbolic.model.shapes import Shape

_UNSMOOTH = (*vocabulary.SWITCHES, *vocabulary.STAIRS)


class Span(NamedTuple):
    """The amounts at the first and the last point of an `interp`, and the conditions of the branch that holds it."""

    first: sp.Expr
    last: sp.Expr
    branch: tuple[sp.Basic, ...]


class VectorLowering:
    """A rewriter of one shape's aggregates. It records in `spans` the range of each `interp` in y that it meets."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.y = shape.variable
        self.vectors = set(map(real, shape.vectors))
        self.spans: list[Span] = []

    def whole(self) -> sp.Expr:
        """Return the shape lowered, and infinite where a branch is taken beyond the points of its `interp`."""
        lowered = self.lowered(self.shape.expression)
        title = self.shape.title
        if self.beyond_points() is sp.false:
            return lowered
        forbidden = title.sign * (-sp.oo if title.role == "eta" else sp.oo)
        return sp.Piecewise((forbidden, self.beyond_points()), (lowered, sp.true), evaluate=False)

    def beyond_points(self) -> sp.Basic:
        """Return the condition under which the amount takes a branch, and lies beyond the points of its `interp`."""
        cases = []
        for first, last, branch in self.spans:
            if branch:
                below = sp.And(*(sp.Lt(self.y, end, evaluate=False) for end in (first, last)))
                above = sp.And(*(sp.Gt(self.y, end, evaluate=False) for end in (first, last)))
                cases.append(sp.And(*branch, sp.Or(below, above)))
        return sp.Or(*cases)

    def _piecewise(self, node: sp.Piecewise, branch: tuple[sp.Basic, ...]) -> sp.Expr:
        """Lower a Piecewise, and pass down to each value the conditions under which it is taken."""
        pairs = []
        for value, condition in node.args:
            condition = self.lowered(condition, branch)
            if self._varies(condition):  # each entry of a sum takes its own branch, so the row may take any
                pairs.append(ExprCondPair(self.lowered(value, branch), condition))
                continue
            pairs.append(ExprCondPair(self.lowered(value, (*branch, condition)), condition))
            branch = (*branch, sp.Not(condition))
        return rebuilt(node, pairs)

    def lowered(self, node: sp.Basic, branch: tuple[sp.Basic, ...] = ()) -> sp.Basic:
        """Return the node without its aggregates. It counts only where all the conditions in `branch` hold."""
        if not node.has(*aggregates.AGGREGATES):
            return node
        if isinstance(node, sp.Piecewise):
            return self._piecewise(node, branch)
        parts = [self.lowered(part, branch) for part in node.args]
        if isinstance(node, aggregates.interp):
            return self._interp(*parts, branch=branch)
        if isinstance(node, aggregates.spline):
            u, knots, *columns = parts
            coefficients = [entry_of(column, interp_piece_of(u, knots)) for column in columns]
            return self._between_points("a spline", u, knots, coefficients, branch)
        if isinstance(node, entry_of):
            _, index = parts
            if index.has(self.y):
                raise self._refusal(f"an index cannot hold {self.y}")
            return Level(entry_of(*parts))
        if not isinstance(node, aggregates.sum | aggregates.mean):
            return rebuilt(node, parts)
        summed_columns = aggregates.free_vectors(node.args[0], self.shape.vectors)
        length = Level(length_of(real(summed_columns[0])))
        (term,) = parts
        mean = self._mean(term, length)
        return mean if isinstance(node, aggregates.mean) else length * mean

    def _refusal(self, why: str) -> InputError:
        return InputError(f"{self.shape.stated()} is not supported: {why}.")

    def _varies(self, node: sp.Basic) -> bool:
        """Return whether the node differs from one entry to the next."""
        if isinstance(node, Level):
            return self._varies(node.formula)
        return node in self.vectors or (not isinstance(node, WHOLE_ROW) and any(map(self._varies, node.args)))

    def _interp(self, u: sp.Expr, points: sp.Symbol, values: sp.Expr, *, branch: tuple[sp.Basic, ...]) -> sp.Expr:
        """Lower interp(u, points, values) to the line through the two points on either side of u."""
        if values.has(self.y, *aggregates.AGGREGATES, Level):
            raise self._refusal("interp needs values from array columns alone")

        def value_at(index: sp.Expr) -> sp.Expr:
            return frozen(values, {vector: entry_of(vector, index) for vector in self.vectors})

        k = interp_piece_of(u, points)
        chord_slope = (value_at(k + 1) - value_at(k)) / (entry_of(points, k + 1) - entry_of(points, k))
        slope = selection([(chord_slope, sp.Gt(length_of(points), 1, evaluate=False)), (0, sp.true)])
        return self._between_points("interp", u, points, [value_at(k), slope], branch)

    def _between_points(
        self, name: str, u: sp.Expr, points: sp.Symbol, coefficients: list[sp.Expr], branch: tuple[sp.Basic, ...]
    ) -> sp.Expr:
        """Return the polynomial with these coefficients, in the distance of u from the point that starts its piece."""
        line = affine_parts(u, self.y)
        if line is None or self._varies(u):
            raise self._refusal(f"{name} needs an amount that is affine in {self.y}")

        def amount_at(point: sp.Expr) -> sp.Expr:
            return (point - line.intercept) / line.slope

        start = entry_of(points, interp_piece_of(u, points))
        first = entry_of(points, 0)
        last = entry_of(points, -1)
        if not u.has(self.y):  # it is a column, which is NaN beyond the points
            inside = all_of(sp.Le(first, u, evaluate=False), sp.Le(u, last, evaluate=False))
            value = sp.Add(*(weight * (u - start) ** power for power, weight in enumerate(coefficients)))
            return Level(selection([(value, inside)]))
        self.spans.append(Span(amount_at(first), amount_at(last), branch))
        kinks = Each(amount_at(points))
        distance = u - Level(start, kinks)
        return sp.Add(*(Level(weight, kinks) * distance**power for power, weight in enumerate(coefficients)))

    def _mean(self, term: sp.Expr, length: sp.Expr) -> sp.Expr:
        """Lower the mean of a term over a row's entries, leaving as little as possible in a loop that depends on y."""
        y = self.y
        factors = sp.Mul.make_args(term)
        weight = sp.Mul(*(factor for factor in factors if not self._varies(factor)))  # the same for every entry
        rest = sp.Mul(*filter(self._varies, factors))
        if rest == 1:
            return term
        constant_weight, weight_in_y = weight.as_independent(y, as_Add=False)
        # A high power of y stays with the entries, since apart both factors may overflow.
        is_high_power = weight_in_y.is_Pow and weight_in_y.exp.is_Number and abs(weight_in_y.exp) >= HIGH_POWER
        stays_inside = is_high_power and not weight_in_y.has(Mean, Level, *_UNSMOOTH)
        if not rest.has(y) and not stays_inside:
            return weight * Level(Mean(frozen(rest, {}), length))
        if not self._is_kinked(rest) and not weight_in_y.has(Mean, Level):
            # The proof of convexity needs all the factors in y together in one term.
            weight = constant_weight
            rest *= weight_in_y
        if any(inner.has(y) for inner in rest.atoms(Mean, Stepped)):
            raise self._refusal(f"a sum inside a sum cannot hold {y}")
        kinked = [part for part in sp.Add.make_args(rest) if self._is_kinked(part)]
        if kinked:
            smooth = sp.Add(*(part for part in sp.Add.make_args(rest) if part not in kinked))
            return weight * (self._kinked_mean(sp.Add(*kinked)) + self._mean(smooth, length))
        line = affine_parts(rest, y)
        if line is not None:
            return weight * (self._mean(line.slope, length) * y + self._mean(line.intercept, length))
        # The switches that still vary by entry are free of y, so each becomes an array column.
        columns = {node: Level(Each(frozen(node, {}))) for node in outermost(rest, _UNSMOOTH) if self._varies(node)}
        return weight * Mean(substitute(rest, columns), length)

    def _is_kinked(self, term: sp.Expr) -> bool:
        """Return whether the term has a switch in y that differs from one entry to the next."""
        return any(switch.has(self.y) and self._varies(switch) for switch in term.atoms(*_UNSMOOTH))

    def _kinked_mean(self, term: sp.Expr) -> sp.Expr:
        """Lower the mean of a term in which each entry has its own kinks.

        The mean is written as a sum of a few functions of y, such as 1, y and y**2. The weight of each is the mean of
        the entries' coefficients, and so is constant between kinks.
        """
        title = self.shape.title._replace(nonconvex=False)
        kinks, searched = find_kinks(term, self.y, title)
        weights = defaultdict(list)  # for each function of y, its coefficient in each branch
        for branch in Lowering(self.y, set(), title, merge=False).branches(term):
            applies = renamed(all_of(*branch.conditions), {MIDDLE: AT})
            for part in sp.Add.make_args(sp.expand(branch.expression, power_base=False, power_exp=False, log=False)):
                coefficient, function = part.as_independent(self.y, as_Add=False)
                weights[function].append(selection([(frozen(coefficient, {}), applies), (0, sp.true)]))
        if searched or any(self._varies(function) or function.has(Level) for function in weights):
            raise self._refusal(
                f"a term of a sum may change formula only where lines in {self.y} meet, and then each formula "
                f"must keep {self.y} apart from the array columns, as polynomials do"
            )
        kinks = [frozen(kink, {}) for kink in kinks]
        row_kinks = [Each(kink) if self._varies(kink) else kink for kink in kinks]
        terms = [
            function * Level(Stepped(self.y, sp.Add(*coefficients), *kinks), *row_kinks)
            for function, coefficients in weights.items()
        ]
        return sp.Add(*terms)


def span_formulas(shape: Shape) -> tuple[sp.Expr, sp.Expr] | None:
    """Return formulas for the least and the most amount that a shape allows, or None if it allows any.

    The shape is the formula of a bound, or a function that is defined only between the points of each `interp`.
    """
    lowering = VectorLowering(shape)
    y = shape.variable
    if shape.role in SIDES:
        bound = lowering.lowered(decided_at_middle(shape.expression, y))
        return (bound, sp.oo) if shape.role == "lower" else (-sp.oo, bound)
    lowering.lowered(shape.expression)  # this records the spans
    spans = [span for span in lowering.spans if not span.branch]
    if not spans:
        return None
    lows = [sp.Min(span.first, span.last, evaluate=False) for span in spans]
    highs = [sp.Max(span.first, span.last, evaluate=False) for span in spans]
    least = sp.Max(*lows, evaluate=False) if len(spans) > 1 else lows[0]
    most = sp.Min(*highs, evaluate=False) if len(spans) > 1 else highs[0]
    return decided_at_middle(least, y), decided_at_middle(most, y)


def branch_limits(shape: Shape) -> tuple[sp.Expr, tuple[sp.Expr, ...]] | None:
    """Return a formula that is one where the branches with `interp` allow an amount, and the points where it changes.

    Return None if there is no such branch, or if those points have no short list in closed form.
    """
    if shape.role in SIDES:
        return None
    lowering = VectorLowering(shape)
    lowering.lowered(shape.expression)
    if lowering.beyond_points() is sp.false:
        return None
    allowed = sp.Piecewise((0, lowering.beyond_points()), (1, sp.true), evaluate=False)
    edges, searched = find_kinks(allowed, shape.variable, shape.title._replace(nonconvex=True))
    if searched or any(edge.has(Each, every, MIDDLE) for edge in edges):
        return None
    return frozen(allowed, {}), tuple(frozen(edge, {}) for edge in edges)
