"""sum, mean and interp, against the same functions written out; and the special functions, against SciPy."""

import re
import runpy
from math import inf

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from shortcuts import compiled, solved

import symalloc
from symalloc import functions

DRAWS = {"b": [[2.0, 3.5, 1.0], [4.0], [1.5, 2.5]], "k": [[1.0, 2.25, 0.5], [1.5], [3.0, 0.75]], "w": [1.0, 2.0, 1.5]}
TERMS = {  # each as an outer function of a mean, and the term
    "saturation": ("w*M", "b*y/(k + y)"),
    "squares": ("-w*M", "b*(y - k)**2"),
    "separable": ("M", "b*log(1 + w*y) - y*k/9"),
    "sales": ("w*M - y/5", "b*Min(y, k)"),
    "pinball": ("-M", "Max(b*(y - k), w*(k - y))"),
    "huber": ("-w*M", "Piecewise(((y - k)**2/2, Abs(y - k) <= b/4), (b/4*Abs(y - k) - b**2/32, True))"),
    "a root of sales": ("sqrt(1 + w*M)", "b*Min(y, k)"),
    "capped": ("Min(M, 1 + y/9)", "b*y/(k + y)"),
    "a switch among the draws": ("M", "Max(b, 2)*log(1 + Min(k, 2)*y)"),
    "a kink that all share": ("M", "b*log(1 + k*Min(y, w))"),
    "a logarithm of a mean": ("w*log(M)", "b*sqrt(k + y)"),
}


def written_out(outer, term, users):
    y, texts = sp.Symbol("y"), []
    for b, k, w in zip(*users.values(), strict=True):
        parts = [sp.sympify(term).subs({"b": own, "k": other, "w": w}) for own, other in zip(b, k, strict=True)]
        texts.append(sp.sympify(outer).subs({"w": w}).subs({"M": sp.Add(*parts) / len(b)}))
    return [sp.lambdify(y, text, "math") for text in texts]


def best_by_pairs(fees, y):
    """The most that moving an amount between two users gains."""
    gains = []
    for i, j in [(0, 1), (0, 2), (1, 2)]:

        def loss(t, i=i, j=j):
            return -fees[i](y[i] + t) - fees[j](y[j] - t)

        gains.append(loss(0) - scipy.optimize.minimize_scalar(loss, bounds=(-y[i], y[j]), options={"xatol": 1e-11}).fun)
    return max(gains)


@pytest.mark.parametrize("name", TERMS)
def test_a_mean_agrees_with_its_terms_written_out(name, backend):
    outer, term = TERMS[name]
    solution = solved(
        backend=backend, eta=re.sub(r"\bM\b", f"mean({term})", outer), users=DRAWS, capacity=3.1, sense="=="
    )
    fees = written_out(outer, term, DRAWS)
    assert solution.certified
    assert solution.objective == pytest.approx(sum(fee(y) for fee, y in zip(fees, solution.y, strict=True)), rel=1e-12)
    assert best_by_pairs(fees, solution.y) < 1e-12


BIDS = {
    "mw": [[20.0, 50, 80, 100], [0.0, 60], [10.0, 40, 70]],
    "usd": [[400.0, 850, 1450, 2050], [0.0, 1080], [150.0, 510, 1260]],
}
STATEMENTS = {
    "smooth": dict(eta="w*sum(b*y/(k + y))", users=DRAWS, capacity=3.0),
    "kinked": dict(eta="w*mean(b*Min(y, k)) - y**2/9", users=DRAWS, capacity=3.1),
    "weights": dict(eta="sum(b/sum(b)*log(k + y))", users=DRAWS, upper="sum(k)/2", capacity=2.0),
    "a use": dict(cost="w*y", phi="mean(b*y/(k + y))", users=DRAWS, capacity=3.0, sense=">="),
    "points": dict(cost="interp(y, mw, usd)", users=BIDS, capacity=165.0, sense="=="),
    "scaled points": dict(
        cost="interp(y/s, mw, s*usd) + y**2/90", users=BIDS | {"s": [1.0, 2, 0.5]}, capacity=187.0, sense="=="
    ),
    "of classes": dict(
        eta="w*log(y)",
        mu="interp(x, mw, usd)/900",
        users={"w": [1.0, 2, 3], "class": [2, 1, 0]},
        classes=BIDS,
        capacity=165.0,
    ),
    "shared": dict(eta="w*mean(log(1 + d*y))", users={"w": [1.0, 2]}, parameters={"d": [1.0, 2, 5]}, capacity=3.0),
}


@pytest.mark.parametrize("name", STATEMENTS)
@pytest.mark.long_list
def test_gradients_of_every_entry_agree_with_differences(name):
    solver = compiled(**(stated := STATEMENTS[name]))
    solution = solver.solve()
    for table in ("users", "classes", "parameters"):
        for column, rows in stated.get(table, {}).items():
            if column == "class":
                continue
            flat, cuts = np.hstack(rows), np.cumsum([np.size(row) for row in rows])[:-1]
            expected = []
            for change in 1e-6 * np.eye(len(flat)):
                tables = [np.split(flat + s * change, cuts) if np.ndim(rows[0]) else flat + s * change for s in (1, -1)]
                more, less = (solver.solve(**{table: {column: values}}).objective for values in tables)
                expected.append((more - less) / 2e-6)
            np.testing.assert_allclose(np.hstack(solution.gradient(column)), expected, atol=2e-5, err_msg=column)


@pytest.mark.parametrize("name", STATEMENTS)
@pytest.mark.long_list
def test_results_and_export(name, tmp_path):
    solver = compiled(**(stated := STATEMENTS[name]))
    solution = solver.solve()
    assert solution.to_frames()[1]["value"].sum() == pytest.approx(solution.objective)
    assert solution.plot() and solver.explain() and solver.terms and repr(solution) and solver._repr_html_()
    solver.export(tmp_path / "model.py")
    theirs = runpy.run_path(str(tmp_path / "model.py"))["solve"](
        stated["users"], stated.get("classes"), stated["capacity"]
    )
    assert (theirs.objective, theirs.certified) == (solution.objective, True)


EVEN = {"b": np.array([[2.0, 3.5], [4.0, 1.0]]), "k": np.array([[1, 2], [3, 1]])}
LISTS = {name: values.tolist() for name, values in EVEN.items()}
TABLES = {
    "lists": LISTS,
    "columns in Fortran order": {name: np.asfortranarray(values) for name, values in EVEN.items()},
    "records": [{"b": b, "k": tuple(k)} for b, k in zip(*LISTS.values(), strict=True)],
    "pandas": pd.DataFrame({name: list(values) for name, values in EVEN.items()}),
    "pandas on Arrow": pa.table(LISTS).to_pandas(types_mapper=pd.ArrowDtype),
    "Polars lists": pl.DataFrame(LISTS),
    "Polars arrays": pl.DataFrame(LISTS).cast(pl.Array(pl.Float64, 2)),
    "Arrow": pa.table(LISTS),
}


@pytest.mark.parametrize("kind", TABLES)
def test_every_kind_of_table_holds_vectors(kind):
    y, b, k = sp.symbols("y b k")
    stated = dict(eta=functions.mean(b * sp.log(k + y)), capacity=4)
    np.testing.assert_array_equal(solved(users=TABLES[kind], **stated).y, solved(users=EVEN, **stated).y)


@settings(max_examples=15)
@given(st.integers(0, 2**32 - 1))
def test_a_sampled_newsvendor_orders_a_quantile(seed):
    rng = np.random.default_rng(seed)
    demand = [rng.integers(1, 40, rng.integers(1, 30)) * 10.0 ** rng.integers(-6, 7) for _ in range(4)]
    solution = NEWSVENDOR.solve(users={"d": demand})
    assert solution.y.tolist() == [np.quantile(d, 1 - 0.3137, method="inverted_cdf") for d in demand]


NEWSVENDOR = compiled(eta="mean(Min(y, d)) - 0.3137*y", users={"d": [[1, 2]]}, capacity=inf)


def test_the_code_does_not_depend_on_the_length():
    sources = {compiled(eta="mean(y/(k + y))", users={"k": np.ones((2, n))}, capacity=1).source for n in (2, 5000)}
    assert len(sources) == 1


def test_a_mean_may_be_concave_though_one_draw_is_not():
    stated = dict(eta="mean(b*y**2) + y", capacity=9, upper=5)
    assert solved(users={"b": [[1, -2], [-1, -1]]}, **stated).certified
    with pytest.raises(symalloc.ConvexityError) as caught:
        solved(users={"b": [[1, -2], [-1, 1.5]]}, **stated)
    assert caught.value.row == 1
    with pytest.raises(symalloc.ConvexityError):
        solved(eta="mean(y**s/(1 + y**s))", users={"s": [[0.5, 0.9], [0.9, 3]]}, capacity=2)
    with pytest.raises(symalloc.DomainError) as caught:
        solved(eta="mean(log(k + y))", users={"k": [[1, 2], [3, -1]]}, capacity=9)
    assert caught.value.row == 1
    with pytest.raises(symalloc.ConvexityError, match="row 1: at y = 40"):
        solved(cost="interp(y, p, v)", users={"p": [[0, 9], [0, 40, 50]], "v": [[0, 1], [0, 8, 9]]}, capacity=9)
    with pytest.raises(symalloc.ConvexityError, match="jumps"):
        solved(eta="mean(Piecewise((y, y < d), (d, y > d), (0, True)))", users={"d": [[1, 2]]}, capacity=9)


@pytest.mark.parametrize(
    ("eta", "users", "message"),
    [
        (
            "interp(y, p, v)",
            {"p": [[0, 1], [0, 2, 2]], "v": [[0, 1], [0, 2, 3]]},
            "'p' of users, row 1: the points are out",
        ),
        ("interp(y, p, v)", {"p": [[0, 1], [0, 2]], "v": [[0, 1], [0, 2, 3]]}, "row 1: its vector is not as long"),
        ("sum(b*log(k + y))", {"b": [[1], [1, 2]], "k": [[1], [2]]}, "row 1: its vector is not as long"),
        ("sum(b*log(y))", {"b": [[1], [], [2]]}, "row 1: the vector is empty"),
        ("sum(b*log(y))", {"b": [[1], [2, None]]}, "row 1: the value is missing"),
        ("sum(b*log(y))", {"b": [[1], [2, "two"]]}, "row 1: 'two' is not a number"),
        ("sum(b*log(y))", {"b": [[1], [2, inf]]}, "row 1: the value is inf"),
        ("sum(b*log(y))", {"b": [[1], 2]}, "row 1: 2 is not a list"),
        ("sum(b*log(y))", {"b": [1, 2]}, "no array column"),
        ("b*log(y)", {"b": [[1], [2]]}, "Put it inside sum"),
        ("interp(y, p, v)", {"p": [[5, 6]], "v": [[0, 1]], "upper": 4}, "row 0: no number lies from 5 to 4"),
        ("interp(y**2, p, v)", {"p": [[0, 6]], "v": [[0, 1]]}, "affine in y"),
        ("interp(y, [0, 1], [0, 2])", {}, "Put vectors in array columns"),
        ("sum(log(1 + g*Min(y, d)))", {"g": [[1, 2]], "d": [[1, 2]]}, "apart from the array columns"),
        ("Sum(log(y + i), (i, 1, n))", {"n": 3}, "whole numbers as limits"),
        ("Sum(log(y + i), (i, 1, 1000000000))", {}, "past the limit"),
    ],
)
def test_bad_vectors_are_refused_with_their_row(eta, users, message):
    with pytest.raises(symalloc.InputError, match=message):
        compiled(eta=eta, users=users, capacity=3)


def test_a_resolve_may_change_the_lengths_but_not_the_kind():
    solver = compiled(eta="sum(b)*log(y)", users={"b": [[1], [2]]}, capacity=6)
    np.testing.assert_allclose(solver.solve(users={"b": [[1, 1, 1], [1], [2]]}).y, [3, 1, 2])
    with pytest.raises(symalloc.InputError, match="must hold a vector"):
        solver.solve(users={"b": [1, 2]})


def test_a_finite_sum():
    y, i, b = sp.Symbol("y"), sp.Symbol("i", integer=True), sp.IndexedBase("b")
    expected = solved(eta="sum(b*log(k + y))", users={"b": EVEN["b"]}, parameters={"k": [1, 2]}, capacity=4)
    solution = solved(eta=sp.Sum(b[i] * sp.log(1 + i + y), (i, 0, 1)), users={"b": EVEN["b"]}, capacity=4)
    np.testing.assert_allclose(solution.y, expected.y)
    assert solved(eta="Sum(y/2**i, (i, 1, 3))", users={}, capacity=8).objective == 7


SHORTAGE = "t*uppergamma(k + 1, y/t)/gamma(k) - y*uppergamma(k, y/t)/gamma(k)"
SALES = "y - y*lowergamma(k, y/t)/gamma(k) + k*t*lowergamma(k + 1, y/t)/gamma(k + 1)"


@pytest.mark.parametrize("stated", [{"eta": f"{SALES} - y/4"}, {"cost": f"{SHORTAGE} + y/4"}], ids=["lower", "upper"])
@pytest.mark.compiled_if_thorough
def test_gamma_demand(stated, backend):
    k, t = np.array([0.4, 1, 2.5, 400]), np.array([3, 1e-3, 20, 1])
    solver = compiled(backend, **stated, users={"k": k, "t": t}, capacity=inf)
    solution = solver.solve()
    assert solution.certified
    np.testing.assert_allclose(solution.y, scipy.stats.gamma.ppf(0.75, k, scale=t), rtol=1e-9)
    more, less = (solver.solve(users={"k": k + step}).objective for step in (1e-4, -1e-4))
    assert solution.gradient("k").sum() == pytest.approx((more - less) / 2e-4, rel=1e-6)


@pytest.mark.compiled_if_thorough
def test_lambert_w(backend):
    w = np.array([1.0, 2, 7])
    solution = solved(backend=backend, eta="w*LambertW(g*y)", users={"w": w, "g": 2}, capacity=30)
    found = scipy.special.lambertw(2 * solution.y).real
    assert solution.certified and solution.objective == pytest.approx(w @ found)
    np.testing.assert_allclose(2 * w * np.exp(-found) / (1 + found), solution.capacity_price)
    with pytest.raises(symalloc.DomainError):
        solved(eta="LambertW(y)", users={"lower": -1}, capacity=1)
    with pytest.raises(symalloc.ConvexityError):
        solved(eta="lowergamma(3, y)", users={}, capacity=9)
    assert solved(eta="lowergamma(3, y)", users={"lower": 2}, capacity=9).certified
