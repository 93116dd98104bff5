"""The optimum as the capacity varies."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from symalloc.data.capacities import read_capacity
from symalloc.data.dataset import Dataset
from symalloc.data.schema import Form
from symalloc.data.tables import shown
from symalloc.errors import InfeasibleError, InputError
from symalloc.results.extras import progress, require
from symalloc.results.plots.sweeps import Allocations, plot_sweep
from symalloc.results.solution import Solution
from symalloc.runtime.lanes import Array
from symalloc.symbolic.model.report import Report

if TYPE_CHECKING:
    import matplotlib.figure
    import pandas

MOST_AMOUNTS_KEPT = 2**25  # which take 256 MiB
SAMPLED_USERS = 5_000  # whose amounts a larger sweep keeps for its plot
MOST_USERS_IN_FRAME = 1_000

Solve = Callable[..., Solution]


def _solutions(solve: Solve, capacities: Array, name: Hashable) -> Iterator[tuple[int, Solution]]:
    """Yield the place and the solution of each feasible capacity. Each solve starts from the one before."""
    solution = None
    with progress(len(capacities), "capacity") as bar:
        for place, capacity in enumerate(capacities.tolist()):
            try:
                solution = solve(capacity=capacity if name is None else {name: capacity}, start=solution)
            except InfeasibleError as error:
                if error.capacity_range is None and not error.names:
                    raise  # the bounds conflict, whatever the capacity
            else:
                yield place, solution
            bar.update()


class Sweep:
    """Made by `Solver.sweep`. Each array has an entry or a row for each capacity, with NaN where that is infeasible."""

    def __init__(self, solve: Solve, capacities: Array, name: Hashable, data: Dataset, on_dask: bool) -> None:
        self._name = name
        self._goal = "objective" if data.form.objective_sign > 0 else "cost"
        self._by = data.form.by
        self._class_labels = data.labels
        self._user_labels = range(data.count) if data.index is None else data.index
        self._blank_users = data.blank_users
        self._on_dask = on_dask

        count = len(capacities)
        self._kept_users: Array | slice = slice(None)
        self._solve_again: Solve | None = None  # while only a sample of the users is kept
        if count * data.count > MOST_AMOUNTS_KEPT and data.count > SAMPLED_USERS:
            self._kept_users = np.random.default_rng(0).choice(data.count, SAMPLED_USERS, replace=False)
            self._solve_again = solve
        self._solved_capacities = capacities.copy()
        self._amounts = np.full((count, SAMPLED_USERS if self._solve_again else data.count), np.nan)

        self.capacity = capacities
        self.objective = np.full(count, np.nan)
        self.capacity_price = np.full(count, np.nan)
        self.x = np.full((count, len(data.labels)), np.nan)
        has_classes = not on_dask
        for place, solution in _solutions(solve, capacities, name):
            if not has_classes:  # only a solve finds those of a Dask DataFrame
                self._class_labels = solution._margins.data.labels
                self.x = np.full((count, len(solution.x)), np.nan)
                has_classes = True
            self.objective[place] = solution.objective
            self.capacity_price[place] = solution.capacity_price if name is None else solution.capacity_price[name]
            self.x[place] = solution.x
            if not on_dask:
                self._amounts[place] = solution._result.y[self._kept_users]

    @property
    def y(self) -> Array:
        """The users' amounts. A sweep that was too large to keep them solves again when they are first read."""
        if self._on_dask:
            raise InputError(
                "A sweep keeps no y for users in a Dask DataFrame. Use x, or solve(capacity=...).y for one capacity."
            )
        if self._solve_again is not None:
            amounts = np.full((len(self._solved_capacities), len(self._user_labels)), np.nan)
            for place, solution in _solutions(self._solve_again, self._solved_capacities, self._name):
                amounts[place] = solution._result.y
            self._amounts = amounts
            self._kept_users = slice(None)
            self._solve_again = None
        return self._amounts

    @property
    def _varied(self) -> str:
        return "capacity" if self._name is None else f"capacity {self._name!r}"

    def to_frame(self) -> pandas.DataFrame:
        """A pandas table with a row for each capacity, and a column for each class and, up to 1,000, each user."""
        pandas = require("pandas", "pandas", "to_frame()")
        headers = ["capacity", "objective", "capacity_price", *(f"x: {label}" for label in self._class_labels)]
        columns = [self.capacity, self.objective, self.capacity_price, self.x]
        if not self._on_dask and len(self._user_labels) <= MOST_USERS_IN_FRAME:
            headers += [f"y: {label}" for label in self._user_labels]
            columns.append(self.y)
        return pandas.DataFrame(np.column_stack(columns), columns=headers)

    def plot(self) -> matplotlib.figure.Figure:
        """The objective, the capacity price and the allocation, against the capacity."""
        allocations = []
        if len(self._class_labels) > 1 or self._on_dask:
            allocations.append(Allocations(self.x, self._class_labels, str(self._by), "x"))
        if not self._on_dask:
            users = Allocations(self._amounts, self._user_labels, "user", "y", self._solve_again is not None)
            allocations.append(
                users if self._blank_users is None else users.without(self._blank_users[self._kept_users])
            )
        curves = {self._goal: self.objective, "capacity price": self.capacity_price}
        return plot_sweep(self.capacity, self._varied, curves, allocations)

    def _report(self) -> Report:
        """Return the description that both the text and the HTML are made from."""
        infeasible = int(np.isnan(self.objective).sum())
        report = Report(f"Sweep of {len(self.capacity)} capacities" + f", {infeasible} infeasible" * bool(infeasible))
        report.table({self._varied: self.capacity, self._goal: self.objective, "capacity price": self.capacity_price})
        return report

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def read_capacities(capacities: Iterable[float], name: Hashable, form: Form) -> tuple[Array, Hashable]:
    """Return the checked capacities, and the name of the one that varies, which is None if it has no name."""
    if name is None and len(form.names) == 1:
        (name,) = form.names
    if name not in (form.names or (None,)):
        fault = f"one of {list(form.names[:8])}, not {shown(name)}" if form.names else "None, as the capacity has none"
        raise InputError(f"The name of the capacity that sweep varies must be {fault}.")
    is_equality = form.senses[form.names.index(name) if form.names else 0] == "=="
    if isinstance(capacities, str) or not isinstance(capacities, Iterable):
        raise InputError("sweep takes a sequence of capacities, such as numpy.linspace(0, 10, 21).")
    return np.array([read_capacity(capacity, is_equality) for capacity in capacities], float), name
