"""The passes for problems with one user in each class. A row then maximises eta - mu - price*phi by itself.

`net_slopes` and `net_parts` are generated: each takes the columns of the three functions as three tuples.
"""

from __future__ import annotations

from symalloc.runtime.bracket import invert, polish, start_inside
from symalloc.runtime.elementary import inf, nan
from symalloc.runtime.kernels import ROUNDING, Columns, Formula
from symalloc.runtime.lanes import (
    HUGE,
    Array,
    anyone,
    clip,
    lanes,
    larger,
    put,
    records,
    rows_of,
    run_sum,
    smaller,
    take,
    where,
)

SINGLES = records(
    "used", "slope", "magnitude", "fees", "steepness", "value", "scale", "gap", "turnover", "drift", "size"
)


def single_rows(
    net_parts: Formula, closed_form: Formula | None, net_slopes: Formula | None,
    first: int, last: int, cuts: Array, sums: Array,
    price: float, ends: Columns, fees: Columns, costs: Columns, uses: Columns, amounts: Array,
) -> None:  # fmt: skip
    """Each row's best amount at the capacity price, kept in `amounts`, and the use that they add up to.

    It is found by `closed_form`, or by a search on `net_slopes`, or, for quadratics, by one Newton step.
    """
    for run in lanes(first, last):
        for j in rows_of(cuts, run):
            lower, upper, guess = take((ends[0], ends[1], amounts), j)
            fee, cost, use = take(fees, j), take(costs, j), take(uses, j)
            y = clip(0.0, lower, upper)
            _, _, _, gain, charge, rate, bend = net_parts(y, price, fee, cost, use)
            y = clip(y + (gain - charge - price * rate) / abs(bend), lower, upper)
            if closed_form is not None:
                y = clip(closed_form(charge + price * rate, *fee)[0], lower, upper)
            _, _, _, gain, charge, rate, _ = net_parts(lower, price, fee, cost, use)
            top = gain - charge - price * rate
            _, _, _, gain, charge, rate, _ = net_parts(upper, price, fee, cost, use)
            bottom = gain - charge - price * rate
            if net_slopes is not None:
                y, _, settled = polish(
                    net_slopes,
                    0.0,
                    lower,
                    upper,
                    start_inside(guess, top / (top - bottom), lower, upper),
                    (price, fee, cost, use),
                )
                y = where(settled, y, nan)
            put(amounts, j, where(top <= 0.0, lower, where(bottom >= 0.0, upper, y)))
        if net_slopes is not None:
            for j in rows_of(cuts, run):
                lower, upper, y = take((ends[0], ends[1], amounts), j)
                if anyone(y != y):
                    row = (price, take(fees, j), take(costs, j), take(uses, j))
                    put(amounts, j, where(y != y, invert(net_slopes, 0.0, lower, upper, y, y != y, row)[0], y))
        used, slope, magnitude, typical, steepness = 0.0, 0.0, 0.0, 0.0, 0.0
        for j in rows_of(cuts, run):
            lower, upper, y = take((ends[0], ends[1], amounts), j)
            _, _, spent, gain, _, rate, bend = net_parts(y, price, take(fees, j), take(costs, j), take(uses, j))
            used, magnitude = run_sum(used, spent, cuts), run_sum(magnitude, abs(spent) + abs(rate * y), cuts)
            slope = run_sum(slope, where((y > lower) & (y < upper), -rate * rate / abs(bend), 0.0), cuts)
            typical = run_sum(typical, where(abs(gain) < HUGE, abs(gain), 0.0), cuts)
            steepness = run_sum(steepness, where(abs(rate) < HUGE, abs(rate), 0.0), cuts)
        out = sums[run]
        out["used"], out["slope"], out["magnitude"], out["fees"], out["steepness"] = (
            used,
            slope,
            magnitude,
            typical,
            steepness,
        )


def audit_singles(
    net_parts: Formula, first: int, last: int, cuts: Array, sums: Array,
    price: float, ends: Columns, fees: Columns, costs: Columns, uses: Columns, amounts: Array, prices: Array,
) -> None:  # fmt: skip
    """The objective and the gap. By concavity a row gains at most its net slope times its room that way."""
    for run in lanes(first, last):
        used, magnitude, value, scale, gap, turnover, drift, size = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for j in rows_of(cuts, run):
            lower, upper, y = take((ends[0], ends[1], amounts), j)
            earned, paid, spent, gain, charge, rate, bend = net_parts(
                y, price, take(fees, j), take(costs, j), take(uses, j)
            )
            marginal = charge + price * rate
            excess, sizes = gain - marginal, abs(charge) + abs(price * rate) + abs(bend * y)
            room = where(excess > 0.0, upper - y, y - lower)
            room = where((abs(excess) > ROUNDING * sizes) | (sizes == inf), room, smaller(room, abs(y)))
            put(prices, j, where(room > 0.0, marginal, gain))
            used, magnitude = (
                run_sum(used, spent, cuts),
                run_sum(magnitude, abs(spent) + larger(abs(rate * y), 0.0), cuts),
            )
            value, scale = run_sum(value, earned - paid, cuts), run_sum(scale, abs(earned) + abs(paid), cuts)
            gap = run_sum(gap, where(room > 0.0, abs(excess) * room, 0.0), cuts)
            turnover, size = run_sum(turnover, larger(abs(marginal * y), 0.0), cuts), run_sum(size, abs(y), cuts)
            drift = run_sum(drift, smaller(abs(excess / bend), room), cuts)
        out = sums[run]
        out["used"], out["magnitude"], out["value"], out["scale"] = used, magnitude, value, scale
        out["gap"], out["turnover"], out["drift"], out["size"] = gap, turnover, drift, size
