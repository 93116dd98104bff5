"""Listing the pieces of a function: each row's range, cut at its kinks.

The kinks come from closed forms, from periodic functions such as `floor`, and from the search in `crossings.py`. A
point inside each piece then decides which formula holds on it, and gives that formula's coefficients.

A *switch* is the expression whose sign decides a condition, such as a - b in Max(a, b), where its roots have no
formula. The code that does the evaluating is generated for each curve, and is named after it:

    <name>_kinks        the kinks that have closed forms
    <name>_switch1...   each switch
    <name>_step_kinks   further kinks, within one step of a `floor` or a `ceiling`
    <name>_piece        a piece's coefficients from a point inside it; BRANCH, among them, says which formula holds
    <name>_as_written   the function as the user wrote it
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from symalloc.data.rows import Rows, format_amount
from symalloc.errors import DomainError, InputError
from symalloc.numeric.passes.crossings import crossings
from symalloc.numeric.passes.kinks import interior
from symalloc.runtime.lanes import Array, Columns, Formula, Lane, Vectors, take
from symalloc.runtime.program import BRANCH, Curve
from symalloc.runtime.vectors import by_entry, packed

MOST_RETREATS = 53  # of a piece's deciding point toward zero, each to a quarter of its distance
MOST_REPEATS = 10_000  # of a periodic kink, in one row


class Pieces(NamedTuple):
    """The pieces of a block, in order of row and then of position. Each array has an entry for each piece."""

    parents: Array  # its row
    lower: Array
    upper: Array
    middle: Array  # the point that decided its formula
    first: Array  # whether it is the first of its row
    local: dict[str, Array]  # its coefficients, by name

    def table(self) -> tuple[Vectors, ...]:
        """Return each coefficient, and then the breakpoints, as columns that hold a vector in each row.

        A row has one more breakpoint than it has pieces. Its coefficients are padded to match, so that one place
        gives both a piece's start and its coefficients.
        """
        lengths = np.bincount(self.parents) + 1
        places = np.arange(len(self.parents)) + self.parents  # each earlier row adds one place of padding
        lines = np.zeros((len(self.local) + 1, len(places) + len(lengths)))
        breakpoints = lines[-1]
        breakpoints[places + 1] = self.upper
        lines[:, places] = [*self.local.values(), self.lower]
        return tuple(packed(line, lengths) for line in lines)


class every(NamedTuple):
    """Kinks at `start` plus each whole multiple of `period`. The generated `kinks` calls this as a function."""

    start: Lane
    period: Lane


def unit_weights(curve: Curve) -> tuple[float, ...]:
    """Return ones for the two weights that a net function takes before its columns, or nothing for another curve.

    A net function is a weighted fee less a weighted own use.
    """
    return (1.0, 1.0) if curve.has_own_use else ()


def _periodic_kinks(kinks: every, curve: Curve, rows: Rows) -> Vectors:
    """Return, for each row, the vector of the periodic kinks that lie within its bounds."""
    period = np.abs(kinks.period)
    first_multiple = np.ceil((rows.lower.full(rows.count) - kinks.start) / period)
    last_multiple = np.floor((rows.upper.full(rows.count) - kinks.start) / period)
    counts = np.nan_to_num(last_multiple - first_multiple + 1.0)
    too_many = counts > MOST_REPEATS
    if too_many.any():
        raise InputError(
            f"{curve.stated} has over {MOST_REPEATS:,} kinks in row {rows.named(rows.first(too_many))!r}. "
            "Narrow its bounds."
        )
    # The kinks of all rows are numbered through. A row's offset turns those numbers into its multiples.
    numbers = packed(np.arange(counts.sum()), counts.astype(np.int64))
    (number, offset, start, period), _ = by_entry([numbers, first_multiple - numbers.starts, kinks.start, period])
    return numbers._replace(entries=start + (number + offset) * period)


def _bounds_and_kinks(kinks: list[Lane], lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the row and the position of every bound and kink, in that order. Kinks are clipped to the bounds.

    Each of `kinks` holds either one kink for each row, or a vector of them.
    """
    rows = np.arange(len(lower))
    single = [np.fmin(np.fmax(kink, lower), upper) for kink in kinks if type(kink) is not Vectors]
    table = np.stack([lower, *single, upper], axis=1)
    table.sort(axis=1)
    parts = [(rows.repeat(table.shape[1]), table.ravel())]
    for kink in kinks:
        if type(kink) is Vectors:
            (owners, points), _ = by_entry([rows, kink])
            parts.append((owners, np.fmin(np.fmax(points, lower[owners]), upper[owners])))
    if len(parts) == 1:
        return parts[0]
    owners, points = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((points, owners))
    return owners[order], points[order]


def _cut_at(kinks: list[Lane], lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return the row and the two ends of each piece. A row whose bounds are equal is one piece."""
    owners, breakpoints = _bounds_and_kinks(kinks, lower, upper)
    starts_piece = (owners[1:] == owners[:-1]) & (breakpoints[1:] > breakpoints[:-1])
    starts_piece[owners.searchsorted(np.flatnonzero(lower == upper))] = True
    return owners[:-1][starts_piece], breakpoints[:-1][starts_piece], breakpoints[1:][starts_piece]


def _deciding_points(switches: list[Formula], columns: Columns, parents: Array, low: Array, high: Array) -> Array:
    """Return a point inside each piece. Where a switch overflows, and so decides nothing, it retreats toward zero."""
    middle = interior(low, high)
    nearest_zero = np.clip(0.0, low, high)
    for switch in switches:
        for _ in range(MOST_RETREATS):
            values, _ = switch(middle, *take(columns, parents))
            overflowed = np.isnan(values)
            if not overflowed.any():
                break
            middle = np.where(overflowed, nearest_zero + 0.25 * (middle - nearest_zero), middle)
    return middle


def _no_formula_error(curve: Curve, rows: Rows, place: int, point: float) -> DomainError:
    """Return the error for a point, in the row at `place`, at which none of the function's formulas holds."""
    row = rows.named(place)
    where = f"{format_amount(point)}, within the bounds of row {row!r}"
    if "Piecewise" in curve.text:
        advice = "Add a last piece with the condition True, or narrow the bounds."
        message = f"{curve.stated} has no piece for {where}. {advice}"
    else:
        message = f"{curve.stated} is not real at {where}. Narrow them."
    return DomainError(message, curve.title.name, row, point)


def cut_into_pieces(curve: Curve, functions: Mapping[str, Formula], rows: Rows) -> Pieces:
    """Return the pieces of every row. Raise a DomainError if no formula holds on one of them."""
    spec = curve.pieces
    assert spec is not None
    lower, upper = rows.lower.full(rows.count), rows.upper.full(rows.count)
    columns = take(tuple(rows.values[name].values for name in curve.columns), slice(None))
    inputs = take(unit_weights(curve) + tuple(rows.values[name].values for name in spec.inputs), slice(None))
    switches = [functions[f"{curve.name}_switch{k + 1}"] for k in range(spec.switches)]

    closed_forms = functions[f"{curve.name}_kinks"](*inputs)
    kinks = [_periodic_kinks(kink, curve, rows) if type(kink) is every else kink for kink in closed_forms]
    # An outline is the same switch in interval arithmetic. Only a nonconvex function has them.
    for switch, outline in itertools.zip_longest(switches, spec.outlines):
        kinks += crossings(switch, outline, curve, columns, (lower, upper))
    parents, low, high = _cut_at(kinks, lower, upper)
    if spec.stepped:  # some kinks depend on the value of a `floor` or a `ceiling`, so they cut the pieces again
        kinks = functions[f"{curve.name}_step_kinks"](interior(low, high), *take(inputs, parents))
        coarse_pieces, low, high = _cut_at(kinks, low, high)
        parents = parents[coarse_pieces]

    middle = _deciding_points(switches, columns, parents, low, high)
    coefficients = functions[f"{curve.name}_piece"](middle, *take(inputs, parents))
    local = {name: values + np.zeros(len(low)) for name, values in zip(spec.local, coefficients, strict=True)}
    undefined = np.isnan(local[BRANCH])
    # Affine pieces share one branch, so a gap among them shows only in their coefficients.
    lacks_coefficient = np.isnan(list(local.values())).any(axis=0)
    if lacks_coefficient.any() and not curve.has_own_use:
        as_written = functions[f"{curve.name}_as_written"](middle, *take(columns, parents))
        undefined |= lacks_coefficient & np.isnan(as_written)
    if undefined.any():
        piece = int(undefined.argmax())
        raise _no_formula_error(curve, rows, parents[piece], float(middle[piece]))
    return Pieces(parents, low, high, middle, np.append(True, parents[1:] != parents[:-1]), local)
