"""The last whole units, where amounts must be whole numbers.

The recovery shares a tie in proportion, which may leave the tied users with fractions. Here each of them goes back to
the least amount to which it is indifferent, and the units that this frees are granted whole, in row order. The
objective stays the same, since only users and classes that are indifferent change.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple, cast

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.recovery import Recovery
from symalloc.numeric.methods.subproblem import supplied
from symalloc.numeric.passes.whole import WholeUsers
from symalloc.runtime.lanes import Array, grouped
from symalloc.runtime.tolerances import FIT, HUGE, TIE, TINY


class _TiedUsers(NamedTuple):
    """The users who are indifferent among the whole amounts from `least` to `most`, in row order."""

    rows: Array
    names: Array
    owners: Array  # their classes
    least: Array
    y: Array  # the amounts as they stand, which may be fractional
    most: Array


def grant_last_units(instance: Instance, found: Recovery) -> list[Hashable]:
    """Leave a whole allocation with the users, and return the names of the rows that could as well trade a unit."""
    if not (np.abs(found.x) < HUGE).all():
        return []
    users = cast(WholeUsers, instance.users)
    rows, names, owners, least, y, most = _tied_users(users, found.class_prices)
    ranges = most - least

    def class_sums(values: Array) -> Array:
        return np.bincount(owners, values, len(found.x))

    base = np.rint(found.x - class_sums(y - least))  # the totals with every tied user at its least
    low, high = _indifferent_totals(instance, found, base, base + class_sums(ranges))

    # First bring each class up to its least total. Then grant what is left, as far as each class may take it.
    owed = _fill_in_order(ranges, owners, np.maximum(low - base, 0.0))
    left_over = max(np.rint((found.x - base).sum()) - owed.sum(), 0.0)
    allowed = _fill_in_order(ranges - owed, owners, np.clip(high - base - class_sums(owed), 0.0, left_over))
    granted = owed + _fill_in_order(allowed, np.zeros_like(owners), np.array([left_over]))
    amounts = least + granted
    has_moved = amounts != y
    if has_moved.any():
        users.grant(rows[has_moved], amounts[has_moved])

    # A trade takes two users, one who can give a unit and one who can take it.
    can_give = granted > 0
    can_take = granted < ranges
    trades_within = (class_sums(can_give) > 0) & (class_sums(can_take) > 0) & (class_sums(can_give | can_take) > 1)
    is_tied = trades_within[owners]
    # Between classes, the two totals must be free to move as well.
    x = base + class_sums(granted)
    can_give &= (x > low)[owners]
    can_take &= (x < high)[owners]
    if can_give.any() and can_take.any() and (can_give | can_take).sum() > 1:
        is_tied |= can_give | can_take
    return names[is_tied].tolist()


def _tied_users(users: WholeUsers, class_prices: Array) -> _TiedUsers:
    """Gather the tied users of all parts of the table. One with no least amount gets its own, rounded down."""
    counts, rows_in_parts, *columns = zip(*users.ties(class_prices), strict=True)
    offsets = np.cumsum([0, *counts])
    rows = np.concatenate([own + offset for own, offset in zip(rows_in_parts, offsets, strict=False)])
    order = rows.argsort()
    names, owners, least, y, most = (np.concatenate(column)[order] for column in columns)
    return _TiedUsers(rows[order], names, owners, np.where(least > -HUGE, least, np.floor(y)), y, most)


def _indifferent_totals(instance: Instance, found: Recovery, least: Array, most: Array) -> tuple[Array, Array]:
    """Return the range of whole totals, from `least` to `most`, over which each class's marginal cost is its price.

    The range always includes the whole numbers next to the class's present total.
    """
    mu, _, x_min, x_max = instance.classes
    x, class_prices, capacity_price, _ = found
    bounds = np.clip(least, x_min, x_max), np.clip(most, x_min, x_max)
    tie_width = 2.0 * TIE * (np.abs(class_prices) + abs(capacity_price)) + mu.measured_at(x)["slope_error"] + TINY
    low = np.rint(supplied(instance, class_prices - tie_width, capacity_price, bounds, x))
    high = np.rint(supplied(instance, class_prices + tie_width, capacity_price, bounds, x))
    tolerance = FIT * np.abs(x)
    return np.minimum(low, np.floor(x + tolerance)), np.maximum(high, np.ceil(x - tolerance))


def _fill_in_order(limits: Array, owners: Array, totals: Array) -> Array:
    """Return what each row gets if each owner's rows are filled in order, up to their limits, to make its total."""
    limits = np.minimum(limits, totals[owners])
    order, starts = grouped(owners, len(totals))
    running_sums = np.append(0.0, limits[order].cumsum())
    given_earlier = np.empty(len(limits))
    given_earlier[order] = running_sums[:-1] - running_sums[starts[owners[order]]]
    return np.clip(totals[owners] - given_earlier, 0.0, limits)
