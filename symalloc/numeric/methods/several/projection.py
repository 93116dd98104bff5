"""The passes of Newton's method on an active set. `finish.py` states its equations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.methods.several.matrices import NormalMatrix
from symalloc.numeric.methods.several.scaling import inner_point, typical_worths
from symalloc.numeric.methods.several.variables import Expansion, Variables
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import EPS, HUGE, TIE, TINY

PROXIMAL_SHARE = 1e-7  # A flat variable gets the curvature at which its price changes by this share over its amount.
LEAST_PRICE_SHARE = 1e-3  # of a usual variable's worth, below which no variable's price is taken to lie
DUST = 1e-13  # of a typical amount or price: what may be left of one that should be zero
STATIONARY = 0.5 * TIE  # The certificate takes a slope for a tie if it is twice this near to its price.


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
    coarse_error: float  # the same, where dust in the prices counts as stationary too
    released: int  # the count of variables that have just been set free


class ActiveSums(NamedTuple):
    used: Array
    use_size: Array
    errors: list[float]
    coarse_errors: list[float]
    released: int


class ActiveSystem(NamedTuple):
    normal: NormalMatrix
    right_side: Array


class WorthSums(NamedTuple):
    worth: float
    count: int  # type: ignore[assignment]  # hides tuple.count


def largest_share(variables: Variables, guess: Guess) -> list[float]:
    """Return the largest amount, in multiples of the typical ones."""
    return [float((np.abs(guess.amounts) / guess.typical).max(initial=0.0))]


def rescaled(variables: Variables, guess: Guess, factor: float) -> Guess:
    return guess._replace(typical=factor * guess.typical)


def worth_sums(variables: Variables, guess: Guess) -> WorthSums:
    slopes, curvature = variables.objective_at(inner_point(variables, guess.typical))
    return WorthSums(float(typical_worths(slopes, curvature, guess.typical) @ variables.is_movable), variables.count)


def on_active_set(variables: Variables, guess: Guess, prices: Array, usual_worth: float, releases: bool, least_room: float) -> ActivePoint:
    """Put the held variables on their bounds, and linearise. If it `releases`, free those that would gain by it."""
    sides = guess.sides
    amounts = np.where(sides < 0.0, variables.lower, np.where(sides > 0.0, variables.upper, guess.amounts))
    expansion = variables.expanded_at(amounts)
    gains = expansion.slopes - expansion.matrix.costs(prices)
    curvature = variables.lagrangian_curvature(expansion, prices)
    price_sizes = np.abs(expansion.slopes) + expansion.matrix.abs_costs(np.abs(prices))
    reach = np.maximum(guess.typical, np.abs(amounts))
    noise = 0.5 * STATIONARY * price_sizes + 2.0 * EPS * np.minimum(curvature, HUGE) * np.abs(amounts) + TINY
    dust = DUST * usual_worth / reach

    if variables.groups:  # No step can move a variable off a cusp.
        at_cusp = curvature >= HUGE
        sides = np.where(at_cusp, 1.0 * (amounts == variables.upper) - (amounts == variables.lower), sides)
    released = 0
    if releases:
        is_released = (sides * gains < -4.0 * noise) & variables.is_movable & (curvature < HUGE)
        released = np.count_nonzero(is_released)
        sides = np.where(is_released, 0.0, sides)
    is_free = (sides == 0.0) & variables.is_movable
    gains = np.where(is_free, gains, 0.0)

    # A flat variable moves in proportion to its room, as it would have in the interior-point method.
    room = np.minimum(np.minimum(amounts - variables.lower, variables.upper - amounts), reach)
    room = np.where(room > 0.0, np.maximum(room, least_room * reach), np.minimum(reach, variables.upper - variables.lower))
    flat_curvature = PROXIMAL_SHARE * np.maximum(price_sizes * reach, LEAST_PRICE_SHARE * usual_worth) / (room * room)
    is_curved = curvature * reach > PROXIMAL_SHARE * 1e-3 * price_sizes
    weights = np.where(is_free, 1.0 / np.where(is_curved, curvature, flat_curvature + curvature), 0.0)
    if DEBUG and variables.count:
        j = np.argmax(np.abs(gains) / (noise + dust)); print("      ", j, "y", amounts[j], variables.lower[j], variables.upper[j], "g", gains[j], "D", weights[j], weights.max(), "h", (curvature+0*gains)[j], price_sizes[j])
    error = float((np.abs(gains) / noise).max(initial=0.0))
    coarse_error = float((np.abs(gains) / (noise + dust)).max(initial=0.0))
    return ActivePoint(amounts, sides, guess.typical, expansion, gains, weights, error, coarse_error, released)


def active_sums(variables: Variables, point: ActivePoint) -> ActiveSums:
    expansion = point.expansion
    return ActiveSums(expansion.used, expansion.use_size, [point.error], [point.coarse_error], point.released)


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

DEBUG = False
