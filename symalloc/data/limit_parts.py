"""Builds `Dataset.totals` from the stated limits. A re-solve works out again only what its changes reach.

How a column reaches the totals, as a gradient needs to know:

- `data.limits[k]` is the k-th limit as stated, `data.limit_parts[k]` is what was worked out from it, and
  `data.totals.limits[k].place` is where its totals stand among all. A `MatrixLimit` reads no column.
- A `GroupedLimit` has the `LimitFormula` `use`. Its `lower` and `upper` are each one too, unless they are numbers.
- For each `group` in `groups_of_formula(data, formula)`, the columns are `function_values(data, formula.role, group)`,
  and their sources are `data.sources[formula.role]`. With `pair = formula.expressions[group.shape]`, a use is
  `pair[0] * y + pair[1]`, and a bound is `pair[0]`. Both are lowered formulas in real symbols, and hold no y.
- `part.user_totals(data.count)` gives each user's total within its limit. The user's use is paid at that total's step
  price. Its bound is that total's, and is shared with the other users of the total.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.data.grouping import Grouping, grouping_of
from symalloc.data.labels import NO_CLASS
from symalloc.data.limit_bounds import bounds_of_totals, consistent_bounds
from symalloc.data.limit_formulas import groups_of_formula, values_by_user
from symalloc.data.row_names import name_of_row
from symalloc.data.rows import user_rows
from symalloc.data.schema import SIDES
from symalloc.data.stated_limits import MOST_LIMIT_ENTRIES, MOST_TOTALS, GroupedLimit, LimitFormula, MatrixLimit
from symalloc.data.totals import LimitTotals, NamedLimit, running_sums
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array


class LimitPart(NamedTuple):
    """One limit's share of the `LimitTotals`. Its `named.place` starts at zero."""

    named: NamedLimit
    steps: Any
    continues: Array
    constants: Array
    lower: Array
    upper: Array
    grouping: Grouping | None = None  # None for a matrix

    def user_totals(self, users: int) -> Array:
        """Return the total in whose step each user of a `GroupedLimit` is, or -1 for a blank row."""
        assert self.grouping is not None
        totals = np.full(users, NO_CLASS)
        totals[slice(None) if self.grouping.rows is None else self.grouping.rows] = self.grouping.totals
        return totals


def refuse_too_large(name: object, totals: int, entries: int) -> None:
    """Raise if this limit brings the count of totals, or of their matrix's entries, past what is allowed."""
    for count, most, what in (
        (totals, MOST_TOTALS, "totals"),
        (entries, MOST_LIMIT_ENTRIES, "entries that are not zero"),
    ):
        if count > most:
            raise InputError(f"With the limit {name!r} there are {count:,} {what}, and the most allowed is {most:,}.")


def _reads_other_values(formula: object, data: Dataset, earlier: Dataset) -> bool:
    """Return whether this is a formula, and any of its columns has been replaced."""
    if not isinstance(formula, LimitFormula):
        return False
    return any([data.columns[source] is not earlier.columns.get(source) for source in formula.sources.values()])


def _steps_and_constants(
    data: Dataset, limit: GroupedLimit, grouping: Grouping, named: NamedLimit
) -> tuple[Any, Array]:
    """Return the matrix of a limit's steps, and its totals with all amounts at zero."""
    from scipy import sparse

    rows = np.arange(data.count) if grouping.rows is None else grouping.rows
    pairs = values_by_user(data, limit.use, limit.name)
    slopes, constants = pairs if grouping.rows is None else pairs[:, rows]
    is_finite = np.isfinite(slopes) & np.isfinite(constants)
    if not is_finite.all():
        place = is_finite.argmin()
        row = name_of_row(rows[place], data.row_names("users"))
        raise InputError(
            f"Limit {named.described(grouping.totals[place])}: the use is not a finite number in row {row!r}. "
            "Check that row's values."
        )
    count = len(grouping.labels)
    steps = sparse.csr_array((slopes, (grouping.totals, rows)), shape=(count, data.count))
    steps.eliminate_zeros()
    sums = np.bincount(grouping.totals, constants, count).astype(float)
    return steps, running_sums(sums, grouping.continues) if sums.any() else sums


def _grouped_part(data: Dataset, limit: GroupedLimit, place: int, earlier: Dataset | None) -> LimitPart:
    """Return the part of a `Limit`. It shares with the earlier data's all that the changes leave alone."""
    if any([needs.variable for needs in limit.use.usage.needs]):  # SymPy may have simplified by the sign of y
        for group in groups_of_formula(data, limit.use):
            user_rows(data, group, limit.use.role)
    if earlier is None or not _has_same_groups(data, limit, earlier, earlier.limits[place]):
        grouping = grouping_of(data, limit)
        named = NamedLimit(limit.name, slice(0, len(grouping.labels)), grouping.labels, limit.by, limit.along)
        steps, constants = _steps_and_constants(data, limit, grouping, named)
        lower, upper = bounds_of_totals(data, limit, grouping, named)
        return LimitPart(named, steps, grouping.continues, constants, lower, upper, grouping)
    part = earlier.limit_parts[place]
    if _reads_other_values(limit.use, data, earlier):
        steps, constants = _steps_and_constants(data, limit, part.grouping, part.named)
        part = part._replace(steps=steps, constants=constants)
    if limit is not earlier.limits[place] or any(
        [_reads_other_values(bound, data, earlier) for bound in (limit.lower, limit.upper)]
    ):
        lower, upper = bounds_of_totals(data, limit, part.grouping, part.named)
        part = part._replace(lower=lower, upper=upper)
    return part


def _has_same_groups(data: Dataset, limit: GroupedLimit, earlier: Dataset, earlier_limit: Any) -> bool:
    """Return whether each user is certainly in the same total as before."""
    if data.layout is not earlier.layout or (limit.by, limit.along) != (earlier_limit.by, earlier_limit.along):
        return False
    return all([data.limit_labels.get(header) is earlier.limit_labels.get(header) for header in limit.headers])


def _matrix_part(data: Dataset, limit: MatrixLimit, place: int, earlier: Dataset | None) -> LimitPart:
    """Return the part of a matrix, without its entries for blank rows."""
    if earlier is not None and data.layout is earlier.layout and limit is earlier.limits[place]:
        return earlier.limit_parts[place]
    count, width = limit.matrix.shape
    if width != data.count:
        is_kept = earlier is not None and limit is earlier.limits[place]
        advice = f"Replace it too, with limits={{{limit.name!r}: ...}}." if is_kept else "It needs one for each user."
        raise InputError(f"Limit {limit.name!r} has {width} columns, but users has {data.count} rows. {advice}")
    steps = limit.matrix
    if data.blank_users is not None:
        steps = steps.copy()
        steps.data[data.blank_users[steps.indices]] = 0.0
        steps.eliminate_zeros()
    named = NamedLimit(limit.name, slice(0, count), range(count), is_matrix=True)
    lower, upper = consistent_bounds(limit.lower, limit.upper, named)
    return LimitPart(named, steps, np.zeros(count, bool), np.zeros(count), lower, upper)


def _has_same_matrix(part: LimitPart, other: LimitPart) -> bool:
    """Return whether two parts have equal steps, which add up in the same way."""
    if part.steps is other.steps and part.continues is other.continues:
        return True
    if part.steps.shape != other.steps.shape or not np.array_equal(part.continues, other.continues):
        return False
    arrays = ("indptr", "indices", "data")
    return all(np.array_equal(getattr(part.steps, name), getattr(other.steps, name)) for name in arrays)


def _joined(parts: list[LimitPart], field: str) -> Array:
    arrays = [getattr(part, field) for part in parts]
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def follow_limits(data: Dataset, earlier: Dataset | None = None) -> Dataset:
    """Work out the limits' totals, in a dataset that nothing else holds yet, and return it.

    `earlier` is the dataset that it was made from. If the matrix is equal to that one's, it is the same object.
    """
    parts: list[LimitPart] = []
    named = []
    count = 0
    entries = 0
    for place, limit in enumerate(data.limits):
        if isinstance(limit, MatrixLimit):
            part = _matrix_part(data, limit, place, earlier)
        else:
            part = _grouped_part(data, limit, place, earlier)
        parts.append(part)
        named.append(part.named._replace(place=slice(count, count + len(part.continues))))
        count += len(part.continues)
        entries += len(part.steps.data)
        refuse_too_large(limit.name, count, entries)
    before = () if earlier is None else earlier.limit_parts
    if all([new is old for new, old in zip(parts, before, strict=False)]) and len(parts) == len(before):
        return data
    if earlier is not None and earlier.totals is not None and all(map(_has_same_matrix, parts, before)):
        steps = earlier.totals.steps
        continues = earlier.totals.continues
        memory = earlier.totals.memory
    else:
        from scipy import sparse

        steps = parts[0].steps if len(parts) == 1 else sparse.vstack([part.steps for part in parts], format="csr")
        continues = _joined(parts, "continues")
        memory = {}
    constants, lower, upper = (_joined(parts, field) for field in ("constants", *SIDES))
    data.limit_parts = tuple(parts)
    data.totals = LimitTotals(steps, continues, constants, lower, upper, tuple(named), memory)
    return data
