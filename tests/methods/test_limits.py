"""Generated problems with limits, against HiGHS, Clarabel and planted optima. The judge is tested too."""

import dataclasses

import numpy as np
import pytest
from limit_judge import verdict
from limit_problems import described, drawn
from limit_twins import FEES, Totals, Twin, statement
from scipy.sparse import csr_array
from shortcuts import quickly

import symalloc

BATCH = 20  # one turn through the kinds of problem


def check(seeds, backend):
    verdicts = {seed: verdict(drawn(seed), backend) for seed in seeds}
    unjudged = [seed for seed, own in verdicts.items() if own.outcome == "not judged"]
    failures = [
        f"{seed} {own.outcome}: {described(drawn(seed))}: {own.reason}"
        for seed, own in verdicts.items()
        if seed not in unjudged and not own.outcome.startswith("right")
    ]
    assert failures == []
    assert len(unjudged) <= len(verdicts) // 4


@pytest.mark.parametrize("first", quickly([20], range(0, 3000, BATCH)))
def test_generated_problems(first):
    check(range(first, first + BATCH), "numpy")


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 7])
def test_generated_problems_in_machine_code(seed):
    check([seed], "numba")


@pytest.fixture
def two_links():
    """The first link binds, with amounts of 2 and 1 and a price of 1. The second has room."""
    links = Totals("dense", csr_array([[1.0, 1.0], [1.0, 0.0]]), lower=np.full(2, -np.inf), upper=np.array([3.0, 5.0]))
    columns = {"w": np.array([3.0, 2.0]), "k": np.ones(2)}
    return Twin("curved", [], FEES["log"], columns, np.zeros(2), np.zeros(2), np.full(2, np.inf), {"links": links})


@pytest.mark.parametrize(
    ("change", "reason"), [({"upper": np.array([3.1, 5.0])}, "broken"), ({"upper": np.array([2.9, 5.0])}, "optimum")]
)
def test_the_judge_rejects_the_answer_to_another_problem(two_links, monkeypatch, change, reason):
    assert verdict(two_links).outcome == "right"
    other = dataclasses.replace(two_links, totals={"links": dataclasses.replace(two_links.totals["links"], **change)})
    solution = symalloc.solve(symalloc.Problem(**statement(other)))
    monkeypatch.setattr(symalloc, "solve", lambda problem, backend: solution)
    judged = verdict(two_links)
    assert judged.outcome == "wrong answer" and reason in judged.reason


@pytest.mark.parametrize(("prices", "reason"), [([1.2, 0], "gap"), ([-1, 0], "not hold"), ([1, 1e-9], "not hold")])
def test_the_judge_rejects_wrong_prices(two_links, monkeypatch, prices, reason):
    solution = symalloc.solve(symalloc.Problem(**statement(two_links)))
    solution.limits["links"].price[:] = prices
    monkeypatch.setattr(symalloc, "solve", lambda problem, backend: solution)
    judged = verdict(two_links)
    assert judged.outcome == "wrong answer" and reason in judged.reason


def test_tied_users_do_not_rest_on_bounds_that_stand_for_infinity():
    assert verdict(drawn(1360)).outcome == "right"
