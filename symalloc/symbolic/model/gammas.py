"""The incomplete gamma functions, divided by the complete one, which keeps them between 0 and 1."""

from __future__ import annotations

import sympy as sp


class gamma_shape_slope(sp.Function):
    """The derivative of `gamma_below` in its shape. It has no closed form, and only gradients need it."""


class gamma_below(sp.Function):
    is_number = False

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        shape, u = self.args
        if argindex == 1:
            return gamma_shape_slope(shape, u)
        return u ** (shape - 1) * sp.exp(-u) * sp.exp(-sp.loggamma(shape))


class gamma_above(sp.Function):
    is_number = False

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        return -gamma_below(*self.args).fdiff(argindex)


def with_gammas_related(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """gamma(k + 1) as k*gamma(k), where both occur, so that they can cancel."""
    shapes = sorted({f.args[0] for f in expression.atoms(sp.loggamma) if not f.has(variable)}, key=sp.default_sort_key)
    raised = {}
    for high in shapes:
        steps = [int(high - low) for low in shapes if (high - low).is_Integer and 0 < high - low <= 8]
        if steps:
            low = high - max(steps)
            raised[sp.loggamma(high)] = sp.loggamma(low) + sp.Add(*(sp.log(low + k) for k in range(max(steps))))
    return expression.xreplace(raised) if raised else expression
