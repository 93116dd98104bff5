"""Costs, targets, a use for each user, and the user's own columns. Answers come from paper, SciPy and differences."""

import pickle
import runpy
from math import inf

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import sympy as sp
from shortcuts import compiled, quickly, solved

import symalloc

UNITS = {
    "area": ["north", "north", "south", "south"],
    "a": [0.010, 0.020, 0.015, 0.030],
    "b": [9.0, 8.0, 10.0, 7.0],
    "B": [2e-4, 1e-4, 3e-4, 2e-4],
    "pmin": [10.0, 10.0, 30.0, 5.0],
    "pmax": [200.0, 70.0, 150.0, 90.0],
}
AREAS = {"area": ["south", "north"], "t": [0.004, 0.002], "upper": [inf, 160.0]}
DISPATCH = dict(
    cost="a*y**2 + b*y", mu="t*x**2", phi="y - B*y**2", sense=">=", capacity=300.0,
    users=UNITS, classes=AREAS, lower="pmin", upper="pmax", by="area",
)  # fmt: skip
STATEMENTS = {
    "dispatch": DISPATCH,
    "a total in x": DISPATCH | {"phi": "x - t*x**2/9"},
    "bounds as formulas": DISPATCH
    | {"lower": "Max(pmin, share*pmax)", "upper": "0.9*pmax", "parameters": {"share": 0.4}},
    "kinks in both": DISPATCH | {"cost": "Max(b*y, 2*b*y - 500) + a*y**2", "phi": "Min(y, 0.8*y + 1e5*B)"},
    "affine": DISPATCH | {"cost": "b*y", "mu": 0, "phi": "(1 - 300*B)*y", "sense": "=="},
    "a fee": DISPATCH | {"cost": None, "eta": "b*log(y)", "phi": "a*y", "sense": "<=", "capacity": 2.0, "mu": "t*x"},
}


def test_dispatch_with_losses_agrees_with_scipy(backend):
    a, b, losses, lower, upper = (np.array(UNITS[name]) for name in ("a", "b", "B", "pmin", "pmax"))
    limits = [
        {"type": "ineq", "fun": lambda y: (y - losses * y**2).sum() - 300},
        {"type": "ineq", "fun": lambda y: 160 - y[:2].sum()},
    ]
    best = scipy.optimize.minimize(
        lambda y: ((a * y**2 + b * y).sum() + 0.002 * y[:2].sum() ** 2 + 0.004 * y[2:].sum() ** 2) / 100,
        upper / 2, bounds=np.transpose([lower, upper]), constraints=limits, method="SLSQP", tol=1e-14,
    )  # fmt: skip
    solution = solved(backend=backend, **DISPATCH)
    assert (solution.method, solution.certified, solution.class_labels) == ("SQ", True, ["south", "north"])
    assert (solution.objective, solution.capacity_used) == pytest.approx((100 * best.fun, 300), rel=1e-9)
    np.testing.assert_allclose(solution.y, best.x, atol=1e-3)
    assert solution.capacity_price > 0 and solution.gap >= 0


@pytest.mark.parametrize("name", quickly(STATEMENTS.keys() - {"a fee"}, STATEMENTS))
def test_derivatives_agree_with_differences(name):
    solver = compiled(**(stated := STATEMENTS[name]))
    solution, step = solver.solve(), 1e-6 * stated["capacity"]
    more, less = (solver.solve(capacity=stated["capacity"] + side * step) for side in (1, -1))
    assert solution.capacity_price == pytest.approx((more.objective - less.objective) / (2 * step), rel=1e-5)
    np.testing.assert_allclose(solution.marginal_allocation, (more.y - solution.y) / step, rtol=1e-3, atol=1e-5)
    for table, column in [("users", key) for key in list(UNITS)[1:]] + [("classes", "t")]:
        values, expected = np.array(stated[table][column]), []
        for change in 1e-6 * np.diag(values):
            ends = [solver.solve(**{table: {column: values + side * change}}).objective for side in (1, -1)]
            expected.append((ends[0] - ends[1]) / (2 * change.sum()))
        noise = 1e-6 * abs(solution.objective) / values.min()
        np.testing.assert_allclose(solution.gradient(column), expected, rtol=1e-5, atol=noise, err_msg=column)


@pytest.mark.parametrize("name", STATEMENTS)
def test_every_result_is_in_the_same_terms(name, tmp_path):
    solver = compiled(**(stated := STATEMENTS[name]))
    solution = solver.solve()
    users, classes = solution.to_frames()
    assert (users["area"].tolist(), classes.index.name) == (UNITS["area"], "area")
    assert (classes["value"].sum(), classes["use"].sum()) == pytest.approx((solution.objective, solution.capacity_used))
    assert users.get("use", classes["use"]).sum() == pytest.approx(solution.capacity_used)
    np.testing.assert_array_equal(classes["marginal"], solution.class_prices)
    assert (users["value"] > 0).all() and (users["marginal"] > 0).all()
    sweep = solver.sweep([stated["capacity"], 1e9 if stated["sense"] != "<=" else 0])
    np.testing.assert_allclose(
        [sweep.objective, sweep.capacity_price], [[solution.objective, np.nan], [solution.capacity_price, np.nan]]
    )
    assert solution.plot() and sweep.plot() and solver.explain() and repr(solver) and repr(solution)
    plt.close("all")
    solver.export(tmp_path / "model.py")
    theirs = runpy.run_path(str(tmp_path / "model.py"))["solve"](UNITS, AREAS, stated["capacity"])
    assert (theirs.objective, theirs.capacity_price, theirs.certified) == (
        solution.objective,
        solution.capacity_price,
        True,
    )
    np.testing.assert_allclose(pickle.loads(pickle.dumps(solver)).solve(start=solution).y, solution.y, rtol=1e-9)


def test_a_cost_is_shown_as_written():
    solver = compiled(cost="a*exp(y)", users={"a": [1, np.e]}, capacity=3, sense="==")
    solution, term = solver.solve(), solver.terms[0]
    assert (term.role, term.curvature, str(term.derivative), str(term.inverse)) == (
        "cost",
        "convex",
        "a*exp(y)",
        "log(price/a)",
    )
    np.testing.assert_allclose([*solution.y, solution.capacity_price, *solution.class_prices], [2, 1, np.e**2, np.e**2])
    assert "cost(y) = a*exp(y), which must be convex" in solver.explain() and "minimise" in repr(solver._problem)
    with pytest.raises(symalloc.ConvexityError, match="cost = .* is not convex.*use eta=") as caught:
        solver.solve(users={"a": [1, -1]})
    assert (caught.value.role, caught.value.row) == ("cost", 1)


@pytest.mark.parametrize(
    ("phi", "sense"),
    [("y - y**2/9", ">="), ("sqrt(x)", ">="), ("Min(y, 1 + y/2)", ">="), ("y**2", "<="), ("exp(x)", "<=")],
)
def test_an_equality_with_a_curved_use_names_the_sense_that_works(phi, sense):
    stated = dict(cost="(y - 1)**2", phi=phi, users={"upper": [4, 4]}, capacity=1.9)
    with pytest.raises(symalloc.InputError, match=f"so use sense='{sense}'"):
        compiled(**stated, sense="==")
    assert solved(**stated, sense=sense).certified


@pytest.mark.parametrize("phi", ["x - x**2/8", "y - y**2/4"])
def test_a_target_out_of_reach_gives_the_range_that_works(phi):
    solver = compiled(cost="c*y", phi=phi, users={"c": [1, 1]}, capacity=3, sense=">=")
    with pytest.raises(symalloc.InfeasibleError, match="capacity is 3, but the bounds allow at most 2") as caught:
        solver.solve()
    assert caught.value.capacity_range == pytest.approx((-inf, 2))
    at_limit = solver.solve(capacity=2)
    np.testing.assert_allclose([*at_limit.y, at_limit.capacity_price], [2, 2, inf])


def test_own_uses_at_their_least_within_class_bounds():
    users = {"class": [0, 0, 0, 1], "w": [9, 1, 4, 3], "c": [2, 1, 1, 1]}
    solver = compiled(eta="w*log(1 + y)", phi="c*y", users=users, classes={"lower": [3, 0]}, capacity=3)
    solution = solver.solve()
    np.testing.assert_allclose([*solution.y, solution.capacity_price], [0, 0, 3, 0, 8], atol=1e-12)
    with pytest.raises(symalloc.InfeasibleError) as caught:
        solver.solve(capacity=2.9)
    assert caught.value.capacity_range == pytest.approx((3, inf))


@pytest.mark.parametrize("classes", [None, {"lower": [0.5]}])
@pytest.mark.compiled_if_thorough
def test_users_with_one_ratio_share_by_room(classes, backend):
    users = {"w": [0.3, 3, 0.6, 5], "c": [0.1, 1, 0.2, 1], "upper": [10, 2, 5, 1]}
    solution = solved(backend=backend, eta="w*y", phi="c*y", users=users, classes=classes, capacity=3)
    assert solution.method == "SDM"
    np.testing.assert_allclose([*solution.y, solution.capacity_price], [5, 1, 2.5, 1, 3])


def test_each_function_may_be_dealt_out_in_its_own_way():
    users = {"class": ["a", "b", "a"]}
    solution = solved(eta=["log(y)", "2*log(y)", "3*log(y)"], phi={"a": "2*y", "b": "y**2"}, users=users, capacity=5)
    np.testing.assert_allclose([*solution.y, solution.capacity_price], [0.5, 1, 1.5, 1])


def test_a_best_response_to_a_curved_use_has_a_closed_form():
    solver = compiled(cost="c*y", phi="v/y", users={"c": [1, 4], "v": [4, 1]}, capacity=2)
    assert "def net_inverse" in solver.source and "Inverse of the derivative" in solver.explain()
    np.testing.assert_allclose(solver.solve().y, [4, 1])


def test_y_keeps_its_meaning_where_the_data_has_it():
    assert solved(eta="log(1 + y)", phi="y*x", users={}, parameters={"y": 2}, capacity=6).y == pytest.approx([3])
    y = sp.Symbol("y")
    assert solved(eta="w*y", phi=sp.Lambda(y, y**2), users={"w": [1, 1]}, capacity=4).x == pytest.approx([2])


def test_bounds_follow_their_columns_in_a_resolve():
    records = [{"peak sales": 3, "last year": 100}, {"peak sales": 30, "last year": 50}]
    solver = compiled(eta="`peak sales`*sqrt(y)", users=records, upper="1.3*`last year`", lower=2, capacity=70)
    np.testing.assert_allclose(solver.solve().y, [5, 65])
    np.testing.assert_allclose(solver.solve(users={"last year": [100, 10]}).y, [57, 13])
    np.testing.assert_allclose(solver.solve(users=pd.DataFrame(records * 2)).y, [2, 33, 2, 33])
    assert solver.solve(users=records * 2).gradient("lower")[0] < 0


def test_the_tightest_of_several_bounds_holds():
    users = {"points": [[1, 9], [1, 9]], "values": [[0, 8], [8, 0]], "lower": [0, 3], "upper": [5, 20]}
    np.testing.assert_allclose(solved(eta="interp(y, points, values)", users=users, capacity=99).y, [5, 3])


def test_oo_is_infinity_unless_the_data_has_that_name():
    stated = dict(eta="Min(y, oo)", users={"cap": [0, 2]}, upper="Piecewise((cap, cap > 0), (oo, True))", capacity=9)
    assert solved(**stated).objective == 9
    assert solved(**stated, parameters={"oo": 3}).objective == 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"eta": "y"}, "exactly one"),
        ({"cost": None}, "exactly one"),
        ({"phi": "x + y"}, "both x and y"),
        ({"phi": {"north": "x", "south": "y"}}, "both x and y"),
        ({"by": "zone"}, "by='zone' is not a column"),
        ({"classes": {"class": ["north", "south"], "t": 1}}, "label column of classes too"),
        ({"users": UNITS | {"upper": 9}}, "upper= is given, and users also has a column 'upper'"),
        ({"lower": "2*y"}, "lower contains y"),
        ({"lower": [1, 2, 3, 4]}, "lower must be a number or an expression"),
        ({"lower": "sqrt(20 - pmin)"}, "no real bound in row 2"),
        ({"lower": "pmax", "upper": "pmin"}, "Columns 'pmax' and 'pmin' of users, row 0"),
        ({"upper": "pmaks"}, "Did you mean 'pmax'"),
        ({"cost": "fuel price*y"}, "backticks"),
        ({"users": [{"a": 1}, 2]}, "Row 1 of users"),
        ({"method": "DML"}, "needs phi in x"),
    ],
)
def test_a_bad_statement_is_refused_with_a_reason(change, message):
    with pytest.raises(symalloc.InputError, match=message):
        compiled(**DISPATCH | change)
