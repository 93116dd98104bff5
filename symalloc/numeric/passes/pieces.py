"""Listing the pieces of a function: each row's range, cut at its kinks."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from symalloc.data.rows import Rows, format_amount
from symalloc.errors import DomainError, InputError
from symalloc.numeric.passes.crossings import crossings
from symalloc.numeric.passes.kinks import interior
from symalloc.runtime.lanes import Array, Formula, Lane, Vectors, take
from symalloc.runtime.program import BRANCH, Curve
from symalloc.runtime.vectors import by_entry, packed

MOST_RETREATS = 53  # each to a quarter of the distance
MOST_REPEATS = 10_000  # of a kink, in one row


class Pieces(NamedTuple):
    """Pieces in order of row, then of position."""

    parents: Array
    lower: Array
    upper: Array
    middle: Array  # the point that decided its formula
    first: Array  # whether a piece starts its row
    local: dict[str, Array]  # its coefficients

    def table(self) -> tuple[Vectors, ...]:
        """Each coefficient, and then the joints, as array columns. A row has one more joint than it has pieces."""
        lengths, places = np.bincount(self.parents) + 1, np.arange(len(self.parents)) + self.parents
        lines = np.zeros((len(self.local) + 1, len(places) + len(lengths)))
        lines[-1, places + 1], lines[:, places] = self.upper, [*self.local.values(), self.lower]
        return tuple(packed(line, lengths) for line in lines)


class every(NamedTuple):
    """Kinks that repeat."""

    start: Lane
    period: Lane


def _within_bounds(kinks: every, curve: Curve, rows: Rows) -> Vectors:
    period = np.abs(kinks.period)
    first, last = ((bound.full(rows.count) - kinks.start) / period for bound in (rows.lower, rows.upper))
    counts = np.nan_to_num(np.floor(last) - np.ceil(first) + 1.0)
    if (counts > MOST_REPEATS).any():
        raise InputError(
            f"{curve.stated} has over {MOST_REPEATS:,} kinks in row {rows.named(rows.first(counts > MOST_REPEATS))!r}. "
            "Narrow its bounds."
        )
    places = packed(np.arange(counts.sum()), counts.astype(np.int64))
    (place, offset, start, period), _ = by_entry([places, np.ceil(first) - places.starts, kinks.start, period])
    return places._replace(entries=start + (place + offset) * period)


def _joints(kinks: list[Lane], lower: Array, upper: Array) -> tuple[Array, Array]:
    """Each row's bounds and its kinks within them, in order of row and then of position; and the row of each."""
    single = [np.fmin(np.fmax(kink, lower), upper) for kink in kinks if type(kink) is not Vectors]
    breakpoints, rows = np.stack([lower, *single, upper], axis=1), np.arange(len(lower))
    breakpoints.sort(axis=1)
    found = [(rows.repeat(breakpoints.shape[1]), breakpoints.ravel())]
    for kink in kinks:
        if type(kink) is Vectors:
            (owners, points), _ = by_entry([rows, kink])
            found.append((owners, np.fmin(np.fmax(points, lower[owners]), upper[owners])))
    if len(found) == 1:
        return found[0]
    owners, points = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((points, owners))
    return owners[order], points[order]


def _cut_at(kinks: list[Lane], lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return the row and the two ends of each piece. A row whose bounds are equal is one piece."""
    owners, breakpoints = _joints(kinks, lower, upper)
    kept = (owners[1:] == owners[:-1]) & (breakpoints[1:] > breakpoints[:-1])
    kept[owners.searchsorted(np.flatnonzero(lower == upper))] = True
    return owners[:-1][kept], breakpoints[:-1][kept], breakpoints[1:][kept]


def cut_into_pieces(curve: Curve, functions: Mapping[str, Formula], rows: Rows) -> Pieces:
    assert curve.pieces is not None
    lower, upper = rows.lower.full(rows.count), rows.upper.full(rows.count)
    columns = take(tuple(rows.values[name].values for name in curve.columns), slice(None))
    inputs = take(
        (1.0, 1.0) * curve.has_own_use + tuple(rows.values[name].values for name in curve.pieces.inputs), slice(None)
    )
    switches = [functions[f"{curve.name}_switch{k + 1}"] for k in range(curve.pieces.switches)]
    kinks = [
        _within_bounds(k, curve, rows) if type(k) is every else k for k in functions[f"{curve.name}_kinks"](*inputs)
    ]
    for switch, outline in itertools.zip_longest(switches, curve.pieces.outlines):
        kinks += crossings(switch, outline, curve, columns, (lower, upper))
    parents, low, high = _cut_at(kinks, lower, upper)
    if curve.pieces.stepped:
        kinks = functions[f"{curve.name}_step_kinks"](interior(low, high), *take(inputs, parents))
        steps, low, high = _cut_at(kinks, low, high)
        parents = parents[steps]
    middle, near = interior(low, high), np.clip(0.0, low, high)
    for switch in switches:  # a curved condition may overflow there, and then decides nothing
        for _ in range(MOST_RETREATS):
            lost = np.isnan(switch(middle, *take(columns, parents))[0])
            if not lost.any():
                break
            middle = np.where(lost, near + 0.25 * (middle - near), middle)
    found = functions[f"{curve.name}_piece"](middle, *take(inputs, parents))
    local = {name: values + np.zeros(len(low)) for name, values in zip(curve.pieces.local, found, strict=True)}
    unclaimed, gaps = np.isnan(local[BRANCH]), np.isnan(list(local.values())).any(axis=0)
    if gaps.any() and not curve.has_own_use:  # affine pieces share one branch
        unclaimed |= gaps & np.isnan(functions[f"{curve.name}_as_written"](middle, *take(columns, parents)))
    if unclaimed.any():
        k = int(unclaimed.argmax())
        row, point = rows.named(parents[k]), float(middle[k])
        message = (
            f"{curve.stated} has no piece for {format_amount(point)}, within the bounds of row {row!r}. "
            "Add a last piece with the condition True, or narrow the bounds."
            if "Piecewise" in curve.text
            else f"{curve.stated} is not real at {format_amount(point)}, within the bounds of row {row!r}. Narrow them."
        )
        raise DomainError(message, curve.title.name, row, point)
    return Pieces(parents, low, high, middle, np.append(True, parents[1:] != parents[:-1]), local)
