"""A small weighted sample of very many users. Its prices are only a start for the search on all of them."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from symalloc.data.layout import Segments, segments_of
from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.methods.extreme_use import has_slack
from symalloc.numeric.passes.user_groups import UserGroup
from symalloc.numeric.passes.users import LocalUsers
from symalloc.runtime.lanes import Array

FEWEST_USERS = 20_000  # a smaller problem is not sampled
FEWEST_IN_CLASS = 64  # a sample has this many users of each class, and all of a smaller class
LEAST_STRIDE = 24  # beyond those, it has at most one user in so many
SAMPLE_SIZE = 16_384  # and at most about this many in all
_GOLDEN = (5**0.5 - 1) / 2


def sampled(instance: Instance) -> Instance | None:
    """Return the problem on a sample of its users, or None unless that is much smaller and clearly feasible."""
    users = instance.users
    if not isinstance(users, LocalUsers) or users.count < max(FEWEST_USERS, 4 * FEWEST_IN_CLASS * users.classes):
        return None
    if len(users.user_groups) > 1 or users.weights is not None:
        return None
    return restricted_to_sample(instance, _sample_of(users))


def restricted_to_sample(instance: Instance, sample: LocalUsers, shift: Array | float = 0.0) -> Instance | None:
    """Return the problem with the sample as its users, or None unless it is clearly feasible.

    The classes' bounds are clipped to the totals that the sample can make, once `shift` is added to its demand.
    """
    least = sample.summary["lower_sum"] + shift
    most = sample.summary["upper_sum"] + shift
    classes = instance.classes
    classes = classes._replace(x_min=classes.x_min.clip(least, most), x_max=classes.x_max.clip(least, most))
    restricted = instance._replace(users=sample, classes=classes)
    return restricted if has_slack(restricted) else None


class _SampledRows(NamedTuple):
    """Which rows a sample has."""

    rows: Array
    codes: Array  # the class of each
    weights: Array  # for each class, how many users one of its rows stands for
    segments: Segments


def _sample_of(users: LocalUsers) -> LocalUsers:
    """Return a weighted sample of users who are all in one row group."""
    (user_group,) = users.user_groups
    segments = user_group.segments
    class_sizes = np.bincount(segments.owners, np.diff(segments.offsets), users.classes).astype(np.int64)
    chosen = _choose_rows(tuple(class_sizes.tolist()))
    group = UserGroup(user_group.block.subset(chosen.rows), chosen.codes, chosen.segments, users.classes, users.backend)
    return LocalUsers([group], len(chosen.rows), users.classes, users.backend, chosen.weights, users.charges)


@functools.lru_cache(maxsize=4)  # a re-solve tends to have the same classes
def _choose_rows(class_sizes: tuple[int, ...]) -> _SampledRows:
    """Cut each class's rows into equal strata, and choose one row from each stratum."""
    sizes = np.array(class_sizes)
    stride = max(LEAST_STRIDE, sum(class_sizes) // SAMPLE_SIZE)
    kept = np.minimum(sizes, np.maximum(sizes // stride, FEWEST_IN_CLASS))
    weights = sizes / np.maximum(kept, 1)
    codes = np.arange(len(sizes)).repeat(kept)

    place = np.arange(kept.sum())
    stratum = place - (kept.cumsum() - kept)[codes]
    jitter = place * _GOLDEN % 1.0  # it has no period, so periodic data cannot bias the sample
    row_in_class = ((stratum + jitter) * weights[codes]).astype(np.int64)
    class_starts = sizes.cumsum() - sizes
    return _SampledRows(class_starts[codes] + row_in_class, codes, weights, segments_of(codes, len(sizes)))
