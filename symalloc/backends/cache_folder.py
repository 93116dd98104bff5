"""Where machine code is cached. This module does not import Numba."""

from __future__ import annotations

import functools
import hashlib
import os
import sys
from pathlib import Path

import platformdirs

MODULE_PREFIX = "symalloc_generated_"


def module_name(source: str) -> str:
    return MODULE_PREFIX + hashlib.sha256(source.encode()).hexdigest()[:32]


@functools.cache
def library_digest() -> str:
    """Changes whenever the code that is compiled into kernels does."""
    package, digest = Path(__file__).parent.parent, hashlib.sha256(sys.version.encode())
    for folder in ("runtime", "passes", "certificate", "methods", "engine", "backends"):
        for path in sorted((package / folder).glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def cache_root() -> Path:
    return Path(os.environ.get("SYMALLOC_CACHE_DIR") or platformdirs.user_cache_dir("symalloc"))


def cache_folder(create: bool = True) -> Path:
    """Cached code is run, so the folder must be one that only this user can write."""
    folder = cache_root() / f"{getattr(os, 'getuid', str)()}-{library_digest()[:12]}"
    if create:
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"{folder} is open to other users")
    return folder


def is_cached(module: str) -> bool:
    """Whether some kernel of a module is on disk."""
    try:
        return next(cache_folder(create=False).glob(f"{module}.*.kernel"), None) is not None
    except OSError:
        return False
