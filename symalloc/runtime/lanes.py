"""The primitives that let one piece of code run both under NumPy and under Numba.

A kernel is a loop over rows. It is written for one row, without branches, inside ``for i in lanes(first, last)``;
as in SIMD, a "lane" is one row's share of the work. Under NumPy that loop runs once, with ``i`` a slice, so each value
is an array. Numba gives the same names their scalar meanings (``backends/primitives.py``), so the loop is a real one
in machine code. Fields read from a record are views under NumPy, so a kernel stores its results last.

A segment is a stretch of rows in one class. Segment k covers rows offsets[k] up to offsets[k + 1], and is never empty.
A kernel that sums by class has two loops, which under NumPy both run once:

    for segment in lanes(first, last):
        price = spread(prices, offsets, segment)
        total = 0.0
        for j in rows_of(offsets, segment):
            total = segment_sum(total, price * amounts[j], offsets)
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Lane = Any  # one value under Numba, an array of them under NumPy
Array = NDArray[Any]
Cells = Array | float  # a column, or one value for all its rows
Formula = Callable[..., Lane]


class Vectors(NamedTuple):
    """An array column: each row holds the vector `entries[start:stop]`.

    Rows may share their entries, so picking rows copies none.
    """

    entries: Array
    starts: Lane
    stops: Lane


Columns = tuple[Cells | Vectors, ...]


_FLOATS = (np.float64, float)
_TRUTHS = (np.bool_, bool)


def records(*fields: str) -> np.dtype[Any]:
    """Return the dtype of a table whose rows have these float64 fields."""
    return np.dtype([(field, np.float64) for field in fields], align=True)


def lanes(first: int, last: int) -> Sequence[Lane]:
    """Return what a kernel loops over: one slice that covers the rows from `first` up to `last`.

    A single row is given as an index, so that its values are NumPy's scalars, which are several times as fast.
    """
    return (first if last - first == 1 else slice(first, last),)


def where(condition: Lane, yes: Lane, no: Lane) -> Lane:
    """Return `yes` where the condition holds and `no` elsewhere, as ``np.where`` does, but quickly for scalars."""
    if type(condition) in _TRUTHS and type(yes) in _FLOATS and type(no) in _FLOATS:
        chosen = yes if condition else no
        return chosen if type(chosen) is np.float64 else np.float64(chosen)  # Python's own would raise at 1/0
    return np.where(condition, yes, no)


def smaller(value: Lane, bound: Lane) -> Lane:
    """Return the minimum, which is `bound` when `value` is NaN."""
    if type(value) is np.float64 and type(bound) in _FLOATS:
        return value if value <= bound or math.isnan(bound) else np.float64(bound)
    return np.fmin(value, bound)


def larger(value: Lane, bound: Lane) -> Lane:
    """Return the maximum, which is `bound` when `value` is NaN."""
    if type(value) is np.float64 and type(bound) in _FLOATS:
        return value if value >= bound or math.isnan(bound) else np.float64(bound)
    return np.fmax(value, bound)


def clip(value: Lane, low: Lane, high: Lane) -> Lane:
    """Return `value` moved within its bounds, or `low` when it is NaN."""
    return smaller(larger(value, low), high)


def if_formula(formula: Formula | None, without: Formula, given: Formula) -> Formula:
    """Return the function `without` if `formula` is None, and otherwise the function `given`.

    Numba makes this choice from the types. With a plain `if`, both sides would have to compile.
    """
    return without if formula is None else given


def anyone(condition: Lane) -> bool:
    """Return whether the condition holds in any lane. Kernels use it to skip work that no row needs."""
    return bool(condition if type(condition) is np.bool_ else np.count_nonzero(condition))


def take(columns: Columns, row: Lane) -> Lane:
    """Return a tuple of each column's value in this row. A scalar stands for a whole column."""
    return tuple([c[row] if type(c) is np.ndarray else _row_of_scalar_or_vectors(c, row) for c in columns])


def _row_of_scalar_or_vectors(column: Lane, row: Lane) -> Lane:
    """Return a row of a column that is no plain array: a scalar, or an array column."""
    if type(column) is not Vectors:
        return np.float64(column)
    return Vectors(column.entries, column.starts[row], column.stops[row]) if np.ndim(column.starts) else column


def put(column: Array, row: Lane, value: Lane) -> None:
    """Store a value in one row of a column."""
    column[row] = value


def lane_sum(total: float, value: Lane) -> float:
    """Return the running total with the values of all lanes added."""
    return total + float(value if type(value) is np.float64 else np.add.reduce(value, axis=None))


def lane_min(least: float, value: Lane) -> float:
    """Return the running minimum, lowered to the least value of any lane."""
    found = value if type(value) is np.float64 else np.minimum.reduce(value, axis=None, initial=np.inf)
    return min(least, float(found))


def lane_max(most: float, value: Lane) -> float:
    """Return the running maximum, raised to the greatest value of any lane."""
    found = value if type(value) is np.float64 else np.maximum.reduce(value, axis=None, initial=-np.inf)
    return max(most, float(found))


class Chunk:
    """The consecutive segments from `first` up to `last`.

    The NumPy back end passes one in place of `offsets`, so that a kernel's arrays stay in cache.
    """

    def __init__(self, offsets: Array, first: int, last: int) -> None:
        self.first = first
        self.last = last
        self.rows = slice(offsets.item(first), offsets.item(last))
        self.starts = offsets[first:last] - offsets[first]  # of each segment, counted from the chunk's first row
        self.lengths = offsets[first + 1 : last + 1] - offsets[first:last]


def _as_chunk(offsets: Array | Chunk) -> Chunk:
    return offsets if isinstance(offsets, Chunk) else Chunk(offsets, 0, len(offsets) - 1)


def rows_of(offsets: Array | Chunk, segment: Lane) -> Sequence[Lane]:
    """Return what a kernel's inner loop runs over: one slice that covers the rows of all the segments at hand."""
    return (_as_chunk(offsets).rows,)


def spread(values: Array, offsets: Array | Chunk, segment: Lane) -> Lane:
    """Return each segment's value, repeated for each of its rows."""
    return values[segment].repeat(_as_chunk(offsets).lengths) if type(segment) is slice else values[segment]


def _reduce_segments(operation: np.ufunc, value: Lane, offsets: Array | Chunk) -> Array:
    """Return the sum, minimum or maximum of `value` over each segment. A scalar counts once for each row."""
    chunk = _as_chunk(offsets)
    if type(value) is np.ndarray and value.ndim:
        reduced = operation.reduceat(value, chunk.starts)
    elif operation is np.add:
        reduced = value * chunk.lengths
    else:
        return value
    return reduced[0] if len(reduced) == 1 else reduced


def segment_sum(total: Lane, value: Lane, offsets: Array | Chunk) -> Lane:
    """Return each segment's running total with the values of its rows added."""
    return total + _reduce_segments(np.add, value, offsets)


def segment_min(least: Lane, value: Lane, offsets: Array | Chunk) -> Lane:
    """Return each segment's running minimum, lowered to the least value of its rows.

    Rows that do not count must bring a finite stand-in: with an infinity, LLVM no longer vectorises the loop.
    """
    return np.minimum(least, _reduce_segments(np.minimum, value, offsets))


def segment_max(most: Lane, value: Lane, offsets: Array | Chunk) -> Lane:
    """Return each segment's running maximum, raised to the greatest value of its rows."""
    return np.maximum(most, _reduce_segments(np.maximum, value, offsets))


def segment_scan(total: Lane, value: Lane, offsets: Array | Chunk) -> Lane:
    """Return `total` plus the cumulative sums of `value`, which restart with each segment.

    Each round doubles the count of rows that a sum covers. Unlike differences of one long cumulative sum, this keeps
    one segment's rounding out of the next.
    """
    chunk = _as_chunk(offsets)
    place_in_segment = np.arange(len(value)) - chunk.starts.repeat(chunk.lengths)
    sums = np.array(value)
    covered = 1
    while covered < chunk.lengths.max() and sums.any():
        sums[covered:] += np.where(place_in_segment[covered:] >= covered, sums[:-covered], 0.0)
        covered *= 2
    return total + sums


def grouped(codes: Array, count: int) -> tuple[Array, Array]:
    """Return the stable order that sorts `codes`, and the offsets of each of the `count` codes in that order."""
    starts = np.zeros(count + 1, np.int64)
    np.cumsum(np.bincount(codes, minlength=count), out=starts[1:])
    narrow = codes.astype(np.uint16) if count < 2**16 else codes  # NumPy radix-sorts 16 bits
    return np.argsort(narrow, kind="stable"), starts
