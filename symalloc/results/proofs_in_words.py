"""States what was proved of a function, and under which conditions on its data."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import sympy as sp

from symalloc.data.rows import Rows, format_amount
from symalloc.errors import SymallocError
from symalloc.numeric.proofs.prover import AMOUNT, Box, check_rows, holds_on, hull_of, proving_box
from symalloc.results.rendering import Line
from symalloc.runtime.program import Claim, Curve
from symalloc.runtime.tolerances import HUGE, SMALLEST

# What a claim of each kind says about a part of the function.
_FACTS = {
    "domain": "is real",
    "pole": "has no pole between the bounds",
    "cusp": "is smooth between the bounds",
    "switch": "has no root that the search misses and that could change the answer",
}


def in_series(items: Sequence[str | sp.Basic | Line]) -> Line:
    """Return the items as a list in words, such as "a, b and c"."""
    line: list[str | sp.Basic] = []
    for k, item in enumerate(items):
        if k:
            line.append(" and " if k == len(items) - 1 else ", ")
        line.extend(item if isinstance(item, tuple) else [item])
    return tuple(line)


def _widest(claim: Claim, box: Box) -> Box:
    """Return the box without each condition that the claim does not need."""
    needs_subdivision = not holds_on(claim, box)
    for name, (low, high) in box.items():
        only_signs = (0.0 if low > 0 else low, 0.0 if high < 0 else math.inf)
        for ends in [(-math.inf, math.inf), only_signs, (low, math.inf), (-math.inf, high)]:
            wider_low, wider_high = ends
            is_wider = wider_low <= low and wider_high >= high and ends != (low, high)
            if is_wider and holds_on(claim, box | {name: ends}, needs_subdivision and name != AMOUNT):
                box = box | {name: ends}
                break
    return box


def _conditions(box: Box, variable: sp.Symbol) -> list[sp.Basic]:
    """Return the inequalities that make up a box."""
    conditions = []
    for name, (low, high) in box.items():
        symbol = variable if name == AMOUNT else sp.Symbol(name)
        if low == SMALLEST:
            conditions.append(sp.Gt(symbol, 0, evaluate=False))
        elif low > -HUGE:
            conditions.append(sp.Ge(symbol, sp.Number(format_amount(low)), evaluate=False))
        if high == -SMALLEST:
            conditions.append(sp.Lt(symbol, 0, evaluate=False))
        elif high < HUGE:
            conditions.append(sp.Le(symbol, sp.Number(format_amount(high)), evaluate=False))
    return conditions


def _proof(claim: Claim, curve: Curve, rows: Rows | None, variable: sp.Symbol) -> tuple[str, Line]:
    """Return the words that go before a claim, and those after it. Raise the error of a claim that the rows refute."""
    if rows is None or not rows.count:
        return "To be checked by each solve", (" for each row",)
    box = proving_box(claim, hull_of(rows, claim.columns))
    if box is None:
        if check_rows(claim, curve, rows) is None:
            return "Proved", (" for each row of this data, by interval arithmetic",)
        return "Neither proved nor refuted", (" for this data. If a solve cannot settle that, it is not certified",)
    conditions = _conditions(_widest(claim, box), variable)
    where = (", wherever ", *in_series(conditions)) if conditions else (", for all data",)
    return "Proved", where if holds_on(claim, box) else (*where, ", by interval subdivision")


def refuted(error: SymallocError) -> Line:
    """Return the statement that the problem's own data fails a check."""
    return (f"This data fails a check: {error}",)


def proofs_in_words(
    claims: Sequence[Claim], curve: Curve, rows: Rows | None, variable: sp.Symbol, subject: str
) -> Iterator[Line]:
    """Yield a statement of each claim with its proof. `subject` is what to call the formula that they are about.

    Claims about the same part with the same proof share a statement. The first that is refuted ends the list.
    """
    facts: dict[tuple[str, str, Line], list[str]] = {}
    refusal = None
    for claim in claims:
        try:
            verdict, conditions = _proof(claim, curve, rows, variable)
        except SymallocError as error:
            refusal = error
            break
        if claim.kind == "curvature":
            facts.setdefault((verdict, subject, conditions), []).append(f"is {claim.text}")
        else:
            facts.setdefault((verdict, claim.text, conditions), []).append(_FACTS[claim.kind])
    for (verdict, part, conditions), own in facts.items():
        yield (f"{verdict}: {part} {' and '.join(dict.fromkeys(own))}", *conditions, ".")
    if refusal is not None:
        yield refuted(refusal)
