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
    """Yield a pair (weight, term) for each term of a nested sum, where the weight is free of y."""
    constant, varying = node.as_independent(y, as_Add=False)
    if varying.is_Add:
        for term in varying.args:
            yield from _terms(term, y, weight * constant)
    else:
        yield weight * constant, varying


def envelope_weights(whole: sp.Expr, shape: Shape) -> dict[sp.Expr, sp.Expr]:
    """Return a weight for each switch function that belongs to just one Min, Max or Abs among a fee's terms.

    It is the weight of that term, written as a Min. While it is nonnegative, a missed root can only overestimate
    the fee.
    """
    if shape.role != "eta" or shape.title.nonconvex or shape.vectors:
        return {}
    terms = list(_terms(whole, shape.variable, sp.Integer(shape.title.sign)))
    found: dict[sp.Expr, sp.Expr] = {}
    for weight, node in terms:
        if isinstance(node, sp.Min | sp.Max | sp.Abs) and not weight.has(*SWITCHES, *STAIRS):
            other_terms = [other for other_weight, other in terms if (other_weight, other) != (weight, node)]
            elsewhere = sp.Tuple(*node.args, *other_terms)
            shared = {switch for other in elsewhere.atoms(*SWITCHES) for switch in switch_functions(other)}
            weight_as_min = weight if isinstance(node, sp.Min) else -weight
            found |= dict.fromkeys(set(switch_functions(node)) - shared, weight_as_min)
    return found
