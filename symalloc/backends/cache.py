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
_CHECKSUM_BYTES = 32  # a file starts with the SHA-256 of its name and of the rest of its content


class KernelCache(NullCache):
    """The cache of one kernel. `key` identifies its source, with all that it calls outside this library."""

    def __init__(self, key: str) -> None:
        self.key = key

    def _path(self, signature: Any, codegen: Any) -> Path:
        """Return the file for this signature, on this processor, with these versions of the libraries."""
        identity = f"{self.key} {signature} {codegen.magic_tuple()} {LIBRARY_DIGEST} {_VERSIONS}"
        return cache_folder() / f"{self.key}.{hashlib.sha256(identity.encode()).hexdigest()[:24]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel, or None if its file is absent or damaged."""
        context.refresh()
        with contextlib.suppress(Exception):  # whatever is wrong, compiling again mends it
            path = self._path(signature, context.codegen())
            content = path.read_bytes()
            checksum = content[:_CHECKSUM_BYTES]
            pickled = content[_CHECKSUM_BYTES:]
            if checksum == hashlib.sha256(path.name.encode() + pickled).digest():
                with contextlib.suppress(OSError):  # a cache that is read-only still serves
                    os.utime(path)  # eviction goes by the time of last use
                return compiler.CompileResult._rebuild(context, *pickle.loads(pickled))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Write the kernel's file in one atomic step, if that can be done, and trim the cache."""
        if compiled.library.has_dynamic_globals:
            return
        with contextlib.suppress(Exception):
            path = self._path(signature, compiled.codegen)
            content = serialize.dumps(compiled._reduce())
            handle, temporary = tempfile.mkstemp(dir=path.parent, suffix=".part")
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(hashlib.sha256(path.name.encode() + content).digest() + content)
                os.replace(temporary, path)
            finally:
                Path(temporary).unlink(missing_ok=True)
            evict(path.parent)
