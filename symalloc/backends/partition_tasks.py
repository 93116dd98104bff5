"""What a Dask worker runs on one partition of the users. ``partitions.py`` sends these tasks."""

from __future__ import annotations

import copy
import functools
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import pandas

from symalloc.backends.checksums import Checksum, checksum_of, refuse_changed
from symalloc.backends.loading import load
from symalloc.data.dataset import Dataset
from symalloc.data.replacing import Changes, replaced
from symalloc.errors import SymallocError
from symalloc.numeric.engine.core import Engine
from symalloc.numeric.methods.catalogue import method_for
from symalloc.numeric.methods.several.states import added_up
from symalloc.numeric.passes.users import LocalUsers
from symalloc.runtime.lanes import Array
from symalloc.runtime.program import Program

MOST_ENGINES = 32  # models that a worker keeps, with their proofs
WORKING_COLUMNS = 4  # roughly what the passes hold for each user, beside its data

Call = tuple[str, tuple[object, ...]]  # a method of LocalUsers, and its arguments


class Job(NamedTuple):
    """What a worker needs beside its partition: the model's code, and all the data but the users' rows."""

    program: Program
    source: str
    backend: str
    template: Dataset

    def engine(self) -> Engine:
        return _engine(pickle.dumps(self.program), self.source, self.backend)


@functools.lru_cache(maxsize=MOST_ENGINES)
def _engine(pickled_program: bytes, source: str, backend: str) -> Engine:
    """Return the engine for a model, which a worker builds once."""
    program = pickle.loads(pickled_program)
    return Engine(program, method_for(program, "BS"), load(source, backend))


class Partition:
    """The checked columns of one partition. Its kernels' view of them is rebuilt wherever it is unpickled."""

    def __init__(self, job: Job, data: Dataset) -> None:
        self.job = job
        self.data = data
        problem = job.engine().check(data)
        self.checksum = checksum_of(data)
        with np.errstate(all="ignore"):
            self.users = cast(LocalUsers, problem.users)
        self.unproved = [claim for claims in problem.unproved.values() for claim in claims]

    def __reduce__(self) -> tuple[object, ...]:
        return Partition, (self.job, self.data)

    def __sizeof__(self) -> int:
        """Return a rough count of bytes, so that the scheduler does not move a partition lightly."""
        columns = sum(source.table == "users" for source in self.data.columns)
        return 8 * self.data.count * (WORKING_COLUMNS + columns)

    def fresh_users(self) -> LocalUsers:
        """Return a copy of the users, which a task may change."""
        return self.users.detached()


def guarded(task: Callable[..., object], first: object, *others: object) -> object:
    """Run a task, and return any error of ours as a value. An error that comes in as `first` is passed on.

    In this way the client raises the first error in row order, and no worker logs a failure.
    """
    try:
        with np.errstate(all="ignore"):
            return first if isinstance(first, SymallocError) else task(first, *others)
    except SymallocError as error:
        return error


def _dataset_of(job: Job, frame: pandas.DataFrame) -> Dataset:
    """Return the job's data with the rows of one partition as its users."""
    template = copy.copy(job.template)
    template.partition_index = frame.index
    data = replaced(template, Changes(frame)) if len(frame) else template
    data.index = frame.index
    data.class_cells = None  # the codes say the same, in less memory
    return data


def prepare_partition(job: Job, frame: pandas.DataFrame) -> Partition:
    return Partition(job, _dataset_of(job, frame))


def summarise(partition: Partition, first_row: int) -> tuple[Array, list[str], int, list[int], list[Checksum]]:
    """Return what the first round learns of a partition, in forms that `combine_answers` can add up.

    That is its SUMMARY for each class, any first unproved claim, its counts of users and of rows, and its checksum.
    """
    users = partition.users
    return users.summary, partition.unproved[:1], users.members, [partition.data.count], [partition.checksum]


def if_unchanged(
    task: Callable[[Partition, int], object], expected: Checksum, ordered: bool, partition: Partition, first_row: int
) -> object:
    """Run a task on a partition, or raise if its rows have changed.

    They may have, since the scheduler reads a partition again if it loses a worker.
    """
    if isinstance(partition, SymallocError):
        raise partition
    refuse_changed(partition.checksum, expected, ordered)
    with np.errstate(all="ignore"):
        return task(partition, first_row)


def check_source(job: Job, expected: Checksum, ordered: bool, frame: pandas.DataFrame) -> None:
    refuse_changed(checksum_of(_dataset_of(job, frame)), expected, ordered)


def replay(calls: tuple[Call, ...], partition: Partition, first_row: int) -> object:
    """Make these calls in turn on a fresh copy of a partition's users, and return the answer to the last."""
    users = partition.fresh_users()
    users.first_row = first_row
    answer = None
    for name, arguments in calls:
        answer = getattr(users, name)(*arguments)
    return answer


def replayed_amounts(calls: tuple[Call, ...], partition: Partition, first_row: int) -> pandas.Series:
    """Return the allocation that these calls leave in a partition."""
    y = replay((*calls, ("amounts", ())), partition, first_row)
    return pandas.Series(y, partition.data.index, name="y", copy=False)


def amounts_of(
    job: Job, calls: tuple[Call, ...], frame: pandas.DataFrame, checked: int, counted: Any = ()
) -> pandas.Series:
    """Read a partition again, and return the allocation that these calls leave in it.

    `checked` only makes this task wait for the check of the source. `counted` numbers the rows of the whole table from
    1, if a call needs their positions.
    """
    with np.errstate(all="ignore"):
        first_row = int(counted.iloc[0]) - 1 if len(counted) else 0
        return replayed_amounts(calls, prepare_partition(job, frame), first_row)


def ones(frame: pandas.DataFrame) -> pandas.Series:
    return pandas.Series(1, frame.index)


def combine_answers(*answers: Any) -> object:
    """Return the answers of several partitions as one, or the first error among them."""
    return next((answer for answer in answers if isinstance(answer, SymallocError)), None) or added_up(answers)
