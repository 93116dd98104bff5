"""The users of a problem in this process, with the passes that its method needs."""

from __future__ import annotations

from typing import cast

from symalloc.data.columns import measured
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.methods.several.users import UsersUnderSeveral
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.functions import Function
from symalloc.numeric.passes.given import GivenUsers
from symalloc.numeric.passes.user_groups import UserGroup
from symalloc.numeric.passes.users import LocalUsers, Users
from symalloc.numeric.passes.whole import WholeUsers, bounds_off_poles
from symalloc.runtime.tolerances import HUGE


def _whole_users(problem: CanonicalProblem, user_groups: list[UserGroup]) -> WholeUsers:
    """Return users who count in whole units. One with a pole at a bound starts a unit inside it."""
    count = problem.data.count
    classes = len(problem.data.labels)
    backend = problem.backend
    users = WholeUsers(user_groups, count, classes, backend)
    if not ((users.summary["highest"] >= HUGE) | (users.summary["lowest"] <= -HUGE)).any():
        return users  # a pole would have an endless slope
    for user_group in user_groups:
        block = user_group.block
        lower, upper = map(measured, bounds_off_poles(Function([block], block.count, backend, True), *block.bounds()))
        user_group.block = Block(block.curve, block.functions, block.rows._replace(lower=lower, upper=upper))
        user_group.block.origin = block
    return WholeUsers(user_groups, count, classes, backend)


def local_users(problem: CanonicalProblem) -> Users:
    """Return the problem's users, of the kind that its method works on."""
    user_groups = problem.user_groups()
    data = problem.data
    if problem.program.method == "BB":
        return cast(Users, GivenUsers(user_groups, problem.bound_sums()))
    if problem.program.whole:
        return _whole_users(problem, user_groups)
    if not problem.program.uses:
        return LocalUsers(user_groups, data.count, len(data.labels), problem.backend)
    users = UsersUnderSeveral(user_groups, data.count, len(data.labels), problem.backend)
    users.couple(None if data.totals is None else data.totals.steps, data.layout.memory)
    return users
