"""Two lines that lie above a function on a range, from its ends and from bounds on its second derivative."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.runtime.lanes import Array
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import ROUNDING, STEEP, TIE

DEEPEST = -1e200  # a roof is raised to this, so that no price times it overflows


class Roof(NamedTuple):
    """Heights at the start of a range, at `share` of the way across it, and at its end."""

    start: Array
    share: Array
    apex: Array
    end: Array
    bulge: Array  # about how far it may lie above the function, beyond what a chord does

    def at(self, share: Array) -> Array:
        before = self.start + (self.apex - self.start) * (share / self.share)
        after = self.apex + (self.end - self.apex) * ((share - self.share) / (1.0 - self.share))
        return np.where(share == self.share, self.apex, np.where(share < self.share, before, after))

    def under(self, top: Array) -> Roof:
        """A flat roof at `top` wherever that is lower on the whole."""
        mean = 0.5 * (self.apex + self.share * self.start + (1.0 - self.share) * self.end)
        flat, lowest = ~(mean <= top), np.fmin(np.fmin(self.start, self.end), top)
        start, apex, end = (np.where(flat, top, height) for height in (self.start, self.apex, self.end))
        bulge = np.where(flat, np.fmax(top - lowest, TIE * np.abs(top)), self.bulge)
        return Roof(start, np.where(flat, 0.0, self.share), apex, end, np.fmin(bulge, -DEEPEST))


def roof_over(width: Array, values: Array, slopes: Array, bends: Array) -> Roof:
    """Each of the last three is a pair of rows, already widened by its rounding. What is not known is NaN.

    `values` are at least those at the ends. `slopes` are at least that at the start, and at most that at the end.
    The second derivative lies between `bends`. The roof is infinite where these do not bound the function.
    """
    (first, last), known = values, np.isfinite(values)
    sag, arch = charged(np.minimum(bends[0], 0.0), -0.5 * width), charged(np.maximum(bends[1], 0.0), 0.5 * width)
    chord = np.where(known[0] & known[1], np.where(width > 0.0, (last - first) / width, 0.0), np.nan)
    # From each end, the better of Taylor's bound and the bound on a chord's error.
    rise, fall = np.fmin(slopes[0] + arch, chord + sag), np.fmax(slopes[1] - arch, chord - sag)
    rise, fall = np.where(rise < chord, chord, rise), np.where(fall > chord, chord, fall)
    has_rise, has_fall = known[0] & (np.abs(rise) < STEEP), known[1] & (np.abs(fall) < STEEP)
    # Past the point where the lines cross, the first is the higher, so an apex on it is safe.
    share = np.fmin((chord - fall + ROUNDING * (np.abs(chord) + np.abs(fall))) / (rise - fall), 1.0)
    share = np.where(has_fall, np.where(has_rise & (rise > chord), share, 0.0), 1.0)
    climb = np.where(has_rise, rise * width * share, -fall * width)
    apex = np.where(has_rise, first, np.where(has_fall, last, np.inf)) + climb + ROUNDING * np.abs(climb)
    apex = np.where(width == 0.0, first, np.where(np.isnan(apex), np.inf, apex))
    bulge = np.where(chord == chord, np.where(has_rise, (rise - chord) * width * share, apex - first), np.abs(climb))
    start, apex, end = np.maximum(
        [np.where(share == 0.0, apex, first), apex, np.where(share == 1.0, apex, last)], DEEPEST
    )
    return Roof(start, share, apex, end, np.where(width == 0.0, 0.0, np.fmin(bulge, -DEEPEST)))
