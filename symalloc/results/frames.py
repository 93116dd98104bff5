"""A solution as two pandas tables."""

from __future__ import annotations

from typing import Any

import numpy as np

from symalloc.results.extras import require
from symalloc.results.margins import Margins


def to_frames(margins: Margins) -> tuple[Any, Any]:
    pandas = require("pandas", "pandas", "to_frames()")
    users, classes, data = margins.users, margins.classes, margins.data
    labels = pandas.Index(margins.labels, name=data.form.by, tupleize_cols=False)
    membership = np.asarray(labels, object if users.blank is not None else None)[users.codes]
    if users.blank is not None:
        membership[users.blank] = None
    by_user = {
        data.form.by: membership,
        "y": margins.result.y,
        "value": margins.stated(users.eta["value"]),
        "marginal": margins.stated(users.marginal),
        "bound": users.bounds,
    }
    by_class = {
        "x": margins.classes.x,
        "value": margins.stated(users.sums(users.eta["value"], len(labels)) - classes.mu["value"]),
        "marginal": margins.stated(classes.prices),
        "bound": classes.bounds,
        "cost": classes.mu["value"],
    }
    uses = [("use", users.phi, classes.phi)]
    if data.form.uses:
        uses = [
            (f"use: {name}", users.uses.get(k), classes.uses.get(k, classes.phi))
            for k, name in enumerate(data.form.names)
        ]
    for (column, own, shared), sign in zip(uses, data.form.use_signs, strict=True):
        if own is not None:
            by_user[column] = sign * own["value"] + 0.0
        by_class[column] = sign * (shared["value"] if own is None else users.sums(own["value"], len(labels))) + 0.0
    return pandas.DataFrame(by_user, index=data.index), pandas.DataFrame(by_class, index=labels)
