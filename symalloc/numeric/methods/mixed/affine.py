"""A coupled problem with affine functions as one mixed-integer programme, and the part of that within given bounds.

The programme's amounts are the users', and then one for each running total. A class has no amount of its own: its
slopes are added to its users'. The constraints are the capacities, the limits' steps and the classes' sums, in order.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from symalloc.data.totals import LimitTotals, running_sums
from symalloc.numeric.certificate.coupled_problem import CoupledProblem
from symalloc.numeric.certificate.piecewise_function import PiecewiseFunction
from symalloc.numeric.methods.mixed.highs import MixedProgramme
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FEASIBLE, FIT, HUGE


def _with_infinities(bounds: Array) -> Array:
    return np.where(np.abs(bounds) < HUGE, bounds, np.copysign(np.inf, bounds))


def user_ranges(problem: CoupledProblem) -> tuple[Array, Array]:
    """Return the users' bounds, with those of whole amounts rounded to whole numbers."""
    lower, upper = _with_infinities(problem.bounds[:, : problem.users])
    is_whole = problem.whole[: problem.users]
    return np.where(is_whole, np.ceil(lower), lower), np.where(is_whole, np.floor(upper), upper)


def class_ranges_of(problem: CoupledProblem, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the bounds on the classes' sums. One that the users' own bounds imply is infinite."""
    least, most = _with_infinities(problem.bounds[:, problem.users :])
    is_whole = problem.whole[problem.users :]
    least = np.where(is_whole, np.ceil(least - FIT * np.minimum(np.abs(least), HUGE)), least)
    most = np.where(is_whole, np.floor(most + FIT * np.minimum(np.abs(most), HUGE)), most)
    return (
        np.where(least <= problem.class_sums(lower), -np.inf, least),
        np.where(most >= problem.class_sums(upper), np.inf, most),
    )


def _with_running_totals(programme: MixedProgramme, totals: LimitTotals, first_line: int) -> MixedProgramme:
    """Give each total in a chain an amount that bears its bounds, so that a step is the difference of two amounts."""
    from scipy import sparse

    chained = np.flatnonzero(totals.continues | np.append(totals.continues[1:], False))
    lines = first_line + chained
    columns = np.arange(len(chained))
    later = totals.continues[chained]
    places = np.append(lines, lines[later]), np.append(columns, columns[later] - 1)
    entries = np.append(np.full(len(lines), -1.0), np.ones(later.sum()))
    differences = sparse.csr_array((entries, places), (len(programme.least), len(chained)))

    # The Lagrangian bound needs finite bounds on these amounts too, wherever the users have them.
    reach = running_sums(totals.abs_steps() @ np.abs([programme.lower, programme.upper]).max(axis=0), totals.continues)
    reach = np.nan_to_num(2.0 * reach[chained], nan=np.inf, posinf=np.inf)
    least = programme.least.copy()
    most = programme.most.copy()
    least[lines] = most[lines] = 0.0
    return MixedProgramme(
        np.append(programme.gains, np.zeros(len(chained))),
        sparse.hstack([programme.matrix, differences], "csr"),
        least,
        most,
        np.append(programme.lower, np.maximum(programme.least[lines], np.minimum(-reach, programme.most[lines]))),
        np.append(programme.upper, np.minimum(programme.most[lines], np.maximum(reach, programme.least[lines]))),
        np.append(programme.is_whole, np.zeros(len(chained), bool)),
        programme.constant,
    )


def _with_implied_upper_bounds(programme: MixedProgramme) -> MixedProgramme:
    """Bound each amount that has no upper bound by the constraints in which no term can fall without end."""
    unbounded = np.flatnonzero((programme.upper == np.inf) & np.isfinite(programme.lower))
    if not len(unbounded):
        return programme
    matrix = programme.matrix
    least_terms = matrix.copy()
    least_terms.data *= np.where(matrix.data > 0, programme.lower[matrix.indices], programme.upper[matrix.indices])
    with np.errstate(invalid="ignore", over="ignore"):
        room = programme.most - least_terms.sum(axis=1)
        room += FEASIBLE * (np.abs(programme.most) + abs(least_terms).sum(axis=1))
        entries = matrix[:, unbounded].tocoo()
        is_rising = entries.data > 0
        ranges = np.full(len(unbounded), np.inf)
        np.fmin.at(ranges, entries.col[is_rising], room[entries.row[is_rising]] / entries.data[is_rising])
    # A continuous amount keeps clear of its implied bound, which would otherwise take the constraint's price.
    ranges = np.maximum(np.where(programme.is_whole[unbounded], np.floor(ranges), 2.0 * ranges), 0.0)
    upper = programme.upper.copy()
    upper[unbounded] = programme.lower[unbounded] + ranges
    return programme._replace(upper=upper)


def affine_programme(problem: CoupledProblem) -> MixedProgramme:
    """Return the programme of a problem whose functions are all affine."""
    from scipy import sparse

    users = problem.users

    def slopes_of(function: PiecewiseFunction) -> Array:
        return function.slope[:users] + function.slope[users:][problem.codes]

    is_whole = problem.whole[:users]
    lower, upper = user_ranges(problem)
    lines = [sparse.csr_array(-slopes_of(use)[None]) for use in problem.negated_uses]
    room = problem.capacities + [use.intercept.sum() for use in problem.negated_uses]
    ranges = [(np.where(problem.equalities, room, -np.inf), room)]
    if (totals := problem.totals) is not None:
        lines.append(totals.steps)
        ranges.append((totals.lower - totals.constants, totals.upper - totals.constants))
    places = problem.codes.astype(np.int32), np.arange(users, dtype=np.int32)
    lines.append(sparse.csr_array((np.ones(users), places), (problem.classes, users)))
    ranges.append(class_ranges_of(problem, lower, upper))

    matrix = sparse.csr_array(sparse.vstack(lines, "csr"))
    matrix.eliminate_zeros()
    least, most = map(np.concatenate, zip(*ranges, strict=True))
    constant = float(problem.fee.intercept.sum())
    programme = MixedProgramme(slopes_of(problem.fee), matrix, least, most, lower, upper, is_whole, constant)
    if totals is not None and totals.continues.any():
        programme = _with_running_totals(programme, totals, len(problem.capacities))
    return _with_implied_upper_bounds(programme)


def entry_sizes(matrix: Any) -> Any:
    """Return the matrix of the entries' magnitudes, without a copy if none is negative."""
    return matrix if matrix.data.min(initial=0.0) >= 0.0 else abs(matrix)


class Core(NamedTuple):
    """The part of a programme that is left when some of its amounts are fixed."""

    programme: MixedProgramme
    columns: Array  # the amounts that are free
    lines: Array  # the constraints that are kept
    fixed: Array  # every amount, with zero for those that are free

    def own_amounts(self, amounts: Array) -> Array:
        """Return the amounts of the core, given those of the whole programme."""
        return amounts[self.columns]

    def all_amounts(self, own_amounts: Array) -> Array:
        """Return the amounts of the whole programme, given those of the core."""
        amounts = self.fixed.copy()
        amounts[self.columns] = own_amounts
        return amounts


def core_within(programme: MixedProgramme, lower: Array, upper: Array) -> Core:
    """Return the core that these bounds leave. A constraint that the fixed amounts break stays, as an empty line."""
    is_free = lower != upper
    columns = np.flatnonzero(is_free)
    fixed = np.where(is_free, 0.0, lower)
    taken = programme.matrix @ fixed
    rounding = FIT * (entry_sizes(programme.matrix) @ np.abs(fixed))
    least = programme.least - taken
    most = programme.most - taken

    matrix = programme.matrix[:, columns]
    is_empty = np.diff(matrix.indptr) == 0
    is_broken = is_empty & ((least > rounding) | (most < -rounding))
    lines = np.flatnonzero(is_broken | (~is_empty & (np.isfinite(least) | np.isfinite(most))))
    # The rounding in what is taken must not cut off an allocation that just fits. Whole numbers have none.
    widening = np.where((taken == np.rint(taken)) | ~programme.is_whole[columns].any(), 0.0, rounding)
    least = np.where(is_broken, 1.0, least - widening)
    most = np.where(is_broken, 1.0, most + widening)
    part = MixedProgramme(
        programme.gains[columns],
        matrix[lines],
        least[lines],
        most[lines],
        lower[columns],
        upper[columns],
        programme.is_whole[columns],
        programme.constant + float((programme.gains * fixed).sum()),
    )
    return Core(part, columns, lines, fixed)
