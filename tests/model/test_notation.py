"""Indexed symbols, sums over the rows, capacities that follow parameters, integrals and expectations."""

import math
import pickle
import re
import runpy

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
import sympy as sp
from shortcuts import compiled, quickly, solved
from sympy import Integral, Sum, log, stats
from sympy.physics import units

import symalloc

w, y, c, x, b, g = map(sp.IndexedBase, "wycxbg")
i, j, k, m, n, p, t, C = sp.symbols("i j k m n p t C")
USERS = {"w": [3, 2, 1.5], "g": [0, 0, 1], "b": [[1, 2], [3, 1], [2, 2]]}
DATA = {"users": USERS, "classes": {"c": [0.1, 0.2]}, "parameters": {"p": 2, "v": [1, 2, 3]}, "by": "g", "capacity": 3}
TERM = w[j] * log(1 + y[j])
PLAIN = "w*log(1 + y)"
J = sp.Idx("j", 3)


@pytest.mark.parametrize(
    ("indexed", "plain"),
    [
        ({"eta": TERM}, {}),
        ({"eta": "Sum(w[j]*log(1 + y[j]), (j, 0, n - 1))"}, {}),
        ({"eta": Sum(TERM, (j, 1, 3))}, {}),
        ({"eta": Sum(w[J] * log(1 + y[J]), J)}, {}),
        ({"eta": "w[j]*log(1 + y)"}, {}),
        ({"eta": w * log(1 + y[j])}, {}),
        ({"eta": sp.Lambda(t, w[j] * log(1 + t))}, {}),
        ({"eta": {0: TERM, 1: TERM}}, {}),
        ({"eta": p * (Sum(TERM, (j, 1, n)) - Sum(y[k], (k, 1, n)) / 4)}, {"eta": f"p*({PLAIN} - y/4)"}),
        ({"eta": TERM - c[i] * y[j]}, {"eta": f"{PLAIN} - c*y"}),
        ({"eta": TERM - c[g[j]] * y[j]}, {"eta": f"{PLAIN} - c*y"}),
        ({"eta": "Sum(w[i, j]*log(1 + y[i, j]) - c[i]*y[i, j], (j, 1, n[i]), (i, 1, m))"}, {"eta": f"{PLAIN} - c*y"}),
        ({"eta": Sum(b[j, k] * log(1 + y[j]), (k, 0, 1), (j, 1, n))}, {"eta": "sum(b)*log(1 + y)"}),
        ({"eta": "sum(b[j])*log(1 + y[j])"}, {"eta": "sum(b)*log(1 + y)"}),
        ({"eta": Sum(Integral(w[j] / (1 + t), (t, 0, y[j])), (j, 1, n))}, {}),
        ({"eta": sp.Derivative(w[j] * y[j] ** 2 - y[j] ** 3, y[j])}, {"eta": "2*w*y - 3*y**2"}),
        ({"mu": Sum(c[i] * x[i] ** 2, (i, 1, 2)), "phi": Sum(x[i], (i, 1, m))}, {"mu": "c*x**2"}),
        ({"phi": Sum(w[j] * y[j], (j, 1, n)), "upper": w[j] * c[i] * 2}, {"phi": "w*y", "upper": "2*w*c"}),
        (
            {"phi": {"a": x[i], "b": Sum(w[j] * y[j], (j, 1, 3))}, "capacity": {"a": p, "b": "2*v[1] + 1"}},
            {"phi": {"a": "x", "b": "w*y"}, "capacity": {"a": 2, "b": 5}},
        ),
    ],
    ids=str,
)
def test_indexed_spellings_mean_the_plain_one(indexed, plain):
    found, expected = (solved(**DATA | {"eta": PLAIN} | own) for own in (indexed, plain))
    np.testing.assert_allclose(found.y, expected.y, atol=1e-8)
    assert found.objective == pytest.approx(expected.objective)


@pytest.mark.parametrize(
    ("eta", "quoted"),
    [
        (log(y[0]), "y[0]"),
        (log(y[j + 1]), "y[j + 1]"),
        (log(y[p]), "y[p]"),
        (log(y[j] + y[k]), "y[j] and y[k]"),
        (w[k] * log(y[j]), "w[k]"),
        (w[j - 1] * log(y[j]), "w[j - 1]"),
        ("w[0]*log(y)", "w[0]"),
        ("w[g]*log(y)", "w[g]"),
        (c[0] * TERM, "c[0]"),
        (c[i] * c[k] * TERM, "more than one index"),
        (j * log(y[j]), "index j as a number"),
        (Sum(j * log(y[j]), (j, 1, 3)), "index j as a number"),
        ("v[j]*log(y[j])", "v[j]"),
        ("log(y[j]) - y", "without its index"),
        (Sum(TERM, (j, 1, 2)), "has 2 terms"),
        (Sum(TERM, (j, 1, p)), "has 2 terms"),
        (Sum(TERM, (j, 2, 4)), "(j, 2, 4)"),
        (Sum(TERM, (j, 1, n - 1)), "(j, 1, n - 1)"),
        (Sum(TERM, (j, 1, sp.oo)), "(j, 1, oo)"),
        ("Sum(log(y[j]), (j, 1, w))", "ends at w"),
        (Sum(TERM, (j, 1, n)) - Sum(y[j], (j, 1, m)), "other limits"),
        (Sum(c[i] * TERM, (j, 1, n), (i, 1, m)), "(i, 1, m)"),
        (Sum(c[i] * TERM, (j, 1, n), (i, 0, 1)), "c[0]"),
        (Sum(TERM, (j, 1, k), (k, 1, 3)), "another index"),
        (Sum(TERM, (j, 1, n)) + 5, "5 in eta stands outside"),
        (Sum(TERM, (j, 1, n)) - Sum(c[i] * x[i], (i, 1, m)), "are mu"),
        (log(Sum(y[j], (j, 1, n))), "log(Sum(y[j], (j, 1, n)))"),
        (Sum(y[j], (j, 1, n)) ** 2, "whole Sum"),
        (Sum(y[j] * Sum(y[k], (k, 1, 3)), (j, 1, 3)), "Sum over the rows inside"),
        (w[j] * Sum(TERM, (j, 1, n)), "w outside its Sum"),
        (y[k] * Sum(TERM, (j, 1, n)), "y outside its Sum"),
        (TERM / Sum(w[k], (k, 0, 2)), "w[0]"),
        ("Sum(w[j]*log(y), (j, 0, 2))", "w[0]"),
        (log(y[sp.Idx("j", 2)]), "has 2 terms"),
        ({0: Sum(TERM, (j, 1, 3)), 1: TERM}, "only some"),
        (Integral(w[j] / (1 + y[j]), y[j]), "both limits"),
        (Integral(sp.Function("f")(t), (t, 0, y[j])), "Integral"),
        (Integral(sp.sin(t) / t, (t, 0, y[j])), "function Si"),
        (sp.Derivative(sp.Function("f")(y[j]), y[j]), "Derivative"),
        (y[j] * units.meter, "the unit meter"),
        (y[j] * stats.Normal("D", 0, 1), "the random variable D"),
    ],
    ids=str,
)
def test_what_has_no_clear_meaning_is_refused_and_quoted(eta, quoted):
    with pytest.raises(symalloc.InputError, match=re.escape(quoted)):
        compiled(eta=eta, **DATA)


def test_a_counted_sum_must_match_the_rows_of_a_resolve():
    solver = compiled(eta=Sum(TERM, (j, 1, 3)), users={w: [3, 2, 1]}, capacity=3)
    with pytest.raises(symalloc.InputError, match="3 terms, but users has 2 rows"):
        solver.solve(users={w: [1, 1]})
    solver = compiled(eta=Sum(TERM, (j, 1, n)) / n, users={w[j]: [3, 2, 1]}, parameters={n: 3}, capacity=2)
    solution = solver.solve(users={w: [1, 1]}, parameters={n: 2})
    assert solution.objective == pytest.approx(math.log(2))
    np.testing.assert_allclose(solution.gradient(w[j]), math.log(2) / 2)
    with pytest.raises(symalloc.InputError, match="2 terms, but users has 3 rows"):
        solver.solve(parameters={n: 2})


def test_the_assumptions_of_an_indexed_base_are_checked():
    with pytest.raises(symalloc.InputError, match="positive=True"):
        compiled(eta=sp.IndexedBase("w", positive=True)[j] * log(1 + y[j]), users={"w": [1, 0]}, capacity=1)


@pytest.mark.parametrize("backend", quickly(["numpy"], ["numpy", "numba"]))
def test_a_capacity_follows_its_parameters(backend):
    solver = compiled(backend, eta=PLAIN, users={"w": [3, 2, 1]}, capacity=C * p, parameters={C: 3, p: 1})
    for own in (solver, solver, pickle.loads(pickle.dumps(solver))):
        assert own.solve(parameters={"C": 2.0}).y.sum() == pytest.approx(2)
        assert own.solve().y.sum() == pytest.approx(3)
        overridden = own.solve(parameters={"C": 2.0}, capacity=5)
        assert overridden.y.sum() == pytest.approx(5)
        assert overridden.gradient(C) == own.solve(capacity=5).gradient(C) == 0
    many = solver.solve_many([{"parameters": {"p": value}} for value in (1, 2)])
    np.testing.assert_allclose([own.capacity_used for own in many], [3, 6])
    np.testing.assert_allclose(solver.sweep([1, 2]).x.ravel(), [1, 2])
    assert "Not used" not in solver.explain()


@pytest.mark.parametrize(
    "statement",
    [
        {"eta": "w*log(p + y)", "capacity": "p**2 + sum(v)"},
        {"cost": "w*y**2", "capacity": "3*p", "sense": ">="},
        {"cost": "p*w*y**2", "capacity": "Min(3*p, 9)", "sense": "=="},
        {"eta": PLAIN, "phi": {"a": "x", "b": "w*y"}, "capacity": {"a": "2*p", "b": "p + 7"}},
        {"cost": "w*y**2", "phi": {"a": "x", "b": "w*y"}, "capacity": {"a": -math.inf, "b": "p + 7"}, "sense": ">="},
    ],
)
def test_a_gradient_includes_the_capacity(statement):
    solver = compiled(**DATA | statement)
    above, below = (solver.solve(parameters={"p": 2 + step}).objective for step in (1e-4, -1e-4))
    assert solver.solve().gradient(p) == pytest.approx((above - below) / 2e-4, rel=1e-5)


def test_a_capacity_may_be_infinite_but_not_undefined():
    solver = compiled(eta=PLAIN, users={"w": [1, 2], "upper": 9}, capacity="sqrt(C)", parameters={"C": math.inf})
    assert solver.solve().capacity_used == 18
    for bad in (-1, math.nan, [1, 2]):
        with pytest.raises(symalloc.InputError, match="C"):
            solver.solve(parameters={"C": bad})
    with pytest.raises(symalloc.InputError, match="parameters, which have no 'w'"):
        compiled(**DATA | {"eta": PLAIN, "capacity": "2*w"})


def test_a_capacity_on_dask_and_in_an_export(tmp_path):
    frame = pytest.importorskip("dask.dataframe").from_pandas(pd.DataFrame({"w": [3.0, 2, 1]}), npartitions=2)
    statement = {"eta": Sum(TERM, (j, 1, n)), "capacity": 2 * C, "parameters": {C: 1}}
    assert compiled(users=frame, **statement).solve(parameters={C: 2}).capacity_used == pytest.approx(4)
    with pytest.raises(symalloc.InputError, match="With a Dask DataFrame, end"):
        compiled(users=frame, eta=Sum(TERM, (j, 1, 3)), capacity=1)
    compiled(users={"w": [1, 2]}, **statement | {"eta": Sum(TERM, (j, 1, 2))}).export(tmp_path / "exported.py")
    solve = runpy.run_path(str(tmp_path / "exported.py"))["solve"]
    np.testing.assert_allclose(solve({"w": [1, 1]}, None, 6).y, 3)
    with pytest.raises(ValueError, match="2 terms"):
        solve({"w": [1, 1, 1]}, None, 6)


@pytest.mark.parametrize(
    ("phi", "advice"),
    [
        (Sum(x[i], (i, 1, m)) <= C, "phi=Sum(x[i], (i, 1, m)), capacity=C, sense='<='"),
        ("3 <= w*y", "phi='w*y', capacity=3, sense='>='"),
        (sp.Eq(x[i], 3), "phi=x[i], capacity=3, sense='=='"),
        (x[i] == 3, "capacity=, and sense='=='"),
    ],
)
def test_a_relation_as_phi_shows_what_to_write(phi, advice):
    with pytest.raises(symalloc.InputError, match=re.escape(advice)):
        compiled(eta=PLAIN, phi=phi, **DATA)


@pytest.mark.parametrize("slope", ["w*exp(-k*t)", "w/(1 + k*t)", "w*(1 + t)**(-1 - k)"])
def test_an_integral_is_right_where_its_generic_formula_divides_by_zero(slope):
    users = {"w": [1, 2], "k": [0, 0.6]}
    solution = solved(eta=f"Integral({slope}, (t, 0, y))", users=users, capacity=3)
    function = sp.lambdify(sp.symbols("t w k"), sp.sympify(slope))
    rows = list(zip(solution.y, *users.values(), strict=True))
    worth = sum(scipy.integrate.quad(function, 0, amount, tuple(row))[0] for amount, *row in rows)
    assert solution.objective == pytest.approx(worth)
    np.testing.assert_allclose([function(*row) for row in rows], solution.capacity_price)
    in_k = sp.lambdify(sp.symbols("t w k"), sp.sympify(slope).diff("k"))
    gradient = [scipy.integrate.quad(in_k, 0, amount, tuple(row))[0] for amount, *row in rows]
    np.testing.assert_allclose(solution.gradient("k"), gradient)
    assert solution.certified


def test_a_wrong_closed_form_is_refused(monkeypatch):
    monkeypatch.setattr(sp, "integrate", lambda term, limits: limits[2])
    with pytest.raises(symalloc.InputError, match="No closed form was found for the Integral"):
        compiled(eta="Integral(1/(7 + t), (t, 0, y))", users={}, capacity=1)


@pytest.mark.parametrize(
    "cost",
    [lambda u: 3 * sp.Max(-u, 0) + sp.Max(u, 0), sp.Abs, lambda u: sp.Max(u, 0) ** 2 - u, lambda u: sp.exp(u) - 2 * u],
    ids=["newsvendor", "distance", "square", "exponential"],
)
def test_expected_costs_of_a_normal_error(cost):
    solution = solved(cost=stats.Expectation(cost(y[j] - stats.Normal("D", 2, p))), users={"p": [0.7]}, capacity=9)
    function = sp.lambdify(t, cost(solution.y[0] - t))
    law = scipy.stats.norm(2, 0.7)
    expected = law.expect(function, lb=-9, ub=solution.y[0]) + law.expect(function, lb=solution.y[0], ub=13)
    assert solution.objective == pytest.approx(expected)


@pytest.mark.parametrize(
    ("demand", "law"),
    [
        (stats.Normal("D", w[j], c[j]), lambda w, c: scipy.stats.norm(w, c)),
        (stats.Exponential("D", c[j]), lambda w, c: scipy.stats.expon(scale=1 / c)),
        (stats.Uniform("D", 0, c[j]), lambda w, c: scipy.stats.uniform(0, c)),
    ],
    ids=["normal", "exponential", "uniform"],
)
def test_expected_sales(demand, law):
    users = {"w": [1, 2], "c": [1.5, 2.5]}
    solver = compiled(eta=stats.Expectation(sp.Min(y[j], demand)), users=users, capacity=3)
    solution = solver.solve()
    laws = list(zip(map(law, *users.values()), solution.y, strict=True))
    sales = sum(own.expect(lambda d: d, ub=amount) + amount * own.sf(amount) for own, amount in laws)
    assert solution.certified
    assert solution.objective == pytest.approx(sales)
    np.testing.assert_allclose([own.sf(amount) for own, amount in laws], solution.capacity_price)
    with pytest.raises(symalloc.InputError, match="positive"):
        solver.solve(users={"c": [1, -1]})
