"""A small re-solve on machine code is one call. It gives what the engine gives, and refuses what that refuses."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas
import pytest
from paper_families import NAMES, family
from shortcuts import compiled, quickly

import symalloc
from symalloc.numeric.engine.core import Engine

pytestmark = pytest.mark.xdist_group("one call")  # so that one worker compiles it

RNG = np.random.default_rng(0)
USERS = {"class": RNG.integers(0, 4, 40), "w": RNG.uniform(1, 5, 40), "k": RNG.uniform(1, 5, 40), "upper": 3.0}
CLASSES = {"c": np.linspace(0.01, 0.05, 4), "upper": np.array([4.0, 9.0, np.inf, 9.0])}
MODELS = {
    "log": {"eta": "w*log(1 + k*y)"},
    "as a cost, to reach": {"cost": "w*exp(y/k)", "phi": "sqrt(x + 1)", "sense": ">=", "capacity": 9.0},
    "kinks": {"eta": "Min(w*y, w*y/2 + k/4)", "mu": "c*Abs(x - 3)", "sense": "=="},
    "no inverse": {"eta": "w*log(1 + y) - exp(-k*y) - y**2/9"},
    "a derived column": {"eta": "log(w)*y - exp(c)*y**2"},
}


def pair(**problem):
    """On NumPy, and on machine code after its first solve."""
    problem = {"mu": "c*x**2", "users": USERS, "classes": CLASSES, "capacity": 20.0} | problem
    plain, quick = (compiled(backend, **problem) for backend in ("numpy", "numba"))
    quick.solve(), quick.solve()
    return plain, quick


def in_one_call(solver, monkeypatch, **changes):
    with monkeypatch.context() as patch:
        patch.delattr(Engine, "solve")
        return solver.solve(**changes)


def assert_same(found, expected):
    np.testing.assert_allclose(found.y, expected.y, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(found.class_prices, expected.class_prices, rtol=1e-9, atol=1e-11)
    assert found.objective == pytest.approx(expected.objective, rel=1e-12)
    assert found.capacity_price == pytest.approx(expected.capacity_price, rel=1e-9, abs=1e-11)
    assert found.certified and 0 <= found.gap <= 1e-9 * abs(found.objective)


@pytest.mark.parametrize("name", quickly(["L"], NAMES))
def test_each_family(name, monkeypatch):
    case = family(name)
    plain, quick = pair(**case)
    users = {key: own * RNG.uniform(0.9, 1.1, len(own)) for key, own in case["users"].items() if key != "class"}
    assert_same(in_one_call(quick, monkeypatch, users=users), plain.solve(users=users))


@pytest.mark.parametrize("name", quickly(["log"], MODELS))
def test_each_kind_of_change(name, monkeypatch):
    plain, quick = pair(**MODELS[name])
    w = RNG.uniform(1, 5, 40)
    for changes in (
        {"users": {"w": w}, "classes": {"c": 0.02}},
        {"users": {"w": list(w), "upper": 2}, "capacity": 8.5},
        {"users": pandas.DataFrame({"w": w, "class": USERS["class"]})},
        {"classes": {"upper": np.array([np.inf, 3, 8, 8])}, "start": plain.solve()},
    ):
        found, expected = in_one_call(quick, monkeypatch, **changes), plain.solve(**changes)
        assert_same(found, expected)
        np.testing.assert_allclose(found.gradient("w"), expected.gradient("w"), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"users": {"w": np.where(np.arange(40) == 7, -1.0, 1.0)}}, symalloc.ConvexityError),
        ({"users": {"k": np.full(40, -1.0)}}, symalloc.DomainError),
        ({"users": {"w": np.where(np.arange(40) == 7, np.nan, 1.0)}}, symalloc.InputError),
        ({"users": {"k": np.full(40, np.inf)}}, symalloc.InputError),
        ({"users": {"w": np.ones(39)}}, symalloc.InputError),
        ({"users": {"W2": 1.0}}, symalloc.InputError),
        ({"users": {"upper": -1.0}}, symalloc.InputError),
        ({"users": {"lower": -5.0}}, symalloc.DomainError),
        ({"users": {"lower": 2.0}}, symalloc.InfeasibleError),
        ({"classes": {"c": -1.0}}, symalloc.ConvexityError),
        (
            {"classes": {"c": 0.0, "upper": np.inf}, "users": {"upper": np.inf}, "capacity": 1e300},
            symalloc.UnboundedError,
        ),
        ({"capacity": -1.0}, symalloc.InfeasibleError),
        ({"capacity": np.nan}, symalloc.InputError),
    ],
)
def test_bad_data_is_refused_as_the_engine_refuses_it(changes, error):
    messages = []
    for solver in pair(**MODELS["log"]):
        with pytest.raises(error) as raised:
            solver.solve(**changes)
        messages.append(str(raised.value))
    assert messages[0] == messages[1]


@pytest.mark.thorough
def test_a_kink_that_turns_the_wrong_way_is_found():
    _, quick = pair(**MODELS["kinks"])
    with pytest.raises(symalloc.ConvexityError):
        quick.solve(classes={"c": -0.1})


def test_a_solution_keeps_its_own_data():
    plain, quick = pair(**MODELS["log"])
    w = USERS["w"].copy()
    solution, expected = quick.solve(users={"w": w}), plain.solve().gradient("k")
    w[:] = 0.0
    np.testing.assert_allclose(pickle.loads(pickle.dumps(solution)).gradient("k"), expected, rtol=1e-9)


def test_threads_and_scenarios_agree_with_a_loop():
    _, quick = pair(**MODELS["log"])
    scenarios = [{"capacity": c, "users": {"w": RNG.uniform(1, 5, 40)}} for c in np.linspace(1, 30, 200).tolist()]
    expected = [quick.solve(**scenario).objective for scenario in scenarios]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda scenario: quick.solve(**scenario).objective, scenarios)) == expected
    *found, last = quick.solve_many([*scenarios, {"capacity": -1}], return_exceptions=True)
    assert [solution.objective for solution in found] == expected and isinstance(last, symalloc.InfeasibleError)


def test_the_same_expressions_are_compiled_once(monkeypatch):
    first = symalloc.solve(symalloc.Problem(eta="w*log(3 + y)", users={"w": [1, 2]}, capacity=9))
    monkeypatch.delattr("symalloc.stages.derive")
    again = symalloc.solve(symalloc.Problem(eta="w*log(3 + y)", users={"w": [2, 1, 2]}, capacity=16))
    np.testing.assert_allclose([*first.y, *again.y], [2, 7, 7, 2, 7])
    with pytest.raises(symalloc.ConvexityError):
        symalloc.compile(symalloc.Problem(eta="w*log(3 + y)", users={"w": [1]}, capacity=9)).solve(users={"w": [-1]})
