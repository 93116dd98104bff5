"""Rewrites that keep a formula's value and remove its overflow or cancellation in floating point.

For example, log(1 + u) becomes log1p(u), exp(u) - 1 becomes expm1(u), log(1 + exp(u)) becomes softplus(u), and
exp(u)/(1 + exp(u)) becomes 1/(1 + exp(-u)). The rules take `visit`, which rewrites the operands in turn.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import sympy as sp

from symalloc.symbolic.analysis.algebra import base_and_exponent
from symalloc.symbolic.analysis.inverses import wright_omega
from symalloc.symbolic.analysis.pieces import frozen
from symalloc.symbolic.analysis.tails import erfc
from symalloc.symbolic.model.expressions import rebuilt

_Visit = Callable[[sp.Basic], sp.Basic]
_Powers = dict[sp.Expr, sp.Expr]  # a product, as the integer power of each base

# These are printed as calls to the runtime's functions of the same names. charged(a, b) is a*b, but zero where a is.
log1p, expm1, softplus, logaddexp, logcosh, logerfc, erfcx, xlogy, charged = sp.symbols(
    "log1p expm1 softplus logaddexp logcosh logerfc erfcx xlogy charged", cls=sp.Function
)


class _Exponential(NamedTuple):
    """The term weight*exp(exponent)."""

    weight: sp.Expr
    exponent: sp.Expr


def stable(expression: sp.Expr) -> sp.Expr:
    """Return the expression in a form that has the same value, and is safer in floating point."""
    known: dict[sp.Basic, sp.Basic] = {}

    def visit(node: sp.Basic) -> sp.Basic:
        if node.is_Atom:
            return node
        if node not in known:
            known[node] = _rewritten(node, visit)
        return known[node]

    return visit(frozen(expression, {}) if expression.has(sp.Piecewise) else expression)


def _rewritten(node: sp.Basic, visit: _Visit) -> sp.Basic:
    """Apply the rule for the node's outermost operation."""
    if isinstance(node, sp.log):
        return _logarithm(node.args[0], visit)
    if isinstance(node, sp.LambertW):
        argument, *lower_branch = node.args
        if not lower_branch and isinstance(argument, sp.exp):
            return wright_omega(visit(argument.exp))
    if node.is_Mul:
        node = _with_growth_cancelled(_with_density_joined(node))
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
    """Return u if the node is exp(u), or a positive number to a symbolic power that equals exp(u); otherwise None."""
    if isinstance(node, sp.exp):
        return node.exp
    if node.is_Pow and node.base.is_number and node.base.is_positive and not node.exp.is_number:
        return node.exp * sp.log(node.base)
    return None


def _scaled_exponential(term: sp.Expr) -> _Exponential | None:
    """Return a term as weight*exp(exponent), or None if it has no exponential factor."""
    factors = sp.Mul.make_args(term)
    exponentials = [factor for factor in factors if _exponent(factor) is not None]
    if not exponentials:
        return None
    weight = sp.Mul(*(factor for factor in factors if factor not in exponentials))
    return _Exponential(weight, sp.Add(*map(_exponent, exponentials)))


def _terms_as_exponentials(total: sp.Expr) -> list[_Exponential]:
    """Return each term of a sum as weight*exp(exponent), with an exponent of zero where it has none."""
    return [_scaled_exponential(term) or _Exponential(term, sp.S.Zero) for term in total.args]


def _logarithm(u: sp.Expr, visit: _Visit) -> sp.Expr:
    """Return a stable form of log(u)."""
    if isinstance(u, sp.cosh):
        return logcosh(visit(*u.args))
    if isinstance(u, erfc):
        return logerfc(visit(*u.args))
    if isinstance(u, sp.exp):
        return visit(u.exp)
    if isinstance(u, sp.tanh):
        return -log1p(2 / expm1(2 * visit(*u.args)))
    if u.is_Add:
        terms = _terms_as_exponentials(u)
        has_positive_weights = all(term.weight.is_number and term.weight.is_positive for term in terms)
        if has_positive_weights and any(term.exponent != 0 for term in terms):  # it is a log-sum-exp
            total, *others = [visit(term.exponent) + sp.log(term.weight) for term in terms]
            for other in others:
                total = softplus(other) if total == 0 else logaddexp(total, other)
            return total
        constant, rest = u.as_coeff_Add()
        if constant == -1 and _exponent(rest) is not None:  # log(exp(v) - 1) = v + log(1 - exp(-v))
            v = visit(_exponent(rest))
            return v + sp.log(-expm1(-v))
        if constant == 1 and _exponent(-rest) is None:  # 1 - exp(v) is left to expm1
            return log1p(visit(rest))
    if u.is_Mul or u.is_Pow:
        expanded = _logarithm_of_product(u, visit)
        if expanded is not None:
            return expanded
    return sp.log(visit(u), evaluate=False)


def _logarithm_of_product(u: sp.Expr, visit: _Visit) -> sp.Expr | None:
    """Return log(u) with a term for each factor that is positive and can overflow, or None if u has no such factor.

    For example, log(1/(1 + exp(-y))) becomes -softplus(-y).
    """
    terms = []
    rest = []
    for factor in sp.Mul.make_args(u):
        base, power = base_and_exponent(factor)
        if isinstance(base, sp.exp | sp.cosh | erfc) or (base.is_Add and base.has(sp.exp) and base.is_positive):
            terms.append(power * _logarithm(base, visit))
        else:
            rest.append(factor)
    return sp.Add(*terms) + sp.log(visit(sp.Mul(*rest))) if terms else None


def _sum(node: sp.Expr, visit: _Visit) -> sp.Expr:
    """Return a sum with each pair of terms b*exp(u) - b written as b*expm1(u)."""
    terms = list(node.args)
    for term in node.args:
        part = _scaled_exponential(term)
        if part is not None and term in terms and -part.weight in terms:
            terms.remove(-part.weight)
            terms[terms.index(term)] = part.weight * expm1(part.exponent)
    return sp.Add(*map(visit, terms))


def _with_density_joined(product: sp.Expr) -> sp.Expr:
    """Write a gamma density u**k*exp(-u)/gamma(k) as one exponential, since for a large k each factor overflows."""
    exponentials = [factor for factor in product.args if isinstance(factor, sp.exp)]
    gamma_symbols = set().union(*(f.free_symbols for factor in exponentials for f in factor.atoms(sp.loggamma)))
    powers = [factor for factor in product.args if factor.is_Pow and factor.exp.free_symbols & gamma_symbols]
    if not powers:
        return product
    exponents = [factor.exp for factor in exponentials]
    if not all(-power.base in sp.Add.make_args(sp.Add(*exponents)) for power in powers):
        return product
    exponent = sp.Add(*exponents, *(xlogy(power.exp, power.base) for power in powers))
    return sp.Mul(sp.exp(exponent), *(factor for factor in product.args if factor not in exponentials + powers))


def _with_growth_cancelled(product: sp.Expr) -> sp.Expr:
    """Divide out what would be inf/inf or 0/0 far out, as in exp(u)/(1 + exp(u)), sinh/cosh and exp(-u**2)/erfc(u)."""
    powers = {}
    for factor in sp.Mul.make_args(product):
        base, power = factor.args if factor.is_Pow and factor.exp.is_Integer else (factor, sp.S.One)
        powers[base] = power
    changed = False
    divisors = [base for base, power in powers.items() if power < 0]
    for divisor in divisors:
        if isinstance(divisor, sp.cosh):
            changed |= _cancel_sinh(powers, divisor)
        elif divisor.is_Add or isinstance(divisor, erfc):
            changed |= _cancel_exponential(powers, divisor) or _shift_exponentials(powers, divisor)
    return sp.Mul(*(base**power for base, power in powers.items())) if changed else product


def _cancel_sinh(powers: _Powers, divisor: sp.Expr) -> bool:
    """Replace sinh(u)/cosh(u) by tanh(u) in `powers`, and return whether it occurred."""
    sinh = sp.sinh(*divisor.args)
    if powers.get(sinh, 0) <= 0:
        return False
    tanh = sp.tanh(*divisor.args)
    count = min(powers[sinh], -powers[divisor])
    powers[sinh] -= count
    powers[divisor] += count
    powers[tanh] = powers.get(tanh, 0) + count
    return True


def _cancel_exponential(powers: _Powers, divisor: sp.Expr) -> bool:
    """Move a factor exp(n*u) into a divisor that behaves like exp(u), and return whether there was such a factor.

    The divisor is a sum with a term in exp(u), or it is erfc(t), for which u is -t**2. This changes `powers`.
    """
    is_tail = isinstance(divisor, erfc)
    if is_tail:
        (t,) = divisor.args
        exponents = [-(t**2)]
    else:
        exponents = [term.exponent for term in map(_scaled_exponential, divisor.args) if term is not None]
    numerators = [factor for factor, power in powers.items() if power == 1 and _exponent(factor) is not None]
    for u in exponents:
        for factor in numerators:
            count = _exponent(factor) / u
            if is_tail and not count.is_Number:
                count = sp.cancel(count)
            if count.is_Integer and 0 < count <= -powers[divisor]:
                if is_tail:
                    scaled = erfcx(t)
                else:
                    terms = _terms_as_exponentials(divisor)
                    scaled = sp.Add(*(term.weight * sp.exp(term.exponent - u) for term in terms))
                powers[factor] = sp.S.Zero
                powers[divisor] += count
                powers[scaled] = powers.get(scaled, 0) - count
                return True
    return False


def _exponentials(node: sp.Expr) -> list[_Exponential]:
    """Return the terms of a sum of exponentials, or none if some term has no exponential."""
    terms = [_scaled_exponential(term) for term in sp.Add.make_args(node)]
    return [] if None in terms else list(filter(None, terms))


def _shift_exponentials(powers: _Powers, divisor: sp.Expr) -> bool:
    """Take the largest exponent out of a divisor such as exp(u) + exp(v), and out of what it divides, as softmax does.

    This changes `powers`, and returns whether it did.
    """
    numerators = [factor for factor, power in powers.items() if power == 1 and _exponentials(factor)]
    exponents = [term.exponent for term in _exponentials(divisor)]
    if len(exponents) < 2 or len(numerators) != 1 or any(exponent.has(sp.Max) for exponent in exponents):
        return False
    (numerator,) = numerators
    largest = sp.Max(*exponents, evaluate=False)
    count = -powers[divisor]
    for factor, shift in ((divisor, largest), (numerator, count * largest)):
        shifted = sp.Add(*(term.weight * sp.exp(term.exponent - shift) for term in _exponentials(factor)))
        powers[shifted] = powers.pop(factor)
    return True


def _with_limit_at_zero(product: sp.Expr, visit: _Visit) -> sp.Expr:
    """Return a product with u*log(u) written as xlogy(u, u), which is 0 where u is."""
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
    """Return a derivative in which each term that could be 0/0 is zero wherever its coefficient is.

    For example, the slope of sqrt(g*y) is g/(2*sqrt(g*y)), which is 0/0 for every y in a row where g is 0.
    """

    def is_at_risk(node: sp.Basic) -> bool:
        """Return whether the node is a product whose coefficient and divisor can vanish with the same column."""
        if not node.is_Mul:
            return False
        coefficient, varying = node.as_independent(variable, as_Add=False)
        powers = [factor for factor in sp.Mul.make_args(varying) if factor.is_Pow and not factor.exp.is_positive]
        products = [power.base for power in powers if power.base.is_Mul]
        for power in powers:  # a line can vanish too, as that of Max(0, u)**1.5 does on the piece where it is zero
            intercept, rest = power.base.as_independent(variable, as_Add=True)
            if intercept.free_symbols and rest.is_Mul and not power.exp.is_integer:
                products.append(rest)
        columns = _columns_in_numerator(coefficient, variable)
        return any(_columns_in_numerator(product, variable) & columns for product in products)

    return derivative.replace(is_at_risk, lambda node: charged(*node.as_independent(variable, as_Add=False)))


def _columns_in_numerator(product: sp.Expr, variable: sp.Symbol) -> set[sp.Symbol]:
    """Return the symbols in the numerator of a product's constant factor."""
    constant, _ = product.as_independent(variable, as_Add=False)
    numerator, _ = sp.fraction(constant)
    return numerator.free_symbols


def negated(form: sp.Expr) -> sp.Expr:
    """Return the negative of a stable form, with its grouping kept. SymPy's own minus would regroup a product."""
    if form.is_Add:
        return sp.Add._from_args(list(map(negated, form.args)), True)
    factors = list(sp.Mul.make_args(form))
    number = -factors.pop(0) if factors[0].is_Number else sp.S.NegativeOne
    if number != 1 or not factors:
        factors.insert(0, number)
    return sp.Mul._from_args(factors, True)
