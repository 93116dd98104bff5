"""A function over all its rows, such as `mu` or `phi` over the classes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.passes.backend import Backend
from symalloc.passes.blocks import Block, Cut
from symalloc.passes.pieces import Pieces
from symalloc.passes.points import POINT
from symalloc.runtime.lanes import Array, Lane, larger, smaller


class Function:
    def __init__(self, shapes: list[Cut], count: int, backend: Backend) -> None:
        self.shapes, self.count, self.backend = shapes, count, backend
        self.quadratic = all([shape.pieces is None and shape.blocks[0].curve.degree is not None for shape in shapes])
        self.affine = self.quadratic and all([shape.blocks[0].curve.degree != 2 for shape in shapes])
        whole = len(shapes) == 1 and shapes[0].pieces is None and shapes[0].positions is None
        self._only = shapes[0].blocks[0] if whole else None

    def _evaluate(self, block: Block, at: Array, measured: bool) -> Array:
        points, kernel = np.empty(block.count, POINT), block.function("points")
        if self.backend.over_rows(kernel, block.count, points, at, block.ends, block.columns, measured):
            if not block.mended:
                block.mend()
                return self._evaluate(block, at, measured)
            if not measured:  # the certificate takes NaN as it comes
                block.refuse_unreal(at)
        return points

    def at(self, x: Array, measured: bool = False) -> Array:
        """A POINT for each row."""
        if self._only is not None:
            return self._evaluate(self._only, x, measured)
        points = np.zeros(self.count, POINT)
        points["below"], points["above"] = -np.inf, np.inf
        for shape in self.shapes:
            rows = slice(None) if shape.positions is None else shape.positions
            if shape.pieces is None:
                points[rows] = self._evaluate(shape.blocks[0], x[rows], measured)
            else:
                points[rows] = self._across_pieces(shape.blocks, shape.pieces, x[rows], measured)
        return points

    def _across_pieces(self, blocks: list[Block], pieces: Pieces, x: Array, measured: bool) -> Array:
        each = np.empty(len(pieces.parents), POINT)
        for block in blocks:
            assert block.part is not None
            each[block.part.members] = self._evaluate(block, x[block.part.parents], measured)
        left, right = pieces.sides(x)
        points, beyond = each[left], each[right]
        points["right"], points["below"], points["above"] = beyond["right"], pieces.lower[left], pieces.upper[right]
        points["bend"] = np.minimum(points["bend"], beyond["bend"])  # a step from a kink must not fall short
        for field in ("slope_error", "curved") if measured else ():
            points[field] = np.maximum(points[field], beyond[field])
        return points


class Classes(NamedTuple):
    """The classes' side of a problem. `floor` and `ceiling` are their bounds, narrowed by their users'."""

    mu: Function
    phi: Function
    floor: Array
    ceiling: Array

    @property
    def priced(self) -> bool:
        """Whether the use is the users' own, so that `phi` here is nothing."""
        return not self.phi.shapes and self.phi.count > 0


def marginal_cost(mu: Lane, phi: Lane, price: float) -> tuple[Lane, Lane, Lane, Lane]:
    """Of mu + price*phi: the left and right slope, the curvature, and the magnitude that cancels in the slope."""
    left, right = mu["left"] + price * phi["left"], mu["right"] + price * phi["right"]
    cancelled = smaller(abs(mu["left"]), abs(price * phi["left"]))
    return left, right, larger(mu["bend"] + price * phi["bend"], 0.0), cancelled
