"""Finite bounds that the capacity implies. A proof that fails on an endless range often holds within them."""

from __future__ import annotations

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.engine.assembly import Assembly
from symalloc.engine.class_ranges import class_bounds
from symalloc.methods.limits import totals_that_fit
from symalloc.methods.market import Instance
from symalloc.passes.costs import Classes, Function
from symalloc.runtime.lanes import Array, Cells
from symalloc.runtime.tolerances import FAR, HUGE, ROUGH


def _with_margin(own: tuple[Cells, Cells], low: Array, high: Array) -> tuple[Array, Array]:
    """The implied bounds keep a margin, so that they never bind, and so change no price."""
    margin = np.where(high - low < HUGE, 0.25 * (high - low) + ROUGH * (np.abs(low) + np.abs(high)), 0.0)
    below, above = (np.where(margin > 0.0, margin, np.abs(end) + 1.0) for end in (low, high))
    return np.fmax(own[0], np.where(low > -HUGE, low - below, -FAR)), np.fmin(
        own[1], np.where(high < HUGE, high + above, FAR)
    )


def with_implied_bounds(assembly: Assembly, instance: Instance) -> Dataset | None:
    """The same problem, with the same feasible allocations. None if no bound gets narrower."""
    data, survey, classes = assembly.data, instance.users.survey, instance.classes
    lower, upper = (data.bound("users", name).full(data.count) for name in ("lower", "upper"))
    (low, high), fitting = (classes.floor, classes.ceiling), (lower, upper)
    if assembly.phi_is_proved and classes.priced:  # each user then stands to the capacity as a class does
        use = Function(assembly.blocks["phi"], data.count, assembly.backend)
        fitting = totals_that_fit(instance._replace(classes=Classes(use, use, *np.nan_to_num(fitting))), 0.0)
    elif assembly.phi_is_proved:
        low, high = totals_that_fit(instance, survey["span"])
    codes = np.maximum(data.codes, 0)
    # A user can take what its class may, less the least that the others take; and the other way round.
    most = np.where(survey["floor"] > -HUGE, high - survey["floor"] + ROUGH * survey["span"], FAR)[codes]
    least = np.where(survey["ceiling"] < HUGE, survey["ceiling"] - low + ROUGH * np.abs(survey["ceiling"]), FAR)[codes]
    alone = (np.bincount(codes, minlength=len(low)) == 1)[codes]
    first = np.where(alone, low[codes], np.fmax(lower, np.where(least < HUGE, upper - least, -FAR)))
    last = np.where(alone, high[codes], np.fmin(upper, np.where(most < HUGE, lower + most, FAR)))
    first, last = np.fmax(first, fitting[0]), np.fmin(last, fitting[1])
    users = _with_margin((lower, upper), first, np.maximum(first, last))
    if not ((users[0] > lower) | (users[1] < upper)).any() or (low > high).any():
        return None
    if classes.priced:  # their users' bounds narrow them
        return data.with_bounds("users", *users)
    return data.with_bounds("users", *users).with_bounds("classes", *_with_margin(class_bounds(data), low, high))
