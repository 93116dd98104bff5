"""Users in a Dask DataFrame. Each pass is one round: prices go out, and sums for each class come back.

Every task is a pure function of its partition, so the scheduler can redo the work of a lost worker. An allocation
is therefore never stored: each task makes it again from the few calls that decide it, once a checksum shows that
the rows are still those that were solved.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import dask
import dask.dataframe
import pandas
from dask.delayed import Delayed

from symalloc.backends.checksums import Checksum
from symalloc.backends.partition_tasks import (
    Call,
    Job,
    amounts_of,
    check_source,
    combine_answers,
    guarded,
    if_unchanged,
    ones,
    prepare_partition,
    replay,
    replayed_amounts,
    summarise,
)
from symalloc.errors import InputError, SymallocError
from symalloc.numeric.passes.users import AffineSlopes, Finding, count_pass
from symalloc.numeric.passes.whole import Ties
from symalloc.runtime.lanes import Array

FAN_IN = 32  # partitions whose sums one task combines

Task = Callable[[Any, int], object]  # It takes a partition, and the position of its first row.


def delayed_task(task: Callable[..., object], name: str) -> Delayed:
    return dask.delayed(task, name=name, pure=False, traverse=False)


class RemoteUsers:
    """The users of a Dask DataFrame. Each method does what its namesake in `Users` does.

    A method that returns sums runs a round on every partition. One that only changes the allocation adds to `calls`,
    which every later round replays first.
    """

    def __init__(self, frame: dask.dataframe.DataFrame, job: Job, unproved: list[str]) -> None:
        """Read and check every partition. The first claim that some partition cannot prove is added to `unproved`."""
        self.frame = frame
        self.job = job
        self.passes = 0
        self.deadline = math.inf
        self.whole = job.program.whole
        self.has_estimates = False
        self.has_pieces = any(curve.pieces is not None for curve in job.program.net)
        self.calls: tuple[Call, ...] = ()  # those that decide the allocation
        self.aside: tuple[Call, ...] = ()  # those that decide the allocation that is set aside
        self.charged: tuple[Call, ...] = ()  # the one that sets the capacity prices, if users pay any

        prepare = dask.delayed(functools.partial(prepare_partition, job), traverse=False, pure=False)
        self.read = frame.optimize()  # which may join partitions
        parts = self.read.to_delayed(optimize_graph=False)
        self.partitions = dask.persist(*(delayed_task(guarded, "prepare")(prepare, part) for part in parts))
        # The first round needs neither of these, and finds both.
        self.first_rows = [0] * len(parts)
        self.checksums: list[Checksum] = []
        self.summary, claims, self.members, counts, self.checksums = self._round(summarise, "summary")
        *self.first_rows, self.rows = itertools.accumulate(counts, initial=0)
        self.has_steps = bool(self.summary["steps"].any())
        unproved += claims[:1]

    @property
    def _depends_on_order(self) -> bool:
        """Whether some rows were granted their amounts by position."""
        return any(name == "grant" for name, _ in self.calls)

    @property
    def allocated(self) -> Sequence[Delayed]:
        """The partitions on which `calls` make the allocation."""
        return self.partitions

    def on_each(self, task: Task | list[Task]) -> list[Task]:
        """Return the task for each partition. After the first round, it checks that the rows are unchanged."""
        tasks = task if isinstance(task, list) else [task] * len(self.partitions)
        if not self.checksums:
            return tasks
        each = zip(tasks, self.checksums, strict=True)
        return [functools.partial(if_unchanged, own, checksum, self._depends_on_order) for own, checksum in each]

    def submit(self, tasks: Iterable[Task], name: str, partitions: Sequence[Delayed]) -> list[Delayed]:
        """Return the delayed result of each task on its own partition."""
        each = zip(tasks, partitions, self.first_rows, strict=True)
        return [delayed_task(task, name)(partition, first_row) for task, partition, first_row in each]

    def combined(self, task: Task, name: str, partitions: Sequence[Delayed]) -> Delayed:
        """Return the delayed answers of a task on every partition, combined in a tree. That counts as a pass."""
        count_pass(self)
        answers = self.submit((functools.partial(guarded, own) for own in self.on_each(task)), name, partitions)
        while len(answers) > 1:
            answers = [
                delayed_task(combine_answers, "combine")(*answers[k : k + FAN_IN])
                for k in range(0, len(answers), FAN_IN)
            ]
        return answers[0]

    @staticmethod
    def fetched(delayed: Delayed) -> Any:
        """Return a combined answer, or raise it if it is an error."""
        (answer,) = dask.compute(delayed, optimize_graph=False)
        if isinstance(answer, SymallocError):
            raise answer
        return answer

    def _round(self, task: Task, name: str) -> Any:
        """Run a task on every partition, and return their combined answer."""
        return self.fetched(self.combined(task, name, self.allocated))

    def _ask(self, name: str, *arguments: object) -> Any:
        """Return the combined answer to one method of `LocalUsers`, at the current allocation."""
        return self._round(functools.partial(replay, (*self.calls, (name, arguments))), name)

    def demand(self, prices: Array, locate: bool = True, tie_shift: float = 0.0) -> Array:
        is_kept = self.calls[-1:] == (("keep", ()),)
        if not is_kept:  # the best responses replace the allocation, so the calls that made it can go
            self.calls = (*self.aside, *self.charged)
        sums = self._ask("demand", prices, locate, tie_shift)
        self.calls += (("demand", (prices.copy(), False, tie_shift)),)
        return sums

    def estimating(self) -> RemoteUsers:
        return self

    def charge(self, price: float, weight: float = 1.0) -> Array:
        self.calls = ()
        self.charged = (("charge", (price, weight)),)
        self.summary = self._ask("charge", price, weight)
        self.has_steps = bool(self.summary["steps"].any())
        return self.summary

    def charged_use(self, prices: Array, price: float) -> Array:
        self.calls = ()
        call = ("charged_use", (prices.copy(), price))
        calls: tuple[Call, ...] = (call,)
        if self.has_pieces:  # a partition with smooth rows alone would not sum its fees
            calls += (("usage", (prices, True)),)
        usage = self._round(functools.partial(replay, calls), "use")
        self.calls = (*self.aside, call)
        return usage

    def usage(self, prices: Array, with_fees: bool = False) -> Array:
        return self._ask("usage", prices, with_fees)

    def set_aside(self) -> None:
        self.aside = (*self.calls, ("set_aside", ()))

    def recall(self) -> None:
        self.calls = (*self.calls, ("recall", ()))
        self.aside = ()

    def keep(self) -> None:
        self.calls += (("keep", ()),)

    def measure_combination(self, shares: Array) -> Array:
        return self._ask("measure_combination", shares)

    def measure_use(self, share: float, extra: float) -> tuple[float, ...]:
        return self._ask("measure_use", share, extra)

    def combine(self, shares: Array, extras: Array) -> None:
        self.calls += (("combine", (shares.copy(), extras.copy())),)

    def ties(self, prices: Array) -> list[Ties]:
        return self._ask("ties", prices)

    def grant(self, rows: Array, amounts: Array) -> None:
        self.calls += (("grant", (rows, amounts)),)

    def lines(self, chosen: list[Array] | None) -> AffineSlopes:
        raise InputError("The users of a Dask DataFrame cannot be put in order. Use method='BS'.")

    def inspect(self, function: Callable[..., Finding], *arguments: object) -> Finding:
        return self._ask("inspect", function, *arguments)

    def _source_check(self) -> Delayed:
        """Return a task that reads the users again, and raises if they have changed.

        It reads them apart from `y`, because Dask joins partitions in other ways when it reads other columns.
        """
        parts = zip(self.read.to_delayed(optimize_graph=False), self.checksums, strict=True)
        checks = [
            delayed_task(functools.partial(check_source, self.job, checksum, self._depends_on_order), "check")(part)
            for part, checksum in parts
        ]
        return delayed_task(len, "checked")(checks)

    def _amount_tasks(self) -> list[Task]:
        """Return for each partition the task that gives its amounts."""
        return [functools.partial(replayed_amounts, self.calls)] * len(self.partitions)

    def _amounts_from_source(self, meta: pandas.Series) -> dask.dataframe.Series:
        """Return the allocation as a Series that derives from the caller's table."""
        counted = [self.frame.map_partitions(ones).cumsum()] if self._depends_on_order else []
        task = functools.partial(amounts_of, self.job, self.calls)
        return self.frame.map_partitions(task, self._source_check(), *counted, meta=meta)

    def amounts(self) -> dask.dataframe.Series:
        """Return the allocation as a Dask Series that lines up with the caller's table.

        Dask matches rows by a sorted index. Without one, it matches only what derives from the same table, so the
        Series is then made from that table, and not from the partitions that the solve holds.
        """
        meta = pandas.Series([], self.frame._meta.index, float, name="y")
        if not self.read.known_divisions:
            return self._amounts_from_source(meta)
        parts = self.submit(self.on_each(self._amount_tasks()), "y", self.allocated)
        return dask.dataframe.from_delayed(parts, meta=meta, divisions=self.read.divisions, verify_meta=False).persist()
