"""The optimum as the capacity varies."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from symalloc.data.dataset import read_capacity
from symalloc.errors import InfeasibleError, InputError
from symalloc.results.extras import progress
from symalloc.results.report import Report
from symalloc.runtime.lanes import Array

if TYPE_CHECKING:
    import matplotlib.figure

    from symalloc.solver import Solver


class Sweep:
    """One entry, or one row of `x`, for each capacity; NaN where that capacity is infeasible."""

    def __init__(self, capacity: Array, objective: Array, capacity_price: Array, x: Array) -> None:
        self.capacity, self.objective, self.capacity_price, self.x = capacity, objective, capacity_price, x

    def plot(self) -> matplotlib.figure.Figure:
        """The objective and the capacity price against the capacity."""
        from symalloc.results.plots import plot_sweep

        return plot_sweep(self)

    def _report(self) -> Report:
        infeasible = int(np.isnan(self.objective).sum())
        report = Report(f"Sweep of {len(self.capacity)} capacities" + f", {infeasible} infeasible" * bool(infeasible))
        report.table({"capacity": self.capacity, "objective": self.objective, "capacity price": self.capacity_price})
        return report

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def run_sweep(solver: Solver, capacities: Iterable[float]) -> Sweep:
    data = solver._problem._data
    if isinstance(capacities, str) or not isinstance(capacities, Iterable):
        raise InputError("sweep takes a sequence of capacities, such as numpy.linspace(0, 10, 21).")
    values = np.array([read_capacity(capacity, data.equal) for capacity in capacities], float)
    solver._engine_for(data.count, len(data.labels), len(values))
    objective, price = np.full((2, len(values)), np.nan)
    last: Any = None
    totals = {}
    for k, capacity in enumerate(progress(values.tolist(), len(values), "capacity")):
        try:
            last = solver.solve(capacity=capacity, start=last)
        except InfeasibleError as error:
            if error.capacity_range is None:
                raise  # the bounds conflict, whatever the capacity
            continue
        objective[k], price[k], totals[k] = last.objective, last.capacity_price, last.x
    x = np.full((len(values), len(data.labels) if last is None else len(last.x)), np.nan)
    for k, total in totals.items():
        x[k] = total
    return Sweep(values, objective, price, x)
