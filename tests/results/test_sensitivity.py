"""Gradients and marginal allocations against finite differences."""

import numpy as np
import pytest
from paper_families import NAMES, family
from shortcuts import compiled, solved

import symalloc

STEP = 1e-6
KINKED = {
    "eta": "w*Min(y, d) + k*log(1 + y)",
    "mu": "c*Max(0, x - m) + k*x**2/9",
    "phi": "e*x",
    "users": {"class": [0, 0, 1, 1], "w": [3, 0.1, 2, 0.01], "d": [1, 2, 0.7, 1], "lower": [0, 0, 0, 0.9], "upper": 3},
    "classes": {"c": [5, 0.1], "m": [1.2, 9], "e": [1, 2], "lower": 0},
    "parameters": {"k": 1.0},
    "capacity": 4.5,
}
CASES = {name: family(name, 24, 4) for name in NAMES} | {"kinked": KINKED}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_gradient_of_every_column(case):
    solver, rng = compiled(**case), np.random.default_rng(0)
    solution = solver.solve(tol=1e-13)
    for table in ("users", "classes", "parameters"):
        for name in sorted(case.get(table, {}).keys() - {"class"}):
            gradient, values = solution.gradient(name, table), np.array(case[table][name], float)
            direction = rng.uniform(0.5, 1, np.shape(gradient))
            up, down = (solver.solve(**{table: {name: values + s * direction}}, tol=1e-13) for s in (STEP, -STEP))
            expected = (up.objective - down.objective) / (2 * STEP)
            assert np.sum(gradient * direction) == pytest.approx(expected, rel=1e-5, abs=1e-5), (table, name)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_marginal_allocation_and_price(case):
    solver = compiled(**case)
    solution, more = solver.solve(tol=1e-13), solver.solve(capacity=case["capacity"] + STEP, tol=1e-13)
    np.testing.assert_allclose(solution.marginal_allocation, (more.y - solution.y) / STEP, atol=1e-4)
    assert solution.capacity_price == pytest.approx((more.objective - solution.objective) / STEP, rel=1e-4, abs=1e-6)


def test_tied_users_share_more_capacity_by_room():
    np.testing.assert_allclose(solved(eta="y", users={"upper": [1, 3]}, capacity=1).marginal_allocation, [0.25, 0.75])


def test_endless_rooms_share_more_capacity_equally():
    solution = solved(eta="y", users={"lower": [0, 0, -np.inf], "upper": [1, np.inf, np.inf]}, capacity=4)
    np.testing.assert_allclose(solution.marginal_allocation, [0, 0.5, 0.5], rtol=1e-9, atol=0)


def test_an_infinite_price_leaves_the_marginal_allocation_unknown():
    assert np.isnan(solved(eta="sqrt(y)", users={"upper": [1, 1]}, capacity=0).marginal_allocation).all()


def test_spare_capacity_would_go_nowhere(network):
    assert not solved(**network | {"capacity": 99}).marginal_allocation.any()


@pytest.mark.parametrize(
    ("name", "message"), [("lower", "table="), ("ww", "Did you mean 'w'"), ("class", "labels|table")]
)
def test_gradient_needs_one_numeric_column(name, message):
    with pytest.raises(symalloc.InputError, match=message):
        solved(**KINKED).gradient(name)
