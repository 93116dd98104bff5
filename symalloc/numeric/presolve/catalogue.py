"""The reductions in the order in which they are tried, and the loops that apply and invert them."""

from __future__ import annotations

from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.presolve.capacity_at_limit import CapacityAtLimit
from symalloc.numeric.presolve.implied_bounds import ImpliedBounds
from symalloc.numeric.presolve.reduction import Reduction
from symalloc.numeric.presolve.result import Result
from symalloc.numeric.presolve.single_users import SingleUsers
from symalloc.numeric.presolve.whole_units import WholeUnits

# Each is tried once, on what those before it left. `CanonicalProblem.on_data` rebuilds a problem from its data, and
# forgets what `replace` changed. So a reduction that calls it must not apply after one whose changes it still needs.
# After SingleUsers the use lies with the users, although `data.form` still says that it lies with the classes.
REDUCTIONS: tuple[type[Reduction], ...] = (SingleUsers, ImpliedBounds, WholeUnits, CapacityAtLimit)


def presolve(problem: CanonicalProblem) -> tuple[CanonicalProblem, list[Reduction]]:
    """Return the reduced problem, and the reductions that led to it."""
    applied = []
    for kind in REDUCTIONS:
        reduction = kind(problem)
        if (reduced := reduction.apply()) is not None:
            applied.append(reduction)
            problem = reduced
    return problem, applied


def postsolve(result: Result, applied: list[Reduction]) -> Result:
    """Return the answer to the problem before those reductions."""
    for reduction in reversed(applied):
        result = reduction.invert(result)
    return result
