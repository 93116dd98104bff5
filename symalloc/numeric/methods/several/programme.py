"""A canonical problem with several capacities or with limits, as one separable programme:

    maximise    the sum of the variables' concave functions
    subject to  lower <= running sums of (M v + curved uses) <= upper,    bounds on each variable v.

Its constraints are the finite capacities, the limits' totals, and perhaps one for each class. Only the totals along
steps have running sums. The variables are the users' amounts and, where some class has a curved cost or use, the
class totals. A class's constraint then balances its total with its users. Otherwise the users bear their classes'
affine functions, and that constraint only holds the class's bounds.

The programme's prices are step prices (see `data/totals.py`), with one for each constraint.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, cast

import numpy as np

from symalloc.data.totals import prices_of_totals, running_sums
from symalloc.numeric.canonical.problem import CanonicalProblem, Multipliers
from symalloc.numeric.methods.several.matrices import CouplingMatrix, SlackMatrix
from symalloc.numeric.methods.several.normal_equations import NormalEquations
from symalloc.numeric.methods.several.sparse_rows import SparseRows
from symalloc.numeric.methods.several.states import JoinedStates, LocalState
from symalloc.numeric.methods.several.users import Statement, UsersUnderSeveral, dense_lines, restated
from symalloc.numeric.methods.several.variables import FunctionGroup, Variables
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, HUGE


class Programme:
    """This holds the constraints' bounds, and gives access to the variables."""

    def __init__(self, problem: CanonicalProblem) -> None:
        self.problem = problem
        self.users = cast(UsersUnderSeveral, problem.users)
        self.totals = problem.data.totals
        self.capacities = np.flatnonzero(problem.capacities < np.inf)
        self.dense_count = len(self.capacities)
        self.class_lines_start = self.dense_count + (0 if self.totals is None else len(self.totals.lower))

        mu, _, x_min, x_max = problem.classes
        self.class_uses, self.curved_class_uses = dense_lines(problem.class_uses, self.capacities)
        self.has_class_variables = not mu.affine or bool(self.curved_class_uses)
        summary = self.users.summary
        if self.has_class_variables:
            class_bounds = [np.zeros((2, len(x_min)))]
            self.statement = Statement(self.capacities, True, None, None)
        else:
            lower = np.where(x_min > summary["lower_sum"], x_min, -FAR)
            upper = np.where(x_max < summary["upper_sum"], x_max, FAR)
            class_bounds = [np.array([lower, upper])] if (lower > -FAR).any() or (upper < FAR).any() else []
            costs = mu.at(np.clip(0.0, x_min, x_max))["right"].copy()
            self.statement = Statement(self.capacities, bool(class_bounds), costs, self.class_uses)

        levels = (problem.capacities - problem.class_uses.intercepts)[self.capacities]
        bounds = [np.array([np.where(problem.equalities[self.capacities], levels, -FAR), levels])]
        if self.totals is not None:
            bounds.append(np.array([self.totals.lower, self.totals.upper]) - self.totals.constants)
        all_bounds = np.concatenate(bounds + class_bounds, axis=1).clip(-FAR, FAR)
        self.lower: Array = all_bounds[0]
        self.upper: Array = all_bounds[1]
        self.count = len(self.lower)
        self.continues = np.zeros(self.count, bool)
        if self.totals is not None:
            self.continues[self.dense_count : self.class_lines_start] = self.totals.continues
        self._analyses: dict[int, NormalEquations] = {}  # for users who have no sparse lines in this process
        self.has_running_totals = bool(self.continues.any())

    @cached_property
    def class_variables(self) -> Variables:
        """The class totals, each of which enters its class's balance with the coefficient -1."""
        from scipy import sparse

        mu, _, x_min, x_max = self.problem.classes
        count = len(x_min)
        lines = self.class_lines_start - self.dense_count + np.arange(count)
        balances = sparse.csr_array(
            (-np.ones(count), (lines, np.arange(count))), (self.count - self.dense_count, count)
        )
        matrix = CouplingMatrix(self.class_uses, SparseRows(balances))
        group = FunctionGroup(slice(0, count), mu, -1.0, self.curved_class_uses)
        bounds = x_min.clip(-FAR, FAR), x_max.clip(-FAR, FAR)
        return Variables(bounds, np.zeros(count), matrix, [group], np.zeros((2, self.dense_count)))

    def states(self, in_pieces: bool, has_objective: bool = True) -> JoinedStates:
        """Return all the variables, with no state yet."""
        statement = self.statement._replace(in_pieces=in_pieces, has_objective=has_objective)
        others = (LocalState(restated(self.class_variables, statement)),) if self.has_class_variables else ()
        return JoinedStates(self.users.states(statement), others)

    def slacks(self) -> Variables:
        """Return a variable for each constraint's total. With those, every constraint says that a sum is zero."""
        return Variables((self.lower, self.upper), np.zeros(self.count), SlackMatrix(self.continues, self.dense_count))

    def running(self, steps: Array) -> Array:
        """Return each constraint's total, given its step."""
        return running_sums(steps, self.continues) if self.has_running_totals else steps

    def own_prices(self, prices: Array) -> Array:
        """Return the price of each constraint's total, given those of the steps."""
        return prices_of_totals(prices, self.continues)

    @cached_property
    def bound_sizes(self) -> Array:
        """The magnitude of each constraint's least bound that is neither zero nor infinite, or else zero."""
        sizes = np.abs([self.lower, self.upper])
        least = np.where(sizes > 0.0, sizes, FAR).min(axis=0)
        return np.where(least < HUGE, least, 0.0)

    def normal_equations(self, states: JoinedStates) -> tuple[NormalEquations, Any]:
        """Return the analysis of the normal equations of these variables, and the pattern of their sparse lines."""
        sparse = states.users.variables.matrix.sparse if isinstance(states.users, LocalState) else None
        pattern = (np.arange(0), np.arange(0)) if sparse is None else sparse.pattern  # No user is in two classes.
        known = self._analyses if sparse is None else sparse.analyses
        continues = self.continues[self.dense_count :]
        if self.dense_count not in known:
            known[self.dense_count] = NormalEquations(self.dense_count, len(continues), pattern, continues)
        return known[self.dense_count], pattern

    def multipliers(self, prices: Array, objective_weight: float = 1.0) -> Multipliers:
        """Return the canonical problem's multipliers."""
        capacity_prices = np.zeros(len(self.problem.capacities))
        capacity_prices[self.capacities] = prices[: self.dense_count]
        class_prices = prices[self.class_lines_start :] if self.statement.has_class_lines else 0.0
        if self.statement.class_costs is not None:
            unit_costs = self.problem.class_uses.unit_costs(capacity_prices)
            class_prices = objective_weight * self.statement.class_costs + unit_costs + class_prices
        step_prices = None if self.totals is None else prices[self.dense_count : self.class_lines_start].copy()
        return Multipliers(capacity_prices, np.array(class_prices), step_prices)

    def prices_from(self, earlier: Multipliers | None) -> Array | None:
        """Return the prices that an earlier solve's multipliers suggest, or None if they do not fit this programme."""
        if earlier is None:
            return None
        parts = [earlier.capacity_prices[self.capacities]]
        if self.totals is not None:
            parts.append(np.empty(0) if earlier.step_prices is None else earlier.step_prices)
        if self.statement.has_class_lines:
            class_prices = earlier.class_prices
            if class_prices is None or len(class_prices) != self.count - self.class_lines_start:
                return None
            if self.statement.class_costs is not None:
                class_prices = class_prices - self.statement.class_costs - parts[0] @ self.class_uses
            parts.append(class_prices)
        prices = np.concatenate(parts)
        return prices if len(prices) == self.count and (np.abs(prices) < HUGE).all() else None
