"""Split subintervals into narrower ones. That tightens their overestimators, and excludes no allocation."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from symalloc.numeric.certificate.subintervals import HIGH, LOW, ROW
from symalloc.numeric.passes.backend import CHUNK_ROWS
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE

MOST_PARTS = 12  # into which a subinterval is split at one time
GEOMETRIC_RATIO = 16.0  # of its ends, past which a subinterval is split in geometric progression
_STEPS_ALONG_RAY = 2.0 ** np.array([0, 2, 4, 7, 10, 15, 22, 35, 60, 110, 200])  # from the finite end


class Overestimated(Protocol):
    """Rows whose subintervals can be given overestimators."""

    whole: Array

    def with_vertices(self, table: Array) -> Array: ...


def split_at(problem: Overestimated, subintervals: Array, parents: Array, points: Array) -> Array:
    """Return the table with subinterval `parents[k]` split at `points[k]`, for every k.

    The splits come in order of parent and then of point. A whole row is split between floor(point) and the next
    whole amount.
    """
    if not len(parents):
        return subintervals
    parts = np.bincount(parents, minlength=len(subintervals)) + 1
    whole = problem.whole[subintervals[parents, ROW].astype(np.int64)]
    table = subintervals.repeat(parts, axis=0)
    above = parents + np.arange(1, len(parents) + 1)  # the new line that starts at each point
    table[above - 1, HIGH] = np.where(whole, np.floor(points) + 0.0, points)
    table[above, LOW] = np.where(whole, np.floor(points) + 1.0, points)
    return _with_new_vertices(problem, table, (parts > 1).repeat(parts))


def confined(problem: Overestimated, subintervals: Array, low: Array, high: Array) -> Array | None:
    """Return one node with each subinterval cut down to its `low` and `high`, or None if some row has none left."""
    is_cut = (low > subintervals[:, LOW]) | (high < subintervals[:, HIGH])
    if not is_cut.any():
        return subintervals
    table = subintervals.copy()
    table[:, LOW] = np.maximum(table[:, LOW], low)
    table[:, HIGH] = np.minimum(table[:, HIGH], high)
    nonempty = table[:, LOW] <= table[:, HIGH]
    if not np.bincount(table[:, ROW].astype(np.int64), nonempty).all():
        return None
    return _with_new_vertices(problem, table, is_cut)


def _with_new_vertices(problem: Overestimated, table: Array, is_new: Array) -> Array:
    """Work out the vertices of the subintervals in the mask `is_new`, and drop those that are empty."""
    nonempty = table[:, LOW] <= table[:, HIGH]
    changed = np.flatnonzero(is_new & nonempty)
    for chunk in np.array_split(changed, 1 + len(changed) // CHUNK_ROWS):
        table[chunk] = problem.with_vertices(table.take(chunk, axis=0))
    return table if nonempty.all() else table[nonempty]


def even_splits(subintervals: Array, parts: Array) -> tuple[Array, Array]:
    """Return the parents and the points that split each subinterval into its number of `parts`.

    The parts are equal, unless the subinterval spans many magnitudes or is unbounded.
    """
    parents = np.arange(len(subintervals)).repeat(parts - 1)
    rank = np.arange(len(parents)) - parents.searchsorted(parents)  # among the points of one parent
    low, high = subintervals[parents, LOW : HIGH + 1].T
    share = (rank + 1) / parts[parents]
    ratio = high / low
    geometric = (ratio > GEOMETRIC_RATIO) | ((ratio < 1 / GEOMETRIC_RATIO) & (ratio > 0.0))
    points = np.where(geometric, low * ratio**share, np.nan)
    points = np.where(np.isfinite(points), points, low + share * (high - low))
    if (high - low >= HUGE).any():
        upward = low + np.maximum(np.abs(low), 1.0) * _STEPS_ALONG_RAY[rank]
        downward = high - np.maximum(np.abs(high), 1.0) * _STEPS_ALONG_RAY[parts[parents] - 2 - rank]
        points = np.where(high >= HUGE, upward, points)
        points = np.where(low <= -HUGE, downward, points)
        points = np.where((high >= HUGE) & (low <= -HUGE), 0.0, points)
    is_new = rank == 0
    is_new[1:] |= points[1:] != points[:-1]
    wanted = (points > low) & (points < high) & is_new
    return parents[wanted], points[wanted]
