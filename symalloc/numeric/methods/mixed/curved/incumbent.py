"""The incumbent of the outer approximation, and the gap that may be left beside it."""

from __future__ import annotations

import math

from symalloc.numeric.certificate.coupled_problem import CoupledProblem
from symalloc.numeric.methods.mixed.curved.local_solve import LocalPoint
from symalloc.runtime.tolerances import FIT, SETTLED

# These are in units of `allowance`. A search that drops regions at the first has closed by the second.
CUTOFF_ALLOWANCES = 1.5
CLOSING_ALLOWANCES = 1.8


class BestAllocation:
    """The best allocation so far, and the bound at or below which a region cannot improve on it enough."""

    def __init__(self, problem: CoupledProblem, tol: float) -> None:
        self.problem = problem
        self.tol = tol
        self.point: LocalPoint | None = None
        self.objective = -math.inf
        self.allowance = 0.0  # half the gap that the certificate accepts
        self.is_zero = False  # whether every term of the objective is zero
        self.rounded_zero = 0.0

    @property
    def cutoff(self) -> float:
        return self.objective + CUTOFF_ALLOWANCES * self.allowance

    def closes(self, bound: float) -> bool:
        """Return whether a bound is close enough. That leaves room for HiGHS to stop a little above the cutoff."""
        return bound <= self.objective + CLOSING_ALLOWANCES * self.allowance

    def allow_rounding(self, margin: float) -> None:
        """Allow a bound's margin for rounding, if the objective has no size by which to judge it."""
        if self.is_zero and self.rounded_zero < margin < math.inf:
            self.rounded_zero = margin
            self.allowance = max(self.allowance, 0.5 * margin)

    def offer(self, point: LocalPoint) -> float:
        """Keep the point if it is feasible and better. Return its objective, or -inf if it is not feasible."""
        certificate = self.problem.judge(point.z[: self.problem.users], -math.inf, self.tol)
        if not (certificate.violation <= FIT and math.isfinite(certificate.objective)):
            return -math.inf
        # A KKT point has all its digits, so it is preferred to a point that only rounding makes better.
        rank = (point.prices is not None) - (self.point is not None and self.point.prices is not None)
        rounding = certificate.value_error + min(0.01 * certificate.allowance, SETTLED * certificate.scale)
        if certificate.objective + rank * rounding > self.objective:
            self.point = point
            self.objective = certificate.objective
            self.allowance = 0.5 * certificate.allowance + certificate.value_error
            self.is_zero = certificate.scale == 0.0
            self.rounded_zero = 0.0
        return certificate.objective
