"""The ways to give eta, mu and phi."""

import numpy as np
import pytest
import sympy as sp
from shortcuts import compiled, solved

import symalloc

y, x, w, t = sp.symbols("y x w t")


@pytest.mark.parametrize(
    "eta",
    [
        w * sp.log(y),
        sp.Lambda(t, w * sp.log(t)),
        sp.Symbol("w", positive=True) * sp.log(sp.Symbol("y", positive=True)),
        {"a": "log(y)", "b": 3 * sp.log(y)},
        [sp.log(y), "log(y**3)"],
    ],
)
def test_each_spelling_gives_the_same_answer(eta):
    solution = solved(eta=eta, users={"class": ["a", "b"], "w": [1, 3]}, capacity=8)
    np.testing.assert_allclose(solution.y, [2, 6])


def test_expressions_that_differ_in_their_numbers_are_one_shape():
    weights = np.linspace(1.5, 9, 2000)
    solver = compiled(eta=[f"{weight}*log(y) + {k}" for k, weight in enumerate(weights, 1)], users={}, capacity=1)
    assert [term.role for term in solver.terms] == ["eta", "mu", "phi"]
    np.testing.assert_allclose(solver.solve().y, weights / weights.sum())


def test_symbols_are_found_in_users_then_classes_then_parameters():
    solution = solved(
        eta="a*b*c*log(y)", users={"class": [0, 1], "a": [1, 2]}, classes={"a": 99, "b": [1, 3]},
        parameters={"a": 99, "b": 99, "c": 2}, capacity=7,
    )  # fmt: skip
    np.testing.assert_allclose([*solution.y, solution.capacity_price], [1, 6, 2])


@pytest.mark.compiled_if_thorough
def test_constants_keep_all_their_digits(backend):
    assert solved(backend=backend, eta=sp.Float(0.1 + 0.2) * y, users={}, capacity=1).objective == 0.1 + 0.2


@pytest.mark.parametrize("name", ["lambda", "price", "log", "t1", "a b", 'w\'\n"""\nraise', "µ", "1st", "np", "fee"])
def test_any_name_is_safe_in_generated_code(name):
    solver = compiled(eta=sp.Symbol(name) * sp.log(y), users={name: [1, 3], "class": ['"""', "a\nb"]}, capacity=8)
    np.testing.assert_allclose(solver.solve().y, [2, 6])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"eta": "w*log(1 + x)"}, "x.*eta|eta.*x"),
        ({"mu": "y**2"}, "y.*mu|mu.*y"),
        ({"eta": "ww*y"}, "Did you mean 'w'"),
        ({"eta": sp.besselj(0, y)}, "besselj"),
        ({"eta": sp.Function("f")(y)}, "function f"),
        ({"eta": object()}, "SymPy"),
        ({"eta": {"gold": "y"}}, "basic"),
        ({"eta": ["y", "y"]}, "2 expressions.*3 rows"),
        ({"eta": sp.Symbol("w", negative=True) * y}, "row 0.*negative"),
        ({"eta": sp.Symbol("y", negative=True)}, "assumed negative"),
        ({"phi": "x**2", "sense": "=="}, "affine phi"),
        ({"sense": "<"}, "sense must be"),
    ],
)
def test_a_bad_function_is_refused_with_a_reason(network, change, message):
    with pytest.raises(symalloc.InputError, match=message):
        solved(**network | change)


def test_too_many_shapes_are_refused():
    columns = {f"w{k}": 1 for k in range(201)}
    with pytest.raises(symalloc.InputError, match="limit"):
        symalloc.Problem(eta=[f"{name}*y" for name in columns], users=columns, capacity=1)
