"""From a dataset to the methods' `Instance`, with every claim checked on the way."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from symalloc.certificate.capacities import Limits
from symalloc.checks.joints import check_joints
from symalloc.checks.poles import check_fixed_rows
from symalloc.checks.prover import Prover
from symalloc.data.columns import Column, measured
from symalloc.data.dataset import Dataset
from symalloc.data.layout import Group, runs_from
from symalloc.data.rows import Rows, bounds_of, check_variable, function_values, user_rows
from symalloc.engine.class_ranges import class_ranges, rounded_down
from symalloc.errors import ConvexityError, DomainError
from symalloc.methods.limits import has_slack
from symalloc.methods.market import Instance
from symalloc.methods.several.bidders import BiddingUsers
from symalloc.passes.backend import Backend
from symalloc.passes.blocks import Block
from symalloc.passes.cohorts import Cohort
from symalloc.passes.costs import Classes, Function
from symalloc.passes.users import LocalUsers, Users
from symalloc.passes.uses import Uses
from symalloc.passes.whole import InUnits, WholeUsers, off_poles
from symalloc.runtime.lanes import Array
from symalloc.runtime.program import Program
from symalloc.runtime.tolerances import HUGE

FEWEST_MERGED = 200  # with fewer classes, a search in each costs less than compiling the merged formulas

Refusal = ConvexityError | DomainError


class Checker:
    """A `lenient` one goes on, uncertified, even where curvature is refuted."""

    def __init__(self, prover: Prover | None = None, lenient: bool = False) -> None:
        self.prover, self.lenient = prover or Prover(), lenient

    def check(self, blocks: list[Block], backend: Backend) -> list[str]:
        """Raises the first refusal among the shapes of one role. Returns what is undecided."""
        doubts: list[str | None] = []
        refusals: list[Refusal] = []
        for block in blocks:
            try:
                doubts.append(self.prover.check(block))
            except (ConvexityError, DomainError) as error:
                refusals.append(error)
            joined = block.around is not None and not block.curve.title.any_shape
            if joined and not any(isinstance(error, DomainError) for error in refusals):
                try:
                    check_joints(block, backend)
                except ConvexityError as error:
                    refusals.append(error)
        if refusals and (not self.lenient or any(isinstance(error, DomainError) for error in refusals)):
            raise min(
                refusals, key=lambda e: (not isinstance(e, DomainError), e.row if type(e.row) is int else math.inf)
            )
        return [doubt for doubt in (*doubts, *map(str, refusals)) if doubt is not None]


class Assembly:
    """`doubts` collects what could be neither proved nor refuted."""

    def __init__(self, program: Program, backend: Backend, checker: Checker, data: Dataset) -> None:
        self.program, self.backend, self.checker, self.data = program, backend, checker, data
        self.doubts: list[str] = []
        self.phi_is_proved = True
        self.blocks: dict[str, list[Block]] = {}

    def _checked(self, role: str, rows_of: Callable[[Group], Rows]) -> list[Block]:
        keys, groups = self.data.form.uses, self.data.layout.groups[role]
        curves = self.program.uses[keys.index(role)] if role in keys else getattr(self.program, role)
        self.blocks[role] = []
        for group in groups:
            curve, rows = curves[group.shape], rows_of(group)
            if not self.data.is_presolved:  # a row that only the capacity holds at a pole is infeasible
                check_fixed_rows(curve, self.backend.functions, rows)
            self.blocks[role].append(Block(curve, self.backend.functions, rows))
        doubts = self.checker.check(self.blocks[role], self.backend)
        self.doubts += doubts
        self.phi_is_proved = self.phi_is_proved and not (doubts and role == "phi")
        return self.blocks[role]

    def of_users(self, role: str) -> list[Block]:
        return self._checked(role, lambda group: user_rows(self.data, group, role))

    def _beside(self, fees: list[Block], role: str) -> list[Block]:
        """A use, on the rows of the fees."""
        rows = iter([block.rows for block in fees])
        return self._checked(role, lambda group: user_rows(self.data, group, role, next(rows)[1:3]))

    def _of_classes(self, role: str, floor: Column, ceiling: Column) -> list[Block]:
        def rows_of(group: Group) -> Rows:
            values = function_values(self.data, role, group)
            rows = Rows(group.count, floor.at(group.rows), ceiling.at(group.rows), values, group.rows)
            check_variable(self.data, role, group.shape, rows)
            return rows

        return self._checked(role, rows_of)

    def _net(self, k: int, rows: Rows) -> Block:
        """The net function of the k-th groups, whose parts are checked already."""
        groups = self.data.layout.groups
        curve = next(c for c in self.program.net if all(groups[part.role][k].shape == part.shape for part in c.parts))
        values = {new: self.blocks[part.role][k].rows.values[old] for part in curve.parts for old, new in part.columns}
        net = Block(curve, self.backend.functions, rows._replace(values=values))
        net.origin = self.blocks["eta"][k]
        return net

    def users(self) -> LocalUsers:
        classes, groups, blocks = len(self.data.labels), self.data.layout.groups["eta"], self.of_users("eta")
        if self.data.form.priced:
            self.of_users("phi")
            blocks = [self._net(k, block.rows) for k, block in enumerate(blocks)]
        cohorts = []
        for group, block in zip(groups, blocks, strict=True):
            assert group.codes is not None and group.runs is not None
            cohorts.append(Cohort(block, group.codes, group.runs, classes, self.backend))
        if self.program.whole:
            return self._whole_users(cohorts)
        if not self.program.uses:
            return LocalUsers(cohorts, self.data.count, classes, self.backend)
        uses = {k: self._beside(blocks, key) for k, key in self.data.form.uses_in("users").items()}
        for place, cohort in enumerate(cohorts):
            functions = {k: Function([own[place]], cohort.block.count, self.backend, True) for k, own in uses.items()}
            cohort.uses = Uses(functions, cohort.block.count, len(self.program.uses), self.backend)
        bidders = BiddingUsers(cohorts, self.data.count, classes, self.backend)
        bidders.capacities = len(self.program.uses)
        return bidders

    def _whole_users(self, cohorts: list[Cohort]) -> WholeUsers:
        users = WholeUsers(cohorts, self.data.count, len(self.data.labels), self.backend)
        if not ((users.survey["highest"] >= HUGE) | (users.survey["lowest"] <= -HUGE)).any():
            return users  # a pole would have an endless slope
        for cohort in cohorts:
            block = cohort.block
            lower, upper = map(measured, off_poles(Function([block], block.count, self.backend, True), *block.bounds()))
            cohort.block = Block(block.curve, block.functions, block.rows._replace(lower=lower, upper=upper))
            cohort.block.origin = block
        return WholeUsers(cohorts, self.data.count, len(self.data.labels), self.backend)

    def limits(self, instance: Instance) -> Limits:
        """For several capacities."""
        form, (_, _, floor, ceiling), functions = self.data.form, instance.classes, {}
        for k, key in form.uses_in("classes").items():
            blocks = self._of_classes(key, measured(floor), measured(ceiling))
            functions[k] = Function(blocks, len(floor), self.backend)
        uses = Uses(functions, len(floor), len(form.uses), self.backend)
        return Limits(form.use_signs * self.data.capacities, np.array(form.senses) == "==", uses)

    def user_bounds(self) -> Array:
        """Two lines, in the caller's order. A blank row has no room."""
        bounds = np.zeros((2, self.data.count))
        for group in self.data.layout.groups["eta"]:
            for line, column in zip(bounds, bounds_of(self.data, "users", group), strict=True):
                line[slice(None) if group.rows is None else group.rows] = column.values
        return bounds

    def outline(self, survey: Array | None = None) -> LocalUsers:
        """A stand-in for the users that has only their survey: the one given, or else the sums of their bounds."""
        users = LocalUsers([], 0, len(self.data.labels), self.backend)
        if survey is None:
            (lower, upper), codes, survey = self.user_bounds(), np.maximum(self.data.codes, 0), users.survey
            for field, values in (("floor", lower), ("ceiling", upper), ("span", np.abs(np.clip(0.0, lower, upper)))):
                survey[field] = np.bincount(codes, values, len(survey))
        users.survey = survey
        return users

    def _instance(self, users: Users, mu: list[Block], phi: list[Block], floor: Array, ceiling: Array) -> Instance:
        """Here a total to reach becomes one to stay within."""
        form, count = self.data.form, len(floor)
        classes = Classes(Function(mu, count, self.backend), Function(phi, count, self.backend), floor, ceiling)
        capacity = form.use_sign * self.data.capacity
        if self.program.whole:
            if not classes.mu.affine:
                floor, ceiling = off_poles(classes.mu, floor, ceiling)
                classes = Classes(InUnits(classes.mu, floor, ceiling), classes.phi, floor, ceiling)
            rounded = float(rounded_down(capacity))
            capacity = capacity if form.equal and rounded != -rounded_down(-capacity) else rounded
        return Instance(users, classes, capacity, form.equal, self.backend)

    def instance(self, users: Users) -> Instance:
        floor, ceiling = class_ranges(self.data, users.survey, self.backend)
        mu = self._of_classes("mu", floor, ceiling)
        phi = [] if self.data.form.priced or self.program.uses else self._of_classes("phi", floor, ceiling)
        return self._instance(users, mu, phi, floor.values, ceiling.values)

    def merged(self) -> Instance | None:
        """The problem as one class of users, each with the function eta - mu and with its own use.

        None unless each class has one user, and the problem is proved convex and has capacity to spare.
        """
        data = self.data
        if data.form.priced or not self.program.net or not has_single_users(data):
            return None
        rows, (lower, upper) = self.of_users("eta")[0].rows, bounds_of(data, "classes", data.layout.groups["mu"][0])
        floor = rows.lower if lower.high <= rows.lower.low else _combined(np.maximum, rows.lower, lower)
        ceiling = rows.upper if upper.low >= rows.upper.high else _combined(np.minimum, rows.upper, upper)
        if floor.high > ceiling.low and np.any(floor.values > ceiling.values):
            return None
        for role in ("mu", "phi"):
            self._of_classes(role, floor, ceiling)
        block, runs = self._net(0, rows._replace(lower=floor, upper=ceiling)), runs_from(np.array([0, data.count]))
        users = LocalUsers(
            [Cohort(block, np.broadcast_to(0, data.count), runs, 1, self.backend)], data.count, 1, self.backend
        )
        instance = self._instance(users, [], [], users.survey["floor"].copy(), users.survey["ceiling"].copy())
        return instance if not self.doubts and has_slack(instance) else None


def has_single_users(data: Dataset) -> bool:
    """Whether there are many classes, and each has one user."""
    if (
        not FEWEST_MERGED <= data.count == len(data.labels)
        or data.blank_users is not None
        or data.blank_classes is not None
    ):
        return False
    runs = data.layout.groups["eta"][0].runs
    return runs is not None and runs.direct


def _combined(operation: np.ufunc, users: Column, classes: Column) -> Column:
    low, high = float(operation(users.low, classes.low)), float(operation(users.high, classes.high))
    return Column(operation(users.values, classes.values), low, high)
