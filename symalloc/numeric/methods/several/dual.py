"""The dual of several capacities: how the classes and their users respond to prices, and the size of those."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.methods.bs import bracketed_search
from symalloc.numeric.methods.capacity_search import Bracket
from symalloc.numeric.methods.kkt import ClassElimination
from symalloc.numeric.methods.recovery import recover_primal
from symalloc.numeric.methods.several.newton import Response
from symalloc.numeric.methods.several.users import Tether, UsersUnderSeveral
from symalloc.numeric.methods.subproblem import nearest_zero
from symalloc.numeric.passes.functions import Classes, Function, marginal_cost
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FAR, FIT, HUGE, TIE


class VectorDual:
    """The classes at any prices of the capacities. Those with constant marginal costs and no bounds need no search.

    With no `weight` on the objective, they only pay for their uses.
    """

    def __init__(self, problem: CanonicalProblem, weight: float) -> None:
        instance = problem.instance()
        if not weight:
            nothing = Function([], len(instance.classes.x_min), instance.backend)
            instance = instance._replace(classes=instance.classes._replace(mu=nothing))
        self.weight = weight
        self.instance, self.problem, self.users = instance, problem, cast(UsersUnderSeveral, instance.users)
        (mu, _, x_min, x_max), summary = instance.classes, instance.users.summary
        self.free = (
            mu.affine
            and not problem.class_uses.curved
            and bool(((x_min <= summary["lower_sum"]) & (x_max >= summary["upper_sum"])).all())
        )
        self.has_uses = bool(len(problem.class_uses.straight) or problem.class_uses.curved)
        self.costs, self.bounds = mu.at(nearest_zero(instance))["right"].copy(), (x_min, x_max)
        self.capacities = problem.capacities.clip(-FAR, FAR)
        self.prices, self.capacity_prices, self.drift = (
            self.costs,
            np.zeros(len(problem.equalities)),
            np.zeros((len(problem.equalities), len(x_min))),
        )

    def tether(self, terms: Tether) -> bool:
        """Returns whether there are springs."""
        (summary, springs), (_, _, x_min, x_max) = self.users.tether(terms), self.instance.classes
        if not self.free:
            self.bounds = (
                x_min.clip(summary["lower_sum"], summary["upper_sum"]),
                x_max.clip(summary["lower_sum"], summary["upper_sum"]),
            )
        return bool(springs)

    def respond(self, capacity_prices: Array) -> Response:
        users, uses, x = self.users, self.problem.class_uses, self.costs
        users.levy(capacity_prices)
        if not self.free:
            classes = Classes(self.instance.classes.mu, uses.whole_cost(capacity_prices), *self.bounds)
            instance = self.instance._replace(classes=classes)
            subproblem = bracketed_search(
                instance, self.prices + (capacity_prices - self.capacity_prices) @ self.drift, BALANCE
            )
            reply = subproblem.solve_at(1.0, None)
            x, self.prices, _, _ = recover_primal(instance, subproblem, Bracket(reply, reply, 1.0, 0), FIT)
        elif self.has_uses:
            self.prices = self.costs + uses.levy(capacity_prices)
            x = users.demand(self.prices)["x"].copy()
        else:
            users.respond(self.prices)
        totals, self.capacity_prices = (
            users.totals() + uses.totals(x) if self.has_uses else users.totals(),
            capacity_prices,
        )
        spare = np.fmax(self.capacities - totals[0], -FAR)
        return Response(
            capacity_prices, spare, np.fmin(np.maximum(totals[1], np.abs(self.capacities)), FAR), x, self.prices
        )

    def curvature(self, response: Response) -> tuple[Array, Array]:
        by_class = self.has_uses or not self.free
        among, across = self.users.curvature(by_class)
        noise = TIE * (np.abs(among) @ np.abs(response.capacity_prices))
        if not by_class:
            return among, noise
        x, (x_min, x_max), stiffness = response.x, self.bounds, np.zeros(len(response.x))
        if not self.free:
            costs = self.instance.classes.mu.at(x), self.problem.class_uses.whole_cost(response.capacity_prices).at(x)
            left, right, curvature, _ = marginal_cost(*costs, 1.0)
            stiffness = np.where(
                (x - x_min <= FIT * np.abs(x)) | (x_max - x <= FIT * np.abs(x)) | (left != right), np.inf, curvature
            )
        slopes, (places, lines) = np.zeros_like(self.drift), self.problem.class_uses.gradients(x)
        slopes[places] = lines
        classes = ClassElimination(across[-1], across[:-1], slopes, stiffness)
        self.drift = classes.price_drift
        hessian = classes.hessian(among) + np.diag(TIE * among.diagonal())  # the classes may cancel all the rest
        swing = np.abs(across[:-1]) + np.abs(slopes) * across[-1] / (1.0 + stiffness * across[-1])
        return hessian, noise + TIE * (np.nan_to_num(swing) @ np.fmin(np.abs(response.prices), HUGE))


class Gauge(NamedTuple):
    """Sizes that units do not change: a user's amount, each capacity's swing and price, and each class's price."""

    amount: float
    swings: Array
    capacity_prices: Array
    prices: Array
    start: Array


def gauged(subproblem: VectorDual) -> Gauge:
    users, (mu, _, x_min, x_max) = subproblem.users, subproblem.instance.classes
    capacities, is_equality, uses = (
        subproblem.problem.capacities,
        subproblem.problem.equalities,
        subproblem.problem.class_uses,
    )
    steepness, intercept_totals = users.slope_sums() + [np.zeros(len(is_equality)), uses.intercept_totals[0]]
    steepness[uses.straight] = uses.steepness.sum(axis=1) * users.members / max(len(x_min), 1)
    shares, spans = (
        np.abs(capacities - intercept_totals) / steepness,
        np.abs([x_min, x_max]).sum(axis=1) / max(users.members, 1),
    )
    shares = np.sort(np.append(shares[(shares > 0.0) & (shares < HUGE)], spans[(spans > 0.0) & (spans < HUGE)][-1:]))
    amount = float(shares[(len(shares) - 1) // 3]) if len(shares) else 1.0
    (x, widths, fees), (swings, pulls) = users.gauge(amount)
    if subproblem.has_uses or not subproblem.free:
        x, (places, lines) = x.clip(x_min, x_max), uses.gradients(x.clip(x_min, x_max))
        swings[places], fees = np.abs(lines) @ widths, fees + np.fmin(np.abs(mu.at(x)["right"]), HUGE) * widths
    else:
        fees = fees + np.abs(subproblem.costs) * widths
    swings = np.where(
        swings > 0.0,
        swings,
        np.where((np.abs(capacities) > 0.0) & (np.abs(capacities) < HUGE), np.abs(capacities), 1.0),
    )
    total = float(fees.sum()) or 1.0
    prices = np.where(fees > 0.0, fees / widths, total / (widths.sum() or 1.0))
    return Gauge(
        amount,
        swings,
        total / swings,
        prices,
        np.where(is_equality, np.sign(pulls), 1.0) * total / swings / len(is_equality),
    )
