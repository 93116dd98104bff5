"""Ordinary threads for large passes. Unlike Numba's own, they are safe after fork and beside other threads."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

Share = TypeVar("Share")  # what one thread returns
_MOST_DEFAULT_THREADS = 8  # more would only wait on memory
ROWS_FOR_A_THREAD = 30_000  # fewer take less time than it does to hand them over


def _quota_in(folder: str) -> float:
    """Return a control group's limit in cores, from either version of its files. It is infinite if there is none."""
    for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join(Path(folder, name).read_text() for name in names).split())
            return quota / period if quota > 0 and period > 0 else math.inf
    return math.inf


@functools.cache
def cpu_quota(root: str = "/sys/fs/cgroup", membership: str = "/proc/self/cgroup") -> float:
    """Return a container's limit in cores: the least on this process's control groups and on those above them."""
    groups = {"/"}
    with contextlib.suppress(OSError):
        groups |= {line.split(":", 2)[-1] for line in Path(membership).read_text().splitlines()}
    groups |= {str(parent) for group in groups for parent in Path(group).parents}
    return min(_quota_in(f"{root}{kind}{group}") for kind in ("", "/cpu") for group in groups)


def core_count() -> int:
    """Return how many cores this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota()))


def thread_count() -> int:
    """Return how many threads a pass may use. The environment variable SYMALLOC_THREADS overrides the default."""
    wanted = os.environ.get("SYMALLOC_THREADS", "")
    if wanted.isdecimal():
        return max(int(wanted), 1)
    return min(core_count(), _MOST_DEFAULT_THREADS)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(64, "symalloc")  # threads start only as they are needed


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def submitted(pool: Executor, work: Callable[..., Share], *arguments: object) -> Future[Share]:
    """Submit work to a pool, and return its future.

    Once the main thread has returned, Python's pools take no work. The calling thread then does it.
    """
    try:
        return pool.submit(work, *arguments)
    except RuntimeError as error:
        if "shutdown" not in str(error):
            raise
    done: Future[Share] = Future()
    done.set_result(work(*arguments))
    return done


def even_edges(rows: int, least: int = ROWS_FOR_A_THREAD) -> list[int]:
    """Return offsets that divide the rows evenly among threads, with at least `least` rows for each if several."""
    parts = 1 if rows < 2 * least else min(thread_count(), rows // least)
    return [rows * k // parts for k in range(parts + 1)]


def in_threads(kernel: Callable[..., Share], edges: list[int], arguments: tuple[object, ...]) -> list[Share]:
    """Call `kernel(first, last, *arguments)` for each stretch between `edges`. This thread takes the first."""
    first, *rest = itertools.pairwise(edges)
    others = [submitted(_pool(), kernel, *stretch, *arguments) for stretch in rest]
    return [kernel(*first, *arguments), *(other.result() for other in others)]
