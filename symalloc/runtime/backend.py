"""A back end: a model's generated functions, and the way to run the library's own kernels."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from symalloc.runtime.lanes import Array, Stretch

STRETCH = 20_000  # rows in one NumPy operation
Kernel = Callable[..., Any]


class Backend:
    """Runs kernels as they are written, on NumPy arrays."""

    name = "numpy"

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self.functions = functions

    def kernel(self, function: Kernel) -> Kernel:
        return function

    def over_runs(self, cuts: Array) -> Kernel:
        """A function that calls `kernel(first, last, cuts, *arguments)` so that it covers every run."""
        count, rows = len(cuts) - 1, cuts.item(-1)
        edges = (
            [0, count]
            if rows < 2 * STRETCH
            else np.unique(cuts.searchsorted([*range(0, rows, STRETCH), rows])).tolist()
        )
        stretches = [Stretch(cuts, first, last) for first, last in itertools.pairwise(edges)]

        def run(kernel: Kernel, *arguments: Any) -> None:
            for stretch in stretches:
                kernel(stretch.first, stretch.last, stretch, *arguments)

        return run

    def over_rows(self, kernel: Kernel, count: int, *arguments: Any) -> list[Any]:
        """Call `kernel(first, last, *arguments)` so that it covers `count` rows. Returns each result."""
        return [kernel(0, count, *arguments)]


PLAIN = Backend({})
