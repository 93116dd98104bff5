"""Turns generated source into a module and a back end. Tracebacks and ``inspect.getsource`` show the source."""

from __future__ import annotations

import functools
import importlib
import linecache
import sys
import types
import weakref

import symalloc.backends.forks  # noqa: F401  (it must be in place before Numba is imported)
from symalloc.backends.cache_folder import module_name
from symalloc.errors import MissingExtra
from symalloc.numeric.passes.backend import Backend
from symalloc.runtime.lanes import Formula, Lane

MOST_IDLE_MODULES = 64
_MODULES: weakref.WeakValueDictionary[str, types.ModuleType] = weakref.WeakValueDictionary()


@functools.lru_cache(maxsize=MOST_IDLE_MODULES)
def _module(source: str) -> types.ModuleType:
    """Return the module for a source, which equal sources share.

    It lives while it is among the latest, or while any of its functions does.
    """
    name = module_name(source)
    module = _MODULES.get(name)
    if module is None:
        filename = f"<{name}>"
        module = types.ModuleType(name)
        vars(module).update(__file__=filename, __self__=module)  # functions hold only the module's dictionary
        linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
        exec(compile(source, filename, "exec"), vars(module))
        module = _MODULES.setdefault(name, module)
        weakref.finalize(module, linecache.cache.pop, filename, None).atexit = False
    return module


class Generated:
    """One function of a generated source. It pickles, and prints as its name, which an exported module defines."""

    def __init__(self, source: str, name: str) -> None:
        self.source = source
        self.name = name

    def __call__(self, *arguments: Lane) -> Lane:
        return self.function()(*arguments)

    def function(self) -> Formula:
        return getattr(_module(self.source), self.name)

    def __repr__(self) -> str:
        return self.name


@functools.cache
def _numba_fault() -> Exception | None:
    """Import the Numba back end, and return the error if that fails."""
    try:
        importlib.import_module("symalloc.backends.machine")
    except Exception as error:  # a broken install fails in many ways
        return error
    return None


def has_machine_code(required: bool = False) -> bool:
    """Return whether Numba can compile. If it cannot be imported and is `required`, raise MissingExtra.

    The answer is False under NUMBA_DISABLE_JIT, where NumPy runs the same code.
    """
    fault = _numba_fault()
    if fault is not None and required:
        raise MissingExtra(f"Numba cannot be imported ({fault}). Install it again, or use backend='numpy'.") from fault
    return fault is None and not sys.modules["numba.core.config"].DISABLE_JIT


def load(source: str, backend: str) -> Backend:
    """Return the back end "numpy" or "numba" for a generated source."""
    module = _module(source)
    if backend == "numpy":
        return Backend(vars(module))
    from symalloc.backends.machine import MachineBackend

    # Numba finds a cached kernel's module by name. It never frees machine code, so the module stays for reuse.
    return MachineBackend(vars(sys.modules.setdefault(module.__name__, module)))
