"""Properties of random mixed problems: ties, pinned rows, empty classes, class bounds and falling phi."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paper_families import NAMES, family
from random_problems import KINDS, random_data, random_model, solve_with_cvxpy, with_own_uses
from shortcuts import compiled, quickly, solved

import symalloc

SEEDS = st.integers(0, 2**32 - 1)
DRAWS = list(itertools.product(range(30), [False, True], KINDS))
QUICK_DRAWS = [draw for draw in DRAWS if draw[0] < 2]
QUICK_DRAWS += [(8, True, "mixed"), (24, False, "mixed")]  # a row held at zero, where a weight of zero meets a pole
QUICK_DRAWS += [(13, False, "affine fees")]  # an indifferent user with no lower bound


def outcome(solver, data):
    try:
        return solver.solve(**data)
    except (symalloc.InfeasibleError, symalloc.UnboundedError) as error:
        return error


def keeps_gaining(model, data):
    """Whether CVXPY finds more in a wider box. A fee that levels off is replaced by one whose rise stays visible."""
    model = model | {"eta": [text.replace("(1 - exp(-b*y))", "log(1 + b*y)") for text in model["eta"]]}
    costs = zip(model["mu"], data["classes"]["c"], strict=True)
    model["mu"] = [text if weight else "c*x" for text, weight in costs]  # 0*exp(x) would overflow in CVXPY
    users, values = data["users"], []
    for width in (300, 1000):
        box = {side: np.clip(users[side], -width, width) for side in ("lower", "upper")}
        values.append(solve_with_cvxpy(model, data | {"users": users | box})[1])
    return None not in values and values[1] > values[0] + 1e-3


def assert_matches_cvxpy(solver, model, data):
    ours, (status, value) = outcome(solver, data), solve_with_cvxpy(model, data)
    if isinstance(ours, symalloc.InfeasibleError):
        assert status != "optimal"
    elif isinstance(ours, symalloc.UnboundedError):
        assert keeps_gaining(model, data)
        assert all(np.isinf([data["users"][side][row] for side in ("lower", "upper")]).any() for row in ours.rows)
    else:
        assert status not in ("infeasible", "unbounded")
        assert ours.certified
        assert np.all((data["users"]["lower"] <= ours.y) & (ours.y <= data["users"]["upper"]))
        assert ours.capacity_used <= data["capacity"] + 1e-7
        if status == "optimal":  # where a price is infinite, Clarabel's small breach is worth its square root
            is_steep = max(ours.capacity_price, *ours.class_prices) >= 1e3
            assert ours.objective == pytest.approx(value, rel=2e-6, abs=2e-2 if is_steep else 2e-5)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("draw", quickly(QUICK_DRAWS, DRAWS), ids=str)
def test_agrees_with_cvxpy(draw):
    seed, own_use, kind = draw
    rng = np.random.default_rng(seed)
    model = with_own_uses(rng, random_model(rng, kind)) if own_use else random_model(rng, kind)
    solver = compiled(**model, **random_data(rng, model))
    for _ in range(5):
        assert_matches_cvxpy(solver, model, random_data(rng, model))


@pytest.mark.parametrize("kind", quickly(["quadratic"], ["linear", "quadratic", "mixed"]))
def test_back_ends_and_methods_agree(kind):
    rng = np.random.default_rng(7)
    model = random_model(rng, kind)
    first = random_data(rng, model)
    solvers = [
        compiled(backend, method, **model, **first) for backend in ("numpy", "numba") for method in ("auto", "BS")
    ]
    for _ in range(40):
        data = random_data(rng, model)
        expected, *others = (outcome(solver, data) for solver in solvers)
        for other in others:
            assert type(other) is type(expected)
            if isinstance(other, symalloc.Solution):
                np.testing.assert_allclose(other.y, expected.y, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8)
@given(SEEDS)
@pytest.mark.long_list
def test_row_order_changes_nothing(kind, seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng, kind)
    data, rows, classes = random_data(rng, model), rng.permutation(7), rng.permutation(4)
    moved = {
        "users": {name: column[rows] for name, column in data["users"].items()},
        "classes": {"class": classes} | {name: column[classes] for name, column in data["classes"].items()},
        "eta": [model["eta"][k] for k in rows],
        **{role: [model[role][k] for k in classes] for role in ("mu", "phi")},
    }
    before, after = outcome(compiled(**model, **data), {}), outcome(compiled(**model | data | moved), {})
    assert type(before) is type(after)
    if isinstance(before, symalloc.Solution):
        np.testing.assert_allclose(after.y, before.y[rows], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.compiled_if_thorough
@pytest.mark.long_list
def test_units_rescale_the_answer_and_nothing_else(name, backend):
    case = family(name, 60, 5)
    plain = solved(**case)
    scaled = {
        "eta": f"money*({case['eta'].replace('y', '(y/unit)')})",
        "mu": f"money*({case['mu'].replace('*x', '*(x/unit)')})",
        "phi": f"size*({case['phi'].replace('*x', '*(x/unit)')})",
    }
    solver = compiled(backend, **case | scaled, parameters={"money": 1, "unit": 1, "size": 1})

    @settings(max_examples=25)
    @given(*[st.sampled_from([1e-12, 3e-7, 1.0, 7e4, 1e12])] * 3)
    def check(money, unit, size):
        solution = solver.solve(
            users={"upper": unit * case["users"]["upper"]},
            classes={"upper": unit * case["classes"]["upper"]},
            parameters={"money": money, "unit": unit, "size": size},
            capacity=size * case["capacity"],
        )
        np.testing.assert_allclose(solution.y / unit, plain.y, atol=1e-8)
        assert solution.objective / money == pytest.approx(plain.objective, rel=1e-10)
        assert solution.capacity_price * size / money == pytest.approx(plain.capacity_price, rel=1e-8)

    check()
