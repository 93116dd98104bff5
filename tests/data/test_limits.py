"""Limits as people state them: their uses, groups, steps and bounds, their re-solves, and what is refused."""

import datetime
import pickle
import zoneinfo

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import sympy as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint
from shortcuts import compiled, output_of

import symalloc
from symalloc import InputError, Limit

USERS = {
    "class": ["p", "q", "p", "q"],
    "g": ["b", "a", "b", "a"],
    "t": [2, 1, 1, 3],
    "w": [1.0, 2.0, 3.0, 6.0],
    "cap": [8.0, 4.0, 8.0, 4.0],
    "v": [[1, 2], [3], [4, 5], [0, 1, 2]],
    "upper": 100.0,
}
W = np.array(USERS["w"])
Y = np.array([1.0, 10.0, 100.0, 1000.0])  # each digit of a total shows one user


def solver_of(limit, users=USERS, **arguments):
    """Under these fees, users share a group's bound in proportion to w."""
    return compiled(eta="w*log(y)", users=users, limits={"n": limit}, **arguments)


def totals_at(y, limit, users=USERS, **arguments):
    totals = solver_of(limit, users, **arguments).evaluate(y).limits["n"]
    return list(zip(totals.labels, totals.used, strict=True))


def assert_amounts(solution, expected):
    assert solution.certified
    assert_allclose(solution.y, expected, rtol=1e-7)


USES = [
    ("w*y + t", W * Y + USERS["t"]),
    ("(y + w)**2 - y**2", 2 * W * Y + W**2),
    ("(y + Max(w, 2))**2 - y**2 - Max(w, 2)**2", 2 * np.maximum(W, 2) * Y),
    ("log(w*exp(y))", Y + np.log(W)),
    ("Piecewise((y, w > 2), (1 - 2*y, True))", np.where(W > 2, Y, 1 - 2 * Y)),
    ("floor(w/2)*y", W // 2 * Y),
    ("sum(v*y + 1)", [3, 3, 9, 3] * Y + [2, 1, 2, 3]),
    ("mean(v + y)", Y + np.array([1.5, 3, 4.5, 1])),
    ("sum(Piecewise((y, v > 1), (0, True)))", [1, 1, 2, 1] * Y),
    ("rate*k*y", [0.5, 1, 0.5, 1] * Y),
    (sp.IndexedBase("w")[sp.Idx("j")] * sp.IndexedBase("y")[sp.Idx("j")], W * Y),
    (lambda amount, w: np.where(w > 1, amount, -amount), [-1, 1, 1, 1] * Y),
    ({"p": "y", "q": "2*y + w"}, [1, 22, 100, 2006]),
    (["y", "2*y", "3*y", "y + 1"], [1, 20, 300, 1001]),
]


@pytest.mark.parametrize(("use", "expected"), USES, ids=range(len(USES)))
def test_any_statement_of_an_affine_use(use, expected):
    tables = {"classes": {"class": ["q", "p"], "k": [2, 1]}, "parameters": {"rate": 0.5}}
    assert_allclose([used for _, used in totals_at(Y, Limit(use, by="w"), **tables)], expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"by": "g"}, [("a", 1010), ("b", 101)]),
        ({"by": " G"}, [("a", 1010), ("b", 101)]),
        ({"by": ["g", "t"]}, [(("a", 1), 10), (("a", 3), 1000), (("b", 1), 100), (("b", 2), 1)]),
        ({"along": "t"}, [(1, 110), (2, 111), (3, 1111)]),
        ({"by": "g", "along": "t"}, [(("a", 1), 10), (("a", 3), 1010), (("b", 1), 100), (("b", 2), 101)]),
    ],
)
def test_groups_and_steps(arguments, expected):
    assert totals_at(Y, Limit(**arguments)) == expected
    assert totals_at(Y, Limit(**arguments), pd.DataFrame(USERS).set_index(["g", "t"])) == expected


def test_constants_run_along_with_the_total():
    assert [used for _, used in totals_at(Y, Limit("y + w", by="g", along="t"))] == [12, 1018, 103, 105]


def test_the_class_column_groups_as_the_classes_do():
    users = USERS | {"class": ["P ", "q", "p", "Q"]}
    assert totals_at(Y, Limit(by="class"), users, classes={"class": ["q", "r", "p"]}) == [("p", 101), ("q", 1010)]


def test_labels_that_look_alike_warn():
    with pytest.warns(symalloc.DataWarning, match="Limit 'n'.*look alike but make two groups"):
        solver_of(Limit(by="g", upper=1), USERS | {"g": ["a", "A ", "b", "b"]})


def test_a_use_without_the_amount_warns():
    with pytest.warns(symalloc.DataWarning, match=r"has no y.*w\*y"):
        solver_of(Limit("w", upper=20))


# Clocks in Paris show 02:30 twice on this night, at the second and the third of these times.
TIMES = pd.date_range("2025-10-25 23:30", periods=4, freq="h", tz="UTC")[[2, 0, 3, 1]]
PARIS = zoneinfo.ZoneInfo("Europe/Paris")
STEPS = {
    "numpy": TIMES.tz_localize(None).to_numpy(),
    "pandas": pd.Series(TIMES.tz_convert(PARIS)),
    "polars": pl.Series(list(TIMES.to_pydatetime())).dt.convert_time_zone("Europe/Paris"),
    "arrow": pa.array(TIMES.tz_convert("Europe/Paris")),
    "datetimes": [time.astimezone(PARIS) for time in TIMES.to_pydatetime()],
    "dates": [datetime.date(2025, 1, day) for day in (3, 1, 4, 2)],
    "periods": pd.period_range("2025-01", periods=4, freq="M")[[2, 0, 3, 1]],
    "durations": [datetime.timedelta(hours=hours) for hours in (3, 1, 4, 2)],
    "times": [datetime.time(hour) for hour in (3, 1, 4, 2)],
    "nanoseconds": pd.Series(pd.to_datetime([10**18 + k for k in (3, 1, 4, 2)], utc=True)),
    "long integers": [2**60 + k for k in (3, 1, 4, 2)],
    "numbers as text": ["10", "-1", "11", "9.5"],
}


@pytest.mark.parametrize("kind", STEPS)
def test_steps_rise_whatever_their_type(kind):
    assert [used for _, used in totals_at(Y, Limit(along="t"), USERS | {"t": STEPS[kind]})] == [10, 1010, 1011, 1111]


@pytest.mark.parametrize("kind", ["numpy", "pandas", "polars", "datetimes"])
@pytest.mark.parametrize("argument", ["by", "along"])
def test_a_time_finds_its_bound_in_any_zone(kind, argument):
    limit = Limit(upper={TIMES[1].tz_convert("Asia/Tokyo"): 3}, **{argument: "t"})
    solution = solver_of(limit, USERS | {"t": STEPS[kind]}).solve()
    assert len(solution.limits["n"].labels) == 4
    assert_amounts(solution, [100, 3, 100, 100])


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"upper": 6}, W / 2),
        ({"by": "g", "upper": "cap"}, [2, 1, 6, 3]),
        ({"by": "g", "upper": sp.Symbol("cap") / 2}, [1, 0.5, 3, 1.5]),
        ({"by": "g", "upper": "my cap"}, [100, 1, 100, 3]),
        ({"by": "g", "upper": "`my cap`/1e200 * 1e200"}, [100, 1, 100, 3]),
        ({"by": "g", "upper": {"A ": 4}}, [100, 1, 100, 3]),
        ({"by": "g", "upper": pd.Series({"b": 8, "a": np.inf})}, [2, 100, 6, 100]),
        ({"by": ["g", "t"], "upper": {("b", 2): 7}}, [7, 100, 100, 100]),
        ({"by": ["g", "t"], "upper": pd.DataFrame(USERS).set_index(["g", "t"])["w"]}, W),
        ({"by": "g", "along": "t", "upper": {("b", 1): 1, "b": 8, "a": 4}}, [7, 1, 1, 3]),
        ({"use": "-y", "by": "g", "lower": "-cap"}, [2, 1, 6, 3]),
    ],
)
def test_bounds(arguments, expected):
    users = USERS | {"my cap": [np.inf, 4, np.inf, 4]}
    assert_amounts(solver_of(Limit(**arguments), users).solve(), expected)


def test_bounds_may_differ_by_rounding():
    users = {"w": [1, 2], "a": [0.1 + 0.2, 0.3], "b": 0.3, "upper": 1}
    assert_amounts(solver_of(Limit(lower="a", upper="a"), users).solve(), [0.1, 0.2])
    assert_amounts(solver_of(Limit(lower=0.1 + 0.2, upper="b"), users).solve(), [0.1, 0.2])
    assert_amounts(solver_of(Limit("y - 0.15", upper="a - b"), users).solve(), [0.1, 0.2])


@pytest.mark.parametrize("kind", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil", "dense"])
def test_a_matrix_of_any_format_is_copied(kind):
    dense = np.array([[0, 1, 0, 1], [1, 0, 1, 0]])
    matrix = dense if kind == "dense" else scipy.sparse.coo_matrix(dense).asformat(kind)
    upper = np.array([4.0, 8.0])
    limit = LinearConstraint(matrix, ub=upper)
    solver = solver_of(limit)
    limit.A *= 2
    upper[:] = 1
    assert_amounts(solver.solve(), [2, 1, 6, 3])


def test_the_callers_labels_and_bounds_are_copied():
    users = USERS | {"g": np.array(USERS["g"]), "spare": np.full(4, 4.0)}
    bounds = pd.Series({"a": 4.0, "b": 8.0})
    solver = solver_of(Limit(by="g", upper=bounds), users)
    users["g"][:] = "a"
    users["spare"][:] = bounds[:] = 1.0
    assert_amounts(solver.solve(users={"class": "p"}), [2, 1, 6, 3])
    assert_amounts(solver.solve(limits={"n": Limit(by="g", upper="spare")}), [1, 1, 3, 3])


@pytest.mark.parametrize("limit", [Limit("y + 1", by="g", along="t", upper="cap"), LinearConstraint([1, 9, 1], ub=4)])
def test_blank_rows_take_no_part(limit):
    users = pd.DataFrame({"g": ["a", None, "a"], "t": [1, None, 1], "w": [1, None, 3], "cap": [6, None, 6]})
    solution = solver_of(limit, users).solve()
    assert_allclose(solution.y[[0, 2]], [1, 3], rtol=1e-7)
    assert_allclose(solution.limits["n"].price, [1], rtol=1e-7)


def test_a_capacity_is_optional():
    solver = solver_of(Limit(by="g", upper="cap"))
    assert solver.solve().capacity_price == 0.0
    assert_amounts(solver.solve(capacity=1.2), W / 10)
    assert_allclose(solver.sweep([1.2, 20]).y, [W / 10, [2, 1, 6, 3]], rtol=1e-7)
    assert compiled(eta="w*y", users=USERS, capacity=1, limits={}).method == "SDM"
    with pytest.raises(InputError, match="Give a capacity, or limits"):
        symalloc.Problem(eta="w*y", users=USERS, limits={})


def test_infinite_capacities_do_not_drop_the_limits():
    solver = solver_of(Limit(upper=6), phi={"a": "x", "b": "w*y"}, capacity={"a": 100, "b": np.inf})
    assert_amounts(solver.solve(), W / 2)


RE_SOLVES = [
    ({}, [2, 1, 6, 3]),
    ({"users": {"cap": 4}}, [1, 1, 3, 3]),
    ({"users": {"e": [2, 1, 1, 0.5]}}, [1, 1, 6, 6]),
    ({"parameters": {"fixed": 1}}, [1.5, 0.5, 4.5, 1.5]),
    ({"classes": {"class": ["q"], "k": [2]}}, [2, 2, 6, 6]),
    ({"users": {"g": ["a", "a", "b", "b"], "cap": 3, "class": "p"}}, [1, 2, 1, 2]),
    ({"users": {"g": ["z", "z"], "w": [1, 3], "cap": 4, "class": "p"}}, [1, 3]),
    ({"users": pd.DataFrame({"w": [1, 3], "cap": 4, "class": "p"}, pd.Index([7, 8], name="g"))}, [4, 4]),
    ({"limits": {"n": Limit("fixed + y*e", upper=6)}}, W / 2),
    ({"limits": {"n": Limit("e*y + fixed", by="t", upper="t")}}, [2, 0.4, 0.6, 3]),
    ({"limits": {"n": Limit("e*y + fixed", by="t", upper="t")}, "users": {"t": 6}}, W / 2),
    ({"limits": {"n": Limit("e*y + fixed", upper=4)}, "users": {"w": [1, 3], "class": "p"}}, [1, 3]),
]


@pytest.fixture(scope="module")
def following():
    tables = {"classes": {"class": ["p", "q"], "k": [1, 1]}, "parameters": {"fixed": 0}}
    return solver_of(Limit("e*y + fixed", by="g", upper="k*cap"), USERS | {"e": 1}, **tables)


@pytest.mark.parametrize(("changes", "expected"), RE_SOLVES, ids=range(len(RE_SOLVES)))
def test_a_re_solve_follows_every_column(following, changes, expected):
    first = following.solve()
    assert_amounts(following.solve(**changes), expected)
    assert_amounts(following.solve(**changes, start=first), expected)
    np.testing.assert_array_equal(following.solve().y, first.y)


def test_scenarios_replace_limits_in_a_solver_that_was_pickled(following):
    following.solve()
    solver, scenarios = pickle.loads(pickle.dumps((following, [changes for changes, _ in RE_SOLVES])))
    for solution, (_, expected) in zip(solver.solve_many(scenarios), RE_SOLVES, strict=True):
        assert_amounts(pickle.loads(pickle.dumps(solution)), expected)


def test_a_start_may_come_from_a_problem_without_limits(following):
    plain = compiled(eta="w*log(y)", users=USERS, capacity=6)
    assert_amounts(following.solve(start=plain.solve()), [2, 1, 6, 3])
    assert_amounts(plain.solve(start=following.solve()), W / 2)


@pytest.mark.parametrize(
    "changes",
    [
        {"capacity": 5},
        {"users": pd.DataFrame(USERS).assign(cap=5.0, e=1.0)},
        {"parameters": {"fixed": 1}},
        {"limits": {"n": Limit("e*y + fixed", by="g", upper={"a": 1})}},
    ],
)
def test_an_unchanged_matrix_keeps_what_was_derived_from_it(following, changes):
    before = following._problem._data.totals
    after = following.solve(**changes)._outcome.revision.dataset().totals
    assert after.steps is before.steps
    assert after.memory is before.memory


def test_other_users_need_another_matrix():
    solver = solver_of(LinearConstraint(np.ones(4), ub=6))
    users = {"w": [1, 3], "class": "p"}
    with pytest.raises(InputError, match=r"4 columns, but users has 2 rows. Replace it too, with limits=\{'n'"):
        solver.solve(users=users)
    assert_amounts(solver.solve(users=users, limits={"n": LinearConstraint(np.eye(2), ub=[5, 7])}), [5, 7])


def test_rows_in_another_order_warn_while_the_matrix_stays():
    users = pd.DataFrame({"w": [1, 3]}, ["first", "second"])
    solver = solver_of(LinearConstraint(np.eye(2), ub=[5, 7]), users)
    with pytest.warns(symalloc.DataWarning, match="old index in another order"):
        assert_amounts(solver.solve(users=users[::-1]), [5, 7])


NAIVE = datetime.datetime(2025, 1, 1)
REFUSED = [
    (Limit("y**2"), {}, r"limits\['n'\].use = y\*\*2 is not affine"),
    (Limit("Max(y, w)"), {}, "is not affine"),
    (Limit("Piecewise((y, y > 1), (2*y, True))"), {}, "is not affine"),
    (Limit("sum(floor(v*y))"), {}, "is not affine"),
    (Limit("y + 1e-30*y**2"), {}, "is not affine"),
    (Limit("x"), {}, r"limits\['n'\].use contains x"),
    (Limit("y <= 3"), {}, "is a relation.*lower= and upper="),
    (Limit("y/(w - 2)", by="g"), {}, "'n' for g 'a': the use is not a finite number in row 1"),
    (Limit("t*y"), {"t": [1, None, 2, 3]}, "Limit 'n': Column 't' of users, row 1: the value is missing"),
    (Limit(["y", "2*y"]), {}, "has 2 expressions, but users has 4 rows"),
    (Limit(sp.Abs(sp.Symbol("y", positive=True))), {"lower": -1}, "is assumed positive"),
    (Limit(by="g", upper="w"), {}, "'n' for g 'b': upper = w is 1.0 in row 0, but 3.0 in row 2"),
    (Limit(along="t", upper="cap"), {}, "'n' for t 1: upper = cap is 4.0 in row 1, but 8.0 in row 2"),
    (Limit(upper="cap"), {"cap": [1, 1, np.inf, 1]}, "is 1.0 in row 0, but inf in row 2"),
    (Limit(upper="cap"), {"cap": [1e-20, 1e-20, 2e-20, 1e-20]}, "must agree"),
    (Limit(by="g", upper="sqrt(cap - 5)"), {}, "'n' for g 'a'.*no real bound in row 1"),
    (Limit(by="g", lower=5, upper="cap"), {}, "'n' for g 'a': no number lies from the lower bound 5.0"),
    (Limit(lower=np.inf), {}, "no number lies"),
    (Limit(upper=np.nan), {}, "Limit 'n': upper is NaN"),
    (Limit(upper=[1, 2]), {}, "not a list. Put values for each row in a column"),
    (Limit(upper="y"), {}, "contains y"),
    (Limit(upper={"a": 1}), {}, "needs by= or along="),
    (Limit(by="g", upper={"bb": 1}), {}, "Limit 'n': upper has the label 'bb', which no user has. Did you mean 'b'"),
    (Limit(by="g", upper={"a": np.nan}), {}, "upper for 'a' is missing"),
    (Limit(by="g", upper={"a": "many"}), {}, "upper for 'a' is 'many', not a number"),
    (Limit(by="g", upper=pd.Series([1, 2], ["a", "a"])), {}, "more than one value for the label 'a'"),
    (Limit(by=["g", "t"], upper={("a", 2): 1}), {}, r"the label \('a', 2\), which no user has"),
    (Limit(by=["g", "t"], upper={"a": 1}), {}, r"its labels must be \(g, t\)"),
    (Limit(along="t", upper={datetime.datetime(2025, 10, 26, 1, 30): 1}), {"t": STEPS["pandas"]}, "no user has"),
    (Limit(by="capp"), {}, "by='capp' is not a column of users. Did you mean 'cap'"),
    (Limit(by=np.arange(4)), {}, "by takes the name of a column"),
    (Limit(by="t", along="t"), {}, "names a column twice"),
    (Limit(by="g"), {"g": ["a", "b", None, "a"]}, "Limit 'n': column 'g' of users, row 2: the label is missing"),
    (Limit(along="t"), {"t": [1, np.nan, 2, 3]}, "row 1: the step is missing"),
    (Limit(along="g"), {}, "'b' is neither a number nor a date"),
    (Limit(along="t"), {"t": [NAIVE, NAIVE, 3, NAIVE]}, "row 2: 3 cannot be put in order"),
    (Limit(along="t"), {"t": [NAIVE, NAIVE, NAIVE, TIMES[0]]}, "row 3: .* cannot be put in order"),
    (LinearConstraint(np.ones((2, 3)), ub=1), {}, "Limit 'n' has 3 columns, but users has 4 rows"),
    (LinearConstraint([[0, 0, 0, 0], [1, 0, np.inf, 1]]), {}, "Limit 'n' in line 1: column 2 is inf"),
    (LinearConstraint(np.eye(4), ub=[1, 1, np.nan, 1]), {}, "in line 2: ub is NaN"),
    (LinearConstraint(np.eye(4), lb=[0, 2, 0, 0], ub=1), {}, "in line 1: no number lies"),
    (LinearConstraint(scipy.sparse.eye_array(4) * 1j), {}, "a matrix of real numbers"),
    (LinearConstraint(scipy.sparse.coo_array((20_000_001, 4))), {}, "20,000,001 totals.*most allowed is 20,000,000"),
    ({"by": "g"}, {}, "must be a symalloc.Limit or a scipy.optimize.LinearConstraint, not a dict"),
]


@pytest.mark.parametrize(("limit", "columns", "message"), REFUSED, ids=range(len(REFUSED)))
def test_a_bad_limit_is_refused(limit, columns, message):
    with pytest.raises(InputError, match=message):
        symalloc.Problem(eta="w*y", users=USERS | columns, limits={"n": limit})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"limits": {"nn": Limit()}}, "There is no limit 'nn'. Did you mean 'n'"),
        ({"limits": [Limit()]}, "limits must be a mapping"),
        ({"limits": {"n": Limit("e*y")}}, "its replacement must have the same"),
        ({"limits": {"n": LinearConstraint(np.ones(4))}}, "only another Limit can replace it"),
        ({"users": {"cap": [1, 2, 3, 2]}}, "'n' for g 'b'.*must agree"),
        ({"users": {"g": ["a", "a", "a", "a"]}}, "'n' for g 'a'.*must agree"),
        ({"users": {"w": [1, 2], "cap": 1, "class": "p"}}, r"also needs the columns \['g'\]"),
        ({"users": dd.from_dict({"w": [1.0]}, npartitions=1)}, r"users.compute\(\)"),
    ],
)
def test_a_bad_re_solve_is_refused(following, changes, message):
    with pytest.raises(InputError, match=message):
        following.solve(**changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"phi": {"n": "x"}, "capacity": {"n": 1}}, "share the name 'n'"),
        ({"sense": "=="}, "needs a capacity"),
        ({"method": "SQ"}, "does not take limits. Use method='BS'"),
        ({"users": dd.from_dict({"w": [1.0]}, npartitions=1)}, r"users.compute\(\)"),
    ],
)
def test_what_does_not_combine_with_limits(arguments, message):
    with pytest.raises(InputError, match=message):
        solver_of(Limit(upper=1), **arguments)


@pytest.mark.parametrize(("name", "compact"), [("a.py", False), ("a.py", True), ("a.c", False)])
def test_export_refuses_limits(following, tmp_path, name, compact):
    with pytest.raises(InputError, match="cannot write limits"):
        following.export(tmp_path / name, compact=compact)
    assert list(tmp_path.iterdir()) == []


def test_limits_are_printed():
    limit = Limit("w*y", by="g", along="t", upper="cap")
    assert repr(pickle.loads(pickle.dumps(limit))) == "Limit('w*y', by='g', along='t', upper='cap')"
    text = repr(symalloc.Problem(eta="y", users=USERS, limits={"n": limit, "m": LinearConstraint(np.eye(4), ub=1)}))
    assert "subject to 2 limits" in text
    assert "limit n: sum(w*y) by g along t <= cap (4 totals)" in text
    assert "limit m: a matrix with 4 lines" in text


def test_a_problem_without_limits_imports_no_scipy():
    code = (
        "import sys, symalloc; symalloc.Problem(eta='y', users={'upper': 1}, capacity=1); print('scipy' in sys.modules)"
    )
    assert output_of("-c", code).strip() == "False"
