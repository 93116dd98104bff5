"""DML and its variants: halve each class's range of x, with the users' marginal value at x found inside.

That value is the multiplier theta of the users' problem. DML and DMLA search for it; DMLS and
DMLAS read it off the ordered prices. The adaptive variants work only as finely as the search
outside them has narrowed, and further only while a decision is in doubt.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from symalloc.errors import InputError
from symalloc.methods.driver import Attempt, Plan
from symalloc.methods.market import Guess, Instance, Reply, marginal_cost, plain_reply
from symalloc.methods.ordering import Schedule
from symalloc.runtime.bracket import FIRST_STRIDE, is_closed, lengthened, split
from symalloc.runtime.lanes import EPS, HUGE, TINY, Array

MOST_HALVINGS = 130


def _narrow(low: Array, high: Array, unit: Array, accuracy: Array | float) -> Array:
    return (high - low <= accuracy * np.maximum(np.minimum(np.abs(low), np.abs(high)), unit)) | is_closed(low, high)


def _middle(low: Array, high: Array, stride: float, wide: bool) -> Array:
    return split(low, high, stride) if wide else 0.5 * (low + high)


def _unit(low: Array, high: Array) -> Array:
    """The length against which accuracy is measured near zero; nothing where the range is endless."""
    return np.where(high - low < HUGE, 1e-3 * (high - low), 0.0)


class NestedSearch:
    def __init__(self, instance: Instance, accuracy: float, adaptive: bool, schedule: Schedule | None) -> None:
        self.instance, self.accuracy, self.adaptive, self.schedule = instance, accuracy, adaptive, schedule
        survey = instance.users.survey
        idle = survey["highest"] < survey["lowest"]
        self.prices = np.where(idle, 0.0, survey["lowest"]), np.where(idle, 0.0, survey["highest"])
        self.price_unit, self.x_unit = _unit(*self.prices), _unit(instance.floor, instance.ceiling)

    def _marginal_value(self, x: Array, cost: Array, live: Array, coarse: Array | float) -> Array:
        if self.schedule is not None:
            return self.schedule.price_at(x)
        (low, high), stride, wide = self.prices, FIRST_STRIDE, not self.price_unit.all()
        for _ in range(MOST_HALVINGS):
            decided = (
                _narrow(low, high, self.price_unit, coarse) & ((cost < low) | (cost > high)) if self.adaptive else False
            )
            if not (live & ~(decided | _narrow(low, high, self.price_unit, self.accuracy))).any():
                break
            middle, stride = _middle(low, high, stride, wide), min(stride * stride, 1e60)
            excess = self.instance.users.demand(middle, steps=False)["least"] > x
            low, high = np.where(excess, middle, low), np.where(excess, high, middle)
        return 0.5 * low + 0.5 * high

    def reply(self, price: float, target: float | None, span: float) -> Reply:
        instance, stride, wide = self.instance, FIRST_STRIDE, not self.x_unit.all()
        low, high, theta = instance.floor, instance.ceiling, self.prices[0]
        for _ in range(MOST_HALVINGS):
            live = ~_narrow(low, high, self.x_unit, self.accuracy)
            x = _middle(low, high, stride, wide)
            phi = instance.phi.at(x)
            if not live.any() or (self.adaptive and self._is_enough(price, span, low, high, phi)):
                break
            cost, stride = marginal_cost(instance.mu.at(x), phi, price)[1], float(lengthened(stride))
            width = (high - low) / (np.abs(low) + np.abs(high) + TINY)
            theta = np.where(live, self._marginal_value(x, cost, live, 0.1 * width), theta)
            more = theta > cost
            low, high = np.where(live & more, x, low), np.where(live & ~more, x, high)
        x = np.where(low == instance.floor, low, np.where(high == instance.ceiling, high, x)) if not live.any() else x
        return plain_reply(instance, price, x, theta, 16 * EPS * np.abs(theta))

    def _is_enough(self, price: float, span: float, low: Array, high: Array, phi: Array) -> bool:
        """Whether the classes are as narrow as the capacity price, and the use is clearly on one side."""
        excess = phi["value"].sum() - self.instance.capacity
        if price == 0.0 and excess <= 0 and not self.instance.equal:
            return False  # this reply is the answer
        return bool(
            _narrow(low, high, 1e3 * self.x_unit, 0.05 * span).all()
            and np.abs(phi["right"]) @ (high - low) < abs(excess)
        )


def dual_method(adaptive: bool, by_ordering: bool) -> Plan:
    def plan(instance: Instance, tol: float, latest: Callable[[], Guess]) -> Iterator[Attempt]:
        if by_ordering and (instance.users.survey["floor"] <= -HUGE).any():
            raise InputError(
                "DMLS and DMLAS fill users up from their lower bounds, which must be finite. "
                "Use method='DML' or 'auto'."
            )
        schedule = Schedule(instance.users, instance.backend) if by_ordering else None
        for accuracy in dict.fromkeys(max(factor * min(tol, 0.1), 4 * EPS) for factor in (1.0, 1e-2, 1e-5)):
            yield Attempt(
                NestedSearch(instance, accuracy, adaptive, schedule), 1e-13, latest().capacity_price, accuracy
            )
            instance.users.careful |= accuracy < tol

    return plan
