"""A few rows of a problem, with points inside their bounds, on which candidate inverses are tested."""

from __future__ import annotations

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.data.layout import Group
from symalloc.data.rows import bounds_of, function_values
from symalloc.runtime.lanes import Vectors, take
from symalloc.runtime.tolerances import HUGE
from symalloc.symbolic.analysis.evaluation import Points
from symalloc.symbolic.model.expressions import real
from symalloc.symbolic.model.shapes import Shape

MOST_ROWS = 24
# Each row gets six amounts. They are irregular, so that they are unlikely to fall on a kink or a pole.
_SHARES = np.array([0.013, 0.11, 0.37, 0.58, 0.83, 0.97])  # of the way between two finite bounds
_STEPS = np.array([0.02, 0.17, 0.61, 1.3, 4.7, 23.0])  # away from the one finite bound, relative to its size
_UNBOUNDED = _STEPS * [1, -1, 1, -1, -1, 1]


def sample_rows(shape: Shape, group: Group | None, data: Dataset, users: Group | None = None) -> Points:
    """Return sample points for a shape: the columns of evenly spread rows, with amounts inside each row's bounds.

    A class's function is sampled on its own bounds; or on those of its one user, if the `users` are given.
    """
    if group is None:
        return {real(name): np.empty(0) for name in (*shape.columns, shape.variable.name)}
    values = function_values(data, shape.role, group)
    chosen = np.unique(np.linspace(0, group.count - 1, MOST_ROWS).astype(int))
    bounds = bounds_of(data, shape.title.table, group) if users is None else bounds_of(data, "users", users)
    lower, upper = (bound.full(group.count)[chosen, None] for bound in bounds)
    amounts = _amounts_within(lower, upper)
    free = np.broadcast_to(lower < upper, amounts.shape)
    rows = np.broadcast_to(chosen[:, None], amounts.shape)[free]
    columns = {}
    for name, column in values.items():
        (taken,) = take((column.values,), rows)
        columns[real(name)] = taken if type(taken) is Vectors else np.broadcast_to(taken, rows.shape)
    return {**columns, shape.variable: amounts[free]}


def _amounts_within(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return a row of amounts for each pair of bounds, either of which may be infinite."""
    above_lower = np.where(lower > -HUGE, lower + _STEPS * np.maximum(np.abs(lower), 1.0), _UNBOUNDED)
    below_upper = upper - _STEPS * np.maximum(np.abs(upper), 1.0)
    with_finite_upper = np.where(lower <= -HUGE, below_upper, lower + _SHARES * (upper - lower))
    return np.where(upper >= HUGE, above_lower, with_finite_upper)
