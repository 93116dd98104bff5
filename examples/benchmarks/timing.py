"""How symalloc is timed: a re-solve on columns that it has not seen, with its checks and its certificate."""

import statistics
import time

import numpy as np
from peers import evaluate, judge

import symalloc


def unseen(case, seed):
    """The case with every numeric column of its users moved by up to 0.1%."""
    rng = np.random.default_rng(seed)
    users = {
        name: values if name == "class" else values * rng.uniform(0.999, 1.001, len(values))
        for name, values in case["users"].items()
    }
    return {**case, "users": users}


def numbers_of(case):
    return {name: values for name, values in case["users"].items() if name != "class"}


def time_symalloc(case, backend="numba", warm=False):
    """The median seconds of a solve and of a unit, and the passes. A unit is one NumPy evaluation of sum(eta(y))."""
    solver = symalloc.compile(symalloc.Problem(**case), backend=backend)
    first = solver.solve(users=numbers_of(case))
    count = len(first.y)
    solves, units = [], []
    for seed in range(300 if count < 10_000 else 15 if count <= 1_000_000 else 5):
        columns = numbers_of(new := unseen(case, seed))
        began = time.perf_counter()
        solution = solver.solve(users=columns, start=first if warm else None)
        solves.append(time.perf_counter() - began)
        began = time.perf_counter()
        evaluate(case["eta"], y=solution.y, **columns).sum()
        units.append(time.perf_counter() - began)
    value, scale, breach = judge(new, solution.y)
    if not (abs(value - solution.objective) + abs(solution.gap) <= 1e-9 * scale and breach <= 1e-9):
        raise AssertionError("symalloc's answer fails the independent check")
    return statistics.median(solves), statistics.median(units), solution.stats.passes


def time_peer(peer, name, case, best):
    """The peer's median seconds, or why it failed. `best` is the certified optimum."""
    try:
        runs = [peer(name, case) for _ in range(9 if len(case["users"]["class"]) < 10_000 else 1)]
        value, scale, breach = judge(case, runs[0][0])
    except Exception as error:  # any peer may fail in its own way
        return f"failed ({type(error).__name__})"
    if not breach <= 1e-5:
        return f"failed (infeasible by {breach:.0e})"
    if not best - value <= 1e-5 * scale:
        return f"failed (short by {(best - value) / scale:.0e})"
    return statistics.median(seconds for _, seconds in runs)
