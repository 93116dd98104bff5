"""Inverses, Newton steps, samples and `start` only propose. However wrong, they cost passes and nothing else."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paper_families import family
from shortcuts import compiled, solved

from symalloc.numeric.methods.bs import MOST_PASSES
from symalloc.runtime.bracket import MOST_STEPS, search

LIARS = {  # from a point, the side on which the root lies, and random numbers
    "silent": lambda at, side, rng: side * np.inf,
    "timid": lambda at, side, rng: np.nextafter(at, side * np.inf),
    "creeping": lambda at, side, rng: at + side * (1e-3 * np.abs(at) + 1e-300),
    "wild": lambda at, side, rng: np.nextafter(at + side * 10.0 ** rng.uniform(-320, 300, len(at)), side * np.inf),
}


@pytest.mark.parametrize("liar", LIARS)
@settings(max_examples=25)
@given(st.lists(st.floats(-1e290, 1e290), min_size=1, max_size=20))
def test_a_bracket_closes_within_its_stated_steps(liar, roots):
    roots, rng, steps = np.array(roots), np.random.default_rng(0), []

    def aim(at):
        steps.append(at)
        return LIARS[liar](at, np.where(at < roots, 1.0, -1.0), rng)

    with np.errstate(all="ignore"):
        found = search(aim, np.full(len(roots), -1e300), np.full(len(roots), 1e300), np.ones(len(roots)))
    assert len(steps) < MOST_STEPS
    np.testing.assert_allclose(found, roots, rtol=5e-16, atol=1e-323)


def wrong(true, position, change):
    def function(at, *row):
        results = list(true(at, *row))
        results[position] = change(results[position] + 0 * at)
        function.calls += 1
        return tuple(results)

    function.calls = 0
    return function


CHANGES = {"nan": lambda v: v * np.nan, "negated": lambda v: -v, "tiny": lambda v: 1e-6 * v, "large": lambda v: 30 * v}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    ("name", "position"), [("eta_inverse", 0), ("eta_slopes", 1), ("mu_slopes", 1), ("phi_slopes", 1)]
)
@pytest.mark.long_list
def test_a_wrong_inverse_or_curvature_changes_only_the_work(name, position, change, network, monkeypatch):
    solver = compiled(**network | {"phi": "exp(x/3)", "capacity": 3.3})
    right, functions = solver.solve(), solver._route.engine.backend.functions
    monkeypatch.setitem(functions, name, wrong(functions[name], position, CHANGES[change]))
    solution = solver.solve()
    np.testing.assert_allclose(solution.y, right.y, rtol=1e-9)
    assert functions[name].calls and solution.stats.passes <= MOST_PASSES


@pytest.mark.parametrize("name", ["Q", "LG"])
def test_a_wrong_inverse_cannot_mislead_a_large_solve(name, monkeypatch):
    solver = compiled(**family(name, 20_000, 2))
    right, functions = solver.solve(), solver._route.engine.backend.functions
    monkeypatch.setitem(functions, "eta_inverse", wrong(functions["eta_inverse"], 0, lambda v: 1.3 * v))
    np.testing.assert_allclose(solver.solve().y, right.y, atol=1e-10)
    assert functions["eta_inverse"].calls


def stranger(price):
    """The solution of another problem in four classes, with this capacity price and class prices far from it."""
    users = {"class": [0, 1, 2, 3], "w": [price, 0, 0, 0], "lower": [0, 1, 1, 1], "upper": [2, 1, 1, 1]}
    if price == np.inf:
        return solved(eta="sqrt(y)", users={"class": users["class"]}, capacity=0)
    return solved(eta="w*y", mu="c*x", users=users, classes={"c": [0, 1e80, -1e80, 1]}, capacity=4, sense="==")


@pytest.mark.parametrize("price", [0.0, 1e-300, -1e80, 1e80, np.inf])
@pytest.mark.parametrize("name", ["L", "Q", "E"])
def test_a_wrong_start_changes_only_the_work(name, price):
    solver, start = compiled(**family(name, 40, 4)), stranger(price)
    assert start.capacity_price == pytest.approx(price, rel=1e-9, abs=0)
    right, solution = solver.solve(), solver.solve(start=start)
    np.testing.assert_allclose(solution.y, right.y, atol=1e-10)
    assert solution.certified and solution.stats.passes <= 300


@pytest.mark.parametrize("unit", [1e-40, 1e-6, 1e6, 1e40])
def test_a_wrong_start_changes_only_the_work_under_two_capacities(unit):
    users = {"w": np.array([1.0, 2.0, 3.0]), "c": [3, 1, 2]}
    solver = compiled(eta="w*log(y)", phi={"count": "y", "cost": "c*y"}, users=users, capacity={"count": 3, "cost": 5})
    right, start = solver.solve(), solver.solve(users={"w": unit * users["w"]})
    solution = solver.solve(start=start)
    np.testing.assert_allclose(solution.y, right.y, rtol=1e-8)
    assert solution.certified and solution.stats.passes != right.stats.passes
