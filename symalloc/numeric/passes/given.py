"""Users who respond to no prices, and only hold an allocation that they are given."""

from __future__ import annotations

import math
from collections.abc import Callable

from symalloc.numeric.passes.user_groups import Allocation, UserGroup
from symalloc.numeric.passes.users import Finding
from symalloc.runtime.lanes import Array


class GivenUsers:
    """The part of `Users` that holds an allocation. BB finds its allocation without passes, and leaves it here.

    `summary` has a record for each class, with the sums of its users' bounds. The classes' ranges need no more than
    that, so `CanonicalProblem.outline` makes one of these with no groups. `passes` and `deadline` are here only because
    the engine reads and sets them on any `Users`.
    """

    def __init__(self, user_groups: list[UserGroup], summary: Array) -> None:
        self.user_groups = user_groups
        self.summary = summary
        self.passes = 0
        self.deadline = math.inf

    def hold(self, y: Array) -> None:
        """Take an allocation in the caller's order, which is that of the rows in the table of users."""
        self._y = y

    def amounts(self) -> Array:
        """Return the allocation in the caller's order."""
        return self._y

    def inspect(self, function: Callable[..., Finding], *arguments: object) -> Finding:
        """Return `function(allocation, *arguments)`, with the allocation split by group."""
        positions = [user_group.block.rows.positions for user_group in self.user_groups]
        # A group with no positions holds all the rows, in the caller's order.
        amounts = [self._y if rows is None else self._y[rows] for rows in positions]
        return function(Allocation(self.user_groups, amounts, len(self.summary)), *arguments)
