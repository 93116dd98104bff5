"""The errors for a problem that has no best allocation, in the user's terms."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.data.row_names import name_of_row
from symalloc.data.rows import format_amount
from symalloc.data.tables import shown
from symalloc.data.totals import LimitTotals
from symalloc.errors import InfeasibleError, UnboundedError
from symalloc.runtime.lanes import Array

MOST_ROWS_NAMED = 8  # in one message
MOST_CAPACITIES_NAMED = 12
MOST_GROUPS_NAMED = 4  # of each limit, and of the classes


def listed(rows: Sequence[Hashable]) -> str:
    """Return the first few rows as text, such as "row 2" or "rows 0, 3"."""
    more = ", ..." if len(rows) > MOST_ROWS_NAMED else ""
    return f"{'row' if len(rows) == 1 else 'rows'} {', '.join(map(repr, rows[:MOST_ROWS_NAMED]))}{more}"


def unbounded(rows: Sequence[Hashable]) -> UnboundedError:
    """Return the error that names the users who gain without end."""
    return UnboundedError(
        f"No finite allocation is best: in {listed(rows)} of users, the objective keeps improving as the amount "
        "moves without end, and no constraint or cost stops it. Give those users finite bounds.",
        rows,
    )


def unbounded_at(data: Dataset, positions: Iterable[int]) -> UnboundedError:
    """Return that error for the users at these positions in their table."""
    return unbounded([name_of_row(int(position), data.row_names("users")) for position in positions])


def _first_few(described: list[str], count: int, what: str) -> list[str]:
    return described if len(described) == count else [*described, f"{count - len(described):,} more {what}"]


def _described_total(totals: LimitTotals, total: int, price: float) -> str:
    """Return a total's name with the bound that the sign of its price selects. A price of NaN selects both."""
    lower = totals.lower[total]
    upper = totals.upper[total]
    if np.isnan(price) and lower < upper:
        return f"{totals.described(total)} (from {format_amount(lower)} to {format_amount(upper)})"
    sense = "==" if lower == upper else "<=" if price > 0.0 else ">="
    return f"{totals.described(total)} ({sense} {format_amount(upper if price > 0.0 else lower)})"


def in_conflict(
    data: Dataset,
    capacities: Array,
    total_prices: Array | None = None,
    class_bounds: Sequence[tuple[int, str, float]] = (),
    cause: str = "",
) -> InfeasibleError:
    """Return the error that names the constraints which cannot hold together.

    They are the `capacities` with these indices, the totals that have a price, and some bounds of classes, each of
    which is a row, a sense and a value. `cause` is a further sentence, on why they cannot.
    """
    form = data.form
    names = [form.names[k] for k in capacities] if form.names else []
    bounds = [f"({form.senses[k]} {format_amount(data.capacities[k])})" for k in capacities[:MOST_CAPACITIES_NAMED]]
    described = [f"{name!r} {bound}" for name, bound in zip(names, bounds, strict=False)] or bounds
    kinds = [("capacity", "capacities", _first_few(described, len(capacities), "capacities"))]

    described = []
    if data.totals is not None and total_prices is not None:
        for limit in data.totals.limits:
            priced = limit.place.start + np.flatnonzero(total_prices[limit.place])
            first = [_described_total(data.totals, total, total_prices[total]) for total in priced[:MOST_GROUPS_NAMED]]
            described += _first_few(first, len(priced), f"of {limit.name!r}")
            names += [limit.name] if first else []
    kinds.append(("limit", "limits", described))

    first_bounds = class_bounds[:MOST_GROUPS_NAMED]
    described = [f"{shown(data.labels[row])} ({sense} {format_amount(bound)})" for row, sense, bound in first_bounds]
    kinds.append(("bound of class", "bounds of classes", _first_few(described, len(class_bounds), "classes")))

    phrases = [f"{one if len(items) == 1 else many} {', '.join(items)}" for one, many, items in kinds if items]
    is_alone = sum(len(items) for _, _, items in kinds) == 1
    fault = "cannot hold" if is_alone else "cannot hold together"
    remedy = f"Ease {'it' if is_alone else 'one of them'}, or widen the bounds."
    return InfeasibleError(f"The {' and the '.join(phrases)} {fault} within the bounds.{cause} {remedy}", names=names)
