"""The search for a row's trusted range: the part of its range on which its formulas work in floating point.

A formula may be 0/0 at a bound, as y*log(y) is at zero, or overflow on the way to a bound. The search takes a centre
at which the formulas work. From each bound that fails it tries a few tiny steps inward, which find a limit. If none
works, it bisects between the bound and the centre.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from symalloc.numeric.passes.crossings import sample_points
from symalloc.numeric.passes.kinks import interior
from symalloc.runtime.bracket import split
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import EPS, HUGE, NEGLIGIBLE_AMOUNT, ROUGH, TINY

# A probe takes some points and the row of each. It returns the values, the slopes and the slopes' error bounds.
FormulaProbe = Callable[[Array, Array], tuple[Array, Array, Array]]

# The growing steps in from a bound are absolute from zero, and relative from any other bound.
_FROM_ZERO = TINY ** (0.5 ** np.arange(1, 9))
_FROM_OTHERS = EPS * 8.0 ** np.arange(8)
_HALVINGS = 24  # they find where an overflow sets in to five digits, at any magnitude


class TrustedRangeSearch:
    """The search in all the rows of a block. `sign` is 1 if they are concave, -1 if convex, and 0 if nonconvex."""

    def __init__(self, probe: FormulaProbe, sign: float, lower: Array, upper: Array) -> None:
        self.probe = probe
        self.sign = sign
        self.lower = lower
        self.upper = upper
        self.centre_slope = np.zeros(len(lower))  # `_is_sound` reads these two while the centres are sought
        self.slope_scale = np.zeros(len(lower))
        self.centre = self._sound_centres()
        _, self.centre_slope, slope_error = probe(self.centre, np.arange(len(lower)))
        self.slope_scale = np.nan_to_num(np.abs(self.centre_slope) + slope_error / ROUGH, posinf=0.0)

    def _sound_centres(self) -> Array:
        """Return a point inside each row. Where the formulas fail there, it is the median of the sound samples."""
        centre = interior(self.lower, self.upper)
        rows = np.arange(len(centre))
        failed = rows[~self._is_sound(centre, rows, 0.0)]
        if len(failed):
            grid = sample_points(self.lower[failed], self.upper[failed])
            sound = self._is_sound(grid.ravel(), failed.repeat(grid.shape[1]), 0.0).reshape(grid.shape)
            median = (sound.cumsum(axis=1) >= 0.5 * sound.sum(axis=1, keepdims=True)).argmax(axis=1)
            centre[failed] = np.where(sound.any(axis=1), grid[np.arange(len(failed)), median], centre[failed])
        return centre

    def _is_sound(self, points: Array, rows: Array, inward: float) -> Array:
        """Return whether the formulas can be trusted at a point in each of these rows.

        Nothing may be NaN, and the value may not be an infinity that the convexity rules out. `inward` is the
        direction from the points to the centres. Unless it is zero, the slope must also be well above its rounding
        error, and must differ from the centre's in the direction that the convexity implies. Only at a bound may it
        then be infinite.
        """
        value, slope, slope_error = self.probe(points, rows)
        tolerance = ROUGH * (np.where(np.isfinite(slope), np.abs(slope), 0.0) + self.slope_scale[rows])
        inaccurate = np.isfinite(slope) & ~(slope_error <= tolerance) & (inward != 0.0)
        not_monotone = self.sign * inward * (slope - self.centre_slope[rows]) < -tolerance
        is_inside = (self.lower[rows] < points) & (points < self.upper[rows]) & (inward != 0.0)
        overflowed = (self.sign * value == np.inf) | (np.isinf(slope) & is_inside)
        return ~(np.isnan(value) | np.isnan(slope) | not_monotone | overflowed | inaccurate)

    def trusted_range(self) -> tuple[Array, Array]:
        """Return the left and right end of each row's trusted range."""
        left = self._trusted_end(self.lower, 1.0)
        right = self._trusted_end(self.upper, -1.0)
        # A row with equal bounds takes its limit from whichever side has one.
        is_fixed = self.lower == self.upper
        beside = np.where(left != self.lower, left, right)
        return np.where(is_fixed, beside, left), np.where(is_fixed, beside, right)

    def _trusted_end(self, bound: Array, inward: float) -> Array:
        """Return the sound point nearest to each row's `bound`, or the bound itself where none is found."""
        ends = bound.copy()
        rows = np.arange(len(bound))
        rows = rows[~self._is_sound(bound, rows, inward)]  # those whose end is still sought
        nearest_sound = self.centre.copy()
        stepping = rows[np.abs(bound[rows]) < HUGE]
        for absolute, relative in zip(_FROM_ZERO, _FROM_OTHERS, strict=True):
            start = bound[stepping]
            trial = start + inward * np.where(start == 0.0, absolute, relative * np.abs(start))
            before_centre = (self.centre[stepping] - trial) * inward >= 0
            is_fixed = self.lower[stepping] == self.upper[stepping]
            works = (before_centre | is_fixed) & self._is_sound(trial, stepping, inward)
            ends[stepping[works]] = nearest_sound[stepping[works]] = trial[works]
            # Any longer step from zero may pass amounts that matter, so it only starts the bisection.
            is_limit = works & ((start != 0.0) | (absolute <= NEGLIGIBLE_AMOUNT))
            rows = np.setdiff1d(rows, stepping[is_limit], assume_unique=True)
            stepping = stepping[~works]
        good = nearest_sound[rows]
        bad = bound[rows]
        for _ in range(_HALVINGS if len(rows) else 0):
            middle = split(np.minimum(good, bad), np.maximum(good, bad), np.inf)
            sound = self._is_sound(middle, rows, inward)
            good = np.where(sound, middle, good)
            bad = np.where(sound, bad, middle)
        ends[rows] = np.where(self._is_sound(good, rows, 0.0), good, bound[rows])
        return ends
