"""What a pass needs of a back end. This one runs kernels as they are written, on NumPy arrays."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from symalloc.runtime.lanes import Array, Chunk, Formula, Lane, grouped

CHUNK_ROWS = 16_000  # rows in one NumPy operation: its temporaries stay in cache, and on the allocator's free lists


class Backend:
    """The NumPy back end, and the base of the others. `functions` are a model's generated functions, by name."""

    name = "numpy"

    def __init__(self, functions: Mapping[str, Formula]) -> None:
        self.functions = functions

    def kernel(self, function: Formula) -> Formula:
        """Return one of the library's kernels in the form that this back end runs."""
        return function

    def over_segments(self, offsets: Array, light: bool = True) -> Formula:
        """Return a function that covers every segment by calls of `kernel(first, last, offsets, *arguments)`.

        That function takes the kernel and its arguments, and returns whether any call returned something true.
        `light` says that the kernels only add and multiply, so that a thread needs more rows to pay off.
        """
        segment_count = len(offsets) - 1
        row_count = offsets.item(-1)
        edges = [0, segment_count]
        if row_count >= 2 * CHUNK_ROWS:
            edges = np.unique(offsets.searchsorted([*range(0, row_count, CHUNK_ROWS), row_count])).tolist()
        chunks = [Chunk(offsets, first, last) for first, last in itertools.pairwise(edges)]

        def run(kernel: Formula, *arguments: object) -> bool:
            results = [kernel(chunk.first, chunk.last, chunk, *arguments) for chunk in chunks]
            return any(results)

        return run

    def each_segment(self, kernel: Formula, offsets: Array, *arguments: object) -> bool:
        """Run a kernel over every segment, and return whether any call returned something true."""
        return self.over_segments(offsets)(kernel, *arguments)

    def over_rows(self, kernel: Formula, count: int, *arguments: object) -> Lane:
        """Cover `count` rows by calls of `kernel(first, last, *arguments)`, and return the sum of their results."""
        return kernel(0, count, *arguments)

    def order_in_classes(self, keys: Array, owners: Array, classes: int) -> tuple[Array, Array]:
        """Return the order of the rows by class and then by key, and the place at which each class starts in it."""
        by_key = keys.argsort()
        by_class, starts = grouped(owners[by_key], classes)
        return by_key[by_class], starts
