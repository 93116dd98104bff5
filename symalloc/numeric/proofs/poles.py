"""Checking the rows whose bounds are equal. A pole at a bound is harmless, unless the bounds hold the row there."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from symalloc.data.rows import Rows, format_amount
from symalloc.errors import DomainError
from symalloc.numeric.passes.blocks import Block
from symalloc.runtime.lanes import Formula, Vectors
from symalloc.runtime.program import Curve


def check_fixed_rows(curve: Curve, functions: Mapping[str, Formula], rows: Rows) -> None:
    """Raise DomainError for the first row whose only amount has no finite value, unless `oo` forbids that amount."""
    if not rows.lower.high >= rows.upper.low:  # No lower bound reaches any upper bound.
        return
    fixed = np.flatnonzero(np.broadcast_to(rows.lower.values == rows.upper.values, rows.count))
    if not len(fixed):
        return
    block = Block(curve, functions, rows.subset(fixed))
    at, _ = block.bounds()
    written = block.written_values(at)
    at_pole = np.isnan(written) | (np.isinf(written) & (not curve.forbids))
    if np.isnan(written).any():  # A limit, as of y*log(y) at zero, may still be finite.
        at_pole &= ~(np.isnan(written) & np.isfinite(block.measure(at)["value"]))
    if not at_pole.any():
        return
    k = block.rows.first(at_pole)
    row = block.rows.named(k)
    point = float(at[k])
    title = curve.title
    numbers = []
    for name in curve.columns:
        column = block.rows.values[name]
        if type(column.values) is not Vectors:
            numbers.append(f"{name} = {format_amount(column.full(block.count)[k])}")
    values = f" ({', '.join(numbers)})" if numbers else ""
    remedy = (
        "Leave that row out of users, or change its values or bounds."
        if title.table == "users"
        else "Leave that class out, or change its values, its bounds or those of its users."
    )
    raise DomainError(
        f"{curve.stated} is not finite in row {row!r}{values}, "
        f"whose bounds hold it at {title.variable} = {format_amount(point)}. {remedy}",
        title.name,
        row,
        point,
    )
