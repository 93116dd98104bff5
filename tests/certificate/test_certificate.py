"""The certificate alone, on amounts and prices that no search produced. Its gap is never less than the loss."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from shortcuts import compiled

from symalloc.numeric.canonical.problem import Multipliers
from symalloc.numeric.certificate.certify import certify

W, CODES = np.array([3.0, 1.0, 2.0, 4.0]), np.array([0, 1, 0, 1])
MODELS = {  # the fee and the cost, as text and in NumPy
    "smooth": ("w*log(1 + y)", "x**2/9", lambda y: W * np.log1p(y), lambda x: x**2 / 9),
    "affine": ("w*y", "x/2", lambda y: W * y, lambda x: x / 2),
    "kinked": ("w*Min(y, 1) + y/9", "Abs(x - 1)", lambda y: W * np.minimum(y, 1) + y / 9, lambda x: abs(x - 1)),
    "steep at zero": ("w*sqrt(y)", "exp(x)/9", lambda y: W * np.sqrt(y), lambda x: np.exp(x) / 9),
    "flat": ("-w*(y - 1)**4", "0", lambda y: -W * (y - 1) ** 4, lambda x: 0 * x),
}
CAPACITY = 3.0


class Bench:
    """A problem, its optimum, and the certificate of any allocation."""

    def __init__(self, name, backend="numpy", upper=np.inf, **changes):
        eta, mu, self.fee, self.cost = MODELS[name]
        problem = dict(eta=eta, mu=mu, users={"class": CODES, "w": W, "upper": upper}, capacity=CAPACITY) | changes
        solver = compiled(backend, **problem)
        self.best, self.functions = solver.solve(), solver._route.engine.backend.functions
        with np.errstate(all="ignore"):
            self.problem = solver._route.engine.check(solver._problem._data)
            self.problem.instance()

    def worth(self, y):
        return self.fee(y).sum() - self.cost(np.bincount(CODES, y)).sum()

    def certify(self, y, prices, price):
        for part in self.problem.users.parts:
            part.amounts = np.array(y, float)[part.block.rows.positions]
        with np.errstate(all="ignore"):
            return certify(self.problem, Multipliers(np.array([price]), np.array(prices, float)), 1e-9)


def moved(rng, best, size, upper=np.inf):
    """A feasible allocation and any prices, about `size` away from the best."""
    y = np.clip(best.y + size * rng.normal(size=4) * rng.integers(0, 2, 4), 0, upper)
    y *= min(1, CAPACITY / (y.sum() or 1))
    wrong = size * rng.choice([0, 1, 1e-3]) * rng.normal(size=3)
    return y, best.class_prices + wrong[:2], max(best.capacity_price + wrong[2], 0.0)


@pytest.mark.parametrize("name", MODELS)
def test_the_optimum_agrees_with_scipy_and_has_no_gap(name):
    bench = Bench(name)
    limit = scipy.optimize.LinearConstraint(np.ones(4), ub=CAPACITY)
    found = scipy.optimize.minimize(lambda y: -bench.worth(y), np.full(4, 0.5), bounds=[(0, 9)] * 4, constraints=limit)
    certificate = bench.certify(bench.best.y, bench.best.class_prices, bench.best.capacity_price)
    assert certificate.converged and 0 <= certificate.gap < 1e-11
    assert certificate.objective == pytest.approx(bench.worth(bench.best.y), rel=1e-14)
    assert certificate.objective >= -found.fun - 1e-5


@pytest.mark.parametrize("upper", [2.0, 1e20, np.inf])
@pytest.mark.parametrize("name", MODELS)
def test_gap_covers_the_loss_of_any_allocation_at_any_prices(name, upper, backend):
    bench = Bench(name, backend, upper)

    @settings(max_examples=40)
    @given(st.integers(0, 2**32 - 1), st.sampled_from([1e-12, 1e-8, 1e-5, 1e-2, 1.0, 30.0]))
    def check(seed, size):
        y, prices, price = moved(np.random.default_rng(seed), bench.best, size, upper)
        certificate, loss = bench.certify(y, prices, price), bench.worth(bench.best.y) - bench.worth(y)
        assert certificate.feasible
        assert certificate.gap >= loss - 1e-13
        assert not (certificate.converged and loss > 2e-9 * certificate.scale)

    check()


@pytest.mark.parametrize("hint", [0.0, 1e-30, 1e30, np.inf, np.nan])
@pytest.mark.parametrize("name", ["smooth", "steep at zero", "flat"])
def test_a_false_curvature_only_loosens_the_bound(name, hint, monkeypatch):
    bench, rng = Bench(name), np.random.default_rng(0)
    for role in ("eta", "mu"):
        true = bench.functions[f"{role}_slopes"]
        monkeypatch.setitem(bench.functions, f"{role}_slopes", lambda y, *row, f=true: (f(y, *row)[0], hint + 0 * y))
    for size in np.logspace(-7, 0, 15):
        y, prices, price = moved(rng, bench.best, size)
        assert bench.certify(y, prices, price).gap >= bench.worth(bench.best.y) - bench.worth(y) - 1e-13


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "broken", ["y", "prices", "price", "eta_value", "eta_slopes", "eta_errors", "mu_slopes", "phi_value"]
)
def test_nan_never_passes(name, broken, monkeypatch):
    bench = Bench(name)
    given = {"y": bench.best.y.copy(), "prices": bench.best.class_prices.copy(), "price": bench.best.capacity_price}
    if broken in given:
        given[broken] = given[broken] * (np.nan if broken == "price" else np.append(np.nan, given[broken][1:] * 0 + 1))
    for key, true in list(bench.functions.items()):
        if (
            broken not in given
            and key.startswith(broken[:2])
            and key.endswith(broken[3:].lstrip("_"))
            and "net" not in key
        ):
            monkeypatch.setitem(bench.functions, key, lambda y, *row, f=true: spoilt(f(y, *row), y))
    certificate = bench.certify(**given)
    assert not (certificate.converged and certificate.is_resolved)
    assert certificate.gap == np.inf or not certificate.feasible


def spoilt(result, y):
    return tuple(spoilt(part, y) for part in result) if isinstance(result, tuple) else result + np.nan * y


@pytest.mark.parametrize(("y", "price"), [([3, 1, 0, 0], 1.0), ([-1e-9, 1, 1, 1], 1.0), ([1, 1, 0.5, 0.5], -1.0)])
def test_a_broken_constraint_or_a_negative_price_is_refused(y, price):
    assert not Bench("affine").certify(y, [4, 4], price).converged


def test_a_negative_price_proves_nothing_under_an_inequality():
    bench = Bench("flat", capacity=6.0, sense="==")
    best = (bench.best.y, bench.best.class_prices, bench.best.capacity_price)
    assert bench.best.capacity_price < 0 and bench.certify(*best).converged
    bench.problem = bench.problem.replace(equalities=np.array([False]))
    assert not bench.certify(*best).converged


@pytest.mark.parametrize(
    ("changes", "beyond"),
    [
        ({}, [1, 0, 0, 0]),
        ({"sense": "=="}, [-1, 0, 0, 0]),
        ({"classes": {"upper": [2, 9]}}, [1, -1, 0, 0]),
        ({"classes": {"lower": [2, 0]}}, [-1, 1, 0, 0]),
    ],
)
def test_each_constraint_holds_to_a_billionth(changes, beyond):
    bench, y = Bench("affine", **changes), np.array([1, 0.5, 1, 0.5])
    assert bench.certify(y + 1e-10 * np.array(beyond), [4, 4], 1.0).feasible
    assert not bench.certify(y + 1e-8 * np.array(beyond), [4, 4], 1.0).feasible
