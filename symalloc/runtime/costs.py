"""The classes' functions `mu` and `phi`, evaluated for all classes at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.runtime.backend import Backend
from symalloc.runtime.blocks import Block
from symalloc.runtime.kernels import POINT
from symalloc.runtime.lanes import Array
from symalloc.runtime.pieces import Pieces

FEW_ROWS = 10_000  # too few for threads, so the kernel is called directly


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
        self._kernel = self._only.function("points") if self._only is not None and count < FEW_ROWS else None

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

    def at(self, x: Array, spare: Array | None = None) -> Array:
        """Value, one-sided slopes, curvature and the neighbouring kinks, in each row. It may overwrite `spare`."""
        if (block := self._only) is not None:
            if self._kernel is not None:
                points = np.empty(self.count, POINT) if spare is None else spare
                if not self._kernel(0, self.count, points, (x, block.left, block.right), block.columns):
                    return points
            return self._evaluate(block, x)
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
