"""What NumPy's and SciPy's elementwise functions mean, in SymPy's terms."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import sympy as sp
from sympy.codegen import cfunctions
from sympy.codegen.numpy_nodes import logaddexp

from symalloc.symbolic.model.expressions import simple_exponent

_THIRD = sp.Rational(1, 3)


class Unfollowable(Exception):
    """A step of a Python function that no formula can stand for. Its text completes the sentence "It ..."."""


def is_condition(value: sp.Basic) -> bool:
    return not isinstance(value, sp.Expr)


def as_number(value: sp.Basic) -> sp.Expr:
    """Return the value, with a condition as one where it holds and zero elsewhere."""
    return first_that_holds([(sp.S.One, value)], sp.S.Zero) if is_condition(value) else value


def as_condition(value: sp.Basic) -> sp.Basic:
    """Return the value, with a number as the condition that it is not zero."""
    return value if is_condition(value) else sp.Ne(value, 0)


def first_that_holds(choices: Iterable[tuple[sp.Basic, sp.Basic]], otherwise: sp.Basic) -> sp.Expr:
    """Return the value of the first pair (value, condition) whose condition holds."""
    pairs = []
    for value, condition in choices:
        condition = as_condition(condition)
        if condition is sp.true:
            otherwise = value
            break
        if condition is not sp.false:
            pairs.append((as_number(value), condition))
    otherwise = as_number(otherwise)
    return sp.Piecewise(*pairs, (otherwise, sp.true), evaluate=False) if pairs else otherwise


def _extreme(kind: Any, never_taken: sp.Expr) -> Callable[..., sp.Expr]:
    """Return the function that builds a Min or a Max, without SymPy's slow comparison of the arguments."""

    def build(*values: sp.Expr) -> sp.Expr:
        terms = [term for value in values for term in (value.args if isinstance(value, kind) else (value,))]
        terms = [term for term in dict.fromkeys(terms) if term != never_taken] or [never_taken]
        return kind(*terms, evaluate=False) if len(terms) > 1 else terms[0]

    return build


minimum = _extreme(sp.Min, sp.oo)
maximum = _extreme(sp.Max, -sp.oo)


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    return base ** (simple_exponent(exponent) if exponent.is_Rational else exponent)


def _absolute(u: sp.Expr) -> sp.Expr:
    return sp.Abs(u, evaluate=bool(u.is_number))


def _cube_root(u: sp.Expr) -> sp.Expr:
    """Return the real cube root. SymPy's is complex below zero."""
    return first_that_holds([(u**_THIRD, u >= 0)], -((-u) ** _THIRD))


def _times_log(weight: sp.Expr, logarithm: sp.Expr) -> sp.Expr:
    """Return the product, which is zero with its weight. Where the two vanish together, that is its limit."""
    if weight.free_symbols and weight.free_symbols <= logarithm.free_symbols:
        return weight * logarithm
    return first_that_holds([(sp.S.Zero, sp.Eq(weight, 0))], weight * logarithm)


def _box_cox(u: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    return first_that_holds([(sp.log(u), sp.Eq(exponent, 0))], (_power(u, exponent) - 1) / exponent)


def _normal_distribution(u: sp.Expr) -> sp.Expr:
    return sp.erfc(-u / sp.sqrt(2), evaluate=False) / 2


def _regularised(incomplete: Any) -> Callable[..., sp.Expr]:
    return lambda order, u: incomplete(order, u, evaluate=False) / sp.gamma(order, evaluate=False)


def _huber(width: sp.Expr, u: sp.Expr) -> sp.Expr:
    choices = [(sp.oo, width < 0), (width * (-u - width / 2), u < -width), (u**2 / 2, u <= width)]
    return first_that_holds(choices, width * (u - width / 2))


_SAME_NAME = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign", "floor")
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

_OF_NUMBERS: dict[np.ufunc, Callable[..., sp.Basic]] = {
    **{getattr(np, name): getattr(sp, name) for name in _SAME_NAME},
    **{getattr(np, f"arc{name}"): getattr(sp, f"a{name}") for name in _INVERSES},
    **{getattr(np, name): getattr(cfunctions, name) for name in ("log2", "log10", "exp2", "hypot")},
    np.log1p: lambda u: sp.log(1 + u),
    np.expm1: lambda u: sp.exp(u) - 1,
    **dict.fromkeys((np.power, np.float_power), _power),
    **dict.fromkeys((np.absolute, np.fabs), _absolute),
    np.cbrt: _cube_root,
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.floor_divide: lambda u, v: sp.floor(u / v),
    np.remainder: lambda u, v: u - v * sp.floor(u / v),
    np.square: lambda u: u**2,
    np.reciprocal: lambda u: 1 / u,
    np.ceil: sp.ceiling,
    np.minimum: minimum,
    np.maximum: maximum,
    np.fmin: minimum,  # these differ only at NaN, and a formula must be real
    np.fmax: maximum,
    np.heaviside: sp.Heaviside,
    np.logaddexp: logaddexp,
    np.logaddexp2: lambda u, v: sp.log(2**u + 2**v) / sp.log(2),
    np.deg2rad: lambda u: u * sp.pi / 180,
    np.radians: lambda u: u * sp.pi / 180,
    np.less: sp.Lt,
    np.less_equal: sp.Le,
    np.greater: sp.Gt,
    np.greater_equal: sp.Ge,
    np.equal: sp.Eq,
    np.not_equal: sp.Ne,
}
# These go by their names in scipy.special, which is slow to import.
_OF_SCIPY: dict[str, Callable[..., sp.Basic]] = {
    **{name: _OF_NUMBERS[getattr(np, name)] for name in ("log1p", "expm1", "cbrt", "exp2")},
    "exp10": lambda u: 10**u,
    "expit": lambda u: 1 / (1 + sp.exp(-u)),
    "log_expit": lambda u: -sp.log(1 + sp.exp(-u)),
    "logit": lambda u: sp.log(u) - sp.log(1 - u),
    "xlogy": lambda u, v: _times_log(u, sp.log(v)),
    "xlog1py": lambda u, v: _times_log(u, sp.log(1 + v)),
    "entr": lambda u: -u * sp.log(u),
    "rel_entr": lambda u, v: u * (sp.log(u) - sp.log(v)),
    "kl_div": lambda u, v: u * (sp.log(u) - sp.log(v)) - u + v,
    "erf": sp.erf,
    "erfc": sp.erfc,
    "ndtr": _normal_distribution,
    "log_ndtr": lambda u: sp.log(_normal_distribution(u)),
    "gamma": sp.gamma,
    "gammaln": sp.loggamma,
    "loggamma": sp.loggamma,
    "gammainc": _regularised(sp.lowergamma),
    "gammaincc": _regularised(sp.uppergamma),
    "boxcox": _box_cox,
    "boxcox1p": lambda u, exponent: _box_cox(1 + u, exponent),
    "powm1": lambda u, exponent: _power(u, exponent) - 1,
    "huber": _huber,
    "pseudo_huber": lambda width, u: width**2 * (sp.sqrt(1 + (u / width) ** 2) - 1),
}

_LOGICAL: dict[np.ufunc, Callable[..., sp.Basic]] = {
    np.logical_and: sp.And,
    np.logical_or: sp.Or,
    np.logical_not: sp.Not,
    np.logical_xor: lambda a, b: (a & ~b) | (b & ~a),
}
_BITWISE = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.invert: np.logical_not,
    np.bitwise_xor: np.logical_xor,
}


def applied(ufunc: np.ufunc, arguments: list[sp.Basic]) -> sp.Basic:
    """Return the formula for an elementwise function of these arguments, or raise Unfollowable."""
    are_conditions = all(map(is_condition, arguments))
    if ufunc in _BITWISE and not are_conditions:
        raise Unfollowable("uses &, | or ~ on a number: put each comparison in parentheses, as in (y > 0) & (on != 0)")
    if ufunc is np.add and are_conditions:
        raise Unfollowable("adds two comparisons, which NumPy reads as 'or': write | for that, or 1*(...) to count")
    if ufunc is np.multiply and are_conditions:
        return sp.And(*arguments)
    if (logical := _LOGICAL.get(_BITWISE.get(ufunc, ufunc))) is not None:
        return logical(*map(as_condition, arguments))
    special = sys.modules.get("scipy.special")
    of_scipy = (formula for name, formula in _OF_SCIPY.items() if getattr(special, name, None) is ufunc)
    formula = _OF_NUMBERS.get(ufunc) or next(of_scipy, None)
    if formula is None:
        raise Unfollowable(f"calls {ufunc.__name__}, which is not supported")
    return formula(*map(as_number, arguments))
