"""Solving a problem with several capacities or with limits: the methods propose, and the certificate judges.

When a general method ends without a certificate, the problem is examined before the next one runs. It is refused if it
is infeasible, or else unbounded. If it is feasible only within the tolerance, its bounds are eased by as little.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from symalloc.errors import ConvergenceError
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.certificate.certify import certify
from symalloc.numeric.certificate.gap import Certificate
from symalloc.numeric.methods.interface import Proposal, Request
from symalloc.numeric.methods.refusals import in_conflict
from symalloc.numeric.methods.several.attempts import general_methods, hold
from symalloc.numeric.methods.several.conflicts import fits_or_refusal, refuse_lone_conflict
from symalloc.numeric.methods.several.elastic import Fit, eased
from symalloc.numeric.methods.several.finish import Candidate
from symalloc.numeric.methods.several.interior import InteriorPoint
from symalloc.numeric.methods.several.newton import DualNewton, suits_dual_newton
from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.recession import refuse_unattained, refuse_unbounded
from symalloc.numeric.methods.several.scaling import guess_scaling
from symalloc.numeric.methods.several.simplex import Simplex
from symalloc.runtime.tolerances import FEASIBLE, FIT, HUGE, ZERO_GAP


class Judged(NamedTuple):
    """This is a candidate with its certificate."""

    candidate: Candidate
    certificate: Certificate

    @property
    def shortfall(self) -> tuple[bool, bool, float, float]:
        """What ranks candidates: whether they have converged, whether they are feasible, and by how much they miss."""
        certificate = self.certificate
        miss = certificate.gap if certificate.feasible else certificate.violation
        return not certificate.converged, not certificate.feasible, miss, -certificate.objective


class Search:
    """This runs the methods on one problem, and keeps the best candidate."""

    def __init__(self, programme: Programme, request: Request) -> None:
        self.programme = programme
        self.request = request
        self.methods: list[DualNewton | Simplex | InteriorPoint] = []
        self.best: Judged | None = None
        self.held: Candidate | None = None
        self.is_examined = False

    def hold(self, candidate: Candidate) -> None:
        """Give the users a candidate's amounts, unless they have them already."""
        if candidate is not self.held:
            hold(self.programme, candidate)
            self.held = candidate

    def _judged(self, candidate: Candidate) -> Judged:
        """Certify a candidate. It is kept if it is the best so far, and its amounts and its objective are finite."""
        programme = self.programme
        self.hold(candidate)
        certificate = certify(programme.problem, programme.multipliers(candidate.prices), self.request.tol)
        if certificate.feasible and certificate.scale == 0.0 and ZERO_GAP < certificate.loss < 1.0 / ZERO_GAP:
            # Where the constraints hold every user at a cusp, no price is high enough, but the gap falls as they rise.
            raised = candidate._replace(prices=candidate.prices * (10.0 * certificate.loss / ZERO_GAP))
            trial = certify(programme.problem, programme.multipliers(raised.prices), self.request.tol)
            if trial.gap < certificate.gap:
                candidate, certificate = raised, trial
                self.held = raised
        judged = Judged(candidate, certificate)
        is_finite = certificate.largest < HUGE and math.isfinite(certificate.objective)
        if is_finite and (self.best is None or judged.shortfall < self.best.shortfall):
            self.best = judged
        return judged

    def _succeeds(self, method: DualNewton | Simplex | InteriorPoint, candidates: Iterable[Candidate]) -> bool:
        """Say whether one of a method's candidates is certified. One that is not exact ends the search only last."""
        self.methods.append(method)
        for candidate in candidates:
            judged = self._judged(candidate)
            if self._is_certified() and candidate.is_exact and judged.certificate.is_resolved:
                break
        return self._is_certified()

    def _is_certified(self) -> bool:
        return self.best is not None and self.best.certificate.converged

    def _closest_fit(self) -> Fit | None:
        """Return the elastic programme's first feasible candidate off the poles, or else its least infeasible."""
        closest = None
        at_pole = None
        for fit in fits_or_refusal(self.programme):
            judged = self._judged(fit.candidate._replace(prices=np.zeros(self.programme.count)))
            if judged.certificate.feasible and math.isfinite(judged.certificate.objective):
                return fit
            if judged.certificate.violation <= FIT and not fit.is_vertex:
                at_pole = judged
            if closest is None or fit.violation < closest.violation:
                closest = fit
        if at_pole is not None and not self._is_feasible():
            self.best = at_pole  # The engine names the row that is held there.
        return closest

    def _is_feasible(self) -> bool:
        return self.best is not None and self.best.certificate.feasible

    def _examine(self) -> Fit | None:
        """Raise the error that says why no allocation is best, if there is one. Return a fit that just misses."""
        self.is_examined = True
        fit = self._closest_fit()
        if self.best is not None and self._is_feasible() and math.isfinite(self.best.certificate.objective):
            self.hold(self.best.candidate)
            refuse_unbounded(self.programme, self.best.candidate.prices)
        return fit if fit is not None and fit.violation > FIT else None

    def confirm_feasible(self) -> None:
        """Look for a conflict if the best candidate is lost in rounding. Vast amounts that cancel can hide any miss."""
        if self.is_examined or self.best is None:
            return
        certificate = self.best.certificate
        relies_on_rounding = certificate.violation > FIT and certificate.gap > self.request.tol * certificate.scale
        if relies_on_rounding or certificate.violation > 0.01 * FEASIBLE or not certificate.is_resolved:
            self._closest_fit()

    def run(self, programme: Programme) -> None:
        """Run the methods on the programme, or on one with eased bounds, until a candidate is certified."""
        if suits_dual_newton(programme):
            newton = DualNewton(programme)
            if self._succeeds(newton, newton.run(programme.prices_from(self.request.start))):
                return
        scaling = guess_scaling(programme, programme.states(in_pieces=True))
        near_miss = None
        for method_class in general_methods(programme, scaling):
            method = method_class(programme, scaling)
            if self._succeeds(method, method.run()):
                return
            if not self.is_examined:
                near_miss = self._examine()
        if near_miss is not None:
            self.run(eased(programme, near_miss))


def solve_several(problem: CanonicalProblem, request: Request) -> Proposal:
    """Solve under several capacities or under limits, or raise the error that says why no allocation is best."""
    unreachable = np.flatnonzero(problem.capacities == -np.inf)
    if len(unreachable):
        raise in_conflict(problem.data, unreachable)
    programme = Programme(problem)
    refuse_lone_conflict(programme)
    search = Search(programme, request)
    try:
        search.run(programme)
        search.confirm_feasible()
    except ConvergenceError:  # The time has run out.
        search.held = None
        if search.best is None or not search.best.certificate.feasible:
            raise
    if search.best is None:
        raise ConvergenceError(
            "BS found no allocation with a finite objective. Rescale the data, or narrow the bounds."
        )

    problem.users.deadline = math.inf
    candidate, certificate = search.best
    search.hold(candidate)
    if certificate.converged:
        refuse_unattained(programme, candidate.prices, certificate)
    steps = sum(method.steps for method in search.methods)
    return Proposal(programme.multipliers(candidate.prices), steps, certificate)
