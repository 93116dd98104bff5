"""The critical cone of a problem with limits, as a sparse quadratic programme. `marginal.py` says what the cone is.

Its unknowns are the moves of the users and of the classes, and those of the totals that may leave their bounds. Its
equations are the binding capacities, the classes' balances, and the segments of the limits.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from symalloc.results.active_set import Placement
from symalloc.results.cone import DOWN, UP, Moves, optional_capacities
from symalloc.results.least_loss import LeastLoss, line_scales
from symalloc.results.margins import Margins
from symalloc.results.segments import Segments
from symalloc.runtime.lanes import Array


class _Unknowns(NamedTuple):
    """Some unknowns of the programme. Each moves one row or total, the way of its sign."""

    places: Array
    ways: Array
    curvature: Array
    either_way: Array  # whether it may be negative
    uses: Array  # the slopes, with a line for each binding capacity


def _unknowns_of(moves: Moves) -> _Unknowns:
    """Return one unknown for each smooth row, and one for each side to which any other row may move."""
    rising = np.flatnonzero(np.isfinite(moves.up.curvature))
    falling = np.flatnonzero(np.isfinite(moves.down.curvature) & ~moves.smooth)
    places = np.append(rising, falling)
    return _Unknowns(
        places,
        np.repeat([float(UP), float(DOWN)], [len(rising), len(falling)]),
        np.append(moves.up.curvature[rising], moves.down.curvature[falling]),
        moves.smooth[places],
        np.hstack([moves.up.uses[:, rising], moves.down.uses[:, falling]]),
    )


def _loose_totals(segments: Segments, users: Placement) -> _Unknowns:
    """Return an unknown for each binding total whose price no user can feel, as that may leave its bound."""
    places = np.flatnonzero(~(segments.at_lower & segments.at_upper) & ~segments.is_felt(users))
    ways = np.where(segments.at_upper[places], float(DOWN), float(UP))
    return _Unknowns(places, ways, np.zeros(len(places)), np.zeros(len(places), bool), np.zeros((0, len(places))))


def _selection(rows: Array, count: int, signs: Array) -> Any:
    """Return the sparse matrix with `count` lines, in which each column has its sign in the line that `rows` gives."""
    from scipy import sparse

    return sparse.csr_array((signs, (rows, np.arange(len(rows)))), shape=(count, len(rows)))


class LimitedCone:
    """The steps that lose nothing to first order at the multipliers of these placements."""

    def __init__(self, margins: Margins, users: Placement, classes: Placement) -> None:
        from scipy import sparse

        self.binding = margins.binding
        class_count = len(classes.amounts)
        segments = Segments(margins.limits)
        of_users = _unknowns_of(Moves(users, np.arange(len(users.amounts)), self.binding))
        of_classes = _unknowns_of(Moves(classes, np.arange(class_count), self.binding))
        of_totals = _loose_totals(segments, users)
        loose_capacities = np.flatnonzero(optional_capacities(users, classes, self.binding, margins.equalities))
        slack_count = len(loose_capacities)

        self.user_moves = _selection(of_users.places, len(users.amounts), of_users.ways)
        # A total, or a capacity's slack, moves in units of what one user's unit uses, so that no unit matters.
        total_units = line_scales(segments.uses)[of_totals.places]
        total_moves = _selection(of_totals.places, segments.count, of_totals.ways * total_units)
        slack_units = line_scales(sparse.coo_array(np.hstack([of_users.uses, of_classes.uses])))[loose_capacities]
        capacities = [
            sparse.csr_array(of_users.uses * of_users.ways),
            sparse.csr_array(of_classes.uses * of_classes.ways),
            None,
            _selection(loose_capacities, int(self.binding.sum()), slack_units),
        ]
        balances = [
            _selection(margins.users.codes[of_users.places], class_count, of_users.ways),
            _selection(of_classes.places, class_count, -of_classes.ways),
            None,
            None,
        ]
        limits = [segments.uses @ self.user_moves, None, -segments.differences @ total_moves, None]
        unknowns = of_users, of_classes, of_totals
        self.programme = LeastLoss(
            sparse.csr_array(sparse.bmat([capacities, balances, limits])),
            np.concatenate([*(own.curvature for own in unknowns), np.zeros(slack_count)]),
            np.concatenate([*(own.either_way for own in unknowns), np.zeros(slack_count, bool)]),
        )
        self.other_equations = class_count + segments.count

    def best_step(self, growth: Array) -> Array | None:
        """Return the users' step for this growth of the capacities, or None if none was found."""
        step = self.programme.solve(np.append(growth[self.binding], np.zeros(self.other_equations)))
        return None if step is None else self.user_moves @ step[: self.user_moves.shape[1]]
