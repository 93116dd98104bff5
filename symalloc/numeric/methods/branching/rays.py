"""Users whose amounts can grow without end, some adding to the use and some freeing it.

A ray is an unbounded subinterval. Far along it, each unit gains s and uses c. The dual function is finite only at
prices of at least s/c for the rays with c > 0, and at most s/c for those with c < 0.

- If no price is left, or one is but a ray tied at it is strictly concave, then no allocation is best.
- If one price is left and its rays are affine, its bound is lost in the rounding of their far ends. But two tied rays
  of opposite use can both step back, with no change in the use or the objective. So some optimum lies near the start
  of all those that add use, or near the start of all those that free it. Each of those two cases has a finite bound.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.subintervals import HIGH, LOW, PIECES, ROW
from symalloc.numeric.methods.branching.divisibility import common_divisor
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, HUGE, ROUNDING


class Rays(NamedTuple):
    """The users' rays on which the use is affine and not constant, and which their classes can follow."""

    rows: Array
    directions: Array  # 1 or -1
    starts: Array
    uses: Array  # c
    prices: Array  # s/c
    is_curved: Array  # whether the user's fee, or its class's, is not affine there

    def where(self, chosen: Array) -> Rays:
        """Return the rays in the mask `chosen`."""
        return Rays(*(field[chosen] for field in self))


def _rays_towards(problem: GlobalProblem, direction: float) -> Rays:
    """Return the rays that run upward, or with a `direction` of -1 downward."""
    near, far = (LOW, HIGH) if direction > 0.0 else (HIGH, LOW)
    endless = problem.smooth_intervals[direction * problem.smooth_intervals[:, far] >= HUGE]
    rows = endless[:, ROW].astype(np.int64)
    pieces = endless[:, PIECES].T.astype(np.int64)
    far_out = np.full(len(rows), direction * FAR)

    # These have a line for the fee and one for the negated use, with NaN for the slope of a row that has no ray.
    slopes = np.full((2, len(problem.rows)), np.nan)
    curved = np.zeros((2, len(problem.rows)), bool)
    for k, function in enumerate(problem.functions):
        at_end = function.on_pieces(pieces[k], far_out)
        slopes[k, rows] = direction * (at_end.slope + problem.linear.slopes[k, rows])
        curved[k, rows] = at_end.curved != 0.0
    users = rows[rows < problem.users]
    classes = problem.users + problem.codes[users]
    gains, negated_uses = slopes[:, users] + (slopes[:, classes] if problem.coupled else 0.0)
    has_curved_fee, has_curved_use = curved[:, users] | curved[:, classes]

    starts = endless[: len(users), near]
    starts = np.where(np.abs(starts) < HUGE, starts, 0.0)
    rays = Rays(users, np.full(len(users), direction), starts, -negated_uses, -gains / negated_uses, has_curved_fee)
    return rays.where(~has_curved_use & np.isfinite(rays.prices))


def opposed_rays(problem: GlobalProblem) -> tuple[Rays, bool]:
    """Return the rays that leave the price no room, if any do, and whether they show that no allocation is best."""
    rays = Rays(*map(np.append, _rays_towards(problem, 1.0), _rays_towards(problem, -1.0)))
    adds_use = rays.uses > 0.0
    lowest = rays.prices[adds_use].max(initial=-np.inf if problem.is_equality else 0.0)
    highest = rays.prices[~adds_use].min(initial=np.inf)
    rounding = ROUNDING * min(abs(lowest), abs(highest))
    if problem.capacity == math.inf or not highest - lowest <= rounding < math.inf:
        return rays.where(np.zeros(len(adds_use), bool)), False
    rays = rays.where(np.where(adds_use, rays.prices >= highest - rounding, rays.prices <= lowest + rounding))
    return rays, bool(lowest - highest > rounding or rays.is_curved.any())


def finite_cases(problem: GlobalProblem, tied: Rays) -> list[Array]:
    """Return the rows' bounds in each of the cases that together hold an optimum.

    There is one, with the problem's own bounds, if no rays are tied or if no step back is known to be feasible.
    """
    weights = np.abs(tied.uses)
    whole_weights = weights[problem.whole[tied.rows]]
    divisor = common_divisor(whole_weights) if len(np.unique(whole_weights)) > 1 else whole_weights.min(initial=np.inf)
    adds_use = tied.uses > 0.0
    if problem.coupled or not divisor or not adds_use.any():
        return [problem.bounds]
    ends = tied.starts + tied.directions * np.ceil(weights.max() / np.minimum(divisor, weights))
    sides = (tied.directions > 0.0).astype(np.int64)  # 0 for a lower bound, and 1 for an upper one
    cases = []
    for capped in (adds_use, ~adds_use):
        bounds = problem.bounds.copy()
        bounds[sides[capped], tied.rows[capped]] = ends[capped]
        cases.append(bounds)
    return cases
