"""The users' part of the objective and of the duality gap, where their amounts are whole.

A user's part of the gap is the most that eta(y) - price*y could gain at any other whole amount. On each side, the
first unit gains its own worth less the price. The fee is concave, so the slope at the far end of that unit bounds the
worth of each further one.
"""

from __future__ import annotations

from symalloc.numeric.certificate.users import AllocatedRows, AuditPrices
from symalloc.numeric.passes.points import Ends, RowPoint, point_at
from symalloc.runtime.elementary import floor, inf
from symalloc.runtime.lanes import (
    Array,
    Formula,
    Lane,
    lanes,
    larger,
    rows_of,
    segment_sum,
    smaller,
    spread,
    take,
    where,
)
from symalloc.runtime.tolerances import EPS, SETTLED, TIE, TINY


def _unit_gain(side: float, price: Lane, here: RowPoint, there: RowPoint, room: Lane, size: Lane) -> tuple[Lane, Lane]:
    """Return a bound on what a row could gain on one side, in two parts: a true loss, and what is only rounding.

    `side` is 1 for more units and -1 for fewer. `here` is the fee at the row's amount, and `there` one unit to that
    side. `room` is the distance to the bound. A tie is counted over no more units than `size`, as in `gains.py`.
    """
    tie_width = TIE * abs(price)
    forbidden = there.value == -inf
    value_error = here.value_error + there.value_error + there.shortfall
    value_error = value_error + 2.0 * EPS * (abs(here.value) + abs(there.value))
    worth_error = where(forbidden, 0.0, 4.0 * value_error) + tie_width

    # The first unit's gain is bounded both by the two values and by the tangent here.
    excess_here = side * (where(side > 0.0, here.right, here.left) - price)
    by_values = there.value - here.value - side * price + worth_error
    first_gain = smaller(by_values, excess_here + here.slope_error + tie_width)
    first_is_tied = (first_gain <= 2.0 * worth_error) & (worth_error < inf)
    first_gain = where(first_gain <= 0.0, 0.0, first_gain)

    # Each further unit's gain is bounded by the tangent there.
    excess_there = side * (where(side > 0.0, there.right, there.left) - price)
    excess_there = where(forbidden, -inf, excess_there + there.slope_error + tie_width)
    tie_limit = 2.0 * smaller(there.slope_error + worth_error, SETTLED * abs(price) + TINY + worth_error)
    rest_is_tied = excess_there <= tie_limit
    further_units = where(rest_is_tied, smaller(room - 1.0, size), room - 1.0)
    rest_gain = where((excess_there <= 0.0) | (room <= 1.0), 0.0, excess_there * further_units)

    loss = where(first_is_tied, 0.0, first_gain) + where(rest_is_tied, 0.0, rest_gain)
    rounding = where(first_is_tied, first_gain, 0.0) + where(rest_is_tied, rest_gain, 0.0)
    loss = smaller(loss, inf)  # NaN becomes infinity, which refuses
    return where(room <= 0.0, 0.0, loss), where(room <= 0.0, 0.0, rounding)


def audit_units(
    around: Formula | None,
    value: Formula,
    slopes: Formula,
    errors: Formula,
    first: int,
    last: int,
    offsets: Array,
    sums: Array,
    terms: AuditPrices,
    allocated: AllocatedRows,
    deferred: Array,
) -> bool:
    """Store each segment's AUDIT, whose `count` is of the users with whole amounts within their bounds.

    This takes the place of `audit_rows`. It defers no row, so it leaves `deferred` alone and returns False.
    """
    for segment in lanes(first, last):
        price = spread(terms.prices, offsets, segment)
        count = x = size = 0.0
        total_fee = magnitude = value_error = 0.0
        loss = rounding = 0.0
        for j in rows_of(offsets, segment):
            ends = Ends(*take(allocated.ends, j))
            row = take(allocated.columns, j)
            (y,) = take((allocated.y,), j)
            here = point_at(around, value, slopes, errors, y, ends, row, True)
            one_fewer = point_at(around, value, slopes, errors, larger(y - 1.0, ends.lower), ends, row, True)
            one_more = point_at(around, value, slopes, errors, smaller(y + 1.0, ends.upper), ends, row, True)
            tie_reach = larger(abs(y), allocated.typical)
            loss_down, rounding_down = _unit_gain(-1.0, price, here, one_fewer, y - ends.lower, tie_reach)
            loss_up, rounding_up = _unit_gain(1.0, price, here, one_more, ends.upper - y, tie_reach)
            feasible = (y >= ends.lower) & (y <= ends.upper) & (y == floor(y))
            count = segment_sum(count, where(feasible, 1.0, 0.0), offsets)
            x = segment_sum(x, y, offsets)
            size = segment_sum(size, abs(y), offsets)
            total_fee = segment_sum(total_fee, here.value, offsets)
            magnitude = segment_sum(magnitude, abs(here.value), offsets)
            value_error = segment_sum(value_error, here.value_error + here.shortfall, offsets)
            loss = segment_sum(loss, loss_down + loss_up, offsets)
            rounding = segment_sum(rounding, rounding_down + rounding_up, offsets)
        out = sums[segment]
        out["count"] = count
        out["x"] = x
        out["size"] = size
        out["largest"] = allocated.typical
        out["value"] = total_fee
        out["magnitude"] = magnitude
        out["value_error"] = value_error
        out["loss"] = loss
        out["rounding"] = rounding
        out["noise_gap"] = out["used"] = out["use_size"] = out["use_error"] = 0.0
        out["curved_excess"] = out["affine_excess"] = -inf
    return False
