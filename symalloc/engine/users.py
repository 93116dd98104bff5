"""The users of a problem in this process, with the passes that its method needs."""

from __future__ import annotations

from typing import cast

from symalloc.canonical.problem import CanonicalProblem
from symalloc.data.columns import measured
from symalloc.methods.several.bidders import BiddingUsers
from symalloc.passes.blocks import Block
from symalloc.passes.cohorts import Cohort
from symalloc.passes.costs import Function
from symalloc.passes.given import GivenUsers
from symalloc.passes.users import LocalUsers, Users
from symalloc.passes.whole import WholeUsers, off_poles
from symalloc.runtime.tolerances import HUGE


def _whole_users(problem: CanonicalProblem, cohorts: list[Cohort]) -> WholeUsers:
    """Return users who count in whole units. One with a pole at a bound starts a unit inside it."""
    count, classes, backend = problem.data.count, len(problem.data.labels), problem.backend
    users = WholeUsers(cohorts, count, classes, backend)
    if not ((users.survey["highest"] >= HUGE) | (users.survey["lowest"] <= -HUGE)).any():
        return users  # a pole would have an endless slope
    for cohort in cohorts:
        block = cohort.block
        lower, upper = map(measured, off_poles(Function([block], block.count, backend, True), *block.bounds()))
        cohort.block = Block(block.curve, block.functions, block.rows._replace(lower=lower, upper=upper))
        cohort.block.origin = block
    return WholeUsers(cohorts, count, classes, backend)


def local_users(problem: CanonicalProblem) -> Users:
    cohorts, data = problem.cohorts(), problem.data
    if problem.program.method == "BB":
        return cast(Users, GivenUsers(cohorts, problem.bound_sums()))
    if problem.program.whole:
        return _whole_users(problem, cohorts)
    if not problem.program.uses:
        return LocalUsers(cohorts, data.count, len(data.labels), problem.backend)
    users = BiddingUsers(cohorts, data.count, len(data.labels), problem.backend)
    users.capacities = len(problem.capacities)
    return users
