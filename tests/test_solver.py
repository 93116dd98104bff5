import multiprocessing
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from paper_families import family
from shortcuts import compiled, output_of, solved

import symalloc


def test_agrees_with_scipy(network, backend):
    def loss(y):
        return 0.15 * (y[0] + y[1]) ** 2 + 0.05 * y[2] ** 2 - np.log1p([1, 0.5, 2] * y) @ [5, 4, 2]

    limit = scipy.optimize.LinearConstraint(np.ones(3), ub=3)
    best = scipy.optimize.minimize(loss, np.ones(3), method="SLSQP", bounds=[(0, 2)] * 3, constraints=limit, tol=1e-14)
    solution = solved(backend=backend, **network)
    np.testing.assert_allclose(solution.y, best.x, atol=1e-5)
    assert solution.objective == pytest.approx(-best.fun, rel=1e-10)
    assert (solution.method, solution.backend, solution.certified) == ("BS", backend, True)
    assert solution.class_labels == ["gold", "basic"]
    np.testing.assert_allclose(solution.class_prices, [0.3, 0.1] * solution.x + solution.capacity_price)
    assert solution.capacity_used == pytest.approx(3)
    assert solution.stats["passes"] == solution.stats.passes >= solution.stats.iterations > 0


def test_a_solve_depends_on_no_earlier_one(network, backend):
    solver = compiled(backend, **network)
    first = solver.solve()
    solver.solve(capacity=0.1, users={"g": [9, 8, 7]}, classes={"c": 4})
    np.testing.assert_array_equal(solver.solve().y, first.y)


def test_start_saves_passes_and_changes_nothing_else():
    solver = compiled(**family("E"))
    cold = solver.solve()
    warm = solver.solve(start=cold)
    assert warm.stats.passes < cold.stats.passes
    np.testing.assert_allclose(warm.y, cold.y, atol=1e-10)
    stranger = solved(eta="log(y)", users={"upper": [1e-9, 1]}, capacity=1e-12)
    np.testing.assert_allclose(solver.solve(start=stranger).y, cold.y, atol=1e-10)


def test_start_brings_the_class_prices_too():
    solver = compiled(**family("E") | {"capacity": np.inf})
    cold = solver.solve()
    assert solver.solve(start=cold).stats.passes < cold.stats.passes


def test_start_must_be_a_solution(network):
    with pytest.raises(symalloc.InputError, match="start must be an earlier Solution"):
        compiled(**network).solve(start=[1.0, 1.0, 1.0])


@pytest.mark.parametrize("options", [{"tol": 0}, {"tol": "fine"}, {"method": "newton"}, {"backend": "c"}, {"eps": 1}])
def test_bad_option_is_named(network, options):
    with pytest.raises(symalloc.InputError, match=next(iter(options))):
        symalloc.solve(symalloc.Problem(**network), **options)


def test_threads_share_a_solver(backend):
    solver = compiled(backend, **family("E"))
    capacities = solver.solve().capacity_used * np.linspace(1, 1.2, 24)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda capacity: solver.solve(capacity=capacity).objective, capacities))
    assert together == [solver.solve(capacity=capacity).objective for capacity in capacities]


def test_compiles_off_the_main_thread(network):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(solved, **{**network, "eta": "w*atan(g*y)"}).result().certified


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_survives_fork_after_using_threads():
    solver, context = compiled("numba", **family("Q", 130_000)), multiprocessing.get_context("fork")
    expected, queue = solver.solve().objective, context.Queue()
    child = context.Process(target=lambda: queue.put(solver.solve().objective), daemon=True)
    child.start()
    assert queue.get(timeout=60) == expected
    child.join()


def test_sums_do_not_depend_on_the_thread_count(monkeypatch):
    solver, answers = compiled("numba", **family("E", 250_000)), []
    for threads in "134":
        monkeypatch.setenv("SYMALLOC_THREADS", threads)
        answers.append(solver.solve())
    assert len({(answer.objective, answer.y.tobytes()) for answer in answers}) == 1


def test_solver_and_solution_pickle(network, backend):
    solver = compiled(backend, **network)
    solution, twin = solver.solve(), pickle.loads(pickle.dumps(solver))
    assert twin.source == solver.source
    np.testing.assert_array_equal(twin.solve().y, solution.y)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).gradient("w"), solution.gradient("w"))


@pytest.mark.parametrize(
    "change",
    [
        {"eta": "y**2"},
        {"eta": "log(y - 1)"},
        {"capacity": -1},
        {"eta": "y", "mu": 0, "phi": 0, "users": {"class": ["gold"]}},
    ],
)
def test_errors_pickle_with_their_fields(network, change):
    with pytest.raises(symalloc.SymallocError) as caught:
        solved(**{**network, **change})
    twin = pickle.loads(pickle.dumps(caught.value))
    assert vars(twin)
    assert (type(twin), str(twin), vars(twin)) == (type(caught.value), str(caught.value), vars(caught.value))


def test_a_small_solve_imports_nothing_heavy():
    script = (
        "import sys, symalloc\n"
        "symalloc.solve(symalloc.Problem(eta='w*log(y)', users={'w': [1, 2]}, capacity=1))\n"
        "print(sorted({'numba', 'pandas', 'matplotlib', 'dask', 'scipy', 'loky'} & set(sys.modules)))"
    )
    assert output_of("-c", script).strip() == "[]"


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
@pytest.mark.compiled_if_thorough
def test_ctrl_c_stops_a_long_solve(backend):
    script = f"""
import signal, numpy, symalloc
signal.signal(signal.SIGINT, signal.default_int_handler)
users = {{"w": numpy.linspace(1, 2, 200_000), "upper": 1}}
problem = symalloc.Problem(eta="w*log(1 + y)", users=users, capacity=9)
solver = symalloc.compile(problem, method="DML", backend={backend!r})
solver.solve(users={{"w": [1.0, 2.0]}}, tol=1e-2)
try:
    print("ready", flush=True)
    while True:
        solver.solve()
except KeyboardInterrupt:
    print("stopped")
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            time.sleep(0.3)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "stopped\n"
        finally:
            child.kill()
