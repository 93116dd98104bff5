"""A judge of the problems of `enumeration_problems.py`, which works from their text and shares no code with symalloc.

It collects feasible allocations, and none may beat an answer by more than its gap. For whole amounts on finite bounds
it tries them all. For other affine problems it adds HiGHS's optimum of a well-scaled twin. For the rest it is
one-sided: it tries a grid that holds the jumps, changes its best points at random, and polishes them.
"""

import contextlib
import ctypes
import functools
import os
import warnings

import numpy as np
from enumeration_problems import MOST_ALLOCATIONS, terms
from scipy.optimize import Bounds, LinearConstraint, milp, minimize

OWN_SLACK = 1e-14  # what the judge's own allocations may miss a constraint by, as a part of its magnitudes
PROMISED_SLACK = 1.01e-9  # what an answer may miss one by
STEP = 1e-6  # of central differences, in unscaled amounts
PENALTIES = (2, 10, 1e9)  # on infeasibility, in the search for points to polish
ROUNDS, TRIALS = 4, 600  # of that search
HIGHS_INFEASIBLE = 2


@contextlib.contextmanager
def output_discarded():
    """HiGHS prints stray lines from C, which could be taken for symalloc's."""
    flush, kept = ctypes.CDLL(None).fflush, os.dup(1)
    flush(None)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        flush(None)
        os.dup2(kept, 1)
        os.close(kept)


class Judge:
    def __init__(self, case):
        self.case = case
        self.arguments = case.arguments
        self.lower = case.arguments["users"]["lower"]
        self.upper = case.arguments["users"]["upper"]
        self.is_open = np.isinf(self.upper)
        self.sign = 1 if case.model.role == "eta" else -1
        k = case.arguments["users"]["k"]
        self.jumps = case.unit * np.array(np.broadcast_arrays(k, 2 * k, 2, 3 * k, 4, 0))  # where a formula may have one
        # The constraints are the capacities, and then the lines.
        line_scales = np.abs(case.lines.A * case.unit).max(axis=1)
        self.scales = np.append([own.scale for own in case.capacities], np.where(line_scales > 0, line_scales, 1))
        self.least = np.append([own.lower for own in case.capacities], case.lines.lb)
        self.most = np.append([own.upper for own in case.capacities], case.lines.ub)

    def objective_terms(self, y):
        """The fees and the negated class costs, for each line of `y`."""
        fees = self.sign * terms(self.arguments[self.case.model.role], self.arguments, y)
        return np.hstack([fees, -terms(self.arguments["mu"], self.arguments, y)])

    def values(self, y):
        return self.objective_terms(y).sum(axis=1)

    def totals(self, y):
        """Each constraint's total, and the magnitudes summed in it, for each line of `y`."""
        uses = [terms(own.text, self.arguments, y) for own in self.case.capacities]
        matrix = self.case.lines.A.T
        totals = np.column_stack([*(use.sum(axis=1) for use in uses), y @ matrix])
        return totals, np.column_stack([*(np.abs(use).sum(axis=1) for use in uses), np.abs(y) @ np.abs(matrix)])

    def misses(self, y, slack, floor=0.0):
        """By how much more than `slack` each line of `y` misses the constraints, each in its own scale."""
        totals, magnitudes = self.totals(y)
        allowed = slack * (magnitudes + np.abs(totals)) + floor * self.scales
        return (np.maximum(np.maximum(self.least - totals, totals - self.most) - allowed, 0) / self.scales).sum(axis=1)

    def worths(self, y):
        """The objective to be maximised, and minus infinity where a line of `y` is infeasible."""
        values = self.values(y)
        return np.where((self.misses(y, OWN_SLACK) == 0) & ~np.isnan(values), values, -np.inf)

    def grid(self):
        case = self.case
        axes = {j: np.arange(np.ceil(self.lower[j]), np.floor(case.reach[j]) + 1) for j in np.flatnonzero(case.whole)}
        room = MOST_ALLOCATIONS / max(1, np.prod([len(axis) for axis in axes.values()]))
        for done, j in enumerate(continuous := np.flatnonzero(~case.whole)):
            count = max(2, int(room ** (1 / (len(continuous) - done))))
            jumps = self.jumps[: (count - 1) // 2, j]
            even = np.linspace(self.lower[j], case.reach[j], count - len(jumps))
            axes[j] = np.unique(np.clip(np.append(even, jumps), self.lower[j], case.reach[j]))
            room /= len(axes[j])
        return np.stack(np.meshgrid(*(axes[j] for j in sorted(axes))), axis=-1).reshape(-1, len(axes))

    @functools.cached_property
    def twin(self):
        """HiGHS's result under the affine constraints alone, in unscaled amounts. A curved objective is left out."""
        case = self.case
        probes = np.vstack([np.zeros(len(case.unit)), np.diag(case.unit)])
        is_affine = np.append([own.is_affine for own in case.capacities], np.ones(len(case.lines.A))) > 0
        matrix = (self.totals(probes)[0][1:] / self.scales).T[is_affine]
        lines = LinearConstraint(matrix, (self.least / self.scales)[is_affine], (self.most / self.scales)[is_affine])
        costs = np.zeros(len(case.unit))
        if case.model.is_affine:
            values = self.values(probes) / case.scale
            costs = values[0] - values[1:]
        lower = np.where(case.whole, np.ceil(self.lower), self.lower) / case.unit
        upper = np.where(case.whole, np.floor(self.upper), self.upper) / case.unit
        # A far bound keeps the twin bounded, so that an unbounded problem shows as an allocation that reaches it.
        bounds = Bounds(lower, np.minimum(upper, 1e4))
        options = {"mip_rel_gap": 0, "time_limit": 2, "presolve": False}
        with output_discarded():
            return milp(costs, constraints=lines, integrality=case.whole, bounds=bounds, options=options)

    def improved(self, start, penalty):
        """Where random changes to a few users at a time lead, when each unit of infeasibility costs `penalty`."""
        case, rng = self.case, np.random.default_rng(0)
        choices = np.vstack([self.jumps, *[self.lower, case.reach] * 3, np.linspace(self.lower, case.reach, 25)])
        choices = np.clip(choices, self.lower, case.reach)
        choices = np.where(case.whole, np.clip(np.rint(choices), np.ceil(self.lower), np.floor(case.reach)), choices)
        shape = (TRIALS, len(start))
        for _ in range(ROUNDS):
            changes = np.take_along_axis(choices, rng.integers(len(choices), size=shape), axis=0)
            trials = np.vstack([start, np.where(rng.random(shape) < 2.5 / len(start), changes, start)])
            start = trials[np.nanargmax(self.values(trials) / case.scale - penalty * self.misses(trials, OWN_SLACK))]
        return start

    def polished(self, start, holds_jumps):
        """Where SLSQP goes from `start`, with the whole amounts held. The result may be infeasible."""
        free = ~self.case.whole & (self.lower < self.upper)
        if holds_jumps:
            free &= (start != self.jumps).all(axis=0)
        unit = self.case.unit[free]
        lower = self.lower[free] / unit
        upper = np.minimum(self.upper[free] / unit, 1e4)
        is_equality = self.least == self.most

        def allocations(points):
            y = np.tile(start, (len(points), 1))
            y[:, free] = np.clip(points, lower, upper) * unit
            return y

        @functools.lru_cache(1)
        def linearised(point):
            """The values and the Jacobians of the loss, the equalities and the inequalities."""
            steps = STEP * np.eye(len(point))
            points = np.clip(np.vstack([point, point + steps, point - steps]), lower, upper)
            y = allocations(points)
            totals = self.totals(y)[0]
            above, below = (totals - self.least) / self.scales, (self.most - totals) / self.scales
            room = np.hstack(
                [above[:, ~is_equality & (self.least > -np.inf)], below[:, ~is_equality & (self.most < np.inf)]]
            )
            loss = np.nan_to_num(-self.values(y) / self.case.scale, nan=1e6, posinf=1e6)
            ahead, behind = slice(1, len(point) + 1), slice(len(point) + 1, None)
            widths = np.diag(points[ahead] - points[behind])
            parts = {"loss": loss, "eq": above[:, is_equality], "ineq": room}
            return {name: (own[0], (own[ahead] - own[behind]).T / widths) for name, own in parts.items()}

        def part(name, order):
            return lambda point: np.array(linearised(tuple(point))[name][order], order="C")

        if not free.any():
            return start
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the result is checked
            found = minimize(
                part("loss", 0),
                start[free] / unit,
                jac=part("loss", 1),
                method="SLSQP",
                bounds=Bounds(lower, upper),
                constraints=[{"type": name, "fun": part(name, 0), "jac": part(name, 1)} for name in ("eq", "ineq")],
                options={"maxiter": 15, "ftol": 1e-14},
            )
        return self.restored(allocations(found.x[None])[0], free)

    def restored(self, y, free):
        """SLSQP stops a little outside the constraints. Newton's method on the users that have room returns to them."""
        room = np.minimum(y - self.lower, self.upper - y) / self.case.unit
        moves = np.diag(self.case.unit)[free & (room > STEP)]
        for _ in range(3):
            if not len(moves) or not 0 < self.misses(y[None], OWN_SLACK)[0] < 0.1:
                break
            totals = self.totals(np.vstack([y, y + STEP * moves]))[0] / self.scales
            least, most = self.least / self.scales, self.most / self.scales
            is_active = (totals[0] < least + STEP) | (totals[0] > most - STEP)
            slopes = (totals[1:] - totals[0]).T / STEP
            wanted = np.clip(totals[0], least, most) - totals[0]
            y = np.clip(y + np.linalg.lstsq(slopes[is_active], wanted[is_active])[0] @ moves, self.lower, self.upper)
        return y

    def along_rays(self, start):
        """For each user without an upper bound, allocations that give it ever more."""
        steps = np.array([0, 1, 2**4, 2**8, 2**12])[:, None]
        return [start + steps * direction for direction in np.diag(self.case.unit)[self.is_open]]

    def best(self, answer=None):
        """The best feasible allocation that was found, and its worth. That is minus infinity if there is none."""
        case = self.case
        points = self.grid()
        if not len(points):  # some user's bounds hold no whole number
            return None, -np.inf
        points = np.vstack([points, case.anchor])
        if not self.is_exhaustive:
            values, misses = self.values(points) / case.scale, self.misses(points, OWN_SLACK)
            starts = [self.improved(points[np.nanargmax(values - own * misses)], own) for own in PENALTIES]
            if (case.model.is_affine or misses.min() > 0 or self.is_open.any()) and self.twin.x is not None:
                found = np.where(case.whole, np.rint(self.twin.x), self.twin.x * case.unit)
                starts.append(np.clip(found, self.lower, self.upper))
            starts = np.unique(starts + ([] if answer is None else [answer]), axis=0)
            rays = [ray for start in starts for ray in self.along_rays(start)]
            polished = [self.polished(start, holds_jumps=True) for start in starts]
            polished += [self.polished(start, holds_jumps=False) for start in starts if (start == self.jumps).any()]
            points = np.vstack([starts, *polished, *rays])
        worths = self.worths(points)
        return points[worths.argmax()], worths.max()

    @property
    def is_exhaustive(self):
        return self.case.whole.all() and not self.is_open.any()

    def is_surely_infeasible(self):
        """Whether it follows, from `best` finding nothing, that there is nothing to find."""
        if self.is_exhaustive or not len(self.grid()):
            return True
        return self.twin.status == HIGHS_INFEASIBLE and not self.is_open.any()

    def seems_unbounded(self, best):
        """Whether the objective rises as far out as the judge looks."""
        if (best / self.case.unit).max() > 1e3:
            return True
        return any(
            np.isfinite(own := self.worths(ray)).all() and own[-1] >= own[-2] > own[0] for ray in self.along_rays(best)
        )

    def fault_in(self, solution):
        """What is false in a solution, or None."""
        y, objective = solution.y, self.sign * solution.objective
        if not ((y >= self.lower) & (y <= self.upper)).all():
            return "y breaks its bounds"
        if not (y == np.rint(y))[self.case.whole].all():
            return "y is not whole"
        if (miss := self.misses(y[None], PROMISED_SLACK, floor=1e-15)[0]) != 0:
            return f"y is infeasible by {miss:.3g}"
        value = self.values(y[None])[0]
        if not (np.isfinite(value) and abs(value - objective) <= 1e-11 * self.magnitude(y)):
            return f"the objective is {self.sign * value!r}, and not {solution.objective!r}"
        rival, worth = self.best(y)
        allowance = (1e-13 if self.is_exhaustive else 1e-10) * self.magnitude(y)
        if not worth <= objective + solution.gap + allowance:
            lead = (worth - objective) / self.case.scale
            gap = solution.gap / self.case.scale
            return f"unscaled, the gap is {gap:.3g}, but {lead:.3g} more is had at {rival.tolist()}"
        return None

    def magnitude(self, y):
        return np.abs(self.objective_terms(y[None])).sum() + self.case.scale
