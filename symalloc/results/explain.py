"""The derivation of a solver, in words."""

from __future__ import annotations

import contextlib
import math
import textwrap
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import sympy as sp

from symalloc.data.dataset import Dataset
from symalloc.data.rows import Rows, format_amount
from symalloc.data.schema import ROLES, SIDES, Source
from symalloc.errors import SymallocError
from symalloc.numeric.methods.sampling import FEWEST_USERS
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.proofs.prover import AMOUNT, Box, check_rows, holds_on, hull_of, proving_box, rows_of_branch
from symalloc.results.convexity import convexity_in_words
from symalloc.results.rebuilding import Recorder, rebuilt_problem
from symalloc.results.sole_capacity import sole_finite
from symalloc.runtime.program import Claim, Curve
from symalloc.runtime.tolerances import HUGE, SMALLEST
from symalloc.symbolic.analysis.calculus import derivative
from symalloc.symbolic.analysis.derive import Derivation, Formulas
from symalloc.symbolic.analysis.inverses import textbook
from symalloc.symbolic.analysis.nodes import Mean
from symalloc.symbolic.analysis.pieces import MIDDLE
from symalloc.symbolic.analysis.terms import Term
from symalloc.symbolic.codegen.source import Model
from symalloc.symbolic.model.expressions import renamed
from symalloc.symbolic.model.text import as_text

MOST_SHAPES = 12
_SEARCHES = {
    "SDM": "each class serves its users in order of their slopes, until that of its cost is reached",
    "SQ": "each class solves one linear equation, on the right segment of its users' demand",
    "BS": "each class has a bracketed Newton search for the price at which its users' demand meets its supply",
}
_NEEDS = {
    "domain": "is real",
    "pole": "has no pole inside the bounds",
    "cusp": "is smooth inside the bounds",
    "switch": "has no root that is missed and could change the answer",
}


def _algorithm(model: Model, data: Dataset, on_dask: bool) -> Iterator[str]:
    """Yield sentences on what really runs, where that is more than the paper's method of this name."""
    method = model.selection.method
    form = data.form
    if method == "BB":
        yield (
            "What runs is branch and bound on the Lagrangian relaxation. Each user's range is cut into subintervals. "
            "Tangents bound the function where it bends the right way, chords where it bends the other way, and "
            "intervals on the second derivative elsewhere. The tree branches on users who are between two amounts."
        )
        return
    if form.uses and (on_dask or sole_finite(form, data.capacities) is None):
        yield (
            "What runs is Newton's method on the dual function, in all the capacities' prices at once, within rounds "
            "of the proximal point method. It is not the paper's bisection, although `method` names it BS."
        )
        return
    if method in _SEARCHES:
        yield f"What runs is a bracketed Newton search on the capacity price. At each such price, {_SEARCHES[method]}."
    if form.integer:
        yield "Amounts are whole. Each user takes every unit that is worth more than its price, so there is no tree."
    if not form.uses and form.usages["phi"].stated_in_y:
        yield "phi is the same multiple of y throughout each class, so it is solved as that multiple of the total x."
    if model.nets and not form.has_own_use:
        yield "Each class has one user, who answers the capacity price directly, so no class needs a search."
    elif data.count >= FEWEST_USERS and not on_dask and method in _SEARCHES:
        yield "With so many users, the search may start from the prices of a sample."


def _widest(claim: Claim, box: Box) -> Box:
    """Drop each condition that the claim does not need."""
    subdivide = not holds_on(claim, box)
    for name, (low, high) in box.items():
        weaker = [
            (-math.inf, math.inf),
            (0.0 if low > 0 else low, 0.0 if high < 0 else math.inf),
            (low, math.inf),
            (-math.inf, high),
        ]
        wider = (ends for ends in weaker if ends[0] <= low and ends[1] >= high and ends != (low, high))
        box = next(
            (trial for ends in wider if holds_on(claim, trial := box | {name: ends}, subdivide and name != AMOUNT)), box
        )
    return box


def _conditions(box: Box, variable: str) -> str:
    found = []
    for name, (low, high) in box.items():
        name = variable if name == AMOUNT else name
        found += [f"{name} > 0" if low == SMALLEST else f"{name} >= {format_amount(low)}"] * (low > -HUGE)
        found += [f"{name} < 0" if high == -SMALLEST else f"{name} <= {format_amount(high)}"] * (high < HUGE)
    return f"wherever {', '.join(found)}" if found else "for all values"


def _proof(claim: Claim, curve: Curve, rows: Rows | None, variable: str) -> str:
    if rows is None or not rows.count:
        return f"checked on each row's {', '.join(claim.columns) or 'bounds'} when it is solved"
    box = proving_box(claim, hull_of(rows, claim.columns))
    if box is not None:
        how = "by the signs of its factors" if holds_on(claim, box) else "by interval subdivision"
        return f"{_conditions(_widest(claim, box), variable)}, {how}"
    try:
        doubt = check_rows(claim, curve, rows)
    except SymallocError as error:
        return f"NOT for this data. {error}".rstrip(".")
    return (
        "on each row's own bounds, by interval arithmetic"
        if doubt is None
        else "NEITHER PROVED NOR REFUTED for this data"
    )


def _branch(derivation: Derivation, formulas: Formulas, curve: Curve, rows: Rows | None) -> Iterator[str]:
    title = derivation.shape.title
    y = as_text(derivation.shape.variable)
    if not (derivation.piecewise and formulas.degree in (0, 1)):
        if derivation.piecewise:
            yield f"On a piece it is {as_text(formulas.expression)}."
        by_terms = derivative(formulas.first, derivation.shape.variable)
        yield f"Second derivative: {min(as_text(formulas.second), as_text(by_terms), key=len)}"
    said = set()
    for claim in formulas.claims:
        fact = (
            f"It is {claim.text}, as that is {'<=' if title.convexity == 'concave' else '>='} 0:"
            if claim.kind == "curvature"
            else f"{claim.text} {_NEEDS[claim.kind]}:"
        )
        if (line := f"{fact} {_proof(claim, curve, rows, y)}.") not in said:
            said.add(line)
            yield line


def _shape(derivation: Derivation, term: Term, curve: Curve, block: Block | None, replies: bool) -> Iterator[str]:
    yield f"Derivative: {as_text(term.derivative)}"
    if any(formulas.slope.has(Mean) for formulas in derivation.branches):
        yield "Each sum is one loop over a row's vectors. It bends the right way wherever its term does."
    if derivation.kinks or derivation.switches:
        kinks = [renamed(kink, {MIDDLE: derivation.shape.variable}) for kink in derivation.kinks]
        points = [as_text(kink, 60) for kink in kinks[:6]] + ["..."] * (len(kinks) > 6)
        points += [f"the roots of {as_text(switch, 60)}" for switch in derivation.switches]
        yield (
            f"It may have kinks at {', '.join(points)}. "
            "Each solve cuts the rows there"
            + (
                "."
                if curve.title.nonconvex
                else ", and checks that the value is continuous and the slope turns the right way."
            )
        )
        if not curve.title.nonconvex and any(formulas.degree in (0, 1) for formulas in derivation.branches):
            yield "Its affine pieces need no further proof."
    for k, formulas in enumerate(derivation.branches):
        if formulas.claims or term.curvature != "affine":
            yield from _branch(derivation, formulas, curve, None if block is None else rows_of_branch(block, k))
    if curve.title.nonconvex and term.curvature != "affine" and block is not None:
        yield from convexity_in_words(block)
    if derivation.shape.role == "eta" and replies:
        yield from _inversion(derivation, term.inverse)


def _inversion(derivation: Derivation, inverse: sp.Expr | None) -> Iterator[str]:
    y = as_text(derivation.shape.variable)
    side = "above" if derivation.shape.title.sign > 0 else "below"
    if all(branch.degree in (0, 1) for branch in derivation.branches):
        yield f"No inverse is needed: a user takes all it can while its slope is {side} the price."
    elif inverse is not None:
        yield f"Inverse of the derivative: {y} = {as_text(inverse)}"
        yield "It was tested on sample points. Each pass checks it against the slope, and searches where it fails."
    else:
        yield (
            f"The inverse is numeric, as no rule solves derivative = price for {y}: "
            "each user gets a bracketed Newton search."
        )


def _reply(net: Derivation) -> Iterator[str]:
    yield f"It pays {net.weights[1]} for each unit of its own use, and its class's price for each unit of y."
    for formulas in net.branches:
        if formulas.inverse is not None or len(net.branches) == 1:
            yield f"Its gain from one more unit, before that price: {as_text(formulas.first)}"
        if formulas.degree not in (0, 1):
            yield from _inversion(net, formulas.inverse and textbook(formulas.inverse))


def _blocks(model: Model, data: Dataset) -> dict[str, Block]:
    """The problem's own blocks, as far as its data lets them be built."""
    recorder = Recorder()
    with contextlib.suppress(SymallocError):  # solve() says why
        problem = rebuilt_problem(model, data, recorder)
        problem.instance()
        if data.form.uses:
            _ = problem.class_uses
    return recorder.blocks


def _columns(data: Dataset) -> Iterator[str]:
    named: list[tuple[Hashable, Source]] = [
        (name, source) for sources in data.sources.values() for name, source in sources.items()
    ]
    stated = dict(zip(("class", *SIDES), (data.form.by, *data.form.bounds), strict=True))
    for title, reserved in data.reserved.items():
        named += [
            (stated[name] if title == "users" or name == "class" else name, own) for name, own in reserved.items()
        ]
    for name, source in dict.fromkeys(named):
        if source.header != name:
            yield f"{name!r} is read from {source.header!r} in {source.table}, which differs only in case or spaces."
    used = {source for _, source in named}
    for title, headers in data.headers.items():
        unused = [repr(header) for header in headers if (title, header) not in used]
        if unused:
            yield f"Not used, in {title}: {', '.join(unused[:30])}{', ...' * (len(unused) > 30)}."


def explain(model: Model, terms: Sequence[Term], data: Dataset, deferred: bool) -> str:
    sections: list[tuple[str, list[str]]] = []
    program = model.code.program
    curves = [curve for role in ROLES for curve in getattr(program, role)]
    replies = not data.form.has_own_use and model.selection.method != "BB"
    with np.errstate(all="ignore"):
        blocks = {} if deferred else _blocks(model, data)
        for k, (derivation, term, curve) in enumerate(zip(model.derivations, terms, curves, strict=True)):
            name = curve.name.replace(curve.title.role, curve.title.name)
            y = as_text(derivation.shape.variable)
            title = f"{name}({y}) = {curve.text}" + (
                {"affine": " is affine", "any": ", of any shape"}.get(term.curvature, f", to be {term.curvature}")
            )
            lines = (
                list(_shape(derivation, term, curve, blocks.get(curve.name), replies))
                if k < MOST_SHAPES or curve.title.role != "eta"
                else []
            )
            lifted = [own for own in derivation.shape.lifted if own not in derivation.shape.vectors]
            names = [
                repr(n)
                for n, own in zip(data.form.names, program.uses, strict=False)
                if curve.name in {c.name for c in own}
            ]
            lines = [f"It serves {', '.join(names)}, each with its own columns."] * bool(names) + lines
            sections.append(
                (
                    title,
                    [f"{', '.join(lifted)}: the numbers in which the given expressions differ."] * bool(lifted) + lines,
                )
            )
    for net in model.nets[:MOST_SHAPES] if data.form.has_own_use else ():
        sections.append((f"A user's reply, for {net.shape.stated()}", list(_reply(net))))
    selection = model.selection
    sections.append(
        (
            f"Method: {selection.method}",
            [f"Chosen because {selection.reason}.", *(f"Not {name}: {why}." for name, why in selection.passed_over)],
        )
    )
    sections[-1][1].extend(_algorithm(model, data, deferred))
    checks = ["Every solve checks these conditions on its own data, and proves them afresh for data outside them."]
    sections.append(("Data", [*checks, *_columns(data)]))
    return "\n\n".join(
        "\n".join(
            [
                title,
                *(
                    textwrap.fill(
                        line,
                        100,
                        initial_indent="  ",
                        subsequent_indent="      ",
                        break_long_words=False,
                        break_on_hyphens=False,
                    )
                    for line in lines
                ),
            ]
        )
        for title, lines in sections
    )
