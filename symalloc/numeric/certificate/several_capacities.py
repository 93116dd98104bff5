"""The certificate under several capacities.

At any prices, their weighted sum is a single capacity with a price of one, and with the same dual bound. So only the
users' audit differs from that of `verdict.py`, and each capacity is then checked on its own.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable

import numpy as np

from symalloc.numeric.canonical.problem import CanonicalProblem, Multipliers
from symalloc.numeric.certificate.accuracy import MOST_SUSPECTS
from symalloc.numeric.certificate.classes import net_of_costs
from symalloc.numeric.certificate.gains import probed_gains
from symalloc.numeric.certificate.gap import Certificate, ProblemSummary, audit_prices_of, certify_audited
from symalloc.numeric.certificate.users import AUDIT, AuditPrices, allocated_rows
from symalloc.numeric.passes.backend import CHUNK_ROWS
from symalloc.numeric.passes.functions import Classes, Function
from symalloc.numeric.passes.user_groups import Allocation, UserGroup, fold
from symalloc.numeric.passes.uses import Weighted
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import Array
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import EPS, FEASIBLE, TIE, TINY


def _net_of_levies(
    user_group: UserGroup, chosen: Array, prices: Array, line: tuple[Array, Array], weight: float
) -> Classes:
    """The chosen users as rows with a cost and a use."""
    block, backend = user_group.block.subset(chosen), user_group.backend
    fee = Weighted([(-weight, Function([block], len(chosen), backend, True))], len(chosen), backend)
    return Classes(
        fee, user_group.uses.charges_at(prices, (line[0][chosen], TIE * line[1][chosen]), chosen), *block.bounds()
    )


def _audit_rows(rows: Classes, y: Array, price: Array, step: float, typical: float) -> Array:
    """An AUDIT for each row, of all that `audit_rows` leaves out."""
    measure, sums = functools.partial(net_of_costs, rows, 1.0), np.zeros(len(y), AUDIT)
    here, fee, size = measure(y), rows.mu.measured_at(y), np.maximum(np.abs(y), typical)
    sums["loss"], sums["blur"], sums["rounding"] = probed_gains(measure, here, y, (rows.x_min, rows.x_max), price, size)
    sums["value"], sums["magnitude"], sums["value_error"] = -fee["value"], np.abs(fee["value"]), fee["value_error"]
    flat = (here["curved"] != 0.0) & (step * here["curvature"] <= here["slope_error"])
    sums["curved_slack"], sums["tied_slack"] = np.where(flat & (rows.x_min < y) & (y < rows.x_max), 1.0, -inf), -inf
    return sums


def audit_bidders(
    allocation: Allocation, terms: AuditPrices, prices: Array, weight: float
) -> tuple[Array, Array, list[Hashable]]:
    """One AUDIT for each class, with this `weight` on the fees; the users' `totals`; and the rows that are loose."""
    parts, totals, loose = [], np.zeros((3, len(prices))), list[Hashable]()
    for user_group, held in allocated_rows(allocation, 0.0):
        block, levy, sums = (
            user_group.block,
            user_group.uses.levy(prices),
            np.zeros(len(user_group.segments.owners), AUDIT),
        )
        line, deferred = (levy, user_group.uses.blur(prices, levy)), np.ones(block.count, bool)
        if weight == 1.0 and block.around is None and not user_group.uses.curved:
            own, columns = (
                terms._replace(prices=user_group.own(terms.prices)),
                (*block.columns, levy, TIE / EPS * line[1]),
            )
            user_group.run(block.function("audit"), sums, own, held._replace(columns=columns), deferred)
            if (sums["curved_slack"] > 0.0).any():
                deferred[:] = True
        if deferred.all():
            within, starts = (held.y >= held.ends.lower) & (held.y <= held.ends.upper), user_group.segments.offsets[:-1]
            sums[:] = 0.0
            sums["count"], sums["x"], sums["size"] = np.add.reduceat(
                [1.0 * within, held.y, np.abs(held.y)], starts, axis=1
            )
            sums["largest"] = held.typical
        parts.append((sums, user_group.segments.owners))
        totals += user_group.uses.totals(held.y, True)
        rest = np.flatnonzero(deferred)
        for chosen in np.array_split(rest, 1 + len(rest) // CHUNK_ROWS) if len(rest) else ():
            rows, codes = _net_of_levies(user_group, chosen, prices, line, weight), user_group.codes[chosen]
            found = _audit_rows(rows, held.y[chosen], terms.prices[codes], terms.accuracy * held.typical, held.typical)
            parts.append((fold([(found, codes)], AUDIT, allocation.classes), np.arange(allocation.classes)))
            loose += map(block.rows.named, chosen[found["curved_slack"] > 0.0][:MOST_SUSPECTS])
    direct = len(parts) == 1 and allocation.user_groups[0].segments.direct
    return parts[0][0] if direct else fold(parts, AUDIT, allocation.classes), totals, loose


def gap_under_several(problem: CanonicalProblem, multipliers: Multipliers, tol: float, weight: float) -> Certificate:
    """Return the certificate of the users' allocation under several capacities, with this weight on the objective."""
    capacity_prices, class_prices = multipliers
    assert class_prices is not None
    classes, inspect = problem.classes, problem.users.inspect
    audit, totals, loose = inspect(
        audit_bidders, terms := audit_prices_of(class_prices, 1.0, tol), capacity_prices, weight
    )
    x, paid = np.clip(audit["x"], classes.x_min, classes.x_max), problem.class_uses.whole_cost(capacity_prices)
    used, size, error = totals + problem.class_uses.totals(x, True)
    spare, size = (
        problem.capacities - used,
        np.maximum(size, np.where(problem.capacities < inf, np.abs(problem.capacities), 0.0)),
    )
    audit["use_size"][:1], audit["use_error"][:1] = charged(np.abs(capacity_prices), np.array([size, error])).sum(
        axis=1
    )[:, None]
    mu = classes.mu if weight else Weighted([], len(x), classes.mu.backend)
    capacity = weight * float(charged(capacity_prices, spare).sum()) + float(
        paid.measured_at(audit["x"].copy())["value"].sum()
    )
    single = ProblemSummary(classes._replace(mu=mu, phi=paid), problem.users.members, capacity, False)
    found = certify_audited(single, inspect, audit, terms, tol, False)
    misses = np.where(problem.equalities, np.abs(spare), -spare) / (size + TINY)
    violation = max(found.violation, float(np.where(misses == misses, misses, inf).max()))
    valid = ((capacity_prices >= 0.0) | problem.equalities).all() and (
        (error <= FEASIBLE * size) | (error <= spare)
    ).all()
    # Each capacity that binds, and each class, can fix one amount that its slope leaves open.
    fixed = np.count_nonzero(np.abs(spare) <= FEASIBLE * size) + np.count_nonzero(
        (x <= classes.x_min) | (x >= classes.x_max)
    )
    found = found._replace(used=used, violation=violation, loose_rows=loose if len(loose) > fixed else ())
    return found if valid else found._replace(loss=inf)
