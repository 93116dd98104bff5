"""The search tree of BB: best-first branch and bound, with Lagrangian bounds.

A node confines each row to a union of subintervals (`certificate/subintervals.py`). At the best multipliers nearly
every row has one best response, and about one row for each constraint is fractional (Shapley and Folkman). So the
duality gap is small, and few branches close it. Each round takes a batch of the nodes with the highest bounds, and:

1. minimises their dual functions (`relaxation.py`), and has the certificate prove the bounds;
2. rounds their relaxed solutions (`heuristics.py`), and polishes any new incumbent (`polish.py`);
3. prunes each subinterval whose node's bound, less its reduced cost, is at most the cutoff, which is the incumbent's
   objective plus the gap that is allowed;
4. refines the subintervals whose overestimators are loose, and branches on a fractional row (`selection.py`).

Before the first branch, a problem with few amounts left is tried by dynamic programming (`knapsack.py`). The tree's
dual bound is the highest bound of all that it has pruned or left open. A search can pause, and then adopt the incumbent
and the bound of another (`methods/handover.py`).
"""

from __future__ import annotations

import heapq
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.global_problem import GlobalProblem, TreeBound
from symalloc.numeric.certificate.subintervals import (
    COUNTERS,
    HIGH,
    LOW,
    NODE,
    OVERESTIMATES,
    ROW,
    VERTEX_FEES,
    VERTEX_NEGATED_USES,
    NodeBatch,
    proved_bounds,
)
from symalloc.numeric.methods.branching.divisibility import Divisibility, common_divisor
from symalloc.numeric.methods.branching.heuristics import best_repaired, rounded_allocations
from symalloc.numeric.methods.branching.jumps import Jumps
from symalloc.numeric.methods.branching.knapsack import knapsack_options, solve_knapsack
from symalloc.numeric.methods.branching.polish import Incumbent, polish
from symalloc.numeric.methods.branching.refinement import MOST_PARTS, even_splits, split_at
from symalloc.numeric.methods.branching.relaxation import DualSearch, typical_sizes
from symalloc.numeric.methods.branching.selection import (
    FEWEST_PARTS,
    RelaxationErrors,
    SolvedBatch,
    child_nodes,
    choose_division,
    last_resort_scores,
    relaxation_errors,
)
from symalloc.numeric.methods.branching.symmetry import SymmetryClasses
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, FIT, HUGE, NEAR, TINY

# A round of this size takes about twice as long as the smallest.
BATCH_SUBINTERVALS = 6_000
BATCH_NODES = 96
MOST_OPEN_BYTES = 300 * 2**20  # of open nodes. Past it, the tree goes depth first.
ROUNDED_NODES = 6  # the most promising of a batch, which the heuristics try
DUAL_ACCURACY = 0.003  # of a node's gap: how far above the least its multipliers may leave its bound
FINEST_DUAL_ACCURACY = 0.02  # of the gap that is allowed
POLISH_LOSS = 0.01  # of the gap that is allowed: what polishing may cost the objective
ROOT_ROUNDS = 40  # of splitting, in which every subinterval must get a finite overestimator
MOST_UNBOUNDED_PER_ROW = 20  # subintervals without one, past which splitting is given up
ALONG_A_RAY = HUGE**0.5  # an amount or a gap past this comes from an infinite bound, or from its rounding
# Work is counted in visits to a vertex. These are the costs of what does not grow with the vertices.
WORK_OF_A_PASS = 5_000
WORK_OF_A_NODE = 5_000
PASSES_OF_A_ROUND = 30  # beside those of its search for multipliers

Watch = Callable[[int, float], None]  # takes the nodes so far, and the relative gap


class OpenNode(NamedTuple):
    """A node that waits to be solved. Nodes sort by the highest bound, and among equals by the latest made."""

    negated_bound: float
    negated_serial: int
    subintervals: Array
    capacity: float  # rounded down to a use that the node can attain
    multipliers: Array  # its parent's, from which its search starts

    @property
    def bound(self) -> float:
        return -self.negated_bound


class ForeignBound(NamedTuple):
    """A dual bound that another search has proved on the same problem."""

    dual_bound: float = math.inf
    rounded_zero: float = 0.0
    rests_on_highs: bool = False


class TreeOutcome(NamedTuple):
    """What a search found and proved."""

    incumbent: Incumbent | None
    dual_bound: float  # no allocation is better
    largest_price: float  # of capacity at which an incumbent was judged, which sets the rounding that the gap may have
    nodes: int
    passes: int
    is_open: bool  # whether the time or the work ran out with nodes left
    rounded_zero: float = 0.0  # the highest bound of a node that is zero but for its margin for rounding
    rests_on_highs: bool = False  # whether the dual bound is HiGHS's word

    def bound_on(self, problem: GlobalProblem) -> TreeBound:
        """Return the dual bound in the form that judges an allocation of the problem."""
        return TreeBound(problem, self.dual_bound, self.largest_price, self.rounded_zero)


def lacks_overestimator(subintervals: Array) -> Array:
    """Return whether each subinterval has a vertex whose height is not finite."""
    heights = subintervals[:, VERTEX_FEES.start : VERTEX_NEGATED_USES.stop]
    return np.logical_not(heights.max(axis=1) < HUGE * FAR)


def root_subintervals(problem: GlobalProblem, subintervals: Array) -> Array:
    """Split the curved subintervals once, and then those without a finite overestimator again, until none is left.

    Any that never get one keep their infinite vertices.
    """
    wanted = (subintervals[:, OVERESTIMATES] > 0.0).any(axis=1)
    wanted |= (subintervals[:, LOW] <= -HUGE) & (subintervals[:, HIGH] >= HUGE)  # it needs a vertex that is finite
    for _ in range(ROOT_ROUNDS):
        parts = MOST_PARTS if len(subintervals) < BATCH_SUBINTERVALS else FEWEST_PARTS
        subintervals = split_at(problem, subintervals, *even_splits(subintervals, np.where(wanted, parts, 1)))
        wanted = lacks_overestimator(subintervals)
        if not 0 < wanted.sum() <= MOST_UNBOUNDED_PER_ROW * len(problem.rows):
            break
    return subintervals


def _objective_step(problem: GlobalProblem) -> float:
    """Return a number such that the objectives of all allocations differ by its multiples, or 0 if none is known."""
    fee = problem.functions.fee
    lower, upper = problem.bounds
    movable = lower < upper
    if fee.shapes or not problem.whole[:-COUNTERS][movable].all():
        return 0.0
    return common_divisor(fee.slope[movable])


class Tree:
    """One search, from the subintervals of its `root`."""

    def __init__(self, problem: GlobalProblem, root: Array, tol: float, deadline: float) -> None:
        self.problem = problem
        self.tol = tol
        self.deadline = deadline
        self.symmetry = SymmetryClasses(problem)
        self.divisibility = Divisibility(problem)
        self.jumps = Jumps(problem)
        self.typical = typical_sizes(NodeBatch(root, problem.linear))
        self.objective_step = _objective_step(problem)

        self.heap: list[OpenNode] = []
        self.stack: list[OpenNode] = []  # for going depth first, when memory is short
        self.open_bytes = 0
        self.serial = 0
        self.has_branched = False

        self.incumbent: Incumbent | None = None
        self.objective = -math.inf  # the incumbent's
        self.allowance = 0.0  # the gap that may remain
        self.pruned_bound = -math.inf  # the highest bound of all that has been pruned
        self.root_price = 0.0  # of capacity
        self.largest_price = 0.0
        self.rounded_zero = 0.0
        self.nodes = 0
        self.passes = 0
        self.work = 0
        self.adopted = ForeignBound()
        self._open(root, math.inf, np.zeros(1 + problem.classes + COUNTERS))
        if self.heap and self.divisibility.unit:  # what no allocation can use is not slack, and so sets no price
            self.problem = problem.with_capacity(self.heap[0].capacity)

    @property
    def cutoff(self) -> float:
        """The bound at or below which a node is pruned."""
        return self.objective + self.allowance

    def open_bound(self) -> float:
        """Return the highest bound among the open nodes."""
        return max((node.bound for node in (*self.heap[:1], *self.stack)), default=-math.inf)

    def run(self, watch: Watch | None, most_work: float = math.inf) -> TreeOutcome:
        """Search until no node is open, or until the deadline, or until the work so far passes `most_work`."""
        while self.work <= most_work and (nodes := self._take_nodes()):
            self._expand(nodes)
            if watch is not None:
                bound = min(self.open_bound(), self.adopted.dual_bound)
                watch(self.nodes, (bound - self.objective) / (abs(self.objective) + TINY))
            if time.monotonic() > self.deadline:
                break
        return self.outcome()

    def outcome(self) -> TreeOutcome:
        """Return what has been found and proved so far."""
        open_bound = self.open_bound()
        own_bound = max(self.pruned_bound, open_bound)
        is_adopted = self.adopted.dual_bound < own_bound and own_bound > self.cutoff
        return TreeOutcome(
            incumbent=self.incumbent,
            dual_bound=self.adopted.dual_bound if is_adopted else own_bound,
            largest_price=self.largest_price,
            nodes=self.nodes,
            passes=self.passes,
            is_open=open_bound > self.cutoff,
            rounded_zero=self.adopted.rounded_zero if is_adopted else self.rounded_zero,
            rests_on_highs=is_adopted and self.adopted.rests_on_highs,
        )

    def adopt_bound(self, other: ForeignBound, nodes: int) -> None:
        """Count the nodes of another search on the same problem, and keep its bound unless the incumbent refutes it."""
        self.nodes += nodes
        if self.objective - self.allowance <= other.dual_bound < self.adopted.dual_bound:
            self.adopted = other

    def _record_pruned(self, bound: float) -> None:
        self.pruned_bound = max(self.pruned_bound, bound)

    def _take_nodes(self) -> list[OpenNode]:
        """Remove and return the open nodes of the next round, pruning those that the incumbent has overtaken."""
        nodes: list[OpenNode] = []
        subintervals = 0
        depth_first = bool(self.stack)
        while (self.stack or self.heap) and subintervals < BATCH_SUBINTERVALS and len(nodes) < BATCH_NODES:
            if depth_first and not self.stack and nodes:
                break
            node = self.stack.pop() if self.stack else heapq.heappop(self.heap)
            self.open_bytes -= node.subintervals.nbytes
            if node.bound > self.cutoff:
                nodes.append(node)
                subintervals += len(node.subintervals)
            else:
                self._record_pruned(node.bound)
        return nodes

    def _open_children(self, table: Array, parents: SolvedBatch) -> None:
        """Open the nodes in a table of subintervals. One that has none left for some row is empty, and is skipped."""
        rows = parents.batch.rows
        count = parents.batch.nodes
        node = table[:, NODE].astype(np.int64)
        starts_row = np.diff(node * rows + table[:, ROW], prepend=-1.0) != 0.0
        has_every_row = np.bincount(node[starts_row], minlength=count) == rows
        offsets = node.searchsorted(np.arange(count + 1))
        for k in np.flatnonzero(has_every_row).tolist():
            self._open(table[offsets[k] : offsets[k + 1]].copy(), float(parents.bounds[k]), parents.multipliers[k])

    def _open(self, subintervals: Array, bound: float, multipliers: Array) -> None:
        """Open one node, unless divisibility shows that it is infeasible."""
        narrowed = self.divisibility.narrowed(subintervals)
        if narrowed is None:
            return
        self.serial += 1
        node = OpenNode(-bound, -self.serial, narrowed.subintervals, narrowed.capacity, multipliers)
        self.open_bytes += node.subintervals.nbytes
        if self.has_branched and (self.open_bytes > MOST_OPEN_BYTES or self.stack):
            self.stack.append(node)
        else:
            heapq.heappush(self.heap, node)

    def offer(self, y: Array, most_violation: float = FIT) -> None:
        """Make `y` the incumbent if it is feasible and better. It is polished, unless that loses more than rounding."""
        certificate = self.problem.judge(y, -math.inf, self.root_price, self.tol)
        if not (certificate.violation <= most_violation and certificate.objective > self.objective):
            return
        if certificate.largest >= ALONG_A_RAY and NEAR * abs(certificate.objective) < certificate.value_error:
            return  # the terms cancel, so it is their rounding that seems to gain without end
        self.largest_price = max(self.largest_price, abs(self.root_price))
        self.incumbent = polish(self.problem, y, self.root_price)
        if (self.incumbent.y != y).any():
            polished = self.problem.judge(self.incumbent.y, -math.inf, self.root_price, self.tol)
            least_accepted = certificate.objective - certificate.value_error - POLISH_LOSS * certificate.allowance
            if polished.violation <= FIT and polished.objective >= least_accepted:
                certificate = polished
            else:
                self.incumbent = self.incumbent._replace(y=y)
        self.objective = certificate.objective
        # This stays below what the certificate accepts, so that a finished search is certified.
        self.allowance = 0.5 * certificate.allowance + 3.0 * certificate.value_error

    def _solve_relaxations(self, nodes: list[OpenNode]) -> SolvedBatch:
        """Find the nodes' multipliers and relaxed solutions, and prove their bounds."""
        table = np.concatenate([node.subintervals for node in nodes])
        table[:, NODE] = np.arange(len(nodes)).repeat([len(node.subintervals) for node in nodes])
        batch = NodeBatch(table, self.problem.linear._replace(capacity=np.array([node.capacity for node in nodes])))
        parent_bounds = np.array([node.bound for node in nodes])
        inherited = np.array([node.multipliers for node in nodes])
        multipliers = [kind.flatten() for kind in np.split(inherited, [1, 1 + self.problem.classes], axis=1)]

        parent_gaps = np.nan_to_num(parent_bounds - self.cutoff, nan=0.0, posinf=0.0)
        finest = FINEST_DUAL_ACCURACY * self.allowance
        accuracy = np.maximum(DUAL_ACCURACY * np.minimum(parent_gaps, abs(self.objective)), finest)
        search = DualSearch(batch, multipliers, self.typical, accuracy, self.cutoff)
        solution = search.solve()
        self.nodes += len(nodes)
        self.passes += search.passes + 1
        self.work += (search.passes + PASSES_OF_A_ROUND) * (len(batch.vertices.T) + WORK_OF_A_PASS)
        self.work += WORK_OF_A_NODE * len(nodes)

        proved, margins, reduced_costs = proved_bounds(batch, multipliers)
        if self.incumbent is None:  # there is no cutoff yet, so only a proof of infeasibility can prune
            without_fees = proved_bounds(batch, multipliers, fee_weight=0.0).bounds
            proved[without_fees < 0.0] = -np.inf
        # A margin covers an error of either sign, so a bound of zero may come out as twice its margin.
        is_rounded_zero = (proved <= 2.0 * margins) & (proved < parent_bounds)
        self.rounded_zero = float(proved[is_rounded_zero].max(initial=self.rounded_zero))
        bounds = self._rounded_down(np.minimum(proved, parent_bounds))
        subinterval_bounds = self._rounded_down(proved[batch.node] - reduced_costs)
        return SolvedBatch(
            batch=batch,
            multipliers=np.concatenate([kind.reshape(batch.nodes, -1) for kind in multipliers], axis=1),
            solution=solution,
            jumps=self.jumps.crossed_by(solution),
            bounds=bounds,
            subinterval_bounds=np.minimum(subinterval_bounds, bounds[batch.node]),
            reduced_costs=reduced_costs,
            accuracy=accuracy,
        )

    def _rounded_down(self, bounds: Array) -> Array:
        """Round bounds down to values that the objective can take, if those are evenly spaced."""
        step = self.objective_step
        if not step or self.incumbent is None:
            return bounds
        return np.minimum(self.objective + step * np.floor((bounds - self.objective) / step + NEAR), bounds)

    def _expand(self, nodes: list[OpenNode]) -> None:
        """Run one round: bound the nodes, look for an incumbent, prune, and open the children."""
        solved = self._solve_relaxations(nodes)
        batch = solved.batch
        if not (solved.bounds > self.cutoff).any():
            self._record_pruned(solved.bounds.max())
            return
        at_root = not self.has_branched
        if at_root:
            self.root_price = solved.first_capacity_price

        errors = relaxation_errors(self.problem, solved, self.typical)
        estimates = solved.bounds - np.where(errors.disallowed, 0.0, errors.error.clip(0.0)).sum(axis=1)
        promising = np.argsort(-estimates, kind="stable")[:ROUNDED_NODES]
        self._try_heuristics(solved, errors, promising)

        division = choose_division(self.problem, solved, errors, solved.bounds - self.cutoff, self.allowance, at_root)
        indivisible = (division.scores.max(axis=1) == 0.0) & (np.bincount(batch.node, division.parts - 1) == 0)
        self._try_heuristics(solved, errors, np.setdiff1d(np.flatnonzero(indivisible), promising))

        # A node that nothing can tighten, even at accurate multipliers, is closed with the bound that it has.
        # What is accurate depends on the gap, which a new incumbent may just have narrowed.
        gaps = solved.bounds - self.cutoff
        accurate = solved.accuracy <= np.maximum(3.0 * DUAL_ACCURACY * gaps, FINEST_DUAL_ACCURACY * self.allowance)
        stuck = indivisible & accurate & (gaps > 0.0)
        if stuck.any():
            division.scores[stuck] = last_resort_scores(self.problem, solved)[stuck]
            stuck &= ~division.scores.any(axis=1)
        kept = solved.subinterval_bounds > self.cutoff
        self._record_pruned(solved.subinterval_bounds[~kept].max(initial=-np.inf))
        if at_root and kept.any() and (division.scores.any() or stuck.any()):
            self.has_branched = True
            if self._closed_as_knapsack(batch.subintervals[kept], solved, errors):
                return
        self._record_pruned(solved.subinterval_bounds[stuck[batch.node]].max(initial=-np.inf))
        kept &= ~stuck[batch.node]
        if not kept.any():
            return
        for table in child_nodes(self.problem, self.symmetry, solved, kept, division, solved.bounds - self.cutoff):
            self._open_children(table, solved)

    def _try_heuristics(self, solved: SolvedBatch, errors: RelaxationErrors, nodes: Array) -> None:
        """Offer the best allocation that the relaxed solutions of these nodes lead to."""
        nodes = nodes[solved.bounds[nodes] > self.cutoff]
        if not len(nodes):
            return
        rounded = rounded_allocations(self.problem, solved.solution, errors)[nodes]
        relaxed = errors.y[nodes, : self.problem.users]
        objective, y = best_repaired(self.problem, np.concatenate([rounded, relaxed]))
        if objective > self.objective:
            self.offer(y)

    def _closed_as_knapsack(self, subintervals: Array, root: SolvedBatch, errors: RelaxationErrors) -> bool:
        """Try dynamic programming on what is left of the root, and return whether that ended the search."""
        options = knapsack_options(self.problem, subintervals)
        if options is None or (narrowed := self.divisibility.narrowed(subintervals)) is None:
            return False
        # Without an incumbent there is no allowance yet, so a cautious one is estimated.
        allowance = self.allowance or 0.25 * self.tol * float(np.abs(root.solution.fee).sum())
        near = rounded_allocations(self.problem, root.solution, errors)[0]
        y, dual_bound = solve_knapsack(
            self.problem.with_capacity(narrowed.capacity) if self.divisibility.unit else self.problem,
            options,
            near,
            self.root_price,
            objective=self.objective,
            allowance=allowance,
            deadline=self.deadline,
        )
        if y is not None:
            self.offer(y)
        closed = dual_bound <= self.cutoff
        if closed:
            self._record_pruned(dual_bound)
        return closed
