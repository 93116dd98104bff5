"""The totals of the limits at an allocation: the records that the user reads, and which totals bind."""

from __future__ import annotations

import copy
import datetime
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.data.schema import Source
from symalloc.data.totals import LimitTotals, NamedLimit, prices_of_totals
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FEASIBLE, ROUGH, SETTLED
from symalloc.symbolic.model.report import Report, counted


def limit_label_columns(data: Dataset) -> list[Source]:
    """Return the columns whose labels and steps tell the limits' totals apart."""
    return [Source("users", header) for header in data.limit_labels]


def label_headers(limit: NamedLimit) -> tuple[Hashable, ...]:
    """Return the header of each part of a limit's labels."""
    if limit.is_matrix:
        return ("line",)
    return limit.by if limit.along is None else (*limit.by, limit.along)


def label_in_words(limit: NamedLimit, total: int) -> str:
    """Return the label of a total, which is given by its place among all. It is empty if all users are one group."""
    label = limit.labels[total - limit.place.start]
    parts = label if len(label_headers(limit)) > 1 else (label,)
    return ", ".join(_part_in_words(part) for part, _ in zip(parts, label_headers(limit), strict=False))


def _part_in_words(part: Any) -> str:
    """A time is given as a local clock shows it, without the zeros at its end."""
    if isinstance(part, np.datetime64):
        return str(np.datetime_as_string(part, unit="auto")).replace("T", " ")
    if isinstance(part, datetime.datetime):
        return str(part.replace(tzinfo=None)).removesuffix(" 00:00:00").removesuffix(":00")
    return f"{part:.12g}" if isinstance(part, float) else str(part)


class LimitUse:
    """One limit at an allocation. `labels` and `used` have an entry for each total, in sorted order."""

    def __init__(self, limit: NamedLimit, used: Array) -> None:
        self._limit = limit
        self.used = used[limit.place] + 0.0

    @cached_property
    def labels(self) -> list[Any]:
        """The label of each total. That of several columns is a tuple, in which any step comes last."""
        return list(self._limit.labels)

    def _figures(self) -> dict[str, Array]:
        return {"used": self.used}

    def _report(self) -> Report:
        limit = self._limit
        report = Report(f"Limit {limit.name!r}: {counted(len(self.used), 'total')}")
        headers = ", ".join(map(str, label_headers(limit)))
        figures = self._figures()
        labels = {f"{headers} (label)" if headers in figures else headers: _LabelsInWords(limit)} if headers else {}
        report.table(labels | figures)
        return report

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


class PricedLimit(LimitUse):
    """One limit in a solution. `price` is the derivative of the objective in whichever bound holds, or 0."""

    def __init__(self, limit: NamedLimit, used: Array, prices: Array) -> None:
        super().__init__(limit, used)
        self.price = prices[limit.place] + 0.0

    def _figures(self) -> dict[str, Array]:
        return {"used": self.used, "price": self.price}


class _LabelsInWords:
    """A table's column of labels, of which only those that are shown are put into words."""

    def __init__(self, limit: NamedLimit) -> None:
        self.limit = limit

    def __len__(self) -> int:
        return len(self.limit.labels)

    def __getitem__(self, place: int) -> str:
        return label_in_words(self.limit, self.limit.place.start + place)


class LimitMargins:
    """The totals of a solution, with their multipliers in the canonical signs and the bounds that they have reached."""

    def __init__(self, totals: LimitTotals, y: Array, step_prices: Array) -> None:
        self.totals = totals
        self.step_prices = step_prices
        self.prices = prices_of_totals(step_prices, totals.continues)
        self.used, sizes = totals.used(y)
        # Under BB a step price may be NaN for the sake of a later total. One with ample slack has no price of its own.
        has_slack = np.minimum(self.used - totals.lower, totals.upper - self.used) > ROUGH * sizes
        self.prices[np.isnan(self.prices) & has_slack] = 0.0
        # The magnitude summed in a long running total dwarfs the total, so only its rounding counts.
        reach = FEASIBLE * (totals.abs_steps() @ np.abs(y) + np.abs(self.used)) + SETTLED * sizes
        is_equality = totals.lower == totals.upper
        self.at_lower = is_equality | (self.prices < 0.0) | (self.used - totals.lower <= reach)
        self.at_upper = is_equality | (self.prices > 0.0) | (totals.upper - self.used <= reach)

    @property
    def binding(self) -> Array:
        return self.at_lower | self.at_upper

    def with_prices_only(self) -> LimitMargins:
        """Return the same totals, of which those whose price is NaN do not count as binding."""
        other = copy.copy(self)
        other.at_lower = self.at_lower & ~np.isnan(self.prices)
        other.at_upper = self.at_upper & ~np.isnan(self.prices)
        return other

    @property
    def presses_upward(self) -> Array:
        """Whether a total binds at its upper bound. Of two equal bounds, the one that it presses on binds."""
        return self.at_upper & ~(self.prices < 0.0)

    @property
    def used_or_bound(self) -> Array:
        """Each total, or its bound where that binds."""
        return np.where(self.presses_upward, self.totals.upper, np.where(self.binding, self.totals.lower, self.used))
