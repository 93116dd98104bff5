"""Arcs, and the bound that a set of them proves.

An arc is a range of one row's amount, with four corners whose hull holds every gain and use on that range.
A node of the tree is a set of arcs, with at least one for each row. At any prices, no allocation within it beats
the sum of its rows' best corners.

The rows are the users, the classes and a few tallies. A class's row takes away its users' total, and a tally's row
the sum of its members' levels, so that each of those must come to zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symalloc.runtime.lanes import Array
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import BALANCE, ROUNDING, TIE

TALLIES = 4
# The columns of a table of arcs. Each pair is for the fee and then for the use, negated, so that both are gains.
NODE, ROW, OWNER, TALLY, LEVEL, LOW, HIGH = range(7)
PIECES, SAGS, ARCHES, BULGES = (
    slice(k, k + 2) for k in range(7, 15, 2)
)  # a sag and an arch bound the second derivative
AMOUNTS, FEES, THRIFTS = (slice(k, k + 4) for k in range(15, 27, 4))  # at one end, at each apex, and at the other end
ARC_WIDTH = 27
# The columns of a table of corners. Each constraint has one: what a corner adds to its sum.
USE, TOTAL, COUNT, FEE, AMOUNT_AT = range(5)


class Frame(NamedTuple):
    """What all nodes share. The first two fields are pairs of lines, for the affine parts of the fee and the use."""

    slopes: Array
    intercepts: Array
    signs: Array  # with which each row's amount enters its class's total
    classes: int
    capacity: float
    is_equality: bool


class Forest:
    """The arcs of several nodes, in order of node, row and position. A slot is one row of one node."""

    def __init__(self, arcs: Array, frame: Frame) -> None:
        self.arcs, self.frame, self.rows, self.nodes = arcs, frame, len(frame.signs), int(arcs[-1, NODE]) + 1
        self.node, self.row = arcs[:, NODE].astype(np.int64), arcs[:, ROW].astype(np.int64)
        self.slot = self.node * self.rows + self.row
        self.first_arcs = self.slot.searchsorted(np.arange(self.nodes * self.rows))
        needed = np.ones((len(arcs), 4), bool)
        needed[:, 1:3], needed[:, 3] = arcs[:, BULGES] > 0.0, arcs[:, LOW] < arcs[:, HIGH]
        counts = needed.sum(axis=1)
        self.first_corners, row, y = counts.cumsum() - counts, self.row.repeat(counts), arcs[:, AMOUNTS][needed]
        self.starts = self.first_corners[self.first_arcs]
        self.lengths = np.diff(self.starts, append=len(y))
        self.corners = corners = np.empty((5, len(y)))
        corners[FEE] = arcs[:, FEES][needed] + (frame.slopes[0, row] * y + frame.intercepts[0, row])
        corners[USE] = -arcs[:, THRIFTS][needed] - (frame.slopes[1, row] * y + frame.intercepts[1, row])
        corners[TOTAL], corners[AMOUNT_AT] = frame.signs[row] * y, y
        corners[COUNT] = np.where(row >= self.rows - TALLIES, -y, arcs[:, LEVEL].repeat(counts))
        node, owner, tally = arcs[self.first_arcs, : TALLY + 1][:, [NODE, OWNER, TALLY]].T.astype(np.int64)
        self.groups = node, node * frame.classes + owner, node * TALLIES + tally  # each slot's sum, of each kind
        self.kinds = [USE, *[TOTAL] * bool(frame.signs.any()), *[COUNT] * bool(corners[COUNT].any())]

    def sums(self, values: Array) -> Array:
        """Over the slots of each node."""
        return values.reshape(self.nodes, -1).sum(axis=1)


def proved_bounds(forest: Forest, prices: Sequence[Array], weight: float = 1.0) -> tuple[Array, Array]:
    """For each node, a bound on its objective; and for each arc, how much lower that is with its row held on it.

    `prices` has one array for each kind of sum. With no `weight` on the fees, a negative bound shows that nothing fits.
    """
    frame, corners, price = forest.frame, forest.corners, prices[USE]
    net = weight * corners[FEE]
    slack = ROUNDING * np.abs(net)
    for kind in forest.kinds:
        paid = prices[kind][forest.groups[kind]].repeat(forest.lengths) * corners[kind]
        net, slack = net - paid, slack + BALANCE * np.abs(paid)  # a sum that misses by that much still counts as met
    by_arc = np.maximum.reduceat(net + slack, forest.first_corners)
    by_arc = np.where(by_arc == by_arc, by_arc, np.inf)
    best, offsets = np.maximum.reduceat(by_arc, forest.first_arcs), np.abs(frame.intercepts).sum(axis=1)
    bounds = forest.sums(best + TIE * np.abs(best)) + charged(price, frame.capacity)
    bounds += BALANCE * np.abs(charged(price, frame.capacity)) + ROUNDING * (
        weight * offsets[0] + np.abs(price) * offsets[1]
    )
    valid = (bounds == bounds) & ((price >= 0.0) | frame.is_equality)
    return np.where(valid, bounds, np.inf), np.fmax(best[forest.slot] - by_arc, 0.0)


def remainder_bounds(values: Array, spare: Array, prices: tuple[float, float], size: float) -> Array:
    """For whole allocations with `spare` capacity, if the rows that may still move are at their best at both `prices`.

    `size` is the magnitude summed in the capacity.
    """
    spare = np.where(np.abs(spare) <= BALANCE * size, 0.0, spare)
    gain = charged(spare, np.where(spare > 0.0, *prices))
    return values + np.where(np.isinf(gain), gain, gain + TIE * (np.abs(values) + np.abs(gain)))
