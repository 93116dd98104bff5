"""All that compact code holds for one problem, in no language yet; and the refusal of what it cannot hold."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import sympy as sp

from symalloc.data.dataset import Dataset
from symalloc.data.schema import ROLES, SIDES, Source
from symalloc.errors import InputError
from symalloc.export.compact.conditions import conditions_of
from symalloc.export.compact.routines import (
    Routine,
    assumed_conditions,
    foreign_functions,
    has_pieces,
    inverse_routine,
    is_affine_on_pieces,
    is_envelope,
    kinks_routine,
    on_branch,
    point_routine,
)
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.proofs.prover import rows_of_branch
from symalloc.runtime.tolerances import FAR
from symalloc.symbolic.analysis.derive import Derivation
from symalloc.symbolic.analysis.nodes import every
from symalloc.symbolic.analysis.pieces import frozen
from symalloc.symbolic.codegen.source import Model
from symalloc.symbolic.model.expressions import real
from symalloc.symbolic.model.vocabulary import STAIRS

METHODS = ("SDM", "SQ", "BS")
TABLES = ("users", "classes")


class Bound(NamedTuple):
    """A row's bound: an optional `column` with `formula` as its default, or else only that formula, or number."""

    column: Source | None
    formula: sp.Expr


class Table(NamedTuple):
    """How the rows of users, or of classes, are filled."""

    columns: dict[str, Source]  # by the name of the symbol that stands for each
    low: Bound
    high: Bound


class Specification(NamedTuple):
    """What one model puts into the templates. `features` choose among their lines."""

    statement: list[str]  # the problem in words, line by line
    features: dict[str, bool]
    routines: list[Routine]
    tables: dict[str, Table]
    parameters: dict[Hashable, float]
    unused_parameters: list[Hashable]
    bounds: set[Source]  # the columns that may be infinite
    by: Hashable
    capacity_name: Hashable

    @property
    def names(self) -> dict[str, str]:
        """Return what the templates' net functions are called where no price enters them."""
        return {"net_cost": "mu"} if self.features["own_use"] else {"net_fee": "eta"}

    def pieces(self, table: str) -> int:
        """Return the most pieces that a row of this table can have."""
        return 1 + sum(len(own.results) for own in self.routines if own.kind == "kinks" and own.table == table)


def refusal(reason: str) -> InputError:
    return InputError(
        f"Compact code cannot hold {reason}. Use the full export, which can: export('allocate.py'), without compact."
    )


def _obstacle(model: Model, data: Dataset) -> str | None:
    """Return what keeps a model from being written compactly, if anything does."""
    if model.selection.method not in METHODS:
        return f"the method {model.selection.method}, but only SDM, SQ and BS"
    if data.form.uses:
        return "several capacities"
    if data.form.integer:
        return "whole amounts"
    for role, usage in data.usages.items():
        needs, *others = usage.needs
        if needs.vectors or (role in ROLES and (needs.span or needs.edges)):
            return f"the array columns or the table of points in {usage.title.name}"
        if others or needs.numbers:
            return f"a different {usage.title.name} for each {'class' if usage.by == 'label' else 'row'}"
        if assumed_conditions(needs) is None:
            return f"what the symbols of {usage.title.name} assume, beyond their signs"
    read = {name for role in ROLES for name in data.sources[role]}
    for count in data.form.row_counts:
        if count.parameter in read:
            return f"the check that {count.parameter}, which a formula reads, is the number of {count.table}"
    for own in model.derivations:
        if own.switches and not is_envelope(own):
            return f"{own.shape.stated()}, whose pieces cross where no formula says"
        has_steps = any(step.has(own.shape.variable) for step in own.whole.atoms(*STAIRS))
        if has_steps or own.whole.has(sp.oo, -sp.oo) or any(kink.has(every) for kink in own.kinks):
            return f"{own.shape.stated()}, which has steps, repeating kinks or forbidden amounts"
    return None


def _conditions_routine(table: str, derivations: list[Derivation], problem: CanonicalProblem) -> Routine:
    """Return the routine that tests the conditions of the proofs for one table's functions."""
    conditions: list[sp.Basic] = []
    for own in derivations:
        role = own.shape.role
        conditions += assumed_conditions(problem.data.usages[role].needs[0]) or []
        if not problem.blocks[role]:
            raise InputError("Compact code takes its conditions from the problem's data, which has no users.")
        (block,) = problem.blocks[role]  # as the function has one shape
        for place, branch in enumerate(own.branches):
            rows = block.rows if is_envelope(own) else rows_of_branch(block, place)
            found = conditions_of(branch.claims, own.shape.variable, rows)
            if found is None:
                raise refusal(f"a proof that {own.shape.stated()} is real and {own.shape.title.convexity} on this data")
            conditions += on_branch(own, branch, found)
    facts = " and ".join(f"{own.shape.title.name} is {own.shape.title.convexity}" for own in derivations)
    comment = f"If this holds at both ends of a smooth piece, then {facts} between them."
    name = "user_conditions" if table == "users" else "class_conditions"
    return Routine("conditions", name, table, comment, tuple(dict.fromkeys(conditions)))


def _bound(model: Model, data: Dataset, table: str, side: str, columns: dict[str, Source]) -> Bound:
    """Return a row's bound. A column that was named as the bound must be given, so it is added to `columns`."""
    if table == "users" and side in data.usages:
        return Bound(None, frozen(model.shapes[side][0].expression, {}))
    source = data.reserved[table][side]
    if type(source.header) is tuple:  # it holds the one number that was given
        number = source.header[1]
        return Bound(None, sp.Float(number if abs(number) < FAR else math.copysign(math.inf, number)))
    if table == "users" and data.form.bounds[SIDES.index(side)] != side:
        name = str(source.header)
        while columns.setdefault(name, source) != source:
            name += "_"
        return Bound(None, real(name))
    return Bound(source, sp.oo if side == "upper" else sp.S.Zero if table == "users" else -sp.oo)


def _table(model: Model, data: Dataset, table: str) -> Table:
    roles = [role for role, usage in data.usages.items() if usage.title.table == table]
    columns = {name: source for role in roles for name, source in data.sources[role].items()}
    low, high = (_bound(model, data, table, side, columns) for side in SIDES)
    return Table(dict(sorted(columns.items())), low, high)


def _statement(model: Model, data: Dataset) -> list[str]:
    form = data.form
    goal = "maximises sum eta(y) - sum mu(x)" if form.objective_sign > 0 else "minimises sum cost(y) + sum mu(x)"
    limit = f"sum phi({'y' if form.has_own_use else 'x'}) {form.sense} capacity"
    text = (
        f"Allocation by the method {model.selection.method}, written by symalloc. Each user takes y, and each class "
        f"the total x, within bounds. It {goal}, subject to {limit}. Equation numbers are those of Konnov, Kashuba and "
        'Laitinen (2018), "Dual Methods for Optimal Allocation of Telecommunication Network Resources with Several '
        'Classes of Users".'
    )
    return textwrap.wrap(text, 114)


def specification_of(model: Model, problem: CanonicalProblem) -> Specification:
    """Return the specification of a model, or raise InputError. The problem's data chooses its conditions."""
    data, form, method = problem.data, problem.data.form, model.selection.method
    if (obstacle := _obstacle(model, data)) is not None:
        raise refusal(obstacle)
    fee, cost, use = (model.of(role)[0] for role in ROLES)
    of_users = [fee, use] if form.has_own_use else [fee]
    of_classes = [cost] if form.has_own_use else [cost, use]
    is_curved = method == "SQ" or not all(map(is_affine_on_pieces, of_users))
    inverse = inverse_routine(fee, use if form.has_own_use else None) if is_curved else None
    user_pieces = any(map(has_pieces, of_users))
    class_pieces = any(map(has_pieces, of_classes))

    routines = [point_routine(own) for own in (fee, cost, use)]
    if inverse is not None:
        routines.append(inverse)
    if user_pieces:
        routines.append(kinks_routine("user_kinks", "users", of_users))
    if class_pieces:
        routines.append(kinks_routine("class_kinks", "classes", of_classes))
    tables = {table: _table(model, data, table) for table in TABLES}
    bounds = [tables["users"].low.formula, tables["users"].high.formula]
    if foreign := foreign_functions([*bounds, *(result for own in routines for result in own.results)]):
        raise refusal(f"the function {foreign[0]}")
    with np.errstate(all="ignore"):
        problem.instance()  # which binds each function to its rows
        routines += [_conditions_routine(*own, problem) for own in zip(TABLES, (of_users, of_classes), strict=True)]

    sources = [source for table in tables.values() for source in table.columns.values()]
    parameters = {own.header: float(data.columns[own].low) for own in sources if own.table == "parameters"}
    features = {
        "SDM": method == "SDM",
        "SQ": method == "SQ",
        "ordered": method != "BS",
        "curved": is_curved,
        "searched": is_curved and inverse is None,
        "own_use": form.has_own_use,
        "pieces": user_pieces or class_pieces,
        "user_pieces": user_pieces,
        "class_pieces": class_pieces,
        "equality": form.is_equality,
        "at_least": form.use_sign < 0,
        "cost": form.objective_sign < 0,
        "negated_price": form.objective_sign != form.use_sign,
        "parameters": bool(parameters),
        "named": bool(form.names),
    }
    unused = [header for header in data.headers["parameters"] if header not in parameters]
    by = data.reserved["users"]["class"].header
    return Specification(
        _statement(model, data),
        features,
        routines,
        tables,
        parameters,
        unused,
        data.bounds,
        by,
        next(iter(form.names), None),
    )
