"""The elastic programme, which has no objective, and in which each constraint may be overrun at a cost.

It always has an optimum. If nothing is overrun there, the problem is feasible. Otherwise its prices weight the
constraints into one that no allocation meets, as in Farkas's lemma. The classes' bounds always hold, like the users'.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symalloc.numeric.methods.several.attempts import general_methods
from symalloc.numeric.methods.several.finish import Candidate
from symalloc.numeric.methods.several.matrices import SlackMatrix
from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.projection import ActivePoint
from symalloc.numeric.methods.several.responses import UseSums
from symalloc.numeric.methods.several.scaling import Scaling, guess_scaling
from symalloc.numeric.methods.several.simplex import Simplex
from symalloc.numeric.methods.several.states import JoinedStates, LocalState
from symalloc.numeric.methods.several.variables import Variables
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, FEASIBLE, HUGE, TINY

MOST_EASING = 0.999 * FEASIBLE  # The rest of that tolerance is left for rounding.


class OverrunMatrix(SlackMatrix):
    """These are the columns of one overrun for each constraint, which is taken off that constraint's step."""

    def __init__(self, count: int, dense_count: int) -> None:
        super().__init__(np.zeros(count, bool), dense_count)

    def abs_costs(self, prices: Array) -> Array:
        return prices


class Fit(NamedTuple):
    """This says how well a candidate meets each constraint."""

    candidate: Candidate
    used: Array
    sizes: Array  # the magnitudes summed, as the certificate counts them
    overruns: Array  # relative to those: positive above an upper bound, and negative below a lower one
    is_vertex: bool  # If not, it leaves only those variables on a bound that the constraints hold there.

    @property
    def violation(self) -> float:
        return float(np.abs(self.overruns).max(initial=0.0))


def _use_sums(variables: Variables, point: ActivePoint) -> UseSums:
    *_, used, size = variables.uses_at(point.amounts)
    return UseSums(used, size)


def _fit_of(programme: Programme, candidate: Candidate, is_vertex: bool) -> Fit:
    used, sizes = map(programme.running, candidate.states.total(_use_sums))
    dense_count = programme.dense_count
    sizes[:dense_count] = np.maximum(sizes[:dense_count], np.abs(programme.problem.capacities[programme.capacities]))
    if programme.totals is not None:
        sizes[dense_count : programme.class_lines_start] += np.abs(programme.totals.constants)
    overruns = (used - used.clip(programme.lower, programme.upper)) / (sizes + TINY)
    return Fit(candidate, used, sizes, np.where(np.isnan(overruns), np.inf, overruns), is_vertex)


def _with_bounds(programme: Programme, lower: Array, upper: Array) -> Programme:
    changed = copy.copy(programme)
    changed.lower = lower
    changed.upper = upper
    return changed


def eased(programme: Programme, fit: Fit) -> Programme:
    """Return the programme with the bounds that a fit misses or prices moved outward, by less than the tolerance."""
    prices = programme.own_prices(fit.candidate.prices)
    room = min(2.0 * fit.violation, MOST_EASING) * fit.sizes
    room[programme.class_lines_start :] = 0.0
    lower = programme.lower - np.where((prices < 0.0) | (fit.overruns < 0.0), room, 0.0)
    upper = programme.upper + np.where((prices > 0.0) | (fit.overruns > 0.0), room, 0.0)
    return _with_bounds(programme, lower, upper)


class Elastic:
    """This solves the elastic programmes of one programme, with all its constraints or with only some."""

    def __init__(self, programme: Programme) -> None:
        self.programme = programme
        self.scaling = guess_scaling(programme, programme.states(in_pieces=True, has_objective=False))

    def _with_overruns(self, programme: Programme) -> Scaling:
        """Return the scaled variables with two more parts: the overruns of the upper bounds, and of the lower."""
        states, sizes, counts = self.scaling
        matrix = OverrunMatrix(programme.count, programme.dense_count)
        is_elastic = np.arange(programme.count) < programme.class_lines_start
        most = np.where(is_elastic & (programme.upper < HUGE), FAR, 0.0)
        least = np.where(is_elastic & (programme.lower > -HUGE), -FAR, 0.0)
        zeros = np.zeros(programme.count)
        for overruns in Variables((zeros, most), -1.0 / sizes, matrix), Variables((least, zeros), 1.0 / sizes, matrix):
            states = states.joined_by(LocalState(overruns, sizes / counts))
        return Scaling(states, sizes, counts)

    def fits(self, dropped: Array | None = None) -> Iterator[Fit]:
        """Yield the candidates of each method in turn. The `dropped` constraints need not hold."""
        programme = self.programme
        if dropped is not None:
            bounds = np.where(dropped, -FAR, programme.lower), np.where(dropped, FAR, programme.upper)
            programme = _with_bounds(programme, *bounds)
        scaling = self._with_overruns(programme)
        for method in general_methods(programme, self.scaling):
            for (users, others), prices, _ in method(programme, scaling).run():
                *classes, _, _ = others
                yield _fit_of(programme, Candidate(JoinedStates(users, tuple(classes)), prices), method is Simplex)
