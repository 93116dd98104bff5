"""One solve by BB: check the data, lay out the landscape, run the tree, and say why if nothing fits."""

from __future__ import annotations

import math

import numpy as np

from symalloc.certificate.arcs import ARCHES, HIGH, LOW, ROW
from symalloc.certificate.crossings import doubts_at
from symalloc.certificate.landscape import Landscape
from symalloc.certificate.relief import Relief
from symalloc.checks.poles import check_fixed_rows
from symalloc.data.dataset import Dataset
from symalloc.data.rows import amount, user_rows
from symalloc.data.schema import SIDES
from symalloc.engine.assembly import Assembly, Checker
from symalloc.engine.core import Engine, Request, Result, TreeFacts
from symalloc.engine.diagnoses import unbounded
from symalloc.engine.implied import with_implied_bounds
from symalloc.engine.witnesses import Witness, witnesses_of
from symalloc.errors import ConvergenceError, InfeasibleError, InputError, UnboundedError
from symalloc.methods.bb import Finding, Tree, is_roofless, root_of
from symalloc.methods.branching.partial_sums import grain_of
from symalloc.methods.limits import endless
from symalloc.methods.market import Instance
from symalloc.passes.backend import Backend
from symalloc.passes.blocks import Block
from symalloc.passes.kinks import interior
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FAR, FEASIBLE, FIT, HUGE, ROUGH


class TreeEngine(Engine):
    def solve(self, data: Dataset, request: Request, remote: object = None) -> Result:
        with np.errstate(all="ignore"):
            assembly = self.assembly(bounded_data(self.assembly(data)))
            landscape, instance = landscape_of(assembly)
            found = _search(_on_grain(landscape), assembly, request)
            if found.best is None and found.ceiling == -math.inf:
                landscape = _at_limit(landscape, assembly, request)
                found = _search(landscape, assembly, request)
            if found.best is None:
                why = (
                    "in time. Raise time_limit" if found.late else "that float64 can confirm. Rewrite terms that cancel"
                )
                raise ConvergenceError(f"BB found no allocation that fits {why}.")
            y, price, prices = found.best
            if (endless := np.flatnonzero(np.abs(y) >= HUGE)).size:
                raise unbounded(endless.tolist())
            certificate, witnesses = landscape.judge(y, found.ceiling, found.price, request.tol), []
            for block in assembly.blocks["eta"]:
                assembly.doubts += doubts_at(block, y if block.rows.positions is None else y[block.rows.positions])
            if request.witnessed:
                witnesses = _witnesses(landscape, assembly, np.append(y, certificate.x))
        facts, doubt = TreeFacts(found.nodes, found.late), next(iter(assembly.doubts), None)
        return Result(
            y, prices, price, certificate, doubt, found.nodes, found.passes, instance.users.survey, witnesses, (), facts
        )


def bounded_data(assembly: Assembly) -> Dataset:
    """With the bounds that the capacity and the classes imply, where some user has none, or a very wide one."""
    data = assembly.data
    widest = max(-data.bound("users", "lower").low, data.bound("users", "upper").high)
    if widest < min(HUGE, max(abs(data.capacity), 1.0) / ROUGH):
        return data
    for group in data.layout.groups["eta"]:
        check_fixed_rows(assembly.program.eta[group.shape], assembly.backend.functions, user_rows(data, group))
    instance = assembly.instance(assembly.outline())
    if data.form.priced:
        blocks = assembly.of_users("phi")
        assembly.phi_is_proved &= all(_is_convex(block) for block in blocks if block.curve.title.any_shape)
    if (narrower := with_implied_bounds(assembly, instance)) is None:
        return data
    lower, upper = (narrower.bound("users", side).values for side in SIDES)
    return data.with_bounds("users", *np.where(data.is_whole, [np.ceil(lower), np.floor(upper)], [lower, upper]))


def _is_convex(block: Block) -> bool:
    """For a use that may have any shape."""
    curve, proofs = block.curve, [own.curvature for own in block.curve.terrain]
    claims = tuple(() if proof is None else (proof,) for proof in proofs)
    strict = curve._replace(title=curve.title._replace(any_shape=False), claims=claims)
    checked = Block(strict, block.functions, block.rows)
    return not Checker(lenient=True).check([checked], Backend(block.functions))


def landscape_of(assembly: Assembly) -> tuple[Landscape, Instance]:
    data, count = assembly.data, assembly.data.count
    fees, uses = assembly.of_users("eta"), assembly.of_users("phi") if data.form.priced else []
    instance = assembly.instance(assembly.outline())
    mu, phi, floor, ceiling = instance.classes
    terms = [(block, 0, 1.0) for block in fees] + [(block, count, -1.0) for block in mu.blocks]
    thrifts = [(block, 0, -1.0) for block in uses] + [(block, count, -1.0) for block in phi.blocks]
    reliefs = Relief(terms, count + len(floor), assembly.backend), Relief(thrifts, count + len(floor), assembly.backend)
    codes, bounds = np.maximum(data.codes, 0), np.concatenate([assembly.user_bounds(), [floor, ceiling]], axis=1)
    whole = np.append(data.is_whole, np.bincount(codes, ~data.is_whole, len(floor)) == 0)
    landscape = Landscape(reliefs, codes, bounds.clip(-FAR, FAR), whole, instance.capacity, instance.equal)
    if len(barred := np.setdiff1d(np.arange(len(whole)), landscape.segments[:, ROW])):
        row = int(barred[0])
        who = f"user in row {row}" if row < count else f"class in row {row - count}"
        message = f"The {who} has no amount with a finite value within its bounds. Widen them."
        raise InfeasibleError(message, None, int(landscape.owners[row]))
    return landscape, instance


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


def _search(landscape: Landscape | None, assembly: Assembly, request: Request) -> Finding:
    if landscape is None or landscape.capacity == -math.inf:
        return Finding(None, -math.inf, 0.0, 0, 0, False)
    _refuse_roofless(landscape, assembly, first := landscape.first_arcs(), True)
    _refuse_roofless(landscape, assembly, root := root_of(landscape, first), False)
    return Tree(landscape, root, request.tol, request.deadline).run(request.watch)


def _refuse_roofless(landscape: Landscape, assembly: Assembly, arcs: Array, endless: bool) -> None:
    """First the `endless` arcs that are not concave; once the arcs are cut, those that have no roof."""
    name = assembly.data.usages["eta"].title.name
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


def _at_limit(landscape: Landscape, assembly: Assembly, request: Request) -> Landscape:
    """Nothing fits. Returns the problem at the limit of its range, if it misses that by no more than is allowed."""
    form, capacity, limits = assembly.data.form, landscape.capacity, []
    for side in (1.0, -1.0) if landscape.equal else (1.0,):
        found = _search(landscape.seeking_use(side), assembly, request._replace(watch=None))
        if found.best is None:
            raise InfeasibleError("No allocation meets the classes' bounds, whatever the capacity. Widen them.")
        extreme = landscape.appraise(found.best.y[None])
        limits.append(endless(float(extreme.uses.sum())))
        if 0.0 < side * (limits[-1] - capacity) <= FEASIBLE * extreme.size[0] < math.inf:
            return landscape.changed(capacity=limits[-1])
    least, most = (*limits, math.inf)[:2]
    reach, stated = (least, most) if form.use_sign > 0 else (-most, 0.0 - least), amount(assembly.data.capacity)
    if least <= capacity <= most:
        fault = "but no allocation with allowed amounts uses exactly that. Change it a little, or use '<=' or '>='"
    else:
        fault = (
            f"but the bounds allow only those from {amount(reach[0])} to {amount(reach[1])}. Change it, or widen them"
        )
    raise InfeasibleError(f"The capacity is {stated}, {fault}.", reach, names=form.names)


def _witnesses(landscape: Landscape, assembly: Assembly, amounts: Array) -> list[Witness]:
    """Each is taken inside the piece of its row's amount, as the functions may jump at its ends."""
    found = []
    for role, blocks in assembly.blocks.items():
        relief, at = landscape.reliefs[role == "phi"], amounts.copy()
        pieces = relief.piece_at(landscape.rows, at)[relief.shape_of >= 0]
        at[relief.shape_of >= 0] = interior(relief.piece_low[pieces], relief.piece_high[pieces])
        for block in blocks:
            own = at[: landscape.users] if block.curve.title.table == "users" else at[landscape.users :]
            found += witnesses_of(block, own if block.rows.positions is None else own[block.rows.positions])
    return found
