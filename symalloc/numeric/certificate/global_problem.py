"""The problem as BB sees it. It gives the vertices of any subinterval, and the certificate of any allocation.

`subintervals.py` states the problem and its relaxation. A certificate's gap is the highest dual bound among the nodes
that the tree closed or left open, less the objective of the allocation.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.gap import Certificate
from symalloc.numeric.certificate.global_gap import allowing_rounded_zero, gap_to_bound
from symalloc.numeric.certificate.overestimators import Overestimator
from symalloc.numeric.certificate.piecewise_function import NO_PIECE, PiecewiseFunction
from symalloc.numeric.certificate.smooth_intervals import FeeAndUse, smooth_intervals_of
from symalloc.numeric.certificate.subintervals import (
    COUNTER,
    COUNTERS,
    HIGH,
    LOW,
    MAX_CURVATURES,
    MIN_CURVATURES,
    OVERESTIMATES,
    PIECES,
    ROW,
    SUBINTERVAL_COLUMNS,
    VERTEX_AMOUNTS,
    VERTEX_FEES,
    VERTEX_HEIGHTS,
    VERTEX_NEGATED_USES,
    LinearParts,
)
from symalloc.runtime.lanes import Array, Cells
from symalloc.runtime.tolerances import FAR, HUGE, TINY


class EvaluatedAllocations(NamedTuple):
    """Several allocations, one in each line. The first three fields have a column for each user and each class."""

    amounts: Array  # a class's total is clipped to its bounds
    fees: Array
    uses: Array
    slack: Array  # of the capacity
    use_size: Array  # the magnitude summed in the use
    class_violations: Array  # of each class's bounds, relatively


class GlobalProblem:
    """The functions, bounds and constraints of BB's rows.

    `codes` gives each user's class. `bounds` has a line of lower and one of upper bounds. It and `whole` have an
    entry for each user and then each class; the attribute `whole` covers the counters too.

    The problem is `coupled` if some class has a curved function, or a bound that its users could break. Otherwise
    the classes drop out: their slopes are added to their users', and they need no prices.
    """

    def __init__(
        self,
        functions: FeeAndUse,
        codes: Array,
        bounds: Array,
        whole: Array,
        capacity: float,
        is_equality: bool,
        has_classes: bool,
    ) -> None:
        self.functions = functions
        self.codes = codes
        self.bounds = bounds
        self.capacity = capacity
        self.is_equality = is_equality
        self.has_classes = has_classes  # if not, its one class is a stand-in, and has no total to report
        self.users = len(codes)
        self.classes = len(whole) - len(codes)
        self.rows = np.arange(len(whole))
        self.whole = np.append(whole, [True] * COUNTERS)
        self.owners = np.append(codes, np.arange(self.classes))  # each row's class
        self.x_min, self.x_max = bounds[:, self.users :]

        least, most = (np.bincount(codes, side[: self.users], self.classes) for side in bounds)
        redundant = (self.x_min <= np.maximum(least, -HUGE)) & (self.x_max >= np.minimum(most, HUGE))
        has_curved_class = any((function.shape_of[self.users :] >= 0).any() for function in functions)
        self.coupled = not redundant.all() or has_curved_class
        in_force = self.coupled | (self.rows < self.users)  # a class that drops out is held at zero
        self.smooth_intervals, self.neglected = smooth_intervals_of(functions, bounds * in_force, whole, self.owners)

    @cached_property
    def linear(self) -> LinearParts:
        """The affine functions and the coupling constraints, as the relaxation reads them."""
        slopes = np.zeros((2, len(self.whole)))
        slopes[:, :-COUNTERS] = [function.slope for function in self.functions]
        intercepts = np.zeros((2, len(self.whole)))
        intercepts[:, :-COUNTERS] = [function.intercept for function in self.functions]
        signs = np.zeros(len(self.whole))
        if self.coupled:
            signs[: self.users] = 1.0
            signs[self.users : -COUNTERS] = -1.0
        else:
            slopes[:, : self.users] += slopes[:, self.users + self.codes]
            slopes[:, self.users :] = 0.0
        return LinearParts(slopes, intercepts, signs, self.classes, min(self.capacity, FAR * FAR), self.is_equality)

    def with_capacity(self, capacity: float) -> GlobalProblem:
        """Return a copy of the problem with another capacity."""
        other = copy.copy(self)
        other.__dict__.pop("linear", None)
        other.capacity = capacity
        return other

    def extreme_use_problem(self, side: float) -> GlobalProblem:
        """Return the problem of using the least capacity, or with a `side` of -1 the most, if the use is affine."""
        objective = copy.copy(self.functions.negated_use)
        objective.slope = side * objective.slope
        objective.intercept = side * objective.intercept
        intervals = self.smooth_intervals.copy()
        fee_pieces, use_pieces = intervals[:, PIECES].T
        fee_pieces[:] = use_pieces
        use_pieces[:] = NO_PIECE
        intervals[:, VERTEX_FEES] = intervals[:, VERTEX_NEGATED_USES]
        intervals[:, VERTEX_NEGATED_USES] = 0.0

        other = self.with_capacity(math.inf)
        other.functions = FeeAndUse(objective, self._zero_function())
        other.smooth_intervals = intervals
        other.is_equality = False
        other.neglected = 0.0
        return other

    def feasibility_problem(self) -> GlobalProblem:
        """Return the problem with a fee of zero, in which every allocation that fits is optimal."""
        other = self.with_capacity(self.capacity)
        other.functions = self.functions._replace(fee=self._zero_function())
        other.smooth_intervals = self.smooth_intervals.copy()
        other.smooth_intervals[:, PIECES.start] = NO_PIECE
        other.smooth_intervals[:, VERTEX_FEES] = 0.0
        other.neglected = 0.0
        return other

    def _zero_function(self) -> PiecewiseFunction:
        return PiecewiseFunction([], len(self.rows), self.functions.fee.backend)

    def first_subintervals(self) -> Array:
        """Return the smooth intervals with their vertices, and a point at zero for each idle counter."""
        counters = np.zeros((COUNTERS, SUBINTERVAL_COLUMNS))
        counters[:, ROW] = len(self.rows) + np.arange(COUNTERS)
        counters[:, COUNTER] = np.arange(COUNTERS)
        counters[:, PIECES] = NO_PIECE
        table = np.concatenate([self.smooth_intervals, counters])
        for k, (function, heights) in enumerate(zip(self.functions, VERTEX_HEIGHTS, strict=True)):
            pieces = table[:, PIECES.start + k].astype(np.int64)
            table[:, MIN_CURVATURES.start + k], table[:, MAX_CURVATURES.start + k] = function.known_curvatures(pieces)
            table[pieces != NO_PIECE, heights] = np.inf
        return self.with_vertices(table)

    def with_vertices(self, table: Array) -> Array:
        """Work out the vertices of a table of subintervals in place, and return it.

        Each line comes as a copy of a subinterval that contains it, so the bounds that it has on the curvatures and
        on the heights already hold.
        """
        low, high = table[:, LOW], table[:, HIGH]
        near, far = np.where(np.abs(low) <= np.abs(high), [low, high], [high, low])  # the nearer end has more digits
        one_unit = self.whole[table[:, ROW].astype(np.int64)] & (high - low == 1.0)
        apex_shares = np.zeros((2, len(table)))
        overestimators: dict[int, Overestimator] = {}
        for k, (function, heights) in enumerate(zip(self.functions, VERTEX_HEIGHTS, strict=True)):
            if not function.shapes:
                continue
            pieces = table[:, PIECES.start + k].astype(np.int64)
            curvature_columns = [MIN_CURVATURES.start + k, MAX_CURVATURES.start + k]
            # One unit has no amount between its ends, so its chord is exact.
            curvatures = np.where(one_unit, 0.0, table[:, curvature_columns].T)
            overestimators[k] = function.overestimator(pieces, near, far, curvatures, table[:, heights].max(axis=1))
            table[:, curvature_columns] = curvatures.T
            table[:, OVERESTIMATES.start + k] = overestimators[k].overestimate
            apex_shares[k] = overestimators[k].share

        table[:, VERTEX_AMOUNTS] = np.transpose([near, *np.clip(near + apex_shares * (far - near), low, high), far])
        for k, lines in overestimators.items():
            at_apexes = [lines.apex, lines.apex]
            other = 1 - k
            if other in overestimators:
                at_apexes[other] = lines.at(apex_shares[other])
            has_piece = table[:, PIECES.start + k, None] != NO_PIECE
            np.copyto(table[:, VERTEX_HEIGHTS[k]], np.transpose([lines.start, *at_apexes, lines.end]), where=has_piece)
        return table

    def evaluate(self, y: Array) -> EvaluatedAllocations:
        """Return the fees, the uses and the feasibility of several allocations, one in each line of `y`."""
        fee, negated_use = self.functions
        places = (self.codes + self.classes * np.arange(len(y))[:, None]).ravel()

        def by_class(values: Array) -> Array:
            return np.bincount(places, values.ravel(), len(y) * self.classes).reshape(len(y), -1)

        x = by_class(y)
        x_size = by_class(np.abs(y))
        clipped = np.clip(x, self.x_min, self.x_max)
        clipped = np.where(np.abs(clipped) >= HUGE, x, clipped)  # several users at FAR break no infinite bound
        amounts = np.concatenate([y, clipped], axis=1)
        uses = -negated_use.values(self.rows, amounts)
        linear_terms = np.abs(negated_use.slope) * np.concatenate([np.abs(y), x_size], axis=1)
        use_size = np.maximum(np.abs(uses), linear_terms).sum(axis=1)
        return EvaluatedAllocations(
            amounts=amounts,
            fees=fee.values(self.rows, amounts),
            uses=uses,
            slack=self.capacity - uses.sum(axis=1),
            use_size=np.maximum(use_size, np.nan_to_num(abs(self.capacity), posinf=0.0)),
            class_violations=np.abs(x - clipped) / (x_size + TINY),
        )

    def capacity_violation(self, slack: Array, use_size: Cells) -> Array:
        """Return by how much the capacity is missed, relative to the magnitude summed in the use."""
        missed = np.abs(slack) if self.is_equality else np.maximum(-slack, 0.0)
        return np.where(use_size < np.inf, missed / (use_size + TINY), np.inf)

    def judge(self, y: Array, dual_bound: float, capacity_price: float, tol: float) -> Certificate:
        """Return the certificate of an allocation. The price only sets the size of the rounding that is allowed."""
        amounts, _, uses, slack, use_size, class_violations = (line for (line,) in self.evaluate(y[None]))
        lower, upper = self.bounds[:, : self.users]
        allowed = (y >= lower) & (y <= upper) & (~self.whole[: self.users] | (y == np.rint(y)))
        violation = max(float(self.capacity_violation(slack, use_size)), class_violations.max(initial=0.0))
        if not allowed.all() or math.isnan(violation):
            violation = math.inf

        priced_size = float(abs(capacity_price) * use_size)
        return gap_to_bound(self.functions.fee, amounts, self.whole, dual_bound, priced_size, tol)._replace(
            x=np.bincount(self.codes, y, self.classes).astype(float) if self.has_classes else np.empty(0),
            used=float(uses.sum()),
            use_size=float(use_size),
            violation=violation,
            rounding=self.neglected,
            largest=float(np.abs(y).max(initial=0.0)),
        )


class TreeBound(NamedTuple):
    """The dual bound that a whole tree proves. `capacity_price` only sets the size of the rounding that is allowed."""

    global_problem: GlobalProblem
    bound: float
    capacity_price: float
    rounded_zero: float  # the highest bound of a node that is zero but for its margin for rounding

    def judge(self, y: Array, tol: float) -> Certificate:
        """Return the certificate. Beside an objective of zero, the bound's own rounding is allowed too."""
        problem = self.global_problem
        certificate = problem.judge(y, self.bound, self.capacity_price, tol)
        return allowing_rounded_zero(certificate, problem.functions.fee, problem.bounds, self.rounded_zero)
