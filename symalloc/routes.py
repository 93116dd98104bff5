"""One compiled model at work on one problem: its back end, and its plan for small solves."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

from symalloc.backends.loading import has_machine_code
from symalloc.backends.switching import STEERING_SECONDS, numpy_seconds
from symalloc.data.dataset import Dataset
from symalloc.data.revisions import Revision
from symalloc.errors import ConvexityError
from symalloc.numeric.engine.core import Engine
from symalloc.numeric.methods.catalogue import method_for
from symalloc.numeric.methods.interface import Request
from symalloc.numeric.presolve.result import Result
from symalloc.results.extras import closing_gap
from symalloc.results.sole_capacity import SoleCapacity
from symalloc.runners import Runner
from symalloc.runtime.tolerances import HUGE
from symalloc.symbolic.analysis.selection import on_partitions
from symalloc.verification import check_witnesses, needs_exact_objective, with_exact_objective

if TYPE_CHECKING:
    from symalloc.backends.plans import Plan

ROWS_IN_A_PARTITION = 10**6  # a guess, for the choice of back end


def _offer_of_bb(error: ConvexityError, data: Dataset) -> str:
    """Return a sentence that offers BB for the function that is not convex, or "" if BB would refuse it too."""
    if error._table != "users":
        return ""
    is_bounded = data.bound("users", "lower").low > -HUGE and data.bound("users", "upper").high < HUGE
    return f' method="BB" solves such a function as it is{"" if is_bounded else ", given finite bounds"}.'


class Route:
    """A solver has one route for its problem as stated, and one for each `reduction` to a sole capacity that it meets.

    `data` is the problem's own, or None if its users are on Dask. `choice` is the back end that the user asked for.
    """

    def __init__(
        self, runner: Runner, data: Dataset | None, choice: str, reduction: SoleCapacity | None = None
    ) -> None:
        self.runner = runner
        self.model = runner.model
        self.choice = choice
        self.reduction = reduction
        self.engine = runner.engine("numba" if choice == "numba" and has_machine_code(required=True) else "numpy")
        self.plan: Plan | None = None
        self._unplanned = None if choice == "numpy" else data  # until a plan for it has been tried
        self._has_solved = False

    def prepare(self, users: float, classes: int, solves: int = 1) -> None:
        """Switch to machine code, and make a plan, as far as the work done and the work ahead repay the wait."""
        runner, is_auto = self.runner, self.choice == "auto"
        if is_auto and self.engine.backend.name == "numpy":
            if runner.repays_machine_code(solves * numpy_seconds(self.model.code.program, users, classes)):
                self.engine = runner.engine("numba")
        data = self._unplanned
        if data is not None and self.engine.backend.name == "numba" and (self._has_solved or solves > 1):
            if not is_auto or runner.repays_one_call(solves * STEERING_SECONDS):
                from symalloc.backends.plans import plan_for

                self.plan = plan_for(self.engine, self._reduced(data))
                self._unplanned = None

    def _reduced(self, data: Dataset) -> Dataset:
        return data if self.reduction is None else self.reduction.apply(data)

    def solve(self, revision: Revision, request: Request) -> Result:
        """Solve in this process: in one call of machine code if the plan covers the data, and else by the engine."""
        began = time.perf_counter()
        if self.plan is None:
            data = revision.dataset()
            self.prepare(data.size, len(data.labels))
        result = None
        if self.plan is not None and self.runner.is_verified:
            capacity = revision.capacities.item(0 if self.reduction is None else self.reduction.place)
            result = self.plan.solve(revision.cells(), capacity, request)
        if result is None:
            with closing_gap(self.model.selection.method == "BB") as watch:
                request = request._replace(witnessed=not self.runner.is_verified, watch=watch)
                result = self._verified(self._by_engine(self._reduced(revision.dataset()), request))
            if self.choice == "auto":
                self.runner.seconds += time.perf_counter() - began
        if needs_exact_objective(result):
            return with_exact_objective(self.model, self._reduced(revision.dataset()), result)
        return result

    def _by_engine(self, data: Dataset, request: Request) -> Result:
        """Run the engine. It also runs in exports and on Dask, where there is no BB, so only here is BB offered."""
        try:
            return self.engine.solve(data, request)
        except ConvexityError as error:
            error.args = (f"{error}{_offer_of_bb(error, data)}",)
            raise

    def solve_on_dask(self, frame: Any, template: Dataset, scalars: Any, request: Request) -> tuple[Result, str]:
        """Return the result for users on Dask, and the name of the method that ran."""
        from symalloc.backends.partition_solves import solve_on_partitions
        from symalloc.backends.partition_tasks import Job

        method = on_partitions(self.model.selection).method
        self.prepare(ROWS_IN_A_PARTITION * frame.npartitions, len(template.labels))
        program, backend = self.engine.program, self.engine.backend
        engine = Engine(program, method_for(program, method), backend, self.engine.checker)
        job = Job(program, self.model.code.source(backend.name), backend.name, template)
        request = request._replace(witnessed=not self.runner.is_verified)
        return self._verified(solve_on_partitions(engine, job, frame, scalars, request)), method

    def _verified(self, result: Result) -> Result:
        """Check a model's first answer against the expressions as written."""
        self._has_solved = True
        if not result.witnesses:
            return result
        check_witnesses(self.model, result.witnesses)
        self.runner.is_verified = True
        return result._replace(witnesses=())
