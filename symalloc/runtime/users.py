"""The users as the methods see them: passes that take a price for each class and return sums for each."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.layout import Group, Runs, runs_of
from symalloc.runtime.backend import Backend
from symalloc.runtime.blocks import Block
from symalloc.runtime.kernels import AUDIT, DEMAND, ROOMS, SURVEY, locate_steps, measure_rooms, share_rooms
from symalloc.runtime.lanes import HUGE, STEEP, Array
from symalloc.runtime.pieces import Pieces, interior

_FOLDS = {
    "highest": (np.maximum, -STEEP),
    "lowest": (np.minimum, STEEP),
    "above": (np.minimum, np.inf),
    "below": (np.maximum, -np.inf),
}


def fold(parts: Iterable[tuple[Array, Array]], kind: np.dtype[Any], classes: int) -> Array:
    """Combine (records, their classes) into one record for each class."""
    result = np.zeros(classes, kind)
    fields = kind.names or ()
    for field in _FOLDS.keys() & fields:
        result[field] = _FOLDS[field][1]
    for sums, owners in parts:
        for field in fields:
            _FOLDS.get(field, (np.add,))[0].at(result[field], owners, sums[field])
    return result


class UserBlock:
    """A block with its runs, its slopes at the bounds, and room for two allocations."""

    def __init__(self, block: Block, runs: Runs, codes: Array, backend: Backend) -> None:
        self.block, self.runs, self.codes = block, runs, codes
        self.run, self.demand = backend.over_runs(runs.cuts), block.function("demand")
        self.closed, self.searched = block.branch.closed, block.branch.searched
        self.top, self.bottom = np.empty(block.count), np.empty(block.count)
        self.ends: tuple[Any, ...] = (block.lower, block.upper, block.offset, self.top, self.bottom)
        self.columns = block.columns
        self.has_steps = False
        self.counted: Any = 1.0  # whether a row's value counts: of a piecewise user's rows, one does
        self.reach: Any = 0.0  # how far a row's best amount may be from its allocation
        self.fresh_buffers()

    def fresh_buffers(self) -> None:
        count = len(self.top)
        self.highs = np.full(count, np.nan) if self.searched else np.empty(count)
        self.lows = np.empty(count)

    def own(self, values: Array) -> Array:
        return values if self.runs.direct else values[self.runs.owners]


class Family(NamedTuple):
    """The blocks of one shape."""

    group: Group
    blocks: list[UserBlock]
    pieces: Pieces | None


def family_of(group: Group, blocks: list[Block], pieces: Pieces | None, classes: int, backend: Backend) -> Family:
    assert group.runs is not None and group.codes is not None
    if pieces is None:
        return Family(group, [UserBlock(blocks[0], group.runs, group.codes, backend)], None)
    coded = [(block, group.codes[block.parents]) for block in blocks]
    return Family(group, [UserBlock(block, runs_of(codes, classes), codes, backend) for block, codes in coded], pieces)


class Users:
    """All users of one solve. `careful` checks each closed-form inverse by a search that starts from it."""

    local = True  # whether the rows are at hand, to be sampled and sorted
    weights: Any = 1.0  # how many users each row of a class stands for

    def __init__(self, families: list[Family], count: int, classes: int, backend: Backend) -> None:
        self.families, self.count, self.classes, self.backend = families, count, classes, backend
        self.blocks = [block for family in families for block in family.blocks]
        self.direct = len(self.blocks) == 1 and self.blocks[0].runs.direct
        self.has_inverse = any([part.closed for part in self.blocks])
        self.careful, self.passes = False, 1
        self.survey = self._fold([self._survey(part) for part in self.blocks], SURVEY)
        self.has_steps = any([part.has_steps for part in self.blocks])

    def detached(self) -> Users:
        """The same users with buffers of their own, so that a pass changes nothing shared."""
        twin = copy.copy(self)
        twin.families = [family._replace(blocks=list(map(copy.copy, family.blocks))) for family in self.families]
        twin.blocks = [block for family in twin.families for block in family.blocks]
        for part in twin.blocks:
            part.fresh_buffers()
        return twin

    def _fold(self, sums: list[Array], kind: np.dtype[Any]) -> Array:
        if self.direct:
            return sums[0]
        return fold(zip(sums, (part.runs.owners for part in self.blocks), strict=True), kind, self.classes)

    def _survey(self, part: UserBlock) -> Array:
        block, sums = part.block, np.empty(len(part.runs.owners), SURVEY)
        ends = (block.lower, block.upper, block.offset, block.left, block.right)
        part.run(block.function("survey"), sums, ends, block.columns, part.top, part.bottom)
        if np.count_nonzero(sums["flaws"]):
            if not block.mended:
                block.mend()
                return self._survey(part)
            self._settle_flaws(part, sums)
        part.has_steps = bool(np.count_nonzero(sums["steps"]))
        return sums

    def _settle_flaws(self, part: UserBlock, sums: Array) -> None:
        """A slope that is NaN at both bounds belongs to a constant, such as sqrt(0*y)."""
        block, starts = part.block, part.runs.cuts[:-1]
        lower, upper = block.rows.lower.full(block.count), block.rows.upper.full(block.count)
        error = block.not_real(interior(lower, upper))
        if error is not None:
            raise error
        top, bottom = (block.evaluate(block.inside(bound))[1] for bound in (lower, upper))
        constant = np.isnan(top) & np.isnan(bottom)
        part.top[:] = np.where(constant, 0.0, np.where(top > -np.inf, top.clip(-STEEP, STEEP), STEEP))
        part.bottom[:] = np.where(constant, 0.0, np.where(bottom < np.inf, bottom.clip(-STEEP, part.top), -STEEP))
        free = lower < upper
        sums["steps"] = np.add.reduceat(1.0 * (free & (part.top == part.bottom)), starts)
        sums["highest"] = np.maximum.reduceat(np.where(free, part.top, -STEEP), starts)
        sums["lowest"] = np.minimum.reduceat(np.where(free, part.bottom, STEEP), starts)

    def _respond(self, part: UserBlock, prices: Array, amounts: Array | None = None) -> Array:
        sums, kernel, ends = np.empty(len(prices), DEMAND), part.demand, part.ends
        if part.searched or (part.closed and self.careful):
            kernel = part.block.function("careful_demand") if part.closed else kernel
            ends = (*ends, part.block.left, part.block.right)
            amounts = part.highs if amounts is None else amounts
        if part.run(kernel, sums, prices, ends, part.columns, amounts):
            self.careful = True
            return self._respond(part, prices, amounts)
        return sums

    def demand(self, prices: Array, steps: bool = True) -> Array:
        """One pass. Without `steps`, users at a step take their least and no step is located."""
        self.passes += 1
        if self.direct and not (steps and self.blocks[0].has_steps):
            return self._respond(self.blocks[0], prices)
        parts = []
        for part in self.blocks:
            own = part.own(prices)
            sums = self._respond(part, own)
            if steps and part.has_steps:
                part.run(self.backend.kernel(locate_steps), sums, own, part.ends)
                cancelled = (sums["least"] <= -HUGE) & (sums["most"] > sums["least"])
                if cancelled.any():
                    beneath = self._respond(part, np.nextafter(own, -np.inf))
                    sums["most"] = np.where(cancelled, beneath["least"], sums["most"])
            parts.append(sums)
        return self._fold(parts, DEMAND)

    def enclose(self, cheap: Array, dear: Array) -> tuple[Array, Array]:
        """The demand at two prices. The users' amounts at both are kept for `allocate`."""
        self.passes += 2
        most, least = [], []
        for part in self.blocks:
            most.append(self._respond(part, part.own(cheap), part.highs))
            if part.searched:
                part.lows[:] = part.highs
            least.append(self._respond(part, part.own(dear), part.lows))
        return self._fold(most, DEMAND), self._fold(least, DEMAND)

    def rooms(self) -> Array:
        """The room between the two kept allocations, with endless rooms counted apart."""
        self.passes += 1
        parts = [np.empty(len(part.runs.owners), ROOMS) for part in self.blocks]
        for part, sums in zip(self.blocks, parts, strict=True):
            ends = (part.lows, part.highs, part.block.offset)
            part.run(self.backend.kernel(measure_rooms), sums, ends)
        return self._fold(parts, ROOMS)

    def allocate(self, shares: Array, extras: Array, prices: Array) -> Array:
        """Blend the two kept allocations, and audit the result at prices that lie between theirs."""
        kernel = self.backend.kernel(share_rooms)
        for part in self.blocks:
            part.run(kernel, part.own(shares), part.own(extras), part.lows, part.highs)
            part.reach = part.lows
        return self._audit_joined(prices)

    def allocate_at(self, prices: Array) -> Array:
        """Let every user take its best amount at these prices, and audit that."""
        self.passes += 1
        for part in self.blocks:
            self._respond(part, part.own(prices), part.highs)
            part.reach = 0.0
        return self._audit_joined(prices)

    def _audit_joined(self, prices: Array) -> Array:
        for family in self.families:
            if family.pieces is not None:
                amounts = self._joined(family)
                owning = family.pieces.sides(amounts)[0]
                for part in family.blocks:
                    part.highs[:] = np.clip(amounts[part.block.parents], part.block.lower, part.block.upper)
                    part.counted = 1.0 * owning[part.block.members]
        return self._audit(prices)

    def audit(self, prices: Array) -> Array:
        """Audit the allocation again, at any prices."""
        self.passes += 1
        for part in self.blocks:
            own = part.own(prices)
            part.lows[:] = part.highs
            self._respond(part, own, part.lows)
            part.reach = np.abs(part.lows - part.highs, out=part.lows)
        return self._audit(prices)

    def _audit(self, prices: Array) -> Array:
        self.passes += 1
        return self._fold([self._audit_block(part, part.own(prices)) for part in self.blocks], AUDIT)

    def _audit_block(self, part: UserBlock, prices: Array) -> Array:
        block, sums = part.block, np.empty(len(prices), AUDIT)
        ends = (block.lower, block.upper, block.offset, block.left, block.right)
        state = (part.highs, part.reach, part.top, part.bottom, part.counted)
        part.run(block.function("audit"), sums, prices, ends, state, block.columns)
        if np.count_nonzero(np.isfinite(sums["magnitude"])) < len(sums):
            if not block.mended:
                block.mend()
                return self._audit_block(part, prices)
            error = block.not_real(part.highs)
            if error is not None:
                raise error
        return sums

    def _joined(self, family: Family) -> Array:
        if family.pieces is None:
            return family.blocks[0].highs
        amounts = np.empty(len(family.pieces.parents))
        for part in family.blocks:
            amounts[part.block.members] = part.highs
        return family.pieces.joined(amounts)

    def amounts(self) -> Any:
        """The allocation in the caller's order. It may be a buffer that the next pass overwrites."""
        if len(self.families) == 1 and self.families[0].group.rows is None:
            return self._joined(self.families[0])
        y = np.zeros(self.count)
        for family in self.families:
            y[family.group.rows] = self._joined(family)
        return y

    def runaways(self, prices: Array) -> list[Any]:
        """The users whose amount is endless just below or just above these prices. NaN skips a class."""
        found = {}
        for part in self.blocks:
            rows, own = part.block.rows, part.own(prices)
            for direction in (1.0, -1.0):
                self._respond(part, own - direction * (1e-13 * np.abs(own) + 1e-300), part.lows)
                for k in np.flatnonzero((direction * part.lows >= HUGE) & ~np.isnan(prices[part.codes]))[:10_000]:
                    found[int(k if rows.positions is None else rows.positions[k])] = rows.named(k)
        return [found[position] for position in sorted(found)]
