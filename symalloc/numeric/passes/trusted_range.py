"""The nearest point to each bound at which a formula can be trusted in floating point.

A formula may be 0/0 at a bound, as y*log(y) is, or overflow on the way to it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from symalloc.numeric.passes.crossings import sample_points
from symalloc.numeric.passes.kinks import interior
from symalloc.runtime.bracket import split
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import EPS, HUGE, NEGLIGIBLE_AMOUNT, ROUGH, TINY

Probe = Callable[[Array, Array], tuple[Array, Array, Array]]  # at points in some rows: value, slope and its error

# Steps in from a bound: absolute from zero, and relative from any other. A limit is taken at the first that works.
_FROM_ZERO = TINY ** (0.5 ** np.arange(1, 9))
_FROM_OTHERS = EPS * 8.0 ** np.arange(8)
_HALVINGS = 24  # they find where an overflow sets in to five digits, at any magnitude


class TrustedRangeSearch:
    """`sign` is 1 for a concave function, -1 for a convex one, and 0 for one of any shape."""

    def __init__(self, probe: Probe, sign: float, lower: Array, upper: Array) -> None:
        self.probe, self.sign, self.lower, self.upper = probe, sign, lower, upper
        rows = np.arange(len(lower))
        self.centre, (self.slope, self.typical) = interior(lower, upper), np.zeros((2, len(lower)))
        lost = rows[~self._sound(self.centre, rows, 0.0)]
        if len(lost):
            grid = sample_points(lower[lost], upper[lost])
            sound = self._sound(grid.ravel(), lost.repeat(grid.shape[1]), 0.0).reshape(grid.shape)
            middle = (sound.cumsum(axis=1) >= 0.5 * sound.sum(axis=1, keepdims=True)).argmax(axis=1)
            self.centre[lost] = np.where(sound.any(axis=1), grid[np.arange(len(lost)), middle], self.centre[lost])
        _, self.slope, error = probe(self.centre, rows)
        self.typical = np.nan_to_num(np.abs(self.slope) + error / ROUGH, posinf=0.0)

    def _sound(self, points: Array, rows: Array, inward: float) -> Array:
        """A slope is unsound if it drowns in its error, or moves against the curvature on the way to the bound."""
        value, slope, error = self.probe(points, rows)
        allowed = ROUGH * (np.where(np.isfinite(slope), np.abs(slope), 0.0) + self.typical[rows])
        drowned = np.isfinite(slope) & ~(error <= allowed) & (inward != 0.0)
        wrong = (self.sign * inward * (slope - self.slope[rows]) < -allowed) | (self.sign * value == np.inf) | drowned
        return ~(np.isnan(value) | np.isnan(slope) | wrong)

    def trusted_range(self) -> tuple[Array, Array]:
        left, right = self._end(self.lower, 1.0), self._end(self.upper, -1.0)
        # A row with equal bounds takes its limit from whichever side has one.
        is_fixed = self.lower == self.upper
        beside = np.where(left != self.lower, left, right)
        return np.where(is_fixed, beside, left), np.where(is_fixed, beside, right)

    def _end(self, bound: Array, inward: float) -> Array:
        points, rows = bound.copy(), np.arange(len(bound))
        rows = rows[~self._sound(bound, rows, inward)]
        inner = self.centre.copy()
        untried = rows[np.abs(bound[rows]) < HUGE]
        for absolute, relative in zip(_FROM_ZERO, _FROM_OTHERS, strict=True):
            at = bound[untried]
            trial = at + inward * np.where(at == 0.0, absolute, relative * np.abs(at))
            within = ((self.centre[untried] - trial) * inward >= 0) | (self.lower[untried] == self.upper[untried])
            healed = within & self._sound(trial, untried, inward)
            points[untried[healed]] = inner[untried[healed]] = trial[healed]
            # Any longer step from zero may pass amounts that matter, so it only starts the halving.
            is_limit = healed & ((at != 0.0) | (absolute <= NEGLIGIBLE_AMOUNT))
            rows = np.setdiff1d(rows, untried[is_limit], assume_unique=True)
            untried = untried[~healed]
        good, bad = inner[rows], bound[rows]
        for _ in range(_HALVINGS if len(rows) else 0):
            middle = split(np.minimum(good, bad), np.maximum(good, bad), np.inf)
            sound = self._sound(middle, rows, inward)
            good, bad = np.where(sound, middle, good), np.where(sound, bad, middle)
        points[rows] = np.where(self._sound(good, rows, 0.0), good, bound[rows])
        return points
