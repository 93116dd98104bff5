"""Work beyond the paper's families: a small problem beside a hand-written solver, and large ones with many fees."""

import functools

import numpy as np
from forms import medians, peak_bytes, resolving
from scipy.optimize import brentq

import symalloc

NUMPY = {
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "tanh")},
    "Abs": np.abs,
    "Min": lambda *terms: functools.reduce(np.minimum, terms),
    "Max": lambda *terms: functools.reduce(np.maximum, terms),
    "Piecewise": lambda first, otherwise: np.where(first[1], first[0], otherwise[0]),
}
FEES = {
    "Capped": "w*Min(y, k/4)",
    "Three blocks": "Min(w*y, w*y/2 + k/4, w*y/5 + k)",
    "Quadratic, then flat": "Piecewise((w*y - w*y**2/(2*k), y < k), (w*k/2, True))",
    "Tracking with a fee": "-(y - w)**2 - k*Abs(y - 1)",
    "Queue": "w*y - 1/(k - y)",
    "Hill": "w*y**s/(k**s + y**s)",
    "Logistic": "w/(1 + exp(k - y))",
    "Bandwidth": "y*log(1 + w*k/y)",
    "Ten in a class": "w*log(1 + k*y)",
    "Linear knapsack": "w*y",
    "Capped logarithm": "w*Min(log(1 + k*y), 1.5)",
    "Huber": "Piecewise((w*y - y**2/2, y < k/3), (w*y - k*y/3 + k**2/18, True))",
    "Dead band": "w*y - k*Max(y - 1, 0)**2 - Abs(y - 0.5)",
    "Line, then root": "Min(w*sqrt(y), k*y)",
    "No inverse": "w*log(1 + y) + k*(1 - exp(-y)) - y**2/9",
    "Delay": "w*log(1 + y) - y/(k - y)",
    "Power of a hinge": "w*sqrt(y) - Max(0, y - k/4)**1.5",
    "Four blocks": "Min(w*y, w*y/2 + k/8, w*y/4 + k/3, w + k/2)",
    "Crossing with no formula": "Min(w*log(1 + y), k*y/(1 + y) + 0.2)",
}


def problem_with(name, count):
    rng = np.random.default_rng(0)
    w, k = rng.uniform(1, 5, (2, count))
    users = {"class": np.sort(rng.integers(0, 25, count)), "w": w, "k": k, "upper": 3.0}
    columns, more = {
        "Queue": ({"upper": k}, {}),
        "Delay": ({"upper": 0.9 * k}, {}),
        "Hill": ({"s": rng.uniform(0.3, 1, count)}, {}),
        "Logistic": ({"lower": k, "upper": k + 3}, {"capacity": k.sum() + 0.5 * count}),
        "Ten in a class": ({"class": np.arange(count) // 10}, {"mu": "0.01*x**2"}),
        "Linear knapsack": ({"class": np.arange(count)}, {"phi": "c*x", "classes": {"c": k}}),
    }.get(name, ({}, {}))
    return {"eta": FEES[name], "users": users | columns, "capacity": 0.5 * count} | more


def with_fee(name, count):
    """A re-solve replaces the column w."""
    case, rng = problem_with(name, count), np.random.default_rng(1)
    users, solver = case["users"], symalloc.compile(symalloc.Problem(**case), backend="numba")
    code, names = compile(case["eta"], "eta", "eval"), NUMPY | users
    names["y"] = np.zeros(count) + 0.5 * (users.get("lower", 0) + users["upper"])
    if not solver.solve().certified:
        raise AssertionError("the answer is not certified")

    def job(_):
        return functools.partial(solver.solve, users={"w": rng.uniform(1, 5, count)})

    seconds, unit = medians([job, lambda _: lambda: eval(code, names).sum()], 9)
    passes, peak = job(0)().stats.passes, peak_bytes(job(0))
    given = sum(np.asarray(own).nbytes for table in (users, case.get("classes", {})) for own in table.values())
    row = {"Fee": name, "`eta`": f"`{case['eta']}`", "ms": f"{1e3 * seconds:,.0f}", "Units": f"{seconds / unit:,.1f}"}
    return row | {"Passes": passes, "Peak / input": f"{peak / given:.1f}"}


def by_hand(w, k, capacity):
    """Water-filling as one writes it without a library."""

    def demand(price):
        return np.clip(w / price - 1 / k, 0, 3)

    return demand(brentq(lambda price: demand(price).sum() - capacity, 1e-9, (w * k).max(), xtol=1e-14))


def water_filling(count, way):
    rng = np.random.default_rng(0)
    w, k = rng.uniform(1, 5, (2, count))
    case = {"eta": "w*log(1 + k*y)", "users": {"w": w, "k": k}, "upper": 3.0, "capacity": float(count)}
    np.testing.assert_allclose(symalloc.solve(symalloc.Problem(**case)).y, by_hand(w, k, count), atol=1e-9)
    ours = (lambda _: lambda: symalloc.solve(symalloc.Problem(**case))) if way == "anew" else resolving(case, way)
    seconds, theirs = medians([ours, lambda _: lambda: by_hand(w, k, count)], 1001)
    title = {"numba": "Machine code", "numpy": "NumPy", "anew": "`solve(Problem(...))`, repeated"}[way]
    row = {"Users": f"{count:,}", "How": title, "symalloc, µs": f"{1e6 * seconds:,.0f}"}
    return row | {"By hand, µs": f"{1e6 * theirs:.0f}", "Lead": f"{theirs / seconds:.2f}"}
