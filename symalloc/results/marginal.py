"""Where one more unit of capacity would go, from the optimality conditions."""

from __future__ import annotations

import numpy as np

from symalloc.results.margins import ClassMargins, UserMargins
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE

INDIFFERENT = 1e-7  # a slope this near to its price, relatively, is at the margin


def _at_margin(slope: Array, price: Array, scale: Array) -> Array:
    return np.abs(slope - price) <= INDIFFERENT * (np.abs(price) + scale)


def _by_room(rooms: Array, endless_somewhere: Array | bool) -> Array:
    return np.where(endless_somewhere, rooms >= HUGE, rooms)


def marginal_allocation(users: UserMargins, classes: ClassMargins, equal: bool) -> Array:
    """The derivative as the capacity grows. Lowering the capacity price moves each class along `phi`'s slope."""
    count, codes, eta, y = len(classes.x), users.codes, users.eta, users.y
    if (classes.capacity_price == 0 and not equal) or not np.isfinite(classes.capacity_price):
        return np.zeros(len(y)) if classes.capacity_price == 0 else np.full(len(y), np.nan)
    with np.errstate(all="ignore"):
        grows = classes.phi["right"] > 0
        use_slope = np.where(grows, classes.phi["right"], np.minimum(classes.phi["left"], 0.0))
        cancelled = np.minimum(np.abs(classes.mu["left"]), np.abs(classes.capacity_price * classes.phi["left"]))
        free = np.where(grows, ~classes.at_upper, ~classes.at_lower)
        free &= _at_margin(np.where(grows, classes.right, classes.left), classes.prices, cancelled)

        up, inside = grows[codes], ~users.at_lower & ~users.at_upper & (eta["left"] == eta["right"])
        moving = _at_margin(np.where(up, eta["right"], eta["left"]), users.prices, cancelled[codes]) & np.where(
            up, ~users.at_upper, ~users.at_lower
        )
        moving |= inside
        tied = moving & (eta["bend"] == 0)
        rates = np.where(moving & ~tied, 1 / eta["bend"], 0.0)
        kinked = eta["left"] != eta["right"]
        low = np.where(kinked & up, y, np.maximum(eta["below"], users.lower))
        high = np.where(kinked & ~up, y, np.minimum(eta["above"], users.upper))
        rooms = np.where(tied, high - low, 0.0)
        has_ties = users.sums(rooms, count) > 0
        weights = np.where(has_ties[codes], _by_room(rooms, (users.sums(rooms, count) >= HUGE)[codes]), rates)

        stiffness = np.where(has_ties, 0.0, 1 / users.sums(rates, count)) + classes.bend
        jumps = free & (stiffness == 0) & (use_slope != 0)
        if jumps.any():  # indifferent classes take it all, by room
            least, most = (classes.x + users.sums(np.where(tied, end - y, 0.0), count) for end in (low, high))
            least = np.max([least, classes.lower, classes.mu["below"], classes.phi["below"]], axis=0)
            most = np.min([most, classes.upper, classes.mu["above"], classes.phi["above"]], axis=0)
            room = np.where(jumps, most - least, 0.0)
            moves = np.sign(use_slope) * _by_room(room, bool((room >= HUGE).any()))
        else:
            moves = np.where(free & (use_slope != 0), use_slope / stiffness, 0.0)
        per_weight = moves / (use_slope @ moves) / users.sums(weights, count)
        return np.where(np.isfinite(per_weight), per_weight, 0.0)[codes] * weights + 0.0
