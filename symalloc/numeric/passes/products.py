"""Products of a vector with a matrix of a few long lines, in batches that are too small for BLAS to share out.

On a busy machine its threads wait for each other, at several times the cost of the product.
"""

from __future__ import annotations

import numpy as np

from symalloc.runtime.lanes import Array
from symalloc.runtime.scratch import scratch

_SERIAL_ENTRIES = 400_000  # OpenBLAS starts no threads for a product of a vector with this few entries,
_SERIAL_LENGTH = 8192  # or for a dot product of this length, which is what a single line makes.


def _serial_batches(lines: Array) -> list[slice]:
    count, length = lines.shape
    width = _SERIAL_ENTRIES // count if count > 1 else _SERIAL_LENGTH
    return [slice(start, start + width) for start in range(0, length, width)]


def inner_product(first: Array, second: Array) -> float:
    """Return the sum of the products of two arrays' entries."""
    if first.size <= _SERIAL_LENGTH:
        return float(np.vdot(first, second))
    return float(np.einsum("i,i", first.ravel(), second.ravel()))


def lines_times(lines: Array, vector: Array) -> Array:
    """Return lines @ vector."""
    if lines.size <= _SERIAL_LENGTH:
        return lines @ vector
    return np.sum([lines[:, batch] @ vector[batch] for batch in _serial_batches(lines)], axis=0)


def sum_of_lines(weights: Array, lines: Array) -> Array:
    """Return weights @ lines."""
    if lines.size <= _SERIAL_LENGTH:
        return weights @ lines
    total = scratch(lines.shape[1])
    for batch in _serial_batches(lines):
        np.matmul(weights, lines[:, batch], out=total[batch])
    return total
