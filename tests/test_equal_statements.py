"""Equal statements get the same method, the same ties and the same work, and each is answered in its own terms."""

import math
import pickle
import warnings

import numpy as np
import pytest
import sympy as sp
from shortcuts import compiled, solved

import symalloc

USERS = {"class": [0, 0, 1, 1, 1], "w": [3.0, 2, 2, 2, 5], "c": [1.0, 2, 1, 3, 0.5]}
CLASSES = {"e": [1.0, 2.0]}
FEES = {"SDM": "w*y", "SQ": "w*y - y**2/9", "BS": "w*log(1 + y)"}
SPELLINGS = {
    "plain y": {"phi": "y"},
    "a positive y": {"phi": sp.Symbol("y", positive=True)},
    "named": {"phi": {"a": "x"}, "capacity": {"a": 7}},
    "named, in y": {"phi": {"a": "y"}, "capacity": {"a": 7}},
    "beside an infinite one": {"phi": {"b": "c*y", "a": "x"}, "capacity": {"b": math.inf, "a": 7}},
    "beside one with no target": {
        "phi": {"a": "y", "b": "sqrt(x)"},
        "sense": {"a": "<=", "b": ">="},
        "capacity": {"a": 7, "b": -math.inf},
    },
    "a bound as a formula": {"users": USERS, "upper": "3*c"},
}


def stated(fee, **changes):
    users = USERS | {"upper": 3 * np.array(USERS["c"])}
    eta = sp.sympify(fee, {"y": changes["phi"]}) if isinstance(changes.get("phi"), sp.Symbol) else fee
    return {"eta": eta, "users": users, "classes": CLASSES, "capacity": 7} | changes


def price_of(solution):
    return solution.capacity_price["a"] if isinstance(solution.capacity_price, dict) else solution.capacity_price


@pytest.mark.parametrize("spelling", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("method", FEES)
def test_the_same_method_ties_and_passes(method, spelling):
    plain, other = solved(**stated(FEES[method])), solved(**stated(FEES[method], **spelling))
    assert (other.method, other.stats.passes, other.stats.nodes) == (method, plain.stats.passes, 0)
    np.testing.assert_array_equal(other.y, plain.y)
    np.testing.assert_allclose(other.gradient("w"), plain.gradient("w"))
    assert price_of(other) == plain.capacity_price


@pytest.mark.parametrize("method", FEES)
def test_whole_amounts_with_a_plain_y_need_no_tree(method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", symalloc.DataWarning)  # on ties
        plain, other = (solved(**stated(FEES[method], phi=phi, integer=True, capacity=6)) for phi in "xy")
    assert (other.method, other.stats.nodes) == (method, 0)
    np.testing.assert_array_equal(other.y, plain.y)


@pytest.mark.parametrize(("sense", "capacity"), [("<=", 7), ("==", 9), (">=", 28)])
@pytest.mark.parametrize("beside", [False, True])
def test_a_class_wise_use_is_answered_as_each_users_own(sense, capacity, beside):
    problem = stated("w*log(1 + y)", mu="x**2/9", sense=sense, capacity=capacity, classes=CLASSES | {"upper": [2, 99]})
    by_user = problem | {"users": problem["users"] | {"u": [1.0, 1, 2, 2, 2]}, "phi": "u*y"}
    by_class = problem | {"phi": "e*y"}
    if beside:
        by_class |= {"phi": {"a": "e*y", "b": "c*y"}, "capacity": {"a": capacity, "b": math.inf}}
        by_class |= {"sense": {"a": sense, "b": "<="}}
    expected, found = solved(**by_user), solved(**by_class)
    np.testing.assert_allclose(found.y, expected.y)
    np.testing.assert_allclose(found.class_prices, expected.class_prices)
    np.testing.assert_allclose(found.gradient("e"), np.bincount(USERS["class"], expected.gradient("u")))
    for own, other in zip(found.to_frames(), expected.to_frames(), strict=True):
        np.testing.assert_allclose(own["use: a" if beside else "use"], other["use"])
        np.testing.assert_allclose(own["marginal"], other["marginal"])


def test_what_was_assumed_of_y_is_still_checked():
    with pytest.raises(symalloc.InputError, match="assumed positive"):
        solved(eta="-y**2", phi=sp.Abs(sp.Symbol("y", positive=True)), users={"lower": [-1, 2]}, capacity=3)


def test_an_infinite_capacity_keeps_its_place_in_results_and_may_become_finite(backend):
    solver = compiled(backend, **stated("w*y", **SPELLINGS["beside an infinite one"]))
    for _ in range(3):
        solution = pickle.loads(pickle.dumps(solver)).solve() if _ == 2 else solver.solve()
        assert solution.capacity_used == pytest.approx({"b": solution.y @ USERS["c"], "a": 7})
        assert solution.capacity_price == {"b": 0, "a": 2}
    assert not solution.marginal_allocation["b"].any()
    assert solution.marginal_allocation["a"].sum() == pytest.approx(1)
    assert "'a' is infinite" in solver.explain().replace("\n      ", " ") and "Of 2 capacities" in repr(solution)
    both = solver.solve(capacity={"b": 5}, start=solution)
    assert (both.method, both.objective) == ("BS", pytest.approx(19))
    other = solver.solve(capacity={"a": math.inf, "b": 5}, start=both)
    assert (other.method, other.objective, other.capacity_used["a"]) == ("SDM", 19, 5.75)
    assert [own.objective for own in solver.solve_many([{}, {"capacity": {"b": 5}}])] == pytest.approx([21.5, 19])
    with pytest.raises(symalloc.InputError, match="'c'.*row 1"):
        solver.solve(users={"c": np.array([1, np.nan, 1, 1, 1])})


def test_a_bound_follows_its_formula_in_every_re_solve(backend):
    problem = {"eta": "w*log(1 + y)", "classes": CLASSES, "parameters": {"s": 3.0}, "capacity": 7}
    users = USERS | {"class": [1, 0, 1, 0, 1]}
    solver = compiled(backend, **problem, users=users, upper="s*c/e", lower="s/30")
    rng = np.random.default_rng(0)
    for count in range(6):
        c, e, s = rng.uniform(0.3, 2, 5), rng.uniform(1, 2, 2), rng.uniform(1, 3)
        changes = {"users": {"c": c if count % 2 else c.tolist()}, "classes": {"e": e}, "parameters": {"s": s}}
        bounds = {"upper": s * c / e[users["class"]], "lower": s / 30}
        np.testing.assert_allclose(solver.solve(**changes).y, solved(**problem, users=users | bounds).y)
    with pytest.raises(symalloc.InputError, match="row 0"):
        solver.solve(users={"c": np.array([-1.0, 1, 1, 1, 1])})


def test_new_labels_that_a_formula_reads_make_new_classes(backend):
    problem = {"eta": "tier*log(1 + y)", "mu": "x**2", "by": "tier", "capacity": 9}
    solver = compiled(backend, **problem, users={"tier": np.array([1.0, 1, 2])})
    solver.solve(), solver.solve()
    users = {"tier": np.array([1.0, 2, 2])}
    np.testing.assert_allclose(solver.solve(users=users).y, solved(**problem, users=users).y)


def test_explain_says_which_algorithm_runs():
    solver = compiled(**stated("w*y", phi={"a": "x", "b": "c*y"}, capacity={"a": 7, "b": 5}))
    assert solver.method == "BS" and "Newton's method on the dual" in solver.explain()
