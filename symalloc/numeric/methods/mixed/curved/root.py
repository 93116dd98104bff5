"""The first region of the outer approximation."""

from __future__ import annotations

import numpy as np

from symalloc.numeric.certificate.subintervals import HIGH, LOW
from symalloc.numeric.methods.branching.refinement import MOST_PARTS
from symalloc.numeric.methods.mixed.curved.cover import Cover, function_columns, lacks_finite_heights
from symalloc.numeric.methods.mixed.curved.regions import (
    Region,
    bounded_by_programmes,
    propagated,
    unbounded_nonconvex_rows,
)
from symalloc.numeric.methods.mixed.curved.standard_form import StandardForm
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE

FIRST_PARTS = 6  # into which each curved smooth interval is split
MOST_COVERING_ROUNDS = 40  # of splitting, in which every subinterval must get a finite overestimator
MOST_UNCOVERED_PER_ROW = 20


def _covered(cover: Cover, table: Array) -> Array:
    """Split the curved subintervals once, and then those without a finite overestimator, until none is left."""
    wanted = function_columns(table).overestimate.any(axis=0)
    parts = np.where(table[:, HIGH] - table[:, LOW] >= HUGE, MOST_PARTS, FIRST_PARTS)
    table = cover.split_evenly(table, np.where(wanted, parts, 1))
    for _ in range(MOST_COVERING_ROUNDS):
        wanted = lacks_finite_heights(table)
        if not 0 < wanted.sum() <= MOST_UNCOVERED_PER_ROW * len(cover.curved_rows):
            break
        table = cover.split_evenly(table, np.where(wanted, MOST_PARTS, 1))
    return table


def root_region(form: StandardForm, cover: Cover, deadline: float) -> Region | None:
    """Return the region that holds every allocation, or None if there is none."""
    region = propagated(form, cover, form.bounds, cover.first_table())
    if region is not None and len(unbounded_nonconvex_rows(region.table)):
        region = bounded_by_programmes(form, cover, region, deadline)
    if region is None:
        return None
    return propagated(form, cover, region.bounds, _covered(cover, region.table))
