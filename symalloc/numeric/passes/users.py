"""The users as the methods see them: passes that take prices and return sums for each class.

`Users` is the interface, and `LocalUsers` implements it for users in this process, with one `GroupResponses` for each
shape. No method sees a single user's amount unless it asks for it.
"""

from __future__ import annotations

import copy
import math
import time
import types
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from symalloc.errors import ConvergenceError
from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.best_responses import SUMMARY, PriceQuery
from symalloc.numeric.passes.combinations import COMBINATION, combine_rows, measure_combination
from symalloc.numeric.passes.group_responses import Demand, GroupResponses, merge_demands
from symalloc.numeric.passes.usage import USAGE
from symalloc.numeric.passes.user_groups import Allocation, UserGroup, by_class
from symalloc.runtime.lanes import Array, Cells
from symalloc.runtime.scratch import scratch
from symalloc.runtime.tolerances import ROUNDING

Finding = TypeVar("Finding")

# The fields that a sample scales up to its classes.
_SCALED_IN_SUMMARY = ("lower_sum", "upper_sum", "span", "lower_use", "upper_use", "lower_size", "upper_size")
_SCALED_IN_DEMAND = ("x", "sensitivity", "size")
_SCALED_IN_USAGE = ("used", "magnitude", "sensitivity", "cross", "use_sensitivity", "fee", "x", "turnover")


class AffineSlopes(NamedTuple):
    """Users whose slopes are affine, so that their bounds and their slopes at each describe them fully."""

    owners: Array  # the class of each
    lower: Array
    upper: Array
    slopes_at_lower: Array
    slopes_at_upper: Array


class Users(Protocol):
    """All the users of a problem, wherever they are held.

    The allocation stays with them. `demand` makes it their best responses, and `combine` a convex combination of two
    allocations: the one stored by `keep`, and the current one.
    """

    summary: Array  # one SUMMARY for each class
    members: int  # the count of users that take part
    has_steps: bool
    has_pieces: bool
    has_estimates: bool  # whether `estimating` is quicker
    whole: bool  # whether they count in whole units, and have the methods of `WholeUsers`
    deadline: float  # by `time.monotonic`
    passes: int  # the count so far

    def demand(self, prices: Array, locate: bool = True, tie_shift: float = 0.0) -> Array:
        """Find the best responses to the class prices, and return one DEMAND for each class.

        `locate` and `tie_shift` are as in `PriceQuery`, but here the shift is in units of ROUNDING.
        """

    def estimating(self) -> Users:
        """Return a view whose `demand` uses the closed forms alone, and leaves no allocation."""

    def charge(self, price: float, weight: float = 1.0) -> Array:
        """Set the capacity price on the users' own use, and the `weight` on their fees. Return the new `summary`."""

    def charged_use(self, prices: Array, price: float) -> Array:
        """Do `charge`, `demand` and `usage` in one pass, and return the last. `summary` is not renewed."""

    def usage(self, prices: Array, with_fees: bool = False) -> Array:
        """Return one USAGE for each class, of the allocation at these class prices."""

    def set_aside(self) -> None:
        """Store the allocation out of the way, while another is made with convex combinations of its own."""

    def recall(self) -> None:
        """Make the allocation that was set aside the start of the next convex combination."""

    def keep(self) -> None:
        """Make the allocation the start of the next convex combination. The next allocation is its end."""

    def measure_combination(self, shares: Array) -> Array:
        """Return one COMBINATION of the amounts for each class, at its share."""

    def measure_use(self, share: float, extra: float) -> tuple[float, ...]:
        """Return the fields of one COMBINATION of the users' own use."""

    def combine(self, shares: Array, extras: Array) -> None:
        """Make the allocation the convex combination, at each class's share and extra (see `combinations.py`)."""

    def lines(self, chosen: list[Array] | None) -> AffineSlopes:
        """Return all the users, or the rows `chosen` in each group, for the methods that sort them by slope."""

    def inspect(self, function: Callable[..., Finding], *arguments: object) -> Finding:
        """Return `function(allocation, *arguments)`, run where the users are.

        The function must return records for each class, or a list, so that the results of partitions can be merged.
        """

    def amounts(self) -> Any:
        """Return the allocation in the caller's order."""


def count_pass(users: Users) -> None:
    """Count one pass, and raise a ConvergenceError if the deadline has gone by."""
    users.passes += 1
    if time.monotonic() > users.deadline:
        raise ConvergenceError("The time ran out before there was an allocation that fits. Raise time_limit.")


class LocalUsers:
    """The `Users` in this process. See that protocol for the meaning of each pass.

    `count` is the length of their table, and `classes` the count of classes. In a sample, each row stands for as many
    users as its class's entry in `weights`. `charges` are the capacity price and the weight on the fees.
    """

    responses_type = GroupResponses
    whole = False
    deadline = math.inf
    first_row = 0  # of a partition, in the whole table

    def __init__(
        self,
        user_groups: list[UserGroup],
        count: int,
        classes: int,
        backend: Backend,
        weights: Cells | None = None,
        charges: tuple[float, float] = (1.0, 1.0),
    ) -> None:
        self.user_groups = user_groups
        self.count = count
        self.classes = classes
        self.backend = backend
        self.weights = weights
        self.members = sum([user_group.block.count for user_group in user_groups])
        self.has_pieces = any([user_group.block.around is not None for user_group in user_groups])
        self.parts = [self._responses_of(user_group, charges) for user_group in user_groups]
        self.passes = 0
        self.charge(*charges)

    def _responses_of(self, user_group: UserGroup, charges: tuple[float, float]) -> GroupResponses:
        """Return a group's responses. Only smooth or polynomial rows need room for their slopes at the bounds."""
        block = user_group.block
        size = block.count if block.around is None or block.curve.degree is not None else 0
        return self.responses_type(user_group, scratch(size), scratch(size), charges)

    def detached(self) -> LocalUsers:
        """Return the same users with buffers of their own, so that a pass changes nothing shared."""
        users = copy.copy(self)
        users.parts = list(map(copy.copy, self.parts))
        for part in users.parts:
            part.forget()
            if part.has_own_use:  # a new capacity price overwrites the slopes
                part.slopes_at_lower = part.slopes_at_lower.copy()
                part.slopes_at_upper = part.slopes_at_upper.copy()
                part.charge(part.charges)
        return users

    def _scale_up(self, sums: Array, fields: tuple[str, ...]) -> Array:
        """Scale these fields of a sample's records up to its classes, in place, and return the records."""
        if self.weights is not None and len(sums):
            for field in fields:
                sums[field] *= self.weights
        return sums

    def _set_charges(self, capacity_price: float, weight: float) -> None:
        """Begin a pass at a new capacity price and weight on the fees."""
        count_pass(self)
        self.charges = capacity_price, weight
        for part in self.parts:
            part.charge(self.charges)

    def charge(self, price: float, weight: float = 1.0) -> Array:
        """Set the capacity price and the weight on the fees, and return the new `summary`."""
        self._set_charges(price, weight)
        summary = by_class(self.user_groups, [part.summary() for part in self.parts], SUMMARY, self.classes)
        self.summary = self._scale_up(summary, _SCALED_IN_SUMMARY)
        self.has_steps = any([part.has_steps for part in self.parts])
        self.has_estimates = not self.has_steps and all([part.has_estimate for part in self.parts])
        return self.summary

    def demand(self, prices: Array, locate: bool = True, tie_shift: float = 0.0) -> Array:
        """Find the best responses to the class prices, and return one DEMAND for each class."""
        count_pass(self)
        query = PriceQuery(prices, tie_shift * ROUNDING, locate, charged=False)
        return self._total_demand([part.best_responses(query) for part in self.parts])

    def estimating(self) -> Users:
        """Return a view that has only `summary`, and a `demand` by the closed forms alone."""

        def demand(prices: Array, locate: bool, tie_shift: float) -> Array:
            self.passes += 1
            return self._total_demand([part.estimate(prices) for part in self.parts])

        return cast(Users, types.SimpleNamespace(summary=self.summary, demand=demand))

    def _total_demand(self, demands: list[Demand]) -> Array:
        """Return one DEMAND for each class, from those of all the groups."""
        return self._scale_up(merge_demands(demands, self.classes).sums, _SCALED_IN_DEMAND)

    def charged_use(self, prices: Array, price: float) -> Array:
        """Find the best responses to the class prices and a new capacity price, and return each class's USAGE."""
        self._set_charges(price, 1.0)
        query = PriceQuery(prices, tie_shift=0.0, locate=True, charged=True)
        demands = [part.best_responses(query) for part in self.parts]
        if self.has_pieces and len(demands) > 1:  # the smooth groups have not summed their fees
            return self.usage(prices, with_fees=True)
        return self._scale_up(merge_demands(demands, self.classes).usage, _SCALED_IN_USAGE)

    def usage(self, prices: Array, with_fees: bool = False) -> Array:
        """Return one USAGE for each class, of the allocation at these class prices."""
        self.passes += 1
        sums = [part.usage(prices, with_fees) for part in self.parts]
        return self._scale_up(by_class(self.user_groups, sums, USAGE, self.classes), _SCALED_IN_USAGE)

    def keep(self) -> None:
        """Make the allocation the start of the next convex combination."""
        for part in self.parts:
            part.kept = part.detach()

    def set_aside(self) -> None:
        """Store the allocation until `recall`."""
        for part in self.parts:
            part.aside = part.detach()

    def recall(self) -> None:
        """Make the allocation that was set aside the start of the next convex combination."""
        for part in self.parts:
            part.kept = part.aside
            part.aside = np.empty(0)

    def measure_combination(self, shares: Array) -> Array:
        """Return one COMBINATION of the amounts for each class, at its share."""
        self.passes += 1
        kernel = self.backend.kernel(measure_combination)
        sums = [np.empty(len(user_group.segments.owners), COMBINATION) for user_group in self.user_groups]
        for part, group_sums in zip(self.parts, sums, strict=True):
            part.user_group.run(kernel, group_sums, part.user_group.own(shares), (part.kept, part.amounts))
        return by_class(self.user_groups, sums, COMBINATION, self.classes)

    def measure_use(self, share: float, extra: float) -> tuple[float, ...]:
        """Return the fields of one COMBINATION of the users' own use."""
        self.passes += 1
        sums = np.zeros(len(COMBINATION.names or ()))
        for part in self.parts:
            add_use = part.block.function("combine")  # the shape's `use_rows`
            add_use(0, part.block.count, part.rows, (part.kept, part.amounts), (share, extra), sums)
        return tuple(sums.tolist())

    def combine(self, shares: Array, extras: Array) -> None:
        """Make the allocation the convex combination, at each class's share and extra."""
        self.passes += 1
        kernel = self.backend.kernel(combine_rows)
        for part in self.parts:
            user_group = part.user_group
            user_group.run(kernel, user_group.own(shares), user_group.own(extras), part.kept, part.amounts)
            part.kept = np.empty(0)

    def lines(self, chosen: list[Array] | None) -> AffineSlopes:
        """Return all rows, or those `chosen` in each group. A sample's row has the bounds of all that it stands for."""
        self.passes += 1
        tables: list[tuple[Array, ...]] = [
            (part.user_group.codes, *part.block.bounds(), part.slopes_at_lower, part.slopes_at_upper)
            for part in self.parts
        ]
        if chosen is not None:
            tables = [tuple(column[rows] for column in table) for table, rows in zip(tables, chosen, strict=True)]
        no_rows = (np.arange(0), *np.empty((4, 0)))  # in case there are no groups
        lines = AffineSlopes(*map(np.concatenate, zip(no_rows, *tables, strict=True)))
        if self.weights is None:
            return lines
        weights = np.asarray(self.weights)[lines.owners]
        return lines._replace(lower=weights * lines.lower, upper=weights * lines.upper)

    def allocation(self) -> Allocation:
        """Return the allocation, group by group."""
        return Allocation(self.user_groups, [part.amounts for part in self.parts], self.classes)

    def inspect(self, function: Callable[..., Finding], *arguments: object) -> Finding:
        """Return `function(allocation, *arguments)`, which counts as a pass."""
        self.passes += 1
        return function(self.allocation(), *arguments)

    def amounts(self) -> Array:
        """Return the allocation in the caller's order."""
        return self.allocation().in_order(self.count)
