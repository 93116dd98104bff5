"""A concave overestimator of a function on an interval, made of two lines that meet at an apex.

Let f have m <= f'' <= M on [0, w], with m <= 0 <= M, and let c be the slope of its chord. Taylor's theorem and the
error of linear interpolation each give a line above f through each end. The tighter of each pair is taken:

    f(t) <= f(0) + t * min(f'(0) + M*w/2, c - m*w/2)
    f(t) <= f(w) - (w - t) * max(f'(w) - M*w/2, c + m*w/2)

A concave f thus gets its two tangents, and a convex f its chord. The error falls with the square of w.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.runtime.lanes import Array
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import NEAR, ROUNDING, STEEP, TIE

LOWEST_HEIGHT = -1e200  # an overestimator is raised to this, so that no price times it overflows


class Overestimator(NamedTuple):
    """A broken line over each interval, by its heights at the start, at the apex and at the end."""

    start: Array
    share: Array  # how far across the interval the apex lies, from 0 to 1
    apex: Array
    end: Array
    overestimate: Array  # about how far it may lie above the function, beyond what a chord does

    def at(self, share: Array) -> Array:
        """Return the height at `share` of the way across each interval."""
        before = self.start + (self.apex - self.start) * (share / self.share)
        after = self.apex + (self.end - self.apex) * ((share - self.share) / (1.0 - self.share))
        return np.where(share == self.share, self.apex, np.where(share < self.share, before, after))

    def or_constant(self, top: Array, values: Array) -> Overestimator:
        """Return this overestimator, with the constant bound `top` in its place wherever that is lower on average.

        `values` has a line for the function at each end. The constant's overestimate is measured from those, since
        the two lines may be infinite.
        """
        mean = 0.5 * (self.apex + self.share * self.start + (1.0 - self.share) * self.end)
        flat = ~(mean <= top)
        lowest = np.maximum(np.fmin(np.fmin(*values), top), LOWEST_HEIGHT)
        overestimate = np.where(flat, np.fmax(top - lowest, TIE * np.abs(top)), self.overestimate)
        return Overestimator(
            start=np.where(flat, top, self.start),
            share=np.where(flat, 0.0, self.share),
            apex=np.where(flat, top, self.apex),
            end=np.where(flat, top, self.end),
            overestimate=np.fmin(overestimate, -LOWEST_HEIGHT),
        )


def two_line_overestimator(width: Array, values: Array, slopes: Array, curvatures: Array) -> Overestimator:
    """Return the overestimator on each interval. It is infinite where the arguments do not bound the function.

    The last three arguments each have two lines, already widened by their rounding, with NaN for what is unknown.
    `values` are at least f(0) and f(w). `slopes` are at least f'(0), and at most f'(w). `curvatures` are m and M.
    """
    first, last = values
    first_known, last_known = np.isfinite(values)
    first_slope, last_slope = slopes
    min_curvature, max_curvature = curvatures
    chord_margin = charged(np.minimum(min_curvature, 0.0), -0.5 * width)
    tangent_margin = charged(np.maximum(max_curvature, 0.0), 0.5 * width)
    chord = np.where(first_known & last_known, np.where(width > 0.0, (last - first) / width, 0.0), np.nan)

    # `rise` is the slope of the line through the start, and `fall` that of the line through the end.
    rise = np.fmin(first_slope + tangent_margin, chord + chord_margin)
    rise = np.where(rise < chord, chord, rise)
    fall = np.fmax(last_slope - tangent_margin, chord - chord_margin)
    fall = np.where(fall > chord, chord, fall)
    has_rise = first_known & (np.abs(rise) < STEEP)
    has_fall = last_known & (np.abs(fall) < STEEP)

    # Past the point where the lines cross the first is the higher, and before it the second, so an apex there is safe.
    # It goes on the first line, unless that is so much the steeper that its height would be lost in rounding.
    on_rise = has_rise & ~(has_fall & (np.abs(rise) * NEAR > np.abs(fall) + np.abs(last) / width))
    margin = np.where(on_rise, ROUNDING, -ROUNDING) * (np.abs(chord) + np.abs(fall))
    share = np.fmin(np.maximum((chord - fall + margin) / (rise - fall), 0.0), 1.0)
    share = np.where(has_rise & (rise > chord), share, np.where(on_rise | ~has_rise, 0.0, 1.0))
    share = np.where(has_fall, share, 1.0)
    climb = np.where(on_rise, rise * width * share, -fall * width * (1.0 - share))
    base = np.where(on_rise, first, np.where(has_fall, last, np.inf))
    apex = base + climb + ROUNDING * np.abs(climb)
    apex = np.where(np.isnan(apex), np.inf, apex)
    apex = np.where(width == 0.0, first, apex)

    above_chord = np.where(has_rise, (rise - chord) * width * share, apex - first)
    overestimate = np.where(np.isnan(chord), np.abs(climb), above_chord)
    return Overestimator(
        start=np.maximum(np.where(share == 0.0, apex, first), LOWEST_HEIGHT),
        share=share,
        apex=np.maximum(apex, LOWEST_HEIGHT),
        end=np.maximum(np.where(share == 1.0, apex, last), LOWEST_HEIGHT),
        overestimate=np.where(width == 0.0, 0.0, np.fmin(overestimate, -LOWEST_HEIGHT)),
    )
