"""The problem as the user states it. Its expressions are read against the tables' headers, and its data is checked."""

from __future__ import annotations

import copy
import math
import numbers
import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from symalloc.backends.loading import Generated
from symalloc.data.capacities import CapacityFormula
from symalloc.data.columns import to_column, to_number
from symalloc.data.dataset import Dataset, open_tables
from symalloc.data.replacing import dataset_of
from symalloc.data.rows import check_cells
from symalloc.data.schema import SENSES, SIDES, Form, Usage, bind
from symalloc.data.stated_limits import BoundsByLabel, GroupedLimit, LimitFormula, StatedLimit
from symalloc.data.tables import Table, kind_of, shown, suggestion
from symalloc.errors import InputError
from symalloc.limits import Limit, limits_by_name, read_limits
from symalloc.runtime.program import Title
from symalloc.runtime.tolerances import FAR
from symalloc.symbolic.analysis.vectors import branch_limits, span_formulas
from symalloc.symbolic.codegen.loops import Results
from symalloc.symbolic.codegen.source import Definition, definitions_of, module_source
from symalloc.symbolic.model.aggregates import NOT_ON_DASK
from symalloc.symbolic.model.expressions import read_function
from symalloc.symbolic.model.jumps import divided_once
from symalloc.symbolic.model.plain_sums import as_class_use
from symalloc.symbolic.model.report import Report, cell, counted
from symalloc.symbolic.model.shapes import Reader, Shape
from symalloc.symbolic.model.text import as_text
from symalloc.symbolic.model.vocabulary import MOST_CAPACITIES

if TYPE_CHECKING:
    from scipy.optimize import LinearConstraint

MOST_SHOWN = 4  # shapes of one role, when printed
MOST_CAPACITIES_SHOWN = 8
MOST_LIMITS_SHOWN = 8
NO_LIMITS_ON_DASK = "Limits need the users in memory, and they are a Dask DataFrame. Give `users.compute()`."
_X = sp.Symbol("x")


def is_dask_frame(table: Any) -> bool:
    return hasattr(table, "__dask_graph__") and hasattr(table, "columns")


def refuse_on_partitions(data: Dataset) -> None:
    """Raise if the problem needs what a Dask DataFrame cannot give: limits, or a function or vector by row."""
    if data.limits:
        raise InputError(NO_LIMITS_ON_DASK)
    for usage in data.listed_by_row():
        name = usage.title.name
        raise InputError(
            f"With a Dask DataFrame, give {name} as one expression or one for each class, not one for each row."
        )
    for count in data.form.row_counts:
        if count.table == "users":
            raise InputError(f"With a Dask DataFrame, end {count.stated} at a symbol that is not in the data.")
    for role, usage in data.usages.items():
        vectors = [name for needs in usage.needs for name in needs.vectors if name in needs.symbols]
        if any(data.sources[role][name].table == "users" for name in vectors):
            raise InputError(NOT_ON_DASK)


def _fee_title(eta: object, cost: object) -> Title:
    """Return the title of the users' function. A cost is negated, so that it is a fee to maximise."""
    if (eta is None) == (cost is None):
        raise InputError("Give exactly one of eta, a fee to maximise, and cost, which is minimised.")
    return Title("eta", "eta", "y") if cost is None else Title("eta", "cost", "y", -1)


def _capacities(capacity: Any, phi: Any, sense: Any) -> tuple[tuple[Hashable, ...], list[Any], tuple[str, ...]]:
    """Return the capacities' names, their uses and their senses. A capacity that is a plain number has no name."""
    names: tuple[Hashable, ...] = ()
    uses = [phi]
    senses = [sense]
    if hasattr(capacity, "items"):
        names = tuple(dict(capacity))
        if not 0 < len(names) <= MOST_CAPACITIES:
            raise InputError(f"capacity has {len(names)} names; the limits are 1 and {MOST_CAPACITIES}.")
        if not hasattr(phi, "items"):
            listed = list(names[:MOST_CAPACITIES_SHOWN])
            raise InputError(f"capacity is a mapping, so phi must be one with the same names: {listed}.")
        uses = _in_order_of(names, dict(phi), "phi")
        senses = _in_order_of(names, dict(sense), "sense") if hasattr(sense, "items") else [sense] * len(names)
    for own in senses:
        if not isinstance(own, str) or own not in SENSES:
            raise InputError(f"sense must be '<=', '==' or '>=', not {shown(own)}.")
    return names, uses, tuple(senses)


def _no_capacity(sense: str, has_limits: bool) -> float:
    """Return the capacity that stands for none at all."""
    if not has_limits:
        raise InputError("Give a capacity, or limits. For neither, give capacity=float('inf').")
    if sense == "==":
        raise InputError("sense='==' needs a capacity. For a limit that must be met exactly, give it equal bounds.")
    return -math.inf if sense == ">=" else math.inf


def _refuse_combinations(names: tuple[Hashable, ...], limits: Mapping[Any, Any], on_dask: bool) -> None:
    """Raise if the capacities with these names, the limits and Dask do not combine."""
    for name in names:
        if name in limits:
            raise InputError(f"A limit and a capacity share the name {shown(name)}. Rename one of them.")
    if limits and on_dask:
        raise InputError(NO_LIMITS_ON_DASK)


def _limit_in_words(limit: StatedLimit, totals: int) -> str:
    """Return a line that says what a limit bounds."""
    if not isinstance(limit, GroupedLimit):
        return f"limit {cell(limit.name)}: a matrix with {counted(totals, 'line')}"
    use = as_text(limit.use.written[0]) if limit.use.usage.by == "all" else f"a use for each {limit.use.usage.by}"
    words = [f"sum({use})"]
    if limit.by:
        words.append(f"by {', '.join(map(str, limit.by))}")
    if limit.along is not None:
        words.append(f"along {limit.along}")
    bounds = []
    for relation, bound in ((">=", limit.lower), ("<=", limit.upper)):
        if isinstance(bound, LimitFormula):
            bounds.append(f"{relation} {as_text(bound.written[0])}")
        elif isinstance(bound, BoundsByLabel):
            bounds.append(f"{relation} a bound by label")
        elif math.isfinite(bound):
            bounds.append(f"{relation} {cell(bound)}")
    words.append(" and ".join(bounds) or "has no bound")
    return f"limit {cell(limit.name)}: {' '.join(words)} ({counted(totals, 'total')})"


def _in_order_of(names: tuple[Hashable, ...], given: dict[Any, Any], what: str) -> list[Any]:
    """Return the value of the argument `what` for each capacity. It must have exactly their names."""
    for name in given:
        if name not in names:
            raise InputError(f"{what} has the name {shown(name)}, and capacity does not.{suggestion(name, names)}")
    for name in names:
        if name not in given:
            raise InputError(f"capacity has the name {shown(name)}, and {what} does not.")
    return [given[name] for name in names]


def _read_bound(reader: Reader, side: str, given: object) -> tuple[Hashable, tuple[Shape, Usage] | None]:
    """Return a bound's entry in `Form.bounds`, and its formula unless it is a plain number or a column of users."""
    if given is None or (isinstance(given, str) and given in reader.tables["users"].headers):
        return side if given is None else given, None
    if not isinstance(given, str | sp.Expr | numbers.Number):
        raise InputError(
            f"{side} must be a number or an expression, not {kind_of(given)}. Put values for each row in users."
        )
    if not isinstance(given, str | sp.Expr):
        value = to_column(given, side, True).values
        if math.isnan(value):
            raise InputError(f"{side} is NaN. A bound that does not apply is inf or -inf.")
        return (side, value), None
    (shape,), usage = reader.read(given, Title(side, side, "y"))
    if shape.expression.is_number:
        return _read_bound(reader, side, float(shape.expression))
    if shape.written.expression.is_Symbol and not usage.needs[0].assumed:
        source = bind(usage.title, shape.expression.name, reader.tables)
        if source.table == "users":
            return source.header, None
    return (side, -FAR if side == "lower" else FAR), (shape, usage)


def _is_formula(capacity: object) -> bool:
    """Return whether a capacity is an expression, and not a number or an attempt at one."""
    if not isinstance(capacity, str):
        return isinstance(capacity, sp.Expr) and not capacity.is_Number
    try:
        to_number(capacity, "capacity")
    except InputError:
        return re.fullmatch(r"[-+\d\s.,]*,[\d\s.,]*", capacity) is None
    return False


def _read_capacity(given: object, where: str, parameters: Table) -> object:
    """Return a capacity as a formula in the parameters if it is one, and otherwise as it was given."""
    if not _is_formula(given):
        return given
    tables = open_tables({}, None, None) | {"parameters": parameters}
    reader = Reader(tables, "class", on_dask=False, whole=False)
    expression, _ = read_function(given, where, reader.oo_is_infinity)
    for name in sorted(symbol.name for symbol in expression.free_symbols if symbol.is_Symbol):
        if parameters.find(name) is None:
            raise InputError(
                f"{where} must be a number or an expression in parameters, which have no {name!r}."
                + suggestion(name, parameters.headers)
            )
    (shape,), usage = reader.read(given, Title("upper", where, "y"))  # it is read as a bound is
    (needs,) = usage.needs
    if needs.ascending or any(len(names) > 1 for names in needs.alike):
        raise InputError(f"{where} may sum only one vector at a time, and cannot use interp. Give it as a number.")
    ends = span_formulas(shape)
    assert ends is not None
    formula = ends[SIDES.index("upper")]
    found = definitions_of("", "capacity", "A capacity.", needs.symbols, divided_once(formula), needs.symbols)
    function = Generated(module_source("A capacity.", found, "numpy"), "capacity")
    sources = {name: bind(usage.title, name, tables) for name in needs.symbols}
    return CapacityFormula(shape.stated(), needs, sources, function, formula)


def _read_capacities(given: Any, parameters: Table) -> object:
    """Return the argument `capacity`, with a formula in place of each expression."""
    if not hasattr(given, "items"):
        return _read_capacity(given, "capacity", parameters)
    return {name: _read_capacity(own, f"capacity[{name!r}]", parameters) for name, own in given.items()}


class Problem:
    """Share a capacity among users in classes::

        maximise    sum of eta(y) over users - sum of mu(x) over classes
        or minimise sum of cost(y) over users + sum of mu(x) over classes
        subject to  x = the sum of y in each class, bounds on y and on x,
                    sum of phi <= capacity   (or ==, or >=)

    `eta` is concave and `cost` convex in ``y``; `mu` is convex in ``x``. `phi` is a class's use in ``x``, or a
    user's own in ``y``. Each is a SymPy expression, a string, a number, a Python function or a spline; a mapping
    from class label to one; or a sequence with one for each row. Their other symbols name columns of `users` and
    `classes`, or keys of `parameters`. `lower` and `upper` are numbers or expressions in those, and default to the
    columns of these names. `by` names the column of class labels. `integer` is True for whole amounts, or names a
    true-or-false column that says whose are. For several capacities, `capacity` and `phi` are mappings with the same
    names, and `sense` may be one too. A capacity may be an expression in `parameters`. `limits` maps names to
    further linear constraints, each a `Limit` or SciPy's `LinearConstraint`; `capacity` may then be left out. The data
    is copied.
    """

    def __init__(
        self,
        *,
        eta: Any = None,
        cost: Any = None,
        mu: Any = 0,
        phi: Any = _X,
        users: Any,
        classes: Any = None,
        parameters: Any = None,
        capacity: float | str | sp.Expr | Mapping[Any, Any] | None = None,
        sense: str | Mapping[Any, str] = "<=",
        lower: Any = None,
        upper: Any = None,
        by: Hashable = "class",
        integer: bool | str = False,
        limits: Mapping[Any, Limit | LinearConstraint] | None = None,
    ) -> None:
        fee = _fee_title(eta, cost)
        self._frame = users if is_dask_frame(users) else None
        names, uses, senses = _capacities(capacity, phi, sense)
        given_limits = limits_by_name(limits)
        if capacity is None:
            capacity = _no_capacity(senses[0], bool(given_limits))
        if not isinstance(by, Hashable):
            raise InputError(f"by names one column, and cannot be {kind_of(by)}.")
        if not isinstance(integer, bool | np.bool_ | str):
            raise InputError(f"integer must be True, False or the name of a column of users, not {shown(integer)}.")
        integer = integer if isinstance(integer, str) else bool(integer)
        _refuse_combinations(names, given_limits, self._frame is not None)
        several = len(names) > 1 or bool(given_limits)
        tables = open_tables(users if self._frame is None else users._meta, classes, parameters)

        reader = Reader(tables, by, self._frame is not None, integer is True)
        shapes: dict[str, tuple[Shape, ...]] = {}
        usages: dict[str, Usage] = {}
        shapes["eta"], usages["eta"] = reader.read(eta if cost is None else cost, fee)
        shapes["mu"], usages["mu"] = reader.read(mu, Title("mu", "mu", "x"))
        keys = tuple(f"phi_{k}" for k in range(len(uses))) if several else ("phi",)
        for k, (key, use, own_sense) in enumerate(zip(keys, uses, senses, strict=True)):
            title = Title("phi", "phi", "x", -1 if own_sense == ">=" else 1)
            where = f"phi[{names[k]!r}]" if names else ""
            shapes[key], usages[key] = reader.read(use, title, where)
        headers = {}
        for side, given in zip(SIDES, (lower, upper), strict=True):
            headers[side], formula = _read_bound(reader, side, given)
            if formula is not None:
                shape, usages[side] = formula
                shapes[side] = (shape,)
        stated_limits = read_limits(reader, given_limits)
        self._shapes = shapes
        self._spans: list[Definition] = []  # the generated functions for bounds, which an exported module needs too

        form = Form(
            usages={role: self._with_spans(role, shapes[role], usages[role]) for role in usages},
            sense="<=" if several else senses[0],
            by=by,
            bounds=(headers["lower"], headers["upper"]),
            integer=integer,
            names=names,
            uses=keys if several else (),
            senses=senses,
            row_counts=tuple(reader.row_counts),
            limits=tuple(given_limits),
        )
        capacities = _read_capacities(capacity, tables["parameters"])
        self._data = dataset_of(form, tables, capacities, self._frame is not None, stated_limits)
        if self._frame is not None:
            refuse_on_partitions(self._data)
        check_cells(self._data)
        if not several:
            self._keep_only(0)

    def _with_sole_capacity(self, place: int) -> Problem:
        """Return the problem with only one of its capacities."""
        problem = copy.copy(self)
        problem._keep_only(place)
        return problem

    def _keep_only(self, place: int) -> None:
        """Make one capacity the only one. Its use becomes the classes', if it is a plain sum over their users."""
        data = self._data
        form = self._data.form
        role = form.uses[place] if form.uses else "phi"
        shapes = self._shapes[role]
        usage = form.usages[role]
        class_use = as_class_use(shapes, usage, form.usages["eta"], data.shared_by_classes(role))
        if class_use is not None:
            shape, usage = class_use
            shapes = (shape,)
        elif not form.uses:
            return
        kept = [own for own in form.usages if own not in form.uses]
        self._shapes = {own: self._shapes[own] for own in kept} | {"phi": shapes}
        form = form._replace(
            usages={own: form.usages[own] for own in kept} | {"phi": usage},
            sense=form.senses[place],
            names=form.names[place : place + 1],
            uses=(),
            senses=form.senses[place : place + 1],
        )
        self._data = data.with_sole_capacity(place, form)

    def _generated(self, name: str, comment: str, arguments: tuple[str, ...], results: Results) -> Generated:
        """Return a NumPy function that computes these results, and record its definition in `_spans`."""
        found = definitions_of("", name, comment, arguments, results, arguments)
        self._spans += found
        return Generated(module_source("Bounds.", found, "numpy"), name)

    def _with_spans(self, role: str, shapes: tuple[Shape, ...], usage: Usage) -> Usage:
        """Return the usage with the generated functions that give the bounds which its shapes set."""
        needed = []
        for k, (shape, needs) in enumerate(zip(shapes, usage.needs, strict=True)):
            name = f"{role}_{k + 1}" if len(shapes) > 1 else role
            columns = (*needs.symbols, *needs.numbers)
            if (ends := span_formulas(shape)) is not None:
                comment = f"The bounds that {shape.stated()} sets."
                span = self._generated(f"{name}_span", comment, columns, tuple(map(divided_once, ends)))
                needs = needs._replace(span=span)
            if (limits := branch_limits(shape)) is not None:
                allowed, edges = limits
                comment = "Zero where the amount takes a branch with interp, and lies beyond its points."
                allows = self._generated(f"{name}_allows", comment, (shape.variable.name, *columns), allowed)
                comment = "The amounts at which that may change."
                changes = self._generated(f"{name}_edges", comment, columns, tuple(map(divided_once, edges)))
                needs = needs._replace(allows=allows, edges=changes)
            needed.append(needs)
        return usage._replace(needs=tuple(needed))

    def _size(self) -> str:
        """Return the size of the problem in words."""
        if self._frame is not None:
            return f"users in {counted(self._frame.npartitions, 'Dask partition')}"
        return f"{counted(self._data.count, 'user')} in {counted(len(self._data.labels), 'class')}"

    def _add_formulas(self, report: Report) -> None:
        """Add the first few shapes of each role to a report, with the sense and the limit of each use."""
        data = self._data
        form = self._data.form
        limits = zip(form.uses, form.names, form.senses, data.capacities, strict=False)
        notes = {key: f"{cell(name)}: {sense} {cell(capacity)}" for key, name, sense, capacity in limits}
        for key, shapes in self._shapes.items():
            if key in form.uses and not data.has_capacity:
                continue
            role = shapes[0].title.name
            if key not in form.uses[MOST_CAPACITIES_SHOWN:]:
                for shape in shapes[:MOST_SHOWN]:
                    report.formula(role, shape.written.expression, notes.get(key, ""))
                    if lifted := ", ".join(name for name in shape.lifted if name not in shape.vectors):
                        report.sentence(f"(with each given expression's own numbers as {lifted})")
            if len(shapes) > MOST_SHOWN:
                report.sentence(f"... and {counted(len(shapes) - MOST_SHOWN, 'more shape')} of {role}")

    def _report(self) -> Report:
        """Return the description that both the text and the HTML are made from."""
        report = Report(f"Problem: {self._size()}")
        form = self._data.form
        goal = "maximise sum(eta) - sum(mu)" if form.objective_sign > 0 else "minimise sum(cost) + sum(mu)"
        data = self._data
        constraints = [counted(len(data.limits), "limit")] if data.limits else []
        if len(form.uses) > 1:
            constraints.insert(0, f"{len(form.uses)} capacities")
        elif data.has_capacity:
            constraints.insert(0, f"sum(phi) {form.senses[0]} {cell(data.capacity)}")
        report.sentence(f"{goal}, subject to {' and '.join(constraints)}")
        if form.integer:
            report.sentence("y is whole" + ("" if form.integer is True else f" where {form.integer!r} is true"))
        self._add_formulas(report)
        for limit, part in zip(data.limits[:MOST_LIMITS_SHOWN], data.limit_parts, strict=False):
            report.sentence(_limit_in_words(limit, len(part.lower)))
        if len(data.limits) > MOST_LIMITS_SHOWN:
            report.sentence(f"... and {counted(len(data.limits) - MOST_LIMITS_SHOWN, 'more limit')}")
        return report

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()
