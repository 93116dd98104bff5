"""Machine code on disk. One checksummed file for each kernel, so no fault in the cache can reach an answer.

Numba's own cache has a shared index that concurrent writers can garble, and loads damaged code unchecked.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import tempfile
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import compiler, serialize
from numba.core.caching import NullCache

from symalloc.backends.cache_folder import LIBRARY_DIGEST, cache_folder
from symalloc.backends.eviction import evict

_VERSIONS = f"{numba.__version__} {llvmlite.__version__} {np.__version__}"


class KernelCache(NullCache):
    """`key` identifies the kernel's source, with all that it calls outside this library."""

    def __init__(self, key: str) -> None:
        self.key = key

    def _path(self, signature: Any, codegen: Any) -> Path:
        identity = f"{self.key} {signature} {codegen.magic_tuple()} {LIBRARY_DIGEST} {_VERSIONS}"
        return cache_folder() / f"{self.key}.{hashlib.sha256(identity.encode()).hexdigest()[:24]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(Exception):  # whatever is wrong, compiling again mends it
            path = self._path(signature, context.codegen())
            content = path.read_bytes()
            if content[:32] == hashlib.sha256(path.name.encode() + content[32:]).digest():
                with contextlib.suppress(OSError):  # a cache that is read-only still serves
                    os.utime(path)  # eviction goes by the time of last use
                return compiler.CompileResult._rebuild(context, *pickle.loads(content[32:]))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            return
        with contextlib.suppress(Exception):
            path, content = self._path(signature, compiled.codegen), serialize.dumps(compiled._reduce())
            handle, temporary = tempfile.mkstemp(dir=path.parent, suffix=".part")
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(hashlib.sha256(path.name.encode() + content).digest() + content)
                os.replace(temporary, path)
            finally:
                Path(temporary).unlink(missing_ok=True)
            evict(path.parent)
