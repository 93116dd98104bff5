"""Where the pieces of a function meet, it must be continuous and its slope must turn the right way."""

from __future__ import annotations

import numpy as np

from symalloc.data.rows import Rows, format_amount
from symalloc.errors import ConvexityError
from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.pieces import Pieces
from symalloc.numeric.proofs.refusals import other_method
from symalloc.runtime.lanes import Array, take
from symalloc.runtime.tolerances import CONTINUITY, HUGE, SETTLED, STEEP, TIE

MARGIN = 16.0  # on the estimates of rounding


def check_breakpoints(block: Block, backend: Backend) -> None:
    """Where the pieces are few, a pass first picks out the rows that are not plainly right."""
    if block.curve.pieces is not None and not block.curve.pieces.tabled:
        suspect, sign = np.empty(block.count, bool), 1.0 if block.curve.title.role == "eta" else -1.0
        if not backend.over_rows(block.function("breakpoints"), block.count, block.ends, block.columns, sign, suspect):
            return
        block = block.subset(np.flatnonzero(suspect), with_values=True)
    _check_listed(block.rows, block.listing(), block.pieces)


def _check_listed(rows: Rows, listing: Block, pieces: Pieces) -> None:
    """Every tolerance is relative to what meets at the joint, and none to the width of the bounds."""
    curve, parents, ends = listing.curve, pieces.parents, np.stack([pieces.lower, pieces.upper])
    listing.find_trusted_range()
    points = np.stack([listing.measure(bound) for bound in ends])
    columns = take(tuple(rows.values[name].values for name in curve.columns), parents)
    whole = np.broadcast_to(listing.function("as_written")(ends, *columns), ends.shape)
    values, slopes, inner = points["value"], points["left"], ~pieces.first[1:]
    sizes = np.where(np.abs(slopes) < STEEP, np.abs(slopes), 0.0)
    turning = np.append(np.where(inner, sizes[1, :-1] + sizes[0, 1:], 0.0), 0.0)
    steep = sizes + np.stack([np.roll(turning, 1), turning]) + MARGIN * np.nan_to_num(points["slope_error"], posinf=0.0)
    slack = CONTINUITY * np.abs(values) + MARGIN * (
        points["value_error"] + points["shortfall"] + TIE * steep * np.abs(ends)
    )

    def refuse(mask: Array, at: Array, fault: str, sides: tuple[Array, Array], owners: Array) -> None:
        if mask.any():
            hits = np.flatnonzero(mask)
            k = hits[0] if rows.positions is None else hits[rows.positions[owners[hits]].argmin()]
            row, title = rows.named(owners[k]), curve.title
            before, after = (format_amount(title.sign * side[k] + 0.0) for side in sides)
            message = (
                f"{curve.stated} is not {title.convexity} in row {row!r}: at {title.variable} = {format_amount(at[k])} "
                f"{fault} from {before} to {after}. Keep the bounds to one side of that point, or mend the pieces."
                + other_method(title)
            )
            raise ConvexityError(message, title.name, row, float(at[k]))

    # A kink that is computed may miss by as much as moves the values by their rounding.
    reach = np.nan_to_num(slack[1] + slack[0], posinf=0.0) - CONTINUITY * np.nan_to_num(np.abs(values), posinf=0.0).sum(
        axis=0
    )
    width = pieces.upper - pieces.lower
    sliver = (width <= SETTLED * np.abs(ends).max(axis=0)) | (
        (width * steep.max(axis=0) <= reach) & _is_dwarfed(width, pieces)
    )
    jump = inner & (np.abs(values[1, :-1] - values[0, 1:]) > slack[1, :-1] + slack[0, 1:])
    jump |= inner & (np.isinf(values[1, :-1]) != np.isinf(values[0, 1:]))
    refuse(jump, pieces.lower[1:], "its value jumps", (values[1, :-1], values[0, 1:]), parents[1:])
    beside = slack + np.stack([np.append(0.0, inner * slack[1, :-1]), np.append(inner * slack[0, 1:], 0.0)])
    for side in (0, 1):
        stray = (np.abs(ends[side]) < HUGE) & (np.abs(whole[side] - values[side]) > 2 * beside[side])
        stray |= np.isinf(values).all(axis=0) & np.isfinite(whole[side])
        refuse(stray, ends[side], "its value jumps", (whole[side], values[side]), parents)

    # Rounding can leave a sliver where three pieces meet, with the slope of any of them.
    wide = np.flatnonzero(~sliver)
    left, right = wide[:-1], wide[1:]
    before, after = points[1, left], points[0, right]
    errors = np.nan_to_num(before["slope_error"] + after["slope_error"], posinf=0.0)
    turn = (after["left"] - before["left"]) * (1.0 if curve.title.role == "eta" else -1.0)
    wrong = (parents[left] == parents[right]) & (
        turn > CONTINUITY * (sizes[1, left] + sizes[0, right]) + MARGIN * errors
    )
    refuse(
        wrong, pieces.lower[right], "its slope turns the wrong way,", (before["left"], after["left"]), parents[right]
    )


def _is_dwarfed(width: Array, pieces: Pieces) -> Array:
    """Whether a piece is far narrower than its row."""
    return width <= SETTLED * np.maximum.reduceat(width, np.flatnonzero(pieces.first))[pieces.parents]
