"""Newton's method on the conditions of optimality, which gives the best allocation its last digits and its prices."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.subintervals import HIGH, LOW, PIECES, ROW
from symalloc.numeric.methods.kkt import KktSystem
from symalloc.runtime.lanes import Array, Vectors
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import BALANCE, FEASIBLE, FIT, TINY
from symalloc.runtime.vectors import rank_in

MOST_POLISHES = 12
FLATTEST = 1e-9  # an affine row counts as one whose slope falls by this share across its range


class Polished(NamedTuple):
    """Prices are NaN where no user can move a little."""

    y: Array
    price: float
    prices: Array


def _surroundings(global_problem: GlobalProblem, amounts: Array) -> tuple[Array, Array, Array]:
    """The ends and the pieces of each row's segment. A whole row has no room."""
    segments = global_problem.segments
    starts = segments[:, ROW].searchsorted(np.arange(len(amounts) + 1))
    own = segments[
        np.maximum(rank_in(amounts, Vectors(segments[:, LOW].copy(), starts[:-1], starts[1:]), True) - 1, starts[:-1])
    ]
    held = global_problem.whole[global_problem.rows] | (amounts < own[:, LOW]) | (amounts > own[:, HIGH])
    low, high = np.where(held, amounts, own[:, LOW : HIGH + 1].T)
    return low, high, own[:, PIECES].T.astype(np.int64)


def polish(global_problem: GlobalProblem, y: Array, price: float) -> Polished:
    """`price` is a guess. The allocation may come out worse, or not fit: that is for the caller to judge."""
    rows, owners, count, frame = (
        global_problem.rows,
        global_problem.owners,
        global_problem.classes,
        global_problem.frame,
    )
    at, signs, shifts = global_problem.appraise(y[None]).amounts[0], frame.signs[rows], frame.slopes[:, rows].copy()
    shifts -= [relief.slope for relief in global_problem.reliefs]
    low, high, pieces = _surroundings(global_problem, at)
    if not global_problem.coupled:
        low[global_problem.users :] = high[global_problem.users :] = at[global_problem.users :]
    edge = np.where(rows < global_problem.users, 0.0, FIT * np.abs(at))
    at, prices = np.where(at - low <= edge, low, np.where(high - at <= edge, high, at)), np.full(count, np.nan)
    users, classes = slice(global_problem.users), slice(global_problem.users, None)

    for _ in range(MOST_POLISHES):
        (gain, curvature), (thrift, turn) = (
            r.derivatives(rows, own, at) for r, own in zip(global_problem.reliefs, pieces, strict=True)
        )
        gain, use, curvature = gain + shifts[0], -thrift - shifts[1], curvature + charged(np.nan_to_num(price), turn)
        pull = gain - price * use - prices[owners] * signs  # unknown at first, so that rows at an end stay there
        free = (
            ((at > low) | ((pull > 0.0) & (curvature < 0.0)))
            & ((at < high) | ((pull < 0.0) & (curvature < 0.0)))
            & (low < high)
        )
        free &= np.isfinite(gain + use + curvature)
        flattest = (
            FLATTEST * np.abs(gain[free]).max(initial=TINY**0.25) / np.minimum(high - low, np.abs(at).max() + TINY)
        )
        soft = np.where(free, -1.0 / np.where(curvature == 0.0, -flattest, curvature), 0.0)
        gain, use = np.where(free, gain, 0.0), np.where(free, use, 0.0)
        # Classes that have dropped out take any total, at a price of zero.
        curvature = 1.0 / soft[classes] if global_problem.coupled else np.zeros(count)
        system = KktSystem(global_problem.codes, soft[users], use[None, users], curvature, use[None, classes])
        # The residuals are taken at prices of zero, so that the steps in the prices are the prices themselves.
        unpriced = system.step_at_fixed_prices(gain[users], gain[classes], np.bincount(owners, signs * at, count))
        found, give = global_problem.appraise(at[None, users]), system.hessian.item()
        spare = (
            global_problem.capacity + global_problem.reliefs[1].values(rows, at).sum()
            if global_problem.coupled
            else found.spare[0]
        )
        loose = not global_problem.is_equality and spare > FEASIBLE * found.size[0]
        if give and spare < math.inf:
            price = (system.use_of(unpriced).item() - spare) / give
        else:
            price = 0.0 if loose else math.nan
        price = 0.0 if not global_problem.is_equality and (price < 0.0 or (loose and give < 0.0)) else price
        step = system.step_for_prices(np.nan_to_num([price]), unpriced)
        prices = unpriced.class_prices + charged(system.price_drift[0], price)
        prices[system.held & (system.class_sensitivity == 0.0)] = np.nan
        moves = np.where(free, np.append(step.users, step.classes), 0.0)
        before, at = at, np.clip(at + np.nan_to_num(moves), low, high)
        if not (np.abs(at - before) > BALANCE * np.abs(at).max(initial=0.0)).any():
            break
    if not global_problem.coupled:
        fee, thrift = (relief.slope[global_problem.users :] for relief in global_problem.reliefs)
        prices = -fee - charged(thrift, price)
    return Polished(at[users], price + 0.0, prices + 0.0)
