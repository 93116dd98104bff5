"""Proving that some constraints cannot hold together, and finding a few of them that suffice.

A conflict is a set of prices at which every allocation overruns the weighted sum of the constraints. The elastic
programme proposes them, and the certificate decides. Its prices cover all conflicts at once, so they are thinned:

1. Priced lines that share no variable are independent, and the first such component that conflicts is kept.
2. A running total is cut off at the first step at which it fails.
3. A deletion filter leaves out ever smaller sets of constraints, for as many trials as the programme's size allows.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from symalloc.errors import ConvergenceError, InfeasibleError
from symalloc.numeric.certificate.certify import certify
from symalloc.numeric.methods.refusals import in_conflict
from symalloc.numeric.methods.several.attempts import hold, size_of
from symalloc.numeric.methods.several.elastic import Elastic, Fit
from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.projection import ActivePoint
from symalloc.numeric.methods.several.variables import Variables
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FEASIBLE, HUGE

MOST_COMPONENTS = 3  # that are offered to the certificate
MOST_DELETIONS = 30  # trials of the deletion filter
MOST_FITS = 2  # candidates in each of those
DELETION_WORK = 200_000  # Those trials may have so many variables and constraints in all.


class Conflict(NamedTuple):
    """These prices are proved to weight the constraints into one that no allocation meets."""

    prices: Array
    class_totals: Array  # at which that weighted sum is least


class Reach(NamedTuple):
    """These are the least and the most that the variables can add to each line."""

    least: Array
    most: Array


def _proved(programme: Programme, prices: Array) -> Conflict | None:
    """Return the conflict, if the certificate proves it from the allocation that the users hold."""
    certificate = certify(programme.problem, programme.multipliers(prices, 0.0), FEASIBLE, objective_weight=0.0)
    return None if certificate.feasible else Conflict(prices, certificate.x)


def _class_bounds_in(programme: Programme, conflict: Conflict) -> list[tuple[int, str, float]]:
    """Return the row, the sense and the value of each class bound that takes part in a conflict."""
    problem = programme.problem
    capacity_prices, class_prices, _ = programme.multipliers(conflict.prices, 0.0)
    assert class_prices is not None
    _, _, x_min, x_max = problem.classes
    costs = problem.class_uses.cost_at(capacity_prices).at(conflict.class_totals.clip(x_min, x_max))
    noise = FEASIBLE * np.abs(class_prices)
    summary = programme.users.summary
    at_upper = (class_prices - costs["right"] > noise) & (x_max < summary["upper_sum"])
    at_lower = (costs["left"] - class_prices > noise) & (x_min > summary["lower_sum"])
    rows = np.flatnonzero(at_lower | at_upper).tolist()
    return [(row, "<=", x_max[row]) if at_upper[row] else (row, ">=", x_min[row]) for row in rows]


def _refusal(programme: Programme, conflict: Conflict) -> InfeasibleError:
    prices = programme.own_prices(conflict.prices)
    capacities = programme.capacities[prices[: programme.dense_count] != 0.0]
    total_prices = prices[programme.dense_count : programme.class_lines_start]
    return in_conflict(programme.problem.data, capacities, total_prices, _class_bounds_in(programme, conflict))


def _reach(variables: Variables, state: None) -> Reach:
    """Return each line's range within the bounds. That of a curved use is taken to be endless."""
    least, most = variables.matrix.ranges(variables.lower, variables.upper)
    constants, _ = variables.constants
    least[: len(constants)] += constants
    most[: len(constants)] += constants
    least[variables.curved_lines] = -np.inf
    most[variables.curved_lines] = np.inf
    return Reach(least, most)


def _cheapest_amounts(variables: Variables, state: None, prices: Array) -> Array:
    costs = variables.matrix.costs(prices)
    nearest_zero = np.clip(0.0, variables.lower, variables.upper)
    return np.where(costs > 0.0, variables.lower, np.where(costs < 0.0, variables.upper, nearest_zero))


def _itself(variables: Variables, amounts: Array) -> Array:
    return amounts


def refuse_lone_conflict(programme: Programme) -> None:
    """Raise InfeasibleError for the first constraint that cannot hold within the variables' bounds, even alone."""
    states = programme.states(in_pieces=False)
    least, most = states.total(_reach)
    least = programme.running(least.clip(-HUGE, HUGE))
    most = programme.running(most.clip(-HUGE, HUGE))
    is_above = least - programme.upper > FEASIBLE * np.abs(least)
    is_below = programme.lower - most > FEASIBLE * np.abs(most)
    fails = (is_above | is_below)[: programme.class_lines_start]
    if not fails.any():
        return
    line = fails.argmax()
    chain_start = np.flatnonzero(~programme.continues[: line + 1])[-1]
    prices = np.zeros(programme.count)
    prices[chain_start : line + 1] = 1.0 if is_above[line] else -1.0
    programme.users.hold(states.users.map(_cheapest_amounts, prices), _itself)
    if conflict := _proved(programme, prices):
        raise _refusal(programme, conflict)


def _components(firsts: Array, seconds: Array, count: int) -> Array:
    """Return the number of each node's connected component, in the graph with these edges."""
    from scipy import sparse
    from scipy.sparse import csgraph

    graph = sparse.coo_array((np.ones(len(firsts), bool), (firsts, seconds)), (count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def _links(variables: Variables, point: ActivePoint, is_priced: Array) -> list[Array]:
    """Return for each line the first that these variables link it to, through priced lines alone."""
    matrix, *_ = variables.uses_at(point.amounts)
    lines, columns, values = matrix.entries()
    is_link = is_priced[lines] & variables.is_movable[columns] & (values != 0.0)
    count = len(is_priced)
    components = _components(lines[is_link], count + columns[is_link], count + variables.count)[:count]
    _, firsts, places = np.unique(components, return_index=True, return_inverse=True)
    return [firsts[places]]


def _independent_prices(programme: Programme, fit: Fit) -> Iterator[Array]:
    """Yield the prices of the first few components that overrun their weighted sum, and then all the prices."""
    states, prices, _ = fit.candidate
    lines = np.arange(programme.count)
    signs = np.sign(prices)
    extends_run = programme.continues & (signs == np.roll(signs, 1))  # A run of steps has prices of one sign.
    links = [lines - extends_run, *states.total(_links, prices != 0.0)]
    components = _components(np.tile(lines, len(links)), np.concatenate(links), programme.count)

    # Each step answers for its own total. The first step of a run also answers for the total before it.
    own = prices - np.roll(np.where(extends_run, prices, 0.0), -1)
    before = np.roll(np.where(programme.continues & ~extends_run, -prices, 0.0), -1)
    excesses = np.zeros(programme.count)
    for total_prices, owners in (own, components), (before, np.roll(components, -1)):
        bounds = np.where(total_prices > 0.0, programme.upper, programme.lower)
        terms = total_prices * (fit.used - bounds) - FEASIBLE * np.abs(total_prices) * fit.sizes
        excesses += np.bincount(owners, np.where(total_prices != 0.0, terms, 0.0), programme.count)
    for component in np.flatnonzero(excesses > 0.0)[:MOST_COMPONENTS]:
        yield np.where(components == component, prices, 0.0)
    yield prices


def _cut_short(programme: Programme, fit: Fit, conflict: Conflict) -> Conflict:
    """Return the conflict without the steps after a running total's first failure, if it is one without them."""
    prices = conflict.prices.copy()
    is_continued = np.roll(programme.continues & (prices != 0.0), -1)
    fails = is_continued & (np.sign(prices) * fit.overruns > FEASIBLE)
    if not fails.any():
        return conflict
    line = fails.argmax()
    chains = np.cumsum(~programme.continues)
    prices[line + 1 : chains.searchsorted(chains[line], "right")] = 0.0
    return _proved(programme, prices) or conflict


def _conflict_at(programme: Programme, fit: Fit) -> Conflict | None:
    """Return a conflict that the prices of an elastic programme's candidate prove."""
    hold(programme, fit.candidate)
    for prices in _independent_prices(programme, fit):
        if conflict := _proved(programme, prices):
            return _cut_short(programme, fit, conflict)
    return None


def _conflict_without(elastic: Elastic, dropped: Array) -> Conflict | None:
    for fit in islice(elastic.fits(dropped), MOST_FITS):
        if fit.violation <= FEASIBLE:
            return None
        if conflict := _conflict_at(elastic.programme, fit):
            return conflict
    return None


def _filtered(elastic: Elastic, conflict: Conflict) -> Conflict:
    """Leave out each capacity or limit, and then ever smaller sets of totals, wherever the rest still conflict."""
    programme = elastic.programme
    lines = np.arange(programme.class_lines_start)
    limits = () if programme.totals is None else programme.totals.limits
    suspects = deque([lines[line : line + 1] for line in range(programme.dense_count)])
    suspects += [lines[programme.dense_count :][limit.place] for limit in limits]
    trials = min(MOST_DELETIONS, DELETION_WORK // size_of(programme, elastic.scaling))
    with suppress(ConvergenceError):  # If the time runs out, the conflict so far still stands.
        while suspects and trials:
            dropped = programme.own_prices(conflict.prices) == 0.0
            suspect = suspects.popleft()
            suspect = suspect[~dropped[suspect]]
            if not len(suspect):
                continue
            dropped[suspect] = True
            dropped[programme.class_lines_start :] = False
            if not dropped[lines].all():
                trials -= 1
                if smaller := _conflict_without(elastic, dropped):
                    conflict = smaller
                    continue
            if len(suspect) > 1:
                suspects += reversed(np.array_split(suspect, 2))
    return conflict


def fits_or_refusal(programme: Programme) -> Iterator[Fit]:
    """Yield the elastic programme's candidates, but raise InfeasibleError as soon as one proves a conflict."""
    elastic = Elastic(programme)
    for fit in elastic.fits():
        if fit.violation > FEASIBLE and (conflict := _conflict_at(programme, fit)):
            raise _refusal(programme, _filtered(elastic, conflict))
        yield fit
