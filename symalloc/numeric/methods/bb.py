"""BB, by branch and bound: state the global problem, run the tree, and say why if nothing fits."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from symalloc.data.rows import format_amount
from symalloc.errors import ConvergenceError, InfeasibleError, InputError, UnboundedError
from symalloc.numeric.canonical.problem import CanonicalProblem, Multipliers
from symalloc.numeric.certificate.global_problem import GlobalProblem, TreeBound
from symalloc.numeric.certificate.piecewise_function import PiecewiseFunction
from symalloc.numeric.certificate.subintervals import ARCHES, HIGH, LOW, ROW
from symalloc.numeric.methods.branching.partial_sums import grain_of
from symalloc.numeric.methods.branching.tree import Finding, Tree, is_roofless, root_of
from symalloc.numeric.methods.extreme_use import endless
from symalloc.numeric.methods.interface import Proposal, Request, TreeFacts
from symalloc.numeric.passes.given import GivenUsers
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, FEASIBLE, FIT, HUGE


def solve_bb(problem: CanonicalProblem, request: Request) -> Proposal:
    """Find the global optimum, whatever the curvature of the users' functions, and with any amounts whole."""
    global_problem = global_problem_of(problem)
    found = _search(_on_grain(global_problem), problem, request)
    if found.best is None and found.dual_bound == -math.inf:
        global_problem = _at_limit(global_problem, problem, request)
        found = _search(global_problem, problem, request)
    if found.best is None:
        why = "in time. Raise time_limit" if found.late else "that float64 can confirm. Rewrite terms that cancel"
        raise ConvergenceError(f"BB found no allocation that fits {why}.")
    users = cast(GivenUsers, problem.users)
    users.hold(found.best.y)
    users.passes = found.passes
    return Proposal(
        Multipliers(np.array([found.best.price]), found.best.prices),
        iterations=found.nodes,
        global_bound=TreeBound(global_problem, found.dual_bound, found.price),
        tree=TreeFacts(found.nodes, found.late),
    )


def global_problem_of(problem: CanonicalProblem) -> GlobalProblem:
    data, count, instance = problem.data, problem.data.count, problem.instance()
    fees, uses = problem.user_blocks("eta"), problem.user_blocks("phi") if data.form.has_own_use else []
    mu, phi, x_min, x_max = instance.classes
    terms = [(block, 0, 1.0) for block in fees] + [(block, count, -1.0) for block in mu.blocks]
    thrifts = [(block, 0, -1.0) for block in uses] + [(block, count, -1.0) for block in phi.blocks]
    reliefs = (
        PiecewiseFunction(terms, count + len(x_min), problem.backend),
        PiecewiseFunction(thrifts, count + len(x_min), problem.backend),
    )
    codes, bounds = np.maximum(data.codes, 0), np.concatenate([problem.user_bounds(), [x_min, x_max]], axis=1)
    whole = np.append(data.is_whole, np.bincount(codes, ~data.is_whole, len(x_min)) == 0)
    global_problem = GlobalProblem(
        reliefs, codes, bounds.clip(-FAR, FAR), whole, instance.capacity, instance.is_equality
    )
    if len(barred := np.setdiff1d(np.arange(len(whole)), global_problem.segments[:, ROW])):
        row = int(barred[0])
        who = f"user in row {row}" if row < count else f"class in row {row - count}"
        message = f"The {who} has no amount with a finite value within its bounds. Widen them."
        raise InfeasibleError(message, None, int(global_problem.owners[row]))
    return global_problem


def _on_grain(global_problem: GlobalProblem) -> GlobalProblem | None:
    """Whole amounts with affine uses can only use multiples of their weights' divisor. None if that misses `==`."""
    thrift, users = global_problem.reliefs[1], slice(global_problem.users)
    (lower, upper), weights = (
        global_problem.bounds[:, users],
        -thrift.slope[users] - thrift.slope[global_problem.users + global_problem.codes],
    )
    if thrift.shapes or not global_problem.whole[users][lower < upper].all() or global_problem.capacity == math.inf:
        return global_problem
    if not (grain := grain_of(weights[lower < upper])):
        return global_problem
    fixed = float(np.where(lower < upper, 0.0, weights * lower).sum() - thrift.intercept.sum())
    steps, size = (global_problem.capacity - fixed) / grain, abs(global_problem.capacity) + abs(fixed)
    if abs(steps - round(steps)) * grain <= FIT * size:
        return global_problem
    return None if global_problem.is_equality else global_problem.changed(capacity=fixed + grain * math.floor(steps))


def _search(global_problem: GlobalProblem | None, problem: CanonicalProblem, request: Request) -> Finding:
    if global_problem is None or global_problem.capacity == -math.inf:
        return Finding(None, -math.inf, 0.0, 0, 0, False)
    _refuse_roofless(global_problem, problem, first := global_problem.first_arcs(), True)
    _refuse_roofless(global_problem, problem, root := root_of(global_problem, first), False)
    return Tree(global_problem, root, request.tol, request.deadline).run(request.watch)


def _refuse_roofless(global_problem: GlobalProblem, problem: CanonicalProblem, arcs: Array, endless: bool) -> None:
    """First the `endless` arcs that are not concave; once the arcs are cut, those that have no roof."""
    name = problem.data.usages["eta"].title.name
    if endless:
        faulty = (arcs[:, HIGH] - arcs[:, LOW] >= HUGE) & (arcs[:, ARCHES] > 0.0).any(axis=1)
    else:
        faulty = is_roofless(arcs)
    if not faulty.any():
        return
    row, at = int(arcs[faulty, ROW][0]), arcs[faulty, LOW : HIGH + 1][0]
    if endless:
        raise InputError(
            "BB needs finite bounds where a function may have any shape, and the capacity sets none "
            f"for the user in row {row}. Give it `lower` and `upper`."
        )
    if (global_problem.reliefs[0].curved_values(np.full(2, row), at) == np.inf).any():
        raise UnboundedError(
            f"No allocation is best: {name} is infinite near y = {format_amount(at[0])} in row {row}.", [row]
        )
    raise ConvergenceError(
        f"BB finds no bound on the functions near {format_amount(at[0])} in row {row}. "
        "Narrow its bounds, or respell them."
    )


def _at_limit(global_problem: GlobalProblem, problem: CanonicalProblem, request: Request) -> GlobalProblem:
    """Nothing fits. Returns the problem at the limit of its range, if it misses that by no more than is allowed."""
    form, capacity, limits = problem.data.form, global_problem.capacity, []
    for side in (1.0, -1.0) if global_problem.is_equality else (1.0,):
        found = _search(global_problem.seeking_use(side), problem, request._replace(watch=None))
        if found.best is None:
            raise InfeasibleError("No allocation meets the classes' bounds, whatever the capacity. Widen them.")
        extreme = global_problem.appraise(found.best.y[None])
        limits.append(endless(float(extreme.uses.sum())))
        if 0.0 < side * (limits[-1] - capacity) <= FEASIBLE * extreme.size[0] < math.inf:
            return global_problem.changed(capacity=limits[-1])
    least, most = (*limits, math.inf)[:2]
    reach, stated = (least, most) if form.use_sign > 0 else (-most, 0.0 - least), format_amount(problem.data.capacity)
    if least <= capacity <= most:
        fault = "but no allocation with allowed amounts uses exactly that. Change it a little, or use '<=' or '>='"
    else:
        least, most = map(format_amount, reach)
        fault = f"but the bounds allow only those from {least} to {most}. Change it, or widen them"
    raise InfeasibleError(f"The capacity is {stated}, {fault}.", reach, names=form.names)
