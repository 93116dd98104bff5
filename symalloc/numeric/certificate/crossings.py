"""Whether an answer lies where the pieces that were solved are the function as written.

It may not if the search for crossings missed one. ``analysis/envelopes.py`` says why no other amount matters.
"""

from __future__ import annotations

import numpy as np

from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.user_groups import Allocation
from symalloc.runtime.lanes import Array, take
from symalloc.runtime.tolerances import CROSSING, TIE


def doubts_at(block: Block, amounts: Array) -> list[str]:
    curve = block.curve
    if curve.pieces is None or not curve.pieces.switches or curve.title.nonconvex:
        return []
    pieces = block.pieces
    held = np.flatnonzero(~((amounts[pieces.parents] < pieces.lower) | (amounts[pieces.parents] > pieces.upper)))
    rows, lower, upper = pieces.parents[held], pieces.lower[held], pieces.upper[held]
    y, columns = amounts[rows], take(tuple(block.rows.values[name].values for name in curve.columns), rows)
    clearance = np.fmin(CROSSING * np.abs(y), 0.25 * (upper - lower))
    stray = np.zeros(block.count, bool)
    for k in range(curve.pieces.switches):
        switch = block.function(f"switch{k + 1}")
        value, size = switch(np.clip(y, lower + clearance, upper - clearance), *columns)
        agrees = np.sign(value) * np.sign(switch(pieces.middle[held], *columns)[0]) > 0.0
        stray[rows[~(agrees | (np.abs(value) - TIE * size <= 0.0))]] = True
    if not stray.any():
        return []
    return [f"symalloc missed a kink of {curve.stated} in row {block.rows.named(block.rows.first(stray))!r}."]


def missed_crossings(allocation: Allocation) -> list[str]:
    pairs = zip(allocation.user_groups, allocation.amounts, strict=True)
    blocks = [
        (block, amounts)
        for user_group, amounts in pairs
        for block in (user_group.block.origin, user_group.block)
        if block
    ]
    return [doubt for block, amounts in blocks for doubt in doubts_at(block, amounts)]
