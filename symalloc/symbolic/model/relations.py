"""Tells a user who gave a whole constraint as `phi` how to state it."""

from __future__ import annotations

import sympy as sp

from symalloc.errors import InputError
from symalloc.symbolic.model.parser import parse_relation

_SENSES = {"<": "<=", "<=": "<=", "==": "==", ">=": ">=", ">": ">="}


def _has_amount(side: sp.Expr) -> bool:
    return any(symbol.name in ("x", "y") for symbol in side.atoms(sp.Symbol))


def is_relation(given: object, where: str) -> bool:
    """Return whether a statement compares two sides. Python's == makes False of two expressions at once."""
    if given is False or given is sp.false:
        return True
    return isinstance(parse_relation(given, where) if isinstance(given, str) else given, sp.Rel)


def refuse_relation(given: object, where: str) -> None:
    """Raise if a use was given as a relation, and show the arguments that state it."""
    if given is False or given is sp.false:  # Python's == compares two expressions at once
        raise InputError(f"{where} is False, as == makes it. Give the use as phi=, with capacity=, and sense='=='.")
    relation = parse_relation(given, where) if isinstance(given, str) else given
    if not isinstance(relation, sp.Rel) or relation.rel_op not in _SENSES:
        return
    if _has_amount(relation.rhs) and not _has_amount(relation.lhs):
        relation = relation.reversed
    use, limit = relation.args
    if _has_amount(limit):
        use, limit = use - limit, sp.S.Zero
    quote = "'" if isinstance(given, str) else ""
    use_text, limit_text = (f"{quote}{side}{quote}" if side.free_symbols else str(side) for side in (use, limit))
    raise InputError(
        f"{where} is a relation, but it takes only the use. "
        f"Write phi={use_text}, capacity={limit_text}, sense={_SENSES[relation.rel_op]!r}."
    )
