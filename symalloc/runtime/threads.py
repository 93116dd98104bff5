"""Ordinary threads for large passes. Unlike Numba's own, they are safe after fork and beside other threads."""

from __future__ import annotations

import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Share = TypeVar("Share")
ROWS_FOR_A_THREAD = 30_000  # fewer take less time than it does to hand them over


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    wanted = os.environ.get("SYMALLOC_THREADS", "")
    return max(int(wanted), 1) if wanted.isdecimal() else min(core_count(), 8)  # more would only wait on memory


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(64, "symalloc")  # threads start only as they are needed


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def even_edges(rows: int, least: int = ROWS_FOR_A_THREAD) -> list[int]:
    """Stretches of at least `least` rows, one for each thread that is worth starting."""
    parts = 1 if rows < 2 * least else min(thread_count(), rows // least)
    return [rows * k // parts for k in range(parts + 1)]


def in_threads(kernel: Callable[..., Share], edges: list[int], arguments: tuple[object, ...]) -> list[Share]:
    """Call `kernel(first, last, *arguments)` for each stretch between `edges`. This thread takes the first."""
    first, *rest = itertools.pairwise(edges)
    others = [_pool().submit(kernel, *stretch, *arguments) for stretch in rest]
    return [kernel(*first, *arguments), *(other.result() for other in others)]
