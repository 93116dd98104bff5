"""Newton's method on the KKT conditions, which gives the incumbent its last digits and its multipliers.

Whole amounts are held, and every other row stays within the smooth interval that holds it. A row that is free to move
must satisfy f'(y) - lambda*g'(y) - sign*p = 0, where p is its class's price, and sign is 1 for a user and -1 for a
class. `methods/kkt.py` solves the linearised system.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.subintervals import HIGH, LOW, PIECES, ROW
from symalloc.numeric.methods.kkt import KktSystem
from symalloc.runtime.lanes import Array, Vectors
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import BALANCE, FEASIBLE, FIT, NEAR, TINY
from symalloc.runtime.vectors import rank_in

MOST_POLISH_STEPS = 12
FLATTEST = 1e-9  # an affine row counts as one whose slope falls by this share across its range


class Incumbent(NamedTuple):
    """An allocation with its multipliers. A price is NaN where no user that pays it can move a little."""

    y: Array
    capacity_price: float
    class_prices: Array


def _local_ranges(problem: GlobalProblem, amounts: Array) -> tuple[Array, Array, Array]:
    """Return the low and the high end of the range in which each row may move, and its two functions' pieces there."""
    intervals = problem.smooth_intervals
    offsets = intervals[:, ROW].searchsorted(np.arange(len(amounts) + 1))
    low_ends = Vectors(intervals[:, LOW].copy(), offsets[:-1], offsets[1:])
    holding = intervals[np.maximum(rank_in(amounts, low_ends, True) - 1, offsets[:-1])]
    held = problem.whole[problem.rows] | (amounts < holding[:, LOW]) | (amounts > holding[:, HIGH])
    if not problem.coupled:
        held[problem.users :] = True
    low = np.where(held, amounts, holding[:, LOW])
    high = np.where(held, amounts, holding[:, HIGH])
    return low, high, holding[:, PIECES].T.astype(np.int64)


def _slopes_and_curvature(
    problem: GlobalProblem, pieces: Array, amounts: Array, capacity_price: float
) -> tuple[Array, Array, Array]:
    """Return each row's slope of the fee, slope of the use, and curvature of the Lagrangian."""
    fee, negated_use = problem.functions
    fee_pieces, use_pieces = pieces
    fee_slope, fee_curvature = fee.derivatives(problem.rows, fee_pieces, amounts)
    negated_use_slope, negated_use_curvature = negated_use.derivatives(problem.rows, use_pieces, amounts)
    # Classes that drop out have handed their slopes to their users.
    fee_shift, negated_use_shift = problem.linear.slopes[:, problem.rows] - [fee.slope, negated_use.slope]
    curvature = fee_curvature + charged(np.nan_to_num(capacity_price), negated_use_curvature)
    return fee_slope + fee_shift, -negated_use_slope - negated_use_shift, curvature


def _snapped_to_ends(problem: GlobalProblem, y: Array, capacity_price: float) -> Array:
    """Return `y`, with each amount that only rounding keeps from an end of its range put on that end.

    Such a user would count as free, and its slope would set a wrong price. An amount that is merely small stays: there
    the move would change a slope or the use, or break a bound of the class.
    """
    users = slice(problem.users)
    before = problem.evaluate(y[None])
    (amounts,) = before.amounts
    low, high, pieces = _local_ranges(problem, amounts)
    nearest_end = np.where(amounts - low <= high - amounts, low, high)[users]
    snapped = np.where(np.abs(nearest_end - y) <= BALANCE * np.abs(y).max(initial=0.0), nearest_end, y)
    if (snapped == y).all():
        return y

    after = problem.evaluate(snapped[None])
    (moved,) = after.amounts
    (unchanged,) = np.abs(after.uses - before.uses) <= BALANCE * before.use_size
    *slopes_before, _ = _slopes_and_curvature(problem, pieces, amounts, capacity_price)
    *slopes_after, _ = _slopes_and_curvature(problem, pieces, moved, capacity_price)
    for old, new in zip(slopes_before, slopes_after, strict=True):
        steepest = np.abs(old[np.isfinite(old)]).max(initial=0.0)
        unchanged &= (moved == amounts) | (np.abs(new - old) <= NEAR * steepest)
    (class_feasible,) = after.class_violations <= BALANCE
    class_unchanged = unchanged[problem.users :] & class_feasible
    return np.where(unchanged[users] & class_unchanged[problem.codes], snapped, y)


def _price_step(problem: GlobalProblem, amounts: Array, price: float, added_use: float, sensitivity: float) -> float:
    """Return the change in `price` at which the Newton step meets the capacity, or to zero where that does not bind.

    With no change the step adds `added_use`, and it adds `sensitivity` less for each unit of price.
    """
    evaluated = problem.evaluate(amounts[None, : problem.users])
    if problem.coupled:  # the classes' own amounts count, though they may not yet be their users' totals
        slack = problem.capacity + problem.functions.negated_use.values(problem.rows, amounts).sum()
    else:
        (slack,) = evaluated.slack
    has_slack = not problem.is_equality and slack > FEASIBLE * evaluated.use_size.item()
    if not (sensitivity and slack < math.inf):
        return -price if has_slack else math.nan
    change = (added_use - slack) / sensitivity
    if not problem.is_equality and (price + change < 0.0 or (has_slack and sensitivity < 0.0)):
        return -price
    return change


def polish(problem: GlobalProblem, y: Array, capacity_price: float) -> Incumbent:
    """Return the KKT point near `y`, from a guess at the price. The caller must check that it is feasible and good."""
    users = slice(problem.users)
    classes = slice(problem.users, None)
    signs = problem.linear.signs[problem.rows]
    y = _snapped_to_ends(problem, y, capacity_price)
    (at,) = problem.evaluate(y[None]).amounts
    low, high, pieces = _local_ranges(problem, at)
    rounding = np.where(problem.rows < problem.users, 0.0, FIT * np.abs(at))
    at = np.where(at - low <= rounding, low, np.where(high - at <= rounding, high, at))
    class_prices = np.full(problem.classes, np.nan)  # unknown at first, so that rows at an end stay there
    last_price = 0.0
    last_class_prices = np.zeros(problem.classes)

    for _ in range(MOST_POLISH_STEPS):
        fee_slope, use_slope, curvature = _slopes_and_curvature(problem, pieces, at, capacity_price)
        gradient = fee_slope - capacity_price * use_slope - class_prices[problem.owners] * signs
        # A row leaves an end only if the Lagrangian is concave there, and rises inward.
        off_low = (at > low) | ((gradient > 0.0) & (curvature < 0.0))
        off_high = (at < high) | ((gradient < 0.0) & (curvature < 0.0))
        free = off_low & off_high & (low < high) & np.isfinite(fee_slope + use_slope + curvature)

        steepest = np.abs(fee_slope[free]).max(initial=TINY**0.25)
        least_curvature = FLATTEST * steepest / np.minimum(high - low, np.abs(at).max() + TINY)
        sensitivities = np.where(free, -1.0 / np.where(curvature == 0.0, -least_curvature, curvature), 0.0)
        fee_slope = np.where(free, fee_slope, 0.0)
        use_slope = np.where(free, use_slope, 0.0)
        # Classes that have dropped out take any total, at a price of zero.
        class_curvature = 1.0 / sensitivities[classes] if problem.coupled else np.zeros(problem.classes)
        system = KktSystem(
            problem.codes, sensitivities[users], use_slope[None, users], class_curvature, use_slope[None, classes]
        )

        # The residuals are taken at the last step's prices, which are zero at first. An affine row's sensitivity
        # magnifies their rounding, so only small residuals give it its last digits.
        residuals = fee_slope - last_price * use_slope - np.where(free, last_class_prices[problem.owners] * signs, 0.0)
        imbalances = np.bincount(problem.owners, signs * at, problem.classes)
        fixed = system.step_at_fixed_prices(residuals[users], residuals[classes], imbalances)
        price_step = _price_step(problem, at, last_price, system.use_of(fixed).item(), system.hessian.item())
        capacity_price = last_price + price_step
        (price_drift,) = system.price_drift
        class_prices = last_class_prices + fixed.class_prices + charged(price_drift, price_step)
        class_prices[system.held & (system.class_sensitivity == 0.0)] = np.nan
        last_price = capacity_price if math.isfinite(capacity_price) else 0.0
        last_class_prices = np.where(np.isfinite(class_prices), class_prices, 0.0)

        step = system.step_for_prices(np.nan_to_num([price_step]), fixed)
        moves = np.where(free, np.append(step.users, step.classes), 0.0)
        before = at
        at = np.clip(at + np.nan_to_num(moves), low, high)
        if not (np.abs(at - before) > BALANCE * np.abs(at).max(initial=0.0)).any():
            break

    if not problem.coupled:
        fee, negated_use = problem.functions
        class_prices = -fee.slope[classes] - charged(negated_use.slope[classes], capacity_price)
    return Incumbent(at[users], capacity_price + 0.0, class_prices + 0.0)  # adding zero removes a negative zero
