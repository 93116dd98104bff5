"""Closed-form inverses of a derivative, by a few rules that always end.

The rules propose every root. Sample points from the problem's own bounds then pick the branch.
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
from symalloc.symbolic.analysis.algebra import Kernels, affine_parts, common_shift, is_small, is_tangled, joined_powers
from symalloc.symbolic.analysis.numeric import Points, evaluate
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.gammas import gamma_above, gamma_below

MOST_CANDIDATES = 16
INVERSE_CALLS = 400_000


class wright_omega(sp.Function):
    """LambertW(exp(t)), which stays finite where exp(t) overflows."""


class quadratic_root(sp.Function):
    """(a, b, c, side): a root of a*z**2 + b*z + c, computed without cancellation."""


def textbook(expression: sp.Expr) -> sp.Expr:
    """The same formula in SymPy's own functions."""
    for own, whole in ((gamma_below, sp.lowergamma), (gamma_above, sp.uppergamma)):
        expression = expression.replace(own, lambda k, u, whole=whole: whole(k, u, evaluate=False) / sp.gamma(k))
    expression = expression.replace(tails.erfc, sp.erfc).replace(
        wright_omega, lambda t: sp.LambertW(sp.exp(t, evaluate=False), evaluate=False)
    )
    return expression.replace(quadratic_root, lambda a, b, c, side: (-b + side * sp.sqrt(b**2 - 4 * a * c)) / (2 * a))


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
    """Candidates for the y at which left = right."""
    if left == y:
        yield right
    elif left.has(y):
        peeled = _peeled(left, right, y)
        for inner, value in peeled:
            yield from roots(inner, value, y, depth)
        if not peeled and depth > 0:
            yield from _by_kernels(left, right, y, depth - 1)


def _peeled(left: sp.Expr, right: sp.Expr, y: sp.Symbol) -> list[tuple[sp.Expr, sp.Expr]]:
    """The equation with its outermost operation undone, where y lies on one side of that operation."""
    if left.is_Add or left.is_Mul:
        fixed, moving = left.as_independent(y, as_Add=left.is_Add)
        if fixed != left.func.identity:
            return [(moving, right - fixed if left.is_Add else right / fixed)]
        return _joined(left, right, y)
    if left.is_Pow and not left.base.has(y):
        return [(left.exp, sp.log(right) / sp.log(left.base))]
    if left.is_Pow and not left.exp.has(y):
        base, exponent = left.args
        flipped = exponent.could_extract_minus_sign()
        value, exponent = (1 / right, -exponent) if flipped else (right, exponent)
        if exponent.is_Integer and exponent % 2 and exponent > 1:
            return [(base, sp.sign(value, evaluate=False) * sp.Abs(value, evaluate=False) ** (1 / exponent))]
        root = sp.Pow(value, 1 / exponent, evaluate=bool(exponent.is_Rational and exponent.p == 1))
        return [(base, root), (base, -root)] if exponent.is_Integer and exponent > 1 else [(base, root)]
    return [(left.args[0], value) for value in UNDO[left.func](right)] if left.func in UNDO else []


def _joined(left: sp.Expr, right: sp.Expr, y: sp.Symbol) -> list[tuple[sp.Expr, sp.Expr]]:
    """a*log(u) - a*log(v) as one logarithm, and u**a/v**a as one power."""
    if left.is_Add:
        pairs = [term.as_independent(y, as_Add=False) for term in left.args]
        ratios = [weight / pairs[0][0] for weight, _ in pairs]
        if all(isinstance(part, sp.log) for _, part in pairs) and all(ratio.is_Integer for ratio in ratios):
            product = sp.Mul(*(part.args[0] ** ratio for (_, part), ratio in zip(pairs, ratios, strict=True)))
            return [(product, sp.exp(right / pairs[0][0]))]
    elif all(factor.is_Pow and not factor.exp.has(y) and not factor.exp.is_Integer for factor in left.args):
        first = left.args[0].exp
        ratios = [sp.cancel(factor.exp / first) for factor in left.args]
        if all(ratio.is_Number and float(ratio) in (1, -1) for ratio in ratios):
            return [(sp.Mul(*(f.base ** int(r) for f, r in zip(left.args, ratios, strict=True))), right ** (1 / first))]
    return []


def _by_kernels(left: sp.Expr, right: sp.Expr, y: sp.Symbol, depth: int) -> Iterator[sp.Expr]:
    if found := common_shift(left, y):
        shifted, inner, shift = found
        for root in roots(shifted, right, inner, depth + 1):
            yield from roots(shift, root, y, depth)
        return
    target = sp.Dummy("target")
    kernels = Kernels(left)
    if not is_small(kernels.rational):
        return
    numerator = sp.expand(sp.fraction(sp.cancel(kernels.rational - target))[0])
    unknowns = [unknown for unknown in kernels.moving(y) if numerator.has(unknown)]
    kernels.meaning[target] = right
    if len(unknowns) == 1:
        for root in _polynomial_roots(sp.Poly(numerator, *unknowns)):
            yield from roots(kernels.restored(unknowns[0]), kernels.restored(root), y, depth)
    elif len(unknowns) == 2 and unknowns[0] == y:
        yield from _with_one_kernel(numerator, unknowns[1], kernels, y, depth)
    elif left.has(sp.sinh, sp.cosh, sp.tanh):
        yield from roots(left.rewrite([sp.sinh, sp.cosh, sp.tanh], sp.exp), right, y, depth)


def _polynomial_roots(polynomial: sp.Poly) -> Iterator[sp.Expr]:
    """Roots other than zero, where it is linear or quadratic in a power of its unknown."""
    terms = {power: sp.factor_terms(coefficient) for (power,), coefficient in polynomial.terms()}
    lowest, z = min(terms), sp.Dummy("z")
    step = math.gcd(*(power - lowest for power in terms))
    if step == 0 or max(terms) - lowest > 2 * step:
        return
    c, b, a = (terms.get(lowest + k * step, sp.S.Zero) for k in range(3))
    for value in [-c / b] if a == 0 else [quadratic_root(a, b, c, side) for side in (1, -1)]:
        yield from roots(z**step, value, z)


def _with_one_kernel(
    numerator: sp.Expr, name: sp.Dummy, kernels: Kernels, y: sp.Symbol, depth: int
) -> Iterator[sp.Expr]:
    """An equation in y and in one root, logarithm or exponential of it."""
    kernel, polynomial = kernels.meaning[name], sp.Poly(numerator, name)
    if polynomial.degree() != 1:
        return
    factor, rest = polynomial.all_coeffs()
    if kernel.is_Pow and kernel.exp == sp.S.Half:
        radicand = Kernels(kernel.base)
        if len(radicand.moving(y)) == 1:
            kernels.meaning.update(radicand.meaning)
            squared = sp.factor(rest**2 - factor**2 * radicand.rational)
            for part in sp.Mul.make_args(sp.fraction(squared)[0]):
                if part.as_base_exp()[0].is_Add and part.has(y):
                    yield from map(kernels.restored, _polynomial_roots(sp.Poly(part.as_base_exp()[0], y)))
        return
    exponential = isinstance(kernel, sp.exp) or (kernel.is_Pow and not kernel.base.has(y))
    if not (exponential or isinstance(kernel, sp.log)):
        return
    inner = kernel.args[0] if not kernel.is_Pow else kernel.exp * sp.log(kernel.base)
    v = sp.Dummy("v", real=True)
    back = list(itertools.islice(roots(inner, v, y, depth), 2))
    if len(back) == 1:
        other_side = sp.cancel((-rest / factor).xreplace({y: back[0]}))
        for root in (_lambert_exponential if exponential else _lambert_logarithm)(other_side, v):
            yield kernels.restored(back[0].xreplace({v: root}))


def _lambert(scale: sp.Expr, exponent: sp.Expr) -> list[sp.Expr]:
    """The real w with w*exp(w) = scale*exp(exponent)."""
    argument = scale * sp.exp(exponent)
    return [
        wright_omega(exponent + sp.log(scale)),
        sp.LambertW(argument, evaluate=False),
        sp.LambertW(argument, -1, evaluate=False),
    ]


def _lambert_exponential(side: sp.Expr, v: sp.Dummy) -> list[sp.Expr]:
    """exp(v) = a*v + b, or 1/(a*v + b)."""
    for sign, line in ((-1, affine_parts(side, v)), (1, affine_parts(sp.cancel(1 / side), v))):
        if line and line[0] != 0:
            a, b = map(sp.factor, line)
            return [sign * w - b / a for w in _lambert(sign / a, sign * b / a)]
    return []


def _lambert_logarithm(side: sp.Expr, v: sp.Dummy) -> list[sp.Expr]:
    """log(v) = a*v**n + b."""
    b, moving = sp.expand(side).as_independent(v, as_Add=True)
    a, power = sp.factor(moving).as_independent(v, as_Add=False)
    base, n = power.as_base_exp()
    if base != v:
        return []
    return [(w / (-n * a)) ** (1 / n) for w in _lambert(-n * a, n * sp.factor(b))]


def _first_roots(form: sp.Expr, price: sp.Symbol, y: sp.Symbol) -> list[sp.Expr]:
    return list(itertools.islice(roots(joined_powers(form), price, y), MOST_CANDIDATES))


def closed_inverse(
    forms: list[sp.Expr], curvature: sp.Expr, y: sp.Symbol, price: sp.Symbol, points: Points, budget: Budget
) -> sp.Expr | None:
    """The inverse of the derivative, given in several `forms`, that is right at every sample point."""
    with np.errstate(all="ignore"):
        prices, bends = np.broadcast_arrays(evaluate(forms[0], points), evaluate(curvature, points), points[y])[:2]
        telling = (
            (np.abs(bends * points[y]) > 1e-4 * np.abs(prices)) & (np.abs(bends) < 1e150) & (np.abs(prices) > 1e-150)
        )
    if not telling.any() or is_tangled(forms[0], y):
        return None
    points = dict(zip((*points, price), take((*points.values(), prices), telling), strict=True))
    for form in dict.fromkeys(forms):
        found = budget.run(functools.partial(_first_roots, form, price, y), INVERSE_CALLS)
        candidates = [
            candidate for candidate in found or () if not candidate.has(sp.I, sp.zoo, sp.nan, sp.re, sp.im, sp.arg)
        ]
        chosen = _choose(candidates, forms[0], y, price, points)
        if chosen is not None:
            return chosen
    return None


def _choose(
    candidates: list[sp.Expr], slope: sp.Expr, y: sp.Symbol, price: sp.Symbol, points: Points
) -> sp.Expr | None:
    def hits(candidate: sp.Expr) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = evaluate(candidate, points)
            close = np.abs(found - points[y]) <= 1e-6 * np.abs(points[y])
            same_slope = np.abs(evaluate(slope, {**points, y: found}) - points[price]) <= 1e-12 * np.abs(points[price])
            return close | (same_slope & (np.abs(found - points[y]) <= 0.5 * np.abs(points[y])))

    right = {candidate: hits(candidate) for candidate in candidates}
    for candidate, hit in right.items():
        if hit.all():
            return candidate
    for first, second in itertools.permutations(right, 2):
        if (right[first] | right[second]).all():
            misses = [sp.Abs(slope.xreplace({y: candidate}) - price, evaluate=False) for candidate in (first, second)]
            for condition in (price > 0, sp.Le(*misses, evaluate=False)):
                either = sp.Piecewise((first, condition), (second, True), evaluate=False)
                if hits(either).all():
                    return either
    best = max(right, key=lambda candidate: right[candidate].mean(), default=None)
    # The rest are degenerate or ill-conditioned rows, which each solve detects and searches instead.
    return best if best is not None and right[best].mean() >= 0.75 else None
