"""Formulas over array columns. Only `means_of` runs inside a pass; Numba gives it a loop (``backends/loops.py``)."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from symalloc.runtime.lanes import Array, Formula, Lane, Vectors, take

ENTRIES_AT_ONCE = 16_000  # so that the temporaries stay in cache


def as_vectors(value: Lane) -> Vectors:
    """A number counts as a vector of one entry."""
    if type(value) is Vectors:
        return value
    places = np.arange(np.size(value)).reshape(np.shape(value))
    return Vectors(np.ravel(value), places, places + 1)


def packed(entries: Array, lengths: Array) -> Vectors:
    stops = lengths.cumsum()
    return Vectors(entries, stops - lengths, stops)


def length_of(vector: Lane) -> Lane:
    _, starts, stops = as_vectors(vector)
    return 1.0 * (stops - starts)


def entry_of(vector: Lane, place: Lane) -> Lane:
    """A negative place counts from the end. NaN where there is no such entry."""
    entries, starts, stops = as_vectors(vector)
    index = np.where(place < 0, stops, starts) + np.asarray(place).astype(np.int64)
    found = entries.take(index, mode="clip") if len(entries) else np.nan
    return np.where((index >= starts) & (index < stops), found, np.nan)


def rank_in(value: Lane, ascending: Vectors, inclusive: bool) -> Array:
    """By halving, the index of each row's first entry that is above its value; or at it, unless `inclusive`."""
    value, low, high = np.broadcast_arrays(value, ascending.starts, ascending.stops)
    while (live := low < high).any():
        middle = (low + high) >> 1
        found = ascending.entries.take(middle, mode="clip")
        below = live & ((found <= value) if inclusive else (found < value))
        low, high = np.where(below, middle + 1, low), np.where(live & ~below, middle, high)
    return low


def interp_piece_of(at: Lane, points: Lane) -> Lane:
    """The place of the point that starts the segment around `at`. The outer segments have no end."""
    points = as_vectors(points)
    return 1.0 * np.maximum(np.minimum(rank_in(at, points, True), points.stops - 1) - 1 - points.starts, 0)


def _in_one_line(arguments: Sequence[Lane]) -> tuple[list[Lane], tuple[int, ...]]:
    """The arguments broadcast together and flattened, and their common shape. Plain numbers stay as they are."""
    shape = np.broadcast_shapes(*(np.shape(a.starts if type(a) is Vectors else a) for a in arguments))

    def flat(values: Lane) -> Array:
        return (values if np.shape(values) == shape else np.broadcast_to(values, shape)).ravel()

    return [
        Vectors(a.entries, flat(a.starts), flat(a.stops)) if type(a) is Vectors else flat(a) if np.ndim(a) else a
        for a in arguments
    ], shape


def flattened(vectors: Vectors) -> Array:
    """The rows' entries, one row after another."""
    entries, starts, stops = vectors
    if len(starts) and (starts[1:] == stops[:-1]).all():
        return entries[starts[0] : stops[-1]]
    lengths = stops - starts
    return entries[np.arange(lengths.sum()) + (stops - lengths.cumsum()).repeat(lengths)]


def by_entry(arguments: Sequence[Lane]) -> tuple[list[Lane], Array]:
    """The arguments with one value for each entry of the rows' vectors, and the length of each row."""
    arguments, shape = _in_one_line(arguments)
    vector = next((a for a in arguments if type(a) is Vectors), None)
    lengths = np.ones(int(np.prod(shape)), np.int64) if vector is None else vector.stops - vector.starts
    return [flattened(a) if type(a) is Vectors else a.repeat(lengths) if np.ndim(a) else a for a in arguments], lengths


def each_of(terms: Formula, arguments: Sequence[Lane]) -> Vectors:
    """A formula at every entry."""
    row, lengths = by_entry(arguments)
    return packed(terms(*row)[0] + np.zeros(lengths.sum()), lengths)


def means_of(terms: Formula, arguments: Sequence[Lane]) -> tuple[Lane, ...]:
    """The mean over each row's entries of each formula that `terms` returns."""
    if not any([type(a) is Vectors for a in arguments]):
        return terms(*arguments)
    arguments, shape = _in_one_line(arguments)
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
    """At each place, the sum of the values whose range holds it. Nothing is added and then taken away again."""
    sums, places = np.zeros(count), np.arange(count)
    while (live := low < high).any():
        low, high, values = low[live], high[live], values[live]
        cells = np.bincount(low, np.where(low & 1, values, 0.0), places[-1] + 1)
        cells += np.bincount(high - 1, np.where(high & 1, values, 0.0), places[-1] + 1)
        sums += cells[places]
        low, high, places = (low + 1) >> 1, high >> 1, places >> 1
    return sums


def stepped_mean(terms: Formula, kinks: Formula, at: Lane, arguments: Sequence[Lane]) -> Array:
    """The mean of `terms(at, ...)`, which for each entry changes only at its `kinks`.

    A row is asked about as many points as it has entries, so each entry is added to whole ranges of them.
    """
    (at, *arguments), shape = _in_one_line([at + np.zeros(1), *arguments])
    parts = [part for a in arguments for part in (a[1:] if type(a) is Vectors else [a]) if np.ndim(part)]
    opens = np.arange(len(at)) == 0
    for part in parts:
        opens[1:] |= part[1:] != part[:-1]
    first, rows = np.flatnonzero(opens), opens.cumsum() - 1
    order = np.lexsort((at, rows))
    (low, high, *row), lengths = by_entry(
        [first, np.append(first[1:], len(at))[: len(first)], *take(tuple(arguments), first)]
    )
    points = Vectors(at[order], low, high)
    marks = [low, high, *(rank_in(kink, points, side) for kink in kinks(*row) for side in (False, True))]
    sums = np.zeros(len(at))
    for start, stop in itertools.pairwise(np.sort(marks, axis=0)):
        values = terms(points.entries.take((start + stop - 1) >> 1, mode="clip"), *row)[0] + np.zeros(len(start))
        sums[order] += _range_sums(start, stop, values, len(at))
    return (sums / lengths[rows]).reshape(shape)
