"""The best prices for each node, and the blend of corners that they choose.

The bound is convex and piecewise linear in each price. A search keeps a bracket, and probes where the tangents at its
ends cross. That on the capacity price holds one for each class, which holds one for each tally.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.subintervals import AMOUNT_AT, COUNT, FEE, TALLIES, USE, Forest
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, HUGE, SETTLED

# A blend has the columns of a corner, then the least and the most amount in it, then its best price of each kind.
LEAST, MOST, PRICE = 5, 6, 7
MOST_PROBES = 80
FIRST_STEP = 0.02  # of a price, away from that of the parent node
WILD = 1e3  # of the typical price: a fit beyond this may have overshot, and would cost digits
HOPELESS = 1e40  # of the typical price
PAST_A_RAY = 1e-12  # an endless arc has a finite bound only past its slope, by more than rounding


class Probe(NamedTuple):
    blend: Array  # a line for each column, with an entry for each slot
    bounds: Array  # each slot's part of the bound


class Relaxation:
    """`typical` is a slope of the fees and one of the uses, and a width. `prices` bring a start, and take the best."""

    def __init__(self, forest: Forest, prices: list[Array], typical: Array, accuracy: Array, cutoff: float) -> None:
        self.forest, self.prices, self.typical, self.cutoff, self.passes = forest, prices, typical, cutoff, 0
        self.accuracy = (
            accuracy,
            accuracy.repeat(forest.frame.classes) / (4 * forest.frame.classes),
            accuracy.repeat(TALLIES) / 64,
        )
        self.table, self.places = forest.corners[[*range(5), *[AMOUNT_AT] * 5]], np.arange(forest.corners.shape[1])
        self.table[PRICE:], self.price = 0.0, prices[USE]
        self.abyss = -(HOPELESS**0.75) * typical[0] * typical[2]  # a bound that only a hopeless inner search gives
        self.outer: dict[int, Array] = {}  # the price that each slot pays in the searches under way
        self.blend = self._search(0, forest.corners[FEE]).blend

    def _probe(self, depth: int, nets: Array) -> Probe:
        """Each slot's best corner, once every price is paid."""
        forest = self.forest
        if depth < len(forest.kinds):
            return self._search(depth, nets)
        self.passes += 1
        best = np.maximum.reduceat(nets, forest.starts)
        chosen = np.minimum.reduceat(
            np.where(nets < best.repeat(forest.lengths), len(nets), self.places), forest.starts
        )
        return Probe(self.table.take(chosen, axis=1), best)

    def _scale(self, kind: int) -> Array:
        fee, use, width = self.typical
        if kind == USE:
            return np.full(self.forest.nodes, fee / use)
        return (fee + np.abs(self.price) * use).repeat(len(self.prices[kind]) // len(self.price)) * width ** (
            kind == COUNT
        )

    def _search(self, depth: int, nets: Array) -> Probe:
        forest, kind = self.forest, self.forest.kinds[depth]
        groups, scale, limit = forest.groups[kind], self._scale(kind), forest.frame.capacity * (kind == USE)
        count, lowest = len(scale), 0.0 if kind == USE and not forest.frame.is_equality else -np.inf
        price = np.where(np.abs(self.prices[kind]) < HOPELESS**0.5 * scale, self.prices[kind], 0.0)
        step = np.where(np.abs(price) > SETTLED * scale, FIRST_STEP * np.abs(price), 0.3 * scale)
        scale, growth = np.maximum(scale, np.abs(price)), 6.0
        # Of the end that takes too much and of the one that does not: the price, the gain and what is left over.
        ends, kept = np.full((2, 3, count), np.nan), np.zeros((2, PRICE, len(groups)))
        best, live = np.full(count, np.inf), np.ones(count, bool)
        leader = np.zeros((len(self.table) - PRICE + 1, len(groups)))
        for _ in range(MOST_PROBES):
            paid, self.price = price[groups], price if kind == USE else self.price
            self.outer[kind] = paid
            blend, bounds = self._probe(depth + 1, nets - paid.repeat(forest.lengths) * forest.corners[kind])
            blend[PRICE + kind], bound = paid, np.bincount(groups, bounds, count) + price * limit
            # Added up from the fees, as the price may dwarf them.
            gains = blend[FEE] - sum(self.outer[k] * blend[k] for k in forest.kinds[:depth])
            spare = limit - np.bincount(groups, blend[kind], count)
            fits = np.abs(spare) <= 0.5 * BALANCE * (np.bincount(groups, np.abs(blend[kind]), count) + abs(limit))
            dear = np.where(fits, price >= 0.0, spare > 0.0)
            for side, moved in enumerate((live & ~dear, live & dear)):
                np.copyto(
                    ends[side], (price, np.bincount(groups, gains, count), np.where(fits, 0.0, spare)), where=moved
                )
                np.copyto(kept[side], blend[:PRICE], where=moved[groups])
            if (better := live & ~(bound >= best)).any():
                best, self.prices[kind] = np.where(better, bound, best), np.where(better, price, self.prices[kind])
                np.copyto(leader[:-1], blend[PRICE:], where=better[groups])
                np.copyto(leader[-1], bounds, where=better[groups])
            trial, reached = _crossing(ends)
            live &= ~(fits & (np.abs(price) <= WILD * scale)) & ~(dear & (price <= lowest))
            live &= ~(best - reached <= self.accuracy[kind]) & ~((trial <= ends[0, 0]) | (trial >= ends[1, 0]))
            live &= (np.abs(price) < HOPELESS * scale) & ((kind != USE) | (best > max(self.cutoff, self.abyss)))
            if not live.any():
                break
            trial = np.where(trial == trial, trial, np.maximum(price + np.where(dear, -step, step), lowest))
            price, step, growth = np.where(live, trial, price), step * growth, min(growth**1.6, 1e10)
        blend = np.concatenate([_blended(ends[:, 2], kept, groups), leader[:-1]])
        if kind == USE:
            for k in forest.kinds:
                self.prices[k][forest.groups[k]] = blend[PRICE + k]
        return Probe(blend, leader[-1])


def _crossing(ends: Array) -> tuple[Array, Array]:
    """Where the ends' tangents cross, and how low the bound can be there. NaN until there are two ends."""
    (_, more, short), (_, less, spare) = ends
    price = (more - less) / (spare - short)
    reached = np.where(spare < -short, less + price * spare, more + price * short)
    away = (short < -HOPELESS * (spare + 1.0)) * 1.0 - (spare > HOPELESS * (1.0 - short))
    return price + away * PAST_A_RAY * np.abs(price), reached


def _blended(spares: Array, kept: Array, groups: Array) -> Array:
    """Between the ends, so that nothing is left over. Where there is only one, that end."""
    short, spare = spares
    weights = np.where(short != short, [[0.0], [1.0]], np.where(spare != spare, [[1.0], [0.0]], [spare, -short]))
    weights[1, ~(weights.sum(axis=0) > 0.0)] = 1.0
    first, second = (weights / weights.sum(axis=0))[:, groups]
    blend = first * kept[0] + second * kept[1]
    for column, pick, none in ((LEAST, np.minimum, np.inf), (MOST, np.maximum, -np.inf)):
        blend[column] = pick(
            np.where(first > 0.0, kept[0, column], none), np.where(second > 0.0, kept[1, column], none)
        )
    blend[AMOUNT_AT] = np.clip(blend[AMOUNT_AT], blend[LEAST], blend[MOST])
    return blend


def typical_sizes(forest: Forest) -> Array:
    """The rows' middling slope of the fees and of the uses, and their width. Only the start of a ray counts."""
    corners, y = forest.corners[[FEE, USE, AMOUNT_AT]], np.abs(forest.corners[AMOUNT_AT])
    nearest, furthest = (pick.reduceat(y, forest.starts).repeat(forest.lengths) for pick in (np.minimum, np.maximum))
    corners[:, (furthest >= HUGE) & (y > WILD * (nearest + 1.0)) | (np.abs(corners) >= HUGE).any(axis=0)] = np.nan
    fees, uses, widths = np.fmax.reduceat(corners, forest.starts, axis=1) - np.fmin.reduceat(
        corners, forest.starts, axis=1
    )
    sizes = [own[(own > 1 / HUGE) & (own < HUGE)] for own in (fees / widths, uses / widths, widths)]
    return np.array([np.sort(own)[len(own) // 2] if len(own) else 1.0 for own in sizes])
