"""A child that is forked while another thread is inside the library can solve."""

import multiprocessing
import sys
import threading

import pytest
from shortcuts import compiled

from symalloc.results import extras, margins
from symalloc.symbolic.model.precise import arithmetic

pytestmark = [
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]


def exit_code_beside(occupy, work):
    """Fork a child to do `work`, while another thread runs `occupy(pause)` and is inside `pause`."""
    paused, forked = threading.Event(), threading.Event()

    def pause():
        paused.set()
        forked.wait(0.3)  # some forks wait for this thread

    thread = threading.Thread(target=occupy, args=(pause,))
    thread.start()
    assert paused.wait(60)
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    forked.set()
    thread.join()
    child.join(30)
    code = child.exitcode
    child.kill()
    return code


def holding(lock):
    def occupy(pause):
        with lock:
            pause()

    return occupy


def test_beside_exact_arithmetic():
    solver = compiled(eta="sqrt(r**2 + y) - r", users={"r": [1e6, 2e6]}, capacity=2)
    assert exit_code_beside(holding(arithmetic(50)), solver.solve) == 0


def test_beside_a_progress_bar(network):
    solver = compiled(**network)
    assert exit_code_beside(holding(extras.progress(1, "step").get_lock()), lambda: solver.sweep([1, 2])) == 0


def test_beside_a_cached_property(network, monkeypatch):
    solver = compiled(**network)

    def occupy(pause):
        monkeypatch.setattr(margins.Margins, "labels", property(lambda self: pause()))
        return solver.solve().class_labels

    def work():
        monkeypatch.undo()
        assert solver.solve().class_labels == ["gold", "basic"]

    assert exit_code_beside(occupy, work) == 0


def test_beside_an_import(tmp_path, monkeypatch):
    (tmp_path / "slow_extra.py").write_text("import sys\nsys.pause_import()\nREADY = True\n")
    monkeypatch.syspath_prepend(tmp_path)

    def occupy(pause):
        monkeypatch.setattr(sys, "pause_import", pause, raising=False)
        extras.require("slow_extra", "slow", "This test")

    assert exit_code_beside(occupy, lambda: extras.require("slow_extra", "slow", "This test").READY) == 0
    del sys.modules["slow_extra"]


@pytest.mark.parametrize("owner", ["compiler", "llvm"])
def test_beside_the_numba_compiler(owner):
    from llvmlite.binding import ffi
    from numba.core.compiler_lock import global_compiler_lock

    from symalloc.backends.machine import kernel

    def work():
        """It compiles on a new thread, which also shows that the fork let go of the locks."""
        results = []
        thread = threading.Thread(target=lambda: results.append(kernel(lambda a: a + 1)(1)))
        thread.start()
        thread.join()
        assert results == [2] and kernel(lambda a: a + 2)(1) == 3

    assert exit_code_beside(holding(global_compiler_lock if owner == "compiler" else ffi.lib._lock), work) == 0
    work()
