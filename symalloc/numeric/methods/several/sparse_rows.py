"""Products with the constraint matrix M = [G; S], which has a few dense lines G and any number of sparse lines S."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from symalloc.runtime.lanes import Array

_BATCH_ENTRIES = 2**15  # of a weighted copy of dense lines, which should stay in cache
_TILE_LINES = 12  # Small tiles skip more of a symmetric product.
_SERIAL_PRODUCTS = 500_000  # OpenBLAS starts no threads for a matrix product with this few multiplications,
_SERIAL_COLUMNS = 8192  # or for a dot product of this length.
_FULL_SHARE = 0.08  # A line with entries in this share of the columns is multiplied faster by BLAS,
_LEAST_FULL_ENTRIES = 32  # if it has more than this many,
_LEAST_FULL_LINES = 8  # and if a column meets this many such lines on average.
_PRODUCTS_PER_ENTRY = 16  # The map from weights to pairs may be this many times the size of the matrix,
_FEW_PRODUCTS = 2**21  # or have this many entries,
_MOST_PRODUCTS = 2**26  # but never more than this.
_LEAST_LONG_ENTRIES = 100  # Only a column with more entries than this is kept out of the Gram matrix,
_LEAST_LONG_SAVING = 4  # if it would fill this many times its own room there,
_LEAST_LONG_FILL = 250_000  # and if all such columns would fill this many entries.


class Gram(NamedTuple):
    """The matrix M diag(w) M'. Those of disjoint sets of columns add field by field, if only one has long columns.

    A long column would fill the matrix, so the first four fields leave it out. The whole is those plus long' long.
    """

    dense: Array  # K x K
    cross: Array  # m x K
    diagonal: Array  # of the sparse block
    pairs: Array  # the sparse block's entries below the diagonal, in the order of `SparseRows.pattern`
    long: Array = np.empty((0, 0))  # a line of K + m entries for each long column, times the root of its weight

    @property
    def whole_diagonal(self) -> Array:
        """The diagonal of all the lines, with the long columns' part."""
        diagonal = np.concatenate([self.dense.diagonal(), self.diagonal])
        return diagonal + np.square(self.long).sum(axis=0) if len(self.long) else diagonal


def tiled_products(left: Array, weights: Array | None, right: Array, *, is_symmetric: bool = False) -> Array:
    """Return left diag(weights) right' for two dense matrices.

    Each tile of the work stays in cache, and is too small for BLAS to share among threads. On a busy machine those
    wait for each other, at a hundred times the cost of the tile.
    """
    if left.size * len(right) <= _SERIAL_PRODUCTS and left.shape[1] <= _SERIAL_COLUMNS or not len(left):
        return (left if weights is None else left * weights).dot(right.T)
    height = math.ceil(len(left) / math.ceil(len(left) / _TILE_LINES))
    depth = min(len(right), height if is_symmetric else _TILE_LINES)
    width = min(_SERIAL_PRODUCTS // (height * depth), _BATCH_ENTRIES // height, _SERIAL_COLUMNS)
    products = np.zeros((len(left), len(right)))
    for start in range(0, left.shape[1], width):
        batch = slice(start, start + width)
        for top in range(0, len(left), height):
            lines = slice(top, top + height)
            weighted = left[lines, batch] if weights is None else left[lines, batch] * weights[batch]
            for first in range(0, top + 1 if is_symmetric else len(right), depth):
                others = slice(first, first + depth)
                products[lines, others] += weighted @ right[others, batch].T
    if is_symmetric:
        for top in range(height, len(left), height):
            products[:top, top : top + height] = products[top : top + height, :top].T
    return products


def _weighted_cross(sparse: Any, weights: Array, dense: Array) -> Array:
    """Return sparse diag(weights) dense', without a large copy of the dense lines."""
    if not sparse.shape[0] or not len(dense):
        return np.zeros((sparse.shape[0], len(dense)))
    if len(dense) == 1:
        return (sparse @ (dense[0] * weights))[:, None]
    if dense.size <= _BATCH_ENTRIES:
        return sparse @ (dense * weights).T
    cross = np.empty((len(dense), sparse.shape[0]))
    weighted = np.empty(len(weights))
    for sums, line in zip(cross, dense, strict=True):
        sums[:] = sparse @ np.multiply(line, weights, out=weighted)
    return cross.T


def line_of_each_entry(matrix: Any) -> Array:
    """Return the line in which each stored entry of a CSR matrix lies."""
    return np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))


def dense_gram(dense: Array, weights: Array) -> Gram:
    """Return the Gram of a matrix that has no sparse lines."""
    return Gram(
        tiled_products(dense, weights, dense, is_symmetric=True), np.empty((0, len(dense))), np.empty(0), np.empty(0)
    )


def _with_entries(matrix: Any, entries: Array) -> Any:
    """Return a compressed matrix that shares this one's structure, and has other entries."""
    return type(matrix)((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def _for_products(matrix: Any) -> Any:
    """Return the form of a matrix that multiplies vectors fastest, as does its transpose.

    A zero is never stored, since it would turn an infinite amount into NaN.
    """
    lines, columns = matrix.shape
    if matrix.nnz == lines * columns:
        return matrix.toarray()
    return matrix.tocsr() if lines <= columns else matrix.tocsc()


class _LinePairs:
    """The entries below the diagonal of S diag(w) S', for a sparse matrix S."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self._map = None
        self.pattern: tuple[Array, Array] = (np.empty(0, np.intp), np.empty(0, np.intp))
        counts = np.bincount(matrix.indices, minlength=matrix.shape[1])
        product_count = (counts @ counts - matrix.nnz) // 2
        if not product_count:
            return
        by_column = matrix.tocsc()
        shared = (
            _with_entries(matrix, np.ones(matrix.nnz, bool)) @ _with_entries(by_column, np.ones(matrix.nnz, bool)).T
        )
        shared = shared.tocsc().T  # It is symmetric, and this sorts its indices in linear time.
        lines = line_of_each_entry(shared)
        below = shared.indices < lines
        self.pattern = (lines[below], shared.indices[below].astype(np.intp))
        if product_count <= min(max(_PRODUCTS_PER_ENTRY * matrix.nnz, _FEW_PRODUCTS), _MOST_PRODUCTS):
            self._map = self._map_from_weights(by_column, counts)
        else:
            self._transpose = by_column.T

    def _map_from_weights(self, by_column: Any, counts: Array) -> Any:
        """Return the matrix whose column j holds the products of the pairs of entries in column j of S."""
        from scipy import sparse

        # Each entry is paired with those above it in its column.
        column_starts = by_column.indptr[:-1].repeat(counts)
        above = np.arange(by_column.nnz) - column_starts
        upper = (column_starts + above - above.cumsum()).repeat(above)
        upper += np.arange(len(upper))
        pair_count = len(self.pattern[0])
        line_count = by_column.shape[0]
        numbers = sparse.csr_array(
            (np.arange(pair_count, dtype=np.int32), self.pattern), shape=(line_count, line_count)
        )
        if line_count**2 <= 4 * len(upper):
            numbers = numbers.toarray()
        places = numbers[by_column.indices.repeat(above), by_column.indices[upper]]
        offsets = np.append(0, (counts * (counts - 1) // 2).cumsum())
        products = by_column.data.repeat(above)
        products *= by_column.data[upper]
        return sparse.csc_array((products, places, offsets.astype(np.int32)), shape=(pair_count, len(counts)))

    def at(self, weights: Array) -> Array:
        """Return the entries at these weights, in the order of `pattern`."""
        if self._map is not None:
            return self._map @ weights
        if not len(self.pattern[0]):
            return np.empty(0)
        weighted = _with_entries(self._matrix, self._matrix.data * weights[self._matrix.indices]).copy()
        weighted.eliminate_zeros()
        product = weighted @ self._transpose
        if product.shape[0] ** 2 <= 16 * len(self.pattern[0]):
            return product.toarray()[self.pattern]
        return product.tocsc().tocsr()[self.pattern]  # SciPy bisects only indices that are sorted.


def _compact(matrix: Any) -> Any:
    """Return a compressed matrix with 32-bit indices if they suffice, since its products are bound by memory."""
    if max(matrix.nnz, *matrix.shape) >= 2**31:
        return matrix
    indices = matrix.indices.astype(np.int32, copy=False)
    return type(matrix)((matrix.data, indices, matrix.indptr.astype(np.int32, copy=False)), shape=matrix.shape)


def _long_columns(matrix: Any) -> Array:
    """Return the columns that are best kept out of the Gram matrix, such as that of the bound in a min-max problem."""
    line_count = matrix.shape[0]
    break_even = _LEAST_LONG_SAVING * line_count
    counts = np.bincount(matrix.indices)
    columns = np.flatnonzero(counts > max(_LEAST_LONG_ENTRIES, math.sqrt(break_even)))
    filled = min(np.square(counts[columns]).sum(), line_count**2)
    return columns if filled >= max(_LEAST_LONG_FILL, break_even * len(columns)) else columns[:0]


class SparseRows:
    """A fixed sparse matrix S, prepared for many products. Threads may share it.

    `pattern` holds the lines and the columns of the entries below the diagonal of S S'. Lines that are nearly full are
    also kept as a dense array, and all pairs of those count as entries. Long columns add nothing to it.
    """

    def __init__(self, matrix: Any) -> None:
        from scipy import sparse

        matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        self.analyses: dict[int, Any] = {}  # of the normal equations, by the count of dense lines beside these
        self.matrix = matrix = _compact(matrix)
        self._signed = _for_products(matrix)
        self._signed_transpose = self._signed.T
        self._absolute = self._signed if matrix.data.min(initial=0.0) >= 0.0 else abs(self._signed)
        self._absolute_transpose = self._absolute.T

        self._long_columns = _long_columns(matrix)
        if len(self._long_columns):
            self._long = matrix[:, self._long_columns].T.toarray()
            matrix = matrix.copy()
            matrix.data[np.isin(matrix.indices, self._long_columns)] = 0.0
            matrix.eliminate_zeros()

        is_full = np.diff(matrix.indptr) > max(_FULL_SHARE * matrix.shape[1], _LEAST_FULL_ENTRIES)
        if np.diff(matrix.indptr)[is_full].sum() < _LEAST_FULL_LINES * matrix.shape[1]:
            is_full[:] = False
        self._full_lines = np.flatnonzero(is_full)
        self._thin = matrix
        if is_full.any():
            self._thin_lines = np.flatnonzero(~is_full)
            self._thin = matrix[self._thin_lines]
            self._full = self._signed if isinstance(self._signed, np.ndarray) else matrix[self._full_lines].toarray()
        has_unit_entries = self._thin is self.matrix and (np.abs(self._thin.data) == 1.0).all()
        self._squares = self._absolute if has_unit_entries else _with_entries(self._thin, self._thin.data**2)
        self._thin_pairs = _LinePairs(self._thin)
        self.pattern = self._pattern_with_full_lines() if is_full.any() else self._thin_pairs.pattern

    def _pattern_with_full_lines(self) -> tuple[Array, Array]:
        """Return the pairs of thin lines, then those of a thin and a full line, then those of full lines."""
        thin, full = self._thin_lines, self._full_lines
        self._full_pairs = np.tril_indices(len(full), -1)
        lines, columns = self._thin_pairs.pattern
        first = np.concatenate([thin[lines], np.tile(thin, len(full)), full[self._full_pairs[0]]])
        second = np.concatenate([thin[columns], full.repeat(len(thin)), full[self._full_pairs[1]]])
        return np.maximum(first, second), np.minimum(first, second)

    def times(self, y: Array) -> Array:
        """Return S y."""
        return self._signed @ y

    def transposed_times(self, prices: Array) -> Array:
        """Return S' prices."""
        return self._signed_transpose @ prices

    def abs_times(self, y: Array) -> Array:
        """Return |S| y."""
        return self._absolute @ y

    def abs_transposed_times(self, prices: Array) -> Array:
        """Return |S|' prices."""
        return self._absolute_transpose @ prices

    def gram(self, dense: Array, weights: Array) -> Gram:
        """Return M diag(weights) M', where M is these dense lines above S."""
        columns = self._long_columns
        if not len(columns):
            return self._short_gram(dense, weights)
        long = np.hstack([dense[:, columns].T, self._long]) * np.sqrt(weights[columns])[:, None]
        short_weights = weights.copy()
        short_weights[columns] = 0.0
        return self._short_gram(dense, short_weights)._replace(long=long)

    def _short_gram(self, dense: Array, weights: Array) -> Gram:
        """Return the Gram of the columns that are not long."""
        among_dense = tiled_products(dense, weights, dense, is_symmetric=True)
        cross = _weighted_cross(self._thin, weights, dense)
        diagonal = self._squares @ weights
        pairs = self._thin_pairs.at(weights)
        if not len(self._full_lines):
            return Gram(among_dense, cross, diagonal, pairs)
        among_full = tiled_products(self._full, weights, self._full, is_symmetric=True)
        thin_with_full = _weighted_cross(self._thin, weights, self._full)
        return Gram(
            among_dense,
            self._in_order(cross, tiled_products(dense, weights, self._full).T),
            self._in_order(diagonal, among_full.diagonal()),
            np.concatenate([pairs, thin_with_full.T.ravel(), among_full[self._full_pairs]]),
        )

    def _in_order(self, of_thin: Array, of_full: Array) -> Array:
        """Return the values of the thin and of the full lines together, in the order of S."""
        values = np.empty((self.matrix.shape[0], *of_full.shape[1:]))
        values[self._thin_lines] = of_thin
        values[self._full_lines] = of_full
        return values
