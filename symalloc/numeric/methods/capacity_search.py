"""The outer search on the capacity price (Konnov, Kashuba and Laitinen 2018, section 3, equation (4)).

The method in the paper
-----------------------
Give the capacity constraint of (1) a multiplier lambda. With f the objective (2) and W the other constraints (3),

    L(x, y, lambda) = f(x, y) - lambda*(sum_i phi_i(x_i) - C),    psi(lambda) = the maximum of L over W.

The dual problem (4) is to minimise the convex function psi over lambda >= 0. One value of psi takes a solution of each
class problem (5)-(6), which is the job of a method such as SDM, SQ or BS. The paper leaves the choice of a search in
one variable open, and runs it on [0, 1000].

A slope of psi is C minus the use of that solution. So the use falls as lambda rises, and the best lambda is where the
use passes C, or zero if there is slack there. The use may be flat, and it jumps where a class is indifferent.

    In the paper        Here
    lambda              capacity_price
    C                   instance.capacity
    sum_i phi_i(x_i)    point.used
    (5)-(6) at lambda   subproblem.solve_at(capacity_price, ...)

Where this code departs from the paper
--------------------------------------
- The bracket starts as all prices from zero up. Under an equality it has the negative ones too.
- Newton steps, chords and foreseen jumps propose the next price (capacity_steps.py). `next_point` falls back on
  halving, so that the bracket closes whatever is proposed.
- A method may return an estimate in place of a solution. That proposes the next price, but moves no end.
- Both ends are returned, since at a jump neither is optimal. A convex combination of them is (recovery.py).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.capacity_steps import hyperbola_price, newton_price, price_between, price_beyond
from symalloc.numeric.methods.subproblem import OUTCOME, DualFunction, DualPoint
from symalloc.runtime.bracket import FIRST_STRIDE, MOST_STEPS, NO_MOVE_YET, is_closed, next_point, ulp
from symalloc.runtime.elementary import inf, nan
from symalloc.runtime.state import State
from symalloc.runtime.tolerances import FIT, HUGE, ROUGH, ROUNDING, SETTLED, STEEP

MOST_ESTIMATES = 12  # how many prices in one search may get an estimate in place of a solution
MOST_PRICES = MOST_STEPS + MOST_ESTIMATES


class Bracket(NamedTuple):
    """How the search ended: on one point that meets the capacity, which is then both ends, or around a jump."""

    low_end: DualPoint  # at the lower price, where the use exceeds the capacity
    high_end: DualPoint  # at the higher price, where it does not
    capacity_price: float  # the solution of (4)
    iterations: int

    @property
    def is_point(self) -> bool:
        return self.low_end.capacity_price == self.high_end.capacity_price


def search_capacity(instance: Instance, subproblem: DualFunction, capacity_price: float, accuracy: float) -> Bracket:
    """Solve the dual problem (4), starting at `capacity_price`.

    The search stops once the bracket, or Newton's step, is relatively as small as `accuracy`. With an accuracy of
    zero, it goes on to the precision of float64.
    """
    least = -STEEP if instance.is_equality else -ulp(0.0)  # just below zero, so that zero is inside the bracket
    search = CapacitySearch(instance, accuracy, _untried_end(least), _untried_end(STEEP), nan, nan, inf, 0)
    if not (least < capacity_price < STEEP and instance.capacity < inf):
        capacity_price = 0.0
    pace = FIRST_STRIDE, NO_MOVE_YET, NO_MOVE_YET
    for count in range(1, MOST_PRICES + 1):
        point = subproblem.solve_at(capacity_price, search)  # (5)-(6)
        if point.error_bound > 0.0:  # it is an estimate that `is_enough` accepted
            search.last_estimate_miss = abs(point.used - instance.capacity)
            search.estimates += 1
            capacity_price = search.tangent_price(point)
            continue
        if search.is_optimal(point):
            return Bracket(point, point, capacity_price, count)

        must_rise = search.move_end(point)
        low_end = search.low_end
        high_end = search.high_end
        final_price = search.final_price()
        if not math.isnan(final_price):
            low_end = low_end if _was_tried(low_end) else point
            high_end = high_end if _was_tried(high_end) else point
            return Bracket(low_end, high_end, final_price, count)

        proposal = search.propose(point, must_rise)
        step = count - search.estimates - 1
        trial, pace = instance.backend.kernel(next_point)(
            low_end.capacity_price, high_end.capacity_price, capacity_price, proposal, pace, step
        )
        capacity_price = float(trial)
        search.previous_price = point.capacity_price
        search.previous_use = point.used
    raise AssertionError("a bracket closes within MOST_STEPS")


def _untried_end(capacity_price: float) -> DualPoint:
    """Return an end of the bracket at which nothing was solved. Its error bound is infinite."""
    return DualPoint(capacity_price, np.empty(0, OUTCOME), nan, nan, nan, inf, (inf, inf), (-inf, -inf), nan, 0.0)


def _was_tried(end: DualPoint) -> bool:
    return end.error_bound == 0.0


def _rounding_in_use(point: DualPoint) -> float:
    return ROUNDING * point.magnitude if point.magnitude < HUGE else 0.0


class CapacitySearch(State):
    """The bracket on the capacity price, with the tests that end the search. It is also the methods' `InexactTest`."""

    instance: Instance
    accuracy: float
    low_end: DualPoint
    high_end: DualPoint
    previous_price: float  # of the point that moved an end before the present one; NaN at first
    previous_use: float
    last_estimate_miss: float  # how far the last estimate's use was from the capacity
    estimates: int

    def is_optimal(self, point: DualPoint) -> bool:
        """Return whether a point is feasible and satisfies complementary slackness, within the tolerances."""
        capacity = self.instance.capacity
        excess = point.used - capacity
        if point.capacity_price == 0.0:
            is_slack = capacity == inf or (excess <= 0.0 and not self.instance.is_equality)
            if is_slack or abs(excess) <= _rounding_in_use(point):
                return True
        # The excess must be small beside the use, and must also imply a small relative error in the price.
        responsive_use = -point.slope * abs(point.capacity_price)
        if not (point.magnitude < inf and abs(excess) <= ROUGH * responsive_use):
            return False
        tolerance = min(max(FIT, self.accuracy) * point.magnitude, max(SETTLED, self.accuracy) * responsive_use)
        return abs(excess) <= _rounding_in_use(point) + tolerance and responsive_use > 0.0

    def move_end(self, point: DualPoint) -> bool:
        """Make the point an end of the bracket, and return whether the price must rise from it."""
        excess = point.used - self.instance.capacity
        if abs(excess) <= _rounding_in_use(point):
            must_rise = point.capacity_price < 0.0  # a range of prices may be optimal: seek the one nearest zero
        else:
            must_rise = not excess <= 0.0  # this includes a use of NaN
        if must_rise:
            self.low_end = point
        else:
            self.high_end = point
        return bool(must_rise)

    def final_price(self) -> float:
        """Return the solution of (4) once the bracket is narrow enough or holds only a jump, and NaN until then."""
        low_end = self.low_end
        high_end = self.high_end
        low = low_end.capacity_price
        high = high_end.capacity_price
        width = high - low
        outer_price = high if high > 0.0 else low
        has_both_ends = _was_tried(low_end) and _was_tried(high_end)

        # A jump that cannot be foreseen is located as finely as the class prices can resolve it.
        resolution = max(low_end.resolution, high_end.resolution)
        if has_both_ends and not math.isnan(low_end.objective) and width <= 0.25 * resolution:
            return outer_price

        jump_low, jump_high = low_end.jump_above if has_both_ends else (inf, inf)
        is_at_jump = jump_low < high and width <= 2.0 * (jump_high - jump_low)
        if not (is_at_jump or is_closed(low, high) or width <= self.accuracy * min(abs(low), abs(high))):
            return nan
        if low <= 0.0 <= high and (self.instance.is_equality or is_at_jump):
            return 0.0
        if is_at_jump:
            return min(max(0.5 * jump_low + 0.5 * jump_high, low), high)
        return outer_price

    def propose(self, point: DualPoint, must_rise: bool) -> float:
        """Return the price to try after a point that has just become an end."""
        tangent = self.tangent_price(point)
        if _was_tried(self.low_end) and _was_tried(self.high_end):
            return price_between(self.instance, self.low_end, self.high_end, tangent, must_rise)
        if not math.isnan(tangent):
            return tangent
        return price_beyond(self.instance, point, must_rise, math.isnan(self.previous_price))

    def tangent_price(self, point: DualPoint) -> float:
        """Return the price that Newton's method proposes from a point, or NaN if the use is flat there."""
        capacity = self.instance.capacity
        trial = newton_price(point, capacity)
        trial = hyperbola_price(point, self.previous_price, self.previous_use, capacity, trial)
        if trial < 0.0 and not self.instance.is_equality and not _was_tried(self.low_end):
            return 0.0
        return trial

    def is_enough(self, estimate: DualPoint) -> bool:
        """Accept an estimate if it clearly misses the capacity, by under half of what the last estimate did.

        Newton's step from it must also stay inside the bracket.
        """
        miss = abs(estimate.used - self.instance.capacity)
        if not (self.estimates < MOST_ESTIMATES and 2.0 * estimate.error_bound < miss < 0.5 * self.last_estimate_miss):
            return False
        return self.low_end.capacity_price < self.tangent_price(estimate) < self.high_end.capacity_price
