"""Several capacities, against CVXPY, SciPy and differences of solves."""

import concurrent.futures
import math
import pickle
import re
import runpy

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import several_problems
from shortcuts import compiled, quickly, solved

import symalloc


@pytest.mark.parametrize("first", quickly([0], range(0, 600, 25)))
def test_against_cvxpy(first):
    for seed in range(first, first + 25):
        several_problems.check(seed)


@pytest.mark.parametrize("seed", quickly([1], [1, 2, 7]))
def test_against_cvxpy_in_machine_code(seed):
    several_problems.check(seed, "numba")


@pytest.fixture
def plants():
    """A load to meet, a cap on emissions that binds, and water to spare."""
    rng = np.random.default_rng(0)
    users = {"area": np.arange(12) % 3, "upper": rng.uniform(4, 9, 12)}
    users |= {"a": rng.uniform(0.1, 0.5, 12), "b": rng.uniform(1, 4, 12), "e": rng.uniform(0, 1, 12)}
    return {
        "cost": "a*y**2 + b*y",
        "mu": "toll*x**2",
        "phi": {"load": "x", "carbon": "e*y + y**2/100", "water": "thirst*x"},
        "sense": {"load": "==", "carbon": "<=", "water": "<="},
        "capacity": {"load": 40, "carbon": 17, "water": 500},
        "users": users,
        "classes": {"toll": [0.01, 0.02, 0.0], "thirst": [1, 2, 3]},
        "by": "area",
    }


def test_prices_and_derivatives_match_differences(plants, backend):
    solver, step = compiled(backend, **plants), 1e-5
    solution = solver.solve()
    assert solution.certified and solution.capacity_price["water"] == 0 and solution.capacity_price["carbon"] < 0
    assert solution.capacity_used == pytest.approx({"load": 40, "carbon": 17, "water": solution.x @ [1, 2, 3]})
    for name, level in plants["capacity"].items():
        more, less = (solver.solve(capacity={name: level + own}, start=solution) for own in (step, -step))
        assert solution.capacity_price[name] == pytest.approx((more.objective - less.objective) / (2 * step), abs=1e-6)
        np.testing.assert_allclose(solution.marginal_allocation[name], (more.y - less.y) / (2 * step), atol=1e-5)
    for table, name in [("users", "e"), ("users", "b"), ("users", "upper"), ("classes", "toll"), ("classes", "thirst")]:
        column = np.array(plants[table][name]) + 0.0
        along = np.linspace(1, 2, len(column)) * (column != 0)
        more, less = (solver.solve(**{table: {name: column + own * along}}).objective for own in (1e-7, -1e-7))
        assert solution.gradient(name, table) @ along == pytest.approx((more - less) / 2e-7, rel=1e-5, abs=1e-5)


def test_results_name_each_capacity(plants):
    solver = compiled(**plants)
    solution = solver.solve()
    users, classes = solution.to_frames()
    assert users["use: carbon"].sum() == pytest.approx(17) and classes["use: load"].sum() == pytest.approx(40)
    assert classes["value"].sum() == pytest.approx(solution.objective)
    np.testing.assert_allclose(classes["use: water"], solution.x * plants["classes"]["thirst"])
    lines = {line.split()[0]: line for line in str(solution).splitlines()}
    assert lines["carbon"].endswith("yes") and not lines["water"].endswith("yes")
    assert all(name in solver.explain() and name in solution._repr_html_() for name in plants["capacity"])
    assert solution.plot().axes
    assert pickle.loads(pickle.dumps(solution)).capacity_price == solution.capacity_price


def test_sweeps_and_scenarios(plants):
    solver = compiled(**plants)
    sweep = solver.sweep([1, 17, 19, 99], "carbon")
    each = solver.solve_many([{"capacity": {"carbon": own}} for own in sweep.capacity], return_exceptions=True)
    assert isinstance(each[0], symalloc.InfeasibleError) and np.isnan(sweep.objective[0]) and sweep.plot().axes
    np.testing.assert_allclose(sweep.objective[1:], [own.objective for own in each[1:]], rtol=1e-9)
    np.testing.assert_allclose(sweep.capacity_price[1:], [own.capacity_price["carbon"] for own in each[1:]], rtol=1e-7)
    for wrong in (lambda: solver.sweep([1]), lambda: solver.sweep([1], "coal"), lambda: solver.solve(capacity=3)):
        with pytest.raises(symalloc.InputError, match="carbon"):
            wrong()


def test_export_and_dask_agree(plants, tmp_path):
    solver = compiled(**plants)
    solution = solver.solve()
    solver.export(tmp_path / "plants.py")
    alone = runpy.run_path(tmp_path / "plants.py")["solve"](plants["users"], plants["classes"], plants["capacity"])
    spread = solved(**plants | {"users": dd.from_pandas(pd.DataFrame(plants["users"]), npartitions=3)})
    for other, y in ((alone, alone.y), (spread, spread.y.compute())):
        np.testing.assert_allclose(y, solution.y, atol=1e-8)
        assert other.certified and other.capacity_price == pytest.approx(solution.capacity_price)


def test_a_conflict_names_only_its_capacities(plants):
    with pytest.raises(symalloc.InfeasibleError, match="carbon") as caught:
        solved(**plants | {"capacity": {"load": 40, "carbon": 2, "water": 500}})
    assert caught.value.names == pickle.loads(pickle.dumps(caught.value)).names == {"load", "carbon"}


def test_one_name_is_a_plain_number(network):
    plain, named = solved(**network), solved(**network | {"phi": {"link": "x"}, "capacity": {"link": 3}})
    np.testing.assert_array_equal(named.y, plain.y)
    assert (named.capacity_price, named.capacity_used) == (
        {"link": plain.capacity_price},
        {"link": plain.capacity_used},
    )
    np.testing.assert_array_equal(named.marginal_allocation["link"], plain.marginal_allocation)


def test_a_capacity_without_end_changes_nothing(network):
    both = network | {"phi": {"link": "x", "other": "y**2"}, "capacity": {"link": 3, "other": math.inf}}
    np.testing.assert_allclose(solved(**both).y, solved(**network).y, rtol=1e-9)


def test_functions_by_class_and_by_row():
    users = {"class": ["a", "a", "b"], "upper": 9}
    phi = {"first": {"a": "x", "b": "2*x"}, "second": ["3*y", "y", "0"]}
    solution = solved(eta=["4*y", "3*y", "5*y"], phi=phi, users=users, capacity={"first": 10, "second": 6})
    best = scipy.optimize.linprog([-4, -3, -5], [[1, 1, 2], [3, 1, 0]], [10, 6], bounds=(0, 9))
    assert solution.objective == pytest.approx(-best.fun, rel=1e-9)


@pytest.mark.parametrize(("count", "capacities"), [(2_000, 10), (300, 100)])
def test_linear_programs_match_highs(count, capacities):
    rng = np.random.default_rng(count)
    w, uses = rng.uniform(1, 5, count), rng.random((capacities, count)) * (rng.random((capacities, count)) < 0.3)
    levels = uses.sum(axis=1) * rng.uniform(0.2, 0.6, capacities)
    solver = compiled(
        eta="w*y",
        phi={k: f"a{k}*y" for k in range(capacities)},
        users={"w": w, "upper": 1} | {f"a{k}": own for k, own in enumerate(uses)},
        capacity=dict(enumerate(levels)),
    )
    solution, best = solver.solve(), scipy.optimize.linprog(-w, uses, levels, bounds=(0, 1))
    assert solution.certified and solution.objective == pytest.approx(-best.fun, rel=1e-9)
    np.testing.assert_allclose(list(solution.capacity_price.values()), -best.ineqlin.marginals, atol=1e-6)
    assert len(re.findall(r"def phi\w*_value", solver.source)) == 1  # one shape, one formula


def test_a_use_that_curves_the_wrong_way_is_named(network):
    with pytest.raises(symalloc.ConvexityError, match="other"):
        solved(**network | {"phi": {"link": "x", "other": "sqrt(y)"}, "capacity": {"link": 3, "other": 2}})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "DML"}, "BS"),
        ({"phi": "x"}, "mapping"),
        ({"phi": {"load": "x"}}, "carbon"),
        ({"sense": {"load": "==", "coal": "<="}}, "coal"),
        ({"capacity": {"load": 40, "carbon": math.nan, "water": 5}}, "carbon"),
        ({"phi": dict.fromkeys(range(101), "x"), "capacity": dict.fromkeys(range(101), 1), "sense": "<="}, "100"),
    ],
)
def test_refusals(plants, change, message):
    with pytest.raises(symalloc.InputError, match=message):
        solved(**plants | change)


def test_a_re_solve_never_sees_the_uses_of_another():
    w, a, b, other = np.random.default_rng(0).uniform(1, 3, (4, 30))
    case = {
        "eta": "w*log(1 + y)",
        "phi": {"first": "k*a*y", "second": "b*y**2"},
        "capacity": {"first": 30, "second": 20},
        "users": {"w": w, "a": a, "b": b, "upper": np.full(30, 0.7)},
        "parameters": {"k": 1},
    }
    solver = compiled(**case)
    changes = [{"users": {name: other}} for name in ("w", "a", "b", "upper")] + [{"parameters": {"k": 2}}, {}]
    expected = [solved(**case | {table: case[table] | own for table, own in change.items()}).y for change in changes]
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        found = threads.map(lambda change: solver.solve(**change).y, 3 * changes)
        np.testing.assert_array_equal(list(found), 3 * expected)
    with pytest.raises(symalloc.ConvexityError):
        solver.solve(users={"b": -b})


@pytest.mark.parametrize("count", [1, 30])
def test_long_lines_are_summed_in_full(count):
    rng = np.random.default_rng(0)
    w, *lines = rng.uniform(1, 2, (count + 1, 15_000))
    users = {"w": w} | {f"a{k}": line for k, line in enumerate(lines)}
    phi = {k: f"a{k}*y" for k in range(count)} | {"squares": "y**2"}
    solution = solved(eta="w*log(y)", users=users, phi=phi, capacity=dict.fromkeys(phi, 9e3) | {"squares": 1e9})
    prices = np.array([solution.capacity_price[k] for k in range(count)])
    np.testing.assert_allclose(solution.y, w / (prices @ lines), rtol=1e-9)
    assert (lines @ solution.y).max() == pytest.approx(9e3, rel=1e-10)


@pytest.mark.parametrize("fee", ["-w*(y/k - 1)**4", "w*y/(k + y)", "-w*(y/k)*log(y/k)"])
def test_an_exponential_use_among_users_of_very_different_sizes(fee):
    """The second capacity is met with room to spare, so the first alone gives the answer."""
    rng = np.random.default_rng(0)
    users = {"w": 10 ** rng.uniform(-4, 4, 30), "k": 10 ** rng.uniform(-2, 2, 30)}
    alone = solved(eta=fee, users=users, capacity=0.2 * users["k"].sum())
    room = 2 * users["k"] @ np.exp(alone.y / users["k"] / 300)
    phi = {"total": "y", "heat": "k*exp(y/k/300)", "kinked": "Abs(y - k)"}
    both = solved(eta=fee, users=users, phi=phi, capacity={"total": alone.capacity_used, "heat": room, "kinked": 1e9})
    assert both.certified and both.objective == pytest.approx(alone.objective, rel=1e-9)


def test_an_optimum_of_zero_at_a_multiple_root():
    phi = {"total": "y", "kinked": "Abs(y - 1)"}
    solution = solved(cost="(y - k)**4", users={"k": [1.3, 0.4]}, phi=phi, capacity={"total": 5, "kinked": 5})
    np.testing.assert_allclose(solution.y, [1.3, 0.4], rtol=1e-9)
