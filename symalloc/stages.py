"""The compiler's stages, in order."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Sequence

from symalloc.data.dataset import Dataset
from symalloc.data.labels import NO_CLASS, as_labels, positions
from symalloc.data.schema import ROLES, Usage
from symalloc.errors import InputError
from symalloc.numeric.presolve.single_users import has_single_users
from symalloc.problem import Problem
from symalloc.runners import Runner
from symalloc.runtime.program import Curve, Program
from symalloc.symbolic.analysis.derive import SHAPE_CALLS, Derivation, derive
from symalloc.symbolic.analysis.evaluation import Points
from symalloc.symbolic.analysis.net import net_of
from symalloc.symbolic.analysis.samples import sample_rows
from symalloc.symbolic.analysis.selection import (
    on_partitions,
    refuse_branching_on_partitions,
    refuse_curved_equality,
    select_method,
    why_branching,
)
from symalloc.symbolic.codegen.generate import generate
from symalloc.symbolic.codegen.members import curve_of
from symalloc.symbolic.codegen.source import Model
from symalloc.symbolic.model.shapes import Shape
from symalloc.symbolic.model.sharing import Member, shared
from symalloc.symbolic.model.text import as_text
from symalloc.symbolic.model.vocabulary import MOST_SHAPES

MOST_KEPT = 32  # models, so that compiling the same expressions again costs nothing
_COMPILED: dict[Hashable, Runner] = {}  # the latest last. Each operation on it is atomic.
MODEL_CALLS = 20_000_000  # of optional symbolic work, shared among all shapes


def _samples(shape: Shape, index: int, data: Dataset) -> Points:
    groups = [group for group in data.layout.groups.get(shape.role, ()) if group.shape == index and shape.role != "mu"]
    return sample_rows(shape, next(iter(groups), None), data)


def _pairs(fee: Usage, use: Usage) -> list[tuple[int, int]]:
    """The shapes that can meet in one user, whatever the data."""
    if fee.by == use.by == "row":
        pairs = set(zip(fee.shapes.tolist(), use.shapes.tolist(), strict=True))
    elif fee.by == use.by == "label":
        found = positions(as_labels(list(fee.labels)), as_labels(list(use.labels)))
        pairs = {(int(fee.shapes[k]), int(use.shapes[place])) for k, place in enumerate(found) if place != NO_CLASS}
    else:
        pairs = set(itertools.product(range(len(fee.needs)), range(len(use.needs))))
    if len(pairs) > MOST_SHAPES:
        raise InputError(f"{fee.title.name} and phi are past the limit of {MOST_SHAPES} pairs of shapes.")
    return sorted(pairs)


def _nets(derivations: Sequence[Derivation], data: Dataset, method: str) -> Iterator[Derivation]:
    """The functions of users who pay the capacity price themselves."""
    groups = data.layout.groups
    if data.form.has_own_use:
        fees, uses = ([own for own in derivations if own.shape.role == role] for role in ("eta", "phi"))
        present = {(fee.shape, use.shape): (fee, use) for fee, use in zip(groups["eta"], groups["phi"], strict=True)}
        for i, j in _pairs(data.usages["eta"], data.usages["phi"]):
            fee, use = present.get((i, j), (None, None))
            samples = [sample_rows(fees[i].shape, fee, data), sample_rows(uses[j].shape, use, data)]
            yield net_of([(fees[i], i), (uses[j], j)], samples)
    elif method in ("SDM", "SQ", "BS") and len(derivations) == len(ROLES) and has_single_users(data):
        samples = [sample_rows(own.shape, groups[own.shape.role][0], data, groups["eta"][0]) for own in derivations]
        yield net_of([(own, 0) for own in derivations], samples)


def runner_for(problem: Problem, method: str) -> Runner:
    """Return the compiled model of a problem, from among the latest if its expressions were compiled before."""
    key = _identity(problem, method)
    runner = _COMPILED.pop(key, None) or Runner(_model_of(problem, method))
    _COMPILED[key] = runner
    for stale in list(_COMPILED)[:-MOST_KEPT]:
        _COMPILED.pop(stale, None)
    return runner


def _identity(problem: Problem, method: str) -> Hashable:
    """All that a model depends on. Of the data, that is its signs, which choose among the branches of an inverse."""
    data = problem._data
    shapes = []
    for role, own in problem._shapes.items():
        for shape in own:
            originals = None if shape.originals is None else tuple(shape.originals.items())
            shapes.append((role, shape._replace(originals=None), originals))
    columns = [*data.columns.values(), *data.narrowed.values()]
    signs = tuple([(column.low > 0.0, column.low < 0.0, column.high > 0.0) for column in columns])
    pairs = tuple(_pairs(data.usages["eta"], data.usages["phi"])) if data.form.has_own_use else has_single_users(data)
    return (
        tuple(shapes),
        signs,
        pairs,
        method,
        data.form.senses,
        data.form.names,
        data.form.uses,
        bool(data.form.limits),
        data.form.integer,
        problem._frame is None,
    )


def _model_of(problem: Problem, method: str) -> Model:
    """Run the compiler's stages on a problem: derive, select a method, and generate code."""
    data = problem._data
    uses, members = shared([shape for key in data.form.uses for shape in problem._shapes[key]])
    by_role = {"phi": uses} | problem._shapes
    shapes = [(shape, index) for role in ROLES for index, shape in enumerate(by_role[role])]
    calls = min(SHAPE_CALLS, MODEL_CALLS // len(shapes))
    reason = why_branching(data.form, by_role["phi"])
    if reason is not None and method != "BB" and problem._frame is not None:
        refuse_branching_on_partitions(method, reason)
    branching = method == "BB" or reason is not None
    if method == "BB":
        shapes = [(s._replace(title=s.title._replace(nonconvex=s.title.table == "users")), k) for s, k in shapes]
    derivations = tuple(derive(shape, _samples(shape, index, data), calls, not branching) for shape, index in shapes)
    selection = select_method(method, derivations, data.form)
    if problem._frame is not None:
        selection = on_partitions(selection)
    nets = () if branching or data.form.integer or data.form.uses else tuple(_nets(derivations, data, selection.method))
    code = generate(derivations, nets, problem._spans, selection.method, data.form)
    if data.form.uses:
        code = code._replace(
            program=code.program._replace(uses=_curves_of_uses(problem, code.program, derivations, members))
        )
    return Model(derivations, selection, code, nets, problem._shapes)


def _curves_of_uses(
    problem: Problem, program: Program, derivations: Sequence[Derivation], members: list[Member]
) -> tuple[tuple[Curve, ...], ...]:
    """Return, for each of several capacities, the curves of its use."""
    form = problem._data.form
    found = []
    waiting = iter(members)
    shapes = [own for own in derivations if own.shape.role == "phi"]
    for place, (key, sense) in enumerate(zip(form.uses, form.senses, strict=True)):
        curves = []
        for shape, member in zip(problem._shapes[key], waiting, strict=False):
            text = as_text(shape.written.expression) + (f" (for {form.names[place]!r})" if form.names else "")
            if sense == "==":
                refuse_curved_equality(shapes[member.shape], f"phi = {text}")
            curves.append(curve_of(member, program.phi[member.shape], text))
        found.append(tuple(curves))
    return tuple(found)
