"""A compiled model at work: check the data against the claims, then solve."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from symalloc.checks.joints import check_joints
from symalloc.checks.prover import Prover
from symalloc.data.columns import Column
from symalloc.data.dataset import Dataset
from symalloc.data.rows import Rows, bounds_of, check_variable, function_values, user_rows
from symalloc.errors import ConvexityError, DomainError, InputError, UnboundedError
from symalloc.methods.class_ranges import class_ranges
from symalloc.methods.driver import Answer, Plan, solve_instance
from symalloc.methods.knapsack import FEWEST_CLASSES, Knapsack
from symalloc.methods.market import Guess, Instance
from symalloc.methods.wide_bounds import is_within_bounds, without_wide_bounds
from symalloc.runtime.backend import Backend
from symalloc.runtime.blocks import Block, make_blocks
from symalloc.runtime.costs import Cut, Function
from symalloc.runtime.lanes import HUGE, Array
from symalloc.runtime.pieces import Pieces
from symalloc.runtime.program import Curve, Program
from symalloc.runtime.users import Users, family_of


class Result(NamedTuple):
    answer: Answer
    doubt: str | None  # what could not be proved
    passes: int
    survey: Array | None


class Engine:
    """A `lenient` engine goes on, uncertified, even where curvature is refuted."""

    def __init__(
        self, program: Program, plan: Plan, backend: Backend, prover: Prover | None = None, lenient: bool = False
    ) -> None:
        self.program, self.plan, self.backend = program, plan, backend
        self.prover, self.lenient = prover or Prover(), lenient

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
        floor, ceiling = class_ranges(data, users.survey, self.backend)
        mu, phi = self._costs("mu", data, floor, ceiling, doubts), self._costs("phi", data, floor, ceiling, doubts)
        return Instance(users, mu, phi, floor.values, ceiling.values, data.capacity, data.equal, self.backend)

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
        result = self._solve(data, tol, guess, users)
        if not result.answer.converged and users is None and (relaxed := without_wide_bounds(data)) is not None:
            with contextlib.suppress(ConvexityError, DomainError, InputError, UnboundedError):
                other = self._solve(relaxed, tol, Guess(), None)
                if other.answer.converged and other.doubt is None and is_within_bounds(other.answer, data, relaxed):
                    return other
        return result

    def _solve(self, data: Dataset, tol: float, guess: Guess, users: Callable[[list[str]], Users] | None) -> Result:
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


def _raise_first(refusals: list[Any]) -> None:
    if refusals:
        raise min(
            refusals,
            key=lambda error: (not isinstance(error, DomainError), error.row if type(error.row) is int else math.inf),
        )
