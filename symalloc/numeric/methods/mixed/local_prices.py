"""Which prices have a meaning at an incumbent.

A price is local: it is the derivative of the objective while whole amounts, and rows on bounds or breakpoints, stay
where they are. The other rows are free. So a constraint with slack has a price of zero, and one that binds has a price
only if some free row can take up a change in it. A search proposes those, and the free rows' stationarity decides.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.data.totals import prices_of_totals, running_sums
from symalloc.numeric.canonical.problem import Multipliers
from symalloc.numeric.certificate.coupled_problem import CoupledProblem
from symalloc.numeric.certificate.piecewise_function import NO_PIECE
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FEASIBLE, NEAR, ROUGH, TINY

STATIONARY = 1e-4  # a reduced gain this small, of the magnitudes summed in it, confirms the prices


class _ConstraintsAtIncumbent(NamedTuple):
    """The capacities, and then the limits' totals."""

    slack_above: Array  # relative to the magnitude summed in the constraint
    slack_below: Array
    has_free_row: Array


def _free_rows(problem: CoupledProblem, amounts: Array) -> Array:
    """Return the rows that can move a little either way, on one piece of each function."""
    rows = np.flatnonzero(~problem.whole)
    at = amounts[rows]
    low, high = problem.bounds[:, rows]
    for function in problem.functions:
        pieces = function.piece_at(rows, at)
        has_piece = pieces != NO_PIECE
        low[has_piece] = np.maximum(low[has_piece], function.piece_low[pieces[has_piece]])
        high[has_piece] = np.minimum(high[has_piece], function.piece_high[pieces[has_piece]])
    reach = FEASIBLE * np.minimum(high - low, np.abs(at).max(initial=0.0))
    rows = rows[(at - low > reach) & (high - at > reach)]
    owners = problem.owners()[rows]
    return rows[np.isin(owners, owners[rows < problem.users])]  # a class moves only with some user


def _constraints_at(problem: CoupledProblem, y: Array, free: Array, use_slopes: Array) -> _ConstraintsAtIncumbent:
    used, sizes = problem.used(y)
    above = np.where(problem.equalities, 0.0, (problem.capacities - used) / (sizes + TINY))
    below = np.where(problem.equalities, 0.0, np.inf)
    capacities = _ConstraintsAtIncumbent(above, below, np.count_nonzero(use_slopes, axis=1) > 0)
    if (totals := problem.totals) is None:
        return capacities
    used, sizes = totals.used(y)
    is_free = np.zeros(problem.users)
    is_free[free[free < problem.users]] = 1.0
    has_free_row = running_sums(totals.abs_steps() @ is_free, totals.continues) > 0.0
    limits = (totals.upper - used) / (sizes + TINY), (used - totals.lower) / (sizes + TINY), has_free_row
    return _ConstraintsAtIncumbent(*map(np.append, capacities, limits))


def _step_prices(problem: CoupledProblem, total_prices: Array) -> Array | None:
    """Return the sum of each total's price and the later ones of its chain. It is NaN if one of those is."""
    if problem.totals is None:
        return None
    continues = np.roll(problem.totals.continues, -1)[::-1]

    def sums_from_the_end(values: Array) -> Array:
        return running_sums(values[::-1].astype(float), continues)[::-1]

    is_unknown = sums_from_the_end(np.isnan(total_prices)) > 0.0
    return np.where(is_unknown, np.nan, sums_from_the_end(np.nan_to_num(total_prices)))


def _class_prices(problem: CoupledProblem, free: Array, slopes: Array, prices: Array) -> Array | None:
    """Return the class prices at which the free rows are stationary, or None if there are none.

    `slopes` has a line for the fee and for each negated use. A row that needs a price of NaN is not checked, and a
    class with no other free row gets NaN.
    """
    count = len(problem.capacities)
    weights = np.append(1.0, prices[:count])
    terms = np.where(slopes == 0.0, 0.0, weights[:, None] * slopes)
    gains = terms.sum(axis=0)
    sizes = np.abs(terms).sum(axis=0)
    is_user = free < problem.users
    if problem.totals is not None and (step_prices := _step_prices(problem, prices[count:])) is not None:
        unit_costs, cost_sizes = problem.totals.unit_costs(step_prices)
        gains[is_user] -= unit_costs[free[is_user]]
        sizes[is_user] += cost_sizes[free[is_user]]
    break_evens = np.where(is_user, gains, -gains)  # a user pays its class's price, and the class earns it
    is_known = ~np.isnan(break_evens)
    owners = problem.owners()[free]
    class_prices = np.full(problem.classes, np.nan)
    for chosen in is_known & is_user, is_known & ~is_user:
        class_prices[owners[chosen]] = break_evens[chosen]
    # The slopes of a row at its own peak all vanish, so the other rows lend it a size.
    allowed = STATIONARY * (sizes + np.abs(class_prices[owners])) + NEAR * sizes[is_known].max(initial=0.0)
    return class_prices if (np.abs(break_evens - class_prices[owners]) <= allowed)[is_known].all() else None


def local_multipliers(problem: CoupledProblem, y: Array, proposed: Multipliers | None) -> Multipliers:
    """Return the multipliers of the users' amounts `y`, with NaN for each that has no meaning or is not confirmed."""
    amounts = problem.row_amounts(y)
    free = _free_rows(problem, amounts)
    at = amounts[free]
    slopes = np.array([own.derivatives(free, own.piece_at(free, at), at)[0] for own in problem.functions])
    above, below, has_free_row = _constraints_at(problem, y, free, slopes[1:])

    prices, _, step_prices = proposed or problem.multipliers()
    if problem.totals is not None and step_prices is not None:
        prices = np.append(prices, prices_of_totals(step_prices, problem.totals.continues))
    slack = np.minimum(above, below)
    is_needed = has_free_row & (slack <= np.where(np.isnan(prices), FEASIBLE, ROUGH))
    # A price counts only on the side of a bound that is reached, as far as a search's accuracy can tell.
    prices = prices.clip(np.where(below <= ROUGH, -np.inf, 0.0), np.where(above <= ROUGH, np.inf, 0.0))
    prices = np.where(is_needed, prices, 0.0)

    class_prices = _class_prices(problem, free, slopes, prices)
    if class_prices is None:
        class_prices = np.full(problem.classes, np.nan)
        prices[is_needed] = np.nan
    prices[~has_free_row & (slack <= FEASIBLE)] = np.nan
    count = len(problem.capacities)
    return Multipliers(prices[:count], class_prices, _step_prices(problem, prices[count:]))
