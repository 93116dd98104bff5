"""The passes of Newton's method on an active set. `finish.py` states its equations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.methods.several.matrices import NormalMatrix
from symalloc.numeric.methods.several.scaling import inner_point, typical_worths
from symalloc.numeric.methods.several.variables import Expansion, Variables
from symalloc.numeric.passes.products import inner_product
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import EPS, HUGE, TIE, TINY

PROXIMAL_SHARE = 1e-7  # A flat variable gets the curvature at which its price changes by this share over its amount.
LEAST_WORTH_SHARE = 1e-3  # For that, each variable is taken to be worth at least this share of the usual.
LEAST_CURVATURE = 1e-10  # A variable is flat if its slope changes by less than this share over its amount.
FIRST_LEAST_ROOM = 1e-4  # of a variable's amount
MOST_OVERESTIMATE = 1e3  # Typical magnitudes are kept within this factor of those in the solution.
DUST = 1e-13  # of a typical amount or price: what may be left of one that should be zero
STATIONARY = 0.25 * TIE  # A slope this near to its price is well within what the certificate takes for a tie.


class Guess(NamedTuple):
    """These are amounts near the optimum, and a guess at the active set."""

    amounts: Array
    sides: Array  # -1 or 1 for a variable that is held at its lower or its upper bound, and 0 for a free one
    typical: Array


class ActivePoint(NamedTuple):
    """This is a guess, with the functions there and the linearised system at some prices."""

    amounts: Array
    sides: Array
    typical: Array
    expansion: Expansion
    gains: Array  # the slopes of the Lagrangian, in the free variables
    weights: Array  # D, which is zero in the variables that are held
    error: float  # the worst gain, in multiples of what counts as stationary
    error_beyond_dust: float  # the same, where dust in the prices counts as stationary too


class ActiveSums(NamedTuple):
    used: Array
    use_size: Array
    errors: list[float]
    errors_beyond_dust: list[float]


class ActiveSystem(NamedTuple):
    normal: NormalMatrix
    right_side: Array


class WorthSums(NamedTuple):
    worth: float
    variable_count: int


def largest_share(variables: Variables, guess: Guess) -> list[float]:
    """Return the largest amount, in multiples of the typical ones."""
    return [float((np.abs(guess.amounts) / guess.typical).max(initial=0.0))]


def rescaled(variables: Variables, guess: Guess, factor: float) -> Guess:
    return guess._replace(typical=factor * guess.typical)


def worth_sums(variables: Variables, guess: Guess) -> WorthSums:
    """Sum what each variable is worth, by the lesser of its slopes near the solution and at its typical amount."""
    typical = guess.typical
    worths = typical_worths(*variables.objective_at(inner_point(variables, typical)), typical)
    if variables.groups:
        slopes, curvature = variables.objective_at(guess.amounts)
        worths = np.fmin(worths, MOST_OVERESTIMATE * (np.abs(slopes) + curvature * np.abs(guess.amounts)) * typical)
    return WorthSums(inner_product(worths, variables.is_movable), variables.count)


def _flat_curvature(variables: Variables, amounts: Array, reach: Array, worths: Array, count: int) -> Array:
    """Return the proximal term's weight for variables with no curvature, in the step with this number.

    At first a variable moves in proportion to its room, as in the interior-point method, so that few cross their
    bounds. But then those near a bound converge slowly, so the rooms count for less at each step.
    """
    least_room = min(FIRST_LEAST_ROOM * 10.0**count, 1.0) * reach
    room = np.minimum(amounts - variables.lower, variables.upper - amounts)
    room = np.where(room > 0.0, room.clip(least_room, reach), np.minimum(reach, variables.upper - variables.lower))
    return PROXIMAL_SHARE * worths / (room * room)


def on_active_set(
    variables: Variables, guess: Guess, prices: Array, usual_worth: float, releases: bool, count: int
) -> ActivePoint:
    """Put the held variables on their bounds, and linearise. If it `releases`, free those that would gain by it."""
    sides = guess.sides
    amounts = np.where(sides < 0.0, variables.lower, np.where(sides > 0.0, variables.upper, guess.amounts))
    expansion = variables.expanded_at(amounts)
    gains = expansion.slopes - expansion.matrix.costs(prices)
    curvature = variables.lagrangian_curvature(expansion, prices)
    price_sizes = np.abs(expansion.slopes) + expansion.matrix.abs_costs(np.abs(prices))
    noise = STATIONARY * price_sizes + 2.0 * EPS * np.minimum(curvature, HUGE) * np.abs(amounts) + TINY
    if releases:
        sides = np.where(sides * gains < -4.0 * noise, 0.0, sides)
    if variables.groups:  # No step can move a variable off a cusp.
        on_bound = 1.0 * (amounts == variables.upper) - (amounts == variables.lower)
        sides = np.where(curvature >= HUGE, on_bound, sides)
    is_free = (sides == 0.0) & variables.is_movable
    gains = np.where(is_free, gains, 0.0)

    reach = np.maximum(guess.typical, np.abs(amounts))
    worths = np.maximum(price_sizes * reach, LEAST_WORTH_SHARE * usual_worth)
    is_curved = curvature * reach > LEAST_CURVATURE * price_sizes
    proximal = np.where(is_curved, 0.0, _flat_curvature(variables, amounts, reach, worths, count))
    weights = np.where(is_free, 1.0 / (curvature + proximal), 0.0)
    error = float((np.abs(gains) / noise).max(initial=0.0))
    beyond_dust = float((np.abs(gains) / (noise + DUST * usual_worth / reach)).max(initial=0.0))
    return ActivePoint(amounts, sides, guess.typical, expansion, gains, weights, error, beyond_dust)


def active_sums(variables: Variables, point: ActivePoint) -> ActiveSums:
    expansion = point.expansion
    return ActiveSums(expansion.used, expansion.use_size, [point.error], [point.error_beyond_dust])


def active_system(variables: Variables, point: ActivePoint) -> ActiveSystem:
    matrix = point.expansion.matrix
    return ActiveSystem(matrix.normal(point.weights), matrix.times(point.weights * point.gains))


def active_times(variables: Variables, point: ActivePoint, vector: Array) -> Array:
    """Return M D M' times a vector."""
    matrix = point.expansion.matrix
    return matrix.times(point.weights * matrix.costs(vector))


def projected(variables: Variables, point: ActivePoint, price_step: Array) -> Guess:
    """Take the step. A variable that passes a bound is held there."""
    amounts = point.amounts + point.weights * (point.gains - point.expansion.matrix.costs(price_step))
    sides = np.where(amounts < variables.lower, -1.0, np.where(amounts > variables.upper, 1.0, point.sides))
    if variables.groups:  # A function may have a pole or a cusp at its bound, where no variable could be released.
        bounded = amounts.clip(variables.lower, variables.upper)
        _, curvature = variables.objective_at(bounded) if (sides != point.sides).any() else (None, 0.0)
        is_barred = (sides != point.sides) & (curvature >= HUGE)
        amounts = np.where(is_barred, bounded + 0.1 * (point.amounts - bounded), amounts)
        sides = np.where(is_barred, 0.0, sides)
    return Guess(amounts, sides, point.typical)


def dusted(variables: Variables, point: ActivePoint) -> Guess:
    """Put each amount that is within dust of a bound, or of zero, exactly there."""
    amounts = point.amounts
    dust = DUST * np.maximum(point.typical, np.abs(amounts))
    amounts = np.where(np.abs(amounts) <= dust, np.clip(0.0, variables.lower, variables.upper), amounts)
    amounts = np.where(amounts - variables.lower <= dust, variables.lower, amounts)
    return Guess(np.where(variables.upper - amounts <= dust, variables.upper, amounts), point.sides, point.typical)
