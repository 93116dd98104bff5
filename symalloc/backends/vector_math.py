"""The functions exp, log and their relatives as branch-free LLVM, so that loops over them vectorise.

Numba would call the C library once for each row. These stay within a few units in the last place. Both families split
off a power of two, and use a series for the rest:

    exp(u) = 2**k * exp(r),          where r = u - k*log(2), and |r| <= log(2)/2
    log(u) = k*log(2) + log(m),      where m = u / 2**k lies between sqrt(1/2) and sqrt(2)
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
_LN2_HIGH = 0.6931471803691238  # the high part has 32 bits, so k times it is exact
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding this leaves the nearest integer in the low bits
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_NEARLY_SUBNORMAL = 1e-300
_EXP_IS_ZERO = -750.0  # at and below this
_EXP_IS_INFINITE = 710.0  # at and above this
_EXPM1_IS_MINUS_ONE = -40.0  # at and below this
_TANH_IS_ONE = 20.0  # at and above this


class Real:
    """A double in a function under construction. Python's operators on it emit the instructions."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.value = value

    def of(self, other: Real | float) -> ir.Value:
        """Return the LLVM value of an operand."""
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
        """Return the LLVM intrinsic of this name, applied to this value and the others."""
        return self.wrap(llvm_call(self.builder, f"llvm.{name}.f64", self.value, *map(self.of, others)))

    def test(self, sign: str, other: Real | float) -> ir.Value:
        """Return the comparison with another value, which is false if either is NaN."""
        return self.builder.fcmp_ordered(sign, self.value, self.of(other))

    def unless(self, condition: ir.Value, instead: Real | float) -> Real:
        """Return this value, or `instead` where the condition holds."""
        return self.wrap(self.builder.select(condition, self.of(instead), self.value))

    def within(self, low: float, high: float) -> Real:
        """Return this value clipped to a range. NaN stays NaN."""
        return self.unless(self.test("<", low), low).unless(self.test(">", high), high)

    def bits(self) -> ir.Value:
        return self.builder.bitcast(self.value, _INTEGER)

    def polynomial(self, coefficients: list[float]) -> Real:
        """Return the polynomial with these coefficients, from the constant term up, at this value.

        The even and the odd terms each take Horner's rule in the square, so that the processor can overlap the two.
        """
        square = self * self
        halves = []
        for part in (coefficients[::2], coefficients[1::2]):
            total = self.wrap(DOUBLE(part[-1]))
            for coefficient in reversed(part[:-1]):
                total = total.call("fmuladd", square, coefficient)
            halves.append(total)
        even, odd = halves
        return odd.call("fmuladd", self, even)


def _rounded(u: Real) -> Real:
    """Return the nearest integer, for a value below 2**51 in size."""
    return u + _ROUNDER - _ROUNDER


def _two_to(k: Real) -> Real:
    """Return 2**k for an integer k in the normal range, by writing k into the bits of the exponent."""
    builder = k.builder
    return k.wrap(
        builder.bitcast(builder.shl((k + (_ROUNDER + _EXPONENT_BIAS)).bits(), _INTEGER(_MANTISSA_BITS)), DOUBLE)
    )


def _scaled(value: Real, k: Real) -> Real:
    """Return value * 2**k. It takes two steps, so that it can overflow and can reach the subnormal numbers."""
    half = _rounded(k * 0.5)
    return value * _two_to(half) * _two_to(k - half)


def _reduced(u: Real) -> tuple[Real, Real]:
    """Return the integer k and the small q for which exp(u) = 2**k * (1 + q), where q is a Taylor series."""
    k = _rounded(u * (1 / math.log(2)))
    r = u - k * _LN2_HIGH - k * _LN2_LOW
    return k, (r * r).call("fmuladd", r.polynomial([1 / math.factorial(n) for n in range(2, 14)]), r)


def exp(u: Real) -> Real:
    k, q = _reduced(u.within(_EXP_IS_ZERO, _EXP_IS_INFINITE))
    return _scaled(q + 1.0, k)


def expm1(u: Real) -> Real:
    """Return exp(u) - 1, as 2*(h*q + h - 1/2) with h = 2**(k - 1), since 2**k itself may overflow."""
    k, q = _reduced(u.within(_EXPM1_IS_MINUS_ONE, _EXP_IS_INFINITE))
    half = _two_to(k - 1.0)
    result = half.call("fmuladd", q, half - 0.5) * 2.0
    return result.unless(u.call("fabs").test("<", _NEARLY_SUBNORMAL), u)


def _split_log(u: Real) -> tuple[Real, Real]:
    """Return the integer k and log(m), where u = 2**k * m and m is near 1.

    With f = m - 1 and s = f/(f + 2), log(m) is 2*atanh(s). Its series is arranged as a small correction to f.
    """
    builder = u.builder
    is_tiny = u.test("<", _NEARLY_SUBNORMAL)
    bits = u.unless(is_tiny, u * 2.0**64).bits()  # a subnormal number has no exponent to read
    exponent = builder.ashr(builder.sub(bits, _INTEGER(_SQRT_HALF_BITS)), _INTEGER(_MANTISSA_BITS))
    m = u.wrap(builder.bitcast(builder.sub(bits, builder.shl(exponent, _INTEGER(_MANTISSA_BITS))), DOUBLE))
    f = m - 1.0
    s = f / (f + 2.0)
    z = s * s
    half_square = f * f * 0.5
    tail = z * z.polynomial([2 / (2 * n + 1) for n in range(1, 11)])
    k = u.wrap(builder.sitofp(builder.trunc(exponent, ir.IntType(32)), DOUBLE))
    return k.unless(is_tiny, k - 64.0), f - (half_square - s * (half_square + tail))


def log(u: Real) -> Real:
    """Return log(u), with the IEEE values at zero, at infinity, at NaN and below zero."""
    k, rest = _split_log(u)
    result = k * _LN2_HIGH + (rest + k * _LN2_LOW)
    result = result.unless(u.builder.not_(u.test("<", math.inf)), u)
    return result.unless(u.test("==", 0.0), -math.inf).unless(u.test("<", 0.0), math.nan)


def log1p(u: Real) -> Real:
    """Return log(1 + u), with a first-order correction for what rounding takes from 1 + u."""
    whole = u + 1.0
    lost = (u - (whole - 1.0)) / whole
    return log(whole) + lost.unless(u.builder.not_(lost.call("fabs").test("<", 1.0)), 0.0)


def power(base: Real, exponent: Real) -> Real:
    """Return base**exponent, as 2**(exponent*k) * exp(exponent*log(m)), where |base| = 2**k * m.

    The product exponent*k is kept exactly, so large results lose nothing. Each clip acts only where the result is zero
    or infinite anyway, and keeps the next step within its range.
    """
    builder = base.builder
    size = base.call("fabs")
    clipped = exponent.within(-1e18, 1e18)
    k, log_m = _split_log(size)
    product = clipped * k
    whole = _rounded(product.within(-1e15, 1e15))
    fraction = product - whole + clipped.call("fma", k, product * -1.0)  # fma gives the product's rounding error
    more, q = _reduced((fraction * math.log(2) + clipped * log_m).within(-1e6, 1e6))
    result = _scaled(q + 1.0, (whole + more).within(-1100.0, 1100.0))

    # The special cases follow: a base that is zero, infinite or negative, then NaN, and then u**0 and 1**u.
    for end, grows in ((0.0, "<"), (math.inf, ">")):
        result = result.unless(size.test("==", end), base.wrap(DOUBLE(0.0)).unless(exponent.test(grows, 0.0), math.inf))
    is_fractional = exponent.test("!=", exponent.call("floor"))
    is_odd = (exponent * 0.5).test("!=", (exponent * 0.5).call("floor"))
    result = result.unless(base.test("<", 0.0), result.unless(is_odd, result * -1.0).unless(is_fractional, math.nan))
    result = result.unless(builder.fcmp_unordered("uno", base.value, exponent.value), math.nan)
    return result.unless(builder.or_(exponent.test("==", 0.0), base.test("==", 1.0)), 1.0)


def cosh(u: Real) -> Real:
    """Return cosh(u) from exp(|u|/2), since exp(|u|) overflows before cosh does."""
    root = exp(u.call("fabs") * 0.5)
    return root * 0.5 * root + u.wrap(DOUBLE(0.5)) / (root * root)


def tanh(u: Real) -> Real:
    """Return tanh(u) from expm1(2*|u|), which keeps its digits near zero."""
    grown = expm1(u.call("fabs").within(0.0, _TANH_IS_ONE) * 2.0)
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
    """Register SciPy's incomplete gamma functions under names, as their addresses differ in each process.

    It is called only for code that needs them, because SciPy is slow to import.
    """
    for name, theirs in FROM_SCIPY.items():
        binding.add_symbol(f"symalloc_{name}", get_cython_function_address("scipy.special.cython_special", theirs))


def _call_scipy(name: str, builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
    """Emit a call to one of those functions. Cython gives each one more argument, which is a flag."""
    flag = ir.IntType(32)
    kind = ir.FunctionType(DOUBLE, [*[DOUBLE] * len(values), flag])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"symalloc_{name}"), [*values, flag(0)])


for _name in FROM_SCIPY:
    define_scalar(getattr(elementary, _name), 2, functools.partial(_call_scipy, _name))
