"""Knapsacks. Where every user has a few amounts left, dominance among partial sums beats forks (Pisinger)."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.subintervals import HIGH, LOW, ROW, remainder_bounds
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, NEAR, ROUNDING, TINY

MOST_OPTIONS = 400_000
MOST_AT_ONCE = 3_000_000  # partial sums in one step
MOST_KEPT = 25_000_000  # and in all, at four bytes each
DECIMALS = 6


def grain_of(values: Array) -> float:
    """The greatest number with a few decimals of which all are multiples; or 0."""
    for scale in 10.0 ** np.arange(DECIMALS + 1):
        scaled = values * scale
        if (np.abs(scaled - np.rint(scaled)) <= ROUNDING * np.abs(scaled)).all() and (np.abs(scaled) < 1e12).all():
            return float(np.gcd.reduce(np.rint(scaled).astype(np.int64), initial=0) / scale)
    return 0.0


class Options(NamedTuple):
    """Amounts in order of row, with their fees and uses."""

    rows: Array
    amounts: Array
    fees: Array
    uses: Array


def options_of(global_problem: GlobalProblem, arcs: Array) -> Options | None:
    """None unless the classes drop out, and the arcs of this one node hold few amounts."""
    row, widths = arcs[:, ROW].astype(np.int64), arcs[:, HIGH] - arcs[:, LOW]
    if (
        global_problem.coupled
        or ((widths > 0.0) & ~global_problem.whole[row]).any()
        or (widths + 1.0).sum() > MOST_OPTIONS
    ):
        return None
    counts = np.where(row < global_problem.users, widths + 1.0, 0.0).astype(np.int64)
    rows, y = row.repeat(counts), (arcs[:, LOW] - (counts.cumsum() - counts)).repeat(counts) + np.arange(counts.sum())
    y = np.where(widths.repeat(counts) == 0.0, arcs[:, LOW].repeat(counts), y)
    slopes = global_problem.frame.slopes[:, rows]
    fees, thrifts = (
        relief.curved_values(rows, y) + own * y for relief, own in zip(global_problem.reliefs, slopes, strict=True)
    )
    finite = np.isfinite(fees + thrifts)
    options = Options(rows[finite], y[finite], fees[finite], -thrifts[finite])
    return options if len(np.unique(options.rows)) == global_problem.users else None


def _core_order(moves: Options, price: float, is_equality: bool) -> tuple[Array, Array, Array]:
    """The rows that can move, by turns up and down, nearest the price first.

    After each of them, also the two prices between which none of the later ones wants to move.
    """
    ratios, (rows, owners) = moves.fees / moves.uses, np.unique(moves.rows, return_inverse=True)
    lows, highs = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
    np.maximum.at(lows, owners[moves.uses > 0.0], ratios[moves.uses > 0.0])
    np.minimum.at(highs, owners[moves.uses < 0.0], ratios[moves.uses < 0.0])
    order = np.minimum(price - lows, highs - price).argsort(kind="stable")
    rising = (price - lows < highs - price)[order]
    order = order[np.where(rising, rising.cumsum(), (~rising).cumsum()).argsort(kind="stable")]
    lows = np.maximum.accumulate(np.append(lows[order], -np.inf)[::-1])[::-1]
    return (
        rows[order],
        lows if is_equality else np.maximum(lows, 0.0),
        np.minimum.accumulate(np.append(highs[order], np.inf)[::-1])[::-1],
    )


def _undominated(spare: Array, values: Array, is_equality: bool, size: float) -> Array:
    order = np.lexsort((-values, -np.rint(spare / (ROUNDING * size + TINY)) if is_equality else -spare))
    if is_equality:
        return order[np.diff(np.rint(spare[order] / (ROUNDING * size + TINY)), prepend=np.inf) != 0.0]
    return order[values[order] > np.append(-np.inf, np.maximum.accumulate(values[order]))[:-1]]


def search_sums(
    global_problem: GlobalProblem, options: Options, near: Array, price: float, goal: tuple[float, float, float]
) -> tuple[Array | None, float]:
    """A better allocation if there is one, and a bound on all others; which is infinite if the search gave up.

    `goal` is the objective to beat, the gap that is allowed, and the deadline. Of tied amounts, it starts `near`.
    """
    (best, allowed, deadline), (rows, amounts, fees, uses) = goal, options
    starts, nets = rows.searchsorted(np.arange(global_problem.users)), fees - price * uses
    losses = np.maximum.reduceat(nets, starts)[rows] - nets
    tied = losses <= ROUNDING * (np.abs(fees) + np.abs(price * uses))
    base = np.lexsort((np.abs(amounts - near[rows]), ~tied, rows))[starts]
    start, changes = global_problem.appraise(amounts[base][None]), (fees - fees[base][rows], uses - uses[base][rows])
    moves = Options(*(field[changes[1] != 0.0] for field in (rows, amounts, *changes)))
    (core, lows, highs), grain, size = (
        _core_order(moves, price, global_problem.is_equality),
        grain_of(moves.fees),
        float(start.size[0]),
    )
    values, spare, origin = start.fees.sum(axis=1), start.spare, float(start.fees.sum())
    steps: list[tuple[slice, Array]] = []
    found, dual_bound, kept = None, -math.inf, 0
    for k in range(len(core) + 1):
        fitting = np.where(global_problem.overrun(spare, size) <= BALANCE, values, -np.inf)
        if fitting.max() > best:
            best, found = float(fitting.max()), _traced(amounts[base], moves, steps, int(fitting.argmax()))
        bounds = remainder_bounds(values, spare, (lows[k], highs[k]), size)
        bounds = origin + grain * np.floor((bounds - origin) / grain + NEAR) if grain else bounds
        live = np.flatnonzero(~(bounds <= best + allowed) & (k < len(core)) & (bounds > -np.inf))
        dual_bound = max(dual_bound, np.delete(bounds, live).max(initial=-np.inf))
        live = live[_undominated(spare[live], values[live], global_problem.is_equality, size)]
        if not len(live):
            break
        own = slice(*moves.rows.searchsorted([core[k], core[k] + 1]))
        steps.append((own, live.astype(np.int32)))
        count, kept = len(live) * (own.stop - own.start + 1), kept + len(live)
        if count > MOST_AT_ONCE or kept > MOST_KEPT or time.monotonic() > deadline:
            return found, math.inf
        values = (values[live] + np.append(0.0, moves.fees[own])[:, None]).ravel()
        spare = (spare[live] - np.append(0.0, moves.uses[own])[:, None]).ravel()
    return found, float(dual_bound + losses[base].sum())


def _traced(y: Array, moves: Options, steps: list[tuple[slice, Array]], place: int) -> Array:
    for own, live in reversed(steps):
        option, parent = divmod(place, len(live))
        if option:
            y[moves.rows[own.start]] = moves.amounts[own][option - 1]
        place = int(live[parent])
    return y
