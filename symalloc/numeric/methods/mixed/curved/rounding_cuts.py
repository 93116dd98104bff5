"""Cuts that show HiGHS the open ends of cells, which lie far within its tolerances.

Ten users who must each pass 5 do not fit in 50, but miss it by only 1e-12. In one line, let each cell add at least
a_c to the least that its row can, and let b be the room that is left. For any d > 0, the chosen cells then meet the
Chvatal-Gomory cut sum floor(a_c/d) <= floor(b/d). With d just over 5, that allows nine.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from symalloc.numeric.methods.mixed.curved.cover import (
    cell_ends,
    least_curved_uses,
    rows_of_subintervals,
    starts_of_runs,
)
from symalloc.numeric.methods.mixed.curved.regions import Region
from symalloc.numeric.methods.mixed.curved.standard_form import StandardForm, with_infinities
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, ROUNDING

MOST_MULTIPLES = 10_000  # of the divisor in the room, past which HiGHS could not see the cut either


class RoundingCut(NamedTuple):
    """A cut that holds in any region, whatever its cells."""

    line: int
    side: float  # by which the line is multiplied
    divisor: float

    def on_cells(self, form: StandardForm, region: Region, cells: Array) -> tuple[Array, float]:
        """Return each cell's coefficient, and the most that those of the chosen cells may add up to."""
        additions, room = _additions_and_room(form, region, cells, self.line, self.side)
        most = float(np.floor(room / self.divisor))
        return np.minimum(np.floor(additions / self.divisor), most + 1.0), most


def _additions_and_room(
    form: StandardForm, region: Region, cells: Array, line: int, side: float
) -> tuple[Array, float]:
    """Return the least that each cell adds to a line, and how much the line can take in all."""
    slopes = side * form.matrix[[line]].toarray()[0]
    starts = starts_of_runs(cells)
    rows = rows_of_subintervals(region.table)[starts]
    by_cell = (slopes[rows] * cell_ends(region.table, cells)).min(axis=0)
    for uses in least_curved_uses(region.table)[form.curved_lines == line]:
        by_cell += np.minimum.reduceat(uses, starts)
    least = np.where(slopes == 0.0, 0.0, (slopes * with_infinities(region.bounds)).min(axis=0))
    least[form.curved_rows] = np.minimum.reduceat(by_cell, starts_of_runs(rows))
    return by_cell - least[rows], float(BALANCE * np.abs(least).sum() - least.sum())


def cuts_against(form: StandardForm, region: Region, cells: Array, chosen_cells: Array) -> list[RoundingCut]:
    """Return cuts that exclude a choice of cells, from the lines that cannot take it."""
    bounds = region.bounds.copy()
    bounds[:, form.curved_rows] = cell_ends(region.table, cells)[:, chosen_cells]
    terms = form.entries.data * bounds[:, form.entries.col]
    is_over = np.bincount(form.entries.row, terms.min(axis=0), form.lines) > 0.0
    is_under = np.bincount(form.entries.row, terms.max(axis=0), form.lines) < 0.0
    is_over[form.curved_lines] = True
    is_under[form.curved_lines] = False  # the overestimators bound a curved use from below only
    cuts = []
    for line in np.flatnonzero(is_over | is_under).tolist():
        side = 1.0 if is_over[line] else -1.0
        additions, room = _additions_and_room(form, region, cells, line, side)
        additions = additions[chosen_cells]
        additions = additions[additions > room / MOST_MULTIPLES]
        if not 0.0 < room < additions.sum() < math.inf:
            continue
        ratios = additions / additions.min()
        parts = math.lcm(*(Fraction(ratio).limit_denominator(100).denominator for ratio in ratios.tolist()))
        multiples = np.rint(ratios * min(parts, MOST_MULTIPLES))
        divisor = float((additions / multiples).min()) * (1.0 - ROUNDING)
        if room / divisor < multiples.sum() <= MOST_MULTIPLES:
            cuts.append(RoundingCut(line, side, divisor))
    return cuts
