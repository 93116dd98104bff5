"""An allocation, with its prices and its certificate."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from symalloc.codegen.source import Model
from symalloc.data.dataset import Dataset
from symalloc.data.replacing import Pending, built
from symalloc.data.schema import by_name
from symalloc.presolve.result import Result
from symalloc.results.describe import describe_solution
from symalloc.results.frames import to_frames
from symalloc.results.gradients import gradient
from symalloc.results.marginal import marginal_allocation
from symalloc.results.margins import Margins
from symalloc.results.plots import plot_solution
from symalloc.runtime.lanes import Array
from symalloc.runtime.scratch import scratch

if TYPE_CHECKING:
    import matplotlib.figure
    import pandas


class Stats(dict[str, Any]):
    """`iterations` (capacity prices tried), `passes` (over the users), `nodes` (0 without branching) and `seconds`."""

    def __getattr__(self, name: str) -> Any:
        if name in self:
            return self[name]
        raise AttributeError(name)


def _copy_of(amounts: Array) -> Array:
    copied = scratch(len(amounts))
    copied[:] = amounts
    return copied


class Solution:
    """Made by `solve`.

    `y` and `x` are the users' and the classes' amounts, in the caller's row order. `gap` bounds
    how far `objective` is from the best possible, provided that `certified` is true. The arrays are the
    caller's to change: nothing else is worked out from them.
    """

    def __init__(
        self, result: Result, data: Dataset | Pending, model: Model, method: str, backend: str, stats: Stats
    ) -> None:
        self._result, self._data, self._model = result, data, model
        form = data.form
        self.objective: float = result.stated_objective(form)
        self.capacity_used = by_name(form, result.stated_uses(form))
        self.capacity_price = by_name(form, result.stated_prices(form))
        self.gap: float = float(result.certificate.gap)
        self.certified: bool = result.unproved is None
        self.method, self.backend, self.stats = method, backend, stats

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self._result, self._data, self._model, self.method, self.backend, self.stats
        originals = {"y": self._result.y, "x": self._result.certificate.x}
        edited = {
            name: vars(self)[name]
            for name, original in originals.items()
            if name in vars(self) and type(original) is np.ndarray and not np.array_equal(vars(self)[name], original)
        }
        return Solution, arguments, edited

    @cached_property
    def y(self) -> Any:
        """Each user's amount: an array, copied when it is first read, or a Dask Series."""
        amounts = self._result.y
        return _copy_of(amounts) if type(amounts) is np.ndarray else amounts.copy()

    @cached_property
    def x(self) -> Array:
        """Each class's amount."""
        return _copy_of(self._result.certificate.x)

    @cached_property
    def _margins(self) -> Margins:
        return Margins(self._result, built(self._data), self._model)

    @cached_property
    def class_labels(self) -> list[Any]:
        """The label of each class, in the order of `x`."""
        return self._margins.labels

    @property
    def class_prices(self) -> Array:
        """Each class's cutting price: its users take more while their marginal fee is above it, or their cost below."""
        return self._margins.stated(self._margins.classes.prices)

    def gradient(self, name: Any, table: str | None = None) -> Any:
        """d(objective)/d(that column), one entry a row; a float for a parameter.

        `table` ("users", "classes" or "parameters") is needed where several hold the name.
        """
        return gradient(self._margins, getattr(name, "name", name), table)

    @cached_property
    def marginal_allocation(self) -> Any:
        """dy/d(capacity): where one more unit would go. With named capacities, a dict of such arrays."""
        return marginal_allocation(self._margins)

    def to_frames(self) -> tuple[pandas.DataFrame, pandas.DataFrame]:
        """The pandas tables (users, classes), with each amount, its value, its marginal value and its active bound."""
        return to_frames(self._margins)

    def plot(self) -> matplotlib.figure.Figure:
        """Demand against marginal cost for the classes, and the allocation."""
        return plot_solution(self._margins)

    def __repr__(self) -> str:
        return describe_solution(self._margins, self.method).text()

    def _repr_html_(self) -> str:
        return describe_solution(self._margins, self.method).html()
