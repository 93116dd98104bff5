"""Ways to divide: an arc into finer ones, and a node into two."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symalloc.data.columns import Column
from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.subintervals import (
    AMOUNT_AT,
    AMOUNTS,
    HIGH,
    LEVEL,
    LOW,
    OWNER,
    ROW,
    TALLIES,
    TALLY,
    Forest,
)
from symalloc.numeric.methods.branching.relaxation import LEAST, MOST
from symalloc.numeric.passes.backend import CHUNK_ROWS
from symalloc.runtime.lanes import Array, Vectors, take
from symalloc.runtime.tolerances import HUGE

MOST_PARTS = 12  # of an arc, at one time
_RAY = 2.0 ** np.array([0, 2, 4, 7, 10, 15, 22, 35, 60, 110, 200])  # steps along an endless arc
REACH = 3  # levels on each side of the two that a tally is made for
FEWEST_ALIKE = 6  # kinds of user, for a tally to be worth its passes
NEARNESS = 0.15  # of a torn row's jump: how near its two amounts those of a row like it lie


def cut(global_problem: GlobalProblem, arcs: Array, owners: Array, points: Array) -> Array:
    """Cut each arc at the points that it owns, both ascending. A whole row is cut just above the point."""
    if not len(owners):
        return arcs
    counts, whole = (
        np.bincount(owners, minlength=len(arcs)) + 1,
        global_problem.whole[arcs[owners, ROW].astype(np.int64)],
    )
    arcs, after = arcs.repeat(counts, axis=0), owners + np.arange(1, len(owners) + 1)
    arcs[after - 1, HIGH], arcs[after, LOW] = np.where(whole, np.floor(points) + [[0.0], [1.0]], points)
    kept = arcs[:, LOW] <= arcs[:, HIGH]
    changed = np.flatnonzero((counts > 1).repeat(counts) & kept)
    for own in np.array_split(changed, 1 + len(changed) // CHUNK_ROWS):
        arcs[own] = global_problem.enclosed(arcs.take(own, axis=0))
    return arcs if kept.all() else arcs[kept]


def even_cuts(arcs: Array, parts: Array) -> tuple[Array, Array]:
    """For `cut`. An arc that spans many magnitudes is cut evenly in those."""
    owners = np.arange(len(arcs)).repeat(parts - 1)
    place, (low, high) = np.arange(len(owners)) - owners.searchsorted(owners), arcs[owners, LOW : HIGH + 1].T
    share, ratio = (place + 1) / parts[owners], high / low
    points = np.where((ratio > 16.0) | (ratio < 1 / 16) & (ratio > 0.0), low * ratio**share, np.nan)
    points = np.where(np.isfinite(points), points, low + share * (high - low))
    if (high - low >= HUGE).any():
        points = np.where(high >= HUGE, low + np.maximum(np.abs(low), 1.0) * _RAY[place], points)
        points = np.where(low <= -HUGE, high - np.maximum(np.abs(high), 1.0) * _RAY[parts[owners] - 2 - place], points)
        points = np.where((high >= HUGE) & (low <= -HUGE), 0.0, points)
    inside = (
        (points > low) & (points < high) & np.append(True, (points[1:] != points[:-1]) | (place[1:] == 0))[: len(low)]
    )
    return owners[inside], points[inside]


class Twins:
    """Users with the same functions, data, bounds and class. Some optimum gives them falling amounts."""

    def __init__(self, global_problem: GlobalProblem) -> None:
        count = len(global_problem.whole)
        keys = np.where(np.arange(count) < global_problem.users, -1, np.arange(count))
        features = [global_problem.whole, *global_problem.frame.slopes]
        features += [
            np.append(own, np.zeros(TALLIES))
            for own in (*global_problem.bounds, global_problem.owners * global_problem.coupled)
        ]
        for relief in global_problem.reliefs:
            features.append(np.append(relief.shape_of, np.zeros(TALLIES)))
            for k, shape in enumerate(relief.shapes):
                rows = np.flatnonzero(relief.shape_of == k)
                for name in shape.block.curve.columns:
                    features.append(np.zeros(count))
                    features[-1][rows] = _as_numbers(shape.block.rows.values[name], relief.place[rows])
        order = np.lexsort(table := np.array([keys, *features], float))
        opens = np.append(True, (table[:, order[1:]] != table[:, order[:-1]]).any(axis=0))
        self.kind, self.rank = np.empty((2, count), np.int64)
        self.kind[order] = opens.cumsum() - 1
        self.rank[order] = np.arange(count) - np.flatnonzero(opens)[self.kind[order]]


def _as_numbers(column: Column, rows: Array) -> Array:
    """Equal only for equal cells."""
    (cells,) = take((column.values,), rows)
    if type(cells) is not Vectors or not column.varies:
        return cells if column.varies else np.zeros(len(rows))
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(cells.entries[a:b].tobytes(), len(seen)) for a, b in zip(*cells[1:], strict=True)])


class Forks(NamedTuple):
    """For each node: a kind of row, or -1; a point; and the most of that kind above it in the first child."""

    kind: Array
    point: Array
    above: Array

    def cuts(self, arcs: Array, twins: Twins) -> tuple[Array, Array]:
        node, row = arcs[:, : ROW + 1].T.astype(np.int64)
        point = self.point[node]
        owners = np.flatnonzero((twins.kind[row] == self.kind[node]) & (arcs[:, LOW] < point) & (point < arcs[:, HIGH]))
        return owners, point[owners]

    def children(self, arcs: Array, twins: Twins) -> Iterator[Array]:
        """The first child of every node, and then the second of those that fork."""
        node, row = arcs[:, : ROW + 1].T.astype(np.int64)
        own, rank, point = twins.kind[row] == self.kind[node], twins.rank[row] - self.above[node], self.point[node]
        yield arcs[~(own & (rank >= 0) & (arcs[:, HIGH] > point))]
        yield arcs[(self.kind[node] >= 0) & ~(own & (rank <= 0) & (arcs[:, LOW] < point))]


def forks_at(rows: Array, wanted: Array, blend: Array, twins: Twins, whole: Array) -> Forks:
    """`rows` has a torn one for each node. `blend` has a line for each node in each of its columns."""
    y, least, most = blend[[AMOUNT_AT, LEAST, MOST]]
    point = y[np.arange(len(rows)), rows]
    point = np.where(whole[rows], np.minimum(np.floor(point), most[np.arange(len(rows)), rows] - 1.0) + 0.5, point)
    shares = np.where(least >= point[:, None], 1.0, np.where(most <= point[:, None], 0.0, (y - least) / (most - least)))
    alike = twins.kind == twins.kind[rows][:, None]
    above = np.minimum(np.floor((shares * alike).sum(axis=1)), alike.sum(axis=1) - 1)
    return Forks(np.where(wanted, twins.kind[rows], -1), point, above)


def rows_alike(forest: Forest, cheap: Array, torn: Array, ends: Array) -> Array:
    """In each node, the rows that could take the torn one's place: they have `cheap` arcs near both of its amounts.

    A row is in one tally at most, and a node has room for only a few.
    """
    arcs, node, nodes = forest.arcs, forest.node, np.arange(forest.nodes)
    levels, owners = arcs[forest.first_arcs][:, [LEVEL, OWNER]].T.reshape(2, forest.nodes, -1)
    found = (levels == 0.0) & (owners == owners[nodes, torn, None])
    found &= (found[nodes, torn] & (levels[:, -1] == 0.0))[:, None]
    found[:, -TALLIES - forest.frame.classes :] = False
    for end in ends if found.any() else ():
        near = np.abs(arcs[:, AMOUNTS] - end[node, None]) <= NEARNESS * (ends[1] - ends[0])[node, None]
        found &= np.logical_or.reduceat(cheap & near.any(axis=1), forest.first_arcs).reshape(found.shape)
    return found


def with_tally(global_problem: GlobalProblem, arcs: Array, members: Array, ends: Array) -> Array:
    """One node, in which a new tally counts how many such jumps its `members` make. The tree can then fork on that."""
    edges = ends[0] + (ends[1] - ends[0]) * (np.arange(-REACH, REACH + 1) + 0.5)
    own = members[arcs[:, ROW].astype(np.int64)]
    owners, places = np.nonzero(own[:, None] & (arcs[:, LOW, None] <= edges) & (edges < arcs[:, HIGH, None]))
    arcs = cut(global_problem, arcs.copy(), owners, edges[places])
    row, tally = arcs[:, ROW].astype(np.int64), arcs[:, ROW] >= len(global_problem.rows)
    place = np.flatnonzero(tally & (arcs[:, LEVEL] == 0.0))[0]  # a tally in use is marked by its own level
    own, levels = members[row], edges.searchsorted(0.5 * arcs[:, LOW] + 0.5 * arcs[:, HIGH]) + 1.0
    arcs[own, LEVEL], arcs[own, TALLY] = levels[own], arcs[place, TALLY]
    firsts = np.flatnonzero(np.diff(row[own], prepend=-1))
    low, high = (pick.reduceat(levels[own], firsts).sum() for pick in (np.minimum, np.maximum))
    arcs[place, [OWNER, LEVEL, LOW, HIGH]], arcs[place, AMOUNTS] = (
        (arcs[own, OWNER][0], 1, low, high),
        (low, low, low, high),
    )
    return arcs
