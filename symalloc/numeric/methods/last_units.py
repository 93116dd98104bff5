"""The last whole units. A search shares a tie in proportion; here the tied users get them in row order."""

from __future__ import annotations

from collections.abc import Hashable
from typing import cast

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.recovery import Recovery
from symalloc.numeric.methods.subproblem import supplied
from symalloc.numeric.passes.whole import WholeUsers
from symalloc.runtime.lanes import Array, grouped
from symalloc.runtime.tolerances import FIT, HUGE, TIE, TINY


def _in_turn(rooms: Array, owners: Array, totals: Array) -> Array:
    """Fill the rooms of each owner in order, until they hold its total."""
    rooms, (order, starts) = np.minimum(rooms, totals[owners]), grouped(owners, len(totals))
    filled, before = np.append(0.0, rooms[order].cumsum()), np.empty(len(rooms))
    before[order] = filled[:-1] - filled[starts[owners[order]]]
    return np.clip(totals[owners] - before, 0.0, rooms)


def _indifferent_totals(instance: Instance, found: Recovery, least: Array, most: Array) -> tuple[Array, Array]:
    """Within these, the totals at which each class's marginal cost is its price."""
    (mu, _, x_min, x_max), x = instance.classes, found.x
    bounds, costs = (np.clip(least, x_min, x_max), np.clip(most, x_min, x_max)), mu.measured_at(x)
    blur = 2.0 * TIE * (np.abs(found.prices) + abs(found.price)) + costs["slope_error"] + TINY
    low, high = (np.rint(supplied(instance, found.prices + side * blur, found.price, bounds, x)) for side in (-1, 1))
    slack = FIT * np.abs(x)
    return np.minimum(low, np.floor(x + slack)), np.maximum(high, np.ceil(x - slack))


def grant_last_units(instance: Instance, found: Recovery) -> list[Hashable]:
    """Leave a whole allocation with the users. Returns the rows that could as well trade a unit."""
    users, count = cast(WholeUsers, instance.users), len(found.x)
    if not (np.abs(found.x) < HUGE).all():
        return []
    parts = users.ties(found.prices)
    offsets = np.cumsum([0, *(part.count for part in parts)])
    rows = np.concatenate([part.rows + offset for part, offset in zip(parts, offsets, strict=False)])
    order = rows.argsort()
    names, owners, least, y, most = (np.concatenate(field)[order] for field in list(zip(*parts, strict=True))[2:])
    least = np.where(least > -HUGE, least, np.floor(y))

    def sums(values: Array) -> Array:
        return np.bincount(owners, values, count)

    base, rooms = np.rint(found.x - sums(y - least)), most - least
    low, high = _indifferent_totals(instance, found, base, base + sums(rooms))
    owed = _in_turn(rooms, owners, np.maximum(low - base, 0.0))
    left = np.rint((found.x - base).sum()) - owed.sum()
    allowed = _in_turn(rooms - owed, owners, np.clip(high - base - sums(owed), 0.0, max(left, 0.0)))
    granted = owed + _in_turn(allowed, 0 * owners, np.array([max(left, 0.0)]))
    if (moved := least + granted != y).any():
        users.grant(rows[order][moved], (least + granted)[moved])

    gives, takes, x = granted > 0, granted < rooms, base + sums(granted)
    within = ((sums(gives) > 0) & (sums(takes) > 0) & (sums(gives | takes) > 1))[owners]
    gives, takes = gives & (x > low)[owners], takes & (x < high)[owners]
    across = gives.any() and takes.any() and (gives | takes).sum() > 1
    return names[within | (across & (gives | takes))].tolist()
