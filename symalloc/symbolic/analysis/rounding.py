"""Formulas for the rounding error of formulas, by first-order error analysis.

Errors are counted in roundings, so that EPS times one is an absolute error. They grow with the magnitudes that a
sum cancels, and they cover underflow, and the overflow that a division hides.
"""

from __future__ import annotations

from typing import NamedTuple

import sympy as sp

from symalloc.runtime.tolerances import LARGEST
from symalloc.symbolic.analysis.nodes import Mean
from symalloc.symbolic.analysis.pieces import select
from symalloc.symbolic.analysis.stable import charged

relative, overflowed, tiny = sp.symbols("relative overflowed tiny", cls=sp.Function)
_UNDERFLOW = tiny()
_ZERO = sp.S.Zero
GAMMA_ERROR = 64  # of the incomplete gamma functions themselves

# Functions that never grow a relative error, and functions that never grow an absolute one.
_KEEP_RELATIVE = {"tanh", "atan", "asinh", "erf", "Abs", "sign"}
_KEEP_ABSOLUTE = {"sin", "cos", "logaddexp", "Min", "Max", "floor", "ceiling", "Heaviside"}
_VANISH = {"exp", "erfc", "softplus", "wright_omega"}  # these underflow


class Error(NamedTuple):
    """The error `share`*|value| + `rest`. Kept apart, the shares of a product's factors simply add up."""

    share: sp.Expr = _ZERO
    rest: sp.Expr = _ZERO


def size(node: sp.Expr) -> sp.Expr:
    if node.is_number:
        return abs(node)
    if isinstance(node, sp.exp | sp.Abs | sp.cosh) or (node.is_Pow and node.exp.is_even):
        return node
    if node.is_Mul and -1 in node.args:
        return size(_times(*(factor for factor in node.args if factor != -1)))
    return sp.Abs(node, evaluate=False)


def _times(*factors: sp.Expr) -> sp.Expr:
    """A product that SymPy does not regroup."""
    kept = [factor for factor in map(sp.sympify, factors) if factor != 1]
    if _ZERO in kept:
        return _ZERO
    return sp.Mul._from_args(kept, True)


def _plus(*terms: sp.Expr | int) -> sp.Expr:
    parts = [part for term in terms for part in sp.Add.make_args(sp.sympify(term))]
    number = sp.Add(*(part for part in parts if part.is_Number))
    kept = [part for part in parts if not part.is_Number] + [number] * (number != 0)
    return sp.Add._from_args(kept, True)


class Rounding:
    """`inexact` symbols carry a rounding of their own."""

    def __init__(self, inexact: set[sp.Symbol]) -> None:
        self._known: dict[sp.Expr, Error] = dict.fromkeys(inexact, Error(sp.S.One))

    def bound(self, node: sp.Expr) -> sp.Expr:
        share, rest = self._of(node)
        return _plus(_times(share, size(node)), rest)

    def _share(self, node: sp.Expr) -> sp.Expr:
        share, rest = self._of(node)
        return share if rest == 0 else _plus(share, relative(rest, node))

    def _of(self, node: sp.Expr) -> Error:
        if node not in self._known:
            self._known[node] = self._find(node)
        return self._known[node]

    def _find(self, node: sp.Expr) -> Error:
        if node.is_Symbol or not node.is_finite and node.is_Atom:
            return Error()
        if node.is_number:
            return (
                Error()
                if node.is_Rational and abs(node) < LARGEST and sp.Rational(float(node)) == node
                else Error(sp.S.Half)
            )
        if node.is_Add:
            partial = [size(term) for term in node.args] if len(node.args) > 2 else []
            return Error(sp.S.Half, _plus(*map(self.bound, node.args), *partial))
        if node.is_Mul:
            return self._product(node)
        if node.is_Pow:
            return self._power(node)
        if isinstance(node, select):
            return Error(rest=select(*(part if k % 2 else self.bound(part) for k, part in enumerate(node.args))))
        if isinstance(node, Mean):  # the roundings of a long sum add up like a random walk
            term, length = node.args
            adding = _times(_plus(1, sp.sqrt(length) / 4), Mean(size(term), length))
            return Error(sp.S.Half, _plus(Mean(self.bound(term), length), adding))
        return self._function(node)

    def _product(self, node: sp.Expr) -> Error:
        factors = node.args
        rounded = [f for f in factors if not (f.is_Rational and (abs(f.p) * f.q).bit_count() == 1)]  # not powers of two
        shares, rests = [sp.Rational(max(len(rounded) - 1, 0), 2)], []
        for k, factor in enumerate(factors):
            share, rest = self._of(factor)
            shares.append(share)
            rests.append(_times(rest, size(_times(*factors[:k], *factors[k + 1 :]))))
        below = [factor for factor in factors if is_divisor(factor)]
        if any(
            not factor.base.is_Atom or factor.exp < -1 for factor in below
        ):  # the printer divides once, by their product
            divisor = _times(
                *(
                    sp.Pow(factor.base, -factor.exp, evaluate=False) if factor.exp != -1 else factor.base
                    for factor in below
                )
            )
            dividend = _times(*(factor for factor in factors if factor not in below))
            rests.append(_times(overflowed(divisor, -1), size(dividend)))
        return Error(_plus(*shares), _plus(*rests))

    def _power(self, node: sp.Expr) -> Error:
        base, exponent = node.args
        inner = self._share(base)
        share = _plus(1, size(exponent) * inner if exponent.is_Number else _times(size(exponent), inner))
        if (slip := self.bound(exponent)) != 0:
            share = _plus(share, relative(charged(slip, size(sp.log(size(base), evaluate=False))), 1))
        if is_divisor(node) or (exponent.is_Rational and exponent.q <= 2 and exponent <= 2):
            return Error(share)
        return Error(share, _plus(_UNDERFLOW, _ZERO if base.is_Atom else overflowed(base, exponent)))

    def _function(self, node: sp.Expr) -> Error:
        name, u = node.func.__name__, node.args[-1] if isinstance(node, sp.polygamma) else node.args[0]
        if name in _KEEP_RELATIVE:
            return Error(_plus(2, self._of(u).share), self._of(u).rest)
        if name in _KEEP_ABSOLUTE:
            return Error(sp.Integer(2), _plus(*map(self.bound, node.args)))
        if name == "charged":
            factor, rest = node.args
            return Error(_plus(1, self._share(factor)), node.func(size(factor), self.bound(rest)))
        if name in ("gamma_below", "gamma_above"):  # a relative error grows by the shape at most, or by both
            growth = size(u) if name == "gamma_below" else _plus(1, *map(size, node.args))
            return Error(_plus(GAMMA_ERROR, _times(growth, _plus(1, *map(self._share, node.args)))), _UNDERFLOW)
        if name == "xlogy":
            factor, inner = node.args
            return Error(_plus(2, self._share(factor)), _times(size(factor), self._share(inner)))
        if name == "log":
            return Error(sp.Integer(2), self._share(u))
        slip, floor = self.bound(u), _UNDERFLOW if name in _VANISH else _ZERO
        if name in ("exp", "cosh", "softplus", "erfc"):
            growth = {"erfc": _plus(2, _times(2, size(u))), "softplus": 1 / sp.Max(1, u, evaluate=False)}.get(name, 1)
            return Error(_plus(2, relative(_times(slip, growth), 1) if slip != 0 else 0), floor)
        return Error(sp.Integer(4), _plus(_times(slip, _steepness(name, node, u)), floor))


def is_divisor(factor: sp.Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Rational and factor.exp < 0 and factor.exp.q <= 2)


def _steepness(name: str, node: sp.Expr, u: sp.Expr) -> sp.Expr:
    """A bound on the size of a function's derivative. `relative` keeps it finite at a pole."""
    if name == "log1p":
        return relative(1, _plus(u, 1))
    if name in ("expm1", "sinh"):
        return size(_plus(node, 1)) if name == "expm1" else _plus(size(node), 1)
    if name == "tan":
        return _plus(sp.Pow(node, 2, evaluate=False), 1)
    if name == "logcosh":
        return sp.Min(size(u), 1, evaluate=False)
    if name in ("logerfc", "erfcx"):
        growth = _plus(2, _times(2, size(u)))
        return growth if name == "logerfc" else _times(size(node), sp.Max(2, _times(-4, u), evaluate=False))
    if name in ("asin", "acos", "acosh", "atanh"):
        edge = size(1 - u**2)
        return relative(1, edge if name == "atanh" else sp.sqrt(edge, evaluate=False))
    if name == "loggamma":
        return size(sp.polygamma(0, u, evaluate=False))
    if name == "polygamma":
        return sp.polygamma(1, u, evaluate=False) if node.args[0] == 0 else _times(size(node), relative(2, u))
    if name == "LambertW":
        return _times(size(sp.exp(_times(-1, node), evaluate=False)), relative(1, _plus(node, 1)))
    return sp.S.One


def curved_part(curvature: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """Zero for the columns that make `bend` vanish everywhere. Unlike `bend` itself, it does not underflow."""
    if curvature.is_Mul or curvature.func.__name__ == "charged" or (curvature.is_Add and curvature.has(variable)):
        parts = [curved_part(part, variable) for part in curvature.args]
        return _plus(*parts) if curvature.is_Add else _times(*parts)
    if isinstance(curvature, Mean):
        return Mean(curved_part(curvature.args[0], variable), curvature.args[1])
    if curvature.is_Pow and curvature.exp.is_positive:
        return curved_part(curvature.base, variable)
    return (
        sp.S.One
        if curvature.has(variable) or curvature.is_Pow or curvature.is_number or isinstance(curvature, sp.exp)
        else size(curvature)
    )
