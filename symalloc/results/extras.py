"""Optional dependencies, imported when they are needed."""

from __future__ import annotations

import contextlib
import functools
import importlib
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from symalloc.errors import MissingExtra

PROGRESS_DELAY = 2.0  # seconds before a progress bar appears


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or raise MissingExtra with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise MissingExtra(
            f"{purpose} needs {package}. Install the extra symalloc[{extra}], or run: pip install {package}"
        ) from error


@functools.cache
def _bar_class() -> Any:
    from tqdm import tqdm

    # Its usual lock is one of multiprocessing, which would fix the start method. Its monitor is a lasting thread.
    return type("Bar", (tqdm,), {"_lock": threading.RLock(), "monitor_interval": 0})


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_bar_class.cache_clear)  # another thread may hold the lock


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    try:
        return type(sys.stderr).__module__.startswith(("ipykernel", "marimo")) or sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


def progress(total: float | None, unit: str) -> Any:
    return _bar_class()(total=total, unit=unit, delay=PROGRESS_DELAY, leave=False, disable=not _is_watched())


@contextlib.contextmanager
def closing_gap(wanted: bool) -> Iterator[Callable[[int, float], None] | None]:
    """A bar for BB, which takes its nodes so far and its relative gap."""
    if not (wanted and _is_watched()):
        yield None
        return
    with progress(None, " nodes") as bar:

        def watch(nodes: int, gap: float) -> None:
            bar.set_postfix_str("no allocation yet" if math.isnan(gap) else f"gap {max(gap, 0.0):.1e}", refresh=False)
            bar.update(nodes - bar.n)

        yield watch
