"""The least and the most capacity that the bounds allow, and problems that sit right on either."""

from __future__ import annotations

import math

import numpy as np

from symalloc.data.rows import amount
from symalloc.errors import InfeasibleError
from symalloc.methods.certificate import FEASIBLE
from symalloc.methods.market import Instance
from symalloc.runtime.bracket import FIRST_STRIDE, is_closed, lengthened, split
from symalloc.runtime.lanes import EPS, HUGE, TINY, Array


class AtLimit(Exception):
    """Only the totals from `floor` to `ceiling` fit: those that use the least (`side` 1) or the most (-1)."""

    def __init__(self, floor: Array, ceiling: Array, side: float) -> None:
        self.floor, self.ceiling, self.side = floor, ceiling, side


def _turning_point(instance: Instance, side: float, last: bool) -> Array:
    """The first total, or the last, at which `side*phi` is least in each class."""

    def falls(x: Array, field: str) -> Array:
        slope = side * instance.phi.at(x)[field]
        return slope <= 0 if last else slope < 0

    low, high, stride = instance.floor, instance.ceiling, FIRST_STRIDE
    at_floor, at_ceiling = ~falls(low, "right"), falls(high, "left")
    low, high = np.where(at_ceiling & ~at_floor, high, low), np.where(at_floor, low, high)
    for _ in range(300):
        if is_closed(low, high).all():
            break
        middle, stride = split(low, high, stride), lengthened(stride)
        onward = falls(middle, "right")
        low, high = np.where(onward, middle, low), np.where(onward, high, middle)
    return np.where(np.abs(high) <= 4 * TINY, np.clip(0.0, instance.floor, instance.ceiling), high)


def _extreme(instance: Instance, side: float) -> tuple[float, float, Array, Array]:
    first, last = _turning_point(instance, side, False), _turning_point(instance, side, True)
    x = np.clip(0.0, first, np.maximum(first, last))
    points = instance.phi.at(x)
    swing = np.abs(points["right"]) * np.maximum(np.abs(x), instance.users.survey["span"])
    magnitude = np.abs(points["value"]).sum() + swing[swing < HUGE].sum()
    return float(points["value"].sum()), max(float(magnitude), abs(instance.capacity)), first, np.maximum(first, last)


def _endless(value: float) -> float:
    return value if abs(value) < HUGE else math.copysign(math.inf, value)


def capacity_range(instance: Instance) -> tuple[float, float]:
    most = _extreme(instance, -1.0)[0] if instance.equal else math.inf
    return _endless(_extreme(instance, 1.0)[0]), _endless(most)


def check_limits(instance: Instance) -> None:
    """Raise InfeasibleError if the capacity is out of reach, and AtLimit if it is barely within."""
    for side in (1.0, -1.0) if instance.equal else (1.0,):
        use, magnitude, floor, ceiling = _extreme(instance, side)
        miss = side * (use - instance.capacity)
        if miss > FEASIBLE * magnitude or miss == math.inf:
            least, most = capacity_range(instance)
            need = f"use at least {amount(least)}" if side > 0 else f"allow at most {amount(most)} to be used"
            remedy = "Raise the capacity or relax the lower bounds" if side > 0 else "Lower it, or use sense='<='"
            raise InfeasibleError(
                f"The capacity is {amount(instance.capacity)}, but the bounds {need}. {remedy}.", (least, most)
            )
        if miss >= -16 * EPS * magnitude > -HUGE * EPS:
            raise AtLimit(floor, ceiling, side)


def price_at_limit(instance: Instance, x: Array, prices: Array, side: float) -> float:
    """The multiplier nearest to zero at which no class wants to leave `x`. It may be infinite."""
    mu, phi = instance.mu.at(x), instance.phi.at(x)
    needed = 0.0
    for direction, field, free in ((1.0, "right", x < instance.ceiling), (-1.0, "left", x > instance.floor)):
        gain, cost = direction * (prices - mu[field]), side * direction * phi[field]
        cost = np.where(cost > 8 * EPS * phi["bend"] * (np.abs(x) + TINY), cost, 0.0)
        wants = free & (gain > np.where(cost > 0, 0.0, 1e-9 * np.abs(prices)))
        needed = max(needed, float((gain / cost)[wants].max(initial=0.0)))
    return side * _endless(needed) + 0.0
