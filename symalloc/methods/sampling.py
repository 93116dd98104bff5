"""A small weighted sample of many users. Its prices are a proposal for the search on all of them."""

from __future__ import annotations

import numpy as np

from symalloc.methods.limits import has_slack
from symalloc.methods.market import Instance
from symalloc.passes.cohorts import Family
from symalloc.passes.users import LocalUsers
from symalloc.runtime.lanes import Array

FEWEST_USERS = 20_000
FEWEST_IN_CLASS = 64  # smaller classes are taken whole
LEAST_STRIDE = 24
SAMPLE_SIZE = 16_384  # once the stride allows it
_GOLDEN = (5**0.5 - 1) / 2


def _sample_of(users: LocalUsers) -> LocalUsers:
    """Every class keeps one row from each stretch of its users. The jitter defeats periodic data."""
    (family,), (cohort,) = users.families, users.cohorts
    sizes = np.bincount(cohort.runs.owners, np.diff(cohort.runs.cuts), users.classes).astype(np.int64)
    kept = np.minimum(sizes, np.maximum(sizes // max(LEAST_STRIDE, users.count // SAMPLE_SIZE), FEWEST_IN_CLASS))
    weights, place = sizes / np.maximum(kept, 1), np.arange(kept.sum())
    jitter = place * _GOLDEN
    within = (place - (kept.cumsum() - kept).repeat(kept) + jitter - np.floor(jitter)) * weights.repeat(kept)
    part = cohort.subset((sizes.cumsum() - sizes).repeat(kept) + within.astype(np.int64))
    return LocalUsers([Family(family.cut, [part])], len(place), users.classes, users.backend, weights)


def sampled(instance: Instance) -> Instance | None:
    """The problem on a sample of its users, where that is much smaller, and feasible."""
    users = instance.users
    if not isinstance(users, LocalUsers) or users.count < max(FEWEST_USERS, 4 * FEWEST_IN_CLASS * users.classes):
        return None
    if len(users.cohorts) > 1 or users.families[0].cut.pieces is not None:
        return None
    return within_reach(instance, _sample_of(users))


def within_reach(instance: Instance, sample: LocalUsers, shift: Array | float = 0.0) -> Instance | None:
    """The problem on the sample, with the classes' bounds narrowed to what that can take."""
    least, most, classes = sample.survey["floor"] + shift, sample.survey["ceiling"] + shift, instance.classes
    classes = classes._replace(floor=classes.floor.clip(least, most), ceiling=classes.ceiling.clip(least, most))
    narrowed = instance._replace(users=sample, classes=classes)
    return narrowed if has_slack(narrowed) else None
