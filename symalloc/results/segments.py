"""The binding totals of a solution, as constraints that are as sparse as the limits' steps.

A segment is the run of steps that ends at a binding total, and starts after the last such total of the same chain.
Outside running totals it is the total itself. All the steps of a segment have one step price.
"""

from __future__ import annotations

import numpy as np

from symalloc.results.active_set import Placement
from symalloc.results.limits import LimitMargins
from symalloc.runtime.lanes import Array


class Segments:
    """`steps` marks each segment's steps, and `uses` has each user's coefficient in it.

    `differences` takes the binding totals to their segments. Its transpose takes the segments' prices to the totals'.
    """

    def __init__(self, limits: LimitMargins) -> None:
        from scipy import sparse

        totals = limits.totals
        self.ends = np.flatnonzero(limits.binding)
        self.count = len(self.ends)
        self.at_lower = limits.at_lower[self.ends]
        self.at_upper = limits.at_upper[self.ends]

        chains = np.cumsum(~totals.continues)
        next_end = np.searchsorted(self.ends, np.arange(len(chains)))
        inside = np.flatnonzero(np.append(chains[self.ends], -1)[next_end] == chains)
        self.steps = sparse.csr_array((np.ones(len(inside)), (next_end[inside], inside)), (self.count, len(chains)))
        self.uses = self.steps @ totals.steps

        follows = np.flatnonzero(np.diff(chains[self.ends]) == 0)
        before = sparse.csr_array((np.ones(len(follows)), (follows + 1, follows)), (self.count, self.count))
        self.differences = sparse.csr_array(sparse.identity(self.count)) - before

    def prices_of_totals(self, users: Placement) -> Array:
        """Return the prices of the binding totals, at the multipliers that these users face."""
        return self.differences.T @ users.multipliers.steps[self.ends]

    def is_felt(self, users: Placement) -> Array:
        """Return whether each binding total's price is more than a rounding to some user in its segment."""
        prices = np.abs(self.prices_of_totals(users))
        entries = self.uses.tocoo()
        felt = prices[entries.row] * np.abs(entries.data) > users.tolerance[entries.col]
        has_no_users = np.diff(self.uses.indptr) == 0
        return (np.bincount(entries.row, felt, self.count) > 0) | (has_no_users & (prices > 0.0))
