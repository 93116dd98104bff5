"""The answer to a canonical problem, which postsolve carries back through each reduction."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.schema import Form
from symalloc.numeric.certificate.gap import Certificate
from symalloc.numeric.certificate.witnesses import Witness
from symalloc.numeric.methods.interface import TreeFacts
from symalloc.runtime.lanes import Array


class Result(NamedTuple):
    """An allocation with its multipliers and its certificate, in the canonical signs."""

    y: Any  # an array, or a Dask collection
    class_prices: Array | None  # None where each class was merged into its one user
    capacity_prices: Array
    certificate: Certificate
    unproved: str | None  # a claim that was neither proved nor refuted, so that the answer is not certified
    iterations: int
    passes: int
    summary: Array | None = None  # of the users, for results that cannot read their rows
    witnesses: Sequence[Witness] = ()
    tied: Sequence[Hashable] = ()  # the first rows that are tied for the last whole units
    tree: TreeFacts | None = None
    step_prices: Array | None = None  # of the limits' totals, if there are any (see `data/totals.py`)
    is_late: bool = False  # whether the time ran out

    @property
    def uses(self) -> Array:
        """What the allocation uses of each capacity."""
        return np.atleast_1d(self.certificate.used)

    def stated_objective(self, form: Form) -> float:
        return form.objective_sign * self.certificate.objective + 0.0

    def stated_uses(self, form: Form) -> Array:
        return form.use_signs * self.uses + 0.0

    def stated_prices(self, form: Form) -> Array:
        """Return the derivative of the objective in each capacity, in the user's own signs."""
        return form.objective_sign * form.use_signs * self.capacity_prices + 0.0
