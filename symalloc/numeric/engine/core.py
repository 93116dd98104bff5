"""One solve: check, presolve, method, certify, postsolve."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.numeric.canonical.problem import CanonicalProblem, Compiled
from symalloc.numeric.certificate.certify import certify
from symalloc.numeric.certificate.gap import Certificate
from symalloc.numeric.certificate.witnesses import witnesses_at
from symalloc.numeric.engine.diagnoses import refuse_endless
from symalloc.numeric.engine.users import local_users
from symalloc.numeric.methods.interface import Method, Proposal, Request
from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.users import Users
from symalloc.numeric.presolve.catalogue import postsolve, presolve
from symalloc.numeric.presolve.result import Result
from symalloc.numeric.proofs.checker import Checker
from symalloc.runtime.program import Program

RemoteUsersFactory = Callable[[CanonicalProblem], Users]


class Engine:
    """An engine solves any data of one model, by one method and on one back end."""

    def __init__(self, program: Program, method: Method, backend: Backend, checker: Checker | None = None) -> None:
        self.program = program
        self.method = method
        self.backend = backend
        self.checker = checker or Checker()

    def check(self, data: Dataset, remote_users: RemoteUsersFactory | None = None) -> CanonicalProblem:
        """Return the canonical problem, which proves each function on its rows before anything reads it."""
        compiled = Compiled(self.program, self.backend, self.checker)
        return CanonicalProblem(compiled, data, remote_users or local_users, is_local=remote_users is None)

    def solve(self, data: Dataset, request: Request, remote_users: RemoteUsersFactory | None = None) -> Result:
        """Return the answer with its certificate, whether or not that meets `tol`."""
        with np.errstate(all="ignore"):
            problem = self.check(data, remote_users)
            problem, reductions = presolve(problem)
            problem.users.deadline = request.deadline
            proposal = self.method(problem, request)
            certificate = proposal.certificate or certify(
                problem, proposal.multipliers, request.tol, global_bound=proposal.global_bound
            )
            refuse_endless(problem, certificate)
            return postsolve(_result(problem, request, proposal, certificate), reductions)


def _result(problem: CanonicalProblem, request: Request, proposal: Proposal, certificate: Certificate) -> Result:
    """Gather the allocation, its multipliers and its certificate into a result."""
    users = problem.users
    passes = users.passes  # the witnesses are no part of the solve
    return Result(
        y=users.amounts(),
        class_prices=proposal.multipliers.class_prices,
        capacity_prices=proposal.multipliers.capacity_prices,
        certificate=certificate,
        unproved=problem.first_unproved() or next(iter(certificate.missed_crossings), None),
        iterations=proposal.iterations,
        passes=passes,
        summary=users.summary,
        witnesses=witnesses_at(problem, certificate.x) if request.witnessed else (),
        tied=proposal.tied,
        tree=proposal.tree,
        step_prices=proposal.multipliers.step_prices,
        is_late=time.monotonic() >= request.deadline or (proposal.tree is not None and proposal.tree.is_late),
    )
