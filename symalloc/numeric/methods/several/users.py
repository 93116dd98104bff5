"""The passes over all users under several capacities. Each joins the results of the groups in `responses.py`.

The results are arrays, lists and plain tuples, which the Dask back end can add up over its partitions.
"""

from __future__ import annotations

import functools

import numpy as np

from symalloc.numeric.methods.several.responses import SCALING_ROWS, ProximalResponses, RoundSettings
from symalloc.numeric.passes.best_responses import SUMMARY
from symalloc.numeric.passes.user_groups import by_class
from symalloc.numeric.passes.users import LocalUsers, count_pass
from symalloc.runtime.lanes import Array


class UsersUnderSeveral(LocalUsers):
    """These users pay their class's price for their amounts, and each capacity's price for their own uses."""

    responses_type = ProximalResponses
    parts: list[ProximalResponses]  # type: ignore[assignment]
    capacity_count: int

    def slope_sums(self) -> Array:
        """Return two lines, which sum each capacity's affine uses: the magnitudes of the slopes, and the intercepts."""
        slope_sums, intercepts = sums = np.zeros((2, self.capacity_count))
        for user_group in self.user_groups:
            uses = user_group.uses
            stride = 1 + uses.count // SCALING_ROWS
            slope_sums[uses.affine_index] += stride * uses.abs_slopes[:, ::stride].sum(axis=1)
            intercepts += uses.intercepts
        return sums

    def scaling_sums(self, typical_amount: float) -> tuple[Array, Array]:
        """Return the sums from which the scaling is guessed, with each amount y ranging over max(|y|, typical_amount).

        The first array has three lines over the classes: the sums of the amounts, of their ranges, and of the fees'
        ranges. The second has two over the capacities: the range of the use, and the inner product of its slopes with
        the fees' slopes.
        """
        per_class = np.zeros((3, self.classes))
        per_capacity = np.zeros((2, self.capacity_count))
        for part in self.parts:
            class_sums, capacity_sums = part.scaling_sums(typical_amount)
            per_class += class_sums
            per_capacity += capacity_sums
        return per_class, per_capacity

    def start_round(self, settings: RoundSettings) -> tuple[Array, int]:
        """Start a round. Return the SUMMARY of the trust regions, and how many groups have proximal terms."""
        count_pass(self)
        summaries = [part.start_round(settings) for part in self.parts]
        self.summary = by_class(self.user_groups, summaries, SUMMARY, self.classes)
        return self.summary, sum(part.proximal_weights is not None for part in self.parts)

    def set_capacity_prices(self, capacity_prices: Array) -> None:
        """Have the users pay these prices for the capacities from now on."""
        for part in self.parts:
            part.set_capacity_prices(capacity_prices)

    def respond(self, class_prices: Array) -> None:
        """Find the best responses as `demand` does, but without summing them by class."""
        count_pass(self)
        for part in self.parts:
            part.respond(class_prices)

    def totals(self) -> Array:
        """Return the `Uses.totals` of the latest best responses."""
        totals = [part.user_group.uses.totals(part.amounts) for part in self.parts]
        return functools.reduce(np.add, totals) if totals else np.zeros((3, self.capacity_count))

    def curvature(self, per_class: bool) -> tuple[Array, Array]:
        """Return the sums that the dual's Hessian needs, from each user's sensitivity w and gradient of uses a.

        The first is the matrix sum(w a a'). The second has a column for each class, if `per_class`, which holds
        sum(w a) and, in the last line, sum(w).
        """
        among_users = np.zeros((self.capacity_count, self.capacity_count))
        class_sums = np.zeros((self.capacity_count + 1, self.classes if per_class else 0))
        for part in self.parts:
            part.add_curvature(among_users, class_sums if per_class else None)
        return among_users, class_sums

    def proximal_residuals(self) -> list[tuple[float, bool]]:
        """Return each group's `proximal_residual`."""
        return [part.proximal_residual() for part in self.parts]
