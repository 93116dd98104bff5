"""The functions that an expression may use, and the limits on its size."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import sympy as sp
from sympy.codegen import cfunctions
from sympy.codegen.numpy_nodes import logaddexp
from sympy.core.relational import Relational
from sympy.functions.elementary.piecewise import ExprCondPair

from symalloc.errors import InputError
from symalloc.symbolic.model import aggregates
from symalloc.symbolic.model.gammas import gamma_above, gamma_below

MOST_CHARACTERS = 50_000
MOST_NODES = 3_000
MOST_DEPTH = 40
MOST_EXPONENT = 1_000
MOST_DIGITS = 4_000  # in an exact constant that powers make: Python prints no longer integer
MOST_CAPACITIES = 100
MOST_SHAPES = 200
MOST_BRANCHES = 64  # curved pieces in one shape; affine pieces do not count
MOST_KINKS = 2_000

# An expression in normal form has only the nodes in these four lists, the aggregates, and the regularised gammas.
SMOOTH = (
    sp.exp, sp.log, sp.sin, sp.cos, sp.tan, sp.asin, sp.acos, sp.atan, sp.sinh, sp.cosh, sp.tanh,
    sp.asinh, sp.acosh, sp.atanh, sp.erf, sp.erfc, sp.loggamma, sp.LambertW,
)  # fmt: skip
SWITCHES = (sp.Abs, sp.Min, sp.Max, sp.Piecewise, sp.sign, sp.Heaviside)
STAIRS = (sp.floor, sp.ceiling)
STRUCTURE = (sp.Add, sp.Mul, sp.Pow, ExprCondPair, Relational, sp.And, sp.Or, sp.Not, sp.ITE)

# Functions that the normal form writes in terms of others.
REWRITES: dict[Any, Callable[..., Any]] = {
    sp.cot: lambda u: sp.cos(u) / sp.sin(u),
    sp.sec: lambda u: 1 / sp.cos(u),
    sp.csc: lambda u: 1 / sp.sin(u),
    sp.sinc: lambda u: sp.sin(u) / u,
    sp.coth: lambda u: 1 / sp.tanh(u),
    sp.sech: lambda u: 1 / sp.cosh(u),
    sp.csch: lambda u: 1 / sp.sinh(u),
    sp.acot: lambda u: sp.atan(1 / u),
    sp.asec: lambda u: sp.acos(1 / u),
    sp.acsc: lambda u: sp.asin(1 / u),
    sp.acoth: lambda u: sp.atanh(1 / u),
    sp.asech: lambda u: sp.acosh(1 / u),
    sp.acsch: lambda u: sp.asinh(1 / u),
    sp.gamma: lambda u: sp.exp(sp.loggamma(u)),
    sp.factorial: lambda u: sp.exp(sp.loggamma(u + 1)),
    sp.lowergamma: lambda k, u: sp.exp(sp.loggamma(k)) * gamma_below(k, u),
    sp.uppergamma: lambda k, u: sp.exp(sp.loggamma(k)) * gamma_above(k, u),
    cfunctions.log1p: lambda u: sp.log(1 + u),
    cfunctions.expm1: lambda u: sp.exp(u) - 1,
    cfunctions.log2: lambda u: sp.log(u) / sp.log(2),
    cfunctions.log10: lambda u: sp.log(u) / sp.log(10),
    cfunctions.exp2: lambda u: 2**u,
    cfunctions.hypot: lambda u, v: sp.sqrt(u**2 + v**2),
    logaddexp: lambda u, v: sp.log(sp.exp(u) + sp.exp(v)),
    sp.UnevaluatedExpr: lambda u: u,
}

# What each function name means in a formula that is given as text.
BY_NAME: dict[str, Callable[..., Any]] = {
    **{f.__name__: f for f in (*SMOOTH, *SWITCHES, *STAIRS)},
    **{f.__name__: rewrite for f, rewrite in REWRITES.items()},
    **{"arc" + f.__name__[1:]: f for f in (sp.asin, sp.acos, sp.atan, sp.asinh, sp.acosh, sp.atanh)},
    **{f.__name__: f for f in (sp.And, sp.Or, sp.Not)},
    "Eq": sp.Eq, "Ne": sp.Ne, "Lt": sp.Lt, "Le": sp.Le, "Gt": sp.Gt, "Ge": sp.Ge,
    "sqrt": lambda u: sp.sqrt(u), "cbrt": lambda u: sp.cbrt(u), "ln": sp.log, "abs": sp.Abs,
    "min": sp.Min, "max": sp.Max, "minimum": sp.Min, "maximum": sp.Max,
    "ceil": sp.ceiling, "lgamma": sp.loggamma, "gammaln": sp.loggamma, "lambertw": sp.LambertW,
    "sum": aggregates.sum, "mean": aggregates.mean, "interp": aggregates.interp, "Sum": sp.Sum,
    "Integral": sp.Integral, "Derivative": sp.Derivative,
    # SymPy would write those of whole order as differences, which cancel.
    "lowergamma": lambda k, u: sp.lowergamma(k, u, evaluate=False),
    "uppergamma": lambda k, u: sp.uppergamma(k, u, evaluate=False),
}  # fmt: skip


_PIECEWISE = " Write Piecewise((value, condition), (otherwise, True))."
ADVICE = {  # for names that other tools have
    **dict.fromkeys(("where", "if", "ifelse"), _PIECEWISE),
    **dict.fromkeys(("phi", "normcdf", "pnorm", "ndtr", "cdf"), " The normal distribution is (1 + erf(u/sqrt(2)))/2."),
    **dict.fromkeys(("pos", "relu"), " Write Max(u, 0)."),
    **dict.fromkeys(("clip", "clamp"), " Write Min(Max(u, low), high)."),
    **dict.fromkeys(("sigmoid", "expit"), " Write 1/(1 + exp(-u))."),
    **dict.fromkeys(("pow", "power", "square"), " Write a power with **."),
    **dict.fromkeys(("average", "avg", "expectation"), " Write mean(...) over array columns."),
    **dict.fromkeys("'\"", " A formula holds no text: add a column of 0 and 1, or give a formula for each class."),
    "[": " Put vectors in array columns or in parameters.",
    "`": " A name in backticks needs one at each end.",
    ".": " Write a function without its module: log(y), not np.log(y).",
}


def unsupported(name: str, role: str, hint: str = "") -> InputError:
    """Return the error for a function that formulas may not use."""
    known = ", ".join(f.__name__ for f in (*SMOOTH, sp.lowergamma, sp.uppergamma, *SWITCHES[:4]))
    return InputError(
        f"{role} uses the function {name}, which is not supported.{hint} Use powers, sqrt, {known}, sum, mean, interp."
    )


def digits_of(number: sp.Expr) -> float:
    """Return about how many digits it takes to write a number out."""
    bits = 0
    if number.is_Rational:
        bits = max(abs(number.p), number.q).bit_length()
    elif number.is_Float:
        _, _, binary_exponent, _ = number._mpf_
        bits = abs(binary_exponent)
    return bits * math.log10(2)


def check_constant(number: sp.Expr, role: str, split: bool = False) -> None:
    """Refuse a number that float64 cannot hold, unless it may have been `split` from a power, and can be put back."""
    if split and number.is_Number and number.is_finite and digits_of(number) <= MOST_DIGITS:
        return
    try:
        finite = math.isfinite(float(number))
    except (TypeError, OverflowError):
        raise InputError(f"{role} contains a constant that is not a real number within 1e308.") from None
    if not finite:
        raise InputError(f"{role} contains a constant that is infinite, undefined or past the limit of 1e308.")


def too_many_kinks(role: str) -> InputError:
    """Return the error for a function with more than MOST_KINKS kinks."""
    return InputError(
        f"{role} is past the limit of {MOST_KINKS} possible kinks; a Min or Max counts each pair of its terms. "
        "For a curve through many points, use interp."
    )


def check_size(expression: sp.Basic, role: str) -> None:
    """Refuse an expression that is past a limit on size. This stops at the first, so it is quick on a vast one."""
    pending = [(expression, 1)]
    nodes = 0
    while pending:
        node, depth = pending.pop()
        nodes += 1
        if nodes > MOST_NODES:
            raise InputError(f"{role} is past the limit of {MOST_NODES} terms. Put its numbers in columns.")
        if depth > MOST_DEPTH:
            raise InputError(f"{role} is nested past the limit of {MOST_DEPTH} levels.")
        if node.is_Pow and node.exp.is_Number and node.exp.is_finite and abs(node.exp) > MOST_EXPONENT:
            raise InputError(f"{role} has an exponent past the limit of {MOST_EXPONENT}.")
        if isinstance(node, sp.Min | sp.Max) and len(node.args) ** 2 // 2 > MOST_KINKS:
            if {"x", "y"} & {symbol.name for symbol in node.free_symbols}:
                raise too_many_kinks(role)
        pending += [(argument, depth + 1) for argument in node.args]
