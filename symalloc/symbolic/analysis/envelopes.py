"""Crossings that need not all be found.

Any one term of a Min is at least that Min. So where a fee rises with a Min, the pieces that are solved lie on or above
the fee, whichever crossings were missed. An answer at which they equal it is then optimal for the fee too.
``certificate/crossings.py`` checks that.
"""

from __future__ import annotations

from collections.abc import Iterator

import sympy as sp

from symalloc.symbolic.analysis.pieces import switch_functions
from symalloc.symbolic.model.shapes import Shape
from symalloc.symbolic.model.vocabulary import STAIRS, SWITCHES


def _terms(node: sp.Expr, y: sp.Symbol, weight: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    fixed, moving = node.as_independent(y, as_Add=False)
    if moving.is_Add:
        for term in moving.args:
            yield from _terms(term, y, weight * fixed)
    else:
        yield weight * fixed, moving


def envelope_weights(whole: sp.Expr, shape: Shape) -> dict[sp.Expr, sp.Expr]:
    """For the conditions that qualify, a factor. While it is not negative, a missed root can only flatter the fee."""
    if shape.role != "eta" or shape.title.nonconvex or shape.vectors:
        return {}
    terms, found = list(_terms(whole, shape.variable, sp.Integer(shape.title.sign))), dict[sp.Expr, sp.Expr]()
    for weight, node in terms:
        if isinstance(node, sp.Min | sp.Max | sp.Abs) and not weight.has(*SWITCHES, *STAIRS):
            others = sp.Tuple(*node.args, *(other for own, other in terms if (own, other) != (weight, node)))
            shared = {switch for other in others.atoms(*SWITCHES) for switch in switch_functions(other)}
            signed = weight if isinstance(node, sp.Min) else -weight
            found |= dict.fromkeys(set(switch_functions(node)) - shared, signed)
    return found
