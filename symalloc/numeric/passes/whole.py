"""Users and class costs that count in whole units, behind the passes that the methods know."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.passes.best_responses import DEMAND, PriceQuery
from symalloc.numeric.passes.functions import Function
from symalloc.numeric.passes.units import unit_worth
from symalloc.numeric.passes.usage import USAGE
from symalloc.numeric.passes.user_groups import by_class
from symalloc.numeric.passes.users import Demand, GroupResponses, LocalUsers
from symalloc.runtime.lanes import Array
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import ROUNDING, STEEP


class Ties(NamedTuple):
    """Of `count` users, those who are indifferent to some units."""

    count: int  # type: ignore[assignment]  # hides tuple.count
    rows: Array
    names: Array
    owners: Array
    least: Array
    amounts: Array  # as they stand, which may be between whole numbers
    most: Array


class WholeGroupResponses(GroupResponses):
    def best_responses(self, query: PriceQuery, kind: str = "respond") -> Demand:
        """The continuous rate stays, as the guide to Newton's method."""
        user_group, smooth = self.user_group, super().best_responses(query, kind).sums
        sums, own = (
            np.empty(len(user_group.segments.owners), DEMAND),
            query._replace(prices=user_group.own(query.prices)),
        )
        user_group.run(self.block.function("units"), sums, own, self.rows, self.amounts)
        sums = by_class([user_group], [sums], DEMAND, user_group.classes)
        sums["sensitivity"] = smooth["sensitivity"]
        sums["above"], sums["below"] = np.fmin(sums["above"], smooth["above"]), np.fmax(sums["below"], smooth["below"])
        return Demand(sums, np.empty(0, USAGE))


class WholeUsers(LocalUsers):
    responses_type, whole = WholeGroupResponses, True

    def ties(self, prices: Array) -> list[Ties]:
        """The allocation stays as it is."""
        self.set_aside()
        near = (self.demand(prices, False, 1.0)["below"] >= prices).any() or self.has_steps
        self.keep()
        if near:  # some unit that was just refused is within rounding of its price
            self.demand(prices, False, -1.0)
        found: list[tuple[Array, ...]] = [(np.arange(0), np.empty(0, object), np.arange(0), *np.empty((3, 0)))]
        for part in self.parts:
            (least, most, y), rows = (part.kept, part.amounts if near else part.kept, part.aside), part.block.rows
            tied = np.flatnonzero((least != y) | (most != y))
            part.amounts, part.kept, part.aside = y, np.empty(0), np.empty(0)
            places, y = tied if rows.positions is None else rows.positions[tied], y[tied]
            names = np.asarray(places if rows.names is None else rows.names[places], object)
            ends = np.minimum(least[tied], np.floor(y)), np.maximum(most[tied], np.ceil(y))
            found.append((places, names, part.user_group.codes[tied], ends[0], y, ends[1]))
        return [Ties(self.count, *map(np.concatenate, zip(*found, strict=True)))]

    def grant(self, rows: Array, amounts: Array) -> None:
        """Set the amounts of some rows, which are ascending, and count from `first_row`."""
        own = slice(*rows.searchsorted([self.first_row, self.first_row + self.count]))
        rows, amounts = rows[own] - self.first_row, amounts[own]
        for part in self.parts:
            if (positions := part.block.rows.positions) is None:
                part.amounts[rows] = amounts
            else:
                chosen = np.flatnonzero(np.isin(positions, rows))
                part.amounts[chosen] = amounts[rows.searchsorted(positions[chosen])]


def off_poles(function: Function, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Whole bounds, each moved in by a unit where the function is infinite."""
    lower = lower + (np.isinf(function.at(lower)["value"]) & (lower < upper))
    return lower, upper - (np.isinf(function.at(upper)["value"]) & (lower < upper))


class InUnits(Function):
    """A convex function of the classes' totals, joined by straight lines between whole numbers."""

    def __init__(self, smooth: Function, x_min: Array, x_max: Array) -> None:
        super().__init__(smooth.blocks, smooth.count, smooth.backend)
        self.smooth, self.bounds, self.quadratic = smooth, (x_min, x_max), False

    def _points(self, x: Array, measured: bool) -> Array:
        whole = np.abs(x - np.rint(x)) <= ROUNDING * np.abs(x)
        centre = np.where(whole, np.rint(x), np.floor(x))
        at = [np.clip(centre + step, *self.bounds) for step in (-1.0, -0.5, 0.0, 0.5, 1.0)]
        found = [self.smooth._points(own, measured) for own in at]
        (left, left_error), (right, right_error) = (
            unit_worth((-start["value"], -end["value"]), (-start["right"], -middle["right"], -end["left"]))
            for start, middle, end in (found[:3], found[2:])
        )
        points = found[2]
        left, right = np.where(at[0] < at[2], -left, points["left"]), np.where(at[2] < at[4], -right, points["right"])
        points["left"], points["right"] = np.where(whole, np.fmin(left, right), right), right
        # From a whole number the smooth curve guides the search. From between two, it goes to one of them.
        share = np.where(whole, 0.0, x - centre)
        points["value"] = charged(1.0 - share, points["value"]) + charged(share, found[4]["value"])
        points["curvature"] = np.where(
            whole, np.fmax(points["curvature"], np.where(right < STEEP, right - left, 0.0)), 0.0
        )
        points["below"] = np.where(whole, np.fmin(np.ceil(points["below"]), at[0]), centre)
        points["above"] = np.where(whole, np.fmax(np.floor(points["above"]), at[4]), centre + 1.0)
        if measured:
            points["slope_error"] += 2.0 * np.fmax(left_error, right_error)
            points["curved"] = 0.0
        return points
