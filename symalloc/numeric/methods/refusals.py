"""The errors for a problem that has no best allocation, in the user's terms."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.data.rows import format_amount
from symalloc.errors import InfeasibleError, UnboundedError
from symalloc.runtime.lanes import Array

MOST_ROWS_NAMED = 8  # in one message


def listed(rows: Sequence[Hashable]) -> str:
    """Return the first few rows as text, such as "row 2" or "rows 0, 3"."""
    more = ", ..." if len(rows) > MOST_ROWS_NAMED else ""
    return f"{'row' if len(rows) == 1 else 'rows'} {', '.join(map(repr, rows[:MOST_ROWS_NAMED]))}{more}"


def unbounded(rows: Sequence[Hashable]) -> UnboundedError:
    """Return the error that names the users who gain without end."""
    return UnboundedError(
        f"No finite allocation is best: in {listed(rows)} of users, the objective keeps improving as the amount "
        "moves without end, and neither the capacity nor a cost stops it. Bound those users, or their class.",
        rows,
    )


def in_conflict(data: Dataset, chosen: Array) -> InfeasibleError:
    """Return the error that names the `chosen` capacities, which cannot hold together."""
    form = data.form
    places = np.flatnonzero(chosen)
    limits = [f"{form.names[k]!r} ({form.senses[k]} {format_amount(data.capacities[k])})" for k in places[:12]]
    what = (
        f"capacity {limits[0]} cannot hold"
        if len(places) == 1
        else f"capacities {', '.join(limits)}{', ...' * (len(places) > 12)} cannot hold together"
    )
    remedy = f"Ease {'it' if len(places) == 1 else 'one of them'}, or widen the bounds."
    return InfeasibleError(f"The {what} within the bounds. {remedy}", names=[form.names[k] for k in places])
