"""Newton's method on the conditions of optimality, which gives the best allocation its last digits and its prices."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from symalloc.certificate.arcs import HIGH, LOW, PIECES, ROW
from symalloc.certificate.landscape import Landscape
from symalloc.methods.kkt import KktSystem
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


def _surroundings(landscape: Landscape, amounts: Array) -> tuple[Array, Array, Array]:
    """The ends and the pieces of each row's segment. A whole row has no room."""
    segments = landscape.segments
    starts = segments[:, ROW].searchsorted(np.arange(len(amounts) + 1))
    own = segments[
        np.maximum(rank_in(amounts, Vectors(segments[:, LOW].copy(), starts[:-1], starts[1:]), True) - 1, starts[:-1])
    ]
    held = landscape.whole[landscape.rows] | (amounts < own[:, LOW]) | (amounts > own[:, HIGH])
    low, high = np.where(held, amounts, own[:, LOW : HIGH + 1].T)
    return low, high, own[:, PIECES].T.astype(np.int64)


def polish(landscape: Landscape, y: Array, price: float) -> Polished:
    """`price` is a guess. The allocation may come out worse, or not fit: that is for the caller to judge."""
    rows, owners, count, frame = landscape.rows, landscape.owners, landscape.classes, landscape.frame
    at, signs, shifts = landscape.appraise(y[None]).amounts[0], frame.signs[rows], frame.slopes[:, rows].copy()
    shifts -= [relief.slope for relief in landscape.reliefs]
    low, high, pieces = _surroundings(landscape, at)
    if not landscape.coupled:
        low[landscape.users :] = high[landscape.users :] = at[landscape.users :]
    edge = np.where(rows < landscape.users, 0.0, FIT * np.abs(at))
    at, prices = np.where(at - low <= edge, low, np.where(high - at <= edge, high, at)), np.full(count, np.nan)
    users, classes = slice(landscape.users), slice(landscape.users, None)

    for _ in range(MOST_POLISHES):
        (gain, bend), (thrift, turn) = (
            r.derivatives(rows, own, at) for r, own in zip(landscape.reliefs, pieces, strict=True)
        )
        gain, use, bend = gain + shifts[0], -thrift - shifts[1], bend + charged(np.nan_to_num(price), turn)
        pull = gain - price * use - prices[owners] * signs  # unknown at first, so that rows at an end stay there
        free = (
            ((at > low) | ((pull > 0.0) & (bend < 0.0))) & ((at < high) | ((pull < 0.0) & (bend < 0.0))) & (low < high)
        )
        free &= np.isfinite(gain + use + bend)
        flattest = (
            FLATTEST * np.abs(gain[free]).max(initial=TINY**0.25) / np.minimum(high - low, np.abs(at).max() + TINY)
        )
        soft = np.where(free, -1.0 / np.where(bend == 0.0, -flattest, bend), 0.0)
        gain, use = np.where(free, gain, 0.0), np.where(free, use, 0.0)
        # Classes that have dropped out take any total, at a price of zero.
        curvature = 1.0 / soft[classes] if landscape.coupled else np.zeros(count)
        system = KktSystem(landscape.codes, soft[users], use[None, users], curvature, use[None, classes])
        # The residuals are taken at prices of zero, so that the steps in the prices are the prices themselves.
        unpriced = system.step_at_fixed_prices(gain[users], gain[classes], np.bincount(owners, signs * at, count))
        found, give = landscape.appraise(at[None, users]), system.hessian.item()
        spare = (
            landscape.capacity + landscape.reliefs[1].values(rows, at).sum() if landscape.coupled else found.spare[0]
        )
        loose = not landscape.equal and spare > FEASIBLE * found.size[0]
        if give and spare < math.inf:
            price = (system.use_of(unpriced).item() - spare) / give
        else:
            price = 0.0 if loose else math.nan
        price = 0.0 if not landscape.equal and (price < 0.0 or (loose and give < 0.0)) else price
        step = system.step_for_prices(np.nan_to_num([price]), unpriced)
        prices = unpriced.class_prices + charged(system.price_drift[0], price)
        prices[system.held & (system.class_sensitivity == 0.0)] = np.nan
        moves = np.where(free, np.append(step.users, step.classes), 0.0)
        before, at = at, np.clip(at + np.nan_to_num(moves), low, high)
        if not (np.abs(at - before) > BALANCE * np.abs(at).max(initial=0.0)).any():
            break
    if not landscape.coupled:
        fee, thrift = (relief.slope[landscape.users :] for relief in landscape.reliefs)
        prices = -fee - charged(thrift, price)
    return Polished(at[users], price + 0.0, prices + 0.0)
