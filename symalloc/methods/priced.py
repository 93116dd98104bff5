"""Users who pay the capacity price themselves, for their own use. That is the case with one user in each class."""

from __future__ import annotations

import numpy as np

from symalloc.methods.capacity import Bracket, CapacitySearch
from symalloc.methods.market import OUTCOME, Hurry, Instance, Reply, Start, reply_of
from symalloc.methods.recovery import Answer, first_share, fit_capacity, judged
from symalloc.methods.sampling import sampled
from symalloc.runtime.tolerances import ROUGH


def solve_priced(instance: Instance, start: Start, tol: float) -> Answer:
    sample = sampled(instance) if start.price == 0.0 else None
    price = start.price if sample is None else CapacitySearch(sample, PriceTakers(sample), ROUGH).run(0.0).price
    market = PriceTakers(instance)
    ends = CapacitySearch(instance, market).run(price)
    if ends.over is not ends.under:
        _blend_ends(instance, market, ends)
    return judged(instance, market.prices, ends, tol)


class PriceTakers:
    def __init__(self, instance: Instance) -> None:
        self.instance, self.prices = instance, np.zeros(len(instance.classes.floor))

    def reply(self, price: float, hurry: Hurry | None) -> Reply:
        usage = self.instance.users.demand(self.prices, price).usage
        outcome = np.zeros(len(usage), OUTCOME)
        for field in ("used", "use_rate", "rise", "fall"):
            outcome[field] = usage[field]
        outcome["size"], outcome["use_slope"], outcome["scale"] = usage["magnitude"], 1.0, usage["blur"]
        return reply_of(outcome, price, self.instance.backend)


def _blend_ends(instance: Instance, market: PriceTakers, ends: Bracket) -> None:
    users, count = instance.users, len(market.prices)
    market.reply(ends.under.price, None)
    users.keep()
    market.reply(ends.over.price, None)
    share = first_share(ends, instance.capacity)
    extra = fit_capacity(instance, lambda extra: users.measure_use(share, extra))
    users.blend(np.full(count, share), np.full(count, extra))
