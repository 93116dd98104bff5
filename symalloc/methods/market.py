"""What the search on the capacity price asks of a method, and the algebra that the methods share.

At a capacity price, a method solves every class's problem and fills in one OUTCOME for each.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from symalloc.runtime.backend import Backend
from symalloc.runtime.costs import Function
from symalloc.runtime.elementary import inf, nan, sqrt
from symalloc.runtime.lanes import (
    EPS,
    HUGE,
    TINY,
    Array,
    Lane,
    clip,
    lanes,
    larger,
    records,
    smaller,
    tally,
    tally_least,
    tally_most,
    where,
)
from symalloc.runtime.users import Users

OUTCOME = records(
    "x", "price",  # the class's total and its cutting price
    "x_rate", "price_rate",  # their derivatives in the capacity price
    "cost",  # its marginal cost
    "blur",  # how far the price may be off
    "doubt",  # how far x may be off
    "used", "use_slope", "size",  # phi and its slope at x, and the magnitude summed in x
    "rise", "fall",  # how far the marginal cost can move before x jumps
    "scale",  # the magnitude summed in the marginal cost
)  # fmt: skip


class Instance(NamedTuple):
    """A problem as numbers. `floor` and `ceiling` are the classes' bounds, narrowed by their users'."""

    users: Users
    mu: Function
    phi: Function
    floor: Array
    ceiling: Array
    capacity: float
    equal: bool
    backend: Backend

    def typical_price(self, reply: Reply) -> float:
        return price_of(*self.backend.kernel(typical_fees)(self.users.survey, reply.outcome))


def price_of(fees: float, use: float) -> float:
    return fees / use if use > 0 and 1 / HUGE < fees / use < HUGE else 1.0


def typical_fees(survey: Array, outcome: Array) -> tuple[float, float]:
    """Sums of each class's middling marginal fee, on a logarithmic scale, and of its marginal use."""
    fees, use = 0.0, 0.0
    for i in lanes(0, len(outcome)):
        high, low = _if_moderate(survey[i]["highest"]), _if_moderate(survey[i]["lowest"])
        price, steepness = _if_moderate(outcome[i]["price"]), abs(outcome[i]["use_slope"])
        most, least = larger(high, larger(low, larger(price, 0.0))), smaller(high, smaller(low, smaller(price, HUGE)))
        fees, use = tally(fees, sqrt(most * least)), tally(use, where(steepness < HUGE, steepness, 0.0))
    return fees, use


def _if_moderate(value: Lane) -> Lane:
    return where((abs(value) < HUGE) & (abs(value) > 1 / HUGE), abs(value), nan)


class Guess(NamedTuple):
    """Where a search starts."""

    capacity_price: float = 0.0
    prices: Array | None = None
    x: Array | None = None


class Reply(NamedTuple):
    """All classes' answers to one capacity price. Use jumps somewhere within each window."""

    price: float
    exact: bool
    outcome: Array
    used: float
    slope: float
    magnitude: float
    worth: float
    doubt: float
    up_near: float  # the window of the next jump above this price
    up_far: float
    down_near: float
    down_far: float


class Market(Protocol):
    def reply(self, price: float, target: float | None, span: float) -> Reply:
        """Solve the classes at `price`.

        With a `target`, it is enough to tell on which side of it the use lies. `span` is the
        relative width of the bracket on the capacity price.
        """
        ...


def marginal_cost(mu: Lane, phi: Lane, price: float) -> tuple[Lane, Lane, Lane, Lane]:
    """Of mu + price*phi: the left and right slope, the curvature, and the magnitude that cancels in the slope."""
    left, right = mu["left"] + price * phi["left"], mu["right"] + price * phi["right"]
    cancelled = smaller(abs(mu["left"]), abs(price * phi["left"]))
    return left, right, larger(mu["bend"] + price * phi["bend"], 0.0), cancelled


def meet(
    price: Lane, amount: Lane, rate: Lane, at: Lane, cost: Lane, bend: Lane, low: Lane, high: Lane
) -> tuple[Lane, Lane, Lane]:
    """Cross a falling demand line with a rising cost line that holds from `low` to `high`.

    Returns the price, the amount, and whether an end held it.
    """
    free_price = (cost + bend * (amount - at) + bend * rate * price) / (1.0 + bend * rate)
    free = amount - rate * (free_price - price)
    x = clip(free, low, high)
    held = (free < low) | (free > high)
    return where(held, price + (amount - x) / rate, free_price), x, held


def supply(price: Lane, at: Lane, left: Lane, right: Lane, bend: Lane, low: Lane, high: Lane) -> Lane:
    """The least amount at which the cost line reaches `price`."""
    falls = (price < left) | ((price == left) & (bend == 0.0))
    return clip(
        where(price > right, at + (price - right) / bend, where(falls, at + (price - left) / bend, at)), low, high
    )


def sensitivities(on_step: Lane, stuck: Lane, rate: Lane, bend: Lane, use_slope: Lane) -> tuple[Lane, Lane]:
    """How a class's amount and price move with the capacity price."""
    price_rate = where(stuck | on_step, 0.0, use_slope / (1.0 + bend * rate))
    along_step = where(stuck | (bend == 0.0), 0.0, -use_slope / bend)
    return where(on_step, along_step, -rate * price_rate), price_rate


def summarise(outcome: Array, price: float) -> tuple[float, float, float, float, float, float, float, float, float]:
    used, slope, magnitude, worth, doubt = 0.0, 0.0, 0.0, 0.0, 0.0
    up_near, up_far, down_near, down_far = inf, inf, -inf, -inf
    for i in lanes(0, len(outcome)):
        own = outcome[i]
        steepness, size = abs(own["use_slope"]), where(own["size"] < HUGE, own["size"], 0.0)
        used, slope = tally(used, own["used"]), tally(slope, own["use_slope"] * own["x_rate"])
        magnitude = tally(magnitude, abs(own["used"]) + where(steepness < HUGE, steepness * size, 0.0))
        worth = tally(worth, where(own["scale"] < HUGE, own["scale"] * size, 0.0))
        doubt = tally(doubt, where(own["doubt"] < inf, steepness * own["doubt"], inf))
        rising = own["use_slope"] > 0.0
        up = smaller(where(rising, own["rise"], own["fall"]) / steepness, inf)
        down = smaller(where(rising, own["fall"], own["rise"]) / steepness, inf)
        blur = 16.0 * EPS * (abs(price) + own["scale"] / steepness) + TINY
        up_near = tally_least(up_near, where(up < inf, price + up * (1.0 - 16.0 * EPS) - blur, inf))
        up_far = tally_least(up_far, where(up < inf, price + up * (1.0 + 16.0 * EPS) + blur, inf))
        down_near = tally_most(down_near, where(down < inf, price - down * (1.0 - 16.0 * EPS) + blur, -inf))
        down_far = tally_most(down_far, where(down < inf, price - down * (1.0 + 16.0 * EPS) - blur, -inf))
    return used, slope, magnitude, worth, doubt, up_near, up_far, down_near, down_far


def plain_reply(instance: Instance, price: float, x: Array, prices: Array, blur: Array) -> Reply:
    """The reply of a method that finds totals and prices, but no slopes or jumps."""
    outcome, phi = np.zeros(len(x), OUTCOME), instance.phi.at(x)
    outcome["x"], outcome["price"], outcome["blur"] = x, prices, blur + 4.0 * TINY
    outcome["used"], outcome["use_slope"], outcome["size"] = phi["value"], phi["right"], np.abs(x)
    outcome["rise"], outcome["fall"], outcome["scale"] = inf, inf, np.abs(prices)
    return Reply(price, True, outcome, *instance.backend.kernel(summarise)(outcome, price))
