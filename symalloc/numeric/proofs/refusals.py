"""The errors for a refuted claim: what fails, where, and on what range it would not."""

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
from symalloc.runtime.program import Claim, Curve, Title

_WRONG_THROUGHOUT = {
    ("eta", 1): "Check the signs: eta is a gain to maximise. For a cost to minimise, use cost= in its place.",
    ("eta", -1): "Check the signs: cost is minimised. For a gain to maximise, use eta= in its place.",
    ("mu", 1): "Check the signs: mu is a cost, and must be convex.",
    ("phi", 1): "A concave phi can be a total to reach, with sense='>=', but not one to stay within.",
    ("phi", -1): "A convex phi can be a total to stay within, with sense='<=', but not one to reach.",
}


def other_method(title: Title) -> str:
    return ' method="BB" solves such a function as it is.' * (title.table == "users")


def _rounded(value: float, inward: str) -> str:
    """Six digits, rounded into the valid range unless only the search's own error is in the way."""
    nearest = float(f"{value:.6g}") if abs(value) > 1e-22 else 0.0
    if abs(nearest - value) <= 1e-11 * abs(value) + 1e-22:
        return format_amount(nearest)
    return format_amount(float(decimal.Context(6, inward).create_decimal_from_float(value)))


def _valid_range(claim: Claim, columns: dict[str, Interval], row: int, lower: float, upper: float, point: float) -> str:
    """The widest stretch of the row's bounds on which no sample fails."""
    grid = np.unique(np.append(sample_points(np.array([lower]), np.array([upper]))[0], point))
    fails = signs_at(claim, columns, np.full(len(grid), row), grid)[1]
    edges = np.flatnonzero(np.diff(np.concatenate([[1], fails, [1]]))).reshape(-1, 2)
    stretches = [(first, end - 1) for first, end in edges if end - first > 1]
    if not stretches:
        return ""
    first, last = max(stretches, key=lambda ends: grid[ends[1]] - grid[ends[0]])
    low = lower if first == 0 else sign_change(claim, columns, row, grid[first], grid[first - 1])
    high = upper if last == len(grid) - 1 else sign_change(claim, columns, row, grid[last], grid[last + 1])
    return f"from {_rounded(low, decimal.ROUND_CEILING)} to {_rounded(high, decimal.ROUND_FLOOR)}"


def refusal(
    claim: Claim,
    curve: Curve,
    name: Any,
    point: float,
    columns: dict[str, Interval],
    row: int,
    lower: float,
    upper: float,
) -> SymallocError:
    values = ", ".join(
        f"{key} = {format_amount(np.ravel(v)[row if np.ndim(v) else 0])}"
        for key, (v, _) in columns.items()
        if key in curve.columns and type(v) is not Vectors
    )
    function, title = curve.stated, curve.title
    place = f"in row {name!r}{f' ({values})' if values else ''}, at {title.variable} = {format_amount(point)}"
    if claim.kind == "pole":
        message = (
            f"{function} is not finite {place}: {claim.text} has a pole there. "
            "Check the row's values, or keep its bounds to one side of that point."
        )
        return DomainError(message, title.name, name, point)
    valid = _valid_range(claim, columns, row, lower, upper, point)
    subject = "That piece" if curve.pieces else "It"
    if claim.kind == "domain":
        remedy = (
            f"{subject} is real {valid}: narrow the bounds to that." if valid else "Check the row's values and bounds."
        )
        return DomainError(
            f"{function} is not real {place}, because of {claim.text}. {remedy}", title.name, name, point
        )
    remedy = (
        f"{subject} looks {claim.text} {valid}: narrow the bounds to that."
        if valid
        else _WRONG_THROUGHOUT[title.role, title.sign]
    )
    return ConvexityError(
        f"{function} is not {claim.text} {place}. {remedy}{other_method(title)}", title.name, name, point
    )
