"""Newton's method on an active set, which turns a nearly optimal point into one that is exact to rounding.

The held variables are put on their bounds, and the constraints that bind become equalities. With the residuals r of
those, and the slopes g and the curvatures h of the Lagrangian in the free variables, a step solves

    M D M' dp = r + M D g,    dv = D (g - M' dp),    D = 1 / h.

A small proximal term stands in for the curvature of a flat variable, so the steps are also iterative refinement for a
linear programme. Between steps the active set is corrected, as in the primal-dual active-set method.

A running total has one price from each total that binds back to the one before, so those steps form one line.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.totals import prices_of_totals
from symalloc.numeric.methods.several import projection
from symalloc.numeric.methods.several.normal_equations import NormalEquations
from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.projection import DUST
from symalloc.numeric.methods.several.refinement import LinearMap, refined_solution
from symalloc.numeric.methods.several.scaling import Scaling
from symalloc.numeric.methods.several.sparse_rows import Gram
from symalloc.numeric.methods.several.states import JoinedStates
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FEASIBLE, FIT, HUGE, TINY

MOST_PROJECTIONS = 14
PROJECTION_REGULARISATION = 1e-14  # the share of its diagonal that is added to M D M'


class Candidate(NamedTuple):
    """This is an allocation with its prices, for the certificate to judge. Each state has the field `amounts`."""

    states: JoinedStates
    prices: Array


def _owners(programme: Programme, binds: Array) -> Array:
    """Return for each step the first total from there on in its chain that binds, or the count if there is none."""
    numbers = np.arange(programme.count)
    if not programme.has_running_totals:
        return np.where(binds, numbers, programme.count)
    ends_chain = np.append(~programme.continues[1:], True)
    stops = np.minimum.accumulate(np.where(binds | ends_chain, numbers, programme.count)[::-1])[::-1]
    return np.where(binds[stops], stops, programme.count)


def _shared_along(prices: Array, owners: Array) -> Array:
    """Return the step prices at which only the totals that bind have prices of their own."""
    return np.append(prices, 0.0)[owners]


def _merged(gram: Gram, pattern: Any, lines: Array, count: int) -> tuple[Gram, tuple[Array, Array]]:
    """Return the Gram and its pattern after adding each sparse line into the one that `lines` gives, or `count`."""
    cross = np.array([np.bincount(lines, column, count + 1)[:-1] for column in gram.cross.T]).reshape(len(gram.dense), count).T
    diagonal = np.bincount(lines, gram.diagonal, count + 1)
    firsts, seconds = lines[pattern[0]], lines[pattern[1]]
    pairs = gram.pairs + np.zeros(len(firsts))
    diagonal += np.bincount(firsts, np.where(firsts == seconds, 2.0 * pairs, 0.0), count + 1)
    is_kept = (firsts != seconds) & (firsts < count) & (seconds < count)
    keys, places = np.unique(
        (np.maximum(firsts, seconds) * count + np.minimum(firsts, seconds))[is_kept], return_inverse=True
    )
    merged = Gram(
        gram.dense,
        np.ascontiguousarray(cross),
        np.maximum(diagonal[:-1], 0.0),
        np.bincount(places, pairs[is_kept], len(keys)),
    )
    return merged, np.divmod(keys, max(count, 1))


def _solved(equations: NormalEquations, gram: Gram, times: LinearMap, right_side: Array, allowed: Array) -> Array:
    """Solve the normal equations. A line whose residual is `allowed` to be infinite keeps its price."""
    diagonal = np.concatenate([gram.dense.diagonal(), gram.diagonal])
    is_held = (allowed == np.inf) | (diagonal == 0.0)
    solve = equations.factor(gram, PROJECTION_REGULARISATION * diagonal + TINY, None, is_held)
    return refined_solution(solve, times, np.where(is_held, 0.0, right_side), np.where(is_held, np.inf, allowed))


def _price_step(programme: Programme, points: JoinedStates, binds: Array, misses: Array, allowed: Array) -> Array:
    """Return dp, given by how much each total that binds `misses` its bound, and by how much the step may."""
    system = points.total(projection.active_system)
    equations, pattern = programme.normal_equations(points)
    times = functools.partial(points.total, projection.active_times)
    allowed = np.where(binds, allowed, np.inf)
    if not programme.has_running_totals:
        return _solved(equations, system.normal.gram, times, misses + system.right_side, allowed)

    dense_count = programme.dense_count
    kept = np.flatnonzero(binds | (np.arange(programme.count) < dense_count))
    lines = kept.searchsorted(_owners(programme, binds))

    def by_line(steps: Array) -> Array:
        return np.bincount(lines, steps, len(kept) + 1)[:-1]

    def merged_times(vector: Array) -> Array:
        return by_line(times(_shared_along(vector, lines)))

    right_side = by_line(system.right_side) + misses[kept]
    chains = np.cumsum(~programme.continues)[kept]
    right_side[1:] -= np.where(chains[1:] == chains[:-1], misses[kept[:-1]], 0.0)
    count = len(kept) - dense_count
    gram, pattern = _merged(system.normal.gram, pattern, lines[dense_count:] - dense_count, count)
    equations = NormalEquations(dense_count, count, pattern, np.zeros(count, bool))
    return _shared_along(_solved(equations, gram, merged_times, right_side, allowed[kept]), lines)


def finished(
    programme: Programme, scaling: Scaling, guesses: JoinedStates, sides: Array, prices: Array, is_vertex: bool = False
) -> Iterator[Candidate]:
    """Yield the solution on the active set, if the steps find one. `sides` say at which bound each constraint binds."""
    lower = programme.lower
    upper = programme.upper
    is_equality = lower == upper
    # Bounds that stand for infinity may have made the typical magnitudes far larger than any in the solution.
    bound_shares = np.abs(np.where(sides > 0.0, upper, lower))[is_equality | (sides != 0.0)]
    bound_shares /= scaling.line_sizes[is_equality | (sides != 0.0)]
    factor = min(1e3 * max(*guesses.total(projection.largest_share), bound_shares.max(initial=0.0)), 1.0) or 1.0
    guesses = guesses.map(projection.rescaled, factor)
    scaling = scaling._replace(line_sizes=factor * scaling.line_sizes)
    worth = guesses.total(projection.worth_sums)
    usual_worth = worth.worth / max(worth.count, 1) or 1.0
    use_dust = DUST * programme.running(scaling.line_sizes)
    price_dust = DUST * usual_worth * scaling.line_counts / scaling.line_sizes

    last_error = last_miss = np.inf
    dustings = 0
    has_dusted = False
    for count in range(MOST_PROJECTIONS):
        # The prices of a guess fit another active set, so the first step corrects nothing.
        corrects = count > 0 or is_vertex
        is_released = corrects & ~is_equality & (sides * prices_of_totals(prices, programme.continues) < 0.0)
        sides = np.where(is_released, 0.0, sides)
        prices = _shared_along(prices, _owners(programme, is_equality | (sides != 0.0)))
        points = guesses.map(projection.on_active_set, prices, usual_worth, corrects, min(1e-4 * 10.0**count, 1.0))
        sums = points.total(projection.active_sums)
        used = programme.running(sums.used)
        size = programme.running(sums.use_size)
        if not size.max(initial=0.0) < HUGE:
            return

        sides = np.where(sides != 0.0, sides, 1.0 * (used - upper > FIT * size) - (lower - used > FIT * size))
        binds = is_equality | (sides != 0.0)
        misses = np.where(binds, used - np.where(sides > 0.0, upper, lower), 0.0)
        error = max(*sums.errors, (np.abs(misses) / (BALANCE * size + TINY)).max(initial=0.0))
        coarse_error = max(*sums.coarse_errors, (np.abs(misses) / (BALANCE * size + use_dust)).max(initial=0.0))
        has_right_signs = not (~is_equality & (sides * prices_of_totals(prices, programme.continues) < 0.0)).any()
        if TRACE:
            print(
                "   finish",
                count,
                f"{error:.1e} {coarse_error:.1e} dual {max(sums.errors):.1e} rel",
                sums.released,
                is_released.sum(),
                binds.sum(),
            )
        is_last = count == MOST_PROJECTIONS - 1
        has_stalled = coarse_error > 0.5 * last_error and coarse_error < 1e3
        if has_right_signs and ((error <= 1.0 and corrects) or has_dusted or is_last or has_stalled):
            yield Candidate(points, prices)
            if error <= 1.0 or dustings == 2:
                return
        has_dusted = (coarse_error <= 1.0 or has_stalled) and corrects and not has_dusted
        last_error = coarse_error
        if has_dusted:
            dustings += 1
            guesses = points.map(projection.dusted)
            prices = np.where(np.abs(prices) <= price_dust, 0.0, prices)
            continue

        # Where constraints are nearly parallel, chasing the last misses would keep the slopes off their prices.
        allowed = 0.01 * FEASIBLE * size + 100 * use_dust
        miss = (np.abs(misses) / allowed).max(initial=0.0)
        if miss <= 10.0 and (miss > 0.1 * last_miss or count > 2):
            misses = np.zeros(programme.count)
        last_miss = miss
        price_step = _price_step(programme, points, binds, misses, allowed)
        if not np.abs(price_step).max(initial=0.0) < np.inf:
            return
        prices = prices + price_step
        guesses = points.map(projection.projected, price_step)


TRACE = False
