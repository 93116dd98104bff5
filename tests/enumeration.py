"""Judges symalloc on small problems with whole amounts or functions of any shape.

    python tests/enumeration.py FIRST LAST [--only KIND ...] [--each N] [--seconds 3] [--backend numpy]

It prints a line for each failure, and a tally. To rebuild one problem, with `tests` on the path:

    case = enumeration.drawn(seed)
    symalloc.solve(symalloc.Problem(**case.arguments), method=case.method)
"""

import argparse
import collections
import time
import warnings
from typing import NamedTuple

import numpy as np
from enumeration_judge import Judge
from enumeration_problems import LIMITS, SEEDS_PER_MODEL, drawn, model_of

import symalloc

PASSES = ["right", "right refusal", "not judged"]
FAILURES = ["wrong answer", "wrong refusal", "ConvergenceError", "stall", "raw exception", "warned"]
KINDS = ["one", "several", "affine", "curved", "whole", "mixed", "continuous", "classless", "classes", "menus"]
KINDS += [*LIMITS, "auto", "BB", "scaled", "unscaled"]


class Verdict(NamedTuple):
    name: str
    reason: str = ""


def verdict_on_refusal(judge, error):
    rival, worth = judge.best()
    is_feasible = worth > -np.inf
    if isinstance(error, symalloc.InfeasibleError):
        if is_feasible:
            return Verdict("wrong refusal", f"{rival.tolist()} is feasible: {error!r}")
        return Verdict("right refusal" if judge.is_surely_infeasible() else "not judged")
    if isinstance(error, symalloc.UnboundedError) and judge.is_open.any():
        if is_feasible and judge.seems_unbounded(rival):
            return Verdict("right refusal")
        if not (judge.case.model.bounds_every_user or (is_feasible and judge.case.model.is_affine)):
            return Verdict("not judged")
    if not is_feasible and isinstance(error, symalloc.DomainError | symalloc.InputError):
        bounds_leave_nothing = not np.isfinite(judge.values(judge.grid())).any()
        if bounds_leave_nothing:
            return Verdict("right refusal")
    return Verdict("wrong refusal", repr(error))


def verdict_on(seed, backend="numpy", seconds=20):
    case = drawn(seed)
    judge = Judge(case)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", symalloc.DataWarning)
            warnings.simplefilter("always", symalloc.AccuracyWarning)
            warnings.simplefilter("always", symalloc.ConvexityWarning)
            solver = symalloc.compile(symalloc.Problem(**case.arguments), method=case.method, backend=backend)
            began = time.perf_counter()
            solution = solver.solve(time_limit=seconds)
    except symalloc.ConvergenceError as error:
        has_stalled = time.perf_counter() - began >= seconds
        if error.solution is not None and error.solution.certified and (fault := judge.fault_in(error.solution)):
            return Verdict("wrong answer", f"in a ConvergenceError, {fault}")
        return Verdict("stall" if has_stalled else "ConvergenceError", str(error))
    except symalloc.SymallocError as error:
        return verdict_on_refusal(judge, error)
    except Exception as error:
        return Verdict("raw exception", repr(error))
    if fault := judge.fault_in(solution):
        return Verdict("wrong answer", fault)
    if caught:
        return Verdict("warned", repr(caught[0].message))
    if not (solution.certified and solution.gap <= 2e-9 * judge.magnitude(solution.y)):
        return Verdict("wrong answer", f"no warning, with certified={solution.certified} and gap={solution.gap:.3g}")
    return Verdict("right")


def traits(seed):
    case = drawn(seed)
    model, arguments = case.model, case.arguments
    words = [f"{len(case.whole)} {model.amounts}", model.method, f"{model.role} of {model.fee}", model.classes]
    words += [f"mu {model.class_cost}"] * (model.class_cost != "0")
    words += [f"{use.text} {use.sense}" for use in model.uses]
    words += [f"{model.limits} limits"] * (model.limits is not None)
    words += ["no upper bound"] * bool(np.isinf(arguments["users"]["upper"]).any())
    words += [f"{name}={scale:.0e}" for name, scale in arguments["parameters"].items() if scale != 1]
    return "; ".join(words)


def check(seed, backend="numpy"):
    verdict = verdict_on(seed, backend)
    assert verdict.name in PASSES, f"seed {seed}, {verdict.name} [{traits(seed)}]: {verdict.reason}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int, help="the first seed that is not run")
    parser.add_argument("--only", nargs="+", choices=KINDS, default=[], help="run what is of all these kinds")
    parser.add_argument("--each", type=int, default=SEEDS_PER_MODEL, help="run this many seeds of each model")
    parser.add_argument("--seconds", type=float, default=3, help="the time limit, past which a solve has stalled")
    parser.add_argument("--backend", default="numpy")
    options = parser.parse_args()
    tally = collections.Counter()
    try:
        for seed in range(options.first, options.last):
            if seed % SEEDS_PER_MODEL < options.each and model_of(seed).kinds.issuperset(options.only):
                verdict = verdict_on(seed, options.backend, options.seconds)
                tally[verdict.name] += 1
                if verdict.name in FAILURES:
                    print(f"{seed} {verdict.name} [{traits(seed)}]", *verdict.reason[:220].split(), flush=True)
    finally:
        print(f"{tally.total()} problems:", ", ".join(f"{tally[name]} {name}" for name in PASSES + FAILURES))


if __name__ == "__main__":
    main()
