"""The duality gap and the feasibility of an allocation, computed from the allocation itself.

With class prices p_i and the capacity price lambda, the Lagrangian of the canonical problem is

    L(y, x) = sum_j [eta_j(y_j) - p_i y_j] + sum_i [p_i x_i - mu_i(x_i) - lambda phi_i(x_i)] + lambda C,

where i is the class of user j. A user that has a use of its own also pays lambda phi_j(y_j) inside its bracket.
The dual bound is the maximum of L within the bounds, and no feasible allocation has a greater objective, provided
that lambda >= 0 or the capacity is an equality. Each bracket has one variable, and is maximised on its own. So

    gap = dual bound - objective = sum_j gain_j + sum_i gain_i + lambda (C - use),

where a gain is how much a bracket could still rise from its value at the allocation. `gains.py` bounds each gain
from above, `users.py` and `classes.py` sum them, and this file adds the last term. The gap is thus a sum of small
terms, and never the difference of two large ones.

The allocation has converged if it is feasible, and the part of the gap that a search could close is within

    allowance = tol * (the magnitudes summed in the objective) + 2 FIT * (the magnitudes of prices times amounts).

The second term is the allowance for rounding: the searches meet the constraints only to a relative FIT, and the
prices turn that miss into objective. Every test is written so that NaN takes the refusing branch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from symalloc.numeric.canonical.problem import Instance, Multipliers
from symalloc.numeric.certificate.accuracy import find_noisy, find_suspects, screen_classes, undetermined_among
from symalloc.numeric.certificate.classes import GapParts, Totals, add_up, audit_classes, probe_classes
from symalloc.numeric.certificate.users import AuditPrices, audit_users
from symalloc.numeric.passes.functions import Classes
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import EPS, FEASIBLE, FIT, TINY, ZERO_GAP

NEGLIGIBLE = 0.01  # A bound on a gain that is below this multiple of tol is not worth tightening.
# An error in y above this multiple of tol draws a warning. The estimate is a worst case, about ten times the usual.
INACCURATE = 100.0

Inspect = Callable[..., Any]  # It calls `function(allocation, *arguments)` wherever the users' rows are.


class ProblemSummary(NamedTuple):
    """This is a problem with one capacity, in which a count stands for the users' rows."""

    classes: Classes
    users: int
    capacity: float
    is_equality: bool


class Certificate(NamedTuple):
    """A certificate says whether an allocation is feasible, and bounds its distance from the optimum."""

    x: Array  # the class totals
    objective: float
    used: Any  # the use of the capacity, or an array of the uses of several
    use_size: float  # the magnitude summed in the use
    violation: float  # the worst of any constraint, relative to the magnitudes summed in it
    loss: float  # the part of the gap that a better allocation or better prices would close
    noise_gap: float  # the part of the gap that comes from the error bounds on the slopes and on the use
    rounding: float  # the part of the gap that is negligible, or lies between neighbouring floats
    value_error: float  # the error bound on `objective`, which is the last part of the gap
    scale: float  # the magnitude summed in the objective
    allowance: float  # the gap that `tol` and the allowance for rounding permit
    largest: float  # the largest amount
    undetermined_rows: Sequence[Hashable]  # the rows whose amounts float64 does not determine
    noisy_rows: Sequence[Hashable]  # the rows whose values round the most, where that matters
    missed_crossings: Sequence[str]  # breakpoints that a search missed, and that may matter at this allocation

    @property
    def gap(self) -> float:
        return self.loss + self.noise_gap + self.rounding + self.value_error

    @property
    def feasible(self) -> bool:
        return self.violation <= FEASIBLE

    @property
    def converged(self) -> bool:
        """Say whether the gap meets `tol`. Where the objective is lost in rounding, a loss as small is rounding too."""
        allowed = self.allowance + (self.rounding if self.scale <= self.rounding else 0.0)
        return self.feasible and self.loss <= allowed < math.inf

    @property
    def may_be_zero(self) -> bool:
        """Say whether the gap is so large beside the objective's terms that all of them may vanish at the optimum."""
        return self.scale <= 2.0 * self.gap

    @property
    def is_resolved(self) -> bool:
        """Say whether float64 determines the objective to `tol`."""
        return self.noise_gap + self.value_error <= self.allowance


class TangentAudit(NamedTuple):
    """This joins the users' audit with a first bound on the classes' gains, from their tangents alone."""

    audit: Array  # an AUDIT of each class's users
    x: Array
    costs: tuple[Array, Array]  # the measured POINTs of mu and of phi at x
    totals: Totals
    user_gains: GapParts
    class_gains: float
    class_excesses: Array  # each class's excess after a `step`, as `accuracy.py` defines it
    step: float  # the accuracy to which each amount should be determined

    def rounding_allowance(self, capacity_price: float) -> float:
        """Return the second term of the allowance in the module's docstring."""
        return 2.0 * FIT * (self.totals.turnover + abs(capacity_price) * self.totals.use_size)

    def tangents_suffice(self, terms: AuditPrices) -> bool:
        """Say whether the bound on the classes' gains is too small to be worth tightening."""
        return self.class_gains <= terms.negligible * self.totals.scale + self.rounding_allowance(terms.price)


def audit_prices_of(class_prices: Array, capacity_price: float, tol: float) -> AuditPrices:
    """Return the multipliers, together with the thresholds that `tol` implies."""
    return AuditPrices(class_prices, capacity_price, NEGLIGIBLE * tol, min(INACCURATE * tol, 0.5))


def gap_under_one(instance: Instance, multipliers: Multipliers, tol: float, amounts_matter: bool) -> Certificate:
    """Return the certificate of the users' allocation under one capacity."""
    assert multipliers.class_prices is not None
    users = instance.users
    problem = ProblemSummary(instance.classes, users.members, instance.capacity, instance.is_equality)
    terms = audit_prices_of(multipliers.class_prices, multipliers.capacity_prices.item(0), tol)
    audit = users.inspect(audit_users, terms)
    return certify_audited(problem, users.inspect, audit, terms, tol, amounts_matter)


def certify_audited(
    problem: ProblemSummary, inspect: Inspect, audit: Array, terms: AuditPrices, tol: float, amounts_matter: bool
) -> Certificate:
    """Return the certificate, given the users' `audit`. It names the rows for which float64 is too coarse."""
    classes = problem.classes
    audited = _audit_by_tangents(classes, audit, terms)
    if audited.tangents_suffice(terms):
        class_gains = GapParts(0.0, 0.0, audited.class_gains)
    else:
        class_gains = probe_classes(classes, audit, terms)
    certificate = _assemble_certificate(problem, audited, class_gains, terms.price, tol)

    if certificate.converged and not certificate.is_resolved:
        share = certificate.allowance / problem.users if problem.users else 0.0
        certificate = certificate._replace(noisy_rows=inspect(find_noisy, terms, share))

    partner_excesses = np.empty(len(terms.prices))
    if amounts_matter and certificate.converged and _has_suspects(problem, audited, terms.price, partner_excesses):
        suspects = inspect(find_suspects, terms, audited.step, partner_excesses)
        is_free = _capacity_is_free(problem, terms.price)
        rows = undetermined_among(suspects, classes, audited.x, terms, audited.step, is_free)
        return certificate._replace(undetermined_rows=rows)
    return certificate


def certify_by_tangents(
    problem: ProblemSummary, audit: Array, terms: AuditPrices, tol: float
) -> tuple[Certificate, bool]:
    """Return the certificate from tangents alone, and whether it passes with no need of `certify_audited`.

    This is the part of the certificate that Numba compiles.
    """
    audited = _audit_by_tangents(problem.classes, audit, terms)
    certificate = _assemble_certificate(problem, audited, GapParts(0.0, 0.0, audited.class_gains), terms.price, tol)
    passed = audited.tangents_suffice(terms) and certificate.converged and certificate.is_resolved
    return certificate, passed and not _has_suspects(problem, audited, terms.price, np.empty(len(audit)))


def _audit_by_tangents(classes: Classes, audit: Array, terms: AuditPrices) -> TangentAudit:
    """Evaluate the classes at their users' totals, and sum over the classes."""
    backend = classes.mu.backend
    x = audit["x"].copy()
    mu = classes.mu.measured_at(x)
    phi = classes.phi.measured_at(x)
    totals = backend.kernel(add_up)(audit, terms.prices, mu, phi, classes.x_min, classes.x_max)
    step = terms.accuracy * (totals.largest or 1.0)
    excesses = np.empty(len(audit))
    bounds = classes.x_min, classes.x_max
    user_gains, class_gains = backend.kernel(audit_classes)(audit, terms, (mu, phi), bounds, step, excesses)
    return TangentAudit(audit, x, (mu, phi), totals, user_gains, class_gains, excesses, step)


def _capacity_is_free(problem: ProblemSummary, capacity_price: float) -> bool:
    """Say whether the use may change at no cost, because the capacity is an inequality with a price of zero."""
    return bool(capacity_price == 0.0 and not problem.is_equality)


def _has_suspects(
    problem: ProblemSummary, audited: TangentAudit, capacity_price: float, partner_excesses: Array
) -> bool:
    """Say whether any amount may be undetermined, and fill `partner_excesses` as `screen_classes` does."""
    classes = problem.classes
    is_free = _capacity_is_free(problem, capacity_price)
    own_use_slope = 1.0 if classes.has_own_use else 0.0
    screen = classes.mu.backend.kernel(screen_classes)
    return screen(audited.audit, audited.class_excesses, audited.costs, is_free, own_use_slope, partner_excesses) > 0.0


def _or_infinite(value: float) -> float:
    return math.inf if math.isnan(value) else value


def _assemble_certificate(
    problem: ProblemSummary, audited: TangentAudit, class_gains: GapParts, capacity_price: float, tol: float
) -> Certificate:
    """Add the gains and lambda (C - use) into the gap, and check the constraints."""
    totals = audited.totals
    capacity = problem.capacity
    loss = audited.user_gains.loss + class_gains.loss
    noise_gap = audited.user_gains.noise_gap + class_gains.noise_gap
    rounding = audited.user_gains.rounding + class_gains.rounding

    # As much of lambda (C - use) as the error in the use explains is no loss that a search could close.
    priced_slack = capacity_price * (capacity - totals.used) if capacity_price else 0.0
    priced_use_error = abs(capacity_price) * totals.use_error if capacity_price else 0.0
    explained = min(max(priced_slack, 0.0), priced_use_error)
    is_dual_feasible = (capacity_price >= 0.0 or problem.is_equality) and abs(capacity_price) < math.inf
    if is_dual_feasible and abs(totals.objective) < math.inf:
        loss = max(_or_infinite(loss + priced_slack - explained), 0.0)
    else:
        loss = math.inf

    overrun = abs(totals.used - capacity) if problem.is_equality else totals.used - capacity
    magnitude = max(totals.use_size, TINY) if abs(capacity) == math.inf else max(totals.use_size, abs(capacity), TINY)
    relative_overrun = 0.0 if overrun <= 0.0 or capacity == math.inf else _or_infinite(overrun / magnitude)
    violation = max(totals.bound_violation, relative_overrun)
    if totals.members != problem.users:  # Some user is outside its bounds.
        violation = math.inf
    fit_is_known = totals.use_error <= FEASIBLE * magnitude or overrun + totals.use_error <= 0.0
    if capacity_price == 0.0 and not fit_is_known:
        priced_use_error = math.inf

    least_allowance = TINY if totals.scale else ZERO_GAP
    return Certificate(
        x=audited.x,
        objective=totals.objective,
        used=totals.used,
        use_size=totals.use_size,
        violation=violation,
        loss=loss,
        noise_gap=_or_infinite(noise_gap + priced_use_error + explained),
        rounding=_or_infinite(rounding),
        value_error=_or_infinite(totals.value_error + EPS * totals.scale),
        scale=totals.scale,
        allowance=tol * totals.scale + audited.rounding_allowance(capacity_price) + least_allowance,
        largest=totals.largest,
        undetermined_rows=(),
        noisy_rows=(),
        missed_crossings=(),
    )
