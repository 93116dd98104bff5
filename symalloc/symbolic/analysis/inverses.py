"""Closed-form inverses of a slope: the amount y at which eta'(y) equals a price, which is a user's best response.

A few rules, which always end, propose every root. They undo the outermost operation where they can. Otherwise they
solve a linear or quadratic equation in one kernel (see ``algebra.py``), use Lambert's W, or gather a product into
one power. Sample points from the problem's own bounds then pick the right root.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
import sympy as sp

from symalloc.runtime.lanes import take
from symalloc.symbolic.analysis import tails
from symalloc.symbolic.analysis.algebra import (
    Kernels,
    affine_parts,
    common_shift,
    has_too_many_functions,
    is_small,
    joined_powers,
)
from symalloc.symbolic.analysis.evaluation import Points, evaluate
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.gammas import gamma_above, gamma_below

MOST_CANDIDATES = 16
INVERSE_CALLS = 400_000
_EXPONENT_TOLERANCE = 1e-13

# A sample point can test an inverse only if its slope responds to the amount, and is far from overflow and underflow.
_LEAST_ELASTICITY = 1e-4
_MOST_CURVATURE = 1e150
_LEAST_PRICE = 1e-150

# A candidate is right at a point if it recovers the amount, or if it comes near and reproduces the price.
_AMOUNT_TOLERANCE = 1e-6
_NEARBY = 0.5
_PRICE_TOLERANCE = 1e-12
_LEAST_SHARE_RIGHT = 0.75


class wright_omega(sp.Function):
    """wright_omega(t) is LambertW(exp(t)), and stays finite where exp(t) overflows."""


class quadratic_root(sp.Function):
    """quadratic_root(a, b, c, side) is (-b + side*sqrt(b**2 - 4*a*c))/(2*a), computed without cancellation."""


def textbook(expression: sp.Expr) -> sp.Expr:
    """Return the same formula in SymPy's own functions, for users to read."""
    for own, whole in ((gamma_below, sp.lowergamma), (gamma_above, sp.uppergamma)):
        expression = expression.replace(own, lambda k, u, whole=whole: whole(k, u, evaluate=False) / sp.gamma(k))
    expression = expression.replace(tails.erfc, sp.erfc).replace(
        wright_omega, lambda t: sp.LambertW(sp.exp(t, evaluate=False), evaluate=False)
    )
    return expression.replace(quadratic_root, lambda a, b, c, side: (-b + side * sp.sqrt(b**2 - 4 * a * c)) / (2 * a))


# For each function f, the candidates for u in f(u) = v.
UNDO = {
    sp.exp: lambda v: [sp.log(v)],
    sp.log: lambda v: [sp.exp(v)],
    sp.sinh: lambda v: [sp.asinh(v)],
    sp.cosh: lambda v: [sp.acosh(v), -sp.acosh(v)],
    sp.tanh: lambda v: [sp.atanh(v)],
    sp.asinh: lambda v: [sp.sinh(v)],
    sp.acosh: lambda v: [sp.cosh(v)],
    sp.atanh: lambda v: [sp.tanh(v)],
    sp.sin: lambda v: [sp.asin(v), sp.pi - sp.asin(v), -sp.pi - sp.asin(v)],
    sp.cos: lambda v: [sp.acos(v), -sp.acos(v), 2 * sp.pi - sp.acos(v)],
    sp.tan: lambda v: [sp.atan(v), sp.atan(v) + sp.pi],
    sp.asin: lambda v: [sp.sin(v)],
    sp.acos: lambda v: [sp.cos(v)],
    sp.atan: lambda v: [sp.tan(v)],
    sp.LambertW: lambda v: [v * sp.exp(v)],
}


def roots(left: sp.Expr, right: sp.Expr, y: sp.Symbol, depth: int = 3) -> Iterator[sp.Expr]:
    """Yield candidates for the y at which left = right. `depth` limits the nested uses of polynomial algebra."""
    if left == y:
        yield right
    elif left.has(y):
        peeled = _peeled(left, right, y)
        for inner, value in peeled:
            yield from roots(inner, value, y, depth)
        if not peeled and depth > 0:
            yield from _by_kernels(left, right, y, depth - 1)
            for inner, value in _with_one_power(left, right, y):
                yield from roots(inner, value, y, depth - 1)


def _peeled(left: sp.Expr, right: sp.Expr, y: sp.Symbol) -> list[tuple[sp.Expr, sp.Expr]]:
    """Return the equations that result from undoing the outermost operation, or none if no rule can undo it."""
    if left.is_Add or left.is_Mul:
        constant, varying = left.as_independent(y, as_Add=left.is_Add)
        if constant != left.func.identity:
            return [(varying, right - constant if left.is_Add else right / constant)]
        return _as_one_logarithm(left, right, y) if left.is_Add else _as_one_power(left, right, y)
    if left.is_Pow and not left.base.has(y):
        return [(left.exp, sp.log(right) / sp.log(left.base))]
    if left.is_Pow and not left.exp.has(y):
        base, exponent = left.args
        if exponent.could_extract_minus_sign():
            right = 1 / right
            exponent = -exponent
        is_whole_power = exponent.is_Integer and exponent > 1
        if is_whole_power and exponent.is_odd:
            return [(base, sp.sign(right, evaluate=False) * sp.Abs(right, evaluate=False) ** (1 / exponent))]
        root = sp.Pow(right, 1 / exponent, evaluate=bool(exponent.is_Rational and exponent.p == 1))
        return [(base, root), (base, -root)] if is_whole_power else [(base, root)]
    if left.func in UNDO:
        return [(left.args[0], value) for value in UNDO[left.func](right)]
    return []


def _as_one_logarithm(total: sp.Expr, right: sp.Expr, y: sp.Symbol) -> list[tuple[sp.Expr, sp.Expr]]:
    """Turn an equation such as a*log(u) - a*log(v) = r into u/v = exp(r/a), if it has that form."""
    weights, parts = zip(*(term.as_independent(y, as_Add=False) for term in total.args), strict=True)
    unit = weights[0]
    ratios = [weight / unit for weight in weights]
    if not (all(isinstance(part, sp.log) for part in parts) and all(ratio.is_Integer for ratio in ratios)):
        return []
    product = sp.Mul(*(part.args[0] ** ratio for part, ratio in zip(parts, ratios, strict=True)))
    return [(product, sp.exp(right / unit))]


def _as_one_power(product: sp.Expr, right: sp.Expr, y: sp.Symbol) -> list[tuple[sp.Expr, sp.Expr]]:
    """Turn an equation such as u**a/v**a = r into u/v = r**(1/a), if it has that form."""
    factors = product.args
    if not all(factor.is_Pow and not factor.exp.has(y) and not factor.exp.is_Integer for factor in factors):
        return []
    unit = factors[0].exp
    ratios = [sp.cancel(factor.exp / unit) for factor in factors]
    if not all(ratio.is_Number and float(ratio) in (1, -1) for ratio in ratios):
        return []
    base = sp.Mul(*(factor.base ** int(ratio) for factor, ratio in zip(factors, ratios, strict=True)))
    return [(base, right ** (1 / unit))]


def _with_one_power(product: sp.Expr, right: sp.Expr, y: sp.Symbol) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Yield simpler equations for u**p*f = r, where f is an exponential or a power of a sum, in one power of u."""
    factors = sp.Mul.make_args(joined_powers(product))
    if len(factors) != 2:
        return
    for power, other in itertools.permutations(factors):
        u, p = power.as_base_exp()
        base, exponent = other.as_base_exp()
        if p.has(y) or not u.has(y) or base.has(y) == exponent.has(y):
            continue
        inside = base if base.has(y) else exponent * sp.log(base)
        b, varying = (inside, sp.S.Zero) if inside == u else inside.as_independent(y, as_Add=True)
        a, inner_power = sp.factor_terms(varying).as_independent(y, as_Add=False)
        inner_base, q = inner_power.as_base_exp()
        if inner_base != u or q.has(y):
            continue
        if exponent.has(y):  # the power q/p of u**p*exp(a*u**q + b) = r is an equation for Lambert's W
            scale = a * q / p
            for w in _lambert(scale, q / p * (sp.log(right) - b)):
                yield inner_power, w / scale
        elif _is_zero(p + q * exponent):  # as in CES, where u**p*(a*u**q + b)**e is (a + b/u**q)**e
            yield inner_power, b / (right ** sp.cancel(1 / exponent) - a)


def _is_zero(exponent: sp.Expr) -> bool:
    """Return whether an exponent cancels, to within the rounding of any floats in it."""
    rest = sp.cancel(exponent)
    return bool(rest.is_Number and abs(rest) < _EXPONENT_TOLERANCE)


def _by_kernels(left: sp.Expr, right: sp.Expr, y: sp.Symbol, depth: int) -> Iterator[sp.Expr]:
    """Yield candidates for y, by clearing denominators and reading the equation as a polynomial in its kernels."""
    if shift := common_shift(left, y):
        for root in roots(shift.expression, right, shift.symbol, depth + 1):
            yield from roots(shift.meaning, root, y, depth)
        return
    target = sp.Dummy("target")  # it stands for the right side, which stays out of the algebra
    kernels = Kernels(left)
    if not is_small(kernels.rational):
        return
    numerator, _ = sp.fraction(sp.cancel(kernels.rational - target))
    numerator = sp.expand(numerator)
    unknowns = [unknown for unknown in kernels.unknowns(y) if numerator.has(unknown)]
    kernels.meaning[target] = right
    if len(unknowns) == 1:
        (unknown,) = unknowns
        for root in _polynomial_roots(sp.Poly(numerator, unknown)):
            yield from roots(kernels.restored(unknown), kernels.restored(root), y, depth)
    elif len(unknowns) == 2 and y in unknowns:
        _, kernel_symbol = unknowns
        yield from _with_one_kernel(numerator, kernel_symbol, kernels, y, depth)
    elif left.has(sp.sinh, sp.cosh, sp.tanh):
        yield from roots(left.rewrite([sp.sinh, sp.cosh, sp.tanh], sp.exp), right, y, depth)


def _polynomial_roots(polynomial: sp.Poly) -> Iterator[sp.Expr]:
    """Yield a polynomial's roots other than zero, if it is linear or quadratic in a power of its unknown."""
    terms = {power: sp.factor_terms(coefficient) for (power,), coefficient in polynomial.terms()}
    lowest = min(terms)
    z = sp.Dummy("z")
    step = math.gcd(*(power - lowest for power in terms))
    if step == 0 or max(terms) - lowest > 2 * step:
        return
    c, b, a = (terms.get(lowest + k * step, sp.S.Zero) for k in range(3))
    values = [-c / b] if a == 0 else [quadratic_root(a, b, c, side) for side in (1, -1)]
    for value in values:
        yield from roots(z**step, value, z)


def _with_one_kernel(
    numerator: sp.Expr, symbol: sp.Dummy, kernels: Kernels, y: sp.Symbol, depth: int
) -> Iterator[sp.Expr]:
    """Yield candidates for y in factor(y)*kernel + rest(y) = 0, for a square root, a logarithm or an exponential."""
    kernel = kernels.meaning[symbol]
    polynomial = sp.Poly(numerator, symbol)
    if polynomial.degree() != 1:
        return
    factor, rest = polynomial.all_coeffs()
    if kernel.is_Pow and kernel.exp == sp.S.Half:  # squaring removes the root
        radicand = Kernels(kernel.base)
        if radicand.unknowns(y) == [y]:
            kernels.meaning.update(radicand.meaning)
            squared, _ = sp.fraction(sp.factor(rest**2 - factor**2 * radicand.rational))
            for part in sp.Mul.make_args(squared):
                base, _ = part.as_base_exp()
                if base.is_Add and part.has(y):
                    yield from map(kernels.restored, _polynomial_roots(sp.Poly(base, y)))
        return
    is_exponential = isinstance(kernel, sp.exp) or (kernel.is_Pow and not kernel.base.has(y))
    if not (is_exponential or isinstance(kernel, sp.log)):
        return
    # With v for the kernel's argument, the equation is exp(v) = other_side, or log(v) = other_side.
    argument = kernel.exp * sp.log(kernel.base) if kernel.is_Pow else kernel.args[0]
    v = sp.Dummy("v", real=True)
    substitutions = list(itertools.islice(roots(argument, v, y, depth), 2))
    if len(substitutions) == 1:
        (y_in_v,) = substitutions
        other_side = sp.cancel((-rest / factor).xreplace({y: y_in_v}))
        solve = _lambert_exponential if is_exponential else _lambert_logarithm
        for root in solve(other_side, v):
            yield kernels.restored(y_in_v.xreplace({v: root}))


def _lambert(scale: sp.Expr, exponent: sp.Expr) -> list[sp.Expr]:
    """Return candidates for the real w with w*exp(w) = scale*exp(exponent), the one that cannot overflow first."""
    argument = scale * sp.exp(exponent)
    return [
        wright_omega(exponent + sp.log(scale)),
        sp.LambertW(argument, evaluate=False),
        sp.LambertW(argument, -1, evaluate=False),
    ]


def _lambert_exponential(side: sp.Expr, v: sp.Dummy) -> list[sp.Expr]:
    """Return candidates for v in exp(v) = side, if the side is a*v + b or 1/(a*v + b)."""
    for sign, line in ((-1, affine_parts(side, v)), (1, affine_parts(sp.cancel(1 / side), v))):
        if line and line.slope != 0:
            a, b = map(sp.factor, line)
            return [sign * w - b / a for w in _lambert(sign / a, sign * b / a)]
    return []


def _lambert_logarithm(side: sp.Expr, v: sp.Dummy) -> list[sp.Expr]:
    """Return candidates for v in log(v) = side, if the side is a*v**n + b."""
    b, varying = sp.expand(side).as_independent(v, as_Add=True)
    a, power = sp.factor(varying).as_independent(v, as_Add=False)
    base, n = power.as_base_exp()
    if base != v:
        return []
    return [(w / (-n * a)) ** (1 / n) for w in _lambert(-n * a, n * sp.factor(b))]


def _first_roots(form: sp.Expr, price: sp.Symbol, y: sp.Symbol) -> list[sp.Expr]:
    return list(itertools.islice(roots(joined_powers(form), price, y), MOST_CANDIDATES))


def closed_inverse(
    forms: list[sp.Expr], curvature: sp.Expr, y: sp.Symbol, price: sp.Symbol, points: Points, budget: Budget
) -> sp.Expr | None:
    """Return an inverse of the slope that the sample points confirm, or None. `forms` are spellings of that slope."""
    slope = forms[0]
    with np.errstate(all="ignore"):
        prices, curvatures, amounts = np.broadcast_arrays(
            evaluate(slope, points), evaluate(curvature, points), points[y]
        )
        responds = np.abs(curvatures * amounts) > _LEAST_ELASTICITY * np.abs(prices)
        usable = responds & (np.abs(curvatures) < _MOST_CURVATURE) & (np.abs(prices) > _LEAST_PRICE)
    if not usable.any() or has_too_many_functions(slope, y):
        return None
    points = dict(zip((*points, price), take((*points.values(), prices), usable), strict=True))
    for form in dict.fromkeys(forms):
        found = budget.run(functools.partial(_first_roots, form, price, y), INVERSE_CALLS)
        candidates = [root for root in found or () if not root.has(sp.I, sp.zoo, sp.nan, sp.re, sp.im, sp.arg)]
        chosen = _choose(candidates, slope, y, price, points)
        if chosen is not None:
            return chosen
    return None


def _choose(
    candidates: list[sp.Expr], slope: sp.Expr, y: sp.Symbol, price: sp.Symbol, points: Points
) -> sp.Expr | None:
    """Return a candidate that is right at every point; else a choice between two; else one that is right at most."""

    def is_right(candidate: sp.Expr) -> np.ndarray:
        """Return, for each point, whether the candidate recovers its amount from its price."""
        with np.errstate(all="ignore"):
            found = evaluate(candidate, points)
            amount_error = np.abs(found - points[y])
            price_error = np.abs(evaluate(slope, {**points, y: found}) - points[price])
            same_amount = amount_error <= _AMOUNT_TOLERANCE * np.abs(points[y])
            same_price = price_error <= _PRICE_TOLERANCE * np.abs(points[price])
            return same_amount | (same_price & (amount_error <= _NEARBY * np.abs(points[y])))

    right = {candidate: is_right(candidate) for candidate in candidates}
    for candidate in right:
        if right[candidate].all():
            return candidate
    for first, second in itertools.permutations(right, 2):
        if (right[first] | right[second]).all():
            # Choose by the price's sign, or else by which of the two has the smaller residual.
            residuals = [sp.Abs(slope.xreplace({y: root}) - price, evaluate=False) for root in (first, second)]
            for condition in (price > 0, sp.Le(*residuals, evaluate=False)):
                either = sp.Piecewise((first, condition), (second, True), evaluate=False)
                if is_right(either).all():
                    return either
    best = max(right, key=lambda candidate: right[candidate].mean(), default=None)
    # The rest are degenerate or ill-conditioned rows, which each solve detects and searches instead.
    return best if best is not None and right[best].mean() >= _LEAST_SHARE_RIGHT else None
