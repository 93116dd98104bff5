"""Evaluates a limit's use, or one of its bounds, on each user's row."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from symalloc.data.bounds import all_users
from symalloc.data.columns import Column
from symalloc.data.dataset import Dataset
from symalloc.data.layout import Group, row_groups
from symalloc.data.rows import function_values
from symalloc.data.stated_limits import LimitFormula
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array, Vectors, take
from symalloc.runtime.tolerances import FAR


def groups_of_formula(data: Dataset, formula: LimitFormula) -> list[Group]:
    """Return a row group for each of the formula's shapes that some user has. Blank rows are in none."""
    if formula.usage.by == "all":
        return all_users(data)
    (groups,) = row_groups(data, [formula.usage])
    return groups


def _with_infinities(column: Column) -> Array | Vectors:
    """Return a column's values, with true infinities in place of their finite stand-ins."""
    if type(column.values) is Vectors or (-FAR < column.low and column.high < FAR):
        return column.values
    return np.where(np.abs(column.values) == FAR, np.copysign(np.inf, column.values), column.values)[()]


def values_by_user(data: Dataset, formula: LimitFormula, name: Hashable) -> Array:
    """Return the pair of `formula.expressions` in two lines, with an entry for each user. A blank row has zeros."""
    pairs = np.zeros((2, data.count))
    for group in groups_of_formula(data, formula):
        needs = formula.usage.needs[group.shape]
        try:
            columns = function_values(data, formula.role, group)
        except InputError as error:
            raise InputError(f"Limit {name!r}: {error}") from None
        arguments = tuple(_with_infinities(columns[own]) for own in (*needs.symbols, *needs.numbers))
        with np.errstate(all="ignore"):
            pair = formula.functions[group.shape](*take(arguments, slice(None)))
        for line, values in zip(pairs, pair, strict=True):
            line[slice(None) if group.rows is None else group.rows] = values
    return pairs
