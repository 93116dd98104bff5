"""Decide for each node whether to refine its subintervals or to branch, and on which row.

In the relaxed solution a row has an amount y, a fee F and a use G, which combine several vertices. Its error is

    e = max(F - f(y), 0) + |lambda| * max(g(y) - G, 0).

If every error were zero and every amount allowed, the relaxed solution would be an optimum of the node. An error has
one of two causes:

- The overestimators are loose. A row's looseness is the most that one of its subintervals overestimates, less that
  subinterval's reduced cost. Splitting a subinterval into n parts divides its overestimate by about n**2.
- The row is fractional: it combines vertices across a nonconvex stretch, or across amounts that it may not take.
  Only a branch removes that. A row counts as fractional if its amount lies strictly between its vertices, and is
  either not allowed or has an error above twice the looseness.

A node is refined until its looseness is a small part of what is at stake. It branches once its fractional rows'
errors exceed twice its looseness and its gap exceeds the looseness, or nothing is left to refine. It branches on a
fractional class or counter if it has one, and otherwise on the user with the largest error. `symmetry.py` and
`cardinality.py` state the branches.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.subintervals import COUNTERS, FEE, HIGH, LOW, OVERESTIMATES, ROW, USE, NodeBatch
from symalloc.numeric.methods.branching.cardinality import FEWEST_SIMILAR, similar_users, with_counter
from symalloc.numeric.methods.branching.refinement import MOST_PARTS, even_splits, split_at
from symalloc.numeric.methods.branching.relaxation import RelaxedSolution, TypicalSizes
from symalloc.numeric.methods.branching.symmetry import SymmetryClasses, branchings_on
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, EPS, FIT, HUGE, NEAR, SETTLED, TINY

LOOSENESS_ALLOWED = 0.1  # of what is at stake in a node
FEWEST_PARTS = 3  # into which a loose subinterval is split
COMPETITIVE_COST = 0.25  # of what a branch could gain: a subinterval with a lower reduced cost is nearly a best one
WIDE_SPREAD = 4.0  # times the gap: most of a subinterval over which the Lagrangian varies so much can be pruned


class SolvedBatch(NamedTuple):
    """A batch of nodes whose relaxations have been solved."""

    batch: NodeBatch
    multipliers: Array  # a line for each node: the capacity price, the class prices, and those of the counters
    solution: RelaxedSolution
    jumps: Array  # by node and row, the jump across which the solution mixes amounts, or NaN
    bounds: Array  # each node's dual bound
    subinterval_bounds: Array  # the dual bound with the subinterval's row confined to it
    reduced_costs: Array  # of each subinterval
    accuracy: Array  # how far above the least each node's multipliers were allowed to leave its bound

    @property
    def first_capacity_price(self) -> float:
        """The capacity price of the first node, which until the tree branches is the only one."""
        return float(self.multipliers[0, USE])


class RelaxationErrors(NamedTuple):
    """How the relaxed solution differs from an allocation. Each field has a line for each node."""

    y: Array  # the relaxed amounts, rounded where they must be whole
    error: Array  # e, for each row
    disallowed: Array  # whether the row may not take its relaxed amount
    capacity_price: Array  # at which an error in the use is counted


class Division(NamedTuple):
    """How to divide the nodes of a batch."""

    parts: Array  # into how many parts to split each subinterval
    scores: Array  # by node and row; a node branches on the row with the highest, if that is positive


def relaxation_errors(problem: GlobalProblem, solved: SolvedBatch, typical: TypicalSizes) -> RelaxationErrors:
    """Compare the relaxed fees and uses with the true ones at the relaxed amounts."""
    linear = problem.linear
    solution = solved.solution
    y = np.where(problem.whole, np.rint(solution.amount) + 0.0, solution.amount)
    rows = np.tile(problem.rows, len(y))
    true_values = linear.slopes[:, None] * y + linear.intercepts[:, None]
    for values, function in zip(true_values, problem.functions, strict=True):
        values[:, :-COUNTERS] += function.curved_values(rows, y[:, :-COUNTERS].ravel()).reshape(len(y), -1)
    fees, negated_uses = true_values
    not_whole = np.abs(y - solution.amount) > FIT * np.maximum(np.abs(y), 1.0)
    disallowed = not_whole | ~np.isfinite(true_values).all(axis=0)

    # A use that is understated counts even at a price of zero, once it breaks the capacity.
    over_capacity = (-negated_uses.sum(axis=1) > linear.capacity) & (not linear.is_equality)
    price = np.abs(solved.multipliers[:, USE])
    price = np.where(over_capacity & (price < NEAR * typical.capacity_price), typical.capacity_price, price)

    fee_error = solution.fee - fees
    use_error = price[:, None] * (-negated_uses - solution.use)
    rounding = BALANCE * (np.abs(solution.fee) + price[:, None] * np.abs(solution.use))
    if_allowed = np.maximum(fee_error, 0.0) + np.maximum(use_error, 0.0) - rounding
    if_disallowed = np.abs(fee_error) + np.abs(use_error) + TINY
    return RelaxationErrors(y, np.fmin(np.where(disallowed, if_disallowed, if_allowed), HUGE), disallowed, price)


def _mostly_prunable(solved: SolvedBatch, gap: float) -> Array:
    """Return whether reduced costs would prune most of each subinterval of a single node, once it was split."""
    batch = solved.batch
    lagrangian = batch.vertices[FEE] - solved.first_capacity_price * batch.vertices[USE]
    highest = np.maximum.reduceat(lagrangian, batch.first_vertices)
    lowest = np.minimum.reduceat(lagrangian, batch.first_vertices)
    return (solved.reduced_costs < gap) & (highest - lowest > WIDE_SPREAD * gap)


def choose_division(
    problem: GlobalProblem, solved: SolvedBatch, errors: RelaxationErrors, gaps: Array, allowance: float, at_root: bool
) -> Division:
    """Return the refinements and the branching scores. `gaps` are the nodes' bounds less the cutoff.

    `allowance` is the gap that the answer may have. At the root, whole rows are first narrowed to a few amounts each,
    if that may let `knapsack.py` finish the search.
    """
    batch = solved.batch
    solution = solved.solution
    table = batch.subintervals
    node = batch.node
    low, high = table[:, LOW], table[:, HIGH]
    whole = problem.whole[batch.row]
    sums = slice(problem.users, None)  # the classes and the counters
    allowance = min(allowance, HUGE)  # as errors are, so that an incumbent far up a steep wall excuses none

    fee_overestimate, use_overestimate = table[:, OVERESTIMATES].T
    overestimate = fee_overestimate + errors.capacity_price[node] * use_overestimate
    splittable = high - low > np.where(whole, 1.0, SETTLED * np.abs(high))
    splittable &= (low < HUGE) & (high > -HUGE)  # all amounts past that stand for infinity
    looseness = np.where(splittable, np.maximum(overestimate - solved.reduced_costs, 0.0), 0.0)
    row_looseness = np.maximum.reduceat(looseness, batch.first_subintervals).reshape(batch.nodes, -1)
    node_looseness = row_looseness.sum(axis=1)

    wrong = errors.disallowed | (errors.error > 2.0 * row_looseness + LOOSENESS_ALLOWED * allowance / batch.rows)
    is_inside = (solution.least < solution.amount) & (solution.amount < solution.most)
    fractional = wrong & (is_inside | ~np.isnan(solved.jumps))
    fractional[:, sums] &= errors.disallowed[:, sums]  # a class's functions are convex
    fractional_error = np.where(fractional, errors.error, 0.0).sum(axis=1)

    # An amount that is wrong at a single vertex, or lies between the whole amounts of a curved subinterval, calls for
    # a split of the subinterval that holds it, and not for a branch.
    amount = solution.amount.ravel()[batch.slot]
    must_split = ((wrong & ~fractional) | (errors.disallowed & problem.whole)).ravel()[batch.slot]
    must_split &= splittable & (low <= amount) & (amount <= high) & (table[:, OVERESTIMATES] > 0.0).any(axis=1)
    if at_root and not problem.coupled:
        must_split |= whole & splittable & _mostly_prunable(solved, gaps[0])

    # The looseness that a node may keep is shared equally among its loose rows.
    node_target = LOOSENESS_ALLOWED * np.maximum(np.minimum(fractional_error, gaps), allowance)
    target = np.where(node_looseness > node_target, node_target / (row_looseness > 0.0).sum(axis=1), np.inf)[node]
    parts = np.where(looseness > target, np.sqrt(overestimate / target).clip(FEWEST_PARTS, MOST_PARTS), 1)
    parts = np.where(must_split | (whole & (parts > 1)), MOST_PARTS, parts).astype(np.int64)

    # Where looseness explains the whole gap, refinement alone may close the node, and a branch would double that work.
    tight_enough = (fractional_error > 2.0 * node_looseness) & (gaps > node_looseness)
    tight_enough &= np.bincount(node, must_split) == 0
    nothing_to_split = np.bincount(node, parts - 1) == 0
    scores = np.where(fractional & (tight_enough | nothing_to_split)[:, None], errors.error, 0.0)
    scores[:, sums] = np.where(scores[:, sums] > 0.0, np.inf, 0.0)  # a branch on a sum constrains many users at once
    return Division(parts, scores)


def last_resort_scores(problem: GlobalProblem, solved: SolvedBatch) -> Array:
    """Return branching scores for nodes whose relaxed solutions look like allocations, but do not close them.

    A share too small to show in an amount can still matter, as beside a weight that dwarfs the others. Any row that
    mixes whole amounts, or amounts across a jump, then serves. Such branches are finitely many.
    """
    solution = solved.solution
    is_discrete = (problem.whole & (np.abs(solution.amount) < 1 / EPS)) | ~np.isnan(solved.jumps)
    return np.where(is_discrete & (solution.least < solution.most), TINY, 0.0)


def child_nodes(
    problem: GlobalProblem, symmetry: SymmetryClasses, solved: SolvedBatch, kept: Array, division: Division, gaps: Array
) -> Iterator[Array]:
    """Yield the children made of the `kept` subintervals, in tables that each hold at most one child of every node."""
    batch = solved.batch
    nodes = np.arange(batch.nodes)
    rows = division.scores.argmax(axis=1)
    score = division.scores[nodes, rows]
    branches = score > 0.0

    # A node whose fractional user has many similar ones gains a counter, in place of a branch.
    least = solved.solution.least[nodes, rows]
    most = solved.solution.most[nodes, rows]
    competitive = kept & (solved.reduced_costs < COMPETITIVE_COST * np.minimum(score, gaps)[batch.node])
    similar = similar_users(batch, competitive, rows, least, most) & (branches & (rows < problem.users))[:, None]
    for node in np.flatnonzero(similar.sum(axis=1) >= FEWEST_SIMILAR):
        if len(np.unique(symmetry.label[similar[node]])) >= FEWEST_SIMILAR:
            of_node = batch.node == node
            table = batch.subintervals[kept & of_node]
            if len(np.unique(table[:, ROW])) == batch.rows:
                yield with_counter(problem, table, similar[node], least[node], most[node])
            kept = kept & ~of_node

    table = batch.subintervals[kept]
    branchings = branchings_on(rows, branches, solved.solution, solved.jumps, symmetry, problem.whole)
    refined, refinement_points = even_splits(table, division.parts[kept])
    straddling, branching_points = branchings.splits(table, symmetry)
    parents = np.concatenate([refined, straddling])
    points = np.concatenate([refinement_points, branching_points])
    order = np.lexsort((points, parents))
    yield from branchings.children(split_at(problem, table, parents[order], points[order]), symmetry)
