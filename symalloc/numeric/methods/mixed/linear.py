"""The search on a coupled problem with affine functions, which is a mixed-integer linear programme.

Where users far outnumber constraints, the Lagrangian bound is nearly tight, and nearly every amount of the optimum is
its best response (Shapley and Folkman). So HiGHS gets only a core: the allocations whose loss against that bound is at
most a threshold (`reduced_costs.py`). Those outside are worth at most the bound less the threshold. The core grows
until the gap is met, at the latest when the threshold is the incumbent's own loss. A small problem is its own core.
"""

from __future__ import annotations

import math
import time

import numpy as np

from symalloc.numeric.canonical.problem import Multipliers
from symalloc.numeric.certificate.coupled_problem import CoupledProblem
from symalloc.numeric.certificate.piecewise_function import PiecewiseFunction
from symalloc.numeric.methods.interface import Request
from symalloc.numeric.methods.mixed.affine import Core, affine_programme, core_within
from symalloc.numeric.methods.mixed.copies import MergedCore, with_copies_merged
from symalloc.numeric.methods.mixed.highs import MixedAnswer, MixedProgramme, MixedStatus, solve_mixed
from symalloc.numeric.methods.mixed.menus import menus_of
from symalloc.numeric.methods.mixed.outcome import MixedOutcome
from symalloc.numeric.methods.mixed.reduced_costs import LagrangianBound
from symalloc.numeric.methods.mixed.repairs import gaining_ray, with_constraints_tightened, without_point
from symalloc.numeric.methods.mixed.root_prices import root_prices
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import TINY

LARGEST_DIRECT_PROGRAMME = 300  # amounts
FIRST_CORE_MOVES = 32
CORE_GROWTH = 4
NODES_FOR_AN_INCUMBENT = 200  # in a core that is too small to prove the optimum
SHARE_OF_GAP_FOR_HIGHS = 0.9
MOST_EXCLUSIONS = 20


class _LinearSearch:
    """The state of one search: its incumbent, and its least dual bound."""

    def __init__(self, problem: CoupledProblem, request: Request, most_nodes: int | None) -> None:
        self.problem = problem
        self.request = request
        self.most_nodes = most_nodes
        self.programme = affine_programme(problem)
        self.incumbent: Array | None = None  # the programme's amounts
        self.objective = -math.inf
        self.allowance = 0.0  # the gap that the incumbent is allowed
        self.dual_bound = math.inf
        self.rests_on_highs = False
        self.nodes = 0

    @property
    def is_closed(self) -> bool:
        return self.dual_bound <= self.objective + self.allowance

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self.request.deadline

    @property
    def is_over(self) -> bool:
        """Whether the gap is met, or the time or the nodes have run out."""
        return self.is_closed or self.is_late or (self.most_nodes is not None and self.nodes >= self.most_nodes)

    def run(self, start: Array | None) -> None:
        """Search until that is over, or HiGHS can do no more. `start` has the programme's amounts, if any are known."""
        programme = self.programme
        if start is not None:
            self._offer(start)
        if (programme.lower > programme.upper).any() or (programme.least > programme.most).any():
            self.dual_bound = -math.inf
            return
        if len(programme.gains) <= LARGEST_DIRECT_PROGRAMME:
            self._search_core(core_within(programme, programme.lower, programme.upper), -math.inf)
        if not self.is_over:
            self._search_growing_cores()

    def _search_growing_cores(self) -> None:
        menus = menus_of(self.problem, self.programme)
        bound = LagrangianBound(self.programme, menus, root_prices(self.programme, menus, self.request))
        self._lower_bound_to(-math.inf if bound.proves_infeasible() else bound.value, rests_on_highs=False)
        losses = bound.move_losses() if bound.value < math.inf else np.empty(0)
        moves = FIRST_CORE_MOVES
        while not self.is_over:
            objective_before = self.objective
            enough = bound.value - self.objective  # no better allocation has a greater loss
            threshold = float(losses[moves]) if moves < len(losses) else math.inf
            moves, enough_moves = np.searchsorted(losses, [threshold, enough], "right")
            is_last = enough_moves <= 2 * moves
            if is_last:
                self._search_core(with_copies_merged(bound.core(enough), menus), self.objective)
            else:
                outside = bound.value - threshold if self.programme.is_whole.all() else math.inf
                core = bound.core(threshold, holds_continuous=True)
                self._search_core(with_copies_merged(core, menus), outside, NODES_FOR_AN_INCUMBENT)
            # The gap that is allowed depends on the incumbent, so a new one may need one more search.
            if is_last and self.objective == objective_before:
                return
            moves *= CORE_GROWTH

    def _lower_bound_to(self, dual_bound: float, rests_on_highs: bool) -> None:
        if dual_bound < self.dual_bound and not (self.is_closed and rests_on_highs):
            self.dual_bound = dual_bound
            self.rests_on_highs = rests_on_highs

    def _search_core(self, core: Core | MergedCore, outside: float, most_nodes: int | None = None) -> None:
        """Have HiGHS search a core, outside which no objective exceeds `outside`.

        An answer that fits only within HiGHS's tolerances is searched for again under stricter ones. If that fails too
        it is excluded, or else the constraints are tightened, which gives an incumbent but no bound.
        """
        programme = core.programme
        for attempt in range(MOST_EXCLUSIONS):
            answer = self._ask_highs(programme, core, outside, most_nodes, is_strict=attempt > 0)
            fits = answer.amounts is not None and self._offer(core.all_amounts(answer.amounts))
            self._lower_bound_to(max(answer.dual_bound, outside), rests_on_highs=True)
            if fits or self.is_over:
                return
            if attempt == 0 and (answer.amounts is not None or answer.status is MixedStatus.FAILED):
                continue
            if answer.amounts is None:
                return
            rest = without_point(programme, answer.amounts)
            if rest is None:
                break
            programme = rest
        for tightened in with_constraints_tightened(programme):
            answer = self._ask_highs(tightened, core, math.inf, most_nodes, is_strict=True)
            if answer.amounts is None or self._offer(core.all_amounts(answer.amounts)):
                return

    def _ask_highs(
        self,
        programme: MixedProgramme,
        core: Core | MergedCore,
        outside: float,
        most_nodes: int | None,
        is_strict: bool,
    ) -> MixedAnswer:
        """Return HiGHS's answer on a core's programme, from the incumbent, and keep the progress bar going."""

        def watch(nodes: int, objective: float, dual_bound: float) -> None:
            objective = max(objective, self.objective)
            gap = min(self.dual_bound, max(dual_bound, outside)) - objective
            if self.request.watch is not None:
                self.request.watch(self.nodes + nodes, gap / (abs(objective) + TINY) if gap < math.inf else gap)

        if self.most_nodes is not None:
            most_nodes = min(max(self.most_nodes - self.nodes, 1), most_nodes or self.most_nodes)
        watch(0, -math.inf, math.inf)
        answer = solve_mixed(
            programme,
            SHARE_OF_GAP_FOR_HIGHS * self.allowance,
            self.request.deadline,
            relative_gap=SHARE_OF_GAP_FOR_HIGHS * self.request.tol if self.incumbent is None else 0.0,
            start=None if self.incumbent is None else core.own_amounts(self.incumbent),
            most_nodes=most_nodes,
            is_strict=is_strict,
            cuts_at_nodes=False,  # on a knapsack's core they double the time
            watch=watch,
        )
        self.nodes += answer.nodes
        return answer

    def _offer(self, amounts: Array) -> bool:
        """Return whether an allocation fits, if need be with other continuous amounts. Keep it if it is the best."""
        if self._keep_if_best(amounts):
            return True
        if self.programme.is_whole.all():
            return False
        core, answer = self._continuous_part(amounts)
        return answer.amounts is not None and self._keep_if_best(core.all_amounts(answer.amounts))

    def _keep_if_best(self, amounts: Array) -> bool:
        """Judge an allocation, and return whether it fits."""
        certificate = self.problem.judge(amounts[: self.problem.users], math.inf, self.request.tol)
        if certificate.feasible and certificate.objective > self.objective:
            self.incumbent = amounts
            self.objective = certificate.objective
            self.allowance = certificate.allowance
        return certificate.feasible

    def _continuous_part(self, amounts: Array) -> tuple[Core, MixedAnswer]:
        """Return the linear programme that is left with the whole amounts held, and its answer."""
        programme = self.programme
        request = self.request
        bounds = np.where(programme.is_whole, amounts, [programme.lower, programme.upper])
        core = core_within(programme, *bounds)
        answer = solve_mixed(core.programme, 0.0, request.deadline, relative_gap=request.tol, is_strict=True)
        return core, answer

    def polish(self) -> Multipliers | None:
        """Make the incumbent's continuous amounts the best for its whole ones, and return their prices, if any."""
        problem = self.problem
        if self.incumbent is None or problem.whole.all():
            return None
        core, answer = self._continuous_part(self.incumbent)
        if answer.amounts is None or answer.prices is None:
            return None
        self._keep_if_best(core.all_amounts(answer.amounts))
        prices = np.zeros(len(self.programme.least))
        prices[core.lines] = answer.prices
        prices[-problem.classes :] = math.nan  # `local_multipliers` works these out
        return problem.multipliers(prices + 0.0)


def search_linear(
    coupled_problem: CoupledProblem, request: Request, start: Array | None = None, most_nodes: int | None = None
) -> MixedOutcome:
    """Search for the optimum of a problem whose functions are all affine.

    A problem without limits may bring an allocation to `start` from. HiGHS gets `most_nodes` nodes in all.
    """
    search = _LinearSearch(coupled_problem, request, most_nodes)
    ray = gaining_ray(search.programme, request.deadline)
    if ray is not None:
        return _outcome_along_ray(coupled_problem, request, ray)
    search.run(start)
    multipliers = search.polish()
    return MixedOutcome(
        incumbent=None if search.incumbent is None else search.incumbent[: coupled_problem.users],
        dual_bound=search.dual_bound,
        multipliers=multipliers,
        nodes=search.nodes,
        timed_out=search.is_late and not search.is_closed,
        rests_on_highs=search.rests_on_highs,
    )


def _outcome_along_ray(problem: CoupledProblem, request: Request, ray: Array) -> MixedOutcome:
    """Return the outcome where the relaxation gains without end, as the problem then does if it is feasible."""
    no_fee = PiecewiseFunction([], len(problem.whole), problem.fee.backend)
    outcome = search_linear(problem._replace(fee=no_fee), request)
    if outcome.incumbent is None:
        return outcome._replace(dual_bound=-math.inf if outcome.dual_bound == -math.inf else math.inf)
    return outcome._replace(dual_bound=math.inf, unbounded_rows=np.flatnonzero(ray[: problem.users]).tolist())
