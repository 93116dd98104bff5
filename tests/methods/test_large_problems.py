"""The short cuts for many users and for one user in each class, against plain bisection."""

import numpy as np
import pytest
import scipy.optimize
from paper_families import NAMES, family
from shortcuts import compiled, solved

import symalloc


@pytest.mark.parametrize("name", NAMES)
def test_a_start_from_a_sample_changes_only_the_work(name, backend, monkeypatch):
    solver = compiled(backend, **family(name, 60_000))
    quick = solver.solve()
    monkeypatch.setattr("symalloc.numeric.methods.sampling.FEWEST_USERS", 10**9)
    plain = solver.solve()
    np.testing.assert_allclose(quick.y, plain.y, atol=1e-8)
    assert quick.stats.passes <= 12
    assert name in ("L", "QL", "Q") or quick.stats.passes < plain.stats.passes  # those order their users instead


@pytest.mark.compiled_if_thorough
def test_a_sample_that_misleads_costs_only_passes(backend):
    rng = np.random.default_rng(0)
    price, upper = rng.uniform(1, 2, 50_000), np.ones(50_000)
    upper[rng.integers(0, 50_000, 5)] = 1e4
    solution = solved(backend=backend, eta="p*y", users={"p": price, "upper": upper}, capacity=30_000)
    order = np.argsort(-price)
    greedy = np.clip(30_000 - (upper[order].cumsum() - upper[order]), 0, upper[order])
    np.testing.assert_allclose(solution.y[order], greedy, atol=1e-7)


KNAPSACKS = {  # the functions, and a user's best amount at a price
    "quadratic": ({"eta": "w*y - y**2/2"}, lambda w, e, price: w - e * price),
    "closed form": ({"eta": "w*log(1 + y)"}, lambda w, e, price: w / (e * price) - 1),
    "searched": (
        {"eta": "w*log(y)", "mu": "x**2/2"},
        lambda w, e, price: np.sqrt((e * price / 2) ** 2 + w) - e * price / 2,
    ),
}


@pytest.mark.parametrize("name", KNAPSACKS)
def test_one_user_in_each_class(name, backend):
    functions, best = KNAPSACKS[name]
    rng = np.random.default_rng(1)
    w, e, cap = rng.uniform(0.5, 3, (3, 1000))
    labels = rng.permutation(1000)
    solution = solved(
        backend=backend, phi="e*x", **functions, capacity=700,
        users={"class": labels, "w": w[labels], "upper": 1.5}, classes={"e": e, "upper": cap},
    )  # fmt: skip

    def amounts(price):
        return np.clip(best(w, e, price), 0, np.minimum(cap, 1.5))

    price = scipy.optimize.brentq(lambda price: e @ amounts(price) - 700, 1e-6, 99, xtol=1e-15)
    np.testing.assert_allclose(solution.x, amounts(price), atol=1e-9)
    np.testing.assert_array_equal(solution.y, solution.x[labels])
    assert solution.capacity_price == pytest.approx(price, rel=1e-9)
    assert solution.stats.passes <= 14
    assert solution.marginal_allocation @ e[labels] == pytest.approx(1)


def test_one_user_in_each_class_with_ties_and_limits():
    users = {"class": np.arange(300), "a": np.arange(300) % 2, "lower": 0.1, "upper": 1}
    solver = compiled(eta="y - a*y**2", users=users, capacity=90)
    np.testing.assert_allclose(solver.solve().y, np.where(users["a"], 0.1, 0.5))
    with pytest.raises(symalloc.InfeasibleError):
        solver.solve(capacity=29)
