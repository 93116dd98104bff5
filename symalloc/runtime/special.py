"""Stable compositions and special functions, in lane style because Numba cannot call SciPy's."""

from __future__ import annotations

import math

from symalloc.runtime.elementary import erfc, exp, inf, log, log1p, nan, sqrt
from symalloc.runtime.lanes import Lane, larger, smaller, where
from symalloc.runtime.tolerances import EPS, LARGEST, SOFTEST, TINY

_ROOT_PI = math.sqrt(math.pi)
_LOG_TWO = math.log(2.0)
_LOG_LARGEST = math.log(LARGEST)


def softplus(u: Lane) -> Lane:
    """log(1 + exp(u))."""
    return where(u > 0.0, u, 0.0) + log1p(exp(-abs(u)))


def logaddexp(u: Lane, v: Lane) -> Lane:
    """log(exp(u) + exp(v))."""
    return where(u > v, u, v) + log1p(exp(-abs(u - v)))


def logcosh(u: Lane) -> Lane:
    half = 0.5 * (exp(0.5 * u) - exp(-0.5 * u))
    near = u * u * (0.5 - u * u * (1 / 12 - u * u / 45))
    far = abs(u) - _LOG_TWO + log1p(exp(-2.0 * abs(u)))
    return where(abs(u) < 5e-3, near, where(abs(u) < 1.0, log1p(2.0 * half * half), far))


def xlogy(factor: Lane, u: Lane) -> Lane:
    """factor*log(u), which is 0 where both vanish."""
    return where((abs(factor) < 1 / SOFTEST) & (u == 0.0), 0.0, factor * log(u))


def _scaled_erfc_tail(u: Lane) -> Lane:
    """exp(u**2)*erfc(u) for u above 20, by its asymptotic series."""
    q = 0.5 / (u * u)
    series = 1.0
    for k in range(9, 0, -1):
        series = 1.0 - (2 * k - 1) * q * series
    return series / (u * _ROOT_PI)


def erfcx(u: Lane) -> Lane:
    """exp(u**2)*erfc(u)."""
    return where(u > 20.0, _scaled_erfc_tail(u), exp(u * u) * erfc(u))


def logerfc(u: Lane) -> Lane:
    return where(u > 20.0, log(_scaled_erfc_tail(u)) - u * u, log(erfc(u)))


def digamma(u: Lane) -> Lane:
    """For u >= 0: twelve steps of the recurrence, then Stirling's series."""
    total = 0.0 * u
    for k in range(12):
        total = total + 1.0 / (u + k)
    v = u + 12.0
    q = 1.0 / (v * v)
    tail = q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * (1 / 240 - q * (1 / 132 - q * 691 / 32760)))))
    return log(v) - 0.5 / v - tail - total


def trigamma(u: Lane) -> Lane:
    total = 0.0 * u
    for k in range(12):
        total = total + 1.0 / ((u + k) * (u + k))
    v = u + 12.0
    q = 1.0 / (v * v)
    tail = q * (1 / 6 - q * (1 / 30 - q * (1 / 42 - q * (1 / 30 - q * (5 / 66 - q * 691 / 2730)))))
    return (1.0 + 0.5 / v + tail) / v + total


def _refine_lambert(w: Lane, logarithm: Lane) -> Lane:
    """Solve w + log|w| = logarithm by Fritsch's fourth-order steps, from a guess on the right branch."""
    for _ in range(3):
        miss = logarithm - w - log(abs(w))
        ratio = miss / (1.0 + w)
        q = 2.0 * (1.0 + w + 2.0 / 3.0 * miss)
        better = w * (1.0 + ratio * (q - ratio) / (q - 2.0 * ratio))
        w = where(abs(better) < inf, better, w)
    return w


def wright_omega(t: Lane) -> Lane:
    """W(exp(t)), without forming exp(t)."""
    soft = softplus(t)
    guess = soft * (1.0 - log1p(soft) / (2.0 + soft))
    return where(t < -37.0, exp(t), _refine_lambert(guess, t))


def _near_branch_point(u: Lane, side: float) -> Lane:
    q = side * sqrt(larger(2.0 * (math.e * u + 1.0), 0.0))
    return -1.0 + q * (1.0 - q * (1 / 3 - q * (11 / 72 - q * 43 / 540)))


def lambert_upper(u: Lane) -> Lane:
    """The principal branch of Lambert's W."""
    soft = log1p(u)
    guess = where(u < -0.25, _near_branch_point(u, 1.0), soft * (1.0 - log1p(soft) / (2.0 + soft)))
    w = where(math.e * u < -1.0 + 1e-7, guess, _refine_lambert(guess, log(abs(u))))
    return where(math.e * u < -1.0 - 1e-14, nan, where(abs(u) < 1e-9, u - u * u, w))


def lambert_lower(u: Lane) -> Lane:
    """The branch of Lambert's W below -1, for u in [-1/e, 0)."""
    size = log(-u)
    guess = where(u < -0.25, _near_branch_point(u, -1.0), size - log(-size) * (1.0 - 1.0 / size))
    w = where(math.e * u < -1.0 + 1e-7, guess, _refine_lambert(smaller(guess, -1.0), size))
    return where((math.e * u < -1.0 - 1e-14) | (u > 0.0), nan, w)


def quadratic_root(a: Lane, b: Lane, c: Lane, side: float) -> Lane:
    """(-b + side*sqrt(b**2 - 4*a*c))/(2*a), in the form that does not cancel and allows a = 0."""
    radical = side * sqrt(b * b - 4.0 * a * c)
    return where(b * side > 0.0, -2.0 * c / (b + radical), (radical - b) / (2.0 * a))


def tiny() -> float:
    """In roundings, what an underflow loses."""
    return TINY


def relative(error: Lane, value: Lane) -> Lane:
    """An error as a share of its value, both in roundings. Past the whole value it says no more."""
    return where(error == 0.0, 0.0, smaller(error / abs(value), 1 / EPS))


def overflowed(value: Lane, exponent: Lane) -> Lane:
    """In roundings, the most that a negative power of `value` can be, where it came out as zero by overflow."""
    return where((abs(value) == inf) & (exponent < 0.0), exp(exponent * _LOG_LARGEST) / EPS, 0.0)


def charged(price: Lane, use: Lane) -> Lane:
    """price*use, which is zero at a price of zero whatever the use."""
    return where(price == 0.0, 0.0, price * use)
