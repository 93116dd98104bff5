"""The search for kinks that have no closed form, such as the points at which two curves in a `Min` cross.

Such a kink is a root of a switch: a generated function that returns the difference of a condition's two sides, and
the size of its terms. Each row's switch is sampled at every scale, and each change of sign is narrowed to a root.
The roots are only proposals. A claim on each piece proves afterwards that none was missed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.runtime.bracket import search, ulp
from symalloc.runtime.intervals import Enclosures
from symalloc.runtime.lanes import Array, Columns, Formula, Lane, take
from symalloc.runtime.program import Claim, Curve
from symalloc.runtime.tolerances import EPS, HUGE, TIE


class _SearchEffort(NamedTuple):
    """How hard the roots of one switch are sought in one row."""

    even_samples: int
    most_roots: int
    noise: float  # a value below this share of the switch's terms counts as a root


_CONVEX_EFFORT = _SearchEffort(even_samples=17, most_roots=4, noise=EPS)
_NONCONVEX_EFFORT = _SearchEffort(even_samples=1025, most_roots=256, noise=0.0)  # at a jump, every float counts

SAMPLED_AT_ONCE = 70_000  # even samples, over all the rows of a batch
ISOLATIONS = 8  # rounds of interval arithmetic
ISOLATION_PARTS = 16  # into which each such round cuts a range
DEEP_DIP = 0.1  # a dip in the samples that comes this near to zero, relative to the terms, may reach it in between
DIP_ROUNDS = 10  # of the search for a dip's bottom, each of which narrows it four times
DIP_SAMPLES = 9  # in each such round
_SCALES = np.concatenate([np.logspace(-12, -3, 10), np.logspace(-2.75, 4, 28), np.logspace(4.5, 15, 15)])


def sample_points(lower: Array, upper: Array, evenly: int = _CONVEX_EFFORT.even_samples) -> Array:
    """Return a line of ascending points for each row: `evenly` spaced ones, and others at every scale around zero."""
    lower, upper = lower[:, None], upper[:, None]
    nearest_zero = np.clip(0.0, lower, upper)
    even = lower + (upper - lower) * np.linspace(0, 1, evenly)
    even = np.where(np.abs(even) < HUGE, even, nearest_zero)
    points = np.concatenate([even, nearest_zero - _SCALES, nearest_zero + _SCALES], axis=1)
    return np.sort(np.clip(points, lower, upper), axis=1)


def crossings(
    switch: Formula, outline: Claim | None, curve: Curve, columns: Columns, bounds: tuple[Array, Array]
) -> list[Array]:
    """Return an array of each row's first root, one of its second, and so on.

    A row's lower bound stands in where it has no more roots. `outline` is the switch for interval arithmetic, which
    only a nonconvex function has.
    """
    effort = _NONCONVEX_EFFORT if curve.title.nonconvex else _CONVEX_EFFORT
    batch_size = SAMPLED_AT_ONCE // effort.even_samples
    all_lower, _ = bounds
    roots: list[Array] = []
    for start in range(0, len(all_lower), batch_size):
        batch = slice(start, start + batch_size)
        lower, upper = take(bounds, batch)
        batch_columns = take(columns, batch)
        points = sample_points(lower, upper, effort.even_samples)
        # The samples that were clipped to a bound repeat it, often in every row.
        repeated = np.flatnonzero((points[:, 2:-1] == points[:, 1:-2]).all(axis=0))
        points = np.delete(points, 2 + repeated, axis=1)
        if outline is not None:
            near = _isolate_roots(outline, dict(zip(curve.columns, batch_columns, strict=True)), lower, upper)
            points = np.sort(np.concatenate([points, near], axis=1))
        for rank, batch_roots in enumerate(_roots_between(switch, batch_columns, points, lower, effort)):
            if rank == len(roots):
                roots.append(all_lower.copy())
            roots[rank][batch] = batch_roots
    return roots


def _isolate_roots(outline: Claim, columns: dict[str, Lane], lower: Array, upper: Array) -> Array:
    """Return a line of points for each row: the ends of the tiny ranges on which intervals cannot rule out a root.

    These find a dip however narrow it is. The lower bound pads the lines to one length.
    """
    rows = np.arange(len(lower))  # the row of each range that is left
    low, high = lower, upper
    for _ in range(ISOLATIONS):
        if not len(rows) or np.bincount(rows).max() > _NONCONVEX_EFFORT.most_roots:
            break
        edges = np.linspace(low, high, ISOLATION_PARTS + 1, axis=1)
        low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        rows = rows.repeat(ISOLATION_PARTS)
        cells = take(tuple(columns[name] for name in outline.columns), rows)
        box = Enclosures((low, high), {name: (cell, cell) for name, cell in zip(outline.columns, cells, strict=True)})
        least, most, _ = np.broadcast_arrays(*box.of(outline.node), rows)
        may_cross = (least < 0.0) & (most > 0.0)
        rows = rows[may_cross]
        low, high = low[may_cross], high[may_cross]
    places = np.arange(len(rows)) - rows.searchsorted(rows)  # of each range, among its row's
    points = np.tile(lower[:, None, None], (1, places.max(initial=0) + 1, 2))
    points[rows, places] = np.column_stack([low, high])
    return points.reshape(len(lower), -1)


def _roots_between(
    switch: Formula, columns: Columns, points: Array, lower: Array, effort: _SearchEffort
) -> list[Array]:
    """Return the roots at which the switch changes sign between a row's `points`, in the form of `crossings`."""
    points, values, sizes = _with_deepest_dips(switch, columns, points)
    values = np.where(np.abs(values) < TIE * sizes, 0.0, values)  # else pieces that only touch would seem to cross
    # A sample that is zero or NaN takes the sign of the last one before it that has a sign.
    signed = np.where(np.abs(values) > 0, np.arange(points.shape[1]), 0)
    last_signed = np.maximum.accumulate(signed, axis=1)
    signs = np.sign(np.take_along_axis(values, last_signed, axis=1))
    changes = signs[:, 1:] * signs[:, :-1] < 0
    roots = []
    for _ in range(effort.most_roots):
        rows = np.flatnonzero(changes.any(axis=1))
        if len(rows) == 0:
            break
        place = changes[rows].argmax(axis=1)
        changes[rows, place] = False
        low = points[rows, last_signed[rows, place]]
        high = points[rows, place + 1]
        found = lower.copy()
        found[rows] = _root_in_bracket(switch, take(columns, rows), low, high, signs[rows, place], effort.noise)
        roots.append(found)
    return roots


def _on_grid(switch: Formula, columns: Columns, points: Array) -> tuple[Array, Array]:
    """Return the switch's values, and the sizes of its terms, at a line of points for each row."""
    values, sizes = switch(points, *take(columns, (slice(None), None)))
    return np.broadcast_to(values, points.shape), np.broadcast_to(sizes, points.shape)


def _with_deepest_dips(switch: Formula, columns: Columns, points: Array) -> list[Array]:
    """Return the points, the values and the sizes, with the bottom of each row's deepest dip toward zero added.

    Two roots may hide in a dip between samples of one sign. A row with no deep dip repeats its first point.
    """
    values, sizes = _on_grid(switch, columns, points)
    ratios = values / sizes
    before, here, after = ratios[:, :-2], ratios[:, 1:-1], ratios[:, 2:]
    is_dip = (before / here > 1) & (after / here >= 1)
    distances = np.where(is_dip, np.abs(here), np.inf)
    rows = np.flatnonzero(distances.min(axis=1) < DEEP_DIP)
    bottoms = points[:, 0].copy()
    if len(rows):
        place = distances[rows].argmin(axis=1)  # of the sample before the dip's
        low = points[rows, place]
        is_beyond = points[rows] > points[rows, place + 1, None]
        high = np.where(is_beyond, points[rows], points[rows, -1:]).min(axis=1)
        bottoms[rows] = _bottom_of_dip(switch, take(columns, rows), low, high, np.sign(here[rows, place]))
    bottom_values, bottom_sizes = _on_grid(switch, columns, bottoms[:, None])
    points = np.column_stack([points, bottoms])
    values = np.column_stack([values, bottom_values])
    sizes = np.column_stack([sizes, bottom_sizes])
    order = points.argsort(axis=1)
    return [np.take_along_axis(table, order, axis=1) for table in (points, values, sizes)]


def _bottom_of_dip(switch: Formula, columns: Columns, low: Array, high: Array, sign: Array) -> Array:
    """Return the point in each range that minimises `sign` times the switch, relative to its terms, on finer grids."""
    rows = np.arange(len(low))
    for _ in range(DIP_ROUNDS):
        grid = np.linspace(low, high, DIP_SAMPLES, axis=1)
        values, sizes = _on_grid(switch, columns, grid)
        heights = sign[:, None] * (values / sizes)
        best = 1 + heights[:, 1:-1].argmin(axis=1)
        low, high = grid[rows, best - 1], grid[rows, best + 1]
    return grid[rows, best]


def _root_in_bracket(switch: Formula, row: Columns, low: Array, high: Array, low_sign: Array, noise: float) -> Array:
    """Return the root in each bracket, by the secant method. The switch has the sign `low_sign` at the low end."""
    last_point = low
    last_value, _ = switch(low, *row)

    def propose(point: Array) -> Array:
        """Return the float just past the secant's root, or an infinity on the root's side if that points away."""
        nonlocal last_point, last_value
        value, size = switch(point, *row)
        secant = point - value * (point - last_point) / (value - last_value)
        last_point = point
        last_value = value
        direction = np.where(value * low_sign > 0, 1.0, -1.0)
        proposal = np.where((secant - point) * direction >= 0.0, secant + direction * ulp(secant), direction * np.inf)
        return np.where(np.abs(value) < noise * size, point, proposal)

    return search(propose, low, high, high)
