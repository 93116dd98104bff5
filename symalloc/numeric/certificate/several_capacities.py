"""The certificate under several capacities, or under limits.

At prices lambda_k, the surrogate constraint sum_k lambda_k use_k <= sum_k lambda_k C_k is a single capacity. At a price
of one it has the same Lagrangian, and so the same dual bound. So `gap.py` computes the gap, from an audit in which
each user pays for its own uses. A limit's total joins that sum with the bound that the sign of its price selects.
The feasibility of each capacity and of each total is then checked here.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from symalloc.data.totals import LimitTotals, prices_of_totals
from symalloc.numeric.canonical.problem import CanonicalProblem, Multipliers
from symalloc.numeric.certificate.accuracy import MOST_SUSPECTS
from symalloc.numeric.certificate.classes import net_of_costs
from symalloc.numeric.certificate.gains import probed_gains
from symalloc.numeric.certificate.gap import Certificate, ProblemSummary, audit_prices_of, certify_audited
from symalloc.numeric.certificate.users import AUDIT, AllocatedRows, AuditPrices, allocated_rows
from symalloc.numeric.passes.backend import CHUNK_ROWS
from symalloc.numeric.passes.functions import Classes, Function
from symalloc.numeric.passes.user_groups import Allocation, UserGroup, fold
from symalloc.numeric.passes.uses import LinearTerm, WeightedSum
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array, take
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import EPS, FEASIBLE, HUGE, TIE, TINY

_FLAT = 1.0
_OFF = 2.0
# Rounding may add these shares of the objective's own terms and slopes to the gap: without a warning, and with one.
USUAL_ROUNDING = 1e-9
MOST_ROUNDING = 1e-6


def _users_as_classes(
    user_group: UserGroup, chosen: Array, capacity_prices: Array, linear: LinearTerm, weight: float
) -> Classes:
    """Return the chosen users in the form of classes: `mu` is the negated fee, and `phi` is the cost of the uses."""
    block = user_group.block.subset(chosen)
    backend = user_group.backend
    negated_fee = WeightedSum([(-weight, Function([block], len(chosen), backend, True))], len(chosen), backend)
    return Classes(negated_fee, user_group.uses.cost_with(capacity_prices, linear, chosen), *block.bounds())


def _probe_deferred_users(users: Classes, y: Array, class_prices: Array, step: float, typical: Array) -> Array:
    """Return an AUDIT of each user's fee and gain.

    Its `curved_excess` is _FLAT where rounding leaves the amount undetermined, and _OFF where the amount is more than a
    `step` from the best response.
    """
    measure = functools.partial(net_of_costs, users, 1.0)
    here = measure(y)
    negated_fee = users.mu.measured_at(y)
    size = np.maximum(np.abs(y), typical)
    audit = np.zeros(len(y), AUDIT)
    gains = probed_gains(measure, here, y, (users.x_min, users.x_max), class_prices, size)
    audit["loss"], audit["noise_gap"], audit["rounding"] = gains
    audit["value"] = -negated_fee["value"]
    audit["magnitude"] = np.abs(negated_fee["value"])
    audit["value_error"] = negated_fee["value_error"]
    is_flat = (here["curved"] != 0.0) & (step * here["curvature"] <= here["slope_error"])
    audit["curved_excess"] = np.where(is_flat & (users.x_min < y) & (y < users.x_max), _FLAT, -inf)
    for side, room, slope in ((1.0, users.x_max - y, "right"), (-1.0, y - users.x_min, "left")):
        excess = side * (here[slope] - class_prices) - here["slope_error"] - TIE * np.abs(class_prices)
        is_off = (here["curved"] != 0.0) & (room > step) & (excess > step * here["curvature"]) & (excess < HUGE)
        audit["curved_excess"][is_off & (here["left"] == here["right"])] = _OFF
    audit["affine_excess"] = -inf
    return audit


def _audit_group_by_tangents(
    user_group: UserGroup, allocated: AllocatedRows, terms: AuditPrices, unit_costs: tuple[Array, Array], weight: float
) -> tuple[Array, Array]:
    """Return an AUDIT for each segment, and the rows whose fees and gains it leaves to probing.

    `unit_costs` holds what a unit of each user's amount pays for affine uses, and the magnitude summed in that.
    """
    block = user_group.block
    audit = np.zeros(len(user_group.segments.owners), AUDIT)
    is_deferred = np.ones(block.count, bool)
    if weight == 1.0 and block.around is None and not user_group.uses.curved:
        unit_cost, unit_cost_size = unit_costs
        own_terms = terms._replace(prices=user_group.own(terms.prices))
        columns = (*block.columns, unit_cost, TIE / EPS * unit_cost_size)
        user_group.run(block.function("audit"), audit, own_terms, allocated._replace(columns=columns), is_deferred)
        if (audit["curved_excess"] > 0.0).any():  # Only probing tells which rows are undetermined.
            is_deferred[:] = True
    if is_deferred.all():
        y = allocated.y
        is_within = (y >= allocated.ends.lower) & (y <= allocated.ends.upper)
        starts = user_group.segments.offsets[:-1]
        audit[:] = 0.0
        audit["count"], audit["x"], audit["size"] = np.add.reduceat([1.0 * is_within, y, np.abs(y)], starts, axis=1)
        audit["largest"] = allocated.typical
    return audit, np.flatnonzero(is_deferred)


def _in_callers_order(user_group: UserGroup) -> Array | slice:
    positions = user_group.block.rows.positions
    return slice(None) if positions is None else positions


class _LimitAudit(NamedTuple):
    """This is what the limits add to a certificate."""

    priced_slack: float = 0.0  # It is infinite if some price belongs to a bound that does not exist.
    priced_size: float = 0.0
    violation: float = 0.0
    binding: int = 0
    priced_magnitude: float = 0.0  # what the tolerance of the priced sum of the totals is relative to


def _audit_limits(totals: LimitTotals, y: Array, step_prices: Array) -> _LimitAudit:
    """Compare each total with its bounds."""
    prices = prices_of_totals(step_prices, totals.continues)
    used, size = totals.used(y)
    slack_above = totals.upper - used
    slack_below = used - totals.lower
    priced_slack = charged(np.abs(prices), np.where(prices > 0.0, slack_above, slack_below)).sum()
    # The sums of magnitudes grow along a running total, so its rounding is that of the steps and of the totals.
    step_sizes = totals.abs_steps() @ np.abs(y)
    priced_size = np.abs(step_prices) @ step_sizes + np.abs(prices) @ (np.abs(used) + np.abs(totals.constants))
    overruns = -np.minimum(slack_above, slack_below) / (size + TINY)
    violation = np.where(np.isnan(overruns), inf, overruns).max(initial=0.0)
    binding = int(np.count_nonzero(overruns >= -FEASIBLE))
    magnitude = charged(np.abs(prices), size).sum()
    return _LimitAudit(float(priced_slack), float(priced_size), float(violation), binding, float(magnitude))


def audit_under_several(
    allocation: Allocation,
    terms: AuditPrices,
    capacity_prices: Array,
    limit_costs: tuple[Array, Array] | None,
    weight: float,
) -> tuple[Array, Array, list[Hashable], list[Hashable]]:
    """Return an AUDIT for each class, the users' `Uses.totals`, and the rows that are _FLAT, and _OFF.

    `limit_costs` are the `unit_costs` of the limits' totals. The fees are multiplied by `weight`.
    """
    parts = []  # Each is some AUDITs, with the class of each.
    use_totals = np.zeros((3, len(capacity_prices)))
    flat_rows: list[Hashable] = []
    off_rows: list[Hashable] = []
    for user_group, allocated in allocated_rows(allocation, 0.0):
        unit_cost = user_group.uses.unit_costs(capacity_prices)
        unit_cost_size = user_group.uses.unit_cost_sizes(capacity_prices, unit_cost)
        if limit_costs is not None:
            limit_cost, limit_cost_size = take(limit_costs, _in_callers_order(user_group))
            unit_cost = unit_cost + limit_cost
            unit_cost_size = unit_cost_size + limit_cost_size
        sums, deferred = _audit_group_by_tangents(user_group, allocated, terms, (unit_cost, unit_cost_size), weight)
        parts.append((sums, user_group.segments.owners))
        use_totals += user_group.uses.totals(allocated.y, True)
        if not len(deferred):
            continue
        step = terms.accuracy * allocated.typical
        # Users may count in different units, so no amount is typical at which its user would pay more than all do.
        price_sizes = unit_cost_size + np.abs(terms.prices[user_group.codes])
        typical = np.fmin(allocated.typical, price_sizes @ np.abs(allocated.y) / price_sizes)
        for chosen in np.array_split(deferred, 1 + len(deferred) // CHUNK_ROWS):
            linear = LinearTerm(unit_cost[chosen], TIE * unit_cost_size[chosen])
            users = _users_as_classes(user_group, chosen, capacity_prices, linear, weight)
            codes = user_group.codes[chosen]
            probed = _probe_deferred_users(users, allocated.y[chosen], terms.prices[codes], step, typical[chosen])
            parts.append((fold([(probed, codes)], AUDIT, allocation.classes), np.arange(allocation.classes)))
            flat_rows += map(user_group.block.rows.named, chosen[probed["curved_excess"] == _FLAT][:MOST_SUSPECTS])
            off_rows += map(user_group.block.rows.named, chosen[probed["curved_excess"] == _OFF][:MOST_SUSPECTS])
    if len(parts) == 1 and allocation.user_groups[0].segments.direct:
        [(audit, _)] = parts
    else:
        audit = fold(parts, AUDIT, allocation.classes)
    return audit, use_totals, flat_rows, off_rows


def _turnover(function: Function, amounts: Array) -> float:
    """Return the magnitude of a function's slopes times the amounts, leaving out cusps."""
    points = function.measured_at(amounts)
    slopes = np.maximum(np.abs(points["left"]), np.abs(points["right"]))
    return float(np.abs(amounts) @ np.where(slopes < HUGE, slopes, 0.0))


def fee_turnover(allocation: Allocation) -> float:
    """Return the magnitude of the fees' slopes times the amounts."""
    groups = zip(allocation.user_groups, allocation.amounts, strict=True)
    return sum(_turnover(Function([own.block], len(y), own.backend, True), y) for own, y in groups)


def _without_excuse_of_prices(problem: CanonicalProblem, certificate: Certificate, tol: float) -> Certificate:
    """Cap the allowance for rounding, which grows with the prices.

    Where constraints leave no room, opposite prices can be of any size, and would otherwise excuse any gap. What they
    still excuse counts as noise, of which the caller is warned.
    """
    turnover = problem.users.inspect(fee_turnover) + _turnover(problem.classes.mu, certificate.x)
    size = certificate.scale + turnover
    allowance = tol * certificate.scale + USUAL_ROUNDING * size
    if certificate.gap <= allowance or certificate.allowance <= allowance:
        return certificate
    loss = certificate.loss + certificate.rounding
    excused = min(loss, certificate.allowance, MOST_ROUNDING * size)
    noise_gap = certificate.noise_gap + excused
    return certificate._replace(allowance=allowance, loss=loss - excused, noise_gap=noise_gap, rounding=0.0)


def gap_under_several(problem: CanonicalProblem, multipliers: Multipliers, tol: float, weight: float) -> Certificate:
    """Return the certificate of the users' allocation under several capacities, with this weight on the objective."""
    capacity_prices, class_prices, step_prices = multipliers
    assert class_prices is not None
    classes = problem.classes
    terms = audit_prices_of(class_prices, 1.0, tol)
    limits = _LimitAudit()
    limit_costs = None
    if (totals := problem.data.totals) is not None:
        assert step_prices is not None
        limits = _audit_limits(totals, problem.users.amounts(), step_prices)
        limit_costs = totals.unit_costs(step_prices)
    arguments = terms, capacity_prices, limit_costs, weight
    audit, user_totals, flat_rows, off_rows = problem.users.inspect(audit_under_several, *arguments)

    x = np.clip(audit["x"], classes.x_min, classes.x_max)
    class_use_cost = problem.class_uses.cost_at(capacity_prices)
    used, size, error = user_totals + problem.class_uses.totals(x, True)
    slack = problem.capacities - used
    size = np.maximum(size, np.where(problem.capacities < inf, np.abs(problem.capacities), 0.0))

    # Only the sum over the classes matters, so the first class carries the surrogate's magnitude and error bound.
    priced_size, priced_error = charged(np.abs(capacity_prices), np.array([size, error])).sum(axis=1)
    audit["use_size"][:1] = priced_size + limits.priced_size
    audit["use_error"][:1] = priced_error
    # `gap.py` sees only the classes' use, so the surrogate capacity is that use plus the priced slack.
    priced_slack = float(charged(capacity_prices, slack).sum()) + limits.priced_slack
    class_costs = class_use_cost.measured_at(audit["x"].copy())["value"]
    capacity = (priced_slack if weight else 0.0) + float(class_costs.sum())
    mu = classes.mu if weight else WeightedSum([], len(x), classes.mu.backend)
    surrogate = ProblemSummary(classes._replace(mu=mu, phi=class_use_cost), problem.users.members, capacity, False)
    certificate = certify_audited(surrogate, problem.users.inspect, audit, terms, tol, False)
    if weight and certificate.gap > 2.0 * tol * certificate.scale > 0.0:
        certificate = _without_excuse_of_prices(problem, certificate, tol)

    is_dual_feasible = ((capacity_prices >= 0.0) | problem.equalities).all() and limits.priced_slack < inf
    if not weight:
        # The gap bounds how much less any allocation could use. A class outside its bounds adds to that doubt.
        strays = np.abs(class_prices * (audit["x"] - x)) + np.abs(class_costs - class_use_cost.measured_at(x)["value"])
        least_overrun = -priced_slack - certificate.gap - strays.sum()
        least_overrun /= priced_size + limits.priced_magnitude + TINY
        return certificate._replace(violation=least_overrun if is_dual_feasible and least_overrun > 0.0 else 0.0)

    violations = np.where(problem.equalities, np.abs(slack), -slack) / (size + TINY)
    worst = float(np.where(np.isnan(violations), inf, violations).max())
    fit_is_known = ((error <= FEASIBLE * size) | (error <= slack)).all()
    loss = certificate.loss if is_dual_feasible and fit_is_known else inf
    certificate = certificate._replace(
        used=used, violation=max(certificate.violation, limits.violation, worst), loss=loss
    )

    # Each capacity that binds, and each class at a bound, can fix one amount that its slope leaves open.
    binding_capacities = np.count_nonzero(np.abs(slack) <= FEASIBLE * size)
    binding_classes = np.count_nonzero((x <= classes.x_min) | (x >= classes.x_max))
    undetermined = flat_rows if len(flat_rows) > binding_capacities + binding_classes + limits.binding else off_rows
    return certificate._replace(undetermined_rows=undetermined) if certificate.converged else certificate
