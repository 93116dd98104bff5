"""Divide a region about a choice of cells and whole amounts that HiGHS made, and that refinement cannot settle."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.smooth_intervals import OPEN_END_ABSOLUTE, OPEN_END_RELATIVE
from symalloc.numeric.certificate.subintervals import HIGH, LOW
from symalloc.numeric.methods.mixed.curved.cover import Cover, rows_of_subintervals
from symalloc.numeric.methods.mixed.curved.regions import Region, propagated
from symalloc.numeric.methods.mixed.curved.standard_form import StandardForm
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import EPS, SETTLED, TINY


class CellChoice(NamedTuple):
    """A point of the relaxation, and the ends of the cell in which each curved row lies."""

    z: Array
    cell_ends: Array


def _is_beside_jump(table: Array, low: Array, high: Array) -> Array:
    """Return whether each variable has a subinterval across an open end of its range from `low` to `high`."""
    rows = rows_of_subintervals(table)
    distances = np.array([low[rows] - table[:, HIGH], table[:, LOW] - high[rows]])
    steps = OPEN_END_RELATIVE * np.abs([low[rows], high[rows]]) + OPEN_END_ABSOLUTE
    return np.bincount(rows, ((distances > 0.0) & (distances <= 4.0 * steps)).any(axis=0), len(low)) > 0


def divided_region(form: StandardForm, cover: Cover, region: Region, choice: CellChoice) -> list[Region] | None:
    """Return the parts in which one variable lies below, above and within its choice, or None if none has a choice."""
    table = region.table
    lower, upper = region.bounds
    ends = region.bounds.copy()
    ends[:, form.curved_rows] = choice.cell_ends
    held = np.rint(choice.z.clip(*ends))
    is_held = form.whole & (np.arange(len(held)) < form.problem.users) & (np.abs(held) < 1.0 / EPS)
    low, high = np.where(is_held, held, ends)
    has_choice = ((low > lower) | (high < upper)) & (low <= upper) & (high >= lower)
    if not has_choice.any():
        return None
    # An amount outside its choice comes first, and then one whose cell has an open end.
    outside = np.abs(choice.z - choice.z.clip(low, high)) / np.maximum(np.abs(choice.z), TINY)
    variable = int(np.where(has_choice, outside + SETTLED * _is_beside_jump(table, low, high), -1.0).argmax())

    step = 1.0 if is_held[variable] else 0.0
    is_other = rows_of_subintervals(table) != variable
    is_below = table[:, LOW] < low[variable]
    is_above = table[:, HIGH] > high[variable]
    is_within = ~(is_below | is_above) | is_held[variable]
    parts = []
    for part_low, part_high, kept in (
        (lower[variable], low[variable] - step, is_below),
        (high[variable] + step, upper[variable], is_above),
        (max(low[variable], lower[variable]), min(high[variable], upper[variable]), is_within),
    ):
        bounds = region.bounds.copy()
        bounds[:, variable] = part_low, part_high
        parts.append(propagated(form, cover, bounds, table[kept | is_other]))
    return [part for part in parts if part is not None]
