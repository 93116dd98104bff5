"""Affine problems with whole amounts that are large enough to be solved on a core, against SciPy's `milp`."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

import symalloc
from symalloc.numeric.methods.mixed import linear, root_prices

KINDS = ["at most one", "exactly one", "at most two", "classless", "mixed", "equality", "running", "groups", "no upper"]


def drawn(kind, seed, classes=16):
    """Return a problem's arguments, and its constraints as a dense matrix with its bounds."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    count = 3 * classes
    codes = rng.permutation(count) % classes
    budgets = rng.integers(1, 4)
    uses = rng.uniform(-2 if seed % 3 == 0 else 1, 9, (budgets, count))
    gains = uses.mean(axis=0) + rng.normal(0, 2, count)
    if seed % 2 or kind == "equality":  # ties
        uses, gains = np.rint(uses), np.rint(gains)
    if seed % 4 < 2:  # copies of a few menus
        places = np.argsort(np.argsort(codes, kind="stable")) % 15
        uses, gains = uses[:, places], gains[places]
    lower = np.zeros(count)
    upper = np.ones(count)
    is_whole = np.ones(count, bool)
    if kind in ("classless", "mixed"):
        lower = rng.integers(-2, 1, count).astype(float)
        upper = rng.integers(1, 5, count).astype(float)
    if kind == "no upper":
        upper[:] = np.inf
    if kind == "mixed":
        is_whole = rng.random(count) < 0.8
    capacities = np.rint(classes * rng.uniform(3.5, 5, budgets)) + (0.0 if kind == "equality" else 0.3)
    lines = [(uses, np.full(budgets, -np.inf), capacities)]
    names = [f"a{k}" for k in range(budgets)]
    users = {"w": gains, "lower": lower, "upper": upper, "whole": is_whole} | dict(zip(names, uses, strict=True))
    arguments = {
        "eta": "S*w*y",
        "phi": {name: f"U*{name}*y" for name in names},
        "capacity": dict(zip(names, capacities, strict=True)),
        "users": users,
        "integer": "whole",
    }
    if kind != "classless":
        least = np.full(classes, 1.0 if kind == "exactly one" else 0.0)
        most = np.full(classes, 2.0 if kind in ("at most two", "mixed") else 1.0)
        users["class"] = codes
        arguments["classes"] = {"lower": least, "upper": most}
        lines.append((codes == np.arange(classes)[:, None], least, most))
    if kind == "equality":
        arguments["sense"] = dict.fromkeys(names, "<=") | {"a0": "=="}
        lines.append((uses[:1], capacities[:1], capacities[:1]))
    if kind in ("running", "groups"):
        users["day"] = days = rng.integers(0, 4, count)
        steps = np.unique(days)[:, None]
        if kind == "running":
            users["stock"] = (days + 1.0) * classes / 5
            arguments["limits"] = {"stock": symalloc.Limit(along="day", upper="stock")}
            lines.append((days <= steps, np.full(len(steps), -np.inf), (steps[:, 0] + 1.0) * classes / 5))
        else:
            arguments["limits"] = {"days": symalloc.Limit(by="day", lower=classes // 8, upper=classes // 4)}
            lines.append((days == steps, np.full(len(steps), classes // 8), np.full(len(steps), classes // 4)))
    return arguments, LinearConstraint(*map(np.concatenate, zip(*lines, strict=True)))


def check(kind, seed, classes=16):
    arguments, constraints = drawn(kind, seed, classes)
    users = arguments["users"]
    bounds = users["lower"], users["upper"]
    options = {"mip_rel_gap": 0.0}
    peer = milp(-users["w"], constraints=constraints, integrality=users["whole"], bounds=bounds, options=options)
    gain_scale, use_scale = np.random.default_rng(seed).choice([1e-6, 1.0, 1e9], 2)
    arguments["capacity"] = {name: use_scale * size for name, size in arguments["capacity"].items()}
    problem = symalloc.Problem(**arguments, parameters={"S": gain_scale, "U": use_scale})
    if peer.x is None:
        with pytest.raises(symalloc.InfeasibleError):
            symalloc.solve(problem, backend="numpy")
        return
    for tol in (1e-9, 1e-2):
        solution = symalloc.solve(problem, backend="numpy", tol=tol)
        totals = constraints.A @ solution.y
        assert solution.certified
        assert np.all(totals >= constraints.lb - 1e-8) and np.all(totals <= constraints.ub + 1e-8)
        assert solution.objective / gain_scale == pytest.approx(users["w"] @ solution.y)
        assert (solution.objective + solution.gap) / gain_scale >= -peer.fun - 1e-5  # the peer's own tolerances


@pytest.fixture
def small_cores(monkeypatch):
    """Make small problems take the way of large ones."""
    monkeypatch.setattr(linear, "LARGEST_DIRECT_PROGRAMME", 0)
    monkeypatch.setattr(linear, "FIRST_CORE_MOVES", 2)
    monkeypatch.setattr(root_prices, "FEWEST_CUTTING_AMOUNTS", 0)


@pytest.mark.parametrize("seed", [1, 2, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(3, 14))])
@pytest.mark.parametrize("kind", KINDS)
def test_a_core_loses_no_better_allocation(kind, seed, small_cores):
    check(kind, seed)


def menus(count, **more):
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 20, (count, 4))
    gains = np.sqrt(sizes) * rng.uniform(1, 2, sizes.shape)
    users = {"class": np.arange(count).repeat(4), "w": gains.ravel(), "a": sizes.ravel(), "upper": 1}
    arguments = {"eta": "w*y", "phi": "a*y", "users": users, "classes": {"upper": np.ones(count)}, "integer": True}
    return symalloc.Problem(**arguments | more), gains, sizes


def test_a_thousand_menus_under_one_capacity_agree_with_a_dynamic_programme():
    problem, gains, sizes = menus(1000, capacity=5000)
    best = np.zeros(5001)
    for own_gains, own_sizes in zip(gains, sizes, strict=True):
        before = best.copy()
        for gain, size in zip(own_gains, own_sizes, strict=True):
            best[size:] = np.maximum(best[size:], before[:-size] + gain)
    solution = symalloc.solve(problem, backend="numpy")
    assert solution.certified
    assert solution.objective == pytest.approx(best[-1], rel=1e-9)


def test_thousands_of_equal_menus_are_solved_as_counts():
    rng = np.random.default_rng(0)
    gains, first, second = rng.uniform(1, 9, (3, 12))  # four kinds of menu, with three options
    users = {"w": gains, "a": first, "b": second}
    users = {name: np.tile(column, 1000) for name, column in users.items()} | {"class": np.arange(4000).repeat(3)}
    solution = two_capacities(users, [7000, 9000], classes={"upper": np.ones(4000)})
    counts = LinearConstraint([first, second, *np.eye(4).repeat(3, axis=1)], ub=[7000, 9000, *[1000] * 4])
    peer = milp(-gains, constraints=counts, integrality=1, options={"mip_rel_gap": 0.0})
    assert solution.certified
    assert solution.objective == pytest.approx(-peer.fun, rel=1e-9)


def test_menus_that_cannot_fit_are_refused_with_the_least_capacity():
    problem, _, sizes = menus(30, capacity=10, classes={"lower": np.ones(30), "upper": np.ones(30)})
    with pytest.raises(symalloc.InfeasibleError, match=f"from {sizes.min(axis=1).sum()} "):
        symalloc.solve(problem, backend="numpy")


def two_capacities(users, capacities, integer=True, **more):
    phi = {"A": "a*y", "B": "b*y"}
    capacity = dict(zip(phi, capacities, strict=True))
    problem = symalloc.Problem(eta="w*y", phi=phi, users=users, capacity=capacity, integer=integer, **more)
    return symalloc.solve(problem, backend="numpy")


@pytest.mark.parametrize("excess", [5e-9, 3e-8, 5e-7])
@pytest.mark.parametrize("upper", [1, 3])
def test_an_allocation_that_fits_only_within_the_tolerances_of_highs_is_not_taken(excess, upper):
    users = {"w": [5, 5.5, 1], "a": [0.5 + excess, 0.5 + 2 * excess, 0.4], "b": 1, "upper": upper}
    solution = two_capacities(users, [1, 3])
    assert solution.certified
    assert list(solution.y) == [0, 1, 1]


def test_a_small_gain_without_end_is_unbounded_beside_a_large_one():
    users = {"w": [1e9, 1e-6, 0], "a": [1, 2, -3], "b": [1, 0, 0], "upper": [1, np.inf, np.inf]}
    with pytest.raises(symalloc.UnboundedError):
        two_capacities(users, [1, 1])


def test_a_ray_without_a_whole_point_is_infeasible():
    users = {"w": [1, 1], "a": [2, -2], "b": [-1, 0]}
    with pytest.raises(symalloc.InfeasibleError):
        two_capacities(users, [1, 0], sense={"A": "==", "B": "<="})


def test_unbounded_amounts_that_free_capacity_have_an_optimum():
    solution = two_capacities({"w": [3, -5], "a": [2, -3], "b": [-1, 0]}, [7, 0])
    assert solution.certified
    assert solution.objective == 10


def test_an_optimum_of_zero_is_certified():
    solution = two_capacities({"w": [3, 4], "a": [2, 3], "b": [3, 2], "upper": 5}, [2.5, 2.5])
    assert solution.certified
    assert solution.objective == 0


def test_the_prices_are_those_of_the_continuous_amounts():
    users = {"w": [10, 3], "a": [2, 2], "b": [1, 1], "whole": [True, False]}
    solution = two_capacities(users, [5, 10], integer="whole")
    assert solution.y == pytest.approx([2, 0.5])
    assert solution.capacity_price == pytest.approx({"A": 1.5, "B": 0.0})
