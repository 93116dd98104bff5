"""Blocks of users, in runs by class. This is data alone: no search changes it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from symalloc.data.layout import Segments, segments_of
from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.uses import Uses
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import STEEP

# The fields of records that are not summed, and their value for no rows at all.
_EXTREMES = {
    **dict.fromkeys(("above", "rise", "fall"), (np.minimum, np.inf)),
    **dict.fromkeys(("below", "curved_slack", "tied_slack"), (np.maximum, -np.inf)),
    **dict.fromkeys(("blur", "largest"), (np.maximum, 0.0)),
    "highest": (np.maximum, -STEEP),
    "lowest": (np.minimum, STEEP),
}


def fold(parts: Iterable[tuple[Array, Array]], kind: np.dtype[np.void], classes: int) -> Array:
    """Combine (records, their classes) into one record for each class."""
    result, fields = np.zeros(classes, kind), kind.names or ()
    for field in _EXTREMES.keys() & fields:
        result[field] = _EXTREMES[field][1]
    for sums, owners in parts:
        for field in fields:
            _EXTREMES.get(field, (np.add,))[0].at(result[field], owners, sums[field])
    return result


class UserGroup:
    uses: Uses  # where there are several capacities

    def __init__(self, block: Block, codes: Array, segments: Segments, classes: int, backend: Backend) -> None:
        self.block, self.codes, self.segments, self.classes, self.backend = block, codes, segments, classes, backend
        self.run = backend.over_segments(segments.offsets, light=block.curve.degree is not None)

    def own(self, values: Array) -> Array:
        """Each run's entry in an array for the classes."""
        return values if self.segments.direct else values[self.segments.owners]

    def subset(self, chosen: Array) -> UserGroup:
        codes = self.codes[chosen]
        return UserGroup(self.block.subset(chosen), codes, segments_of(codes, self.classes), self.classes, self.backend)


def by_class(user_groups: list[UserGroup], sums: list[Array], kind: np.dtype[np.void], classes: int) -> Array:
    """One record for each class, from one for each run of each cohort."""
    if len(user_groups) == 1 and user_groups[0].segments.direct:
        return sums[0]
    return fold(zip(sums, (user_group.segments.owners for user_group in user_groups), strict=True), kind, classes)


class Allocation(NamedTuple):
    """An allocation: for each cohort, its users' amounts in the order of its rows."""

    user_groups: list[UserGroup]
    amounts: list[Array]
    classes: int

    def in_order(self, count: int) -> Array:
        """The amounts in the caller's order."""
        if len(self.user_groups) == 1 and self.user_groups[0].block.rows.positions is None:
            return self.amounts[0]
        y = np.zeros(count)
        for user_group, amounts in zip(self.user_groups, self.amounts, strict=True):
            y[user_group.block.rows.positions] = amounts
        return y
