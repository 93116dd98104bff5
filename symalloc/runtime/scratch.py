"""A bounded pool of large work arrays.

Memory fresh from the system costs a page fault for each page that a solve touches, so arrays are kept for the next.
"""

from __future__ import annotations

import collections
import weakref

import numpy as np

from symalloc.runtime.lanes import Array

FEWEST_POOLED = 16_384  # smaller arrays come from the allocator's own free lists
MOST_BYTES = 128 * 2**20  # unless a solver that needs more is alive
COLUMNS_KEPT = 12  # for such a solver
_FLOAT_BYTES = 8
_FEWEST_THAT_FIT = 4  # an array is pooled only if the pool could hold this many of its size

# Each operation on a deque is atomic, so threads, forks and finalisers need no lock.
_IDLE: collections.deque[Array] = collections.deque()
_RESERVED: dict[int, int] = {}  # bytes, by the identity of their owner


def _budget() -> int:
    """Return how many bytes of idle arrays the pool may keep."""
    return max([MOST_BYTES, *_RESERVED.copy().values()])


def _trim() -> None:
    """Drop the oldest idle arrays until the pool is within its budget."""
    try:
        while sum(idle.nbytes for idle in _IDLE.copy()) > _budget():
            _IDLE.popleft()
    except IndexError:
        pass  # another thread emptied it


def _give_back(store: Array) -> None:
    _IDLE.append(store)
    _trim()


def _end_reservation(owner: int) -> None:
    _RESERVED.pop(owner, None)
    _trim()


def reserve(owner: object, rows: int) -> None:
    """While `owner` lives, let the pool keep what a solve of so many rows needs."""
    needed = _FLOAT_BYTES * COLUMNS_KEPT * rows
    if needed > MOST_BYTES:
        if id(owner) not in _RESERVED:
            weakref.finalize(owner, _end_reservation, id(owner)).atexit = False
        _RESERVED[id(owner)] = needed


def release() -> None:
    """Free all idle arrays."""
    _IDLE.clear()


def _idle_store(count: int) -> Array | None:
    """Take an idle array of exactly this length out of the pool, or return None if there is none."""
    try:
        for _ in range(len(_IDLE)):
            store = _IDLE.pop()
            if len(store) == count:
                return store
            _IDLE.appendleft(store)
    except IndexError:
        pass  # another thread took the last
    return None


def scratch(count: int) -> Array:
    """Return an array of uninitialised floats. Its memory returns to the pool when the last view of it is gone."""
    if count < FEWEST_POOLED or _FEWEST_THAT_FIT * _FLOAT_BYTES * count > _budget():
        return np.empty(count)
    store = _idle_store(count)
    if store is None:
        store = np.empty(count)
    lease = np.frombuffer(store.data)  # its views keep it alive, as its own base is no array
    weakref.finalize(lease, _give_back, store).atexit = False
    return lease
