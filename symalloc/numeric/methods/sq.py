"""SQ, the method for quadratics (Konnov, Kashuba and Laitinen 2018, section 3, Algorithm (SQ)).

The method in the paper
-----------------------
At a capacity price lambda, the class problem (16) is solved by the price p at which demand equals supply:

    (19)  theta'(p) = sum_j y_j(p) - x(p) = 0.

Here y_j(p) is user j's best response to p, from (18), and x(p) is the total at which the marginal cost
g(x) = mu'(x) + lambda*phi'(x) is p, from (17); see bs.py. If all functions are quadratic, these are piecewise linear
in p. User j starts to buy when p falls below omega_j = eta_j'(0). (The printed omega_j has a term in lambda, which
belongs to the supply.) SQ puts the omega_j in falling order, finds two neighbours between which theta' changes its
sign, and solves (19) between them, as a linear equation.

    In the paper        Here
    lambda              capacity_price
    p                   class_price
    omega_j, in order   curve.prices
    sum_j y_j(omega)    curve.demand_before and curve.demand_after, which differ only for an affine fee
    g, x(p)             line, supply(p, line)
    sign of Delta_l     wants_more
    0 and beta          x_min and x_max

Where this code departs from the paper
--------------------------------------
- The printed SQ is a heuristic, since theta' also has a kink wherever a user or the class reaches its upper bound.
  Here those count too (sq_breakpoints.py), which makes the method exact.
- Running sums over breakpoints lose digits when curvatures differ vastly. So BS always finishes, from SQ's prices.
  It usually confirms them in one pass over the users.
- Of very many users, only a sample is ordered. Newton steps improve its prices (warm_starts.py) before BS finishes.
- If a user has no lower bound, the running sums say nothing, and BS does all the work.
"""

from __future__ import annotations

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.bs import bracketed_search, plain_bs
from symalloc.numeric.methods.capacity_search import search_capacity
from symalloc.numeric.methods.marginal_costs import cost_line, cross_linear_demand, supply
from symalloc.numeric.methods.ordering import DemandCurve, crossing_entry, wants_more
from symalloc.numeric.methods.recovery import Recovery
from symalloc.numeric.methods.sampling import sampled
from symalloc.numeric.methods.sq_breakpoints import order_breakpoints
from symalloc.numeric.methods.subproblem import (
    OUTCOME,
    Bounds,
    Costs,
    DualPoint,
    InexactTest,
    Start,
    costs_at,
    dual_point_of,
    nearest_zero,
    record_outcome,
)
from symalloc.numeric.methods.warm_starts import cold_class_prices, newton_start, starting_class_prices
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, clip, lanes, where
from symalloc.runtime.state import State
from symalloc.runtime.tolerances import HUGE, ROUGH


def solve_sq(instance: Instance, start: Start) -> Recovery:
    """Solve by SQ: on a sample if there are very many users, and otherwise on them all."""
    sample = sampled(instance)
    if sample is None:
        return plain_sq(instance, start.capacity_price)
    if start.class_prices is None:
        capacity_price, class_prices, _ = _prices_by_breakpoints(sample, start.capacity_price, ROUGH)
        start = Start(capacity_price, class_prices)
    start = newton_start(instance, start, bracketed_search)
    return plain_bs(instance, start.capacity_price, starting_class_prices(instance, start), 0)


def plain_sq(instance: Instance, capacity_price: float) -> Recovery:
    """Find the prices from the ordered breakpoints. BS then confirms them, and recovers the allocation."""
    capacity_price, class_prices, iterations = _prices_by_breakpoints(instance, capacity_price, 0.0)
    return plain_bs(instance, capacity_price, class_prices, iterations)


def _prices_by_breakpoints(instance: Instance, capacity_price: float, accuracy: float) -> tuple[float, Array, int]:
    """Order the breakpoints once and solve (4). Return the capacity price, the class prices and the iterations."""
    if (instance.users.summary["lower_sum"] <= -HUGE).any():
        return capacity_price, cold_class_prices(instance, capacity_price), 0
    curve, sensitivities = order_breakpoints(instance)
    at = nearest_zero(instance)
    subproblem = LinearDemand(instance, curve, sensitivities, at, costs_at(instance, at))
    bracket = search_capacity(instance, subproblem, capacity_price, accuracy)
    return bracket.capacity_price, bracket.high_end.outcome["price"].copy(), bracket.iterations


class LinearDemand(State):
    """The class problems (16), for a demand that is piecewise linear in the class price."""

    instance: Instance
    curve: DemandCurve
    sensitivities: Array  # how fast the demand grows as the price falls below each breakpoint
    at: Array  # any totals will do: a quadratic's marginal cost is its own tangent
    costs: Costs  # mu and phi at those totals

    def solve_at(self, capacity_price: float, inexact_test: InexactTest | None) -> DualPoint:
        """Solve (19) in every class."""
        backend = self.instance.backend
        bounds = self.instance.classes.x_min, self.instance.classes.x_max
        outcome = np.empty(len(self.at), OUTCOME)
        arguments = self.curve, self.sensitivities, self.at, self.costs, bounds, capacity_price, outcome
        backend.over_rows(backend.kernel(cross_pieces), len(outcome), *arguments)
        return dual_point_of(outcome, capacity_price, backend)


def cross_pieces(
    first: int,
    last: int,
    curve: DemandCurve,
    sensitivities: Array,
    at: Array,
    costs: Costs,
    bounds: Bounds,
    capacity_price: float,
    outcome: Array,
) -> None:
    """Find the piece of each class's demand on which theta' changes its sign, and solve (19) there."""
    mu, phi = costs
    x_min, x_max = bounds
    for i in lanes(first, last):
        line = cost_line(at[i], mu[i], phi[i], capacity_price, x_min[i], x_max[i])

        # The root lies on the linear piece that leads down to breakpoint k, or else on the jump at k.
        k = crossing_entry(curve, i, line)
        previous = where(k > curve.offsets[i], k - 1, k)
        high_price = curve.prices[previous]
        low_price = curve.prices[k]
        piece_start = curve.demand_after[previous]
        piece_end = curve.demand_before[k]
        jump_end = curve.demand_after[k]
        is_on_jump = wants_more(low_price, piece_end, line) | (k == previous)

        # On the piece, (19) is linear. Work from the end with the smaller demand, since the other may be infinite.
        from_end = abs(piece_end) < abs(piece_start)
        known_price = where(from_end, low_price, high_price)
        known_demand = where(from_end, piece_end, piece_start)
        piece_sensitivity = sensitivities[previous]
        price_on_piece, x_on_piece, _ = cross_linear_demand(known_price, known_demand, piece_sensitivity, line)

        # On the jump, the price is the breakpoint's, and (17) gives the total.
        x_on_jump = clip(supply(low_price, line), piece_end, jump_end)

        x = clip(where(is_on_jump, x_on_jump, clip(x_on_piece, piece_start, piece_end)), line.low, line.high)
        class_price = where(is_on_jump, low_price, clip(price_on_piece, low_price, high_price))

        # The search on lambda also wants the demand's sensitivity, and the prices of the jumps on either side of x.
        jump_sensitivity = where((x > piece_end) & (x < jump_end), inf, 0.0)
        sensitivity = where(is_on_jump, jump_sensitivity, piece_sensitivity)
        previous_jump = where(curve.demand_before[previous] < piece_start, high_price, inf)
        jump_before = where(is_on_jump & (x > piece_end), low_price, previous_jump)
        jump_after = where((x < jump_end) & (piece_end < jump_end), low_price, -inf)
        result = outcome[i]
        record_outcome(result, x, class_price, sensitivity, (jump_before, jump_after), line, phi[i])
        result["size"] = abs(x)
        result["error_bound"] = 0.0
