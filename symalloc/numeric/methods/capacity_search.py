"""The search on the capacity price, which every method shares: the paper's dual problem in lambda.

The use falls as the price rises. It may be flat, and it jumps where a class is indifferent.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.subproblem import OUTCOME, DualFunction, DualPoint, typical_price
from symalloc.runtime.bracket import FIRST_STRIDE, MOST_STEPS, UNHURRIED, is_closed, next_point, past_steps, ulp
from symalloc.runtime.elementary import inf, nan
from symalloc.runtime.state import State
from symalloc.runtime.tolerances import FIT, HUGE, ROUGH, ROUNDING, SETTLED, STEEP

MOST_ESTIMATES = 12  # replies that only propose the next price, as their classes were not settled
MOST_PRICES = MOST_STEPS + MOST_ESTIMATES
LEAST_SHARE = 1 / 64  # of the bracket that a chord cuts off: beside a vast jump, it would cut off nothing
START_ERROR = 0.03  # of a price from a sample or from an earlier solve, as a rule
WILDEST = 1e3  # the factor by which one Newton step may change the price


class Bracket(NamedTuple):
    """How the search ended: on one reply that fits, or between one that uses too much and one that does not."""

    over: DualPoint
    under: DualPoint
    price: float
    iterations: int

    @property
    def is_point(self) -> bool:
        return self.over.price == self.under.price


def _untried(price: float) -> DualPoint:
    return DualPoint(price, np.empty(0, OUTCOME), nan, nan, nan, inf, (inf, inf), (-inf, -inf), nan, 0.0)


def search_capacity(instance: Instance, subproblem: DualFunction, price: float, accuracy: float) -> Bracket:
    """With an `accuracy`, it stops once the bracket, or Newton's step, is that small."""
    least = -STEEP if instance.is_equality else -ulp(0.0)  # so that zero is inside
    ends = CapacitySearch(instance, accuracy, _untried(least), _untried(STEEP), (nan, nan), inf, 0)
    price = price if least < price < STEEP and instance.capacity < inf else 0.0
    pace = FIRST_STRIDE, UNHURRIED, UNHURRIED
    for count in range(1, MOST_PRICES + 1):
        reply = subproblem.solve_at(price, ends)
        if reply.error_bound > 0.0:
            ends.nearest, ends.estimates = abs(reply.used - instance.capacity), ends.estimates + 1
            price = ends.tangent(reply)
            continue
        if ends.fits(reply):
            return Bracket(reply, reply, price, count)
        rising = ends.narrow(reply)
        over, under, final = ends.over, ends.under, ends.final_price()
        if final == final:
            return Bracket(reply if over.error_bound else over, reply if under.error_bound else under, final, count)
        proposal, step = ends.proposal(reply, rising), count - ends.estimates - 1
        price, pace = instance.backend.kernel(next_point)(over.price, under.price, price, proposal, pace, step)
        price, ends.earlier = float(price), (reply.price, reply.used)
    raise AssertionError("a bracket closes within MOST_STEPS")


class CapacitySearch(State):
    """An end that has not been tried has an infinite doubt."""

    instance: Instance
    accuracy: float
    over: DualPoint
    under: DualPoint
    earlier: tuple[float, float]  # the price and the use of the last reply that narrowed the bracket
    nearest: float  # the miss of the last estimate
    estimates: int

    def is_enough(self, estimate: DualPoint) -> bool:
        """An estimate may stand in for a reply while Newton's method makes clear progress on it."""
        miss = abs(estimate.used - self.instance.capacity)
        if not (self.estimates < MOST_ESTIMATES and 2.0 * estimate.error_bound < miss < 0.5 * self.nearest):
            return False
        return self.over.price < self.tangent(estimate) < self.under.price

    def _noise(self, reply: DualPoint) -> float:
        return ROUNDING * reply.magnitude if reply.magnitude < HUGE else 0.0

    def fits(self, reply: DualPoint) -> bool:
        excess = reply.used - self.instance.capacity
        if reply.price == 0.0 and (self.instance.capacity == inf or excess <= 0.0 and not self.instance.is_equality):
            return True
        if abs(excess) <= self._noise(reply) and reply.price == 0.0:
            return True
        leverage = -reply.slope * abs(reply.price)  # how much of the use responds to the price
        if not (reply.magnitude < inf and abs(excess) <= ROUGH * leverage):
            return False
        slack = min(max(FIT, self.accuracy) * reply.magnitude, max(SETTLED, self.accuracy) * leverage)
        return abs(excess) <= self._noise(reply) + slack and leverage > 0.0

    def narrow(self, reply: DualPoint) -> bool:
        """Returns whether the price must rise. On a flat stretch that just fits, it goes to the end nearest zero."""
        excess = reply.used - self.instance.capacity
        rising = reply.price < 0.0 if abs(excess) <= self._noise(reply) else not excess <= 0.0
        if rising:
            self.over = reply
        else:
            self.under = reply
        return bool(rising)

    def final_price(self) -> float:
        """The price, once the bracket holds nothing but a jump. NaN until then."""
        over, under = self.over, self.under
        low, high, both = over.price, under.price, over.error_bound + under.error_bound == 0.0
        near, far = over.up if both else (inf, inf)
        at_jump = near < high and high - low <= 2.0 * (far - near)
        if both and over.worth == over.worth and high - low <= 0.25 * max(over.grain, under.grain):
            return high if high > 0.0 else low
        if not (at_jump or is_closed(low, high) or high - low <= self.accuracy * min(abs(low), abs(high))):
            return nan
        if low <= 0.0 <= high and (self.instance.is_equality or at_jump):
            return 0.0
        return min(max(0.5 * near + 0.5 * far, low), high) if at_jump else high if high > 0.0 else low

    def tangent(self, reply: DualPoint) -> float:
        trial = self._bent(reply, newton_price(reply, self.instance.capacity))
        return 0.0 if trial < 0.0 and not self.instance.is_equality and self.over.error_bound else trial

    def _bent(self, reply: DualPoint, trial: float) -> float:
        """Newton's step along the hyperbola through the earlier reply, where that bends gently."""
        run, rise = self.earlier[0] - reply.price, self.earlier[1] - reply.used
        if not (trial == trial and run * rise < 0.0 and abs(run) < 2.0 * abs(reply.price) and reply.error_bound == 0.0):
            return trial
        step = (self.instance.capacity - reply.used) / reply.slope
        curvature = (reply.slope / rise - 1.0 / run) * step
        return reply.price + step / (1.0 - curvature) if abs(curvature) < 0.5 and abs(step) < abs(run) else trial

    def proposal(self, reply: DualPoint, rising: bool) -> float:
        over, under, tangent, backend = self.over, self.under, self.tangent(reply), self.instance.backend
        if over.error_bound + under.error_bound == 0.0:
            tangent = tangent if over.price <= tangent <= under.price else nan
            # A jump that only one end foresees counts for both.
            first = over.up if over.up[0] < under.price or not under.down[1] > over.price else under.down
            last = under.down if under.down[1] > over.price or not over.up[0] < under.price else over.up
            return float(backend.kernel(past_steps)(rising, tangent, self._chord(), first, last, under.price))
        if tangent == tangent:
            return tangent
        outward = 1.0 if rising else -1.0
        if reply.price != 0.0 and self.earlier[0] != self.earlier[0]:  # it is a start, which should be near
            return reply.price + outward * START_ERROR * abs(reply.price)
        if reply.price * outward < 0.0:
            return 0.0
        typical = backend.kernel(typical_price)(self.instance.users.summary, reply.outcome)
        trial = outward * typical if abs(reply.price) < typical / WILDEST else 2.0 * reply.price
        jump = reply.up[1] if rising else reply.down[0]  # nothing changes before it
        return outward * max(outward * trial, outward * jump) if abs(jump) < inf else trial

    def _chord(self) -> float:
        over, under = self.over, self.under
        spread = over.used - under.used
        if spread > 0.0 and abs(over.worth - under.worth) < inf:  # where the dual's tangents cross
            noise = ROUNDING * (abs(over.worth) + abs(under.worth)) / spread + 0.125 * max(over.grain, under.grain)
            crossing = min(max((over.worth - under.worth) / spread, over.price + noise), under.price - noise)
            return crossing if under.price - over.price > 3.0 * noise else 0.5 * over.price + 0.5 * under.price
        share = (over.used - self.instance.capacity) / spread if 0.0 < spread < HUGE else nan
        return over.price + min(max(share, LEAST_SHARE), 1.0 - LEAST_SHARE) * (under.price - over.price)


def newton_price(reply: DualPoint, capacity: float) -> float:
    """Newton's step, on a power law where the use is far from the capacity."""
    price, used = reply.price, reply.used
    if not (-inf < reply.slope < 0.0 and abs(used) < HUGE):
        return nan
    step = (capacity - used) / reply.slope
    if price > 0.0 and used > 0.0 and capacity > 0.0 and not -price < step < 0.5 * price:
        growth = (math.log(capacity) - math.log(used)) * used / reply.slope / price
        if not 0.4 < used / capacity < 2.5:
            return price * math.exp(min(max(growth, -math.log(WILDEST)), math.log(WILDEST)))
    return price + (min(max(step, -WILDEST * abs(price)), WILDEST * abs(price)) if price else step)
