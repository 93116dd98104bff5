"""Selecting a method for a problem with several capacities or with limits, and judging what it proposes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.certificate.certify import certify
from symalloc.numeric.methods.interface import Proposal, Request
from symalloc.numeric.methods.refusals import in_conflict
from symalloc.numeric.methods.several.finish import Candidate
from symalloc.numeric.methods.several.interior import InteriorPoint, is_linear
from symalloc.numeric.methods.several.newton import DualNewton, suits_dual_newton
from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.scaling import guess_scaling
from symalloc.numeric.methods.several.simplex import Simplex
from symalloc.numeric.methods.several.variables import Variables
from symalloc.runtime.lanes import Array

MOST_SIMPLEX_SIZE = 5_000  # variables and constraints. Past that, the interior-point method is the quicker.


def amounts_in(variables: Variables, state: Any) -> Array:
    return state.amounts


def _count_variables(variables: Variables, state: object) -> int:
    return variables.count


class Attempts:
    """This runs the methods that suit a programme, the quickest first."""

    def __init__(self, programme: Programme, request: Request) -> None:
        self.programme = programme
        self.request = request
        self.methods: list[Any] = []

    @property
    def steps(self) -> int:
        return sum(method.steps for method in self.methods)

    def _run(self, method: Any, *arguments: object) -> Iterator[Candidate]:
        self.methods.append(method)
        return method.run(*arguments)

    def candidates(self) -> Iterator[Candidate]:
        programme = self.programme
        if suits_dual_newton(programme):
            yield from self._run(DualNewton(programme), programme.prices_from(self.request.start))
        scaling = guess_scaling(programme, programme.states(in_pieces=True))
        methods: list[Any] = [InteriorPoint]
        if programme.problem.is_local and is_linear(scaling):
            is_small = scaling.amounts.total(_count_variables) + programme.count <= MOST_SIMPLEX_SIZE
            methods = [Simplex, InteriorPoint] if is_small else [InteriorPoint, Simplex]
        for method in methods:
            yield from self._run(method(programme, scaling))


def solve_several(problem: CanonicalProblem, request: Request) -> Proposal:
    """Solve under several capacities or under limits, or raise the error that says why no allocation is best."""
    is_unreachable = problem.capacities == -np.inf
    if is_unreachable.any():
        raise in_conflict(problem.data, is_unreachable)
    programme = Programme(problem)
    attempts = Attempts(programme, request)
    best = None
    for candidate in attempts.candidates():
        programme.users.hold(candidate.states.users, amounts_in)
        multipliers = programme.multipliers(candidate.prices)
        certificate = certify(problem, multipliers, request.tol)
        if TRACE:
            print(
                "  CERT",
                type(attempts.methods[-1]).__name__,
                certificate.violation,
                certificate.loss,
                certificate.allowance,
            )
        if certificate.converged:
            return Proposal(multipliers, attempts.steps, certificate)
    from symalloc.errors import ConvergenceError

    raise ConvergenceError("no candidate")


TRACE = False
