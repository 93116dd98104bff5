"""Expressions as one line of text for people."""

from __future__ import annotations

import sympy as sp
from sympy.printing.str import StrPrinter

from symalloc.model.expressions import substitute


class _TextPrinter(StrPrinter):
    def _print_Float(self, number: sp.Float) -> str:
        return f"{float(number):.15g}"

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return symbol.name if symbol.name.isprintable() else repr(symbol.name)

    def _print_select(self, node: sp.Expr) -> str:
        pairs = zip(node.args[::2], node.args[1::2], strict=True)
        return (
            f"Piecewise({', '.join(f'({self._print(value)}, {self._print(condition)})' for value, condition in pairs)})"
        )


def with_decimals(expression: sp.Basic) -> sp.Basic:
    """Long fractions, which came from decimals, as decimals again."""
    long = {
        number: sp.Float(float(number))
        for number in expression.atoms(sp.Rational)
        if number.q > 99 or abs(number.p) > 2**53
    }
    return substitute(expression, long) if long else expression


def as_text(expression: sp.Basic, most: int = 400) -> str:
    text = _TextPrinter().doprint(with_decimals(expression))
    return text if len(text) <= most else text[: most - 3] + "..."
