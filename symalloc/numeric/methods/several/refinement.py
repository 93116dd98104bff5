"""Solving the normal equations more accurately than their factorisation can.

Forming M D M' squares the angle between two constraints, so the factorisation cannot tell nearly parallel ones apart.
Products with M' and then M can. So the factorisation only preconditions the conjugate gradient method. That stops as
soon as the residuals are small enough, which keeps it from chasing the rounding in constraints that are redundant.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from symalloc.numeric.passes.products import inner_product
from symalloc.runtime.lanes import Array

MOST_REFINEMENTS = 25
REGULARISATION = 1e-14  # the share of its diagonal that is added to M D M' before it is factorised

LinearMap = Callable[[Array], Array]


def refined_solution(solve: LinearMap, times: LinearMap, right_side: Array, allowed: Array) -> Array:
    """Return x with |right_side - times(x)| <= allowed, or else the best x found. `solve` nearly inverts `times`."""
    best = x = solve(right_side)
    residuals = right_side - times(x)
    least_error = np.abs(residuals / allowed).max(initial=0.0)
    direction = np.zeros(len(x))
    last_product = np.inf
    for _ in range(MOST_REFINEMENTS):
        if not least_error > 1.0:
            break
        preconditioned = solve(residuals)
        product = np.float64(inner_product(residuals, preconditioned))
        direction = preconditioned + product / last_product * direction
        last_product = product
        change = times(direction)
        length = product / inner_product(direction, change)
        if not 0.0 < length < np.inf:
            break
        x = x + length * direction
        residuals = residuals - length * change
        error = np.abs(residuals / allowed).max()
        if error < 0.5 * least_error:
            best = x
            least_error = error
    return best
