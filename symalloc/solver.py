"""A compiled problem, ready to solve for any data of its form."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from symalloc.analysis.selection import on_partitions
from symalloc.analysis.terms import Term, term_of
from symalloc.backends.loading import has_machine_code
from symalloc.backends.switching import STEERING_SECONDS, numpy_seconds
from symalloc.canonical.problem import Multipliers
from symalloc.data.dataset import Dataset
from symalloc.data.replacing import Changes, replaced
from symalloc.engine.core import Engine
from symalloc.engine.shortfalls import read_deadline, read_tol, unconverged, warn_of_doubts
from symalloc.errors import InputError
from symalloc.export import exported_source
from symalloc.methods.catalogue import method_for
from symalloc.methods.interface import Request
from symalloc.presolve.result import Result
from symalloc.problem import Problem, is_dask_frame, refuse_on_partitions
from symalloc.results.describe import describe_solver
from symalloc.results.explain import explain
from symalloc.results.extras import closing_gap
from symalloc.results.solution import Solution, Stats
from symalloc.results.sweep import Sweep, read_capacities, run_sweep
from symalloc.runners import Runner
from symalloc.runtime.scratch import reserve
from symalloc.scenarios import Outcome, solve_scenarios
from symalloc.verification import check_witnesses, with_exact_objective

if TYPE_CHECKING:
    from symalloc.backends.plans import Plan

ROWS_IN_A_PARTITION = 10**6  # a guess, for the choice of back end


def _start_from(start: Solution | None, data: Dataset) -> Multipliers | None:
    """Return an earlier solution's multipliers, unless they belong to other capacities."""
    if start is None:
        return None
    if not isinstance(start, Solution):
        raise InputError(f"start must be an earlier Solution, not a {type(start).__name__}.")
    earlier = start._data.form
    if (data.form.uses or earlier.uses) and earlier.names != data.form.names:
        return None
    return Multipliers(start._result.capacity_prices, start._result.class_prices)


class Solver:
    """Made by `symalloc.compile`. It may be shared among threads, forked and pickled."""

    def __init__(self, runner: Runner, problem: Problem, backend: str) -> None:
        self._runner, self._model, self._problem, self._choice = runner, runner.model, problem, backend
        self._engine = runner.engine("numba" if backend == "numba" and has_machine_code(required=True) else "numpy")
        self._plan: Plan | None = None
        self._may_plan = problem._frame is None and backend != "numpy"  # until that has been tried
        self._has_solved = False
        reserve(self, problem._data.count)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self._runner, self._problem, self._choice)

    def _engine_for(self, users: float, classes: int, solves: int = 1) -> Engine:
        """Under "auto", switch to machine code once the work done and the work ahead repay the wait."""
        runner, auto = self._runner, self._choice == "auto"
        if auto and self._engine.backend.name == "numpy":
            if runner.repays_machine_code(solves * numpy_seconds(self._model.code.program, users, classes)):
                self._engine = runner.engine("numba")
        if self._may_plan and self._engine.backend.name == "numba" and (self._has_solved or solves > 1):
            if not auto or runner.repays_one_call(solves * STEERING_SECONDS):
                from symalloc.backends.plans import plan_for

                self._plan, self._may_plan = plan_for(self._engine, self._problem._data), False
        return self._engine

    @property
    def method(self) -> str:
        """The name of the method that runs."""
        return self._model.selection.method

    @property
    def source(self) -> str:
        """The generated Python that runs."""
        return self._model.code.source(self._engine.backend.name)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """What was derived from each distinct shape of `eta`, `mu` and `phi`."""
        return tuple(map(term_of, self._model.derivations))

    def explain(self) -> str:
        """Each proof and its conditions, each derivation, the method and why, and the columns not used."""
        return explain(self._model, self.terms, self._problem._data, self._problem._frame is not None)

    def solve(
        self,
        *,
        users: Any = None,
        classes: Any = None,
        parameters: Mapping[Any, float] | None = None,
        capacity: float | Mapping[Any, float] | None = None,
        tol: float = 1e-9,
        start: Solution | None = None,
        time_limit: float | None = None,
    ) -> Solution:
        """Solve, with these columns or values replaced for this call only.

        `tol` bounds the duality gap, relative to the objective's terms. `start` is an earlier
        solution whose prices the search starts from. `time_limit` is in seconds: by default 60 under BB, else none.
        """
        return self._solution(self._run(Changes(users, classes, parameters, capacity), tol, start, time_limit))

    def _run(
        self, changes: Changes, tol: float = 1e-9, start: Solution | None = None, time_limit: float | None = None
    ) -> Outcome:
        began, tol, data, frame = time.perf_counter(), read_tol(tol), self._problem._data, self._problem._frame
        plan, deadline = self._plan if self._runner.verified else None, read_deadline(time_limit, self.method)
        if plan is not None and (found := plan.solve_changed(changes, tol, _start_from(start, data))) is not None:
            result = with_exact_objective(self._model, found[1], found[0])
            return Outcome(result, found[1], tol, self.method, "numba", time.perf_counter() - began)
        if changes.users is not None and type(changes.users) is not dict and is_dask_frame(changes.users):
            frame, changes = changes.users, changes._replace(users=None)
        elif frame is not None and changes.users is not None and not _all_scalars(changes.users):
            frame = None
        if frame is None:
            data, method = replaced(data, changes), self.method
            engine, request = self._engine_for(data.size, len(data.labels)), self._request(tol, start, data, deadline)
            plan = None if request.witnessed else self._plan
            with closing_gap(method == "BB") as watch:
                result = (plan and plan.solve(data, tol, request.start)) or engine.solve(
                    data, request._replace(watch=watch)
                )
            self._runner.seconds += (time.perf_counter() - began) * (self._choice == "auto")
        else:
            from symalloc.backends.partitions import Job, solve_on_partitions, template_for

            refuse_on_partitions(data)
            method, data = on_partitions(self._model.selection).method, template_for(frame, data, changes)
            engine = self._engine_for(ROWS_IN_A_PARTITION * frame.npartitions, len(data.labels))
            engine = Engine(engine.program, method_for(engine.program, method), engine.backend, engine.checker)
            job = Job(engine.program, self._model.code.source(engine.backend.name), engine.backend.name, data)
            result = solve_on_partitions(engine, job, frame, changes.users, self._request(tol, start, data, deadline))
        return Outcome(self._verify(result, data), data, tol, method, engine.backend.name, time.perf_counter() - began)

    def _request(self, tol: float, start: Solution | None, data: Dataset, deadline: float) -> Request:
        return Request(tol, _start_from(start, data), not self._runner.verified, deadline)

    def _verify(self, result: Result, data: Dataset) -> Result:
        if result.witnesses:
            check_witnesses(self._model, result.witnesses)
            self._runner.verified, result = True, result._replace(witnesses=[])
        self._has_solved = True
        return with_exact_objective(self._model, data, result)

    def _solution(self, outcome: Outcome) -> Solution:
        result = outcome.result
        nodes = 0 if result.tree is None else result.tree.nodes
        stats = Stats(iterations=result.iterations, passes=result.passes, nodes=nodes, seconds=outcome.seconds)
        solution = Solution(result, outcome.data, self._model, outcome.method, outcome.backend, stats)
        warn_of_doubts(result, outcome.tol)
        if not result.certificate.converged:
            raise unconverged(result, outcome.method, outcome.tol, solution)
        return solution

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
        self._engine_for(data.size, len(data.labels), len(values))
        return run_sweep(
            self.solve, values, name, len(data.labels), "objective" if data.form.objective_sign > 0 else "cost"
        )

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write one Python module that solves new data with only NumPy and SciPy."""
        if self.method == "BB":
            raise InputError("export() cannot write BB. It writes convex problems, with integer=True if phi is x.")
        source = exported_source(self._model.code, self._problem._data)
        with open(path, "w", encoding="utf-8") as file:
            file.write(source)

    def __repr__(self) -> str:
        return describe_solver(self._model, self._problem, self._engine.backend.name).text()

    def _repr_html_(self) -> str:
        return describe_solver(self._model, self._problem, self._engine.backend.name).html()


def _all_scalars(users: Any) -> bool:
    return isinstance(users, Mapping) and all(isinstance(value, str) or np.ndim(value) == 0 for value in users.values())
