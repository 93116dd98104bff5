"""`Solver.evaluate`, against sums worked out by hand and against solutions."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from shortcuts import compiled

import symalloc

W = {"w": [3.0, 2.0, 1.0]}
LOG = {"eta": "w*log(1 + y)", "users": W, "capacity": 4}
CLASSES = W | {"class": list("bab")}
STEP = "Piecewise((0, y <= 0), (-oo, y < 1), (w*log(1 + y) - 1, True))"
KINDS = {
    "cost": {"cost": "w*y**2", "mu": "x**2", "users": CLASSES, "sense": "==", "capacity": 0.7},
    "own use": {"cost": "w*y", "phi": "log(1 + y)", "users": W, "sense": ">=", "capacity": 3},
    "capacity of zero": {"eta": "w*y - y**2", "users": W, "lower": -9, "sense": "==", "capacity": 0},
    "kinked use": LOG | {"phi": "Max(0, x - 0.7)", "capacity": 0},
    "several": LOG | {"phi": {"a": "x", "b": "w*y"}, "capacity": {"a": 4, "b": 7}},
    "infinite": LOG | {"phi": {"a": "y**2", "b": "y"}, "capacity": {"a": np.inf, "b": 7}},
    "whole": LOG | {"integer": True, "capacity": 4.5},
    "jumps": LOG | {"eta": STEP, "method": "BB"},
    "endless stairs": LOG | {"eta": "w*floor(y/0.3)", "capacity": 1, "method": "BB"},
    "limit at a bound": LOG | {"eta": "-y*log(y)*w", "upper": "w - 1"},
    "arrays": LOG | {"eta": "mean(Min(y, d))", "users": {"d": [[1, 2], [3], [1, 5, 6]]}},
    "blank row": LOG | {"users": pd.DataFrame({"w": [3, None, 1], "class": ["a", None, "b"]})},
    "by class": LOG | {"eta": {"a": "sqrt(y)", "b": "w*y"}, "mu": {"a": "x", "b": "x**2"}, "users": CLASSES},
    "cancels": LOG | {"eta": "1e16*(cosh(w)**2 - sinh(w)**2 - 1) + w*y", "upper": 2},
}


def printed(record):
    return " ".join(repr(record).split())


@pytest.mark.filterwarnings("ignore::symalloc.AccuracyWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_a_solution_is_feasible_and_worth_its_objective(kind):
    solver = compiled(**KINDS[kind])
    solution = solver.solve()
    record = solver.evaluate(solution.y)
    assert record.feasible is True and record.limits == {}
    assert record.objective == pytest.approx(solution.objective, rel=1e-12)
    assert record.capacity_used == pytest.approx(solution.capacity_used)
    np.testing.assert_allclose(record.x, solution.x, atol=1e-14)


def test_all_that_is_broken_is_named():
    users = pd.DataFrame(CLASSES, index=["p", "<q>", "r"])
    classes = {"class": ["a", "b"], "upper": [9, 3]}
    solver = compiled(
        cost="w*y**2", mu="x", users=users, classes=classes, upper=4, integer=True, sense=">=", capacity=6
    )
    record = pickle.loads(pickle.dumps(solver.evaluate([5, -1, 0.5])))
    assert (record.objective, record.capacity_used, record.feasible) == (81.75, 4.5, False)
    assert record.x.tolist() == [-1, 5.5]
    for part in (
        "cost 81.75, NOT feasible",
        "row 0 ('p') has 5 > 4",
        "row 1 ('<q>') has -1 < 0",
        "'b' (row 1) has 5.5 > 3",
        "Not a whole amount, for 1 user: row 2 ('r') has 0.5",
        "the use is 4.5, and must be at least 6. That is 1.5 too little",
    ):
        assert part in printed(record)
    assert "&lt;q&gt;" in record._repr_html_()


def test_each_capacity_has_the_tolerance_of_a_solution():
    solver = compiled(**KINDS["several"])
    assert solver.evaluate([0, 0, 4 + 1e-9]).feasible
    text = printed(solver.evaluate([0, 0, 4 + 1e-7]))
    assert "Capacity 'a' is broken" in text and "Capacity 'b' holds" in text
    assert not solver.evaluate([-1e-300, 0, 0]).feasible


def test_a_forbidden_amount_is_infeasible():
    record = compiled(**KINDS["jumps"]).evaluate([2, 0.5, 0])
    assert record.objective == -np.inf and not record.feasible
    assert "forbidden amount, at which eta is infinite, for 1 user: row 1 has 0.5" in printed(record)


def test_a_jump_in_the_use_widens_no_tolerance():
    solver = compiled(**LOG | {"phi": "floor(y)", "upper": 9, "method": "BB"})
    assert solver.evaluate([2, 2, 0]).feasible and not solver.evaluate([2, 2, 1]).feasible


@pytest.mark.parametrize(
    ("eta", "y", "expected"),
    [
        ("log(1 + y)", 7, np.log(8)),
        ("log(1 + y)", -2, np.nan),
        ("sqrt(y)", -1e-30, np.nan),
        ("log(y) - log(1 + y)", -3, np.nan),
        ("Min(log(1 + y), sqrt(y)/2, 3 - exp(-y))", -5, np.nan),
        ("Min(2*y, 3 + y)", 7, 10),
        ("Piecewise((y, y < 5), (5, True))", 7, 5),
        ("interp(y, p, p)", 7, np.nan),
        ("interp(y, p, p)", 3, 3),
        ("y**3", 1.5, 3.375),
        ("(y - 1)**1.5", 0.5, np.nan),
        ("-y*log(y)", 0, 0),
        ("log(y) - y*log(y)", 0, -np.inf),
    ],
)
def test_formulas_are_evaluated_as_written(eta, y, expected):
    solver = compiled(eta=eta, users={"upper": [2]}, parameters={"p": [0, 4]}, capacity=-1)
    np.testing.assert_allclose(solver.evaluate([y]).objective, expected, atol=1e-50)


def test_bounds_that_conflict_are_no_obstacle():
    solver = compiled(eta="y", mu="x**2", users={"upper": [1]}, classes={"lower": [2]}, capacity=1)
    record = solver.evaluate([0.5])
    assert record.objective == 0.25 and "has 0.5 < 2" in printed(record)


def test_a_blank_row_takes_nothing():
    solver = compiled(**KINDS["blank row"])
    assert solver.evaluate([1, np.nan, 1]).objective == pytest.approx(4 * np.log(2))
    assert not solver.evaluate([1, 1, 1]).feasible


@pytest.mark.parametrize(
    "y", [[1, 2], 1, None, "abc", ["1", 2, 3], [1, np.nan, 1], [1, np.inf, 1], np.ones((3, 1)), {0: 1}, [1j, 1, 1]]
)
def test_bad_amounts_are_refused(y):
    with pytest.raises(symalloc.InputError, match=r"^y\b"):
        compiled(**LOG).evaluate(y)


@pytest.mark.parametrize("index", [None, list("pqr"), [2, 0, 1], pd.MultiIndex.from_arrays([list("aab"), [1, 2, 1]])])
def test_a_series_is_matched_by_label(index):
    solver = compiled(**LOG | {"eta": "w*y", "users": W if index is None else pd.DataFrame(W, index=index)})
    plan = pd.Series([1.0, 10.0, 100.0], index)
    assert solver.evaluate(plan).objective == solver.evaluate(plan[::-1]).objective == 123


@pytest.mark.parametrize(
    ("rows", "labels"), [([2, 0, 1], None), (list("pqr"), list("rqz")), (list("ppq"), list("qpp"))]
)
def test_a_series_in_doubt_is_refused(rows, labels):
    with pytest.raises(symalloc.InputError, match="to_numpy"):
        compiled(**LOG | {"users": pd.DataFrame(W, index=rows)}).evaluate(pd.Series([1.0, 2.0, 3.0], labels))


def test_users_on_dask_are_refused():
    with pytest.raises(symalloc.InputError, match="compute"):
        compiled(**LOG | {"users": dd.from_pandas(pd.DataFrame(W), 2)}).evaluate([1, 1, 1])
