"""A capacity that equals the least, or the most, that the bounds allow to be used.

Slater's condition fails there, so no finite price need exist, and a search for one would not end. But the feasible
allocations are then just those of extreme use, which bounds can describe.
"""

from __future__ import annotations

import math

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.data.rows import format_amount
from symalloc.errors import InfeasibleError
from symalloc.numeric.canonical.class_ranges import class_bounds
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.methods.capacity_range import capacity_range, limit_reached
from symalloc.numeric.methods.extreme_use import price_that_holds
from symalloc.numeric.passes.functions import Function
from symalloc.numeric.presolve.reduction import Reduction
from symalloc.numeric.presolve.result import Result
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, HUGE, TINY


class CapacityAtLimit(Reduction):
    """The reduced problem has no capacity. Its bounds hold every row where the use is least, or most, instead."""

    def apply(self) -> CanonicalProblem | None:
        """Confine the classes, or the users if each has its own use, to the amounts of extreme use."""
        problem = self.original
        if problem.program.uses or problem.program.method == "BB":
            return None
        if (limit := limit_reached(problem.instance(), problem.data.form)) is None:
            return None
        self.limit = limit
        self._refuse_asymptote(limit.x_min, limit.x_max)
        self.keeps_capacity = limit.prices is not None and not problem.is_local
        if self.keeps_capacity:  # partitions have no bounds to narrow, so the capacity only moves onto its limit
            return problem.replace(capacities=np.array([limit.use]))
        if limit.prices is not None:
            return problem.on_data(self._confined_users(limit.prices)).without_capacities()
        classes = problem.classes._replace(x_min=limit.x_min, x_max=limit.x_max)
        return problem.replace(classes=classes).without_capacities()

    def _refuse_asymptote(self, lower: Array, upper: Array) -> None:
        """Raise if only infinite amounts reach the extreme use, as where the use saturates at the capacity."""
        if np.any((lower >= HUGE) | (upper <= -HUGE)):
            data = self.original.data
            raise InfeasibleError(
                f"The capacity is {format_amount(data.capacity)}, which the use only approaches as amounts grow "
                "without end. Ease the capacity.",
                capacity_range(self.original.instance(), data.form),
                names=data.form.names,
            )

    def _confined_users(self, class_prices: Array) -> Dataset:
        """Return the data of users with their own use, within the bounds on which that use is at its limit."""
        users = self.original.users
        data = self.original.data
        limit = self.limit
        users.charge(limit.side, 0.0)
        ends = []
        for tie_shift in (1.0, -1.0):  # tied users take their least amounts, and then their most
            users.demand(class_prices, False, tie_shift)
            ends.append(users.amounts().copy())
        self._refuse_asymptote(np.minimum(*ends), np.maximum(*ends))
        lower, upper = class_bounds(data)
        lower = np.where(class_prices == 0.0, lower, limit.x_min).clip(-FAR, HUGE)
        upper = np.where(class_prices == 0.0, upper, limit.x_max).clip(-HUGE, FAR)
        return data.with_bounds("users", np.minimum(*ends), np.maximum(*ends)).with_bounds("classes", lower, upper)

    def invert(self, result: Result) -> Result:
        """Check the capacity after all, and give it the least price at which no row wants to leave its amount."""
        if self.keeps_capacity:
            return result
        certificate = result.certificate
        class_prices = result.class_prices
        limit = self.limit
        assert class_prices is not None
        capacity = self.original.capacities.item(0)
        miss = abs(result.uses.item(0) - capacity) / max(certificate.use_size, abs(capacity), TINY)
        violation = math.inf if math.isnan(miss) else max(certificate.violation, miss)

        price = self._price_that_holds_classes(certificate.x, class_prices)
        if limit.prices is not None:
            price = max(price, self._price_that_holds_users(result.y, class_prices, limit.prices))
            class_prices = class_prices + np.where(limit.prices == 0.0, 0.0, price * limit.prices)
        return result._replace(
            class_prices=class_prices,
            capacity_prices=np.array([limit.side * price + 0.0]),
            certificate=certificate._replace(violation=violation),
            summary=self.original.users.summary,
        )

    def _price_that_holds_classes(self, x: Array, class_prices: Array) -> float:
        """Return the least capacity price at which each class's total satisfies its KKT condition."""
        classes = self.original.classes
        limit = self.limit
        x = np.clip(x, limit.x_min, limit.x_max)
        mu = classes.mu.at(x)
        phi = classes.phi.at(x)
        of_users = 0.0 if limit.prices is None else limit.prices
        gains = class_prices - mu["left"], class_prices - mu["right"]
        uses = limit.side * phi["left"] - of_users, limit.side * phi["right"] - of_users
        return price_that_holds(x, (classes.x_min, classes.x_max), gains, uses, phi["curvature"], class_prices)

    def _price_that_holds_users(self, y: Array, class_prices: Array, limit_prices: Array) -> float:
        """Return the least capacity price at which each user's amount satisfies its KKT condition.

        `limit_prices` are the class prices of the problem whose objective is the use alone.
        """
        problem = self.original
        data = self.original.data
        side = self.limit.side
        codes = np.maximum(data.codes, 0)
        fee, use = (Function(problem.blocks[role], data.count, problem.backend).at(y) for role in ("eta", "phi"))
        gains = fee["left"] - class_prices[codes], fee["right"] - class_prices[codes]
        uses = side * use["left"] + limit_prices[codes], side * use["right"] + limit_prices[codes]
        bounds = data.bound("users", "lower").full(data.count), data.bound("users", "upper").full(data.count)
        return price_that_holds(y, bounds, gains, uses, use["curvature"], fee["left"])
