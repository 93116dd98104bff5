"""BB: the global optimum by branch and bound, for nonconvex functions and whole amounts.

This file states the global problem, runs the tree on it, and explains a problem that has no answer.
`certificate/subintervals.py` gives the relaxation and its bound, and `branching/tree.py` the search.
"""

from __future__ import annotations

import math
import time
from typing import cast

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.data.row_names import name_of_row
from symalloc.data.rows import format_amount
from symalloc.errors import ConvergenceError, InfeasibleError, InputError, UnboundedError
from symalloc.numeric.canonical.problem import CanonicalProblem, Multipliers
from symalloc.numeric.certificate.coupled_problem import coupled_problem_of
from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.piecewise_function import PiecewiseFunction, SignedBlock
from symalloc.numeric.certificate.smooth_intervals import FeeAndUse
from symalloc.numeric.certificate.subintervals import HIGH, LOW, MAX_CURVATURES, ROW
from symalloc.numeric.methods.branching.rays import finite_cases, opposed_rays
from symalloc.numeric.methods.branching.refinement import confined
from symalloc.numeric.methods.branching.tightening import tightened_root
from symalloc.numeric.methods.branching.tree import (
    ALONG_A_RAY,
    Tree,
    TreeOutcome,
    lacks_overestimator,
    root_subintervals,
)
from symalloc.numeric.methods.extreme_use import endless
from symalloc.numeric.methods.handover import search_in_turns
from symalloc.numeric.methods.interface import Proposal, Request, TreeFacts
from symalloc.numeric.methods.mixed.linear import search_linear
from symalloc.numeric.methods.mixed.menus import has_menus
from symalloc.numeric.methods.mixed.solve import proposal_from
from symalloc.numeric.methods.refusals import unbounded_at
from symalloc.numeric.passes.given import GivenUsers
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, FEASIBLE, HUGE

INFEASIBLE = TreeOutcome(None, dual_bound=-math.inf, largest_price=0.0, nodes=0, passes=0, is_open=False)


def solve_bb(problem: CanonicalProblem, request: Request) -> Proposal:
    """Find the global optimum, whatever the curvature of the users' functions, and with any amounts whole."""
    if (proposal := _proposal_for_menus(problem, request)) is not None:
        return proposal
    global_problem = global_problem_of(problem)
    outcome = _search(global_problem, problem, request)
    if outcome.incumbent is None and outcome.dual_bound == -math.inf:
        global_problem = _with_capacity_at_limit(global_problem, problem, request)
        outcome = _search(global_problem, problem, request)
    _refuse_tied_rays(global_problem, outcome, problem.data, request.tol)
    incumbent = outcome.incumbent
    if incumbent is None:
        if outcome.is_open:
            raise ConvergenceError("BB found no allocation that fits in time. Raise time_limit.")
        raise ConvergenceError("BB found no allocation that fits that float64 can confirm. Rewrite terms that cancel.")
    users = cast(GivenUsers, problem.users)
    users.hold(incumbent.y)
    users.passes = outcome.passes
    return Proposal(
        Multipliers(np.array([incumbent.capacity_price]), incumbent.class_prices[: len(problem.data.labels)]),
        iterations=outcome.nodes,
        global_bound=outcome.bound_on(global_problem),
        tree=TreeFacts(outcome.nodes, outcome.is_open and time.monotonic() > request.deadline, outcome.rests_on_highs),
    )


def _proposal_for_menus(problem: CanonicalProblem, request: Request) -> Proposal | None:
    """Solve an affine problem with menus on a core. The tree takes any other, and explains one that is infeasible."""
    if not problem.data.is_whole.all() or not math.isfinite(problem.data.capacity):
        return None
    coupled_problem = coupled_problem_of(problem)
    if not (coupled_problem.is_affine and has_menus(coupled_problem)):
        return None
    outcome = search_linear(coupled_problem, request)
    if outcome.incumbent is None and not outcome.timed_out:
        return None
    return proposal_from(problem, coupled_problem, outcome)


def global_problem_of(problem: CanonicalProblem) -> GlobalProblem:
    """Return the problem with its users and classes as one list of rows. Refuse a row that has no allowed amount."""
    data = problem.data
    users = data.count
    instance = problem.instance()
    fees = [SignedBlock(block, 0, 1.0) for block in problem.user_blocks("eta")]
    uses = [SignedBlock(block, 0, -1.0) for block in problem.user_blocks("phi")] if data.form.has_own_use else []
    mu, phi, x_min, x_max = instance.classes
    has_classes = len(x_min) > 0
    if not has_classes:  # every user is blank, and a class that is held at zero stands in for theirs
        x_min = x_max = np.zeros(1)
    fees += [SignedBlock(block, users, -1.0) for block in mu.blocks]
    uses += [SignedBlock(block, users, -1.0) for block in phi.blocks]
    rows = users + len(x_min)
    functions = FeeAndUse(
        PiecewiseFunction(fees, rows, problem.backend), PiecewiseFunction(uses, rows, problem.backend)
    )

    codes = np.maximum(data.codes, 0)
    bounds = np.concatenate([problem.user_bounds(), [x_min, x_max]], axis=1).clip(-FAR, FAR)
    has_whole_total = np.bincount(codes, ~data.is_whole, len(x_min)) == 0
    whole = np.append(data.is_whole, has_whole_total)
    global_problem = GlobalProblem(
        functions, codes, bounds, whole, instance.capacity, instance.is_equality, has_classes
    )

    empty_rows = np.setdiff1d(np.arange(rows), global_problem.smooth_intervals[:, ROW])
    if len(empty_rows):
        row = int(empty_rows.min())
        message = f"The {_owner_of_row(data, row)} has no amount with a finite value within its bounds. Widen them."
        raise InfeasibleError(message, None, int(global_problem.owners[row]))
    return global_problem


def _owner_of_row(data: Dataset, row: int) -> str:
    """Return what messages call a row of the global problem, in which the classes follow the users."""
    if row < data.count:
        return f"user in row {name_of_row(row, data.row_names('users'))!r}"
    return f"class in row {name_of_row(row - data.count, data.row_names('classes'))!r}"


def _search(global_problem: GlobalProblem, problem: CanonicalProblem, request: Request) -> TreeOutcome:
    """Search for the optimum, in each of the cases into which opposed rays divide the problem."""
    if global_problem.capacity == -math.inf:
        return INFEASIBLE
    rays, has_no_optimum = opposed_rays(global_problem)
    if has_no_optimum:
        _refuse_unbounded_nonconvex(global_problem.first_subintervals(), problem.data)  # rays must be concave
        outcome = _run_tree(global_problem.feasibility_problem(), problem.data, request._replace(watch=None))
        if outcome.incumbent is None:
            return outcome
        raise unbounded_at(problem.data, np.unique(rays.rows))

    outcomes = []
    for bounds in finite_cases(global_problem, rays):
        tree = _tree_within(global_problem, bounds, problem.data, request)
        if tree is None:
            outcomes.append(INFEASIBLE)
        elif any(function.shapes for function in global_problem.functions) or global_problem.capacity == math.inf:
            outcomes.append(tree.run(request.watch))
        else:
            outcomes.append(search_in_turns(tree, problem, request))
    return _combined(global_problem, outcomes)


def _combined(problem: GlobalProblem, outcomes: list[TreeOutcome]) -> TreeOutcome:
    """Return the outcome of a problem, given those of cases that together hold an optimum."""
    if len(outcomes) == 1:
        return outcomes[0]
    incumbents = [outcome.incumbent for outcome in outcomes if outcome.incumbent is not None]
    return TreeOutcome(
        incumbent=max(incumbents, key=lambda own: problem.evaluate(own.y[None]).fees.sum(), default=None),
        dual_bound=max(outcome.dual_bound for outcome in outcomes),
        largest_price=max(outcome.largest_price for outcome in outcomes),
        nodes=sum(outcome.nodes for outcome in outcomes),
        passes=sum(outcome.passes for outcome in outcomes),
        is_open=any(outcome.is_open for outcome in outcomes),
        rounded_zero=max(outcome.rounded_zero for outcome in outcomes),
        rests_on_highs=any(outcome.rests_on_highs for outcome in outcomes),
    )


def _run_tree(problem: GlobalProblem, data: Dataset, request: Request) -> TreeOutcome:
    """Search a problem by the tree alone."""
    tree = _tree_within(problem, problem.bounds, data, request)
    return INFEASIBLE if tree is None else tree.run(request.watch)


def _tree_within(problem: GlobalProblem, bounds: Array, data: Dataset, request: Request) -> Tree | None:
    """Return a tree whose root lies within the users' `bounds`, or None if the root is seen to be infeasible."""
    subintervals = problem.first_subintervals()
    _refuse_unbounded_nonconvex(subintervals, data)
    rows = subintervals[:, ROW].astype(np.int64)
    low, high = np.where(rows < problem.users, bounds.take(rows, axis=1, mode="clip"), [[-np.inf], [np.inf]])
    if (within := confined(problem, subintervals, low, high)) is None:
        return None
    root = root_subintervals(problem, within)
    _refuse_without_overestimator(problem, root, data)
    tightened = tightened_root(problem, root)
    return None if tightened is None else Tree(problem, tightened, request.tol, request.deadline)


def _refuse_unbounded_nonconvex(subintervals: Array, data: Dataset) -> None:
    """Refuse an unbounded subinterval on which a function is not known to be concave."""
    unbounded = subintervals[:, HIGH] - subintervals[:, LOW] >= HUGE
    faulty = unbounded & (subintervals[:, MAX_CURVATURES] > 0.0).any(axis=1)
    if faulty.any():
        row = int(subintervals[faulty.argmax(), ROW])
        raise InputError(
            "BB needs finite bounds where a function may have any curvature, and the capacity sets none "
            f"for the {_owner_of_row(data, row)}. Give it `lower` and `upper`."
        )


def _refuse_tied_rays(problem: GlobalProblem, outcome: TreeOutcome, data: Dataset, tol: float) -> None:
    """Refuse a search that ended with a bound that is only the rounding of unbounded amounts."""
    endless_users = np.flatnonzero((np.abs(problem.bounds[:, : problem.users]) >= HUGE).any(axis=0))
    if outcome.is_open or outcome.dual_bound < ALONG_A_RAY or not len(endless_users):
        return
    if outcome.incumbent is None or not outcome.bound_on(problem).judge(outcome.incumbent.y, tol).converged:
        raise InputError(
            "BB needs finite bounds where users can trade amounts without end. Give `lower` and `upper` to those "
            f"that have none, such as the {_owner_of_row(data, int(endless_users[0]))}."
        )


def _refuse_without_overestimator(global_problem: GlobalProblem, root: Array, data: Dataset) -> None:
    """Refuse a root in which splitting has left some subinterval without a finite overestimator."""
    faulty = lacks_overestimator(root)
    if not faulty.any():
        return
    subinterval = root[faulty.argmax()]
    row = int(subinterval[ROW])
    place = f"{format_amount(subinterval[LOW])} for the {_owner_of_row(data, row)}"
    fee_name = data.usages["eta"].title.name
    at_ends = global_problem.functions.fee.curved_values(np.full(2, row), subinterval[[LOW, HIGH]])
    if (at_ends == np.inf).any():
        raise UnboundedError(f"No allocation is best: {fee_name} is infinite near y = {place}.", [row])
    raise ConvergenceError(
        f"BB finds no bound on the functions near {place}. Narrow its bounds, or write the functions in another way."
    )


def _with_capacity_at_limit(
    global_problem: GlobalProblem, problem: CanonicalProblem, request: Request
) -> GlobalProblem:
    """Move an infeasible capacity to the least or the most possible use, if it misses that only by the tolerance.

    Otherwise raise InfeasibleError, with the range of capacities that the bounds allow.
    """
    capacity = global_problem.capacity
    limits = {1.0: -math.inf, -1.0: math.inf}  # by side: the least use, and the most
    for side in (1.0, -1.0) if global_problem.is_equality else (1.0,):
        extreme_problem = global_problem.extreme_use_problem(side)
        incumbent = _run_tree(extreme_problem, problem.data, request._replace(watch=None)).incumbent
        if incumbent is None:
            raise InfeasibleError("No allocation meets the classes' bounds, whatever the capacity. Widen them.")
        extreme = global_problem.evaluate(incumbent.y[None])
        limits[side] = endless(float(extreme.uses.sum()))
        if 0.0 < side * (limits[side] - capacity) <= FEASIBLE * extreme.use_size.item() < math.inf:
            return global_problem.with_capacity(limits[side])

    form = problem.data.form
    least, most = limits.values()
    stated_range = (least, most) if form.use_sign > 0 else (-most, 0.0 - least)
    if least <= capacity <= most:
        fault = "but no allocation with allowed amounts uses exactly that. Change it a little, or use '<=' or '>='"
    else:
        low, high = map(format_amount, stated_range)
        fault = f"but the bounds allow only those from {low} to {high}. Change it, or widen them"
    message = f"The capacity is {format_amount(problem.data.capacity)}, {fault}."
    raise InfeasibleError(message, stated_range, names=form.names)
