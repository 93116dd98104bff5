"""Arguments at which a function jumps, written so that float64 finds each jump where exact arithmetic does.

SymPy holds y/49 as y times 1/49, which rounds: 98 times that is below 2. Over a whole denominator there is one
division, and it is exact whenever its result is whole.
"""

from __future__ import annotations

import functools
import math
from fractions import Fraction

import sympy as sp

from symalloc.runtime.tolerances import TINY
from symalloc.symbolic.model.aggregates import entry_of
from symalloc.symbolic.model.expressions import unevaluated

JUMPING = (sp.floor, sp.ceiling, sp.sign, sp.Heaviside, sp.Rel)
LARGEST_EXACT = 2**53  # every whole number up to this is a float
LARGEST_DIVISOR = 10**6  # of a fraction that Python rounded before SymPy saw it, as in y/49.0


class quotient(sp.Function):
    """quotient(numerator, denominator) is a division that SymPy does not turn into a product."""

    is_number = False


def _as_fraction(number: sp.Expr) -> sp.Expr:
    """Return the simple fraction that rounds to this number, if there is one."""
    if not (number.is_Number and math.isfinite(float(number))):
        return number
    simple = Fraction(float(number)).limit_denominator(LARGEST_DIVISOR)
    if float(simple) == float(number):
        return sp.Rational(simple)
    return sp.Rational(repr(float(number))) if number.is_Float else number


def over_whole_denominator(node: sp.Expr) -> tuple[sp.Expr, int]:
    """Return a numerator whose sums and products have whole coefficients, and its denominator.

    Where float64 could not hold those numbers exactly, return the node itself over one.
    """
    if node.is_Number:
        fraction = _as_fraction(node)
        if not fraction.is_Rational:
            return node, 1
        numerator = sp.Integer(fraction.p)
        denominator = fraction.q
    elif node.is_Mul:
        factors = [over_whole_denominator(factor) for factor in node.args]
        numerator = sp.Mul._from_args([top for top, _ in factors if top != 1], True)
        denominator = math.prod(bottom for _, bottom in factors)
    elif node.is_Add:
        terms = [over_whole_denominator(term) for term in node.args]
        denominator = math.lcm(*(bottom for _, bottom in terms))
        numerator = sp.Add(*(top * (denominator // bottom) for top, bottom in terms))
    else:
        return node, 1
    if denominator == 1 or max([denominator, *map(abs, numerator.atoms(sp.Integer))]) > LARGEST_EXACT:
        return node, 1
    return numerator, denominator


def divided_once(node: sp.Basic) -> sp.Basic:
    """Return the node with each of its sums and products over a whole denominator."""
    if not node.args or not node.free_symbols:
        return node
    numerator, denominator = over_whole_denominator(node) if node.is_Add or node.is_Mul else (node, 1)
    if denominator.bit_count() > 1:  # a power of two has an exact reciprocal
        return quotient(divided_once(numerator), denominator)
    return unevaluated(node, [divided_once(part) for part in node.args])


@functools.lru_cache(maxsize=4096)
def with_exact_jumps(node: sp.Basic) -> sp.Basic:
    """Return the node with each step's argument and each comparison `divided_once`. This must be the last rewriting."""
    if isinstance(node, JUMPING):
        return divided_once(node)
    return unevaluated(node, [with_exact_jumps(part) for part in node.args]) if node.args else node


def _is_stored(term: sp.Expr) -> bool:
    """Return whether a term is a number, a symbol or an entry of a vector, with either sign."""
    return any(own.is_Atom or isinstance(own, entry_of) for own in (term, -term))


def distance_to_computed_jump(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """Return a formula for how near, relatively, the argument of some jump is to its threshold.

    A comparison of the variable with a stored number does not round, so it does not count.
    """
    distances = []
    for node in sorted(expression.atoms(*JUMPING), key=sp.default_sort_key):
        if not node.has(variable) or node.args[0].has(sp.Piecewise) or node.args[-1].has(sp.Piecewise):
            continue
        left = node.args[0]
        if isinstance(node, sp.floor | sp.ceiling):
            right = sp.floor(sp.Add._from_args([sp.S.Half, left], True), evaluate=False)
        else:
            right = node.args[1] if isinstance(node, sp.Rel) else sp.S.Zero
        terms = [term for side in (left, right) for term in sp.Add.make_args(side) if term != 0]
        if len(terms) > 2 or not all(map(_is_stored, terms)):
            distance = sp.Abs(divided_once(left) - divided_once(right), evaluate=False)
            distances.append(distance / sp.Add(TINY, *(sp.Abs(term, evaluate=False) for term in terms)))
    return sp.Min(*distances, evaluate=False) if len(distances) > 1 else next(iter(distances), sp.oo)
