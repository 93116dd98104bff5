"""The range of each class's total: its own bounds, narrowed by the sums of its users'."""

from __future__ import annotations

import numpy as np

from symalloc.data.columns import Column
from symalloc.data.dataset import Dataset
from symalloc.data.rows import amount, bounds_of
from symalloc.data.tables import shown
from symalloc.errors import InfeasibleError
from symalloc.passes.backend import Backend
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, Cells, clip, lanes, larger, put, take, tally, tally_least, tally_most, where
from symalloc.runtime.tolerances import BALANCE, FAR, FEASIBLE


def rounded_down(limit: Cells) -> Array:
    """A limit on a whole sum. One that rounding left just short of a whole number, as 0.29*100 is, counts as that."""
    return np.where(np.rint(limit) - limit <= BALANCE * np.abs(limit), np.rint(limit), np.floor(limit)) + 0.0


def class_bounds(data: Dataset) -> tuple[Cells, Cells]:
    for group in data.layout.groups["mu"]:
        bounds_of(data, "classes", group)
    lower, upper = data.bound("classes", "lower").values, data.bound("classes", "upper").values
    if data.form.integer:
        whole = data.form.integer is True or np.bincount(data.codes.clip(0), ~data.is_whole, len(data.labels)) == 0
        lower, upper = (
            np.where(whole, 0.0 - rounded_down(-lower), lower)[()],
            np.where(whole, rounded_down(upper), upper)[()],
        )
        if np.any(lower > upper):
            row = int(np.argmax(lower > upper))
            message = f"Class {shown(data.labels[row])} (row {row}) has no whole number within its bounds. Widen them."
            raise InfeasibleError(message, None, row)
    if data.blank_classes is None:
        return lower, upper
    return np.where(data.blank_classes, -FAR, lower), np.where(data.blank_classes, FAR, upper)


def narrow_bounds(survey: Array, own: tuple[Cells, Cells], floor: Array, ceiling: Array) -> tuple[float, float, float]:
    """Returns the least floor, the highest ceiling and the count of conflicts."""
    least, most, conflicts = inf, -inf, 0.0
    for i in lanes(0, len(floor)):
        users = survey[i]
        lower, upper = take(own, i)
        low, high = clip(lower, users["floor"], users["ceiling"]), clip(upper, users["floor"], users["ceiling"])
        low, high = where(lower <= -FAR, users["floor"], low), where(upper >= FAR, users["ceiling"], high)
        short = lower - users["ceiling"] > FEASIBLE * abs(users["ceiling"])
        excess = users["floor"] - upper > FEASIBLE * larger(users["span"], abs(users["floor"]))
        conflicts = tally(conflicts, where((short & (lower > -FAR)) | (excess & (upper < FAR)), 1.0, 0.0))
        put(floor, i, low)
        put(ceiling, i, high)
        least, most = tally_least(least, low), tally_most(most, high)
    return least, most, conflicts


def class_ranges(data: Dataset, survey: Array, backend: Backend) -> tuple[Column, Column]:
    own, floor, ceiling = class_bounds(data), np.empty(len(survey)), np.empty(len(survey))
    least, most, conflicts = backend.kernel(narrow_bounds)(survey, own, floor, ceiling)
    if conflicts:
        raise _conflict(data, survey, own)
    return Column(floor, least, most), Column(ceiling, least, most)


def _conflict(data: Dataset, survey: Array, own: tuple[Cells, Cells]) -> InfeasibleError:
    lower, upper, _ = np.broadcast_arrays(*own, survey["floor"])
    short = np.where(lower > -FAR, (lower - survey["ceiling"]) / np.abs(survey["ceiling"]), 0.0)
    excess = np.where(upper < FAR, (survey["floor"] - upper) / np.maximum(np.abs(survey["floor"]), survey["span"]), 0.0)
    row = int(np.argmax((short > FEASIBLE) | (excess > FEASIBLE)))
    fault = (
        f"must take at least {amount(lower[row])}, but its users can take at most {amount(survey['ceiling'][row])}"
        if short[row] > FEASIBLE
        else f"may take at most {amount(upper[row])}, but its users need at least {amount(survey['floor'][row])}"
    )
    return InfeasibleError(
        f"Class {shown(data.labels[row])} (row {row}) {fault}. Widen its bounds or theirs.", None, row
    )
