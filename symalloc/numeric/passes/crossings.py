"""The roots of a condition that has no closed form. They are only proposed: a claim on each piece proves them all."""

from __future__ import annotations

import numpy as np

from symalloc.runtime.bracket import search, ulp
from symalloc.runtime.intervals import Enclosures
from symalloc.runtime.lanes import Array, Columns, Formula, Lane, take
from symalloc.runtime.program import Claim, Curve
from symalloc.runtime.tolerances import EPS, HUGE, TIE

# Of one condition in one row: for a convex function, and for one of any shape.
EVEN_SAMPLES, MOST_CROSSINGS = (17, 1025), (4, 256)
SAMPLED_AT_ONCE = 70_000  # even samples
ISOLATIONS = 8  # each narrows a range sixteen times
DEEP_DIP = 0.1  # of a condition's terms: between samples, a dip this near to zero may reach it
_SCALES = np.concatenate([np.logspace(-12, -3, 10), np.logspace(-2.75, 4, 28), np.logspace(4.5, 15, 15)])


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


def _root(switch: Formula, row: Columns, low: Array, high: Array, side: Array, noise: float) -> Array:
    """The chord through the last two points proposes the next. A value below `noise`, relatively, is a root."""
    last = [low, switch(low, *row)[0]]

    def aim(at: Array) -> Array:
        value, size = switch(at, *row)
        chord, way = at - value * (at - last[0]) / (value - last[1]), np.where(value * side > 0, 1.0, -1.0)
        last[:] = at, value
        onward = np.where((chord - at) * way >= 0.0, chord + way * ulp(chord), way * np.inf)
        return np.where(np.abs(value) < noise * size, at, onward)

    return search(aim, low, high, high)


def _near_roots(outline: Claim, columns: dict[str, Lane], lower: Array, upper: Array) -> Array:
    """For each row, the ends of tiny ranges on which intervals cannot rule a root out, however narrow its dip."""
    rows, ends = np.arange(len(lower)), np.array([lower, upper])
    for _ in range(ISOLATIONS):
        if not len(rows) or np.bincount(rows).max() > MOST_CROSSINGS[True]:
            break
        edges = np.linspace(ends[0], ends[1], 17, axis=1)
        rows, ends = rows.repeat(16), np.array([edges[:, :-1].ravel(), edges[:, 1:].ravel()])
        row = take(tuple(columns[name] for name in outline.columns), rows)
        box = Enclosures((ends[0], ends[1]), {name: (v, v) for name, v in zip(outline.columns, row, strict=True)})
        least, most, _ = np.broadcast_arrays(*box.of(outline.node), rows)
        rows, ends = rows[kept := (least < 0.0) & (most > 0.0)], ends[:, kept]
    places = np.arange(len(rows)) - rows.searchsorted(rows)
    points = np.tile(lower[:, None, None], (1, places.max(initial=0) + 1, 2))
    points[rows, places] = ends.T
    return points.reshape(len(lower), -1)


def crossings(
    switch: Formula, outline: Claim | None, curve: Curve, columns: Columns, bounds: tuple[Array, Array]
) -> list[Array]:
    """Each row's first root, then each one's second, and so on. Its lower bound stands in where it has no more."""
    roots, nonconvex = list[Array](), curve.title.nonconvex
    for start in range(0, len(bounds[0]), size := SAMPLED_AT_ONCE // EVEN_SAMPLES[nonconvex]):
        rows = slice(start, start + size)
        (lower, upper), own = take(bounds, rows), take(columns, rows)
        points = sample_points(lower, upper, EVEN_SAMPLES[nonconvex])
        repeated = np.flatnonzero((points[:, 2:-1] == points[:, 1:-2]).all(axis=0))  # as those beyond the bounds are
        points = np.delete(points, 2 + repeated, axis=1)
        if outline is not None:
            near = _near_roots(outline, dict(zip(curve.columns, own, strict=True)), lower, upper)
            points = np.sort(np.concatenate([points, near], axis=1))
        for k, found in enumerate(_roots_in(switch, own, points, lower, nonconvex)):
            roots += [bounds[0].copy()] if k == len(roots) else []
            roots[k][rows] = found
    return roots


def _roots_in(switch: Formula, columns: Columns, points: Array, lower: Array, nonconvex: bool) -> list[Array]:
    points, values, sizes = _with_near_misses(switch, columns, points)
    values = np.where(np.abs(values) < TIE * sizes, 0.0, values)  # else pieces that only touch would seem to cross
    known = np.where(np.abs(values) > 0, np.arange(points.shape[1]), 0)  # zero and NaN take the sign before them
    held = np.maximum.accumulate(known, axis=1)
    signs = np.sign(np.take_along_axis(values, held, axis=1))
    changes, roots = signs[:, 1:] * signs[:, :-1] < 0, []
    noise = 0.0 if nonconvex else EPS  # at a jump, every float counts
    for _ in range(MOST_CROSSINGS[nonconvex]):
        rows = np.flatnonzero(changes.any(axis=1))
        if len(rows) == 0:
            break
        place = changes[rows].argmax(axis=1)
        changes[rows, place] = False
        low, high, side = points[rows, held[rows, place]], points[rows, place + 1], signs[rows, place]
        roots.append(lower.copy())
        roots[-1][rows] = _root(switch, take(columns, rows), low, high, side, noise)
    return roots
