"""Proofs and refutations of random expressions, against 60-digit sampling."""

import warnings

import mpmath
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from shortcuts import compiled, solved

import symalloc
from symalloc.symbolic.model.parser import parse

UNARY = (
    "exp({})", "log({})", "sqrt({})", "-({})", "({})**2", "({})**3", "1/({})", "({})**1.5", "tanh({})", "atan({})",
    "sin({})", "cosh({})", "erf({})", "asinh({})", "Abs({})", "log(1 + {})", "exp(-({}))",
)  # fmt: skip
BINARY = ("({}) + ({})", "({}) - ({})", "({})*({})", "({})/({})", "Min({}, {})", "Max({}, {})")


def random_text(rng, depth):
    if depth == 0:
        return str(rng.choice(["y", "y", "a*y", "y - a", "y + 1", "a"]))
    if rng.random() < 0.6:
        return str(rng.choice(UNARY)).format(random_text(rng, depth - 1))
    return str(rng.choice(BINARY)).format(random_text(rng, depth - 1), random_text(rng, rng.integers(depth)))


def sampled(text, a, points):
    """The exact values, with None where the function is not real."""
    function = sp.lambdify(sp.symbols("y a"), parse(text, "eta"), "mpmath")
    for point in points:
        try:
            value = mpmath.mpmathify(function(point, mpmath.mpf(a)))
        except (ZeroDivisionError, TypeError):
            value = None
        yield value if isinstance(value, mpmath.mpf) and mpmath.isfinite(value) else None


def second_differences(values):
    return [left - 2 * middle + right for left, middle, right in zip(values, values[1:], values[2:], strict=False)]


def verdict_of(text, users):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", symalloc.ConvexityWarning)
        try:
            return solved(eta=text, users=users, capacity=99)
        except symalloc.ConvergenceError as error:
            assert not error.solution.certified
        except (symalloc.ConvexityError, symalloc.DomainError) as error:
            return error
        except (symalloc.InputError, symalloc.InfeasibleError):
            pass  # a constant such as log(-1), or a function that is nowhere finite
    return None


@settings(max_examples=60)
@given(st.integers(0, 2**32 - 1))
def test_no_false_proof_and_no_false_refusal(seed):
    rng = np.random.default_rng(seed)
    text = f"{rng.choice(['', '-'])}({random_text(rng, rng.integers(1, 4))})"
    a, lower, width = (float(rng.choice(values)) for values in ([0.5, 1, 2, -1], [0, 0, 0.3, 1, -1], [0.2, 1, 3]))
    verdict = verdict_of(text, {"a": [a], "lower": lower, "upper": lower + width})
    with mpmath.workdps(60):
        points = [lower + width * (k + mpmath.sqrt(0.3)) / 200 for k in range(200)]
        if isinstance(verdict, symalloc.Solution) and verdict.certified:
            values = list(sampled(text, a, points))
            assert None not in values, text
            assert max(second_differences(values)) <= 1e-50 * max(1, *map(abs, values)), text
            assert max(values) <= verdict.objective + 1e-8 * max(1, abs(verdict.objective)), text
        elif isinstance(verdict, symalloc.ConvexityError):
            near = list(sampled(text, a, [verdict.point + k * mpmath.mpf("1e-13") for k in (-1, 0, 1)]))
            assert None in near or second_differences(near)[0] > 0, text
        elif isinstance(verdict, symalloc.DomainError):
            near = list(sampled(text, a, [verdict.point + k * mpmath.mpf("1e-13") for k in (-1, 0, 1)]))
            assert lower <= verdict.point <= lower + width, text
            assert None in near or max(map(abs, near)) > 1e6, text


def test_a_refusal_gives_the_range_that_would_be_valid():
    with pytest.raises(symalloc.ConvexityError, match=r"(?s)y\*\*2.*row 1.*from 1\.15471 to inf"):
        solved(eta="y**2/(k**2 + y**2)", users={"k": [0.1, 2], "lower": 0.5}, capacity=5)


@pytest.mark.parametrize(
    ("eta", "least", "most"), [("-1/(y - 2)**2", 2 - 1e-9, 2 + 1e-9), ("sqrt(y - 2)", 0, 2), ("sqrt(2 - y)", 2, 5)]
)
def test_a_domain_error_carries_a_point_that_shows_it(eta, least, most):
    with pytest.raises(symalloc.DomainError) as caught:
        solved(eta=eta, users={"upper": [5]}, capacity=5)
    assert least <= caught.value.point <= most


def test_a_proof_can_rest_on_a_relation_between_columns():
    users = {"r": [1, 50], "lower": [1, 50]}
    solver = compiled(eta="sqrt(y - r)", users=users, capacity=53)
    np.testing.assert_allclose(solver.solve().y, [2, 51])
    with pytest.raises(symalloc.DomainError):
        solver.solve(users={"r": [50, 1]})


@pytest.mark.parametrize("role", ["mu", "phi"])
def test_costs_are_checked_on_the_range_of_their_class(role):
    problem = {"eta": "y", role: "x**3", "classes": {"class": [0, 1]}, "capacity": 1}
    assert solved(**problem, users={"class": [0, 1, 1], "lower": [0, -1, 1], "upper": 2}).certified
    with pytest.raises(symalloc.ConvexityError) as caught:
        solved(**problem, users={"class": [0, 1, 1], "lower": [0, -1, 0.9], "upper": 2})
    assert (caught.value.role, caught.value.row) == (role, 1)


def test_what_is_undecided_warns_and_is_not_certified(monkeypatch):
    monkeypatch.setattr("symalloc.numeric.proofs.subdivision.MOST_ROUNDS", 1)
    with pytest.warns(symalloc.ConvexityWarning, match="neither prove nor refute"):
        solution = solved(eta="sin(y)*cos(y) - 1.1*y**2", users={"upper": [9]}, capacity=9)
    assert not solution.certified
    assert "NOT certified" in repr(solution)
