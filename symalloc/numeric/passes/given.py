"""Users who respond to no prices, and only hold an allocation that they are given."""

from __future__ import annotations

import math
from collections.abc import Callable

from symalloc.numeric.passes.user_groups import Allocation, UserGroup
from symalloc.numeric.passes.users import Finding
from symalloc.runtime.lanes import Array


class GivenUsers:
    """The part of `Users` that holds an allocation. BB finds its allocation without passes, and leaves it here.

    With no groups of users, only the `summary` counts.
    """

    def __init__(self, user_groups: list[UserGroup], summary: Array) -> None:
        self.user_groups = user_groups
        self.summary = summary
        self.passes = 0
        self.deadline = math.inf

    def hold(self, y: Array) -> None:
        """Take an allocation in the caller's order."""
        self._y = y

    def amounts(self) -> Array:
        """Return the allocation in the caller's order."""
        return self._y

    def inspect(self, function: Callable[..., Finding], *arguments: object) -> Finding:
        """Return `function(allocation, *arguments)`, as `Users.inspect` does."""
        positions = [user_group.block.rows.positions for user_group in self.user_groups]
        amounts = [self._y if rows is None else self._y[rows] for rows in positions]
        return function(Allocation(self.user_groups, amounts, len(self.summary)), *arguments)
