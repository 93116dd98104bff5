"""What whole amounts with affine uses imply for a node: the total use moves in multiples of a common divisor.

Let the users that can still move have the whole weights a_i, and let b be what the fixed users leave of the capacity.

- The capacity can be rounded down until b is a multiple of gcd(a). Under `==`, any other b is infeasible.
- Under `==`, let g be the greatest common divisor of all weights but a_i. Then a_i*y_i = b modulo g, which confines
  y_i to an arithmetic progression.

The divisors grow as branches fix users, so every node is tested.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.subintervals import HIGH, LOW, ROW
from symalloc.numeric.methods.branching.refinement import confined
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FIT, ROUNDING

DIVISOR_DECIMALS = 6
LARGEST_MULTIPLE = 1e12  # beyond this, rounding could make any number look whole


def common_divisor(values: Array) -> float:
    """Return the greatest number with a few decimals of which all `values` are multiples, or 0 if there is none."""
    for scale in 10.0 ** np.arange(DIVISOR_DECIMALS + 1):
        scaled = values * scale
        are_whole = (np.abs(scaled - np.rint(scaled)) <= ROUNDING * np.abs(scaled)).all()
        if are_whole and (np.abs(scaled) < LARGEST_MULTIPLE).all():
            return float(np.gcd.reduce(np.rint(scaled).astype(np.int64), initial=0) / scale)
    return 0.0


class NarrowedNode(NamedTuple):
    """A node's subintervals, and the most of the capacity that its allocations can use."""

    subintervals: Array
    capacity: float


class Divisibility:
    """The users' weights, as whole multiples of a `unit`. That is zero if the uses have no such form."""

    def __init__(self, problem: GlobalProblem) -> None:
        self.problem = problem
        negated_use = problem.functions.negated_use
        users = slice(problem.users)
        lower, upper = problem.bounds[:, users]
        self.slopes = -negated_use.slope[users] - negated_use.slope[problem.users + problem.codes]
        self.use_at_zero = -float(negated_use.intercept.sum())
        matters = (lower < upper) & (self.slopes != 0.0)
        applies = not negated_use.shapes and problem.whole[users][matters].all() and math.isfinite(problem.capacity)
        self.unit = common_divisor(self.slopes[matters]) if applies else 0.0
        self.weights = np.zeros(problem.users, np.int64)
        if self.unit:
            self.weights[matters] = np.rint(self.slopes[matters] / self.unit)

    def narrowed(self, subintervals: Array) -> NarrowedNode | None:
        """Return what divisibility leaves of one node, or None if it shows the node to be infeasible."""
        problem = self.problem
        unchanged = NarrowedNode(subintervals, float(problem.linear.capacity))
        if not self.unit:
            return unchanged
        starts = subintervals[:, ROW].searchsorted(np.arange(problem.users + 1))
        lower = subintervals[starts[:-1], LOW]
        upper = subintervals[starts[1:] - 1, HIGH]
        weights = np.where(lower < upper, self.weights, 0)
        divisor = int(np.gcd.reduce(weights, initial=0))
        if not divisor:
            return unchanged

        fixed_uses = np.where(weights == 0, self.slopes * lower, 0.0)
        fixed_use = float(fixed_uses.sum()) + self.use_at_zero
        step = divisor * self.unit
        multiples = (problem.capacity - fixed_use) / step
        rounding = FIT * (abs(problem.capacity) + abs(self.use_at_zero) + np.abs(fixed_uses).sum()) / step
        if rounding >= 0.5:
            return unchanged
        if abs(multiples - round(multiples)) > rounding:
            return None if problem.is_equality else NarrowedNode(subintervals, fixed_use + step * math.floor(multiples))
        if not problem.is_equality:
            return unchanged
        on_progressions = self._on_progressions(subintervals, weights // divisor, round(multiples))
        return None if on_progressions is None else unchanged._replace(subintervals=on_progressions)

    def _on_progressions(self, subintervals: Array, weights: Array, total: int) -> Array | None:
        """Move the subintervals' ends inward, to amounts that can be part of sum(weights * y) == total.

        The weights have no common divisor, so each has an inverse modulo the divisor of the others.
        """
        before = np.gcd.accumulate(np.append(0, weights[:-1]))
        after = np.gcd.accumulate(np.append(0, weights[:0:-1]))[::-1]
        moduli = np.gcd(before, after)
        low = subintervals[:, LOW].copy()
        high = subintervals[:, HIGH].copy()
        for row in np.flatnonzero(moduli > 1).tolist():
            modulus = int(moduli[row])
            residue = total * pow(int(weights[row]), -1, modulus) % modulus
            of_row = subintervals[:, ROW] == row
            low += np.where(of_row & (np.abs(low) < LARGEST_MULTIPLE), (residue - low) % modulus, 0.0)
            high -= np.where(of_row & (np.abs(high) < LARGEST_MULTIPLE), (high - residue) % modulus, 0.0)
        return confined(self.problem, subintervals, low, high)
