"""Prints expressions for people to read, as one line of text or as LaTeX."""

from __future__ import annotations

import math
import re

import sympy as sp
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from symalloc.runtime.tolerances import TINY
from symalloc.symbolic.model.expressions import is_extreme, unevaluated

# How LaTeX's mathematics shows each character that it, Markdown or HTML would otherwise read as markup.
_IN_LATEX = str.maketrans(
    {character: "\\" + character for character in " _$#%&{}"}
    | {"\\": r"\backslash ", "<": r"\lt ", ">": r"\gt ", "`": r"\grave{}", "^": r"\hat{}", "~": r"\sim "}
    | {"*": r"\ast ", "|": r"\vert ", "-": r"\text{-}"}
)


class _TextPrinter(StrPrinter):
    """A printer that shows the library's own nodes in the notation that users write."""

    def _print_Float(self, number: sp.Float) -> str:
        if is_extreme(number) and not TINY < abs(float(number)) < math.inf:  # float64 cannot hold it
            return str(sp.Float(number, 15))
        return f"{float(number):.15g}"

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        """Print a name, in backticks if the parser would need them."""
        if symbol.name.isidentifier() or symbol.name == "...":
            return symbol.name
        return f"`{symbol.name}`" if symbol.name.isprintable() else repr(symbol.name)

    def _print_every(self, node: sp.Expr) -> str:
        start, period = map(self._print, node.args)
        return f"{start} plus multiples of {period}"

    def _print_Mean(self, node: sp.Expr) -> str:
        term, _ = node.args
        return f"mean({self._print(term)})"

    def _print_Level(self, node: sp.Expr) -> str:
        formula, *_ = node.args
        return f"({self._print(formula)})" if formula.is_Add else self._print(formula)

    _print_Each = _print_Level

    def _print_Stepped(self, node: sp.Expr) -> str:
        _, term, *_ = node.args
        return f"mean({self._print(term)})"

    def _print_select(self, node: sp.Expr) -> str:
        pairs = zip(node.args[::2], node.args[1::2], strict=True)
        return (
            f"Piecewise({', '.join(f'({self._print(value)}, {self._print(condition)})' for value, condition in pairs)})"
        )


class _MathPrinter(LatexPrinter):
    """A printer that shows a column's name as it is, and not as a letter with subscripts and accents."""

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        if symbol.name in greek_letters_set or re.fullmatch("[A-Za-z][0-9]*", symbol.name):
            return super()._print_Symbol(symbol, style)
        name = symbol.name if symbol.name.isprintable() else repr(symbol.name)
        return rf"\mathit{{{name.translate(_IN_LATEX)}}}"


def with_decimals(expression: sp.Basic) -> sp.Basic:
    """Return the expression with decimals in place of fractions that are long, or that came from decimals."""
    if expression.is_Rational:
        decimal = abs(expression.p) > 1 and expression.q > 2 and 10**20 % expression.q == 0
        return sp.Float(expression, 15) if expression.q > 99 or abs(expression.p) > 2**53 or decimal else expression
    if expression.is_Pow and expression.exp.is_Rational and expression.exp.q < 99:
        return unevaluated(expression, [with_decimals(expression.base), expression.exp])
    return unevaluated(expression, [with_decimals(part) for part in expression.args]) if expression.args else expression


def as_latex(expression: sp.Basic) -> str:
    """Return the expression as LaTeX, without delimiters. A thin space keeps long names apart in a product."""
    return _MathPrinter({"mul_symbol": r"\,"}).doprint(with_decimals(expression)).strip()


def as_text(expression: sp.Basic, most: int = 400) -> str:
    """Return the expression as text, cut short to at most `most` characters."""
    text = _TextPrinter().doprint(with_decimals(expression))
    return text if len(text) <= most else text[: most - 3] + "..."
