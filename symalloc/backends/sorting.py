"""A sort in linear time, as plain loops for Numba. NumPy's own sort serves the other back end."""

from __future__ import annotations

import numpy as np

from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import SOFTEST

MOST_CROWDING = 12  # comparisons for each row, beyond which a general sort is faster


def bucket_sort(keys: Array, owners: Array, order: Array, cuts: Array) -> bool:
    """Fill `order` and `cuts` as ``Backend.order_in_classes`` does. Gives up on keys that are spread very unevenly."""
    count, classes = len(keys), len(cuts) - 1
    least, scale = np.full(classes, np.inf), np.full(classes, -np.inf)
    for row in range(count):
        owner = int(owners[row])
        cuts[owner + 1] += 1
        least[owner], scale[owner] = min(least[owner], keys[row]), max(scale[owner], keys[row])
    for owner in range(classes):
        scale[owner] = (cuts[owner + 1] - 1) / max(scale[owner] - least[owner], 1 / SOFTEST)
        cuts[owner + 1] += cuts[owner]
    buckets, ends = np.empty(count, np.int64), np.zeros(count + 1, np.int64)
    for row in range(count):
        owner = int(owners[row])
        place = (keys[row] - least[owner]) * scale[owner]
        if not 0.0 <= place < cuts[owner + 1] - cuts[owner]:
            return False
        buckets[row] = cuts[owner] + int(place)
        ends[buckets[row] + 1] += 1
    for bucket in range(count):
        ends[bucket + 1] += ends[bucket]
    filled, moves = ends.copy(), MOST_CROWDING * count
    for row in range(count):
        bucket, key = buckets[row], keys[row]
        k = filled[bucket]
        filled[bucket] += 1
        while k > ends[bucket] and keys[order[k - 1]] > key:
            order[k], k, moves = order[k - 1], k - 1, moves - 1
        order[k] = row
        if moves < 0:
            return False
    return True
