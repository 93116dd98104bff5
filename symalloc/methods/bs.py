"""BS: a bracketed search along each class's demand curve, sped up by Newton steps.

The curve is searched as a graph, so a step in it is a stretch like any other. Each end of the
bracket is a point on it: at `cheap` the class takes too much, at `dear` too little.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from symalloc.methods.market import (
    OUTCOME,
    Guess,
    Instance,
    Reply,
    marginal_cost,
    meet,
    sensitivities,
    summarise,
    supply,
)
from symalloc.runtime.bracket import FIRST_STRIDE, UNHURRIED, is_closed, lengthened, relative_move, split
from symalloc.runtime.elementary import inf, nan
from symalloc.runtime.lanes import (
    EPS,
    HUGE,
    TINY,
    Array,
    Lane,
    clip,
    lanes,
    larger,
    put,
    records,
    smaller,
    tally,
    where,
)

MOST_PASSES = 400  # for one capacity price; galloping and halving need about 150 at worst
USUAL_PASSES = 8
SEARCH = records(
    "wish", "x", "size", "cheap", "cheap_x", "cheap_next", "dear", "dear_x", "dear_next",
    "stride", "last", "before", "old_price", "old_x",
)  # fmt: skip


def first_totals(floor: Array, ceiling: Array, totals: Array) -> None:
    """With nothing known, each class starts at its marginal cost a quarter of the way across its range."""
    for i in lanes(0, len(totals)):
        put(
            totals,
            i,
            clip(where(ceiling[i] - floor[i] < HUGE, 0.75 * floor[i] + 0.25 * ceiling[i], 0.0), floor[i], ceiling[i]),
        )


def open_brackets(
    state: Array, prices: Array, outcome: Array, survey: Array, floor: Array, ceiling: Array, change: float
) -> None:
    """Start each class where its last outcome predicts, after the capacity price moved by `change`."""
    for i in lanes(0, len(state)):
        own, last, users = state[i], outcome[i], survey[i]
        highest, lowest = users["highest"], users["lowest"]
        idle = highest < lowest
        highest, lowest = where(idle, 0.0, highest), where(idle, 0.0, lowest)
        price, cost = last["price"] + last["price_rate"] * change, last["cost"] + last["use_slope"] * change
        price = where(
            last["x"] >= ceiling[i], larger(cost, price), where(last["x"] <= floor[i], smaller(cost, price), price)
        )
        price = where(abs(price) < inf, clip(price, lowest, highest), split(lowest, highest, FIRST_STRIDE))
        price = where(ceiling[i] <= users["floor"], highest, where(floor[i] >= users["ceiling"], lowest, price))
        wish = last["x"] + last["x_rate"] * change
        put(prices, i, price)
        own["wish"] = clip(where(abs(wish) < HUGE, wish, 0.0), floor[i], ceiling[i])
        own["cheap"], own["cheap_x"] = lowest - (16.0 * EPS * abs(lowest) + 4.0 * TINY), users["ceiling"]
        own["dear"], own["dear_x"] = highest + (16.0 * EPS * abs(highest) + 4.0 * TINY), users["floor"]
        own["cheap_next"], own["dear_next"] = lowest, highest
        own["old_x"] = where(own["stride"] > 0.0, own["old_x"], nan)
        own["stride"], own["last"], own["before"] = FIRST_STRIDE, UNHURRIED, UNHURRIED


def _snapped(x: Lane, mark: Lane, size: Lane) -> Lane:
    return where(abs(x - mark) <= 64.0 * EPS * size, mark, x)


def place(state: Array, demand: Array, floor: Array, ceiling: Array, points: Array) -> None:
    """Choose each class's point on its demand curve, and the point at which to evaluate its costs."""
    for i in lanes(0, len(state)):
        own, wanted = state[i], demand[i]
        closed = is_closed(own["cheap"], own["dear"])
        x = clip(
            own["wish"], where(closed, own["dear_x"], wanted["least"]), where(closed, own["cheap_x"], wanted["most"])
        )
        size = larger(where(wanted["size"] < HUGE, wanted["size"], 0.0), abs(x))
        x = _snapped(_snapped(_snapped(x, own["wish"], size), floor[i], size), ceiling[i], size)
        own["x"], own["size"] = x, size
        put(points, i, clip(x, floor[i], ceiling[i]))


def advance(
    state: Array, prices: Array, outcome: Array, demand: Array, mu: Array, phi: Array,
    floors: Array, ceilings: Array, capacity_price: float, precision: float,
) -> float:  # fmt: skip
    """Narrow each bracket, estimate the outcome, and choose the next point. Returns how many are unsolved."""
    unsolved = 0.0
    for i in lanes(0, len(state)):
        own, wanted, use, floor, ceiling = state[i], demand[i], phi[i], floors[i], ceilings[i]
        price, x, size, rate = prices[i] + 0.0, own["x"], own["size"], wanted["rate"]
        at = clip(x, floor, ceiling)
        left, right, bend, cancelled = marginal_cost(mu[i], use, capacity_price)
        low = larger(larger(mu[i]["below"], use["below"]), floor)
        high = smaller(smaller(mu[i]["above"], use["above"]), ceiling)
        scale = abs(price) + cancelled

        # The indifferent take the least, unless that is endless.
        least_tied = larger(wanted["least"], low)
        tied = (price == left) & (bend == 0.0)
        spare = tied & (x > least_tied) & (least_tied > -HUGE)
        too_much = (x > ceiling) | ((x > floor) & ((price < left) | spare))
        too_little = (x < floor) | ((x < ceiling) & (price > right))
        cheap, cheap_x = where(too_much, price, own["cheap"]), where(too_much, x, own["cheap_x"])
        dear, dear_x = where(too_little, price, own["dear"]), where(too_little, x, own["dear_x"])
        has_step = wanted["least"] < wanted["most"]
        step_above = where(has_step & (x > wanted["least"]), price, wanted["above"])
        step_below = where(has_step & (x < wanted["most"]), price, wanted["below"])
        cheap_next, dear_next = (
            where(too_much, step_above, own["cheap_next"]),
            where(too_little, step_below, own["dear_next"]),
        )
        closed = is_closed(cheap, dear)
        least, most = where(closed, dear_x, wanted["least"]), where(closed, cheap_x, wanted["most"])

        # Cross the local models of demand and cost.
        offered = supply(price, at, left, right, bend, low, high)
        amount, cost = clip(offered, least, most), where(too_much, left, right)
        along = closed | spare | ((amount == offered) & where(too_much, x > least, x < most))
        new_price, new_x, held = meet(price, amount, rate, at, cost, bend, low, high)
        new_price, new_x = where(along, price, new_price), where(along, amount, new_x)
        held = where(along, (offered == low) | (offered == high), held)
        # Where the slope has overflowed, a Newton step may not move at all. That is no reason to stay at an end.
        held = held & ~((x == at) & (new_x == x) & where(too_much, x >= high, too_little & (x <= low)))
        next_step = where(too_much, wanted["above"], wanted["below"])
        passes_step = ~along & where(too_much, new_price >= next_step, new_price <= next_step) & (abs(next_step) < inf)

        at_end = held & ((new_x == floor) | (new_x == ceiling))
        agreed = at_end | (~held & (abs(new_price - cost) <= 1e-4 * scale))
        near = (
            (abs(new_x - x) <= precision * size) & (abs(new_price - price) <= precision * scale) & agreed & ~passes_step
        )
        exhausted = closed & (
            (cheap_x - dear_x <= 64.0 * EPS * size + TINY)
            | ((abs(price - cost) <= 8.0 * EPS * scale + 4.0 * TINY) & (x == at) & ~spare)
        )
        final = (~too_much & ~too_little) | exhausted
        solved = final | near

        # Where the local slope misleads, use the secant; where that stalls too, split the bracket.
        misled = passes_step | ~((new_price > cheap) & (new_price < dear))
        secant = (own["old_x"] - x) / (price - own["old_price"])
        secant = where((secant > 0.0) & (secant < HUGE), secant, (cheap_x - dear_x) / (dear - cheap))
        secant_price, secant_x, _ = meet(price, amount, secant, at, cost, bend, low, high)
        trial, wish = where(misled & ~along, secant_price, new_price), where(misled & ~along, secant_x, new_x)
        nudge = 4.0 * EPS * abs(price) + TINY
        trial = where(too_much, larger(trial, price + nudge), smaller(trial, price - nudge))
        last_step = passes_step & (next_step == where(too_much, dear_next, cheap_next))
        on_stairs = where(
            too_much, smaller(larger(trial, next_step), dear_next), larger(smaller(trial, next_step), cheap_next)
        )
        trial = where(last_step, next_step, where(passes_step, on_stairs, trial))
        trial = where(too_much & (trial >= dear), dear_next, where(too_little & (trial <= cheap), cheap_next, trial))
        wish = where(
            along, where(too_much, smaller(wish, x - 128.0 * EPS * size), larger(wish, x + 128.0 * EPS * size)), wish
        )
        move = where(along, relative_move(x, wish), relative_move(price, trial))
        inside = where(along, ~closed | ((wish > dear_x) & (wish < cheap_x)), (trial > cheap) & (trial < dear))
        returns = ~along & where(
            too_much, (trial == dear) & (dear_next == dear), (trial == cheap) & (cheap_next == cheap)
        )
        trusted = returns | (inside & (((move > 0.0) & (move <= 0.5 * own["before"])) | last_step))
        wish = where(returns, x, wish)  # back on a step that was left too soon, try its other end
        halved_x = where(closed, split(dear_x, cheap_x, own["stride"]), where(too_much, least, most))
        trial = where(along, price, where(trusted, trial, split(cheap, dear, own["stride"])))
        wish = where(trusted, wish, where(along, halved_x, clip(wish, low, high)))
        move = where(along, relative_move(x, wish), relative_move(price, trial))

        modelled = near | (~final & trusted & ~misled) | (~final & along & trusted)
        best_x = clip(where(final, x, where(modelled, new_x, wish)), floor, ceiling)
        best_price = where(final, price, where(modelled, new_price, trial))
        shift = abs(best_x - x)
        strain = shift / (size + TINY) + (abs(best_price - price) + where(held, 0.0, abs(best_price - cost))) / (
            scale + abs(best_price)
        )
        doubt = where(
            trusted & (strain < 0.3),
            where(modelled, shift * (4.0 * strain + 0.02), 2.0 * shift) + 0.1 * strain**2 * size,
            inf,
        )
        # A class that wants to pass its bound, at a price that would pay for it, stays at that bound.
        pinned = ((x >= ceiling) & (price > left)) | ((x <= floor) & (price <= right))
        best_x, doubt = where(pinned & ~solved, at, best_x), where(solved | pinned, 0.0, doubt)
        stuck = where(
            final, (left != right) | ((x <= floor) & (price < left)) | ((x >= ceiling) & (price > right)), held | pinned
        )
        on_step = (least < best_x) & (best_x < most)
        use_slope = where(best_x < at, use["left"], use["right"])
        x_rate, price_rate = sensitivities(on_step, stuck, rate, bend, use_slope)
        jumps = solved & (bend == 0.0)

        out = outcome[i]
        out["x"], out["price"], out["x_rate"], out["price_rate"] = best_x, best_price, x_rate, price_rate
        out["cost"] = cost
        out["blur"] = 16.0 * EPS * scale + 4.0 * abs(best_price - price) + 4.0 * TINY
        out["doubt"], out["size"], out["scale"], out["use_slope"] = doubt, size, scale, use_slope
        out["used"] = use["value"] + where(
            best_x == at, 0.0, (best_x - at) * (use_slope + 0.5 * use["bend"] * (best_x - at))
        )
        out["rise"] = where(jumps & (best_x > floor), step_above - left, inf)
        out["fall"] = where(jumps & (best_x < ceiling), right - step_below, inf)
        moved = price != trial
        own["old_price"], own["old_x"] = where(moved, price, own["old_price"]), where(moved, x, own["old_x"])
        own["cheap"], own["cheap_x"], own["cheap_next"] = cheap, cheap_x, cheap_next
        own["dear"], own["dear_x"], own["dear_next"] = dear, dear_x, dear_next
        own["stride"] = where(trusted, own["stride"], lengthened(own["stride"]))
        own["before"] = own["last"]
        own["last"], own["wish"] = move, where(solved, x, wish)
        put(prices, i, where(solved, price, trial))
        unsolved = tally(unsolved, where(solved, 0.0, 1.0))
    return unsolved


_KERNELS: tuple[Callable[..., Any], ...] = (open_brackets, place, advance, summarise)


class BracketedSearch:
    """The market of BS. `demand` is a pass over the users, or a look-up in their ordered prices."""

    def __init__(
        self, instance: Instance, guess: Guess, precision: float, demand: Callable[[Array], Array] | None = None
    ) -> None:
        self.instance, self.precision, self.price = instance, precision, guess.capacity_price
        self.demand = demand or instance.users.demand
        count = len(instance.floor)
        self.state, self.outcome = np.zeros(count, SEARCH), np.zeros(count, OUTCOME)
        self.prices, self.points = np.empty(count), np.empty(count)
        if guess.prices is None or guess.x is None:
            instance.backend.kernel(first_totals)(instance.floor, instance.ceiling, self.points)
            costs = instance.mu.at(self.points)["right"] + self.price * instance.phi.at(self.points)["right"]
            guess = Guess(self.price, costs, self.points)
        self.outcome["x"], self.outcome["price"], self.outcome["cost"] = guess.x, guess.prices, nan
        self.opened = False
        self.costs: tuple[Any, Any] = None, None
        self.kernels = tuple(map(instance.backend.kernel, _KERNELS))

    def reply(self, price: float, target: float | None, span: float) -> Reply:
        users, mu, phi, floor, ceiling = self.instance[:5]
        state, prices, points = self.state, self.prices, self.points
        open_, place_, advance_, summarise_ = self.kernels
        if not (self.opened and price == self.price):
            open_(state, prices, self.outcome, users.survey, floor, ceiling, price - self.price)
        earlier, self.opened, self.price = (self.price, self.outcome), True, price
        self.outcome = outcome = np.empty(len(floor), OUTCOME)
        for count in range(1, MOST_PASSES + 1):
            demand = self.demand(prices)
            place_(state, demand, floor, ceiling, points)
            self.costs = cost, use = mu.at(points, self.costs[0]), phi.at(points, self.costs[1])
            if not advance_(state, prices, outcome, demand, cost, use, floor, ceiling, price, self.precision):
                break
            if target is not None:
                reply = Reply(price, False, outcome, *summarise_(outcome, price))
                if reply.doubt < 0.5 * abs(reply.used - target):
                    return reply
                if count >= USUAL_PASSES and (least := self._least_use()) > target + 1e3 * abs(target):
                    # The classes are running off to where formulas break down. Their outcome is no use as a start.
                    (self.price, self.outcome), self.opened = earlier, False
                    return Reply(price, False, outcome, least, nan, abs(least), 0.0, 0.0, inf, inf, -inf, -inf)
        return Reply(price, True, outcome, *summarise_(outcome, price))

    def _least_use(self) -> float:
        """What the classes use at the least, anywhere within their brackets."""
        phi, floor, ceiling = self.instance[2:5]
        low, high = (np.clip(self.state[end], floor, ceiling) for end in ("dear_x", "cheap_x"))
        first, last = phi.at(low), phi.at(high)
        by_tangent = np.fmax(
            first["value"] + first["right"] * (high - low), last["value"] - last["left"] * (high - low)
        )
        uses = np.where(first["right"] >= 0, first["value"], np.where(last["left"] <= 0, last["value"], by_tangent))
        total = float(uses.sum())
        return total if abs(uses).max() < 1e9 * abs(total) or total == inf else -inf  # else rounding may decide it
