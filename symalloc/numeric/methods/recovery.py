"""From the end of a price search to a certified allocation: first the classes' totals, then their users' amounts.

At a jump, each end of a bracket either breaks a constraint or wastes it. A point between the two is optimal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.canonical.problem import CanonicalProblem, Instance, Multipliers
from symalloc.numeric.certificate.certify import certify
from symalloc.numeric.certificate.gap import Certificate
from symalloc.numeric.methods.capacity_search import Bracket
from symalloc.numeric.methods.interface import Proposal
from symalloc.numeric.methods.subproblem import Bounds, Costs, Cutoffs, Subproblem, costs_at, search_totals
from symalloc.numeric.passes.combinations import combine_ends, share_of, use_of_combination
from symalloc.numeric.passes.functions import marginal_cost
from symalloc.runtime.bracket import ulp
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, Formula, clip, lane_sum, lanes, larger, put, smaller, where
from symalloc.runtime.tolerances import BALANCE, FIT, HUGE, ROUGH, ROUNDING, SETTLED, STEEP, TIE

PLAY = 0.1  # how far off a class's total may be under the methods that promise only the gap
WIDENINGS = (0.0, 4.0, 16.0, 2.0**8, 2.0**16, 2.0**32)  # in units of the last place


class Recovery(NamedTuple):
    """What a method proposes. The amounts themselves stay with the users."""

    x: Array  # not known where users have their own use
    prices: Array
    price: float
    iterations: int


def recover_primal(instance: Instance, subproblem: Subproblem, ends: Bracket, play: float) -> Recovery:
    """`play` is how far off the method may have left a class's total, relatively."""
    x = ends.under.outcome["x"].copy() if ends.is_point else _fit_totals(instance, ends)
    cutoffs, bounds = subproblem.cutoffs(x, ends.price), (instance.classes.x_min, instance.classes.x_max)
    _share_totals(instance, x, cutoffs)
    instance.backend.kernel(_level_with_costs)(cutoffs.prices, x, costs_at(instance, x), ends.price, bounds, play)
    return Recovery(x, cutoffs.prices, ends.price, ends.iterations)


def proposal_of(found: Recovery) -> Proposal:
    return Proposal(Multipliers(np.array([found.price]), found.prices), found.iterations)


def with_gap(problem: CanonicalProblem, found: Recovery, tol: float) -> tuple[Proposal, Certificate]:
    """Return the proposal of a method that stops on the gap and promises no more, and its certificate."""
    proposal = proposal_of(found)
    certificate = certify(problem, proposal.multipliers, tol, amounts_matter=False)
    return proposal._replace(certificate=certificate), certificate


def first_share(ends: Bracket, capacity: float) -> float:
    """By the chord between the ends."""
    return float(share_of(np.float64(capacity - ends.under.used), np.float64(ends.over.used - capacity)))


def _toward_capacity(question: tuple[Formula, object, float], at: Array) -> Array:
    (measure, subject, capacity), extra = question, at[0]
    used, size, onward, backward = measure(subject, extra)
    excess = used - capacity
    steepness = onward if excess < 0.0 else backward
    aim = extra - excess / steepness if 0.0 < steepness < inf else inf if excess < 0.0 else -inf
    return np.full(1, extra if abs(excess) <= ROUNDING * size < inf else aim)


def fit_capacity(instance: Instance, measure: Formula, subject: object) -> float:
    """Return the `extra` at which a combination just uses up the capacity. `measure` gives its use."""
    question, bounds = (measure, subject, instance.capacity), (np.full(1, -1.0), np.full(1, 1.0))
    return search_totals(instance, _toward_capacity, question, bounds, np.full(1, 0.0))[0]


def _use_of_totals(blend: tuple[Instance, Bounds, float, Array], extra: float) -> tuple[float, float, float, float]:
    instance, totals, share, x = blend
    instance.backend.kernel(combine_ends)(totals, share, extra, x)
    return instance.backend.kernel(use_of_combination)(x, totals, instance.classes.phi.at(x))


def _fit_totals(instance: Instance, ends: Bracket) -> Array:
    totals, x = (ends.under.outcome["x"].copy(), ends.over.outcome["x"].copy()), np.empty(len(ends.over.outcome))
    share = first_share(ends, instance.capacity)
    extra = fit_capacity(instance, _use_of_totals, (instance, totals, share, x))
    instance.backend.kernel(combine_ends)(totals, share, extra, x)
    return x


def _plan_shares(x: Array, least: Array, most: Array, shares: Array, misses: Array) -> tuple[float, float]:
    """Each class's share of its users' room, and the side on which its total misses that room, if it does.

    Returns how many miss, and how many rooms are too wide for a share to resolve.
    """
    missed, wide = 0.0, 0.0
    for i in lanes(0, len(x)):
        low, high = least[i], most[i]
        size = smaller(low["size"], high["size"])
        size = where(size < HUGE, larger(size, abs(x[i])), abs(x[i]))
        need, spare = x[i] - low["x"], high["x"] - x[i]
        put(shares, i, share_of(where(need <= ROUNDING * size, 0.0, need), where(spare <= ROUNDING * size, 0.0, spare)))
        put(misses, i, where(need < -FIT * size, -1.0, where(spare < -FIT * size, 1.0, 0.0)))
        coarse = (TIE * where(need <= spare, low["size"], high["size"]) > BALANCE * abs(x[i])) & (low["x"] != high["x"])
        missed = lane_sum(missed, abs(misses[i]))
        wide = lane_sum(wide, where(coarse | (low["size"] + high["size"] >= HUGE), 1.0, 0.0))
    return missed, wide


def _widen(low_end: Array, high_end: Array, misses: Array, widening: float) -> None:
    for i in lanes(0, len(misses)):
        put(low_end, i, where(misses[i] > 0.0, low_end[i] - widening * ulp(low_end[i]), low_end[i]))
        put(high_end, i, where(misses[i] < 0.0, high_end[i] + widening * ulp(high_end[i]), high_end[i]))


def _plan_extras(x: Array, blend: Array, extras: Array) -> None:
    for i in lanes(0, len(x)):
        need = x[i] - blend[i]["x"]
        extra = need / where(need > 0.0, blend[i]["onward"], blend[i]["backward"])
        put(extras, i, where(abs(extra) < inf, extra, 0.0))


def _share_totals(instance: Instance, x: Array, cutoffs: Cutoffs) -> None:
    """Leave with the users an allocation that adds up to `x`. Ties share in proportion to their room."""
    users, backend, (low_end, high_end, _, taken) = instance.users, instance.backend, cutoffs
    if taken:
        return
    shares, misses, extras, wide = np.zeros(len(x)), np.zeros(len(x)), np.zeros(len(x)), 0.0
    for widening in WIDENINGS:
        # Where a slope is flat to rounding, a reply does not repeat exactly, and may move across the total.
        backend.kernel(_widen)(low_end, high_end, misses, widening)
        least = users.demand(high_end, False, 1.0)
        users.keep()
        most = users.demand(low_end, False, -1.0)
        missed, wide = backend.kernel(_plan_shares)(x, least, most, shares, misses)
        if not missed:
            break
    if wide:
        backend.kernel(_plan_extras)(x, users.measure_combination(shares), extras)
    users.combine(shares, extras)


def _level_with_costs(prices: Array, x: Array, costs: Costs, price: float, bounds: Bounds, play: float) -> None:
    """Users who are all at bounds accept a range of prices, of which a free class needs its marginal cost.

    Their own price stays wherever rounding, or a relative error of `play` in the total, explains the difference.
    """
    for i in lanes(0, len(x)):
        left, right, curvature, cancelled = marginal_cost(costs[0][i], costs[1][i], price)
        size, scale = abs(x[i]), abs(prices[i]) + cancelled
        low = where(x[i] - bounds[0][i] > play * size, left, -STEEP)
        level = clip(prices[i], low, where(bounds[1][i] - x[i] > play * size, right, STEEP))
        miss = abs(level - prices[i])
        apart = (miss > TIE * scale) & (
            miss > curvature * size * where(miss > SETTLED * scale, play, larger(play, ROUGH))
        )
        put(prices, i, where(apart & (abs(level) < STEEP), level, prices[i]))
