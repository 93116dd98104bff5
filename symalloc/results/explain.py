"""Builds the explanation of a solver: each function's derivation, the limits, the method and the columns read.

`rendering.py` turns its sections into text and into typeset mathematics.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import sympy as sp

from symalloc.backends.loading import load
from symalloc.data.dataset import Dataset
from symalloc.data.schema import SIDES, Source
from symalloc.data.stated_limits import BoundsByLabel, GroupedLimit, LimitFormula, StatedLimit
from symalloc.errors import ConvexityError, SymallocError
from symalloc.numeric.methods.sampling import FEWEST_USERS
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.proofs.breakpoints import check_breakpoints
from symalloc.numeric.proofs.prover import rows_of_branch
from symalloc.results.convexity import convexity_in_words
from symalloc.results.limits import limit_label_columns
from symalloc.results.proofs_in_words import in_series, proofs_in_words, refuted
from symalloc.results.rebuilding import blocks_of_shapes, curves_of_shapes
from symalloc.results.rendering import Line, Section, rendered
from symalloc.results.sole_capacity import sole_finite
from symalloc.runtime.program import Curve
from symalloc.symbolic.analysis.calculus import derivative
from symalloc.symbolic.analysis.derive import Derivation, Formulas
from symalloc.symbolic.analysis.inverses import textbook
from symalloc.symbolic.analysis.nodes import Each, Mean, every, length_of, without_levels
from symalloc.symbolic.analysis.pieces import MIDDLE
from symalloc.symbolic.analysis.terms import ON_PIECE, Term, in_public_functions, segment
from symalloc.symbolic.codegen.source import Model
from symalloc.symbolic.model.expressions import real, renamed
from symalloc.symbolic.model.report import cell, counted
from symalloc.symbolic.model.shapes import Shape
from symalloc.symbolic.model.text import as_text

MOST_SHAPES = 12  # of the users' function, whose derivations are shown
MOST_BREAKPOINTS = 6  # that are listed for one function
MOST_UNUSED = 30  # columns that are listed for one table
_AT_EACH_PRICE = {
    "SDM": "each class serves its users in order of their slopes, for as long as that pays",
    "SQ": "each class solves one linear equation, on the segment of its demand that meets its supply",
    "BS": "a second such search finds the price at which each class's demand meets its supply",
}


def _algorithm(model: Model, data: Dataset, on_dask: bool) -> Iterator[str]:
    """Yield sentences on the algorithm that really runs under the method's name."""
    method = model.selection.method
    form = data.form
    if method == "BB" and form.uses and sole_finite(form, data.capacities) is None:
        yield (
            "What runs is a Lagrangian bound, whose reduced costs rule out most amounts, and then HiGHS on the "
            "mixed-integer programme that is left. Curved functions enter that through proved piecewise-linear bounds, "
            "which are refined where its answer lands."
        )
        yield "Each allocation is checked against the functions themselves. A solution says if its gap rests on HiGHS."
        return
    if method == "BB":
        yield (
            "What runs is branch and bound on the Lagrangian relaxation. Each user's range is cut into subintervals, "
            "on which tangents, chords or bounds on the second derivative enclose its function. "
            "The tree branches on users whom the relaxation leaves between two amounts."
        )
        return
    if form.uses and (on_dask or sole_finite(form, data.capacities) is None):
        yield (
            "What runs depends on the data: Newton's method on the dual function, in all the prices at once, if the "
            "problem is strictly curved; HiGHS if it is linear and small; and otherwise an interior-point method with "
            "an active-set finish."
        )
        yield "None is the paper's bisection, although the name is BS. The same certificate judges each one's answer."
        return
    if method in _AT_EACH_PRICE:
        yield f"What runs is a bracketed Newton search on the capacity price. At each price, {_AT_EACH_PRICE[method]}."
    else:
        yield f"What runs is the paper's {method}, inside a bracketed search on the capacity price."
    if form.integer:
        yield "Amounts are whole. Each user takes every unit that is worth more than its price, so none is branched on."
    if not form.uses and form.usages["phi"].stated_in_y:
        yield "phi is the same multiple of y throughout each class, so it is solved as that multiple of the total x."
    if model.nets and not form.has_own_use:
        yield "Each class has one user, who responds to the capacity price directly, so no class needs a search."
    elif data.count >= FEWEST_USERS and not on_dask and method in _AT_EACH_PRICE:
        yield "With so many users, the search may start from the prices of a sample."


def _method_section(model: Model, data: Dataset, on_dask: bool) -> Section:
    """Return the section on the method: why it was chosen, why others were not, and what it does."""
    selection = model.selection
    sentences = [
        f"Chosen because {selection.reason}.",
        *(f"Not {name}: {why}." for name, why in selection.passed_over),
        *_algorithm(model, data, on_dask),
    ]
    return Section((f"Method: {selection.method}",), [(sentence,) for sentence in sentences])


def _breakpoint(kink: sp.Expr, derivation: Derivation) -> Line:
    """Return a breakpoint's formula in words. One formula may stand for many points."""
    kink = renamed(kink, {MIDDLE: derivation.shape.variable})
    if isinstance(kink, every):
        start, period = (in_public_functions(part, derivation) for part in kink.args)
        return ("each multiple of ", period) if start == 0 else (start, " plus each multiple of ", period)
    formula = in_public_functions(kink, derivation)
    return ("each entry of ", formula) if kink.has(Each) else (formula,)


def _breakpoints(model: Model, derivation: Derivation, block: Block | None) -> Iterator[Line]:
    """Yield statements on where a function's pieces meet, and on what is checked there."""
    title = derivation.shape.title
    points = [_breakpoint(kink, derivation) for kink in derivation.kinks[:MOST_BREAKPOINTS]]
    if len(derivation.kinks) > MOST_BREAKPOINTS:
        points.append((f"{len(derivation.kinks) - MOST_BREAKPOINTS} more points",))
    points += [("the roots of ", in_public_functions(switch, derivation)) for switch in derivation.switches]
    yield (f"It may have {'kinks or jumps' if title.nonconvex else 'kinks'} at ", *in_series(points), ".")
    if title.nonconvex:
        return
    wrong_way = "rise" if title.convexity == "concave" else "fall"
    yield (f"Each solve checks that the value does not jump there, and that the slope does not {wrong_way}.",)
    if block is not None and block.around is not None:
        try:
            check_breakpoints(block, load(model.code.source("numpy"), "numpy"))
        except ConvexityError as error:
            yield refuted(error)


def _branch(derivation: Derivation, branch: int, curve: Curve, block: Block | None) -> Iterator[Line]:
    """Yield the second derivative of one smooth formula, and what was proved of that formula."""
    formulas = derivation.branches[branch]
    title = derivation.shape.title
    y = derivation.shape.variable
    subject = "that piece" if derivation.piecewise else title.name
    is_curved = formulas.degree not in (0, 1)
    if is_curved:
        if derivation.piecewise:
            yield ("On a piece it is ", in_public_functions(formulas.expression, derivation), ".")
        spellings = [in_public_functions(form, derivation) for form in (formulas.second, derivative(formulas.first, y))]
        yield ("Second derivative: ", min(spellings, key=lambda form: len(as_text(form))))
    rows = None if block is None else rows_of_branch(block, branch)
    yield from proofs_in_words(formulas.claims, curve, rows, y, subject)
    # A claim that holds by SymPy's own reasoning is not left for the data.
    if is_curved and not title.nonconvex and all(claim.kind != "curvature" for claim in formulas.claims):
        yield (f"Proved: {subject} is {title.convexity}, for all data.",)


def _inverse(derivation: Derivation, branches: Sequence[Formulas], inverse: sp.Expr | None) -> Iterator[Line]:
    """Yield statements on how a user's best response to a price is found on these branches."""
    y = derivation.shape.variable
    curved = [formulas for formulas in branches if formulas.degree not in (0, 1)]
    if not curved:
        side = "above" if derivation.shape.title.sign > 0 else "below"
        yield (f"No inverse is needed: a user takes more for as long as its slope is {side} the price.",)
    elif inverse is not None and not inverse.has(ON_PIECE):
        yield ("Inverse of the derivative: ", y, " = ", inverse)
        yield ("It gives each user's best response to a price. Each solve checks it against the derivative.",)
    elif all(formulas.inverse is not None for formulas in curved):
        for formulas in curved:
            on_piece = in_public_functions(textbook(formulas.inverse), derivation)
            yield ("Inverse of the derivative, on a piece: ", y, " = ", on_piece)
    else:
        yield ("No closed-form inverse was found, so a bracketed Newton search finds each user's best response.",)


def _legend(derivation: Derivation, lines: Sequence[Line]) -> Iterator[Line]:
    """Yield the meaning of each name in these lines that the compiler made up."""
    formulas = sp.Tuple(*(part for line in lines for part in line if not isinstance(part, str)))
    names = {symbol.name for symbol in formulas.free_symbols}
    of_pieces = []
    for symbol, formula in derivation.coefficients.items():
        if symbol.name in names and formula.has(MIDDLE):
            of_pieces.append(symbol)
        elif symbol.name in names and isinstance(length := without_levels(formula), length_of):
            yield ("Here ", symbol, " stands for the number of entries of ", *length.args, ".")
        elif symbol.name in names:
            yield ("Here ", symbol, " stands for ", in_public_functions(formula, derivation), ".")
    if of_pieces:
        yield ("Here ", *in_series(of_pieces), f" {'is' if len(of_pieces) == 1 else 'are'} constant on each piece.")
    if ON_PIECE.name in names:
        yield ("Here ", ON_PIECE, " is any amount inside the piece on which the best response lies.")
    if formulas.has(segment):
        yield ("Here segment(u, points) is the index of the last of the points that is not above u.",)


def _derivation(model: Model, derivation: Derivation, term: Term, curve: Curve, block: Block | None) -> Iterator[Line]:
    """Yield a function's derivatives, its breakpoints, and the proofs about it."""
    if not (term.curvature == "affine" and term.derivative.is_number):
        yield ("Derivative: ", term.derivative)
    if any(formulas.slope.has(Mean) for formulas in derivation.branches):
        yield ("Each sum or mean is computed by one loop over the entries of a row.",)
    if derivation.kinks or derivation.switches:
        yield from _breakpoints(model, derivation, block)
    for branch in range(len(derivation.branches)):
        yield from _branch(derivation, branch, curve, block)
    if term.curvature == "any" and curve.title.nonconvex and block is not None:
        yield from ((sentence,) for sentence in convexity_in_words(block))


def _heading(term: Term, curve: Curve, variable: sp.Symbol) -> Line:
    """Return a function as an equation, with the curvature that the problem needs of it."""
    title = curve.title
    if term.curvature == "affine":
        remark = " is affine"
    elif title.nonconvex:
        remark = ", which may have any curvature"
    else:
        remark = f", which must be {title.convexity}"
    return (f"{curve.name.replace(title.role, title.name)}(", variable, ") = ", term.expression, remark)


def _sharing(model: Model, data: Dataset, derivation: Derivation, curve: Curve) -> Iterator[Line]:
    """Yield statements on which of the given expressions a shape stands for."""
    uses = zip(data.form.names, model.code.program.uses, strict=False)
    capacities = [repr(name) for name, curves in uses if any(own.name == curve.name for own in curves)]
    if len(capacities) == 1:
        yield (f"This is the use of the capacity {capacities[0]}.",)
    elif capacities:
        yield ("The capacities ", *in_series(capacities), " share this formula. Each reads its own columns in it.")
    shape = derivation.shape
    if of_splines := [sp.Symbol(name) for name in shape.lifted if name in shape.vectors]:
        yield ("Here ", *in_series(of_splines), " hold a spline's knots, and its coefficients between them.")
    if lifted := [sp.Symbol(name) for name in shape.lifted if name not in shape.vectors]:
        meaning = "stands for the number" if len(lifted) == 1 else "stand for the numbers"
        yield ("Here ", *in_series(lifted), f" {meaning} in which the given expressions differ.")


def _function_sections(model: Model, terms: Sequence[Term], data: Dataset, on_dask: bool) -> Iterator[Section]:
    """Yield a section for each shape of each function."""
    responds_alone = not data.form.has_own_use and model.selection.method != "BB"
    shapes = zip(model.derivations, terms, curves_of_shapes(model), blocks_of_shapes(model, data, on_dask), strict=True)
    for k, (derivation, term, curve, block) in enumerate(shapes):
        if curve.title.role == "phi" and not data.has_capacity:
            continue
        lines = list(_sharing(model, data, derivation, curve))
        is_fee = curve.title.role == "eta"
        if k < MOST_SHAPES or not is_fee:
            try:
                lines.extend(_derivation(model, derivation, term, curve, block))
            except SymallocError as error:  # the rows cannot be cut into pieces
                lines.append(refuted(error))
            if is_fee and responds_alone:
                lines += _inverse(derivation, derivation.branches, term.inverse)
            lines += list(_legend(derivation, lines))
        yield Section(_heading(term, curve, derivation.shape.variable), lines)


def _in_written_names(lines: Sequence[Line], net: Derivation, shapes: Sequence[Shape]) -> list[Line]:
    """Return lines about a net function, in which a column that both its parts read has its own name again.

    Numbers that were lifted out of the two parts differ even if their names agree, so they get a statement instead.
    """
    lifted = {name for shape in shapes for name in shape.lifted}
    written = {}
    statements: list[Line] = []
    for part, shape in zip(net.parts, shapes, strict=True):
        for old, new in part.columns:
            if old != new and old in lifted:
                statements.append(("Here ", real(new), " stands for ", real(old), f" of {shape.title.name}."))
            elif old in shape.columns:
                written[real(new)] = real(old)
    in_own_names = [tuple(part if isinstance(part, str) else renamed(part, written) for part in line) for line in lines]
    return [*in_own_names, *statements]


def _own_use_section(model: Model, net: Derivation) -> Section:
    """Return the section on the best response of a user who pays for its own use."""
    _, capacity_price = net.weights
    shapes = [model.of(part.role)[part.shape].shape for part in net.parts]
    equations = [(f"{shape.title.name} = ", shape.written.expression) for shape in shapes]
    _, use = shapes
    verb = "pays" if use.title.sign > 0 else "earns"
    lines: list[Line] = [(f"The user {verb} ", capacity_price, " per unit of phi, and pays its class's price for y.")]
    for formulas in net.branches:
        if formulas.inverse is not None or len(net.branches) == 1:
            lines.append(("Its marginal gain, before the class's price: ", in_public_functions(formulas.first, net)))
        if formulas.degree not in (0, 1):
            inverse = None if formulas.inverse is None else in_public_functions(textbook(formulas.inverse), net)
            lines += _inverse(net, [formulas], inverse)
    lines = _in_written_names(lines, net, shapes)
    lines += list(_legend(net, lines))
    return Section(("Best response for ", *in_series(equations)), lines)


def _limit_section(limit: StatedLimit, count: int) -> Section:
    """Return the section on a limit with so many totals: what they are, and that they are affine."""
    heading = f"Limit {limit.name!r}: "
    if not isinstance(limit, GroupedLimit):
        shape = f"a matrix with {counted(count, 'line')}, and {counted(limit.matrix.nnz, 'coefficient')}"
        return Section((heading + shape,), [("Each line is a total, which is affine in y.",)])
    heading += counted(count, "total" if limit.along is None else "running total")
    if limit.by:
        heading += f", by {', '.join(map(repr, limit.by))}"
    if limit.along is not None:
        heading += f", along {limit.along!r}"
    lines: list[Line] = [
        ("Proved: the use ", written, " is affine in y, for all data.") for written in limit.use.written[:MOST_SHAPES]
    ]
    for side, bound in zip(SIDES, (limit.lower, limit.upper), strict=True):
        if isinstance(bound, LimitFormula):
            lines.append(
                (f"The {side} bound is ", bound.written[0], ". Each solve checks that a total's rows agree on it.")
            )
        elif isinstance(bound, BoundsByLabel):
            lines.append((f"The {side} bound is given by label.",))
        elif np.isfinite(bound):
            lines.append((f"The {side} bound is {cell(bound)}.",))
    return Section((heading,), lines)


def _limit_sections(data: Dataset) -> Iterator[Section]:
    """Yield a section for each of the first limits, and one for all the others."""
    for limit, part in zip(data.limits[:MOST_SHAPES], data.limit_parts, strict=False):
        yield _limit_section(limit, len(part.lower))
    if len(data.limits) > MOST_SHAPES:
        yield Section((counted(len(data.limits) - MOST_SHAPES, "more limit"),), [("Each is affine in y.",)])


def _columns(data: Dataset) -> Iterator[str]:
    """Yield a sentence on each column that was matched loosely, and on each table's unused columns."""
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
    used = {source for _, source in named} | {data.whole, *data.followed, *limit_label_columns(data)}
    for title, headers in data.headers.items():
        unused = [repr(header) for header in headers if (title, header) not in used]
        if unused:
            more = ", ..." if len(unused) > MOST_UNUSED else ""
            yield f"Not used, in {title}: {', '.join(unused[:MOST_UNUSED])}{more}."


def explain(model: Model, terms: Sequence[Term], data: Dataset, on_dask: bool) -> str:
    """Return the explanation of a model and its `terms`, with each proof as it stands on this data."""
    with np.errstate(all="ignore"):
        sections = list(_function_sections(model, terms, data, on_dask))
    if data.form.has_own_use:
        sections += [_own_use_section(model, net) for net in model.nets[:MOST_SHAPES]]
    sections += _limit_sections(data)
    sections.append(_method_section(model, data, on_dask))
    checks = "Each solve checks its data against the conditions above, and seeks a new proof where they fail."
    sections.append(Section(("Data",), [(sentence,) for sentence in (checks, *_columns(data))]))
    return rendered(sections)
