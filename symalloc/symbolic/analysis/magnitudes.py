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
    """Return the node with its products regrouped against overflow.

    This must be the last step before printing, since SymPy's own arithmetic would undo it.
    """
    if not node.args or (isinstance(node, sp.Expr) and node.is_number):
        return node
    found = root_form(node)
    if found is not None:
        weight, difference = found
        if not is_extreme(weight):
            return sp.Mul._from_args((weight, difference), True)
    node = with_exponentials_joined(node) if node.is_Mul else node
    node = unevaluated(node, [balanced(part) for part in node.args])
    return _with_powers_joined(node) if node.is_Mul else node


def _with_powers_joined(product: sp.Expr) -> sp.Expr:
    """Gather a product's high powers, and any extreme constant, under one exponent: x**40/k**40 becomes (x/k)**40."""
    constant = sp.Mul(*(factor for factor in product.args if factor.is_number))
    extreme = is_extreme(constant)
    least_exponent = 2 if extreme else HIGH_POWER
    symbolic = [factor for factor in product.args if not factor.is_number]
    high = [f for f in symbolic if f.is_Pow and f.exp.is_Number and abs(f.exp) >= least_exponent]
    if not high or not (extreme or len(high) > 1):
        return product
    common = int(min(abs(power.exp) for power in high))
    scale = sp.S.One
    if extreme:  # about the constant's root, as a power of two so that no digit is lost
        scale = sp.Integer(2) ** round(float(sp.log(abs(constant)).n()) / math.log(2) / common)
    bases = [] if scale == 1 else [scale]
    bases += [power.base if power.exp > 0 else sp.Pow(power.base, -1, evaluate=False) for power in high]
    factors = [constant / scale**common, sp.Pow(sp.Mul._from_args(bases, True), common, evaluate=False)]
    for power in high:
        remainder = power.exp - common * sp.sign(power.exp)
        if not remainder.is_zero:
            factors.append(power.base if remainder == 1 else sp.Pow(power.base, remainder, evaluate=False))
    factors += [factor for factor in symbolic if factor not in high]
    return sp.Mul._from_args(factors, True)


def unrepresentable(node: sp.Basic) -> sp.Expr | None:
    """Return a constant in the node that float64 would round to zero or infinity, or rob of digits; or None."""
    if isinstance(node, sp.Expr) and node.is_number:
        is_ordinary = node.is_finite and node.is_extended_real and node != 0
        return node if is_ordinary and not TINY <= abs(float(node)) <= LARGEST else None
    parts = list(node.args)
    if node.is_Mul:  # its numbers are printed as one
        parts = [sp.Mul(*(f for f in parts if f.is_number)), *(f for f in parts if not f.is_number)]
    for part in parts:
        found = unrepresentable(part)
        if found is not None:
            return found
    return None
