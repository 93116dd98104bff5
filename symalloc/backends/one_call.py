"""A whole small solve in machine code: the checks, a method's own search, and the certificate.

The classes here stand where `Backend`, `Function` and `LocalUsers` do in any other solve. Whatever needs more
than a pass, such as a new proof or a closer look at the answer, ends the call, and the engine takes over.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from symalloc.backends.links import Sheet, call_audit, call_joints, call_points, call_reply, call_survey
from symalloc.backends.machine import kernel
from symalloc.backends.primitives import as_it_is
from symalloc.backends.sorting import bucket_sort, class_starts
from symalloc.certificate.users import AUDIT, Held, typical_amount
from symalloc.certificate.verdict import Statement, certify_by_tangents, terms_of
from symalloc.engine.class_ranges import narrow_bounds
from symalloc.methods.bs import by_brackets, marginal_guess
from symalloc.methods.limits import has_slack
from symalloc.methods.market import Instance
from symalloc.methods.recovery import Settlement
from symalloc.methods.sdm import by_stairs
from symalloc.methods.sq import by_segments
from symalloc.passes.blending import BLEND, blend_rows, measure_blend
from symalloc.passes.costs import Classes
from symalloc.passes.points import POINT
from symalloc.passes.replies import DEMAND, SURVEY, Question
from symalloc.passes.usage import USAGE, Operands
from symalloc.passes.users import Lines
from symalloc.runtime.lanes import Array, Formula, larger, rows_of, smaller
from symalloc.runtime.state import State
from symalloc.runtime.tolerances import FAR, HUGE, ROUNDING

# The rows of `wiring`. Each has a link, and the addresses of the places of a block's ends and of its columns.
WIRES = "eta_survey eta_reply eta_search eta_audit mu_points phi_points eta_joints mu_joints phi_joints".split()
_SURVEY, _REPLY, _SEARCH, _AUDIT, _MU, _PHI, _JOINTS = range(7)
# The store starts with these for each class, and then with these for each user.
OF_CLASSES, OF_USERS = ("x", "prices", "floor", "ceiling", "lower", "upper"), ("y", "lower", "upper")
Wire = tuple[tuple[int, int], Sheet, Sheet]


def _wire(wiring: Array, row: int, store: Array) -> Wire:
    address = np.int64(store.ctypes.data)
    return (wiring[row, 0], wiring[row, 1]), Sheet(address, wiring[row, 2]), Sheet(address, wiring[row, 3])


class Machine(State):
    irregular: bool
    kernel: Formula

    def over_rows(self, function: Formula, count: int, *arguments: object) -> None:
        function(0, count, *arguments)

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

    wires: tuple[Wire, Wire]  # to reply, and to search
    cuts: Array
    bounds: tuple[Array, Array]
    rows: Any
    survey: Array
    amounts: Array
    kept: Array
    has_steps: bool
    passes: int

    def demand(self, prices: Array, locate: bool, lean: float) -> Array:
        sums, question = (
            np.empty(len(prices), DEMAND),
            Question(prices, lean * ROUNDING, locate and self.has_steps, False),
        )
        arguments = 0, len(prices), self.cuts, (sums, np.empty(0, USAGE)), question, self.rows, self.amounts
        if call_reply(self.wires[0][0], arguments):
            call_reply(self.wires[1][0], arguments)  # the settled rows need one step from where they are
        self.passes += 1
        return sums

    def keep(self) -> None:
        self.kept = self.amounts.copy()

    def measure_blend(self, shares: Array) -> Array:
        sums, self.passes = np.empty(len(shares), BLEND), self.passes + 1
        measure_blend(0, len(shares), self.cuts, sums, shares, (self.kept, self.amounts))
        return sums

    def blend(self, shares: Array, extras: Array) -> None:
        self.passes += 1
        blend_rows(0, len(shares), self.cuts, shares, extras, self.kept, self.amounts)

    def lines(self, chosen: None) -> Lines:
        owners, self.passes = np.empty(len(self.amounts), np.int64), self.passes + 1
        for run in range(len(self.survey)):
            for j in rows_of(self.cuts, run):
                owners[j] = run
        return Lines(owners, self.bounds[0], self.bounds[1], self.rows.tops, self.rows.bottoms)


def _are_within(store: Array, limits: Array) -> bool:
    """Each row of `limits` has a stretch of the store, and the range in which all is proved for it."""
    strays = 0
    for k in range(len(limits)):
        values, low, high = store[int(limits[k, 0]) : int(limits[k, 1])], limits[k, 2], limits[k, 3]
        for j in range(len(values)):
            strays += not (values[j] >= low) & (values[j] <= high)
    return strays == 0


def _are_bounds(lower: Array, upper: Array) -> bool:
    """It also puts FAR in place of infinity."""
    crossed = 0
    for j in range(len(lower)):
        crossed += not (lower[j] <= upper[j]) & (lower[j] < FAR) & (upper[j] > -FAR)
        lower[j], upper[j] = larger(lower[j], -FAR), smaller(upper[j], FAR)
    return crossed == 0


def _are_joined(wire: Wire, count: int, sign: float) -> bool:
    link, ends, columns = wire
    return link[0] == 0 or not call_joints(link, (0, count, ends, columns, sign, np.empty(count, np.bool_)))


def _assembled(store: Array, wiring: Array, cuts: Array, limits: Array, capacity: float, traits: Any) -> Any:
    """The Instance, whose back end is `irregular` if a check fails."""
    (equal, mu_quadratic, phi_quadratic), m, n = traits, len(cuts) - 1, cuts[-1]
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
    wires, backend = (_wire(wiring, _REPLY, store), _wire(wiring, _SEARCH, store)), Machine(not sound, as_it_is)
    users = LinkedUsers(wires, cuts, bounds, rows, survey, y, y, steps > 0.0, 1)
    mu = LinkedFunction(backend, _wire(wiring, _MU, store), mu_quadratic, False)
    phi = LinkedFunction(backend, _wire(wiring, _PHI, store), phi_quadratic, False)
    return Instance(users, Classes(mu, phi, floor, ceiling), capacity, equal, backend)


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
    return certificate[1:-2], found.price, found.iterations, users.passes + 1


def _solve(method: Formula, store: Array, wiring: Array, cuts: Array, limits: Array, numbers: Any, traits: Any) -> Any:
    """The certificate's figures, the capacity price, the iterations and the passes; or None."""
    capacity, tol, price = numbers
    instance = _assembled(store, wiring, cuts, limits, capacity, traits)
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
    return by_brackets(instance, price, prices if prices[0] == prices[0] else marginal_guess(instance, price))


def solve_by_sdm(*arguments: Any) -> Any:
    return _solve(_sdm, *arguments)


def solve_by_sq(*arguments: Any) -> Any:
    return _solve(_sq, *arguments)


def solve_by_bs(*arguments: Any) -> Any:
    return _solve(_bs, *arguments)


ONE_CALL = {"SDM": kernel(solve_by_sdm), "SQ": kernel(solve_by_sq), "BS": kernel(solve_by_bs)}
