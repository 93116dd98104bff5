"""Factorisations of a sparse positive definite block, and the choice of the lines to leave out of it as a border.

A block's structure is a graph, with a vertex for each line and an edge for each entry below the diagonal. Costs are
rough nanoseconds for one factorisation and three solves. Only their ratios matter.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from symalloc.runtime.lanes import Array

LinearSolve = Callable[[Array], Array]

_LEAST_PIVOT = 2.0**-52  # A pivot below this share of its diagonal entry is only rounding.
_BORDER_OVERHEAD = 40_000.0  # the cost of the calls that a block and its border need, beyond those of a dense matrix
_DEGREE_GAP = 1.5  # A border may end where the sorted degrees fall by this factor.
_GAPS_TRIED = 3
_SMOOTHING_ROUNDS = 6
_SERIAL_BANDWIDTH = 64  # LAPACK gives a wider band to BLAS in many small calls, whose threads stall on a busy machine.


def are_sound_pivots(pivots: Array, diagonal: Array) -> bool:
    """Return whether each pivot of L D L' stands clear of the rounding in its diagonal entry. NaN does not."""
    return np.count_nonzero(pivots > _LEAST_PIVOT * diagonal) == len(pivots)


def as_slice(indices: Array) -> Array | slice:
    """Return the indices as a slice if they are consecutive, so that indexing with them copies nothing."""
    if not len(indices):
        return slice(0, 0)
    if indices[-1] - indices[0] == len(indices) - 1 and (indices[1:] > indices[:-1]).all():
        return slice(indices[0], indices[-1] + 1)
    return indices


class LineGraph(NamedTuple):
    """The structure of a symmetric matrix. Each edge is listed once, in either direction."""

    size: int
    first: Array
    second: Array

    def among(self, lines: Array) -> LineGraph:
        """Return the graph of these lines, numbered in the order given. The edges keep their order."""
        places = np.full(self.size, -1)
        places[lines] = np.arange(len(lines))
        first, second = places[self.first], places[self.second]
        kept = (first >= 0) & (second >= 0)
        return LineGraph(len(lines), first[kept], second[kept])

    def bandwidth(self) -> int:
        """Return the greatest distance of an entry from the diagonal."""
        return int(np.abs(self.first - self.second).max(initial=0))

    def degrees(self) -> Array:
        """Return the number of edges at each line."""
        return np.bincount(self.first, minlength=self.size) + np.bincount(self.second, minlength=self.size)

    def matrix(self, diagonal: Array, entries: Array) -> Any:
        """Return the symmetric CSC array with this diagonal, and these entries on the edges."""
        from scipy import sparse

        own = np.arange(self.size)
        lines = np.concatenate([own, self.first, self.second], dtype=np.int32)
        columns = np.concatenate([own, self.second, self.first], dtype=np.int32)
        return sparse.csc_array(
            (np.concatenate([diagonal, entries, entries]), (lines, columns)), (self.size, self.size)
        )


class BandedBlock:
    """A block whose entries lie near the diagonal. It may be diagonal or tridiagonal."""

    def __init__(self, graph: LineGraph) -> None:
        self._width = graph.bandwidth()
        columns = np.minimum(graph.first, graph.second)
        in_band = columns * self._width + np.maximum(graph.first, graph.second)
        self._places = as_slice(columns if self._width == 1 else in_band)

    def factor(self, diagonal: Array, entries: Array) -> LinearSolve | None:
        """Return a function that solves for a vector or for columns, or None if a pivot fails."""
        from scipy.linalg import lapack

        if self._width == 0:
            return lambda sides: (sides.T / diagonal).T
        if self._width == 1:
            below = np.zeros(len(diagonal) - 1)
            below[self._places] = entries
            pivots, multipliers, failed = lapack.dpttrf(diagonal, below, overwrite_e=True)
            if failed or not are_sound_pivots(pivots, diagonal):
                return None
            return lambda sides: lapack.dpttrs(pivots, multipliers, sides)[0]
        band = np.zeros((len(diagonal), self._width + 1))
        band[:, 0] = diagonal
        band.ravel()[self._places] = entries
        cholesky, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if failed or not are_sound_pivots(cholesky[0] ** 2, diagonal):
            return None
        return lambda sides: lapack.dpbtrs(cholesky, sides, lower=True)[0]


def _symmetric_lu(matrix: Any, ordering: str) -> Any:
    """Return SuperLU's factors with the pivots on the diagonal. Narrow panels suit factors with little fill."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, permc_spec=ordering, diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options)


class GeneralBlock:
    """A block of any structure, whose lines are already in an order that keeps the fill low."""

    def __init__(self, graph: LineGraph) -> None:
        numbers = np.arange(graph.size + len(graph.first))
        self._sources = graph.matrix(numbers[: graph.size], numbers[graph.size :])

    def factor(self, diagonal: Array, entries: Array) -> LinearSolve | None:
        """Return a function that solves for a vector or for columns, or None if a pivot fails."""
        sources = self._sources
        values = np.concatenate([diagonal, entries])
        if not np.isfinite(values).all():
            return None
        matrix = type(sources)((values[sources.data], sources.indices, sources.indptr), shape=sources.shape)
        try:
            factors = _symmetric_lu(matrix, "NATURAL")
        except RuntimeError:  # A pivot was exactly zero.
            return None
        is_symmetric = np.array_equal(factors.perm_r, factors.perm_c)
        if not is_symmetric or not are_sound_pivots(factors.U.diagonal()[factors.perm_c], diagonal):
            return None
        return factors.solve


class BlockChoice(NamedTuple):
    """The lines that form the block, in the order of their elimination. All others are in the border."""

    cost: float
    lines: Array
    kind: type[BandedBlock | GeneralBlock]


def _border_cost(border: int, size: int, solve_cost: float) -> float:
    """Return the cost of a border around a block of this size, with the block's solves."""
    dense = border**3 / 100 + 6.0 * border**2
    return dense + (border + 3) * solve_cost + size * border * (3.0 + border / 20) + (_BORDER_OVERHEAD if size else 0.0)


def _band_cost(border: int, size: int, width: int) -> float:
    """Return the cost of a banded block with its border."""
    if width <= 1:
        return size * 8.0 * width + _border_cost(border, size, size * (1.0 + 5.0 * width))
    threads = 3000.0 if width > _SERIAL_BANDWIDTH else 0.0
    return size * (threads + 30.0 + 8.0 * width + width**2 / 25) + _border_cost(
        border, size, size * (20.0 + 0.7 * width)
    )


def _general_cost(border: int, size: int, entries: float, operations: float) -> float:
    """Return the cost of a general block with its border, from the entries of L and the products that make it."""
    return (
        1e5 + 200.0 * size + 30.0 * entries + 0.5 * operations + _border_cost(border, size, 20.0 * size + 2.0 * entries)
    )


def _border_sizes(graph: LineGraph, degrees: Array, by_degree: Array) -> list[int]:
    """Return the counts of the lines of highest degree that are worth trying as a border, largest first."""
    ranked = graph.among(by_degree)
    leaves_diagonal = int(np.minimum(ranked.first, ranked.second).max()) + 1
    falling = degrees[by_degree[: leaves_diagonal + 1]]
    drops = falling[:-1] / np.maximum(falling[1:], 1)
    gaps = np.flatnonzero(drops >= _DEGREE_GAP)
    widest = gaps[np.argsort(-drops[gaps])[:_GAPS_TRIED]] + 1
    return sorted({0, leaves_diagonal, *widest.tolist()}, reverse=True)


def _narrow_order(graph: LineGraph) -> tuple[int, Array]:
    """Return a low bandwidth and the order that has it.

    Reverse Cuthill-McKee leaves rings and grids up to three times too wide. Moving each line to the mean place of its
    neighbours recovers most of that.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    neighbours = graph.matrix(np.ones(graph.size), np.ones(len(graph.first)))
    order = reverse_cuthill_mckee(neighbours, symmetric_mode=True)
    places = np.empty(graph.size, np.intp)
    tried = []
    for _ in range(_SMOOTHING_ROUNDS + 1):
        places[order] = np.arange(graph.size)
        width = LineGraph(graph.size, places[graph.first], places[graph.second]).bandwidth()
        tried.append((width, order))
        if not 8 < width < 4 * _SERIAL_BANDWIDTH:  # Little is left to gain, or too much.
            break
        order = np.argsort(neighbours @ places / np.diff(neighbours.indptr))
    return min(tried, key=operator.itemgetter(0))


def _banded_choice(graph: LineGraph, lines: Array, border: int, to_beat: float) -> BlockChoice:
    """Return these lines as a band, in their own order unless another is narrower."""
    block = graph.among(lines)
    width = block.bandwidth()
    least_width = (int(block.degrees().max()) + 1) // 2
    if width > least_width and _band_cost(border, block.size, least_width) < to_beat:
        reordered_width, order = _narrow_order(block)
        if reordered_width < width:
            lines = lines[order]
            width = reordered_width
    return BlockChoice(_band_cost(border, block.size, width), lines, BandedBlock)


def _general_choice(block: LineGraph, lines: Array, border: int) -> BlockChoice:
    """Return the block's lines in the order of minimum degree, which SciPy gives only with a factorisation."""
    factors = _symmetric_lu(block.matrix(block.degrees() + 1.0, -np.ones(len(block.first))), "MMD_AT_PLUS_A")
    counts = np.diff(factors.L.indptr) - 1.0
    cost = _general_cost(border, block.size, counts.sum(), np.square(counts).sum())
    return BlockChoice(cost, lines[np.argsort(factors.perm_c)], GeneralBlock)


def choose_block(graph: LineGraph, dense_count: int) -> BlockChoice:
    """Return the cheapest block that was found among the sparse lines. It is empty if the matrix is best left dense."""
    size = graph.size
    best = BlockChoice(_border_cost(dense_count + size, 0, 0.0), np.empty(0, np.intp), BandedBlock)
    if best.cost <= _BORDER_OVERHEAD or not size:
        return best
    if graph.bandwidth() <= 1:
        return BlockChoice(_band_cost(dense_count, size, graph.bandwidth()), np.arange(size), BandedBlock)
    degrees = graph.degrees()
    by_degree = np.argsort(-degrees, kind="stable")
    for count in _border_sizes(graph, degrees, by_degree):
        if _band_cost(dense_count + count, size - count, 0) < best.cost:
            banded = _banded_choice(graph, np.sort(by_degree[count:]), dense_count + count, best.cost)
            best = banded if banded.cost < best.cost else best

    # Minimum degree takes quadratic time on lines of very high degree, so those stay in the border.
    lines = np.flatnonzero(degrees <= 10 * math.sqrt(size))
    block = graph.among(lines)
    border = dense_count + size - block.size
    edges = len(block.first)
    if edges and _general_cost(border, block.size, edges, edges**2 / block.size) < best.cost / 2:
        general = _general_choice(block, lines, border)
        best = general if general.cost < best.cost else best
    return best
