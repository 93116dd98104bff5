"""Products regrouped so that no factor overflows or vanishes where the whole does not.

SymPy writes (x/1e9)**40 as x**40/10**360, and exp(0.5*(x - 2000)) as 5e-435*exp(0.5*x). This folds them back.
"""

from __future__ import annotations

import math

import sympy as sp

from symalloc.runtime.tolerances import LARGEST, TINY
from symalloc.symbolic.model.expressions import is_extreme, root_form, unevaluated, with_exponentials_joined

HIGH_POWER = 6  # lower powers of any usual data stay far within range


def balanced(node: sp.Basic) -> sp.Basic:
    """The last step before printing: SymPy's own arithmetic would undo it."""
    if not node.args or (isinstance(node, sp.Expr) and node.is_number):
        return node
    if (found := root_form(node)) is not None and not is_extreme(found[0]):
        return sp.Mul._from_args(found, True)
    node = with_exponentials_joined(node) if node.is_Mul else node
    node = unevaluated(node, [balanced(part) for part in node.args])
    return _with_powers_joined(node) if node.is_Mul else node


def _with_powers_joined(product: sp.Expr) -> sp.Expr:
    constant = sp.Mul(*(factor for factor in product.args if factor.is_number))
    least = 2 if is_extreme(constant) else HIGH_POWER
    high = [f for f in product.args if not f.is_number and f.is_Pow and f.exp.is_Number and abs(f.exp) >= least]
    if not high or not (is_extreme(constant) or len(high) > 1):
        return product
    count = int(min(abs(factor.exp) for factor in high))
    # A power of two, so that no digit is lost.
    scale = (
        sp.Integer(2) ** round(float(sp.log(abs(constant)).n()) / math.log(2) / count)
        if is_extreme(constant)
        else sp.S.One
    )
    inner = [scale] * (scale != 1) + [f.base if f.exp > 0 else sp.Pow(f.base, -1, evaluate=False) for f in high]
    left = [(factor.base, factor.exp - count * sp.sign(factor.exp)) for factor in high]
    factors = [constant / scale**count, sp.Pow(sp.Mul._from_args(inner, True), count, evaluate=False)]
    factors += [
        base if power == 1 else sp.Pow(base, power, evaluate=False) for base, power in left if not power.is_zero
    ]
    return sp.Mul._from_args(factors + [f for f in product.args if not f.is_number and f not in high], True)


def unrepresentable(node: sp.Basic) -> sp.Expr | None:
    """A constant that float64 would round to zero or infinity, or rob of digits."""
    if isinstance(node, sp.Expr) and node.is_number:
        known = node.is_finite and node.is_extended_real and node != 0
        return node if known and not TINY <= abs(float(node)) <= LARGEST else None
    parts = list(node.args)
    if node.is_Mul:  # its numbers are printed as one
        parts = [sp.Mul(*(f for f in parts if f.is_number)), *(f for f in parts if not f.is_number)]
    return next((found for part in parts if (found := unrepresentable(part)) is not None), None)
