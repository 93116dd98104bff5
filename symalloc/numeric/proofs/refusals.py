"""The errors for a refuted claim. Each says what fails, where, and on what range it would not."""

from __future__ import annotations

import decimal
from typing import Any

import numpy as np

from symalloc.data.rows import format_amount
from symalloc.errors import ConvexityError, DomainError, SymallocError
from symalloc.numeric.passes.crossings import sample_points
from symalloc.numeric.proofs.subdivision import sign_change, signs_at
from symalloc.runtime.intervals import Interval
from symalloc.runtime.lanes import Vectors
from symalloc.runtime.program import Claim, Curve

# This is the advice for a function whose curvature is wrong on all of its range, by its role and its sign.
_WRONG_THROUGHOUT = {
    ("eta", 1): "Check the signs, in the data too: eta is maximised. For a cost to minimise, use cost= instead.",
    ("eta", -1): "Check the signs, in the data too: cost is minimised. For a gain to maximise, use eta= instead.",
    ("mu", 1): "Check the signs, in the data too: mu is a cost, and must be convex.",
    ("phi", 1): "A concave phi can be a total to reach, with sense='>=', but not one to stay within.",
    ("phi", -1): "A convex phi can be a total to stay within, with sense='<=', but not one to reach.",
}
_SIGN_CHANGE_RELATIVE_ERROR = 1e-11  # These bound the error in a point that `sign_change` finds.
_SIGN_CHANGE_ABSOLUTE_ERROR = 1e-22


def _rounded(value: float, inward: str) -> str:
    """Return six digits of a range's end, rounded `inward` unless the nearest ones are within the search's error."""
    nearest = float(f"{value:.6g}") if abs(value) > _SIGN_CHANGE_ABSOLUTE_ERROR else 0.0
    if abs(nearest - value) <= _SIGN_CHANGE_RELATIVE_ERROR * abs(value) + _SIGN_CHANGE_ABSOLUTE_ERROR:
        return format_amount(nearest)
    return format_amount(float(decimal.Context(6, inward).create_decimal_from_float(value)))


def _valid_range(claim: Claim, columns: dict[str, Interval], row: int, lower: float, upper: float, point: float) -> str:
    """Return "from a to b" for the widest part of the row's bounds on which no sample fails, or else nothing."""
    (samples,) = sample_points(np.array([lower]), np.array([upper]))
    grid = np.unique(np.append(samples, point))
    fails = signs_at(claim, columns, np.full(len(grid), row), grid).negative
    # A run of passing samples starts and stops where `fails` changes.
    runs = np.flatnonzero(np.diff(np.concatenate([[1], fails, [1]]))).reshape(-1, 2)
    widths = {(start, stop - 1): grid[stop - 1] - grid[start] for start, stop in runs if stop - start > 1}
    if not widths:
        return ""
    first, last = max(widths, key=lambda run: widths[run])
    low = lower if first == 0 else sign_change(claim, columns, row, grid[first], grid[first - 1])
    high = upper if last == len(grid) - 1 else sign_change(claim, columns, row, grid[last], grid[last + 1])
    return f"from {_rounded(low, decimal.ROUND_CEILING)} to {_rounded(high, decimal.ROUND_FLOOR)}"


def _row_values_text(curve: Curve, columns: dict[str, Interval], row: int) -> str:
    """Return text such as " (a = 1, b = 2)" for the row's numbers that the claim reads, or else nothing."""
    parts = []
    for name, (values, _) in columns.items():
        if name in curve.columns and type(values) is not Vectors:
            value = np.ravel(values)[row if np.ndim(values) else 0]
            parts.append(f"{name} = {format_amount(value)}")
    return f" ({', '.join(parts)})" if parts else ""


def refusal(
    claim: Claim,
    curve: Curve,
    label: Any,
    point: float,
    columns: dict[str, Interval],
    row: int,
    lower: float,
    upper: float,
) -> SymallocError:
    """Return the error for a claim that fails at `point`. `row` indexes the columns, and `label` is its name."""
    title = curve.title
    place = f"in row {label!r}{_row_values_text(curve, columns, row)}, at {title.variable} = {format_amount(point)}"
    if claim.kind == "pole":
        message = (
            f"{curve.stated} is not finite {place}: {claim.text} has a pole there. "
            "Check the row's values, or keep its bounds to one side of that point."
        )
        return DomainError(message, title.name, label, point)

    valid = _valid_range(claim, columns, row, lower, upper, point)
    subject = "That piece" if curve.pieces else "It"
    if claim.kind == "domain":
        if valid:
            remedy = f"{subject} is real {valid}: narrow the bounds to that."
        else:
            remedy = "Check the row's values and bounds."
        cause = "" if claim.text == curve.text else f", because of {claim.text}"
        message = f"{curve.stated} is not real {place}{cause}. {remedy}"
        return DomainError(message, title.name, label, point)

    if valid:
        remedy = f"{subject} looks {claim.text} {valid}: narrow the bounds to that."
    else:
        remedy = _WRONG_THROUGHOUT[title.role, title.sign]
    message = f"{curve.stated} is not {claim.text} {place}. {remedy}"
    return ConvexityError(message, title.name, label, point, title.table)
