"""BB on functions that are not convex. `test_against_enumeration.py` also compares it with enumeration."""

import io
import sys

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from shortcuts import compiled, solved

import symalloc
from symalloc.numeric.certificate.overestimators import two_line_overestimator

HILL = "w*y**s/(k**s + y**s)"


def hills(count, spread=1.0):
    w, k, s = 1 + spread * np.random.default_rng(count).uniform(-0.5, 0.5, (3, count))
    return {"w": 5 * w, "k": 3 * k, "s": 3 * s, "upper": 10}


def best_on_a_grid(values):
    """For each count of steps, the most that the rows of `values` gain with exactly that many among them."""
    best = values[0]
    for row in values[1:]:
        sums = np.full((len(row), len(best) + len(row) - 1), -np.inf)
        for step, value in enumerate(row):
            sums[step, step : step + len(best)] = best + value
        best = sums.max(axis=0)
    return best


def test_s_curves_against_dynamic_programming(backend):
    users, grid = hills(12), np.linspace(0, 10, 501)
    w, k, s = (users[name][:, None] for name in "wks")
    floor = best_on_a_grid(w * grid**s / (k**s + grid**s))
    sweep = compiled(backend, "BB", eta=HILL, users=users, capacity=1).sweep([3, 11, 26, 70])
    np.testing.assert_array_less(floor[[150, 550, 1300, 3500]], sweep.objective + 1e-8)
    np.testing.assert_allclose(sweep.objective, floor[[150, 550, 1300, 3500]], rtol=1e-5)


def test_valve_points_against_dynamic_programming():
    rng, grid = np.random.default_rng(1), np.linspace(0, 200, 2001)
    b, e, f = rng.uniform([[7], [100], [0.04]], [[9], [300], [0.08]], (3, 5))
    floor = best_on_a_grid(-(b[:, None] * grid + np.abs(e[:, None] * np.sin(f[:, None] * grid))))[4321]
    users = {"b": b, "e": e, "f": f, "upper": 200}
    solution = solved(method="BB", cost="b*y + Abs(e*sin(f*y))", users=users, capacity=432.1, sense="==")
    assert -floor - 5 < solution.objective <= -floor and solution.certified


@pytest.mark.parametrize(
    "spike", ["exp(-((y - c)/1e-6)**2)", "1/(1 + ((y - c)*1e6)**2)", "Max(0, 1 - Abs(y - c)/1e-6)"]
)
def test_a_narrow_spike_is_found(spike):
    solution = solved(method="BB", eta=f"y/10 + {spike}", users={"c": [0.31371, 0.77713], "upper": 1}, capacity=2)
    np.testing.assert_allclose(solution.y, [0.31371, 0.77713], atol=1e-9)
    assert solution.certified


def test_a_spike_where_curves_cross_is_found():
    solution = solved(
        method="BB", eta="Max(y + 1, 3*exp(-((y - c)*1e6)**2))", users={"c": 0.3137, "upper": 1}, capacity=2
    )
    assert solution.objective == pytest.approx(3) and solution.certified


@pytest.mark.parametrize("spread", [0, 1e-8, 1e-4, 1e-2])
def test_users_that_are_alike_keep_the_tree_small(spread):
    solution = solved(method="BB", eta=HILL, users=hills(100, spread), capacity=137)
    alike = max(count * 5 / (1 + (3 * count / 137) ** 3) for count in range(1, 101))
    assert solution.objective == pytest.approx(alike, rel=spread + 1e-9) and solution.stats.nodes < 500


def test_out_of_time_it_keeps_its_best_and_a_true_gap():
    solver = compiled(method="BB", eta=HILL, users=hills(40), capacity=50)
    best = solver.solve().objective
    with pytest.raises(symalloc.ConvergenceError, match="time_limit") as caught:
        solver.solve(time_limit=1e-9)
    found = caught.value.solution
    assert found.objective <= best <= found.objective + found.gap < np.inf and found.y.sum() <= 50 + 1e-9


def test_other_methods_keep_a_time_limit_too(network):
    with pytest.raises(symalloc.ConvergenceError, match="time_limit"):
        symalloc.solve(symalloc.Problem(**network), backend="numpy", time_limit=1e-9)
    with pytest.raises(symalloc.InputError, match="time_limit"):
        compiled(**network).solve(time_limit=-1)


def test_with_little_memory_it_goes_depth_first(monkeypatch):
    users = {"b": np.linspace(7, 8, 8), "f": np.linspace(0.04, 0.08, 8), "upper": 200}
    solver = compiled(method="BB", cost="b*y + Abs(200*sin(f*y))", users=users, capacity=777, sense="==")
    monkeypatch.setattr(
        "symalloc.numeric.methods.branching.tree.BATCH_NODES", 2
    )  # so that the order of the open nodes matters
    best_first = solver.solve()
    monkeypatch.setattr("symalloc.numeric.methods.branching.tree.MOST_OPEN_BYTES", 0)
    depth_first = solver.solve()
    assert depth_first.objective == pytest.approx(best_first.objective, rel=1e-9)
    assert depth_first.stats.nodes != best_first.stats.nodes


def test_a_terminal_sees_the_gap_close(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr("symalloc.results.extras.PROGRESS_DELAY", 0.0)
    solved(method="BB", eta=HILL, users=hills(2000), capacity=2500)
    assert "gap" in terminal.getvalue()


def test_derivatives_are_those_of_the_optimum_nearby():
    users = {"a": [0.01, 0.02, 0.03], "b": [10, 11, 30], "least": [20, 20, 40], "upper": [100, 100, 60]}
    cost = "Piecewise((0, y <= 0), (oo, y < least), (50 + b*y + a*y**2, True))"
    solver = compiled(method="BB", cost=cost, users=users, capacity=220, sense="==")
    solution, moved = solver.solve(), solver.solve(capacity=220.001)
    assert solution.y == pytest.approx([100, 80, 40]) and solution.to_frames()[0]["value"].sum() == solution.objective
    assert solution.capacity_price == pytest.approx(14.2)
    np.testing.assert_allclose(solution.marginal_allocation, (moved.y - solution.y) / 0.001, atol=1e-6)
    for name, column in users.items():
        changes = [
            solver.solve(users={name: column + 1e-6 * step}).objective - solution.objective for step in np.eye(3)
        ]
        np.testing.assert_allclose(solution.gradient(name), np.array(changes) / 1e-6, rtol=1e-4, atol=1e-4)
    assert solver.solve(capacity=100).to_frames()[0]["value"].tolist() == [1150, 0, 0]


def test_it_is_explained_and_drawn():
    solver = compiled(method="BB", eta="1/(1 + exp(5 - y))", users={"upper": [20, 20]}, capacity=9)
    assert "convex from 0 to 5, concave from 5 to 20" in " ".join(solver.explain().split())
    assert " concave envelope" in [line.get_label() for line in solver.solve().plot().axes[0].lines]
    assert [found.y.max() for found in solver.solve_many([{"capacity": 6, "time_limit": 5}, {}])] == pytest.approx(
        [6, 9]
    )
    plt.close("all")


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"method": "auto"}, symalloc.ConvexityError, 'method="BB"'),
        ({"method": "auto", "eta": "Piecewise((y, y < 2), (-oo, True))"}, symalloc.ConvexityError, 'method="BB"'),
        ({"method": "auto", "eta": "floor(y)"}, symalloc.InputError, "method='BB'"),
        ({"mu": "sqrt(x)"}, symalloc.ConvexityError, "mu"),
        ({"users": {}, "capacity": np.inf}, symalloc.InputError, "finite bounds"),
        ({"eta": "1/y"}, symalloc.UnboundedError, "infinite"),
        ({"eta": "sqrt(y - 1)"}, symalloc.DomainError, "not real"),
        ({"capacity": 11, "sense": "=="}, symalloc.InfeasibleError, "from 0 to 10"),
        ({"eta": "Piecewise((0, y < 1), (-oo, y < 4), (y, True))", "sense": "=="}, symalloc.InfeasibleError, "exactly"),
        ({"users": dd.from_pandas(pd.DataFrame({"upper": [5, 5]}), 1)}, symalloc.InputError, "Dask"),
    ],
)
def test_refusals(changes, error, message):
    with pytest.raises(error, match=message):
        solved(**{"method": "BB", "eta": "y**2", "users": {"upper": [5, 5]}, "capacity": 3} | changes)


def test_it_cannot_be_exported(tmp_path):
    with pytest.raises(symalloc.InputError, match="BB"):
        compiled(method="BB", eta="y**2", users={"upper": [5, 5]}, capacity=3).export(tmp_path / "model.py")


@pytest.mark.parametrize("hidden", range(7))
def test_a_roof_lies_above_its_function_whatever_is_unknown(hidden):
    rng, share = np.random.default_rng(hidden), np.linspace(0, 1, 101)[:, None]
    (a, b, c), width = rng.normal(size=(3, 500)), rng.uniform(0.1, 3, 500)
    at = share * width
    values, bends = a * at + b * at**2 + c * at**3, np.sort([2 * b, 2 * b + 6 * c * width], axis=0)
    facts = np.array([*values[[0, -1]], a, a + 2 * b * width + 3 * c * width**2, *bends])
    facts[hidden : hidden + 1] = np.nan
    with np.errstate(all="ignore"):
        roof = two_line_overestimator(width, *facts.reshape(3, 2, -1))
        assert not (roof.at(share) < values - 1e-12).any()
    assert np.isfinite(roof.apex).all()  # any five of the six facts bound the function


def test_a_user_that_only_rounding_keeps_off_its_bound_sets_no_price():
    # In floats, 1.3 - 0.5 - 0.5 - 0.3 is 5.6e-17. The last user's slope would give a price of -2.
    users = {
        "w": [5.11874353, 4.06775526, 2.07854091, 2.16563202],
        "v": [0.57501094, 1.0880848, 1.55710079, 0.58078677],
        "d": [0.5, 0.5, 0.1, 0.4],
        "lower": [0.0, 0.1, 0.1, 0.0],
        "upper": 0.8,
        "class": [0, 2, 0, 1],
    }
    classes = {"class": [0, 1, 2], "h": [0.5, 2.0, 1.0], "lower": [0.5, -0.1, 0.4], "upper": [0.8, 0.2, 0.6]}
    fee = "Piecewise((0, y < d), (w + v*log(1 + y), True))"
    problem = symalloc.Problem(eta=fee, mu="h*x", phi="y", sense=">=", capacity=1.3, users=users, classes=classes)
    solution = symalloc.solve(problem, method="BB", backend="numpy")
    assert solution.certified and solution.y[3] == 0.0
    assert np.isnan(solution.capacity_price) and np.isnan(solution.marginal_allocation).all()


def test_an_amount_that_is_merely_small_stays_off_its_bound():
    users = {"w": [3.0, 1.0], "c": [1.0, 1e16], "upper": [1.0, 1e-16]}
    problem = symalloc.Problem(eta="w*c*y", phi="c*y", capacity=1.5, users=users)
    solution = symalloc.solve(problem, method="BB", backend="numpy")
    np.testing.assert_allclose(solution.y, [1.0, 0.5e-16])
    assert solution.certified and solution.capacity_price == pytest.approx(1.0)


def test_a_node_is_solved_again_when_a_new_incumbent_narrows_its_gap():
    users = {"w": [2.1, 2.1], "v": [1.04, 0.585], "q": [1.5, 0.5], "lower": [1.0, 0.0], "upper": [2.49999, 2.0]}
    classes = {"class": [0], "lower": [2.5], "upper": [3.5]}
    problem = symalloc.Problem(
        eta="w*y - v*ceiling(y/q)", phi="x", sense=">=", capacity=3, users=users | {"class": [0, 0]}, classes=classes
    )
    solution = symalloc.solve(problem, method="BB", backend="numpy")
    assert solution.certified
    np.testing.assert_allclose(solution.y, [2.49999, 1.0])


def test_an_optimum_of_zero_allows_for_the_rounding_of_its_bound():
    solution = solved(
        eta="Piecewise((0, y < d), (w + v*log(1 + y), True))",
        mu="1.5*Max(0, x - 1.8)**2",
        users={"w": [3.2, 3.3], "v": [1.6, 1.0], "d": [1.2, 1.5], "upper": [0.6, 1.8]},
        classes={"lower": [0.3], "upper": [0.6]},
        sense="==",
        capacity=0.6,
        method="BB",
    )
    assert solution.objective == 0 and solution.certified and solution.gap < 1e-12


def test_affine_users_under_curved_classes_get_their_last_digits():
    w = np.array([2.0490657, 2.4835123])
    users = {"w": w, "class": [0, 1], "upper": 9}
    solution = solved(eta="w*y", mu="(x - z)**2", users=users, classes={"z": [3, 1]}, capacity=5, method="BB")
    np.testing.assert_allclose(solution.y, [3, 1] + (w - w.mean()) / 2 + 0.5, rtol=1e-13)
