"""The duality gap and the feasibility of an allocation, from the allocation itself.

At any prices, the distance to the dual bound is a sum of terms that are each at least zero: what every user, and
every class, could still gain at those prices, plus the worth of the capacity left unused.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from symalloc.certificate.accuracy import find_noisy, find_suspects, screen, undetermined
from symalloc.certificate.classes import add_up, audit_classes, probe_classes
from symalloc.certificate.users import Terms, audit_users
from symalloc.passes.costs import Classes
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import EPS, FAR, FEASIBLE, FIT, TINY

NEGLIGIBLE = 0.01  # of tol: a bound this small is not worth tightening
# Of tol: the error in y that draws a warning. The estimate is a worst case, about ten times the usual error.
INACCURATE = 100.0

Inspect = Callable[..., Any]  # calls `function(holdings, *arguments)` wherever the users are


class Statement(NamedTuple):
    """A problem, without its users' rows."""

    classes: Classes
    users: int
    capacity: float
    equal: bool


class Certificate(NamedTuple):
    x: Array
    objective: float
    used: float
    use_size: float  # the magnitude summed in it
    violation: float  # of a constraint, relative to the magnitudes summed in it
    loss: float  # the part of the gap that a better allocation or better prices would close
    blur: float  # the part that noise in the slopes and in the use hides
    rounding: float  # the part that is negligible, or lies between neighbouring floats
    value_error: float  # and the rounding in `objective`
    scale: float  # the magnitude summed in the objective
    allowance: float  # what `tol`, and rounding in well-conditioned formulas, permit
    loose_rows: list[Hashable]  # whose amounts are not determined
    noisy_rows: list[Hashable]  # whose values round the most, where that matters
    largest: float  # amount

    @property
    def gap(self) -> float:
        return self.loss + self.blur + self.rounding + self.value_error

    @property
    def feasible(self) -> bool:
        return self.violation <= FEASIBLE

    @property
    def converged(self) -> bool:
        return self.feasible and self.loss <= self.allowance < math.inf

    @property
    def sharp(self) -> bool:
        """Whether float64 determines the objective to `tol`."""
        return self.blur + self.value_error <= self.allowance + (0.0 if self.scale else 1 / FAR)


def _or_infinite(value: float) -> float:
    return value if value == value else math.inf


def certify(
    statement: Statement, inspect: Inspect, prices: Array, price: float, tol: float, amounts_matter: bool = True
) -> Certificate:
    """Judge the allocation that `inspect` reaches, at a price for each class and one for the capacity."""
    classes, capacity, kernel = statement.classes, statement.capacity, statement.classes.mu.backend.kernel
    terms = Terms(prices, price, NEGLIGIBLE * tol, min(INACCURATE * tol, 0.5))
    audit = inspect(audit_users, terms)
    x, slacks = audit["x"].copy(), np.empty(len(prices))
    costs, bounds = (classes.mu.at(x, True), classes.phi.at(x, True)), (classes.floor, classes.ceiling)
    totals = kernel(add_up)(audit, prices, *costs, *bounds)
    step = terms.accuracy * (totals.largest or 1.0)
    theirs, by_tangents = kernel(audit_classes)(audit, terms, costs, bounds, step, slacks)
    usual = 2.0 * FIT * (totals.turnover + abs(price) * totals.use_size)  # what well-conditioned formulas round by
    negligible = by_tangents <= terms.negligible * totals.scale + usual
    own = (0.0, 0.0, by_tangents) if negligible else probe_classes(classes, audit, terms)
    loss, blur, rounding = map(operator.add, theirs, own)

    unused, hidden = (price * (capacity - totals.used), abs(price) * totals.use_error) if price else (0.0, 0.0)
    explained = min(max(unused, 0.0), hidden)
    valid = (price >= 0.0 or statement.equal) and abs(price) < math.inf and abs(totals.objective) < math.inf
    loss = max(_or_infinite(loss + unused - explained), 0.0) if valid else math.inf
    over = abs(totals.used - capacity) if statement.equal else totals.used - capacity
    magnitude = max(totals.use_size, TINY) if abs(capacity) == math.inf else max(totals.use_size, abs(capacity), TINY)
    violation = max(totals.breach, 0.0 if over <= 0.0 or capacity == math.inf else _or_infinite(over / magnitude))
    if not totals.use_error <= FEASIBLE * magnitude and not over + totals.use_error <= 0.0:
        hidden = math.inf if price == 0.0 else hidden  # it is unknown even whether the allocation fits
    allowance = tol * totals.scale + usual
    certificate = Certificate(
        x,
        totals.objective,
        totals.used,
        totals.use_size,
        violation if totals.members == statement.users else math.inf,
        loss,
        _or_infinite(blur + hidden + explained),
        _or_infinite(rounding),
        _or_infinite(totals.value_error + EPS * totals.scale),
        totals.scale,
        allowance,
        [],
        [],
        totals.largest,
    )
    if certificate.converged and not certificate.sharp:
        certificate = certificate._replace(
            noisy_rows=inspect(find_noisy, terms, allowance / statement.users if statement.users else 0.0)
        )
    spare, partners = price == 0.0 and not statement.equal, np.empty(len(prices))
    if (
        amounts_matter
        and certificate.converged
        and kernel(screen)(audit, slacks, costs, spare, 1.0 * classes.priced, partners)
    ):
        suspects = inspect(find_suspects, terms, step, partners)
        return certificate._replace(loose_rows=undetermined(suspects, classes, x, terms, step, spare))
    return certificate
