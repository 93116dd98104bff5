"""One iteration of BS, for all classes at once: judge the last probe, move an end of the bracket, propose a price.

A probe is a class price with the users' demand at it. At the bracket's low end the demand exceeds the supply, so
that theta' of equation (19) is positive. At its high end the demand falls short. The paper tries the middle next.
Here Newton's method proposes the next price, and `next_point` falls back on halving where that is unsafe or slow.

A step is a price at which the demand jumps, because some user's fee is affine there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.methods.marginal_costs import MarginalCost, cost_line, cross_linear_demand, supply
from symalloc.numeric.methods.subproblem import Bounds, Costs, record_outcome
from symalloc.runtime.bracket import (
    FIRST_STRIDE,
    NO_MOVE_YET,
    PACE,
    is_closed,
    next_point,
    proposal_among_jumps,
    split,
    ulp,
)
from symalloc.runtime.elementary import inf, nan
from symalloc.runtime.lanes import Array, Lane, anyone, clip, lane_sum, lanes, larger, put, records, smaller, where
from symalloc.runtime.tolerances import HUGE, ROUNDING, SETTLED, TINY

BRACKET_END = records(
    "price",
    "x",  # the demand at that price
    "step",  # the price of the nearest step toward the other end
    "mu_slope",  # the slopes at x, by which to judge this end at another capacity price; NaN if it was never probed
    "phi_slope",
)
PROBE = records(
    "price",
    "x",  # the demand at that price
    "target",  # the kink or bound of the supply at which the price was aimed, if any
    *PACE,
)

# Newton's estimate of a total is trusted if the relative size of its move is below this. Its error is then taken to be
# the change in the total, times a share that grows with that relative size.
TRUSTED_MOVE = 0.3
ERROR_PER_MOVE = 4.0
LEAST_ERROR_SHARE = 0.02


class PriceBrackets(NamedTuple):
    """The state of every class's search on its price."""

    probes: Array  # the last PROBE of each class
    low_ends: Array  # the paper's p', as a BRACKET_END
    high_ends: Array  # the paper's p''


class _NewtonCrossing(NamedTuple):
    """Where the tangents of demand and supply at a probe cross."""

    price: Lane
    x: Lane
    is_held: Lane  # whether a kink or a bound of the supply holds the total


def open_price_brackets(summary: Array, guess: Array, brackets: PriceBrackets, trial_prices: Array) -> None:
    """Mark both ends of each bracket as unknown, and move the guess into the range in which the users respond."""
    for i in lanes(0, len(trial_prices)):
        lowest, highest = _price_range(summary[i])
        middle = split(lowest, highest, FIRST_STRIDE)
        put(trial_prices, i, where(abs(guess[i]) < inf, clip(guess[i], lowest, highest), middle))
        probe = brackets.probes[i]
        probe["target"] = 0.0
        for end in (brackets.low_ends[i], brackets.high_ends[i]):
            end["price"] = end["x"] = end["step"] = end["mu_slope"] = end["phi_slope"] = nan


def _price_range(users: Lane) -> tuple[Lane, Lane]:
    """Return a price at which all of a class's users are at their upper bounds, and one for their lower bounds."""
    nobody_moves = users["highest"] < users["lowest"]
    lowest = where(nobody_moves, 0.0, users["lowest"])
    return lowest - ulp(lowest), where(nobody_moves, 0.0, users["highest"] + ulp(users["highest"]))


def reopen_brackets(
    first: int, last: int, brackets: PriceBrackets, summary: Array, bounds: Bounds, capacity_price: float
) -> None:
    """Keep the ends that still hold at a new capacity price. The others go back to just outside the price range."""
    x_min, x_max = bounds
    for i in lanes(first, last):
        users = summary[i]
        lowest, highest = _price_range(users)

        low_end = brackets.low_ends[i]
        cost = low_end["mu_slope"] + capacity_price * low_end["phi_slope"]
        holds = _exceeds_supply(low_end["price"], low_end["x"], cost, x_min[i], x_max[i])
        _move_end(low_end, ~holds, lowest - 2.0 * ulp(lowest), users["upper_sum"], lowest, nan, nan)

        high_end = brackets.high_ends[i]
        cost = high_end["mu_slope"] + capacity_price * high_end["phi_slope"]
        holds = _falls_short_of_supply(high_end["price"], high_end["x"], cost, x_min[i], x_max[i])
        _move_end(high_end, ~holds, highest + 2.0 * ulp(highest), users["lower_sum"], highest, nan, nan)

        probe = brackets.probes[i]
        probe["stride"] = FIRST_STRIDE
        probe["move"] = probe["before"] = NO_MOVE_YET


def _exceeds_supply(price: Lane, x: Lane, cost: Lane, x_min: Lane, x_max: Lane) -> Lane:
    """Return whether theta'(price) > 0, given the demand `x` and the marginal cost just to the left of it."""
    return (x > x_max) | ((x > x_min) & (price < cost))


def _falls_short_of_supply(price: Lane, x: Lane, cost: Lane, x_min: Lane, x_max: Lane) -> Lane:
    """Return whether theta'(price) < 0, given the demand `x` and the marginal cost just to the right of it."""
    return (x < x_min) | ((x < x_max) & (price > cost))


def _move_end(end: Lane, moves: Lane, price: Lane, x: Lane, step: Lane, mu_slope: Lane, phi_slope: Lane) -> None:
    """Overwrite a BRACKET_END in the classes where `moves` is true."""
    end["price"] = where(moves, price, end["price"])
    end["x"] = where(moves, x, end["x"])
    end["step"] = where(moves, step, end["step"])
    end["mu_slope"] = where(moves, mu_slope, end["mu_slope"])
    end["phi_slope"] = where(moves, phi_slope, end["phi_slope"])


def place_probes(
    first: int, last: int, probes: Array, prices: Array, demand: Array, bounds: Bounds, accuracy: float, totals: Array
) -> None:
    """Store each class's new probe, and in `totals` its demand clipped to the bounds.

    A demand that is within tolerance of a bound, or of the kink that was aimed at, is put exactly there.
    """
    x_min, x_max = bounds
    for i in lanes(first, last):
        probe = probes[i]
        tolerance = _demand_tolerance(prices[i], demand[i], accuracy)
        x = demand[i]["x"]
        for mark in (probe["target"], x_min[i], x_max[i]):
            x = where(abs(demand[i]["x"] - mark) <= tolerance, mark, x)
        probe["price"] = prices[i]
        probe["x"] = x
        put(totals, i, clip(x, x_min[i], x_max[i]))


def _demand_tolerance(price: Lane, demand: Lane, accuracy: float) -> Lane:
    """Return how far a total may be from the demand and still count as equal to it."""
    size = where(demand["size"] < HUGE, demand["size"], 0.0)
    from_price_error = larger(accuracy, SETTLED) * abs(price) * demand["sensitivity"]
    return ROUNDING * size + smaller(from_price_error, accuracy * size)


def narrow_brackets(
    first: int,
    last: int,
    brackets: PriceBrackets,
    demands: Array,
    costs: Costs,
    bounds: Bounds,
    settings: tuple[float, float, int],
    outcome: Array,
    trial_prices: Array,
) -> tuple[float, float, float]:
    """Move an end of each bracket to the last probe, choose the next trial price, and estimate the outcome.

    Return how many classes have yet to find their price, how many their total, and how many have closed on a step.
    """
    capacity_price, accuracy, iteration = settings
    mu, phi = costs
    x_min, x_max = bounds
    open_prices = open_totals = on_steps = 0.0
    for i in lanes(first, last):
        probe = brackets.probes[i]
        low_end = brackets.low_ends[i]
        high_end = brackets.high_ends[i]
        demand = demands[i]
        price = probe["price"]
        x = probe["x"]
        line = cost_line(clip(x, x_min[i], x_max[i]), mu[i], phi[i], capacity_price, x_min[i], x_max[i])

        # Algorithm (BS): the probe becomes p' if theta' is positive there, and p'' if it is negative.
        is_excess = _exceeds_supply(price, x, line.left, x_min[i], x_max[i])
        is_shortfall = _falls_short_of_supply(price, x, line.right, x_min[i], x_max[i])
        was_open = ~is_closed(low_end["price"], high_end["price"])
        raises_low_end = was_open & is_excess & (price > low_end["price"])
        lowers_high_end = was_open & is_shortfall & (price < high_end["price"])
        _move_end(low_end, raises_low_end, price, x, demand["above"], mu[i]["left"], phi[i]["left"])
        _move_end(high_end, lowers_high_end, price, x, demand["below"], mu[i]["right"], phi[i]["right"])

        crossing_price, crossing_x, is_held = cross_linear_demand(price, x, demand["sensitivity"], line)
        newton = _NewtonCrossing(crossing_price, crossing_x, is_held)
        proposal = _propose_price(probe, newton, low_end, high_end, line)

        # A probe that solves (19), exactly or within the accuracy, becomes both ends.
        is_root = was_open & ((~is_excess & ~is_shortfall) | _is_near_root(probe, newton, demand, line, accuracy))
        _move_end(low_end, is_root, price, x, demand["above"], mu[i]["left"], phi[i]["left"])
        _move_end(high_end, is_root, price, x, demand["below"], mu[i]["right"], phi[i]["right"])
        is_solved = is_closed(low_end["price"], high_end["price"])
        is_on_step = is_solved & (low_end["x"] != high_end["x"])
        # If the demand passes a bound at a price that holds the supply there, the total is known before the price.
        is_at_bound = ((x >= x_max[i]) & (price >= line.left)) | ((x <= x_min[i]) & (price <= line.right))

        trial = _safeguard(probe, proposal, low_end, high_end, iteration)
        probe["target"] = where(is_held, crossing_x, nan)
        put(trial_prices, i, where(is_solved, price, trial))

        # The outcome is final where the class is solved. Elsewhere it is Newton's estimate, with an error bound.
        total = where(is_on_step, supply(high_end["price"], line), crossing_x)
        total = clip(clip(total, high_end["x"], low_end["x"]), x_min[i], x_max[i])
        total = where(is_root | is_at_bound, line.at, total)
        estimated_price = where(abs(crossing_price) < inf, crossing_price, trial)
        class_price = where(is_solved, high_end["price"], estimated_price)
        error_bound = _error_of_total(total, probe, newton, trial, demand, line, low_end, high_end, is_on_step)
        result = outcome[i]
        steps = demand["above"], demand["below"]
        record_outcome(result, total, class_price, demand["sensitivity"], steps, line, phi[i])
        result["size"] = magnitude_in_total(total, demand)
        result["error_bound"] = where((is_solved & ~is_on_step) | is_at_bound, 0.0, error_bound)

        open_prices = lane_sum(open_prices, where(is_solved, 0.0, 1.0))
        open_totals = lane_sum(open_totals, where(is_solved | is_at_bound, 0.0, 1.0))
        on_steps = lane_sum(on_steps, where(is_on_step & ~is_at_bound, 1.0, 0.0))
    return open_prices, open_totals, on_steps


def _propose_price(probe: Lane, newton: _NewtonCrossing, low_end: Lane, high_end: Lane, line: MarginalCost) -> Lane:
    """Return the price to try next: Newton's, unless that leaves the bracket or passes a step of the demand."""
    price = probe["price"]
    first_step = low_end["step"]
    last_step = high_end["step"]
    is_inside = (newton.price >= low_end["price"]) & (newton.price <= high_end["price"])
    holds_no_step = first_step - ulp(first_step) > last_step
    proposal = newton.price
    if anyone(~is_inside | ~holds_no_step):
        # The chord has the demand's mean slope over the bracket, steps included.
        span = where(low_end["x"] - high_end["x"] < HUGE, low_end["x"] - high_end["x"], nan)
        chord_price, _, _ = cross_linear_demand(price, probe["x"], span / (high_end["price"] - low_end["price"]), line)
        chord_price = chord_price + 0.0 * span  # NaN if the span is infinite
        first_edges = first_step - ulp(first_step), first_step
        last_edges = last_step - ulp(last_step), last_step
        is_rising = price <= low_end["price"]
        tangent_price = where(is_inside, newton.price, nan)
        proposal = proposal_among_jumps(
            is_rising, tangent_price, chord_price, first_edges, last_edges, high_end["price"]
        )

    # A constant marginal cost is itself the class price, whatever steps lie on the way.
    is_free = ~newton.is_held
    proposal = where(is_inside & (line.curvature == 0.0) & is_free & (newton.price != price), newton.price, proposal)
    # If Newton's price passes an end that was never probed, try that end of the price range.
    passes_high_end = (newton.price >= high_end["price"]) & np.isnan(high_end["mu_slope"])
    passes_low_end = (newton.price <= low_end["price"]) & np.isnan(low_end["mu_slope"])
    proposal = where(passes_high_end & is_free, last_step, proposal)
    return where(passes_low_end & is_free, first_step, proposal)


def _is_near_root(probe: Lane, newton: _NewtonCrossing, demand: Lane, line: MarginalCost, accuracy: float) -> Lane:
    """Return whether Newton's method would change neither the price nor the total by enough to matter."""
    price = probe["price"]
    price_miss = larger(line.left - price, price - line.right)
    is_price_near = price_miss <= larger(accuracy, SETTLED) * (abs(price) + line.cancelled)
    is_total_near = abs(newton.x - probe["x"]) <= _demand_tolerance(price, demand, accuracy)
    passes_no_step = (newton.price < demand["above"]) & (newton.price >= demand["below"])
    return is_price_near & is_total_near & passes_no_step & (line.curvature > 0.0) & ~newton.is_held


def _safeguard(probe: Lane, proposal: Lane, low_end: Lane, high_end: Lane, iteration: int) -> Lane:
    """Return the proposal, or a safer price inside the bracket, and update the probe's record of progress."""
    pace = probe["stride"], probe["move"], probe["before"]
    trial, (stride, move, before) = next_point(
        low_end["price"], high_end["price"], probe["price"], proposal, pace, iteration
    )
    probe["before"] = before  # first, since under NumPy this is a view of the old move
    probe["move"] = move
    probe["stride"] = stride
    return trial


def _error_of_total(
    total: Lane,
    probe: Lane,
    newton: _NewtonCrossing,
    trial: Lane,
    demand: Lane,
    line: MarginalCost,
    low_end: Lane,
    high_end: Lane,
    is_on_step: Lane,
) -> Lane:
    """Estimate how far `total` may be off: a share of a short Newton move, or else the width of the bracket.

    This only steers the search on the capacity price. No answer rests on it.
    """
    price = probe["price"]
    shift = abs(newton.x - probe["x"])
    price_scale = abs(newton.price) + abs(price) + line.cancelled + TINY
    move = shift / (demand["size"] + TINY) + abs(newton.price - price) / price_scale
    is_trusted = (move < TRUSTED_MOVE) & (trial == newton.price)
    error = where(is_trusted, shift * (ERROR_PER_MOVE * move + LEAST_ERROR_SHARE), low_end["x"] - high_end["x"])
    error = smaller(abs(error), inf) + TINY  # never NaN, and never zero, which would mean solved
    return where(is_on_step, abs(total - line.at) * smaller(move, 1.0), error)


def magnitude_in_total(total: Lane, demand: Lane) -> Lane:
    """Return the magnitude summed in a total. It includes what cancels in the demand, if that is near the total."""
    cancelled = demand["size"] - abs(demand["x"])
    is_near = (abs(demand["x"] - total) <= abs(total)) & (cancelled < HUGE)
    return abs(total) + where(is_near, abs(cancelled), 0.0)


def extrapolate_probes(
    prices: Array, demands: Array, costs: Costs, bounds: Bounds, capacity_price: float, outcome: Array
) -> None:
    """Fill `outcome` with the crossings of the tangents of demand and supply at the probed `prices`."""
    mu, phi = costs
    x_min, x_max = bounds
    for i in lanes(0, len(prices)):
        demand = demands[i]
        line = cost_line(clip(demand["x"], x_min[i], x_max[i]), mu[i], phi[i], capacity_price, x_min[i], x_max[i])
        crossing_price, x, _ = cross_linear_demand(prices[i], demand["x"], demand["sensitivity"], line)
        class_price = where(abs(crossing_price) < inf, crossing_price, prices[i])
        result = outcome[i]
        record_outcome(result, x, class_price, demand["sensitivity"], (inf, -inf), line, phi[i])
        result["size"] = demand["size"]
        result["error_bound"] = 0.0
