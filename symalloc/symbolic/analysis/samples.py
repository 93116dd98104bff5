"""A few rows of a problem, with points inside their bounds, on which candidate inverses are tested."""

from __future__ import annotations

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.data.layout import Group
from symalloc.data.rows import bounds_of, function_values
from symalloc.runtime.lanes import Vectors, take
from symalloc.runtime.tolerances import HUGE
from symalloc.symbolic.analysis.numeric import Points
from symalloc.symbolic.model.expressions import real
from symalloc.symbolic.model.shapes import Shape

MOST_ROWS = 24
_SHARES = np.array([0.013, 0.11, 0.37, 0.58, 0.83, 0.97])
_STEPS = np.array([0.02, 0.17, 0.61, 1.3, 4.7, 23.0])


def sample_rows(shape: Shape, group: Group | None, data: Dataset, users: Group | None = None) -> Points:
    """A class's function is sampled on its own bounds; or on those of its one user, if the `users` are given."""
    if group is None:
        return {real(name): np.empty(0) for name in (*shape.columns, shape.variable.name)}
    values = function_values(data, shape.role, group)
    chosen = np.unique(np.linspace(0, group.count - 1, MOST_ROWS).astype(int))
    bounds = bounds_of(data, shape.title.table, group) if users is None else bounds_of(data, "users", users)
    lower, upper = (bound.full(group.count)[chosen, None] for bound in bounds)
    above = np.where(lower > -HUGE, lower + _STEPS * np.maximum(np.abs(lower), 1.0), _STEPS * [1, -1, 1, -1, -1, 1])
    below = upper - _STEPS * np.maximum(np.abs(upper), 1.0)
    points = np.where(upper >= HUGE, above, np.where(lower <= -HUGE, below, lower + _SHARES * (upper - lower)))
    free = np.broadcast_to(lower < upper, points.shape)
    rows, columns = np.broadcast_to(chosen[:, None], points.shape)[free], {}
    for name, column in values.items():
        (own,) = take((column.values,), rows)
        columns[real(name)] = own if type(own) is Vectors else np.broadcast_to(own, rows.shape)
    return {**columns, shape.variable: points[free]}
