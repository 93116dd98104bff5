"""A solution with its multipliers and its active set. Everything that explains an answer starts from these."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from functools import cached_property

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.data.rows import user_rows
from symalloc.errors import InputError
from symalloc.numeric.canonical.class_ranges import class_bounds
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.functions import Function
from symalloc.numeric.presolve.result import Result
from symalloc.results.active_set import Placement, RowPrices, Table, binding_capacities, place, unclipped
from symalloc.results.limits import LimitMargins
from symalloc.results.rebuilding import rebuilt_problem
from symalloc.results.slopes import Slopes, TableFunctions
from symalloc.runtime.lanes import Array
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import FAR, HUGE, SETTLED
from symalloc.symbolic.codegen.source import Model


def for_each_user(by_class: Array, codes: Array) -> Array:
    """Return the value of each user's class. If every user is blank there may be no class, and then it is zero."""
    return by_class[codes] if len(by_class) else np.zeros(len(codes), by_class.dtype)


class ClassMargins:
    """The classes of a solution. `mu`, `phi` and `uses` hold a POINT for each, at the totals as found."""

    def __init__(self, placed: Placement, as_found: Slopes, summary: Array) -> None:
        self.x = placed.table.found
        self.mu = as_found.objective
        self.uses = as_found.uses
        self.phi = self.uses[0] if 0 in self.uses else np.zeros_like(self.mu)
        self.at_upper = placed.at_upper
        self.right = unclipped(placed.right)  # the marginal cost, with the capacities' prices

        # Whether all of a class's users are at their lower bounds, or at their upper ones.
        self.lower_sum = summary["lower_sum"]
        self.upper_sum = summary["upper_sum"]
        rounding = SETTLED * placed.table.sizes
        self.empty = placed.amounts <= self.lower_sum + rounding
        self.full = placed.amounts >= self.upper_sum - rounding

        # Such a class has a range of prices. Take the one nearest to its marginal cost.
        prices = placed.multipliers.classes
        prices = np.where(np.isnan(prices) & placed.is_free, placed.left, prices)
        prices = np.where(self.empty & (prices < placed.left), placed.left, prices)
        prices = np.where(self.full & (prices > placed.right), placed.right, prices)
        self.placed = placed.repriced(placed.multipliers._replace(classes=prices))
        self.prices = unclipped(prices) + 0.0

    @property
    def bounds(self) -> Array:
        with np.errstate(all="ignore"):
            return self.placed.bound_names


class UserMargins:
    """The users of a solution, in the caller's order. A blank row has the class of row 0, and no room."""

    def __init__(self, placed: Placement, as_found: Slopes, data: Dataset) -> None:
        self.placed = placed
        self.y = placed.table.found
        self.codes = np.maximum(data.codes, 0)
        self.blank = data.blank_users
        self.eta = as_found.objective
        self.uses = as_found.uses
        self.phi = self.uses[0] if data.form.has_own_use else None

    def sums(self, values: Array, classes: int) -> Array:
        return np.bincount(self.codes, values, classes)[:classes]

    @property
    def marginal(self) -> Array:
        """The slope of each fee. At a kink it is the one between the two at which the user pays its price."""
        fee = self.placed.slopes.objective
        left = np.where(np.isnan(fee["left"]), fee["right"], fee["left"])
        right = np.where(np.isnan(fee["right"]), left, fee["right"])
        with np.errstate(all="ignore"):
            share = np.nan_to_num(self.placed.left_share)
            # Starting from the nearer slope keeps its digits beside an endless one.
            return unclipped(np.where(share < 0.5, right + share * (left - right), left - (1 - share) * (left - right)))

    @property
    def bounds(self) -> Array:
        names = self.placed.bound_names
        return names if self.blank is None else np.where(self.blank, "", names)


class Margins:
    """A result with its problem, and what is worked out from them when it is asked for."""

    def __init__(self, result: Result, data: Dataset, model: Model) -> None:
        self.result = result
        self.data = data
        self.model = model

    def stated(self, values: Array) -> Array:
        """Return values or prices in the user's own terms, where the engine's are fees."""
        return self.data.form.objective_sign * values + 0.0

    def stated_class_prices(self) -> Array:
        """Return the classes' prices for the user. Users whose own use was stated pay for it on top of these."""
        prices = self.classes.prices
        if not self.data.form.uses and self.data.usages["phi"].stated_in_y:
            charges = charged(self.capacity_prices[0], self.classes.phi["right"])
            # Where the class is free, its own marginal cost has the digits that the difference would lose.
            is_free = self.classes.placed.is_free
            prices = np.where(is_free, self.classes.mu["right"], unclipped(np.clip(prices, -FAR, FAR) - charges))
        return self.stated(prices)

    @property
    def labels(self) -> list[Hashable]:
        return list(self.data.labels) if self.data.labels.dtype.kind in "mM" else self.data.labels.tolist()

    @cached_property
    def capacity_prices(self) -> Array:
        """One multiplier for each capacity, with a finite stand-in for an infinite one."""
        return np.clip(self.result.capacity_prices, -FAR * FAR, FAR * FAR)

    @property
    def equalities(self) -> Array:
        return self.data.form.equalities

    @property
    def use_signs(self) -> Array:
        """For each capacity, -1 if the engine has negated it and its use, and else 1."""
        return self.data.form.use_signs

    @cached_property
    def binding(self) -> Array:
        """Whether each capacity binds."""
        used = self.result.uses
        limits = self.data.capacities
        sizes = np.array([self.result.certificate.use_size])
        if self.data.form.uses:
            sizes = np.zeros(len(used))
            for slopes in (self.users.placed.slopes, self.classes.placed.slopes):
                for k, points in slopes.uses.items():
                    sizes[k] += np.abs(points["value"]).sum()
        return binding_capacities(self.capacity_prices, used, self.use_signs * limits, sizes, self.equalities)

    @cached_property
    def classes(self) -> ClassMargins:
        with np.errstate(all="ignore"):
            table, summary = self._class_table()
            as_found = table.functions.at(table.found, table.found)
            prices = self.result.class_prices
            prices = self._prices_of_single_users(as_found) if prices is None else prices
            multipliers = RowPrices(self.capacity_prices, prices, np.zeros(len(prices)))
            return ClassMargins(place(table, as_found, multipliers), as_found, summary)

    @cached_property
    def users(self) -> UserMargins:
        if type(self.result.y) is not np.ndarray:
            raise InputError(
                "This needs the users in memory, and they are a Dask DataFrame. "
                "Work with `y`, or solve `users.compute()`."
            )
        classes = self.classes.placed
        codes = np.maximum(self.data.codes, 0)
        with np.errstate(all="ignore"):
            table = self._user_table()
            as_found = table.functions.at(table.found, table.found)
            # A class's price has the rounding of its marginal cost, if that is what sets it.
            magnitudes = np.where(classes.is_free, classes.slopes.magnitude(self.capacity_prices), 0.0)
            class_prices = for_each_user(classes.multipliers.classes, codes)
            multipliers = self._prices_for_users(class_prices, for_each_user(magnitudes, codes))
            return UserMargins(place(table, as_found, multipliers), as_found, self.data)

    @cached_property
    def limits(self) -> LimitMargins:
        """The totals of a problem that has limits."""
        assert self.data.totals is not None and self.result.step_prices is not None
        return LimitMargins(self.data.totals, self.result.y, self.result.step_prices)

    def with_prices_only(self) -> Margins:
        """Return the same solution, in which a constraint whose price is NaN does not count as binding.

        Only BB has such prices. The rows in such a constraint have NaN for their reduced gains, so none of them moves.
        """
        other = copy.copy(self)
        other.binding = self.binding & ~np.isnan(self.capacity_prices)
        if self.data.totals is not None:
            other.limits = self.limits.with_prices_only()
        return other

    def _prices_for_users(self, class_prices: Array, magnitudes: Array) -> RowPrices:
        """Return all that the users pay, given each one's class price and the magnitude summed in that."""
        if self.data.totals is None:
            return RowPrices(self.capacity_prices, class_prices, magnitudes)
        step_prices = self.limits.step_prices
        unit_costs, sizes = self.data.totals.unit_costs(step_prices)
        return RowPrices(self.capacity_prices, class_prices, magnitudes + sizes, step_prices, unit_costs)

    @cached_property
    def _problem(self) -> CanonicalProblem:
        return rebuilt_problem(self.model, self.data)

    def _class_table(self) -> tuple[Table, Array]:
        """Return the classes, and the survey of their users."""
        problem = self._problem.outline(self.result.summary)
        data = self.data
        x = self.result.certificate.x
        if data.form.uses:
            uses = dict(problem.class_uses.functions)
        else:
            uses = {} if data.form.has_own_use else {0: problem.classes.phi}
        lower, upper, _ = np.broadcast_arrays(*class_bounds(data), x)
        whole = np.full(len(x), data.form.integer is True)
        if data.whole is not None:
            whole = np.bincount(np.maximum(data.codes, 0), ~data.is_whole, len(x)) == 0
        summary = problem.users.summary
        sizes = np.maximum(np.abs(x), np.where(summary["span"] < HUGE, summary["span"], 0.0))
        return Table(TableFunctions(-1, problem.classes.mu, uses), x, lower, upper, whole, sizes), summary

    def _user_table(self) -> Table:
        data = self.data
        y = self.result.y
        roles = {0: "phi"} if data.form.has_own_use else data.form.uses_in("users")
        uses = {k: self._function_of_users(role) for k, role in roles.items()}
        functions = TableFunctions(1, self._function_of_users("eta"), uses)
        lower, upper = np.zeros((2, data.count))  # as stated, since the bounds that a solve implies are never active
        for group in data.layout.groups["eta"]:
            rows = user_rows(data, group)
            places = slice(None) if group.rows is None else group.rows
            lower[places] = rows.lower.values
            upper[places] = rows.upper.values
        return Table(functions, y, lower, upper, np.broadcast_to(data.is_whole, data.count), np.abs(y))

    def _function_of_users(self, role: str) -> Function:
        data = self._problem.data
        backend = self._problem.backend
        curves = self._problem.curves(role)
        groups = data.layout.groups[role]
        blocks = [Block(curves[group.shape], backend.functions, user_rows(data, group, role)) for group in groups]
        return Function(blocks, data.count, backend)

    def _prices_of_single_users(self, classes: Slopes) -> Array:
        """Return class prices for a solve that merged each class with its one user, and so found none.

        Each is the price nearest to the class's marginal cost at which the user's amount is a best response.
        """
        table = self._user_table()
        codes = self.data.codes
        as_found = table.functions.at(table.found, table.found)
        paid = self._prices_for_users(as_found.objective["left"], 0.0 * table.found)
        users = place(table, as_found, paid._replace(classes=paid.classes - paid.limits))
        least = np.where(users.at_upper, -np.inf, users.right)
        most = np.where(users.at_lower, np.inf, users.left)
        prices = np.empty(len(codes))
        prices[codes] = classes.break_even("left", self.capacity_prices)[codes].clip(least, most)
        return prices
