"""Small problems whose answers can be worked out on paper."""

from math import inf

import numpy as np
import pytest
from shortcuts import solved

import symalloc

ANSWERS = {  # name: (problem, y, capacity price)
    "users share a tie by room": (dict(eta="2*y", users={"lower": [0, 1], "upper": [1, 4]}, capacity=3), [0.5, 2.5], 2),
    "classes share first": (
        dict(eta="y", users={"class": [0, 0, 1], "upper": [2, 6, 4]}, classes={"upper": [2, 4]}, capacity=3),
        [0.25, 0.75, 2],
        1,
    ),
    "endless rooms take it all, equally": (dict(eta="y", users={"upper": [1, inf, inf]}, capacity=4), [0, 2, 2], 1),
    "at no price the indifferent take the least": (
        dict(eta="a*y", users={"a": [1, 0], "lower": [0, 1], "upper": 3}, capacity=9),
        [3, 1],
        0,
    ),
    "an equality can have a negative price": (
        dict(eta="-a*y**2/2", users={"a": [1, 2]}, capacity=3, sense="=="),
        [2, 1],
        -2,
    ),
    "linear rows among quadratic ones": (
        dict(eta="b*y - a*y**2/2", users={"a": [1, 0, 0], "b": [5, 3, 1], "upper": 4}, capacity=5),
        [2, 3, 0],
        3,
    ),
    "negative and pinned bounds": (
        dict(eta="-(y - d)**2", users={"d": [-4, 0, 2], "lower": [-inf, 1, -1], "upper": [0, 1, inf]}, capacity=-3),
        [-5, 1, 1],
        2,
    ),
    "a falling phi forces growth": (
        dict(eta="-y", phi="exp(-x)", users={"upper": [9]}, capacity=np.exp(-2)),
        [2],
        np.exp(2),
    ),
    "a class floor binds": (
        dict(eta="w*log(y)", users={"class": [0, 1], "w": [9, 1]}, classes={"lower": [0, 4]}, capacity=10),
        [6, 4],
        1.5,
    ),
    "a class without users": (
        dict(eta="log(y)", phi="x + 1", users={"class": ["b"]}, classes={"class": ["a", "b"]}, capacity=4),
        [2],
        0.5,
    ),
    "a kink in the cost holds the class": (
        dict(eta="2*y", mu="Max(x, 3*x - 4)", users={"upper": [3, 1]}, capacity=9),
        [1.5, 0.5],
        0,
    ),
    "a free user takes up the slack at a price that cancels": (
        dict(
            eta="a*y",
            mu="0.4415*x",
            phi="2.612*x",
            sense="==",
            capacity=2.612,
            users={"a": [0, 2], "lower": [-inf, 1], "upper": [inf, 2]},
        ),
        [-1, 2],
        -0.4415 / 2.612,
    ),
    "no finite price exists": (dict(eta="sqrt(y)", users={"upper": [1, 1]}, capacity=0), [0, 0], inf),
    "no capacity at all": (dict(eta="w*y - y**2/2", users={"w": [1, 2]}, capacity=inf), [1, 2], 0),
    "no users": (dict(eta="w*y", users={"w": []}, capacity=1), [], 0),
}


@pytest.mark.parametrize("method", ["auto", "BS"])
@pytest.mark.parametrize("name", ANSWERS)
def test_answer(name, method):
    problem, y, price = ANSWERS[name]
    solution = solved(method=method, **problem)
    np.testing.assert_allclose(solution.y, y, atol=1e-10)
    assert solution.capacity_price == pytest.approx(price, abs=1e-9)
    assert abs(solution.gap) < 1e-9


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (dict(users={"lower": [1, 2]}, capacity=2), (3, inf)),
        (dict(users={"lower": [1, 2], "upper": 4}, capacity=9, sense="=="), (3, 8)),
        (dict(phi="(x - 1)**2 + 2", users={"upper": [5]}, capacity=1), (2, inf)),
    ],
)
def test_infeasible_capacity_comes_with_the_range_that_works(problem, expected):
    with pytest.raises(symalloc.InfeasibleError) as caught:
        solved(eta="log(1 + y)", **problem)
    assert caught.value.capacity_range == pytest.approx(expected)


@pytest.mark.parametrize("wide", [1e10, 1e17, inf])
def test_wide_bounds_do_not_widen_what_counts_as_feasible(wide):
    users = {"class": [0, 1], "lower": [-wide, 4], "upper": [wide, 4]}
    problem = dict(eta="y", mu="Max(0, x)**2/99", phi="(x - 0.7)**2/3", users=users)
    with pytest.raises(symalloc.InfeasibleError):
        solved(**problem, capacity=3.6)
    np.testing.assert_allclose(solved(**problem, capacity=3.66).y, [1, 4])


def test_conflicting_class_bounds_name_the_class():
    with pytest.raises(symalloc.InfeasibleError, match="'b'.*at least 5.*at most 1") as caught:
        solved(
            eta="y", users={"class": ["a", "b"], "upper": 1}, classes={"class": ["a", "b"], "lower": [0, 5]}, capacity=9
        )
    assert caught.value.row == 1


def test_a_pole_that_one_class_cannot_avoid_names_it():
    with pytest.raises(symalloc.InfeasibleError, match="finite objective") as caught:
        solved(eta="log(y)", users={"class": [0, 1]}, classes={"upper": [1, 0]}, capacity=1)
    assert caught.value.row == 1


def test_a_pole_that_cannot_be_avoided_is_infeasible():
    with pytest.raises(symalloc.InfeasibleError, match="finite objective"):
        solved(eta="log(y)", users={"upper": [1, 1]}, capacity=0)


@pytest.mark.parametrize("eta", ["y", "log(1 + y)", "1 - 1/(1 + y)"])
def test_unbounded_problem_names_the_users_that_grow(eta):
    with pytest.raises(symalloc.UnboundedError) as caught:
        solved(
            eta=eta, phi="e*x", users={"class": [0, 1, 1], "upper": [inf, 1, inf]}, classes={"e": [1, 0]}, capacity=1
        )
    assert caught.value.rows == [2]


def test_two_users_that_trade_without_end_are_unbounded():
    users = {"a": [-0.5, 1, 0], "lower": [-inf, -0.5, -1], "upper": [inf, inf, 1]}
    with pytest.raises(symalloc.UnboundedError) as caught:
        solved(eta="a*y", mu="x/2", users=users, classes={"lower": [0]}, capacity=9)
    assert caught.value.rows == [0, 1]
