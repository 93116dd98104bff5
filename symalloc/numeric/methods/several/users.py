"""The users under several capacities or under limits, as the variables of a programme."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from symalloc.numeric.methods.several.matrices import CouplingMatrix
from symalloc.numeric.methods.several.sparse_rows import SparseRows
from symalloc.numeric.methods.several.splitting import in_smooth_pieces, rejoined
from symalloc.numeric.methods.several.states import LocalState, States, Step
from symalloc.numeric.methods.several.variables import FunctionGroup, Variables
from symalloc.numeric.passes.functions import Function
from symalloc.numeric.passes.users import LocalUsers
from symalloc.numeric.passes.uses import Uses
from symalloc.runtime.lanes import Array


class Statement(NamedTuple):
    """This says how the users enter a programme."""

    capacities: Array  # the indices of those that have a dense line
    has_class_lines: bool
    # Where the classes' functions are affine, their users bear them. Otherwise these two are None.
    class_costs: Array | None
    class_uses: Array | None  # a line for each of the `capacities`
    in_pieces: bool = False
    has_objective: bool = True


def dense_lines(uses: Uses, capacities: Array) -> tuple[Array, dict[int, Function]]:
    """Return the slopes of the affine uses of these capacities, with zeros for other uses; and the curved by line."""
    curved = {line: uses.curved[k] for line, k in enumerate(capacities.tolist()) if k in uses.curved}
    if len(uses.affine) == len(capacities) == uses.capacity_count:
        return uses.slopes, curved
    slopes = np.zeros((uses.capacity_count, uses.count))
    slopes[uses.affine] = uses.slopes
    return slopes[capacities], curved


def restated(variables: Variables, statement: Statement) -> Variables:
    """Return the variables in pieces, and without their objective, as far as the statement asks for that."""
    if not statement.has_objective:
        variables = variables.without_objective()
    return in_smooth_pieces(variables) if statement.in_pieces else variables


def _side_by_side(arrays: Sequence[Array], lines: tuple[int, ...] = ()) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate([np.empty((*lines, 0)), *arrays], axis=-1)


class UsersUnderSeveral(LocalUsers):
    """These users pay their class's price for their amounts, and each constraint's price for their own uses.

    As variables they come group after group. `steps` is the limits' matrix, and `memory` lasts while the rows do.
    """

    matrix_type = CouplingMatrix

    def couple(self, steps: Any, memory: dict[Any, Any]) -> None:
        self.steps = steps
        self.memory = memory
        self._variables: dict[tuple[bool, bool], Variables] = {}

    def sparse_lines(self, has_class_lines: bool) -> SparseRows | None:
        """Return the limits' steps and the classes' sums, with a column for each variable."""
        if self.steps is None and not has_class_lines:
            return None
        steps, known = self.memory.get(("sparse lines", has_class_lines), (None, None))
        if known is not None and steps is self.steps:
            return known
        from scipy import sparse

        lines = []
        if self.steps is not None:
            positions = [user_group.block.rows.positions for user_group in self.user_groups]
            is_in_order = len(positions) == 1 and positions[0] is None
            lines.append(
                self.steps if is_in_order else self.steps[:, _side_by_side(cast(list[Array], positions)).astype(int)]
            )
        if has_class_lines:
            codes = _side_by_side([user_group.codes for user_group in self.user_groups]).astype(int)
            entries = np.ones(self.members), (codes, np.arange(self.members))
            lines.append(sparse.csr_array(entries, (self.classes, self.members)))
        known = SparseRows(lines[0] if len(lines) == 1 else sparse.vstack(lines, format="csr"))
        self.memory["sparse lines", has_class_lines] = self.steps, known
        return known

    def _matrix(self, dense: Array, has_class_lines: bool) -> CouplingMatrix:
        """Return the matrix with these dense lines. If they are just the uses' slopes, it is kept with those."""
        sparse = self.sparse_lines(has_class_lines)
        if not self.user_groups or dense is not self.user_groups[0].uses.slopes:
            return self.matrix_type(dense, sparse)
        uses = self.user_groups[0].uses
        matrix = uses.memory.get("matrix")
        if type(matrix) is not self.matrix_type or matrix.sparse is not sparse:
            uses.memory["matrix"] = matrix = self.matrix_type(dense, sparse, uses.abs_slopes)
        return matrix

    def _as_stated(self, statement: Statement) -> Variables:
        """Return a variable for each user."""
        capacities = statement.capacities
        groups = []
        all_slopes = []
        all_lines = []
        constants = np.zeros((2, len(capacities)))
        start = 0
        for part in self.parts:
            user_group = part.user_group
            block = user_group.block
            uses = user_group.uses
            lines, curved = dense_lines(uses, capacities)
            constants += uses.intercepts[capacities], uses.intercept_sizes[capacities]
            fee = Function([block], block.count, self.backend, True)
            slopes = part.slopes_at_lower if fee.affine and block.around is None else np.zeros(block.count)
            if statement.class_costs is not None and statement.class_costs.any():
                slopes = slopes - statement.class_costs[user_group.codes]
            if statement.class_uses is not None and statement.class_uses.any():
                lines = lines + statement.class_uses.take(user_group.codes, axis=1)
            place = slice(start, start + block.count)
            objective = None if fee.affine and block.around is None else fee
            groups.append(FunctionGroup(place, objective, 1.0, curved, part.rows))
            all_slopes.append(slopes)
            all_lines.append(lines)
            start = place.stop

        matrix = self._matrix(_side_by_side(all_lines, (len(capacities),)), statement.has_class_lines)
        bounds = [user_group.block.bounds() for user_group in self.user_groups]
        lower = _side_by_side([np.ascontiguousarray(lower) for lower, _ in bounds])
        upper = _side_by_side([np.ascontiguousarray(upper) for _, upper in bounds])
        return Variables((lower, upper), _side_by_side(all_slopes), matrix, groups, constants)

    def variables(self, statement: Statement) -> Variables:
        """Return the users as variables. All the statements of one solve differ only in their last two fields."""
        known = self._variables
        if (False, True) not in known:
            known[False, True] = self._as_stated(statement)
        key = statement.in_pieces, statement.has_objective
        if key not in known:
            known[key] = restated(known[False, True], statement)
        return known[key]

    def states(self, statement: Statement) -> States:
        """Return the users' variables, with no state yet."""
        return LocalState(self.variables(statement), None, self)

    def hold(self, states: Any, amounts_of: Step) -> None:
        """Make the allocation the variables' amounts, which `amounts_of` reads from the states."""
        amounts = rejoined(states.variables, amounts_of(states.variables, states.state))
        start = 0
        for part in self.parts:
            part.amounts = amounts[start : start + part.block.count]
            start += part.block.count
