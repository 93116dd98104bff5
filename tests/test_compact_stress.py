"""Compact Python and C agree with the engine on the stress generator's problems, or say that they are not certified.

`pytest --thorough tests/test_compact_stress.py` draws 2,000 problems, and `python tests/test_compact_stress.py FIRST
LAST` tallies the models with those seeds. An allocation is judged in mpmath, from the formulas' text.
"""

import collections
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from compact_code import COMPILER, CProgram, load_python, python_answer
from shortcuts import compiled, quickly
from stress_judge import Judge
from stress_problems import in_other_terms, random_model, random_problem

import symalloc

PROBLEMS_IN_MODEL = 20
DATA = ("users", "classes", "capacity")


def drawn(seed, count):
    """A model with one formula for each function, and its problems. The last two of each ten are spoilt."""
    rng = np.random.default_rng([7, seed])
    model = random_model(rng)
    model = in_other_terms(rng, model) if seed % 2 else model
    model = model._replace(fees=model.fees[:1], literal=False, vectors="")
    problems = [random_problem(rng, model) for _ in range(count)]
    for problem, plain in problems[8::10]:  # a capacity that may be out of reach
        factor = rng.choice([-3, 0, 0.1, 10])
        problem["capacity"] *= factor
        plain["capacity"] *= factor
    for problem, _ in problems[9::10]:  # a fee that curves the wrong way, unless it is affine
        problem["users"]["w"][0] *= -1
    return model, problems


def outcome_of(solver, problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return solver.solve(**{name: problem[name] for name in DATA})
        except symalloc.SymallocError as error:
            return error


def verdict_of(answer, outcome, model, plain):
    """A word for a sound answer, or "FAULT: ..."."""
    if answer.status == "success" and not answer.certified:
        return "not certified" if isinstance(outcome, symalloc.Solution) else "not certified, and refused"
    if answer.status != "success":
        if not isinstance(outcome, symalloc.Solution):
            return "refused by both"
        return "FAULT: valid data was called invalid" if answer.status == "invalid" else "gave up, with a status"
    if isinstance(outcome, symalloc.ConvergenceError):
        return "only compact code converges"
    if not isinstance(outcome, symalloc.Solution):
        return f"FAULT: certified, but the engine says: {outcome}"
    judge = Judge(plain, answer.y)
    objective = -answer.objective if model.as_cost else answer.objective
    rounding = 1e-12 * float(judge.scale) + 1e-13 * np.abs(outcome.class_prices) @ np.array(judge.sizes, float)
    rounding += 1e-300  # what underflows
    if not judge.is_feasible():
        return "FAULT: infeasible"
    if not abs(objective - judge.objective) <= answer.gap + rounding:
        return f"FAULT: the objective {objective} is really {judge.objective}"
    overrun = max(-Judge(plain, outcome.y).slack * abs(outcome.capacity_price), 0)  # within the engine's tolerance
    if not abs(answer.objective - outcome.objective) <= answer.gap + outcome.gap + overrun + rounding:
        return f"FAULT: {answer.objective} with a gap of {answer.gap}, against {outcome.objective}"
    return "right"


def verdicts(seed, folder, count=PROBLEMS_IN_MODEL):
    """Yield the language and the verdict of each answer."""
    model, problems = drawn(seed, count)
    solver = compiled(**problems[0][0])
    try:
        module = load_python(solver, folder)
    except symalloc.InputError as error:
        assert "full export" in str(error)
        yield "both", "not exported"
        return
    answers = {"Python": [python_answer(module, problem) for problem, _ in problems]}
    if COMPILER:
        answers["C"] = CProgram(solver, folder).answers([problem for problem, _ in problems])
    for k, (problem, plain) in enumerate(problems):
        outcome = outcome_of(solver, problem)
        for language, own in answers.items():
            yield language, verdict_of(own[k], outcome, model, plain)


@pytest.mark.parametrize("seed", quickly((0, 1, 3), range(100)))
def test_compact_code_is_right_or_says_so(seed, tmp_path, request):
    count = PROBLEMS_IN_MODEL if request.config.getoption("--thorough") else 10
    found = list(verdicts(seed, tmp_path, count))
    assert found and [own for own in found if own[1].startswith("FAULT")] == []


if __name__ == "__main__":
    tally = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        with tempfile.TemporaryDirectory() as name:
            own = collections.Counter(verdicts(seed, Path(name)))
        print(seed, *drawn(seed, 0)[0][:4], {" ".join(key): count for key, count in own.items()}, flush=True)
        tally += own
    print(*sorted(tally.items()), sep="\n")
