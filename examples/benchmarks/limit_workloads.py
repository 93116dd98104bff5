"""Problems with linear limits, each as arguments of `Problem` and as a model in CVXPY."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from scipy.optimize import LinearConstraint

import symalloc

SHARED = Path(__file__).parents[3] / "shared"


class Workload(NamedTuple):
    case: dict
    model: Callable  # builds the same problem in CVXPY, as a maximisation
    column: str = "w"  # what a timed re-solve replaces
    spread: float = 1e-3  # by how much, at most


def _water_filling(count):
    w, k = np.random.default_rng(0).uniform(1, 5, (2, count))
    return {"eta": "w*log(1 + k*y)", "users": {"w": w, "k": k}, "upper": 3.0}


def _filled(case, matrix, room):
    """The water-filling case in CVXPY, under matrix @ y <= room."""
    w, k = case["users"]["w"], case["users"]["k"]
    y = cp.Variable(len(w))
    return cp.Problem(cp.Maximize(w @ cp.log(1 + cp.multiply(k, y))), [y >= 0, y <= 3, matrix @ y <= room])


def _drawing_on_each(users, count):
    rng = np.random.default_rng(0)
    (w, k), uses = rng.uniform(1, 5, (2, users)), rng.random((count, users)) ** 3
    return {
        "eta": "w*log(1 + k*y)",
        "phi": {f"r{i}": f"a{i}*y" for i in range(count)},
        "users": {"w": w, "k": k} | {f"a{i}": column for i, column in enumerate(uses)},
        "upper": 3.0,
        "capacity": {f"r{i}": column.sum() * rng.uniform(0.5, 0.6) for i, column in enumerate(uses)},
    }


def several_capacities(count, capacities):
    """Water-filling in which every user draws on each capacity."""
    case = _drawing_on_each(count, capacities)
    uses = [case["users"][f"a{i}"] for i in range(capacities)]
    return Workload(case, lambda: _filled(case, np.array(uses), np.array(list(case["capacity"].values()))))


def network(count, links):
    """Water-filling in which each user crosses four links."""
    rng = np.random.default_rng(1)
    crossed = (rng.integers(0, links, (count, 1)) + rng.integers(1, 8, (count, 4)).cumsum(axis=1)) % links
    routes = sparse.csr_array((np.ones(4 * count), (crossed.ravel(), np.arange(count).repeat(4))), (links, count))
    room = routes.sum(axis=1) * rng.uniform(0.4, 1.2, links)
    case = _water_filling(count) | {"limits": {"links": LinearConstraint(routes, ub=room)}}
    return Workload(case, lambda: _filled(case, routes, room))


def media_plan(channels, regions, weeks):
    """Water-filling under one budget, with a cap on each channel, each region and each week."""
    count, rng = channels * regions * weeks, np.random.default_rng(1)
    sizes = {"channel": channels, "region": regions, "week": weeks}
    case = _water_filling(count) | {"capacity": 0.8 * count, "limits": {}}
    members, room = [np.ones((1, count))], [[case["capacity"]]]
    for (name, size), codes in zip(sizes.items(), np.indices(sizes.values()).reshape(3, count), strict=True):
        caps = count / size * rng.uniform(0.6, 1.3, size)
        case["users"] |= {name: codes, f"{name}_cap": caps[codes]}
        case["limits"][name] = symalloc.Limit(by=name, upper=f"{name}_cap")
        members.append(sparse.csr_array((np.ones(count), (codes, np.arange(count)))))
        room.append(caps)
    return Workload(case, lambda: _filled(case, sparse.vstack(members), np.concatenate(room)))


def storage(steps, wear):
    """A battery buys and sells at the price w. Without wear it is a linear programme."""
    rng, hour = np.random.default_rng(0), np.arange(steps)
    w = 30 + 10 * np.sin(hour * 2 * np.pi / 24) + rng.normal(0, 4, steps)
    k = rng.uniform(1, 3, steps)
    case = {
        "cost": "w*y + k*y**2/2" if wear else "w*y",
        "users": {"hour": hour, "w": w, "k": k, "lower": -3.0, "upper": 3.0},
        "limits": {"charge": symalloc.Limit(along="hour", lower=-2, upper=6)},
    }

    def model():
        """The charge is a variable of its own, so the matrix is bidiagonal and not triangular."""
        y, charge = cp.Variable(steps, bounds=[-3, 3]), cp.Variable(steps, bounds=[-2, 6])
        cost = w @ y + k @ cp.square(y) / 2 if wear else w @ y
        return cp.Problem(cp.Maximize(-cost), [(sparse.eye(steps) - sparse.eye(steps, k=-1)) @ charge == y])

    return Workload(case, model)


def public_names():
    """The cases from other people's test sets. There are none unless ../shared is beside this checkout."""
    files = sorted(SHARED.glob("suites/linear/*.json"))
    return [file.stem for file in files if "source" in json.loads(file.read_text(encoding="utf-8"))]


def _public_model(problem):
    if str(SHARED / "tools") not in sys.path:
        sys.path.append(str(SHARED / "tools"))
    from matrix_peer import constraints_on, matrix_form, model_of

    if not isinstance(problem.get("cost"), list):
        return model_of(problem)
    _, bounds, rows = matrix_form(problem)  # each user has a formula of its own
    y = cp.Variable(len(problem["cost"]))
    costs = [eval(text.replace("1/y", "y**-1"), {"y": y[j], "log": cp.log}) for j, text in enumerate(problem["cost"])]
    return cp.Problem(cp.Maximize(-sum(costs)), constraints_on(y, bounds, *rows))


def public(name):
    """Its numbers are not moved in a re-solve, since that could make it unbounded or less degenerate."""
    problem = json.loads((SHARED / "suites" / "linear" / f"{name}.json").read_text(encoding="utf-8"))["problem"]
    return Workload(problem, lambda: _public_model(problem), "c" if "c" in problem["users"] else "a0", 0.0)
