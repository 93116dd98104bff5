"""One solve: search, recover, certify, and try a safer way until the certificate holds."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from symalloc.errors import InfeasibleError, SymallocError, UnboundedError
from symalloc.methods.bs import BracketedSearch
from symalloc.methods.capacity import Bracket, CapacitySearch
from symalloc.methods.certificate import FEASIBLE, Certificate, certify
from symalloc.methods.crossing import ordered_market
from symalloc.methods.limits import AtLimit, capacity_range, check_limits, price_at_limit
from symalloc.methods.market import Guess, Instance, Market
from symalloc.methods.ordering import Schedule
from symalloc.methods.recovery import allocate, allocate_directly, class_totals
from symalloc.methods.sampling import sampled, within_reach
from symalloc.runtime.lanes import HUGE, Array

FINEST = 1e-14
SAMPLE_PRECISION = 3e-3
EARLY_PRECISION = 1e-7  # a Newton step this small leaves an error near rounding


class Answer(NamedTuple):
    y: Any
    prices: Array
    capacity_price: float
    certificate: Certificate
    iterations: int
    converged: bool


class Attempt(NamedTuple):
    market: Market
    precision: float
    start: float
    width: float = 0.0  # see CapacitySearch
    schedule: Schedule | None = None
    provisional: bool = False  # the search stops one Newton step early, and the allocation must confirm that step


Plan = Callable[[Instance, float, Callable[[], Guess]], Iterator[Attempt]]


def _precision(tol: float) -> float:
    return min(max(0.1 * tol, FINEST), 1e-4)


def _solve_sample(sample: Instance, market: Market, start: float = 0.0) -> Guess | None:
    try:
        bracket = CapacitySearch(sample, market, SAMPLE_PRECISION, lambda: check_limits(sample), SAMPLE_PRECISION).run(
            start
        )
    except (SymallocError, AtLimit):
        return None  # the sample may be infeasible where the whole is not
    return Guess(bracket.price, bracket.under.outcome["price"].copy(), bracket.under.outcome["x"].copy())


def bracketed(instance: Instance, tol: float, latest: Callable[[], Guess]) -> Iterator[Attempt]:
    """BS: first on trust in the closed forms, then with each one checked by a search, then at full precision."""
    guess = latest()
    sample = sampled(instance) if guess.prices is None else None
    if sample is not None:
        guess = _solve_sample(sample, BracketedSearch(sample, guess, SAMPLE_PRECISION)) or guess
    if not instance.users.has_steps and tol < EARLY_PRECISION:
        yield Attempt(
            BracketedSearch(instance, guess, EARLY_PRECISION), EARLY_PRECISION, guess.capacity_price, provisional=True
        )
        guess = latest()
    yield Attempt(BracketedSearch(instance, guess, _precision(tol)), _precision(tol), guess.capacity_price)
    instance.users.careful = True
    for guess, precision in ((latest(), max(0.01 * _precision(tol), FINEST)), (Guess(), FINEST)):
        yield Attempt(BracketedSearch(instance, guess, precision), precision, guess.capacity_price)


def _window_by_newton(sample: Instance, instance: Instance, guess: Guess) -> tuple[Guess, Array | None]:
    """Without steps, a few Newton passes from the sample's prices leave few breakpoints in doubt."""
    if guess.prices is None:
        guess = _solve_sample(sample, BracketedSearch(sample, guess, SAMPLE_PRECISION)) or guess
    market = BracketedSearch(instance, guess, 0.1 * SAMPLE_PRECISION)
    bracket = CapacitySearch(instance, market, market.precision, lambda: check_limits(instance)).run(
        guess.capacity_price
    )
    totals = class_totals(instance, bracket)
    return Guess(bracket.price, totals.prices, totals.x), np.array([totals.dear, totals.cheap])


def _window_by_sample(sample: Instance, instance: Instance, guess: Guess) -> tuple[Guess, Array | None]:
    """Solve the sample, correct its demand by one pass over all users, and solve it again."""
    rough = Schedule(sample.users, instance.backend)
    found = (
        guess
        if guess.prices is not None
        else _solve_sample(sample, ordered_market(sample, rough, guess, SAMPLE_PRECISION))
    )
    if found is None or found.prices is None:
        return guess, None
    prices = np.nan_to_num(found.prices)
    error = instance.users.demand(prices, steps=False)["least"] - sample.users.demand(prices, steps=False)["least"]
    error = np.where(np.abs(error) < HUGE, error, 0.0)
    rough.shift(error)
    sample = within_reach(instance, sample.users, error)
    found = _solve_sample(sample, ordered_market(sample, rough, found, SAMPLE_PRECISION), found.capacity_price) or found
    return found, rough.window_around(found.prices, instance.users.survey)


def ordered(instance: Instance, tol: float, latest: Callable[[], Guess]) -> Iterator[Attempt]:
    """SDM and SQ. Of many users, only the breakpoints near a sample's prices are ordered.

    Sums over breakpoints need a finite start, and rounding in them can matter when curvatures
    differ vastly. Newton steps on the users themselves then end exactly on the right segment.
    """
    users, guess, precision = instance.users, latest(), min(_precision(tol), 1e-12)
    if users.local and np.minimum.reduce(users.survey["floor"], initial=0.0) > -HUGE:
        sample, window = sampled(instance), None
        if sample is not None:
            guess, window = (_window_by_sample if users.has_steps else _window_by_newton)(sample, instance, guess)
        schedule = Schedule(users, instance.backend, window)
        yield Attempt(
            ordered_market(instance, schedule, guess, precision), precision, guess.capacity_price, 0.0, schedule
        )
    yield from bracketed(instance, tol, latest)


class _Solve:
    def __init__(self, instance: Instance, tol: float, guess: Guess) -> None:
        self.instance, self.tol, self.guess, self.iterations = instance, tol, guess, 0
        self.best: Answer | None = None

    def run(self, plan: Plan) -> Answer:
        try:
            return self._run(plan)
        except AtLimit as limit:
            return self._at_limit(limit, plan)

    def _run(self, plan: Plan) -> Answer:
        instance, users = self.instance, self.instance.users
        for attempt in plan(instance, self.tol, lambda: self.guess):
            search = CapacitySearch(
                instance, attempt.market, attempt.precision, lambda: check_limits(instance), attempt.width
            )
            bracket = search.run(attempt.start)
            self.iterations += bracket.iterations
            trusting = users.has_inverse and not users.careful
            try:
                answer = self._finish(attempt, bracket, trusting)
            except (UnboundedError, InfeasibleError):
                if not trusting or attempt.width:
                    raise
                self.guess = Guess()  # a wrong branch of an inverse must not condemn the problem
                continue
            if answer is not None:
                return answer
        assert self.best is not None
        if self.best.certificate.gap >= HUGE and self.best.certificate.violation <= FEASIBLE:
            self._refuse_endless_trades(self.best.prices)
        return self.best._replace(iterations=self.iterations)

    def _finish(self, attempt: Attempt, bracket: Bracket, trusting: bool) -> Answer | None:
        instance, users, tol = self.instance, self.instance.users, self.tol
        totals = class_totals(instance, bracket)
        self.guess = Guess(bracket.price, totals.prices, totals.x)
        if attempt.schedule is not None and not attempt.schedule.covers(totals.prices, users.survey):
            return None
        smooth = bracket.over is bracket.under and not users.has_steps
        allocation = allocate_directly(instance, totals) if smooth else None
        if allocation is None and attempt.provisional:
            return None
        allocation = allocation or allocate(instance, totals, attempt.precision)
        if not np.maximum.reduce(allocation.audit["size"], initial=0.0) < HUGE:
            raise self._unbounded(allocation.prices, allocation.audit["size"])
        certificate = certify(instance, allocation, bracket.price, tol)
        if not math.isfinite(certificate.objective):
            raise self._at_pole(allocation.audit["value"] - instance.mu.at(certificate.x)["value"])
        doubted = trusting and not certificate.drift <= max(0.1 * tol, 1e-13)
        doubted = doubted or (attempt.schedule is not None and not allocation.consistent)
        answer = Answer(
            users.amounts(), allocation.prices, bracket.price, certificate, self.iterations, certificate.meets(tol)
        )
        if answer.converged and not doubted:
            return answer
        if self.best is None or _shortfall(certificate) < _shortfall(self.best.certificate):
            self.best = answer._replace(y=copy.copy(answer.y))
        return None

    def _at_limit(self, limit: AtLimit, plan: Plan) -> Answer:
        """Every allocation within the narrowed bounds fits, and no other does, so the capacity drops out."""
        narrowed = self.instance._replace(floor=limit.floor, ceiling=limit.ceiling, capacity=math.inf, equal=False)
        try:
            answer = solve_instance(narrowed, plan, self.tol, Guess())
        except InfeasibleError as error:
            error.capacity_range = capacity_range(self.instance)
            raise
        x = np.clip(answer.certificate.x, limit.floor, limit.ceiling)
        return answer._replace(capacity_price=price_at_limit(self.instance, x, answer.prices, limit.side))

    def _refuse_endless_trades(self, prices: Array) -> None:
        """One user may grow without end at the expense of another in its class, which no total shows."""
        for side in (1.0, -1.0):
            beside = prices + side * (1e-12 * np.abs(prices) + 1e-290)
            demand = self.instance.users.demand(beside, steps=False)
            traded = demand["size"] - np.abs(demand["least"])
            if (traded >= HUGE).any():
                raise self._unbounded(beside, traded)

    def _unbounded(self, prices: Array, sizes: Array) -> UnboundedError:
        rows = self.instance.users.runaways(np.where(sizes >= HUGE, prices, np.nan))
        listed = ", ".join(map(repr, rows[:8])) + ", ..." * (len(rows) > 8)
        return UnboundedError(
            f"No finite allocation is best: the users in rows {listed} keep gaining as their amounts grow, "
            "and neither the capacity nor a cost stops them. Bound them, or their class.",
            rows,
        )

    def _at_pole(self, values: Array) -> InfeasibleError:
        row = int(np.argmin(np.isfinite(values)))
        return InfeasibleError(
            f"No allocation has a finite objective: the bounds and the capacity hold the class in row {row}, "
            "or one of its users, at a pole such as log(0). Raise the capacity, or widen the bounds.",
            capacity_range(self.instance), row,
        )  # fmt: skip


def _shortfall(certificate: Certificate) -> tuple[bool, float]:
    return not certificate.violation <= FEASIBLE, abs(
        certificate.gap
    ) if certificate.gap == certificate.gap else math.inf


def solve_instance(instance: Instance, plan: Plan, tol: float, guess: Guess) -> Answer:
    return _Solve(instance, tol, guess).run(plan)
