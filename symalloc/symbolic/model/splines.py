"""SciPy's splines of one variable, as tables of knots and coefficients.

A spline is smooth only to rounding, and a natural one has zero curvature at its ends only to rounding. Taken
literally, a concave spline would often bend the wrong way by some 1e-16. So that noise is taken out of the table.
"""

from __future__ import annotations

import functools
import math
import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from symalloc.errors import InputError
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import CONTINUITY, TIE

_NOISE = 8 * TIE  # in a piece's second derivative, relative to the values around it
_SPREAD = 64.0  # the most by which larger values elsewhere raise a piece's noise
_NEAR_END = 1e-5  # of the width of the outer piece


class PolynomialPieces(NamedTuple):
    """A function that is the sum of coefficients[j, k]*(u - knots[k])**j from knot k to the next."""

    knots: Array
    coefficients: Array


def spline_classes() -> tuple[type, ...]:
    """Return the classes from which SciPy's splines derive. None can exist unless the caller has imported them."""
    module = sys.modules.get("scipy.interpolate")
    names = ("PPoly", "BPoly", "BSpline", "UnivariateSpline", "interp1d")
    return tuple(getattr(module, name) for name in names if hasattr(module, name))


def polynomial_pieces(spline: Any, where: str) -> PolynomialPieces:
    """Return the table of a spline between its first and its last knot, or refuse it."""
    spline, knots, degree = _with_knots(spline, where)
    if len(knots) < 2 or np.size(spline(knots[0])) != 1:
        raise InputError(f"{where} needs a spline with one value at each amount, and with two different knots.")
    if np.iscomplexobj(spline.c):
        raise InputError(f"{where} has a spline whose values are not real.")
    if degree > 2:
        knots = _with_outer_inflections(spline, knots)
    starts = knots[:-1]
    orders = range(max(degree, 1) + 1)
    coefficients = np.array([np.ravel(spline(starts, order)) / math.factorial(order) for order in orders])
    if not np.isfinite(coefficients).all():
        raise InputError(f"{where} has a spline whose coefficients are not all finite.")
    return _without_noise(PolynomialPieces(knots, coefficients))


def _with_knots(spline: Any, where: str) -> tuple[Any, Array, int]:
    """Return the spline in a form that gives its derivatives, with its distinct knots and its degree."""
    from scipy import interpolate  # it is slow to import, and most problems do not need it

    if isinstance(spline, interpolate.interp1d):
        if spline._kind == "linear" and spline.y.ndim == 1 and (np.diff(spline.x) > 0).all():
            spline = interpolate.make_interp_spline(spline.x, spline.y, k=1, check_finite=False)
        elif spline._kind == "spline" and spline._spline.k > 0 and np.isfinite(spline.y).all():
            spline = spline._spline
        else:
            raise InputError(
                f"{where} has an interp1d that is not one continuous curve. It needs distinct points, one value at "
                "each, and the kind 'linear', 'quadratic' or 'cubic'. For steps, use where."
            )
    if isinstance(spline, interpolate.UnivariateSpline):
        knots = spline.get_knots()
        weights = spline.get_coeffs()
        degree = len(weights) - len(knots) + 1
        spline = interpolate.BSpline(np.pad(knots, degree, mode="edge"), weights, degree)
    # The spline is built anew, since a subclass may have changed its call.
    if isinstance(spline, interpolate.BSpline):
        degree = spline.k
        knots = np.unique(spline.t[degree : len(spline.t) - degree])
        return interpolate.BSpline.construct_fast(spline.t, spline.c, degree), knots, degree
    if spline.x[0] > spline.x[-1]:
        raise InputError(f"{where} has a spline whose knots descend. Build it from ascending points.")
    kind = interpolate.BPoly if isinstance(spline, interpolate.BPoly) else interpolate.PPoly
    return kind(spline.c, spline.x), np.unique(spline.x), len(spline.c) - 1


def _with_outer_inflections(spline: Any, knots: Array) -> Array:
    """Return the knots, with one more wherever the curvature changes its sign just inside an end.

    A natural spline on wide units misses its zero curvature by far more than rounding. The wrong bend is still too
    short to matter, and as a piece of its own it counts as noise.
    """
    ends = knots[[0, -1]]
    widths = knots[[1, -2]] - ends
    with np.errstate(all="ignore"):
        shares = -np.ravel(spline(ends, 2)) / np.ravel(spline(ends, 3)) / widths
        return np.union1d(knots, (ends + shares * widths)[(shares > TIE) & (shares < _NEAR_END)])


def _without_noise(pieces: PolynomialPieces) -> PolynomialPieces:
    """Return the table without the bends, kinks and jumps that only rounding made. Values move by as little."""
    knots, coefficients = pieces
    widths = np.diff(knots)
    powers = np.arange(len(coefficients))[:, None]
    scaled = coefficients * widths**powers  # each piece as a polynomial from 0 to 1
    reach = np.maximum(np.abs(knots[:-1]), np.abs(knots[1:])) / widths  # a knot's rounding is relative to this
    noise = _noise(scaled, reach)
    cleaned = coefficients.copy()
    slack = np.zeros(len(widths))
    if len(coefficients) > 2:
        scaled[2:], least_curvature = _without_false_bends(scaled[2:], noise, TIE * (1.0 + reach))
        cleaned[2:] = scaled[2:] / widths ** powers[2:]
        slack = np.minimum(least_curvature / 2, 2 * noise) / widths
    turns = (powers * scaled)[2:].sum(axis=0) / widths
    is_flat = ~coefficients[1:].any(axis=0)
    cleaned[1], extra_turns = _joined(cleaned[1], turns, np.where(is_flat, 0.0, 2 * noise / widths), slack)
    cleaned[2:3] += extra_turns / (2 * widths)
    rises = widths * polyval(widths, cleaned[1:], tensor=False)
    cleaned[0], _ = _joined(cleaned[0], rises, 4 * noise, np.zeros(len(widths)))
    return PolynomialPieces(knots, cleaned)


def _noise(scaled: Array, reach: Array) -> Array:
    """Return how much of each piece's coefficients may be rounding, from its own size and its neighbours'."""
    sizes = np.abs(scaled).sum(axis=0)
    padded = np.pad(sizes + reach * np.abs(scaled[1:]).sum(axis=0), 1, mode="edge")
    nearby = np.maximum.reduce([padded[:-2], padded[1:-1], padded[2:]])
    # The fit spreads the rounding of large values, but a piece that is far smaller must keep its own digits.
    nearby = np.clip(sizes.max(), nearby, _SPREAD * nearby)
    last_nonzero = np.maximum.accumulate(np.where(nearby > 0.0, np.arange(len(nearby)), 0))
    return np.minimum(_NOISE * nearby[last_nonzero], CONTINUITY * sizes.max())


def _without_false_bends(bends: Array, noise: Array, margin: Array) -> tuple[Array, Array]:
    """Return each piece's coefficients of t**2 and above, and the least Bernstein coefficient of its curvature in size.

    The curvature lies between those. One that is within the `noise` becomes a small share, the `margin`, of the
    largest in its piece, so that rounding cannot turn its sign. A piece that has only noise becomes straight.
    """
    to_bernstein = _second_derivative_in_bernstein_form(len(bends))
    controls = to_bernstein @ bends
    is_noise = np.abs(controls) <= noise
    largest = np.take_along_axis(controls, np.abs(controls).argmax(axis=0)[None], axis=0)
    replacement = np.where(is_noise.all(axis=0), 0.0, np.clip(margin * largest, -noise, noise))
    controls = np.where(is_noise, replacement, controls)
    mended = np.where(is_noise.any(axis=0), np.linalg.solve(to_bernstein, controls), bends)
    return mended, np.abs(controls).min(axis=0)


@functools.cache
def _second_derivative_in_bernstein_form(count: int) -> Array:
    """Return the matrix from `count` coefficients, of t**2 and above, to the curvature's Bernstein coefficients."""
    return np.array(
        [[(j + 2) * (j + 1) * math.comb(i, j) / math.comb(count - 1, j) for j in range(count)] for i in range(count)]
    )


def _joined(starts: Array, changes: Array, noise: Array, slack: Array) -> tuple[Array, Array]:
    """Return a quantity at the start of each piece, taken from the end of the last wherever only noise parts them.

    So that it does not drift, each piece's change is corrected by up to its `slack`. Return those corrections too.
    """
    joined = starts.tolist()
    corrections = [0.0] * len(joined)
    steps = zip(changes[:-1].tolist(), noise[1:].tolist(), slack[:-1].tolist(), strict=True)
    for k, (change, allowed, most) in enumerate(steps):
        miss = joined[k + 1] - (joined[k] + change)
        if abs(miss) <= allowed:
            corrections[k] = max(-most, min(most, miss))
            joined[k + 1] = joined[k] + change + corrections[k]
    return np.array(joined), np.array(corrections)
