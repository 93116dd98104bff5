"""The objective's derivative in any column, by the envelope theorem.

It is the derivative of the Lagrangian at the solution's amounts and multipliers. A row that is held by a bound, a kink
or a jump moves with it, and so adds its reduced gain for each unit by which the column moves that point.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symalloc.data.bounds import branch_edges, spans
from symalloc.data.dataset import Dataset
from symalloc.data.layout import Group
from symalloc.data.rows import function_values
from symalloc.data.schema import SIDES, Source
from symalloc.data.tables import loosely, shown, suggestion
from symalloc.errors import InputError
from symalloc.numeric.passes.kinks import interior
from symalloc.results.active_set import Placement, unclipped
from symalloc.results.margins import Margins
from symalloc.runtime.lanes import Array, Vectors
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import CROSSING, HUGE, SETTLED
from symalloc.runtime.vectors import by_entry
from symalloc.symbolic.analysis.calculus import derivative
from symalloc.symbolic.analysis.nodes import Each, Mean, every, interp_piece_of, length_of, outermost, without_levels
from symalloc.symbolic.analysis.numeric import Points, evaluate, inputs_of
from symalloc.symbolic.analysis.pieces import MIDDLE, all_of, decided_at_middle, selection
from symalloc.symbolic.analysis.stable import stable
from symalloc.symbolic.analysis.vectors import VectorLowering, branch_limits, span_formulas
from symalloc.symbolic.model import vocabulary
from symalloc.symbolic.model.aggregates import entry_of
from symalloc.symbolic.model.expressions import real, renamed
from symalloc.symbolic.model.shapes import Shape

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


def _weighted(weights: Array, slopes: Array) -> Array:
    """Return their product. A weight of zero needs no slope, and a slope of zero needs no known weight."""
    return np.where(np.isnan(weights) & (slopes == 0.0), 0.0, charged(weights, slopes))


def _pulled_back(formula: sp.Expr, symbol: sp.Symbol, points: Points, weights: Array) -> Iterator[Shares]:
    """The formula's derivative in a column, times a weight for each row."""
    formula, column = without_levels(formula), points[symbol]
    if type(column) is not Vectors:
        yield np.arange(len(weights)), _weighted(weights, evaluate(stable(derivative(formula, symbol)), points))
        return
    for node in outermost(formula, (Mean, entry_of)):
        if node.has(symbol):
            hole = sp.Dummy(real=True)
            outer = derivative(renamed(formula, {node: hole}), hole)
            own = _weighted(weights, evaluate(stable(outer), {**points, hole: evaluate(node, points)}))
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
            yield at, _weighted(own / lengths.repeat(lengths), evaluate(slope, dict(zip(values, row, strict=True))))
        elif part.has(symbol) and isinstance(part, Mean | entry_of):
            yield from _within(part, symbol, points, _weighted(weights, evaluate(Mean(slope, 1), values)))


class _Tally:
    """The gradient of one column. An array column has one figure for each entry."""

    def __init__(self, margins: Margins, source: Source) -> None:
        self.data, self.source, self.column = margins.data, source, margins.data.columns.get(source)
        self.vectors = self.column.values if self.column and type(self.column.values) is Vectors else None
        rows = {"users": self.data.count, "classes": len(margins.classes.x), "parameters": 1}[source.table]
        self.total = np.zeros(rows if self.vectors is None else len(self.vectors.entries))

    def add(self, role: str, group: Group, formula: sp.Expr, tries: Iterable[Points], weights: Array) -> None:
        """Where one of the `tries` gives NaN, as at a limit, the next stands in."""
        columns = _columns_of(self.data, role, group)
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


def _columns_of(data: Dataset, role: str, group: Group) -> Points:
    return {real(name): column.values for name, column in function_values(data, role, group).items()}


def _rows_of(group: Group) -> Array | slice:
    return slice(None) if group.rows is None else group.rows


def _placement(margins: Margins, table: str) -> Placement:
    return margins.users.placed if table == "users" else margins.classes.placed


def _on_one_piece(shape: Shape) -> sp.Expr:
    """Return the function with every choice of piece made at the point MIDDLE, and not at the amount."""
    y = shape.variable
    formula = without_levels(VectorLowering(shape).lowered(decided_at_middle(shape.expression, y)))
    choices = outermost(formula, (interp_piece_of, *vocabulary.STAIRS))
    return renamed(formula, {node: renamed(node, {y: MIDDLE}) for node in choices})


def _add_function(tally: _Tally, margins: Margins, role: str, weight: float, unknown_share: float) -> None:
    """Add the derivative of one term of the Lagrangian.

    At a kink the two sides are weighed as the price weighs their slopes, which makes the amount follow the kink.
    `unknown_share` is the weight of the left side where that price is NaN.
    """
    table = margins.data.usages[role].title.table
    placed = _placement(margins, table)
    at = placed.amounts
    below = np.maximum(placed.slopes.below, placed.table.lower)
    above = np.minimum(placed.slopes.above, placed.table.upper)
    if table == "classes":
        below = np.maximum(below, margins.classes.lower_sum)
        above = np.minimum(above, margins.classes.upper_sum)
    after: Array = interior(at, above)
    before = np.where(at > below, interior(below, at), after)
    left_share = np.nan_to_num(placed.left_share, nan=unknown_share)

    # A whole amount has the formula of its own point, and so has a point with a jump on both sides.
    apart = placed.table.whole | (placed.slopes.jumps("left") & placed.slopes.jumps("right"))
    before = np.where(apart, placed.table.found, before)
    left_share = np.where(apart, 1.0, left_share)

    for group in margins.data.layout.groups[role]:
        shape, rows = margins.model.shapes[role][group.shape], _rows_of(group)
        formula = _on_one_piece(shape)
        for middle, share in ((before, left_share), (after, 1.0 - left_share)):
            inward = np.sign(middle[rows] - at[rows])
            nudges = 0.0, 1e-150, 1e-15 * np.abs(at[rows]) + 1e-30
            tries = [{shape.variable: at[rows] + inward * nudge, MIDDLE: middle[rows]} for nudge in nudges]
            tally.add(role, group, formula, tries, charged(share[rows], weight * shape.title.sign))


class _Breakpoint(NamedTuple):
    """A formula for a breakpoint of some rows, and which of them are on it. `points` holds its other inputs."""

    formula: sp.Expr
    points: Points
    reached: Array


def _breakpoint(kink: sp.Expr, columns: Points, at: Array) -> _Breakpoint:
    """Of kinks that repeat, or that come from an array column, take the one at each row's amount."""
    points: Points = {}
    tolerance = CROSSING * np.abs(at) + 1 / HUGE
    kink = without_levels(kink)
    if isinstance(kink, every):
        start, period = kink.args
        repeats = sp.Dummy(real=True)
        points[repeats] = np.rint((at - evaluate(start, columns)) / evaluate(period, columns))
        kink = start + repeats * period
    elif isinstance(kink, Each):
        entry = kink.args[0]
        low, high = sp.Dummy(real=True), sp.Dummy(real=True)
        points = {low: at - tolerance, high: at + tolerance}
        there = all_of(sp.Le(low, entry, evaluate=False), sp.Le(entry, high, evaluate=False))
        length = length_of(next(symbol for symbol in entry.free_symbols if type(columns[symbol]) is Vectors))
        total, share = (Mean(selection([(term, there), (0, sp.true)]), length) for term in (entry, 1))
        weight = sp.Dummy(real=True)
        shares = evaluate(share, columns | points)
        points[weight] = np.where(shares > 0.0, 1.0 / shares, np.nan)
        kink = weight * total
    return _Breakpoint(kink, points, np.abs(evaluate(kink, columns | points) - at) <= tolerance)


def _add_jumps(tally: _Tally, margins: Margins, table: str, roles: list[str], follow_last: bool) -> None:
    """Add what the rows on a jump gain as the column moves that jump.

    Where several breakpoints meet, a row follows the first of them, or else the last.
    """
    data, placed = margins.data, _placement(margins, table)
    gains = np.where(placed.slopes.jumps("left"), placed.right_gain, placed.left_gain)
    found: list[tuple[str, Group, _Breakpoint]] = []
    for role, points in zip(roles, placed.slopes.points, strict=True):
        on_jump = np.isnan(points["left"] + points["right"]) & ~placed.table.whole
        for group in data.layout.groups[role] if on_jump.any() else ():
            rows = _rows_of(group)
            on_own_step = {MIDDLE: placed.table.found[rows]}
            for kink in margins.model.of(role)[group.shape].kinks:
                own = _breakpoint(kink, _columns_of(data, role, group) | on_own_step, placed.amounts[rows])
                found.append(
                    (role, group, _Breakpoint(own.formula, own.points | on_own_step, own.reached & on_jump[rows]))
                )
    is_unclaimed = np.ones(len(gains), bool)
    for role, group, own in reversed(found) if follow_last else found:
        rows = _rows_of(group)
        follows = own.reached & is_unclaimed[rows]
        is_unclaimed[rows] &= ~follows
        if any(data.sources[role].get(symbol.name) == tally.source for symbol in own.formula.free_symbols):
            tally.add(role, group, own.formula, [own.points], np.where(follows, gains[rows], 0.0))


def _worth_of_bounds(margins: Margins, table: str) -> Array:
    """Return what the objective gains as each row's lower bound rises, and as its upper bound does."""
    placed = _placement(margins, table)
    active = np.array([placed.at_lower, placed.at_upper])
    active &= ~placed.table.whole  # a slight change in its bounds changes nothing
    if table == "users" and margins.users.blank is not None:
        active &= ~margins.users.blank
    gains = unclipped(np.array([placed.right_gain, placed.left_gain]))
    return np.where(active, [np.minimum(gains[0], 0.0), np.maximum(gains[1], 0.0)], 0.0)


def _bound_formulas(margins: Margins, roles: list[str]) -> Iterator[tuple[str, Group, sp.Expr, Array]]:
    """Yield each formula that may bound a group's rows, with its values as a lower and as an upper bound, or NaN."""
    for role, group, side, bound in spans(margins.data):
        if role in roles and (formulas := span_formulas(margins.model.shapes[role][group.shape])) is not None:
            yield role, group, formulas[SIDES.index(side)], np.where(np.array(SIDES)[:, None] == side, bound, np.nan)
    for role, group, edges in branch_edges(margins.data):
        if role in roles and (limits := branch_limits(margins.model.shapes[role][group.shape])) is not None:
            for formula, edge in zip(limits[1], edges, strict=True):
                yield role, group, formula, edge


def _add_bounds(tally: _Tally, margins: Margins, table: str) -> None:
    """Of several formulas and columns that bound a row, the first that is tight takes the credit."""
    data, source = margins.data, tally.source
    following = [
        role
        for role, usage in data.usages.items()
        if usage.title.table == table and any(n.span or n.edges for n in usage.needs)
    ]
    is_bound = source in data.reserved[table].values()
    if not is_bound and not any(source in data.sources[role].values() for role in following):
        return
    worth = _worth_of_bounds(margins, table)
    unclaimed = worth.copy()
    bounds = np.array([data.bound(table, side).full(worth.shape[1]) for side in SIDES])
    for role, group, formula, ends in _bound_formulas(margins, following):
        rows = _rows_of(group)
        tight = ends == bounds[:, rows]  # each bound is a copy of one of these ends
        tally.add(role, group, formula, [{}], np.where(tight, unclaimed[:, rows], 0.0).sum(axis=0))
        unclaimed[:, rows] = np.where(tight, 0.0, unclaimed[:, rows])
    for k, side in enumerate(SIDES):
        if source == data.reserved[table][side]:
            tally.total += worth[k] if type(source.header) is tuple else unclaimed[k]


def _tally_of(margins: Margins, source: Source, other_way: bool) -> _Tally:
    """Return the gradient. `other_way` reverses each choice that BB leaves open: of a side, and of a breakpoint."""
    data, tally = margins.data, _Tally(margins, source)
    uses = data.form.uses or ("phi",)
    prices = unclipped(margins.capacity_prices)
    for role, weight in (("eta", 1.0), ("mu", -1.0), *zip(uses, -prices, strict=True)):
        if weight != 0.0 and source in data.sources[role].values():
            _add_function(tally, margins, role, weight, float(other_way))
    for table, objective in (("users", "eta"), ("classes", "mu")):
        _add_bounds(tally, margins, table)
        if margins.result.tree is not None:
            roles = [objective, *(uses[k] for k in _placement(margins, table).slopes.uses)]
            _add_jumps(tally, margins, table, roles, other_way)
    return tally


def gradient(margins: Margins, name: Any, table: str | None) -> Array | list[Array] | float:
    source = _find(margins.data, name, table)
    with np.errstate(all="ignore"):
        tally = _tally_of(margins, source, other_way=False)
        if margins.result.tree is not None:
            other = _tally_of(margins, source, other_way=True)
            tally.total[~np.isclose(tally.total, other.total, SETTLED, 0.0)] = np.nan  # it depends on an open choice
    return tally.result(margins.data.form.objective_sign)
