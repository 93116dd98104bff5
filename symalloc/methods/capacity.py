"""The search on the capacity price, which every method shares."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from symalloc.methods.market import Market, Reply
from symalloc.runtime.backend import Backend
from symalloc.runtime.bracket import FIRST_STRIDE, UNHURRIED, is_closed, lengthened, relative_move, split
from symalloc.runtime.lanes import EPS, HUGE, STEEP

MOST_PRICES = 400
MOST_EDGES = 4  # tries in a row at the edges of a jump
HASTY_PRICES = 14  # until then a class may stop early, once it is clear on which side the use lies


class Limit(Protocol):
    @property
    def capacity(self) -> float: ...

    @property
    def equal(self) -> bool: ...

    @property
    def backend(self) -> Backend: ...

    def typical_price(self, reply: Reply) -> float:
        """A first price of the right magnitude, for when the use does not respond near zero."""
        ...


class Bracket(NamedTuple):
    """How the search ended: on one reply that all but fits, or between one too large and one that fits."""

    over: Reply
    under: Reply
    price: float
    iterations: int


def _is_sure(reply: Reply) -> bool:
    return reply.exact or reply.doubt == 0


class CapacitySearch:
    """Use falls as the price rises. It may be flat, and it jumps where a class is indifferent.

    `width` is for methods that know no slopes: they stop when the bracket is that narrow.
    `check_limits` is called once if the capacity may be out of reach, and raises if it is.
    """

    def __init__(
        self, limit: Limit, market: Market, precision: float, check_limits: Callable[[], None], width: float = 0.0
    ) -> None:
        self.limit, self.market, self.precision, self.width = limit, market, precision, width
        self.check_limits: Callable[[], None] | None = check_limits
        self.over: Reply | None = None
        self.under: Reply | None = None
        self.previous: Reply | None = None
        self.hasty, self.edges, self.stalled = True, 0, False
        self.stride, self.last, self.before = FIRST_STRIDE, UNHURRIED, UNHURRIED

    def run(self, price: float) -> Bracket:
        capacity, equal = self.limit.capacity, self.limit.equal
        if capacity == math.inf or (price < 0 and not equal):
            price = 0.0
        settle = False
        for count in range(1, MOST_PRICES + 1):
            if self.hasty and count > HASTY_PRICES:
                self._distrust()
            reply = self.market.reply(price, capacity if self.hasty and not settle else None, self._span())
            excess, noise = reply.used - capacity, 8 * EPS * reply.magnitude
            if not abs(noise) < HUGE:
                noise = 0.0
            if price == 0.0 and (abs(excess) if equal else excess) <= noise or capacity == math.inf:
                if reply.exact:
                    return Bracket(reply, reply, 0.0, count)
                settle = True
                continue
            settle = False
            if reply.exact and self._converged(reply, excess, noise):
                return Bracket(reply, reply, price - excess / reply.slope, count)
            level = abs(excess) <= noise  # a flat stretch that fits: look for its end nearest to zero
            if (price < 0) if level else not excess <= 0:
                self.over = reply
            else:
                self.under = reply
            if level or (count >= 9 and None in (self.over, self.under)):
                self._check_limits()
            jump = self._jump()
            if jump is None or self.over is None or self.under is None:
                price, self.previous = self._next_price(reply, 0.0 if level else excess), reply
                if abs(price) >= STEEP and not self.hasty:
                    break
                if abs(price) >= STEEP:
                    price = 0.0
                    self._distrust()
            elif not self.over.exact:
                price, self.over, settle = self.over.price, None, True
            elif not self.under.exact:
                price, self.under, settle = self.under.price, None, True
            else:
                return Bracket(self.over, self.under, jump, count)
        self._check_limits()
        return Bracket(self.over or reply, self.under or reply, reply.price, count)

    def _check_limits(self) -> None:
        check, self.check_limits = self.check_limits, None
        if check is not None:
            check()

    def _distrust(self) -> None:
        """From here on solve the classes in full, and forget the ends that were only estimated."""
        self.hasty = False
        self.over, self.under = (end if end is not None and _is_sure(end) else None for end in (self.over, self.under))
        self.stride, self.last, self.before = FIRST_STRIDE, UNHURRIED, UNHURRIED

    def _span(self) -> float:
        if self.over is None or self.under is None:
            return 1.0
        return relative_move(self.over.price, self.under.price)

    def _converged(self, reply: Reply, excess: float, noise: float) -> bool:
        if not -math.inf < reply.slope < 0 or not abs(excess) <= self.precision * reply.magnitude:
            return False
        step = -excess / reply.slope
        if abs(excess) <= noise:
            return abs(step) <= 1e-3 * abs(reply.price)
        return abs(step) <= self.precision * abs(reply.price) and reply.down_near < reply.price + step < reply.up_near

    def _jump(self) -> float | None:
        """The price, once the bracket is as narrow as it need be."""
        over, under, capacity = self.over, self.under, self.limit.capacity
        if over is None or under is None:
            return None
        width = under.price - over.price
        window = max(over.up_far - over.up_near, 0.0) if over.up_near < under.price else 0.0
        if not is_closed(over.price, under.price):
            if width > max(3 * window, self.width * max(abs(over.price), abs(under.price))):
                return None
            loss = width * min(over.used - capacity, capacity - under.used)
            if loss > max(1e-13, self.width) * max(over.worth, under.worth) and width > 1e-290:
                return None
        if over.price <= 0.0 <= under.price:
            return 0.0
        if window:
            return min(max(0.5 * (over.up_near + over.up_far), over.price), under.price)
        share = (over.used - capacity) / (over.used - under.used)
        return over.price + width * (min(max(share, 0.0), 1.0) if share == share else 0.5)

    def _next_price(self, reply: Reply, excess: float) -> float:
        trial = self._newton(reply, excess)
        if reply.exact and abs(trial - reply.price) < 0.01 * abs(reply.price):  # close enough to overrule an estimate
            if self.over is not None and not _is_sure(self.over) and trial <= self.over.price:
                self.over = None
            if self.under is not None and not _is_sure(self.under) and trial >= self.under.price:
                self.under = None
        over, under = self.over, self.under
        low = over.price if over is not None else -STEEP if self.limit.equal else 0.0
        high = under.price if under is not None else STEEP
        edge = self._edge_of_jump(reply, trial) if self.edges < MOST_EDGES else None
        if edge is not None and low < edge < high:
            self.edges, self.stalled = self.edges + 1, False
            return edge
        self.edges = 0
        is_wide = min(abs(low), abs(high)) < 0.01 * max(abs(low), abs(high))
        if not low < trial < high and not (is_wide and self.stride > FIRST_STRIDE):
            trial = self._secant(reply, excess, low, high)
        if (
            over is not None
            and under is not None
            and over.slope == under.slope == 0
            and low < over.up_far < under.down_far < high
        ):
            trial = min(max(trial, over.up_far), under.down_far)
        if over is None and not self.limit.equal and not trial > 0:
            return 0.0
        move = relative_move(reply.price, trial)
        if not (low < trial < high and move <= 0.5 * self.before) or (
            high - low >= STEEP and self._is_wild(reply, trial)
        ):
            trial, self.stalled = self._fallback(reply, low, high), over is not None and under is not None
            move = relative_move(reply.price, trial)
        self.before, self.last = self.last, move
        return trial

    def _is_wild(self, reply: Reply, trial: float) -> bool:
        """With no bracket yet, a step from a nearly flat stretch can land absurdly far out."""
        return reply.price != 0 and abs(trial) > 1e4 * abs(reply.price)

    def _newton(self, reply: Reply, excess: float) -> float:
        if not (-math.inf < reply.slope < 0 and abs(reply.used) < HUGE):
            return math.nan
        step, capacity = -excess / reply.slope, self.limit.capacity
        if reply.price > 0 and reply.used > 0 and capacity > 0 and not 0.4 < reply.used / capacity < 2.5:
            # Far from the root, use is nearer to a power of the price than to a line.
            growth = math.log(capacity / reply.used or 1e-300) * reply.used / reply.slope / reply.price
            if step > 0.5 * reply.price or step < -reply.price:
                return reply.price * math.exp(min(max(growth, -7.0), 7.0))
        return reply.price + math.copysign(
            max(abs(step), 4 * EPS * abs(reply.price)), 1.0 if reply is self.over else -1.0
        )

    def _secant(self, reply: Reply, excess: float, low: float, high: float) -> float:
        opposite = self.under if reply is self.over else self.over
        for other in (opposite,) if reply.slope < 0 else (self.previous, opposite):
            if other is None or abs(other.price - reply.price) <= 1e-13 * abs(reply.price) + 1e-200:
                continue
            if other.used != reply.used and abs(other.used - reply.used) < HUGE:
                trial = reply.price - excess * (reply.price - other.price) / (reply.used - other.used)
                if low < trial < high:
                    return trial
        return math.nan

    def _edge_of_jump(self, reply: Reply, newton: float) -> float | None:
        """The next price to try when a single jump may be the answer: one edge of its window, then the other."""
        rising, over, under = reply is self.over, self.over, self.under
        near, far = (reply.up_near, reply.up_far) if rising else (reply.down_near, reply.down_far)
        if not abs(near) < math.inf:
            return None
        if abs(reply.price - near) <= 0.5 * abs(far - near) or (reply.price > near) == rising:
            return far
        if over is None or under is None or not (over.exact and under.exact):
            return None
        if reply.price < newton < near or near < newton < reply.price:
            return None
        other = under.down_far if rising else over.up_far
        alone = abs(other) < math.inf and (other <= far if rising else other >= far)
        overshoots = not over.price < newton < under.price
        return (
            near
            if alone or (overshoots and abs(near - reply.price) < 0.9 * (under.price - over.price) and self.stalled)
            else None
        )

    def _fallback(self, reply: Reply, low: float, high: float) -> float:
        outward = (self.under is None and low >= 0) or (self.over is None and high <= 0)
        if outward and 0 in (low, high):
            return math.copysign(self.limit.typical_price(reply), high + low)
        if outward:
            reached, typical = min(abs(low), abs(high)), self.limit.typical_price(reply)
            trial = math.copysign(reached * self.stride if reached > 1e-3 * typical else typical, high + low)
        else:
            trial = float(self.limit.backend.kernel(split)(low, high, self.stride))
        self.stride = float(lengthened(self.stride))
        return trial
