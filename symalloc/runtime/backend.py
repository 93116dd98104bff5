"""A back end: a model's generated functions, and the way to run the library's own kernels."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from symalloc.runtime.lanes import Array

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
        count = len(cuts) - 1
        return lambda kernel, *arguments: kernel(0, count, cuts, *arguments)

    def over_rows(self, kernel: Kernel, count: int, *arguments: Any) -> list[Any]:
        """Call `kernel(first, last, *arguments)` so that it covers `count` rows. Returns each result."""
        return [kernel(0, count, *arguments)]


PLAIN = Backend({})
