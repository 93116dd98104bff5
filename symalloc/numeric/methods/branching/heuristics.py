"""Primal heuristics: round a relaxed solution to an allocation, and let one user take up the capacity's slack."""

from __future__ import annotations

import math

import numpy as np

from symalloc.numeric.certificate.global_problem import EvaluatedAllocations, GlobalProblem
from symalloc.numeric.methods.branching.relaxation import RelaxedSolution
from symalloc.numeric.methods.branching.selection import RelaxationErrors
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FIT, HUGE, ROUGH

SECANT_STEPS = 6


def rounded_allocations(problem: GlobalProblem, solution: RelaxedSolution, errors: RelaxationErrors) -> Array:
    """Return an allocation for each node, in which every fractional user takes its least or its most amount.

    The first of them round up and the rest down, so that their total changes as little as it can. Where the classes'
    totals matter, only users whose amounts are not allowed are rounded.
    """
    users = slice(problem.users)
    whole = problem.whole[users]
    y = solution.amount[:, users]
    error = errors.error[:, users]
    to_neighbours = whole & (error < HUGE)
    least = np.where(to_neighbours, np.floor(y), solution.least[:, users])
    most = np.where(to_neighbours, np.ceil(y), solution.most[:, users])
    fractional = errors.disallowed[:, users]
    if not problem.coupled:
        fractional = fractional | (error > 0.0)
    fractional = fractional & (most - least < HUGE)

    widths = np.where(fractional, most - least, 0.0)
    above_least = np.where(fractional, y - least, 0.0)
    levels = solution.level[:, users]  # a counter's members keep their count, and not their total
    above_least = np.where(levels > 0.0, (levels + FIT) % 1.0 * widths, above_least)
    rounds_up = widths.cumsum(axis=1) - 0.5 * widths < above_least.sum(axis=1, keepdims=True)
    y = np.where(fractional, np.where(rounds_up, most, least), y)
    return np.clip(np.where(whole, np.rint(y) + 0.0, y), *problem.bounds[:, users])


def _amounts_taking_slack(problem: GlobalProblem, base: EvaluatedAllocations) -> tuple[Array, Array]:
    """Return the amount at which each user, moving alone, comes nearest to meeting the capacity, and the slack then."""
    negated_use = problem.functions.negated_use
    users = slice(problem.users)
    user_rows = problem.rows[users]
    class_rows = problem.users + problem.codes
    y = base.amounts[:, users]
    x = base.amounts[:, class_rows]
    lower, upper = problem.bounds[:, users]
    x_min, x_max = problem.bounds[:, class_rows]
    whole = problem.whole[users]
    fall, rise = np.where(whole, np.floor([x - x_min, x_max - x] + 0.5 * BALANCE * np.abs(x)), [x - x_min, x_max - x])
    lower = np.maximum(lower, y - fall)
    upper = np.maximum(np.minimum(upper, y + rise), lower)
    present_use = base.uses[:, users] + base.uses[:, class_rows]
    slack = base.slack[:, None]

    def slack_at(at: Array) -> Array:
        return slack + (present_use + negated_use.values(user_rows, at) + negated_use.values(class_rows, x + (at - y)))

    if negated_use.shapes:
        width = upper - lower
        step = ROUGH * np.minimum(width, np.abs(y) + np.where(width < HUGE, width, 0.0))
        at = np.where(y + step <= upper, y + step, y - step)
        previous, previous_slack = y, slack
        for _ in range(SECANT_STEPS):
            new_slack = slack_at(at)
            move = np.nan_to_num(new_slack * (at - previous) / (previous_slack - new_slack), posinf=0.0, neginf=0.0)
            previous, previous_slack = at, new_slack
            at = np.clip(at + move, lower, upper)
    else:
        use_slope = -(negated_use.slope[user_rows] + negated_use.slope[class_rows])
        at = np.clip(y + np.nan_to_num(slack / use_slope, posinf=0.0, neginf=0.0), lower, upper)

    if whole.any():
        # If the nearest whole amount breaks the capacity, go one unit back, or one further if it was broken before.
        at = np.clip(np.where(whole, np.rint(at), at), lower, upper)
        new_slack = slack_at(at)
        violated = whole & (problem.capacity_violation(new_slack, base.use_size[:, None]) > BALANCE)
        onward = np.where((slack < 0.0) & (new_slack < 0.0), 1.0, -1.0)
        at = np.where(violated, at + np.sign(at - y) * onward, at)
        at = np.where(whole, np.rint(np.clip(at, lower, upper)), at)
    at = np.clip(at, *problem.bounds[:, users])
    return at, slack_at(at)


def best_repaired(problem: GlobalProblem, y: Array) -> tuple[float, Array]:
    """Return the objective and the amounts of the best feasible allocation within one user's move of a line of `y`.

    The objective is -inf if none is feasible.
    """
    fee = problem.functions.fee
    base = problem.evaluate(y)
    totals = base.fees.sum(axis=1)
    classes_feasible = base.class_violations.max(axis=1, initial=0.0) <= BALANCE
    feasible = classes_feasible & (problem.capacity_violation(base.slack, base.use_size) <= BALANCE)

    # Column 0 is for the allocation as it is, and column i + 1 for a move of user i.
    objectives = np.where(feasible, totals, -np.inf)[:, None]
    moved = y
    if problem.capacity < math.inf:
        users = slice(problem.users)
        class_rows = problem.users + problem.codes
        moved, slack = _amounts_taking_slack(problem, base)
        gains = fee.values(problem.rows[users], moved) - base.fees[:, users]
        gains += fee.values(class_rows, base.amounts[:, class_rows] + (moved - y)) - base.fees[:, class_rows]
        feasible = classes_feasible[:, None] & (problem.capacity_violation(slack, base.use_size[:, None]) <= BALANCE)
        objectives = np.concatenate([objectives, np.where(feasible, totals[:, None] + gains, -np.inf)], axis=1)

    objectives[np.isnan(objectives)] = -np.inf
    line, column = np.unravel_index(objectives.argmax(), objectives.shape)
    best = y[line].copy()
    if column:
        best[column - 1] = moved[line, column - 1]
    return float(objectives[line, column]), best
