"""Whole amounts whose sum is the use. In whole units the problem is convex again, so it needs no branching."""

from __future__ import annotations

import numpy as np

from symalloc.data.rows import format_amount
from symalloc.errors import InfeasibleError
from symalloc.numeric.canonical.class_ranges import rounded_down
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.methods.capacity_range import capacity_range, limit_reached
from symalloc.numeric.passes.functions import Classes
from symalloc.numeric.passes.whole import InUnits, bounds_off_poles
from symalloc.numeric.presolve.reduction import Reduction
from symalloc.numeric.presolve.result import Result


class WholeUnits(Reduction):
    """The reduced problem has a whole capacity, and class costs that are straight between whole totals.

    The users' passes count in whole units already, as they were compiled to.
    """

    def apply(self) -> CanonicalProblem | None:
        """Round the capacity down, and interpolate the classes' costs between whole totals."""
        problem = self.original
        if not problem.program.whole:
            return None
        classes = problem.classes
        if not classes.mu.affine:
            x_min, x_max = bounds_off_poles(classes.mu, classes.x_min, classes.x_max)
            problem = problem.replace(classes=Classes(InUnits(classes.mu, x_min, x_max), classes.phi, x_min, x_max))
        below = rounded_down(problem.capacities)
        above = -rounded_down(-problem.capacities)
        if np.any(problem.equalities & (below != above)):
            limit_reached(problem.instance(), problem.data.form)  # a capacity out of reach is the greater fault
            raise InfeasibleError(
                f"The capacity is {format_amount(problem.data.capacity)}, but whole amounts have a whole sum. "
                "Round it, or use sense='<='.",
                capacity_range(problem.instance(), problem.data.form),
            )
        return problem.replace(capacities=below)

    def invert(self, result: Result) -> Result:
        """Both problems have the same whole allocations, with the same values."""
        return result
