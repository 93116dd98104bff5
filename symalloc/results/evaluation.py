"""What a given allocation achieves, and which constraints it breaks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.amounts import read_amounts
from symalloc.data.dataset import Dataset
from symalloc.data.row_names import name_of_row
from symalloc.data.rows import format_amount
from symalloc.data.schema import SIDES, by_name
from symalloc.data.tables import shown
from symalloc.data.totals import LimitTotals
from symalloc.results.limits import LimitUse
from symalloc.results.rebuilding import stated_problem
from symalloc.results.stated_functions import StatedFunction
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FEASIBLE, HUGE
from symalloc.symbolic.codegen.source import Model
from symalloc.symbolic.model.report import Report, cell, counted
from symalloc.verification import MOST_EXACT_ROWS, exact_objective

MOST_ROUNDING = 1e-10  # of the terms of the objective, as in a solve to the default tolerance
MOST_NAMED = 3  # rows that break one kind of constraint


class Evaluation:
    """Made by `Solver.evaluate`. Its figures mean what they do in a `Solution`, but its `limits` have no price."""

    def __init__(
        self,
        objective: float,
        x: Array,
        capacity_used: Any,
        limits: dict[Any, LimitUse],
        feasible: bool,
        report: Report,
    ) -> None:
        self.objective = objective
        self.x = x
        self.capacity_used = capacity_used
        self.limits = limits
        self.feasible = feasible
        self._report = report

    def __repr__(self) -> str:
        return self._report.text()

    def _repr_html_(self) -> str:
        return self._report.html()


class _Amounts(NamedTuple):
    """The amounts of the users, or the totals of the classes, with their bounds."""

    table: str
    amounts: Array
    lower: Array
    upper: Array
    sizes: Array  # the magnitude summed in each amount
    tolerances: Array | float  # by which each may pass a bound
    nearest_in_bounds: Array  # for a class, within the sums of its users' bounds too


def _tables(data: Dataset, y: Array, user_bounds: Array) -> tuple[_Amounts, _Amounts]:
    """Return the users and the classes. As in a solution, only a class's bounds have a tolerance."""
    count = len(data.labels)
    members = slice(None) if data.blank_users is None else ~data.blank_users

    def by_class(values: Array) -> Array:
        return np.bincount(data.codes[members], values[members], count).astype(float)

    lower, upper = np.where(np.abs(user_bounds) < HUGE, user_bounds, np.copysign(np.inf, user_bounds))
    users = _Amounts("users", y, lower, upper, np.abs(y), 0.0, y.clip(lower, upper))
    x = by_class(y)
    sizes = by_class(np.abs(y))
    least, most = (data.bound("classes", side).full(count) for side in SIDES)
    nearest = np.fmin(np.fmax(x, least), most).clip(by_class(lower), by_class(upper))
    return users, _Amounts("classes", x, least, most, sizes, FEASIBLE * sizes, nearest)


def _row_name(data: Dataset, table: str, row: int) -> str:
    """Return what the report calls a user or a class: its position, and its label if it has one."""
    if table == "classes":
        return f"{shown(data.labels[row])} (row {row})"
    return f"row {name_of_row(row, data.row_names(table))!r}"


def _apart(first: float, second: float) -> tuple[str, str]:
    """Return two different numbers as text, with enough digits to tell them apart."""
    if format_amount(first) != format_amount(second):
        return format_amount(first), format_amount(second)
    return repr(float(first)), repr(float(second))


def _breach(
    data: Dataset, rows: _Amounts, mask: Array, fault: str, bounds: Array | None = None, relation: str = ""
) -> Iterator[str]:
    """Yield a sentence on the rows in the mask, if there are any. It compares the first few with their `bounds`."""
    broken = np.flatnonzero(mask)
    if not len(broken):
        return
    cases = []
    for row in broken[:MOST_NAMED].tolist():
        amount = rows.amounts[row]
        if bounds is None:
            figures = repr(float(amount)).removesuffix(".0")
        else:
            figures = f" {relation} ".join(_apart(amount, bounds[row]))
        cases.append(f"{_row_name(data, rows.table, row)} has {figures}")
    if len(broken) > MOST_NAMED:
        cases.append(f"and {len(broken) - MOST_NAMED:,} more")
    noun = "user" if rows.table == "users" else "class"
    yield f"{fault}, for {counted(len(broken), noun)}: {'; '.join(cases)}."


def _broken_bounds(data: Dataset, rows: _Amounts) -> Iterator[str]:
    """Yield a sentence for each side on which some rows pass their bounds."""
    below = (rows.lower - rows.amounts > rows.tolerances) & (rows.lower > -HUGE)
    above = (rows.amounts - rows.upper > rows.tolerances) & (rows.upper < HUGE)
    yield from _breach(data, rows, below, "Below the lower bound", rows.lower, "<")
    yield from _breach(data, rows, above, "Above the upper bound", rows.upper, ">")


def _capacity_sentence(data: Dataset, place: int, used: float, is_broken: bool) -> str:
    """Return a sentence that compares the use of one capacity with its limit."""
    form = data.form
    name = f"Capacity {shown(form.names[place])}" if form.names else "The capacity"
    capacity = data.capacities[place]
    demand = {"<=": "at most", "==": "exactly", ">=": "at least"}[form.senses[place]]
    if not is_broken:
        return f"{name} holds: the use is {cell(used)}, and must be {demand} {cell(capacity)}."
    if np.isnan(used):
        return f"{name} is broken: the use is not real."
    use, limit = _apart(used, capacity)
    miss = f"{cell(abs(used - capacity))} too {'much' if used > capacity else 'little'}"
    return f"{name} is broken: the use is {use}, and must be {demand} {limit}. That is {miss}."


def _holds(used: float, sense: str, capacity: float, tolerance: float) -> bool:
    """Return whether a use meets its capacity. `tolerance` is that of the use's own terms."""
    sign = -1.0 if sense == ">=" else 1.0
    if np.isinf(capacity):
        return sign * capacity > 0.0
    excess = abs(used - capacity) if sense == "==" else sign * (used - capacity)
    return excess <= max(tolerance, FEASIBLE * abs(capacity))


def _broken_total(totals: LimitTotals, total: int, used: float) -> str:
    """Return a clause that compares one total with the bound that it passes."""
    limit = totals.owner(total)
    relation, bound = ("<", totals.lower[total]) if used < totals.lower[total] else (">", totals.upper[total])
    group = totals.described(total).removeprefix(repr(limit.name))
    return f"the total{group} is " + f" {relation} ".join(_apart(used, bound))


def _judged_limits(totals: LimitTotals, y: Array) -> tuple[dict[Any, LimitUse], list[str], list[str]]:
    """Return each limit's record, and sentences on those that are broken and on those that hold."""
    used, sizes = totals.used(y)
    holds = (totals.lower - used <= FEASIBLE * sizes) & (used - totals.upper <= FEASIBLE * sizes)
    breaches = []
    met = []
    for limit in totals.limits:
        broken = limit.place.start + np.flatnonzero(~holds[limit.place])
        if not len(broken):
            met.append(f"Limit {shown(limit.name)} holds.")
            continue
        cases = [_broken_total(totals, total, used[total]) for total in broken[:MOST_NAMED].tolist()]
        if len(broken) > MOST_NAMED:
            cases.append(f"and {len(broken) - MOST_NAMED:,} more")
        share = f", in {len(broken):,} of {len(limit.labels):,} totals" if len(limit.labels) > 1 else ""
        breaches.append(f"Limit {shown(limit.name)} is broken{share}: {'; '.join(cases)}.")
    if len(met) > MOST_NAMED:
        met = [f"Of {len(totals.limits)} limits, {len(met)} hold."]
    return {limit.name: LimitUse(limit, used) for limit in totals.limits}, breaches, met


def evaluate_allocation(model: Model, data: Dataset, given: Any) -> Evaluation:
    """Return what an allocation achieves. This is the body of `Solver.evaluate`."""
    y = read_amounts(given, data)
    form = data.form
    problem = stated_problem(model, data)
    with np.errstate(all="ignore"):
        users, classes = _tables(data, y, problem.user_bounds())
        breaches = [*_broken_bounds(data, users), *_broken_bounds(data, classes)]
        breaches += _breach(data, users, data.is_whole & (y != np.rint(y)), "Not a whole amount")

        def evaluated(role: str) -> tuple[StatedFunction, _Amounts, Array]:
            """Return one function, the rows that it applies to, and its value in each."""
            rows = users if data.usages[role].title.table == "users" else classes
            function = StatedFunction(problem, role, model.shapes[role], rows.amounts)
            return function, rows, function.values(rows.nearest_in_bounds, rows.tolerances)

        objective = scale = rounding_error = 0.0
        for role, sign in (("eta", 1), ("mu", -form.objective_sign)):
            function, rows, values = evaluated(role)
            name = function.title.name
            breaches += _breach(data, rows, np.isinf(values), f"A forbidden amount, at which {name} is infinite")
            breaches += _breach(data, rows, np.isnan(values), f"An amount at which {name} is not real")
            objective += sign * float(values.sum())
            scale += float(np.abs(values).sum())
            if data.size <= MOST_EXACT_ROWS and np.isfinite(scale):
                rounding_error += function.rounding_error()

        uses = np.zeros(len(data.capacities))
        met_capacities: list[str] = []
        for place, role in enumerate(form.uses or ("phi",)):
            function, rows, values = evaluated(role)
            uses[place] = used = float(values.sum()) + 0.0
            holds = _holds(used, form.senses[place], data.capacities[place], function.tolerance(values, rows.sizes))
            (met_capacities if holds else breaches).append(_capacity_sentence(data, place, used, not holds))
            if not holds:
                breaches += _breach(data, rows, ~np.isfinite(values), "An amount at which its phi has no finite value")

        limits, broken_limits, met_limits = ({}, [], []) if data.totals is None else _judged_limits(data.totals, y)
        breaches += broken_limits

    if rounding_error > MOST_ROUNDING * scale:  # the terms cancel in float64
        exact = exact_objective(model, data, y, rounding_error)
        objective = objective if exact is None else form.objective_sign * exact + 0.0

    goal = "objective" if form.objective_sign > 0 else "cost"
    report = Report(f"Allocation: {goal} {cell(objective)}, {'NOT feasible' if breaches else 'feasible'}")
    if not data.has_capacity:
        met_capacities = []
    elif len(met_capacities) > MOST_NAMED:
        met_capacities = [f"Of {len(uses)} capacities, {len(met_capacities)} hold."]
    for sentence in (*breaches, *met_capacities, *met_limits):
        report.sentence(sentence)
    return Evaluation(objective, classes.amounts, by_name(form, uses), limits, not breaches, report)
