"""The Lagrangian bound on a region, which holds at any prices, and the reduced costs that go with it.

Each variable maximises its own term of the Lagrangian: a curved row over its vertices, and any other over its bounds.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from symalloc.numeric.methods.mixed.curved.cover import rows_of_subintervals, starts_of_runs, vertices_of
from symalloc.numeric.methods.mixed.curved.regions import Region
from symalloc.numeric.methods.mixed.curved.standard_form import StandardForm
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, FAR, FIT, HUGE, TIE


class RegionBound(NamedTuple):
    """What some prices prove about a region."""

    bound: float  # raised to cover rounding
    margin: float  # by how much
    reduced_costs: Array  # of each subinterval: how far the bound falls if its row is confined to it
    reduced_slopes: Array  # of each variable that is not curved, without what rounding could account for


def lagrangian_bound(form: StandardForm, region: Region, prices: Array, fee_weight: float = 1.0) -> RegionBound:
    """Return the bound at these prices, of which those of curved uses must not be negative.

    With a `fee_weight` of zero, a negative bound proves that the region is infeasible (Farkas's lemma).
    """
    constant = fee_weight * form.constant
    slopes = fee_weight * form.gains - prices @ form.matrix
    slope_sizes = fee_weight * np.abs(form.gains) + np.abs(prices) @ form.magnitudes

    def terms(variables: Array, amounts: Array, values: Array, value_sizes: Array) -> tuple[Array, Array]:
        """Return the terms and their margins. Along a ray, a slope that is zero but for rounding is a tie."""
        sizes = slope_sizes[variables] * np.abs(amounts) + value_sizes
        margins = np.where(np.abs(amounts) >= HUGE, -FIT, BALANCE) * sizes
        raised = slopes[variables] * amounts + values + margins
        return np.where(np.isnan(raised), np.inf, raised), margins

    rows = rows_of_subintervals(region.table)
    vertices = vertices_of(region.table)
    weights = form.weights(prices, fee_weight)
    vertex_rows = rows[vertices.subinterval]
    at_vertices, margins = terms(
        vertex_rows, vertices.amounts, weights @ vertices.heights, weights @ np.abs(vertices.heights)
    )
    by_subinterval = np.maximum.reduceat(at_vertices, starts_of_runs(vertices.subinterval))
    best = np.zeros(len(slopes))
    best[form.curved_rows] = np.maximum.reduceat(by_subinterval, starts_of_runs(rows))
    margin = np.maximum.reduceat(
        np.where(at_vertices == best[vertex_rows], margins, 0.0), starts_of_runs(vertex_rows)
    ).sum()

    affine = np.setdiff1d(np.arange(len(slopes)), form.curved_rows)
    lower, upper = region.bounds[:, affine]
    nothing = np.zeros(1)
    at_bounds, margins = terms(affine, np.array([lower, np.clip(0.0, lower, upper), upper]), nothing, nothing)
    best[affine] = at_bounds.max(axis=0)
    margin += np.where(at_bounds == best[affine], margins, 0.0).max(axis=0).sum()

    summing_error = TIE * (np.abs(best).sum() + abs(constant))
    bound = float(best.sum() + constant + summing_error)
    reduced_slopes = np.where(
        np.abs(slopes) > 2.0 * FIT * slope_sizes, slopes - np.sign(slopes) * FIT * slope_sizes, 0.0
    )
    reduced_slopes[form.curved_rows] = 0.0
    reduced_costs = np.fmax(best[rows] - by_subinterval, 0.0)
    return RegionBound(
        math.inf if math.isnan(bound) else bound, float(margin + summing_error), reduced_costs, reduced_slopes
    )


def within_reduced_cost(form: StandardForm, region: Region, proof: RegionBound, most: float) -> tuple[Array, Array]:
    """Return the bounds and the subintervals without the amounts whose reduced cost is above `most`."""
    lower, upper = region.bounds
    slopes = proof.reduced_slopes
    reach = np.minimum(most / np.abs(slopes), FAR)
    may_rise = (slopes > 0.0) & (upper < HUGE)
    may_rise[form.rows + form.curved_lines] = False  # the relaxation counts less of a curved use than is used
    lower, upper = (
        np.where(may_rise, np.fmax(lower, upper - reach - TIE * np.abs(upper)), lower),
        np.where((slopes < 0.0) & (lower > -HUGE), np.fmin(upper, lower + reach + TIE * np.abs(lower)), upper),
    )
    return np.array([lower, upper]), region.table[proof.reduced_costs <= most]
