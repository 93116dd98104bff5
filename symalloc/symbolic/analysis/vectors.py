"""sum, mean and interp, lowered to loops and to coefficients that each piece holds as columns."""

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
    def __init__(self, shape: Shape) -> None:
        self.shape, self.y, self.vectors = shape, shape.variable, set(map(real, shape.vectors))
        self.spans: list[Span] = []

    def whole(self) -> sp.Expr:
        """Return the shape lowered, and infinite where a branch is taken beyond the points of its `interp`."""
        lowered, title = self.lowered(self.shape.expression), self.shape.title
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

    def _branches(self, node: sp.Piecewise, branch: tuple[sp.Basic, ...]) -> sp.Expr:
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
            return self._branches(node, branch)
        parts = [self.lowered(part, branch) for part in node.args]
        if isinstance(node, aggregates.interp):
            return self._lines(*parts, branch=branch)
        if isinstance(node, entry_of):
            if parts[1].has(self.y):
                raise self._refusal(f"an index cannot hold {self.y}")
            return Level(entry_of(*parts))
        if not isinstance(node, aggregates.sum | aggregates.mean):
            return rebuilt(node, parts)
        length = Level(length_of(real(aggregates.loose(node.args[0], self.shape.vectors)[0])))
        mean = self._mean(parts[0], length)
        return mean if isinstance(node, aggregates.mean) else length * mean

    def _refusal(self, why: str) -> InputError:
        return InputError(f"{self.shape.stated()} is not supported: {why}.")

    def _varies(self, node: sp.Basic) -> bool:
        """Whether it differs from one entry to the next."""
        if isinstance(node, Level):
            return self._varies(node.args[0])
        return node in self.vectors or (not isinstance(node, WHOLE_ROW) and any(map(self._varies, node.args)))

    def _lines(self, u: sp.Expr, points: sp.Symbol, values: sp.Expr, *, branch: tuple[sp.Basic, ...]) -> sp.Expr:
        line = affine_parts(u, self.y)
        if line is None or values.has(self.y, *aggregates.AGGREGATES, Level) or self._varies(u):
            raise self._refusal(
                f"interp needs an amount that is affine in {self.y}, and values from array columns alone"
            )
        k = interp_piece_of(u, points)
        start, end = entry_of(points, k), entry_of(points, k + 1)
        low, high = (frozen(values, {v: entry_of(v, place) for v in self.vectors}) for place in (k, k + 1))
        slope = selection([((high - low) / (end - start), sp.Gt(length_of(points), 1, evaluate=False)), (0, sp.true)])
        outer = entry_of(points, 0), entry_of(points, -1)
        if not u.has(self.y):
            inside = all_of(sp.Le(outer[0], u, evaluate=False), sp.Le(u, outer[1], evaluate=False))
            return Level(selection([(low + slope * (u - start), inside)]))
        self.spans.append(Span((outer[0] - line[1]) / line[0], (outer[1] - line[1]) / line[0], branch))
        kinks = Each((points - line[1]) / line[0])
        return Level(low, kinks) + Level(slope, kinks) * (u - Level(start, kinks))

    def _mean(self, term: sp.Expr, length: sp.Expr) -> sp.Expr:
        weight = sp.Mul(*(factor for factor in sp.Mul.make_args(term) if not self._varies(factor)))
        rest = sp.Mul(*filter(self._varies, sp.Mul.make_args(term)))
        if rest == 1:
            return term
        fixed, moving = weight.as_independent(self.y, as_Add=False)
        steep = moving.is_Pow and moving.exp.is_Number and abs(moving.exp) >= HIGH_POWER  # apart, both may overflow
        if not rest.has(self.y) and not (steep and not moving.has(Mean, Level, *_UNSMOOTH)):
            return weight * Level(Mean(frozen(rest, {}), length))
        if not self._is_kinked(rest) and not moving.has(Mean, Level):  # the proof needs all that bends in one term
            weight, rest = fixed, rest * moving
        if any(inner.has(self.y) for inner in rest.atoms(Mean, Stepped)):
            raise self._refusal(f"a sum inside a sum cannot hold {self.y}")
        kinked = [part for part in sp.Add.make_args(rest) if self._is_kinked(part)]
        if kinked:
            smooth = sp.Add(*(part for part in sp.Add.make_args(rest) if part not in kinked))
            return weight * (self._in_steps(sp.Add(*kinked)) + self._mean(smooth, length))
        if (line := affine_parts(rest, self.y)) is not None:
            return weight * (self._mean(line[0], length) * self.y + self._mean(line[1], length))
        columns = {node: Level(Each(frozen(node, {}))) for node in outermost(rest, _UNSMOOTH) if self._varies(node)}
        return weight * Mean(substitute(rest, columns), length)

    def _is_kinked(self, term: sp.Expr) -> bool:
        return any(switch.has(self.y) and self._varies(switch) for switch in term.atoms(*_UNSMOOTH))

    def _in_steps(self, term: sp.Expr) -> sp.Expr:
        """Each entry has its own kinks. Between them the mean is a few functions of the amount, each with a weight."""
        title = self.shape.title._replace(nonconvex=False)
        kinks, curved = find_kinks(term, self.y, title)
        weights = defaultdict(list)
        for conditions, formula, _ in Lowering(self.y, set(), title, merge=False).options(term):
            applies = renamed(all_of(*conditions), {MIDDLE: AT})
            for part in sp.Add.make_args(sp.expand(formula, power_base=False, power_exp=False, log=False)):
                fixed, moving = part.as_independent(self.y, as_Add=False)
                weights[moving].append(selection([(frozen(fixed, {}), applies), (0, sp.true)]))
        if curved or any(self._varies(moving) or moving.has(Level) for moving in weights):
            raise self._refusal(
                f"a term of a sum may change formula only where lines in {self.y} meet, and then each formula "
                f"must keep {self.y} apart from the array columns, as polynomials do"
            )
        kinks = [frozen(kink, {}) for kink in kinks]
        places = [Each(kink) if self._varies(kink) else kink for kink in kinks]
        return sp.Add(*(m * Level(Stepped(self.y, sp.Add(*own), *kinks), *places) for m, own in weights.items()))


def span_formulas(shape: Shape) -> tuple[sp.Expr, sp.Expr] | None:
    """The least and the most amount that a bound's formula allows, or a function's curves. None if that is all."""
    lowering, y = VectorLowering(shape), shape.variable
    if shape.role in SIDES:
        bound = lowering.lowered(decided_at_middle(shape.expression, y))
        return (bound, sp.oo) if shape.role == "lower" else (-sp.oo, bound)
    lowering.lowered(shape.expression)
    ends = [(span.first, span.last) for span in lowering.spans if not span.branch]
    if not ends:
        return None
    least, most = ([kind(*pair, evaluate=False) for pair in ends] for kind in (sp.Min, sp.Max))
    if len(least) > 1:
        least, most = [sp.Max(*least, evaluate=False)], [sp.Min(*most, evaluate=False)]
    return decided_at_middle(least[0], y), decided_at_middle(most[0], y)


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
