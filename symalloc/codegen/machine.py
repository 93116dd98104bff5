"""The Numba back end. Importing this module imports Numba."""

from __future__ import annotations

import functools
import inspect
import sys
from typing import Any

import numba
import numpy as np
from numba.extending import overload

import symalloc.codegen.vector_math  # noqa: F401  (it registers exp, log and the rest)
from symalloc.codegen.cache import KernelCache
from symalloc.codegen.loading import MODULE_PREFIX
from symalloc.codegen.primitives import OPTIONS
from symalloc.codegen.sorting import bucket_sort, counting_sort
from symalloc.codegen.threads import in_threads, thread_count
from symalloc.runtime import bracket, kernels, singles, special
from symalloc.runtime.backend import Backend, Kernel
from symalloc.runtime.lanes import Array, grouped

ROWS_FOR_A_THREAD = 60_000
_KERNEL_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def formula(function: Kernel) -> Kernel:
    """Let kernels inline a function. Called from Python, it still runs on NumPy arrays."""
    overload(function, jit_options=OPTIONS, strict=False)(lambda *arguments: function)
    return function


@functools.cache
def _register(module_name: str) -> None:
    """Make the functions of a library module, and of those that it draws on, callable from kernels."""
    for value in list(vars(sys.modules[module_name]).values()):
        if inspect.isfunction(value) and value.__module__ == module_name:
            formula(value)
        elif inspect.isfunction(value) and value.__module__.startswith("symalloc.methods"):
            _register(value.__module__)


for _module in (bracket, kernels, singles, special):
    _register(_module.__name__)


def kernel(function: Kernel) -> Kernel:
    """Compile a function when it is first called, or load it from the cache. It runs without the GIL."""
    compiled = numba.njit(**_KERNEL_OPTIONS)(function)
    if (function.__module__ or "").startswith((MODULE_PREFIX, "symalloc.")) and hasattr(compiled, "_cache"):
        compiled._cache = KernelCache(f"{function.__module__}.{function.__name__}")
    return compiled


@functools.cache
def _library_kernel(function: Kernel) -> Kernel:
    if function is grouped:
        return kernel(counting_sort)
    _register(function.__module__)
    return kernel(function)


class MachineBackend(Backend):
    """Large passes are shared among threads, by whole runs, so no sum depends on how many there are."""

    name = "numba"
    kernel = staticmethod(_library_kernel)  # type: ignore[assignment]

    def over_runs(self, cuts: Array) -> Kernel:
        rows = cuts.item(-1)
        if rows < 2 * ROWS_FOR_A_THREAD:
            count = len(cuts) - 1
            return lambda kernel, *arguments: kernel(0, count, cuts, *arguments)
        edges = cuts.searchsorted(_even_edges(rows)).tolist()
        return lambda kernel, *arguments: any(in_threads(kernel, edges, (cuts, *arguments)))

    def order_in_classes(self, keys: Array, owners: Array, classes: int) -> tuple[Array, Array]:
        order, cuts = np.zeros(len(keys) + 1, np.int64), np.zeros(classes + 1, np.int64)
        if self.kernel(bucket_sort)(keys, owners, order, cuts):
            return order, cuts
        return super().order_in_classes(keys, owners, classes)

    def over_rows(self, kernel: Kernel, count: int, *arguments: Any) -> list[Any]:
        if count < 2 * ROWS_FOR_A_THREAD:
            return [kernel(0, count, *arguments)]
        return in_threads(kernel, _even_edges(count), arguments)


def _even_edges(rows: int) -> list[int]:
    parts = min(thread_count(), rows // ROWS_FOR_A_THREAD)
    return [rows * k // parts for k in range(parts + 1)]
