"""Costs with poles or overflows, and classes that would grow without end if the capacity were free."""

import numpy as np
import pytest
import scipy.optimize
import sympy as sp
from shortcuts import solved


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("eta", "mu", "phi", "capacity"),
    [
        ("w*y*log(1 + 1/y)", "1/(9*x)", "x", 1),
        ("w*(1 + y - sqrt(1 + y**2))", "-log(x)/9", "x", 1),
        ("w*y", "-sqrt(x)/9", "x*exp(x)", 1),
        ("w*y", "x - 1 + exp(-x)", "loggamma(x)", 2),
        ("w*(y - y**2/9)", "x*log(x)/9", "cosh(x)", 3),
    ],
)
def test_agrees_with_scipy(eta, mu, phi, capacity, unit):
    x, y, w, k = sp.symbols("x y w k")
    eta, mu, phi = map(sp.sympify, (eta, mu, phi))
    gain, use = sp.lambdify((x, w), eta.subs(y, x) - mu, "scipy"), sp.lambdify(x, phi, "scipy")
    weights = np.array([1, 1.3])
    best = scipy.optimize.minimize(
        lambda x: -gain(x, weights).sum(), [0.4, 0.4], method="SLSQP", bounds=[(1e-6, 20)] * 2, tol=1e-13,
        constraints={"type": "ineq", "fun": lambda x: capacity - use(x).sum()},
    )  # fmt: skip
    solution = solved(
        eta=eta.subs(y, y / k), mu=mu.subs(x, x / k), phi=phi.subs(x, x / k), parameters={"k": unit},
        users={"class": [0, 1], "w": weights}, capacity=capacity,
    )  # fmt: skip
    np.testing.assert_allclose(solution.y / unit, best.x, atol=1e-4)
    assert solution.objective == pytest.approx(-best.fun, rel=1e-8)
