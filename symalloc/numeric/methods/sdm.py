"""SDM, the method for affine fees (Konnov, Kashuba and Laitinen 2018, section 3, equations (10)-(13)).

The method in the paper
-----------------------
At a capacity price lambda, each class solves its own problem (5)-(6); see subproblem.py. Let every fee be affine,
as in (10), so that user j has a fixed price eta_j1. The class problem is then an auction with one seller and several
buyers, (11). Its solution is a total x, amounts y_j and a cutting price p such that

    (12)  the marginal cost mu'(x) + lambda*phi'(x) is p, or more if x = 0, or less if x = beta;
    (13)  a user with eta_j1 > p takes all of alpha_j, and one with eta_j1 < p takes nothing.

(As printed, the third case of (13) has its sign reversed, and the middle cases should be open intervals.)
With the users in order of falling price, their demand is a staircase. The marginal cost does not fall as x grows,
so the two cross, and the crossing is (x, p). The order does not depend on lambda, and is made once.

    In the paper        Here
    lambda              capacity_price
    p                   class_price
    eta_j1, in order    stairs.prices
    0 and alpha_j       a user's lower and upper bound, which may be any numbers
    0 and beta_i        x_min and x_max

Where this code departs from the paper
--------------------------------------
- The crossing is with a tangent of the marginal cost. That is exact where mu and phi are affine or quadratic.
  Otherwise the tangent is retaken at each crossing, which is Newton's method on x, safeguarded by a bracket.
- Of very many users, only those with prices near p are ordered (sdm_selection.py).
- The paper leaves open what users with eta_j1 = p get. They share in proportion to their ranges (recovery.py).
"""

from __future__ import annotations

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.capacity_search import search_capacity
from symalloc.numeric.methods.marginal_costs import cost_line, marginal_cost_at, next_total, supply
from symalloc.numeric.methods.ordering import DemandCurve, crossing_entry, order_users
from symalloc.numeric.methods.recovery import Recovery, recover_primal
from symalloc.numeric.methods.sdm_selection import solve_by_selection
from symalloc.numeric.methods.subproblem import (
    OUTCOME,
    Bounds,
    Costs,
    CuttingPrices,
    DualPoint,
    InexactTest,
    Start,
    costs_at,
    dual_point_of,
    nearest_zero,
    record_outcome,
    search_totals,
)
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, clip, lanes, larger, put, where
from symalloc.runtime.state import State
from symalloc.runtime.tolerances import FIT


def solve_sdm(instance: Instance, start: Start) -> Recovery:
    """Solve by SDM: by selection if there are very many users, and otherwise by ordering them all."""
    found = solve_by_selection(instance, start, staircase)
    return plain_sdm(instance, start.capacity_price) if found is None else found


def plain_sdm(instance: Instance, capacity_price: float) -> Recovery:
    """Order the users once, solve the dual problem (4) from `capacity_price`, and recover an allocation."""
    subproblem = staircase(instance, order_users(instance))
    bracket = search_capacity(instance, subproblem, capacity_price, 0.0)
    return recover_primal(instance, subproblem, bracket, FIT)


def staircase(instance: Instance, stairs: DemandCurve) -> Staircase:
    """Return the class problems on these stairs, with the first tangents taken at the totals nearest zero."""
    at = nearest_zero(instance)
    return Staircase(instance, stairs, at, costs_at(instance, at))


class Staircase(State):
    """The class problems (5)-(6), for users who are in order of falling price."""

    instance: Instance
    stairs: DemandCurve
    at: Array  # the totals at which the marginal costs' tangents were last taken
    costs: Costs  # mu and phi at those totals

    def solve_at(self, capacity_price: float, inexact_test: InexactTest | None) -> DualPoint:
        """Solve (12)-(13) in every class."""
        instance = self.instance
        mu, phi, x_min, x_max = instance.classes
        bounds = x_min, x_max
        outcome = np.empty(len(x_min), OUTCOME)
        proposals = self.cross(bounds, capacity_price, outcome)
        if not (mu.quadratic and phi.quadratic):
            # The marginal cost is not its own tangent, so repeat until the crossing is where the tangent touches.
            start = np.where(np.isfinite(proposals), proposals, self.at)
            x = search_totals(instance, _cross_from, (self, bounds, capacity_price, outcome), bounds, start)
            _, phi_at_x = self.costs
            instance.backend.kernel(_record_totals)(x, phi_at_x, outcome)
        return dual_point_of(outcome, capacity_price, instance.backend)

    def cross(self, bounds: Bounds, capacity_price: float, outcome: Array) -> Array:
        """Fill `outcome` with the crossings of the present tangents, and return the totals at which to retake them."""
        proposals = np.empty(len(outcome))
        summary = self.instance.users.summary
        kernel = self.instance.backend.kernel(cross_stairs)
        kernel(self.stairs, summary, self.at, self.costs, bounds, capacity_price, outcome, proposals)
        return proposals

    def cutting_prices(self, x: Array, capacity_price: float) -> CuttingPrices:
        """Return the prices p of (13) at which the users take the totals `x`."""
        outcome = np.empty(len(x), OUTCOME)
        _cross_from((self, (x, x), capacity_price, outcome), x)
        return CuttingPrices(outcome["price"].copy(), outcome["price"].copy(), outcome["price"].copy(), False)


def cross_stairs(
    stairs: DemandCurve,
    summary: Array,
    at: Array,
    costs: Costs,
    bounds: Bounds,
    capacity_price: float,
    outcome: Array,
    proposals: Array,
) -> None:
    """Cross each class's staircase with the tangent of its marginal cost at `at`."""
    mu, phi = costs
    x_min, x_max = bounds
    class_ends = stairs.offsets[1:]
    for i in lanes(0, len(at)):
        line = cost_line(at[i], mu[i], phi[i], capacity_price, x_min[i], x_max[i])

        # (13): the users before step k take their upper bounds, and those after it their lower bounds.
        k = crossing_entry(stairs, i, line)
        step_price = stairs.prices[k]
        step_start = stairs.demand_before[k]
        step_end = stairs.demand_after[k]
        x = clip(clip(supply(step_price, line), step_start, step_end), line.low, line.high)

        # Within the step, only its own price satisfies (13). At either end, so does any price up to the next step's.
        following = where(k + 1 < len(stairs.prices), k + 1, k)
        previous_price = where(k > stairs.offsets[i], stairs.prices[k - 1], inf)
        following_price = where(k + 1 < class_ends[i], stairs.prices[following], -inf)
        highest = where(x > step_start, step_price, previous_price)
        lowest = where(x < step_end, step_price, following_price)

        # (12): of those prices, take the one nearest the marginal cost.
        class_price = clip(marginal_cost_at(x, line), lowest, highest)

        result = outcome[i]
        sensitivity = where(highest == lowest, inf, 0.0)
        record_outcome(result, x, class_price, sensitivity, (highest, lowest), line, phi[i])
        result["size"] = larger(abs(x), summary[i]["span"])
        result["error_bound"] = 0.0
        put(proposals, i, next_total(x, class_price, line))


def _cross_from(context: tuple[Staircase, Bounds, float, Array], at: Array) -> Array:
    """Take one Newton step: retake the tangents at the totals `at`, and return where they cross the stairs."""
    subproblem, bounds, capacity_price, outcome = context
    subproblem.at = at
    subproblem.costs = costs_at(subproblem.instance, at)
    return subproblem.cross(bounds, capacity_price, outcome)


def _record_totals(x: Array, phi: Array, outcome: Array) -> None:
    """Replace the tangents' estimates of the totals and of their use by the final values."""
    for i in lanes(0, len(x)):
        result = outcome[i]
        result["x"] = x[i]
        result["used"] = phi[i]["value"]
