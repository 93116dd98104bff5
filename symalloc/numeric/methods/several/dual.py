"""The dual function of one proximal round, as a function g(lambda) of the capacity prices alone.

g(lambda) is the maximum of the Lagrangian over all amounts that balance each class, within the bounds. Evaluating it
solves every class for its class price, as BS does at one capacity price. g is convex, and

    gradient = C - use, the slack of each capacity,
    Hessian  = -d(use)/d(lambda) = sum_j w_j a_j a_j' + the classes' terms,

where user j has the sensitivity w_j and the gradient of uses a_j. `methods/kkt.py` derives the classes' terms.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.methods.bs import bracketed_search
from symalloc.numeric.methods.capacity_search import Bracket
from symalloc.numeric.methods.kkt import ClassElimination
from symalloc.numeric.methods.recovery import recover_primal
from symalloc.numeric.methods.several.newton import DualGradient
from symalloc.numeric.methods.several.responses import RoundSettings
from symalloc.numeric.methods.several.users import UsersUnderSeveral
from symalloc.numeric.methods.subproblem import nearest_zero
from symalloc.numeric.passes.functions import Classes, Function, marginal_cost
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FAR, FIT, HUGE, TIE


class VectorDual:
    """This evaluates the dual function's derivatives. With an `objective_weight` of zero, fees and costs drop out."""

    def __init__(self, problem: CanonicalProblem, objective_weight: float) -> None:
        instance = problem.instance()
        class_count = len(instance.classes.x_min)
        if not objective_weight:
            no_cost = Function([], class_count, instance.backend)
            instance = instance._replace(classes=instance.classes._replace(mu=no_cost))
        self.problem = problem
        self.instance = instance
        self.objective_weight = objective_weight
        self.users = cast(UsersUnderSeveral, instance.users)
        self.capacities = problem.capacities.clip(-FAR, FAR)

        # Where marginal costs are constant and no class bound can bind, the class prices need no search.
        mu, _, x_min, x_max = instance.classes
        summary = instance.users.summary
        are_unbounded = bool(((x_min <= summary["lower_sum"]) & (x_max >= summary["upper_sum"])).all())
        self.prices_are_explicit = mu.affine and not problem.class_uses.curved and are_unbounded
        self.classes_have_uses = bool(len(problem.class_uses.affine) or problem.class_uses.curved)
        self.marginal_costs = mu.at(nearest_zero(instance))["right"].copy()
        self.class_bounds = x_min, x_max

        # The last prices, and dp/dlambda there, predict where the next search on the class prices starts.
        self.class_prices = self.marginal_costs
        self.capacity_prices = np.zeros(len(problem.capacities))
        self.price_drift = np.zeros((len(problem.capacities), class_count))

    def start_round(self, settings: RoundSettings) -> bool:
        """Start a round, and return whether any user has a proximal term in it."""
        summary, proximal_groups = self.users.start_round(settings)
        if not self.prices_are_explicit:
            classes = self.instance.classes
            reachable = summary["lower_sum"], summary["upper_sum"]
            self.class_bounds = classes.x_min.clip(*reachable), classes.x_max.clip(*reachable)
        return bool(proximal_groups)

    def misses_class_bounds(self) -> bool:
        """Say whether the users' trust regions keep some class's total from reaching its bounds."""
        lower, upper = self.class_bounds
        classes = self.instance.classes
        return bool(((upper < classes.x_min) | (lower > classes.x_max)).any())

    def evaluate(self, capacity_prices: Array) -> DualGradient:
        """Return the slacks at these prices. The users then hold their best responses."""
        users = self.users
        class_uses = self.problem.class_uses
        users.set_capacity_prices(capacity_prices)
        if not self.prices_are_explicit:
            x = self._solve_classes(capacity_prices)
        elif self.classes_have_uses:
            self.class_prices = self.marginal_costs + class_uses.unit_costs(capacity_prices)
            x = users.demand(self.class_prices)["x"].copy()
        else:
            users.respond(self.class_prices)
            x = np.empty(0)  # Nothing depends on the totals, so they are not summed.
        self.capacity_prices = capacity_prices
        used, size, _ = users.totals() + class_uses.totals(x) if self.classes_have_uses else users.totals()
        slack = np.fmax(self.capacities - used, -FAR)
        size = np.fmin(np.maximum(size, np.abs(self.capacities)), FAR)
        return DualGradient(capacity_prices, slack, size, x, self.class_prices)

    def _solve_classes(self, capacity_prices: Array) -> Array:
        """Search for the class prices, store them, and return the class totals.

        The priced sum of the classes' uses serves as the paper's `phi`, at a capacity price of one.
        """
        use_cost = self.problem.class_uses.cost_at(capacity_prices)
        instance = self.instance._replace(classes=Classes(self.instance.classes.mu, use_cost, *self.class_bounds))
        predicted = self.class_prices + (capacity_prices - self.capacity_prices) @ self.price_drift
        subproblem = bracketed_search(instance, predicted, BALANCE)
        solution = subproblem.solve_at(1.0, None)
        x, self.class_prices, _, _ = recover_primal(instance, subproblem, Bracket(solution, solution, 1.0, 0), FIT)
        return x

    def hessian(self, point: DualGradient) -> tuple[Array, Array]:
        """Return the Hessian at the latest point, and how far rounding the prices may move each use."""
        classes_matter = self.classes_have_uses or not self.prices_are_explicit
        among_users, class_sums = self.users.curvature(classes_matter)
        noise = TIE * (np.abs(among_users) @ np.abs(point.capacity_prices))
        if not classes_matter:
            return among_users, noise

        cross = class_sums[:-1]
        sensitivity = class_sums[-1]
        curvature = self._class_curvature(point)
        indices, gradients = self.problem.class_uses.gradients(point.x)
        class_uses = np.zeros_like(self.price_drift)
        class_uses[indices] = gradients
        elimination = ClassElimination(sensitivity, cross, class_uses, curvature)
        self.price_drift = elimination.price_drift
        # The classes' terms may cancel all of the users', so their rounding stays on the diagonal.
        hessian = elimination.hessian(among_users) + np.diag(TIE * among_users.diagonal())
        use_per_class_price = np.abs(cross) + np.abs(class_uses) * sensitivity / (1.0 + curvature * sensitivity)
        return hessian, noise + TIE * (np.nan_to_num(use_per_class_price) @ np.fmin(np.abs(point.class_prices), HUGE))

    def _class_curvature(self, point: DualGradient) -> Array:
        """Return the curvature of each class's cost and priced uses. It is infinite at a bound or at a kink."""
        x = point.x
        if self.prices_are_explicit:
            return np.zeros(len(x))
        mu = self.instance.classes.mu.at(x)
        use_cost = self.problem.class_uses.cost_at(point.capacity_prices).at(x)
        left, right, curvature, _ = marginal_cost(mu, use_cost, 1.0)
        x_min, x_max = self.class_bounds
        is_active = (x - x_min <= FIT * np.abs(x)) | (x_max - x <= FIT * np.abs(x)) | (left != right)
        return np.where(is_active, np.inf, curvature)
