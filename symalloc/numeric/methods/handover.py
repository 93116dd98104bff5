"""Share an affine problem that the tree does not close quickly with the search that calls HiGHS.

HiGHS has cuts and a presolve, which the tree lacks. The tree has exact arithmetic on close weights, and branches on
counts. Neither is always the better, so they take turns, with budgets that grow, and pass on their incumbents. The
budgets count work and not seconds, so that the answer is always the same.
"""

from __future__ import annotations

import math
import time

import numpy as np

from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.certificate.coupled_problem import coupled_problem_of
from symalloc.numeric.methods.branching.tree import ForeignBound, Tree, TreeOutcome
from symalloc.numeric.methods.interface import Request
from symalloc.numeric.methods.mixed.linear import search_linear
from symalloc.numeric.methods.refusals import unbounded_at
from symalloc.runtime.tolerances import FEASIBLE

FIRST_TREE_WORK = 3e6  # a few hundredths of a second
FIRST_HIGHS_NODES = 2_000
BUDGET_GROWTH = 8


def search_in_turns(tree: Tree, problem: CanonicalProblem, request: Request) -> TreeOutcome:
    """Run the tree and `search_linear` in turns, until the gap is met, or the time runs out, or both give up."""
    most_work = FIRST_TREE_WORK
    most_nodes = FIRST_HIGHS_NODES
    while True:
        outcome = tree.run(request.watch, most_work)
        if _is_settled(tree, outcome, request) or most_work == math.inf:
            return outcome
        coupled_problem = coupled_problem_of(problem)._replace(capacities=np.array([tree.problem.capacity]))
        start = None if outcome.incumbent is None else outcome.incumbent.y
        mixed = search_linear(coupled_problem, request, start, most_nodes if outcome.is_open else None)
        if len(mixed.unbounded_rows):
            raise unbounded_at(problem.data, mixed.unbounded_rows)
        if mixed.incumbent is not None:
            tree.offer(mixed.incumbent, FEASIBLE)
        tree.adopt_bound(ForeignBound(mixed.dual_bound, mixed.rounded_zero, mixed.rests_on_highs), mixed.nodes)
        outcome = tree.outcome()
        if _is_settled(tree, outcome, request) or not outcome.is_open:
            return outcome
        can_highs_do_more = mixed.nodes >= most_nodes
        most_work = BUDGET_GROWTH * most_work if can_highs_do_more else math.inf
        most_nodes *= BUDGET_GROWTH


def _is_settled(tree: Tree, outcome: TreeOutcome, request: Request) -> bool:
    """Return whether the time has run out, or the outcome proves its incumbent optimal or the problem infeasible."""
    if time.monotonic() > request.deadline:
        return True
    if outcome.incumbent is None:
        return outcome.dual_bound == -math.inf
    return outcome.bound_on(tree.problem).judge(outcome.incumbent.y, request.tol).converged
