"""What it costs to state a problem in the user's own terms."""

import statistics
import time
import tracemalloc

import numpy as np
from paper_families import family
from timing import numbers_of, unseen

import symalloc
from symalloc.runtime import scratch


def medians(jobs, rounds):
    """Each job takes the round's number, prepares its input, and returns the work to time. They take turns."""
    seconds = [[] for _ in jobs]
    for number in range(rounds + 1):
        for job, own in zip(jobs, seconds, strict=True):
            work, began = job(number), time.perf_counter()
            work()
            own.append(time.perf_counter() - began)
    return [statistics.median(own[1:]) for own in seconds]


def peak_bytes(work):
    scratch.release()
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def resolving(case, backend="numba", method="auto"):
    solver = symalloc.compile(symalloc.Problem(**case), method=method, backend=backend)
    if not solver.solve().certified:
        raise AssertionError("the answer is not certified")

    def job(number):
        columns = numbers_of(unseen(case, number))
        return lambda: solver.solve(users=columns)

    return job


def negated(name, users):
    """The same problem as a cost, and as a total to reach."""
    case = family(name, users)
    as_cost = case | {"eta": None, "cost": f"-({case['eta']})"}
    at_least = case | {"phi": f"-({case['phi']})", "capacity": -case["capacity"], "sense": ">="}
    plain, cost, target = medians([resolving(own) for own in (case, as_cost, at_least)], 201 if users < 10**4 else 21)
    return {"Family": name, "Users": f"{users:,}", "`cost=`": f"{cost / plain:.2f}", '`">="`': f"{target / plain:.2f}"}


def equal_statements(count):
    """The time of each spelling of water-filling, as a share of the plainest one's."""
    w, c = np.random.default_rng(0).uniform(1, 5, (2, count))
    plain = {"eta": "w*log(1 + y)", "users": {"w": w, "upper": 3 * c}, "capacity": 2 * count}
    whole = plain | {"integer": True}
    spellings = {
        '`phi="y"`': (plain, {"phi": "y"}),
        '`phi="y"`, whole': (whole, {"phi": "y"}),
        '`upper="3*c"`': (plain, {"users": {"w": w, "c": c}, "upper": "3*c"}),
        "Named": (plain, {"phi": {"a": "x"}, "capacity": {"a": 2 * count}}),
        "Beside an infinite one": (plain, {"phi": {"a": "x", "b": "w*y"}, "capacity": {"a": 2 * count, "b": np.inf}}),
    }
    row = {"Users": f"{count:,}"}
    for title, (case, changes) in spellings.items():
        first, second = medians([resolving(case), resolving(case | changes)], 201 if count < 10**4 else 31)
        row[title] = f"{second / first:.2f}"
    return row


def _in_units(title, case, evaluation):
    seconds, unit = medians([resolving(case), lambda _: evaluation], 15)
    return {"Work": title, "ms": f"{1e3 * seconds:.1f}", "Units": f"{seconds / unit:.1f}"}


def own_use(title, **more):
    rng, count = np.random.default_rng(0), 10**6
    w, k, c = rng.uniform(1, 5, (3, count))
    users, y = {"class": np.sort(rng.integers(0, 25, count)), "w": w, "k": k, "c": c}, np.full(count, 1.5)
    case = {"eta": "w*log(1 + k*y)", "phi": "c*y", "users": users, "upper": 3.0, "capacity": 1.5 * count} | more
    return _in_units(title, case, lambda: (w * np.log(1 + k * y)).sum())


def draws(count):
    rng = np.random.default_rng(0)
    b, k = rng.uniform(1, 5, (2, 20, 1)) * rng.lognormal(0, 0.3, (2, 20, count))
    case, y = {"eta": "mean(b*y/(k + y))", "users": {"b": b, "k": k}, "capacity": 30.0}, np.full((20, 1), 1.5)
    return _in_units(f"20 channels, {count:,} draws", case, lambda: (b * y / (k + y)).mean(axis=1).sum())
