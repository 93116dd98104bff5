"""Some of a programme's variables, with their bounds, their functions and their columns in the constraints."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from symalloc.numeric.passes.functions import Function
from symalloc.numeric.passes.usage import RowArrays
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, HUGE


class FunctionGroup(NamedTuple):
    """These consecutive variables share their formulas."""

    place: slice
    objective: Function | None  # None if it is affine
    sign: float  # 1 for a fee, and -1 for a cost
    curved_uses: dict[int, Function]  # by their lines of the matrix
    rows: RowArrays | None = None  # for users: the arrays that their own pass of best responses reads


class Expansion(NamedTuple):
    """These are the variables' functions at one point, to second order."""

    slopes: Array  # of the objective
    curvature: Any  # its size, or the number zero
    matrix: Any  # the constraints' gradients
    use_curvature: Array  # a line for each of the variables' `curved_lines`
    used: Array  # of each constraint
    use_size: Array  # the magnitude summed in that


class Variables:
    """A variable adds `slopes` times its amount and any function of its group to the objective, which is maximised.

    It uses its column of `matrix` for each unit, and any curved use of its group. `constants` has two lines, with an
    entry for each dense line of the matrix: what is used whatever the amounts, and the magnitude summed in that.
    """

    # Where the variables are the pieces of others (see `splitting.py`), the functions take amount + offset.
    offsets: Array | None = None
    piece_ends: tuple[Array, Array]
    parents: Array
    whole: Variables

    def __init__(
        self,
        bounds: tuple[Array, Array],
        slopes: Array,
        matrix: Any,
        groups: Sequence[FunctionGroup] = (),
        constants: Array | None = None,
    ) -> None:
        self.lower, self.upper = bounds  # FAR stands for infinity.
        self.slopes = slopes
        self.matrix = matrix
        self.groups = [group for group in groups if group.objective is not None or group.curved_uses]
        self.constants = np.zeros((2, 0)) if constants is None else constants
        self.count = len(slopes)
        self.curved_lines = np.array(sorted({line for group in groups for line in group.curved_uses}), int)

    @cached_property
    def is_bounded(self) -> Array:
        """Two lines, which say whether each variable has a lower bound, and an upper bound."""
        return np.array([self.lower > -HUGE, self.upper < HUGE])

    @cached_property
    def is_movable(self) -> Array:
        return self.lower < self.upper

    def without_objective(self) -> Variables:
        """Return the same variables in a search for any allocation that fits."""
        bare = copy.copy(self)
        bare.slopes = np.zeros(self.count)
        bare.groups = [group._replace(objective=None) for group in self.groups if group.curved_uses]
        return bare

    def _points(self, function: Function, place: slice, amounts: Array) -> tuple[Array, Array]:
        """Return a function's POINTs, and its slopes. At the end of a piece, the slope is that piece's own."""
        if self.offsets is None:
            points = function.at(amounts[place])
            return points, points["right"]
        starts, ends = (end[place] for end in self.piece_ends)
        positions = np.clip(amounts[place] + self.offsets[place], starts, ends)
        points = function.at(positions)
        return points, np.where(positions < ends, points["right"], points["left"])

    def objective_at(self, amounts: Array) -> tuple[Array, Any]:
        """Return the objective's slopes, and the size of its curvature."""
        curved = [group for group in self.groups if group.objective is not None]
        if not curved:
            return self.slopes, 0.0
        slopes = self.slopes.copy()
        curvature = np.zeros(self.count)
        for place, objective, sign, _, _ in curved:
            assert objective is not None
            points, own_slopes = self._points(objective, place, amounts)
            slopes[place] += sign * own_slopes
            curvature[place] = points["curvature"]
        return slopes, curvature

    def uses_at(self, amounts: Array) -> tuple[Any, Array, Array, Array]:
        """Return the last four fields of the `Expansion`."""
        matrix = self.matrix
        used = matrix.times(amounts)
        nothing_cancels = matrix.is_nonnegative and amounts.min(initial=0.0) >= 0.0
        size = used.copy() if nothing_cancels else matrix.abs_times(np.abs(amounts))
        constants, constant_sizes = self.constants
        used[: len(constants)] += constants
        size[: len(constants)] += constant_sizes
        curvature = np.zeros((len(self.curved_lines), self.count))
        if not len(self.curved_lines):
            return matrix, curvature, used, size

        gradients = matrix.dense[self.curved_lines]
        for group in self.groups:
            for line, function in group.curved_uses.items():
                points, slopes = self._points(function, group.place, amounts)
                slopes = slopes.clip(-FAR, FAR)
                among_curved = self.curved_lines.searchsorted(line)
                gradients[among_curved, group.place] = slopes
                curvature[among_curved, group.place] = np.minimum(points["curvature"], FAR**2)
                used[line] += points["value"].sum()
                slope_terms = np.abs(slopes * amounts[group.place])
                size[line] += np.abs(points["value"]).sum() + slope_terms[slope_terms < HUGE].sum()
        return matrix.with_lines(self.curved_lines, gradients), curvature, used, size

    def expanded_at(self, amounts: Array) -> Expansion:
        return Expansion(*self.objective_at(amounts), *self.uses_at(amounts))

    def lagrangian_curvature(self, expansion: Expansion, prices: Array) -> Any:
        """Return the size of the Lagrangian's second derivative in each variable."""
        if not len(self.curved_lines):
            return expansion.curvature
        return expansion.curvature + np.abs(prices[self.curved_lines]) @ expansion.use_curvature
