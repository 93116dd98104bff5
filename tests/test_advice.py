"""Following the advice in an error's message solves the problem that raised it."""

import pickle
import re

import numpy as np
import pytest

from symalloc import ConvergenceError, ConvexityError, InfeasibleError, InputError, Limit, UnboundedError
from tests.shortcuts import compiled, quickly

USERS = {"w": [3.0, 2.0, 1.0], "a": [1.0, 2.0, 3.0], "region": ["n", "n", "s"], "upper": 4.0}
CONSTRAINTS = {
    "one capacity": {"capacity": 5},
    "own use": {"phi": "a*y", "capacity": 7},
    "several": {"phi": {"sum": "x", "weight": "a*y"}, "capacity": {"sum": 5, "weight": 7}},
    "one finite": {"phi": {"sum": "x", "weight": "a*y"}, "capacity": {"sum": np.inf, "weight": 7}},
    "limits": {"capacity": 5, "limits": {"regions": Limit(by="region", upper=3)}},
}
CHARGER = "Piecewise((0, y <= 0), (-oo, y < 2), (w*log(1 + y), True))"
COUNT = "Piecewise((0, y <= 0), (1, True))"


def solve(statement):
    return compiled(**{"users": USERS, "eta": None if "cost" in statement else "w*log(1 + y)"} | statement).solve()


def refused(kind, statement):
    with pytest.raises(kind) as caught:
        solve(statement)
    return caught.value


def assert_solved(statement):
    solution = solve(statement)
    assert solution.certified and np.isfinite(solution.objective)
    return solution


def methods_in(error):
    """Every method that a message recommends."""
    return re.findall(r"""(?:method=|it to |' or )["'](\w+)["']""", str(error))


@pytest.mark.parametrize("constraints", CONSTRAINTS)
@pytest.mark.parametrize("eta", quickly([CHARGER], [CHARGER, "w*y**2", "w*floor(y)", "w*y**2/(4 + y**2)"]))
@pytest.mark.parametrize("integer", quickly([False], [False, True]))
def test_bb_solves_a_fee_for_which_it_is_offered(constraints, eta, integer):
    statement = CONSTRAINTS[constraints] | {"eta": eta, "integer": integer}
    assert methods_in(refused((ConvexityError, InputError), statement)) == ["BB"]
    assert_solved(statement | {"method": "BB"})


@pytest.mark.parametrize("others", [{}, {"sum": "x"}])
@pytest.mark.parametrize("use, sense, capacity", [(COUNT, "<=", 2), ("a*sqrt(y)", "<=", 3), ("a*y**2", ">=", 30)])
def test_bb_solves_a_use_for_which_it_is_offered(others, use, sense, capacity):
    statement = {
        "phi": {"own": use} | others,
        "capacity": {"own": capacity} | dict.fromkeys(others, 5),
        "sense": {"own": sense} | dict.fromkeys(others, "<="),
    }
    assert methods_in(refused(ConvexityError, statement)) == ["BB"]
    assert_solved(statement | {"method": "BB"})


@pytest.mark.parametrize(
    "statement",
    [
        {"mu": "sqrt(x)", "capacity": 5},
        {"phi": "sqrt(x)", "capacity": 2},
        {"phi": {"root": "sqrt(x)", "weight": "a*y"}, "capacity": {"root": 2, "weight": 7}},
    ],
)
def test_bb_is_not_offered_for_a_function_of_classes(statement):
    assert "BB" not in str(refused(ConvexityError, statement))
    assert "BB" not in str(refused(ConvexityError, statement | {"method": "BB"}))


@pytest.mark.parametrize("constraints", ["one capacity", "several", "limits"])
def test_bb_is_offered_with_finite_bounds_and_may_find_them_itself(constraints):
    statement = CONSTRAINTS[constraints] | {"eta": "w*floor(y)", "method": "BB"}
    endless = {"users": USERS | {"upper": np.inf}}
    assert "given finite bounds" in str(refused(ConvexityError, CONSTRAINTS[constraints] | endless | {"eta": "y**2"}))
    assert assert_solved(statement | endless).objective == solve(statement | {"users": USERS | {"upper": 9}}).objective


@pytest.mark.parametrize("constraints", [{"capacity": np.inf}, {"limits": {"regions": Limit(by="region", lower=1)}}])
def test_finite_bounds_let_bb_take_any_shape(constraints):
    statement = constraints | {"eta": "w*sin(y)", "method": "BB", "users": USERS | {"upper": np.inf}}
    assert "`lower` and `upper`" in str(refused(InputError, statement))
    assert assert_solved(statement | {"users": USERS | {"lower": 0}}).objective == pytest.approx(6)


def test_the_range_in_a_message_makes_the_function_concave():
    statement = CONSTRAINTS["several"] | {"eta": "w*y**2/(1 + y**2)"}
    low, high = re.search(r"from (\S+) to (\S+):", str(refused(ConvexityError, statement))).groups()
    assert_solved(statement | {"users": USERS | {"lower": float(low), "upper": float(high)}})


def test_a_convex_fee_is_solved_as_a_cost():
    assert "use cost=" in str(refused(ConvexityError, {"eta": "w*y**2", "capacity": 5}))
    assert_solved({"cost": "w*y**2", "capacity": 5})


@pytest.mark.parametrize("constraints", CONSTRAINTS)
@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("method", quickly(["SDM"], ["SDM", "SQ", "BS", "DML", "DMLS", "CGDM0"]))
def test_each_method_that_is_recommended_applies(constraints, integer, method):
    statement = CONSTRAINTS[constraints] | {"integer": integer}
    try:
        recommended = [solve(statement | {"method": method}).method]
    except InputError as error:
        recommended = methods_in(error)
    assert recommended
    for name in recommended:
        assert_solved(statement | {"method": name})


@pytest.mark.parametrize("method, bounds", [("CGDM0", {"upper": np.inf}), ("DMLS", {"lower": -np.inf})])
def test_a_method_for_infinite_bounds_applies(method, bounds):
    statement = {"eta": "w*y", "mu": "x**2", "users": {"w": [1.0]} | bounds, "capacity": 5}
    recommended = methods_in(refused(InputError, statement | {"method": method}))
    assert recommended
    for name in recommended:
        assert_solved(statement | {"method": name})


@pytest.mark.parametrize("method", ["auto", "BB"])
@pytest.mark.parametrize("use", ["y**2", "sqrt(y)", COUNT, "y**2/(1 + y**2)"])
def test_the_sense_that_is_recommended_for_a_curved_equality_works(method, use):
    statement = {"phi": use, "capacity": 2, "sense": "==", "method": method}
    error = refused(InputError, statement)
    senses = re.findall(r"sense='([<>]=)'", str(error))
    assert senses
    for sense in senses:
        assert_solved(statement | {"sense": sense, "method": next(iter(methods_in(error)), method)})


@pytest.mark.parametrize("method", ["auto", "BB", "BS"])
@pytest.mark.parametrize("constraints", ["own use", "several", "limits"])
def test_whole_users_on_dask_are_solved_in_memory(method, constraints):
    pandas = pytest.importorskip("pandas")
    frame = pytest.importorskip("dask.dataframe").from_pandas(pandas.DataFrame(USERS), 2)
    statement = CONSTRAINTS[constraints] | {"integer": True, "method": method}
    error = refused(InputError, statement | {"users": frame})
    assert "`users.compute()`" in str(error)
    if method == "BS":  # Limits are refused before any method is named.
        assert constraints == "limits" or "'auto'" in str(error)
        statement["method"] = "auto"
    assert_solved(statement | {"users": frame.compute()})


@pytest.mark.parametrize("constraints", ["own use", "several", "limits"])
@pytest.mark.parametrize("name", ["allocate.py", "allocate.c"])
def test_a_solver_that_cannot_be_exported_can_be_pickled(constraints, name, tmp_path):
    solver = compiled(eta="w*y", users=USERS, integer=True, **CONSTRAINTS[constraints])
    with pytest.raises(InputError, match="pickle the Solver"):
        solver.export(tmp_path / name)
    assert pickle.loads(pickle.dumps(solver)).solve().objective == solver.solve().objective


@pytest.mark.parametrize("options", [{}, {"integer": True}, {"method": "BB"}])
def test_easing_either_constraint_that_is_named_ends_the_conflict(options):
    def statement(least, most):
        limits = {"regions": Limit(by="region", upper={"n": most, "s": 2}), "idle": Limit("a*y", upper=99)}
        capacities = {"phi": {"sum": "y", "weight": "a*y"}, "capacity": {"sum": least, "weight": 50}}
        return capacities | options | {"sense": {"sum": ">=", "weight": "<="}, "limits": limits}

    error = refused(InfeasibleError, statement(9, 3))
    assert error.names == {"sum", "regions"}
    assert "region 'n' (<= 3)" in str(error) and "only because" not in str(error)
    assert_solved(statement(5, 3))
    assert_solved(statement(9, 7))


def test_a_conflict_of_whole_amounts_says_so():
    statement = {"eta": "w*y", "capacity": 9, "limits": {"pairs": Limit("2*y", by="region", lower=3, upper=3.5)}}
    error = refused(InfeasibleError, statement | {"integer": True})
    assert error.names == {"pairs"}
    assert "(from 3 to 3.5)" in str(error) and "must be whole" in str(error)
    assert_solved(statement)
    assert_solved(statement | {"integer": True, "limits": {"pairs": Limit("2*y", by="region", lower=3, upper=4)}})


def test_a_conflict_of_forbidden_amounts_says_so():
    statement = {"eta": CHARGER, "method": "BB", "capacity": 9}
    error = refused(InfeasibleError, statement | {"limits": {"trickle": Limit(lower=0.5, upper=1)}})
    assert error.names == {"trickle"} and "forbids" in str(error)
    assert_solved(statement | {"limits": {"trickle": Limit(lower=0.5, upper=2)}})


def test_a_conflict_within_the_bounds_names_no_constraint():
    statement = CONSTRAINTS["several"] | {"eta": CHARGER, "method": "BB"}
    error = refused(InfeasibleError, statement | {"classes": {"lower": [0.5], "upper": [1]}})
    assert not error.names and "Widen" in str(error)
    assert_solved(statement | {"classes": {"lower": [0.5], "upper": [2]}})


@pytest.mark.parametrize("options", [{}, {"integer": True}, {"method": "BB"}])
def test_a_capacity_from_the_range_fits(options):
    statement = options | {"phi": "a*y", "lower": 1, "capacity": 2}
    least, _ = refused(InfeasibleError, statement).capacity_range
    assert_solved(statement | {"capacity": least})


def test_a_whole_sum_is_rounded_or_becomes_an_inequality():
    statement = {"integer": True, "capacity": 4.5, "sense": "=="}
    assert "Round it, or use sense='<='" in str(refused(InfeasibleError, statement))
    assert_solved(statement | {"capacity": 4})
    assert_solved(statement | {"sense": "<="})


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("others", [{}, {"limits": {"first": Limit("a*y", upper=9)}}])
def test_bounding_the_users_that_are_named_gives_an_optimum(integer, others):
    users = {"w": [3.0, 2.0, 1.0], "a": [1.0, 0.0, 3.0], "upper": np.full(3, np.inf)}
    statement = others | {"eta": "w*y", "phi": "a*y", "capacity": 7, "users": users, "integer": integer}
    users["upper"][refused(UnboundedError, statement).rows] = 5
    assert assert_solved(statement).objective == pytest.approx(31)


@pytest.mark.parametrize("constraints", ["own use", "several"])
def test_more_time_finishes_a_search(constraints):
    solver = compiled(eta="w*y**2/(4 + y**2)", users=USERS, method="BB", **CONSTRAINTS[constraints])
    with pytest.raises(ConvergenceError, match=r"[Rr]aise time_limit"):
        solver.solve(time_limit=1e-9)
    assert solver.solve(time_limit=60).certified
