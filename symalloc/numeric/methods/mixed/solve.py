"""Run the search that suits a coupled problem, and turn its outcome into a proposal or into the right error."""

from __future__ import annotations

from typing import cast

import numpy as np

from symalloc.errors import ConvergenceError
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.certificate.coupled_problem import CoupledBound, CoupledProblem, coupled_problem_of
from symalloc.numeric.methods.interface import Proposal, Request, TreeFacts
from symalloc.numeric.methods.mixed.infeasible import infeasible_error
from symalloc.numeric.methods.mixed.linear import search_linear
from symalloc.numeric.methods.mixed.local_prices import local_multipliers
from symalloc.numeric.methods.mixed.outcome import MixedOutcome
from symalloc.numeric.methods.mixed.outer import search_outer
from symalloc.numeric.methods.refusals import in_conflict, unbounded_at
from symalloc.numeric.passes.given import GivenUsers


def search_mixed(coupled_problem: CoupledProblem, request: Request) -> MixedOutcome:
    """Search for the global optimum, until the gap meets `request.tol` or the time runs out."""
    search = search_linear if coupled_problem.is_affine else search_outer
    return search(coupled_problem, request)


def solve_coupled(problem: CanonicalProblem, request: Request) -> Proposal:
    """Find the global optimum under several capacities or limits, or raise the error that says why there is none."""
    unreachable = np.flatnonzero((problem.capacities == -np.inf) | (problem.equalities & np.isinf(problem.capacities)))
    if len(unreachable):
        raise in_conflict(problem.data, unreachable)
    coupled_problem = coupled_problem_of(problem)
    outcome = search_mixed(coupled_problem, request)
    if outcome.is_infeasible:
        raise infeasible_error(problem, search_mixed, request)
    return proposal_from(problem, coupled_problem, outcome)


def proposal_from(problem: CanonicalProblem, coupled_problem: CoupledProblem, outcome: MixedOutcome) -> Proposal:
    """Give the users the incumbent, and return its proposal. The problem may have one capacity too."""
    data = problem.data
    if len(outcome.unbounded_rows):
        raise unbounded_at(data, outcome.unbounded_rows)
    if outcome.incumbent is None:
        if outcome.timed_out:
            raise ConvergenceError("BB found no allocation that fits in time. Raise time_limit.")
        raise ConvergenceError("BB found no allocation that fits that float64 can confirm. Rewrite terms that cancel.")
    cast(GivenUsers, problem.users).hold(outcome.incumbent + 0.0)
    multipliers = local_multipliers(coupled_problem, outcome.incumbent, outcome.multipliers)
    assert multipliers.class_prices is not None
    return Proposal(
        multipliers._replace(class_prices=multipliers.class_prices[: len(data.labels)]),
        iterations=outcome.nodes,
        global_bound=CoupledBound(
            coupled_problem, outcome.dual_bound, outcome.rounded_zero, not data.form.uses, outcome.neglected
        ),
        tree=TreeFacts(outcome.nodes, outcome.timed_out, outcome.rests_on_highs),
    )
