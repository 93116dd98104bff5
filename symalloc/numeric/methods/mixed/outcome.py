"""What a search on a coupled problem answers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from symalloc.numeric.canonical.problem import Multipliers
from symalloc.runtime.lanes import Array


class MixedOutcome(NamedTuple):
    """The best allocation that a search found, and the bound that it proved, in the canonical signs.

    With no incumbent, a `dual_bound` of -inf says that the problem is proved infeasible. A search reports that, and
    that the time ran out, here and not by an error.
    """

    incumbent: Array | None  # the users' amounts, which `CoupledProblem.judge` has found feasible
    dual_bound: float  # on the objective of every allocation, intercepts included; inf if none is known
    # The incumbent's local prices, with its whole amounts and its pieces held (see `CoupledProblem.multipliers`).
    # None, or NaN in an entry, says that they have no meaning. They are never those of the relaxation at the root.
    multipliers: Multipliers | None = None
    nodes: int = 0
    timed_out: bool = False
    rests_on_highs: bool = False  # whether some part of `dual_bound` is HiGHS's word, and not proved by us
    unbounded_rows: Sequence[int] = ()  # the users that gain without end in a problem that is feasible
    rounded_zero: float = 0.0  # the margin for rounding in `dual_bound`, which is allowed beside an objective of zero
    neglected: float = 0.0  # what the amounts that were skipped at open ends could add to `dual_bound`

    @property
    def is_infeasible(self) -> bool:
        return self.incumbent is None and self.dual_bound == -math.inf
