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
        name: values if name == "class" else values * rng.uniform(0.999, 1.001, values.shape)
        for name, values in case["users"].items()
    }
    return {**case, "users": users}


def numbers_of(case):
    return {name: values for name, values in case["users"].items() if name != "class"}


class Ours:
    """Collects the seconds of solves and of units. A unit is one NumPy evaluation of sum(eta(y))."""

    def __init__(self, case, backend="numba", warm=False):
        self.case, self.solver = case, symalloc.compile(symalloc.Problem(**case), backend=backend)
        self.first = self.solver.solve(users=numbers_of(case))
        self.start, self.solves, self.units = self.first if warm else None, [], []

    def measure(self, count):
        for _ in range(count):
            columns = numbers_of(new := unseen(self.case, len(self.solves)))
            began = time.perf_counter()
            solution = self.solver.solve(users=columns, start=self.start)
            self.solves.append(time.perf_counter() - began)
            began = time.perf_counter()
            evaluate(new["eta"], y=solution.y, **columns).sum()
            self.units.append(time.perf_counter() - began)
        value, scale, breach = judge(new, solution.y)
        if not (abs(value - solution.objective) + abs(solution.gap) <= 1e-9 * scale and breach <= 1e-9):
            raise AssertionError("symalloc's answer fails the independent check")
        self.seconds, self.unit = statistics.median(self.solves), statistics.median(self.units)
        self.passes = solution.stats.passes
        return self


def time_peer(peer, name, case, best):
    """The peer's seconds, or why it failed. `best` is the certified optimum."""
    try:
        y, seconds = peer(name, case)
        value, scale, breach = judge(case, y)
    except Exception as error:  # any peer may fail in its own way
        return f"failed ({type(error).__name__})"
    if not breach <= 1e-5:
        return f"failed (infeasible by {breach:.0e})"
    if not best - value <= 1e-5 * scale:
        return f"failed (short by {(best - value) / scale:.0e})"
    return seconds


def in_turns(name, case, peers, rounds):
    """The median seconds of both back ends and of each peer. Taking turns shares out the machine's slow spells."""
    ours, runs = (Ours(case), Ours(case, "numpy")), {label: [] for label in peers}
    for _ in range(rounds):
        for label, peer in peers.items():
            ours[1].measure(3)
            ours[0].measure(25)
            runs[label].append(time_peer(peer, name, case, ours[0].first.objective))
    failures = {label: run for label, own in runs.items() for run in own if isinstance(run, str)}
    medians = {label: failures.get(label) or statistics.median(own) for label, own in runs.items()}
    return ours[0].seconds, ours[1].seconds, medians
