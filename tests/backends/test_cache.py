"""Each fault in the cache costs time, and nothing else."""

import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from shortcuts import output_of

from symalloc.backends import eviction
from symalloc.backends.cache_folder import cache_folder, digest_of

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
@pytest.mark.parametrize("mode", [0o720, 0o702])
def test_a_folder_that_others_can_write_is_not_trusted(mode, tmp_path, monkeypatch):
    monkeypatch.setenv("SYMALLOC_CACHE_DIR", str(tmp_path))
    folder = cache_folder()
    folder.chmod(mode)
    with pytest.raises(PermissionError):
        cache_folder()
    shutil.rmtree(folder)
    assert cache_folder() == folder


@pytest.mark.thorough
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_models_from_forked_workers_keep_their_own_formulas(tmp_path):
    script = """
import multiprocessing, numpy, symalloc

users = {"w": numpy.linspace(1, 2, 50)}
first, *others = [symalloc.Problem(eta=f"w*log(1 + y) + {fee}", users=users, capacity=20) for fee in (7, 8, 9, 10)]

def objective(problem):
    return symalloc.solve(problem, backend="numba").objective

base = objective(first)
for problem in others:
    worker = multiprocessing.get_context("fork").Process(target=objective, args=(problem,))
    worker.start()
    worker.join()
print([round(objective(problem) - base) for problem in others])
"""
    assert output_of("-c", script, SYMALLOC_CACHE_DIR=tmp_path) == "[50, 100, 150]\n"


FORKED_SYMBOLS = """
import os
from symalloc.backends.machine import kernel

for constant in (1, 2):
    if os.fork() == 0:
        shifted = kernel(lambda y: y + constant)
        shifted(0.0)
        print(shifted.overloads[shifted.signatures[0]].fndesc.mangled_name, flush=True)
        os._exit(0)
    os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_workers_give_different_functions_different_symbols():
    assert len(set(output_of("-c", FORKED_SYMBOLS).split())) == 2


def test_the_digest_covers_every_python_file(tmp_path):
    file = tmp_path / "any" / "depth" / "loop.py"
    file.parent.mkdir(parents=True)
    digests = [digest_of(tmp_path)]
    for text in ("a = 1", "a = 2"):
        file.write_text(text)
        digests.append(digest_of(tmp_path))
    file.rename(file.with_name("other.py"))
    assert len({*digests, digest_of(tmp_path)}) == 4


def aged(path, days):
    path.parent.mkdir(mode=0o700, exist_ok=True)
    path.write_bytes(bytes(100))
    os.utime(path, (time.time() - days * eviction.DAY,) * 2)
    return path


def kernel_in(folder, days):
    return aged(folder / f"symalloc.loop.{days:024}.kernel", days)


def other_release(folder, digit):
    return folder.with_name(folder.name[:-12] + digit * 12)


def test_the_least_recently_used_kernels_go_first(tmp_path, monkeypatch):
    monkeypatch.setenv("SYMALLOC_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(eviction, "MOST_BYTES", 250)
    current = cache_folder()
    files = [kernel_in(folder, days) for days, folder in enumerate([current, other_release(current, "a")] * 2)]
    eviction.evict(current)
    assert [file.exists() for file in files] == [True, True, False, False]


def test_a_compile_clears_idle_releases_and_nothing_that_is_not_ours(tmp_path, monkeypatch):
    monkeypatch.setenv("SYMALLOC_CACHE_DIR", str(tmp_path))
    current = cache_folder()
    idle, shared, recent, link = (other_release(current, digit) for digit in "abcd")
    gone = [kernel_in(idle, 40), idle, kernel_in(shared, 40), aged(current / "tmp12345678.part", 2)]
    kept = [kernel_in(current, 400), kernel_in(recent, 5), aged(current / "tmp87654321.part", 0)]
    kept += [aged(shared / "notes.kernel", 40), kernel_in(tmp_path, 40), kernel_in(tmp_path / "mine", 40)]
    if os.name == "posix":
        link.symlink_to(tmp_path / "mine")
    assert run(tmp_path) == COMPILED
    assert [path for path in gone + kept if path.exists()] == kept


def test_loading_a_kernel_counts_as_using_it(tmp_path):
    run(tmp_path)
    (file,) = tmp_path.glob("*/*")
    os.utime(file, (0, 0))
    assert run(tmp_path) == LOADED
    assert file.stat().st_mtime > 0
