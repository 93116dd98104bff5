"""Whole amounts, against the greedy rule and dynamic programming."""

import heapq
import runpy
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from shortcuts import compiled, solved

import symalloc


def highest_averages(votes, seats, divisor):
    held, queue = [0] * len(votes), [(-own / divisor(0), k) for k, own in enumerate(votes)]
    heapq.heapify(queue)
    for _ in range(seats):
        last, k = heapq.heappop(queue)
        held[k] += 1
        heapq.heappush(queue, (-votes[k] / divisor(held[k]), k))
    return held, -last, -queue[0][0]


@pytest.mark.parametrize(("count", "seats"), [(7, 100), (50, 435), (30_000, 100_000), (3, 300_001)])
def test_seats_go_by_highest_averages(count, seats, backend):
    votes = np.random.default_rng(count).uniform(1e4, 1e7, count)
    held, last, refused = highest_averages(votes, seats, lambda k: 2 * k + 1)
    solution = solved(backend=backend, cost="y**2/v", users={"v": votes}, capacity=seats, sense="==", integer=True)
    assert solution.y.tolist() == held and solution.method == "SQ" and solution.certified
    assert 1 / last * (1 - 1e-12) <= solution.capacity_price <= 1 / refused * (1 + 1e-12)


def test_units_keep_their_worth_beside_a_large_constant():
    users = {"w": [3.0, 1.0, 2.2]}
    plain, raised = (solved(eta=f"w*log(1 + y) + {c}", users=users, capacity=3000, integer=True) for c in (0, 1e15))
    assert raised.y.tolist() == plain.y.tolist()


@pytest.mark.compiled_if_thorough
def test_many_classes_with_costs_against_the_greedy_rule(backend):
    rng = np.random.default_rng(3)
    w, owners, q, y = rng.uniform(1, 9, 400), rng.integers(0, 20, 400), rng.uniform(1e-3, 1e-2, 20), np.zeros(400)
    for _ in range(1500):
        x = np.bincount(owners, y, 20)
        y[np.argmax(w * np.log((2 + y) / (1 + y)) - (q * (2 * x + 1))[owners])] += 1
    problem = {"eta": "w*log(1 + y)", "mu": "q*x**2", "users": {"w": w, "class": owners}, "classes": {"q": q}}
    assert solved(backend=backend, capacity=1500.7, integer=True, **problem).y.tolist() == y.tolist()


@pytest.mark.parametrize("labels", [[0, 0, 0, 0], [2, 1, 0, 1]])
@pytest.mark.parametrize("fee", ["-y*(y + 1)/v", "v*log(1 + y)", "v*Min(y, 3)"])
def test_tied_users_get_the_last_units_in_row_order(fee, labels):
    with pytest.warns(symalloc.DataWarning, match="rows 0, 2, 3 are tied"):
        y = solved(eta=fee, users={"v": [9, 0.1, 9, 9], "class": labels}, capacity=7, sense="==", integer=True).y
    assert y.tolist() == ([3, 0, 3, 1] if "Min" in fee else [3, 0, 2, 2])


def test_a_tie_between_unlike_users_is_seen():
    with pytest.warns(symalloc.DataWarning, match="rows 0, 1 are tied"):
        y = solved(cost="y*(y + 1)/v", users={"v": [300, 700]}, capacity=9, sense="==", integer=True).y
    assert y.tolist() == [3, 6]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solved(cost="y*(y + 1)/v", users={"v": [300, 700]}, capacity=10, sense="==", integer=True)


@pytest.mark.filterwarnings("ignore:The users in rows")
def test_export_and_dask_agree(tmp_path):
    table = pd.DataFrame({"w": np.tile([1.0, 2.0, 3.5], 8), "class": np.arange(24) % 2})
    problem = {"eta": "w*sqrt(y)", "mu": "x**2/500", "capacity": 101, "integer": True}
    solver = compiled(users=table, **problem)
    solver.export(tmp_path / "model.py")
    best = solver.solve().y.tolist()
    assert runpy.run_path(str(tmp_path / "model.py"))["solve"](table, None, 101).y.tolist() == best
    dd.from_pandas(table, npartitions=5).to_parquet(tmp_path / "users", write_index=False)
    for users in (dd.from_pandas(table, npartitions=5), dd.read_parquet(tmp_path / "users")):
        assert solved(users=users, **problem).y.compute().tolist() == best


@pytest.mark.parametrize("kind", ["uncorrelated", "correlated", "subset sum"])
@pytest.mark.parametrize(("sense", "upper"), [("<=", 1), ("==", 1), ("<=", 3)])
def test_knapsacks_against_dynamic_programming(kind, sense, upper):
    rng = np.random.default_rng(len(kind))
    c = rng.integers(1, 200, 120)
    w, capacity = {"uncorrelated": rng.uniform(1, 200, 120), "correlated": c + 20, "subset sum": c}[kind], 4001
    best = np.full(capacity + 1, 0.0 if sense == "<=" else -np.inf)
    best[0] = 0
    for value, size in list(zip(w, c, strict=True)) * upper:
        best[size:] = np.maximum(best[size:], best[:-size] + value)
    users = {"w": w, "c": c, "upper": upper}
    solution = solved(eta="w*y", phi="c*y", users=users, capacity=capacity, sense=sense, integer=True)
    assert solution.objective == pytest.approx(best[-1], rel=1e-12) and solution.method == "BB"


def test_whole_amounts_need_no_finite_bounds():
    users = {"w": [7, 11, 13], "c": [5, 8, 9]}
    solution = solved(cost="w*y", phi="c*y", users=users, capacity=1001, sense=">=", integer=True)
    counts = np.stack(np.meshgrid(range(20), range(130), range(20))).reshape(3, -1)
    assert solution.objective == (users["w"] @ counts)[users["c"] @ counts >= 1001].min()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"phi": "c*y", "sense": "==", "capacity": 301}, symalloc.InfeasibleError, "no allocation"),
        ({"sense": "==", "capacity": 3.5}, symalloc.InfeasibleError, "whole sum"),
        ({"lower": 1.2, "upper": 1.8}, symalloc.InputError, "no whole number lies from 1.2 to 1.8"),
        ({"classes": {"lower": 1.2, "upper": 1.8}}, symalloc.InfeasibleError, "no whole number"),
        ({"integer": "c"}, symalloc.InputError, "true or false"),
        ({"integer": "d"}, symalloc.InputError, "not a column"),
        ({"integer": [True]}, symalloc.InputError, "integer must be"),
        ({"method": "DML"}, symalloc.InputError, "continuous amounts"),
        ({"method": "BS", "phi": "c*y"}, symalloc.InputError, "method='BB'"),
    ],
)
def test_refusals(changes, error, message):
    with pytest.raises(error, match=message):
        solved(**{"eta": "sqrt(y)", "users": {"c": 2 * np.arange(1, 60)}, "capacity": 9, "integer": True} | changes)


def test_the_variable_may_be_assumed_whole_and_the_column_replaced():
    y = sp.Symbol("y", integer=True, nonnegative=True)
    assert solved(eta=sp.sqrt(y), users={"upper": [1.5, 9]}, capacity=4, integer=True).y.tolist() == [1, 3]
    solver = compiled(eta="sqrt(y)", users={"whole": [True, False]}, capacity=4.6, integer="whole")
    assert solver.solve().y.tolist() == pytest.approx([2, 2.6])
    assert solver.solve(users={"whole": [False, True]}).y.tolist() == pytest.approx([2.6, 2])


@pytest.mark.parametrize("method", ["BB", "auto"])
@pytest.mark.compiled_if_thorough
def test_a_pole_at_a_bound_is_no_whole_amount(method, backend):
    queues = {"cost": "calls/(rate*y - calls)", "lower": "calls/rate", "users": {"calls": [20, 6], "rate": [10, 6]}}
    solver = compiled(backend, method, **queues, capacity=4, integer=True)
    with pytest.raises(symalloc.InfeasibleError) as caught:
        solver.solve()
    assert caught.value.capacity_range[0] == 5 and solver.solve(capacity=5).y.tolist() == [3, 2]

    links = {"mu": "1/(upper - x)", "users": {"class": [0, 1]}, "classes": {"upper": [3, 4]}}
    solver = compiled(backend, method, eta="y", **links, capacity=6, sense="==", integer=True)
    with pytest.raises(symalloc.InfeasibleError):
        solver.solve()
    assert solver.solve(capacity=5).y.tolist() == [2, 3]
