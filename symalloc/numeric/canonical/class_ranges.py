"""The range of each class's total: its own bounds, narrowed by the sums of its users'."""

from __future__ import annotations

import numpy as np

from symalloc.data.columns import Column
from symalloc.data.dataset import Dataset
from symalloc.data.rows import bounds_of, format_amount
from symalloc.data.tables import shown
from symalloc.errors import InfeasibleError
from symalloc.numeric.passes.backend import Backend
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, Cells, clip, lane_max, lane_min, lane_sum, lanes, larger, put, take, where
from symalloc.runtime.tolerances import BALANCE, FAR, FEASIBLE


def rounded_down(limit: Cells) -> Array:
    """Return a limit on a whole sum as a whole number. One just short of it, as 0.29*100 is, counts as that."""
    return np.where(np.rint(limit) - limit <= BALANCE * np.abs(limit), np.rint(limit), np.floor(limit)) + 0.0


def class_bounds(data: Dataset) -> tuple[Cells, Cells]:
    """Return the classes' own lower and upper bounds, rounded inward where all a class's users take whole amounts."""
    for group in data.layout.groups["mu"]:
        bounds_of(data, "classes", group)
    lower = data.bound("classes", "lower").values
    upper = data.bound("classes", "upper").values
    if data.form.integer:
        whole = data.form.integer is True or np.bincount(data.codes.clip(0), ~data.is_whole, len(data.labels)) == 0
        lower = np.where(whole, 0.0 - rounded_down(-lower), lower)[()]
        upper = np.where(whole, rounded_down(upper), upper)[()]
        if np.any(lower > upper):
            row = int(np.argmax(lower > upper))
            message = f"Class {shown(data.labels[row])} (row {row}) has no whole number within its bounds. Widen them."
            raise InfeasibleError(message, None, row)
    if data.blank_classes is None:
        return lower, upper
    return np.where(data.blank_classes, -FAR, lower), np.where(data.blank_classes, FAR, upper)


def narrow_bounds(summary: Array, own: tuple[Cells, Cells], x_min: Array, x_max: Array) -> tuple[float, float, float]:
    """Fill `x_min` and `x_max` with each class's own bounds, clipped to the sums of its users' bounds.

    Return the least `x_min`, the largest `x_max`, and the number of classes whose own bounds are out of reach.
    """
    least = inf
    most = -inf
    conflicts = 0.0
    for i in lanes(0, len(x_min)):
        users = summary[i]
        lower, upper = take(own, i)
        low = clip(lower, users["lower_sum"], users["upper_sum"])
        high = clip(upper, users["lower_sum"], users["upper_sum"])
        low = where(lower <= -FAR, users["lower_sum"], low)
        high = where(upper >= FAR, users["upper_sum"], high)
        short = lower - users["upper_sum"] > FEASIBLE * abs(users["upper_sum"])
        excess = users["lower_sum"] - upper > FEASIBLE * larger(users["span"], abs(users["lower_sum"]))
        conflicts = lane_sum(conflicts, where((short & (lower > -FAR)) | (excess & (upper < FAR)), 1.0, 0.0))
        put(x_min, i, low)
        put(x_max, i, high)
        least = lane_min(least, low)
        most = lane_max(most, high)
    return least, most, conflicts


def class_ranges(data: Dataset, summary: Array, backend: Backend) -> tuple[Column, Column]:
    """Return the least and the largest total of each class. Raise InfeasibleError if some class has none."""
    own = class_bounds(data)
    x_min = np.empty(len(summary))
    x_max = np.empty(len(summary))
    least, most, conflicts = backend.kernel(narrow_bounds)(summary, own, x_min, x_max)
    if conflicts:
        raise _conflict(data, summary, own)
    return Column(x_min, least, most), Column(x_max, least, most)


def _conflict(data: Dataset, summary: Array, own: tuple[Cells, Cells]) -> InfeasibleError:
    """Return the error that names the first class whose users cannot meet its bounds."""
    lower, upper, _ = np.broadcast_arrays(*own, summary["lower_sum"])
    short = np.where(lower > -FAR, (lower - summary["upper_sum"]) / np.abs(summary["upper_sum"]), 0.0)
    excess = np.where(
        upper < FAR, (summary["lower_sum"] - upper) / np.maximum(np.abs(summary["lower_sum"]), summary["span"]), 0.0
    )
    row = int(np.argmax((short > FEASIBLE) | (excess > FEASIBLE)))
    if short[row] > FEASIBLE:
        most = format_amount(summary["upper_sum"][row])
        fault = f"must take at least {format_amount(lower[row])}, but its users can take at most {most}"
    else:
        least = format_amount(summary["lower_sum"][row])
        fault = f"may take at most {format_amount(upper[row])}, but its users need at least {least}"
    return InfeasibleError(
        f"Class {shown(data.labels[row])} (row {row}) {fault}. Widen its bounds or theirs.", None, row
    )
