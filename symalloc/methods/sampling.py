"""A small weighted sample of many users. Its prices are a start for the search on all of them."""

from __future__ import annotations

import copy

import numpy as np

from symalloc.data.layout import runs_from
from symalloc.methods.market import Instance
from symalloc.runtime.kernels import SURVEY
from symalloc.runtime.lanes import Array, take
from symalloc.runtime.users import UserBlock, Users

FEWEST_USERS = 20_000
FEWEST_IN_CLASS = 64  # smaller classes are taken whole
_GOLDEN = 0.6180339887498949


class Sample(Users):
    """Every class keeps one row from each stretch of its users. The jitter defeats periodic data."""

    def __init__(self, users: Users, sizes: Array) -> None:
        (whole,) = users.blocks
        stride = max(24, users.count // 16_384)
        kept = np.minimum(sizes, np.maximum(sizes // stride, FEWEST_IN_CLASS))
        starts = np.append(0, kept.cumsum())
        self.weights = sizes / np.maximum(kept, 1)
        place = np.arange(starts[-1])
        jitter = place * _GOLDEN
        jitter -= np.floor(jitter)
        within = (place - starts[:-1].repeat(kept) + jitter) * self.weights.repeat(kept)
        rows = (sizes.cumsum() - sizes).repeat(kept) + within.astype(np.int64)
        block = copy.copy(whole.block)
        ends = (block.lower, block.upper, block.offset, block.left, block.right)
        block.lower, block.upper, block.offset, block.left, block.right = take(ends, rows)
        block.columns, block.count = take(block.columns, rows), len(rows)
        self.blocks = [UserBlock(block, runs_from(starts), np.arange(users.classes).repeat(kept), users.backend)]
        self.families, self.count, self.classes, self.backend = [], len(rows), users.classes, users.backend
        self.direct, self.careful, self.passes = self.blocks[0].runs.direct, False, 0
        self.survey = self._fold([self._survey(self.blocks[0])], SURVEY)
        self.has_steps = self.blocks[0].has_steps
        for field in ("floor", "ceiling", "span"):
            self.survey[field] *= self.weights

    def demand(self, prices: Array, steps: bool = True) -> Array:
        demand = super().demand(prices, steps)
        for field in ("least", "most", "rate", "size"):
            demand[field] *= self.weights
        return demand


def sampled(instance: Instance) -> Instance | None:
    """The problem on a sample of its users, where that is much smaller."""
    users = instance.users
    if not users.local or users.count < max(FEWEST_USERS, 4 * FEWEST_IN_CLASS * users.classes):
        return None
    if len(users.blocks) > 1 or users.families[0].pieces is not None or users.survey["flaws"].any():
        return None
    runs = users.blocks[0].runs
    return within_reach(
        instance, Sample(users, np.bincount(runs.owners, np.diff(runs.cuts), users.classes).astype(np.int64))
    )


def within_reach(instance: Instance, sample: Users, shift: Array | float = 0.0) -> Instance:
    """The problem on the sample, with the classes' bounds narrowed to what that can take."""
    least, most = sample.survey["floor"] + shift, sample.survey["ceiling"] + shift
    return instance._replace(
        users=sample, floor=instance.floor.clip(least, most), ceiling=instance.ceiling.clip(least, most)
    )
