"""The least and the most capacity that the bounds allow, and the price at which an allocation stays on either."""

from __future__ import annotations

import math
import operator
from typing import NamedTuple

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.subproblem import Bounds, search_totals
from symalloc.runtime.lanes import Array, Cells, Lane, lane_sum, lanes, larger, smaller
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import FEASIBLE, HUGE, STEEP, TIE, TINY

Slopes = tuple[Array, Array]


class ExtremeUse(NamedTuple):
    """The totals from `floor` to `ceiling` use the least capacity (`side` 1) or the most (-1)."""

    side: float
    x_min: Array
    x_max: Array
    use: float
    magnitude: float
    prices: Array | None = None  # where users have their own use: the classes' prices for it


def _own_use(users: Lane, total: Lane) -> tuple[Lane, Lane]:
    """At most what users use if all go the same share of their way, to make up a total; and the magnitude in that."""
    room = users["upper_sum"] - users["lower_sum"]
    onward, back = larger((total - users["lower_sum"]) / room, 0.0), smaller((users["upper_sum"] - total) / room, 1.0)
    use = charged(back, users["lower_use"]) + charged(onward, users["upper_use"])
    return use, charged(back, users["lower_size"]) + charged(onward, users["upper_size"])


def _use_at(summary: Array, totals: Array, phi: Array) -> tuple[float, float]:
    used, magnitude = 0.0, 0.0
    for i in lanes(0, len(summary)):
        use, size = _own_use(summary[i], totals[i])
        used, magnitude = lane_sum(used, use + phi[i]["value"]), lane_sum(magnitude, size + abs(phi[i]["value"]))
    return used, magnitude


def has_slack(instance: Instance) -> bool:
    """Whether all the lower bounds, or all the upper ones, show that the capacity is well within reach."""
    (_, phi, x_min, x_max), capacity = instance.classes, instance.capacity
    below, above = capacity == math.inf, not instance.is_equality
    for totals in (x_min, x_max):
        if not (below and above):
            use, size = instance.backend.kernel(_use_at)(instance.users.summary, totals, phi.at(totals))
            margin = FEASIBLE * max(size, abs(capacity))
            below, above = below or use + margin < capacity, above or use - margin > capacity
    return below and above


def _turning_point(instance: Instance, side: float, last: bool) -> Array:
    """The first total, or the last, at which `side*phi` is least in each class."""
    _, phi, x_min, x_max = instance.classes

    def aim(x: Array) -> Array:
        points = phi.at(x)
        left, right = side * points["left"], side * points["right"]
        rises, falls = (left > 0, right <= 0) if last else (left >= 0, right < 0)
        step = np.where(
            falls,
            np.fmin(x - right / points["curvature"], points["above"]),
            np.fmax(x - left / points["curvature"], points["below"]),
        )
        step = np.where(np.where(falls, step > x, step < x), step, np.where(falls, np.inf, -np.inf))
        least = (points["curvature"] > 0) & (left <= 0) & (right >= 0)
        return np.where(least | ~(rises | falls), x, np.clip(step, x_min, x_max))

    return search_totals(instance, operator.call, aim, (x_min, x_max), np.zeros(len(x_min)))


def extreme_use(instance: Instance, side: float, span: Cells) -> ExtremeUse:
    """`span` is the least that the magnitudes in each total add up to."""
    first, last = _turning_point(instance, side, False), _turning_point(instance, side, True)
    x = np.clip(0.0, first, np.maximum(first, last))
    points = instance.classes.phi.at(x)
    swing = np.abs(points["right"]) * np.maximum(np.abs(x), span)
    magnitude = np.abs(points["value"]).sum() + swing[np.abs(points["right"]) < STEEP].sum()
    return ExtremeUse(
        side,
        first,
        np.maximum(first, last),
        float(points["value"].sum()),
        max(float(magnitude), abs(instance.capacity)),
    )


def endless(value: float) -> float:
    return value if abs(value) < HUGE else math.copysign(math.inf, value)


def totals_that_fit(instance: Instance, span: Cells) -> tuple[Array, Array]:
    """Each class's least and greatest total, if all the others use as little as they can."""
    _, phi, x_min, x_max = instance.classes
    for side in (1.0, -1.0) if instance.is_equality else (1.0,):
        limit = extreme_use(instance, side, span)
        if not abs(limit.use) < HUGE:
            continue
        spare = max(side * (instance.capacity - limit.use), 0.0) + FEASIBLE * limit.magnitude
        most = side * phi.at(limit.x_min)["value"] + spare

        def outward(direction: float, x: Array, side: float = side, most: Array = most) -> Array:
            return np.where(side * phi.at(x)["value"] <= most, direction, -direction) * np.inf

        low = search_totals(instance, outward, -1.0, (instance.classes.x_min, limit.x_min), limit.x_min)
        high = search_totals(instance, outward, 1.0, (limit.x_max, instance.classes.x_max), limit.x_max)
        x_min, x_max = np.maximum(x_min, low), np.minimum(x_max, high)
    return x_min, x_max


def price_that_holds(at: Array, bounds: Bounds, gains: Slopes, uses: Slopes, curvature: Array, scale: Array) -> float:
    """The least price on the use at which no row wants to leave its amount. It may be infinite.

    `gains` and `uses` are slopes, to the left and to the right. `scale` is the magnitude that cancels in the gains.
    """
    needed = 0.0
    for k, direction in enumerate((-1.0, 1.0)):
        gain, cost = direction * gains[k], direction * uses[k]
        cost = np.where(cost > TIE * curvature * (np.abs(at) + TINY), cost, 0.0)
        wants = (direction * (bounds[k] - at) > 0) & (gain > np.where(cost > 0, 0.0, FEASIBLE * np.abs(scale)))
        needed = max(needed, float((gain / cost)[wants].max(initial=0.0)))
    return endless(needed)
