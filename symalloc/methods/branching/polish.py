"""Newton's method on the conditions of optimality, which gives the best allocation its last digits and its prices."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from symalloc.certificate.arcs import HIGH, LOW, PIECES, ROW
from symalloc.certificate.landscape import Landscape
from symalloc.runtime.lanes import Array, Vectors
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import BALANCE, FEASIBLE, FIT, TIE, TINY
from symalloc.runtime.vectors import rank_in

MOST_POLISHES = 12
FLATTEST = 1e-9  # an affine row counts as one whose slope falls by this share across its range


class Polished(NamedTuple):
    """Prices and derivatives are NaN where no user can move a little."""

    y: Array
    price: float
    prices: Array
    moves: Array  # dy/d(capacity)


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

    def by_class(values: Array) -> Array:
        return np.bincount(owners, values, count)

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
        gain, use, weights = np.where(free, gain, 0.0), np.where(free, use, 0.0), by_class(soft * signs**2)
        # Within each class, the part of each slope that its price takes up.
        paid, used, short = (
            np.nan_to_num(by_class(own) / weights, posinf=0, neginf=0)
            for own in (soft * signs * gain, soft * signs * use, signs * at)
        )
        excess, leverage = gain - (paid + short)[owners] * signs, use - used[owners] * signs
        leverage = np.where(np.abs(leverage) <= TIE * np.abs(use), 0.0, leverage)
        found, give = landscape.appraise(at[None, : landscape.users]), float(soft @ leverage**2)
        spare = (
            landscape.capacity + landscape.reliefs[1].values(rows, at).sum() if landscape.coupled else found.spare[0]
        )
        loose = not landscape.equal and spare > FEASIBLE * found.size[0]
        price = (
            (float(soft @ (use * excess)) - spare) / give if give and spare < math.inf else 0.0 if loose else math.nan
        )
        price = 0.0 if not landscape.equal and (price < 0.0 or (loose and give < 0.0)) else price
        prices = np.where(weights != 0.0, paid + short - charged(used, price), np.nan if landscape.coupled else 0.0)
        step = soft * (excess - np.nan_to_num(price) * leverage)
        before, at = at, np.clip(at + np.nan_to_num(step), low, high)
        if not (np.abs(at - before) > BALANCE * np.abs(at).max(initial=0.0)).any():
            break
    if not landscape.coupled:
        fee, thrift = (relief.slope[landscape.users :] for relief in landscape.reliefs)
        prices = -fee - charged(thrift, price)
    moves = np.zeros(len(at)) if price == 0.0 and not landscape.equal else soft * leverage / np.float64(give)
    return Polished(at[: landscape.users], price + 0.0, prices + 0.0, moves[: landscape.users] + 0.0)
