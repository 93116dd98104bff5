"""The relaxation of a node of BB, and the bound that it proves.

The rows are the users, then the classes, then a few counters. Row r has an amount y_r, a fee f_r and a use g_r. (A
class's fee is minus its cost.) BB maximises sum f_r(y_r) subject to three kinds of coupling constraint:

    USE     sum g_r(y_r) <= capacity, or == capacity                         with the capacity price lambda
    TOTAL   the amounts of a class's users, less the class's own, sum to 0   with a class price p for each class
    COUNT   the levels of a counter's members, less its amount, sum to 0     with a multiplier q for each counter

Counters serve cardinality branching (`methods/branching/cardinality.py`), and are idle until that needs one.

A node confines each row to a union of subintervals. Each subinterval has up to four vertices (y, F, G). On it, f lies
below the broken line through the points (y, F), and g above that through the points (y, G). The relaxation lets each
row take any convex combination of its vertices. Its dual function is

    D(lambda, p, q) = lambda*capacity + sum over rows of max over vertices of (F - lambda*G - p*sign*y - q*level),

where sign is 1 for a user and -1 for a class, and a counter's own level is -y. By weak duality, no allocation in the
node has an objective above D, whatever the multipliers, so long as lambda >= 0 under an inequality. A subinterval's
reduced cost is how far D falls when its row is confined to it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symalloc.runtime.lanes import Array, Cells
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import BALANCE, ROUNDING, TIE

COUNTERS = 4  # rows, after the users and the classes

# A table of subintervals is an array of floats, with one line for each subinterval, and these columns.
NODE = 0  # within its batch
ROW = 1
OWNER = 2  # the row's class
COUNTER = 3  # the counter of which the row is a member
LEVEL = 4  # what the row adds to that counter while it is on this subinterval
LOW = 5
HIGH = 6
# Each of these is a pair of columns: one for the fee, and one for the negated use. BB overestimates both.
PIECES = slice(7, 9)
MIN_CURVATURES = slice(9, 11)
MAX_CURVATURES = slice(11, 13)
OVERESTIMATES = slice(13, 15)  # about how far the overestimator may lie above the function's concave envelope
# Each of these has a column for each vertex: the end nearer zero, the apex of each overestimator, and the other end.
# The heights leave out functions that are affine, which `LinearParts` holds.
VERTEX_AMOUNTS = slice(15, 19)
VERTEX_FEES = slice(19, 23)
VERTEX_NEGATED_USES = slice(23, 27)
VERTEX_HEIGHTS = VERTEX_FEES, VERTEX_NEGATED_USES
SUBINTERVAL_COLUMNS = 27

# The lines of a table of vertices. The first three are a vertex's terms in each kind of coupling constraint.
USE, TOTAL, COUNT, FEE, AMOUNT_AT = range(5)
VERTEX_LINES = 5


class LinearParts(NamedTuple):
    """The affine functions and the coupling constraints, which all nodes share.

    `slopes` and `intercepts` have a line for the fee and one for the negated use, with an entry for each row.
    """

    slopes: Array
    intercepts: Array
    signs: Array  # with which each row's amount enters its class's total
    classes: int
    capacity: Cells  # a batch may have one for each node
    is_equality: bool


class NodeBatch:
    """The subintervals of several nodes, in order of node, row and position, and their vertices.

    A slot is one row of one node. `constraint_of[kind]` gives each slot's constraint of that kind, numbered across
    the batch, and `kinds` lists the kinds that are in force.
    """

    def __init__(self, subintervals: Array, linear: LinearParts) -> None:
        self.subintervals = subintervals
        self.linear = linear
        self.rows = len(linear.signs)
        self.nodes = int(subintervals[-1, NODE]) + 1

        # These three have an entry for each subinterval.
        self.node = subintervals[:, NODE].astype(np.int64)
        self.row = subintervals[:, ROW].astype(np.int64)
        self.slot = self.node * self.rows + self.row
        self.first_subintervals = self.slot.searchsorted(np.arange(self.nodes * self.rows))  # of each slot

        # A chord needs no apex, and a single point needs no second end.
        needed = np.ones((len(subintervals), 4), bool)
        needed[:, 1:3] = subintervals[:, OVERESTIMATES] > 0.0
        needed[:, 3] = subintervals[:, LOW] < subintervals[:, HIGH]
        counts = needed.sum(axis=1)
        self.vertices = self._vertices(needed, counts)
        self.first_vertices = counts.cumsum() - counts  # of each subinterval
        self.slot_starts = self.first_vertices[self.first_subintervals]
        self.slot_lengths = np.diff(self.slot_starts, append=counts.sum())

        node, owner, counter = subintervals[self.first_subintervals[:, None], [NODE, OWNER, COUNTER]].T.astype(np.int64)
        self.constraint_of = node, node * linear.classes + owner, node * COUNTERS + counter
        self.kinds = [USE]
        if linear.signs.any():
            self.kinds.append(TOTAL)
        if self.vertices[COUNT].any():
            self.kinds.append(COUNT)

    def _vertices(self, needed: Array, counts: Array) -> Array:
        """Return the table of the `needed` vertices, with the affine functions added in."""
        table = self.subintervals
        row = self.row.repeat(counts)
        y = table[:, VERTEX_AMOUNTS][needed]
        fee_slope, negated_use_slope = self.linear.slopes
        fee_at_zero, negated_use_at_zero = self.linear.intercepts
        vertices = np.empty((VERTEX_LINES, len(y)))
        vertices[FEE] = table[:, VERTEX_FEES][needed] + (fee_slope[row] * y + fee_at_zero[row])
        vertices[USE] = -table[:, VERTEX_NEGATED_USES][needed] - (negated_use_slope[row] * y + negated_use_at_zero[row])
        vertices[TOTAL] = self.linear.signs[row] * y
        vertices[COUNT] = np.where(row >= self.rows - COUNTERS, -y, table[:, LEVEL].repeat(counts))
        vertices[AMOUNT_AT] = y
        return vertices

    def sum_by_node(self, values: Array) -> Array:
        """Return each node's sum of `values`, which has an entry for each slot."""
        return values.reshape(self.nodes, -1).sum(axis=1)


class ProvedBounds(NamedTuple):
    """What the multipliers prove about a batch of nodes."""

    bounds: Array  # each node's dual bound D, raised to cover rounding
    margins: Array  # by how much each was raised
    reduced_costs: Array  # of each subinterval


def proved_bounds(batch: NodeBatch, multipliers: Sequence[Array], fee_weight: float = 1.0) -> ProvedBounds:
    """Return each node's dual bound, and each subinterval's reduced cost.

    `multipliers` has one array for each kind of constraint. With a `fee_weight` of zero, a negative bound proves that
    the node is infeasible (Farkas's lemma).
    """
    linear = batch.linear
    capacity_price = multipliers[USE]
    lagrangian = fee_weight * batch.vertices[FEE]
    margin = ROUNDING * np.abs(lagrangian)
    for kind in batch.kinds:
        paid = multipliers[kind][batch.constraint_of[kind]].repeat(batch.slot_lengths) * batch.vertices[kind]
        lagrangian = lagrangian - paid
        margin = margin + BALANCE * np.abs(paid)  # a constraint that is missed by that much still counts as met
    by_subinterval = np.maximum.reduceat(lagrangian + margin, batch.first_vertices)
    by_subinterval = np.where(np.isnan(by_subinterval), np.inf, by_subinterval)
    by_slot = np.maximum.reduceat(by_subinterval, batch.first_subintervals)

    capacity_worth = charged(capacity_price, linear.capacity)
    fee_intercepts, use_intercepts = np.abs(linear.intercepts).sum(axis=1)
    intercept_error = ROUNDING * (fee_weight * fee_intercepts + np.abs(capacity_price) * use_intercepts)
    bounds = batch.sum_by_node(by_slot + TIE * np.abs(by_slot)) + capacity_worth
    bounds += BALANCE * np.abs(capacity_worth) + intercept_error
    valid = ~np.isnan(bounds) & ((capacity_price >= 0.0) | linear.is_equality)
    reduced_costs = np.fmax(by_slot[batch.slot] - by_subinterval, 0.0)
    as_computed = batch.sum_by_node(np.maximum.reduceat(lagrangian, batch.slot_starts)) + capacity_worth
    return ProvedBounds(np.where(valid, bounds, np.inf), bounds - as_computed, reduced_costs)


def completion_bounds(values: Array, slack: Array, low_price: float, high_price: float, use_size: float) -> Array:
    """Return a bound on what each allocation can reach by moving the rows that are not yet fixed.

    Those rows must be at their best responses for every capacity price from `low_price` to `high_price`. Each such
    price gives the bound value + price*slack, and this is the least. `use_size` is the magnitude summed in the use.
    """
    slack = np.where(np.abs(slack) <= BALANCE * use_size, 0.0, slack)
    gain = charged(slack, np.where(slack > 0.0, low_price, high_price))
    return values + np.where(np.isinf(gain), gain, gain + TIE * (np.abs(values) + np.abs(gain)))
