"""Users in a Dask DataFrame. Each pass is one round: prices go out, and sums for each class come back.

Every task is a pure function of its partition, so the scheduler can redo the work of a lost worker. An allocation
is therefore never stored: each task makes it again from the few calls that decide it, once a checksum shows that
the rows are still those that were solved.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import dask
import dask.dataframe
import numpy as np
import pandas
from dask.delayed import Delayed

from symalloc.backends.checksums import Checksum
from symalloc.backends.partition_tasks import (
    Call,
    Job,
    Partition,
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
from symalloc.data.cells import cells_of, missing_cells
from symalloc.data.dataset import Dataset
from symalloc.data.labels import distinct, warn_of_look_alikes
from symalloc.data.replacing import Changes, headers_in_use, replaced
from symalloc.data.tables import Table
from symalloc.errors import InputError, SymallocError
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.engine.core import Engine
from symalloc.numeric.methods.interface import Request
from symalloc.numeric.passes.users import AffineSlopes, Finding, count_pass
from symalloc.numeric.passes.whole import Ties
from symalloc.numeric.presolve.result import Result
from symalloc.runtime.lanes import Array

FAN_IN = 32  # partitions whose sums one task combines


def _delayed(task: Callable[..., object], name: str) -> Delayed:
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
        self.partitions = dask.persist(*(_delayed(guarded, "prepare")(prepare, part) for part in parts))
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

    def _on_each(self, task: Callable[[Partition, int], object]) -> list[Callable[[Partition, int], object]]:
        """Return the task for each partition. After the first round, it checks that the rows are unchanged."""
        if not self.checksums:
            return [task] * len(self.partitions)
        return [functools.partial(if_unchanged, task, own, self._depends_on_order) for own in self.checksums]

    def _submit(self, tasks: Iterable[Callable[..., object]], name: str) -> list[Delayed]:
        """Return the delayed result of each task on its own partition."""
        each = zip(tasks, self.partitions, self.first_rows, strict=True)
        return [_delayed(task, name)(partition, first_row) for task, partition, first_row in each]

    def _round(self, task: Callable[[Partition, int], object], name: str) -> Any:
        """Run a task on every partition, and return their answers, combined in a tree."""
        count_pass(self)
        answers = self._submit((functools.partial(guarded, own) for own in self._on_each(task)), name)
        while len(answers) > 1:
            answers = [
                _delayed(combine_answers, "combine")(*answers[k : k + FAN_IN]) for k in range(0, len(answers), FAN_IN)
            ]
        (answer,) = dask.compute(answers[0], optimize_graph=False)
        if isinstance(answer, SymallocError):
            raise answer
        return answer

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
            _delayed(functools.partial(check_source, self.job, checksum, self._depends_on_order), "check")(part)
            for part, checksum in parts
        ]
        return _delayed(len, "checked")(checks)

    def amounts(self) -> dask.dataframe.Series:
        """Return the allocation as a Dask Series that lines up with the caller's table.

        Dask matches rows by a sorted index. Without one, it matches only what derives from the same table, so the
        Series is then made from that table, and not from the partitions that the solve holds.
        """
        meta = pandas.Series([], self.frame._meta.index, float, name="y")
        if not self.read.known_divisions:
            counted = [self.frame.map_partitions(ones).cumsum()] if self._depends_on_order else []
            task = functools.partial(amounts_of, self.job, self.calls)
            return self.frame.map_partitions(task, self._source_check(), *counted, meta=meta)
        parts = self._submit(self._on_each(functools.partial(replayed_amounts, self.calls)), "y")
        return dask.dataframe.from_delayed(parts, meta=meta, divisions=self.read.divisions, verify_meta=False).persist()


class RemoteUsersUnderSeveral(RemoteUsers):
    """The users of a Dask DataFrame under several capacities, with the methods of `UsersUnderSeveral`.

    Each proximal step is centred on the allocation of the one before, so `aside` holds the calls of all the steps so
    far.
    """

    def slope_sums(self) -> Array:
        return self._ask("slope_sums")

    def scaling_sums(self, amount: float) -> tuple[Array, Array]:
        return self._ask("scaling_sums", amount)

    def start_round(self, terms: RoundSettings) -> tuple[Array, int]:
        self.summary, proximal_groups = self._ask("start_round", terms)
        self.calls = self.aside = (*self.calls, ("start_round", (terms,)))
        return self.summary, proximal_groups

    def set_capacity_prices(self, prices: Array) -> None:
        self.calls = self.aside
        self.charged = (("set_capacity_prices", (prices.copy(),)),)

    def respond(self, prices: Array) -> None:
        self.calls = (*self.aside, *self.charged, ("respond", (prices.copy(),)))

    def totals(self) -> Array:
        return self._ask("totals")

    def curvature(self, by_class: bool) -> tuple[Array, Array]:
        return self._ask("curvature", by_class)

    def proximal_residuals(self) -> list[tuple[float, bool]]:
        return self._ask("proximal_residuals")


def _distinct_in(by: Hashable, frame: pandas.DataFrame) -> list[Any]:
    """Return the distinct class labels in one partition."""
    labels, _ = distinct(Table(frame, "users").labels(by), f"Column {by!r} of users")
    return list(labels)


def _labels_in(frame: dask.dataframe.DataFrame, by: Hashable) -> Array:
    """Return the users' distinct labels, ordered as they would be in one table."""
    header = Table(frame._meta, "users").find(by)
    place = f"Column {by!r} of users"
    parts = frame[[] if header is None else [header]].to_delayed()
    found = dask.compute(*(_delayed(functools.partial(_distinct_in, by), "labels")(part) for part in parts))
    listed = [label.item() if isinstance(label, np.number | np.bool_) else label for part in found for label in part]
    labels, _ = distinct(cells_of(listed, place), place)
    labels = labels[~missing_cells(labels)]
    warn_of_look_alikes(labels, place)
    return labels


def template_for(frame: dask.dataframe.DataFrame, data: Dataset, changes: Changes) -> Dataset:
    """Return all the data but the users' rows. `changes.users` may hold only scalars."""
    labelled = Table(frame._meta, "users").labels(data.form.by) is not None
    labels = _labels_in(frame, data.form.by) if labelled and not data.has_class_rows else None
    return replaced(data.without_users(labels), changes)


def solve_on_partitions(
    engine: Engine, job: Job, frame: dask.dataframe.DataFrame, scalars: Any, request: Request
) -> Result:
    """Solve with the users of a Dask DataFrame. `scalars` names the columns that single values replace."""
    overridden = {Table(frame._meta, "users").find(name) for name in scalars or ()}
    used = [header for header in headers_in_use(job.template, frame._meta) if header not in overridden]

    def users(problem: CanonicalProblem) -> RemoteUsers:
        """Return the users, read from only the columns in use where that is enough."""
        unproved = problem.unproved.setdefault("eta", [])
        kind = RemoteUsersUnderSeveral if job.program.uses else RemoteUsers
        found = kind(frame[used], job, unproved)
        if found.members < found.rows and len(used) + len(overridden) < len(frame.columns):
            # Only the other columns can tell a blank row from one with gaps, which is an error.
            return kind(frame.drop(columns=list(overridden - {None})), job, [])
        return found

    return engine.solve(job.template, request, users)
