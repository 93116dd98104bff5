"""Cardinality branching: branch on how many of several similar users take the higher of two amounts.

Let a user be fractional between the amounts a and b. If many others are nearly indifferent between about the same two
amounts, a branch on that user only hands its place to another, and the bound hardly falls. So the node gains a
counter: a row with a whole amount n, and the constraint

    sum of level(y_i) over those users = n,     where level(y) = round((y - a)/(b - a)) + constant.

The levels are clipped to a few on each side of a and b. The constraint excludes no allocation. But the relaxed n is
fractional, and the ordinary branches n <= k and n >= k + 1 then lower the bound for all those users at once.

A node is a table of subintervals, whose columns `certificate/subintervals.py` lists. Its rows are the users, then the
classes, then a fixed number of counters, which are idle until they are needed and are taken in order. A subinterval's
OWNER is its row's class, its COUNTER the counter that the row belongs to, and its LEVEL what it adds to that counter.
"""

from __future__ import annotations

import numpy as np

from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.subintervals import (
    COUNTER,
    COUNTERS,
    HIGH,
    LEVEL,
    LOW,
    OWNER,
    ROW,
    VERTEX_AMOUNTS,
    NodeBatch,
)
from symalloc.numeric.methods.branching.refinement import split_at
from symalloc.runtime.lanes import Array

OUTER_LEVELS = 3  # below that of a, and above that of b
FEWEST_SIMILAR = 6  # members, no two of them interchangeable, for a counter to be worth its work
SIMILAR_WITHIN = 0.15  # of b - a: how near to a and to b the amounts of a similar user lie


def similar_users(batch: NodeBatch, competitive: Array, fractional_rows: Array, least: Array, most: Array) -> Array:
    """Return a mask, by node and row, of the users that could take the place of each node's fractional row.

    They are in its class, and have `competitive` subintervals near both its `least` and its `most` amount. A user
    belongs to one counter at most, and a node whose counters are all in use gets none.

    `competitive` masks the subintervals whose reduced cost is small. `least` and `most` are each node's a and b.
    """
    nodes = np.arange(batch.nodes)
    firsts = batch.subintervals[batch.first_subintervals]
    uncounted = firsts[:, LEVEL].reshape(batch.nodes, -1) == 0.0
    owners = firsts[:, OWNER].reshape(batch.nodes, -1)
    has_idle_counter = uncounted[:, -1]  # the last row is the last counter to be taken
    similar = uncounted & (owners == owners[nodes, fractional_rows, None])
    similar &= (similar[nodes, fractional_rows] & has_idle_counter)[:, None]
    similar[:, -COUNTERS - batch.linear.classes :] = False  # only users can be members
    if not similar.any():
        return similar
    radius = SIMILAR_WITHIN * (most - least)[batch.node, None]
    for amount in (least, most):
        near = np.abs(batch.subintervals[:, VERTEX_AMOUNTS] - amount[batch.node, None]) <= radius
        is_near_by_row = np.logical_or.reduceat(competitive & near.any(axis=1), batch.first_subintervals)
        similar &= is_near_by_row.reshape(similar.shape)
    return similar


def with_counter(problem: GlobalProblem, subintervals: Array, members: Array, least: float, most: float) -> Array:
    """Return one node's subintervals, with a new counter over the rows in the mask `members`.

    `least` and `most` are the amounts a and b.
    """
    # Split the members' subintervals where the level changes, so that each has a single level.
    edges = least + (most - least) * (np.arange(-OUTER_LEVELS, OUTER_LEVELS + 1) + 0.5)
    of_member = members[subintervals[:, ROW].astype(np.int64)]
    straddles = (subintervals[:, LOW, None] <= edges) & (edges < subintervals[:, HIGH, None])
    parents, crossed = np.nonzero(of_member[:, None] & straddles)
    table = split_at(problem, subintervals.copy(), parents, edges[crossed])

    # Levels start at 1, since a level of 0 marks an idle counter, and a user that belongs to none.
    row = table[:, ROW].astype(np.int64)
    is_idle_counter = (row >= len(problem.rows)) & (table[:, LEVEL] == 0.0)
    counter = table[np.flatnonzero(is_idle_counter).min()]  # a view, so writing to it changes the table
    of_member = members[row]
    levels = (edges.searchsorted(0.5 * table[:, LOW] + 0.5 * table[:, HIGH]) + 1.0)[of_member]
    table[of_member, LEVEL] = levels
    table[of_member, COUNTER] = counter[COUNTER]

    # The counter ranges from the sum of its members' lowest levels to that of their highest.
    row_starts = np.flatnonzero(np.diff(row[of_member], prepend=-1))
    lowest = np.minimum.reduceat(levels, row_starts).sum()
    highest = np.maximum.reduceat(levels, row_starts).sum()
    counter[OWNER] = table[of_member.argmax(), OWNER]
    counter[LEVEL] = 1.0
    counter[LOW] = lowest
    counter[HIGH] = highest
    counter[VERTEX_AMOUNTS] = lowest, lowest, lowest, highest  # one end, two unused apexes, and the other end
    return table
