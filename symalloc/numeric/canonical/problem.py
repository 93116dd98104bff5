"""The canonical problem. Every statement becomes this, whatever its senses, signs and spelling:

    maximise    sum_j eta_j(y_j) - sum_i mu_i(x_i)
    subject to  x_i = the sum of y_j over the users j of class i           [class price p_i]
                sum_j phi_kj(y_j) + sum_i phi_ki(x_i) <= C_k, or == C_k    [capacity price lambda_k]
                bounds on each y_j and each x_i, and perhaps whole y_j

A cost is a negated fee, and a total to reach is a negated capacity. One capacity is a vector of length one.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from itertools import zip_longest
from typing import NamedTuple, cast

import numpy as np

from symalloc.data.columns import Column, measured
from symalloc.data.dataset import Dataset
from symalloc.data.layout import Group
from symalloc.data.rows import Rows, bounds_of, check_variable, function_values, user_rows
from symalloc.numeric.canonical.class_ranges import class_ranges
from symalloc.numeric.canonical.kept_uses import CheckedUses, KeptUses
from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.best_responses import SUMMARY
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.functions import Classes, Function
from symalloc.numeric.passes.given import GivenUsers
from symalloc.numeric.passes.user_groups import UserGroup, fold
from symalloc.numeric.passes.users import Users
from symalloc.numeric.passes.uses import Uses
from symalloc.numeric.proofs.checker import Checker
from symalloc.numeric.proofs.poles import check_fixed_rows
from symalloc.runtime.lanes import Array
from symalloc.runtime.program import Curve, Program


class Multipliers(NamedTuple):
    """The Lagrange multipliers. `class_prices` is None where presolve has merged the classes into their users."""

    capacity_prices: Array
    class_prices: Array | None
    step_prices: Array | None = None  # of the limits' totals, if there are any (see `data/totals.py`)


class Instance(NamedTuple):
    """The paper's problem (1)-(3): a canonical problem with one capacity, as a record that Numba can compile."""

    users: Users
    classes: Classes
    capacity: float
    is_equality: bool
    backend: Backend


class Compiled(NamedTuple):
    """What every solve of one model shares: its formulas, the back end that runs them, and its proofs so far."""

    program: Program
    backend: Backend
    checker: Checker


class CanonicalProblem:
    """The users, the classes and the vector of capacities of one solve.

    Each function is bound to its rows, and proved on them, when it is first needed. So presolve can narrow the bounds
    before a proof that needs them, and never builds the classes that it removes.
    """

    def __init__(
        self, compiled: Compiled, data: Dataset, make_users: Callable[[CanonicalProblem], Users], is_local: bool = True
    ) -> None:
        self.compiled = compiled
        self.program, self.backend, _ = compiled
        self.data = data
        self.is_local = is_local  # whether the users' rows are in this process
        self.capacities: Array = data.form.use_signs * data.capacities
        self.equalities: Array = data.form.equalities
        self.blocks: dict[str, list[Block]] = {}  # of each function that has been checked
        self.unproved: dict[str, list[str]] = {}  # for each of those, what is neither proved nor refuted
        self._make_users = make_users
        self._stated: CanonicalProblem | None = None
        self._users: Users | None = None
        self._classes: Classes | None = None
        self._class_uses: Uses | None = None

    @property
    def stated(self) -> CanonicalProblem:
        """The problem before any reduction, in whose terms errors speak."""
        return self._stated or self

    @property
    def users(self) -> Users:
        """The users, which methods see only through passes."""
        if self._users is None:
            self._users = self._make_users(self)
        return self._users

    @property
    def classes(self) -> Classes:
        """The classes' costs and ranges. Their `phi` is absent unless the one capacity is used by classes."""
        if self._classes is None:
            x_min, x_max = class_ranges(self.data, self.users.summary, self.backend)
            mu = self.class_blocks("mu", x_min, x_max)
            has_use = not (self.data.form.has_own_use or self.data.form.uses)
            phi = self.class_blocks("phi", x_min, x_max) if has_use else []
            count = len(x_min.values)
            functions = Function(mu, count, self.backend), Function(phi, count, self.backend)
            self._classes = Classes(*functions, x_min.values, x_max.values)
        return self._classes

    @property
    def class_uses(self) -> Uses:
        """What the classes use of each of several capacities."""
        if self._class_uses is None:
            x_min = measured(self.classes.x_min)
            x_max = measured(self.classes.x_max)
            count = len(x_min.values)
            functions = {
                k: Function(self.class_blocks(role, x_min, x_max), count, self.backend)
                for k, role in self.data.form.uses_in("classes").items()
            }
            self._class_uses = Uses(functions, count, len(self.capacities), self.backend)
        return self._class_uses

    def instance(self) -> Instance:
        """Return what a search on one capacity price works on. Of several capacities, it has none."""
        if self.program.uses:
            return Instance(self.users, self.classes, math.inf, False, self.backend)
        return Instance(self.users, self.classes, self.capacities.item(0), self.equalities.item(0), self.backend)

    def replace(
        self,
        *,
        users: Users | None = None,
        classes: Classes | None = None,
        capacities: Array | None = None,
        equalities: Array | None = None,
    ) -> CanonicalProblem:
        """Return the problem with these parts in place of its own."""
        changed = copy.copy(self)
        changed._stated = self.stated
        changed._users = self._users if users is None else users
        changed._classes = self._classes if classes is None else classes
        changed.capacities = self.capacities if capacities is None else capacities
        changed.equalities = self.equalities if equalities is None else equalities
        return changed

    def on_data(self, data: Dataset) -> CanonicalProblem:
        """Return the problem on data with other bounds, where nothing is bound or proved yet."""
        changed = CanonicalProblem(self.compiled, data, self._make_users, self.is_local)
        changed._stated = self.stated
        return changed

    def without_capacities(self) -> CanonicalProblem:
        """Return the problem with every capacity infinite."""
        count = len(self.capacities)
        return self.replace(capacities=np.full(count, math.inf), equalities=np.zeros(count, bool))

    def outline(self, summary: Array | None = None) -> CanonicalProblem:
        """Return the problem with only the sums of the users' bounds, which is all that the classes need."""
        return self.replace(users=cast(Users, GivenUsers([], self.bound_sums() if summary is None else summary)))

    def user_bounds(self) -> Array:
        """Return the lower and the upper bounds, in the caller's order. Those of a blank row are zero."""
        bounds = np.zeros((2, self.data.count))
        for group in self.data.layout.groups["eta"]:
            for line, column in zip(bounds, bounds_of(self.data, "users", group), strict=True):
                line[slice(None) if group.rows is None else group.rows] = column.values
        return bounds

    def bound_sums(self) -> Array:
        """Return a SUMMARY for each class that holds the sums of its users' bounds, and nothing of their slopes."""
        lower, upper = self.user_bounds()
        codes = np.maximum(self.data.codes, 0)
        summary = fold([], SUMMARY, len(self.data.labels))
        for field, values in (("lower_sum", lower), ("upper_sum", upper), ("span", np.abs(np.clip(0.0, lower, upper)))):
            summary[field] = np.bincount(codes, values, len(summary))
        return summary

    def curves(self, role: str) -> tuple[Curve, ...]:
        """Return the shapes of one function."""
        uses = self.data.form.uses
        return self.program.uses[uses.index(role)] if role in uses else getattr(self.program, role)

    def _checked(self, role: str, all_rows: list[Rows]) -> list[Block]:
        """Bind a function to the rows of each of its groups, and prove its claims there."""
        blocks = []
        for group, rows in zip(self.data.layout.groups[role], all_rows, strict=True):
            curve = self.curves(role)[group.shape]
            if self.data is self.stated.data:  # a row that only the capacity holds at a pole is infeasible instead
                check_fixed_rows(curve, self.backend.functions, rows)
            blocks.append(Block(curve, self.backend.functions, rows))
        self.blocks[role] = blocks
        self.unproved[role] = self.compiled.checker.check(blocks, self.backend)
        return blocks

    def user_blocks(self, role: str) -> list[Block]:
        """Return the checked blocks of one of the users' functions."""
        if role not in self.blocks:
            groups = self.data.layout.groups[role]
            bounds = [(fee.rows.lower, fee.rows.upper) for fee in self.blocks.get("eta", ())]  # picked only once
            self._checked(role, [user_rows(self.data, own, role, ends) for own, ends in zip_longest(groups, bounds)])
        return self.blocks[role]

    def class_blocks(self, role: str, x_min: Column, x_max: Column) -> list[Block]:
        """Return the blocks of one of the classes' functions, checked on these ranges of the totals."""

        def rows_of(group: Group) -> Rows:
            """Return one group's classes, with their columns and their ranges."""
            values = function_values(self.data, role, group)
            names = self.data.row_names("classes")
            rows = Rows(group.count, x_min.at(group.rows), x_max.at(group.rows), values, group.rows, names)
            check_variable(self.data, role, group.shape, rows)
            return rows

        return self._checked(role, [rows_of(group) for group in self.data.layout.groups[role]])

    def net_block(self, place: int, rows: Rows) -> Block:
        """Return one group's term of the Lagrangian: its fee less the price of its use. Its parts must be checked."""
        groups = self.data.layout.groups
        curve = next(
            net for net in self.program.net if all(groups[part.role][place].shape == part.shape for part in net.parts)
        )
        values = {
            own: self.blocks[part.role][place].rows.values[name] for part in curve.parts for name, own in part.columns
        }
        block = Block(curve, self.backend.functions, rows._replace(values=values))
        block.origin = self.blocks["eta"][place]
        return block

    def _checked_uses(self, roles: dict[int, str]) -> CheckedUses:
        """Bind and prove the users' uses. `roles` maps a capacity's index to the role of its use."""
        blocks = {role: self.user_blocks(role) for role in roles.values()}
        of_groups = []
        for place, group in enumerate(self.data.layout.groups["eta"]):
            functions = {
                k: Function([blocks[role][place]], group.count, self.backend, True) for k, role in roles.items()
            }
            of_groups.append(Uses(functions, group.count, len(self.capacities), self.backend))
        return CheckedUses(blocks, {role: self.unproved[role] for role in blocks}, of_groups)

    def _uses_of_several(self) -> list[Uses]:
        """Return what each group of users uses of several capacities, which an earlier solve may have checked."""
        context = self.program, self.backend, self.data is self.stated.data
        kept = KeptUses(self.data, self.compiled.checker, context)
        checked = kept.recall()
        if checked is None:
            checked = self._checked_uses(self.data.form.uses_in("users"))
            kept.keep(checked)
        self.blocks.update(checked.blocks)
        self.unproved.update(checked.unproved)
        return [uses.detached() for uses in checked.of_groups]

    def user_groups(self) -> list[UserGroup]:
        """Return the users by group, each with its checked fee and its own uses."""
        form = self.data.form
        blocks = self.user_blocks("eta")
        uses = []
        if form.uses:
            uses = self._uses_of_several()
        elif form.has_own_use and self.program.net:
            self.user_blocks("phi")
            blocks = [self.net_block(place, fee.rows) for place, fee in enumerate(blocks)]
        elif form.has_own_use:
            uses = self._checked_uses({0: "phi"}).of_groups
        user_groups = []
        for place, (group, block) in enumerate(zip(self.data.layout.groups["eta"], blocks, strict=True)):
            assert group.codes is not None and group.segments is not None
            user_group = UserGroup(block, group.codes, group.segments, len(self.data.labels), self.backend)
            if uses:
                user_group.uses = uses[place]
            user_groups.append(user_group)
        return user_groups

    def first_unproved(self) -> str | None:
        """Return a claim that could be neither proved nor refuted, of the functions that have been checked."""
        return next((claim for claims in self.unproved.values() for claim in claims), None)
