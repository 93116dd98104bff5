"""Finding the amounts that float64 leaves undetermined, although the gap of `gap.py` is small.

Move an amount by a `step`, the accuracy that is wanted. Its excess after the step is how far its slope, with the
error bound added, may then still be past its price in the direction of the move. If that is positive, the move may
lose nothing. That alone does not matter, since the constraints may fix the amount. It matters if the step can be
traded, so that the constraints still hold and the excesses of all who move have a positive sum:

- between two users of one class;
- between users of two classes, whose totals move with them, with excesses counted for each unit of the capacity;
- by one user and its class alone, if the capacity is free or the move does not use it.

A trade in which all are affine is a true tie, and is not reported. The search has three stages: `screen_classes`
works on sums by class, `find_suspects` on the users' rows, and `undetermined_among` on pairs of suspects.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.classes import net_of_costs
from symalloc.numeric.certificate.gains import Measure
from symalloc.numeric.certificate.users import AuditPrices, allocated_rows
from symalloc.numeric.passes.functions import Classes
from symalloc.numeric.passes.user_groups import Allocation
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, Cells, Lane, clip, lane_max, lane_sum, lanes, larger, put, smaller, where
from symalloc.runtime.tolerances import MOST_SENSITIVITY

MOST_SUSPECTS = 300  # So many rows are taken from one block, and twice as many are compared in all.


class Suspect(NamedTuple):
    """A suspect is a user whose amount may be undetermined."""

    down: float  # its excess after a step down
    up: float  # its excess after a step up
    class_code: int
    is_curved: bool
    row: Hashable


def screen_classes(
    audit: Array,
    class_excesses: Array,
    costs: tuple[Array, Array],
    capacity_is_free: bool,
    own_use_slope: float,
    partner_excesses: Array,
) -> float:
    """Return how many classes need a closer look, and store the greatest excess of a partner for each one's users.

    `own_use_slope` is 1 if users have uses of their own, since their excesses are then already for one unit of use.
    Otherwise it is 0, and the slope of the class's `phi` converts them.
    """
    mu, phi = costs
    greatest_per_use = 0.0 if capacity_is_free else -inf
    for i in lanes(0, len(audit)):
        user_excess = larger(audit[i]["curved_excess"], audit[i]["affine_excess"])
        use_slope = abs(phi[i]["right"]) + own_use_slope
        per_use = larger((user_excess + class_excesses[i]) / use_slope, -inf)
        greatest_per_use = lane_max(greatest_per_use, where(use_slope == 0.0, -inf, per_use))

    suspicious = 0.0
    for i in lanes(0, len(audit)):
        users = audit[i]
        user_excess = larger(users["curved_excess"], users["affine_excess"])
        use_slope = abs(phi[i]["right"]) + own_use_slope
        outside_excess = larger(class_excesses[i] + where(use_slope == 0.0, 0.0, use_slope * greatest_per_use), -inf)
        partner_excess = larger(user_excess, outside_excess)
        put(partner_excesses, i, partner_excess)
        class_is_curved = (mu[i]["curved"] != 0.0) | ((phi[i]["curved"] != 0.0) & (not capacity_is_free))
        curved_user_trades: Lane = users["curved_excess"] + partner_excess > 0.0
        curved_class_trades = class_is_curved & (user_excess + outside_excess > 0.0)
        suspicious = lane_sum(suspicious, where(curved_user_trades | curved_class_trades, 1.0, 0.0))
    return suspicious


def _measured_excesses(measure: Measure, y: Array, bounds: tuple[Cells, Cells], price: Cells, step: float) -> Array:
    """Return the excesses after a step down and after a step up, as two lines, from the slopes at those points."""
    lower, upper = bounds
    excesses = []
    for side, bound, slope in ((-1.0, lower, "right"), (1.0, upper, "left")):
        can_move = side * (bound - y) > step
        there = measure(np.where(can_move, y + side * step, y))
        excess = smaller(side * (there[slope] - price) + there["slope_error"], inf)
        # A slope that underflows keeps its sign. That decides against a price of zero, but not against its like.
        sign_decides = (
            (price == 0.0) & (there["slope_error"] < 1 / MOST_SENSITIVITY) & (np.signbit(there[slope]) == (side > 0))
        )
        excess = np.where(sign_decides & (there["curved"] != 0.0), 0.0, excess)
        excesses.append(np.where(can_move, excess, -inf))
    return np.array(excesses)


def _per_use(excesses: Array, use_slope: Array) -> Array:
    """Turn the excesses down and up into those toward less use and toward more, for each unit of use."""
    return smaller(np.where(use_slope < 0.0, excesses[::-1], excesses) / np.abs(use_slope), inf)


def find_suspects(allocation: Allocation, terms: AuditPrices, step: float, partner_excesses: Array) -> list[Suspect]:
    """Return the users who could trade a step with their class's best partner. Curved ones are taken first."""
    suspects = []
    for user_group, allocated in allocated_rows(allocation, terms.price):
        block = user_group.block.subset(np.arange(user_group.block.count))
        codes = user_group.codes
        y = clip(allocated.y, *block.bounds())
        measure = functools.partial(block.measure, price=terms.price)
        excesses = _measured_excesses(measure, y, block.bounds(), terms.prices[codes], step)
        is_curved = measure(y)["curved"] != 0.0
        if block.curve.has_own_use:
            use_slope = -block.measure(y, 1.0, 0.0)["left"]
            # A user that takes no more capacity as it moves needs no partner.
            without_use = np.where(is_curved & (excesses > 0.0), inf, -inf)
            excesses = np.where(use_slope != 0.0, _per_use(excesses, use_slope), without_use)
        down, up = excesses
        greatest = excesses.max(axis=0)
        chosen = np.flatnonzero(greatest + partner_excesses[codes] > 0.0)
        order = np.lexsort((-greatest[chosen], ~is_curved[chosen]))
        for k in chosen[order[:MOST_SUSPECTS]]:
            row = block.rows.named(k)
            suspects.append(Suspect(float(down[k]), float(up[k]), int(codes[k]), bool(is_curved[k]), row))
    return suspects


def find_noisy(allocation: Allocation, terms: AuditPrices, share: float) -> list[Hashable]:
    """Return some rows whose values have an error bound above their `share` of the allowance."""
    noisy = []
    for user_group, allocated in allocated_rows(allocation, terms.price):
        block = user_group.block.subset(np.arange(user_group.block.count))
        errors = block.measure(clip(allocated.y, *block.bounds()), terms.price)["value_error"]
        noisy += [block.rows.named(k) for k in np.flatnonzero(~(errors <= share))[:MOST_SUSPECTS]]
    return list(dict.fromkeys(noisy))


def undetermined_among(
    suspects: list[Suspect], classes: Classes, x: Array, terms: AuditPrices, step: float, capacity_is_free: bool
) -> list[Hashable]:
    """Return the rows of the suspects who can make one of the three trades in the module's docstring."""
    if not suspects:
        return []
    suspects = sorted(suspects, key=lambda suspect: (not suspect.is_curved, -max(suspect.down, suspect.up)))
    suspects = suspects[: 2 * MOST_SUSPECTS]
    down = np.array([suspect.down for suspect in suspects])
    up = np.array([suspect.up for suspect in suspects])
    codes = np.array([suspect.class_code for suspect in suspects])
    is_curved = np.array([suspect.is_curved for suspect in suspects])

    # These describe a user and its class's total moving together.
    measure = functools.partial(net_of_costs, classes, terms.price)
    class_excesses = _measured_excesses(measure, x, (classes.x_min, classes.x_max), -terms.prices, step)
    with_class = [down, up] + class_excesses[:, codes]
    use_slope = classes.phi.measured_at(x)["right"][codes] + (1.0 if classes.has_own_use else 0.0)
    either_is_curved = is_curved | (measure(x)["curved"] != 0.0)[codes]
    less_use, more_use = np.where(use_slope == 0.0, -inf, _per_use(with_class, use_slope))

    alone = either_is_curved & (with_class > 0.0).any(axis=0) & (capacity_is_free | (use_slope == 0.0))
    within_class = (down[:, None] + up > 0.0) & (is_curved[:, None] | is_curved)
    across_classes = (less_use[:, None] + more_use > 0.0) & (either_is_curved[:, None] | either_is_curved)
    trades = np.where(codes[:, None] == codes, within_class, across_classes) & ~np.eye(len(suspects), dtype=bool)
    return [suspects[k].row for k in np.flatnonzero(alone | trades.any(axis=0) | trades.any(axis=1))]
