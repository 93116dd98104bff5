"""Functions that generated code calls: stable compositions, special functions, and parts of error bounds.

They are written without branches (see ``lanes.py``), so that Numba compiles them: it cannot call SciPy's.
An error "in roundings" is measured in units of EPS.
"""

from __future__ import annotations

import math

from symalloc.runtime.elementary import erfc, exp, inf, log, log1p, nan, sqrt
from symalloc.runtime.lanes import Lane, larger, smaller, where
from symalloc.runtime.tolerances import EPS, LARGEST, MOST_SENSITIVITY, TINY

_ROOT_PI = math.sqrt(math.pi)
_LOG_TWO = math.log(2.0)
_LOG_LARGEST = math.log(LARGEST)
_ERFC_TAIL = 20.0  # past this erfc nears underflow, and its asymptotic series is accurate
_GAMMA_SHIFT = 12  # from this argument on, Stirling's series is accurate


def softplus(u: Lane) -> Lane:
    """Return log(1 + exp(u)), without overflow."""
    return where(u > 0.0, u, 0.0) + log1p(exp(-abs(u)))


def logaddexp(u: Lane, v: Lane) -> Lane:
    """Return log(exp(u) + exp(v)), without overflow."""
    return where(u > v, u, v) + log1p(exp(-abs(u - v)))


def logcosh(u: Lane) -> Lane:
    """Return log(cosh(u)), without cancellation near zero or overflow far from it."""
    sinh_of_half = 0.5 * (exp(0.5 * u) - exp(-0.5 * u))
    series = u * u * (0.5 - u * u * (1 / 12 - u * u / 45))
    far = abs(u) - _LOG_TWO + log1p(exp(-2.0 * abs(u)))
    return where(abs(u) < 5e-3, series, where(abs(u) < 1.0, log1p(2.0 * sinh_of_half * sinh_of_half), far))


def xlogy(factor: Lane, u: Lane) -> Lane:
    """Return factor*log(u), which is 0 where both vanish."""
    return where((abs(factor) < 1 / MOST_SENSITIVITY) & (u == 0.0), 0.0, factor * log(u))


def _scaled_erfc_tail(u: Lane) -> Lane:
    """Return exp(u**2)*erfc(u) for u above _ERFC_TAIL, by its asymptotic series."""
    q = 0.5 / (u * u)
    series = 1.0
    for k in range(9, 0, -1):
        series = 1.0 - (2 * k - 1) * q * series
    return series / (u * _ROOT_PI)


def erfcx(u: Lane) -> Lane:
    """Return exp(u**2)*erfc(u), without overflow for large u."""
    return where(u > _ERFC_TAIL, _scaled_erfc_tail(u), exp(u * u) * erfc(u))


def logerfc(u: Lane) -> Lane:
    """Return log(erfc(u)), without underflow for large u."""
    return where(u > _ERFC_TAIL, log(_scaled_erfc_tail(u)) - u * u, log(erfc(u)))


def digamma(u: Lane) -> Lane:
    """Return the derivative of loggamma for u >= 0, by Stirling's series at a shifted argument and the recurrence."""
    total = 0.0 * u
    for k in range(_GAMMA_SHIFT):
        total = total + 1.0 / (u + k)
    v = u + _GAMMA_SHIFT
    q = 1.0 / (v * v)
    tail = q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * (1 / 240 - q * (1 / 132 - q * 691 / 32760)))))
    return log(v) - 0.5 / v - tail - total


def trigamma(u: Lane) -> Lane:
    """Return the second derivative of loggamma for u >= 0, in the same way as `digamma`."""
    total = 0.0 * u
    for k in range(_GAMMA_SHIFT):
        total = total + 1.0 / ((u + k) * (u + k))
    v = u + _GAMMA_SHIFT
    q = 1.0 / (v * v)
    tail = q * (1 / 6 - q * (1 / 30 - q * (1 / 42 - q * (1 / 30 - q * (5 / 66 - q * 691 / 2730)))))
    return (1.0 + 0.5 / v + tail) / v + total


def _refine_lambert(w: Lane, logarithm: Lane) -> Lane:
    """Solve w + log|w| = logarithm by Fritsch's fourth-order steps, from a guess on the right branch."""
    for _ in range(3):
        residual = logarithm - w - log(abs(w))
        ratio = residual / (1.0 + w)
        q = 2.0 * (1.0 + w + 2.0 / 3.0 * residual)
        better = w * (1.0 + ratio * (q - ratio) / (q - 2.0 * ratio))
        w = where(abs(better) < inf, better, w)
    return w


def wright_omega(t: Lane) -> Lane:
    """Return Lambert's W(exp(t)), without forming exp(t) where it would overflow."""
    log_of_one_more = softplus(t)
    guess = log_of_one_more * (1.0 - log1p(log_of_one_more) / (2.0 + log_of_one_more))
    return where(t < -37.0, exp(t), _refine_lambert(guess, t))


def _near_branch_point(u: Lane, side: float) -> Lane:
    """Return the series of Lambert's W around u = -1/e. `side` is 1 on the upper branch, -1 on the lower."""
    q = side * sqrt(larger(2.0 * (math.e * u + 1.0), 0.0))
    return -1.0 + q * (1.0 - q * (1 / 3 - q * (11 / 72 - q * 43 / 540)))


def lambert_upper(u: Lane) -> Lane:
    """Return the principal branch of Lambert's W, the w >= -1 that solves w*exp(w) = u. It is NaN below -1/e."""
    log_of_one_more = log1p(u)
    guess = where(
        u < -0.25,
        _near_branch_point(u, 1.0),
        log_of_one_more * (1.0 - log1p(log_of_one_more) / (2.0 + log_of_one_more)),
    )
    w = where(math.e * u < -1.0 + 1e-7, guess, _refine_lambert(guess, log(abs(u))))
    return where(math.e * u < -1.0 - 1e-14, nan, where(abs(u) < 1e-9, u - u * u, w))


def lambert_lower(u: Lane) -> Lane:
    """Return the branch of Lambert's W below -1, for u in [-1/e, 0)."""
    logarithm = log(-u)
    guess = where(u < -0.25, _near_branch_point(u, -1.0), logarithm - log(-logarithm) * (1.0 - 1.0 / logarithm))
    w = where(math.e * u < -1.0 + 1e-7, guess, _refine_lambert(smaller(guess, -1.0), logarithm))
    return where((math.e * u < -1.0 - 1e-14) | (u > 0.0), nan, w)


def quadratic_root(a: Lane, b: Lane, c: Lane, side: float) -> Lane:
    """Return (-b + side*sqrt(b**2 - 4*a*c))/(2*a), in the form that does not cancel and allows a = 0."""
    radical = side * sqrt(b * b - 4.0 * a * c)
    return where(b * side > 0.0, -2.0 * c / (b + radical), (radical - b) / (2.0 * a))


def tiny() -> float:
    """Return the error of an underflow, in roundings."""
    return TINY


def relative(error: Lane, value: Lane) -> Lane:
    """Return an error in roundings relative to its value. The result is capped where the error is the whole value."""
    return where(error == 0.0, 0.0, smaller(error / abs(value), 1 / EPS))


def overflowed(value: Lane, exponent: Lane) -> Lane:
    """Return the error, in roundings, of a negative power that came out as zero because `value` overflowed."""
    return where((abs(value) == inf) & (exponent < 0.0), exp(exponent * _LOG_LARGEST) / EPS, 0.0)


def charged(price: Lane, use: Lane) -> Lane:
    """Return price*use, which is zero at a price of zero even if the use is infinite."""
    return where(price == 0.0, 0.0, price * use)
