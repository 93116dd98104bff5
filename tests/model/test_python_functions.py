"""Python functions as formulas, judged by calling them on numbers."""

import contextlib
import functools
import math
import pickle

import numpy as np
import pytest
import sympy as sp
from scipy import special

import symalloc

USERS = {"w": [3, 2, 1.5], "k": [1, 2, 3]}


def solved(method="auto", **statement):
    return symalloc.solve(symalloc.Problem(**statement), method=method, backend="numpy")


FUNCTIONS = {
    "logarithms": lambda y, k: np.log1p(y * y) + np.log2(3 + y) * np.log10(k + 3) + np.logaddexp(y, k),
    "powers": lambda y, k: np.expm1(y) + np.exp2(y) + np.power(3 + y, 0.37) + np.hypot(y, k) + np.reciprocal(3 + y),
    "cube root": lambda y: np.cbrt(y),
    "scalars": lambda y: np.float32(0.1) * np.square(y) + np.int64(2) ** y - np.array(3.0) / (4 + y),
    "logistic": lambda y, k: special.expit(k * y) + special.log_expit(y) + special.ndtr(y) + special.erf(y),
    "gamma": lambda y, k: special.gammainc(k + 1, y + 3) + 2 * special.gammaincc(2.5, y + 3),
    "entropy": lambda y, k: special.entr(y + 3) + special.xlogy(k, k * (y + 3)) + special.boxcox(y + 3, k),
    "huber": lambda y, k: special.huber(k, y),
    "conditions": lambda y, k: np.where((y > 0) & ~(y >= 2) | (k == 0), y, 5) + 2 * (y < 1) * (k != 1),
    "select": lambda y, k: np.select([y < 0, y < 1], [abs(y), k], default=7) + np.where(k, 1, 2),
    "piecewise": lambda y: np.piecewise(y, [y < 1, y < 0], [lambda t: t**2, 3]),
    "clip": lambda y, k: np.clip(y, k, 1) + np.clip(y, None, 2) + np.maximum(y, -np.inf),
    "interp": lambda y: np.interp(y, [0, 1, 2], [1, 3, 2]) + np.interp(y, (-1, 1), (0, 1), left=4, right=9),
    "interp of columns": lambda y, d, p: np.interp(y, d, 2 * p),
    "sums": lambda y, d, p: np.mean(np.minimum(y, d)) + (p * (y - d) ** 2).sum() + p @ d * d[-1],
    "polynomials": lambda y: np.poly1d([1, 2, 3])(y) + np.polynomial.Chebyshev([1, 2, 3], [0, 4])(2 * y),
    "array": lambda y: np.exp(np.asarray(y)) + np.polyval([1, 0, 2], y),
    "mixed": lambda y: np.maximum(sp.sin(y), 0) + np.square(sp.sqrt(3 + y) + 1),
    "sympy": lambda y, k: k * sp.log(3 + y) + sp.Max(y, 1) + sp.Piecewise((y, y < 1), (2, True)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_keeps_its_meaning(name):
    function = FUNCTIONS[name]
    amounts = np.array([-1.5, 0.0, 0.5, 1.0, 2.0, 2.5])
    columns = {
        "k": np.array([2.0, 1, 0, 2, 1, 0.5]),
        "d": np.tile([0.0, 1, 2], (6, 1)),
        "p": np.tile([1, 4, 2], (6, 1)),
    }
    names = function.__code__.co_varnames[1 : function.__code__.co_argcount]
    expected = [float(function(y, *(columns[own][row] for own in names))) for row, y in enumerate(amounts)]
    found = solved("BB", eta=function, users=columns | {"lower": amounts, "upper": amounts}, capacity=99)
    assert found.objective == pytest.approx(sum(expected), rel=1e-12)


def response(spend, w, k=2.0):
    return w * np.log1p(k * spend)


class Model:
    def __call__(self, spend, /, w, *, k):
        return response(spend, w, k)

    def method(self, q, w, k):
        return response(q, w, k)


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (response, "w*log(1 + k*y)"),
        (Model(), "w*log(1 + k*y)"),
        (Model().method, "w*log(1 + k*y)"),
        (functools.partial(response, k=5), "w*log(1 + 5*y)"),
        (lambda y, w, rate=4: response(y, w, rate), "w*log(1 + 4*y)"),
        ([np.log1p, np.sqrt, sp.sqrt], ["log(1 + y)", "sqrt(y)", "sqrt(y)"]),
        ([lambda y, a=a: a * np.cbrt(y) for a in (1, 2, 3)], "k*y**(1/3)"),
        (lambda y, w: w * np.interp(y, [0, 1, 2], [0, 2, 3]), "w*Min(2*y, y + 1, 3)"),
    ],
)
def test_any_callable_solves_as_its_formula_does(function, text):
    problem = pickle.loads(pickle.dumps(symalloc.Problem(eta=function, users=USERS, capacity=4)))
    found = pickle.loads(pickle.dumps(symalloc.compile(problem, backend="numpy"))).solve()
    assert found.certified
    assert found.objective == pytest.approx(solved(eta=text, users=USERS, capacity=4).objective, rel=1e-10)


def test_the_points_of_numpys_interp_do_not_bound_the_amount():
    found = solved(eta=lambda y: np.interp(y, [0, 1], [0, 2]), users={"upper": [5, 5]}, capacity=8, sense="==")
    assert found.y.sum() == pytest.approx(8)
    assert found.objective == pytest.approx(4)


@pytest.mark.parametrize(
    ("phi", "text"), [(lambda y: y**2, "y**2"), (lambda total: total**2, "x**2"), (np.square, "x**2")]
)
def test_a_use_is_each_users_own_if_its_argument_is_y(phi, text):
    found, expected = (solved(eta=response, phi=own, users=USERS, capacity=4) for own in (phi, text))
    np.testing.assert_allclose(found.y, expected.y)


def test_a_function_is_called_once():
    calls = []
    solved(eta=[lambda y: calls.append(y) or np.sqrt(y)] * 3, users=USERS, capacity=4)
    assert len(calls) == 1


def swallowing(y):
    with contextlib.suppress(BaseException):
        return math.sqrt(y)
    return y


@pytest.mark.parametrize(
    "function",
    [
        lambda y: min(y, 1),
        lambda y: 0 if y == 0 else y,
        lambda y, w: y if w else 0,
        lambda y: np.where(0 < y < 1, y, 0),
        lambda y: 0 if sp.Max(y - 1, 0) == 0 else y,
        lambda y: 0 if sp.log(1 + y) == 0 else y,
        lambda y, w: y if sp.sqrt(w) else 0,
        lambda y: {0: 1}.get(y, 2),
        lambda y: y in (0, 1),
        lambda y: np.asarray(y, float),
        lambda y: (y > 1) + (y > 2),
        lambda y, w: np.where(w & (y > 1), 1, 0),
        lambda y: np.sum(np.array([1, 2, 3]) * np.sqrt(y)),
        lambda y: special.j0(y),
        lambda y: np.round(y),
        lambda y: None,
        math.log,
        math.floor,
        float,
        swallowing,
    ],
)
def test_what_cannot_be_followed_is_refused_with_the_remedies(function):
    with pytest.raises(symalloc.InputError, match=r"eta is a Python function.*np\.where.*interp"):
        symalloc.Problem(eta=function, users=USERS, capacity=4)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        ([lambda y, k=k: k * y for k in (4, 5, 6)], "own defaults for 'k'"),
        (lambda y, weight: weight * y, "'weight' in eta has no column"),
        (lambda: 1, "no argument"),
        (np.minimum, "takes 2 arguments"),
        (lambda y: np.interp(y, [0, 2, 1], [0, 1, 2]), "out of order"),
        (lambda y: np.interp(y, [0, 1, 2], [0, 1]), "not as long"),
    ],
)
def test_a_slip_in_the_arguments_is_named(function, words):
    with pytest.raises(symalloc.InputError, match=words):
        symalloc.Problem(eta=function, users=USERS, capacity=4)
