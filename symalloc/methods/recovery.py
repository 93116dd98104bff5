"""From the end of a price search to an allocation: first the classes' totals, then their users."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from symalloc.methods.bs import BracketedSearch
from symalloc.methods.capacity import Bracket
from symalloc.methods.market import Guess, Instance
from symalloc.runtime.bracket import FIRST_STRIDE, is_closed, lengthened, split
from symalloc.runtime.lanes import (
    EPS,
    FAR,
    HUGE,
    STEEP,
    Array,
    clip,
    lanes,
    larger,
    put,
    smaller,
    tally,
    tally_most,
    where,
)


class Totals(NamedTuple):
    """What each class takes, its price, and two prices between which its users take that much."""

    x: Array
    prices: Array
    cheap: Array
    dear: Array


def between(
    over: Array, under: Array, change: float, weight: float, floor: Array, ceiling: Array, totals: Array
) -> float:
    """Move both outcomes by `change` in the capacity price, and weigh their prices. Returns the largest total."""
    largest = 0.0
    for i in lanes(0, len(floor)):
        a, b = over[i], under[i]
        shift = b["price_rate"] * change
        blur = larger(a["blur"], b["blur"]) + 2.0 * abs(shift)
        put(totals[0], i, clip(b["x"] + b["x_rate"] * change, floor[i], ceiling[i]))
        put(totals[1], i, b["price"] + weight * (a["price"] - b["price"]) + shift)
        put(totals[2], i, smaller(a["price"], b["price"]) - blur)
        put(totals[3], i, larger(a["price"], b["price"]) + blur)
        largest = tally_most(largest, larger(abs(a["x"]), larger(abs(b["x"]), 0.0)))
    return largest


def class_totals(instance: Instance, bracket: Bracket) -> Totals:
    over, under, price = bracket.over, bracket.under, bracket.price
    width = under.price - over.price
    change, weight = (0.0, (under.price - price) / width) if width > 0 else (price - under.price, 0.0)
    totals = np.empty((4, len(instance.floor)))
    largest = instance.backend.kernel(between)(
        over.outcome, under.outcome, change, weight, instance.floor, instance.ceiling, totals
    )
    if over is not under:
        totals[0] = _blend(instance, over.outcome["x"], under.outcome["x"], over.used, under.used, largest)
    elif abs(change * under.slope) > 1e-10 * under.magnitude:
        direction = under.outcome["x_rate"] * change
        totals[0] = _fit(instance, under.outcome["x"], direction, 1.0, 4.0, under.used > instance.capacity)
    return Totals(totals[0], totals[1], totals[2], totals[3])


def _blend(instance: Instance, over: Array, under: Array, used_over: float, used_under: float, largest: float) -> Array:
    """The point between two optimal totals that meets the capacity. Endless rooms take it all, equally."""
    if largest < HUGE:
        share = (instance.capacity - used_under) / (used_over - used_under) if used_over > used_under else 0.0
        return _fit(instance, under, over - under, min(max(share, 0.0), 1.0) if share == share else 0.5, 1.0, False)
    differs = np.abs(over - under) >= HUGE
    grows, shrinks = differs & (np.abs(over) >= HUGE), differs & (np.abs(under) >= HUGE)
    finite = under if grows.any() else over
    base = np.where(grows, np.where(shrinks, 0.0, under), np.where(shrinks, over, finite))
    too_much = bool(instance.phi.at(base)["value"].sum() > instance.capacity)
    direction = np.sign(under) * shrinks if too_much else np.sign(over) * grows
    if not direction.any():
        return _fit(instance, under, np.where(differs, 0.0, over - under), 0.5, 1.0, False)
    return _fit(instance, base, direction, 0.0, FAR, too_much)


def use_along(points: Array, direction: Array) -> tuple[float, float, float]:
    used, magnitude, slope = 0.0, 0.0, 0.0
    for i in lanes(0, len(points)):
        used, magnitude = tally(used, points[i]["value"]), tally(magnitude, abs(points[i]["value"]))
        slope = tally(slope, points[i]["right"] * direction[i])
    return used, magnitude, slope


def _fit(instance: Instance, base: Array, direction: Array, share: float, most: float, falling: bool) -> Array:
    """Go from `base` along `direction`, at most `most` times, to where the use equals the capacity."""
    low, high, stride, before = 0.0, most, FIRST_STRIDE, math.inf
    for _ in range(200):
        x = np.minimum(np.maximum(base + share * direction, instance.floor), instance.ceiling)
        points = instance.phi.at(x)
        used, magnitude, slope = instance.backend.kernel(use_along)(points, direction)
        excess = used - instance.capacity
        if abs(excess) <= 4 * EPS * magnitude < math.inf or is_closed(low, high):
            break
        low, high = (share, high) if (excess > 0) == falling else (low, share)
        newton = share - excess / slope if slope else math.nan
        if abs(newton - share) <= 2 * EPS * share:
            break
        if not (low < newton < high and abs(excess) < 0.5 * before):
            newton, stride = float(split(low, high, stride)), float(lengthened(stride))
        share, before = newton, abs(excess)
    return x


def plan_shares(x: Array, most: Array, least: Array, shares: Array, missed: Array) -> tuple[float, float]:
    """Each class's share of its users' room. Returns how many totals lie outside it, and how many rooms are endless."""
    outside, endless = 0.0, 0.0
    for i in lanes(0, len(x)):
        high, low = most[i], least[i]
        size = smaller(high["size"], low["size"])
        size = where(size < HUGE, larger(size, abs(x[i])), abs(x[i]))
        need, spare = x[i] - low["least"], high["least"] - x[i]
        share = clip(need / (high["least"] - low["least"]), 0.0, 1.0)
        put(shares, i, where(smaller(need, spare) <= 2.0 * EPS * size, where(need <= spare, 0.0, 1.0), share))
        miss = where(smaller(need, spare) < -2e-13 * size, 1.0, 0.0)
        put(missed, i, miss)
        outside = tally(outside, miss)
        endless = tally(endless, where(larger(high["size"], low["size"]) >= HUGE, 1.0, 0.0))
    return outside, endless


class Allocation(NamedTuple):
    audit: Array
    prices: Array
    consistent: bool  # whether the users took the totals at the prices that the search found


def count_misses(x: Array, audit: Array) -> float:
    misses = 0.0
    for i in lanes(0, len(x)):
        misses = tally(misses, where(abs(audit[i]["x"] - x[i]) <= 2e-13 * audit[i]["size"], 0.0, 1.0))
    return misses


def allocate_directly(instance: Instance, totals: Totals) -> Allocation | None:
    """With no ties, the users' own responses usually add up to the totals, which confirms the last Newton step."""
    audit = instance.users.allocate_at(totals.prices)
    return None if instance.backend.kernel(count_misses)(totals.x, audit) else Allocation(audit, totals.prices, True)


def allocate(instance: Instance, totals: Totals, precision: float) -> Allocation:
    """Share each class's total among its users. The amounts stay with `instance.users`."""
    users, (x, prices, cheap, dear) = instance.users, totals
    shares, extras, missed = np.empty(len(x)), np.zeros(len(x)), np.empty(len(x))
    plan, stride = instance.backend.kernel(plan_shares), 4.0
    for attempt in range(14):
        outside, endless = plan(x, *users.enclose(cheap, dear), shares, missed)
        if not outside:
            break
        if attempt == 0:
            pinned = instance._replace(floor=x, ceiling=x)
            outcome = BracketedSearch(pinned, Guess(0.0, prices, x), precision).reply(0.0, None, 0.0).outcome
            prices, blur = np.where(missed, outcome["price"], prices), outcome["blur"]
        else:
            blur, stride = (dear - cheap) * stride, stride * stride
        cheap = np.where(missed, np.maximum(prices - blur, -2 * STEEP), cheap)
        dear = np.where(missed, np.minimum(prices + blur, 2 * STEEP), dear)
    if endless:
        shares, extras = _endless_shares(x, users.rooms(), shares)
    return Allocation(users.allocate(shares, extras, prices), prices, attempt == 0)


def _endless_shares(x: Array, rooms: Array, shares: Array) -> tuple[Array, Array]:
    rising, falling = rooms["rising"], rooms["falling"]
    shares = np.where(rising > 0, 0.0, np.where(falling > 0, 1.0, shares))
    need = x - rooms["base"] - shares * rooms["room"]
    takers = np.where(need > 0, rising, falling)
    return shares, np.where(takers > 0, need / takers, 0.0)
