"""exp, log and their relatives as branch-free LLVM, so that loops over them vectorise.

Numba would call the C library once for each row. These stay within a few units in the last place.
"""

from __future__ import annotations

import functools
import math

from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import get_cython_function_address

from symalloc.backends.primitives import DOUBLE, define_scalar, llvm_call
from symalloc.runtime import elementary

_INTEGER = ir.IntType(64)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the high part has 32 bits, so k times it is exact
_ROUNDER = 1.5 * 2.0**52  # adding this leaves the nearest integer in the low bits
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


class Real:
    """A double in a function under construction, with Python's operators."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    def of(self, other: Real | float) -> ir.Value:
        return other.value if isinstance(other, Real) else DOUBLE(other)

    def wrap(self, value: ir.Value) -> Real:
        return Real(self.builder, value)

    def __add__(self, other: Real | float) -> Real:
        return self.wrap(self.builder.fadd(self.value, self.of(other)))

    def __sub__(self, other: Real | float) -> Real:
        return self.wrap(self.builder.fsub(self.value, self.of(other)))

    def __mul__(self, other: Real | float) -> Real:
        return self.wrap(self.builder.fmul(self.value, self.of(other)))

    def __truediv__(self, other: Real | float) -> Real:
        return self.wrap(self.builder.fdiv(self.value, self.of(other)))

    def call(self, name: str, *others: Real | float) -> Real:
        return self.wrap(llvm_call(self.builder, f"llvm.{name}.f64", self.value, *map(self.of, others)))

    def test(self, sign: str, other: Real | float) -> ir.Value:
        return self.builder.fcmp_ordered(sign, self.value, self.of(other))

    def unless(self, condition: ir.Value, instead: Real | float) -> Real:
        return self.wrap(self.builder.select(condition, self.of(instead), self.value))

    def within(self, low: float, high: float) -> Real:
        return self.unless(self.test("<", low), low).unless(self.test(">", high), high)

    def bits(self) -> ir.Value:
        return self.builder.bitcast(self.value, _INTEGER)

    def polynomial(self, coefficients: list[float]) -> Real:
        """Horner's rule in the square, for the even and the odd terms side by side."""
        square, halves = self * self, []
        for part in (coefficients[::2], coefficients[1::2]):
            total = self.wrap(DOUBLE(part[-1]))
            for coefficient in reversed(part[:-1]):
                total = total.call("fmuladd", square, coefficient)
            halves.append(total)
        return halves[1].call("fmuladd", self, halves[0])


def _rounded(u: Real) -> Real:
    return u + _ROUNDER - _ROUNDER


def _two_to(k: Real) -> Real:
    builder = k.builder
    return k.wrap(builder.bitcast(builder.shl((k + (_ROUNDER + 1023)).bits(), _INTEGER(52)), DOUBLE))


def _scaled(value: Real, k: Real) -> Real:
    """value*2**k in two steps, which reach overflow and the subnormal numbers."""
    half = _rounded(k * 0.5)
    return value * _two_to(half) * _two_to(k - half)


def _reduced(u: Real) -> tuple[Real, Real]:
    """k and q with exp(u) = 2**k*(1 + q)."""
    k = _rounded(u * (1 / math.log(2)))
    r = u - k * _LN2_HIGH - k * _LN2_LOW
    return k, (r * r).call("fmuladd", r.polynomial([1 / math.factorial(n) for n in range(2, 14)]), r)


def exp(u: Real) -> Real:
    k, q = _reduced(u.within(-750.0, 710.0))
    return _scaled(q + 1.0, k)


def expm1(u: Real) -> Real:
    k, q = _reduced(u.within(-40.0, 710.0))
    half = _two_to(k - 1.0)
    return (half.call("fmuladd", q, half - 0.5) * 2.0).unless(u.call("fabs").test("<", 1e-300), u)


def _split_log(u: Real) -> tuple[Real, Real]:
    """k and log(m), where u = 2**k*m and m is near 1."""
    builder, small = u.builder, u.test("<", 1e-300)
    bits = u.unless(small, u * 2.0**64).bits()
    k = builder.ashr(builder.sub(bits, _INTEGER(_SQRT_HALF_BITS)), _INTEGER(52))
    f = u.wrap(builder.bitcast(builder.sub(bits, builder.shl(k, _INTEGER(52))), DOUBLE)) - 1.0
    s = f / (f + 2.0)
    z, half_square = s * s, f * f * 0.5
    tail = z * z.polynomial([2 / (2 * n + 1) for n in range(1, 11)])
    whole = u.wrap(builder.sitofp(builder.trunc(k, ir.IntType(32)), DOUBLE))
    return whole.unless(small, whole - 64.0), f - (half_square - s * (half_square + tail))


def log(u: Real) -> Real:
    k, rest = _split_log(u)
    result = k * _LN2_HIGH + (rest + k * _LN2_LOW)
    result = result.unless(u.builder.not_(u.test("<", math.inf)), u)
    return result.unless(u.test("==", 0.0), -math.inf).unless(u.test("<", 0.0), math.nan)


def log1p(u: Real) -> Real:
    whole = u + 1.0
    lost = (u - (whole - 1.0)) / whole
    return log(whole) + lost.unless(u.builder.not_(lost.call("fabs").test("<", 1.0)), 0.0)


def power(base: Real, exponent: Real) -> Real:
    """The exponent times the base's binary exponent is kept exactly, so large results lose nothing."""
    builder, size, scale = base.builder, base.call("fabs"), exponent.within(-1e18, 1e18)
    k, rest = _split_log(size)
    high = scale * k
    whole = _rounded(high.within(-1e15, 1e15))
    more, q = _reduced(
        ((high - whole + scale.call("fma", k, high * -1.0)) * math.log(2) + scale * rest).within(-1e6, 1e6)
    )
    result = _scaled(q + 1.0, (whole + more).within(-1100.0, 1100.0))
    for end, grows in ((0.0, "<"), (math.inf, ">")):
        result = result.unless(size.test("==", end), base.wrap(DOUBLE(0.0)).unless(exponent.test(grows, 0.0), math.inf))
    fractional, odd = (
        exponent.test("!=", exponent.call("floor")),
        (exponent * 0.5).test("!=", (exponent * 0.5).call("floor")),
    )
    result = result.unless(base.test("<", 0.0), result.unless(odd, result * -1.0).unless(fractional, math.nan))
    result = result.unless(builder.fcmp_unordered("uno", base.value, exponent.value), math.nan)
    return result.unless(builder.or_(exponent.test("==", 0.0), base.test("==", 1.0)), 1.0)


def cosh(u: Real) -> Real:
    root = exp(u.call("fabs") * 0.5)
    return root * 0.5 * root + u.wrap(DOUBLE(0.5)) / (root * root)


def tanh(u: Real) -> Real:
    grown = expm1(u.call("fabs").within(0.0, 20.0) * 2.0)
    return (grown / (grown + 2.0)).call("copysign", u)


for _function in (exp, expm1, log, log1p, power, cosh, tanh):
    define_scalar(
        getattr(elementary, _function.__name__),
        _function.__code__.co_argcount,
        lambda builder, *values, emit=_function: emit(*(Real(builder, value) for value in values)).value,
    )
for _name, _symbol in (("erf", "erf"), ("erfc", "erfc"), ("loggamma", "lgamma")):
    define_scalar(getattr(elementary, _name), 1, lambda builder, u, symbol=_symbol: llvm_call(builder, symbol, u))


FROM_SCIPY = {"gamma_below": "gammainc", "gamma_above": "gammaincc"}


@functools.cache
def link_scipy() -> None:
    """Cached code finds these by name, as their addresses differ in each process. SciPy is slow to import."""
    for name, theirs in FROM_SCIPY.items():
        binding.add_symbol(f"symalloc_{name}", get_cython_function_address("scipy.special.cython_special", theirs))


def _call_scipy(name: str, builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
    """Cython's functions take one more argument, which is a flag."""
    flag = ir.IntType(32)
    kind = ir.FunctionType(DOUBLE, [*[DOUBLE] * len(values), flag])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"symalloc_{name}"), [*values, flag(0)])


for _name in FROM_SCIPY:
    define_scalar(getattr(elementary, _name), 2, functools.partial(_call_scipy, _name))
