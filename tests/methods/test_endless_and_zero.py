"""Problems with no optimum, with an optimum of zero, and with poles at their bounds."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from shortcuts import compiled, solved

import symalloc

TWO = {"a": "c*y", "b": "d*y"}
ENDLESS = {
    "uses nothing": {"users": {"c": [0, 1], "d": [0, 2]}},
    "frees capacity": {"users": {"c": [-1, 1], "d": [0, 2], "upper": [math.inf, 5]}},
    "two cancel": {"users": {"c": [1, -1, 1], "d": [-2, 2, 1], "upper": [math.inf, math.inf, 5]}},
    "an endless capacity": {"users": {"c": [0, 1], "d": [1, 2]}, "capacity": {"a": 1, "b": math.inf}},
    "an affine partner": {"users": {"c": [1, -1], "d": [0, 0], "w": [1, 0]}, "sense": {"a": "==", "b": "<="}},
}


@pytest.mark.parametrize("fee", ["-w/(1 + y)", "w*(1 - exp(-y))", "w*y/(1 + y)", "w*log(1 + y)"])
@pytest.mark.parametrize("case", ENDLESS.values(), ids=ENDLESS)
def test_a_gain_without_end_under_several_capacities(case, fee):
    problem = {"eta": fee, "phi": TWO, "capacity": {"a": 1, "b": 3}} | case
    with pytest.raises(symalloc.UnboundedError) as caught:
        solved(**problem | {"users": {"w": 1} | case["users"]})
    assert 0 in caught.value.rows


@pytest.mark.parametrize(
    ("change", "first"),
    [
        ({"eta": "Min(-1/y, -0.25) - y/1000"}, 4),
        ({"mu": "x/100"}, 10),
        ({"classes": {"upper": [8]}}, 7),
        ({"users": {"c": [1e-12, 1], "d": [0, 2], "upper": [math.inf, 0.5]}}, 0.5e12),
    ],
)
def test_a_gain_that_something_stops(change, first):
    problem = {"eta": "-1/y", "phi": TWO, "users": {"c": [0, 1], "d": [0, 2]}, "capacity": {"a": 1, "b": 3}}
    assert solved(**problem | change).y[0] == pytest.approx(first, rel=1e-6)


def test_a_buyer_with_a_pole_at_zero_and_no_lower_bound():
    users = {"lower": [-math.inf, 0], "upper": [0, 70]}
    solution = solved(eta=["-1e6/(-y)**3", "-20*y"], users=users, capacity=0, sense="==")
    np.testing.assert_allclose(solution.y, np.array([-1, 1]) * (3e6 / 20) ** 0.25)


@pytest.mark.parametrize("seconds", [1e-6, 1e-3, 0.05, 1e3])
def test_transmit_energy_in_any_unit_of_time(seconds):
    bits, gains = np.array([12e6, 8e5]) * seconds, np.array([2e-11, 7e-8])
    users = {"L": bits, "g": gains}
    solution = solved(cost="y*(2**(L/(1e6*y)) - 1)*4e-15/g", users=users, capacity=seconds)

    def energy(share):
        y = seconds * np.array([1 - share, share])
        return (y * (2 ** (bits / (1e6 * y)) - 1) * 4e-15 / gains).sum()

    best = optimize.minimize_scalar(energy, bounds=(0.01, 0.5), options={"xatol": 1e-12})
    assert solution.certified
    assert solution.objective == pytest.approx(best.fun, rel=1e-9)


TARGETS = {"k": [1, 2.3, 0.7], "w": [1, 2, 3], "upper": 5}
ZERO = {
    "targets": {"cost": "w*(y - k)**2", "users": TARGETS, "capacity": 10},
    "targets that just fit": {"cost": "w*(y - k)**2", "users": TARGETS, "capacity": 4, "sense": "=="},
    "a flat least": {"cost": "(y - k)**4", "users": TARGETS, "capacity": 10},
    "amounts of zero": {"cost": "w*y**4", "mu": "x**2", "users": TARGETS | {"k": 0, "lower": -1}, "capacity": 10},
    "endless curvature": {
        "cost": "w*(y/6)**a/(1 - y/6)",
        "users": TARGETS | {"k": 0, "a": [1.3, 2.2, 1.01]},
        "capacity": 6,
    },
}


@pytest.mark.parametrize("method", ["BS", "BB", "DML", "DMLA", "CGDM0", "CGDMB"])
@pytest.mark.parametrize("case", ZERO.values(), ids=ZERO)
def test_an_optimum_of_zero_converges(case, method):
    solution = solved(**case, method=method, tol=1e-9 if method[0] == "B" else 1e-4)
    assert solution.certified
    assert 0 <= solution.objective <= solution.gap + 1e-30 <= 1e-12
    np.testing.assert_allclose(solution.y, case["users"]["k"] + np.zeros(3), atol=1e-6)


@pytest.mark.parametrize("sense", ["<=", "=="])
def test_an_optimum_of_zero_under_several_capacities(sense):
    users = TARGETS | {"lower": -1}
    solution = solved(cost="w*y**2", phi={"a": "y", "b": "k*y"}, users=users, capacity={"a": 0, "b": 0}, sense=sense)
    assert (solution.objective, solution.certified) == (0, True)


POLES = ["y**2/q", "y/q", "-log(y)", "1/y", "-sqrt(y/q)", "y*log(y/q)", "Max(y/q, 1)"]
WAYS = {
    "plain": {},
    "whole": {"integer": True},
    "own use": {"phi": "2*y"},
    "nonconvex": {"method": "BB"},
    "several": {"phi": {"a": "y", "b": "q*y"}, "capacity": {"a": 2, "b": 9}},
}


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
@pytest.mark.parametrize("cost", POLES)
@pytest.mark.long_list
def test_a_row_held_at_a_pole_is_named(cost, way):
    users = pd.DataFrame({"q": [1, 3, 0, 2]})
    with pytest.raises(symalloc.DomainError, match="row 2") as caught:
        solved(**{"cost": cost, "users": users, "upper": "q", "capacity": 3} | way)
    assert (caught.value.role, caught.value.row, caught.value.point) == ("cost", 2, 0)
    assert solved(**{"cost": cost, "users": users.drop(2), "upper": "q", "capacity": 6} | way).certified


def test_a_re_solve_names_it_too(backend):
    solver = compiled(backend, cost="y**2/q", users={"q": [1.0, 2.0], "upper": [1.0, 2.0]}, capacity=1, sense="==")
    solver.solve(), solver.solve()
    with pytest.raises(symalloc.DomainError, match="row 1 .* Leave that row out"):
        solver.solve(users={"q": np.array([1.0, 0.0]), "upper": np.array([1.0, 0.0])})


@pytest.mark.parametrize("fee", ["-y*log(y)", "q*log(y)", "y*log(1 + 1/y)"])
def test_a_row_held_at_a_limit_is_solved(fee):
    with_row = solved(eta=fee, users={"q": [1, 0, 2]}, upper="q", capacity=0.5)
    without = solved(eta=fee, users={"q": [1, 2]}, upper="q", capacity=0.5)
    assert with_row.objective == pytest.approx(without.objective)


@pytest.mark.parametrize("phi", ["x", "c*y"])
def test_a_pole_that_the_capacity_forces_is_infeasible(phi):
    with pytest.raises(symalloc.InfeasibleError, match="user in row 1"):
        solved(eta=["y", "log(y)"], phi=phi, users={"c": [1, 2]}, capacity=0)


@pytest.mark.parametrize("method", ["SDM", "SQ", "BS"])
def test_an_indifferent_user_with_no_lower_bound_stays_finite(method):
    users = {"w": [1, 0, 2], "lower": [0, -math.inf, 0], "upper": [0, 0, 3], "class": [0, 0, 1]}
    solution = solved(eta="w*y", phi="e*x", users=users, classes={"e": [0, 1]}, capacity=2, method=method)
    np.testing.assert_allclose(solution.y, [0, 0, 2])


def test_the_price_of_the_largest_load_is_that_of_its_last_unit():
    users = {"b": [11.9, 26.3], "B": [1.33e-5, 1.14e-5], "upper": [304.0, 78.1]}
    most = 304 - 1.33e-5 * 304**2 + 78.1 - 1.14e-5 * 78.1**2
    solution = solved(cost="b*y", phi="y - B*y**2", sense=">=", users=users, capacity=most)
    assert solution.capacity_price == pytest.approx(26.3 / (1 - 2 * 1.14e-5 * 78.1))


def test_a_free_user_beside_a_bounded_one_with_their_own_uses():
    users = {"w": [2, 0], "e": [1, -0.5], "lower": [-math.inf, -2], "upper": [math.inf, -1], "class": [0, 0]}
    solution = solved(eta="w*y", mu="x/4", phi="e*y", users=users, classes={"lower": [-1e99]}, capacity=2)
    np.testing.assert_allclose(solution.y, [1.5, -1])


def test_branching_with_a_capacity_of_zero():
    users = {"w": [8.05, 3.84, 1.6], "upper": [4.74, 4.54, 4.64], "class": [1, 0, 1]}
    solution = solved(eta="w*y", users=users, classes={"upper": [3, math.inf]}, capacity=0, method="BB")
    assert (solution.objective, solution.certified) == (0, True)


@pytest.mark.parametrize(("phi", "level"), [("b*y/(b + y)", 3), ("1 - exp(-b*y)", 2), ("x/(1 + x)", 1)])
def test_a_target_at_which_the_use_saturates_is_infeasible(phi, level):
    problem = symalloc.Problem(cost="b*y", phi=phi, sense=">=", users={"b": [1, 2]}, capacity=level)
    solver = symalloc.compile(problem, backend="numpy")
    with pytest.raises(symalloc.InfeasibleError, match="only approaches"):
        solver.solve()
    assert np.isnan(solver.sweep([level / 2, level]).objective).tolist() == [False, True]
