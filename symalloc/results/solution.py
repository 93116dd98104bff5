"""An allocation, with its prices and its certificate."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from symalloc.data.revisions import Revision
from symalloc.data.schema import by_name
from symalloc.data.tables import name_of
from symalloc.numeric.presolve.result import Result
from symalloc.results.describe import describe_solution
from symalloc.results.frames import to_frames
from symalloc.results.gradients import gradient
from symalloc.results.limits import PricedLimit
from symalloc.results.marginal import marginal_allocation
from symalloc.results.margins import Margins
from symalloc.results.plots.solutions import plot_solution
from symalloc.results.sole_capacity import SoleCapacity
from symalloc.runtime.lanes import Array
from symalloc.runtime.scratch import scratch
from symalloc.symbolic.codegen.source import Model

if TYPE_CHECKING:
    import matplotlib.figure
    import pandas


class Stats(dict[str, Any]):
    """`iterations` (capacity prices tried), `passes` (over the users), `nodes` (0 without branching) and `seconds`."""

    def __getattr__(self, name: str) -> Any:
        if name in self:
            return self[name]
        raise AttributeError(name)


class Outcome(NamedTuple):
    """A solve's result as it travels back from a worker, without the model."""

    result: Result
    revision: Revision
    sole_capacity: int | None  # the place of the capacity to which the problem was reduced, if it was
    tol: float
    method: str
    backend: str
    seconds: float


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

    def __init__(self, outcome: Outcome, model: Model, reduction: SoleCapacity | None) -> None:
        self._outcome = outcome
        self._model = model
        self._reduction = reduction
        self._result = result = outcome.result  # of the reduced problem, if there is one
        self._form = outcome.revision.original.form
        self.objective: float = result.stated_objective(self._form)
        self.gap: float = float(result.certificate.gap)
        self.certified: bool = result.unproved is None
        self.method = outcome.method
        self.backend = outcome.backend
        nodes = 0 if result.tree is None else result.tree.nodes
        self.stats = Stats(iterations=result.iterations, passes=result.passes, nodes=nodes, seconds=outcome.seconds)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self._outcome, self._model, self._reduction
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
        data = self._outcome.revision.dataset()
        result = self._result if self._reduction is None else self._reduction.invert(self._result, data, self._model)
        return Margins(result, data, self._model)

    @cached_property
    def capacity_price(self) -> Any:
        """The derivative of the objective in the capacity. With named capacities, it is a dict."""
        result = self._result
        if self._reduction is not None:
            prices = self._reduction.spread(result.capacity_prices, len(self._form.names))
            result = result._replace(capacity_prices=prices)
        return by_name(self._form, result.stated_prices(self._form))

    @cached_property
    def capacity_used(self) -> Any:
        """The sum of `phi` at `y`. With named capacities, it is a dict."""
        result = self._result if self._reduction is None else self._margins.result
        return by_name(self._form, result.stated_uses(self._form))

    @cached_property
    def limits(self) -> dict[Any, PricedLimit]:
        """Each limit by its name, with the `labels`, the `used` and the `price` of its totals."""
        if self._result.step_prices is None:
            return {}
        limits = self._margins.limits
        prices = self._margins.stated(limits.prices)
        return {limit.name: PricedLimit(limit, limits.used, prices) for limit in limits.totals.limits}

    @cached_property
    def class_labels(self) -> list[Any]:
        """The label of each class, in the order of `x`."""
        return self._margins.labels

    @property
    def class_prices(self) -> Array:
        """Each class's cutting price: its users take more while their marginal fee is above it, or their cost below."""
        return self._margins.stated_class_prices()

    def gradient(self, name: Any, table: str | None = None) -> Any:
        """d(objective)/d(that column), one entry a row; a float for a parameter.

        `table` ("users", "classes" or "parameters") is needed where several hold the name.
        """
        name = name_of(name)
        return gradient(self._margins, getattr(name, "name", name), table)

    @cached_property
    def marginal_allocation(self) -> Any:
        """dy/d(capacity): where one more unit would go. With named capacities, a dict of such arrays."""
        return marginal_allocation(self._margins)

    def to_frames(self) -> tuple[pandas.DataFrame, pandas.DataFrame]:
        """The pandas tables (users, classes), with each amount, its value, its marginal value and its active bound."""
        return to_frames(self._margins)

    def plot(self) -> matplotlib.figure.Figure:
        """The allocation, beside the classes' demand and marginal cost, or the capacities and limits that bind."""
        return plot_solution(self._margins)

    def __repr__(self) -> str:
        return describe_solution(self._margins, self.method).text()

    def _repr_html_(self) -> str:
        return describe_solution(self._margins, self.method).html()
