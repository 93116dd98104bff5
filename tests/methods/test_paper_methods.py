import itertools

import numpy as np
import pytest
from paper_families import family
from peers import judge
from reproduce_paper import METHODS
from shortcuts import compiled, solved

import symalloc

OTHERS = ("DML", "DMLA", "DMLS", "DMLAS", "CGDM0", "CGDMB")


def _paper_runs():
    for name, contested in itertools.product(METHODS, (False, True)):
        for method in METHODS[name]:
            slow = contested and name in ("Q", "EQ") and method.startswith("CGDM")  # they take very many steps
            yield pytest.param(name, method, contested, marks=[pytest.mark.thorough] * slow)


@pytest.mark.parametrize(("name", "method", "contested"), list(_paper_runs()))
@pytest.mark.long_list
def test_reaches_the_tolerance_with_an_honest_gap(name, method, contested):
    case = family(name, contested=contested)
    best, solution = solved(**case), solved(method=method, tol=1e-4, **case)
    value, scale, breach = judge(case, solution.y)
    assert solution.method == method
    assert breach <= 1e-9
    assert solution.objective == pytest.approx(value, abs=1e-12 * scale)
    assert best.objective - value - 1e-12 * scale <= solution.gap <= 1e-4 * scale + 1e-12


@pytest.mark.parametrize("method", OTHERS)
@pytest.mark.compiled_if_thorough
def test_takes_lower_bounds_an_equality_and_mixed_shapes(method, backend):
    problem = {
        "eta": ["3*y", "y + 1", "2*y", "y/2"] if "S" in method else ["3*log(1 + y)", "y", "2*y - y**2", "sqrt(1 + y)"],
        "mu": ["x**2/4", "exp(x/3)"],
        "users": {"class": [0, 0, 1, 1], "lower": [0.5, -1, 0, 0.2], "upper": 2},
        "capacity": 5,
        "sense": "==",
    }
    best, solution = solved(**problem), solved(backend=backend, method=method, tol=1e-4, **problem)
    assert solution.y.sum() == pytest.approx(5, rel=1e-9)
    assert -1e-9 <= best.objective - solution.objective <= solution.gap + 1e-9 < 2e-3


@pytest.mark.parametrize(("adaptive", "plain"), [("DMLA", "DML"), ("DMLS", "DMLA")])
def test_each_refinement_needs_fewer_passes(adaptive, plain):
    fewer, more = (solved(method=method, tol=1e-4, **family("QL")).stats.passes for method in (adaptive, plain))
    assert fewer < more


@pytest.mark.parametrize(("method", "start"), [("CGDM0", 0), ("CGDMB", 2)])
def test_conditional_gradient_leaves_the_indifferent_where_it_starts(method, start):
    solution = solved(method=method, tol=1e-4, eta="w*y", users={"w": [0, 0], "upper": 2}, capacity=9)
    np.testing.assert_allclose(solution.y, start)


@pytest.mark.parametrize(
    ("method", "eta", "users"),
    [
        ("SDM", "log(1 + y)", {}),
        ("SQ", "log(1 + y)", {}),
        ("DMLS", "-y**2", {}),
        ("DMLAS", "y", {"lower": -np.inf}),
        ("CGDM0", "Min(y, 1)", {"upper": 2}),
        ("CGDMB", "log(1 + y)", {}),
    ],
)
def test_a_method_that_cannot_apply_names_one_that_can(method, eta, users):
    with pytest.raises(symalloc.InputError, match=f"{method}.*method='(BS|SQ|DML)'"):
        solved(method=method, eta=eta, users={"class": [0, 0], **users}, capacity=1)


def test_a_missed_tolerance_carries_the_best_solution(monkeypatch):
    monkeypatch.setattr("symalloc.numeric.methods.cgdm.MOST_DESCENTS", 300)
    case = family("Q", 100, 5)
    with pytest.raises(symalloc.ConvergenceError) as caught:
        compiled(method="CGDM0", **case).solve(tol=1e-12)
    found = caught.value.solution
    assert judge(case, found.y)[2] <= 1e-9
    assert 0 < solved(**case).objective - found.objective <= found.gap
