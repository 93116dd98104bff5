"""Why each node's blend is not yet an allocation worth its bound, and whether finer arcs or a fork will mend that."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.subintervals import AMOUNT_AT, BULGES, FEE, HIGH, LOW, ROW, TALLIES, USE, Forest
from symalloc.numeric.methods.branching.dividing import (
    FEWEST_ALIKE,
    MOST_PARTS,
    Twins,
    cut,
    even_cuts,
    forks_at,
    rows_alike,
    with_tally,
)
from symalloc.numeric.methods.branching.relaxation import LEAST, MOST
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FIT, HUGE, NEAR, SETTLED, TINY

FINENESS = 0.1  # of what is at stake in a node: how far its roofs may be in the way


class Round(NamedTuple):
    """A batch of nodes at their best prices."""

    forest: Forest
    prices: Array  # a line for each node
    blend: Array  # by column, node and row
    bounds: Array
    limits: Array  # for each arc, the bound with its row held on it
    losses: Array  # and how far that is below its node's
    exact: Array  # whether each node's prices are as good as they need be


class Flaws(NamedTuple):
    """A line for each node."""

    y: Array  # the blend's amounts, rounded where they are whole
    excess: Array  # how much each row's blend overstates what that amount gains
    barred: Array  # whether the row cannot have the blend's amount
    price: Array  # at which the use counts in that


def flaws_of(global_problem: GlobalProblem, found: Round, typical: Array) -> Flaws:
    frame, blend, mixed = global_problem.frame, found.blend, found.blend[AMOUNT_AT]
    y = np.where(global_problem.whole, np.rint(mixed) + 0.0, mixed)
    true, rows = frame.slopes[:, None] * y + frame.intercepts[:, None], np.tile(global_problem.rows, len(y))
    for own, relief in zip(true, global_problem.reliefs, strict=True):
        own[:, :-TALLIES] += relief.curved_values(rows, y[:, :-TALLIES].ravel()).reshape(len(y), -1)
    barred = (np.abs(y - mixed) > FIT * np.maximum(np.abs(y), 1.0)) | ~np.isfinite(true).all(axis=0)
    # A use that is understated counts even at a price of zero, once it breaks the capacity.
    broken = (-true[1].sum(axis=1) > frame.capacity) & (not frame.is_equality)
    price = np.abs(found.prices[:, USE])
    price = np.where(broken & (price < NEAR * typical[0] / typical[1]), typical[0] / typical[1], price)[:, None]
    fees, uses = blend[FEE] - true[0], price * (-true[1] - blend[USE])
    noise = BALANCE * (np.abs(blend[FEE]) + price * np.abs(blend[USE]))
    excess = np.where(barred, np.abs(fees) + np.abs(uses) + TINY, np.maximum(fees, 0.0) + np.maximum(uses, 0.0) - noise)
    return Flaws(y, np.fmin(excess, HUGE), barred, price[:, 0])


def _reaches_far(forest: Forest, price: float, gap: float) -> Array:
    """Whether an arc loses far more than the gap from one end to the other, so that cuts would let most of it go."""
    nets = forest.corners[FEE] - price * forest.corners[USE]
    return np.maximum.reduceat(nets, forest.first_corners) - np.minimum.reduceat(nets, forest.first_corners) > 4.0 * gap


def plan(
    global_problem: GlobalProblem, found: Round, flaws: Flaws, stakes: tuple[Array, float], trimming: bool
) -> tuple[Array, Array]:
    """Into how many parts to cut each arc; and for each row of each node, how much a fork on it would take away.

    `stakes` are each node's gap and the gap that is allowed. `trimming` leaves whole rows with few amounts first.
    """
    (gaps, allowance), forest, blend = stakes, found.forest, found.blend
    arcs, node, whole, y = forest.arcs, forest.node, global_problem.whole[forest.row], blend[AMOUNT_AT]
    bulges = arcs[:, BULGES.start] + flaws.price[node] * arcs[:, BULGES.start + 1]
    wide = arcs[:, HIGH] - arcs[:, LOW] > np.where(whole, 1.0, SETTLED * np.abs(arcs[:, HIGH]))
    loose = np.where(wide, np.maximum(bulges - found.losses, 0.0), 0.0)  # how far a roof may lift its row's best
    by_row = np.maximum.reduceat(loose, forest.first_arcs).reshape(forest.nodes, -1)
    flawed = flaws.barred | (flaws.excess > 2.0 * by_row + FINENESS * allowance / forest.rows)
    torn = flawed & (blend[LEAST] < y) & (y < blend[MOST])
    torn[:, global_problem.users :] &= flaws.barred[:, global_problem.users :]  # a class's functions are convex
    # An amount that is flawed on one arc, or between the whole amounts of a curved one, needs no fork.
    at, forced = y.ravel()[forest.slot], (flawed & ~torn | flaws.barred & global_problem.whole).ravel()[forest.slot]
    forced &= wide & (arcs[:, LOW] <= at) & (at <= arcs[:, HIGH]) & (arcs[:, BULGES] > 0.0).any(axis=1)
    if trimming:
        forced |= whole & wide & (found.losses < gaps[0]) & _reaches_far(forest, found.prices[0, USE], gaps[0])
    tear, looseness = np.where(torn, flaws.excess, 0.0).sum(axis=1), by_row.sum(axis=1)
    aim = FINENESS * np.maximum(np.minimum(tear, gaps), allowance)
    enough = np.where(looseness > aim, aim / (by_row > 0.0).sum(axis=1), np.inf)[node]
    parts = np.where(loose > enough, np.sqrt(bulges / enough).clip(3, MOST_PARTS), 1)
    parts = np.where(forced | whole & (parts > 1), MOST_PARTS, parts).astype(np.int64)
    ready = (tear > 2.0 * looseness) & (np.bincount(node, forced) == 0) | (np.bincount(node, parts - 1) == 0)
    scores = np.where(torn & ready[:, None], flaws.excess, 0.0)
    scores[:, global_problem.users :] = np.where(
        scores[:, global_problem.users :] > 0.0, np.inf, 0.0
    )  # a sum settles more
    return parts, scores


def divided(
    global_problem: GlobalProblem, twins: Twins, found: Round, kept: Array, planned: tuple[Array, Array], cutoff: float
) -> Iterator[Array]:
    """The children of the `kept` arcs, in tables that each hold at most one child of every node."""
    (parts, scores), blend, arcs = planned, found.blend, found.forest.arcs
    rows, forking = scores.argmax(axis=1), scores.max(axis=1) > 0.0
    nodes, kept = np.arange(len(rows)), kept.copy()
    ends = blend[[LEAST, MOST]][:, nodes, rows]
    cheap = kept & (found.losses < 0.25 * np.minimum(scores[nodes, rows], found.bounds - cutoff)[found.forest.node])
    alike = rows_alike(found.forest, cheap, rows, ends) & (forking & (rows < global_problem.users))[:, None]
    for k in np.flatnonzero(alike.sum(axis=1) >= FEWEST_ALIKE):
        if len(set(twins.kind[alike[k]].tolist())) >= FEWEST_ALIKE:
            own = kept & (found.forest.node == k)
            if len(np.unique(arcs[own, ROW])) == found.forest.rows:
                yield with_tally(global_problem, arcs[own], alike[k], ends[:, k])
            kept &= ~own
    arcs, forks = arcs[kept], forks_at(rows, forking, blend, twins, global_problem.whole)
    owners, points = map(np.concatenate, zip(even_cuts(arcs, parts[kept]), forks.cuts(arcs, twins), strict=True))
    order = np.lexsort((points, owners))
    yield from forks.children(cut(global_problem, arcs, owners[order], points[order]), twins)
