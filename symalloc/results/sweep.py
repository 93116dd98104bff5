"""The optimum as the capacity varies."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from symalloc.data.capacities import read_capacity
from symalloc.data.schema import Form
from symalloc.data.tables import shown
from symalloc.errors import InfeasibleError, InputError
from symalloc.results.extras import progress
from symalloc.results.plots import plot_sweep
from symalloc.results.solution import Solution
from symalloc.runtime.lanes import Array
from symalloc.symbolic.model.report import Report

if TYPE_CHECKING:
    import matplotlib.figure


class Sweep:
    """One entry, or one row of `x`, for each capacity; NaN where that capacity is infeasible."""

    def __init__(
        self, capacity: Array, objective: Array, capacity_price: Array, x: Array, goal: str, name: Hashable
    ) -> None:
        self._goal = goal
        self._name = "capacity" if name is None else f"capacity {name!r}"
        self.capacity = capacity
        self.objective = objective
        self.capacity_price = capacity_price
        self.x = x

    def plot(self) -> matplotlib.figure.Figure:
        """The objective and the capacity price against the capacity."""
        return plot_sweep(self.capacity, self.objective, self.capacity_price, self._goal, self._name)

    def _report(self) -> Report:
        infeasible = int(np.isnan(self.objective).sum())
        report = Report(f"Sweep of {len(self.capacity)} capacities" + f", {infeasible} infeasible" * bool(infeasible))
        report.table({self._name: self.capacity, self._goal: self.objective, "capacity price": self.capacity_price})
        return report

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def read_capacities(capacities: Iterable[float], name: Hashable, form: Form) -> tuple[Array, Hashable]:
    """Also returns the name of the capacity that varies, or None if it has none."""
    name = form.names[0] if name is None and len(form.names) == 1 else name
    if name not in (form.names or (None,)):
        fault = f"one of {list(form.names[:8])}, not {shown(name)}" if form.names else "None, as the capacity has none"
        raise InputError(f"The name of the capacity that sweep varies must be {fault}.")
    is_equality = form.senses[form.names.index(name) if form.names else 0] == "=="
    if isinstance(capacities, str) or not isinstance(capacities, Iterable):
        raise InputError("sweep takes a sequence of capacities, such as numpy.linspace(0, 10, 21).")
    return np.array([read_capacity(capacity, is_equality) for capacity in capacities], float), name


def run_sweep(solve: Callable[..., Solution], values: Array, name: Hashable, classes: int, goal: str) -> Sweep:
    objective, price = np.full((2, len(values)), np.nan)
    last: Solution | None = None
    totals = {}
    with progress(len(values), "capacity") as bar:
        for k, capacity in enumerate(values.tolist()):
            try:
                last = solve(capacity=capacity if name is None else {name: capacity}, start=last)
                objective[k] = last.objective
                totals[k] = last.x
                price[k] = last.capacity_price if name is None else last.capacity_price[name]
            except InfeasibleError as error:
                if error.capacity_range is None and not error.names:
                    raise  # the bounds conflict, whatever the capacity
            bar.update()
    x = np.full((len(values), classes if last is None else len(last.x)), np.nan)
    for k, total in totals.items():
        x[k] = total
    return Sweep(values, objective, price, x, goal, name)
