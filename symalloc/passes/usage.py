"""What users who pay for their own use take of the capacity, and how that responds to the prices.

Their formulas take two weights first: that of the fee, which is usually 1, and the capacity price.
"""

from __future__ import annotations

from typing import NamedTuple

from symalloc.passes.points import Ends
from symalloc.runtime.elementary import inf
from symalloc.runtime.lanes import (
    Array,
    Cells,
    Columns,
    Formula,
    Lane,
    clip,
    lanes,
    larger,
    records,
    rows_of,
    run_sum,
    spread,
    take,
    where,
)
from symalloc.runtime.tolerances import EPS, HUGE, SOFTEST

USAGE = records(
    "used",
    "magnitude",
    "turnover",  # the class's price times the amounts
    "rate",  # how fast the demand falls with the class's price
    "cross",  # how fast the use falls with the class's price, and the demand with the capacity price
    "use_rate",  # how fast the use falls with the capacity price
    "tied",  # the count of rows that stopped part of the way along a step, and the sum of their uses' slopes
    "tied_slope",
    "fee",
    "rise",  # how far the capacity price can move before a row jumps
    "fall",
    "blur",  # the rounding in those distances
)


class Operands(NamedTuple):
    ends: Ends
    columns: Columns
    tops: Array
    bottoms: Array
    spent: Cells  # the use that a piece must not count twice


def use_at(usage: Formula, y: Lane, left: Lane, right: Lane, row: Lane) -> tuple[Lane, Lane]:
    """The use and its slope. Beyond the trusted range, the tangent stands in for the formula."""
    at = clip(y, left, right)
    use, steepness = usage(at, *row)
    steepness = where(abs(steepness) < HUGE, steepness, 0.0)
    return use + steepness * (y - at), steepness


def sum_usage(
    slopes: Formula, usage: Formula, cuts: Array, run: Lane, out: Lane, price: Lane, rows: Operands, amounts: Array
) -> None:
    """Rows whose amount is NaN are left out."""
    used, magnitude, turnover, rate, cross, use_rate, tied, tied_slope = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for j in rows_of(cuts, run):
        (lower, upper, _, left, right), row = take(rows.ends, j), take(rows.columns, j)
        y, spent = take((amounts, rows.spent), j)
        use, steepness = use_at(usage, y, left, right, row)
        softness, inside = 1.0 / larger(abs(slopes(y, *row)[1]), 0.0), (y > lower) & (y < upper)
        # A row that one rounding of its price would move by its whole amount is as good as a step.
        responds = inside & (softness * (EPS * (abs(price) + abs(row[1] * steepness))) <= abs(y)) & (softness < SOFTEST)
        softness, on_step = where(responds, softness, 0.0), where(inside & ~responds, 1.0, 0.0)
        used = run_sum(used, where(y == y, use - spent, 0.0), cuts)
        magnitude = run_sum(magnitude, where(y == y, abs(use) + abs(steepness * y), 0.0), cuts)
        turnover = run_sum(turnover, where(y == y, abs(price * y), 0.0), cuts)
        rate, cross = run_sum(rate, softness, cuts), run_sum(cross, softness * steepness, cuts)
        use_rate = run_sum(use_rate, softness * steepness * steepness, cuts)
        tied, tied_slope = run_sum(tied, on_step, cuts), run_sum(tied_slope, on_step * steepness, cuts)
    out["used"], out["magnitude"], out["rate"], out["cross"], out["use_rate"] = used, magnitude, rate, cross, use_rate
    out["turnover"], out["tied"], out["tied_slope"], out["fee"] = turnover, tied, tied_slope, 0.0
    out["rise"], out["fall"], out["blur"] = inf, inf, 0.0


def usage_rows(
    value: Formula,
    slopes: Formula,
    usage: Formula,
    first: int,
    last: int,
    cuts: Array,
    sums: Array,
    prices: Array,
    rows: Operands,
    amounts: Array,
    with_fees: bool,
) -> None:
    """The USAGE of an allocation. Pieces count their fees from zero, so only a difference in those has a meaning."""
    for run in lanes(first, last):
        out = sums[run]
        sum_usage(slopes, usage, cuts, run, out, spread(prices, cuts, run), rows, amounts)
        if with_fees:
            fee = 0.0
            for j in rows_of(cuts, run):
                (_, _, _, left, right), (y,) = take(rows.ends, j), take((amounts,), j)
                fee = run_sum(fee, value(clip(y, left, right), 1.0, 0.0, *take(rows.columns, j)[2:]), cuts)
            out["fee"] = fee
