import mpmath
import numpy as np
import pytest
import sympy as sp
from shortcuts import compiled, solved

from symalloc.symbolic.model.budget import Budget


@pytest.mark.parametrize(
    ("eta", "mu", "method"),
    [
        ("(y + 1)**2 - y**2", "exp(x)", "SDM"),
        ("log(exp(a*y))", 0, "SDM"),
        ("y*(a - y)", "(x + 1)**3 - x**3", "SQ"),
        ("y*(a - y)", "x**4", "BS"),
        ("Min(y, a)", 0, "BS"),
    ],
)
def test_selection_sees_through_spelling(eta, mu, method):
    assert compiled(eta=eta, mu=mu, users={"a": [1, 2]}, capacity=1).method == method


@pytest.mark.parametrize(
    "eta",
    [
        "a*y**0.37",
        "y**(1 - a/4)/(1 - a/4)",
        "a*y/(1 + y)",
        "a*log(y) - y**2",
        "a*asinh(y)",
        "a*tanh(y)",
        "-y*exp(a*y) + 9*y",
        "3*y - y**2/2 - exp(a*y)",
        "a*y*exp(-y)",
        "(2*y**(a/4) + 3)**(4/a)",
        "a*(y**0.37 + 2**0.37)**(1/0.37)",
        "(a/y**2 + 3)**(-1/2)",
        "1 - exp(-a*sqrt(y))",
        "1 - exp(-(y/3)**(a/4))",
        "1 - 2**(-sqrt(1 + a*y)) - y/99",
        "Piecewise((a*y - y**2, y < 1/4), (a/4 - 1/16 + (a - 1)*log(4*y)/4, True))",
    ],
)
def test_the_inverse_undoes_the_derivative(eta):
    term = compiled(eta=eta, users={"a": [1.5, 2], "upper": 1.5}, capacity=1).terms[0]
    for amount in (0.1, 0.7, 1.2):
        known = {sp.Symbol("a"): 1.7, sp.Symbol("y"): amount}
        slope = term.derivative.subs(known)
        assert float(slope) == pytest.approx(float(term.expression.diff(sp.Symbol("y")).subs(known)))
        assert float(term.inverse.subs({sp.Symbol("a"): 1.7, term.price: slope})) == pytest.approx(amount)


def test_terms_describe_each_role(network):
    assert [(term.role, term.curvature) for term in compiled(**network).terms] == [
        ("eta", "concave"), ("mu", "convex"), ("phi", "affine"),
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("eta", "y", "exact"),
    [
        ("log(1 + y)", 1e-20, mpmath.log1p),
        ("1 - exp(-y)", 1e-20, lambda y: -mpmath.expm1(-y)),
        ("-log(1 + exp(y))", 2000.0, lambda y: -y),
        ("-log(1 + exp(-y))", 300.0, lambda y: -mpmath.exp(-y)),
        ("-log(cosh(y))", 5000.0, lambda y: mpmath.log(2) - y),
        ("-y*log(y)", 0.0, lambda y: 0),
        ("log(erfc(y))", 100.0, lambda y: mpmath.log(mpmath.erfc(y))),
    ],
)
def test_values_do_not_cancel_or_overflow(eta, y, exact):
    solution = solved(eta=eta, users={"lower": y, "upper": y}, capacity=y)
    assert solution.objective == pytest.approx(float(exact(mpmath.mpf(y))), rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("eta", "columns", "capacity"),
    [
        ("w*((y/k)**r + 1)**(1/r)", {"k": 1, "r": -1}, 4),  # the slope underflows just above zero
        ("1e-12*w*(y/k)**r/(1 + (y/k)**r)", {"k": 1e12, "r": 1}, 4e12),
        ("-w*(1 + y**4)**(1/4)", {}, 1),  # and overflows on the way to an infinite bound
        ("-w*(1 + y**r)**(1/r)", {"r": 12}, 1.5),
        ("-w*(exp(y/k) - 1)/(y/k)", {"k": 1e-9}, 9e-9),
        ("-w*log(exp(k*y) + sqrt(1 + exp(2*k*y)))", {"k": 30, "upper": 20}, 0.1),
    ],
)
def test_an_overflow_at_a_bound_does_not_decide_the_answer(eta, columns, capacity):
    users = {"w": [1, 1.1], **columns}
    function = sp.sympify(eta).subs(columns)
    with mpmath.workdps(40):
        fee = sp.lambdify(sp.symbols("y w"), function, "mpmath")
        best = max(fee(y, 1) + fee(capacity - y, 1.1) for y in mpmath.linspace(0.05 * capacity, 0.95 * capacity, 500))
    solution = solved(eta=eta, users=users, capacity=capacity, sense="==")
    assert solution.objective == pytest.approx(float(best), rel=1e-5, abs=0)


@pytest.mark.compiled_if_thorough
def test_a_saturated_tail_still_tells_users_apart(backend):
    solution = solved(backend=backend, eta="w*tanh(y)", users={"w": [1, np.exp(2)]}, capacity=201)
    np.testing.assert_allclose(solution.y, [100, 101], rtol=1e-9)


@pytest.mark.parametrize("eta", ["-(a + b + c + d + e + f + g + y)**40", "-((y + a)**2 + b*c + d*e + f + g*y)**60"])
def test_a_power_too_large_to_expand_is_solved_as_written(eta):
    assert solved(eta=eta, users=dict.fromkeys("abcdefg", [0.1, 0.1]), capacity=0.2, sense="==").y == pytest.approx(0.1)


def test_a_series_that_sympy_cannot_find_is_done_without():
    solution = solved(eta="exp(-1/(y - a - a*y))", users={"a": [-1, -1], "lower": 0.3}, capacity=2)
    np.testing.assert_allclose(solution.y, 1)


def test_a_budget_ends_symbolic_work():
    variables = sp.symbols("a:h")
    assert Budget(20_000).run(lambda: sp.expand(sum(variables) ** 40)) is None
    assert Budget(20_000).run(lambda: sp.expand(sum(variables[:2]) ** 2)).is_Add


def test_a_spent_budget_stays_spent():
    a, b = sp.symbols("a b")
    budget = Budget(20_000)
    assert budget.run(lambda: sp.expand((a + b + 1) ** 90)) is None
    assert budget.run(lambda: sp.expand((a + b) ** 2)) is None


def test_terms_show_an_inverse_that_reads_a_table_at_a_column():
    users = {"a": [1.5, 2], "v": [[1, 2, 3], [1, 2, 4]], "w": [[1, 3, 4], [1, 2, 3]]}
    term = compiled(eta="interp(a, v, w)*y - y**2", users=users, capacity=5).terms[0]
    assert str(term.inverse) == "-price/2 + interp(a, v, w)/2"
