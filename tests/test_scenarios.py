import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import loky
import numpy as np
import pytest
from shortcuts import compiled

import symalloc

SCENARIOS = [{"capacity": 0.1 * k, "users": {"w": [5, 4, 1 + k]}} for k in range(1, 40)]
EXECUTORS = {
    "threads": lambda: ThreadPoolExecutor(2),
    "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
}


def assert_as_a_loop(solver, solutions):
    for scenario, solution in zip(SCENARIOS, solutions, strict=True):
        np.testing.assert_allclose(solution.y, solver.solve(**scenario).y, rtol=1e-12)
    np.testing.assert_allclose(solutions[-1].gradient("w"), solver.solve(**SCENARIOS[-1]).gradient("w"))


@pytest.mark.parametrize("make", EXECUTORS.values(), ids=EXECUTORS)
def test_results_keep_their_order_and_errors_their_fields(network, make):
    solver = compiled(**network)
    with make() as executor:
        bad = [{"users": {"w": [1, -1, 1]}}, {"capacity": -1}, {"capcity": 1}, {"users": {"w": lambda: 1}}]
        results = solver.solve_many(bad + SCENARIOS, executor=executor, return_exceptions=True)
    assert (results[0].role, results[0].row, results[1].capacity_range) == ("eta", 1, (0, np.inf))
    assert "Did you mean 'capacity'" in str(results[2])
    assert isinstance(results[3], symalloc.InputError)
    assert_as_a_loop(solver, results[4:])


def test_a_long_run_uses_a_pool_of_its_own(network, monkeypatch):
    monkeypatch.setattr("symalloc.scenarios._Run.until_worth_a_pool", lambda run: 0)
    monkeypatch.setattr("symalloc.scenarios.core_count", lambda: 2)
    solver = compiled(**network)
    submitted, submit = [], loky.ProcessPoolExecutor.submit
    monkeypatch.setattr(loky.ProcessPoolExecutor, "submit", lambda *call: submitted.append(call) or submit(*call))
    assert_as_a_loop(solver, solver.solve_many(iter(SCENARIOS)))
    assert submitted


def test_the_first_error_is_raised_with_its_position(network):
    with pytest.raises(symalloc.InfeasibleError) as caught:
        compiled(**network).solve_many([{}, {"capacity": -1}, {"tol": -1}])
    assert "scenario 1" in caught.value.__notes__[0]
