"""Each fault in the cache costs time, and nothing else."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from shortcuts import output_of

from symalloc.backends.cache_folder import cache_folder

SCRIPT = """
from symalloc.backends.machine import kernel
from symalloc.runtime.bracket import split

middle = kernel(split)
print(middle(1.0, 2.0, 2.0), len(middle.stats.cache_hits))
"""
COMPILED, LOADED = "1.5 0\n", "1.5 1\n"


def run(folder):
    return output_of("-c", SCRIPT, SYMALLOC_CACHE_DIR=folder)


def test_concurrent_writers_then_damage(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(run, [tmp_path] * 2)) <= {COMPILED, LOADED}
    assert run(tmp_path) == LOADED
    (file,) = tmp_path.glob("*/*")
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    assert [run(tmp_path), run(tmp_path)] == [COMPILED, LOADED]


def test_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file" / "cache") == COMPILED


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_folder_that_others_can_write_is_not_trusted(tmp_path, monkeypatch):
    monkeypatch.setenv("SYMALLOC_CACHE_DIR", str(tmp_path))
    folder = cache_folder()
    folder.chmod(0o777)
    with pytest.raises(PermissionError):
        cache_folder()
    shutil.rmtree(folder)
    assert cache_folder() == folder
