"""A whole small solve in machine code: the checks, a method's own search, and the certificate.

The classes here stand where `Backend`, `Function` and `LocalUsers` do in any other solve. Whatever needs more
than a pass, such as a new proof or a closer look at the answer, ends the call, and the engine takes over.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from symalloc.backends.links import Sheet, call_audit, call_estimate, call_joints, call_points, call_reply, call_survey
from symalloc.backends.machine import kernel
from symalloc.backends.primitives import as_it_is
from symalloc.backends.sorting import bucket_sort, class_starts
from symalloc.canonical.class_ranges import narrow_bounds
from symalloc.canonical.problem import Instance
from symalloc.certificate.users import AUDIT, Held, typical_amount
from symalloc.certificate.verdict import Statement, certify_by_tangents, terms_of
from symalloc.methods.bs import by_estimates, marginal_guess
from symalloc.methods.limits import has_slack
from symalloc.methods.recovery import Settlement
from symalloc.methods.sdm import by_stairs
from symalloc.methods.sq import by_segments
from symalloc.passes.blending import BLEND, blend_rows, measure_blend
from symalloc.passes.costs import Classes
from symalloc.passes.points import POINT
from symalloc.passes.replies import DEMAND, SURVEY, Question
from symalloc.passes.usage import USAGE, Operands
from symalloc.passes.users import Lines
from symalloc.runtime.lanes import Array, Formula, Lane, lanes, larger, put, rows_of, smaller, take, tally, where
from symalloc.runtime.state import State
from symalloc.runtime.tolerances import FAR, HUGE, ROUNDING

# The rows of `wiring`. Each has a link, and the addresses of the places of a block's ends and of its columns.
WIRES = [f"eta_{kind}" for kind in ("survey", "reply", "search", "estimate", "audit")]
WIRES += ["mu_points", "phi_points", "eta_joints", "mu_joints", "phi_joints"]
_SURVEY, _REPLY, _SEARCH, _ESTIMATE, _AUDIT, _MU, _PHI, _JOINTS, _TRAITS = *range(8), len(WIRES)
# A last row says whether the sense is "==", and whether mu and phi are quadratic.
# The store starts with these for each class and each user. It ends in the capacity, tol and the first price.
OF_CLASSES, OF_USERS = ("x", "prices", "floor", "ceiling", "lower", "upper"), ("y", "lower", "upper")
Wire = tuple[tuple[int, int], Lane, Lane]  # a link, and the Sheets that stand for a block's ends and columns


def _link(wiring: Array, row: int) -> tuple[int, int]:
    return wiring[row, 0], wiring[row, 1]


def _wire(wiring: Array, row: int, store: Array) -> Wire:
    address: Lane = np.int64(store.ctypes.data)
    return _link(wiring, row), Sheet(address, wiring[row, 2]), Sheet(address, wiring[row, 3])


class Machine(State):
    irregular: bool
    kernel: Formula

    def over_rows(self, function: Formula, count: int, *arguments: object) -> Lane:
        return function(0, count, *arguments)

    def each_run(self, function: Formula, cuts: Array, *arguments: object) -> None:
        function(0, len(cuts) - 1, cuts, *arguments)

    def order_in_classes(self, keys: Array, owners: Array, classes: int) -> tuple[Array, Array]:
        order, cuts = np.empty(len(keys), np.int64), class_starts(owners, classes)
        bucket_sort(0, classes, cuts, keys, owners, order)  # no class here is large enough to make it give up
        return order, cuts


class LinkedFunction(State):
    backend: Machine
    wire: Wire
    quadratic: bool
    absent: bool

    def at(self, x: Array) -> Array:
        return self._points(x, False)

    def measured_at(self, x: Array) -> Array:
        return self._points(x, True)

    def _points(self, x: Array, measured: bool) -> Array:
        (link, ends, columns), points = self.wire, np.empty(len(x), POINT)
        if call_points(link, (0, len(x), points, x, ends, columns, measured)):
            self.backend.irregular = True
        return points


class LinkedUsers(State):
    """Users of one shape, with one run for each class."""

    wiring: Array
    cuts: Array
    bounds: tuple[Array, Array]
    rows: Operands
    survey: Array
    amounts: Array
    kept: Array
    has_steps: bool
    passes: Array  # one count, which `estimating` shares
    rough: bool

    @property
    def members(self) -> int:
        return len(self.amounts)

    @property
    def has_estimates(self) -> bool:
        return self.wiring[_ESTIMATE, 0] != 0 and not self.has_steps

    def estimating(self) -> LinkedUsers:
        y = self.amounts
        return LinkedUsers(self.wiring, self.cuts, self.bounds, self.rows, self.survey, y, y, False, self.passes, True)

    def demand(self, prices: Array, locate: bool, lean: float) -> Array:
        wiring, count, sums = self.wiring, len(prices), np.empty(len(prices), DEMAND)
        self.passes[0] += 1
        if self.rough:
            call_estimate(_link(wiring, _ESTIMATE), (0, count, self.cuts, sums, prices, self.rows))
            return sums
        question = Question(prices, lean * ROUNDING, locate and self.has_steps, False)
        arguments = 0, count, self.cuts, (sums, np.empty(0, USAGE)), question, self.rows, self.amounts
        if call_reply(_link(wiring, _REPLY), arguments):
            call_reply(_link(wiring, _SEARCH), arguments)  # the settled rows need one step from where they are
        return sums

    def keep(self) -> None:
        self.kept = self.amounts.copy()

    def measure_blend(self, shares: Array) -> Array:
        sums = np.empty(len(shares), BLEND)
        self.passes[0] += 1
        measure_blend(0, len(shares), self.cuts, sums, shares, (self.kept, self.amounts))
        return sums

    def blend(self, shares: Array, extras: Array) -> None:
        self.passes[0] += 1
        blend_rows(0, len(shares), self.cuts, shares, extras, self.kept, self.amounts)

    def lines(self, chosen: None) -> Lines:
        owners = np.empty(self.members, np.int64)
        self.passes[0] += 1
        for run in range(len(self.survey)):
            for j in rows_of(self.cuts, run):
                owners[j] = run
        return Lines(owners, self.bounds[0], self.bounds[1], self.rows.tops, self.rows.bottoms)


def _are_within(store: Array, limits: Array) -> bool:
    """Each row of `limits` has a stretch of the store, and the range in which all is proved for it."""
    strays = 0.0
    for k in range(len(limits)):
        values, low, high = store[int(limits[k, 0]) : int(limits[k, 1])], limits[k, 2], limits[k, 3]
        for j in lanes(0, len(values)):
            (value,) = take((values,), j)
            strays = tally(strays, where((value >= low) & (value <= high), 0.0, 1.0))
    return strays == 0


def _are_bounds(lower: Array, upper: Array) -> bool:
    """It also puts FAR in place of infinity."""
    crossed = 0.0
    for j in lanes(0, len(lower)):
        low, high = take((lower, upper), j)
        crossed = tally(crossed, where((low <= high) & (low < FAR) & (high > -FAR), 0.0, 1.0))
        put(lower, j, larger(low, -FAR))
        put(upper, j, smaller(high, FAR))
    return crossed == 0


def _are_joined(wire: Wire, count: int, sign: float) -> bool:
    link, ends, columns = wire
    return link[0] == 0 or not call_joints(link, (0, count, ends, columns, sign, np.empty(count, np.bool_)))


def _assembled(store: Array, wiring: Array, cuts: Array, limits: Array, capacity: float) -> Any:
    """The Instance, whose back end is `irregular` if a check fails."""
    m, n = len(cuts) - 1, cuts[-1]
    floor, ceiling, own = store[2 * m : 3 * m], store[3 * m : 4 * m], (store[4 * m : 5 * m], store[5 * m : 6 * m])
    y, bounds = store[6 * m : 6 * m + n], (store[6 * m + n : 6 * m + 2 * n], store[6 * m + 2 * n : 6 * m + 3 * n])
    link, ends, columns = _wire(wiring, _SURVEY, store)
    rows, survey = Operands(ends, columns, np.empty(n), np.empty(n)), np.empty(m, SURVEY)
    sound = _are_bounds(bounds[0], bounds[1]) & _are_bounds(own[0], own[1])
    sound &= not call_survey(link, (0, m, cuts, survey, rows))
    sound &= narrow_bounds(survey, own, floor, ceiling)[2] == 0.0 and _are_within(store, limits)
    for k in range(3):
        sound = sound and _are_joined(_wire(wiring, _JOINTS + k, store), m if k else n, -1.0 if k else 1.0)
    steps = 0.0
    for i in range(m):
        steps += survey[i]["steps"]
    backend = Machine(not sound, as_it_is)
    users = LinkedUsers(wiring, cuts, bounds, rows, survey, y, y, steps > 0.0, np.full(1, 1), False)
    mu = LinkedFunction(backend, _wire(wiring, _MU, store), wiring[_TRAITS, 1] != 0, False)
    phi = LinkedFunction(backend, _wire(wiring, _PHI, store), wiring[_TRAITS, 2] != 0, False)
    return Instance(users, Classes(mu, phi, floor, ceiling), capacity, wiring[_TRAITS, 0] != 0, backend)  # type: ignore[arg-type]


def _certified(instance: Any, found: Settlement, wire: Wire, store: Array, tol: float) -> Any:
    users, count, (link, ends, columns) = instance.users, len(found.prices), wire
    audit, terms, y = np.empty(count, AUDIT), terms_of(found.prices, found.price, tol), users.amounts
    held = Held(ends, columns, y, typical_amount(y))
    deferred = call_audit(link, (0, count, users.cuts, audit, terms, held, np.empty(len(y), np.bool_)))
    statement = Statement(instance.classes, len(y), instance.capacity, instance.equal)
    certificate, passed = certify_by_tangents(statement, audit, terms, tol)
    if deferred or not passed or instance.backend.irregular or not certificate.largest < HUGE:
        return None
    for i in range(count):
        store[i], store[count + i] = certificate.x[i], found.prices[i]
    return certificate[1:-3], found.price, found.iterations, users.passes[0] + 1


def _solve(method: Formula, store: Array, wiring: Array, cuts: Array, limits: Array) -> Any:
    """The certificate's figures, the capacity price, the iterations and the passes; or None."""
    capacity, tol, price = store[-3], store[-2], store[-1]
    instance = _assembled(store, wiring, cuts, limits, capacity)
    if instance.backend.irregular or not has_slack(instance):
        return None
    found = method(instance, price, store[len(cuts) - 1 : 2 * len(cuts) - 2])
    return _certified(instance, found, _wire(wiring, _AUDIT, store), store, tol)


def _sdm(instance: Instance, price: float, prices: Array) -> Settlement:
    return by_stairs(instance, price)


def _sq(instance: Instance, price: float, prices: Array) -> Settlement:
    return by_segments(instance, price)


def _bs(instance: Instance, price: float, prices: Array) -> Settlement:
    """`prices` are those of a start, or NaN."""
    return by_estimates(instance, price, prices if prices[0] == prices[0] else marginal_guess(instance, price))


def solve_by_sdm(store: Array, wiring: Array, cuts: Array, limits: Array) -> Any:
    return _solve(_sdm, store, wiring, cuts, limits)


def solve_by_sq(store: Array, wiring: Array, cuts: Array, limits: Array) -> Any:
    return _solve(_sq, store, wiring, cuts, limits)


def solve_by_bs(store: Array, wiring: Array, cuts: Array, limits: Array) -> Any:
    return _solve(_bs, store, wiring, cuts, limits)


ONE_CALL = {"SDM": kernel(solve_by_sdm), "SQ": kernel(solve_by_sq), "BS": kernel(solve_by_bs)}
