"""The elementary functions that generated code calls, under their SymPy names.

Those written with ``def`` need an identity of their own, so that ``backends/vector_math.py`` can give Numba a scalar
form of each. Every public name here is reserved in generated code.
"""

from __future__ import annotations

import numpy as np

from symalloc.runtime.lanes import Lane

sqrt = np.sqrt
sin = np.sin
cos = np.cos
tan = np.tan
asin = np.arcsin
acos = np.arccos
atan = np.arctan
sinh = np.sinh
asinh = np.arcsinh
acosh = np.arccosh
atanh = np.arctanh
sign = np.sign
floor = np.floor
ceiling = np.ceil
inf = np.inf
nan = np.nan


def exp(u: Lane) -> Lane:
    return np.exp(u)


def expm1(u: Lane) -> Lane:
    return np.expm1(u)


def log(u: Lane) -> Lane:
    return np.log(u)


def log1p(u: Lane) -> Lane:
    return np.log1p(u)


def power(base: Lane, exponent: Lane) -> Lane:
    return np.power(base, exponent)


def cosh(u: Lane) -> Lane:
    return np.cosh(u)


def tanh(u: Lane) -> Lane:
    return np.tanh(u)


def _from_scipy(name: str, *arguments: Lane) -> Lane:
    """Call the function of this name in ``scipy.special``."""
    import scipy.special  # slow to import, and most models never need it

    return getattr(scipy.special, name)(*arguments)


def erf(u: Lane) -> Lane:
    return _from_scipy("erf", u)


def erfc(u: Lane) -> Lane:
    return _from_scipy("erfc", u)


def loggamma(u: Lane) -> Lane:
    return _from_scipy("gammaln", u)


def gamma_below(order: Lane, u: Lane) -> Lane:
    """Return the regularised lower incomplete gamma function P(order, u)."""
    return _from_scipy("gammainc", order, u)


def gamma_above(order: Lane, u: Lane) -> Lane:
    """Return the regularised upper incomplete gamma function Q(order, u) = 1 - P(order, u)."""
    return _from_scipy("gammaincc", order, u)
