"""Large arrays from a bounded pool. Memory fresh from the system costs a fault for each page that a solve touches."""

from __future__ import annotations

import collections
import weakref

import numpy as np

from symalloc.runtime.lanes import Array

FEWEST_POOLED = 16_384  # smaller arrays come from the allocator's own free lists
MOST_BYTES = 128 * 2**20  # unless a solver that needs more is alive
COLUMNS_KEPT = 12  # for such a solver

# Each operation on a deque is atomic, so threads, forks and finalisers need no lock.
_IDLE: collections.deque[Array] = collections.deque()
_RESERVED: dict[int, int] = {}  # bytes, by the identity of their owner


def _budget() -> int:
    return max([MOST_BYTES, *_RESERVED.copy().values()])


def _trim() -> None:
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
    if 8 * COLUMNS_KEPT * rows > MOST_BYTES:
        if id(owner) not in _RESERVED:
            weakref.finalize(owner, _end_reservation, id(owner)).atexit = False
        _RESERVED[id(owner)] = 8 * COLUMNS_KEPT * rows


def release() -> None:
    _IDLE.clear()


def _idle_store(count: int) -> Array | None:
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
    """Uninitialised floats. They return to the pool when the last view of them is gone."""
    if count < FEWEST_POOLED or 32 * count > _budget():
        return np.empty(count)
    store = _idle_store(count)
    store = np.empty(count) if store is None else store
    lease = np.frombuffer(store.data)  # its views keep it alive, as its own base is no array
    weakref.finalize(lease, _give_back, store).atexit = False
    return lease
