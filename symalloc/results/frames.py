"""A solution as two pandas tables."""

from __future__ import annotations

from typing import Any

import numpy as np

from symalloc.results.extras import require
from symalloc.results.margins import Margins


def to_frames(margins: Margins) -> tuple[Any, Any]:
    pandas = require("pandas", "pandas", "to_frames()")
    users, classes, data = margins.users, margins.classes, margins.data
    labels = pandas.Index(margins.labels, name="class", tupleize_cols=False)
    membership = np.asarray(labels, object if users.blank is not None else None)[users.codes]
    if users.blank is not None:
        membership[users.blank] = None
    by_user = {
        "class": membership,
        "y": margins.result.y,
        "value": users.eta["value"],
        "marginal": users.marginal,
        "bound": users.bounds,
    }
    by_class = {
        "x": margins.classes.x,
        "value": users.sums(users.eta["value"], len(labels)) - classes.mu["value"],
        "marginal": classes.prices,
        "bound": classes.bounds,
        "cost": classes.mu["value"],
        "use": classes.phi["value"],
    }
    return pandas.DataFrame(by_user, index=data.index), pandas.DataFrame(by_class, index=labels)
