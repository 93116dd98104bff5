"""BS, the method for any convex problem (Konnov, Kashuba and Laitinen 2018, section 3, equations (16)-(19)).

The method in the paper
-----------------------
At a capacity price lambda, write u = mu + lambda*phi for a class's whole cost. The class problem is then

    (16)  maximise sum_j eta_j(y_j) - u(x), subject to x = sum_j y_j, 0 <= y_j <= alpha_j and 0 <= x <= beta.

Give the constraint x = sum_j y_j a multiplier p. The problem falls apart into problems in one variable:

    (17)  the supply x(p) minimises u(x) - p*x, so that the marginal cost g(x) = u'(x) is p, but for the bounds;
    (18)  the best response y_j(p) maximises eta_j(y) - p*y, so that the marginal fee w_j(y) is p, but for the bounds.

The dual function theta(p) is concave. Its derivative is the excess of demand over supply, so the best p solves

    (19)  theta'(p) = sum_j y_j(p) - x(p) = 0.

Algorithm (BS) keeps a bracket [p', p''] around that root, and evaluates theta' at its middle. If that is positive,
the middle becomes p'. Otherwise it becomes p'' (misprinted as p').

    In the paper        Here
    lambda              capacity_price
    p                   class_price; a price that is being tried, with the demand there, is a probe
    p' and p''          the bracket's low end and high end
    sum_j y_j(p)        users.demand(p)["x"], which takes one pass over the users
    g, x(p)             line, supply(p, line)
    0 and beta          x_min and x_max

Where this code departs from the paper
--------------------------------------
- All classes search in step, so that one pass moves an end of every bracket (price_brackets.py).
- x(p) is not computed. The sign of theta' comes from comparing p with the marginal cost of the demand.
- The next price is a Newton step where that is safe, and not the middle (price_brackets.py). The search goes on to
  the precision of float64.
- The first bracket is the range of the users' marginal fees. An end that still holds is kept for the next lambda.
- The paper assumes strict convexity. Without it the demand has steps, and a bracket may close on one. Then (17)
  decides where on the step the class stops, and the tied users share that total (recovery.py).
- A class may stop early, if a rough total already tells the search on lambda where to go (capacity_search.py).
- A large problem starts from a sample's prices (warm_starts.py), or from a search on closed forms (`estimated_bs`).
"""

from __future__ import annotations

import numpy as np

from symalloc.numeric.canonical.problem import CanonicalProblem, Instance
from symalloc.numeric.methods.capacity_search import MOST_ESTIMATES, MOST_PRICES, Bracket, search_capacity
from symalloc.numeric.methods.demand_steps import count_ties, record_steps, span_steps
from symalloc.numeric.methods.interface import Proposal
from symalloc.numeric.methods.price_brackets import (
    BRACKET_END,
    PROBE,
    PriceBrackets,
    extrapolate_probes,
    narrow_brackets,
    open_price_brackets,
    place_probes,
    reopen_brackets,
)
from symalloc.numeric.methods.recovery import WIDENINGS, Recovery, recover_primal, with_gap
from symalloc.numeric.methods.sampling import sampled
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
    supplied,
)
from symalloc.numeric.methods.warm_starts import newton_start, sample_start, starting_class_prices
from symalloc.numeric.passes.best_responses import DEMAND
from symalloc.numeric.passes.points import POINT
from symalloc.runtime.bracket import MOST_STEPS
from symalloc.runtime.lanes import Array
from symalloc.runtime.state import State
from symalloc.runtime.tolerances import BALANCE, FIT

WORTH_ESTIMATING = 200  # the average count of users in a class from which passes are most of the work
# A bound on the passes in one solve. There are at most two searches on the class prices at each capacity price, and
# for the cutting prices. The rest is for the warm start, the recovery and some single passes.
MOST_PASSES = 2 * (MOST_PRICES + 1) * (MOST_STEPS + 1) + MOST_ESTIMATES + 2 * len(WIDENINGS) + 10


def solve_bs(instance: Instance, start: Start) -> Recovery:
    """Solve by BS, from the best start that the size of the problem makes worth finding."""
    sample = sampled(instance)
    if sample is None:
        return estimated_bs(instance, start.capacity_price, starting_class_prices(instance, start))
    if start.class_prices is None:
        start = sample_start(sample, start, bracketed_search)
    start = newton_start(instance, start, bracketed_search)
    return plain_bs(instance, start.capacity_price, starting_class_prices(instance, start), 0)


def plain_bs(instance: Instance, capacity_price: float, class_prices: Array, earlier_iterations: int) -> Recovery:
    """Solve the dual problem (4) from these prices, with (19) inside it, and recover an allocation."""
    subproblem = bracketed_search(instance, class_prices, BALANCE)
    low_end, high_end, capacity_price, iterations = search_capacity(instance, subproblem, capacity_price, 0.0)
    bracket = Bracket(low_end, high_end, capacity_price, earlier_iterations + iterations)
    return recover_primal(instance, subproblem, bracket, FIT)


def bracketed_search(instance: Instance, guess: Array, accuracy: float) -> BracketedSearch:
    """Return the class problems of BS, after a first probe at the class prices `guess`."""
    count = len(guess)
    bounds = instance.classes.x_min, instance.classes.x_max
    brackets = PriceBrackets(np.empty(count, PROBE), np.empty(count, BRACKET_END), np.empty(count, BRACKET_END))
    trial_prices = np.empty(count)
    instance.backend.kernel(open_price_brackets)(instance.users.summary, guess, brackets, trial_prices)
    no_demand = np.empty(0, DEMAND)
    no_costs = np.empty(0, POINT)
    subproblem = BracketedSearch(instance, accuracy, bounds, brackets, trial_prices, no_demand, (no_costs, no_costs))
    subproblem.probe(bounds)
    return subproblem


class BracketedSearch(State):
    """The class problems (16). The last probe and the brackets outlive a lambda, as the demand is independent of it."""

    instance: Instance
    accuracy: float  # the relative error that (19) may be left with
    bounds: Bounds
    brackets: PriceBrackets
    trial_prices: Array  # the class prices of the next probe
    demand: Array  # one DEMAND for each class, at the last probe
    costs: Costs  # mu and phi at that demand

    def solve_at(self, capacity_price: float, inexact_test: InexactTest | None) -> DualPoint:
        """Solve (19) in every class. This loop is Algorithm (BS)."""
        outcome = np.empty(len(self.trial_prices), OUTCOME)
        on_steps = 0.0
        for iteration in range(MOST_STEPS + 1):
            # By the sign of theta', the last probe becomes p' or p''. This also chooses the next trial prices.
            _, open_totals, on_steps = self._narrow(self.bounds, capacity_price, iteration, outcome)
            if not open_totals:
                break
            if inexact_test is not None and iteration > 0:
                estimate = dual_point_of(outcome, capacity_price, self.instance.backend)
                if inexact_test.is_enough(estimate):
                    return estimate
            self.probe(self.bounds)
        if on_steps:
            self._stop_on_steps(capacity_price, outcome)
        return dual_point_of(outcome, capacity_price, self.instance.backend)

    def probe(self, bounds: Bounds) -> None:
        """Evaluate both sides of (19) at the trial prices: the demand by (18), and then the costs of supplying it."""
        self.demand = self.instance.users.demand(self.trial_prices, True, 0.0)
        self.costs = costs_at(self.instance, self._place(self.trial_prices, bounds))

    def _place(self, class_prices: Array, bounds: Bounds) -> Array:
        """Store the last demand as the probes at these prices, and return it clipped to the bounds."""
        backend = self.instance.backend
        totals = np.empty(len(class_prices))
        arguments = self.brackets.probes, class_prices, self.demand, bounds, self.accuracy, totals
        backend.over_rows(backend.kernel(place_probes), len(class_prices), *arguments)
        return totals

    def _narrow(
        self, bounds: Bounds, capacity_price: float, iteration: int, outcome: Array
    ) -> tuple[float, float, float]:
        """Run `narrow_brackets`, and return its counts. A first iteration drops the ends that no longer hold."""
        backend = self.instance.backend
        count = len(outcome)
        if iteration == 0:
            summary = self.instance.users.summary
            backend.over_rows(backend.kernel(reopen_brackets), count, self.brackets, summary, bounds, capacity_price)
        settings = capacity_price, self.accuracy, iteration
        arguments = self.brackets, self.demand, self.costs, bounds, settings, outcome, self.trial_prices
        return backend.over_rows(backend.kernel(narrow_brackets), count, *arguments)

    def _stop_on_steps(self, capacity_price: float, outcome: Array) -> None:
        """Where a bracket has closed on a step of the demand, find the total on that step that satisfies (17)."""
        instance = self.instance
        steps = np.empty(len(outcome)), np.empty(len(outcome))
        instance.backend.kernel(span_steps)(self.brackets, outcome, self.bounds, steps)
        x = supplied(instance, outcome["price"].copy(), capacity_price, steps, outcome["x"].copy())
        costs = costs_at(instance, x)
        kernel = instance.backend.kernel(record_steps)
        kernel(self.brackets, self.demand, x, costs, self.bounds, capacity_price, outcome)

    def estimate(self, capacity_price: float) -> DualPoint:
        """Solve (19) on the tangents of demand and supply at the last probe, which takes no pass over the users."""
        backend = self.instance.backend
        outcome = np.empty(len(self.trial_prices), OUTCOME)
        kernel = backend.kernel(extrapolate_probes)
        kernel(self.trial_prices, self.demand, self.costs, self.bounds, capacity_price, outcome)
        return dual_point_of(outcome, capacity_price, backend)

    def cutting_prices(self, x: Array, capacity_price: float) -> CuttingPrices:
        """Return the prices at which the users take the totals `x`. It is the same search, with both bounds at `x`."""
        probes, low_ends, high_ends = self.brackets
        fixed = x, x
        outcome = np.empty(len(x), OUTCOME)
        self._place(probes["price"].copy(), fixed)
        zero_costs = np.zeros(len(x), POINT)  # the costs have no say in a total that is fixed
        self.costs = zero_costs, zero_costs
        for iteration in range(MOST_STEPS + 1):
            open_prices, _, _ = self._narrow(fixed, capacity_price, iteration, outcome)
            if not open_prices:
                break
            self.probe(fixed)
        is_allocated = self.instance.backend.kernel(count_ties)(self.brackets, self.demand) == 0.0
        return CuttingPrices(low_ends["price"].copy(), high_ends["price"].copy(), outcome["price"].copy(), is_allocated)


def estimated_bs(instance: Instance, capacity_price: float, class_prices: Array) -> Recovery:
    """Run BS. Where it pays, run it first on the users' unchecked closed forms, whose passes are faster."""
    users, classes, capacity, is_equality, backend = instance
    if not (users.has_estimates and users.members >= WORTH_ESTIMATING * len(class_prices)):
        return plain_bs(instance, capacity_price, class_prices, 0)
    unchecked = Instance(users.estimating(), classes, capacity, is_equality, backend)
    bracket = search_capacity(unchecked, bracketed_search(unchecked, class_prices, BALANCE), capacity_price, 0.0)
    return plain_bs(instance, bracket.capacity_price, bracket.high_end.outcome["price"].copy(), bracket.iterations)


def finish_by_bs(problem: CanonicalProblem, rough: Recovery, tol: float) -> Proposal:
    """Make exact the answer of a method that only approaches the optimum, starting from its prices.

    DML and CGDM need this where the optimal value is zero, since no relative gap closes until the allocation is exact.
    """
    found = plain_bs(problem.instance(), rough.capacity_price, rough.class_prices, rough.iterations)
    proposal, _ = with_gap(problem, found, tol)
    return proposal
