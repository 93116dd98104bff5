"""Checksums of a partition's rows. They tell whether a source that is read again still holds the same users."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.data.columns import CHUNK
from symalloc.data.dataset import Dataset
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # odd, so that multiplying loses no bit


class Checksum(NamedTuple):
    """Two sums of the rows' hashes. A shuffle gives its rows in another order each time, which seldom matters."""

    in_any_order: int
    in_order: int


def _mix(hashes: Array) -> None:
    """Scramble the bits of each hash, in place and reversibly."""
    hashes ^= hashes >> np.uint64(32)
    hashes *= _MULTIPLIER


def checksum_of(data: Dataset) -> Checksum:
    """Return the checksum of each user's class, and of the users' columns that are in use."""
    columns = [own.values for source, own in data.columns.items() if source.table == "users" and own.varies]
    in_any_order = in_order = 0
    for start in range(0, data.count, CHUNK):
        rows = slice(start, start + CHUNK)
        hashes = (data.codes[rows] + 2).astype(np.uint64) * _MULTIPLIER  # no code is below -1, so no hash starts at 0
        for values in columns:
            hashes ^= values[rows].view(np.uint64)
            _mix(hashes)
        _mix(hashes)
        odd_weights = 2 * np.arange(start, start + len(hashes), dtype=np.uint64) + 1
        in_any_order += int(hashes.sum())
        in_order += int(hashes @ odd_weights)
    return Checksum(in_any_order % 2**64, in_order % 2**64)


def refuse_changed(found: Checksum, expected: Checksum, ordered: bool) -> None:
    """Raise unless the rows are the same, and with `ordered` also in the same order."""
    if found.in_any_order != expected.in_any_order or (ordered and found.in_order != expected.in_order):
        raise InputError(
            "The source of the users' Dask DataFrame has changed since the solve read it, so the allocation no longer "
            "belongs to its rows. Solve again. To keep an allocation, write `y` out before the source changes, or "
            "pass `users.persist()`."
        )
