"""Guessing the magnitudes of a programme, so that its solve does not depend on the units.

A variable's typical amount is what its constraints would give it if each were shared equally among its variables.
But a bound may be zero, or the rounding error of a zero, or a huge number that stands for infinity. So the matrix is
first balanced by geometric means, as by Curtis and Reid, which gives all the magnitudes up to one factor. The bounds
vote on that factor, and only those that roughly agree with the outcome are believed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.states import JoinedStates
from symalloc.numeric.methods.several.variables import Variables
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE

BALANCING_SWEEPS = 4
BELIEVABLE = 1e4  # the factor by which a bound may differ from the balanced magnitude
ORDINARY = 1e9  # Votes farther than this from one count only if there are no others.
SOARING = 1e4  # A slope that grows this much over a tenfold amount is too steep to start from.
MOST_SHRINKINGS = 30
MOST_VOTES = 1_000  # of one part's variables


class Scaling(NamedTuple):
    """These are the typical magnitudes."""

    amounts: JoinedStates  # Each state holds its variables' typical amounts.
    line_sizes: Array  # the magnitude summed in each line at those amounts
    line_counts: Array  # the count of entries in each line, and at least one


def _line_counts(variables: Variables, state: None) -> Array:
    return variables.matrix.pattern.in_lines


def _balanced_logs(variables: Variables, state: object, line_logs: Array) -> Array:
    """Return the logarithms of the amounts at which each column's terms equal their lines' terms, on average."""
    pattern = variables.matrix.pattern
    _, in_columns = variables.matrix.log_sums
    return (pattern.costs(line_logs) - in_columns) / np.maximum(pattern.in_columns, 1.0)


def _line_log_sums(variables: Variables, log_amounts: Array | None) -> Array:
    in_lines, _ = variables.matrix.log_sums
    return in_lines if log_amounts is None else in_lines + variables.matrix.pattern.times(log_amounts)


def _votes_of_bounds(variables: Variables, log_amounts: Array) -> list[Array]:
    """Return the factors by which some variables' bounds exceed their balanced amounts."""
    sample = slice(None, None, 1 + variables.count // MOST_VOTES)
    sizes = np.abs([variables.lower[sample], variables.upper[sample]])
    sizes = np.where(sizes < HUGE, sizes, 0.0).max(axis=0)
    return [(sizes / np.exp(log_amounts[sample]))[sizes > 0.0]]


def _common_factor(ballots: list[Array]) -> float:
    """Return the least of the lower terciles of these sets of votes."""
    ordinary = [votes[(votes > 1 / ORDINARY) & (votes < ORDINARY)] for votes in ballots]
    counted = ordinary if any(map(len, ordinary)) else ballots
    return min([float(np.sort(votes)[len(votes) // 3]) for votes in counted if len(votes)], default=1.0)


def _shared_amounts(variables: Variables, state: object, inverse_terms: Array, usual: float) -> Array:
    """Return the harmonic mean of the amounts at which each entry is its line's typical term, within the bounds."""
    amounts = variables.matrix.pattern.in_columns / variables.matrix.abs_costs(inverse_terms)
    widest = np.maximum(variables.upper, -variables.lower)
    if not amounts.max(initial=0.0) < HUGE:
        amounts = np.where(amounts < HUGE, amounts, np.where(widest < BELIEVABLE * usual, widest, usual))
    amounts = np.maximum(np.minimum(amounts, widest), np.maximum(variables.lower, -variables.upper))
    return amounts if amounts.all() else np.where(amounts > 0.0, amounts, usual)


def inner_point(variables: Variables, typical: Array, guess: Array | float = 0.0) -> Array:
    """Return the point nearest to a guess that is a typical amount inside the bounds, or else midway between them."""
    margin = np.minimum(typical, 0.5 * (variables.upper - variables.lower))
    return np.minimum(np.maximum(guess, variables.lower + margin), variables.upper - margin)


def _steepness(variables: Variables, typical: Array) -> Array:
    """Return the sizes of the slopes at the `inner_point`: a line for the objective, and one for each curved use."""
    expansion = variables.expanded_at(inner_point(variables, typical))
    return np.abs(np.vstack([expansion.slopes, expansion.matrix.dense[variables.curved_lines]]))


def _tamed(variables: Variables, typical: Array) -> Array:
    """Shrink the typical amounts of variables whose functions soar over them, as an exponential may."""
    if not variables.groups:
        return typical
    for _ in range(MOST_SHRINKINGS):
        here = _steepness(variables, typical)
        nearer = _steepness(variables, 0.1 * typical)
        overflows = (here >= HUGE) & (here >= nearer)
        soars = overflows | (here > SOARING * nearer)
        if soars.any():  # A power grows as much at any scale, so no shrinking would tame it.
            soars &= overflows | (here / nearer > SOARING * nearer / _steepness(variables, 0.01 * typical))
        soars = soars.any(axis=0) & variables.is_movable
        if not soars.any():
            break
        typical = np.where(soars, 0.1 * typical, typical)
    return typical


def _line_sizes(variables: Variables, typical: Array) -> Array:
    matrix = variables.matrix
    if len(variables.curved_lines):
        matrix, *_ = variables.uses_at(inner_point(variables, typical))
    return matrix.abs_times(typical * variables.is_movable)


def _shared(states: JoinedStates, counts: Array, sizes: Array, usual: float) -> JoinedStates:
    """Return the amounts at which lines of these sizes are shared equally. A size of zero is unknown."""
    return states.map(_shared_amounts, np.where(sizes > 0.0, counts / sizes, 0.0), usual)


def _scaling_of(amounts: JoinedStates, counts: Array, sizes: Array) -> Scaling:
    """Return the scaling with these typical amounts. The `sizes` serve for lines in which nothing can move."""
    found = amounts.total(_line_sizes)
    return Scaling(amounts, np.where((found > 0.0) & (found < HUGE), found, np.where(sizes > 0.0, sizes, 1.0)), counts)


def scaling_by_bounds(programme: Programme, states: JoinedStates) -> Scaling:
    """Return a quick guess, which believes every constraint's bound."""
    counts = np.maximum(states.total(_line_counts), 1.0)
    return _scaling_of(_shared(states, counts, programme.bound_sizes, 1.0), counts, programme.bound_sizes)


def guess_scaling(programme: Programme, states: JoinedStates) -> Scaling:
    """Return the typical magnitudes of these variables."""
    entries = states.total(_line_counts)
    counts = np.maximum(entries, 1.0)
    logs = states
    line_logs = logs.total(_line_log_sums) / counts
    for _ in range(BALANCING_SWEEPS):
        logs = logs.map(_balanced_logs, line_logs)
        line_logs = logs.total(_line_log_sums) / counts

    balanced = counts * np.exp(line_logs)
    stated = programme.bound_sizes
    votes = stated / balanced
    factor = _common_factor([votes[(stated > 0.0) & (entries > 0.0)], np.concatenate(logs.total(_votes_of_bounds))])
    is_believed = (votes > factor / BELIEVABLE) & (votes < factor * BELIEVABLE)
    sizes = np.where(is_believed, stated, factor * balanced)
    return _scaling_of(_shared(states, counts, sizes, factor).map(_tamed), counts, sizes)


def typical_worths(slopes: Array, curvature: Array | float, amounts: Array) -> Array:
    """Return roughly how much each variable's objective changes over these amounts, or zero at a pole or a cusp."""
    worths = (np.abs(slopes) + 0.5 * curvature * amounts) * amounts
    return np.where(worths < HUGE, worths, 0.0)
