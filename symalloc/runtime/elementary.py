"""The elementary functions that generated code calls. Numba replaces each with a scalar one."""

from __future__ import annotations

import numpy as np

from symalloc.runtime.lanes import Lane

sqrt, sin, cos, tan = np.sqrt, np.sin, np.cos, np.tan
asin, acos, atan = np.arcsin, np.arccos, np.arctan
sinh, asinh, acosh, atanh = np.sinh, np.arcsinh, np.arccosh, np.arctanh
sign, floor, ceiling = np.sign, np.floor, np.ceil
inf, nan = np.inf, np.nan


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
    import scipy.special  # slow to import, and most models never need it

    return getattr(scipy.special, name)(*arguments)


def erf(u: Lane) -> Lane:
    return _from_scipy("erf", u)


def erfc(u: Lane) -> Lane:
    return _from_scipy("erfc", u)


def loggamma(u: Lane) -> Lane:
    return _from_scipy("gammaln", u)


def gamma_below(shape: Lane, u: Lane) -> Lane:
    """The regularised lower incomplete gamma function."""
    return _from_scipy("gammainc", shape, u)


def gamma_above(shape: Lane, u: Lane) -> Lane:
    return _from_scipy("gammaincc", shape, u)
