"""The data of one re-solve. Every change of columns, parameters or capacities becomes a `Revision`."""

from __future__ import annotations

from typing import Any

import numpy as np

from symalloc.data.capacities import by_place, replaced_capacities
from symalloc.data.dataset import Dataset
from symalloc.data.replacing import Changes, replaced
from symalloc.data.schema import Source
from symalloc.runtime.tolerances import LARGEST

TABLES = ("users", "classes", "parameters")
NUMBERS = (float, int, np.float64)


class Revision:
    """A problem's data with some of it replaced, in private copies.

    `dataset()` is the whole of it, checked. A small solve in machine code checks its own numbers, and would spend half
    its time on that. So with `deferred`, changes that are plain arrays and numbers leave the dataset until needed.
    """

    def __init__(self, original: Dataset, changes: Changes | None = None, deferred: bool = False) -> None:
        self.original = original
        self._dataset = original if changes is None else None
        self._plain = _plain_cells(original, changes) if changes and deferred else None
        if changes is not None and self._plain is None:
            self._dataset = replaced(original, changes)
        self.capacities = (self._dataset or original).capacities
        if self._plain is not None and changes is not None and changes.capacity is not None:
            given = by_place(original.form, changes.capacity)
            self.capacities = replaced_capacities(original.form, original.capacities, given)

    def __getstate__(self) -> dict[str, Any]:
        """Return what to pickle. Once the dataset is built, the original's columns are left out."""
        return vars(self) if self._dataset is None else vars(self) | {"original": self._dataset, "_plain": None}

    def dataset(self) -> Dataset:
        """Return the whole of the revised data, which is built and checked on the first call."""
        if self._dataset is None:
            assert self._plain is not None
            tables = [{header: own for (of, header), own in self._plain.items() if of == title} for title in TABLES]
            dataset = replaced(self.original, Changes(*(table or None for table in tables)))
            dataset.capacities = self.capacities
            self._dataset = dataset
        return self._dataset

    def cells(self) -> dict[Any, Any] | None:
        """Return the new values of each replaced column by its Source, or None if the rows themselves have changed."""
        if self._plain is not None:
            return self._plain
        dataset = self.dataset()
        before = self.original.columns
        if dataset.layout is not self.original.layout:
            return None
        return {source: column.values for source, column in dataset.columns.items() if column is not before[source]}


def _plain_cells(original: Dataset, changes: Changes) -> dict[Source, Any] | None:
    """Return copies of the new cells, if all are numbers or arrays that have their columns' exact names and shapes."""
    if original.capacity_formulas and changes.capacity is not None:
        return None  # the dataset must know that the capacity no longer follows its formula
    found: dict[Any, Any] = {}
    labels = original.reserved["users"]["class"], original.reserved["classes"]["class"]  # a formula may read them too
    for title, table in zip(TABLES, changes, strict=False):
        if table is None:
            continue
        if type(table) is not dict:
            return None
        for header, cells in table.items():
            source: Any = title, header  # equal to its Source, and quicker to make
            if (old := original.columns.get(source)) is None or source in labels or source in original.followed:
                return None
            if type(cells) is type(old.values) is np.ndarray and cells.shape == old.values.shape:
                if cells.dtype.kind not in "fi":
                    return None
                found[source] = cells.astype(float)
            elif type(cells) in NUMBERS and abs(cells) < LARGEST:
                found[source] = cells
            else:
                return None
    return found
