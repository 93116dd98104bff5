"""Small problems under one capacity, each of which needs one part of BB's tree to be right."""

import itertools

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from shortcuts import compiled

import symalloc


def optimum(**arguments):
    solution = compiled(method="BB", **arguments).solve(time_limit=20)
    assert solution.certified
    return solution


def test_a_flat_overestimator_is_cut():
    solution = optimum(cost="sqrt(y) + y**2/100", users={"upper": [6, 8]}, capacity=7, sense="==")
    assert solution.objective == pytest.approx(7**0.5 + 0.49, rel=1e-9)


@pytest.mark.parametrize("t", [[0.01] * 4, [0.001, 0.003, 0.01, 0.02]])
def test_a_wall_that_overflows_within_the_bounds(t):
    k, t = np.array([1, 3, 5, 2]), np.array(t)
    solution = optimum(cost="y + exp((k - y)/t)", users={"k": k, "t": t, "upper": [8, 7, 8, 6]}, capacity=50)
    assert solution.objective == pytest.approx((k - t * np.log(t) + t).sum(), rel=1e-9)


def test_two_units_with_start_up_costs():
    users = {"f": [219, 152], "b": [10, 9], "upper": [125, 71]}
    solution = optimum(cost="Piecewise((0, y <= 0), (f + b*y, True))", users=users, capacity=124, sense="==")
    assert solution.objective == pytest.approx(219 + 10 * 124, rel=1e-9)


@pytest.mark.parametrize(("jobs", "hours", "made"), [(2, 3, 1), (6, 7, 3), (6, 7.5, 3.5)])
def test_a_set_up_time_is_branched_on_at_its_jump(jobs, hours, made):
    solution = optimum(
        eta="y", phi="Piecewise((0, y <= 0), (1 + y, True))", users={"upper": [1] * jobs}, capacity=hours
    )
    assert solution.objective == pytest.approx(made, rel=1e-9) and solution.stats.nodes < 50


def test_a_count_of_the_users_that_get_anything():
    w = np.array([3.0, 1.0, 4.0, 1.5, 5.0, 9.0])
    arguments = {"eta": "w*log(1 + y)", "phi": "Piecewise((0, y <= 0), (1, True))", "capacity": 2.5}
    solution = optimum(users={"w": w}, classes={"upper": [10.0]}, upper=10, **arguments)
    assert solution.objective == pytest.approx(5 * np.log(12 * 5 / 14) + 9 * np.log(12 * 9 / 14), rel=1e-9)


@pytest.mark.parametrize(("cost", "least"), [("y", 2842), ("y**2", 1842**2 + 2 * 500**2)])
def test_divisibility_fixes_an_amount(cost, least):
    users = {"c": [3751, 2867, 3751], "upper": 4000}
    solution = optimum(cost=cost, phi="c*y", sense="==", users=users, capacity=9_032_014, integer=True)
    assert solution.objective == least and solution.stats.nodes < 50


@pytest.mark.parametrize("seed", range(12))
def test_divisibility_loses_no_allocation(seed):
    rng = np.random.default_rng(seed)
    c = rng.choice([-6, 4, 6, 9, 10, 15], 4) / 10
    k = rng.uniform(0, 8, 4)
    grid = np.array(list(itertools.product(range(-2, 9), repeat=4)))
    capacity = rng.choice(grid) @ c
    users = {"c": c, "k": k, "lower": -2, "upper": 8, "class": [0, 0, 1, 1]}
    solution = optimum(
        cost="(y - k)**2", mu="x**2/9", phi="c*y", sense="==", users=users, capacity=capacity, integer=True
    )
    costs = ((grid - k) ** 2).sum(axis=1) + (grid.reshape(-1, 2, 2).sum(axis=2) ** 2).sum(axis=1) / 9
    assert solution.objective == pytest.approx(costs[np.abs(grid @ c - capacity) < 1e-9].min(), rel=1e-9)


@pytest.mark.parametrize(
    ("eta", "w", "c", "best"),
    [
        ("w*y", [2, -1], [2, -1], 7),
        ("w*y", [2, -4], [2, -4], 6),
        ("w*y", [0.2, -0.1], [2, -1], 0.7),
        ("w*y", [3, -3, 1], [3, -3, 2], 6),
        ("w*y", [101, -97], [101, -97], 7),
        ("w*y + Min(y, 3)", [2, -1], [2, -1], 13),
    ],
)
def test_unbounded_whole_amounts_that_are_tied(eta, w, c, best):
    solution = optimum(eta=eta, phi="c*y", users={"w": w, "c": c}, capacity=7, integer=True)
    assert solution.objective == pytest.approx(best, rel=1e-12)


@pytest.mark.parametrize(("eta", "w"), [("w*y", [1, 2]), ("w*log(1 + y)", [1, 2]), ("w*y - exp(-y)", [2, -1])])
def test_whole_amounts_that_free_capacity_and_gain_without_end(eta, w):
    with pytest.raises(symalloc.UnboundedError) as error:
        compiled(eta=eta, phi="c*y", users={"w": w, "c": [2, -1]}, capacity=7, integer=True).solve()
    assert list(error.value.rows) == [0, 1]


def test_tied_users_in_a_bounded_class_are_not_called_unbounded():
    users = {"c": [-1, -2, -2], "lower": [1, 0, -np.inf], "upper": [4, np.inf, 4], "class": [0, 1, 1]}
    classes = {"lower": [-np.inf] * 2, "upper": [np.inf, 6]}
    arguments = {"cost": "y", "phi": "c*y", "sense": "==", "capacity": 2.5, "integer": "whole"}
    solution = optimum(users=users | {"whole": [True, True, False]}, classes=classes, **arguments)
    assert solution.objective == pytest.approx(-0.75, rel=1e-9)


def test_ties_that_no_search_can_bound_ask_for_bounds():
    users = {"w": [0, -1, -1], "c": [2, 1, 3], "whole": [True, False, True]}
    arguments = {"eta": "w*y + Min(y, 2.5)", "phi": "c*y", "capacity": 2.5, "integer": "whole"}
    with pytest.raises(symalloc.InputError, match="finite bounds"):
        compiled(users=users | {"lower": [-np.inf, -np.inf, 0], "upper": [4, np.inf, np.inf]}, **arguments).solve()
    bounded = users | {"lower": [-40, -40, 0], "upper": [4, 40, 40]}
    assert optimum(users=bounded, **arguments).objective == pytest.approx(2.5, rel=1e-9)


def test_two_users_that_use_nothing_and_never_stop_gaining():
    users = {"c": [0, 0, 1], "upper": [np.inf, np.inf, 2]}
    with pytest.raises(symalloc.UnboundedError):
        compiled(eta="-1/(y + 1)", phi="c*y", users=users, capacity=1, integer=True).solve(time_limit=20)


def test_an_equality_that_cannot_hold_is_not_called_unbounded():
    with pytest.raises(symalloc.InfeasibleError):
        compiled(eta="y", phi="c*y", users={"c": [2, -4]}, capacity=7, sense="==", integer=True).solve()


@pytest.mark.parametrize("heavy", [1e8, 1e16])
@pytest.mark.parametrize("integer", [False, True])
def test_a_weight_that_dwarfs_the_capacity(heavy, integer):
    users = {"w": [1.5 * heavy, 16, 1], "c": [heavy, 8, 1], "upper": [1, 2, 9]}
    solution = optimum(eta="w*y", phi="c*y", users=users, capacity=19, integer=integer)
    assert solution.objective == pytest.approx(35 if integer else 36.5, rel=1e-9)


def test_no_capacity_beside_infinite_slopes():
    assert optimum(eta="sqrt(y)", phi="c*y", users={"c": [20, 300]}, upper=1, capacity=0).objective == 0


def test_a_whole_amount_that_leaves_a_logarithm_nothing():
    users = {"upper": [1, 1, 5], "whole": [False, True, False]}
    with pytest.raises(symalloc.InfeasibleError):
        compiled(eta="log(y)", users=users, capacity=1, integer="whole").solve()


def test_a_whole_amount_is_not_rounded_past_the_bound_of_its_class():
    users = {"class": [0, 0, 1, 1], "upper": [2, 12, 12, 12], "whole": [True, False, False, False]}
    classes = {"upper": [1.55, 11]}
    solution = optimum(eta="y**2 - 1.6*y", users=users, classes=classes, capacity=13.55, integer="whole")
    assert solution.objective == pytest.approx(11 * 9.4, rel=1e-9)


def best_by_capacity(p, w, capacity):
    """The textbook dynamic programme for a 0-1 knapsack with whole weights."""
    best = np.zeros(capacity + 1)
    for profit, weight in zip(p, w, strict=True):
        best[weight:] = np.maximum(best[weight:], best[:-weight] + profit)
    return best[-1]


@pytest.mark.parametrize("seed", range(3))
def test_a_knapsack_with_many_equal_items(seed):
    rng = np.random.default_rng(seed)
    multiples, kinds = rng.integers(1, 6, 600), rng.integers(0, 2, 600)
    p, w = multiples * np.array([[20, 15], [17, 13]])[:, kinds]
    capacity = int(w.sum() * (0.3 + 0.2 * seed))
    solution = optimum(eta="p*y", phi="w*y", users={"p": p, "w": w}, upper=1, capacity=capacity, integer=True)
    assert solution.objective == best_by_capacity(p, w, capacity) and solution.stats.nodes == 1


@pytest.mark.parametrize("sense", ["<=", "=="])
def test_an_affine_problem_that_the_tree_is_slow_on_goes_to_highs(sense):
    rng = np.random.default_rng(0)
    w = rng.integers(20, 200, 60)
    p = w + rng.integers(0, 12, 60)
    users = {"p": p, "w": w, "class": np.arange(60) % 6, "upper": 1}
    capacity = w.sum() * 2 // 5
    arguments = {"eta": "p*y", "phi": "w*y", "sense": sense, "capacity": capacity, "integer": True}
    solution = optimum(users=users, classes={"upper": [4] * 6}, **arguments)
    constraints = [
        LinearConstraint([w], capacity if sense == "==" else 0, capacity),
        LinearConstraint(users["class"] == np.arange(6)[:, None], ub=4),
    ]
    peer = milp(-p, constraints=constraints, integrality=1, bounds=Bounds(0, 1), options={"mip_rel_gap": 0})
    assert solution.objective == round(-peer.fun) and "HiGHS" in str(solution)
