"""A pole at a bound is harmless, unless the row's bounds are equal and so hold it there."""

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
    if not rows.lower.high >= rows.upper.low:
        return
    fixed = np.flatnonzero(np.broadcast_to(rows.lower.values == rows.upper.values, rows.count))
    if not len(fixed):
        return
    block = Block(curve, functions, rows.subset(fixed))
    at = block.bounds()[0]
    written = block.written_values(at)
    at_pole = np.isnan(written) | (np.isinf(written) & (not curve.forbids))
    if np.isnan(written).any():  # a limit, as of y*log(y) at zero, may still be finite
        at_pole &= ~(np.isnan(written) & np.isfinite(block.measure(at)["value"]))
    if not at_pole.any():
        return
    k = block.rows.first(at_pole)
    row, point, title = block.rows.named(k), float(at[k]), curve.title
    columns = {name: block.rows.values[name] for name in curve.columns}
    numbers = {name: own.full(block.count)[k] for name, own in columns.items() if type(own.values) is not Vectors}
    values = ", ".join(f"{name} = {format_amount(number)}" for name, number in numbers.items())
    remedy = (
        "Leave that row out of users, or change its values or bounds."
        if title.table == "users"
        else "Leave that class out, or change its values, its bounds or those of its users."
    )
    raise DomainError(
        f"{curve.stated} is not finite in row {row!r}{f' ({values})' if values else ''}, "
        f"whose bounds hold it at {title.variable} = {format_amount(point)}. {remedy}",
        title.name,
        row,
        point,
    )
