"""The chain rule in reverse: weights on the values of a formula become a gradient in one column that it reads."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import sympy as sp

from symalloc.data.capacities import CapacityFormula
from symalloc.data.dataset import Dataset
from symalloc.data.layout import Group
from symalloc.data.rows import function_values
from symalloc.data.schema import Source
from symalloc.results.margins import Margins
from symalloc.runtime.lanes import Array, Vectors
from symalloc.runtime.special import charged
from symalloc.runtime.vectors import by_entry
from symalloc.symbolic.analysis.calculus import derivative
from symalloc.symbolic.analysis.evaluation import Points, evaluate, inputs_of
from symalloc.symbolic.analysis.nodes import Mean, outermost, without_levels
from symalloc.symbolic.analysis.stable import stable
from symalloc.symbolic.model.aggregates import entry_of
from symalloc.symbolic.model.expressions import real, renamed

Shares = tuple[Array, Array]  # places in a column, or among the entries of an array column, and a figure for each


def _weighted(weights: Array, slopes: Array) -> Array:
    """Return their product. A weight of zero needs no slope, and a slope of zero needs no known weight."""
    return np.where(np.isnan(weights) & (slopes == 0.0), 0.0, charged(weights, slopes))


def _pulled_back(formula: sp.Expr, symbol: sp.Symbol, points: Points, weights: Array) -> Iterator[Shares]:
    """Yield the formula's derivative in a column, times a weight for each row."""
    formula = without_levels(formula)
    column = points[symbol]
    if type(column) is not Vectors:
        yield np.arange(len(weights)), _weighted(weights, evaluate(stable(derivative(formula, symbol)), points))
        return
    for node in outermost(formula, (Mean, entry_of)):
        if node.has(symbol):
            hole = sp.Dummy(real=True)
            outer = derivative(renamed(formula, {node: hole}), hole)
            own = _weighted(weights, evaluate(stable(outer), {**points, hole: evaluate(node, points)}))
            yield from _within(node, symbol, points, own)


def _within(node: sp.Expr, symbol: sp.Symbol, points: Points, weights: Array) -> Iterator[Shares]:
    """Yield the weighted derivative of a mean over an array column, or of one of its entries, in those entries."""
    entries, starts, stops = points[symbol]
    if isinstance(node, entry_of):
        if node.args[0] == symbol:
            place = np.asarray(evaluate(node.args[1], points)).astype(np.int64)
            yield (
                np.minimum(np.where(place < 0, stops, starts) + place, stops - 1) + np.zeros(len(weights), int),
                weights,
            )
        return
    inputs = inputs_of(node.args[0])
    holes = {part: part if part.is_Symbol else sp.Dummy(real=True) for part in inputs}
    term = renamed(node.args[0], dict(holes))
    values = {holes[part]: evaluate(part, points) for part in inputs}
    places = Vectors(np.arange(len(entries)), starts, stops)
    for part in inputs:
        slope = stable(derivative(term, holes[part]))
        if part == symbol:
            (own, at, *row), lengths = by_entry([weights, places, *values.values()])
            yield at, _weighted(own / lengths.repeat(lengths), evaluate(slope, dict(zip(values, row, strict=True))))
        elif part.has(symbol) and isinstance(part, Mean | entry_of):
            yield from _within(part, symbol, points, _weighted(weights, evaluate(Mean(slope, 1), values)))


class ColumnGradient:
    """The gradient in one column, as it is summed up. An array column has one figure for each entry."""

    def __init__(self, margins: Margins, source: Source) -> None:
        self.data = margins.data
        self.source = source
        self.column = margins.data.columns.get(source)
        self.vectors = self.column.values if self.column and type(self.column.values) is Vectors else None
        rows = {"users": self.data.count, "classes": len(margins.classes.x), "parameters": 1}[source.table]
        self.total = np.zeros(rows if self.vectors is None else len(self.vectors.entries))

    def add(self, role: str, group: Group, formula: sp.Expr, tries: Iterable[Points], weights: Array) -> None:
        """Add a formula's derivative on one group's rows, times `weights`.

        It is taken at the first of `tries`. Where that gives NaN, as at a limit, the next stands in.
        """
        columns = columns_of(self.data, role, group)
        for name in (name for name, source in self.data.sources[role].items() if source == self.source):
            found: list[Shares] = []
            for points in tries if real(name) in columns else ():
                shares = list(_pulled_back(formula, real(name), columns | points, weights))
                found = (
                    [(at, np.where(np.isnan(old), new, old)) for (at, old), (_, new) in zip(found, shares, strict=True)]
                    if found
                    else shares
                )
                if not any(np.isnan(values).any() for _, values in found):
                    break
            rows = group.codes if group.codes is not None and self.source.table == "classes" else group.rows
            for at, values in found:
                own = at if self.vectors is not None or rows is None else rows[at]
                np.add.at(
                    self.total, 0 * at if self.source.table == "parameters" and self.vectors is None else own, values
                )

    def add_capacity(self, capacity: CapacityFormula, price: float) -> None:
        """Add the derivative of a capacity that follows the parameters, times its price."""
        points = {real(name): value for name, value in capacity.arguments(self.data.columns).items()}
        for name in (name for name, source in capacity.sources.items() if source == self.source):
            for at, values in _pulled_back(capacity.expression, real(name), points, np.array([price])):
                np.add.at(self.total, at, values)

    def result(self, sign: int) -> Array | list[Array] | float:
        """Return the gradient in the shape of its column, times `sign`."""
        total = sign * self.total + 0.0
        if self.vectors is None:
            return float(total[0]) if self.source.table == "parameters" else total
        _, starts, stops = self.vectors
        if self.source.table == "parameters":
            return total
        rows = [total[start:stop] for start, stop in zip(starts, stops, strict=True)]
        return np.array(rows) if len(set(stops - starts)) == 1 else rows


def columns_of(data: Dataset, role: str, group: Group) -> Points:
    return {real(name): column.values for name, column in function_values(data, role, group).items()}
