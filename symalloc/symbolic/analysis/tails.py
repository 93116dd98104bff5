"""Gaussian tails as one function. SymPy writes erfc(-y) as 2 - erfc(y), which cancels just where it matters."""

from __future__ import annotations

import sympy as sp


class erfc(sp.Function):
    """The complementary error function, which SymPy leaves as it is written."""

    is_positive = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return -2 * sp.exp(-(self.args[0] ** 2)) / sp.sqrt(sp.pi)


def _as_one_tail(node: sp.Expr) -> sp.Expr:
    """Return c + c*erf(u), c - c*erf(u) or 2*c - c*erfc(u) as a multiple of one `erfc`, and SymPy's erfc as ours."""
    if isinstance(node, sp.erfc):
        return erfc(*node.args)
    constant, rest = node.as_coeff_Add()
    weight, function = rest.as_coeff_Mul()
    if isinstance(function, sp.erf) and abs(constant) == abs(weight):
        return constant * erfc(-(weight / constant) * function.args[0])
    if isinstance(function, erfc) and constant == -2 * weight:
        return -weight * erfc(-function.args[0])
    return node


def with_whole_tails(expression: sp.Basic) -> sp.Basic:
    """Return the expression with each spelling of a tail, such as (1 + erf(u))/2, as a multiple of `erfc`."""
    if not expression.has(sp.erf, sp.erfc):
        return expression
    return expression.replace(
        lambda node: node.free_symbols and (node.is_Add or isinstance(node, sp.erfc)), _as_one_tail
    )
