"""Whether a problem with several capacities has an optimum at all.

A fee such as -1/y rises for ever, yet stays below a limit, so a small gap does not show that any allocation is best.
None is if some direction of recession keeps every constraint, loses nothing in the end, and moves a row that is
strictly concave. With each function's slope at infinity, finding such a direction is a linear programme.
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

MOST_RAYS = 5_000  # of one group of users on one side, with those that gain the most at the final prices first


class Rays(NamedTuple):
    """Rows that can move without end, with what each unit of that move does far out."""

    rows: list[Hashable]  # None for a class
    classes: Array
    totals: Array  # the change in the sum that defines the class's total
    gains: Array
    uses: Array  # a line for each capacity
    is_strict: Array  # whether it gains more than that at every finite amount


def _far_slopes(function: Function, bounds: tuple[Array, Array], side: float) -> tuple[Array, Array]:
    """Return the slopes at one infinity, and whether the function is still strictly curved there."""
    far = function.measured_at(np.clip(side * FAR, *bounds))
    near = function.at(interior(*bounds))
    return side * far["left"], (far["curved"] != 0.0) & (near["left"] != far["left"])


def _rays(
    objective: Function, sign: float, uses: Uses, bounds: tuple[Array, Array], side: float, prices: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the rows without a bound on one side, and their gains, uses and strictness. `sign` is -1 for a cost."""
    slopes, is_strict = _far_slopes(objective, bounds, side)
    lines = np.zeros((uses.capacities, objective.count))
    lines[uses.straight] = side * uses.slopes
    for k, function in uses.curved.items():
        lines[k], is_curved = _far_slopes(function, bounds, side)
        is_strict |= is_curved & (prices[k] != 0.0)
    is_endless = side * bounds[side > 0] >= HUGE
    rows = np.flatnonzero(is_endless & (np.abs(slopes) < HUGE) & (np.abs(lines) < HUGE).all(axis=0))
    return rows, sign * slopes[rows], lines[:, rows], is_strict[rows]


def user_rays(allocation: Allocation, class_prices: Array, prices: Array) -> list[Rays]:
    found = []
    for user_group in allocation.user_groups:
        block = user_group.block
        fee = Function([block], block.count, user_group.backend, True)
        for side in (1.0, -1.0):
            if not (side * block.bounds()[side > 0] >= HUGE).any():
                continue
            rows, gains, uses, is_strict = _rays(fee, 1.0, user_group.uses, block.bounds(), side, prices)
            losses = side * class_prices[user_group.codes[rows]] + prices @ uses - gains
            kept = losses.argsort(kind="stable")[:MOST_RAYS]
            names = [block.rows.named(row) for row in rows[kept]]
            totals = np.full(len(kept), side)
            found.append(Rays(names, user_group.codes[rows[kept]], totals, gains[kept], uses[:, kept], is_strict[kept]))
    return found


def _class_rays(problem: CanonicalProblem, prices: Array) -> list[Rays]:
    classes, found = problem.classes, []
    for side in (1.0, -1.0):
        rows, gains, uses, is_strict = _rays(
            classes.mu, -1.0, problem.class_uses, (classes.x_min, classes.x_max), side, prices
        )
        found.append(Rays([None] * len(rows), rows, np.full(len(rows), -side), gains, uses, is_strict))
    return found


def _direction(rays: Rays, problem: CanonicalProblem) -> Array | None:
    """Return how far each ray goes in a direction that moves a strict one, or None if there is none."""
    from scipy import optimize, sparse  # slow to import, and most solves never come here

    count = len(rays.rows)
    is_limited = problem.capacities < np.inf
    balances = sparse.csr_array((rays.totals, (rays.classes, np.arange(count))))
    lines = np.vstack([rays.uses[is_limited], -rays.gains])
    largest = np.abs(lines).max(axis=1, keepdims=True)
    matrix = sparse.vstack([balances, sparse.csr_array(lines / np.where(largest > 0.0, largest, 1.0))]).tocsr()
    is_equality = np.concatenate([np.ones(balances.shape[0], bool), problem.equalities[is_limited], [False]])
    constraint = optimize.LinearConstraint(matrix, np.where(is_equality, 0.0, -np.inf), 0.0)
    steps = optimize.milp(-1.0 * rays.is_strict, constraints=constraint, bounds=optimize.Bounds(0.0, 1.0)).x
    if steps is None or not steps[rays.is_strict].max() > NEAR:
        return None
    sums, sizes = matrix @ steps, abs(matrix) @ steps
    holds = np.where(is_equality, np.abs(sums), sums) <= BALANCE * sizes  # HiGHS's own tolerances are too wide
    return steps if holds.all() else None


def endless_users(problem: CanonicalProblem, multipliers: Multipliers) -> list[Hashable]:
    """Return the users that gain by growing without end. The prices only rank them, where they are very many."""
    prices, class_prices = multipliers
    parts = problem.users.inspect(user_rays, class_prices, prices)
    if not parts:
        return []
    parts += _class_rays(problem, prices)
    rows, *fields = zip(*parts, strict=True)
    rays = Rays([row for own in rows for row in own], *(np.concatenate(field, axis=-1) for field in fields))
    # A capacity that no ray frees stops all that use it, which usually leaves nothing to solve.
    stops = (rays.uses >= 0.0).all(axis=1) & (problem.capacities < np.inf)
    if not (rays.is_strict & ~(rays.uses[stops] > 0.0).any(axis=0)).any():
        return []
    steps = _direction(rays, problem)
    moving = [] if steps is None else [row for row, step in zip(rays.rows, steps, strict=True) if step > NEAR]
    return [row for row in dict.fromkeys(moving) if row is not None]
