"""Formulas that bound the rounding error of other formulas, by first-order error analysis.

Errors are counted in units of EPS, so one correctly rounded operation has a relative error of 1/2. A sum adds its
terms' absolute errors, a product adds its factors' relative errors, and a function multiplies its argument's error by
its slope. The bounds thus grow with the magnitudes that a sum cancels. They also cover underflow, and the overflow
that a division hides. The certificate adds them to its gap.
"""

from __future__ import annotations

from typing import NamedTuple

import sympy as sp

from symalloc.runtime.tolerances import LARGEST
from symalloc.symbolic.analysis.nodes import Mean
from symalloc.symbolic.analysis.pieces import select
from symalloc.symbolic.analysis.stable import charged

# These are printed as calls to the functions of the same names in runtime/special.py.
relative, overflowed, tiny = sp.symbols("relative overflowed tiny", cls=sp.Function)
_UNDERFLOW = tiny()
_ZERO = sp.S.Zero
# The relative errors that functions make on exact arguments.
ELEMENTARY_ERROR = sp.Integer(2)
OTHER_FUNCTION_ERROR = sp.Integer(4)
GAMMA_ERROR = 64  # of the incomplete gamma functions themselves

# Functions that never grow a relative error, and functions that never grow an absolute one.
_KEEP_RELATIVE = {"tanh", "atan", "asinh", "erf", "Abs", "sign"}
_KEEP_ABSOLUTE = {"sin", "cos", "logaddexp", "Min", "Max", "floor", "ceiling", "Heaviside"}
_VANISH = {"exp", "erfc", "softplus", "wright_omega"}  # these underflow


class Error(NamedTuple):
    """The error bound `relative`*|value| + `absolute`. Kept apart, the relative errors of factors simply add up."""

    relative: sp.Expr = _ZERO
    absolute: sp.Expr = _ZERO


def magnitude(node: sp.Expr) -> sp.Expr:
    """Return the absolute value of an expression, with no `Abs` where it is plainly nonnegative."""
    if node.is_number:
        return abs(node)
    if isinstance(node, sp.exp | sp.Abs | sp.cosh) or (node.is_Pow and node.exp.is_even):
        return node
    if node.is_Mul and -1 in node.args:
        return magnitude(_times(*(factor for factor in node.args if factor != -1)))
    return sp.Abs(node, evaluate=False)


def _times(*factors: sp.Expr) -> sp.Expr:
    """Return a product that SymPy does not regroup."""
    kept = [factor for factor in map(sp.sympify, factors) if factor != 1]
    if _ZERO in kept:
        return _ZERO
    return sp.Mul._from_args(kept, True)


def _plus(*terms: sp.Expr | int) -> sp.Expr:
    """Return a sum in which SymPy combines only the numbers."""
    parts = [part for term in terms for part in sp.Add.make_args(sp.sympify(term))]
    number = sp.Add(*(part for part in parts if part.is_Number))
    kept = [part for part in parts if not part.is_Number]
    if number != 0:
        kept.append(number)
    return sp.Add._from_args(kept, True)


class Rounding:
    """A builder of error bounds. The `inexact` symbols carry a rounding error of their own, and the others none."""

    def __init__(self, inexact: set[sp.Symbol]) -> None:
        self._known: dict[sp.Expr, Error] = dict.fromkeys(inexact, Error(sp.S.One))

    def bound(self, node: sp.Expr) -> sp.Expr:
        """Return a bound on the node's whole error, as an absolute error in units of EPS."""
        error = self._error(node)
        return _plus(_times(error.relative, magnitude(node)), error.absolute)

    def _relative_bound(self, node: sp.Expr) -> sp.Expr:
        """Return a bound on the node's whole error, relative to its value."""
        error = self._error(node)
        if error.absolute == 0:
            return error.relative
        return _plus(error.relative, relative(error.absolute, node))

    def _error(self, node: sp.Expr) -> Error:
        if node not in self._known:
            self._known[node] = self._find(node)
        return self._known[node]

    def _find(self, node: sp.Expr) -> Error:
        """Derive a node's error from those of its operands."""
        if node.is_Symbol or (node.is_Atom and not node.is_finite):
            return Error()
        if node.is_number:
            is_exact = node.is_Rational and abs(node) < LARGEST and sp.Rational(float(node)) == node
            return Error() if is_exact else Error(sp.S.Half)
        if node.is_Add:  # with more than two terms, the partial sums are rounded too
            partial_sums = [magnitude(term) for term in node.args] if len(node.args) > 2 else []
            return Error(sp.S.Half, _plus(*map(self.bound, node.args), *partial_sums))
        if node.is_Mul:
            return self._product(node)
        if node.is_Pow:
            return self._power(node)
        if isinstance(node, select):  # values and conditions alternate, and the conditions stay
            return Error(absolute=select(*(part if k % 2 else self.bound(part) for k, part in enumerate(node.args))))
        if isinstance(node, Mean):  # the roundings of a long sum add up like a random walk
            term, length = node.args
            adding = _times(_plus(1, sp.sqrt(length) / 4), Mean(magnitude(term), length))
            return Error(sp.S.Half, _plus(Mean(self.bound(term), length), adding))
        return self._function(node)

    def _product(self, node: sp.Expr) -> Error:
        """Return the error of a product: its factors' errors, one rounding for each multiplication, and overflow."""
        factors = node.args
        rounded = [factor for factor in factors if not _is_power_of_two(factor)]
        relative_errors = [sp.Rational(max(len(rounded) - 1, 0), 2)]
        absolute_errors = []
        for k, factor in enumerate(factors):
            error = self._error(factor)
            others = _times(*factors[:k], *factors[k + 1 :])
            relative_errors.append(error.relative)
            absolute_errors.append(_times(error.absolute, magnitude(others)))
        # The printer divides once, by the product of the divisors. If that overflows, the quotient comes out as zero.
        divisors = [factor for factor in factors if is_divisor(factor)]
        if any(not factor.base.is_Atom or factor.exp < -1 for factor in divisors):
            denominator = _times(*map(_reciprocal, divisors))
            numerator = _times(*(factor for factor in factors if factor not in divisors))
            absolute_errors.append(_times(overflowed(denominator, -1), magnitude(numerator)))
        return Error(_plus(*relative_errors), _plus(*absolute_errors))

    def _power(self, node: sp.Expr) -> Error:
        """Return the error of u**p, which is |p| times u's relative error, plus |log(u)| times p's absolute error."""
        base, exponent = node.args
        base_error = self._relative_bound(base)
        from_base = magnitude(exponent) * base_error if exponent.is_Number else _times(magnitude(exponent), base_error)
        error = _plus(1, from_base)
        exponent_error = self.bound(exponent)
        if exponent_error != 0:
            error = _plus(
                error, relative(charged(exponent_error, magnitude(sp.log(magnitude(base), evaluate=False))), 1)
            )
        if is_divisor(node) or (exponent.is_Rational and exponent.q <= 2 and exponent <= 2):
            return Error(error)
        return Error(error, _plus(_UNDERFLOW, _ZERO if base.is_Atom else overflowed(base, exponent)))

    def _function(self, node: sp.Expr) -> Error:
        """Return the error of a function: its own, and what it passes on from its arguments."""
        name = node.func.__name__
        u = node.args[-1] if isinstance(node, sp.polygamma) else node.args[0]
        if name in _KEEP_RELATIVE:
            error = self._error(u)
            return Error(_plus(ELEMENTARY_ERROR, error.relative), error.absolute)
        if name in _KEEP_ABSOLUTE:
            return Error(ELEMENTARY_ERROR, _plus(*map(self.bound, node.args)))
        if name == "charged":
            factor, rest = node.args
            return Error(_plus(1, self._relative_bound(factor)), node.func(magnitude(factor), self.bound(rest)))
        if name in ("gamma_below", "gamma_above"):
            # A relative error grows at most by the shape parameter, or for the upper tail by both arguments.
            growth = magnitude(u) if name == "gamma_below" else _plus(1, *map(magnitude, node.args))
            passed_on = _times(growth, _plus(1, *map(self._relative_bound, node.args)))
            return Error(_plus(GAMMA_ERROR, passed_on), _UNDERFLOW)
        if name == "xlogy":
            factor, inner = node.args
            relative_error = _plus(ELEMENTARY_ERROR, self._relative_bound(factor))
            return Error(relative_error, _times(magnitude(factor), self._relative_bound(inner)))
        if name == "log":
            return Error(ELEMENTARY_ERROR, self._relative_bound(u))
        argument_error = self.bound(u)
        underflow = _UNDERFLOW if name in _VANISH else _ZERO
        if name in ("exp", "cosh", "softplus", "erfc"):
            passed_on = 0 if argument_error == 0 else relative(_times(argument_error, _log_slope_bound(name, u)), 1)
            return Error(_plus(ELEMENTARY_ERROR, passed_on), underflow)
        return Error(OTHER_FUNCTION_ERROR, _plus(_times(argument_error, _slope_bound(name, node, u)), underflow))


def _is_power_of_two(factor: sp.Expr) -> bool:
    """Return whether a factor is a power of two or its negative, by which multiplication is exact."""
    return factor.is_Rational and (abs(factor.p) * factor.q).bit_count() == 1


def _reciprocal(power: sp.Expr) -> sp.Expr:
    return power.base if power.exp == -1 else sp.Pow(power.base, -power.exp, evaluate=False)


def is_divisor(factor: sp.Expr) -> bool:
    """Return whether a factor is printed below the line: its exponent is a negative multiple of 1/2."""
    return bool(factor.is_Pow and factor.exp.is_Rational and factor.exp < 0 and factor.exp.q <= 2)


def _log_slope_bound(name: str, u: sp.Expr) -> sp.Expr:
    """Return a bound on |f'(u)/f(u)|, for exp, cosh, softplus or erfc."""
    if name == "erfc":
        return _plus(2, _times(2, magnitude(u)))
    if name == "softplus":
        return 1 / sp.Max(1, u, evaluate=False)
    return sp.S.One


def _slope_bound(name: str, node: sp.Expr, u: sp.Expr) -> sp.Expr:
    """Return a bound on |f'(u)|, where the node is f(u). `relative` divides, and stays finite at a pole."""
    if name == "log1p":
        return relative(1, _plus(u, 1))
    if name == "expm1":
        return magnitude(_plus(node, 1))
    if name == "sinh":
        return _plus(magnitude(node), 1)
    if name == "tan":
        return _plus(sp.Pow(node, 2, evaluate=False), 1)
    if name == "logcosh":
        return sp.Min(magnitude(u), 1, evaluate=False)
    if name == "logerfc":
        return _log_slope_bound("erfc", u)
    if name == "erfcx":
        return _times(magnitude(node), sp.Max(2, _times(-4, u), evaluate=False))
    if name == "atanh":
        return relative(1, magnitude(1 - u**2))
    if name in ("asin", "acos", "acosh"):
        return relative(1, sp.sqrt(magnitude(1 - u**2), evaluate=False))
    if name == "loggamma":
        return magnitude(sp.polygamma(0, u, evaluate=False))
    if name == "polygamma":
        order, _ = node.args
        return sp.polygamma(1, u, evaluate=False) if order == 0 else _times(magnitude(node), relative(2, u))
    if name == "LambertW":
        return _times(magnitude(sp.exp(_times(-1, node), evaluate=False)), relative(1, _plus(node, 1)))
    return sp.S.One


def curved_part(curvature: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """Return a formula in the columns that is zero for the rows whose coefficients make the curvature vanish.

    The curvature itself cannot tell which rows are affine, since it may also underflow to zero.
    """
    if curvature.is_Mul or curvature.func.__name__ == "charged" or (curvature.is_Add and curvature.has(variable)):
        parts = [curved_part(part, variable) for part in curvature.args]
        return _plus(*parts) if curvature.is_Add else _times(*parts)
    if isinstance(curvature, Mean):
        return Mean(curved_part(curvature.term, variable), curvature.length)
    if curvature.is_Pow and curvature.exp.is_positive:
        return curved_part(curvature.base, variable)
    if curvature.has(variable) or curvature.is_Pow or curvature.is_number or isinstance(curvature, sp.exp):
        return sp.S.One
    return magnitude(curvature)
