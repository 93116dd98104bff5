"""A small weighted sample of many users. Its prices are a proposal for the search on all of them."""

from __future__ import annotations

import functools

import numpy as np

from symalloc.data.layout import Segments, segments_of
from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.extreme_use import has_slack
from symalloc.numeric.passes.user_groups import UserGroup
from symalloc.numeric.passes.users import LocalUsers
from symalloc.runtime.lanes import Array

FEWEST_USERS = 20_000
FEWEST_IN_CLASS = 64  # smaller classes are taken whole
LEAST_STRIDE = 24
SAMPLE_SIZE = 16_384  # once the stride allows it
_GOLDEN = (5**0.5 - 1) / 2


@functools.lru_cache(maxsize=4)  # a re-solve tends to have the same classes
def _chosen(sizes: tuple[int, ...]) -> tuple[Array, Array, Array, Segments]:
    """Rows, their classes, each class's weight, and their runs.

    Every class keeps one row from each stretch of its users. The jitter defeats periodic data.
    """
    counts = np.array(sizes)
    kept = np.minimum(counts, np.maximum(counts // max(LEAST_STRIDE, sum(sizes) // SAMPLE_SIZE), FEWEST_IN_CLASS))
    weights, place, codes = counts / np.maximum(kept, 1), np.arange(kept.sum()), np.arange(len(sizes)).repeat(kept)
    within = (place - (kept.cumsum() - kept)[codes] + place * _GOLDEN % 1.0) * weights[codes]
    return (counts.cumsum() - counts)[codes] + within.astype(np.int64), codes, weights, segments_of(codes, len(sizes))


def _sample_of(users: LocalUsers) -> LocalUsers:
    (user_group,) = users.user_groups
    sizes = np.bincount(user_group.segments.owners, np.diff(user_group.segments.offsets), users.classes).astype(
        np.int64
    )
    rows, codes, weights, segments = _chosen(tuple(sizes.tolist()))
    part = UserGroup(user_group.block.subset(rows), codes, segments, users.classes, users.backend)
    return LocalUsers([part], len(rows), users.classes, users.backend, weights, users.charges)


def sampled(instance: Instance) -> Instance | None:
    """The problem on a sample of its users, where that is much smaller, and feasible."""
    users = instance.users
    if not isinstance(users, LocalUsers) or users.count < max(FEWEST_USERS, 4 * FEWEST_IN_CLASS * users.classes):
        return None
    if len(users.user_groups) > 1 or users.weights is not None:
        return None
    return within_reach(instance, _sample_of(users))


def within_reach(instance: Instance, sample: LocalUsers, shift: Array | float = 0.0) -> Instance | None:
    """The problem on the sample, with the classes' bounds narrowed to what that can take."""
    least, most, classes = sample.summary["lower_sum"] + shift, sample.summary["upper_sum"] + shift, instance.classes
    classes = classes._replace(x_min=classes.x_min.clip(least, most), x_max=classes.x_max.clip(least, most))
    narrowed = instance._replace(users=sample, classes=classes)
    return narrowed if has_slack(narrowed) else None
