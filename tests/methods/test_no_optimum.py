"""Problems with several capacities or with limits that have no optimum, or that only just have one."""

import numpy as np
import pytest
from limit_judge import verdict
from limit_problems import drawn
from scipy.optimize import LinearConstraint

import symalloc
from symalloc import Limit
from symalloc.numeric.methods.several.interior import InteriorPoint
from symalloc.numeric.methods.several.solve import Search

INF = np.inf
FEES = ["w*y", "w*log(1 + y)", "w*Min(y, 2)"]
SATURATING = ["-w/y", "w*(1 - exp(-y))"]
GRID = {"r": [0, 0, 1, 1], "c": [0, 1, 0, 1], "w": [1.7, 1.1, 1.5, 2.7]}


def solved(eta, users, **statement):
    return symalloc.solve(symalloc.Problem(eta=eta, users=users, **statement), backend="numpy")


def refusal(kind, eta, users, **statement):
    with pytest.raises(kind) as raised:
        solved(eta, users, **statement)
    return raised.value


@pytest.mark.parametrize("eta", FEES)
def test_a_conflict_names_its_limits_and_groups_and_no_others(eta):
    limits = {"rows": Limit(by="r", lower=5), "spare": Limit("w*y", upper=900), "columns": Limit(by="c", upper=4.9)}
    error = refusal(symalloc.InfeasibleError, eta, GRID, limits=limits)
    assert error.names == {"rows", "columns"}
    for total in "'rows' for r 0 (>= 5)", "'rows' for r 1 (>= 5)", "'columns' for c 1 (<= 4.9)":
        assert total in str(error)


def test_a_total_that_the_bounds_alone_rule_out_is_named_alone():
    limits = {"rows": Limit(by="r", lower={1: 7}), "all": Limit(upper=8)}
    error = refusal(symalloc.InfeasibleError, "w*y", GRID | {"upper": 3}, limits=limits)
    assert error.names == {"rows"} and "The limit 'rows' for r 1 (>= 7) cannot hold within" in str(error)


def test_a_conflict_names_capacities_and_classes():
    users = GRID | {"class": ["a", "a", "b", "b"]}
    classes = {"class": ["a", "b"], "upper": [3, 50]}
    limits = {"rows": Limit(by="r", lower=4)}
    error = refusal(symalloc.InfeasibleError, "w*y", users, classes=classes, limits=limits)
    assert "'rows' for r 0 (>= 4) and the bound of class 'a' (<= 3) cannot" in str(error)

    capacities = {"phi": {"heat": "y**2", "cash": "w*y"}, "capacity": {"heat": 15, "cash": 99}}
    assert refusal(symalloc.InfeasibleError, "w*y", GRID, limits=limits, **capacities).names == {"heat", "rows"}
    error = refusal(symalloc.InfeasibleError, "w*y", GRID, limits=limits, capacity=7)
    assert error.names == {"rows"} and "The capacity (<= 7) and the limits" in str(error)


@pytest.mark.parametrize("eta", ["w*y", "-w*y**2"])
def test_a_running_total_is_named_at_the_first_steps_at_which_it_fails(eta):
    step = np.arange(40)
    # A store of at most 2 after step 10 gains 1 a step, so it cannot hold 7 after step 13, or 12 after step 14.
    users = {"w": 1 + step % 3, "step": step, "lower": -1, "upper": 1, "most": np.where(step == 10, 2, 99)}
    users["least"] = np.select([step == 13, step == 14, step == 30], [7, 12, 29], -99)
    limits = {"store": Limit(along="step", lower="least", upper="most")}
    error = refusal(symalloc.InfeasibleError, eta, users, limits=limits)
    assert "limits 'store' for step 10 (<= 2), 'store' for step 13 (>= 7) cannot" in str(error)


def test_one_of_many_independent_conflicts_is_named():
    pair = np.arange(6000) // 2
    limits = {"least": Limit(by="pair", lower=3), "most": Limit("2*y", by="pair", upper="most")}
    users = {"w": 1.0 + pair % 7, "pair": pair, "most": np.where(pair % 3 == 2, 5, 8)}
    error = refusal(symalloc.InfeasibleError, "w*log(1 + y)", users, limits=limits)
    assert "limits 'least' for pair 2 (>= 3), 'most' for pair 2 (<= 5) cannot" in str(error)


@pytest.mark.parametrize("eta", FEES)
@pytest.mark.parametrize("miss", [1e-13, 3e-10, 1.5e-9, 1e-8])
def test_a_problem_is_feasible_if_each_total_can_come_within_the_tolerance(eta, miss):
    limits = {"rows": Limit(by="r", lower=5 * (1 + miss)), "columns": Limit(by="c", upper=5)}
    if miss > 2e-9:
        assert refusal(symalloc.InfeasibleError, eta, GRID, limits=limits).names == {"rows", "columns"}
        return
    solution = solved(eta, GRID, limits=limits)
    y = np.reshape(solution.y, (2, 2))
    assert solution.certified and max(5 * (1 + miss) - y.sum(axis=1).min(), y.sum(axis=0).max() - 5) <= 5.00001e-9


@pytest.mark.parametrize("eta", ["w*y", "w*log(1 + y)", "w*sqrt(y)", "w*(1 - exp(-1e6*y))", *SATURATING])
def test_users_that_grow_together_are_named(eta):
    matrix = [[1, 1, 0, 0], [0, 1, 2, -3], [0, 0, -2, 3]]
    limits = {"links": LinearConstraint(matrix, ub=[4, 5, 6])}
    assert refusal(symalloc.UnboundedError, eta, GRID, limits=limits).rows == [2, 3]


@pytest.mark.parametrize("eta", SATURATING)
def test_a_fee_that_saturates_has_no_optimum_if_growth_is_free(eta):
    # User 0 buys what user 2 sells later, so the store has a bound only in between if `most` gives it one.
    users = {"w": [1, 0, 0], "v": [-2, -1, 2], "step": [0, 1, 2], "sign": [1, 1, -1], "lower": 0.1}
    users["upper"] = [INF, 1, INF]
    limits = {"store": Limit("sign*y", along="step", lower=0, upper="most")}
    fee = f"{eta} + v*y"
    assert refusal(symalloc.UnboundedError, fee, users | {"most": [INF, INF, 5]}, limits=limits).rows == [0, 2]
    assert solved(fee, users | {"most": [INF, 6, 5]}, limits=limits).y[0] == pytest.approx(5)
    assert solved(fee, users | {"most": [INF, INF, 5], "v": [-2.01, -1, 2]}, limits=limits).certified


@pytest.mark.parametrize("eta", ["w*y", *SATURATING])
def test_a_class_stops_its_users_only_by_a_bound_or_a_cost(eta):
    users = GRID | {"class": ["a", "a", "b", "b"]}
    limits = {"rows": Limit(by="r", upper={0: 4})}
    classes = {"class": ["a", "b"], "upper": [9, INF], "t": [1, 0]}
    error = refusal(symalloc.UnboundedError, eta, users, classes=classes, mu="t*x**2", limits=limits)
    assert error.rows == [2, 3]
    assert solved(eta, users, classes=classes | {"t": 1}, mu="t*x**2", limits=limits).certified
    assert solved(eta, users, classes=classes | {"upper": 9}, limits=limits).certified


@pytest.mark.parametrize("eta", ["w*y", *SATURATING])
def test_an_infeasible_problem_is_not_called_unbounded(eta):
    limits = {"least": Limit(by="r", lower={0: 5}), "most": Limit(by="r", upper={0: 4.99999})}
    assert refusal(symalloc.InfeasibleError, eta, GRID, limits=limits).names == {"least", "most"}


@pytest.mark.parametrize("eta", ["w*log(y)", "-w/y"])
def test_limits_that_hold_a_user_at_a_pole_are_infeasible(eta):
    limits = {"links": LinearConstraint([[1, 0, 0, 0], [1, 1, 1, 1]], ub=[0, 3])}
    assert "user in row 0 at a pole" in str(refusal(symalloc.InfeasibleError, eta, GRID, limits=limits))


def test_no_time_is_no_verdict_on_the_problem():
    problem = symalloc.Problem(eta="w*log(1 + y)", users=GRID, limits={"rows": Limit(by="r", upper=5)})
    with pytest.raises(symalloc.ConvergenceError, match="time ran out"):
        symalloc.solve(problem, backend="numpy", time_limit=1e-9)


def test_methods_that_all_fail_leave_a_feasible_allocation(monkeypatch):
    monkeypatch.setattr(Search, "_succeeds", lambda *arguments: False)
    limits = {"rows": Limit(by="r", lower=1, upper=5)}
    error = refusal(symalloc.ConvergenceError, "w*log(y)", GRID, limits=limits)
    sums = np.reshape(error.solution.y, (2, 2)).sum(axis=1)
    assert np.isfinite(error.solution.objective)
    assert (sums >= 1).all() and (sums <= 5).all()


@pytest.mark.parametrize("seed", [257, 338, 381, 383, 1275, 2035, 2497, 4981, 9581])
def test_generated_problems_with_unlike_units_or_free_users(seed):
    assert verdict(drawn(seed)).outcome == "right refusal"


def test_the_interior_point_method_stops_once_its_prices_show_a_conflict(monkeypatch):
    methods = []
    run = InteriorPoint.run
    monkeypatch.setattr(InteriorPoint, "run", lambda method: methods.append(method) or run(method))
    rows = np.arange(600)
    users = {"w": np.random.default_rng(0).uniform(1, 2, 600), "store": rows // 200, "day": rows % 200, "upper": 2}
    limits = {"stock": Limit("y - 1", by="store", along="day", lower=-3, upper=3), "all": Limit(lower=660)}
    assert refusal(symalloc.InfeasibleError, "w*log(1 + y)", users, limits=limits).names == {"stock", "all"}
    assert methods[0].steps <= 12
