"""BB, by branch and bound: state the global problem, run the tree, and say why if nothing fits."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from symalloc.canonical.problem import CanonicalProblem, Multipliers
from symalloc.certificate.arcs import ARCHES, HIGH, LOW, ROW
from symalloc.certificate.landscape import Landscape, TreeBound
from symalloc.certificate.relief import Relief
from symalloc.data.rows import amount
from symalloc.errors import ConvergenceError, InfeasibleError, InputError, UnboundedError
from symalloc.methods.branching.partial_sums import grain_of
from symalloc.methods.branching.tree import Finding, Tree, is_roofless, root_of
from symalloc.methods.interface import Proposal, Request, TreeFacts
from symalloc.methods.limits import endless
from symalloc.passes.given import GivenUsers
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, FEASIBLE, FIT, HUGE


def solve_bb(problem: CanonicalProblem, request: Request) -> Proposal:
    """Find the global optimum, whatever the curvature of the users' functions, and with any amounts whole."""
    landscape = landscape_of(problem)
    found = _search(_on_grain(landscape), problem, request)
    if found.best is None and found.ceiling == -math.inf:
        landscape = _at_limit(landscape, problem, request)
        found = _search(landscape, problem, request)
    if found.best is None:
        why = "in time. Raise time_limit" if found.late else "that float64 can confirm. Rewrite terms that cancel"
        raise ConvergenceError(f"BB found no allocation that fits {why}.")
    users = cast(GivenUsers, problem.users)
    users.hold(found.best.y)
    users.passes = found.passes
    return Proposal(
        Multipliers(np.array([found.best.price]), found.best.prices),
        iterations=found.nodes,
        global_bound=TreeBound(landscape, found.ceiling, found.price),
        tree=TreeFacts(found.nodes, found.late),
    )


def landscape_of(problem: CanonicalProblem) -> Landscape:
    data, count, instance = problem.data, problem.data.count, problem.instance()
    fees, uses = problem.user_blocks("eta"), problem.user_blocks("phi") if data.form.priced else []
    mu, phi, floor, ceiling = instance.classes
    terms = [(block, 0, 1.0) for block in fees] + [(block, count, -1.0) for block in mu.blocks]
    thrifts = [(block, 0, -1.0) for block in uses] + [(block, count, -1.0) for block in phi.blocks]
    reliefs = Relief(terms, count + len(floor), problem.backend), Relief(thrifts, count + len(floor), problem.backend)
    codes, bounds = np.maximum(data.codes, 0), np.concatenate([problem.user_bounds(), [floor, ceiling]], axis=1)
    whole = np.append(data.is_whole, np.bincount(codes, ~data.is_whole, len(floor)) == 0)
    landscape = Landscape(reliefs, codes, bounds.clip(-FAR, FAR), whole, instance.capacity, instance.equal)
    if len(barred := np.setdiff1d(np.arange(len(whole)), landscape.segments[:, ROW])):
        row = int(barred[0])
        who = f"user in row {row}" if row < count else f"class in row {row - count}"
        message = f"The {who} has no amount with a finite value within its bounds. Widen them."
        raise InfeasibleError(message, None, int(landscape.owners[row]))
    return landscape


def _on_grain(landscape: Landscape) -> Landscape | None:
    """Whole amounts with affine uses can only use multiples of their weights' divisor. None if that misses `==`."""
    thrift, users = landscape.reliefs[1], slice(landscape.users)
    (lower, upper), weights = (
        landscape.bounds[:, users],
        -thrift.slope[users] - thrift.slope[landscape.users + landscape.codes],
    )
    if thrift.shapes or not landscape.whole[users][lower < upper].all() or landscape.capacity == math.inf:
        return landscape
    if not (grain := grain_of(weights[lower < upper])):
        return landscape
    fixed = float(np.where(lower < upper, 0.0, weights * lower).sum() - thrift.intercept.sum())
    steps, size = (landscape.capacity - fixed) / grain, abs(landscape.capacity) + abs(fixed)
    if abs(steps - round(steps)) * grain <= FIT * size:
        return landscape
    return None if landscape.equal else landscape.changed(capacity=fixed + grain * math.floor(steps))


def _search(landscape: Landscape | None, problem: CanonicalProblem, request: Request) -> Finding:
    if landscape is None or landscape.capacity == -math.inf:
        return Finding(None, -math.inf, 0.0, 0, 0, False)
    _refuse_roofless(landscape, problem, first := landscape.first_arcs(), True)
    _refuse_roofless(landscape, problem, root := root_of(landscape, first), False)
    return Tree(landscape, root, request.tol, request.deadline).run(request.watch)


def _refuse_roofless(landscape: Landscape, problem: CanonicalProblem, arcs: Array, endless: bool) -> None:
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
    if (landscape.reliefs[0].curved_values(np.full(2, row), at) == np.inf).any():
        raise UnboundedError(f"No allocation is best: {name} is infinite near y = {amount(at[0])} in row {row}.", [row])
    raise ConvergenceError(
        f"BB finds no bound on the functions near {amount(at[0])} in row {row}. Narrow its bounds, or respell them."
    )


def _at_limit(landscape: Landscape, problem: CanonicalProblem, request: Request) -> Landscape:
    """Nothing fits. Returns the problem at the limit of its range, if it misses that by no more than is allowed."""
    form, capacity, limits = problem.data.form, landscape.capacity, []
    for side in (1.0, -1.0) if landscape.equal else (1.0,):
        found = _search(landscape.seeking_use(side), problem, request._replace(watch=None))
        if found.best is None:
            raise InfeasibleError("No allocation meets the classes' bounds, whatever the capacity. Widen them.")
        extreme = landscape.appraise(found.best.y[None])
        limits.append(endless(float(extreme.uses.sum())))
        if 0.0 < side * (limits[-1] - capacity) <= FEASIBLE * extreme.size[0] < math.inf:
            return landscape.changed(capacity=limits[-1])
    least, most = (*limits, math.inf)[:2]
    reach, stated = (least, most) if form.use_sign > 0 else (-most, 0.0 - least), amount(problem.data.capacity)
    if least <= capacity <= most:
        fault = "but no allocation with allowed amounts uses exactly that. Change it a little, or use '<=' or '>='"
    else:
        fault = (
            f"but the bounds allow only those from {amount(reach[0])} to {amount(reach[1])}. Change it, or widen them"
        )
    raise InfeasibleError(f"The capacity is {stated}, {fault}.", reach, names=form.names)
