"""Problems in which a few users are in thousands of lines, as the bound of a min-max problem is."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog

import symalloc

LINES = 4000


@pytest.mark.parametrize("power", [1, 2])
def test_the_least_makespan_needs_no_square_matrix(power):
    hours = np.random.default_rng(0).uniform(1, 2, LINES)
    finish_times = sparse.hstack([sparse.diags_array(hours), -np.ones((LINES, 1))])
    problem = symalloc.Problem(
        cost=f"is_bound*y**{power}",
        phi="(1 - is_bound)*y",
        users={"is_bound": np.append(np.zeros(LINES), 1)},
        capacity=LINES,
        sense=">=",
        limits={"finish": LinearConstraint(finish_times, ub=0)},
    )
    solver = symalloc.compile(problem, backend="numpy")
    tracemalloc.start()
    try:
        solution = solver.solve()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    shares = 1 / hours / (1 / hours).sum()
    assert solution.certified
    assert solution.y[:-1] == pytest.approx(LINES * shares)
    assert solution.marginal_allocation[:-1] == pytest.approx(shares)
    assert peak < 4 * LINES**2


def test_a_chebyshev_fit_agrees_with_highs():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(LINES, 4))
    observed = features.sum(axis=1) + rng.normal(size=LINES)
    matrix = np.column_stack([np.vstack([features, -features]), -np.ones(2 * LINES)])
    levels = np.append(observed, -observed)
    costs = [0, 0, 0, 0, 1]
    limits = {"errors": LinearConstraint(matrix, ub=levels)}
    solution = symalloc.solve(symalloc.Problem(cost="c*y", users={"c": costs}, lower=-np.inf, limits=limits))
    assert solution.certified
    assert solution.y == pytest.approx(linprog(costs, matrix, levels, bounds=(None, None)).x)
