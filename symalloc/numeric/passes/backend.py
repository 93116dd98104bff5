"""What a pass needs of a back end. This one runs kernels as they are written, on NumPy arrays."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from symalloc.runtime.lanes import Array, Chunk, Formula, Lane, grouped

CHUNK_ROWS = 16_000  # rows in one NumPy operation: its temporaries stay in cache, and on the allocator's free lists


class Backend:
    name = "numpy"

    def __init__(self, functions: Mapping[str, Formula]) -> None:
        self.functions = functions

    def kernel(self, function: Formula) -> Formula:
        return function

    def over_segments(self, offsets: Array, light: bool = True) -> Formula:
        """A function that covers every run by calls of `kernel(first, last, cuts, *arguments)`.

        It returns whether any call returned something true. `light` kernels only add and multiply.
        """
        count, rows = len(offsets) - 1, offsets.item(-1)
        edges = [0, count]
        if rows >= 2 * CHUNK_ROWS:
            edges = np.unique(offsets.searchsorted([*range(0, rows, CHUNK_ROWS), rows])).tolist()
        stretches = [Chunk(offsets, first, last) for first, last in itertools.pairwise(edges)]
        return lambda kernel, *arguments: any([kernel(part.first, part.last, part, *arguments) for part in stretches])

    def each_segment(self, kernel: Formula, offsets: Array, *arguments: object) -> bool:
        return self.over_segments(offsets)(kernel, *arguments)

    def over_rows(self, kernel: Formula, count: int, *arguments: object) -> Lane:
        """Covers `count` rows by calls of `kernel(first, last, *arguments)`, and adds up the counts that they give."""
        return kernel(0, count, *arguments)

    def order_in_classes(self, keys: Array, owners: Array, classes: int) -> tuple[Array, Array]:
        """The order by class and then by key, and where each class starts in it."""
        order = keys.argsort()
        within, starts = grouped(owners[order], classes)
        return order[within], starts
