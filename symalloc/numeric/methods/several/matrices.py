"""The columns that some variables have in the constraints' matrix M, and the products that the methods need.

M has a dense line for each finite capacity, and then a sparse line for each step of a limit and for each class.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.totals import prices_of_totals
from symalloc.numeric.methods.several.sparse_rows import Gram, SparseRows, dense_gram, line_of_each_entry
from symalloc.numeric.passes.products import lines_times, sum_of_lines
from symalloc.runtime.lanes import Array


class NormalMatrix(NamedTuple):
    """This is M diag(w) M'. Only slacks give `links`, the entries between consecutive steps of a running total."""

    gram: Gram
    links: Any = 0.0

    @property
    def diagonal(self) -> Array:
        return self.gram.whole_diagonal


class Pattern:
    """This is a matrix with ones for its nonzero entries. `in_lines` and `in_columns` count them."""

    def __init__(self, dense: Array, sparse: SparseRows | None) -> None:
        self.is_entry = dense != 0.0
        self.sparse = None if sparse is None else sparse.matrix
        self.in_lines = np.array([np.count_nonzero(line) for line in self.is_entry], float)
        self.in_columns = self.is_entry.sum(axis=0, dtype=np.uint8) + 0.0  # There are at most 100 dense lines.
        if self.sparse is not None:
            self.in_lines = np.append(self.in_lines, np.diff(self.sparse.indptr))
            self.in_columns += np.bincount(self.sparse.indices, minlength=dense.shape[1])

    @cached_property
    def _ones(self) -> Any:
        if self.sparse is None:
            return None
        return type(self.sparse)((np.ones(self.sparse.nnz), self.sparse.indices, self.sparse.indptr), self.sparse.shape)

    def times(self, values: Array) -> Array:
        """Return the sum of the values over each line's entries."""
        sums = np.einsum("kj,j", self.is_entry, values)
        return sums if self.sparse is None else np.append(sums, self._ones @ values)

    def costs(self, values: Array) -> Array:
        """Return the sum of the values over each column's entries."""
        count = len(self.is_entry)
        sums = np.einsum("k,kj", values[:count], self.is_entry)
        return sums if self.sparse is None else sums + values[count:] @ self._ones


class CouplingMatrix:
    """These are the columns of users or of class totals. `sparse` is None if there are no sparse lines."""

    def __init__(self, dense: Array, sparse: SparseRows | None, abs_dense: Array | None = None) -> None:
        self.dense = dense
        self.sparse = sparse
        if abs_dense is not None:
            self.abs_dense = abs_dense

    @cached_property
    def abs_dense(self) -> Array:
        return self.dense if self.dense.min(initial=0.0) >= 0.0 else np.abs(self.dense)

    @cached_property
    def is_nonnegative(self) -> bool:
        return self.abs_dense is self.dense and (self.sparse is None or self.sparse.matrix.data.min(initial=0.0) >= 0.0)

    def times(self, amounts: Array) -> Array:
        """Return M y."""
        used = lines_times(self.dense, amounts)
        return used if self.sparse is None else np.concatenate([used, self.sparse.times(amounts)])

    def abs_times(self, amounts: Array) -> Array:
        """Return |M| y."""
        used = lines_times(self.abs_dense, amounts)
        return used if self.sparse is None else np.concatenate([used, self.sparse.abs_times(amounts)])

    @staticmethod
    def weighted_lines(weights: Array, lines: Array) -> Array:
        return sum_of_lines(weights, lines)

    def ranges(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the least and the most of M y for y within these bounds."""
        if self.is_nonnegative:
            return self.times(lower), self.times(upper)
        parts = [(self.dense.clip(0.0, None), self.dense.clip(None, 0.0))]
        if self.sparse is not None:
            positive, negative = copy.copy(self.sparse.matrix), copy.copy(self.sparse.matrix)
            positive.data = positive.data.clip(0.0, None)
            negative.data = negative.data.clip(None, 0.0)
            parts.append((positive, negative))
        least = np.concatenate([positive @ lower + negative @ upper for positive, negative in parts])
        return least, np.concatenate([positive @ upper + negative @ lower for positive, negative in parts])

    def costs(self, prices: Array) -> Array:
        """Return M' prices, which is what one unit of each variable pays."""
        if self.sparse is None:
            return self.weighted_lines(prices, self.dense)
        count = len(self.dense)
        costs = self.sparse.transposed_times(prices[count:])
        return costs + self.weighted_lines(prices[:count], self.dense) if count else costs

    def abs_costs(self, prices: Array) -> Array:
        """Return |M|' prices."""
        if self.sparse is None:
            return self.weighted_lines(prices, self.abs_dense)
        count = len(self.dense)
        costs = self.sparse.abs_transposed_times(prices[count:])
        return costs + self.weighted_lines(prices[:count], self.abs_dense) if count else costs

    def normal(self, weights: Array) -> NormalMatrix:
        """Return M diag(weights) M'."""
        if self.sparse is None:
            return NormalMatrix(dense_gram(self.dense, weights))
        return NormalMatrix(self.sparse.gram(self.dense, weights))

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.dense, self.sparse)

    @cached_property
    def log_sums(self) -> tuple[Array, Array]:
        """The sums of the logarithms of the nonzero entries' magnitudes, in each line and in each column."""
        logs = np.log(self.abs_dense, out=np.zeros(self.dense.shape), where=self.pattern.is_entry)
        in_lines = logs.sum(axis=1)
        in_columns = logs.sum(axis=0)
        if self.sparse is None:
            return in_lines, in_columns
        sparse = self.sparse.matrix
        logs = np.log(np.abs(sparse.data))
        in_sparse_lines = np.bincount(line_of_each_entry(sparse), logs, sparse.shape[0])
        return np.append(in_lines, in_sparse_lines), in_columns + np.bincount(sparse.indices, logs, len(in_columns))

    def with_lines(self, lines: Array, entries: Array) -> CouplingMatrix:
        """Return the matrix with other entries in some of its dense lines."""
        dense = self.dense.copy()
        dense[lines] = entries
        return type(self)(dense, self.sparse)

    def repeated(self, columns: Array) -> CouplingMatrix:
        """Return the matrix of these columns."""
        sparse = None if self.sparse is None else SparseRows(self.sparse.matrix[:, columns])
        return type(self)(self.dense.take(columns, axis=1), sparse)

    def entries(self) -> tuple[Array, Array, Array]:
        """Return the line, the column and the value of each nonzero entry."""
        lines, columns = np.nonzero(self.dense)
        values = self.dense[lines, columns]
        if self.sparse is None:
            return lines, columns, values
        sparse = self.sparse.matrix
        sparse_lines = len(self.dense) + line_of_each_entry(sparse)
        return np.append(lines, sparse_lines), np.append(columns, sparse.indices), np.append(values, sparse.data)


class SlackMatrix:
    """These are the columns of one slack for each constraint: -1 in its own line, and 1 in a line that continues it."""

    is_nonnegative = False

    def __init__(self, continues: Array, dense_count: int) -> None:
        self.continues = continues
        self.dense_count = dense_count

    def _carried(self, amounts: Array) -> Array:
        """Return what each line takes over from the line before."""
        carried = np.zeros(len(amounts))
        np.multiply(amounts[:-1], self.continues[1:], out=carried[1:])
        return carried

    def times(self, amounts: Array) -> Array:
        return self._carried(amounts) - amounts

    def abs_times(self, amounts: Array) -> Array:
        return self._carried(amounts) + amounts

    def costs(self, prices: Array) -> Array:
        return -prices_of_totals(prices, self.continues)

    def normal(self, weights: Array) -> NormalMatrix:
        carried = self._carried(weights)[self.dense_count :]
        none: Any = 0.0
        gram = Gram(np.diag(weights[: self.dense_count]), none, weights[self.dense_count :] + carried, none)
        return NormalMatrix(gram, -carried)

    def entries(self) -> tuple[Array, Array, Array]:
        own = np.arange(len(self.continues))
        following = np.flatnonzero(self.continues)
        values = np.append(np.full(len(own), -1.0), np.ones(len(following)))
        return np.append(own, following), np.append(own, following - 1), values
