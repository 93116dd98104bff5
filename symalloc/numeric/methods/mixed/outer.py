"""The global optimum of a coupled problem with curved functions, by outer approximation.

Proved piecewise-linear overestimators stand in for the functions (`curved/cover.py`). On a region of the amounts:

1. The convex hull relaxation gives prices, at which we prove the Lagrangian bound. The overestimators are refined
   about the best responses, and reduced costs drop what cannot beat the incumbent.
2. HiGHS solves the mixed-integer programme on the core, which is the subintervals of low reduced cost. A local solve
   turns its answer into an allocation, and the overestimators are refined at both. That repeats until the gap closes.
   Between hard cores, linear programmes narrow the nonconvex rows.
3. If no refinement is left to make, HiGHS's answer owes something to its tolerances. The region is then divided, so
   that our own propagation and bounds can settle the choice that it made.
"""

from __future__ import annotations

import heapq
import itertools
import math
import time
from typing import NamedTuple

import numpy as np

from symalloc.data.rows import format_amount
from symalloc.errors import ConvergenceError, InputError
from symalloc.numeric.certificate.coupled_problem import CoupledProblem
from symalloc.numeric.certificate.subintervals import HIGH, LOW, ROW
from symalloc.numeric.methods.branching.refinement import MOST_PARTS
from symalloc.numeric.methods.interface import Request
from symalloc.numeric.methods.mixed.curved.approximation import (
    Approximation,
    Landing,
    RelaxedPoint,
    chosen_subintervals,
)
from symalloc.numeric.methods.mixed.curved.cover import (
    SMOOTH_INTERVAL,
    Cover,
    cell_ends,
    function_columns,
    lacks_finite_heights,
    rows_of_subintervals,
    starts_of_runs,
)
from symalloc.numeric.methods.mixed.curved.decomposition import solve_by_decomposition, suits_decomposition
from symalloc.numeric.methods.mixed.curved.division import CellChoice, divided_region
from symalloc.numeric.methods.mixed.curved.dual_bound import RegionBound, lagrangian_bound, within_reduced_cost
from symalloc.numeric.methods.mixed.curved.incumbent import BestAllocation
from symalloc.numeric.methods.mixed.curved.local_solve import LocalPoint, LocalProblem
from symalloc.numeric.methods.mixed.curved.regions import (
    WORTHWHILE_SHARE,
    Region,
    confined,
    propagated,
    unbounded_nonconvex_rows,
)
from symalloc.numeric.methods.mixed.curved.root import root_region
from symalloc.numeric.methods.mixed.curved.rounding_cuts import RoundingCut, cuts_against
from symalloc.numeric.methods.mixed.curved.standard_form import StandardForm, standard_form_of
from symalloc.numeric.methods.mixed.highs import MixedAnswer, MixedStatus, solve_mixed
from symalloc.numeric.methods.mixed.outcome import MixedOutcome
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FIT, HUGE, SETTLED, TINY

MOST_HULL_ROUNDS = 60
HULL_ACCURACY = 0.1  # of the gap: what the overestimators may add to the Lagrangian bound
HULL_ACCURACY_UNAIDED = 1e-3  # of the objective's size, while there is no incumbent
PRICE_ACCURACY = 1e-5  # of the gap, to which the linear programmes are solved
FIRST_CORE_ROWS = 30  # that have a choice of cells, beside two for each line that has a price
LEAST_CORE_COST = 1e-3  # of the gap that is allowed. Reduced costs below that are ties.
CORE_GROWTH = 4.0
FEW_NODES = 20  # a core that takes HiGHS more is worth narrowing by linear programmes
MOST_NARROWED_ROWS = 100
RUNAWAY_AMOUNT = 1e40  # an incumbent that has grown past this shows that the problem is unbounded


class _OpenRegion(NamedTuple):
    """A region that waits to be searched, with the point and the prices from which that starts."""

    region: Region
    bound: float
    centre: RelaxedPoint
    prices: Array
    is_strict: bool = False  # whether HiGHS gets its finest units and tolerances


class _OuterSearch:
    """The state that all regions share."""

    def __init__(self, form: StandardForm, cover: Cover, request: Request) -> None:
        self.form = form
        self.cover = cover
        self.request = request
        self.incumbent = BestAllocation(form.problem, request.tol)
        self.closed_bound = -math.inf  # the highest bound of all that has been dropped
        self.waiting: list[tuple[float, int, _OpenRegion]] = []
        self.cuts: list[RoundingCut] = []
        self.nodes = 0
        self.rests_on_highs = False

    @property
    def is_late(self) -> bool:
        return time.monotonic() > self.request.deadline

    def runaway_rows(self) -> Array:
        point = self.incumbent.point
        if point is None:
            return np.arange(0)
        users = slice(self.form.problem.users)
        is_free = np.abs(self.form.bounds[:, users]).max(axis=0) >= HUGE
        return np.flatnonzero(is_free & (np.abs(point.z[users]) > RUNAWAY_AMOUNT))

    def report(self, bound: float, more_nodes: int = 0) -> None:
        """Tell the watcher the gap, given the bound of the region in hand."""
        if self.request.watch is not None:
            objective = self.incumbent.objective
            bound = max([bound, *(own.bound for _, _, own in self.waiting[:1])])
            gap = (bound - objective) / (abs(objective) + TINY) if objective > -math.inf else math.inf
            self.request.watch(self.nodes + more_nodes, gap)

    def run(self, root: Region) -> MixedOutcome:
        """Search the regions, best first, until none is open or the time runs out."""
        form = self.form
        centre = RelaxedPoint(np.clip(0.0, *root.bounds), np.zeros((len(form.functions), len(form.curved_rows))))
        serials = itertools.count()
        opened = [_OpenRegion(root, math.inf, centre, np.zeros(form.lines))]
        while True:
            for own in opened:
                heapq.heappush(self.waiting, (-own.bound, -next(serials), own))
            if not self.waiting or self.is_late or len(self.runaway_rows()):
                break
            _, _, own = heapq.heappop(self.waiting)
            opened = _RegionSearch(self, own).run()

        open_bound = max((own.bound for _, _, own in self.waiting), default=-math.inf)
        point = self.incumbent.point
        return MixedOutcome(
            incumbent=None if point is None else point.z[: form.problem.users],
            dual_bound=max(self.closed_bound, open_bound, self.incumbent.objective),
            multipliers=None if point is None else form.problem.multipliers(point.prices),
            nodes=self.nodes,
            timed_out=not self.incumbent.closes(open_bound),
            rests_on_highs=self.rests_on_highs,
            unbounded_rows=self.runaway_rows().tolist(),
            rounded_zero=self.incumbent.rounded_zero,
            neglected=self.cover.intervals.neglected,
        )


class _RegionSearch:
    """The search of one region, which narrows as it goes."""

    def __init__(self, search: _OuterSearch, start: _OpenRegion) -> None:
        self.search = search
        self.form = search.form
        self.cover = search.cover
        self.incumbent = search.incumbent
        self.deadline = search.request.deadline
        self.region, self.bound, self.centre, self.prices, self.is_strict = start
        self.last_choice = CellChoice(self.centre.z, self.region.bounds[:, self.form.curved_rows])

    def run(self) -> list[_OpenRegion]:
        """Close the region, or return the regions that take its place."""
        if not self.is_over():
            self.solve_hull()
        if not self.is_over():
            self.solve_cores()
        if not self.incumbent.closes(self.bound):
            whole_region = _OpenRegion(self.region, self.bound, self.centre, self.prices, self.is_strict)
            if self.is_over():
                return [whole_region]
            if (parts := divided_region(self.form, self.cover, self.region, self.last_choice)) is not None:
                return [whole_region._replace(region=part) for part in parts]
            if not self.is_strict:
                return [whole_region._replace(is_strict=True)]
        self.search.closed_bound = max(self.search.closed_bound, self.bound)
        return []

    def is_over(self) -> bool:
        return self.incumbent.closes(self.bound) or self.search.is_late or len(self.search.runaway_rows()) > 0

    def objective_size(self) -> float:
        return self.form.objective_size(*self.centre)

    def prove(self) -> RegionBound:
        """Lower the region's bound to the Lagrangian's, and drop what its reduced costs rule out.

        Return the proof for the region that is left.
        """
        proof = lagrangian_bound(self.form, self.region, self.prices)
        self.bound = min(self.bound, proof.bound)
        self.incumbent.allow_rounding(4.0 * proof.margin if proof.bound <= 2.0 * proof.margin else 0.0)
        self.search.report(self.bound)
        most = proof.bound - self.incumbent.cutoff
        if self.incumbent.closes(self.bound) or not most < HUGE:
            return proof
        self.search.closed_bound = max(self.search.closed_bound, self.incumbent.cutoff)
        region = propagated(self.form, self.cover, *within_reduced_cost(self.form, self.region, proof, most))
        if region is None:
            self.bound = -math.inf
            return proof
        self.region = region
        return lagrangian_bound(self.form, region, self.prices)

    def refine_by_reduced_cost(self, proof: RegionBound, floor: float, most: float = math.inf) -> bool:
        """Split where the overestimate is large beside both `floor` and the reduced cost, if that is within `most`."""
        weighted = self.form.weights(self.prices) @ function_columns(self.region.table).overestimate
        allowed = np.maximum(floor, 0.5 * proof.reduced_costs)
        is_loose = (weighted > allowed) & (proof.reduced_costs <= most)
        parts = np.where(is_loose, np.ceil(np.sqrt(weighted / allowed)).clip(2, MOST_PARTS), 1)
        return self.take_table(self.cover.split_evenly(self.region.table, parts.astype(np.int64)))

    def take_table(self, table: Array) -> bool:
        """Put a refined table in the region, and return whether it differs."""
        is_finer = len(table) > len(self.region.table)
        self.region = self.region._replace(table=table)
        return is_finer

    def solve_hull(self) -> None:
        """Find prices from the convex hull relaxation, and refine it until that adds little to the gap."""
        gap = math.inf
        was_infeasible = False
        for _ in range(MOST_HULL_ROUNDS):
            hull = Approximation(self.form, self.region, self.centre, self.prices, is_strict=self.is_strict)
            accuracy = PRICE_ACCURACY * min(max(gap, self.incumbent.allowance), hull.typical_gain())
            answer = solve_by_decomposition(hull, accuracy, self.deadline) if suits_decomposition(hull) else None
            answer = answer or self.ask_highs(hull, accuracy)
            is_confined = answer.status in (MixedStatus.UNBOUNDED, MixedStatus.FAILED)
            if is_confined:
                answer = self.ask_highs(hull, accuracy, is_trusted_far=False)
            elif answer.status is MixedStatus.INFEASIBLE:
                # Unless we can prove that, HiGHS must say it again in the units of the point that comes nearest.
                if self.is_proved_infeasible(hull):
                    self.bound = -math.inf
                elif not was_infeasible:
                    was_infeasible = True
                    continue
                else:
                    self.search.rests_on_highs = True
                    self.bound = -math.inf
            if answer.status is not MixedStatus.SOLVED:
                return
            self.prices = hull.prices_of(answer)
            landing = hull.landing(answer)
            self.centre = landing.point
            local, _ = self.polish(self.region.table, self.cover.cells(self.region.table), landing)
            proof = self.prove()
            if self.is_over():
                return

            gap = min(self.bound - self.incumbent.objective, self.objective_size() or math.inf)
            wanted = HULL_ACCURACY * gap if self.incumbent.point else HULL_ACCURACY_UNAIDED * gap
            floor = max(wanted if wanted < math.inf else accuracy, self.incumbent.allowance) / len(
                self.form.curved_rows
            )
            is_finer = self.refine_by_reduced_cost(proof, floor)
            if local.prices is not None and local is self.incumbent.point and self.closes_at(local):
                return
            if not (is_finer or is_confined):
                return

    def is_proved_infeasible(self, hull: Approximation) -> bool:
        """Return whether the prices of the point that misses the lines least prove it. That becomes the centre."""
        answer = solve_mixed(hull.elastic_programme(), PRICE_ACCURACY, self.deadline, is_strict=self.is_strict)
        if answer.prices is None:
            return False
        self.centre = hull.landing(answer).point
        prices = self.form.admissible(answer.prices[: self.form.lines] / hull.line_units)
        return lagrangian_bound(self.form, self.region, prices, fee_weight=0.0).bound < 0.0

    def closes_at(self, local: LocalPoint) -> bool:
        """Try the incumbent's own prices, with tangents at its amounts. They close a region that is convex."""
        assert local.prices is not None
        prices = self.form.admissible(np.where(np.isnan(local.prices), self.prices, local.prices))
        table = self.cover.split_about(self.region.table, local.z, self.form.weights(prices), 0.0, most_grades=0)
        bound = lagrangian_bound(self.form, self.region._replace(table=table), prices).bound
        self.bound = min(self.bound, bound)
        return self.incumbent.closes(bound)

    def ask_highs(self, approximation: Approximation, accuracy: float, is_trusted_far: bool = True) -> MixedAnswer:
        """Solve an approximation. The bound that comes back is on the problem's own objective."""
        programme = approximation.programme(accuracy, is_trusted_far)
        if programme.is_whole.any():
            programme = approximation.with_cuts(programme, self.search.cuts)
        answer = solve_mixed(
            programme,
            accuracy,
            self.deadline,
            cutoff=self.incumbent.cutoff - approximation.constant if programme.is_whole.any() else -math.inf,
            is_strict=self.is_strict,
            is_brief=True,
            watch=lambda nodes, _objective, _bound: self.search.report(self.bound, nodes),
        )
        self.search.nodes += max(answer.nodes, 1)
        return answer._replace(dual_bound=answer.dual_bound + approximation.constant)

    def polish(self, table: Array, cells: Array, landing: Landing) -> tuple[LocalPoint, float]:
        """Offer the allocation that a landing leads to, and return it with its objective."""
        chosen = chosen_subintervals(table, cells, landing)
        self.last_choice = CellChoice(landing.point.z, cell_ends(table, cells)[:, cells[chosen]])
        intervals = table[chosen, SMOOTH_INTERVAL].astype(np.int64)
        problem = LocalProblem(self.form, self.cover.intervals, intervals, landing.point.z)
        local = problem.solve(self.prices, self.deadline)
        objective = self.incumbent.offer(local)
        at_start = (
            self.form.constant + self.form.gains @ problem.start + self.form.curved_values(problem.start)[0].sum()
        )
        if at_start > max(objective + self.incumbent.allowance, self.incumbent.objective):
            projected = problem.solve(self.prices, self.deadline, is_projection=True)
            if (projected_objective := self.incumbent.offer(projected)) > objective:
                return projected, projected_objective
        return local, objective

    def narrow_by_programmes(self) -> None:
        """Narrow the nonconvex rows to where the convex hull relaxation beats the incumbent, for as long as that pays.

        A narrower range has a lower chord, so each round strengthens the next.
        """
        while self.incumbent.point and self.bound < HUGE and not self.is_over():
            table = self.region.table
            is_nonconvex = (function_columns(table).max_curvature > 0.0).any(axis=0) & (table[:, LOW] < table[:, HIGH])
            rows = np.unique(rows_of_subintervals(table)[is_nonconvex])
            if not 0 < len(rows) <= MOST_NARROWED_ROWS:
                return
            widths = np.diff(self.region.bounds[:, rows], axis=0)
            cutoff = self.incumbent.cutoff
            hull = Approximation(self.form, self.region, self.centre, self.prices)
            gap = max(hull.constant, self.bound) - cutoff
            region = propagated(self.form, self.cover, hull.bounds_above(cutoff, gap, rows, self.deadline), table)
            self.search.rests_on_highs = True
            self.search.closed_bound = max(self.search.closed_bound, cutoff)
            if region is None:
                self.bound = -math.inf
                return
            self.region = region
            self.solve_hull()
            if not np.mean(np.diff(self.region.bounds[:, rows], axis=0) / widths) < WORTHWHILE_SHARE:
                return

    def first_core_cost(self, proof: RegionBound) -> float:
        """Return a reduced cost below which only a few rows have a choice of cells or of whole amounts."""
        table = self.region.table
        rows = rows_of_subintervals(table)
        choices = np.where(self.form.whole[rows], np.arange(len(rows)), self.cover.cells(table))
        starts = starts_of_runs(choices)
        costs = np.minimum.reduceat(proof.reduced_costs, starts)
        order = np.lexsort((costs, rows[starts]))
        seconds = np.setdiff1d(starts_of_runs(rows[starts])[:-1] + 1, starts_of_runs(rows[starts]))
        runners_up = np.sort(costs[order[seconds]])
        count = FIRST_CORE_ROWS + 2 * np.count_nonzero(self.prices)
        return float(runners_up[count]) if count < len(runners_up) else math.inf

    def solve_cores(self) -> None:
        """Have HiGHS solve ever larger and finer cores, until the gap closes or nothing is left to refine."""
        incumbent = self.incumbent
        core_cost = None  # the highest reduced cost in the core
        while not self.is_over():
            proof = self.prove()
            incumbent.allow_rounding(SETTLED * proof.bound if proof.bound < HUGE else 0.0)
            if self.is_over():
                return
            size = self.objective_size()
            allowance = incumbent.allowance if incumbent.point else 0.5 * self.search.request.tol * size
            if core_cost is None:
                core_cost = (
                    max(self.first_core_cost(proof), LEAST_CORE_COST * allowance) if proof.bound < HUGE else math.inf
                )
            gap = min(proof.bound - incumbent.objective, core_cost, size)
            floor = max(gap / min(len(self.form.curved_rows), 2 * self.form.lines), allowance)
            if floor > 0.0 and self.refine_by_reduced_cost(proof, floor, core_cost):
                proof = lagrangian_bound(self.form, self.region, self.prices)

            objective_before = incumbent.objective
            is_in_core = proof.reduced_costs <= core_cost
            least_cost_outside = proof.reduced_costs[~is_in_core].min(initial=math.inf)
            bound_outside = -math.inf if is_in_core.all() else proof.bound - least_cost_outside
            answer, is_finer = self.solve_core(is_in_core, bound_outside, allowance)
            has_improved = incumbent.objective > objective_before
            if not is_in_core.all() and bound_outside > answer.dual_bound - allowance:
                may_improve = has_improved or not incumbent.point
                core_cost = max(CORE_GROWTH * core_cost, least_cost_outside) if may_improve else math.inf
            elif not (is_finer or has_improved):
                return
            if answer.nodes > FEW_NODES:
                self.narrow_by_programmes()

    def solve_core(self, is_in_core: Array, bound_outside: float, allowance: float) -> tuple[MixedAnswer, bool]:
        """Solve the programme on some subintervals. Return the answer, and whether it led to a tighter relaxation."""
        core = confined(self.form, self.cover, self.region.bounds, self.region.table[is_in_core])
        if core is None:
            return MixedAnswer(MixedStatus.INFEASIBLE, None, -math.inf, 0), False
        cells = self.cover.cells(core.table)
        approximation = Approximation(self.form, core, self.centre, self.prices, cells, self.is_strict)
        if not self.incumbent.point:
            allowance = max(allowance, FIT * approximation.typical_gain())
        answer = self.ask_highs(approximation, 0.5 * allowance)
        if (bound := max(answer.dual_bound, bound_outside)) < self.bound:
            self.bound = bound
            self.search.rests_on_highs = True
        if answer.amounts is None:
            return answer, False
        landing = approximation.landing(answer)
        local, objective = self.polish(core.table, cells, landing)
        if self.is_over():
            return answer, False
        is_finer = self.refine_about(landing, local, objective, allowance)
        has_new_cut = objective == -math.inf and self.add_cuts(core, cells, landing)
        return answer, is_finer or has_new_cut

    def add_cuts(self, core: Region, cells: Array, landing: Landing) -> bool:
        """Add the cuts that exclude a choice of cells that does not fit, and return whether any is new."""
        chosen_cells = cells[chosen_subintervals(core.table, cells, landing)]
        cuts = cuts_against(self.form, core, cells, chosen_cells)
        cuts = [cut for cut in cuts if cut not in self.search.cuts]
        self.search.cuts += cuts
        return bool(cuts)

    def refine_about(self, landing: Landing, local: LocalPoint, objective: float, accuracy: float) -> bool:
        """Refine about the local solution, and wherever the landing owes something to an overestimator."""
        form = self.form
        incumbent = self.incumbent
        z, heights = landing.point
        _, line_sizes = form.residuals(z, heights)
        # A curved use whose price is zero may still have let the landing be infeasible.
        size = form.objective_size(z, heights) or accuracy
        weights = form.weights(np.maximum(self.prices, size / np.maximum(line_sizes, 1.0 / HUGE)))
        count = len(form.curved_rows)
        table = self.region.table
        least_error = (incumbent.allowance or accuracy) / count
        if objective > -math.inf:
            table = self.cover.split_about(
                table, local.z, weights, max(least_error, 0.25 * (incumbent.objective - objective) / count)
            )
        errors = np.nan_to_num(weights @ np.maximum(heights - form.curved_values(z), 0.0), nan=np.inf)
        at = np.full(len(z), np.nan)
        at[form.curved_rows] = np.where(errors > least_error, z[form.curved_rows], np.nan)
        return self.take_table(self.cover.split_about(table, at, weights, 0.0, most_grades=1))


def _described_row(form: StandardForm, row: int) -> str:
    users = form.problem.users
    return f"the user at position {row}" if row < users else f"the class at position {row - users}"


def search_outer(coupled_problem: CoupledProblem, request: Request) -> MixedOutcome:
    """Search for the global optimum, until the gap meets `request.tol` or the time runs out."""
    with np.errstate(all="ignore"):
        form = standard_form_of(coupled_problem)
        cover = Cover(form)
        root = root_region(form, cover, request.deadline)
        if root is None:
            return MixedOutcome(None, -math.inf)
        if time.monotonic() > request.deadline:
            return MixedOutcome(None, math.inf, timed_out=True)
        for row in unbounded_nonconvex_rows(root.table):
            raise InputError(
                "BB needs finite bounds where a function may have any curvature, and the constraints set none "
                f"for {_described_row(form, row)}. Give it `lower` and `upper`."
            )
        for subinterval in root.table[lacks_finite_heights(root.table)]:
            row = int(subinterval[ROW])
            if (coupled_problem.fee.curved_values(np.full(2, row), subinterval[[LOW, HIGH]]) == np.inf).any():
                return MixedOutcome(None, math.inf, unbounded_rows=[row])
            raise ConvergenceError(
                f"BB finds no bound on the functions near {format_amount(subinterval[LOW])} for "
                f"{_described_row(form, row)}. Narrow its bounds, or write the functions in another way."
            )
        return _OuterSearch(form, cover, request).run(root)
