"""The normal equations H x = b, which the dual Newton method and the interior-point method solve at each step.

The dense lines, and the sparse lines that meet many others, form a *border* around a sparse *block*:

    H = [corner     coupling]
        [coupling'  block   ]

The block is eliminated first, and its Schur complement is factorised by dense Cholesky. Either part may be empty.
Long columns, which would fill H, are left out of it and then restored as an update of low rank.

All pivots lie on the diagonal, so scaling H to a unit diagonal would not change the rounding. It is enough to measure
each pivot, and any regularisation, against its own diagonal entry.
"""

from __future__ import annotations

import numpy as np

from symalloc.numeric.methods.several.sparse_blocks import (
    LinearSolve,
    LineGraph,
    are_sound_pivots,
    as_slice,
    choose_block,
)
from symalloc.numeric.methods.several.sparse_rows import Gram, tiled_products
from symalloc.runtime.lanes import Array

_DIAGONAL_SHIFTS = (1e-15, 1e-14, 1e-13, 1e-12, 1e-11, 1e-10, 1e-8, 1e-6, 1e-3, 1.0)  # tried in turn if a pivot fails

# From 128 lines OpenBLAS's Cholesky uses threads, which can stall for 0.1 s on a busy machine. The packed form uses
# none, and at these sizes loses only milliseconds.
_PACKED_SIZES = range(128, 600)

_LEAST_SHORT_SHARE = 1e-14  # Without its long columns H may be singular, so it keeps this share of its diagonal.
_UPDATE_REFINEMENTS = 2


def _dense_factor(matrix: Array, diagonal: Array) -> LinearSolve | None:
    """Factorise a matrix from its upper triangle, which may be overwritten. Return None if a pivot fails."""
    from scipy.linalg import lapack

    size = len(matrix)
    if not size:
        return np.copy
    if size in _PACKED_SIZES:
        packed, failed = lapack.dpptrf(size, lapack.dtrttp(matrix)[0], overwrite_ap=True)
        if failed or not are_sound_pivots(packed[np.arange(1, size + 1).cumsum() - 1] ** 2, diagonal):
            return None
        return lambda side: lapack.dpptrs(size, packed, side[:, None])[0].ravel()
    cholesky, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    if failed or not are_sound_pivots(cholesky.diagonal() ** 2, diagonal):
        return None
    return lambda side: lapack.dpotrs(cholesky, side, lower=True)[0]


def _with_long_columns(solve_short: LinearSolve, long: Array) -> LinearSolve:
    """Return the solve with A + U U', given that with A. The lines of `long` are the columns of U.

    A may be nearly singular, and Woodbury's formula then cancels badly. So this solves A x + U v = b and U'x = v by
    block elimination, and refines the second equation, after Govaerts and Pryce.
    """
    if not len(long):
        return solve_short
    eliminated = np.array([solve_short(column) for column in long])
    schur_complement = tiled_products(long, None, eliminated, is_symmetric=True) + np.eye(len(long))
    diagonal = schur_complement.diagonal()
    for shift in (0.0, *_DIAGONAL_SHIFTS):
        if solve_schur := _dense_factor(schur_complement + np.diag(shift * diagonal), diagonal):
            break
    else:
        return lambda side: np.full(len(side), np.nan)

    @np.errstate(all="ignore")
    def solve(side: Array) -> Array:
        v = solve_schur(np.einsum("kj,j", eliminated, side))
        x = solve_short(side - np.einsum("k,kj", v, long))
        for _ in range(_UPDATE_REFINEMENTS):
            change = solve_schur(np.einsum("kj,j", long, x) - v)
            v = v + change
            x = x - np.einsum("k,kj", change, eliminated)
        return x

    return solve


class NormalEquations:
    """The analysis of the structure of H, which all its factorisations share. Threads may share it too.

    `pattern` is that of `SparseRows`. Where `continues` holds, a sparse line is also linked to the one before it.
    """

    def __init__(self, dense_count: int, sparse_count: int, pattern: tuple[Array, Array], continues: Array) -> None:
        self._dense_count = dense_count
        self._graph = graph = self._with_links(LineGraph(sparse_count, *pattern), continues)
        choice = choose_block(graph, dense_count)
        in_border = np.ones(sparse_count, bool)
        in_border[choice.lines] = False
        border_lines = np.flatnonzero(in_border)
        self._block = choice.kind(graph.among(choice.lines)) if len(choice.lines) else None
        self._border_size = dense_count + len(border_lines)

        # Each part's places among the sparse lines, and among all lines.
        self._block_lines = as_slice(choice.lines)
        self._border_lines = as_slice(border_lines)
        self._of_block = as_slice(dense_count + choice.lines)
        self._of_border = as_slice(np.append(np.arange(dense_count), dense_count + border_lines))

        # The edges that each part takes, and their places in its flattened array.
        places = np.empty(sparse_count, np.intp)
        places[border_lines] = np.arange(dense_count, self._border_size)
        places[choice.lines] = self._border_size + np.arange(len(choice.lines))
        first, second = places[graph.first], places[graph.second]
        lines, columns = np.minimum(first, second), np.maximum(first, second)
        in_corner = columns < self._border_size
        in_block = lines >= self._border_size
        in_coupling = ~(in_corner | in_block)
        self._corner_edges = as_slice(np.flatnonzero(in_corner))
        self._block_edges = as_slice(np.flatnonzero(in_block))
        self._coupling_edges = as_slice(np.flatnonzero(in_coupling))
        self._corner_places = lines[in_corner] * self._border_size + columns[in_corner]
        self._coupling_places = lines[in_coupling] * len(choice.lines) + columns[in_coupling] - self._border_size

    def _with_links(self, graph: LineGraph, continues: Array) -> LineGraph:
        """Return the graph with an edge for each link that it lacks, and note which edge each link adds to."""
        linked = np.flatnonzero(continues[1:]) + 1
        edge_to_previous = np.full(graph.size, -1)
        adjacent = np.flatnonzero(graph.first - graph.second == 1)
        edge_to_previous[graph.first[adjacent]] = adjacent
        lacking = linked[edge_to_previous[linked] < 0]
        edge_to_previous[lacking] = len(graph.first) + np.arange(len(lacking))
        self._has_links = len(linked) > 0
        self._linked_lines = as_slice(linked)
        self._link_edges = as_slice(edge_to_previous[linked])
        return LineGraph(graph.size, np.append(graph.first, lacking), np.append(graph.second, lacking - 1))

    @np.errstate(all="ignore")
    def factor(self, gram: Gram, added: Array, links: Array | None = None, held: Array | None = None) -> LinearSolve:
        """Factorise H = gram + diag(added) + the links, and return a function that solves H x = b.

        `links[k]` is the entry between the sparse lines k and k - 1. The lines that are `held` are left out, and x is
        zero there. If H is singular to rounding, its diagonal is raised by the least share that works. If it is not
        finite, x is NaN.
        """
        diagonal = np.concatenate([gram.dense.diagonal(), gram.diagonal])
        diagonal += added
        if len(gram.long):
            diagonal = np.maximum(diagonal, _LEAST_SHORT_SHARE * gram.whole_diagonal)
        if self._has_links:
            entries = np.zeros(len(self._graph.first))
            entries[: len(gram.pairs)] = gram.pairs
            if links is not None:
                entries[self._link_edges] += links[self._linked_lines]
            gram = gram._replace(pairs=entries)
        if held is None or not np.count_nonzero(held):
            return _with_long_columns(self._regularised(gram, diagonal), gram.long)
        held = held.copy()
        gram = self._without(gram, held)
        solve = _with_long_columns(self._regularised(gram, np.where(held, 1.0, diagonal)), gram.long)
        return lambda side: solve(np.where(held, 0.0, side))

    def _without(self, gram: Gram, held: Array) -> Gram:
        """Return the matrix with zeros off the diagonal, in the lines and columns that are held."""
        dense, sparse = held[: self._dense_count], held[self._dense_count :]
        return Gram(
            np.where(dense[:, None] | dense, 0.0, gram.dense),
            np.where(dense[:, None] | sparse, 0.0, gram.cross.T).T,
            gram.diagonal,
            np.where(sparse[self._graph.first] | sparse[self._graph.second], 0.0, gram.pairs),
            np.where(held, 0.0, gram.long) if len(gram.long) else gram.long,
        )

    def _regularised(self, gram: Gram, diagonal: Array) -> LinearSolve:
        """Return the solve with the least shift of the diagonal at which no pivot fails."""
        if solve := self._attempt(gram, diagonal):
            return solve
        if not all(np.isfinite(part).all() for part in (diagonal, gram.dense, gram.cross, gram.pairs)):
            return lambda side: np.full(len(side), np.nan)
        for shift in _DIAGONAL_SHIFTS:
            if solve := self._attempt(gram, diagonal * (1.0 + shift)):
                return solve
        # As the shift grows, the solution turns towards that of the diagonal alone.
        return np.errstate(all="ignore")(lambda side: np.where(diagonal > 0.0, side / diagonal, 0.0))

    def _attempt(self, gram: Gram, diagonal: Array) -> LinearSolve | None:
        """Factorise the matrix with this diagonal in place of its own. Return None if a pivot fails."""
        if self._block is None:
            return _dense_factor(self._corner(gram, diagonal), diagonal)
        solve_block = self._block.factor(diagonal[self._of_block], gram.pairs[self._block_edges])
        if solve_block is None:
            return None
        of_block, of_border = self._of_block, self._of_border
        if not self._border_size:
            if isinstance(of_block, slice):
                return np.errstate(all="ignore")(solve_block)
            eliminated = np.empty((len(diagonal), 0))
            schur_complement = np.empty((0, 0))
        else:
            coupling = self._coupling(gram)
            eliminated = solve_block(coupling.T)
            schur_complement = self._corner(gram, diagonal[of_border])
            schur_complement -= tiled_products(coupling, None, eliminated.T, is_symmetric=True)
        solve_border = _dense_factor(schur_complement, diagonal[of_border])
        if solve_border is None:
            return None

        @np.errstate(all="ignore")
        def solve(side: Array) -> Array:
            x = np.empty(len(side))
            block_side = side[of_block]
            in_block = solve_block(block_side)
            if len(schur_complement):
                # Unlike BLAS, einsum starts no threads.
                in_border = solve_border(side[of_border] - np.einsum("i,ij->j", block_side, eliminated))
                in_block -= np.einsum("ij,j->i", eliminated, in_border)
                x[of_border] = in_border
            x[of_block] = in_block
            return x

        return solve

    def _corner(self, gram: Gram, diagonal: Array) -> Array:
        """Return the border's own matrix, with this diagonal. Only its upper triangle is complete."""
        dense_count, size = self._dense_count, self._border_size
        if size == dense_count:
            corner = gram.dense.copy()
        else:
            corner = np.zeros((size, size))
            corner[:dense_count, :dense_count] = gram.dense
            corner[:dense_count, dense_count:] = gram.cross[self._border_lines].T
            corner.ravel()[self._corner_places] = gram.pairs[self._corner_edges]
        corner.ravel()[:: size + 1] = diagonal
        return corner

    def _coupling(self, gram: Gram) -> Array:
        """Return the entries between the border's lines and the block's."""
        of_dense = gram.cross.T[:, self._block_lines]
        if self._border_size == self._dense_count:
            return of_dense
        coupling = np.zeros((self._border_size, of_dense.shape[1]))
        coupling[: self._dense_count] = of_dense
        coupling.ravel()[self._coupling_places] = gram.pairs[self._coupling_edges]
        return coupling
