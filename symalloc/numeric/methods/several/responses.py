"""The best responses of one group of users under several capacities, in a round of the proximal point method.

At its class's price p and the capacity prices lambda_k, a user's best response is the y that solves

    maximise    w eta(y) - p y - sum_k lambda_k phi_k(y) - rho / 2 (y - centre)**2
    subject to  its bounds, and |y - centre| <= radius * max(|centre|, a typical amount).

The centre is its amount in the last round, w is the weight on the objective, and the second constraint is the trust
region. The proximal weight rho only makes up what the user's own curvature lacks:

    rho = max(strength * (the magnitude of the slopes and prices that it faces) / (its amount's range) - curvature, 0).

So no best response jumps as the prices change, and Newton's method has a curvature to go by.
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
from symalloc.numeric.passes.group_responses import Demand, GroupResponses
from symalloc.numeric.passes.points import Ends
from symalloc.numeric.passes.usage import USAGE, RowArrays
from symalloc.numeric.passes.user_groups import by_class
from symalloc.numeric.passes.users import Users
from symalloc.numeric.passes.uses import NO_LINEAR_TERM, LinearTerm, ProximalTerm, WeightedSum
from symalloc.runtime.lanes import Array, Cells, clip, take
from symalloc.runtime.scratch import scratch
from symalloc.runtime.tolerances import HUGE, STEEP

SCALING_ROWS = 2_000  # The scaling is guessed from about so many rows of each group.


class RoundSettings(NamedTuple):
    """These settings define the proximal terms and the trust regions of one round."""

    typical_amount: float
    radius: float  # of the trust region, in multiples of the centre or of the typical amount
    strength: float  # the share of its prices by which each user's slope must fall over its range
    capacity_prices: Array  # where the round starts
    least_capacity_prices: Array  # The prices count as at least these in the magnitude that a user faces.
    least_class_prices: Array
    objective_weight: float  # 1, or 0 in a search for any feasible allocation
    is_first: bool  # whether there is no allocation yet to serve as the centres


class ProximalResponses(GroupResponses):
    """This holds a group's centres, trust regions and proximal weights, and its latest best responses."""

    proximal_weights: Array | None = None  # None if all are zero

    def set_capacity_prices(self, capacity_prices: Array) -> None:
        self.capacity_prices = capacity_prices
        self.unit_costs = self.user_group.uses.unit_costs(capacity_prices)

    def _first_centres(self, typical_amount: float, stride: int = 1) -> Cells:
        """Return the middle of each row's bounds, kept within a typical amount of its point nearest to zero."""
        lower, upper = take((self.block.ends.lower, self.block.ends.upper), slice(None, None, stride))
        nearest_zero = clip(0.0, lower, upper)
        return clip(0.5 * lower + 0.5 * upper, nearest_zero - typical_amount, nearest_zero + typical_amount)

    def scaling_sums(self, typical_amount: float) -> tuple[Array, Array]:
        """Return this group's part of `UsersUnderSeveral.scaling_sums`, from a sample at the first centres."""
        user_group = self.user_group
        uses = user_group.uses
        stride = 1 + self.block.count // SCALING_ROWS
        sample = np.arange(0, self.block.count, stride)
        block = self.block if stride == 1 else self.block.subset(sample)
        amounts = self._first_centres(typical_amount, stride) + 0.0 * sample
        ranges = stride * np.maximum(np.abs(amounts), typical_amount)
        fee_slopes = Function([block], len(sample), user_group.backend, True).at(amounts)["right"]
        fee_slopes = np.where(np.abs(fee_slopes) < HUGE, fee_slopes, 0.0)

        use_ranges, alignments = per_capacity = np.zeros((2, uses.capacity_count))
        use_ranges[uses.affine_index] = uses.abs_slopes[:, ::stride] @ ranges
        alignments[uses.affine_index] = uses.slopes[:, ::stride] @ fee_slopes
        for k in uses.curved:
            only_this_price = np.where(np.arange(uses.capacity_count) == k, 1.0, 0.0)
            slopes = uses.cost_with(only_this_price, NO_LINEAR_TERM, sample).at(amounts)["right"]
            use_ranges[k] = np.where(np.abs(slopes) < HUGE, np.abs(slopes), 0.0) @ ranges

        codes = user_group.codes[::stride]
        per_user = stride * amounts, ranges, np.abs(fee_slopes) * ranges
        per_class = np.array([np.bincount(codes, values, user_group.classes) for values in per_user])
        return per_class, per_capacity

    def start_round(self, settings: RoundSettings) -> Array:
        """Set the centres, the trust regions and the proximal weights. Return a SUMMARY of the trust regions."""
        block = self.block
        user_group = self.user_group
        self.centres = self._first_centres(settings.typical_amount) if settings.is_first else self.amounts.copy()
        lower, upper, left, right = block.ends
        if block.rows.upper.high - block.rows.lower.low > settings.radius * settings.typical_amount:
            radii = settings.radius * np.maximum(np.abs(self.centres), settings.typical_amount)
            lower = np.maximum(lower, self.centres - radii)
            upper = np.minimum(upper, self.centres + radii)
            left = np.clip(left, lower, upper)
            right = np.clip(right, lower, upper)
        self.slopes_at_lower = scratch(len(self.slopes_at_lower))
        self.slopes_at_upper = scratch(len(self.slopes_at_lower))
        self.sensitivities = scratch(block.count)
        region = Ends(lower, upper, left, right)
        self.rows = RowArrays(region, block.columns, self.slopes_at_lower, self.slopes_at_upper)

        summary = np.empty(len(user_group.segments.owners), SUMMARY)
        user_group.run(block.function("summary"), summary, self.rows)
        # The fees' slopes do not bound a class's price, since the users also pay for their uses.
        summary["highest"] = STEEP
        summary["lowest"] = -STEEP

        self.amounts[:] = self.centres
        self.guess = self.amounts
        self.objective_weight = settings.objective_weight
        self.set_capacity_prices(settings.capacity_prices)
        self.proximal_weights = None
        if not settings.is_first or user_group.uses.curved or summary["steps"].any():
            self._set_proximal_weights(settings, self.amounts)
        return summary

    def _set_proximal_weights(self, settings: RoundSettings, centres: Array) -> None:
        """Set each user's rho, as the module's docstring defines it, and the magnitude of the prices that it faces."""
        uses = self.user_group.uses
        count = len(centres)
        fee = Function([self.block], count, uses.backend, True)
        fee_points = WeightedSum([(self.objective_weight, fee)], count, uses.backend).at(centres)
        fee_slope = np.minimum(np.abs(fee_points["left"]), np.abs(fee_points["right"]))
        size = np.maximum(np.abs(centres), settings.typical_amount)
        discount = settings.typical_amount / size  # A user far above the typical amount may have prices as far below.

        prices = np.abs(settings.capacity_prices)
        least_prices = settings.least_capacity_prices
        least_class_price = settings.least_class_prices[self.user_group.codes]
        scale = fee_slope + discount * (least_class_price + least_prices[uses.affine] @ uses.abs_slopes)
        scale = scale + prices[uses.affine] @ uses.abs_slopes
        use_curvature = 0.0
        for k, use in uses.curved.items():
            points = use.at(centres)
            use_slope = np.maximum(np.abs(points["left"]), np.abs(points["right"]))
            scale = scale + (prices[k] + discount * least_prices[k]) * use_slope
            # The curvature of a function with pieces does not count, since its next piece may have none.
            use_curvature = use_curvature + prices[k] * points["curvature"] * (use.blocks[0].around is None)
        curvature = fee_points["curvature"] * (self.block.around is None)
        if not settings.is_first:
            # A use's curvature goes with its price, which is unknown at first, and which only a fee keeps from zero.
            curvature = curvature + np.nan_to_num(use_curvature * fee_slope / scale)

        fallback = settings.least_class_prices.max(initial=0.0) or 1.0
        self.price_scales = np.where((scale > 0.0) & (scale < HUGE), scale, fallback)
        ranges = np.minimum(self.rows.ends.upper - self.rows.ends.lower, size)
        lacking = np.maximum(settings.strength * self.price_scales / ranges - curvature, 0.0)
        weights = np.where(ranges > 0.0, lacking, 0.0)
        self.proximal_weights = weights if weights.any() else None

    def proximal_residual(self) -> tuple[float, bool]:
        """Return the largest slope of a proximal term, relative to its user's prices, and if a trust region binds."""
        y = self.amounts
        region = self.rows.ends
        bounds = self.block.ends
        region_binds = False
        if region.lower is not bounds.lower:
            binds_below = (y <= region.lower) & (y > bounds.lower)
            binds_above = (y >= region.upper) & (y < bounds.upper)
            region_binds = bool((binds_below | binds_above).any())
        if self.proximal_weights is None:
            return 0.0, region_binds
        return float((self.proximal_weights * np.abs(y - self.centres) / self.price_scales).max()), region_binds

    def respond(self, class_prices: Array) -> None:
        """Store each user's best response in `amounts`, and its -dy/dprice in `sensitivities`."""
        user_group = self.user_group
        block = self.block
        guess = self.guess
        prices = self.unit_costs
        if np.count_nonzero(class_prices):
            prices = prices + (class_prices.item(0) if len(class_prices) == 1 else class_prices[user_group.codes])

        # One pass of `own_price_rows` serves the smooth users with affine uses and no proximal term.
        kernel = f"{block.curve.name}_at_own_price"
        remaining: Array | None = None
        if kernel in block.functions and self.objective_weight and not user_group.uses.curved:
            if self.proximal_weights is not None:
                guess = guess.copy()  # The pass overwrites it.
            if self.amounts is not self.guess:
                self.amounts[:] = guess
            arguments = prices, self.rows, self.amounts, self.sensitivities
            unsettled = user_group.backend.over_rows(block.functions[kernel], block.count, *arguments)
            if self.proximal_weights is not None:
                remaining = np.flatnonzero(np.isnan(self.amounts) | (self.proximal_weights > 0.0))
            elif unsettled:
                remaining = np.flatnonzero(np.isnan(self.amounts))
        else:
            remaining = np.arange(block.count)
        if remaining is not None:
            for chosen in np.array_split(remaining, 1 + len(remaining) // CHUNK_ROWS):
                self.amounts[chosen], self.sensitivities[chosen] = self._search(chosen, prices[chosen], guess[chosen])
        self.guess = self.amounts

    def _search(self, chosen: Array, prices: Array, guess: Array) -> tuple[Array, Array]:
        """Return the best responses and the sensitivities of the chosen users, by a bracketed search.

        A user's problem has the form of a class's at a class price of zero and a capacity price of one: `mu` is the
        negated fee plus the proximal term, and `phi` is all that the user pays. So the classes' search solves it.
        """
        backend = self.user_group.backend
        count = len(chosen)
        is_everyone = count == self.block.count
        fee = Function([self.block if is_everyone else self.block.subset(chosen)], count, backend, True)
        cells = take((self.centres, self.rows.ends.lower, self.rows.ends.upper), chosen)
        centres, lower, upper = (values + np.zeros(count) for values in cells)
        proximal = None if self.proximal_weights is None else ProximalTerm(self.proximal_weights[chosen], centres)
        mu = WeightedSum([(-self.objective_weight, fee)], count, backend, proximal=proximal)
        linear = LinearTerm(prices, 0.0)
        phi = self.user_group.uses.cost_with(self.capacity_prices, linear, None if is_everyone else chosen)
        instance = Instance(cast(Users, None), Classes(mu, phi, lower, upper), math.inf, False, backend)

        y = supplied(instance, np.zeros(count), 1.0, (lower, upper), np.where(np.isnan(guess), centres, guess))
        left, right, curvature, _ = marginal_cost(*costs_at(instance, y), 1.0)
        is_free = (left == right) & (lower < y) & (y < upper) & (curvature > 1 / HUGE)
        return y, np.where(is_free, 1.0 / curvature, 0.0)

    def best_responses(self, query: PriceQuery, kind: str = "respond") -> Demand:
        """Respond to the class prices, and return the sums by class."""
        self.respond(query.prices)
        segments = self.user_group.segments
        sums = np.empty(len(segments.owners), DEMAND)
        for field, values in (("x", self.amounts), ("sensitivity", self.sensitivities), ("size", np.abs(self.amounts))):
            sums[field] = np.add.reduceat(values, segments.offsets[:-1])
        sums["above"] = np.inf
        sums["below"] = -np.inf
        return Demand(by_class([self.user_group], [sums], DEMAND, self.user_group.classes), np.empty(0, USAGE))

    @functools.cached_property
    def _segment_batches(self) -> list[tuple[int, int]]:
        """Return ranges of segments, each with few enough rows to stay in cache."""
        offsets = self.user_group.segments.offsets
        edges = offsets.searchsorted([*range(0, offsets.item(-1), SEGMENT_LENGTH), offsets.item(-1)]).tolist()
        return list(itertools.pairwise(dict.fromkeys(edges)))

    def add_curvature(self, among_users: Array, class_sums: Array | None) -> None:
        """Add this group's part to the sums that `UsersUnderSeveral.curvature` returns."""
        uses = self.user_group.uses
        indices, gradients = uses.gradients(self.amounts)
        offsets, owners, _ = self.user_group.segments
        products = 0.0
        for first, last in self._segment_batches:
            rows = slice(offsets[first], offsets[last])
            weighted = gradients[:, rows] * self.sensitivities[rows]
            products = products + weighted @ gradients[:, rows].T
            if class_sums is not None:
                lines = np.vstack([weighted, self.sensitivities[rows]])
                sums = np.add.reduceat(lines, offsets[first:last] - offsets[first], axis=1)
                np.add.at(class_sums, (np.append(indices, -1)[:, None], owners[first:last]), sums)
        among_users[... if len(uses.affine) == len(among_users) else np.ix_(indices, indices)] += products
