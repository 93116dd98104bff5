"""Moves costly subexpressions that depend only on the data out of the formulas, so that no pass repeats them."""

from __future__ import annotations

import itertools

import sympy as sp

from symalloc.symbolic.analysis.nodes import Mean
from symalloc.symbolic.analysis.pieces import all_of
from symalloc.symbolic.model.expressions import real, renamed

_QUICKER_THAN_A_LOAD = ("Abs", "charged", "relative", "overflowed")


def _is_costly(node: sp.Expr) -> bool:
    """Return whether the node calls a slow function, or is a power that products and a square root cannot give."""
    if isinstance(node, sp.Function):
        return node.func.__name__ not in _QUICKER_THAN_A_LOAD and not isinstance(node, all_of)
    return bool(node.is_Pow and not (node.exp.is_Rational and node.exp.q <= 2))


def hoist(
    formulas: list[sp.Expr], varying: set[sp.Symbol], taken: set[str]
) -> tuple[list[sp.Expr], dict[sp.Symbol, sp.Expr]]:
    """Return the formulas with a new symbol for each costly part without `varying` symbols, and what each stands for.

    The new symbols are named h1, h2 and so on. Their names avoid those in `taken`, and are added to it.
    """
    symbols: dict[sp.Expr, sp.Symbol] = {}
    unused_names = (name for k in itertools.count(1) if (name := f"h{k}") not in taken)
    pending = list(reversed(formulas))
    seen = set()
    while pending:
        node = pending.pop()
        if node in seen or not node.free_symbols:
            continue
        seen.add(node)
        if _is_costly(node) and not node.free_symbols & varying:
            symbols[node] = real(next(unused_names))
            taken.add(symbols[node].name)
        elif not isinstance(node, Mean):  # the parts of a mean have a value for each entry, not one for each row
            pending += reversed(node.args)
    memo: dict[sp.Basic, sp.Basic] = dict(symbols)
    return [renamed(formula, memo) for formula in formulas], {symbol: node for node, symbol in symbols.items()}
