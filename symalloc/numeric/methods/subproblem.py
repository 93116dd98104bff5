"""What the search on the capacity price asks of a method, and the algebra that the methods share.

At a capacity price the classes are independent. A method is a way to solve them: the paper's problem (5)-(6).
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from symalloc.numeric.canonical.problem import Instance, Multipliers
from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.functions import marginal_cost
from symalloc.runtime.bracket import narrow, open_brackets, search_with
from symalloc.runtime.elementary import inf, nan, sqrt
from symalloc.runtime.lanes import (
    Array,
    Formula,
    Lane,
    clip,
    lane_max,
    lane_min,
    lane_sum,
    lanes,
    larger,
    put,
    records,
    smaller,
    where,
)
from symalloc.runtime.tolerances import BALANCE, HUGE, ROUNDING, SETTLED, STEEP, TINY

OUTCOME = records(
    "x",  # a class's total, and its price
    "price",
    "size",  # the magnitude summed in x
    "error_bound",  # how far x may be off
    "used",  # phi and its slope there
    "use_slope",
    "use_sensitivity",  # how fast the use falls with the capacity price
    "rise",  # how far the marginal cost can move before x jumps
    "fall",
    "scale",  # the magnitude summed in the marginal cost
)


Bounds = tuple[Array, Array]  # the classes' least and greatest totals
Costs = tuple[Array, Array]  # the POINT of mu and of phi


class Start(NamedTuple):
    """The prices from which a search begins: that of the capacity, and perhaps those of the classes."""

    price: float = 0.0
    prices: Array | None = None


def start_from(earlier: Multipliers | None, classes: int) -> Start:
    """Return those of an earlier solve's multipliers that can serve a problem with so many classes."""
    if earlier is None:
        return Start()
    price, class_prices = earlier.capacity_prices.item(0), earlier.class_prices
    fits = class_prices is not None and len(class_prices) == classes
    return Start(price if math.isfinite(price) else 0.0, class_prices if fits else None)


class DualPoint(NamedTuple):
    """All classes' answers to one capacity price."""

    price: float
    outcome: Array
    used: float
    slope: float
    magnitude: float
    error_bound: float  # how far `used` may be off; zero once every class is settled
    up: tuple[float, float]  # the two edges of the nearest jump in the use above this price, and of that below
    down: tuple[float, float]
    worth: float  # the objective, but for a constant, where jumps cannot be foreseen; else NaN
    grain: float  # a change in this price that some class's own price is too large to feel


class InexactTest(Protocol):
    def is_enough(self, estimate: DualPoint) -> bool:
        """Whether an estimate is enough to propose the next capacity price."""


class Cutoffs(NamedTuple):
    """For each class, two prices between which its users take its total, and the one to report."""

    low_end: Array
    high_end: Array
    prices: Array
    taken: bool  # whether the users' last replies add up to the totals, with no ties to share


class DualFunction(Protocol):
    def solve_at(self, price: float, inexact_test: InexactTest | None) -> DualPoint:
        """Solve the classes at a capacity price. With `hurry`, it may stop at an estimate that this accepts."""


class Subproblem(DualFunction, Protocol):
    def cutoffs(self, x: Array, price: float) -> Cutoffs:
        """The prices at which the users take these totals."""


class MarginalCost(NamedTuple):
    """A marginal cost near the total `at`. It holds from `low` to `high`, between kinks and bounds."""

    at: Lane
    left: Lane
    right: Lane
    curvature: Lane
    low: Lane
    high: Lane
    cancelled: Lane


def cost_line(at: Lane, mu: Lane, phi: Lane, price: float, x_min: Lane, x_max: Lane) -> MarginalCost:
    left, right, curvature, cancelled = marginal_cost(mu, phi, price)
    low, high = larger(larger(mu["below"], phi["below"]), x_min), smaller(smaller(mu["above"], phi["above"]), x_max)
    return MarginalCost(at, left, right, smaller(curvature, STEEP), low, high, cancelled)


def supply(price: Lane, line: MarginalCost) -> Lane:
    """The least total at which the line reaches `price`, unless that is endless."""
    tied = (price == line.left) & (line.curvature == 0.0) & (line.low > -HUGE)
    lower = where(price < line.left, line.at + (price - line.left) / line.curvature, where(tied, line.low, line.at))
    return clip(where(price > line.right, line.at + (price - line.right) / line.curvature, lower), line.low, line.high)


def meet(price: Lane, amount: Lane, sensitivity: Lane, line: MarginalCost) -> tuple[Lane, Lane, Lane]:
    """Cross the line with a demand that is `amount` at `price`, and falls at `rate`.

    Returns the price, the total, and whether a kink or a bound holds it.
    """
    at_line = price + where(amount == line.at, 0.0, (amount - line.at) / sensitivity)
    cost, give = (
        where(at_line < line.left, line.left, where(at_line > line.right, line.right, at_line)),
        line.curvature * sensitivity,
    )
    free_price = (cost + line.curvature * (amount - line.at)) / (1.0 + give) + price * (give / (1.0 + give))
    free = where(
        give > 1.0,
        line.at + (free_price - cost) / line.curvature,
        amount - where(sensitivity > 0.0, sensitivity * (free_price - price), 0.0),
    )
    on_kink = (at_line > line.left) & (at_line < line.right)
    x = where(on_kink, line.at, clip(free, line.low, line.high))
    held = on_kink | (free < line.low) | (free > line.high)
    return where(held, price + (amount - x) / sensitivity, free_price), x, held


def record(
    out: Lane, x: Lane, price: Lane, sensitivity: Lane, steps: tuple[Lane, Lane], line: MarginalCost, phi: Lane
) -> None:
    """Fill in an OUTCOME but for its size and doubt.

    `rate` is the demand's, infinite on a step. `steps` are the prices of the steps just before `x` and just after.
    """
    shift = x - line.at
    stuck = (x <= line.low) | (x >= line.high) | ((shift == 0.0) & (line.left != line.right))
    steepness = where(shift < 0.0, phi["left"], phi["right"])
    out["used"] = phi["value"] + where(shift == 0.0, 0.0, shift * (steepness + 0.5 * phi["curvature"] * shift))
    steepness = steepness + where(shift == 0.0, 0.0, phi["curvature"] * shift)
    softness = 1.0 / (1.0 / sensitivity + line.curvature)
    out["x"], out["price"], out["use_slope"] = x, price, steepness
    out["use_sensitivity"] = where(stuck | (softness == inf), 0.0, softness * steepness * steepness)
    out["rise"] = where((line.curvature == 0.0) & (x > line.low), steps[0] - line.left, inf)
    out["fall"] = where((line.curvature == 0.0) & (x < line.high), line.right - steps[1], inf)
    out["scale"] = abs(line.left) + line.cancelled


def add_outcomes(
    outcome: Array, price: float
) -> tuple[float, float, float, float, tuple[float, float], tuple[float, float]]:
    used, sensitivity, magnitude, error_bound, up_near, up_far, down_near, down_far = (
        0.0,
        0.0,
        0.0,
        0.0,
        inf,
        inf,
        -inf,
        -inf,
    )
    for i in lanes(0, len(outcome)):
        own = outcome[i]
        steepness, rising = abs(own["use_slope"]), own["use_slope"] > 0.0
        swing = where((steepness < STEEP) & (own["size"] < HUGE), steepness * own["size"], 0.0)
        used, sensitivity = lane_sum(used, own["used"]), lane_sum(sensitivity, own["use_sensitivity"])
        magnitude = lane_sum(magnitude, abs(own["used"]) + swing)
        error_bound = lane_sum(
            error_bound, where(own["error_bound"] == 0.0, 0.0, smaller(steepness * own["error_bound"], inf) + TINY)
        )
        up = price + smaller(where(rising, own["rise"], own["fall"]) / steepness, inf)
        down = price - smaller(where(rising, own["fall"], own["rise"]) / steepness, inf)
        blur = ROUNDING * (abs(price) + own["scale"] / steepness + TINY)
        up_blur, down_blur = blur + ROUNDING * abs(up), blur + ROUNDING * abs(down)
        up_near, up_far = (
            lane_min(up_near, smaller(up - up_blur, inf)),
            lane_min(up_far, smaller(up + up_blur, inf)),
        )
        down_near = lane_max(down_near, larger(down + down_blur, -inf))
        down_far = lane_max(down_far, larger(down - down_blur, -inf))
    return used, -sensitivity, magnitude, error_bound, (up_near, up_far), (down_far, down_near)


def dual_point_of(outcome: Array, price: float, backend: Backend) -> DualPoint:
    used, slope, magnitude, error_bound, up, down = backend.kernel(add_outcomes)(outcome, price)
    return DualPoint(price, outcome, used, slope, magnitude, error_bound, up, down, nan, 0.0)


def plain_dual_point(instance: Instance, price: float, x: Array, prices: Array) -> DualPoint:
    """The reply of a method that finds totals and prices, but no slopes or jumps."""
    outcome, phi = np.zeros(len(x), OUTCOME), instance.classes.phi.at(x)
    outcome["x"], outcome["price"], outcome["size"] = x, prices, np.abs(x)
    outcome["used"], outcome["use_slope"], outcome["rise"], outcome["fall"] = phi["value"], phi["right"], inf, inf
    return dual_point_of(outcome, price, instance.backend)


def _moderate(value: Lane) -> Lane:
    return where((abs(value) < HUGE) & (abs(value) > 1 / HUGE), abs(value), nan)


def typical_price(summary: Array, outcome: Array) -> float:
    """A capacity price of the right magnitude: the classes' middling marginal fee over their marginal use."""
    fees, use = 0.0, 0.0
    for i in lanes(0, len(outcome)):
        high, low, price = (
            _moderate(summary[i]["highest"]),
            _moderate(summary[i]["lowest"]),
            _moderate(outcome[i]["price"]),
        )
        most, least = larger(high, larger(low, larger(price, 0.0))), smaller(high, smaller(low, smaller(price, HUGE)))
        fees, use = lane_sum(fees, sqrt(most * least)), lane_sum(use, larger(_moderate(outcome[i]["use_slope"]), 0.0))
    return fees / use if use > 0.0 and 1 / HUGE < fees / use < HUGE else 1.0


def is_content(price: Lane, x: Lane, line: MarginalCost) -> Lane:
    """Whether a Newton step to `x`, at `price`, is too small to matter."""
    miss = larger(line.left - price, price - line.right)
    small = (abs(x - line.at) <= BALANCE * abs(line.at)) & (miss <= SETTLED * (abs(price) + line.cancelled))
    return small & (x > line.low) & (x < line.high)


def toward(x: Lane, price: Lane, line: MarginalCost) -> Lane:
    """An aim for `search`: the proposal `x`, unless it is too near to matter, or near only for a vast curvature."""
    stalled = (x == line.at) & (line.curvature > 0.0)
    side = where((price > line.right) & (x < line.high), inf, where((price < line.left) & (x > line.low), -inf, x))
    return where(is_content(price, x, line) & (line.curvature > 0.0), line.at, where(stalled, side, x))


def aim_supply(prices: Array, at: Array, costs: Costs, price: float, bounds: Bounds, aims: Array) -> None:
    for i in lanes(0, len(at)):
        line = cost_line(at[i], costs[0][i], costs[1][i], price, bounds[0][i], bounds[1][i])
        put(aims, i, toward(supply(prices[i], line), prices[i], line))


def search_totals(instance: Instance, aim: Formula, subject: object, bounds: Bounds, start: Array) -> Array:
    """A `search` by `aim(subject, at)`."""
    backend = instance.backend
    return search_with(backend.kernel(open_brackets), backend.kernel(narrow), aim, subject, bounds, start)


def costs_at(instance: Instance, x: Array) -> Costs:
    return instance.classes.mu.at(x), instance.classes.phi.at(x)


def nearest_zero(instance: Instance) -> Array:
    return np.minimum(np.maximum(instance.classes.x_min, 0.0), instance.classes.x_max)


def _toward_supply(question: tuple[Instance, Array, float, Bounds], at: Array) -> Array:
    (instance, prices, price, bounds), aims = question, np.empty(len(at))
    instance.backend.kernel(aim_supply)(prices, at, costs_at(instance, at), price, bounds, aims)
    return aims


def supplied(instance: Instance, prices: Array, price: float, bounds: Bounds, start: Array) -> Array:
    """Within `bounds`, the least totals at which the marginal costs reach `prices`."""
    return search_totals(instance, _toward_supply, (instance, prices, price, bounds), bounds, start)
