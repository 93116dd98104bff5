"""A function over all its rows, such as `mu` or `phi` over the classes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.points import POINT
from symalloc.runtime.lanes import Array, Lane, larger, smaller


class Function:
    """An `aligned` one is a single block, in the order of its own rows and not of the caller's."""

    def __init__(self, blocks: list[Block], count: int, backend: Backend, aligned: bool = False) -> None:
        self.blocks, self.count, self.backend = blocks, count, backend
        self.absent = not blocks and count > 0
        degrees = [block.curve.degree for block in blocks]
        self.quadratic, self.affine = None not in degrees, None not in degrees and 2 not in degrees
        self._only = blocks[0] if len(blocks) == 1 and (aligned or blocks[0].rows.positions is None) else None

    def _evaluate(self, block: Block, at: Array, measured: bool, points: Array) -> Array:
        kernel = block.function("points")
        if self.backend.over_rows(kernel, block.count, points, at, block.ends, block.columns, measured):
            if not block.has_trusted_range:
                block.find_trusted_range()
                return self._evaluate(block, at, measured, points)
            if not measured:  # the certificate takes NaN as it comes
                block.refuse_unreal(at)
        return points

    def at(self, x: Array) -> Array:
        """A POINT for each row."""
        return self._points(x, False)

    def measured_at(self, x: Array) -> Array:
        return self._points(x, True)

    def _points(self, x: Array, measured: bool) -> Array:
        points = np.empty(self.count, POINT)
        if self._only is not None:
            return self._evaluate(self._only, x, measured, points)
        points[:] = 0.0
        points["below"], points["above"] = -np.inf, np.inf
        for block in self.blocks:
            rows = block.rows.positions
            points[rows] = self._evaluate(block, x[rows], measured, np.zeros(block.count, POINT))
        return points


class Classes(NamedTuple):
    """The classes' side of a problem. `floor` and `ceiling` are their bounds, narrowed by their users'."""

    mu: Function
    phi: Function
    x_min: Array
    x_max: Array

    @property
    def has_own_use(self) -> bool:
        """Whether the use is the users' own, so that `phi` here is nothing."""
        return self.phi.absent


def marginal_cost(mu: Lane, phi: Lane, price: float) -> tuple[Lane, Lane, Lane, Lane]:
    """Of mu + price*phi: the left and right slope, the curvature, and the magnitude that cancels in the slope."""
    left, right = mu["left"] + price * phi["left"], mu["right"] + price * phi["right"]
    cancelled = smaller(abs(mu["left"]), abs(price * phi["left"]))
    return left, right, larger(mu["curvature"] + price * phi["curvature"], 0.0), cancelled
