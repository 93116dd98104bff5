"""A sort in linear time, as plain loops for Numba. NumPy's own sort serves the other back end."""

from __future__ import annotations

import numpy as np

from symalloc.runtime.lanes import Array, clip
from symalloc.runtime.tolerances import SOFTEST

MOST_CROWDING = 20_000  # rows in one bucket, beyond which NumPy's sort is far faster


def class_starts(owners: Array, classes: int) -> Array:
    offsets = np.zeros(classes + 1, np.int64)
    for owner in owners:
        offsets[owner + 1] += 1
    for k in range(classes):
        offsets[k + 1] += offsets[k]
    return offsets


def bucket_sort(first: int, last: int, offsets: Array, keys: Array, owners: Array, order: Array) -> bool:
    """Fill in `order` for the classes from `first` to `last`. Gives up on keys that are spread very unevenly."""
    start, count = offsets[first], offsets[last] - offsets[first]
    rows, found = np.empty(count + 1, np.int64), 0
    for row in range(len(keys)):
        rows[found] = row
        found += (owners[row] >= first) & (owners[row] < last)
    least, scale = np.full(last - first, np.inf), np.full(last - first, -np.inf)
    for row in rows[:count]:
        own = owners[row] - first
        least[own], scale[own] = min(least[own], keys[row]), max(scale[own], keys[row])
    for own in range(last - first):
        scale[own] = (offsets[first + own + 1] - offsets[first + own] - 1) / max(scale[own] - least[own], 1 / SOFTEST)
    buckets, ends = np.empty(count, np.int64), np.zeros(count + 1, np.int64)
    for k in range(count):
        owner = owners[rows[k]]
        place = (keys[rows[k]] - least[owner - first]) * scale[owner - first]
        buckets[k] = offsets[owner] - start + int(clip(place, 0.0, offsets[owner + 1] - offsets[owner] - 1))
        ends[buckets[k] + 1] += 1
    for bucket in range(count):
        ends[bucket + 1] += ends[bucket]
    filled, own_order = ends.copy(), order[start:]
    for k in range(count):
        own_order[filled[buckets[k]]] = rows[k]
        filled[buckets[k]] += 1
    for bucket in range(count):
        gap = ends[bucket + 1] - ends[bucket]
        if gap > MOST_CROWDING:
            return False
        while gap > 1:  # Shell's sort
            gap = gap * 4 // 9 | 1
            for k in range(ends[bucket] + gap, ends[bucket + 1]):
                row, slot = own_order[k], k
                while slot >= ends[bucket] + gap and keys[own_order[slot - gap]] > keys[row]:
                    own_order[slot], slot = own_order[slot - gap], slot - gap
                own_order[slot] = row
    return True
