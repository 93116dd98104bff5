"""Rewrites that keep a formula's value and remove its overflow or cancellation in floating point."""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp

from symalloc.symbolic.analysis.inverses import wright_omega
from symalloc.symbolic.analysis.pieces import frozen
from symalloc.symbolic.analysis.tails import erfc
from symalloc.symbolic.model.expressions import rebuilt

log1p, expm1, softplus, logaddexp, logcosh, logerfc, erfcx, xlogy, charged = sp.symbols(
    "log1p expm1 softplus logaddexp logcosh logerfc erfcx xlogy charged", cls=sp.Function
)


def stable(expression: sp.Expr) -> sp.Expr:
    known: dict[sp.Basic, sp.Basic] = {}

    def visit(node: sp.Basic) -> sp.Basic:
        if node.is_Atom:
            return node
        if node not in known:
            known[node] = _rewritten(node, visit)
        return known[node]

    return visit(frozen(expression, {}) if expression.has(sp.Piecewise) else expression)


def _rewritten(node: sp.Basic, visit: Callable[[sp.Basic], sp.Basic]) -> sp.Basic:
    if isinstance(node, sp.log):
        return _logarithm(node.args[0], visit)
    if isinstance(node, sp.LambertW) and len(node.args) == 1 and isinstance(node.args[0], sp.exp):
        return wright_omega(visit(node.args[0].args[0]))
    if node.is_Mul:
        node = _with_tails_paired(_with_density_joined(node))
        if node.is_Mul:
            return _with_limit_at_zero(node, visit)
    if node.is_Add:
        return _sum(node, visit)
    if node.is_Atom:
        return node
    arguments = [visit(argument) for argument in node.args]
    if all(new is old for new, old in zip(arguments, node.args, strict=True)):
        return node
    if isinstance(node, sp.Rel | sp.Abs | sp.Pow | sp.sign | sp.LambertW):
        return node.func(*arguments, evaluate=False)
    return rebuilt(node, arguments)


def _exponent(node: sp.Expr) -> sp.Expr | None:
    """u, if the node is exp(u) or a constant to a moving power."""
    if isinstance(node, sp.exp):
        return node.args[0]
    if node.is_Pow and node.base.is_number and node.base.is_positive and not node.exp.is_number:
        return node.exp * sp.log(node.base)
    return None


def _scaled_exponential(term: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """(b, u), if the term is b*exp(u)."""
    found = [factor for factor in sp.Mul.make_args(term) if _exponent(factor) is not None]
    weight = sp.Mul(*(factor for factor in sp.Mul.make_args(term) if factor not in found))
    return (weight, sp.Add(*map(_exponent, found))) if found else None


def _logarithm(u: sp.Expr, visit: Callable[[sp.Basic], sp.Basic]) -> sp.Expr:
    if isinstance(u, sp.cosh | erfc):
        return (logcosh if isinstance(u, sp.cosh) else logerfc)(visit(u.args[0]))
    if isinstance(u, sp.exp):
        return visit(u.args[0])
    if isinstance(u, sp.tanh):
        return -log1p(2 / expm1(2 * visit(u.args[0])))
    if u.is_Add:
        constant, rest = u.as_coeff_Add()
        parts = [_scaled_exponential(term) or (term, sp.S.Zero) for term in u.args]
        if any(power != 0 for _, power in parts) and all(
            weight.is_number and weight.is_positive for weight, _ in parts
        ):
            exponents = [visit(power) + sp.log(weight) for weight, power in parts]
            total = exponents[0]
            for other in exponents[1:]:
                total = softplus(other) if total == 0 else logaddexp(total, other)
            return total
        if constant == -1 and _exponent(rest) is not None:
            return visit(_exponent(rest)) + sp.log(-expm1(-visit(_exponent(rest))))
        if constant == 1 and _exponent(-rest) is None:
            return log1p(visit(rest))
    if u.is_Mul or u.is_Pow:
        lifted = _logarithm_of_product(u, visit)
        if lifted is not None:
            return lifted
    return sp.log(visit(u), evaluate=False)


def _logarithm_of_product(u: sp.Expr, visit: Callable[[sp.Basic], sp.Basic]) -> sp.Expr | None:
    """Take out the factors that are positive and can overflow, as in log(1/(1 + exp(-y)))."""
    terms, rest = [], []
    for factor in sp.Mul.make_args(u):
        base, power = factor.args if factor.is_Pow else (factor, sp.S.One)
        if isinstance(base, sp.exp | sp.cosh | erfc) or (base.is_Add and base.has(sp.exp) and base.is_positive):
            terms.append(power * _logarithm(base, visit))
        else:
            rest.append(factor)
    return sp.Add(*terms) + sp.log(visit(sp.Mul(*rest))) if terms else None


def _sum(node: sp.Expr, visit: Callable[[sp.Basic], sp.Basic]) -> sp.Expr:
    """b*exp(u) - b as b*expm1(u)."""
    terms = list(node.args)
    for term in node.args:
        part = _scaled_exponential(term)
        if part is not None and term in terms and -part[0] in terms:
            terms.remove(-part[0])
            terms[terms.index(term)] = part[0] * expm1(part[1])
    return sp.Add(*map(visit, terms))


def _with_density_joined(product: sp.Expr) -> sp.Expr:
    """u**k*exp(-u)/gamma(k) as one exponential: for a large k, each factor overflows."""
    exponentials = [factor for factor in product.args if isinstance(factor, sp.exp)]
    shapes = set().union(*(f.free_symbols for factor in exponentials for f in factor.atoms(sp.loggamma)))
    powers = [factor for factor in product.args if factor.is_Pow and factor.exp.free_symbols & shapes]
    if not powers or not all(
        -factor.base in sp.Add.make_args(sp.Add(*(f.exp for f in exponentials))) for factor in powers
    ):
        return product
    exponent = sp.Add(*(factor.exp for factor in exponentials), *(xlogy(factor.exp, factor.base) for factor in powers))
    return sp.Mul(sp.exp(exponent), *(factor for factor in product.args if factor not in exponentials + powers))


def _with_tails_paired(product: sp.Expr) -> sp.Expr:
    """Divide out what would be inf/inf or 0/0 far out: exp(u)/(1 + exp(u)), sinh/cosh, exp(-u**2)/erfc(u)."""
    powers = {}
    for factor in sp.Mul.make_args(product):
        base, power = factor.args if factor.is_Pow and factor.exp.is_Integer else (factor, sp.S.One)
        powers[base] = power
    changed = False
    for base in [base for base, power in powers.items() if power < 0]:
        if isinstance(base, sp.cosh) and powers.get(sp.sinh(base.args[0]), 0) > 0:
            count = min(powers[sp.sinh(base.args[0])], -powers[base])
            powers[sp.sinh(base.args[0])] -= count
            powers[base] += count
            powers[sp.tanh(base.args[0])] = powers.get(sp.tanh(base.args[0]), 0) + count
            changed = True
        elif base.is_Add or isinstance(base, erfc):
            changed = _pair_exponential(powers, base) or _shift_exponentials(powers, base) or changed
    return sp.Mul(*(base**power for base, power in powers.items())) if changed else product


def _pair_exponential(powers: dict[sp.Expr, sp.Expr], base: sp.Expr) -> bool:
    tail = base.args[0] if isinstance(base, erfc) else None
    inner = [_scaled_exponential(term) for term in base.args] if tail is None else [(sp.S.One, -(tail**2))]
    for _, u in filter(None, inner):
        for factor in [factor for factor, power in powers.items() if power == 1 and _exponent(factor) is not None]:
            count = _exponent(factor) / u
            count = count if count.is_Number or tail is None else sp.cancel(count)
            if count.is_Integer and 0 < count <= -powers[base]:
                if tail is None:
                    parts = [_scaled_exponential(term) or (term, sp.S.Zero) for term in base.args]
                    shrunk = sp.Add(*(weight * sp.exp(power - u) for weight, power in parts))
                else:
                    shrunk = erfcx(tail)
                powers[factor], powers[base] = sp.S.Zero, powers[base] + count
                powers[shrunk] = powers.get(shrunk, 0) - count
                return True
    return False


def _exponentials(node: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    """The weights and exponents of a sum of exponentials; none for anything else."""
    parts = [_scaled_exponential(term) for term in sp.Add.make_args(node)]
    return [] if None in parts else list(filter(None, parts))


def _shift_exponentials(powers: dict[sp.Expr, sp.Expr], base: sp.Expr) -> bool:
    """Take the largest exponent of a divisor such as exp(u) + exp(v) out of it, and out of what it divides."""
    above = [factor for factor, power in powers.items() if power == 1 and _exponentials(factor)]
    if len(_exponentials(base)) < 2 or len(above) != 1 or any(u.has(sp.Max) for _, u in _exponentials(base)):
        return False
    top, count = sp.Max(*(u for _, u in _exponentials(base)), evaluate=False), -powers[base]
    for factor, shift in ((base, top), (above[0], count * top)):
        shifted = sp.Add(*(weight * sp.exp(u - shift) for weight, u in _exponentials(factor)))
        powers[shifted] = powers.pop(factor)
    return True


def _with_limit_at_zero(product: sp.Expr, visit: Callable[[sp.Basic], sp.Basic]) -> sp.Expr:
    """u*log(u) is 0 at 0."""
    factors = list(product.args)
    for factor in product.args:
        if isinstance(factor, sp.log) and factor in factors:
            partners = [other for other in factors if other in sp.Mul.make_args(factor.args[0]) and other.free_symbols]
            partners = [other for other in partners if not (other.is_Pow and other.exp.is_negative)]
            if partners:
                factors = [other for other in factors if other not in partners]
                factors[factors.index(factor)] = xlogy(sp.Mul(*partners), factor.args[0])
    return sp.Mul(*map(visit, factors))


def with_vanishing_terms(derivative: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """The slope of sqrt(g*y) is 0/0 for every y where g is 0. Make each such term zero with its coefficient."""

    def is_at_risk(node: sp.Basic) -> bool:
        if not node.is_Mul:
            return False
        fixed, moving = node.as_independent(variable, as_Add=False)
        powers = [f for f in sp.Mul.make_args(moving) if f.is_Pow and not f.exp.is_positive]
        bases = [f.base for f in powers if f.base.is_Mul]
        for power in powers:  # as of Max(0, u)**1.5, on the piece where it is zero
            constant, rest = power.base.as_independent(variable, as_Add=True)
            bases += [rest] * bool(constant.free_symbols and rest.is_Mul and not power.exp.is_integer)
        above = sp.fraction(fixed)[0].free_symbols
        return any(sp.fraction(base.as_independent(variable)[0])[0].free_symbols & above for base in bases)

    return derivative.replace(is_at_risk, lambda node: charged(*node.as_independent(variable, as_Add=False)))
