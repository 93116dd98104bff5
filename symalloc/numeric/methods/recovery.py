"""Primal recovery: from the end of the search on the capacity price to an allocation. The paper has no such step.

Without strict convexity, the maximiser of the Lagrangian at the best prices is not unique. One end of a bracket then
breaks a constraint, and the other leaves slack in it. The convex combination of the two that meets the constraint is
optimal. This is done twice: among the classes' totals, to meet the capacity; and then among each class's users, to
meet its total.

The bracket's `low_end` has the lower capacity price, and so uses too much; its `high_end` uses too little. A class's
*cutting prices* are a like bracket on its own price: its users' demand passes its total between them.

A combination is `start + (share + extra) * (end - start)`. The small `extra` keeps digits that `share` alone would
lose, and a negative `share` counts back from `end` (passes/combinations.py).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.canonical.problem import CanonicalProblem, Instance, Multipliers
from symalloc.numeric.certificate.certify import certify
from symalloc.numeric.certificate.gap import Certificate
from symalloc.numeric.methods.capacity_search import Bracket
from symalloc.numeric.methods.interface import Proposal
from symalloc.numeric.methods.subproblem import Bounds, Costs, CuttingPrices, Subproblem, costs_at, search_totals
from symalloc.numeric.passes.combinations import combine_ends, share_of, use_of_combination
from symalloc.numeric.passes.functions import marginal_cost
from symalloc.runtime.bracket import ulp
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, Formula, clip, lane_sum, lanes, larger, put, smaller, where
from symalloc.runtime.tolerances import BALANCE, FIT, HUGE, ROUGH, ROUNDING, SETTLED, STEEP, TIE

ROUGH_TOTAL_ERROR = 0.1  # the relative error that DML and CGDM may leave in a total, as they promise only the gap
WIDENINGS = (0.0, 4.0, 16.0, 2.0**8, 2.0**16, 2.0**32)  # how far to move an end outward, in units of the last place


class Recovery(NamedTuple):
    """A method's solution. The users' amounts are not here, but stay with the users."""

    x: Array  # the classes' totals, which are not known where users have their own use
    class_prices: Array
    capacity_price: float
    iterations: int


def recover_primal(instance: Instance, subproblem: Subproblem, bracket: Bracket, total_error: float) -> Recovery:
    """Leave the optimal allocation with the users, and return its totals and prices.

    `total_error` is the relative error that the method may have left in a class's total.
    """
    capacity_price = bracket.capacity_price
    x = bracket.high_end.outcome["x"].copy() if bracket.is_point else _combine_totals(instance, bracket)
    cutting = subproblem.cutting_prices(x, capacity_price)
    if not cutting.is_allocated:
        _share_totals(instance, x, cutting)
    bounds = instance.classes.x_min, instance.classes.x_max
    kernel = instance.backend.kernel(_match_marginal_costs)
    kernel(cutting.class_prices, x, costs_at(instance, x), capacity_price, bounds, total_error)
    return Recovery(x, cutting.class_prices, capacity_price, bracket.iterations)


def proposal_of(found: Recovery) -> Proposal:
    """Return a solution in the form that the engine takes."""
    return Proposal(Multipliers(np.array([found.capacity_price]), found.class_prices), found.iterations)


def with_gap(problem: CanonicalProblem, found: Recovery, tol: float) -> tuple[Proposal, Certificate]:
    """Return the proposal of a method that stops on the gap and promises no more, and its certificate."""
    proposal = proposal_of(found)
    certificate = certify(problem, proposal.multipliers, tol, amounts_matter=False)
    return proposal._replace(certificate=certificate), certificate


def _combine_totals(instance: Instance, bracket: Bracket) -> Array:
    """Return the convex combination of the two ends' totals that just uses up the capacity."""
    totals = bracket.high_end.outcome["x"].copy(), bracket.low_end.outcome["x"].copy()
    x = np.empty(len(bracket.low_end.outcome))
    share = chord_share(bracket, instance.capacity)
    extra = fit_capacity(instance, _use_of_totals, (instance, totals, share, x))
    instance.backend.kernel(combine_ends)(totals, share, extra, x)
    return x


def chord_share(bracket: Bracket, capacity: float) -> float:
    """Return the share of the way from the high end to the low end at which a linear use would meet the capacity."""
    slack = np.float64(capacity - bracket.high_end.used)
    excess = np.float64(bracket.low_end.used - capacity)
    return float(share_of(slack, excess))


def _use_of_totals(context: tuple[Instance, Bounds, float, Array], extra: float) -> tuple[float, float, float, float]:
    """Return the combined totals' use, the magnitude summed in it, and its slopes in `extra`, onward and backward."""
    instance, totals, share, x = context
    instance.backend.kernel(combine_ends)(totals, share, extra, x)
    return instance.backend.kernel(use_of_combination)(x, totals, instance.classes.phi.at(x))


def fit_capacity(instance: Instance, measure: Formula, context: object) -> float:
    """Return the `extra` at which a combination just uses up the capacity. `measure(context, extra)` gives its use."""
    bounds = np.full(1, -1.0), np.full(1, 1.0)
    extras = search_totals(instance, _toward_capacity, (measure, context, instance.capacity), bounds, np.full(1, 0.0))
    return extras[0]


def _toward_capacity(context: tuple[Formula, object, float], extras: Array) -> Array:
    """Take a Newton step on the one `extra`. Without a slope, return an infinity on the side of the answer."""
    measure, measure_context, capacity = context
    extra = extras[0]
    used, magnitude, onward_slope, backward_slope = measure(measure_context, extra)
    excess = used - capacity
    if abs(excess) <= ROUNDING * magnitude < inf:
        return np.full(1, extra)
    slope = onward_slope if excess < 0.0 else backward_slope
    if 0.0 < slope < inf:
        return np.full(1, extra - excess / slope)
    return np.full(1, inf if excess < 0.0 else -inf)


def _share_totals(instance: Instance, x: Array, cutting: CuttingPrices) -> None:
    """Leave with the users an allocation that adds up to `x`.

    It is a convex combination of their best responses at the two cutting prices, so tied users share in proportion to
    the ranges over which they are indifferent.
    """
    users = instance.users
    backend = instance.backend
    shares = np.zeros(len(x))
    extras = np.zeros(len(x))
    misses = np.zeros(len(x))
    too_wide = 0.0
    # Where a slope is flat to rounding, a best response does not repeat exactly, and may move across the total.
    for widening in WIDENINGS:
        backend.kernel(_widen_cutting_prices)(cutting.low_ends, cutting.high_ends, misses, widening)
        # The last argument breaks ties: indifferent users take their least amounts at 1, and their most at -1.
        least = users.demand(cutting.high_ends, False, 1.0)
        users.keep()  # as the start of the combination, whose end is the next allocation
        most = users.demand(cutting.low_ends, False, -1.0)
        missed, too_wide = backend.kernel(_plan_shares)(x, least, most, shares, misses)
        if not missed:
            break
    if too_wide:
        backend.kernel(_plan_extras)(x, users.measure_combination(shares), extras)
    users.combine(shares, extras)


def _widen_cutting_prices(low_ends: Array, high_ends: Array, misses: Array, widening: float) -> None:
    """Lower the low price of a class whose users took too little, and raise the high price if they took too much."""
    for i in lanes(0, len(misses)):
        put(low_ends, i, where(misses[i] > 0.0, low_ends[i] - widening * ulp(low_ends[i]), low_ends[i]))
        put(high_ends, i, where(misses[i] < 0.0, high_ends[i] + widening * ulp(high_ends[i]), high_ends[i]))


def _plan_shares(x: Array, least: Array, most: Array, shares: Array, misses: Array) -> tuple[float, float]:
    """Store the share of the way from each class's `least` demand to its `most` at which its total lies.

    A demand is a DEMAND record: "x" is the users' total, and "size" the magnitude summed in it.
    `misses` gets -1 for a total below that range, 1 for one above it, and otherwise 0. Return how many totals miss,
    and how many ranges are too wide for a share alone to resolve the total.
    """
    missed = too_wide = 0.0
    for i in lanes(0, len(x)):
        low = least[i]
        high = most[i]
        size = smaller(low["size"], high["size"])
        size = where(size < HUGE, larger(size, abs(x[i])), abs(x[i]))
        need = x[i] - low["x"]
        slack = high["x"] - x[i]
        rounding = ROUNDING * size
        put(shares, i, share_of(where(need <= rounding, 0.0, need), where(slack <= rounding, 0.0, slack)))

        miss = where(slack < -FIT * size, 1.0, 0.0)
        put(misses, i, where(need < -FIT * size, -1.0, miss))
        missed = lane_sum(missed, abs(misses[i]))

        nearer_size = where(need <= slack, low["size"], high["size"])
        loses_digits = (TIE * nearer_size > BALANCE * abs(x[i])) & (low["x"] != high["x"])
        is_infinite = low["size"] + high["size"] >= HUGE
        too_wide = lane_sum(too_wide, where(loses_digits | is_infinite, 1.0, 0.0))
    return missed, too_wide


def _plan_extras(x: Array, combinations: Array, extras: Array) -> None:
    """Store the extra share that takes each class's COMBINATION the rest of the way to its total."""
    for i in lanes(0, len(x)):
        combination = combinations[i]
        need = x[i] - combination["x"]
        extra = need / where(need > 0.0, combination["onward"], combination["backward"])
        put(extras, i, where(abs(extra) < inf, extra, 0.0))


def _match_marginal_costs(
    class_prices: Array, x: Array, costs: Costs, capacity_price: float, bounds: Bounds, total_error: float
) -> None:
    """Move each class price to the nearest one that satisfies the class's own optimality condition (17).

    Users who are all at bounds accept a range of prices, of which a class between its bounds needs its marginal cost.
    The users' price stays wherever rounding, or the error that is allowed in the total, explains the difference.
    """
    mu, phi = costs
    x_min, x_max = bounds
    for i in lanes(0, len(x)):
        left, right, curvature, cancelled = marginal_cost(mu[i], phi[i], capacity_price)
        size = abs(x[i])
        lowest = where(x[i] - x_min[i] > total_error * size, left, -STEEP)
        highest = where(x_max[i] - x[i] > total_error * size, right, STEEP)
        matched = clip(class_prices[i], lowest, highest)

        miss = abs(matched - class_prices[i])
        scale = abs(class_prices[i]) + cancelled
        # `curvature * size * allowed_error` is how far an error in the total could move the marginal cost.
        allowed_error = where(miss > SETTLED * scale, total_error, larger(total_error, ROUGH))
        is_unexplained = (miss > TIE * scale) & (miss > curvature * size * allowed_error)
        put(class_prices, i, where(is_unexplained & (abs(matched) < STEEP), matched, class_prices[i]))
