"""The users' part of the objective and of the duality gap, summed by class.

A user's part of the gap is the most that eta(y) - class_price*y could gain at any other amount within its bounds.
One pass bounds that for every user by the tangent at its amount. The users for whom that bound is not negligible are
deferred, and get a tighter one from the slope at further points. `gains.py` has both bounds.

Where users use capacity themselves, the gain is that of their net function (see `passes/usage.py`).
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.gains import Tangent, excess_after_step, probed_gains, tangent_gain
from symalloc.numeric.passes.points import Ends
from symalloc.numeric.passes.usage import WEIGHT_COUNT
from symalloc.numeric.passes.user_groups import Allocation, UserGroup, by_class, fold
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import (
    Array,
    Columns,
    Formula,
    Lane,
    anyone,
    clip,
    if_formula,
    lane_max,
    lanes,
    larger,
    put,
    records,
    rows_of,
    segment_max,
    segment_sum,
    smaller,
    spread,
    take,
    where,
)
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import EPS, FIT, LARGEST, STEEP, TIE

SAMPLED_AMOUNTS = 256  # from which a block's typical amount is taken

# What the certificate knows of the users of a segment, or of a class.
AUDIT = records(
    "count",  # the count of users within their bounds. Only they are summed in the amounts, fees and uses.
    "x",  # the sum of the amounts
    "size",  # the magnitude summed in that
    "largest",  # the largest magnitude in a sample of the amounts
    "value",  # the sum of the fees
    "magnitude",  # the magnitude summed in that
    "value_error",  # a bound on the rounding errors of the fees
    "rounding",  # the part of the gap that the tangents prove negligible, or that lies between neighbouring floats
    "loss",  # the part of the gap that a better search could have gained
    "noise_gap",  # the part of the gap that errors in the slopes hide
    "used",  # the sum of the users' own uses
    "use_size",  # the magnitude summed in that
    "use_error",  # a bound on the rounding errors of the uses
    "curved_excess",  # the greatest `excess_after_step` among curved rows
    "affine_excess",  # the greatest among affine rows
)


class AuditPrices(NamedTuple):
    """The multipliers and the tolerances by which an allocation is judged."""

    prices: Array  # the class prices
    price: float  # the capacity price
    negligible: float  # the share of a row's value below which its tangent's bound is good enough
    accuracy: float  # the share of the largest amount within which the amounts should be determined


class AllocatedRows(NamedTuple):
    """A block's rows, with their amounts."""

    ends: Ends
    columns: Columns
    y: Array
    typical: float  # the size of a large amount, and no more than the largest


class _RowAudit(NamedTuple):
    """What the tangent shows of one user. The errors are in units of EPS, and the use is zero unless it has its own."""

    proved: Lane  # whether all its figures are finite, and its gain is negligible or a tie's
    gain: Lane  # the tangent's bound on its part of the gap
    slack: Lane  # its `excess_after_step`, for one unit of its own use if it has one
    curved: Lane  # zero where it is affine
    fee: Lane
    fee_error: Lane
    use: Lane
    use_slope: Lane
    use_error: Lane


def _only_side(around: None, slopes: Formula, y: Lane, price: Lane, ends: Ends, row: Lane) -> Lane:
    """Return what `_gaining_side` does, for a row with no pieces."""
    return ends.lower, ends.upper, row


def _gaining_side(around: Formula, slopes: Formula, y: Lane, price: Lane, ends: Ends, row: Lane) -> Lane:
    """Return the range over which a row's tangent must bound its gain, and the arguments of the tangent's formula.

    On a kink, the tangent is that of the side with more to gain. By concavity the other side then gains nothing, so
    the kink serves as a bound.
    """
    right_slope, _ = slopes(y, *around(y, True, ends, row).arguments)
    left_slope, _ = slopes(y, *around(y, False, ends, row).arguments)
    slope_sum = right_slope + left_slope
    piece = around(y, slope_sum > 2.0 * price, ends, row)
    both_known = ~np.isnan(slope_sum)  # a side whose slope is NaN is not ruled out
    lower = where(both_known & (piece.start == y), y, ends.lower)
    upper = where(both_known & (piece.end == y), y, ends.upper)
    return lower, upper, piece.arguments


def _audit_by_tangent(
    around: Formula | None,
    value: Formula,
    slopes: Formula,
    errors: Formula,
    usage: Formula | None,
    y: Lane,
    class_price: Lane,
    ends: Ends,
    columns: Lane,
    capacity_price: float,
    negligible: float,
    resolution: float,
) -> _RowAudit:
    """Return what the tangent at `y`, which is within its bounds, shows of one user.

    `resolution` is the distance within which the amount should be determined. `AuditPrices` is not passed whole,
    since Numba would count references to its array in each row, and the loop would no longer vectorise.
    """
    lower, upper, row = if_formula(around, _only_side, _gaining_side)(around, slopes, y, class_price, ends, columns)
    fee = value(y, *row)
    slope, curvature = slopes(y, *row)
    fee_error, slope_error, curved = errors(y, *row)
    amount = abs(y)
    room = where(slope > class_price, upper - y, y - lower)
    excess_error = EPS * slope_error + TIE * abs(class_price)
    tangent = Tangent(abs(slope - class_price), excess_error, room, abs(curvature), amount)
    slack = excess_after_step(tangent, EPS * slope_error, resolution)
    unit_payment = abs(class_price)
    use = use_slope = use_error = 0.0
    if usage is not None:
        # The formulas are those of the net function. The weights (1, 0) pick out the fee, and (0, 1) the negated use.
        unweighted = row[WEIGHT_COUNT:]
        use, use_slope = usage(y, *row)
        use_error, _, _ = errors(y, 0.0, 1.0, *unweighted)
        fee = value(y, 1.0, 0.0, *unweighted)
        fee_error, _, _ = errors(y, 1.0, 0.0, *unweighted)
        slack = smaller(slack / abs(use_slope), inf)
        unit_payment = unit_payment + charged(abs(capacity_price), abs(use_slope))
    gain, tied = tangent_gain(tangent, unit_payment)
    is_negligible = gain <= negligible * abs(fee) + FIT * (unit_payment * amount)
    proved = (tied | is_negligible) & (abs(fee) + fee_error + gain < inf)
    if usage is not None:
        proved = proved & (abs(use) + abs(use_slope) + use_error < inf)
    return _RowAudit(proved, gain, slack, curved, fee, fee_error, use, use_slope, use_error)


def audit_rows(
    around: Formula | None,
    value: Formula,
    slopes: Formula,
    errors: Formula,
    usage: Formula | None,
    first: int,
    last: int,
    offsets: Array,
    sums: Array,
    terms: AuditPrices,
    allocated: AllocatedRows,
    deferred: Array,
) -> bool:
    """Store each segment's AUDIT, of the rows whose tangents prove enough.

    Mark the other rows as `deferred`, and return whether there are any. Only their count and amounts are summed here.
    """
    resolution = terms.accuracy * allocated.typical
    any_deferred = False
    for segment in lanes(first, last):
        price = spread(terms.prices, offsets, segment)
        count = x = size = 0.0
        total_fee = magnitude = fee_error = 0.0
        used = use_size = use_error = 0.0
        rounding = deferred_count = 0.0
        curved_excess = affine_excess = -inf
        for j in rows_of(offsets, segment):
            ends = Ends(*take(allocated.ends, j))
            row = take(allocated.columns, j)
            (given,) = take((allocated.y,), j)
            y = clip(given, ends.lower, ends.upper)
            feasible = y == given
            user = _audit_by_tangent(
                around, value, slopes, errors, usage, y, price, ends, row, terms.price, terms.negligible, resolution
            )
            put(deferred, j, ~user.proved)
            deferred_count = segment_sum(deferred_count, where(user.proved, 0.0, 1.0), offsets)
            summed = user.proved & feasible
            amount = where(feasible, y, 0.0)
            fee = where(summed, user.fee, 0.0)
            count = segment_sum(count, where(feasible, 1.0, 0.0), offsets)
            x = segment_sum(x, amount, offsets)
            size = segment_sum(size, abs(amount), offsets)
            total_fee = segment_sum(total_fee, fee, offsets)
            magnitude = segment_sum(magnitude, abs(fee), offsets)
            fee_error = segment_sum(fee_error, where(summed, user.fee_error, 0.0), offsets)
            rounding = segment_sum(rounding, where(user.proved, user.gain, 0.0), offsets)
            free = user.proved & (ends.lower < ends.upper)
            curved_excess = segment_max(
                curved_excess, where(free & (user.curved != 0.0), user.slack, -LARGEST), offsets
            )
            affine_excess = segment_max(
                affine_excess, where(free & (user.curved == 0.0), user.slack, -LARGEST), offsets
            )
            if usage is not None:
                used = segment_sum(used, where(summed, user.use, 0.0), offsets)
                use_size = segment_sum(use_size, where(summed, abs(user.use) + abs(user.use_slope * y), 0.0), offsets)
                use_error = segment_sum(use_error, where(summed, user.use_error, 0.0), offsets)
        out = sums[segment]
        out["count"] = count
        out["x"] = x
        out["size"] = size
        out["largest"] = allocated.typical
        out["value"] = total_fee
        out["magnitude"] = magnitude
        out["value_error"] = EPS * fee_error
        out["rounding"] = rounding
        out["loss"] = out["noise_gap"] = 0.0
        out["used"] = used
        out["use_size"] = use_size
        out["use_error"] = EPS * use_error
        out["curved_excess"] = curved_excess
        out["affine_excess"] = affine_excess
        any_deferred = any_deferred | anyone(deferred_count > 0.0)
    return any_deferred


def typical_amount(y: Array) -> float:
    """Return the largest magnitude in an evenly spaced sample of the amounts."""
    sample = y[:: 1 + len(y) // SAMPLED_AMOUNTS]
    largest = 0.0
    for j in lanes(0, len(sample)):
        largest = lane_max(largest, larger(abs(sample[j]), 0.0))
    return largest


def allocated_rows(allocation: Allocation, price: float) -> Iterator[tuple[UserGroup, AllocatedRows]]:
    """Yield each group of users with its rows and amounts, at the capacity price `price`."""
    for user_group, y in zip(allocation.user_groups, allocation.amounts, strict=True):
        block = user_group.block
        yield user_group, AllocatedRows(block.ends, block.columns_at(price), y, typical_amount(y))


def _audit_by_probing(user_group: UserGroup, allocated: AllocatedRows, chosen: Array, terms: AuditPrices) -> Array:
    """Return an AUDIT for each of the `chosen` rows, with the fields that `audit_rows` left out when it deferred it."""
    user_group = user_group.subset(chosen)
    block = user_group.block
    class_price = terms.prices[user_group.codes]
    lower, upper = block.bounds()
    given = allocated.y[chosen]
    y = clip(given, lower, upper)
    feasible = y == given
    sums = np.zeros(len(chosen), AUDIT)

    measure = functools.partial(block.measure, price=terms.price)
    here = measure(y)
    size = np.maximum(np.abs(y), allocated.typical)
    sums["loss"], sums["noise_gap"], sums["rounding"] = probed_gains(
        measure, here, y, (lower, upper), class_price, size
    )

    rising = here["left"] + here["right"] > 2.0 * class_price
    excess = np.where(rising, here["right"] - class_price, class_price - here["left"])
    room = np.where(rising, upper - y, y - lower)
    tangent = Tangent(np.abs(excess), 0.0, np.where(excess < 0.0, 0.0, room), here["curvature"], y)
    slack = np.where(
        lower < upper, excess_after_step(tangent, here["slope_error"], terms.accuracy * allocated.typical), -inf
    )

    fee = here
    if block.curve.has_own_use:
        fee = block.measure(y)
        negated_use = block.measure(y, price=1.0, weight=0.0)
        use = -negated_use["value"]
        use_slope = np.abs(negated_use["left"])
        use_size = np.abs(use) + np.where(use_slope < STEEP, use_slope * np.abs(y), 0.0)
        slack = smaller(slack / use_slope, inf)
        sums["used"] = np.where(feasible, use, 0.0)
        sums["use_size"] = np.where(feasible, use_size, 0.0)
        sums["use_error"] = np.where(feasible, negated_use["value_error"], 0.0)
    sums["value"] = np.where(feasible, fee["value"], 0.0)
    sums["magnitude"] = np.abs(sums["value"])
    sums["value_error"] = np.where(feasible, fee["value_error"], 0.0)
    sums["curved_excess"] = np.where(here["curved"] != 0, slack, -inf)
    sums["affine_excess"] = np.where(here["curved"] == 0, slack, -inf)
    return sums


def audit_users(allocation: Allocation, terms: AuditPrices) -> Array:
    """Return one AUDIT for each class, of all its users."""
    by_tangents = []  # for each group, an AUDIT of each segment
    by_probing = []  # for each group with deferred rows, an AUDIT of each such row, and their classes
    for user_group, allocated in allocated_rows(allocation, terms.price):
        sums = np.empty(len(user_group.segments.owners), AUDIT)
        deferred = np.empty(user_group.block.count, bool)
        segment_terms = terms._replace(prices=user_group.own(terms.prices))
        any_deferred = user_group.run(user_group.block.function("audit"), sums, segment_terms, allocated, deferred)
        by_tangents.append(sums)
        if any_deferred:
            chosen = np.flatnonzero(deferred)
            by_probing.append((_audit_by_probing(user_group, allocated, chosen, terms), user_group.codes[chosen]))
    audit = by_class(allocation.user_groups, by_tangents, AUDIT, allocation.classes)
    if not by_probing:
        return audit
    return fold([(audit, np.arange(len(audit))), *by_probing], AUDIT, len(audit))
