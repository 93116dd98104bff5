"""The passes of the interior-point method. `interior.py` states its equations.

Arrays with two lines have one for the lower bounds and one for the upper. A missing bound has a room of one and a
multiplier of zero, and neither ever changes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.methods.several.matrices import NormalMatrix
from symalloc.numeric.methods.several.scaling import inner_point, typical_worths
from symalloc.numeric.methods.several.variables import Expansion, Variables
from symalloc.numeric.passes.products import inner_product
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import LAST_STEP

# A proximal term acts like bounds this many typical amounts away, which keeps a free variable's step finite.
PROXIMAL_REACH = 100.0
MEASURABLE = 1e-6  # A room of this share of the amount is large enough to be found by subtraction.
_INWARD = np.array([[1.0], [-1.0]])


class BarrierPoint(NamedTuple):
    """This is a point strictly inside the bounds."""

    amounts: Array
    rooms: Array  # the distances s to the bounds, which are kept apart since they get smaller than the rounding of v
    multipliers: Array  # z
    inward: Array  # ds/dv: 1 or -1, and 0 for a missing bound
    typical: Array
    expansion: Expansion
    model_error: float = 0.0  # by how much the slopes missed the last step's prediction, in the objective's units
    overshoot: float = 0.0  # the part of that which comes from slopes that fell faster than predicted
    step_size: float = 0.0  # that step's squared length in the Newton system's norm
    use_errors: Array | float = 0.0  # by how much each constraint's use exceeded the last step's prediction


class NewtonSystem(NamedTuple):
    """This is the linearised KKT system at a point."""

    point: BarrierPoint
    gains: Array  # the slopes g of the Lagrangian
    weights: Array  # D


class Direction(NamedTuple):
    """This is a solution of that system. The steps in s and in z are relative to their present values."""

    system: NewtonSystem
    amounts: Array
    rooms: Array
    multipliers: Array


class StartingSums(NamedTuple):
    used: Array
    worths: list[float]  # The largest is the most that any variable is worth.
    bound_count: float


class SystemSums(NamedTuple):
    normal: NormalMatrix
    right_side: Array
    residuals: Array  # of the constraints
    use_size: Array
    complementarity: float  # s.z
    turnover: float  # the magnitude of the objective's slopes times the amounts


class StepSums(NamedTuple):
    """These say how far a direction can go, and what s.z becomes along it."""

    room_falls: list[float]  # The largest is the fastest relative fall of a room.
    multiplier_falls: list[float]
    by_rooms: float  # ds.z
    by_multipliers: float  # s.dz
    by_both: float  # ds.dz


class TrialSums(NamedTuple):
    model_error: float
    overshoot: float
    step_size: float
    use_errors: Array | float


def starting_point(variables: Variables, typical: Array, guess: Array | float = 0.0) -> BarrierPoint:
    """Return a point well inside the bounds, as yet with no multipliers."""
    amounts = inner_point(variables, typical, guess)
    has_bound = variables.is_bounded & variables.is_movable
    margin = np.minimum(typical, 0.5 * (variables.upper - variables.lower))
    rooms = np.where(has_bound, np.maximum([amounts - variables.lower, variables.upper - amounts], margin), 1.0)
    return BarrierPoint(amounts, rooms, 0.0 * rooms, _INWARD * has_bound, typical, variables.expanded_at(amounts))


def starting_sums(variables: Variables, point: BarrierPoint) -> StartingSums:
    worths = typical_worths(point.expansion.slopes, point.expansion.curvature, point.typical)
    most = float(worths.max(initial=0.0, where=variables.is_movable))
    return StartingSums(point.expansion.used, [most], int(np.count_nonzero(point.inward)))


def centred(variables: Variables, point: BarrierPoint, mu: float) -> BarrierPoint:
    """Return the point with s z = mu at every bound."""
    return point._replace(multipliers=mu * np.abs(point.inward) / point.rooms)


def linearised(variables: Variables, point: BarrierPoint, prices: Array, mu: float) -> NewtonSystem:
    expansion = point.expansion
    gains = expansion.slopes - expansion.matrix.costs(prices)
    at_lower, at_upper = point.multipliers / point.rooms
    reach = np.maximum(point.typical, np.abs(point.amounts))
    proximal = (mu / PROXIMAL_REACH**2) / (reach * reach)
    curvature = variables.lagrangian_curvature(expansion, prices) + at_lower + at_upper + proximal
    return NewtonSystem(point, gains, variables.is_movable / curvature)


def system_sums(variables: Variables, system: NewtonSystem) -> SystemSums:
    """Return the normal equations of the predictor, which aims at s z = 0."""
    point = system.point
    expansion = point.expansion
    right_side = expansion.used + expansion.matrix.times(system.weights * system.gains)
    complementarity = inner_product(point.rooms, point.multipliers)
    turnover = inner_product(np.abs(expansion.slopes * point.amounts), variables.is_movable)
    normal = expansion.matrix.normal(system.weights)
    return SystemSums(normal, right_side, expansion.used, expansion.use_size, complementarity, turnover)


def most_saving(variables: Variables, point: BarrierPoint, prices: Array) -> float:
    """Return a bound on how far the priced sum of the constraints can fall, as the variables move within bounds."""
    costs = point.expansion.matrix.costs(prices)
    return inner_product(costs, point.amounts - np.where(costs > 0.0, variables.lower, variables.upper))


def predicted(variables: Variables, system: NewtonSystem, price_step: Array) -> Direction:
    """Return the predictor, given its step in the prices."""
    point = system.point
    amounts = system.weights * (system.gains - point.expansion.matrix.costs(price_step))
    rooms = point.inward * amounts / point.rooms
    return Direction(system, amounts, rooms, -np.abs(point.inward) - rooms)


class Correction(NamedTuple):
    """These are the values that the corrector aims at for each s z, and the force on each variable that results."""

    predictor: Direction
    aims: Array
    forces: Array


def aimed(variables: Variables, predictor: Direction, mu: float, second_order: float) -> Correction:
    """Aim at s z = mu, less this share of what the predictor's linearisation leaves out."""
    point = predictor.system.point
    aims = mu - (second_order * point.rooms) * point.multipliers * predictor.rooms * predictor.multipliers
    from_lower, from_upper = point.inward * aims / point.rooms
    return Correction(predictor, aims, from_lower + from_upper)


def correction_sums(variables: Variables, correction: Correction) -> Array:
    """Return what the corrector adds to the right side of the normal equations."""
    system = correction.predictor.system
    return system.point.expansion.matrix.times(system.weights * correction.forces)


def corrected(variables: Variables, correction: Correction, price_step: Array) -> Direction:
    """Return the corrector, given its step in the prices."""
    system = correction.predictor.system
    point = system.point
    amounts = system.weights * (system.gains + correction.forces - point.expansion.matrix.costs(price_step))
    rooms = point.inward * amounts / point.rooms
    multipliers = np.where(point.inward, correction.aims / (point.rooms * point.multipliers) - 1.0 - rooms, 0.0)
    return Direction(system, amounts, rooms, multipliers)


def system_times(variables: Variables, system: NewtonSystem, vector: Array) -> Array:
    """Return M D M' times a vector."""
    matrix = system.point.expansion.matrix
    return matrix.times(system.weights * matrix.costs(vector))


def step_sums(variables: Variables, direction: Direction) -> StepSums:
    point = direction.system.point
    products = point.rooms * point.multipliers
    by_rooms = products * direction.rooms
    return StepSums(
        room_falls=[-float(direction.rooms.min(initial=0.0))],
        multiplier_falls=[-float(direction.multipliers.min(initial=0.0))],
        by_rooms=float(by_rooms.sum()),
        by_multipliers=inner_product(products, direction.multipliers),
        by_both=inner_product(by_rooms, direction.multipliers),
    )


def advanced(variables: Variables, direction: Direction, primal: float, dual: float, prices: Array) -> BarrierPoint:
    """Return the point after steps of these lengths. `prices` are those that it will have."""
    point = direction.system.point
    step = primal * direction.amounts
    rooms = point.rooms * (1.0 + primal * direction.rooms)
    amounts = (point.amounts + step).clip(variables.lower, variables.upper)
    # A room that has shrunk from far larger values carries their rounding, so it is measured again where it can be.
    measured = np.array([amounts - variables.lower, variables.upper - amounts])
    rooms = np.where((measured > MEASURABLE * np.abs(amounts)) & (point.inward != 0.0), measured, rooms)
    multipliers = point.multipliers * (1.0 + dual * direction.multipliers)
    before = point.expansion
    after = variables.expanded_at(amounts)
    moved = BarrierPoint(amounts, rooms, multipliers, point.inward, point.typical, after)
    if not variables.groups:
        return moved

    errors = after.slopes - before.slopes + before.curvature * step
    if len(lines := variables.curved_lines):
        gradient_errors = after.matrix.dense[lines] - before.matrix.dense[lines] - before.use_curvature * step
        errors -= np.abs(prices[lines]) @ gradient_errors
        moved = moved._replace(use_errors=after.used - before.used - before.matrix.times(step))
    # The errors are measured by the Newton step that would correct them, as in Deuflhard's monotonicity test.
    weights = direction.system.weights
    at_lower, at_upper = multipliers / rooms
    curvature = variables.lagrangian_curvature(after, prices) + at_lower + at_upper + 1e-6 / weights
    squares = np.where(step != 0.0, errors * (errors / curvature), 0.0)
    step_size = float(np.where(step != 0.0, step * step / weights, 0.0).sum())
    overshoot = inner_product(squares, errors * step < 0.0)
    model_error = float(np.fmin(squares, np.abs(errors * step)).sum())
    return moved._replace(model_error=model_error, overshoot=overshoot, step_size=step_size)


def trial_sums(variables: Variables, point: BarrierPoint) -> TrialSums:
    return TrialSums(point.model_error, point.overshoot, point.step_size, point.use_errors)


def active_sides(predictor: Direction) -> Array:
    """Return -1 or 1 for a variable that is headed for its lower or its upper bound, and otherwise 0.

    This is Tapia's indicator, which has no units: the predictor takes nearly all of an active bound's room, and nearly
    none of another's. At a cusp the rooms fall more slowly, so a lesser fall suffices where they are already tiny.
    """
    point = predictor.system.point
    toward_lower, toward_upper = predictor.rooms < np.where(point.rooms < LAST_STEP * point.typical, -0.1, -0.5)
    return 1.0 * toward_upper - toward_lower
