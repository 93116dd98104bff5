"""One solve: check the data against the claims, reduce it to the methods' form, solve, and map the answer back."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from symalloc.certificate.verdict import Certificate
from symalloc.data.dataset import Dataset
from symalloc.engine.assembly import Assembly, Checker
from symalloc.engine.diagnoses import refuse_endless
from symalloc.engine.implied import with_implied_bounds
from symalloc.engine.witnesses import Witness, class_witnesses, cut_witnesses, user_witnesses
from symalloc.errors import InfeasibleError
from symalloc.methods.limits import Limit, capacity_range, limit_reached, price_at_limit
from symalloc.methods.market import Instance, Start
from symalloc.methods.priced import solve_priced
from symalloc.methods.recovery import Answer
from symalloc.passes.backend import Backend
from symalloc.passes.users import Users
from symalloc.runtime.lanes import Array
from symalloc.runtime.program import Program

Method = Callable[[Instance, Start, float], Answer]


class Request(NamedTuple):
    tol: float
    start: Start = Start()
    witnessed: bool = False  # whether to sample the formulas at the answer, for a check against the expressions


class Result(NamedTuple):
    y: Any  # an array, or a Dask collection
    prices: Array | None  # of the classes. With one user in each, that user's slope serves.
    price: float
    certificate: Certificate
    doubt: str | None  # what could not be proved
    iterations: int
    passes: int
    survey: Array | None
    witnesses: list[Witness]


class Engine:
    def __init__(self, program: Program, method: Method, backend: Backend, checker: Checker | None = None) -> None:
        self.program, self.method, self.backend, self.checker = program, method, backend, checker or Checker()

    def assembly(self, data: Dataset) -> Assembly:
        return Assembly(self.program, self.backend, self.checker, data)

    def solve(self, data: Dataset, request: Request, remote: Callable[[list[str]], Users] | None = None) -> Result:
        """`remote` makes users that are held elsewhere. It adds what they could not prove to a list."""
        with np.errstate(all="ignore"):
            assembly = self.assembly(data)
            if remote is None and (result := self._solve_merged(assembly, request)) is not None:
                return result
            assembly = self.assembly(data)
            instance = assembly.instance(remote(assembly.doubts) if remote else assembly.users())
            if assembly.doubts and remote is None and (narrower := with_implied_bounds(assembly, instance)) is not None:
                assembly = self.assembly(narrower)
                instance = assembly.instance(assembly.users())
            limit = limit_reached(instance)
            answer = self._answer(instance, request) if limit is None else self._at_limit(instance, limit, request)
            users, witnesses = instance.users, []
            passes = users.passes
            if request.witnessed:
                witnesses = users.inspect(user_witnesses) + class_witnesses(instance.classes, answer.certificate.x)
            doubt = next(iter(assembly.doubts), None)
            return Result(users.amounts(), *answer[:3], doubt, answer.iterations, passes, users.survey, witnesses)

    def _answer(self, instance: Instance, request: Request) -> Answer:
        answer = self.method(instance, request.start, request.tol)
        refuse_endless(instance, answer)
        return answer

    def _at_limit(self, instance: Instance, limit: Limit, request: Request) -> Answer:
        """Every allocation within the narrowed bounds fits, and no other does, so the capacity drops out."""
        classes = instance.classes._replace(floor=limit.floor, ceiling=limit.ceiling)
        try:
            answer = self._answer(
                instance._replace(classes=classes, capacity=math.inf, equal=False), Request(request.tol)
            )
        except InfeasibleError as error:
            error.capacity_range = capacity_range(instance)
            raise
        x = np.clip(answer.certificate.x, limit.floor, limit.ceiling)
        return answer._replace(price=price_at_limit(instance, x, answer.prices, limit.side))

    def _solve_merged(self, assembly: Assembly, request: Request) -> Result | None:
        """With one user in each class, the classes drop out: each user bears its class's cost and use itself."""
        merged = assembly.merged()
        if merged is None:
            return None
        instance, cuts = merged
        answer = solve_priced(instance, request.start, request.tol)
        refuse_endless(instance, answer, merged=True)
        y, rows, passes = instance.users.amounts(), cuts[0].positions, instance.users.passes
        x = y.copy() if rows is None else y[rows]
        witnesses = [witness for cut in cuts for witness in cut_witnesses(cut, x)] if request.witnessed else []
        certificate = answer.certificate._replace(x=x)
        return Result(y, None, answer.price, certificate, None, answer.iterations, passes, None, witnesses)
