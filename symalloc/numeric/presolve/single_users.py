"""Classes with one user each. The user then bears its class's cost and use itself, so the classes drop out."""

from __future__ import annotations

import numpy as np

from symalloc.data.columns import Column
from symalloc.data.dataset import Dataset
from symalloc.data.layout import segments_from
from symalloc.data.rows import bounds_of
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.methods.extreme_use import has_slack
from symalloc.numeric.passes.functions import Classes, Function
from symalloc.numeric.passes.user_groups import UserGroup
from symalloc.numeric.passes.users import LocalUsers
from symalloc.numeric.presolve.reduction import Reduction
from symalloc.numeric.presolve.result import Result

FEWEST_MERGED = 200  # with fewer classes, a search in each costs less than compiling the merged formulas


def has_single_users(data: Dataset) -> bool:
    """Return whether there are many classes, and each has one user."""
    has_blanks = data.blank_users is not None or data.blank_classes is not None
    if has_blanks or not FEWEST_MERGED <= data.count == len(data.labels):
        return False
    segments = data.layout.groups["eta"][0].segments
    return segments is not None and segments.direct


def _tighter(pick: np.ufunc, of_users: Column, of_classes: Column) -> Column:
    """Return the tighter of a user's and its class's bound, row by row. `pick` is the maximum or the minimum."""
    low = float(pick(of_users.low, of_classes.low))
    high = float(pick(of_users.high, of_classes.high))
    return Column(pick(of_users.values, of_classes.values), low, high)


class SingleUsers(Reduction):
    """The reduced problem has one class with no cost. Each user has the fee eta - mu, and phi as its own use.

    It applies only where all is proved and the capacity is well within reach, so no other reduction has work to do.
    """

    def apply(self) -> CanonicalProblem | None:
        """Merge each class into its user, and prove the classes' functions on the bounds that the two share."""
        data = self.original.data
        backend = self.original.backend
        is_compiled = bool(self.original.program.net) and not data.form.has_own_use
        if not (is_compiled and self.original.is_local and has_single_users(data)):
            return None
        problem = self.original.on_data(data)
        rows = problem.user_blocks("eta")[0].rows
        self.user_of_class = rows.positions
        lower, upper = bounds_of(data, "classes", data.layout.groups["mu"][0])
        x_min = rows.lower if lower.high <= rows.lower.low else _tighter(np.maximum, rows.lower, lower)
        x_max = rows.upper if upper.low >= rows.upper.high else _tighter(np.minimum, rows.upper, upper)
        if x_min.high > x_max.low and np.any(x_min.values > x_max.values):
            return None  # the classes' ranges will name the conflict
        for role in ("mu", "phi"):
            problem.class_blocks(role, x_min, x_max)

        block = problem.net_block(0, rows._replace(lower=x_min, upper=x_max))
        user_group = UserGroup(
            block, np.broadcast_to(0, data.count), segments_from(np.array([0, data.count])), 1, backend
        )
        users = LocalUsers([user_group], data.count, 1, backend)
        absent = Function([], 1, backend)
        classes = Classes(absent, absent, users.summary["lower_sum"].copy(), users.summary["upper_sum"].copy())
        merged = problem.replace(users=users, classes=classes)
        return merged if merged.first_unproved() is None and has_slack(merged.instance()) else None

    def invert(self, result: Result) -> Result:
        """Each class's total is its user's amount. Its price is worked out only if a result asks for it."""
        x = result.y.copy() if self.user_of_class is None else result.y[self.user_of_class]
        return result._replace(class_prices=None, summary=None, certificate=result.certificate._replace(x=x))
