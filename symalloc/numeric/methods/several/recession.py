"""Deciding whether a problem with several capacities has an optimum at all.

A fee such as -1/y rises for ever, yet stays below a limit, so a small gap does not show that any allocation is best.
None is if some direction of recession keeps every constraint, loses nothing in the end, and moves a row that is
strictly concave. A ray is one user or class moving toward an infinite bound. With each function's slope at infinity,
the search for such a direction is a linear programme in the rays' steps 0 <= t <= 1:

    maximise    the sum of t over the strictly concave rays
    subject to  each class stays balanced, uses.t <= 0 (or == 0) for each capacity, and gains.t >= 0.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from symalloc.numeric.canonical.problem import CanonicalProblem, Multipliers
from symalloc.numeric.passes.functions import Function
from symalloc.numeric.passes.kinks import interior
from symalloc.numeric.passes.user_groups import Allocation
from symalloc.numeric.passes.uses import Uses
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FAR, HUGE, NEAR

MOST_RAYS = 5_000  # Of one group of users on one side, so many are kept: those that gain most at the final prices.


class Rays(NamedTuple):
    """These rows can move without end. The arrays say what each unit of that move does far out."""

    rows: list[Hashable]  # None for a class
    classes: Array
    imbalances: Array  # the change in the sum of the class's users less its total
    gains: Array  # the change in the objective
    uses: Array  # the change in each capacity's use, with a line for each
    is_strict: Array  # whether the row gains more than that at every finite amount


def _far_slopes(function: Function, bounds: tuple[Array, Array], side: float) -> tuple[Array, Array]:
    """Return the slopes toward one infinity, and whether the function is still strictly curved there."""
    far = function.measured_at(np.clip(side * FAR, *bounds))
    near = function.at(interior(*bounds))
    return side * far["left"], (far["curved"] != 0.0) & (near["left"] != far["left"])


def _is_unbounded_toward(bounds: tuple[Array, Array], side: float) -> Array:
    lower, upper = bounds
    return upper >= HUGE if side > 0 else lower <= -HUGE


def _rays(
    objective: Function, sign: float, uses: Uses, bounds: tuple[Array, Array], side: float, capacity_prices: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the rows without a bound on one side, and their gains, uses and strictness. `sign` is -1 for a cost."""
    slopes, is_strict = _far_slopes(objective, bounds, side)
    use_slopes = np.zeros((uses.capacity_count, objective.count))
    use_slopes[uses.affine] = side * uses.slopes
    for k, function in uses.curved.items():
        use_slopes[k], is_curved = _far_slopes(function, bounds, side)
        is_strict |= is_curved & (capacity_prices[k] != 0.0)
    has_finite_slopes = (np.abs(slopes) < HUGE) & (np.abs(use_slopes) < HUGE).all(axis=0)
    rows = np.flatnonzero(_is_unbounded_toward(bounds, side) & has_finite_slopes)
    return rows, sign * slopes[rows], use_slopes[:, rows], is_strict[rows]


def user_rays(allocation: Allocation, class_prices: Array, capacity_prices: Array) -> list[Rays]:
    """Return the rays of each group of users, on each side that has any."""
    rays = []
    for user_group in allocation.user_groups:
        block = user_group.block
        fee = Function([block], block.count, user_group.backend, True)
        for side in (1.0, -1.0):
            if not _is_unbounded_toward(block.bounds(), side).any():
                continue
            rows, gains, uses, is_strict = _rays(fee, 1.0, user_group.uses, block.bounds(), side, capacity_prices)
            codes = user_group.codes[rows]
            reduced_costs = side * class_prices[codes] + capacity_prices @ uses - gains
            kept = reduced_costs.argsort(kind="stable")[:MOST_RAYS]
            names = [block.rows.named(row) for row in rows[kept]]
            rays.append(Rays(names, codes[kept], np.full(len(kept), side), gains[kept], uses[:, kept], is_strict[kept]))
    return rays


def _class_rays(problem: CanonicalProblem, capacity_prices: Array) -> list[Rays]:
    """Return the rays of the class totals, upward and downward."""
    mu, _, x_min, x_max = problem.classes
    rays = []
    for side in (1.0, -1.0):
        rows, gains, uses, is_strict = _rays(mu, -1.0, problem.class_uses, (x_min, x_max), side, capacity_prices)
        rays.append(Rays([None] * len(rows), rows, np.full(len(rows), -side), gains, uses, is_strict))
    return rays


def _direction(rays: Rays, problem: CanonicalProblem) -> Array | None:
    """Solve the linear programme. Return each ray's step, or None if no direction moves a strictly concave ray."""
    from scipy import optimize, sparse  # It is slow to import, and most solves never come here.

    is_limited = problem.capacities < np.inf
    balances = sparse.csr_array((rays.imbalances, (rays.classes, np.arange(len(rays.rows)))))
    lines = np.vstack([rays.uses[is_limited], -rays.gains])
    largest = np.abs(lines).max(axis=1, keepdims=True)
    matrix = sparse.vstack([balances, sparse.csr_array(lines / np.where(largest > 0.0, largest, 1.0))]).tocsr()
    is_equality = np.concatenate([np.ones(balances.shape[0], bool), problem.equalities[is_limited], [False]])
    constraint = optimize.LinearConstraint(matrix, np.where(is_equality, 0.0, -np.inf), 0.0)
    steps = optimize.milp(-1.0 * rays.is_strict, constraints=constraint, bounds=optimize.Bounds(0.0, 1.0)).x
    if steps is None or not steps[rays.is_strict].max() > NEAR:
        return None
    # HiGHS's own tolerances are too wide, so the constraints are checked again.
    sums = matrix @ steps
    holds = np.where(is_equality, np.abs(sums), sums) <= BALANCE * (abs(matrix) @ steps)
    return steps if holds.all() else None


def endless_users(problem: CanonicalProblem, multipliers: Multipliers) -> list[Hashable]:
    """Return the users that gain by growing without end. The prices only rank them, where they are very many."""
    capacity_prices, class_prices = multipliers
    parts = problem.users.inspect(user_rays, class_prices, capacity_prices)
    if not parts:
        return []
    parts += _class_rays(problem, capacity_prices)
    row_lists, *fields = zip(*parts, strict=True)
    rays = Rays([row for rows in row_lists for row in rows], *(np.concatenate(field, axis=-1) for field in fields))

    # A capacity that no ray frees stops every ray that uses it, which usually leaves nothing to solve.
    is_never_freed = (rays.uses >= 0.0).all(axis=1) & (problem.capacities < np.inf)
    is_stopped = (rays.uses[is_never_freed] > 0.0).any(axis=0)
    if not (rays.is_strict & ~is_stopped).any():
        return []
    steps = _direction(rays, problem)
    if steps is None:
        return []
    moving = [row for row, step in zip(rays.rows, steps, strict=True) if step > NEAR and row is not None]
    return list(dict.fromkeys(moving))
