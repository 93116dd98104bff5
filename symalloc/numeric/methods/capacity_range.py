"""The range of capacities that the bounds allow, and whether a problem's capacity is at an end of it or beyond."""

from __future__ import annotations

import math

import numpy as np

from symalloc.data.rows import format_amount
from symalloc.data.schema import Form
from symalloc.errors import InfeasibleError
from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.bs import solve_bs
from symalloc.numeric.methods.extreme_use import ExtremeUse, endless, extreme_use, has_slack
from symalloc.numeric.methods.own_uses import without_capacity
from symalloc.numeric.methods.subproblem import Start
from symalloc.runtime.tolerances import FEASIBLE, ROUNDING


def _extreme(instance: Instance, side: float) -> ExtremeUse:
    """Return the least use that the bounds allow if `side` is 1, and the most if it is -1.

    Where users have their own use, that is an allocation problem too: one with no fees and no costs.
    """
    users = instance.users
    classes = instance.classes
    if not classes.has_own_use:
        return extreme_use(instance, side, users.summary["span"])
    users.charge(side, 0.0)
    x, prices, _, _ = solve_bs(without_capacity(instance._replace(classes=classes._replace(mu=classes.phi))), Start())
    usage = users.usage(prices)
    summary = users.charge(1.0)
    # Users who are all at the bound that they want need no price from their class to stay there.
    prices = np.where(np.where(prices > 0.0, x >= summary["upper_sum"], x <= summary["lower_sum"]), 0.0, prices)
    x_min, x_max = (np.where(prices == 0.0, bound, x) for bound in (classes.x_min, classes.x_max))
    magnitude = max(float(usage["magnitude"].sum()), abs(instance.capacity))
    return ExtremeUse(side, x_min, x_max, float(usage["used"].sum()), magnitude, prices)


def capacity_range(instance: Instance, form: Form) -> tuple[float, float]:
    """Return the least and the largest feasible capacity, in the user's own sign."""
    least = endless(_extreme(instance, 1.0).use)
    most = endless(_extreme(instance, -1.0).use) if instance.is_equality else math.inf
    return (least, most) if form.use_sign > 0 else (-most, 0.0 - least)


def limit_reached(instance: Instance, form: Form) -> ExtremeUse | None:
    """Return the extreme use that the capacity equals, if any. Raise InfeasibleError if it lies beyond one."""
    if has_slack(instance):
        return None
    for side in (1.0, -1.0) if instance.is_equality else (1.0,):
        limit = _extreme(instance, side)
        miss = side * (limit.use - instance.capacity)
        if miss > FEASIBLE * limit.magnitude or miss == math.inf:
            least, most = capacity_range(instance, form)
            if side * form.use_sign > 0:
                fault = f"use at least {format_amount(least)}. Raise the capacity, or widen the bounds"
            else:
                remedy = "use sense='<='" if instance.is_equality else "widen the bounds"
                fault = f"allow at most {format_amount(most)} to be used. Lower it, or {remedy}"
            stated = format_amount(form.use_sign * instance.capacity + 0.0)
            raise InfeasibleError(f"The capacity is {stated}, but the bounds {fault}.", (least, most), names=form.names)
        if miss >= -ROUNDING * limit.magnitude > -math.inf:
            return limit
    return None
