"""A back end: a model's generated functions, and the way to run the library's own kernels."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from symalloc.runtime.lanes import Array, Stretch, grouped

STRETCH = 20_000  # rows in one NumPy operation
Kernel = Callable[..., Any]


# glibc returns freed memory to the system, which costs the next solve a fault for each page, until the
# process has freed one block larger than its needs. This block is never touched, so it costs nothing.
np.empty(30_000_000, np.uint8)


class Backend:
    """Runs kernels as they are written, on NumPy arrays."""

    name = "numpy"

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self.functions = functions

    def kernel(self, function: Kernel) -> Kernel:
        return function

    def over_runs(self, cuts: Array) -> Kernel:
        """A function that covers every run by calls of `kernel(first, last, cuts, *arguments)`.

        It returns whether any call returned something true.
        """
        count, rows = len(cuts) - 1, cuts.item(-1)
        edges = (
            [0, count]
            if rows < 2 * STRETCH
            else np.unique(cuts.searchsorted([*range(0, rows, STRETCH), rows])).tolist()
        )
        stretches = [Stretch(cuts, first, last) for first, last in itertools.pairwise(edges)]

        return lambda kernel, *arguments: any([kernel(part.first, part.last, part, *arguments) for part in stretches])

    def order_in_classes(self, keys: Array, owners: Array, classes: int) -> tuple[Array, Array]:
        """The order by class and then by key, followed by one spare entry; and where each class starts in it."""
        order = keys.argsort()
        within, starts = self.kernel(grouped)(owners[order].astype(np.int64), classes)
        return np.append(order[within], 0), starts

    def over_rows(self, kernel: Kernel, count: int, *arguments: Any) -> list[Any]:
        """Call `kernel(first, last, *arguments)` so that it covers `count` rows. Returns each result."""
        return [kernel(0, count, *arguments)]


PLAIN = Backend({})
