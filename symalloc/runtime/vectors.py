"""Formulas over array columns, which hold a vector in each row.

Most functions here flatten the rows' vectors into one long array with `by_entry`, evaluate a formula on that, and
reduce the result by row. Only `means_of` runs inside a pass; Numba gives it a loop (``backends/loops.py``).
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from symalloc.runtime.lanes import Array, Formula, Lane, Vectors, take

ENTRIES_AT_ONCE = 16_000  # so that the temporaries stay in cache


def as_vectors(value: Lane) -> Vectors:
    """Return the value as an array column. A number counts as a vector of one entry."""
    if type(value) is Vectors:
        return value
    places = np.arange(np.size(value)).reshape(np.shape(value))
    return Vectors(np.ravel(value), places, places + 1)


def packed(entries: Array, lengths: Array) -> Vectors:
    """Return the array column whose rows take consecutive entries, with these lengths."""
    stops = lengths.cumsum()
    return Vectors(entries, stops - lengths, stops)


def length_of(vector: Lane) -> Lane:
    """Return the count of entries in each row, as floats."""
    _, starts, stops = as_vectors(vector)
    return 1.0 * (stops - starts)


def entry_of(vector: Lane, place: Lane) -> Lane:
    """Return each row's entry at `place`, or NaN where there is none. A negative place counts from the end."""
    entries, starts, stops = as_vectors(vector)
    index = np.where(place < 0, stops, starts) + np.asarray(place).astype(np.int64)
    found = entries.take(index, mode="clip") if len(entries) else np.nan
    return np.where((index >= starts) & (index < stops), found, np.nan)


def rank_in(value: Lane, ascending: Vectors, inclusive: bool) -> Array:
    """Return the index in `ascending.entries` at which each row's value would be inserted, by binary search.

    Entries equal to the value come before that index if `inclusive`, and otherwise after it.
    """
    value, low, high = np.broadcast_arrays(value, ascending.starts, ascending.stops)
    while (searching := low < high).any():
        middle = (low + high) >> 1
        entry = ascending.entries.take(middle, mode="clip")
        below = searching & ((entry <= value) if inclusive else (entry < value))
        low = np.where(below, middle + 1, low)
        high = np.where(searching & ~below, middle, high)
    return low


def interp_piece_of(at: Lane, points: Lane) -> Lane:
    """Return the place of the point that starts the piece around `at`. The outer pieces extend without end."""
    points = as_vectors(points)
    return 1.0 * np.maximum(np.minimum(rank_in(at, points, True), points.stops - 1) - 1 - points.starts, 0)


def _broadcast_flat(arguments: Sequence[Lane]) -> tuple[list[Lane], tuple[int, ...]]:
    """Return the arguments broadcast together to one dimension of rows, and the shape that those rows had.

    Plain numbers stay as they are.
    """
    shape = np.broadcast_shapes(*(np.shape(a.starts if type(a) is Vectors else a) for a in arguments))

    def flat(values: Lane) -> Array:
        return (values if np.shape(values) == shape else np.broadcast_to(values, shape)).ravel()

    columns: list[Lane] = []
    for argument in arguments:
        if type(argument) is Vectors:
            columns.append(Vectors(argument.entries, flat(argument.starts), flat(argument.stops)))
        else:
            columns.append(flat(argument) if np.ndim(argument) else argument)
    return columns, shape


def flattened(vectors: Vectors) -> Array:
    """Return the rows' entries in one array, one row after another."""
    entries, starts, stops = vectors
    if len(starts) and (starts[1:] == stops[:-1]).all():
        return entries[starts[0] : stops[-1]]
    lengths = stops - starts
    return entries[np.arange(lengths.sum()) + (stops - lengths.cumsum()).repeat(lengths)]


def by_entry(arguments: Sequence[Lane]) -> tuple[list[Lane], Array]:
    """Return the arguments with one value for each entry of the rows' vectors, and the length of each row.

    Array columns are flattened, and ordinary columns are repeated to match.
    """
    arguments, shape = _broadcast_flat(arguments)
    vector = next((a for a in arguments if type(a) is Vectors), None)
    lengths = np.ones(int(np.prod(shape)), np.int64) if vector is None else vector.stops - vector.starts
    columns = []
    for argument in arguments:
        if type(argument) is Vectors:
            columns.append(flattened(argument))
        else:
            columns.append(argument.repeat(lengths) if np.ndim(argument) else argument)
    return columns, lengths


def each_of(terms: Formula, arguments: Sequence[Lane]) -> Vectors:
    """Return the array column of a formula's value at every entry. `terms` returns that value in a tuple of one."""
    columns, lengths = by_entry(arguments)
    (values,) = terms(*columns)
    return packed(values + np.zeros(lengths.sum()), lengths)


def means_of(terms: Formula, arguments: Sequence[Lane]) -> tuple[Lane, ...]:
    """Return the mean over each row's entries of each formula that `terms` returns."""
    if not any([type(a) is Vectors for a in arguments]):
        return terms(*arguments)
    arguments, shape = _broadcast_flat(arguments)
    vector = next(a for a in arguments if type(a) is Vectors)
    batches = ((vector.stops - vector.starts).cumsum() - 1) // ENTRIES_AT_ONCE
    parts = []
    for first, last in itertools.pairwise([0, *np.flatnonzero(np.diff(batches)) + 1, len(batches)]):
        row, lengths = by_entry(take(tuple(arguments), slice(first, last)))
        starts = lengths.cumsum() - lengths
        parts.append(
            [np.add.reduceat(t, starts) / lengths if np.ndim(t) else np.full(len(starts), t) for t in terms(*row)]
        )
    return tuple([np.concatenate(means).reshape(shape) for means in zip(*parts, strict=True)])


def _range_sums(low: Array, high: Array, values: Array, count: int) -> Array:
    """Return, at each of `count` places, the sum of the values whose range from `low` up to `high` holds it.

    This climbs a segment tree: at each level a range gives its value to an unpaired cell at either end, and then the
    cells are merged in pairs. A cumulative sum would add each value and take it away again, which cancels.
    """
    sums = np.zeros(count)
    cell_of_place = np.arange(count)
    while (nonempty := low < high).any():
        low = low[nonempty]
        high = high[nonempty]
        values = values[nonempty]
        cell_count = cell_of_place[-1] + 1
        cells = np.bincount(low, np.where(low & 1, values, 0.0), cell_count)
        cells += np.bincount(high - 1, np.where(high & 1, values, 0.0), cell_count)
        sums += cells[cell_of_place]
        low = (low + 1) >> 1
        high = high >> 1
        cell_of_place = cell_of_place >> 1
    return sums


def _starts_of_equal_rows(arguments: Sequence[Lane], count: int) -> Array:
    """Return a mask of the rows whose arguments differ from those of the row before. It includes the first row."""
    differs = np.arange(count) == 0
    for argument in arguments:
        for column in (argument.starts, argument.stops) if type(argument) is Vectors else (argument,):
            if np.ndim(column):
                differs[1:] |= column[1:] != column[:-1]
    return differs


def stepped_mean(terms: Formula, kinks: Formula, at: Lane, arguments: Sequence[Lane]) -> Array:
    """Return the mean over entries of `terms(at, ...)`, which for each entry is constant between its `kinks`.

    One row of the data comes repeated, with about as many points `at` as it has entries. To avoid quadratic work, its
    points are sorted, and each entry is evaluated once between each two kinks and added to that whole range of points.
    """
    (at, *arguments), shape = _broadcast_flat([at + np.zeros(1), *arguments])
    starts_group = _starts_of_equal_rows(arguments, len(at))
    group_starts = np.flatnonzero(starts_group)
    group_stops = np.append(group_starts[1:], len(at))[: len(group_starts)]
    group_of_point = starts_group.cumsum() - 1
    order = np.lexsort((at, group_of_point))
    (low, high, *columns), lengths = by_entry([group_starts, group_stops, *take(tuple(arguments), group_starts)])
    points = Vectors(at[order], low, high)  # for each entry, the sorted points of its group
    # Each kink is ranked from both sides, so that the points exactly on it form a range of their own.
    edges = [low, high, *(rank_in(kink, points, side) for kink in kinks(*columns) for side in (False, True))]
    sums = np.zeros(len(at))
    for start, stop in itertools.pairwise(np.sort(edges, axis=0)):
        middle_point = points.entries.take((start + stop - 1) >> 1, mode="clip")
        (values,) = terms(middle_point, *columns)
        sums[order] += _range_sums(start, stop, values + np.zeros(len(start)), len(at))
    return (sums / lengths[group_of_point]).reshape(shape)
