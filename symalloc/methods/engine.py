"""A compiled model at work: check the data against the claims, then solve."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from symalloc.checks.joints import check_joints
from symalloc.checks.prover import Prover
from symalloc.data.columns import Column, to_number
from symalloc.data.dataset import Dataset
from symalloc.data.rows import Rows, amount, bounds_of, check_variable, function_values, user_rows
from symalloc.data.tables import shown
from symalloc.errors import ConvergenceError, ConvexityError, ConvexityWarning, DomainError, InfeasibleError, InputError
from symalloc.methods.certificate import FEASIBLE
from symalloc.methods.driver import Answer, Plan, solve_instance
from symalloc.methods.knapsack import FEWEST_CLASSES, Knapsack
from symalloc.methods.market import Guess, Instance
from symalloc.runtime.backend import Backend
from symalloc.runtime.blocks import Block, make_blocks
from symalloc.runtime.costs import Cut, Function
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import (
    FAR,
    HUGE,
    Array,
    clip,
    lanes,
    larger,
    put,
    take,
    tally,
    tally_least,
    tally_most,
    where,
)
from symalloc.runtime.pieces import Pieces
from symalloc.runtime.program import Curve, Program
from symalloc.runtime.users import Users, family_of


class Result(NamedTuple):
    answer: Answer
    doubt: str | None  # what could not be proved
    passes: int
    survey: Array | None


def narrow_bounds(survey: Array, own: tuple[Any, Any], floor: Array, ceiling: Array) -> tuple[float, float, float]:
    """Narrow the classes' bounds by their users'. Returns the least floor, the highest ceiling and the count of conflicts."""
    least, most, conflicts = inf, -inf, 0.0
    for i in lanes(0, len(floor)):
        users = survey[i]
        lower, upper = take(own, i)
        low, high = clip(lower, users["floor"], users["ceiling"]), clip(upper, users["floor"], users["ceiling"])
        low, high = where(lower <= -FAR, users["floor"], low), where(upper >= FAR, users["ceiling"], high)
        short = lower - users["ceiling"] > FEASIBLE * abs(users["ceiling"])
        excess = users["floor"] - upper > FEASIBLE * larger(users["span"], abs(users["floor"]))
        conflicts = tally(conflicts, where((short & (lower > -FAR)) | (excess & (upper < FAR)), 1.0, 0.0))
        put(floor, i, low)
        put(ceiling, i, high)
        least, most = tally_least(least, low), tally_most(most, high)
    return least, most, conflicts


def read_tol(tol: Any) -> float:
    value = tol if type(tol) is float else to_number(tol, "tol")
    if not 0.0 < value < 1.0:
        raise InputError(f"tol must be a number between 0 and 1, not {shown(tol)}.")
    return value


def warn_undecided(doubt: str) -> None:
    """The warning points at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == __name__.split(".")[0]:
        frame, level = frame.f_back, level + 1
    message = f"{doubt} The answer is not certified: it may be only a local optimum."
    warnings.warn(message, ConvexityWarning, stacklevel=level)


def unconverged(answer: Answer, method: str, tol: float, solution: Any) -> ConvergenceError:
    found = answer.certificate
    remedy = (
        "Loosen tol, or use method='auto'."
        if method not in ("SDM", "SQ", "BS")
        else "Loosen tol, or rewrite terms that cancel."
    )
    if not found.violation <= FEASIBLE:
        return ConvergenceError(
            f"{method} found no feasible allocation: its best misses a constraint by {found.violation:.1e}, relatively."
        )
    reached = abs(found.gap) / found.scale if found.scale else math.inf
    return ConvergenceError(
        f"{method} reached a relative gap of {reached:.1e}, not tol={tol:g}. The error's `solution` is its best. {remedy}",
        solution,
    )


class Engine:
    """A `lenient` engine goes on, uncertified, even where curvature is refuted."""

    def __init__(
        self, program: Program, plan: Plan, backend: Backend, prover: Prover | None = None, lenient: bool = False
    ) -> None:
        self.program, self.plan, self.backend, self.prover, self.lenient = (
            program,
            plan,
            backend,
            prover or Prover(),
            lenient,
        )

    def _checked(
        self, curve: Curve, rows: Rows, doubts: list[str], refusals: list[Any]
    ) -> tuple[list[Block], Pieces | None]:
        blocks, pieces = make_blocks(curve, self.backend.functions, rows)
        for block in blocks:
            try:
                doubt = self.prover.check(block)
            except (ConvexityError, DomainError) as error:
                refusals.append(error)
            else:
                if doubt is not None:
                    doubts.append(doubt)
        if pieces is not None and not any(isinstance(error, DomainError) for error in refusals):
            try:
                check_joints(rows, blocks, pieces)
            except ConvexityError as error:
                refusals.append(error)
        if self.lenient and not any(isinstance(error, DomainError) for error in refusals):
            doubts += map(str, refusals)
            refusals.clear()
        return blocks, pieces

    def users(self, data: Dataset, doubts: list[str]) -> Users:
        classes, families = len(data.labels), []
        refusals: list[Any] = []
        for group in data.layout.groups["eta"]:
            blocks, pieces = self._checked(self.program.eta[group.shape], user_rows(data, group), doubts, refusals)
            families.append(family_of(group, blocks, pieces, classes, self.backend))
        _raise_first(refusals)
        return Users(families, data.count, classes, self.backend)

    def _costs(self, role: str, data: Dataset, floor: Column, ceiling: Column, doubts: list[str]) -> Function:
        curves, shapes = getattr(self.program, role), []
        refusals: list[Any] = []
        for group in data.layout.groups[role]:
            rows = Rows(
                group.count,
                floor.at(group.rows),
                ceiling.at(group.rows),
                function_values(data, role, group),
                group.rows,
            )
            check_variable(data, role, group.shape, rows)
            shapes.append(Cut(group.rows, *self._checked(curves[group.shape], rows, doubts, refusals)))
        _raise_first(refusals)
        return Function(shapes, len(data.labels), self.backend)

    def instance(self, data: Dataset, users: Users, doubts: list[str]) -> Instance:
        own = class_bounds(data)
        floor, ceiling = np.empty(users.classes), np.empty(users.classes)
        least, most, conflicts = self.backend.kernel(narrow_bounds)(users.survey, own, floor, ceiling)
        if conflicts:
            raise _conflict(data, users.survey, own)
        ranges = Column(floor, least, most), Column(ceiling, least, most)
        mu, phi = self._costs("mu", data, *ranges, doubts), self._costs("phi", data, *ranges, doubts)
        return Instance(users, mu, phi, floor, ceiling, data.capacity, data.equal, self.backend)

    def _is_knapsack(self, data: Dataset) -> bool:
        if (
            data.count != len(data.labels)
            or data.count < FEWEST_CLASSES
            or "single_demand" not in self.backend.functions
        ):
            return False
        return data.blank_users is None and data.blank_classes is None and data.layout.groups["eta"][0].runs.direct  # type: ignore[union-attr]

    def _solve_knapsack(self, data: Dataset, tol: float, guess: Guess) -> Result | Guess:
        (group,), doubts, refusals = data.layout.groups["eta"], list[str](), list[Any]()
        rows, (lower, upper) = user_rows(data, group), bounds_of(data, "classes", data.layout.groups["mu"][0])
        floor, ceiling = (
            _tighter(np.maximum, rows.lower, lower, lower.high <= rows.lower.low),
            _tighter(np.minimum, rows.upper, upper, upper.low >= rows.upper.high),
        )
        if floor.high > ceiling.low and np.any(floor.values > ceiling.values):
            return guess
        blocks = self._checked(self.program.eta[0], rows, doubts, refusals)[0]
        _raise_first(refusals)
        blocks += [self._costs(role, data, floor, ceiling, doubts).shapes[0].blocks[0] for role in ("mu", "phi")]
        knapsack = Knapsack(blocks, (floor.values, ceiling.values), data.capacity, data.equal, self.backend)
        answer = knapsack.solve(tol, guess.capacity_price)
        if answer is None:
            return guess._replace(capacity_price=knapsack.price if abs(knapsack.price) < HUGE else 0.0)
        if group.rows is not None:
            answer.y[group.rows] = answer.certificate.x
        return Result(answer, doubts[0] if doubts else None, knapsack.passes, None)

    def solve(
        self, data: Dataset, tol: float, guess: Guess, users: Callable[[list[str]], Users] | None = None
    ) -> Result:
        """`users` builds users that are held elsewhere."""
        doubts: list[str] = []
        with np.errstate(all="ignore"):
            if users is None and self._is_knapsack(data):
                found = self._solve_knapsack(data, tol, guess)
                if isinstance(found, Result):
                    return found
                guess = found
            instance = self.instance(data, self.users(data, doubts) if users is None else users(doubts), doubts)
            answer = solve_instance(instance, self.plan, tol, guess)
        return Result(answer, doubts[0] if doubts else None, instance.users.passes, instance.users.survey)


def _tighter(operation: np.ufunc, users: Column, classes: Column, users_decide: bool) -> Column:
    if users_decide:
        return users
    return Column(
        operation(users.values, classes.values),
        float(operation(users.low, classes.low)),
        float(operation(users.high, classes.high)),
    )


def class_bounds(data: Dataset) -> tuple[Any, Any]:
    for group in data.layout.groups["mu"]:
        bounds_of(data, "classes", group)
    lower, upper = data.bound("classes", "lower").values, data.bound("classes", "upper").values
    if data.blank_classes is None:
        return lower, upper
    return np.where(data.blank_classes, -FAR, lower), np.where(data.blank_classes, FAR, upper)


def _raise_first(refusals: list[Any]) -> None:
    if refusals:
        raise min(
            refusals,
            key=lambda error: (not isinstance(error, DomainError), error.row if type(error.row) is int else math.inf),
        )


def _conflict(data: Dataset, survey: Array, own: tuple[Any, Any]) -> InfeasibleError:
    lower, upper, _ = np.broadcast_arrays(*own, survey["floor"])
    short = np.where(lower > -FAR, (lower - survey["ceiling"]) / np.abs(survey["ceiling"]), 0.0)
    excess = np.where(upper < FAR, (survey["floor"] - upper) / np.maximum(np.abs(survey["floor"]), survey["span"]), 0.0)
    row = int(np.argmax((short > FEASIBLE) | (excess > FEASIBLE)))
    fault = (
        f"must take at least {amount(lower[row])}, but its users can take at most {amount(survey['ceiling'][row])}"
        if short[row] > FEASIBLE
        else f"may take at most {amount(upper[row])}, but its users need at least {amount(survey['floor'][row])}"
    )
    return InfeasibleError(
        f"Class {shown(data.labels[row])} (row {row}) {fault}. Widen its bounds or theirs.", None, row
    )
