"""Finite bounds that the capacity implies. A proof that fails on an infinite range often holds within them.

This is bound tightening, in three steps:

1. A row may use at most the capacity, less the least that all the others use. A convex use makes that an interval.
   The same holds for each of several capacities, and for each total of the limits.
2. A user may take at most its class's greatest total, less the other users' lower bounds; and likewise from below.
3. Each range gets a margin, so that no feasible allocation touches a new bound, and the multipliers stay the same.
"""

from __future__ import annotations

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.data.rows import user_rows
from symalloc.data.schema import SIDES
from symalloc.data.totals import LimitTotals, running_sums
from symalloc.errors import InputError
from symalloc.numeric.canonical.class_ranges import class_bounds
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.methods.extreme_use import totals_that_fit
from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.functions import Classes, Function
from symalloc.numeric.presolve.reduction import Reduction
from symalloc.numeric.presolve.result import Result
from symalloc.numeric.proofs.checker import Checker
from symalloc.numeric.proofs.poles import check_fixed_rows
from symalloc.runtime.lanes import Array, Cells
from symalloc.runtime.tolerances import FAR, FEASIBLE, HUGE, ROUGH

MARGIN = 0.25  # of an implied range, which is added at each end


def _with_margin(stated: tuple[Cells, Cells], low: Array, high: Array) -> tuple[Array, Array]:
    """Return implied bounds with a margin, so that they never bind, and so change no price."""
    stated_lower, stated_upper = stated
    # The ROUGH term gives a margin to a range that is a single point.
    margin = np.where(high - low < HUGE, MARGIN * (high - low) + ROUGH * (np.abs(low) + np.abs(high)), 0.0)
    # An infinite range, or the point zero, has no margin yet, so each end moves out by its own size and one.
    below, above = (np.where(margin > 0.0, margin, np.abs(end) + 1.0) for end in (low, high))
    lower = np.fmax(stated_lower, np.where(low > -HUGE, low - below, -FAR))
    upper = np.fmin(stated_upper, np.where(high < HUGE, high + above, FAR))
    return lower, upper


def _has_wide_bounds(data: Dataset) -> bool:
    """Return whether some user's bound is infinite, or dwarfs the capacity."""
    widest = max(-data.bound("users", "lower").low, data.bound("users", "upper").high)
    largest = np.abs(data.capacities).max(initial=1.0, where=np.isfinite(data.capacities) | (not data.form.uses))
    return bool(widest >= min(HUGE, largest / ROUGH))


def _is_convex(block: Block) -> bool:
    """Return whether a use is proved convex, even if BB does not need it to be."""
    curve = block.curve
    if not curve.title.nonconvex:
        return True
    # A curve of BB need not be convex, so claim that on a copy. A lenient check returns what it could not prove.
    claims = tuple(() if own.convexity is None else (own.convexity,) for own in curve.interval_forms)
    strict = curve._replace(title=curve.title._replace(nonconvex=False), claims=claims)
    return not Checker(lenient=True).check([Block(strict, block.functions, block.rows)], Backend(block.functions))


def _ranges_that_fit(problem: CanonicalProblem) -> tuple[Array, Array]:
    """Return the ranges of the users' amounts, and of the classes' totals, that each constraint allows each alone.

    Each is a line of lower and one of upper ends. Only the rows that use a capacity get narrower, and only if their
    use is proved convex.
    """
    data = problem.data
    classes = problem.classes
    amounts = np.array([data.bound("users", side).full(data.count) for side in SIDES])
    totals = np.array([classes.x_min, classes.x_max])
    for k, role in enumerate(data.form.uses or ("phi",)):
        instance = problem.instance()._replace(capacity=problem.capacities[k], is_equality=problem.equalities[k])
        if data.usages[role].title.table == "users":
            try:
                blocks = problem.user_blocks(role)
            except InputError:  # Steps have too many pieces until another constraint narrows the range.
                continue
            if not problem.unproved[role] and all(map(_is_convex, blocks)):
                # Each user stands to the capacity as a class does, so pose the users as classes. No `mu` is read.
                use = Function(blocks, data.count, problem.backend)
                posed = Classes(use, use, *np.nan_to_num(amounts))
                amounts = np.array(totals_that_fit(instance._replace(classes=posed), 0.0))
        else:
            use = problem.class_uses.functions[k] if data.form.uses else classes.phi
            if not problem.unproved[role]:
                posed = Classes(classes.mu, use, *totals)
                totals = np.array(totals_that_fit(instance._replace(classes=posed), problem.users.summary["span"]))
    return (amounts if data.totals is None else _amounts_within_limits(data.totals, amounts)), totals


def _least_from_here_on(values: Array, continues: Array) -> Array:
    """Return the least of each total's value and of the later ones in its chain."""
    chains = np.cumsum(~continues)
    least = values.copy()
    reach = 1
    while (is_linked := chains[reach:] == chains[:-reach]).any():
        least[:-reach] = np.minimum(least[:-reach], np.where(is_linked, least[reach:], np.inf))
        reach *= 2
    return least


def _amounts_within_limits(totals: LimitTotals, amounts: Array) -> Array:
    """Return the users' ranges, in which each takes at most the room that the others can leave in each total."""
    entries = totals.steps.tocoo()
    is_entry = entries.data != 0.0
    lines, users = entries.row[is_entry], entries.col[is_entry]
    lower, upper = amounts.clip(-FAR, FAR)
    least, most = amounts.copy()
    for side, bound in (1.0, totals.upper), (-1.0, totals.lower):
        slopes = side * entries.data[is_entry]
        cheapest = np.where(slopes > 0.0, lower[users], upper[users])
        use, size, endless = (
            running_sums(np.bincount(lines, terms, len(bound)).astype(float), totals.continues)
            for terms in (slopes * cheapest, np.abs(slopes * cheapest), np.abs(cheapest) >= HUGE)
        )
        room = np.maximum(side * (bound - totals.constants) - use, 0.0) + FEASIBLE * (size + np.abs(totals.constants))
        ends = cheapest + _least_from_here_on(np.where(endless > 0.0, np.inf, room), totals.continues)[lines] / slopes
        np.minimum.at(most, users[slopes > 0.0], ends[slopes > 0.0])
        np.maximum.at(least, users[slopes < 0.0], ends[slopes < 0.0])
    return np.array([least, most])


def _amounts_within_totals(problem: CanonicalProblem, low: Array, high: Array) -> tuple[Array, Array]:
    """Return each user's range: it can take what its class may, less the least that the others take, and conversely.

    `low` and `high` bound the classes' totals.
    """
    data = problem.data
    summary = problem.users.summary
    codes = np.maximum(data.codes, 0)
    lower, upper = (data.bound("users", side).full(data.count) for side in ("lower", "upper"))
    lower_sum = summary["lower_sum"]
    upper_sum = summary["upper_sum"]
    # How far a user can rise above its lower bound, or fall below its upper. The ROUGH terms cover rounding.
    rise = np.where(lower_sum > -HUGE, high - lower_sum + ROUGH * summary["span"], FAR)[codes]
    fall = np.where(upper_sum < HUGE, upper_sum - low + ROUGH * np.abs(upper_sum), FAR)[codes]
    is_alone = (np.bincount(codes, minlength=len(low)) == 1)[codes]
    least = np.where(is_alone, low[codes], np.fmax(lower, np.where(fall < HUGE, upper - fall, -FAR)))
    most = np.where(is_alone, high[codes], np.fmin(upper, np.where(rise < HUGE, lower + rise, FAR)))
    return least, most


def _narrowed(problem: CanonicalProblem, narrow_classes: bool) -> Dataset | None:
    """Return data with the same feasible allocations and narrower bounds, or None if no bound gets narrower."""
    data = problem.data
    (least_that_fits, most_that_fits), (low, high) = _ranges_that_fit(problem)
    least, most = _amounts_within_totals(problem, low, high)
    least = np.fmax(least, least_that_fits)
    most = np.maximum(least, np.fmin(most, most_that_fits))
    stated_lower = data.bound("users", "lower").values
    stated_upper = data.bound("users", "upper").values
    lower, upper = _with_margin((stated_lower, stated_upper), least, most)
    if not ((lower > stated_lower) | (upper < stated_upper)).any() or (low > high).any():
        return None
    # Whole bounds are rounded outward, since a range with no whole number in it is for the search to refuse.
    narrowed = data.with_bounds("users", *np.where(data.is_whole, [np.floor(lower), np.ceil(upper)], [lower, upper]))
    return narrowed.with_bounds("classes", *_with_margin(class_bounds(data), low, high)) if narrow_classes else narrowed


class ImpliedBounds(Reduction):
    """The reduced problem has the same feasible allocations, within narrower bounds.

    BB needs those wherever a bound is very wide. The other methods need them only where a proof is undecided.
    """

    def apply(self) -> CanonicalProblem | None:
        """Narrow the users' bounds, and those of classes that use the capacity, if the method has need of that."""
        problem = self.original
        data = self.original.data
        if not problem.is_local or not len(data.labels):
            return None
        if problem.program.method == "BB":
            narrowed = self._narrowed_without_fees() if _has_wide_bounds(data) else None
        elif problem.program.uses:
            narrowed = None
        else:
            # Reading `classes` runs the proofs, whose outcome `first_unproved` then reports.
            is_undecided = problem.classes is not None and problem.first_unproved() is not None
            narrowed = _narrowed(problem, not data.form.has_own_use) if is_undecided else None
        return None if narrowed is None else problem.on_data(narrowed)

    def _narrowed_without_fees(self) -> Dataset | None:
        """Narrow the bounds before the fees are cut into pieces, as `floor` has too many on an infinite range."""
        problem = self.original
        data = self.original.data
        # A row that its stated bounds fix at a pole is an error, and the narrowed data is not checked for that.
        for group in data.layout.groups["eta"]:
            check_fixed_rows(problem.program.eta[group.shape], problem.backend.functions, user_rows(data, group))
        # An outline has only the sums of the users' bounds, and so evaluates no fee.
        return _narrowed(problem.on_data(data).outline(), narrow_classes=False)

    def invert(self, result: Result) -> Result:
        """No implied bound binds, so the multipliers hold as they are."""
        return result
