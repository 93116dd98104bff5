"""The gap between the objective of an allocation and a dual bound that a global search has proved."""

from __future__ import annotations

import math

import numpy as np

from symalloc.numeric.certificate.gap import Certificate
from symalloc.numeric.certificate.piecewise_function import PiecewiseFunction
from symalloc.numeric.certificate.smooth_intervals import JUMP_MARGIN
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import CONTINUITY, EPS, FIT, HUGE, SETTLED, TINY, ZERO_GAP

MOST_PRICED = 1e7  # in multiples of the objective's own terms and slopes. It keeps the rounding allowed below 3e-6.
FINEST_WIDTH = 10 * SETTLED  # of an amount: a few of the narrowest subintervals that a search makes


def _finite_sum(terms: Array) -> float:
    return float(terms.sum(where=terms < HUGE))


def _resolution(fee: PiecewiseFunction, pieces: Array, amounts: Array, whole: Array, values: Array) -> float:
    """Return the change in the objective across the finest subintervals. Anything less is zero to a search."""
    steps = np.where(whole, 0.0, FINEST_WIDTH * np.abs(amounts))
    beside = fee.on_pieces(np.tile(pieces, 2), np.append(amounts - steps, amounts + steps))
    changes = np.fmin(*np.abs(beside.value.reshape(2, -1) - values))
    return float(changes[changes < np.inf].sum())


def gap_to_bound(
    fee: PiecewiseFunction, amounts: Array, whole: Array, dual_bound: float, priced_size: float, tol: float
) -> Certificate:
    """Return the part of a certificate that concerns the objective. The caller fills in the constraints' part.

    `amounts` and `whole` have an entry for each row. `priced_size` is the magnitude of the prices times the uses,
    which only sets the size of the rounding that is allowed.
    """
    curved = np.flatnonzero(fee.shape_of >= 0)
    at = amounts[curved]
    fees = fee.at_every_row(amounts)
    objective = float(fees.sum())
    scale = float(np.abs(fees).sum())

    pieces = fee.piece_at(curved, at)
    values, errors, slopes, _, _ = fee.on_pieces(pieces, at)
    on_other_piece = np.abs(values - fees[curved]) > JUMP_MARGIN * errors + CONTINUITY * np.abs(fees[curved])
    errors[on_other_piece] = 0.0
    value_error = float(errors[errors < np.inf].sum() + EPS * (scale + np.abs(fee.intercept).sum()))

    gap = max(dual_bound - objective, 0.0) if math.isfinite(objective) and not math.isnan(dual_bound) else math.inf
    gap_from_rounding = min(gap, 4.0 * value_error)  # the dual bound carries the values' rounding too

    # A relative change of FIT in every amount and in the capacities moves the objective by FIT times this.
    sensitivity = _finite_sum(np.abs(fee.slope * amounts)) + _finite_sum(np.abs(slopes * at))
    # A capacity with no room to spare may have any price, which must not excuse a real gap.
    sensitivity += min(priced_size, MOST_PRICED * (scale + sensitivity)) if scale else priced_size
    resolution = _resolution(fee, pieces, at, whole[curved], values) + ZERO_GAP
    least_allowance = resolution if scale <= resolution else TINY**0.5
    return Certificate(
        x=np.empty(0),
        objective=objective,
        used=math.nan,
        use_size=math.nan,
        violation=math.inf,
        loss=gap - gap_from_rounding,
        noise_gap=gap_from_rounding,
        rounding=0.0,
        value_error=value_error,
        scale=scale,
        allowance=tol * scale + 2.0 * FIT * sensitivity + least_allowance,
        largest=math.nan,
        undetermined_rows=(),
        noisy_rows=(),
        missed_crossings=(),
    )


def allowing_rounded_zero(
    certificate: Certificate, fee: PiecewiseFunction, bounds: Array, rounded_zero: float
) -> Certificate:
    """Beside an objective whose terms are all zero, allow the dual bound's own rounding too.

    `rounded_zero` is the highest bound that is zero but for its margin for rounding.
    """
    if certificate.scale > 0.0:
        return certificate
    bound_error = max(2.0 * FIT * _finite_sum(np.abs(fee.slope * bounds)), rounded_zero)
    return certificate._replace(allowance=certificate.allowance + bound_error)
