"""The objective's derivative in any column, by the envelope theorem."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import sympy as sp

from symalloc.analysis.calculus import derivative
from symalloc.analysis.nodes import Each, Mean, every, outermost, segment_of, without_levels
from symalloc.analysis.numeric import Points, evaluate, inputs_of
from symalloc.analysis.pieces import MIDDLE, decided_at_middle
from symalloc.analysis.stable import stable
from symalloc.analysis.vectors import VectorLowering, span_formulas
from symalloc.data.bounds import spans
from symalloc.data.dataset import Dataset
from symalloc.data.layout import Group
from symalloc.data.rows import function_values
from symalloc.data.schema import SIDES, Source
from symalloc.data.tables import loosely, shown, suggestion
from symalloc.errors import InputError
from symalloc.model.aggregates import entry_of
from symalloc.model.expressions import real, renamed
from symalloc.model.shapes import Shape
from symalloc.passes.kinks import interior
from symalloc.results.margins import Margins, unclipped
from symalloc.runtime.lanes import Array, Vectors
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import HUGE, NEAR
from symalloc.runtime.vectors import by_entry

Shares = tuple[Array, Array]  # places in a column, or among the entries of an array column, and a figure for each


def _find(data: Dataset, name: Any, table: str | None) -> Source:
    if table is not None and table not in data.headers:
        raise InputError(f"table must be 'users', 'classes' or 'parameters', not {shown(table)}.")
    titles = [title for title in data.headers if table in (None, title)]
    known = [Source(title, header) for title in titles for header in data.headers[title]]
    matches = [s for s in known if s.header == name] or [s for s in known if loosely(s.header) == loosely(name)]
    if not matches and loosely(name) in SIDES:
        matches = [data.reserved[title][loosely(name)] for title in titles if title in data.reserved][:1]
    if len(matches) > 1:
        raise InputError(f"{shown(name)} is in {' and '.join(s.table for s in matches)}. Say which with table=.")
    if not matches:
        hint = (
            " A capacity's is in `capacity_price`."
            if name == "capacity" or name in data.form.names
            else suggestion(name, [s.header for s in known])
        )
        raise InputError(f"There is no column or parameter {shown(name)}{f' in {table}' if table else ''}.{hint}")
    if any(matches[0] == reserved["class"] for reserved in data.reserved.values()):
        raise InputError(f"The column {shown(name)} holds labels, so it has no gradient.")
    return matches[0]


def _pulled_back(formula: sp.Expr, symbol: sp.Symbol, points: Points, weights: Array) -> Iterator[Shares]:
    """The formula's derivative in a column, times a weight for each row."""
    formula, column = without_levels(formula), points[symbol]
    if type(column) is not Vectors:
        yield np.arange(len(weights)), charged(weights, evaluate(stable(derivative(formula, symbol)), points))
        return
    for node in outermost(formula, (Mean, entry_of)):
        if node.has(symbol):
            hole = sp.Dummy(real=True)
            outer = derivative(renamed(formula, {node: hole}), hole)
            own = charged(weights, evaluate(stable(outer), {**points, hole: evaluate(node, points)}))
            yield from _within(node, symbol, points, own)


def _within(node: sp.Expr, symbol: sp.Symbol, points: Points, weights: Array) -> Iterator[Shares]:
    entries, starts, stops = points[symbol]
    if isinstance(node, entry_of):
        if node.args[0] == symbol:
            place = np.asarray(evaluate(node.args[1], points)).astype(np.int64)
            yield (
                np.minimum(np.where(place < 0, stops, starts) + place, stops - 1) + np.zeros(len(weights), int),
                weights,
            )
        return
    inputs = inputs_of(node.args[0])
    holes = {part: part if part.is_Symbol else sp.Dummy(real=True) for part in inputs}
    term, values = renamed(node.args[0], dict(holes)), {holes[part]: evaluate(part, points) for part in inputs}
    places = Vectors(np.arange(len(entries)), starts, stops)
    for part in inputs:
        slope = stable(derivative(term, holes[part]))
        if part == symbol:
            (own, at, *row), lengths = by_entry([weights, places, *values.values()])
            yield at, charged(own / lengths.repeat(lengths), evaluate(slope, dict(zip(values, row, strict=True))))
        elif part.has(symbol) and isinstance(part, Mean | entry_of):
            yield from _within(part, symbol, points, charged(weights, evaluate(Mean(slope, 1), values)))


class _Tally:
    """The gradient of one column. An array column has one figure for each entry."""

    def __init__(self, margins: Margins, source: Source) -> None:
        self.data, self.source, self.column = margins.data, source, margins.data.columns.get(source)
        self.vectors = self.column.values if self.column and type(self.column.values) is Vectors else None
        rows = {"users": self.data.count, "classes": len(margins.classes.x), "parameters": 1}[source.table]
        self.total = np.zeros(rows if self.vectors is None else len(self.vectors.entries))

    def add(self, role: str, group: Group, formula: sp.Expr, tries: Iterable[Points], weights: Array) -> None:
        """Where one of the `tries` gives NaN, as at a limit, the next stands in."""
        columns = {real(name): column.values for name, column in function_values(self.data, role, group).items()}
        for name in (name for name, source in self.data.sources[role].items() if source == self.source):
            found: list[Shares] = []
            for points in tries if real(name) in columns else ():
                shares = list(_pulled_back(formula, real(name), columns | points, weights))
                found = (
                    [(at, np.where(np.isnan(old), new, old)) for (at, old), (_, new) in zip(found, shares, strict=True)]
                    if found
                    else shares
                )
                if not any(np.isnan(values).any() for _, values in found):
                    break
            rows = group.codes if group.codes is not None and self.source.table == "classes" else group.rows
            for at, values in found:
                own = at if self.vectors is not None or rows is None else rows[at]
                np.add.at(
                    self.total, 0 * at if self.source.table == "parameters" and self.vectors is None else own, values
                )

    def result(self, sign: int) -> Array | list[Array] | float:
        total = sign * self.total + 0.0
        if self.vectors is None:
            return float(total[0]) if self.source.table == "parameters" else total
        _, starts, stops = self.vectors
        if self.source.table == "parameters":
            return total
        rows = [total[start:stop] for start, stop in zip(starts, stops, strict=True)]
        return np.array(rows) if len(set(stops - starts)) == 1 else rows


def _add_function(tally: _Tally, margins: Margins, role: str, weight: float) -> None:
    """At a kink it blends the two sides as the price blends their slopes: the amount then follows the kink."""
    data, classes = margins.data, margins.classes
    place = data.form.uses.index(role) if role in data.form.uses else -1
    if data.usages[role].title.table == "users":
        users = margins.users
        points = users.eta if role == "eta" or users.phi is None else users.uses.get(place, users.phi)
        at, lower, upper, left_share = users.y, users.lower, users.upper, users.left_share
    else:
        at, points, survey = (
            classes.x,
            classes.mu if role == "mu" else classes.uses.get(place, classes.phi),
            classes.survey,
        )
        lower, upper = np.maximum(classes.lower, survey["floor"]), np.minimum(classes.upper, survey["ceiling"])
        left_share = np.nan_to_num((classes.prices - classes.right) / (classes.left - classes.right)).clip(0, 1)
    left_share = np.where(points["left"] != points["right"], left_share, 1.0)
    below, above = np.maximum(points["below"], lower), np.minimum(points["above"], upper)
    # A whole amount stays where it is. One at a jump has the formula of its own point, and follows the jump.
    jumps = np.isnan(points["left"] + points["right"])
    held = jumps | (margins.users.whole if data.usages[role].title.table == "users" else data.form.integer is True)
    after, left_share = interior(at, above), np.where(held, 1.0, left_share)
    middles = np.where(held, at, np.where(at > below, interior(below, at), after)), after
    for group in data.layout.groups[role]:
        shape, rows = margins.model.shapes[role][group.shape], slice(None) if group.rows is None else group.rows
        y, whole = shape.variable, _lowered(shape, decided_at_middle(shape.expression, shape.variable))
        whole = renamed(whole, {node: renamed(node, {y: MIDDLE}) for node in whole.atoms(segment_of)})
        for middle, share in zip(middles, (left_share, 1 - left_share), strict=True):
            inward, nudges = np.sign(middle[rows] - at[rows]), (0.0, 1e-150, 1e-15 * np.abs(at[rows]) + 1e-30)
            tries = [{y: at[rows] + inward * nudge, MIDDLE: middle[rows]} for nudge in nudges]
            tally.add(role, group, whole, tries, charged(share[rows], weight * shape.title.sign))
        for kink in (
            margins.model.of(role)[group.shape].kinks if margins.result.tree and shape.title.table == "users" else ()
        ):
            _follow_jump(tally, margins, (role, group), kink, at[rows], jumps[rows] & ~margins.users.whole[rows])


def _follow_jump(
    tally: _Tally, margins: Margins, rows: tuple[str, Group], kink: sp.Expr, at: Array, jumps: Array
) -> None:
    """A row on a jump that the column moves gains its slope, less its price, for each unit that it is moved."""
    (role, group), users = rows, margins.users
    moved = any(margins.data.sources[role].get(symbol.name) == tally.source for symbol in kink.free_symbols)
    if moved and jumps.any() and not kink.has(every, Each):
        own = slice(None) if group.rows is None else group.rows
        columns = {real(name): column.values for name, column in function_values(margins.data, role, group).items()}
        there = jumps & (np.abs(evaluate(kink, columns) - at) <= NEAR * np.abs(at) + 1 / HUGE)
        slopes = np.where(np.isnan(users.net["left"]), users.net["right"], users.net["left"])
        tally.add(role, group, kink, [{}], np.where(there, (slopes - users.prices)[own], 0.0))


def _lowered(shape: Shape, expression: sp.Expr) -> sp.Expr:
    return without_levels(VectorLowering(shape).lowered(expression))


def _worth_of_bounds(margins: Margins, table: str) -> Array:
    """What the objective gains as each row's lower bound rises, and as its upper bound does."""
    if table == "users":
        users = margins.users
        active = np.array([users.at_lower, users.at_upper]) & (True if users.blank is None else ~users.blank)
        active &= ~users.whole  # a slight change in its bounds changes nothing
        gains = unclipped(np.array([users.net["right"], users.net["left"]])) - users.prices
    else:
        classes = margins.classes
        active, gains = np.array([classes.at_lower, classes.at_upper]), classes.prices - [classes.left, classes.right]
        active &= margins.data.form.integer is not True
    if margins.result.tree is not None:  # its prices may be NaN, and so then is what depends on them
        return np.where(active, [np.minimum(gains[0], 0.0), np.maximum(gains[1], 0.0)], 0.0)
    return np.where(active, [np.fmin(gains[0], 0.0), np.fmax(gains[1], 0.0)], 0.0)


def _add_bounds(tally: _Tally, margins: Margins, table: str) -> None:
    """Of several formulas and columns that bound a row, the first that is tight takes the credit."""
    data, source = margins.data, tally.source
    following = [
        role for role, usage in data.usages.items() if usage.title.table == table and any(n.span for n in usage.needs)
    ]
    if source not in data.reserved[table].values() and not any(
        source in data.sources[role].values() for role in following
    ):
        return
    whole = _worth_of_bounds(margins, table)
    worth, bounds = whole.copy(), np.array([data.bound(table, side).full(whole.shape[1]) for side in SIDES])
    for role, group, ends in spans(data):
        if role in following:
            shape, rows = margins.model.shapes[role][group.shape], slice(None) if group.rows is None else group.rows
            weights = np.where(ends == bounds[:, rows], worth[:, rows], 0.0)
            worth[:, rows] -= weights
            for formula, own in zip(span_formulas(shape) or (), weights, strict=True):
                tally.add(role, group, formula, [{}], own)
    for k, side in enumerate(SIDES):
        if source == data.reserved[table][side]:
            tally.total += whole[k] if type(source.header) is tuple else worth[k]


def gradient(margins: Margins, name: Any, table: str | None) -> Array | list[Array] | float:
    data = margins.data
    tally = _Tally(margins, source := _find(data, name, table))
    with np.errstate(all="ignore"):
        for title in data.reserved:
            _add_bounds(tally, margins, title)
        prices = [margins.result.price] if margins.result.levies is None else margins.result.levies
        for role, weight in zip(
            ("eta", "mu", *(data.form.uses or ["phi"])), (1.0, -1.0, *np.negative(prices)), strict=True
        ):
            if weight and source in data.sources[role].values():
                _add_function(tally, margins, role, weight)
    return tally.result(data.form.objective_sign)
