"""The users as the methods see them: passes that take prices and return sums for each class."""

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
from symalloc.numeric.passes.best_responses import DEMAND, SUMMARY, PriceQuery
from symalloc.numeric.passes.combinations import COMBINATION, combine_rows, measure_combination
from symalloc.numeric.passes.kinks import interior
from symalloc.numeric.passes.usage import USAGE, RowArrays
from symalloc.numeric.passes.user_groups import Allocation, UserGroup, by_class, fold
from symalloc.runtime.lanes import Array, Cells
from symalloc.runtime.scratch import scratch
from symalloc.runtime.tolerances import ROUNDING

Finding = TypeVar("Finding")
_NO_USAGE = np.empty(0, USAGE)


class Demand(NamedTuple):
    """One DEMAND for each class, and one USAGE where users use capacity themselves."""

    sums: Array
    usage: Array


class AffineSlopes(NamedTuple):
    """Users whose slopes are straight: their classes, their bounds, and their slopes at each."""

    owners: Array
    lower: Array
    upper: Array
    slopes_at_lower: Array
    slopes_at_upper: Array


class Users(Protocol):
    """The allocation stays with the users. `demand` leaves their replies there, and `blend` a point between two."""

    summary: Array
    members: int
    has_steps: bool
    has_pieces: bool
    has_estimates: bool  # whether `estimating` is quicker
    whole: bool  # whether they count in whole units, and have the methods of `WholeUsers`
    deadline: float  # by `time.monotonic`
    passes: int

    def demand(self, prices: Array, locate: bool = True, tie_shift: float = 0.0) -> Array:
        """The replies to a price for each class, as one DEMAND for each. See `Question` for the rest."""

    def estimating(self) -> Users:
        """The users with a `demand` by their closed forms alone, which leaves no allocation."""

    def charge(self, price: float, weight: float = 1.0) -> Array:
        """From now on users pay this capacity price for their own use. Returns the new `survey`."""

    def charged_use(self, prices: Array, price: float) -> Array:
        """`charge`, `demand` and `usage` in one pass, for classes that need no survey."""

    def usage(self, prices: Array, with_fees: bool = False) -> Array:
        """One USAGE for each class, of the allocation."""

    def set_aside(self) -> None:
        """Hold the allocation while another is made, with blends of its own."""

    def recall(self) -> None:
        """Make what was set aside the start of the next blend."""

    def keep(self) -> None:
        """Make the allocation the start of the next blend. The next allocation is its end."""

    def measure_combination(self, shares: Array) -> Array:
        """One COMBINATION for each class."""

    def measure_use(self, share: float, extra: float) -> tuple[float, ...]:
        """The fields of one COMBINATION of the use, where users use capacity themselves."""

    def combine(self, shares: Array, extras: Array) -> None: ...

    def lines(self, chosen: list[Array] | None) -> AffineSlopes:
        """For the methods that order the users, which need them in this process."""

    def inspect(self, function: Callable[..., Finding], *arguments: object) -> Finding:
        """`function(holdings, *arguments)`. It returns records for each class, or a list."""

    def amounts(self) -> Any:
        """The allocation in the caller's order."""


def count_pass(users: Users) -> None:
    users.passes += 1
    if time.monotonic() > users.deadline:
        raise ConvergenceError("The time ran out before there was an allocation that fits. Raise time_limit.")


class GroupResponses:
    """A cohort, with its slopes at the bounds and room for its allocations."""

    def __init__(
        self, user_group: UserGroup, slopes_at_lower: Array, slopes_at_upper: Array, charges: tuple[float, float]
    ) -> None:
        self.user_group, self.block, self.slopes_at_lower, self.slopes_at_upper = (
            user_group,
            user_group.block,
            slopes_at_lower,
            slopes_at_upper,
        )
        self.has_own_use, self.has_steps = user_group.block.curve.has_own_use, False
        self.has_estimate = f"{self.block.curve.name}_estimate" in self.block.functions
        self.charge(charges)
        self.forget()

    def charge(self, charges: tuple[float, float]) -> None:
        block, self.charges = self.block, charges
        self.rows = RowArrays(block.ends, block.columns_at(*charges), self.slopes_at_lower, self.slopes_at_upper)

    def forget(self) -> None:
        self.kept = self.aside = np.empty(0)
        self.amounts = scratch(self.block.count)
        if self.block.curve.searched:
            self.amounts.fill(np.nan)

    def detach(self) -> Array:
        """The allocation. Another buffer takes its place, with it as the guess."""
        earlier, self.amounts = self.amounts, scratch(self.block.count)
        if self.block.curve.searched:
            self.amounts[:] = earlier
        return earlier

    def summary(self) -> Array:
        block, sums = self.block, np.empty(len(self.user_group.segments.owners), SUMMARY)
        if self.user_group.run(block.function("summary"), sums, self.rows):
            if not block.has_trusted_range:
                if not block.share_trusted_range():
                    block.find_trusted_range()
                self.rows = self.rows._replace(ends=block.ends)
                return self.summary()
            block.refuse_unreal(interior(*block.bounds()))
        self.has_steps = bool(np.count_nonzero(sums["steps"]))
        return sums

    def estimate(self, prices: Array) -> Demand:
        if not self.has_estimate:
            return self.best_responses(PriceQuery(prices, 0.0, False, False))
        sums = np.empty(len(self.user_group.segments.owners), DEMAND)
        self.user_group.run(self.block.function("estimate"), sums, self.user_group.own(prices), self.rows)
        return _demand_of(self.user_group, sums, _NO_USAGE)

    def best_responses(self, query: PriceQuery, kind: str = "respond") -> Demand:
        user_group, count = self.user_group, len(self.user_group.segments.owners)
        sums = np.empty(count, DEMAND), np.empty(count, USAGE) if query.charged else _NO_USAGE
        own = PriceQuery(user_group.own(query.prices), query.tie_shift, query.locate and self.has_steps, query.charged)
        unsettled = user_group.run(self.block.function(kind), sums, own, self.rows, self.amounts)
        if not unsettled:
            return _demand_of(user_group, *sums)
        chosen = np.flatnonzero(np.isnan(self.amounts))
        slopes_at_lower, slopes_at_upper = (
            own[chosen] if len(own) else own for own in (self.slopes_at_lower, self.slopes_at_upper)
        )
        rest = GroupResponses(user_group.subset(chosen), slopes_at_lower, slopes_at_upper, self.charges)
        rest.amounts.fill(np.nan)
        more = rest.best_responses(query, "search")
        self.amounts[chosen] = rest.amounts
        return _joined([_demand_of(user_group, *sums), more], user_group.classes)

    def usage(self, prices: Array, with_fees: bool) -> Array:
        sums = np.empty(len(self.user_group.segments.owners), USAGE)
        self.user_group.run(
            self.block.function("use"), sums, self.user_group.own(prices), self.rows, self.amounts, with_fees
        )
        return sums


def _demand_of(user_group: UserGroup, sums: Array, usage: Array) -> Demand:
    if user_group.segments.direct:
        return Demand(sums, usage)
    usage = by_class([user_group], [usage], USAGE, user_group.classes) if len(usage) else usage
    return Demand(by_class([user_group], [sums], DEMAND, user_group.classes), usage)


def _joined(parts: list[Demand], classes: int) -> Demand:
    if len(parts) == 1:
        return parts[0]
    owners = np.arange(classes)
    sums = fold(((part.sums, owners) for part in parts), DEMAND, classes)
    if parts and not len(parts[0].usage):
        return Demand(sums, _NO_USAGE)
    return Demand(sums, fold(((part.usage, owners) for part in parts), USAGE, classes))


class LocalUsers:
    """Users in this process. In a sample, each row of a class stands for `weights` users."""

    responses_type, whole, deadline = GroupResponses, False, math.inf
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
        self.user_groups, self.count, self.classes, self.backend, self.weights = (
            user_groups,
            count,
            classes,
            backend,
            weights,
        )
        self.members = sum([user_group.block.count for user_group in user_groups])
        self.has_pieces = any([user_group.block.around is not None for user_group in user_groups])
        sizes = [c.block.count * (c.block.around is None or c.block.curve.degree is not None) for c in user_groups]
        self.parts = [
            self.responses_type(c, scratch(size), scratch(size), charges)
            for c, size in zip(user_groups, sizes, strict=True)
        ]
        self.passes = 0
        self.charge(*charges)

    def _set_charges(self, price: float, weight: float) -> None:
        count_pass(self)
        self.charges = price, weight
        for part in self.parts:
            part.charge(self.charges)

    def charge(self, price: float, weight: float = 1.0) -> Array:
        self._set_charges(price, weight)
        self.summary = by_class(self.user_groups, [part.summary() for part in self.parts], SUMMARY, self.classes)
        self._weigh(
            self.summary, "lower_sum", "upper_sum", "span", "lower_use", "upper_use", "lower_size", "upper_size"
        )
        self.has_steps = any([part.has_steps for part in self.parts])
        self.has_estimates = not self.has_steps and all([part.has_estimate for part in self.parts])
        return self.summary

    def _weigh(self, sums: Array, *fields: str) -> None:
        if self.weights is not None and len(sums):
            for field in fields:
                sums[field] *= self.weights

    def detached(self) -> LocalUsers:
        """The same users with buffers of their own, so that a pass changes nothing shared."""
        twin = copy.copy(self)
        twin.parts = list(map(copy.copy, self.parts))
        for part in twin.parts:
            part.forget()
            if part.has_own_use:
                part.slopes_at_lower, part.slopes_at_upper = part.slopes_at_lower.copy(), part.slopes_at_upper.copy()
                part.charge(part.charges)
        return twin

    def demand(self, prices: Array, locate: bool = True, tie_shift: float = 0.0) -> Array:
        count_pass(self)
        return self._total(
            [part.best_responses(PriceQuery(prices, tie_shift * ROUNDING, locate, False)) for part in self.parts]
        )

    def estimating(self) -> Users:
        def demand(prices: Array, locate: bool, tie_shift: float) -> Array:
            self.passes += 1
            return self._total([part.estimate(prices) for part in self.parts])

        return cast(Users, types.SimpleNamespace(summary=self.summary, demand=demand))

    def _total(self, parts: list[Demand]) -> Array:
        sums = _joined(parts, self.classes).sums
        self._weigh(sums, "x", "sensitivity", "size")
        return sums

    def _weighed_usage(self, usage: Array) -> Array:
        self._weigh(usage, "used", "magnitude", "sensitivity", "cross", "use_sensitivity", "fee", "x", "turnover")
        return usage

    def charged_use(self, prices: Array, price: float) -> Array:
        self._set_charges(price, 1.0)
        parts = [part.best_responses(PriceQuery(prices, 0.0, True, True)) for part in self.parts]
        if self.has_pieces and len(parts) > 1:  # the smooth ones have not summed their fees
            return self.usage(prices, True)
        return self._weighed_usage(_joined(parts, self.classes).usage)

    def usage(self, prices: Array, with_fees: bool = False) -> Array:
        self.passes += 1
        sums = [part.usage(prices, with_fees) for part in self.parts]
        return self._weighed_usage(by_class(self.user_groups, sums, USAGE, self.classes))

    def keep(self) -> None:
        for part in self.parts:
            part.kept = part.detach()

    def set_aside(self) -> None:
        for part in self.parts:
            part.aside = part.detach()

    def recall(self) -> None:
        for part in self.parts:
            part.kept, part.aside = part.aside, np.empty(0)

    def measure_combination(self, shares: Array) -> Array:
        self.passes += 1
        sums = [np.empty(len(user_group.segments.owners), COMBINATION) for user_group in self.user_groups]
        for part, own in zip(self.parts, sums, strict=True):
            ends = part.kept, part.amounts
            part.user_group.run(self.backend.kernel(measure_combination), own, part.user_group.own(shares), ends)
        return by_class(self.user_groups, sums, COMBINATION, self.classes)

    def measure_use(self, share: float, extra: float) -> tuple[float, ...]:
        self.passes += 1
        sums = np.zeros(len(COMBINATION.names or ()))
        for part in self.parts:
            part.block.function("combine")(
                0, part.block.count, part.rows, (part.kept, part.amounts), (share, extra), sums
            )
        return tuple(sums.tolist())

    def combine(self, shares: Array, extras: Array) -> None:
        self.passes += 1
        for part in self.parts:
            own = part.user_group.own
            part.user_group.run(self.backend.kernel(combine_rows), own(shares), own(extras), part.kept, part.amounts)
            part.kept = np.empty(0)

    def lines(self, chosen: list[Array] | None) -> AffineSlopes:
        """All rows, or those `chosen` in each cohort. A row of a sample has the bounds of all that it stands for."""
        self.passes += 1
        found: list[tuple[Array, ...]] = [
            (p.user_group.codes, *p.block.bounds(), p.slopes_at_lower, p.slopes_at_upper) for p in self.parts
        ]
        if chosen is not None:
            found = [tuple(column[rows] for column in own) for own, rows in zip(found, chosen, strict=True)]
        lines = AffineSlopes(*map(np.concatenate, zip((np.arange(0), *np.empty((4, 0))), *found, strict=True)))
        if self.weights is None:
            return lines
        weights = np.asarray(self.weights)[lines.owners]
        return lines._replace(lower=weights * lines.lower, upper=weights * lines.upper)

    def allocation(self) -> Allocation:
        return Allocation(self.user_groups, [part.amounts for part in self.parts], self.classes)

    def inspect(self, function: Callable[..., Finding], *arguments: object) -> Finding:
        self.passes += 1
        return function(self.allocation(), *arguments)

    def amounts(self) -> Array:
        return self.allocation().in_order(self.count)
