"""The incomplete gamma functions, divided by the complete one, which keeps them between 0 and 1."""

from __future__ import annotations

import sympy as sp

_MOST_STEPS_APART = 8  # of two gamma functions that are related by the recurrence


class gamma_shape_slope(sp.Function):
    """The derivative of `gamma_below` in its first argument. It has no closed form; only gradients need it."""


class gamma_below(sp.Function):
    """gamma_below(order, u) is the regularised lower incomplete gamma function, P(order, u)."""

    is_number = False

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        """Return the derivative in the argument with this number, counted from 1."""
        order, u = self.args
        if argindex == 1:
            return gamma_shape_slope(order, u)
        return u ** (order - 1) * sp.exp(-u) * sp.exp(-sp.loggamma(order))


class gamma_above(sp.Function):
    """gamma_above(order, u) is the regularised upper incomplete gamma function, 1 - P(order, u)."""

    is_number = False

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        return -gamma_below(*self.args).fdiff(argindex)


def with_gammas_related(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """Return the expression with gamma(k + 1) as k*gamma(k) where both occur, so that they can cancel."""
    orders = sorted({f.args[0] for f in expression.atoms(sp.loggamma) if not f.has(variable)}, key=sp.default_sort_key)
    raised = {}
    for high in orders:
        steps = [int(high - low) for low in orders if (high - low).is_Integer and 0 < high - low <= _MOST_STEPS_APART]
        if steps:
            low = high - max(steps)
            raised[sp.loggamma(high)] = sp.loggamma(low) + sp.Add(*(sp.log(low + k) for k in range(max(steps))))
    return expression.xreplace(raised) if raised else expression
