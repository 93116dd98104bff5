"""Finish a node by dynamic programming, where each user has a few amounts left and only the capacity couples them.

That is a multiple-choice knapsack problem, and this is Pisinger's expanding core. Every user starts at its best
response to the capacity price. The users are then freed one at a time, those nearest to indifference first. A state
is a choice of amounts for the users freed so far, and is known by its objective and its slack. It is dropped if

- another state has at least its objective and at least its slack (under `==`, the same slack); or
- objective + price*slack cannot beat the incumbent, at some price where no user that is still fixed would move.

The second test is weak duality: at such a price the fixed users already maximise their terms of the Lagrangian.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.subintervals import HIGH, LOW, ROW, completion_bounds
from symalloc.numeric.methods.branching.divisibility import common_divisor
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, NEAR, ROUNDING, TINY

MOST_OPTIONS = 400_000
MOST_STATES_AT_ONCE = 3_000_000
MOST_STATES_KEPT = 25_000_000  # over all stages, at four bytes each


class KnapsackOptions(NamedTuple):
    """The amounts that the users may take, in order of row, with their fees and uses."""

    rows: Array
    amounts: Array
    fees: Array
    uses: Array

    def where(self, chosen: Array) -> KnapsackOptions:
        """Return the options that are `chosen`, by a mask or by their places."""
        return KnapsackOptions(*(field[chosen] for field in self))


class _KnapsackStage(NamedTuple):
    """The freeing of one user. Its new states are the survivors unchanged, and then the survivors after each move."""

    moves: slice  # that user's, among all the moves
    survivors: Array  # the places of the states that were kept from the stage before


def knapsack_options(problem: GlobalProblem, subintervals: Array) -> KnapsackOptions | None:
    """List the amounts in one node. Return None if the classes matter, or the amounts are too many to list.

    `subintervals` is the node's table, with a line for each range [LOW, HIGH] that a ROW may still take. The users are
    the first `problem.users` rows. The classes matter, or are `coupled`, if one has a curved function or a bound that
    its users could break.
    """
    row = subintervals[:, ROW].astype(np.int64)
    low = subintervals[:, LOW]
    widths = subintervals[:, HIGH] - low
    has_continuum = ((widths > 0.0) & ~problem.whole[row]).any()
    if problem.coupled or has_continuum or (widths + 1.0).sum() > MOST_OPTIONS:
        return None
    counts = np.where(row < problem.users, widths + 1.0, 0.0).astype(np.int64)
    rows = row.repeat(counts)
    units_above_low = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
    y = low.repeat(counts) + units_above_low
    # BB holds the affine functions apart from the curved ones. Intercepts cancel in a move, so they are left out.
    fee_slopes, negated_use_slopes = problem.linear.slopes[:, rows]
    fees = problem.functions.fee.curved_values(rows, y) + fee_slopes * y
    uses = -(problem.functions.negated_use.curved_values(rows, y) + negated_use_slopes * y)
    options = KnapsackOptions(rows, y, fees, uses).where(np.isfinite(fees - uses))
    return options if len(np.unique(options.rows)) == problem.users else None


def _bundled(moves: KnapsackOptions) -> tuple[KnapsackOptions, Array]:
    """Merge users whose only moves are equal into bundles of 1, 2, 4 and so on. Return those, and each move's bundle.

    Any count of such users is a sum of bundles, so they take a few stages and not one each. Any other move is a
    bundle by itself. A bundle has the row and the amount of its first member.
    """
    places = np.arange(len(moves.rows))
    is_only = np.bincount(moves.rows)[moves.rows] == 1
    keys = np.array([moves.fees, moves.uses, np.where(is_only, -1, places)])
    order = np.lexsort(keys)
    starts_group = np.append(True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0))[: len(order)]
    group_start = np.maximum.accumulate(np.where(starts_group, places, 0))
    _, digits = np.frexp(places - group_start + 1)  # of each rank in binary, counted from 1
    first_members = np.empty(len(places), np.int64)
    first_members[order] = order[group_start + 2 ** (digits - 1) - 1]
    firsts, bundle_of, sizes = np.unique(first_members, return_inverse=True, return_counts=True)
    bundles = moves.where(firsts)
    return bundles._replace(fees=sizes * bundles.fees, uses=sizes * bundles.uses), bundle_of


def _core_order(moves: KnapsackOptions, price: float, is_equality: bool) -> tuple[Array, Array, Array]:
    """Return the users in the order in which to free them, and the low and the high price of each stage.

    Users that would move up and users that would move down take turns, those nearest to indifference first. Once k
    users are free, none of the others would move at any price between the low and the high price of stage k.
    """
    rows, owners = np.unique(moves.rows, return_inverse=True)
    # A move pays if its fee exceeds price * use: below this price if it adds use, and above it if it frees some.
    break_even = moves.fees / moves.uses
    rises_below = np.full(len(rows), -np.inf)
    np.maximum.at(rises_below, owners[moves.uses > 0.0], break_even[moves.uses > 0.0])
    falls_above = np.full(len(rows), np.inf)
    np.minimum.at(falls_above, owners[moves.uses < 0.0], break_even[moves.uses < 0.0])

    order = np.minimum(price - rises_below, falls_above - price).argsort(kind="stable")
    rising = (price - rises_below < falls_above - price)[order]
    turn = np.where(rising, rising.cumsum(), (~rising).cumsum())
    order = order[turn.argsort(kind="stable")]

    # Stage k takes the extremes over the users from the kth on, who are still fixed.
    low_prices = np.maximum.accumulate(np.append(rises_below[order], -np.inf)[::-1])[::-1]
    high_prices = np.minimum.accumulate(np.append(falls_above[order], np.inf)[::-1])[::-1]
    if not is_equality:
        low_prices = np.maximum(low_prices, 0.0)
    return rows[order], low_prices, high_prices


def _undominated(slack: Array, values: Array, is_equality: bool, use_size: float) -> Array:
    """Return the places of the states that no other dominates."""
    if is_equality:
        rounded_slack = np.rint(slack / (ROUNDING * use_size + TINY))
        order = np.lexsort((-values, -rounded_slack))
        return order[np.diff(rounded_slack[order], prepend=np.inf) != 0.0]
    order = np.lexsort((-values, -slack))
    best_before = np.append(-np.inf, np.maximum.accumulate(values[order]))[:-1]
    return order[values[order] > best_before]


def solve_knapsack(
    problem: GlobalProblem,
    options: KnapsackOptions,
    near: Array,
    price: float,
    *,
    objective: float,
    allowance: float,
    deadline: float,
) -> tuple[Array | None, float]:
    """Return an allocation that beats `objective`, or None; and a dual bound, which is infinite if the search gave up.

    `price` is the capacity price, and `allowance` the gap that may remain. A user with several best responses starts
    at the one closest to its amount in `near`.
    """
    rows, amounts, fees, uses = options
    row_starts = rows.searchsorted(np.arange(problem.users))
    lagrangian = fees - price * uses
    reduced_costs = np.maximum.reduceat(lagrangian, row_starts)[rows] - lagrangian
    is_best = reduced_costs <= ROUNDING * (np.abs(fees) + np.abs(price * uses))
    base = np.lexsort((np.abs(amounts - near[rows]), ~is_best, rows))[row_starts]  # each user's starting option

    # A move is an option whose fee and use are measured from its user's start.
    own_moves = KnapsackOptions(rows, amounts, fees - fees[base][rows], uses - uses[base][rows])
    own_moves = own_moves.where(own_moves.uses != 0.0)  # at the same use, no option beats a best response
    moves, bundle_of = _bundled(own_moves)
    core, low_prices, high_prices = _core_order(moves, price, problem.is_equality)
    objective_step = common_divisor(own_moves.fees)

    start = problem.evaluate(amounts[base][None])
    start_value = float(start.fees.sum())
    use_size = start.use_size.item()
    values = start.fees.sum(axis=1)
    slack = start.slack
    stages: list[_KnapsackStage] = []
    best = None
    dual_bound = -math.inf
    states_kept = 0
    for k in range(len(core) + 1):
        feasible_values = np.where(problem.capacity_violation(slack, use_size) <= BALANCE, values, -np.inf)
        if feasible_values.max() > objective:
            objective = float(feasible_values.max())
            made = own_moves.where(np.isin(bundle_of, _traced_back(stages, int(feasible_values.argmax()))))
            best = amounts[base]
            best[made.rows] = made.amounts

        bounds = completion_bounds(values, slack, low_prices[k], high_prices[k], use_size)
        if objective_step:  # every objective lies whole steps from the start's, so the bounds round down
            bounds = start_value + objective_step * np.floor((bounds - start_value) / objective_step + NEAR)
        # The negated test keeps a state whose bound is NaN. Those that are dropped make up the dual bound.
        survivors = np.flatnonzero(~(bounds <= objective + allowance) & (k < len(core)) & (bounds > -np.inf))
        dual_bound = max(dual_bound, np.delete(bounds, survivors).max(initial=-np.inf))
        survivors = survivors[_undominated(slack[survivors], values[survivors], problem.is_equality, use_size)]
        if not len(survivors):
            break

        first, end = moves.rows.searchsorted([core[k], core[k] + 1])
        stages.append(_KnapsackStage(slice(first, end), survivors.astype(np.int32)))
        new_states = len(survivors) * (end - first + 1)
        states_kept += len(survivors)
        if new_states > MOST_STATES_AT_ONCE or states_kept > MOST_STATES_KEPT or time.monotonic() > deadline:
            return best, math.inf
        values = (values[survivors] + np.append(0.0, moves.fees[first:end])[:, None]).ravel()
        slack = (slack[survivors] - np.append(0.0, moves.uses[first:end])[:, None]).ravel()
    # The starting amounts are best responses only to within rounding.
    return best, float(dual_bound + reduced_costs[base].sum())


def _traced_back(stages: list[_KnapsackStage], state: int) -> list[int]:
    """Return the moves that led to a state of the last stage."""
    made = []
    for stage in reversed(stages):
        choice, parent = divmod(state, len(stage.survivors))
        if choice:
            made.append(stage.moves.start + choice - 1)
        state = int(stage.survivors[parent])
    return made
