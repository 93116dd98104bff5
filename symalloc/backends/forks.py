"""Hooks that make it safe to fork while other threads run.

The child has only the thread that forked, so a lock that another thread held is never freed. Where a lock guards
nothing that could be left half done, the child gets a new one. Numba's compiler and an import cannot be left half done,
so the fork waits for them.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import logging  # noqa: F401  (its hook takes a lock that imports need; registered first, it runs after ours)
import os
import sys
import threading
import time
from types import FrameType
from typing import Any

LONGEST_IMPORT_SECONDS = 30.0  # after that, the import is probably waiting for the thread that forks
_LOCKS: list[contextlib.AbstractContextManager[Any]] = []
_forking = threading.local()


def hold_during_forks(*locks: contextlib.AbstractContextManager[Any]) -> None:
    """Make every fork take these reentrant locks first, in this order."""
    _LOCKS.extend(locks)


def _is_ours(module_name: object) -> bool:
    return str(module_name).partition(".")[0] == "symalloc"


def _imports_for_us(frame: FrameType | None) -> bool:
    """Return whether this is the top of a stack in which the library has called for an import, directly or not."""
    importing = False
    while frame is not None:
        importing = importing or frame.f_code.co_filename == "<frozen importlib._bootstrap>"
        if importing and _is_ours(frame.f_globals.get("__name__")):
            return True
        frame = frame.f_back
    return False


def _another_thread_imports() -> bool:
    """Return whether some other thread is inside an import that the library called for."""
    collecting = gc.isenabled()
    gc.disable()  # in Python 3.11, a collection inside `_current_frames` can deadlock
    try:
        stacks = sys._current_frames()
    finally:
        if collecting:
            gc.enable()
    del stacks[threading.get_ident()]
    return any(map(_imports_for_us, stacks.values()))


def _before_fork() -> None:
    """Take the registered locks, at a moment when no other thread is importing for the library."""
    deadline = time.monotonic() + LONGEST_IMPORT_SECONDS
    _forking.held = held = contextlib.ExitStack()
    while True:
        locks = list(_LOCKS)  # an import may add to them
        for lock in locks:
            held.enter_context(lock)
        if (not _another_thread_imports() and locks == _LOCKS) or time.monotonic() > deadline:
            return
        held.close()  # the import may need them
        time.sleep(0.01)


def _release_locks() -> None:
    if hasattr(_forking, "held"):  # it has none if this module was imported during the fork
        _forking.held.close()


def _renew_property_locks() -> None:
    """Give each `cached_property` a new lock. Before Python 3.12, it holds one while it computes."""
    modules = [module for name, module in sys.modules.items() if _is_ours(name) and module is not None]
    classes = {value for module in modules for value in vars(module).values() if isinstance(value, type)}
    for owner in classes:
        for member in vars(owner).values():
            if type(member) is functools.cached_property:
                vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_release_locks, after_in_child=_release_locks)
    if sys.version_info < (3, 12):
        os.register_at_fork(after_in_child=_renew_property_locks)
