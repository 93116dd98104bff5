"""Lifts the numbers out of expressions, so that those which differ only in numbers can share one shape.

An expression's template is its tree as nested tuples (SymPy class, *children), with a slot in place of each number.
So 2*log(1 + 3*y) and 5*log(1 + 7*y) have one template, which is filled again as c1*log(1 + c2*y), with the columns
c1 = (2, 5) and c2 = (3, 7).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symalloc.errors import InputError
from symalloc.runtime.lanes import Array
from symalloc.symbolic.model.expressions import Written, is_extreme, rebuilt, root_form
from symalloc.symbolic.model.jumps import JUMPING, over_whole_denominator

_SLOT = "#"
_KEPT_HALVES = range(-16, 17)  # an exponent of so many halves stays in the template, as the analysis can use it


class Lifted(NamedTuple):
    """An expression taken apart: its template, and the numbers that fill the slots, in order."""

    template: Any
    numbers: list[sp.Expr]


def lift(node: sp.Basic, scaled: bool = True, rooted: bool = False) -> Lifted:
    """Return the node's template and numbers.

    If `scaled`, the node gets a slot for a coefficient even if that is 1, so that y and 2*y match. If `rooted`,
    a*u - a*d is taken as a*(u - d), which stays exactly zero at u = d (see `root_form`).
    """
    if isinstance(node, sp.Expr) and node.is_number:
        if is_extreme(node) or node.is_infinite:  # as a float in a column, an extreme number might round to zero
            return Lifted(node, [])
        return Lifted(_SLOT, [node])
    if rooted and (factors := root_form(node)) is not None:
        weight, difference = factors
        return _joined(sp.Mul, [lift(difference), lift(weight)])
    if node.is_Add:
        terms = _in_order([lift(term) for term in node.args if not term.is_number])
        if constants := [term for term in node.args if term.is_number]:
            terms.append(lift(sp.Add(*constants)))
        return _joined(sp.Add, terms)
    if isinstance(node, sp.Expr) and (scaled or node.is_Mul):
        factors = sp.Mul.make_args(node)
        parts = _in_order([lift(factor, scaled=False, rooted=True) for factor in factors if not factor.is_number])
        coefficient = sp.Mul(*(factor for factor in factors if factor.is_number))
        return _joined(sp.Mul, [*parts, lift(coefficient)])
    if node.is_Atom:
        return Lifted(node, [])
    if isinstance(node, JUMPING):
        return _joined(node.func, [_lift_as_fraction(part) for part in node.args])
    if node.is_Pow:
        base = lift(node.base, scaled=False, rooted=True)
        if node.exp.is_Number and 2 * float(node.exp) in _KEPT_HALVES:
            return _joined(sp.Pow, [base, Lifted(sp.Rational(int(2 * float(node.exp)), 2), [])])
        return _joined(node.func, [base, lift(node.exp, rooted=True)])
    parts = [lift(part, rooted=not _is_log1p(node)) for part in node.args]
    return _joined(node.func, _in_order(parts) if isinstance(node, sp.Min | sp.Max) else parts)


def _joined(kind: Any, parts: list[Lifted]) -> Lifted:
    """Return a node of this SymPy class, whose arguments are the parts."""
    template = (kind, *(part.template for part in parts))
    return Lifted(template, [number for part in parts for number in part.numbers])


def _lift_as_fraction(node: sp.Expr) -> Lifted:
    """Lift the argument of a jump. Its denominator gets a slot of its own, as a reciprocal would round."""
    if node.is_number:
        return lift(node)
    numerator, denominator = over_whole_denominator(node)
    reciprocal = Lifted((sp.Pow, _SLOT, sp.S.NegativeOne), [sp.Integer(denominator)])
    return _joined(sp.Mul, [lift(numerator), reciprocal])


def _is_log1p(node: sp.Basic) -> bool:
    """Return whether the node is log(1 + u), whose 1 must stay as it is."""
    if not isinstance(node, sp.log):
        return False
    constant, _ = node.args[0].as_coeff_Add()
    return bool(constant == 1)


def _in_order(parts: list[Lifted]) -> list[Lifted]:
    """Return the arguments of a commutative node in an order that does not depend on their numbers."""
    return sorted(parts, key=lambda part: _template_text(part.template))


def _template_text(template: Any) -> str:
    """Return a template as text, to sort by."""
    if type(template) is tuple:
        kind, *children = template
        return f"{kind.__name__}({','.join(map(_template_text, children))})"
    if isinstance(template, str):
        return template
    return template.name if template.is_Symbol else str(template)


def _filled(template: Any, fillers: Iterator[sp.Expr]) -> Any:
    """Return the expression that has the next of the `fillers` in each slot of the template."""
    if type(template) is not tuple:
        return next(fillers) if isinstance(template, str) else template
    kind, *children = template
    arguments = [_filled(child, fillers) for child in children]
    if kind in (sp.Min, sp.Max):
        return rebuilt(kind(*arguments, evaluate=False), arguments)
    return kind(*arguments)


def _known_column(values: Array, columns: dict[str, Array]) -> sp.Expr | None:
    """Return the symbol of a column that has these values, or its negative if that has, or else None."""
    for name, column in columns.items():
        for sign in (1, -1):
            if (values == sign * column).all():
                return sign * sp.Symbol(name)
    return None


def with_numbers_lifted(
    template: Any, members: list[list[sp.Expr]], variable: sp.Symbol, where: str
) -> tuple[Written, dict[str, Array]]:
    """Return the formula that expressions with one template share, and its new columns.

    `members` holds each expression's numbers. A number that is the same in all of them stays in the formula. Slots
    that agree in every member, up to one sign, share a column.
    """
    try:
        by_slot = np.array([[float(number) for number in numbers] for numbers in members]).T
    except (TypeError, OverflowError):
        by_slot = np.array([np.nan])
    if not np.isfinite(by_slot).all():
        raise InputError(f"{where} contains a constant that is not a real number within 1e308.")
    taken = {symbol.name for symbol in _filled(template, (sp.Dummy() for _ in by_slot)).free_symbols} | {variable.name}
    unused_names = (name for k in itertools.count(1) if (name := f"c{k}") not in taken)
    columns: dict[str, Array] = {}
    fillers = []
    for exact_number, values in zip(members[0], by_slot, strict=True):
        if (values == values[0]).all():
            fillers.append(exact_number)
        elif (known := _known_column(values, columns)) is not None:
            fillers.append(known)
        else:
            name = next(unused_names)
            columns[name] = values
            fillers.append(sp.Symbol(name))
    return Written(_filled(template, iter(fillers)), variable), columns
