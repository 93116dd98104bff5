"""A few rows of a problem, with points inside their bounds, on which candidate inverses are tested."""

from __future__ import annotations

import numpy as np

from symalloc.analysis.numeric import Points
from symalloc.data.dataset import Dataset
from symalloc.data.rows import user_rows
from symalloc.model.expressions import real
from symalloc.model.shapes import Shape
from symalloc.runtime.tolerances import HUGE

MOST_ROWS = 24
_SHARES = np.array([0.013, 0.11, 0.37, 0.58, 0.83, 0.97])
_STEPS = np.array([0.02, 0.17, 0.61, 1.3, 4.7, 23.0])


def sample_rows(shape: Shape, index: int, data: Dataset) -> Points:
    groups = [group for group in data.layout.groups["eta"] if group.shape == index and shape.role == "eta"]
    if not groups:
        return {real(name): np.empty(0) for name in (*shape.columns, shape.variable.name)}
    rows = user_rows(data, groups[0])
    chosen = np.unique(np.linspace(0, rows.count - 1, MOST_ROWS).astype(int))
    lower, upper = (bound.full(rows.count)[chosen, None] for bound in (rows.lower, rows.upper))
    above = np.where(lower > -HUGE, lower + _STEPS * np.maximum(np.abs(lower), 1.0), _STEPS * [1, -1, 1, -1, -1, 1])
    below = upper - _STEPS * np.maximum(np.abs(upper), 1.0)
    points = np.where(upper >= HUGE, above, np.where(lower <= -HUGE, below, lower + _SHARES * (upper - lower)))
    free = np.broadcast_to(lower < upper, points.shape)
    columns = {
        real(name): np.broadcast_to(column.full(rows.count)[chosen, None], points.shape)[free]
        for name, column in rows.values.items()
    }
    return {**columns, shape.variable: points[free]}
