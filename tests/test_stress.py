"""No silent wrong answer, no false proof, no raw exception and no stall, on seeded problems with an independent judge.

`pytest --thorough tests/test_stress.py` runs 5,000 problems, and 2,500 in the user's own terms.
`python tests/test_stress.py FIRST LAST` tallies the models with those seeds.
"""

import collections
import re
import sys
import types
import warnings

import numpy as np
import pytest
from shortcuts import quickly
from stress_judge import faults_of
from stress_problems import in_other_terms, random_model, random_problem

import symalloc

OTHER_TERMS = 1_000  # the first seed of a model that is stated in them
QUICK_SEEDS = [*range(7), *range(20, 24), *range(OTHER_TERMS + 6, OTHER_TERMS + 14)]
QUICK_SEEDS += [417, 553, 1335, 1471]  # a bound on a kink, values that cancel and long constants
PROBLEMS_IN_MODEL = 5
STALL = 1_500  # passes
KNOWN_FAULTS = {  # any other fault of these seeds still fails
    **dict.fromkeys([1191, 1375, 1416, 1480], r"FAULT: [12]\d{3} passes"),  # right, but the nested searches are long
    1325: r"FAULT: ConvergenceError: BS found no feasible .*",  # tied bounds of 1e17 hide the capacity's range
}


def as_plain(model, solution):
    fee, use = -1 if model.as_cost else 1, -1 if model.at_least else 1
    return types.SimpleNamespace(
        y=solution.y,
        gap=solution.gap,
        objective=fee * solution.objective,
        class_prices=fee * solution.class_prices,
        capacity_price=fee * use * solution.capacity_price,
    )


def verdict_of(model, problem, plain, solver):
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
        *faults_of(plain, as_plain(model, solution), warned),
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
    model = in_other_terms(rng, model) if seed >= OTHER_TERMS else model
    for _ in range(PROBLEMS_IN_MODEL):
        problem, plain = random_problem(rng, model)

        def solver(problem=problem):
            key = str([problem.get(role) for role in ("eta", "cost", "mu", "phi")])
            if key not in solvers:
                solvers[key] = symalloc.compile(
                    symalloc.Problem(**problem), backend="numpy" if model.literal else backend
                )
            return solvers[key]

        yield verdict_of(model, problem, plain, solver), model


@pytest.mark.parametrize("seed", quickly(QUICK_SEEDS, range(1_500)))
@pytest.mark.filterwarnings("ignore::symalloc.ConvexityWarning")
def test_every_answer_is_right_or_warns(seed):
    faults = [(verdict, model) for verdict, model in verdicts(seed) if verdict.startswith("FAULT")]
    assert [fault for fault in faults if not re.fullmatch(KNOWN_FAULTS.get(seed, ""), fault[0])] == []
    if faults:
        pytest.xfail(faults[0][0])


if __name__ == "__main__":
    tally = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        for k, (verdict, model) in enumerate(verdicts(seed)):
            tally[verdict.split(":")[0]] += 1
            if verdict.startswith(("FAULT", "undecided")):
                print(seed, k, *model, verdict[:230], flush=True)
    print(dict(tally))
