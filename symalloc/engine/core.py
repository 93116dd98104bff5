"""One solve: check the data against the claims, reduce it to the methods' form, solve, and map the answer back."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from symalloc.certificate.crossings import user_doubts
from symalloc.certificate.verdict import Certificate
from symalloc.data.dataset import Dataset
from symalloc.data.rows import amount
from symalloc.data.schema import Form
from symalloc.engine.assembly import Assembly, Checker
from symalloc.engine.diagnoses import in_conflict, refuse_endless, unbounded
from symalloc.engine.extremes import capacity_range, confined, limit_reached, priced_at_limit
from symalloc.engine.implied import with_implied_bounds
from symalloc.engine.recession import endless_users
from symalloc.engine.witnesses import Witness, class_witnesses, user_witnesses
from symalloc.errors import InfeasibleError
from symalloc.methods.limits import Limit
from symalloc.methods.market import Instance, Start
from symalloc.methods.priced import without_capacity
from symalloc.methods.recovery import Answer
from symalloc.methods.several.rounds import Sharing, solve_several
from symalloc.passes.backend import Backend
from symalloc.passes.costs import Function
from symalloc.passes.users import Users
from symalloc.runtime.lanes import Array
from symalloc.runtime.program import Program
from symalloc.runtime.tolerances import TINY

Method = Callable[[Instance, Start, float], Answer]


class Request(NamedTuple):
    tol: float
    start: Start = Start()
    witnessed: bool = False  # whether to sample the formulas at the answer, for a check against the expressions
    deadline: float = math.inf  # by `time.monotonic`
    watch: Callable[[int, float], None] | None = None  # told of BB's nodes and relative gap as it goes


class TreeFacts(NamedTuple):
    """What only BB has to say."""

    nodes: int
    late: bool  # whether the time ran out


class Result(NamedTuple):
    """In the engine's form: a fee is maximised, and a use is limited from above."""

    y: Any  # an array, or a Dask collection
    prices: Array | None  # of the classes. With one user in each, that user's slope serves.
    price: float
    certificate: Certificate
    doubt: str | None  # what could not be proved
    iterations: int
    passes: int
    survey: Array | None
    witnesses: list[Witness]
    tied: Sequence[Hashable] = ()
    tree: TreeFacts | None = None
    levies: Array | None = None  # with several capacities, their prices. Their weighted sum then has a `price` of one.
    uses: Array | None = None

    def figures(self, form: Form) -> tuple[float, Any, Any]:
        """The objective, the capacity used and its price, in the user's own terms: by name if there are names."""
        fee, use, found = form.objective_sign, form.use_sign, self.certificate
        objective, used, price = (
            fee * found.objective + 0.0,
            use * found.used + 0.0,
            fee * use * float(self.price) + 0.0,
        )
        if not form.names:
            return objective, used, price
        lines = (
            [[used], [price]]
            if self.levies is None
            else (form.use_signs * [self.uses, fee * self.levies] + 0.0).tolist()
        )
        return objective, dict(zip(form.names, lines[0], strict=True)), dict(zip(form.names, lines[1], strict=True))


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
            if self.program.uses:
                return _solve_several(assembly, instance, request)
            if assembly.doubts and remote is None and (narrower := with_implied_bounds(assembly, instance)) is not None:
                assembly = self.assembly(narrower)
                instance = assembly.instance(assembly.users())
            users, survey, limit = instance.users, instance.users.survey, limit_reached(instance, data.form)
            if self.program.whole and instance.equal and instance.capacity % 1.0:
                message = f"The capacity is {amount(data.capacity)}, but whole amounts have a whole sum."
                raise InfeasibleError(f"{message} Round it, or use sense='<='.", capacity_range(instance, data.form))
            if limit is None:
                answer = self._answer(instance, request, data.form)
            elif remote is not None and limit.prices is not None:  # partitions have no bounds to narrow
                answer = self._answer(instance._replace(capacity=limit.use), request, data.form)
            else:
                users, answer = self._at_limit(assembly, instance, limit, request)
            passes, witnesses = users.passes, []
            if request.witnessed:
                witnesses = users.inspect(user_witnesses) + class_witnesses(instance.classes, answer.certificate.x)
            return Result(
                users.amounts(),
                *answer[:3],
                _first_doubt(assembly, users),
                answer.iterations,
                passes,
                survey,
                witnesses,
                answer.tied,
            )

    def _answer(self, instance: Instance, request: Request, form: Form, merged: bool = False) -> Answer:
        instance.users.deadline = request.deadline
        answer = self.method(instance, request.start, request.tol)
        refuse_endless(instance, answer, form, merged)
        return answer

    def _at_limit(self, assembly: Assembly, instance: Instance, limit: Limit, request: Request) -> tuple[Users, Answer]:
        """Every allocation within the narrowed bounds fits, and no other does, so the capacity drops out."""
        data = assembly.data
        narrowed = instance._replace(classes=instance.classes._replace(floor=limit.floor, ceiling=limit.ceiling))
        if limit.prices is not None:
            within = self.assembly(confined(data, instance, limit))
            narrowed = within.instance(within.users())
        try:
            answer = self._answer(without_capacity(narrowed), request._replace(start=Start()), data.form)
        except InfeasibleError as error:
            error.capacity_range = capacity_range(instance, data.form)
            raise
        found = answer.certificate  # it knows nothing of the capacity
        miss = abs(found.used - instance.capacity) / max(found.use_size, abs(instance.capacity), TINY)
        answer = answer._replace(
            certificate=found._replace(violation=max(found.violation, miss if miss == miss else math.inf))
        )
        return narrowed.users, priced_at_limit(assembly, instance, limit, answer, narrowed.users)

    def _solve_merged(self, assembly: Assembly, request: Request) -> Result | None:
        """With one user in each class, the classes drop out: each user bears its class's cost and use itself."""
        if (instance := assembly.merged()) is None:
            return None
        answer = self._answer(instance, request._replace(start=Start(request.start.price)), assembly.data.form, True)
        users, rows = instance.users, assembly.blocks["eta"][0].rows.positions
        y, passes = users.amounts(), users.passes
        certificate = answer.certificate._replace(x=y.copy() if rows is None else y[rows])
        witnesses = users.inspect(user_witnesses) if request.witnessed else []
        return Result(
            y,
            None,
            answer.price,
            certificate,
            _first_doubt(assembly, users),
            answer.iterations,
            passes,
            None,
            witnesses,
        )


def _first_doubt(assembly: Assembly, users: Users) -> str | None:
    searched = any([curve.pieces is not None and curve.pieces.switches for curve in assembly.program.eta])
    return next(iter(assembly.doubts or (users.inspect(user_doubts) if searched else ())), None)


def _solve_several(assembly: Assembly, instance: Instance, request: Request) -> Result:
    users, limits, form = instance.users, assembly.limits(instance), assembly.data.form
    users.deadline, survey = request.deadline, users.survey
    if (unreachable := limits.capacities == -np.inf).any():
        raise in_conflict(assembly.data, unreachable)
    sharing = solve_several(instance, limits, request.start.levies, request.tol)
    if not isinstance(sharing, Sharing):
        raise in_conflict(assembly.data, sharing)
    answer, levies, used, is_proximal = sharing
    refuse_endless(instance, answer, form)
    if is_proximal and (rows := endless_users(instance, limits, answer.prices, levies)):
        raise unbounded(rows)
    witnesses, doubt = [], _first_doubt(assembly, users)
    if request.witnessed:
        own = [block for key in form.uses_in("classes").values() for block in assembly.blocks[key]]
        classes = instance.classes._replace(phi=Function(own, 0, assembly.backend))
        witnesses = users.inspect(user_witnesses) + class_witnesses(classes, answer.certificate.x)
    found = Result(users.amounts(), *answer[:3], doubt, answer.iterations, users.passes, survey, witnesses)
    return found._replace(levies=levies, uses=used)
