"""Users in a Dask DataFrame under several capacities, where a method keeps a state for each variable.

The states stay on the workers. Each is made by one task from an earlier state of the same partition, so the scheduler
frees it when the method lets go of it, and can make it again if a worker is lost. The client keeps only the lineage:
the functions that led to a state, and their arguments.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from typing import Any, cast

import dask.dataframe
import numpy as np
import pandas
from dask.delayed import Delayed

from symalloc.backends.partition_tasks import Job, Partition, guarded, prepare_partition, replayed_amounts
from symalloc.backends.partitions import RemoteUsers, Task
from symalloc.errors import InputError
from symalloc.numeric.methods.several.matrices import CouplingMatrix
from symalloc.numeric.methods.several.states import LocalState, Step
from symalloc.numeric.methods.several.users import Statement, UsersUnderSeveral
from symalloc.numeric.methods.several.variables import Variables
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FIT

STATE_COLUMNS = 12  # roughly what a method holds for each variable

Lineage = tuple[tuple[Step, tuple[object, ...]], ...]  # the functions that make a state, with their arguments


class ReproducibleMatrix(CouplingMatrix):
    """This matrix rounds a variable's cost alike wherever its column stands, which BLAS does not.

    A flat variable's step magnifies that rounding, and a lineage may be replayed on rows in other places.
    """

    @staticmethod
    def weighted_lines(weights: Array, lines: Array) -> Array:
        total = np.zeros(lines.shape[1])
        for weight, line in zip(weights, lines, strict=True):
            total += weight * line
        return total


def _own_state(variables: Variables, state: Any) -> Any:
    return state


class PartitionState(Partition):
    """This is a partition with a state of its variables. The two travel together, so their rows stay in one order."""

    def __init__(self, partition: Partition, statement: Statement, state: Any) -> None:
        vars(self).update(vars(partition))
        self.statement = statement
        self.state = state

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (self.job, self.data, self.statement, self.state)

    def __sizeof__(self) -> int:
        return super().__sizeof__() + 8 * STATE_COLUMNS * self.data.count

    def local(self) -> LocalState:
        users = cast(UsersUnderSeveral, self.users)
        users.matrix_type = ReproducibleMatrix
        return LocalState(users.variables(self.statement), self.state)

    def fresh_users(self) -> UsersUnderSeveral:
        """Return a copy of the users, whose allocation is the state. That must be the variables' amounts."""
        users = cast(UsersUnderSeveral, super().fresh_users())
        users.hold(self.local(), _own_state)
        return users


def _unpickled(job: Job, data: Any, statement: Statement, state: Any) -> PartitionState:
    return PartitionState(Partition(job, data), statement, state)


def _advanced(statement: Statement, steps: Lineage, partition: Partition, first_row: int) -> PartitionState:
    """Return the state that these steps make of the partition's, if it has one yet."""
    local = PartitionState(partition, statement, getattr(partition, "state", None)).local()
    for function, arguments in steps:
        local = local.map(function, *arguments)
    return PartitionState(partition, statement, local.state)


def _summed(function: Step, arguments: tuple[object, ...], partition: PartitionState, first_row: int) -> Any:
    return partition.local().total(function, *arguments)


class RemoteStates:
    """These are the `States` of all the partitions: those that the workers hold, after some steps yet to be taken."""

    def __init__(self, users: RemoteUsers, statement: Statement, held: Sequence[Delayed]) -> None:
        self.users = users
        self.statement = statement
        self.held = held
        self.lineage: Lineage = ()
        self.pending: Lineage = ()  # the end of the lineage

    def map(self, function: Step, *arguments: object) -> RemoteStates:
        step = function, copy.deepcopy(arguments)
        mapped = copy.copy(self)
        mapped.lineage += (step,)
        mapped.pending += (step,)
        return mapped

    def total(self, function: Step, *arguments: object) -> Any:
        return self.round(functools.partial(_summed, function, arguments), function.__name__)

    def round(self, task: Task, name: str) -> Any:
        """Take the pending steps, and return a task's combined answer on the new states, all in one round."""
        states = self.held
        if self.pending or not self.lineage:
            advance = self.users.on_each(functools.partial(_advanced, self.statement, self.pending))
            states = self.users.submit([functools.partial(guarded, own) for own in advance], "state", states)
        answer, *self.held = dask.persist(self.users.combined(task, name, states), *states, optimize_graph=False)
        self.pending = ()
        return self.users.fetched(answer)


def _moments(amounts: Any) -> Array:
    """Return the sums of the positive amounts, of the negative ones' sizes, and of all the squares."""
    y = np.asarray(amounts)
    return np.array([np.maximum(y, 0.0).sum(), np.maximum(-y, 0.0).sum(), np.square(y).sum()])


def _held_moments(partition: Partition, first_row: int) -> list[Array]:
    return [_moments(partition.fresh_users().amounts())]


def _listed_moments(amounts: pandas.Series) -> pandas.DataFrame:
    return pandas.DataFrame([_moments(amounts)])


def _if_as_judged(amounts: pandas.Series, found: Any, expected: Array) -> pandas.Series:
    """Return the amounts, or raise if the moments `found` show that a replay has led to another allocation."""
    if not np.allclose(found, expected, rtol=FIT, atol=0.0):
        raise InputError(
            "Dask has read the users again in other partitions, or on another kind of machine, and the allocation "
            "that was certified could not be reproduced there. Solve again with `users.persist()`."
        )
    return amounts


def _held_amounts(expected: Array, partition: Partition, first_row: int) -> pandas.Series:
    amounts = replayed_amounts((), partition, first_row)
    return _if_as_judged(amounts, _moments(amounts), expected)


def _amounts_by_lineage(
    job: Job, statement: Statement, lineage: Lineage, frame: pandas.DataFrame, checked: int
) -> pandas.Series:
    """Read a partition again, and return its allocation. `checked` only makes this wait for the check of the source."""
    with np.errstate(all="ignore"):
        return replayed_amounts((), _advanced(statement, lineage, prepare_partition(job, frame), 0), 0)


class RemoteUsersUnderSeveral(RemoteUsers):
    """These are the users of a Dask DataFrame, with the methods of `UsersUnderSeveral`."""

    # These describe the allocation that is held.
    held: Sequence[Delayed] = ()  # whose states are the variables' amounts
    statement: Statement
    lineage: Lineage
    moments: list[Array]  # in each partition

    def states(self, statement: Statement) -> RemoteStates:
        return RemoteStates(self, statement, self.partitions)

    def hold(self, states: RemoteStates, amounts_of: Step) -> None:
        amounts = states.map(amounts_of)
        self.moments = amounts.round(_held_moments, "hold")
        self.held = amounts.held
        self.statement = amounts.statement
        self.lineage = amounts.lineage

    @property
    def allocated(self) -> Sequence[Delayed]:
        return self.held or self.partitions

    def _amount_tasks(self) -> list[Task]:
        return [functools.partial(_held_amounts, expected) for expected in self.moments]

    def _amounts_from_source(self, meta: pandas.Series) -> dask.dataframe.Series:
        task = functools.partial(_amounts_by_lineage, self.job, self.statement, self.lineage)
        amounts = self.frame.map_partitions(task, self._source_check(), meta=meta)
        found = amounts.map_partitions(_listed_moments, meta=_listed_moments(meta).iloc[:0]).sum()
        check = functools.partial(_if_as_judged, expected=np.sum(self.moments, axis=0))
        return amounts.map_partitions(check, found, meta=meta)
