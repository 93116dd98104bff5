"""Where machine code is cached. This module does not import Numba."""

from __future__ import annotations

import hashlib
import os
import re
import stat
import sys
from pathlib import Path

import platformdirs

MODULE_PREFIX = "symalloc_generated_"


def module_name(source: str) -> str:
    """Return the name of the module for a generated source, which is the same in every process."""
    return MODULE_PREFIX + hashlib.sha256(source.encode()).hexdigest()[:32]


def digest_of(package: Path) -> str:
    """Return a digest of the name and the content of every Python file under a folder, and of Python's version."""
    digest = hashlib.sha256(sys.version.encode())
    for path in sorted(filter(Path.is_file, package.rglob("*.py"))):
        digest.update(os.fsencode(path.relative_to(package)))
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


# It is taken at import: after an upgrade, the files no longer say what a running process would compile.
LIBRARY_DIGEST = digest_of(Path(sys.modules["symalloc"].__path__[0]))


def _user() -> str:
    return str(os.getuid()) if hasattr(os, "getuid") else ""


def _is_private(status: os.stat_result) -> bool:
    """Return whether this user owns a folder, and nobody else can write to it."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def cache_root() -> Path:
    return Path(os.environ.get("SYMALLOC_CACHE_DIR") or platformdirs.user_cache_dir("symalloc"))


def cache_folder(create: bool = True) -> Path:
    """Return this release's folder. Cached code is run, so it raises unless only this user can write there."""
    folder = cache_root() / f"{_user()}-{LIBRARY_DIGEST[:12]}"
    if create:
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
    if not _is_private(folder.stat()):
        raise PermissionError(f"{folder} is open to other users")
    return folder


def is_release_folder(path: Path) -> bool:
    """Return whether this is what `cache_folder` makes for this user, in any release. A link is not."""
    if not re.fullmatch(f"{_user()}-[0-9a-f]{{12}}", path.name):
        return False
    try:
        status = path.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(status.st_mode) and _is_private(status)


def is_cached(module: str) -> bool:
    """Return whether some kernel of a module is on disk."""
    try:
        return next(cache_folder(create=False).glob(f"{module}.*.kernel"), None) is not None
    except OSError:
        return False
