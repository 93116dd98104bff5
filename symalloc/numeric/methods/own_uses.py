"""The entry to SDM, SQ and BS, and their extension to users who use capacity themselves.

In the paper, the use is a function phi(x) of a class's total. If it is a function phi_j(y_j) of each user's amount,
then at a capacity price lambda each user has the net fee eta_j - lambda*phi_j. What is left is a problem with no
capacity, which a method solves afresh at each lambda, since the demand now depends on it. The search on lambda is the
usual one. At a jump, the users' amounts at the two ends of its bracket are combined.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from symalloc.data.row_names import name_of_row
from symalloc.numeric.canonical.problem import CanonicalProblem, Instance
from symalloc.numeric.methods.capacity_search import Bracket, search_capacity
from symalloc.numeric.methods.interface import Proposal, Request
from symalloc.numeric.methods.kkt import ClassElimination
from symalloc.numeric.methods.last_units import grant_last_units
from symalloc.numeric.methods.recovery import WIDENINGS, Recovery, chord_share, fit_capacity, proposal_of
from symalloc.numeric.methods.refusals import MOST_ROWS_NAMED
from symalloc.numeric.methods.sampling import sampled
from symalloc.numeric.methods.subproblem import (
    OUTCOME,
    DualFunction,
    DualPoint,
    InexactTest,
    Start,
    dual_point_of,
    start_from,
)
from symalloc.runtime.bracket import ulp
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FIT, MOST_SENSITIVITY, NEAR, ROUGH, ROUNDING, SETTLED, TIE

ExactMethod = Callable[[Instance, Start], Recovery]


def solve_exactly(problem: CanonicalProblem, request: Request, method: ExactMethod) -> Proposal:
    """Solve by SDM, SQ or BS, which need no certificate to know when to stop."""
    instance = problem.instance()
    start = start_from(request.start, len(instance.classes.x_min))
    found = _solve_with_own_uses(instance, start, method) if instance.classes.has_own_use else method(instance, start)
    tied = grant_last_units(instance, found) if instance.users.whole else []
    if tied and problem.is_local:  # there may be millions, and a message needs only the first few
        tied = [name_of_row(row, problem.data.row_names("users")) for row in tied[: MOST_ROWS_NAMED + 1]]
    return proposal_of(found)._replace(tied=tied)


def without_capacity(instance: Instance) -> Instance:
    """Return the problem with its capacity constraint dropped."""
    return instance._replace(capacity=math.inf, is_equality=False)


def _solve_with_own_uses(instance: Instance, start: Start, method: ExactMethod) -> Recovery:
    """Search on the capacity price that the users pay, and leave the optimal allocation with them."""
    mu, _, x_min, x_max = instance.classes
    summary = instance.users.summary
    are_free = mu.affine and bool(((x_min <= summary["lower_sum"]) & (x_max >= summary["upper_sum"])).all())

    def subproblem_of(own: Instance, own_start: Start) -> DualFunction:
        return FreeClasses(own) if are_free else CoupledClasses(own, method, own_start)

    sample = sampled(instance) if start.capacity_price == 0.0 else None
    if sample is not None:
        bracket = search_capacity(sample, subproblem_of(sample, start), 0.0, ROUGH)
        start = Start(bracket.capacity_price, bracket.high_end.outcome["price"].copy())
    subproblem = subproblem_of(instance, start)
    bracket = search_capacity(instance, subproblem, start.capacity_price, 0.0)

    low_end, high_end, capacity_price, iterations = bracket
    reported = high_end  # the point whose class prices are reported
    if not bracket.is_point:
        # Users who are indifferent at a price of zero move only once the class prices can resolve the change.
        is_at_zero = abs(capacity_price) <= 2.0 * max(low_end.resolution, high_end.resolution)
        if is_at_zero:
            reported = subproblem.solve_at(0.0, None)
        else:
            reported = min(low_end, high_end, key=lambda end: end.magnitude)
        # The class prices belong to that point's capacity price, unless they are constants and the jump was foreseen.
        if is_at_zero or not (are_free and math.isnan(reported.objective)):
            capacity_price = reported.capacity_price
        _combine_amounts(instance, subproblem, bracket)
    return Recovery(reported.outcome["x"], reported.outcome["price"].copy(), capacity_price, iterations)


class FreeClasses:
    """Classes with constant marginal costs and no bounds of their own. Their prices are those marginal costs."""

    def __init__(self, instance: Instance) -> None:
        mu, _, x_min, x_max = instance.classes
        self.instance = instance
        self.class_prices = mu.at(np.clip(0.0, x_min, x_max))["right"].copy()

    def solve_at(self, capacity_price: float, inexact_test: InexactTest | None) -> DualPoint:
        """Find the users' best responses, in one pass."""
        users = self.instance.users
        usage = users.charged_use(self.class_prices, capacity_price)
        objective = float(usage["fee"].sum() - usage["x"] @ self.class_prices) if users.has_pieces else math.nan
        return _dual_point_of_usage(self.instance, capacity_price, usage, self.class_prices, objective)


class CoupledClasses:
    """Classes whose prices must be searched for at each capacity price."""

    def __init__(self, instance: Instance, method: ExactMethod, start: Start) -> None:
        self.instance = instance
        self.method = method
        self.last = start
        self.price_drift = np.zeros(len(instance.classes.x_min))  # each class price's derivative in the capacity price
        self.has_steps = instance.users.has_steps

    def solve_at(self, capacity_price: float, inexact_test: InexactTest | None) -> DualPoint:
        """Solve the classes on the users' net fees, starting from the last class prices moved along their tangents."""
        users = self.instance.users
        mu, _, x_min, x_max = self.instance.classes
        users.charge(capacity_price)
        guess = self.last.class_prices
        if guess is not None:
            guess = guess + self.price_drift * (capacity_price - self.last.capacity_price)
        x, class_prices, _, _ = self.method(without_capacity(self.instance), Start(0.0, guess))
        self.last = Start(capacity_price, class_prices)
        usage = users.usage(class_prices, self.has_steps)
        cost = mu.at(x)

        # The class prices move with the capacity price, and so offset part of its effect on the use.
        is_at_bound = (x - x_min <= FIT * np.abs(x)) | (x_max - x <= FIT * np.abs(x))
        curvature = np.where(is_at_bound | (cost["left"] != cost["right"]), np.inf, cost["curvature"])
        tied_uses = usage["tied_slope"] / usage["tied"] if usage["tied"].any() else None
        elimination = ClassElimination(usage["sensitivity"], usage["cross"], np.zeros(len(x)), curvature, tied_uses)
        self.price_drift = elimination.price_drift
        sensitivity = elimination.diagonal_by_class(usage["use_sensitivity"])
        usage["use_sensitivity"] = np.where(sensitivity > SETTLED * usage["use_sensitivity"], sensitivity, 0.0)

        objective = float(usage["fee"].sum() - cost["value"].sum()) if self.has_steps else math.nan
        return _dual_point_of_usage(self.instance, capacity_price, usage, class_prices, objective)


def _dual_point_of_usage(
    instance: Instance, capacity_price: float, usage: Array, class_prices: Array, objective: float
) -> DualPoint:
    """Return the `DualPoint` of one USAGE for each class. Those are in units of the use, so each use's slope is 1."""
    outcome = np.zeros(len(usage), OUTCOME)
    outcome["price"] = class_prices
    outcome["size"] = usage["magnitude"]
    outcome["used"] = usage["used"]
    outcome["use_slope"] = 1.0
    outcome["use_sensitivity"] = usage["use_sensitivity"]
    outcome["rise"] = usage["rise"]
    outcome["fall"] = usage["fall"]
    outcome["scale"] = usage["blur"]

    # A user pays its class price on its amount, and the capacity price on its use. The one's rounding hides the other.
    sizes = usage["magnitude"] + NEAR * usage["magnitude"].sum()  # a class that uses next to nothing does not count
    resolution = TIE * float(np.fmax.reduce(usage["turnover"] / sizes, where=usage["magnitude"] > 0, initial=0.0))
    point = dual_point_of(outcome, capacity_price, instance.backend)
    return point._replace(objective=objective, resolution=max(resolution, 1 / MOST_SENSITIVITY))


def _combine_amounts(instance: Instance, subproblem: DualFunction, bracket: Bracket) -> None:
    """Leave with the users the convex combination of their amounts at the two ends that just uses up the capacity.

    Both ends keep the classes' bounds, and so the combination does too.
    """
    users = instance.users
    least_price = -math.inf if instance.is_equality else 0.0
    margin = 0.0
    if not math.isnan(bracket.high_end.objective):
        # A jump that could not be foreseen may be several, a rounding apart, among users who are tied.
        margin = ROUNDING * abs(bracket.capacity_price) + 0.25 * bracket.high_end.resolution
    # Where prices cancel, a best response does not repeat exactly, and the use may move across the capacity.
    for widening in WIDENINGS:
        outward = margin + widening * ulp(bracket.capacity_price)
        high_end = subproblem.solve_at(bracket.high_end.capacity_price + outward, None)
        users.set_aside()
        low_end = subproblem.solve_at(max(bracket.low_end.capacity_price - outward, least_price), None)
        users.recall()
        if high_end.used - FIT * high_end.magnitude <= instance.capacity <= low_end.used + FIT * low_end.magnitude:
            break
    share = chord_share(bracket._replace(low_end=low_end, high_end=high_end), instance.capacity)
    extra = fit_capacity(instance, users.measure_use, share)
    classes = len(instance.classes.x_min)
    users.combine(np.full(classes, share), np.full(classes, extra))
