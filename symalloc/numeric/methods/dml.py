"""DML and its variants (Konnov, Kashuba and Laitinen 2018, section 3, equations (7)-(9); variants in section 4).

The method in the paper
-----------------------
Let v(x) be the most that a class's users pay for a total x: the value of the problem (7)-(8). The class problem is then

    (9)  maximise v(x) - mu(x) - lambda*phi(x) over the bounds on x.

(As printed, (9) minimises, and v is called convex. It is concave.) The value v(x) comes from another dual problem in
one variable, the multiplier theta of sum_j y_j = x. So three searches nest: on lambda, on x, and on theta. DMLA adapts
the accuracies of the inner searches. For affine fees, DMLS and DMLAS solve (7)-(8) by ordering the users.

Where this code departs from the paper
--------------------------------------
- Both inner searches are bisections on slopes. Theta is a slope of v, so x must rise while theta exceeds the marginal
  cost; and theta must rise while the demand at it exceeds x. Theta may be negative, since (8) is an equality.
- The adaptive variants stop each inner search once the decision that it serves is clear.
- The accuracy tightens until the duality gap is within `tol`. An optimal value of zero is finished by BS.
- The allocation is recovered from the totals as in BS or SDM (recovery.py).
"""

from __future__ import annotations

import numpy as np

from symalloc.errors import InputError
from symalloc.numeric.canonical.problem import CanonicalProblem, Instance
from symalloc.numeric.methods.bs import bracketed_search, finish_by_bs
from symalloc.numeric.methods.capacity_search import search_capacity
from symalloc.numeric.methods.interface import Proposal, Request
from symalloc.numeric.methods.ordering import DemandCurve, order_users
from symalloc.numeric.methods.recovery import ROUGH_TOTAL_ERROR, recover_primal, with_gap
from symalloc.numeric.methods.sdm import staircase
from symalloc.numeric.methods.subproblem import CuttingPrices, DualPoint, InexactTest, plain_dual_point, start_from
from symalloc.numeric.passes.functions import marginal_cost
from symalloc.runtime.bracket import FIRST_STRIDE, HALVINGS, LONGEST_STRIDE, is_closed, split
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, EPS, HUGE, ROUGH, STEEP

REFINEMENT = 100.0  # a gap above tol makes every search this much finer
CLEAR_MISS = 8.0  # the use is clearly on one side of the capacity if it misses by this many times its error bound


def solve_dml(problem: CanonicalProblem, request: Request, adaptive: bool, by_ordering: bool) -> Proposal:
    """Solve by DML or a variant of it, at finer and finer accuracies until the duality gap is small enough."""
    instance = problem.instance()
    tol = request.tol
    capacity_price = start_from(request.start, len(instance.classes.x_min)).capacity_price
    if by_ordering and (instance.users.summary["lower_sum"] <= -HUGE).any():
        raise InputError(
            "DMLS and DMLAS fill users up from their lower bounds, which must be finite. Use method='DML' or 'auto'."
        )
    stairs = order_users(instance) if by_ordering else None
    subproblem = NestedSearch(instance, min(tol, ROUGH_TOTAL_ERROR), adaptive, stairs)
    while True:
        subproblem.adaptive = adaptive
        bracket = search_capacity(instance, subproblem, capacity_price, subproblem.accuracy)
        if adaptive and not bracket.is_point:
            # The ends were solved only far enough to tell their sides, but the recovery combines their totals.
            subproblem.adaptive = False
            low_end = subproblem.solve_at(bracket.low_end.capacity_price, None)
            high_end = subproblem.solve_at(bracket.high_end.capacity_price, None)
            bracket = bracket._replace(low_end=low_end, high_end=high_end)
        found = recover_primal(instance, subproblem, bracket, ROUGH_TOTAL_ERROR)
        proposal, certificate = with_gap(problem, found, tol)
        if not certificate.converged and certificate.may_be_zero:
            return finish_by_bs(problem, found, tol)
        if certificate.converged or subproblem.accuracy < EPS:
            return proposal
        capacity_price = found.capacity_price
        subproblem.accuracy /= REFINEMENT


class NestedSearch:
    """The class problems (9), by a bisection on x with a bisection on theta inside it."""

    def __init__(self, instance: Instance, accuracy: float, adaptive: bool, stairs: DemandCurve | None) -> None:
        self.instance = instance
        self.accuracy = accuracy
        self.adaptive = adaptive
        self.staircase = None if stairs is None else staircase(instance, stairs)
        summary = instance.users.summary
        nobody_moves = summary["highest"] < summary["lowest"]
        self.lowest_theta = np.where(nobody_moves, 0.0, summary["lowest"])
        self.highest_theta = np.where(nobody_moves, 0.0, summary["highest"])
        self.theta = self.lowest_theta

    def solve_at(self, capacity_price: float, inexact_test: InexactTest | None) -> DualPoint:
        """Solve (9) in every class, by bisection on x."""
        mu, phi, x_min, x_max = self.instance.classes
        totals = _Bisection(x_min, x_max, self.accuracy)
        for _ in range(2 * HALVINGS):
            is_open = totals.is_open()
            x = totals.middle()
            if not is_open.any() or (self.adaptive and self._is_side_clear(capacity_price, totals)):
                break
            _, cost, _, _ = marginal_cost(mu.at(x), phi.at(x), capacity_price)
            self.theta = np.where(is_open, self._marginal_value(x, cost, is_open, capacity_price), self.theta)
            totals.halve(is_open, x, self.theta > cost)

        # A bracket that has closed without ever leaving a bound stands for that bound.
        closed_x = np.where(totals.high == x_max, x_max, x)
        closed_x = np.where(totals.low == x_min, x_min, closed_x)
        x = np.where(is_open, x, closed_x)
        return plain_dual_point(self.instance, capacity_price, x, self.theta.clip(-STEEP, STEEP))

    def _marginal_value(self, x: Array, cost: Array, is_wanted: Array, capacity_price: float) -> Array:
        """Return theta, the multiplier of (7)-(8) at the totals `x`, for the classes that want it."""
        if self.staircase is not None:
            return self.staircase.cutting_prices(x, capacity_price).class_prices
        theta = _Bisection(self.lowest_theta, self.highest_theta, self.accuracy)
        for _ in range(2 * HALVINGS):
            is_open = is_wanted & theta.is_open()
            if self.adaptive:  # it is enough to know on which side of the marginal cost theta lies
                is_open &= (theta.low <= cost) & (cost <= theta.high)
            if not is_open.any():
                break
            middle = theta.middle()
            demand = self.instance.users.demand(middle, locate=False)["x"]
            theta.halve(is_open, middle, demand > x)
        return 0.5 * theta.low + 0.5 * theta.high

    def _is_side_clear(self, capacity_price: float, totals: _Bisection) -> bool:
        """Return whether the use is far to one side of the capacity, wherever the totals lie in their brackets."""
        phi = self.instance.classes.phi
        at_low = phi.at(totals.low)
        at_high = phi.at(totals.high)
        error_bound = np.maximum(np.abs(at_low["right"]), np.abs(at_high["left"])) @ (totals.high - totals.low)
        excess = at_low["value"].sum() - self.instance.capacity
        # Slack at a price of zero ends the search on lambda, so those totals must be accurate.
        miss = excess if capacity_price == 0.0 and not self.instance.is_equality else abs(excess)
        return bool(CLEAR_MISS * error_bound < miss)

    def cutting_prices(self, x: Array, capacity_price: float) -> CuttingPrices:
        """Return the exact prices at which the users take the totals `x`, by ordering or else by BS's search."""
        exact = self.staircase or bracketed_search(self.instance, self.theta, BALANCE)
        return exact.cutting_prices(x, capacity_price)


class _Bisection:
    """A bisection with one bracket for each class."""

    def __init__(self, low: Array, high: Array, accuracy: float) -> None:
        self.low = low
        self.high = high
        self.accuracy = accuracy
        self.stride = FIRST_STRIDE  # the factor by which to cross an infinite range
        # Near zero, the accuracy is relative to this small part of the range. An infinite range has no such part.
        self.unit = np.where(high - low < HUGE, ROUGH * (high - low), 0.0)

    def is_open(self) -> Array:
        """Return which brackets are still wider than the accuracy."""
        tolerance = self.accuracy * np.maximum(np.minimum(np.abs(self.low), np.abs(self.high)), self.unit)
        return (self.high - self.low > tolerance) & ~is_closed(self.low, self.high)

    def middle(self) -> Array:
        """Return each bracket's midpoint, or a point chosen by magnitude if its first range was infinite."""
        return np.where(self.unit > 0.0, 0.5 * self.low + 0.5 * self.high, split(self.low, self.high, self.stride))

    def halve(self, is_open: Array, middle: Array, is_above: Array) -> None:
        """Keep the half of each open bracket that holds the answer, which `is_above` the middle or not."""
        self.low = np.where(is_open & is_above, middle, self.low)
        self.high = np.where(is_open & ~is_above, middle, self.high)
        self.stride = np.inf if self.stride > LONGEST_STRIDE else self.stride**2
