"""Answers that are not finite, as errors in the user's terms."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np

from symalloc.certificate.users import held_rows
from symalloc.data.dataset import Dataset
from symalloc.data.rows import amount
from symalloc.data.schema import Form
from symalloc.engine.extremes import capacity_range
from symalloc.errors import InfeasibleError, UnboundedError
from symalloc.methods.market import Instance
from symalloc.methods.recovery import Answer
from symalloc.passes.cohorts import Holdings
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE

MOST_LISTED = 10_000


def listed(rows: Sequence[Hashable]) -> str:
    return ", ".join(map(repr, rows[:8])) + ", ..." * (len(rows) > 8)


def _runaways(holdings: Holdings) -> list[Hashable]:
    found = {}
    for cohort, held in held_rows(holdings, 0.0):
        rows = cohort.block.rows
        for k in np.flatnonzero(np.abs(held.y) >= HUGE)[:MOST_LISTED]:
            found[int(k if rows.positions is None else rows.positions[k])] = rows.named(k)
    return [found[position] for position in sorted(found)]


def _at_poles(holdings: Holdings) -> list[tuple[int, int, Hashable]]:
    """The class, the place in its block and the row of some users whose value is infinite."""
    found = []
    for cohort, held in held_rows(holdings, 0.0):
        block = cohort.block
        y = np.clip(held.y, *block.bounds())
        block.refuse_unreal(y)
        poles = np.flatnonzero(np.isinf(block.measure(y)["value"]))
        found += [(int(cohort.codes[k]), int(k), block.rows.named(k)) for k in poles[:1]]
    return found


def unbounded(rows: Sequence[Hashable]) -> UnboundedError:
    return UnboundedError(
        f"No finite allocation is best: the users in rows {listed(rows)} keep gaining as their amounts grow, "
        "and neither the capacity nor a cost stops them. Bound them, or their class.",
        rows,
    )


def in_conflict(data: Dataset, chosen: Array) -> InfeasibleError:
    form, places = data.form, np.flatnonzero(chosen)
    limits = [f"{form.names[k]!r} ({form.senses[k]} {amount(data.capacities[k])})" for k in places[:12]]
    what = (
        f"capacity {limits[0]} cannot hold"
        if len(places) == 1
        else f"capacities {', '.join(limits)}{', ...' * (len(places) > 12)} cannot hold together"
    )
    remedy = f"Ease {'it' if len(places) == 1 else 'one of them'}, or widen the bounds."
    return InfeasibleError(f"The {what} within the bounds. {remedy}", names=[form.names[k] for k in places])


def refuse_endless(instance: Instance, answer: Answer, form: Form, merged: bool = False) -> None:
    """Where the instance has `merged` each class with its one user, the users are in the order of the classes."""
    certificate, users = answer.certificate, instance.users
    if certificate.largest >= HUGE:
        raise unbounded(users.inspect(_runaways))
    if not math.isfinite(certificate.objective):
        costs = instance.classes.mu.at(np.clip(certificate.x, instance.classes.floor, instance.classes.ceiling))[
            "value"
        ]
        held = {place if merged else owner: f"user in row {row!r}" for owner, place, row in users.inspect(_at_poles)}
        held |= {row: f"class in row {row}" for row in np.flatnonzero(np.isinf(costs)).tolist()}
        if held:
            raise InfeasibleError(
                f"No allocation has a finite objective: the bounds and the capacity hold the {held[min(held)]} "
                "at a pole such as log(0). Ease the capacity or widen the bounds.",
                None if merged or form.uses else capacity_range(instance, form),
                min(held),
            )
