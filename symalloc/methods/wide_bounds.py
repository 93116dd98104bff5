"""Bounds such as -1e20, written to mean no bound. An amount measured from one of them has no digits left.

If the problem without them has an answer within them, that is its answer too, and its gap still holds.
"""

from __future__ import annotations

import copy

import numpy as np

from symalloc.data.columns import measured
from symalloc.data.dataset import Dataset
from symalloc.methods.driver import Answer
from symalloc.runtime.lanes import FAR, HUGE

_OUTWARD = {"lower": -1.0, "upper": 1.0}


def without_wide_bounds(data: Dataset) -> Dataset | None:
    """The data without its widest finite bounds; None if no finite bound is negative."""
    signs = {reserved[name]: sign for reserved in data.reserved.values() for name, sign in _OUTWARD.items()}
    widths = {source: sign * np.asarray(data.columns[source].values) for source, sign in signs.items()}
    widest = max(
        np.max(width, where=width < HUGE, initial=0.0) for source, width in widths.items() if signs[source] < 0
    )
    if widest == 0:
        return None
    relaxed = copy.copy(data)
    relaxed.columns = data.columns | {
        source: measured(signs[source] * np.where(width >= 1e-2 * widest, FAR, width))
        for source, width in widths.items()
    }
    return relaxed


def is_within_bounds(answer: Answer, data: Dataset, relaxed: Dataset) -> bool:
    """Whether the answer keeps the bounds that were dropped."""
    for title, amounts in (("users", answer.y), ("classes", answer.certificate.x)):
        for name, sign in _OUTWARD.items():
            bound, dropped = data.bound(title, name).values, sign * relaxed.bound(title, name).values >= FAR
            if np.any(dropped & (sign * amounts > sign * bound)):
                return False
    return True
