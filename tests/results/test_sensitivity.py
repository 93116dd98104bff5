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
    np.testing.assert_allclose(solution.marginal_allocation, [0, 0.5, 0.5], atol=1e-9)


def test_an_infinite_price_leaves_the_marginal_allocation_unknown():
    assert np.isnan(solved(eta="sqrt(y)", users={"upper": [1, 1]}, capacity=0).marginal_allocation).all()


def test_slack_capacity_would_go_nowhere(network):
    assert not solved(**network | {"capacity": 99}).marginal_allocation.any()


@pytest.mark.parametrize(
    ("name", "message"), [("lower", "table="), ("ww", "Did you mean 'w'"), ("class", "labels|table")]
)
def test_gradient_needs_one_numeric_column(name, message):
    with pytest.raises(symalloc.InputError, match=message):
        solved(**KINKED).gradient(name)


@pytest.mark.parametrize("phi", ["x", "y"])
def test_tied_classes_share_more_capacity_first(phi):
    users = {"class": [0, 0, 1], "upper": [1, 3, 2]}
    found = solved(eta="y", phi=phi, users=users, classes={"upper": [2, 9]}, capacity=1).marginal_allocation
    np.testing.assert_allclose(found, [1 / 8, 3 / 8, 1 / 2])


def test_endless_rooms_take_all_of_more_capacity():
    found = solved(eta="y", users={"upper": [np.inf, 3, np.inf]}, capacity=1).marginal_allocation
    np.testing.assert_allclose(found, [0.5, 0, 0.5], atol=1e-9)


def test_capacity_that_just_fills_a_user_would_go_to_the_next():
    found = solved(eta="w*y", users={"w": [3, 2, 1], "upper": 1}, capacity=1).marginal_allocation
    np.testing.assert_allclose(found, [0, 1, 0])


def test_a_user_within_rounding_of_its_bound_is_at_it():
    solution = solved(
        cost="a*(y - k)**2",
        mu="h*Max(x - z, 0)",
        phi="y",
        sense="==",
        users={"a": [0.4, 0.4, 0.2], "k": [8.6, 7.7, 8.9], "upper": [3.4, 5.3, 4.7], "class": [0, 1, 1]},
        classes={"h": [0.3, 0.6], "z": [4.1, 2.3]},
        capacity=9.2,
    )
    assert solution.gradient("upper", "users")[0] == pytest.approx(-1.88)
    assert solution.to_frames()[0]["bound"].tolist() == ["upper", "", ""]
    assert "1 at the upper bound" in repr(solution)


def test_a_tiny_amount_beside_large_ones_is_not_at_its_bound():
    solution = solved(eta="w*log(y)", users={"w": [1, 1e-15]}, capacity=1)
    assert solution.to_frames()[0]["bound"].tolist() == ["", ""]
    np.testing.assert_allclose(solution.marginal_allocation, [1, 1e-15])


def test_a_class_total_on_a_kink_stays_there_under_several_capacities():
    solution = solved(
        eta="w*log(y)",
        mu="h*Abs(x - z)",
        phi={"a": "c*y", "b": "y"},
        users={"w": [1, 1, 3], "c": [2, 1, 3], "class": [0, 0, 1]},
        classes={"h": [1, 0], "z": [3, 0]},
        capacity={"a": 12, "b": 100},
    )
    moves = solution.marginal_allocation["a"]
    assert moves[0] + moves[1] == pytest.approx(0, abs=1e-12)
    assert moves @ [2, 1, 3] == pytest.approx(1)


@pytest.mark.parametrize(
    ("functions", "expected"),
    [
        ({"eta": "floor(y/q) - y/10", "capacity": 10}, -0.3),  # three packs, worth 3 - 3*q/10
        ({"eta": "y - ceiling(y/q)*3/2", "capacity": 10}, 3),  # three packs, worth 3*q - 9/2
        ({"eta": "y", "phi": "ceiling(y/q)", "capacity": 2.5}, 2),  # two packs, worth 2*q
        ({"eta": "y - 9*ceiling(y/q)", "capacity": 10}, 0),  # none
    ],
)
def test_a_user_follows_its_jump(functions, expected):
    solution = solved(**functions, users={"q": [2.0], "upper": [7]}, method="BB")
    assert solution.gradient("q") == pytest.approx([expected])


def test_results_where_only_the_capacity_bounds_the_steps():
    solver = compiled(eta="w*floor(y/q)", users={"w": [3, 5], "q": [2, 3]}, capacity=11, method="BB")
    solution = solver.solve()
    assert solution.to_frames()[0]["value"].tolist() == [3, 15]
    assert solution.gradient("w").tolist() == [1, 3]
    assert "objective 18" in repr(solution)
    assert "In row 1 it is" in solver.explain()
    assert solution.plot().axes


@pytest.mark.parametrize("kink", [0.3, 0.1 + 0.2, 0.7 - 0.4])
@pytest.mark.parametrize("bounds", [{"lower": [0.3, 0], "upper": 9}, {"upper": [0.3, 9]}])
def test_a_kink_a_rounding_from_a_bound_holds_a_user_like_the_bound(kink, bounds):
    users = {"w": [3, 0], "v": [0.5, 1], "d": kink, **bounds}
    solution = solved(eta="w*Min(y, d) + v*y", users=users, capacity=2)
    np.testing.assert_allclose(solution.marginal_allocation, [0, 1])
    # Moving the bounds and the kink together moves the user, who gains 3.5 a unit and pays 1.
    together = sum(solution.gradient(name, "users")[0] for name in ("d", *bounds))
    assert together == pytest.approx(2.5)
