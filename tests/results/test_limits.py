"""Results of problems with limits. Derivatives are judged by differences of re-solves.

To try a range of seeds, run this in tests/:

    python -m results.test_limits 0 1000
"""

import collections
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from differences import TOLERANCE, check_marginal_allocation, lies_between, print_tally, slopes_along, solution_or_none
from scipy import optimize, sparse
from shortcuts import compiled, solved

import symalloc
from symalloc import Limit

# Each user would take its `d`. North is cut back by 2, south is raised by 1, and west is left alone.
USERS = pd.DataFrame({"d": [3.0, 1.0, 5.0, 2.0], "region": ["north", "south", "north", "west"]})
REGIONS = {"regions": Limit(by="region", lower={"south": 2}, upper={"north": 6, "west": 9})}
TARGETS = {"cost": "(y - d)**2/2", "users": USERS, "limits": REGIONS}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def on_one_line(report):
    return " ".join(str(report).split())


def battery(steps, **changes):
    """A battery that would follow a wave, which is too large for it."""
    users = {"d": np.sin(np.arange(len(steps)) / 4), "step": steps}
    limits = {"charge": Limit(along="step", lower=0, upper=3)}
    return {"cost": "(y - d)**2/2", "users": users, "lower": -2, "upper": 2, "limits": limits} | changes


@pytest.mark.parametrize(("goal", "sign"), [({"cost": "(y - d)**2/2"}, 1), ({"eta": "-(y - d)**2/2"}, -1)])
def test_a_price_is_the_derivative_in_the_bound_that_holds(goal, sign):
    solution = solved(**goal, users=USERS, limits=REGIONS)
    regions = solution.limits["regions"]
    assert regions.labels == ["north", "south", "west"]
    np.testing.assert_allclose(regions.used, [6, 2, 2])
    np.testing.assert_allclose(regions.price, sign * np.array([-1, 1, 0]))
    np.testing.assert_allclose(solution.to_frames()[0]["marginal"], sign * np.array([-1, 1, -1, 0]), atol=1e-9)
    np.testing.assert_allclose(solution.class_prices, 0, atol=1e-9)


def test_there_are_no_records_without_limits():
    assert solved(eta="log(1 + y)", users={}, capacity=1).limits == {}


def test_the_records_are_the_callers_and_pickle():
    solution = solved(**TARGETS)
    printed = repr(solution)
    regions = solution.limits["regions"]
    assert on_one_line(pickle.loads(pickle.dumps(regions))).endswith("north 6 -1 south 2 1 west 2 0")
    regions.used[:] = regions.price[:] = 7
    regions.labels.clear()
    assert repr(solution) == printed
    np.testing.assert_allclose(pickle.loads(pickle.dumps(solution)).limits["regions"].price, [-1, 1, 0])


def test_a_bound_is_worth_what_is_left_after_paying_for_limits():
    users = USERS.assign(upper=[9, 9, 3.5, 9])
    solution = solved(**TARGETS | {"users": users})
    assert list(solution.to_frames()[0]["bound"]) == ["", "", "upper", ""]
    np.testing.assert_allclose(solution.gradient("upper"), [0, 0, -1, 0], atol=1e-9)


def test_the_rows_of_a_total_share_the_gradient_of_its_bound():
    users = USERS.assign(top=[3.0, 9, 3, 9])
    solution = solved(**TARGETS | {"users": users, "limits": {"regions": Limit(by="region", upper="2*top")}})
    np.testing.assert_allclose(solution.gradient("top"), [-1, 0, -1, 0], atol=1e-9)
    with pytest.raises(symalloc.InputError, match="labels"):
        solution.gradient("region")


def test_gradients_reach_array_columns_and_skip_blank_rows():
    users = pd.DataFrame({"d": [3.0, None, 5.0], "v": [[1.0, 1.0], None, [0.5, 1.5]]})
    limits = {"all": Limit("mean(v*y)", upper="sum(q)")}
    solution = solved(cost="(y - d)**2/2", users=users, parameters={"q": [1.0, 5.0]}, limits=limits)
    np.testing.assert_allclose(solution.gradient("q"), [-1, -1])
    first, _, last = solution.gradient("v")
    np.testing.assert_allclose([first, last], [[1, 1], [2, 2]])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_more_capacity_goes_where_the_limits_leave_room(unit):
    limits = {"regions": Limit(f"{unit}*y", by="region", upper={"north": 4 * unit, "south": 0})}
    solution = solved(**TARGETS | {"limits": limits}, phi=f"y/{unit}", capacity=5 / unit)
    np.testing.assert_allclose(solution.marginal_allocation / unit, [0, 0, 0, 1], atol=1e-9)


def test_the_printed_solution_shows_what_binds():
    solution = solved(**TARGETS)
    assert "Of 3 totals in 1 limit, 2 bind." in repr(solution)
    assert "regions north 6 6 -1 upper regions south 2 2 1 lower regions west 2 9 0 Of" in on_one_line(solution)
    assert "<td>north</td>" in solution._repr_html_()


def test_many_totals_are_printed_briefly():
    solution = solved(**battery(np.arange(2_000)))
    used = solution.limits["charge"].used
    assert f"charge 2,000 {(used < 1e-9).sum()} {(used > 3 - 1e-9).sum()} " in on_one_line(solution)
    assert len(repr(solution)) < 600 and len(repr(solution.limits)) < 600


def test_a_problem_with_no_capacity_speaks_of_none():
    solver = compiled(**TARGETS)
    solution = solver.solve()
    texts = [repr(solver), solver.explain(), repr(solution), repr(solver.evaluate(solution.y))]
    texts += [panel.get_title() for panel in solution.plot().axes]
    assert not [text for text in texts if "capacit" in text.lower() or "phi" in text]
    assert "use" not in solution.to_frames()[1]
    assert "Capacity: 9 used of 9" in repr(solver.solve(capacity=9))


def test_explain_lists_the_limits():
    text = on_one_line(compiled(**battery(np.arange(9))).explain())
    assert "'charge'" in text and "9 running totals" in text and "affine" in text
    assert "Not used" not in text and "proximal" not in text


def test_evaluate_names_the_broken_groups():
    solver = compiled(**TARGETS)
    wishes = solver.evaluate(USERS["d"])
    assert not wishes.feasible
    np.testing.assert_array_equal(wishes.limits["regions"].used, [8, 1, 2])
    assert "region 'north' is 8 > 6; the total for region 'south' is 1 < 2." in on_one_line(wishes)
    assert solver.evaluate(solver.solve().y).feasible
    assert not solver.evaluate([2, 2, 4 + 1e-7, 2]).feasible


def test_a_sweep_keeps_the_limits():
    sweep = compiled(**TARGETS).sweep([1, 8, 20])
    np.testing.assert_allclose(sweep.y, [[np.nan] * 4, [5 / 3, 2, 11 / 3, 2 / 3], [2, 2, 4, 2]])
    np.testing.assert_allclose(sweep.to_frame()["capacity_price"], [np.nan, -4 / 3, 0], atol=1e-9)
    assert len(sweep.plot().axes) == 3


def test_the_figure_shows_each_total_against_its_bound():
    panel = solved(**TARGETS).plot().axes[0]
    assert [text.get_text() for text in panel.texts] == ["6 ≤ 6, price -1", "2 ≥ 2, price 1", "2 ≤ 9"]


@pytest.mark.parametrize("steps", [np.arange(48) / 2, pd.date_range("2030-01-01", periods=48, freq="h")])
def test_a_running_total_is_drawn_between_its_bounds(steps):
    solution = solved(**battery(steps))
    figure = solution.plot()
    figure.canvas.draw()
    total, lower, upper, *_ = figure.axes[0].lines
    is_dated = isinstance(steps, pd.DatetimeIndex)
    np.testing.assert_allclose(total.get_xdata(), plt.matplotlib.dates.date2num(steps) if is_dated else steps)
    np.testing.assert_allclose(total.get_ydata(), solution.y.cumsum(), atol=1e-9)
    assert set(lower.get_ydata()) == {0} and set(upper.get_ydata()) == {3}


def test_a_long_running_total_keeps_its_extremes():
    total = solved(**battery(np.arange(20_000))).plot().axes[0].lines[0].get_ydata()
    assert len(total) < 4_000
    np.testing.assert_allclose([total.min(), total.max()], [0, 3], atol=1e-9)


@pytest.mark.parametrize("count", [2_000, pytest.param(100_000, marks=pytest.mark.thorough)])
def test_the_marginal_allocation_of_a_network(count):
    rng = np.random.default_rng(0)
    links = count // 50
    routes = sparse.csr_array((np.ones(2 * count), (rng.integers(0, links, 2 * count), np.arange(2 * count) // 2)))
    limits = {"links": optimize.LinearConstraint(routes, ub=rng.uniform(50, 150, links))}
    problem = {"eta": "w*log(y)", "users": {"w": rng.uniform(1, 2, count)}, "limits": limits, "capacity": 0.8 * count}
    solver = compiled(**problem)
    solution = solver.solve()
    assert 0.1 < np.mean(solution.limits["links"].price > 0) < 0.9
    expected = (solver.solve(capacity=0.8 * count + 1e-2).y - solution.y) / 1e-2
    np.testing.assert_allclose(solution.marginal_allocation, expected, atol=TOLERANCE * expected.max())


SEEDS_OF_A_MODEL = 20  # consecutive seeds share their formulas, which are then compiled once
FEES = ["w*log(1 + y)", "w*y - (y - d)**2/2", "w*y", "w*Min(y, d) + v*log(1 + y)", "w*y - Max(0, y - d)**2"]
CLASS_COSTS = ["0", "0", "h*x**2/4", "h*Max(0, x - 2)"]
USES = ["y", "a*y", "k*a*y + d", "h*(y - d)"]
CAPACITIES = [("x", "<="), ("c*y", "<="), ("c*y", "=="), ("c*y", ">="), ("c*y + y**2/8", "<=")]


def drawn(seed):
    """The arguments of a problem. Every other one is in round numbers, so that users and totals meet bounds at once.

    Also, for each column, the groups of rows that must change together.
    """
    rng = np.random.default_rng([1, seed // SEEDS_OF_A_MODEL])
    fee = str(rng.choice(FEES))
    problem = {"eta": fee} if rng.random() < 0.6 else {"cost": f"-({fee})"}
    problem["mu"] = str(rng.choice(CLASS_COSTS))
    problem["phi"], problem["sense"] = rng.choice(CAPACITIES).tolist()
    use_by_region, use_along_steps = rng.choice(USES, 2).tolist()

    rng = np.random.default_rng([2, seed])
    count = rng.integers(4, 12)
    users = {name: 0.5 * rng.integers(1, 5, count) for name in ("w", "v", "d", "a", "upper")}
    for name in ("w", "v"):
        users[name] += rng.uniform(0, 0.3, count)  # so that no users are tied
    users["c"] = rng.uniform(1, 2, count) if rng.random() < 0.5 else rng.integers(1, 3, count).astype(float)
    users |= {"class": np.arange(count) % 2, "region": rng.integers(0, 3, count), "site": rng.integers(0, 2, count)}
    users["step"] = rng.integers(0, 5, count)
    classes = {"h": 0.5 * rng.integers(1, 4, 2)}

    # The bounds are near the totals of one allocation, so that the problem is feasible.
    is_round = seed % 2
    y = 0.5 * rng.integers(0, 2 * users["upper"] + 1) if is_round else rng.uniform(0.1, 0.9, count) * users["upper"]
    values = users | {"y": y, "x": y, "k": 0.5, "h": classes["h"][users["class"]]}
    stops = 5 * users["site"] + users["step"]
    in_region = users["region"][:, None] == users["region"]
    so_far = (users["site"][:, None] == users["site"]) & (users["step"][:, None] >= users["step"])
    users["top"] = in_region @ eval(use_by_region, values) + 0.5 * rng.integers(0, 2, 3)[users["region"]]
    running = so_far @ eval(use_along_steps, values)
    users["floor"] = running - 0.5 * rng.integers(0, 3, 10)[stops] - 0.5
    users["size"] = (running + 0.5 * rng.integers(0, 3, 10)[stops]) / 2
    matrix = rng.integers(-1, 2, (2, count))
    problem["limits"] = {
        "regions": Limit(use_by_region, by="region", upper="top"),
        "stock": Limit(use_along_steps, by="site", along="step", lower="floor + k", upper="2*size"),
        "lines": optimize.LinearConstraint(matrix, matrix @ y - [0, 1], matrix @ y + 0.5 * rng.integers(0, 3, 2)),
    }
    problem |= {"users": users, "classes": classes, "parameters": {"k": 0.5}}
    problem["capacity"] = float(eval(problem["phi"], values).sum())
    return problem, {"top": users["region"], "floor": stops, "size": stops}


def check_gradients(solver, solution, problem, groups, rng, tally):
    names = [("users", name) for name in ("w", "a", "d", "upper", "top", "floor", "size")]
    names += [("classes", "h"), ("parameters", "k")]
    text = str({key: own for key, own in problem.items() if key not in ("users", "classes", "parameters")})
    worst = np.inf if "cost" in problem else -np.inf
    for table, name in names:
        values = problem[table][name]
        if not re.search(rf"\b{name}\b", text):
            continue
        direction = rng.uniform(-1, 1, 10)[groups[name]] if name in groups else rng.uniform(-1, 1, np.shape(values))
        gradient = np.sum(solution.gradient(name, table) * direction)
        slopes = slopes_along(solver, solution, worst, table, name, values, direction)
        assert lies_between(gradient, slopes), (name, gradient, slopes)
        tally["gradients" if abs(slopes[0] - slopes[1]) < TOLERANCE else "gradients at a kink"] += 1


def check(seed, tally):
    problem, groups = drawn(seed)
    solver = compiled(**problem)
    solution = solution_or_none(solver)
    check_marginal_allocation(solver, solution, problem, tally)
    check_gradients(solver, solution, problem, groups, np.random.default_rng([3, seed]), tally)


@pytest.mark.parametrize("model", [pytest.param(k, marks=pytest.mark.thorough if k > 2 else ()) for k in range(40)])
def test_derivatives_agree_with_differences(model, request):
    tally = collections.Counter()
    for seed in range(SEEDS_OF_A_MODEL if request.config.getoption("--thorough") else 4):
        check(model * SEEDS_OF_A_MODEL + seed, tally)
    assert tally["gradients"]


if __name__ == "__main__":
    print_tally(check)
