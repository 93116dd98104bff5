"""What a solution by BB says under several capacities or limits, against differences of solves and closed forms."""

import pickle

import numpy as np
import pytest

from symalloc import Limit
from tests.shortcuts import compiled

STEP = 1e-3
USERS = {
    "class": [0, 0, 1, 1, 1],
    "w": [9.0, 7.0, 8.0, 3.0, 6.0],
    "a": [1.0, 2.0, 1.5, 1.0, 0.5],
    "day": [1, 2, 3, 4, 5],
    "region": list("nsnss"),
    "counted": [True, False, False, False, False],
    "upper": 6.0,
}
TWO = {"phi": {"money": "a*y", "room": "x"}, "capacity": {"money": 9.3, "room": 40.0}}
COUNT = "Piecewise((0, y <= 0), (1, True))"
PROBLEMS = {
    "linear": {"eta": "w*y", "integer": "counted", **TWO},
    "mixed": {"eta": "w*log(1 + y)", "mu": "x**2/20", "integer": "counted", **TWO},
    "at most three": {
        "eta": "w*log(1 + y)",
        "phi": {"money": "a*y", "users": COUNT},
        "capacity": {"money": 9.3, "users": 3},
        "method": "BB",
    },
    "S-curves": {
        "eta": "w*y**2/(4 + y**2)",
        "phi": {"money": "a*y"},
        "capacity": {"money": 9.3},
        "limits": {"regions": Limit(by="region", upper={"n": 2.5})},
        "method": "BB",
    },
    "running": {
        "eta": "w*log(1 + y)",
        "phi": {"money": "a*y"},
        "capacity": {"money": 9.3},
        "limits": {"stock": Limit(along="day", upper="day")},
        "integer": "counted",
    },
}


@pytest.fixture(scope="module", params=PROBLEMS)
def solver(request):
    return compiled(users=USERS, **PROBLEMS[request.param])


def test_price_and_marginal_allocation_are_derivatives(solver):
    solution = solver.solve()
    less, more = (solver.solve(capacity={"money": 9.3 + step}) for step in (-STEP, STEP))
    assert solution.capacity_price["money"] == pytest.approx((more.objective - less.objective) / (2 * STEP), abs=1e-4)
    assert solution.marginal_allocation["money"] == pytest.approx((more.y - less.y) / (2 * STEP), abs=2e-2)


@pytest.mark.parametrize("column", ["w", "a"])
def test_gradient_is_a_derivative(solver, column):
    change = STEP * np.array([1.0, -2.0, 0.5, 1.0, 3.0])
    less, more = (solver.solve(users={column: USERS[column] + step}).objective for step in (-change, change))
    assert solver.solve().gradient(column) @ change == pytest.approx((more - less) / 2, rel=1e-3, abs=1e-7)


def test_every_view_of_a_solution_agrees(solver):
    solution = solver.solve()
    evaluation = solver.evaluate(solution.y)
    assert evaluation.feasible and evaluation.objective == pytest.approx(solution.objective)
    assert solution.capacity_used["money"] == pytest.approx(solution.y @ USERS["a"])
    assert "The tree had" in repr(solution) and "HiGHS" in solver.explain()
    assert ("HiGHS" in repr(solution)) == solution._result.tree.rests_on_highs
    assert repr(pickle.loads(pickle.dumps(solution))) == repr(solution)
    assert solver.solve(start=solution).objective == solution.objective
    assert solver.solve_many([{}])[0].objective == solution.objective
    assert solver.sweep([-1.0, 9.3], "money").objective == pytest.approx([np.nan, solution.objective], nan_ok=True)
    pytest.importorskip("pandas")
    users, classes = solution.to_frames()
    assert classes["value"].sum() == pytest.approx(solution.objective)
    assert users["use: money"].sum() == pytest.approx(solution.capacity_used["money"])
    pytest.importorskip("matplotlib")
    assert solution.plot().axes


def test_a_constraint_that_only_whole_amounts_fill_has_no_price():
    limits = {"regions": Limit(by="region", upper={"n": 2, "s": 30})}
    capacities = {"phi": {"money": "a*y", "room": "x"}, "capacity": {"money": 5, "room": 40}}
    solution = compiled(eta="w*y", users=USERS, integer=True, limits=limits, **capacities).solve()
    assert solution.y.tolist() == [2, 0, 0, 0, 6]
    assert solution.capacity_price == pytest.approx({"money": np.nan, "room": 0}, nan_ok=True)
    assert solution.limits["regions"].price == pytest.approx([np.nan, 0], nan_ok=True)
    assert np.isnan(solution.marginal_allocation["money"]).all() and not solution.marginal_allocation["room"].any()
    assert solution.gradient("w") == pytest.approx(solution.y)
    assert np.isnan(solution.gradient("a")[[0, 4]]).all()
    assert "upper" in next(line for line in repr(solution).splitlines() if "regions" in line)


def test_a_running_total_with_slack_has_a_price_of_zero_before_one_that_has_none():
    users = {"w": [1.0, 5.0, 2.0], "day": [1, 2, 3], "most": [9, 2, 3.5], "counted": [True, True, False]}
    limits = {"stock": Limit(along="day", upper="most")}
    solution = compiled(eta="w*y", users=users, integer="counted", limits=limits).solve()
    assert solution.y == pytest.approx([0, 2, 1.5])
    assert solution.limits["stock"].price == pytest.approx([0, np.nan, 2], nan_ok=True)


def test_users_follow_the_jumps_of_uses_that_share_a_formula():
    users = {"w": [2.0, 1.0], "free": [1.0, 9.0], "light": [9.0, 3.0], "upper": 5.0}
    phi = {"fee": "Piecewise((0, y <= free), (2, True))", "van": "Piecewise((0, y <= light), (3, True))"}
    solution = compiled(eta="w*y", users=users, phi=phi, capacity={"fee": 1, "van": 1}, method="BB").solve()
    assert solution.y == pytest.approx([1, 3])
    assert solution.gradient("free") == pytest.approx([2, 0])
    assert solution.gradient("light") == pytest.approx([0, 1])


def test_one_capacity_bounds_a_use_in_steps_anew_in_each_solve():
    phi = {"money": "a*y", "vans": "ceiling(y/2)"}
    users = {"w": [3.0, 2.0], "a": [1.0, 2.0]}
    solver = compiled(eta="w*y", users=users, phi=phi, capacity={"money": 3, "vans": 10}, method="BB")
    assert solver.solve().y == pytest.approx([3, 0])
    assert solver.solve(capacity={"money": 60}).y == pytest.approx([20, 0])
