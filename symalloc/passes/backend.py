"""What a pass needs of a back end. This one runs kernels as they are written, on NumPy arrays."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from symalloc.runtime.lanes import Array, Formula, Lane, Stretch, grouped

STRETCH = 16_000  # rows in one NumPy operation: its temporaries stay in cache, and on the allocator's free lists


class Backend:
    name = "numpy"

    def __init__(self, functions: Mapping[str, Formula]) -> None:
        self.functions = functions

    def kernel(self, function: Formula) -> Formula:
        return function

    def over_runs(self, cuts: Array, light: bool = True) -> Formula:
        """A function that covers every run by calls of `kernel(first, last, cuts, *arguments)`.

        It returns whether any call returned something true. `light` kernels only add and multiply.
        """
        count, rows = len(cuts) - 1, cuts.item(-1)
        edges = [0, count]
        if rows >= 2 * STRETCH:
            edges = np.unique(cuts.searchsorted([*range(0, rows, STRETCH), rows])).tolist()
        stretches = [Stretch(cuts, first, last) for first, last in itertools.pairwise(edges)]
        return lambda kernel, *arguments: any([kernel(part.first, part.last, part, *arguments) for part in stretches])

    def each_run(self, kernel: Formula, cuts: Array, *arguments: object) -> bool:
        return self.over_runs(cuts)(kernel, *arguments)

    def over_rows(self, kernel: Formula, count: int, *arguments: object) -> Lane:
        """Covers `count` rows by calls of `kernel(first, last, *arguments)`, and adds up the counts that they give."""
        return kernel(0, count, *arguments)

    def order_in_classes(self, keys: Array, owners: Array, classes: int) -> tuple[Array, Array]:
        """The order by class and then by key, and where each class starts in it."""
        order = keys.argsort()
        within, starts = grouped(owners[order], classes)
        return order[within], starts
