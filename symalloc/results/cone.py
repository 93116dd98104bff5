"""The rows of the critical cone: the second-order model of each on either side, and how ties share a step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.results.active_set import Placement
from symalloc.results.slopes import SLIVER, Slopes
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE, SETTLED, STEEP, TINY

UP = 1
STILL = 0
DOWN = -1
TIE_SENSITIVITY = 1e6  # a tied user counts as so many times more sensitive than all the curved rows together


class Side(NamedTuple):
    """Rows on one side of their amounts. The curvature is infinite where a row may not move to that side."""

    curvature: Array
    uses: Array  # the slopes, with a line for each binding capacity
    fall: Array  # how far the piece reaches below the amount, within the bounds
    rise: Array


def use_slopes(slopes: Slopes, side: str, rows: Array, capacities: Array) -> Array:
    """Return the slopes of these rows' uses, with a line for each capacity in the mask `capacities`."""
    lines = np.zeros((int(capacities.sum()), len(rows)))
    for line, k in zip(lines, np.flatnonzero(capacities).tolist(), strict=True):
        if k in slopes.uses:
            line[:] = np.nan_to_num(slopes.uses[k][side][rows])
    return lines


class Moves:
    """The ways in which some rows of a table may move."""

    def __init__(self, placed: Placement, rows: Array, binding: Array) -> None:
        self.up = _side_of(placed, rows, binding, UP)
        self.down = _side_of(placed, rows, binding, DOWN)
        may_rise = np.isfinite(self.up.curvature)
        may_fall = np.isfinite(self.down.curvature)
        self.first_ways = np.where(may_rise, UP, np.where(may_fall, DOWN, STILL))
        # A smooth row has one model for both sides, so its way does not matter.
        same_curvature = np.isclose(self.up.curvature, self.down.curvature, SETTLED, 0.0)
        self.smooth = may_rise & may_fall & same_curvature & (self.up.uses == self.down.uses).all(axis=0)

    def side(self, ways: Array) -> Side:
        """Return the model of each row on the side to which it moves."""
        chosen = Side(*(np.where(ways == DOWN, down, up) for up, down in zip(self.up, self.down, strict=True)))
        return chosen._replace(curvature=np.where(ways == STILL, np.inf, chosen.curvature))


def _side_of(placed: Placement, rows: Array, binding: Array, way: int) -> Side:
    table = placed.table
    amounts = placed.amounts
    beside = placed.slopes
    if table.functions.has_pieces:
        nudged = amounts + way * (2.0 * SLIVER * np.abs(amounts) + TINY)
        beside = table.functions.at(nudged, nudged)
    curvature = beside.curvature(placed.multipliers.capacities).clip(-STEEP, STEEP)
    curvature[np.abs(curvature) < 1 / HUGE] = 0.0
    allowed = (placed.may_rise if way == UP else placed.may_fall) & ~np.isnan(curvature)
    return Side(
        np.where(allowed, curvature, np.inf)[rows],
        use_slopes(placed.slopes, "right" if way == UP else "left", rows, binding),
        np.maximum(amounts - np.maximum(beside.below, table.lower), 0.0)[rows],
        np.maximum(np.minimum(beside.above, table.upper) - amounts, 0.0)[rows],
    )


def optional_capacities(users: Placement, classes: Placement, binding: Array, equalities: Array) -> Array:
    """Return whether each binding capacity may come loose: it is an inequality whose price no row can feel."""
    felt = [users.feels_price(k) or classes.feels_price(k) for k in np.flatnonzero(binding).tolist()]
    return ~equalities[binding] & np.logical_not(felt)


def tie_curvatures(codes: Array, users: Side, classes: Side, kept: Array) -> tuple[Array, Array]:
    """Return slight curvatures for the users and the classes that have none, and zero for the others.

    With them, tied classes share a step in proportion to their rooms, and then so do the tied users of each.
    """
    count = len(classes.curvature)
    tied = users.curvature == 0.0
    if not tied.any():
        return np.zeros(len(codes)), np.zeros(count)

    def over_ties(values: Array) -> Array:
        return np.bincount(codes[tied], values[tied], count)

    rooms = users.fall + users.rise
    class_rooms = np.minimum(classes.fall, over_ties(users.fall)) + np.minimum(classes.rise, over_ties(users.rise))
    tied_classes = (classes.curvature == 0.0) & (class_rooms > 0.0)
    # Endless rooms take it all, equally. Several capacities leave too few digits for that, and set no rule.
    finite = np.append(rooms[tied], class_rooms[tied_classes])
    endless = (finite[finite < HUGE].max(initial=0.0) or 1.0) / (SETTLED if kept.sum() <= 1 else 1.0)
    rooms = rooms.clip(1 / HUGE, endless)
    class_rooms = class_rooms.clip(1 / HUGE, endless)

    # A step is the sensitivity times the slope of the use, so that slope is divided out.
    slopes = np.abs(users.uses + classes.uses[:, codes])[kept]
    steepest = slopes.max(axis=1, initial=0.0, keepdims=True)
    steepness = np.nan_to_num(slopes / steepest).max(axis=0, initial=0.0)
    steepness[steepness == 0.0] = 1.0
    weights = rooms / steepness

    curvatures = np.abs(np.append(users.curvature, classes.curvature))
    others = (1.0 / curvatures[curvatures > 0.0]).sum() or 1.0
    shares = np.where(tied_classes, class_rooms / over_ties(rooms), 1.0)
    least = (weights * steepness**2 * shares[codes])[tied].min()
    sensitivities = weights * (TIE_SENSITIVITY * others / least)
    # A class's curvature acts in series with its users', and so cuts their joint sensitivity down to its own room.
    class_ties = np.where(tied_classes, np.maximum(1.0 / shares - 1.0, 0.0) / over_ties(sensitivities), 0.0)
    return np.where(tied, 1.0 / sensitivities, 0.0), class_ties
