"""The constraints that bind, and the normal equations in their prices.

A running total has one step price from each total that binds back to the one before. So those steps form one line,
and the totals between them need no slacks.
"""

from __future__ import annotations

import functools
from functools import cached_property

import numpy as np

from symalloc.numeric.methods.several.normal_equations import NormalEquations
from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.projection import active_system, active_times
from symalloc.numeric.methods.several.refinement import REGULARISATION, LinearMap, refined_solution
from symalloc.numeric.methods.several.sparse_rows import Gram
from symalloc.numeric.methods.several.states import JoinedStates
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FIT, TINY

PairPattern = tuple[Array, Array]


def _merged(gram: Gram, pattern: PairPattern, lines: Array, count: int) -> tuple[Gram, PairPattern]:
    """Add each sparse line into the one of `count` that `lines` gives, or drop it if that is `count` itself."""

    def by_line(values: Array, places: Array = lines) -> Array:
        return np.bincount(places, values, count + 1)[:-1]

    cross = np.empty((count, len(gram.dense)))
    for k, column in enumerate(gram.cross.T):
        cross[:, k] = by_line(column)
    ends = lines[np.array(pattern, int)]
    later = ends.max(axis=0)
    earlier = ends.min(axis=0)
    diagonal = by_line(gram.diagonal) + by_line(np.where(later == earlier, 2.0 * gram.pairs, 0.0), later)
    stays_pair = (earlier < later) & (later < count)
    keys, places = np.unique((later * count + earlier)[stays_pair], return_inverse=True)
    pairs = np.bincount(places, gram.pairs[stays_pair], len(keys))
    dense_count = len(gram.dense)
    long = np.array([np.append(column[:dense_count], by_line(column[dense_count:])) for column in gram.long])
    return Gram(gram.dense, cross, np.maximum(diagonal, 0.0), pairs, long), np.divmod(keys, max(count, 1))


def _solved(equations: NormalEquations, gram: Gram, times: LinearMap, right_side: Array, allowed: Array) -> Array:
    """Solve the normal equations. A line whose residual is `allowed` to be infinite keeps its price."""
    diagonal = gram.whole_diagonal
    is_held = (allowed == np.inf) | (diagonal == 0.0)
    solve = equations.factor(gram, REGULARISATION * diagonal + TINY, None, is_held)
    return refined_solution(solve, times, np.where(is_held, 0.0, right_side), np.where(is_held, np.inf, allowed))


class Binding:
    """This says which constraints bind. `sides` is -1 at a lower bound, 1 at an upper one, and otherwise 0."""

    def __init__(self, programme: Programme, sides: Array) -> None:
        self.programme = programme
        self.sides = np.where(programme.lower == programme.upper, 1.0, sides)
        self.binds = self.sides != 0.0
        self.targets = np.where(self.sides > 0.0, programme.upper, programme.lower)

    def has_wrong_sign(self, prices: Array) -> Array:
        """Return a mask of the inequalities whose prices pull them off their bounds."""
        programme = self.programme
        return (self.sides * programme.own_prices(prices) < 0.0) & (programme.lower < programme.upper)

    def without(self, released: Array) -> Binding:
        return Binding(self.programme, np.where(released, 0.0, self.sides)) if released.any() else self

    def with_overruns(self, used: Array, size: Array) -> Binding:
        """Return these constraints, and any other whose total is outside its bounds."""
        overruns = 1.0 * (used - self.programme.upper > FIT * size) - (self.programme.lower - used > FIT * size)
        return Binding(self.programme, np.where(self.binds, self.sides, overruns)) if overruns.any() else self

    @cached_property
    def _owners(self) -> Array:
        """For each step, the first total from there on in its chain that binds, or the count if there is none."""
        count = self.programme.count
        numbers = np.arange(count)
        if not self.programme.has_running_totals:
            return np.where(self.binds, numbers, count)
        ends_chain = np.append(~self.programme.continues[1:], True)
        stops = np.minimum.accumulate(np.where(self.binds | ends_chain, numbers, count)[::-1])[::-1]
        return np.where(self.binds[stops], stops, count)

    def complementary(self, prices: Array) -> Array:
        """Return the step prices at which only the totals that bind have prices of their own."""
        return np.append(prices, 0.0)[self._owners]

    def price_step(self, points: JoinedStates, misses: Array, allowed: Array) -> Array:
        """Return dp, given by how much each total that binds misses its bound, and by how much the step may."""
        programme = self.programme
        system = points.total(active_system)
        equations, pattern = programme.normal_equations(points)
        times = functools.partial(points.total, active_times)
        allowed = np.where(self.binds, allowed, np.inf)
        if not programme.has_running_totals:
            return _solved(equations, system.normal.gram, times, misses + system.right_side, allowed)

        dense_count = programme.dense_count
        kept = np.flatnonzero(self.binds | (np.arange(programme.count) < dense_count))
        lines = kept.searchsorted(self._owners)

        def by_line(steps: Array) -> Array:
            return np.bincount(lines, steps, len(kept) + 1)[:-1]

        def by_step(values: Array) -> Array:
            return np.append(values, 0.0)[lines]

        # A line's miss is that of its total, less that of the total before it in the chain.
        right_side = by_line(system.right_side) + misses[kept]
        chains = np.cumsum(~programme.continues)[kept]
        right_side[1:] -= np.where(chains[1:] == chains[:-1], misses[kept[:-1]], 0.0)
        count = len(kept) - dense_count
        gram, pattern = _merged(system.normal.gram, pattern, lines[dense_count:] - dense_count, count)
        equations = NormalEquations(dense_count, count, pattern, np.zeros(count, bool))
        return by_step(_solved(equations, gram, lambda x: by_line(times(by_step(x))), right_side, allowed[kept]))
