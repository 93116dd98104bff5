"""What each further model keeps in memory and on disk. Each line is measured in a new process."""

import gc
import multiprocessing
import os
import tempfile
from pathlib import Path

import numpy as np
import psutil

import symalloc


def megabytes_after(fees, backend):
    """The process's memory and the cache's size, after one model for each fixed fee."""
    for fee in fees:
        problem = symalloc.Problem(eta=f"w*log(1 + y) + {fee}", users={"w": np.linspace(1, 2, 50)}, capacity=20)
        symalloc.solve(problem, backend=backend)
    gc.collect()
    on_disk = sum(path.stat().st_size for path in Path(os.environ["SYMALLOC_CACHE_DIR"]).rglob("*.kernel"))
    return np.array([psutil.Process().memory_info().rss, on_disk]) / 1e6


def report(title, backend, earlier, measured):
    before = megabytes_after(range(1, earlier + 1), backend)
    after = megabytes_after(range(earlier + 1, earlier + measured + 1), backend)
    memory, disk = (after - before) / measured
    print(f"{title}: {memory:.2f} MB in memory and {disk:.2f} MB on disk for each model")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ["SYMALLOC_CACHE_DIR"] = cache
        for line in [("NumPy", "numpy", 300, 100), ("Compiled", "numba", 1, 10), ("From the cache", "numba", 1, 10)]:
            process = multiprocessing.get_context("spawn").Process(target=report, args=line)
            process.start()
            process.join()
