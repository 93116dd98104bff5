"""DML and its variants: halve each class's range of x, with the users' marginal value at x found inside.

That value is the multiplier theta of the users' problem (7)-(8). DML and DMLA search for it; DMLS and
DMLAS read it off the ordered prices. The adaptive variants stop each search once its decision is clear.
"""

from __future__ import annotations

import numpy as np

from symalloc.errors import InputError
from symalloc.numeric.canonical.problem import CanonicalProblem, Instance
from symalloc.numeric.methods.bs import bracketed_search, cross_over
from symalloc.numeric.methods.capacity_search import search_capacity
from symalloc.numeric.methods.interface import Proposal, Request
from symalloc.numeric.methods.ordering import DemandCurve, order_users
from symalloc.numeric.methods.recovery import PLAY, recover_primal, with_gap
from symalloc.numeric.methods.sdm import staircase
from symalloc.numeric.methods.subproblem import Cutoffs, DualPoint, InexactTest, plain_dual_point, start_from
from symalloc.numeric.passes.functions import marginal_cost
from symalloc.runtime.bracket import FIRST_STRIDE, HALVINGS, LONGEST_STRIDE, is_closed, split
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, EPS, HUGE, ROUGH, STEEP

REFINEMENT = 100.0  # a gap above tol makes every search this much finer


def solve_dml(problem: CanonicalProblem, request: Request, adaptive: bool, by_ordering: bool) -> Proposal:
    instance, tol = problem.instance(), request.tol
    price = start_from(request.start, len(instance.classes.x_min)).price
    if by_ordering and (instance.users.summary["lower_sum"] <= -HUGE).any():
        raise InputError(
            "DMLS and DMLAS fill users up from their lower bounds, which must be finite. Use method='DML' or 'auto'."
        )
    subproblem = NestedSearch(instance, min(tol, 0.1), adaptive, order_users(instance) if by_ordering else None)
    while True:
        subproblem.adaptive = adaptive
        ends = search_capacity(instance, subproblem, price, subproblem.accuracy)
        if adaptive and not ends.is_point:  # they were solved only as far as their side needed
            subproblem.adaptive = False
            ends = ends._replace(
                over=subproblem.solve_at(ends.over.price, None), under=subproblem.solve_at(ends.under.price, None)
            )
        found = recover_primal(instance, subproblem, ends, PLAY)
        proposal, certificate = with_gap(problem, found, tol)
        if not certificate.converged and certificate.may_be_zero:
            return cross_over(problem, found, tol)
        if certificate.converged or subproblem.accuracy < EPS:
            return proposal
        price = found.price
        subproblem.accuracy /= REFINEMENT


class _Halving:
    """One bracket for each class."""

    def __init__(self, low: Array, high: Array, accuracy: float) -> None:
        self.low, self.high, self.accuracy, self.stride = low, high, accuracy, FIRST_STRIDE
        # Near zero, accuracy is measured against a small part of the range; against nothing if that is endless.
        self.unit = np.where(high - low < HUGE, ROUGH * (high - low), 0.0)

    def live(self) -> Array:
        reach = self.accuracy * np.maximum(np.minimum(np.abs(self.low), np.abs(self.high)), self.unit)
        return (self.high - self.low > reach) & ~is_closed(self.low, self.high)

    def middle(self) -> Array:
        return np.where(self.unit > 0.0, 0.5 * self.low + 0.5 * self.high, split(self.low, self.high, self.stride))

    def keep(self, live: Array, middle: Array, above: Array) -> None:
        self.low, self.high = np.where(live & above, middle, self.low), np.where(live & ~above, middle, self.high)
        self.stride = np.inf if self.stride > LONGEST_STRIDE else self.stride**2


class NestedSearch:
    def __init__(self, instance: Instance, accuracy: float, adaptive: bool, stairs: DemandCurve | None) -> None:
        self.instance, self.accuracy, self.adaptive, summary = instance, accuracy, adaptive, instance.users.summary
        self.staircase = None if stairs is None else staircase(instance, stairs)
        idle = summary["highest"] < summary["lowest"]
        self.range = np.where(idle, 0.0, summary["lowest"]), np.where(idle, 0.0, summary["highest"])
        self.theta = self.range[0]

    def _marginal_value(self, x: Array, cost: Array, wanted: Array, price: float) -> Array:
        if self.staircase is not None:
            return self.staircase.cutoffs(x, price).prices
        theta = _Halving(*self.range, self.accuracy)
        for _ in range(2 * HALVINGS):
            live = wanted & theta.live()
            if self.adaptive:
                live &= (theta.low <= cost) & (cost <= theta.high)
            if not live.any():
                break
            middle = theta.middle()
            theta.keep(live, middle, self.instance.users.demand(middle, locate=False)["x"] > x)
        return 0.5 * theta.low + 0.5 * theta.high

    def solve_at(self, price: float, inexact_test: InexactTest | None) -> DualPoint:
        instance, (mu, phi, x_min, x_max) = self.instance, self.instance.classes
        totals = _Halving(x_min, x_max, self.accuracy)
        for _ in range(2 * HALVINGS):
            live, x = totals.live(), totals.middle()
            if not live.any() or (self.adaptive and self._is_clear(price, totals)):
                break
            cost = marginal_cost(mu.at(x), phi.at(x), price)[1]
            self.theta = np.where(live, self._marginal_value(x, cost, live, price), self.theta)
            totals.keep(live, x, self.theta > cost)
        x = np.where(live, x, np.where(totals.low == x_min, x_min, np.where(totals.high == x_max, x_max, x)))
        return plain_dual_point(instance, price, x, self.theta.clip(-STEEP, STEEP))

    def _is_clear(self, price: float, totals: _Halving) -> bool:
        """Whether the use is far to one side of the capacity, anywhere within the brackets."""
        phi = self.instance.classes.phi
        first, last = phi.at(totals.low), phi.at(totals.high)
        error_bound = np.maximum(np.abs(first["right"]), np.abs(last["left"])) @ (totals.high - totals.low)
        excess = first["value"].sum() - self.instance.capacity
        return bool(8.0 * error_bound < (excess if price == 0.0 and not self.instance.is_equality else abs(excess)))

    def cutoffs(self, x: Array, price: float) -> Cutoffs:
        return (self.staircase or bracketed_search(self.instance, self.theta, BALANCE)).cutoffs(x, price)
