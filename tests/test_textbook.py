"""Textbook functions, judged in 50-digit arithmetic that shares nothing with the library but its parser."""

import mpmath
import numpy as np
import pytest
import sympy as sp
from shortcuts import compiled
from textbook import CONCAVE, NOT_CONCAVE

import symalloc
from symalloc.symbolic.model.parser import parse


def users_of(lower, upper, columns):
    return {name: np.broadcast_to(values, 3) for name, values in {"lower": lower, "upper": upper, **columns}.items()}


def exact_function(text, users, row):
    expression = parse(text, "eta")
    symbols = sorted(expression.free_symbols - {sp.Symbol("y")}, key=str)
    function = sp.lambdify([sp.Symbol("y"), *symbols], expression, "mpmath")
    return lambda y: function(mpmath.mpf(y), *(mpmath.mpf(float(users[symbol.name][row])) for symbol in symbols))


def assert_optimal(text, users, solution, capacity):
    """At the reported price, no user gains by moving, near or far. With feasibility, that proves optimality."""
    assert solution.y.sum() == pytest.approx(capacity, rel=1e-9)
    price, total = solution.capacity_price, 0
    for row, y in enumerate(solution.y):
        eta, lower, upper = exact_function(text, users, row), users["lower"][row], users["upper"][row]
        assert lower <= y <= upper
        with mpmath.workdps(80):
            here = mpmath.mpf(y) + mpmath.mpf("1e-30") * (int(y == lower) - int(y == upper))  # the limit at a bound
            total += eta(here)
            for step in (sign * 10.0**power for sign in (-1, 1) for power in range(-6, 2)):
                if lower < y + step < upper:
                    gain = eta(here + step) - eta(here) - price * step
                    assert gain <= 1e-8 * abs(price * step) + 1e-13, (row, step)
    assert solution.objective == pytest.approx(float(total), rel=1e-11, abs=1e-13)


@pytest.mark.parametrize("name", CONCAVE)
@pytest.mark.long_list
def test_concave_function_is_proved_and_solved(name, backend):
    text, lower, upper, columns, has_inverse = CONCAVE[name]
    users = users_of(lower, upper, columns)
    least = np.maximum(users["lower"], -2)
    room = np.minimum(users["upper"] - least, 4).sum()
    solver = compiled(backend, eta=text, users=users, capacity=0, sense="==")
    for capacity in least.sum() + room * np.array([0.15, 0.5, 0.85]):
        solution = solver.solve(capacity=capacity)
        assert solution.certified
        assert_optimal(text, users, solution, capacity)
    assert solver.terms[0].inverse is not None or not has_inverse


@pytest.mark.parametrize("name", NOT_CONCAVE)
def test_other_function_is_refused_with_its_row(name):
    text, lower, upper, columns, error, row = NOT_CONCAVE[name]
    users = users_of(lower, upper, columns)
    with pytest.raises(getattr(symalloc, error)) as caught:
        compiled(eta=text, users=users, capacity=3).solve()
    assert (caught.value.role, caught.value.row) == ("eta", row)
    assert users["lower"][row] <= caught.value.point <= users["upper"][row]
    assert f"row {row}" in str(caught.value)
