"""The users as the methods see them: passes that take prices and return sums for each class."""

from __future__ import annotations

import copy
import math
import time
import types
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from symalloc.errors import ConvergenceError
from symalloc.passes.backend import Backend
from symalloc.passes.blending import BLEND, blend_rows, measure_blend
from symalloc.passes.cohorts import Cohort, Holdings, by_class, fold
from symalloc.passes.kinks import interior
from symalloc.passes.replies import DEMAND, SURVEY, Question
from symalloc.passes.usage import USAGE, Operands
from symalloc.runtime.lanes import Array, Cells
from symalloc.runtime.scratch import scratch
from symalloc.runtime.tolerances import ROUNDING

Finding = TypeVar("Finding")
_NO_USAGE = np.empty(0, USAGE)


class Demand(NamedTuple):
    """One DEMAND for each class, and one USAGE where users use capacity themselves."""

    sums: Array
    usage: Array


class Lines(NamedTuple):
    """Users whose slopes are straight: their classes, their bounds, and their slopes at each."""

    owners: Array
    lower: Array
    upper: Array
    tops: Array
    bottoms: Array


class Users(Protocol):
    """The allocation stays with the users. `demand` leaves their replies there, and `blend` a point between two."""

    survey: Array
    members: int
    has_steps: bool
    has_pieces: bool
    has_estimates: bool  # whether `estimating` is quicker
    whole: bool  # whether they count in whole units, and have the methods of `WholeUsers`
    deadline: float  # by `time.monotonic`
    passes: int

    def demand(self, prices: Array, locate: bool = True, lean: float = 0.0) -> Array:
        """The replies to a price for each class, as one DEMAND for each. See `Question` for the rest."""

    def estimating(self) -> Users:
        """The users with a `demand` by their closed forms alone, which leaves no allocation."""

    def charge(self, price: float, weight: float = 1.0) -> Array:
        """From now on users pay this capacity price for their own use. Returns the new `survey`."""

    def charged_use(self, prices: Array, price: float) -> Array:
        """`charge`, `demand` and `usage` in one pass, for classes that need no survey."""

    def usage(self, prices: Array, with_fees: bool = False) -> Array:
        """One USAGE for each class, of the allocation."""

    def set_aside(self) -> None:
        """Hold the allocation while another is made, with blends of its own."""

    def recall(self) -> None:
        """Make what was set aside the start of the next blend."""

    def keep(self) -> None:
        """Make the allocation the start of the next blend. The next allocation is its end."""

    def measure_blend(self, shares: Array) -> Array:
        """One BLEND for each class."""

    def measure_use(self, share: float, extra: float) -> tuple[float, ...]:
        """The fields of one BLEND of the use, where users use capacity themselves."""

    def blend(self, shares: Array, extras: Array) -> None: ...

    def lines(self, chosen: list[Array] | None) -> Lines:
        """For the methods that order the users, which need them in this process."""

    def inspect(self, function: Callable[..., Finding], *arguments: object) -> Finding:
        """`function(holdings, *arguments)`. It returns records for each class, or a list."""

    def amounts(self) -> Any:
        """The allocation in the caller's order."""


def count_pass(users: Users) -> None:
    users.passes += 1
    if time.monotonic() > users.deadline:
        raise ConvergenceError("The time ran out before there was an allocation that fits. Raise time_limit.")


class Repliers:
    """A cohort, with its slopes at the bounds and room for its allocations."""

    def __init__(self, cohort: Cohort, tops: Array, bottoms: Array, charges: tuple[float, float]) -> None:
        self.cohort, self.block, self.tops, self.bottoms = cohort, cohort.block, tops, bottoms
        self.priced, self.has_steps = cohort.block.curve.priced, False
        self.has_estimate = f"{self.block.curve.name}_estimate" in self.block.functions
        self.charge(charges)
        self.forget()

    def charge(self, charges: tuple[float, float]) -> None:
        block, self.charges = self.block, charges
        self.rows = Operands(block.ends, block.columns_at(*charges), self.tops, self.bottoms)

    def forget(self) -> None:
        self.kept = self.aside = np.empty(0)
        self.amounts = scratch(self.block.count)
        if self.block.curve.searched:
            self.amounts.fill(np.nan)

    def detach(self) -> Array:
        """The allocation. Another buffer takes its place, with it as the guess."""
        earlier, self.amounts = self.amounts, scratch(self.block.count)
        if self.block.curve.searched:
            self.amounts[:] = earlier
        return earlier

    def survey(self) -> Array:
        block, sums = self.block, np.empty(len(self.cohort.runs.owners), SURVEY)
        if self.cohort.run(block.function("survey"), sums, self.rows):
            if not block.mended:
                if not block.mend_alike():
                    block.mend()
                self.rows = self.rows._replace(ends=block.ends)
                return self.survey()
            block.refuse_unreal(interior(*block.bounds()))
        self.has_steps = bool(np.count_nonzero(sums["steps"]))
        return sums

    def estimate(self, prices: Array) -> Demand:
        if not self.has_estimate:
            return self.reply(Question(prices, 0.0, False, False))
        sums = np.empty(len(self.cohort.runs.owners), DEMAND)
        self.cohort.run(self.block.function("estimate"), sums, self.cohort.own(prices), self.rows)
        return _demand_of(self.cohort, sums, _NO_USAGE)

    def reply(self, question: Question, kind: str = "reply") -> Demand:
        cohort, count = self.cohort, len(self.cohort.runs.owners)
        sums = np.empty(count, DEMAND), np.empty(count, USAGE) if question.charged else _NO_USAGE
        own = Question(cohort.own(question.prices), question.lean, question.locate and self.has_steps, question.charged)
        unsettled = cohort.run(self.block.function(kind), sums, own, self.rows, self.amounts)
        if not unsettled:
            return _demand_of(cohort, *sums)
        chosen = np.flatnonzero(np.isnan(self.amounts))
        tops, bottoms = (own[chosen] if len(own) else own for own in (self.tops, self.bottoms))
        rest = Repliers(cohort.subset(chosen), tops, bottoms, self.charges)
        rest.amounts.fill(np.nan)
        more = rest.reply(question, "search")
        self.amounts[chosen] = rest.amounts
        return _joined([_demand_of(cohort, *sums), more], cohort.classes)

    def usage(self, prices: Array, with_fees: bool) -> Array:
        sums = np.empty(len(self.cohort.runs.owners), USAGE)
        self.cohort.run(self.block.function("use"), sums, self.cohort.own(prices), self.rows, self.amounts, with_fees)
        return sums


def _demand_of(cohort: Cohort, sums: Array, usage: Array) -> Demand:
    if cohort.runs.direct:
        return Demand(sums, usage)
    usage = by_class([cohort], [usage], USAGE, cohort.classes) if len(usage) else usage
    return Demand(by_class([cohort], [sums], DEMAND, cohort.classes), usage)


def _joined(parts: list[Demand], classes: int) -> Demand:
    if len(parts) == 1:
        return parts[0]
    owners = np.arange(classes)
    sums = fold(((part.sums, owners) for part in parts), DEMAND, classes)
    if parts and not len(parts[0].usage):
        return Demand(sums, _NO_USAGE)
    return Demand(sums, fold(((part.usage, owners) for part in parts), USAGE, classes))


class LocalUsers:
    """Users in this process. In a sample, each row of a class stands for `weights` users."""

    replier, whole, deadline = Repliers, False, math.inf
    first_row = 0  # of a partition, in the whole table

    def __init__(
        self,
        cohorts: list[Cohort],
        count: int,
        classes: int,
        backend: Backend,
        weights: Cells | None = None,
        charges: tuple[float, float] = (1.0, 1.0),
    ) -> None:
        self.cohorts, self.count, self.classes, self.backend, self.weights = cohorts, count, classes, backend, weights
        self.members = sum([cohort.block.count for cohort in cohorts])
        self.has_pieces = any([cohort.block.around is not None for cohort in cohorts])
        sizes = [c.block.count * (c.block.around is None or c.block.curve.degree is not None) for c in cohorts]
        self.parts = [
            self.replier(c, scratch(size), scratch(size), charges) for c, size in zip(cohorts, sizes, strict=True)
        ]
        self.passes = 0
        self.charge(*charges)

    def _set_charges(self, price: float, weight: float) -> None:
        count_pass(self)
        self.charges = price, weight
        for part in self.parts:
            part.charge(self.charges)

    def charge(self, price: float, weight: float = 1.0) -> Array:
        self._set_charges(price, weight)
        self.survey = by_class(self.cohorts, [part.survey() for part in self.parts], SURVEY, self.classes)
        self._weigh(self.survey, "floor", "ceiling", "span", "floor_use", "ceiling_use", "floor_size", "ceiling_size")
        self.has_steps = any([part.has_steps for part in self.parts])
        self.has_estimates = not self.has_steps and all([part.has_estimate for part in self.parts])
        return self.survey

    def _weigh(self, sums: Array, *fields: str) -> None:
        if self.weights is not None and len(sums):
            for field in fields:
                sums[field] *= self.weights

    def detached(self) -> LocalUsers:
        """The same users with buffers of their own, so that a pass changes nothing shared."""
        twin = copy.copy(self)
        twin.parts = list(map(copy.copy, self.parts))
        for part in twin.parts:
            part.forget()
            if part.priced:
                part.tops, part.bottoms = part.tops.copy(), part.bottoms.copy()
                part.charge(part.charges)
        return twin

    def demand(self, prices: Array, locate: bool = True, lean: float = 0.0) -> Array:
        count_pass(self)
        return self._total([part.reply(Question(prices, lean * ROUNDING, locate, False)) for part in self.parts])

    def estimating(self) -> Users:
        def demand(prices: Array, locate: bool, lean: float) -> Array:
            self.passes += 1
            return self._total([part.estimate(prices) for part in self.parts])

        return cast(Users, types.SimpleNamespace(survey=self.survey, demand=demand))

    def _total(self, parts: list[Demand]) -> Array:
        sums = _joined(parts, self.classes).sums
        self._weigh(sums, "x", "rate", "size")
        return sums

    def _weighed_usage(self, usage: Array) -> Array:
        self._weigh(usage, "used", "magnitude", "rate", "cross", "use_rate", "fee", "x", "turnover")
        return usage

    def charged_use(self, prices: Array, price: float) -> Array:
        self._set_charges(price, 1.0)
        parts = [part.reply(Question(prices, 0.0, True, True)) for part in self.parts]
        if self.has_pieces and len(parts) > 1:  # the smooth ones have not summed their fees
            return self.usage(prices, True)
        return self._weighed_usage(_joined(parts, self.classes).usage)

    def usage(self, prices: Array, with_fees: bool = False) -> Array:
        self.passes += 1
        sums = [part.usage(prices, with_fees) for part in self.parts]
        return self._weighed_usage(by_class(self.cohorts, sums, USAGE, self.classes))

    def keep(self) -> None:
        for part in self.parts:
            part.kept = part.detach()

    def set_aside(self) -> None:
        for part in self.parts:
            part.aside = part.detach()

    def recall(self) -> None:
        for part in self.parts:
            part.kept, part.aside = part.aside, np.empty(0)

    def measure_blend(self, shares: Array) -> Array:
        self.passes += 1
        sums = [np.empty(len(cohort.runs.owners), BLEND) for cohort in self.cohorts]
        for part, own in zip(self.parts, sums, strict=True):
            ends = part.kept, part.amounts
            part.cohort.run(self.backend.kernel(measure_blend), own, part.cohort.own(shares), ends)
        return by_class(self.cohorts, sums, BLEND, self.classes)

    def measure_use(self, share: float, extra: float) -> tuple[float, ...]:
        self.passes += 1
        sums = np.zeros(len(BLEND.names or ()))
        for part in self.parts:
            part.block.function("blend")(
                0, part.block.count, part.rows, (part.kept, part.amounts), (share, extra), sums
            )
        return tuple(sums.tolist())

    def blend(self, shares: Array, extras: Array) -> None:
        self.passes += 1
        for part in self.parts:
            own = part.cohort.own
            part.cohort.run(self.backend.kernel(blend_rows), own(shares), own(extras), part.kept, part.amounts)
            part.kept = np.empty(0)

    def lines(self, chosen: list[Array] | None) -> Lines:
        """All rows, or those `chosen` in each cohort. A row of a sample has the bounds of all that it stands for."""
        self.passes += 1
        found: list[tuple[Array, ...]] = [(p.cohort.codes, *p.block.bounds(), p.tops, p.bottoms) for p in self.parts]
        if chosen is not None:
            found = [tuple(column[rows] for column in own) for own, rows in zip(found, chosen, strict=True)]
        lines = Lines(*map(np.concatenate, zip((np.arange(0), *np.empty((4, 0))), *found, strict=True)))
        if self.weights is None:
            return lines
        weights = np.asarray(self.weights)[lines.owners]
        return lines._replace(lower=weights * lines.lower, upper=weights * lines.upper)

    def holdings(self) -> Holdings:
        return Holdings(self.cohorts, [part.amounts for part in self.parts], self.classes)

    def inspect(self, function: Callable[..., Finding], *arguments: object) -> Finding:
        self.passes += 1
        return function(self.holdings(), *arguments)

    def amounts(self) -> Array:
        return self.holdings().in_order(self.count)
