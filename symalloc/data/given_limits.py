"""Takes checked copies of the numbers that the caller gives in a limit: a matrix, or bounds by label."""

from __future__ import annotations

import sys
from collections.abc import Hashable
from typing import Any

import numpy as np

from symalloc.data.cells import cells_of, missing_cells
from symalloc.data.columns import to_number
from symalloc.data.labels import as_labels, label_list
from symalloc.data.limit_parts import refuse_too_large
from symalloc.data.stated_limits import BoundsByLabel, GroupedLimit, LabelledValues, MatrixLimit
from symalloc.data.tables import shown
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array


def is_matrix(given: object) -> bool:
    """Return whether this is SciPy's `LinearConstraint`. Whoever has made one has imported its module."""
    return isinstance(given, getattr(sys.modules.get("scipy.optimize"), "LinearConstraint", ()))


def matrix_limit(name: Hashable, given: Any) -> MatrixLimit:
    """Return a copy of a `LinearConstraint`, whose matrix holds each entry once, and no zeros."""
    from scipy import sparse

    is_sparse = sparse.issparse(given.A)
    stated: Any = given.A if is_sparse else np.asarray(given.A)
    if stated.ndim != 2 or stated.dtype.kind not in "fiub":
        raise InputError(f"Limit {name!r} needs a matrix of real numbers, with a column for each user.")
    count, _ = stated.shape
    refuse_too_large(name, count, stated.nnz if is_sparse else int(np.count_nonzero(stated)))
    matrix = sparse.csr_array(stated.astype(float), copy=is_sparse)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        entry = np.isfinite(matrix.data).argmin()
        line = np.searchsorted(matrix.indptr, entry, side="right") - 1
        raise InputError(
            f"Limit {name!r} in line {line}: column {matrix.indices[entry]} is {matrix.data[entry]}, "
            "and the matrix needs finite numbers."
        )
    return MatrixLimit(
        name, matrix, _line_bounds(name, given.lb, "lb", count), _line_bounds(name, given.ub, "ub", count)
    )


def _line_bounds(name: Hashable, given: Any, side: str, count: int) -> Array:
    """Return a bound for each line of a matrix."""
    try:
        bounds = np.array(np.broadcast_to(given, count), float)
    except (TypeError, ValueError):
        raise InputError(f"Limit {name!r}: {side} must be a number, or one for each of its {count} lines.") from None
    if np.isnan(bounds).any():
        line = np.isnan(bounds).argmax()
        raise InputError(f"Limit {name!r} in line {line}: {side} is NaN. A bound that does not apply is inf or -inf.")
    return bounds


def bounds_by_label(given: Any, limit: GroupedLimit, place: str) -> BoundsByLabel:
    """Return a copy of a mapping or a Series of bounds. A label names a group, or a group and one of its steps."""
    if not limit.headers:
        raise InputError(f"{place} is given by label, which needs by= or along=. For all users, give one number.")
    widths = sorted({len(limit.by), len(limit.headers)} - {0})
    is_series = hasattr(given, "iloc")
    if is_series and given.index.nlevels in widths and (given.index.nlevels > 1 or given.index.dtype != object):
        parts = [cells_of(given.index.get_level_values(k), place) for k in range(given.index.nlevels)]
        return BoundsByLabel((_checked(parts, cells_of(given, place), place),) if len(given) else ())
    by_width: dict[int, list[tuple[Any, Any]]] = {width: [] for width in widths}
    for label, value in given.items():
        split = label if isinstance(label, tuple) and len(limit.headers) > 1 else (label,)
        if len(split) not in by_width:
            wanted = " or ".join(f"({', '.join(map(str, limit.headers[:width]))})" for width in widths)
            raise InputError(f"{place} has the label {shown(label)}, but its labels must be {wanted}.")
        by_width[len(split)].append((split, value))
    blocks = []
    for items in filter(None, by_width.values()):
        labels, values = zip(*items, strict=True)
        parts = [cells_of(list(part), place) for part in zip(*labels, strict=True)]
        blocks.append(_checked(parts, as_labels(list(values)), place))
    return BoundsByLabel(tuple(blocks))


def _checked(parts: list[Array], cells: Array, place: str) -> LabelledValues:
    """Return copies of some labels and their bounds. Raise if a label is missing, or a bound is not a number."""
    block = LabelledValues(tuple(part.copy() for part in parts), np.empty(len(cells)))
    for part in parts:
        if (missing := missing_cells(part)).any():
            raise InputError(f"{place} has a missing label, {block.shown_label(missing.argmax())}.")
    if cells.dtype.kind in "fiub":
        block.values[:] = cells
    else:
        for entry, cell in enumerate(label_list(cells)):
            try:
                block.values[entry] = to_number(cell, place)
            except InputError:
                raise InputError(f"{place} for {block.shown_label(entry)} is {shown(cell)}, not a number.") from None
    if np.isnan(block.values).any():
        label = block.shown_label(np.isnan(block.values).argmax())
        raise InputError(f"{place} for {label} is missing (NaN). Leave out a label that has no bound, or give inf.")
    return block
