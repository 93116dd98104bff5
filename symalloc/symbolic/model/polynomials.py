"""NumPy's polynomials as formulas. They can be iterated, but each is one function and not one for each row."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy as sp
from numpy import polynomial

from symalloc.errors import InputError

_SERIES = (polynomial.Chebyshev, polynomial.Hermite, polynomial.HermiteE, polynomial.Laguerre, polynomial.Legendre)
POLYNOMIALS = (np.poly1d, polynomial.Polynomial, *_SERIES)


def is_polynomial(given: object) -> bool:
    """Return whether this is one of NumPy's polynomials, in any basis."""
    return isinstance(given, POLYNOMIALS)


def polynomial_formula(given: Any, variable: sp.Expr, where: str) -> sp.Expr:
    """Return the polynomial in `variable`. One that was fitted keeps its scaled argument, which holds more digits."""
    if isinstance(given, np.poly1d):
        given = polynomial.Polynomial(given.coefficients[::-1])
    if given.coef.dtype.kind not in "fiu" or not np.isfinite(given.coef).all():
        raise InputError(f"{where} is a polynomial whose coefficients are not all real and finite.")
    shift, scale = map(float, given.mapparms())
    on_window = type(given)(given.coef).convert(kind=polynomial.Polynomial)
    argument = variable if (shift, scale) == (0.0, 1.0) else scale * variable + shift
    return sp.Add(*(float(weight) * argument**power for power, weight in enumerate(on_window.coef) if weight))
