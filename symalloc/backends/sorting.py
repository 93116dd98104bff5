"""A sort in linear time, as plain loops for Numba. NumPy's own sort serves the other back end."""

from __future__ import annotations

import numpy as np

from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import SOFTEST

MOST_CROWDING = 12  # comparisons for each row, beyond which a general sort is faster


def bucket_sort(first: int, last: int, cuts: Array, keys: Array, owners: Array, order: Array) -> bool:
    """Fill in `order` for the classes from `first` to `last`. Gives up on keys that are spread very unevenly."""
    start, count = cuts[first], cuts[last] - cuts[first]
    rows, found = np.empty(count + 1, np.int64), 0
    for row in range(len(keys)):
        rows[found] = row
        found += (owners[row] >= first) & (owners[row] < last)
    least, scale = np.full(last - first, np.inf), np.full(last - first, -np.inf)
    for row in rows[:count]:
        own = owners[row] - first
        least[own], scale[own] = min(least[own], keys[row]), max(scale[own], keys[row])
    for own in range(last - first):
        scale[own] = (cuts[first + own + 1] - cuts[first + own] - 1) / max(scale[own] - least[own], 1 / SOFTEST)
    buckets, ends = np.empty(count, np.int64), np.zeros(count + 1, np.int64)
    for k in range(count):
        owner = owners[rows[k]]
        place = (keys[rows[k]] - least[owner - first]) * scale[owner - first]
        if not 0.0 <= place < cuts[owner + 1] - cuts[owner]:
            return False
        buckets[k] = cuts[owner] - start + int(place)
        ends[buckets[k] + 1] += 1
    for bucket in range(count):
        ends[bucket + 1] += ends[bucket]
    filled, moves, own_order = ends.copy(), MOST_CROWDING * count, order[start:]
    for k in range(count):
        bucket, key = buckets[k], keys[rows[k]]
        slot = filled[bucket]
        filled[bucket] += 1
        while slot > ends[bucket] and keys[own_order[slot - 1]] > key:
            own_order[slot], slot, moves = own_order[slot - 1], slot - 1, moves - 1
        own_order[slot] = rows[k]
        if moves < 0:
            return False
    return True
