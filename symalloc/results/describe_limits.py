"""What a printed solution says of its limits."""

from __future__ import annotations

from typing import Any

import numpy as np

from symalloc.results.limits import LimitMargins, label_in_words
from symalloc.results.margins import Margins
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import TINY
from symalloc.symbolic.model.report import MOST_ROWS, Report, counted


def _add_each_total(report: Report, limits: LimitMargins, prices: Array) -> None:
    """Add a table with a line for each total."""
    totals = limits.totals
    owners = [totals.owner(total) for total in range(len(prices))]
    labels = [label_in_words(limit, total) for total, limit in enumerate(owners)]
    columns = {
        "limit": [limit.name for limit in owners],
        "label": labels if any(labels) else None,
        "lower": _bounds_or_blanks(totals.lower),
        # The rounding of a total is no news, least of all beside a bound of zero.
        "used": limits.used_or_bound,
        "upper": _bounds_or_blanks(totals.upper),
        "price": prices,
        "binds": np.where(limits.presses_upward, "upper", np.where(limits.binding, "lower", "")),
    }
    report.table({header: column for header, column in columns.items() if column is not None})


def _bounds_or_blanks(bounds: Array) -> list[float | str] | None:
    """Return a column of bounds with a blank for each infinite one, or None if all are."""
    return [bound if np.isfinite(bound) else "" for bound in bounds.tolist()] if np.isfinite(bounds).any() else None


def _add_each_limit(report: Report, limits: LimitMargins, prices: Array) -> None:
    """Add a table with a line for each limit. If it cannot show all, those with the largest prices come first."""
    at_upper = limits.presses_upward
    at_lower = limits.binding & ~at_upper
    lines: list[dict[str, Any]] = []
    for limit in limits.totals.limits:
        own = prices[limit.place]
        dearest = int(np.nan_to_num(np.abs(own), nan=TINY).argmax()) if own.any() else None
        lines.append(
            {
                "limit": limit.name,
                "totals": f"{len(own):,}",
                "at lower": f"{at_lower[limit.place].sum():,}",
                "at upper": f"{at_upper[limit.place].sum():,}",
                "largest price": 0.0 if dearest is None else own[dearest],
                "for": "" if dearest is None else label_in_words(limit, limit.place.start + dearest),
            }
        )
    if len(lines) > MOST_ROWS:
        lines.sort(key=lambda line: -np.nan_to_num(abs(line["largest price"])))
    report.table({header: [line[header] for line in lines] for header in lines[0]})


def add_limits(report: Report, margins: Margins) -> None:
    """Add which limits bind: total by total if there are few, and otherwise limit by limit."""
    limits = margins.limits
    prices = margins.stated(limits.prices)
    binding = int(limits.binding.sum())
    report.sentence(
        f"Of {counted(len(prices), 'total')} in {counted(len(limits.totals.limits), 'limit')}, "
        f"{binding:,} bind{'s' * (binding == 1)}. A price is the derivative in the bound that holds."
    )
    add_table = _add_each_total if 0 < len(prices) <= MOST_ROWS else _add_each_limit
    add_table(report, limits, prices)
