"""Answers that are not finite, as errors in the user's terms."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from symalloc.data.row_names import name_of_row
from symalloc.errors import InfeasibleError
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.certificate.gap import Certificate
from symalloc.numeric.certificate.users import allocated_rows
from symalloc.numeric.methods.capacity_range import capacity_range
from symalloc.numeric.methods.refusals import unbounded
from symalloc.numeric.passes.user_groups import Allocation
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE

MOST_LISTED = 10_000


def _runaways(allocation: Allocation) -> list[Hashable]:
    """Return the rows of the users whose amounts are infinite."""
    found = {}
    for user_group, held in allocated_rows(allocation, 0.0):
        rows = user_group.block.rows
        for k in np.flatnonzero(np.abs(held.y) >= HUGE)[:MOST_LISTED]:
            found[int(k if rows.positions is None else rows.positions[k])] = rows.named(k)
    return [found[position] for position in sorted(found)]


def _at_poles(allocation: Allocation) -> list[tuple[int, Any]]:
    """Return the class and the row of some users whose value is infinite."""
    found = []
    for user_group, held in allocated_rows(allocation, 0.0):
        block = user_group.block
        y = np.clip(held.y, *block.bounds())
        block.refuse_unreal(y)
        poles = np.flatnonzero(np.isinf(block.measure(y)["value"]))
        found += [(int(user_group.codes[k]), block.rows.named(k)) for k in poles[:1]]
    return found


def _held_at_a_pole(problem: CanonicalProblem, x: Array) -> dict[int, str]:
    """Return, by the row of its class, a user or a class whose value is infinite."""
    held = {}
    for owner, row in problem.users.inspect(_at_poles):
        owner = int(problem.data.codes[row]) if problem.is_local else owner  # presolve may have merged the classes
        held[owner] = f"user in row {row!r}"
    classes = problem.classes
    costs = classes.mu.at(np.clip(x, classes.x_min, classes.x_max))["value"]
    names = problem.data.row_names("classes")
    return held | {row: f"class in row {name_of_row(row, names)!r}" for row in np.flatnonzero(np.isinf(costs)).tolist()}


def refuse_endless(problem: CanonicalProblem, certificate: Certificate) -> None:
    """Raise if an amount, or the objective, is infinite."""
    if certificate.largest >= HUGE:
        raise unbounded(problem.users.inspect(_runaways))
    if math.isfinite(certificate.objective) or not (held := _held_at_a_pole(problem, certificate.x)):
        return
    has_range = not problem.program.uses
    raise InfeasibleError(
        f"No allocation has a finite objective: the bounds and the capacity hold the {held[min(held)]} "
        "at a pole such as log(0). Ease the capacity or widen the bounds.",
        capacity_range(problem.stated.instance(), problem.data.form) if has_range else None,
        min(held),
    )
