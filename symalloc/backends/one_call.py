"""A whole small solve in one call of machine code: the checks of the data, the method, and the certificate.

A small solve spends most of its time in Python, between passes. So Numba compiles the methods' own functions, once
for all models. The classes here stand where `Backend`, `Function` and `LocalUsers` do in any other solve, and call a
model's passes by their addresses (links.py). Whatever needs more than a pass, such as a new proof or a closer look
at the answer, makes the call return None, and the engine then solves the problem.

plans.py prepares the four arrays that a call takes:

    store     all the numbers, both the data and the answer, in one array of floats
    wiring    one row for each pass in WIRES, which says how to call it, and a last row of traits
    offsets   where each class's users start
    limits    rows of (start, stop, low, high): the claims are proved if store[start:stop] is within [low, high]
"""

from __future__ import annotations

import math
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
from symalloc.numeric.methods.bs import estimated_bs
from symalloc.numeric.methods.extreme_use import has_slack
from symalloc.numeric.methods.recovery import Recovery
from symalloc.numeric.methods.sdm import plain_sdm
from symalloc.numeric.methods.sq import plain_sq
from symalloc.numeric.methods.warm_starts import cold_class_prices
from symalloc.numeric.passes.best_responses import DEMAND, SUMMARY, PriceQuery
from symalloc.numeric.passes.combinations import COMBINATION, combine_rows, measure_combination
from symalloc.numeric.passes.functions import Classes
from symalloc.numeric.passes.points import POINT
from symalloc.numeric.passes.usage import USAGE, RowArrays
from symalloc.numeric.passes.users import AffineSlopes
from symalloc.runtime.lanes import Array, Formula, Lane, lane_sum, lanes, larger, put, rows_of, smaller, take, where
from symalloc.runtime.state import State
from symalloc.runtime.tolerances import FAR, HUGE, ROUNDING

# The rows of `wiring`, in order.
WIRES = [
    "eta_summary",
    "eta_respond",
    "eta_search",
    "eta_estimate",
    "eta_audit",
    "mu_points",
    "phi_points",
    "eta_breakpoints",
    "mu_breakpoints",
    "phi_breakpoints",
]
_SUMMARY, _RESPONSE, _SEARCH, _ESTIMATE, _AUDIT, _MU, _PHI, _ETA_BREAKPOINTS, _MU_BREAKPOINTS, _PHI_BREAKPOINTS = range(
    len(WIRES)
)
_TRAITS = len(WIRES)
# The columns of a pass's row. The first two are its link: the addresses of a relay and of the pass, or zeros if the
# model has no such pass. The others are the addresses of the tables that place its ends and its columns in the store.
_RELAY, _PASS, _ENDS, _COLUMNS = range(4)
# The columns of the row of traits.
_IS_EQUALITY, _IS_MU_QUADRATIC, _IS_PHI_QUADRATIC = range(3)
# The columns of `limits`.
_START, _STOP, _LOW, _HIGH = range(4)

# The store starts with these columns of the classes, and then these of the users.
OF_CLASSES = ("x", "prices", "x_min", "x_max", "lower", "upper")
OF_USERS = ("y", "lower", "upper")
_X, _CLASS_PRICES, _X_MIN, _X_MAX, _CLASS_LOWER, _CLASS_UPPER = range(len(OF_CLASSES))
_Y, _USER_LOWER, _USER_UPPER = range(len(OF_USERS))
_CLASS_COLUMNS = len(OF_CLASSES)
# It ends with these numbers.
_CAPACITY, _TOL, _FIRST_PRICE = range(-3, 0)

Wire = tuple[tuple[int, int], Lane, Lane]  # a link, and the Sheets that stand for a block's ends and columns


def _link(wiring: Array, row: int) -> tuple[int, int]:
    return wiring[row, _RELAY], wiring[row, _PASS]


def _has_pass(wiring: Array, row: int) -> bool:
    return wiring[row, _RELAY] != 0


def _wire(wiring: Array, row: int, store: Array) -> Wire:
    """Return what it takes to call one pass on the data in the store."""
    address: Lane = np.int64(store.ctypes.data)
    return _link(wiring, row), Sheet(address, wiring[row, _ENDS]), Sheet(address, wiring[row, _COLUMNS])


def _nth_column(cells: Array, position: int, length: int) -> Array:
    """Return a view of one of several equally long columns that lie end to end."""
    return cells[position * length : (position + 1) * length]


class Machine(State):
    """The back end inside machine code. It runs each kernel as it is, on one thread."""

    needs_engine: bool  # whether a check has failed, or a pass has met something that it cannot settle
    kernel: Formula

    def over_rows(self, function: Formula, count: int, *arguments: object) -> Lane:
        return function(0, count, *arguments)

    def each_segment(self, function: Formula, offsets: Array, *arguments: object) -> None:
        function(0, len(offsets) - 1, offsets, *arguments)

    def order_in_classes(self, keys: Array, owners: Array, classes: int) -> tuple[Array, Array]:
        """Return the order that sorts by class and then by key, and where each class starts in it."""
        order = np.empty(len(keys), np.int64)
        offsets = class_starts(owners, classes)
        bucket_sort(0, classes, offsets, keys, owners, order)  # no class here is large enough to make it give up
        return order, offsets


class LinkedFunction(State):
    """The classes' mu or phi, with the methods of a `Function`."""

    backend: Machine
    wire: Wire
    quadratic: bool
    absent: bool

    def at(self, x: Array) -> Array:
        return self._points(x, False)

    def measured_at(self, x: Array) -> Array:
        return self._points(x, True)

    def _points(self, x: Array, measured: bool) -> Array:
        """Return one POINT for each class, with its rounding errors if it is `measured`."""
        link, ends, columns = self.wire
        points = np.empty(len(x), POINT)
        if call_points(link, (0, len(x), points, x, ends, columns, measured)):
            self.backend.needs_engine = True
        return points


class LinkedUsers(State):
    """Users of one shape, with one segment for each class. The protocol `Users` describes the methods."""

    wiring: Array
    offsets: Array
    bounds: tuple[Array, Array]
    rows: RowArrays
    summary: Array
    amounts: Array
    kept: Array  # the amounts at which a convex combination starts
    has_steps: bool
    passes: Array  # one count, in an array so that `estimating` can share it
    is_estimating: bool

    @property
    def members(self) -> int:
        return len(self.amounts)

    @property
    def has_estimates(self) -> bool:
        return _has_pass(self.wiring, _ESTIMATE) and not self.has_steps

    def estimating(self) -> LinkedUsers:
        """Return the same users, with a demand by their closed forms alone."""
        y = self.amounts
        return LinkedUsers(
            self.wiring, self.offsets, self.bounds, self.rows, self.summary, y, y, False, self.passes, True
        )

    def _count_pass(self) -> None:
        self.passes[0] += 1

    def demand(self, prices: Array, locate: bool, tie_shift: float) -> Array:
        """Return one DEMAND for each class. Unless it is an estimate, the best responses stay in `amounts`."""
        self._count_pass()
        count = len(prices)
        sums = np.empty(count, DEMAND)
        if self.is_estimating:
            call_estimate(_link(self.wiring, _ESTIMATE), (0, count, self.offsets, sums, prices, self.rows))
            return sums
        query = PriceQuery(prices, tie_shift * ROUNDING, locate and self.has_steps, False)
        arguments = 0, count, self.offsets, (sums, np.empty(0, USAGE)), query, self.rows, self.amounts
        if call_response(_link(self.wiring, _RESPONSE), arguments):
            # Some row needs a search. All are searched, since a row that is settled needs only one step.
            call_response(_link(self.wiring, _SEARCH), arguments)
        return sums

    def keep(self) -> None:
        self.kept = self.amounts.copy()

    def measure_combination(self, shares: Array) -> Array:
        """Return one COMBINATION for each class, at these shares of the way from `kept` to `amounts`."""
        self._count_pass()
        sums = np.empty(len(shares), COMBINATION)
        measure_combination(0, len(shares), self.offsets, sums, shares, (self.kept, self.amounts))
        return sums

    def combine(self, shares: Array, extras: Array) -> None:
        self._count_pass()
        combine_rows(0, len(shares), self.offsets, shares, extras, self.kept, self.amounts)

    def lines(self, chosen: None) -> AffineSlopes:
        """Return every user's class, its bounds, and its marginal fees at those."""
        self._count_pass()
        owners = np.empty(self.members, np.int64)
        for segment in range(len(self.summary)):
            for j in rows_of(self.offsets, segment):
                owners[j] = segment
        lower, upper = self.bounds
        return AffineSlopes(owners, lower, upper, self.rows.slopes_at_lower, self.rows.slopes_at_upper)


def _is_proved(store: Array, limits: Array) -> bool:
    """Return whether all the data lies within the ranges on which the claims were proved."""
    strays = 0.0
    for k in range(len(limits)):
        values = store[int(limits[k, _START]) : int(limits[k, _STOP])]
        low = limits[k, _LOW]
        high = limits[k, _HIGH]
        for j in lanes(0, len(values)):
            (value,) = take((values,), j)
            strays = lane_sum(strays, where((value >= low) & (value <= high), 0.0, 1.0))
    return strays == 0


def _prepare_bounds(lower: Array, upper: Array) -> bool:
    """Put FAR in place of infinity, and return whether every pair of bounds has a finite amount between them."""
    empty = 0.0
    for j in lanes(0, len(lower)):
        low, high = take((lower, upper), j)
        empty = lane_sum(empty, where((low <= high) & (low < FAR) & (high > -FAR), 0.0, 1.0))
        put(lower, j, larger(low, -FAR))
        put(upper, j, smaller(high, FAR))
    return empty == 0


def _pieces_join(wiring: Array, row: int, store: Array, count: int, sign: float) -> bool:
    """Return whether a function passes the check of its breakpoints. `sign` is 1 if it is concave, and -1 if convex."""
    if not _has_pass(wiring, row):
        return True
    link, ends, columns = _wire(wiring, row, store)
    return not call_breakpoints(link, (0, count, ends, columns, sign, np.empty(count, np.bool_)))


def _checked_instance(store: Array, wiring: Array, offsets: Array, limits: Array) -> Any:
    """Check the data, and return its `Instance`. If a check fails, the instance's back end `needs_engine`."""
    class_count = len(offsets) - 1
    user_count = offsets[-1]
    x_min = _nth_column(store, _X_MIN, class_count)
    x_max = _nth_column(store, _X_MAX, class_count)
    class_lower = _nth_column(store, _CLASS_LOWER, class_count)
    class_upper = _nth_column(store, _CLASS_UPPER, class_count)
    user_cells = store[_CLASS_COLUMNS * class_count :]
    y = _nth_column(user_cells, _Y, user_count)
    lower = _nth_column(user_cells, _USER_LOWER, user_count)
    upper = _nth_column(user_cells, _USER_UPPER, user_count)

    link, ends, columns = _wire(wiring, _SUMMARY, store)
    rows = RowArrays(ends, columns, np.empty(user_count), np.empty(user_count))
    summary = np.empty(class_count, SUMMARY)
    is_sound = _prepare_bounds(lower, upper) & _prepare_bounds(class_lower, class_upper)
    is_sound &= not call_summary(link, (0, class_count, offsets, summary, rows))
    _, _, conflicts = narrow_bounds(summary, (class_lower, class_upper), x_min, x_max)
    is_sound &= conflicts == 0.0 and _is_proved(store, limits)
    is_sound = is_sound and _pieces_join(wiring, _ETA_BREAKPOINTS, store, user_count, 1.0)
    is_sound = is_sound and _pieces_join(wiring, _MU_BREAKPOINTS, store, class_count, -1.0)
    is_sound = is_sound and _pieces_join(wiring, _PHI_BREAKPOINTS, store, class_count, -1.0)

    steps = 0.0
    for i in range(class_count):
        steps += summary[i]["steps"]
    passes = np.full(1, 1)  # the summary was the first
    users = LinkedUsers(wiring, offsets, (lower, upper), rows, summary, y, y, steps > 0.0, passes, False)
    backend = Machine(not is_sound, as_it_is)
    mu = LinkedFunction(backend, _wire(wiring, _MU, store), wiring[_TRAITS, _IS_MU_QUADRATIC] != 0, False)
    phi = LinkedFunction(backend, _wire(wiring, _PHI, store), wiring[_TRAITS, _IS_PHI_QUADRATIC] != 0, False)
    is_equality = wiring[_TRAITS, _IS_EQUALITY] != 0
    return Instance(users, Classes(mu, phi, x_min, x_max), store[_CAPACITY], is_equality, backend)  # type: ignore[arg-type]


def _certified(instance: Any, found: Recovery, wire: Wire, store: Array, tol: float) -> Any:
    """Certify a solution by tangents alone, and put its totals and class prices in the store. Return as `_solve`."""
    link, ends, columns = wire
    users = instance.users
    y = users.amounts
    count = len(found.class_prices)
    audit = np.empty(count, AUDIT)
    prices = audit_prices_of(found.class_prices, found.capacity_price, tol)
    allocated = AllocatedRows(ends, columns, y, typical_amount(y))
    deferred = call_audit(link, (0, count, users.offsets, audit, prices, allocated, np.empty(len(y), np.bool_)))
    statement = ProblemSummary(instance.classes, len(y), instance.capacity, instance.is_equality)
    certificate, passed = certify_by_tangents(statement, audit, prices, tol)
    if deferred or not passed or instance.backend.needs_engine or not certificate.largest < HUGE:
        return None
    for i in range(count):
        store[_X * count + i] = certificate.x[i]
        store[_CLASS_PRICES * count + i] = found.class_prices[i]
    figures = certificate[1:-3]  # all but the totals, which come first, and the three lists of faults, which are empty
    passes = users.passes[0] + 1  # the audit was the last
    return figures, found.capacity_price, found.iterations, passes


def _solve(method: Formula, store: Array, wiring: Array, offsets: Array, limits: Array) -> Any:
    """Return the certificate's figures, the capacity price, the iterations and the passes; or None for the engine."""
    instance = _checked_instance(store, wiring, offsets, limits)
    if instance.backend.needs_engine or not has_slack(instance):
        return None
    found = method(instance, store[_FIRST_PRICE], _nth_column(store, _CLASS_PRICES, len(offsets) - 1))
    return _certified(instance, found, _wire(wiring, _AUDIT, store), store, store[_TOL])


def _sdm(instance: Instance, capacity_price: float, class_prices: Array) -> Recovery:
    return plain_sdm(instance, capacity_price)


def _sq(instance: Instance, capacity_price: float, class_prices: Array) -> Recovery:
    return plain_sq(instance, capacity_price)


def _bs(instance: Instance, capacity_price: float, class_prices: Array) -> Recovery:
    """Run BS from the class prices of a warm start. They are NaN if there is none."""
    guess = cold_class_prices(instance, capacity_price) if math.isnan(class_prices[0]) else class_prices
    return estimated_bs(instance, capacity_price, guess)


# Each method has an entry of its own, so that only the one in use is compiled and cached.
def solve_by_sdm(store: Array, wiring: Array, offsets: Array, limits: Array) -> Any:
    return _solve(_sdm, store, wiring, offsets, limits)


def solve_by_sq(store: Array, wiring: Array, offsets: Array, limits: Array) -> Any:
    return _solve(_sq, store, wiring, offsets, limits)


def solve_by_bs(store: Array, wiring: Array, offsets: Array, limits: Array) -> Any:
    return _solve(_bs, store, wiring, offsets, limits)


ONE_CALL = {"SDM": kernel(solve_by_sdm), "SQ": kernel(solve_by_sq), "BS": kernel(solve_by_bs)}
