"""Users and class costs that count in whole units, behind the interfaces that the methods know.

Joining a concave fee's values at whole numbers by straight lines gives another concave fee, and likewise for a convex
cost. Its slopes are the worths of the units, and its kinks are whole. So the continuous methods solve the whole
problem, but for the units that are tied with their price.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.data.row_names import RowNames
from symalloc.numeric.passes.best_responses import DEMAND, PriceQuery
from symalloc.numeric.passes.functions import Function
from symalloc.numeric.passes.group_responses import Demand, GroupResponses
from symalloc.numeric.passes.units import unit_worth
from symalloc.numeric.passes.usage import USAGE
from symalloc.numeric.passes.user_groups import by_class
from symalloc.numeric.passes.users import LocalUsers
from symalloc.runtime.lanes import Array
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import ROUNDING, STEEP


class Ties(NamedTuple):
    """The users who are indifferent to some units, in a table of `count` users. Each array has an entry for each."""

    count: int  # type: ignore[assignment]  # hides tuple.count
    rows: Array  # its position in the table
    names: Array
    owners: Array  # its class
    least: Array  # its least whole best response
    amounts: Array  # its amount as it stands, which may be between whole numbers
    most: Array  # its greatest whole best response


class WholeGroupResponses(GroupResponses):
    """A group of users whose best responses are whole."""

    def best_responses(self, query: PriceQuery, kind: str = "respond") -> Demand:
        """Find the continuous best responses, and round them. Their sensitivity stays, to guide Newton's method."""
        user_group = self.user_group
        continuous = super().best_responses(query, kind).sums
        sums = np.empty(len(user_group.segments.owners), DEMAND)
        by_segment = query._replace(prices=user_group.own(query.prices))
        user_group.run(self.block.function("units"), sums, by_segment, self.rows, self.amounts)
        sums = by_class([user_group], [sums], DEMAND, user_group.classes)
        sums["sensitivity"] = continuous["sensitivity"]
        sums["above"] = np.fmin(sums["above"], continuous["above"])
        sums["below"] = np.fmax(sums["below"], continuous["below"])
        return Demand(sums, np.empty(0, USAGE))


class WholeUsers(LocalUsers):
    """Users in this process who take whole units."""

    responses_type = WholeGroupResponses
    whole = True

    def ties(self, prices: Array) -> list[Ties]:
        """Return the users who have a choice of best responses to the class prices. The allocation stays as it is.

        The list has one entry, so that those of partitions can be joined.
        """
        self.set_aside()
        refusing = self.demand(prices, locate=False, tie_shift=1.0)  # every tied unit is refused
        may_tie = (refusing["below"] >= prices).any() or self.has_steps
        self.keep()
        if may_tie:
            self.demand(prices, locate=False, tie_shift=-1.0)  # every tied unit is taken
        no_ties = (np.arange(0), np.empty(0, object), np.arange(0), *np.empty((3, 0)))
        tables: list[tuple[Array, ...]] = [no_ties]
        for part in self.parts:
            least = part.kept
            most = part.amounts if may_tie else least
            y = part.aside
            part.amounts = y
            part.kept = part.aside = np.empty(0)
            tied = np.flatnonzero((least != y) | (most != y))
            rows = part.block.rows
            positions = tied if rows.positions is None else rows.positions[tied]
            has_positions = rows.names is None or isinstance(rows.names, RowNames)  # a Dask partition has only labels
            names = np.asarray(positions if has_positions else rows.names[positions], object)
            amounts = y[tied]
            least = np.minimum(least[tied], np.floor(amounts))
            most = np.maximum(most[tied], np.ceil(amounts))
            tables.append((positions, names, part.user_group.codes[tied], least, amounts, most))
        return [Ties(self.count, *map(np.concatenate, zip(*tables, strict=True)))]

    def grant(self, rows: Array, amounts: Array) -> None:
        """Set the amounts of some users. `rows` are ascending positions in the whole table, of any partition."""
        in_partition = slice(*rows.searchsorted([self.first_row, self.first_row + self.count]))
        rows = rows[in_partition] - self.first_row
        amounts = amounts[in_partition]
        for part in self.parts:
            positions = part.block.rows.positions
            if positions is None:
                part.amounts[rows] = amounts
            else:
                chosen = np.flatnonzero(np.isin(positions, rows))
                part.amounts[chosen] = amounts[rows.searchsorted(positions[chosen])]


def bounds_off_poles(function: Function, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return whole bounds, each moved in by a unit if the function is infinite there and the other bound allows."""
    pole_at_lower = np.isinf(function.at(lower)["value"]) & (lower < upper)
    lower = lower + np.where(pole_at_lower, 1.0, 0.0)
    pole_at_upper = np.isinf(function.at(upper)["value"]) & (lower < upper)
    return lower, upper - np.where(pole_at_upper, 1.0, 0.0)


def _unit_cost(start: Array, middle: Array, end: Array) -> tuple[Array, Array]:
    """Return a convex function's rise over one unit, and the error in that, from a POINT at three places in it."""
    worth, error = unit_worth((-start["value"], -end["value"]), (-start["right"], -middle["right"], -end["left"]))
    return -worth, error


class InUnits(Function):
    """A convex function of the class totals, with its values at whole numbers joined by straight lines."""

    def __init__(self, smooth: Function, x_min: Array, x_max: Array) -> None:
        super().__init__(smooth.blocks, smooth.count, smooth.backend)
        self.smooth = smooth
        self.bounds = (x_min, x_max)
        self.quadratic = False

    def _points(self, x: Array, measured: bool) -> Array:
        """Return a POINT for each class, from the units on both sides of the whole number at or below `x`."""
        is_whole = np.abs(x - np.rint(x)) <= ROUNDING * np.abs(x)
        whole = np.where(is_whole, np.rint(x), np.floor(x))
        totals = [np.clip(whole + step, *self.bounds) for step in (-1.0, -0.5, 0.0, 0.5, 1.0)]
        x_previous, _, x_here, _, x_next = totals
        previous, half_before, points, half_after, following = [self.smooth._points(at, measured) for at in totals]
        left, left_error = _unit_cost(previous, half_before, points)
        right, right_error = _unit_cost(points, half_after, following)
        # At a bound there is no unit on one side, and the smooth slope stands in.
        left = np.where(x_previous < x_here, left, points["left"])
        right = np.where(x_here < x_next, right, points["right"])
        points["left"] = np.where(is_whole, np.fmin(left, right), right)
        points["right"] = right
        share = np.where(is_whole, 0.0, x - whole)
        points["value"] = charged(1.0 - share, points["value"]) + charged(share, following["value"])
        # From a whole number the smooth curve guides the search. From between two, it goes to one of them.
        second_difference = np.where(right < STEEP, right - left, 0.0)
        points["curvature"] = np.where(is_whole, np.fmax(points["curvature"], second_difference), 0.0)
        points["below"] = np.where(is_whole, np.fmin(np.ceil(points["below"]), x_previous), whole)
        points["above"] = np.where(is_whole, np.fmax(np.floor(points["above"]), x_next), whole + 1.0)
        if measured:
            points["slope_error"] += 2.0 * np.fmax(left_error, right_error)
            points["curved"] = 0.0
        return points
