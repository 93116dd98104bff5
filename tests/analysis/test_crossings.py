"""Curved pieces that cross, against a dense grid."""

import numpy as np
import pytest
from shortcuts import compiled

W, K = np.array([1.0, 2.5, 4.0]), np.array([3.0, 0.7, 1.9])
FEES = {
    "Min(w*sqrt(y), k*y)": lambda y: np.minimum(W * np.sqrt(y), K * y),
    "w*Min(log(1 + k*y), 1.5)": lambda y: W * np.minimum(np.log1p(K * y), 1.5),
    "Min(w*y/(k + y), y)": lambda y: np.minimum(W * y / (K + y), y),
    "Min(w*y - y**2/4, k)": lambda y: np.minimum(W * y - y**2 / 4, K),
}


@pytest.mark.parametrize("eta", FEES)
def test_the_crossing_has_a_formula_and_each_user_takes_its_best(eta):
    solver = compiled(eta=eta, users={"w": W, "k": K}, upper=3, capacity=2.5)
    solution, grid = solver.solve(), np.linspace(0, 3, 30_001)[:, None]
    assert solution.certified and "_switch1" not in solver.source
    best = (FEES[eta](grid) - solution.capacity_price * grid).max(axis=0)
    assert (FEES[eta](solution.y) - solution.capacity_price * solution.y >= best - 1e-12).all()
