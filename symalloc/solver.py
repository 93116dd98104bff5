"""A compiled problem, ready to solve for any data of its form."""

from __future__ import annotations

import os
import time
from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import Executor
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from symalloc.data.replacing import Changes
from symalloc.data.revisions import Revision
from symalloc.data.tables import kind_of
from symalloc.data.totals import LimitTotals
from symalloc.errors import InputError
from symalloc.export.files import exported_files
from symalloc.limits import Limit, replaced_limits
from symalloc.numeric.canonical.problem import Multipliers
from symalloc.numeric.engine.shortfalls import (
    deadline_after,
    read_time_limit,
    read_tol,
    unconverged,
    warn_of_shortfalls,
)
from symalloc.numeric.methods.interface import Request
from symalloc.problem import Problem, is_dask_frame, refuse_on_partitions
from symalloc.results.curvature import checked_terms
from symalloc.results.describe import describe_solver
from symalloc.results.evaluation import Evaluation, evaluate_allocation
from symalloc.results.explain import explain
from symalloc.results.rebuilding import rebuilt_problem
from symalloc.results.rendering import as_code
from symalloc.results.sole_capacity import SoleCapacity, sole_finite
from symalloc.results.solution import Outcome, Solution
from symalloc.results.sweep import Sweep, read_capacities
from symalloc.routes import Route
from symalloc.runners import Runner
from symalloc.runtime.scratch import reserve
from symalloc.scenarios import solve_scenarios
from symalloc.stages import runner_for
from symalloc.symbolic.analysis.terms import Term
from symalloc.symbolic.codegen.source import Model

if TYPE_CHECKING:
    from scipy.optimize import LinearConstraint


def _start_from(
    start: Solution | None, names: tuple[Hashable, ...], totals: LimitTotals | None = None
) -> Multipliers | None:
    """Return an earlier solution's multipliers for a solve with these named capacities, or None if they are others'."""
    if start is None:
        return None
    if not isinstance(start, Solution):
        raise InputError(f"start must be an earlier Solution, not {kind_of(start)}.")
    earlier = start._result
    if earlier.tree is not None:  # BB's prices are local, and some may be NaN
        return None
    if max(len(names), len(earlier.capacity_prices)) > 1 and (start._reduction or start._form.names != names):
        return None
    if totals is None:
        return Multipliers(earlier.capacity_prices, earlier.class_prices)
    if earlier.class_prices is None:
        return None
    earlier_totals = start._outcome.revision.dataset().totals if start._form.limits else None
    step_prices = earlier.step_prices if earlier_totals is not None and _correspond(totals, earlier_totals) else None
    return Multipliers(earlier.capacity_prices, earlier.class_prices, step_prices)


def _correspond(totals: LimitTotals, others: LimitTotals) -> bool:
    """Return whether two solves have totals in the same places. Labels may differ, as when a horizon moves on."""
    places, other_places = ([(limit.name, limit.place) for limit in own.limits] for own in (totals, others))
    return places == other_places and np.array_equal(totals.continues, others.continues)


class Solver:
    """Made by `symalloc.compile`. It may be shared among threads, forked and pickled."""

    def __init__(
        self, problem: Problem, method: str, backend: str, runners: Mapping[int | None, Runner] | None = None
    ) -> None:
        self._problem = problem
        self._asked_method = method
        self._asked_backend = backend
        self._routes: dict[int | None, Route] = {}  # by the place of the sole capacity, or None for the stated problem
        for place, runner in (runners or {}).items():
            self._route_for(place, runner)
        self._model = self._route_for(None).model
        data = problem._data
        self._route = self._route_for(sole_finite(data.form, data.capacities) if problem._frame is None else None)
        reserve(self, data.count)

    def _recipe(self, backend: str) -> tuple[Any, ...]:
        """Return how to make this solver again on a back end, without compiling its models again."""
        runners = {place: route.runner for place, route in self._routes.copy().items()}
        return Solver, (self._problem, self._asked_method, backend, runners)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe(self._asked_backend)

    def _route_for(self, place: int | None, runner: Runner | None = None) -> Route:
        """Return the route of the stated problem, or of its reduction to the capacity at this place."""
        if place not in self._routes:
            stated = self._problem
            problem = stated if place is None else stated._with_sole_capacity(place)
            runner = runner or runner_for(problem, self._asked_method)
            reduction = None if place is None else SoleCapacity(place, problem._data.form, runner.model)
            data = stated._data if stated._frame is None else None
            self._routes[place] = Route(runner, data, self._asked_backend, reduction)
        return self._routes[place]

    @property
    def method(self) -> str:
        """The name of the method that runs."""
        return self._route.model.selection.method

    @property
    def source(self) -> str:
        """The generated Python that runs."""
        return as_code(self._route.model.code.source(self._route.engine.backend.name))

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """What was derived from each distinct shape of `eta`, `mu` and `phi`."""
        return checked_terms(self._model, self._problem._data, self._problem._frame is not None)

    def explain(self) -> str:
        """Each proof and its conditions, each derivation, the method and why, and the columns not used."""
        return explain(self._described_model(), self.terms, self._problem._data, self._problem._frame is not None)

    def evaluate(self, y: Any) -> Evaluation:
        """What the allocation `y` achieves on the problem's data. Printed, it names the constraints that it breaks."""
        if self._problem._frame is not None:
            raise InputError(
                "evaluate needs the users in memory, and they are a Dask DataFrame. "
                "State the problem with `users.compute()`."
            )
        return evaluate_allocation(self._model, self._problem._data, y)

    def solve(
        self,
        *,
        users: Any = None,
        classes: Any = None,
        parameters: Mapping[Any, float] | None = None,
        capacity: float | Mapping[Any, float] | None = None,
        limits: Mapping[Any, Limit | LinearConstraint] | None = None,
        tol: float = 1e-9,
        start: Solution | None = None,
        time_limit: float | None = None,
    ) -> Solution:
        """Solve, with these columns or values replaced for this call only.

        `limits` replaces some of the problem's limits, each by one with the same use.
        `tol` bounds the duality gap, relative to the objective's terms. `start` is an earlier
        solution whose prices the search starts from. `time_limit` is in seconds: by default 60 under BB, else none.
        """
        changes = Changes(users, classes, parameters, capacity, limits)
        return self._solution(self._run(changes, tol, start, time_limit))

    def _run(
        self, changes: Changes, tol: float = 1e-9, start: Solution | None = None, time_limit: float | None = None
    ) -> Outcome:
        began = time.perf_counter()
        tol = read_tol(tol)
        deadline_of = partial(deadline_after, read_time_limit(time_limit), time.monotonic())
        data = self._problem._data
        if changes.limits is not None:
            changes = changes._replace(limits=replaced_limits(data, changes.limits) or None)
        frame, changes = self._users_on_dask(changes)
        if frame is None:
            revision = Revision(data, changes, deferred=self._route.plan is not None)
            place = sole_finite(data.form, revision.capacities)
            route = self._route_for(place)
            totals = revision.dataset().totals if data.limits else None
            multipliers = _start_from(start, data.form.names if place is None else (), totals)
            method = route.model.selection.method
            result = route.solve(revision, Request(tol, multipliers, deadline=deadline_of(method)))
        else:
            from symalloc.backends.partition_solves import template_for

            refuse_on_partitions(data)
            revision = Revision(template_for(frame, data, changes))
            place = None
            route = self._route_for(None)
            request = Request(tol, _start_from(start, data.form.names), deadline=deadline_of(self.method))
            result, method = route.solve_on_dask(frame, revision.dataset(), changes.users, request)
        return Outcome(result, revision, place, tol, method, route.engine.backend.name, time.perf_counter() - began)

    def _users_on_dask(self, changes: Changes) -> tuple[Any, Changes]:
        """Return this solve's Dask DataFrame, or None if its users are in memory, and the changes beside it."""
        frame = self._problem._frame
        users = changes.users
        if users is not None and type(users) is not dict and is_dask_frame(users):
            return users, changes._replace(users=None)
        if frame is not None and users is not None and not _all_scalars(users):
            return None, changes
        return frame, changes

    def _solution(self, outcome: Outcome) -> Solution:
        result = outcome.result
        solution = Solution(outcome, self._model, self._route_for(outcome.sole_capacity).reduction)
        warn_of_shortfalls(result, outcome.tol)
        if not result.certificate.converged:
            raise unconverged(result, outcome.method, outcome.tol, solution)
        return solution

    def _described_model(self) -> Model:
        """Return the stated model, with the choice of method that holds for the problem's own capacities."""
        if self._route.reduction is None:
            return self._model
        selection = self._route.model.selection
        name = self._route.reduction.form.names[0]
        reason = f"{selection.reason} (every capacity but {name!r} is infinite, and drops out)"
        return self._model._replace(selection=selection._replace(reason=reason))

    def solve_many(
        self,
        scenarios: Iterable[Mapping[str, Any]],
        *,
        executor: Executor | None = None,
        return_exceptions: bool = False,
    ) -> list[Any]:
        """Solve each scenario, a mapping of `solve`'s arguments, and return the solutions in order.

        Without an `executor`, long runs use this machine's cores. With `return_exceptions`, a
        scenario's error takes the place of its solution.
        """
        return solve_scenarios(self, scenarios, executor, return_exceptions)

    def sweep(self, capacities: Iterable[float], name: Any = None) -> Sweep:
        """The optimum at each capacity, each solve started from the last; NaN where infeasible.

        With several capacities, `name` says which one varies.
        """
        data = self._problem._data
        values, name = read_capacities(capacities, name, data.form)
        self._route.prepare(data.size, len(data.labels), len(values))
        return Sweep(self.solve, values, name, data, on_dask=self._problem._frame is not None)

    def export(self, path: str | os.PathLike[str], *, compact: bool = False) -> None:
        """Write a solver for new data that needs no symalloc.

        By default it is the whole engine, as one Python module that needs only NumPy and SciPy. With `compact` it is
        the selected method alone, for a person to read. A path that ends in ".c" gets that in C99, with its header.
        """
        files = exported_files(Path(os.fsdecode(path)), compact, self._model, self._problem._data, rebuilt_problem)
        for target, text in files.items():
            target.write_text(text, encoding="utf-8")

    def __repr__(self) -> str:
        return describe_solver(self._described_model(), self._problem, self._route.engine.backend.name).text()

    def _repr_html_(self) -> str:
        return describe_solver(self._described_model(), self._problem, self._route.engine.backend.name).html()


def _all_scalars(users: Any) -> bool:
    return isinstance(users, Mapping) and all(isinstance(value, str) or np.ndim(value) == 0 for value in users.values())
