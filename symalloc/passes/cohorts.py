"""Blocks of users, in runs by class. This is data alone: no search changes it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from symalloc.data.layout import Runs, runs_of
from symalloc.passes.backend import Backend
from symalloc.passes.blocks import Block
from symalloc.passes.uses import Uses
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import STEEP

# The fields of records that are not summed, and their value for no rows at all.
_EXTREMES = {
    **dict.fromkeys(("above", "rise", "fall"), (np.minimum, np.inf)),
    **dict.fromkeys(("below", "curved_slack", "tied_slack"), (np.maximum, -np.inf)),
    **dict.fromkeys(("blur", "largest"), (np.maximum, 0.0)),
    "highest": (np.maximum, -STEEP),
    "lowest": (np.minimum, STEEP),
}


def fold(parts: Iterable[tuple[Array, Array]], kind: np.dtype[np.void], classes: int) -> Array:
    """Combine (records, their classes) into one record for each class."""
    result, fields = np.zeros(classes, kind), kind.names or ()
    for field in _EXTREMES.keys() & fields:
        result[field] = _EXTREMES[field][1]
    for sums, owners in parts:
        for field in fields:
            _EXTREMES.get(field, (np.add,))[0].at(result[field], owners, sums[field])
    return result


class Cohort:
    uses: Uses  # where there are several capacities

    def __init__(self, block: Block, codes: Array, runs: Runs, classes: int, backend: Backend) -> None:
        self.block, self.codes, self.runs, self.classes, self.backend = block, codes, runs, classes, backend
        self.run = backend.over_runs(runs.cuts, light=block.curve.degree is not None)

    def own(self, values: Array) -> Array:
        """Each run's entry in an array for the classes."""
        return values if self.runs.direct else values[self.runs.owners]

    def subset(self, chosen: Array) -> Cohort:
        codes = self.codes[chosen]
        return Cohort(self.block.subset(chosen), codes, runs_of(codes, self.classes), self.classes, self.backend)


def by_class(cohorts: list[Cohort], sums: list[Array], kind: np.dtype[np.void], classes: int) -> Array:
    """One record for each class, from one for each run of each cohort."""
    if len(cohorts) == 1 and cohorts[0].runs.direct:
        return sums[0]
    return fold(zip(sums, (cohort.runs.owners for cohort in cohorts), strict=True), kind, classes)


class Holdings(NamedTuple):
    """An allocation: for each cohort, its users' amounts in the order of its rows."""

    cohorts: list[Cohort]
    amounts: list[Array]
    classes: int

    def in_order(self, count: int) -> Array:
        """The amounts in the caller's order."""
        if len(self.cohorts) == 1 and self.cohorts[0].block.rows.positions is None:
            return self.amounts[0]
        y = np.zeros(count)
        for cohort, amounts in zip(self.cohorts, self.amounts, strict=True):
            y[cohort.block.rows.positions] = amounts
        return y
