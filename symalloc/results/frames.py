"""A solution as two pandas tables."""

from __future__ import annotations

from collections.abc import Container, Hashable
from typing import Any

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.results.extras import require
from symalloc.results.margins import Margins, for_each_user
from symalloc.runtime.lanes import Array


def label_header(by: Hashable, results: Container[Hashable]) -> Hashable:
    """The header of the class labels, in a table whose other columns are `results`."""
    return f"{by}_label" if by in results else by


def _users_table(pandas: Any, results: dict[str, Any], membership: Array, data: Dataset) -> Any:
    """The labels appear once under their header, as pandas cannot group by a name that is a column and a level."""
    header = label_header(data.form.by, results)
    index = None if data.index is None else data.index.copy()  # the caller may rename it
    if index is not None and data.form.by in index.names:
        place = index.names.index(data.form.by)
        filled = slice(None) if data.blank_users is None else ~data.blank_users
        # The level differs where it spells a label another way, or where a re-solve gave new labels.
        holds_labels = index.get_level_values(place)[filled].tolist() == pandas.Index(membership[filled]).tolist()
        level = header if holds_labels else f"{data.form.by}_index"
        index.names = [level if k == place else name for k, name in enumerate(index.names)]
        if holds_labels:
            return pandas.DataFrame(results, index=index)
    columns: dict[Any, Array] = {header: membership}
    return pandas.DataFrame(columns | results, index=index)


def to_frames(margins: Margins) -> tuple[Any, Any]:
    pandas = require("pandas", "pandas", "to_frames()")
    users, classes, data = margins.users, margins.classes, margins.data
    labels = pandas.Index(margins.labels, tupleize_cols=False)
    membership = for_each_user(np.asarray(labels, object if users.blank is not None else None), users.codes)
    if users.blank is not None:
        membership[users.blank] = None
    by_user = {
        "y": margins.result.y,
        "value": margins.stated(users.eta["value"]),
        "marginal": margins.stated(users.marginal),
        "bound": users.bounds,
    }
    by_class = {
        "x": margins.classes.x,
        "value": margins.stated(users.sums(users.eta["value"], len(labels)) - classes.mu["value"]),
        "marginal": margins.stated_class_prices(),
        "bound": classes.bounds,
        "cost": classes.mu["value"],
    }
    uses = [("use", users.phi, classes.phi)]
    if not data.form.uses and data.usages["phi"].stated_in_y:
        by_user["use"] = data.form.use_sign * for_each_user(classes.phi["right"], users.codes) * users.y + 0.0
    if data.form.uses:
        headers = [f"use: {name}" for name in data.form.names] or ["use"] * data.has_capacity
        uses = [(header, users.uses.get(k), classes.uses.get(k, classes.phi)) for k, header in enumerate(headers)]
    for (column, own, shared), sign in zip(uses, data.form.use_signs, strict=False):
        if own is not None:
            by_user[column] = sign * own["value"] + 0.0
        by_class[column] = sign * (shared["value"] if own is None else users.sums(own["value"], len(labels))) + 0.0
    labels.name = label_header(data.form.by, by_class)
    return _users_table(pandas, by_user, membership, data), pandas.DataFrame(by_class, index=labels)
