"""The objective's derivative in any column, by the envelope theorem.

It is the derivative of the Lagrangian at the solution's amounts and multipliers. A row that is held by a bound, a kink
or a jump moves with it, and so adds its reduced gain for each unit by which the column moves that point.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import sympy as sp

from symalloc.data.bounds import branch_edges, spans
from symalloc.data.dataset import Dataset
from symalloc.data.layout import Group
from symalloc.data.limit_formulas import groups_of_formula
from symalloc.data.schema import SIDES, Source
from symalloc.data.stated_limits import GroupedLimit, LimitFormula
from symalloc.data.tables import loosely, shown, suggestion
from symalloc.errors import InputError
from symalloc.numeric.passes.kinks import interior
from symalloc.results.active_set import Placement, unclipped
from symalloc.results.chain_rule import ColumnGradient, columns_of
from symalloc.results.limits import limit_label_columns
from symalloc.results.margins import Margins
from symalloc.runtime.lanes import Array, Vectors
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import CROSSING, HUGE, SETTLED
from symalloc.symbolic.analysis.evaluation import Points, evaluate
from symalloc.symbolic.analysis.nodes import Each, Mean, every, interp_piece_of, length_of, outermost, without_levels
from symalloc.symbolic.analysis.pieces import MIDDLE, all_of, decided_at_middle, selection
from symalloc.symbolic.analysis.vectors import VectorLowering, branch_limits, span_formulas
from symalloc.symbolic.model import vocabulary
from symalloc.symbolic.model.expressions import real, renamed
from symalloc.symbolic.model.shapes import Shape


def _find(data: Dataset, name: Any, table: str | None) -> Source:
    """Return the column or parameter that the user names, or raise InputError."""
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
    labels = [reserved["class"] for reserved in data.reserved.values()]
    labels += [source for source in limit_label_columns(data) if source not in data.columns]
    if matches[0] in labels:
        raise InputError(f"The column {shown(name)} holds labels, so it has no gradient.")
    return matches[0]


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


def _add_function(column: ColumnGradient, margins: Margins, role: str, weight: float, unknown_share: float) -> None:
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
        shape = margins.model.shapes[role][group.shape]
        rows = _rows_of(group)
        formula = _on_one_piece(shape)
        for middle, share in ((before, left_share), (after, 1.0 - left_share)):
            inward = np.sign(middle[rows] - at[rows])
            nudges = 0.0, 1e-150, 1e-15 * np.abs(at[rows]) + 1e-30
            tries = [{shape.variable: at[rows] + inward * nudge, MIDDLE: middle[rows]} for nudge in nudges]
            column.add(role, group, formula, tries, charged(share[rows], weight * shape.title.sign))


class _Breakpoint(NamedTuple):
    """A formula for a breakpoint of some rows, and which of them are on it. `points` holds its other inputs."""

    formula: sp.Expr
    points: Points
    reached: Array


def _breakpoint(kink: sp.Expr, columns: Points, at: Array) -> _Breakpoint:
    """Return the breakpoint at each row's amount, of kinks that may repeat or come from an array column."""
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
        low = sp.Dummy(real=True)
        high = sp.Dummy(real=True)
        points = {low: at - tolerance, high: at + tolerance}
        there = all_of(sp.Le(low, entry, evaluate=False), sp.Le(entry, high, evaluate=False))
        length = length_of(next(symbol for symbol in entry.free_symbols if type(columns[symbol]) is Vectors))
        total, share = (Mean(selection([(term, there), (0, sp.true)]), length) for term in (entry, 1))
        weight = sp.Dummy(real=True)
        shares = evaluate(share, columns | points)
        points[weight] = np.where(shares > 0.0, 1.0 / shares, np.nan)
        kink = weight * total
    return _Breakpoint(kink, points, np.abs(evaluate(kink, columns | points) - at) <= tolerance)


def _kinks_of(margins: Margins, role: str, shape: int) -> list[sp.Expr]:
    """Return the formulas of a shape's breakpoints, in its own columns even if several capacities share the shape."""
    model = margins.model
    uses = margins.data.form.uses
    if role not in uses:
        return list(model.of(role)[shape].kinks)
    program = model.code.program
    own = program.uses[uses.index(role)][shape]
    place = [curve.name for curve in program.phi].index(own.name)
    constants = dict(own.constants)
    names: dict[sp.Basic, sp.Basic] = {
        real(shared): sp.Float(constants[name]) if name in constants else real(name)
        for shared, name in zip(program.phi[place].columns, own.columns, strict=True)
    }
    return [renamed(kink, names) for kink in model.of("phi")[place].kinks]


def _add_jumps(column: ColumnGradient, margins: Margins, table: str, roles: list[str], follow_last: bool) -> None:
    """Add what the rows on a jump gain as the column moves that jump.

    Where several breakpoints meet, a row follows the first of them, or else the last.
    """
    data = margins.data
    placed = _placement(margins, table)
    gains = np.where(placed.slopes.jumps("left"), placed.right_gain, placed.left_gain)
    found: list[tuple[str, Group, _Breakpoint]] = []
    for role, points in zip(roles, placed.slopes.points, strict=True):
        on_jump = np.isnan(points["left"] + points["right"]) & ~placed.table.whole
        for group in data.layout.groups[role] if on_jump.any() else ():
            rows = _rows_of(group)
            on_own_step = {MIDDLE: placed.table.found[rows]}
            for kink in _kinks_of(margins, role, group.shape):
                own = _breakpoint(kink, columns_of(data, role, group) | on_own_step, placed.amounts[rows])
                found.append(
                    (role, group, _Breakpoint(own.formula, own.points | on_own_step, own.reached & on_jump[rows]))
                )
    is_unclaimed = np.ones(len(gains), bool)
    for role, group, own in reversed(found) if follow_last else found:
        rows = _rows_of(group)
        follows = own.reached & is_unclaimed[rows]
        is_unclaimed[rows] &= ~follows
        if any(data.sources[role].get(symbol.name) == column.source for symbol in own.formula.free_symbols):
            column.add(role, group, own.formula, [own.points], np.where(follows, gains[rows], 0.0))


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


def _add_bounds(column: ColumnGradient, margins: Margins, table: str) -> None:
    """Add what the rows at a bound gain as the column moves that bound.

    Of several formulas and columns that bound a row, the first that is tight takes the credit.
    """
    data = margins.data
    source = column.source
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
        column.add(role, group, formula, [{}], np.where(tight, unclaimed[:, rows], 0.0).sum(axis=0))
        unclaimed[:, rows] = np.where(tight, 0.0, unclaimed[:, rows])
    for k, side in enumerate(SIDES):
        if source == data.reserved[table][side]:
            column.total += worth[k] if type(source.header) is tuple else unclaimed[k]


def _add_limit_formula(column: ColumnGradient, formula: LimitFormula, weights: Array, y: Array | None = None) -> None:
    """Add the derivative of a limit's bound, or of its use at the amounts `y`, times a weight for each user."""
    amount = sp.Dummy(real=True)
    for group in groups_of_formula(column.data, formula):
        rows = _rows_of(group)
        if y is None:
            bound, _ = formula.expressions[group.shape]
            column.add(formula.role, group, bound, [{}], weights[rows])
        else:
            slope, constant = formula.expressions[group.shape]
            column.add(formula.role, group, slope * amount + constant, [{amount: y[rows]}], weights[rows])


def _add_limits(column: ColumnGradient, margins: Margins) -> None:
    """Add the derivatives of the limits' uses and bounds.

    The rows of one total must agree on its bound, so they can only move it together. They share its price equally.
    """
    data = margins.data
    limits = margins.limits

    def reads_column(formula: object) -> TypeGuard[LimitFormula]:
        return isinstance(formula, LimitFormula) and column.source in formula.sources.values()

    for limit, part, named in zip(data.limits, data.limit_parts, limits.totals.limits, strict=True):
        if not isinstance(limit, GroupedLimit) or not named.labels or not any(map(reads_column, limit.formulas)):
            continue
        totals = part.user_totals(data.count)  # a blank row's is -1, and no formula reads that row
        if reads_column(limit.use):
            step_prices = unclipped(limits.step_prices[named.place])
            _add_limit_formula(column, limit.use, -step_prices[totals], margins.users.placed.amounts)
        prices = unclipped(limits.prices[named.place])
        shares = (prices / np.bincount(totals[totals >= 0], minlength=len(prices)))[totals]
        for bound, weights in ((limit.lower, np.minimum(shares, 0.0)), (limit.upper, np.maximum(shares, 0.0))):
            if reads_column(bound):
                _add_limit_formula(column, bound, weights)


def _gradient_in(margins: Margins, source: Source, other_way: bool) -> ColumnGradient:
    """Return the gradient in one column. `other_way` reverses each choice that BB leaves open: of a side, and of a
    breakpoint.
    """
    data = margins.data
    column = ColumnGradient(margins, source)
    uses = data.form.uses or ("phi",)
    prices = unclipped(margins.capacity_prices)
    for role, weight in (("eta", 1.0), ("mu", -1.0), *zip(uses, -prices, strict=True)):
        if weight != 0.0 and source in data.sources[role].values():
            _add_function(column, margins, role, weight, float(other_way))
    for place, formula in data.capacity_formulas.items():
        column.add_capacity(formula, prices[place] * margins.use_signs[place])
    if data.totals is not None:
        _add_limits(column, margins)
    for table, objective in (("users", "eta"), ("classes", "mu")):
        _add_bounds(column, margins, table)
        if margins.result.tree is not None:
            roles = [objective, *(uses[k] for k in _placement(margins, table).slopes.uses)]
            _add_jumps(column, margins, table, roles, other_way)
    return column


def gradient(margins: Margins, name: Any, table: str | None) -> Array | list[Array] | float:
    """Return the derivative of the optimal objective in a column or a parameter, in the user's own sign."""
    source = _find(margins.data, name, table)
    with np.errstate(all="ignore"):
        column = _gradient_in(margins, source, other_way=False)
        if margins.result.tree is not None:
            other = _gradient_in(margins, source, other_way=True)
            column.total[~np.isclose(column.total, other.total, SETTLED, 0.0)] = np.nan  # it depends on an open choice
    return column.result(margins.data.form.objective_sign)
