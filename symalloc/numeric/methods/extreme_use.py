"""The least and the most capacity that the bounds allow, and the price at which an allocation stays on either.

A capacity beyond these extremes is infeasible. A capacity exactly at one may have no finite multiplier, so the
presolve treats it apart. Throughout, `side` is 1 for the least use and -1 for the most, so `side*phi` is minimised.
"""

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

Slopes = tuple[Array, Array]  # to the left of a point, and to the right


class ExtremeUse(NamedTuple):
    """The least or the most use, with the range of each class's totals that attains it."""

    side: float
    x_min: Array
    x_max: Array
    use: float
    magnitude: float  # the magnitude summed in the use
    prices: Array | None = None  # where users have their own use, the class prices at which they attain the extreme


def has_slack(instance: Instance) -> bool:
    """Return whether the uses at all the lower bounds and at all the upper ones show the capacity to be well inside.

    One of them must be clearly below the capacity. Under an equality, one must also be clearly above it.
    This is a quick sufficient test, so False proves nothing.
    """
    _, phi, x_min, x_max = instance.classes
    capacity = instance.capacity
    can_be_below = capacity == math.inf
    can_be_above = not instance.is_equality
    for totals in (x_min, x_max):
        if not (can_be_below and can_be_above):
            use, magnitude = instance.backend.kernel(_use_at)(instance.users.summary, totals, phi.at(totals))
            margin = FEASIBLE * max(magnitude, abs(capacity))
            can_be_below = can_be_below or use + margin < capacity
            can_be_above = can_be_above or use - margin > capacity
    return can_be_below and can_be_above


def _use_at(summary: Array, totals: Array, phi: Array) -> tuple[float, float]:
    """Return a use within which these totals can be met, and the magnitude summed in it."""
    used = magnitude = 0.0
    for i in lanes(0, len(summary)):
        use, size = _chord_of_own_use(summary[i], totals[i])
        used = lane_sum(used, use + phi[i]["value"])
        magnitude = lane_sum(magnitude, size + abs(phi[i]["value"]))
    return used, magnitude


def _chord_of_own_use(users: Lane, total: Lane) -> tuple[Lane, Lane]:
    """Return a bound on the users' own use, and its magnitude, if all go the same share of their ranges to the total.

    The use is convex, so it lies under the chord between its values at the lower and at the upper bounds.
    """
    width = users["upper_sum"] - users["lower_sum"]
    upper_weight = larger((total - users["lower_sum"]) / width, 0.0)
    lower_weight = smaller((users["upper_sum"] - total) / width, 1.0)
    use = charged(lower_weight, users["lower_use"]) + charged(upper_weight, users["upper_use"])
    size = charged(lower_weight, users["lower_size"]) + charged(upper_weight, users["upper_size"])
    return use, size


def extreme_use(instance: Instance, side: float, span: Cells) -> ExtremeUse:
    """Return the extreme of the classes' use. `span` is the least magnitude that is summed in each total."""
    first = _minimiser_of_use(instance, side, greatest=False)
    last = np.maximum(first, _minimiser_of_use(instance, side, greatest=True))
    x = np.clip(0.0, first, last)
    points = instance.classes.phi.at(x)
    steepness = np.abs(points["right"])
    size_in_use = steepness * np.maximum(np.abs(x), span)
    magnitude = float(np.abs(points["value"]).sum() + size_in_use[steepness < STEEP].sum())
    return ExtremeUse(side, first, last, float(points["value"].sum()), max(magnitude, abs(instance.capacity)))


def _minimiser_of_use(instance: Instance, side: float, greatest: bool) -> Array:
    """Return each class's least total, or its greatest, among those that minimise `side*phi`."""
    _, phi, x_min, x_max = instance.classes

    def propose(x: Array) -> Array:
        """Take a Newton step that stops at the next kink. If it makes no progress, give only the side."""
        points = phi.at(x)
        left = side * points["left"]
        right = side * points["right"]
        # A flat stretch is crossed toward the end that is wanted.
        goes_left = left > 0 if greatest else left >= 0
        goes_right = right <= 0 if greatest else right < 0
        to_the_right = np.fmin(x - right / points["curvature"], points["above"])
        to_the_left = np.fmax(x - left / points["curvature"], points["below"])
        to_the_right = np.where(to_the_right > x, to_the_right, np.inf)
        to_the_left = np.where(to_the_left < x, to_the_left, -np.inf)
        proposal = np.clip(np.where(goes_right, to_the_right, to_the_left), x_min, x_max)
        is_strict_minimum = (points["curvature"] > 0) & (left <= 0) & (right >= 0)
        return np.where(is_strict_minimum | ~(goes_left | goes_right), x, proposal)

    return search_totals(instance, operator.call, propose, (x_min, x_max), np.zeros(len(x_min)))


def endless(value: float) -> float:
    """Return the value, or a true infinity if it is so large that it came from the stand-in for one."""
    return value if abs(value) < HUGE else math.copysign(math.inf, value)


def totals_that_fit(instance: Instance, span: Cells) -> tuple[Array, Array]:
    """Return each class's least and greatest total within the capacity, if all the others use as little as they can."""
    _, phi, x_min, x_max = instance.classes
    for side in (1.0, -1.0) if instance.is_equality else (1.0,):
        extreme = extreme_use(instance, side, span)
        if not abs(extreme.use) < HUGE:
            continue
        slack = max(side * (instance.capacity - extreme.use), 0.0) + FEASIBLE * extreme.magnitude
        allowed = side * phi.at(extreme.x_min)["value"] + slack

        def propose(outward: float, x: Array, side: float = side, allowed: Array = allowed) -> Array:
            """Go further outward while the use is allowed, and otherwise go back."""
            return np.where(side * phi.at(x)["value"] <= allowed, outward, -outward) * np.inf

        low = search_totals(instance, propose, -1.0, (instance.classes.x_min, extreme.x_min), extreme.x_min)
        high = search_totals(instance, propose, 1.0, (extreme.x_max, instance.classes.x_max), extreme.x_max)
        x_min = np.maximum(x_min, low)
        x_max = np.minimum(x_max, high)
    return x_min, x_max


def price_that_holds(at: Array, bounds: Bounds, gains: Slopes, uses: Slopes, curvature: Array, scale: Array) -> float:
    """Return the least capacity price at which no row gains by leaving its amount `at`. It may be infinite.

    `gains` has the slopes of the rows' net fees, and `uses` those of their uses. `curvature` is that of the uses, and
    `scale` is the magnitude that cancels in the gains.
    """
    needed = 0.0
    for direction, bound, gain_slope, use_slope in zip((-1.0, 1.0), bounds, gains, uses, strict=True):
        gain = direction * gain_slope
        added_use = direction * use_slope
        # A slope that the rounding of `at` explains is zero. No finite price then offsets a gain above rounding.
        added_use = np.where(added_use > TIE * curvature * (np.abs(at) + TINY), added_use, 0.0)
        negligible_gain = np.where(added_use > 0, 0.0, FEASIBLE * np.abs(scale))
        would_move = (direction * (bound - at) > 0) & (gain > negligible_gain)
        needed = max(needed, float((gain / added_use)[would_move].max(initial=0.0)))
    return endless(needed)
