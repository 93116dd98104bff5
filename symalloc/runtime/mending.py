"""The nearest point to each bound at which a formula can be trusted in floating point."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from symalloc.runtime.bracket import split
from symalloc.runtime.lanes import FAR, HUGE, Array
from symalloc.runtime.pieces import interior


def _halfway(a: Array, b: Array) -> Array:
    """On a logarithmic scale where they are far apart."""
    return split(np.minimum(a, b), np.maximum(a, b), 1e300)


def _beats(steepness: Array, other: Array) -> Array:
    return steepness - other > 1e-9 * (np.abs(steepness) + np.abs(other))


class Mender:
    """`sign` is 1 for a concave function and -1 for a convex one. `inward` is 1 at lower bounds and -1 at upper."""

    def __init__(self, evaluate: Callable[..., Any], sign: float, inward: float, fragile: bool) -> None:
        self.evaluate, self.sign, self.inward, self.fragile = evaluate, sign, inward, fragile

    def sound_ends(self, bound: Array, other: Array) -> Array:
        points = self._nudged(bound, other)
        return self._before_breakdown(points, other) if self.fragile else points

    def _steepness(self, points: Array, rows: Any) -> Array:
        """The slope, signed so that it grows toward the bound."""
        return self.sign * self.inward * self.evaluate(points, rows)[1]

    def _flawed(self, points: Array, rows: Any) -> Array:
        value, slope, _ = self.evaluate(points, rows)
        wrong_side = (self.sign * self.inward * slope == -np.inf) | (self.sign * value == np.inf)
        return np.isnan(value) | np.isnan(slope) | (wrong_side & (np.abs(points) < FAR))

    def _nudged(self, bound: Array, other: Array) -> Array:
        points, inward = bound.copy(), self.inward
        stuck = np.flatnonzero(self._flawed(points, slice(None)))
        for size in (1e-300, 1e-150, 1e-75, 1e-37, 1e-18, *np.logspace(-15, 0, 16)):
            if len(stuck) == 0:
                break
            at, to = bound[stuck], other[stuck]
            near = at + inward * np.where(at == 0.0, size, np.abs(at) * max(size, 2e-16))
            trial = np.where(np.abs(at) >= HUGE, at, near)
            healed = ~self._flawed(trial, stuck) & (((trial - to) * inward <= 0) | ((at == to) & (size < 1e-14)))
            healed &= (size < 1e-11) | ((at == 0.0) & (size < 1e-2))
            points[stuck[healed]] = trial[healed]
            stuck = stuck[~healed]
        if len(stuck):
            points[stuck] = self._last_sound(points[stuck], other[stuck], stuck)
        return points

    def _last_sound(self, bad: Array, other: Array, rows: Array) -> Array:
        """Bisect for the point at which an overflow sets in."""
        start = np.clip(0.0, np.minimum(bad, other), np.maximum(bad, other))
        start = np.where(start == bad, np.clip(other, -1.0, 1.0), start)
        good, far = np.arcsinh(start), np.arcsinh(bad)
        for _ in range(75):
            middle = (good + far) / 2
            flawed = self._flawed(np.sinh(middle), rows)
            good, far = np.where(flawed, good, middle), np.where(flawed, middle, far)
        found = np.sinh(good)
        return np.where(self._flawed(found, rows) | (np.abs(found) < np.abs(start)), bad, found)

    def _before_breakdown(self, points: Array, other: Array) -> Array:
        """An overflow can leave a slope finite but wrong, as y**3/inf is. It then stops growing toward the bound."""
        here = self._steepness(points, slice(None))
        rows = np.flatnonzero((here < HUGE) & (points != other))
        bad, here = points[rows], here[rows]
        start = interior(np.minimum(bad, other[rows]), np.maximum(bad, other[rows]))
        ladder = [_halfway(start, bad)]
        for _ in range(4):
            ladder = [_halfway(start, ladder[0]), *ladder, _halfway(ladder[-1], bad)]
        good, most, witnesses = start, np.full(len(rows), -np.inf), np.zeros(len(rows))
        for rung in (start, *ladder):
            steepness = self._steepness(rung, rows)
            good, most = np.where(steepness >= most, rung, good), np.fmax(steepness, most)
            witnesses += _beats(steepness, here)
        wrong = witnesses > 1  # one may be noise
        rows, good, bad, most = rows[wrong], good[wrong], bad[wrong], most[wrong]
        for _ in range(16 * bool(len(rows))):
            middle = _halfway(good, bad)
            steepness = self._steepness(middle, rows)
            sound = ~_beats(most, steepness) & ~self._flawed(middle, rows)
            good, bad = np.where(sound, middle, good), np.where(sound, bad, middle)
            most = np.where(sound, np.maximum(steepness, most), most)
        points[rows] = good
        return points
