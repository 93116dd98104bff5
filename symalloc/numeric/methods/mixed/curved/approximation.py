"""The piecewise-linear relaxation of a region, as a programme for HiGHS.

Each curved row takes a convex combination of its vertices. With all of a row's vertices in one cell and no amount
whole, that is the convex hull relaxation. Otherwise each cell after a row's first has a binary, which says that the
row lies in that cell or in a later one.

HiGHS's tolerances are absolute, so the programme is written in differences from a point near the answer, and its
objective is the Lagrangian at prices near the answer's. Neither changes the solution. As the region narrows, the
units shrink with it, as in iterative refinement.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.subintervals import HIGH, LOW
from symalloc.numeric.methods.mixed.curved.cover import cell_ends, outer_vertices, rows_of_subintervals, starts_of_runs
from symalloc.numeric.methods.mixed.curved.regions import Region
from symalloc.numeric.methods.mixed.curved.rounding_cuts import MOST_MULTIPLES, RoundingCut
from symalloc.numeric.methods.mixed.curved.standard_form import StandardForm, with_infinities
from symalloc.numeric.methods.mixed.highs import (
    HIGHS_TOLERANCE,
    RANGE_MARGIN,
    STRICT_HIGHS_TOLERANCE,
    MixedAnswer,
    MixedProgramme,
    linear_ranges,
)
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FIT, HUGE, NEAR, SETTLED

UNITS_IN_LINE = 128.0  # a line's size, in the units that HiGHS sees
FARTHEST_VERTEX = 64.0  # in sizes of a line. The column of a vertex beyond that is scaled down, and tends to a ray.
LEAST_SIZE_SHARE = 1e-3  # of a typical amount: what a variable at zero adds to the sizes of its lines
STRICT_ZOOM = 1e-4
LARGEST_WHOLE_UNIT = 1e7  # beside larger amounts HiGHS cannot tell what is whole
LARGEST_GAIN = 1e11  # in units of the accuracy that is asked for
LARGEST_CUT_ENTRY = 1e5  # in units of the gap
TRUST_RADIUS = 1e4  # in the variables' units


class RelaxedPoint(NamedTuple):
    """A point of the relaxation."""

    z: Array
    heights: Array  # a line for each function, with an entry for each curved row


class Landing(NamedTuple):
    """Where HiGHS's answer lies."""

    point: RelaxedPoint
    shares: Array  # the weight of each subinterval in its row's combination


def _line_sizes(form: StandardForm, region: Region, centre: RelaxedPoint) -> Array:
    """Return the magnitude that is summed in each line near the centre. It is never zero."""
    widths = np.diff(region.bounds, axis=0)[0]
    amounts = np.abs(centre.z)
    typical = amounts[: form.rows].mean()
    least = LEAST_SIZE_SHARE * typical
    finite = widths[: form.rows][(widths[: form.rows] > 0.0) & (widths[: form.rows] < HUGE)]
    usual_width = float(np.median(finite)) if len(finite) else 1.0
    # A centre that only an open end keeps off zero says nothing of the amounts. In its units the vertices would vanish.
    is_nearest_zero = (amounts <= np.abs(np.clip(0.0, *region.bounds)))[: form.problem.users].all()
    if typical < 1.0 / HUGE or (is_nearest_zero and len(finite) and typical < SETTLED * usual_width):
        least = usual_width
    amounts[: form.rows] = np.maximum(amounts, np.minimum(widths, least))[: form.rows]
    totals = form.rows + form.curved_lines
    capacities = np.abs(region.bounds[1, totals])
    amounts[totals] = np.maximum(amounts[totals], np.where(capacities < HUGE, LEAST_SIZE_SHARE * capacities, 0.0))
    _, sizes = form.residuals(amounts, centre.heights)
    return np.where(sizes > 0.0, sizes, 1.0)


def _with_line(programme: MixedProgramme, line: Array, most: float) -> MixedProgramme:
    """Return the programme with one more upper limit."""
    from scipy import sparse

    return programme._replace(
        matrix=sparse.vstack([programme.matrix, sparse.csr_array(line[None])]),
        least=np.append(programme.least, -np.inf),
        most=np.append(programme.most, most),
    )


class Approximation:
    """The programme of one region. `cells` gives each subinterval's cell, or is None for the convex hull."""

    def __init__(
        self,
        form: StandardForm,
        region: Region,
        centre: RelaxedPoint,
        prices: Array,
        cells: Array | None = None,
        is_strict: bool = False,
    ) -> None:
        self.form = form
        self.region = region
        self.prices = prices
        z = centre.z.clip(*region.bounds)
        self.centre = centre._replace(z=np.where(form.whole, np.rint(z), z))
        rows = rows_of_subintervals(region.table)
        places = form.curved_rows.searchsorted(rows)  # among the curved rows
        self.cells = places if cells is None else cells
        self.vertices = outer_vertices(region.table, self.cells)
        self.vertex_places = places[self.vertices.subinterval]
        self.cell_places = places[starts_of_runs(self.cells)]
        self.moves = self.vertices.amounts - self.centre.z[rows[self.vertices.subinterval]]
        self.rises = self.vertices.heights - centre.heights[:, self.vertex_places]
        self._choose_units(cells is not None, is_strict)

        self.residuals, _ = form.residuals(*self.centre)
        self.constant = form.constant + form.gains @ self.centre.z + centre.heights[0].sum() - prices @ self.residuals
        slopes = form.gains - prices @ form.matrix
        vertex_gains = form.weights(prices) @ self.rises + slopes[form.curved_rows][self.vertex_places] * self.moves
        slopes[form.curved_rows] = 0.0
        self.variable_gains = np.where(region.bounds[0] < region.bounds[1], slopes * self.units, 0.0)
        self.vertex_gains = vertex_gains * self.vertex_units

    def _choose_units(self, is_mixed: bool, is_strict: bool) -> None:
        """Set the units of the lines, of the variables and of the vertices' weights, and say which are whole."""
        form = self.form
        widths = np.diff(self.region.bounds, axis=0)[0]
        sizes = _line_sizes(form, self.region, self.centre)
        # HiGHS's tolerance must cover the rounding in a line, and unless it is strict the margins of the bounds too.
        finest = sizes * (BALANCE / STRICT_HIGHS_TOLERANCE if is_strict else 4.0 * FIT / HIGHS_TOLERANCE)
        spans = np.minimum(sizes * (STRICT_ZOOM if is_strict else 1.0), form.magnitudes @ widths)
        self.line_units = np.maximum(spans / UNITS_IN_LINE, finest)
        spans = np.maximum(spans, finest)
        units = np.minimum(
            form.filling_amounts(spans),
            np.where(widths > 0.0, np.maximum(widths, NEAR * np.abs(self.centre.z)), np.inf),
        )
        reach = np.abs(self.moves) / units[form.curved_rows][self.vertex_places]
        reach = np.vstack([reach, np.abs(self.rises[1:]) / spans[form.curved_lines, None]]).max(axis=0)
        self.vertex_units = 1.0 / np.maximum(reach / FARTHEST_VERTEX, 1.0)

        # A class is whole because its users are, and a row whose cells are points because of its binaries.
        self.is_whole = form.whole & is_mixed & (units <= LARGEST_WHOLE_UNIT)
        self.is_whole[form.problem.users :] = False
        low, high = cell_ends(self.region.table, self.cells)
        self.is_whole[form.curved_rows] &= np.bincount(self.cell_places, low < high) > 0
        self.units = np.where(self.is_whole, 1.0, units)
        self.link_units = np.minimum(units / UNITS_IN_LINE, self.units)[form.curved_rows]

    def typical_gain(self) -> float:
        """Return the median size of the objective's coefficients."""
        gains = np.abs(np.append(self.variable_gains, self.vertex_gains))
        gains = gains[(gains > 1.0 / HUGE) & (gains < HUGE)]
        return float(np.median(gains)) if len(gains) else 1.0

    def programme(self, accuracy: float, is_trusted_far: bool = True) -> MixedProgramme:
        """Return the programme. Its objective, plus `constant`, is that of the relaxation.

        The columns are the variables, the vertices' weights and the binaries. The lines are those of the standard form,
        one for each curved row's amount, and one for each cell. A vertex that is far too poor is raised, which keeps
        this a relaxation. Unless it `is_trusted_far`, it is confined to a trust region, and serves only for prices.
        """
        from scipy import sparse

        form = self.form
        entries = form.entries
        variables = len(self.units)
        curved = len(form.curved_rows)
        weights = variables + np.arange(len(self.moves))
        later_cells = np.flatnonzero(np.diff(self.cell_places) == 0) + 1
        binaries = variables + len(weights) + np.arange(len(later_cells))
        first_link = form.lines
        first_cell = first_link + curved
        ones = np.ones(len(binaries))
        blocks = [
            (entries.row, entries.col, entries.data * self.units[entries.col] / self.line_units[entries.row]),
            (first_link + np.arange(curved), form.curved_rows, -self.units[form.curved_rows] / self.link_units),
            (
                first_link + self.vertex_places,
                weights,
                self.moves * self.vertex_units / self.link_units[self.vertex_places],
            ),
            (first_cell + self.cells[self.vertices.subinterval], weights, self.vertex_units),
            (first_cell + later_cells, binaries, -ones),
            (first_cell + later_cells - 1, binaries, ones),
        ]
        for line, rises in zip(form.curved_lines, self.rises[1:], strict=True):
            blocks.append((np.full(len(weights), line), weights, -rises * self.vertex_units / self.line_units[line]))
        lines, columns, values = map(np.concatenate, zip(*blocks, strict=True))
        is_first_cell = np.diff(self.cell_places, prepend=-1) > 0
        sides = np.concatenate([-self.residuals / self.line_units, np.zeros(curved), is_first_cell])
        matrix = sparse.csc_array((values, (lines, columns)), (len(sides), variables + len(weights) + len(binaries)))
        matrix.eliminate_zeros()

        lower, upper = (with_infinities(self.region.bounds) - self.centre.z) / self.units
        lower = np.concatenate([lower, np.zeros(len(weights) + len(binaries))])
        upper = np.concatenate([upper, np.where(self.vertex_units < 1.0, np.inf, 1.0), ones])
        largest = LARGEST_GAIN * accuracy
        gains = np.concatenate([self.variable_gains, np.maximum(self.vertex_gains, -largest), np.zeros(len(binaries))])
        if not is_trusted_far:
            lower = np.maximum(lower, -TRUST_RADIUS)
            upper = np.minimum(upper, TRUST_RADIUS)
            gains = gains.clip(-largest, largest)
        is_whole = np.concatenate([self.is_whole, np.zeros(len(weights), bool), ones > 0.0])
        return MixedProgramme(gains, matrix, sides, sides, lower, upper, is_whole, is_scaled=True)

    def with_cuts(self, programme: MixedProgramme, cuts: Sequence[RoundingCut]) -> MixedProgramme:
        """Return the programme with a line on the binaries for each cut."""
        for cut in cuts:
            coefficients, most = cut.on_cells(self.form, self.region, self.cells)
            is_later = np.diff(self.cell_places, prepend=-1) == 0
            line = np.zeros(len(programme.gains))
            line[len(self.units) + len(self.moves) :] = np.diff(coefficients, prepend=0.0)[is_later]
            if most <= MOST_MULTIPLES:
                programme = _with_line(programme, line, most - coefficients[~is_later].sum())
        return programme

    def elastic_programme(self) -> MixedProgramme:
        """Return the programme that minimises by how much the lines are missed. Its extra columns come last."""
        from scipy import sparse

        programme = self.programme(1.0)
        misses = sparse.eye_array(len(programme.least), self.form.lines)
        ones = np.ones(2 * self.form.lines)
        return programme._replace(
            gains=np.append(np.zeros(len(programme.gains)), -ones),
            matrix=sparse.hstack([programme.matrix, misses, -misses]),
            lower=np.append(programme.lower, 0.0 * ones),
            upper=np.append(programme.upper, np.inf * ones),
            is_whole=np.append(programme.is_whole, ones < 0.0),
        )

    def bounds_above(self, cutoff: float, gap: float, rows: Array, deadline: float) -> Array:
        """Return the region's bounds, with those of `rows` narrowed to where the relaxation reaches the cutoff.

        `gap` is about how far above the cutoff the relaxation's optimum lies.
        """
        programme = self.programme(gap * LARGEST_CUT_ENTRY / LARGEST_GAIN)
        cut = programme.gains / gap
        bounds = self.region.bounds.copy()
        if not np.abs(cut).max() <= 2.0 * LARGEST_CUT_ENTRY:
            return bounds
        programme = _with_line(programme, -cut, (self.constant - cutoff) / gap + RANGE_MARGIN)
        moves = linear_ranges(programme, rows, deadline)
        is_narrowed = moves != [programme.lower[rows], programme.upper[rows]]
        bounds[:, rows] = np.where(is_narrowed, self.centre.z[rows] + moves * self.units[rows], bounds[:, rows])
        return bounds

    def prices_of(self, answer: MixedAnswer) -> Array:
        """Return the lines' prices, from the answer to a linear programme."""
        assert answer.prices is not None
        form = self.form
        changes = answer.prices[: form.lines] / self.line_units
        prices = self.prices + changes
        prices[np.abs(prices) <= BALANCE * np.abs(changes)] = 0.0
        return form.admissible(prices)

    def landing(self, answer: MixedAnswer) -> Landing:
        """Return the point that HiGHS found."""
        assert answer.amounts is not None
        moves, weights, _ = np.split(answer.amounts, np.cumsum([len(self.units), len(self.moves)]))
        weights = weights * self.vertex_units
        z = (self.centre.z + moves * self.units).clip(*self.region.bounds)
        heights = np.array([np.bincount(self.vertex_places, weights * line) for line in self.vertices.heights])
        return Landing(RelaxedPoint(z, heights), np.bincount(self.vertices.subinterval, weights, len(self.cells)))


def chosen_subintervals(table: Array, cells: Array, landing: Landing) -> Array:
    """Return the subinterval of each curved row that is nearest to its amount, within the cell of most weight."""
    rows = rows_of_subintervals(table)
    at = landing.point.z[rows]
    distances = np.maximum(np.maximum(table[:, LOW] - at, at - table[:, HIGH]), 0.0)
    order = np.lexsort((-landing.shares, distances, cells, -np.bincount(cells, landing.shares)[cells], rows))
    return order[starts_of_runs(rows)]
