"""Allocations from the blends of nodes: each torn user takes one side, and one user makes up the difference."""

from __future__ import annotations

import math

import numpy as np

from symalloc.numeric.certificate.global_problem import Appraisal, GlobalProblem
from symalloc.numeric.certificate.subintervals import AMOUNT_AT, COUNT
from symalloc.numeric.methods.branching.planning import Flaws
from symalloc.numeric.methods.branching.relaxation import LEAST, MOST
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FIT, HUGE, ROUGH

SECANT_STEPS = 6


def one_sided(global_problem: GlobalProblem, blend: Array, flaws: Flaws) -> Array:
    """In each node, the first torn users take their most, for as long as the total of them all allows.

    Where the classes' totals matter, users stay torn if they may.
    """
    users = slice(global_problem.users)
    (y, least, most), barred, excess = (
        blend[[AMOUNT_AT, LEAST, MOST], :, users],
        flaws.barred[:, users],
        flaws.excess[:, users],
    )
    least, most = np.where(global_problem.whole[users] & (excess < HUGE), [np.floor(y), np.ceil(y)], [least, most])
    torn = (barred | (excess > 0.0) & (not global_problem.coupled)) & (most - least < HUGE)
    rooms = np.where(torn, most - least, 0.0)
    levels = blend[COUNT, :, users]  # a tally's members keep their count
    taken = np.where(levels > 0.0, (levels + FIT) % 1.0 * rooms, np.where(torn, y - least, 0.0))
    rises = rooms.cumsum(axis=1) - 0.5 * rooms < taken.sum(axis=1, keepdims=True)
    y = np.where(torn, np.where(rises, most, least), y)
    return np.clip(np.where(global_problem.whole[users], np.rint(y) + 0.0, y), *global_problem.bounds[:, users])


def _absorbing(global_problem: GlobalProblem, base: Appraisal) -> tuple[Array, Array]:
    """For each user, the amount at which it alone would use up the capacity; and what would then be spare."""
    users, thrift, y = slice(global_problem.users), global_problem.reliefs[1], base.amounts[:, : global_problem.users]
    own, theirs = global_problem.rows[users], global_problem.users + global_problem.codes
    lower, upper = global_problem.bounds[:, users]
    lower = np.maximum(lower, y + (global_problem.bounds[0, theirs] - base.amounts[:, theirs]))
    upper = np.maximum(np.minimum(upper, y + (global_problem.bounds[1, theirs] - base.amounts[:, theirs])), lower)
    held, spare = base.uses[:, users] + base.uses[:, theirs], base.spare[:, None] + 0.0 * y

    def spare_at(at: Array) -> Array:
        return spare + (held + thrift.values(own, at) + thrift.values(theirs, base.amounts[:, theirs] + (at - y)))

    at = np.clip(
        y + np.nan_to_num(spare / -(thrift.slope[own] + thrift.slope[theirs]), posinf=0, neginf=0), lower, upper
    )
    if thrift.shapes:
        step, before = (
            ROUGH * np.minimum(upper - lower, np.abs(y) + (upper - lower < HUGE) * (upper - lower)),
            (y, spare),
        )
        at = np.where(y + step <= upper, y + step, y - step)
        for _ in range(SECANT_STEPS):
            left = spare_at(at)
            move = np.nan_to_num(left * (at - before[0]) / (before[1] - left), posinf=0.0, neginf=0.0)
            before, at = (at, left), np.clip(at + move, lower, upper)
    if (whole := global_problem.whole[users]).any():
        at = np.clip(np.where(whole, np.rint(at), at), lower, upper)
        past = whole & (global_problem.overrun(left := spare_at(at), base.size[:, None]) > BALANCE)
        at = np.where(past, at - np.sign(at - y) * np.where((spare < 0.0) & (left < 0.0), -1.0, 1.0), at)
        at = np.where(whole, np.rint(np.clip(at, lower, upper)), at)
    at = np.clip(at, *global_problem.bounds[:, users])
    return at, spare_at(at)


def best_proposal(global_problem: GlobalProblem, y: Array) -> tuple[float, Array]:
    """Of the lines of `y`, each with at most one user moved, the best that fits; and its objective, or -inf."""
    base, fee, count = global_problem.appraise(y), global_problem.reliefs[0], global_problem.users
    totals, sound = base.fees.sum(axis=1), base.breaches.max(axis=1, initial=0.0) <= BALANCE
    values = np.where(sound & (global_problem.overrun(base.spare, base.size) <= BALANCE), totals, -np.inf)[:, None]
    at = y
    if global_problem.capacity < math.inf:
        (at, spare), theirs = _absorbing(global_problem, base), count + global_problem.codes
        gains = fee.values(global_problem.rows[:count], at) - base.fees[:, :count]
        gains += fee.values(theirs, base.amounts[:, theirs] + (at - y)) - base.fees[:, theirs]
        fits = sound[:, None] & (global_problem.overrun(spare, base.size[:, None]) <= BALANCE)
        values = np.concatenate([values, np.where(fits, totals[:, None] + gains, -np.inf)], axis=1)
    line, mover = divmod(int(np.argmax(np.where(values == values, values, -np.inf))), values.shape[1])
    best = y[line].copy()
    if mover:
        best[mover - 1] = at[line, mover - 1]
    return float(np.fmax(values[line, mover], -np.inf)), best
