"""Which amounts float64 leaves undetermined.

An amount is loose if its slope, a step away, may still be on the gaining side of its price. That alone does not
matter, as the constraints may fix it. It does where it can trade the step with another, and not both are affine.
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
from symalloc.runtime.tolerances import SOFTEST

MOST_SUSPECTS = 300  # in one block, and in all


class Suspect(NamedTuple):
    down: float  # its slack on each side
    up: float
    owner: int
    curved: bool
    row: Hashable


def screen(
    audit: Array, slacks: Array, costs: tuple[Array, Array], spare: bool, has_own_use: float, partners: Array
) -> float:
    """Store the most slack that a user of each class might trade with. Returns how many classes need a closer look.

    A user trades within its class, or through the capacity, which takes any amount where some is `spare`.
    Where users are `priced` for their own use, their slacks are already for one unit of it.
    """
    (mu, phi), best, suspicious = costs, 0.0 if spare else -inf, 0.0
    for i in lanes(0, len(audit)):
        loosest = larger(audit[i]["curved_slack"], audit[i]["tied_slack"])
        steepness = abs(phi[i]["right"]) + has_own_use
        best = lane_max(best, where(steepness == 0.0, -inf, larger((loosest + slacks[i]) / steepness, -inf)))
    for i in lanes(0, len(audit)):
        own, steepness = audit[i], abs(phi[i]["right"]) + has_own_use
        loosest = larger(own["curved_slack"], own["tied_slack"])
        outside = larger(slacks[i] + where(steepness == 0.0, 0.0, steepness * best), -inf)
        put(partners, i, larger(loosest, outside))
        curved = (mu[i]["curved"] != 0.0) | ((phi[i]["curved"] != 0.0) & (not spare))
        loose: Lane = (own["curved_slack"] + larger(loosest, outside) > 0.0) | (curved & (loosest + outside > 0.0))
        suspicious = lane_sum(suspicious, where(loose, 1.0, 0.0))
    return suspicious


def _slack_by_steps(measure: Measure, y: Array, bounds: tuple[Cells, Cells], price: Cells, step: float) -> Array:
    """The slack downward, and upward."""
    slacks = []
    for side, bound, slope in ((-1.0, bounds[0], "right"), (1.0, bounds[1], "left")):
        movable = side * (bound - y) > step
        there = measure(np.where(movable, y + side * step, y))
        # A slope that underflows keeps its sign. That decides against a price of zero, but not against its like.
        decided = (price == 0.0) & (there["slope_error"] < 1 / SOFTEST) & (np.signbit(there[slope]) == (side > 0))
        pull = smaller(side * (there[slope] - price) + there["slope_error"], inf)
        slacks.append(np.where(movable, np.where(decided & (there["curved"] != 0.0), 0.0, pull), -inf))
    return np.array(slacks)


def _per_use(slacks: Array, steepness: Array) -> Array:
    """The slacks toward less use and toward more, for each unit of it."""
    return smaller(np.where(steepness < 0.0, slacks[::-1], slacks) / np.abs(steepness), inf)


def find_suspects(allocation: Allocation, terms: AuditPrices, step: float, partners: Array) -> list[Suspect]:
    suspects = []
    for user_group, held in allocated_rows(allocation, terms.price):
        block, codes = user_group.block.subset(np.arange(user_group.block.count)), user_group.codes
        y = clip(held.y, *block.bounds())
        measure = functools.partial(block.measure, price=terms.price)
        slacks = _slack_by_steps(measure, y, block.bounds(), terms.prices[codes], step)
        curved = measure(y)["curved"] != 0.0
        if block.curve.has_own_use:  # a user that takes no more capacity as it moves needs no partner
            steepness = -block.measure(y, 1.0, 0.0)["left"]
            slacks = np.where(
                steepness != 0.0, _per_use(slacks, steepness), np.where(curved & (slacks > 0.0), inf, -inf)
            )
        slack = slacks.max(axis=0)
        chosen = np.flatnonzero(slack + partners[codes] > 0.0)
        for k in chosen[np.lexsort((-slack[chosen], ~curved[chosen]))[:MOST_SUSPECTS]]:
            suspects.append(
                Suspect(float(slacks[0, k]), float(slacks[1, k]), int(codes[k]), bool(curved[k]), block.rows.named(k))
            )
    return suspects


def find_noisy(allocation: Allocation, terms: AuditPrices, share: float) -> list[Hashable]:
    """Some rows whose values round by more than their `share` of what is allowed."""
    found = []
    for user_group, held in allocated_rows(allocation, terms.price):
        block = user_group.block.subset(np.arange(user_group.block.count))
        errors = block.measure(clip(held.y, *block.bounds()), terms.price)["value_error"]
        found += [block.rows.named(k) for k in np.flatnonzero(~(errors <= share))[:MOST_SUSPECTS]]
    return list(dict.fromkeys(found))


def undetermined(
    suspects: list[Suspect], classes: Classes, x: Array, terms: AuditPrices, step: float, spare: bool
) -> list[Hashable]:
    """The rows that can trade with another, or with the spare capacity."""
    suspects = sorted(suspects, key=lambda suspect: (not suspect.curved, -max(suspect[:2])))[: 2 * MOST_SUSPECTS]
    if not suspects:
        return []
    down, up, owner, curved = (np.array(field) for field in list(zip(*suspects, strict=True))[:4])

    def measure(at: Array) -> Array:
        return net_of_costs(classes, terms.price, at)

    onward = [down, up] + _slack_by_steps(measure, x, (classes.x_min, classes.x_max), -terms.prices, step)[:, owner]
    steepness, bent = (
        classes.phi.measured_at(x)["right"][owner] + classes.has_own_use,
        curved | (measure(x)["curved"] != 0.0)[owner],
    )
    alone = bent & (onward > 0.0).any(axis=0) & (spare | (steepness == 0.0))
    less, more = np.where(steepness == 0.0, -inf, _per_use(onward, steepness))
    within = (down[:, None] + up > 0.0) & (curved[:, None] | curved)
    across = (less[:, None] + more > 0.0) & (bent[:, None] | bent)
    trades = np.where(owner[:, None] == owner, within, across) & ~np.eye(len(suspects), dtype=bool)
    return [suspects[k].row for k in np.flatnonzero(alone | trades.any(axis=0) | trades.any(axis=1))]
