"""The Numba back end, which compiles kernels and shares large passes among threads. Importing it imports Numba."""

from __future__ import annotations

import functools
import inspect
from typing import Any

import numba
import numpy as np
from llvmlite.binding import ffi
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import overload

import symalloc.backends.loops  # noqa: F401  (it registers the loop over vectors)
from symalloc.backends.cache import KernelCache
from symalloc.backends.cache_folder import MODULE_PREFIX
from symalloc.backends.forks import hold_during_forks
from symalloc.backends.primitives import OPTIONS
from symalloc.backends.records import register_record
from symalloc.backends.sorting import bucket_sort, class_starts
from symalloc.backends.symbols import name_by_content
from symalloc.backends.vector_math import FROM_SCIPY, link_scipy
from symalloc.numeric.passes.backend import Backend
from symalloc.runtime.lanes import Array, Formula, Lane
from symalloc.runtime.state import State
from symalloc.runtime.threads import ROWS_FOR_A_THREAD, even_edges, in_threads

# The functions of these modules have their own definitions in machine code, so their Python is never compiled.
_PRIMITIVES = (
    "symalloc.runtime.lanes",
    "symalloc.runtime.elementary",
    "symalloc.runtime.vectors",
    "symalloc.runtime.scratch",
    "symalloc.backends.primitives",
)
_REGISTERED: set[object] = set()
_LIGHT_PASS_FACTOR = 3  # a pass that does little for each row needs this many times the rows to repay a thread
_KERNEL_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

hold_during_forks(global_compiler_lock, ffi.lib._lock)


@global_compiler_lock  # so that no other thread, and no forked child, finds a function half registered
def formula(function: Formula) -> Formula:
    """Let kernels call a function, and the library's functions that it calls. From Python it still runs on NumPy."""
    if function not in _REGISTERED:
        _REGISTERED.add(function)
        name_by_content(function)
        overload(function, jit_options=_options_for(function), strict=False)(lambda *arguments: function)
        _register_callees(function)
    return function


def _options_for(function: Formula) -> Any:
    """Return Numba's options for a function. One that works on a single row is inlined, so that loops vectorise."""
    annotations = str(function.__annotations__)
    inlined = "Lane" in annotations or function.__module__.startswith((MODULE_PREFIX, "symalloc.numeric.passes"))
    return OPTIONS | {"forceinline": inlined}


def compile_class(kind: type) -> None:
    """Let kernels call the methods of a State or a NamedTuple, and the library's functions that those call."""
    if kind not in _REGISTERED:
        _REGISTERED.add(kind)
        for method in register_record(kind, OPTIONS | {"forceinline": False}):
            _register_callees(method)


def _register_callees(function: Formula) -> None:
    """Let kernels call each of the library's functions and records that this function names."""
    for name in function.__code__.co_names:
        if name in FROM_SCIPY:
            link_scipy()
        callee = function.__globals__.get(name)
        module = getattr(callee, "__module__", None) or ""
        if module.startswith("symalloc.") and module not in _PRIMITIVES:
            if inspect.isfunction(callee):
                formula(callee)
            elif inspect.isclass(callee) and issubclass(callee, State | tuple):
                compile_class(callee)


@global_compiler_lock
def kernel(function: Formula) -> Formula:
    """Compile a function when it is first called, or load it from the cache. It runs without the GIL."""
    name_by_content(function)
    _register_callees(function)
    compiled = numba.njit(**_KERNEL_OPTIONS)(function)
    if (function.__module__ or "").startswith((MODULE_PREFIX, "symalloc.")) and hasattr(compiled, "_cache"):
        compiled._cache = KernelCache(f"{function.__module__}.{function.__name__}")
    return compiled


class MachineBackend(Backend):
    """The back end that runs passes as machine code.

    Threads share a large pass by whole segments, so no sum depends on how many threads there are.
    """

    name = "numba"
    kernel = staticmethod(functools.cache(kernel))  # type: ignore[assignment]

    def over_segments(self, offsets: Array, light: bool = True) -> Formula:
        """Return a function that runs a kernel over all these segments, on threads if they are long."""
        rows = offsets.item(-1)
        least = ROWS_FOR_A_THREAD * (_LIGHT_PASS_FACTOR if light else 1)
        if rows < 2 * least:
            count = len(offsets) - 1
            return lambda kernel, *arguments: kernel(0, count, offsets, *arguments)
        edges = offsets.searchsorted(even_edges(rows, least)).tolist()
        return lambda kernel, *arguments: any(in_threads(kernel, edges, (offsets, *arguments)))

    def order_in_classes(self, keys: Array, owners: Array, classes: int) -> tuple[Array, Array]:
        """Return the rows sorted by class and then by key, and the offsets of the classes."""
        order = np.empty(len(keys), np.int64)
        offsets = self.kernel(class_starts)(owners, classes)
        edges = [0, *offsets.searchsorted(even_edges(len(keys))[1:-1]).tolist(), classes]
        if all(in_threads(self.kernel(bucket_sort), edges, (offsets, keys, owners, order))):
            return order, offsets
        return super().order_in_classes(keys, owners, classes)

    def over_rows(self, kernel: Formula, count: int, *arguments: object) -> Lane:
        """Run a kernel over all rows, and return the sum of the counts that its threads report."""
        if count < 2 * ROWS_FOR_A_THREAD:
            return kernel(0, count, *arguments)
        return np.sum([counts or 0.0 for counts in in_threads(kernel, even_edges(count), arguments)], axis=0)
