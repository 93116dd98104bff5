"""Bound tightening at the root: drop the amounts that no feasible allocation holds.

A row may use at most the capacity, less the least that all the others use. The same holds from below under `==`, and
for each class's total. Besides a tighter relaxation, this gives a bound its digits: the margin for rounding grows with
the largest vertex, which a weight of 1e16 would otherwise put far beyond the capacity.
"""

from __future__ import annotations

import math

import numpy as np

from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.smooth_intervals import OPEN_END_ABSOLUTE
from symalloc.numeric.certificate.subintervals import AMOUNT_AT, COUNTERS, TOTAL, USE, NodeBatch
from symalloc.numeric.methods.branching.refinement import confined
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FIT, HUGE


def tightened_root(problem: GlobalProblem, root: Array) -> Array | None:
    """Return the root within the bounds that the constraints imply, or None if those leave some row no amount."""
    is_curved = np.append(problem.functions.negated_use.shape_of >= 0, [False] * COUNTERS)
    _, negated_use_slopes = problem.linear.slopes
    slopes = {USE: np.where(is_curved, 0.0, -negated_use_slopes), TOTAL: problem.linear.signs}
    if _is_held_at_a_pole(problem, NodeBatch(root, problem.linear), slopes[USE]):
        return None
    for kind in (USE, TOTAL) if problem.coupled else (USE,):
        for side in (1.0, -1.0) if kind == TOTAL or problem.is_equality else (1.0,):
            batch = NodeBatch(root, problem.linear)
            low, high = _implied_ranges(batch, kind, side, side * slopes[kind])
            low, high = np.where(problem.whole, [np.ceil(low) + 0.0, np.floor(high)], [low, high])
            narrower = confined(problem, root, low[batch.row], high[batch.row])
            if narrower is None:
                return None
            root = narrower
    return root


def _is_held_at_a_pole(problem: GlobalProblem, batch: NodeBatch, slopes: Array) -> bool:
    """Return whether the capacity leaves no room for a user that must stay off zero, where its fee is -inf.

    Rounding would otherwise lend it a little, and the objective would be a figure made of that rounding.
    """
    users = slice(problem.users)
    slopes = slopes[users] + (slopes[problem.users + problem.codes] if problem.coupled else 0.0)
    lowest = np.minimum.reduceat(batch.vertices[AMOUNT_AT], batch.slot_starts)[users]
    rows = np.flatnonzero((lowest == OPEN_END_ABSOLUTE) & (slopes > 0.0) & (problem.bounds[0, users] == 0.0))
    if not (problem.functions.fee.values(rows, np.zeros(len(rows))) == -np.inf).any():
        return False
    least_uses = np.minimum.reduceat(batch.vertices[USE], batch.slot_starts)
    return bool(np.isfinite(least_uses).all()) and math.fsum([*least_uses, -problem.capacity]) >= 0.0


def _implied_ranges(batch: NodeBatch, kind: int, side: float, slopes: Array) -> tuple[Array, Array]:
    """Return each row's range under the constraints of one kind, read as side * sum <= side * limit.

    `slopes` are those of the rows' terms in that form. A row with a slope of zero keeps its whole range.
    """
    constraint_of = batch.constraint_of[kind]
    limit = side * batch.linear.capacity if kind == USE else 0.0
    least_terms = np.minimum.reduceat(side * batch.vertices[kind], batch.slot_starts)
    sizes = np.bincount(constraint_of, np.abs(least_terms)) + np.abs(limit)
    least_sums: Array = np.bincount(constraint_of, least_terms)
    room = (limit - least_sums + FIT * sizes)[constraint_of]
    # A constraint that cannot hold is left for the search to refute, and one with an endless term implies nothing.
    reach = np.where((room >= 0.0) & (sizes < HUGE)[constraint_of], room / np.abs(slopes), np.inf)
    lowest = np.minimum.reduceat(batch.vertices[AMOUNT_AT], batch.slot_starts)
    highest = np.maximum.reduceat(batch.vertices[AMOUNT_AT], batch.slot_starts)
    low = np.where(slopes < 0.0, highest - reach - FIT * np.abs(highest), -np.inf)
    high = np.where(slopes > 0.0, lowest + reach + FIT * np.abs(lowest), np.inf)
    return low, high
