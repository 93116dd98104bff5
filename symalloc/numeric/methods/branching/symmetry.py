"""Branch on a row, up to symmetry.

Users with the same functions, data, bounds and class are interchangeable, and form a symmetry class. Some optimum
gives its members falling amounts, y_0 >= y_1 >= ..., so the tree looks only for such a one. For a point t and a
number k, the two children are then

    y_j <= t for all j >= k     (at most k members lie above t)
    y_j >= t for all j <= k     (more than k members lie at or above t).

A row that is alone in its symmetry class has k = 0, which gives the usual branches y <= t and y >= t. The point t is
the row's amount in the relaxed solution. For a whole row it is the half-integer beside that amount, and where the
row mixes amounts across a jump it is the jump. The number k is how many members the relaxed solution puts above t,
rounded down.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symalloc.data.columns import Column
from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.subintervals import COUNTERS, HIGH, LOW, NODE, ROW
from symalloc.numeric.methods.branching.relaxation import RelaxedSolution
from symalloc.runtime.lanes import Array, Vectors, take

NO_BRANCH = -1


class SymmetryClasses:
    """Each row's symmetry class (`label`), and its `rank` j within that. Rows other than users are each alone."""

    def __init__(self, problem: GlobalProblem) -> None:
        count = len(problem.whole)
        features = np.array(_row_features(problem), float)
        order = np.lexsort(features)
        starts_class = np.append(True, (features[:, order[1:]] != features[:, order[:-1]]).any(axis=0))
        self.label = np.empty(count, np.int64)
        self.label[order] = starts_class.cumsum() - 1
        self.rank = np.empty(count, np.int64)
        self.rank[order] = np.arange(count) - np.flatnonzero(starts_class)[self.label[order]]


def _row_features(problem: GlobalProblem) -> list[Array]:
    """Return arrays with an entry for each row. Two rows are interchangeable if they agree in all of them.

    The first gives each class and each counter a number of its own, so that only users can agree. A user's class, or
    `owner`, tells it apart only if the problem is `coupled`: otherwise the classes have dropped out.
    """
    rows = np.arange(len(problem.whole))
    for_counters = np.zeros(COUNTERS)
    owners = problem.owners if problem.coupled else np.zeros(len(problem.owners))
    features = [np.where(rows < problem.users, -1, rows), problem.whole, *problem.linear.slopes]
    features += [np.append(feature, for_counters) for feature in (*problem.bounds, owners)]
    for function in problem.functions:
        features.append(np.append(function.shape_of, for_counters))
        for index, shape in enumerate(function.shapes):
            members = np.flatnonzero(function.shape_of == index)
            for name in shape.block.curve.columns:
                feature = np.zeros(len(rows))
                feature[members] = _cells_as_numbers(shape.block.rows.values[name], function.place[members])
                features.append(feature)
    return features


def _cells_as_numbers(column: Column, rows: Array) -> Array:
    """Return a number for each cell, such that only equal cells get equal numbers. A cell may hold a vector."""
    if not column.varies:
        return np.zeros(len(rows))
    (cells,) = take((column.values,), rows)
    if type(cells) is not Vectors:
        return cells
    entries, starts, ends = cells
    numbers: dict[bytes, int] = {}
    keys = (entries[start:end].tobytes() for start, end in zip(starts, ends, strict=True))
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


class Branchings(NamedTuple):
    """How each node of a batch branches."""

    label: Array  # of the symmetry class, or NO_BRANCH
    point: Array  # t
    most_above: Array  # k

    def splits(self, subintervals: Array, symmetry: SymmetryClasses) -> tuple[Array, Array]:
        """Return the parents and the points of the splits after which no member's subinterval straddles t."""
        node, row = subintervals[:, NODE : ROW + 1].T.astype(np.int64)
        point = self.point[node]
        straddles = (subintervals[:, LOW] < point) & (point < subintervals[:, HIGH])
        parents = np.flatnonzero((symmetry.label[row] == self.label[node]) & straddles)
        return parents, point[parents]

    def children(self, subintervals: Array, symmetry: SymmetryClasses) -> Iterator[Array]:
        """Yield a table of every node's first child, and then one of the second children.

        A node that does not branch is its own first child, and has no second.
        """
        node, row = subintervals[:, NODE : ROW + 1].T.astype(np.int64)
        is_member = symmetry.label[row] == self.label[node]
        rank = symmetry.rank[row]
        most_above = self.most_above[node]
        point = self.point[node]
        too_high = is_member & (rank >= most_above) & (subintervals[:, HIGH] > point)
        yield subintervals[~too_high]
        too_low = is_member & (rank <= most_above) & (subintervals[:, LOW] < point)
        yield subintervals[(self.label[node] != NO_BRANCH) & ~too_low]


def branchings_on(
    rows: Array, branches: Array, solution: RelaxedSolution, jumps: Array, symmetry: SymmetryClasses, whole: Array
) -> Branchings:
    """Return the branchings on `rows`, which holds a fractional row for each node that `branches`.

    The relaxed solution gives each row a convex combination of vertices, whose amounts run from `least` to `most`.
    `jumps` has the jump that each combination crosses, or NaN.
    """
    y, least, most = solution.amount, solution.least, solution.most
    nodes = np.arange(len(rows))
    amount = y[nodes, rows]
    point = np.where(whole[rows], np.minimum(np.floor(amount), most[nodes, rows] - 1.0) + 0.5, amount)
    point = np.where(np.isnan(jumps[nodes, rows]), point, jumps[nodes, rows])

    # A member whose vertices lie on both sides of the point counts in part.
    share_above = np.where(most <= point[:, None], 0.0, (y - least) / (most - least))
    share_above = np.where(least >= point[:, None], 1.0, share_above)
    members = symmetry.label == symmetry.label[rows][:, None]
    most_above = np.minimum(np.floor((share_above * members).sum(axis=1)), members.sum(axis=1) - 1)
    return Branchings(np.where(branches, symmetry.label[rows], NO_BRANCH), point, most_above)
