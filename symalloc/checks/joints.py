"""Where the pieces of a function meet, it must be continuous and its slope must turn the right way."""

from __future__ import annotations

import numpy as np

from symalloc.data.rows import Rows, amount
from symalloc.data.schema import VARIABLE
from symalloc.errors import ConvexityError
from symalloc.runtime.blocks import Block
from symalloc.runtime.lanes import HUGE, Array, take
from symalloc.runtime.pieces import Pieces

JOINT_ROUNDING = 1e-11  # of the magnitudes that meet in a joint


def check_joints(rows: Rows, blocks: list[Block], pieces: Pieces) -> None:
    curve, parents = blocks[0].curve, pieces.parents
    ends = np.stack([pieces.lower, pieces.upper])
    values, slopes, bends, nudges = np.empty((4, *ends.shape))
    for block in blocks:
        for side, bound in enumerate((block.lower, block.upper)):
            points = block.inside(bound)
            found, nudges[side, block.members] = block.evaluate(points), np.abs(points - bound)
            values[side, block.members], slopes[side, block.members], bends[side, block.members] = found
    finite = np.abs(ends) < HUGE
    reach = _by_row(np.where(finite, np.abs(ends), 0.0), pieces)
    height = _by_row(np.where(finite & np.isfinite(values), np.abs(values), 0.0), pieces)
    columns = take(tuple(rows.values[name].values for name in curve.columns), parents)
    whole = blocks[0].functions[f"{curve.name}_whole"](ends, *columns)
    sizes = np.where(np.abs(slopes) < HUGE, np.abs(slopes), 0.0)
    turning = np.append(sizes[1, :-1] + sizes[0, 1:], 0.0)
    steep = sizes + np.stack([np.roll(turning, 1), turning])
    slack = JOINT_ROUNDING * (np.abs(values) + steep * np.abs(ends)) + 1e-15 * (height + steep * reach)
    slack += np.where(finite & (nudges > 0), 1e3 * np.abs(slopes) * nudges, 0.0)  # a limit was taken from just inside

    def refuse(mask: Array, points: Array, fault: str, before: Array, after: Array, owners: Array) -> None:
        if mask.any():
            hits = np.flatnonzero(mask)
            k = hits[0] if rows.positions is None else hits[rows.positions[owners[hits]].argmin()]
            row, shape = rows.named(owners[k]), "concave" if curve.role == "eta" else "convex"
            raise ConvexityError(
                f"{curve.role} = {curve.text} is not {shape} in row {row!r}: "
                f"at {VARIABLE[curve.role]} = {amount(points[k])} {fault} from {amount(before[k])} to "
                f"{amount(after[k])}. Keep the bounds to one side of that point, or mend the pieces.",
                curve.role, row, float(points[k]),
            )  # fmt: skip

    inner = ~pieces.first[1:]
    jump = inner & (np.abs(values[1, :-1] - values[0, 1:]) > slack[1, :-1] + slack[0, 1:])
    refuse(jump, pieces.lower[1:], "its value jumps", values[1, :-1], values[0, 1:], parents[1:])
    for side in (0, 1):
        stray = finite[side] & (np.abs(whole[side] - values[side]) > 2 * slack[side])
        refuse(stray, ends[side], "its value jumps", whole[side], values[side], parents)

    # Rounding can leave a sliver where three pieces meet, with the slope of any of them.
    wide = np.flatnonzero(pieces.upper - pieces.lower > 1e-12 * reach)
    left, right = wide[:-1], wide[1:]
    before, after = slopes[1, left], slopes[0, right]
    blur = np.nan_to_num(np.abs(bends[1, left]) + np.abs(bends[0, right]), posinf=0.0) * np.abs(pieces.lower[right])
    far = np.fmin(np.abs(slopes), HUGE)
    turn = (after - before) * (1.0 if curve.role == "eta" else -1.0)
    wrong = (parents[left] == parents[right]) & (
        turn
        > JOINT_ROUNDING * (sizes[1, left] + sizes[0, right])
        + 1e-14 * np.minimum(blur, 1e6 * (far[0, left] + far[1, right]))
    )
    refuse(wrong, pieces.lower[right], "its slope turns the wrong way,", before, after, parents[right])


def _by_row(sizes: Array, pieces: Pieces) -> Array:
    """The largest size in each piece's row."""
    return np.maximum.reduceat(sizes.max(axis=0), np.flatnonzero(pieces.first))[pieces.parents]
