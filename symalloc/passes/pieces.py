"""Listing the pieces of a function: each row's range, cut at its kinks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from symalloc.data.rows import Rows, amount
from symalloc.errors import DomainError, InputError
from symalloc.passes.kinks import interior
from symalloc.runtime.bracket import search
from symalloc.runtime.lanes import Array, Columns, Formula, Lane, Vectors, take
from symalloc.runtime.program import BRANCH, Curve
from symalloc.runtime.tolerances import HUGE, TIE
from symalloc.runtime.vectors import by_entry, packed

MOST_REPEATS = 10_000  # of a kink, in one row
# How many even samples look for the roots of one curved condition in one row, and how many roots are kept.
# Any more fail the proof of its sign. The second pair is for a function of any shape.
SEARCHES = ((17, 4), (1025, 256))
SAMPLED_AT_ONCE = 70_000  # even samples
DEEP_DIP = 0.1  # of a condition's terms: between samples, a dip this near to zero may reach it
_SCALES = np.concatenate([np.logspace(-12, -3, 10), np.logspace(-2.75, 4, 28), np.logspace(4.5, 15, 15)])


class Pieces(NamedTuple):
    """Pieces in order of row, then of position."""

    parents: Array
    lower: Array
    upper: Array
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


def sample_points(lower: Array, upper: Array, evenly: int = 17) -> Array:
    """For each row, ascending points that cover its range at every scale."""
    lower, upper = lower[:, None], upper[:, None]
    anchor = np.clip(0.0, lower, upper)
    even = lower + (upper - lower) * np.linspace(0, 1, evenly)
    points = np.concatenate([np.where(np.abs(even) < HUGE, even, anchor), anchor - _SCALES, anchor + _SCALES], axis=1)
    return np.sort(np.clip(points, lower, upper), axis=1)


def _on_grid(switch: Formula, columns: Columns, points: Array) -> tuple[Array, Array]:
    values, sizes = switch(points, *take(columns, (slice(None), None)))
    return np.broadcast_to(values, points.shape), np.broadcast_to(sizes, points.shape)


def _with_near_misses(switch: Formula, columns: Columns, points: Array) -> list[Array]:
    """The points, values and sizes, with the bottom of each row's deepest dip added: two roots may hide there."""
    values, sizes = _on_grid(switch, columns, points)
    ratios = values / sizes
    before, here, after = ratios[:, :-2], ratios[:, 1:-1], ratios[:, 2:]
    depths = np.where((before / here > 1) & (after / here >= 1), np.abs(here), np.inf)
    rows = np.flatnonzero(depths.min(axis=1) < DEEP_DIP)
    place, extra = depths[rows].argmin(axis=1), points[:, 0].copy()
    low, side, own = points[rows, place], np.sign(here[rows, place])[:, None], take(columns, rows)
    high = np.where(points[rows] > points[rows, place + 1, None], points[rows], points[rows, -1:]).min(axis=1)
    for _ in range(10 * bool(len(rows))):
        grid = np.linspace(low, high, 9, axis=1)
        best = (side * np.divide(*_on_grid(switch, own, grid)))[:, 1:-1].argmin(axis=1)
        low, extra[rows], high = (grid[np.arange(len(rows)), best + k] for k in range(3))
    added = (extra, *_on_grid(switch, columns, extra[:, None]))
    tables = [np.column_stack(pair) for pair in zip((points, values, sizes), added, strict=True)]
    order = tables[0].argsort(axis=1)
    return [np.take_along_axis(table, order, axis=1) for table in tables]


def _root(switch: Formula, row: Columns, low: Array, high: Array, side: Array) -> Array:
    return search(lambda at: np.where(switch(at, *row)[0] * side > 0, np.inf, -np.inf), low, high, high)


def _crossings(switch: Formula, columns: Columns, lower: Array, upper: Array, effort: tuple[int, int]) -> list[Array]:
    """Each row's first root, then each one's second, and so on. Its lower bound stands in where it has no more."""
    roots: list[Array] = []
    for start in range(0, len(lower), size := SAMPLED_AT_ONCE // effort[0]):
        rows = slice(start, start + size)
        for k, found in enumerate(_roots_in(switch, take(columns, rows), lower[rows], upper[rows], effort)):
            roots += [lower.copy()] if k == len(roots) else []
            roots[k][rows] = found
    return roots


def _roots_in(switch: Formula, columns: Columns, lower: Array, upper: Array, effort: tuple[int, int]) -> list[Array]:
    points, values, sizes = _with_near_misses(switch, columns, sample_points(lower, upper, effort[0]))
    values = np.where(np.abs(values) < TIE * sizes, 0.0, values)  # else pieces that only touch would seem to cross
    known = np.where(np.abs(values) > 0, np.arange(points.shape[1]), 0)  # zero and NaN take the sign before them
    held = np.maximum.accumulate(known, axis=1)
    signs = np.sign(np.take_along_axis(values, held, axis=1))
    changes, roots = signs[:, 1:] * signs[:, :-1] < 0, []
    for _ in range(effort[1]):
        rows = np.flatnonzero(changes.any(axis=1))
        if len(rows) == 0:
            break
        place = changes[rows].argmax(axis=1)
        changes[rows, place] = False
        low, high, side = points[rows, held[rows, place]], points[rows, place + 1], signs[rows, place]
        roots.append(lower.copy())
        roots[-1][rows] = _root(switch, take(columns, rows), low, high, side)
    return roots


def _joints(kinks: list[Lane], lower: Array, upper: Array) -> tuple[Array, Array]:
    """Each row's bounds and its kinks within them, in order of row and then of position; and the row of each."""
    single = [np.fmin(np.fmax(kink, lower), upper) for kink in kinks if type(kink) is not Vectors]
    joints, rows = np.stack([lower, *single, upper], axis=1), np.arange(len(lower))
    joints.sort(axis=1)
    found = [(rows.repeat(joints.shape[1]), joints.ravel())]
    for kink in kinks:
        if type(kink) is Vectors:
            (owners, points), _ = by_entry([rows, kink])
            found.append((owners, np.fmin(np.fmax(points, lower[owners]), upper[owners])))
    if len(found) == 1:
        return found[0]
    owners, points = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((points, owners))
    return owners[order], points[order]


def cut_into_pieces(curve: Curve, functions: Mapping[str, Formula], rows: Rows) -> Pieces:
    assert curve.pieces is not None
    lower, upper = rows.lower.full(rows.count), rows.upper.full(rows.count)
    columns = take(tuple(rows.values[name].values for name in curve.columns), slice(None))
    inputs = take(
        (1.0, 1.0) * curve.priced + tuple(rows.values[name].values for name in curve.pieces.inputs), slice(None)
    )
    switches = [functions[f"{curve.name}_switch{k + 1}"] for k in range(curve.pieces.switches)]
    kinks = [
        _within_bounds(k, curve, rows) if type(k) is every else k for k in functions[f"{curve.name}_kinks"](*inputs)
    ]
    effort = SEARCHES[curve.title.any_shape]
    kinks += [root for own in switches for root in _crossings(own, columns, lower, upper, effort)]
    owners, joints = _joints(kinks, lower, upper)
    kept = (owners[1:] == owners[:-1]) & (joints[1:] > joints[:-1])
    kept[owners.searchsorted(np.flatnonzero(lower == upper))] = True
    parents, low, high = owners[:-1][kept], joints[:-1][kept], joints[1:][kept]
    middle, near = interior(low, high), np.clip(0.0, low, high)
    for switch in switches:  # a curved condition may overflow there, and then decides nothing
        for _ in _SCALES:
            lost = np.isnan(switch(middle, *take(columns, parents))[0])
            if not lost.any():
                break
            middle = np.where(lost, near + 0.25 * (middle - near), middle)
    found = functions[f"{curve.name}_piece"](middle, *take(inputs, parents))
    local = {name: values + np.zeros(len(low)) for name, values in zip(curve.pieces.local, found, strict=True)}
    unclaimed, gaps = np.isnan(local[BRANCH]), np.isnan(list(local.values())).any(axis=0)
    if gaps.any() and not curve.priced:  # affine pieces share one branch
        unclaimed |= gaps & np.isnan(functions[f"{curve.name}_whole"](middle, *take(columns, parents)))
    if unclaimed.any():
        k = int(unclaimed.argmax())
        row, point = rows.named(parents[k]), float(middle[k])
        message = (
            f"{curve.stated} has no piece for {amount(point)}, within the bounds of row {row!r}. "
            "Add a last piece with the condition True, or narrow the bounds."
        )
        raise DomainError(message, curve.title.name, row, point)
    return Pieces(parents, low, high, np.append(True, parents[1:] != parents[:-1]), local)
