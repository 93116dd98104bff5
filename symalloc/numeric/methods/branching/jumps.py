"""Find the jumps across which a relaxed solution mixes a row's amounts.

A branch at the relaxed amount leaves a jump inside one child, whose relaxation then mixes across it again. With a
set-up use, such branches creep towards the jump without end. One branch at the jump itself removes it from both.
"""

from __future__ import annotations

import numpy as np

from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.subintervals import HIGH, LOW, ROW
from symalloc.numeric.methods.branching.relaxation import RelaxedSolution
from symalloc.runtime.lanes import Array, Vectors
from symalloc.runtime.vectors import rank_in


class Jumps:
    """A point inside each gap between the smooth intervals of a continuous row. Forbidden amounts count too."""

    def __init__(self, problem: GlobalProblem) -> None:
        before = problem.smooth_intervals[:-1]
        after = problem.smooth_intervals[1:]
        rows = before[:, ROW].astype(np.int64)
        middles = 0.5 * (before[:, HIGH] + after[:, LOW])
        is_gap = (rows == after[:, ROW]) & (before[:, HIGH] < middles) & (middles < after[:, LOW])
        is_gap &= ~problem.whole[rows]
        self.points = middles[is_gap]
        self.offsets = rows[is_gap].searchsorted(np.arange(len(problem.whole) + 1))

    def crossed_by(self, solution: RelaxedSolution) -> Array:
        """Return, by node and row, the jump nearest to the amount among those between its vertices, or else NaN."""
        crossed = np.full(solution.amount.shape, np.nan)
        mixes = (solution.least < solution.most) & (np.diff(self.offsets) > 0)
        if not mixes.any():
            return crossed
        _, rows = np.nonzero(mixes)
        amounts = solution.amount[mixes]
        first = self.offsets[rows]
        end = self.offsets[rows + 1]
        above = rank_in(amounts, Vectors(self.points, first, end), True)
        neighbours = self.points[np.clip([above - 1, above], first, end - 1)]
        is_between = (solution.least[mixes] < neighbours) & (neighbours < solution.most[mixes])
        nearer = np.where(is_between, np.abs(neighbours - amounts), np.inf).argmin(axis=0)
        crossed[mixes] = np.choose(nearer, np.where(is_between, neighbours, np.nan))
        return crossed
