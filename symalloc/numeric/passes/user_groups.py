"""The users of one shape, in segments by class, and the merging of their segments' records into the classes'.

A group is data alone: no search changes it.
"""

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

# How a field of two records is merged, and its value for no rows at all. Most fields are sums.
_SUMMED_FIELD = (np.add, 0.0)
_EXTREME_FIELDS = {
    **dict.fromkeys(("above", "rise", "fall"), (np.minimum, np.inf)),
    **dict.fromkeys(("below", "curved_excess", "affine_excess"), (np.maximum, -np.inf)),
    **dict.fromkeys(("blur", "largest"), (np.maximum, 0.0)),
    "highest": (np.maximum, -STEEP),
    "lowest": (np.minimum, STEEP),
}


def fold(parts: Iterable[tuple[Array, Array]], kind: np.dtype[np.void], classes: int) -> Array:
    """Return one record of this `kind` for each class. Each of `parts` is some records, and the class of each."""
    merged = np.zeros(classes, kind)
    fields = kind.names or ()
    for field in _EXTREME_FIELDS.keys() & fields:
        _, merged[field] = _EXTREME_FIELDS[field]
    for sums, owners in parts:
        for field in fields:
            merge, _ = _EXTREME_FIELDS.get(field, _SUMMED_FIELD)
            merge.at(merged[field], owners, sums[field])
    return merged


class UserGroup:
    """A block of users, sorted by class. `codes` holds each row's class, and `classes` is the count of all classes.

    `run(kernel, *arguments)` makes one pass over the group's segments.
    """

    uses: Uses  # set only where there are several capacities

    def __init__(self, block: Block, codes: Array, segments: Segments, classes: int, backend: Backend) -> None:
        self.block = block
        self.codes = codes
        self.segments = segments
        self.classes = classes
        self.backend = backend
        self.run = backend.over_segments(segments.offsets, light=block.curve.degree is not None)

    def own(self, values: Array) -> Array:
        """Return an entry for each segment, from `values` that have one for each class."""
        return values if self.segments.direct else values[self.segments.owners]

    def subset(self, chosen: Array) -> UserGroup:
        """Return the group of the `chosen` rows, which must be ascending."""
        codes = self.codes[chosen]
        return UserGroup(self.block.subset(chosen), codes, segments_of(codes, self.classes), self.classes, self.backend)


def by_class(user_groups: list[UserGroup], sums: list[Array], kind: np.dtype[np.void], classes: int) -> Array:
    """Return one record for each class, from `sums` that have one for each segment of each group."""
    if len(user_groups) == 1 and user_groups[0].segments.direct:
        return sums[0]
    owners = [user_group.segments.owners for user_group in user_groups]
    return fold(zip(sums, owners, strict=True), kind, classes)


class Allocation(NamedTuple):
    """The users' amounts, as an array for each group in the order of its rows."""

    user_groups: list[UserGroup]
    amounts: list[Array]
    classes: int  # the count of classes

    def in_order(self, count: int) -> Array:
        """Return the amounts of all `count` users in the caller's order. Those in no group get zero."""
        if len(self.user_groups) == 1 and self.user_groups[0].block.rows.positions is None:
            return self.amounts[0]
        y = np.zeros(count)
        for user_group, amounts in zip(self.user_groups, self.amounts, strict=True):
            y[user_group.block.rows.positions] = amounts
        return y
