"""Guessing the magnitudes of a problem with several capacities, so that its solve does not depend on the units.

A typical amount is what a capacity would give each user if all took the same. Let every amount range over about that
much. A typical price is then the range of the objective, divided by the range of what the price is paid for.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.methods.several.dual import VectorDual
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE


class DualScaling(NamedTuple):
    """These are typical magnitudes, and the capacity prices from which a solve starts."""

    amount: float
    use_ranges: Array  # of each capacity
    capacity_prices: Array
    class_prices: Array
    start: Array


def _is_usable_scale(sizes: Array) -> Array:
    return (sizes > 0.0) & (sizes < HUGE)


def _typical_user_amount(dual: VectorDual) -> float:
    """Return the lower tercile of the equal shares that the affine capacities, and the classes' bounds, suggest."""
    users = dual.users
    class_uses = dual.problem.class_uses
    _, _, x_min, x_max = dual.instance.classes
    slope_sums, user_intercepts = users.slope_sums().copy()
    slope_sums[class_uses.affine] = class_uses.abs_slopes.sum(axis=1) * users.members / max(len(x_min), 1)
    of_capacities = np.abs(dual.problem.capacities - (user_intercepts + class_uses.intercepts)) / slope_sums
    of_bounds = np.abs([x_min, x_max]).sum(axis=1) / max(users.members, 1)
    # The upper bounds count if they are finite, and otherwise the lower ones.
    shares = np.append(of_capacities[_is_usable_scale(of_capacities)], of_bounds[_is_usable_scale(of_bounds)][-1:])
    return float(np.sort(shares)[(len(shares) - 1) // 3]) if len(shares) else 1.0


def guess_scaling(dual: VectorDual) -> DualScaling:
    """Return the typical magnitudes, from the slopes at the first round's centres."""
    problem = dual.problem
    mu, _, x_min, x_max = dual.instance.classes
    amount = _typical_user_amount(dual)
    per_class, per_capacity = dual.users.scaling_sums(amount)
    x, total_ranges, objective_ranges = per_class
    use_ranges, alignments = per_capacity
    if dual.classes_have_uses or not dual.prices_are_explicit:
        x = x.clip(x_min, x_max)
        indices, gradients = problem.class_uses.gradients(x)
        use_ranges[indices] = np.abs(gradients) @ total_ranges
        marginal_costs = np.fmin(np.abs(mu.at(x)["right"]), HUGE)
    else:
        marginal_costs = np.abs(dual.marginal_costs)
    objective_ranges = objective_ranges + marginal_costs * total_ranges
    objective_range = float(objective_ranges.sum()) or 1.0

    capacity_sizes = np.abs(problem.capacities)
    fallback = np.where(_is_usable_scale(capacity_sizes), capacity_sizes, 1.0)
    use_ranges = np.where(use_ranges > 0.0, use_ranges, fallback)
    mean_class_price = objective_range / (total_ranges.sum() or 1.0)
    class_prices = np.where(objective_ranges > 0.0, objective_ranges / total_ranges, mean_class_price)
    # The capacities start with equal parts of the objective. An equality's price is negative if the fees oppose it.
    signs = np.where(problem.equalities, np.sign(alignments), 1.0)
    start = signs * objective_range / use_ranges / len(use_ranges)
    return DualScaling(amount, use_ranges, objective_range / use_ranges, class_prices, start)
