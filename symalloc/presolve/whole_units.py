"""Whole amounts whose sum is the use. In whole units the problem is convex again, so it needs no branching."""

from __future__ import annotations

import numpy as np

from symalloc.canonical.class_ranges import rounded_down
from symalloc.canonical.problem import CanonicalProblem
from symalloc.data.rows import amount
from symalloc.errors import InfeasibleError
from symalloc.methods.capacity_range import capacity_range, limit_reached
from symalloc.passes.costs import Classes
from symalloc.passes.whole import InUnits, off_poles
from symalloc.presolve.reduction import Reduction
from symalloc.presolve.result import Result


class WholeUnits(Reduction):
    """The reduced problem has a whole capacity, and class costs that are straight between whole totals.

    The users' passes count in whole units already, as they were compiled to.
    """

    def apply(self) -> CanonicalProblem | None:
        problem = self.original
        if not problem.program.whole:
            return None
        classes = problem.classes
        if not classes.mu.affine:
            floor, ceiling = off_poles(classes.mu, classes.floor, classes.ceiling)
            problem = problem.replace(classes=Classes(InUnits(classes.mu, floor, ceiling), classes.phi, floor, ceiling))
        below, above = rounded_down(problem.capacities), -rounded_down(-problem.capacities)
        if np.any(problem.is_equality & (below != above)):
            limit_reached(problem.instance(), problem.data.form)  # a capacity out of reach is the greater fault
            raise InfeasibleError(
                f"The capacity is {amount(problem.data.capacity)}, but whole amounts have a whole sum. "
                "Round it, or use sense='<='.",
                capacity_range(problem.instance(), problem.data.form),
            )
        return problem.replace(capacities=below)

    def invert(self, result: Result) -> Result:
        """Both problems have the same whole allocations, with the same values."""
        return result
