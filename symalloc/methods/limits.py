"""The least and the most capacity that the bounds allow, and problems that sit right on either."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from symalloc.data.rows import amount
from symalloc.errors import InfeasibleError
from symalloc.methods.market import Instance, search_totals
from symalloc.runtime.lanes import Array, lanes, tally
from symalloc.runtime.tolerances import FEASIBLE, HUGE, ROUNDING, STEEP, TIE, TINY


class Limit(NamedTuple):
    """The totals from `floor` to `ceiling` use the least capacity (`side` 1) or the most (-1)."""

    side: float
    floor: Array
    ceiling: Array
    use: float
    magnitude: float


def _use_at_bounds(survey: Array, floor: Array, ceiling: Array) -> tuple[float, float, float]:
    least, most, magnitude = 0.0, 0.0, 0.0
    for i in lanes(0, len(survey)):
        least = tally(least, survey[i]["floor_use"] + floor[i]["value"])
        most = tally(most, survey[i]["ceiling_use"] + ceiling[i]["value"])
        magnitude = tally(magnitude, survey[i]["use_size"] + abs(floor[i]["value"]))
    return least, most, magnitude


def has_slack(instance: Instance) -> bool:
    """Whether all the lower bounds, or all the upper ones, show that the capacity is well within reach."""
    _, phi, floor, ceiling = instance.classes
    *uses, magnitude = instance.backend.kernel(_use_at_bounds)(instance.users.survey, phi.at(floor), phi.at(ceiling))
    if instance.capacity == math.inf:
        return True
    margins = [FEASIBLE * max(size, abs(instance.capacity)) for size in (magnitude, abs(uses[1]))]
    below = any(use + margin < instance.capacity for use, margin in zip(uses, margins, strict=True))
    above = any(use - margin > instance.capacity for use, margin in zip(uses, margins, strict=True))
    return below and (above or not instance.equal)


def _turning_point(instance: Instance, side: float, last: bool) -> Array:
    """The first total, or the last, at which `side*phi` is least in each class."""
    _, phi, floor, ceiling = instance.classes

    def aim(x: Array) -> Array:
        points = phi.at(x)
        left, right = side * points["left"], side * points["right"]
        rises, falls = (left > 0, right <= 0) if last else (left >= 0, right < 0)
        step = np.where(
            falls,
            np.fmin(x - right / points["bend"], points["above"]),
            np.fmax(x - left / points["bend"], points["below"]),
        )
        step = np.where(np.where(falls, step > x, step < x), step, np.where(falls, np.inf, -np.inf))
        least = (points["bend"] > 0) & (left <= 0) & (right >= 0)
        return np.where(least | ~(rises | falls), x, np.clip(step, floor, ceiling))

    return search_totals(instance, aim, floor, ceiling, np.zeros(len(floor)))


def _extreme(instance: Instance, side: float) -> Limit:
    first, last = _turning_point(instance, side, False), _turning_point(instance, side, True)
    x = np.clip(0.0, first, np.maximum(first, last))
    points = instance.classes.phi.at(x)
    swing = np.abs(points["right"]) * np.maximum(np.abs(x), instance.users.survey["span"])
    magnitude = np.abs(points["value"]).sum() + swing[np.abs(points["right"]) < STEEP].sum()
    return Limit(
        side,
        first,
        np.maximum(first, last),
        float(points["value"].sum()),
        max(float(magnitude), abs(instance.capacity)),
    )


def _endless(value: float) -> float:
    return value if abs(value) < HUGE else math.copysign(math.inf, value)


def capacity_range(instance: Instance) -> tuple[float, float]:
    return _endless(_extreme(instance, 1.0).use), _endless(_extreme(instance, -1.0).use) if instance.equal else math.inf


def limit_reached(instance: Instance) -> Limit | None:
    """The limit that the capacity sits on, if any. Raises InfeasibleError if it lies beyond."""
    for side in () if has_slack(instance) else (1.0, -1.0) if instance.equal else (1.0,):
        limit = _extreme(instance, side)
        miss = side * (limit.use - instance.capacity)
        if miss > FEASIBLE * limit.magnitude or miss == math.inf:
            least, most = capacity_range(instance)
            need = f"use at least {amount(least)}" if side > 0 else f"allow at most {amount(most)} to be used"
            remedy = "Raise the capacity or relax the lower bounds" if side > 0 else "Lower it, or use sense='<='"
            raise InfeasibleError(
                f"The capacity is {amount(instance.capacity)}, but the bounds {need}. {remedy}.", (least, most)
            )
        if miss >= -ROUNDING * limit.magnitude > -math.inf:
            return limit
    return None


def totals_that_fit(instance: Instance) -> tuple[Array, Array]:
    """Each class's least and greatest total, if all the others use as little as they can."""
    _, phi, floor, ceiling = instance.classes
    for side in (1.0, -1.0) if instance.equal else (1.0,):
        limit = _extreme(instance, side)
        if not abs(limit.use) < HUGE:
            continue
        spare = max(side * (instance.capacity - limit.use), 0.0) + FEASIBLE * limit.magnitude
        most = side * phi.at(limit.floor)["value"] + spare

        def outward(x: Array, direction: float, side: float = side, most: Array = most) -> Array:
            return np.where(side * phi.at(x)["value"] <= most, direction, -direction) * np.inf

        low = search_totals(
            instance, functools.partial(outward, direction=-1.0), instance.classes.floor, limit.floor, limit.floor
        )
        high = search_totals(
            instance, functools.partial(outward, direction=1.0), limit.ceiling, instance.classes.ceiling, limit.ceiling
        )
        floor, ceiling = np.maximum(floor, low), np.minimum(ceiling, high)
    return floor, ceiling


def price_at_limit(instance: Instance, x: Array, prices: Array, side: float) -> float:
    """The multiplier nearest to zero at which no class wants to leave `x`. It may be infinite."""
    mu, phi, needed = instance.classes.mu.at(x), instance.classes.phi.at(x), 0.0
    for direction, field, free in (
        (1.0, "right", x < instance.classes.ceiling),
        (-1.0, "left", x > instance.classes.floor),
    ):
        gain, cost = direction * (prices - mu[field]), side * direction * phi[field]
        cost = np.where(cost > TIE * phi["bend"] * (np.abs(x) + TINY), cost, 0.0)
        wants = free & (gain > np.where(cost > 0, 0.0, FEASIBLE * np.abs(prices)))
        needed = max(needed, float((gain / cost)[wants].max(initial=0.0)))
    return side * _endless(needed) + 0.0
