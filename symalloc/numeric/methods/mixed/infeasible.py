"""Name a few constraints that cannot hold together, in a coupled problem that a search has proved infeasible.

A deletion filter leaves out each capacity and limit, and then ever smaller sets of totals, wherever a search proves
that the rest still conflict. It works on the simplest relaxation that is infeasible too, which also tells the cause.
A trial that ends without such a proof changes nothing, so the constraints that are named always do conflict.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from symalloc.errors import ConvergenceError, InfeasibleError, InputError, UnboundedError
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.certificate.coupled_problem import CoupledProblem, coupled_problem_of
from symalloc.numeric.certificate.piecewise_function import PiecewiseFunction
from symalloc.numeric.methods.interface import Request
from symalloc.numeric.methods.mixed.outcome import MixedOutcome
from symalloc.numeric.methods.refusals import in_conflict
from symalloc.runtime.lanes import Array

MOST_FILTER_TRIALS = 100
FILTER_WORK = 500_000  # the trials may have so many rows in all, but each capacity and limit gets one
ANY_FIT = 0.5  # the `tol` of a trial, which needs only an allocation that fits

_UNDECIDED = MixedOutcome(None, math.inf)

MixedSearch = Callable[[CoupledProblem, Request], MixedOutcome]


class _ConflictFilter:
    """A set of constraints is a mask over the capacities, the totals' upper bounds, and the totals' lower bounds."""

    def __init__(self, problem: CoupledProblem, search: MixedSearch, request: Request) -> None:
        self.search = search
        self.request = Request(ANY_FIT, deadline=request.deadline)
        self.zero = PiecewiseFunction([], len(problem.whole), problem.fee.backend)
        self.stated = problem
        bounds = () if problem.totals is None else (problem.totals.upper, problem.totals.lower)
        self.every_constraint = np.concatenate([problem.capacities < np.inf, *map(np.isfinite, bounds)])

    def parts(self, values: Array) -> list[Array]:
        """Split an entry for each constraint into those of the capacities, the upper bounds and the lower bounds."""
        count = len(self.stated.capacities)
        return np.split(values, [count, count + self.stated.steps])

    def trial(self, problem: CoupledProblem, kept: Array) -> MixedOutcome:
        """Search for an allocation that meets the `kept` constraints."""
        if time.monotonic() >= self.request.deadline:
            return _UNDECIDED
        capacities, uppers, lowers = self.parts(kept)
        totals = problem.totals
        if totals is not None:
            upper = np.where(uppers, totals.upper, np.inf)
            totals = totals._replace(lower=np.where(lowers, totals.lower, -np.inf), upper=upper)
        uses = zip(problem.negated_uses, capacities, strict=True)
        eased = problem._replace(
            negated_uses=tuple(use if is_kept else self.zero for use, is_kept in uses),
            capacities=np.where(capacities, problem.capacities, np.inf),
            equalities=problem.equalities & capacities,
            totals=totals,
        )
        try:
            return self.search(eased, self.request)
        except (InputError, ConvergenceError, UnboundedError):  # A constraint that is left out made some range finite.
            return _UNDECIDED

    def simplest_conflict(self) -> tuple[CoupledProblem, Array, str]:
        """Return the simplest variant that is infeasible, its constraints, and a sentence on any cause beside them."""
        stated = self.stated
        every = self.every_constraint
        continuous = stated._replace(fee=self.zero, whole=np.zeros_like(stated.whole))
        linear = every.copy()
        linear[: len(stated.capacities)] &= [not use.shapes for use in stated.negated_uses]
        if (linear != every).any() and self.trial(continuous, linear).is_infeasible:
            return continuous, linear, ""
        outcome = self.trial(continuous, every)
        if outcome.is_infeasible:
            return continuous, every, ""
        if stated.whole[: stated.users].any():
            whole = stated._replace(fee=self.zero)
            cause = "" if outcome.incumbent is None else " That is so only because the amounts must be whole."
            outcome = self.trial(whole, every)
            if outcome.is_infeasible:
                return whole, every, cause
        cause = "" if outcome.incumbent is None else " That is so only because an infinite value forbids some amounts."
        return stated, every, cause

    def filtered(self, problem: CoupledProblem, kept: Array) -> Array:
        """Return fewer of the `kept` constraints that still conflict."""
        capacities, uppers, lowers = self.parts(np.arange(len(kept)))
        limits = () if problem.totals is None else problem.totals.limits
        suspects = deque([*capacities[:, None], *(np.append(uppers[own.place], lowers[own.place]) for own in limits)])
        trials = max(len(suspects), min(MOST_FILTER_TRIALS, FILTER_WORK // len(problem.whole)))
        while suspects and trials:
            suspect = suspects.popleft()
            suspect = suspect[kept[suspect]]
            if not len(suspect):
                continue
            trials -= 1
            rest = kept.copy()
            rest[suspect] = False
            if self.trial(problem, rest).is_infeasible:
                kept = rest
            elif len(suspect) > 1:
                suspects += reversed(np.array_split(suspect, 2))
        return kept


def infeasible_error(problem: CanonicalProblem, search: MixedSearch, request: Request) -> InfeasibleError:
    """Return the error for a problem that `search` has proved infeasible."""
    data = problem.data
    try:  # Implied bounds would keep the effect of a constraint that is left out.
        conflict_filter = _ConflictFilter(coupled_problem_of(problem.stated), search, request)
    except InputError:  # Without them a function has too many pieces, so nothing can be left out.
        conflict_filter = _ConflictFilter(coupled_problem_of(problem), search, request._replace(deadline=-math.inf))
    variant, kept, cause = conflict_filter.simplest_conflict()
    capacities, uppers, lowers = conflict_filter.parts(conflict_filter.filtered(variant, kept))
    if not (capacities.any() or uppers.any() or lowers.any()):
        return InfeasibleError(
            f"No allocation meets the users' and the classes' bounds, whatever the other constraints.{cause} "
            "Widen those bounds."
        )
    sides = np.where(uppers & lowers, np.nan, 1.0 * uppers - lowers)
    return in_conflict(data, np.flatnonzero(capacities), sides, cause=cause)
