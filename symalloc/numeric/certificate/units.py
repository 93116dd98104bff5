"""The users' part of the objective and of the gap, where their amounts are whole."""

from __future__ import annotations

from symalloc.numeric.certificate.users import AllocatedRows, AuditPrices
from symalloc.numeric.passes.points import point_at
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


def _unit_gain(side: float, price: Lane, here: Lane, there: Lane, room: Lane, size: Lane) -> tuple[Lane, Lane]:
    """What a row could gain on one side, as a loss and as rounding. `there` is its point one unit away.

    The first unit gains its own worth. The slope at its end bounds the worth of all the others.
    """
    noise, tie = here[6][0] + there[6][0] + there[6][2] + 2.0 * EPS * (abs(here[0]) + abs(there[0])), TIE * abs(price)
    noise = where(there[0] == -inf, 0.0, 4.0 * noise) + tie
    near, far = (
        side * (where(side > 0.0, here[2], here[1]) - price),
        side * (where(side > 0.0, there[2], there[1]) - price),
    )
    first = smaller(there[0] - here[0] - side * price + noise, near + here[6][1] + tie)
    far = where(there[0] == -inf, -inf, far + there[6][1] + tie)
    tied = far <= 2.0 * smaller(there[6][1] + noise, SETTLED * abs(price) + TINY + noise)
    rest = where((far <= 0.0) | (room <= 1.0), 0.0, far * where(tied, smaller(room - 1.0, size), room - 1.0))
    first, slight = where(first <= 0.0, 0.0, first), (first <= 2.0 * noise) & (noise < inf)
    loss, rounding = (
        where(slight, 0.0, first) + where(tied, 0.0, rest),
        where(slight, first, 0.0) + where(tied, rest, 0.0),
    )
    return where(room <= 0.0, 0.0, smaller(loss, inf)), where(room <= 0.0, 0.0, rounding)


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
    held: AllocatedRows,
    deferred: Array,
) -> bool:
    """As `audit_rows`, but it defers no row, and counts only those whose amounts are whole."""
    for segment in lanes(first, last):
        price = spread(terms.prices, offsets, segment)
        count, x, size, total, magnitude, error, loss, rounding = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for j in rows_of(offsets, segment):
            ends, row, (y,) = take(held.ends, j), take(held.columns, j), take((held.y,), j)
            here = point_at(around, value, slopes, errors, y, ends, row, True)
            below = point_at(around, value, slopes, errors, larger(y - 1.0, ends[0]), ends, row, True)
            above = point_at(around, value, slopes, errors, smaller(y + 1.0, ends[1]), ends, row, True)
            reach = larger(abs(y), held.typical)
            down = _unit_gain(-1.0, price, here, below, y - ends[0], reach)
            up = _unit_gain(1.0, price, here, above, ends[1] - y, reach)
            count = segment_sum(count, where((y >= ends[0]) & (y <= ends[1]) & (y == floor(y)), 1.0, 0.0), offsets)
            x, size = segment_sum(x, y, offsets), segment_sum(size, abs(y), offsets)
            total, magnitude = segment_sum(total, here[0], offsets), segment_sum(magnitude, abs(here[0]), offsets)
            error = segment_sum(error, here[6][0] + here[6][2], offsets)
            loss, rounding = (
                segment_sum(loss, down[0] + up[0], offsets),
                segment_sum(rounding, down[1] + up[1], offsets),
            )
        out = sums[segment]
        out["count"], out["x"], out["size"], out["largest"] = count, x, size, held.typical
        out["value"], out["magnitude"], out["value_error"] = total, magnitude, error
        out["loss"], out["blur"], out["rounding"] = loss, 0.0, rounding
        out["used"], out["use_size"], out["use_error"] = 0.0, 0.0, 0.0
        out["curved_slack"], out["tied_slack"] = -inf, -inf
    return False
