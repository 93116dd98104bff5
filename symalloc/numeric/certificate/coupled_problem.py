"""A problem with any number of capacities and limits as BB sees it, and the certificate of any allocation.

The rows are the users in the caller's order, and then the classes. With an amount z_r for each row, the problem is

    maximise    sum_r fee_r(z_r)
    subject to  sum_r use_kr(z_r) <= C_k, or == C_k                      [capacity prices]
                lower <= each total of the limits <= upper              [step prices: see `data/totals.py`]
                the sum of a class's users - the class's own amount = 0  [class prices]
                bounds on each z_r, whole z_r where `whole` says so, and no z_r at which a function is -inf

A class's fee is its negated cost. An affine function costs one array of slopes, and nothing else is built until a
search asks for it, so that millions of rows fit in memory.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.totals import LimitTotals, running_sums
from symalloc.numeric.canonical.problem import CanonicalProblem, Multipliers
from symalloc.numeric.certificate.gap import Certificate
from symalloc.numeric.certificate.global_gap import allowing_rounded_zero, gap_to_bound
from symalloc.numeric.certificate.piecewise_function import PiecewiseFunction, SignedBlock
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, TINY


class LinearConstraints(NamedTuple):
    """The constraints lower <= running_sums(matrix @ z, continues) <= upper, with the constants moved into the bounds.

    The lines are the capacities, then the limits' steps, then the classes' sums. The line of a capacity holds only
    the rows whose use is affine, so a search must add the curved uses to it. A side with no bound is infinite.
    """

    matrix: Any  # a SciPy CSR array
    continues: Array
    lower: Array
    upper: Array


class Violations(NamedTuple):
    """By how much an allocation misses each constraint, relative to the magnitude summed in it. NaN counts as inf."""

    capacities: Array
    totals: Array
    classes: Array
    rows: float  # inf if some amount is outside its bounds, not whole or forbidden, and otherwise zero

    @property
    def worst(self) -> float:
        """The allocation is feasible if this is at most FEASIBLE."""
        return max(self.rows, *(float(own.max(initial=0.0)) for own in (self.capacities, self.totals, self.classes)))


def _relative(overruns: Array, sizes: Array) -> Array:
    shares = np.maximum(overruns, 0.0) / (sizes + TINY)
    return np.where(np.isnan(shares) | (sizes == np.inf), np.inf, shares)


class CoupledProblem(NamedTuple):
    """The functions, the bounds and the constraints of all rows. `_replace` makes a variant of it."""

    fee: PiecewiseFunction
    negated_uses: tuple[PiecewiseFunction, ...]  # negated, so that an overestimator of any function is a relaxation
    capacities: Array  # inf where one cannot bind
    equalities: Array  # whether each capacity must be met exactly, in which case its use is affine
    totals: LimitTotals | None  # of the limits. Its matrix has a column for each user, and none for the classes.
    codes: Array  # each user's class
    bounds: Array  # a line of lower and one of upper bounds, with an entry for each row. FAR stands for infinity.
    whole: Array  # for each row. A class is whole if all its users are.
    has_classes: bool = True  # if not, its one class is a stand-in, and has no total to report

    @property
    def users(self) -> int:
        return len(self.codes)

    @property
    def classes(self) -> int:
        return len(self.whole) - len(self.codes)

    @property
    def steps(self) -> int:
        """The number of the limits' totals."""
        return 0 if self.totals is None else len(self.totals.continues)

    @property
    def functions(self) -> tuple[PiecewiseFunction, ...]:
        """The fee, and then each negated use."""
        return self.fee, *self.negated_uses

    @property
    def is_affine(self) -> bool:
        """Whether every function is affine, so that the problem is a mixed-integer linear programme."""
        return not any(function.shapes for function in self.functions)

    def owners(self) -> Array:
        """Return each row's class."""
        return np.append(self.codes, np.arange(self.classes))

    def class_sums(self, values: Array) -> Array:
        """Return the sum over each class of a value for each user."""
        return np.bincount(self.codes, values, self.classes).astype(float, copy=False)

    def row_amounts(self, y: Array) -> Array:
        """Return the amounts of all rows: the users', and then each class's total, clipped to its bounds."""
        return np.append(y, self.class_sums(y).clip(*self.bounds[:, self.users :]))

    def linear_constraints(self, rows: Array | None = None, held: Array | None = None) -> LinearConstraints:
        """Return the linear constraints, with a column for each of `rows`, or by default for every row.

        `held` has an amount for every row. The rows that are not among `rows` are held there, and what their affine
        uses take comes off the bounds. Every line is kept, even if it is empty.
        """
        from scipy import sparse

        rows = np.arange(len(self.whole)) if rows is None else rows
        others = np.zeros(len(self.whole)) if held is None else held.copy()
        others[rows] = 0.0
        other_users = others[: self.users]
        is_user = rows < self.users

        slopes = np.reshape([-use.slope[rows] for use in self.negated_uses], (len(self.capacities), len(rows)))
        room = self.capacities + [use.intercept.sum() + use.slope @ others for use in self.negated_uses]
        never = np.zeros(len(room), bool)
        parts = [LinearConstraints(sparse.csr_array(slopes), never, np.where(self.equalities, room, -np.inf), room)]

        if (totals := self.totals) is not None:
            places = np.flatnonzero(is_user)
            choice = sparse.csr_array((np.ones(len(places)), (rows[places], places)), (self.users, len(rows)))
            taken = running_sums(totals.steps @ other_users, totals.continues) + totals.constants
            steps = totals.steps @ choice
            parts.append(LinearConstraints(steps, totals.continues, totals.lower - taken, totals.upper - taken))

        entries = np.where(is_user, 1.0, -1.0), (self.owners()[rows], np.arange(len(rows)))
        balance = others[self.users :] - self.class_sums(other_users)
        sums = sparse.csr_array(entries, (self.classes, len(rows)))
        parts.append(LinearConstraints(sums, np.zeros(self.classes, bool), balance, balance))

        matrices, *vectors = zip(*parts, strict=True)
        return LinearConstraints(sparse.csr_array(sparse.vstack(matrices, "csr")), *map(np.concatenate, vectors))

    def multipliers(self, line_prices: Array | None = None) -> Multipliers:
        """Return the multipliers, given one for each line of `linear_constraints`. Without those they are all NaN.

        A line's price is what the objective would gain for each unit by which that line's sum were allowed to rise.
        """
        count = len(self.capacities)
        if line_prices is None:
            line_prices = np.full(count + self.steps + self.classes, math.nan)
        capacity_prices, step_prices, class_prices = np.split(line_prices, [count, count + self.steps])
        return Multipliers(capacity_prices, class_prices, None if self.totals is None else step_prices)

    def used(self, y: Array) -> tuple[Array, Array]:
        """Return the use of each capacity, and the magnitude summed in it. A forbidden amount uses inf."""
        amounts = self.row_amounts(y)
        amount_sizes = np.abs(amounts)
        amount_sizes[self.users :] = self.class_sums(amount_sizes[: self.users])
        used = np.empty(len(self.capacities))
        sizes = np.empty(len(self.capacities))
        for k, negated_use in enumerate(self.negated_uses):
            values = negated_use.at_every_row(amounts)
            used[k] = 0.0 - values.sum()
            sizes[k] = np.maximum(np.abs(values), np.abs(negated_use.slope) * amount_sizes).sum()
        return used, np.maximum(sizes, np.nan_to_num(np.abs(self.capacities), posinf=0.0))

    def violations(self, y: Array) -> Violations:
        """Return by how much the users' amounts miss each constraint."""
        used, use_sizes = self.used(y)
        overruns = used - self.capacities
        of_capacities = _relative(np.where(self.equalities, np.abs(overruns), overruns), use_sizes)

        of_totals = np.empty(0)
        if self.totals is not None:
            totals, total_sizes = self.totals.used(y)
            of_totals = _relative(np.maximum(totals - self.totals.upper, self.totals.lower - totals), total_sizes)

        amounts = self.row_amounts(y)
        of_classes = _relative(np.abs(self.class_sums(y) - amounts[self.users :]), self.class_sums(np.abs(y)))

        lower, upper = self.bounds[:, : self.users]
        is_allowed = ((y >= lower) & (y <= upper) & (~self.whole[: self.users] | (y == np.rint(y)))).all()
        has_value = not self.fee.shapes or (self.fee.at_every_row(amounts) > -np.inf).all()
        return Violations(of_capacities, of_totals, of_classes, 0.0 if is_allowed and has_value else math.inf)

    def judge(self, y: Array, dual_bound: float, tol: float, rounded_zero: float = 0.0) -> Certificate:
        """Return the certificate of the users' amounts against a bound on the objective of every allocation.

        Its `feasible` and `objective` do not depend on the bound, and `converged` says whether a search may stop.
        No price widens the allowance, since prices that cancel could excuse any gap. `rounded_zero` is the margin
        for rounding in the bound, which is allowed where every term of the objective is zero.
        """
        used, use_sizes = self.used(y)
        certificate = gap_to_bound(self.fee, self.row_amounts(y), self.whole, dual_bound, 0.0, tol)._replace(
            x=self.class_sums(y) if self.has_classes else np.empty(0),
            used=used,
            use_size=float(use_sizes.max(initial=0.0)),
            violation=self.violations(y).worst,
            largest=float(np.abs(y).max(initial=0.0)),
        )
        return allowing_rounded_zero(certificate, self.fee, self.bounds, rounded_zero)


class CoupledBound(NamedTuple):
    """The dual bound that a search has proved for a coupled problem. It is a `GlobalBound`."""

    coupled_problem: CoupledProblem
    bound: float
    rounded_zero: float = 0.0
    has_one_capacity: bool = False  # whether the canonical problem has a single capacity, whose use is a number
    neglected: float = 0.0  # what the amounts that the search skipped at open ends could add to the objective

    def judge(self, y: Array, tol: float) -> Certificate:
        """Return the certificate of the users' amounts."""
        certificate = self.coupled_problem.judge(y, self.bound, tol, self.rounded_zero)
        certificate = certificate._replace(rounding=self.neglected)
        return certificate._replace(used=certificate.used.item()) if self.has_one_capacity else certificate


def coupled_problem_of(problem: CanonicalProblem) -> CoupledProblem:
    """Return a canonical problem, with one capacity or several, with its users and classes as one list of rows."""
    data = problem.data
    users = data.count
    mu, phi, x_min, x_max = problem.classes
    has_classes = len(x_min) > 0
    if not has_classes:  # every user is blank, and a class that is held at zero stands in for theirs
        x_min = x_max = np.zeros(1)
    rows = users + len(x_min)

    fees = [SignedBlock(block, 0, 1.0) for block in problem.user_blocks("eta")]
    fees += [SignedBlock(block, users, -1.0) for block in mu.blocks]
    negated_uses = []
    for k, role in enumerate(data.form.uses or ("phi",)):
        if data.usages[role].title.table == "users":
            terms = [SignedBlock(block, 0, -1.0) for block in problem.user_blocks(role)]
        else:
            class_use = problem.class_uses.functions[k] if data.form.uses else phi
            terms = [SignedBlock(block, users, -1.0) for block in class_use.blocks]
        negated_uses.append(PiecewiseFunction(terms, rows, problem.backend))

    codes = data.codes if data.codes.min(initial=0) >= 0 else np.maximum(data.codes, 0)
    bounds = np.concatenate([problem.user_bounds(), [x_min, x_max]], axis=1)
    has_whole_total = np.bincount(codes, ~data.is_whole, len(x_min)) == 0
    return CoupledProblem(
        fee=PiecewiseFunction(fees, rows, problem.backend),
        negated_uses=tuple(negated_uses),
        capacities=problem.capacities,
        equalities=problem.equalities,
        totals=data.totals,
        codes=codes,
        bounds=bounds.clip(-FAR, FAR, out=bounds),
        whole=np.append(data.is_whole, has_whole_total),
        has_classes=has_classes,
    )
