"""The duality gap and the feasibility of an allocation, from the allocation itself.

At any prices, the distance to the dual bound is a sum of terms that are each at least zero: what every user, and
every class, could still gain at those prices, plus the worth of the capacity left unused.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from symalloc.numeric.canonical.problem import Instance, Multipliers
from symalloc.numeric.certificate.accuracy import find_noisy, find_suspects, screen, undetermined
from symalloc.numeric.certificate.classes import Parts, Totals, add_up, audit_classes, probe_classes
from symalloc.numeric.certificate.users import AuditPrices, audit_users
from symalloc.numeric.passes.functions import Classes
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import EPS, FEASIBLE, FIT, TINY, ZERO_GAP

NEGLIGIBLE = 0.01  # of tol: a bound this small is not worth tightening
# Of tol: the error in y that draws a warning. The estimate is a worst case, about ten times the usual error.
INACCURATE = 100.0

Inspect = Callable[..., Any]  # calls `function(holdings, *arguments)` wherever the users are


class ProblemSummary(NamedTuple):
    """A problem, without its users' rows."""

    classes: Classes
    users: int
    capacity: float
    is_equality: bool


class Certificate(NamedTuple):
    x: Array
    objective: float
    used: Any  # a float, or an array for several capacities
    use_size: float  # the magnitude summed in it
    violation: float  # of a constraint, relative to the magnitudes summed in it
    loss: float  # the part of the gap that a better allocation or better prices would close
    blur: float  # the part that noise in the slopes and in the use hides
    rounding: float  # the part that is negligible, or lies between neighbouring floats
    value_error: float  # and the rounding in `objective`
    scale: float  # the magnitude summed in the objective
    allowance: float  # what `tol`, and rounding in well-conditioned formulas, permit
    largest: float  # amount
    loose_rows: Sequence[Hashable]  # whose amounts are not determined
    noisy_rows: Sequence[Hashable]  # whose values round the most, where that matters
    missed_crossings: Sequence[str]  # breakpoints that a search missed, and that may matter at this allocation

    @property
    def gap(self) -> float:
        return self.loss + self.blur + self.rounding + self.value_error

    @property
    def feasible(self) -> bool:
        return self.violation <= FEASIBLE

    @property
    def converged(self) -> bool:
        """Whether the gap meets `tol`. Where the objective is lost in rounding, a loss as small is rounding too."""
        allowed = self.allowance + (self.rounding if self.scale <= self.rounding else 0.0)
        return self.feasible and self.loss <= allowed < math.inf

    @property
    def may_be_zero(self) -> bool:
        """Whether the gap is so large beside the objective's terms that all of them may vanish at the optimum."""
        return self.scale <= 2.0 * self.gap

    @property
    def sharp(self) -> bool:
        """Whether float64 determines the objective to `tol`."""
        return self.blur + self.value_error <= self.allowance


def _or_infinite(value: float) -> float:
    return value if value == value else math.inf


class Review(NamedTuple):
    """The users' audit, joined with the classes' own by their tangents."""

    audit: Array
    x: Array
    costs: tuple[Array, Array]
    totals: Totals
    theirs: Parts  # the users' parts of the gap
    by_tangents: float  # the classes' part
    slacks: Array
    step: float  # the change in an amount that should be determined

    def usual(self, price: float) -> float:
        """What well-conditioned formulas round by."""
        return 2.0 * FIT * (self.totals.turnover + abs(price) * self.totals.use_size)

    def tangents_serve(self, terms: AuditPrices) -> bool:
        return self.by_tangents <= terms.negligible * self.totals.scale + self.usual(terms.price)


def audit_prices_of(prices: Array, price: float, tol: float) -> AuditPrices:
    return AuditPrices(prices, price, NEGLIGIBLE * tol, min(INACCURATE * tol, 0.5))


def gap_under_one(instance: Instance, multipliers: Multipliers, tol: float, amounts_matter: bool) -> Certificate:
    """Return the certificate of the users' allocation under one capacity."""
    assert multipliers.class_prices is not None
    users = instance.users
    statement = ProblemSummary(instance.classes, users.members, instance.capacity, instance.is_equality)
    terms = audit_prices_of(multipliers.class_prices, multipliers.capacity_prices.item(0), tol)
    return certify_audited(statement, users.inspect, users.inspect(audit_users, terms), terms, tol, amounts_matter)


def certify_audited(
    statement: ProblemSummary, inspect: Inspect, audit: Array, terms: AuditPrices, tol: float, amounts_matter: bool
) -> Certificate:
    classes, prices, price = statement.classes, terms.prices, terms.price
    review = _review(classes, audit, terms)
    own = (
        (0.0, 0.0, review.by_tangents) if review.tangents_serve(terms) else probe_classes(classes, review.audit, terms)
    )
    certificate = _summed_up(statement, review, own, price, tol)
    if certificate.converged and not certificate.sharp:
        share = certificate.allowance / statement.users if statement.users else 0.0
        certificate = certificate._replace(noisy_rows=inspect(find_noisy, terms, share))
    partners, spare = np.empty(len(prices)), price == 0.0 and not statement.is_equality
    if amounts_matter and certificate.converged and _has_suspects(statement, review, price, partners):
        suspects = inspect(find_suspects, terms, review.step, partners)
        return certificate._replace(loose_rows=undetermined(suspects, classes, review.x, terms, review.step, spare))
    return certificate


def certify_by_tangents(
    statement: ProblemSummary, audit: Array, terms: AuditPrices, tol: float
) -> tuple[Certificate, bool]:
    """The part of `certify` that Numba compiles. Also returns whether it passes with no need of the rest."""
    review = _review(statement.classes, audit, terms)
    found = _summed_up(statement, review, (0.0, 0.0, review.by_tangents), terms.price, tol)
    passed = review.tangents_serve(terms) and found.converged and found.sharp
    return found, passed and not _has_suspects(statement, review, terms.price, np.empty(len(audit)))


def _review(classes: Classes, audit: Array, terms: AuditPrices) -> Review:
    x, slacks, backend = audit["x"].copy(), np.empty(len(audit)), classes.mu.backend
    costs, bounds = (classes.mu.measured_at(x), classes.phi.measured_at(x)), (classes.x_min, classes.x_max)
    totals = backend.kernel(add_up)(audit, terms.prices, costs[0], costs[1], bounds[0], bounds[1])
    step = terms.accuracy * (totals.largest or 1.0)
    theirs, by_tangents = backend.kernel(audit_classes)(audit, terms, costs, bounds, step, slacks)
    return Review(audit, x, costs, totals, theirs, by_tangents, slacks, step)


def _has_suspects(statement: ProblemSummary, review: Review, price: float, partners: Array) -> bool:
    classes, spare = statement.classes, price == 0.0 and not statement.is_equality
    screening = classes.mu.backend.kernel(screen)
    return screening(review.audit, review.slacks, review.costs, bool(spare), 1.0 * classes.has_own_use, partners) > 0.0


def _summed_up(statement: ProblemSummary, review: Review, own: Parts, price: float, tol: float) -> Certificate:
    totals, capacity, theirs = review.totals, statement.capacity, review.theirs
    loss, blur, rounding = theirs[0] + own[0], theirs[1] + own[1], theirs[2] + own[2]
    unused, hidden = (price * (capacity - totals.used), abs(price) * totals.use_error) if price else (0.0, 0.0)
    explained = min(max(unused, 0.0), hidden)
    valid = (price >= 0.0 or statement.is_equality) and abs(price) < math.inf and abs(totals.objective) < math.inf
    loss = max(_or_infinite(loss + unused - explained), 0.0) if valid else math.inf
    over = abs(totals.used - capacity) if statement.is_equality else totals.used - capacity
    magnitude = max(totals.use_size, TINY) if abs(capacity) == math.inf else max(totals.use_size, abs(capacity), TINY)
    violation = max(totals.breach, 0.0 if over <= 0.0 or capacity == math.inf else _or_infinite(over / magnitude))
    if not totals.use_error <= FEASIBLE * magnitude and not over + totals.use_error <= 0.0:
        hidden = math.inf if price == 0.0 else hidden  # it is unknown even whether the allocation fits
    return Certificate(
        review.x,
        totals.objective,
        totals.used,
        totals.use_size,
        violation if totals.members == statement.users else math.inf,
        loss,
        _or_infinite(blur + hidden + explained),
        _or_infinite(rounding),
        _or_infinite(totals.value_error + EPS * totals.scale),
        totals.scale,
        tol * totals.scale + review.usual(price) + (TINY if totals.scale else ZERO_GAP),
        totals.largest,
        (),
        (),
        (),
    )
