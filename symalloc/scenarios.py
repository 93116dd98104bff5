"""Many scenarios of one model, in chunks, on any ``concurrent.futures`` executor."""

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
from typing import Any, Protocol

from symalloc.data.replacing import Changes
from symalloc.data.tables import shown, suggestion
from symalloc.errors import InputError, SymallocError
from symalloc.problem import Problem
from symalloc.results.extras import progress
from symalloc.results.solution import Outcome, Solution
from symalloc.routes import Route
from symalloc.runtime.threads import core_count, submitted, thread_count

ARGUMENTS = ("users", "classes", "parameters", "capacity", "tol", "start", "time_limit")
MOST_IN_CHUNK = 100
ROWS_IN_CHUNK = 2_000_000
MOST_IN_FLIGHT = 256
WORTH_A_POOL = 4.0  # seconds of work left; a worker takes about two to start
THREADED_USERS = 200_000  # a solve this large already uses every core


class Solver(Protocol):
    """What this module needs of one."""

    _route: Route
    _problem: Problem

    def _recipe(self, backend: str) -> tuple[Any, ...]: ...

    def _run(
        self, changes: Changes, tol: float = ..., start: Solution | None = None, time_limit: float | None = None
    ) -> Outcome: ...

    def _solution(self, outcome: Outcome) -> Solution: ...


def _attempt(solver: Solver, scenario: object) -> Outcome | Exception:
    try:
        if not isinstance(scenario, Mapping):
            raise InputError(f"A scenario must be a mapping of solve's arguments, not a {type(scenario).__name__}.")
        for key in scenario:
            if key not in ARGUMENTS:
                raise InputError(
                    f"A scenario's keys are {', '.join(ARGUMENTS)}, not {shown(key)}.{suggestion(key, ARGUMENTS)}"
                )
        options = {key: scenario[key] for key in ARGUMENTS[len(Changes._fields) :] if key in scenario}
        return solver._run(Changes(*map(scenario.get, Changes._fields)), **options)
    except Exception as error:  # whatever it is, it belongs to this scenario alone
        return error


@lru_cache(maxsize=4)
def _unpickled(payload: bytes) -> Solver:
    return pickle.loads(payload)


def solve_chunk(payload: bytes, scenarios: list[Any]) -> bytes:
    """Runs on a worker, which rebuilds each model once. Dask moves one string far faster than many small arrays."""
    solver = _unpickled(payload)
    return pickle.dumps([_attempt(solver, scenario) for scenario in scenarios], pickle.HIGHEST_PROTOCOL)


def _may_start_workers() -> bool:
    """A daemon may have no children, and starting one flushes both standard streams."""
    import multiprocessing

    streams = [
        stream for stream in (sys.stdout, sys.stderr) if stream is not None and not getattr(stream, "closed", False)
    ]
    free = threading.main_thread().is_alive() and not multiprocessing.current_process().daemon
    return free and len(streams) == 2 and core_count() > 1


class _Run:
    def __init__(self, solver: Solver, scenarios: list[Any], return_exceptions: bool) -> None:
        self.solver, self.scenarios, self.return_exceptions = solver, scenarios, return_exceptions
        self.results: list[Any] = [None] * len(scenarios)
        self.failure: tuple[int, Exception] | None = None
        self.bar = progress(len(scenarios), "scenario")

    def record(self, start: int, outcomes: list[Any]) -> None:
        for k, outcome in enumerate(outcomes, start):
            try:
                self.results[k] = outcome if isinstance(outcome, Exception) else self.solver._solution(outcome)
            except SymallocError as error:
                self.results[k] = error
            if (
                isinstance(self.results[k], Exception)
                and not self.return_exceptions
                and (self.failure is None or k < self.failure[0])
            ):
                self.failure = k, self.results[k]
        self.bar.update(len(outcomes))

    def here(self, start: int, stop: int) -> None:
        self.record(start, [_attempt(self.solver, scenario) for scenario in self.scenarios[start:stop]])

    def on_threads(self) -> None:
        """For solves that spend their time in machine code, which needs no lock. This thread keeps the record."""
        count, threads = len(self.scenarios), thread_count()
        size = max(1, min(MOST_IN_CHUNK, count // (8 * threads)))

        def solve(start: int) -> list[Outcome | Exception]:
            return [_attempt(self.solver, scenario) for scenario in self.scenarios[start : start + size]]

        self.here(0, 1)  # it may have to compile
        pool, starts = ThreadPoolExecutor(threads, "symalloc-scenarios"), range(1, count, size)
        try:
            for start, chunk in [(start, submitted(pool, solve, start)) for start in starts]:
                if self.failure:
                    break
                self.record(start, chunk.result())
        finally:
            pool.shutdown(cancel_futures=True)

    def until_worth_a_pool(self) -> int:
        """Solve in this process while little work is left. Returns how many are done."""
        count, began = len(self.scenarios), 0.0
        alone = self.solver._problem._data.count >= THREADED_USERS or self.solver._problem._frame is not None
        for done in range(count):
            spent = time.perf_counter() - began
            if self.failure or (
                not alone
                and done > 2
                and spent > 0.1
                and spent / (done - 1) * (count - done) > WORTH_A_POOL
                and _may_start_workers()
            ):
                return done
            self.here(done, done + 1)
            began = began or time.perf_counter()  # the first solve may compile
        return count

    def on(self, executor: Executor, first: int, in_flight: int, helping: bool) -> None:
        """With `helping`, this process takes a chunk whenever the workers have enough."""
        solver, count = self.solver, len(self.scenarios)
        backend = "numba" if solver._route.engine.backend.name == "numba" else solver._route.choice
        payload = pickle.dumps(_Settled(solver, backend))
        size = max(
            1,
            min(
                MOST_IN_CHUNK,
                (count - first) // (8 * core_count()),
                ROWS_IN_CHUNK // max(solver._problem._data.count, 1),
            ),
        )
        waiting, running = deque(range(first, count, size)), dict[Future[Any], int]()
        try:
            while running or (waiting and not self.failure):
                while waiting and not self.failure and len(running) < in_flight:
                    start = waiting.popleft()
                    submit = functools.partial(submitted, executor) if helping else executor.submit
                    running[submit(solve_chunk, payload, self.scenarios[start : start + size])] = start
                busy = helping and bool(waiting) and not self.failure
                if busy:
                    self.here(start := waiting.popleft(), start + size)
                for future in wait(running, 0 if busy else None, FIRST_COMPLETED).done:
                    start = running.pop(future)
                    if isinstance(future.exception(), pickle.PicklingError | AttributeError | TypeError):
                        self.here(start, start + size)  # some scenario in it cannot be pickled
                    else:
                        self.record(start, pickle.loads(future.result()))
        finally:
            for future in running:
                future.cancel()


class _Settled:
    """Pickles as the solver on the back end that was chosen for the whole run."""

    def __init__(self, solver: Solver, backend: str) -> None:
        self.recipe = solver._recipe(backend)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.recipe


def solve_scenarios(
    solver: Solver, scenarios: Iterable[Any], executor: Executor | None, return_exceptions: bool
) -> list[Any]:
    if isinstance(scenarios, Mapping | str) or not isinstance(scenarios, Iterable):
        raise InputError("solve_many takes a list of scenarios, such as [{'capacity': 1}, {'capacity': 2}].")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor must be a concurrent.futures executor. For Dask, pass client.get_executor().")
    run, data = _Run(solver, list(scenarios), return_exceptions), solver._problem._data
    solver._route.prepare(data.size, len(data.labels), len(run.scenarios))
    with run.bar:
        if executor is not None:
            run.on(executor, 0, MOST_IN_FLIGHT, helping=False)
        elif solver._route.plan is not None and thread_count() > 1:
            run.on_threads()
        elif (done := run.until_worth_a_pool()) < len(run.scenarios) and not run.failure:
            from loky import ProcessPoolExecutor  # unlike multiprocessing, it needs no __main__ guard

            workers = core_count() - 1
            pool = ProcessPoolExecutor(workers, env={**os.environ, "SYMALLOC_THREADS": "1"})
            try:
                run.on(pool, done, 3 * workers, helping=True)
            finally:
                pool.shutdown(kill_workers=True)  # nothing is left to wait for, least of all after Ctrl-C
    if run.failure is not None:
        run.failure[1].add_note(
            f"This is scenario {run.failure[0]}. With return_exceptions=True the others are still solved."
        )
        raise run.failure[1]
    return run.results
