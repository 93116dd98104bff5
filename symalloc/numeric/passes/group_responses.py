"""Running the passes of one group of users, and holding the allocations that they leave."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.passes.best_responses import DEMAND, SUMMARY, PriceQuery
from symalloc.numeric.passes.kinks import interior
from symalloc.numeric.passes.usage import USAGE, RowArrays
from symalloc.numeric.passes.user_groups import UserGroup, by_class, fold
from symalloc.runtime.lanes import Array
from symalloc.runtime.scratch import scratch

_NO_USAGE = np.empty(0, USAGE)


class Demand(NamedTuple):
    """The result of a pass of best responses."""

    sums: Array  # one DEMAND for each class
    usage: Array  # one USAGE for each class, or none if the pass was not asked for it


class GroupResponses:
    """A group of users during one solve, with its slopes at the bounds and up to three allocations.

    `amounts` is the current allocation. `kept` is the start of the next convex combination, and `aside` is one that
    waits its turn. Those two are empty when not in use. `charges` are the capacity price and the weight on the fees.
    """

    def __init__(
        self, user_group: UserGroup, slopes_at_lower: Array, slopes_at_upper: Array, charges: tuple[float, float]
    ) -> None:
        self.user_group = user_group
        self.block = user_group.block
        self.slopes_at_lower = slopes_at_lower
        self.slopes_at_upper = slopes_at_upper
        self.has_own_use = self.block.curve.has_own_use
        self.has_steps = False  # until `summary` finds out
        self.has_estimate = f"{self.block.curve.name}_estimate" in self.block.functions
        self.charge(charges)
        self.forget()

    def charge(self, charges: tuple[float, float]) -> None:
        """Set the capacity price and the weight on the fees, for the passes to come."""
        self.charges = charges
        columns = self.block.columns_at(*charges)
        self.rows = RowArrays(self.block.ends, columns, self.slopes_at_lower, self.slopes_at_upper)

    def forget(self) -> None:
        """Drop all the allocations, and take a new buffer with no guesses in it."""
        self.kept = self.aside = np.empty(0)
        self.amounts = scratch(self.block.count)
        if self.block.curve.searched:  # only a search reads the guesses
            self.amounts.fill(np.nan)

    def detach(self) -> Array:
        """Return the allocation, and put a new buffer in its place. A search finds the allocation there as a guess."""
        allocation = self.amounts
        self.amounts = scratch(self.block.count)
        if self.block.curve.searched:
            self.amounts[:] = allocation
        return allocation

    def summary(self) -> Array:
        """Return a SUMMARY for each segment. If a slope fails at a bound, find the trusted range and try again."""
        block = self.block
        sums = np.empty(len(self.user_group.segments.owners), SUMMARY)
        flawed = self.user_group.run(block.function("summary"), sums, self.rows)
        if flawed:
            if not block.has_trusted_range:
                if not block.share_trusted_range():
                    block.find_trusted_range()
                self.rows = self.rows._replace(ends=block.ends)
                return self.summary()
            block.refuse_unreal(interior(*block.bounds()))
        self.has_steps = bool(np.count_nonzero(sums["steps"]))
        return sums

    def estimate(self, prices: Array) -> Demand:
        """Return the demand at the class prices by the closed form alone, or exactly if there is none."""
        if not self.has_estimate:
            return self.best_responses(PriceQuery(prices, tie_shift=0.0, locate=False, charged=False))
        sums = np.empty(len(self.user_group.segments.owners), DEMAND)
        self.user_group.run(self.block.function("estimate"), sums, self.user_group.own(prices), self.rows)
        return _demand_by_class(self.user_group, sums, _NO_USAGE)

    def best_responses(self, query: PriceQuery, kind: str = "respond") -> Demand:
        """Make `amounts` the best responses to a price for each class, and return their sums.

        The quick pass "respond" may leave some rows unsettled. Those go to the pass "search", which settles all.
        """
        user_group = self.user_group
        segment_count = len(user_group.segments.owners)
        sums = np.empty(segment_count, DEMAND)
        usage = np.empty(segment_count, USAGE) if query.charged else _NO_USAGE
        locate = query.locate and self.has_steps
        by_segment = PriceQuery(user_group.own(query.prices), query.tie_shift, locate, query.charged)
        any_unsettled = user_group.run(self.block.function(kind), (sums, usage), by_segment, self.rows, self.amounts)
        demand = _demand_by_class(user_group, sums, usage)
        if any_unsettled:
            return merge_demands([demand, self._search_unsettled(query)], user_group.classes)
        return demand

    def _search_unsettled(self, query: PriceQuery) -> Demand:
        """Find the best responses of the rows that are marked NaN by a bracketed search, and return their sums."""
        chosen = np.flatnonzero(np.isnan(self.amounts))
        at_lower, at_upper = self.slopes_at_lower, self.slopes_at_upper
        if len(at_lower):
            at_lower, at_upper = at_lower[chosen], at_upper[chosen]
        unsettled = GroupResponses(self.user_group.subset(chosen), at_lower, at_upper, self.charges)
        unsettled.amounts.fill(np.nan)
        demand = unsettled.best_responses(query, "search")
        self.amounts[chosen] = unsettled.amounts
        return demand

    def usage(self, prices: Array, with_fees: bool) -> Array:
        """Return a USAGE for each segment, of the allocation at these class prices."""
        user_group = self.user_group
        sums = np.empty(len(user_group.segments.owners), USAGE)
        user_group.run(self.block.function("use"), sums, user_group.own(prices), self.rows, self.amounts, with_fees)
        return sums


def _demand_by_class(user_group: UserGroup, sums: Array, usage: Array) -> Demand:
    """Return a group's demand for each class, from its records for each segment."""
    if user_group.segments.direct:
        return Demand(sums, usage)
    if len(usage):
        usage = by_class([user_group], [usage], USAGE, user_group.classes)
    return Demand(by_class([user_group], [sums], DEMAND, user_group.classes), usage)


def merge_demands(demands: list[Demand], classes: int) -> Demand:
    """Return the demand of several sets of users together."""
    if len(demands) == 1:
        return demands[0]
    owners = np.arange(classes)
    sums = fold(((demand.sums, owners) for demand in demands), DEMAND, classes)
    if demands and not len(demands[0].usage):
        return Demand(sums, _NO_USAGE)
    return Demand(sums, fold(((demand.usage, owners) for demand in demands), USAGE, classes))
