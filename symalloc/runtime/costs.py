"""The classes' functions `mu` and `phi`, evaluated for all classes at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.runtime.backend import Backend
from symalloc.runtime.blocks import Block
from symalloc.runtime.kernels import POINT
from symalloc.runtime.lanes import Array
from symalloc.runtime.pieces import Pieces


class Cut(NamedTuple):
    """The blocks of one shape, and the positions of its rows in the caller's table."""

    positions: Array | None
    blocks: list[Block]
    pieces: Pieces | None


class Function:
    """One role over all its rows."""

    def __init__(self, shapes: list[Cut], count: int, backend: Backend) -> None:
        self.shapes, self.count, self.backend = shapes, count, backend
        self.smooth = all(shape.pieces is None for shape in shapes)
        self.quadratic = all(shape.blocks[0].curve.degree is not None for shape in shapes)
        whole = len(shapes) == 1 and self.smooth and shapes[0].positions is None
        self._only = shapes[0].blocks[0] if whole else None

    def _evaluate(self, block: Block, at: Array) -> Array:
        points = np.empty(block.count, POINT)
        kernel, ends = block.function("points"), (at, block.left, block.right)
        if any(self.backend.over_rows(kernel, block.count, points, ends, block.columns)):
            if not block.mended:
                block.mend()
                return self._evaluate(block, at)
            error = block.not_real(at)
            if error is not None:
                raise error
        return points

    def at(self, x: Array) -> Array:
        """Value, one-sided slopes, curvature and the neighbouring kinks, in each row."""
        if self._only is not None:
            return self._evaluate(self._only, x)
        points = np.zeros(self.count, POINT)
        points["below"], points["above"] = -np.inf, np.inf
        for shape in self.shapes:
            rows = slice(None) if shape.positions is None else shape.positions
            if shape.pieces is None:
                points[rows] = self._evaluate(shape.blocks[0], x[rows])
            else:
                points[rows] = self._across_pieces(shape.blocks, shape.pieces, x[rows])
        return points

    def _across_pieces(self, blocks: list[Block], pieces: Pieces, x: Array) -> Array:
        each = np.empty(len(pieces.parents), POINT)
        for block in blocks:
            each[block.members] = self._evaluate(block, x[block.parents])
        left, right = pieces.sides(x)
        points = each[left]
        points["right"], points["bend"] = each["right"][right], np.maximum(points["bend"], each["bend"][right])
        points["below"], points["above"] = pieces.lower[left], pieces.upper[right]
        return points
