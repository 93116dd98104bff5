"""The totals of all limits, stacked into one sparse matrix with a column for each user.

Total k is the sum of its own step, which is line k of the matrix times y, and of total k - 1 if it `continues` that
one. A running total is thus a chain of steps, and its matrix has no more entries than there are users.

For the same reason the multipliers are held as *step prices*: what a unit in a step costs, which is the sum of the
prices of that total and of all that continue it. Outside running totals the two kinds of price are the same.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.row_names import shown_label
from symalloc.runtime.lanes import Array


def running_sums(steps: Array, continues: Array) -> Array:
    """Return the sums of the steps along each chain. No chain's rounding reaches another."""
    if not continues.any():
        return steps
    from scipy.linalg import lapack

    bidiagonal = np.ones((2, len(steps)), order="F")
    bidiagonal[1, :-1] = np.where(continues[1:], -1.0, 0.0)
    sums, _ = lapack.dtbtrs(bidiagonal, steps, uplo="L", diag="U")
    return sums


def prices_of_totals(step_prices: Array, continues: Array) -> Array:
    """Return each total's own price. It is positive where the upper bound holds, and negative at the lower."""
    prices = step_prices.copy()
    prices[:-1] -= np.where(continues[1:], step_prices[1:], 0.0)
    return prices


class NamedLimit(NamedTuple):
    """One limit's place among the totals, and what the user calls each of its totals."""

    name: Hashable
    place: slice
    labels: Sequence[Any]  # in sorted order. A label of several columns is a tuple, and any step comes last.
    by: tuple[Hashable, ...] = ()  # the headers of the label columns
    along: Hashable | None = None  # the header of the steps, if the totals are running totals
    is_matrix: bool = False  # whether it was given as a matrix, whose lines are labelled by position

    def described(self, total: int) -> str:
        """Return what messages call one of its totals, which is counted as `place` counts."""
        label = self.labels[total - self.place.start]
        if self.is_matrix:
            return f"{self.name!r} in line {label}"
        headers = self.by if self.along is None else (*self.by, self.along)
        parts = label if len(headers) > 1 else (label,)
        group = ", ".join(f"{header} {shown_label(part)}" for header, part in zip(headers, parts, strict=False))
        return f"{self.name!r} for {group}" if group else repr(self.name)


class LimitTotals(NamedTuple):
    """The constraints lower <= running_sums(steps @ y) + constants <= upper, with y in the caller's order."""

    steps: Any  # a SciPy CSR array
    continues: Array
    constants: Array  # each total with all amounts at zero
    lower: Array  # -inf where there is none
    upper: Array
    limits: tuple[NamedLimit, ...]
    memory: dict[Hashable, Any]  # for what solves derive from `steps`. It is kept only while `steps` is the same.

    def used(self, y: Array) -> tuple[Array, Array]:
        """Return each total at these amounts, and the magnitude summed in it."""
        used = running_sums(self.steps @ y, self.continues) + self.constants
        return used, running_sums(self.abs_steps() @ np.abs(y), self.continues) + np.abs(self.constants)

    def abs_steps(self) -> Any:
        """Return the matrix of the entries' magnitudes."""
        if "abs" not in self.memory:
            self.memory["abs"] = self.steps if self.steps.data.min(initial=0.0) >= 0.0 else abs(self.steps)
        return self.memory["abs"]

    def unit_costs(self, step_prices: Array) -> tuple[Array, Array]:
        """Return what one unit of each user's amount pays for the limits, and the magnitude summed in that."""
        return step_prices @ self.steps, np.abs(step_prices) @ self.abs_steps()

    def owner(self, total: int) -> NamedLimit:
        """Return the limit that a total belongs to."""
        return next(limit for limit in self.limits if total < limit.place.stop)

    def described(self, total: int) -> str:
        """Return what messages call a total, such as "'regions' for region 'north'"."""
        return self.owner(total).described(total)

    def __reduce__(self) -> tuple[Any, ...]:
        return LimitTotals, tuple(self._replace(memory={}))
