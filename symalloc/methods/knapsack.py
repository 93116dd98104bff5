"""One user in each class: the nonlinear knapsack, which needs only the search on the capacity price.

This is a short cut for the strictly curved case. Wherever it meets a tie, a pole or a limit, it
hands its price to the general method.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from symalloc.methods.capacity import CapacitySearch
from symalloc.methods.certificate import FEASIBLE, Certificate
from symalloc.methods.driver import Answer
from symalloc.methods.market import Reply, price_of
from symalloc.runtime.backend import Backend
from symalloc.runtime.blocks import Block
from symalloc.runtime.lanes import EPS, HUGE, TINY, Array
from symalloc.runtime.singles import SINGLES

FEWEST_CLASSES = 200
PATIENCE = 40  # prices
SINGLES_IN_RUN = 4096
_NO_OUTCOME = np.empty(0)


class _NotSmooth(Exception):
    pass


class Knapsack:
    def __init__(
        self, blocks: list[Block], bounds: tuple[Any, Any], capacity: float, equal: bool, backend: Backend
    ) -> None:
        self.capacity, self.equal, self.backend, self.passes = capacity, equal, backend, 0
        count = blocks[0].count
        cuts = np.append(np.arange(0, count, SINGLES_IN_RUN), count)
        self.run, self.sums = backend.over_runs(cuts), np.zeros(len(cuts) - 1, SINGLES)
        self.columns = (bounds, *(block.columns for block in blocks))
        self.amounts, self.price = np.zeros(count), 0.0

    def _total(self, field: str) -> float:
        return float(self.sums[field].sum())

    def reply(self, price: float, target: float | None, span: float) -> Reply:
        self.passes, self.price = self.passes + 1, price
        self.run(self.backend.functions["single_demand"], self.sums, price, *self.columns, self.amounts)
        used, slope, magnitude = map(self._total, ("used", "slope", "magnitude"))
        if used != used or self.passes > PATIENCE:
            raise _NotSmooth
        return Reply(
            price, True, _NO_OUTCOME, used, slope, magnitude, 0.0, 0.0, math.inf, math.inf, -math.inf, -math.inf
        )

    def typical_price(self, reply: Reply) -> float:
        return price_of(self._total("fees"), self._total("steepness"))

    def solve(self, tol: float, start: float) -> Answer | None:
        """The answer, with amounts in the order of the classes; None if the general method must take over."""
        try:
            bracket = CapacitySearch(self, self, min(max(tol, 1e-14), 1e-9) ** 0.85, lambda: None).run(start)
            if bracket.over is not bracket.under:
                return None
            if bracket.price != self.price:
                self.reply(bracket.price, None, 0.0)
        except _NotSmooth:
            return None
        prices: Array = np.empty(len(self.amounts))
        certificate = self._certify(bracket.price, prices)
        sound = certificate.scale < math.inf and self._total("size") < HUGE and certificate.drift <= 0.1 * tol
        if not (sound and certificate.meets(tol) and certificate.violation <= 0.1 * min(tol, FEASIBLE)):
            return None
        return Answer(self.amounts.copy(), prices, bracket.price, certificate, bracket.iterations, True)

    def _certify(self, price: float, prices: Array) -> Certificate:
        self.passes += 1
        self.run(self.backend.functions["single_audit"], self.sums, price, *self.columns, self.amounts, prices)
        used, usage, value, scale, gap, turnover = map(
            self._total, ("used", "magnitude", "value", "scale", "gap", "turnover")
        )
        over = abs(used - self.capacity) if self.equal or price else max(used - self.capacity, 0.0)
        gap += price * (self.capacity - used) if price else 0.0
        rounding, drift = (
            256 * EPS * (turnover + abs(price) * usage),
            self._total("drift") / (self._total("size") + TINY),
        )
        return Certificate(self.amounts, None, value, used, gap, scale, rounding, over / max(usage, TINY), drift)
