"""The users' part of the objective and of the gap, summed by class."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.gains import Tangent, probed_gains, slack_of, tangent_gain
from symalloc.numeric.passes.points import Ends
from symalloc.numeric.passes.user_groups import Allocation, UserGroup, by_class, fold
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import (
    Array,
    Columns,
    Formula,
    Lane,
    anyone,
    by_kind,
    clip,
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

AUDIT = records(
    "count",  # of the users within their bounds
    "x",
    "size",  # the magnitude summed in x
    "largest",  # of a sample of the amounts
    "value",
    "magnitude",
    "value_error",
    "rounding",  # the part of the gap that the tangents prove negligible, or that lies between neighbouring floats
    "loss",
    "blur",
    "used",  # where users use capacity themselves
    "use_size",
    "use_error",
    "curved_slack",  # the greatest `slack_of`, among curved rows and among affine ones
    "tied_slack",
)


class AuditPrices(NamedTuple):
    """What an allocation is judged by."""

    prices: Array  # of the classes
    price: float  # of the capacity
    negligible: float  # the share of a row's value below which its tangent's bound is good enough
    accuracy: float  # the share of the largest amount within which the amounts should be determined


class AllocatedRows(NamedTuple):
    """A block's rows, with their amounts."""

    ends: Ends
    columns: Columns
    y: Array
    typical: float  # no more than the largest amount


def _only_side(around: None, slopes: Formula, y: Lane, price: Lane, ends: Lane, row: Lane) -> Lane:
    return ends[0], ends[1], row


def _gaining_side(around: Formula, slopes: Formula, y: Lane, price: Lane, ends: Lane, row: Lane) -> Lane:
    """The bounds and the arguments for a row's tangent. A kink bounds it, on the side that has less to gain."""
    both = slopes(y, *around(y, True, ends, row)[2])[0] + slopes(y, *around(y, False, ends, row)[2])[0]
    below, above, own = around(y, both > 2.0 * price, ends, row)
    bounded = both == both  # a side whose slope is NaN is not ruled out
    return where(bounded & (below == y), y, ends[0]), where(bounded & (above == y), y, ends[1]), own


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
    held: AllocatedRows,
    deferred: Array,
) -> bool:
    """Sum the rows whose tangents prove enough. Mark the others as `deferred`, and return whether there are any."""
    any_deferred = False
    for segment in lanes(first, last):
        price = spread(terms.prices, offsets, segment)
        count, x, size, total, magnitude, error, rounding = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        used, use_size, use_error, open_rows, curved_slack, tied_slack = 0.0, 0.0, 0.0, 0.0, -inf, -inf
        for j in rows_of(offsets, segment):
            ends, (whole,) = take(held.ends, j), take((held.y,), j)
            y = clip(whole, ends[0], ends[1])
            lower, upper, row = by_kind(around, _only_side, _gaining_side)(
                around, slopes, y, price, ends, take(held.columns, j)
            )
            counted, amount = y == whole, abs(y)
            worth, (slope, curvature), (value_error, slope_error, curved) = (
                value(y, *row),
                slopes(y, *row),
                errors(y, *row),
            )
            room, noise = where(slope > price, upper - y, y - lower), EPS * slope_error + TIE * abs(price)
            tangent = Tangent(abs(slope - price), noise, room, abs(curvature), amount)
            slack, paid = slack_of(tangent, EPS * slope_error, terms.accuracy * held.typical), abs(price)
            if usage is not None:
                (use, steepness), slip = usage(y, *row), errors(y, 0.0, 1.0, *row[2:])[0]
                worth, value_error = value(y, 1.0, 0.0, *row[2:]), errors(y, 1.0, 0.0, *row[2:])[0]
                slack, paid = smaller(slack / abs(steepness), inf), paid + charged(abs(terms.price), abs(steepness))
            (gain, tied), turnover = tangent_gain(tangent, paid), paid * amount
            proved = (tied | (gain <= terms.negligible * abs(worth) + FIT * turnover)) & (
                abs(worth) + value_error + gain < inf
            )
            if usage is not None:
                proved = proved & (abs(use) + abs(steepness) + slip < inf)
            put(deferred, j, ~proved)
            open_rows, summed = segment_sum(open_rows, where(proved, 0.0, 1.0), offsets), proved & counted
            worth, own, gain = where(summed, worth, 0.0), where(counted, y, 0.0), where(proved, gain, 0.0)
            count = segment_sum(count, where(counted, 1.0, 0.0), offsets)
            x, size = segment_sum(x, own, offsets), segment_sum(size, abs(own), offsets)
            total, magnitude = segment_sum(total, worth, offsets), segment_sum(magnitude, abs(worth), offsets)
            error = segment_sum(error, where(summed, value_error, 0.0), offsets)
            rounding, free = segment_sum(rounding, gain, offsets), proved & (ends[0] < ends[1])
            curved_slack = segment_max(curved_slack, where(free & (curved != 0.0), slack, -LARGEST), offsets)
            tied_slack = segment_max(tied_slack, where(free & (curved == 0.0), slack, -LARGEST), offsets)
            if usage is not None:
                used = segment_sum(used, where(summed, use, 0.0), offsets)
                use_size = segment_sum(use_size, where(summed, abs(use) + abs(steepness * y), 0.0), offsets)
                use_error = segment_sum(use_error, where(summed, slip, 0.0), offsets)
        out = sums[segment]
        out["count"], out["x"], out["size"], out["largest"] = count, x, size, held.typical
        out["value"], out["magnitude"], out["value_error"], out["rounding"] = total, magnitude, EPS * error, rounding
        out["loss"], out["blur"], out["used"], out["use_size"], out["use_error"] = (
            0.0,
            0.0,
            used,
            use_size,
            EPS * use_error,
        )
        out["curved_slack"], out["tied_slack"] = curved_slack, tied_slack
        any_deferred = any_deferred | anyone(open_rows > 0.0)
    return any_deferred


def typical_amount(y: Array) -> float:
    sample, largest = y[:: 1 + len(y) // 256], 0.0
    for j in lanes(0, len(sample)):
        largest = lane_max(largest, larger(abs(sample[j]), 0.0))
    return largest


def allocated_rows(allocation: Allocation, price: float) -> Iterator[tuple[UserGroup, AllocatedRows]]:
    for user_group, y in zip(allocation.user_groups, allocation.amounts, strict=True):
        yield user_group, AllocatedRows(user_group.block.ends, user_group.block.columns_at(price), y, typical_amount(y))


def _audit_by_probing(user_group: UserGroup, held: AllocatedRows, chosen: Array, terms: AuditPrices) -> Array:
    """An AUDIT for each chosen row, of all that `audit_rows` left out."""
    user_group, whole = user_group.subset(chosen), held.y[chosen]
    block, price, sums = user_group.block, terms.prices[user_group.codes], np.zeros(len(chosen), AUDIT)
    lower, upper = block.bounds()
    y, measure = clip(whole, lower, upper), functools.partial(block.measure, price=terms.price)
    here, counted = measure(y), y == whole
    size = np.maximum(np.abs(y), held.typical)
    sums["loss"], sums["blur"], sums["rounding"] = probed_gains(measure, here, y, (lower, upper), price, size)
    rising = here["left"] + here["right"] > 2.0 * price
    excess, room = np.where(rising, here["right"] - price, price - here["left"]), np.where(rising, upper - y, y - lower)
    tangent = Tangent(np.abs(excess), 0.0, np.where(excess < 0.0, 0.0, room), here["curvature"], y)
    slack = np.where(lower < upper, slack_of(tangent, here["slope_error"], terms.accuracy * held.typical), -inf)
    fee = here
    if block.curve.has_own_use:
        fee, spent = block.measure(y), block.measure(y, 1.0, 0.0)
        use, steepness = -spent["value"], np.abs(spent["left"])
        slack, size = (
            smaller(slack / steepness, inf),
            np.abs(use) + np.where(steepness < STEEP, steepness * np.abs(y), 0.0),
        )
        sums["used"], sums["use_size"], sums["use_error"] = np.where(counted, [use, size, spent["value_error"]], 0.0)
    sums["value"], sums["magnitude"], sums["value_error"] = np.where(
        counted, [fee["value"], np.abs(fee["value"]), fee["value_error"]], 0.0
    )
    sums["curved_slack"], sums["tied_slack"] = np.where([here["curved"] != 0, here["curved"] == 0], slack, -inf)
    return sums


def audit_users(allocation: Allocation, terms: AuditPrices) -> Array:
    """One AUDIT for each class."""
    user_groups, sums, extra = [], [], []
    for user_group, held in allocated_rows(allocation, terms.price):
        user_groups.append(user_group)
        sums.append(np.empty(len(user_group.segments.owners), AUDIT))
        deferred, own = np.empty(user_group.block.count, bool), terms._replace(prices=user_group.own(terms.prices))
        if user_group.run(user_group.block.function("audit"), sums[-1], own, held, deferred):
            chosen = np.flatnonzero(deferred)
            extra.append((_audit_by_probing(user_group, held, chosen, terms), user_group.codes[chosen]))
    audit = by_class(user_groups, sums, AUDIT, allocation.classes)
    return fold([(audit, np.arange(len(audit))), *extra], AUDIT, len(audit)) if extra else audit
