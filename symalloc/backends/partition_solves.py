"""A solve whose users are in a Dask DataFrame: finding its classes, and choosing the columns that are read."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import Any

import dask
import dask.dataframe
import numpy as np
import pandas

from symalloc.backends.partition_states import RemoteUsersUnderSeveral
from symalloc.backends.partition_tasks import Job
from symalloc.backends.partitions import RemoteUsers, delayed_task
from symalloc.data.cells import cells_of, missing_cells
from symalloc.data.dataset import Dataset
from symalloc.data.labels import distinct, warn_of_look_alikes
from symalloc.data.replacing import Changes, headers_in_use, replaced
from symalloc.data.tables import Table
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.engine.core import Engine
from symalloc.numeric.methods.interface import Request
from symalloc.numeric.presolve.result import Result
from symalloc.runtime.lanes import Array


def _distinct_in(by: Hashable, frame: pandas.DataFrame) -> list[Any]:
    """Return the distinct class labels in one partition."""
    labels, _ = distinct(Table(frame, "users").labels(by), f"Column {by!r} of users")
    return list(labels)


def _labels_in(frame: dask.dataframe.DataFrame, by: Hashable) -> Array:
    """Return the users' distinct labels, ordered as they would be in one table."""
    header = Table(frame._meta, "users").find(by)
    place = f"Column {by!r} of users"
    parts = frame[[] if header is None else [header]].to_delayed()
    found = dask.compute(*(delayed_task(functools.partial(_distinct_in, by), "labels")(part) for part in parts))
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
