"""Deciding whether a feasible problem with several capacities or with limits has an optimum at all.

It has none if some direction of recession keeps every constraint and gains in the end. A fee such as -1/y rises for
ever, yet stays below a limit, so neither has it one if the direction loses nothing and moves a strictly concave row.
A ray is one user or class moving toward an infinite bound. With each function's slope at infinity, the search for such
a direction is a linear programme in the rays' steps 0 <= t <= 1:

    maximise    gains.t + the sum of t over the strictly concave rays
    subject to  each class stays balanced, no capacity or total moves toward a bound, and gains.t >= 0.

A small gap does not rule out the second kind. But at certified prices no ray has a negative reduced cost, so only
those whose reduced cost is nearly zero can take part, and usually no strictly concave ray is among them.
"""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.totals import running_sums
from symalloc.numeric.canonical.problem import Multipliers
from symalloc.numeric.certificate.gap import Certificate
from symalloc.numeric.certificate.users import allocated_rows
from symalloc.numeric.methods.refusals import unbounded
from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.variables import Variables
from symalloc.numeric.passes.functions import Function
from symalloc.numeric.passes.user_groups import Allocation
from symalloc.numeric.passes.uses import Uses
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, FIT, HUGE, NEAR, SETTLED

MOST_RAYS = 5_000  # Without limits, so many of one group of users are kept on each side: those that gain most.
EQUILIBRATIONS = 6
STILL_CHANGING = 1.5


class Rays(NamedTuple):
    """These rows can move without end. The arrays say what each unit of that move does far out."""

    rows: list[Hashable]  # None for a class
    positions: Array  # of the users in the caller's order
    classes: Array
    imbalances: Array  # the change in the sum of the class's users less its total
    gains: Array  # the change in the objective
    uses: Array  # the change in each capacity's use, with a line for each
    is_strict: Array  # whether the row gains more than that at every finite amount


class Screen(NamedTuple):
    """This selects the rays that may take part: those that lose at most `most_loss` over their amount, or `reach`."""

    multipliers: Multipliers
    limit_costs: Array | None  # what a unit of each user's amount pays for the limits
    most_loss: float
    reach: float


class Unstopped(NamedTuple):
    """These count the variables that may have a ray."""

    affine: int
    curved: int


def _far_slopes(function: Function, bounds: tuple[Array, Array], side: float) -> tuple[Array, Array]:
    """Return the slopes toward one infinity, and whether the function is still strictly curved there."""
    far = function.measured_at(np.clip(side * FAR, *bounds))
    slopes = side * far["left"]
    near = function.at(np.clip(0.0, *bounds))["right" if side > 0 else "left"]
    is_strict = (far["curved"] != 0.0) & (near != far["left"])
    if not is_strict.any():
        return slopes, is_strict
    # A slope that still changes by a large factor this far out tends to zero, or to infinity.
    growth = far["left"] / function.at(np.clip(side * FAR**0.5, *bounds))["left"]
    slopes = np.where(is_strict & (growth >= 0.0) & (growth < 1.0 / STILL_CHANGING), 0.0, slopes)
    return np.where(is_strict & (growth > STILL_CHANGING), np.inf, slopes), is_strict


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


def user_rays(allocation: Allocation, screen: Screen) -> list[Rays]:
    """Return the rays of each group of users, on each side that has any."""
    capacity_prices, class_prices, _ = screen.multipliers
    assert class_prices is not None
    rays = []
    for user_group, allocated in allocated_rows(allocation, 0.0):
        block = user_group.block
        fee = Function([block], block.count, user_group.backend, True)
        for side in (1.0, -1.0):
            if not _is_unbounded_toward(block.bounds(), side).any():
                continue
            rows, gains, uses, is_strict = _rays(fee, 1.0, user_group.uses, block.bounds(), side, capacity_prices)
            codes = user_group.codes[rows]
            positions = rows if block.rows.positions is None else block.rows.positions[rows]
            reduced_costs = side * class_prices[codes] + capacity_prices @ uses - gains
            if screen.limit_costs is not None:
                reduced_costs += side * screen.limit_costs[positions]
            losses = reduced_costs * np.maximum(np.abs(allocated.y[rows]), screen.reach)
            kept = np.flatnonzero(~(losses > screen.most_loss))
            if screen.limit_costs is None:
                kept = np.sort(kept[reduced_costs[kept].argsort(kind="stable")[:MOST_RAYS]])
            names = [block.rows.named(row) for row in rows[kept]]
            sides = np.full(len(kept), side)
            rays.append(Rays(names, positions[kept], codes[kept], sides, gains[kept], uses[:, kept], is_strict[kept]))
    return rays


def _class_rays(programme: Programme, capacity_prices: Array) -> list[Rays]:
    """Return the rays of the class totals, upward and downward."""
    problem = programme.problem
    mu, _, x_min, x_max = problem.classes
    rays = []
    for side in (1.0, -1.0):
        rows, gains, uses, is_strict = _rays(mu, -1.0, problem.class_uses, (x_min, x_max), side, capacity_prices)
        count = len(rows)
        rays.append(Rays([None] * count, np.full(count, -1), rows, np.full(count, -side), gains, uses, is_strict))
    return rays


class Cone(NamedTuple):
    """These are the constraints on a direction: no line of matrix @ t may move toward a bound that it has."""

    matrix: Any
    continues: Array  # whether a line adds to the one before
    has_lower: Array
    has_upper: Array


def _limit_cone(programme: Programme, rays: Rays) -> Cone:
    """Return the steps that some ray enters. Each bears the bounds of the totals up to the next such step."""
    from scipy import sparse

    totals = programme.totals
    assert totals is not None
    users = np.flatnonzero(rays.positions >= 0)
    entries = rays.imbalances[users], (rays.positions[users], users)
    steps = totals.steps @ sparse.csr_array(entries, (totals.steps.shape[1], len(rays.rows)))
    is_entered = np.diff(steps.indptr) > 0
    starts = np.flatnonzero(is_entered | ~totals.continues)
    has_lower, has_upper = np.logical_or.reduceat([totals.lower > -HUGE, totals.upper < HUGE], starts, axis=1)
    kept = is_entered[starts]
    continues = totals.continues[starts] & np.roll(kept, 1)
    return Cone(steps[starts[kept]], continues[kept], has_lower[kept], has_upper[kept])


def _cone(programme: Programme, rays: Rays) -> Cone:
    """Return the constraints of the classes, the capacities and the limits."""
    from scipy import sparse

    balances = sparse.csr_array((rays.imbalances, (rays.classes, np.arange(len(rays.rows)))))
    matrix = sparse.vstack([balances, sparse.csr_array(rays.uses[programme.capacities])], format="csr")
    has_lower = np.append(np.ones(balances.shape[0], bool), programme.problem.equalities[programme.capacities])
    cone = Cone(matrix, np.zeros(len(has_lower), bool), has_lower, np.ones(len(has_lower), bool))
    if programme.totals is None or not len(programme.totals.lower):
        return cone
    steps, *fields = _limit_cone(programme, rays)
    return Cone(sparse.vstack([matrix, steps], format="csr"), *map(np.append, cone[1:], fields))


def _equilibrated(cone: Cone, gains: Array) -> tuple[Cone, Array]:
    """Return the cone and the gains in units in which the entries are near one. A chain's lines share their unit."""
    from scipy import sparse

    matrix = sparse.vstack([cone.matrix, sparse.csr_array(gains[None])], format="coo")
    matrix.eliminate_zeros()
    chains = np.cumsum(np.append(~cone.continues, True))[matrix.row]
    exponents = np.log2(np.abs(matrix.data))
    for owners in (chains, matrix.col) * EQUILIBRATIONS + (chains,):
        shifts = np.rint(np.bincount(owners, exponents) / np.bincount(owners).clip(1))[owners]
        exponents -= shifts
        matrix.data = np.ldexp(matrix.data, -shifts.astype(int))
    matrix = matrix.tocsr()
    return cone._replace(matrix=matrix[:-1]), matrix[[-1]].toarray()[0]


def _direction(cone: Cone, rays: Rays, deadline: float) -> Array | None:
    """Solve the linear programme. Return each ray's step, or None if no direction improves for ever."""
    from scipy import optimize, sparse  # It is slow to import, and most solves never come here.

    cone, gains = _equilibrated(cone, rays.gains)
    is_strict = rays.is_strict
    count = len(cone.continues)
    slacks = sparse.diags_array([np.full(count, -1.0), 1.0 * cone.continues[1:]], offsets=[0, -1], shape=(count, count))
    matrix = sparse.block_array([[cone.matrix, slacks], [sparse.csr_array(gains[None]), None]], format="csr")
    constraint = optimize.LinearConstraint(matrix, 0.0, np.append(np.zeros(count), np.inf))
    lower = np.append(np.zeros(len(gains)), np.where(cone.has_lower, 0.0, -np.inf))
    longest = np.where(rays.positions < 0, 1.0 / NEAR, 1.0)  # A class must be able to follow all its users.
    upper = np.append(longest, np.where(cone.has_upper, 0.0, np.inf))
    costs = np.append(-gains - is_strict, np.zeros(count))
    options = {"time_limit": max(deadline - time.monotonic(), 0.0)}
    found = optimize.milp(costs, constraints=constraint, bounds=optimize.Bounds(lower, upper), options=options).x
    if found is None:
        return None

    # HiGHS's own tolerances are too wide, so the direction is checked again.
    steps = np.where(found[: len(gains)] > SETTLED, found[: len(gains)], 0.0)
    drifts = running_sums(cone.matrix @ steps, cone.continues)
    noise = FIT * running_sums(abs(cone.matrix) @ steps, cone.continues)
    is_stopped = (cone.has_upper & (drifts > noise)) | (cone.has_lower & (drifts < -noise))
    gain = gains @ steps
    gain_noise = FIT * (np.abs(gains) @ steps)
    improves = gain > gain_noise or (gain >= -gain_noise and (steps[is_strict] > NEAR).any())
    return steps if improves and not is_stopped.any() else None


def _count_unstopped(variables: Variables, state: None, has_upper: Array) -> Unstopped:
    """Count the variables that lack a bound, and that are not plainly stopped by a line which nothing can lower."""
    has_lower_bound, has_upper_bound = variables.is_bounded
    is_open = ~(has_lower_bound & has_upper_bound)
    if is_open.any() and has_lower_bound.all() and variables.matrix.is_nonnegative:
        has_upper = has_upper.copy()
        has_upper[variables.curved_lines] = 0.0
        is_open &= variables.matrix.costs(has_upper) == 0.0
    count = int(np.count_nonzero(is_open))
    return Unstopped(0, count) if variables.groups else Unstopped(count, 0)


def _unstopped_users(programme: Programme) -> Unstopped:
    has_upper = 1.0 * (programme.upper < HUGE)
    if programme.has_class_variables:  # A class's total may lower its own line, and those of its uses.
        has_upper[programme.class_lines_start :] = programme.problem.classes.x_max < HUGE
        has_upper[: programme.dense_count][programme.class_uses.any(axis=1)] = 0.0
        has_upper[list(programme.curved_class_uses)] = 0.0
    return programme.states(in_pieces=False).users.total(_count_unstopped, has_upper)


def _refuse_rays(programme: Programme, prices: Array, most_loss: float, reach: float) -> None:
    """Raise UnboundedError if the rays that pass the screen form a direction that improves for ever."""
    multipliers = programme.multipliers(prices)
    limit_costs = None if programme.totals is None else multipliers.step_prices @ programme.totals.steps
    parts = programme.users.inspect(user_rays, Screen(multipliers, limit_costs, most_loss, reach))
    if not any(part.rows for part in parts):
        return
    parts += _class_rays(programme, multipliers.capacity_prices)
    row_lists, *fields = zip(*parts, strict=True)
    rays = Rays([row for rows in row_lists for row in rows], *(np.concatenate(field, axis=-1) for field in fields))
    is_certified = most_loss < np.inf
    if is_certified and not rays.is_strict.any():
        return
    steps = _direction(_cone(programme, rays), rays, programme.users.deadline)
    if steps is not None:
        movers = np.flatnonzero((steps > 0.0) & (rays.positions >= 0))
        moves: dict[Hashable, float] = defaultdict(float)  # A free user's two rays may cancel.
        for ray in movers[rays.positions[movers].argsort(kind="stable")]:
            moves[rays.rows[ray]] += rays.imbalances[ray] * steps[ray]
        raise unbounded([row for row, move in moves.items() if move])


def refuse_unbounded(programme: Programme, prices: Array) -> None:
    """Raise UnboundedError if a feasible problem has no optimum. The prices only rank rays that are very many."""
    if any(_unstopped_users(programme)):
        _refuse_rays(programme, prices, np.inf, 0.0)


def refuse_unattained(programme: Programme, prices: Array, certificate: Certificate) -> None:
    """Raise UnboundedError if the certified allocation that the users hold only approaches the best objective."""
    program = programme.problem.program
    if all(curve.degree is not None for curve in (*program.eta, *program.mu, *program.phi)):
        return  # A convex programme of degree two attains any finite optimum.
    unstopped = _unstopped_users(programme)
    if unstopped.curved or (unstopped.affine and programme.has_class_variables):
        _refuse_rays(programme, prices, 10.0 * (certificate.allowance + certificate.gap), certificate.largest or 1.0)
