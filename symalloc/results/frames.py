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
    use = classes.phi["value"]
    if users.phi is not None:
        by_user["use"], use = data.form.use_sign * users.phi["value"] + 0.0, users.sums(users.phi["value"], len(labels))
    by_class = {
        "x": margins.classes.x,
        "value": margins.stated(users.sums(users.eta["value"], len(labels)) - classes.mu["value"]),
        "marginal": margins.stated(classes.prices),
        "bound": classes.bounds,
        "cost": classes.mu["value"],
        "use": data.form.use_sign * use + 0.0,
    }
    return pandas.DataFrame(by_user, index=data.index), pandas.DataFrame(by_class, index=labels)
