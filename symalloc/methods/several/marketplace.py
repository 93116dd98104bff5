"""The dual of several capacities: how the classes and their users respond to prices, and the size of those."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from symalloc.canonical.problem import CanonicalProblem
from symalloc.methods.bs import bracketed_search
from symalloc.methods.capacity import Bracket
from symalloc.methods.kkt import ClassElimination
from symalloc.methods.market import nearest_zero
from symalloc.methods.recovery import settle
from symalloc.methods.several.bidders import BiddingUsers, Tether
from symalloc.methods.several.newton import Response
from symalloc.passes.costs import Classes, Function, marginal_cost
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FAR, FIT, HUGE, TIE


class Marketplace:
    """The classes at any prices of the capacities. Those with constant marginal costs and no bounds need no search.

    With no `weight` on the objective, they only pay for their uses.
    """

    def __init__(self, problem: CanonicalProblem, weight: float) -> None:
        instance = problem.instance()
        if not weight:
            nothing = Function([], len(instance.classes.floor), instance.backend)
            instance = instance._replace(classes=instance.classes._replace(mu=nothing))
        self.weight = weight
        self.instance, self.problem, self.users = instance, problem, cast(BiddingUsers, instance.users)
        (mu, _, floor, ceiling), survey = instance.classes, instance.users.survey
        self.free = (
            mu.affine
            and not problem.class_uses.curved
            and bool(((floor <= survey["floor"]) & (ceiling >= survey["ceiling"])).all())
        )
        self.has_uses = bool(len(problem.class_uses.straight) or problem.class_uses.curved)
        self.costs, self.bounds = mu.at(nearest_zero(instance))["right"].copy(), (floor, ceiling)
        self.capacities = problem.capacities.clip(-FAR, FAR)
        self.prices, self.levies, self.drift = (
            self.costs,
            np.zeros(len(problem.is_equality)),
            np.zeros((len(problem.is_equality), len(floor))),
        )

    def tether(self, terms: Tether) -> bool:
        """Returns whether there are springs."""
        (survey, springs), (_, _, floor, ceiling) = self.users.tether(terms), self.instance.classes
        if not self.free:
            self.bounds = (
                floor.clip(survey["floor"], survey["ceiling"]),
                ceiling.clip(survey["floor"], survey["ceiling"]),
            )
        return bool(springs)

    def respond(self, levies: Array) -> Response:
        users, uses, x = self.users, self.problem.class_uses, self.costs
        users.levy(levies)
        if not self.free:
            classes = Classes(self.instance.classes.mu, uses.whole_cost(levies), *self.bounds)
            instance = self.instance._replace(classes=classes)
            market = bracketed_search(instance, self.prices + (levies - self.levies) @ self.drift, BALANCE)
            reply = market.reply(1.0, None)
            x, self.prices, _, _ = settle(instance, market, Bracket(reply, reply, 1.0, 0), FIT)
        elif self.has_uses:
            self.prices = self.costs + uses.levy(levies)
            x = users.demand(self.prices)["x"].copy()
        else:
            users.respond(self.prices)
        totals, self.levies = users.totals() + uses.totals(x) if self.has_uses else users.totals(), levies
        spare = np.fmax(self.capacities - totals[0], -FAR)
        return Response(levies, spare, np.fmin(np.maximum(totals[1], np.abs(self.capacities)), FAR), x, self.prices)

    def curvature(self, response: Response) -> tuple[Array, Array]:
        by_class = self.has_uses or not self.free
        among, across = self.users.curvature(by_class)
        noise = TIE * (np.abs(among) @ np.abs(response.levies))
        if not by_class:
            return among, noise
        x, (floor, ceiling), stiffness = response.x, self.bounds, np.zeros(len(response.x))
        if not self.free:
            costs = self.instance.classes.mu.at(x), self.problem.class_uses.whole_cost(response.levies).at(x)
            left, right, bend, _ = marginal_cost(*costs, 1.0)
            stiffness = np.where(
                (x - floor <= FIT * np.abs(x)) | (ceiling - x <= FIT * np.abs(x)) | (left != right), np.inf, bend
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
    levies: Array
    prices: Array
    start: Array


def gauged(market: Marketplace) -> Gauge:
    users, (mu, _, floor, ceiling) = market.users, market.instance.classes
    capacities, equal, uses = market.problem.capacities, market.problem.is_equality, market.problem.class_uses
    steepness, offsets = users.slope_sums() + [np.zeros(len(equal)), uses.offsets[0]]
    steepness[uses.straight] = uses.steepness.sum(axis=1) * users.members / max(len(floor), 1)
    shares, spans = (
        np.abs(capacities - offsets) / steepness,
        np.abs([floor, ceiling]).sum(axis=1) / max(users.members, 1),
    )
    shares = np.sort(np.append(shares[(shares > 0.0) & (shares < HUGE)], spans[(spans > 0.0) & (spans < HUGE)][-1:]))
    amount = float(shares[(len(shares) - 1) // 3]) if len(shares) else 1.0
    (x, widths, fees), (swings, pulls) = users.gauge(amount)
    if market.has_uses or not market.free:
        x, (places, lines) = x.clip(floor, ceiling), uses.gradients(x.clip(floor, ceiling))
        swings[places], fees = np.abs(lines) @ widths, fees + np.fmin(np.abs(mu.at(x)["right"]), HUGE) * widths
    else:
        fees = fees + np.abs(market.costs) * widths
    swings = np.where(
        swings > 0.0,
        swings,
        np.where((np.abs(capacities) > 0.0) & (np.abs(capacities) < HUGE), np.abs(capacities), 1.0),
    )
    total = float(fees.sum()) or 1.0
    prices = np.where(fees > 0.0, fees / widths, total / (widths.sum() or 1.0))
    return Gauge(
        amount, swings, total / swings, prices, np.where(equal, np.sign(pulls), 1.0) * total / swings / len(equal)
    )
