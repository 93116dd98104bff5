"""The active set: which rows are at a bound or on a breakpoint, and which capacities bind.

A method's amounts are exact only to the rounding of the sums that they meet. So a row counts as at a bound or on a
breakpoint if it is that near to one, and if that point is a best response to the multipliers that the method found.
The row is then placed exactly there, and every slope and sensitivity is taken at that place.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from symalloc.results.slopes import Slopes, TableFunctions
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FEASIBLE, HUGE

INDIFFERENT = 1e-8  # a reduced gain this small, of the magnitudes summed in it, counts as zero


def unclipped(values: Array) -> Array:
    """Return the values with each stand-in for infinity as infinity again."""
    return np.where(np.abs(values) >= HUGE, np.copysign(np.inf, values), values)


class Table(NamedTuple):
    """The users or the classes of a solution, in the caller's order."""

    functions: TableFunctions
    found: Array  # the amounts, as the method left them
    lower: Array
    upper: Array
    whole: Array  # whether a row's amount is a whole number, and so cannot move a little
    sizes: Array  # the magnitude that is summed in each amount


class RowPrices(NamedTuple):
    """The prices that the rows of a table face. Under BB some may be NaN."""

    capacities: Array
    classes: Array  # one for each row
    magnitudes: Array  # of the terms that are summed in each of those, and in `limits`
    steps: Array = np.zeros(0)  # the limits' step prices
    limits: Array | float = 0.0  # what a unit of each row's amount pays at those


class Placement:
    """The rows of a table at exact amounts, with what each would gain by a move at these multipliers."""

    def __init__(self, table: Table, amounts: Array, slopes: Slopes, multipliers: RowPrices) -> None:
        self.table = table
        self.amounts = amounts
        self.slopes = slopes
        self.multipliers = multipliers
        self.at_lower = amounts <= table.lower
        self.at_upper = amounts >= table.upper
        # The class prices at which a row is indifferent to its last unit, and to one more.
        self.left = slopes.break_even("left", multipliers.capacities) - multipliers.limits
        self.right = slopes.break_even("right", multipliers.capacities) - multipliers.limits
        # The reduced gains: the slopes of the Lagrangian on either side.
        self.left_gain = slopes.sign * (self.left - multipliers.classes)
        self.right_gain = slopes.sign * (self.right - multipliers.classes)

    def repriced(self, multipliers: RowPrices) -> Placement:
        return Placement(self.table, self.amounts, self.slopes, multipliers)

    @cached_property
    def tolerance(self) -> Array:
        """The reduced gain that counts as zero. Where the slopes vanish, the rounding of the amount is what is left."""
        prices = self.multipliers
        terms = self.slopes.magnitude(prices.capacities) + np.abs(prices.classes) + prices.magnitudes
        blur = FEASIBLE * np.abs(self.slopes.curvature(prices.capacities) * self.amounts)
        return INDIFFERENT * np.where(terms < HUGE, terms, 0.0) + np.where(blur < HUGE, blur, 0.0)

    @property
    def is_best_response(self) -> Array:
        """Whether complementary slackness holds, so that no move within the bounds is known to gain."""
        would_rise = ~self.at_upper & (self.right_gain > self.tolerance)
        would_fall = ~self.at_lower & (self.left_gain < -self.tolerance)
        return ~(would_rise | would_fall)

    @property
    def is_free(self) -> Array:
        """Whether a row is inside its bounds, and on no kink or jump of the Lagrangian."""
        return ~self.at_lower & ~self.at_upper & ~self.table.whole & (self.left == self.right)

    @property
    def lacks_a_price(self) -> bool:
        """Whether some row could move either way on a smooth piece, but faces a price that is NaN."""
        is_smooth = np.all([points["left"] == points["right"] for points in self.slopes.points], axis=0)
        is_inside = ~self.at_lower & ~self.at_upper & ~self.table.whole
        return bool((is_smooth & is_inside & np.isnan(self.left_gain)).any())

    @property
    def on_jump(self) -> Array:
        return self.slopes.jumps("left") | self.slopes.jumps("right")

    @property
    def may_rise(self) -> Array:
        """Whether a row can take a little more at no loss to first order."""
        return self.is_free | (~self.at_upper & ~self.table.whole & (self.right_gain >= -self.tolerance))

    @property
    def may_fall(self) -> Array:
        return self.is_free | (~self.at_lower & ~self.table.whole & (self.left_gain <= self.tolerance))

    def feels_price(self, k: int) -> bool:
        """Return whether the price of the k-th capacity is more than a rounding to any row."""
        if k not in self.slopes.uses:
            return False
        steepness = np.fmax(np.abs(self.slopes.uses[k]["left"]), np.abs(self.slopes.uses[k]["right"]))
        return bool((abs(self.multipliers.capacities[k]) * steepness > self.tolerance).any())

    @property
    def left_share(self) -> Array:
        """The weight on the left slope at which the two slopes of a kink average to the price. NaN if that is NaN."""
        kinked = np.any([points["left"] != points["right"] for points in self.slopes.points], axis=0)
        share = (self.right_gain / (self.right_gain - self.left_gain)).clip(0.0, 1.0)
        share = np.where(np.isnan(self.left_gain) | np.isnan(self.right_gain), np.nan, np.nan_to_num(share))
        share = np.where(kinked & (self.left != self.right), share, 1.0)
        return np.where(self.on_jump, np.where(self.slopes.jumps("left"), 0.0, 1.0), share)

    @property
    def bound_names(self) -> Array:
        """Each row's active bound. Of two equal bounds, it is the one that the row presses on."""
        presses_upward = ~self.at_lower | (self.left_gain >= 0.0)
        return np.where(self.at_upper & presses_upward, "upper", np.where(self.at_lower, "lower", ""))


def place(table: Table, as_found: Slopes, multipliers: RowPrices) -> Placement:
    """Put each row on the bound or the breakpoint that it has reached, if any."""
    found = table.found
    placed = Placement(table, found, as_found, multipliers)
    low = np.maximum(table.lower, as_found.below)
    high = np.minimum(table.upper, as_found.above)
    # A row that the multipliers push may be off by the error of the whole sum. An indifferent one may be
    # anywhere on its piece, so it must also be near in terms of that piece.
    if_indifferent = np.minimum(high - low, table.sizes.max(initial=0.0))
    reach = FEASIBLE * np.where(placed.is_best_response, if_indifferent, table.sizes.sum())

    for end, distance in ((low, found - low), (high, high - found)):
        near = (distance != 0.0) & (distance <= reach) & ~table.whole & (placed.amounts == found)
        if near.any():
            trial = _moved(placed, near, end)
            reached = near & (trial.is_best_response | (distance < 0.0))
            placed = trial if (reached == near).all() else _moved(placed, reached, end)
    return placed


def _moved(placed: Placement, rows: Array, ends: Array) -> Placement:
    table = placed.table
    amounts = np.where(rows, ends, placed.amounts)
    return Placement(table, amounts, table.functions.at(amounts, table.found), placed.multipliers)


def binding_capacities(prices: Array, used: Array, limits: Array, sizes: Array, equal: Array) -> Array:
    """Return whether each capacity binds. `sizes` are the magnitudes that are summed in its use."""
    return equal | (prices != 0.0) | (limits - used <= FEASIBLE * np.maximum(sizes, np.abs(used)))
