"""`interp` bounds only the branch that holds it, and a NumPy polynomial is one function."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import Chebyshev, Polynomial
from shortcuts import compiled, solved

import symalloc

UNITS = {"mw": [[20, 35, 50], [20, 50], [10, 30]], "dollars": [[500, 650, 900], [600, 1100], [400, 700]]}
OFF_OR_ON = [
    "Piecewise((0, y <= 0), (interp(y, mw, dollars), True))",
    "Piecewise((interp(y, mw, dollars), y > 0), (0, True))",
    "2*Piecewise((0, y <= 0), (interp(-y, down, reversed)/2, True))",
    "Piecewise((0, y <= 0), (Piecewise((interp(y, mw, dollars), y < 99), (oo, True)), True))",
]


def cheapest(load):
    def cost(unit, y):
        mw, dollars = UNITS["mw"][unit], UNITS["dollars"][unit]
        return 0 if y == 0 else np.interp(y, mw, dollars, np.inf, np.inf)

    plans = (plan for plan in itertools.product(range(0, 55, 5), repeat=3) if sum(plan) == load)
    return min(sum(itertools.starmap(cost, enumerate(plan))) for plan in plans)


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("cost", OFF_OR_ON)
def test_a_unit_is_off_or_on_its_table(cost, integer):
    users = UNITS | {
        "down": [[-point for point in own[::-1]] for own in UNITS["mw"]],
        "reversed": [own[::-1] for own in UNITS["dollars"]],
    }
    solver = compiled(cost=cost, users=users, capacity=45, sense="==", integer=integer, method="BB")
    for load in (0, 10, 25, 45, 60, 95, 130):
        solution = solver.solve(capacity=load)
        assert solution.certified
        assert solution.objective == pytest.approx(cheapest(load))
    for load in (5, 135):
        with pytest.raises(symalloc.InfeasibleError):
            solver.solve(capacity=load)


def test_the_gap_between_off_and_the_table_is_not_convex():
    with pytest.raises(symalloc.ConvexityError, match="BB"):
        solved(cost=OFF_OR_ON[0], users=UNITS, capacity=45, sense="==")


def test_a_lower_bound_within_that_gap_leaves_a_convex_problem():
    solution = solved(cost=OFF_OR_ON[0], users=UNITS, lower=5, capacity=65, sense="==")
    np.testing.assert_allclose(solution.y, [35, 20, 10])


def test_a_table_that_carries_on_from_a_line(backend):
    users = {"points": [[2, 4, 6]], "values": [[6, 10, 11]]}
    solver = compiled(
        backend, eta="Piecewise((3*y, y < 2), (interp(y, points, values), True))", users=users, capacity=1
    )
    assert [solver.solve(capacity=own).objective for own in (1, 3, 9)] == pytest.approx([3, 8, 11])
    assert solver.solve(capacity=9).y == [6]


def test_a_column_chooses_the_rows_that_have_a_table():
    users = {"tabled": [1, 0], "points": [[0, 1], [0, 1]], "values": [[0, 5], [0, 0]]}
    solution = solved(
        eta="Piecewise((interp(y, points, values), tabled > 0), (sqrt(y), True))", users=users, capacity=10
    )
    np.testing.assert_allclose(solution.y, [1, 9])


def test_a_tariff_that_starts_after_a_free_amount():
    tariff = "Piecewise((0, x <= 2), (interp(x, points, values), True))"
    parameters = {"points": [2, 4, 6], "values": [0, 1, 3]}
    solver = compiled(eta="2*y", mu=tariff, users={"upper": [9, 9]}, parameters=parameters, capacity=1)
    assert [solver.solve(capacity=own).objective for own in (1, 99)] == pytest.approx([2, 9])


def test_bounds_that_leave_only_the_gap():
    with pytest.raises(symalloc.InputError, match="row 0"):
        solved(cost=OFF_OR_ON[0], users=UNITS, lower=5, upper=15, capacity=45)


FIT = np.linspace(0, 4, 9), 5 * np.linspace(0, 4, 9) - np.linspace(0, 4, 9) ** 2


@pytest.mark.parametrize(
    "fee", [np.poly1d([-1, 5, 0]), Polynomial([0, 5, -1]), Polynomial.fit(*FIT, 2), Chebyshev.fit(*FIT, 2)]
)
def test_a_polynomial_is_one_function(fee):
    solution = solved(eta=fee, users={"upper": [10, 10, 10]}, capacity=6)
    np.testing.assert_allclose([*solution.y, solution.objective], [2, 2, 2, 18])


def test_polynomials_by_row_and_for_classes():
    fees = [np.poly1d([-1, 6, 0]), np.poly1d([-1, 8, 0])]
    solution = solved(eta=fees, mu=Polynomial([0, 0, 0.5]), phi=np.poly1d([2, 0]), users={"upper": 9}, capacity=99)
    np.testing.assert_allclose(solution.y, [1.25, 2.25])


@pytest.mark.parametrize("fee", [{"y", "2*y"}, pd.DataFrame({"y": ["log(y)", "y"], "w": 1}), np.poly1d([1j, 0])])
def test_a_collection_with_no_order_of_rows_is_refused(fee):
    with pytest.raises(symalloc.InputError):
        solved(eta=fee, users={"w": [1, 2]}, capacity=1)


@pytest.mark.parametrize(("method", "lower", "load"), [("BB", 0, 60), ("BB", 0, 65), ("BB", 0, 95), ("auto", 5, 60)])
def test_the_gradient_follows_the_ends_of_a_table(method, lower, load):
    units = {"mw": np.array([[20.0, 50], [21, 48], [10, 30]]), "dollars": [[500, 900], [400, 1100], [300, 790]]}
    solver = compiled(cost=OFF_OR_ON[0], users=units, lower=lower, capacity=load, sense="==", method=method)
    expected = np.zeros((3, 2))
    for place in np.ndindex(3, 2):
        step = np.zeros((3, 2))
        step[place] = 1e-4
        up, down = (solver.solve(users={"mw": units["mw"] + side * step}).objective for side in (1, -1))
        expected[place] = (up - down) / 2e-4
    np.testing.assert_allclose(solver.solve().gradient("mw"), expected, atol=1e-2)
