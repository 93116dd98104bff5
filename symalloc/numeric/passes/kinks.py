"""Finding a row's piece inside a pass: the one around an amount, or the one that it stops in at a price.

A few kinks are worked out as the pass goes. Many are listed in a table, which comes last among the row's columns.
A piece is its two ends, and the arguments of the formulas on it.
"""

from __future__ import annotations

from symalloc.runtime.lanes import (
    Array,
    Columns,
    Formula,
    Lane,
    anyone,
    clip,
    lane_sum,
    lanes,
    larger,
    put,
    smaller,
    take,
    where,
)
from symalloc.runtime.tolerances import CONTINUITY, HUGE, LARGEST, STEEP, TIE, TINY

CLEAR = 4 * TIE  # a formula may fail within this of its kink, relatively, as the kink is rounded


def interior(lower: Lane, upper: Lane) -> Lane:
    """A point well inside each range. It stays near the end that is nearer zero, where a small term still counts."""
    near = clip(0.0, lower, upper)
    reach = where(near == 0.0, 1.0, abs(near))
    return clip(0.5 * lower + 0.5 * upper, near - reach, near + reach)


def trusted_part(below: Lane, above: Lane, ends: Lane) -> tuple[Lane, Lane]:
    """Of a piece, the range that is clear of its kinks and within the row's own trusted range."""
    lower, upper, left, right = ends
    room = 0.25 * (above - below)
    first = where(below > lower, below + smaller(CLEAR * abs(below) + TINY**0.5, room), below)
    last = where(above < upper, above - smaller(CLEAR * abs(above) + TINY**0.5, room), above)
    return smaller(larger(first, left), last), larger(smaller(last, right), first)


def around_kinks(kinks: Formula, piece: Formula, y: Lane, rising: Lane, ends: Lane, row: Lane) -> Lane:
    """The piece that starts at `y` if `rising`, and else the one that ends there."""
    below, above = ends[0], ends[1]
    rising = (y < above) & ((y <= below) | rising)
    for kink in kinks(*row):
        before = (kink < y) | ((kink == y) & rising)
        below, above = where(before, larger(kink, below), below), where(before, above, smaller(kink, above))
    return below, above, row + piece(interior(below, above), *row)


def around_in_table(listed: Formula, y: Lane, rising: Lane, ends: Lane, row: Lane) -> Lane:
    breakpoints, low, high = row[-1]
    high = high - 2
    while anyone(low < high):
        middle = (low + high + 1) >> 1
        before = (low < high) & ((breakpoints[middle] < y) | ((breakpoints[middle] == y) & rising))
        low, high = where(before, middle, low), where(before, high, _later(middle - 1, low))
    return breakpoints[low], breakpoints[low + 1], listed(low, *row)


def _later(first: Lane, second: Lane) -> Lane:
    return where(first > second, first, second)


def _probe(
    around: Formula, slopes: Formula, breakpoint: Lane, price: Lane, leaning: Lane, ends: Lane, row: Lane, steps: Lane
) -> Lane:
    """Whether a row goes as far as a joint. If the piece before that is a step, it joins the nearest `steps`."""
    below, above, own = around(breakpoint, False, ends, row)
    slope, curvature = slopes(trusted_part(below, above, ends)[1], *own)
    flat = (curvature == 0.0) & (below < above)
    reached = (slope > where(flat, leaning, price)) | ((slope != slope) & (breakpoint < 0.0))
    higher = smaller(where(flat & (slope > price), slope, LARGEST), steps[0])
    return reached, (higher, larger(where(flat & (slope <= price), slope, -LARGEST), steps[1]))


def enter_by_kinks(
    kinks: Formula, around: Formula, slopes: Formula, price: Lane, leaning: Lane, ends: Lane, row: Lane
) -> Lane:
    """The start of the piece that a row stops in; and the prices of its nearest steps, above and up to `price`.

    Steps are taken at the price `leaning`.
    """
    start, (_, steps) = ends[0], _probe(around, slopes, ends[1], price, leaning, ends, row, (LARGEST, -LARGEST))
    for kink in kinks(*row):
        reached, steps = _probe(around, slopes, clip(kink, ends[0], ends[1]), price, leaning, ends, row, steps)
        start = where(reached & (kink < ends[1]), larger(kink, start), start)
    return start, steps


def enter_in_table(around: Formula, slopes: Formula, price: Lane, leaning: Lane, ends: Lane, row: Lane) -> Lane:
    breakpoints, low, end = row[-1]
    high, steps = end - 2, (LARGEST, -LARGEST)
    while anyone(low < high):
        middle = (low + high + 1) >> 1
        reached, steps = _probe(around, slopes, breakpoints[middle], price, leaning, ends, row, steps)
        low, high = where(reached & (low < high), middle, low), where(reached, high, _later(middle - 1, low))
    for ahead in range(1, 3):
        breakpoint = breakpoints[where(low + ahead < end, low + ahead, end - 1)]
        steps = _probe(around, slopes, breakpoint, price, leaning, ends, row, steps)[1]
    return breakpoints[low], steps


def _is_plain(value: Formula, slopes: Formula, at: Lane, left: Lane, right: Lane, sign: float) -> Lane:
    """Whether two formulas plainly meet at a point, and turn the right way there."""
    first, second, before, after = value(at, *left), value(at, *right), slopes(at, *left)[0], slopes(at, *right)[0]
    steep = smaller(abs(before) + abs(after), STEEP)
    meet = abs(first - second) <= CONTINUITY * abs(first) + TIE * steep * abs(at)
    return meet & (sign * (after - before) <= CONTINUITY * steep) & (steep < STEEP)


def screen_breakpoints(
    kinks: Formula,
    piece: Formula,
    around: Formula,
    value: Formula,
    slopes: Formula,
    jumps: bool,
    first: int,
    last: int,
    bounds: Columns,
    columns: Columns,
    sign: float,
    suspect: Array,
) -> bool:
    """Mark the rows that need the full check of their joints. Where it `jumps`, a point may have its own formula."""
    count = 0.0
    for j in lanes(first, last):
        ends, row = take(bounds, j), take(columns, j)
        plain = ends[0] <= ends[1]
        for kink in kinks(*row):
            at = clip(kink, ends[0], ends[1])
            left, right = around(at, False, ends, row)[2], around(at, True, ends, row)[2]
            meet = _is_plain(value, slopes, at, left, right, sign)
            if jumps:
                meet = meet & _is_plain(value, slopes, at, left, row + piece(at, *row), 0.0)
            plain = plain & (meet | ~((kink >= ends[0]) & (kink <= ends[1]) & (abs(kink) < HUGE)))
        put(suspect, j, ~plain)
        count = lane_sum(count, where(plain, 0.0, 1.0))
    return count > 0.0
