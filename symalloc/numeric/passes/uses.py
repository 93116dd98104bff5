"""What some rows, users or classes, use of several capacities, and what that costs them at the capacity prices.

Row j pays sum_k lambda_k phi_kj(y_j). The slopes of the affine uses form one matrix A, with a line for each capacity,
so that they cost (lambda A)_j for each unit of y_j. The curved uses are evaluated one capacity at a time.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.functions import Function
from symalloc.numeric.passes.points import POINT
from symalloc.numeric.passes.products import lines_times, sum_of_lines
from symalloc.runtime.lanes import Array, Cells, clip, lanes, larger, smaller, take
from symalloc.runtime.scratch import scratch
from symalloc.runtime.tolerances import EPS, FAR, HUGE, STEEP, TIE


class LinearTerm(NamedTuple):
    """This is the function slope * y, with an error bound on its slope."""

    slope: Cells
    slope_error: Cells


NO_LINEAR_TERM = LinearTerm(0.0, 0.0)


class WeightedSum(Function):
    """This is a weighted sum of functions, plus a linear term."""

    def __init__(
        self,
        terms: Sequence[tuple[float, Function]],
        count: int,
        backend: Backend,
        linear: LinearTerm = NO_LINEAR_TERM,
    ) -> None:
        super().__init__([], count, backend)
        self.terms = [(weight, function) for weight, function in terms if weight]
        self.linear = linear
        # The base class saw no blocks, and so took the function for zero.
        self.absent = self.quadratic = self.affine = False

    def _points(self, x: Array, measured: bool) -> Array:
        """Return the POINT of the sum in each row.

        A POINT (`points.py`) has the value, the slopes to the "left" and "right", and the nearest breakpoints "below"
        and "above". A `measured` one has the error bounds too.
        """
        points = np.zeros(self.count, POINT)
        slope, slope_error = self.linear
        points["left"] = points["right"] = slope
        points["below"] = -np.inf
        points["above"] = np.inf
        if measured:
            points["value"] = slope * x
            points["value_error"] = slope_error * np.abs(x)
            points["slope_error"] = slope_error
        for weight, function in self.terms:
            self.backend.kernel(add_points)(points, weight, function._points(x, measured), measured)
        return points


def add_points(sums: Array, weight: float, points: Array, measured: bool) -> None:
    """Add `weight` times the `points` to the `sums`, and if they are `measured` their error bounds too."""
    size = abs(weight)
    for j in lanes(0, len(sums)):
        total = sums[j]
        term = points[j]
        if measured:
            total["slope_error"] += size * (term["slope_error"] + TIE * smaller(abs(term["left"]), FAR))
            total["value_error"] += size * (term["value_error"] + EPS * abs(term["value"]))
            total["shortfall"] += size * term["shortfall"]
            total["curved"] += term["curved"]
        total["value"] += weight * term["value"]
        # Adding zero times the slope restores a NaN, which clipping would lose.
        total["left"] = clip(total["left"] + weight * term["left"], -STEEP, STEEP) + 0.0 * term["left"]
        total["right"] = clip(total["right"] + weight * term["right"], -STEEP, STEEP) + 0.0 * term["right"]
        # A POINT holds the size of the curvature, so the weight's sign is dropped.
        total["curvature"] = smaller(total["curvature"] + size * term["curvature"], STEEP)
        total["below"] = larger(total["below"], term["below"])
        total["above"] = smaller(total["above"], term["above"])


class Uses:
    """This holds what `count` rows use of the capacities. `functions` maps a capacity's index to its use."""

    def __init__(self, functions: Mapping[int, Function], count: int, capacity_count: int, backend: Backend) -> None:
        self.functions = functions
        self.count = count
        self.capacity_count = capacity_count
        self.backend = backend
        self.curved = {k: function for k, function in functions.items() if not function.affine}
        self.affine = np.array([k for k in functions if k not in self.curved], np.int64)
        # This selects the same capacities as `affine`, but a slice is faster.
        self.affine_index = slice(None) if len(self.affine) == capacity_count else self.affine
        self.slopes = scratch(len(self.affine) * count).reshape(len(self.affine), count)  # the matrix A
        self.intercepts = np.zeros(capacity_count)  # each affine use with all amounts at zero
        self.intercept_sizes = np.zeros(capacity_count)
        for k, line in zip(self.affine.tolist(), self.slopes, strict=True):
            self._read_affine_use(k, line)
        self.abs_slopes = self.slopes if self.slopes.min(initial=0.0) >= 0.0 else np.abs(self.slopes)
        self.memory: dict[str, Any] = {}  # for what a method derives from the slopes, which it must never change

    def detached(self) -> Uses:
        """Return the same uses for one solve. The curved ones are copies, since a pass may narrow a trusted range."""
        uses = copy.copy(self)
        uses.curved = {k: copy.copy(function) for k, function in self.curved.items()}
        for function in uses.curved.values():
            function.blocks = list(map(copy.copy, function.blocks))
            function.only_block = function.only_block and function.blocks[0]
        uses.functions = {**self.functions, **uses.curved}
        return uses

    def _read_affine_use(self, k: int, line: Array) -> None:
        """Store the slopes of capacity `k` in its `line` of the matrix, and sum its intercepts."""
        function = self.functions[k]
        is_one_block = function.only_block is not None
        if not is_one_block:
            line.fill(0.0)
        for block in function.blocks:
            columns = take(block.columns, slice(None))
            slope, _ = block.function("slopes")(0.0, *columns)
            line[... if is_one_block else block.rows.positions] = slope
            if not block.curve.through_zero:
                intercepts = block.function("value")(0.0, *columns) + np.zeros(block.count)
                self.intercepts[k] += intercepts.sum()
                self.intercept_sizes[k] += np.abs(intercepts).sum()

    def unit_costs(self, capacity_prices: Array) -> Array:
        """Return lambda A, which is what one unit of each row's amount pays for the affine uses."""
        return sum_of_lines(capacity_prices[self.affine_index], self.slopes)

    def unit_cost_sizes(self, capacity_prices: Array, unit_costs: Array) -> Array:
        """Return |lambda| |A|, the magnitude summed in the `unit_costs`."""
        prices = capacity_prices[self.affine_index]
        if self.abs_slopes is self.slopes and (prices >= 0.0).all():
            return unit_costs
        return sum_of_lines(np.abs(prices), self.abs_slopes)

    def cost_with(self, capacity_prices: Array, linear: LinearTerm, chosen: Array | None = None) -> WeightedSum:
        """Return the cost of the curved uses plus a `linear` term, in all the rows or in the `chosen` ones."""
        terms = [(float(capacity_prices[k]), use) for k, use in self.curved.items() if capacity_prices[k]]
        if chosen is None:
            return WeightedSum(terms, self.count, self.backend, linear)
        return WeightedSum([(price, use.subset(chosen)) for price, use in terms], len(chosen), self.backend, linear)

    def cost_at(self, capacity_prices: Array) -> WeightedSum:
        """Return the cost of all the uses as a function of each row's amount, without the affine uses' intercepts."""
        unit_costs = self.unit_costs(capacity_prices)
        errors = TIE * self.unit_cost_sizes(capacity_prices, unit_costs)
        return self.cost_with(capacity_prices, LinearTerm(unit_costs, errors))

    def totals(self, amounts: Array, measured: bool = False) -> Array:
        """Return three lines: each capacity's use, the magnitude summed in it, and if `measured` its error bound."""
        totals = np.zeros((3, self.capacity_count))
        used, size, error = totals  # These are views.
        used[:] = self.intercepts
        size[:] = self.intercept_sizes
        affine_use = lines_times(self.slopes, amounts)
        nothing_cancels = self.abs_slopes is self.slopes and np.minimum.reduce(amounts, initial=0.0) >= 0.0
        used[self.affine_index] += affine_use
        size[self.affine_index] += affine_use if nothing_cancels else lines_times(self.abs_slopes, np.abs(amounts))
        for k, function in self.curved.items():
            points = function._points(amounts, measured)
            slope_terms = np.abs(points["right"] * amounts)
            used[k] = points["value"].sum()
            # Rounding an amount moves its use in proportion to slope * amount, so that counts as magnitude too.
            size[k] = np.abs(points["value"]).sum() + slope_terms[slope_terms < HUGE].sum()
            if measured:
                error[k] = (points["value_error"] + points["shortfall"]).sum()
        return totals

    def gradients(self, amounts: Array) -> tuple[Array, Array]:
        """Return the indices of the capacities that these rows use, and a line of slopes for each."""
        if not self.curved:
            return self.affine, self.slopes
        curved_slopes = np.array([function.at(amounts)["right"] for function in self.curved.values()])
        finite_slopes = np.where(np.abs(curved_slopes) < HUGE, curved_slopes, 0.0)
        return np.append(self.affine, list(self.curved)), np.concatenate([self.slopes, finite_slopes])
