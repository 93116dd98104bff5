"""The passes of Newton's method on the dual: the best responses of strictly curved variables, and their sums."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, cast

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.several.matrices import NormalMatrix
from symalloc.numeric.methods.several.scaling import inner_point
from symalloc.numeric.methods.several.splitting import has_breakpoints
from symalloc.numeric.methods.several.variables import FunctionGroup, Variables
from symalloc.numeric.methods.subproblem import costs_at, supplied
from symalloc.numeric.passes.backend import CHUNK_ROWS
from symalloc.numeric.passes.functions import Classes, marginal_cost
from symalloc.numeric.passes.users import Users
from symalloc.numeric.passes.uses import LinearTerm, WeightedSum
from symalloc.runtime.lanes import Array
from symalloc.runtime.scratch import scratch
from symalloc.runtime.tolerances import HUGE


class Responses(NamedTuple):
    """These are the variables' best responses to some prices."""

    amounts: Array
    sensitivities: Array  # -d(amount)/d(the price of a unit)
    matrix: Any  # the constraints' gradients there
    used: Array
    use_size: Array


class UseSums(NamedTuple):
    used: Array
    size: Array


class StartSums(NamedTuple):
    """These are each line's share of the objective's typical change: as a magnitude, and with its sign."""

    worth: Array
    signed_worth: Array


def count_flat(variables: Variables, state: object) -> int:
    """Return a count that is zero only if every variable that can move is smooth and strictly curved."""
    if has_breakpoints(variables):
        return variables.count
    is_flat = variables.is_movable.copy()
    for group in variables.groups:
        if group.rows is not None and group.objective is not None:
            is_flat[group.place] &= group.rows.slopes_at_lower == group.rows.slopes_at_upper
        elif group.objective is not None:
            inside = inner_point(variables, np.ones(variables.count))[group.place]
            is_flat[group.place] &= group.objective.measured_at(inside)["curved"] == 0.0
    return int(np.count_nonzero(is_flat))


def start_sums(variables: Variables, typical: Array, inverse_terms: Array) -> StartSums:
    """Share each variable's typical gain among its lines, in proportion to its part in each of them."""
    amounts = inner_point(variables, typical)
    slopes, _ = variables.objective_at(amounts)
    matrix = variables.uses_at(amounts)[0] if len(variables.curved_lines) else variables.matrix
    shares = slopes * typical / matrix.abs_costs(inverse_terms)
    shares[~(np.abs(shares) < HUGE)] = 0.0
    return StartSums(matrix.abs_times(np.abs(shares)) * inverse_terms, matrix.times(shares) * inverse_terms)


def first_guesses(variables: Variables, typical: Array) -> Responses:
    none = np.empty(0)
    return Responses(inner_point(variables, typical), none, None, none, none)


def _searched(
    variables: Variables, group: FunctionGroup, chosen: Array, costs: Array, prices: Array, guess: Array
) -> tuple[Array, Array]:
    """Return the best responses and the sensitivities of a group's chosen variables, by a bracketed search.

    A variable's problem has the form of a class's at a class price of zero and a capacity price of one: `mu` is the
    negated objective, and `phi` is all that it pays. So the classes' search solves it.
    """
    assert group.objective is not None
    backend = group.objective.backend
    count = len(chosen)
    lower = variables.lower[group.place][chosen]
    upper = variables.upper[group.place][chosen]
    mu = WeightedSum([(-group.sign, group.objective.subset(chosen))], count, backend)
    uses = [(float(prices[line]), use.subset(chosen)) for line, use in group.curved_uses.items() if prices[line]]
    phi = WeightedSum(uses, count, backend, LinearTerm(costs[chosen], 0.0))
    instance = Instance(cast(Users, None), Classes(mu, phi, lower, upper), math.inf, False, backend)

    amounts = supplied(instance, np.zeros(count), 1.0, (lower, upper), guess[chosen])
    left, right, curvature, _ = marginal_cost(*costs_at(instance, amounts), 1.0)
    is_free = (left == right) & (lower < amounts) & (amounts < upper) & (curvature > 1 / HUGE)
    return amounts, np.where(is_free, 1.0 / curvature, 0.0)


def respond(variables: Variables, earlier: Responses, prices: Array) -> Responses:
    """Return the best responses to these prices. The earlier ones serve as guesses."""
    all_costs = variables.matrix.costs(prices)
    all_costs -= variables.slopes
    all_amounts = scratch(variables.count)
    all_amounts[:] = earlier.amounts
    all_sensitivities = scratch(variables.count)
    all_sensitivities.fill(0.0)
    for group in variables.groups:
        if group.objective is None:  # None of these can move.
            continue
        costs = all_costs[group.place]
        amounts = all_amounts[group.place]
        sensitivities = all_sensitivities[group.place]
        if group.rows is not None and not group.curved_uses:
            (block,) = group.objective.blocks
            arguments = costs, group.rows, amounts, sensitivities
            if not group.objective.backend.over_rows(block.function("at_own_price"), block.count, *arguments):
                continue
            unsettled = np.flatnonzero(np.isnan(amounts))
        else:
            unsettled = np.arange(len(amounts))
        guess = earlier.amounts[group.place]
        for chosen in np.array_split(unsettled, 1 + len(unsettled) // CHUNK_ROWS):
            amounts[chosen], sensitivities[chosen] = _searched(variables, group, chosen, costs, prices, guess)
    matrix, _, used, size = variables.uses_at(all_amounts)
    return Responses(all_amounts, all_sensitivities, matrix, used, size)


def use_sums(variables: Variables, responses: Responses) -> UseSums:
    return UseSums(responses.used, responses.use_size)


def dual_hessian(variables: Variables, responses: Responses) -> NormalMatrix:
    return responses.matrix.normal(responses.sensitivities)
