"""Users in a Dask DataFrame. Each pass is one round: prices go out, and sums for each class come back.

Every task is a pure function of its partition, so the scheduler can redo the work of a lost worker.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import dask
import dask.dataframe
import numpy as np
import pandas

from symalloc.codegen.loading import load
from symalloc.data.dataset import Dataset
from symalloc.data.labels import as_labels, distinct
from symalloc.data.replacing import headers_in_use, replaced
from symalloc.data.tables import Table, missing_cells
from symalloc.errors import SymallocError
from symalloc.methods.engine import Engine, Result
from symalloc.methods.market import Guess
from symalloc.methods.plans import plan_of
from symalloc.model.problem import refuse_rows_of_eta
from symalloc.runtime.lanes import Array
from symalloc.runtime.program import Program
from symalloc.runtime.users import Users, fold

FAN_IN = 32  # partitions whose sums one task combines
_ENGINES: dict[str, Engine] = {}


class Job:
    """What a worker needs beside its partition."""

    def __init__(self, program: Program, source: str, backend: str, template: Dataset) -> None:
        self.program, self.source, self.backend, self.template = program, source, backend, template

    def engine(self) -> Engine:
        key = self.source + repr(self.program)
        if key not in _ENGINES:
            _ENGINES[key] = Engine(self.program, plan_of("BS"), load(self.source, self.backend))
        return _ENGINES[key]


class Partition:
    """The checked columns of one partition. Its kernels' view of them is rebuilt wherever it is unpickled."""

    def __init__(self, job: Job, data: Dataset) -> None:
        self.job, self.data = job, data
        self.doubts: list[str] = []
        with np.errstate(all="ignore"):
            self.users = job.engine().users(data, self.doubts)

    def __reduce__(self) -> tuple[Any, ...]:
        return Partition, (self.job, self.data)

    def __sizeof__(self) -> int:
        """Tells the scheduler that this is too large to move lightly."""
        return 8 * self.data.count * (4 + sum(source.table == "users" for source in self.data.columns))


class Plan(NamedTuple):
    """What decides an allocation."""

    careful: bool
    cheap: Array
    dear: Array
    shares: Any = None
    extras: Any = None
    prices: Any = None


def _guarded(task: Callable[..., Any]) -> Callable[..., Any]:
    """Errors travel as values, so the client raises the first in row order and no worker logs a failure."""

    @functools.wraps(task)
    def guarded(first: Any, *arguments: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return first if isinstance(first, SymallocError) else task(first, *arguments)
        except SymallocError as error:
            return error

    return guarded


@_guarded
def prepare(frame: Any, job: Job) -> Partition:
    template = copy.copy(job.template)
    template.row_names = frame.index
    data = replaced(template, frame, None, None, None, job.engine().backend) if len(frame) else template
    data.index = frame.index
    data.class_cells = None  # the codes say the same, in less memory
    return Partition(job, data)


def _twin(partition: Partition, careful: bool) -> Users:
    users = partition.users.detached()
    users.careful = careful
    return users


def _enclosed(partition: Partition, plan: Plan) -> tuple[Users, list[Array]]:
    users = _twin(partition, plan.careful)
    return users, list(users.enclose(plan.cheap, plan.dear))


def _allocated(partition: Partition, plan: Plan) -> tuple[Users, Array]:
    users = _enclosed(partition, plan)[0]
    return users, users.allocate(plan.shares, plan.extras, plan.prices)


@_guarded
def survey(partition: Partition) -> list[Any]:
    return [partition.users.survey, partition.doubts[:1], partition.data.count]


@_guarded
def demand(partition: Partition, careful: bool, prices: Array, steps: bool) -> list[Any]:
    return [_twin(partition, careful).demand(prices, steps)]


@_guarded
def enclose(partition: Partition, plan: Plan) -> list[Any]:
    return _enclosed(partition, plan)[1]


@_guarded
def rooms(partition: Partition, plan: Plan) -> list[Any]:
    return [_enclosed(partition, plan)[0].rooms()]


@_guarded
def audit(partition: Partition, plan: Plan, prices: Array | None) -> list[Any]:
    users, sums = _allocated(partition, plan)
    return [sums if prices is None else users.audit(prices)]


@_guarded
def runaways(partition: Partition, careful: bool, prices: Array) -> list[Any]:
    return [_twin(partition, careful).runaways(prices)]


def amounts(partition: Partition, plan: Plan) -> Any:
    with np.errstate(all="ignore"):
        return pandas.Series(_allocated(partition, plan)[0].amounts(), partition.data.index, name="y", copy=False)


def combine(*answers: Any) -> Any:
    """Fold records by class, and add up lists and counts."""
    for answer in answers:
        if isinstance(answer, SymallocError):
            return answer
    return [
        fold(((sums, np.arange(len(sums))) for sums in parts), parts[0].dtype, len(parts[0]))
        if isinstance(parts[0], np.ndarray)
        else sum(parts[1:], parts[0])
        for parts in zip(*answers, strict=True)
    ]


def _call(task: Callable[..., Any], *arguments: Any) -> Any:
    return dask.delayed(task, pure=False, traverse=False)(*arguments)


class RemoteUsers(Users):
    """The passes of `Users`, each run on every partition."""

    local = False

    def __init__(self, frame: Any, job: Job, doubts: list[str]) -> None:
        self.frame, self.classes, self.careful, self.passes = frame, len(job.template.labels), False, 0
        self.has_inverse = any(branch.closed for curve in job.program.eta for branch in curve.branches)
        shared = dask.delayed(job, traverse=False, pure=False)
        self.partitions = dask.persist(*(_call(prepare, part, shared) for part in frame.to_delayed()))
        self.survey, found, self.count = self._round(survey)
        self.has_steps = bool(self.survey["steps"].any())
        doubts += found[:1]

    def _round(self, task: Callable[..., Any], *arguments: Any) -> list[Any]:
        self.passes += 1
        bound = functools.partial(_apply, task, arguments)
        answers = [dask.delayed(bound, name=task.__name__, pure=False)(partition) for partition in self.partitions]
        while len(answers) > 1:
            answers = [_call(combine, *answers[k : k + FAN_IN]) for k in range(0, len(answers), FAN_IN)]
        (answer,) = dask.compute(answers[0], optimize_graph=False)
        if isinstance(answer, SymallocError):
            raise answer
        return answer

    def demand(self, prices: Array, steps: bool = True) -> Array:
        return self._round(demand, self.careful, prices.copy(), steps)[0]

    def enclose(self, cheap: Array, dear: Array) -> tuple[Array, Array]:
        self.plan = Plan(self.careful, cheap.copy(), dear.copy())
        most, least = self._round(enclose, self.plan)
        return most, least

    def rooms(self) -> Array:
        return self._round(rooms, self.plan)[0]

    def allocate(self, shares: Array, extras: Array, prices: Array) -> Array:
        self.plan = self.plan._replace(shares=shares.copy(), extras=extras.copy(), prices=prices.copy())
        return self._round(audit, self.plan, None)[0]

    def allocate_at(self, prices: Array) -> Array:
        self.plan = Plan(self.careful, prices.copy(), prices.copy())
        return self.allocate(np.ones(self.classes), np.zeros(self.classes), prices)

    def audit(self, prices: Array) -> Array:
        return self._round(audit, self.plan, prices)[0]

    def runaways(self, prices: Array) -> list[Any]:
        return self._round(runaways, self.careful, prices)[0]

    def amounts(self) -> Any:
        bound = functools.partial(_apply, amounts, (self.plan,))
        parts = [dask.delayed(bound, name="y", pure=False)(partition) for partition in self.partitions]
        meta = pandas.Series([], self.frame._meta.index, float, name="y")
        divisions = self.frame.divisions if self.frame.known_divisions else None
        return dask.dataframe.from_delayed(parts, meta=meta, divisions=divisions, verify_meta=False)


def _apply(task: Callable[..., Any], arguments: tuple[Any, ...], partition: Partition) -> Any:
    return task(partition, *arguments)


def _labels_in(frame: Any, header: Any) -> Array:
    """The users' distinct labels, ordered as they would be in one table."""
    found = dask.compute(*(_call(pandas.Series.drop_duplicates, part) for part in frame[header].to_delayed()))
    cells = as_labels([label for part in found for label in part.tolist()])
    labels = distinct(cells, "Column 'class' of users")[0]
    return labels[~missing_cells(labels)]


def solve_on_partitions(
    engine: Engine,
    source: str,
    frame: Any,
    data: Dataset,
    changes: tuple[Any, Any, Any, Any],
    tol: float,
    guess: Callable[[Dataset], Guess],
) -> tuple[Result, Dataset]:
    refuse_rows_of_eta(data.usages["eta"].by)
    scalars, *others = changes
    labelling = Table(frame._meta, "users").find("class")
    template = data.without_users(None if data.has_class_rows or labelling is None else _labels_in(frame, labelling))
    template = replaced(template, scalars, others[0], others[1], others[2], engine.backend)
    overridden = {Table(frame._meta, "users").find(name) for name in scalars or ()}
    used = [header for header in headers_in_use(template, frame._meta) if header not in overridden]
    job = Job(engine.program, source, engine.backend.name, template)
    result = engine.solve(template, tol, guess(template), lambda doubts: RemoteUsers(frame[used], job, doubts))
    return result._replace(answer=result.answer._replace(y=result.answer.y.persist())), template
