"""A whole small solve in machine code: the checks, a method's own search, and the certificate.

The classes here stand where `Backend`, `Function` and `LocalUsers` do in any other solve. Whatever needs more
than a pass, such as a new proof or a closer look at the answer, ends the call, and the engine takes over.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from symalloc.backends.links import (
    Sheet,
    call_audit,
    call_breakpoints,
    call_estimate,
    call_points,
    call_response,
    call_summary,
)
from symalloc.backends.machine import kernel
from symalloc.backends.primitives import as_it_is
from symalloc.backends.sorting import bucket_sort, class_starts
from symalloc.numeric.canonical.class_ranges import narrow_bounds
from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.certificate.gap import ProblemSummary, audit_prices_of, certify_by_tangents
from symalloc.numeric.certificate.users import AUDIT, AllocatedRows, typical_amount
from symalloc.numeric.methods.bs import by_estimates, marginal_guess
from symalloc.numeric.methods.extreme_use import has_slack
from symalloc.numeric.methods.recovery import Recovery
from symalloc.numeric.methods.sdm import by_stairs
from symalloc.numeric.methods.sq import by_segments
from symalloc.numeric.passes.best_responses import DEMAND, SUMMARY, PriceQuery
from symalloc.numeric.passes.combinations import COMBINATION, combine_rows, measure_combination
from symalloc.numeric.passes.functions import Classes
from symalloc.numeric.passes.points import POINT
from symalloc.numeric.passes.usage import USAGE, RowArrays
from symalloc.numeric.passes.users import AffineSlopes
from symalloc.runtime.lanes import Array, Formula, Lane, lane_sum, lanes, larger, put, rows_of, smaller, take, where
from symalloc.runtime.state import State
from symalloc.runtime.tolerances import FAR, HUGE, ROUNDING

# The rows of `wiring`. Each has a link, and the addresses of the places of a block's ends and of its columns.
WIRES = [f"eta_{kind}" for kind in ("summary", "respond", "search", "estimate", "audit")]
WIRES += ["mu_points", "phi_points", "eta_breakpoints", "mu_breakpoints", "phi_breakpoints"]
_SUMMARY, _RESPONSE, _SEARCH, _ESTIMATE, _AUDIT, _MU, _PHI, _BREAKPOINTS, _TRAITS = *range(8), len(WIRES)
# A last row says whether the sense is "==", and whether mu and phi are quadratic.
# The store starts with these for each class and each user. It ends in the capacity, tol and the first price.
OF_CLASSES, OF_USERS = ("x", "prices", "x_min", "x_max", "lower", "upper"), ("y", "lower", "upper")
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

    def each_segment(self, function: Formula, offsets: Array, *arguments: object) -> None:
        function(0, len(offsets) - 1, offsets, *arguments)

    def order_in_classes(self, keys: Array, owners: Array, classes: int) -> tuple[Array, Array]:
        order, offsets = np.empty(len(keys), np.int64), class_starts(owners, classes)
        bucket_sort(0, classes, offsets, keys, owners, order)  # no class here is large enough to make it give up
        return order, offsets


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
    offsets: Array
    bounds: tuple[Array, Array]
    rows: RowArrays
    summary: Array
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
        return LinkedUsers(
            self.wiring, self.offsets, self.bounds, self.rows, self.summary, y, y, False, self.passes, True
        )

    def demand(self, prices: Array, locate: bool, tie_shift: float) -> Array:
        wiring, count, sums = self.wiring, len(prices), np.empty(len(prices), DEMAND)
        self.passes[0] += 1
        if self.rough:
            call_estimate(_link(wiring, _ESTIMATE), (0, count, self.offsets, sums, prices, self.rows))
            return sums
        query = PriceQuery(prices, tie_shift * ROUNDING, locate and self.has_steps, False)
        arguments = 0, count, self.offsets, (sums, np.empty(0, USAGE)), query, self.rows, self.amounts
        if call_response(_link(wiring, _RESPONSE), arguments):
            call_response(_link(wiring, _SEARCH), arguments)  # the settled rows need one step from where they are
        return sums

    def keep(self) -> None:
        self.kept = self.amounts.copy()

    def measure_combination(self, shares: Array) -> Array:
        sums = np.empty(len(shares), COMBINATION)
        self.passes[0] += 1
        measure_combination(0, len(shares), self.offsets, sums, shares, (self.kept, self.amounts))
        return sums

    def combine(self, shares: Array, extras: Array) -> None:
        self.passes[0] += 1
        combine_rows(0, len(shares), self.offsets, shares, extras, self.kept, self.amounts)

    def lines(self, chosen: None) -> AffineSlopes:
        owners = np.empty(self.members, np.int64)
        self.passes[0] += 1
        for segment in range(len(self.summary)):
            for j in rows_of(self.offsets, segment):
                owners[j] = segment
        return AffineSlopes(
            owners, self.bounds[0], self.bounds[1], self.rows.slopes_at_lower, self.rows.slopes_at_upper
        )


def _are_within(store: Array, limits: Array) -> bool:
    """Each row of `limits` has a stretch of the store, and the range in which all is proved for it."""
    strays = 0.0
    for k in range(len(limits)):
        values, low, high = store[int(limits[k, 0]) : int(limits[k, 1])], limits[k, 2], limits[k, 3]
        for j in lanes(0, len(values)):
            (value,) = take((values,), j)
            strays = lane_sum(strays, where((value >= low) & (value <= high), 0.0, 1.0))
    return strays == 0


def _are_bounds(lower: Array, upper: Array) -> bool:
    """It also puts FAR in place of infinity."""
    crossed = 0.0
    for j in lanes(0, len(lower)):
        low, high = take((lower, upper), j)
        crossed = lane_sum(crossed, where((low <= high) & (low < FAR) & (high > -FAR), 0.0, 1.0))
        put(lower, j, larger(low, -FAR))
        put(upper, j, smaller(high, FAR))
    return crossed == 0


def _are_joined(wire: Wire, count: int, sign: float) -> bool:
    link, ends, columns = wire
    return link[0] == 0 or not call_breakpoints(link, (0, count, ends, columns, sign, np.empty(count, np.bool_)))


def _assembled(store: Array, wiring: Array, offsets: Array, limits: Array, capacity: float) -> Any:
    """The Instance, whose back end is `irregular` if a check fails."""
    m, n = len(offsets) - 1, offsets[-1]
    x_min, x_max, own = store[2 * m : 3 * m], store[3 * m : 4 * m], (store[4 * m : 5 * m], store[5 * m : 6 * m])
    y, bounds = store[6 * m : 6 * m + n], (store[6 * m + n : 6 * m + 2 * n], store[6 * m + 2 * n : 6 * m + 3 * n])
    link, ends, columns = _wire(wiring, _SUMMARY, store)
    rows, summary = RowArrays(ends, columns, np.empty(n), np.empty(n)), np.empty(m, SUMMARY)
    sound = _are_bounds(bounds[0], bounds[1]) & _are_bounds(own[0], own[1])
    sound &= not call_summary(link, (0, m, offsets, summary, rows))
    sound &= narrow_bounds(summary, own, x_min, x_max)[2] == 0.0 and _are_within(store, limits)
    for k in range(3):
        sound = sound and _are_joined(_wire(wiring, _BREAKPOINTS + k, store), m if k else n, -1.0 if k else 1.0)
    steps = 0.0
    for i in range(m):
        steps += summary[i]["steps"]
    backend = Machine(not sound, as_it_is)
    users = LinkedUsers(wiring, offsets, bounds, rows, summary, y, y, steps > 0.0, np.full(1, 1), False)
    mu = LinkedFunction(backend, _wire(wiring, _MU, store), wiring[_TRAITS, 1] != 0, False)
    phi = LinkedFunction(backend, _wire(wiring, _PHI, store), wiring[_TRAITS, 2] != 0, False)
    return Instance(users, Classes(mu, phi, x_min, x_max), capacity, wiring[_TRAITS, 0] != 0, backend)  # type: ignore[arg-type]


def _certified(instance: Any, found: Recovery, wire: Wire, store: Array, tol: float) -> Any:
    users, count, (link, ends, columns) = instance.users, len(found.prices), wire
    audit, terms, y = np.empty(count, AUDIT), audit_prices_of(found.prices, found.price, tol), users.amounts
    held = AllocatedRows(ends, columns, y, typical_amount(y))
    deferred = call_audit(link, (0, count, users.offsets, audit, terms, held, np.empty(len(y), np.bool_)))
    statement = ProblemSummary(instance.classes, len(y), instance.capacity, instance.is_equality)
    certificate, passed = certify_by_tangents(statement, audit, terms, tol)
    if deferred or not passed or instance.backend.irregular or not certificate.largest < HUGE:
        return None
    for i in range(count):
        store[i], store[count + i] = certificate.x[i], found.prices[i]
    return certificate[1:-3], found.price, found.iterations, users.passes[0] + 1


def _solve(method: Formula, store: Array, wiring: Array, offsets: Array, limits: Array) -> Any:
    """The certificate's figures, the capacity price, the iterations and the passes; or None."""
    capacity, tol, price = store[-3], store[-2], store[-1]
    instance = _assembled(store, wiring, offsets, limits, capacity)
    if instance.backend.irregular or not has_slack(instance):
        return None
    found = method(instance, price, store[len(offsets) - 1 : 2 * len(offsets) - 2])
    return _certified(instance, found, _wire(wiring, _AUDIT, store), store, tol)


def _sdm(instance: Instance, price: float, prices: Array) -> Recovery:
    return by_stairs(instance, price)


def _sq(instance: Instance, price: float, prices: Array) -> Recovery:
    return by_segments(instance, price)


def _bs(instance: Instance, price: float, prices: Array) -> Recovery:
    """`prices` are those of a start, or NaN."""
    return by_estimates(instance, price, prices if prices[0] == prices[0] else marginal_guess(instance, price))


def solve_by_sdm(store: Array, wiring: Array, offsets: Array, limits: Array) -> Any:
    return _solve(_sdm, store, wiring, offsets, limits)


def solve_by_sq(store: Array, wiring: Array, offsets: Array, limits: Array) -> Any:
    return _solve(_sq, store, wiring, offsets, limits)


def solve_by_bs(store: Array, wiring: Array, offsets: Array, limits: Array) -> Any:
    return _solve(_bs, store, wiring, offsets, limits)


ONE_CALL = {"SDM": kernel(solve_by_sdm), "SQ": kernel(solve_by_sq), "BS": kernel(solve_by_bs)}
