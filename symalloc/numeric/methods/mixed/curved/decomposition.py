"""Dantzig-Wolfe decomposition of the convex hull relaxation, for thousands of curved rows under a few lines.

The simplex method would take a pivot for each row. Here the rows are dealt into a few blocks, and a column of the
master programme is one block's best responses to some prices. Those take one pass over the vertices.
"""

from __future__ import annotations

import numpy as np

from symalloc.numeric.methods.mixed.curved.approximation import Approximation
from symalloc.numeric.methods.mixed.curved.cover import starts_of_runs
from symalloc.numeric.methods.mixed.highs import HIGHS_TOLERANCE, MixedAnswer, MixedProgramme, MixedStatus, solve_mixed

FEWEST_DECOMPOSED_ROWS = 1000
FEWEST_ROWS_PER_LINE = 40
ROW_BLOCKS = 32
MOST_MASTER_ROUNDS = 100
MISS_PENALTY = 8.0  # for each unit by which a line is missed, in spreads of the whole objective


def suits_decomposition(hull: Approximation) -> bool:
    """Return whether the curved rows are many beside the lines, and none of them has a ray."""
    enough = max(FEWEST_DECOMPOSED_ROWS, FEWEST_ROWS_PER_LINE * hull.form.lines)
    return len(hull.form.curved_rows) >= enough and bool((hull.vertex_units == 1.0).all())


def solve_by_decomposition(hull: Approximation, accuracy: float, deadline: float) -> MixedAnswer | None:
    """Return a nearly optimal answer to the hull's programme, without a bound, or None if no feasible one is found."""
    from scipy import sparse

    form = hull.form
    programme = hull.programme(accuracy)
    variables = len(hull.units)
    affine = np.setdiff1d(np.arange(variables), form.curved_rows)
    vertex_rows = form.curved_rows[hull.vertex_places]
    moves = hull.moves / hull.units[vertex_rows]
    lines = programme.matrix[: form.lines]
    uses = sparse.csc_array(lines[:, variables:] + lines[:, vertex_rows] @ sparse.diags_array(moves))
    gains = programme.gains[variables:]
    starts = starts_of_runs(hull.vertex_places)
    blocks = np.arange(len(starts)) % ROW_BLOCKS

    # The master's first columns are the affine variables, and what each line is missed by in either direction.
    misses = sparse.eye_array(form.lines)
    penalty = MISS_PENALTY * (np.maximum.reduceat(gains, starts) - np.minimum.reduceat(gains, starts)).sum()
    fixed_columns = sparse.hstack([lines[:, affine], misses, -misses])
    columns = [sparse.vstack([fixed_columns, sparse.csr_array((ROW_BLOCKS, fixed_columns.shape[1]))])]
    master_gains = np.append(programme.gains[affine], np.full(2 * form.lines, -penalty))
    sides = np.append(programme.most[: form.lines], np.ones(ROW_BLOCKS))
    responses = []
    answer = None
    prices = np.zeros(len(sides))
    for _ in range(MOST_MASTER_ROUNDS):
        values = gains - prices[: form.lines] @ uses
        best = np.maximum.reduceat(values, starts)
        if answer is not None and best.sum() - prices[form.lines :].sum() <= accuracy * ROW_BLOCKS:
            break
        tied = np.flatnonzero(values >= best[hull.vertex_places])
        responses.append(tied[starts_of_runs(hull.vertex_places[tied])])
        choice = sparse.csc_array((np.ones(len(starts)), (responses[-1], blocks)), (len(gains), ROW_BLOCKS))
        columns.append(sparse.vstack([uses @ choice, sparse.eye_array(ROW_BLOCKS)]))
        master_gains = np.append(master_gains, gains @ choice)
        others = len(master_gains) - len(affine)
        lower = np.append(programme.lower[affine], np.zeros(others))
        upper = np.append(programme.upper[affine], np.full(others, np.inf))
        continuous = np.zeros(len(master_gains), bool)
        master = MixedProgramme(master_gains, sparse.hstack(columns), sides, sides, lower, upper, continuous)
        answer = solve_mixed(master._replace(is_scaled=True), accuracy, deadline)
        if answer.prices is None:
            return None
        prices = answer.prices

    assert answer is not None and answer.amounts is not None
    affine_moves, missed, shares = np.split(answer.amounts, np.cumsum([len(affine), 2 * form.lines]))
    if missed.max() > HIGHS_TOLERANCE:
        return None
    weights = np.bincount(np.ravel(responses), shares.reshape(-1, ROW_BLOCKS)[:, blocks].ravel(), len(gains))
    amounts = np.bincount(vertex_rows, weights * moves, variables)
    amounts[affine] = affine_moves
    return MixedAnswer(MixedStatus.SOLVED, np.append(amounts, weights), np.inf, 0, prices)
