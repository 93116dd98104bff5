"""Curved functions under several capacities or limits, with whole amounts or of any shape."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import symalloc

COUNT = "Piecewise((0, y <= 0), (1, True))"


def solved(**arguments):
    solution = symalloc.solve(symalloc.Problem(**arguments), method="BB", backend="numpy", time_limit=30)
    assert solution.certified
    return solution


@pytest.mark.parametrize(("worth", "unit"), [(1, 1), (1e-6, 1e9), (1e9, 1e-6)])
def test_a_count_of_users_has_the_local_prices_of_those_chosen(worth, unit):
    w = np.array([5.0, 9.0, 2.0, 7.0])
    solution = solved(
        eta="w*log(1 + y/k)",
        users={"w": worth * w, "k": unit},
        phi={"budget": "y", "count": COUNT},
        capacity={"budget": 6 * unit, "count": 2},
    )
    assert solution.y / unit == pytest.approx([0, 3.5, 0, 2.5], rel=1e-12)
    assert solution.capacity_price["budget"] == pytest.approx(2 * worth / unit, rel=1e-10)


@pytest.mark.parametrize("users", [3, 8, 30])
def test_thresholds_that_must_be_passed_do_not_fit_a_capacity_that_only_reaches_them(users):
    w = 1 + np.arange(users) / users
    winners = users // 2 + 1
    solution = solved(
        eta="Piecewise((0, y <= 5), (w, True))",
        users={"w": w, "upper": 8},
        phi={"a": "y", "b": COUNT},
        capacity={"a": 5 * winners, "b": users},
    )
    assert solution.objective == pytest.approx(w[::-1][: winners - 1].sum())


def test_thresholds_that_only_a_sum_of_limits_rules_out():
    pairs = LinearConstraint([[1, 1, 0, 1], [0, 1, 1, -1]], ub=[10, 10])
    users = {"w": [1, 1, 1, 0], "lower": [0, 0, 0, -9], "upper": 9}
    solution = solved(eta="Piecewise((0, y <= 5), (w, True))", users=users, limits={"pairs": pairs})
    assert solution.objective == 2


def test_a_concave_cost_is_least_at_the_best_vertex_of_constraints_that_alone_bound_it():
    rng = np.random.default_rng(0)
    matrix = np.vstack([np.eye(4) * 4 - 1, rng.uniform(-1, 2, (3, 4))])
    sides = rng.uniform(2, 6, 7)
    c = rng.uniform(1, 3, 4)
    faces, ends = np.vstack([matrix, -np.eye(4)]), np.append(sides, np.zeros(4))
    best = math.inf
    for chosen in map(list, itertools.combinations(range(11), 4)):
        if abs(np.linalg.det(faces[chosen])) > 1e-9:
            vertex = np.linalg.solve(faces[chosen], ends[chosen])
            if (faces @ vertex <= ends + 1e-9).all():
                best = min(best, -c @ (vertex - 1) ** 2)
    solution = solved(cost="-c*(y - 1)**2", users={"c": c}, limits={"faces": LinearConstraint(matrix, ub=sides)})
    assert solution.objective == pytest.approx(best, rel=1e-9)


def test_fixed_charges_need_no_upper_bounds():
    solution = solved(
        cost="Piecewise((0, y <= 0), (f + b*y, True))",
        users={"f": [100, 10, 40], "b": [1, 5, 2], "green": [0, 1, 1]},
        phi={"load": "y", "green": "green*y"},
        sense=">=",
        capacity={"load": 30, "green": 4},
    )
    assert solution.y == pytest.approx([0, 0, 30])


def test_convex_rows_need_no_bounds():
    targets = np.array([1234.4, -77.7, 0.45])
    solution = solved(
        cost="(y - t)**2",
        users={"t": targets, "lower": -math.inf, "sign": [1, -1, 1]},
        phi={"sum": "y", "other": "sign*y"},
        sense={"sum": "==", "other": "<="},
        capacity={"sum": 1157, "other": 5000},
        integer=True,
    )
    assert solution.y.tolist() == [1234, -78, 1]


def test_an_optimum_of_zero_is_certified():
    solution = solved(
        cost="Min((y - t)**2, 1)",
        users={"t": [1, 2, 3], "upper": 9},
        phi={"a": "y", "b": "t*y"},
        capacity={"a": 7, "b": 20},
    )
    assert solution.y == pytest.approx([1, 2, 3])


def test_a_curved_gain_without_end_is_unbounded():
    problem = symalloc.Problem(
        eta="sqrt(y)", users={"c": [1, 0]}, phi={"a": "c*y", "b": "2*c*y"}, capacity={"a": 3, "b": 9}, integer=True
    )
    with pytest.raises(symalloc.UnboundedError):
        symalloc.solve(problem, backend="numpy", time_limit=30)


def test_a_nonconvex_row_that_nothing_bounds_is_refused_with_advice_that_works():
    arguments = {"eta": "sin(y)", "phi": {"a": "c*y", "b": "2*c*y"}, "capacity": {"a": 1, "b": 9}}
    with pytest.raises(symalloc.InputError, match="position 1.*`upper`"):
        solved(users={"c": [1, 0]}, **arguments)
    assert solved(users={"c": [1, 0], "upper": 20}, **arguments).objective == pytest.approx(1 + math.sin(1))


def test_s_curves_under_running_totals_and_two_curved_uses_match_enumeration():
    rng = np.random.default_rng(1)
    w, k = rng.uniform(2, 6, (2, 4))
    grid = np.array(list(itertools.product(range(9), repeat=4)), float)
    fits = (grid.cumsum(axis=1) <= [4, 9, 11, 17]).all(axis=1)
    fits &= ((grid**2).sum(axis=1) <= 70) & (np.sqrt(grid).sum(axis=1) <= 6.5)
    solution = solved(
        eta="w*y**3/(k**3 + y**3)",
        users={"w": w, "k": k, "upper": 8, "step": range(4), "stock": [4, 9, 11, 17]},
        phi={"heat": "y**2", "setting": "sqrt(y)"},
        capacity={"heat": 70, "setting": 6.5},
        limits={"stock": symalloc.Limit(along="step", upper="stock")},
        integer=True,
    )
    assert solution.objective == pytest.approx((w * grid**3 / (k**3 + grid**3)).sum(axis=1)[fits].max())


def test_a_steep_wall_and_wide_bounds_do_not_hide_the_optimum():
    solution = solved(
        cost="y + exp((k - y)/t)",
        users={"k": [3, 4], "t": 0.01, "upper": [9, 1e12]},
        phi={"a": "y", "b": "-k*y"},
        capacity={"a": 1e15, "b": 0},
    )
    assert solution.y == pytest.approx(np.array([3, 4]) + 0.01 * math.log(100))


def test_a_thousand_whole_amounts_get_the_units_of_most_worth():
    w = np.random.default_rng(2).uniform(1, 5, 1200)
    is_first = np.arange(1200) < 600
    solution = solved(
        eta="w*log(1 + y)",
        users={"w": w, "upper": 6, "first": 1.0 * is_first},
        phi={"a": "first*y", "b": "(1 - first)*y"},
        capacity={"a": 1000, "b": 2500},
        integer=True,
    )
    worths = np.outer(w, np.diff(np.log1p(np.arange(7))))
    best = np.sort(worths[is_first], axis=None)[-1000:].sum() + np.sort(worths[~is_first], axis=None)[-2500:].sum()
    assert solution.objective == pytest.approx(best, rel=1e-9)


def test_a_use_that_jumps_at_zero_beside_a_cusp():
    """The steps allow amounts up to 2, the distance from 3 those from 1.2, and the root those up to 1.5."""
    phi = {"root": "sqrt(y)", "steps": "ceiling(y/2)", "near": "Abs(y - 3)"}
    capacity = {"root": 1.5**0.5, "steps": 1, "near": 1.8}
    problem = symalloc.Problem(eta="y*log(1 + 2/(y + 1))", phi=phi, capacity=capacity, users={"upper": [4]})
    assert symalloc.solve(problem, method="BB", backend="numpy").y == pytest.approx([1.5])
