"""The class problems: what the search on the capacity price asks of a method, and what the method answers.

At a capacity price lambda, the Lagrangian falls apart into one problem for each class (the paper's section 3):

    (5)  maximise sum_j eta_j(y_j) - mu(x) - lambda*phi(x),
    (6)  subject to x = sum_j y_j, and the bounds on x and on each y_j.

The methods differ only in how they solve these. Each fills in one OUTCOME for each class, and the sums of those make
a `DualPoint`. This file also has the search on the classes' totals that the methods share.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from symalloc.numeric.canonical.problem import Instance, Multipliers
from symalloc.numeric.methods.marginal_costs import MarginalCost, cost_line, next_total, supply
from symalloc.numeric.passes.backend import Backend
from symalloc.runtime.bracket import narrow, open_brackets, search_with
from symalloc.runtime.elementary import inf, nan
from symalloc.runtime.lanes import (
    Array,
    Formula,
    Lane,
    lane_max,
    lane_min,
    lane_sum,
    lanes,
    larger,
    put,
    records,
    smaller,
    where,
)
from symalloc.runtime.tolerances import HUGE, ROUNDING, STEEP, TINY

# The solution of one class's problem.
OUTCOME = records(
    "x",  # the class's total
    "price",  # the class price
    "size",  # the magnitude summed in x
    "error_bound",  # how far x may be off; zero once the class is solved
    "used",  # phi(x)
    "use_slope",  # phi'(x)
    "use_sensitivity",  # how fast the use falls as the capacity price rises
    "rise",  # how far the marginal cost can rise before x jumps
    "fall",  # how far it can fall before x jumps
    "scale",  # the magnitude summed in the marginal cost
)

Bounds = tuple[Array, Array]  # the classes' least and greatest totals
Costs = tuple[Array, Array]  # a POINT of mu for each class, and a POINT of phi
JumpEdges = tuple[float, float]  # a lower and a higher capacity price, between which the use jumps


class Start(NamedTuple):
    """The prices from which a search begins."""

    capacity_price: float = 0.0
    class_prices: Array | None = None


def start_from(earlier: Multipliers | None, classes: int) -> Start:
    """Return those of an earlier solve's multipliers that can serve a problem with so many classes."""
    if earlier is None:
        return Start()
    capacity_price = earlier.capacity_prices.item(0)
    class_prices = earlier.class_prices
    fits = class_prices is not None and len(class_prices) == classes
    return Start(capacity_price if math.isfinite(capacity_price) else 0.0, class_prices if fits else None)


class DualPoint(NamedTuple):
    """The solutions of all class problems at one capacity price: a point of the dual function psi of (4)."""

    capacity_price: float
    outcome: Array  # one OUTCOME for each class
    used: float  # the sum of phi; psi's slope is the capacity minus this
    slope: float  # the derivative of `used` in the capacity price, which is never positive
    magnitude: float  # the magnitude summed in `used`
    error_bound: float  # how far `used` may be off; zero once every class is solved
    jump_above: JumpEdges  # the nearest jump that can be foreseen at a higher price; infinite if there is none
    jump_below: JumpEdges  # the same at a lower price
    objective: float  # the objective up to a constant, where jumps cannot be foreseen; otherwise NaN
    resolution: float  # a change in the capacity price that is lost in the rounding of some class price


class CuttingPrices(NamedTuple):
    """For each class, two prices between which its users' demand passes its total, and the price to report."""

    low_ends: Array
    high_ends: Array
    class_prices: Array
    is_allocated: bool  # whether the users' last best responses already add up to the totals, with no ties to share


class InexactTest(Protocol):
    """A test by which the search on the capacity price lets a method stop early."""

    def is_enough(self, estimate: DualPoint) -> bool:
        """Return whether an estimate is good enough to propose the next capacity price."""


class DualFunction(Protocol):
    """What the search on the capacity price needs of a method."""

    def solve_at(self, capacity_price: float, inexact_test: InexactTest | None) -> DualPoint:
        """Solve (5)-(6) in every class. A method may instead return an estimate that `inexact_test` accepts."""


class Subproblem(DualFunction, Protocol):
    """What the primal recovery needs of a method as well."""

    def cutting_prices(self, x: Array, capacity_price: float) -> CuttingPrices:
        """Return the class prices at which the users take the totals `x`."""


def record_outcome(
    result: Lane,
    x: Lane,
    class_price: Lane,
    sensitivity: Lane,
    steps: tuple[Lane, Lane],
    line: MarginalCost,
    phi: Lane,
) -> None:
    """Fill in an OUTCOME, except for its size and its error bound.

    `sensitivity` is how fast the demand falls with the class price, and is infinite within a step. `steps` has the
    prices of the demand's steps just before `x` and just after it. `phi` is the POINT at `line.at`.
    """
    # Carry phi and its slope from line.at to x, by Taylor's formula.
    shift = x - line.at
    is_unmoved = shift == 0.0
    slope = where(shift < 0.0, phi["left"], phi["right"])
    result["used"] = phi["value"] + where(is_unmoved, 0.0, shift * (slope + 0.5 * phi["curvature"] * shift))
    slope = slope + where(is_unmoved, 0.0, phi["curvature"] * shift)
    result["x"] = x
    result["price"] = class_price
    result["use_slope"] = slope

    # Differentiating (19) gives dx/dlambda = -phi' / (1/sensitivity + curvature), unless a kink or a bound holds x.
    is_held = (x <= line.low) | (x >= line.high) | (is_unmoved & (line.left != line.right))
    total_sensitivity = 1.0 / (1.0 / sensitivity + line.curvature)
    result["use_sensitivity"] = where(is_held | (total_sensitivity == inf), 0.0, total_sensitivity * slope * slope)

    # The total jumps when a constant marginal cost passes the price of a step.
    step_before, step_after = steps
    is_flat = line.curvature == 0.0
    result["rise"] = where(is_flat & (x > line.low), step_before - line.left, inf)
    result["fall"] = where(is_flat & (x < line.high), line.right - step_after, inf)
    result["scale"] = abs(line.left) + line.cancelled


def add_outcomes(outcome: Array, capacity_price: float) -> tuple[float, float, float, float, JumpEdges, JumpEdges]:
    """Return the fields of a `DualPoint` from `used` to `jump_below`.

    Here `smaller(value, inf)` and `larger(value, -inf)` serve to turn NaN into an infinity.
    """
    used = sensitivity = magnitude = error_bound = 0.0
    above_low = above_high = inf
    below_low = below_high = -inf
    for i in lanes(0, len(outcome)):
        result = outcome[i]
        steepness = abs(result["use_slope"])
        used = lane_sum(used, result["used"])
        sensitivity = lane_sum(sensitivity, result["use_sensitivity"])
        size_in_use = where((steepness < STEEP) & (result["size"] < HUGE), steepness * result["size"], 0.0)
        magnitude = lane_sum(magnitude, abs(result["used"]) + size_in_use)
        use_error = smaller(steepness * result["error_bound"], inf) + TINY
        error_bound = lane_sum(error_bound, where(result["error_bound"] == 0.0, 0.0, use_error))

        # The marginal cost moves by phi' for each unit of the capacity price. That locates this class's next jumps.
        is_rising = result["use_slope"] > 0.0
        above = capacity_price + smaller(where(is_rising, result["rise"], result["fall"]) / steepness, inf)
        below = capacity_price - smaller(where(is_rising, result["fall"], result["rise"]) / steepness, inf)
        rounding = ROUNDING * (abs(capacity_price) + result["scale"] / steepness + TINY)
        above_error = rounding + ROUNDING * abs(above)
        below_error = rounding + ROUNDING * abs(below)
        above_low = lane_min(above_low, smaller(above - above_error, inf))
        above_high = lane_min(above_high, smaller(above + above_error, inf))
        below_low = lane_max(below_low, larger(below - below_error, -inf))
        below_high = lane_max(below_high, larger(below + below_error, -inf))
    return used, -sensitivity, magnitude, error_bound, (above_low, above_high), (below_low, below_high)


def dual_point_of(outcome: Array, capacity_price: float, backend: Backend) -> DualPoint:
    """Return the `DualPoint` that the classes' outcomes add up to."""
    used, slope, magnitude, error_bound, jump_above, jump_below = backend.kernel(add_outcomes)(outcome, capacity_price)
    return DualPoint(capacity_price, outcome, used, slope, magnitude, error_bound, jump_above, jump_below, nan, 0.0)


def plain_dual_point(instance: Instance, capacity_price: float, x: Array, class_prices: Array) -> DualPoint:
    """Return the `DualPoint` of a method that finds totals and class prices, but no sensitivities or jumps."""
    phi = instance.classes.phi.at(x)
    outcome = np.zeros(len(x), OUTCOME)
    outcome["x"] = x
    outcome["price"] = class_prices
    outcome["size"] = np.abs(x)
    outcome["used"] = phi["value"]
    outcome["use_slope"] = phi["right"]
    outcome["rise"] = outcome["fall"] = inf
    return dual_point_of(outcome, capacity_price, instance.backend)


def costs_at(instance: Instance, x: Array) -> Costs:
    """Return the POINT of mu and of phi at each class's total."""
    return instance.classes.mu.at(x), instance.classes.phi.at(x)


def nearest_zero(instance: Instance) -> Array:
    """Return each class's feasible total that is nearest zero."""
    return np.minimum(np.maximum(instance.classes.x_min, 0.0), instance.classes.x_max)


def search_totals(instance: Instance, propose: Formula, context: object, bounds: Bounds, start: Array) -> Array:
    """Return the totals that `propose(context, totals)` leaves in place, by the bracketed search of runtime/bracket.py.

    The context stands in for a closure, which Numba could not pass.
    """
    backend = instance.backend
    return search_with(backend.kernel(open_brackets), backend.kernel(narrow), propose, context, bounds, start)


def supplied(instance: Instance, class_prices: Array, capacity_price: float, bounds: Bounds, start: Array) -> Array:
    """Return the supply x(p) of (17): the least totals within `bounds` at which the marginal costs reach the prices."""
    return search_totals(instance, _toward_supply, (instance, class_prices, capacity_price, bounds), bounds, start)


def _toward_supply(context: tuple[Instance, Array, float, Bounds], at: Array) -> Array:
    """Return the totals after one Newton step from `at` toward the supply."""
    instance, class_prices, capacity_price, bounds = context
    proposals = np.empty(len(at))
    costs = costs_at(instance, at)
    instance.backend.kernel(_supply_by_tangents)(class_prices, at, costs, capacity_price, bounds, proposals)
    return proposals


def _supply_by_tangents(
    class_prices: Array, at: Array, costs: Costs, capacity_price: float, bounds: Bounds, proposals: Array
) -> None:
    """Propose the totals at which the marginal costs' tangents at `at` reach the class prices."""
    mu, phi = costs
    x_min, x_max = bounds
    for i in lanes(0, len(at)):
        line = cost_line(at[i], mu[i], phi[i], capacity_price, x_min[i], x_max[i])
        put(proposals, i, next_total(supply(class_prices[i], line), class_prices[i], line))
