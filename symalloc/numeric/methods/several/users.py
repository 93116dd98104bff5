"""Users under several capacities. Each replies to its class's price plus what it pays for its own uses.

In a round, each user stays within a box around its centre. One whose slope hardly falls is also tied to that centre
by a spring, so that no reply jumps, and Newton's method has a curvature to go by.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple, cast

import numpy as np

from symalloc.data.layout import SEGMENT_LENGTH
from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.subproblem import costs_at, supplied
from symalloc.numeric.passes.backend import CHUNK_ROWS
from symalloc.numeric.passes.best_responses import DEMAND, SUMMARY, PriceQuery
from symalloc.numeric.passes.functions import Classes, Function, marginal_cost
from symalloc.numeric.passes.points import Ends
from symalloc.numeric.passes.usage import USAGE, RowArrays
from symalloc.numeric.passes.user_groups import by_class
from symalloc.numeric.passes.users import Demand, GroupResponses, LocalUsers, Users, count_pass
from symalloc.numeric.passes.uses import Weighted
from symalloc.runtime.lanes import Array, Cells, clip, take
from symalloc.runtime.scratch import scratch
from symalloc.runtime.tolerances import HUGE, STEEP

GAUGED = 2_000  # rows of a cohort, from which the sizes of the prices are guessed


class Tether(NamedTuple):
    """The terms of a round."""

    amount: float  # a typical one
    reach: float  # of the box, in multiples of that or of the centre
    softness: float  # the share of its price by which each slope must fall over such an amount
    capacity_prices: Array  # the capacities' prices
    sizes: tuple[Array, Array]  # the least that the capacities' prices, and the classes', count as
    weight: float  # on the fees: 1, or 0 in a search for any allocation that fits
    first: bool  # whether there is no allocation yet to serve as the centres


class Bidders(GroupResponses):
    springs: Array | None = None

    def levy(self, prices: Array) -> None:
        self.capacity_prices, self.surcharge = prices, self.user_group.uses.levy(prices)

    def _first_centres(self, amount: float, every: int = 1) -> Cells:
        lower, upper = take(self.block.ends[:2], slice(None, None, every))
        near = clip(0.0, lower, upper)
        return clip(0.5 * lower + 0.5 * upper, near - amount, near + amount)

    def gauge(self, amount: float) -> tuple[Array, Array]:
        """At the first centres. For each class: its total, width and fees' swing. For each capacity: swing and pull."""
        user_group, chosen = self.user_group, np.arange(0, self.block.count, every := 1 + self.block.count // GAUGED)
        at, uses, found = (
            self._first_centres(amount, every) + 0.0 * chosen,
            user_group.uses,
            np.zeros((2, user_group.uses.capacities)),
        )
        block, widths = self.block if every == 1 else self.block.subset(chosen), every * np.maximum(np.abs(at), amount)
        fee = Function([block], len(chosen), user_group.backend, True).at(at)["right"]
        fee, slopes = np.where(np.abs(fee) < HUGE, fee, 0.0), uses.slopes[:, ::every]
        found[:, uses.places] = uses.steepness[:, ::every] @ widths, slopes @ fee
        for k in uses.curved:
            slope = uses.charges_at(1.0 * (np.arange(uses.capacities) == k), (0.0, 0.0), chosen).at(at)["right"]
            found[0, k] = np.where(np.abs(slope) < HUGE, np.abs(slope), 0.0) @ widths
        codes = user_group.codes[::every]
        return np.array(
            [np.bincount(codes, own, user_group.classes) for own in (every * at, widths, np.abs(fee) * widths)]
        ), found

    def tether(self, terms: Tether) -> Array:
        """Start a round. Returns the SUMMARY of the boxes."""
        block, user_group = self.block, self.user_group
        self.centres = self._first_centres(terms.amount) if terms.first else self.amounts.copy()
        lower, upper, left, right = block.ends
        if block.rows.upper.high - block.rows.lower.low > terms.reach * terms.amount:
            reach = terms.reach * np.maximum(np.abs(self.centres), terms.amount)
            lower, upper = np.maximum(lower, self.centres - reach), np.minimum(upper, self.centres + reach)
            left, right = np.clip(left, lower, upper), np.clip(right, lower, upper)
        self.slopes_at_lower, self.slopes_at_upper, self.sensitivities = (
            scratch(len(self.slopes_at_lower)),
            scratch(len(self.slopes_at_lower)),
            scratch(block.count),
        )
        self.rows = RowArrays(
            Ends(lower, upper, left, right), block.columns, self.slopes_at_lower, self.slopes_at_upper
        )
        sums, self.springs = np.empty(len(user_group.segments.owners), SUMMARY), None
        user_group.run(block.function("summary"), sums, self.rows)
        sums["highest"], sums["lowest"], self.amounts[:] = STEEP, -STEEP, self.centres
        self.guess, self.weight = self.amounts, terms.weight
        self.levy(terms.capacity_prices)
        if not terms.first or user_group.uses.curved or sums["steps"].any():
            self._tie(terms, self.amounts)
        return sums

    def _tie(self, terms: Tether, centres: Array) -> None:
        uses, paid, size = (
            self.user_group.uses,
            np.abs(terms.capacity_prices),
            np.maximum(np.abs(centres), terms.amount),
        )
        least = terms.amount / size  # a user far above the typical amount may have prices as far below
        fee = Weighted(
            [(self.weight, Function([self.block], len(centres), uses.backend, True))], len(centres), uses.backend
        )
        own = fee.at(centres)
        gain, lent = np.minimum(np.abs(own["left"]), np.abs(own["right"])), 0.0
        scale = gain + least * (terms.sizes[1][self.user_group.codes] + terms.sizes[0][uses.straight] @ uses.steepness)
        scale = scale + paid[uses.straight] @ uses.steepness
        for k, function in uses.curved.items():
            points = function.at(centres)
            scale = scale + (paid[k] + least * terms.sizes[0][k]) * np.maximum(
                np.abs(points["left"]), np.abs(points["right"])
            )
            lent = lent + paid[k] * points["curvature"] * (function.blocks[0].around is None)
        # A use's curvature goes with its price. That is unknown at first, and only a fee keeps it from falling to zero.
        curvature = own["curvature"] * (self.block.around is None) + np.nan_to_num(lent * gain / scale) * (
            not terms.first
        )
        self.scales = np.where((scale > 0.0) & (scale < HUGE), scale, terms.sizes[1].max(initial=0.0) or 1.0)
        widths = np.minimum(self.rows.ends.upper - self.rows.ends.lower, size)
        springs = np.where(widths > 0.0, np.maximum(terms.softness * self.scales / widths - curvature, 0.0), 0.0)
        self.springs = springs if springs.any() else None

    def strain(self) -> tuple[float, bool]:
        """The strongest pull of a spring, relative to its user's prices; and whether a box holds anyone back."""
        y, box, bounds, held = self.amounts, self.rows.ends, self.block.ends, False
        if box.lower is not bounds.lower:
            held = bool((((y <= box.lower) & (y > bounds.lower)) | ((y >= box.upper) & (y < bounds.upper))).any())
        return 0.0 if self.springs is None else float(
            (self.springs * np.abs(y - self.centres) / self.scales).max()
        ), held

    def respond(self, prices: Array) -> None:
        """To the classes' prices. The pass of the fee serves for the smooth users with no spring."""
        user_group, block, guess = self.user_group, self.block, self.guess
        own = (
            self.surcharge + (prices[0] if len(prices) == 1 else prices[user_group.codes])
            if np.count_nonzero(prices)
            else self.surcharge
        )
        rest, name = None, f"{block.curve.name}_bid"
        if name in block.functions and self.weight and not user_group.uses.curved:
            guess = guess if self.springs is None else guess.copy()
            if self.amounts is not self.guess:
                self.amounts[:] = guess
            missing = user_group.backend.over_rows(
                block.functions[name], block.count, own, self.rows, self.amounts, self.sensitivities
            )
            if missing or self.springs is not None:
                rest = np.flatnonzero(np.isnan(self.amounts) | (self.springs is not None and self.springs > 0.0))
        else:
            rest = np.arange(block.count)
        for chosen in () if rest is None else np.array_split(rest, 1 + len(rest) // CHUNK_ROWS):
            self.amounts[chosen], self.sensitivities[chosen] = self._searched(chosen, own[chosen], guess[chosen])
        self.guess = self.amounts

    def _searched(self, chosen: Array, prices: Array, guess: Array) -> tuple[Array, Array]:
        """These users' amounts and rates. Each is found as a class's supply is, with its fee as a negative cost."""
        backend, count, whole = self.user_group.backend, len(chosen), len(chosen) == self.block.count
        fee = Function([self.block if whole else self.block.subset(chosen)], count, backend, True)
        centres, lower, upper = (own + np.zeros(count) for own in take((self.centres, *self.rows.ends[:2]), chosen))
        cost = Weighted(
            [(-self.weight, fee)],
            count,
            backend,
            spring=None if self.springs is None else (self.springs[chosen], centres),
        )
        rows = Classes(
            cost,
            self.user_group.uses.charges_at(self.capacity_prices, (prices, 0.0), None if whole else chosen),
            lower,
            upper,
        )
        instance = Instance(cast(Users, None), rows, math.inf, False, backend)
        y = supplied(instance, np.zeros(count), 1.0, (lower, upper), np.where(guess == guess, guess, centres))
        left, right, curvature, _ = marginal_cost(*costs_at(instance, y), 1.0)
        return y, np.where((left == right) & (lower < y) & (y < upper) & (curvature > 1 / HUGE), 1.0 / curvature, 0.0)

    def best_responses(self, query: PriceQuery, kind: str = "respond") -> Demand:
        self.respond(query.prices)
        segments, y = self.user_group.segments, self.amounts
        sums = np.empty(len(segments.owners), DEMAND)
        for field, values in (("x", y), ("sensitivity", self.sensitivities), ("size", np.abs(y))):
            sums[field] = np.add.reduceat(values, segments.offsets[:-1])
        sums["above"], sums["below"] = np.inf, -np.inf
        return Demand(by_class([self.user_group], [sums], DEMAND, self.user_group.classes), np.empty(0, USAGE))

    @functools.cached_property
    def _stretches(self) -> list[tuple[int, int]]:
        """Of runs, each with few enough rows to stay in cache."""
        offsets = self.user_group.segments.offsets
        edges = offsets.searchsorted([*range(0, offsets.item(-1), SEGMENT_LENGTH), offsets.item(-1)]).tolist()
        return list(itertools.pairwise(dict.fromkeys(edges)))

    def add_curvature(self, among: Array, across: Array | None) -> None:
        """How fast each use falls with each price; and with each class's price, whose last line is for the total."""
        (places, slopes), (offsets, owners, _), found = (
            self.user_group.uses.gradients(self.amounts),
            self.user_group.segments,
            0.0,
        )
        for first, last in self._stretches:
            rows = slice(offsets[first], offsets[last])
            weighted = slopes[:, rows] * self.sensitivities[rows]
            found = found + weighted @ slopes[:, rows].T
            if across is not None:
                sums = np.add.reduceat(
                    np.vstack([weighted, self.sensitivities[rows]]), offsets[first:last] - offsets[first], axis=1
                )
                np.add.at(across, (np.append(places, -1)[:, None], owners[first:last]), sums)
        among[... if len(self.user_group.uses.straight) == len(among) else np.ix_(places, places)] += found


class UsersUnderSeveral(LocalUsers):
    responses_type = Bidders
    parts: list[Bidders]  # type: ignore[assignment]
    capacities: int

    def slope_sums(self) -> Array:
        """Of the affine uses: the sizes of their slopes, and their intercepts."""
        found = np.zeros((2, self.capacities))
        for uses in (user_group.uses for user_group in self.user_groups):
            every = 1 + uses.count // GAUGED
            found[0, uses.places] += every * uses.steepness[:, ::every].sum(axis=1)
            found[1] += uses.intercept_totals[0]
        return found

    def gauge(self, amount: float) -> tuple[Array, Array]:
        by_class, by_capacity = np.zeros((3, self.classes)), np.zeros((2, self.capacities))
        for part in self.parts:
            first, second = part.gauge(amount)
            by_class, by_capacity = by_class + first, by_capacity + second
        return by_class, by_capacity

    def tether(self, terms: Tether) -> tuple[Array, int]:
        """Returns the new `survey`, and how many cohorts have springs."""
        count_pass(self)
        self.summary = by_class(self.user_groups, [part.tether(terms) for part in self.parts], SUMMARY, self.classes)
        return self.summary, sum(part.springs is not None for part in self.parts)

    def levy(self, prices: Array) -> None:
        """From now on users pay these prices for the capacities."""
        for part in self.parts:
            part.levy(prices)

    def respond(self, prices: Array) -> None:
        """`demand` without its sums."""
        count_pass(self)
        for part in self.parts:
            part.respond(prices)

    def totals(self) -> Array:
        each = [part.user_group.uses.totals(part.amounts) for part in self.parts]
        return functools.reduce(np.add, each) if each else np.zeros((3, self.capacities))

    def curvature(self, by_class: bool) -> tuple[Array, Array]:
        among, across = np.zeros((self.capacities,) * 2), np.zeros((self.capacities + 1, self.classes * by_class))
        for part in self.parts:
            part.add_curvature(among, across if by_class else None)
        return among, across

    def strain(self) -> list[tuple[float, bool]]:
        return [part.strain() for part in self.parts]
