"""The primitives that let one piece of code run on both back ends.

A kernel is written for one row, without branches, inside ``for i in lanes(first, last)``. Here
that loop runs once, with ``i`` a slice, so each value is a NumPy array. Numba gives the same names
their scalar meanings (``backends/primitives.py``), so the loop is a real one in machine code.
Fields read from a record are views under NumPy: a kernel stores its results last.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Lane = Any  # one value under Numba, an array of them under NumPy
Array = NDArray[Any]
Cells = Array | float  # a column, or one value for all its rows
Formula = Callable[..., Lane]


class Vectors(NamedTuple):
    """A vector in each row: `entries[starts:stops]`. Rows may share their entries, so picking rows copies none."""

    entries: Array
    starts: Lane
    stops: Lane


Columns = tuple[Cells | Vectors, ...]


_FLOATS, _TRUTHS = (np.float64, float), (np.bool_, bool)


def records(*fields: str) -> np.dtype[Any]:
    """The type of a table whose rows have these float64 fields."""
    return np.dtype([(field, np.float64) for field in fields], align=True)


def lanes(first: int, last: int) -> Sequence[Lane]:
    """One lane is an index, so that its values are NumPy's scalars, which are several times as fast."""
    return (first if last - first == 1 else slice(first, last),)


def where(condition: Lane, yes: Lane, no: Lane) -> Lane:
    if type(condition) in _TRUTHS and type(yes) in _FLOATS and type(no) in _FLOATS:
        chosen = yes if condition else no
        return chosen if type(chosen) is np.float64 else np.float64(chosen)  # Python's own would raise at 1/0
    return np.where(condition, yes, no)


def smaller(value: Lane, bound: Lane) -> Lane:
    """The minimum, which is `bound` when `value` is NaN."""
    if type(value) is np.float64 and type(bound) in _FLOATS:
        return value if value <= bound or bound != bound else np.float64(bound)
    return np.fmin(value, bound)


def larger(value: Lane, bound: Lane) -> Lane:
    """The maximum, which is `bound` when `value` is NaN."""
    if type(value) is np.float64 and type(bound) in _FLOATS:
        return value if value >= bound or bound != bound else np.float64(bound)
    return np.fmax(value, bound)


def clip(value: Lane, low: Lane, high: Lane) -> Lane:
    """`value` within its bounds; `low` when it is NaN."""
    return smaller(larger(value, low), high)


def by_kind(formula: Formula | None, without: Formula, given: Formula) -> Formula:
    """One of two functions, by whether there is a `formula`. Numba would need both sides of an `if` to compile."""
    return without if formula is None else given


def anyone(condition: Lane) -> bool:
    return bool(condition if type(condition) is np.bool_ else np.count_nonzero(condition))


def take(columns: Columns, row: Lane) -> Lane:
    """One row of several columns. A scalar stands for a whole column."""
    return tuple([c[row] if type(c) is np.ndarray else _whole(c, row) for c in columns])


def _whole(column: Lane, row: Lane) -> Lane:
    if type(column) is not Vectors:
        return np.float64(column)
    return Vectors(column.entries, column.starts[row], column.stops[row]) if np.ndim(column.starts) else column


def put(column: Array, row: Lane, value: Lane) -> None:
    column[row] = value


def lane_sum(total: float, value: Lane) -> float:
    """A sum over all lanes."""
    return total + float(value if type(value) is np.float64 else np.add.reduce(value, axis=None))


def lane_min(least: float, value: Lane) -> float:
    return min(
        least, float(value if type(value) is np.float64 else np.minimum.reduce(value, axis=None, initial=np.inf))
    )


def lane_max(most: float, value: Lane) -> float:
    return max(
        most, float(value if type(value) is np.float64 else np.maximum.reduce(value, axis=None, initial=-np.inf))
    )


# A run is a stretch of rows in one class. Run k covers rows cuts[k] to cuts[k + 1], never none.


class Chunk:
    """Some consecutive runs. The NumPy back end passes one in place of `cuts`, so that its arrays stay in cache."""

    def __init__(self, offsets: Array, first: int, last: int) -> None:
        self.first, self.last, self.rows = first, last, slice(offsets.item(first), offsets.item(last))
        self.starts, self.lengths = (
            offsets[first:last] - offsets[first],
            offsets[first + 1 : last + 1] - offsets[first:last],
        )


def _stretch(offsets: Array | Chunk) -> Chunk:
    return offsets if isinstance(offsets, Chunk) else Chunk(offsets, 0, len(offsets) - 1)


def rows_of(offsets: Array | Chunk, segment: Lane) -> Sequence[Lane]:
    return (_stretch(offsets).rows,)


def spread(values: Array, offsets: Array | Chunk, segment: Lane) -> Lane:
    """The value of each run, for each of its rows."""
    return values[segment].repeat(_stretch(offsets).lengths) if type(segment) is slice else values[segment]


def _by_run(operation: np.ufunc, value: Lane, offsets: Array | Chunk) -> Array:
    offsets = _stretch(offsets)
    if type(value) is np.ndarray and value.ndim:
        reduced = operation.reduceat(value, offsets.starts)
    elif operation is np.add:
        reduced = value * offsets.lengths
    else:
        return value
    return reduced[0] if len(reduced) == 1 else reduced


def segment_sum(total: Lane, value: Lane, offsets: Array | Chunk) -> Lane:
    return total + _by_run(np.add, value, offsets)


def segment_min(least: Lane, value: Lane, offsets: Array | Chunk) -> Lane:
    """Rows that do not count must bring a finite stand-in: with an infinity, LLVM no longer vectorises the loop."""
    return np.minimum(least, _by_run(np.minimum, value, offsets))


def segment_max(most: Lane, value: Lane, offsets: Array | Chunk) -> Lane:
    return np.maximum(most, _by_run(np.maximum, value, offsets))


def segment_scan(total: Lane, value: Lane, offsets: Array | Chunk) -> Lane:
    """Running sums that restart with each run. Doubling keeps one run's rounding out of the next."""
    starts, lengths = _stretch(offsets).starts, _stretch(offsets).lengths
    place = np.arange(len(value)) - starts.repeat(lengths)
    sums, reach = np.array(value), 1
    while reach < lengths.max() and sums.any():
        sums[reach:] += np.where(place[reach:] >= reach, sums[:-reach], 0.0)
        reach *= 2
    return total + sums


def grouped(codes: Array, count: int) -> tuple[Array, Array]:
    """The stable order that sorts `codes`, and where each of the `count` codes starts in it."""
    starts = np.zeros(count + 1, np.int64)
    np.cumsum(np.bincount(codes, minlength=count), out=starts[1:])
    narrow = codes.astype(np.uint16) if count < 2**16 else codes  # NumPy radix-sorts 16 bits
    return np.argsort(narrow, kind="stable"), starts
