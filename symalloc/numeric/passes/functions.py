"""A function over all its rows, such as `mu` or `phi` over the classes. Its rows may be of several shapes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.points import POINT
from symalloc.runtime.lanes import Array, Lane, larger, smaller


class Function:
    """A function of one amount in each of `count` rows, with a block for each shape. It is zero in other rows.

    An `aligned` function is a single block, and takes its amounts in the order of that block's rows, not the caller's.
    """

    def __init__(self, blocks: list[Block], count: int, backend: Backend, aligned: bool = False) -> None:
        self.blocks = blocks
        self.count = count
        self.backend = backend
        self.absent = not blocks and count > 0
        degrees = [block.curve.degree for block in blocks]
        self.quadratic = None not in degrees  # of degree two at most
        self.affine = self.quadratic and 2 not in degrees
        self.places = [None if aligned else block.rows.positions for block in blocks]  # of each block's rows
        in_one_block = len(blocks) == 1 and self.places[0] is None
        self.only_block = blocks[0] if in_one_block else None  # the block that holds all the rows, in order

    def subset(self, chosen: Array) -> Function:
        """Return the function on the `chosen` rows, which must not descend, and may repeat."""
        if self.only_block is not None:
            is_all = len(chosen) == self.count and (np.diff(chosen) == 1).all()
            return self if is_all else Function([self.only_block.subset(chosen)], len(chosen), self.backend, True)
        part = Function([], len(chosen), self.backend)
        part.absent, part.quadratic, part.affine = self.absent, self.quadratic, self.affine
        for block, rows in zip(self.blocks, self.places, strict=True):
            in_block = np.full(self.count, -1)
            in_block[rows] = np.arange(block.count)
            if len(places := np.flatnonzero(in_block[chosen] >= 0)):
                part.blocks.append(block.subset(in_block[chosen[places]]))
                part.places.append(places)
        return part

    def at(self, x: Array) -> Array:
        """Return a POINT for each row, without error bounds. Raise a DomainError where the function is not real."""
        return self._points(x, False)

    def measured_at(self, x: Array) -> Array:
        """Return a POINT for each row, with error bounds. It holds NaN where the function is not real."""
        return self._points(x, True)

    def _points(self, x: Array, measured: bool) -> Array:
        """Return a POINT for each row. Subclasses override this."""
        points = np.empty(self.count, POINT)
        if self.only_block is not None:
            return self._evaluate(self.only_block, x, measured, points)
        points[:] = 0.0
        points["below"] = -np.inf
        points["above"] = np.inf
        for block, rows in zip(self.blocks, self.places, strict=True):
            points[rows] = self._evaluate(block, x[rows], measured, np.zeros(block.count, POINT))
        return points

    def _evaluate(self, block: Block, at: Array, measured: bool, points: Array) -> Array:
        """Fill and return one block's `points`. The first NaN makes the block find its trusted range."""
        kernel = block.function("points")
        failed = self.backend.over_rows(kernel, block.count, points, at, block.ends, block.columns, measured)
        if failed:
            if not block.has_trusted_range:
                block.find_trusted_range()
                return self._evaluate(block, at, measured, points)
            if not measured:  # the certificate takes NaN as it comes
                block.refuse_unreal(at)
        return points


class Classes(NamedTuple):
    """The classes' side of a problem: their cost, their use, and their bounds as narrowed by their users' bounds."""

    mu: Function
    phi: Function
    x_min: Array
    x_max: Array

    @property
    def has_own_use(self) -> bool:
        """Whether the use is the users' own, so that `phi` here is zero."""
        return self.phi.absent


def marginal_cost(mu: Lane, phi: Lane, price: float) -> tuple[Lane, Lane, Lane, Lane]:
    """Return the derivatives of mu + price*phi, from a POINT of each and the capacity price.

    They are the left slope, the right slope and the curvature. Last comes the magnitude that may cancel in the slope.
    """
    left = mu["left"] + price * phi["left"]
    right = mu["right"] + price * phi["right"]
    curvature = larger(mu["curvature"] + price * phi["curvature"], 0.0)
    cancelled = smaller(abs(mu["left"]), abs(price * phi["left"]))
    return left, right, curvature, cancelled
