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
from symalloc.runtime.tolerances import EPS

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
        self.rounding = float(ROUNDINGS_IN_A_SUM * EPS * size)
        self.value = float(of_amounts.sum() + of_constraints.sum() + programme.constant + self.rounding)

    def move_losses(self) -> Array:
        """Return the loss of moving each whole amount or menu one unit from its best response, in rising order."""
        programme = self.programme
        costs = self.reduced_costs[programme.is_whole & (programme.lower < programme.upper)]
        losses = np.sort(np.append(costs, self.menu_prices[~self.menus.is_required]))
        return losses[len(self.menus.lines) :]  # each menu's best response is among them, with no loss

    def core(self, threshold: float) -> Core:
        """Return a core that holds every allocation whose loss is at most `threshold`."""
        programme = self.programme
        menus = self.menus
        if threshold == math.inf:
            return core_within(programme, programme.lower, programme.upper)
        limited = np.flatnonzero(programme.is_whole & (self.reduced_costs > 0.0))
        with np.errstate(over="ignore"):
            units = np.floor(threshold * (1.0 + 4 * EPS) / self.reduced_costs[limited])
        lower = programme.lower.copy()
        upper = programme.upper.copy()
        is_high = self.prefers_upper[limited]
        high, low = limited[is_high], limited[~is_high]
        lower[high] = np.maximum(lower[high], upper[high] - units[is_high])
        upper[low] = np.minimum(upper[low], lower[low] + units[~is_high])

        must_pick = menus.is_required | (self.menu_prices > threshold)
        least = programme.least.copy()
        least[menus.lines[must_pick]] = programme.most[menus.lines[must_pick]]
        is_open = lower[menus.options] < upper[menus.options]
        is_decided = must_pick & (np.bincount(menus.owners[is_open], minlength=len(must_pick)) == 1)
        picked = menus.options[is_open & is_decided[menus.owners]]
        lower[picked] += 1.0
        upper[picked] = lower[picked]
        return core_within(programme._replace(least=least), lower, upper)
