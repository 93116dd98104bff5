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

_BERNSTEIN_NOISE = 8.0  # a second derivative has about this many times the noise of the values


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
    starts = knots[:-1]
    if not len(starts) or np.size(spline(knots[0])) != 1:
        raise InputError(f"{where} needs a spline with one value at each amount, and with two different knots.")
    orders = range(max(degree, 1) + 1)
    coefficients = np.array([np.ravel(spline(starts, order)) / math.factorial(order) for order in orders])
    if np.iscomplexobj(coefficients) or not np.isfinite(coefficients).all():
        raise InputError(f"{where} has a spline whose coefficients are not all real and finite.")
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


def _without_noise(pieces: PolynomialPieces) -> PolynomialPieces:
    """Return the table without the bends, kinks and jumps that only rounding made. Values move by as little."""
    knots, coefficients = pieces
    widths = np.diff(knots)
    scales = widths ** np.arange(len(coefficients))[:, None]
    scaled = coefficients * scales  # each piece as a polynomial from 0 to 1
    reach = np.maximum(np.abs(knots[:-1]), np.abs(knots[1:])) / widths  # a knot's rounding is relative to this
    sizes = np.pad(np.abs(scaled).sum(axis=0) + reach * np.abs(scaled[1:]).sum(axis=0), 1, mode="edge")
    noise = TIE * np.maximum.reduce([sizes[:-2], sizes[1:-1], sizes[2:]])
    noise = np.minimum(noise, CONTINUITY * np.abs(scaled).sum(axis=0).max())  # a steep neighbour excuses no more
    cleaned = coefficients.copy()
    if len(coefficients) > 2:
        cleaned[2:] = _without_false_bends(scaled[2:], _BERNSTEIN_NOISE * noise, TIE * (1.0 + reach)) / scales[2:]
    orders = np.arange(2, len(cleaned))[:, None]
    bends = cleaned[2:] * scales[2:]
    cleaned[1] = _joined(cleaned[1], (orders * bends).sum(axis=0) / widths, 2 * _BERNSTEIN_NOISE * noise / widths)
    rises = widths * polyval(widths, cleaned[1:], tensor=False)
    cleaned[0] = _joined(cleaned[0], rises, 4 * _BERNSTEIN_NOISE * noise)
    return PolynomialPieces(knots, cleaned)


def _without_false_bends(bends: Array, noise: Array, margin: Array) -> Array:
    """Return each piece's coefficients of t**2 and above, with a second derivative whose sign rounding cannot turn.

    That derivative lies between its Bernstein coefficients. One that is within the `noise` becomes a small share,
    the `margin`, of the largest in its piece. A piece that has only noise becomes straight.
    """
    to_bernstein = _second_derivative_in_bernstein_form(len(bends))
    controls = to_bernstein @ bends
    is_noise = np.abs(controls) <= noise
    largest = np.take_along_axis(controls, np.abs(controls).argmax(axis=0)[None], axis=0)
    replacement = np.where(is_noise.all(axis=0), 0.0, np.clip(margin * largest, -noise, noise))
    mended = np.linalg.solve(to_bernstein, np.where(is_noise, replacement, controls))
    return np.where(is_noise.any(axis=0), mended, bends)


@functools.cache
def _second_derivative_in_bernstein_form(count: int) -> Array:
    """Return the matrix from `count` coefficients, of t**2 and above, to the Bernstein form of the second derivative."""
    return np.array(
        [[(j + 2) * (j + 1) * math.comb(i, j) / math.comb(count - 1, j) for j in range(count)] for i in range(count)]
    )


def _joined(starts: Array, changes: Array, noise: Array) -> list[float]:
    """Return a quantity at the start of each piece, taken from the end of the last wherever only noise parts them."""
    joined = starts.tolist()
    for k, (change, allowed) in enumerate(zip(changes[:-1].tolist(), noise[1:].tolist(), strict=True)):
        end = joined[k] + change
        if abs(end - joined[k + 1]) <= allowed:
            joined[k + 1] = end
    return joined
