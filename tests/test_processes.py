"""The same answer in any process, which is left as it was found."""

import pytest
from shortcuts import output_of

from symalloc.runtime.threads import cpu_quota, thread_count

SOLVER = """
import multiprocessing, sys, threading, numpy, symalloc, symalloc.scenarios, symalloc.results.extras
symalloc.scenarios.WORTH_A_POOL = symalloc.results.extras.PROGRESS_DELAY = 0.0
def solver(count=4, backend="auto"):
    problem = symalloc.Problem(eta="w*log(1 + y)", users={"w": numpy.ones(count)}, capacity=2 * count)
    return symalloc.compile(problem, backend=backend)
def many():
    print(round(solver(backend="numpy").solve_many([{}] * 150)[-1].y[0], 9), flush=True)
def large(backend="auto"):
    print(round(solver(600_000, backend).solve_many([{}] * 3)[-1].y[0], 9), flush=True)
"""
SCRIPTS = {
    "daemon": "(p := multiprocessing.get_context('fork').Process(target=many, daemon=True)).start(); p.join()",
    "late thread": "threading.Thread(target=lambda: (threading.main_thread().join(), large('numpy'))).start()",
    "broken Numba": "sys.modules['numba'] = None; symalloc.runners.wait_seconds = lambda *_: 0.0; large()",
    "no standard error": "sys.stderr = None; solver().sweep([1, 2]); many()",
    "start method": "sys.stderr.isatty = lambda: True; many(); multiprocessing.set_start_method('spawn')",
}


@pytest.mark.parametrize("script", SCRIPTS)
def test_surroundings(script):
    assert output_of("-c", SOLVER + SCRIPTS[script]).split() == ["2.0"]


def test_numba_switched_off():
    assert output_of("-c", SOLVER + "large('numba')", NUMBA_DISABLE_JIT=1).split() == ["2.0"]


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000"}, 1.5),
        ({"cpu.max": "max 100000", "pod/cpu.max": "200000 100000", "pod/job/cpu.max": "400000 100000"}, 2.0),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 0.5),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, float("inf")),
    ],
)
def test_the_limit_of_a_container(files, cores, tmp_path):
    for name, text in {**files, "membership": "0::/pod/job"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(str(tmp_path), str(tmp_path / "membership")) == cores


def test_the_environment_sets_the_thread_count(monkeypatch):
    monkeypatch.setenv("SYMALLOC_THREADS", "13")
    assert thread_count() == 13


def test_no_fast_math_flag_drops_a_test_for_nan_or_infinity():
    """Only the extrema over rows promise no NaN, and theirs is replaced beforehand."""
    script = """
import re, numba, numpy, symalloc, symalloc.backends.cache as cache
from symalloc.runtime.lanes import lane_min, lane_max
cache.KernelCache.load_overload = lambda *_: None
solver = symalloc.compile(symalloc.Problem(eta="log(y)", users={"upper": [1, 2]}, capacity=1), backend="numba")
solver.solve()
code = "".join(solver._route.engine.backend.functions["eta_audit"].inspect_llvm().values())
print("fdiv" in code, re.findall(r" f(?:div|mul|sub|add) [a-z ]*nnan| f[a-z]+ [a-z ]*(?:fast|ninf) ", code))
@numba.njit
def extrema(values):
    least, most, gaps = 0.0, 0.0, 0
    for value in values:
        least, most, gaps = lane_min(least, value), lane_max(most, value), gaps + (value != value)
    return least < -1e308, most > 1e308, gaps
print(*extrema(numpy.where(numpy.arange(999) == 500, numpy.nan, 1.0)))
"""
    assert output_of("-c", script).split() == ["True", "[]", "True", "True", "1"]
