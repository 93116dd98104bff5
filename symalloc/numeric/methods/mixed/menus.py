"""Menus: classes of whole amounts that have room for just one unit above their users' lower bounds.

The best response of a menu is its best user, or none. So it stays in the subproblem, and its price needs no search.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.coupled_problem import CoupledProblem
from symalloc.numeric.methods.mixed.affine import class_ranges_of, user_ranges
from symalloc.numeric.methods.mixed.highs import MixedProgramme
from symalloc.runtime.lanes import Array


class Menus(NamedTuple):
    """The menus of a programme. Their options are the users that can take the one unit."""

    lines: Array  # each menu's constraint
    is_required: Array  # whether a menu must pick an option
    options: Array  # the column of each option
    owners: Array  # the menu of each option

    def best_gains(self, option_gains: Array) -> Array:
        """Return the most that each menu can gain, which is its class price."""
        best = np.where(self.is_required, -np.inf, 0.0)
        np.maximum.at(best, self.owners, option_gains)
        return best

    def picks(self, gains: Array) -> Array:
        """Return the columns that the menus pick, given a gain for every column."""
        option_gains = gains[self.options]
        best = np.flatnonzero(option_gains == self.best_gains(option_gains)[self.owners])
        picked = np.full(len(self.lines), -1)
        picked[self.owners[best]] = self.options[best]
        return picked[picked >= 0]


def _has_one_unit(problem: CoupledProblem, taken: Array, most: Array) -> Array:
    """Return whether each class is whole, and has room for just one unit more than is taken."""
    return problem.whole[problem.users :] & np.isfinite(taken) & (most == taken + 1.0)


def has_menus(problem: CoupledProblem) -> bool:
    """Return whether some class is a menu whose bound its users could break."""
    lower, upper = user_ranges(problem)
    _, most = class_ranges_of(problem, lower, upper)
    return bool(_has_one_unit(problem, problem.class_sums(lower), most).any())


def menus_of(problem: CoupledProblem, programme: MixedProgramme) -> Menus:
    """Return the menus among the classes of a problem, given its `affine_programme`."""
    first_line = len(programme.least) - problem.classes
    lower = programme.lower[: problem.users]
    is_free = lower < programme.upper[: problem.users]
    taken = problem.class_sums(lower)
    is_menu = _has_one_unit(problem, taken, programme.most[first_line:]) & (problem.class_sums(is_free) > 0)
    classes = np.flatnonzero(is_menu)
    options = np.flatnonzero(is_free & is_menu[problem.codes])
    owners = (np.cumsum(is_menu) - 1)[problem.codes[options]]
    return Menus(first_line + classes, programme.least[first_line + classes] > taken[classes], options, owners)
