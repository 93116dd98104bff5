"""Guessing the magnitudes of a programme, so that its solve does not depend on the units.

A variable's typical amount is what its constraints would give it if each were shared equally among its variables.
Bounds of zero say nothing, so further sweeps carry the magnitudes from line to line, as in Sinkhorn's balancing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.states import JoinedStates
from symalloc.numeric.methods.several.variables import Variables
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE

MOST_SWEEPS = 8


class Scaling(NamedTuple):
    """These are the typical magnitudes."""

    amounts: JoinedStates  # Each state holds its variables' typical amounts.
    line_sizes: Array  # the magnitude summed in each line at those amounts
    line_counts: Array  # the count of entries in each line, and at least one


class _Sweep(NamedTuple):
    """These sums run over the variables whose typical amounts are known so far."""

    line_sizes: Array
    known: float
    unknown: float
    log_sum: float


def _line_counts(variables: Variables, state: None) -> Array:
    in_lines, _ = variables.matrix.entry_counts
    counts = in_lines.copy()
    counts[variables.curved_lines] += variables.count
    return counts


def _shared_amounts(variables: Variables, earlier: Array | None, inverse_terms: Array) -> Array:
    """Return the harmonic mean of the amounts at which each entry is its line's typical term, or zero if unknown."""
    _, in_columns = variables.matrix.entry_counts
    amounts = in_columns / variables.matrix.abs_costs(inverse_terms)
    amounts = np.fmin(amounts, np.maximum(variables.upper, -variables.lower))
    amounts[~(amounts < HUGE)] = 0.0
    return np.maximum(amounts, np.maximum(variables.lower, -variables.upper))


def _sweep_sums(variables: Variables, amounts: Array) -> _Sweep:
    is_unknown = (amounts == 0.0) & variables.is_movable
    unknown = np.count_nonzero(is_unknown)
    known = amounts[amounts > 0.0][:: 1 + variables.count // 1000]
    return _Sweep(variables.matrix.abs_times(amounts), len(known), unknown, float(np.log(known).sum()))


def _completed(variables: Variables, amounts: Array, usual: float) -> Array:
    return np.where(amounts > 0.0, amounts, usual)


def inner_point(variables: Variables, typical: Array, guess: Array | float = 0.0) -> Array:
    """Return the point nearest to a guess that is a typical amount inside the bounds, or else midway between them."""
    margin = np.minimum(typical, 0.5 * (variables.upper - variables.lower))
    return np.minimum(np.maximum(guess, variables.lower + margin), variables.upper - margin)


def _line_sizes(variables: Variables, typical: Array) -> Array:
    matrix = variables.matrix
    if len(variables.curved_lines):
        matrix, *_ = variables.uses_at(inner_point(variables, typical))
    return matrix.abs_times(np.where(variables.is_movable, typical, 0.0))


def guess_scaling(programme: Programme, states: JoinedStates, fewest_sweeps: int) -> Scaling:
    """Return the typical magnitudes of these variables."""
    counts = np.maximum(states.total(_line_counts), 1.0)
    sizes = programme.bound_sizes
    unknown = np.inf
    for sweeps in range(1, MOST_SWEEPS + 1):
        states = states.map(_shared_amounts, np.where(sizes > 0.0, counts / sizes, 0.0))
        sums = states.total(_sweep_sums)
        sizes = sums.line_sizes
        if sweeps >= fewest_sweeps and sums.unknown in (0, unknown):
            break
        unknown = sums.unknown
    states = states.map(_completed, np.exp(sums.log_sum / max(sums.known, 1.0)))
    sizes = states.total(_line_sizes)
    fallback = np.where(programme.bound_sizes > 0.0, programme.bound_sizes, 1.0)
    return Scaling(states, np.where((sizes > 0.0) & (sizes < HUGE), sizes, fallback), counts)


def typical_worths(slopes: Array, curvature: Array | float, amounts: Array) -> Array:
    """Return roughly how much each variable's objective changes over these amounts, or zero at a pole or a cusp."""
    worths = (np.abs(slopes) + 0.5 * curvature * amounts) * amounts
    return np.where(worths < HUGE, worths, 0.0)
