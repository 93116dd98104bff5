"""A small weighted sample of many users. Its prices are a proposal for the search on all of them."""

from __future__ import annotations

import functools

import numpy as np

from symalloc.canonical.problem import Instance
from symalloc.data.layout import Runs, runs_of
from symalloc.methods.limits import has_slack
from symalloc.passes.cohorts import Cohort
from symalloc.passes.users import LocalUsers
from symalloc.runtime.lanes import Array

FEWEST_USERS = 20_000
FEWEST_IN_CLASS = 64  # smaller classes are taken whole
LEAST_STRIDE = 24
SAMPLE_SIZE = 16_384  # once the stride allows it
_GOLDEN = (5**0.5 - 1) / 2


@functools.lru_cache(maxsize=4)  # a re-solve tends to have the same classes
def _chosen(sizes: tuple[int, ...]) -> tuple[Array, Array, Array, Runs]:
    """Rows, their classes, each class's weight, and their runs.

    Every class keeps one row from each stretch of its users. The jitter defeats periodic data.
    """
    counts = np.array(sizes)
    kept = np.minimum(counts, np.maximum(counts // max(LEAST_STRIDE, sum(sizes) // SAMPLE_SIZE), FEWEST_IN_CLASS))
    weights, place, codes = counts / np.maximum(kept, 1), np.arange(kept.sum()), np.arange(len(sizes)).repeat(kept)
    within = (place - (kept.cumsum() - kept)[codes] + place * _GOLDEN % 1.0) * weights[codes]
    return (counts.cumsum() - counts)[codes] + within.astype(np.int64), codes, weights, runs_of(codes, len(sizes))


def _sample_of(users: LocalUsers) -> LocalUsers:
    (cohort,) = users.cohorts
    sizes = np.bincount(cohort.runs.owners, np.diff(cohort.runs.cuts), users.classes).astype(np.int64)
    rows, codes, weights, runs = _chosen(tuple(sizes.tolist()))
    part = Cohort(cohort.block.subset(rows), codes, runs, users.classes, users.backend)
    return LocalUsers([part], len(rows), users.classes, users.backend, weights, users.charges)


def sampled(instance: Instance) -> Instance | None:
    """The problem on a sample of its users, where that is much smaller, and feasible."""
    users = instance.users
    if not isinstance(users, LocalUsers) or users.count < max(FEWEST_USERS, 4 * FEWEST_IN_CLASS * users.classes):
        return None
    if len(users.cohorts) > 1 or users.weights is not None:
        return None
    return within_reach(instance, _sample_of(users))


def within_reach(instance: Instance, sample: LocalUsers, shift: Array | float = 0.0) -> Instance | None:
    """The problem on the sample, with the classes' bounds narrowed to what that can take."""
    least, most, classes = sample.survey["floor"] + shift, sample.survey["ceiling"] + shift, instance.classes
    classes = classes._replace(floor=classes.floor.clip(least, most), ceiling=classes.ceiling.clip(least, most))
    narrowed = instance._replace(users=sample, classes=classes)
    return narrowed if has_slack(narrowed) else None
