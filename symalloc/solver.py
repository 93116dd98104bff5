"""A compiled problem, ready to solve for any data of its form."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np

from symalloc.analysis.selection import on_partitions
from symalloc.analysis.terms import Term, term_of
from symalloc.codegen.loading import load
from symalloc.codegen.source import Model
from symalloc.codegen.switching import LOAD_SECONDS, numpy_seconds, wait_seconds
from symalloc.data.dataset import Dataset
from symalloc.data.replacing import replaced
from symalloc.errors import InputError
from symalloc.methods.engine import Engine, Result
from symalloc.methods.market import Guess
from symalloc.methods.plans import plan_of
from symalloc.methods.shortfalls import read_tol, unconverged, warn_undecided
from symalloc.model.problem import Problem, is_dask_frame
from symalloc.results.solution import Solution, Stats
from symalloc.results.sweep import Sweep, run_sweep


def _guess_from(start: Solution | None, data: Dataset) -> Guess:
    if start is None:
        return Guess()
    if not isinstance(start, Solution):
        raise InputError(f"start must be an earlier Solution, not a {type(start).__name__}.")
    price = start.capacity_price if math.isfinite(start.capacity_price) else 0.0
    answer = start._result.answer
    return Guess(price, answer.prices, answer.certificate.x) if len(answer.prices) == len(data.labels) else Guess(price)


class Solver:
    """Made by `symalloc.compile`. It may be shared among threads, forked and pickled."""

    def __init__(self, model: Model, problem: Problem, backend: str) -> None:
        self._model, self._problem, self._choice = model, problem, backend
        self._numpy_seconds = 0.0
        self._start("numba" if backend == "numba" else "numpy")

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self._model, self._problem, self._choice)

    def _start(self, backend: str) -> None:
        code, earlier = self._model.code, getattr(self, "_engine", None)
        self._engine: Engine = Engine(
            code.program, plan_of(self.method), load(code.source(backend), backend), earlier and earlier.prover
        )

    def _engine_for(self, users: float, classes: int, solves: int = 1) -> Engine:
        """Under "auto", switch to machine code once the work done and the work ahead repay the wait."""
        if self._choice == "auto" and self._engine.backend.name == "numpy":
            program = self._model.code.program
            work = self._numpy_seconds + solves * numpy_seconds(program, users, classes)
            if work > LOAD_SECONDS and work > wait_seconds(program, self._machine_source):
                self._start("numba")
        return self._engine

    @cached_property
    def _machine_source(self) -> str:
        return self._model.code.source("numba")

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
        from symalloc.results.explain import explain

        return explain(self._model, self.terms, self._problem._data, self._problem._frame is not None)

    def solve(
        self, *, users: Any = None, classes: Any = None, parameters: Mapping[Any, float] | None = None,
        capacity: float | None = None, tol: float = 1e-9, start: Solution | None = None,
    ) -> Solution:  # fmt: skip
        """Solve, with these columns or values replaced for this call only.

        `tol` bounds the duality gap, relative to the objective's terms. `start` is an earlier
        solution whose prices the search starts from.
        """
        return self._solution(*self._run(users, classes, parameters, capacity, tol, start))

    def _run(
        self, users: Any = None, classes: Any = None, parameters: Any = None,
        capacity: Any = None, tol: Any = 1e-9, start: Any = None,
    ) -> tuple[Result, Dataset, float, str, str, float]:  # fmt: skip
        began, tol, data, frame = time.perf_counter(), read_tol(tol), self._problem._data, self._problem._frame
        if users is not None and type(users) is not dict and is_dask_frame(users):
            frame, users = users, None
        elif frame is not None and users is not None and not _all_scalars(users):
            frame = None
        if frame is not None:
            from symalloc.parallel.partitions import solve_on_partitions

            method = on_partitions(self._model.selection).method
            engine = self._engine_for(1e6 * frame.npartitions, len(data.labels))
            result, data = solve_on_partitions(
                engine,
                self.source,
                frame,
                data,
                (users, classes, parameters, capacity),
                tol,
                lambda d: _guess_from(start, d),
            )
            return result, data, tol, method, engine.backend.name, time.perf_counter() - began
        data = replaced(data, users, classes, parameters, capacity, self._engine.backend)
        engine = self._engine_for(data.count, len(data.labels))
        result = engine.solve(data, tol, _guess_from(start, data))
        seconds = time.perf_counter() - began
        self._numpy_seconds += seconds
        return result, data, tol, self.method, engine.backend.name, seconds

    def _solution(
        self, result: Result, data: Dataset, tol: float, method: str, backend: str, seconds: float
    ) -> Solution:
        stats = Stats(iterations=result.answer.iterations, passes=result.passes, seconds=seconds)
        solution = Solution(result, data, self._model, method, backend, stats)
        if result.doubt is not None:
            warn_undecided(result.doubt)
        if not result.answer.converged:
            raise unconverged(result.answer, method, tol, solution)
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
        from symalloc.parallel.scenarios import solve_scenarios

        return solve_scenarios(self, scenarios, executor, return_exceptions)

    def sweep(self, capacities: Iterable[float]) -> Sweep:
        """The optimum at each capacity, each solve started from the last; NaN where infeasible."""
        return run_sweep(self, capacities)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write one Python module that solves new data with only NumPy and SciPy."""
        from symalloc.codegen.export import exported_source

        source = exported_source(self._model.code, self._problem._data)
        with open(path, "w", encoding="utf-8") as file:
            file.write(source)

    def __repr__(self) -> str:
        from symalloc.results.describe import describe_solver

        return describe_solver(self).text()

    def _repr_html_(self) -> str:
        from symalloc.results.describe import describe_solver

        return describe_solver(self).html()


def _all_scalars(users: Any) -> bool:
    return isinstance(users, Mapping) and all(isinstance(value, str) or np.ndim(value) == 0 for value in users.values())
