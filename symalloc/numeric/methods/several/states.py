"""How a method reaches the variables, which may lie in several parts and in other processes.

A method keeps a state for each part: the users, or each partition of them, the class totals, and the slacks. It
changes those states, and asks for sums over them, by functions `function(variables, state, *arguments)`. A state is
never changed in place, so a Dask worker can redo any step.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from symalloc.numeric.methods.several.variables import Variables
from symalloc.numeric.passes.user_groups import fold
from symalloc.numeric.passes.users import Users, count_pass

Step = Callable[..., Any]


class States(Protocol):
    """These are the states of some parts."""

    def map(self, function: Step, *arguments: object) -> States:
        """Return the states that the function makes of these."""

    def total(self, function: Step, *arguments: object) -> Any:
        """Return the function's answers, added up over the parts as `added_up` does."""


def added_up(answers: Sequence[Any]) -> Any:
    """Add numbers and arrays, tuples member by member, and records class by class as `fold` does.

    Lists are joined, which is how a maximum travels. The users' answer comes first, and an empty array after that
    counts as zero.
    """
    first, *others = answers
    if not others:
        return first
    if isinstance(first, tuple):
        return getattr(first, "_make", tuple)(map(added_up, zip(*answers, strict=True)))
    if isinstance(first, np.ndarray) and first.dtype.names:
        return fold(((sums, np.arange(len(first))) for sums in answers), first.dtype, len(first))
    return sum([answer for answer in others if getattr(answer, "size", 1)], first)


class LocalState(NamedTuple):
    """This is the state of one part in this process. If the part is the `users`, each sum counts as their pass."""

    variables: Variables
    state: Any = None
    users: Users | None = None

    def map(self, function: Step, *arguments: object) -> LocalState:
        return LocalState(self.variables, function(self.variables, self.state, *arguments), self.users)

    def total(self, function: Step, *arguments: object) -> Any:
        if self.users is not None:
            count_pass(self.users)
        return function(self.variables, self.state, *arguments)


class JoinedStates(NamedTuple):
    """These are the states of the users, and of the other parts, which are always in this process."""

    users: States
    others: tuple[LocalState, ...]

    def map(self, function: Step, *arguments: object) -> JoinedStates:
        others = tuple([part.map(function, *arguments) for part in self.others])
        return JoinedStates(self.users.map(function, *arguments), others)

    def total(self, function: Step, *arguments: object) -> Any:
        return added_up([part.total(function, *arguments) for part in (self.users, *self.others)])

    def joined_by(self, part: LocalState) -> JoinedStates:
        """Return these states with one more part, which comes last."""
        return JoinedStates(self.users, (*self.others, part))
