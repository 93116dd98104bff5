"""The Lagrangian bound of a mixed-integer programme at given prices, and the amounts that its reduced costs fix.

An allocation's objective is the bound less its *loss*: each amount's reduced cost times its distance from its best
response, plus each constraint's price times its slack. No term of the loss is negative, so an allocation whose loss is
at most some threshold has no term above that.
"""

from __future__ import annotations

import math

import numpy as np

from symalloc.numeric.methods.mixed.affine import Core, core_within, entry_sizes
from symalloc.numeric.methods.mixed.highs import MixedProgramme
from symalloc.numeric.methods.mixed.menus import Menus
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import EPS, FEASIBLE, HUGE, TINY

ROUNDINGS_IN_A_SUM = 64  # NumPy sums in pairs, so this covers any length


def _highest_terms(least_slopes: Array, most_slopes: Array, lower: Array, upper: Array) -> Array:
    """Return the most that a slope within its range, times an amount within its bounds, can be. Zero times inf is 0."""
    highest = np.full(len(lower), -np.inf)
    for end in (lower, upper):
        slopes = np.where(end > 0.0, most_slopes, least_slopes)
        np.maximum(highest, np.multiply(slopes, end, out=slopes, where=slopes != 0.0), out=highest)
    return highest


class LagrangianBound:
    """A proved bound on the objective, with all rounding allowed for, and the reduced costs that go with it."""

    def __init__(self, programme: MixedProgramme, menus: Menus, prices: Array) -> None:
        self.programme = programme
        self.menus = menus
        matrix = programme.matrix
        prices = np.where(np.isfinite(np.where(prices > 0.0, programme.most, programme.least)), prices, 0.0)
        prices[menus.lines] = 0.0
        net_gains = programme.gains - prices @ matrix
        self.menu_prices = menus.best_gains(net_gains[menus.options])
        prices[menus.lines] = self.menu_prices
        net_gains[menus.options] -= self.menu_prices[menus.owners]

        longest_column = np.bincount(matrix.indices).max(initial=0)
        errors = (longest_column + 2) * EPS * (np.abs(programme.gains) + np.abs(prices) @ entry_sizes(matrix))
        self.prefers_upper = net_gains > 0.0
        self.reduced_costs = np.maximum(np.abs(net_gains) - errors, 0.0)

        of_amounts = _highest_terms(net_gains - errors, net_gains + errors, programme.lower, programme.upper)
        of_constraints = _highest_terms(prices, prices, programme.least, programme.most)
        size = np.abs(of_amounts).sum() + np.abs(of_constraints).sum() + abs(programme.constant)
        self.feasibility_margin = 2.0 * FEASIBLE * float(size)  # what allocations that only nearly fit may add
        self.value = float(
            of_amounts.sum() + of_constraints.sum() + programme.constant + ROUNDINGS_IN_A_SUM * EPS * size
        )

    def proves_infeasible(self) -> bool:
        """Return whether the bound is below the objective of every point within the amounts' bounds."""
        programme = self.programme
        falls = _highest_terms(-programme.gains, -programme.gains, programme.lower, programme.upper)
        rounding = ROUNDINGS_IN_A_SUM * EPS * np.abs(falls).sum()
        return bool(self.value < programme.constant - falls.sum() - rounding - self.feasibility_margin)

    def _moves(self) -> Array:
        """Return each amount's least move: one unit if it is whole, and otherwise across its range."""
        programme = self.programme
        return np.where(programme.is_whole, 1.0, np.minimum(programme.upper - programme.lower, HUGE))

    def move_losses(self) -> Array:
        """Return the loss of moving each amount or menu from its best response, in rising order."""
        costs = (self.reduced_costs * self._moves())[self.programme.lower < self.programme.upper]
        losses = np.sort(np.append(costs, self.menu_prices[~self.menus.is_required]))
        return losses[len(self.menus.lines) :]  # each menu's best response is among them, with no loss

    def _bounds_within(self, threshold: float, holds_continuous: bool) -> tuple[Array, Array]:
        """Return the bounds within which no single amount loses more than `threshold`."""
        programme = self.programme
        with np.errstate(divide="ignore", over="ignore"):
            reach = (threshold * (1.0 + 4 * EPS) + TINY) / self.reduced_costs
        is_held = holds_continuous & (reach < self._moves())
        reach = np.where(programme.is_whole, np.floor(reach), np.where(is_held, 0.0, np.inf))
        is_limited = reach < np.inf
        lower = np.subtract(programme.upper, reach, out=programme.lower.copy(), where=is_limited & self.prefers_upper)
        upper = np.add(programme.lower, reach, out=programme.upper.copy(), where=is_limited & ~self.prefers_upper)
        return np.maximum(lower, programme.lower, out=lower), np.minimum(upper, programme.upper, out=upper)

    def core(self, threshold: float, holds_continuous: bool = False) -> Core:
        """Return a core that holds every allocation whose loss is at most `threshold`.

        With `holds_continuous` it is smaller and proves nothing: continuous amounts are held as whole ones are.
        """
        programme = self.programme
        menus = self.menus
        if threshold == math.inf:
            return core_within(programme, programme.lower, programme.upper)
        lower, upper = self._bounds_within(threshold, holds_continuous)
        must_pick = menus.is_required | (self.menu_prices > threshold)
        least = programme.least.copy()
        least[menus.lines[must_pick]] = programme.most[menus.lines[must_pick]]
        is_open = lower[menus.options] < upper[menus.options]
        is_decided = must_pick & (np.bincount(menus.owners[is_open], minlength=len(must_pick)) == 1)
        picked = menus.options[is_open & is_decided[menus.owners]]
        lower[picked] += 1.0
        upper[picked] = lower[picked]
        return core_within(programme._replace(least=least), lower, upper)
