"""A region of the variables, and the narrower bounds that the constraints imply within it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.subintervals import HIGH, LOW
from symalloc.numeric.methods.mixed.curved.cover import (
    Cover,
    function_columns,
    least_curved_uses,
    rows_of_subintervals,
    starts_of_runs,
)
from symalloc.numeric.methods.mixed.curved.standard_form import StandardForm, with_infinities
from symalloc.numeric.methods.mixed.highs import MixedProgramme, MixedStatus, linear_ranges, solve_mixed
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FAR, HUGE

MOST_PROPAGATIONS = 12
WORTHWHILE_SHARE = 0.9  # a range is narrowed only to less than this share of its width


class Region(NamedTuple):
    """Bounds on every variable, and the subintervals that are left to the curved rows."""

    bounds: Array
    table: Array


def confined(form: StandardForm, cover: Cover, bounds: Array, table: Array) -> Region | None:
    """Return the region in which the bounds and the subintervals agree, or None if it is empty."""
    bounds = np.where(form.whole, [np.ceil(bounds[0]), np.floor(bounds[1])], bounds) + 0.0
    lower, upper = bounds[:, rows_of_subintervals(table)]
    low = np.maximum(table[:, LOW], lower)
    high = np.minimum(table[:, HIGH], upper)
    is_left = low <= high
    table = table[is_left]
    low = low[is_left]
    high = high[is_left]
    starts = starts_of_runs(rows_of_subintervals(table))
    if len(starts) < len(form.curved_rows) or (bounds[0] > bounds[1]).any():
        return None
    narrowed = np.flatnonzero(high - low < WORTHWHILE_SHARE * (table[:, HIGH] - table[:, LOW]))
    if len(narrowed):
        table[narrowed, LOW] = low[narrowed]
        table[narrowed, HIGH] = high[narrowed]
        table[narrowed] = cover.with_vertices(table[narrowed])
    bounds[:, form.curved_rows] = low[starts], np.maximum.reduceat(high, starts)
    return Region(bounds, table)


def propagated(form: StandardForm, cover: Cover, bounds: Array, table: Array) -> Region | None:
    """Return the region without the amounts that some one line rules out, or None if nothing is left."""
    region = confined(form, cover, bounds, table)
    for _ in range(MOST_PROPAGATIONS):
        if region is None:
            break
        before = region
        region = confined(form, cover, *_propagated_once(form, region))
        if region is not None and len(region.table) == len(before.table):
            widths = np.diff(region.bounds, axis=0)
            if not (widths < WORTHWHILE_SHARE * np.diff(before.bounds, axis=0)).any():
                break
    return region


def _sums_of_others(lines: Array, terms: Array, extra: Array, extra_sizes: Array) -> tuple[Array, Array]:
    """Return a lower bound on the rest of each term's line, and on each whole line. Terms may be -inf."""
    is_infinite = np.isinf(terms)
    finite = np.where(is_infinite, 0.0, terms)
    count = len(extra)
    infinities = np.bincount(lines, is_infinite, count)
    sizes = np.bincount(lines, np.abs(finite), count) + extra_sizes
    sums = np.bincount(lines, finite, count) + extra - BALANCE * sizes
    others = np.where(infinities[lines] > is_infinite, -np.inf, sums[lines] - finite)
    return others, np.where(infinities > 0, -np.inf, sums)


def _propagated_once(form: StandardForm, region: Region) -> tuple[Array, Array]:
    """Return the bounds and the subintervals that each line allows, if its other terms are at their extremes."""
    entries = form.entries
    table = region.table
    starts = starts_of_runs(rows_of_subintervals(table))
    least_uses = least_curved_uses(table)
    least_by_row = np.minimum.reduceat(least_uses, starts, axis=1)
    ends = with_infinities(region.bounds)[:, entries.col]
    lower, upper = region.bounds.copy()

    for side in (1.0, -1.0):
        slopes = side * entries.data
        curved = np.zeros(form.lines)
        curved_sizes = np.zeros(form.lines)
        # The overestimators bound a curved use from below only.
        curved[form.curved_lines] = least_by_row.sum(axis=1) if side > 0 else -np.inf
        curved_sizes[form.curved_lines] = np.abs(least_by_row).sum(axis=1)
        others, least = _sums_of_others(entries.row, (slopes * ends).min(axis=0), curved, curved_sizes)
        limits = np.clip(-others / slopes, -FAR, FAR)
        caps = (slopes > 0.0) & (limits < HUGE)
        floors = (slopes < 0.0) & (limits > -HUGE)
        np.minimum.at(upper, entries.col[caps], limits[caps])
        np.maximum.at(lower, entries.col[floors], limits[floors])
        if side > 0:
            added = least_uses - least_by_row.repeat(np.diff(starts, append=len(table)), axis=1)
            table = table[~(added > -least[form.curved_lines, None]).any(axis=0)]
    # The total of a curved use keeps no lower bound, since the relaxation counts less than is used.
    totals = form.rows + form.curved_lines
    lower[totals] = np.where(lower[totals] > upper[totals], lower[totals], -FAR)
    return np.array([lower, upper]), table


def unbounded_nonconvex_rows(table: Array) -> Array:
    """Return the rows with an unbounded subinterval on which some function is not known to be concave."""
    is_unbounded = table[:, HIGH] - table[:, LOW] >= HUGE
    return np.unique(
        rows_of_subintervals(table)[is_unbounded & (function_columns(table).max_curvature > 0).any(axis=0)]
    )


def bounded_by_programmes(form: StandardForm, cover: Cover, region: Region, deadline: float) -> Region | None:
    """Bound each unbounded nonconvex row by a linear programme, in which the lines with curved uses are left out."""
    matrix = form.matrix[np.setdiff1d(np.arange(form.lines), form.curved_lines)]
    zeros = np.zeros(matrix.shape[0])
    nothing = np.zeros(len(form.gains))
    lower, upper = with_infinities(region.bounds)
    programme = MixedProgramme(nothing, matrix, zeros, zeros, lower, upper, nothing > 0.0)
    if solve_mixed(programme, 0.0, deadline).status is MixedStatus.INFEASIBLE:
        return None
    rows = unbounded_nonconvex_rows(region.table)
    bounds = region.bounds.copy()
    bounds[:, rows] = linear_ranges(programme, rows, deadline).clip(-FAR, FAR)
    return propagated(form, cover, bounds, region.table)
