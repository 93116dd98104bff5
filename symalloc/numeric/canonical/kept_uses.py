"""Keeping the users' checked uses of several capacities for the re-solves that leave their columns alone.

With many capacities, binding and proving each use would take most of a small solve. Columns are private copies that
never change, so the same objects mean the same data.
"""

from __future__ import annotations

import operator
import weakref
from typing import NamedTuple

from symalloc.data.dataset import Dataset
from symalloc.data.schema import SIDES
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.uses import Uses
from symalloc.numeric.proofs.checker import Checker

MOST_KEPT_SLOPES = 2**22  # They are a second copy of the columns, so a larger problem reads them again.


class CheckedUses(NamedTuple):
    """These are the users' uses, bound to their rows and proved there."""

    blocks: dict[str, list[Block]]  # by role
    unproved: dict[str, list[str]]
    of_groups: list[Uses]


class KeptUses:
    """This is the place where one checker's uses are kept. `context` is what they depend on beside the data."""

    def __init__(self, data: Dataset, checker: Checker, context: tuple[object, ...]) -> None:
        self.checker = checker
        self.by_checker = data.layout.memory.setdefault("uses", weakref.WeakKeyDictionary())
        roles = data.form.uses_in("users").values()
        self.columns = [data.columns[source] for role in roles for source in data.sources[role].values()]
        bounds = [data.bound("users", side) for side in SIDES]
        self.inputs = (*context, data.index, data.partition_index, *bounds, *self.columns)

    def recall(self) -> CheckedUses | None:
        """Return the uses that were checked on these very inputs, or None."""
        inputs, uses = self.by_checker.get(self.checker, (self.inputs, None))
        return uses if all(map(operator.is_, inputs, self.inputs)) else None

    def keep(self, uses: CheckedUses) -> None:
        """Keep the uses, unless they are large, or read a column that goes with one re-solve."""
        is_small = sum([own.slopes.size for own in uses.of_groups]) <= MOST_KEPT_SLOPES
        if is_small and all([column.memory is not None or not column.varies for column in self.columns]):
            self.by_checker[self.checker] = self.inputs, uses
