"""A coupled problem in which every constraint is an equation, and every inequality a bound on a variable.

The variables are the rows' amounts, and then the total of each line of `CoupledProblem.linear_constraints`:

    maximise    constant + gains @ z + the curved fees
    subject to  matrix @ z + the curved uses = 0,  with lower <= z <= upper

A line's price is what the objective would gain if the zero on its right were one. Only capacities have curved uses,
and each of those is an upper limit.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from symalloc.numeric.certificate.coupled_problem import CoupledProblem
from symalloc.numeric.certificate.piecewise_function import PiecewiseFunction
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, HUGE


class StandardForm(NamedTuple):
    """The linear parts and the curved functions. The sparse matrices are SciPy's."""

    problem: CoupledProblem
    gains: Array
    constant: float
    matrix: Any  # CSR
    magnitudes: Any  # of its entries, CSR
    entries: Any  # the matrix again, as COO
    bounds: Array  # a line of lower and one of upper bounds, in which FAR stands for infinity
    whole: Array  # for each variable
    functions: tuple[PiecewiseFunction, ...]  # the fee, and then the negated uses that are curved
    curved_lines: Array  # the lines of those uses
    curved_rows: Array  # the rows on which some function is curved

    @property
    def rows(self) -> int:
        return len(self.problem.whole)

    @property
    def lines(self) -> int:
        return len(self.gains) - self.rows

    def weights(self, prices: Array, fee_weight: float = 1.0) -> Array:
        """Return the weight of each of `functions` in the Lagrangian."""
        return np.append(fee_weight, prices[self.curved_lines])

    def admissible(self, prices: Array) -> Array:
        """Return the prices, with zero for any that is negative on a curved use."""
        prices = prices.copy()
        prices[self.curved_lines] = np.maximum(prices[self.curved_lines], 0.0)
        return prices

    def curved_values(self, z: Array) -> Array:
        """Return a line for each of `functions`, with its curved part on each of `curved_rows`."""
        return np.array([function.curved_values(self.curved_rows, z[self.curved_rows]) for function in self.functions])

    def residuals(self, z: Array, heights: Array) -> tuple[Array, Array]:
        """Return the left side of each line, and the magnitude summed in it, if the curved parts have these heights."""
        residuals = self.matrix @ z
        sizes = self.magnitudes @ np.abs(z)
        residuals[self.curved_lines] -= heights[1:].sum(axis=1)
        sizes[self.curved_lines] += np.abs(heights[1:]).sum(axis=1)
        return residuals, sizes

    def objective_size(self, z: Array, heights: Array) -> float:
        """Return the magnitude summed in the objective."""
        return float(np.abs(self.gains) @ np.abs(z) + np.abs(heights[0]).sum())

    def filling_amounts(self, line_sizes: Array) -> Array:
        """Return the amount of each variable that first adds one of its lines' sizes to that line."""
        entries = self.entries
        amounts = np.full(len(self.gains), np.inf)
        np.minimum.at(amounts, entries.col, line_sizes[entries.row] / np.abs(entries.data))
        return amounts


def with_infinities(bounds: Array) -> Array:
    """Return the bounds, with infinity wherever FAR stands for it."""
    return np.where(np.abs(bounds) >= HUGE, np.copysign(np.inf, bounds), bounds)


def standard_form_of(problem: CoupledProblem) -> StandardForm:
    """Return the problem with a variable for each total."""
    from scipy import sparse

    constraints = problem.linear_constraints()
    lines = len(constraints.lower)
    continuing = np.flatnonzero(constraints.continues)
    carried = sparse.csr_array((np.ones(len(continuing)), (continuing, continuing - 1)), (lines, lines))
    matrix = sparse.csr_array(sparse.hstack([constraints.matrix, carried - sparse.eye_array(lines)]))
    matrix.eliminate_zeros()
    curved_lines = [line for line, use in enumerate(problem.negated_uses) if use.shapes]
    functions = problem.fee, *(problem.negated_uses[line] for line in curved_lines)
    return StandardForm(
        problem=problem,
        gains=np.append(problem.fee.slope, np.zeros(lines)),
        constant=float(problem.fee.intercept.sum()),
        matrix=matrix,
        magnitudes=abs(matrix),
        entries=matrix.tocoo(),
        bounds=np.hstack([problem.bounds, [constraints.lower, constraints.upper]]).clip(-FAR, FAR),
        whole=np.append(problem.whole, np.zeros(lines, bool)),
        functions=functions,
        curved_lines=np.array(curved_lines, np.int64),
        curved_rows=np.flatnonzero(np.any([function.shape_of >= 0 for function in functions], axis=0)),
    )
