"""BS for several capacities: rounds of Newton's method, each from the allocation of the last (proximal point method).

A round holds the users by springs and boxes, and the prices under caps. From round to round the springs get softer,
and a box or a cap that was reached grows. Once nothing is held, the allocation solves the problem itself. Prices that
reach every cap show that the capacities conflict. Curved users on finite bounds need only the first round.
"""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import numpy as np

from symalloc.certificate.capacities import Limits, certify_several
from symalloc.certificate.verdict import Statement
from symalloc.methods.bs import bracketed_search
from symalloc.methods.capacity import Bracket
from symalloc.methods.market import Instance, nearest_zero
from symalloc.methods.recovery import Answer, settle
from symalloc.methods.several.bidders import BiddingUsers, Tether
from symalloc.methods.several.newton import Response, descend
from symalloc.passes.costs import Classes, marginal_cost
from symalloc.runtime.lanes import Array
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import BALANCE, FAR, FEASIBLE, FIT, HUGE, ROUGH, TIE

MOST_ROUNDS = 60
FIRST_SOFTNESS, LEAST_SOFTNESS = 0.1, 1e-11
CLEAN_SOFTNESS = 1e-4  # with softer springs, the rounding of a price moves the uses by more than they may miss
SLACK_SPRING = 1e-11  # of its user's prices: a pull that changes nothing
FIRST_REACH, FIRST_CAP, CAP_GROWTH = 30.0, 1e4, 1e3
MOST_TRIALS = 16  # without one capacity, to see whether the conflict needs it


class Sharing(NamedTuple):
    answer: Answer
    levies: Array
    used: Array
    conflict: Array | None  # the capacities that cannot hold together


class Marketplace:
    """The classes at any prices of the capacities. Those with constant marginal costs and no bounds need no search."""

    def __init__(self, instance: Instance, limits: Limits) -> None:
        self.instance, self.limits, self.users = instance, limits, cast(BiddingUsers, instance.users)
        (mu, _, floor, ceiling), survey = instance.classes, instance.users.survey
        self.free = (
            mu.affine
            and not limits.uses.curved
            and bool(((floor <= survey["floor"]) & (ceiling >= survey["ceiling"])).all())
        )
        self.has_uses = bool(len(limits.uses.straight) or limits.uses.curved)
        self.costs, self.bounds = mu.at(nearest_zero(instance))["right"].copy(), (floor, ceiling)
        self.capacities = limits.capacities.clip(-FAR, FAR)
        self.prices, self.levies, self.drift = (
            self.costs,
            np.zeros(len(limits.equal)),
            np.zeros((len(limits.equal), len(floor))),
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
        users, uses, x = self.users, self.limits.uses, self.costs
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
            costs = self.instance.classes.mu.at(x), self.limits.uses.whole_cost(response.levies).at(x)
            left, right, bend, _ = marginal_cost(*costs, 1.0)
            stiffness = np.where(
                (x - floor <= FIT * np.abs(x)) | (ceiling - x <= FIT * np.abs(x)) | (left != right), np.inf, bend
            )
        slopes, (places, lines) = np.zeros_like(self.drift), self.limits.uses.gradients(x)
        slopes[places] = lines
        hessian, self.drift = with_classes(among, across, slopes, stiffness)
        swing = np.abs(across[:-1]) + np.abs(slopes) * across[-1] / (1.0 + stiffness * across[-1])
        return hessian, noise + TIE * (np.nan_to_num(swing) @ np.fmin(np.abs(response.prices), HUGE))


def with_classes(among: Array, across: Array, slopes: Array, stiffness: Array) -> tuple[Array, Array]:
    """The dual's Hessian once each class's price has followed the capacities'; and how fast each does.

    `among` and `across` are the users' curvature. `slopes` are those of the classes' uses.
    """
    cross, rates = across[:-1], across[-1]
    drift = np.where(stiffness < np.inf, (slopes - stiffness * cross) / (1.0 + stiffness * rates), -cross / rates)
    drift = np.where(np.isfinite(drift), drift, 0.0)
    hessian = among + cross @ drift.T + slopes @ np.where(stiffness < np.inf, rates * drift + cross, 0.0).T
    hessian = 0.5 * (hessian + hessian.T)
    return hessian + np.diag(TIE * among.diagonal()), drift  # what the classes take away may cancel all the rest


class Gauge(NamedTuple):
    """Sizes that units do not change: a user's amount, each capacity's swing and price, and each class's price."""

    amount: float
    swings: Array
    levies: Array
    prices: Array
    start: Array


def _gauged(market: Marketplace) -> Gauge:
    users, (capacities, equal, uses), (mu, _, floor, ceiling) = market.users, market.limits, market.instance.classes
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


def _rounds(market: Marketplace, gauge: Gauge, start: Array, counted: Array, tol: float) -> Sharing:
    """Only the `counted` capacities need hold."""
    instance, users = market.instance, market.users
    limits = market.limits._replace(
        capacities=np.where(counted, market.limits.capacities, np.inf), equal=market.limits.equal & counted
    )
    statement = Statement(instance.classes, users.members, math.inf, False)
    caps, softness, reach, steps = (
        FIRST_CAP * np.maximum(gauge.levies, np.abs(start)) * counted,
        FIRST_SOFTNESS,
        FIRST_REACH,
        0,
    )
    levies, closing = start, False
    for count in range(MOST_ROUNDS):
        ranges, own = (np.where(limits.equal, -caps, 0.0), caps), max(softness, CLEAN_SOFTNESS) if closing else softness
        sizes, levies = (
            (own * gauge.levies, np.maximum(np.abs(market.prices), own * gauge.prices)),
            levies.clip(*ranges),
        )
        springs = market.tether(Tether(gauge.amount, reach, own, levies, sizes, count == 0))
        accuracy, natural = (
            1e-3 * own if springs and not closing else BALANCE,
            gauge.swings / np.maximum(gauge.levies, np.abs(levies)),
        )
        found, more = descend(market, market.respond(levies), ranges, natural, max(accuracy, BALANCE))
        levies, steps, strains = found.levies, steps + more + 1, users.strain()
        pull, boxed = max([own for own, _ in strains], default=0.0), any(held for _, held in strains)
        boxed = boxed or bool(
            (market.bounds[1] < instance.classes.floor).any() or (market.bounds[0] > instance.classes.ceiling).any()
        )
        capped, clean = ((np.abs(levies) >= caps) & counted).any(), closing or not springs
        if (clean and not boxed) or count == MOST_ROUNDS - 1 or reach > HUGE:
            certificate, totals = certify_several(statement, limits, users.inspect, (found.prices, levies), tol)
            sharing = Sharing(Answer(found.prices, 1.0, certificate, steps), levies, totals[0], None)
            if (
                certificate.converged
                and not capped
                or certificate.largest >= HUGE
                or certificate.converged
                and count > 8
            ):
                return sharing
        if capped and _is_conflict(statement, limits, users, found, tol):
            return Sharing(cast(Answer, None), levies, found.spare, levies != 0.0)
        closing = not closing and not boxed and not capped and (pull <= SLACK_SPRING or softness <= LEAST_SOFTNESS)
        if not closing:
            softness = max(0.1 * softness, CLEAN_SOFTNESS if capped or boxed else LEAST_SOFTNESS)
        reach = min(reach**1.5, FAR) if boxed else reach
        if capped:
            caps, levies = (
                np.minimum(caps * CAP_GROWTH, FAR**2),
                np.where(np.abs(levies) * gauge.swings > ROUGH * np.abs(levies * gauge.swings).max(), CAP_GROWTH, 1.0)
                * levies,
            )
    return sharing


def _is_conflict(statement: Statement, limits: Limits, users: BiddingUsers, found: Response, tol: float) -> bool:
    """Whether no allocation meets even the sum of the capacities, weighted by these prices."""
    certificate, (used, size, _) = certify_several(
        statement, limits, users.inspect, (found.prices, found.levies), tol, 0.0
    )
    overrun = float(charged(found.levies, used - limits.capacities).sum())
    return overrun - certificate.gap > FEASIBLE * float(
        charged(np.abs(found.levies), np.maximum(size, np.abs(limits.capacities))).sum()
    )


def solve_several(instance: Instance, limits: Limits, start: Array | None, tol: float) -> Sharing:
    """`start` proposes the capacities' prices. A conflict is cut down until it needs each of its capacities."""
    market, counted = Marketplace(instance, limits), limits.capacities < np.inf
    gauge = _gauged(market)
    sharing = _rounds(market, gauge, gauge.start if start is None else start, counted, tol)
    if sharing.conflict is None:
        return sharing
    conflict, weights = sharing.conflict, np.abs(sharing.levies) * gauge.swings
    chief = conflict & (weights > ROUGH * weights.max())
    for left_out in [conflict & ~chief, *np.eye(len(weights), dtype=bool)[np.argsort(weights)[-MOST_TRIALS:]]]:
        if (conflict & left_out).any() and (conflict & ~left_out).any():
            fewer = _rounds(market, gauge, gauge.start, conflict & ~left_out, tol).conflict
            conflict = conflict if fewer is None else fewer
    return sharing._replace(conflict=conflict)
