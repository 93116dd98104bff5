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

from symalloc.certificate.arcs import (
    AMOUNT_AT,
    BULGES,
    FEE,
    FEES,
    HIGH,
    LOW,
    NODE,
    ROW,
    TALLIES,
    THRIFTS,
    USE,
    Forest,
    proved_bounds,
)
from symalloc.certificate.landscape import Landscape
from symalloc.methods.branching.dividing import MOST_PARTS, Twins, cut, even_cuts, forks_at, rows_alike, with_tally
from symalloc.methods.branching.partial_sums import options_of, search_sums
from symalloc.methods.branching.polish import Polished, polish
from symalloc.methods.branching.proposals import best_proposal, one_sided
from symalloc.methods.branching.relaxation import HOPELESS, LEAST, MOST, PRICE, Relaxation, typical_sizes
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FAR, FIT, HUGE, NEAR, ROUGH, SETTLED, TINY

BATCH_ARCS, BATCH_NODES = 6_000, 96  # a round of this size takes about twice as long as the smallest
MOST_BYTES = 300 * 2**20  # of open nodes. Past it, the tree goes depth first.
PROPOSED = 6  # nodes of a batch
ROUGHNESS = 0.003  # of a node's gap: how far from the best its prices may leave its bound
FINENESS = 0.1  # of what is at stake in a node: how far its roofs may be in the way
ROOT_ROUNDS = 40  # in which every arc must get a finite roof

Watch = Callable[[int, float], None]  # takes the nodes so far, and the relative gap


class Node(NamedTuple):
    depth: float  # minus its bound, so that a heap gives the best first
    serial: int  # and of equals, the latest
    arcs: Array
    prices: Array


class Finding(NamedTuple):
    best: Polished | None
    ceiling: float  # no allocation is better
    price: float  # at the root
    nodes: int
    passes: int
    late: bool


class Flaws(NamedTuple):
    """How each node's blend falls short of an allocation, with a line for each node."""

    y: Array  # the blend's amounts, rounded where they are whole
    excess: Array  # how much each row's blend overstates what that amount gains
    barred: Array  # whether the row cannot have the blend's amount


def root_of(landscape: Landscape, arcs: Array) -> Array:
    """The first arcs, cut until each has a roof. Those that never get one keep their infinite corners."""
    wanted = (arcs[:, BULGES] > 0.0).any(axis=1)
    for _ in range(ROOT_ROUNDS):
        parts = np.where(wanted, MOST_PARTS if len(arcs) < BATCH_ARCS else 3, 1)
        arcs = cut(landscape, arcs, *even_cuts(arcs, parts))
        wanted = ~(arcs[:, FEES.start : THRIFTS.stop] < HUGE * FAR).all(axis=1)
        if not 0 < wanted.sum() <= 20 * len(landscape.rows):
            break
    return arcs


class Tree:
    def __init__(self, landscape: Landscape, root: Array, tol: float, deadline: float) -> None:
        self.landscape, self.tol, self.deadline, self.twins = landscape, tol, deadline, Twins(landscape)
        self.typical = typical_sizes(Forest(root, landscape.frame))
        self.heap, self.stack = [Node(-math.inf, 0, root, np.zeros(1 + landscape.classes + TALLIES))], list[Node]()
        self.best: Array | None = None
        self.objective, self.allowance, self.ceiling, self.price = -math.inf, 0.0, -math.inf, 0.0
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
        ceiling, late, best = max(self.ceiling, self.open_bound()), self.open_bound() > self.cutoff, None
        if self.best is not None:
            best = polish(self.landscape, self.best, self.price)
            found = self.landscape.judge(best.y, ceiling, self.price, self.tol)
            if not (
                found.violation <= FIT and found.objective >= self.objective - found.value_error - 0.1 * self.allowance
            ):
                best = best._replace(y=self.best)
        return Finding(best, ceiling, self.price, self.nodes, self.passes, late)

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
                self.ceiling = max(self.ceiling, -node.depth)
        return batch

    def _push(self, arcs: Array, bounds: Array, prices: Array) -> None:
        """`arcs` are those of several nodes. One that has none left for some row holds no allocation."""
        node, rows = arcs[:, NODE].astype(np.int64), len(self.landscape.whole)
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
        found = self.landscape.judge(y, -math.inf, self.price, self.tol)
        if found.violation <= FIT and found.objective > self.objective:
            self.best, self.objective, self.allowance = (
                y,
                found.objective,
                0.5 * found.allowance + 3.0 * found.value_error,
            )

    def _expand(self, batch: list[Node]) -> None:
        arcs, before = np.concatenate([node.arcs for node in batch]), -np.array([node.depth for node in batch])
        arcs[:, NODE] = np.arange(len(batch)).repeat([len(node.arcs) for node in batch])
        forest, starts = Forest(arcs, self.landscape.frame), np.array([node.prices for node in batch])
        prices = [own.flatten() for own in np.split(starts, [1, 1 + self.landscape.classes], axis=1)]
        size = self.typical[0] * self.typical[2]
        accuracy = np.maximum(ROUGHNESS * np.fmin(before - self.cutoff, 0.1 * size), 0.02 * self.allowance)
        relaxed = Relaxation(forest, prices, self.typical, accuracy, max(self.cutoff, -size * HOPELESS**0.5))
        own, losses = proved_bounds(forest, prices)
        bounds, blend = np.minimum(own, before), relaxed.blend.reshape(-1, forest.nodes, forest.rows)
        if self.best is None:
            bounds[proved_bounds(forest, prices, 0.0)[0] < 0.0] = -np.inf
        self.nodes, self.passes = self.nodes + len(batch), self.passes + relaxed.passes + 1
        self.price = self.price if self.forked or bounds[0] == -np.inf else float(prices[USE][0])
        if not (bounds > self.cutoff).any():
            self.ceiling = max(self.ceiling, bounds.max())
            return
        flaws = self._flaws(blend, prices[USE])
        parts, scores = _plan(forest, losses, blend, flaws, (bounds - self.cutoff, self.allowance), self)
        forking = scores.max(axis=1) > 0.0
        idle = ~forking & (np.bincount(forest.node, parts - 1) == 0)
        self._propose(blend, flaws, bounds, idle)
        # A node that nothing can tighten, even at exact prices, is left with its bound.
        settled = idle & (accuracy <= np.maximum(3.0 * ROUGHNESS * (bounds - self.cutoff), 0.02 * self.allowance))
        limits = np.minimum(own[forest.node] - losses, bounds[forest.node])
        kept = (limits > self.cutoff) & ~settled[forest.node]
        self.ceiling = max(self.ceiling, limits[~kept].max(initial=-np.inf))
        if forking.any() and not self.forked and kept.any():
            self.forked = True
            if self._solved_by_sums(arcs[kept], blend, flaws, float(prices[USE][0])):
                return
        starts = np.concatenate([own.reshape(forest.nodes, -1) for own in prices], axis=1)
        self._divide(arcs[kept], losses[kept], parts[kept], (blend, scores), bounds, starts)

    def _flaws(self, blend: Array, price: Array) -> Flaws:
        landscape, frame, mixed = self.landscape, self.landscape.frame, blend[AMOUNT_AT]
        y = np.where(landscape.whole, np.rint(mixed) + 0.0, mixed)
        true = frame.slopes[:, None] * y + frame.intercepts[:, None]
        for own, relief in zip(true, landscape.reliefs, strict=True):
            rows = np.tile(landscape.rows, len(y))
            own[:, :-TALLIES] += relief.curved_values(rows, y[:, :-TALLIES].ravel()).reshape(len(y), -1)
        barred = (np.abs(y - mixed) > FIT * np.maximum(np.abs(y), 1.0)) | ~np.isfinite(true).all(axis=0)
        # A use that is understated counts even at a price of zero, once it breaks the capacity.
        price = np.abs(price) + ROUGH * self.typical[0] / self.typical[1] * (-true[1].sum(axis=1) > frame.capacity) * (
            not frame.equal
        )
        fees, uses = blend[FEE] - true[0], price[:, None] * (-true[1] - blend[USE])
        noise = BALANCE * (np.abs(blend[FEE]) + price[:, None] * np.abs(blend[USE]))
        return Flaws(
            y, np.fmin(np.where(barred, np.abs(fees) + np.abs(uses) + TINY, fees + uses - noise), HUGE), barred
        )

    def _one_sided(self, blend: Array, flaws: Flaws) -> Array:
        """Classes with bounds of their own keep their totals, as far as their users may."""
        landscape, users = self.landscape, slice(self.landscape.users)
        torn = (flaws.barred | (flaws.excess > 0.0) & (not landscape.coupled))[:, users]
        y, least, most = blend[[AMOUNT_AT, LEAST, MOST], :, users]
        least, most = np.where(
            landscape.whole[users] & flaws.barred[:, users] & (flaws.excess[:, users] < HUGE),
            [np.floor(y), np.ceil(y)],
            [least, most],
        )
        y = one_sided(y, least, most, torn & (most - least < HUGE))
        return np.clip(np.where(landscape.whole[users], np.rint(y) + 0.0, y), *landscape.bounds[:, users])

    def _propose(self, blend: Array, flaws: Flaws, bounds: Array, idle: Array) -> None:
        hopes = np.where(
            bounds > self.cutoff, bounds - np.where(flaws.barred, 0.0, flaws.excess.clip(0.0)).sum(axis=1), -np.inf
        )
        chosen = np.union1d(np.argsort(-hopes, kind="stable")[:PROPOSED], np.flatnonzero(idle & (bounds > self.cutoff)))
        own = Flaws(*(field[chosen] for field in flaws))
        y = np.concatenate([self._one_sided(blend[:, chosen], own), own.y[:, : self.landscape.users]])
        value, best = best_proposal(self.landscape, y)
        if value > self.objective:
            self.offer(best)

    def _solved_by_sums(self, arcs: Array, blend: Array, flaws: Flaws, price: float) -> bool:
        if (options := options_of(self.landscape, arcs)) is None:
            return False
        allowed = self.allowance or 0.25 * self.tol * float(np.abs(blend[FEE]).sum())
        goal = self.objective, allowed, self.deadline
        y, ceiling = search_sums(self.landscape, options, self._one_sided(blend, flaws)[0], price, goal)
        if y is not None:
            self.offer(y)
        if ceiling <= self.cutoff:
            self.ceiling = max(self.ceiling, ceiling)
        return ceiling <= self.cutoff

    def _divide(
        self, arcs: Array, losses: Array, parts: Array, torn: tuple[Array, Array], bounds: Array, prices: Array
    ) -> None:
        (blend, scores), landscape, twins = torn, self.landscape, self.twins
        rows, forking, tallied = scores.argmax(axis=1), scores.max(axis=1) > 0.0, np.zeros(len(bounds), bool)
        starts = arcs[:, NODE].searchsorted(np.arange(len(bounds) + 1))
        for k in np.flatnonzero(forking & (rows < landscape.users) & (starts[1:] > starts[:-1]))[
            : 2 * (self.nodes > TALLY_AFTER)
        ]:
            own, ends = slice(starts[k], starts[k + 1]), (blend[LEAST, k, rows[k]], blend[MOST, k, rows[k]])
            cheap = losses[own] < 0.25 * min(scores[k, rows[k]], bounds[k] - self.cutoff)
            if (
                len(np.unique(arcs[own, ROW])) == len(landscape.whole)
                and (members := rows_alike(arcs[own], cheap, rows[k], ends, twins)) is not None
            ):
                self._push(with_tally(landscape, arcs[own], members, ends), bounds, prices)
                tallied[k] = True
        kept = ~tallied[arcs[:, NODE].astype(np.int64)]
        arcs, forks = arcs[kept], forks_at(rows, forking, blend, twins, landscape.whole)
        owners, points = map(np.concatenate, zip(even_cuts(arcs, parts[kept]), forks.cuts(arcs, twins), strict=True))
        order = np.lexsort((points, owners))
        for children in forks.children(cut(landscape, arcs, owners[order], points[order]), twins):
            self._push(children, bounds, prices)


TALLY_AFTER = 0


def _plan(
    forest: Forest, losses: Array, blend: Array, flaws: Flaws, stakes: tuple[Array, float], tree: Tree
) -> tuple[Array, Array]:
    """Into how many parts to cut each arc; and for each row of each node, how much a fork on it would take away."""
    (gaps, allowance), arcs, node, landscape = stakes, forest.arcs, forest.node, tree.landscape
    price = np.maximum(
        np.abs(blend[PRICE + USE, :, 0]), (flaws.excess > 0.0).any(axis=1) * NEAR * tree.typical[0] / tree.typical[1]
    )
    bulges = arcs[:, BULGES.start] + price[node] * arcs[:, BULGES.start + 1]
    wide = arcs[:, HIGH] - arcs[:, LOW] > np.where(landscape.whole[forest.row], 1.0, SETTLED * np.abs(arcs[:, HIGH]))
    loose = np.where(wide, np.maximum(bulges - losses, 0.0), 0.0)  # how far a roof may lift its row's best
    by_row = np.maximum.reduceat(loose, forest.first_arcs).reshape(forest.nodes, -1)
    y, flawed = blend[AMOUNT_AT], flaws.barred | (flaws.excess > 2.0 * by_row + FINENESS * allowance / forest.rows)
    torn = flawed & (blend[LEAST] < y) & (y < blend[MOST])
    torn[:, landscape.users : -TALLIES] = False  # a class's functions are convex
    at = y.ravel()[forest.slot]
    # An amount that is flawed on one arc, or between the whole amounts of a curved one, needs no fork.
    forced = (flawed & ~torn).ravel()[forest.slot] | (
        (bulges > 0.0) & (flaws.barred & landscape.whole).ravel()[forest.slot]
    )
    forced &= wide & (arcs[:, LOW] <= at) & (at <= arcs[:, HIGH]) & (bulges > 0.0)
    tear, looseness = np.where(torn, flaws.excess, 0.0).sum(axis=1), by_row.sum(axis=1)
    aim = FINENESS * np.maximum(np.minimum(tear, gaps), allowance)
    enough = np.where(looseness > aim, aim / (by_row > 0.0).sum(axis=1), np.inf)[node]
    parts = np.where(loose > enough, np.sqrt(bulges / enough).clip(3, MOST_PARTS), np.where(forced, MOST_PARTS, 1))
    parts = np.where(landscape.whole[forest.row] & (parts > 1), MOST_PARTS, parts).astype(np.int64)
    ready = (tear > 2.0 * looseness) & (np.bincount(node, forced) == 0) | (np.bincount(node, parts - 1) == 0)
    scores = np.where(torn & ready[:, None], flaws.excess, 0.0)
    scores[:, -TALLIES:] = np.where(scores[:, -TALLIES:] > 0.0, np.inf, 0.0)
    return parts, scores
