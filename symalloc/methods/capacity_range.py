"""The range of capacities that the bounds allow, and whether a problem's capacity is at an end of it or beyond."""

from __future__ import annotations

import math

import numpy as np

from symalloc.canonical.problem import Instance
from symalloc.data.rows import amount
from symalloc.data.schema import Form
from symalloc.errors import InfeasibleError
from symalloc.methods.bs import solve_bs
from symalloc.methods.limits import Limit, endless, extreme_use, has_slack
from symalloc.methods.market import Start
from symalloc.methods.priced import without_capacity
from symalloc.runtime.tolerances import FEASIBLE, ROUNDING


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
