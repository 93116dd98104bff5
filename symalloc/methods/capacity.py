"""The search on the capacity price, which every method shares: the paper's dual problem in lambda.

The use falls as the price rises. It may be flat, and it jumps where a class is indifferent.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from symalloc.methods.market import Instance, Reply, Responder, typical_price
from symalloc.runtime.bracket import FIRST_STRIDE, MOST_STEPS, UNHURRIED, is_closed, next_point, past_steps, ulp
from symalloc.runtime.tolerances import FIT, HUGE, ROUGH, ROUNDING, SETTLED, STEEP

MOST_ESTIMATES = 12  # replies that only propose the next price, as their classes were not settled
MOST_PRICES = MOST_STEPS + MOST_ESTIMATES
LEAST_SHARE = 1 / 64  # of the bracket that a chord cuts off: beside a vast jump, it would cut off nothing
WILDEST = 1e3  # the factor by which one Newton step may change the price


class Bracket(NamedTuple):
    """How the search ended: on one reply that fits, or between one that uses too much and one that does not."""

    over: Reply
    under: Reply
    price: float
    iterations: int


class CapacitySearch:
    """With an `accuracy`, it stops once the bracket, or Newton's step, is that small."""

    def __init__(self, instance: Instance, market: Responder, accuracy: float = 0.0) -> None:
        self.instance, self.market, self.accuracy = instance, market, accuracy
        self.capacity, self.kernel = instance.capacity, instance.backend.kernel
        self.over: Reply | None = None
        self.under: Reply | None = None
        self.nearest, self.estimates = math.inf, 0

    def bracket(self) -> tuple[float, float]:
        least = -STEEP if self.instance.equal else -ulp(0.0)  # so that zero is inside
        return self.over.price if self.over else least, self.under.price if self.under else STEEP

    def run(self, price: float) -> Bracket:
        low, high = self.bracket()
        price, pace = (
            price if low < price < high and self.capacity < math.inf else 0.0,
            (FIRST_STRIDE, UNHURRIED, UNHURRIED),
        )
        for count in range(1, MOST_PRICES + 1):
            reply = self.market.reply(price, self._is_enough if self.estimates < MOST_ESTIMATES else None)
            if reply.doubt > 0.0:
                self.nearest, self.estimates = abs(reply.used - self.capacity), self.estimates + 1
                price = self._tangent(reply)
                continue
            if self._fits(reply):
                return Bracket(reply, reply, price, count)
            self._narrow(reply)
            if (final := self._final_price()) is not None:
                return Bracket(self.over or reply, self.under or reply, final, count)
            step = count - self.estimates - 1
            price, pace = self.kernel(next_point)(*self.bracket(), price, self._proposal(reply), pace, step)
            price = float(price)
        raise AssertionError("a bracket closes within MOST_STEPS")

    def _is_enough(self, estimate: Reply) -> bool:
        """An estimate may stand in for a reply while Newton's method makes clear progress on it."""
        (low, high), miss = self.bracket(), abs(estimate.used - self.capacity)
        return 2.0 * estimate.doubt < miss < 0.5 * self.nearest and low < self._tangent(estimate) < high

    def _noise(self, reply: Reply) -> float:
        return ROUNDING * reply.magnitude if reply.magnitude < HUGE else 0.0

    def _fits(self, reply: Reply) -> bool:
        excess = reply.used - self.capacity
        if reply.price == 0.0 and (self.capacity == math.inf or excess <= 0.0 and not self.instance.equal):
            return True
        if abs(excess) <= self._noise(reply) and reply.price == 0.0:
            return True
        leverage = -reply.slope * abs(reply.price)  # how much of the use responds to the price
        if not (reply.magnitude < math.inf and abs(excess) <= ROUGH * leverage):
            return False
        slack = min(max(FIT, self.accuracy) * reply.magnitude, max(SETTLED, self.accuracy) * leverage)
        return abs(excess) <= self._noise(reply) + slack and leverage > 0.0

    def _narrow(self, reply: Reply) -> None:
        """On a flat stretch that just fits, the search goes on to the end that is nearest to zero."""
        excess = reply.used - self.capacity
        if reply.price < 0.0 if abs(excess) <= self._noise(reply) else not excess <= 0.0:
            self.over = reply
        else:
            self.under = reply

    def _final_price(self) -> float | None:
        """The price, once the bracket holds nothing but a jump."""
        (low, high), over = self.bracket(), self.over
        near, far = over.up if over and self.under else (math.inf, math.inf)
        at_jump = near < high and high - low <= 2.0 * (far - near)
        if over and self.under and over.worth == over.worth and high - low <= 0.25 * max(over.grain, self.under.grain):
            return high if high > 0.0 else low
        if not (at_jump or is_closed(low, high) or high - low <= self.accuracy * min(abs(low), abs(high))):
            return None
        if low <= 0.0 <= high and (self.instance.equal or at_jump):
            return 0.0
        return min(max(0.5 * near + 0.5 * far, low), high) if at_jump else high if high > 0.0 else low

    def _tangent(self, reply: Reply) -> float:
        trial = newton_price(reply, self.capacity)
        return 0.0 if trial < 0.0 and not self.instance.equal and self.over is None else trial

    def _proposal(self, reply: Reply) -> float:
        over, under, tangent = self.over, self.under, self._tangent(reply)
        if over is not None and under is not None:
            spread = over.used - under.used
            share = (over.used - self.capacity) / spread if 0.0 < spread < HUGE else math.nan
            chord = over.price + min(max(share, LEAST_SHARE), 1.0 - LEAST_SHARE) * (under.price - over.price)
            if spread > 0.0 and abs(over.worth - under.worth) < math.inf:  # where the dual's tangents cross
                noise = ROUNDING * (abs(over.worth) + abs(under.worth)) / spread + 0.125 * max(over.grain, under.grain)
                crossing = min(max((over.worth - under.worth) / spread, over.price + noise), under.price - noise)
                chord = crossing if under.price - over.price > 3.0 * noise else 0.5 * over.price + 0.5 * under.price
            tangent = tangent if over.price <= tangent <= under.price else math.nan
            # A jump that only one end foresees counts for both.
            first = over.up if over.up[0] < under.price or not under.down[1] > over.price else under.down
            last = under.down if under.down[1] > over.price or not over.up[0] < under.price else over.up
            return float(self.kernel(past_steps)(reply is over, tangent, chord, first, last, under.price))
        if tangent == tangent:
            return tangent
        outward = 1.0 if reply is over else -1.0
        if reply.price * outward < 0.0:
            return 0.0
        typical = self.kernel(typical_price)(self.instance.users.survey, reply.outcome)
        trial = outward * typical if abs(reply.price) < typical / WILDEST else 2.0 * reply.price
        jump = reply.up[1] if reply is over else reply.down[0]  # nothing changes before it
        return outward * max(outward * trial, outward * jump) if abs(jump) < math.inf else trial


def newton_price(reply: Reply, capacity: float) -> float:
    """Newton's step, on a power law where the use is far from the capacity."""
    price, used = reply.price, reply.used
    if not (-math.inf < reply.slope < 0.0 and abs(used) < HUGE):
        return math.nan
    step = (capacity - used) / reply.slope
    if price > 0.0 and used > 0.0 and capacity > 0.0 and not -price < step < 0.5 * price:
        growth = (math.log(capacity) - math.log(used)) * used / reply.slope / price
        if not 0.4 < used / capacity < 2.5:
            return price * math.exp(min(max(growth, -math.log(WILDEST)), math.log(WILDEST)))
    return price + (min(max(step, -WILDEST * abs(price)), WILDEST * abs(price)) if price else step)
