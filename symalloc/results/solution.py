"""An allocation, with its prices and its certificate."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from symalloc.codegen.source import Model
from symalloc.data.dataset import Dataset
from symalloc.errors import InputError
from symalloc.methods.engine import Result
from symalloc.results.margins import ClassMargins, UserMargins
from symalloc.runtime.lanes import Array

if TYPE_CHECKING:
    import matplotlib.figure
    import pandas


class Stats(dict[str, Any]):
    """`iterations` (capacity prices tried), `passes` (over the users) and `seconds`, as keys or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name in self:
            return self[name]
        raise AttributeError(name)


class Solution:
    """Made by `solve`.

    `y` and `x` are the users' and the classes' amounts, in the caller's row order. `gap` bounds
    how far `objective` is from the best possible, provided that `certified` is true.
    """

    def __init__(self, result: Result, data: Dataset, model: Model, method: str, backend: str, stats: Stats) -> None:
        self._result, self._data, self._model = result, data, model
        certificate = result.answer.certificate
        self.y: Any = result.answer.y
        self.x: Array = certificate.x.copy()
        self.objective: float = certificate.objective
        self.capacity_used: float = certificate.used
        self.capacity_price: float = float(result.answer.capacity_price)
        self.gap: float = float(certificate.gap)
        self.certified: bool = result.doubt is None
        self.method, self.backend, self.stats = method, backend, stats

    def __reduce__(self) -> tuple[Any, ...]:
        return Solution, (self._result, self._data, self._model, self.method, self.backend, self.stats)

    @cached_property
    def _classes(self) -> ClassMargins:
        return ClassMargins(self._result, self._data, self._model)

    @cached_property
    def _users(self) -> UserMargins:
        if type(self.y) is not np.ndarray:
            raise InputError(
                "This needs the users in memory, and they are a Dask DataFrame. "
                "Work with `y`, or solve `users.compute()`."
            )
        return UserMargins(self.y, self._data, self._model, self._classes)

    @cached_property
    def class_labels(self) -> list[Any]:
        """The label of each class, in the order of `x`."""
        return list(self._data.labels) if self._data.labels.dtype.kind in "mM" else self._data.labels.tolist()

    @property
    def class_prices(self) -> Array:
        """Each class's cutting price: its users take more while their marginal fee is above it."""
        return self._classes.prices

    def gradient(self, name: Any, table: str | None = None) -> Any:
        """d(objective)/d(that column), one entry a row; a float for a parameter.

        `table` ("users", "classes" or "parameters") is needed where several hold the name.
        """
        from symalloc.results.gradients import gradient

        return gradient(self, getattr(name, "name", name), table)

    @cached_property
    def marginal_allocation(self) -> Array:
        """dy/d(capacity): where one more unit would go."""
        from symalloc.results.marginal import marginal_allocation

        return marginal_allocation(self._users, self._classes, self._data.equal)

    def to_frames(self) -> tuple[pandas.DataFrame, pandas.DataFrame]:
        """The pandas tables (users, classes), with each amount, its value, its marginal value and its active bound."""
        from symalloc.results.frames import to_frames

        return to_frames(self)

    def plot(self) -> matplotlib.figure.Figure:
        """Demand against marginal cost for the classes, and the allocation."""
        from symalloc.results.plots import plot_solution

        return plot_solution(self)

    def __repr__(self) -> str:
        from symalloc.results.describe import describe_solution

        return describe_solution(self).text()

    def _repr_html_(self) -> str:
        from symalloc.results.describe import describe_solution

        return describe_solution(self).html()
