"""A bucket sort of rows by class and then by key, as plain loops for Numba. NumPy's sort serves the other back end.

Each class has as many buckets as rows, spread evenly from its least key to its greatest. So the time is linear unless
the keys are spread very unevenly.
"""

from __future__ import annotations

import numpy as np

from symalloc.runtime.lanes import Array, clip
from symalloc.runtime.tolerances import MOST_SENSITIVITY

MOST_CROWDING = 20_000  # rows in one bucket, beyond which NumPy's sort is far faster


def class_starts(owners: Array, classes: int) -> Array:
    """Return the offsets at which each class starts, and the last one ends, once rows are sorted by class."""
    offsets = np.zeros(classes + 1, np.int64)
    for owner in owners:
        offsets[owner + 1] += 1
    for k in range(classes):
        offsets[k + 1] += offsets[k]
    return offsets


def bucket_sort(first: int, last: int, offsets: Array, keys: Array, owners: Array, order: Array) -> bool:
    """Fill in `order` for the classes from `first` up to `last`. Return False if a bucket is too crowded to sort."""
    start = offsets[first]
    count = offsets[last] - offsets[first]

    # Collect the rows of these classes. Every row is written and only some are kept, as a branch would be mispredicted.
    rows = np.empty(count + 1, np.int64)
    found = 0
    for row in range(len(keys)):
        rows[found] = row
        found += (owners[row] >= first) & (owners[row] < last)

    # Find each class's range of keys, and from that its buckets per unit of key.
    least = np.full(last - first, np.inf)
    greatest = np.full(last - first, -np.inf)
    for row in rows[:count]:
        own = owners[row] - first
        least[own] = min(least[own], keys[row])
        greatest[own] = max(greatest[own], keys[row])
    scale = greatest  # it takes over that memory
    for own in range(last - first):
        members = offsets[first + own + 1] - offsets[first + own]
        scale[own] = (members - 1) / max(greatest[own] - least[own], 1 / MOST_SENSITIVITY)

    # Give each row its bucket, and find where each bucket starts.
    buckets = np.empty(count, np.int64)
    starts = np.zeros(count + 1, np.int64)
    for k in range(count):
        owner = owners[rows[k]]
        place = (keys[rows[k]] - least[owner - first]) * scale[owner - first]
        buckets[k] = offsets[owner] - start + int(clip(place, 0.0, offsets[owner + 1] - offsets[owner] - 1))
        starts[buckets[k] + 1] += 1
    for bucket in range(count):
        starts[bucket + 1] += starts[bucket]

    # Put the rows in the order of their buckets.
    next_slot = starts.copy()
    own_order = order[start:]
    for k in range(count):
        own_order[next_slot[buckets[k]]] = rows[k]
        next_slot[buckets[k]] += 1

    # Sort within each bucket, by Shell's method.
    for bucket in range(count):
        gap = starts[bucket + 1] - starts[bucket]
        if gap > MOST_CROWDING:
            return False
        while gap > 1:
            gap = gap * 4 // 9 | 1  # each gap is odd, and about 2.25 times the next
            for k in range(starts[bucket] + gap, starts[bucket + 1]):
                row = own_order[k]
                slot = k
                while slot >= starts[bucket] + gap and keys[own_order[slot - gap]] > keys[row]:
                    own_order[slot] = own_order[slot - gap]
                    slot -= gap
                own_order[slot] = row
    return True
