"""Solves many scenarios of one model: in turn, on threads, or in chunks on a ``concurrent.futures`` executor."""

from __future__ import annotations

import functools
import os
import pickle
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

from symalloc.data.replacing import Changes
from symalloc.data.tables import kind_of, shown, suggestion
from symalloc.errors import InputError, SymallocError
from symalloc.problem import Problem
from symalloc.results.extras import progress
from symalloc.results.solution import Outcome, Solution
from symalloc.routes import Route
from symalloc.runtime.threads import core_count, submitted, thread_count

OPTIONS = ("tol", "start", "time_limit")
ARGUMENTS = (*Changes._fields, *OPTIONS)
MOST_IN_CHUNK = 100
ROWS_IN_CHUNK = 2_000_000
CHUNKS_FOR_A_CORE = 8  # so that the cores finish at about the same time
MOST_IN_FLIGHT = 256  # chunks on the caller's executor
IN_FLIGHT_FOR_A_WORKER = 3  # chunks on our own pool
LEAST_TIMED_SECONDS = 0.1  # before the pace of the solves is trusted
WORTH_A_POOL = 4.0  # seconds of work left; a worker takes about two to start
THREADED_USERS = 200_000  # a solve this large already uses every core


class Solver(Protocol):
    """The part of `symalloc.solver.Solver` that this module uses."""

    _route: Route
    _problem: Problem

    def _recipe(self, backend: str) -> tuple[Any, ...]: ...

    def _run(
        self, changes: Changes, tol: float = ..., start: Solution | None = None, time_limit: float | None = None
    ) -> Outcome: ...

    def _solution(self, outcome: Outcome) -> Solution: ...


def _attempt(solver: Solver, scenario: object) -> Outcome | Exception:
    """Return the outcome of one scenario, or the exception that it raised."""
    try:
        if not isinstance(scenario, Mapping):
            raise InputError(f"A scenario must be a mapping of solve's arguments, not {kind_of(scenario)}.")
        for key in scenario:
            if key not in ARGUMENTS:
                raise InputError(
                    f"A scenario's keys are {', '.join(ARGUMENTS)}, not {shown(key)}.{suggestion(key, ARGUMENTS)}"
                )
        options = {key: scenario[key] for key in OPTIONS if key in scenario}
        return solver._run(Changes(*map(scenario.get, Changes._fields)), **options)
    except Exception as error:  # whatever it is, it belongs to this scenario alone
        return error


@lru_cache(maxsize=4)
def _unpickled(payload: bytes) -> Solver:
    return pickle.loads(payload)


def solve_chunk(payload: bytes, scenarios: list[Any]) -> bytes:
    """Solve some scenarios on a worker, which rebuilds the pickled solver only once.

    The outcomes are pickled too, since Dask moves one string far faster than many small arrays.
    """
    solver = _unpickled(payload)
    return pickle.dumps([_attempt(solver, scenario) for scenario in scenarios], pickle.HIGHEST_PROTOCOL)


def _may_start_workers() -> bool:
    """Return whether this process can start workers, and has the cores for them.

    A daemon may have no children, and starting one flushes both standard streams, so those must be open.
    """
    import multiprocessing

    streams = [
        stream for stream in (sys.stdout, sys.stderr) if stream is not None and not getattr(stream, "closed", False)
    ]
    free = threading.main_thread().is_alive() and not multiprocessing.current_process().daemon
    return free and len(streams) == 2 and core_count() > 1


class _Failure(NamedTuple):
    """The error of a scenario, and that scenario's position."""

    position: int
    error: Exception


class _Run:
    """One call of `solve_many`: its results so far, and the earliest failure if that is to stop it."""

    def __init__(self, solver: Solver, scenarios: list[Any], return_exceptions: bool) -> None:
        self.solver = solver
        self.scenarios = scenarios
        self.return_exceptions = return_exceptions
        self.results: list[Any] = [None] * len(scenarios)
        self.failure: _Failure | None = None
        self.bar = progress(len(scenarios), "scenario")

    def record(self, start: int, outcomes: list[Any]) -> None:
        """Store the solutions or the errors of consecutive scenarios, the first of which is at `start`."""
        for position, outcome in enumerate(outcomes, start):
            try:
                result = outcome if isinstance(outcome, Exception) else self.solver._solution(outcome)
            except SymallocError as error:
                result = error
            self.results[position] = result
            if isinstance(result, Exception) and not self.return_exceptions:
                if self.failure is None or position < self.failure.position:
                    self.failure = _Failure(position, result)
        self.bar.update(len(outcomes))

    def solve_here(self, start: int, stop: int) -> None:
        """Solve a range of the scenarios in this thread."""
        self.record(start, [_attempt(self.solver, scenario) for scenario in self.scenarios[start:stop]])

    def solve_on_threads(self) -> None:
        """Solve all scenarios on threads, which suits solves that run in machine code without the GIL.

        Only the calling thread records results.
        """
        count = len(self.scenarios)
        threads = thread_count()
        size = max(1, min(MOST_IN_CHUNK, count // (CHUNKS_FOR_A_CORE * threads)))

        def solve(start: int) -> list[Outcome | Exception]:
            return [_attempt(self.solver, scenario) for scenario in self.scenarios[start : start + size]]

        self.solve_here(0, 1)  # it may have to compile
        pool = ThreadPoolExecutor(threads, "symalloc-scenarios")
        starts = range(1, count, size)
        try:
            for start, chunk in [(start, submitted(pool, solve, start)) for start in starts]:
                if self.failure:
                    break
                self.record(start, chunk.result())
        finally:
            pool.shutdown(cancel_futures=True)

    def until_worth_a_pool(self) -> int:
        """Solve in this process until the work that is left would repay a pool of workers. Return how many are done."""
        count = len(self.scenarios)
        problem = self.solver._problem
        uses_every_core = problem._data.count >= THREADED_USERS or problem._frame is not None
        began = 0.0
        for done in range(count):
            if self.failure:
                return done
            spent = time.perf_counter() - began
            if not uses_every_core and done > 2 and spent > LEAST_TIMED_SECONDS:
                seconds_left = spent / (done - 1) * (count - done)
                if seconds_left > WORTH_A_POOL and _may_start_workers():
                    return done
            self.solve_here(done, done + 1)
            began = began or time.perf_counter()  # the first solve may compile, so it is not timed
        return count

    def solve_on(self, executor: Executor, first: int, in_flight: int, helping: bool) -> None:
        """Solve the scenarios from `first` onward on an executor, with at most `in_flight` chunks there at once.

        With `helping`, this process takes a chunk whenever the workers have enough.
        """
        solver = self.solver
        count = len(self.scenarios)
        backend = "numba" if solver._route.engine.backend.name == "numba" else solver._route.choice
        payload = pickle.dumps(_SolverOnBackend(solver, backend))
        even_share = (count - first) // (CHUNKS_FOR_A_CORE * core_count())
        most_by_rows = ROWS_IN_CHUNK // max(solver._problem._data.count, 1)
        size = max(1, min(MOST_IN_CHUNK, even_share, most_by_rows))
        waiting = deque(range(first, count, size))
        running = dict[Future[Any], int]()
        try:
            while running or (waiting and not self.failure):
                while waiting and not self.failure and len(running) < in_flight:
                    start = waiting.popleft()
                    submit = functools.partial(submitted, executor) if helping else executor.submit
                    running[submit(solve_chunk, payload, self.scenarios[start : start + size])] = start
                busy = helping and bool(waiting) and not self.failure
                if busy:
                    start = waiting.popleft()
                    self.solve_here(start, start + size)
                for future in wait(running, 0 if busy else None, FIRST_COMPLETED).done:
                    start = running.pop(future)
                    if isinstance(future.exception(), pickle.PicklingError | AttributeError | TypeError):
                        self.solve_here(start, start + size)  # some scenario in it cannot be pickled
                    else:
                        self.record(start, pickle.loads(future.result()))
        finally:
            for future in running:
                future.cancel()


class _SolverOnBackend:
    """An object that unpickles as the solver, on the back end that was chosen for the whole run."""

    def __init__(self, solver: Solver, backend: str) -> None:
        self.recipe = solver._recipe(backend)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.recipe


def solve_scenarios(
    solver: Solver, scenarios: Iterable[Any], executor: Executor | None, return_exceptions: bool
) -> list[Any]:
    """Return the solution of each scenario, in order. This is the body of `Solver.solve_many`."""
    if isinstance(scenarios, Mapping | str) or not isinstance(scenarios, Iterable):
        raise InputError("solve_many takes a list of scenarios, such as [{'capacity': 1}, {'capacity': 2}].")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor must be a concurrent.futures executor. For Dask, pass client.get_executor().")
    run = _Run(solver, list(scenarios), return_exceptions)
    data = solver._problem._data
    solver._route.prepare(data.size, len(data.labels), len(run.scenarios))
    with run.bar:
        if executor is not None:
            run.solve_on(executor, 0, MOST_IN_FLIGHT, helping=False)
        elif solver._route.plan is not None and thread_count() > 1:
            run.solve_on_threads()
        elif (done := run.until_worth_a_pool()) < len(run.scenarios) and not run.failure:
            from loky import ProcessPoolExecutor  # unlike multiprocessing, it needs no __main__ guard

            workers = core_count() - 1
            pool = ProcessPoolExecutor(workers, env={**os.environ, "SYMALLOC_THREADS": "1"})
            try:
                run.solve_on(pool, done, IN_FLIGHT_FOR_A_WORKER * workers, helping=True)
            finally:
                pool.shutdown(kill_workers=True)  # nothing is left to wait for, least of all after Ctrl-C
    if run.failure is not None:
        position, error = run.failure
        error.add_note(f"This is scenario {position}. With return_exceptions=True the others are still solved.")
        raise error
    return run.results
