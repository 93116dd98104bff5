"""Works out a bound for each total of a limit: from a number, from a formula in the users' columns, or by label."""

from __future__ import annotations

from typing import Any

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.data.grouping import Grouping, codes_in, combined
from symalloc.data.labels import MOST_LABELS_SEARCHED, NO_CLASS, label_list
from symalloc.data.limit_formulas import values_by_user
from symalloc.data.row_names import name_of_row
from symalloc.data.schema import SIDES
from symalloc.data.stated_limits import BoundsByLabel, GroupedLimit, LabelledValues, LimitFormula
from symalloc.data.tables import shown, suggestion
from symalloc.data.totals import NamedLimit
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE, TIE


def bounds_of_totals(data: Dataset, limit: GroupedLimit, grouping: Grouping, named: NamedLimit) -> tuple[Array, Array]:
    """Return the lower and the upper bound of each total."""
    lower, upper = (_one_side(data, limit, side, grouping, named) for side in SIDES)
    return consistent_bounds(lower, upper, named)


def _one_side(data: Dataset, limit: GroupedLimit, side: str, grouping: Grouping, named: NamedLimit) -> Array:
    """Return each total's bound on one side."""
    stated = getattr(limit, side)
    if isinstance(stated, LimitFormula):
        return _from_formula(data, stated, side, grouping, named)
    if not isinstance(stated, BoundsByLabel):
        return np.full(len(grouping.labels), stated)
    bounds = np.full(len(grouping.labels), -np.inf if side == "lower" else np.inf)
    for block in stated.blocks:
        entries = _entry_of_totals(block, grouping, f"Limit {limit.name!r}: {side}")
        bounds = np.where(entries == NO_CLASS, bounds, block.values[entries])
    return bounds


def _from_formula(data: Dataset, formula: LimitFormula, side: str, grouping: Grouping, named: NamedLimit) -> Array:
    """Return the value that the rows of each total agree on. Where they differ by rounding, it is the least."""
    values, sizes = values_by_user(data, formula, named.name)
    if grouping.rows is not None:
        values = values[grouping.rows]
        sizes = sizes[grouping.rows]
    totals = grouping.totals

    def row_name(place: Any) -> Any:
        return name_of_row(place if grouping.rows is None else grouping.rows[place], data.row_names("users"))

    if np.isnan(values).any():
        place = np.isnan(values).argmax()
        raise InputError(
            f"Limit {named.described(totals[place])}: {side} = {formula.written[0]} gives no real bound "
            f"in row {row_name(place)!r}. Check that row's values."
        )
    least = np.full(len(grouping.labels), np.inf)
    np.minimum.at(least, totals, values)
    differs = values != least[totals]
    if differs.any():
        largest_sizes = np.zeros(len(least))
        np.maximum.at(largest_sizes, totals, np.where(np.isfinite(sizes), sizes, 0.0))
        with np.errstate(invalid="ignore"):
            differs &= ~(values - least[totals] <= TIE * largest_sizes[totals])
    if differs.any():
        total = totals[differs.argmax()]
        one, other = sorted([differs.argmax(), ((totals == total) & (values == least[total])).argmax()])
        raise InputError(
            f"Limit {named.described(total)}: {side} = {formula.written[0]} is {shown(values[one])} in row "
            f"{row_name(one)!r}, but {shown(values[other])} in row {row_name(other)!r}. "
            "The rows of one total must agree on its bound."
        )
    return least if len(totals) else np.full(len(least), -np.inf if side == "lower" else np.inf)


def _entry_of_totals(block: LabelledValues, grouping: Grouping, place: str) -> Array:
    """Return, for each total, which of these bounds has its label, or NO_CLASS. Raise if one of them has no total."""
    count = len(grouping.labels)
    levels = grouping.labels.levels[: len(block.parts)]
    joint_levels = []  # with the totals' codes, and then the bounds'
    for level, part in zip(levels, block.parts, strict=True):
        codes = codes_in(level, part, place)
        if (codes == NO_CLASS).any():
            entry = (codes == NO_CLASS).argmax()
            is_text = isinstance(part[entry], str)
            hint = suggestion(part[entry], label_list(level.labels[:MOST_LABELS_SEARCHED])) if is_text else ""
            if not hint and len(level.labels):
                hint = f" Their labels are such as {shown(label_list(level.labels[:1])[0])}."
            raise InputError(f"{place} has the label {block.shown_label(entry)}, which no user has.{hint}")
        joint_levels.append(level._replace(codes=np.append(level.codes, codes)))
    ranks, combinations = combined(joint_levels, count + len(block.values))
    of_totals, of_bounds = np.split(ranks, [count])
    unknown = np.bincount(of_totals, minlength=combinations)[of_bounds] == 0
    if unknown.any():
        raise InputError(f"{place} has the label {block.shown_label(unknown.argmax())}, which no user has.")
    repeated = np.bincount(of_bounds)[of_bounds] > 1
    if repeated.any():
        raise InputError(f"{place} has more than one value for the label {block.shown_label(repeated.argmax())}.")
    entries = np.full(combinations, NO_CLASS)
    entries[of_bounds] = np.arange(len(of_bounds))
    return entries[of_totals]


def consistent_bounds(lower: Array, upper: Array, named: NamedLimit) -> tuple[Array, Array]:
    """Return the bounds, equal where they cross only by rounding. Raise if no number lies between a pair."""
    lower, upper = (np.where(np.abs(own) < HUGE, own, np.copysign(np.inf, own)) for own in (lower, upper))
    with np.errstate(invalid="ignore"):
        crossed = (lower - upper > TIE * np.abs(upper)) | (lower == np.inf) | (upper == -np.inf)
    if crossed.any():
        total = int(crossed.argmax())
        raise InputError(
            f"Limit {named.described(total)}: no number lies from the lower bound {shown(lower[total])} "
            f"to the upper bound {shown(upper[total])}."
        )
    return np.minimum(lower, upper), upper
