"""No silent wrong answer, no false proof, no raw exception and no stall, on seeded problems with an independent judge.

`pytest --thorough tests/test_stress.py` runs 5,000 problems. `python tests/test_stress.py FIRST LAST` tallies the
models with those seeds.
"""

import collections
import sys
import warnings

import numpy as np
import pytest
from stress_judge import faults_of
from stress_problems import random_model, random_problem

import symalloc

QUICK_MODELS, THOROUGH_MODELS = 40, 1_000
PROBLEMS_IN_MODEL = 5
STALL = 1_500  # passes


def verdict_of(model, problem, solver):
    """One word for a sound outcome, or "FAULT: ..."."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            solution = solver().solve(**{name: problem[name] for name in ("users", "classes", "capacity")})
        except symalloc.ConvexityError as error:
            return "refused" if model.impostor else f"FAULT: {error}"
        except Exception as error:
            return f"FAULT: {type(error).__name__}: {error}"
    warned = any(warning.category is symalloc.AccuracyWarning for warning in caught)
    if model.impostor:
        return "FAULT: a false proof" if solution.certified else "undecided"
    faults = [
        *faults_of(problem, solution, warned),
        *[f"{solution.stats.passes} passes"] * (solution.stats.passes > STALL),
    ]
    return (
        f"FAULT: {'; '.join(faults)}"
        if faults
        else "undecided"
        if not solution.certified
        else "warned"
        if warned
        else "right"
    )


def verdicts(seed):
    rng, solvers = np.random.default_rng(seed), {}
    model, backend = random_model(rng), "numba" if seed % 25 == 24 else "numpy"
    for _ in range(PROBLEMS_IN_MODEL):
        problem = random_problem(rng, model)

        def solver(problem=problem):
            key = str([problem[role] for role in ("eta", "mu", "phi")])
            if key not in solvers:
                solvers[key] = symalloc.compile(
                    symalloc.Problem(**problem), backend="numpy" if model.literal else backend
                )
            return solvers[key]

        yield verdict_of(model, problem, solver), problem


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(THOROUGH_MODELS if metafunc.config.getoption("--thorough") else QUICK_MODELS))


@pytest.mark.filterwarnings("ignore::symalloc.ConvexityWarning")
def test_every_answer_is_right_or_warns(seed):
    assert [(verdict, problem) for verdict, problem in verdicts(seed) if verdict.startswith("FAULT")] == []


if __name__ == "__main__":
    tally = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        for k, (verdict, _) in enumerate(verdicts(seed)):
            tally[verdict.split(":")[0]] += 1
            if verdict.startswith(("FAULT", "undecided")):
                print(seed, k, *random_model(np.random.default_rng(seed))[:3], verdict[:230], flush=True)
    print(dict(tally))
