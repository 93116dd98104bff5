"""Steps and jumps are found where exact arithmetic puts them, however SymPy spells their arguments."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from shortcuts import compiled, solved

import symalloc

Y = sp.Symbol("y")
# Each fee first reaches 2 at y = 98.
TWO_PACKS = [
    "floor(y/49)",
    "floor((y + 49)/49) - 1",
    "floor(3*y/147)",
    "floor(y/(7*seven))",
    "-ceiling(-y/49)",
    "floor((y - 5)/93)*2",
    "Piecewise((2, y/49 >= 2), (0, True))",
    "2*Heaviside(y/49 - 2, 1)",
    "Min(2, 2*sign(y/49 - 2) + 2)",
    sp.floor(Y / 49.0),
]


@pytest.mark.parametrize("integer", [True, False])
@pytest.mark.parametrize("fee", TWO_PACKS, ids=str)
def test_a_number_that_divides_loses_no_step(fee, integer):
    users = {"upper": [98], "seven": [7]}
    solution = solved(eta=fee, users=users, capacity=98, integer=integer, method="BB")
    assert (solution.objective, solution.y[0], solution.certified) == (2, 98, True)


def test_nor_does_one_that_differs_by_row():
    sizes = [49, 103, 107]
    users = {"upper": [2 * size for size in sizes]}
    solution = solved(eta=[f"floor(y/{size})" for size in sizes], users=users, capacity=999, integer=True, method="BB")
    assert solution.objective == 6


@pytest.mark.parametrize(("upper", "most"), [("budget/49", 2), ("floor(budget/49)", 2), ("0.29*(budget + 2)", 29)])
def test_nor_does_a_bound_on_whole_amounts(upper, most):
    assert solved(eta="y", users={"budget": [98]}, upper=upper, capacity=999, integer=True).y == [most]


def test_the_gradient_counts_the_same_steps():
    solution = solved(eta="w*floor(y/49)", users={"w": [3.0]}, upper=200, capacity=98, integer=True, method="BB")
    assert solution.gradient("w") == [2]


def test_an_amount_on_a_rounded_jump_is_on_its_step_in_exact_arithmetic():
    solver = compiled(eta="floor(y/q) - y/1000", users={"q": [1.0], "upper": 50}, capacity=1, method="BB")
    for tenths, packs in itertools.product([1, 3, 7, 11, 23], [3, 6, 7]):
        size = tenths / 10
        solution = solver.solve(users={"q": [size]}, capacity=tenths * packs / 10)
        y = solution.y[0]
        assert solution.objective == pytest.approx(packs - y / 1000)
        assert math.floor(y / size) == packs
        assert (2 * y).is_integer() or math.floor(Fraction(y) / Fraction(size)) == packs


@pytest.mark.parametrize("condition", ["y > 5", "y/3 > 5/3", "2*y > 10"])
def test_a_strict_threshold_is_not_passed_by_rounding(condition):
    fee = f"Piecewise((9, {condition}), (0, True))"
    assert solved(eta=fee, users={"upper": [8]}, capacity=5, method="BB").objective == 0


@pytest.mark.parametrize(
    ("fee", "function"),
    [
        ("Min(y - floor(y), 0.3) - y/10", lambda y: np.minimum(y - np.floor(y), 0.3) - y / 10),
        ("Min(3*ceiling(y/2), y + 4) - y", lambda y: np.minimum(3 * np.ceil(y / 2), y + 4) - y),
        ("y/2 - Abs(y - 2*floor(y/2) - 0.5)", lambda y: y / 2 - np.abs(y - 2 * np.floor(y / 2) - 0.5)),
        ("Min(sqrt(y), floor(y)) - y/4", lambda y: np.minimum(np.sqrt(y), np.floor(y)) - y / 4),
        ("Piecewise((y, y < 2*floor(y) - 3), (-y, True))", lambda y: np.where(y < 2 * np.floor(y) - 3, y, -y)),
        ("Min(y*exp(-y/3), floor(y)/2)", lambda y: np.minimum(y * np.exp(-y / 3), np.floor(y) / 2)),
    ],
)
def test_a_step_inside_a_kink(fee, function):
    solver = compiled(eta=fee, users={"upper": [7]}, capacity=6.75, method="BB")
    solution = solver.solve()
    on_grid = function(np.arange(67_501) / 10_000).max()
    assert solution.certified
    assert on_grid - 1e-9 <= solution.objective <= on_grid + 2e-4
    assert solution.objective == pytest.approx(function(solution.y[0]))
    assert "_middle" not in solver.explain().split("Second derivative")[0]


@pytest.mark.parametrize("integer", [True, False])
@pytest.mark.parametrize(
    ("cost", "least"), [("y + exp(k - y)", 801), ("cosh(y - k)", 1), ("Max(cosh(y - k), 2) + Abs(y - k)", 2)]
)
def test_an_overflow_forbids_no_other_amount(cost, least, integer):
    problem = {"cost": cost, "phi": "2*y", "users": {"k": [800], "upper": [5000]}, "capacity": 9000}
    solution = solved(**problem, integer=integer, method="BB" if not integer else "auto")
    assert solution.objective == pytest.approx(least, rel=1e-9)


def test_an_infinite_piece_still_does():
    with pytest.raises(symalloc.InfeasibleError):
        solved(cost="Piecewise((oo, y < 5), (y, True))", users={"upper": [9]}, capacity=4, method="BB")


def test_the_gradient_on_a_kink_within_a_step():
    solution = solved(eta="Min(y - floor(y), q) - y/10", users={"q": [0.3], "upper": 5}, capacity=9, method="BB")
    assert solution.gradient("q") == pytest.approx([0.9])
    problem = {"eta": "Min(y - q*floor(y/q), 0.5) + floor(y/q) - y/9", "users": {"q": [2.0], "upper": 4.2}}
    assert solved(**problem, capacity=9, method="BB").gradient("q") == pytest.approx([-2])
    problem = {"eta": "Min(2*ceiling(y/q), y) - y/9 - 9*Max(y - 2.5, 0)", "users": {"q": [2.4], "upper": 4.2}}
    assert solved(**problem, capacity=9, method="BB").gradient("q") == pytest.approx([0])
    problem = {"eta": "Min(floor(y/q), 9 - y/4) - y/9", "users": {"q": [2.0], "upper": 5}}
    assert solved(**problem, capacity=9, method="BB").gradient("q") == pytest.approx([-2 / 9])
