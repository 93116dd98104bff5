"""The multipliers that hold as a capacity grows, where the solution has a range of them.

The objective's one-sided derivative is the least of `prices @ growth` over all optimal multipliers. These are the ones
at which every row's amount stays a best response, so finding the least is a linear programme in the prices.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from symalloc.results.active_set import Placement
from symalloc.results.cone import use_slopes
from symalloc.results.least_loss import line_scales
from symalloc.results.margins import Margins
from symalloc.results.segments import Segments
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE, SETTLED


def _sign_conditions(segments: Segments, users: Placement, other_count: int) -> tuple[Any, Array]:
    """Return the lines, and their bounds, which keep the price of each total on the side of its bound."""
    from scipy import sparse

    one_sided = np.flatnonzero(segments.at_lower != segments.at_upper)
    signs = np.where(segments.at_upper[one_sided], 1.0, -1.0)
    falls = segments.differences.T.tocsr()[one_sided].multiply(-signs[:, None])
    scales = line_scales(segments.uses)[one_sided]  # in units of a user's slope, like the other lines
    lines = sparse.hstack([sparse.csr_array((len(one_sided), other_count)), falls.multiply(scales[:, None])])
    return lines, scales * signs * segments.prices_of_totals(users)[one_sided]


def repriced_for_growth(margins: Margins, growth: Array) -> tuple[Placement, Placement] | None:
    """Return the users and the classes at those multipliers. None if the problem does not allow the growth."""
    from scipy import optimize, sparse  # slow to import, and seldom needed

    users = margins.users.placed
    classes = margins.classes.placed
    binding = margins.binding
    codes = margins.users.codes
    count = len(classes.amounts)
    segments = None if margins.data.totals is None else Segments(margins.limits)
    in_segments = sparse.csr_array((len(codes), 0)) if segments is None else segments.uses.T.tocsr()
    segment_count = in_segments.shape[1]

    # The unknowns are the changes in the binding capacities' prices, in the classes', and in the limits' segments'.
    blocks = []
    losses = []
    for placed, owners, limited in (
        (users, codes, in_segments),
        (classes, np.arange(count), sparse.csr_array((count, segment_count))),
    ):
        for way, side, gain, at_end, marginal in (
            (1.0, "right", placed.right_gain, placed.at_upper, placed.may_rise),
            (-1.0, "left", placed.left_gain, placed.at_lower, placed.may_fall),
        ):
            rows = np.flatnonzero(~at_end & ~placed.table.whole & (np.abs(gain) < HUGE))
            entries = np.full(len(rows), float(placed.slopes.sign)), (np.arange(len(rows)), owners[rows])
            uses = sparse.csr_array(use_slopes(placed.slopes, side, rows, binding).T)
            blocks.append(
                -way * sparse.hstack([uses, sparse.csr_array(entries, shape=(len(rows), count)), limited[rows]])
            )
            losses.append(np.where(marginal, 0.0, -way * gain)[rows])
    if segments is not None:
        block, room = _sign_conditions(segments, users, int(binding.sum()) + count)
        blocks.append(block)
        losses.append(room)
    matrix = sparse.vstack(blocks).tocsc()
    loss = np.concatenate(losses)

    # The solver's tolerances are absolute, so the unknowns are put in units of a typical loss.
    prices = margins.capacity_prices[binding]
    steepest = abs(matrix).max(axis=0).toarray().ravel() if len(loss) else np.zeros(matrix.shape[1])
    steepest[steepest == 0.0] = 1.0
    typical = float(np.median(loss[loss > 0.0])) if (loss > 0.0).any() else 1.0
    units = typical / steepest
    least = np.append(np.where(margins.equalities[binding], -np.inf, -prices), np.full(count + segment_count, -np.inf))
    found = optimize.linprog(
        np.append(growth[binding], np.zeros(count + segment_count)),
        A_ub=matrix.multiply(1.0 / steepest),
        b_ub=loss / typical,
        bounds=np.column_stack([least / units, np.full(len(units), np.inf)]),
    )
    if not found.success:
        return None

    capacity_changes, class_changes, segment_changes = np.split(found.x * units, [len(prices), len(prices) + count])
    capacity_prices = margins.capacity_prices.copy()
    capacity_prices[binding] = _changed(prices, capacity_changes)
    class_prices = _changed(classes.multipliers.classes, class_changes)
    magnitudes = np.abs(class_changes)
    paid = users.multipliers
    if segments is not None:
        step_prices = _changed(paid.steps, segment_changes @ segments.steps)
        unit_costs, sizes = margins.limits.totals.unit_costs(step_prices)
        paid = paid._replace(steps=step_prices, limits=unit_costs, magnitudes=paid.magnitudes + sizes)
    return (
        users.repriced(
            paid._replace(
                capacities=capacity_prices,
                classes=class_prices[codes],
                magnitudes=paid.magnitudes + magnitudes[codes],
            )
        ),
        classes.repriced(
            classes.multipliers._replace(capacities=capacity_prices, classes=class_prices, magnitudes=magnitudes)
        ),
    )


def _changed(prices: Array, changes: Array) -> Array:
    """A price that cancels to rounding is zero."""
    return np.where(np.abs(prices + changes) <= SETTLED * np.abs(prices), 0.0, prices + changes)
