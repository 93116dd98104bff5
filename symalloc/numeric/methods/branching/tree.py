"""BB: branch and bound on the same prices as the other methods.

At any prices, each user's best on its arcs adds up to a bound. At the best prices nearly every user has one best
amount, and about one for each price is torn between two (Shapley and Folkman). So each round, for a batch of nodes:

1. finds the prices, and has the certificate prove the bound at them;
2. proposes allocations;
3. drops the nodes, and the arcs, whose bounds cannot beat the best allocation;
4. cuts finer the arcs whose roofs are in the way, and forks on the torn user.
"""

from __future__ import annotations

import heapq
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.subintervals import (
    BULGES,
    FEE,
    FEES,
    NODE,
    ROW,
    TALLIES,
    THRIFTS,
    USE,
    Forest,
    proved_bounds,
)
from symalloc.numeric.methods.branching.dividing import MOST_PARTS, Twins, cut, even_cuts
from symalloc.numeric.methods.branching.partial_sums import grain_of, options_of, search_sums
from symalloc.numeric.methods.branching.planning import Flaws, Round, divided, flaws_of, plan
from symalloc.numeric.methods.branching.polish import Polished, polish
from symalloc.numeric.methods.branching.proposals import best_proposal, one_sided
from symalloc.numeric.methods.branching.relaxation import Relaxation, typical_sizes
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, FIT, HUGE, NEAR, TINY

BATCH_ARCS, BATCH_NODES = 6_000, 96  # a round of this size takes about twice as long as the smallest
MOST_BYTES = 300 * 2**20  # of open nodes. Past it, the tree goes depth first.
PROPOSED = 6  # nodes of a batch
ROUGHNESS = 0.003  # of a node's gap: how far from the best its prices may leave its bound
ROOT_ROUNDS = 40  # in which every arc must get a finite roof

Watch = Callable[[int, float], None]  # takes the nodes so far, and the relative gap


class Node(NamedTuple):
    depth: float  # minus its bound, so that a heap gives the best first
    serial: int  # and of equals, the latest
    arcs: Array
    prices: Array


class Finding(NamedTuple):
    best: Polished | None
    dual_bound: float  # no allocation is better
    price: float  # the largest at which an allocation was judged, which sets the rounding that the gap may have
    nodes: int
    passes: int
    late: bool


def is_roofless(arcs: Array) -> Array:
    return np.logical_not(arcs[:, FEES.start : THRIFTS.stop].max(axis=1) < HUGE * FAR)


def root_of(global_problem: GlobalProblem, arcs: Array) -> Array:
    """The first arcs, cut until each has a roof. Those that never get one keep their infinite corners."""
    wanted = (arcs[:, BULGES] > 0.0).any(axis=1)
    for _ in range(ROOT_ROUNDS):
        parts = np.where(wanted, MOST_PARTS if len(arcs) < BATCH_ARCS else 3, 1)
        arcs = cut(global_problem, arcs, *even_cuts(arcs, parts))
        wanted = is_roofless(arcs)
        if not 0 < wanted.sum() <= 20 * len(global_problem.rows):
            break
    return arcs


class Tree:
    def __init__(self, global_problem: GlobalProblem, root: Array, tol: float, deadline: float) -> None:
        self.global_problem, self.tol, self.deadline, self.twins = global_problem, tol, deadline, Twins(global_problem)
        self.typical = typical_sizes(Forest(root, global_problem.frame))
        self.heap, self.stack = [Node(-math.inf, 0, root, np.zeros(1 + global_problem.classes + TALLIES))], list[Node]()
        self.best: Polished | None = None
        free = global_problem.bounds[0] < global_problem.bounds[1]
        stepped = global_problem.whole[:-TALLIES][free].all() and not global_problem.reliefs[0].shapes
        self.grain = grain_of(global_problem.reliefs[0].slope[free]) if stepped else 0.0
        self.objective, self.allowance, self.dual_bound, self.price = -math.inf, 0.0, -math.inf, 0.0
        self.judged_price = 0.0
        self.nodes, self.passes, self.serial, self.bytes, self.forked = 0, 0, 0, root.nbytes, False

    @property
    def cutoff(self) -> float:
        return self.objective + self.allowance

    def open_bound(self) -> float:
        return -min([node.depth for node in (*self.heap[:1], *self.stack)], default=math.inf)

    def run(self, watch: Watch | None) -> Finding:
        while batch := self._batch():
            self._expand(batch)
            if watch is not None:
                watch(self.nodes, (self.open_bound() - self.objective) / (abs(self.objective) + TINY))
            if time.monotonic() > self.deadline:
                break
        bound = self.open_bound()
        late = bound > self.cutoff
        return Finding(self.best, max(self.dual_bound, bound), self.judged_price, self.nodes, self.passes, late)

    def _batch(self) -> list[Node]:
        batch, size, diving = list[Node](), 0, bool(self.stack)
        while (self.stack or self.heap) and size < BATCH_ARCS and len(batch) < BATCH_NODES:
            if diving and not self.stack and batch:
                break
            node = self.stack.pop() if self.stack else heapq.heappop(self.heap)
            self.bytes -= node.arcs.nbytes
            if -node.depth > self.cutoff:
                batch.append(node)
                size += len(node.arcs)
            else:
                self.dual_bound = max(self.dual_bound, -node.depth)
        return batch

    def _push(self, arcs: Array, bounds: Array, prices: Array) -> None:
        """`arcs` are those of several nodes. One that has none left for some row holds no allocation."""
        node, rows = arcs[:, NODE].astype(np.int64), len(self.global_problem.whole)
        opens = np.diff(node * rows + arcs[:, ROW], prepend=-1.0) != 0.0
        starts = node.searchsorted(np.arange(len(bounds) + 1))
        for k in np.flatnonzero(np.bincount(node[opens], minlength=len(bounds)) == rows).tolist():
            self.serial -= 1
            child = Node(-float(bounds[k]), self.serial, arcs[starts[k] : starts[k + 1]].copy(), prices[k])
            self.bytes += child.arcs.nbytes
            if self.bytes > MOST_BYTES or self.stack:
                self.stack.append(child)
            else:
                heapq.heappush(self.heap, child)

    def offer(self, y: Array) -> None:
        """Keep an allocation that fits and is the best so far; polished, unless that loses more than rounding."""
        found = self.global_problem.judge(y, -math.inf, self.price, self.tol)
        if found.violation <= FIT and found.objective > self.objective:
            self.judged_price = max(self.judged_price, abs(self.price))
            self.best = polish(self.global_problem, y, self.price)
            better = (
                self.global_problem.judge(self.best.y, -math.inf, self.price, self.tol)
                if (self.best.y != y).any()
                else found
            )
            if (
                better.violation <= FIT
                and better.objective >= found.objective - found.value_error - 0.01 * found.allowance
            ):
                found = better
            else:
                self.best = self.best._replace(y=y)
            self.objective, self.allowance = found.objective, 0.5 * found.allowance + 3.0 * found.value_error

    def _relaxed(self, batch: list[Node]) -> Round:
        arcs, before = np.concatenate([node.arcs for node in batch]), -np.array([node.depth for node in batch])
        arcs[:, NODE] = np.arange(len(batch)).repeat([len(node.arcs) for node in batch])
        forest, starts = Forest(arcs, self.global_problem.frame), np.array([node.prices for node in batch])
        prices = [own.flatten() for own in np.split(starts, [1, 1 + self.global_problem.classes], axis=1)]
        gaps = np.nan_to_num(before - self.cutoff, nan=0.0, posinf=0.0)
        accuracy = np.maximum(ROUGHNESS * np.minimum(gaps, abs(self.objective)), 0.02 * self.allowance)
        relaxed = Relaxation(forest, prices, self.typical, accuracy, self.cutoff)
        own, losses = proved_bounds(forest, prices)
        if self.best is None:
            own[proved_bounds(forest, prices, 0.0)[0] < 0.0] = -np.inf
        bounds, limits = self._on_grain(np.minimum(own, before)), self._on_grain(own[forest.node] - losses)
        self.nodes, self.passes = self.nodes + len(batch), self.passes + relaxed.passes + 1
        exact = accuracy <= np.maximum(3.0 * ROUGHNESS * (bounds - self.cutoff), 0.02 * self.allowance)
        blend = relaxed.blend.reshape(-1, forest.nodes, forest.rows)
        starts = np.concatenate([price.reshape(forest.nodes, -1) for price in prices], axis=1)
        return Round(forest, starts, blend, bounds, np.minimum(limits, bounds[forest.node]), losses, exact)

    def _on_grain(self, bounds: Array) -> Array:
        """Where all objectives differ by multiples of one number, a bound may be rounded down to the next."""
        if not (self.grain and self.best is not None):
            return bounds
        return np.minimum(self.objective + self.grain * np.floor((bounds - self.objective) / self.grain + NEAR), bounds)

    def _expand(self, batch: list[Node]) -> None:
        found, global_problem = self._relaxed(batch), self.global_problem
        if not (found.bounds > self.cutoff).any():
            self.dual_bound = max(self.dual_bound, found.bounds.max())
            return
        self.price = self.price if self.forked else float(found.prices[0, USE])
        flaws = flaws_of(global_problem, found, self.typical)
        hopes = found.bounds - np.where(flaws.barred, 0.0, flaws.excess.clip(0.0)).sum(axis=1)
        tried = np.argsort(-hopes, kind="stable")[:PROPOSED]
        self._propose(found, flaws, tried)
        stakes = found.bounds - self.cutoff, self.allowance
        parts, scores = plan(global_problem, found, flaws, stakes, not (self.forked or global_problem.coupled))
        idle = (scores.max(axis=1) == 0.0) & (np.bincount(found.forest.node, parts - 1) == 0)
        self._propose(found, flaws, np.setdiff1d(np.flatnonzero(idle), tried))
        # A node that nothing can tighten, even at exact prices, is left with its bound.
        kept = (found.limits > self.cutoff) & ~(idle & found.exact)[found.forest.node]
        self.dual_bound = max(self.dual_bound, found.limits[~kept].max(initial=-np.inf))
        if not kept.any():
            return
        if scores.any() and not self.forked:
            self.forked = True
            if self._solved_by_sums(found.forest.arcs[kept], found, flaws):
                return
        for children in divided(global_problem, self.twins, found, kept, (parts, scores), self.cutoff):
            self._push(children, found.bounds, found.prices)

    def _propose(self, found: Round, flaws: Flaws, nodes: Array) -> None:
        if not len(chosen := nodes[found.bounds[nodes] > self.cutoff]):
            return
        y = np.concatenate(
            [one_sided(self.global_problem, found.blend, flaws)[chosen], flaws.y[chosen, : self.global_problem.users]]
        )
        value, best = best_proposal(self.global_problem, y)
        if value > self.objective:
            self.offer(best)

    def _solved_by_sums(self, arcs: Array, found: Round, flaws: Flaws) -> bool:
        if (options := options_of(self.global_problem, arcs)) is None:
            return False
        allowed = self.allowance or 0.25 * self.tol * float(np.abs(found.blend[FEE]).sum())
        near, goal = one_sided(self.global_problem, found.blend, flaws)[0], (self.objective, allowed, self.deadline)
        y, dual_bound = search_sums(self.global_problem, options, near, self.price, goal)
        if y is not None:
            self.offer(y)
        if dual_bound <= self.cutoff:
            self.dual_bound = max(self.dual_bound, dual_bound)
        return dual_bound <= self.cutoff
