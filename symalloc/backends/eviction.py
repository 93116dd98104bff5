"""The limit on the cache's size. Only this user's kernels, in folders that some release made, are ever deleted.

It needs no lock. A kernel is read whole in one call, and a process that finds it gone compiles it again.
"""

from __future__ import annotations

import contextlib
import os
import re
import stat
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from symalloc.backends.cache_folder import is_release_folder

MOST_BYTES = 256 * 2**20  # for all releases together
DAY = 86_400.0
OTHER_RELEASE_SECONDS = 30 * DAY  # another environment may still run that release
_KERNEL = re.compile(r"symalloc[\w.<>]*\.[0-9a-f]{24}\.kernel")
_UNFINISHED = re.compile(r"tmp\w{8}\.part")  # a writer that is killed leaves one behind


class CachedFile(NamedTuple):
    """A file in the cache. Files sort by the time of their last use."""

    last_used: float
    size: int
    path: Path


def _files_in(folder: Path) -> Iterator[CachedFile]:
    """Yield the kernels in a folder, and the files that writers have not finished."""
    with contextlib.suppress(OSError):  # another process may remove the folder, or any file in it
        for name in os.listdir(folder):
            if _KERNEL.fullmatch(name) or _UNFINISHED.fullmatch(name):
                with contextlib.suppress(OSError):
                    status = (folder / name).lstat()
                    if stat.S_ISREG(status.st_mode):
                        yield CachedFile(max(status.st_atime, status.st_mtime), status.st_size, folder / name)


def evict(current: Path) -> None:
    """Delete the least recently used kernels past the limit, and those of other releases that have long been idle.

    `current` is the folder of this release.
    """
    folders = filter(is_release_folder, current.parent.iterdir())
    newest_first = sorted((file for folder in folders for file in _files_in(folder)), reverse=True)
    now = time.time()
    total_bytes = 0
    for file in newest_first:
        idle_seconds = now - file.last_used
        is_other_release = file.path.parent != current
        if file.path.suffix == ".part":
            is_wanted = idle_seconds < DAY
        else:
            total_bytes += file.size
            is_wanted = total_bytes <= MOST_BYTES and not (is_other_release and idle_seconds > OTHER_RELEASE_SECONDS)
        if not is_wanted:
            with contextlib.suppress(OSError):
                file.path.unlink()
                if is_other_release:
                    file.path.parent.rmdir()  # this fails unless the folder is empty
