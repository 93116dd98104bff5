"""Problems with several capacities that make the dual hard, judged by CVXPY.

`python tests/several_problems.py FIRST LAST` runs a range of seeds.
"""

import operator
import re
import sys
import warnings

import cvxpy as cp
import numpy as np

import symalloc

times = cp.multiply
FEES = {
    "w*y": lambda y, w, k: times(w, y),
    "w*log(1 + k*y)": lambda y, w, k: times(w, cp.log(1 + times(k, y))),
    "w*log(y)": lambda y, w, k: times(w, cp.log(y)),
    "w*Min(y, k)": lambda y, w, k: times(w, cp.minimum(y, k)),
    "-w*(y - 2*k)**2": lambda y, w, k: -times(w, cp.square(y - 2 * k)),
    "w*sqrt(y) - Abs(y - k)": lambda y, w, k: times(w, cp.sqrt(y)) - cp.abs(y - k),
    "w*(1 - exp(-k*y))": lambda y, w, k: times(w, 1 - cp.exp(-times(k, y))),
    "-w*y": lambda y, w, k: -times(w, y),
    "0": lambda y, w, k: 0 * y,
}
COSTS = {"0": lambda x, q: 0 * x, "q*x": lambda x, q: times(q, x), "q*x**2": lambda x, q: times(q, cp.square(x))}
COSTS["q*Max(x - 3, 0)"] = lambda x, q: times(q, cp.pos(x - 3))
AFFINE = {"A*V": lambda v, a: times(a, v), "V": lambda v, a: v, "(A - 0.5)*V + 1": lambda v, a: times(a - 0.5, v) + 1}
USES = {
    "==": AFFINE,
    "<=": AFFINE
    | {"A*V**2": lambda v, a: times(a, cp.square(v)), "Abs(V - A)": lambda v, a: cp.abs(v - a)}
    | {"A/(V + 0.1)": lambda v, a: times(a, cp.inv_pos(v + 0.1)), "2*A*V": lambda v, a: times(2 * a, v)},
    ">=": AFFINE | {"A*log(1 + V)": lambda v, a: times(a, cp.log(1 + v))},
}


def drawn(seed):
    """The arguments of a problem, and the same in CVXPY: its variable, objective, bounds and capacities."""
    rng = np.random.default_rng(seed)
    n, m, count = rng.choice([2, 5, 20, 80]), rng.choice([1, 1, 3]), rng.choice([2, 2, 3, 6, 15])
    fee, cost = (rng.choice(list(table)).item() for table in (FEES, COSTS))
    cost, coarse, affine = cost if rng.random() < 0.5 else "0", rng.random() < 0.3, rng.random() < 0.5

    def numbers(size, low, high):  # few values make ties
        return np.round(rng.uniform(low, high, size), 0 if coarse else 9)

    users = {"class": np.arange(n) % m, "w": numbers(n, 1, 5), "k": numbers(n, 0.6, 3), "upper": numbers(n, 2, 6)}
    classes, y = {"q": rng.uniform(0, 0.2, m)}, cp.Variable(n)
    y.value = rng.uniform(0.1, 0.9, n) * users["upper"] * rng.choice([1, 0.3])
    x = (users["class"] == np.arange(m)[:, None]) @ y
    bounds = [y >= 0] + [y <= users["upper"]] * (bounded := rng.random() < 0.7)
    users["upper"] = users["upper"] if bounded else np.inf
    if rng.random() < 0.25:
        classes["upper"] = x.value * rng.uniform(1, 1.3, m)
        bounds.append(x <= classes["upper"])
    phi, sense, capacity, limits = {}, {}, {}, {}
    for name in (f"r{k}" for k in range(count)):
        sense[name], unit = rng.choice(["<=", "<=", "<=", ">=", "=="]).item(), 10.0 ** rng.choice([0, 0, 0, -4, 5])
        text = rng.choice(list(AFFINE if affine else USES[sense[name]])).item()
        variable, letter, table = (y, "y", users) if rng.random() < 0.8 else (x, "x", classes)
        table[f"a{name}"] = numbers(variable.size, 0, 2) * (rng.random(variable.size) < 0.8)
        use = cp.sum(USES[sense[name]][text](variable, table[f"a{name}"]))
        slack = {"<=": 1, ">=": -1, "==": 0}[sense[name]] * rng.choice(
            [0.02, 0.2, 1, 3, -0.3], p=[0.4, 0.3, 0.15, 0.1, 0.05]
        )
        level = float(use.value + slack * (abs(use.value) + 0.1))
        text = re.sub(r"\bA\b", f"a{name}", text).replace("V", letter)
        phi[name], capacity[name] = f"{unit}*({text})", unit * level
        limits[name] = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}[sense[name]](use, level)
    if rng.random() < 0.2:
        for table in (phi, sense, capacity, limits):
            table["again"] = table["r0"]
    objective = cp.sum(FEES[fee](y, users["w"], users["k"])) - cp.sum(COSTS[cost](x, classes["q"]))
    problem = {
        "eta": fee,
        "mu": cost,
        "phi": phi,
        "sense": sense,
        "capacity": capacity,
        "users": users,
        "classes": classes,
    }
    return problem, y, objective, bounds, limits


def _optimum(objective, constraints):
    problem = cp.Problem(cp.Maximize(objective), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(cp.CLARABEL)
    except cp.SolverError:
        return None
    return problem.value if problem.status in ("optimal", "infeasible", "unbounded") else None


def check(seed, backend="numpy"):
    problem, y, objective, bounds, limits = drawn(seed)
    best = _optimum(objective, [*bounds, *limits.values()])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", symalloc.AccuracyWarning)
            solution = symalloc.solve(symalloc.Problem(**problem), backend=backend)
    except symalloc.InfeasibleError as error:
        assert _optimum(0, [*bounds, *(limits[name] for name in error.names)]) in (-np.inf, None)
        return None
    except symalloc.UnboundedError:
        assert best in (np.inf, None) or np.abs(y.value).max() > 1e4
        return None
    y.value = solution.y
    assert solution.certified and max(np.max(own.violation()) for own in [*bounds, *limits.values()]) <= 1e-8 * (
        1 + y.value.sum()
    )
    assert abs(objective.value - solution.objective) <= 1e-9 * (1 + abs(solution.objective))
    assert best is None or best <= solution.objective + 2e-6 * (1 + abs(best))
    return solution


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        try:
            if (found := check(seed)) is not None and found.stats.passes > 1500:
                print(seed, found.stats, flush=True)
        except Exception as error:
            problem = drawn(seed)[0]
            print(
                seed,
                repr(error)[:120],
                problem["eta"],
                "|",
                problem["mu"],
                len(problem["users"]["w"]),
                len(problem["phi"]),
                flush=True,
            )
