"""Problems at the edges of float64, each with an answer worked out on paper."""

import runpy
from math import exp, inf, log

import numpy as np
import pytest
import sympy as sp
from shortcuts import compiled, solved

import symalloc

x, y = sp.symbols("x y")
ANSWERS = {  # name: (problem, y)
    "a cost that starts late": (dict(eta="y", mu="exp(0.25*(x - 9000))", users={}, capacity=inf), [9000 + 4 * log(4)]),
    "the same, split by SymPy": (
        dict(eta=y, mu=sp.exp(0.25 * (x - 9000)), users={}, capacity=inf),
        [9000 + 4 * log(4)],
    ),
    "a late logistic": (
        dict(eta=1 / (1 + sp.exp(-0.7 * (y - 3000))), users={"lower": [3000] * 2}, capacity=6008),
        [3004] * 2,
    ),
    "late costs for each class": (
        dict(eta="y", mu=["exp(0.5*(x - 3000))", "exp(0.25*(x - 8000))"], users={"class": [0, 1]}, capacity=inf),
        [3000 + 2 * log(2), 8000 + 4 * log(4)],
    ),
    "a high power of a large scale": (dict(eta="y/1e12", mu="(x/1e12)**30/30", users={}, capacity=inf), [1e12]),
    "of a small scale, in SymPy": (dict(eta=1e12 * y, mu=(1e12 * x) ** 30 / 30, users={}, capacity=inf), [1e-12]),
    "of a column": (dict(eta="y/k", mu="(x/k)**50/50", users={}, parameters={"k": 1e9}, capacity=inf), [1e9]),
    "with a fractional exponent": (dict(eta="y/1e9", mu="(x/1e9)**40.3/40.3", users={}, capacity=inf), [1e9]),
    "of scales that differ": (
        dict(eta=["y/1e9", "y/3e9"], mu=["(x/1e9)**40/40", "(x/3e9)**40/40"], users={"class": [0, 1]}, capacity=inf),
        [1e9, 3e9],
    ),
    "softplus far from its corner": (
        dict(eta="y - 4*log(1 + exp(y - d))", users={"d": [900, 5000], "upper": 1e4}, capacity=inf),
        [900 - log(3), 5000 - log(3)],
    ),
    "a slope that is 0/0 everywhere": (dict(eta="y + sqrt(g*y)", users={"g": [0, 4]}, capacity=3, mu="x/2"), [0, 3]),
    "beside a tie": (
        dict(eta="w*y - s*y**2", users={"w": [1 + 2.0**-22, 1], "s": [2.0**-23, 0], "upper": 1e12}, capacity=5),
        [1, 4],
    ),
    "beside a tie in another class": (
        dict(eta="w*y - s*y**2", users={"class": [0, 1], "w": [1 + 2.0**-16, 1], "s": [2.0**-17, 0]}, capacity=5),
        [1, 4],
    ),
    "a small difference of large amounts": (dict(eta="y - 1e-13*y**2", mu="x**2", users={}, capacity=9), [0.5]),
    "a tie between wide bounds": (
        dict(eta="y", users={"lower": [-1e20, 0], "upper": [1e20, 1]}, capacity=3, sense="=="),
        [2.5, 0.5],
    ),
    "a tie above a wide lower bound": (
        dict(eta="w*y", users={"w": [1, 2], "lower": [-1e20, 0], "upper": [inf, 1]}, capacity=3),
        [2, 1],
    ),
    "a class price that cancels": (
        dict(eta="w*(1 - exp(-y))", mu="3*x", users={"w": [1, exp(2)]}, capacity=122, sense="=="),
        [60, 62],
    ),
    "prices near the smallest floats": (
        dict(eta="-w*y**-37", users={"w": [1, 1.05**38]}, capacity=2.05e8),
        [1e8, 1.05e8],
    ),
    "a soft maximum far from its corner": (
        dict(eta="-log(exp(y - d) + exp(2*(d - y)))", users={"d": [0, 3000], "lower": -1e4}, capacity=inf),
        [log(2) / 3, 3000 + log(2) / 3],
    ),
    "a cost in base and exponent": (dict(eta="y", mu="x**x", users={}, capacity=9), [1]),
    "an essential singularity at zero": (
        dict(eta="w*y*(1 - exp(-1/y))", users={"w": [1, 2]}, capacity=1e-3),
        [0, 1e-3],
    ),
    "a limit at a bound": (dict(eta="-1/(y*log(1 + 2/y))", users={"upper": [inf, inf]}, capacity=3), [1.5, 1.5]),
    "a queue with no upper bound": (dict(eta="-(2/y)**y/(1 - 2/y)", users={"lower": [3, 3]}, capacity=9), [4.5, 4.5]),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_answer_is_exact_certified_and_quick(name, backend):
    problem, expected = ANSWERS[name]
    solution = solved(backend=backend, **problem)
    np.testing.assert_allclose(solution.y, expected, rtol=2e-9)
    assert solution.certified
    assert solution.stats.passes < 300


@pytest.mark.parametrize("upper", [5, 1e13, 1e20, inf])
@pytest.mark.parametrize(
    "eta", ["-Min(3*y, 2 + y)", "log(1 + y) - Piecewise((0, y <= 0), (1e-3, True))", "y + 1e-6*Heaviside(y - 1)"]
)
def test_a_wide_bound_hides_no_kink_and_no_jump(eta, upper):
    with pytest.raises(symalloc.ConvexityError):
        solved(eta=eta, users={"upper": [upper, upper]}, capacity=3)


def test_a_jump_counts_as_rounding_only_below_the_stated_size():
    stated = dict(eta="Piecewise((y, y < 1), (1 + jump, True))", users={"upper": [3, 3]}, capacity=3)
    assert solved(**stated, parameters={"jump": 1e-13}).certified
    with pytest.raises(symalloc.ConvexityError):
        solved(**stated, parameters={"jump": 1e-9})


def test_slopes_that_underflow_warn_and_name_the_rows():
    with pytest.warns(symalloc.AccuracyWarning, match="rows [01], [01] of users: the slopes underflow"):
        solution = solved(eta="1 - exp(-y/k)", users={"k": [1, 2, 1e3], "upper": [inf, inf, 1]}, capacity=9e3)
    assert solution.certified and solution.objective == pytest.approx(3 - exp(-1e-3))


def test_slopes_that_underflow_warn_when_the_capacity_must_be_used():
    with pytest.warns(symalloc.AccuracyWarning, match="underflow"):
        solved(eta="1 - exp(-y/k)", users={"k": [1, 3]}, capacity=9e3, sense="==")


def test_an_infinite_slope_at_a_bound_leaves_no_gap():
    solution = solved(eta="w*y", mu="(x/3)**(x/3)", users={"class": [0, 1], "w": [1, 1e4]}, capacity=0.5)
    assert solution.gap < 1e-12 * solution.objective


def test_slopes_that_cancel_warn():
    with pytest.warns(symalloc.AccuracyWarning, match="less than rounding"):
        solved(eta="y - w*exp(-y)", users={"w": [1, 9]}, capacity=120)


def test_true_ties_and_saturated_users_at_their_bounds_do_not_warn():
    np.testing.assert_allclose(
        solved(eta="a*log(1 + y) + y", users={"a": [0, 0], "upper": [1, 3]}, capacity=2).y, [0.5, 1.5]
    )
    np.testing.assert_array_equal(solved(eta="1 - exp(-y)", users={"upper": [2e3, 3e3]}, capacity=9e3).y, [2e3, 3e3])


CANCELLING = dict(eta="sqrt(r**2 + y) - r", capacity=2.0, sense="==")


def test_a_value_that_cancels_is_evaluated_exactly():
    solution = solved(users={"r": [1e6, 1e6], "upper": 1}, **CANCELLING)
    assert solution.objective == pytest.approx(2 / (1e6 + (1e12 + 1) ** 0.5), rel=1e-14)
    assert solution.gap < 1e-15


@pytest.mark.parametrize(
    ("role", "text", "expected"), [("eta", "sqrt(r**2 + y) - r", 8e-7), ("cost", "r - sqrt(r**2 + y)", -8e-7)]
)
def test_an_exact_objective_gives_each_term_its_sign(role, text, expected):
    solution = solved(**{role: text}, mu="x/1e7", users={"r": [1e6, 1e6], "upper": 1}, capacity=2.0, sense="==")
    assert solution.objective == pytest.approx(expected, rel=1e-11, abs=0)


def test_an_exported_module_admits_a_value_that_cancels(tmp_path):
    users = {"r": [1e6, 1e6], "upper": 1}
    compiled(users=users, **CANCELLING).export(tmp_path / "model.py")
    module = runpy.run_path(str(tmp_path / "model.py"))
    with pytest.warns(module["AccuracyWarning"], match="objective.*rows 0, 1"):
        solution = module["solve"](users, None, 2.0)
    assert abs(solution.objective - 1e-6) <= solution.gap


def test_generated_code_is_checked_against_the_expression(monkeypatch):
    solver = compiled(eta="w*log(7 + y)", users={"w": [1, 2]}, capacity=9)
    functions = solver._route.engine.backend.functions
    monkeypatch.setitem(functions, "eta_value", lambda y, w: w * np.log(7.001 + y))
    with pytest.raises(symalloc.ConvergenceError, match="generated for eta.*its value"):
        solver.solve()


def test_a_generated_slope_is_checked_against_the_expression(monkeypatch):
    solver = compiled(eta="w*log(11 + y)", users={"w": [1, 1.1]}, capacity=9)
    functions = solver._route.engine.backend.functions
    for name in ("eta_slopes", "eta_inverse"):
        monkeypatch.setitem(functions, name, lambda at, w, true=functions[name]: true(at, 1.001 * w))
    with pytest.raises(symalloc.ConvergenceError, match="generated for eta.*its slope"):
        solver.solve()


def test_a_constant_that_float64_cannot_hold_is_refused():
    with pytest.raises(symalloc.InputError, match="constant.*past the limits"):
        solved(eta=sp.Float("1e-400") * sp.log(y), users={}, capacity=1)


def test_many_classes_of_one_user_can_be_infeasible():
    with pytest.raises(symalloc.InfeasibleError) as caught:
        solved(eta="log(1 + y)", users={"class": np.arange(400), "lower": 1}, capacity=399)
    assert caught.value.capacity_range == (400, inf)


@pytest.mark.compiled_if_thorough
def test_a_curve_of_many_pieces(backend):
    pieces = ", ".join(f"({k * (2 * 220 - k + 1) // 2} + {220 - k}*(y - {k}), y <= {k + 1})" for k in range(220))
    solution = solved(backend=backend, eta=f"Piecewise({pieces})", users={"upper": [220]}, capacity=2.5)
    assert (solution.objective, solution.capacity_price) == pytest.approx((220 + 219 + 109, 218))


def test_a_factor_that_overflows_near_zero_is_no_infinite_slope():
    """With r = -3 the slope tends to `a` at zero, as the product of y**-4 and a power that underflows."""
    users = {"a": [3.6, 5.4], "b": [4.8, 0.48], "r": [0.5, -3]}
    solution = solved(eta="a*(y**r + b**r)**(1/r)", users=users, capacity=2.3)
    assert solution.certified
    np.testing.assert_allclose(solution.y, [2.3, 0], atol=1e-15)
    assert solution.capacity_price == pytest.approx(3.6 * (1 + (4.8 / 2.3) ** 0.5))
