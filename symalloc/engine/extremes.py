"""Capacities at, or beyond, the least or the most that the bounds allow."""

from __future__ import annotations

import math

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.data.rows import amount
from symalloc.data.schema import Form
from symalloc.engine.assembly import Assembly
from symalloc.engine.class_ranges import class_bounds
from symalloc.errors import InfeasibleError
from symalloc.methods.bs import solve_bs
from symalloc.methods.limits import Limit, endless, extreme_use, has_slack, price_that_holds
from symalloc.methods.market import Instance, Start
from symalloc.methods.priced import without_capacity
from symalloc.methods.recovery import Answer
from symalloc.passes.costs import Function
from symalloc.passes.users import Users
from symalloc.runtime.tolerances import FAR, FEASIBLE, HUGE, ROUNDING


def _extreme(instance: Instance, side: float) -> Limit:
    """Where users have their own use, its extreme is an allocation problem too: one with no fees and no costs."""
    users, classes = instance.users, instance.classes
    if not classes.priced:
        return extreme_use(instance, side, users.survey["span"])
    users.charge(side, 0.0)
    x, prices, _, _ = solve_bs(without_capacity(instance._replace(classes=classes._replace(mu=classes.phi))), Start())
    usage = users.usage(prices)
    survey = users.charge(1.0)
    # Users who are all at the bound that they want need no price from their class to stay there.
    prices = np.where(np.where(prices > 0.0, x >= survey["ceiling"], x <= survey["floor"]), 0.0, prices)
    floor, ceiling = (np.where(prices == 0.0, bound, x) for bound in (classes.floor, classes.ceiling))
    magnitude = max(float(usage["magnitude"].sum()), abs(instance.capacity))
    return Limit(side, floor, ceiling, float(usage["used"].sum()), magnitude, prices)


def capacity_range(instance: Instance, form: Form) -> tuple[float, float]:
    """In the user's own sign."""
    least, most = (
        endless(_extreme(instance, 1.0).use),
        endless(_extreme(instance, -1.0).use) if instance.equal else math.inf,
    )
    return (least, most) if form.use_sign > 0 else (-most, 0.0 - least)


def limit_reached(instance: Instance, form: Form) -> Limit | None:
    """The limit that the capacity sits on, if any. Raises InfeasibleError if it lies beyond."""
    for side in () if has_slack(instance) else (1.0, -1.0) if instance.equal else (1.0,):
        limit = _extreme(instance, side)
        miss = side * (limit.use - instance.capacity)
        if miss > FEASIBLE * limit.magnitude or miss == math.inf:
            least, most = capacity_range(instance, form)
            if side * form.use_sign > 0:
                fault = f"use at least {amount(least)}. Raise the capacity, or widen the bounds"
            else:
                remedy = "use sense='<='" if instance.equal else "widen the bounds"
                fault = f"allow at most {amount(most)} to be used. Lower it, or {remedy}"
            stated = amount(form.use_sign * instance.capacity + 0.0)
            raise InfeasibleError(f"The capacity is {stated}, but the bounds {fault}.", (least, most), names=form.names)
        if miss >= -ROUNDING * limit.magnitude > -math.inf:
            return limit
    return None


def confined(data: Dataset, instance: Instance, limit: Limit) -> Dataset:
    """Users with their own use, within the bounds on which that use is at its limit."""
    users, ends = instance.users, []
    assert limit.prices is not None
    users.charge(limit.side, 0.0)
    for lean in (1.0, -1.0):
        users.demand(limit.prices, False, lean)
        ends.append(users.amounts().copy())
    lower, upper = (
        np.where(limit.prices == 0.0, own, x) for own, x in zip(class_bounds(data), limit[1:3], strict=True)
    )
    data = data.with_bounds("users", np.minimum(*ends), np.maximum(*ends))
    return data.with_bounds("classes", lower.clip(-FAR, HUGE), upper.clip(-HUGE, FAR))


def priced_at_limit(assembly: Assembly, instance: Instance, limit: Limit, answer: Answer, users: Users) -> Answer:
    """The answer of the problem without a capacity, with the multiplier at which no row wants to leave it."""
    classes, side, prices = instance.classes, limit.side, answer.prices
    x = np.clip(answer.certificate.x, limit.floor, limit.ceiling)
    mu, phi, own = classes.mu.at(x), classes.phi.at(x), 0.0 if limit.prices is None else limit.prices
    gains, uses = (prices - mu["left"], prices - mu["right"]), (side * phi["left"] - own, side * phi["right"] - own)
    price = price_that_holds(x, (classes.floor, classes.ceiling), gains, uses, phi["bend"], prices)
    if limit.prices is None:
        return answer._replace(price=side * price + 0.0)
    data, codes, y = assembly.data, np.maximum(assembly.data.codes, 0), users.amounts()
    fee, use = (Function(assembly.blocks[role], data.count, assembly.backend).at(y) for role in ("eta", "phi"))
    gains = fee["left"] - prices[codes], fee["right"] - prices[codes]
    uses = side * use["left"] + limit.prices[codes], side * use["right"] + limit.prices[codes]
    bounds = data.bound("users", "lower").full(data.count), data.bound("users", "upper").full(data.count)
    price = max(price, price_that_holds(y, bounds, gains, uses, use["bend"], fee["left"]))
    return answer._replace(
        price=side * price + 0.0, prices=prices + np.where(limit.prices == 0.0, 0.0, price * limit.prices)
    )
