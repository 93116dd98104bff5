"""Checking that an answer lies where the pieces that were solved equal the function as written.

A switch is an expression whose sign selects a formula, such as the difference of the two terms of a Min. The pieces
end at the roots that a search found. If a switch has another sign at a row's amount than in the middle of that
amount's piece, the search missed a root. `analysis/envelopes.py` says why no other amount matters.
"""

from __future__ import annotations

import numpy as np

from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.user_groups import Allocation
from symalloc.runtime.lanes import Array, take
from symalloc.runtime.tolerances import CROSSING, TIE


def _missed_in_block(block: Block, amounts: Array) -> list[str]:
    """Return a message for the first row whose amount lies past a missed crossing, if there is such a row."""
    curve = block.curve
    if curve.pieces is None or not curve.pieces.switches or curve.title.nonconvex:
        return []
    pieces = block.pieces
    is_outside = (amounts[pieces.parents] < pieces.lower) | (amounts[pieces.parents] > pieces.upper)
    occupied = np.flatnonzero(~is_outside)
    rows = pieces.parents[occupied]
    lower = pieces.lower[occupied]
    upper = pieces.upper[occupied]
    columns = take(tuple(block.rows.values[name].values for name in curve.columns), rows)

    # The ends of a piece are known only to CROSSING, so the sign is read a little inside them.
    y = amounts[rows]
    clearance = np.fmin(CROSSING * np.abs(y), 0.25 * (upper - lower))
    inside = np.clip(y, lower + clearance, upper - clearance)
    is_missed = np.zeros(block.count, bool)
    for k in range(curve.pieces.switches):
        switch = block.function(f"switch{k + 1}")
        value, size = switch(inside, *columns)
        middle_value, _ = switch(pieces.middle[occupied], *columns)
        agrees = np.sign(value) * np.sign(middle_value) > 0.0
        is_zero = np.abs(value) - TIE * size <= 0.0
        is_missed[rows[~(agrees | is_zero)]] = True
    if not is_missed.any():
        return []
    return [f"symalloc missed a kink of {curve.stated} in row {block.rows.named(block.rows.first(is_missed))!r}."]


def missed_crossings(allocation: Allocation) -> list[str]:
    """Return a message for each of the users' blocks in which a missed crossing matters at this allocation."""
    messages = []
    for user_group, amounts in zip(allocation.user_groups, allocation.amounts, strict=True):
        for block in (user_group.block.origin, user_group.block):
            if block:
                messages += _missed_in_block(block, amounts)
    return messages
