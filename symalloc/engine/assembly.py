"""From a dataset to the methods' `Instance`, with every claim checked on the way."""

from __future__ import annotations

import math

import numpy as np

from symalloc.checks.joints import check_joints
from symalloc.checks.prover import Prover
from symalloc.data.columns import Column
from symalloc.data.dataset import Dataset
from symalloc.data.layout import runs_from
from symalloc.data.rows import Rows, bounds_of, check_variable, function_values, user_rows
from symalloc.engine.class_ranges import class_ranges
from symalloc.errors import ConvexityError, DomainError
from symalloc.methods.limits import has_slack
from symalloc.methods.market import Instance
from symalloc.passes.backend import Backend
from symalloc.passes.blocks import Block, Cut, cut
from symalloc.passes.cohorts import Cohort, Family, family_of
from symalloc.passes.costs import Classes, Function
from symalloc.passes.users import LocalUsers, Users
from symalloc.runtime.program import Curve, Program

FEWEST_MERGED = 200  # with fewer classes, a search in each costs less than compiling the merged formulas

Refusal = ConvexityError | DomainError


class Checker:
    """A `lenient` one goes on, uncertified, even where curvature is refuted."""

    def __init__(self, prover: Prover | None = None, lenient: bool = False) -> None:
        self.prover, self.lenient = prover or Prover(), lenient

    def check(self, shapes: list[tuple[Cut, Rows]]) -> list[str]:
        """Raises the first refusal among the shapes of one role. Returns what is undecided."""
        doubts: list[str | None] = []
        refusals: list[Refusal] = []
        for shape, rows in shapes:
            for block in shape.blocks:
                try:
                    doubts.append(self.prover.check(block))
                except (ConvexityError, DomainError) as error:
                    refusals.append(error)
            if shape.pieces is not None and not any(isinstance(error, DomainError) for error in refusals):
                try:
                    check_joints(rows, shape.blocks, shape.pieces)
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

    def _checked(self, shapes: list[tuple[Curve, Rows]]) -> list[Cut]:
        cuts = [(cut(curve, self.backend.functions, rows), rows) for curve, rows in shapes]
        self.doubts += self.checker.check(cuts)
        return [shape for shape, _ in cuts]

    def _fees(self) -> list[Cut]:
        groups = self.data.layout.groups["eta"]
        return self._checked([(self.program.eta[group.shape], user_rows(self.data, group)) for group in groups])

    def users(self) -> LocalUsers:
        classes, groups = len(self.data.labels), self.data.layout.groups["eta"]
        families = [
            family_of(group, shape, classes, self.backend) for group, shape in zip(groups, self._fees(), strict=True)
        ]
        return LocalUsers(families, self.data.count, classes, self.backend)

    def _costs(self, role: str, floor: Column, ceiling: Column) -> list[Cut]:
        data, shapes = self.data, []
        for group in data.layout.groups[role]:
            rows = Rows(
                group.count,
                floor.at(group.rows),
                ceiling.at(group.rows),
                function_values(data, role, group),
                group.rows,
            )
            check_variable(data, role, group.shape, rows)
            shapes.append((getattr(self.program, role)[group.shape], rows))
        return self._checked(shapes)

    def instance(self, users: Users) -> Instance:
        data, size = self.data, len(self.data.labels)
        floor, ceiling = class_ranges(data, users.survey, self.backend)
        mu, known = Function(self._costs("mu", floor, ceiling), size, self.backend), len(self.doubts)
        classes = Classes(
            mu, Function(self._costs("phi", floor, ceiling), size, self.backend), floor.values, ceiling.values
        )
        self.phi_is_proved = len(self.doubts) == known
        return Instance(users, classes, data.capacity, data.equal, self.backend)

    def merged(self) -> tuple[Instance, list[Cut]] | None:
        """The problem as one class of users with the function eta - mu and the use phi; and those three.

        None unless each class has one user, and the problem is proved convex and has capacity to spare.
        """
        data, net = self.data, self.program.net
        if net is None or not FEWEST_MERGED <= data.count == len(data.labels):
            return None
        (group,) = data.layout.groups["eta"]
        if data.blank_users is not None or data.blank_classes is not None or not (group.runs and group.runs.direct):
            return None
        (fee,), (lower, upper) = self._fees(), bounds_of(data, "classes", data.layout.groups["mu"][0])
        rows = fee.blocks[0].rows
        floor = rows.lower if lower.high <= rows.lower.low else _combined(np.maximum, rows.lower, lower)
        ceiling = rows.upper if upper.low >= rows.upper.high else _combined(np.minimum, rows.upper, upper)
        if floor.high > ceiling.low and np.any(floor.values > ceiling.values):
            return None
        cuts = [fee, *self._costs("mu", floor, ceiling), *self._costs("phi", floor, ceiling)]
        parts = [shape.blocks[0] for shape in cuts]
        values = {
            f"{part.branch.name}_{name}": part.rows.values[name] for part in parts for name in part.branch.columns
        }
        block = Block(
            net, net.branches[0], self.backend.functions, Rows(data.count, floor, ceiling, values, group.rows)
        )
        cohort = Cohort(block, np.broadcast_to(0, data.count), runs_from(np.array([0, data.count])), 1, self.backend)
        users = LocalUsers([Family(Cut(group.rows, [block], None), [cohort])], data.count, 1, self.backend)
        nothing = Function([], 1, self.backend)
        classes = Classes(nothing, nothing, users.survey["floor"].copy(), users.survey["ceiling"].copy())
        instance = Instance(users, classes, data.capacity, data.equal, self.backend)
        return (instance, cuts) if not self.doubts and has_slack(instance) else None


def _combined(operation: np.ufunc, users: Column, classes: Column) -> Column:
    low, high = float(operation(users.low, classes.low)), float(operation(users.high, classes.high))
    return Column(operation(users.values, classes.values), low, high)
